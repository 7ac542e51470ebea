"""A stacking velocity and the first arrivals, from which other steps take their defaults. No unit is assumed."""

from __future__ import annotations

import numpy as np
from scipy.ndimage import gaussian_filter, gaussian_filter1d, maximum_filter1d

from kirchinv.compute.threads import thread_map
from kirchinv.core.axes import Array, Axis
from kirchinv.core.errors import require
from kirchinv.processing.coherence import OFFSET_CLASSES, offset_classes, pair_products
from kirchinv.processing.moveout import MOST_STRETCH, Moveout
from kirchinv.processing.records import Records
from kirchinv.processing.supergathers import Supergather, detrended_envelopes, equalized, scan_times
from kirchinv.signals.peaks import parabola_peak, three_samples
from kirchinv.signals.resampling import cubic_shift
from kirchinv.signals.windows import analytic

__all__ = ["MOST_STRETCH", "detrended_envelopes", "equalized", "first_arrivals", "nmo", "stacking_velocity"]

FEWEST_OFFSETS = 4
_PLACES = (15, 27, 38, 50, 62, 73, 85)  # percentiles of the midpoints, at which supergathers are taken
_SUPERGATHER = 120  # traces
_ALL_TRIALS = np.geomspace(0.3, 60, 100)  # of the longest offset over the record's length
_NEAR_TRIALS = np.geomspace(0.5, 2.5, 110)  # of the best constant velocity
_OVERSAMPLING = 8  # of a supergather: its nearest sample is then within about a hundredth of a period
_LEAST_FOLD = 0.5  # of a supergather's offsets: slow trials mute all but a few, which always stack well
_WINDOW = 0.35  # periods: the standard deviation of the smoothing in time, which bridges a wavelet's zero crossings
_STEEPEST_FALL = 0.2  # of log velocity against log time: by Dix, an interval velocity of 0.77 of the rms velocity
_STEEPEST_RISE = 3  # trials in one sample
_CROSSING_CHARGE = 20.0  # samples of typical coherence that a path pays to cross all trials in single steps
_EARLIER = 0.75  # of an event's time: what comes before may be its primary
_PARENT = 0.4  # of the panel's greatest amplitude: an event so strong has multiples
_MULTIPLE_WEIGHT = 0.25  # with less, noise would lead the path where the velocity is truly constant
_PEAK_REACH = 2  # trials from the path, within which its peak is sought
_SURE = 0.003  # of the greatest weight: picks with less are interpolated from the others
_NOTABLE_DELAY = 0.05  # periods: smaller delays from elevation need no velocity for the near surface

# The direct wave.
_DIRECT = np.linspace(0.75, 1.1, 71)  # its trial velocities, over the least stacking velocity
_TOO_SLOW = 0.8  # of the same: the best trial then lies at the end of the range, and is no peak
_DIRECT_TRACES = 400  # on which it is measured
_NEAR_OFFSETS = 40  # the percentile of offset up to which its pulse is measured
_DIRECT_LAGS = -1, 4  # periods after its arrival, over which the envelopes are read
_EARLIEST_PEAK = -0.25  # periods after its arrival
_LATEST_PEAK = 1.5
_AUDIBLE = 0.05  # of the traces' peak: a weaker pulse counts as no direct wave
_FADED = 0.2  # of its peak: there the pulse ends
_DURATIONS = 0.5, 2.5  # periods: the least and the most that it is taken to last


def nmo(traces: Array, time: Axis, offsets: Array, velocity: Array | float, delays: Array) -> Array:
    """With normal moveout and `delays` taken out, and muted where that stretches them much."""
    moveout = Moveout.of(time, offsets, velocity, statics=delays)
    return moveout.flatten_quickly(traces) * moveout.gentle_mute()


def heights_above(records: Records, datum: float) -> Array:
    """For each record, the height of its source above the depth `datum` plus that of its receiver."""
    survey = records.survey
    return 2 * datum - survey.sources[records.rows, 2] - survey.receivers[records.rows, 2]


def has_moveout(records: Records) -> bool:
    return len(np.unique(records.offsets.round(6))) >= FEWEST_OFFSETS


def stacking_velocity(records: Records, delays: Array | None = None, rough: bool = False) -> Array:
    """One function of time for the survey; if `rough`, from the traces' envelopes.

    `delays` are each record's statics in seconds. By default they are those of the stations' elevations.
    """
    heights = np.zeros(len(records))
    if delays is None:
        heights = heights_above(records, 0.0)
        heights -= heights.mean()
    velocity = search_velocity(records, heights, statics=delays, envelopes=rough)
    require(velocity is not None, "the data hold no reflections that stack")
    return np.asarray(velocity)


def search_velocity(
    records: Records,
    heights: Array,
    replacement: float | None = None,
    statics: Array | None = None,
    envelopes: bool = False,
) -> Array | None:
    """The velocity at each of the records' times that best stacks a few supergathers, or None if nothing stacks.

    `heights` are those of `heights_above`. They are crossed at the velocity `replacement`, which is by default that of
    the shallowest reflections.
    """
    require(has_moveout(records), f"a stacking velocity needs at least {FEWEST_OFFSETS} distinct offsets")
    statics = np.zeros(len(records)) if statics is None else statics
    time = scan_times(records)
    places = _supergather_records(records)

    def gathers(elevation_delays: Array) -> list[Supergather]:
        return [Supergather.of(records, chosen, elevation_delays, statics, envelopes) for chosen in places]

    supergathers = gathers(heights / (replacement or np.inf))
    trials = _ALL_TRIALS * records.offsets.max() / records.time.last
    panel = _coherent_power(records, supergathers, trials)
    best = trials[panel.sum(axis=1).argmax()]
    trials = best * _NEAR_TRIALS

    def picked(scanned: list[Supergather]) -> Array | None:
        return _picked(_coherent_power(records, scanned, trials), trials, time, records.period)

    notable_delay = _NOTABLE_DELAY * records.period
    highest = np.abs(heights).max()
    if replacement or highest / best <= notable_delay:
        velocity = picked(supergathers)
    else:
        # The best constant velocity is too fast for the near surface, but serves to find one that is not.
        velocity = picked(gathers(heights / best))
        if velocity is None:
            velocity = picked(supergathers)
        elif highest * abs(1 / velocity[0] - 1 / best) > notable_delay:
            velocity = picked(gathers(heights / velocity[0]))
    return None if velocity is None else np.interp(records.time.values, time.values, velocity)


def _supergather_records(records: Records) -> list[Array]:
    places = {}
    for centre in np.percentile(records.midpoints, _PLACES, axis=0):
        distances = np.linalg.norm(records.midpoints - centre, axis=1)
        nearest = np.sort(np.argsort(distances, kind="stable")[:_SUPERGATHER])
        places[nearest.tobytes()] = nearest
    return list(places.values())


def _coherent_power(records: Records, supergathers: list[Supergather], trials: Array) -> Array:
    """(trials, times): the power of the stack that exceeds what any velocity gives.

    Only traces of different offset classes are multiplied. Surface waves and refractions line up over a short range of
    offsets at many a velocity, but only a reflection does so over all.
    """

    def scan(gather: Supergather) -> Array:
        return _stack_power(gather, offset_classes(gather.offsets, records.offsets.max()), trials)

    panel = np.sum(thread_map(scan, supergathers), axis=0)
    panel = gaussian_filter(panel, (1, _WINDOW * records.period / supergathers[0].time.d)).clip(0)
    return np.asarray(panel - np.median(panel, axis=0)).clip(0)


def _stack_power(gather: Supergather, classes: Array, trials: Array) -> Array:
    """(trials, times): the products of the gather's traces of different offset `classes` after moveout, over the fold.

    The traces are interpolated once, finely, so that each trial only looks their samples up.
    """
    time = gather.time
    fractions = np.arange(_OVERSAMPLING, dtype=np.float32) / _OVERSAMPLING
    fine = np.stack([cubic_shift(gather.traces, fraction) for fraction in fractions], axis=-1)
    fine_count = time.n * _OVERSAMPLING
    trace_starts = fine_count * np.arange(len(fine))[:, None]
    is_in_class = (classes == np.arange(OFFSET_CLASSES)[:, None]).astype(np.float32)
    power = np.empty((len(trials), time.n))
    for row, velocity in zip(power, trials, strict=True):
        count = gather.unmuted_count(velocity)
        moveout = Moveout.of(time, gather.offsets[:count], velocity, gather.elevation_delay)
        mute = moveout.gentle_mute() * moveout.is_recorded()
        nearest = (_OVERSAMPLING * moveout.recorded_samples + 0.5).clip(0, fine_count - 1).astype(int)
        flat = fine.take(trace_starts[:count] + nearest) * mute
        fold = np.maximum(mute.sum(axis=0), _LEAST_FOLD * len(gather.offsets))
        row[:] = pair_products(is_in_class[:, :count] @ flat) / fold
    return power


def _picked(panel: Array, trials: Array, time: Axis, period: float) -> Array | None:
    """The velocity along the panel's ridge, interpolated between the reflections."""
    if not panel.any():
        return None
    amplitude = np.sqrt(panel)
    # An event that stacks as well at the fastest trial has too little moveout to tell its velocity.
    is_peak = amplitude == maximum_filter1d(amplitude, 3, axis=0)
    ridges = np.where(is_peak, np.sqrt((panel - panel[-1]).clip(0)), 0)
    if not ridges.any():
        ridges = np.where(is_peak, amplitude, 0)
    primaries = ridges * _against_multiples(ridges, time)
    path = _best_path(maximum_filter1d(primaries, 2 * _PEAK_REACH + 1, axis=0), trials, time)
    nearby = (path + np.arange(-_PEAK_REACH, _PEAK_REACH + 1)[:, None]).clip(1, len(trials) - 2)
    strongest_nearby = np.take_along_axis(primaries, nearby, 0).argmax(axis=0)
    path = nearby[strongest_nearby, np.arange(time.n)]
    before, peak, after = three_samples(amplitude.T, path)
    slowness = np.interp(path + parabola_peak(before, peak, after), np.arange(len(trials)), 1 / trials)
    prominence = ridges[path, np.arange(time.n)] ** 2
    if not prominence.any():
        return None
    return _between_reflections(slowness, prominence, time, period)


def _between_reflections(slowness: Array, prominence: Array, time: Axis, period: float) -> Array:
    """The velocity (times,) through the picks of `slowness` at the peaks of `prominence`, which are the reflections."""
    weight = (prominence / prominence.max()) ** 2
    weighted_slowness = gaussian_filter1d(weight * slowness, _WINDOW * period / time.d)
    weight = gaussian_filter1d(weight, _WINDOW * period / time.d)
    sure = np.flatnonzero((weight == maximum_filter1d(weight, 3)) & (weight > _SURE * weight.max()))
    return np.interp(time.values, time.values[sure], weight[sure] / weighted_slowness[sure])


def _against_multiples(amplitude: Array, time: Axis) -> Array:
    """Weights (trials, times) that are low where an earlier event stacks at the same velocity or a faster one.

    A multiple repeats the velocity of its primary, and may be the stronger of the two.
    """
    as_fast = np.maximum.accumulate(maximum_filter1d(amplitude, 3, axis=0)[::-1], axis=0)[::-1]
    so_far = np.maximum.accumulate(as_fast, axis=1)
    earlier = time.index(_EARLIER * time.values).astype(int).clip(0, time.n - 1)
    explained = so_far[:, earlier] / (_PARENT * amplitude.max())
    return np.asarray(1 - (1 - _MULTIPLE_WEIGHT) * explained.clip(0, 1))


def _best_path(panel: Array, trials: Array, time: Axis) -> Array:
    """The trial at each time that gathers most of the panel, less a charge for each step, by dynamic programming.

    The velocity falls no faster than rocks allow, so the path cannot drop from the primaries to the multiples.
    """
    count = len(trials)
    steps = np.arange(-1, _STEEPEST_RISE + 1)
    costs = _CROSSING_CHARGE * panel.max(axis=0).mean() / count * steps**2
    allowed_fall = _STEEPEST_FALL * np.log(np.maximum(time.values, time.d)) / np.log(trials[1] / trials[0])
    may_fall = np.diff(np.floor(allowed_fall), prepend=np.inf) > 0
    origins = np.arange(count) - steps[:, None]
    is_outside = (origins < 0) | (origins >= count)
    score = np.zeros(count)
    came_from = np.empty((time.n, count), int)
    for sample in range(time.n):
        options = np.where(is_outside, -np.inf, score[origins.clip(0, count - 1)] - costs[:, None])
        if not may_fall[sample]:
            options[0] = -np.inf
        came_from[sample] = np.arange(count) - steps[options.argmax(axis=0)]
        score = options.max(axis=0) + panel[:, sample]
    path = np.empty(time.n, int)
    path[-1] = score.argmax()
    for sample in range(time.n - 1, 0, -1):
        path[sample - 1] = came_from[sample, path[sample]]
    return path


def first_arrivals(records: Records) -> tuple[float, float]:
    """The velocity of the direct wave, and how long it lasts. Without one, the line is that of grazing reflections."""
    time = records.time
    period = records.period
    chosen = records.sample(_DIRECT_TRACES)
    offsets = records.offsets[chosen, None]
    envelopes = np.abs(analytic(records[chosen]))
    envelopes /= envelopes.max(axis=1, keepdims=True)
    lags = np.arange(_DIRECT_LAGS[0] * period, _DIRECT_LAGS[1] * period, time.d)

    def along(velocity: float) -> Array:
        index = np.clip(time.index(offsets / velocity + lags).round().astype(int), 0, time.n - 1)
        return np.take_along_axis(envelopes, index, 1)

    lowest = float(stacking_velocity(records).min())
    trials = lowest * _DIRECT
    is_early = (lags > _EARLIEST_PEAK * period) & (lags < _LATEST_PEAK * period)
    strengths = [along(trial)[:, is_early].mean(axis=0).max() for trial in trials]
    velocity = float(trials[np.argmax(strengths)])
    if records.areal and velocity < _TOO_SLOW * lowest:
        # A point source's ghost leaves its direct wave faint, so the slowest trials have found the reflections instead.
        velocity = lowest

    is_near = offsets[:, 0] <= np.percentile(offsets, _NEAR_OFFSETS)
    pulse = np.median(along(velocity)[is_near], axis=0)
    peak = pulse[lags < _LATEST_PEAK * period].argmax()
    is_still_rising = pulse[peak] < pulse[peak + 1]
    if pulse[peak] <= _AUDIBLE or is_still_rising:
        return velocity, 0.0
    faded = np.flatnonzero((np.arange(len(lags)) > peak) & (pulse < _FADED * pulse[peak]))
    duration = lags[faded[0]] if len(faded) else np.inf
    return velocity, float(np.clip(duration, _DURATIONS[0] * period, _DURATIONS[1] * period))
