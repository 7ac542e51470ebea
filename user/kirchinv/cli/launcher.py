"""A process that starts a flow's commands, and measures what each one costs.

It exists for two reasons. Linux credits a new process with its parent's peak memory, so a command must have a small
parent. And most of a figure's time is spent in importing numpy and matplotlib, so light programs are imported here once
and then forked. This file is run by its path, and imports the package only for such a program.
"""

from __future__ import annotations

import contextlib
import gc
import importlib
import json
import math
import os
import signal
import socket
import subprocess
import sys
import threading
import time
import traceback
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any, NoReturn

# The programs that take seconds and little memory, each with the slow imports that it would make as it runs.
LIGHT_PROGRAMS = {
    "sfkiava": "",
    "sfkibrute": "kirchinv.processing.brute kirchinv.processing.moveout_velocity scipy.spatial scipy.sparse",
    "sfkiconvert": "",
    "sfkiinfo": "kirchinv.processing.editing scipy.spatial",
    "sfkiplot": "kirchinv.plots.figures kirchinv.plots.trace_gathers kirchinv.formats.surveys scipy.ndimage "
    "scipy.spatial matplotlib.backends.backend_agg PIL.PngImagePlugin",
    "sfkisegy": "kirchinv.formats.segy_export",
    "sfkistack": "",
    "sfkiview": "",
}
MAXRSS_UNIT = 1 if sys.platform == "darwin" else 1024  # bytes


@dataclass(frozen=True)
class Command:
    """`shell` holds the arguments that run it through a shell.

    If it is one light program between two files, `words` holds the program's name and arguments, and `stdin` and
    `stdout` the files. `niceness` lowers its priority. `asked_at` is when the flow came to it, by time.monotonic.
    """

    shell: list[str]
    environment: dict[str, str]
    folder: str
    asked_at: float
    niceness: int = 0
    words: list[str] | None = None
    stdin: str = ""
    stdout: str = ""


@dataclass(frozen=True)
class Outcome:
    """A negative `status` is the signal that ended the command. `peak_bytes` is that of its largest process."""

    status: int
    processor_seconds: float = 0.0
    peak_bytes: int = 0

    @classmethod
    def of_child(cls, process: int, earlier_seconds: float = 0.0) -> Outcome:
        """Wait for a child process to end."""
        _, status, usage = os.wait4(process, 0)
        seconds = earlier_seconds + usage.ru_utime + usage.ru_stime
        return cls(os.waitstatus_to_exitcode(status), seconds, usage.ru_maxrss * MAXRSS_UNIT)


class Launcher:
    """The flow's end of the connection. The process starts with the first command, and ends with the flow."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._channel: socket.socket | None = None

    def run(self, command: Command) -> Outcome:
        """Wait for the command. Several threads may do so at once, since each has a connection of its own."""
        ours, theirs = socket.socketpair()
        with ours:
            try:
                with theirs, self._lock:
                    self._channel = self._channel or self._start(command.environment)
                    socket.send_fds(self._channel, [b"."], [theirs.fileno()])
                _send(ours, command)
                return Outcome(**_receive(ours))
            except (OSError, ValueError):
                sys.stderr.write("scons: the process that starts this flow's commands was ended\n")
                return Outcome(1)

    def stop(self) -> None:
        """End the process and wait for it, so that `time scons` counts the commands' time too."""
        if self._channel:
            self._channel.shutdown(socket.SHUT_WR)
            self._process.wait()

    def _start(self, environment: Mapping[str, str]) -> socket.socket:
        ours, theirs = socket.socketpair()
        with theirs:
            arguments = [sys.executable, "-P", __file__, str(theirs.fileno())]
            self._process = subprocess.Popen(arguments, env=environment, pass_fds=[theirs.fileno()])
        return ours


def _send(connection: socket.socket, message: Command | Outcome) -> None:
    connection.sendall(json.dumps(asdict(message)).encode() + b"\n")


def _receive(connection: socket.socket) -> Any:
    with connection.makefile("rb") as stream:
        return json.loads(stream.readline())


def _serve(channel: socket.socket) -> None:
    """Start a watcher for each command that arrives, until the flow ends."""
    interrupted_at = -math.inf

    def note_interrupt(*_: object) -> None:
        nonlocal interrupted_at
        interrupted_at = time.monotonic()

    # Ctrl-C is for the commands, whose watchers must live to report it.
    on_interrupt = signal.getsignal(signal.SIGINT)
    if on_interrupt != signal.SIG_IGN:
        signal.signal(signal.SIGINT, note_interrupt)
    gc.disable()
    while descriptors := socket.recv_fds(channel, 1, 1)[1]:
        with socket.socket(fileno=descriptors[0]) as connection:
            command = Command(**_receive(connection))
            start = time.process_time()
            program = _imported_program(command.words[0]) if command.words else None
            import_seconds = time.process_time() - start
            if command.asked_at < interrupted_at:  # it was waiting, as for an import, and the signal missed it
                with contextlib.suppress(BrokenPipeError):
                    _send(connection, Outcome(-signal.SIGINT))
            elif os.fork() == 0:
                channel.close()
                _watch(command, program, connection, import_seconds, on_interrupt)
        _collect_watchers(os.WNOHANG)
    _collect_watchers(0)
    os._exit(0)  # tearing matplotlib down would take a noticeable time


def _collect_watchers(wait_options: int) -> None:
    with contextlib.suppress(ChildProcessError):
        while os.waitpid(-1, wait_options)[0]:
            pass


def _imported_program(name: str) -> Any:
    """None if it cannot be imported here. The shell then runs it, and it says what is wrong."""
    try:
        program = importlib.import_module(f"kirchinv.M{name.removeprefix('sf')}").main
        for module in LIGHT_PROGRAMS[name].split():
            importlib.import_module(module)
    except ImportError:
        return None
    gc.freeze()  # a child's collections would copy every page that they visit
    return program


def _watch(command: Command, program: Any, reply: socket.socket, import_seconds: float, on_interrupt: Any) -> NoReturn:
    """Run the command in a child, and send its outcome. Neither process ever returns to the loop of `_serve`."""
    try:
        child = os.fork()
        if child == 0:
            reply.close()
            signal.signal(signal.SIGINT, on_interrupt)
            _become(command, program)
        _send(reply, Outcome.of_child(child, import_seconds))
    except BrokenPipeError:
        pass  # the flow has gone
    except Exception:
        traceback.print_exc()
    finally:
        os._exit(1)


def _become(command: Command, program: Any) -> None:
    """Turn this process into the command."""
    os.chdir(command.folder)
    os.nice(command.niceness)
    if program and command.words and _redirected(command):
        os.environ.clear()
        os.environ.update(command.environment)
        sys.argv = command.words
        gc.enable()
        program()
    for ignored_by_python in signal.SIGPIPE, signal.SIGXFSZ:
        signal.signal(ignored_by_python, signal.SIG_DFL)
    os.execvpe(command.shell[0], command.shell, command.environment)


def _redirected(command: Command) -> bool:
    """Put the command's files on stdin and stdout. If they cannot be opened, the shell is left to say why."""
    try:
        source = os.open(command.stdin, os.O_RDONLY)
        target = os.open(command.stdout, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o666)
    except OSError:
        return False
    for descriptor, stream in (source, 0), (target, 1):
        os.dup2(descriptor, stream)
        os.close(descriptor)
    return True


if __name__ == "__main__":
    _serve(socket.socket(fileno=int(sys.argv[1])))
