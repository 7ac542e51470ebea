"""Timing whole processes."""

import os
import subprocess
import time
from typing import NamedTuple


class Cost(NamedTuple):
    seconds: float
    megabytes: float  # the peak resident memory of the largest process


def run(*commands: str, **environment: str) -> Cost:
    """Shell commands, side by side."""
    start, peak = time.perf_counter(), 0
    jobs = [
        subprocess.Popen(command, shell=True, env=os.environ | environment, stderr=subprocess.PIPE, text=True)
        for command in commands
    ]
    for job in jobs:
        remarks = job.stderr.read()
        _, status, usage = os.wait4(job.pid, 0)
        job.returncode, peak = status, max(peak, usage.ru_maxrss)
        if status:
            raise SystemExit(f"{job.args}: {remarks}")
    return Cost(time.perf_counter() - start, peak / 1024)


def best(command: str, repeats: int = 3, **environment: str) -> Cost:
    """The fastest of some runs, which leaves out compilation and a cold disk."""
    return min(run(command, **environment) for _ in range(repeats))


def table(title: str, *columns: str) -> None:
    print(f"\n### {title}\n")
    row(*columns)
    print("|---" * len(columns) + "|")


def row(*cells: object) -> None:
    print(
        "| " + " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells) + " |", flush=True
    )
