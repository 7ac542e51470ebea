"""Normal moveout, the midpoint stack, its velocity scan, and the brute stack."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from kirchinv.acquisition.survey import Survey
from kirchinv.api import inputs, trace_steps
from kirchinv.api.blocks_of_traces import blocks_of_traces
from kirchinv.api.call import Call
from kirchinv.api.method import method
from kirchinv.api.migration import TRACES
from kirchinv.api.trace_steps import STEP
from kirchinv.core import notes
from kirchinv.core.axes import Array, Blocks, Field, TraceStore, shape_of
from kirchinv.core.errors import InputError, log, require
from kirchinv.core.placement import Placement
from kirchinv.core.trace_views import ProcessedTraces, SelectedTraces
from kirchinv.parameters.problem import Memory
from kirchinv.parameters.stacking import Brute, MidpointGrid, NormalMoveout, StackingVelocity, VelocityScan
from kirchinv.parameters.surveys import SURVEY

if TYPE_CHECKING:
    from kirchinv.processing.midpoints import MidpointBins
    from kirchinv.processing.moveout_velocity import MoveoutVelocity, SurveyMoveout
    from kirchinv.processing.records import Records

_LEAST_KEPT = 0.1  # of the samples, after the stretch mute: less suggests a velocity in the wrong unit
_SCAN_MARGIN = 1.4  # a default scan runs this much below and above the velocities that stack best
_TRACES_CHECKED = 200  # for the share that the stretch mute leaves: enough to know it within a few per cent
_RECORD_OVER_MOVEOUT = 4  # a velocity that crosses the longest offset in a quarter of the record mutes little of it


@method(
    program="sfkinmo",
    groups=(StackingVelocity, NormalMoveout, Memory, *SURVEY),
    example="sfkinmo < shots.rsf vel=picks.rsf > flat.rsf",
    python_example="flat = ki.normal_moveout(shots, vel=2000)",
    **STEP | {"stdout": "flat.rsf"},
)
def normal_moveout(call: Call) -> Blocks | Survey:
    """Normal moveout with a stretch mute, and its inverse.

    Input and output: traces, as for sfkiangle, in any order. The sample at t0 is taken from the time

        t = sqrt((t0 + heights / vrep)^2 + (offset / vel(t0, midpoint))^2)

    where heights are those of source and receiver above the datum: the receivers' mean depth, or the zsurface= of
    picks. With elevation=n they are zero. Amplitudes are not scaled, and muted samples are zero.
    """
    keys = call.take(NormalMoveout)
    require("vel" in call or not keys.inv, "inv=y needs vel=, the velocity that took the moveout out; see velout=")
    records, _ = trace_steps.live_records(call)
    moveout_of, placement = survey_moveout(call, records)
    record_numbers = records.for_all(np.arange(len(records)), -1)

    def moved(rows: Array, samples: Array) -> Array:
        """Dead traces, whose record number is -1, come out zero."""
        moveout = moveout_of(record_numbers[rows], records.time)
        result = moveout.restore(samples, keys.stretch) if keys.inv else moveout.flatten(samples, keys.stretch)
        return np.where(record_numbers[rows, None] >= 0, result, 0)

    _warn_if_mostly_muted(records, moveout_of, keys.stretch)
    call.output("velout", lambda: moveout_of.velocity.as_field(records.survey.unit, placement.keys()))
    return trace_steps.on_survey_times(call, records.survey, ProcessedTraces(records.survey.traces, moved))


@method(
    program="sfkicmp",
    groups=(MidpointGrid, Memory, *SURVEY),
    input=TRACES,
    stdin="flat.rsf",
    stdout="stack.rsf",
    example="sfkinmo < shots.rsf vel=picks.rsf | sfkicmp fold=fold.rsf > stack.rsf",
    python_example="section = ki.midpoint_stack(ki.normal_moveout(shots, vel=2000))",
)
def midpoint_stack(call: Call) -> Blocks:
    """The common-midpoint stack.

    Input: traces after sfkinmo, in any order. Output: the stack (time, midpoint; in 3-D time, x, y). Each sample is the
    mean of those in its bin that are not zero. On a crooked line the bins follow the line, and in 3-D the headers'
    inlines and crosslines, or else the survey's rows.
    """
    records, scratch = trace_steps.live_records(call)
    from kirchinv.processing import midpoints

    bins = midpoints.bin_midpoints(records, call.given.get("dx"), call.given.get("dy"))
    stack, fold = midpoints.midpoint_stack(records, bins, scratch)
    call.output("fold", lambda: _section(records, bins, fold, {"label": "Fold"}))
    unit = "" if isinstance(call.input, Survey) else call.input.unit
    return _section(records, bins, stack, notes.cautions(records.survey.keys), unit)


@method(
    program="sfkivscan",
    groups=(VelocityScan, Memory, *SURVEY),
    input=TRACES,
    stdin="shots.rsf",
    stdout="semblance.rsf",
    example="sfkivscan < shots.rsf | sfkipick > picks.rsf",
    python_example=("panels = ki.midpoint_scan(shots, vmin=1500, vmax=3000)\npicks = ki.pick(panels)"),
)
def midpoint_scan(call: Call) -> Blocks:
    """Stacking-velocity scan: the semblance of midpoint supergathers after normal moveout.

    Input: traces, as for sfkiangle, in any order. Output: semblance (time, slowness, midpoint; in 3-D time, slowness,
    x, y), for sfkipick. The traces are balanced, and times count from the receivers' mean depth. Unlike sfkiscan it
    does not migrate, so it is quick, but a dip raises the velocity by 1 / cos(dip).
    """
    keys = call.take(VelocityScan)
    records, scratch = trace_steps.live_records(call)
    from kirchinv.processing import semblance
    from kirchinv.processing.midpoints import bin_midpoints
    from kirchinv.processing.moveout_velocity import mean_receiver_depth
    from kirchinv.processing.stacking import FEWEST_OFFSETS, has_moveout, heights_above
    from kirchinv.processing.supergathers import scan_times

    require(has_moveout(records), f"a velocity scan needs at least {FEWEST_OFFSETS} distinct offsets")
    require(records.areal or not keys.dy, "dy= is for 3-D surveys, and these traces lie on a line")
    bins = bin_midpoints(records)
    datum = mean_receiver_depth(records)
    heights = heights_above(records, datum)
    slowest, fastest, replacement = _scan_velocities(call, records, bins, has_relief=bool(heights.any()))
    slowness = semblance.trial_slownesses(records, slowest, fastest, keys.nv)
    grid = semblance.ScanGrid.of(bins, records.offsets.max(), keys.dx, keys.dy, keys.width)
    require(grid.x.n * grid.y.n <= len(records.survey), "dx= gives more analyses than there are traces; check its unit")
    panels, stacks = semblance.scan_midpoints(
        records, bins, grid, slowness, heights / replacement, keys.stretch, scratch
    )
    limits = {
        "hmin": records.offsets.min(),
        "hmax": records.offsets.max(),
        "hrate": np.sqrt(slowest * fastest * (keys.stretch**2 - 1)),
        "fpeak": records.band.peak,
        "zsurface": datum,
    }
    # For sfkivelinv, dmo=y says that the times and midpoints are not migrated.
    entries = records.survey.numbers.map_keys(bins.placement) | {"dmo": "y"}
    entries |= {key: f"{value:.9g}" for key, value in limits.items()}
    lateral_axes = (grid.x, grid.y) if bins.is_areal else (grid.x,)
    if bins.is_areal:
        entries |= {"vrep": f"{replacement:.9g}", "station_box": semblance.station_box(records, bins)}
        entries["azimuths"] = semblance.azimuth_moments(records, bins)

    def topography() -> Field:
        depths = datum - semblance.supergather_means(records, bins, grid, heights) / 2
        keys = records.survey.numbers.map_keys(bins.placement) | {"label": "Depth"}
        return Field(depths.reshape(shape_of(lateral_axes)), lateral_axes, records.survey.unit, keys)

    call.output("topography", topography)
    axes = (scan_times(records), slowness, *lateral_axes)
    call.output("image", lambda: blocks_of_traces(stacks, axes, keys=entries | notes.cautions(records.survey.keys)))
    return blocks_of_traces(panels, axes, keys=entries | {"label": "Semblance"})


@method(
    program="sfkibrute",
    groups=(StackingVelocity, Brute, MidpointGrid, Memory, *SURVEY),
    input=TRACES,
    stdin="shots.rsf",
    stdout="brute.rsf",
    example="sfkibrute < shots.rsf velout=vnmo.rsf > brute.rsf",
    python_example=('section = ki.brute_stack(shots)\nprint(section.keys["coherence"])'),
)
def brute_stack(call: Call) -> Blocks:
    """A first look at raw traces: band-pass, AGC, elevation statics, normal moveout, mutes and stack in one step.

    Input: traces, as for sfkiangle, in any order. Output: the stack (time, midpoint; in 3-D time, x, y), with time
    counted from the receivers' mean depth. Its amplitudes are not reflection coefficients.

    The header's coherence= runs from 0, for noise, to 1, where the traces of a midpoint agree throughout two octaves.
    It does not depend on fold, gain, band=, agc= or the mutes. To compare the steps of a flow, write velout= once and
    give it as vel= afterwards.
    """
    keys = call.take(Brute)
    records, scratch = trace_steps.live_records(call, with_broken=True)
    from kirchinv.processing.brute import BruteStack, reflection_band
    from kirchinv.processing.coherence import OFFSET_CLASSES, measure_coherence, sample_gathers
    from kirchinv.processing.midpoints import bin_midpoints
    from kirchinv.processing.moveout_velocity import SurveyMoveout

    _warn_of_broken_traces(records)
    bins = bin_midpoints(records, call.given.get("dx"), call.given.get("dy"))
    velocity = _velocity(call, records, bins) or _arbitrary_velocity(records)
    moveout = SurveyMoveout.of(records, bins, velocity, call.given.get("vrep"))
    gathers = sample_gathers(records, bins)
    coherence = measure_coherence(records, gathers, moveout)
    stacked_band = reflection_band(records, coherence)
    brute = BruteStack(records, moveout, tuple(keys.band) or stacked_band, keys.agc, keys.stretch)
    log.info(f"coherence={coherence.value:.3f} band={','.join(f'{corner:.3g}' for corner in brute.band)}")
    if not coherence.error:
        log.warning("no midpoint has traces of different offsets inside the stretch mute, so the coherence is 0")
    elif not coherence.shows_reflections:
        suspects = "the geometry and vel=" if "vel" in call else "the geometry, or give vel="
        log.warning(f"no reflections stack (the coherence is {coherence.value:.3f}); check {suspects}")
    weights = np.ones((OFFSET_CLASSES, 1), np.float32)
    if keys.automute and coherence.shows_reflections:
        weights = brute.offset_weights(gathers)
    stack, fold = brute.stack(bins, weights, scratch)
    call.output("velout", lambda: velocity.as_field(records.survey.unit, bins.placement.keys()))
    call.output("fold", lambda: _section(records, bins, fold, {"label": "Fold"}))
    entries = {"coherence": f"{coherence.value:.4f}", "gained": "y", "zsurface": f"{velocity.datum:.9g}"}
    entries |= notes.cautions(records.survey.keys)
    _, low, high, _ = stacked_band
    return _section(records, bins, stack, entries | {"stacked_band": f"{low:.4g},{high:.4g}"})


def survey_moveout(call: Call, records: Records) -> tuple[SurveyMoveout, Placement]:
    """The moveout of vel=, or else of the velocity that stacks the reflections best; and where its grid lies."""
    from kirchinv.processing.midpoints import bin_midpoints
    from kirchinv.processing.moveout_velocity import SurveyMoveout

    bins = bin_midpoints(records)
    if "vel" in call:
        velocity = _given_velocity(call, records, bins)
    else:
        velocity = _velocity_of_reflections(call, records, bins, "vel=")
    return SurveyMoveout.of(records, bins, velocity, call.given.get("vrep")), bins.placement


def _warn_of_broken_traces(records: Records) -> None:
    from kirchinv.signals.band import inspect

    left_out = np.setdiff1d(np.arange(len(records.survey)), records.rows)
    broken = inspect(SelectedTraces(records.survey.traces, left_out)).broken.sum()
    if broken:
        log.warning(f"{broken} trace(s) with NaN or infinite samples are left out of the stack")


def _given_velocity(call: Call, records: Records, bins: MidpointBins) -> MoveoutVelocity:
    from kirchinv.processing.moveout_velocity import moveout_velocity

    model, name = inputs.model(call)
    return moveout_velocity(model, call.given.get("veltype"), name, records, bins)


def _velocity(call: Call, records: Records, bins: MidpointBins) -> MoveoutVelocity | None:
    """That of vel=, or else the one that stacks best; None if nothing stacks."""
    from kirchinv.processing.moveout_velocity import MoveoutVelocity, mean_receiver_depth
    from kirchinv.processing.stacking import has_moveout, heights_above, search_velocity

    if "vel" in call:
        return _given_velocity(call, records, bins)
    call.unused("veltype", unless=False, needs="without vel=")
    if not has_moveout(records):
        return None
    datum = mean_receiver_depth(records)
    velocities = search_velocity(records, heights_above(records, datum), call.given.get("vrep"))
    if velocities is None:
        return None
    log.info(f"the stacking velocity runs from {velocities[0]:.4g} to {velocities[-1]:.4g}")
    return MoveoutVelocity.of_time(velocities.astype(np.float32), records.time, datum)


def _velocity_of_reflections(call: Call, records: Records, bins: MidpointBins, remedy: str) -> MoveoutVelocity:
    """The velocity that stacks best, if what it stacks is more than noise."""
    from kirchinv.processing.coherence import measure_coherence, sample_gathers
    from kirchinv.processing.moveout_velocity import SurveyMoveout

    velocity = _velocity(call, records, bins)
    if velocity:
        moveout_of = SurveyMoveout.of(records, bins, velocity, call.given.get("vrep"))
        if measure_coherence(records, sample_gathers(records, bins), moveout_of).shows_reflections:
            return velocity
    raise InputError(
        f"the data hold no reflections that tell a stacking velocity; check the geometry, or give {remedy}"
    )


def _scan_velocities(call: Call, records: Records, bins: MidpointBins, has_relief: bool) -> tuple[float, float, float]:
    """vmin, vmax and vrep, from the data where they are not given."""
    slowest = call.given.get("vmin")
    fastest = call.given.get("vmax")
    replacement = call.given.get("vrep")
    stacking_velocity = None
    if not (slowest and fastest):
        stacking_velocity = _velocity_of_reflections(call, records, bins, "vmin= and vmax=")
        slowest = slowest or float(stacking_velocity.values.min()) / _SCAN_MARGIN
        fastest = fastest or float(stacking_velocity.values.max()) * _SCAN_MARGIN
        log.info(f"scanning from vmin={slowest:.4g} to vmax={fastest:.4g}")
    elif has_relief and not replacement:
        stacking_velocity = _velocity(call, records, bins)
    require(slowest < fastest, f"vmin={slowest:g} must be below vmax={fastest:g}")
    if stacking_velocity and not replacement:
        replacement = stacking_velocity.near_surface(records.time)
    return slowest, fastest, replacement or slowest


def _warn_if_mostly_muted(records: Records, moveout_of: SurveyMoveout, stretch: float) -> None:
    moveout = moveout_of(records.sample(_TRACES_CHECKED), records.time)
    kept = float(np.mean(moveout.sharp_mute(stretch) * moveout.is_recorded()))
    if kept < _LEAST_KEPT:
        log.warning(f"the stretch mute leaves {100 * kept:.1f} % of the samples; check stretch= and the unit of vel=")


def _arbitrary_velocity(records: Records) -> MoveoutVelocity:
    """One that leaves most of the record unmuted."""
    from kirchinv.processing.moveout_velocity import MoveoutVelocity, mean_receiver_depth

    time = records.time
    speed = _RECORD_OVER_MOVEOUT * (records.offsets.max() or records.size) / (time.n * time.d)
    log.warning(f"the traces tell no stacking velocity, so {speed:.4g} is used; give vel=")
    return MoveoutVelocity.of_time(np.full(time.n, speed, np.float32), time, mean_receiver_depth(records))


def _section(records: Records, bins: MidpointBins, traces: TraceStore, keys: dict[str, str], unit: str = "") -> Blocks:
    """Traces (bins, times) on the bins' axes, with the header entries that put them on the map."""
    axes = replace(records.time, label="Time", unit="s"), *bins.axes
    return blocks_of_traces(traces, axes, unit, records.survey.numbers.map_keys(bins.placement) | keys)
