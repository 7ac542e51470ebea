"""Intermediate results, on disk if memory is short."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from typing import IO, Any

import numpy as np

from kirchinv.core.axes import Array
from kirchinv.core.errors import require
from kirchinv.core.machine import size_text

_HELD = 1 / 8  # of the room: a result up to this size stays in memory


class ScratchCube:
    """float32 (lines, columns, samples), in `file` or, without one, in memory."""

    def __init__(self, shape: tuple[int, int, int], file: IO[bytes] | None) -> None:
        self._shape, self._file = shape, file
        self._held = np.empty((0, 0, 0) if file else shape, np.float32)

    def put(self, line: int, values: Array) -> None:
        if not self._file:
            self._held[line] = values
            return
        _write(self._file, values, line * values.size * 4)

    def columns(self, cut: slice) -> Array:
        if not self._file:
            return self._held[:, cut]
        lines, columns, samples = self._shape
        result = np.empty((lines, cut.stop - cut.start, samples), np.float32)
        for line in range(lines):
            _read(self._file, result[line], (line * columns + cut.start) * samples * 4)
        return result


class ScratchRows:
    """float32 (rows, samples) in a file, read and written by arrays of row numbers. They start as zeros."""

    def __init__(self, shape: tuple[int, ...], file: IO[bytes]) -> None:
        self.shape, self._file, self._size = shape, file, 4 * shape[1]
        file.truncate(shape[0] * self._size)

    def __setitem__(self, rows: Array, values: Array) -> None:
        for run in _runs(rows):
            _write(self._file, values[run], int(rows[run.start]) * self._size)

    def __getitem__(self, rows: Array) -> Array:
        values = np.empty((len(rows), self.shape[1]), np.float32)
        for run in _runs(rows):
            _read(self._file, values[run], int(rows[run.start]) * self._size)
        return values


@dataclass(frozen=True)
class Scratch:
    """`room` is the memory that a job may use, and `keep` holds a file in `folder` open until the job ends."""

    room: int
    folder: str
    keep: Callable[[Any], Any]

    def rows(self, shape: tuple[int, ...]) -> Array | ScratchRows:
        file = self._file(shape)
        return ScratchRows(shape, file) if file else np.zeros(shape, np.float32)

    def cube(self, shape: tuple[int, int, int]) -> ScratchCube:
        return ScratchCube(shape, self._file(shape))

    def require(self, size: float, what: str) -> None:
        require(2 * size <= self.room, f"memory= is too little: {what} needs {size_text(2 * size - self.room)} more")

    def _file(self, shape: tuple[int, ...]) -> IO[bytes] | None:
        large = 4 * np.prod(shape, dtype=float) > _HELD * self.room
        return self.keep(tempfile.TemporaryFile(dir=self.folder)) if large else None


def _runs(rows: Array) -> list[slice]:
    starts = np.flatnonzero(np.diff(rows, prepend=-2) != 1).tolist()
    return [slice(start, stop) for start, stop in zip(starts, [*starts[1:], len(rows)], strict=False)]


def _write(file: IO[bytes], values: Array, position: int) -> None:
    rest = np.ascontiguousarray(values, np.float32).reshape(-1).view(np.uint8)
    while len(rest):
        written = os.pwrite(file.fileno(), rest.data, position)
        rest, position = rest[written:], position + written


def _read(file: IO[bytes], values: Array, position: int) -> None:
    rest = values.reshape(-1).view(np.uint8)
    while len(rest):
        got = os.preadv(file.fileno(), [rest.data], position)
        require(got, "a temporary file became shorter while it was being read")
        rest, position = rest[got:], position + got
