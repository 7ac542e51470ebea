"""One iteration of depth tomography, and the schedule: from long scales to short, and from the top down.

A model's "fields" are the array (properties, y, x, z) of what is updated: the velocity, and perhaps epsilon.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
from scipy.ndimage import gaussian_filter

from kirchinv.core.axes import Array, Grid
from kirchinv.core.errors import log, require
from kirchinv.core.gridded import GriddedProperty
from kirchinv.core.velocity import Velocity
from kirchinv.parameters.velocity import DepthIterations
from kirchinv.problem.preparation import ImagingProblem
from kirchinv.velocity.constraints import Constraints
from kirchinv.velocity.depth.analysis import Analysis, Measurement, TooFewEvents
from kirchinv.velocity.depth.gathers import GatherMaker
from kirchinv.velocity.depth.structure import in_samples
from kirchinv.velocity.depth.update import Equations, Smoother, solve

# The schedule of the updates
_FIRST_DAMPING = 0.1  # of the largest singular value
_LAST_DAMPING = 0.06
_SHRINKING = 0.7  # the share of the schedule over which the smoothing length and the damping shrink
_DEEPENING = 0.25  # the share of the schedule over which ever deeper picks are used
_FIRST_DEPTH = 0.6  # of the model: deeper picks count little in the first update
_LAST_DEPTH = 1.2  # below the model, so that in the end all picks count in full
_LEAST_DEEP_WEIGHT = 0.05  # what the picks below that depth still count
_MOVEOUT_PER_UPDATE = 0.012  # wavelengths, rms: the schedule has one update for so much of the start's moveout
_SHORTEST_SCHEDULE = 4  # updates
_SHORTEST_AREAL_SCHEDULE = 1  # on an area, where each costs far more

# When further updates would gain nothing
_SETTLED_DEPTHS = 0.02  # wavelengths, rms: an update that moves the events less is within the errors of picking
_WORTHWHILE = 0.93  # of the moveout: on an area, an update that leaves more has only fitted the errors of the picks
_FRUITLESS_UPDATES = 3  # in a row, none of which was kept

# One update
_PICK_ERROR = 0.02  # wavelengths, rms: the moveout that gathers show even with the right model
_LEAST_FORGETTING = 0.1  # so that the errors of early updates always fade
_COVERAGE_FLOOR = 0.08  # of dense coverage: limits the gain where there are no rays
_COVERAGE_EXPONENT = -0.3  # of the gain: it makes up for sparse rays only in part
_TAPER = 2.5  # of the shortest smoothing length: the distance from a fixed region over which updates rise from 0
_LARGEST_STEP = 0.08  # of ln(slowness), or of epsilon: the equations are linear no further
_LEAST_ETA = -0.3  # keeps (epsilon - delta) / (1 + 2 delta) within what the rays can take
_NO_RAYS = 1e-3  # of the greatest density of rays: sparser nodes do not count towards the typical density

# Judging a model by the flatness of its gathers
SURE_FLATNESS = 0.15  # below this the result is marked as doubtful
_CLEAR_FLATNESS = 0.3  # signal then has about half the power of noise, which is enough for the finest scale
_EQUALLY_FLAT = 0.99  # of the best flatness: noise decides among such models, so the latest, which fits best, is kept
_SETBACK = 0.96  # of the best flatness: an update that leaves less is taken back
_CAUTION = 0.5  # each setback scales the moveout that is sought, and the next updates, by this
_MOST_SETBACKS = 3

Property = TypeVar("Property", bound=GriddedProperty)


@dataclass
class State:
    """What a checkpoint holds. These are the names of its arrays, so they must not change."""

    model: Array  # the fields that are to be measured next
    best: Array  # the latest fields whose gathers were as flat as any
    coverage: Array  # of the best model's picks
    history: Array  # the flatness of each model so far
    forgetting: Array  # the fraction of the accumulated update that is inverted for again in each iteration
    setbacks: Array  # the number of updates that were taken back
    # Release 0.2.0 wrote none of the following. Its jobs resume with these values.
    shortcuts: Array | bool = False  # whether the traces are reduced, and the loop may end early
    low_band: Array | bool = False  # whether that reduction may lower the band
    schedule: Array | float = 0.0  # the updates that the schedule takes; 0 for all of nloop=
    settled: Array | bool = False  # whether further updates would gain nothing
    least_moveout: Array | float = np.inf  # on an area with shortcuts: the rms of the best model's, in wavelengths

    @property
    def is_finished(self) -> bool:
        return bool(self.settled or self.setbacks > _MOST_SETBACKS)

    @property
    def caution(self) -> float:
        return _CAUTION ** int(self.setbacks)

    @property
    def updates(self) -> int:
        """How many updates have been made and measured."""
        return len(self.history) - 1


class Loop:
    """What all updates share. Whatever changes from one to the next is in a State."""

    def __init__(
        self, problem: ImagingProblem, constraints: Constraints, keys: DepthIterations, bed_dip: float
    ) -> None:
        """Constrain the starting model, and find the nodes that may change. keys.finest must be set.

        The gathers show beds that dip at up to `bed_dip` degrees.
        """
        assert keys.finest
        self.keys = keys
        self.finest = keys.finest
        self.with_epsilon = keys.update != "velocity"
        self.analysis = Analysis(problem, GatherMaker(problem, keys.widest, bed_dip), self.finest, self.with_epsilon)
        self.coarsest = max(keys.coarsest or self.analysis.longest_offset / 4, self.finest)

        self.start = constraints.clip_to_limits(_on_grid(problem.velocity, problem.grid, self.with_epsilon))
        self.constraints = replace(constraints, guide=constraints.guide or self.start)

        grid = self.analysis.grid
        is_free = self.constraints.free(grid) & (keys.update != "epsilon")
        freedom = [np.where(is_free, self.constraints.away_from_fixed(grid, _TAPER * self.finest), 0)]
        if self.with_epsilon:
            freedom.append(np.where(constraints.in_water(grid), 0, 1))
        self.freedom = np.stack(freedom)  # (properties, y, x, z), from 0 where nothing may change to 1
        require(self.freedom.any(), "fixed=, water= and corridor= leave no velocity to update")
        self._of_start: Measurement | None = None  # kept from `starting_flatness` for the first update

    def starting_flatness(self) -> float:
        try:
            self._of_start = self._of_start or self.analysis.measure(self.start)
        except TooFewEvents as error:
            return error.flatness
        return self._of_start.flatness

    def first_state(self) -> State:
        start = self.fields(self.start)
        nothing = np.zeros(0)
        return State(start, start, coverage=nothing, history=nothing, forgetting=np.array(1.0), setbacks=np.array(0))

    def fields(self, model: Velocity) -> Array:
        if self.with_epsilon:
            return np.stack([model.values, model.anisotropy[0].values])
        return np.stack([model.values])

    def advance(self, state: State) -> None:
        """Measure the state's model, and replace it by the next."""
        iteration = len(state.history)
        model = with_fields(self.start, state.model)
        measured = self._of_start if iteration == 0 else None
        self._of_start = None
        measured = measured or self.analysis.measure(model, state.caution)
        pick_count = np.count_nonzero(measured.equations.weights)
        log.info(f"update {iteration} of {self.keys.nloop}: flatness {measured.flatness:.3f}, {pick_count} picks")
        if iteration == 0:
            # The less the moveout exceeds the errors of picking, the more the start is trusted.
            moveout = measured.equations.rms()
            state.forgetting = np.clip((_PICK_ERROR / moveout) ** 2, _LEAST_FORGETTING, 1)
            if state.shortcuts:
                shortest = _SHORTEST_AREAL_SCHEDULE if self._judges_by_moveout(state) else _SHORTEST_SCHEDULE
                state.schedule = min(max(moveout / _MOVEOUT_PER_UPDATE, shortest), self.keys.nloop)
        state.history = np.append(state.history, measured.flatness)

        is_best = measured.flatness >= _EQUALLY_FLAT * state.history.max()
        is_setback = measured.flatness < _SETBACK * state.history.max()
        if self._judges_by_moveout(state) and not is_setback:
            is_flatter = _EQUALLY_FLAT * measured.flatness > state.history[:-1].max(initial=0)
            is_best = is_flatter or measured.equations.rms() < _WORTHWHILE * state.least_moveout
            if is_best:
                state.least_moveout = measured.equations.rms()
            elif self._had_detail(state):
                state.settled = True
                return

        if is_best:
            state.best = state.model
            state.coverage = _coverage(measured.equations, self.analysis.grid, self.finest)
        elif is_setback:
            state.setbacks = state.setbacks + 1
            if state.setbacks > _MOST_SETBACKS:
                return
            log.info("that update is taken back; the next is smaller, and looks for less moveout")
            model = with_fields(self.start, state.best)
            del measured  # its rays may fill much of the memory
            measured = self.analysis.measure(model, state.caution)

        if iteration < self.keys.nloop:
            change = self._change(measured, model, state)
            updated = _updated(model, change, self.analysis.grid)
            updated = self.constraints.clip_to_limits(updated)
            state.model = self.fields(updated)
            step = self._accumulated_update(updated) - self._accumulated_update(model)
            if state.shortcuts and not self._judges_by_moveout(state):
                state.settled = self._has_settled(state, measured.equations, step)

    def _judges_by_moveout(self, state: State) -> bool:
        """The gathers of an area are smooth in angle, so their flatness hardly changes once it is good."""
        return bool(state.shortcuts) and self.analysis.problem.dim == 3

    def _had_detail(self, state: State) -> bool:
        """Whether the update that made the state's model lay in the later half of the schedule."""
        return 2 * (state.updates - 1) >= float(state.schedule or self.keys.nloop)

    def _progress(self, state: State) -> float:
        """Through the schedule, which ends at 1."""
        return state.updates / float(state.schedule or self.keys.nloop)

    def _has_settled(self, state: State, equations: Equations, step: Array) -> bool:
        """Whether the finest scale has been reached, and `step` hardly moves the events or the last ones were in vain.

        A level flatness is no such sign: a model can still straighten the beds when it no longer flattens the gathers.
        """
        if self._progress(state) < _SHRINKING:
            return False
        was_kept = state.history >= _EQUALLY_FLAT * np.maximum.accumulate(state.history)
        if not was_kept[-_FRUITLESS_UPDATES:].any():
            return True
        movement = np.sqrt(np.average(equations.rows.times(step) ** 2, weights=equations.weights))
        is_getting_flatter = _EQUALLY_FLAT * state.history[-2:].max() > state.history[:-2].max(initial=0)
        return bool(movement < _SETTLED_DEPTHS and not is_getting_flatter)

    def _change(self, measured: Measurement, model: Velocity, state: State) -> Array:
        """The next change of ln(slowness), and perhaps of epsilon, on the grid of the updates.

        A fraction of the accumulated update is taken out and inverted for again, so that whatever the picks do not
        require fades.
        """
        grid = self.analysis.grid
        progress = self._progress(state)
        # Noise can be flattened too, by a model with enough detail. So detail is allowed only to clear gathers.
        clarity = float(np.interp(state.history.max(), (SURE_FLATNESS, _CLEAR_FLATNESS), (0, 1)))
        refinement = min(progress / _SHRINKING, clarity)
        forgetting = max(float(state.forgetting), 1 - clarity)
        length = self.coarsest * (self.finest / self.coarsest) ** refinement
        damping = _FIRST_DAMPING * (_LAST_DAMPING / _FIRST_DAMPING) ** refinement
        damping = max(damping, _FIRST_DAMPING * forgetting) * self.keys.stiffness / state.caution

        taken_out = state.caution**2 * forgetting * self._accumulated_update(model)
        equations = measured.equations
        weights = equations.weights
        if not self._judges_by_moveout(state):  # an area's shallow picks are its worst, and must not lead
            weights = weights * self._depth_weights(measured.depths, progress)
        residuals = equations.residuals - equations.rows.times(taken_out)
        equations = replace(equations, weights=weights, residuals=residuals)

        # Without this gain, the update would stay where the rays are densest, near the surface.
        gain = (_coverage(equations, grid, length) + _COVERAGE_FLOOR) ** _COVERAGE_EXPONENT
        along_beds = self.analysis.along_beds(measured.moveout, 2 * self.finest)
        smoother = Smoother(grid, (1.5 * length, self.finest), along_beds, gain * self.freedom)
        change = solve(equations, smoother, damping) - taken_out
        return _LARGEST_STEP * np.tanh(change / _LARGEST_STEP)

    def _depth_weights(self, depths: Array, progress: float) -> Array:
        """Weights that favour shallow picks early in the loop. They fall over a fifth of the model's depth."""
        z = self.analysis.grid.z
        limit = _FIRST_DEPTH + (_LAST_DEPTH - _FIRST_DEPTH) * min(progress / _DEEPENING, 1)
        height_above_limit = limit - (depths - z.o) / (z.last - z.o)
        return np.clip(0.5 + 5 * height_above_limit, _LEAST_DEEP_WEIGHT, 1)

    def _accumulated_update(self, model: Velocity) -> Array:
        """The change of ln(slowness), and perhaps of epsilon, since the start, on the grid of the updates."""
        current = self.fields(model)
        start = self.fields(self.start)
        changes = [np.log(start[0] / current[0])]
        if self.with_epsilon:
            changes.append(current[1] - start[1])
        return np.stack([GriddedProperty(change, model.grid).on(self.analysis.grid) for change in changes])


def _on_grid(velocity: Velocity, grid: Grid, with_epsilon: bool) -> Velocity:
    """The model with the properties that will be updated sampled on `grid`."""

    def sampled(model: Property) -> Property:
        values = model.on(grid).astype(np.float32)
        return replace(model, values=values, grid=grid, hangs_from_surface=False, is_picked=False)

    anisotropy = velocity.anisotropy
    if with_epsilon:
        anisotropy = (sampled(anisotropy[0]), *anisotropy[1:])
    return replace(sampled(velocity), anisotropy=anisotropy)


def with_fields(model: Velocity, fields: Array) -> Velocity:
    anisotropy = model.anisotropy
    if len(fields) > 1:
        epsilon = replace(anisotropy[0], values=fields[1])
        anisotropy = (epsilon, *anisotropy[1:])
    return replace(model, values=fields[0], anisotropy=anisotropy)


def _coverage(equations: Equations, grid: Grid, length: float) -> Array:
    """The density of rays (y, x, z), smoothed over `length`. It is about 1 where they are dense."""
    z, x, y = grid
    density = equations.coverage().reshape(-1, *grid.shape)[0]
    density = gaussian_filter(density, [in_samples(2 * length, y), in_samples(2 * length, x), in_samples(length, z)])
    has_rays = density > _NO_RAYS * density.max()
    return density / np.percentile(density[has_rays], 75)


def _updated(model: Velocity, change: Array, grid: Grid) -> Velocity:
    """The model after a `change` of ln(slowness), and perhaps of epsilon, that is given on the coarser `grid`."""
    # Smoothing over half a coarse step removes the kinks of linear interpolation.
    widths = [in_samples(0.5 * abs(coarse.d), fine) for coarse, fine in zip(grid[::-1], model.grid[::-1], strict=True)]

    def on_model_grid(values: Array) -> Array:
        return gaussian_filter(GriddedProperty(values, grid).on(model.grid), widths, mode="nearest")

    fields = [model.values * np.exp(-on_model_grid(change[0]))]
    if len(change) > 1:
        epsilon = model.anisotropy[0].values + on_model_grid(change[1])
        delta = model.anisotropy[1].on(model.grid)
        least_epsilon = delta + _LEAST_ETA * (1 + 2 * delta)
        fields.append(np.clip(epsilon, least_epsilon, 1.0))
    return with_fields(model, np.stack(fields).astype(np.float32))
