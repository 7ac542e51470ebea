"""How a flow's steps are run: one at a time or side by side, on one cluster, and with their costs noted."""

from __future__ import annotations

import contextlib
import itertools
import os
import re
import resource
import shlex
import shutil
import subprocess
import sys
import sysconfig
import threading
import time
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path

from SCons import Script

from kirchinv.cli.flow_times import StepCost
from kirchinv.cli.launcher import LIGHT_PROGRAMS, MAXRSS_UNIT, Command, Launcher, Outcome
from kirchinv.compute.progress import NO_BAR
from kirchinv.core.machine import thread_count
from kirchinv.jobs.cluster import SHARED_CLUSTER

_MOST_LIGHT_STEPS = 4  # at once: each takes a few hundred megabytes, and more would only wait for the main chain
_NICENESS = 5  # of a light step beside the main chain, which then gets three quarters of a core that they share
_PROGRAM = re.compile(r"(?:^|[\s/|])(sfki[a-z]+)(?=\s|$)")
_WORKERS = re.compile(r"\sworkers=(\d+)(?=\s|$)")
# A command that needs no shell: < FILE PROGRAM ARGUMENTS > FILE, with nothing in its words to expand.
_WORD = r"""(?:[\w.,:=/+@%-]|'[^']*'|"[^"$`\\]*")+"""
_PLAIN_COMMAND = re.compile(rf"< +({_WORD})((?: +{_WORD})+) +> +({_WORD}) *")


def is_light(command: str) -> bool:
    """Whether it runs light programs of ours, and no heavy one."""
    names = set(_PROGRAM.findall(command))
    return bool(names) and names <= LIGHT_PROGRAMS.keys()


class Lanes:
    """Steps in different lanes may run side by side. Heavy steps share one lane, and so do Python steps.

    A lane is a side effect, in SCons's terms: a file, here never made, that no two steps may write at once.
    """

    def __init__(self) -> None:
        self.are_open = False
        self._light_lanes: Iterator[int] = iter(())

    def open(self) -> None:
        """Run the steps that follow side by side, unless there is one core or the user gave -j."""
        light_count = min(thread_count(), _MOST_LIGHT_STEPS)
        if light_count == 1 or Script.GetOption("num_jobs") != 1:
            return
        jobs = light_count + 2
        Script.SetOption("num_jobs", jobs)
        self.are_open = Script.GetOption("num_jobs") == jobs  # -j1 overrides it
        self._light_lanes = itertools.cycle(range(light_count))

    def lane_for(self, command: str | None) -> str:
        """`command` is None for a Python step."""
        if command is None:
            return ".lane-python"
        return f".lane-light-{next(self._light_lanes)}" if is_light(command) else ".lane-heavy"


class Runner:
    """Runs the steps of one flow, from any thread, and notes their costs."""

    def __init__(self) -> None:
        self.lanes = Lanes()
        self.start = time.monotonic()
        self._costs: list[StepCost] = []
        self._python_seconds = 0.0
        self._launcher = Launcher()
        self._clusters: dict[str, _LocalCluster] = {}
        self._cluster_lock = threading.Lock()
        self._python_lock = threading.Lock()

    def run_command(self, target: str, line: str, environment: dict[str, str]) -> int:
        """Run a command line so that a failure anywhere in its pipe counts, and return its exit status."""
        start = time.monotonic()
        bash = shutil.which("bash")
        shell = [bash, "-o", "pipefail"] if bash else ["sh"]
        niceness = 0
        if self.lanes.are_open and is_light(line):
            niceness = _NICENESS
            environment = environment | {NO_BAR: "1"}
        if worker_counts := _WORKERS.findall(line):
            environment = environment | self._cluster_variable(worker_counts[-1], environment)
        command = Command([*shell, "-c", line], environment, os.getcwd(), start, niceness)
        outcome = self._launcher.run(_without_shell(command, line))
        programs = ", ".join(dict.fromkeys(_PROGRAM.findall(line)))
        name = f"{target} ({programs})" if programs else target
        self._costs.append(StepCost(name, time.monotonic() - start, outcome.processor_seconds, outcome.peak_bytes))
        return outcome.status

    @contextlib.contextmanager
    def python_step(self, target: str) -> Iterator[None]:
        """Python steps run one at a time, since they share matplotlib's settings. Their memory is that of scons."""
        with self._python_lock:
            start = time.monotonic()
            earlier_seconds = time.process_time()
            try:
                yield
            finally:
                processor_seconds = time.process_time() - earlier_seconds
                self._python_seconds += processor_seconds
                self._costs.append(StepCost(target, time.monotonic() - start, processor_seconds, _own_peak_bytes()))

    def finish(self) -> list[StepCost]:
        """End the processes that served the steps. Returns the costs of all, or nothing if no step ran."""
        self._launcher.stop()
        if not self._costs:
            return []
        own_cost = StepCost("scons itself", 0.0, time.process_time() - self._python_seconds, _own_peak_bytes())
        return [*self._costs, *(cluster.stop() for cluster in self._clusters.values()), own_cost]

    def _cluster_variable(self, workers: str, environment: Mapping[str, str]) -> dict[str, str]:
        """The variable that sends a step with workers= to the flow's cluster, which the first such step starts."""
        with self._cluster_lock:
            if workers not in self._clusters:
                self._clusters[workers] = _LocalCluster(workers, environment)
            address = self._clusters[workers].address
        return {SHARED_CLUSTER: f"{workers} {address}"} if address else {}


class _LocalCluster:
    """Dask workers on loopback. If they cannot start, `address` is empty: the step then tries, and says why not."""

    def __init__(self, workers: str, environment: Mapping[str, str]) -> None:
        self._name = f"the cluster of {workers} workers"
        arguments = [sys.executable, "-P", "-m", "kirchinv.jobs.cluster", workers]
        pipe = subprocess.PIPE
        # In a session of its own, it is spared by Ctrl-C. It ends when its stdin closes, as it does when scons ends.
        self._process = subprocess.Popen(
            arguments, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL, env=environment, start_new_session=True
        )
        assert self._process.stdout
        self.address = self._process.stdout.readline().decode().strip()

    def stop(self) -> StepCost:
        """Its wall time is already counted in the steps that waited for it."""
        assert self._process.stdin
        self._process.stdin.close()
        outcome = Outcome.of_child(self._process.pid)
        self._process.returncode = outcome.status
        return StepCost(self._name, 0.0, outcome.processor_seconds, outcome.peak_bytes)


def _own_peak_bytes() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * MAXRSS_UNIT


def _without_shell(command: Command, line: str) -> Command:
    """The command in the form that the launcher forks, if it is one light program of this installation."""
    match = _PLAIN_COMMAND.fullmatch(line)
    if not match or sys.platform != "linux":  # elsewhere, numerical libraries do not survive a fork
        return command
    (stdin,), (program, *arguments), (stdout,) = map(shlex.split, match.groups())
    name = Path(program).name
    installed = os.path.join(sysconfig.get_path("scripts"), name)
    if name not in LIGHT_PROGRAMS or shutil.which(program, path=command.environment.get("PATH")) != installed:
        return command
    return replace(command, words=[name, *arguments], stdin=stdin, stdout=stdout)
