"""The length or area that each of some scattered points stands for: its cell. Lengths are in wavelengths."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kirchinv.core.axes import Array
from kirchinv.core.numerics import NOT_ZERO

SAME_POSITION = 1e-3  # wavelengths: points closer than this are one
_REACH = 3.0  # local spacings: a point stands for nothing farther away, so a wide gap stays a hole
_NEARLY_HALF = 0.4937  # rounds to the nearest cell, and puts no round number on the edge of one
_LARGEST_KEY = 2**62  # that int64 safely holds
_ORDINARY_GAPS = 0.9  # the share of the gaps, from the smallest, that is averaged; the others may be holes
_PAIRED = 1.3  # mean over median gap: above this the points come in pairs, and the median is no guide
_PATTERN_PRECISION = 10 * SAME_POSITION  # groups whose points agree to this share their cells
_PATTERN_SHIFT = 0.013  # keeps round coordinates off the ties in rounding
_COLLINEAR = 0.01  # width over length of a group of points that is taken for a line
_SMALLEST_CELL = 0.05  # of the median area: obtuse triangles can make a cell tiny or negative
_SURROUNDED = 6.2  # radians, nearly 2 pi: a point with this much triangle around it is not on an edge


def bin_numbers(points: Array, size: float | Array = SAME_POSITION) -> Array:
    """Number points (n,) or (n, k) from 0 by the cell of `size` that they round to, the last column varying slowest."""
    indices = np.floor(points.reshape(len(points), -1) / size + _NEARLY_HALF).astype(np.int64)
    key = np.zeros(len(points), np.int64)
    for column in indices.T[::-1]:
        span = int(np.ptp(column)) + 1
        if (int(key.max()) + 1) * span >= _LARGEST_KEY:
            key = np.unique(key, return_inverse=True)[1]
        key = key * span + (column - column.min())
    return np.unique(key, return_inverse=True)[1]


def group_means(group: Array, values: Array) -> Array:
    """The mean of `values` (n,) or (n, k) in each of the groups that `group` (n,) numbers from 0."""
    count = np.maximum(np.bincount(group), 1)
    if values.ndim == 1:
        return np.bincount(group, values) / count
    return np.stack([np.bincount(group, column) / count for column in values.T], axis=1)


def group_ranges(group: Array, values: Array) -> tuple[Array, Array]:
    """The least and the greatest of `values` (n,) in each group."""
    low = np.full(group.max() + 1, np.inf)
    high = np.full(group.max() + 1, -np.inf)
    np.minimum.at(low, group, values)
    np.maximum.at(high, group, values)
    return low, high


def members(group: Array) -> list[Array]:
    """The indices in each group."""
    return np.split(np.argsort(group, kind="stable"), np.cumsum(np.bincount(group))[:-1])


@dataclass(frozen=True)
class Cells:
    """The cells of n points."""

    size: Array  # (n,) the length or area that each point stands for in its group
    spacing: Array  # (n,) the local distance between points, relative to `steps`
    steps: Array  # (1,) or (2,) the typical distance along each axis, or 0 where the points do not extend
    shift: Array  # (n,) on a line, from each point to the middle of its cell
    shared: Array  # (n,) how many duplicates share the cell


def cells(points: Array, group: Array | None = None) -> Cells:
    """Cells of points (n, 1) or (n, 2), within each group separately. Duplicates share one."""
    if group is None:
        group = np.zeros(len(points), np.int64)
    # The group is a further coordinate, with steps large enough that points of two groups never merge.
    place = bin_numbers(np.column_stack([points, group * 4 * SAME_POSITION]))
    positions = group_means(place, points)
    group_of_place = np.zeros(place.max() + 1, np.int64)
    group_of_place[place] = group
    if points.shape[1] == 1:
        distinct = _line_cells(positions[:, 0], group_of_place)
    else:
        distinct = _plane_cells(positions, group_of_place)
    shared = np.bincount(place)[place]
    return Cells(distinct.size[place] / shared, distinct.spacing[place], distinct.steps, distinct.shift[place], shared)


def _line_cells(x: Array, group: Array) -> Cells:
    """Cells that reach halfway to each neighbour, for distinct points (n,) sorted by group, then by x."""
    ones = np.ones(len(x))
    gaps = np.diff(x)
    is_within_group = np.diff(group) == 0
    if not is_within_group.any():
        return Cells(size=ones, spacing=ones.copy(), steps=np.zeros(1), shift=0 * x, shared=ones.copy())
    sorted_gaps = np.sort(gaps[is_within_group])
    median = np.median(sorted_gaps)
    mean = sorted_gaps[: int(np.ceil(_ORDINARY_GAPS * len(sorted_gaps)))].mean()
    step = float(median if mean < _PAIRED * median else mean)
    # Beyond each end there is one gap of the usual step, and three more for the running median of seven.
    gaps = np.pad(np.where(is_within_group, gaps, step), 4, constant_values=step)
    local_gaps = np.median(np.lib.stride_tricks.sliding_window_view(gaps, 7), axis=1)
    half_gaps = np.minimum(gaps[3:-3] / 2, _REACH * np.maximum(local_gaps, step))
    return Cells(
        size=half_gaps[:-1] + half_gaps[1:],
        spacing=(local_gaps[:-1] + local_gaps[1:]) / (2 * step),
        steps=np.array([step]),
        shift=np.diff(half_gaps) / 2,
        shared=ones,
    )


def _plane_cells(points: Array, group: Array) -> Cells:
    """Cells of distinct points (n, 2). Regular surveys repeat a few patterns, and each is worked out once."""
    size = np.empty(len(points))
    group_steps = []
    cells_of_pattern: dict[bytes, tuple[Array, Array]] = {}
    for rows in members(group):
        from_corner = points[rows] - points[rows].min(axis=0)
        pattern = np.round(from_corner / _PATTERN_PRECISION + _PATTERN_SHIFT).tobytes()
        if pattern not in cells_of_pattern:
            cells_of_pattern[pattern] = _pattern_cells(from_corner)
        size[rows], steps = cells_of_pattern[pattern]
        group_steps.append(steps)
    usual_steps = np.median(np.repeat(group_steps, np.bincount(group), axis=0), axis=0)
    ones = np.ones(len(points))
    return Cells(size=size, spacing=ones, steps=usual_steps, shift=0 * ones, shared=ones)


def _pattern_cells(points: Array) -> tuple[Array, Array]:
    """The sizes (n,) and steps (2,) of one group's points (n, 2). Points on a line get lengths, and others areas."""
    centred = points - points.mean(axis=0)
    principal_axes = np.linalg.eigh(centred.T @ centred)[1]
    across, along = (centred @ principal_axes).T
    if np.ptp(across) <= max(SAME_POSITION, _COLLINEAR * np.ptp(along)):
        line = cells(along[:, None])
        steps = np.zeros(2)
        steps[np.abs(principal_axes[:, 1]).argmax()] = line.steps[0]
        return line.size, steps
    steps = np.array([row_spacing(column) for column in points.T])
    area = _voronoi_areas(points, steps)
    return area, steps * max(1.0, np.sqrt(np.median(area) / steps.prod()))


def row_spacing(x: Array) -> float:
    """The gap in which the median position falls: that between rows, however the points jitter within them."""
    gaps = np.sort(np.diff(np.sort(x)))
    return float(gaps[np.searchsorted(np.cumsum(gaps), gaps.sum() / 2)])


def _voronoi_areas(points: Array, steps: Array) -> Array:
    """Voronoi areas (n,), from the Delaunay triangles that span no hole. Cells on an edge are mirrored across it.

    A side of length a, opposite an angle A, gives the area a^2 cot(A) / 8 to each of its two ends.
    """
    from scipy.spatial import Delaunay

    triangles = Delaunay(points).simplices
    corners = points[triangles]
    sides = np.roll(corners, -1, axis=1) - np.roll(corners, 1, axis=1)  # opposite each corner
    squared_sides = (sides**2).sum(axis=2)
    twice_area = np.abs(sides[:, 0, 0] * sides[:, 1, 1] - sides[:, 0, 1] * sides[:, 1, 0]) + NOT_ZERO
    cotangents = (squared_sides.sum(axis=1, keepdims=True) - 2 * squared_sides) / (2 * twice_area[:, None])
    circumradius = np.sqrt(squared_sides.prod(axis=1)) / (2 * twice_area)
    kept = circumradius <= _REACH * max(np.median(circumradius), steps.max() / 2)

    side_areas = (squared_sides * cotangents / 8)[kept]
    corner_areas = side_areas.sum(axis=1, keepdims=True) - side_areas
    area = np.bincount(triangles[kept].ravel(), corner_areas.ravel(), len(points))
    covered_angle = np.bincount(triangles[kept].ravel(), np.arctan2(1, cotangents[kept]).ravel(), len(points))
    area = area * 2 * np.pi / np.maximum(covered_angle, np.pi / 2)

    typical = np.median(area[area > 0])
    stand_in = np.where(covered_angle > _SURROUNDED, _SMALLEST_CELL, 1.0) * typical
    return np.where(area > _SMALLEST_CELL * typical, area, stand_in)
