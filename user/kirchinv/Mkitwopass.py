#!/usr/bin/env python3
from __future__ import annotations

from kirchinv.cli import shared_keys as shared
from kirchinv.cli.keys import REQUIRED, Key
from kirchinv.cli.program import Run, program
from kirchinv.core.errors import require

KEYS = [
    Key("vel", "file", REQUIRED, "Velocity: a number, or a file with one axis."),
    Key(
        "veltype",
        "string",
        None,
        "What the file holds. Default: rms velocity against time, unless its axis is a depth.",
        ("rms", "interval", "depth"),
    ),
    Key(
        "operator",
        "string",
        "kirchhoff",
        "Migration of exploding-reflector data to R times the wavelet; or approximate or exact Born "
        "inversion of an impulsive point source's field to the perturbation of 1/v^2.",
        ("kirchhoff", "grt", "born"),
    ),
    Key(
        "passes",
        "string",
        "two",
        "The cascade, the one-pass reference (slow), or only the pass along x.",
        ("two", "one", "first"),
    ),
    Key("domain", "string", "time", "What axis 1 of the output is.", ("time", "depth")),
    *shared.axis_keys("z", "depths, for domain=depth"),
    Key("aperture", "float", None, "Greatest distance summed along x and along y. Default: all.", above=0),
    Key(
        "taper",
        "float",
        None,
        "Length of the taper at the edges. Default: two wavelengths for kirchhoff, none for the Born operators.",
        within=shared.NOT_NEGATIVE,
    ),
    Key(
        "antialias",
        "float",
        1.0,
        "Multiplies the spacing that anti-aliasing assumes; 0 turns it off.",
        within=shared.NOT_NEGATIVE,
    ),
    *shared.HEADERS,
    shared.MEMORY,
]


@program("sfkitwopass", KEYS, "stack.rsf", "image.rsf", "sfkitwopass < stack.rsf vel=2500 > image.rsf")
def main(run: Run) -> None:
    """Zero-offset 3-D migration or Born inversion in two 2-D passes.

    Input: time, x, y; or time, x, for the 2.5-D operator; or stacked traces with head=. Output: the same, migrated.
    Constant velocity is exact. With v(t) the cascade errs on dips oblique to the axes, and the program says by how
    much. The Born operators need the low frequencies and the whole aperture. Cubes larger than memory= go through a
    temporary file in the datapath.
    """
    from dataclasses import replace

    from kirchinv.cli import inputs
    from kirchinv.core import units
    from kirchinv.core.section import Section
    from kirchinv.core.survey import Layout
    from kirchinv.core.velocity import as_velocity
    from kirchinv.formats.header_link import link_of
    from kirchinv.formats.surveys import load_survey

    par, data = run.par, run.stdin
    velocity = as_velocity(inputs.model(run), par.veltype, against_time="rms")
    require(data.header.dtype.kind != "c", f"{data.name} is complex, and should be real")
    if par.head or link_of(data):
        section = Section.of_survey(load_survey(data, par.head, Layout(), inputs.header_rules(run)))
    else:
        time = units.in_seconds(data.axes[0], data.name)
        section = Section.of_cube(
            data.rows(),
            (time if par.t0 is None else replace(time, o=par.t0), *data.axes[1:]),
            data.header.further_keys,
            data.name,
        )
    from kirchinv.imaging.two_pass import TwoPass, TwoPassOptions

    options = TwoPassOptions(
        **par.given("operator", "passes", "domain", "nz", "oz", "dz", "aperture", "taper", "antialias", "memory")
    )
    run.write(TwoPass(section, velocity, options, run.scratch).image())


if __name__ == "__main__":
    main()
