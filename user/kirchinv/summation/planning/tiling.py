"""Cutting the image into tiles: small enough for one expansion of each ray, and whole numbers of vectors."""

from __future__ import annotations

import functools
import itertools
import math
from dataclasses import dataclass

import numpy as np

from kirchinv.compute.simd import LANES, PATCH
from kirchinv.compute.threads import aligned_zeros, spans, thread_map
from kirchinv.core.axes import Array, Axis, Grid, Window
from kirchinv.rays.medium import Medium

_LARGEST_TILE = 0.8  # wavelengths, in a smooth model
_SMALLEST_TILE = 0.3  # wavelengths, in a rough one
_TILE_IN_RAY_STEPS = 2.2  # the size between those limits: one expansion of a ray holds that far
_SMOOTH_RAY_STEP = 0.9  # wavelengths: tiles may share a fan in a model that allows ray steps this long
_MOST_POINTS = 256  # in a tile
_MOST_ALONG_AXIS = 64  # points
_MOST_OVERHANG = 7  # points by which a tile may be longer than the image, to fill its vectors
_FLOATS_IN_A_COPY = 2**18  # a thread's share of untiling: a megabyte, which stays in cache
_SCATTERED = 1.3  # a penalty on shapes that do not halve into compact parts
_IMPORTANCE = np.array([[1 / 3], [1 / 3], [1]])  # of x, y and z to a weight, for reflectors of usual dips
_PATCH_STRETCH = np.array([[1 / 2], [1 / 2], [1]])  # the same for its times: steep dips read coarser samples
_PAIR_COST = 48  # what setting up a pair of rays costs, in points summed


def tiles_to_a_fan(medium: Medium, tiling: Tiling) -> tuple[int, ...]:
    """Along y, x and z: two where the model is smooth enough for one expansion over both, and otherwise one."""
    ray_step = medium.step / medium.stride
    if ray_step < _SMOOTH_RAY_STEP:
        return 1, 1, 1
    sharing = []
    for tiles, points, axis in zip(tiling.counts, tiling.shape, tiling.grid[::-1], strict=True):
        two_fit = 2 * points * abs(axis.d) <= _TILE_IN_RAY_STEPS * ray_step
        sharing.append(2 if tiles > 1 and two_fit else 1)
    return tuple(sharing)


def tile_size(medium: Medium, asked: float | None) -> float:
    """In wavelengths: the size asked for, or else the one that the model's smoothness allows."""
    return asked or float(np.clip(_TILE_IN_RAY_STEPS * medium.step / medium.stride, _SMALLEST_TILE, _LARGEST_TILE))


@dataclass(frozen=True)
class Tiling:
    """Tiles of `shape` (y, x, z) points over `grid`, in a Frame.

    A window is a pair of slices (y, x) of the grid that holds whole columns of tiles. Within a tile, the points are
    stored in compact patches of PATCH, two to a vector. The points of a patch read nearly the same samples of a trace.
    """

    grid: Grid
    shape: tuple[int, int, int]

    @classmethod
    def cheapest(cls, grid: Grid, size: float) -> Tiling:
        """The shape that costs least among those no larger than `size` wavelengths along any axis."""
        lengths = []
        for axis in grid[::-1]:
            longest = min(axis.n + _MOST_OVERHANG, int(size / abs(axis.d)) + 1, _MOST_ALONG_AXIS)
            lengths.append(range(1, longest + 1))
        shapes = (shape for shape in itertools.product(*lengths) if math.prod(shape) <= _MOST_POINTS)
        ny, nx, nz = min(shapes, key=functools.partial(_cost, grid))
        return cls(grid, (ny, nx, nz))

    @property
    def points(self) -> int:
        """Of a tile, rounded up to whole vectors."""
        return _round_up(math.prod(self.shape), LANES)

    @property
    def counts(self) -> tuple[int, ...]:
        """Of the tiles along y, x and z."""
        return _tile_counts(self.grid.shape, self.shape)

    @property
    def whole(self) -> Window:
        return slice(0, self.grid.y.n), slice(0, self.grid.x.n)

    @property
    def radius(self) -> float:
        """From a tile's centre to its farthest point."""
        return float(np.linalg.norm(self.offsets(), axis=0).max())

    def offsets(self) -> Array:
        """(3, points): x, y and z of each stored point from the tile's centre."""
        offsets = aligned_zeros(3, self.points)
        offsets[:] = self.grid_offsets[:, self._stored_order]
        return offsets

    @property
    def probe_reach(self) -> float:
        """From the middle of a patch to its farthest point, with lateral distances counted less."""
        offsets = (self.offsets() * _IMPORTANCE).reshape(3, -1, PATCH)
        probes = offsets.mean(axis=2, keepdims=True)
        return float(np.linalg.norm(offsets - probes, axis=0).max())

    @property
    def grid_offsets(self) -> Array:
        """(3, n): x, y and z of a tile's points from its centre, in the grid's order, with depth varying fastest."""
        along_axes = []
        for length, axis in zip(self.shape, self.grid[::-1], strict=True):
            along_axes.append((np.arange(length) - (length - 1) / 2) * axis.d)
        y, x, z = np.meshgrid(*along_axes, indexing="ij")
        return np.stack([x.ravel(), y.ravel(), z.ravel()])

    @functools.cached_property
    def _stored_order(self) -> Array:
        """The point of the grid's order that each lane of each vector holds. Some come twice, to fill the vectors."""
        points = np.arange(self.points) * math.prod(self.shape) // self.points
        return _in_patches(points, self.grid_offsets * _PATCH_STRETCH)

    @functools.cached_property
    def _first_places(self) -> Array:
        """Where each point of the grid's order is first stored."""
        return np.unique(self._stored_order, return_index=True)[1]

    def padded_grid(self, window: Window) -> Grid:
        """The points of a window's tiles, which may overhang the image."""
        all_depths = slice(0, self.grid.z.n)
        axes = []
        for axis, cut, length in zip(self.grid[::-1], (*window, all_depths), self.shape, strict=True):
            axes.append(Axis(_round_up(cut.stop - cut.start, length), axis.o + cut.start * axis.d, axis.d))
        y, x, z = axes
        return Grid(z, x, y)

    def centres(self, window: Window) -> Array:
        """(tiles, 3): x, y and z of the centres of a window's tiles, with depth varying fastest."""
        along_axes = []
        for axis, length in zip(self.padded_grid(window)[::-1], self.shape, strict=True):
            along_axes.append(axis.values.reshape(-1, length).mean(axis=1))
        y, x, z = np.meshgrid(*along_axes, indexing="ij")
        return np.stack([x.ravel(), y.ravel(), z.ravel()], axis=1)

    def middles(self, centres: Array, group: tuple[int, ...]) -> Array:
        """(tiles, 3): the middle of the group that each tile belongs to, for groups of so many along y, x and z.

        The groups are counted from the grid's origin, so that they do not depend on the window.
        """
        z, x, y = self.grid
        origin = np.array([x.o, y.o, z.o])
        steps = np.array([x.d, y.d, z.d])
        points_y, points_x, points_z = np.multiply(self.shape, group)
        group_points = np.array([points_x, points_y, points_z])
        index = (centres - origin) / steps + 0.25  # a whole or half number, moved off the edge of a group
        group_start = index // group_points * group_points
        return origin + steps * (group_start + (group_points - 1) / 2)

    def tiled(self, values: Array, repeated: bool = False) -> Array:
        """(y, x, panels, z) to (tiles, panels, points). A point's second copy is zero, unless it is `repeated`."""
        tile_y, tile_x, tile_z = self.shape
        ny, nx, panels, nz = values.shape
        count_y, count_x, count_z = _tile_counts((ny, nx, nz), self.shape)
        values = np.pad(values, [(0, -ny % tile_y), (0, -nx % tile_x), (0, 0), (0, -nz % tile_z)])
        values = values.reshape(count_y, tile_y, count_x, tile_x, panels, count_z, tile_z)
        values = values.transpose(0, 2, 5, 4, 1, 3, 6)  # the tile, the panel, then the point
        tiles = aligned_zeros(count_y * count_x * count_z, panels, self.points)
        tiles[:] = values.reshape(len(tiles), panels, -1)[..., self._stored_order]
        if not repeated:
            tiles[..., np.setdiff1d(np.arange(self.points), self._first_places)] = 0
        return tiles

    def untiled(self, tiles: Array, window: Window) -> Array:
        """The reverse of `tiled`, for the tiles of a window."""
        tile_y, tile_x, tile_z = self.shape
        ny, nx, nz = self.padded_grid(window).shape
        count_y, count_x, count_z = _tile_counts((ny, nx, nz), self.shape)
        tiles = tiles.reshape(count_y, count_x, count_z, -1, self.points)
        image = np.empty((ny, nx, tiles.shape[3], nz), np.float32)
        image_by_tile = image.reshape(count_y, tile_y, count_x, tile_x, -1, count_z, tile_z)
        first_places = self._first_places

        def copy(along_x: slice) -> None:
            values = np.take(tiles[:, along_x], first_places, axis=-1)
            values = values.reshape(*values.shape[:-1], tile_y, tile_x, tile_z)
            image_by_tile[:, :, along_x] = values.transpose(0, 4, 1, 5, 3, 2, 6)

        thread_map(copy, spans(count_x, _FLOATS_IN_A_COPY // tiles[:, 0].size))
        cut_y, cut_x = window
        return image[: cut_y.stop - cut_y.start, : cut_x.stop - cut_x.start, :, : self.grid.z.n]

    def windows(self, most_columns: int) -> list[Window]:
        """Nearly square windows of at most so many columns of tiles."""
        count_y, count_x, _ = self.counts
        most_y = min(count_y, max(1, math.isqrt(most_columns), most_columns // count_x))
        most_x = max(1, most_columns // most_y)
        cuts_y = _even_cuts(self.grid.y.n, self.shape[0], most_y)
        cuts_x = _even_cuts(self.grid.x.n, self.shape[1], most_x)
        return list(itertools.product(cuts_y, cuts_x))


def with_lengths(offsets: Array) -> Array:
    """(3, points) to (4, points), with the length of each offset in the last row."""
    result = aligned_zeros(4, offsets.shape[1])
    result[:3] = offsets
    result[3] = np.linalg.norm(offsets, axis=0)
    return result


def patch_means(values: Array) -> Array:
    """(n, points) to (n, patches). The last patch is repeated to fill a whole vector."""
    patches = values.shape[1] // PATCH
    means = aligned_zeros(len(values), _round_up(patches, LANES))
    means[:, :patches] = values.reshape(len(values), patches, PATCH).mean(axis=2)
    means[:, patches:] = means[:, patches - 1, None]
    return means


def _in_patches(points: Array, offsets: Array) -> Array:
    """The numbers `points` in an order of compact patches. The set is cut across its longest side, and so each part."""
    patches = len(points) // PATCH
    if patches == 1:
        return points
    longest_side = np.ptp(offsets[:, points], axis=1).argmax()
    in_order = points[np.argsort(offsets[longest_side, points], kind="stable")]
    halves = np.split(in_order, [patches // 2 * PATCH])
    return np.concatenate([_in_patches(half, offsets) for half in halves])


def _cost(grid: Grid, shape: tuple[int, ...]) -> tuple[float, int]:
    """The work of summing one trace into tiles of a shape; then, to break ties, the sum of their sides."""
    _, nx, nz = shape
    points: float = _round_up(math.prod(shape), LANES)
    halves_well = nz % 4 == 0 and nx * nz % 8 == 0
    if not halves_well:
        points *= _SCATTERED
    tiles = math.prod(_tile_counts(grid.shape, shape))
    return tiles * (points + _PAIR_COST), sum(shape)


def _even_cuts(points: int, tile_length: int, most_tiles: int) -> list[slice]:
    """An axis in the fewest slices of at most so many whole tiles, about equally long."""
    tiles = math.ceil(points / tile_length)
    slices = math.ceil(tiles / most_tiles)
    length = math.ceil(tiles / slices) * tile_length
    return [slice(start, min(start + length, points)) for start in range(0, points, length)]


def _tile_counts(points: tuple[int, ...], shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(math.ceil(count / length) for count, length in zip(points, shape, strict=True))


def _round_up(count: int, multiple: int) -> int:
    return math.ceil(count / multiple) * multiple
