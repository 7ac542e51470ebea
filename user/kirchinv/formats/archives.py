"""Field files that come compressed, or several to an archive."""

from __future__ import annotations

import bz2
import contextlib
import gzip
import lzma
import re
import shutil
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from typing import IO, Any

from kirchinv.core.errors import InputError, log, require
from kirchinv.formats.staging import temporary_file

_STREAMS: dict[bytes, Callable[[str], Any]] = {b"\x1f\x8b\x08": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ\0": lzma.open}
_OTHERS = {b"\x28\xb5\x2f\xfd": "zstd -d", b"\x1f\x9d\x90": "uncompress", b"7z\xbc\xaf": "7z x", b"Rar!": "unrar x"}
_NOT_TRACES = re.compile(
    r"(^|/)(\.[^/.]|__MACOSX/|readme)|\.(txt|md|pdf|log|csv|xml|html?|png|jpe?g|docx?|xlsx?)$", re.I
)


def natural_order(name: str) -> list[Any]:
    """So that shot9 comes before shot10."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"([0-9]+)", name))]


def unpacked(path: str, name: str, scratch: str, files: contextlib.ExitStack) -> list[tuple[str, str]]:
    """The path and name of each plain file within one; `files` removes the temporary copies."""
    with open(path, "rb") as file:
        start = file.read(262)
    for magic, command in _OTHERS.items():
        require(
            not start.startswith(magic), f"{name} is compressed in a way that is not read here; try {command} first"
        )
    found = []
    try:
        for stream, inner in _members(path, name, start):
            copy = str(files.enter_context(temporary_file(scratch)))
            with stream, open(copy, "wb") as plain:
                shutil.copyfileobj(stream, plain, 2**20)
            found += unpacked(copy, inner, scratch, files)
    except (EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, tarfile.TarError, OSError) as error:
        if getattr(error, "errno", None):
            raise
        raise InputError(f"{name} is compressed, but truncated or damaged: {str(error)[:80]}") from None
    return found or [(path, name)]


def _members(path: str, name: str, start: bytes) -> Iterator[tuple[IO[bytes], str]]:
    for magic, opened in _STREAMS.items():
        if start.startswith(magic):
            yield opened(path), name
    if start.startswith(b"PK\3\4"):
        with zipfile.ZipFile(path) as zipped:
            for inner in _wanted([info.filename for info in zipped.infolist() if not info.is_dir()], name):
                yield zipped.open(inner), f"{name} ({inner})"
    if start[257:] == b"ustar":
        with tarfile.open(path) as tar:
            for inner in _wanted([info.name for info in tar if info.isfile()], name):
                if stream := tar.extractfile(inner):
                    yield stream, f"{name} ({inner})"


def _wanted(members: list[str], name: str) -> list[str]:
    if skipped := [member for member in members if _NOT_TRACES.search(member)]:
        log.warning(f"{name}: {len(skipped)} file(s) such as {skipped[0]} are not taken for traces")
    require(len(skipped) < len(members), f"{name} is an archive that holds no traces")
    return sorted(set(members) - set(skipped), key=natural_order)
