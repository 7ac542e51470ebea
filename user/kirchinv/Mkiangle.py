#!/usr/bin/env python3
from __future__ import annotations

from kirchinv.cli import shared_keys as shared
from kirchinv.cli.keys import Key
from kirchinv.cli.program import Run, program

KEYS = [
    *shared.VELOCITY,
    *shared.ANGLES,
    Key(
        "naz",
        "int",
        1,
        "Sectors of azimuth over 180 degrees from the x axis (3-D). With 1, the azimuths covered are averaged.",
        within=shared.POSITIVE,
    ),
    Key(
        "fill",
        "float",
        12.0,
        "On a line, a trace beside a gap in offset, such as that around zero offset, "
        "stands in for up to this many degrees of it. With 0, gaps stay empty.",
        within=(0, 20),
    ),
    Key(
        "method",
        "string",
        "surface",
        "Sum over sources and receivers, or over dips found by shooting rays (slower).",
        ("surface", "dip"),
    ),
    Key(
        "dipcoords", "string", "polar", "Coordinates of the dip vector for method=dip in 3-D.", ("polar", "cylindrical")
    ),
    Key("output", "string", "r", "R times the wavelet, or that times 2 cos(theta)/v.", ("r", "beta")),
    Key(
        "gather",
        "string",
        "angle",
        "What axis 2 is. Dip gathers sum to the mean of R over the angles; "
        "a reflection is confined near its dip in them, and a diffraction is flat.",
        ("angle", "dip"),
    ),
    Key(
        "ndip",
        "int",
        61,
        "Number of dips, in the x-z plane and centred on zero, for gather=dip.",
        within=shared.POSITIVE,
    ),
    Key("ddip", "float", 2.0, "Their step in degrees.", above=0),
    Key(
        "illum",
        "output",
        None,
        "Also write, on the same axes, the share of R that the survey recovers: 1 where it covers an angle.",
    ),
    Key(
        "illumdip",
        "float",
        0.0,
        "The dip in degrees that illum is for, positive where a reflector deepens with x.",
        within=(-90, 90),
    ),
    *shared.SURVEY,
    *shared.IMAGING,
    shared.WHOLE,
]


@program("sfkiangle", KEYS, "shots.rsf", "gathers.rsf", "sfkiangle < shots.rsf vel=vel.rsf na=21 > gathers.rsf")
def main(run: Run) -> None:
    """True-amplitude common-opening-angle gathers, with all arrivals.

    Input: time, offset, shot (3-D: time, hx, hy, sx, sy), with receiver = shot + offset; or any traces with head=.
    Output: depth, angle, [azimuth,] x, [y]. A reflector shows as R(angle) times the source wavelet.
    Lengths are in the velocity's unit. The data should be primaries, with no gain applied.
    """
    from kirchinv.cli.inputs import imaging_setting
    from kirchinv.core.axes import Axis

    par = run.par
    setting, part = imaging_setting(run)
    from kirchinv.imaging.angle import AngleInversion, Angles

    dips = Axis(par.ndip, -par.ddip * (par.ndip - 1) / 2, par.ddip) if par.gather == "dip" else None
    angles = Angles(par.na, par.oa, par.da, par.naz, par.fill)
    inversion = AngleInversion(setting, angles, par.method, par.output, dips, par.dipcoords, part)
    if par.illum:
        run.write(inversion.illumination(par.illumdip), "illum")
    run.write(inversion.gathers())


if __name__ == "__main__":
    main()
