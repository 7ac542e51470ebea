"""Running the independent blocks of a job: here or on a cluster, with or without checkpoints."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from kirchinv.core.axes import Array
from kirchinv.core.errors import require
from kirchinv.core.machine import byte_count, memory_limit, size_text
from kirchinv.parallel.checkpoint import Checkpoint
from kirchinv.parallel.threads import Progress

Advance = Callable[[float], None]
_PROCESS = 220 * 2**20  # Python, numpy, numba and LLVM, with the kernels loaded
_LEAST_ROOM = 32 * 2**20
_SHARED_BLOCKS = 8  # a job that is restarted or shared is cut into at least this many


@dataclass(frozen=True, kw_only=True)
class Resources:
    """`memory` is bytes, or a size such as "4G"; the default is half of the machine's or the cgroup's."""

    memory: int | str | None = None
    checkpoint: str | None = None
    scheduler: str | None = None
    workers: int | None = None

    def room(self, held: float = 0) -> int:
        """Bytes that a block may use, given those that the job holds throughout."""
        bound = byte_count(self.memory) if isinstance(self.memory, str) else self.memory or memory_limit() // 2
        needed = int(_PROCESS + held)
        require(
            bound >= needed + _LEAST_ROOM,
            f"memory={size_text(bound)} is too little: this job needs at least {size_text(needed + _LEAST_ROOM)}",
        )
        return bound - needed

    @property
    def least_blocks(self) -> int:
        return max(_SHARED_BLOCKS, 2 * (self.workers or 0)) if self.checkpoint or self.scheduler or self.workers else 1


class Job(Protocol):
    """It must pickle, to reach a cluster. Parts are made of slices."""

    def compute(self, part: Any, advance: Advance) -> Array: ...

    def fingerprint(self) -> str:
        """A digest of all that the result depends on."""


def run_blocks(job: Job, parts: Sequence[Any], resources: Resources, what: str) -> Iterator[tuple[Any, Array]]:
    """Each part with its result, in any order. A checkpoint's own parts replace `parts`."""
    require(not (resources.scheduler and resources.workers), "give scheduler= or workers=, not both")
    with contextlib.ExitStack() as stack:
        store = None
        if resources.checkpoint:
            store = Checkpoint(resources.checkpoint, job.fingerprint(), parts)
            parts = store.parts
        done = [i for i in range(len(parts)) if store and store.has(i)]
        waiting = sorted(set(range(len(parts))) - set(done))
        remote = None
        if waiting and (resources.scheduler or resources.workers):
            from kirchinv.parallel import cluster

            client = stack.enter_context(cluster.connect(resources.scheduler, resources.workers))
            remote = cluster.compute(client, job, {i: parts[i] for i in waiting})
        progress = stack.enter_context(Progress(what))
        local = ((i, job.compute(parts[i], lambda share: progress.advance(share / len(parts)))) for i in waiting)
        for i, result in remote or local:
            if store:
                store.save(i, result)
            progress.advance(1 / len(parts) if remote else 0)
            yield parts[i], result
            del result
        for i in done:
            assert store
            yield parts[i], store.load(i)
