"""Tables of arrivals between points and stations."""

from __future__ import annotations

import functools
import itertools
import math
import threading
from typing import NamedTuple

import numpy as np

from kirchinv.compute.threads import aligned_zeros
from kirchinv.core.axes import Array
from kirchinv.rays import arrival, tracer
from kirchinv.rays.fan import BINS, RAY, Scratch, Search, find_arrivals
from kirchinv.rays.medium import VERTICAL, Medium, is_flat, is_layered
from kirchinv.rays.shooting import SCRATCH

MOST_ARRIVALS = 8
_WEAKEST = 0.1  # of the strongest arrival at a station: weaker ones do not matter
_CAUSTIC_FLOOR = 0.12  # on the spreading: at a line caustic the amplitude is at most 2.9 times that without it
_SAMPLES = 2**22  # floats for the rays of one fan, at first; only those that are used take memory
_ANISOTROPIC_HALVINGS = 2, 4  # for an image and for a table: wide tubes are exact only for elliptical wavefronts
_local = threading.local()


class Arrivals(NamedTuple):
    """records[starts[i, j] : starts[i, j + 1]] are the arrivals between point i and station j, strongest first."""

    starts: Array
    records: Array


def plan_search(
    medium: Medium,
    areal: bool,
    latest: float,
    aperture: float = np.inf,
    most: int | None = None,
    thorough: bool = False,
) -> Search:
    directions, tubes = _sphere() if areal and not (is_flat(medium) and medium.axis <= VERTICAL) else _circle()
    radial = areal and is_layered(medium) and medium.axis <= VERTICAL
    planar = len(directions) == len(tubes)
    # A tube of 1.4 degrees that is still too wide holds little energy; it matters in a table, but not in an image.
    halvings = (7 if planar else 10) if thorough else (3 if planar else 6)
    weakest = 0.0 if most else _WEAKEST
    return Search(
        directions=directions,
        tubes=tubes,
        halvings=halvings,
        radial=radial,
        latest=float(latest),
        aperture=float(aperture),
        most=most or MOST_ARRIVALS,
        weakest=weakest,
        caustic_floor=_CAUSTIC_FLOOR,
        least_halvings=_ANISOTROPIC_HALVINGS[thorough] if medium.axis else 0,
        thorough=thorough,
    )


def within(search: Search, takeoff: float) -> Search:
    """Without the tubes that start more than `takeoff` from straight up. Rays are traced eight at a time until the
    last of them ends, so those of like slope are put together."""
    up = -search.directions[:, 2]
    tubes = search.tubes[(up[search.tubes] > math.cos(min(takeoff, math.pi))).any(axis=1)]
    used = np.unique(tubes)
    used, number = used[np.argsort(-up[used], kind="stable")], np.zeros(len(up), np.int64)
    number[used] = np.arange(len(used))
    return search._replace(directions=search.directions[used], tubes=number[tubes])


def record_size(medium: Medium) -> int:
    return (
        arrival.ANISOTROPIC_RECORD
        if medium.axis
        else arrival.LOSSY_RECORD
        if medium.attenuation.nodes.size
        else arrival.RECORD
    )


def trace_arrivals(medium: Medium, search: Search, origins: Array, stations: Array) -> Arrivals:
    """All arrivals between `origins` (n, 3) and `stations` (m, 3)."""
    origins, stations = np.ascontiguousarray(origins, np.float64), np.ascontiguousarray(stations, np.float64)
    starts = np.empty((len(origins), len(stations) + 1), np.int32)
    parts: list[Array] = []
    done, room, samples = 0, 4 * len(stations) + 16, _SAMPLES
    work = _scratch(medium, search, len(stations), room, samples)
    while done < len(origins):
        records = np.empty((room + (len(origins) - done) * 2 * len(stations), record_size(medium)), np.float32)
        finished, count = find_arrivals(medium, search, origins[done:], stations, work, starts[done:], records)
        starts[done : done + finished] += sum(map(len, parts))
        records.resize((count, record_size(medium)), refcheck=False)
        parts.append(records)
        done += finished
        if not finished:
            room, samples = 2 * room, 2 * samples
            work = _scratch(medium, search, len(stations), room, samples)
    return Arrivals(starts, parts[0] if len(parts) == 1 else np.concatenate(parts))


def _scratch(medium: Medium, search: Search, stations: int, finds: int, samples: int) -> Scratch:
    tubes = len(search.tubes) << search.halvings
    fields = tracer.FIELDS if medium.axis else tracer.HEADING if medium.attenuation.nodes.size else tracer.MOVED_DP
    return Scratch(
        samples=_ray_store(samples),
        rays=np.empty((len(search.directions) + tubes, RAY), np.int64),
        directions=np.empty((len(search.directions) + tubes, 3)),
        tubes=np.empty((2 * tubes, 3), np.int64),
        start=np.empty(fields),
        state=np.empty(fields),
        nodes=aligned_zeros(SCRATCH),
        places=np.empty((stations, 3)),
        bins=np.empty(BINS**3, np.int32),
        chain=np.empty((stations, 2), np.int32),
        finds=np.empty((finds, record_size(medium)), np.float32),
        sizes=np.empty(finds, np.float32),
        earlier=np.empty(finds + 1, np.int32),
    )


def _ray_store(size: int) -> Array:
    """Each thread keeps its own: fresh pages would cost as much as tracing the rays."""
    if len(getattr(_local, "store", ())) < size:
        _local.store = aligned_zeros(size, cleared=False)
    return _local.store


@functools.cache
def _circle(count: int = 32) -> tuple[Array, Array]:
    ray = np.arange(count)
    angle = 2 * np.pi * (ray + 0.5) / count
    following = (ray + 1) % count
    return np.stack([np.sin(angle), 0 * angle, np.cos(angle)], axis=1), np.stack([ray, following, following], axis=1)


@functools.cache
def _sphere(divisions: int = 6) -> tuple[Array, Array]:
    """An octahedron whose faces are divided into triangles."""
    number: dict[tuple[int, ...], int] = {}
    tubes = []
    for signs in itertools.product((1, -1), repeat=3):
        for i, j in itertools.product(range(divisions), repeat=2):
            for triangle in [(i, j), (i + 1, j), (i, j + 1)], [(i + 1, j), (i, j + 1), (i + 1, j + 1)]:
                if all(a + b <= divisions for a, b in triangle):
                    corners = [(signs[0] * a, signs[1] * b, signs[2] * (divisions - a - b)) for a, b in triangle]
                    tubes.append([number.setdefault(corner, len(number)) for corner in corners])
    directions = np.sin(np.array(list(number)) * np.pi / (2 * divisions))  # evens out the sizes
    return directions / np.linalg.norm(directions, axis=1, keepdims=True), np.array(tubes)
