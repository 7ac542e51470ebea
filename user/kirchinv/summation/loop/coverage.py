"""Angle gathers of an areal survey: how fully it covers each dip and angle at a tile, and the division by that.

R at an angle is an integral over the dip nu (Bleistein and Gray, 25). A trace stands for an area of the surface times
a length of offset, and so for a cell of dip and angle, J. Its weight in the node k of the angle axis is

    w = J B_k(theta) / N_k(nu) |g| / (4 pi^2 As Ar),        N_k(nu) = Sum J B_k(theta) per unit of dip,

where B_k is a cubic B-spline. J is exact for a flat bed in constant velocity, where N is then 1. Elsewhere N mends it.
With q the rate at which a ray turns as its station moves, J = (qs + qr) qs qr / (4 sqrt(cos theta)), and since
q = 4 pi A sqrt(f v), no amplitude is left to divide by:

    w = 2 (qs + qr) sqrt(cos theta) sqrt(fs fr) B_k / N_k

All but the fluxes f and the tapers is taken at the tile's centre. angle_nodes.py carries the angles from there to each
depth. A tile's table of N is (sectors, dips along y, dips along x, nodes), linear between its dips. Its first node is
at minus one step.
"""

import math

from kirchinv.compute.jit import inline, routine
from kirchinv.compute.simd import LANES, Vec, floor, lane_numbers8, load, load8, peek, store, vfloor, vmax, where_less
from kirchinv.compute.vector_math import Triple, arctan2, clip, rough_root
from kirchinv.core.axes import Array
from kirchinv.core.numerics import NOT_ZERO
from kirchinv.summation.loop import pairs
from kirchinv.summation.loop.integrand import Coverage, Integrand, Workspace
from kirchinv.summation.loop.pairs import entries, entry, put_entries

DIPS = 23  # nodes along each horizontal direction cosine
FINEST_DIP_STEP = 2 / (DIPS - 3)  # the nodes then span all dips, with one to spare at each end
COARSEST_DIP_STEP = 0.5  # five nodes then span all dips
SPLINE = 4  # nodes of angle that a pair adds to
LEAST_COVERAGE = 0.4  # N is a half at the last offset. No less than this is divided by, so R fades soon after
RINGS = 3  # of gentle dips, in which the share of muted traces is counted
_RING_WIDTH = 0.2  # in the sine of the dip
_RAMP_ARC = 2.0  # steps of angle: the least length of a ramp between sectors, which then blurs as much as a node
_LAST_CELL = DIPS - 1.5  # the farthest position among the nodes: it still has a node after it
_LEAST_NORMAL_Z = 0.05  # of a reflector's normal: at a dip of 90 degrees, the table's cells would be endless
_LEAST_RATE = 1e-20  # guards a division by rates of turning


def table_length(nodes: int) -> int:
    """Of the axis of nodes in a table, which is read eight at a time from multiples of SPLINE."""
    return SPLINE * (math.ceil(nodes / SPLINE) + 1)


@inline
def find_sectors(integrand: Integrand, chord: Triple, normal: Triple, table: Array, i: int) -> None:
    """Find the sectors of azimuth of sixteen pairs, from column `i` of the pairs' `table`.

    `chord` is the source ray's direction less the receiver ray's, and `normal` is the reflector's. The azimuth is that
    of the chord, seen with the reflector turned horizontal.
    """
    sectors = integrand.bins.sectors
    sector = 0.0 * normal[0]
    if sectors > 1:
        tilt = chord[2] / (1.0 + normal[2])
        sector = arctan2(chord[1] - tilt * normal[1], chord[0] - tilt * normal[0]) * (sectors / math.pi)
        if not integrand.normalised:
            sector = vfloor(sector + 0.5)
            sector = clip(sector - vfloor((sector + 0.5) / sectors) * sectors, 0.0, sectors - 1)  # modulo 180 degrees
    put_entries(table, pairs.SECTOR, i, sector)


@inline
def find_ramps(integrand: Integrand, table: Array, i: int) -> None:
    """The ramps between sectors of sixteen pairs that have been located. A sharp edge would leave a footprint."""
    ramp = clip(_RAMP_ARC / (entries(table, pairs.POSITION, i) + NOT_ZERO), integrand.azimuth_ramp, math.pi)
    put_entries(table, pairs.RAMP, i, ramp * (integrand.bins.sectors / math.pi))


@inline
def locate(
    coverage: Coverage,
    tile: int,
    normal: Triple,
    angle: Vec,
    rates: tuple[Vec, Vec],
    cell: Triple,
    table: Array,
    i: int,
) -> Vec:
    """Find the places in the tile's table of sixteen pairs, and what they add to it. Returns their factor of w.

    `cell` holds the cosine of each pair's `angle`, its trace's PRESENCE, and its CELL_SHIFT.
    """
    source_rate, receiver_rate = rates
    cosine, presence, offset_shift = cell
    rate_sum = source_rate + receiver_rate
    root_cosine = rough_root(cosine)
    # The mean offset of a group of traces is not that of its leader.
    angle_per_offset = source_rate * receiver_rate * root_cosine / (rate_sum + _LEAST_RATE)
    angle = abs(angle + offset_shift * angle_per_offset)
    is_wanted = where_less(angle, peek(coverage.widest, tile), 1.0, 0.0)
    put_entries(table, pairs.POSITION, i, angle * is_wanted * (1 / peek(coverage.node_steps, tile)))

    per_node = 1 / peek(coverage.dip_steps, tile)
    middle = (DIPS - 1) // 2
    x = clip(normal[0] * per_node + middle, 0.0, _LAST_CELL)
    y = clip(normal[1] * per_node + middle, 0.0, _LAST_CELL)
    put_entries(table, pairs.DIP_CELL, i, vfloor(y) * DIPS + vfloor(x))
    put_entries(table, pairs.FRACTIONS, i, y - vfloor(y))
    put_entries(table, pairs.FRACTIONS + 1, i, x - vfloor(x))
    put_entries(table, pairs.RING, i, rough_root(normal[0] * normal[0] + normal[1] * normal[1]) * (1 / _RING_WIDTH))

    jacobian = 0.25 * rate_sum * source_rate * receiver_rate / root_cosine
    put_entries(table, pairs.DENSITY, i, is_wanted * presence * jacobian * vmax(normal[2], _LEAST_NORMAL_Z))
    return 2.0 * is_wanted * rate_sum * root_cosine


@inline
def _spline(work: Workspace, pair: int) -> tuple[int, Vec]:
    """A multiple of SPLINE, and a pair's shares B in the eight nodes from that one."""
    position = entry(work, pairs.POSITION, pair)
    first = int(position) & -SPLINE
    distance = abs(lane_numbers8() + (first - 1 - position))
    outer = vmax(2.0 - distance, 0.0)
    inner = vmax(1.0 - distance, 0.0)
    return first, outer * outer * outer * (1 / 6) - inner * inner * inner * (4 / 6)


@inline
def sectors_reached(sectors: int, work: Workspace, pair: int) -> tuple[int, int]:
    """The first sector that a pair has a share in, and the one after the last. They may count round the circle."""
    if sectors == 1:
        return 0, 1
    reach = 0.5 + 0.5 * entry(work, pairs.RAMP, pair)
    azimuth = entry(work, pairs.SECTOR, pair)
    return floor(azimuth - reach) + 1, floor(azimuth + reach) + 1


@inline
def sector_and_share(sectors: int, work: Workspace, pair: int, number: int) -> tuple[int, float]:
    """For one of `sectors_reached`: the sector itself, and the pair's share in it, times `sectors`.

    A survey that has all azimuths alike then covers each sector as fully as it covers the whole.
    """
    if sectors == 1:
        return 0, 1.0
    ramp = entry(work, pairs.RAMP, pair) * 1.0
    overlap = 0.5 + 0.5 * ramp - abs(entry(work, pairs.SECTOR, pair) - number)
    return number % sectors, max(min(overlap, ramp, 1.0), 0.0) * sectors / ramp


@inline
def _cell_start(table: Array, work: Workspace, pair: int, sector: int) -> int:
    return (sector * DIPS * DIPS + int(entry(work, pairs.DIP_CELL, pair))) * table.shape[3]


@routine
def count_pairs(coverage: Coverage, tile: int, work: Workspace, count: int) -> None:
    """Add a screened batch to a tile's table, and to its counts of all and of live traces."""
    table = coverage.tables[tile]
    rings = coverage.rings[tile]
    sectors, _, _, next_x = table.shape
    per_cell = 1 / (coverage.dip_steps[tile] ** 2 * coverage.node_steps[tile])
    for pair in range(count):
        density = entry(work, pairs.DENSITY, pair) * per_cell
        if density == 0:
            continue
        first, shares = _spline(work, pair)
        fraction_y = entry(work, pairs.FRACTIONS, pair)
        fraction_x = entry(work, pairs.FRACTIONS + 1, pair)
        first_sector, stop_sector = sectors_reached(sectors, work, pair)
        for number in range(first_sector, stop_sector):
            sector, sector_share = sector_and_share(sectors, work, pair, number)
            hits = shares * (density * sector_share)
            # Divide the hits between two nodes along y, and each part between two along x.
            cell = _cell_start(table, work, pair, sector) + first
            for at, part in (cell, hits - hits * fraction_y), (cell + DIPS * next_x, hits * fraction_y):
                store(table, at, load8(table, at) + (part - part * fraction_x))
                store(table, at + next_x, load8(table, at + next_x) + part * fraction_x)
        ring = int(entry(work, pairs.RING, pair))
        if ring < RINGS:
            at = (2 * ring + int(entry(work, pairs.LIVE, pair))) * next_x + first
            store(rings, at, load8(rings, at) + shares * density)


@inline
def node_gains(table: Array, work: Workspace, pair: int, sector: int) -> tuple[int, Vec]:
    """A multiple of SPLINE, and a pair's B / N in the eight nodes from that one."""
    first, shares = _spline(work, pair)
    next_x = table.shape[3]
    next_y = DIPS * next_x
    at = _cell_start(table, work, pair, sector) + first
    fraction_y = entry(work, pairs.FRACTIONS, pair)
    fraction_x = entry(work, pairs.FRACTIONS + 1, pair)
    near = load8(table, at)
    near += (load8(table, at + next_x) - near) * fraction_x
    far = load8(table, at + next_y)
    far += (load8(table, at + next_y + next_x) - far) * fraction_x
    return first, shares / vmax(near + (far - near) * fraction_y, LEAST_COVERAGE)


@inline
def deposit(work: Workspace, pair: int, first: int, gains: Vec, image: Array, at: int) -> None:
    """Add a pair's values to its four nodes, of those from `at`. `first` and `gains` are its `node_gains`."""
    points = len(work.values)
    node = int(entry(work, pairs.POSITION, pair))
    store(work.gains, 0, gains)
    gain_0 = peek(work.gains, node - first)
    gain_1 = peek(work.gains, node - first + 1)
    gain_2 = peek(work.gains, node - first + 2)
    gain_3 = peek(work.gains, node - first + 3)
    at += node * points
    for i in range(0, points, LANES):
        value = load(work.values, i)
        place = at + i
        for gain in gain_0, gain_1, gain_2, gain_3:
            store(image, place, load(image, place) + value * gain)
            place += points
