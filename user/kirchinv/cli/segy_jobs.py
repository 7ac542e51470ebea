"""The two directions of sfkisegy."""

from __future__ import annotations

import os
import shutil
import stat
import sys
import tempfile
from collections.abc import Iterator

import numpy as np

from kirchinv.cli import inputs
from kirchinv.cli.run import Run
from kirchinv.core import units
from kirchinv.core.axes import Array, Axis, Blocks, Field, Window
from kirchinv.core.errors import log, require
from kirchinv.formats import segy_output
from kirchinv.formats.segy_input import open_segy
from kirchinv.formats.surveys import named_header_file

_MOVABLE = ("sx", "sy", "gx", "gy", "cdpx", "cdpy", "selev", "gelev", "sdepth")


def stdin_is_rsf(run: Run) -> bool:
    """Only a file can be looked at without consuming it; from a pipe, writing needs write=y."""
    if not stat.S_ISREG(os.fstat(0).st_mode) or (run.par.tape and os.path.exists(run.par.tape)):
        return False
    start = os.pread(0, 2**16, 0).partition(b"\x0c\x0c\x04")[0]
    return b"n1=" in start and b"\0" not in start


def read(run: Run) -> None:
    par = run.par
    name = f"tape={par.tape}" if par.tape else "stdin"
    require(par.tape or not os.isatty(0), "need tape=, or the file on stdin")
    require(not par.tape or os.path.exists(par.tape), f"{name}: No such file (to write one, say write=y)")
    path = par.tape or "/dev/stdin"
    run.protect(path)
    require(not os.path.isdir(path), f"{name} is a folder, not a file")
    if not os.path.isfile(path):
        copy = run.enter_context(tempfile.NamedTemporaryFile(dir=run.scratch, prefix=".kirchinv-"))  # noqa: SIM115
        with open(par.tape or 0, "rb", closefd=bool(par.tape)) as stream:
            shutil.copyfileobj(stream, copy)
        copy.flush()
        path = copy.name
    file = open_segy(path, name, par.endian)
    time, traces, keys = file.time_axis(par.dt, name), Axis(file.count, 0, 1, "Trace"), {}
    if par.tfile:
        table = file.headers(par.given(*_MOVABLE))
        run.write(Field(table, (Axis(table.shape[1], 0, 1, "Key"), traces), par.unit or file.unit), "tfile")
        keys = {"head": par.tfile}
    else:
        log.warning("without tfile= the geometry is dropped")

    def pieces() -> Iterator[tuple[Window, Array]]:
        start = 0
        for samples in file.samples():
            yield (slice(start, start + len(samples)),), samples
            start += len(samples)

    run.write(Blocks((time, traces), pieces(), keys=keys))


def write(run: Run) -> None:
    par, data = run.par, run.stdin
    require(data.header.dtype.kind != "c", f"{data.name} is complex, which SEG-Y cannot hold")
    axes, traces = data.axes, data.rows()
    unit = par.unit if par.unit in ("m", "ft") else segy_output.length_unit_for(axes)
    is_time = not (units.length_unit(axes[0].unit) or axes[0].label.lower().startswith("depth"))
    if head := par.tfile or (is_time and named_header_file(data)):
        file = run.open("tfile", head)
        table = file.read().values.reshape(-1, file.axes[0].n)
        require(
            table.shape[0] == traces.shape[0],
            f"{file.name} describes {table.shape[0]} traces, but the data hold {traces.shape[0]}",
        )
        table, unit = (
            np.pad(table, [(0, 0), (0, max(0, 91 - table.shape[1]))]),
            unit or file.header.keys.get("unit", ""),
        )
    elif is_time and (
        par.offset is not None
        or (len(axes) > 2 and axes[1].label.lower().startswith(("offset", "receiver", "hx")))
        or par.given("cmp", "absoff", "half")
    ):
        table = segy_output.cube_headers(axes, inputs.layout(run))
    else:
        if is_time and len(axes) > 2 and not axes[1].label:
            log.warning(f"{data.name} has no label2, and is written as a stack (time, x, y); if it is shots, say cmp=n")
        table = segy_output.image_headers(axes, data.header.further_keys)
    if par.tape:
        segy_output.write_segy(run.stage("tape"), traces, axes[0], table, unit, par.su)
        return
    require(not os.isatty(1), "the output is binary; send it to a file or a pipe, or give tape=")
    with tempfile.NamedTemporaryFile(dir=run.scratch, prefix=".kirchinv-") as file_copy:
        segy_output.write_segy(file_copy.name, traces, axes[0], table, unit, par.su)
        with run.whole_stdout():
            shutil.copyfileobj(file_copy, sys.stdout.buffer)
