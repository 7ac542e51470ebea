"""A quantity on a regular grid, which can be read anywhere: a velocity, a mask, a slope or a sea floor."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from kirchinv.core import units
from kirchinv.core.axes import Array, Axis, Grid
from kirchinv.core.numerics import SINGLE_ROUNDING
from kirchinv.core.placement import Placement

_POINTS_ALONG_EDGE = 9  # of a model's outline: its corners are not enough if either grid follows a crooked line


@dataclass(frozen=True)
class GriddedProperty:
    """`values` (ny, nx, nz) on `grid`. It is constant along an axis of one sample."""

    values: Array
    grid: Grid
    unit: str = ""  # of the grid's lengths
    hangs_from_surface: bool = False  # converted from time, so its depths count from the stations
    placement: Placement | None = None  # of its x and y, if they are not the image's
    is_picked: bool = False  # gridded from a table, so its grid is no guide to the image's

    @property
    def is_constant(self) -> bool:
        return bool(self.values.min() == self.values.max())

    def at(self, points: Array) -> Array:
        """Linear interpolation at points (n, 3) of x, y, z, constant beyond the edges."""
        x_neighbours = _neighbours(self.grid.x, points[:, 0])
        y_neighbours = _neighbours(self.grid.y, points[:, 1])
        z_neighbours = _neighbours(self.grid.z, points[:, 2])
        result = np.zeros(len(points))
        for iz, z_weight in z_neighbours:
            for ix, x_weight in x_neighbours:
                for iy, y_weight in y_neighbours:
                    result += z_weight * x_weight * y_weight * self.values[iy, ix, iz]
        return result

    def on(self, grid: Grid) -> Array:
        """Linear interpolation to all points of `grid`, (ny, nx, nz), one axis at a time."""
        neighbours = [_neighbours(old, new.values) for old, new in zip(self.grid, grid, strict=True)]
        # Only the samples next to the grid's points are taken, so that a few columns of a cube cost little.
        needed = [np.unique([indices for indices, _ in sides]) for sides in neighbours]
        values = self.values[np.ix_(*needed[::-1])]
        for dimension, kept, sides in zip((2, 1, 0), needed, neighbours, strict=True):
            weight_shape = [1, 1, 1]
            weight_shape[dimension] = -1
            terms = [
                np.take(values, np.searchsorted(kept, indices), dimension) * np.reshape(weights, weight_shape)
                for indices, weights in sides
            ]
            values = np.sum(terms, axis=0)
        return values

    def in_unit(self, unit: str) -> Self:
        """With the grid and its placement in another unit of length. The values stay as they are."""
        factor = units.length_factor(self.unit, unit)
        if factor == 1:
            return self
        grid = Grid(*(axis.scaled(factor, unit) for axis in self.grid))
        placement = self.placement.scaled(factor) if self.placement else None
        return replace(self, grid=grid, unit=unit, placement=placement)

    def below(self, surface: float) -> Self:
        """The model in absolute depth, given the depth of the stations."""
        if not self.hangs_from_surface:
            return self
        depths = replace(self.grid.z, o=self.grid.z.o + surface)
        return replace(self, grid=self.grid._replace(z=depths))

    def share_inside(self, points: Array) -> float:
        """The fraction of points (n, 2), in the model's x and y, that lie in the model or within a step of it."""
        is_inside = np.ones(len(points), bool)
        for axis, positions in zip(self.grid[1:], points.T, strict=False):
            if axis.n > 1:
                is_inside &= (positions >= axis.o - axis.d) & (positions <= axis.last + axis.d)
        return float(np.mean(is_inside))

    def placed(self, placement: Placement, areal: bool, nodes: Sequence[Axis] = ()) -> Self:
        """The model resampled to the x and y of `placement`: a cube if `areal`, or else the section along y = 0.

        A model without a placement is taken to be in map coordinates. `nodes` are the new x and y, which by default
        cover the model.
        """
        z, x, y = self.grid
        old_placement = self.placement or Placement()
        is_profile = x.n == y.n == 1
        is_in_place = placement.keys() == old_placement.keys() and (areal or y.n == 1)
        if is_profile or is_in_place:
            return replace(self, placement=None)

        new_x, new_y = nodes or self._covering_axes(old_placement, placement)
        if not areal:
            new_y = Axis(1)
        values = np.empty((new_y.n, new_x.n, z.n), np.float32)
        for section, section_y in zip(values, new_y.values, strict=True):
            new_positions = np.column_stack([new_x.values, np.full(new_x.n, section_y)])
            old_positions = old_placement.from_map(placement.to_map(new_positions))
            points = np.column_stack([np.repeat(old_positions, z.n, axis=0), np.tile(z.values, new_x.n)])
            section[:] = self.at(points).reshape(-1, z.n)
        return replace(self, values=values, grid=Grid(z, new_x, new_y), placement=None)

    def _covering_axes(self, old_placement: Placement, new_placement: Placement) -> list[Axis]:
        """The x and y axes of `new_placement` that cover the model, at its finer lateral step."""
        _, x, y = self.grid
        step = min(axis.d for axis in (x, y) if axis.n > 1)
        along_edge = np.linspace(x.o, x.last, _POINTS_ALONG_EDGE)
        old_outline = np.array([(edge_x, edge_y) for edge_x in along_edge for edge_y in (y.o, y.last)])
        new_outline = new_placement.from_map(old_placement.to_map(old_outline))
        axes = []
        for positions in new_outline.T:
            count = int(np.ptp(positions) / step + SINGLE_ROUNDING) + 1
            axes.append(Axis(count, float(positions.min()), step, x.label, x.unit))
        return axes


def _neighbours(axis: Axis, positions: Array) -> list[tuple[Array, Array]]:
    """The sample numbers and linear weights on either side of each position. An axis of one sample has one side."""
    if axis.n == 1:
        return [(np.zeros(len(positions), int), np.ones(len(positions)))]
    index = np.clip(axis.index(positions), 0, axis.n - 1)
    left = np.minimum(index.astype(int), axis.n - 2)
    fraction = index - left
    return [(left, 1 - fraction), (left + 1, fraction)]
