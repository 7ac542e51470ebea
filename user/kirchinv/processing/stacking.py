"""A rough stacking velocity and the first arrivals, from which other steps take their defaults. No unit is assumed."""

from __future__ import annotations

import numpy as np
from scipy.ndimage import gaussian_filter, gaussian_filter1d

from kirchinv.core.axes import Array, Axis
from kirchinv.core.errors import require
from kirchinv.processing.filters import TraceFilter, balanced
from kirchinv.processing.records import Records
from kirchinv.signals.peaks import best_paths, parabola_peak
from kirchinv.signals.resampling import shifted
from kirchinv.signals.windows import analytic

MOST_STRETCH = 1.3  # of a wavelet by moveout
_BALANCE = 6.0  # periods: long enough to leave a wavelet's shape alone
_BALANCE_FLOOR = 0.02  # of a trace's mean power, so that quiet stretches are not raised to the level of events
_PLACES, _SUPERGATHER = (25, 37, 50, 63, 75), 120  # percentiles of the midpoints, and the traces around each
_ALL, _AROUND_BEST = np.geomspace(60, 0.3, 100), np.geomspace(2.2, 0.55, 100)
_DIRECT = np.linspace(0.75, 1.1, 71)  # of the shallowest stacking velocity
_AUDIBLE = 0.05  # of the traces' peak


def conditioned(traces: Array, time: Axis, period: float) -> Array:
    """Without the low frequencies, which stack at any velocity, and balanced, though not so far as to raise mere
    noise."""
    traces = TraceFilter(band=(0.25 / period, 0.5 / period, 1 / time.d, 1 / time.d), tpow=1)(traces, time)
    return balanced(traces, _BALANCE * period / time.d, _BALANCE_FLOOR)


def outlines(traces: Array, time: Axis, period: float) -> Array:
    """The envelopes less their trend. Unlike the waves, they add up in spite of statics."""
    envelopes = np.abs(analytic(traces))
    return envelopes - gaussian_filter1d(envelopes, 1.5 * period / time.d)


def corrected(traces: Array, time: Axis, offsets: Array, velocity: Array | float, delays: Array) -> Array:
    """With normal moveout and `delays` taken out, and muted where that stretches them much."""
    t = time.values.astype(np.float32)
    late = np.hypot(t, offsets[:, None].astype(np.float32) / np.asarray(velocity, np.float32))
    mute = np.clip((MOST_STRETCH * t - late) / (0.1 * np.abs(t) + time.d), 0, 1)
    return shifted(traces, (late - t + delays[:, None].astype(np.float32)) / np.float32(time.d)) * mute


def stacking_velocity(records: Records, delays: Array | None = None, rough: bool = False) -> Array:
    """One function of time for the survey, from five supergathers; if `rough`, from their envelopes."""
    require(len(np.unique(records.offsets.round(6))) >= 4, "a stacking velocity needs at least four distinct offsets")
    time, period = records.time, records.period
    delays, every = np.zeros(len(records)) if delays is None else delays, max(1, int(period / time.d / 6))
    coarse, gathers = Axis((time.n - 1) // every + 1, time.o, time.d * every), []
    for centre in np.percentile(records.midpoints, _PLACES, axis=0):
        near = np.sort(np.argsort(np.linalg.norm(records.midpoints - centre, axis=1), kind="stable")[:_SUPERGATHER])
        traces = conditioned(records[near], time, period)
        traces = gaussian_filter1d(outlines(traces, time, period) if rough else traces, 0.5 * every)
        gathers.append((traces[:, ::every], records.offsets[near], delays[near]))

    def coherent(trials: Array) -> Array:
        panel = np.zeros((len(trials), coarse.n))
        for row, velocity in zip(panel, trials, strict=True):
            for traces, offsets, late in gathers:
                flat = corrected(traces, coarse, offsets, velocity, late)
                row += flat.sum(axis=0) ** 2 - (flat**2).sum(axis=0)
        return np.maximum(gaussian_filter(panel, (1, 0.5 * period / coarse.d)), 0)

    trials = records.offsets.max() / time.last * _ALL
    panel = coherent(trials)
    trials = trials[(panel - np.median(panel, axis=0)).clip(0).sum(axis=1).argmax()] * _AROUND_BEST
    panel = coherent(trials)
    panel = np.sqrt(np.maximum(panel - np.median(panel, axis=0), 0))
    require(panel.any(), "the data hold no reflections that stack")
    path = best_paths(panel[None])[0].clip(1, len(trials) - 2)
    before, peak, after = (panel[path + i, np.arange(coarse.n)] for i in (-1, 0, 1))
    weight, slowness = (
        peak**4 + 1e-12 * peak.max() ** 4,
        np.interp(path + parabola_peak(before, peak, after), np.arange(len(trials)), 1 / trials),
    )
    total, weight = (gaussian_filter1d(own, period / coarse.d) for own in (weight * slowness, weight))
    sure = np.flatnonzero(weight > 1e-2 * weight.max())
    return np.interp(time.values, coarse.values[sure], weight[sure] / total[sure])


def first_arrivals(records: Records) -> tuple[float, float]:
    """The velocity of the direct wave, and how long it lasts. Without one, the line is that of grazing reflections."""
    time, period, some = records.time, records.period, records.sample(400)
    trials, envelopes = stacking_velocity(records).min() * _DIRECT, np.abs(analytic(records[some]))
    envelopes /= envelopes.max(axis=1, keepdims=True)
    lags, offsets = np.arange(-period, 4 * period, time.d), records.offsets[some, None]

    def along(velocity: float) -> Array:
        index = np.clip(time.index(offsets / velocity + lags).round().astype(int), 0, time.n - 1)
        return np.take_along_axis(envelopes, index, 1)

    early = (lags > -0.25 * period) & (lags < 1.5 * period)
    velocity = float(trials[np.argmax([along(own)[:, early].mean(axis=0).max() for own in trials])])
    pulse = np.median(along(velocity)[offsets[:, 0] <= np.percentile(offsets, 40)], axis=0)
    peak = pulse[lags < 1.5 * period].argmax()
    over = np.flatnonzero((np.arange(len(lags)) > peak) & (pulse < 0.2 * pulse[peak]))
    duration = lags[over[0]] if len(over) else np.inf
    is_there = pulse[peak] > _AUDIBLE and pulse[peak] >= pulse[peak + 1]
    return velocity, float(np.clip(duration, 0.5 * period, 2.5 * period)) if is_there else 0.0
