"""Refining first breaks by the waveform: each pick is moved to the same point of the pulse as its neighbours'."""

from __future__ import annotations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from kirchinv.core.axes import Array
from kirchinv.processing.records import Records
from kirchinv.signals.loudness import scaled_to_peak
from kirchinv.signals.peaks import parabola_peak, three_samples
from kirchinv.velocity.near_surface.onsets import denoised, windows

_NEIGHBOURS = 8
_BEFORE, _AFTER = 0.25, 0.75  # periods around the pick: the first cycle, which later arrivals have not reached
_MOST_SHIFT = 0.3  # periods: well short of the next cycle
_SAME_PULSE = 0.7  # the least correlation at which a trace is taken to hold its neighbours' pulse
_START_LEVEL = 0.1  # of the first cycle's peak
_ABOVE_NOISE = 4.0  # times its rms: a level that noise seldom reaches
_NEAR_SOURCE = 4.0  # receiver steps: closer in, the pulse changes too fast from trace to trace to be compared
_PEAK_WITHIN = 2.0  # periods from where a zero-phase pulse's side lobes become audible to its peak
_MAIN_LOBE = 0.8  # of the largest: side lobes are smaller


def aligned_picks(records: Records, picks: Array, weights: Array, period: float) -> Array:
    """The picks moved to where each trace best matches the stack of its neighbours.

    `picks` (traces,) and `period` are in samples, and `weights` says how much each trace counts in those stacks.
    """
    reach = int(np.ceil(_MOST_SHIFT * period)) + 1
    lags = np.arange(-round(_BEFORE * period), round(_AFTER * period) + 1)
    wide_lags = np.arange(lags[0] - reach, lags[-1] + reach + 1)
    moved = picks.copy()
    for needed, picked, nearest in records.neighbourhoods(_NEIGHBOURS):
        if not nearest.size:
            continue
        wide = windows(denoised(records[needed], period), picks[needed], wide_lags)
        trials = _normalized(sliding_window_view(wide, len(lags), axis=1))  # (traces, shifts, lags)
        pulses = trials[:, reach] * weights[needed, None]
        pilots = _normalized(pulses[nearest].sum(axis=1))
        correlation = np.einsum("tsl,tl->ts", trials[picked], pilots)
        is_reversed = -correlation[:, reach] > _SAME_PULSE
        correlation[is_reversed] *= -1

        best = correlation[:, 1:-1].argmax(axis=1) + 1
        before, peak, after = three_samples(correlation, best)
        shift = best - reach + parabola_peak(before, peak, after)
        is_matched = (peak >= np.maximum(before, after)) & (peak > _SAME_PULSE)
        is_matched &= records.offsets[needed[picked]] > _NEAR_SOURCE * records.step
        moved[needed[picked]] += np.where(is_matched, shift, 0)
    return moved


def pulse_starts(records: Records, picks: Array, weights: Array, period: float) -> Array:
    """The picks moved to where the pulse first reaches a tenth of its height. Arguments as for `aligned_picks`.

    Unlike the time at which it leaves the noise, that does not change with the noise, and so with offset. A noisy
    trace takes the stack of its neighbours for its pulse.
    """
    earliest = int(np.ceil(_MOST_SHIFT * period)) + 1
    noise_length = max(round(period), 2)
    lags = np.arange(-earliest - noise_length, round(_AFTER * period) + 1)
    starts = picks.copy()
    for needed, picked, nearest in records.neighbourhoods(_NEIGHBOURS):
        pulses = windows(denoised(records[needed], period), picks[needed], lags)
        pulses = scaled_to_peak(pulses - pulses[:, noise_length, None])
        chosen = pulses[picked]
        if nearest.size:
            stacks = scaled_to_peak((pulses * weights[needed, None])[nearest].sum(axis=1))
            is_noisy = _ABOVE_NOISE * chosen[:, :noise_length].std(axis=1) > _START_LEVEL
            chosen[is_noisy] = stacks[is_noisy]
        level = np.maximum(_ABOVE_NOISE * chosen[:, :noise_length].std(axis=1), _START_LEVEL)
        shift = _first_crossing(np.abs(chosen[:, noise_length:]), level) - earliest
        starts[needed[picked]] += np.where(np.abs(shift) <= _MOST_SHIFT * period + 1, shift, 0)
    return starts


def pulse_peaks(records: Records, picks: Array, weights: Array, period: float) -> Array:
    """The picks moved on to the main peak of a zero-phase pulse. Arguments as for `aligned_picks`."""
    lags = np.arange(-1, round(_PEAK_WITHIN * period) + 2)
    peaks = picks.copy()
    for needed, picked, nearest in records.neighbourhoods(_NEIGHBOURS):
        pulses = scaled_to_peak(windows(denoised(records[needed], period), picks[needed], lags))
        size = np.abs(pulses[picked] + (pulses * weights[needed, None])[nearest].sum(axis=1))
        # The first lobe that is nearly the largest: later arrivals may be a little larger.
        is_main = (size[:, 1:-1] >= np.maximum(size[:, :-2], size[:, 2:])) & (
            size[:, 1:-1] >= _MAIN_LOBE * size.max(axis=1, keepdims=True)
        )
        best = is_main.argmax(axis=1) + 1
        fraction = parabola_peak(*three_samples(size, best))
        peaks[needed[picked]] += lags[best] + fraction
    return peaks


def _first_crossing(curves: Array, levels: Array) -> Array:
    """The fractional index at which each curve, which starts from zero, first exceeds its level; or infinity."""
    rows = np.arange(len(curves))
    is_above = curves > levels[:, None]
    after = np.maximum(is_above.argmax(axis=1), 1)
    rise = curves[rows, after] - curves[rows, after - 1]
    crossing = after - (curves[rows, after] - levels) / np.where(rise > 0, rise, np.inf)
    return np.where(is_above.any(axis=1), crossing, np.inf)


def _normalized(pulses: Array) -> Array:
    """With a mean of zero and a norm of one along the last axis."""
    centred = pulses - pulses.mean(axis=-1, keepdims=True)
    norms = np.linalg.norm(centred, axis=-1, keepdims=True)
    return centred / np.where(norms > 0, norms, 1)
