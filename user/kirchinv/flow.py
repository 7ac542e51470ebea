"""Flow, Result and End for SConstruct files: Madagascar's rsf.proj when it is there, and plain SCons when not.

Step, Errors, Input and keys_for add what an experiment needs beyond running programs.
"""

from __future__ import annotations

import atexit
import functools
import importlib.util
import os
import re
import shlex
import shutil
import subprocess
import sys
import sysconfig
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NoReturn

from SCons import Script

from kirchinv.cli.catalogue import programs
from kirchinv.core.axes import Field
from kirchinv.core.errors import InputError
from kirchinv.core.imports import PACKAGE, source_digest
from kirchinv.formats.datapath import datapath
from kirchinv.formats.rsf_input import RsfInput, read_rsf
from kirchinv.formats.rsf_output import write_rsf

__all__ = ["End", "Errors", "Flow", "Input", "Result", "Step", "keys_for"]

Names = str | Sequence[str] | None
_STAGE = re.compile(r"""(?:'[^']*'|"[^"]*"|[^|'"])+""")
_PASSED_ON = ("NUMBA_", "KIRCHINV_", "XDG_", "MPL", "DASK_", "TMPDIR")
_used_keys: set[str] = set()
_binaries: dict[str, Any] = {}  # the state of the samples behind each Input


def Flow(target: Names, source: Names, flow: str, **options: Any) -> Any:
    """Make the targets by a pipe that reads the first source and writes the first target; ".rsf" is implied.

    With Madagascar, `options` go to its Flow. Without, stdin=0 and stdout=0 leave a stream alone, and
    split= is ignored.
    """
    targets, sources = _files(target), _files(source)
    stages = [_with_prefix(stage.strip()) for stage in _STAGE.findall(" ".join(flow.split("\n")))]
    command = " | ".join(stages)
    # rsf.proj cuts a command at every | and &&, even in quotes.
    if _madagascar() and not any("|" in stage or "&&" in stage for stage in stages):
        made = _project().Flow(targets, sources, command, **options) or targets
    else:
        reads = "< ${SOURCES[0]} " if sources and options.get("stdin", 1) else ""
        made = _project().Command(
            targets, sources, reads + command + (" > ${TARGETS[0]}" if options.get("stdout", 1) == 1 else "")
        )
    for stage in stages:
        name = stage.split()[0]
        _project().Depends(
            made, Script.Value(_program_digest(name)) if name in programs() else _project().WhereIs(name) or []
        )
    return _registered(made, targets)


def Result(name: str, source: Names, flow: str | None = None) -> Any:
    """Make Fig/NAME.png by a pipe that ends in sfkiplot. One that ends in a Madagascar plot makes its Fig/NAME.vpl."""
    if flow is None:
        source, flow = name, str(source)
    if _madagascar() and "kiplot" not in flow:
        return _project().Result(name, source, flow)
    form = re.search(r"\bformat=(pdf|svg)\b", flow)
    return Flow([f"Fig/{name}.{form[1] if form else 'png'}"], source, flow, suffix=".png")


def Step(target: Names, source: Names, function: Callable[..., Field | Sequence[Field]]) -> Any:
    """Make the targets by a Python function, which takes the sources as Fields and returns one Field for each."""

    def run(target: Any, source: Any, env: Any) -> None:
        results = function(*(read_rsf(str(file)) for file in source))
        for file, result in zip(target, [results] if isinstance(results, Field) else results, strict=True):
            write_rsf(str(file), result, packed=True)

    return _python(_files(target), _files(source), run, function)


def Errors(source: Names, function: Callable[..., Iterable[tuple[str, float, float | None]]]) -> Any:
    """Write errors.txt from the rows (what, measured, limit or None) that `function` yields; fail if one is over."""

    def run(target: Any, source: Any, env: Any) -> int:
        rows = list(function(*(read_rsf(str(file)) for file in source)))
        over = [limit is not None and not value <= limit for _, value, limit in rows]
        lines = [f"{'':<64} measured     limit"]
        for (what, value, limit), failed in zip(rows, over, strict=True):
            bound = "" if limit is None else f"{limit:g}"
            lines.append(f"{what:<64} {value:8.4f}  {bound:>8}{'  OUT OF BOUNDS' * failed}".rstrip())
        Path(str(target[0])).write_text("\n".join(lines) + "\n")
        print("\n".join(lines))
        return int(any(over))

    return _python(["errors.txt"], _files(source), run, function)


def Input(name: str, key: str, headers: str | None = None) -> str | None:
    """The user's file KEY=PATH from the command line as the source `name`, which is returned; None if it is not given.

    With `headers`, a file that is not RSF is read as SEG-Y or SU, and its trace headers become that target.
    """
    _used_keys.add(key)
    if key not in Script.ARGUMENTS:
        return None
    path = Path(Script.GetLaunchDir(), os.path.expanduser(Script.ARGUMENTS[key]))
    try:
        with RsfInput.open(path, f"{key}={path}") as file:
            link, binary = f"{name}.rsf", file.binary
    except InputError as error:
        if not (headers and path.is_file() and "is not RSF" in str(error)):
            _stop(str(error))
        link, binary = f"{name}.segy", None
        Flow(
            [name, headers],
            link,
            f"sfkisegy tfile=${{TARGETS[1]}} {keys_for('sfkisegy', 'sx sy gx gy endian dt unit')}",
        )
    # A link with a plain name keeps the user's own spelling out of every command.
    if path.resolve() != Path(link).resolve():
        if os.path.exists(link) and not os.path.islink(link):
            _stop(f"{key}={path} would replace {link} of an earlier build; run scons -c first")
        Path(link).unlink(missing_ok=True)
        Path(link).symlink_to(path.resolve())
    if binary:
        _binaries[link] = Script.Value((binary, os.stat(binary).st_mtime_ns, os.stat(binary).st_size))
    return name


def keys_for(program: str, names: str | None = None) -> str:
    """The keys on the scons command line that `program` knows (or those of them in `names`), quoted for a command."""
    known = {
        key.name: key for key in programs()[program].keys if (key.name in names.split() if names else key.name != "vel")
    }
    words = []
    for name in sorted(known.keys() & Script.ARGUMENTS.keys()):
        _used_keys.add(name)
        value = Script.ARGUMENTS[name]
        if known[name].kind == "file" and not re.fullmatch(r"[-+\d.eE]+", value):  # some take a number instead
            value = os.path.join(Script.GetLaunchDir(), value)
        words.append(f"{name}={shlex.quote(value)}".replace("$", "$$"))
    return " ".join(words)


def End() -> None:
    if unknown := sorted(Script.ARGUMENTS.keys() - _used_keys - {"TIMER", "CHECKPAR", "ENVIRON", "CLUSTER", "BATCH"}):
        print(f"scons: this flow has no use for {'=, '.join(unknown)}=", file=sys.stderr)
    if _madagascar():
        _project().End()


@functools.cache
def _madagascar() -> bool:
    return importlib.util.find_spec("rsf") is not None and importlib.util.find_spec("rsf.proj") is not None


@functools.cache
def _project() -> Any:
    if _madagascar():
        project = importlib.import_module("rsf.proj").project
        project["ENV"].update({name: value for name, value in os.environ.items() if name.startswith(_PASSED_ON)})
        project.AppendENVPath("PATH", os.environ.get("PATH", ""))
    else:
        project = Script.Environment(ENV=dict(os.environ), tools=[])
        if (prefix := datapath()) and not prefix.startswith("./"):
            # Flows share the datapath, and must not share the names of their binaries.
            project["ENV"]["DATAPATH"] = os.path.join(prefix, *Path.cwd().parts[1:][-3:], "")
            os.makedirs(project["ENV"]["DATAPATH"], exist_ok=True)
    project.PrependENVPath("PATH", sysconfig.get_path("scripts"))
    if bash := shutil.which("bash"):
        project["SPAWN"] = lambda sh, escape, name, words, env: subprocess.call(
            [bash, "-o", "pipefail", "-c", " ".join(words)], env=env
        )
    atexit.register(_remove_failed_targets)
    return project


def _stop(message: str) -> NoReturn:
    print(f"scons: {message}", file=sys.stderr)
    sys.exit(1)


def _files(names: Names) -> list[str]:
    return [
        name if "." in name else f"{name}.rsf" for name in (names.split() if isinstance(names, str) else names or [])
    ]


def _with_prefix(stage: str) -> str:
    return f"sf{stage}" if f"sf{stage.split()[0]}" in programs() else stage


def _python(targets: list[str], sources: list[str], run: Callable[..., Any], function: Callable[..., Any]) -> Any:
    made = _project().Command(
        targets, sources, Script.Action(run, f"{function.__name__}({', '.join(sources)}) > {' '.join(targets)}")
    )
    _project().Depends(made, function.__code__.co_filename)
    return _registered(made, targets)


def _registered(made: Any, targets: list[str]) -> Any:
    prefix = _project()["ENV"].get("DATAPATH", "")
    for node in _project().arg2nodes(made):
        _project().Depends(node, [_binaries[str(source)] for source in node.sources if str(source) in _binaries])
    for name in targets:
        if os.path.islink(name):  # an earlier Input; writing through it would destroy the user's file
            os.unlink(name)
    _project().Clean(made, [f"{start}{name}@" for name in targets if name.endswith(".rsf") for start in {prefix, ""}])
    _project().Default(made)
    return made


@functools.cache
def _program_digest(name: str) -> str:
    return source_digest(PACKAGE / f"M{name[2:]}.py")


def _remove_failed_targets() -> None:
    """The last stage of a pipe may finish its file although an earlier one failed."""
    for failure in Script.GetBuildFailures():
        for node in failure.executor.get_all_targets() if failure.executor else []:
            if node.name != "errors.txt":
                Path(node.abspath).unlink(missing_ok=True)
