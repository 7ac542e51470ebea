"""Choosing the approximations for each tile, by its distance from the stations."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kirchinv.acquisition.cells import bin_numbers
from kirchinv.core.axes import Array
from kirchinv.problem.preparation import ImagingProblem
from kirchinv.rays.medium import is_flat
from kirchinv.summation.loop.integrand import DIP, RECEIVER, SOURCE, Integrand, Stations, Tiles
from kirchinv.summation.planning.geometry import Geometry
from kirchinv.summation.planning.strips import Strip
from kirchinv.summation.planning.tiling import at_probes, with_lengths
from kirchinv.summation.shortcuts.groups import Grouping, Level, plan_groupings

# A weight errs by about its probe's reach over the distance to the stations.
_PROBE_ERROR = 0.02  # allowed in 3-D and in complex models, where other errors are as large
_FINEST_PROBE_ERROR = 0.002  # allowed on a line in a simple model, where R is most accurate
_COMPLEX_RAY_STEP = 0.25  # wavelengths: a model that needs shorter ray steps is complex


def is_complex(problem: ImagingProblem, geometry: Geometry) -> bool:
    """Whether this is a line whose model bends rays strongly.

    The error of the tiles then exceeds the 1 or 2 % that groups of traces and sparser anchors add. A user who sets
    tile= wants more accuracy than that, and gets neither.
    """
    medium = geometry.medium
    if problem.dim == 3 or problem.options.tile or is_flat(medium):
        return False
    return medium.step / medium.stride < _COMPLEX_RAY_STEP


@dataclass(frozen=True)
class TileSet:
    """Tiles that are summed alike.

    Tiles too shallow for groups still take the traces far to the side in groups. Such tiles come in two sets, at
    levels 0 and 1, and `turning` divides the traces between the two.
    """

    tiles: Tiles
    level: int  # the number of their grouping; 0 is for single traces
    turning: Array | None = None  # for each anchor, Strip.turning over the most that level 1 allows

    def wanted(self, stations: Stations, levels: list[Level]) -> Array | bool:
        """A mask of the traces or groups of this set's level that it sums, or True for all."""
        if self.turning is None:
            return True
        turning = self.turning[stations.anchors]
        groups, group_of = levels[1]
        # A group is far enough if its two rays, on average, turn less than is allowed.
        is_far = turning.take(groups.numbers[:, SOURCE]) + turning.take(groups.numbers[:, RECEIVER]) < 2
        if self.level:
            return is_far
        in_far_group = np.append(is_far, False).take(group_of)  # a trace without a group has -1, and gets False
        return ~in_far_group


@dataclass(frozen=True)
class Shortcuts:
    """Beyond `least_distance` wavelengths, a tile has one vector of probes. Farther still, it sums groups of traces."""

    least_distance: float = np.inf
    groupings: tuple[Grouping, ...] = ()  # from single traces to the largest groups, or none

    @classmethod
    def of(cls, problem: ImagingProblem, geometry: Geometry, integrand: Integrand) -> Shortcuts:
        complex_model = is_complex(problem, geometry)
        groupings = []
        if complex_model and integrand.bins.kind != DIP:
            shot_step = _shot_step(problem.sources[:, 0]) if integrand.path.source else 0.0
            offset_step = float(problem.acquisition.gathers.offset_steps[0])
            groupings = plan_groupings(geometry, shot_step, offset_step, same_offset=bool(integrand.bins.kind))
        error = _PROBE_ERROR if integrand.three_d or complex_model else _FINEST_PROBE_ERROR
        return cls(geometry.tiling.probe_reach / error, tuple(groupings))

    def sets(self, strip: Strip) -> list[TileSet]:
        """The tiles of a strip, divided by their level of grouping and by whether they use few probes."""
        tiles = strip.tiles
        with_few_probes = tiles._replace(
            probes=with_lengths(at_probes(tiles.offsets[:3])), velocity=at_probes(tiles.velocity)
        )
        levels = np.searchsorted([grouping.least_sigma for grouping in self.groupings[1:]], strip.nearest)
        is_distant = strip.nearest / tiles.velocity[:, 0] > self.least_distance

        sets = []
        turning = None
        shallow = np.flatnonzero(levels == 0)
        if self.groupings and len(shallow):
            turning = strip.turning(shallow) * self.groupings[1].least_sigma
            sets.append(TileSet(with_few_probes._replace(chosen=shallow), 1, turning))
        for level in np.unique(levels).tolist():
            for layout, mask in (tiles, ~is_distant), (with_few_probes, is_distant):
                chosen = np.flatnonzero(mask & (levels == level))
                if len(chosen):
                    sets.append(TileSet(layout._replace(chosen=chosen), level, turning if level == 0 else None))
        return sets


def _shot_step(source_x: Array) -> float:
    """The median distance between neighbouring shots, or zero if there is only one."""
    _, first_traces = np.unique(bin_numbers(source_x), return_index=True)
    gaps = np.diff(source_x[first_traces])
    return float(np.median(gaps)) if len(gaps) else 0.0
