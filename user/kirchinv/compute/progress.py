"""Showing how far long work has come: a bar on a terminal, and now and then a plain line anywhere else."""

from __future__ import annotations

import os
import sys
import threading
import time
from dataclasses import dataclass, field
from typing import Any, TextIO

from kirchinv.core.errors import log

NO_BAR = "KIRCHINV_NO_BAR"  # set for a flow's side steps, whose bars would overwrite that of the main step
_WHOLE = 1.0001  # shares that add up to 1 may pass it by rounding, which tqdm would warn of
_QUIET_SECONDS = 30  # before the first plain line, and at least between two
_QUIET_SHARE = 0.1  # of the time so far, if that is longer: a job of a day writes some eighty lines
_SETTLING_SECONDS = 2  # work that is younger gives no estimate of the time left
_ERASE_LINE = "\r\033[K"


@dataclass
class _Process:
    """What all the work of this process shares. In a Python session, there is no `program`."""

    program: str = ""
    start: float = 0.0
    last_line: float = 0.0
    open_work: list[Progress] = field(default_factory=list)  # the outermost first
    lock: Any = field(default_factory=threading.RLock)

    def restart_clock(self) -> None:
        self.start = time.monotonic()
        self.last_line = self.start


_process = _Process()


def begin_program(name: str) -> None:
    """From now on, time counts from here, so that a program of many short stages also reports."""
    _process.program = name
    _process.restart_clock()


def print_whole(line: str, stream: TextIO | None = None) -> None:
    """Print a line in one write, so that no other process can split it. On a terminal it replaces any bar."""
    stream = stream or sys.stderr
    if stream.isatty() and os.environ.get("TERM") != "dumb":
        line = _ERASE_LINE + line
    stream.write(line + "\n")
    stream.flush()


class Progress:
    """Reports on stderr how much of some work is done, and the time left. `advance` takes shares of the whole.

    A terminal gets a bar after a second. A log or a notebook gets a line about every half minute, which describes the
    outermost work if one Progress is open inside another.
    """

    def __init__(self, what: str) -> None:
        log.info("")  # lets the remarks that were waiting through
        self._what = what
        self._start = time.monotonic()
        self._done = 0.0
        self._bar: Any = None
        if sys.stderr.isatty() and not os.environ.get(NO_BAR):
            from tqdm import tqdm

            layout = "{desc}: {percentage:3.0f}% |{bar}| {elapsed}, {remaining} left"
            self._bar = tqdm(total=_WHOLE, desc=what, bar_format=layout, leave=False, delay=1)

    def __enter__(self) -> Progress:
        with _process.lock:
            if not (_process.program or _process.open_work):
                _process.restart_clock()
            _process.open_work.append(self)
        return self

    def __exit__(self, *_: object) -> None:
        with _process.lock:
            _process.open_work.remove(self)
        if self._bar is not None:
            self._bar.close()

    def advance(self, share: float) -> None:
        """Any thread may call this."""
        with _process.lock:
            self._done += share
            if self._bar is not None:
                self._bar.update(share)
            else:
                self._print_if_due()

    def _print_if_due(self) -> None:
        now = time.monotonic()
        if now - _process.last_line < max(_QUIET_SECONDS, _QUIET_SHARE * (now - _process.start)):
            return
        begun = [work for work in _process.open_work if 0 < work._done < 1 and now - work._start > _SETTLING_SECONDS]
        if not begun:
            return
        _process.last_line = now
        prefix = f"{_process.program}: " if _process.program else ""
        print_whole(prefix + begun[0]._state(now))

    def _state(self, now: float) -> str:
        elapsed = now - self._start
        left = elapsed * (1 - self._done) / self._done
        return f"{self._what}: {int(100 * self._done)} % in {_duration(elapsed)}, about {_duration(left)} left"


def _duration(seconds: float) -> str:
    """Such as "45 s", "12 min" or "3.5 h"."""
    if seconds < 100:
        return f"{seconds:.0f} s"
    if seconds < 100 * 60:
        return f"{seconds / 60:.0f} min"
    return f"{seconds / 3600:.1f} h"
