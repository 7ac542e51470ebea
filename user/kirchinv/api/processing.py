"""What is done to traces before imaging."""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from kirchinv.acquisition.survey import Survey
from kirchinv.api import inputs, references, trace_steps
from kirchinv.api.call import Call
from kirchinv.api.method import method
from kirchinv.api.trace_steps import SHARED, STEP
from kirchinv.core import notes
from kirchinv.core.axes import Array, Axis, Blocks, TraceStore
from kirchinv.core.errors import InputError, log, require
from kirchinv.core.trace_views import ProcessedTraces
from kirchinv.formats.text import is_number
from kirchinv.parameters.problem import Cluster, Speed
from kirchinv.parameters.processing import (
    Filters,
    Multiples,
    PerTrace,
    ResidualStatics,
)
from kirchinv.signals.wavelet import Wavelet

if TYPE_CHECKING:
    from kirchinv.processing.filters import TraceFilter
    from kirchinv.processing.records import Records
    from kirchinv.processing.slant_statics import Slant

_GAIN_WINDOW = 6.0  # periods: long enough to leave a wavelet's shape alone


@dataclass
class _InputGeometry:
    """The geometry of a call's input. Most filters need none, so it is loaded when it is first asked for, and kept."""

    call: Call

    @property
    def is_loaded(self) -> bool:
        return "survey" in vars(self)

    @functools.cached_property
    def survey(self) -> Survey:
        return inputs.survey(self.call)

    @functools.cached_property
    def records(self) -> Records:
        from kirchinv.processing.records import Records

        return Records(self.survey, with_broken=True)


@method(
    program="sfkifilter",
    groups=(Filters, PerTrace, *SHARED),
    example="sfkifilter < shots.rsf band=5,60 vmute=1500 tmute=0.1 > clean.rsf",
    python_example="filtered = ki.filter_traces(shots, band=(5, 40), vmute=2000, tmute=0.1)",
    **STEP | {"stdin": "traces.rsf", "stdout": "filtered.rsf"},
)
def filter_traces(call: Call) -> Blocks | Survey:
    """Filter, mute and scale traces, each on its own.

    Input and output: time, then any axes; in Python, a Survey gives a Survey. The steps act in the order of their keys.
    statics= acts before them all. The geometry is needed only for it, breaks= and the mutes that vary with offset.
    """
    from kirchinv.processing.filters import TraceFilter

    data = call.input
    geometry = _InputGeometry(call)
    steps = call.take(TraceFilter, wavelet=Wavelet.of(call.field("wavelet")) if "wavelet" in call else None)
    call.unused("tinner", steps.vinner, "without vinner=")
    call.unused("vmute", "breaks" not in call, "with breaks=")
    if isinstance(data, Survey):
        time = geometry.survey.time
        traces = data.traces
    else:
        time = inputs.time_axis(call, data)
        traces = data.rows()
    count = traces.shape[0]
    statics = _statics(call, geometry, count, time) if "statics" in call else None
    breaks = _breaks(call, geometry, count, time) if "breaks" in call else None
    if steps.automute:
        steps = _with_automatic_mute(call, geometry, steps, breaks, statics)
    if steps.autogain and not steps.agc:
        steps = replace(steps, agc=_GAIN_WINDOW * _dominant_period(traces, time))
        log.info(f"agc={steps.agc:.3g}")
    offsets = None
    delays = np.broadcast_to(0.0, count)
    if steps.vmute or steps.vinner or (breaks is not None and _has_headers(call)):
        offsets, delays = _offsets_and_delays(call, geometry.survey, time)
    slant = _slant(call, geometry, statics) if call.given.get("slant") else None
    if slant:
        offsets = geometry.survey.offsets
    is_blank = np.zeros(count, bool)  # for each trace, since threads finish them in any order
    has_warned = False

    def filtered(rows: Array, samples: Array) -> Array:
        nonlocal has_warned
        result = steps(samples, time, _at(offsets, rows), delays[rows], _at(statics, rows), _at(breaks, rows), slant)
        is_blank[rows] = not result.any()
        if is_blank.all() and not has_warned:
            has_warned = True
            log.warning("the output is zero everywhere; times are in seconds, and vmute= in length per second")
        return result

    is_gained = steps.agc or steps.tpow >= 1
    entries = {notes.GAINED: "y"} if is_gained else {}
    room = trace_steps.scratch(call, count if geometry.is_loaded else 0)
    result = trace_steps.delivered(call, ProcessedTraces(traces, filtered), entries, room)
    return notes.rescaled(result) if steps.changes_amplitudes else result


def _offsets_and_delays(call: Call, survey: Survey, time: Axis) -> tuple[Array, Array]:
    """Each trace's offset, and the seconds by which its first sample is later than that of `time`."""
    from kirchinv.formats.surveys import AlignedTraces

    if isinstance(survey.traces, AlignedTraces) and survey is not call.input:
        return survey.offsets, survey.time.o + survey.traces.delays * time.d - time.o
    return survey.offsets, np.broadcast_to(0.0, len(survey))


def _with_automatic_mute(
    call: Call, geometry: _InputGeometry, steps: TraceFilter, breaks: Array | None, statics: Array | None
) -> TraceFilter:
    """The steps, with those of vmute, tmute and ramp that were not given measured on the first arrivals."""
    measured = _first_arrival_mute(geometry, breaks, statics)
    steps = replace(steps, **{name: value for name, value in measured.items() if name not in call})
    log.info(" ".join(f"{name}={getattr(steps, name):.4g}" for name in measured if name != "ramp"))
    return steps


def _dominant_period(traces: TraceStore, time: Axis) -> float:
    from kirchinv.signals.band import inspect, measure_band

    live = inspect(traces).live
    require(len(live), "every trace of the data is zero, constant or NaN")
    return 1 / measure_band(traces, live, time).peak


def _at(values: Array | None, rows: Array) -> Array | None:
    return None if values is None else values[rows]


def _has_headers(call: Call) -> bool:
    data = call.input
    return not isinstance(data, Survey) and ("head" in call or "head" in data.keys)


def _statics(call: Call, geometry: _InputGeometry, count: int, time: Axis) -> Array:
    """The delay of each trace in seconds, from statics=. Those of its shot and its receiver are added."""
    statics = trace_steps.times_of_traces(call, "statics", count, lambda: geometry.survey, most_parts=2).sum(axis=0)
    require(np.isfinite(statics).all(), f"{call.source('statics').name} holds NaN")
    require(
        np.abs(statics).max() < time.n * time.d,
        f"{call.source('statics').name} holds delays longer than the traces; they should be in seconds",
    )
    return statics


def _slant(call: Call, geometry: _InputGeometry, statics: Array | None) -> Slant:
    """The velocities of soil, bedrock and stack, from which follows the slant of a reflection's path in the soil."""
    from kirchinv.processing.slant_statics import Slant
    from kirchinv.processing.stacking import has_moveout, heights_above, search_velocity

    if statics is None:
        raise InputError("slant=y needs statics=")
    source = call.source("statics")
    soil_entry = source.keys.get("vsoil", "")
    bedrock_entry = source.keys.get("vrep", "")
    require(
        is_number(soil_entry) and is_number(bedrock_entry),
        f"slant=y needs the statics of sfkirefract; {source.name} has no vsoil=",
    )
    soil = float(soil_entry)
    bedrock = float(bedrock_entry)
    require(0 < soil <= bedrock, f"{source.name}: vsoil= should lie between 0 and vrep=")
    records = geometry.records
    heights = heights_above(records, 0.0)
    stacking = None
    if has_moveout(records):
        stacking = search_velocity(records, heights - heights.mean(), bedrock, statics[records.rows])
    if stacking is None:  # with no reflections to measure it on, the bedrock's is the best guess
        return Slant(soil, bedrock, np.array(bedrock))
    if _has_headers(call):  # traces that began at different times make the survey's time axis longer than the file's
        stacking = stacking[: call.source().axes[0].n]
    return Slant(soil, bedrock, stacking)


def _breaks(call: Call, geometry: _InputGeometry, count: int, time: Axis) -> Array:
    """The times of breaks= in seconds. A trace with no pick takes the usual time of its offset."""
    breaks = trace_steps.times_of_traces(call, "breaks", count, lambda: geometry.survey)[0]
    is_picked = np.isfinite(breaks)
    name = call.source("breaks").name
    require(is_picked.any(), f"{name} holds no picks")
    require(np.nanmedian(breaks) < time.last, f"{name} lies after the end of the traces; it should be in seconds")
    if is_picked.all():
        return breaks
    from kirchinv.processing.mutes import filled_breaks

    return filled_breaks(breaks, geometry.survey.offsets)


def _first_arrival_mute(geometry: _InputGeometry, breaks: Array | None, statics: Array | None) -> dict[str, Any]:
    """The keys of a mute that removes the first arrivals. With `breaks`, it follows them and needs no vmute."""
    from kirchinv.processing.mutes import first_arrival_length
    from kirchinv.processing.stacking import first_arrivals

    records = geometry.records
    if breaks is None:
        velocity, duration = first_arrivals(records)
        return {"vmute": velocity, "tmute": duration, "ramp": records.period}
    as_recorded = breaks if statics is None else breaks + statics
    return {"tmute": first_arrival_length(records, as_recorded[records.rows]), "ramp": records.period}


@method(
    program="sfkistatics",
    groups=(ResidualStatics, *SHARED),
    example="sfkistatics < shots.rsf statics=statics.rsf > clean.rsf",
    python_example=('aligned = ki.residual_statics(shots, vel=2000, statics=True)\ndelays = aligned.extras["statics"]'),
    references=(references.WIGGINS,),
    **STEP,
)
def residual_statics(call: Call) -> Blocks | Survey:
    """Surface-consistent residual statics, on lines and in 3-D.

    Input and output: traces, as for sfkiangle, in any order and without normal moveout. The delays at shots and
    receivers that best align each midpoint's reflections are taken out. Elevations are left to the migration.
    Delays that only vary slowly along the survey are left to velocity analysis.
    """
    keys = call.take(ResidualStatics)
    records, scratch = trace_steps.live_records(call, trace_bytes=trace_steps.SURFACE_CONSISTENT_BYTES)
    velocity = inputs.velocity(call).in_unit(records.survey.unit) if "vel" in call else None
    from kirchinv.processing import statics
    from kirchinv.signals.resampling import fourier_advance

    start = -np.inf if keys.tmin is None else keys.tmin
    end = np.inf if keys.tmax is None else keys.tmax
    delays = statics.residual_statics(records, velocity, keys.maxshift, (start, end), keys.slow, scratch)
    shot_delays = records.for_all(delays.shots)
    receiver_delays = records.for_all(delays.receivers)
    call.output("statics", lambda: trace_steps.per_trace(call, [shot_delays, receiver_delays], "Delay", "s"))

    def corrected(rows: Array, samples: Array) -> Array:
        return fourier_advance(samples, (shot_delays[rows] + receiver_delays[rows]) / records.time.d)

    return trace_steps.on_survey_times(call, records.survey, ProcessedTraces(records.survey.traces, corrected))


@method(
    program="sfkimultiple",
    groups=(Multiples, Speed, Cluster, *SHARED),
    example="sfkimultiple < shots.rsf removed=multiples.rsf > primaries.rsf",
    python_example=(
        "sea = ki.model(nz=31, dz=10, nx=101, dx=10, z=150, v=(1500, 2500))\n"
        "marine_shots = ki.wave_shots(sea, free=True, direct=False, sz=10, ns=31, ds=20, nh=21, dh=20, nt=150)\n"
        "primaries = ki.remove_multiples(marine_shots, dim=2, sz=10, rz=10)"
    ),
    references=(references.VERSCHUUR,),
    **STEP | {"stdout": "primaries.rsf"},
)
def remove_multiples(call: Call) -> Blocks | Survey:
    """Surface-related multiple elimination (SRME) on a marine line.

    Input and output: traces, as for sfkiangle, in any order and without gain. Multiples are predicted by convolving the
    traces with each other over the sea surface, and are then matched to the data and subtracted. Missing near offsets
    and shots are filled from the nearest traces. Neither the wavelet nor the rocks' velocity is needed.
    """
    keys = call.take(Multiples)
    records, scratch = trace_steps.live_records(call)
    from kirchinv.processing.subtraction import without_multiples

    primaries = without_multiples(records, keys, call.take(Speed).shortcuts, trace_steps.with_cluster(call, scratch))
    return trace_steps.on_survey_times(call, records.survey, primaries)
