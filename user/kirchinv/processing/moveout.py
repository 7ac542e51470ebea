"""Normal moveout and its inverse."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np

from kirchinv.core.axes import Array, Axis
from kirchinv.signals.resampling import cubic_shift, sample_at

MOST_STRETCH = 1.3  # of a wavelet by moveout: what is stretched more is muted
_GENTLE_TAPER = 0.1  # of stretch: a mute that fades so slowly leaves no edge for a scan to align
_NO_LIMIT = 1e6  # stands for an infinite stretch, which times zero would be NaN
_SHORT_TAPER = 4  # samples: a stack counts tapered samples as live, so there must be few


@dataclass(frozen=True)
class Moveout:
    """The times at which traces record the reflections that a trace at zero offset on the datum has at t0:

        t = sqrt((t0 + elevation delay)^2 + (offset / velocity)^2) + static

    An elevation delay is the vertical time from the datum up to source and receiver. It stands under the root because
    that is exact for a flat reflector in a constant velocity. `vertical` holds t0 + elevation delay, `slanted` the
    root, and `statics` the last term. They are in seconds, and broadcast to (traces, samples).
    """

    time: Axis
    vertical: Array
    slanted: Array
    statics: Array

    @classmethod
    def of(
        cls,
        time: Axis,
        offsets: Array,
        velocity: Array | float,
        elevation_delays: Array | float = 0.0,
        statics: Array | float = 0.0,
    ) -> Moveout:
        """`velocity` is a number, (samples,) or (traces, samples). The others hold a value for each trace."""
        vertical = time.values.astype(np.float32) + _column(elevation_delays)
        horizontal = _column(offsets) / np.asarray(velocity, np.float32)
        slanted = np.sqrt(vertical**2 + horizontal**2)  # many times as fast as np.hypot
        return cls(time, vertical, slanted, _column(statics))

    @functools.cached_property
    def recorded(self) -> Array:
        return self.slanted + self.statics

    @functools.cached_property
    def recorded_samples(self) -> Array:
        """The same times as fractional indices of `time`."""
        return self.time.index(self.recorded)

    def gentle_mute(self, stretch: float = MOST_STRETCH) -> Array:
        """For analysis: 1 where a wavelet is stretched little, fading to 0 where t / t0 reaches `stretch`."""
        taper = _GENTLE_TAPER * np.abs(self.vertical) + np.float32(self.time.d)
        return np.clip((stretch * self.vertical - self.slanted) / taper, 0, 1)

    def sharp_mute(self, stretch: float) -> Array:
        """The same with a taper of a few samples. It also mutes where hyperbolas cross, which turns a wavelet over."""
        stretch = min(stretch, _NO_LIMIT)
        margin = stretch * self.vertical - self.slanted
        gain_per_sample = (stretch - 1 / stretch) * self.time.d
        mute = np.clip(margin / (_SHORT_TAPER * gain_per_sample), 0, 1)
        mute[self.slanted == self.vertical] = 1
        return mute * self._is_rising()

    def is_recorded(self) -> Array:
        return (self.recorded_samples > -0.5) & (self.recorded_samples < self.time.n - 0.5)

    def flatten_quickly(self, traces: Array) -> Array:
        """Without moveout, by cubic interpolation, and unmuted."""
        shifts = (self.recorded - self.time.values.astype(np.float32)) / np.float32(self.time.d)
        return cubic_shift(traces, shifts)

    def flatten(self, traces: Array, stretch: float) -> Array:
        """Without moveout, by sinc interpolation. Stretched samples, and those that were muted before, are zero."""
        return _resampled(traces, self.recorded_samples) * self.sharp_mute(stretch)

    def restore(self, flat: Array, stretch: float) -> Array:
        """The inverse of `flatten`, where that did not mute."""
        samples = np.arange(self.time.n, dtype=np.float64)
        is_live = self.sharp_mute(stretch) > 0
        recorded = self.time.index(self.recorded.astype(np.float64))
        index = np.full(flat.shape, -1.0)
        for trace in np.flatnonzero(is_live.any(axis=1)):
            live = is_live[trace]
            # Rounded, so that the first and last samples of a trace without moveout stay in range.
            arrivals = recorded[trace, live].round(3)
            index[trace] = np.interp(samples, arrivals, samples[live], left=-1, right=-1)
        return _resampled(flat, index)

    def _is_rising(self) -> Array:
        """Whether each sample was recorded before all those that follow it."""
        earliest_to_come = np.minimum.accumulate(self.slanted[:, ::-1], axis=1)[:, ::-1]
        return self.slanted <= earliest_to_come


def _column(values: Array | float) -> Array:
    return np.asarray(values, np.float32).reshape(-1, 1)


def _resampled(traces: Array, index: Array) -> Array:
    """Zero beyond the record and inside its mutes, where the interpolator's tails would pass for live samples."""
    count = traces.shape[1]
    is_live = (index > -0.5) & (index < count - 0.5)
    before = np.take_along_axis(traces, np.floor(index).astype(int).clip(0, count - 1), axis=1)
    after = np.take_along_axis(traces, np.ceil(index).astype(int).clip(0, count - 1), axis=1)
    is_live &= (before != 0) | (after != 0)
    return np.where(is_live, sample_at(traces, index), 0)
