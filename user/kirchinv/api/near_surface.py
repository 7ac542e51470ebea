"""The near surface: first breaks, and their tomography."""

from __future__ import annotations

import os
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from kirchinv.acquisition.survey import BYTES_PER_TRACE, Survey
from kirchinv.api import inputs, same_traces, trace_steps
from kirchinv.api.call import Call
from kirchinv.api.method import method
from kirchinv.api.migration import TRACES
from kirchinv.core import units
from kirchinv.core.axes import Array, Axis, Field
from kirchinv.core.errors import log, require
from kirchinv.formats.header_link import LINKS
from kirchinv.parameters.near_surface import BreakPicking, Refraction
from kirchinv.parameters.problem import Memory
from kirchinv.parameters.surveys import SURVEY, Layout

if TYPE_CHECKING:
    from kirchinv.processing.records import Records, Spread
    from kirchinv.velocity.near_surface.survey_model import Solution

_CONFIDENT = 0.5  # the confidence from which a pick counts as good in the report: more likely right than wrong
_MOST_NAMED = 5  # shots in a warning
_BAD_PICK = 4.0  # standard deviations from the model's time
_POOR_FIT = 0.15  # of the median time: with more scatter than this, the picks are not those of first arrivals


@method(
    program="sfkibreaks",
    groups=(BreakPicking, Memory, *SURVEY),
    input=TRACES,
    stdin="shots.rsf",
    stdout="breaks.rsf",
    example="sfkibreaks < shots.rsf weight=weight.rsf table=picks.txt > breaks.rsf",
    python_example='breaks = ki.first_breaks(land_shots, assume="zero")',
)
def first_breaks(call: Call) -> Field:
    """Pick first breaks, with a confidence, and check them by reciprocity.

    Input: raw or edited traces, as for sfkiangle, in any order. Output: for each trace, in the same order, the onset of
    its first arrival in seconds; NaN for a dead trace. sfkiplot breaks= draws them over the shots.
    """
    keys = call.take(BreakPicking)
    if isinstance(call.given.get("picks"), str | os.PathLike):
        call.files.protect(os.fspath(call.given["picks"]))
    table_path = call.files.stage("table", keys.table) if keys.table else None  # a bad path is told before the work
    records, scratch = trace_steps.live_records(call, with_broken=True)
    from kirchinv.velocity.near_surface.breaks import pick_breaks
    from kirchinv.velocity.near_surface.reciprocity import reciprocity

    call.unused("assume", "picks" not in call, "with picks=")
    if "picks" in call:
        times, confidence = _given_picks(call, records)
        check = reciprocity(records, times)
    else:
        is_zero_phase = keys.assume == "zero" or (keys.assume == "auto" and inputs.is_correlated_vibroseis(call))
        picks = pick_breaks(records, scratch, is_zero_phase)
        times = picks.times
        check = reciprocity(records, times)
        confidence = check.checked(picks.confidence, records.period)
    log.info(f"{np.mean(confidence >= _CONFIDENT):.0%} of the live traces have a confident pick; {check.summary()}")
    mistimed = check.mistimed_shots(records)
    if mistimed:
        shots = [f"{1e3 * delay:+.2g} ms at ({x:.10g}, {y:.10g})" for (x, y), delay in mistimed[:_MOST_NAMED]]
        log.warning(f"by reciprocity, {len(mistimed)} shot(s) are mistimed or misplaced: {', '.join(shots)}")
    _warn_of_late_time_zero(records, times)

    all_times = records.for_all(times, np.nan)
    all_confidence = records.for_all(confidence)
    call.output("weight", lambda: _with_geometry(call, records.survey, all_confidence, "Confidence"))
    call.output(
        "reciprocity",
        lambda: _with_geometry(call, records.survey, records.for_all(check.differences, np.nan), "Difference", "s"),
    )
    if table_path:
        from kirchinv.formats.pick_tables import write_picks

        write_picks(table_path, records.survey, all_times, all_confidence)
    return _with_geometry(call, records.survey, all_times, "First break", "s")


def _warn_of_late_time_zero(records: Records, times: Array) -> None:
    """A receiver beside the source hears it at once, unless the shot is buried or was not at time zero."""
    from kirchinv.processing.records import AT_THE_SOURCE

    survey = records.survey
    distances = np.linalg.norm((survey.receivers - survey.sources)[records.rows], axis=1)
    at_source = times[(distances < AT_THE_SOURCE * records.step) & np.isfinite(times)]
    if len(at_source) and np.median(at_source) > records.period:
        log.warning(
            f"the picks at the source are {1e3 * np.median(at_source):.3g} ms late, which would pass for soil; if "
            "recording began before the shot, give the first sample's time as t0="
        )


def _given_picks(call: Call, records: Records) -> tuple[Array, Array]:
    """The time in seconds and the confidence of each live trace, from the text table of picks=."""
    from kirchinv.formats.pick_tables import read_picks

    given = call.given["picks"]
    require(isinstance(given, str | os.PathLike), "picks should be the path of a text table")
    path = os.fspath(given)
    headers = inputs.trace_headers(call)
    times, confidence = read_picks(path, f"picks={path}", records.survey, headers.word if headers else {}, records.step)
    return times[records.rows], confidence[records.rows]


def _with_geometry(call: Call, survey: Survey, values: Array, label: str, unit: str = "") -> Field:
    """A value for each trace, which keeps the link to the trace headers."""
    from kirchinv.formats.surveys import header_field

    field = trace_steps.per_trace(call, [values], label, unit)
    field = replace(field, keys=field.keys | same_traces.stations_entry(survey))
    data = call.input
    if isinstance(data, Survey):
        return replace(field, extras={"tfile": header_field(data)})
    links = {key: value for key, value in inputs.geometry_keys(call, data).items() if key.startswith(LINKS)}
    return replace(field, keys=links | field.keys, extras=inputs.geometry_extras(call, data))


@method(
    program="sfkirefract",
    groups=(Refraction, Memory, *SURVEY),
    input="breaks: First breaks from first_breaks: a Field, or the path of an RSF file.",
    stdin="breaks.rsf",
    stdout="near.rsf",
    example="sfkirefract < breaks.rsf weight=weight.rsf statics=statics.rsf > near.rsf",
    python_example=(
        'breaks = ki.first_breaks(land_shots, assume="zero")\nnear_surface = ki.refraction_tomography(breaks, niter=2)'
    ),
)
def refraction_tomography(call: Call) -> Field:
    """First-arrival tomography under topography, on lines and in 3-D, and refraction statics.

    Input: a time for each trace, or NaN, as from sfkibreaks; the geometry is given as for the traces. Output: the
    near-surface velocity (z, x) or (z, x, y). Above the ground it keeps its value at the surface.

    The statics are the time that the slow layers add over the replacement velocity. Stations keep their elevations,
    which the migration honours.
    """
    from kirchinv.jobs.blocks import Resources
    from kirchinv.processing.records import Spread
    from kirchinv.velocity.near_surface.survey_model import solve_near_surface

    keys = call.take(Refraction)
    breaks = call.field(gaps=True)
    survey = _survey_of(call, breaks)
    same_traces.require_same_stations(call.source(), survey)
    if "weight" in call:
        same_traces.require_same_stations(call.source("weight"), survey)
    spread = Spread(survey, np.arange(len(survey)), is_turned=True)
    times = trace_steps.in_seconds(breaks, call.source().name).ravel()[spread.rows]
    weights = np.where(np.isfinite(times), _confidence(call, len(survey))[spread.rows], 0)
    room = Resources(memory=call.given.get("memory")).room(BYTES_PER_TRACE * len(survey))
    solution = solve_near_surface(spread, times, weights, keys, room)
    _deliver_times(call, breaks, spread, times, weights, solution)
    return _deliver_models(call, spread, solution)


def _survey_of(call: Call, breaks: Field) -> Survey:
    """The geometry of first breaks, which is that of traces of one sample."""
    first = breaks.axes[0]
    require(
        not first.label.lower().startswith(("time", "depth")),
        f"axis 1 of {call.source().name} is {first.label}; the input should be first breaks, from sfkibreaks",
    )
    axes = breaks.axes
    has_headers = "head" in breaks.keys or "tfile" in breaks.extras or "head" in call
    if has_headers and not call.take(Layout).cube_keys:
        axes = (Axis(breaks.values.size, 0, 1, "Trace"),)
    samples = np.ones([axis.n for axis in axes[::-1]] + [1], np.float32)
    traces = Field(samples, (Axis(1, 0, 1, "Time", "s"), *axes), "", breaks.keys, breaks.extras)
    # The picks already count from the shot, whenever the traces began.
    return inputs.survey(replace(call.with_input(traces), given=call.given | {"t0": 0.0}))


def _confidence(call: Call, count: int) -> Array:
    """The values of weight= for `count` picks, scaled to at most 1."""
    if "weight" not in call:
        return np.ones(count)
    weights = call.field("weight").values.ravel().astype(np.float64)
    name = call.source("weight").name
    require(len(weights) == count, f"{name} holds {len(weights)} values, but there are {count} first breaks")
    is_time = units.is_time(call.source("weight").unit)
    require(weights.min() >= 0 and weights.max() > 0 and not is_time, f"{name} should hold confidences, from 0 to 1")
    return weights / weights.max()


def _deliver_times(call: Call, breaks: Field, spread: Spread, times: Array, weights: Array, solution: Solution) -> None:
    """Say how well the model fits, and write the outputs that have a value for each trace."""
    from kirchinv.velocity.near_surface.tomography import robust_scatter
    from kirchinv.velocity.near_surface.weathering import soil_velocity

    residuals = times - solution.times
    fitted = residuals[solution.is_inverted]
    scatter = robust_scatter(fitted)
    rms = np.sqrt(np.average(fitted**2, weights=weights[solution.is_inverted]))
    require(
        scatter < _POOR_FIT * np.median(times[solution.is_inverted]),
        f"no model fits the first breaks better than {1e3 * rms:.3g} ms rms; check the geometry and the picks",
    )
    statics = solution.shot_statics + solution.receiver_statics
    if solution.replacement < 1 / solution.model.slowness.max():
        log.warning(f"vrep={solution.replacement:g} is slower than all of the model, so it gives no statics")
    log.info(
        f"the model fits {len(fitted)} picks within {1e3 * rms:.3g} ms rms; vrep={solution.replacement:.5g} gives "
        f"statics of {1e3 * statics.min():.3g} to {1e3 * statics.max():.3g} ms"
    )

    def like_breaks(values: Array, label: str) -> Field:
        in_order = spread.for_all(values).reshape(breaks.values.shape).astype(np.float32)
        return replace(breaks, values=in_order, unit="s", keys=breaks.keys | {"label": label})

    def both_statics() -> Field:
        shot_delays = like_breaks(solution.shot_statics, "").values
        receiver_delays = like_breaks(solution.receiver_statics, "").values
        axes = (*breaks.axes, Axis(2, 0, 1, "Shot, receiver"))
        soil = min(soil_velocity(solution.model, solution.bedrock), solution.replacement)
        velocities = {"vrep": f"{solution.replacement:.6g}", "vsoil": f"{soil:.6g}"}
        entries = {"label": "Delay", "parts": "Shot,Receiver"} | velocities | same_traces.stations_entry(spread.survey)
        return Field(np.stack([shot_delays, receiver_delays]), axes, "s", entries)

    is_good = (weights > 0) & (np.abs(residuals) <= _BAD_PICK * scatter)
    call.output("residuals", lambda: like_breaks(residuals, "Residual"))
    call.output("statics", both_statics)
    call.output("corrected", lambda: like_breaks(np.where(is_good, times, solution.times) - statics, "First break"))


def _deliver_models(call: Call, spread: Spread, solution: Solution) -> Field:
    """Write coverage= and replaced=, and return the velocity. All are on a regular grid in depth."""
    from kirchinv.velocity.near_surface import survey_model
    from kirchinv.velocity.near_surface.weathering import replaced_slowness

    model = solution.model
    unit = spread.survey.unit
    z = survey_model.depth_axis(model.mesh, unit)
    map_entries = spread.survey.numbers.map_keys(spread.placement)

    def velocity(values: Array) -> Field:
        keys = map_entries | {"label": "Velocity", "veltype": "depth", "vrep": f"{solution.replacement:.6g}"}
        return survey_model.on_depth_grid(model.mesh, values, z, f"{unit}/s" if unit else "", keys)

    def coverage() -> Field:
        density = survey_model.ray_density(model, z)
        return survey_model.on_depth_grid(model.mesh, density, z, "", map_entries | {"label": "Coverage"})

    def replaced() -> Field:
        values = 1 / model.mesh.in_depth(replaced_slowness(model, solution.bedrock), z)
        return velocity(np.where(survey_model.is_below_rays(model, z), np.nan, values))

    call.output("coverage", coverage)
    call.output("replaced", replaced)
    return velocity(1 / model.mesh.in_depth(model.slowness, z))
