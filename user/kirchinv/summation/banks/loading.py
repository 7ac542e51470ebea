"""Dividing the traces of a block into chunks that fit in a bank, and loading them in turn."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from kirchinv.compute.ahead import Call
from kirchinv.compute.threads import aligned_zeros, spans
from kirchinv.core.axes import Array
from kirchinv.rays.tables import Arrivals
from kirchinv.summation.banks.trace_bank import BankMaker, FilteredTraces, kernel_for
from kirchinv.summation.loop.integrand import Integrand, Terms, Tiles
from kirchinv.summation.loop.kernel import MOST_TRACES, count_tiles
from kirchinv.summation.loop.workspace import workspace
from kirchinv.summation.planning.geometry import Geometry
from kirchinv.summation.planning.strips import Block
from kirchinv.summation.shortcuts.shared_fans import Hubs

_BYTES_BESIDE_A_ROW = 300  # a trace's numbers and values, those of its groups, and the indices that sort them
_TRACES_COUNTED_AT_ONCE = 2**17


class Chunk(NamedTuple):
    loaded: Array  # traces, by their places in the geometry and in rising order; row i of the bank holds loaded[i]
    phases: int  # 2 if the bank also holds their Hilbert transforms, for rays that have passed a caustic


@dataclass(frozen=True)
class BankLoader:
    """Loads any kind of bank, with the traces in the geometry's order."""

    maker: BankMaker
    geometry: Geometry
    integrand: Integrand
    bank_bytes: int

    def chunks(self, block: Block) -> list[Chunk]:
        chunks = []
        for traces, phases in self._by_phases(block):
            row_bytes = 4 * self.maker.floats_per_row(phases) + _BYTES_BESIDE_A_ROW
            most_traces = min(self.bank_bytes // row_bytes, MOST_TRACES)
            chunks += self._split(traces, phases, most_traces)
        return chunks

    def chunks_to_count(self, block: Block) -> list[Chunk]:
        """For counting the coverage, which needs no bank, and must not depend on where the records end."""
        most_traces = min(_TRACES_COUNTED_AT_ONCE, self.bank_bytes // _BYTES_BESIDE_A_ROW)
        return self._split(self.geometry.whole_groups(block.near_traces), 1, most_traces)

    def banks(self, block: Block, chunks: list[Chunk]) -> Iterator[tuple[Chunk, Any]]:
        """Each chunk with its bank. They share one buffer, so a bank holds only until the next is asked for."""
        sizes = [len(chunk.loaded) * self.maker.floats_per_row(chunk.phases) for chunk in chunks]
        buffer = aligned_zeros(max(sizes, default=0), cleared=False)
        for chunk in chunks:
            slopes = functools.partial(self.geometry.slopes, block, chunk.loaded)
            yield chunk, self.maker.load(chunk.loaded, chunk.phases, buffer, slopes)

    def sample_calls(self) -> list[Call]:
        """The kernels that can be compiled before there are any rays, with arguments of the right types."""
        return []

    def _split(self, traces: Array, phases: int, most_traces: int) -> list[Chunk]:
        return [Chunk(part, phases) for part in self._parts(traces, most_traces)]

    def _parts(self, traces: Array, most_traces: int) -> list[Array]:
        if self.geometry.leaders is not None:
            return self.geometry.chunks(traces, most_traces)
        return [traces[cut] for cut in spans(len(traces), most_traces)]  # slant stacks need their traces in order

    def _by_phases(self, block: Block) -> list[tuple[Array, int]]:
        """The block's traces in one or two sets, each with the number of phases that its bank needs."""
        phases = block.phases if self.integrand.use_kmah else 1
        if phases == 1 or not self.integrand.three_d:
            return [(block.traces, phases)]
        # In 3-D a few caustics would double the bank of many traces, so only those that need it get a second phase.
        has_odd_ray = np.any([strip.odd for strip in block.strips], axis=0)
        columns = block.column[self.geometry.anchors_of(block.traces)]
        needs_two = self.geometry.whole_groups(block.traces[has_odd_ray[columns].any(axis=1)])
        return [(np.setdiff1d(block.traces, needs_two, assume_unique=True), 1), (needs_two, 2)]


@dataclass(frozen=True)
class _TraceLoader(BankLoader):
    """Loads filtered traces, whose kernels can be compiled ahead."""

    maker: FilteredTraces

    def sample_calls(self) -> list[Call]:
        """The sum, and the count of the coverage if there is one, for one trace and one tile."""
        geometry = self.geometry
        first = np.zeros(1, np.int64)
        table = np.zeros((1, 1), np.float32)
        offsets = geometry.tiling.offsets()
        tiles = Tiles(first, offsets, offsets, offsets, table, np.ones(1))
        block = Block([], first, geometry.network.anchor_of, Hubs.among(geometry.network.anchors, 0), first)
        stations, traces = geometry.kernel_inputs(block, first)
        terms = Terms(self.integrand, tiles, Arrivals(table.astype(np.int32), table), stations, traces)
        bank = self.maker.load(first[:0], 1, aligned_zeros(1), lambda _: table)
        work = workspace(terms)
        calls: list[Call] = [(kernel_for(bank), (terms, bank, work, table[None, None]))]
        if self.integrand.normalised:
            calls.append((count_tiles, (terms, work)))
        return calls

    def _parts(self, traces: Array, most_traces: int) -> list[Array]:
        return self.geometry.chunks(traces, most_traces)


def loader_for(maker: BankMaker, geometry: Geometry, integrand: Integrand, bank_bytes: int) -> BankLoader:
    if not isinstance(maker, FilteredTraces):
        return BankLoader(maker, geometry, integrand, bank_bytes)
    if geometry.leaders is not None:  # a trace is interpolated into its group's sum, and that sum into the image
        maker = replace(maker, antialias=maker.antialias.interpolated_twice())
    return _TraceLoader(maker, geometry, integrand, bank_bytes)
