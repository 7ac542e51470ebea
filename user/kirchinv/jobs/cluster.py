"""Blocks on a Dask cluster. Workers open the data by its path, so they must share the file system."""

from __future__ import annotations

import asyncio
import contextlib
import importlib
import logging
import os
import pickle
from collections.abc import Iterator
from concurrent.futures import CancelledError
from typing import Any

from kirchinv.core.axes import Array
from kirchinv.core.errors import InputError, log
from kirchinv.core.imports import package_digest
from kirchinv.core.machine import thread_count
from kirchinv.core.public import VERSION

_CONNECT_SECONDS = 5


@contextlib.contextmanager
def connect(address: str | None, workers: int | None) -> Iterator[Any]:
    """A client of the scheduler at `address`, or of a new cluster of `workers` processes on loopback."""
    try:
        import distributed
    except ImportError:
        raise InputError("scheduler= and workers= need Dask: install kirchinv with the extra [cluster]") from None
    for name in "distributed", "distributed.client", "tornado", "asyncio":
        logging.getLogger(name).setLevel(logging.CRITICAL)
    with contextlib.ExitStack() as stack:
        if workers:
            environment = {"OMP_NUM_THREADS": str(max(1, thread_count() // workers))}
            local = distributed.LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
                memory_limit=0,
                silence_logs=logging.CRITICAL,
            )
            client = stack.enter_context(distributed.Client(stack.enter_context(local)))
            client.run(_set_environment, environment)
        else:
            try:
                client = stack.enter_context(distributed.Client(address, timeout=_CONNECT_SECONDS))
            except (OSError, ValueError, RuntimeError) as error:
                raise InputError(f"scheduler={address} cannot be reached: {str(error).splitlines()[0]}") from None
            if not client.nthreads():
                log.info(f"scheduler={address} has no workers yet; waiting for them")
        yield client


def compute(client: Any, job: Any, parts: dict[int, Any]) -> Iterator[tuple[int, Array]]:
    """Results as they finish. The job is a task rather than scattered data, so it outlives any worker."""
    import distributed

    address, running = client.scheduler.address, distributed.as_completed()
    try:
        load, compute_part = _checked_tasks()
        shared, waiting = client.submit(load, pickle.dumps(job), pure=False), list(parts.items())[::-1]
        while waiting or not running.is_empty():
            # A few blocks ahead of the workers, so that finished ones do not pile up in their memory.
            while waiting and running.count() < 2 * max(1, sum(client.nthreads().values())):
                running.add(client.submit(compute_part, shared, *waiting.pop(), pure=False))
            yield next(running).result()
    except distributed.KilledWorker:
        raise InputError("a block killed every worker that tried it; give a smaller memory=") from None
    except FileNotFoundError as error:
        raise InputError(
            f"a worker cannot open {error.filename}; keep the data and DATAPATH on a shared disk"
        ) from None
    except ImportError as error:
        raise InputError(f"scheduler={address}: {error}") from None
    except (Exception, asyncio.CancelledError) as error:
        if client.status == "running" and not isinstance(error, OSError | CancelledError | asyncio.CancelledError):
            raise
        raise InputError(
            f"the connection to scheduler={address} was lost; with checkpoint=, the same command resumes"
        ) from None


def _checked_tasks() -> tuple[Any, Any]:
    """Nested functions travel whole, so that a worker runs them whichever kirchinv it has, or none."""
    ours = VERSION, package_digest()

    def check() -> None:
        try:
            package = importlib.import_module("kirchinv")
        except ImportError:
            raise ImportError(f"a worker has no kirchinv; install release {ours[0]} for it") from None
        digest = getattr(importlib.import_module("kirchinv.core.imports"), "package_digest", str)()
        if (package.__version__, digest) != ours:
            other = "another build of " * (package.__version__ == ours[0])
            raise ImportError(
                f"a worker runs {other}kirchinv {package.__version__}; install this one, {ours[0]}, for it"
            )

    def load(job: bytes) -> Any:
        check()
        return pickle.loads(job)

    def compute_part(job: Any, number: int, part: Any) -> tuple[int, Any]:
        check()
        return number, job.compute(part, lambda _: None)

    return load, compute_part


def _set_environment(variables: dict[str, str]) -> None:
    os.environ.update(variables)
