"""How much each sample of a trace looks like the onset of its first arrival."""

from __future__ import annotations

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.signal import butter, sosfilt, sosfilt_zi

from kirchinv.core.axes import Array
from kirchinv.signals.loudness import scaled_to_peak
from kirchinv.signals.resampling import sample_at

_LOW_CUT = 0.2  # of the dominant frequency: below it lie drift and wind
_SMOOTHING = 0.04  # periods: takes out hiss, and hardly moves an onset
_AFTER, _BEFORE = 0.5, 1.5  # periods: the windows whose powers are compared
_INAUDIBLE = 0.01  # of the amplitude just ahead: a weaker precursor is not the onset, even without noise
_FAINTEST = 1e-3  # of a trace's peak: nothing weaker counts as an arrival


def denoised(traces: Array, period: float) -> Array:
    """Traces (n, samples) without drift and hiss, each with a peak of 1. `period` is in samples.

    The low cut is causal, since a zero-phase one would put energy ahead of the onset.
    """
    low_cut = butter(1, min(2 * _LOW_CUT / period, 0.5), "highpass", output="sos")
    level_at_start = traces[:, :3].mean(axis=1)
    state = sosfilt_zi(low_cut)[:, None, :] * level_at_start[:, None]
    filtered = sosfilt(low_cut, traces, zi=state)[0]
    filtered = gaussian_filter1d(filtered, _SMOOTHING * period)
    return scaled_to_peak(filtered)


def onset_strength(traces: Array, period: float) -> Array:
    """ln(rms after each sample / rms before it), for `denoised` traces (n, samples); `period` is in samples.

    The power before is the geometric mean of that in a short window and that since the trace began. The second
    makes later arrivals count less, and the first lets an arrival follow a burst of noise.
    """
    after = max(round(_AFTER * period), 2)
    before = max(round(_BEFORE * period), 2)
    count = traces.shape[1]
    power = traces**2
    # Near the source the arrival begins with the record, so the quietest part of the trace stands for what came before.
    quiet = np.percentile(gaussian_filter1d(power, after), 10, axis=1, keepdims=True)
    padded = np.hstack([np.repeat(quiet, before, axis=1), power, np.repeat(power[:, -1:], after, axis=1)])
    energy = np.cumsum(np.pad(padded, [(0, 0), (1, 0)]), axis=1)
    until_now = energy[:, before : before + count]
    ahead = (energy[:, before + after : before + after + count] - until_now) / after
    recent = (until_now - energy[:, :count]) / before
    since_start = until_now / (before + np.arange(count))
    floor = _INAUDIBLE**2 * ahead + _FAINTEST**2
    behind = np.sqrt((recent + floor) * (since_start + floor))
    return np.asarray(0.5 * np.log((ahead + _FAINTEST**2) / behind), np.float32)


def windows(traces: Array, centres: Array, lags: Array) -> Array:
    """(n, lags): each trace at its fractional sample `centres` plus whole `lags`, and zero beyond its ends."""
    return sample_at(traces, centres[:, None] + lags)
