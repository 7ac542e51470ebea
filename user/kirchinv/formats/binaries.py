"""Naming the binary of a new RSF header, so that it never replaces the samples of another."""

from __future__ import annotations

import contextlib
import itertools
import os
import re
import zlib
from collections.abc import Iterable
from pathlib import Path

_NAMED = re.compile(rb'(?:^|\s)(?:in|input_file)=(?:"([^"\n]+)"|(\S+))')
_HEADER_SUFFIXES = (".rsf", ".h", ".hh")
_HEADER_BYTES = 2**20


def is_among(path: str | os.PathLike[str], others: Iterable[str]) -> bool:
    return os.path.isfile(path) and any(os.path.isfile(other) and os.path.samefile(other, path) for other in others)


def named_files(header: bytes) -> list[str]:
    """Every binary that a header names, its history included, and the other inputs of the pipe that made it."""
    return [os.fsdecode(quoted or bare) for quoted, bare in _NAMED.findall(header)]


def binary_for(header: str | os.PathLike[str], prefix: str, inputs: Iterable[str] = ()) -> str:
    """NAME@ in the datapath `prefix`, or beside the header if there is none.

    A header that was renamed or copied still names that file, as may one of the `inputs`. A number is then added.
    """
    usual, inputs = _usual_name(Path(header), prefix), list(inputs)
    if os.path.isfile(usual):
        inputs += binaries_of_neighbours(Path(header))
    names = itertools.chain([usual], (f"{usual[:-1]}.{number}@" for number in itertools.count(2)))
    return next(name for name in names if not is_among(name, inputs))


def _usual_name(header: Path, prefix: str) -> str:
    if not prefix:
        return f"{header}@"
    if header.absolute().parent == Path.cwd():
        return f"{prefix}{header.name}@"
    if not header.is_absolute() and os.path.isdir(os.path.dirname(f"{prefix}{header}")):
        return f"{prefix}{header}@"
    # Headers of one name in two folders must not share a binary.
    return f"{prefix}{header.name}{zlib.crc32(os.fsencode(header.absolute())):08x}@"


def binaries_of_neighbours(header: Path) -> list[str]:
    """What the other headers in its folder and in this one keep their samples in."""
    found = []
    for folder in {header.absolute().parent, Path.cwd()}:
        with contextlib.suppress(OSError):
            for other in folder.iterdir():
                if other.suffix.lower() in _HEADER_SUFFIXES and other.is_file() and not is_among(other, [str(header)]):
                    with contextlib.suppress(OSError), other.open("rb") as file:
                        text = file.read(_HEADER_BYTES).partition(b"\x0c\x0c\x04")[0]
                        found += [str(folder / name) for name in named_files(text)[-1:]]
    return found
