"""What this machine offers: cores and memory."""

import contextlib
import contextvars
import math
import os
import re
import resource
from collections.abc import Iterator
from pathlib import Path

from kirchinv.core.errors import InputError, require

_BYTES = {"": 2**20, "k": 2**10, "m": 2**20, "g": 2**30, "t": 2**40}
_CGROUP = Path("/sys/fs/cgroup")
PROCESS_BYTES = 220 * 2**20  # Python, numpy, numba and LLVM, with the kernels loaded
LEAST_ROOM = 32 * 2**20  # for the work itself: with less, a job is refused
_LEAST_DEFAULT = 400 * 2**20  # of memory=, if the machine has it: half of a tight limit would refuse every job
_thread_limit = contextvars.ContextVar("thread_limit", default=2**30)
_given_memory = contextvars.ContextVar("given_memory", default=0)  # memory= of the current call, in bytes


def thread_count() -> int:
    """OMP_NUM_THREADS, or else the cores that this process may use; fewer within `limited_threads`."""
    return min(_usable_threads(), _thread_limit.get())


@contextlib.contextmanager
def limited_threads(count: int) -> Iterator[None]:
    token = _thread_limit.set(count)
    try:
        yield
    finally:
        _thread_limit.reset(token)


def _usable_threads() -> int:
    asked = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    if asked.isdecimal() and int(asked) > 0:
        return int(asked)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def memory_limit() -> int:
    """Bytes of physical memory, or the limit of this process's cgroup or of ulimit if that is less."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for kind in resource.RLIMIT_AS, resource.RLIMIT_DATA:
        soft_limit, _ = resource.getrlimit(kind)
        if soft_limit != resource.RLIM_INFINITY:
            limits.append(soft_limit)
    groups = [Path("/")]
    with contextlib.suppress(OSError):
        groups += [Path(line.split(":", 2)[-1]) for line in Path("/proc/self/cgroup").read_text().splitlines()]
    # The limit of every enclosing group applies too.
    enclosing_groups = {str(folder).lstrip("/") for group in groups for folder in (group, *group.parents)}
    for group in enclosing_groups:
        version_2_file = _CGROUP / group / "memory.max"
        version_1_file = _CGROUP / "memory" / group / "memory.limit_in_bytes"
        for file in version_2_file, version_1_file:
            with contextlib.suppress(OSError, ValueError):
                limits.append(int(file.read_text()))
    return min(limits)


def memory_bound(memory: int | str | None = None) -> int:
    """memory= in bytes. Without it, that of the current call, or else half of the machine's."""
    if isinstance(memory, str):
        return byte_count(memory)
    if memory or _given_memory.get():
        return int(memory or _given_memory.get())
    limit = memory_limit()
    return max(limit // 2, min(limit, _LEAST_DEFAULT))


@contextlib.contextmanager
def limited_memory(memory: int | str | None) -> Iterator[None]:
    """Within this, `free_memory` and `require_memory` keep to memory=, if that was given."""
    token = _given_memory.set(memory_bound(memory) if memory else _given_memory.get())
    try:
        yield
    finally:
        _given_memory.reset(token)


def free_memory() -> int:
    """The bytes of memory= beside the process itself, by which a job chooses the size of its pieces."""
    return max(memory_bound() - PROCESS_BYTES, LEAST_ROOM)


def require_memory(count: float, what: str) -> None:
    """Refuse, before they are allocated, so many bytes if they do not fit in the machine or within a given memory=."""
    require_machine_memory(count, what)
    bound = _given_memory.get()
    if bound and PROCESS_BYTES + count > bound:
        megabytes = math.ceil((PROCESS_BYTES + count + LEAST_ROOM) / 2**20)
        raise InputError(f"memory={size_text(bound)} is too little: {what} needs at least memory={megabytes}M")


def require_least_memory() -> None:
    """Refuse a memory= that leaves no room beside the process itself."""
    least = PROCESS_BYTES + LEAST_ROOM
    bound = memory_bound()
    require(bound >= least, f"memory={size_text(bound)} is too little: this job needs at least {size_text(least)}")


def require_machine_memory(count: float, what: str) -> None:
    """The same whatever memory= says, for a result that is handed to Python."""
    limit = memory_limit()
    require(count <= limit, f"{what} needs {size_text(count)}, and this machine has {size_text(limit)} of memory")


def size_text(count: float) -> str:
    for name, size in ("TB", 2**40), ("GB", 2**30), ("MB", 2**20):
        if count >= size:
            return f"{count / size:.3g} {name}"
    return f"{count:.0f} bytes"


def byte_count(text: str) -> int:
    """Bytes in "500M", "2G" or "1.5GB". A bare number counts megabytes, as in Madagascar."""
    match = re.fullmatch(r"(\d+\.?\d*(?:e\d{1,2})?)\s*([kmgt]?)i?b?", text.strip().lower())
    if not match:
        raise InputError(f"memory={text}: give a size such as 800M or 4G")
    return int(float(match[1]) * _BYTES[match[2]])
