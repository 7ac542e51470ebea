"""Running kernels on threads."""

from __future__ import annotations

import functools
import itertools
import math
import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np

from kirchinv.compute.progress import Progress
from kirchinv.core.axes import Array
from kirchinv.core.machine import thread_count

__all__ = ["Progress", "aligned_zeros", "spans", "thread_map"]

Item = TypeVar("Item")
Result = TypeVar("Result")
_FLOATS_IN_A_LINE = 16  # of the processor's cache


@functools.cache
def _pool(threads: int, _process: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads, "kirchinv")


def thread_map(function: Callable[[Item], Result], items: Iterable[Item], threads: int = 0) -> list[Result]:
    """Results in order. `function` must release the GIL to gain, and must not call this again."""
    threads = threads or thread_count()
    if threads == 1:
        return list(map(function, items))
    return list(_pool(threads, os.getpid()).map(function, items))


def spans(count: int, size: int) -> list[slice]:
    """Nearly equal slices of range(count), none longer than `size`."""
    edges = np.linspace(0, count, -(-count // max(size, 1)) + 1).round().astype(int).tolist()
    return [slice(a, b) for a, b in itertools.pairwise(edges)]


def aligned_zeros(*shape: int, cleared: bool = True) -> Array:
    """float32 zeros that start on a cache line, so that no vector straddles two, with some slack on both sides."""
    count = math.prod(shape)
    allocate = np.zeros if cleared else np.empty
    raw = allocate(count + 4 * _FLOATS_IN_A_LINE, np.float32)
    bytes_to_next_line = -raw.ctypes.data % (_FLOATS_IN_A_LINE * raw.itemsize)
    start = _FLOATS_IN_A_LINE + bytes_to_next_line // raw.itemsize
    return raw[start : start + count].reshape(shape)
