"""The tables of rays of a block of the image, strip by strip."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np

from kirchinv.core.axes import Array
from kirchinv.rays import arrival
from kirchinv.rays.tables import Arrivals
from kirchinv.summation.loop.integrand import LAST, PARTS, RECEIVER, SOURCE, Integrand, Stations, Terms, Tiles, Traces
from kirchinv.summation.shortcuts.shared_fans import Hubs

_BELOW_ANY_SLOPE = -1e3  # in a Frame, where slopes are of order one: the start of a search for the greatest


@dataclass(frozen=True)
class Strip:
    """Some tiles of a block, the unit of work for a thread."""

    part: slice  # of the block's tiles
    centres: Array  # (tiles, 3)
    tiles: Tiles
    arrivals: Arrivals
    earliest: Array  # the least time to each anchor
    nearest: Array  # for each tile, the least sigma = Int v dl to an anchor
    odd: Array  # for each anchor, whether a ray to it has an odd caustic index, and so reads a second phase

    @classmethod
    def of(cls, part: slice, centres: Array, tiles: Tiles, arrivals: Arrivals, slack: float, hubs: Array) -> Strip:
        """Times within a tile differ from those at its centre by less than `slack`. `hubs` is Hubs.columns."""
        starts, records = arrivals
        column = _column_of_records(starts)

        earliest = np.full(starts.shape[1] - 1, np.inf, np.float32)
        np.minimum.at(earliest, column, records[:, arrival.TIME] - np.float32(slack))

        has_rays = starts[:, -1] > starts[:, 0]
        nearest = np.full(len(starts), np.inf)
        nearest[has_rays] = np.minimum.reduceat(records[:, arrival.SIGMA], starts[has_rays, 0])

        is_odd_ray = (records[:, arrival.KMAH].astype(np.int32) & 1) == 1
        odd = np.zeros(len(earliest), bool)
        odd[column[is_odd_ray]] = True

        # An anchor's rays are in its column or in its hub's.
        anchors = slice(len(hubs))
        earliest = np.minimum(earliest[anchors], earliest[hubs])
        return cls(part, centres, tiles, arrivals, earliest, nearest, odd[anchors] | odd[hubs])

    def terms(self, integrand: Integrand, stations: Stations, traces: Traces, wholes: Array | None = None) -> Terms:
        """The strip's sum over those of the traces that are long enough to see it.

        If they are groups, `wholes` holds the entries of the largest ones, which are kept or dropped with their parts.
        """
        judged = slice(None) if wholes is None else wholes
        numbers = traces.numbers[judged]
        one_way = self.earliest[stations.anchors]
        two_way = one_way.take(numbers[:, SOURCE]) + one_way.take(numbers[:, RECEIVER])
        is_kept = two_way <= traces.values[judged, LAST]
        if not is_kept.all():
            kept = np.flatnonzero(np.repeat(is_kept, numbers[:, PARTS] + 1))
            sizes = traces.sizes if wholes is None else traces.sizes.take(kept, axis=0)
            traces = Traces(traces.numbers.take(kept, axis=0), traces.values.take(kept, axis=0), sizes, traces.members)
        return Terms(integrand, self.tiles, self.arrivals, stations, traces)


@dataclass(frozen=True)
class Block:
    """The rays of a window of the image."""

    strips: list[Strip]
    traces: Array  # those of the geometry that reach the block
    column: Array  # for each of the network's anchors, its column in the strips' tables
    hubs: Hubs
    near_traces: Array  # those whose stations are within reach, even if their records end too early

    @property
    def phases(self) -> int:
        """2 if any ray reads the Hilbert transform of its trace, and otherwise 1."""
        return 2 if any(strip.odd.any() for strip in self.strips) else 1

    @functools.cached_property
    def slope_bounds(self) -> Array:
        """(3, anchors, x or y): the least and greatest slope of time along the surface, and its greatest rate."""
        columns = self.strips[0].arrivals.starts.shape[1] - 1
        bounds = np.full((3, columns, 2), _BELOW_ANY_SLOPE, np.float32)
        for strip in self.strips:
            starts, records = strip.arrivals
            time = records[:, arrival.TIME, None]
            slope = records[:, arrival.PHI_S : arrival.PHI_S + 2] / time
            # The records hold derivatives of Phi = T^2 / 2, so T'' = (Phi'' - T'^2) / T.
            phi_xx_and_yy = records[:, [arrival.SS, arrival.SS + 3]]
            phi_xy = records[:, arrival.SS + 1, None]
            bend = (np.abs(phi_xx_and_yy - slope**2) + np.abs(phi_xy)) / time
            column = _column_of_records(starts)
            for bound, values in zip(bounds, (-slope, slope, bend), strict=True):
                for axis in 0, 1:
                    np.maximum.at(bound[:, axis], column, values[:, axis])
        bounds[0] *= -1  # the least slope was found as the greatest of its negative
        return bounds


def _column_of_records(starts: Array) -> Array:
    """The column, an anchor or a hub, that each record of an Arrivals belongs to."""
    columns = np.tile(np.arange(starts.shape[1] - 1), len(starts))
    return np.repeat(columns, np.diff(starts).ravel())
