"""The nodes of angle in which an areal survey is summed, and the way from them to the angles that were asked for.

A tile's nodes are a class of offsets apart, so they are closer at depth. They measure the angle at the tile's centre.
The same offset has another angle above and below it: tan(theta) follows the rate v / (2 Int v dz) at which the angle
grows with offset. loop/coverage.py has the sum, and node_gathers.py what follows it.
Lengths are in wavelengths, and angles in radians.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from kirchinv.compute.threads import thread_map
from kirchinv.core.axes import Array
from kirchinv.core.numerics import NOT_ZERO
from kirchinv.parameters.imaging import Angles
from kirchinv.summation.loop import coverage
from kirchinv.summation.loop.integrand import ANGLE, AREAL, NO_TAPER, Bins, Coverage, Integrand
from kirchinv.summation.node_gathers import Covered, at_angles
from kirchinv.summation.planning.geometry import Geometry
from kirchinv.summation.planning.strips import Block

_CLOSEST_NODES = 0.75  # of da=: a node then gathers about as many angles as a bin of that width
_WIDEST_STEP = math.radians(10)  # a wider one would blur R over angle more than it evens it out
_WIDEST_RAMP = math.radians(20)  # between sectors: this weakens cos(2 azimuth) by 2 %
_SPLINE_REACH = 2  # steps
_LEAST_HEIGHT = 0.5  # below the stations: above that, angles change too fast to follow
_PROFILE_SAMPLES = 200


@dataclass(frozen=True)
class AngleNodes:
    """For gathers at `angles`, of a survey with classes `offset_step` apart, whose traces are `spacing` apart."""

    angles: Angles
    offset_step: float
    spacing: float
    depths: Array  # (z,): of the image, and below it to the end of its last tiles
    centres: Array  # (z,): the depth of the centre of the tile that holds each
    tile_height: int  # in samples
    point_levels: Array  # (points,): the sample in depth, within its tile, of each point
    profile: tuple[Array, Array]  # depths, and the angle per unit of offset at each

    @classmethod
    def of(cls, geometry: Geometry, angles: Angles, offset_step: float, spacing: float) -> AngleNodes:
        tiling = geometry.tiling
        z = tiling.padded_grid(tiling.whole).z
        tile_height = tiling.shape[2]
        centres = np.repeat(z.values.reshape(-1, tile_height).mean(axis=1), tile_height)
        point_levels = np.round(tiling.offsets()[2] / z.d + (tile_height - 1) / 2).astype(int)
        profile = _angle_rates(geometry, z.values.max())
        return cls(angles, offset_step, spacing, z.values, centres, tile_height, point_levels, profile)

    def rate(self, depths: Array) -> Array:
        """The angle per unit of offset, near normal incidence."""
        profile_depths, rates = self.profile
        return 1 / np.interp(depths, profile_depths, 1 / rates)

    def step(self, depths: Array) -> Array:
        """From node to node, in tiles centred at some depths."""
        closest = _CLOSEST_NODES * math.radians(self.angles.da)
        return np.maximum(np.minimum(self.offset_step * self.rate(depths), _WIDEST_STEP), closest)

    @functools.cached_property
    def positions(self) -> Array:
        """(angles, z): where each sample of a gather lies among the nodes of its tile, in steps from zero degrees.

        R is nearly linear in sin^2(theta), and a node holds its mean over the spline. So each node is put at the mean
        of sin^2(theta), in which cos(2 theta) is weakened by the spline's spectrum; and samples lie linearly between.
        """
        wanted = np.radians(self.angles.oa + self.angles.da * np.arange(self.angles.na))
        at_centre = np.arctan(np.tan(wanted)[:, None] * self.rate(self.centres) / self.rate(self.depths))
        step = self.step(self.centres)
        cosine = np.clip(np.cos(2 * at_centre) / np.sinc(step / np.pi) ** coverage.SPLINE, -1, 1)
        before = np.floor(np.arccos(cosine) / (2 * step))
        cosine_before = np.cos(2 * step * before)
        cosine_after = np.cos(np.minimum(2 * step * (before + 1), np.pi))
        positions = before + np.clip((cosine_before - cosine) / (cosine_before - cosine_after + NOT_ZERO), 0, 1)
        # The class around zero offset is a small disc, with too few traces. The next one stands in for it.
        return np.maximum(positions, np.minimum(self.offset_step * self.rate(self.centres) / step, 1))

    @functools.cached_property
    def reaches(self) -> Array:
        """For each level of tiles, the position beyond which a pair adds to no angle that was asked for."""
        first_samples = np.arange(0, len(self.depths), self.tile_height)
        return np.maximum.reduceat(self.positions[-1], first_samples) + _SPLINE_REACH

    @property
    def count(self) -> int:
        return int(self.reaches.max()) + coverage.SPLINE + 1

    @property
    def table_shape(self) -> tuple[int, ...]:
        return self.angles.naz, coverage.DIPS, coverage.DIPS, coverage.table_length(self.count)

    @property
    def widest(self) -> float:
        """The widest angle of a pair that is summed."""
        return float((self.reaches * self.step(self.centres[:: self.tile_height])).max())

    @property
    def azimuth_ramp(self) -> float:
        """The angle over which one sector gives way to the next. Near normal incidence, the sum widens it."""
        return min(math.pi / self.angles.naz, _WIDEST_RAMP) if self.angles.naz > 1 else 0.0

    def in_integrand(self, integrand: Integrand, tapered: bool = False) -> Integrand:
        """The same sum into these nodes. They end it by themselves, so it keeps a taper in angle only if `tapered`."""
        sectors = int(self.angles.naz)
        return integrand._replace(
            weight=AREAL,
            bins=Bins(ANGLE, count=self.count, sectors=sectors),
            normalised=True,
            azimuth_ramp=self.azimuth_ramp,
            angle_taper=integrand.angle_taper if tapered else NO_TAPER,
        )

    def with_tables(self, block: Block) -> Block:
        """The block with empty tables of coverage."""
        node_steps = self.step(self.centres[:: self.tile_height])
        strips = []
        for strip in block.strips:
            levels = np.arange(strip.part.start, strip.part.stop) % len(node_steps)
            # A cell of the table must be at least as wide as the step in dip from one trace to the next.
            dip_steps = 2 * self.spacing / strip.tiles.heights
            empty = Coverage(
                tables=np.zeros((len(levels), *self.table_shape), np.float32),
                rings=np.zeros((len(levels), coverage.RINGS, 2, self.table_shape[-1]), np.float32),
                dip_steps=np.clip(dip_steps, coverage.FINEST_DIP_STEP, coverage.COARSEST_DIP_STEP),
                node_steps=node_steps[levels],
                widest=(self.reaches * node_steps)[levels],
            )
            strips.append(replace(strip, tiles=strip.tiles._replace(coverage=empty)))
        return replace(block, strips=strips)

    def gathers(self, sums: Array, block: Block, covered: list[Covered]) -> Array:
        """From the `sums` (tiles, sectors, nodes, points) of a block to R (tiles, sectors, angles, points)."""
        tiles, sectors, _, points = sums.shape
        gathers = np.zeros((tiles, sectors, self.angles.na, points), np.float32)
        # (levels, angles, points)
        positions = self.positions.reshape(self.angles.na, -1, self.tile_height)[:, :, self.point_levels].swapaxes(0, 1)

        def fill(number: int) -> None:
            strip = block.strips[number]
            levels = np.arange(strip.part.start, strip.part.stop) % len(positions)
            gathers[strip.part] = at_angles(sums[strip.part], strip.tiles.coverage, covered[number], positions[levels])

        thread_map(fill, range(len(block.strips)))
        return gathers


def _angle_rates(geometry: Geometry, deepest: float) -> tuple[Array, Array]:
    """Depths, and v / (2 Int v dz) at each, from the mean level of the stations down through the mean velocity."""
    surface = float(geometry.network.positions[geometry.network.ends, 2].mean())
    heights = np.linspace(0, max(deepest - surface, 2 * _LEAST_HEIGHT), _PROFILE_SAMPLES)
    velocity = geometry.velocity
    order = np.argsort(velocity.grid.z.values)
    speeds = np.interp(surface + heights, velocity.grid.z.values[order], velocity.values.mean(axis=(0, 1))[order])
    integral = (np.cumsum(speeds) - (speeds + speeds[0]) / 2) * heights[1]
    is_deep = heights >= _LEAST_HEIGHT
    return surface + heights[is_deep], speeds[is_deep] / (2 * integral[is_deep])
