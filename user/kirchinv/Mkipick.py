#!/usr/bin/env python3
from __future__ import annotations

from kirchinv.cli import shared_keys as shared
from kirchinv.cli.keys import Key
from kirchinv.cli.program import Run, program
from kirchinv.core.errors import require

KEYS = [
    Key(
        "image",
        "file",
        None,
        "The scan's images. They make the confidence peak on reflections, and are needed for picked=.",
    ),
    Key("weight", "output", None, "Also write the confidence of each pick, from 0 to 1."),
    Key("picked", "output", None, "Also write the image along the picks."),
    Key(
        "rect1",
        "float",
        None,
        "Standard deviation, in seconds, of the smoothing in time. Default: three samples.",
        within=shared.NOT_NEGATIVE,
    ),
    Key(
        "rect2",
        "float",
        None,
        "The same, in length, along the line. Default: half a trace.",
        within=shared.NOT_NEGATIVE,
    ),
]


@program(
    "sfkipick",
    KEYS,
    "semblance.rsf",
    "picks.rsf",
    "sfkipick < semblance.rsf image=images.rsf weight=weight.rsf picked=image.rsf > picks.rsf",
)
def main(run: Run) -> None:
    """Automatic, smooth picks of migration slowness.

    Input: the semblance of sfkiscan (time, slowness, midpoint). Output: slowness (time, midpoint).
    """
    par = run.par
    require(par.image or not par.picked, "picked= needs image=, the images of sfkiscan")
    semblance, images = run.read(), run.read("image") if par.image else None
    from kirchinv.tomography.picking import pick

    picks = pick(semblance, images, par.rect1, par.rect2)
    if par.weight:
        run.write(picks.confidence, "weight")
    if par.picked and picks.image:
        run.write(picks.image, "picked")
    run.write(picks.slowness)


if __name__ == "__main__":
    main()
