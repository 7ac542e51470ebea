"""Least-squares migration."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from kirchinv.compute.threads import Progress
from kirchinv.core.axes import Array, Field, shape_of
from kirchinv.core.errors import require
from kirchinv.core.machine import limited_threads, size_text
from kirchinv.imaging.common_gather import GatherInversion
from kirchinv.modeling.scattering import Scattering
from kirchinv.parameters.imaging import GatherMethod, Panels
from kirchinv.problem.preparation import ImagingProblem
from kirchinv.signals.wavelet import Wavelet
from kirchinv.summation.banks.trace_bank import FilteredTraces

_BANK_BYTES = 2**25  # of filtered traces for each thread
_WORKING_COPIES = 6  # of the model and of the data, besides one of each for every iteration
_STALLED = 0.01  # a step that lowers the misfit by less than this share is followed by one along the gradient


@dataclass(frozen=True)
class Fit:
    """`misfits[i]` is |L m - d| / |d| after i iterations."""

    model: Field
    residual: Array
    misfits: list[float]


class _Direction(NamedTuple):
    """A direction of search, and the data that it models."""

    model: Array
    data: Array


def least_squares(
    problem: ImagingProblem,
    wavelet: Wavelet,
    iterations: int,
    preconditioned: bool = True,
    report: Callable[[int, float], None] | None = None,
) -> Fit:
    """Minimise |L m - d| over the Kirchhoff reflectivity m (z, x, [y]); dead traces are no part of d.

    Each step is along the true-amplitude image of the residual, which is nearly the inverse of L. That operator is not
    the adjoint, so the method is generalised conjugate residuals: the modeled step is made orthogonal to all earlier
    ones, and the misfit cannot rise. Without the preconditioner it equals conjugate gradients.
    """
    operator = Scattering(problem, wavelet)
    _require_room(problem, operator, iterations)
    residual = np.zeros(problem.survey.traces.shape, np.float32)
    residual[problem.rows] = problem.survey.traces[problem.rows]
    data_norm = _norm(residual)
    migrate = _true_amplitude(problem) if preconditioned else operator.adjoint
    model = np.zeros(shape_of(operator.model_axes), np.float32)
    directions: list[_Direction] = []  # their data are orthonormal
    misfits = [1.0]
    is_stalled = False
    checkpoint = problem.options.open_checkpoint([(slice(i, i + 1),) for i in range(iterations)])

    with Progress("least squares") as progress:
        for iteration in range(iterations):
            if checkpoint and checkpoint.has(iteration):
                _, stored = next(checkpoint.load(iteration))
                step = stored[: model.size].reshape(model.shape)
                modeled = stored[model.size :].reshape(residual.shape)
            else:
                with limited_threads(problem.options.most_threads):
                    step = operator.adjoint(residual) if is_stalled else migrate(residual)
                    step = step.reshape(model.shape)
                    step /= _norm(step) or 1
                    modeled = operator.forward(step)
                for earlier in directions:
                    overlap = _dot(modeled, earlier.data)
                    step = step - overlap * earlier.model
                    modeled = modeled - overlap * earlier.data
                if checkpoint:
                    checkpoint.save(iteration, np.concatenate([step.ravel(), modeled.ravel()]))

            length = _norm(modeled)
            require(
                length or directions,
                "the image is blank: no recorded time reaches it; check the image grid and the units",
            )
            if length:
                direction = _Direction(step / length, modeled / length)
                directions.append(direction)
                distance = _dot(residual, direction.data)
                model += distance * direction.model
                residual -= distance * direction.data
            misfits.append(_norm(residual) / data_norm)
            is_stalled = not is_stalled and misfits[-1] > (1 - _STALLED) * misfits[-2]
            if report:
                report(iteration + 1, misfits[-1])
            progress.advance(1 / iterations)
    return Fit(Field(model, operator.model_axes, keys=problem.keys), residual, misfits)


def _require_room(problem: ImagingProblem, operator: Scattering, iterations: int) -> None:
    """All directions of search stay in memory, and so do the ray tables of the operator and of its preconditioner."""
    geometry = operator.geometry
    samples = len(problem.survey) * problem.survey.time.n + int(np.prod(problem.grid.shape))
    direction_bytes = 4 * (iterations + _WORKING_COPIES) * samples
    table_bytes = int(2 * geometry.table_bytes() * geometry.tiling.counts[0] * geometry.tiling.counts[1])
    needed = direction_bytes + table_bytes
    room = problem.options.room(2 * geometry.size + _BANK_BYTES * problem.options.threads)
    require(
        needed <= room,
        f"niter={iterations} needs {size_text(needed)} for the rays and the steps, "
        f"and memory= leaves {size_text(room)}",
    )


def _true_amplitude(problem: ImagingProblem) -> Callable[[Array], Array]:
    """A function from traces to their stacked image of R. The rays are traced once, here."""
    domain = "shot" if problem.acquisition.gathers.kind == "source" else "offset"
    migration = GatherInversion(problem, Panels(stack=True), GatherMethod(domain=domain)).migration("r")
    window = migration.geometry.tiling.whole
    tables = migration.geometry.block(window)
    maker = migration.maker
    assert isinstance(maker, FilteredTraces)

    def migrate(traces: Array) -> Array:
        return replace(migration, maker=replace(maker, data=traces)).compute(window, block=tables)

    return migrate


def _dot(a: Array, b: Array) -> float:
    return float(np.einsum("i,i", a.ravel(), b.ravel(), dtype=np.float64))


def _norm(a: Array) -> float:
    return _dot(a, a) ** 0.5
