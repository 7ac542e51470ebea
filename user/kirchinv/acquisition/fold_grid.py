"""A fine grid under some reflection points, on which their fold is counted and smoothed. Lengths are in wavelengths."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

import numpy as np

from kirchinv.compute.jit import inline, kernel
from kirchinv.core.axes import Array
from kirchinv.signals.spectra import fast_length

Blur = tuple[tuple[float, float], ...]  # a sum of Gaussians, each as its weight and its standard deviation


@dataclass(frozen=True)
class FoldGrid:
    """Square cells of `size`. The grid's own arrays are (x, y), and points are (n, 2)."""

    origin: tuple[float, float]
    size: float
    shape: tuple[int, int]

    @classmethod
    def around(cls, points: Array, size: float, margin: float) -> FoldGrid:
        """With `margin` to spare on every side, so that smoothing does not wrap round."""
        low_x, low_y = points.min(axis=0) - margin
        cells_x, cells_y = (np.ptp(points, axis=0) + 2 * margin) / size
        return cls((float(low_x), float(low_y)), size, (fast_length(int(cells_x) + 2), fast_length(int(cells_y) + 2)))

    def places(self, points: Array) -> Array:
        """The fractional indices (n, 2) of points."""
        return (points - self.origin) / self.size

    def density(self, places: Array, weights: Array) -> Array:
        """The weight per unit area."""
        cells = np.zeros(self.shape)
        _spread(places, weights.astype(np.float64), cells)
        return cells / self.size**2

    def at(self, cells: Array, places: Array) -> Array:
        values = np.empty(len(places))
        _gather(places, np.ascontiguousarray(cells, np.float64), values)
        return values

    def smoothed(self, cells: Array, blur: Blur) -> Array:
        from scipy import fft

        return fft.irfft2(fft.rfft2(cells.astype(np.float32)) * _response(self.shape, self.size, blur), self.shape)

    def depth_inside(self, places: Array, widest_hole: float) -> Array:
        """How far each cell lies inside the outline of some points; negative outside. Narrower holes are closed."""
        from scipy.ndimage import distance_transform_edt

        is_empty = np.ones(self.shape, bool)
        is_empty[tuple(np.round(places).astype(int).T)] = False
        radius = widest_hole / 2 / self.size
        is_near_a_point = distance_transform_edt(is_empty) <= radius
        return (distance_transform_edt(is_near_a_point) - math.floor(radius)) * self.size


@functools.lru_cache(maxsize=4)
def _response(shape: tuple[int, int], size: float, blur: Blur) -> Array:
    """The spectrum of a blur, which keeps the mean."""
    squared_wavenumber = np.fft.fftfreq(shape[0], size)[:, None] ** 2 + np.fft.rfftfreq(shape[1], size) ** 2
    response = sum(weight * np.exp(-2 * (np.pi * width) ** 2 * squared_wavenumber) for weight, width in blur)
    return np.asarray(response, np.float32) / np.float32(sum(weight for weight, _ in blur))


@inline
def _spline(place: float) -> tuple[int, tuple[float, float, float]]:
    """The first of the three cells that share a point, and their shares, by a quadratic B-spline.

    With only two cells, a regular survey would beat against the grid.
    """
    nearest = int(place + 0.5)
    past = place - nearest
    return nearest - 1, (0.5 * (0.5 - past) ** 2, 0.75 - past * past, 0.5 * (0.5 + past) ** 2)


@kernel
def _spread(places: Array, weights: Array, cells: Array) -> None:
    for point in range(len(places)):
        first_x, shares_x = _spline(places[point, 0])
        first_y, shares_y = _spline(places[point, 1])
        for i in range(3):
            for j in range(3):
                cells[first_x + i, first_y + j] += weights[point] * shares_x[i] * shares_y[j]


@kernel
def _gather(places: Array, cells: Array, values: Array) -> None:
    for point in range(len(places)):
        first_x, shares_x = _spline(places[point, 0])
        first_y, shares_y = _spline(places[point, 1])
        value = 0.0
        for i in range(3):
            for j in range(3):
                value += cells[first_x + i, first_y + j] * shares_x[i] * shares_y[j]
        values[point] = value
