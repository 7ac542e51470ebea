"""Blocks on a Dask cluster. Workers open the data by its path, so they must share the file system."""

from __future__ import annotations

import asyncio
import contextlib
import importlib
import logging
import os
import pickle
import subprocess
import sys
from collections.abc import Iterator
from concurrent.futures import CancelledError
from typing import Any

from kirchinv.core.axes import Array
from kirchinv.core.errors import InputError, log, require
from kirchinv.core.imports import package_digest
from kirchinv.core.machine import thread_count
from kirchinv.core.public import VERSION

# A flow starts one cluster for all its steps, and gives them its number of workers and its address in this variable.
SHARED_CLUSTER = "KIRCHINV_CLUSTER"
_CONNECT_SECONDS = 5
_BLOCKS_PER_THREAD = 2  # submitted at once: workers never wait, and finished blocks do not pile up in their memory


@contextlib.contextmanager
def connect(address: str | None, workers: int | None) -> Iterator[Any]:
    """A client of the scheduler at `address`, or of `workers` processes on loopback: the flow's, or else new ones."""
    shared_workers, _, shared_address = os.environ.get(SHARED_CLUSTER, "").partition(" ")
    if shared_workers == str(workers):
        address = shared_address
        workers = None
    distributed = _quiet_dask()
    with contextlib.ExitStack() as stack:
        if workers:
            address = stack.enter_context(_served_cluster(workers))
        try:
            client = stack.enter_context(distributed.Client(address, timeout=_CONNECT_SECONDS))
        except (OSError, ValueError, RuntimeError) as error:
            raise InputError(f"scheduler={address} cannot be reached: {str(error).splitlines()[0]}") from None
        if not client.nthreads():
            log.info(f"scheduler={address} has no workers yet; waiting for them")
        yield client


def _quiet_dask() -> Any:
    """The module distributed, with its logs silenced."""
    try:
        import distributed
    except ImportError:
        raise InputError("scheduler= and workers= need Dask: install kirchinv with the extra [cluster]") from None
    for name in "distributed", "distributed.client", "tornado", "asyncio":
        logging.getLogger(name).setLevel(logging.CRITICAL)
    return distributed


@contextlib.contextmanager
def _served_cluster(workers: int) -> Iterator[str]:
    """The address of a new cluster on loopback.

    Each worker imports the main module of the process that starts it. That must not be the user's script, which would
    run again, so a process of ours starts them. It ends when its stdin closes, as it does even if this one is killed.
    """
    arguments = [sys.executable, "-P", "-m", __name__, str(workers)]
    environment = os.environ | {
        "PYTHONPATH": os.pathsep.join(os.path.abspath(folder) for folder in sys.path),
        "OMP_NUM_THREADS": str(thread_count()),
    }
    pipe = subprocess.PIPE
    # In a session of its own, it is spared by Ctrl-C, and so can stop its workers in order.
    with subprocess.Popen(arguments, stdin=pipe, stdout=pipe, env=environment, start_new_session=True) as server:
        assert server.stdout
        address = server.stdout.readline().decode().strip()
        require(address, f"workers={workers}: the cluster could not be started")
        yield address


def compute(client: Any, job: Any, parts: dict[int, Any]) -> Iterator[tuple[int, Array]]:
    """The number and result of each part, as they finish. Failures of the cluster become InputErrors."""
    import distributed

    address = client.scheduler.address
    running = distributed.as_completed()
    waiting = list(parts.items())[::-1]
    try:
        load, compute_part = _checked_tasks()
        # The job is sent as a task, and not as scattered data, so that it survives the loss of any worker.
        loaded_job = client.submit(load, pickle.dumps(job), pure=False)
        while waiting or not running.is_empty():
            while waiting and running.count() < _BLOCKS_PER_THREAD * _worker_threads(client):
                number, part = waiting.pop()
                running.add(client.submit(compute_part, loaded_job, number, part, pure=False))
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
        is_from_connection = isinstance(error, OSError | CancelledError | asyncio.CancelledError)
        if client.status == "running" and not is_from_connection:
            raise
        raise InputError(
            f"the connection to scheduler={address} was lost; with checkpoint=, the same command resumes"
        ) from None


def _worker_threads(client: Any) -> int:
    """At least 1, so that blocks are submitted before any worker has joined."""
    return max(1, sum(client.nthreads().values()))


def _checked_tasks() -> tuple[Any, Any]:
    """The two tasks of a worker: to load the job, and to compute a part. Both first check the worker's kirchinv.

    They are nested functions because Dask sends those by value. A worker can then run them with any kirchinv, or none.
    """
    our_version = VERSION
    our_digest = package_digest()

    def check() -> None:
        try:
            package = importlib.import_module("kirchinv")
        except ImportError:
            raise ImportError(f"a worker has no kirchinv; install release {our_version} for it") from None
        imports = importlib.import_module("kirchinv.core.imports")
        digest = imports.package_digest() if hasattr(imports, "package_digest") else ""
        if package.__version__ != our_version or digest != our_digest:
            build = "another build of " if package.__version__ == our_version else ""
            raise ImportError(
                f"a worker runs {build}kirchinv {package.__version__}; install this one, {our_version}, for it"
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


def _serve(workers: int) -> None:
    """Start a cluster on loopback, print its address, and keep it until stdin closes."""
    distributed = _quiet_dask()
    cluster = distributed.LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        memory_limit=0,
        silence_logs=logging.CRITICAL,
    )
    with cluster, distributed.Client(cluster) as client:
        client.run(_set_environment, {"OMP_NUM_THREADS": str(max(1, thread_count() // workers))})
        with contextlib.suppress(BrokenPipeError):  # the caller was stopped meanwhile
            os.write(1, f"{client.scheduler.address}\n".encode())
        os.dup2(2, 1)  # nobody reads any more
        sys.stdin.read()


if __name__ == "__main__":
    _serve(int(sys.argv[1]))
