"""Conversion between depth and two-way vertical time."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from kirchinv.compute.progress import Progress
from kirchinv.core.axes import Array, Axis, Grid, round_down
from kirchinv.core.numerics import SINGLE_ROUNDING
from kirchinv.core.velocity import Velocity
from kirchinv.signals.resampling import sample_at
from kirchinv.signals.spectra import fast_length, low_pass

_STEPS = 4000  # of the integral over depth
_PICKS_AT_ONCE = 128  # each takes a few arrays of so many steps
_NOTABLY_COARSER = 1.05  # old samples to a new one: up to here, too little is aliased to need a filter
_FLAT_BAND = 0.35  # cycles per new sample: the anti-alias filter is then zero from the new Nyquist frequency
_FFT_PADDING = 32  # samples: keeps that filter from wrapping around


@dataclass(frozen=True)
class VerticalTime:
    """t(z) = 2 Int dz / v, straight down from the depth `zero`."""

    velocity: Velocity
    zero: float

    def other_axis(self, axis: Axis, to_time: bool, unit: str) -> Axis:
        """The time axis for a depth `axis`, or the reverse. It keeps its range and band at every x and y."""
        slowest = self._profile(np.min)
        fastest = self._profile(np.max)

        def converted(profile: VerticalTime, positions: Array) -> Array:
            return profile.converted(axis, positions, to_time, Axis(1), Axis(1)).ravel()

        # Samples crowd together in time where the rock is fastest, and in depth where it is slowest.
        finest = fastest if to_time else slowest
        step = round_down(float(np.diff(converted(finest, axis.values)).min()))
        old_ends = np.array([axis.o, axis.last])
        new_ends = np.concatenate([converted(slowest, old_ends), converted(fastest, old_ends)])
        first = math.floor(new_ends.min() / step + SINGLE_ROUNDING)
        last = math.ceil(new_ends.max() / step - SINGLE_ROUNDING)
        if to_time:
            return Axis(last - first + 1, first * step, step, "Time", "s")
        return Axis(last - first + 1, first * step, step, "Depth", unit)

    def _profile(self, extreme: Callable[..., Array]) -> VerticalTime:
        """For the v(z) that is the model's least or greatest velocity at each depth."""
        values = extreme(self.velocity.values, axis=(0, 1), keepdims=True)
        return replace(self, velocity=Velocity(values, Grid(self.velocity.grid.z, Axis(1))))

    def converted(self, span: Axis, positions: Array, to_time: bool, x: Axis, y: Axis) -> Array:
        """The times (y, x, n) of the depths `positions` (n,), or the depths of times. They must lie within `span`."""
        z = self._integration_axis(span, to_time)
        slowness = 1 / self.velocity.on(Grid(z, x, y)).reshape(-1, z.n)
        results = self._along_columns(z, slowness, np.broadcast_to(positions, (len(slowness), len(positions))), to_time)
        return results.reshape(y.n, x.n, -1)

    def at_points(self, levels: Array, points: Array, to_time: bool) -> Array:
        """The times (n,) of depths that lie under `points` (n, 2) of x and y, or the depths of times. NaN stays."""
        first = float(np.nanmin(levels))
        z = self._integration_axis(Axis(2, first, float(np.nanmax(levels)) - first), to_time)
        model = self.velocity
        if model.values.shape[:2] == (1, 1):
            return self._along_columns(z, 1 / model.on(Grid(z, Axis(1)))[0], levels[None], to_time)[0]
        results = np.empty(len(levels))
        model_z = model.grid.z
        with Progress("picks") as progress:
            for start in range(0, len(levels), _PICKS_AT_ONCE):
                rows = slice(start, start + _PICKS_AT_ONCE)
                count = len(points[rows])
                nodes = np.column_stack([np.repeat(points[rows], model_z.n, axis=0), np.tile(model_z.values, count)])
                columns = model.at(nodes).reshape(count, -1)
                slowness = 1 / np.array([np.interp(z.values, model_z.values, column) for column in columns])
                results[rows] = self._along_columns(z, slowness, levels[rows, None], to_time)[:, 0]
                progress.advance(count / len(levels))
        return results

    def _along_columns(self, z: Axis, slowness: Array, positions: Array, to_time: bool) -> Array:
        """The conversion of `positions` (columns, n) in columns of `slowness` (columns, z.n)."""
        depths = z.values
        times_from_top = 2 * z.d * (np.cumsum(slowness, axis=1) - slowness / 2)
        results = []
        for column, levels in zip(times_from_top, positions, strict=True):
            times = column - np.interp(self.zero, depths, column)
            if to_time:
                results.append(np.interp(levels, depths, times))
            else:
                results.append(np.interp(levels, times, depths))
        return np.array(results)

    @functools.cached_property
    def _fastest(self) -> float:
        return float(self.velocity.values.max())

    def _integration_axis(self, span: Axis, to_time: bool) -> Axis:
        """Fine depths that include `zero`, and all that `span` may reach."""
        ends = np.array([span.o, span.last])
        if not to_time:
            ends = self.zero + ends * self._fastest / 2
        depths = np.r_[self.zero, ends]
        return Axis(_STEPS + 1, depths.min(), np.ptp(depths) / _STEPS or 1.0)


def stretched(traces: Array, index: Array) -> Array:
    """Traces (n, panels, samples) at the samples `index` (n, m), without what the new sampling would alias."""
    count = traces.shape[-1]
    is_inside = (index[:, 1:] > 0) & (index[:, :-1] < count - 1)
    steps = np.diff(index)[is_inside]
    usual_step = float(np.median(steps)) if steps.size else 0.0
    if usual_step > _NOTABLY_COARSER:
        fft_size = fast_length(count + _FFT_PADDING)
        response = low_pass(np.fft.rfftfreq(fft_size), _FLAT_BAND / usual_step)
        traces = np.fft.irfft(np.fft.rfft(traces, fft_size) * response)[..., :count]
    return sample_at(traces, index[:, None])


def stretched_model(values: Array, index: Array) -> Array:
    """The same by linear interpolation, which does not ring at a step, and constant beyond the ends."""
    old_samples = np.arange(values.shape[-1])
    columns = []
    for panels, new_samples in zip(values, index, strict=True):
        columns.append([np.interp(new_samples, old_samples, trace) for trace in panels])
    return np.array(columns)


def rms_velocity(interval: Array, time: Axis) -> Array:
    """sqrt(Int v^2 dt / t) for `interval` velocities (..., times). Above the first sample, v is that of the first."""
    times = time.values
    squares = interval.astype(float) ** 2
    integral = time.d * (np.cumsum(squares, axis=-1) - squares / 2)
    if times[0] >= 0:
        at_time_zero = integral[..., :1] - squares[..., :1] * times[0]
    else:
        at_time_zero = integral[..., np.abs(times).argmin(), None]
    mean_squares = (integral - at_time_zero) / np.maximum(times, time.d)
    return np.sqrt(np.where(times > time.d, mean_squares, squares))
