#!/usr/bin/env python3
from __future__ import annotations

from kirchinv.cli import shared_keys as shared
from kirchinv.cli.keys import Key
from kirchinv.cli.program import Run, program
from kirchinv.core.errors import log

KEYS = [
    Key(
        "kind",
        "string",
        "auto",
        "What to draw. auto goes by the axes.",
        ("auto", "image", "wiggle", "gathers", "curves", "cube", "geometry"),
    ),
    Key("title", "string", None, "The figure's title."),
    Key(
        "more",
        "string",
        None,
        "Further files, separated by colons: drawn beside the first, or as curves in other styles.",
    ),
    Key("names", "string", None, "Names of the files or panels, separated by colons."),
    Key(
        "overlay",
        "file",
        None,
        "Drawn over sections: horizons (x, ...), a model (z, x) as contours, or paths (x and z, points, ...).",
    ),
    Key(
        "x",
        "floats",
        None,
        "Positions of the gathers or curves shown; for a cube, the point that its three slices cross. Default: "
        "spread evenly.",
    ),
    Key("at", "floats", None, "First slice the last axes at these positions, the last axis first."),
    Key("clip", "float", None, "The amplitude at which the colours saturate.", above=0),
    Key("pclip", "float", 99.5, "The same as a percentile.", within=(50, 100)),
    Key("shared", "bool", True, "One colour scale for all panels."),
    Key("color", "string", None, "A colour map of matplotlib. Default: gray, or viridis for what has one sign."),
    Key("barlabel", "string", None, "Name of the values."),
    *(
        Key(f"{end}{i}", "float", None, f"{word} position shown on axis {i}.")
        for i in (1, 2)
        for end, word in (("min", "Least"), ("max", "Greatest"))
    ),
    Key("width", "float", 10.0, "Width in inches.", within=(1, 60)),
    Key("height", "float", None, "Height in inches.", within=(1, 60)),
    Key("columns", "int", None, "Columns of panels.", within=shared.POSITIVE),
    Key("format", "string", None, "Default: that of the output's name, or png.", ("png", "pdf", "svg")),
    Key("dpi", "float", 110.0, "Dots per inch.", within=(20, 600)),
    *shared.SURVEY,
]


@program(
    "sfkiplot", KEYS, "file.rsf", "figure.png", "sfkiplot < gathers.rsf x=1000,2000 title='Angle gathers' > gathers.png"
)
def main(run: Run) -> None:
    """Figures of sections, gathers, curves, cubes and surveys.

    Axis 1 runs down a section and along a curve. Axes beyond those drawn are taken at their middles.
    """
    import dataclasses

    from kirchinv.cli import inputs

    par = run.par
    survey = inputs.survey(run) if par.kind == "geometry" else None
    files = [] if survey else [run.stdin, *(run.open("more", name) for name in (par.more or "").split(":") if name)]
    fields = [file.read() for file in files]
    fields = [
        dataclasses.replace(
            field, values=abs(field.values) if field.values.dtype.kind == "c" else field.values.astype("f4", copy=False)
        )
        for field in fields
    ]
    for file, field in zip(files, fields, strict=True):
        if not field.values.any():
            log.warning(f"{file.name} is zero everywhere")
        elif not abs(field.values).max() < float("inf"):
            log.warning(f"{file.name} holds NaN or infinite samples, which are left blank")
    from kirchinv.plots.figures import draw, draw_survey, encoded
    from kirchinv.plots.style import Look

    keys = par.given(*(field.name for field in dataclasses.fields(Look)))
    look = Look(**keys | ({"names": par.names.split(":")} if par.names else {}))
    figure = draw_survey(survey, look) if survey else draw(fields, look, run.read("overlay") if par.overlay else None)
    suffix = run.stdout_suffix()
    run.write_bytes(
        encoded(figure, par.format or (suffix if suffix in ("pdf", "svg") else "png"), par.dpi), binary=True
    )


if __name__ == "__main__":
    main()
