#!/usr/bin/env python3
from __future__ import annotations

from kirchinv.cli import shared_keys as shared
from kirchinv.cli.keys import Key
from kirchinv.cli.program import Run, program

KEYS = [
    *shared.VELOCITY,
    Key("domain", "string", "offset", "The gathers that are inverted one by one.", ("offset", "shot")),
    Key(
        "weight",
        "string",
        "schleicher",
        "From paraxial matrices, the Beylkin determinant, the imaging condition (shots only), or a plain stack.",
        ("schleicher", "bleistein", "docherty", "none"),
    ),
    Key(
        "output",
        "string",
        "r",
        "R times the wavelet; that times 2 cos(theta)/v; the angle in degrees from their ratio; "
        "the perturbation of 1/v^2, "
        "convolved with the wavelet; or the weight of each trace, with axis 2 counting traces.",
        ("r", "beta", "angle", "born", "weight"),
    ),
    Key("stack", "bool", False, "Write the mean of the panels that see each point, without axis 2."),
    *shared.OFFSET_BINS,
    shared.AMAX,
    *shared.SURVEY,
    *shared.IMAGING,
    shared.WHOLE,
]


@program("sfkimig", KEYS, "shots.rsf", "panels.rsf", "sfkimig < shots.rsf vel=vel.rsf domain=offset nh=24 > panels.rsf")
def main(run: Run) -> None:
    """True-amplitude common-offset or common-shot inversion.

    Input: time, offset, shot (3-D: time, hx, hy, sx, sy), with receiver = shot + offset; or any traces with head=.
    Output: depth, offset or shot, x, [y]. A reflector shows as R, at its specular angle, times the source wavelet.
    If the shots or offsets are uneven, or are vectors, axis 2 counts them. Lengths are in the velocity's unit.
    """
    from kirchinv.cli.inputs import imaging_setting

    par = run.par
    setting, part = imaging_setting(run)
    from kirchinv.imaging.common_gather import GatherInversion, Panels

    inversion = GatherInversion(
        setting, Panels(par.domain, par.nh, par.oh, par.dh, par.stack), par.weight, par.amax, part
    )
    run.write(inversion.result(par.output))


if __name__ == "__main__":
    main()
