"""A sum's traces and rays, and the tables of one block of the image."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from kirchinv.acquisition.cells import labels, members
from kirchinv.acquisition.quadrature import Quadrature
from kirchinv.acquisition.stations import SHIFT, SURFACE_SLOPE, Network, build_network
from kirchinv.acquisition.survey import BYTES_PER_TRACE
from kirchinv.compute.simd import LANES
from kirchinv.compute.threads import aligned_zeros, spans, thread_map
from kirchinv.core.axes import Array, Window
from kirchinv.core.machine import thread_count
from kirchinv.core.velocity import Velocity
from kirchinv.problem.losses import ghost_depths, ghosted_sides
from kirchinv.problem.preparation import ImagingProblem
from kirchinv.rays import arrival
from kirchinv.rays.fan import Search
from kirchinv.rays.layered import joined, trace_level
from kirchinv.rays.medium import Medium, build_medium, is_layered
from kirchinv.rays.tables import MOST_ARRIVALS, Arrivals, plan_search, record_size, trace_arrivals
from kirchinv.summation import expansion, pairs
from kirchinv.summation.integrand import (
    ANY_BRANCHES,
    BLEISTEIN,
    CELL_SHIFT,
    CELL_WIDTH,
    FIRST,
    LAST,
    OTHER_SPACING,
    PANEL,
    POINT_ROWS,
    PRESENCE,
    RECEIVER,
    ROW,
    SCHLEICHER,
    SOURCE,
    SPACING,
    TRACE_NUMBERS,
    TRACE_VALUES,
    WEIGHT,
    Integrand,
    Stations,
    Terms,
    Tiles,
    Traces,
    Workspace,
)
from kirchinv.summation.pair_filters import PADDING
from kirchinv.summation.tiling import Tiling, tile_size

LONGER_LEG = 0.55  # of a path's time and the surface's between its ends: a half, and a margin for slow shallow rocks
_EXPANSION_BYTES = 2**22  # that each thread keeps: with more, they fall out of its cache
_STRIP = 32  # tiles, enough to hide the cost of a call from Python
_STRETCH = 8 * PADDING  # two halves, each with room for the samples that one pair reads in a tile
_LINE_ANCHORS = 0.25  # tiles between anchors on a line, where they are cheap; on an area it is a whole tile
_TABLE_MARGIN = 1.3  # over the mean of a few tiles' tables, for those with more arrivals
_PATCH = 8.0  # wavelengths: the traces of such a patch of midpoints share most of their stations


@dataclass(frozen=True)
class Strip:
    """Some tiles of a block, the unit of work for a thread. `earliest` is the least time to each anchor."""

    part: slice
    centres: Array
    tiles: Tiles
    arrivals: Arrivals
    earliest: Array
    has_caustics: bool

    def terms(self, integrand: Integrand, stations: Stations, traces: Traces) -> Terms:
        """With those of the traces that are long enough to see the strip."""
        time, numbers = self.earliest[stations.anchors], traces.numbers
        seen = time[numbers[:, SOURCE]] + time[numbers[:, RECEIVER]] <= traces.values[:, LAST]
        traces = traces if seen.all() else Traces(numbers[seen], traces.values[seen])
        return Terms(integrand, self.tiles, self.arrivals, stations, traces)


@dataclass(frozen=True)
class Block:
    """`traces` are those that reach the block; `column` maps the network's anchors to its tables."""

    strips: list[Strip]
    traces: Array
    column: Array

    @property
    def phases(self) -> int:
        return 2 if any(strip.has_caustics for strip in self.strips) else 1

    @functools.cached_property
    def slope_bounds(self) -> Array:
        """(3, anchors, x or y): the least and greatest slope of time along the surface, and its greatest rate."""
        bounds = np.full((3, self.strips[0].arrivals.starts.shape[1] - 1, 2), -1e3, np.float32)
        for starts, records in (strip.arrivals for strip in self.strips):
            time = records[:, arrival.TIME, None]
            slope = records[:, arrival.PHI_S : arrival.PHI_S + 2] / time
            bend = (
                np.abs(records[:, arrival.SS + np.array([0, 3])] - slope**2) + np.abs(records[:, arrival.SS + 1, None])
            ) / time
            anchor = _anchor_of_records(starts)
            for bound, values in zip(bounds, (-slope, slope, bend), strict=True):
                for axis in 0, 1:
                    np.maximum.at(bound[:, axis], anchor, values[:, axis])
        bounds[0] *= -1
        return bounds


@dataclass(frozen=True)
class Geometry:
    """Traces are held in order of midpoint, so that neighbours share stations; `order` gives their original places."""

    medium: Medium
    velocity: Velocity
    search: Search
    tiling: Tiling
    network: Network
    order: Array
    panel: Array
    values: Array
    ghost_depths: Array  # of the network's stations; zero for one without a ghost
    refine: Callable[[Array, Array, Arrivals], Arrivals] | None = None  # mends the rays of some points to some anchors

    @classmethod
    def of(
        cls,
        problem: ImagingProblem,
        sources: Array,
        receivers: Array,
        span: Array,
        cells: Quadrature,
        inverting: bool = True,
    ) -> Geometry:
        options, frame, areal = problem.options, problem.frame, problem.dim == 3
        medium = build_medium(problem.velocity, frame)
        velocity = replace(
            problem.velocity,
            values=problem.velocity.values / np.float32(frame.speed),
            grid=frame.grid(problem.velocity.grid),
            anisotropy=(),
            attenuation=None,
        )
        size = tile_size(medium, options.tile)
        tiling = Tiling.cheapest(frame.grid(problem.grid), size)
        values = np.zeros((len(sources), TRACE_VALUES), np.float32)
        values[:, WEIGHT], values[:, PRESENCE] = cells.area * cells.taper, cells.coverage_weight
        values[:, FIRST], values[:, LAST] = span[:, 0] - 1, span[:, 1] + 1  # filters lengthen the wavelet
        values[:, SPACING] = cells.spacing * options.antialias
        values[:, OTHER_SPACING] = cells.other_spacing * options.antialias
        values[:, CELL_WIDTH], values[:, CELL_SHIFT] = cells.cell_width, cells.cell_shift
        panel = np.broadcast_to(cells.panel, len(sources)).astype(np.int32)
        order = _nearby_first((sources + receivers) / 2)
        order = order[panel[order] >= 0]
        ghosts, spacing = ghosted_sides(problem), size if areal else size * _LINE_ANCHORS
        network = build_network(sources[order], receivers[order], spacing, areal, inverting, ghosts[0] != ghosts[1])
        # The two legs of a path differ by no more than the time along the surface between their ends.
        longest = np.linalg.norm(sources - receivers, axis=1).max() / velocity.at(network.anchors).min()
        latest = float(values[:, LAST].max())
        latest = min(latest, LONGER_LEG * (latest + longest)) + tiling.radius / medium.slowest
        aperture = np.inf if options.aperture is None else options.aperture / frame.length
        search = plan_search(medium, areal, latest, aperture, options.arrivals and min(options.arrivals, MOST_ARRIVALS))
        return cls(
            medium=medium,
            velocity=velocity,
            search=search,
            tiling=tiling,
            network=network,
            order=order,
            panel=panel[order],
            values=values[order],
            ghost_depths=ghost_depths(problem, network),
        )

    @property
    def reach(self) -> float:
        return min(self.search.aperture, self.search.latest * self.medium.fastest)

    @property
    def size(self) -> int:
        """Bytes held throughout a job, with those of the problem that it came from."""
        return (
            2 * (self.medium.nodes.nbytes + self.medium.attenuation.nodes.nbytes)
            + 3 * self.velocity.values.nbytes
            + BYTES_PER_TRACE * len(self.order)
        )

    @property
    def steepest_slope(self) -> float:
        """Of one ray's time along the surface."""
        return float(1 / self.velocity.at(self.network.anchors).min())

    def table_bytes(self) -> float:
        """For one column of tiles: measured on a few tiles, since multipathing is hard to foresee."""
        rng, (_, count_x, count_z) = np.random.default_rng(0), self.tiling.counts
        shape, grid = self.tiling.shape, self.tiling.grid
        if count_x * count_z * self.tiling.counts[0] * len(self.network.anchors) < 2**21:
            return count_z * len(self.network.anchors) * (4 + 2 * 4 * record_size(self.medium))
        points = np.stack([a.o + (a.last - a.o) * rng.random(12) for a in (grid.x, grid.y, grid.z)], axis=1)
        found = trace_arrivals(self.medium, self.search, points, self.network.anchors)
        found = self.refine(points, self.network.anchors, found) if self.refine else found
        near = max(np.count_nonzero(self._anchors_near(point[None], 2 * self.reach)) for point in points)
        return count_z * (_TABLE_MARGIN * found.records.nbytes / len(points) + 4 * near + 4 * np.prod(shape))

    def block(self, window: Window, traces: Array | None = None, wanted: Array | None = None) -> Block:
        """Trace the rays of a window for some or all traces. Strips without a `wanted` tile are left out."""
        centres, network = self.tiling.centres(window), self.network
        traces = np.arange(len(self.order)) if traces is None else traces
        anchors = network.anchor_of[network.ends[traces]]
        within = self._anchors_near(centres, self.reach)[anchors].all(axis=1)
        traces, anchors = traces[within], anchors[within]
        used = np.zeros(len(network.anchors), bool)
        used[anchors] = True
        column, targets = (np.cumsum(used) - 1).astype(np.int32), network.anchors[used]
        speeds = self.velocity.on(self.tiling.padded_grid(window))
        speeds = self.tiling.tiled(speeds[:, :, None], float(speeds.mean()))[:, 0]
        heights = np.abs(centres[:, 2] - network.anchors[:, 2].mean()) + 1e-9
        offsets, slack = self.tiling.offsets(), 2 * self.tiling.radius / self.medium.slowest

        def trace(part: slice) -> Strip:
            if shared:
                found = joined([shared.pop(tile) for tile in range(part.start, part.stop)])
            else:
                found = trace_arrivals(self.medium, self.search, centres[part], targets)
            found = self.refine(centres[part], targets, found) if self.refine else found
            earliest = np.full(len(targets), np.inf, np.float32)
            np.minimum.at(
                earliest, _anchor_of_records(found.starts), found.records[:, arrival.TIME] - np.float32(slack)
            )
            tiles = Tiles(offsets, speeds[part], heights[part], np.zeros((1, 1, 1, 1, 1), np.float32), np.ones(1))
            return Strip(part, centres[part], tiles, found, earliest, bool((found.records[:, arrival.KMAH] % 2).any()))

        parts = spans(len(centres), min(_STRIP, -(-len(centres) // (4 * thread_count()))))
        if wanted is not None:
            parts = [slice(p.start + w[0], p.start + w[-1] + 1) for p in parts if len(w := np.flatnonzero(wanted[p]))]
        shared = self._by_level(centres, parts, targets) if is_layered(self.medium) and parts and len(traces) else {}
        strips = thread_map(trace, parts) if len(traces) else []
        earliest = np.min([strip.earliest for strip in strips], axis=0) if strips else np.full(len(targets), np.inf)
        return Block(strips, traces[earliest[column[anchors]].sum(axis=1) <= self.values[traces, LAST]], column)

    def chunk(self, block: Block, traces: Array) -> tuple[Stations, Traces]:
        """Some of a block's traces as the kernel takes them; row i of the bank is traces[i]."""
        stations, ends = np.unique(self.network.ends[traces], return_inverse=True)
        numbers = np.full((len(traces), TRACE_NUMBERS), ANY_BRANCHES, np.int32)
        numbers[:, [SOURCE, RECEIVER]] = ends.reshape(-1, 2)
        numbers[:, PANEL], numbers[:, ROW] = self.panel[traces], np.arange(len(traces))
        anchors = block.column[self.network.anchor_of[stations]]
        by_source = np.lexsort((numbers[:, RECEIVER], numbers[:, SOURCE]))
        places = np.column_stack([self.network.places[stations], self.ghost_depths[stations]])
        return Stations(anchors, places), Traces(numbers[by_source], self.values[traces[by_source]])

    def slopes(self, block: Block, traces: Array, distance: float) -> Array:
        """(traces, x or y, least or greatest): bounds on dT/d(midpoint) to the block, within `distance` of each."""
        stations = self.network.ends[traces]
        least, greatest, bend = (bound[block.column[self.network.anchor_of[stations]]] for bound in block.slope_bounds)
        places = np.abs(self.network.places[stations])
        slack = (
            bend * (distance + places[..., SHIFT : SHIFT + 3].sum(axis=2, keepdims=True))
            + places[..., SURFACE_SLOPE : SURFACE_SLOPE + 2] / self.medium.slowest
        )
        return np.stack([(least - slack).sum(axis=1), (greatest + slack).sum(axis=1)], axis=2)

    def workspace(self, integrand: Integrand, stations: Stations, least_fields: int = 0) -> Workspace:
        turning = integrand.three_d and integrand.weight in (BLEISTEIN, SCHLEICHER)
        fields = max(least_fields, expansion.TURN_FIELDS if turning else expansion.RAY_FIELDS)
        fields, points = fields + expansion.ANISOTROPIC_FIELDS * integrand.anisotropic, self.tiling.points
        slots = max(
            2 * MOST_ARRIVALS, min(_EXPANSION_BYTES // (4 * fields * points), MOST_ARRIVALS * len(stations.anchors))
        )
        return Workspace(
            expansions=aligned_zeros(slots, points // LANES, fields * LANES, cleared=False),
            centres=np.zeros((slots, expansion.CENTRE), np.float32),
            slots=np.empty((len(stations.anchors) + 1, 2), np.int64),
            pairs=aligned_zeros(pairs.COLUMNS, pairs.BATCH),
            links=np.empty((pairs.BATCH, pairs.LINK), np.int64),
            points=aligned_zeros(POINT_ROWS, points),
            stretch=aligned_zeros(_STRETCH),
        )

    def _by_level(self, centres: Array, parts: list[slice], targets: Array) -> dict[int, Arrivals]:
        tiles, anchors, (_, x, y) = np.r_[tuple(parts)], self.network.anchors, self.tiling.grid
        extent = np.ptp(np.vstack([anchors[:, :2], (x.o, y.o), (x.last, y.last)]), axis=0)
        farthest = float(np.hypot(*extent)) + 2 * self.tiling.radius
        levels = [tiles[own] for own in members(tiles % self.tiling.counts[2]) if len(own)]
        found = thread_map(
            lambda own: trace_level(self.medium, self.search, centres[own], targets, farthest, anchors[:, 2]), levels
        )
        return dict(zip(np.concatenate(levels).tolist(), itertools.chain(*found), strict=True))

    def _anchors_near(self, points: Array, distance: float) -> Array:
        place = self.network.anchors[:, :2]
        outside = np.maximum(np.maximum(points[:, :2].min(axis=0) - place, place - points[:, :2].max(axis=0)), 0)
        return np.hypot(*outside.T) <= distance


def _anchor_of_records(starts: Array) -> Array:
    return np.repeat(np.tile(np.arange(starts.shape[1] - 1), len(starts)), np.diff(starts).ravel())


def _nearby_first(midpoints: Array, patch: float = _PATCH) -> Array:
    """Patches of some wavelengths, each in the order of the file, which is the fastest to read."""
    return np.argsort(labels(midpoints[:, :2], patch), kind="stable")
