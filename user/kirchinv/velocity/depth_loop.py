"""The loop of depth tomography: from long scales to short and from the top down, keeping the flattest model."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import gaussian_filter

from kirchinv.core.axes import Array, Grid
from kirchinv.core.errors import InputError, log, require
from kirchinv.core.velocity import Velocity
from kirchinv.jobs.iterations import SavedState
from kirchinv.parameters.velocity import DepthIterations
from kirchinv.problem.preparation import ImagingProblem
from kirchinv.velocity.constraints import Constraints
from kirchinv.velocity.depth_tomography import Analysis, Measurement
from kirchinv.velocity.depth_update import Smoother, solve

_DAMPING = 0.1, 0.06  # of the largest singular value, at first and at last
_LEAST_FORGETTING = 0.1
_PICK_ERROR = 0.02  # wavelengths, rms: what gathers show even with the right model
_LARGEST_STEP = 0.08  # of ln(slowness), or of epsilon
_FINEST = 0.4  # wavelengths
_SHRINKING, _DEEPENING = 0.7, 0.25  # the shares of the loop over which the scale shrinks and the picks deepen
_FIRST_DEPTH = 0.6  # of the model
_LEAST_FLATNESS = 0.06  # noise stays below this, however the model is bent to fit it
_DIVERGED = 0.9  # of the best flatness
_LEAST_ETA = -0.3


@dataclass(frozen=True)
class DepthModel:
    velocity: Velocity
    coverage: Array  # on its grid
    flatness: list[float]  # from the starting model on


def depth_tomography(problem: ImagingProblem, constraints: Constraints, keys: DepthIterations) -> DepthModel:
    """From problem.velocity, which must not have been smoothed. The result lies on problem.grid."""
    finest = keys.finest or _FINEST * problem.frame.length
    analysis = Analysis(problem, keys.widest, finest, keys.update != "velocity")
    if constraints.water and not constraints.floor:
        constraints = replace(constraints, floor=analysis.sea_floor(constraints.water))
    keys = replace(keys, coarsest=max(keys.coarsest or analysis.longest / 4, finest), finest=finest)
    start = constraints.held(_on_grid(problem.velocity, problem.grid, analysis.with_epsilon))
    constraints, options = replace(constraints, guide=constraints.guide or start), problem.options
    require(
        constraints.free(start.grid).any() or analysis.with_epsilon,
        "fixed=, water= and corridor= leave no velocity to update",
    )
    saved = SavedState(options.checkpoint, options.inputs()) if options.checkpoint and options.inputs else None
    state = (saved.load() if saved else {}) or {
        "model": _fields(start),
        "best": _fields(start),
        "history": np.zeros(0),
        "coverage": np.zeros(0),
    }
    model, best, coverage, history = (
        _with_fields(start, state["model"]),
        state["best"],
        state["coverage"],
        state["history"].tolist(),
    )
    if history:
        log.warning(f"checkpoint={options.checkpoint}: resuming after {len(history) - 1} of {keys.nloop} updates")
    for iteration in range(len(history), keys.nloop + 1):
        if history and history[-1] < _DIVERGED * max(history):
            log.warning(
                f"stopped after {iteration - 1} updates, which made the gathers less flat; the picks may follow noise"
            )
            break
        try:
            found = analysis.measure(model)
        except InputError as error:
            if not iteration or max(history) < _LEAST_FLATNESS:
                raise
            log.warning(f"stopped after {iteration - 1} updates: {error}")
            break
        if not iteration:  # the less moveout there is above the picks' own errors, the more the start is trusted
            state["forgetting"] = np.clip((_PICK_ERROR / found.equations.rms()) ** 2, _LEAST_FORGETTING, 1)
        history.append(found.flatness)
        log.info(f"update {iteration} of {keys.nloop}: flatness {found.flatness:.3f}, {len(found.depths)} picks")
        if found.flatness >= max(history):
            best, coverage = _fields(model), _coverage(found, analysis.grid, finest)
        if iteration < keys.nloop:
            change = _change(
                analysis,
                found,
                constraints,
                keys,
                float(state["forgetting"]),
                _since(start, model, analysis),
                iteration / keys.nloop,
            )
            model = constraints.held(_updated(model, change, analysis.grid))
        if saved:
            saved.save(
                model=_fields(model), best=best, coverage=coverage, history=history, forgetting=state["forgetting"]
            )
    require(
        max(history) > _LEAST_FLATNESS,
        f"the gathers hold no coherent events: their flatness reaches only {max(history):.2f}; check the data and the "
        "starting velocity",
    )
    if keys.nloop and max(history) <= 1.01 * history[0]:
        log.warning(
            "the gathers are no flatter than with the starting model; look at them, and at multiples and noise in the "
            "data"
        )
    covered = Velocity(np.minimum(np.sqrt(coverage), 1), analysis.grid).on(start.grid)
    return DepthModel(_with_fields(start, best), covered.astype(np.float32), history)


def _on_grid(velocity: Velocity, grid: Grid, with_epsilon: bool) -> Velocity:
    def sampled(own: Velocity) -> Velocity:
        return replace(
            own, values=own.on(grid).astype(np.float32), grid=grid, hangs_from_surface=False, is_picked=False
        )

    anisotropy = velocity.anisotropy
    return replace(
        sampled(velocity), anisotropy=(sampled(anisotropy[0]), *anisotropy[1:]) if with_epsilon else anisotropy
    )


def _fields(model: Velocity) -> Array:
    """The velocity, and epsilon if it lies on the same grid."""
    return np.stack([own.values for own in (model, *model.anisotropy[:1]) if own.grid is model.grid])


def _with_fields(model: Velocity, fields: Array) -> Velocity:
    epsilon = [replace(model.anisotropy[0], values=own) for own in fields[1:]]
    return replace(model, values=fields[0], anisotropy=(*epsilon, *model.anisotropy[len(epsilon) :]))


def _since(start: Velocity, model: Velocity, analysis: Analysis) -> Array:
    """The change of the model so far, in the form of an update."""
    now, then = _fields(model), _fields(start)
    changes = [np.log(then[0] / now[0]), *(now[1:] - then[1:])][: 1 + analysis.with_epsilon]
    return np.stack([Velocity(own, model.grid).on(analysis.grid) for own in changes])


def _coverage(found: Measurement, grid: Grid, length: float) -> Array:
    """About 1 where the rays are dense."""
    density = found.equations.coverage().reshape(-1, *grid.shape)[0]
    density = gaussian_filter(
        density, [own * length / axis.d * (axis.n > 1) for own, axis in zip((2, 2, 1), grid[::-1], strict=True)]
    )
    return density / np.percentile(density[density > 1e-3 * density.max()], 75)


def _change(
    analysis: Analysis,
    found: Measurement,
    constraints: Constraints,
    keys: DepthIterations,
    forgetting: float,
    since: Array,
    done: float,
) -> Array:
    """`done` is the share of the loop that is. A part of the change `since` the start must be earned anew, so that
    what the picks do not insist on fades."""
    assert keys.coarsest and keys.finest
    grid, z, shrunk = analysis.grid, analysis.grid.z, min(done / _SHRINKING, 1)
    length, damping = (first * (last / first) ** shrunk for first, last in ((keys.coarsest, keys.finest), _DAMPING))
    above = _FIRST_DEPTH + (1.2 - _FIRST_DEPTH) * min(done / _DEEPENING, 1) - (found.depths - z.o) / (z.last - z.o)
    equations = replace(found.equations, weights=found.equations.weights * np.clip(0.5 + 5 * above, 0.05, 1))
    forgotten = forgetting * since
    equations = replace(
        equations, residuals=equations.residuals - equations.rows @ forgotten.ravel().astype(np.float32)
    )
    # Without this, the update would stay where the rays are densest, near the surface.
    gain = (_coverage(replace(found, equations=equations), grid, length) + 0.08) ** -0.3
    gains = [
        gain * constraints.free(grid) * (keys.update != "epsilon"),
        *[gain * ~constraints.in_water(grid)] * analysis.with_epsilon,
    ]
    smoother = Smoother(
        grid, (1.5 * length, keys.finest), analysis.along_beds(found.moveout, 2 * keys.finest), np.stack(gains)
    )
    return _LARGEST_STEP * np.tanh(
        (solve(equations, smoother, max(damping, _DAMPING[0] * forgetting) * keys.stiffness) - forgotten)
        / _LARGEST_STEP
    )


def _updated(model: Velocity, change: Array, grid: Grid) -> Velocity:
    widths = [abs(0.5 * own.d / fine.d) * (fine.n > 1) for own, fine in zip(grid[::-1], model.grid[::-1], strict=True)]
    slowness, *epsilon = (gaussian_filter(Velocity(own, grid).on(model.grid), widths, mode="nearest") for own in change)
    fields = [model.values * np.exp(-slowness)]
    for own in epsilon:
        delta = model.anisotropy[1].on(model.grid)
        fields.append(np.clip(model.anisotropy[0].values + own, delta + _LEAST_ETA * (1 + 2 * delta), 1.0))
    return _with_fields(model, np.stack(fields).astype(np.float32))
