"""Traces cut into overlapping windows, and their envelopes."""

from __future__ import annotations

import numpy as np

from kirchinv.core.axes import Array
from kirchinv.signals.spectra import fast_length

_SHORTEST_WINDOW = 8  # samples


def window_length(samples: float, trace_length: int) -> int:
    """A length of about so many `samples` that suits the FFT, and is not much longer than a trace."""
    return fast_length(int(np.clip(samples, _SHORTEST_WINDOW, max(trace_length, _SHORTEST_WINDOW))))


def windowed_spectra(traces: Array, length: int) -> Array:
    """(traces, windows, frequencies), for windows of an even `length` that overlap by half."""
    from scipy import fft  # slow to import, but several times as fast as numpy in single precision

    half = length // 2
    to_whole_window = -traces.shape[1] % half
    padded = np.pad(traces, [(0, 0), (half, half + to_whole_window)])
    windows = np.lib.stride_tricks.sliding_window_view(padded, length, axis=1)[:, ::half]
    return np.asarray(fft.rfft(windows * _taper(length)))


def from_windowed_spectra(spectra: Array, count: int) -> Array:
    """The exact inverse, for traces of `count` samples."""
    windows = np.fft.irfft(spectra) * _taper(2 * spectra.shape[2] - 2)
    half = windows.shape[2] // 2
    return (windows[:, :-1, half:] + windows[:, 1:, :half]).reshape(len(spectra), -1)[:, :count]


def _taper(length: int) -> Array:
    """A sine. It is applied twice, and the squares of overlapping windows add up to 1."""
    return np.sin(np.pi * (np.arange(length, dtype=np.float32) + 0.5) / length)


def analytic(traces: Array) -> Array:
    """The traces plus i times their Hilbert transform, along the last axis. Its magnitude is the envelope."""
    count = traces.shape[-1]
    size = fast_length(count + count // 4)
    spectra = np.fft.rfft(traces, size)
    spectra[..., 1:-1] *= 2
    return np.fft.ifft(spectra, size)[..., :count]
