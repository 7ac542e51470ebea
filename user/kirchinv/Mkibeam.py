#!/usr/bin/env python3
from __future__ import annotations

from kirchinv.cli import shared_keys as shared
from kirchinv.cli.keys import Key
from kirchinv.cli.program import Run, program

KEYS = [
    *shared.VELOCITY,
    Key(
        "operator",
        "string",
        "albertin",
        "One beam width, or a width that follows the projected Fresnel zone (slower).",
        ("albertin", "fresnel"),
    ),
    Key(
        "width",
        "float",
        None,
        "Standard deviation of the data's window at the dominant frequency. Default: "
        "one wavelength, or for fresnel 0.7 Fresnel radii at mid-depth.",
        above=0,
    ),
    Key(
        "threshold",
        "float",
        0.02,
        "Skip slant stacks weaker than this share of the strongest at their centre and time. "
        "A line's angle gathers skip none.",
        within=(0, 0.99),
    ),
    Key(
        "output",
        "string",
        "r",
        "R times the wavelet, or the operator's scaling in the paper: "
        "that times |grad tau| (albertin) or its square (fresnel).",
        ("r", "paper"),
    ),
    Key(
        "gather",
        "string",
        "offset",
        "What axis 2 is. On a line, angle gathers are free of the energy that migrates along the wrong "
        "branch (slower).",
        ("offset", "angle"),
    ),
    Key("stack", "bool", False, "Write the mean of the offset panels, without axis 2."),
    *shared.OFFSET_BINS,
    shared.AMAX,
    *shared.ANGLES,
    Key(
        "radii", "output", None, "Also write the projected Fresnel radius (z, x, y) of a flat reflector at zero offset."
    ),
    *shared.SURVEY,
    *shared.IMAGING,
]


@program(
    "sfkibeam", KEYS, "shots.rsf", "gathers.rsf", "sfkibeam < shots.rsf vel=vel.rsf operator=fresnel > gathers.rsf"
)
def main(run: Run) -> None:
    """True-amplitude Gaussian-beam inversion of common-offset sections.

    Input: time, offset, shot (3-D: time, hx, hy, sx, sy), with receiver = shot + offset; or any traces with head=.
    Output: depth, offset or angle, x, [y]. A reflector shows as R times the source wavelet.
    Uneven offsets are binned, one receiver step wide. Lengths are in the velocity's unit.
    """
    from kirchinv.cli.inputs import imaging_setting

    par = run.par
    setting, _ = imaging_setting(run)
    from kirchinv.imaging.angle import Angles
    from kirchinv.imaging.beams import BeamInversion, BeamShape
    from kirchinv.imaging.common_gather import Panels

    angles = Angles(par.na, par.oa, par.da) if par.gather == "angle" else None
    panels = Panels("offset", par.nh, par.oh, par.dh, par.stack)
    inversion = BeamInversion(setting, BeamShape(par.operator, par.width, par.threshold), panels, angles, par.amax)
    if par.radii:
        run.write(inversion.fresnel_radii(), "radii")
    run.write(inversion.image(par.output))


if __name__ == "__main__":
    main()
