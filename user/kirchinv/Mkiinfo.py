#!/usr/bin/env python3
from __future__ import annotations

from kirchinv.cli import shared_keys as shared
from kirchinv.cli.keys import Key
from kirchinv.cli.program import Run, program

KEYS = [
    Key(
        "survey",
        "bool",
        None,
        "Describe the survey too. Default: if the file has trace headers or looks like shot records.",
    ),
    *shared.SURVEY,
]


@program("sfkiinfo", KEYS, "file.rsf", "", "sfkiinfo < shots.rsf")
def main(run: Run) -> None:
    """What a file or survey holds.

    Prints the axes and the range of values; for traces also the extent, spacing, offsets, fold, band and bad traces.
    """
    from kirchinv.cli import inputs
    from kirchinv.cli.summary import describe_file, describe_survey
    from kirchinv.core import units
    from kirchinv.formats.header_link import link_of

    data, wanted = run.stdin, run.par.survey
    if wanted is None:
        timed = units.is_time(data.axes[0].unit) or data.axes[0].label.lower() == "time" or not data.axes[0].label
        spread = len(data.axes) > 1 and data.axes[1].label.lower().startswith(("offset", "receiver", "hx"))
        unlabelled = len(data.axes) > 2 and not data.axes[1].label
        wanted = (
            (timed and data.axes[0].label + data.axes[0].unit and (spread or unlabelled))
            or (timed and link_of(data))
            or run.par.given(*shared.names(*shared.SURVEY))
        )
    lines = describe_file(data) + (describe_survey(inputs.survey(run)) if wanted else [])
    run.write_bytes(("\n".join(lines) + "\n").encode())


if __name__ == "__main__":
    main()
