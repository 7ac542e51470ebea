"""The reflections that tomography fits, chosen from picks of migration slowness, and a layered model to start from."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter, maximum_filter1d, minimum_filter1d

from kirchinv.core import units
from kirchinv.core.axes import Array, Axis, Field, Grid, round_down
from kirchinv.core.errors import require
from kirchinv.core.machine import require_memory
from kirchinv.core.numerics import NOT_ZERO
from kirchinv.core.shortcuts import name_shortcuts
from kirchinv.core.velocity import Velocity
from kirchinv.signals.robust import DEVIATION_PER_MEDIAN, cauchy_weights
from kirchinv.velocity.time.options import InversionOptions
from kirchinv.velocity.time.pyramid import Pyramid

OFFSETS = 16  # traces that stand for each gather
OUTLIER = 2.4  # standard deviations at which a pick's weight is halved; 95 % efficient for normal errors
RAY_BATCH_BYTES = 2**26  # for the rays of the events that one thread traces at once
PICK_ERROR = 3e-3  # relative: picks are not trusted further than this

_MOST_EVENTS = 6000  # in each stretch of line: bounds the cost of the rays
_STRETCH = 4.0  # longest offsets
_MIDPOINTS_IN_A_LENGTH = 8  # of the shortest correlation: closer picks tell the smooth model nothing more
_FEWEST_THINNED = 1000  # events: so few are traced quickly, and are all needed to average out bad picks
_FAINT = 0.2  # of a confident pick's weight: fainter peaks are not used
_WAVELET = 1.25  # periods to either side of a peak, within which there is no other event
_LEAST_SEPARATION = 4  # samples to either side, which also serve where the period is unknown
_LEAST_EXTENT = 5  # midpoints over which a reflection must be picked
_STEEPEST_SINE = 0.95  # keeps the tangent of a dip finite

# The layered start
_KNOTS = 9  # in time: few, so that the start is smooth
_FINE_TIMES = 400  # at which Dix's integral is evaluated
_CURVATURE_PENALTY = 0.1  # keeps the squared velocity straight where the picks allow it
_SLOPE_PENALTY = 0.01  # and constant where they say nothing
_REWEIGHTINGS = 5
_CELLS = 36  # in the longest offset, or in the depth of the model if that is less
_MOST_DISPROPORTION = 200  # between the longest offset and that depth, either way
_BYTES_PER_NODE = 1000  # of the model: its derivatives, and the results on their finer grid
_BYTES_PER_ENTRY = 96  # of the equations: 12, in those of the best, the last and a trial model, and in their pieces


@dataclass(frozen=True)
class Events:
    """Picked reflections, in order of time."""

    pyramid: Pyramid  # the picked slowness, migrated time and midpoint
    tangent: Array  # (events,): of the dip, in the pyramid's constant velocity
    weight: Array  # (events,)
    half_offsets: Array  # (events, OFFSETS)
    frequency: float  # of the wavelet's peak, or 0 if the picks are least-squares fits

    def part(self, cut: slice) -> Events:
        pyramid = Pyramid(self.pyramid.slowness[cut], self.pyramid.tau[cut], self.pyramid.y[cut])
        return Events(pyramid, self.tangent[cut], self.weight[cut], self.half_offsets[cut], self.frequency)


def robust_deviation(residuals: Array, weights: Array) -> float:
    """A standard deviation that outliers do not affect: from the weighted median of the magnitudes."""
    magnitudes = np.abs(residuals)
    order = np.argsort(magnitudes)
    middle = np.searchsorted(np.cumsum(weights[order]), weights.sum() / 2)
    return DEVIATION_PER_MEDIAN * float(magnitudes[order[middle]])


class Peaks(NamedTuple):
    """The picks that stand for reflections."""

    midpoints: Array  # indices; those of an area count line after line
    samples: Array  # indices of time
    confidence: Array  # from 0 to 1 for a confident pick
    longest_offsets: Array  # that the scan's mute let in


def pick_peaks(picks: Field, confidence: Field | None, options: InversionOptions) -> Peaks:
    """The peaks of the confidence. Both fields are (time, x, [y])."""
    time = picks.axis(1)
    shape = picks.with_rank(3, "the picks").shape
    require((picks.values > 0).all(), "the picks must be positive slownesses")
    require(
        not units.length_unit(time.unit), f"axis 1 of the picks is in {time.unit}, but should be time, as from sfkipick"
    )
    require(
        confidence is None or confidence.values.size == picks.values.size,
        "weight= is not on the same axes as the picks",
    )

    # The flanks of a wavelet stack at other slownesses than its peak, and are not separate events.
    separation = _LEAST_SEPARATION
    if confidence:
        weight = confidence.values.reshape(shape)
        if options.fpeak:
            separation = max(separation, round(_WAVELET / (options.fpeak * time.d)))
    else:
        weight = np.zeros(shape)
        weight[..., separation :: 2 * separation] = 1
    longest_offsets = np.minimum(options.hmax, options.hrate * np.maximum(time.values, NOT_ZERO))
    has_offsets = (time.values > 0) & (longest_offsets > 2 * options.hmin)
    midpoints, samples, confident_weight = _confident_peaks(weight, separation, has_offsets)
    relative_weight = weight.reshape(-1, time.n)[midpoints, samples] / confident_weight
    return Peaks(midpoints, samples, np.minimum(relative_weight, 1), longest_offsets[samples])


def moveout_precision(tau: Array, slowness: Array, nearest: Array, farthest: Array) -> Array:
    """From 0 to 1, for picks between these offsets. The larger a gather's moveout, the more precise its pick."""
    moveout = np.hypot(tau, slowness * farthest) - np.hypot(tau, slowness * nearest)
    return np.asarray(np.minimum(moveout / np.median(moveout), 1))


def select_events(picks: Field, confidence: Field | None, slopes: Field | None, options: InversionOptions) -> Events:
    """One event at each peak of the confidence. All three fields are (time, midpoint)."""
    picked = picks.with_rank(2, "the picks")
    time = picks.axis(1)
    require(slopes is None or slopes.values.size == picked.size, "dip= is not on the same axes as the picks")
    ix, it, peak_confidence, longest_offsets = pick_peaks(picks, confidence, options)
    chosen, stride = _chosen_peaks(ix, it, picks.axis(2), options)
    ix = ix[chosen]
    it = it[chosen]

    slowness = picked[ix, it].astype(float)
    tau = time.values[it]
    midpoint = picks.axis(2).values[ix]
    tangent = slopes.values.reshape(picked.shape)[ix, it] / (2 * slowness) if slopes else np.zeros_like(slowness)
    if options.dmo:
        # The picks lie at unmigrated positions, where the slope gives the sine of the dip. Fowler, 3.83 and 3.84.
        sine = np.clip(tangent, -_STEEPEST_SINE, _STEEPEST_SINE)
        cosine = np.sqrt(1 - sine**2)
        tangent = sine / cosine
        midpoint = midpoint - tau * sine / (2 * slowness)
        tau = tau * cosine
    fractions = (np.arange(OFFSETS) + 0.5) / OFFSETS
    half_offsets = (options.hmin + fractions * (longest_offsets[chosen, None] - options.hmin)) / 2
    precision = moveout_precision(tau, slowness, 2 * half_offsets[:, 0], 2 * half_offsets[:, -1])
    weights = stride * peak_confidence[chosen] ** 2 * precision**2
    pyramid = Pyramid(slowness[:, None], tau[:, None], midpoint[:, None])
    return Events(pyramid, tangent, weights, half_offsets, options.fpeak)


def _confident_peaks(weight: Array, separation: int, has_offsets: Array) -> tuple[Array, Array, float]:
    """The midpoint and time indices of the usable peaks of `weight` (y, x, time), and a confident peak's weight."""
    nearby = maximum_filter1d(weight, 2 * min(separation, weight.shape[2]) + 1, axis=2)
    is_peak = (weight >= nearby) & (weight > 0) & has_offsets
    require(
        is_peak.sum() >= 3, "fewer than three picks have any confidence; check the scan's vmin= and vmax=, and the data"
    )
    confident = np.percentile(weight[is_peak], 90)

    # A reflection goes on for some midpoints. A lone pick is noise, and would rule where there are no others.
    # The analyses of an area lie too far apart to tell that, and only a very smooth model is fitted to them.
    is_usable = is_peak & (weight > _FAINT * confident)
    if len(weight) == 1:
        is_usable &= minimum_filter1d(nearby, _LEAST_EXTENT, axis=1, mode="nearest") > 0.5 * _FAINT * confident
    ix, it = np.nonzero(is_usable.reshape(-1, weight.shape[2]))
    require(len(ix) >= 3, "no reflection is picked at several neighbouring midpoints; check the scan and the data")
    return ix, it, confident


def _chosen_peaks(ix: Array, it: Array, x: Axis, options: InversionOptions) -> tuple[Array, int]:
    """Which of the peaks at these indices of midpoint and time are traced, and how many midpoints each stands for."""
    stride = 1
    if options.shortcuts:
        spacing = options.correlation_lengths[1] / _MIDPOINTS_IN_A_LENGTH
        stride = max(1, min(int(spacing / abs(x.d)), len(ix) // _FEWEST_THINNED))
    if stride > 1:
        name_shortcuts(f"the picks of one midpoint in {stride}")
    thinned = np.flatnonzero(ix % stride == 0)

    stretches = max(1.0, x.n * abs(x.d) / (_STRETCH * options.hmax))
    most_events = int(stretches * _MOST_EVENTS / stride)
    chosen = np.sort(np.random.default_rng(0).permutation(thinned)[:most_events])
    by_time = np.argsort(it[chosen], kind="stable")  # rays that are traced together should be about as long
    return chosen[by_time], stride


def layered_start(events: Events, picks: Field, longest_offset: float) -> Velocity:
    """A smooth v(z) whose rms velocity fits the picks, on a grid that holds all their rays."""
    x = picks.axis(2)
    times = np.linspace(0, picks.axis(1).last, _FINE_TIMES)
    interval = _interval_velocity(events, times)
    depths = (np.cumsum(interval) - interval[0]) * times[1] / 2

    require(
        1 / _MOST_DISPROPORTION < longest_offset / depths[-1] < _MOST_DISPROPORTION,
        f"hmax={longest_offset:g} is out of all proportion to the depth of the picks, {depths[-1]:.3g}; check its unit",
    )
    step = round_down(min(longest_offset, depths[-1]) / _CELLS)
    z = Axis(int(depths[-1] / step) + 2, 0.0, step, "Depth", x.unit)
    left = min(x.o, x.last) - longest_offset / 2
    right = max(x.o, x.last) + longest_offset / 2
    lateral = Axis(int((right - left) / step) + 3, np.floor(left / step) * step, step, "Distance", x.unit)
    # An event's rays cover a triangle, from its reflection point up to its longest offset.
    event_depths = np.interp(events.pyramid.tau[:, 0], times, depths)
    covered_nodes = (events.half_offsets[:, -1] / step + 2) * (event_depths / step + 2)
    held_bytes = _BYTES_PER_NODE * z.n * lateral.n + _BYTES_PER_ENTRY * covered_nodes.sum()
    require_memory(held_bytes + RAY_BATCH_BYTES, "inverting these picks")
    column = gaussian_filter(np.interp(z.values, depths, interval), 1.0, mode="nearest")
    return Velocity(np.tile(column, (1, lateral.n, 1)).astype(np.float32), Grid(z, lateral), x.unit)


def _interval_velocity(events: Events, times: Array) -> Array:
    """At regular `times`, from Dix's relation  v_rms^2(tau) = (1 / tau) Int v^2 dt,  by robust least squares.

    v^2 is linear between a few knots.
    """
    tau = events.pyramid.tau[:, 0]
    picked_squares = events.pyramid.slowness[:, 0] ** -2
    knots = np.linspace(0, tau.max(), _KNOTS)
    identity = np.eye(_KNOTS)
    interpolation = np.array([np.interp(times, knots, row) for row in identity]).T  # (times, knots)
    running_means = np.cumsum(interpolation, axis=0) / np.arange(1, len(times) + 1)[:, None]
    dix_rows = running_means[np.searchsorted(times, tau).clip(0, len(times) - 1)]  # (events, knots)

    curvatures = _CURVATURE_PENALTY * np.diff(identity, 2, axis=0)
    slopes = _SLOPE_PENALTY * np.diff(identity, 1, axis=0)
    penalty = np.vstack([curvatures, slopes]) / np.median(picked_squares)

    weights = events.weight
    for _ in range(_REWEIGHTINGS):
        root_weights = np.sqrt(weights / weights.sum())
        matrix = np.vstack([dix_rows * (root_weights / picked_squares)[:, None], penalty])
        knot_squares = np.linalg.lstsq(matrix, np.r_[root_weights, np.zeros(len(penalty))])[0]
        errors = dix_rows @ knot_squares / picked_squares - 1
        noise = max(robust_deviation(errors, events.weight), PICK_ERROR)
        weights = events.weight * cauchy_weights(errors, OUTLIER * noise)

    least_square = 0.5 * np.percentile(picked_squares, 2)
    return np.sqrt(np.maximum(interpolation @ knot_squares, least_square))
