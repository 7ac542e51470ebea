#!/usr/bin/env python3
from __future__ import annotations

from kirchinv.cli import shared_keys as shared
from kirchinv.cli.keys import Key
from kirchinv.cli.program import Run, program

KEYS = [
    Key(
        "tape",
        "string",
        None,
        "The SEG-Y, SU or SEG-2 file to read, which may be compressed or an archive; several between commas, or a "
        "pattern such as 'shot*.dat'. With write=y, the file to write. Default: stdin, or stdout.",
    ),
    Key(
        "tfile",
        "string",
        None,
        "The trace headers (91 keys, trace) in sfsegyread's layout: written when reading, and read when writing.",
    ),
    Key("write", "bool", False, "Convert RSF to SEG-Y."),
    Key("su", "bool", False, "Write SU instead."),
    Key("endian", "string", None, "Byte order of the file read. Default: worked out.", ("big", "little")),
    Key(
        "format",
        "int",
        None,
        "SEG-Y's code for the samples, if the file's is wrong: 1 is IBM floats, 5 IEEE floats, 2 and 3 integers of "
        "four and two bytes.",
        (1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 15, 16),
    ),
    Key(
        "weighting",
        "bool",
        None,
        "Divide each trace by 2 to the power of its weighting factor (trwf). Default: integer samples only.",
    ),
    Key(
        "domain",
        "string",
        None,
        "What axis 1 of the file read is. Default: time, unless its headers say depth.",
        ("time", "depth"),
    ),
    Key("dt", "float", None, "Seconds between samples, if the file's headers are wrong.", above=0),
    Key(
        "unit", "string", None, "Unit of its lengths, if its header is wrong or silent.", ("m", "ft", "km", "cm", "mm")
    ),
    *(
        Key(name, "int", None, f"First byte, counted from 1, of {what}, if not {usual}.", within=(1, 239))
        for name, what, usual in [
            ("sx", "the source's x", 73),
            ("sy", "the source's y", 77),
            ("gx", "the receiver's x", 81),
            ("gy", "the receiver's y", 85),
            ("cdpx", "the midpoint's x", 181),
            ("cdpy", "the midpoint's y", 185),
            ("selev", "the source's elevation", 45),
            ("gelev", "the receiver's elevation", 41),
            ("sdepth", "the source's depth", 49),
            ("iline", "the inline number", 189),
            ("xline", "the crossline number", 193),
        ]
    ),
    *shared.LAYOUT,
]


@program("sfkisegy", KEYS, "line.segy", "traces.rsf", "sfkisegy tape=line.segy tfile=head.rsf > traces.rsf")
def main(run: Run) -> None:
    """SEG-Y, SU and SEG-2 to RSF, and RSF to SEG-Y or SU.

    Reading: the kind of file, its byte order and its sample format are worked out. Output: time, trace; its header
    names tfile= as head=, so that later programs find the geometry. Images that this program wrote
    come back with their axes.
    Writing (write=y, or RSF on stdin): traces with tfile=, a cube of shots, an image (z, x, y) or gathers. For gathers
    the angle or offset goes in the offset field. Depth is stored as if metres were milliseconds.
    """
    from kirchinv.cli import segy_jobs

    if run.par.write or segy_jobs.stdin_is_rsf(run):
        segy_jobs.write(run)
    else:
        segy_jobs.read(run)


if __name__ == "__main__":
    main()
