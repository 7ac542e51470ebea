#!/usr/bin/env python3
from __future__ import annotations

from kirchinv.cli import shared_keys as shared
from kirchinv.cli.keys import Key
from kirchinv.cli.program import Run, program

KEYS = [
    Key("horizon", "file", None, "A depth, or a file of depths (x, [y,] [horizon]) on any grid."),
    Key(
        "window",
        "float",
        0.0,
        "Read each gather where its stack peaks within this distance of the horizon.",
        within=shared.NOT_NEGATIVE,
    ),
    Key(
        "illum",
        "file",
        None,
        "The illumination from sfkiangle: correct for partial coverage, and leave out angles lit less than half.",
    ),
    Key("amin", "float", 0.0, "Least angle of the fit, in degrees.", within=(0, 90)),
    Key("amax", "float", 30.0, "Greatest angle of the fit.", within=(0, 90)),
]


@program("sfkiava", KEYS, "gathers.rsf", "ava.rsf", "sfkiava < gathers.rsf horizon=1200 window=20 > ava.rsf")
def main(run: Run) -> None:
    """R against angle along a horizon, or sections of intercept and gradient.

    Input: angle gathers (depth, angle, [azimuth,] x, [y]).
    Output with horizon=: R (angle, [azimuth,] x, [y,] [horizon]).
    Output without: A and B of R = A + B sin^2(angle), as (depth, [azimuth,] x, [y,] 2).
    """
    from kirchinv.cli.streaming import by_last_axis
    from kirchinv.core.axes import Field
    from kirchinv.imaging.ava import along_horizon, intercept_gradient

    par, data = run.par, run.stdin
    horizon = run.number_or_field("horizon") if par.horizon else None

    def analyse(gathers: Field, light: Field | None) -> Field:
        if horizon is None:
            return intercept_gradient(gathers, par.amin, par.amax, light)
        return along_horizon(gathers, horizon, par.window, light)

    # A horizon may leave the gathers in one part of them, so it is read against the whole.
    run.write(by_last_axis(analyse, data, run.open("illum") if par.illum else None, 3 if horizon is None else 9))


if __name__ == "__main__":
    main()
