"""The files of one run of a program."""

from __future__ import annotations

import contextlib
import os
import secrets
import stat
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from kirchinv.cli.keys import Key, Parameters
from kirchinv.core.axes import Blocks, Field, require_finite
from kirchinv.core.errors import require
from kirchinv.formats import text
from kirchinv.formats.datapath import datapath, temporary_folder
from kirchinv.formats.rsf_input import RsfInput
from kirchinv.formats.rsf_output import RsfOutput, Transaction, binary_beside


class Run(contextlib.ExitStack):
    """Opens inputs, and writes outputs so that they appear only when all are complete. Write stdout last."""

    def __init__(self, par: Parameters, keys: Sequence[Key], command: str) -> None:
        super().__init__()
        self.par, self.command = par, command
        self.dry = text.to_bool(par.raw.get("--dryrun") or "n", "--dryrun")
        self._prefix = datapath(par.raw.get("datapath"))
        self.scratch = temporary_folder(par.raw.get("tmpdatapath") or self._prefix)
        self._transaction = self.enter_context(Transaction())
        self._stdin: RsfInput | None = None
        self._sources = [par.raw[key.name] for key in keys if key.kind == "file" and key.name in par]

    @property
    def stdin(self) -> RsfInput:
        if not self._stdin:
            require(not os.isatty(0), "give the input on stdin, as in < file.rsf")
            path = _path_of(0)
            self._stdin = self._note(RsfInput(0, f"stdin ({path.name})" if path else "stdin", path, self.scratch))
        return self._stdin

    def open(self, key: str, path: str | None = None) -> RsfInput:
        path = path or self.par.need(key)
        return self._note(self.enter_context(RsfInput.open(path, f"{key}={path}")))

    def read(self, key: str | None = None, gaps: bool = False) -> Field:
        """The real samples of stdin or of a key's file; NaN is allowed only with `gaps`."""
        file = self.open(key) if key else self.stdin
        require(file.header.dtype.kind != "c", f"{file.name} is complex, and should be real")
        field = file.read()
        if not gaps:
            require_finite(field.values, file.name)
        return field

    def number_or_field(self, key: str) -> Any:
        value = self.par.need(key)
        if not os.path.exists(value):
            with contextlib.suppress(ValueError):
                return float(value)
        return self.read(key, gaps=True)

    def stage(self, key: str) -> Path:
        """Where to write the file that a key names."""
        target = self.par.need(key)
        require(not self._is_input(target), f"{key}={target} would overwrite an input")
        return self._transaction.stage(target)

    def write(self, data: Field | Blocks, key: str | None = None) -> None:
        """Write RSF to stdout, or to the file that a key names."""
        output = RsfOutput(data, self._stdin.header if self._stdin else None, self.command, self.dry)
        if key:
            header = self.stage(key)
            binary = self._spare(binary_beside(self.par.need(key), self._prefix))
            header.write_bytes(output.to_binary(binary, self._transaction))
            return
        require(not os.isatty(1), "the output is binary; send it to a file or a pipe")
        asked = self.par.raw.get("out") or self.par.raw.get("--out")
        if asked == "stdout" or not stat.S_ISREG(os.fstat(1).st_mode):
            with self.whole_stdout():
                output.to_stream(sys.stdout.buffer, self.scratch, self._transaction.commit)
            return
        require(not (asked and self._is_input(asked)), f"out={asked} would overwrite an input")
        self.write_bytes(output.to_binary(asked or self._spare(self._stdout_binary()), self._transaction))

    def write_bytes(self, content: bytes, binary: bool = False) -> None:
        require(not (binary and os.isatty(1)), "the output is binary; send it to a file or a pipe")
        self._transaction.commit()
        with self.whole_stdout():
            sys.stdout.buffer.write(content)

    @contextlib.contextmanager
    def whole_stdout(self) -> Iterator[None]:
        """If stdout is a file, what is written to it here is taken back unless all of it arrives."""
        status = os.fstat(1)
        try:
            yield
            sys.stdout.buffer.flush()
        except BaseException:
            if stat.S_ISREG(status.st_mode):
                os.ftruncate(1, status.st_size)
            raise

    def stdout_suffix(self) -> str:
        path = _path_of(1)
        return path.suffix[1:].lower() if path else ""

    def protect(self, path: str) -> None:
        """Never overwrite this input."""
        self._sources.append(path)

    def _stdout_binary(self) -> str:
        path = _path_of(1)
        if path:
            return binary_beside(
                path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path, self._prefix
            )
        return f"{self._prefix}{self.command.split()[0]}{secrets.token_hex(3)}"

    def _spare(self, binary: str) -> str:
        """A renamed header keeps its old binary, whose name a new output must then avoid."""
        return f"{binary[:-1]}{secrets.token_hex(3)}@" if self._is_input(binary) else binary

    def _is_input(self, path: str) -> bool:
        return os.path.isfile(path) and any(os.path.isfile(p) and os.path.samefile(p, path) for p in self._sources)

    def _note(self, file: RsfInput) -> RsfInput:
        self._sources += [str(path) for path in (file.path, file.binary) if path]
        return file


def _path_of(descriptor: int) -> Path | None:
    """The regular file behind a descriptor: by /proc, or else among the entries of this folder."""
    status = os.fstat(descriptor)
    if not stat.S_ISREG(status.st_mode):
        return None
    link = Path(f"/proc/self/fd/{descriptor}")
    for candidate in [link.resolve()] if link.exists() else Path.cwd().iterdir():
        with contextlib.suppress(OSError):
            if os.path.samestat(candidate.stat(), status):
                return candidate
    return None
