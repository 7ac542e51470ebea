"""The local amplitude of traces, and gains that keep a few loud ones from ruling a measurement."""

from __future__ import annotations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import gaussian_filter1d

from kirchinv.core.axes import Array

LOUDEST = 3.0  # times the usual amplitude: reflections seldom differ by more from one trace to the next
_WINDOW = 2.0  # periods: long enough for a gain to leave a wavelet's shape alone
_NEIGHBOURS = 4  # on either side, so that up to four loud traces in a row are outvoted


def local_rms(traces: Array, period: float) -> Array:
    """The rms amplitude in a Gaussian window along the last axis. `period` counts samples."""
    return np.sqrt(gaussian_filter1d(np.square(traces, dtype=float), _WINDOW * period))


def live_median(amplitudes: Array, axis: int) -> Array:
    """The median of the amplitudes that are not zero, or zero if all are. The axis is kept, with length 1."""
    count = np.count_nonzero(amplitudes, axis=axis, keepdims=True)
    middle = amplitudes.shape[axis] - 1 - count // 2
    return np.take_along_axis(np.sort(amplitudes, axis=axis), middle, axis)


def scaled_to_peak(traces: Array) -> Array:
    """Each trace (..., samples) over its largest magnitude. A dead trace stays zero."""
    peaks = np.abs(traces).max(axis=-1, keepdims=True)
    return traces / np.where(peaks > 0, peaks, 1)


def median_shape(envelopes: Array) -> Array:
    """The median (samples,) of envelopes (traces, samples), after each is scaled to a peak of 1."""
    return np.median(scaled_to_peak(envelopes), axis=0)


def neighbours_rms(rms: Array, period: float, axis: int) -> Array:
    """The median of `local_rms` over each trace and its live neighbours along `axis`."""
    step = max(1, int(period / 2))  # the rms is smooth, so a few samples in its window serve
    padding = [(0, 0)] * rms.ndim
    padding[axis] = _NEIGHBOURS, _NEIGHBOURS
    windows = sliding_window_view(np.pad(rms[..., ::step], padding), 2 * _NEIGHBOURS + 1, axis)
    return np.repeat(live_median(windows, -1)[..., 0], step, axis=-1)[..., : rms.shape[-1]]


def limiting_gain(rms: Array, usual: Array) -> Array:
    """The gain, at most 1, that brings `rms` down to LOUDEST times the `usual` amplitude."""
    limit = LOUDEST * usual
    return np.divide(limit, rms, out=np.ones(rms.shape), where=rms > limit).astype(np.float32)
