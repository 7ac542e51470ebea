"""Listing the pairs of arrivals of a tile in batches. Each station's arrivals are expanded once, and kept."""

from kirchinv.compute.jit import inline, routine
from kirchinv.compute.simd import LANES, peek, prefetch
from kirchinv.core.records import Record
from kirchinv.rays import arrival
from kirchinv.rays.tables import MOST_ARRIVALS
from kirchinv.summation.loop import pairs
from kirchinv.summation.loop.expansion import AT_SLOPE, AT_STRENGTH, AT_TURNING, CENTRE
from kirchinv.summation.loop.integrand import (
    BRANCHES,
    PARTS,
    RECEIVER,
    SOURCE,
    SPACING,
    TRACE_NUMBERS,
    TRACE_VALUES,
    Terms,
    Workspace,
)
from kirchinv.summation.loop.pairs import BATCH, entry, put_link
from kirchinv.summation.loop.paraxial import fill_centre, fill_probes, fill_times
from kirchinv.summation.loop.ray_losses import add_losses

_slot = Record()  # a row of Workspace.slots. The last holds the current epoch and the first free slot.
_EPOCH = _slot.field()  # in which the station's arrivals were expanded
_FIRST = _slot.field()  # slot of its arrivals
_COUNT = _slot.field()  # of its arrivals
SLOT = _slot.align()
_AHEAD = 3  # stations whose records are fetched early: they are mostly needed in order
_RECORD_LINES = 3  # cache lines that are fetched of each


@inline
def start_tile(work: Workspace) -> None:
    """Forget all expansions, by starting a new epoch."""
    work.slots[-1, _EPOCH] = work.slots[-1, _EPOCH] + 1
    work.slots[-1, _FIRST] = 0


@routine
def _expand(terms: Terms, tile: int, station: int, work: Workspace) -> None:
    """Expand a station's arrivals over a tile, into the next free slots.

    A workspace without room for expansions gets the centres alone.
    """
    integrand, tiles, stations = terms.integrand, terms.tiles, terms.stations
    starts = terms.arrivals.starts[tile]
    columns, places = stations.anchors, stations.places
    if starts[columns[station]] == starts[columns[station] + 1]:  # the anchor has no arrival, but its hub may
        columns, places = stations.hubs, stations.hub_places
    records = terms.arrivals.records[starts[columns[station]] : starts[columns[station] + 1]]
    place = places[station]

    later_record = starts[columns[min(station + _AHEAD, len(columns) - 1)]]
    for line in range(_RECORD_LINES):
        prefetch(terms.arrivals.records, later_record * records.shape[1] + line * LANES)

    first_slot = work.slots[-1, _FIRST]
    station_slots = work.slots[station]
    station_slots[_EPOCH] = work.slots[-1, _EPOCH]
    station_slots[_FIRST] = first_slot
    station_slots[_COUNT] = len(records)
    work.slots[-1, _FIRST] = first_slot + len(records)

    for i in range(len(records)):
        record = records[i]
        centre = work.centres[first_slot + i]
        fill_centre(integrand, record, place, records[0, arrival.AMPLITUDE], centre)
        # The strongest arrival keeps the fastest turning of them all.
        work.centres[first_slot, AT_TURNING] = max(work.centres[first_slot, AT_TURNING], centre[AT_TURNING])
        if len(work.expansions):
            times = work.times[first_slot + i], work.patch_times[first_slot + i]
            table = work.expansions[first_slot + i]
            fill_times(tiles, record, place, times, centre)
            fill_probes(integrand, tiles, tile, record, place, table, centre)
            if integrand.lossy.sign:
                add_losses(integrand.lossy, tiles, record, place, times, table, centre)


@inline
def _put_pair(work: Workspace, pair: int, source: int, receiver: int, trace: int) -> None:
    put_link(work, pairs.SOURCE_SLOT, pair, source)
    put_link(work, pairs.RECEIVER_SLOT, pair, receiver)
    put_link(work, pairs.TRACE_NUMBER, pair, trace)


@inline
def _moveout(terms: Terms, work: Workspace, source: int, receiver: int, trace: int) -> float:
    """On an area, the periods from one trace to the next, for the rays whose centres start at those places."""
    path = terms.integrand.path
    source += AT_SLOPE
    receiver += AT_SLOPE
    slope_x = path.source * peek(work.centres, source) + path.receiver * peek(work.centres, receiver)
    slope_y = path.source * peek(work.centres, source + 1) + path.receiver * peek(work.centres, receiver + 1)
    along_first = abs(slope_x * path.first[0] + slope_y * path.first[1])
    along_second = abs(slope_x * path.second[0] + slope_y * path.second[1])
    return max(along_first, along_second) * peek(terms.traces.values, trace * TRACE_VALUES + SPACING)


@inline
def _is_too_large(terms: Terms, work: Workspace, source_slot: int, receiver_slot: int, group: int) -> bool:
    """Whether the tile sees a group's stations in directions so different that it must take the group's parts."""
    source = source_slot * CENTRE
    receiver = receiver_slot * CENTRE
    turning = peek(work.centres, source + AT_TURNING) + peek(work.centres, receiver + AT_TURNING)
    size = peek(terms.traces.sizes, group) * turning
    # Beyond a period from trace to trace, anti-aliasing leaves only low frequencies, which bear larger errors of time.
    if size > 1 and terms.integrand.three_d:
        return size > _moveout(terms, work, source, receiver, group)
    return size > 1


@routine
def list_pairs(terms: Terms, tile: int, work: Workspace, trace: int) -> tuple[int, int]:
    """List the pairs of the traces from `trace` on, until the batch or the store of expansions is full.

    Of groups, it takes the largest that the tile allows. Returns the number of pairs and the next trace.
    """
    numbers, slots = terms.traces.numbers, work.slots
    epoch = slots[-1, _EPOCH]
    count = 0
    while trace < len(numbers):
        source = peek(numbers, trace * TRACE_NUMBERS + SOURCE)
        receiver = peek(numbers, trace * TRACE_NUMBERS + RECEIVER)
        source_at = source * SLOT
        receiver_at = receiver * SLOT

        # Expand a station that has not been, and look at the same trace again.
        if peek(slots, source_at + _EPOCH) != epoch or peek(slots, receiver_at + _EPOCH) != epoch:
            if slots[-1, _FIRST] + 2 * MOST_ARRIVALS > len(work.centres):
                if count:  # the pairs listed so far still need the store
                    break
                start_tile(work)
                epoch = slots[-1, _EPOCH]
            station = source if peek(slots, source_at + _EPOCH) != epoch else receiver
            _expand(terms, tile, station * 1, work)
            continue

        source_slot = peek(slots, source_at + _FIRST)
        source_arrivals = peek(slots, source_at + _COUNT)
        receiver_slot = peek(slots, receiver_at + _FIRST)
        receiver_arrivals = peek(slots, receiver_at + _COUNT)
        parts = peek(numbers, trace * TRACE_NUMBERS + PARTS)
        has_rays = source_arrivals * receiver_arrivals > 0
        if parts and has_rays and _is_too_large(terms, work, source_slot * 1, receiver_slot * 1, trace):
            trace += 1
            continue
        if count + source_arrivals * receiver_arrivals > BATCH:
            break
        if source_arrivals * receiver_arrivals == 1:
            _put_pair(work, count, source_slot, receiver_slot, trace)
            count += 1
        else:
            branches = peek(numbers, trace * TRACE_NUMBERS + BRANCHES)
            for i in range(source_arrivals):
                source_strength = peek(work.centres, (source_slot + i) * CENTRE + AT_STRENGTH)
                for j in range(receiver_arrivals):
                    strength = source_strength * peek(work.centres, (receiver_slot + j) * CENTRE + AT_STRENGTH)
                    _put_pair(work, count, source_slot + i, receiver_slot + j, trace)
                    is_strong = strength >= terms.integrand.weakest_pair
                    is_wanted = (branches < 0) | (branches == i * MOST_ARRIVALS + j)
                    # The next pair overwrites one that does not count. A branch here would be hard to predict.
                    count += is_strong & is_wanted
        trace += 1 + parts
    return count, trace


@inline
def keep_pairs(work: Workspace, count: int) -> int:
    """Put the pairs that screening has left into the links' KEPT. Returns their number."""
    kept = 0
    for pair in range(count):
        put_link(work, pairs.KEPT, kept, pair)
        kept += entry(work, pairs.SCALE, pair) != 0  # without a branch, as in list_pairs
    return kept
