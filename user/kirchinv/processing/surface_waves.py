"""Subtracting surface waves that are aliased, by their dispersion.

Receiver lines are too sparse for a fan filter. But the offsets of an areal shot fill the gaps between those of any one
line, and a wave that spreads from the source is a function of offset. So each trace's ground roll is predicted from
its neighbours':

    noise_i(f) = A(r_i, f) exp(-2 pi i k r_i) Sum_j w_ij exp(2 pi i k r_j) data_j(f) / A(r_j, f)

r is the offset, k(f) the wave's wavenumber, and A the usual amplitude at an offset. The sum leaves out the trace
itself, and reflections cancel in it. So they keep their amplitudes, which a mute or an adaptive filter would lower.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, sparse
from scipy.ndimage import (
    binary_dilation,
    binary_opening,
    binary_propagation,
    gaussian_filter,
    maximum_filter1d,
    minimum_filter1d,
)
from scipy.spatial import KDTree

from kirchinv.compute.threads import Progress, spans
from kirchinv.core.axes import Array, TraceStore
from kirchinv.core.errors import log, require
from kirchinv.core.numerics import NOT_ZERO, NOT_ZERO_DOUBLE, SAMPLES_AT_ONCE
from kirchinv.jobs.scratch import Scratch
from kirchinv.jobs.tasks import each_part
from kirchinv.processing.records import Records
from kirchinv.signals.spectra import fast_length, rising

_NEIGHBOURS = 32  # of a trace: enough to reach the next receiver lines, and for reflections to cancel
_SIDEWAYS = 2.0  # a neighbour to the side counts as so many times as far: its wave took another path
_SAMPLES_MEASURED = 2**20  # in the shots on which the waves are measured: some thousands of traces
_SLOWNESSES = 1.6, 20.0  # over 1 / vcut: from behind the first arrivals to the slowest soil on hard rock
_FADE_IN = 0.5, 1.5  # periods after the fastest of those waves, over which the traces are faded in
_GAP_BINS = 256  # in the greatest difference of offset between neighbours: a small part of any wavelength
_WAVENUMBERS = 8192  # the length of the Fourier transform over those bins, which places a peak within 1 % or so
_LEAST_COHERENCE = 0.2  # with the neighbours: the aliases of reflections stay below this
_MOST_JUMP = 1.2  # of a wave's slowness within three frequencies
_FEWEST_FREQUENCIES = 5  # in a row: fewer make no dispersion curve
_MOST_LEAK = 0.1, 0.2  # of a reflection, into its own prediction: between these, a frequency is faded out
_LOCAL_FACTORS = np.linspace(0.82, 1.18, 13)  # on the slowness: the soil changes from place to place
_OFFSET_CLASSES = 40
_MOST_GAIN = 3.0  # near the record's end, the wave has not yet reached the farther neighbours
_MOST_WAVES = 3  # such as two modes of ground roll and the air blast
_LEAST_REMOVED = 0.03  # of the balanced energy: a wave that explains less is chance
_BYTES_PER_SAMPLE = 160  # of a shot, with its padded spectra and their trial predictions


@dataclass(frozen=True)
class _Shot:
    """`weights` (traces, traces) holds each trace's neighbours, and its rows add up to 1. `window` fades the traces
    in behind the first arrivals. `classes` numbers their ranges of offset."""

    traces: Array
    offsets: Array
    classes: Array
    weights: sparse.csr_array
    window: Array

    @classmethod
    def of(cls, records: Records, gather: Array, velocity: float) -> _Shot:
        offsets = records.offsets[gather]
        classes = (_OFFSET_CLASSES * offsets / records.offsets.max()).astype(int).clip(max=_OFFSET_CLASSES - 1)
        periods_behind = (records.time.values - offsets[:, None] * _SLOWNESSES[0] / velocity) / records.period
        window = rising(periods_behind.astype(np.float32), *_FADE_IN).astype(np.float32)
        return cls(records[gather], offsets, classes, _neighbour_weights(records.receivers[gather], offsets), window)

    @functools.cached_property
    def spectra(self) -> Array:
        """Padded, so that a neighbour's late samples do not wrap round to early times."""
        return np.asarray(fft.rfft(self.traces * self.window, _padded_length(self.traces.shape[1])))


@dataclass(frozen=True)
class _Wave:
    """`band` numbers the frequencies at which it is subtracted. It has `wavenumbers` and `strengths` at those, and
    `levels` (offset classes, band) at the `class_offsets`. `gains` (offset classes, samples) says where it lies."""

    band: Array
    wavenumbers: Array
    strengths: Array
    class_offsets: Array
    levels: Array
    gains: Array

    def predicted(self, shot: _Shot) -> Array:
        """(traces, samples). Each trace takes the local slowness at which its neighbours stack best."""
        levels = np.exp(_interpolated(np.log(self.levels), self.class_offsets, shot.offsets)).astype(np.float32)
        balanced = shot.spectra[:, self.band] / levels
        best = np.zeros_like(balanced)
        most_power = np.zeros(len(balanced))
        for factor in _LOCAL_FACTORS:
            phases = (2 * np.pi * factor * shot.offsets[:, None] * self.wavenumbers).astype(np.float32)
            advance = np.cos(phases) + 1j * np.sin(phases)
            stack = shot.weights @ (balanced * advance)
            power = np.abs(stack) ** 2 @ self.strengths
            is_better = power > most_power
            best[is_better] = (stack * advance.conj())[is_better]
            most_power[is_better] = power[is_better]
        spectra = np.zeros_like(shot.spectra)
        spectra[:, self.band] = best * levels * self.strengths
        return np.asarray(fft.irfft(spectra)[:, : shot.traces.shape[1]] * self.gains[shot.classes], np.float32)

    def subtracted(self, shot: _Shot) -> _Shot:
        """Muted samples stay zero."""
        return replace(shot, traces=np.where(shot.traces == 0, 0, shot.traces - self.predicted(shot)))


def without_surface_waves(records: Records, velocity: float, scratch: Scratch) -> TraceStore:
    """All the survey's traces, less the waves that spread from the source well below `velocity` (length/s)."""
    require(records.is_prestack, "surface waves are predicted in shot gathers, and these have fewer than four traces")
    waves = _find_waves(records, velocity)
    if not waves:
        log.info("no slow wave can be predicted from neighbouring traces, so none is subtracted")
        return records.survey.traces
    result = scratch.rows(records.survey.traces.shape)
    shot_bytes = _BYTES_PER_SAMPLE * max(map(len, records.gathers)) * records.time.n
    task = functools.partial(_cleaned_shot, records, velocity, waves)
    with Progress("surface waves") as progress:
        for gather, traces in each_part(task, records.gathers, scratch, shot_bytes, "predicting surface waves"):
            result[records.rows[gather]] = traces
            progress.advance(len(gather) / len(records))
    return result


def _cleaned_shot(records: Records, velocity: float, waves: list[_Wave], gather: Array) -> Array:
    if len(gather) <= _NEIGHBOURS:  # too few for the reflections to cancel
        return records[gather]
    shot = _Shot.of(records, gather, velocity)
    for wave in waves:
        shot = wave.subtracted(shot)
    return shot.traces


def _find_waves(records: Records, velocity: float) -> list[_Wave]:
    """The strongest first. Each is measured on what the others leave of some shots."""
    gathers = [gather for gather in records.gathers if len(gather) > _NEIGHBOURS]
    if not gathers:
        return []
    wanted = max(1, _SAMPLES_MEASURED * len(gathers) // (len(records) * records.time.n))
    chosen = np.random.default_rng(0).permutation(len(gathers))[:wanted]
    shots = [_Shot.of(records, gathers[number], velocity) for number in chosen]
    frequencies = fft.rfftfreq(_padded_length(records.time.n), records.time.d)
    waves = []
    for _ in range(_MOST_WAVES):
        slownesses, strengths = _dispersion(shots, frequencies, velocity, records.band.top)
        band = np.flatnonzero(strengths)
        if not len(band):
            break
        wave = _fitted(shots, band, (frequencies * slownesses)[band], strengths[band], records.period / records.time.d)
        cleaned = [wave.subtracted(shot) for shot in shots]
        removed = 1 - np.mean(np.concatenate(list(map(_energy_left, shots, cleaned))))
        if removed < _LEAST_REMOVED:
            break
        speeds = np.percentile(1 / slownesses[band], (10, 90))
        log.info(
            f"a wave of velocity {speeds[0]:.4g} to {speeds[1]:.4g}, at {frequencies[band[0]]:.2g} to "
            f"{frequencies[band[-1]]:.2g} Hz, is subtracted: {100 * removed:.0f} % of the energy behind the first "
            "arrivals"
        )
        waves.append(wave)
        shots = cleaned
    return waves


def _dispersion(shots: list[_Shot], frequencies: Array, velocity: float, highest: float) -> tuple[Array, Array]:
    """The slowness at which neighbours correlate best at each frequency up to `highest`, and a weight from 0 to 1."""
    wavenumbers, coherence, response = _wavenumber_spectra(shots)
    trials = wavenumbers[:, None] / np.maximum(frequencies, NOT_ZERO)
    is_peak = coherence == maximum_filter1d(coherence, 3, axis=0)
    is_slow = (trials * velocity > _SLOWNESSES[0]) & (trials * velocity < _SLOWNESSES[1])
    peaks = np.where(is_peak & is_slow, coherence, 0)
    best = peaks.argmax(axis=0)
    slownesses = trials[best, np.arange(len(frequencies))]

    # A reflection's wavenumber lies between 0 and f / velocity.
    differences = wavenumbers[best] - np.linspace(0, 1, 9)[:, None] * frequencies / velocity
    leaks = np.abs(np.interp(np.abs(differences), wavenumbers, response)).mean(axis=0)
    strengths = (1 - rising(leaks, *_MOST_LEAK)) * (frequencies < highest)
    is_steady = binary_dilation(maximum_filter1d(slownesses, 3) < _MOST_JUMP * minimum_filter1d(slownesses, 3))
    heights = np.where(is_steady & (strengths > 0), peaks.max(axis=0), 0)
    is_sure = binary_opening(heights > _LEAST_COHERENCE, np.ones(_FEWEST_FREQUENCIES))
    is_on_curve = binary_propagation(is_sure, mask=heights > _LEAST_COHERENCE / 2)  # a sure curve is followed further
    return slownesses, (strengths * is_on_curve).astype(np.float32)


def _wavenumber_spectra(shots: list[_Shot]) -> tuple[Array, Array, Array]:
    """Wavenumbers along the offset; the correlation (wavenumbers, frequencies) of a trace with its neighbours after
    each is taken out; and the same (wavenumbers,) for a flat event, which shows what the receivers alias."""
    all_pairs = [shot.weights.tocoo() for shot in shots]
    all_gaps = [shot.offsets[pairs.row] - shot.offsets[pairs.col] for shot, pairs in zip(shots, all_pairs, strict=True)]
    step = max(np.abs(gaps).max() for gaps in all_gaps) / _GAP_BINS + NOT_ZERO
    shares = np.zeros(_WAVENUMBERS)
    products = np.zeros((_WAVENUMBERS, shots[0].spectra.shape[1]), complex)
    norms = np.full(products.shape[1], NOT_ZERO_DOUBLE)
    for shot, pairs, gaps in zip(shots, all_pairs, all_gaps, strict=True):
        spectra = shot.spectra * np.sqrt(shot.offsets[:, None])  # undoes a surface wave's spreading
        norms += (np.abs(spectra) * (shot.weights @ np.abs(spectra))).sum(axis=0)
        bins = np.round(gaps / step).astype(int) % _WAVENUMBERS
        shares += np.bincount(bins, pairs.data, _WAVENUMBERS)
        for cut in spans(len(bins), SAMPLES_AT_ONCE // spectra.shape[1]):
            filled, bin_of_pair = np.unique(bins[cut], return_inverse=True)
            summation = sparse.csr_array((pairs.data[cut], (bin_of_pair, np.arange(len(bin_of_pair)))))
            products[filled] += summation @ (spectra[pairs.row[cut]] * spectra[pairs.col[cut]].conj())
    half = _WAVENUMBERS // 2
    coherence = fft.ifft(products, axis=0, norm="forward").real[:half] / norms
    return fft.fftfreq(_WAVENUMBERS, step)[:half], coherence, fft.fft(shares).real[:half] / shares.sum()


def _fitted(shots: list[_Shot], band: Array, wavenumbers: Array, strengths: Array, period: float) -> _Wave:
    """The wave, with the gains at which its prediction best fits the shots. `period` is in samples.

    A gain is shared by all traces of an offset, so it cannot follow any one reflection. It is near zero wherever the
    prediction holds no wave.
    """
    classes = np.concatenate([shot.classes for shot in shots])
    offsets = np.concatenate([shot.offsets for shot in shots])
    amplitudes = np.abs(np.concatenate([shot.spectra[:, band] for shot in shots]))
    filled = np.unique(classes)
    class_offsets = np.array([offsets[classes == number].mean() for number in filled])
    levels = np.array([amplitudes[classes == number].mean(axis=0) for number in filled]) + NOT_ZERO
    shape = _OFFSET_CLASSES, shots[0].traces.shape[1]
    wave = _Wave(band, wavenumbers, strengths, class_offsets, levels, np.ones(shape, np.float32))
    products = np.zeros(shape)
    powers = np.zeros(shape)
    for shot in shots:
        predicted = wave.predicted(shot).astype(float)
        np.add.at(products, shot.classes, predicted * shot.traces * shot.window)
        np.add.at(powers, shot.classes, predicted**2)
    widths = 0.5, period
    gains = gaussian_filter(products, widths) / (gaussian_filter(powers, widths) + NOT_ZERO_DOUBLE)
    return replace(wave, gains=gains.clip(0, _MOST_GAIN).astype(np.float32))


def _neighbour_weights(receivers: Array, offsets: Array) -> sparse.csr_array:
    """Gaussian in the distance, and without the trace itself."""
    count = len(receivers)
    distances, nearest = KDTree(receivers).query(receivers, list(range(2, _NEIGHBOURS + 2)))
    outwards = offsets[nearest] - offsets[:, None]
    squares = outwards**2 + _SIDEWAYS**2 * np.maximum(distances**2 - outwards**2, 0)
    weights = np.exp(-squares / (np.median(squares, axis=1, keepdims=True) + NOT_ZERO))
    weights[nearest == np.arange(count)[:, None]] = 0  # of two receivers at one place, either may come first
    weights /= weights.sum(axis=1, keepdims=True)
    row_starts = _NEIGHBOURS * np.arange(count + 1)
    return sparse.csr_array((weights.astype(np.float32).ravel(), nearest.ravel(), row_starts), (count, count))


def _energy_left(before: _Shot, after: _Shot) -> Array:
    """Of each trace, behind the first arrivals: a share of what it had."""
    old, new = (np.sum((shot.traces * shot.window).astype(float) ** 2, axis=1) for shot in (before, after))
    return np.asarray((new + NOT_ZERO_DOUBLE) / (old + NOT_ZERO_DOUBLE))


def _interpolated(rows: Array, positions: Array, wanted: Array) -> Array:
    """`rows` (positions, n), linearly at the `wanted` positions."""
    index = np.interp(wanted, positions, np.arange(len(positions)))
    before = index.astype(int)
    after = np.minimum(before + 1, len(positions) - 1)
    return np.asarray(rows[before] + (index - before)[:, None] * (rows[after] - rows[before]))


def _padded_length(samples: int) -> int:
    return fast_length(3 * samples // 2)
