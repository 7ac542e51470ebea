"""A cube that is written along one axis and read along another, on disk if memory is short."""

from __future__ import annotations

import os
from typing import IO

import numpy as np

from kirchinv.core.axes import Array
from kirchinv.core.errors import require


class ScratchCube:
    """float32 (lines, columns, samples), in `file` or, without one, in memory."""

    def __init__(self, shape: tuple[int, int, int], file: IO[bytes] | None) -> None:
        self._shape, self._file = shape, file
        self._held = np.empty((0, 0, 0) if file else shape, np.float32)

    def put(self, line: int, values: Array) -> None:
        if not self._file:
            self._held[line] = values
            return
        rest, position = np.ascontiguousarray(values, np.float32).reshape(-1).view(np.uint8), line * values.size * 4
        while len(rest):
            written = os.pwrite(self._file.fileno(), rest.data, position)
            rest, position = rest[written:], position + written

    def columns(self, cut: slice) -> Array:
        if not self._file:
            return self._held[:, cut]
        lines, columns, samples = self._shape
        result = np.empty((lines, cut.stop - cut.start, samples), np.float32)
        for line in range(lines):
            rest, position = result[line].reshape(-1).view(np.uint8), (line * columns + cut.start) * samples * 4
            while len(rest):
                got = os.preadv(self._file.fileno(), [rest.data], position)
                require(got, "a temporary file became shorter while it was being read")
                rest, position = rest[got:], position + got
        return result
