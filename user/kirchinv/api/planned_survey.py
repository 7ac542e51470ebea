"""The survey that sfkisynth is to model, from its keys."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from kirchinv.acquisition.survey import Survey, cube_positions
from kirchinv.api import inputs
from kirchinv.api.call import Call
from kirchinv.core.axes import Array, Axis, Grid
from kirchinv.core.velocity import Velocity
from kirchinv.formats.surveys import headed_survey, linked_headers
from kirchinv.parameters.surveys import HeaderRules, Layout
from kirchinv.signals.wavelet import Wavelet

_RECORD = 3.0  # one-way vertical times to the bottom of the model: down, up, and room for moveout


def from_keys(call: Call, source: Wavelet, grid: Grid, velocity: Velocity) -> tuple[Survey, tuple[Axis, ...]]:
    """A survey whose traces are zero, and the axes that follow time in its file."""
    if "dat" in call:
        survey = inputs.survey(call, "dat")
        listed = (Axis(len(survey), 0, 1, "Trace"),)
        return survey, listed if survey is call.given["dat"] else call.source("dat").axes[1:] or (Axis(1),)
    time = inputs.record_time(call, source, _RECORD * abs(grid.z.last) * float((1 / velocity.values).mean()))
    layout, areal, unit = call.take(Layout), grid.y.n > 1, grid.x.unit
    if "head" in call:
        headers = linked_headers(inputs.head(call), [None, None], "")[0]
        survey = headed_survey(_zeros(len(headers), time), time, headers, layout, call.take(HeaderRules, t0=time.o))
        return survey, (Axis(len(survey), 0, 1, "Trace"),)
    last = "Midpoint" if layout.cmp or layout.offset is not None else "Shot"
    first = "Receiver" if layout.absoff else "Offset"
    offsets = [inputs.axis(call, "h", Axis(1, 0, grid.x.d, first, unit))]
    positions = [inputs.axis(call, "s", replace(grid.x, label=last))]
    if areal:
        offsets.append(inputs.axis(call, "hy", Axis(1, 0, grid.y.d, f"{first} y", unit)))
        positions.append(inputs.axis(call, "sy", replace(grid.y, label=f"{last} y")))
    axes = (*offsets, *positions) if layout.offset is None else tuple(positions)
    sources, receivers, _ = cube_positions(layout, axes)
    return Survey(_zeros(len(sources), time), time, sources, receivers, unit), axes


def _zeros(count: int, time: Axis) -> Array:
    return np.broadcast_to(np.float32(0), (count, time.n))
