"""The two directions of sfkisegy."""

from __future__ import annotations

import os
import shutil
import stat
from dataclasses import replace

import numpy as np

from kirchinv.cli import inputs
from kirchinv.cli.run import Run
from kirchinv.cli.streams import whole_stdout
from kirchinv.core import units
from kirchinv.core.errors import log, require
from kirchinv.core.gathers import is_gather
from kirchinv.formats import segy_output
from kirchinv.formats.header_link import LINKS, checksum, link_keys, link_of
from kirchinv.formats.records import TapeRules
from kirchinv.formats.segy_output import SegyOutput
from kirchinv.formats.staging import temporary_file
from kirchinv.formats.surveys import linked_headers
from kirchinv.formats.tapes import Tape, tape_paths
from kirchinv.formats.trace_headers import HeaderRules, Headers, start_times

MOVABLE = ("sx", "sy", "gx", "gy", "cdpx", "cdpy", "selev", "gelev", "sdepth", "iline", "xline")


def stdin_is_rsf(run: Run) -> bool:
    """Only a file can be looked at without consuming it; from a pipe, writing needs write=y."""
    if not stat.S_ISREG(os.fstat(0).st_mode) or (run.par.tape and os.path.exists(run.par.tape)):
        return False
    start = os.pread(0, 2**16, 0).partition(b"\x0c\x0c\x04")[0]
    return b"n1=" in start and b"\0" not in start


def read(run: Run) -> None:
    par = run.par
    require(par.tape or not os.isatty(0), "need tape=, or the file on stdin")
    named = [(path, f"tape={path}") for path in tape_paths(par.tape or "")] or [("/dev/stdin", "stdin")]
    for i, (path, name) in enumerate(named):
        run.protect(path)
        if not (os.path.isfile(path) or os.path.isdir(path)):
            named[i] = str(run.enter_context(temporary_file(run.scratch))), name
            with open(path if par.tape else 0, "rb", closefd=bool(par.tape)) as stream, open(named[i][0], "wb") as copy:
                shutil.copyfileobj(stream, copy)
    rules = TapeRules(**par.given("endian", "format", "dt", "unit", "domain", "weighting"), moved=par.given(*MOVABLE))
    tape = Tape(named, rules, run.scratch, run)
    traces = tape.traces()
    if par.tfile:
        run.write(tape.headers(), "tfile")
        if tape.has_stations:
            traces = replace(traces, keys=traces.keys | link_keys("head", par.tfile, checksum(tape.table)))
    elif tape.is_list:
        log.warning("without tfile= the geometry is dropped")
    run.write(traces)


def write(run: Run) -> None:
    par, data = run.par, run.stdin
    run.protect(par.tfile or "")
    require(data.header.dtype.kind != "c", f"{data.name} is complex, which SEG-Y cannot hold")
    axes, keys, is_time = data.axes, data.header.further_keys, not segy_output.is_depth(data.axes[0])
    unit = par.unit if par.unit in ("m", "ft") else segy_output.length_unit_for(axes)
    output = SegyOutput(data.rows(), axes, np.zeros(0), unit, data.header.keys.get("unit", ""))
    links = [link_of(data, key) for key in LINKS]
    is_list = len(axes) < 2 or axes[1].label in ("Trace", "")
    if par.tfile or (any(links) and (is_list or (is_time and "head_check" not in data.header.keys))):
        output = _with_headers(output, *linked_headers(par.tfile, links, data.name), is_time)
    elif is_time and (
        par.offset is not None
        or (len(axes) > 2 and axes[1].label.lower().startswith(("offset", "receiver", "hx")))
        or par.given("cmp", "absoff", "half")
    ):
        output = replace(output, table=segy_output.cube_headers(axes, inputs.layout(run)))
    else:
        if is_time and len(axes) > 2 and not axes[1].label:
            log.warning(f"{data.name} has no label2, and is written as a stack (time, x, y); if it is shots, say cmp=n")
        table = segy_output.image_headers(axes, keys)
        output = replace(output, table=table, keys=keys, is_image=True, is_stack=not is_gather(axes))
    if par.tape:
        output.write(run.stage("tape"), par.su)
        return
    require(not os.isatty(1), "the output is binary; send it to a file or a pipe, or give tape=")
    with temporary_file(run.scratch) as path:
        output.write(path, par.su)
        with whole_stdout() as stream, open(path, "rb") as copy:
            shutil.copyfileobj(copy, stream)


def _with_headers(output: SegyOutput, headers: Headers, is_own: bool, is_time: bool) -> SegyOutput:
    count = output.traces.shape[0]
    require(len(headers) == count, f"{headers.name} describes {len(headers)} traces, but the data hold {count}")
    time = units.in_seconds(output.axes[0]) if is_time else output.axes[0].scaled(1e-3, "s")
    delays = start_times(headers, time, HeaderRules(t0=time.o), is_own) - time.o
    unit = output.length_unit or headers.unit
    return replace(output, table=headers.table(), length_unit=unit, is_stack=headers.is_stack, delays=delays)
