"""Automatic picks on a scan. Cubes are (midpoint, slowness, time), and picks are (midpoint, time)."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter, gaussian_filter1d, maximum_filter1d

from kirchinv.compute.threads import Progress, spans, thread_map
from kirchinv.core.axes import Array, Axis, Field, shape_of
from kirchinv.core.errors import log, require
from kirchinv.core.numerics import NOT_ZERO
from kirchinv.jobs.blocks import Advance
from kirchinv.signals.dix import possible_rms_velocity
from kirchinv.signals.peaks import parabola_peak
from kirchinv.signals.resampling import sample_at
from kirchinv.velocity.constraints import Constraints
from kirchinv.velocity.time.panels import Panels
from kirchinv.velocity.time.pick_limits import (
    PERIOD_SAMPLES,
    floor_times,
    slowness_limits,
    surface_of,
    warn_of_multiples,
    with_floor,
)
from kirchinv.velocity.time.ridges import best_paths

_EDGE_WARNING = 0.05  # the share of the confidence on the scan's first or last slowness that gives a warning
_EDGE_ERROR = 0.4  # and the share that gives an error
_LEAST_SEMBLANCE = 1e-9  # added before a logarithm
_REGION = 0.25  # of the longest offset: gathers this close share most of their ray paths
_EVENT_SAMPLES = 2.5  # one lobe of a wavelet, since a scan has about seven samples in a period
_NEARBY_SAMPLES = 31  # a few wavelets
_WIDE_ANGLE_POWER = 4  # of the angle's tangent: the weight is a half at 50 degrees, and a ninth at 60
_PEAK_TOP = 0.8  # of a semblance peak's height: the level at which its width is measured
_INTERVAL_SMOOTHING = 0.2  # periods, at the best picks: more would round off real changes from bed to bed
_USUAL_TIME_WIDTH = 3.0  # samples, over which picks are averaged
_GAP_SCALES = 4  # averages, each four times as wide as the last
_GAP_WEIGHT = 1e-3  # of each against the last, so that a wider one counts only where a narrower finds no picks
_BLOCK_BYTES = 2**26  # of semblance at most: larger blocks would be no faster
_BLOCK_COPIES = 6  # of a block that are in memory at once, while its scores are summed
_BATCH_SAMPLES = 2**19  # of the semblance that a thread refines at once, within its cache
_FITTED_TOGETHER = 16  # midpoints whose picks a thread fits to Dix's bounds


@dataclass(frozen=True)
class Picks:
    """All are (time, midpoint) or (time, x, y). `confidence` runs from 0 to 1, and peaks on reflections."""

    slowness: Field
    confidence: Field
    image: Field | None


class _Peaks(NamedTuple):
    """The peaks of semblance along a path. All are (midpoint, time)."""

    position: Array  # the fractional index of slowness
    confidence: Array
    width: Array  # relative


def pick(
    semblance: Panels,
    images: Panels | None = None,
    rect1: float | None = None,
    rect2: float | None = None,
    constraints: Constraints | None = None,
    room: float = math.inf,
) -> Picks:
    """Follow the semblance (time, slowness, x, [y]) along the best smooth path in time, and refine to its peaks.

    The picks are then averaged with their confidence over Gaussians of `rect1` seconds and `rect2` in length, and moved
    as little as is needed for a possible interval velocity. The scan is read in blocks that fit in `room` bytes.
    """
    require(
        semblance.axis(2).label.lower().startswith("slowness")
        and semblance.axis(2).n >= 5
        and all(axis.n == 1 for axis in semblance.axes[4:]),
        "the input should be the output of sfkiscan: time, slowness, midpoint",
    )
    require(images is None or images.counts == semblance.counts, "image= is not from the same scan as the semblance")
    time = semblance.axis(1)
    slowness = semblance.axis(2)
    axes = time, *semblance.lateral_axes
    require(_has_semblance(semblance), "the semblance is zero everywhere")

    limits = None
    if constraints:
        if constraints.water and not constraints.floor:
            constraints = with_floor(
                constraints, axes[1:], surface_of(semblance), floor_times(images or semblance, constraints.water)
            )
        limits = slowness_limits(constraints, semblance)
    least, greatest = limits or (np.zeros(1), np.full(1, np.inf))

    with Progress("picking") as progress:
        path = _best_path(semblance, limits, room, progress.advance)
    index, confidence, width = _peaks_along(path, semblance, images, limits)
    _judge_edges(confidence, index, slowness.n, "sfkivscan" if semblance.is_areal else "sfkiscan")
    confidence[(index < 0.5) | (index > slowness.n - 1.5)] = 0
    support = (confidence / width) ** 2

    time_width = _USUAL_TIME_WIDTH if rect1 is None else rect1 / time.d
    lateral_widths = [0.5 if rect2 is None else rect2 / abs(axis.d) for axis in axes[:0:-1]]
    shape = shape_of(axes)
    weights = confidence.reshape(shape) ** 2
    index = _averaged(index.reshape(shape), weights, (*lateral_widths, time_width), path.reshape(shape))
    index = index.reshape(path.shape)
    picks = np.clip(slowness.o + slowness.d * index, least, greatest)
    # Where the user's limits leave no choice, as in water, the picks are as good as known.
    support = np.where(np.isclose(least, greatest, atol=0), support.max(), support)
    period = 1 / float(semblance.keys["fpeak"]) if "fpeak" in semblance.keys else PERIOD_SAMPLES * time.d
    picks = _with_possible_intervals(picks, support, time, _INTERVAL_SMOOTHING * period)
    # The ends of the scan and the user's limits are possible velocities themselves, so clipping spoils nothing.
    picks = picks.clip(slowness.values.min(), slowness.values.max()).clip(least, greatest)
    warn_of_multiples(picks, confidence, semblance, constraints.water if constraints else None)

    keys = {key: value for key, value in semblance.keys.items() if key != "label"}
    image = None
    if images:
        along_picks = _picked_image(images, slowness.index(picks).clip(0, slowness.n - 1))
        image = Field(along_picks.reshape(shape), axes, keys=keys)
    return Picks(
        Field(picks.reshape(shape), axes, slowness.unit, keys | {"label": "Slowness"}),
        Field(confidence.reshape(shape), axes, keys=keys | {"label": "Confidence"}),
        image,
    )


def _batches(scan: Panels, samples: float = _BATCH_SAMPLES) -> list[slice]:
    """Runs of midpoints with at most so many samples, or single midpoints."""
    time_count, slowness_count, _, _ = scan.counts
    return spans(scan.midpoint_count, int(samples / (time_count * slowness_count)))


def _has_semblance(scan: Panels) -> bool:
    return any(scan.read(batch).max() > 0 for batch in _batches(scan))


def _within_limits(cube: Array, slowness: Axis, limits: tuple[Array, Array] | None, midpoints: slice) -> Array:
    """The semblance of these midpoints, with zeros more than one sample outside the least and greatest slowness."""
    if not limits:
        return cube
    least, greatest = (limit[midpoints, None] for limit in limits)
    margin = abs(slowness.d)
    values = slowness.values[:, None]
    return np.where((values > least - margin) & (values < greatest + margin), cube, 0)


def _against_first_arrivals(semblance: Panels) -> Array:
    """Weights (slowness, time), below 1 where the scan's mute lets in reflection angles beyond 45 degrees.

    There a hyperbola is nearly straight, and what is left of the first arrivals and surface waves stacks along it.
    """
    time = semblance.axis(1)
    rate = float(semblance.keys.get("hrate", 0))
    longest = float(semblance.keys.get("hmax", np.inf))
    offset_over_time = np.minimum(rate, longest / np.maximum(time.values, time.d))
    tangent = semblance.axis(2).values[:, None] * offset_over_time
    return np.maximum(tangent, 1).astype(np.float32) ** -_WIDE_ANGLE_POWER


def _best_path(semblance: Panels, limits: tuple[Array, Array] | None, room: float, advance: Advance) -> Array:
    """Indices of slowness (midpoint, time)."""
    weights = _against_first_arrivals(semblance)

    def allowed(midpoints: slice) -> Array:
        cube = _within_limits(semblance.read(midpoints), semblance.axis(2), limits, midpoints)
        return np.multiply(cube, weights, dtype=np.float32)

    require(
        any(allowed(batch).any() for batch in _batches(semblance)),
        "no slowness of the scan lies within guide=, vlow=, vhigh= and water=; check their unit",
    )
    block_samples = min(_BLOCK_BYTES, room / _BLOCK_COPIES) / np.float32().itemsize
    region = _REGION * float(semblance.keys.get("hmax", 0))
    return best_paths(allowed, _batches(semblance, block_samples), semblance.lateral_axes, region, advance)


def _peaks_along(path: Array, semblance: Panels, images: Panels | None, limits: tuple[Array, Array] | None) -> _Peaks:
    """The peaks nearest to the `path` (midpoint, time) of indices of slowness."""
    slowness = semblance.axis(2)

    def peaks_of(midpoints: slice) -> _Peaks:
        cube = semblance.read(midpoints)
        index, height = _nearest_peaks(_within_limits(cube, slowness, limits, midpoints), path[midpoints])
        confidence = np.maximum(height - cube.mean(axis=1), 0) ** 2  # what stacks at any slowness tells nothing
        if images:
            confidence *= _on_reflections(_along(images.read(midpoints), index))
        progress.advance(len(cube) / len(path))
        return _Peaks(index, confidence, _peak_widths(cube, slowness, index, height))

    with Progress("refining the picks") as progress:
        batches = thread_map(peaks_of, _batches(semblance))
    return _Peaks(*(np.concatenate(parts) for parts in zip(*batches, strict=True)))


def _with_possible_intervals(picks: Array, support: Array, time: Axis, smoothing: float) -> Array:
    """The nearest slownesses whose interval velocity lies within the bounds of `possible_rms_velocity`."""

    def fitted(midpoints: slice) -> Array:
        velocity = possible_rms_velocity(time.values, 1 / picks[midpoints], support[midpoints], smoothing)
        progress.advance(len(velocity) / len(picks))
        return 1 / velocity

    with Progress("smoothing the picks") as progress:
        return np.concatenate(thread_map(fitted, spans(len(picks), _FITTED_TOGETHER)))


def _picked_image(images: Panels, index: Array) -> Array:
    """The images at a fractional `index` (midpoint, time) of slowness."""
    return np.concatenate(thread_map(lambda batch: _along(images.read(batch), index[batch]), _batches(images)))


def _along(cube: Array, index: Array) -> Array:
    """The cube at a fractional `index` (midpoint, time) of slowness."""
    return sample_at(np.ascontiguousarray(cube.transpose(0, 2, 1)), index[..., None])[..., 0]


def _nearest_peaks(cube: Array, path: Array) -> tuple[Array, Array]:
    """The fractional index of slowness, and the height, of the peak within two samples of the path."""
    last = cube.shape[1] - 1
    near = np.clip(path[:, None] + np.arange(-2, 3)[:, None], 0, last)
    peak = np.take_along_axis(near, np.take_along_axis(cube, near, 1).argmax(axis=1)[:, None], 1)

    def log_semblance(indices: Array) -> Array:
        semblance = np.take_along_axis(cube, np.clip(indices, 0, last), 1)[:, 0]
        return np.log(semblance.astype(float) + _LEAST_SEMBLANCE)

    before = log_semblance(peak - 1)
    middle = log_semblance(peak)
    after = log_semblance(peak + 1)
    is_inside = (peak[:, 0] > 0) & (peak[:, 0] < last)
    return peak[:, 0] + np.where(is_inside, parabola_peak(before, middle, after), 0), np.exp(middle)


def _peak_widths(cube: Array, slowness: Axis, index: Array, height: Array) -> Array:
    """The range of slownesses that stack nearly as well as the pick, over its slowness: a measure of its error."""
    count = np.count_nonzero(cube > _PEAK_TOP * height[:, None], axis=1)
    return np.asarray((count + 1) * abs(slowness.d) / (slowness.o + slowness.d * index))


def _on_reflections(image: Array) -> Array:
    """From 0 to 1: high on the main lobes of the image's strong events."""
    energy = gaussian_filter1d(image**2, _EVENT_SAMPLES, axis=1)
    nearby = maximum_filter1d(energy, _NEARBY_SAMPLES, axis=1)
    # The traces were balanced, so what is still faint is mostly multiples and noise, however well it stacks.
    loud = np.maximum(0.5 * np.percentile(nearby, 75, axis=1), 0.3 * nearby.max(axis=1))[:, None]
    return np.asarray(energy / (nearby + NOT_ZERO) * np.minimum(nearby / (loud + NOT_ZERO), 1) ** 2)


def _averaged(index: Array, weights: Array, widths: tuple[float, ...], fallback: Array) -> Array:
    """The weighted average over Gaussians of `widths` samples. Wider ones carry it through the gaps between events."""
    # A Gaussian that is wider than the picks changes little more, and only takes longer.
    widest = np.maximum(index.shape, _USUAL_TIME_WIDTH * 4**_GAP_SCALES)
    widths = tuple(np.minimum(widths, widest))
    total = gaussian_filter(weights * index, widths, mode="nearest")
    total_weight = gaussian_filter(weights, widths, mode="nearest")
    for scale in range(1, _GAP_SCALES):
        wider = np.minimum(np.maximum(widths, 1.0) * 4**scale, widest)
        total += _GAP_WEIGHT**scale * gaussian_filter(weights * index, wider, mode="nearest")
        total_weight += _GAP_WEIGHT**scale * gaussian_filter(weights, wider, mode="nearest")
    return np.divide(total, total_weight, out=fallback.astype(float), where=total_weight > 0)


def _judge_edges(confidence: Array, index: Array, count: int, program: str) -> None:
    """Warn, or refuse, if many picks lie on the first or last of the scan's `count` slownesses."""
    for edge, remedy in (
        (index < 0.5, "fastest velocity; raise vmax="),
        (index > count - 1.5, "slowest velocity; lower vmin="),
    ):
        share = confidence[edge].sum() / confidence.sum()
        message = f"{100 * share:.0f} % of the picks lie on the scan's {remedy} in {program}"
        require(share < _EDGE_ERROR, message)
        if share > _EDGE_WARNING:
            log.warning(message)
