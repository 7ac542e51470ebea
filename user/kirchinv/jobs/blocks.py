"""Running the independent blocks of a job: here or on a cluster, with or without checkpoints."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from kirchinv.compute.threads import Progress
from kirchinv.core.axes import Array, Window
from kirchinv.core.errors import require
from kirchinv.core.machine import byte_count, limited_threads, memory_limit, size_text, thread_count
from kirchinv.jobs.checkpoint import Checkpoint
from kirchinv.parameters.declaration import group
from kirchinv.parameters.problem import Cluster, Memory, Restart

Advance = Callable[[float], None]
_PROCESS = 220 * 2**20  # Python, numpy, numba and LLVM, with the kernels loaded
_THREAD, _USUAL_THREADS = 16 * 2**20, 2  # the rays, tables and batches of traces of a thread
_LEAST_ROOM = 32 * 2**20
_SHARED_BLOCKS = 8  # a job that is restarted or shared is cut into at least this many


@group
class Resources(Memory, Restart, Cluster):
    """What a job may use. In Python, a number for `memory` counts bytes."""

    inputs: Callable[[], str] | None = None  # gives the fingerprint of what the user asked for
    thread_bytes: int = _THREAD
    survey_bytes: int = 0  # what the threads cannot count on

    @property
    def bound(self) -> int:
        return byte_count(self.memory) if isinstance(self.memory, str) else int(self.memory or 0) or memory_limit() // 2

    @property
    def most_threads(self) -> int:
        """As many as a third of the free memory serves. The first two are counted with the process."""
        free = max(self.bound - _PROCESS - self.survey_bytes - _LEAST_ROOM, 0)
        return max(1, (_USUAL_THREADS * _THREAD + free // 3) // self.thread_bytes)

    @property
    def threads(self) -> int:
        return min(thread_count(), self.most_threads)

    def room(self, held: float = 0) -> int:
        """Bytes that a block may use, given those that the job holds throughout."""
        needed = int(_PROCESS + held + max(self.threads * self.thread_bytes - _USUAL_THREADS * _THREAD, 0))
        require(
            self.bound >= needed + _LEAST_ROOM,
            f"memory={size_text(self.bound)} is too little: this job needs at least {size_text(needed + _LEAST_ROOM)}",
        )
        return self.bound - needed

    def open_checkpoint(self, parts: Sequence[Window], format_1: Callable[[], str]) -> Checkpoint | None:
        if not self.checkpoint:
            return None
        assert self.inputs
        return Checkpoint(self.checkpoint, self.inputs(), parts, None if self.trust else lambda old: old == format_1())

    @property
    def least_blocks(self) -> int:
        return max(_SHARED_BLOCKS, 2 * (self.workers or 0)) if self.checkpoint or self.scheduler or self.workers else 1


class Job(Protocol):
    """It must pickle, to reach a cluster. Parts are made of slices."""

    def compute(self, part: Any, advance: Advance) -> Array: ...

    def format_1_fingerprint(self) -> str:
        """What a checkpoint of format 1 holds for this job."""


@dataclass(frozen=True)
class _WithinThreads:
    job: Job
    threads: int

    def compute(self, part: Any, advance: Advance) -> Array:
        with limited_threads(self.threads):
            return self.job.compute(part, advance)

    def format_1_fingerprint(self) -> str:
        return self.job.format_1_fingerprint()


def run_blocks(job: Job, parts: Sequence[Any], resources: Resources, what: str) -> Iterator[tuple[Any, Array]]:
    """Each part with its result, in any order. A checkpoint's own parts replace `parts`."""
    require(not (resources.scheduler and resources.workers), "give scheduler= or workers=, not both")
    with contextlib.ExitStack() as stack:
        store = resources.open_checkpoint(parts, job.format_1_fingerprint)
        parts, job = store.parts if store else parts, _WithinThreads(job, resources.most_threads)
        done = [i for i in range(len(parts)) if store and store.has(i)]
        waiting = sorted(set(range(len(parts))) - set(done))
        remote = None
        if waiting and (resources.scheduler or resources.workers):
            from kirchinv.jobs import cluster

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
            yield from store.load(i)
