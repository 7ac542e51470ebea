#!/usr/bin/env python3
import os
import stat

from kirchinv.api.files import read_segy, write_segy
from kirchinv.cli.keys import Key
from kirchinv.cli.program import Run, program
from kirchinv.core.machine import limited_memory

WRITE = Key("write", "bool", False, "Convert RSF to SEG-Y.")
_KEYS_BY_NAME = {key.name: key for key in (WRITE, *read_segy.keys("program"), *write_segy.keys("program"))}
KEYS = list(_KEYS_BY_NAME.values())
_END_OF_RSF_HEADER = b"\x0c\x0c\x04"  # in a file that holds its samples too
_BYTES_INSPECTED = 2**16  # more than an RSF header takes to reach n1=


@program("sfkisegy", KEYS, "line.segy", "traces.rsf", "sfkisegy tape=line.segy tfile=head.rsf > traces.rsf")
def main(run: Run) -> None:
    """SEG-Y, SU and SEG-2 to RSF, and RSF to SEG-Y or SU.

    Reading: the kind of file, its byte order and its sample format are worked out. Output: time, trace; its header
    names tfile= as head=, so that later programs find the geometry. Images that this program wrote
    come back with their axes.
    Writing (write=y, or RSF on stdin): traces with tfile=, a cube of shots, an image (z, x, y) or gathers. For gathers
    the angle or offset goes in the offset word. Depth is stored as if metres were milliseconds.
    """
    with limited_memory(run.par.memory):
        if run.par.write or _stdin_is_rsf(run):
            write_segy.run(run)
        else:
            run.write(read_segy.run(run))


def _stdin_is_rsf(run: Run) -> bool:
    """Only a file can be looked at without consuming it; from a pipe, writing needs write=y."""
    stdin_is_file = stat.S_ISREG(os.fstat(0).st_mode)
    tape_exists = run.par.tape and os.path.exists(run.par.tape)
    if tape_exists or not stdin_is_file:
        return False
    header = os.pread(0, _BYTES_INSPECTED, 0).partition(_END_OF_RSF_HEADER)[0]
    return b"n1=" in header and b"\0" not in header


if __name__ == "__main__":
    main()
