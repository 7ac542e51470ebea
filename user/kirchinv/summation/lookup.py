"""Reading a bank at the two-way times of a tile's points, and the adjoint.

The functions marked `seam` are all that the sum knows of a bank. This file implements them for filtered traces,
lossy_lookup.py for those with attenuation or ghosts, and beams/lookup.py for slant stacks.
"""

from typing import Any, NamedTuple

from kirchinv.compute.jit import implements, inline, seam
from kirchinv.compute.simd import (
    LANES,
    Vec,
    gather2,
    gather2_near,
    load,
    prefetch,
    scatter2,
    splat,
    store,
    vfloor,
    where_less,
)
from kirchinv.compute.vector_math import clip
from kirchinv.core.axes import Array
from kirchinv.signals import antialias_bank as level
from kirchinv.summation import pairs
from kirchinv.summation.expansion import TIME, field
from kirchinv.summation.integrand import VALUES, WEIGHTS, Integrand, TraceBank, Workspace
from kirchinv.summation.pairs import expansions_of, item, items, put_items

_WINDOW = 8  # samples that gather2_near reads for half a vector


class Stretch(NamedTuple):
    """Samples from `start` in a flat array, whose index at time t is t * rate + zero, up to `last`."""

    start: int
    rate: float
    zero: float
    last: float
    lead: int  # as pairs.LEAD


class Target(NamedTuple):
    """The points from `at` in an array, which get a result or, with `add`, gain it."""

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
    """The workspace's weights times the data."""


@seam
def spray_pair(bank: Any, row: int, work: Workspace, pair: int) -> None:
    """The adjoint: add the workspace's weights times its values to the data."""


@inline
def _index(table: Array, s: int, r: int, stretch: Stretch) -> tuple[Vec, Vec]:
    index = clip((field(table, s, TIME) + field(table, r, TIME)) * stretch.rate + stretch.zero, 0.0, stretch.last)
    return index, index - vfloor(index)


@inline
def read_stretch(samples: Array, stretch: Stretch, work: Workspace, pair: int, target: Target) -> None:
    (s, r), table, n = expansions_of(work, pair), work.expansions, work.points.shape[1]
    for i in range(0, n, LANES):
        index, fraction = _index(table, s, r, stretch)
        if stretch.lead >= 0:
            before, after = gather2_near(samples, stretch.start, index, stretch.lead)
        else:
            before, after = gather2(samples, stretch.start, index)
        value = (before + fraction * (after - before)) * load(work.points, WEIGHTS * n + i)
        store(target.array, target.at + i, value + load(target.array, target.at + i) if target.add else value)
        s, r = s + table.shape[2], r + table.shape[2]


@inline
def spray_stretch(samples: Array, stretch: Stretch, work: Workspace, pair: int) -> None:
    (s, r), table, n = expansions_of(work, pair), work.expansions, work.points.shape[1]
    for i in range(0, n, LANES):
        index, fraction = _index(table, s, r, stretch)
        value = load(work.points, VALUES * n + i) * load(work.points, WEIGHTS * n + i)
        scatter2(samples, stretch.start, index, value - value * fraction, value * fraction)
        s, r = s + table.shape[2], r + table.shape[2]


@inline
def _row_start(bank: TraceBank, row: int) -> int:
    return row * bank.samples.shape[1] * bank.samples.shape[2]


@inline
def first_read(bank: TraceBank, row: int, work: Workspace, pair: int) -> int:
    return _row_start(bank, row) + int(item(work, pairs.FIRST_READ, pair))


@inline
def chosen_copy(bank: TraceBank, row: int, work: Workspace, pair: int) -> Stretch:
    start, rate = _row_start(bank, row) + int(item(work, pairs.START, pair)), item(work, pairs.RATE, pair) * 1.0
    return Stretch(
        start, rate, -bank.start * rate, item(work, pairs.LAST, pair) * 1.0, int(item(work, pairs.LEAD, pair))
    )


@implements(plan_reads, TraceBank)
def _choose_copies(bank: TraceBank, work: Workspace, count: int) -> None:
    """The narrowest copy that keeps all that is not aliased at each pair's moveout."""
    levels, table = bank.levels, work.pairs
    for i in range(0, count, LANES):
        moveout = items(table, pairs.MOVEOUT, i)
        start, rate, last = splat(levels[0, level.START]), splat(levels[0, level.RATE]), splat(levels[0, level.LAST])
        for k in range(1, len(levels)):
            limit = 0.5 / levels[k, level.TOP]
            start = where_less(moveout, limit, start, levels[k, level.START])
            rate = where_less(moveout, limit, rate, levels[k, level.RATE])
            last = where_less(moveout, limit, last, levels[k, level.LAST])
        lead = vfloor(items(table, pairs.BEHIND, i) * rate + 1.01)
        start += items(table, pairs.ODD, i) * (bank.samples.shape[2] * (bank.samples.shape[1] - 1))
        first = clip((items(table, pairs.EARLIEST, i) - bank.start) * rate, 0.0, last)
        room = _WINDOW - 1.01 if bank.samples.shape[2] > _WINDOW else -1.0
        put_items(table, pairs.START, i, start)
        put_items(table, pairs.FIRST_READ, i, start + first)
        put_items(table, pairs.RATE, i, rate)
        put_items(table, pairs.LAST, i, last)
        put_items(table, pairs.LEAD, i, where_less(lead + items(table, pairs.AHEAD, i) * rate, room, lead, -1.0))


@implements(look_ahead, TraceBank)
def _fetch(bank: TraceBank, row: int, work: Workspace, pair: int) -> None:
    at = first_read(bank, row, work, pair)
    prefetch(bank.samples, at)
    prefetch(bank.samples, at + LANES)


@implements(open_pair, TraceBank)
def _open_trace(
    bank: TraceBank, row: int, integrand: Integrand, velocity: float, work: Workspace, pair: int
) -> tuple[bool, Stretch]:
    return True, chosen_copy(bank, row, work, pair)


@implements(read_pair, TraceBank)
def _read_trace(
    bank: TraceBank, opened: Stretch, integrand: Integrand, work: Workspace, pair: int, target: Target
) -> None:
    read_stretch(bank.samples, opened, work, pair, target)


@implements(spray_pair, TraceBank)
def _spray_trace(bank: TraceBank, row: int, work: Workspace, pair: int) -> None:
    spray_stretch(bank.samples, chosen_copy(bank, row, work, pair), work, pair)
