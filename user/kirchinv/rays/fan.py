"""All arrivals from one point to many stations, by a fan of ray tubes that are halved where they need to be.

The fan covers every direction without gaps, so turning rays are included, and a shadow zone gets weak arrivals rather
than none. Green's functions are reciprocal: migration shoots from the image upwards, and sfkigreen from a station.
"""

from kirchinv.compute.jit import inline, kernel, routine
from kirchinv.compute.simd import highest, lane, zero_index
from kirchinv.compute.vector_math import Triple, distance, plus, put_triple, triple, unit
from kirchinv.core.axes import Array
from kirchinv.core.numerics import NOT_ZERO
from kirchinv.rays import tubes
from kirchinv.rays.arrival import write_straight_record
from kirchinv.rays.boxes import Box, grown, lower, overlap, upper
from kirchinv.rays.candidates import Binning, bin_stations, cell_box, keep_strongest, search_cell
from kirchinv.rays.medium import Medium
from kirchinv.rays.search import (
    FIRST_NEAR,
    FIRST_SAMPLE,
    LAST_CANDIDATE,
    LAST_CHILD,
    NEXT_IN_BIN,
    NONE,
    OUT_OF_REACH,
    PREVIOUS_SIBLING,
    SAMPLE_COUNT,
    SECOND_PARENT,
    Scratch,
    Search,
)
from kirchinv.rays.shooting import trace_rays
from kirchinv.rays.tracer import RAYS, STEP, Limits, P, X, value

MOST_STEPS = 4000  # along one ray, to bound its memory
_WIDEST_TUBE = 4.0  # ray steps: a wider tube could miss a feature of the model
_OVERRUN = _WIDEST_TUBE * 0.75 + 1  # ray steps beyond the stations, so that a wide, slanting tube passes them whole
_APERTURE_MARGIN = 1.25  # a ray so far beyond the aperture may still bound a tube that holds a station within it
_NEVER = 2**30  # in FIRST_NEAR: the ray never comes near the stations' depth


@routine
def _shoot(
    medium: Medium, origin: Triple, limits: Limits, near_depth: float, work: Scratch, first: int, stop: int, at: int
) -> int:
    """Trace the rays from `first` to `stop` into work.samples[at:]. Returns where they end, or -1 if there is no room.

    A ray is near the stations when it is above `near_depth`, which is measured from the origin.
    """
    latest = limits[2]
    most_steps = min(int(latest * medium.fastest / medium.step) + 4, MOST_STEPS)
    for batch in range(first, stop, RAYS):
        if at + most_steps * STEP > len(work.samples):
            return -1
        for i in range(RAYS):  # the last ray is repeated to fill a batch
            for axis in range(3):
                work.samples[at + (X + axis) * RAYS + i] = origin[axis]
                work.samples[at + (P + axis) * RAYS + i] = work.directions[min(batch + i, stop - 1), axis]
        counts = trace_rays(medium, limits, work.samples, at, most_steps, work.tracer_scratch)
        for i in range(min(RAYS, stop - batch)):
            count = int(lane(counts, i))
            first_near = 0
            while first_near < count and value(work.samples, at + i + first_near * STEP, X + 2) > near_depth:
                first_near += 1
            ray = work.rays[batch + i]
            ray[FIRST_SAMPLE] = at + i
            ray[SAMPLE_COUNT] = count
            ray[FIRST_NEAR] = first_near if first_near < count else _NEVER
            ray[LAST_CHILD] = NONE
        at += int(highest(counts)) * STEP
    return at


@inline
def _ray_limits(medium: Medium, origin: Triple, station_box: Box, search: Search) -> Limits:
    """Rays end some way beyond the model, the stations and their origin, or beyond the aperture.

    `station_box` is relative to the origin.
    """
    ny, nx, nz, _ = medium.nodes.shape
    model_corner = (
        medium.origin[0] if nx > 1 else origin[0],
        medium.origin[1] if ny > 1 else origin[1],
        medium.origin[2] if nz > 1 else origin[2],
    )
    model_size = (
        (nx - 1) / (medium.density[0] + NOT_ZERO),
        (ny - 1) / (medium.density[1] + NOT_ZERO),
        (nz - 1) / (medium.density[2] + NOT_ZERO),
    )
    low = lower(lower(plus(station_box[0], origin), origin), model_corner)
    high = upper(upper(plus(station_box[1], origin), origin), plus(model_corner, model_size))
    reach = _APERTURE_MARGIN * search.aperture
    low = upper(low, (origin[0] - reach, origin[1] - reach, low[2]))
    high = lower(high, (origin[0] + reach, origin[1] + reach, high[2]))
    low, high = grown((low, high), _OVERRUN * medium.step)
    return low, high, search.latest + medium.step / medium.slowest


@routine
def _examine_tube(
    work: Scratch, tube: Array, station_box: Box, widest: float, may_halve: bool, thorough: bool
) -> tuple[bool, int, int, int]:
    """Whether a tube should be halved, the first and last steps at which it meets the box, and its number of steps."""
    samples = work.samples
    a, b, c = work.rays[tube[0]], work.rays[tube[1]], work.rays[tube[2]]
    corners = a[FIRST_SAMPLE], b[FIRST_SAMPLE], c[FIRST_SAMPLE]
    first_near = min(a[FIRST_NEAR], b[FIRST_NEAR], c[FIRST_NEAR])
    steps = min(a[SAMPLE_COUNT], b[SAMPLE_COUNT], c[SAMPLE_COUNT]) - 1
    first = steps
    last = -1
    if first_near == _NEVER or steps < 1:
        return False, first, last, steps
    # A tube ends with its shortest ray. If that is early, the other rays may still have reached stations.
    ends_early = steps < first_near + 3
    if may_halve and (thorough or ends_early) and tubes.width_at(samples, corners, steps) > widest:
        return True, first, last, steps
    for step in range(max(first_near - 2, 0), steps):
        if overlap(cell_box(samples, corners, step), station_box):
            first = min(first, step)
            last = step
            if may_halve and (
                tubes.width_at(samples, corners, step + 1) > widest or tubes.is_coarse(samples, corners, step + 1)
            ):
                return True, first, last, steps
    return False, first, last, steps


@routine
def _halve(work: Scratch, tube: Array, ray_count: int, tube_count: int) -> int:
    """Cut a tube through its longest edge, and append the two halves to the tubes. Returns the new number of rays."""
    a, b, c = tube[0], tube[1], tube[2]
    direction_a = triple(work.directions[a], 0)
    direction_b = triple(work.directions[b], 0)
    direction_c = triple(work.directions[c], 0)

    # Relabel the corners so that the longest edge runs from a to b. A tube in a plane has only that edge.
    planar = b == c
    if not planar:
        edge_ab = distance(direction_a, direction_b)
        edge_ac = distance(direction_a, direction_c)
        if distance(direction_b, direction_c) > max(edge_ab, edge_ac):
            a, b, c = b, c, a
            direction_a, direction_b = direction_b, direction_c
        elif edge_ac > edge_ab:
            b, c = c, b
            direction_b = direction_c

    # A neighbouring tube may have halved this edge already.
    first_parent = min(a, b)
    second_parent = max(a, b)
    middle = work.rays[first_parent, LAST_CHILD]
    while middle >= 0 and work.rays[middle, SECOND_PARENT] != second_parent:
        middle = work.rays[middle, PREVIOUS_SIBLING]
    if middle < 0:
        middle = ray_count
        ray_count += 1
        put_triple(work.directions[middle], 0, unit(plus(direction_a, direction_b)))
        work.rays[middle, SECOND_PARENT] = second_parent
        work.rays[middle, PREVIOUS_SIBLING] = work.rays[first_parent, LAST_CHILD]
        work.rays[first_parent, LAST_CHILD] = middle

    for side in range(2):
        half = work.tubes[tube_count + side]
        half[0] = a if side == 0 else b
        half[1] = middle
        half[2] = middle if planar else c
    return ray_count


@routine
def _search_fan(
    medium: Medium, search: Search, origin: Triple, stations: Array, binning: Binning, work: Scratch
) -> bool:
    """Find the candidates at all stations. Returns whether there was room for the rays.

    Tubes are halved a generation at a time, so that the new rays are traced in batches.
    """
    station_box = binning[0]
    limits = _ray_limits(medium, origin, station_box, search)
    near_depth = station_box[1][2] + medium.step
    ray_count = len(search.directions)
    tube_count = len(search.tubes)
    for ray in range(ray_count):
        put_triple(work.directions[ray], 0, triple(search.directions[ray], 0))
    for number in range(tube_count):
        for corner in range(3):
            work.tubes[number, corner] = search.tubes[number, corner]

    rays_traced = zero_index()
    samples_used = zero_index()
    tubes_examined = 0
    for generation in range(search.halvings + 1):
        samples_used = _shoot(medium, origin, limits, near_depth, work, rays_traced, ray_count, samples_used)
        if samples_used < 0:
            return False
        rays_traced = ray_count
        for field in range(len(work.start)):
            work.start[field] = value(work.samples, 0, field)

        may_halve = generation < search.halvings
        widest = _WIDEST_TUBE * medium.step if generation >= search.least_halvings else 0.0
        generation_end = tube_count
        for number in range(tubes_examined, generation_end):
            tube = work.tubes[number]
            halve, first, last, steps = _examine_tube(work, tube, station_box, widest, may_halve, search.thorough)
            if halve:
                ray_count = _halve(work, tube, ray_count, tube_count)
                tube_count += 2
                continue
            for step in range(first, last + 1):
                search_cell(work, tube, step, steps, binning, origin, stations, search)
        tubes_examined = generation_end
    return True


@inline
def _straight_candidates(medium: Medium, station_count: int, work: Scratch) -> None:
    """In a constant medium, each station within reach has one straight ray."""
    attenuation = medium.attenuation.nodes[0, 0, 0] if medium.attenuation.nodes.size else 0.0
    for station in range(station_count):
        if work.links[station, NEXT_IN_BIN] != OUT_OF_REACH:
            place = triple(work.places[station], 0)
            write_straight_record(work.candidates[station], (0.0, 0.0, 0.0), place, medium.fastest, attenuation)
            work.links[station, LAST_CANDIDATE] = station
            work.previous[station] = NONE
    work.previous[-1] = station_count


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
        binning = bin_stations(medium, search, origin, stations, work)
        low, high = binning[0]
        any_within_reach = low[0] <= high[0]
        work.previous[-1] = 0
        if medium.slowest == medium.fastest and medium.attenuation.nodes.size <= 1:
            _straight_candidates(medium, len(stations), work)
        elif any_within_reach:
            had_room = _search_fan(medium, search, origin, stations, binning, work)
            if not had_room:
                return i, count
        candidate_count = work.previous[-1]
        if candidate_count >= len(work.candidates) or count + candidate_count > len(records):
            return i, count
        for j in range(len(stations)):
            starts[i, j] = count
            count = keep_strongest(search, work, j, records, count)
        starts[i, len(stations)] = count
    return len(origins), count
