"""The sum over dip: rays leave each tile at every dip and opening angle, and the data are interpolated where they land.

Interpolation is linear between the traces around a landing point, each read at its own travel time so that it does not
alias. All samples that use one trace with one pair of arrivals are added up first, and the trace is then read once.
No Jacobian is computed: the density of the landing points plays its part.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from kirchinv.acquisition.cells import bin_numbers, group_means
from kirchinv.acquisition.quadrature import Quadrature
from kirchinv.acquisition.sorting import GATHERS
from kirchinv.core.axes import Array
from kirchinv.core.errors import require
from kirchinv.imaging.dip_kernel import HIT_COLUMNS, Branches, Landings, Lattice, Samples, spread_samples
from kirchinv.problem.preparation import ImagingProblem
from kirchinv.rays import tracer
from kirchinv.rays.arrival import PHI_X
from kirchinv.rays.fan import MOST_STEPS
from kirchinv.rays.paths import trace_paths
from kirchinv.rays.tables import MOST_ARRIVALS
from kirchinv.summation.planning.geometry import Geometry
from kirchinv.summation.planning.strips import Block, Strip

_FAN_2D = np.radians(np.linspace(-130, 130, 521))  # angles from the upward vertical
_FAN_3D = np.linspace(-3, 3, 61)  # tangents of that angle, along x and along y
_CENTRAL_FAN = 0.9  # the part of either fan in which the spacing of the landings is measured
_LEAST_RATE = 1e-6  # wavelengths per radian: guards a division for tiles at the surface

_SAME_BRANCH = 0.1  # radians, beyond what a step of the survey turns a ray by
_MOST_BRANCH_ANGLE = 1.0  # radians: the limit of that tolerance just below the surface
_LANDING_STEP_ON_A_LINE = 0.3  # of the traces' spacing: landings must lie closer than traces
_LANDING_STEP_ON_AN_AREA = 0.7  # coarser, since an area has more landings to average
_FINEST_STEP = 1e-3  # radians of dip or angle: finer costs without gain
_COARSEST_STEP = 0.05  # radians: coarser shows in the bins
_MOST_HITS = 2**17  # traces that the rays of one dip, angle and sector can touch

_FARTHEST_NODE = 1.6  # steps: a trace stands in for one missing neighbour, but not for a hole
_NODES_PER_TRACE = 20  # a lattice with more nodes than this for each trace, and
_SPARE_NODES = 10**6  # this many besides, shows that the survey is not regular

_SURFACE_STEP = 0.25  # wavelengths: closer stations make one point of a surface
_LEVEL = 1e-3  # wavelengths: a surface with less relief is level
_SOFTENING = 1e-2  # squared wavelengths, added to squared distances so that the weight at a station stays finite


@dataclass(frozen=True)
class DipSampler:
    """Chooses and weights the traces for each tile. Lengths count wavelengths, and angles are in radians."""

    lattice: Lattice
    axes: Array  # (2, 1) on a line and (2, 2) on an area: the survey's directions in x and y
    surfaces: tuple[Array, Array]  # points (n, 3) on those of the sources and of the receivers
    spacings: tuple[float, float]  # of midpoints and of offsets
    widest: float  # half opening angle
    steepest: float  # dip
    cylindrical: bool  # the coordinates in which dips are sampled; otherwise polar
    sectors: int  # of azimuth

    @classmethod
    def of(
        cls,
        problem: ImagingProblem,
        geometry: Geometry,
        cells: Quadrature,
        widest: float,
        coordinates: str,
        sectors: int,
    ) -> DipSampler:
        """For half opening angles up to `widest` degrees."""
        gathers = problem.acquisition.gathers
        return cls(
            lattice=_lattice(problem, geometry.order, cells),
            axes=problem.acquisition.axes,
            surfaces=(_surface_points(problem.sources), _surface_points(problem.receivers)),
            spacings=(float(gathers.midpoint_steps.min()), float(gathers.offset_steps.min())),
            widest=math.radians(widest),
            steepest=math.radians(min(problem.options.dipmax, 90)),
            cylindrical=coordinates == "cylindrical",
            sectors=sectors,
        )

    @property
    def _is_areal(self) -> bool:
        return self.axes.shape[1] == 2

    def select(self, geometry: Geometry, block: Block, strip: Strip, tile: int) -> tuple[Array, Array, Array]:
        """The traces that a tile uses, a number for the pair of arrivals of each, and its d(dip) d(theta)."""
        most_arrivals = int(np.diff(strip.arrivals.starts[tile]).max(initial=0))
        measure = np.zeros((len(geometry.order), most_arrivals, most_arrivals), np.float32)
        if most_arrivals:
            landings, rate = self._landings(geometry, strip.centres[tile])
            branches = self._branches(geometry, block, strip, tile)
            hits = np.empty((_MOST_HITS, HIT_COLUMNS))
            spread_samples(self.lattice, landings, branches, self._samples(rate), hits, measure)
        trace, source_branch, receiver_branch = np.nonzero(measure)
        pair = source_branch * MOST_ARRIVALS + receiver_branch
        return trace.astype(np.int32), pair.astype(np.int32), measure[trace, source_branch, receiver_branch]

    def _branches(self, geometry: Geometry, block: Block, strip: Strip, tile: int) -> Branches:
        """The directions of all arrivals at a tile, and where to find those of each trace."""
        network = geometry.network
        columns = np.full((len(geometry.order), 2), -1, np.int32)
        columns[block.traces] = block.column[network.anchor_of[network.ends[block.traces]]]
        starts = strip.arrivals.starts[tile]
        directions = strip.arrivals.records[starts[0] : starts[-1], PHI_X : PHI_X + 3]
        directions = directions / np.linalg.norm(directions, axis=1, keepdims=True)
        tolerance = min(_SAME_BRANCH + 2 * max(self.spacings) / strip.tiles.heights[tile], _MOST_BRANCH_ANGLE)
        return Branches(columns, starts - starts[0], directions, math.cos(tolerance))

    def _landings(self, geometry: Geometry, centre: Array) -> tuple[Landings, float]:
        """Where a regular fan meets the two surfaces, and how far a landing point typically moves per radian."""
        if self._is_areal:
            fan = _FAN_3D
            directions = np.stack([*np.meshgrid(fan, fan), -np.ones((len(fan), len(fan)))], axis=-1)
            directions /= np.linalg.norm(directions, axis=-1, keepdims=True)
        else:
            fan = _FAN_2D
            directions = np.stack([np.sin(fan), np.zeros_like(fan), -np.cos(fan)], axis=-1)[None]

        medium = geometry.medium
        latest = geometry.search.latest
        step_count = min(int(latest * medium.fastest / medium.step) + 4, MOST_STEPS)
        top = min(surface[:, 2].min() for surface in self.surfaces)
        table = np.full((2, *directions.shape[:2], 2), np.nan)
        for row, row_directions in enumerate(directions):
            paths = trace_paths(medium, centre, row_directions, step_count, top, latest)
            for role, surface in enumerate(self.surfaces):
                last_step, landed = paths.crossing(_depth_of(surface, paths.positions) - paths.positions[..., 2])
                ends = paths.at(last_step)[landed, tracer.X : tracer.X + 2]
                table[role, row, landed, 1] = 0  # stays so on a line
                table[role, row, landed, : self.axes.shape[1]] = ends @ self.axes

        fan_step = fan[1] - fan[0]
        moves = np.linalg.norm(np.diff(table[0], axis=1), axis=-1)
        moves = moves[np.isfinite(moves) & (np.abs(fan[1:]) < _CENTRAL_FAN)]
        rate = np.percentile(moves, 75) / fan_step if moves.size else 1.0
        return Landings(table, float(fan[0]), float(fan_step)), max(float(rate), _LEAST_RATE)

    def _samples(self, rate: float) -> Samples:
        """Dips and angles whose rays land closer than the traces, if a landing point moves by `rate` per radian."""
        share = _LANDING_STEP_ON_AN_AREA if self._is_areal else _LANDING_STEP_ON_A_LINE
        midpoint_step, offset_step = self.spacings
        dip_step = np.clip(share * midpoint_step / rate, _FINEST_STEP, _COARSEST_STEP)
        angle_step = np.clip(share * (offset_step / 2) / rate, _FINEST_STEP, _COARSEST_STEP)
        angles, _ = _middles(0, self.widest, angle_step)
        if not self._is_areal:
            dips = _dips_on_a_line(self.steepest, dip_step)
        elif self.cylindrical:
            dips = _cylindrical_dips(dip_step)
        else:
            dips = _polar_dips(self.steepest, dip_step)
        return Samples(dips, angles, self.sectors)


def _lattice(problem: ImagingProblem, order: Array, cells: Quadrature) -> Lattice:
    """The regular grid nearest to the survey. Its traces are numbered as in `order`."""
    acquisition = problem.acquisition
    gathers = acquisition.gathers
    steps = np.concatenate([gathers.across.steps, gathers.within.steps])
    require(
        steps.all(),
        "method=dip interpolates between traces, so the survey must extend in every direction; use method=surface",
    )
    coordinates = np.hstack(acquisition.coordinates(gathers.kind))[order]
    origin = coordinates.min(axis=0)
    counts = np.round(np.ptp(coordinates, axis=0) / steps).astype(int) + 1
    require(
        math.prod(counts.tolist()) <= _NODES_PER_TRACE * len(coordinates) + _SPARE_NODES,
        "method=dip needs a survey that is nearly regular; use method=surface",
    )
    nodes = np.indices(counts).reshape(len(counts), -1).T
    distance, nearest = KDTree((coordinates - origin) / steps).query(nodes, distance_upper_bound=_FARTHEST_NODE)
    traces = np.where(np.isfinite(distance), nearest, -1).astype(np.int32)

    # On a line the lattice still has four axes, of which the two for y have one node.
    used_axes = [0, 1, 2, 3] if acquisition.areal else [0, 2]
    shape = np.ones(4, int)
    shape[used_axes] = counts
    origins_and_steps = np.array([np.zeros(4), np.ones(4)])
    origins_and_steps[:, used_axes] = origin, steps
    return Lattice(
        traces=traces.reshape(shape),
        axes=origins_and_steps,
        mixing=np.array(GATHERS[gathers.kind]),
        tapers=np.stack([cells.taper, cells.coverage_weight / cells.area], axis=1)[order],
    )


def _middles(start: float, stop: float, longest_step: float) -> tuple[Array, float]:
    """The middles of the fewest equal steps from start to stop, and the length of those steps."""
    count = math.ceil((stop - start) / longest_step)
    return start + (np.arange(count) + 0.5) * (stop - start) / count, (stop - start) / count


def _dip_rows(x: Array | float, y: Array | float, z: Array | float, measure: float) -> Array:
    """Rows (dips, 4) of the upward unit normal and its measure."""
    return np.stack(np.broadcast_arrays(x, y, z, measure), axis=1)


def _dips_on_a_line(steepest: float, step: float) -> Array:
    dips, dip_step = _middles(-steepest, steepest, step)
    return _dip_rows(np.sin(dips), 0.0, -np.cos(dips), dip_step)


def _polar_dips(steepest: float, step: float) -> Array:
    """Rings of equal dip, with the measure sin(dip) d(dip) d(azimuth): Bleistein and Gray, equations 26-28."""
    dips, dip_step = _middles(0, steepest, step)
    rings = []
    for dip in dips:
        radius = math.sin(dip)
        arcs, _ = _middles(0, 2 * math.pi * radius, step)
        azimuths = arcs / radius
        measure = radius * dip_step * 2 * math.pi / len(azimuths)
        rings.append(_dip_rows(radius * np.cos(azimuths), radius * np.sin(azimuths), -math.cos(dip), measure))
    return np.concatenate(rings)


def _cylindrical_dips(step: float) -> Array:
    """Half circles about the x axis, with the measure dx d(turn): Bleistein and Gray, equations 29 and 30."""
    x_values, x_step = _middles(-1, 1, step)
    turns, turn_step = _middles(-math.pi / 2, math.pi / 2, step)
    half_circles = []
    for x in x_values:
        radius = math.sqrt(1 - x * x)
        half_circles.append(_dip_rows(x, radius * np.sin(turns), -radius * np.cos(turns), x_step * turn_step))
    return np.concatenate(half_circles)


def _surface_points(stations: Array) -> Array:
    return group_means(bin_numbers(stations[:, :2], _SURFACE_STEP), stations)


def _depth_of(surface: Array, points: Array) -> Array | float:
    """The depth of a surface (n, 3) at the x and y of points (..., 3). On an area, weights are 1 / distance^2."""
    if np.ptp(surface[:, 2]) < _LEVEL:
        return float(surface[0, 2])
    is_line = np.ptp(surface[:, 1]) == 0
    if is_line:
        return np.interp(points[..., 0], surface[:, 0], surface[:, 2])
    distances, nearest = KDTree(surface[:, :2]).query(points[..., :2], min(4, len(surface)))
    weights = 1 / (distances**2 + _SOFTENING)
    return (surface[nearest, 2] * weights).sum(axis=-1) / weights.sum(axis=-1)
