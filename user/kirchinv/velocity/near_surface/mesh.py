"""The grid of a near-surface model. It hangs from the ground, and its layers thicken with depth."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.interpolate import LinearNDInterpolator, NearestNDInterpolator
from scipy.spatial import KDTree, QhullError

from kirchinv.acquisition.cells import bin_numbers, group_means
from kirchinv.core.axes import Array, Axis

_GROWTH = 1.15  # of each layer's thickness over that of the one above


@dataclass(frozen=True)
class Mesh:
    """Vertical columns of nodes at the points of `axes` (x, or x and y; x varies fastest).

    `ground` (columns,) is the z of the surface, positive downwards, and `depths` (levels,) counts down from there.
    A model is an array (columns, levels), and is linear between its nodes.
    """

    axes: tuple[Axis, ...]
    ground: Array
    depths: Array

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.ground), len(self.depths)

    @property
    def step(self) -> float:
        return self.axes[0].d

    def interpolation(self, points: Array) -> sparse.csr_array:
        """The matrix (points, columns) that interpolates between columns, at points (n, 1) or (n, 2)."""
        sides = []
        stride = 1
        for axis, positions in zip(self.axes, points.T, strict=True):
            index = np.clip(axis.index(positions), 0, axis.n - 1)
            left = np.minimum(index.astype(int), axis.n - 2)
            sides.append([(stride * left, 1 - (index - left)), (stride * (left + 1), index - left)])
            stride *= axis.n
        corners = list(itertools.product(*sides))
        columns = np.column_stack([sum(number for number, _ in corner) for corner in corners])
        weights = np.column_stack([np.prod([weight for _, weight in corner], axis=0) for corner in corners])
        row_starts = len(corners) * np.arange(len(points) + 1)
        return sparse.csr_array((weights.ravel(), columns.ravel(), row_starts), shape=(len(points), stride))

    def in_depth(self, model: Array, z: Axis) -> Array:
        """The model at absolute depths, (columns, z.n). Above the ground it keeps its value at the surface."""
        below_ground = z.values - self.ground[:, None]
        return np.array(
            [np.interp(depths, self.depths, column) for depths, column in zip(below_ground, model, strict=True)],
            np.float32,
        )


def mesh_under(sources: Array, receivers: Array, step: float, top_layer: float, depth: float, unit: str) -> Mesh:
    """Columns `step` apart under stations (n, 2) of x and z, or (n, 3) of x, y and z, down to `depth` below them."""
    stations = _surface_points(sources, receivers, step)
    places = np.vstack([sources, receivers])[:, :-1]
    names = ["Distance"] if places.shape[1] == 1 else ["X", "Y"]
    axes = tuple(
        Axis(int(np.ptp(positions) / step) + 2, float(positions.min()), step, name, unit)
        for positions, name in zip(places.T, names, strict=True)
    )
    layers = int(np.ceil(np.log(1 + depth * (_GROWTH - 1) / top_layer) / np.log(_GROWTH)))
    depths = np.r_[0, np.cumsum(_GROWTH ** np.arange(max(layers, 3)))]
    return Mesh(axes, _ground_on(axes, stations), depths * depth / depths[-1])


def _surface_points(sources: Array, receivers: Array, step: float) -> Array:
    """The receivers; and where there are none, the sources, raised by the depth to which they are usually buried."""
    receivers = group_means(bin_numbers(receivers[:, :-1], step / 8), receivers)
    sources = np.unique(sources, axis=0)
    distance, nearest = KDTree(receivers[:, :-1]).query(sources[:, :-1])
    is_among_receivers = distance <= step
    far_sources = sources[~is_among_receivers]
    if is_among_receivers.any():
        burial = np.median((sources[:, -1] - receivers[nearest, -1])[is_among_receivers])
        far_sources[:, -1] -= max(burial, 0)
    return np.vstack([receivers, far_sources])


def _ground_on(axes: tuple[Axis, ...], stations: Array) -> Array:
    if len(axes) == 1:
        order = np.argsort(stations[:, 0])
        return np.interp(axes[0].values, stations[order, 0], stations[order, 1])
    x, y = (coordinate.ravel() for coordinate in np.meshgrid(axes[0].values, axes[1].values))
    nearest = NearestNDInterpolator(stations[:, :2], stations[:, 2])(x, y)
    try:
        between = LinearNDInterpolator(stations[:, :2], stations[:, 2])(x, y)
    except QhullError:  # the stations enclose no area
        return nearest
    return np.where(np.isfinite(between), between, nearest)
