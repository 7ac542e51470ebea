"""The one factor that turns an image's amplitudes into R, from a well log."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from kirchinv.core.axes import Array, Axis
from kirchinv.core.errors import log, require
from kirchinv.core.wells import WellLog
from kirchinv.signals.band import measure_band
from kirchinv.signals.peaks import parabola_peak
from kirchinv.signals.resampling import sample_at
from kirchinv.signals.spectra import fast_length, ricker_spectrum
from kirchinv.signals.wavelet import Wavelet

_LEAST_CORRELATION = 0.5  # with less, the image does not tie the log and the factor would mean nothing
_LEAST_PERIODS = 3  # that log and image must share: a shorter piece correlates by chance
_FEWEST_SAMPLES = 9  # in time, to measure a band on
_OVERSAMPLING = 4  # time samples to a depth sample, in the fastest rock
_FADED = 0.8  # of the strongest sector's intercept: R at normal incidence is the same at all azimuths


class Tie(NamedTuple):
    factor: float  # that turns the image into R
    correlation: float
    delay: float  # of the image against the log, in seconds of two-way time


def without_faded_sectors(intercepts: Array) -> Array:
    """`intercepts` (positions, sectors, samples), less the sectors that are weak because the survey lacks them."""
    strengths = np.abs(intercepts).mean(axis=(0, 2))
    is_full = strengths >= _FADED * strengths.max()
    if not is_full.all():
        log.warning(
            f"{np.count_nonzero(~is_full)} of the {len(is_full)} azimuth sectors are faint, and are left out; "
            "illum= would correct them"
        )
    return intercepts[:, is_full]


def trace_at_well(traces: Array, column: int) -> Array:
    """The mean (z,) of `traces` (x, sectors, z) along the dip through the well's `column`. Zeros are not covered."""
    traces = traces.sum(axis=1) / np.maximum(np.count_nonzero(traces, axis=1), 1)
    at_well = traces[column]
    count = len(at_well)
    aligned = []
    for trace in traces[traces.any(axis=1)]:
        lag = 0.0
        if at_well.any():
            correlation = np.pad(np.correlate(trace / np.abs(trace).max(), at_well / np.abs(at_well).max(), "full"), 1)
            peak = 1 + correlation[1:-1].argmax()
            lag = float(peak - count + parabola_peak(*correlation[peak - 1 : peak + 2]))
        aligned.append(sample_at(trace, np.arange(count) + lag))
    return np.mean(aligned, axis=0) if aligned else at_well


def well_tie(trace: Array, z: Axis, well: WellLog, frequency: float | None) -> Tie:
    """The tie of an image's `trace` (z,) to the log's normal-incidence synthetic.

    The synthetic's wavelet is a Ricker of height 1 and peak `frequency` in Hz, which is by default measured on the
    trace. The trace may be up to a period early or late.
    """
    is_logged = np.isfinite(well.impedances)
    require(is_logged.any(), "the sonic and the density are logged at no depth in common; logrho=none uses the sonic")
    first, last = well.depths[is_logged][[0, -1]]
    top = max(z.o, first)
    bottom = min(z.last, last)
    require(top < bottom, f"the log, from {first:g} to {last:g}, lies outside the image, {z.o:g} to {z.last:g}")
    start, end = np.interp([top, bottom], well.depths, well.times)
    step = 2 * z.d / float(well.vp.max()) / _OVERSAMPLING
    time = Axis(int((end - start) / step) + 1, start, step)
    depths = np.interp(time.values, well.times, well.depths)
    recorded = sample_at(trace, z.index(depths)).astype(float)
    is_compared = is_logged[np.searchsorted(well.times, time.values, "right") - 1]  # not in the log's gaps
    require(time.n >= _FEWEST_SAMPLES and np.ptp(recorded), "the image is blank along the log")

    if not frequency:
        centroid = measure_band(recorded[None], np.zeros(1, int), time).peak
        frequency = centroid / Wavelet.of(1.0).band().peak  # a Ricker's centroid lies above its peak
    require(
        is_compared.sum() * step * frequency >= _LEAST_PERIODS,
        f"the log and the image share less than {_LEAST_PERIODS} wavelengths",
    )
    synthetic = _synthetic(well, time, frequency)
    require(synthetic.any(), "the log has no contrast of impedance within the image")
    return _best_tie(recorded * is_compared, synthetic * is_compared, step, frequency)


def _synthetic(well: WellLog, time: Axis, frequency: float) -> Array:
    """The log's reflection coefficients on `time`, convolved with a Ricker wavelet."""
    impedances = well.impedances
    coefficients = np.diff(impedances) / (impedances[1:] + impedances[:-1])
    samples = time.index(well.times[1:])
    is_inside = (samples >= 0) & (samples < time.n) & np.isfinite(coefficients)
    coefficients = coefficients[is_inside]
    samples = samples[is_inside]

    # Each coefficient is shared between the two samples around it.
    fft_size = fast_length(2 * time.n)
    before = samples.astype(int)
    fractions = samples % 1
    on_sample_before = np.bincount(before, coefficients * (1 - fractions), fft_size)
    on_sample_after = np.bincount(before + 1, coefficients * fractions, fft_size)
    wavelet = ricker_spectrum(np.fft.rfftfreq(fft_size, time.d), frequency)
    return np.fft.irfft(np.fft.rfft(on_sample_before + on_sample_after) * wavelet / time.d)[: time.n]


def _best_tie(recorded: Array, synthetic: Array, step: float, frequency: float) -> Tie:
    """At the lag, within a period, where the correlation of either sign is greatest. `step` is in seconds."""
    fft_size = fast_length(2 * len(recorded))
    reach = round(1 / frequency / step)
    lags = np.arange(-reach, reach + 1)
    products = np.fft.irfft(np.fft.rfft(recorded, fft_size) * np.fft.rfft(synthetic, fft_size).conj())[lags]
    best = np.abs(products).argmax()
    correlation = abs(products[best]) / np.linalg.norm(recorded) / np.linalg.norm(synthetic)
    require(
        correlation >= _LEAST_CORRELATION,
        f"the image does not tie the log: their correlation is {correlation:.2f}; check at=, kb=, datum= and the phase",
    )
    factor = synthetic @ synthetic / products[best]
    return Tie(float(factor), float(correlation), float(lags[best] * step))
