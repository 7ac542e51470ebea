"""Supergathers, and how well they stack at trial velocities."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter1d

from kirchinv.acquisition.cells import bin_numbers, group_means
from kirchinv.compute.threads import spans
from kirchinv.core.axes import Array, Axis
from kirchinv.core.numerics import SAMPLES_AT_ONCE
from kirchinv.processing.filters import TraceFilter, agc
from kirchinv.processing.moveout import MOST_STRETCH, Moveout
from kirchinv.processing.records import Records
from kirchinv.signals.resampling import cubic_shift
from kirchinv.signals.windows import analytic

_AGC_WINDOW = 6.0  # periods: long enough to leave a wavelet's shape alone
_AGC_FLOOR = 0.02  # of a trace's mean power, so that quiet stretches are not raised to the level of events
_SCAN_WINDOW = 3.0  # periods: so short that a loud arrival does not shade the reflection after it
_SCAN_FLOOR = 1e-3  # of a trace's mean power, which surface waves may rule
_OFFSETS = 128  # partial stacks at most: the moveout within one is then a small part of a period
_SAMPLES_IN_A_PERIOD = 6  # enough for cubic interpolation
_LOW_CUT = 0.25, 0.5  # of the dominant frequency: the two corners
_TREND_WINDOW = 1.5  # periods: the standard deviation of the smoothing that gives an envelope's trend


def equalized(traces: Array, time: Axis, period: float) -> Array:
    """Traces (traces, samples) after a low cut and AGC. Low frequencies would stack at any velocity."""
    return agc(_low_cut(traces, time, period), _AGC_WINDOW * period / time.d, _AGC_FLOOR)


def _low_cut(traces: Array, time: Axis, period: float) -> Array:
    """With a gain of t. The high corners lie beyond the Nyquist frequency."""
    corners = _LOW_CUT[0] / period, _LOW_CUT[1] / period, 1 / time.d, 1 / time.d
    return TraceFilter(band=corners, tpow=1)(traces, time)


def detrended_envelopes(traces: Array, time: Axis, period: float) -> Array:
    """The envelopes less their trend. Unlike the waves, they add up in spite of statics."""
    envelopes = np.abs(analytic(traces))
    return envelopes - gaussian_filter1d(envelopes, _TREND_WINDOW * period / time.d)


def scan_times(records: Records) -> Axis:
    """The records' time axis, thinned to what their band needs."""
    time = records.time
    every = max(1, int(records.period / time.d / _SAMPLES_IN_A_PERIOD))
    return Axis((time.n - 1) // every + 1, time.o, time.d * every, "Time", "s")


def offset_groups(records: Records, chosen: Array) -> Array:
    """The partial stack that each of the records `chosen` goes into."""
    return bin_numbers(records.offsets[chosen], (records.offsets.max() or 1.0) / _OFFSETS)


@dataclass(frozen=True)
class Supergather:
    """Balanced traces of neighbouring midpoints, summed at each offset: (offsets, samples), by rising offset.

    `elevation_delay` is the vertical two-way time from the datum up to their mean elevation.
    """

    traces: Array
    time: Axis
    offsets: Array
    elevation_delay: float

    @classmethod
    def of(
        cls, records: Records, chosen: Array, elevation_delays: Array, statics: Array, envelopes: bool = False
    ) -> Supergather:
        """From the records `chosen`. The delays hold a value in seconds for every record."""
        time = scan_times(records)
        every = round(time.d / records.time.d)
        groups = offset_groups(records, chosen)
        common_delay = float(elevation_delays[chosen].mean())
        sums = np.zeros((groups.max() + 1, time.n), np.float32)
        for cut in spans(len(chosen), SAMPLES_AT_ONCE // records.time.n):
            batch = chosen[cut]
            traces = _low_cut(records[batch], records.time, records.period)
            traces = agc(traces, _SCAN_WINDOW * records.period / records.time.d, _SCAN_FLOOR)
            if envelopes:
                traces = detrended_envelopes(traces, records.time, records.period)
            delays = statics[batch] + elevation_delays[batch] - common_delay
            if delays.any():
                traces = cubic_shift(traces, (delays[:, None] / records.time.d).astype(np.float32))
            np.add.at(sums, groups[cut], gaussian_filter1d(traces, 0.5 * every)[:, ::every])
        sums /= np.sqrt(np.bincount(groups))[:, None]
        return cls(sums, time, group_means(groups, records.offsets[chosen]), common_delay)

    def unmuted_count(self, velocity: float, stretch: float = MOST_STRETCH) -> int:
        """How many of the offsets the stretch mute leaves at some time; at least one."""
        reach = velocity * (self.time.last + self.elevation_delay) * np.sqrt(1 - stretch**-2)
        return max(1, int(np.searchsorted(self.offsets, reach)))

    def flattened(self, velocity: float, stretch: float = MOST_STRETCH) -> tuple[Array, Array]:
        """The muted traces after moveout, and the mute. Offsets that are muted at all times are left off the end."""
        count = self.unmuted_count(velocity, stretch)
        moveout = Moveout.of(self.time, self.offsets[:count], velocity, self.elevation_delay)
        mute = moveout.gentle_mute(stretch) * moveout.is_recorded()
        return moveout.flatten_quickly(self.traces[:count]) * mute, mute
