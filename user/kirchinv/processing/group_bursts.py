"""Bursts that a median misses: those beside the source, at the end of a spread, or on most of a trace's neighbours.

A wave reaches a neighbour at the same time, if it is a deep reflection; at a time in proportion to the offset, if it
runs along the surface; or between the two. So a sudden rise is a burst if several neighbours, its witnesses, are
quiet throughout that span of time. Arrays of `levels` are broadband amplitudes, (traces, windows).
"""

from __future__ import annotations

import numpy as np
from scipy.ndimage import maximum_filter1d

from kirchinv.core.axes import Array

WITNESSES = 3  # with fewer, two badly planted geophones would condemn a true event
_MAIN_ARRIVAL = 0.3  # of a neighbour's peak: if it is this loud within the span, it is no witness
_STANDS_OUT = 2.0  # times a neighbour's background: an event, which may fall with offset as its peak does
_QUIET = 3e-3  # of a trace's peak: the least background, for data without noise
_RISE_WINDOWS = (2, 3, 4)  # how far back a rise is measured; a window overlaps the one before it
_TOO_SLOW = 4.0  # times the slowness of the main arrival: what is slower is not sought beyond the record's end


def burst_windows(
    levels: Array, times: Array, offsets: Array, targets: Array, neighbours: Array, threshold: float, flank: float
) -> Array:
    """A mask (targets, windows). `times` are those of the windows' centres since the shot.

    A burst is `threshold` times as loud as its witnesses allow. The windows beside it belong to it if they are `flank`
    times as loud.
    """
    if neighbours.shape[1] < WITNESSES:
        return np.zeros((len(targets), len(times)), bool)
    backgrounds = np.maximum(np.median(levels, axis=1), _QUIET * levels.max(axis=1))
    target_levels = levels[targets]
    has_risen = target_levels > threshold * _earlier(target_levels, backgrounds[targets])
    # The full test only raises what is allowed, so most windows are cleared without it.
    nearby = maximum_filter1d(levels, 3, axis=1)
    quiet_neighbours = (target_levels[:, None] > threshold * nearby[neighbours]).sum(axis=1)
    is_suspect = has_risen & (quiet_neighbours >= WITNESSES)

    rows, windows = np.nonzero(maximum_filter1d(is_suspect, 3, axis=1))
    excess = np.zeros(target_levels.shape)
    for window in np.unique(windows):
        chosen = rows[windows == window]
        allowed = _allowed(levels, backgrounds, times, offsets, targets[chosen], neighbours[chosen], window)
        excess[chosen, window] = target_levels[chosen, window] / np.sort(allowed, axis=1)[:, WITNESSES - 1]
    is_burst = is_suspect & (excess > threshold)

    # The span of the window before a burst may reach back to the main arrival, and so have no witness. It still
    # belongs to the burst if that arrival has passed, and the trace is rising again.
    arrivals = np.sort(levels.argmax(axis=1)[neighbours], axis=1)[:, WITNESSES - 1]
    is_after_arrival = np.arange(len(times)) > arrivals[:, None] + 1
    is_rising = target_levels > flank * np.roll(target_levels, 1, axis=1)
    is_flank = (excess > flank) | (is_after_arrival & is_rising)
    return np.asarray(maximum_filter1d(is_burst, 3, axis=1) & is_flank)


def _earlier(levels: Array, backgrounds: Array) -> Array:
    """The level shortly before each window. Before the record, and at the least, it is the background."""
    reach = max(_RISE_WINDOWS)
    padded = np.pad(levels, [(0, 0), (reach, 0)])
    earlier = np.min([padded[:, reach - lag : -lag] for lag in _RISE_WINDOWS], axis=0)
    return np.asarray(np.maximum(earlier, backgrounds[:, None]))


def _allowed(
    levels: Array, backgrounds: Array, times: Array, offsets: Array, targets: Array, neighbours: Array, window: int
) -> Array:
    """How loud each target may be in one window, by each neighbour: (targets, count). Infinite if it is no witness."""
    step = times[1] - times[0]
    time = times[window]
    with np.errstate(divide="ignore", invalid="ignore"):
        stretch = np.nan_to_num(offsets[neighbours] / offsets[targets, None], nan=1, posinf=len(times))
    first = np.minimum(time, max(time - step, 0) * stretch) - step
    last = np.maximum(time, max(time + step, 0) * stretch) + step
    # Half a step more, so that the windows on the bounds count despite rounding.
    is_in_span = (times > first[..., None] - step / 2) & (times < last[..., None] + step / 2)
    others = levels[neighbours]
    loudest = np.maximum(np.where(is_in_span, others, 0).max(axis=2), backgrounds[neighbours])
    peaks = others.max(axis=2)

    gain = np.maximum(backgrounds[targets, None] / backgrounds[neighbours], 1)
    peak_gain = levels[targets].max(axis=1, keepdims=True) / peaks
    has_event = loudest > _STANDS_OUT * backgrounds[neighbours]
    gain = np.where(has_event, np.maximum(gain, peak_gain), gain)

    leaves_record = time * stretch > times[-1]
    is_too_slow = time * stretch > _TOO_SLOW * np.maximum(times[others.argmax(axis=2)], step)
    is_witness = (loudest < _MAIN_ARRIVAL * peaks) & (is_too_slow | ~leaves_record)
    return np.where(is_witness, gain * loudest, np.inf)
