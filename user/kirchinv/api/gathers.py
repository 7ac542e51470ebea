"""What is done to gathers: stacking and demultiple."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from kirchinv.acquisition.survey import Survey
from kirchinv.api import inputs, references, trace_steps
from kirchinv.api.call import Call
from kirchinv.api.method import method
from kirchinv.api.streaming import by_last_axis, require_same_axes
from kirchinv.api.trace_steps import SHARED
from kirchinv.core import units
from kirchinv.core.axes import Array, Axis, Blocks, Field
from kirchinv.core.errors import log, require
from kirchinv.core.gathers import is_angle
from kirchinv.core.shortcuts import name_shortcuts
from kirchinv.parameters.amplitudes import Radon, Stack
from kirchinv.parameters.problem import Cluster, Speed
from kirchinv.parameters.stacking import RadonMoveout, StackingVelocity

if TYPE_CHECKING:
    from kirchinv.processing.radon import RadonPlan

_LITTLE_LEFT = 0.3  # of the energy: multiples are seldom so much stronger than the primaries
_DISTINCT_DECIMALS = 9  # moveouts that agree to so many decimals are the same, as those of opposite offsets are
_LIGHT_TRACES = 8  # of a cube, which has no geometry, take the memory of one trace of a survey
GATHERS = "gathers: Migrated gathers: a Field, or the path of an RSF file."


@method(
    program="sfkistack",
    groups=(Stack,),
    input=GATHERS,
    stdin="gathers.rsf",
    stdout="image.rsf",
    example="sfkistack < gathers.rsf range=0,15,15,30 > near_far.rsf",
    python_example="near_and_far = ki.stack(gathers, range=(0, 15, 15, 30))",
)
def stack(call: Call) -> Field | Blocks:
    """Stack gathers into an image: the mean over axis 2.

    Input: depth, angle or offset or shot, [azimuth,] x, [y]. Output: depth, x, [y].
    """
    from kirchinv.interpretation import stacks

    call = call.with_images("", "illum")
    keys = call.take(Stack)

    def stacked(gathers: Field, illumination: Field | None) -> Field:
        return stacks.stack(gathers, keys.range, keys.mute, illumination, keys.sum, keys.azimuths)

    return by_last_axis(stacked, call.source(), call.optional_source("illum"))


@method(
    program="sfkiradon",
    groups=(Radon, RadonMoveout, StackingVelocity, Speed, Cluster, *SHARED),
    input="gathers: Migrated gathers, or traces after normal moveout: a Field, a Survey, or the path of a file.",
    returns="Field | Survey",
    stdin="gathers.rsf",
    stdout="primaries.rsf",
    example="sfkiradon < gathers.rsf removed=multiples.rsf > primaries.rsf",
    python_example="primaries = ki.radon_demultiple(gathers.sel(x=(500, 700)))",
    references=(references.SACCHI_ULRYCH,),
)
def radon_demultiple(call: Call) -> Blocks | Survey:
    """High-resolution Radon demultiple of migrated gathers, or of midpoint gathers after normal moveout.

    Input and output: depth or time, angle or offset, [azimuth,] x, [y]; or a list of traces with their headers, in any
    order, in 2-D or 3-D. Where the primaries are flat, multiples curve down. They are modeled and subtracted, so flat
    events keep their AVA. A multiple with less moveout than cut= stays, and a primary with more is lost.
    With nmo=y it takes shot records as they are, and stands in for sfkimultiple on an areal survey.
    """
    data = call.input
    has_moveout = call.take(RadonMoveout).nmo
    require(has_moveout or "vel" not in call, "vel= is for traces that still have their moveout; give nmo=y with it")
    has_geometry = has_moveout or isinstance(data, Survey) or bool(inputs.survey_keys(call))
    if has_geometry or (len(data.axes) == 2 and data.axes[1].label == "Trace"):
        return _demultiple_traces(call)
    return _demultiple_cube(call)


def _demultiple_traces(call: Call) -> Blocks | Survey:
    """For a list of traces, which are sorted into midpoint gathers here."""
    from kirchinv.api.stacking import survey_moveout
    from kirchinv.processing.radon_recorded import flat_primaries, recorded_primaries

    require("illum" not in call, "illum= is for migrated gathers, and the input is a list of traces")
    records, scratch = trace_steps.live_records(call)
    settings = call.take(Radon), call.take(Speed).shortcuts, trace_steps.with_cluster(call, scratch)
    if call.take(RadonMoveout).nmo:
        moveout_of, _ = survey_moveout(call, records)
        result, plan, energy_left = recorded_primaries(records, moveout_of, *settings)
    else:
        result, plan, energy_left = flat_primaries(records, *settings)
    _report(plan, records.time, energy_left)
    return trace_steps.on_survey_times(call, records.survey, result)


def _demultiple_cube(call: Call) -> Blocks | Survey:
    """For gathers that share one axis of angles or offsets."""
    from kirchinv.compute.threads import spans
    from kirchinv.processing import radon, radon_midpoints
    from kirchinv.processing.radon_batches import Gathers, subtract_multiples
    from kirchinv.signals.band import inspect, measure_band

    data = call.source()
    illumination = call.optional_source("illum")
    require(
        len(data.axes) > 1 and data.axes[0].d > 0,
        "the input should be gathers, with depth or time increasing along axis 1",
    )
    vertical, panel = data.axes[:2]
    require(
        is_angle(panel) or panel.label.lower() in ("offset", "half-offset"),
        f"axis 2 of the gathers is {panel.label or 'not labelled'}, but should be Angle or Offset; "
        "for a list of traces, give their headers as head=",
    )
    # Residual moveout grows as the square of the offset, or of the angle's tangent.
    curve = np.tan(np.radians(panel.values)) ** 2 if is_angle(panel) else panel.values**2
    require(len(np.unique(curve.round(_DISTINCT_DECIMALS))) >= radon.FEWEST_OFFSETS, radon.TOO_LITTLE_FOLD)
    curve = curve / curve.max()
    require_same_axes(data, illumination)
    traces = data.rows()
    scratch = trace_steps.scratch(call, traces.shape[0] // _LIGHT_TRACES)
    inspection = inspect(traces)
    inspection.require_usable()
    band = measure_band(traces, inspection.live, vertical)

    is_recorded = units.is_time(vertical.unit) and not is_angle(panel) and not illumination
    periods = radon.USUAL_RANGE
    if is_recorded:
        live_gathers = np.unique(inspection.live // panel.n)
        starts = panel.n * live_gathers[radon_midpoints.surveyed(len(live_gathers))]
        surveyed = ((traces[start + np.arange(panel.n)], curve) for start in starts)
        periods = radon_midpoints.moveout_range(surveyed, 1 / (band.peak * vertical.d), scratch)
    plan = radon.RadonPlan.of(vertical, band, call.take(Radon), call.take(Speed).shortcuts, periods)

    scratch = trace_steps.with_cluster(call, scratch)
    result = scratch.rows(traces.shape)
    rows = np.arange(traces.shape[0]).reshape(-1, panel.n)
    batches = [(rows[cut], curve) for cut in spans(len(rows), plan.batch_size(panel.n))]
    gathers = Gathers(traces, is_recorded, illumination.rows() if illumination else None)
    _report(plan, vertical, subtract_multiples(gathers, batches, plan, scratch, result))
    return trace_steps.delivered(call, result)


def _report(plan: RadonPlan, vertical: Axis, energy_left: Array) -> None:
    """Say how much was removed, and warn if it was so much that primaries went too."""
    if plan.shortcuts:
        name_shortcuts("the main band first", "coarse panels", "coarse gains")
    left = float(np.median(energy_left))
    log.info(
        f"cut={plan.cut * vertical.d:.3g} most={plan.moveouts[-1] * vertical.d:.3g}: "
        f"{100 * (1 - left):.0f} % of a typical trace's energy is removed"
    )
    if left < _LITTLE_LEFT:
        log.warning(
            "little that is flat remains: if the velocity is too high, or the moveout was not corrected, primaries "
            "were removed too"
        )
