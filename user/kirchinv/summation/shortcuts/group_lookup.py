"""Adding up the traces of a group, along the diffraction time of a tile's centre, into work.stretch."""

from kirchinv.compute.jit import inline
from kirchinv.compute.simd import LANES, Vec, lane_numbers, load, peek, prefetch, splat, store, vfloor, vmin, where_less
from kirchinv.compute.vector_math import clip
from kirchinv.summation.banks.pair_filters import PADDING
from kirchinv.summation.loop import pairs
from kirchinv.summation.loop.expansion import AT_BEND, AT_SLOPE
from kirchinv.summation.loop.integrand import (
    FIRST_MEMBER,
    GROUP,
    LEADER,
    RECEIVER_SHIFT,
    SHARE,
    SLACK,
    SOURCE_SHIFT,
    STOP_MEMBER,
    TraceBank,
    Workspace,
)
from kirchinv.summation.loop.pairs import entry, link

_FARTHEST_INDEX = 1e6  # beyond any trace, yet safe to turn into an integer

# A pair's three vectors in Workspace.reads, with a lane for each member of its group.
_INDEX = 0  # of the first sample that is read
_WEIGHT_BEFORE = LANES  # of that sample
_WEIGHT_AFTER = 2 * LANES  # of the next
_READS = 3 * LANES


@inline
def first_index(bank: TraceBank, group: int, work: Workspace, pair: int) -> float:
    """The index, in the leader's copy, of the first sample of the group's sum.

    It is dithered, so that both interpolations have the mean response that the bank makes up for.
    """
    earliest = (entry(work, pairs.EARLIEST, pair) - bank.start) * entry(work, pairs.RATE, pair)
    return earliest - SLACK - peek(work.members.dither, group)


@inline
def _member(work: Workspace, group: int, which: int) -> int:
    """The number of a group's FIRST_MEMBER, STOP_MEMBER or LEADER."""
    return peek(work.members.groups, group * GROUP + which) * 1


@inline
def _delays(work: Workspace, centre: int, shift_row: int, first: int, leader: int) -> Vec:
    """How much later than the leader's ray, whose fields start at `centre`, are those of the members from `first`.

    `shift_row` is SOURCE_SHIFT or RECEIVER_SHIFT. For a shift u of the station, the delay is u . (slope + bend u / 2).
    """
    places = work.members.places
    x_row = shift_row * places.shape[1]
    y_row = x_row + places.shape[1]
    x = load(places, x_row + first) - peek(places, x_row + leader)
    y = load(places, y_row + first) - peek(places, y_row + leader)
    slope = centre + AT_SLOPE
    bend = centre + AT_BEND
    along_x = x * (0.5 * peek(work.centres, bend)) + y * peek(work.centres, bend + 1) + peek(work.centres, slope)
    along_y = y * (0.5 * peek(work.centres, bend + 2)) + peek(work.centres, slope + 1)
    return x * along_x + y * along_y


@inline
def _copy_start(bank: TraceBank, work: Workspace, pair: int, member: int) -> int:
    """The place in the flat bank of the anti-alias copy of one member."""
    row_start = peek(work.members.rows, member) * (bank.samples.shape[1] * bank.samples.shape[2])
    return row_start + int(entry(work, pairs.START, pair))


@inline
def place_members(bank: TraceBank, group: int, work: Workspace, pair: int, margin: int) -> None:
    """Fill work.reads for a pair, and start to fetch the samples, with `margin` more cache lines at each end."""
    places = work.members.places
    row_length = places.shape[1]
    first = _member(work, group, FIRST_MEMBER)
    stop = _member(work, group, STOP_MEMBER)
    leader = _member(work, group, LEADER)
    delays = _delays(work, link(work, pairs.SOURCE_CENTRE, pair), SOURCE_SHIFT, first, leader)
    delays += _delays(work, link(work, pairs.RECEIVER_CENTRE, pair), RECEIVER_SHIFT, first, leader)
    index = delays * entry(work, pairs.RATE, pair) + first_index(bank, group, work, pair)
    index = clip(index, -_FARTHEST_INDEX, _FARTHEST_INDEX)

    weight = load(places, SHARE * row_length + first)
    weight_after = weight * (index - vfloor(index))
    at = _READS * pair
    store(work.reads, at + _INDEX, vfloor(index))
    store(work.reads, at + _WEIGHT_BEFORE, weight - weight_after)
    store(work.reads, at + _WEIGHT_AFTER, weight_after)

    for member in range(first, stop):
        start = _copy_start(bank, work, pair, member) + int(peek(work.reads, at + _INDEX + member - first))
        prefetch(bank.samples, start)
        prefetch(bank.samples, start + LANES)
        if margin:
            prefetch(bank.samples, start - LANES)
            prefetch(bank.samples, start + 2 * LANES)


@inline
def _within_copy(bank: TraceBank, copy_start: int, index: int, last: int) -> tuple[Vec, Vec]:
    """The vectors of a copy from `index` and from the next, with zeros beyond its ends."""
    index = min(max(index, -LANES), last)
    inside = vmin(lane_numbers() + (index + 1), (last + 1 - index) - lane_numbers())  # positive within it
    before = where_less(0.0, inside, load(bank.samples, copy_start + index), 0.0)
    after = where_less(0.0, inside, load(bank.samples, copy_start + index + 1), 0.0)
    return before, after


@inline
def sum_members(bank: TraceBank, group: int, work: Workspace, pair: int, lead: int, length: int) -> None:
    """Put `length` samples of a group's sum in work.stretch from PADDING, starting `lead` before the first index.

    They are summed two vectors at a time, which is usually all of them. A copy is taken to be zero beyond its ends.
    """
    first = _member(work, group, FIRST_MEMBER)
    stop = _member(work, group, STOP_MEMBER)
    last = int(entry(work, pairs.LAST, pair))
    for i in range(0, length, 2 * LANES):
        has_two = length - i > LANES
        early = late = splat(0.0)
        at = _READS * pair
        for member in range(first, stop):
            start = _copy_start(bank, work, pair, member)
            index = int(peek(work.reads, at + _INDEX)) + i - lead
            weight_before = peek(work.reads, at + _WEIGHT_BEFORE)
            weight_after = peek(work.reads, at + _WEIGHT_AFTER)
            if 0 <= index <= last - 2 * LANES:
                start += index
                early += load(bank.samples, start) * weight_before + load(bank.samples, start + 1) * weight_after
                if has_two:
                    start += LANES
                    late += load(bank.samples, start) * weight_before + load(bank.samples, start + 1) * weight_after
            else:
                before, after = _within_copy(bank, start, index, last)
                early += before * weight_before + after * weight_after
                before, after = _within_copy(bank, start, index + LANES, last)
                late += before * weight_before + after * weight_after
            at += 1
        store(work.stretch, PADDING + i, early)
        store(work.stretch, PADDING + i + LANES, late)
