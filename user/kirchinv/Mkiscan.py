#!/usr/bin/env python3
from __future__ import annotations

from kirchinv.cli import shared_keys as shared
from kirchinv.cli.keys import Key
from kirchinv.cli.program import Run, program

KEYS = [
    Key("image", "output", None, "Also write the migrated images, on the same axes."),
    Key(
        "vmin",
        "float",
        None,
        "Lowest velocity. Default: 0.6 times the constant velocity that stacks the data best.",
        above=0,
    ),
    Key("vmax", "float", None, "Highest velocity. Default: twice that.", above=0),
    Key(
        "nv",
        "int",
        None,
        "Number of slownesses, evenly spaced. Default: a quarter period of moveout apart, from 21 to 101.",
        within=(5, 10000),
    ),
    Key("dmo", "bool", False, "Give DMO-corrected stacking slownesses, at unmigrated positions."),
    Key("dipmax", "float", 50.0, "Steepest dip in degrees.", within=(5, 85)),
    Key(
        "amax",
        "float",
        40.0,
        "Offsets are muted beyond this half opening angle in degrees, reckoned at the middle velocity.",
        within=(5, 75),
    ),
    Key("dx", "float", None, "Step of the output's midpoints. Default: that within a common-offset section.", above=0),
    *shared.BAND,
    *shared.SURVEY,
]


@program(
    "sfkiscan",
    KEYS,
    "shots.rsf",
    "semblance.rsf",
    "sfkiscan < shots.rsf vmin=1400 vmax=4000 image=images.rsf > semblance.rsf",
)
def main(run: Run) -> None:
    """Prestack time migration of a line over a range of constant slownesses.

    Input: traces, as for sfkimig. Output: semblance over offset (migrated time, slowness, midpoint), for sfkipick.
    Times count from the mean depth of the receivers.
    """
    from kirchinv.cli import inputs

    survey = inputs.survey(run)
    from kirchinv.tomography.scan import ScanOptions, scan

    found = scan(
        survey, ScanOptions(**run.par.given("vmin", "vmax", "nv", "dmo", "dipmax", "amax", "dx", "fpeak", "fmax"))
    )
    if run.par.image:
        run.write(found.images, "image")
    run.write(found.semblance)


if __name__ == "__main__":
    main()
