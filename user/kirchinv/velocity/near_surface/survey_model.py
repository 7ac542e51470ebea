"""From a survey's first breaks to its near-surface model, its statics, and their fields on a regular grid."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from kirchinv.acquisition.cells import group_means
from kirchinv.core.axes import Array, Axis, Field, round_down
from kirchinv.core.errors import require
from kirchinv.parameters.near_surface import Refraction
from kirchinv.processing.records import AT_THE_SOURCE, Spread
from kirchinv.processing.surface_consistent import station_terms
from kirchinv.velocity.near_surface.first_arrivals import trace_rays
from kirchinv.velocity.near_surface.mesh import Mesh, mesh_under
from kirchinv.velocity.near_surface.tomography import NearSurface, Picks, invert_breaks, robust_scatter
from kirchinv.velocity.near_surface.weathering import local_replacement, replacement_velocity, weathering_delays

_FEWEST_PICKS = 12
_PICKS_PER_COLUMN, _ALWAYS_INVERTED = 25, 4000  # more picks add time, and no detail
_BYTES_PER_RAY, _BYTES_PER_NODE = 16_000, 1500  # the peak, with all copies of the matrices
_DIVING = 0.25  # of the longest offset: the depth that first arrivals seldom pass
_TOP_LAYER = 1 / 3, 1 / 100  # at most: of the receiver step, and of the longest offset
_NEARBY_STATIONS = 9  # what these share is the model's to explain, and what one has alone is its own static
_STANDS_OUT = 2.0  # times the picks' scatter: a smaller delay may be the picker's, and is left to residual statics
_WELL_COVERED = 0.9  # of the length of rays in a column: the few that go deeper decide little
_MOST_DEPTHS = 400  # of the regular grid


@dataclass(frozen=True)
class Solution:
    """The model, and for each trace of the spread: its time through it, and the statics of its shot and receiver.

    `bedrock` takes the soil's place. It is the velocity `replacement`, or varies about that with the model's column.
    """

    model: NearSurface
    replacement: float
    bedrock: Array | float
    times: Array
    shot_statics: Array
    receiver_statics: Array
    is_inverted: Array


def solve_near_surface(spread: Spread, times: Array, weights: Array, keys: Refraction, room: float) -> Solution:
    """`times` and `weights` are for the traces of the spread; a missing pick has a weight of 0. `room` is in bytes."""
    sources = np.column_stack([spread.sources, spread.survey.sources[spread.rows, 2]])
    receivers = np.column_stack([spread.receivers, spread.survey.receivers[spread.rows, 2]])
    is_used = (weights > 0) & (spread.offsets <= (keys.maxoffset or np.inf))
    is_used &= np.linalg.norm(receivers - sources, axis=1) > AT_THE_SOURCE * spread.step
    require(
        is_used.sum() >= _FEWEST_PICKS,
        f"only {is_used.sum()} first break(s) can be used, too few for tomography; see weight= and maxoffset=",
    )
    require(
        np.median(times[is_used]) > 0,
        "most first breaks come before time zero; pick them again, with the first sample's time as t0=",
    )
    picks = Picks(sources[is_used], receivers[is_used], times[is_used], weights[is_used])
    longest = float(picks.offsets.max())
    require(longest > 0, "first-arrival tomography needs picks at several offsets")

    mesh = _mesh(spread, sources, receivers, longest, keys, room)
    columns, levels = mesh.shape
    affordable = int((room - _BYTES_PER_NODE * columns * levels) / _BYTES_PER_RAY)
    wanted = min(max(_PICKS_PER_COLUMN * columns, _ALWAYS_INVERTED), len(picks.times))
    require(
        affordable >= min(wanted, 2 * columns),
        f"a model of {columns} columns needs more than memory= allows; raise that, or dx=",
    )
    model = invert_breaks(picks.at_most(min(wanted, affordable)), mesh, keys.smooth, keys.niter)

    modeled = trace_rays(mesh, model.slowness, sources, receivers, with_lengths=False).times
    replacement = keys.vrep or replacement_velocity(model, longest)
    bedrock = local_replacement(model, longest) if spread.areal and not keys.vrep else replacement
    shot_terms, receiver_terms = station_terms(spread, np.where(is_used, times - modeled, 0), weights * is_used, [])
    least = _STANDS_OUT * robust_scatter((times - modeled)[is_used])
    shot_statics = weathering_delays(model, bedrock, sources)
    shot_statics += _local_part(shot_terms, spread.shots, spread.sources, least)
    receiver_statics = weathering_delays(model, bedrock, receivers)
    receiver_statics += _local_part(receiver_terms, spread.stations, spread.receivers, least)
    return Solution(model, replacement, bedrock, modeled, shot_statics, receiver_statics, is_used)


def _mesh(spread: Spread, sources: Array, receivers: Array, longest: float, keys: Refraction, room: float) -> Mesh:
    extent = np.ptp(np.vstack([spread.sources, spread.receivers]), axis=0)
    step = 2 * spread.step
    if spread.areal:  # no more columns than stations, which lie only along lines
        step = max(step, float(np.sqrt(extent.prod() / (spread.stations.max() + spread.shots.max() + 2))))
    step = keys.dx or step
    require(_BYTES_PER_NODE * np.prod(extent / step + 2) < room, f"dx={step:g} gives more columns than memory= allows")
    require((keys.depth or 0) <= longest, f"depth={keys.depth} is beyond first arrivals at offsets up to {longest:.4g}")
    top_layer = min(_TOP_LAYER[0] * spread.step, _TOP_LAYER[1] * longest)
    return mesh_under(sources, receivers, step, top_layer, keys.depth or _DIVING * longest, spread.survey.unit)


def _local_part(delays: Array, stations: Array, positions: Array, least: float) -> Array:
    """Each trace's station delay, less the median of those around it; or 0, if that is smaller than `least`.

    The residuals also hold what is no static at all, such as shots that are all misplaced along the line.
    """
    station_delays = group_means(stations, delays)
    station_positions = group_means(stations, positions)
    count = min(_NEARBY_STATIONS, len(station_delays))
    nearby = KDTree(station_positions).query(station_positions, list(range(1, count + 1)))[1]
    local = station_delays - np.median(station_delays[nearby], axis=1)
    return np.where(np.abs(local) > least, local, 0)[stations]


def depth_axis(mesh: Mesh, unit: str) -> Axis:
    """From the highest ground to the model's deepest node, as finely as its top layer."""
    top = float(mesh.ground.min())
    bottom = float(mesh.ground.max() + mesh.depths[-1])
    step = round_down(max(float(mesh.depths[1]), (bottom - top) / _MOST_DEPTHS))
    first = float(np.floor(top / step)) * step
    return Axis(int((bottom - first) / step) + 1, first, step, "Depth", unit)


def on_depth_grid(mesh: Mesh, values: Array, z: Axis, unit: str, keys: dict[str, str]) -> Field:
    """Values (columns, z.n) as a Field (z, x) or (z, x, y)."""
    shape = [axis.n for axis in (*mesh.axes[::-1], z)]
    return Field(values.reshape(shape).astype(np.float32), (z, *mesh.axes), unit, keys)


def ray_density(model: NearSurface, z: Axis) -> Array:
    """(columns, z.n): the length of rays in a unit of volume, over its mean where there are any; 0 in the air."""
    mesh = model.mesh
    density = model.coverage / np.gradient(mesh.depths)
    density = mesh.in_depth(density / density[density > 0].mean(), z)
    below_ground = z.values - mesh.ground[:, None]
    return np.where((below_ground >= 0) & (below_ground <= mesh.depths[-1]), density, 0)


def is_below_rays(model: NearSurface, z: Axis) -> Array:
    """(columns, z.n): whether a point lies under the depth that its column's rays cover well."""
    total = np.cumsum(model.coverage, axis=1)
    reach = model.mesh.depths[(total >= _WELL_COVERED * total[:, -1:]).argmax(axis=1)]
    return (z.values > (model.mesh.ground + reach)[:, None]) | (total[:, -1:] == 0)
