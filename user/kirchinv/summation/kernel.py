"""The diffraction sum: every trace, every pair of arrivals, every point of some tiles.

For each tile, pairs of rays are listed (listing.py), judged in batches at the tile's centre (screening.py), and then
weighed, read and binned by loops over the points that are pure vector code.
"""

from typing import Any

from kirchinv.compute.jit import inline, kernel, routine
from kirchinv.compute.simd import LANES, load, peek, splat, store, zero_index
from kirchinv.compute.vector_math import minus, triple
from kirchinv.core.axes import Array
from kirchinv.summation import binning, coverage, lookup, pairs
from kirchinv.summation.expansion import AT_DIRECTION, AT_TIME, TIME, field
from kirchinv.summation.integrand import (
    DIP,
    PANEL,
    ROW,
    TRACE_NUMBERS,
    VALUES,
    Bins,
    Integrand,
    Terms,
    Tiles,
    Workspace,
)
from kirchinv.summation.listing import list_pairs, start_tile
from kirchinv.summation.lookup import Target
from kirchinv.summation.pairs import expansions_of, item, link
from kirchinv.summation.screening import screen
from kirchinv.summation.weights import fill_weights

_AHEAD = 6  # pairs: each reads another trace, which takes about this long to come from memory
MOST_TRACES = 2**20  # positions in their values must be exact as float32


@inline
def _number(terms: Terms, column: int, work: Workspace, pair: int) -> int:
    return peek(terms.traces.numbers, link(work, pairs.TRACE_NUMBER, pair) * TRACE_NUMBERS + column) * 1


@inline
def _trapezoid(work: Workspace, pair: int) -> binning.Trapezoid:
    return binning.Trapezoid(item(work, pairs.HALF, pair), item(work, pairs.HEIGHT, pair), item(work, pairs.GAIN, pair))


@inline
def _bin_positions(integrand: Integrand, work: Workspace, pair: int) -> tuple[float, float]:
    s, r = expansions_of(work, pair)
    return binning.fill_coordinates(integrand, work.expansions, s, r, item(work, pairs.SHIFT, pair), work.points)


@inline
def _azimuth_place(
    integrand: Integrand, tiles: Tiles, tile: int, work: Workspace, pair: int
) -> tuple[int, coverage.Place, float]:
    """A pair's sector of azimuth, and its place in the table of coverage."""
    normal = item(work, pairs.NORMAL, pair), item(work, pairs.NORMAL + 1, pair), item(work, pairs.NORMAL + 2, pair)
    sector, axis = 0, integrand.covered_angles
    if integrand.bins.sectors > 1:
        s, r = work.centres[link(work, pairs.SOURCE_SLOT, pair)], work.centres[link(work, pairs.RECEIVER_SLOT, pair)]
        sector = coverage.sector_of(
            integrand.bins.sectors, minus(triple(s, AT_DIRECTION), triple(r, AT_DIRECTION)), normal
        )
    step = peek(tiles.dip_steps, tile) if integrand.normalised else 1.0
    return sector, coverage.dip_place(normal, step), (item(work, pairs.OPENING, pair) - axis.origin) / axis.step


@inline
def _deposit_by_bin(
    bins: Bins, lit: coverage.Lit, work: Workspace, pair: int, reach: tuple[int, int, float], target: Target
) -> None:
    """For bins that have gains of their own or that take what spreads below zero degrees."""
    (first, stop, low), shape, n = reach, _trapezoid(work, pair), work.points.shape[1]
    mirror, tilted = -2 * bins.origin / bins.step, False
    for k in range(stop - 1, first - 1, -1):
        if lit.covered and not tilted and coverage.is_near_normal(bins, k, shape):
            _tilt(work, pair, coverage.narrowness(lit.table, bins, lit.place, shape))
            tilted = True
        gain = coverage.bin_gain(lit.table, bins, lit.place, k, shape, lit.covered) if lit.covered else 1.0
        binning.deposit(work.points, shape, k, 1, gain, target.array, target.at + k * n)
        if bins.mirrored and low - (mirror - k) < shape.half:
            binning.deposit(work.points, shape, mirror - k, 1, gain, target.array, target.at + k * n)


@inline
def _tilt(work: Workspace, pair: int, power: float) -> None:
    """A bin's count is that of the tile's centre; under a narrow survey it falls with distance, as 1 / time^power."""
    (s, r), table, n = expansions_of(work, pair), work.expansions, work.points.shape[1]
    rate = power / pairs.both(work, AT_TIME, pair)
    for i in range(0, n, LANES):
        time = field(table, s, TIME) + field(table, r, TIME)
        store(work.points, VALUES * n + i, load(work.points, VALUES * n + i) * (time * rate + (1 - power)))
        s, r = s + table.shape[2], r + table.shape[2]


@routine
def _migrate_pairs(terms: Terms, tile: int, bank: Any, work: Workspace, count: int, image: Array) -> int:
    integrand, tiles = terms.integrand, terms.tiles
    bins, points, n, summed = integrand.bins, work.points, work.points.shape[1], 0
    mirror = -2 * bins.origin / bins.step
    for pair in range(count):
        if pair + _AHEAD < count:
            lookup.look_ahead(bank, _number(terms, ROW, work, pair + _AHEAD), work, pair + _AHEAD)
        scale = item(work, pairs.SCALE, pair) * 1.0
        if scale == 0:
            continue
        panel, place, covered = _number(terms, PANEL, work, pair), (0, 0, 0.0, 0.0), 0.0
        if integrand.normalised or bins.sectors > 1:
            panel, place, position = _azimuth_place(integrand, tiles, tile, work, pair)
            if integrand.normalised:
                covered = coverage.azimuth_range(tiles.coverage[tile, panel], integrand.covered_angles, place, position)
                if not covered > 0:
                    continue
                if bins.kind == DIP:
                    scale, covered = scale / (covered * coverage.ring(integrand.covered_angles, position)), 0.0
        row = _number(terms, ROW, work, pair)
        present, opened = lookup.open_pair(bank, row, integrand, tiles.velocity[tile, 0], work, pair)
        if not present:
            continue
        fill_weights(integrand, tiles, tile, work, pair, scale)
        at, summed = (tile * image.shape[1] + panel) * bins.count * n, summed + 1
        if not bins.kind:
            lookup.read_pair(bank, opened, integrand, work, pair, Target(image, at, True))
            continue
        lookup.read_pair(bank, opened, integrand, work, pair, Target(points, VALUES * n, False))
        shape, (low, high) = _trapezoid(work, pair), _bin_positions(integrand, work, pair)
        first, stop = binning.bin_range(bins, shape, low, high)
        reflected = bins.mirrored and low - mirror < shape.half
        if covered == 0 and not reflected:
            binning.deposit(points, shape, first, stop - first, 1.0, image, at + first * n)
            continue
        lit = coverage.Lit(tiles.coverage[tile * integrand.normalised, panel * integrand.normalised], place, covered)
        _deposit_by_bin(bins, lit, work, pair, (0 if reflected else first, stop, low), Target(image, at, True))
    return summed


@inline
def migrate_bank(terms: Terms, bank: Any, work: Workspace, image: Array) -> int:
    """Add any bank of lookup.py to image (tiles, panels, bins, points). Returns the number of pairs of rays summed.

    A kernel is cached by what its module imports, so each kind of bank calls this from a kernel of its own.
    """
    summed = 0
    for tile in range(len(image)):
        start_tile(work, tile)
        trace = zero_index()
        while trace < len(terms.traces.numbers):
            count, trace = list_pairs(terms, tile, work, trace)
            screen(terms.integrand, terms.integrand.bins, terms.tiles, tile, terms.traces.values, work, count)
            lookup.plan_reads(bank, work, count)
            summed += _migrate_pairs(terms, tile, bank, work, count, image)
    return summed


@kernel
def migrate_tiles(terms: Terms, bank: Any, work: Workspace, image: Array) -> int:
    """For filtered traces, at most MOST_TRACES of them."""
    return migrate_bank(terms, bank, work, image)


@routine
def _model_pairs(terms: Terms, tile: int, bank: Any, work: Workspace, count: int, image: Array) -> None:
    bins, points, n = terms.integrand.bins, work.points, work.points.shape[1]
    at = tile * bins.count * n
    for pair in range(count):
        if item(work, pairs.SCALE, pair) == 0:
            continue
        fill_weights(terms.integrand, terms.tiles, tile, work, pair, item(work, pairs.SCALE, pair) * 1.0)
        for i in range(0, n, LANES):
            store(points, VALUES * n + i, splat(0.0) if bins.kind else load(image, at + i))
        if bins.kind:
            shape, (low, high) = _trapezoid(work, pair), _bin_positions(terms.integrand, work, pair)
            first, stop = binning.bin_range(bins, shape, low, high)
            for k in range(first, stop):
                binning.collect(points, shape, k, image, at + k * n)
        lookup.spray_pair(bank, _number(terms, ROW, work, pair), work, pair)


@inline
def model_bank(terms: Terms, bank: Any, work: Workspace, image: Array) -> None:
    """The adjoint of migrate_bank."""
    for tile in range(len(image)):
        start_tile(work, tile)
        trace = zero_index()
        while trace < len(terms.traces.numbers):
            count, trace = list_pairs(terms, tile, work, trace)
            screen(terms.integrand, terms.integrand.bins, terms.tiles, tile, terms.traces.values, work, count)
            lookup.plan_reads(bank, work, count)
            _model_pairs(terms, tile, bank, work, count, image)


@kernel
def model_tiles(terms: Terms, bank: Any, work: Workspace, image: Array) -> None:
    model_bank(terms, bank, work, image)


@kernel
def count_tiles(terms: Terms, work: Workspace) -> None:
    """Add the traces to tiles.coverage."""
    integrand, tiles = terms.integrand, terms.tiles
    for tile in range(len(tiles.heights)):
        start_tile(work, tile)
        trace, per_node = zero_index(), 1 / tiles.dip_steps[tile] ** 2
        while trace < len(terms.traces.numbers):
            count, trace = list_pairs(terms, tile, work, trace)
            screen(integrand, integrand.covered_angles, tiles, tile, terms.traces.values, work, count)
            for pair in range(count):
                sector, place, position = _azimuth_place(integrand, tiles, tile, work, pair)
                table, density = tiles.coverage[tile, sector], item(work, pairs.DENSITY, pair) * per_node
                coverage.count_pair(table, integrand.covered_angles, place, position, _trapezoid(work, pair), density)
