"""Reading a bank at the two-way times of a tile's points, and the adjoint.

The functions marked `seam` are all that the sum knows of a bank. This file implements them for filtered traces,
lossy_lookup.py for those with attenuation or ghosts, and beams/lookup.py for slant stacks.
"""

from typing import Any, NamedTuple

from kirchinv.compute.gathers import (
    all_within_patch,
    can_pick,
    can_pick_by_patch,
    following,
    gather2,
    pick,
    pick_by_patch,
    scatter2,
)
from kirchinv.compute.jit import implements, inline, seam
from kirchinv.compute.simd import (
    LANES,
    PATCH,
    Vec,
    lane_numbers,
    load,
    load_by_patch,
    peek,
    prefetch,
    splat,
    store,
    vfloor,
    vmin,
    where_less,
)
from kirchinv.compute.vector_math import clip
from kirchinv.core.axes import Array
from kirchinv.signals import antialias_bank
from kirchinv.summation.banks.pair_filters import PADDING
from kirchinv.summation.loop import pairs
from kirchinv.summation.loop.integrand import SLACK, Integrand, TraceBank, Workspace
from kirchinv.summation.loop.pairs import entries, entry, link, put_entries, times_of
from kirchinv.summation.shortcuts import group_lookup

LAST_INDEX_MARGIN = 1.001  # a stretch is read up to its length less this, so that the next sample is in it too
_WINDOW_LEAD = (PATCH - 1) / 2  # samples from the start of a patch's window to the time of its middle


class Stretch(NamedTuple):
    """Samples from `start` in a flat array, whose index at time t is t * rate + zero, up to `last`."""

    start: int
    rate: float
    zero: float
    last: float
    first: int  # the first index that the tile reads
    vectors: int  # as pairs.VECTORS


class Target(NamedTuple):
    """Where a result goes: the points from `at` in an array. It replaces their values, or with `add` is added."""

    array: Array
    at: int
    add: bool


@seam
def plan_reads(bank: Any, work: Workspace, count: int) -> None:
    """Settle, for a screened batch, where each pair reads."""


@seam
def look_ahead(bank: Any, row: int, work: Workspace, pair: int) -> None:
    """Start to fetch what a later pair will read."""


@seam
def open_pair(bank: Any, row: int, integrand: Integrand, velocity: float, work: Workspace, pair: int) -> Any:
    """Whether there is anything for a pair to read, and what read_pair needs to read it."""


@seam
def read_pair(bank: Any, opened: Any, integrand: Integrand, work: Workspace, pair: int, target: Target) -> None:
    """Put the pair's weights times its data, at every point of the tile, in the target."""


@seam
def spray_pair(bank: Any, row: int, work: Workspace, pair: int) -> None:
    """The adjoint: add the workspace's weights times its values to the data."""


@inline
def _index(work: Workspace, source: int, receiver: int, stretch: Stretch) -> Vec:
    """The fractional index of the two-way time at a vector of points. The rays' times start at those places."""
    time = load(work.times, source) + load(work.times, receiver)
    return clip(time * stretch.rate + stretch.zero, 0.0, stretch.last)


@inline
def put_values(target: Target, i: int, values: Vec) -> None:
    """For the vector of points from `i`."""
    store(target.array, target.at + i, values + load(target.array, target.at + i) if target.add else values)


@inline
def _weights(work: Workspace, pair: int, i: int) -> Vec:
    """A pair's weights at the vector of points from `i`."""
    probes = work.weights.shape[1]
    if probes == work.times.shape[1]:
        return load(work.weights, pair * probes + i)
    return load_by_patch(work.weights, pair * probes + i // PATCH)


@inline
def _read_from_registers(samples: Array, stretch: Stretch, work: Workspace, pair: int, target: Target) -> None:
    """With AVX-512, all that the tile reads stays in two registers.

    Each sample becomes the line from it to the next, as an intercept and a slope, so that a point needs no fraction of
    its index.
    """
    source, receiver = times_of(work, pair)
    at = stretch.start + stretch.first
    zero = splat(stretch.zero - stretch.first)
    rate = splat(stretch.rate)
    low = load(samples, at)
    high = load(samples, at + LANES * (stretch.vectors - 1))
    low_slopes = following(low, high) - low
    high_slopes = following(high, high) - high
    low_intercepts = low - lane_numbers() * low_slopes
    high_intercepts = high - (lane_numbers() + LANES) * high_slopes
    for i in range(0, work.times.shape[1], LANES):
        index = (load(work.times, source + i) + load(work.times, receiver + i)) * rate + zero
        value = pick(low_intercepts, high_intercepts, index) + index * pick(low_slopes, high_slopes, index)
        put_values(target, i, value * _weights(work, pair, i))


@inline
def _read_by_patches(samples: Array, stretch: Stretch, work: Workspace, pair: int, target: Target) -> None:
    """With AVX2, one register holds a window of the samples around the time of a patch's middle."""
    patches = work.patch_times.shape[1]
    source = link(work, pairs.SOURCE_SLOT, pair) * patches
    receiver = link(work, pairs.RECEIVER_SLOT, pair) * patches
    rate = splat(stretch.rate)
    zero = splat(stretch.zero)
    for patch in range(0, patches, LANES):
        middle = (load(work.patch_times, source + patch) + load(work.patch_times, receiver + patch)) * rate + zero
        store(work.windows, patch, vfloor(middle - _WINDOW_LEAD))

    source, receiver = times_of(work, pair)
    for i in range(0, work.times.shape[1], LANES):
        patch = i // PATCH
        index = (load(work.times, source + i) + load(work.times, receiver + i)) * rate + zero
        whole_index = vfloor(index)
        in_window = whole_index - load_by_patch(work.windows, patch)
        if all_within_patch(in_window):
            first_at = stretch.start + int(peek(work.windows, patch))
            second_at = stretch.start + int(peek(work.windows, patch + 1))
            before = pick_by_patch(samples, first_at, second_at, in_window)
            after = pick_by_patch(samples, first_at + 1, second_at + 1, in_window)
        else:
            before, after = gather2(samples, stretch.start, index)
        value = before + (index - whole_index) * (after - before)
        put_values(target, i, value * _weights(work, pair, i))


@inline
def _read_point_by_point(samples: Array, stretch: Stretch, work: Workspace, pair: int, target: Target) -> None:
    """On any processor, and for a stretch of any length."""
    source, receiver = times_of(work, pair)
    for i in range(0, work.times.shape[1], LANES):
        index = _index(work, source + i, receiver + i, stretch)
        before, after = gather2(samples, stretch.start, index)
        value = before + (index - vfloor(index)) * (after - before)
        put_values(target, i, value * _weights(work, pair, i))


@inline
def read_stretch(samples: Array, stretch: Stretch, work: Workspace, pair: int, target: Target) -> None:
    """The innermost loop: interpolate a stretch linearly at a pair's two-way times, and apply the pair's weights."""
    if can_pick() and stretch.vectors:
        _read_from_registers(samples, stretch, work, pair, target)
    elif can_pick_by_patch() and stretch.vectors:
        _read_by_patches(samples, stretch, work, pair, target)
    else:
        _read_point_by_point(samples, stretch, work, pair, target)


@inline
def spray_stretch(samples: Array, stretch: Stretch, work: Workspace, pair: int) -> None:
    """The adjoint of read_stretch, from work.values. Every point must be a probe."""
    source, receiver = times_of(work, pair)
    points = work.times.shape[1]
    for i in range(0, points, LANES):
        index = _index(work, source + i, receiver + i, stretch)
        value = load(work.values, i) * load(work.weights, pair * points + i)
        to_next_sample = value * (index - vfloor(index))
        scatter2(samples, stretch.start, index, value - to_next_sample, to_next_sample)


@inline
def _row_start(bank: TraceBank, row: int) -> int:
    return row * bank.samples.shape[1] * bank.samples.shape[2]


@inline
def first_read(bank: TraceBank, row: int, work: Workspace, pair: int) -> int:
    """The place in the flat bank of the first sample that a pair reads."""
    return _row_start(bank, row) + int(entry(work, pairs.START, pair) + entry(work, pairs.FIRST_READ, pair))


@inline
def chosen_copy(bank: TraceBank, row: int, work: Workspace, pair: int) -> Stretch:
    """The anti-alias copy that plan_reads chose for a pair."""
    start = _row_start(bank, row) + int(entry(work, pairs.START, pair))
    rate = entry(work, pairs.RATE, pair) * 1.0
    first = int(entry(work, pairs.FIRST_READ, pair))
    vectors = int(entry(work, pairs.VECTORS, pair))
    last = entry(work, pairs.LAST, pair) * 1.0
    return Stretch(start, rate, -bank.start * rate, last, first, vectors)


@inline
def group_stretch(bank: TraceBank, row: int, work: Workspace, pair: int, at: int) -> Stretch:
    """The sum of a group's traces, once it lies from `at` in work.stretch."""
    rate = entry(work, pairs.RATE, pair) * 1.0
    zero = -bank.start * rate - group_lookup.first_index(bank, row, work, pair)
    length = min(int(entry(work, pairs.LATEST, pair) * rate + zero + SLACK) + 2, PADDING)
    if length > 2 * LANES:
        vectors = 0
    elif length > LANES:
        vectors = 2
    else:
        vectors = 1
    return Stretch(at, rate, zero, length - LAST_INDEX_MARGIN, 0, vectors)


@implements(plan_reads, TraceBank)
def _choose_copies(bank: TraceBank, work: Workspace, count: int) -> None:
    """For each pair, choose the narrowest copy that keeps all that is not aliased at its moveout."""
    levels = bank.levels
    table = work.pairs
    for i in range(0, count, LANES):
        moveout = entries(table, pairs.MOVEOUT, i)
        start = splat(levels[0, antialias_bank.START])
        rate = splat(levels[0, antialias_bank.RATE])
        last = splat(levels[0, antialias_bank.LAST])
        for level in range(1, len(levels)):
            aliasing_moveout = 0.5 / levels[level, antialias_bank.TOP]
            start = where_less(moveout, aliasing_moveout, start, levels[level, antialias_bank.START])
            rate = where_less(moveout, aliasing_moveout, rate, levels[level, antialias_bank.RATE])
            last = where_less(moveout, aliasing_moveout, last, levels[level, antialias_bank.LAST])
        last_phase_start = bank.samples.shape[2] * (bank.samples.shape[1] - 1)
        start += entries(table, pairs.ODD, i) * last_phase_start

        # The indices that the tile reads, and the vectors that hold them.
        first = vfloor((entries(table, pairs.EARLIEST, i) - bank.start) * rate - SLACK)
        end = (entries(table, pairs.LATEST, i) - bank.start) * rate + SLACK
        vectors = vfloor((end + 1.0 - first) * (1 / LANES)) + 1.0
        put_entries(table, pairs.START, i, start)
        put_entries(table, pairs.FIRST_READ, i, clip(first, 0.0, last))
        put_entries(table, pairs.RATE, i, rate)
        put_entries(table, pairs.LAST, i, last)
        # This is negative if the read passes either end of the copy, or needs more than two registers.
        margin = vmin(vmin(first, last - end), 2.0 - vectors)
        put_entries(table, pairs.VECTORS, i, where_less(margin, 0.0, 0.0, vectors))


@implements(look_ahead, TraceBank)
def _fetch(bank: TraceBank, row: int, work: Workspace, pair: int) -> None:
    """Here and below, a sum that has members reads groups of traces, and `row` is then a group's number."""
    if len(work.members.rows):
        group_lookup.place_members(bank, row, work, pair, 0)
        return
    at = first_read(bank, row, work, pair)
    prefetch(bank.samples, at)
    prefetch(bank.samples, at + LANES)
    prefetch(bank.samples, at + LANES * int(entry(work, pairs.VECTORS, pair)))


@implements(open_pair, TraceBank)
def _open_trace(
    bank: TraceBank, row: int, integrand: Integrand, velocity: float, work: Workspace, pair: int
) -> tuple[bool, Stretch]:
    if len(work.members.rows):
        stretch = group_stretch(bank, row, work, pair, PADDING)
        group_lookup.sum_members(bank, row, work, pair, 0, int(stretch.last) + 2)
        return True, stretch
    return True, chosen_copy(bank, row, work, pair)


@implements(read_pair, TraceBank)
def _read_trace(
    bank: TraceBank, opened: Stretch, integrand: Integrand, work: Workspace, pair: int, target: Target
) -> None:
    samples = work.stretch if len(work.members.rows) else bank.samples[0, 0]  # a row gives the start of the flat bank
    read_stretch(samples, opened, work, pair, target)


@implements(spray_pair, TraceBank)
def _spray_trace(bank: TraceBank, row: int, work: Workspace, pair: int) -> None:
    spray_stretch(bank.samples, chosen_copy(bank, row, work, pair), work, pair)
