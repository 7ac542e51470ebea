"""Derivatives and resampling of gridded models, for ray tracing. Values are (y, x, z), and lengths a Frame's."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from kirchinv.core.axes import Array, Axis, Grid

ROUGH = 0.1  # wavelengths: a model that needs shorter steps than this is beyond ray theory
_BEND = 0.2  # the most that velocity may change over one ray step, relative to itself
_CURVE = 0.6  # the same for its second derivative times the step squared
_ACCURACY = 0.25  # steps are this share of those limits
_INTERPOLATION_ERROR = 2e-3  # relative, where the velocity is most curved


def invariant_axes_dropped(values: Array, grid: Grid) -> tuple[Array, Grid]:
    for dimension in range(3):
        first = np.take(values, [0], dimension)
        if (values == first).all():
            values = first
    return values, Grid(*(replace(axis, n=n) for axis, n in zip(grid, values.shape[::-1], strict=True)))


def ray_step(values: Array, grid: Grid, enough: float = np.inf) -> float:
    """The longest step that follows the model; shorter for accuracy, but then no shorter than `enough`."""
    step = np.inf
    for dimension, axis in enumerate(grid[::-1]):
        if axis.n > 1:
            slope, curve = (_steepest(f(values, dimension, axis) / values) for f in (derivative, curvature))
            needed = min(_BEND / slope, np.sqrt(_CURVE / curve))
            step = min(step, needed, max(_ACCURACY * needed, enough))
    return float(step)


def _steepest(relative: Array) -> float:
    """Nearly the greatest magnitude: a few odd cells should not set the cost of every ray."""
    size = np.abs(relative).ravel()
    rank = int(0.999 * (size.size - 1))
    return max(float(np.partition(size, rank)[rank]), float(size.max()) / 4, 1e-30)


def node_spacing(values: Array, dimension: int, axis: Axis) -> float:
    """As far apart as linear interpolation allows: fewer nodes stay in cache, and a coarse model is splined."""
    allowed = np.sqrt(8 * _INTERPOLATION_ERROR / _steepest(curvature(values, dimension, axis) / values))
    return float(max(min(allowed, axis.d * max(1, (axis.n - 1) // 8)), axis.d / 8, ROUGH / 2))


def resampled(values: Array, dimension: int, axis: Axis) -> tuple[Array, Axis]:
    spacing = node_spacing(values, dimension, axis)
    if 0.5 * axis.d < spacing < 1.5 * axis.d or axis.n < 4:
        return values, axis
    count = max(4, int(np.ceil((axis.n - 1) * axis.d / spacing)) + 1)
    index = np.linspace(0, axis.n - 1, count)
    left = np.minimum(index.astype(int), axis.n - 2)
    least = np.minimum(np.take(values, left, dimension), np.take(values, left + 1, dimension)) / 2
    return np.maximum(hermite(values, dimension, index), least), Axis(
        count, axis.o, (axis.n - 1) * axis.d / (count - 1)
    )


def hermite(values: Array, dimension: int, index: Array) -> Array:
    """A cubic spline at fractional indices, and its tangents beyond the ends.

    Not by scipy.interpolate: checkpoints of format 1 hold a digest of these very bits, and it is slow to import.
    """
    count, shape = values.shape[dimension], [-1 if i == dimension else 1 for i in range(3)]
    inside = np.clip(index, 0, count - 1)
    left = np.minimum(inside.astype(int), count - 2)
    u, beyond = (own.astype(np.float32).reshape(shape) for own in (inside - left, index - inside))
    slopes = derivative(values, dimension, Axis(count))
    a, b, da, db = (np.take(f, i, dimension) for f in (values, slopes) for i in (left, left + 1))
    spline = a + u * (b - a) + u * (1 - u) * ((1 - u) * (da - (b - a)) - u * (db - (b - a)))
    return spline + beyond * np.where(beyond < 0, da, db)


def derivative(values: Array, dimension: int, axis: Axis) -> Array:
    if axis.n == 1:
        return np.zeros_like(values)
    return np.gradient(values, np.float32(axis.d), axis=dimension, edge_order=2 if axis.n > 2 else 1)


def curvature(values: Array, dimension: int, axis: Axis) -> Array:
    if axis.n < 3:
        return np.zeros_like(values)
    inner = np.diff(values, 2, dimension) / np.float32(axis.d**2)
    return np.pad(inner, [(1, 1) if i == dimension else (0, 0) for i in range(3)], "edge")
