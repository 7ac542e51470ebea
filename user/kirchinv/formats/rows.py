"""Rows of a binary file, read on demand."""

from __future__ import annotations

import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from kirchinv.core.axes import Array
from kirchinv.core.errors import require


@dataclass(frozen=True)
class FileRows:
    """A (rows, length) array in a file. It is read rather than mapped, so that it never counts as resident memory,
    and it holds only the path, so that it can be sent to a cluster's workers."""

    path: str
    offset: int
    dtype: np.dtype[Any]
    shape: tuple[int, ...]

    def __getitem__(self, rows: Array) -> Array:
        order = np.argsort(rows, kind="stable")
        wanted = np.asarray(rows)[order]
        result = np.empty((len(wanted), self.shape[1]), self.dtype)
        starts = np.flatnonzero(np.diff(wanted, prepend=-2) != 1)
        size = self.shape[1] * self.dtype.itemsize
        with open(self.path, "rb", buffering=0) as file:
            for start, stop in zip(starts, [*starts[1:], len(wanted)], strict=False):
                room, position = result[start:stop].reshape(-1).view(np.uint8), self.offset + int(wanted[start]) * size
                while len(room):
                    got = os.preadv(file.fileno(), [room.data], position)
                    require(got, f"{self.path} became shorter while it was being read")
                    room, position = room[got:], position + got
        if (np.diff(order) < 0).any():
            result = result[np.argsort(order)]
        return result.astype(self.dtype.newbyteorder("="), copy=False)
