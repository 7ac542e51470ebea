"""The passes of a processing step over its traces: on threads here, or on the cluster of its Scratch.

A task only reads, and returns what it found. The caller stores that, so no result depends on the order of the tasks.
To reach a cluster a task must pickle, as a method does, or a functools.partial of a module's function.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, TypeVar

from kirchinv.compute.threads import thread_map
from kirchinv.core.machine import thread_count
from kirchinv.jobs.scratch import Scratch

Part = TypeVar("Part")
Result = TypeVar("Result")
_MOST_FOR_ONE = 3 / 4  # of the room, for a task that runs alone: the rest is for results that stay in memory
_PARTS_PER_THREAD = 4  # in a round: threads seldom wait for each other, and the results take little memory
_PARTS_PER_MESSAGE = 16  # sent to a worker at once, if they fit: one alone takes little longer than its message


@dataclass(frozen=True)
class _Job:
    """A task in the form that a cluster takes."""

    task: Callable[[Any], Any]

    def compute(self, part: Any, _advance: object) -> Any:
        return self.task(part)


def worker_count(scratch: Scratch) -> int:
    """The processes that share a step's work. It is at least 1, even before any worker has joined."""
    return max(1, len(scratch.cluster.client.nthreads())) if scratch.cluster else 1


def each_block(
    task: Callable[[Part], Result], blocks: Iterable[Part], scratch: Scratch
) -> Iterator[tuple[Part, Result]]:
    """Each block with its result, in any order. A process does one at a time, so the task may use all its threads."""
    if not scratch.cluster:
        for block in blocks:
            yield block, task(block)
        return
    from kirchinv.jobs import cluster

    numbered = dict(enumerate(blocks))
    results: Iterator[tuple[int, Any]] = cluster.compute(scratch.cluster.client, _Job(task), numbered)
    for number, result in results:
        yield numbered[number], result


def each_part(
    task: Callable[[Part], Result], parts: Iterable[Part], scratch: Scratch, task_bytes: float, what: str
) -> Iterator[tuple[Part, Result]]:
    """The same for small parts, each of which is done on one thread.

    `task_bytes` is the memory that one takes while it runs, of which its result should be a tenth at most. As many run
    at once as fit in half of the room. If not even one fits, the step is refused in the name of `what`.
    """
    scratch.require(task_bytes / 2 / _MOST_FOR_ONE, what)
    most_threads = max(1, int(scratch.room / 2 // task_bytes))
    if scratch.cluster:
        round_size = min(_PARTS_PER_THREAD * most_threads, max(_PARTS_PER_MESSAGE, thread_count()))
    else:
        round_size = _PARTS_PER_THREAD * min(most_threads, thread_count())
    waiting = iter(parts)
    rounds = iter(lambda: list(itertools.islice(waiting, round_size)), [])
    for done, results in each_block(functools.partial(_on_threads, task, most_threads), rounds, scratch):
        yield from zip(done, results, strict=True)
        results.clear()  # free them before the next round is computed


def _on_threads(task: Callable[[Part], Result], most_threads: int, parts: list[Part]) -> list[Result]:
    return thread_map(task, parts, min(most_threads, thread_count()))
