"""The smooth velocity (z, x, y) whose stacking slownesses, along vertical rays, fit the picks of an area."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline
from scipy.sparse.linalg import spsolve

from kirchinv.compute.threads import spans
from kirchinv.core.axes import Array, Axis, Grid
from kirchinv.core.numerics import SAMPLES_AT_ONCE
from kirchinv.signals.robust import cauchy_weights
from kirchinv.velocity.constraints import Constraints
from kirchinv.velocity.time.events import OUTLIER, robust_deviation
from kirchinv.velocity.time.options import InversionOptions

_DEGREE = 3  # of the splines: the lowest whose curvature is continuous
_DEPTH_INTERVALS = 8  # of the splines, down to the deepest picks: about as many as there are good reflections
_DEEPEST_PERCENTILE = 98  # of the picks' depths. Below it, the velocity is constant
_LEAST_PICK_ERROR = 0.005  # relative: dips and anisotropy, which are left out, change a stacking velocity by more
_LARGEST_STEP = 0.3  # of ln(velocity) in one iteration
_SETTLED_STEP = 1e-3  # of ln(velocity): far below the errors of the picks
_LAYERED_ITERATIONS = 6
_REWEIGHTINGS = 3  # in each iteration
# The slope of the line that best fits x^4 against x^2, for offsets x spread evenly from 0 to 1.
_QUARTIC_SLOPE = 6 / 7

# The changes of ln(velocity) that are expected between neighbouring coefficients of the splines.
_VERTICAL_BEND = 0.04  # the second difference in depth
_VERTICAL_STEP = 0.3  # the first: so large that it decides only where there is one reflection
_LATERAL_STEP = 0.1  # along x or y, as the rms over depth
_LATERAL_BEND = 0.03  # the same of the second difference
_LATERAL_TWIST = 0.01  # the change of that step with depth. Dix's formula would blow small errors up into such changes
_DEPARTURE = 1.0  # from the first guess: it only keeps the equations solvable where all is fixed


class StackingPicks(NamedTuple):
    """One entry for each reflection at each midpoint."""

    midpoints: Array  # indices, line after line
    times: Array  # two-way and vertical, from the stations
    slowness: Array
    longest_offsets: Array
    weights: Array


@dataclass(frozen=True)
class Columns:
    """The verticals under the midpoints. `surface` holds the stations' depth at each, line after line."""

    grid: Grid
    surface: Array
    constraints: Constraints


@dataclass(frozen=True)
class Splines:
    """ln(velocity), or its departure from a guide, as B-splines with `coefficients` (y, x, z) and `knots`.

    It is constant beyond the knots. Under water their depths count from the sea floor.
    """

    knots: Grid
    coefficients: Array

    def velocity(self, grid: Grid, constraints: Constraints) -> Array:
        """(y, x, z), within the constraints."""
        along_y = _basis(self.knots.y, grid.y.values).toarray()
        along_x = _basis(self.knots.x, grid.x.values).toarray()
        column_coefficients = np.einsum("yj,xi,jik->yxk", along_y, along_x, self.coefficients, optimize=True)
        depths = _burial_depths(grid, constraints)
        logarithms = np.empty(grid.shape)
        for line in range(grid.y.n):
            logarithms[line] = np.einsum("xzk,xk->xz", self.depth_basis(depths[line]), column_coefficients[line])
        velocity = np.exp(logarithms)
        if constraints.guide:
            velocity *= constraints.guide.on(grid)
        return np.clip(velocity, *constraints.limits(grid))

    def depth_basis(self, depths: Array) -> Array:
        """(*depths.shape, coefficients in depth)."""
        return np.asarray(_basis(self.knots.z, depths.ravel()).toarray()).reshape(*depths.shape, -1)


def _burial_depths(grid: Grid, constraints: Constraints) -> Array:
    """(y, x, z): below the sea floor if there is one, since compaction starts there."""
    if constraints.water and constraints.floor:
        return np.asarray(grid.z.values - constraints.floor.on(grid))
    return np.broadcast_to(grid.z.values, grid.shape)


def _basis(knots: Axis, positions: Array) -> sparse.csr_array:
    """(positions, coefficients) of even B-splines. With one knot there is one coefficient."""
    if knots.n == 1:
        return sparse.csr_array(np.ones((len(positions), 1)))
    all_knots = np.arange(-_DEGREE, knots.n + _DEGREE, dtype=float)
    return BSpline.design_matrix(knots.index(positions).clip(0, knots.n - 1), all_knots, _DEGREE)


def _derivative(knots: Axis, positions: Array, order: int) -> sparse.csr_array:
    """That of `_basis`, at positions within the knots."""
    if order == 0:
        return _basis(knots, positions)
    if knots.n == 1:
        return sparse.csr_array((len(positions), 1))
    all_knots = np.arange(-_DEGREE, knots.n + _DEGREE, dtype=float)
    splines = BSpline(all_knots, np.eye(knots.n + _DEGREE - 1), _DEGREE)
    return sparse.csr_array(splines(knots.index(positions), order) / knots.d**order)


def _knots_over(axis: Axis, spacing: float) -> Axis:
    length = abs(axis.last - axis.o)
    if not length:
        return Axis(1)
    intervals = math.ceil(length / spacing)
    return Axis(intervals + 1, min(axis.o, axis.last), length / intervals)


@dataclass(frozen=True)
class DixFit:
    """For the moments m_k = (1 / t) Int v^k dt along the vertical, and offsets up to X, a pick's slowness s is

        s^2 = (1 / m_2) (1 - (6 / 7) (m_4 / m_2^2 - 1) X^2 / (4 m_2 t^2))

    The first factor is that of Dix (1955). The second is what the quartic term of the moveout adds to the hyperbola
    that fits best. The rays of a gather also spread sideways, to the fraction f(z) of half the offset. Where ln(v) has
    the curvature L along the offsets, that adds  -(m_2 t / 8) Int L f^2 dt  to ln(s).

    `azimuths` is the mean of u u' for the offsets' directions u, as xx, xy and yy. The misfit of ln(s) is minimised
    by Gauss-Newton steps, with Cauchy weights and a smooth prior.
    """

    columns: Columns
    events: StackingPicks
    options: InversionOptions
    azimuths: tuple[float, float, float]

    def solve(self, report: Callable[[int, float], None]) -> tuple[Splines, Splines, list[float]]:
        """The model that does not vary laterally, the final one, and the misfits from the first to the second."""
        layered = self._layered()
        spacing = self.options.correlation_lengths[0]
        _, x, y = self.columns.grid
        knots = Grid(layered.knots.z, _knots_over(x, spacing), _knots_over(y, spacing))
        model = Splines(knots, np.broadcast_to(layered.coefficients, _coefficient_shape(knots)))
        misfits = [self._misfit(model)]
        report(0, misfits[0])
        for iteration in range(1, self.options.niter + 1):
            previous = model
            model = self._improved(model)
            misfits.append(self._misfit(model))
            report(iteration, misfits[-1])
            if np.abs(model.coefficients - previous.coefficients).max() < _SETTLED_STEP:
                break
        return layered, model, misfits

    def event_depths(self, model: Splines) -> Array:
        velocity = self._column_velocities(model)
        depths = np.empty(len(self.events.times))
        for batch in self._batches():
            midpoints = self.events.midpoints[batch]
            thickness = self._times_in_cells(velocity, batch) * velocity[midpoints] / 2
            depths[batch] = self.columns.surface[midpoints] + thickness.sum(axis=1)
        return depths

    def _layered(self) -> Splines:
        """From a constant velocity, or from the guide. The knots are laid anew as the picks' depths become known."""
        grid = self.columns.grid
        constraints = self.columns.constraints
        zero_depths = (grid.z.o - _burial_depths(grid, constraints)[..., 0]).ravel()
        top = 0.0 if constraints.water else grid.z.o
        knots = Grid(Axis(_DEPTH_INTERVALS + 1, top, 1.0), Axis(1), Axis(1))
        model = Splines(knots, np.full(_coefficient_shape(knots), self._first_guess))
        for _ in range(_LAYERED_ITERATIONS):
            depths = self.event_depths(model) - zero_depths[self.events.midpoints]
            thickness = max(float(np.percentile(depths, _DEEPEST_PERCENTILE)) - top, _DEPTH_INTERVALS * grid.z.d)
            knots = knots._replace(z=replace(knots.z, d=thickness / _DEPTH_INTERVALS))
            model = self._improved(replace(model, knots=knots))
        return model

    @functools.cached_property
    def _first_guess(self) -> float:
        return 0.0 if self.columns.constraints.guide else -float(np.log(np.median(self.events.slowness)))

    def _misfit(self, model: Splines) -> float:
        return robust_deviation(self._linearised(model)[1], self.events.weights)

    def _noise(self, residuals: Array) -> float:
        return max(robust_deviation(residuals, self.events.weights), _LEAST_PICK_ERROR)

    def _improved(self, model: Splines) -> Splines:
        rows, residuals = self._linearised(model)
        prior = self.options.damping**2 * self._prior(model)
        pull = prior @ (model.coefficients.ravel() - self._first_guess)
        # The picks' error is what the step leaves unexplained. Their misfit before it would let the prior rule.
        noise = _LEAST_PICK_ERROR
        weights = self.events.weights * cauchy_weights(residuals, OUTLIER * self._noise(residuals))
        for _ in range(_REWEIGHTINGS):
            weighted_rows = sparse.diags_array(weights / noise**2) @ rows
            step = spsolve(sparse.csc_array(weighted_rows.T @ rows + prior), weighted_rows.T @ residuals - pull)
            unexplained = residuals - rows @ step
            noise = self._noise(unexplained)
            weights = self.events.weights * cauchy_weights(unexplained, OUTLIER * noise)
        step *= _LARGEST_STEP / max(np.abs(step).max(), _LARGEST_STEP)
        return replace(model, coefficients=model.coefficients + step.reshape(model.coefficients.shape))

    def _prior(self, model: Splines) -> sparse.csr_array:
        """The matrix P for which c' P c sums the squared differences of the coefficients c, over those expected."""
        shape = model.coefficients.shape

        def penalty(orders: tuple[int, int, int], expected: float) -> sparse.csr_array:
            factors = (np.diff(np.eye(count), order, axis=0) for count, order in zip(shape, orders, strict=True))
            squares = [sparse.csr_array(factor.T @ factor) for factor in factors]
            return sparse.csr_array(functools.reduce(sparse.kron, squares)) / expected**2

        # A column of coefficients stands for this many squares of half the longest offset.
        _, x, y = self.columns.grid
        squares = max(abs(x.n * x.d * y.n * y.d) / (self.options.hmax / 2) ** 2, 1) / (shape[0] * shape[1])
        vertical = penalty((0, 0, 2), _VERTICAL_BEND) + penalty((0, 0, 1), _VERTICAL_STEP)
        lateral = penalty((1, 0, 0), _LATERAL_STEP) + penalty((0, 1, 0), _LATERAL_STEP)
        lateral += penalty((2, 0, 0), _LATERAL_BEND) + penalty((0, 2, 0), _LATERAL_BEND)
        twist = penalty((1, 0, 1), _LATERAL_TWIST) + penalty((0, 1, 1), _LATERAL_TWIST)
        return squares * (vertical + penalty((0, 0, 0), _DEPARTURE)) + lateral / shape[2] + twist

    def _column_velocities(self, model: Splines) -> Array:
        """(midpoints, z)."""
        grid = self.columns.grid
        return model.velocity(grid, self.columns.constraints).reshape(-1, grid.z.n)

    def _batches(self) -> list[slice]:
        return spans(len(self.events.times), SAMPLES_AT_ONCE // self.columns.grid.z.n)

    def _times_in_cells(self, velocity: Array, batch: slice) -> Array:
        """(events, z): the two-way time that each event's vertical ray spends around each depth."""
        z = self.columns.grid.z
        midpoints = self.events.midpoints[batch]
        thickness = np.clip(z.values + z.d / 2 - self.columns.surface[midpoints, None], 0, z.d)
        crossing_times = 2 * thickness / velocity[midpoints]
        crossing_times[:, -1] = np.inf  # the last cell has no bottom
        times_at_bases = np.minimum(np.cumsum(crossing_times, axis=1), self.events.times[batch, None])
        return np.diff(times_at_bases, axis=1, prepend=0)

    def _linearised(self, model: Splines) -> tuple[sparse.csr_array, Array]:
        """The derivatives (events, coefficients) of ln(stacking velocity), and its picked less its predicted value."""
        grid = self.columns.grid
        constraints = self.columns.constraints
        events = self.events
        velocities = self._column_velocities(model)
        is_free = constraints.free(grid).reshape(-1, grid.z.n)
        burial_depths = _burial_depths(grid, constraints).reshape(-1, grid.z.n)
        residuals = np.empty(len(events.times))
        vertical_rows = np.empty((len(events.times), model.coefficients.shape[2]))
        curvature_rows = np.empty(vertical_rows.shape)
        for batch in self._batches():
            midpoints = events.midpoints[batch]
            squares = velocities[midpoints] ** 2
            shares = self._times_in_cells(velocities, batch) / events.times[batch, None]
            mean_square = (shares * squares).sum(axis=1)
            heterogeneity = (shares * squares**2).sum(axis=1) / mean_square**2
            squared_tangent = events.longest_offsets[batch] ** 2 / (mean_square * events.times[batch] ** 2)
            # The series fails beyond 45 degrees, where the moveout's curvature grows no further.
            quartic = _QUARTIC_SLOPE * (heterogeneity - 1) * np.minimum(squared_tangent, 1) / 4
            residuals[batch] = -np.log(events.slowness[batch]) - (np.log(mean_square) + quartic) / 2

            # A faster cell raises v^2 there, and leaves time for the ray to go on into the velocity at its end.
            last_cell = grid.z.n - 1 - (shares[:, ::-1] > 0).argmax(axis=1)
            square_at_end = np.take_along_axis(squares, last_cell[:, None], axis=1)
            derivatives = is_free[midpoints] * shares * (squares + square_at_end) / (2 * mean_square[:, None])
            depth_basis = model.depth_basis(burial_depths[midpoints])
            vertical_rows[batch] = np.einsum("ez,ezk->ek", derivatives, depth_basis)

            # At small angles a ray moves sideways by v^2 dt. The mean trace's time exceeds the vertical one.
            spread = 1 - (np.cumsum(shares * squares, axis=1) - shares * squares / 2) / mean_square[:, None]
            squared_path = mean_square * events.times[batch] ** 2 * (1 + squared_tangent.clip(0, 1) / 2)
            derivatives = is_free[midpoints] * shares * spread**2 * squared_path[:, None] / 8
            curvature_rows[batch] = np.einsum("ez,ezk->ek", derivatives, depth_basis)

        xx, xy, yy = self.azimuths
        curvature = xx * self._lateral(model, 2, 0) + 2 * xy * self._lateral(model, 1, 1)
        curvature += yy * self._lateral(model, 0, 2)
        sideways = _row_products(curvature, curvature_rows)
        residuals -= sideways @ model.coefficients.ravel()
        return _row_products(self._lateral(model, 0, 0), vertical_rows) + sideways, residuals

    def _lateral(self, model: Splines, x_order: int, y_order: int) -> sparse.csr_array:
        """(events, coefficients along y and x): a derivative of the splines at each event's midpoint."""
        _, x, y = self.columns.grid
        along_y = _derivative(model.knots.y, y.values, y_order)
        along_x = _derivative(model.knots.x, x.values, x_order)
        return sparse.csr_array(sparse.kron(along_y, along_x))[self.events.midpoints]


def _coefficient_shape(knots: Grid) -> tuple[int, ...]:
    return tuple(1 if axis.n == 1 else axis.n + _DEGREE - 1 for axis in knots[::-1])


def _row_products(lateral: sparse.csr_array, vertical: Array) -> sparse.csr_array:
    """The matrix each of whose rows is the Kronecker product of the same rows of the two."""
    count = vertical.shape[1]
    row_of_entry = np.repeat(np.arange(len(vertical)), np.diff(lateral.indptr))
    values = lateral.data[:, None] * vertical[row_of_entry]
    columns = count * lateral.indices[:, None] + np.arange(count)
    shape = len(vertical), count * lateral.shape[1]
    return sparse.csr_array((values.ravel(), columns.ravel(), count * lateral.indptr), shape)
