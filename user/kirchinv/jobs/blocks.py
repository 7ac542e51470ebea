"""Running the independent blocks of a job: here or on a cluster, with or without checkpoints."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from kirchinv.compute.threads import Progress
from kirchinv.core.axes import Array, Window
from kirchinv.core.errors import require
from kirchinv.core.machine import LEAST_ROOM, PROCESS_BYTES, limited_threads, memory_bound, size_text, thread_count
from kirchinv.jobs import format_1
from kirchinv.jobs.checkpoint import Checkpoint
from kirchinv.parameters.declaration import group
from kirchinv.parameters.problem import Cluster, Memory, Restart

Advance = Callable[[float], None]
_THREAD = 16 * 2**20  # the rays, tables and batches of traces of a thread
_USUAL_THREADS = 2  # so many are already counted in PROCESS_BYTES
_SHARED_BLOCKS = 8  # a job that is restarted or shared is cut into at least this many


@group
class Resources(Memory, Restart, Cluster):
    """What a job may use. In Python, a number for `memory` counts bytes."""

    inputs: Callable[[], str] | None = None  # gives the fingerprint of what the user asked for
    thread_bytes: int = _THREAD
    survey_bytes: int = 0  # held for the survey and the velocity, and so not free for threads

    @property
    def bound(self) -> int:
        """memory= in bytes. The default is half of the machine's."""
        return memory_bound(self.memory)

    @property
    def most_threads(self) -> int:
        """The threads that fit in a third of the free memory, and in what the process's share allows for two."""
        free = max(self.bound - PROCESS_BYTES - self.survey_bytes - LEAST_ROOM, 0)
        return max(1, (_USUAL_THREADS * _THREAD + free // 3) // self.thread_bytes)

    @property
    def threads(self) -> int:
        return min(thread_count(), self.most_threads)

    def room(self, held: float = 0) -> int:
        """Bytes that a block may use, given those that the job holds throughout."""
        for_further_threads = max(self.threads * self.thread_bytes - _USUAL_THREADS * _THREAD, 0)
        needed = int(PROCESS_BYTES + held + for_further_threads)
        require(
            self.bound >= needed + LEAST_ROOM,
            f"memory={size_text(self.bound)} is too little: this job needs at least {size_text(needed + LEAST_ROOM)}",
        )
        return self.bound - needed

    def open_checkpoint(self, parts: Sequence[Window], job: Job | None = None) -> Checkpoint | None:
        """The `job` is needed only to recognise a checkpoint of format 1, or of an earlier revision of its method."""
        if not self.checkpoint:
            return None
        assert self.inputs

        def is_this_job(fingerprint: str) -> bool:
            return fingerprint == format_1.fingerprint(job)

        verify_format_1 = None if self.trust else is_this_job
        return Checkpoint(self.checkpoint, self.inputs(), parts, verify_format_1, getattr(job, "revision", 0))

    @property
    def least_blocks(self) -> int:
        if self.checkpoint or self.scheduler or self.workers:
            return max(_SHARED_BLOCKS, 2 * (self.workers or 0))
        return 1


class Job(Protocol):
    """Work that is done in independent parts, each a tuple of slices. It must pickle, to reach a cluster."""

    def compute(self, part: Any, advance: Advance) -> Array: ...


@dataclass(frozen=True)
class _WithinThreads:
    """A job that uses at most `threads`, wherever it runs."""

    job: Job
    threads: int

    def compute(self, part: Any, advance: Advance) -> Array:
        with limited_threads(self.threads):
            return self.job.compute(part, advance)


def run_blocks(job: Job, parts: Sequence[Any], resources: Resources, what: str) -> Iterator[tuple[Any, Array]]:
    """Each part with its result, in any order. `what` names the work in reports of progress.

    If a checkpoint exists, its parts replace `parts`.
    """
    require(not (resources.scheduler and resources.workers), "give scheduler= or workers=, not both")
    checkpoint = resources.open_checkpoint(parts, job)
    finished = []
    if checkpoint:
        parts = checkpoint.parts
        finished = [number for number in range(len(parts)) if checkpoint.has(number)]
    waiting = sorted(set(range(len(parts))) - set(finished))
    job = _WithinThreads(job, resources.most_threads)
    on_cluster = bool(waiting and (resources.scheduler or resources.workers))

    with contextlib.ExitStack() as stack:
        if on_cluster:
            from kirchinv.jobs import cluster

            client = stack.enter_context(cluster.connect(resources.scheduler, resources.workers))
            results = cluster.compute(client, job, {number: parts[number] for number in waiting})
        progress = stack.enter_context(Progress(what))

        def advance(share_of_part: float) -> None:
            progress.advance(share_of_part / len(parts))

        if not on_cluster:
            results = ((number, job.compute(parts[number], advance)) for number in waiting)
        for number, result in results:
            if checkpoint:
                checkpoint.save(number, result)
            advance(1 if on_cluster else 0)  # a local part has reported its progress already
            yield parts[number], result
            del result  # free it before the next one is computed
        if checkpoint:
            for number in finished:
                yield from checkpoint.load(number)
