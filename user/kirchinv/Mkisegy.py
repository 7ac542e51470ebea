#!/usr/bin/env python3
from __future__ import annotations

from kirchinv.cli import shared_keys as shared
from kirchinv.cli.keys import Key
from kirchinv.cli.program import Run, program

KEYS = [
    Key("tape", "string", None, "The SEG-Y or SU file to read, or with write=y to write. Default: stdin, or stdout."),
    Key(
        "tfile",
        "string",
        None,
        "The trace headers (91 keys, trace) in sfsegyread's layout: written when reading, and read when writing.",
    ),
    Key("write", "bool", False, "Convert RSF to SEG-Y."),
    Key("su", "bool", False, "Write SU instead."),
    Key("endian", "string", None, "Byte order of the file read. Default: worked out.", ("big", "little")),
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
        ]
    ),
    *shared.LAYOUT,
]


@program("sfkisegy", KEYS, "line.segy", "traces.rsf", "sfkisegy tape=line.segy tfile=head.rsf > traces.rsf")
def main(run: Run) -> None:
    """SEG-Y and SU to RSF, and back.

    Reading: the kind of file, its byte order and its sample format are worked out. Output: time, trace; its header
    names tfile= as head=, so that later programs find the geometry.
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
