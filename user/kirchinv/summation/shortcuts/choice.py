"""Choosing the approximations of a sum, and those of each tile by its distance from the stations."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from kirchinv.problem.preparation import ImagingProblem
from kirchinv.rays.medium import is_flat
from kirchinv.summation.angle_nodes import AngleNodes
from kirchinv.summation.inversion import steepest_moveout
from kirchinv.summation.loop.integrand import AREAL, BETA, DIP, NO_TAPER, Integrand, R, Taper, Tiles
from kirchinv.summation.planning.geometry import Geometry
from kirchinv.summation.planning.strips import Strip
from kirchinv.summation.planning.tiling import patch_means
from kirchinv.summation.shortcuts.group_tree import plan_groups
from kirchinv.summation.shortcuts.groups import GroupTree

_COMPLEX_RAY_STEP = 0.25  # wavelengths: a model that needs shorter ray steps is complex
_FEW_TILES = 200  # a smaller image takes about as long to sum as its traces take to read, so little can be saved
_FADING_RANGE = 2.0  # the factor in moveout over which aliased slopes fade; a sharper end would ring
_WORTH_FADING = 1.3  # the steepest moveout over that at the end of the fade: with less, few pairs are saved
_ANCHOR_SPACING = 0.25, 0.5  # wavelengths, on a line: the least and the most. In between, it is one ray step

# What the shortcuts may cost, at the worst point of a tile
_WEIGHT_ERROR = 0.02  # relative: a probe's reach over the distance to the stations
_FINE_WEIGHT_ERROR = 0.002  # the same, for a small image
_AREAL_WEIGHT_CHANGE = 0.4  # against other weights: this one holds only the cosines of the rays, and no spreading
_TIME_ERROR = 0.013  # periods, rms, among the traces of a group: R is then low by (2 pi error)^2 / 2, or 0.3 %


@dataclass(frozen=True)
class Shortcuts:
    """The approximations of one sum. By default there are none."""

    least_distance: float = np.inf  # wavelengths from the stations, beyond which a tile has one probe in each patch
    groups: GroupTree | None = None
    anchor_spacing: float = 0.0  # wavelengths, if the anchors of a line are moved apart
    moveout_taper: Taper = NO_TAPER

    @classmethod
    def of(
        cls, problem: ImagingProblem, geometry: Geometry, integrand: Integrand, nodes: AngleNodes | None
    ) -> Shortcuts:
        """With tile=, the user asks for accuracy, and gets no more shortcuts than a small image does."""
        reach = geometry.tiling.probe_reach
        has_few_tiles = math.prod(geometry.tiling.counts) < _FEW_TILES
        if problem.options.tile or (has_few_tiles and not _is_complex(problem, geometry)):
            return cls(reach / _FINE_WEIGHT_ERROR)

        groups = None
        if integrand.bins.kind != DIP:
            offset_step = nodes.offset_step if nodes else 0.0
            groups = plan_groups(geometry, problem.acquisition, integrand.bins, offset_step, _TIME_ERROR)
        anchor_spacing = 0.0
        if not (integrand.three_d or is_flat(geometry.medium) or geometry.refine):  # beams keep their anchors close
            anchor_spacing = float(np.clip(_ray_step(geometry), *_ANCHOR_SPACING))
        moveout_taper = NO_TAPER
        # Illumination has no band, and a Born inversion raises the lowest frequencies.
        if integrand.three_d and problem.band.bottom and integrand.factor in (R, BETA):
            moveout_taper = _aliasing_taper(geometry, integrand, problem.band.bottom * problem.frame.time)
        least_distance = reach / _WEIGHT_ERROR
        if integrand.weight == AREAL and integrand.factor == R:
            least_distance *= _AREAL_WEIGHT_CHANGE
        return cls(least_distance, groups, anchor_spacing, moveout_taper)

    def names(self, geometry: Geometry) -> list[str]:
        """Those that the job takes, in the words of docs/methods/summation.md."""
        z = geometry.tiling.grid.z
        farthest = np.abs(np.array([[z.o], [z.last]]) - geometry.network.anchors[:, 2]).max()
        is_taken = {
            "probes": self.least_distance < farthest,
            "groups of traces": self.groups is not None,
            "sparse rays": self.anchor_spacing > 0,
            "shared fans": max(geometry.tiles_to_a_fan) > 1,
            "no wholly aliased slopes": self.moveout_taper != NO_TAPER,
        }
        return [name for name, taken in is_taken.items() if taken]

    def tile_sets(self, strip: Strip) -> list[Tiles]:
        """The tiles of a strip that have a probe at every point, and those that have one in each patch."""
        tiles = strip.tiles
        if tiles.patches.shape[1] == tiles.offsets.shape[1]:
            return [tiles]
        is_distant = strip.nearest / tiles.velocity[:, 0] > self.least_distance
        near = tiles._replace(chosen=np.flatnonzero(~is_distant))
        distant = tiles._replace(
            chosen=np.flatnonzero(is_distant), probes=tiles.patches, velocity=patch_means(tiles.velocity)
        )
        return [tile_set for tile_set in (near, distant) if len(tile_set.chosen)]


def _ray_step(geometry: Geometry) -> float:
    return geometry.medium.step / geometry.medium.stride


def _is_complex(problem: ImagingProblem, geometry: Geometry) -> bool:
    """Whether this is a line whose model bends rays so strongly that the tiles err by more than any shortcut."""
    return problem.dim != 3 and not is_flat(geometry.medium) and _ray_step(geometry) < _COMPLEX_RAY_STEP


def _aliasing_taper(geometry: Geometry, integrand: Integrand, lowest_frequency: float) -> Taper:
    """The taper that fades out the slopes at which all of a band, from that frequency in the Frame, is aliased."""
    first_moveout = 0.5 / lowest_frequency
    last_moveout = _FADING_RANGE * first_moveout
    if steepest_moveout(geometry, integrand) < _WORTH_FADING * last_moveout:
        return NO_TAPER
    return Taper(-last_moveout, 1 / (last_moveout - first_moveout))
