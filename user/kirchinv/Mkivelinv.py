#!/usr/bin/env python3
from __future__ import annotations

from kirchinv.cli import shared_keys as shared
from kirchinv.cli.keys import Key
from kirchinv.cli.program import Run, program
from kirchinv.core.errors import log

KEYS = [
    Key("weight", "file", None, "Confidence of the picks, from sfkipick. Default: equal."),
    Key("dip", "file", None, "Slopes of the time image, from sfkidip. Default: flat."),
    Key(
        "hmax",
        "float",
        None,
        "Longest offset that made the picks. Default: what sfkiscan wrote in the header.",
        above=0,
    ),
    Key("hmin", "float", None, "Shortest offset. Default: likewise, or 0.", within=shared.NOT_NEGATIVE),
    Key("hrate", "float", None, "The mute: offsets end at this times the time. Default: likewise, or none.", above=0),
    Key(
        "fpeak",
        "float",
        None,
        "Dominant frequency of the data. Default: likewise; without it, the picks are taken as least-squares fits.",
        above=0,
    ),
    Key("niter", "int", 12, "Iterations.", within=shared.NOT_NEGATIVE),
    Key("longest", "float", None, "Correlation length of the first update. Default: half the longest offset.", above=0),
    Key("shortest", "float", None, "That of the last. Default: an eighth of it.", above=0),
    Key("damping", "float", 1.0, "Raise it for noisy picks.", above=0),
    Key("start", "output", None, "Also write the laterally invariant starting model."),
    Key("coverage", "output", None, "Also write how well the picks constrain each point, from 0 to 1."),
    Key("misfit", "output", None, "Also write the misfit after each iteration."),
]


@program(
    "sfkivelinv", KEYS, "picks.rsf", "vel.rsf", "sfkivelinv < picks.rsf weight=weight.rsf dip=slopes.rsf > vel.rsf"
)
def main(run: Run) -> None:
    """Interval velocity from migration slownesses, by nonlinear tomography.

    Input: the picks of sfkipick (time, midpoint). Output: velocity (z, x), ready for sfkiangle, from the mean depth
    of the receivers down. The misfit that it reports is the typical relative error of the predicted slownesses.
    """
    import numpy as np

    from kirchinv.core.axes import Axis, Field

    par, picks = run.par, run.read()
    if "hmax" not in picks.keys:
        par.need("hmax")
    confidence, slopes = (run.read(key) if key in par else None for key in ("weight", "dip"))
    from kirchinv.tomography.inversion import InversionOptions, invert

    options = InversionOptions.of(
        picks, **par.given("hmin", "hmax", "hrate", "fpeak", "niter", "longest", "shortest", "damping")
    )
    found = invert(
        picks, confidence, slopes, options, lambda i, misfit: log.info(f"iteration {i}: misfit {100 * misfit:.3f} %")
    )
    history = Field(np.array(found.misfits), (Axis(len(found.misfits), 0, 1, "Iteration"),), keys={"label": "Misfit"})
    for key, result in ("start", found.start), ("coverage", found.coverage), ("misfit", history):
        if key in par:
            run.write(result, key)
    run.write(found.velocity)


if __name__ == "__main__":
    main()
