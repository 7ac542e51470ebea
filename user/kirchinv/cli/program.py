"""What every program does alike: help, keys, remarks, errors and the exit status."""

from __future__ import annotations

import atexit
import errno
import gc
import inspect
import logging
import os
import signal
import stat
import sys
import textwrap
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NoReturn

from kirchinv.cli.flow_remarks import Advice, FlowRemarks
from kirchinv.cli.keys import REQUIRED, Key, Parameters
from kirchinv.cli.run import Run
from kirchinv.cli.streams import whole_stdout
from kirchinv.compute.progress import begin_program, print_whole
from kirchinv.core.errors import InputError, log

_HELP_WIDTH = 118  # columns
_LONGEST_LINE = 120  # of a description: shorter lines keep their layout, since they may hold equations


@dataclass(frozen=True)
class Program:
    """A program, declared once for parsing, help, the manual and Madagascar's sfdoc.

    `stdin` and `stdout` name its streams in the synopsis. The body's docstring is its description.
    """

    name: str
    keys: tuple[Key, ...]
    stdin: str
    stdout: str
    example: str
    body: Callable[[Run], None]

    @property
    def summary(self) -> str:
        return inspect.cleandoc(self.body.__doc__ or "").partition("\n")[0]

    @property
    def details(self) -> str:
        return inspect.cleandoc(self.body.__doc__ or "").partition("\n")[2].strip()

    @property
    def synopsis(self) -> str:
        words = [self.name]
        if self.stdin:
            words.append(f"< {self.stdin}")
        words += [f"{key.name}=" for key in self.keys if key.default is REQUIRED]
        words.append("[key=value ...]")
        if self.stdout:
            words.append(f"> {self.stdout}")
        return " ".join(words)

    def help(self) -> str:
        """The page that --help prints."""
        details = [
            textwrap.fill(line, _HELP_WIDTH) if len(line) > _LONGEST_LINE else line for line in self.details.split("\n")
        ]
        lines = [f"{self.name}: {self.summary}", ""]
        lines += ["SYNOPSIS", f"  {self.synopsis}", ""]
        lines += ["DESCRIPTION", textwrap.indent("\n".join(details), "  "), ""]
        lines.append("KEYS (with defaults; par=FILE reads more)")
        for key in self.keys:
            lead = f"  {key.name + '=' + key.default_text:<19} {key.kind:<7}"
            lines.append(textwrap.fill(key.description, _HELP_WIDTH, initial_indent=lead, subsequent_indent=" " * 29))
        lines += ["", "EXAMPLE", f"  {self.example}", ""]
        return "\n".join(lines)

    def __call__(self) -> NoReturn:
        signal.signal(signal.SIGTERM, signal.default_int_handler)
        if signal.getsignal(signal.SIGHUP) == signal.SIG_DFL:  # under nohup it stays ignored
            signal.signal(signal.SIGHUP, signal.default_int_handler)
        gc.set_threshold(200_000)  # importing numba makes many objects, and no garbage
        begin_program(self.name)
        status = self._run(sys.argv[1:])
        # Leave at once: threads may still be inside a kernel, and tearing numba down takes a noticeable time.
        atexit._run_exitfuncs()
        os._exit(status)

    def _run(self, arguments: Sequence[str]) -> int:
        """Print the help or do the work, and return the exit status. Any error becomes one line on stderr."""
        remarks = _Remarks(self.name, arguments)
        log.addHandler(remarks)
        log.setLevel(logging.INFO)
        log.propagate = False
        warnings.simplefilter("ignore")
        try:
            if {"--help", "-h"} & set(arguments) or not (arguments or self._has_input()):
                with whole_stdout() as stream:
                    stream.write(self.help().encode())
            else:
                self._work(arguments)
            sys.stdout.flush()
        except (Exception, KeyboardInterrupt) as error:
            if os.environ.get("KIRCHINV_TRACEBACK"):
                raise
            remarks.fail(error)
            return 1
        remarks.flush()
        return 0

    def _work(self, arguments: Sequence[str]) -> None:
        parameters = Parameters(self.keys, arguments)
        with Run(parameters, self.keys, " ".join([self.name, *arguments])) as run:
            self.body(run)

    def _has_input(self) -> bool:
        """Whether the program needs stdin, and has a file or a pipe there.

        An empty pipe counts as input: a failure upstream must not turn into a manual page and success.
        """
        needs_stdin = self.stdin and not self.stdin.startswith("[")
        if not needs_stdin:
            return False
        try:
            return not stat.S_ISCHR(os.fstat(0).st_mode)  # a terminal or /dev/null is no input
        except OSError:
            return False


def program(
    name: str, keys: Sequence[Key], stdin: str, stdout: str, example: str
) -> Callable[[Callable[[Run], None]], Program]:
    """A decorator that turns a function of a Run into a Program."""
    return lambda body: Program(name, tuple(keys), stdin, stdout, example, body)


class _Remarks(logging.Handler):
    """Warnings wait until the work starts (an INFO record says so), so that bad input gets one line only.

    In a flow, a warning is printed by the first step that has it, and advised keys are given in the flow's form.
    """

    def __init__(self, program_name: str, arguments: Sequence[str]) -> None:
        super().__init__()
        self.program_name = program_name
        self.arguments = arguments
        self.flow = FlowRemarks.from_environment()
        self.waiting: list[logging.LogRecord] = []
        self.said: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        self.waiting.append(record)
        if record.levelno == logging.INFO:
            self.flush()

    def flush(self) -> None:
        """Print the waiting messages, each only once."""
        records = self.waiting
        self.waiting = []
        for record in records:
            message = record.getMessage()
            if not message or message in self.said:
                continue
            self.said.add(message)
            if record.levelno < logging.WARNING:
                self._print(message)
            elif self.flow.is_first_time(message):
                self._print(self._with_advice(message))

    def fail(self, error: BaseException) -> None:
        self.waiting = []
        message = _explain(error)
        self._print(self._with_advice(message) if isinstance(error, InputError) else message)

    def _with_advice(self, message: str) -> str:
        return self.flow.advice.get(self.program_name, Advice()).added_to(message, self.arguments)

    def _print(self, message: str) -> None:
        plain = "".join(letter if letter.isprintable() else " " for letter in message)
        print_whole(f"{self.program_name}: {plain}")


def _explain(error: BaseException) -> str:
    """One line that tells the user what went wrong."""
    if isinstance(error, InputError):
        return str(error)
    if isinstance(error, KeyboardInterrupt):
        return "interrupted; no output was written"
    if isinstance(error, MemoryError):
        return f"out of memory: {error}"
    if isinstance(error, BrokenPipeError):
        return "stdout: the pipe was closed before the output was complete"
    if isinstance(error, OSError):
        cause = "the disk is full (no space left)" if error.errno == errno.ENOSPC else error.strerror or str(error)
        return f"{error.filename or 'cannot write the output'}: {cause}"
    if isinstance(error, ModuleNotFoundError):
        return f"the Python package {error.name} is missing from {sys.executable}"
    return f"internal error ({type(error).__name__}: {str(error)[:300]}); KIRCHINV_TRACEBACK=1 shows where"
