"""Ray-theoretic Green's functions on a grid, to look at or to reuse."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from kirchinv.beams.widths import beam_outlines
from kirchinv.compute.threads import Progress, spans, thread_map
from kirchinv.core.axes import Array, Axis, Blocks, Field, Grid, Window
from kirchinv.core.errors import require
from kirchinv.core.frame import Frame
from kirchinv.core.machine import free_memory, require_memory, thread_count
from kirchinv.core.velocity import Velocity
from kirchinv.parameters.modeling import GreenTables
from kirchinv.rays import arrival
from kirchinv.rays.medium import Medium, build_medium
from kirchinv.rays.tables import MOST_ARRIVALS, plan_search, trace_arrivals

_LONGEST_PATH = 1.3  # times the straight path to the farthest point: rays are followed so long, at the lowest velocity
_STATION_MARGIN = 0.1  # of the model's extent: a station farther outside is taken for a mistake
_STEPS_ACROSS_MODEL = 50  # at least, so that a drawn ray looks smooth
_POINTS_AT_ONCE = 2**17  # that share one fan of rays
_BYTES_PER_POINT = 128  # of the grid: its coordinates, and their copies
_BYTES_PER_NODE = 100  # of the velocity, with its derivatives
_BYTES_PER_VALUE = 16  # of a table: in pieces, joined, in its block, and in the block before
_BYTES_PER_RAY_END = 800  # the arrivals at a point, before they are tabulated
_BYTES_PER_DRAWN_RAY = 2**17  # a path of some thousand points, with the flanks of its beam


def green_tables(velocity: Velocity, stations: Array, grid: Grid, keys: GreenTables) -> Blocks:
    """Arrivals from each station (n, 3), as (z, x, [y,] arrival, quantity, station). All is zero where there is none.

        3-D, 2.5-D:  G = A exp(i omega T - i KMAH sgn pi/2)        2-D:  G = that times exp(i sgn pi/4) / sqrt|omega|

    with A = 1/(4 pi r) or sqrt(v/(8 pi r)) in constant velocity. `angle` and `takeoff` are the slowness's directions at
    the point and at the station, in degrees from straight down: signed towards +x on a line, and with azimuths from the
    x axis in 3-D. sigma is Int v dl. `keys.freq` sets the accuracy. Reference: Cerveny, Seismic Ray Theory (2001).
    """
    assert keys.dim and keys.freq
    require(keys.dim == 3 or velocity.grid.y.n == 1, "vel has a y axis, so it needs dim=3")
    _require_stations_in_model(stations, velocity.grid)
    x, y, z = stations[0].tolist()
    frame = _frame_for(velocity, keys.freq, origin=(x, y, z))
    spatial_axes = grid if keys.dim == 3 else (grid.z, grid.x)
    axes = (
        *spatial_axes,
        Axis(keys.arrivals, 1, 1, "Arrival"),
        Axis(len(keys.what), 0, 1, "Quantity"),
        Axis(len(stations), 1, 1, "Station"),
    )
    point_count = math.prod(grid.shape)
    shared_bytes = _BYTES_PER_POINT * point_count + _BYTES_PER_NODE * velocity.values.size
    table_bytes = _BYTES_PER_VALUE * point_count * keys.arrivals * len(keys.what)
    station_bytes = table_bytes + _BYTES_PER_RAY_END * min(point_count, _POINTS_AT_ONCE)
    require_memory(shared_bytes + station_bytes, f"one station's table of {point_count} points")
    threads = int(np.clip((free_memory() - shared_bytes) // station_bytes, 1, thread_count()))
    tables = _station_tables(velocity, stations, grid, frame, keys, threads)
    return Blocks(axes, tables, keys={"parts": ",".join(keys.what)})


def ray_paths(
    velocity: Velocity, stations: Array, degrees: Array, frequency: float, width: float | None = None
) -> Field:
    """Paths (x and z, points, ray) that leave each station at `degrees` from straight up, towards +x.

    With `width`, each ray comes between the flanks of the Gaussian beam that starts with that standard deviation.
    """
    z, x, y = velocity.grid
    require(y.n == 1 and x.n > 1 and z.n > 1, "rays= needs a 2-D model")
    frame = _frame_for(velocity, frequency, origin=(x.o, 0.0, z.o))
    extent = np.array([x.last - x.o, z.last - z.o]) / frame.length
    medium = build_medium(velocity, frame)
    medium = medium._replace(step=min(medium.step, float(extent.min()) / _STEPS_ACROSS_MODEL))
    ray_count = len(stations) * len(degrees)
    require_memory(_BYTES_PER_DRAWN_RAY * ray_count, f"drawing {ray_count} rays")
    starts = np.repeat(frame.points(stations), len(degrees), axis=0)
    takeoff_angles = np.tile(180 - degrees, len(stations))
    duration = float(np.hypot(*extent)) / medium.slowest

    # (rays, 3, points, 2): a flank, the central ray, and the other flank
    outlines = beam_outlines(medium, starts, takeoff_angles, (width or 1) / frame.length, duration)
    if not width:
        outlines = outlines[:, 1:2]
    paths = outlines.reshape(-1, *outlines.shape[2:]) * frame.length + (x.o, z.o)
    return Field(paths, (Axis(2), Axis(paths.shape[1], label="Point"), Axis(len(paths), 1, 1, "Ray")), x.unit)


def _frame_for(velocity: Velocity, frequency: float, origin: tuple[float, float, float]) -> Frame:
    wavelength = float(np.median(velocity.values)) / frequency
    return Frame(origin, wavelength, 1 / frequency)


def _require_stations_in_model(stations: Array, model: Grid) -> None:
    for name, axis, positions in zip("zxy", model, stations.T[[2, 0, 1]], strict=True):
        margin = _STATION_MARGIN * (axis.last - axis.o)
        is_inside = (positions >= axis.o - margin) & (positions <= axis.last + margin)
        require(
            axis.n == 1 or is_inside.all(),
            f"a station lies outside the velocity model, whose {name} runs from {axis.o:g} to {axis.last:g}",
        )


def _station_tables(
    velocity: Velocity, stations: Array, grid: Grid, frame: Frame, keys: GreenTables, threads: int
) -> Iterator[tuple[Window, Array]]:
    """Windows of stations, one station to a thread, with their tables (stations, quantities, arrivals, points)."""
    medium = build_medium(velocity, frame)
    y, x, z = np.meshgrid(grid.y.values, grid.x.values, grid.z.values, indexing="ij")
    points = frame.points(np.stack([x.ravel(), y.ravel(), z.ravel()], axis=1))
    with Progress("tracing rays") as progress:
        for cut in spans(len(stations), threads):
            tables = thread_map(
                lambda station: _table(medium, station, points, frame, keys), frame.points(stations[cut])
            )
            yield (cut,), np.array(tables)
            progress.advance((cut.stop - cut.start) / len(stations))


def _table(medium: Medium, station: Array, points: Array, frame: Frame, keys: GreenTables) -> Array:
    """(quantities, arrivals, points), from one station (3,) to points (n, 3) in the Frame."""
    farthest = np.linalg.norm(points - station, axis=1).max()
    latest = _LONGEST_PATH * farthest / medium.slowest + 1
    # The search keeps the strongest arrivals. The earliest may be weak, so for order=time it must keep them all.
    most = keys.arrivals if keys.order == "strength" else MOST_ARRIVALS
    search = plan_search(medium, keys.dim == 3, latest, most=most, thorough=True)
    tables = []
    for cut in spans(len(points), _POINTS_AT_ONCE):
        starts, records = trace_arrivals(medium, search, station[None], points[cut])
        tables.append(_tabulated(starts[0], records, frame, keys))
    return np.concatenate(tables, axis=2)


def _tabulated(starts: Array, records: Array, frame: Frame, keys: GreenTables) -> Array:
    """(quantities, arrivals, points), from a list of arrivals. Those of point i are records[starts[i]:starts[i+1]]."""
    point_count = len(starts) - 1
    point_of_record = np.repeat(np.arange(point_count), np.diff(starts))
    if keys.order == "time":
        records = records[np.lexsort((records[:, arrival.TIME], point_of_record))]
    rank = np.arange(len(records)) - starts[point_of_record]
    is_kept = rank < keys.arrivals
    quantities = _quantities(records, frame, keys.dim)
    table = np.zeros((len(keys.what), keys.arrivals, point_count), np.float32)
    table[:, rank[is_kept], point_of_record[is_kept]] = [quantities[name][is_kept] for name in keys.what]
    return table


def _quantities(records: Array, frame: Frame, dim: float | None) -> dict[str, Array]:
    """All that what= can ask for, in the user's units, with one value for each record."""
    sigma = records[:, arrival.SIGMA] * (frame.speed * frame.length)
    amplitude = records[:, arrival.AMPLITUDE] / frame.length
    if dim == 2:  # a line source does not spread out of the plane
        amplitude = amplitude * np.sqrt(2 * np.pi * sigma)
    has_attenuation = records.shape[1] > arrival.LOSS
    angle, azimuth = _direction(records[:, arrival.PHI_S : arrival.PHI_S + 3], dim)
    takeoff, takeoff_azimuth = _direction(-records[:, arrival.PHI_X : arrival.PHI_X + 3], dim)
    return {
        "time": records[:, arrival.TIME] * frame.time,
        "amplitude": amplitude,
        "kmah": records[:, arrival.KMAH],
        "sigma": sigma,
        "tstar": records[:, arrival.LOSS] * frame.time if has_attenuation else 0 * sigma,
        "angle": angle,
        "azimuth": azimuth,
        "takeoff": takeoff,
        "takeoff_azimuth": takeoff_azimuth,
    }


def _direction(slowness: Array, dim: float | None) -> tuple[Array, Array]:
    """The angle from straight down and the azimuth from the x axis, in degrees, of slowness vectors (n, 3)."""
    x, y, z = slowness.T
    horizontal = np.hypot(x, y) if dim == 3 else x
    return np.degrees(np.arctan2(horizontal, z)), np.degrees(np.arctan2(y, x))
