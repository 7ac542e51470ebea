#!/usr/bin/env python3
from __future__ import annotations

from kirchinv.cli.keys import Key
from kirchinv.cli.program import Run, program

KEYS = [
    Key("spectrum", "output", None, "Also write the dip spectrum (time, slope, x), which sums to 1 over slope."),
    Key("np", "int", 41, "Number of slopes.", within=(3, 10000)),
    Key("pmax", "float", None, "Steepest slope. Default: 0.4 dominant periods from trace to trace.", above=0),
    Key("width", "float", None, "Standard deviation, in length, of the window. Default: two traces.", above=0),
]


@program("sfkidip", KEYS, "image.rsf", "slopes.rsf", "sfkidip < image.rsf spectrum=spectrum.rsf > slopes.rsf")
def main(run: Run) -> None:
    """The local dip spectrum of an image, and its dominant dip.

    Input: an image (time or depth, x). Output: the dominant slope, in units of axis 1 per unit of x.
    """
    image = run.read()
    from kirchinv.tomography.dips import dip_spectrum

    spectrum, dominant = dip_spectrum(image, run.par.np, run.par.pmax, run.par.width)
    if run.par.spectrum:
        run.write(spectrum, "spectrum")
    run.write(dominant)


if __name__ == "__main__":
    main()
