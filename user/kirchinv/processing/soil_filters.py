"""The filtering of the soil under each shot and receiver, and its inverse."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kirchinv.compute.threads import Progress
from kirchinv.core.axes import Array
from kirchinv.jobs.scratch import Scratch
from kirchinv.processing.gains import station_gains
from kirchinv.processing.records import Records, batches
from kirchinv.processing.reflection_window import ReflectionWindow
from kirchinv.processing.surface_consistent import AmplitudeSplit
from kirchinv.signals.spectra import fast_length

_TRACES_FOR_SPECTRUM = 500
_WEAKEST_BAND = 1e-3  # of the greatest power: weaker frequencies hold mostly noise, and leakage from the window's ends
_MOST_BANDS = 32
_MOST_COLOURING = np.log(5.0)  # no frequency of a station is raised or lowered by more than this against its gain
_TRUSTED_FOLD = 6.0  # traces: the spectrum of fewer is as much that of their reflectors as of the soil
_NOTCH_FLOOR = 1e-4  # of a trace's mean whitened power, so that a notch has a finite logarithm


@dataclass(frozen=True)
class SoilFilters:
    """The logarithms of the amplitude spectra of `shots` (shots, bands) and `receivers` (receivers, bands), at
    `frequencies` (bands,) in Hz. The traces that are `is_dead` (traces,) have none."""

    records: Records
    frequencies: Array
    shots: Array
    receivers: Array
    is_dead: Array

    def inverse(self, traces: Array, size: int) -> Array:
        """(traces, frequencies): the minimum-phase inverse for each of `traces`, to multiply an rfft of `size` samples.

        Beyond the first and last band it keeps their level, so that it is stable where there is no signal.
        """
        log_amplitudes = self.shots[self.records.shots[traces]] + self.receivers[self.records.stations[traces]]
        log_amplitudes[self.is_dead[traces]] = 0
        bands = _bands(self.frequencies, np.fft.rfftfreq(size, self.records.time.d))
        return np.exp(-log_amplitudes @ _minimum_phase_logarithm(bands))


def soil_filters(
    records: Records, window: ReflectionWindow, split: AmplitudeSplit, resolution: float, scratch: Scratch
) -> SoilFilters:
    """In bands about `resolution` Hz apart, the spectra of the reflections are split as (Taner and Koehler, 1981)

        ln |D(f)| = S[shot](f) + R[receiver](f) + G[midpoint](f) + O[offset](f)

    The traces' amplitudes are split first, and then the shapes of their spectra.
    """
    gains = station_gains(records, window, split)
    measured = np.flatnonzero(gains.weights > 0)
    size = fast_length(2 * records.time.n)
    frequencies = np.fft.rfftfreq(size, records.time.d)
    mean_power = _mean_power(records, window, measured, size)
    centres = _band_centres(frequencies, mean_power, resolution)
    scratch.require(8 * len(centres) * len(records), "the table of spectra")

    # Without whitening, a band on the spectrum's flank would be measured at its louder edge.
    whitening = mean_power / (mean_power + _WEAKEST_BAND * mean_power.max()) ** 2
    bands = _bands(centres, frequencies) * whitening
    bands /= (bands @ mean_power)[:, None]
    log_spectra = np.zeros((len(centres), len(records)))
    with Progress("measuring spectra") as progress:
        for traces in batches(measured, records.time.n):
            band_power = bands @ _power_shares(records, window, traces, size).T
            band_power += _NOTCH_FLOOR * band_power.mean(axis=0)
            log_spectra[:, traces] = 0.5 * np.log(band_power)
            progress.advance(len(traces) / len(measured))

    shots = np.empty((len(gains.shots), len(centres)))
    receivers = np.empty((len(gains.receivers), len(centres)))
    with Progress("splitting spectra") as progress:
        for band, values in enumerate(log_spectra):
            shots[:, band], receivers[:, band] = split(values, gains.weights)
            progress.advance(1 / len(centres))
    shots = gains.shots[:, None] + _trusted(shots, np.bincount(records.shots, gains.weights))
    receivers = gains.receivers[:, None] + _trusted(receivers, np.bincount(records.stations, gains.weights))
    return SoilFilters(records, centres, shots, receivers, gains.is_dead)


def _power_shares(records: Records, window: ReflectionWindow, traces: Array, size: int) -> Array:
    """(traces, frequencies): the power spectra within the window, each with a sum of 1."""
    power = np.abs(np.fft.rfft(records[traces] * window.gain[window.classes[traces]], size)) ** 2
    return power / power.sum(axis=1, keepdims=True)


def _mean_power(records: Records, window: ReflectionWindow, traces: Array, size: int) -> Array:
    chosen = np.sort(np.random.default_rng(0).permutation(traces)[:_TRACES_FOR_SPECTRUM])
    total = np.zeros(size // 2 + 1)
    for batch in batches(chosen, records.time.n):
        total += _power_shares(records, window, batch, size).sum(axis=0)
    return total / len(chosen)


def _band_centres(frequencies: Array, power: Array, resolution: float) -> Array:
    """Evenly spaced over the frequencies that hold signal."""
    strong = frequencies[power >= _WEAKEST_BAND * power.max()]
    spacing = max(resolution, 2 * frequencies[1])
    return np.linspace(strong[0], strong[-1], min(1 + round(np.ptp(strong) / spacing), _MOST_BANDS))


def _bands(centres: Array, frequencies: Array) -> Array:
    """(bands, frequencies): triangles that add up to 1, and so interpolate between the centres."""
    return np.array([np.interp(frequencies, centres, row) for row in np.eye(len(centres))])


def _trusted(colouring: Array, fold: Array) -> Array:
    """The shapes (stations, bands) of the stations' spectra, limited, and flattened where few traces were measured."""
    trust = np.minimum(fold / _TRUSTED_FOLD, 1)
    return trust[:, None] * colouring.clip(-_MOST_COLOURING, _MOST_COLOURING)


def _minimum_phase_logarithm(log_amplitudes: Array) -> Array:
    """ln |H| + i phase of the minimum-phase filters H, whose cepstra are zero at negative times (Kolmogorov's
    factorization). It is linear in ln |H|."""
    cepstra = np.fft.irfft(log_amplitudes)
    half = cepstra.shape[-1] // 2
    cepstra[..., 1:half] *= 2
    cepstra[..., half + 1 :] = 0
    return np.fft.rfft(cepstra)
