#!/usr/bin/env python3
from __future__ import annotations

from kirchinv.cli import shared_keys as shared
from kirchinv.cli.keys import Key
from kirchinv.cli.program import Run, program
from kirchinv.core.errors import require

KEYS = [
    Key(
        "what",
        "string",
        "velocity",
        "What to write. horizons gives the interfaces' depths (x, [y,] interface), "
        "and coefficients their exact R (angle, x, [y,] interface).",
        ("velocity", "density", "reflectivity", "horizons", "coefficients"),
    ),
    *shared.axis_keys("z", "depths"),
    *shared.axis_keys("x", "x positions"),
    *shared.axis_keys("y", "y positions"),
    Key("unit", "string", "m", "The unit of length."),
    Key("z", "floats", None, "Depths of the interfaces at x = y = 0."),
    Key(
        "v", "floats", (2000.0,), "Velocity of each layer, from the top. In all lists the last value repeats.", above=0
    ),
    Key("rho", "floats", (1.0,), "Density of each layer.", above=0),
    Key("r", "floats", None, "Reflection coefficient of each interface, at all angles. Default: from v and rho."),
    Key("gz", "float", 0.0, "Gradient dv/dz, added in all layers."),
    Key("gx", "float", 0.0, "Gradient dv/dx."),
    Key("gy", "float", 0.0, "Gradient dv/dy."),
    Key("dip", "floats", (0.0,), "Dip of each interface along x in degrees, positive if it deepens.", within=(-89, 89)),
    Key("dipy", "floats", (0.0,), "The same along y.", within=(-89, 89)),
    Key("fold", "floats", None, "Height and wavelength of each sinusoidal fold."),
    Key("dome", "floats", None, "x, y, radius and height of each Gaussian dome."),
    Key(
        "fault",
        "floats",
        None,
        "x at z = 0, dip in degrees from the +x axis, and throw of the side above, for each fault.",
    ),
    Key("lens", "floats", None, "x, y, z, radius and relative change of velocity for each Gaussian lens."),
    *shared.axis_keys("a", "angles of reflectivity or coefficients"),
    Key(
        "smooth",
        "float",
        None,
        "Standard deviation, in length, of a Gaussian that smooths the result; of a velocity, its slowness.",
        within=shared.NOT_NEGATIVE,
    ),
]


@program(
    "sfkimodel",
    KEYS,
    "[model.rsf]",
    "model.rsf",
    "sfkimodel nz=201 dz=10 nx=401 dx=10 z=800,1400 v=2000,2300,2800 fold=40,3000 > vel.rsf",
)
def main(run: Run) -> None:
    """Build or smooth velocity, density and reflectivity models.

    With nz= it builds a model (z, x, [y]) and reads nothing. Without, it smooths the model on stdin.
    Interfaces are band-limited, so that finite differences see their true depth and strength.
    """
    import dataclasses

    from kirchinv.cli import inputs
    from kirchinv.core.axes import Axis, Grid
    from kirchinv.core.velocity import as_velocity
    from kirchinv.filters.smoothing import smoothed_model
    from kirchinv.modeling.earth import Earth

    par = run.par
    if "nz" not in par:
        require("smooth" in par, "need nz= and dz= to build a model, or smooth= to smooth the one on stdin")
        model = run.read()
    else:
        step = par.need("dz")
        defaults = (Axis(1, 0, step, label, par.unit) for label in ("Depth", "Distance", "Crossline"))
        grid = Grid(*(inputs.axis(run, name, default) for name, default in zip("zxy", defaults, strict=True)))
        angles = inputs.axis(run, "a", Axis(26, 0, 2, "Angle", "degrees")) if par.na else None
        model = Earth(**par.given(*(field.name for field in dataclasses.fields(Earth)))).field(par.what, grid, angles)
    if par.smooth:
        require(par.what in ("velocity", "density"), f"smooth= is for velocity and density, not what={par.what}")
        if par.what == "velocity":
            as_velocity(model, "depth", "the model")
        model = smoothed_model(model, par.smooth, par.what == "velocity")
    run.write(model)


if __name__ == "__main__":
    main()
