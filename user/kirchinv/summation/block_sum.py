"""Running the compiled loop over the strips of one block: to count the coverage, and to add banks to the image."""

from __future__ import annotations

import functools
import threading
from collections.abc import Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np

from kirchinv.compute.threads import aligned_zeros, thread_map
from kirchinv.core.axes import Array, Window
from kirchinv.summation.banks.loading import Chunk
from kirchinv.summation.banks.trace_bank import BankMaker
from kirchinv.summation.loop.integrand import (
    BRANCHES,
    FIRST,
    ROW,
    WEIGHT,
    Integrand,
    Stations,
    Terms,
    Traces,
    Workspace,
)
from kirchinv.summation.loop.kernel import count_tiles
from kirchinv.summation.loop.workspace import workspace
from kirchinv.summation.node_gathers import Covered, settle_coverage
from kirchinv.summation.planning.geometry import FILTER_TAIL, Geometry
from kirchinv.summation.planning.strips import Block, Strip
from kirchinv.summation.shortcuts.choice import Shortcuts

Selection = tuple[Array, Array, Array]  # traces (by their place in the geometry), their BRANCHES and their weights


class Selector(Protocol):
    """Replaces the traces' weights, tile by tile."""

    def select(self, geometry: Geometry, block: Block, strip: Strip, tile: int) -> Selection: ...


class _Inputs(NamedTuple):
    """A chunk as the kernel takes it."""

    stations: Stations
    traces: Traces
    wholes: Array | None  # if the traces are in groups, the entries of the largest


class BlockSum:
    """Adds chunks of traces to the image of one block. Each strip is summed by one thread, so none needs a lock."""

    def __init__(
        self,
        geometry: Geometry,
        integrand: Integrand,
        maker: BankMaker,
        block: Block,
        shortcuts: Shortcuts,
        selector: Selector | None,
    ) -> None:
        """Settle how each strip is summed, which is the same for all chunks. A selector rules out the shortcuts."""
        self._geometry = geometry
        self._integrand = integrand
        self._maker = maker
        self._block = block
        self._groups = shortcuts.groups
        self._selector = selector
        self._selections = thread_map(self._select, block.strips) if selector else []
        self._tile_sets = [] if selector else [shortcuts.tile_sets(strip) for strip in block.strips]

    def blank_image(self, window: Window, panels: int) -> Array:
        """(tiles, panels, bins, points) of zeros."""
        tiling = self._geometry.tiling
        return aligned_zeros(len(tiling.centres(window)), panels, self._integrand.bins.count, tiling.points)

    def count_coverage(self, chunks: list[Chunk]) -> list[Covered]:
        """Fill the tiles' tables of coverage, and return a summary of each strip's; see loop/coverage.py."""

        def count_strip(inputs: _Inputs, strip: Strip) -> None:
            terms = Terms(self._integrand, strip.tiles, strip.arrivals, inputs.stations, inputs.traces)
            count_tiles(terms, workspace(terms, centres_only=True))

        # A trace counts as live if its mute ends above the bottom of the tile, so that no point gains too much.
        half_height = float(np.abs(self._geometry.tiling.offsets()[2]).max())
        for chunk in chunks:
            inputs = self._inputs(chunk, with_samples=False)
            inputs.traces.values[:, FIRST] += FILTER_TAIL - 2 * half_height / self._geometry.medium.slowest
            thread_map(functools.partial(count_strip, inputs), self._block.strips)
        return thread_map(settle_coverage, [strip.tiles.coverage.tables for strip in self._block.strips])

    def add(self, chunk: Chunk, bank: Any, image: Array) -> None:
        """Add the traces of a chunk, which `bank` holds, to the image."""
        inputs = self._inputs(chunk, with_samples=self._maker.data is not None)
        per_thread = threading.local()

        def add_strip(number: int) -> None:
            if self._selector:
                sums = self._selected_terms(number, inputs.stations, inputs.traces, chunk.loaded)
            else:
                sums = self._terms_by_tile_set(number, inputs)
            for terms in sums:
                if len(terms.traces.numbers):
                    work = self._workspace(terms, vars(per_thread))
                    self._maker.migrate(terms, bank, work, image[self._block.strips[number].part])

        thread_map(add_strip, range(len(self._block.strips)))

    def _inputs(self, chunk: Chunk, with_samples: bool) -> _Inputs:
        stations, traces = self._geometry.kernel_inputs(self._block, chunk.loaded)
        if not self._groups:
            return _Inputs(stations, traces, None)
        return _Inputs(stations, *self._groups.of_chunk(self._geometry, chunk.loaded, traces, with_samples))

    def _select(self, strip: Strip) -> list[Selection]:
        assert self._selector
        return [self._selector.select(self._geometry, self._block, strip, tile) for tile in range(len(strip.centres))]

    def _terms_by_tile_set(self, number: int, inputs: _Inputs) -> Iterator[Terms]:
        """One sum for each set of the tiles of strip `number` that have the same probes."""
        terms = self._block.strips[number].terms(self._integrand, *inputs)
        for tiles in self._tile_sets[number]:
            yield terms._replace(tiles=tiles)

    def _selected_terms(self, number: int, stations: Stations, traces: Traces, loaded: Array) -> Iterator[Terms]:
        """One sum for each tile of strip `number`, over those of its selected traces that are `loaded`."""
        strip = self._block.strips[number]
        place_of_row = np.argsort(traces.numbers[:, ROW])
        for tile, (selected, branches, weights) in enumerate(self._selections[number]):
            rows = np.minimum(np.searchsorted(loaded, selected), len(loaded) - 1)
            is_loaded = loaded[rows] == selected
            places = place_of_row[rows[is_loaded]]
            tile_traces = Traces(traces.numbers[places], traces.values[places])
            tile_traces.numbers[:, BRANCHES] = branches[is_loaded]
            tile_traces.values[:, WEIGHT] = weights[is_loaded]
            terms = strip.terms(self._integrand, stations, tile_traces)
            yield terms._replace(tiles=strip.tiles._replace(chosen=np.array([tile])))

    def _workspace(self, terms: Terms, kept: dict[Any, Workspace]) -> Workspace:
        """A thread keeps one workspace for each number of probes."""
        probes = terms.tiles.probes.shape[1]
        if probes not in kept:
            kept[probes] = workspace(terms, self._maker.fields)
        return kept[probes]._replace(members=terms.traces.members)
