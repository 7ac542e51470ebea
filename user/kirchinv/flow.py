"""Flow, Result and End for SConstruct files: Madagascar's rsf.proj when it is there, and plain SCons when not.

Step, Errors, Input and keys_for add what an experiment needs beyond running programs.
"""

from __future__ import annotations

import re
import sys
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
from SCons import Script

from kirchinv.api.blocks_of_traces import blocks_of_traces
from kirchinv.api.call import LibraryFiles, Source
from kirchinv.api.files import write
from kirchinv.cli.catalogue import programs
from kirchinv.cli.flow_text import hidden, quoted
from kirchinv.compute.progress import print_whole
from kirchinv.core.axes import Field, shape_of
from kirchinv.core.errors import InputError
from kirchinv.flow_project import command_line, has_madagascar, made_files, project, register, runner
from kirchinv.flow_sources import dependencies
from kirchinv.formats.header_link import carried_keys
from kirchinv.formats.rows import FileRows
from kirchinv.formats.rsf_input import RsfInput, is_rsf
from kirchinv.formats.tapes import tape_paths

__all__ = ["End", "Errors", "Flow", "Input", "Result", "Step", "keys_for"]

Names = str | Sequence[str] | None
_LARGE_BYTES = 2**25  # a source of a Python step that is larger is read only where the step looks at it
_TAPE_KEYS = "sx sy gx gy cdpx cdpy selev gelev sdepth iline xline endian dt unit weighting format domain"
_TAPE_KEYS += " wordtype pretrigger"


def Flow(target: Names, source: Names, flow: str, **options: Any) -> Any:
    """Make the targets by a pipe that reads the first source and writes the first target; ".rsf" is implied.

    With Madagascar, `options` go to its Flow. Without, stdin=0 and stdout=0 leave a stream alone, and
    split= is ignored.
    """
    targets = _files(target)
    sources = _files(source)
    pipe = hidden(flow.replace("\n", " "))
    stages = [_with_prefix(stage.strip()) for stage in pipe.split("|") if stage.strip()]
    stages = command_line().with_addressed(targets[0] if targets else "", stages)
    command = " | ".join(stages)
    if has_madagascar() and "&&" not in command:
        made = project().Flow(targets, sources, command, **options) or targets
    else:
        if sources and options.get("stdin", 1):
            command = "< ${SOURCES[0]} " + command
        if options.get("stdout", 1) == 1:
            command += " > ${TARGETS[0]}"
        made = project().Command(targets, sources, command)
    for stage in stages:
        project().Depends(made, dependencies(project(), stage, targets))
    return register(made, command)


def Result(name: str, source: Names, flow: str | None = None) -> Any:
    """Make Fig/NAME.png by a pipe that ends in sfkiplot. One that ends in a Madagascar plot makes its Fig/NAME.vpl."""
    if flow is None:
        flow = str(source)
        source = name
    if has_madagascar() and "kiplot" not in flow:
        return register(project().Result(name, source, flow), flow)
    form = re.search(r"\bformat=(pdf|svg)\b", flow)
    return Flow([f"Fig/{name}.{form[1] if form else 'png'}"], source, flow, suffix=".png")


def Step(target: Names, source: Names, function: Callable[..., Any]) -> Any:
    """Make the targets by a Python function, which takes the sources as Fields and returns one Field for each, a
    matplotlib Figure for a target such as Fig/NAME.png, or a string for a text file."""

    def run(target: Any, source: Any, env: Any) -> None:
        results = function(*map(_field, source))
        if isinstance(results, Field | str) or hasattr(results, "savefig"):
            results = [results]
        for file, result in zip(target, results, strict=True):
            if hasattr(result, "savefig"):
                _save(result, Path(str(file)))
            elif isinstance(result, str):
                Path(str(file)).write_text(result)
            else:
                write(str(file), result, packed=True)

    return _python_step(_files(target), _files(source), run, function)


def copy(target: str, source: str) -> Any:
    """Make the target as a copy of the source, a few traces at a time."""

    def run(target: Any, source: Any, env: Any) -> None:
        with LibraryFiles() as files:
            original = Source(str(source[0]), files.open("", str(source[0])))
            traces = blocks_of_traces(original.rows(), original.axes, original.unit, original.keys)
            files.write(traces, str(target[0]), packed=True)

    return _python_step(_files(target), _files(source), run, copy)


def Errors(source: Names, function: Callable[..., Iterable[tuple[str, float, float | None]]]) -> Any:
    """Write errors.txt from the rows (what, measured, limit or None) that `function` yields; fail if one is over."""

    def run(target: Any, source: Any, env: Any) -> int:
        """The SCons action, which returns an exit status."""
        lines = [f"{'':<64} measured     limit"]
        has_failed = False
        for what, value, limit in function(*map(_field, source)):
            line = f"{what:<64} {value:8.4f}"
            if limit is not None:
                line += f"  {limit:>8g}"
                if not value <= limit:  # NaN fails too
                    line += "  OUT OF BOUNDS"
                    has_failed = True
            lines.append(line)
        Path(str(target[0])).write_text("\n".join(lines) + "\n")
        print_whole("\n".join(lines), sys.stdout)
        return 1 if has_failed else 0

    return _python_step(["errors.txt"], _files(source), run, function)


def Input(name: str, key: str, headers: str | None = None) -> str | None:
    """The user's file KEY=PATH from the command line as the source `name`, which is returned; None if it is not given.

    With `headers`, a file that is not RSF is read as SEG-Y or SU, and its trace headers become that target.
    """
    given = command_line().input_path(key)
    if given is None:
        return None
    path = Path(given)
    try:
        if headers and not is_rsf(path):
            link = f"{name}.segy"
        elif headers and (path.is_dir() or not path.exists()) and tape_paths(str(path)):  # a folder, list or pattern
            link = ""
        else:
            link = f"{name}.rsf"
            if is_rsf(path):
                with RsfInput.open(path, f"{key}={path}", quiet=True):
                    pass
        # A link with a plain name keeps the user's own spelling out of every command.
        if link and path.resolve() != Path(link).resolve():
            made_files().claim([link])
            Path(link).symlink_to(path.resolve())
            made_files().record([link])
    except InputError as error:
        stop(str(error))
    if headers and link != f"{name}.rsf":
        tape = "" if link else "tape=" + quoted(str(path))
        keys = keys_for("sfkisegy", _TAPE_KEYS)
        Flow([name, headers], link, f"sfkisegy {tape} tfile=${{TARGETS[1]}} {keys}")
    return name


def keys_for(program: str, names: str | None = None, without: str = "") -> str:
    """The keys on the scons command line that `program` knows, quoted for a command: those in `names`, or else all but
    vel, those `without` and those that an earlier Input took.

    vel must be asked for by name, because it would override the velocity that the flow itself gives to the program.
    Keys that are addressed, as sfkiscan.dx=25 or STEP.dx=25, are not among them: Flow itself delivers those.
    """
    return command_line().plain(program, names, f"vel {without}")


def own_key(name: str) -> str:
    """The value of a key that the flow itself reads."""
    return command_line().read(name) or ""


def End() -> None:
    """The last line of a flow. It checks that every key on the command line found a use."""
    try:
        command_line().require_one_step_each()
    except InputError as error:
        stop(str(error))
    if unused := command_line().unused():
        print(f"scons: this flow has no use for {'=, '.join(unused)}=", file=sys.stderr)
    if has_madagascar():
        project().End()


def stop(message: str) -> NoReturn:
    print(f"scons: {message}", file=sys.stderr)
    sys.exit(1)


def _files(names: Names) -> list[str]:
    """A name without a suffix means an RSF file."""
    if isinstance(names, str):
        names = names.split()
    return [name if "." in name else f"{name}.rsf" for name in names or []]


def _with_prefix(stage: str) -> str:
    """As in Madagascar, a program's "sf" may be left out."""
    return f"sf{stage}" if f"sf{stage.split()[0]}" in programs() else stage


def _field(source: Any) -> Field:
    """An RSF file. A large one is mapped into memory, in such a way that changes to it do not reach the disk."""
    with RsfInput.open(str(source)) as file:
        rows = file.rows()
        if not isinstance(rows, FileRows) or file.size < _LARGE_BYTES or not rows.dtype.isnative:
            return file.read(carried_keys(file))
        values = np.asarray(np.memmap(rows.path, rows.dtype, "c", rows.offset, shape_of(file.axes)))
        return Field(values, file.axes, file.header.keys.get("unit", ""), carried_keys(file))


def _save(figure: Any, path: Path) -> None:
    from kirchinv.plots.style import settle_layout

    if path.suffix == ".png":
        settle_layout(figure)
    figure.savefig(str(path))


def _python_step(targets: list[str], sources: list[str], run: Callable[..., Any], function: Callable[..., Any]) -> Any:
    """`run` is the SCons action. It calls the user's `function`, and is repeated when that one's file changes."""

    def timed(target: Any, source: Any, env: Any) -> Any:
        with runner().python_step(targets[0]):
            return run(target, source, env)

    shown = f"{function.__name__}({', '.join(sources)}) > {' '.join(targets)}"
    made = project().Command(targets, sources, Script.Action(timed, shown))
    project().Depends(made, function.__code__.co_filename)
    return register(made, None)
