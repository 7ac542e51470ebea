"""Intermediate results, on disk if memory is short."""

from __future__ import annotations

import os
import tempfile
import weakref
from collections.abc import Callable
from dataclasses import dataclass
from typing import IO, Any

import numpy as np

from kirchinv.core.axes import Array
from kirchinv.core.errors import require
from kirchinv.core.machine import size_text

_HELD = 1 / 8  # of the room: a result up to this size stays in memory
_SAMPLE_BYTES = 4  # float32


class ScratchCube:
    """float32 (lines, columns, samples), in `file` or, without one, in memory."""

    def __init__(self, shape: tuple[int, int, int], file: IO[bytes] | None) -> None:
        self._shape = shape
        self._file = file
        self._held = np.empty((0, 0, 0) if file else shape, np.float32)

    def put(self, line: int, values: Array) -> None:
        """Store one line, (columns, samples)."""
        if not self._file:
            self._held[line] = values
            return
        _write(self._file, values, line * values.size * _SAMPLE_BYTES)

    def columns(self, cut: slice) -> Array:
        """Some columns of every line, (lines, columns, samples)."""
        if not self._file:
            return self._held[:, cut]
        lines, columns, samples = self._shape
        result = np.empty((lines, cut.stop - cut.start, samples), np.float32)
        for line in range(lines):
            _read(self._file, result[line], (line * columns + cut.start) * samples * _SAMPLE_BYTES)
        return result


class ScratchRows:
    """float32 (rows, samples) in a file, read and written by arrays of row numbers. They start as zeros.

    The file is closed when the rows are no longer referred to. If it has a name, a cluster's workers can read them.
    """

    def __init__(self, shape: tuple[int, ...], file: IO[bytes]) -> None:
        self.shape = shape
        self._file = file
        self._row_bytes = _SAMPLE_BYTES * shape[1]
        file.truncate(shape[0] * self._row_bytes)
        weakref.finalize(self, file.close)

    def __reduce__(self) -> tuple[Any, ...]:
        os.fsync(self._file.fileno())  # so that other machines see what was written
        return _RowsByPath, (self.shape, self._file.name)

    def __setitem__(self, rows: Array, values: Array) -> None:
        for run in _runs(rows):
            _write(self._file, values[run], int(rows[run.start]) * self._row_bytes)

    def __getitem__(self, rows: Array) -> Array:
        return _read_rows(self._file, rows, self.shape[1])


@dataclass(frozen=True)
class _RowsByPath:
    """ScratchRows as a worker gets them. It only reads: writes from several machines to one file can be lost."""

    shape: tuple[int, ...]
    path: str

    def __getitem__(self, rows: Array) -> Array:
        with open(self.path, "rb", buffering=0) as file:
            return _read_rows(file, rows, self.shape[1])


@dataclass(frozen=True)
class SharedWork:
    """The `client` of a Dask cluster, and `new_file`, which opens a temporary file that its workers can find."""

    client: Any
    new_file: Callable[[], IO[bytes]]


@dataclass(frozen=True)
class Scratch:
    """`room` is the memory that a job may use, and `keep` holds a file in `folder` open until the job ends, at most.

    With a `cluster`, all results are kept in files.
    """

    room: int
    folder: str
    keep: Callable[[Any], Any]
    cluster: SharedWork | None = None

    def rows(self, shape: tuple[int, ...]) -> Array | ScratchRows:
        file = self._file(shape)
        return ScratchRows(shape, file) if file else np.zeros(shape, np.float32)

    def require(self, size: float, what: str) -> None:
        """Refuse a step whose `size`, in bytes, is over half of the room."""
        require(2 * size <= self.room, f"memory= is too little: {what} needs {size_text(2 * size - self.room)} more")

    def _file(self, shape: tuple[int, ...]) -> IO[bytes] | None:
        """A temporary file, or None for a result that is small enough to stay in memory."""
        if self.cluster:
            return self.cluster.new_file()
        size = _SAMPLE_BYTES * np.prod(shape, dtype=float)
        if size <= _HELD * self.room:
            return None
        return self.keep(tempfile.TemporaryFile(dir=self.folder))


def _runs(rows: Array) -> list[slice]:
    """The slices of `rows` within which the numbers are consecutive, so that each takes one read or write."""
    starts = np.flatnonzero(np.diff(rows, prepend=-2) != 1).tolist()
    stops = [*starts[1:], len(rows)]
    return [slice(start, stop) for start, stop in zip(starts, stops, strict=False)]


def _read_rows(file: IO[bytes], rows: Array, samples: int) -> Array:
    values = np.empty((len(rows), samples), np.float32)
    for run in _runs(rows):
        _read(file, values[run], int(rows[run.start]) * samples * _SAMPLE_BYTES)
    return values


def _write(file: IO[bytes], values: Array, position: int) -> None:
    rest = np.ascontiguousarray(values, np.float32).reshape(-1).view(np.uint8)
    while len(rest):
        written = os.pwrite(file.fileno(), rest.data, position)
        rest = rest[written:]
        position += written


def _read(file: IO[bytes], values: Array, position: int) -> None:
    rest = values.reshape(-1).view(np.uint8)
    while len(rest):
        bytes_read = os.preadv(file.fileno(), [rest.data], position)
        require(bytes_read, "a temporary file became shorter while it was being read")
        rest = rest[bytes_read:]
        position += bytes_read
