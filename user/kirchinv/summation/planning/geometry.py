"""A sum's traces and rays, and the tables of one block of the image."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from kirchinv.acquisition.cells import bin_numbers, members
from kirchinv.acquisition.quadrature import Quadrature
from kirchinv.acquisition.stations import SHIFT, SURFACE_SLOPE, Network, build_network
from kirchinv.acquisition.survey import BYTES_PER_TRACE
from kirchinv.compute.threads import spans, thread_map
from kirchinv.core.axes import Array, Window
from kirchinv.core.machine import thread_count
from kirchinv.core.velocity import Velocity
from kirchinv.problem.losses import ghost_depths, ghosted_sides
from kirchinv.problem.preparation import ImagingProblem
from kirchinv.rays.fan import Search
from kirchinv.rays.layered import concatenate_arrivals, trace_level
from kirchinv.rays.medium import Medium, build_medium, is_flat, is_layered
from kirchinv.rays.tables import MOST_ARRIVALS, Arrivals, limit_takeoff, plan_search, record_size, trace_arrivals
from kirchinv.summation.loop.integrand import (
    ANY_BRANCHES,
    CELL_SHIFT,
    CELL_WIDTH,
    FIRST,
    LAST,
    OTHER_SPACING,
    PANEL,
    PARTS,
    PRESENCE,
    RECEIVER,
    ROW,
    SOURCE,
    SPACING,
    TRACE_NUMBERS,
    TRACE_VALUES,
    WEIGHT,
    Stations,
    Tiles,
    Traces,
)
from kirchinv.summation.planning.strips import Block, Strip
from kirchinv.summation.planning.tiling import Tiling, patch_means, tile_size, tiles_to_a_fan, with_lengths
from kirchinv.summation.shortcuts.shared_fans import Hubs, SharedFans

LONGER_LEG = 0.55  # of a path's time and the surface's between its ends: a half, and a margin for slow shallow rocks
_TILES_IN_A_STRIP = 32  # enough to hide the cost of a call from Python
_STRIPS_PER_THREAD = 4  # at least, so that the threads finish together
_LINE_ANCHOR_SPACING = 0.25  # tiles, on a line, where anchors are cheap; on an area it is a whole tile
FILTER_TAIL = 1  # periods by which the filters lengthen a trace's live times at each end
_LEAST_HEIGHT = 1e-9  # wavelengths: the height of a tile below the stations is a divisor
_SMALL_TABLE = 2**21  # tiles times anchors, below which the size of the tables is not worth measuring
_SAMPLED_TILES = 12  # whose tables are measured
_TABLE_MARGIN = 1.3  # over the mean of those tiles' tables, for tiles with more arrivals
_RECEIVERS_IN_CACHE = 16  # they are summed with all their sources before the next are
_GROUP_BYTES = 140  # for each trace, in a GroupTree: it has nearly two groups for each
_NEIGHBOURHOOD = 8.0  # wavelengths: the traces of such a square of midpoints share most of their stations


@dataclass(frozen=True)
class Geometry:
    """The model, the tiles and the traces of a sum, in a Frame.

    Traces are held in order of midpoint, so that neighbours share stations. Rays are traced to anchors, which are
    points of the surface that each stand for the stations near them.
    """

    medium: Medium
    velocity: Velocity
    search: Search
    tiling: Tiling
    network: Network
    order: Array  # (traces,): the original place of each
    panel: Array  # (traces,): the panel of the image that each is added to
    values: Array  # (traces, TRACE_VALUES)
    ghost_depths: Array  # of the network's stations; zero for one without a ghost
    refine: Callable[[Array, Array, Arrivals], Arrivals] | None = None  # mends the rays of some points to some anchors
    tiles_to_a_fan: tuple[int, ...] = (1, 1, 1)  # along y, x and z: the tiles that share one fan of rays
    widest_takeoff: float = np.pi  # radians from straight up
    first_network: Network | None = None  # the one that `with_anchors` replaced
    leaders: Array | None = None  # if traces are grouped, the leader of each one's largest group
    hub_spacing: float = 0.0  # see shortcuts/shared_fans.py; zero for no hubs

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
        """For traces with `sources` and `receivers` (traces, 3), and first and last live times `span` (traces, 2).

        Traces whose panel in `cells` is negative are left out. Modeling is not `inverting`: it needs no slopes of the
        surface, and shares no fans.
        """
        options = problem.options
        areal = problem.dim == 3
        medium = build_medium(problem.velocity, problem.frame)
        velocity = _velocity_in_frame(problem)
        size = tile_size(medium, options.tile)
        tiling = Tiling.cheapest(problem.frame.grid(problem.grid), size)

        values = _trace_values(len(sources), cells, span, options.antialias)
        panel = np.broadcast_to(cells.panel, len(sources)).astype(np.int32)
        order = _nearby_first((sources + receivers) / 2)
        order = order[panel[order] >= 0]

        source_ghost, receiver_ghost = ghosted_sides(problem)
        anchor_spacing = size if areal else size * _LINE_ANCHOR_SPACING
        one_sided_ghost = source_ghost != receiver_ghost
        network = build_network(sources[order], receivers[order], anchor_spacing, areal, inverting, one_sided_ghost)

        # The two legs of a path differ by no more than the time along the surface between their ends.
        surface_time = np.linalg.norm(sources - receivers, axis=1).max() / velocity.at(network.anchors).min()
        last_time = float(values[:, LAST].max())
        longest_leg = min(last_time, LONGER_LEG * (last_time + surface_time)) + tiling.radius / medium.slowest
        aperture = np.inf if options.aperture is None else options.aperture / problem.frame.length
        most_arrivals = min(options.arrivals, MOST_ARRIVALS) if options.arrivals else options.arrivals
        shares_fans = areal and inverting and options.shortcuts and not options.tile and not is_flat(medium)
        return cls(
            medium=medium,
            velocity=velocity,
            search=plan_search(medium, areal, longest_leg, aperture, most_arrivals),
            tiling=tiling,
            network=network,
            order=order,
            panel=panel[order],
            values=values[order],
            ghost_depths=ghost_depths(problem, network),
            tiles_to_a_fan=tiles_to_a_fan(medium, tiling) if shares_fans else (1, 1, 1),
        )

    def with_anchors(self, spacing: float) -> Geometry:
        """The same with anchors `spacing` wavelengths apart."""
        return replace(self, network=self.network.with_anchors(spacing), first_network=self.network)

    def anchors_of(self, traces: Array) -> Array:
        """(traces, 2): the anchors of their sources and of their receivers."""
        return self.network.anchor_of[self.network.ends[traces]]

    @property
    def reach(self) -> float:
        """The greatest horizontal distance from a point to a station that sees it."""
        return min(self.search.aperture, self.search.latest * self.medium.fastest)

    @property
    def size(self) -> int:
        """Bytes held throughout a job, with those of the problem that it came from."""
        medium_bytes = self.medium.nodes.nbytes + self.medium.attenuation.nodes.nbytes
        per_trace = BYTES_PER_TRACE if self.leaders is None else BYTES_PER_TRACE + _GROUP_BYTES
        return 2 * medium_bytes + 3 * self.velocity.values.nbytes + per_trace * len(self.order)

    @property
    def steepest_slope(self) -> float:
        """Of one ray's time along the surface."""
        return float(1 / self.velocity.at(self.network.anchors).min())

    def table_bytes(self) -> float:
        """The size of the rays of one column of tiles. It is measured, since multipathing is hard to foresee."""
        anchors = self.network.anchors
        count_y, count_x, count_z = self.tiling.counts
        if count_y * count_x * count_z * len(anchors) < _SMALL_TABLE:
            bytes_per_anchor = 4 + 2 * 4 * record_size(self.medium)  # an index and two arrivals
            return count_z * len(anchors) * bytes_per_anchor
        points, arrivals = self._sample_arrivals()
        record_bytes = _TABLE_MARGIN * arrivals.records.nbytes / len(points)
        index_bytes = 4 * max(np.count_nonzero(self._anchors_near(point[None], 2 * self.reach)) for point in points)
        velocity_bytes = 4 * np.prod(self.tiling.shape)
        return count_z * (record_bytes + index_bytes + velocity_bytes)

    def block(self, window: Window, traces: Array | None = None, wanted: Array | None = None) -> Block:
        """Trace the rays of a window, for some or all traces.

        `wanted` is a mask of the window's tiles. Strips without a wanted tile are left out.
        """
        centres = self.tiling.centres(window)
        if traces is None:
            traces = np.arange(len(self.order))
        anchors = self.anchors_of(traces)
        in_reach = self._anchors_near(centres, self.reach)[anchors].all(axis=1)
        traces = traces[in_reach]
        anchors = anchors[in_reach]

        # The tables have a column for each anchor that these traces use.
        used = np.zeros(len(self.network.anchors), bool)
        used[self.anchors_of(self.whole_groups(traces))] = True
        column = (np.cumsum(used) - 1).astype(np.int32)
        hubs = Hubs.among(self.network.anchors, self.hub_spacing).of(used)

        parts = self._strip_parts(len(centres), wanted) if len(traces) else []
        strips = self._trace_strips(window, centres, parts, hubs) if parts else []
        if strips:
            earliest = np.min([strip.earliest for strip in strips], axis=0)
        else:
            earliest = np.full(len(hubs.anchors), np.inf)
        long_enough = earliest[column[anchors]].sum(axis=1) <= self.values[traces, LAST]
        return Block(strips, self.whole_groups(traces[long_enough]), column, hubs, traces)

    def kernel_inputs(self, block: Block, traces: Array) -> tuple[Stations, Traces]:
        """Some of a block's traces as the kernel takes them; row i of the bank is traces[i]."""
        station_numbers, ends = np.unique(self.network.ends[traces], return_inverse=True)
        columns = block.column[self.network.anchor_of[station_numbers]]
        places = np.column_stack([self.network.places[station_numbers], self.ghost_depths[station_numbers]])
        hub_places = places.copy()
        hub_places[:, SHIFT : SHIFT + 3] += block.hubs.shifts[columns]
        stations = Stations(columns, places, block.hubs.columns[columns], hub_places)

        numbers = np.full((len(traces), TRACE_NUMBERS), ANY_BRANCHES, np.int32)
        numbers[:, [SOURCE, RECEIVER]] = ends.reshape(-1, 2)
        numbers[:, PANEL] = self.panel[traces]
        numbers[:, ROW] = np.arange(len(traces))
        numbers[:, PARTS] = 0
        order = np.lexsort((numbers[:, RECEIVER], numbers[:, SOURCE], numbers[:, RECEIVER] // _RECEIVERS_IN_CACHE))
        return stations, Traces(numbers[order], self.values[traces[order]])

    def chunks(self, traces: Array, size: int) -> list[Array]:
        """Some traces in parts of at most about `size`, each of whole groups.

        A station's rays are expanded once for each part that it is in. So on an area, the traces of each source stay
        together if sources outnumber receivers, and otherwise those of each receiver.
        """
        if len(traces) <= size:
            return [traces] if len(traces) else []
        leaders = traces if self.leaders is None else self.leaders[traces]
        keys = [leaders]
        if np.ptp(self.network.anchors[:, 1]) > 0:
            sources, receivers = self.network.ends[leaders].T
            keys.append(sources if len(np.unique(sources)) >= len(np.unique(receivers)) else receivers)
        order = np.lexsort(keys)
        group_starts = np.flatnonzero(np.diff(leaders[order], prepend=-1))
        even_cuts = [cut.start for cut in spans(len(traces), size)]
        cuts = np.unique(group_starts[np.searchsorted(group_starts, even_cuts, "right") - 1])
        return [np.sort(part) for part in np.split(traces[order], cuts[1:])]

    def slopes(self, block: Block, traces: Array, distance: float) -> Array:
        """(traces, x or y, least or greatest): bounds on dT/d(midpoint) to the block, within `distance` of each."""
        least, greatest, bend = block.slope_bounds[:, block.column[self.anchors_of(traces)]]
        places = np.abs(self.network.places[self.network.ends[traces]])
        from_anchor = places[..., SHIFT : SHIFT + 3].sum(axis=2, keepdims=True)
        topography = places[..., SURFACE_SLOPE : SURFACE_SLOPE + 2] / self.medium.slowest
        slack = bend * (distance + from_anchor) + topography
        return np.stack([(least - slack).sum(axis=1), (greatest + slack).sum(axis=1)], axis=2)

    def whole_groups(self, traces: Array) -> Array:
        """Some traces, with all those that share a group with them."""
        if self.leaders is None:
            return traces
        leads_one = np.zeros(len(self.order), bool)
        leads_one[self.leaders[traces]] = True
        return np.flatnonzero(leads_one[self.leaders])

    def _anchors_near(self, points: Array, distance: float) -> Array:
        """A mask of the anchors within a horizontal distance of the box around the points."""
        anchors = self.network.anchors[:, :2]
        before = points[:, :2].min(axis=0) - anchors
        beyond = anchors - points[:, :2].max(axis=0)
        outside = np.maximum(np.maximum(before, beyond), 0)
        return np.hypot(*outside.T) <= distance

    def _strip_parts(self, tiles: int, wanted: Array | None) -> list[slice]:
        """The tiles of each strip, from its first wanted one to its last."""
        if self.leaders is not None:  # the groups that a strip drops depend on all its tiles, so it is one column
            length = self.tiling.counts[2]
        else:
            length = min(_TILES_IN_A_STRIP, math.ceil(tiles / (_STRIPS_PER_THREAD * thread_count())))
        parts = spans(tiles, length)
        if wanted is None:
            return parts
        trimmed = []
        for part in parts:
            wanted_tiles = part.start + np.flatnonzero(wanted[part])
            if len(wanted_tiles):
                trimmed.append(slice(wanted_tiles[0], wanted_tiles[-1] + 1))
        return trimmed

    def _trace_strips(self, window: Window, centres: Array, parts: list[slice], hubs: Hubs) -> list[Strip]:
        """The strips of a window, with the rays from the `centres` of their tiles to the anchors of `hubs`."""
        anchors = hubs.anchors
        velocity = self.velocity.on(self.tiling.padded_grid(window))
        velocity = self.tiling.tiled(velocity[:, :, None], repeated=True)[:, 0]
        heights = np.abs(centres[:, 2] - self.network.anchors[:, 2].mean()) + _LEAST_HEIGHT
        offsets = with_lengths(self.tiling.offsets())
        patches = with_lengths(patch_means(offsets[:3]))
        time_across_tile = 2 * self.tiling.radius / self.medium.slowest

        tile_numbers = np.concatenate([np.arange(part.start, part.stop) for part in parts])
        by_depth = self._trace_by_depth(centres, tile_numbers, anchors) if is_layered(self.medium) else {}
        fans = self._shared_fans(hubs, centres, tile_numbers) if max(self.tiles_to_a_fan) > 1 else None

        def trace_strip(part: slice) -> Strip:
            """By whichever of the three ways of tracing the model allows."""
            if by_depth:
                arrivals = concatenate_arrivals([by_depth.pop(tile) for tile in range(part.start, part.stop)])
            elif fans:
                arrivals = fans.arrivals(part, centres)
            else:
                arrivals = self._trace(centres[part], anchors)
            if self.refine:
                arrivals = self.refine(centres[part], anchors, arrivals)
            every_tile = np.arange(len(arrivals.starts))
            tiles = Tiles(every_tile, offsets, patches, offsets, velocity[part], heights[part])
            return Strip.of(part, centres[part], tiles, arrivals, time_across_tile, hubs.columns)

        return thread_map(trace_strip, parts)

    def _sample_arrivals(self) -> tuple[Array, Arrivals]:
        """A few random points of the image, (points, 3), and their rays to all anchors."""
        random = np.random.default_rng(0)
        z, x, y = self.tiling.grid
        anchors = self.network.anchors
        coordinates = [axis.o + (axis.last - axis.o) * random.random(_SAMPLED_TILES) for axis in (x, y, z)]
        points = np.stack(coordinates, axis=1)
        if self.hub_spacing:  # only deep tiles share fans, so the depths are sampled evenly
            points[:, 2] = z.o + (z.last - z.o) * (np.arange(len(points)) + 0.5) / len(points)
            fans = self._shared_fans(Hubs.among(anchors, self.hub_spacing), points, np.arange(len(points)))
            arrivals = fans.arrivals(slice(0, len(points)), points)
        else:
            arrivals = self._trace(points, anchors)
        if self.refine:
            arrivals = self.refine(points, anchors, arrivals)
        return points, arrivals

    @functools.cached_property
    def _narrowed_search(self) -> Search:
        return limit_takeoff(self.search, self.widest_takeoff)

    def _trace(self, points: Array, targets: Array) -> Arrivals:
        return trace_arrivals(self.medium, self._narrowed_search, points, targets)

    def _shared_fans(self, hubs: Hubs, centres: Array, tiles: Array) -> SharedFans:
        middles = self.tiling.middles(centres, self.tiles_to_a_fan)
        deepest_station = float(self.network.anchors[:, 2].max())
        return SharedFans(self._trace, hubs, middles, tiles, deepest_station)

    def _trace_by_depth(self, centres: Array, tiles: Array, targets: Array) -> dict[int, Arrivals]:
        """The rays of some tiles, by their numbers. In v(z), one fan serves all the tiles of a depth."""
        anchors = self.network.anchors
        _, x, y = self.tiling.grid
        extent = np.ptp(np.vstack([anchors[:, :2], (x.o, y.o), (x.last, y.last)]), axis=0)
        farthest = float(np.hypot(*extent)) + 2 * self.tiling.radius
        levels = [tiles[at_depth] for at_depth in members(tiles % self.tiling.counts[2]) if len(at_depth)]

        def trace(level: Array) -> list[Arrivals]:
            return trace_level(self.medium, self.search, centres[level], targets, farthest, anchors[:, 2])

        arrivals = itertools.chain(*thread_map(trace, levels))
        return dict(zip(np.concatenate(levels).tolist(), arrivals, strict=True))


def _velocity_in_frame(problem: ImagingProblem) -> Velocity:
    """Without anisotropy or attenuation, which the Medium holds."""
    velocity, frame = problem.velocity, problem.frame
    values = velocity.values / np.float32(frame.speed)
    return replace(velocity, values=values, grid=frame.grid(velocity.grid), anisotropy=(), attenuation=None)


def _trace_values(count: int, cells: Quadrature, span: Array, antialias: float) -> Array:
    """(count, TRACE_VALUES), as loop/integrand.py lays them out. `antialias` scales the spacings."""
    values = np.zeros((count, TRACE_VALUES), np.float32)
    values[:, WEIGHT] = cells.area * cells.taper
    values[:, PRESENCE] = cells.coverage_weight
    values[:, FIRST] = span[:, 0] - FILTER_TAIL
    values[:, LAST] = span[:, 1] + FILTER_TAIL
    values[:, SPACING] = cells.spacing * antialias
    values[:, OTHER_SPACING] = cells.other_spacing * antialias
    values[:, CELL_WIDTH] = cells.cell_width
    values[:, CELL_SHIFT] = cells.cell_shift
    return values


def _nearby_first(midpoints: Array) -> Array:
    """An order of the traces by squares of midpoints. Within a square it is that of the file, the fastest to read."""
    return np.argsort(bin_numbers(midpoints[:, :2], _NEIGHBOURHOOD), kind="stable")
