"""Wiener deconvolution, for a source whose signature is not known."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft
from scipy.linalg import solve_toeplitz

from kirchinv.acquisition.cells import members
from kirchinv.compute.threads import Progress
from kirchinv.core.axes import Array, Axis, TraceStore
from kirchinv.core.errors import InputError, log, require
from kirchinv.core.numerics import SAMPLES_AT_ONCE
from kirchinv.jobs.scratch import Scratch
from kirchinv.jobs.tasks import each_part
from kirchinv.parameters.deconvolution import Deconvolution
from kirchinv.processing.filters import agc
from kirchinv.processing.records import Records, batches
from kirchinv.processing.reflection_window import reflection_window
from kirchinv.processing.soil_filters import SoilFilters, soil_filters
from kirchinv.processing.surface_consistent import AmplitudeSplit
from kirchinv.processing.wavelet_delay import wavelet_delay, without_delay
from kirchinv.signals.spectra import fast_length, ricker_spectrum, rising

_LENGTH = 4.0  # periods: the operator's default length
_BALANCE = 12.0  # periods of AGC: the design should not be ruled by the first arrivals
_BALANCE_FLOOR = 0.05  # of the mean power
_MOST_DESIGNED = 2000  # traces
_TRACES_FOR_PHASE = 200
_PLAINLY_SHARPER = 0.05  # in the logarithm of the kurtosis: zero phase is assumed only if it wins by this much
_LEAST_WINDOW = 3  # operator lengths in the design window: fewer give a poor autocorrelation
_BYTES_PER_RESULT = 24  # of each sample of a group, since a thread holds the results of several
_BYTES_PER_SAMPLE = 80  # of a batch, with its spectra, its responses and the AGC of its design


@dataclass(frozen=True)
class _Design:
    """The operator's `length` (s), the `gain` (samples,) that picks out the design window, and the FFTs' `size`."""

    records: Records
    length: float
    gain: Array
    size: int

    def autocorrelation(self, traces: Array) -> Array:
        """(lags,), summed over `traces` after each has been balanced."""
        records, time = self.records, self.records.time
        power = np.zeros(self.size // 2 + 1)
        for batch in batches(traces[:: 1 + len(traces) // _MOST_DESIGNED], time.n):
            balanced = agc(records[batch] * self.gain, _BALANCE * records.period / time.d, _BALANCE_FLOOR)
            power += (np.abs(np.fft.rfft(balanced, self.size)) ** 2).sum(axis=0)
        return np.fft.irfft(power)[: time.n]


@dataclass(frozen=True)
class _Filter:
    """What is applied to the traces. `scope` is the value of design=, and `gap` and `tap_count` count samples."""

    design: _Design
    scope: str
    overall: Array  # the survey's autocorrelation
    gap: int
    tap_count: int
    white: float
    wanted_spectrum: Array
    is_zero_phase: bool = False
    soil: SoilFilters | None = None

    def prediction_error(self, autocorrelation: Array) -> Array:
        """The spectrum of the prediction-error filter."""
        if autocorrelation[0] <= 0:
            autocorrelation = self.overall
        r = autocorrelation / autocorrelation[0]
        prewhitened = np.r_[1 + self.white, r[1 : self.tap_count]]
        predictor = solve_toeplitz(prewhitened, r[self.gap : self.gap + self.tap_count])
        return np.fft.rfft(np.r_[1, np.zeros(self.gap - 1), -predictor], self.design.size)

    def response(self, autocorrelation: Array) -> Array:
        response = self.prediction_error(autocorrelation)
        if self.is_zero_phase:
            response = np.abs(response)
        return (response * self.wanted_spectrum).astype(np.complex64)

    def applied(self, traces: Array, response: Array) -> Array:
        """The samples of the live `traces`, filtered with one `response` (frequencies,) or with one each."""
        records = self.design.records
        spectra = fft.rfft(records[traces], self.design.size) * response
        if self.soil:
            spectra *= self.soil.inverse(traces, self.design.size)
        return np.asarray(fft.irfft(spectra)[:, : records.time.n])

    def deconvolved(self, traces: Array) -> Array:
        """The same for one of `_groups`, with the response that is designed for it."""
        if self.scope == "trace":
            responses = [self.response(self.design.autocorrelation(trace)) for trace in traces[:, None]]
            return self.applied(traces, np.array(responses))
        response = self.response(self.design.autocorrelation(traces) if self.scope == "shot" else self.overall)
        return np.concatenate([self.applied(batch, response) for batch in batches(traces, self.design.records.time.n)])


def deconvolved(records: Records, keys: Deconvolution, scratch: Scratch, breaks: Array | None = None) -> TraceStore:
    """The prediction-error filter (1, 0, ..., 0, -a) for a gap of g samples solves (Peacock and Treitel, 1969)

        Sum_j a[j] r[i - j] = r[g + i]

    where r is the autocorrelation. Its leading 1 keeps the size of each wavelet's onset. With `breaks`, the first
    arrivals' times (live traces,), the wavelet is also shifted to peak at them.
    """
    time = records.time
    design = _design(records, keys)
    overall = design.autocorrelation(records.sample(_MOST_DESIGNED))
    require(overall[0] > 0, "the data are zero between tmin= and tmax=")
    gap = _gap(keys, overall, time)
    tap_count = max(round(design.length / time.d), 1)
    require(gap + tap_count < time.n, "gap= and length= are together longer than the traces")

    settings = f"length={tap_count * time.d:.4g}"
    frequencies = np.fft.rfftfreq(design.size, time.d)
    wanted_spectrum = np.ones(1)
    if keys.decon == "ricker":
        peak = keys.freq or _mean_frequency(design, overall)
        wanted_spectrum = _ricker_as_recorded(frequencies, peak, keys.dim) / time.d
        settings += f" freq={peak:.3g}"
    wiener = _Filter(design, keys.design, overall, gap, tap_count, keys.white, wanted_spectrum)
    if keys.decon == "predictive":
        settings += f" gap={gap * time.d:.4g}"
    else:
        phase = _likelier_phase(design, wiener.prediction_error(overall)) if keys.assume == "auto" else keys.assume
        wiener = replace(wiener, is_zero_phase=phase == "zero")
        settings += f" assume={phase}"
    if keys.design == "surface":
        wiener = replace(wiener, soil=_soil(design, keys, scratch))
    log.info(settings)

    if breaks is not None:
        measured = _far_picked_traces(records, breaks)
        filtered = wiener.applied(measured, wiener.response(overall))
        delay = wavelet_delay(filtered, time, breaks[measured], records.period)
        if delay is None:
            log.info("the first arrivals do not peak near their breaks, so the wavelet is not shifted")
        else:
            log.info(f"the wavelet is {1e3 * delay:.2g} ms late against the first breaks, which is taken out")
            advance = without_delay(frequencies, delay, records.period)
            wiener = replace(wiener, wanted_spectrum=wanted_spectrum * advance)

    result = scratch.rows(records.survey.traces.shape)
    groups = list(_groups(records, keys.design))
    group_bytes = _BYTES_PER_SAMPLE * SAMPLES_AT_ONCE + _BYTES_PER_RESULT * max(map(len, groups)) * time.n
    with Progress("deconvolution") as progress:
        for group, traces in each_part(wiener.deconvolved, groups, scratch, group_bytes, "the deconvolution"):
            result[records.rows[group]] = traces
            progress.advance(len(group) / len(records))
    return result


def _ricker_as_recorded(frequencies: Array, peak: float, dim: float) -> Array:
    """A line source's waves are half integrated, by (i f)^(-1/2). The deconvolution takes that for part of the wavelet
    and removes it, and so would the migration a second time."""
    spectrum = ricker_spectrum(frequencies, peak).astype(complex)
    if dim == 2:
        spectrum[1:] /= np.sqrt(1j * frequencies[1:] / peak)
    return spectrum


def _far_picked_traces(records: Records, breaks: Array) -> Array:
    """Some of those at the longer offsets, where the first arrival has left the others behind."""
    picked = np.flatnonzero(np.isfinite(breaks))
    require(len(picked), "breaks= holds no picks")
    far = picked[records.offsets[picked] >= np.median(records.offsets[picked])]
    return far[:: 1 + len(far) // _TRACES_FOR_PHASE]


def _design(records: Records, keys: Deconvolution) -> _Design:
    """The design window, from tmin= to tmax=, with a gain of t and tapered ends."""
    time = records.time
    first = max(keys.tmin or 0, time.o)
    last = min(keys.tmax or np.inf, time.last)
    length = keys.length or min(_LENGTH * records.period, (last - first) / (_LEAST_WINDOW + 1))
    require(
        last - first >= _LEAST_WINDOW * length > 0,
        f"the design window, {first:g} to {last:g} s, must be {_LEAST_WINDOW} times as long as the operator; see "
        "tmin=, tmax= and length=",
    )
    taper = rising(time.values, first, first + length / 4) * (1 - rising(time.values, last - length / 4, last))
    return _Design(records, length, taper * np.abs(time.values), fast_length(2 * time.n))


def _gap(keys: Deconvolution, autocorrelation: Array, time: Axis) -> int:
    """The prediction distance in samples."""
    if keys.decon != "predictive":
        return 1
    if keys.gap:
        return max(round(keys.gap / time.d), 1)
    zero_crossings = np.flatnonzero(np.diff(np.sign(autocorrelation)))
    return int(zero_crossings[1]) + 1 if len(zero_crossings) > 1 else time.n


def _mean_frequency(design: _Design, overall: Array) -> float:
    """Of the far offsets: near the source, its noise would rule the spectrum."""
    offsets = design.records.offsets
    far = design.autocorrelation(np.flatnonzero(offsets >= np.median(offsets)))
    if far[0] <= 0:
        far = overall
    power = np.fft.rfft(np.r_[far[0] / 2, far[1:]], design.size).real
    return float(np.average(np.fft.rfftfreq(design.size, design.records.time.d), weights=np.maximum(power, 0)))


def _likelier_phase(design: _Design, inverse: Array) -> str:
    """By the kurtosis of the envelopes: the wrong phase spreads each event out in time."""
    records = design.records
    spectra = np.fft.rfft(records[records.sample(_TRACES_FOR_PHASE)] * design.gain, design.size)
    spectra = spectra[spectra.any(axis=1)]

    def sharpness(response: Array) -> float:
        power = np.abs(np.fft.ifft(spectra * response, design.size)) ** 2
        kurtosis = (power**2).mean(axis=1) / power.mean(axis=1) ** 2
        return float(np.log(kurtosis).mean())

    if len(spectra) and sharpness(np.abs(inverse)) > sharpness(inverse) + _PLAINLY_SHARPER:
        return "zero"
    return "minimum"


def _soil(design: _Design, keys: Deconvolution, scratch: Scratch) -> SoilFilters:
    records = design.records
    try:
        split = AmplitudeSplit(records, keys.trend)
    except InputError as error:
        raise InputError(f"design=surface: {error}; give design=survey") from error
    window = reflection_window(records, keys.tmin, keys.tmax)
    return soil_filters(records, window, split, 1 / design.length, scratch)


def _groups(records: Records, design: str) -> Iterator[Array]:
    """The traces that are filtered together: a shot if it has a filter of its own, and else any batch."""
    if design == "shot":
        return iter(members(records.shots))
    return batches(np.arange(len(records)), records.time.n)
