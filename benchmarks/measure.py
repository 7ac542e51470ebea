"""Timing whole processes."""

import os
import subprocess
import sys
import time
from typing import NamedTuple


class Cost(NamedTuple):
    seconds: float
    megabytes: float  # the peak resident memory of the largest process


# Linux credits a new process with its parent's peak memory, so a small parent in between reports that of its child.
_LAUNCHER = """import os, sys
_, status, usage = os.wait4(os.posix_spawn("/bin/sh", ["sh", "-c", sys.argv[1]], os.environ), 0)
print(usage.ru_maxrss)
sys.exit(status != 0)"""


def run(*commands: str, **environment: str) -> Cost:
    """Shell commands, side by side. They must send their own stdout elsewhere."""
    start, peak = time.perf_counter(), 0
    options = {"env": os.environ | environment, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    jobs = [subprocess.Popen([sys.executable, "-IS", "-c", _LAUNCHER, command], **options) for command in commands]
    for command, job in zip(commands, jobs, strict=True):
        kilobytes, remarks = job.communicate()
        if job.returncode:
            raise SystemExit(f"{command}: {remarks}")
        peak = max(peak, int(kilobytes))
    return Cost(time.perf_counter() - start, peak / 1024)


def median(command: str, repeats: int = 3, **environment: str) -> Cost:
    """The middle one of an odd number of runs."""
    return sorted(run(command, **environment) for _ in range(repeats))[repeats // 2]


def table(title: str, *columns: str) -> None:
    print(f"\n### {title}\n")
    row(*columns)
    print("|---" * len(columns) + "|")


def row(*cells: object) -> None:
    print(
        "| " + " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells) + " |", flush=True
    )
