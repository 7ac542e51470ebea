"""Reading traces between their samples."""

import numpy as np

from kirchinv.core.axes import Array, Axis

_HALF = 4  # samples on either side, in sinc interpolation


def lanczos(distance: Array, half: int = _HALF) -> Array:
    """The weight of a sample at `distance` samples: a sinc, tapered to zero at `half`."""
    return np.sinc(distance) * np.sinc(distance / half) * (np.abs(distance) < half)


def sample_at(traces: Array, index: Array) -> Array:
    """traces[..., index] for fractional `index`, which broadcasts against the leading axes; zero beyond the ends."""
    count = traces.shape[-1]
    index = np.clip(index, -_HALF, count - 1 + _HALF).astype(np.float32)
    index = index.reshape((1,) * (traces.ndim - index.ndim) + index.shape)
    padded = np.pad(traces, [(0, 0)] * (traces.ndim - 1) + [(2 * _HALF, 2 * _HALF)])
    whole = np.floor(index)
    total = np.zeros((), np.float32)
    weight_sum = np.zeros((), np.float32)
    for tap in range(1 - _HALF, _HALF + 1):
        weight = lanczos(index - whole - tap)
        total = total + np.take_along_axis(padded, whole.astype(int) + (tap + 2 * _HALF), -1) * weight
        weight_sum = weight_sum + weight
    return np.asarray(total / weight_sum)


def cubic_shift(values: Array, shifts: Array) -> Array:
    """values[..., z + shifts], and zero beyond the ends. The two broadcast, and the shifts count samples.

    The interpolation is Catmull and Rom's cubic through four samples a, b, c, d, at the fraction u from b to c.
    """
    count = values.shape[-1]
    position = np.clip(np.arange(count, dtype=np.float32) + shifts, -2, count + 1)
    whole = np.floor(position)
    u = position - whole
    # Indexing one flat array is faster than indexing along an axis. The zeros hold all four samples at either end.
    zeros_before, zeros_after = 3, 4
    flat = np.pad(values, [(0, 0)] * (values.ndim - 1) + [(zeros_before, zeros_after)]).ravel()
    trace_starts = np.arange(0, flat.size, zeros_before + count + zeros_after).reshape(*values.shape[:-1], 1)
    index_of_a = trace_starts + whole.astype(np.int64) + (zeros_before - 1)
    a = flat.take(index_of_a)
    b = flat[1:].take(index_of_a)
    c = flat[2:].take(index_of_a)
    d = flat[3:].take(index_of_a)
    return b + 0.5 * u * (c - a + u * (2 * a - 5 * b + 4 * c - d + u * (3 * (b - c) + d - a)))


def fourier_advance(traces: Array, samples: Array) -> Array:
    """Traces (traces, samples), each made earlier by its number of `samples`. This is exact within their band."""
    if not samples.any():
        return traces
    size = 2 * traces.shape[1]
    shifts = np.exp(2j * np.pi * np.fft.rfftfreq(size) * samples[:, None])
    return np.fft.irfft(np.fft.rfft(traces, size) * shifts, size)[:, : traces.shape[1]].astype(np.float32)


def without_delays(traces: Array, samples: Array) -> Array:
    """`fourier_advance`, but what was muted stays exactly zero, so that the migration still takes it for a mute."""
    count = traces.shape[1]
    origins = np.arange(count) + np.round(samples).astype(int)[:, None]
    is_recorded = (origins >= 0) & (origins < count)
    is_live = np.take_along_axis(traces != 0, np.clip(origins, 0, count - 1), 1)
    return np.where(is_recorded & is_live, fourier_advance(traces, samples), np.float32(0))


def differential_moveout(traces: Array, time: Axis, squares: Array, velocity: Array, delays: Array) -> Array:
    """Traces as if recorded `delays` later, at offsets whose squares are greater by `squares`.

    `velocity` is the rms velocity at each time. The moveout is hyperbolic, so the change of offset should be small.
    """
    if not (squares.any() or delays.any()):
        return traces
    times = time.values
    squared_times = np.maximum(times**2 - squares[:, None] / velocity**2, 0)
    recorded = np.sign(times) * np.sqrt(squared_times) - delays[:, None]
    return sample_at(traces, time.index(recorded))
