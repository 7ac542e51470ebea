"""Temporary files, and outputs that take their names together.

A process holds a lock on each of its temporary files. One that nobody holds was left by a killed job, and is removed
by the next job that writes to its folder.
"""

from __future__ import annotations

import contextlib
import fcntl
import os
import re
import secrets
import socket
import zlib
from collections.abc import Iterator
from pathlib import Path

from kirchinv.core.errors import require

_SCRATCH = "kirchinv"
_TEMPORARY = re.compile(r"\.(?P<name>.+)\.(?P<host>[0-9a-f]{4})[0-9a-f]{8}\.ki\.(part|old)", re.S)
_LONGEST_NAME = 50  # characters of a target's name that fit in that of its temporary file, at four bytes each


@contextlib.contextmanager
def temporary_file(folder: str | os.PathLike[str], name: str = _SCRATCH) -> Iterator[Path]:
    """An empty hidden file in `folder`, removed on leaving."""
    folder, name = Path(folder).absolute(), name[:_LONGEST_NAME]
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


class Transaction(contextlib.ExitStack):
    """Files that take their names together on success, and vanish on failure. Use it in a `with` statement.

    `commit` may come early, for a reader down a pipe that needs the files. A later failure still takes them back, and
    restores what they replaced.
    """

    def __init__(self) -> None:
        super().__init__()
        self._staged: list[tuple[Path, Path]] = []
        self._published: list[tuple[Path, Path | None]] = []

    def __exit__(self, kind: type[BaseException] | None, *details: object) -> None:  # type: ignore[override]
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
        taken = [other for _, other in self._staged] + [other for other, _ in self._published]
        require(path not in taken, f"{target} is named as two outputs")
        self._staged.append((self.enter_context(temporary_file(path.parent, path.name)), path))
        return self._staged[-1][0]

    def commit(self) -> None:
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
    """Locks may not be seen from other machines, so their files go only if they were for this very output."""
    with contextlib.suppress(OSError):
        for entry in os.listdir(folder):
            found = _TEMPORARY.fullmatch(entry)
            if not found or (found["host"] != _host() and (found["name"] != name or name == _SCRATCH)):
                continue
            # What an output replaced is kept for as long as its writer holds the lock on that output.
            holder = folder / (found["name"] if entry.endswith(".old") else entry)
            with contextlib.suppress(OSError), open(holder, "r+b") as file:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                (folder / entry).unlink()
