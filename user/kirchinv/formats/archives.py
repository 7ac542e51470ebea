"""Field files that come compressed, or several to an archive or a folder."""

from __future__ import annotations

import bz2
import contextlib
import gzip
import lzma
import os
import re
import shutil
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from typing import IO, Any

from kirchinv.core.errors import InputError, log, require
from kirchinv.core.numerics import SAMPLES_IN_A_READ
from kirchinv.formats.spans import Span
from kirchinv.formats.staging import temporary_file

# By a file's first bytes: the function that opens it, or the command that the user must unpack it with.
_OPENERS: dict[bytes, Callable[[Any], Any]] = {b"\x1f\x8b\x08": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ\0": lzma.open}
_COMMANDS = {b"\x28\xb5\x2f\xfd": "zstd -d", b"\x1f\x9d\x90": "uncompress", b"7z\xbc\xaf": "7z x", b"Rar!": "unrar x"}
_ZIP_MARK = b"PK\3\4"
_TAR_MARK = b"ustar"
_TAR_MARK_OFFSET = 257
_MOST_NESTED = 8  # archives within each other: more must be one that holds itself
# The name of a hidden file or of a desktop's metadata, which nobody misses.
_HIDDEN = re.compile(r"(^|/)(\.[^/.]|__MACOSX/|thumbs\.db$|desktop\.ini$)", re.I)
# That of a readme, a document, a picture, or RSF.
_NOT_TRACES = re.compile(
    r"(^|/)readme|\.(txt|md|pdf|log|csv|xml|html?|png|jpe?g|tiff?|bmp|docx?|xlsx?|od[st]|km[lz]|rsf@?)$", re.I
)
# Every field file has bytes that are not text within its first 3600. Accented letters may be in any encoding.
_TEXT = re.compile(rb"[\t\n\r\x1a\x20-\x7e\x80-\xff]+")
_TEXT_PROBE = 4096
# A run of digits, which splitting keeps.
_DIGITS = re.compile(r"([0-9]+)")


def natural_order(name: str) -> list[Any]:
    """A key for sorting, under which shot9 comes before shot10."""
    parts: list[Any] = _DIGITS.split(name)
    parts[1::2] = [int(digits) for digits in parts[1::2]]
    return parts


def folder_files(folder: str) -> list[str]:
    """The paths of all that may be field files in a folder and those within it, in natural order."""
    return [os.path.join(folder, name) for name in _chosen(_names_in(folder))]


class Unpacker:
    """Finds the plain field files within others.

    What must be decompressed goes into one temporary file in the folder `scratch`, which `files` removes. So the
    number of open files does not grow with the number of shots.
    """

    def __init__(self, scratch: str, files: contextlib.ExitStack) -> None:
        self._scratch = scratch
        self._files = files
        self._spool = ""

    def plain_files(self, path: str, name: str) -> list[Span]:
        """Those of a folder, an archive or a compressed file, or else the file itself."""
        if not os.path.isdir(path):
            return self._unpacked(Span.of_file(path, name), 0)
        names = _names_in(path)
        members = (Span.of_file(os.path.join(path, member), f"{name} ({member})") for member in _chosen(names))
        return self._trace_files(members, names, name, 0)

    def _unpacked(self, span: Span, depth: int) -> list[Span]:
        """The plain files within a span that lies in `depth` archives; the span itself if it is plain."""
        name = span.name
        require(depth <= _MOST_NESTED, f"{name} lies within more than {_MOST_NESTED} archives")
        start = span.read(0, _TAR_MARK_OFFSET + len(_TAR_MARK))
        for mark, command in _COMMANDS.items():
            require(
                not start.startswith(mark), f"{name} is compressed in a way that is not read here; try {command} first"
            )
        try:
            for mark, opener in _OPENERS.items():
                if start.startswith(mark):
                    with span.opened() as stream:
                        copy = self._copy(opener(stream), name)
                    return self._unpacked(copy, depth + 1)
            if start.startswith(_ZIP_MARK):
                return self._from_zip(span, depth)
            if start.startswith(_TAR_MARK, _TAR_MARK_OFFSET):
                return self._from_tar(span, depth)
        except (
            EOFError,
            RuntimeError,
            zlib.error,
            lzma.LZMAError,
            zipfile.BadZipFile,
            tarfile.TarError,
            OSError,
        ) as error:
            if getattr(error, "errno", None):  # the system failed, as on a full disk, and the archive may be sound
                raise
            raise InputError(f"{name} is compressed, but truncated or damaged: {str(error)[:80]}") from None
        return [span]

    def _from_zip(self, span: Span, depth: int) -> list[Span]:
        with span.opened() as stream, zipfile.ZipFile(stream) as zipped:
            names = [info.filename for info in zipped.infolist() if not info.is_dir()]
            members = (self._copy(zipped.open(member), f"{span.name} ({member})") for member in _chosen(names))
            return self._trace_files(members, names, span.name, depth)

    def _from_tar(self, span: Span, depth: int) -> list[Span]:
        """A tar holds its files as they are, so they are read in place."""
        with span.opened() as stream, tarfile.open(fileobj=stream, mode="r:") as tar:
            entries = {info.name: info for info in tar if info.isfile() or info.islnk()}
            if span.read(tar.offset, tarfile.BLOCKSIZE) != bytes(tarfile.BLOCKSIZE):
                log.warning(f"{span.name} lacks the end of a tar archive, so it may have lost its last files")

            def member_span(member: str) -> Span:
                name = f"{span.name} ({member})"
                info = entries[member]
                if info.islnk():
                    info = entries.get(info.linkname, info)
                require(info.isfile(), f"{name} is a link to a file that the archive does not hold")
                if info.issparse() and (filled := tar.extractfile(info)):
                    return self._copy(filled, name)
                return Span(span.path, span.start + info.offset_data, info.size, name)

            return self._trace_files(map(member_span, _chosen(list(entries))), list(entries), span.name, depth)

    def _trace_files(self, members: Iterator[Span], names: Sequence[str], name: str, depth: int) -> list[Span]:
        """The plain files within the chosen `members` of an archive or folder, whose files are `names`."""
        skipped = [member for member in names if _NOT_TRACES.search(member) and not _HIDDEN.search(member)]
        found = []
        for member in members:
            for plain in self._unpacked(member, depth + 1):
                if _is_text(plain):
                    skipped.append(plain.name.removeprefix(f"{name} (").removesuffix(")"))
                else:
                    found.append(plain)
        require(found, f"{name} holds no traces: no file in it is SEG-Y, SU or SEG-2")
        if skipped:
            log.warning(f"{name}: {len(skipped)} file(s) such as {skipped[0]} are not taken for traces")
        return found

    def _copy(self, stream: IO[bytes], name: str) -> Span:
        """Append a stream to the temporary file, and close it."""
        if not self._spool:
            self._spool = str(self._files.enter_context(temporary_file(self._scratch)))
        with stream, open(self._spool, "ab") as spool:
            start = spool.tell()
            shutil.copyfileobj(stream, spool, SAMPLES_IN_A_READ)
            return Span(self._spool, start, spool.tell() - start, name)


def _names_in(folder: str) -> list[str]:
    """The paths of its files, from the folder."""

    def stop(error: OSError) -> None:
        raise error

    paths = [os.path.join(parent, name) for parent, _, names in os.walk(folder, onerror=stop) for name in names]
    # A broken link is kept, so that its shot is not lost in silence. A pipe is not, since reading it would wait.
    return [os.path.relpath(path, folder) for path in paths if os.path.isfile(path) or not os.path.exists(path)]


def _chosen(names: Sequence[str]) -> list[str]:
    """The names that may be those of field files, in natural order."""
    chosen = [name for name in dict.fromkeys(names) if not (_HIDDEN.search(name) or _NOT_TRACES.search(name))]
    return sorted(chosen, key=lambda name: (natural_order(name.lower()), name))


def _is_text(span: Span) -> bool:
    """As an observer's log or an SPS file is, whatever its name."""
    return bool(_TEXT.fullmatch(span.read(0, _TEXT_PROBE)))
