"""Cutting the image into tiles: small enough for one expansion of each ray, and whole numbers of vectors."""

from __future__ import annotations

import functools
import itertools
import math
from dataclasses import dataclass

import numpy as np

from kirchinv.compute.simd import LANES
from kirchinv.compute.threads import aligned_zeros, spans, thread_map
from kirchinv.core.axes import Array, Axis, Grid, Window
from kirchinv.rays.medium import Medium

_LARGEST, _SMALLEST = 0.8, 0.3  # wavelengths
_RAY_STEPS = 2.2  # the same in ray steps, for a rough model
_MOST_POINTS = 256
_FLOATS_AT_ONCE = 2**18
_SCATTERED = 1.3  # the cost of points that do not make compact groups of eight
_PAIR_COST = 48  # what setting up a pair of rays costs, in points summed


def tile_size(medium: Medium, asked: float | None) -> float:
    return asked or float(np.clip(_RAY_STEPS * medium.step / medium.stride, _SMALLEST, _LARGEST))


@dataclass(frozen=True)
class Tiling:
    """Tiles of `shape` (y, x, z) points over `grid`, in a Frame. A window is a pair of slices (y, x)
    of whole columns."""

    grid: Grid
    shape: tuple[int, int, int]

    @classmethod
    def cheapest(cls, grid: Grid, size: float) -> Tiling:
        """The shape that costs least among those no larger than `size` along any axis."""
        choices = [range(1, min(axis.n + 7, int(size / abs(axis.d)) + 1, 64) + 1) for axis in grid[::-1]]

        def cost(shape: tuple[int, ...]) -> tuple[float, int]:
            tiles = math.prod(-(-n // t) for n, t in zip(grid.shape, shape, strict=True))
            points = _padded(math.prod(shape)) * (
                1 if shape[2] % 4 == 0 and shape[1] * shape[2] % 8 == 0 else _SCATTERED
            )
            return tiles * (points + _PAIR_COST), sum(shape)

        ny, nx, nz = min((shape for shape in itertools.product(*choices) if math.prod(shape) <= _MOST_POINTS), key=cost)
        return cls(grid, (ny, nx, nz))

    @property
    def points(self) -> int:
        return _padded(math.prod(self.shape))

    @property
    def counts(self) -> tuple[int, ...]:
        return tuple(-(-n // t) for n, t in zip(self.grid.shape, self.shape, strict=True))

    @property
    def whole(self) -> Window:
        return slice(0, self.grid.y.n), slice(0, self.grid.x.n)

    @property
    def radius(self) -> float:
        return float(np.linalg.norm(self.offsets(), axis=0).max())

    def offsets(self) -> Array:
        steps = [(np.arange(t) - (t - 1) / 2) * axis.d for t, axis in zip(self.shape, self.grid[::-1], strict=True)]
        y, x, z = (values.ravel() for values in np.meshgrid(*steps, indexing="ij"))
        offsets = aligned_zeros(3, self.points)
        offsets[:] = np.stack([x, y, z])[:, self._order]
        return offsets

    @functools.cached_property
    def _order(self) -> Array:
        """The point in each lane. Groups of eight are compact, so that their times fall in one short window."""
        y, x, z = (index.ravel() for index in np.indices(self.shape))
        tall = 8 if abs(self.grid.x.d) > 2 * abs(self.grid.z.d) or self.shape[1] == 1 else 4
        order = np.lexsort((z, x, z // tall, x // (8 // tall), y))
        return np.pad(order, (0, self.points - len(order)), "edge")

    def padded_grid(self, window: Window) -> Grid:
        """The points of a window's tiles, which may overhang the image."""
        parts = zip(self.grid[::-1], (*window, slice(0, self.grid.z.n)), self.shape, strict=True)
        y, x, z = (Axis(-(-(part.stop - part.start) // t) * t, a.o + part.start * a.d, a.d) for a, part, t in parts)
        return Grid(z, x, y)

    def centres(self, window: Window) -> Array:
        """(tiles, 3), with depth varying fastest."""
        axes = zip(self.padded_grid(window)[::-1], self.shape, strict=True)
        y, x, z = np.meshgrid(*(axis.values.reshape(-1, t).mean(axis=1) for axis, t in axes), indexing="ij")
        return np.stack([x.ravel(), y.ravel(), z.ravel()], axis=1)

    def tiled(self, values: Array, fill: float = 0.0) -> Array:
        """(y, x, panels, z) to (tiles, panels, points)."""
        (ty, tx, tz), (ny, nx, panels, nz) = self.shape, values.shape
        values = np.pad(values, [(0, -ny % ty), (0, -nx % tx), (0, 0), (0, -nz % tz)])
        parts = values.reshape(-(-ny // ty), ty, -(-nx // tx), tx, panels, -(-nz // tz), tz).transpose(
            0, 2, 5, 4, 1, 3, 6
        )
        result = aligned_zeros(math.prod(parts.shape[:3]), panels, self.points)
        result[:] = parts.reshape(len(result), panels, -1)[..., self._order]
        result[..., ty * tx * tz :] = fill
        return result

    def untiled(self, tiles: Array, window: Window) -> Array:
        """The reverse, for the tiles of a window."""
        (ty, tx, tz), (ny, nx, nz) = self.shape, self.padded_grid(window).shape
        tiles = tiles.reshape(ny // ty, nx // tx, nz // tz, -1, self.points)
        lanes, result = np.argsort(self._order[: ty * tx * tz]), np.empty((ny, nx, tiles.shape[3], nz), np.float32)
        target = result.reshape(ny // ty, ty, nx // tx, tx, -1, nz // tz, tz)

        def copy(cut: slice) -> None:
            parts = np.take(tiles[:, cut], lanes, axis=-1)
            target[:, :, cut] = parts.reshape(*parts.shape[:-1], ty, tx, tz).transpose(0, 4, 1, 5, 3, 2, 6)

        thread_map(copy, spans(nx // tx, _FLOATS_AT_ONCE // tiles[:, 0].size))
        rows, columns = (part.stop - part.start for part in window)
        return result[:rows, :columns, :, : self.grid.z.n]

    def windows(self, most_columns: int) -> list[Window]:
        """Nearly square windows of at most so many columns of tiles."""
        count_y, count_x, _ = self.counts
        rows = min(count_y, max(1, math.isqrt(most_columns), most_columns // count_x))
        cuts = []
        for count, most, t, n in zip(
            (count_y, count_x), (rows, max(1, most_columns // rows)), self.shape, self.grid.shape, strict=False
        ):
            size = -(-count // -(-count // most)) * t
            cuts.append([slice(start, min(start + size, n)) for start in range(0, n, size)])
        return list(itertools.product(*cuts))


def _padded(points: int) -> int:
    return -(-points // LANES) * LANES
