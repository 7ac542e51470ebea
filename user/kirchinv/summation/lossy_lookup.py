"""The bank of traces whose pairs of rays have filters of their own."""

from typing import NamedTuple

from kirchinv.compute.jit import implements, inline, kernel
from kirchinv.compute.simd import LANES, peek, poke, prefetch
from kirchinv.core.axes import Array
from kirchinv.signals import antialias_bank
from kirchinv.summation import lookup, pairs
from kirchinv.summation.expansion import AT_EARLIEST, AT_LATEST
from kirchinv.summation.integrand import Integrand, Terms, TraceBank, Workspace
from kirchinv.summation.kernel import migrate_bank, model_bank
from kirchinv.summation.lookup import Stretch, Target
from kirchinv.summation.pair_filters import PADDING, Filters, clear, filter_stretch, longest, reach, unfilter_stretch


class LossyBank(NamedTuple):
    traces: TraceBank
    filters: Filters


class _Part(NamedTuple):
    """The `length` samples of a copy that a tile reads, and the `wider` number from `first` that they depend on."""

    copy: Stretch
    level: int
    first: int
    length: int
    wider: int


@inline
def _part(bank: LossyBank, row: int, work: Workspace, pair: int) -> _Part:
    copy, levels, level = lookup.chosen_copy(bank.traces, row, work, pair), bank.traces.levels, 0
    while level < len(levels) - 1 and levels[level, antialias_bank.LAST] > copy.last:
        level += 1
    extra = reach(bank.filters, level, work, pair)
    first = int(max(pairs.both(work, AT_EARLIEST, pair) * copy.rate + copy.zero - 0.01, 0.0))
    stop = int(min(pairs.both(work, AT_LATEST, pair) * copy.rate + copy.zero + 0.01, copy.last)) + 2
    length = max(min(stop - first, longest(work) - extra), 2)
    return _Part(copy, level, first - extra // 2, length, length + extra)


@inline
def _in_workspace(part: _Part, at: int) -> Stretch:
    skipped = part.first + (part.wider - part.length) // 2
    return Stretch(at, part.copy.rate, part.copy.zero - skipped, part.length - 1.001, part.copy.lead)


@implements(lookup.plan_reads, LossyBank)
def _choose_copies(bank: LossyBank, work: Workspace, count: int) -> None:
    lookup.plan_reads(bank.traces, work, count)


@implements(lookup.look_ahead, LossyBank)
def _fetch(bank: LossyBank, row: int, work: Workspace, pair: int) -> None:
    at = lookup.first_read(bank.traces, row, work, pair)
    for line in range(-1, 3):
        prefetch(bank.traces.samples, at + line * LANES)


@implements(lookup.open_pair, LossyBank)
def _open(
    bank: LossyBank, row: int, integrand: Integrand, velocity: float, work: Workspace, pair: int
) -> tuple[bool, Stretch]:
    part, samples = _part(bank, row, work, pair), bank.traces.samples
    start, size = part.copy.start + part.first, int(part.copy.last) + 2
    if part.first >= 0 and part.first + part.wider <= size:
        at = filter_stretch(bank.filters, part.level, work, pair, samples[0, 0], (start, part.wider))
    else:
        for i in range(part.wider):
            work.stretch[PADDING + i] = peek(samples, start + i) if 0 <= part.first + i < size else 0.0
        at = filter_stretch(bank.filters, part.level, work, pair, work.stretch, (PADDING, part.wider))
    return True, _in_workspace(part, at)


@implements(lookup.read_pair, LossyBank)
def _read(bank: LossyBank, opened: Stretch, integrand: Integrand, work: Workspace, pair: int, target: Target) -> None:
    lookup.read_stretch(work.stretch, opened, work, pair, target)


@implements(lookup.spray_pair, LossyBank)
def _spray(bank: LossyBank, row: int, work: Workspace, pair: int) -> None:
    part, samples = _part(bank, row, work, pair), bank.traces.samples
    clear(work.stretch, PADDING, PADDING + part.length)
    lookup.spray_stretch(work.stretch, _in_workspace(part, PADDING), work, pair)
    at, start = unfilter_stretch(bank.filters, part.level, work, pair, part.length), part.copy.start + part.first
    for i in range(max(-part.first, 0), min(part.wider, int(part.copy.last) + 2 - part.first)):
        poke(samples, start + i, peek(samples, start + i) + peek(work.stretch, at + i))


@kernel
def migrate_lossy(terms: Terms, bank: LossyBank, work: Workspace, image: Array) -> int:
    return migrate_bank(terms, bank, work, image)


@kernel
def model_lossy(terms: Terms, bank: LossyBank, work: Workspace, image: Array) -> None:
    model_bank(terms, bank, work, image)
