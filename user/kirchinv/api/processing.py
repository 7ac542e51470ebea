"""What is done to traces before imaging."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from kirchinv.acquisition.survey import Survey
from kirchinv.api import inputs, references, trace_steps
from kirchinv.api.call import Call
from kirchinv.api.method import method
from kirchinv.api.migration import TRACES
from kirchinv.core import units
from kirchinv.core.axes import Array, Blocks
from kirchinv.core.errors import log
from kirchinv.core.trace_views import Changed
from kirchinv.parameters.problem import Memory
from kirchinv.parameters.processing import (
    Balancing,
    Deconvolution,
    Editing,
    Fan,
    Filters,
    Multiples,
    Removed,
    ResidualStatics,
)
from kirchinv.parameters.surveys import SURVEY
from kirchinv.signals.wavelet import Wavelet

if TYPE_CHECKING:
    from kirchinv.jobs.scratch import Scratch
    from kirchinv.processing.records import Records

STEP: dict[str, Any] = {"input": TRACES, "returns": "Field | Survey", "stdin": "shots.rsf", "stdout": "clean.rsf"}
SHARED = Removed, Memory, *SURVEY
_FAN = 1.15  # 1 / sin(60 degrees)


def _records(call: Call, with_broken: bool = False) -> tuple[Records, Scratch]:
    from kirchinv.processing.records import Records

    survey = inputs.survey(call)
    scratch = trace_steps.scratch(call, len(survey))
    return Records(survey, with_broken), scratch


@method(
    program="sfkifilter",
    groups=(Filters, Removed, *SURVEY),
    example="sfkifilter < shots.rsf band=5,60 vmute=1500 tmute=0.1 > clean.rsf",
    **STEP | {"stdin": "traces.rsf", "stdout": "filtered.rsf"},
)
def filter_traces(call: Call) -> Blocks | Survey:
    """Filter, mute and scale traces, each on its own.

    Input and output: time, then any axes; in Python, a Survey gives a Survey. The steps act in the order of their keys.
    Only the mutes that vary with offset need the geometry.
    """
    from kirchinv.formats.surveys import AlignedTraces
    from kirchinv.processing.filters import TraceFilter

    data, seen = call.input, {"last": False, "anything": False}
    steps = call.take(TraceFilter, wavelet=Wavelet.of(call.field("wavelet")) if "wavelet" in call else None)
    call.unused("tinner", steps.vinner, "without vinner=")
    if isinstance(data, Survey):
        time, traces = inputs.survey(call).time, data.traces
    else:
        time, traces = units.in_seconds(data.axes[0], data.name), data.rows()
        time = replace(time, o=call.given.get("t0", time.o))
    if steps.automute:
        steps = replace(steps, **{name: value for name, value in _first_arrival_mute(call).items() if name not in call})
        log.info(f"vmute={steps.vmute:.5g} tmute={steps.tmute:.3g}")
    offsets, delays = None, np.broadcast_to(0.0, traces.shape[0])
    if steps.vmute or steps.vinner:
        survey = inputs.survey(call)
        offsets = survey.offsets
        if isinstance(survey.traces, AlignedTraces) and survey is not data:
            delays = survey.time.o + survey.traces.delays * time.d - time.o

    def filtered(rows: Array, samples: Array) -> Array:
        result = steps(samples, time, None if offsets is None else offsets[rows], delays[rows])
        seen["anything"] |= bool(result.any())
        if rows[-1] == len(delays) - 1 and not any(seen.values()):
            seen["last"] = True
            log.warning("the output is zero everywhere; times are in seconds, and vmute= in length per second")
        return result

    return trace_steps.delivered(
        call, Changed(traces, filtered), {"gained": "y"} if steps.agc or steps.tpow >= 1 else {}
    )


def _first_arrival_mute(call: Call) -> dict[str, Any]:
    from kirchinv.processing.records import Records
    from kirchinv.processing.stacking import first_arrivals

    records = Records(inputs.survey(call), with_broken=True)
    velocity, duration = first_arrivals(records)
    return {"vmute": velocity, "tmute": duration, "ramp": records.period}


@method(
    program="sfkiedit", groups=(Editing, *SHARED), example="sfkiedit < shots.rsf removed=noise.rsf > clean.rsf", **STEP
)
def edit_traces(call: Call) -> Blocks | Survey:
    """Automatic trace editing: noise bursts, swell, and dead, noisy or reversed traces and channels.

    Input and output: traces, as for sfkiangle, in any order. Each is compared with the nearest of its shot. What is
    much louder than they are, at any time and frequency, is scaled down to their level; other traces pass unchanged.
    Traces that hold NaN, or that resemble none of their neighbours, are set to zero.
    """
    keys, (records, scratch) = call.take(Editing), _records(call, with_broken=True)
    from kirchinv.processing import editing, suspects

    found = editing.edit(records, keys, scratch)
    for line in suspects.report(records.survey, found.flags, records.step) or ["no trace is suspect"]:
        log.info(line)
    call.output("flags", lambda: trace_steps.per_trace(call, [found.flags], "Flag"))
    return trace_steps.on_survey_times(call, records.survey, found.traces)


@method(program="sfkifan", groups=(Fan, *SHARED), example="sfkifan < shots.rsf vcut=900 > clean.rsf", **STEP)
def fan_filter(call: Call) -> Blocks | Survey:
    """Attenuate ground roll and other slow linear noise: an f-k fan filter for receivers at any spacing.

    Input and output: traces, as for sfkiangle, in any order. It mixes neighbouring traces, so correct statics and
    gains first. Above the frequency vcut / (2 x receiver spacing), noise is aliased on to reflections, and all passes.
    """
    keys, (records, scratch) = call.take(Fan), _records(call)
    from kirchinv.processing.fan import without_slow_noise
    from kirchinv.processing.stacking import stacking_velocity

    velocity = keys.vcut or _FAN * float(stacking_velocity(records).min())
    traces = without_slow_noise(records, velocity, scratch)
    aliased = velocity / (2 * records.step)
    log.info(f"vcut={velocity:.5g}")
    if aliased < records.band.peak:
        log.warning(
            f"receivers {records.step:g} apart are too sparse for the filter above {aliased:.2g} Hz, "
            "where all noise stays"
        )
    return trace_steps.on_survey_times(call, records.survey, traces)


@method(
    program="sfkidecon",
    groups=(Deconvolution, *SHARED),
    example="sfkidecon < shots.rsf decon=ricker freq=25 > clean.rsf",
    references=(references.PEACOCK_TREITEL,),
    **STEP,
)
def deconvolve(call: Call) -> Blocks | Survey:
    """Predictive and spiking deconvolution, for when the source's signature is not known.

    Input and output: traces, as for sfkiangle, in any order. It assumes a white reflectivity, and leaves
    the amplitudes known up to one factor. With a signature, use sfkifilter wavelet= instead.
    """
    keys, (records, scratch) = call.take(Deconvolution), _records(call)
    call.unused("gap", keys.decon == "predictive", f"with decon={keys.decon}")
    call.unused("assume", keys.decon != "predictive", "with decon=predictive")
    call.unused("freq", keys.decon == "ricker", "without decon=ricker")
    from kirchinv.processing.deconvolution import deconvolved

    return trace_steps.on_survey_times(call, records.survey, deconvolved(records, keys, scratch))


@method(
    program="sfkibalance",
    groups=(Balancing, *SHARED),
    example="sfkibalance < shots.rsf gains=gains.rsf > clean.rsf",
    references=(references.TANER_KOEHLER,),
    **STEP,
)
def balance(call: Call) -> Blocks | Survey:
    """Surface-consistent amplitude balancing: take out the strength of each shot and the coupling of each receiver.

    Input and output: traces, as for sfkiangle, in any order. The logarithm of each trace's rms is split into terms for
    its shot, receiver, offset and midpoint. Only the first two are taken out, so AVO and bright spots stay.
    """
    keys, (records, _) = call.take(Balancing), _records(call)
    from kirchinv.processing.surface_consistent import gains

    shots, receivers = (records.for_all(own, 1.0) for own in gains(records, keys.tmin, keys.tmax))
    log.info(
        f"gains of {shots.min():.2g} to {shots.max():.2g} at shots, "
        f"and {receivers.min():.2g} to {receivers.max():.2g} at receivers"
    )
    call.output("gains", lambda: trace_steps.per_trace(call, [shots, receivers], "Gain"))
    traces = Changed(records.survey.traces, lambda rows, samples: samples / (shots[rows] * receivers[rows])[:, None])
    return trace_steps.on_survey_times(call, records.survey, traces)


@method(
    program="sfkistatics",
    groups=(ResidualStatics, *SHARED),
    example="sfkistatics < shots.rsf statics=statics.rsf > clean.rsf",
    references=(references.WIGGINS,),
    **STEP,
)
def residual_statics(call: Call) -> Blocks | Survey:
    """Surface-consistent residual statics, on lines and in 3-D.

    Input and output: traces, as for sfkiangle, in any order and without normal moveout. The delays at shots and
    receivers that best align each midpoint's reflections are taken out. Elevations are left to the migration.
    Delays that only vary slowly along the survey are left to velocity analysis.
    """
    keys, (records, _) = call.take(ResidualStatics), _records(call)
    velocity = inputs.velocity(call).in_unit(records.survey.unit) if "vel" in call else None
    from kirchinv.processing import statics
    from kirchinv.signals.resampling import advanced

    window = -np.inf if keys.tmin is None else keys.tmin, np.inf if keys.tmax is None else keys.tmax
    found = statics.residual_statics(records, velocity, keys.maxshift, window)
    shots, receivers = records.for_all(found.shots), records.for_all(found.receivers)
    call.output("statics", lambda: trace_steps.per_trace(call, [shots, receivers], "Delay", "s"))
    traces = Changed(
        records.survey.traces, lambda rows, samples: advanced(samples, (shots[rows] + receivers[rows]) / records.time.d)
    )
    return trace_steps.on_survey_times(call, records.survey, traces)


@method(
    program="sfkimultiple",
    groups=(Multiples, *SHARED),
    example="sfkimultiple < shots.rsf removed=multiples.rsf > primaries.rsf",
    references=(references.VERSCHUUR,),
    **STEP | {"stdout": "primaries.rsf"},
)
def remove_multiples(call: Call) -> Blocks | Survey:
    """Surface-related multiple elimination (SRME) on a marine line.

    Input and output: traces, as for sfkiangle, in any order and without gain. Multiples are predicted by convolving the
    traces with each other over the sea surface, and are then matched to the data and subtracted. Missing near offsets
    and shots are filled from the nearest traces. Neither the wavelet nor the rocks' velocity is needed.
    """
    keys, (records, scratch) = call.take(Multiples), _records(call)
    from kirchinv.processing.subtraction import without_multiples

    return trace_steps.on_survey_times(call, records.survey, without_multiples(records, keys, scratch))
