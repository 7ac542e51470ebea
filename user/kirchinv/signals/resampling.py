"""Reading traces between their samples."""

import numpy as np

from kirchinv.core.axes import Array, Axis

_HALF = 4  # samples on either side


def lanczos(distance: Array, half: int = _HALF) -> Array:
    return np.sinc(distance) * np.sinc(distance / half) * (np.abs(distance) < half)


def sample_at(traces: Array, index: Array) -> Array:
    """traces[..., index] for fractional `index`, which broadcasts against the leading axes; zero beyond the ends."""
    count = traces.shape[-1]
    index = np.clip(index, -_HALF, count - 1 + _HALF).astype(np.float32)
    index = index.reshape((1,) * (traces.ndim - index.ndim) + index.shape)
    padded = np.pad(traces, [(0, 0)] * (traces.ndim - 1) + [(2 * _HALF, 2 * _HALF)])
    whole, total, gain = np.floor(index), np.zeros((), np.float32), np.zeros((), np.float32)
    for tap in range(1 - _HALF, _HALF + 1):
        weight = lanczos(index - whole - tap)
        total = total + np.take_along_axis(padded, whole.astype(int) + (tap + 2 * _HALF), -1) * weight
        gain = gain + weight
    return np.asarray(total / gain)


def moved(traces: Array, time: Axis, squares: Array, velocity: Array, delays: Array) -> Array:
    """Traces as if recorded `delays` later, at offsets whose squares are greater by `squares`.

    `velocity` is the rms velocity at each time. The moveout is hyperbolic, so the change of offset should be small.
    """
    if not (squares.any() or delays.any()):
        return traces
    t = time.values
    recorded = np.sign(t) * np.sqrt(np.maximum(t**2 - squares[:, None] / velocity**2, 0)) - delays[:, None]
    return sample_at(traces, time.index(recorded))
