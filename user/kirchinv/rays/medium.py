"""A velocity model prepared for ray tracing."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kirchinv.core.axes import Array, Axis, Grid
from kirchinv.core.errors import log
from kirchinv.core.frame import Frame
from kirchinv.core.machine import require_memory
from kirchinv.core.velocity import Velocity
from kirchinv.signals.smoothing import smoothed_values

_BEND = 0.2  # the most that velocity may change over one ray step, relative to itself
_CURVE = 0.6  # the same for its second derivative times the step squared
_ACCURACY = 0.25  # steps are this share of those limits,
_FINE_STEP = 0.25  # but need not be shorter than this many wavelengths
_LONGEST_STEP = 2.0  # wavelengths
_ROUGH = 0.1  # wavelengths: a model that needs shorter steps than this is beyond ray theory
_INTERPOLATION_ERROR = 2e-3  # relative, where the velocity is most curved


class Medium(NamedTuple):
    """Velocity and its derivatives on nodes (y, x, z, field), in a Frame. Triples are in the order x, y, z.

    The fields are v, vx, vz, vxx, vxz, vzz, vy, vyy and, if the model varies with y, vxy, vyz.
    """

    nodes: Array
    origin: tuple[float, float, float]
    density: tuple[float, float, float]  # nodes per unit length; 0 along an axis of one node
    step: float  # along rays
    slowest: float
    fastest: float


def is_layered(medium: Medium) -> bool:
    """Whether the velocity varies, and with depth alone."""
    return medium.nodes.shape[:2] == (1, 1) and medium.slowest < medium.fastest


def smooth_enough(velocity: Velocity, wavelength: float, radius: float | None) -> Velocity:
    """The model smoothed by `radius` or, by default, only if it is too rough for rays at this wavelength."""
    if radius is None and _ray_step(*_invariant_axes_dropped(velocity.values, velocity.grid)) < _ROUGH * wavelength:
        radius = wavelength / 2
        log.warning(
            f"the velocity is too rough for rays, so it is smoothed with smooth={radius:.3g}; smooth=0 keeps it"
        )
    return replace(velocity, values=smoothed_values(velocity.values, velocity.grid, radius)) if radius else velocity


def build_medium(velocity: Velocity, frame: Frame) -> Medium:
    values, grid = _invariant_axes_dropped(velocity.values, frame.grid(velocity.grid))
    values = values / np.float32(frame.speed)
    step = float(np.clip(_ray_step(values, grid, _FINE_STEP), _ROUGH / 2, _LONGEST_STEP))
    axes = list(grid[::-1])
    for dimension, axis in enumerate(axes):
        if axis.n > 1:
            values, axes[dimension] = _resampled(values, dimension, axis)
    require_memory(values.size * 60, "the velocity model with its derivatives")
    y, x, z = 0, 1, 2
    nodes = np.zeros((*values.shape, 10 if axes[y].n > 1 else 8), np.float32)
    first = [_derivative(values, i, axes[i]) for i in (y, x, z)]
    second = [_curvature(values, i, axes[i]) for i in (y, x, z)]
    # Linear interpolation overshoots a curve by h^2 v''/12 on average.
    nodes[..., 0] = values - sum(curve * (axis.d**2 / 12) for curve, axis in zip(second, axes, strict=True))
    fields = [first[x], first[z], second[x], _derivative(first[x], z, axes[z]), second[z], first[y], second[y]]
    if axes[y].n > 1:
        fields += [_derivative(first[y], x, axes[x]), _derivative(first[y], z, axes[z])]
    for i, field in enumerate(fields, 1):
        nodes[..., i] = field
    density = [1 / axis.d if axis.n > 1 else 0.0 for axis in axes]
    origin = float(axes[x].o), float(axes[y].o), float(axes[z].o)
    return Medium(nodes, origin, (density[x], density[y], density[z]), step, float(values.min()), float(values.max()))


def _invariant_axes_dropped(values: Array, grid: Grid) -> tuple[Array, Grid]:
    for dimension in range(3):
        first = np.take(values, [0], dimension)
        if (values == first).all():
            values = first
    return values, Grid(*(replace(axis, n=n) for axis, n in zip(grid, values.shape[::-1], strict=True)))


def _ray_step(values: Array, grid: Grid, enough: float = np.inf) -> float:
    """The longest step that follows the model; shorter for accuracy, but then no shorter than `enough`."""
    step = np.inf
    for dimension, axis in enumerate(grid[::-1]):
        if axis.n > 1:
            slope, curve = (_steepest(f(values, dimension, axis) / values) for f in (_derivative, _curvature))
            needed = min(_BEND / slope, np.sqrt(_CURVE / curve))
            step = min(step, needed, max(_ACCURACY * needed, enough))
    return float(step)


def _steepest(relative: Array) -> float:
    """Nearly the greatest magnitude: a few odd cells should not set the cost of every ray."""
    size = np.abs(relative).ravel()
    rank = int(0.999 * (size.size - 1))
    return max(float(np.partition(size, rank)[rank]), float(size.max()) / 4, 1e-30)


def _resampled(values: Array, dimension: int, axis: Axis) -> tuple[Array, Axis]:
    """Nodes as far apart as linear interpolation allows: fewer stay in cache, and a coarse model is splined."""
    allowed = np.sqrt(8 * _INTERPOLATION_ERROR / _steepest(_curvature(values, dimension, axis) / values))
    spacing = max(min(allowed, axis.d * max(1, (axis.n - 1) // 8)), axis.d / 8, _ROUGH / 2)
    if 0.5 * axis.d < spacing < 1.5 * axis.d or axis.n < 4:
        return values, axis
    count = max(4, int(np.ceil((axis.n - 1) * axis.d / spacing)) + 1)
    index = np.linspace(0, axis.n - 1, count)
    left = np.minimum(index.astype(int), axis.n - 2)
    u = (index - left).astype(np.float32).reshape([-1 if i == dimension else 1 for i in range(3)])
    slopes = _derivative(values, dimension, Axis(axis.n))
    a, b, da, db = (np.take(f, i, dimension) for f in (values, slopes) for i in (left, left + 1))
    # Not by scipy.interpolate: checkpoints of format 1 hold a digest of these very bits, and it is slow to import.
    hermite = a + u * (b - a) + u * (1 - u) * ((1 - u) * (da - (b - a)) - u * (db - (b - a)))
    return np.maximum(hermite, np.minimum(a, b) / 2), Axis(count, axis.o, (axis.n - 1) * axis.d / (count - 1))


def _derivative(values: Array, dimension: int, axis: Axis) -> Array:
    if axis.n == 1:
        return np.zeros_like(values)
    return np.gradient(values, np.float32(axis.d), axis=dimension, edge_order=2 if axis.n > 2 else 1)


def _curvature(values: Array, dimension: int, axis: Axis) -> Array:
    if axis.n < 3:
        return np.zeros_like(values)
    inner = np.diff(values, 2, dimension) / np.float32(axis.d**2)
    return np.pad(inner, [(1, 1) if i == dimension else (0, 0) for i in range(3)], "edge")
