"""Interval velocity from picked migration slownesses."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import fft, sparse
from scipy.ndimage import gaussian_filter
from scipy.sparse.linalg import LinearOperator, lsqr

from kirchinv.compute.threads import Progress, spans, thread_map
from kirchinv.core.axes import Array, Axis, Field, Grid
from kirchinv.core.errors import log, require
from kirchinv.core.machine import free_memory, thread_count
from kirchinv.core.numerics import NOT_ZERO
from kirchinv.core.velocity import Velocity
from kirchinv.signals.robust import cauchy_weights
from kirchinv.velocity.constraints import Constraints
from kirchinv.velocity.time.events import (
    OFFSETS,
    OUTLIER,
    PICK_ERROR,
    RAY_BATCH_BYTES,
    Events,
    layered_start,
    robust_deviation,
    select_events,
)
from kirchinv.velocity.time.line_integrals import filtered_rows
from kirchinv.velocity.time.options import InversionOptions
from kirchinv.velocity.time.pick_limits import floor_of_picks
from kirchinv.velocity.time.pyramid import Pyramid
from kirchinv.velocity.time.reflections import Background, Reflections

_LARGEST_STEP = 0.12  # relative change of slowness in one iteration
_VARIATION = 0.015  # expected relative change of slowness. It is set low, since neighbouring picks share their errors
_STEP_SHARES = 1.0, 0.4, 0.15  # of a step, which are tried in turn
_SURVIVING = 0.7  # of the rays, for a gather or a model to be judged by them
_TOLERATED_RISE = 1.1  # of the cost in one step: the prior may have to undo an earlier overfit
_LSQR_ITERATIONS = 200
_LSQR_TOLERANCE = 1e-4  # well below the error of the picks
_EVENTS_AT_ONCE = 64  # bounds the memory of the rays
_SHARE_FOR_THREADS = 8  # further threads get one part in so many of the free memory
_FIT_REWEIGHTINGS = 4
_LEAST_TRACE_WEIGHT = 0.02  # keeps the fit of a pyramid determined when most traces drop out
_LEAST_COHERENCE = 0.3  # so that no event is lost altogether while the model is still wrong
_MOST_DISAGREEMENT = 20  # as a factor, between the user's limits and the picks: more is a wrong unit
_REFINEMENT = 4  # of the result's grid against that of the inversion


@dataclass(frozen=True)
class Estimate:
    """`misfits` are the typical relative errors of the predicted migration slownesses, from the starting model on."""

    velocity: Field
    start: Field
    coverage: Field
    misfits: list[float]


class _Linearised(NamedTuple):
    """The equations about one model. Both sides are relative changes of slowness."""

    rows: sparse.csr_array  # (events, nodes): Fowler's G
    residuals: Array  # (events,): picked less predicted
    weights: Array  # (events,): zero for events whose rays fail

    @property
    def misfit(self) -> float:
        return robust_deviation(self.residuals, self.weights)


def invert(
    picks: Field,
    confidence: Field | None,
    slopes: Field | None,
    options: InversionOptions,
    report: Callable[[int, float], None] | None = None,
    constraints: Constraints | None = None,
) -> Estimate:
    """Velocity (z, x) whose rays explain the migration slownesses `picks` (time, midpoint).

    Each iteration places every event in depth by its normal ray, traces its gather, and compares the best-fitting
    pyramid with the pick. The step solves  min |W (G dm - ds)|^2 + |S^-1 dm|^2  with Fowler's G, from which the
    reflector's own movement has been eliminated. S smooths over ever shorter lengths, and W, the confidence, is lowered
    for picks that disagree with the rest (Cauchy's weights). The model with the least misfit is returned.
    """
    events = select_events(picks, confidence, slopes, options)
    start = layered_start(events, picks, options.hmax)
    # The model's depths count from time zero. Those of the constraints and of the result are absolute.
    absolute_grid = Grid(replace(start.grid.z, o=options.zsurface), start.grid.x)
    constraints = constraints or Constraints()
    if constraints.water and not constraints.floor:
        constraints = floor_of_picks(constraints, picks)
    limits = constraints.limits(absolute_grid)
    picked_velocity = float(np.median(start.values))
    start = _clipped(start, constraints.guide.on(absolute_grid) if constraints.guide else start.values, limits)
    require(
        1 / _MOST_DISAGREEMENT < np.median(start.values) / picked_velocity < _MOST_DISAGREEMENT,
        f"vlow=, vhigh=, water= or guide= puts the velocity at {np.median(start.values):.4g}, and the picks at "
        f"{picked_velocity:.4g}; check their unit",
    )

    with Progress("inverting the picks") as progress:

        def finished(iteration: int, misfit: float) -> None:
            progress.advance(1 / (options.niter + 1))
            if report:
                report(iteration, misfit)

        model, equations, misfits = _iterate(start, events, limits, options, finished)

    keys = {key: value for key, value in picks.keys.items() if key.startswith(("line_", "cdp_", "projection"))}
    return Estimate(
        velocity=_refined(model.values, absolute_grid, keys, constraints),
        start=_refined(start.values, absolute_grid, keys, constraints),
        coverage=_coverage(equations, absolute_grid, keys),
        misfits=misfits,
    )


def _iterate(
    start: Velocity,
    events: Events,
    limits: tuple[Array, Array],
    options: InversionOptions,
    report: Callable[[int, float], None],
) -> tuple[Velocity, _Linearised, list[float]]:
    """Gauss-Newton iterations. Returns the model of least misfit, its equations, and the misfit of every iteration."""
    longest, shortest = options.correlation_lengths
    lengths = np.geomspace(longest, shortest, max(1, (2 * options.niter) // 3))  # the last third keeps the shortest

    model = start
    equations = _linearise(model, events)
    require(
        np.count_nonzero(equations.weights) >= 3,
        "the rays of nearly all picks fail; check the picks' unit, hmax= and hrate=",
    )
    misfits = [equations.misfit]
    best_model, best_equations = model, equations
    report(0, misfits[0])

    for iteration in range(1, options.niter + 1):
        noise = max(misfits[-1], PICK_ERROR)
        length = lengths[min(iteration, len(lengths)) - 1]
        step = _step(equations, model, start, noise, (2 * longest, length), options.damping)
        accepted = _line_search(model, equations, step, events, limits, noise)
        if accepted:
            model, equations = accepted
        else:
            require(
                model is not start or iteration < options.niter,
                "the iteration diverges: no step lowers the misfit; "
                "raise damping=, or smooth the picks with rect1= and rect2=",
            )
            if iteration <= len(lengths) // 2:
                log.warning(
                    f"iteration {iteration} diverged and was dropped; "
                    "if many do, raise damping= or smooth the picks with rect2="
                )
        misfits.append(equations.misfit)
        if misfits[-1] <= min(misfits):
            best_model, best_equations = model, equations
        report(iteration, misfits[-1])
    return best_model, best_equations, misfits


def _line_search(
    model: Velocity, equations: _Linearised, step: Array, events: Events, limits: tuple[Array, Array], noise: float
) -> tuple[Velocity, _Linearised] | None:
    """The first share of the step that keeps most rays and hardly raises the cost, if there is one."""
    for share in _STEP_SHARES:
        trial = _clipped(model, model.values * np.exp(-share * step), limits)
        trial_equations = _linearise(trial, events)
        # The two models are compared on the events that have rays in both.
        weights = np.minimum(equations.weights, trial_equations.weights)
        keeps_rays = weights.sum() > _SURVIVING * equations.weights.sum()
        tolerated_cost = _TOLERATED_RISE * _cost(equations.residuals, weights, noise)
        if keeps_rays and _cost(trial_equations.residuals, weights, noise) < tolerated_cost:
            return trial, trial_equations
    return None


def _clipped(model: Velocity, values: Array, limits: tuple[Array, Array]) -> Velocity:
    return replace(model, values=np.clip(values, *limits).astype(np.float32))


def _cost(residuals: Array, weights: Array, noise: float) -> float:
    """The function that Cauchy's weights minimise."""
    return float(weights @ np.log1p((residuals / (OUTLIER * noise)) ** 2))


def _linearise(model: Velocity, events: Events) -> _Linearised:
    """Trace all events' gathers through the model."""
    background = Background(model, model.grid.z.last)
    batches = spans(len(events.weight), _EVENTS_AT_ONCE)
    threads = min(1 + free_memory() // (_SHARE_FOR_THREADS * RAY_BATCH_BYTES), thread_count())
    parts = thread_map(lambda batch: _linearise_batch(background, events.part(batch)), batches, threads)
    rows, residuals, weights = zip(*parts, strict=True)
    node_slownesses = sparse.diags_array(1 / model.values.ravel())
    relative_rows = sparse.vstack(rows, format="csr") @ node_slownesses
    return _Linearised(relative_rows, np.concatenate(residuals), np.concatenate(weights))


def _linearise_batch(background: Background, events: Events) -> _Linearised:
    """As `_linearise`, but the columns are still for absolute changes of slowness."""
    pyramid = events.pyramid
    slowness = pyramid.slowness[:, 0]
    tau = pyramid.tau[:, 0]

    # Undo the time migration, and follow each event's normal ray down to its reflector.
    secant = np.hypot(1, events.tangent)
    unmigrated_midpoint = pyramid.y[:, 0] + tau * events.tangent / (2 * slowness)
    unmigrated_slope = 2 * slowness * events.tangent / secant
    x, z, dips = background.descend(unmigrated_midpoint, tau * secant, unmigrated_slope)
    rays = background.reflections(x, z, dips, events.half_offsets)
    is_usable = rays.exists.sum(axis=1) >= _SURVIVING * OFFSETS
    lateness = pyramid.lateness(rays.midpoints, rays.half_offsets, rays.times, rays.slopes)
    fit, coherence = _semblance_fit(pyramid, rays, rays.exists & is_usable[:, None], lateness, events.frequency)

    # Moving the reflector adds to each time in proportion to cos(angle). It moves so as to keep tau.
    slowness_per_move, tau_per_move = np.einsum("pit,pt->ip", fit[:, :2], np.cos(rays.angles))
    slowness_per_tau = slowness_per_move / np.where(is_usable, tau_per_move, 1)
    trace_factors = (fit[:, 0] - slowness_per_tau[:, None] * fit[:, 1]) / slowness[:, None]

    grid = background.velocity.grid
    return _Linearised(
        rows=filtered_rows(rays.paths, trace_factors[:, None], grid.z, grid.x),
        residuals=(trace_factors * lateness).sum(axis=1),
        weights=np.where(is_usable, events.weight, 0) * coherence**4,
    )


def _semblance_fit(
    pyramid: Pyramid, rays: Reflections, is_used: Array, lateness: Array, frequency: float
) -> tuple[Array, Array]:
    """The filter A of the pyramid that a scan would pick for these rays, and how coherently it would stack them.

    Stacking maximises the sum of cos(omega r) over the misfits r, which is least squares with weights sinc(omega r):
    traces that no pyramid can follow drop out. Those events' picks are the least certain.
    """
    derivatives = pyramid.derivatives(rays.midpoints, rays.half_offsets)
    weights = is_used.astype(float)
    for _ in range(_FIT_REWEIGHTINGS if frequency else 1):
        fit = pyramid.inverse(rays.midpoints, rays.half_offsets, weights, rank=2)
        pyramid_change = np.einsum("pit,pt->pi", fit, lateness)
        misfit_cycles = frequency * (lateness - np.einsum("pti,pi->pt", derivatives, pyramid_change))
        sinc = np.sinc(np.minimum(2 * np.abs(misfit_cycles), 1))
        weights = np.where(is_used, np.maximum(sinc, _LEAST_TRACE_WEIGHT), 0)
    stack = np.where(is_used, np.cos(2 * np.pi * misfit_cycles), 0).sum(axis=1)
    fold = np.maximum(is_used.sum(axis=1), 1)
    return fit, np.maximum(stack / fold, _LEAST_COHERENCE)


def _step(
    equations: _Linearised, model: Velocity, start: Velocity, noise: float, lengths: tuple[float, float], damping: float
) -> Array:
    """The next relative change of slowness (1, x, z), for picks with a relative error of `noise`.

    The prior is on the whole change since the start, so that what early steps got wrong does not stay. That change is
    the sum of two smooth random fields, one for each of `lengths`. The unknowns are the cosine transform of the white
    noise that gives that sum, so that smoothing is a multiplication.
    """
    z, x, _ = model.grid
    rows = equations.rows
    root_weights = np.sqrt(equations.weights * cauchy_weights(equations.residuals, OUTLIER * noise))
    gain = np.sqrt(sum(_smoothing_gain(model.grid, length) ** 2 for length in lengths))

    def total_change(rough: Array) -> Array:
        return np.asarray(fft.idctn(gain * rough.reshape(x.n, z.n), norm="ortho")).ravel()

    def forward(rough: Array) -> Array:
        return root_weights * (rows @ total_change(rough))

    def adjoint(residuals: Array) -> Array:
        gradient = rows.T @ (root_weights * residuals)
        return np.asarray(gain * fft.dctn(gradient.reshape(x.n, z.n), norm="ortho")).ravel()

    system = LinearOperator(rows.shape, forward, adjoint, dtype=float)
    change_so_far = np.log(start.values / model.values).ravel()
    target = root_weights * (equations.residuals + rows @ change_so_far)
    rough = lsqr(system, target, damp=damping * noise / _VARIATION, iter_lim=_LSQR_ITERATIONS, atol=_LSQR_TOLERANCE)[0]
    step = total_change(rough) - change_so_far
    shrinkage = min(1.0, _LARGEST_STEP / max(np.abs(step).max(), NOT_ZERO))
    return (step * shrinkage).reshape(1, x.n, z.n)


def _smoothing_gain(grid: Grid, length: float) -> Array:
    """(x, z): the cosine spectrum of a Gaussian that turns white noise into a smooth field, both of unit variance."""
    z, x, _ = grid

    def gain_along(axis: Axis, correlation_length: float) -> Array:
        width = correlation_length / axis.d / np.sqrt(2)
        wavenumbers = np.pi * np.arange(axis.n) / axis.n
        return np.asarray(np.sqrt(2 * np.sqrt(np.pi) * width) * np.exp(-0.5 * (width * wavenumbers) ** 2))

    return np.outer(gain_along(x, length), gain_along(z, min(length, z.last / 5)))


def _coverage(equations: _Linearised, grid: Grid, keys: dict[str, str]) -> Field:
    """From 0 to 1: how strongly the picks depend on each node."""
    z, x, _ = grid
    sensitivity = np.sqrt(equations.rows.power(2).T @ equations.weights)
    sensitivity = gaussian_filter(sensitivity.reshape(x.n, z.n), 1.0)
    coverage = np.minimum(sensitivity / np.percentile(sensitivity, 90), 1)
    return Field(coverage, (z, x), keys=keys | {"label": "Coverage"})


def _refined(velocity: Array, grid: Grid, keys: dict[str, str], constraints: Constraints) -> Field:
    """The velocity (1, x, z) on a grid fine enough for an image, since the migrations take that grid by default."""
    from scipy.interpolate import RectBivariateSpline

    z = replace(grid.z, n=(grid.z.n - 1) * _REFINEMENT + 1, d=grid.z.d / _REFINEMENT)
    x = replace(grid.x, n=(grid.x.n - 1) * _REFINEMENT + 1, d=grid.x.d / _REFINEMENT)
    spline = RectBivariateSpline(grid.x.values, grid.z.values, velocity[0])
    values = np.clip(spline(x.values, z.values), *constraints.limits(Grid(z, x)))[0]
    return Field(values.astype(np.float32), (z, x), f"{z.unit}/s" if z.unit else "", keys | {"label": "Velocity"})
