"""The diffraction sum: every trace, every pair of arrivals, every point of some tiles.

For each tile, a station's arrivals are spread over the points once and kept (rows.py). A pair of rays is first judged
at the tile's centre, which settles whether it counts at all, its caustic phase and its anti-aliasing; the loops over
the points are then pure vector code.
"""

import math
from typing import Any

from kirchinv.core.axes import Array
from kirchinv.parallel.jit import inline, kernel, routine
from kirchinv.parallel.simd import LANES, load, splat, store
from kirchinv.parallel.vector_math import Triple, dot, minus, plus, times, triple
from kirchinv.rays import arrival
from kirchinv.rays.tables import MOST_ARRIVALS, Arrivals
from kirchinv.summation import binning, coverage, lookup, rows
from kirchinv.summation import recipe as kinds
from kirchinv.summation.beam_lookup import read_beams
from kirchinv.summation.binning import VALUES
from kirchinv.summation.recipe import Bank, Path, Recipe, Stations, Tiles, Traces, Workspace
from kirchinv.summation.weights import fill_weights


@routine
def _spread_station(
    recipe: Recipe, tiles: Tiles, tile: int, records: Array, place: Array, work: Workspace, slot: int, with_rows: bool
) -> None:
    for i in range(len(records)):
        rows.fill_centre(recipe, records[i], place, records[0, arrival.AMPLITUDE], work.centres[slot + i])
        if with_rows:
            rows.fill_row(recipe, tiles, tile, records[i], place, work.rows[slot + i], work.centres[slot + i])


@inline
def _moveout(path: Path, s: Array, r: Array) -> float:
    x = path.source * s[rows.AT_SLOPE] + path.receiver * r[rows.AT_SLOPE]
    y = path.source * s[rows.AT_SLOPE + 1] + path.receiver * r[rows.AT_SLOPE + 1]
    return max(abs(x * path.first[0] + y * path.first[1]), abs(x * path.second[0] + y * path.second[1]))


@inline
def _aliasing(recipe: Recipe, values: Array, s: Array, r: Array, g: Triple, velocity: float) -> float:
    """The operator's change of time from one term of the sum to the next.

    One well-sampled path through the survey is enough: the gathers along it each migrate without aliasing.
    """
    if recipe.weight >= kinds.KIRCHHOFF:
        return max(abs(g[0]) * recipe.grid_steps[0], abs(g[1]) * recipe.grid_steps[1]) / velocity
    moveout = _moveout(recipe.path, s, r) * values[kinds.SPACING]
    if values[kinds.OTHER_SPACING] > 0:
        return min(moveout, _moveout(recipe.other_path, s, r) * values[kinds.OTHER_SPACING])
    return moveout


@inline
def _opening(recipe: Recipe, s: Array, r: Array, cosine: float) -> float:
    if recipe.three_d:
        return math.sqrt(max(1 - cosine, 0.0)) * (1.5707288 + cosine * (-0.2121144 + cosine * (0.074261 - 0.0187293 * cosine)))
    angle = 0.5 * (s[rows.AT_ANGLE] - r[rows.AT_ANGLE])
    return angle if recipe.bins.kind == kinds.SIGNED_ANGLE else abs(angle)


@inline
def _sum_pair(
    recipe: Recipe, action: int, tiles: Tiles, tile: int, numbers: Array, values: Array, slots: tuple[int, int], bank: Bank, beams: Any, work: Workspace, image: Array
) -> None:
    s, r, bins = work.centres[slots[0]], work.centres[slots[1]], recipe.bins
    latest = s[rows.AT_LATEST] + r[rows.AT_LATEST]
    if s[rows.AT_EARLIEST] + r[rows.AT_EARLIEST] > values[kinds.LAST] or latest < values[kinds.FIRST]:
        return
    if s[rows.AT_STRENGTH] * r[rows.AT_STRENGTH] < recipe.weakest_pair:
        return
    g = plus(triple(s, rows.AT_DIRECTION), triple(r, rows.AT_DIRECTION))
    cosine = 0.5 * math.sqrt(dot(g, g)) + 1e-9
    normal, spread = times(g, 0.5 / cosine), 0.5 * (s[rows.AT_SPREAD] + r[rows.AT_SPREAD])
    dip_margin, angle_margin = normal[2] - recipe.dip_taper[0], cosine - recipe.angle_taper[0]
    if dip_margin + spread / cosine < 0 or angle_margin + spread < 0:
        return
    tapered = (dip_margin - spread / cosine) * recipe.dip_taper[1] < 1 or (angle_margin - spread) * recipe.angle_taper[1] < 1

    position, shape = 0.0, (1.0, 1.0, 1.0)
    if bins.kind and bins.kind != kinds.DIP:
        position = (_opening(recipe, s, r, cosine) - bins.origin) / bins.step
        shape = binning.trapezoid(bins, tiles.heights[tile], s[rows.AT_RATE], r[rows.AT_RATE])
        reach = shape[0] + spread / bins.step + (coverage.PADDING if action == kinds.COUNT else 0)
        if not (bins.clamped or -reach < position < bins.count - 1 + reach):
            return
    panel, scale, rates = numbers[kinds.PANEL] * 1, values[kinds.WEIGHT] * 1.0, abs(s[rows.AT_RATE] * r[rows.AT_RATE])
    if bins.sectors > 1:
        panel = coverage.sector_of(bins.sectors, minus(triple(s, rows.AT_DIRECTION), triple(r, rows.AT_DIRECTION)), normal)
    place, covered = (0, 0, 0.0, 0.0), 1.0
    table = tiles.coverage[tile if recipe.normalised else 0, panel if recipe.normalised else 0]
    if recipe.normalised:
        axis = recipe.covered_angles
        place, own = coverage.dip_place(normal, tiles.dip_steps[tile]), (_opening(recipe, s, r, cosine) - axis.origin) / axis.step
        if action == kinds.COUNT:
            density = values[kinds.PRESENCE] * rates**2 * max(normal[2], 0.05) / tiles.dip_steps[tile] ** 2
            coverage.count_pair(table, axis, place, own, binning.trapezoid(axis, tiles.heights[tile], s[rows.AT_RATE], r[rows.AT_RATE]), density)
            return
        covered = coverage.azimuth_range(table, axis, place, own)
        if not covered > 0:
            return
        if bins.kind == kinds.DIP:
            scale /= covered * coverage.ring(axis, own)
    if recipe.counted:
        scale /= (rates**2 if recipe.three_d else 0.5 * rates) + 1e-20
    if kinds.BLEISTEIN <= recipe.weight <= kinds.DOCHERTY:
        scale *= s[rows.AT_TRUST] * r[rows.AT_TRUST]

    kmah, points, n = int(s[rows.AT_KMAH] + r[rows.AT_KMAH]), work.points, work.points.shape[1]
    source, receiver = slots[0] * work.rows.shape[1], slots[1] * work.rows.shape[1]
    at = (tile * image.shape[1] + panel) * bins.count * n
    fill_weights(recipe, tiles, tile, work.rows, source, receiver, -scale if kmah & 2 else scale, tapered, cosine, points)
    low, high = binning.fill_coordinates(recipe, work.rows, source, receiver, points) if bins.kind else (0.0, 0.0)
    first, stop = binning.bin_range(bins, shape, low, high)
    if beams is not None:
        if not read_beams(recipe, beams, numbers[kinds.ROW], kmah, s, r, tiles.velocity[tile, 0], work, source, receiver):
            return
        if not bins.kind:
            for i in range(0, n, LANES):
                store(image, at + i, load(image, at + i) + load(points, VALUES * n + i))
    else:
        copy = lookup.choose_copy(bank, numbers[kinds.ROW], kmah, _aliasing(recipe, values, s, r, g, tiles.velocity[tile, 0]))
        lookup.fetch_ahead(bank, copy, latest)
        if action == kinds.MODEL:
            for i in range(0, n, LANES):
                store(points, VALUES * n + i, splat(0.0) if bins.kind else load(image, at + i))
            for k in range(first, stop if bins.kind else 0):
                binning.collect(points, shape, k, image, at + k * n)
            lookup.spray_trace(bank, copy, work.rows, source, receiver, points)
            return
        if bins.kind:
            lookup.read_trace(bank, copy, work.rows, source, receiver, points, points, VALUES * n, False)
        else:
            lookup.read_trace(bank, copy, work.rows, source, receiver, points, image, at, True)
    if bins.kind:
        by_bin, mirror = recipe.normalised and bins.kind != kinds.DIP, -2 * bins.origin / bins.step
        for k in range(first, stop):
            gain = coverage.bin_gain(table, bins, place, k, shape, covered) if by_bin else 1.0
            binning.deposit(points, shape, k, gain, image, at + k * n)
            if bins.mirrored and low - (mirror - k) < shape[0]:
                binning.deposit(points, shape, mirror - k, gain, image, at + k * n)


@kernel
def sum_tiles(
    recipe: Recipe, action: int, tiles: Tiles, arrivals: Arrivals, stations: Stations, traces: Traces, bank: Bank, beams: Any, work: Workspace, image: Array
) -> int:
    """MIGRATE adds the bank (or `beams`, if not None) to image (tiles, panels, bins, points); MODEL is the adjoint.

    COUNT fills tiles.coverage. Returns the number of pairs of rays that were looked at.
    """
    epoch = pairs = 0
    for i in range(len(work.slots)):
        work.slots[i, 0] = 0
    for tile in range(len(image)):
        starts, free = arrivals.starts[tile], len(work.centres)
        for trace in range(len(traces.numbers)):
            numbers, values = traces.numbers[trace], traces.values[trace]
            ends = numbers[kinds.SOURCE], numbers[kinds.RECEIVER]
            a, b = stations.anchors[ends[0]], stations.anchors[ends[1]]
            count_s, count_r = starts[a + 1] - starts[a], starts[b + 1] - starts[b]
            if not (count_s and count_r):
                continue
            if free + count_s + count_r > len(work.centres):
                epoch, free = epoch + 1, 0
            for station in ends:
                if work.slots[station, 0] != epoch:
                    anchor = stations.anchors[station]
                    records = arrivals.records[starts[anchor] : starts[anchor + 1]]
                    _spread_station(recipe, tiles, tile, records, stations.places[station], work, free, action != kinds.COUNT)
                    work.slots[station, 0], work.slots[station, 1] = epoch, free
                    free += len(records)
            for i in range(count_s):
                for j in range(count_r):
                    if numbers[kinds.BRANCHES] < 0 or numbers[kinds.BRANCHES] == i * MOST_ARRIVALS + j:
                        slots = work.slots[ends[0], 1] + i, work.slots[ends[1], 1] + j
                        _sum_pair(recipe, action, tiles, tile, numbers, values, slots, bank, beams, work, image)
                        pairs += 1
    return pairs
