"""The choices before the first update of depth tomography: the shortcuts to take, and the model to start from."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from kirchinv.core.errors import log
from kirchinv.core.shortcuts import name_shortcuts
from kirchinv.core.velocity import Velocity
from kirchinv.parameters.velocity import DepthIterations
from kirchinv.problem.preparation import ImagingProblem
from kirchinv.velocity.constraints import Constraints
from kirchinv.velocity.depth import reduction, scouting
from kirchinv.velocity.depth.analysis import picked_depth
from kirchinv.velocity.depth.balancing import with_balanced_traces
from kirchinv.velocity.depth.gathers import STEEPEST_DIP, migrated_dip
from kirchinv.velocity.depth.iteration import SURE_FLATNESS, Loop, State
from kirchinv.velocity.depth.station_arrays import array_length, dense_array_length, with_station_arrays

_FINEST = 0.4  # wavelengths: the default of the shortest smoothing length
_FINEST_SHARE = 1 / 65  # of the depth of the picks: their Fresnel zones are several times as wide, and resolve no less
_FINEST_SHARE_IN_3D = 1 / 20  # an area's sparse offsets resolve less, and larger tiles would bend shallow events
_SCOUTED_DIP = 25.0  # degrees: arrays made for this dip still show beds that are twice as steep
_TILE = 2.0  # of the shortest smoothing length: a ray's time is nearly quadratic over that, in an updated model
_LARGEST_TILE = 1.5  # wavelengths, as for tile=
_HARMLESS_DELAY = 0.25  # periods, two-way: a change of the model that delays no event more cannot spoil the gathers
_SHALLOW_SETBACK = 0.75  # of the flatness: a right shallow= may cost a little, until the model below has adjusted


class Start(NamedTuple):
    """A starting model, which must not have been smoothed, and what limits its updates."""

    velocity: Velocity
    constraints: Constraints


@dataclass(frozen=True)
class Preparation:
    """`with_shallow` is `start` with the near surface's velocity, if that was given."""

    problem: ImagingProblem
    start: Start
    with_shallow: Start | None
    keys: DepthIterations
    keeper: reduction.TraceKeeper

    def beginning(self) -> tuple[Loop, State]:
        """The loop of a new job, and its first state. A lower band is given up if it shows no clear events."""
        shortcuts = self.problem.options.shortcuts
        loop = self.loop(shortcuts, low_band=True)
        low_band = loop.analysis.problem.band.peak < self.problem.band.peak
        if low_band and loop.starting_flatness() < SURE_FLATNESS:
            log.info("the gathers of that band are not clear, so the whole band is used")
            low_band = False
            del loop  # frees its traces and rays
            loop = self.loop(shortcuts, low_band)
        return loop, replace(loop.first_state(), shortcuts=shortcuts, low_band=low_band)

    def loop(self, shortcuts: bool, low_band: bool) -> Loop:
        """With or without shortcuts, of which a lower band is one."""
        problem = with_balanced_traces(self.problem)
        finest = _FINEST * problem.frame.length
        if shortcuts and problem.dim == 3:
            problem = reduction.kept(self._simplified(problem, low_band), self.keeper)
            finest = max(_FINEST * problem.frame.length, _FINEST_SHARE_IN_3D * picked_depth(problem))
            problem = _with_large_tiles(problem, self.keys.finest or finest)
            near_traces = scouting.near_offsets(problem)
            scouts, _ = with_station_arrays(near_traces, array_length(problem, _SCOUTED_DIP), self.keeper)
            bed_dip = scouting.steepest_beds(scouts, self.keys.widest)
            problem, fold = with_station_arrays(problem, dense_array_length(problem, bed_dip), self.keeper)
            stacks = f"arrays of stations that stack {fold:.1f} traces" if fold > 1 else ""
        elif shortcuts:
            problem = reduction.kept(self._simplified(problem, low_band), self.keeper)
            finest = max(_FINEST * problem.frame.length, _FINEST_SHARE * picked_depth(problem))
            problem = _with_large_tiles(problem, self.keys.finest or finest)
            scouts = scouting.near_offsets(problem)
            bed_dip = scouting.steepest_beds(scouts, self.keys.widest)
            problem, stacked_shots = reduction.with_stacked_shots(problem, bed_dip, self.keeper)
            stacks = f"stacks of {stacked_shots} shots" if stacked_shots > 1 else ""
        else:
            problem = reduction.kept(problem, self.keeper)
            scouts = None
            bed_dip = STEEPEST_DIP
            stacks = ""
        keys = replace(self.keys, finest=self.keys.finest or finest)
        self._announce(problem, bed_dip, stacks, keys)

        constraints = self.start.constraints
        floor = constraints.floor
        if constraints.water and not floor and scouts and problem.dim == 3:
            # An image of all offsets and dips would cost more than the updates.
            floor = scouting.sea_floor(scouts, constraints.water, keys.widest, bed_dip)
        elif constraints.water and not floor:
            imaged = problem
            if scouts:
                imaged = scouting.down_to(problem, scouting.sea_floor(scouts, constraints.water, keys.widest, bed_dip))
            floor = scouting.sea_floor(imaged, constraints.water, keys.widest)

        def loop_from(start: Start) -> Loop:
            return Loop(
                replace(problem, velocity=start.velocity), replace(start.constraints, floor=floor), keys, bed_dip
            )

        if self.with_shallow:
            return _with_shallow_if_it_fits(loop_from(self.start), loop_from(self.with_shallow))
        return loop_from(self.start)

    def _simplified(self, problem: ImagingProblem, low_band: bool) -> ImagingProblem:
        """With no ghosts to remove, and no higher frequencies than are needed. fmax= keeps the band."""
        if not problem.options.fmax:
            if low_band:
                problem = reduction.in_lower_band(problem, picked_depth(problem))
            problem = reduction.without_faint_top(problem)
        return reduction.without_ghosts(problem)

    def _announce(self, problem: ImagingProblem, bed_dip: float, stacks: str, keys: DepthIterations) -> None:
        """Say how `problem` and `keys` differ from what was given."""
        given = self.problem
        taken = []
        if problem.band != given.band:
            taken.append(f"fpeak={problem.band.peak:.3g} fmax={problem.band.top:.3g}")
        if migrated_dip(bed_dip) < min(given.options.dipmax, STEEPEST_DIP):
            taken.append(f"dipmax={migrated_dip(bed_dip):.0f}")
        if not self.keys.finest and keys.finest != _FINEST * given.frame.length:
            taken.append(f"finest={keys.finest:.3g}")
        if problem.options.tile != given.options.tile:
            taken.append(f"tile={problem.options.tile:.2g}")
        if stacks:
            taken.append(stacks)
        if given.options.ghost and not problem.options.ghost:
            taken.append("ghosts left in the wavelet")
        name_shortcuts(*taken)


def _with_large_tiles(problem: ImagingProblem, finest: float) -> ImagingProblem:
    """Unless tile= is given. The sum's own tiles are small enough for amplitudes, and only times are needed here."""
    tile = problem.options.tile or min(_TILE * finest / problem.frame.length, _LARGEST_TILE)
    return replace(problem, options=replace(problem.options, tile=tile))


def _with_shallow_if_it_fits(plain: Loop, merged: Loop) -> Loop:
    """The loop with the near surface's velocity, unless that makes the gathers much less flat."""
    if plain.analysis.problem.dim == 3 and _greatest_delay(plain, merged) < _HARMLESS_DELAY:
        return merged  # without the cost of another migration
    before = plain.analysis.flatness(plain.start)
    after = merged.starting_flatness()
    if after >= _SHALLOW_SETBACK * before:
        return merged
    log.warning(
        f"the near surface's velocity lowers the flatness of the gathers from {before:.2f} to {after:.2f}, "
        "and is not used; the first arrivals may run in a thin fast layer"
    )
    return plain


def _greatest_delay(first: Loop, second: Loop) -> float:
    """In periods: the most by which the two starting models differ in vertical two-way time, below the receivers."""
    grid = first.start.grid
    is_buried = grid.z.values > first.analysis.surfaces[1].on(grid)
    slowness_changes = np.where(is_buried, 1 / second.start.values - 1 / first.start.values, 0)
    delays = 2 * abs(grid.z.d) * np.cumsum(slowness_changes, axis=2)
    return float(np.abs(delays).max()) / first.analysis.problem.frame.time
