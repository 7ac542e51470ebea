"""The SCons project behind a flow: its environment, how it runs commands, and which files it may replace."""

from __future__ import annotations

import atexit
import contextlib
import functools
import importlib.util
import logging
import os
import shutil
import sys
import sysconfig
import tempfile
import threading
import time
from pathlib import Path
from typing import Any

from SCons import Script
from SCons.Environment import CleanTargets
from SCons.Util import hash_file_signature

from kirchinv.cli.flow_keys import FlowKeys
from kirchinv.cli.flow_remarks import FlowRemarks
from kirchinv.cli.flow_text import revealed
from kirchinv.cli.flow_times import table_of_times
from kirchinv.cli.made_files import MadeFiles
from kirchinv.compute.progress import print_whole
from kirchinv.core.errors import InputError, log
from kirchinv.flow_running import Runner
from kirchinv.flow_sources import outside_state
from kirchinv.formats.datapath import datapath

_PASSED_ON = ("NUMBA_", "KIRCHINV_", "XDG_", "MPL", "DASK_", "TMPDIR")  # the variables that programs need to see
_FOLDERS_IN_DATAPATH = 3  # of the flow's own path, as Madagascar has it
_TIMES = "times.txt"
_running = threading.local()  # `target` is what this thread of scons is making


@functools.cache
def has_madagascar() -> bool:
    return importlib.util.find_spec("rsf") is not None and importlib.util.find_spec("rsf.proj") is not None


@functools.cache
def project() -> Any:
    """The one SCons environment of this run."""
    environment = _madagascar_environment() if has_madagascar() else _plain_environment()
    environment.PrependENVPath("PATH", sysconfig.get_path("scripts"))
    environment["SPAWN"] = _spawn
    environment["PRINT_CMD_LINE_FUNC"] = _print_command
    atexit.register(_report_times, runner())
    atexit.register(_remove_failed_targets)
    remarks = FlowRemarks(_warnings_folder())
    # The functions of Step and Errors warn from this very process.
    log.addFilter(lambda record: record.levelno < logging.WARNING or remarks.is_first_time(record.getMessage()))
    return environment


def _madagascar_environment() -> Any:
    environment = importlib.import_module("rsf.proj").project
    environment["ENV"].update({name: value for name, value in os.environ.items() if name.startswith(_PASSED_ON)})
    environment.AppendENVPath("PATH", os.environ.get("PATH", ""))
    return environment


def _plain_environment() -> Any:
    environment = Script.Environment(ENV=dict(os.environ), tools=[])
    prefix = datapath()
    if prefix and not prefix.startswith("./"):
        # Flows share the datapath, and must not share the names of their binaries.
        folder = os.path.join(prefix, *Path.cwd().parts[1:][-_FOLDERS_IN_DATAPATH:], "")
        os.makedirs(folder, exist_ok=True)
        environment["ENV"]["DATAPATH"] = folder
    return environment


@functools.cache
def command_line() -> FlowKeys:
    """The keys that were given to scons."""
    return FlowKeys(Script.ARGUMENTS, Script.GetLaunchDir())


@functools.cache
def made_files() -> MadeFiles:
    return MadeFiles(Path.cwd(), project()["ENV"].get("DATAPATH") or datapath())


@functools.cache
def runner() -> Runner:
    return Runner()


@functools.cache
def _warnings_folder() -> str:
    folder = tempfile.mkdtemp(prefix="kirchinv-flow-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


def _spawn(sh: str, escape: Any, name: str, words: list[str], env: dict[str, str]) -> int:
    """Run a command so that its programs know that they are in a flow."""
    target = getattr(_running, "target", "")
    remarks = FlowRemarks(_warnings_folder(), command_line().advice(target))
    environment = {variable: str(value) for variable, value in env.items()} | remarks.as_environment()
    return runner().run_command(target or name, revealed(" ".join(words)), environment)


def _print_command(line: str, *_: Any) -> None:
    print_whole(revealed(line).encode(errors="replace").decode(), sys.stdout)


def _report_times(steps: Runner) -> None:
    """Write the table of the steps that ran. It is printed only on success, so that a failure's message stays last."""
    costs = steps.finish()
    if not costs:
        return
    table = table_of_times(costs, time.monotonic() - steps.start)
    with contextlib.suppress(InputError, OSError):  # a file of that name that is the user's own is left alone
        made_files().claim([_TIMES])
        Path(_TIMES).write_text(table + "\n", errors="replace")
        made_files().record([_TIMES])
    if not (Script.GetBuildFailures() or Script.GetOption("silent")):
        _print_command("\n" + table)


def register(targets: Any, command: str | None) -> Any:
    """Build `targets` by default, and protect the user's files from them. `command` is None for a Python step.

    SCons would remove and overwrite a target, whoever made the file. Here it may only if the flow did.
    """
    environment = project()
    made = made_files()
    nodes = environment.arg2nodes(targets)
    for node in nodes:
        name = node.get_internal_path()
        environment.Depends(node, [outside_state(environment, source.get_internal_path()) for source in node.sources])
        if made.is_new and _was_built_before(node):
            made.record([name])
        if os.path.islink(name) and made.includes(name):  # an earlier Input, which SCons could take for up to date
            os.unlink(name)
        if Script.GetOption("clean"):
            CleanTargets.pop(node, None)
            if not made.includes(name):
                environment.NoClean(node)
    if Script.GetOption("clean"):
        # SCons looks for further files to remove only under the first target of a step, so each gets those of all.
        environment.Clean(nodes, [binary for node in nodes for binary in made.binaries(node.get_internal_path())])
        if made.includes(_TIMES):
            environment.Clean(nodes, _TIMES)
    elif runner().lanes.are_open:
        environment.SideEffect(runner().lanes.lane_for(command), nodes)
    environment.Precious(nodes)
    environment.AddPreAction(nodes, Script.Action(_claim, None))
    environment.AddPostAction(nodes, Script.Action(_record, None))
    environment.Default(targets)
    return targets


def _claim(target: Any, source: Any, env: Any) -> int:
    _running.target = target[0].get_internal_path()
    try:
        made_files().claim([node.get_internal_path() for node in target])
    except InputError as error:
        print_whole(f"scons: {error}")
        return 1
    return 0


def _record(target: Any, source: Any, env: Any) -> None:
    _running.target = ""
    made_files().record([node.get_internal_path() for node in target])


def _was_built_before(node: Any) -> bool:
    """In a folder from before the record was kept, SCons's own signatures tell."""
    if not os.path.isfile(node.abspath) or os.path.islink(node.abspath):
        return False
    stored = node.disambiguate().get_stored_info()
    if not getattr(getattr(stored, "binfo", None), "bactsig", None):  # it was never a target
        return False
    then = getattr(stored, "ninfo", None)
    if getattr(then, "csig", None) == hash_file_signature(node.abspath):
        return True
    return bool(getattr(then, "timestamp", None) == node.getmtime() and getattr(then, "size", None) == node.getsize())


def _remove_failed_targets() -> None:
    """The last stage of a pipe may finish its file although an earlier one failed."""
    for failure in Script.GetBuildFailures():
        targets = failure.executor.get_all_targets() if failure.executor else []
        made_files().discard_unfinished([node.get_internal_path() for node in targets], kept="errors.txt")
