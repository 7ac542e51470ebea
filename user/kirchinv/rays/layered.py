"""Arrivals in v(z), where all points at one depth share one fan of rays."""

from __future__ import annotations

import numpy as np

from kirchinv.acquisition.cells import labels
from kirchinv.compute.threads import spans
from kirchinv.core.axes import Array
from kirchinv.rays.fan import Search
from kirchinv.rays.medium import Medium
from kirchinv.rays.tables import Arrivals, trace_arrivals

_PAIRS_AT_ONCE = 2**15
_SAME = 1e-7  # wavelengths


def trace_level(
    medium: Medium, search: Search, origins: Array, stations: Array, farthest: float, depths: Array
) -> list[Arrivals]:
    """The arrivals of each of `origins`, which lie at one depth.

    The fan is always refined for distances to `farthest` and the range of `depths`, so that the result does not
    depend on which points are asked for together.
    """
    z = float(origins[0, 2])
    reach = 0.999 * search.latest * medium.fastest
    ends = [(np.sqrt(max(reach**2 - (depth - z) ** 2, 0)), depth) for depth in (depths.min(), depths.max())]
    corners = [(side * min(x, farthest, 0.999 * search.aperture), 0, depth) for x, depth in ends for side in (-1, 0, 1)]
    result = []
    for cut in spans(len(origins), _PAIRS_AT_ONCE // len(stations)):
        places = (stations - origins[cut, None] * (1, 1, 0)).reshape(-1, 3)
        label = labels(places, _SAME)
        distinct = np.empty((label.max() + 1, 3))
        distinct[label] = places
        starts, records = trace_arrivals(medium, search, np.array([[0, 0, z]]), np.vstack([distinct, corners]))
        for own in label.reshape(-1, len(stations)):
            counts = starts[0, own + 1] - starts[0, own]
            first = np.concatenate([[0], np.cumsum(counts)]).astype(np.int32)
            chosen = np.repeat(starts[0, own] - first[:-1], counts) + np.arange(first[-1])
            result.append(Arrivals(first[None], records[chosen]))
    return result


def joined(parts: list[Arrivals]) -> Arrivals:
    before = np.cumsum([0, *(len(part.records) for part in parts[:-1])], dtype=np.int32)
    starts = np.concatenate([part.starts for part in parts]) + before[:, None]
    return Arrivals(starts, np.concatenate([part.records for part in parts]))
