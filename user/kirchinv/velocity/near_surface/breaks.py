"""Picking first breaks: a trend against offset, then each trace's onset within a corridor that narrows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.spatial import KDTree

from kirchinv.acquisition.cells import bin_numbers, group_means
from kirchinv.compute.threads import Progress
from kirchinv.core.axes import Array, TraceStore
from kirchinv.core.errors import require
from kirchinv.jobs.scratch import Scratch
from kirchinv.processing.records import Records, batches
from kirchinv.processing.surface_consistent import station_terms
from kirchinv.signals.peaks import parabola_peak
from kirchinv.signals.robust import cauchy_weights
from kirchinv.velocity.near_surface.alignment import aligned_picks, pulse_peaks, pulse_starts
from kirchinv.velocity.near_surface.onsets import denoised, onset_strength, windows
from kirchinv.velocity.near_surface.plausibility import require_first_arrivals

_OFFSET_BINS = 60  # at most, for the trend
_TREND_STEP = 0.125  # periods between the trial times of the trend
_TREND_SLACK = 0.5  # periods by which the trend may leave its course from one bin to the next
_CORRIDORS = (2.0, 1.2, 0.8, 0.6, 0.5)  # periods on either side of the predicted time, pass by pass
_NEIGHBOURS_IN_SHOT = 6  # traces whose onsets are stacked to guide a noisy one
_NEIGHBOURS_IN_SURVEY = 12  # pairs of source and receiver whose picks predict a trace's
_CLEAR_ONSET = np.log(10.0)  # a tenfold rise in amplitude leaves no doubt
_FAINT_ONSET = np.log(1.8)  # the greatest rise that noise alone often shows within a corridor
_LEAST_WEIGHT = 0.02  # of a faint onset, so that a station with no clear ones still has a delay
_RECORDED_BEFORE = 0.5  # periods of quiet that show a pick to be an onset
_ALIGNMENTS = 2
_SCATTER = 0.25  # periods: a pick this far from its neighbours' has half the confidence


@dataclass(frozen=True)
class Breaks:
    """For each live trace: the first arrival's time in seconds, and a confidence from 0 to 1."""

    times: Array
    confidence: Array


def pick_breaks(records: Records, scratch: Scratch, is_zero_phase: bool = False) -> Breaks:
    """The onset of each trace's first arrival; or its peak, if the pulse `is_zero_phase`."""
    require(records.is_prestack, "first breaks are picked on shot gathers, and these have fewer than four traces")
    time = records.time
    period = records.period / time.d  # in samples, as are all times below
    strength = scratch.rows(records.shape)
    for batch in batches(np.arange(len(records)), time.n):
        strength[batch] = onset_strength(denoised(records[batch], period), period)

    trend = _offset_trend(records, strength, period)
    neighbours = _neighbouring_pairs(records)
    predicted = trend
    with Progress("first breaks") as progress:
        for corridor in _CORRIDORS:
            picks, rise = _pick_near(records, strength, predicted, corridor * period)
            clarity = np.clip((rise - _FAINT_ONSET) / (_CLEAR_ONSET - _FAINT_ONSET), 0, 1)
            predicted = _predicted(records, picks, clarity, trend, neighbours)
            progress.advance(1 / len(_CORRIDORS))
    require_first_arrivals(records, picks)

    weights = clarity + _LEAST_WEIGHT
    for _ in range(_ALIGNMENTS):
        picks = aligned_picks(records, picks, weights, period)
    if is_zero_phase:
        picks = aligned_picks(records, pulse_peaks(records, picks, weights, period), weights, period)
    else:
        picks = pulse_starts(records, picks, weights, period)
    picks = np.clip(picks, 0, time.n - 1)
    predicted = _predicted(records, picks, clarity, trend, neighbours)
    agreement = cauchy_weights(picks - predicted, _SCATTER * period)
    confidence = clarity * agreement
    if time.o > 0:  # an arrival at the very start of a delayed record may have begun before it
        confidence[picks < _RECORDED_BEFORE * period] = 0
    return Breaks(time.o + time.d * picks, confidence)


def _offset_trend(records: Records, strength: TraceStore, period: float) -> Array:
    """The usual first-arrival time at each trace's offset, in samples.

    It is the strongest path through the mean onset strength of each offset, among paths that never turn back in time
    and whose mean velocity never falls. Ground roll and reflections do not meet both conditions.
    """
    time = records.time
    bins = bin_numbers(records.offsets, max(records.step, records.offsets.max() / _OFFSET_BINS))
    bin_offsets = group_means(bins, records.offsets)
    panel = np.zeros((len(bin_offsets), time.n))
    for batch in batches(np.arange(len(records)), time.n):
        np.add.at(panel, bins[batch], np.maximum(strength[batch], 0))
    panel /= np.bincount(bins)[:, None]
    stride = max(round(_TREND_STEP * period), 1)
    panel = gaussian_filter1d(panel, stride / 2)[:, ::stride]

    samples = np.arange(0, time.n, stride)
    since_shot = np.maximum(samples + time.o / time.d, 0)
    slack = _TREND_SLACK * period
    score = panel[0]
    origins = []
    for number in range(1, len(bin_offsets)):
        growth = bin_offsets[number] / max(bin_offsets[number - 1], records.step / 4)
        increase = samples[:, None] - samples  # (to, from)
        is_allowed = (increase >= -slack) & (increase <= since_shot * (growth - 1) + slack)
        reached = np.where(is_allowed, score, -np.inf)
        origins.append(reached.argmax(axis=1))
        score = reached.max(axis=1) + panel[number]
    path = [int(score.argmax())]
    for origin in reversed(origins):
        path.append(origin[path[-1]])
    return np.interp(records.offsets, bin_offsets, samples[path[::-1]])


def _pick_near(records: Records, strength: TraceStore, predicted: Array, corridor: float) -> tuple[Array, Array]:
    """The sample of the best onset within `corridor` of the `predicted` one, and its strength."""
    reach = int(np.ceil(corridor)) + 1
    lags = np.arange(-reach, reach + 1)
    preference = np.cos(0.5 * np.pi * lags / (reach + 1)) ** 0.5
    picks = np.zeros(len(records))
    rise = np.zeros(len(records))
    for needed, picked, nearest in records.neighbourhoods(_NEIGHBOURS_IN_SHOT):
        aligned = np.maximum(windows(strength[needed], predicted[needed], lags), 0)
        evidence = aligned[picked]
        if nearest.size:
            # A clear onset speaks for itself; a faint one leans on its neighbours.
            doubt = np.clip(1 - evidence.max(axis=1, keepdims=True) / (2 * _CLEAR_ONSET), 0, 1)
            evidence = evidence + 2 * doubt * aligned[nearest].mean(axis=1)
        evidence = evidence * preference
        rows = np.arange(len(picked))
        best = evidence[:, 1:-1].argmax(axis=1) + 1
        fraction = parabola_peak(evidence[rows, best - 1], evidence[rows, best], evidence[rows, best + 1])
        picks[needed[picked]] = predicted[needed[picked]] + lags[best] + fraction
        rise[needed[picked]] = aligned[picked, best]
    return picks, rise


def _neighbouring_pairs(records: Records) -> Array:
    """(traces, k): the traces whose source and receiver lie nearest to each one's, either way round."""
    pairs = np.hstack([records.sources, records.receivers])
    reversed_pairs = np.hstack([records.receivers, records.sources])
    count = min(_NEIGHBOURS_IN_SURVEY, len(records))
    nearest = KDTree(np.vstack([pairs, reversed_pairs])).query(pairs, list(range(2, count + 2)))[1]
    return nearest % len(records)


def _predicted(records: Records, picks: Array, clarity: Array, trend: Array, neighbours: Array) -> Array:
    """What the other traces say of each one's time: trend + shot's delay + receiver's delay + the local residual."""
    weights = clarity + _LEAST_WEIGHT
    shot_delays, receiver_delays = station_terms(records, picks - trend, weights, [])
    model = trend + shot_delays + receiver_delays
    return model + _weighted_medians((picks - model)[neighbours], weights[neighbours])


def _weighted_medians(values: Array, weights: Array) -> Array:
    order = np.argsort(values, axis=1)
    total = np.cumsum(np.take_along_axis(weights, order, 1), axis=1)
    middle = (total >= total[:, -1:] / 2).argmax(axis=1)
    return np.take_along_axis(values, order, 1)[np.arange(len(values)), middle]
