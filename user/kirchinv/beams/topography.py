"""The smooth surfaces that beam centres lie on where the ground is hilly, and the widest window that they allow.

A beam takes the diffraction time along the surface for a parabola. Its third derivative T''' changes R by

    (5 / 24) (omega T''')^2 w^6

in a window of the width w, at worst. A smoother surface allows wider windows, but lies farther from the stations, and
the statics that take them there are exact only for flat reflectors. Lengths and times are a Frame's.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from kirchinv.acquisition.cells import SAME_POSITION, bin_numbers, group_means
from kirchinv.beams.lookup import CURVATURE, GRADIENT, HILLSIDE_SLOPE, OMEGA, SHAPE
from kirchinv.core.axes import Array
from kirchinv.core.numerics import NOT_ZERO

_TOLERANCE = 0.01  # of R: a closer fit is not worth less than this
_WIDTH_TOLERANCE = 0.003  # of R, for the formula above; off a beam's axis the error is a few times greater
_SAME_STATION = 0.05  # wavelengths: closer stations count once in the fit
_NARROWEST_PLANE = 0.05  # width over length of the stations: a narrower row gives no slope across itself
_SCALE_RATIO = math.sqrt(2)  # between successive smoothing lengths
_CELL = 0.5  # of the smoothing length: the step of the grid
_MARGIN = 5.0  # window widths of grid around the stations, which holds every beam centre
_LEAST_SCATTER = 0.2  # of the smoothing length: stations in a narrower row give no local slope across it
_DAMPING = 0.01  # of the stations' mean density: where they are sparser, a correction fades out
_OBLIQUITY_ERROR = 0.2  # of a static: the mean change of the two rays' cosines under a dip of 30 degrees
_FRESNEL_ZONE = 4.0  # wavelengths: about the stretch of surface that one image point is summed from


@dataclass(frozen=True)
class FittedSurface:
    """A plane plus a cubic spline, over x on a line and over x and y on an area. It has 1 or 2 `dimensions`."""

    centre: Array  # (dimensions,)
    depth_at_centre: float  # of the plane
    tilt: Array  # (dimensions,): the plane's gradient
    origin: Array  # (dimensions,): of the spline's grid
    step: float  # of that grid
    coefficients: Array  # of the spline

    def __call__(self, places: Array) -> Array:
        """The points (n, 3) of the surface at `places` (n, 2)."""
        return np.column_stack([places, self.depth(places)])

    def depth(self, places: Array) -> Array:
        """At `places`, whose first columns are x, or x and y."""
        places = places[:, : len(self.centre)]
        return self.depth_at_centre + (places - self.centre) @ self.tilt + self.relief(places)

    def relief(self, places: Array) -> Array:
        """The spline alone, at `places` (n, dimensions)."""
        index = (places - self.origin) / self.step
        return ndimage.map_coordinates(self.coefficients, index.T, prefilter=False, mode="nearest")

    def shape(self, places: Array, slowness: float) -> Array:
        """(n, SHAPE) at `places` (n, 2), by central differences. `slowness` is that of the rock at the surface."""
        step = self.step / 2

        def depth(steps_x: int, steps_y: int) -> Array:
            return self.depth(places + step * np.array([steps_x, steps_y]))

        middle = depth(0, 0)
        east, west = depth(1, 0), depth(-1, 0)
        shape = np.zeros((len(places), SHAPE), np.float32)
        shape[:, GRADIENT] = (east - west) / (2 * step)
        shape[:, CURVATURE] = (east - 2 * middle + west) / step**2
        if len(self.centre) == 2:
            north, south = depth(0, 1), depth(0, -1)
            shape[:, GRADIENT + 1] = (north - south) / (2 * step)
            shape[:, CURVATURE + 1] = (depth(1, 1) - depth(1, -1) - depth(-1, 1) + depth(-1, -1)) / (4 * step**2)
            shape[:, CURVATURE + 2] = (north - 2 * middle + south) / step**2
        shape[:, HILLSIDE_SLOPE : HILLSIDE_SLOPE + 2] = -slowness * shape[:, GRADIENT : GRADIENT + 2]
        return shape

    def third_derivative(self, places: Array) -> float:
        """The greatest gradient of the depth's Laplacian at `places` (n, 2)."""
        laplacian = ndimage.laplace(self.coefficients, mode="nearest")
        squares = sum(np.gradient(laplacian, axis=axis) ** 2 for axis in range(laplacian.ndim))
        index = (places[:, : len(self.centre)] - self.origin) / self.step
        return math.sqrt(ndimage.map_coordinates(squares, index.T, order=0, mode="nearest").max()) / self.step**3


class Side(NamedTuple):
    """The sources of a survey, or its receivers."""

    stations: Array  # (traces, 3)
    places: Array  # (traces, 2): where they are once the traces have their sections' offsets
    slowness: Array  # (traces,): at the stations


@dataclass(frozen=True)
class Topography:
    """Pairs are for the sources and for the receivers."""

    sides: tuple[Side, Side]
    surfaces: tuple[FittedSurface, FittedSurface]
    width: float  # of the widest window
    error: float  # an estimate of the worst that is left in R, as a share of it

    @property
    def statics(self) -> Array:
        """(traces,): the vertical time from both stations up to the surfaces, at the places where they are moved to."""
        statics = np.zeros(len(self.sides[0].stations))
        for side, surface in zip(self.sides, self.surfaces, strict=True):
            statics += (side.stations[:, 2] - surface.depth(side.places)) * side.slowness
        return statics

    @property
    def velocity(self) -> Array:
        """(traces,): the mean of that at the source and that at the receiver."""
        sources, receivers = self.sides
        return 2 / (sources.slowness + receivers.slowness)

    def shapes(self, midpoints: Array, offsets: Array) -> Array:
        """BeamBank.hills, for centres at `midpoints` with `offsets`, both (centres, 2)."""
        ends = midpoints - offsets / 2, midpoints + offsets / 2
        shapes = []
        for side, surface, places in zip(self.sides, self.surfaces, ends, strict=True):
            shapes.append(surface.shape(places, float(side.slowness.mean())))
        return np.stack(shapes, axis=1)


def is_hilly(stations: Array) -> bool:
    """Whether stations (n, 3) differ in depth."""
    return bool(np.ptp(stations[:, 2]) > SAME_POSITION)


def fit_topography(sides: tuple[Side, Side], areal: bool, narrowest: float, widest: float) -> Topography:
    """The smoothest surfaces, with the widest window in the given range, that keep R about as well as any can."""
    extent = max(float(np.ptp(side.stations[:, :2], axis=0).max()) for side in sides)
    scale_count = max(math.ceil(math.log(extent / narrowest, _SCALE_RATIO)), 1)
    scales = narrowest * _SCALE_RATIO ** np.arange(scale_count, 0, -1)
    ladders = [_ever_closer_fits(side, 2 if areal else 1, scales, _MARGIN * widest) for side in sides]

    candidates = []
    for source_fit, receiver_fit in zip(*ladders, strict=True):
        third_derivative = source_fit.third_derivative + receiver_fit.third_derivative
        error_of_unit_width = 5 / 24 * (OMEGA * third_derivative) ** 2
        width = (_WIDTH_TOLERANCE / (error_of_unit_width + NOT_ZERO)) ** (1 / 6)
        width = min(max(width, narrowest), widest)
        statics_error = source_fit.statics_error + receiver_fit.statics_error
        error = error_of_unit_width * width**6 + statics_error
        candidates.append(Topography(sides, (source_fit.surface, receiver_fit.surface), width, error))
        if statics_error < _TOLERANCE:  # a closer fit could only narrow the windows
            break
    least_error = min(candidate.error for candidate in candidates)
    return next(candidate for candidate in candidates if candidate.error <= least_error + _TOLERANCE)


class _Fit(NamedTuple):
    surface: FittedSurface
    third_derivative: float  # of the time that it adds to a vertical ray; the greatest
    statics_error: float  # of R


def _ever_closer_fits(side: Side, dimensions: int, scales: Array, margin: float) -> Iterator[_Fit]:
    """A plane through the stations, corrected in turn by its misfit smoothed over each of the falling `scales`.

    The long scales bridge the gaps between lines of stations. Reference: Barnes, Journal of Applied Meteorology 3
    (1964).
    """
    stations = group_means(bin_numbers(side.stations, _SAME_STATION), side.stations)
    positions = stations[:, :dimensions]
    depths = stations[:, 2]
    slowness = float(side.slowness.mean())
    places = group_means(bin_numbers(side.places, _SAME_STATION), side.places)

    centre = positions.mean(axis=0)
    tilt = np.linalg.pinv(positions - centre, rcond=_NARROWEST_PLANE) @ (depths - depths.mean())
    origin = positions.min(axis=0) - margin
    lengths = np.ptp(positions, axis=0) + 2 * margin
    surface = FittedSurface(centre, float(depths.mean()), tilt, origin, 1.0, np.zeros((1,) * dimensions))
    for scale in scales:
        surface = _corrected(surface, positions, depths, _CELL * scale, lengths)
        statics = (depths - surface.depth(positions)) * slowness
        yield _Fit(surface, surface.third_derivative(places) * slowness, _statics_error(positions, statics))


def _corrected(surface: FittedSurface, positions: Array, depths: Array, step: float, lengths: Array) -> FittedSurface:
    """The surface plus the smoothed misfit of stations (n, dimensions), on a grid with `step` and `lengths`."""
    counts = tuple(np.ceil(lengths / step).astype(int) + 1)
    nodes = np.indices(counts).reshape(len(counts), -1).T
    correction = _smoothed(depths - surface.depth(positions), (positions - surface.origin) / step, nodes, counts)
    relief = surface.relief(surface.origin + step * nodes) + correction
    return replace(surface, step=step, coefficients=ndimage.spline_filter(relief.reshape(counts), mode="nearest"))


def _smoothed(misfits: Array, positions: Array, nodes: Array, counts: tuple[int, ...]) -> Array:
    """At each of a grid's `nodes`, the value of a plane fitted to the `misfits` near it with Gaussian weights.

    A mere mean would be biased at the survey's edges. `positions` and `nodes` are (n, dimensions), in grid steps.
    """
    cells = np.ravel_multi_index(tuple(np.round(positions).astype(int).T), counts)
    dimensions = len(counts)

    def local_sum(values: Array) -> Array:
        sums = np.bincount(cells, values, len(nodes)).reshape(counts)
        return ndimage.gaussian_filter(sums, 1 / _CELL, mode="constant").ravel()

    density = local_sum(np.ones(len(misfits)))

    def local_mean(values: Array) -> Array:
        return local_sum(values) / np.maximum(density, NOT_ZERO)

    mean_misfit = local_mean(misfits)
    centroid = np.column_stack([local_mean(x) for x in positions.T])
    trend = np.column_stack([local_mean(x * misfits) for x in positions.T]) - centroid * mean_misfit[:, None]
    scatter = np.empty((len(nodes), dimensions, dimensions))
    for i, j in np.ndindex(dimensions, dimensions):
        scatter[:, i, j] = local_mean(positions[:, i] * positions[:, j]) - centroid[:, i] * centroid[:, j]
    scatter += np.eye(dimensions) * (_LEAST_SCATTER / _CELL) ** 2
    gradient = np.linalg.solve(scatter, trend[..., None])[..., 0]
    fading = density / (density + _DAMPING * density[cells].mean())
    return fading * (mean_misfit + (gradient * (nodes - centroid)).sum(axis=1))


def _statics_error(positions: Array, statics: Array) -> float:
    """The share of R that the `statics` of stations (n, dimensions) may cost a dipping reflector, in the worst zone.

    A phase error that scatters from station to station costs half its square. One that lasts for a wavelength or more
    also focuses the wave, which changes R by about half the phase itself.
    """
    phases = OMEGA * _OBLIQUITY_ERROR * statics
    stretch = bin_numbers(positions, 1.0)
    lasting_phases = group_means(stretch, phases)[stretch]
    zone = bin_numbers(positions, _FRESNEL_ZONE)
    errors = (group_means(zone, phases**2) + np.sqrt(group_means(zone, lasting_phases**2))) / 2
    return float(errors.max())
