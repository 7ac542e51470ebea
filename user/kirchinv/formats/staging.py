"""Temporary files, and outputs that take their names together.

A process holds a lock on each of its temporary files. One that nobody holds was left by a killed job, and is removed
by the next job that writes to its folder.
"""

from __future__ import annotations

import contextlib
import fcntl
import io
import os
import re
import secrets
import socket
import zlib
from collections.abc import Iterator
from pathlib import Path

from kirchinv.core.errors import require

_SCRATCH = "kirchinv"
# .NAME.HHHHRRRRRRRR.ki.part, where H is the host's hash and R is random; or .old for a file that is being replaced.
_TEMPORARY = re.compile(r"\.(?P<name>.+)\.(?P<host>[0-9a-f]{4})[0-9a-f]{8}\.ki\.(part|old)", re.S)
_LONGEST_NAME = 50  # characters of a target's name that fit in that of its temporary file, at four bytes each


@contextlib.contextmanager
def temporary_file(folder: str | os.PathLike[str], name: str = _SCRATCH) -> Iterator[Path]:
    """An empty hidden file in `folder`, removed on leaving."""
    folder = Path(folder).absolute()
    name = name[:_LONGEST_NAME]
    _sweep(folder, name)
    while True:
        path = folder / f".{name}.{_host()}{secrets.token_hex(4)}.ki.part"
        try:
            descriptor = os.open(path, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o666)
        except OSError as error:
            raise OSError(error.errno, error.strerror, str(folder if name == _SCRATCH else folder / name)) from None
        with contextlib.suppress(OSError):  # where files cannot be locked, they cannot be swept either
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        if os.fstat(descriptor).st_nlink:
            break
        os.close(descriptor)  # another job swept it before it was locked
    try:
        yield path
    finally:
        path.unlink(missing_ok=True)
        os.close(descriptor)


class NamedScratchFile(io.FileIO):
    """An open temporary file in `folder`, which other processes can find by its name. Closing removes it."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self._removal = contextlib.ExitStack()
        super().__init__(self._removal.enter_context(temporary_file(folder)), "r+")

    def close(self) -> None:
        with self._removal:
            super().close()


class Transaction(contextlib.ExitStack):
    """Files that take their names together on success, and vanish on failure. Use it in a `with` statement.

    `commit` may come early, for a reader down a pipe that needs the files. A later failure still takes them back, and
    restores what they replaced.
    """

    def __init__(self) -> None:
        super().__init__()
        self._staged: list[tuple[Path, Path]] = []  # a temporary file, and its target
        self._published: list[tuple[Path, Path | None]] = []  # a target, and the file that it replaced

    def __exit__(self, kind: type[BaseException] | None, *details: object) -> None:  # type: ignore[override]
        """Commit if no exception was raised. If one was, or if committing fails, undo what has been published."""
        succeeded = False
        try:
            if kind is None:
                self.commit()
                succeeded = True
        finally:
            for target, replaced in reversed(self._published):
                if not succeeded and replaced:
                    os.replace(replaced, target)
                elif not succeeded:
                    target.unlink(missing_ok=True)
                if replaced:
                    replaced.unlink(missing_ok=True)
            super().__exit__(None, None, None)

    def stage(self, target: str | os.PathLike[str]) -> Path:
        """A path to write now that becomes `target` on commit."""
        path = Path(target).resolve()
        if path.exists() and not path.is_file():
            require(not path.is_dir(), f"{target} is a folder, not a file")
            return Path(target)
        require(path.parent.is_dir(), f"{target}: there is no folder {path.parent}")
        taken = [staged for _, staged in self._staged] + [published for published, _ in self._published]
        require(path not in taken, f"{target} is named as two outputs")
        temporary = self.enter_context(temporary_file(path.parent, path.name))
        self._staged.append((temporary, path))
        return temporary

    def commit(self) -> None:
        """Give the staged files their names, and keep what they replace until the transaction ends."""
        while self._staged:
            temporary, target = self._staged.pop(0)
            replaced = temporary.with_suffix(".old") if target.exists() else None
            if replaced:
                try:
                    os.link(target, replaced)
                except OSError:  # a file system without hard links
                    os.replace(target, replaced)
            self._published.append((target, replaced))
            os.replace(temporary, target)


def _host() -> str:
    return f"{zlib.crc32(socket.gethostname().encode()) & 0xFFFF:04x}"


def _sweep(folder: Path, name: str) -> None:
    """Remove the temporary files in a folder that no process has locked.

    Locks may not be seen from other machines, so their files go only if they were for this very output, `name`.
    """
    with contextlib.suppress(OSError):
        for entry in os.listdir(folder):
            parts = _TEMPORARY.fullmatch(entry)
            if not parts:
                continue
            is_for_this_output = parts["name"] == name and name != _SCRATCH
            if parts["host"] != _host() and not is_for_this_output:
                continue
            # What an output replaced is kept for as long as its writer holds the lock on that output.
            holder = folder / (parts["name"] if entry.endswith(".old") else entry)
            with contextlib.suppress(OSError), open(holder, "r+b") as file:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                (folder / entry).unlink()
