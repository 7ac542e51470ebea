"""Arrivals in v(z), where all points at one depth share one fan of rays."""

from __future__ import annotations

import numpy as np

from kirchinv.acquisition.cells import bin_numbers
from kirchinv.compute.threads import spans
from kirchinv.core.axes import Array
from kirchinv.rays.medium import Medium
from kirchinv.rays.search import Search
from kirchinv.rays.tables import Arrivals, trace_arrivals

_PAIRS_AT_ONCE = 2**15  # of origins and stations: each has records of some 150 bytes
_SAME_PLACE = 1e-7  # wavelengths: stations this close, relative to their origins, share their arrivals
_JUST_INSIDE = 0.999  # of the search's limits, so that rounding does not put a point at a limit beyond it


def trace_level(
    medium: Medium, search: Search, origins: Array, stations: Array, farthest: float, depths: Array
) -> list[Arrivals]:
    """The arrivals of each of `origins`, which lie at one depth.

    The fan is always refined for distances to `farthest` and the range of `depths`, so that the result does not
    depend on which points are asked for together.
    """
    level = float(origins[0, 2])
    origin = np.array([[0, 0, level]])
    outline = _outline(medium, search, level, farthest, depths)
    tables = []
    for batch in spans(len(origins), _PAIRS_AT_ONCE // len(stations)):
        places = (stations - origins[batch, None] * (1, 1, 0)).reshape(-1, 3)
        place_numbers = bin_numbers(places, _SAME_PLACE)
        distinct_places = np.empty((place_numbers.max() + 1, 3))
        distinct_places[place_numbers] = places
        shared = trace_arrivals(medium, search, origin, np.vstack([distinct_places, outline]))
        tables += [_at_stations(shared, numbers) for numbers in place_numbers.reshape(-1, len(stations))]
    return tables


def _outline(medium: Medium, search: Search, level: float, farthest: float, depths: Array) -> list[tuple[float, ...]]:
    """Six extra stations that span all the distances and depths that any origin at this level could ask for."""
    reach = _JUST_INSIDE * search.latest * medium.fastest
    points: list[tuple[float, ...]] = []
    for depth in depths.min(), depths.max():
        horizontal_reach = np.sqrt(max(reach**2 - (depth - level) ** 2, 0))
        distance = min(horizontal_reach, farthest, _JUST_INSIDE * search.aperture)
        points += [(side * distance, 0, depth) for side in (-1, 0, 1)]
    return points


def _at_stations(table: Arrivals, stations: Array) -> Arrivals:
    """Of the table of one point, the arrivals at the stations with these numbers."""
    old_starts = table.starts[0, stations]
    counts = table.starts[0, stations + 1] - old_starts
    new_starts = np.concatenate([[0], np.cumsum(counts)]).astype(np.int32)
    rows = np.repeat(old_starts - new_starts[:-1], counts) + np.arange(new_starts[-1])
    return Arrivals(new_starts[None], table.records[rows])


def concatenate_arrivals(parts: list[Arrivals]) -> Arrivals:
    """One table for the points of several."""
    records_before = np.cumsum([0, *(len(part.records) for part in parts[:-1])], dtype=np.int32)
    starts = np.concatenate([part.starts for part in parts]) + records_before[:, None]
    return Arrivals(starts, np.concatenate([part.records for part in parts]))
