"""The diffraction sum: every trace, every pair of arrivals, every point of some tiles.

For each tile, a station's arrivals are spread over the points once and kept (rows.py). Pairs of rays are listed, judged
in batches at the tile's centre (screening.py), and then summed by loops over the points that are pure vector code.
"""

from typing import Any

from kirchinv.core.axes import Array
from kirchinv.parallel.jit import inline, kernel, routine
from kirchinv.parallel.simd import LANES, load, peek, poke, prefetch, splat, store, zero_index
from kirchinv.parallel.vector_math import minus, triple
from kirchinv.rays import arrival
from kirchinv.rays.tables import MOST_ARRIVALS, Arrivals
from kirchinv.summation import binning, coverage, lookup, rows, screening
from kirchinv.summation import recipe as kinds
from kirchinv.summation.beam_lookup import form_beam, read_beam
from kirchinv.summation.binning import VALUES
from kirchinv.summation.recipe import Bank, Bins, Recipe, Stations, Tiles, Traces, Workspace
from kirchinv.summation.rows import CENTRE
from kirchinv.summation.screening import BATCH
from kirchinv.summation.weights import fill_weights

_AHEAD = 6  # pairs
MOST_TRACES = 2**20  # positions in their values must be exact as float32


@routine
def _spread_station(
    recipe: Recipe, tiles: Tiles, tile: int, records: Array, place: Array, work: Workspace, slot: int, with_rows: bool
) -> None:
    for i in range(len(records)):
        rows.fill_centre(recipe, records[i], place, records[0, arrival.AMPLITUDE], work.centres[slot + i])
        if with_rows:
            rows.fill_row(recipe, tiles, tile, records[i], place, work.rows[slot + i], work.centres[slot + i])


@inline
def _item(work: Workspace, row: int, pair: int) -> float:
    return peek(work.pairs, row * BATCH + pair)


@inline
def _trapezoid(work: Workspace, pair: int) -> binning.Trapezoid:
    return _item(work, screening.HALF, pair), _item(work, screening.HEIGHT, pair), _item(work, screening.GAIN, pair)


@inline
def _azimuth_place(
    recipe: Recipe, tiles: Tiles, tile: int, work: Workspace, pair: int
) -> tuple[int, coverage.Place, float]:
    """A pair's sector of azimuth, and its place in the table of coverage."""
    normal = (
        _item(work, screening.NORMAL, pair),
        _item(work, screening.NORMAL + 1, pair),
        _item(work, screening.NORMAL + 2, pair),
    )
    sector, axis = 0, recipe.covered_angles
    if recipe.bins.sectors > 1:
        s, r = work.centres[work.links[pair, 0]], work.centres[work.links[pair, 1]]
        sector = coverage.sector_of(
            recipe.bins.sectors, minus(triple(s, rows.AT_DIRECTION), triple(r, rows.AT_DIRECTION)), normal
        )
    step = peek(tiles.dip_steps, tile) if recipe.normalised else 1.0
    return sector, coverage.dip_place(normal, step), (_item(work, screening.OPENING, pair) - axis.origin) / axis.step


@routine
def _count_pairs(recipe: Recipe, tiles: Tiles, tile: int, work: Workspace, count: int) -> None:
    per_node = 1 / tiles.dip_steps[tile] ** 2
    for pair in range(count):
        sector, place, position = _azimuth_place(recipe, tiles, tile, work, pair)
        density = _item(work, screening.DENSITY, pair) * per_node
        coverage.count_pair(
            tiles.coverage[tile, sector], recipe.covered_angles, place, position, _trapezoid(work, pair), density
        )


@inline
def _copy(bank: Bank, work: Workspace, pair: int, row: int) -> lookup.Copy:
    start = row * bank.samples.shape[1] * bank.samples.shape[2] + int(_item(work, screening.START, pair))
    rate = _item(work, screening.RATE, pair)
    return start, (rate, -bank.start * rate, _item(work, screening.LAST, pair)), int(_item(work, screening.LEAD, pair))


@inline
def _weigh(recipe: Recipe, tiles: Tiles, tile: int, work: Workspace, pair: int, scale: float) -> tuple[int, int]:
    """Fill the points' weights; return where the two rays' rows start."""
    size = work.rows.shape[1] * work.rows.shape[2]
    source, receiver = peek(work.links, 3 * pair) * size, peek(work.links, 3 * pair + 1) * size
    tapered, cosine = _item(work, screening.TAPERED, pair) > 0, _item(work, screening.COSINE, pair)
    fill_weights(recipe, tiles.velocity, tile, work.rows, source, receiver, scale, tapered, cosine, work.points)
    return source, receiver


@inline
def _fetch(bank: Bank, numbers: Array, work: Workspace, pair: int) -> None:
    """Each pair reads another trace, which is seldom in cache."""
    row = peek(numbers, peek(work.links, 3 * pair + 2) * numbers.shape[1] + kinds.ROW)
    at = row * bank.samples.shape[1] * bank.samples.shape[2] + int(_item(work, screening.EARLIEST, pair))
    prefetch(bank.samples, at)
    prefetch(bank.samples, at + 16)


@inline
def _deposit_by_bin(
    bins: Bins,
    table: Array,
    place: coverage.Place,
    covered: float,
    work: Workspace,
    pair: int,
    reach: tuple[int, int, float],
    image: Array,
    at: int,
) -> None:
    """For bins that have gains of their own or that take what spreads below zero degrees."""
    (first, stop, low), shape, n = reach, _trapezoid(work, pair), work.points.shape[1]
    mirror, tilted = -2 * bins.origin / bins.step, False
    for k in range(stop - 1, first - 1, -1):
        if covered and not tilted and coverage.is_near_normal(bins, k, shape):
            _tilt(work, pair, coverage.narrowness(table, bins, place, shape))
            tilted = True
        gain = coverage.bin_gain(table, bins, place, k, shape, covered) if covered else 1.0
        binning.deposit(work.points, shape, k, 1, gain, image, at + k * n)
        if bins.mirrored and low - (mirror - k) < shape[0]:
            binning.deposit(work.points, shape, mirror - k, 1, gain, image, at + k * n)


@inline
def _tilt(work: Workspace, pair: int, power: float) -> None:
    """A bin's count is that of the tile's centre; under a narrow survey it falls with distance, as 1 / time^power."""
    s, r, n = peek(work.links, 3 * pair), peek(work.links, 3 * pair + 1), work.points.shape[1]
    rate = power / (work.centres[s, rows.AT_TIME] + work.centres[r, rows.AT_TIME])
    for i in range(0, n, LANES):
        time = load(work.rows[s], i // LANES * work.rows.shape[2]) + load(work.rows[r], i // LANES * work.rows.shape[2])
        store(work.points, VALUES * n + i, load(work.points, VALUES * n + i) * (time * rate + (1 - power)))


@routine
def _migrate_pairs(
    recipe: Recipe,
    tiles: Tiles,
    tile: int,
    numbers: Array,
    bank: Bank,
    beams: Any,
    work: Workspace,
    count: int,
    image: Array,
) -> int:
    bins, points, n, summed = recipe.bins, work.points, work.points.shape[1], 0
    mirror = -2 * bins.origin / bins.step
    for pair in range(count):
        if beams is None and pair + _AHEAD < count:
            _fetch(bank, numbers, work, pair + _AHEAD)
        scale = _item(work, screening.SCALE, pair) * 1.0
        if scale == 0:
            continue
        trace = peek(work.links, 3 * pair + 2) * numbers.shape[1]
        panel, row = peek(numbers, trace + kinds.PANEL) * 1, peek(numbers, trace + kinds.ROW)
        place, covered = (0, 0, 0.0, 0.0), 0.0
        if recipe.normalised or bins.sectors > 1:
            panel, place, position = _azimuth_place(recipe, tiles, tile, work, pair)
            if recipe.normalised:
                covered = coverage.azimuth_range(tiles.coverage[tile, panel], recipe.covered_angles, place, position)
                if not covered > 0:
                    continue
                if bins.kind == kinds.DIP:
                    scale, covered = scale / (covered * coverage.ring(recipe.covered_angles, position)), 0.0
        slots = peek(work.links, 3 * pair), peek(work.links, 3 * pair + 1)
        if beams is not None:
            odd = _item(work, screening.ODD, pair) > 0
            beam = form_beam(recipe, beams, row, odd, tiles.velocity[tile, 0], work, slots)
            if not beam[0]:
                continue
        source, receiver = _weigh(recipe, tiles, tile, work, pair, scale)
        at, summed = (tile * image.shape[1] + panel) * bins.count * n, summed + 1
        if beams is not None:
            read_beam(recipe, beams.rate, beam, work, slots)
            for i in range(0, 0 if bins.kind else n, LANES):
                store(image, at + i, load(image, at + i) + load(points, VALUES * n + i))
        elif bins.kind:
            lookup.read_trace(
                bank, _copy(bank, work, pair, row), work.rows, source, receiver, points, points, VALUES * n, False
            )
        else:
            lookup.read_trace(bank, _copy(bank, work, pair, row), work.rows, source, receiver, points, image, at, True)
        if bins.kind:
            shape = _trapezoid(work, pair)
            low, high = binning.fill_coordinates(
                recipe, work.rows, source, receiver, _item(work, screening.SHIFT, pair), points
            )
            first, stop = binning.bin_range(bins, shape, low, high)
            if covered == 0 and not (bins.mirrored and low - mirror < shape[0]):
                binning.deposit(points, shape, first, stop - first, 1.0, image, at + first * n)
                continue
            first = 0 if bins.mirrored and low - mirror < shape[0] else first
            table = tiles.coverage[tile * recipe.normalised, panel * recipe.normalised]
            _deposit_by_bin(bins, table, place, covered, work, pair, (first, stop, low), image, at)
    return summed


@routine
def _model_pairs(
    recipe: Recipe, tiles: Tiles, tile: int, numbers: Array, bank: Bank, work: Workspace, count: int, image: Array
) -> None:
    bins, points, n = recipe.bins, work.points, work.points.shape[1]
    at = tile * bins.count * n
    for pair in range(count):
        if _item(work, screening.SCALE, pair) == 0:
            continue
        source, receiver = _weigh(recipe, tiles, tile, work, pair, _item(work, screening.SCALE, pair) * 1.0)
        for i in range(0, n, LANES):
            store(points, VALUES * n + i, splat(0.0) if bins.kind else load(image, at + i))
        if bins.kind:
            shape = _trapezoid(work, pair)
            low, high = binning.fill_coordinates(
                recipe, work.rows, source, receiver, _item(work, screening.SHIFT, pair), points
            )
            first, stop = binning.bin_range(bins, shape, low, high)
            for k in range(first, stop):
                binning.collect(points, shape, k, image, at + k * n)
        lookup.spray_trace(
            bank, _copy(bank, work, pair, numbers[work.links[pair, 2], kinds.ROW]), work.rows, source, receiver, points
        )


@routine
def _list_pairs(
    recipe: Recipe,
    action: int,
    tiles: Tiles,
    tile: int,
    arrivals: Arrivals,
    stations: Stations,
    traces: Traces,
    work: Workspace,
    trace: int,
) -> tuple[int, int]:
    """List the pairs of rays of the traces from `trace` on, until the batch or the store of rows is full.

    Returns their number and the next trace. work.slots[-1] holds the current epoch and the first free slot.
    """
    starts, centres, count = arrivals.starts[tile], work.centres, 0
    epoch, free = work.slots[-1, 0], work.slots[-1, 1]
    while trace < len(traces.numbers):
        numbers, values = trace * traces.numbers.shape[1], trace * traces.values.shape[1]
        source, receiver = peek(traces.numbers, numbers + kinds.SOURCE), peek(traces.numbers, numbers + kinds.RECEIVER)
        a, b = peek(stations.anchors, source), peek(stations.anchors, receiver)
        count_s, count_r = peek(starts, a + 1) - peek(starts, a), peek(starts, b + 1) - peek(starts, b)
        if count_s and count_r:
            if count + count_s * count_r > BATCH or (count and free + count_s + count_r > len(centres)):
                break
            if free + count_s + count_r > len(centres):
                epoch, free = epoch + 1, 0
            for station in source, receiver:
                if peek(work.slots, 2 * station) != epoch:
                    anchor = stations.anchors[station]
                    records = arrivals.records[starts[anchor] : starts[anchor + 1]]
                    _spread_station(
                        recipe, tiles, tile, records, stations.places[station], work, free, action != kinds.COUNT
                    )
                    work.slots[station, 0], work.slots[station, 1] = epoch, free
                    free += len(records)
            first_s, first_r = peek(work.slots, 2 * source + 1), peek(work.slots, 2 * receiver + 1)
            first, last, branches = (
                peek(traces.values, values + kinds.FIRST),
                peek(traces.values, values + kinds.LAST),
                peek(traces.numbers, numbers + kinds.BRANCHES),
            )
            for i in range(count_s):
                for j in range(count_r):
                    s, r = (first_s + i) * CENTRE, (first_r + j) * CENTRE
                    poke(work.links, 3 * count, first_s + i)
                    poke(work.links, 3 * count + 1, first_r + j)
                    poke(work.links, 3 * count + 2, trace)
                    poke(work.pairs, screening.SOURCE * BATCH + count, s)
                    poke(work.pairs, screening.RECEIVER * BATCH + count, r)
                    poke(work.pairs, screening.TRACE * BATCH + count, values)
                    earliest = peek(centres, s + rows.AT_EARLIEST) + peek(centres, r + rows.AT_EARLIEST)
                    poke(work.pairs, screening.EARLIEST * BATCH + count, earliest)
                    count += (
                        (earliest <= last)
                        & (peek(centres, s + rows.AT_LATEST) + peek(centres, r + rows.AT_LATEST) >= first)
                        & (
                            peek(centres, s + rows.AT_STRENGTH) * peek(centres, r + rows.AT_STRENGTH)
                            >= recipe.weakest_pair
                        )
                        & ((branches < 0) | (branches == i * MOST_ARRIVALS + j))
                    )
        trace += 1
    work.slots[-1, 0], work.slots[-1, 1] = epoch, free
    return count, trace


@kernel
def sum_tiles(
    recipe: Recipe,
    action: int,
    tiles: Tiles,
    arrivals: Arrivals,
    stations: Stations,
    traces: Traces,
    bank: Bank,
    beams: Any,
    work: Workspace,
    image: Array,
) -> int:
    """MIGRATE adds the bank (or `beams`, if not None) to image (tiles, panels, bins, points); MODEL is the adjoint.

    COUNT fills tiles.coverage. Takes at most MOST_TRACES traces. Returns the number of pairs of rays migrated.
    """
    summed = 0
    for i in range(len(work.slots)):
        work.slots[i, 0] = 0
    for tile in range(len(image)):
        work.slots[-1, 0], work.slots[-1, 1] = work.slots[-1, 0] + 1, 0
        trace = zero_index()
        while trace < len(traces.numbers):
            count, trace = _list_pairs(recipe, action, tiles, tile, arrivals, stations, traces, work, trace)
            screening.screen(
                recipe,
                action,
                tiles.heights[tile],
                tiles.velocity[tile, 0],
                work.centres,
                traces.values,
                bank,
                work.pairs,
                count,
            )
            if action == kinds.MIGRATE:
                summed += _migrate_pairs(recipe, tiles, tile, traces.numbers, bank, beams, work, count, image)
            elif beams is None and action == kinds.MODEL:
                _model_pairs(recipe, tiles, tile, traces.numbers, bank, work, count, image)
            elif beams is None:
                _count_pairs(recipe, tiles, tile, work, count)
    return summed
