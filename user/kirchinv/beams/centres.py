"""Where a common-offset section needs beam centres."""

import math

import numpy as np

from kirchinv.core.axes import Array

_FRINGE = 0.01  # a centre is kept if this share of its window holds data


def covered_nodes(points: Array, weights: Array, step: float, width: float, areal: bool) -> tuple[Array, Array]:
    """The nodes (n, 2) of a lattice whose Gaussian windows hold some of the `points` (m, 2), and the share of each
    window that they fill. `weights` are the lengths or areas that the points stand for."""
    radius = math.ceil(3 * width / step)  # of a window, in nodes
    border = np.array([radius, radius if areal else 0])
    cell_shape = (2, 2) if areal else (2, 1)

    # Share each point's weight among the corners of its cell.
    index = points / step
    cell = np.floor(index).astype(int)
    first_node = cell.min(axis=0) - border
    coverage = np.zeros(np.ptp(cell, axis=0) + 2 * border + cell_shape)
    for corner in np.ndindex(cell_shape):
        shares = (1 - np.abs(index - cell - corner)).prod(axis=1)
        np.add.at(coverage, tuple((cell + corner - first_node).T), shares * weights)

    window = np.exp(-0.5 * (np.arange(-radius, radius + 1) * step / width) ** 2)
    window = window / (window.sum() * step)
    for axis in range(2 if areal else 1):
        coverage = np.apply_along_axis(np.convolve, axis, coverage, window, "same")
    kept = coverage > _FRINGE * coverage.max()
    return (np.argwhere(kept) + first_node) * step, coverage[kept]
