"""The nodes that rays read anisotropy and attenuation from."""

from __future__ import annotations

import math

import numpy as np

from kirchinv.core.axes import Array, Axis, Grid
from kirchinv.core.frame import Frame
from kirchinv.core.machine import require_memory
from kirchinv.core.rock import common_grid
from kirchinv.core.velocity import Velocity
from kirchinv.rays.resampling import ROUGH, hermite, invariant_axes_dropped, node_spacing
from kirchinv.signals.smoothing import smoothed_values

Gridded = tuple[Array, Grid]
NODE = 8  # a, b, c and the axis of anisotropy.py, and two spare
_OVERSHOOT = 0.25  # of a property's range: the most that it is extrapolated by


def speed_factors(velocity: Velocity) -> list[Gridded]:
    """For each property of the anisotropy, about the most that it changes the velocity by. Roughness goes by these."""
    strength = max((float(abs(own.values).max()) for own in velocity.anisotropy[:2]), default=0.0)
    turn = 2 * strength / (1 + 4 * strength)
    return [(1 + own.values * (1 if i < 2 else turn), own.grid) for i, own in enumerate(velocity.anisotropy)]


def spline_nodes(velocity: Velocity, frame: Frame, margin: float) -> tuple[Array, Grid, tuple[float, float]]:
    """The coefficients (y, x, z, NODE) of cubic B-splines, their grid, and the least and greatest phase velocity.

    Gradients go on for `margin` beyond each grid, so that rays meet no kink at the stations.
    """
    factors = [
        invariant_axes_dropped(v, frame.grid(g))
        for v, g in [(velocity.values, velocity.grid), *speed_factors(velocity)]
    ]
    axes = []
    for dimension, extent in enumerate(common_grid(grid for _, grid in factors)[::-1]):
        varying = [(values, grid[::-1][dimension]) for values, grid in factors if values.shape[dimension] > 1]
        step = max(min((node_spacing(values, dimension, axis) for values, axis in varying), default=1.0), ROUGH / 2)
        border = math.ceil(margin / step) + 3
        count = math.ceil((extent.last - extent.o) / step) + 1 + 2 * border
        axes.append(Axis(count, extent.o - border * step, step) if varying else Axis(1))
    grid = Grid(*axes[::-1])
    require_memory(100.0 * math.prod(grid.shape), "the anisotropic model")
    v, epsilon, delta, *axis = (_splined(own, frame, grid, margin) for own in (velocity, *velocity.anisotropy))
    b, length = (v / np.float32(frame.speed)) ** 2, np.sqrt(sum(part**2 for part in axis))
    a, c = b * (1 + 2 * epsilon), 2 * (epsilon - delta) * b**2
    nodes = np.zeros((*grid.shape, NODE), np.float32)
    for i, values in enumerate([a, b, c, *(part / np.maximum(length, 1e-6) for part in axis)]):
        nodes[..., i] = _sharpened(np.broadcast_to(values, grid.shape))
    squares = []
    for w in np.linspace(0, 1, 7).tolist():
        elliptic = a * (1 - w) + b * w
        square = (elliptic + np.sqrt(np.maximum(elliptic**2 - 4 * c * w * (1 - w), 0))) / 2
        squares += [float(square.min()), float(square.max())]
    return nodes, grid, (math.sqrt(min(squares)), math.sqrt(max(squares)))


def attenuation_nodes(attenuation: Velocity, frame: Frame, step: float) -> Gridded:
    """1/Q, averaged over a ray step so that sampling it at each step keeps its integral."""
    values, grid = invariant_axes_dropped(attenuation.values, frame.grid(attenuation.grid))
    if any(axis.n > 1 and axis.d < step for axis in grid):
        values = smoothed_values(values, grid, step / 2, slowness=False)
    return np.ascontiguousarray(values, np.float32), grid


def _splined(model: Velocity, frame: Frame, grid: Grid, margin: float) -> Array:
    values, own = invariant_axes_dropped(model.values.astype(np.float32), frame.grid(model.grid))
    low, high = float(values.min()), float(values.max())
    for dimension, (axis, wanted) in enumerate(zip(own[::-1], grid[::-1], strict=True)):
        if axis.n > 1:
            values = hermite(values, dimension, axis.index(np.clip(wanted.values, axis.o - margin, axis.last + margin)))
    slack = _OVERSHOOT * (high - low)
    return np.clip(values, max(low - slack, low / 2 if low > 0 else min(low, -0.45)), high + slack)


def _sharpened(values: Array) -> Array:
    """A B-spline smooths its coefficients by a sixth of their second difference."""
    for dimension, count in enumerate(values.shape):
        if count > 1:
            values = values - np.pad(np.diff(values, 2, dimension), [(int(i == dimension),) * 2 for i in range(3)]) / 6
    return values
