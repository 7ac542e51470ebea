"""Tiles that share a fan of rays in a smooth model, and the fewer anchors that such fans are traced to."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kirchinv.acquisition.cells import bin_numbers, group_means, members
from kirchinv.compute.threads import thread_map
from kirchinv.core.axes import Array
from kirchinv.rays.layered import concatenate_arrivals
from kirchinv.rays.sharing import can_be_shared, extrapolate_arrivals
from kirchinv.rays.tables import Arrivals

_LEAST_DEPTH = 2.0  # wavelengths below the stations: above that, rays change too fast from tile to tile
Tracer = Callable[[Array, Array], Arrivals]  # from points to anchors


class Hubs(NamedTuple):
    """Each hub stands for some neighbouring anchors. In a table, the hubs' columns follow the anchors'."""

    anchors: Array  # (anchors, 3)
    places: Array  # (hubs, 3), or none
    columns: Array  # for each anchor, its hub's column; without hubs, the anchor's column
    shifts: Array  # (anchors, 3): of each anchor from its hub

    @classmethod
    def among(cls, anchors: Array, spacing: float) -> Hubs:
        """Hubs about `spacing` wavelengths apart, or none if that is zero."""
        if not spacing or not len(anchors):
            columns = np.arange(len(anchors), dtype=np.int32)
            return cls(anchors, anchors[:0], columns, np.zeros((len(anchors), 3), np.float32))
        hub_of = bin_numbers(anchors, spacing)
        places = group_means(hub_of, anchors)
        columns = (len(anchors) + hub_of).astype(np.int32)
        return cls(anchors, places, columns, (anchors - places[hub_of]).astype(np.float32))

    def of(self, used: Array) -> Hubs:
        """For a mask of the anchors. The hubs stay where they are, so that the image does not depend on its blocks."""
        anchors = self.anchors[used]
        if not len(self.places):
            return Hubs.among(anchors, 0)
        kept_hubs, hub_of = np.unique(self.columns[used] - len(self.anchors), return_inverse=True)
        columns = (len(anchors) + hub_of).astype(np.int32)
        return Hubs(anchors, self.places[kept_hubs], columns, self.shifts[used])


class SharedFans:
    """The rays of the tiles numbered `tiles`. One fan is traced from the middle of each group, and moved to its tiles.

    `middles` (all tiles, 3) holds the middle of each tile's group, and `surface` is the depth of the deepest station.
    A tile that is too shallow, or whose group's rays focus, gets a fan from its centre instead.
    """

    def __init__(self, trace: Tracer, hubs: Hubs, middles: Array, tiles: Array, surface: float) -> None:
        self._trace = trace
        self._hubs = hubs
        self._middles = middles
        self._fans: dict[int, Arrivals] = {}
        deep_tiles = tiles[middles[tiles, 2] - surface > _LEAST_DEPTH]
        if len(deep_tiles):
            groups = [deep_tiles[in_group] for in_group in members(bin_numbers(middles[deep_tiles]))]
            thread_map(self._trace_group, groups)

    def arrivals(self, part: slice, centres: Array) -> Arrivals:
        """Of a range of tiles. Each tile may be asked for once, since its fan is then let go."""
        return concatenate_arrivals([self._of_tile(tile, centres[tile]) for tile in range(part.start, part.stop)])

    def _trace_group(self, tiles: Array) -> None:
        """Trace the fan of one group, and keep it for its tiles if it can be shared."""
        middle = self._middles[tiles[:1]]
        if len(self._hubs.places):
            starts, records = self._trace(middle, self._hubs.places)
            starts = np.pad(starts, [(0, 0), (len(self._hubs.anchors), 0)])  # the anchors' columns are empty
        else:
            starts, records = self._trace(middle, self._hubs.anchors)
        if can_be_shared(records):
            self._fans.update(dict.fromkeys(tiles.tolist(), Arrivals(starts, records)))

    def _of_tile(self, tile: int, centre: Array) -> Arrivals:
        if tile in self._fans:
            return extrapolate_arrivals(self._fans.pop(tile), centre - self._middles[tile])
        starts, records = self._trace(centre[None], self._hubs.anchors)
        starts = np.pad(starts, [(0, 0), (0, len(self._hubs.places))], "edge")  # the hubs' columns are empty
        return Arrivals(starts, records)
