"""Evening out the wavelet and its strength: deconvolution, and surface-consistent gains."""

from __future__ import annotations

import math
from dataclasses import replace

from kirchinv.acquisition.survey import Survey
from kirchinv.api import inputs, references, trace_steps
from kirchinv.api.call import Call
from kirchinv.api.method import method
from kirchinv.api.trace_steps import SHARED, STEP
from kirchinv.core import notes
from kirchinv.core.axes import Array, Blocks
from kirchinv.core.errors import log, require
from kirchinv.core.trace_views import ProcessedTraces
from kirchinv.formats.text import is_number
from kirchinv.parameters.deconvolution import Balancing, Deconvolution
from kirchinv.parameters.problem import Cluster

_RICKER_BAND = 0.482, 1.637  # of its peak frequency: where a Ricker wavelet's spectrum is at half its height
_RICKER_TAIL = 1.922  # of its peak frequency: where that spectrum has fallen to a quarter


@method(
    program="sfkidecon",
    groups=(Deconvolution, Cluster, *SHARED),
    example="sfkidecon < shots.rsf decon=ricker freq=25 > clean.rsf",
    python_example='shaped = ki.deconvolve(shots, decon="ricker", assume="zero", freq=15)',
    references=(references.PEACOCK_TREITEL, references.TANER_KOEHLER),
    **STEP,
)
def deconvolve(call: Call) -> Blocks | Survey:
    """Predictive and spiking deconvolution, for when the source's signature is not known.

    Input and output: traces, as for sfkiangle, in any order. It assumes a white reflectivity, and leaves
    the amplitudes known up to one factor. With a signature, use sfkifilter wavelet= instead.
    On land, design=surface also takes out the soil's filtering at each shot and receiver, and keeps AVO and bright
    spots.
    """
    keys = call.take(Deconvolution)
    records, scratch = trace_steps.live_records(call)
    call.unused("trend", keys.design == "surface", "without design=surface")
    call.unused("gap", keys.decon == "predictive", f"with decon={keys.decon}")
    call.unused("assume breaks", keys.decon != "predictive", "with decon=predictive")
    call.unused("freq brute", keys.decon == "ricker", "without decon=ricker")
    if keys.assume == "auto" and inputs.is_correlated_vibroseis(call):
        keys = replace(keys, assume="zero")
    from kirchinv.processing.deconvolution import deconvolved

    if "brute" in call and keys.decon == "ricker" and not keys.freq:
        keys = replace(keys, freq=_frequency_of_stack(call))
    breaks = None
    if "breaks" in call and keys.decon != "predictive":
        breaks = trace_steps.times_of_traces(call, "breaks", len(records.survey), lambda: records.survey)[
            0, records.rows
        ]
    traces = deconvolved(records, keys, trace_steps.with_cluster(call, scratch), breaks)
    return notes.rescaled(trace_steps.on_survey_times(call, records.survey, traces))


def _frequency_of_stack(call: Call) -> float:
    """The peak of the Ricker wavelet centred on the band of brute=, but not reaching into the noise above it."""
    stack = call.source("brute")
    ends = stack.keys.get("stacked_band", "").split(",")
    require(
        len(ends) == 2 and all(map(is_number, ends)), f"{stack.name} is not from sfkibrute: it has no stacked_band="
    )
    low, high = map(float, ends)
    require(0 < low <= high, f"{stack.name}: stacked_band= should hold two rising frequencies")
    centred_peak = math.sqrt(low * high / math.prod(_RICKER_BAND))
    return min(centred_peak, high / _RICKER_TAIL)


@method(
    program="sfkibalance",
    groups=(Balancing, *SHARED),
    example="sfkibalance < shots.rsf gains=gains.rsf > clean.rsf",
    python_example=('balanced = ki.balance(shots, gains=True)\ngains = balanced.extras["gains"]'),
    references=(references.TANER_KOEHLER,),
    **STEP,
)
def balance(call: Call) -> Blocks | Survey:
    """Surface-consistent amplitude balancing: take out the strength of each shot and the coupling of each receiver.

    Input and output: traces, as for sfkiangle, in any order. The logarithm of each trace's rms is split into terms for
    its shot, receiver, offset and midpoint. Only the first two are taken out, so AVO and bright spots stay.
    The rms is measured clear of first arrivals and ground roll. Dead receivers and misfired shots are not raised.
    """
    keys = call.take(Balancing)
    records, _ = trace_steps.live_records(call, trace_bytes=trace_steps.SURFACE_CONSISTENT_BYTES)
    from kirchinv.processing.gains import station_gains
    from kirchinv.processing.reflection_window import reflection_window
    from kirchinv.processing.surface_consistent import AmplitudeSplit

    split = AmplitudeSplit(records, keys.trend)
    window = reflection_window(records, keys.tmin, keys.tmax)
    shot_gains, receiver_gains = station_gains(records, window, split).of_traces(records)
    shots = records.for_all(shot_gains, 1.0)
    receivers = records.for_all(receiver_gains, 1.0)
    log.info(
        f"gains of {shots.min():.2g} to {shots.max():.2g} at shots, "
        f"and {receivers.min():.2g} to {receivers.max():.2g} at receivers"
    )
    call.output("gains", lambda: trace_steps.per_trace(call, [shots, receivers], "Gain"))

    def balanced(rows: Array, samples: Array) -> Array:
        gains = shots[rows] * receivers[rows]
        return samples / gains[:, None]

    traces = ProcessedTraces(records.survey.traces, balanced)
    return notes.rescaled(trace_steps.on_survey_times(call, records.survey, traces))
