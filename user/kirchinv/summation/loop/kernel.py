"""The diffraction sum: every trace, every pair of arrivals, every point of some tiles.

For each tile, pairs of rays are listed in batches (listing.py), judged at its centre (screening.py), weighed and given
their angles at its probes (weighing.py, binning.py), and read at its points (lookup.py). Each stage is one tight loop.
"""

from typing import Any

from kirchinv.compute.jit import inline, kernel, routine
from kirchinv.compute.simd import LANES, load, peek, splat, store, total, zero_index
from kirchinv.core.axes import Array
from kirchinv.summation.banks import lookup
from kirchinv.summation.banks.lookup import Target
from kirchinv.summation.loop import binning, coverage, pairs
from kirchinv.summation.loop.integrand import DIP, PANEL, ROW, TRACE_NUMBERS, Bins, Terms, Workspace
from kirchinv.summation.loop.listing import keep_pairs, list_pairs, start_tile
from kirchinv.summation.loop.pairs import entry, link
from kirchinv.summation.loop.screening import screen
from kirchinv.summation.loop.weighing import weigh_pairs

_AHEAD = 12  # pairs: each reads another trace, which takes about this long to come from memory
MOST_TRACES = 2**20  # in one call


@inline
def _trace_number(terms: Terms, column: int, work: Workspace, pair: int) -> int:
    """One of Traces.numbers for a pair's trace, widened to 64 bits."""
    return peek(terms.traces.numbers, link(work, pairs.TRACE_NUMBER, pair) * TRACE_NUMBERS + column) * 1


@inline
def _bins_of(bins: Bins, work: Workspace, pair: int) -> tuple[binning.Trapezoid, int, int]:
    """A pair's trapezoid, and the range of the bins that it reaches anywhere in the tile."""
    shape = binning.trapezoid_of(work, pair)
    first, stop = binning.bin_range(bins, shape, entry(work, pairs.LOW, pair), entry(work, pairs.HIGH, pair))
    return shape, first, stop


@inline
def _deposit(bins: Bins, gain: float, work: Workspace, pair: int, image: Array, at: int) -> None:
    """Share a pair's values, times a gain, among the bins from `at`."""
    shape, first, stop = _bins_of(bins, work, pair)
    points = len(work.values)
    probes = work.positions.shape[1]
    mirror = binning.mirror_of(bins, shape, entry(work, pairs.LOW, pair))
    for i in range(0, probes, LANES):
        position = load(work.positions, pair * probes + i)
        bin_position = splat(first)
        for bin_number in range(first, stop):
            share = binning.shares(shape, position, bin_position, mirror) * gain
            bin_position = bin_position + 1.0
            if probes == points:
                binning.deposit(work.values, i, probes, share, image, at + bin_number * points)
            else:
                store(work.shares, (bin_number - first) * probes + i, share)
    if probes < points:
        binning.deposit_by_patch(work.values, work.shares, stop - first, image, at + first * points)


@inline
def _deposit_by_coverage(terms: Terms, tile: int, work: Workspace, pair: int, image: Array) -> None:
    """Add a pair's values to its sectors, divided by the survey's coverage."""
    bins = terms.integrand.bins
    first_sector, stop_sector = coverage.sectors_reached(bins.sectors, work, pair)
    for number in range(first_sector, stop_sector):
        sector, share = coverage.sector_and_share(bins.sectors, work, pair, number)
        first, gains = coverage.node_gains(terms.tiles.coverage.tables[tile], work, pair, sector)
        at = (tile * bins.sectors + sector) * bins.count * len(work.values)
        if bins.kind == DIP:
            _deposit(bins, total(gains) * share, work, pair, image, at)
        else:
            coverage.deposit(work, pair, first, gains * share, image, at)


@routine
def _prepare(terms: Terms, tile: int, work: Workspace, trace: int) -> tuple[int, int, int]:
    """List, screen, weigh and place a batch. Returns the numbers of its pairs and of those kept, and the next trace."""
    integrand, tiles = terms.integrand, terms.tiles
    count, trace = list_pairs(terms, tile, work, trace)
    screen(integrand, tiles, tile, terms.traces.values, work, count)
    kept = keep_pairs(work, count)
    weigh_pairs(integrand, tiles, tile, work, kept)
    if integrand.bins.kind == DIP or (integrand.bins.kind and not integrand.normalised):
        binning.place_pairs(integrand, work, kept)
    return count, kept, trace


@routine
def _migrate_pairs(terms: Terms, tile: int, bank: Any, work: Workspace, kept: int, image: Array) -> None:
    """Read the bank for the kept pairs of a prepared batch, and add the weighted samples to the tile."""
    integrand = terms.integrand
    bins = integrand.bins
    velocity = terms.tiles.velocity[tile, 0]

    # The loop starts early, so that the first pairs are fetched ahead too.
    for place in range(-_AHEAD, kept):
        if place + _AHEAD < kept:
            later_pair = link(work, pairs.KEPT, place + _AHEAD)
            lookup.look_ahead(bank, _trace_number(terms, ROW, work, later_pair), work, later_pair)
        if place < 0:
            continue
        pair = link(work, pairs.KEPT, place)
        row = _trace_number(terms, ROW, work, pair)
        has_data, opened = lookup.open_pair(bank, row, integrand, velocity, work, pair)
        if not has_data:
            continue
        panel = int(entry(work, pairs.SECTOR, pair)) if bins.sectors > 1 else _trace_number(terms, PANEL, work, pair)
        at = (tile * image.shape[1] + panel) * bins.count * len(work.values)
        if bins.kind:
            lookup.read_pair(bank, opened, integrand, work, pair, Target(work.values, 0, False))
            if integrand.normalised:
                _deposit_by_coverage(terms, tile, work, pair, image)
            else:
                _deposit(bins, 1.0, work, pair, image, at)
        else:
            lookup.read_pair(bank, opened, integrand, work, pair, Target(image, at, True))


@inline
def migrate_bank(terms: Terms, bank: Any, work: Workspace, image: Array) -> int:
    """Add any bank of lookup.py to image (tiles, panels, bins, points). Returns the number of pairs of rays summed.

    A kernel is cached by what its module imports, so each kind of bank calls this from a kernel of its own.
    """
    summed = 0
    for tile in terms.tiles.chosen:
        start_tile(work)
        trace = zero_index()
        while trace < len(terms.traces.numbers):
            count, kept, trace = _prepare(terms, tile, work, trace)
            lookup.plan_reads(bank, work, count)
            _migrate_pairs(terms, tile, bank, work, kept, image)
            summed += kept
    return summed


@kernel
def migrate_tiles(terms: Terms, bank: Any, work: Workspace, image: Array) -> int:
    """For filtered traces, at most MOST_TRACES of them."""
    return migrate_bank(terms, bank, work, image)


@routine
def _model_pairs(terms: Terms, tile: int, bank: Any, work: Workspace, kept: int, image: Array) -> None:
    """The adjoint of _migrate_pairs: gather each pair's values from the tile's bins, and add them to its trace."""
    bins = terms.integrand.bins
    points = len(work.values)
    at = tile * bins.count * points
    for place in range(kept):
        pair = link(work, pairs.KEPT, place)
        for i in range(0, points, LANES):
            store(work.values, i, splat(0.0) if bins.kind else load(image, at + i))
        if bins.kind:
            shape, first, stop = _bins_of(bins, work, pair)
            mirror = binning.mirror_of(bins, shape, entry(work, pairs.LOW, pair))
            for i in range(0, points, LANES):
                for bin_number in range(first, stop):
                    position = load(work.positions, pair * points + i)
                    share = binning.shares(shape, position, splat(bin_number), mirror)
                    store(work.values, i, load(work.values, i) + share * load(image, at + bin_number * points + i))
        lookup.spray_pair(bank, _trace_number(terms, ROW, work, pair), work, pair)


@inline
def model_bank(terms: Terms, bank: Any, work: Workspace, image: Array) -> None:
    """The adjoint of migrate_bank, for tiles whose every point is a probe."""
    for tile in terms.tiles.chosen:
        start_tile(work)
        trace = zero_index()
        while trace < len(terms.traces.numbers):
            count, kept, trace = _prepare(terms, tile, work, trace)
            lookup.plan_reads(bank, work, count)
            _model_pairs(terms, tile, bank, work, kept, image)


@kernel
def model_tiles(terms: Terms, bank: Any, work: Workspace, image: Array) -> None:
    model_bank(terms, bank, work, image)


@kernel
def count_tiles(terms: Terms, work: Workspace) -> None:
    """Add the traces to tiles.coverage."""
    integrand, tiles = terms.integrand, terms.tiles
    for tile in tiles.chosen:
        start_tile(work)
        trace = zero_index()
        while trace < len(terms.traces.numbers):
            count, trace = list_pairs(terms, tile, work, trace)
            screen(integrand, tiles, tile, terms.traces.values, work, count)
            coverage.count_pairs(tiles.coverage, tile, work, count)
