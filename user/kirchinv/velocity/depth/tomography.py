"""Depth tomography from start to end: prepare the traces, choose the start, iterate, and judge the result."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kirchinv.compute.threads import Progress
from kirchinv.core.axes import Array
from kirchinv.core.errors import InputError, log, require
from kirchinv.core.gridded import GriddedProperty
from kirchinv.core.shortcuts import name_shortcuts
from kirchinv.core.velocity import Velocity
from kirchinv.jobs.iterations import SavedState
from kirchinv.parameters.velocity import DepthIterations
from kirchinv.problem.preparation import ImagingProblem
from kirchinv.velocity.depth.iteration import SURE_FLATNESS, Loop, State, with_fields
from kirchinv.velocity.depth.preparation import Preparation, Start
from kirchinv.velocity.depth.reduction import TraceKeeper

_LEAST_FLATNESS = 0.06  # noise stays below this, however the model is bent to fit it
_SURE_COVERAGE = 0.1  # the result is marked as doubtful if rays cover less than this share of the image
_LEAST_GAIN = 1.01  # of the starting flatness: less is no improvement


@dataclass(frozen=True)
class DepthModel:
    velocity: Velocity
    coverage: Array  # on its grid, from 0 to 1
    flatness: list[float]  # from the starting model on
    doubts: list[str]  # reasons not to trust it


def depth_tomography(
    problem: ImagingProblem, start: Start, with_shallow: Start | None, keys: DepthIterations, keeper: TraceKeeper
) -> DepthModel:
    """Update `start`, or `with_shallow` if that fits the data. The result lies on problem.grid."""
    options = problem.options
    checkpoint = None
    stored = {}
    if options.checkpoint and options.inputs:
        checkpoint = SavedState(options.checkpoint, options.inputs())
        stored = checkpoint.load()
    preparation = Preparation(problem, start, with_shallow, keys, keeper)
    if stored:
        state = State(**stored)
        log.warning(f"checkpoint={options.checkpoint}: resuming after {state.updates} of {keys.nloop} updates")
        loop = preparation.loop(bool(state.shortcuts), bool(state.low_band))
    else:
        loop, state = preparation.beginning()

    interruptions = []
    with Progress("depth tomography") as progress:
        migrations_left = keys.nloop - state.updates
        while state.updates < keys.nloop and not state.is_finished:
            try:
                loop.advance(state)
            except InputError as error:
                if state.history.max(initial=0) < _LEAST_FLATNESS:
                    raise
                log.warning(f"stopped after {state.updates} updates: {error}")
                interruptions.append(f"its tomography stopped after {state.updates} of {keys.nloop} updates: {error}")
                break
            if checkpoint:
                checkpoint.save(**vars(state))
            progress.advance(1 / migrations_left)
    if state.settled:
        name_shortcuts(f"an early end as the model has settled after {state.updates} updates")
    return _best_model(loop, state, interruptions)


def _best_model(loop: Loop, state: State, interruptions: list[str]) -> DepthModel:
    """The model with the flattest gathers, and a warning for each reason to doubt it."""
    flattest = state.history.max()
    require(
        flattest > _LEAST_FLATNESS,
        f"the gathers hold no coherent events: their flatness reaches only {flattest:.2f}; check the data and the "
        "starting velocity",
    )
    has_less_moveout = np.isfinite(state.least_moveout) and not np.array_equal(state.best, loop.fields(loop.start))
    if loop.keys.nloop and flattest <= _LEAST_GAIN * state.history[0] and not has_less_moveout:
        log.warning(
            "the gathers are no flatter than with the starting model: either that was right, or the picks follow "
            "multiples or noise; look at the gathers"
        )
    coverage = GriddedProperty(np.minimum(np.sqrt(state.coverage), 1), loop.analysis.grid)
    doubts = _doubts(flattest, coverage.on(loop.analysis.problem.grid)) + interruptions
    for doubt in doubts:
        log.warning(f"the velocity cannot be trusted: {doubt}")
    return DepthModel(
        velocity=with_fields(loop.start, state.best),
        coverage=coverage.on(loop.start.grid).astype(np.float32),
        flatness=state.history.tolist(),
        doubts=doubts,
    )


def _doubts(flatness: float, coverage: Array) -> list[str]:
    doubts = []
    if flatness < SURE_FLATNESS:
        doubts.append(f"the gathers stay noisy or curved, at a flatness of {flatness:.2f}")
    covered_share = float(np.mean(coverage > 0.5))
    if covered_share < _SURE_COVERAGE:
        doubts.append(f"the picks' rays cover only {100 * covered_share:.0f} % of the image")
    return doubts
