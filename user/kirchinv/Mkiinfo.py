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
    from kirchinv.formats.surveys import named_header_file

    data, wanted = run.stdin, run.par.survey
    if wanted is None:
        timed = units.is_time(data.axes[0].unit) or data.axes[0].label.lower() == "time"
        spread = len(data.axes) > 1 and data.axes[1].label.lower().startswith(("offset", "receiver", "hx"))
        unlabelled = len(data.axes) > 2 and not data.axes[1].label
        wanted = (
            (timed and (spread or unlabelled))
            or named_header_file(data)
            or run.par.given(*shared.names(*shared.SURVEY))
        )
    lines = describe_file(data) + (describe_survey(inputs.survey(run)) if wanted else [])
    run.write_bytes(("\n".join(lines) + "\n").encode())


if __name__ == "__main__":
    main()
