"""A field file, or the stretch of an archive that holds one. It keeps no file open."""

from __future__ import annotations

import contextlib
import io
import os
from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO, Any


@dataclass(frozen=True)
class Span:
    """`size` bytes of the file at `path`, from the offset `start`. `name` is for messages."""

    path: str
    start: int
    size: int
    name: str

    @classmethod
    def of_file(cls, path: str, name: str) -> Span:
        return cls(path, 0, os.path.getsize(path), name)

    def read(self, offset: int, count: int) -> bytes:
        """So many bytes, or fewer if the span ends first."""
        count = min(count, self.size - offset)
        if count <= 0:
            return b""
        with open(self.path, "rb") as file:
            file.seek(self.start + offset)
            return file.read(count)

    @contextlib.contextmanager
    def opened(self) -> Iterator[IO[bytes]]:
        """The span as a file of its own."""
        with open(self.path, "rb", buffering=0) as file, io.BufferedReader(_Window(file.fileno(), self)) as stream:
            yield stream


class _Window(io.RawIOBase):
    def __init__(self, descriptor: int, span: Span) -> None:
        self._descriptor = descriptor
        self._span = span
        self._offset = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        origin = {os.SEEK_SET: 0, os.SEEK_CUR: self._offset, os.SEEK_END: self._span.size}[whence]
        if origin + offset < 0:
            raise OSError("a position before the start of the file")
        self._offset = origin + offset
        return self._offset

    def readinto(self, buffer: Any) -> int:
        remaining = self._span.size - self._offset
        if remaining <= 0:
            return 0
        count = os.preadv(self._descriptor, [memoryview(buffer)[:remaining]], self._span.start + self._offset)
        self._offset += count
        return count
