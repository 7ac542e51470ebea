"""What a flow's command depends on besides its sources: the program's code, and the files that its keys name."""

from __future__ import annotations

import contextlib
import functools
import os
from typing import Any

from SCons import Script

from kirchinv.cli.catalogue import programs
from kirchinv.cli.flow_text import words_of
from kirchinv.cli.keys import collect
from kirchinv.cli.program import Program
from kirchinv.core.errors import InputError
from kirchinv.core.imports import PACKAGE, source_digest
from kirchinv.formats.archives import folder_files
from kirchinv.formats.header_link import LINKS, link_of
from kirchinv.formats.rsf_input import RsfInput
from kirchinv.formats.sps_files import sps_paths
from kirchinv.formats.tapes import tape_paths
from kirchinv.formats.text import to_bool

_MOST_LINKED = 8  # files behind one header; a bound, in case the links run in a circle


def dependencies(environment: Any, stage: str, targets: list[str]) -> Any:
    """Those of one stage of a pipe that makes `targets`."""
    name = stage.split()[0]
    if name not in programs():
        return environment.WhereIs(name) or []
    found = [Script.Value(_program_digest(name))]
    for path in _named_files(programs()[name], words_of(stage)[1:]):
        if path and path not in targets and (os.path.isfile(path) or _is_target(environment, path)):
            node = environment.fs.File(os.path.abspath(path))
            found += [node, outside_state(environment, node.get_internal_path())]
    return found


def _named_files(program: Program, words: list[str]) -> list[str]:
    """The paths among a program's arguments, those of its par= files included.

    Bad arguments are passed over here, since the program itself will explain them.
    """
    given = dict(word.partition("=")[::2] for word in words)
    paths = [word.removeprefix("par=") for word in words if word.startswith("par=")]
    with contextlib.suppress(InputError):
        given = collect(words, program.keys)
    paths += [given.get(key.name, "") for key in program.keys if key.kind == "file"]
    paths += given.get("more", "").split(":")
    with contextlib.suppress(InputError):
        paths += map(str, sps_paths(given.get("head", "")))
    with contextlib.suppress(InputError):
        if to_bool(given.get("write", "n"), "write"):
            paths.append(given.get("tfile", ""))
        else:
            for path in tape_paths(given.get("tape", "")):
                paths += folder_files(path) if os.path.isdir(path) else [path]
    return paths


def _is_target(environment: Any, path: str) -> bool:
    return "$" not in path and not os.path.isdir(path) and bool(environment.fs.Entry(path).has_builder())


def outside_state(environment: Any, path: str) -> Any:
    """What a user's RSF header stands for, and can change without it: its samples and its trace headers."""
    is_made_here = not os.path.islink(path) and _is_target(environment, path)
    if is_made_here or not os.path.isfile(path):
        return []
    files: list[str] = []
    waiting = [path]
    while waiting and len(files) < _MOST_LINKED:
        files.append(waiting.pop())
        with contextlib.suppress(InputError), RsfInput.open(files[-1], quiet=True) as file:
            if file.binary:
                files.append(file.binary)
            links = [link_of(file, key) for key in LINKS]
            waiting += [str(link.find("")) for link in links if link]
    states = [(os.stat(name).st_mtime_ns, os.stat(name).st_size) for name in files[1:]]
    return Script.Value(str(states)) if states else []


@functools.cache
def _program_digest(name: str) -> str:
    return source_digest(PACKAGE / f"M{name.removeprefix('sf')}.py")
