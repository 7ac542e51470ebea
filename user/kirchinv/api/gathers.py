"""What is done to migrated gathers: stacking and demultiple."""

from __future__ import annotations

import numpy as np

from kirchinv.api import references
from kirchinv.api.call import Call
from kirchinv.api.method import method
from kirchinv.api.streaming import by_last_axis, in_batches
from kirchinv.api.trace_steps import delivered, scratch
from kirchinv.core.axes import Blocks, Field
from kirchinv.core.errors import log, require
from kirchinv.parameters.amplitudes import Radon, Stack
from kirchinv.parameters.problem import Memory
from kirchinv.parameters.processing import Removed

GATHERS = "gathers: Migrated gathers: a Field, or the path of an RSF file."


@method(
    program="sfkistack",
    groups=(Stack,),
    input=GATHERS,
    stdin="gathers.rsf",
    stdout="image.rsf",
    example="sfkistack < gathers.rsf range=0,15,15,30 > near_far.rsf",
)
def stack(call: Call) -> Field | Blocks:
    """Stack gathers into an image: the mean over axis 2.

    Input: depth, angle or offset or shot, [azimuth,] x, [y]. Output: depth, x, [y].
    """
    from kirchinv.imaging import stacks

    keys = call.take(Stack)

    def stacked(gathers: Field, light: Field | None) -> Field:
        return stacks.stack(gathers, keys.range, keys.mute, light, keys.sum, keys.azimuths)

    return by_last_axis(stacked, call.source(), call.source("illum") if "illum" in call else None, 3)


@method(
    program="sfkiradon",
    groups=(Radon, Removed, Memory),
    input=GATHERS,
    stdin="gathers.rsf",
    stdout="primaries.rsf",
    example="sfkiradon < gathers.rsf removed=multiples.rsf > primaries.rsf",
    references=(references.SACCHI_ULRYCH,),
)
def radon_demultiple(call: Call) -> Blocks:
    """High-resolution Radon demultiple of migrated gathers, in 2-D and 3-D.

    Input and output: depth, angle or offset, [azimuth,] x, [y]. In gathers migrated with the primaries' velocity,
    multiples curve down. They are modeled and subtracted, so flat events keep their AVA. A multiple with less moveout
    than cut= stays, and a primary with more is lost.
    """
    keys, data, light = call.take(Radon), call.source(), call.source("illum") if "illum" in call else None
    require(
        len(data.axes) > 1 and data.axes[0].d > 0, "the input should be gathers, with depth increasing along axis 1"
    )
    from kirchinv.imaging.radon import RadonDemultiple
    from kirchinv.signals.band import inspect, measure_band

    (z, panel), traces = data.axes[:2], data.rows()
    found = inspect(traces)
    found.require_usable()
    demultiple = RadonDemultiple(z, panel, measure_band(traces, found.live, z), keys)
    result, before, after = scratch(call).rows(traces.shape), 0.0, 0.0
    for rows, gathers, lit in in_batches(data, panel.n, light):
        primaries = gathers - demultiple.multiples(gathers, lit)
        result[rows] = primaries.reshape(len(rows), -1)
        before, after = before + np.square(gathers, dtype=float).sum(), after + np.square(primaries, dtype=float).sum()
    log.info(f"cut={demultiple.cut:.3g}: {100 * (1 - after / before):.0f} % of the energy is removed")
    if after < 0.3 * before:
        log.warning("little that is flat remains: if the velocity is too high, primaries were removed too")
    blocks = delivered(call, result)
    assert isinstance(blocks, Blocks)
    return blocks
