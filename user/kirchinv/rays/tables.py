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
from kirchinv.rays.candidates import BINS
from kirchinv.rays.fan import find_arrivals
from kirchinv.rays.medium import ISOTROPIC, VERTICAL, Medium, is_flat, is_layered
from kirchinv.rays.search import RAY_FIELDS, Scratch, Search
from kirchinv.rays.shooting import SCRATCH

MOST_ARRIVALS = 8  # kept at one station
_WEAKEST = 0.1  # of the strongest arrival at a station: weaker ones do not matter
_CAUSTIC_FLOOR = 0.12  # on the spreading: at a line caustic the amplitude is at most 2.9 times that without it
_FIRST_SAMPLE_ROOM = 2**22  # floats for the rays of one fan; only those that are used take memory
_thread_local = threading.local()


class _Halvings(NamedTuple):
    """How often tubes are halved."""

    most_in_plane: int
    most_in_space: int
    least_if_anisotropic: int  # wide tubes are exact only for elliptical wavefronts


# A tube of 1.4 degrees that is still too wide holds little energy. It matters in a table, but not in an image.
_IMAGE_HALVINGS = _Halvings(most_in_plane=3, most_in_space=6, least_if_anisotropic=2)
_TABLE_HALVINGS = _Halvings(most_in_plane=7, most_in_space=10, least_if_anisotropic=4)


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
    """The search for arrivals up to the one-way time `latest` and the horizontal distance `aperture`, in a Frame.

    `areal` stations cover an area, not a line. If `most` is given, that many arrivals are kept, however weak.
    `thorough` refines the tubes for a table of Green's functions, which needs more than an image.
    """
    halvings = _TABLE_HALVINGS if thorough else _IMAGE_HALVINGS
    same_at_all_azimuths = is_flat(medium) and medium.axis <= VERTICAL
    if areal and not same_at_all_azimuths:
        directions, tubes = _sphere()
        most_halvings = halvings.most_in_space
    else:
        directions, tubes = _circle()
        most_halvings = halvings.most_in_plane
    return Search(
        directions=directions,
        tubes=tubes,
        halvings=most_halvings,
        radial=areal and is_layered(medium) and medium.axis <= VERTICAL,
        latest=float(latest),
        aperture=float(aperture),
        most=most or MOST_ARRIVALS,
        weakest=0.0 if most else _WEAKEST,
        caustic_floor=_CAUSTIC_FLOOR,
        least_halvings=0 if medium.axis == ISOTROPIC else halvings.least_if_anisotropic,
        thorough=thorough,
    )


def limit_takeoff(search: Search, takeoff: float) -> Search:
    """The search without the tubes that start more than `takeoff` radians from straight up."""
    upward = -search.directions[:, 2]
    is_inside = upward > math.cos(min(takeoff, math.pi))
    tubes = search.tubes[is_inside[search.tubes].any(axis=1)]
    # Rays are traced eight at a time until the last of them ends, so those of like slope are put together.
    rays = np.unique(tubes)
    rays = rays[np.argsort(-upward[rays], kind="stable")]
    new_number = np.zeros(len(upward), np.int64)
    new_number[rays] = np.arange(len(rays))
    return search._replace(directions=search.directions[rays], tubes=new_number[tubes])


def record_size(medium: Medium) -> int:
    """The floats in the record of one arrival."""
    if medium.axis != ISOTROPIC:
        return arrival.ANISOTROPIC_RECORD
    if medium.attenuation.nodes.size:
        return arrival.LOSSY_RECORD
    return arrival.RECORD


def _sample_fields(medium: Medium) -> int:
    """How many leading fields of a ray's sample are interpolated to a station."""
    if medium.axis != ISOTROPIC:
        return tracer.FIELDS
    if medium.attenuation.nodes.size:
        return tracer.HEADING
    return tracer.MOVED_DP


def trace_arrivals(medium: Medium, search: Search, origins: Array, stations: Array) -> Arrivals:
    """All arrivals between `origins` (n, 3) and `stations` (m, 3), whose positions are in a Frame."""
    origins = np.ascontiguousarray(origins, np.float64)
    stations = np.ascontiguousarray(stations, np.float64)
    starts = np.empty((len(origins), len(stations) + 1), np.int32)
    candidate_room = 4 * len(stations) + 16
    sample_room = _FIRST_SAMPLE_ROOM
    work = _scratch(medium, search, len(stations), candidate_room, sample_room)

    # The kernel cannot allocate. It stops when an array is full, and is called again for the remaining origins.
    parts: list[Array] = []
    done = 0
    while done < len(origins):
        record_room = candidate_room + (len(origins) - done) * 2 * len(stations)
        records = np.empty((record_room, record_size(medium)), np.float32)
        finished, count = find_arrivals(medium, search, origins[done:], stations, work, starts[done:], records)
        starts[done : done + finished] += sum(map(len, parts))
        records.resize((count, record_size(medium)), refcheck=False)
        parts.append(records)
        done += finished
        if not finished:
            candidate_room *= 2
            sample_room *= 2
            work = _scratch(medium, search, len(stations), candidate_room, sample_room)
    return Arrivals(starts, parts[0] if len(parts) == 1 else np.concatenate(parts))


def _scratch(medium: Medium, search: Search, station_count: int, candidate_room: int, sample_room: int) -> Scratch:
    """Work arrays with room for every tube to be halved as often as the search allows."""
    finest_tubes = len(search.tubes) * 2**search.halvings
    most_rays = len(search.directions) + finest_tubes
    return Scratch(
        samples=_ray_store(sample_room),
        rays=np.empty((most_rays, RAY_FIELDS), np.int64),
        directions=np.empty((most_rays, 3)),
        tubes=np.empty((2 * finest_tubes, 3), np.int64),
        start=np.empty(_sample_fields(medium)),
        state=np.empty(_sample_fields(medium)),
        tracer_scratch=aligned_zeros(SCRATCH),
        places=np.empty((station_count, 3)),
        bins=np.empty(BINS**3, np.int32),
        links=np.empty((station_count, 2), np.int32),
        candidates=np.empty((candidate_room, record_size(medium)), np.float32),
        tube_angles=np.empty(candidate_room, np.float32),
        previous=np.empty(candidate_room + 1, np.int32),
    )


def _ray_store(size: int) -> Array:
    """At least `size` floats, which the thread reuses: fresh pages would cost as much as tracing the rays."""
    if len(getattr(_thread_local, "store", ())) < size:
        _thread_local.store = aligned_zeros(size, cleared=False)
    return _thread_local.store


@functools.cache
def _circle(count: int = 32) -> tuple[Array, Array]:
    """The directions and tubes of a fan in the x-z plane. A tube's third corner repeats its second."""
    rays = np.arange(count)
    angles = 2 * np.pi * (rays + 0.5) / count
    directions = np.stack([np.sin(angles), np.zeros(count), np.cos(angles)], axis=1)
    neighbours = (rays + 1) % count
    return directions, np.stack([rays, neighbours, neighbours], axis=1)


@functools.cache
def _sphere(divisions: int = 6) -> tuple[Array, Array]:
    """The directions and tubes of a fan in space: an octahedron whose faces are divided into triangles."""
    ray_numbers: dict[tuple[int, ...], int] = {}
    tubes = []
    for sign_x, sign_y, sign_z in itertools.product((1, -1), repeat=3):
        for triangle in _face_triangles(divisions):
            corners = [(sign_x * i, sign_y * j, sign_z * (divisions - i - j)) for i, j in triangle]
            tubes.append([ray_numbers.setdefault(corner, len(ray_numbers)) for corner in corners])
    vertices = np.array(list(ray_numbers))
    directions = np.sin(vertices * np.pi / (2 * divisions))  # the sine evens out the tubes' sizes
    return directions / np.linalg.norm(directions, axis=1, keepdims=True), np.array(tubes)


def _face_triangles(divisions: int) -> list[list[tuple[int, int]]]:
    """The triangles of the lattice of points (i, j) with i + j <= divisions."""
    triangles = []
    for i, j in itertools.product(range(divisions), repeat=2):
        if i + j + 1 <= divisions:
            triangles.append([(i, j), (i + 1, j), (i, j + 1)])
        if i + j + 2 <= divisions:
            triangles.append([(i + 1, j), (i, j + 1), (i + 1, j + 1)])
    return triangles
