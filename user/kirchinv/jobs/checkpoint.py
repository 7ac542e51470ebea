"""Finished blocks on disk, so that a killed job resumes.

A checkpoint is a folder with manifest.json ({"format", "release", "fingerprint", "parts"}; a part is a list of
[start, stop]) and block-N.npy for each finished part. Every file is written under another name, synced, and renamed.
In format 2 the fingerprint is that of the user's inputs. Format 1 is read too.
"""

from __future__ import annotations

import json
import math
import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import IO

import numpy as np

from kirchinv.core.axes import Array, Window
from kirchinv.core.errors import InputError, log, require
from kirchinv.core.public import VERSION

FORMAT = 2


class Checkpoint:
    """`parts` are the stored ones. Those still to be done are cut, where need be, to the size of the `planned`."""

    def __init__(
        self, folder: str, fingerprint: str, planned: Sequence[Window], verify_format_1: Callable[[str], bool] | None
    ) -> None:
        """`verify_format_1` says whether a fingerprint of that format is this job's. Without it, any is accepted."""
        self.folder, self._name, self._planned = Path(folder), f"checkpoint={folder}", planned
        require(self.folder.is_dir() or not self.folder.exists(), f"{self._name} is a file, not a folder")
        self.folder.mkdir(parents=True, exist_ok=True)
        manifest, shape = self.folder / "manifest.json", _shape(planned)
        self.parts, release = list(planned), VERSION
        if manifest.exists():
            release = self._read(manifest, fingerprint, verify_format_1)
            require(_shape(self.parts) == shape, f"{self._name} holds a result of another size; name another folder")
        else:
            blocks = any(self.folder.glob("block-*.npy"))
            require(not blocks, f"{self._name} holds blocks but no manifest; use an empty folder")
        for number in range(len(self.parts)):
            if not self.has(number):
                self.parts[number], *rest = self._pieces(self.parts[number])
                self.parts += rest
        cuts = [[[cut.start, cut.stop] for cut in part] for part in self.parts]
        content = json.dumps({"format": FORMAT, "release": release, "fingerprint": fingerprint, "parts": cuts})
        self._write(manifest, lambda file: file.write(content.encode()))
        if finished := sum(map(self.has, range(len(self.parts)))):
            maker = f", by release {release}" * (release != VERSION)
            log.warning(f"{self._name}: resuming with {finished} of {len(self.parts)} blocks done{maker}")

    def has(self, number: int) -> bool:
        return self._block(number).exists()

    def load(self, number: int) -> Iterator[tuple[Window, Array]]:
        """A finished block, in pieces no larger than the planned ones."""
        part = self.parts[number]
        for piece in self._pieces(part):
            try:
                stored = np.load(self._block(number), mmap_mode="r")
            except (ValueError, EOFError):
                raise InputError(f"{self._block(number)} is damaged; remove it and run again") from None
            if piece == part:
                yield part, np.load(self._block(number))
                return
            stored = stored.reshape(*(cut.stop - cut.start for cut in part), -1)
            inside = tuple(slice(a.start - b.start, a.stop - b.start) for a, b in zip(piece, part, strict=True))
            yield piece, np.array(stored[inside])

    def save(self, number: int, result: Array) -> None:
        self._write(self._block(number), lambda file: np.save(file, result))

    def _read(self, manifest: Path, fingerprint: str, verify_format_1: Callable[[str], bool] | None) -> str:
        try:
            stored = json.loads(manifest.read_bytes())
            version = stored["format"]
            if version in (1, FORMAT):
                theirs, self.parts = (
                    stored["fingerprint"],
                    [tuple(slice(*cut) for cut in own) for own in stored["parts"]],
                )
                _shape(self.parts)
        except (ValueError, KeyError, TypeError):
            raise InputError(f"{self._name}: manifest.json is damaged or not ours; use an empty folder") from None
        require(version in (1, FORMAT), f"{self._name} has format {version}, and this release reads formats 1 and 2")
        require(
            version == FORMAT or not verify_format_1 or verify_format_1(theirs),
            f"{self._name} has format 1, and its fingerprint cannot be recomputed here: it comes from another "
            "processor or release, or from other inputs or keys; if they are the same, say trust=y",
        )
        require(
            version == 1 or theirs == fingerprint,
            f"{self._name} was made with other inputs or keys; remove it, or name another folder",
        )
        return str(stored.get("release", VERSION))

    def _pieces(self, part: Window) -> list[Window]:
        if _size(part) <= max(map(_size, self._planned)):
            return [part]
        overlaps = (
            tuple(slice(max(a.start, b.start), min(a.stop, b.stop)) for a, b in zip(part, other, strict=True))
            for other in self._planned
        )
        return [piece for piece in overlaps if all(cut.start < cut.stop for cut in piece)]

    def _block(self, number: int) -> Path:
        return self.folder / f"block-{number}.npy"

    def _write(self, path: Path, write: Callable[[IO[bytes]], object]) -> None:
        partial = path.with_suffix(".part")
        try:
            with partial.open("wb") as file:
                write(file)
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path)
        except OSError as error:
            partial.unlink(missing_ok=True)
            raise InputError(f"{self._name} cannot be written: {error.strerror or 'the disk is full'}") from None


def _shape(parts: Sequence[Window]) -> list[int]:
    return [max(cut.stop for cut in cuts) for cuts in zip(*parts, strict=True)]


def _size(part: Window) -> int:
    return math.prod(cut.stop - cut.start for cut in part)
