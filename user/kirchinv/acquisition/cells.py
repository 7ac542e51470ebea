"""The length or area that each of some scattered points stands for."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kirchinv.core.axes import Array

SAME = 1e-3  # wavelengths: points closer than this are one
_REACH = 3.0  # local spacings: a point stands for nothing farther away, so a wide gap stays a hole


def labels(points: Array, size: float | Array = SAME) -> Array:
    """Number points (n,) or (n, k) from 0 by the cell of `size` that they round to, the last column varying slowest."""
    cells = np.floor(points.reshape(len(points), -1) / size + 0.4937).astype(np.int64)  # no round number on an edge
    key = np.zeros(len(points), np.int64)
    for column in cells.T[::-1]:
        span = int(np.ptp(column)) + 1
        if (int(key.max()) + 1) * span >= 2**62:
            key = np.unique(key, return_inverse=True)[1]
        key = key * span + (column - column.min())
    return np.unique(key, return_inverse=True)[1]


def group_means(group: Array, values: Array) -> Array:
    count = np.maximum(np.bincount(group), 1)
    if values.ndim == 1:
        return np.bincount(group, values) / count
    return np.stack([np.bincount(group, column) / count for column in values.T], axis=1)


def group_ranges(group: Array, values: Array) -> tuple[Array, Array]:
    low, high = np.full(group.max() + 1, np.inf), np.full(group.max() + 1, -np.inf)
    np.minimum.at(low, group, values)
    np.maximum.at(high, group, values)
    return low, high


def members(group: Array) -> list[Array]:
    """The indices in each group."""
    return np.split(np.argsort(group, kind="stable"), np.cumsum(np.bincount(group))[:-1])


@dataclass(frozen=True)
class Cells:
    """`size` is each point's share of its group; `spacing` the local distance between points, relative to `steps`,
    which holds the typical distance along each axis, or 0 where the points do not extend."""

    size: Array
    spacing: Array
    steps: Array
    shift: Array  # on a line, from each point to the middle of its cell
    shared: Array  # by how many duplicates


def cells(points: Array, group: Array | None = None) -> Cells:
    """Cells of points (n, 1) or (n, 2), within each group separately. Duplicates share one."""
    group = np.zeros(len(points), np.int64) if group is None else group
    place = labels(np.column_stack([points, group * 4 * SAME]))
    distinct, owner = group_means(place, points), np.zeros(place.max() + 1, np.int64)
    owner[place] = group
    found = _line_cells(distinct[:, 0], owner) if points.shape[1] == 1 else _plane_cells(distinct, owner)
    shared = np.bincount(place)[place]
    return Cells(found.size[place] / shared, found.spacing[place], found.steps, found.shift[place], shared)


def _line_cells(x: Array, group: Array) -> Cells:
    """For points sorted by group, then by x."""
    gaps, within = np.diff(x), np.diff(group) == 0
    if not within.any():
        return Cells(np.ones(len(x)), np.ones(len(x)), np.zeros(1), 0 * x, np.ones(len(x)))
    ordered = np.sort(gaps[within])
    median, mean = np.median(ordered), ordered[: int(np.ceil(0.9 * len(ordered)))].mean()
    step = float(median if mean < 1.3 * median else mean)  # the median is no guide when the points come in pairs
    gaps = np.pad(np.where(within, gaps, step), 4, constant_values=step)
    local = np.median(np.lib.stride_tricks.sliding_window_view(gaps, 7), axis=1)
    half = np.minimum(gaps[3:-3] / 2, _REACH * np.maximum(local, step))
    return Cells(
        half[:-1] + half[1:],
        (local[:-1] + local[1:]) / (2 * step),
        np.array([step]),
        np.diff(half) / 2,
        np.ones(len(x)),
    )


def _plane_cells(points: Array, group: Array) -> Cells:
    size, known, steps = np.empty(len(points)), dict[bytes, tuple[Array, Array]](), []
    for index in members(group):
        own = points[index] - points[index].min(axis=0)
        pattern = np.round(own / (10 * SAME) + 0.013).tobytes()  # regular surveys repeat a few patterns
        if pattern not in known:
            known[pattern] = _pattern_cells(own)
        size[index] = known[pattern][0]
        steps.append(known[pattern][1])
    ones = np.ones(len(points))
    return Cells(size, ones, np.median(np.repeat(steps, np.bincount(group), axis=0), axis=0), 0 * ones, ones)


def _pattern_cells(points: Array) -> tuple[Array, Array]:
    centred = points - points.mean(axis=0)
    direction = np.linalg.eigh(centred.T @ centred)[1]
    across, along = (centred @ direction).T
    if np.ptp(across) <= max(SAME, 0.01 * np.ptp(along)):
        line = cells(along[:, None])
        return line.size, line.steps[0] * (np.arange(2) == np.abs(direction[:, 1]).argmax())
    steps = np.array([row_spacing(column) for column in points.T])
    area = _voronoi_areas(points, steps)
    return area, steps * max(1.0, np.sqrt(np.median(area) / steps.prod()))


def row_spacing(x: Array) -> float:
    """The gap in which the median position falls: that between rows, however the points jitter within them."""
    gaps = np.sort(np.diff(np.sort(x)))
    return float(gaps[np.searchsorted(np.cumsum(gaps), gaps.sum() / 2)])


def _voronoi_areas(points: Array, steps: Array) -> Array:
    """Voronoi cells, from the Delaunay triangles that span no gap. Cells on an edge are mirrored across it."""
    from scipy.spatial import Delaunay

    triangles = Delaunay(points).simplices
    corner = points[triangles]
    edge = np.roll(corner, -1, axis=1) - np.roll(corner, 1, axis=1)  # opposite each corner
    square = (edge**2).sum(axis=2)
    twice_area = np.abs(edge[:, 0, 0] * edge[:, 1, 1] - edge[:, 0, 1] * edge[:, 1, 0]) + 1e-30
    cotangent = (square.sum(axis=1, keepdims=True) - 2 * square) / (2 * twice_area[:, None])
    radius = np.sqrt(square.prod(axis=1)) / (2 * twice_area)
    kept = radius <= _REACH * max(np.median(radius), steps.max() / 2)
    strip = (square * cotangent / 8)[kept]
    share = strip.sum(axis=1, keepdims=True) - strip
    area = np.bincount(triangles[kept].ravel(), share.ravel(), len(points))
    angle = np.bincount(triangles[kept].ravel(), np.arctan2(1, cotangent[kept]).ravel(), len(points))
    area = area * 2 * np.pi / np.maximum(angle, np.pi / 2)
    typical = np.median(area[area > 0])
    return np.where(area > 0.05 * typical, area, np.where(angle > 6.2, 0.05, 1.0) * typical)
