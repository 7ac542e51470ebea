"""Moving traces to nearby offsets along hyperbolas."""

from __future__ import annotations

import numpy as np

from kirchinv.compute.jit import kernel
from kirchinv.core.axes import Array, Axis

_GREATEST_GAIN_SQUARED = np.float32(2)  # of the correction for spreading
# Zeros around each trace, which hold all four samples of the interpolation beyond either end.
_ZEROS_BEFORE = 3
_ZEROS_AFTER = 4


def moved_traces(traces: Array, rows: Array, squared_moveouts: Array, time: Axis, period: float) -> Array:
    """new(t) = sqrt(T / t) old(T), where T^2 = t^2 + m, for each of the `rows` of `traces` (traces, samples).

    m is the row's value in `squared_moveouts`, in s^2: the old offset squared less the new, over the velocity squared.
    A row with m = 0 is copied. The gain is that of a line source, and counts no t as less than a `period` (s).
    """
    padded = np.zeros((len(traces), _ZEROS_BEFORE + time.n + _ZEROS_AFTER), np.float32)
    padded[:, _ZEROS_BEFORE:-_ZEROS_AFTER] = traces
    times = (time.values / time.d).astype(np.float32)
    moveouts = (squared_moveouts / time.d**2).astype(np.float32)
    inverse_times = 1 / np.maximum(times, np.float32(period / time.d))
    moved = np.empty((len(rows), time.n), np.float32)
    _move(padded, rows, moveouts, times, inverse_times, np.empty(time.n, np.float32), moved)
    return moved


@kernel
def _move(
    padded: Array, rows: Array, moveouts: Array, times: Array, inverse_times: Array, positions: Array, moved: Array
) -> None:
    """Times count samples, and `positions` is room to work in.

    The interpolation is Catmull and Rom's cubic through four samples a, b, c, d, at the fraction u from b to c.
    """
    count = len(times)
    zero = np.float32(0)
    half = np.float32(0.5)
    time_of_first_b = times[0] - np.float32(_ZEROS_BEFORE - 1)
    last_position = np.float32(count + _ZEROS_BEFORE)
    for trace in range(len(rows)):
        old = padded[rows[trace]]
        new = moved[trace]
        moveout = moveouts[trace]
        if moveout == 0:
            for sample in range(count):
                new[sample] = old[sample + _ZEROS_BEFORE]
            continue
        # The roots have a loop of their own, which the compiler can vectorise.
        for sample in range(count):
            old_time = np.sqrt(max(times[sample] * times[sample] + moveout, zero))
            positions[sample] = min(max(old_time - time_of_first_b, zero), last_position)
            new[sample] = np.sqrt(min(old_time * inverse_times[sample], _GREATEST_GAIN_SQUARED))
        for sample in range(count):
            first = np.uint32(positions[sample])
            u = positions[sample] - np.float32(first)
            a = old[first]
            b = old[first + np.uint32(1)]
            c = old[first + np.uint32(2)]
            d = old[first + np.uint32(3)]
            cubic = np.float32(3) * (b - c) + d - a
            quadratic = a - b - b + c - cubic
            new[sample] *= b + half * u * (c - a + u * (quadratic + u * cubic))
