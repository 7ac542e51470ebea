"""Noise bursts: what is much louder than on other traces, at the same time and frequency.

Arrays of `amplitudes` are those of windowed spectra, (traces, windows, frequencies).
"""

from __future__ import annotations

from dataclasses import dataclass, fields, replace

import numpy as np
from scipy.ndimage import maximum_filter, maximum_filter1d

from kirchinv.core.axes import Array, Axis
from kirchinv.processing.group_bursts import WITNESSES, burst_windows
from kirchinv.signals.medians import median_of_rows
from kirchinv.signals.windows import from_windowed_spectra, window_length, windowed_spectra

_WINDOW = 5.0  # periods
_TINY = 1e-20  # of the loudest sample: keeps the ratios of silent windows finite
_QUIET = 3e-3  # of the neighbours' peak: nothing weaker is worth suppressing
_DEEPEST_FLOOR = 0.1  # of that, between shots, where the other shots are quieter still
_COUPLING = 2.5  # any trace may be this many times as loud as its neighbours throughout
_SAME_DECAY = 0.8  # correlation: a trace that swells and fades so like its neighbours may have any gain
_STEADY = 0.1  # relative changes of amplitude as small as this are chance
_FLANK = 1.5  # times the allowed amplitude: what is this loud next to a burst belongs to it
_FAINT = 0.05  # of its neighbours' level: such a trace is as good as dead
_DROWNED = 0.5  # of the signal's times and frequencies: a trace is noisy if bursts cover more
_ARRIVED = 0.05  # of the peak in other shots: a trace that reaches this has had its first arrival
_WINDOWS_IN_A_SHOT = 3  # within which an event may move from one trace to the next
_WINDOWS_BETWEEN_SHOTS = 5  # and from one shot to the next


@dataclass(frozen=True)
class Cleaned:
    """The few targets that may have held bursts, without them."""

    places: Array  # among the targets
    traces: Array
    lost: Array  # the share of each one's balanced energy
    is_drowned: Array  # bursts cover most of the signal


@dataclass(frozen=True)
class Levels:
    """How each target compares with its neighbours as a whole."""

    is_faint: Array
    decay_correlation: Array  # of its logarithmic amplitude against time with that of the others


@dataclass(frozen=True)
class ShotGeometry:
    """Where the traces of a batch lie in their shot."""

    time: Axis
    offsets: Array | None  # of all its traces; None for a stack
    is_at_end: Array  # for each target
    is_near_source: Array


class Spectra:
    """The windowed spectra of (traces, time), whose `period` is in samples, and their smoothed amplitudes."""

    def __init__(self, traces: Array, period: float) -> None:
        self.traces = traces
        self.period = period
        self.scale = np.abs(traces).max() or 1.0
        self.values = windowed_spectra(traces / self.scale, window_length(_WINDOW * period, traces.shape[1]))
        self.amplitudes = np.sqrt(_mean_of_three(np.abs(self.values) ** 2)) + _TINY


@dataclass(frozen=True)
class _Comparison:
    """Some target traces, each beside its neighbours. Every field has one entry for each target."""

    places: Array  # among all the targets
    targets: Array  # among the traces of the Spectra
    neighbours: Array  # (targets, count), the nearest first
    amplitudes: Array
    usual: Array  # the median of the neighbours' amplitudes
    floor: Array  # (targets, 1, 1)
    weights: Array  # where the neighbours have signal: in each window, at its strongest frequencies

    @classmethod
    def of(cls, spectra: Spectra, targets: Array, neighbours: Array, places: Array) -> _Comparison:
        usual = median_of_rows(spectra.amplitudes, neighbours[places])
        strongest = usual.max(axis=2, keepdims=True)
        floor = _QUIET * strongest.max(axis=1, keepdims=True)
        weights = np.where(usual > floor, usual / strongest, 0) ** 2
        amplitudes = spectra.amplitudes[targets[places]]
        return cls(places, targets[places], neighbours[places], amplitudes, usual, floor, weights)

    def only(self, is_kept: Array) -> _Comparison:
        return replace(self, **{field.name: getattr(self, field.name)[is_kept] for field in fields(self)})

    def weighted_mean(self, values: Array) -> Array:
        return np.asarray(np.einsum("twf,twf->t", values, self.weights) / self.weights.sum(axis=(1, 2)))


def within_shot(
    spectra: Spectra, targets: Array, neighbours: Array, threshold: float, geometry: ShotGeometry
) -> tuple[Cleaned, Levels]:
    """Against the median of the nearest traces of the same shot, and for short bursts against the quietest of them.

    `neighbours` is (targets, count), the nearest first. Each target's overall gain is divided out before it is judged.
    """
    is_at_end = geometry.is_at_end
    compared = _Comparison.of(spectra, targets, neighbours, np.arange(len(targets)))
    level = np.exp(compared.weighted_mean(np.log(compared.amplitudes / compared.usual)))
    decay_correlation = _log_concordance(_broadband(compared.amplitudes), _broadband(compared.usual))
    has_faint_peak = compared.amplitudes.max(axis=(1, 2)) < _FAINT * compared.usual.max(axis=(1, 2))
    levels = Levels((level < _FAINT) & has_faint_peak, decay_correlation)
    greatest_gain = np.where(decay_correlation > _SAME_DECAY, np.inf, _COUPLING)
    gain = np.clip(level, 1, greatest_gain).astype(np.float32)[:, None, None]

    widened = _loudest_nearby(spectra.amplitudes, _WINDOWS_IN_A_SHOT)
    allowed = median_of_rows(widened, neighbours)
    # At the end of a spread the median is that of distant traces, where steep events come at other times.
    allowed[is_at_end] = np.maximum(allowed[is_at_end], widened[neighbours[is_at_end, :2]].min(axis=1))
    excess = compared.amplitudes / (gain * allowed + compared.floor)
    # Beside the source, a trace is rightly far louder than its neighbours.
    excess[geometry.is_near_source] = 0
    group_windows = _group_windows(spectra, targets, neighbours, threshold, geometry)
    is_suspect = (excess.max(axis=(1, 2)) > threshold) | group_windows.any(axis=1)

    suspects = compared.only(is_suspect)
    gain = gain[is_suspect]
    is_burst = _bursts_within_shot(spectra, suspects, excess[is_suspect], gain, threshold, is_at_end[is_suspect])
    two_nearest = spectra.amplitudes[suspects.neighbours[:, :2]].min(axis=1)
    usual = np.where(is_at_end[is_suspect, None, None], np.maximum(suspects.usual, two_nearest), suspects.usual)
    usual = gain * usual

    if group_windows.any():
        quiet = _without_group_burst(spectra, suspects)
        is_in_group = group_windows[is_suspect, :, None] & (suspects.amplitudes > _FLANK * quiet) & ~is_burst
        usual = np.where(is_in_group, quiet, usual)
        is_burst |= is_in_group
    return _cleaned(spectra, suspects, is_burst, usual, threshold), levels


def _group_windows(
    spectra: Spectra, targets: Array, neighbours: Array, threshold: float, geometry: ShotGeometry
) -> Array:
    """The windows (targets, windows) of bursts that too many of the neighbours may share for their median to show."""
    _, window_count, frequency_count = spectra.amplitudes.shape
    if geometry.offsets is None:
        return np.zeros((len(targets), window_count), bool)
    half_window = frequency_count - 1  # samples
    times = geometry.time.o + geometry.time.d * half_window * np.arange(window_count)
    levels = _broadband(spectra.amplitudes)
    return burst_windows(levels, times, geometry.offsets, targets, neighbours, threshold, _FLANK)


def _without_group_burst(spectra: Spectra, suspects: _Comparison) -> Array:
    """The amplitudes to expect where the median is itself noisy: the trace's background, or the quiet neighbours'."""
    quiet_neighbours = np.sort(spectra.amplitudes[suspects.neighbours], axis=1)[:, WITNESSES - 1]
    return np.asarray(np.maximum(quiet_neighbours, np.median(suspects.amplitudes, axis=1, keepdims=True)))


def _bursts_within_shot(
    spectra: Spectra, suspects: _Comparison, excess: Array, gain: Array, threshold: float, is_at_end: Array
) -> Array:
    """Which windows and frequencies are bursts, given the `excess` of their amplitudes over what is allowed."""
    is_burst = maximum_filter(excess > threshold, (1, 3, 3)) & (excess > _FLANK)
    # The ground under a receiver colours its first arrival. That is left alone, unless it is louder overall too.
    others = spectra.amplitudes[suspects.neighbours]
    loudest = gain[:, 0] * _broadband(others).max(axis=1)
    is_too_loud = _broadband(suspects.amplitudes) > threshold * loudest
    is_plausible = ~maximum_filter1d(is_too_loud, 3, axis=1)
    is_first_arrival = _first_arrivals(suspects.usual + suspects.floor, is_burst)
    is_first_arrival |= _first_arrivals(others[:, 0] + suspects.floor, is_burst) & is_at_end[:, None, None]
    return np.asarray(is_burst & ~(is_first_arrival & is_plausible[..., None]))


def between_shots(spectra: Spectra, targets: Array, neighbours: Array, threshold: float) -> Cleaned:
    """Against the loudest trace at the same offset in the nearest shots. This finds noise on many traces of one shot.

    The earth's response, however bright, also reaches the next shot.
    """
    loudest = spectra.amplitudes[neighbours].max(axis=1)
    allowed = _loudest_nearby(loudest, _WINDOWS_BETWEEN_SHOTS)
    # The gain and the floor below only raise what is allowed, so most traces are cleared without them.
    places = np.flatnonzero((spectra.amplitudes[targets] > threshold * allowed).any(axis=(1, 2)))
    suspects = _Comparison.of(spectra, targets, neighbours, places)
    allowed = allowed[places]

    broadband = _broadband(suspects.amplitudes)
    usual_broadband = _broadband(suspects.usual)
    # Shots differ both in the strength of their source and in their background noise.
    ratios = broadband / usual_broadband
    source_gain = np.take_along_axis(ratios, usual_broadband.argmax(axis=1)[:, None], axis=1)
    gain = np.maximum(source_gain, np.median(ratios, axis=1, keepdims=True)).clip(min=1)[..., None]

    # Late in a record, a burst matters though it is far weaker than the first arrival.
    floor = np.clip(allowed.max(axis=2, keepdims=True), _DEEPEST_FLOOR * suspects.floor, suspects.floor)
    has_burst = (suspects.amplitudes > threshold * (gain * allowed + floor)).any(axis=2, keepdims=True)
    is_loud = suspects.amplitudes > _FLANK * gain * loudest[places]
    is_burst = maximum_filter1d(has_burst, 3, axis=1) & is_loud
    # The first arrival moves from shot to shot with the ground or the sea floor, so only what follows is judged.
    has_arrived = broadband > _ARRIVED * usual_broadband.max(axis=1, keepdims=True)
    is_burst[np.arange(broadband.shape[1]) <= has_arrived.argmax(axis=1)[:, None] + 2] = False
    return _cleaned(spectra, suspects, is_burst, gain * suspects.usual, threshold)


def _cleaned(spectra: Spectra, suspects: _Comparison, is_burst: Array, usual: Array, threshold: float) -> Cleaned:
    """The suspects that have bursts, with those scaled down to the `usual` amplitude or below."""
    has_burst = np.count_nonzero(is_burst, axis=(1, 2)) > 0
    suspects = suspects.only(has_burst)
    is_burst = is_burst[has_burst]
    usual = usual[has_burst]
    recorded = spectra.traces[suspects.targets]
    if not has_burst.any():
        return Cleaned(suspects.places, recorded, lost=np.zeros(0), is_drowned=np.zeros(0, bool))

    values = spectra.values[suspects.targets]
    usual_share = np.minimum(usual / suspects.amplitudes, 1)
    # The louder a burst, the less of its phase is the signal's, so the less of it is kept.
    kept = np.where(is_burst, usual_share * np.minimum(threshold * usual_share, 1), 1).astype(np.float32)
    quiet = from_windowed_spectra(values * kept, recorded.shape[1]) * spectra.scale
    quiet = _without_precursors(quiet, recorded, spectra.period)

    # Balanced, so that a loud first arrival does not hide a later burst.
    levels = maximum_filter1d(_broadband(usual + suspects.floor), _WINDOWS_IN_A_SHOT, axis=1)
    energy = (np.abs(values) / levels[..., None].astype(float)) ** 2 + _TINY
    return Cleaned(
        places=suspects.places,
        traces=np.where(recorded != 0, quiet, recorded),
        lost=1 - np.average(kept**2, axis=(1, 2), weights=energy),
        is_drowned=suspects.weighted_mean(is_burst) > _DROWNED,
    )


def _mean_of_three(power: Array) -> Array:
    """The mean of each frequency and the two beside it. The first and the last stand in for their missing neighbour."""
    total = np.empty_like(power)
    flat = power.reshape(-1)  # one long row is summed faster than many short ones
    total.reshape(-1)[1:-1] = flat[:-2] + flat[1:-1] + flat[2:]
    total[..., 0] = 2 * power[..., 0] + power[..., 1]
    total[..., -1] = 2 * power[..., -1] + power[..., -2]
    return total / 3


def _loudest_nearby(amplitudes: Array, windows: int) -> Array:
    """The greatest amplitude in an odd number of `windows` about each. scipy's maximum filter is far slower."""
    loudest = amplitudes.copy()
    for shift in range(1, windows // 2 + 1):
        np.maximum(loudest[:, shift:], amplitudes[:, :-shift], out=loudest[:, shift:])
        np.maximum(loudest[:, :-shift], amplitudes[:, shift:], out=loudest[:, :-shift])
    return loudest


def _broadband(amplitudes: Array) -> Array:
    return np.asarray(np.sqrt(np.einsum("...f,...f->...", amplitudes, amplitudes)) + _TINY)


def _first_arrivals(amplitudes: Array, is_burst: Array) -> Array:
    """The windows around each trace's steepest rise, but for frequencies that were noisy before it."""
    levels = np.log(_broadband(amplitudes))
    # A window overlaps the next, so the rise is taken over two. The record is quiet before it starts.
    earlier = np.pad(levels, [(0, 0), (2, 0)], mode="minimum")[:, :-2]
    onsets = (levels - earlier).argmax(axis=1)[:, None]
    windows = np.arange(levels.shape[1])
    is_around = np.abs(windows - onsets) <= 1
    was_noisy = (is_burst & (windows == onsets - 2)[..., None]).any(axis=1, keepdims=True)
    return is_around[..., None] & ~was_noisy


def _log_concordance(first: Array, second: Array) -> Array:
    """The concordance 2 cov(a, b) / (var a + var b) of each row's logarithms, from -1 to 1. Unlike Pearson's
    coefficient, it is near 0 for steady noise whatever that noise's chance ripples."""
    a = np.log(first + _QUIET * first.max(axis=1, keepdims=True))
    b = np.log(second + _QUIET * second.max(axis=1, keepdims=True))
    covariance = np.mean(a * b, axis=1, dtype=float) - a.mean(axis=1) * b.mean(axis=1)
    return 2 * covariance / (a.var(axis=1) + b.var(axis=1) + _STEADY**2)


def _without_precursors(edited: Array, recorded: Array, period: float) -> Array:
    """A change to a window's spectrum spreads over the whole window, also ahead of an onset. So no sample may
    exceed the greatest that was recorded in the period up to it."""
    half = max(1, round(period / 2))
    bound = maximum_filter1d(np.abs(recorded), 2 * half + 1, axis=1, origin=half, mode="nearest")
    return np.clip(edited, -bound, bound)
