"""All arrivals from one point to many stations, by a fan of ray tubes that are halved where they need to be.

The fan covers every direction without gaps, so turning rays are included, and a shadow zone gets weak arrivals rather
than none. Green's functions are reciprocal: migration shoots from the image upwards, and sfkigreen from a station.
"""

import math
from typing import NamedTuple

from kirchinv.core.axes import Array
from kirchinv.parallel.jit import inline, kernel, routine
from kirchinv.parallel.vector_math import Triple, dot, minus, plus, put_triple, times, triple, unit
from kirchinv.rays import arrival, tubes
from kirchinv.rays.arrival import AMPLITUDE, RECORD, write_record, write_straight_record
from kirchinv.rays.medium import Medium
from kirchinv.rays.tracer import FORCE, SAMPLE, P, distance, position, trace_ray

BINS = 48  # the most along each axis of the grid that stations are sorted into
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


class Scratch(NamedTuple):
    samples: Array  # the rays: those of the starting fan, then one for each halving
    lengths: Array  # (rays, 2): samples in each, and the first that is near the stations' depth
    stack: Array  # (tubes, 4): corners and halvings so far
    state: Array
    places: Array  # (stations, 3): where each is searched for
    bins: Array  # the first station in each bin, or -1
    chain: Array  # (stations, 2): the next station in its bin, and its latest find, or -1
    finds: Array  # (finds, RECORD + 1): records, each with the angular size of its tube
    earlier: Array  # (finds + 1,): the station's find before each; the last element counts the finds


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
        place = triple(stations[i], 0)
        across = math.hypot(place[0] - origin[0], place[1] - origin[1])
        work.chain[i, 0], work.chain[i, 1] = -2, -1
        if across <= search.aperture and distance(place, origin) <= search.latest * medium.fastest:
            if search.radial:
                place = origin[0] + across, origin[1], place[2]
            if distance(place, origin) < 1e-3:  # no ray has zero length
                place = origin[0], origin[1], origin[2] - 1e-3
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
    low = high = position(samples, corners[0] + step * SAMPLE)
    for i in range(1, 6):
        point = position(samples, corners[i // 2] + (step + i % 2) * SAMPLE)
        low, high = _lower(low, point), _upper(high, point)
    return _grown((low, high), 0.15 * tubes.width_at(samples, corners, step + 1) + 0.03 * distance(low, high))


@inline
def _overlap(a: Box, b: Box) -> bool:
    low, high = _upper(a[0], b[0]), _lower(a[1], b[1])
    return low[0] <= high[0] and low[1] <= high[1] and low[2] <= high[2]


@routine
def _add_find(work: Scratch, station: int, takeoff: Triple, kmah: Triple, size: float, turn: tuple[float, float], floor: float) -> None:
    """Record the arrival in `work.state`, unless an overlapping tube has already."""
    count = work.earlier[-1]
    if count >= len(work.finds):
        return
    record = work.finds[count]
    odd = write_record(record, work.state, takeoff, triple(work.samples, FORCE), turn, floor) < 0
    index, least, most = kmah
    if (index % 2 == 1) != odd:
        index += -1 if index > least or (least == most and index > 0) else 1
    record[arrival.KMAH], record[RECORD] = index, size
    other = work.chain[station, 1]
    while other >= 0:
        known = work.finds[other]
        angle = distance(unit(triple(known, arrival.PHI_X)), unit(triple(record, arrival.PHI_X)))
        if known[arrival.KMAH] == index and angle < 0.25 * max(size, known[RECORD]) and abs(known[0] - record[0]) < 0.1:
            return
        other = work.earlier[other]
    if 0 < record[AMPLITUDE] < 1e30:
        work.earlier[count], work.chain[station, 1] = work.chain[station, 1], count
        work.earlier[-1] += 1


@routine
def _search_cell(
    work: Scratch, corners: tubes.Corners, step: int, steps: int, grid: tuple[Box, float], size: float, stations: Array, search: Search
) -> None:
    cell, last = _cell_box(work.samples, corners, step), _bin_of(grid[0][1], grid[0], grid[1])
    low, high = _bin_of(cell[0], grid[0], grid[1]), _bin_of(cell[1], grid[0], grid[1])
    back, front = tubes.section_at(work.samples, corners, step), tubes.section_at(work.samples, corners, step + 1)
    normal, origin = unit(plus(back[1], front[1])), position(work.samples, 0)
    for iy in range(low[1], high[1] + 1):
        for ix in range(low[0], high[0] + 1):
            for iz in range(low[2], high[2] + 1):
                i = work.bins[(iy * (last[0] + 1) + ix) * (last[2] + 1) + iz]
                while i >= 0:
                    place = triple(work.places[i], 0)
                    between = dot(minus(place, back[0]), back[1]) >= 0 > dot(minus(place, front[0]), front[1])
                    if between and _overlap(cell, (place, place)):
                        hit, takeoff, kmah = tubes.interpolate(work.samples, corners, step, steps, place, normal, work.state)
                        if hit:
                            turn = math.atan2(stations[i, 1] - origin[1], stations[i, 0] - origin[0]) if search.radial else 0.0
                            _add_find(work, i, takeoff, kmah, size, (math.cos(turn), math.sin(turn)), search.caustic_floor)
                    i = work.chain[i, 0]


@routine
def _shoot(medium: Medium, origin: Triple, direction: Triple, limits: tuple[Triple, Triple, float], deepest: float, work: Scratch, ray: int) -> None:
    most = len(work.samples) // (len(work.lengths) * SAMPLE)
    count = trace_ray(medium, origin, direction, limits, work.samples, ray * most * SAMPLE, most)
    near = 0
    while near < count and position(work.samples, (ray * most + near) * SAMPLE)[2] > deepest:
        near += 1
    work.lengths[ray, 0], work.lengths[ray, 1] = count, near if near < count else most


@inline
def _limits(medium: Medium, origin: Triple, box: Box, latest: float) -> tuple[Triple, Triple, float]:
    """Rays end some way beyond the model, the stations and their own origin."""
    ny, nx, nz, _ = medium.nodes.shape
    low, high = _lower(box[0], origin), _upper(box[1], origin)
    start, density = medium.origin, medium.density
    low = _lower(low, (start[0] if nx > 1 else low[0], start[1] if ny > 1 else low[1], start[2] if nz > 1 else low[2]))
    far = (start[0] + (nx - 1) / density[0] if nx > 1 else high[0], start[1] + (ny - 1) / density[1] if ny > 1 else high[1], start[2] + (nz - 1) / density[2] if nz > 1 else high[2])
    low, high = _grown((low, _upper(high, far)), (WIDEST * 0.75 + 1) * medium.step)
    return low, high, latest + medium.step / medium.slowest


@routine
def _search_fan(medium: Medium, search: Search, origin: Triple, stations: Array, grid: tuple[Box, float], work: Scratch) -> None:
    samples, box, widest = work.samples, grid[0], WIDEST * medium.step
    limits, deepest = _limits(medium, origin, box, search.latest), box[1][2] + medium.step
    stride, first_rays = len(samples) // len(work.lengths), len(search.directions)
    for ray in range(first_rays):
        _shoot(medium, origin, triple(search.directions[ray], 0), limits, deepest, work, ray)
    for tube in search.tubes:
        work.stack[0, 0], work.stack[0, 1], work.stack[0, 2], work.stack[0, 3] = tube[0], tube[1], tube[2], 0
        height = 1
        while height:
            height -= 1
            a, b, c, halvings = work.stack[height, 0], work.stack[height, 1], work.stack[height, 2], work.stack[height, 3]
            near = min(work.lengths[a, 1], work.lengths[b, 1], work.lengths[c, 1])
            steps = min(work.lengths[a, 0], work.lengths[b, 0], work.lengths[c, 0]) - 1
            if near * SAMPLE >= stride or steps < 1:
                continue
            corners = a * stride, b * stride, c * stride
            # A tube that ends early with one of its rays may have reached stations by the others.
            coarse = steps < near + 3 and tubes.width_at(samples, corners, steps) > widest
            first, last = steps, -1
            for step in range(max(near - 2, 0), steps):
                if not coarse and _overlap(_cell_box(samples, corners, step), box):
                    first, last = min(first, step), step
                    if halvings < search.halvings:
                        wide = tubes.width_at(samples, corners, step + 1) > widest
                        coarse = wide or tubes.is_coarse(samples, corners, step + 1)
            pa, pb, pc = unit(triple(samples, corners[0] + P)), unit(triple(samples, corners[1] + P)), unit(triple(samples, corners[2] + P))
            if coarse and halvings < search.halvings:
                if b != c and distance(pb, pc) > max(distance(pa, pb), distance(pa, pc)):
                    a, b, c, pa, pb = b, c, a, pb, pc
                elif b != c and distance(pa, pc) > distance(pa, pb):
                    b, c, pb = c, b, pc
                middle = first_rays + halvings  # depth first, so this slot's last ray is finished with
                _shoot(medium, origin, unit(times(plus(pa, pb), 0.5)), limits, deepest, work, middle)
                for end in a, b:
                    row = work.stack[height]
                    row[0], row[1], row[2], row[3] = end, middle, middle if b == c else c, halvings + 1
                    height += 1
                continue
            size = max(distance(pa, pb), distance(pa, pc), distance(pb, pc))
            for step in range(first, last + 1):
                _search_cell(work, corners, step, steps, grid, size, stations, search)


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
        for i in range(RECORD):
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
        if medium.slowest == medium.fastest:
            for j in range(len(stations)):
                if work.chain[j, 0] != -2:
                    write_straight_record(work.finds[j], origin, triple(work.places[j], 0), medium.fastest)
                    work.chain[j, 1], work.earlier[j] = j, -1
            work.earlier[-1] = len(stations)
        elif grid[0][0][0] <= grid[0][1][0]:
            _search_fan(medium, search, origin, stations, grid, work)
        if work.earlier[-1] >= len(work.finds) or count + work.earlier[-1] > len(records):
            return i, count
        for j in range(len(stations)):
            starts[i, j] = count
            count = _keep_strongest(search, work, j, records, count)
        starts[i, len(stations)] = count
    return len(origins), count
