"""Ray-theoretic Green's functions on a grid, to look at or to reuse."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from kirchinv.beams.widths import beam_outlines
from kirchinv.compute.threads import Progress, spans, thread_map
from kirchinv.core.axes import Array, Axis, Blocks, Field, Grid, Window
from kirchinv.core.errors import require
from kirchinv.core.frame import Frame
from kirchinv.core.machine import thread_count
from kirchinv.core.velocity import Velocity
from kirchinv.parameters.modeling import GreenTables
from kirchinv.rays import arrival
from kirchinv.rays.medium import build_medium
from kirchinv.rays.tables import MOST_ARRIVALS, plan_search, trace_arrivals

_POINTS_AT_ONCE = 2**17
_LONGEST_PATH = 1.3  # of the straight one to the farthest point, at the lowest velocity


def green_tables(velocity: Velocity, stations: Array, grid: Grid, keys: GreenTables) -> Blocks:
    """Arrivals from each station (n, 3), as (z, x, [y,] arrival, quantity, station). All is zero where there is none.

        3-D, 2.5-D:  G = A exp(i omega T - i KMAH sgn pi/2)        2-D:  G = that times exp(i sgn pi/4) / sqrt|omega|

    with A = 1/(4 pi r) or sqrt(v/(8 pi r)) in constant velocity. `angle` and `takeoff` are the slowness's directions at
    the point and at the station, in degrees from straight down: signed towards +x on a line, and with azimuths from the
    x axis in 3-D. sigma is Int v dl. `keys.freq` sets the accuracy. Reference: Cerveny, Seismic Ray Theory (2001).
    """
    assert keys.dim and keys.freq
    dim, frequency, arrivals, quantities, order = keys.dim, keys.freq, keys.arrivals, tuple(keys.what), keys.order
    require(dim == 3 or velocity.grid.y.n == 1, "vel has a y axis, so it needs dim=3")
    for axis, position, name in zip(velocity.grid, stations.T[[2, 0, 1]], "zxy", strict=True):
        margin = 0.1 * (axis.last - axis.o)
        inside = axis.n == 1 or ((position >= axis.o - margin) & (position <= axis.last + margin)).all()
        require(
            inside, f"a station lies outside the velocity model, whose {name} runs from {axis.o:g} to {axis.last:g}"
        )
    x, y, z = stations[0].tolist()
    frame = Frame((x, y, z), float(np.median(velocity.values)) / frequency, 1 / frequency)
    spatial = tuple(grid[: 3 if dim == 3 else 2])
    axes = (
        *spatial,
        Axis(arrivals, 1, 1, "Arrival"),
        Axis(len(quantities), 0, 1, "Quantity"),
        Axis(len(stations), 1, 1, "Station"),
    )

    def pieces() -> Iterator[tuple[Window, Array]]:
        medium = build_medium(velocity, frame)
        y, x, z = np.meshgrid(*(axis.values for axis in grid[::-1]), indexing="ij")
        points = frame.points(np.stack([x.ravel(), y.ravel(), z.ravel()], axis=1))

        def table(origin: Array) -> Array:
            latest = _LONGEST_PATH * np.linalg.norm(points - origin, axis=1).max() / medium.slowest + 1
            search = plan_search(
                medium, dim == 3, latest, most=arrivals if order == "strength" else MOST_ARRIVALS, thorough=True
            )
            parts = [
                trace_arrivals(medium, search, origin[None], points[cut]) for cut in spans(len(points), _POINTS_AT_ONCE)
            ]
            return np.concatenate(
                [_tabulated(*found, frame, dim, quantities, arrivals, order) for found in parts], axis=2
            )

        with Progress("tracing rays") as progress:
            for cut in spans(len(stations), thread_count()):
                yield (cut,), np.array(thread_map(table, frame.points(stations[cut])))
                progress.advance((cut.stop - cut.start) / len(stations))

    return Blocks(axes, pieces(), keys={"parts": ",".join(quantities)})


def ray_paths(
    velocity: Velocity, stations: Array, degrees: Array, frequency: float, width: float | None = None
) -> Field:
    """Paths (x and z, points, ray) that leave each station at `degrees` from straight up, towards +x.

    With `width`, each ray comes between the flanks of the Gaussian beam that starts with that standard deviation.
    """
    z, x, y = velocity.grid
    require(y.n == 1 and x.n > 1 and z.n > 1, "rays= needs a 2-D model")
    frame = Frame((x.o, 0.0, z.o), float(np.median(velocity.values)) / frequency, 1 / frequency)
    medium, size = build_medium(velocity, frame), np.array([x.last - x.o, z.last - z.o]) / frame.length
    starts = np.repeat(frame.points(stations), len(degrees), axis=0)
    medium = medium._replace(step=min(medium.step, float(size.min()) / 50))
    paths = beam_outlines(
        medium,
        starts,
        np.tile(180 - degrees, len(stations)),
        (width or 1) / frame.length,
        float(np.hypot(*size)) / medium.slowest,
    )
    paths = (paths if width else paths[:, 1:2]).reshape(-1, *paths.shape[2:]) * frame.length + (x.o, z.o)
    return Field(paths, (Axis(2), Axis(paths.shape[1], label="Point"), Axis(len(paths), 1, 1, "Ray")), x.unit)


def _tabulated(
    starts: Array, records: Array, frame: Frame, dim: float, quantities: tuple[str, ...], most: int, order: str
) -> Array:
    point = np.repeat(np.arange(starts.shape[1] - 1), np.diff(starts[0]))
    if order == "time":
        records = records[np.lexsort((records[:, arrival.TIME], point))]
    rank = np.arange(len(records)) - starts[0, point]
    sigma = records[:, arrival.SIGMA] * (frame.speed * frame.length)
    values = {"time": records[:, arrival.TIME] * frame.time, "kmah": records[:, arrival.KMAH], "sigma": sigma}
    values["amplitude"] = records[:, arrival.AMPLITUDE] / frame.length * (np.sqrt(2 * np.pi * sigma) if dim == 2 else 1)
    values["tstar"] = records[:, arrival.LOSS] * frame.time if records.shape[1] > arrival.LOSS else 0 * sigma
    for name, turn, at, sign in (
        ("angle", "azimuth", arrival.PHI_S, 1),
        ("takeoff", "takeoff_azimuth", arrival.PHI_X, -1),
    ):
        x, y, z = sign * records[:, at : at + 3].T
        values[name], values[turn] = (
            np.degrees(np.arctan2(np.hypot(x, y) if dim == 3 else x, z)),
            np.degrees(np.arctan2(y, x)),
        )
    table, kept = np.zeros((len(quantities), most, starts.shape[1] - 1), np.float32), rank < most
    table[:, rank[kept], point[kept]] = [values[name][kept] for name in quantities]
    return table
