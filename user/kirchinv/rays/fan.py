"""All arrivals from one point to many stations, by a fan of ray tubes that are halved where they need to be.

The fan covers every direction without gaps, so turning rays are included, and a shadow zone gets weak arrivals rather
than none. Green's functions are reciprocal: migration shoots from the image upwards, and sfkigreen from a station.
"""

import math
from typing import NamedTuple

from kirchinv.compute.jit import inline, kernel, routine
from kirchinv.compute.simd import highest, lane, zero_index
from kirchinv.compute.vector_math import Triple, distance, dot, minus, plus, put_triple, triple, unit
from kirchinv.core.axes import Array
from kirchinv.core.records import Record
from kirchinv.rays import arrival, tubes
from kirchinv.rays.arrival import AMPLITUDE, write_record, write_straight_record
from kirchinv.rays.medium import Medium
from kirchinv.rays.shooting import trace_rays
from kirchinv.rays.tracer import RAYS, STEP, P, X, value
from kirchinv.rays.tubes import position

BINS = 48  # the most along each axis of the grid that stations are sorted into
MOST_STEPS = 4000
WIDEST = 4.0  # ray steps: a wider tube could miss a feature of the model


class Search(NamedTuple):
    """What to look for. Lengths and times are in a Frame."""

    directions: Array  # (rays, 3) of the starting fan
    tubes: Array  # (tubes, 3) of ray numbers
    halvings: int  # the most that a tube undergoes
    radial: bool  # the model is v(z) and the stations areal: search one plane and turn the result
    latest: float  # one-way time
    aperture: float  # the greatest horizontal distance
    most: int  # arrivals kept at a station
    weakest: float  # relative to the strongest there
    caustic_floor: float
    least_halvings: int = 0  # of the tubes that reach stations
    thorough: bool = False  # any tube that ends wide is halved, not only one that has just come near the stations


class Scratch(NamedTuple):
    samples: Array
    rays: Array  # (rays, RAY)
    directions: Array  # (rays, 3)
    tubes: Array  # (tubes, 3): corners, in the order in which they are looked at
    start: Array  # the first sample of the rays, and the state of one at a station: the fields that the medium fills
    state: Array
    nodes: Array  # for the tracer
    places: Array  # (stations, 3): where each is searched for, from the origin
    bins: Array  # the first station in each bin, or -1
    chain: Array  # (stations, 2): the next station in its bin, and its latest find, or -1
    finds: Array  # records
    sizes: Array  # the angular size of the tube of each
    earlier: Array  # (finds + 1,): the station's find before each; the last element counts the finds


_ray = Record()  # a row of Scratch.rays
_START = _ray.field()  # of its samples
_COUNT = _ray.field()  # of them
_NEAR = _ray.field()  # the first near the stations' depth
_CHILD = _ray.field()  # the latest ray that halves an edge from this one, so that neighbouring tubes share it
_PARTNER = _ray.field()  # such a ray's other parent
_SIBLING = _ray.field()  # and the child before it
RAY = _ray.size
_CELL_MARGINS = 0.15, 0.03  # of a cell's width and its diagonal: the wavefront and the rays bulge between its corners
_SAME_ANGLE, _SAME_TIME = (
    0.25,
    0.1,
)  # of a tube's size, and periods: overlapping tubes find an arrival twice within these
_NEVER = 2**30
Box = tuple[Triple, Triple]


@inline
def _lower(a: Triple, b: Triple) -> Triple:
    return min(a[0], b[0]), min(a[1], b[1]), min(a[2], b[2])


@inline
def _upper(a: Triple, b: Triple) -> Triple:
    return max(a[0], b[0]), max(a[1], b[1]), max(a[2], b[2])


@inline
def _grown(box: Box, margin: float) -> Box:
    return minus(box[0], (margin, margin, margin)), plus(box[1], (margin, margin, margin))


@inline
def _bin_of(point: Triple, box: Box, size: float) -> tuple[int, int, int]:
    inside = minus(_lower(_upper(point, box[0]), box[1]), box[0])
    return int(inside[0] / size), int(inside[1] / size), int(inside[2] / size)


@routine
def _sort_stations(medium: Medium, search: Search, origin: Triple, stations: Array, work: Scratch) -> tuple[Box, float]:
    """Put the stations within reach into bins; return their box and the size of a bin."""
    box = (1e30, 1e30, 1e30), (-1e30, -1e30, -1e30)
    for i in range(len(stations)):
        place = minus(triple(stations[i], 0), origin)
        across = math.sqrt(place[0] ** 2 + place[1] ** 2)
        work.chain[i, 0], work.chain[i, 1] = -2, -1
        if across <= search.aperture and dot(place, place) <= (search.latest * medium.fastest) ** 2:
            if search.radial:
                place = across, 0.0, place[2]
            if dot(place, place) < 1e-6:  # no ray has zero length
                place = 0.0, 0.0, -1e-3
            put_triple(work.places[i], 0, place)
            box, work.chain[i, 0] = (_lower(box[0], place), _upper(box[1], place)), -1
    extent = minus(box[1], box[0])
    size = max(medium.step / 2, max(extent[0], extent[1], extent[2]) / (BINS - 1))
    if extent[0] >= 0:
        last = _bin_of(box[1], box, size)
        for i in range((last[0] + 1) * (last[1] + 1) * (last[2] + 1)):
            work.bins[i] = -1
        for i in range(len(stations)):
            if work.chain[i, 0] == -1:
                ix, iy, iz = _bin_of(triple(work.places[i], 0), box, size)
                at = (iy * (last[0] + 1) + ix) * (last[2] + 1) + iz
                work.chain[i, 0], work.bins[at] = work.bins[at], i
    return box, size


@inline
def _cell_box(samples: Array, corners: tubes.Corners, step: int) -> Box:
    low = high = position(samples, corners[0] + step * STEP)
    for i in range(1, 6):
        point = position(samples, corners[i // 2] + (step + i % 2) * STEP)
        low, high = _lower(low, point), _upper(high, point)
    return _grown(
        (low, high),
        _CELL_MARGINS[0] * tubes.width_at(samples, corners, step + 1) + _CELL_MARGINS[1] * distance(low, high),
    )


@inline
def _overlap(a: Box, b: Box) -> bool:
    low, high = _upper(a[0], b[0]), _lower(a[1], b[1])
    return low[0] <= high[0] and low[1] <= high[1] and low[2] <= high[2]


@routine
def _add_find(
    work: Scratch, station: int, takeoff: Triple, kmah: Triple, size: float, turn: tuple[float, float], floor: float
) -> None:
    """Record the arrival in `work.state`, unless an overlapping tube has already."""
    count = work.earlier[-1]
    if count >= len(work.finds):
        return
    record = work.finds[count]
    odd = write_record(record, work.start, work.state, takeoff, turn, floor) < 0
    index, least, most = kmah
    if (index % 2 == 1) != odd:
        index += -1 if index > least or (least == most and index > 0) else 1
    record[arrival.KMAH], work.sizes[count] = index, size
    other = work.chain[station, 1]
    while other >= 0:
        known = work.finds[other]
        angle = distance(unit(triple(known, arrival.PHI_X)), unit(triple(record, arrival.PHI_X)))
        if (
            known[arrival.KMAH] == index
            and angle < _SAME_ANGLE * max(size, work.sizes[other])
            and abs(known[arrival.TIME] - record[arrival.TIME]) < _SAME_TIME
        ):
            return
        other = work.earlier[other]
    if 0 < record[AMPLITUDE] < 1e30:
        work.earlier[count], work.chain[station, 1] = work.chain[station, 1], count
        work.earlier[-1] += 1


@routine
def _search_cell(
    work: Scratch,
    tube: Array,
    span: tuple[int, int],
    grid: tuple[Box, float],
    origin: Triple,
    stations: Array,
    search: Search,
) -> None:
    step, steps = span
    corners = work.rays[tube[0], _START], work.rays[tube[1], _START], work.rays[tube[2], _START]
    a, b, c = (
        triple(work.directions[tube[0]], 0),
        triple(work.directions[tube[1]], 0),
        triple(work.directions[tube[2]], 0),
    )
    size = max(distance(a, b), distance(a, c), distance(b, c))
    cell, last = _cell_box(work.samples, corners, step), _bin_of(grid[0][1], grid[0], grid[1])
    low, high = _bin_of(cell[0], grid[0], grid[1]), _bin_of(cell[1], grid[0], grid[1])
    back, front = (
        tubes.section_at(work.samples, corners, step, len(work.state)),
        tubes.section_at(work.samples, corners, step + 1, len(work.state)),
    )
    normal = unit(plus(back[1], front[1]))
    for iy in range(low[1], high[1] + 1):
        for ix in range(low[0], high[0] + 1):
            for iz in range(low[2], high[2] + 1):
                i = work.bins[(iy * (last[0] + 1) + ix) * (last[2] + 1) + iz]
                while i >= 0:
                    place = triple(work.places[i], 0)
                    between = dot(minus(place, back[0]), back[1]) >= 0 > dot(minus(place, front[0]), front[1])
                    if between and _overlap(cell, (place, place)):
                        hit, takeoff, kmah = tubes.interpolate(
                            work.samples, corners, step, steps, place, normal, work.state
                        )
                        if hit:
                            turn = (
                                math.atan2(stations[i, 1] - origin[1], stations[i, 0] - origin[0])
                                if search.radial
                                else 0.0
                            )
                            _add_find(
                                work, i, takeoff, kmah, size, (math.cos(turn), math.sin(turn)), search.caustic_floor
                            )
                    i = work.chain[i, 0]


@routine
def _shoot(
    medium: Medium,
    origin: Triple,
    limits: tuple[Triple, Triple, float],
    deepest: float,
    work: Scratch,
    rays: tuple[int, int],
    at: int,
) -> int:
    """Trace a range of rays into the samples from `at`; return where they end, or -1 if there is no room."""
    first, stop = rays
    most = min(int(limits[2] * medium.fastest / medium.step) + 4, MOST_STEPS)
    for batch in range(first, stop, RAYS):
        if at + most * STEP > len(work.samples):
            return -1
        for i in range(RAYS):
            for axis in range(3):
                work.samples[at + (X + axis) * RAYS + i] = origin[axis]
                work.samples[at + (P + axis) * RAYS + i] = work.directions[min(batch + i, stop - 1), axis]
        counts = trace_rays(medium, limits, work.samples, at, most, work.nodes)
        for i in range(min(RAYS, stop - batch)):
            near, count = 0, int(lane(counts, i))
            while near < count and value(work.samples, at + i + near * STEP, X + 2) > deepest:
                near += 1
            ray = work.rays[batch + i]
            ray[_START], ray[_COUNT], ray[_NEAR], ray[_CHILD] = at + i, count, near if near < count else _NEVER, -1
        at += int(highest(counts)) * STEP
    return at


@inline
def _limits(medium: Medium, origin: Triple, box: Box, latest: float) -> tuple[Triple, Triple, float]:
    """Rays end some way beyond the model, the stations and their own origin."""
    ny, nx, nz, _ = medium.nodes.shape
    start, density = medium.origin, medium.density
    first = start[0] if nx > 1 else origin[0], start[1] if ny > 1 else origin[1], start[2] if nz > 1 else origin[2]
    size = (nx - 1) / (density[0] + 1e-30), (ny - 1) / (density[1] + 1e-30), (nz - 1) / (density[2] + 1e-30)
    low = _lower(_lower(plus(box[0], origin), origin), first)
    high = _upper(_upper(plus(box[1], origin), origin), plus(first, size))
    low, high = _grown((low, high), (WIDEST * 0.75 + 1) * medium.step)
    return low, high, latest + medium.step / medium.slowest


@routine
def _survey_tube(
    work: Scratch, tube: Array, box: Box, widest: float, may_halve: bool, thorough: bool
) -> tuple[bool, int, int, int]:
    """Whether a tube should be halved, the first and last steps at which it meets the box, and its number of steps."""
    a, b, c = work.rays[tube[0]], work.rays[tube[1]], work.rays[tube[2]]
    near, steps = min(a[_NEAR], b[_NEAR], c[_NEAR]), min(a[_COUNT], b[_COUNT], c[_COUNT]) - 1
    samples, corners, first, last = work.samples, (a[_START], b[_START], c[_START]), steps, -1
    if near == _NEVER or steps < 1:
        return False, first, last, steps
    # A tube that ends early with one of its rays may have reached stations by the others.
    if may_halve and (thorough or steps < near + 3) and tubes.width_at(samples, corners, steps) > widest:
        return True, first, last, steps
    for step in range(max(near - 2, 0), steps):
        if _overlap(_cell_box(samples, corners, step), box):
            first, last = min(first, step), step
            if may_halve and (
                tubes.width_at(samples, corners, step + 1) > widest or tubes.is_coarse(samples, corners, step + 1)
            ):
                return True, first, last, steps
    return False, first, last, steps


@routine
def _halve(work: Scratch, tube: Array, rays: int, count: int) -> int:
    """Append the halves of a tube, cut through its longest edge, at `count`; return the new number of rays."""
    a, b, c = tube[0], tube[1], tube[2]
    pa, pb, pc = triple(work.directions[a], 0), triple(work.directions[b], 0), triple(work.directions[c], 0)
    if b != c and distance(pb, pc) > max(distance(pa, pb), distance(pa, pc)):
        a, b, c, pa, pb = b, c, a, pb, pc
    elif b != c and distance(pa, pc) > distance(pa, pb):
        b, c, pb = c, b, pc
    middle = work.rays[min(a, b), _CHILD]
    while middle >= 0 and work.rays[middle, _PARTNER] != max(a, b):
        middle = work.rays[middle, _SIBLING]
    if middle < 0:
        middle, rays = rays, rays + 1
        put_triple(work.directions[middle], 0, unit(plus(pa, pb)))
        work.rays[middle, _PARTNER], work.rays[middle, _SIBLING] = max(a, b), work.rays[min(a, b), _CHILD]
        work.rays[min(a, b), _CHILD] = middle
    for i in range(2):
        half = work.tubes[count + i]
        half[0], half[1], half[2] = b if i else a, middle, middle if b == c else c
    return rays


@routine
def _search_fan(
    medium: Medium, search: Search, origin: Triple, stations: Array, grid: tuple[Box, float], work: Scratch
) -> bool:
    """Generation by generation, so that new rays are traced in batches. Returns whether there was room."""
    limits, deepest = _limits(medium, origin, grid[0], search.latest), grid[0][1][2] + medium.step
    traced, rays, seen, count, at = zero_index(), len(search.directions), 0, len(search.tubes), zero_index()
    for i in range(rays):
        put_triple(work.directions[i], 0, triple(search.directions[i], 0))
    for i in range(count):
        work.tubes[i, 0], work.tubes[i, 1], work.tubes[i, 2] = (
            search.tubes[i, 0],
            search.tubes[i, 1],
            search.tubes[i, 2],
        )
    for generation in range(search.halvings + 1):
        at, traced = _shoot(medium, origin, limits, deepest, work, (traced, rays), at), rays
        if at < 0:
            return False
        for i in range(len(work.start)):
            work.start[i] = value(work.samples, 0, i)
        widest = WIDEST * medium.step * (generation >= search.least_halvings)
        for i in range(seen, count):
            tube, seen = work.tubes[i], seen + 1
            halve, first, last, steps = _survey_tube(
                work, tube, grid[0], widest, generation < search.halvings, search.thorough
            )
            if halve:
                rays, count = _halve(work, tube, rays, count), count + 2
                continue
            for step in range(first, last + 1):
                _search_cell(work, tube, (step, steps), grid, origin, stations, search)
    return True


@routine
def _keep_strongest(search: Search, work: Scratch, station: int, records: Array, count: int) -> int:
    strongest = 0.0
    for _ in range(search.most):
        best, other = -1, work.chain[station, 1]
        while other >= 0:
            if best < 0 or work.finds[other, AMPLITUDE] > work.finds[best, AMPLITUDE]:
                best = other
            other = work.earlier[other]
        if best < 0 or work.finds[best, AMPLITUDE] <= search.weakest * strongest:
            break
        strongest = max(strongest, work.finds[best, AMPLITUDE])
        for i in range(records.shape[1]):
            records[count, i] = work.finds[best, i]
        work.finds[best, AMPLITUDE] = 0.0
        count += 1
    return count


@kernel
def find_arrivals(
    medium: Medium, search: Search, origins: Array, stations: Array, work: Scratch, starts: Array, records: Array
) -> tuple[int, int]:
    """Write the arrivals of origin i at station j, strongest first, as records[starts[i, j] : starts[i, j + 1]].

    Stops when it runs out of room. Returns the numbers of origins finished and of records written.
    """
    count = 0
    for i in range(len(origins)):
        origin = triple(origins[i], 0)
        grid = _sort_stations(medium, search, origin, stations, work)
        work.earlier[-1] = 0
        if medium.slowest == medium.fastest and medium.attenuation.nodes.size <= 1:
            attenuation = medium.attenuation.nodes[0, 0, 0] if medium.attenuation.nodes.size else 0.0
            for j in range(len(stations)):
                if work.chain[j, 0] != -2:
                    write_straight_record(
                        work.finds[j], (0.0, 0.0, 0.0), triple(work.places[j], 0), medium.fastest, attenuation
                    )
                    work.chain[j, 1], work.earlier[j] = j, -1
            work.earlier[-1] = len(stations)
        elif grid[0][0][0] <= grid[0][1][0] and not _search_fan(medium, search, origin, stations, grid, work):
            return i, count
        if work.earlier[-1] >= len(work.finds) or count + work.earlier[-1] > len(records):
            return i, count
        for j in range(len(stations)):
            starts[i, j] = count
            count = _keep_strongest(search, work, j, records, count)
        starts[i, len(stations)] = count
    return len(origins), count
