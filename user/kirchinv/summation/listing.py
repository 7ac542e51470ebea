"""Listing the pairs of arrivals of a tile in batches. Each station's arrivals are expanded once, and kept."""

from kirchinv.compute.jit import inline, routine
from kirchinv.compute.simd import peek, poke
from kirchinv.core.axes import Array
from kirchinv.rays import arrival
from kirchinv.rays.tables import MOST_ARRIVALS
from kirchinv.summation import pairs
from kirchinv.summation.expansion import AT_EARLIEST, AT_LATEST, AT_STRENGTH, CENTRE
from kirchinv.summation.integrand import (
    BRANCHES,
    FIRST,
    LAST,
    RECEIVER,
    SOURCE,
    TRACE_NUMBERS,
    TRACE_VALUES,
    Terms,
    Workspace,
)
from kirchinv.summation.pairs import BATCH, LINK
from kirchinv.summation.paraxial import fill_centre, fill_points
from kirchinv.summation.ray_losses import add_losses

_EPOCH, _SLOT = 0, 1  # columns of Workspace.slots. Its last row holds the current epoch and the first free slot.


@inline
def start_tile(work: Workspace, tile: int) -> None:
    """Forget all expansions."""
    for i in range(0 if tile else len(work.slots)):
        work.slots[i, _EPOCH] = 0
    work.slots[-1, _EPOCH], work.slots[-1, _SLOT] = work.slots[-1, _EPOCH] + 1, 0


@routine
def _expand(terms: Terms, tile: int, records: Array, station: int, work: Workspace, slot: int) -> None:
    """A workspace without room for expansions gets the centres alone."""
    place = terms.stations.places[station]
    for i in range(len(records)):
        centre = work.centres[slot + i]
        fill_centre(terms.integrand, records[i], place, records[0, arrival.AMPLITUDE], centre)
        if len(work.expansions):
            fill_points(terms.integrand, terms.tiles, tile, records[i], place, work.expansions[slot + i], centre)
            if terms.integrand.lossy.sign:
                add_losses(terms.integrand.lossy, terms.tiles, records[i], place, work.expansions[slot + i], centre)


@routine
def list_pairs(terms: Terms, tile: int, work: Workspace, trace: int) -> tuple[int, int]:
    """List the pairs of the traces from `trace` on, until the batch or the store of expansions is full.

    Returns their number and the next trace.
    """
    traces, anchors, starts, centres = terms.traces, terms.stations.anchors, terms.arrivals.starts[tile], work.centres
    epoch, free, count = work.slots[-1, _EPOCH], work.slots[-1, _SLOT], 0
    while trace < len(traces.numbers):
        numbers, values = trace * TRACE_NUMBERS, trace * TRACE_VALUES
        source, receiver = peek(traces.numbers, numbers + SOURCE), peek(traces.numbers, numbers + RECEIVER)
        a, b = peek(anchors, source), peek(anchors, receiver)
        count_s, count_r = peek(starts, a + 1) - peek(starts, a), peek(starts, b + 1) - peek(starts, b)
        if count_s and count_r:
            if count + count_s * count_r > BATCH or (count and free + count_s + count_r > len(centres)):
                break
            if free + count_s + count_r > len(centres):
                epoch, free = epoch + 1, 0
            for station in source, receiver:
                if peek(work.slots, 2 * station + _EPOCH) != epoch:
                    records = terms.arrivals.records[starts[anchors[station]] : starts[anchors[station] + 1]]
                    _expand(terms, tile, records, station, work, free)
                    work.slots[station, _EPOCH], work.slots[station, _SLOT] = epoch, free
                    free += len(records)
            first_s, first_r = peek(work.slots, 2 * source + _SLOT), peek(work.slots, 2 * receiver + _SLOT)
            first, last = peek(traces.values, values + FIRST), peek(traces.values, values + LAST)
            branches = peek(traces.numbers, numbers + BRANCHES)
            for i in range(count_s):
                for j in range(count_r):
                    s, r = (first_s + i) * CENTRE, (first_r + j) * CENTRE
                    earliest = peek(centres, s + AT_EARLIEST) + peek(centres, r + AT_EARLIEST)
                    strength = peek(centres, s + AT_STRENGTH) * peek(centres, r + AT_STRENGTH)
                    poke(work.links, LINK * count + pairs.SOURCE_SLOT, first_s + i)
                    poke(work.links, LINK * count + pairs.RECEIVER_SLOT, first_r + j)
                    poke(work.links, LINK * count + pairs.TRACE_NUMBER, trace)
                    poke(work.pairs, pairs.SOURCE_CENTRE * BATCH + count, s)
                    poke(work.pairs, pairs.RECEIVER_CENTRE * BATCH + count, r)
                    poke(work.pairs, pairs.TRACE_VALUES * BATCH + count, values)
                    poke(work.pairs, pairs.EARLIEST * BATCH + count, earliest)
                    count += (
                        (earliest <= last)
                        & (peek(centres, s + AT_LATEST) + peek(centres, r + AT_LATEST) >= first)
                        & (strength >= terms.integrand.weakest_pair)
                        & ((branches < 0) | (branches == i * MOST_ARRIVALS + j))
                    )
        trace += 1
    work.slots[-1, _EPOCH], work.slots[-1, _SLOT] = epoch, free
    return count, trace
