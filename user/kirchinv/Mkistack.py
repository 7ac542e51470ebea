#!/usr/bin/env python3
from __future__ import annotations

from kirchinv.cli.keys import Key
from kirchinv.cli.program import Run, program

KEYS = [
    Key(
        "range",
        "floats",
        None,
        "Least and greatest angle or offset stacked. Several pairs give partial stacks, along a last axis. "
        "Default: all.",
    ),
    Key("mute", "floats", None, "Pairs of a depth and the greatest angle or offset, in magnitude, kept there."),
    Key("illum", "file", None, "The illumination from sfkiangle: average over the covered angles only."),
    Key(
        "sum",
        "bool",
        None,
        "Add the panels instead of averaging them. Default: for dip gathers, and angle gathers of single fold.",
    ),
    Key("azimuths", "bool", False, "Keep an azimuth axis."),
]


@program("sfkistack", KEYS, "gathers.rsf", "image.rsf", "sfkistack < gathers.rsf range=0,15,15,30 > near_far.rsf")
def main(run: Run) -> None:
    """Stack gathers into an image.

    Input: depth, angle or offset or shot, [azimuth,] x, [y]. Output: depth, x, [y].
    """
    from kirchinv.cli.streaming import by_last_axis
    from kirchinv.imaging.stacks import stack

    par, data = run.par, run.stdin
    light = run.open("illum") if par.illum else None
    run.write(
        by_last_axis(
            lambda gathers, lit: stack(gathers, par.range or (), par.mute or (), lit, par.sum, par.azimuths),
            data,
            light,
            3,
        )
    )


if __name__ == "__main__":
    main()
