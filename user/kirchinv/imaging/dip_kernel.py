"""The loop over dips, opening angles and azimuths of the sum over dip."""

import math
from typing import NamedTuple

from kirchinv.compute.jit import inline, kernel, routine
from kirchinv.compute.vector_math import Triple, dot, plus_times, times, triple
from kirchinv.core.axes import Array


class Lattice(NamedTuple):
    traces: Array  # (gather x, gather y, x, y within it): the nearest trace, or -1
    axes: Array  # (2, 4): origins and steps
    mixing: Array  # (2, 2): from (source, receiver) to (gather, within)
    tapers: Array  # (traces, 2): each trace's taper, and what it counts for in azimuth coverage


class Landings(NamedTuple):
    table: Array  # (source or receiver, fan y, fan x, 2); NaN where a ray does not land
    origin: float
    step: float


class Samples(NamedTuple):
    dips: Array  # (dips, 4): the upward unit normal, and its measure
    angles: Array
    sectors: int


class Branches(NamedTuple):
    columns: Array  # (traces, 2): of source and receiver in `starts`, or -1
    starts: Array
    directions: Array  # (arrivals, 3): at the tile
    least_cosine: float  # between a ray and the arrival that is taken for it


@inline
def _landing(landings: Landings, role: int, ray: Triple) -> tuple[float, float]:
    table = landings.table[role]
    if len(table) == 1:
        u, v = (math.atan2(ray[0], -ray[2]) - landings.origin) / landings.step, 0.0
    else:
        up = max(-ray[2], 1e-6)
        u, v = (ray[0] / up - landings.origin) / landings.step, (ray[1] / up - landings.origin) / landings.step
    if not (0 <= u < table.shape[1] - 1 and 0 <= v < max(len(table) - 1, 1)):
        return math.nan, math.nan
    i, j, k = int(u), int(v), min(int(v) + 1, len(table) - 1)
    a, b, c, d = (1 - u + i) * (1 - v + j), (u - i) * (1 - v + j), (1 - u + i) * (v - j), (u - i) * (v - j)
    return (
        a * table[j, i, 0] + b * table[j, i + 1, 0] + c * table[k, i, 0] + d * table[k, i + 1, 0],
        a * table[j, i, 1] + b * table[j, i + 1, 1] + c * table[k, i, 1] + d * table[k, i + 1, 1],
    )


@inline
def _branch(branches: Branches, column: int, ray: Triple) -> int:
    """The arrival at a station that left the tile most nearly along `ray`, or -1."""
    first, stop = branches.starts[column], branches.starts[column + 1]
    best, nearest = -1, branches.least_cosine
    for i in range(first, stop):
        cosine = -dot(triple(branches.directions[i], 0), ray)
        if cosine > nearest:
            best, nearest = i - first, cosine
    return best


@inline
def _node(lattice: Lattice, axis: int, source: float, receiver: float) -> float:
    mixing = lattice.mixing[axis // 2]
    return (mixing[0] * source + mixing[1] * receiver - lattice.axes[0, axis]) / lattice.axes[1, axis]


@routine
def _interpolate(
    lattice: Lattice, landings: Landings, branches: Branches, rays: tuple[Triple, Triple], stash: Array, count: int
) -> int:
    """Append (trace, source branch, receiver branch, weight, coverage) for the traces around the landing points."""
    s, r = _landing(landings, 0, rays[0]), _landing(landings, 1, rays[1])
    at = (
        _node(lattice, 0, s[0], r[0]),
        _node(lattice, 1, s[1], r[1]),
        _node(lattice, 2, s[0], r[0]),
        _node(lattice, 3, s[1], r[1]),
    )
    shape = lattice.traces.shape
    if not (-1 < at[0] < shape[0] and -1 < at[1] < shape[1] and -1 < at[2] < shape[2] and -1 < at[3] < shape[3]):
        return count
    for i in range(max(math.floor(at[0]), 0), min(math.floor(at[0]) + 2, shape[0])):
        for j in range(max(math.floor(at[1]), 0), min(math.floor(at[1]) + 2, shape[1])):
            for k in range(max(math.floor(at[2]), 0), min(math.floor(at[2]) + 2, shape[2])):
                outer = (1 - abs(at[0] - i)) * (1 - abs(at[1] - j)) * (1 - abs(at[2] - k))
                for m in range(max(math.floor(at[3]), 0), min(math.floor(at[3]) + 2, shape[3])):
                    trace, weight = lattice.traces[i, j, k, m], outer * (1 - abs(at[3] - m))
                    if trace < 0 or branches.columns[trace, 0] < 0 or count == len(stash):
                        continue
                    a, b = (
                        _branch(branches, branches.columns[trace, 0], rays[0]),
                        _branch(branches, branches.columns[trace, 1], rays[1]),
                    )
                    if a >= 0 and b >= 0:
                        stash[count, 0], stash[count, 1], stash[count, 2] = trace, a, b
                        stash[count, 3], stash[count, 4] = (
                            weight * lattice.tapers[trace, 0],
                            weight * lattice.tapers[trace, 1],
                        )
                        count += 1
    return count


@kernel
def spread_samples(
    lattice: Lattice,
    landings: Landings,
    branches: Branches,
    samples: Samples,
    stash: Array,
    measure: Array,
) -> None:
    """Add each sample's d(dip) d(theta) to measure (traces, source branch, receiver branch).

    On a line both signs of theta count in full. In space the azimuths of a sector that land on data are averaged (22).
    """
    dips, angles, sectors = samples
    planar, d_angle = landings.table.shape[1] == 1, 2 * angles[0]
    for dip in dips:
        normal = triple(dip, 0)
        # The x and y axes, turned with the reflector
        tilt = 1 / (1 - normal[2])
        east = 1 - normal[0] ** 2 * tilt, -normal[0] * normal[1] * tilt, normal[0]
        north = -normal[0] * normal[1] * tilt, 1 - normal[1] ** 2 * tilt, normal[1]
        for angle in angles:
            along, across = times(normal, math.cos(angle)), math.sin(angle)
            turns = 1 if planar else max(3, math.ceil(math.pi * across / (d_angle * sectors)))
            for sector in range(sectors):
                count = 0
                for turn in range(turns):
                    azimuth = 0.0 if planar else (sector - 0.5 + (turn + 0.5) / turns) * math.pi / sectors
                    side = plus_times(times(east, math.cos(azimuth)), north, math.sin(azimuth))
                    first, second = plus_times(along, side, -across), plus_times(along, side, across)
                    count = _interpolate(lattice, landings, branches, (first, second), stash, count)
                    count = _interpolate(lattice, landings, branches, (second, first), stash, count)
                hits = 0.0
                for i in range(count):
                    hits += stash[i, 4]
                share = dip[3] * d_angle / (1.0 if planar else max(hits, 0.5))
                for i in range(count):
                    measure[int(stash[i, 0]), int(stash[i, 1]), int(stash[i, 2])] += share * stash[i, 3]
