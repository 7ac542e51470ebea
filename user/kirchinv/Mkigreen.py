#!/usr/bin/env python3
from __future__ import annotations

from kirchinv.cli import shared_keys as shared
from kirchinv.cli.keys import Key
from kirchinv.cli.program import Run, program
from kirchinv.core.errors import require

KEYS = [
    *shared.axis_keys("s", "station positions along x", " Default: one, in the middle."),
    Key("sy", "float", None, "Their y. Default: the middle."),
    Key("sz", "float", None, "Their depth. Default: the top of the model."),
    Key(
        "dim",
        "float",
        None,
        "2 for a line source; 2.5 (the default) or, for a model with a y axis, 3 for a point source.",
        (2, 2.5, 3),
    ),
    Key("arrivals", "int", 3, "Arrivals written for each point.", within=(1, 8)),
    Key("order", "string", "strength", "Which arrival comes first.", ("strength", "time")),
    Key(
        "what",
        "string",
        "time,amplitude,kmah,angle,takeoff,sigma",
        "The quantities, from these and, in 3-D, azimuth and takeoff_azimuth.",
    ),
    Key(
        "freq",
        "float",
        None,
        "The frequency that the tables should be accurate for. Default: that whose wavelength is ten cells.",
        above=0,
    ),
    Key(
        "rays",
        "floats",
        None,
        "Write paths (x and z, points, ray) for the overlay of sfkiplot instead: "
        "first and last take-off angle in degrees from straight up, and the number of rays.",
    ),
    Key(
        "width",
        "float",
        None,
        "With rays=, also the flanks of Gaussian beams that start with this standard deviation.",
        above=0,
    ),
    shared.SMOOTH,
    *shared.GRID[:9],
]


@program("sfkigreen", KEYS, "vel.rsf", "tables.rsf", "sfkigreen < vel.rsf os=2000 what=time > times.rsf")
def main(run: Run) -> None:
    """Ray-theoretic Green's functions, with all arrivals.

    Input: velocity (z, x, [y]). Output: z, x, [y,] arrival, quantity, station; zero where there is no such arrival.
    Time is in seconds. Amplitude is 1/(4 pi r) in constant velocity, or sqrt(v/(8 pi r)) for dim=2. kmah counts the
    caustics passed. angle and takeoff are the ray's directions at the point and at the station, in degrees from
    straight down. sigma, the integral of v along the ray, gives the spreading out of the plane.
    """
    import numpy as np

    from kirchinv.cli import inputs
    from kirchinv.core.axes import Axis, Grid

    par = run.par
    velocity = inputs.stdin_velocity(run)
    z, x, y = velocity.grid
    grid = Grid(*(inputs.axis(run, name, axis) for name, axis in zip("zxy", velocity.grid, strict=True)))
    dim = par.dim or (3 if grid.y.n > 1 or y.n > 1 else 2.5)
    require(dim == 3 or grid.y.n == 1, "ny= needs dim=3")
    along = inputs.axis(run, "s", x if par.ns and par.ns > 1 else Axis(1, (x.o + x.last) / 2, x.d))
    across = grid.y.o if dim != 3 else (y.o + y.last) / 2 if par.sy is None else par.sy
    stations = np.stack(np.broadcast_arrays(along.values, across, z.o if par.sz is None else par.sz), axis=1)
    frequency = par.freq or float(np.median(velocity.values)) / (10 * min(abs(axis.d) for axis in grid[:2]))
    from kirchinv.rays.green import green_tables, ray_paths
    from kirchinv.rays.medium import smooth_enough

    velocity = smooth_enough(velocity, float(np.median(velocity.values)) / frequency, par.smooth)
    if par.rays:
        require(
            len(par.rays) == 3 and 1 <= par.rays[2] <= 1000, "rays= takes two angles and a number of rays up to 1000"
        )
        run.write(
            ray_paths(velocity, stations, np.linspace(par.rays[0], par.rays[1], int(par.rays[2])), frequency, par.width)
        )
        return
    run.write(
        green_tables(velocity, stations, grid, dim, par.arrivals, frequency, tuple(par.what.split(",")), par.order)
    )


if __name__ == "__main__":
    main()
