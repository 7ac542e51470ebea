"""Finished blocks on disk, so that a killed job resumes.

A checkpoint is a folder with manifest.json ({"format", "release", "revision", "fingerprint", "parts"}; a part is a
list of [start, stop]) and block-N.npy for each finished part. Each is written under another name, synced and renamed.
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
    """The finished blocks of one job.

    `parts` are those in the manifest. If this run has less memory than the last, the unfinished ones are cut to the
    size of the `planned` parts.
    """

    def __init__(
        self,
        folder: str,
        fingerprint: str,
        planned: Sequence[Window],
        verify_format_1: Callable[[str], bool] | None,
        revision: int = 0,
    ) -> None:
        """`verify_format_1` says whether a fingerprint of that format is this job's. Without it, any is accepted.

        Blocks of an earlier `revision` of the method are not mixed with new ones.
        """
        self._revision = revision
        self.folder = checkpoint_folder(folder)
        self._name = f"checkpoint={folder}"
        self._planned = planned
        manifest = self.folder / "manifest.json"
        if manifest.exists():
            self.parts, release, stored_revision = self._read_manifest(manifest, fingerprint, verify_format_1)
            is_same_size = _shape(self.parts) == _shape(planned)
            require(is_same_size, f"{self._name} holds a result of another size; name another folder")
            if stored_revision != revision:
                self._set_aside(manifest, stored_revision)
                self.parts = list(planned)
                release = VERSION
        else:
            has_blocks = any(self.folder.glob("block-*.npy"))
            require(not has_blocks, f"{self._name} holds blocks but no manifest; use an empty folder")
            self.parts = list(planned)
            release = VERSION
        self._split_unfinished_parts()
        self._write_manifest(manifest, fingerprint, release)

        finished = sum(map(self.has, range(len(self.parts))))
        if finished:
            maker = f", by release {release}" if release != VERSION else ""
            log.warning(f"{self._name}: resuming with {finished} of {len(self.parts)} blocks done{maker}")

    def has(self, number: int) -> bool:
        return self._block_path(number).exists()

    def load(self, number: int) -> Iterator[tuple[Window, Array]]:
        """A finished block, in pieces no larger than the planned parts."""
        part = self.parts[number]
        path = self._block_path(number)
        for piece in self._pieces(part):
            # Mapped anew for each piece, so that the pages of the earlier pieces leave memory.
            try:
                stored = np.load(path, mmap_mode="r")
            except (ValueError, EOFError):
                raise InputError(f"{path} is damaged; remove it and run again") from None
            if piece == part:
                yield part, np.load(path)
                return
            stored = stored.reshape(*(cut.stop - cut.start for cut in part), -1)
            yield piece, np.array(stored[_relative_to(part, piece)])

    def save(self, number: int, result: Array) -> None:
        write_whole(self._block_path(number), lambda file: np.save(file, result), self._name)

    def _read_manifest(
        self, manifest: Path, fingerprint: str, verify_format_1: Callable[[str], bool] | None
    ) -> tuple[list[Window], str, int]:
        """The stored parts, and the release and revision that made them. A manifest of another job is refused."""
        try:
            stored = json.loads(manifest.read_bytes())
            version = stored["format"]
            if version in (1, FORMAT):
                stored_fingerprint = stored["fingerprint"]
                revision = int(stored.get("revision", 0))
                parts = [tuple(slice(*cut) for cut in part) for part in stored["parts"]]
                _shape(parts)  # raises if the parts are malformed
        except (ValueError, KeyError, TypeError):
            raise InputError(f"{self._name}: manifest.json is damaged or not ours; use an empty folder") from None
        require(version in (1, FORMAT), f"{self._name} has format {version}, and this release reads formats 1 and 2")
        if version == FORMAT:
            require(
                stored_fingerprint == fingerprint,
                f"{self._name} was made with other inputs or keys; remove it, or name another folder",
            )
        elif verify_format_1 and revision == self._revision:
            require(
                verify_format_1(stored_fingerprint),
                f"{self._name} has format 1, and its fingerprint cannot be recomputed here: it comes from another "
                "processor or release, or from other inputs or keys; if they are the same, say trust=y",
            )
        return parts, str(stored.get("release", VERSION)), revision

    def _set_aside(self, manifest: Path, revision: int) -> None:
        """Move the blocks into a folder of their own, which is a checkpoint of that revision."""
        aside = checkpoint_folder(str(self.folder / f"revision-{revision}"))
        write_whole(aside / manifest.name, lambda file: file.write(manifest.read_bytes()), self._name)
        for block in self.folder.glob("block-*.npy"):
            block.replace(aside / block.name)
        log.warning(
            f"{self._name}: its blocks have the amplitudes of another release, so they are computed again; "
            f"the old ones are kept in {aside.name}"
        )

    def _write_manifest(self, manifest: Path, fingerprint: str, release: str) -> None:
        parts = [[[cut.start, cut.stop] for cut in part] for part in self.parts]
        made_by = {"format": FORMAT, "release": release, "revision": self._revision}
        content = json.dumps(made_by | {"fingerprint": fingerprint, "parts": parts})
        write_whole(manifest, lambda file: file.write(content.encode()), self._name)

    def _split_unfinished_parts(self) -> None:
        """The further pieces of a part go last, so that the finished blocks keep their numbers."""
        for number in range(len(self.parts)):
            if not self.has(number):
                first_piece, *further_pieces = self._pieces(self.parts[number])
                self.parts[number] = first_piece
                self.parts += further_pieces

    def _pieces(self, part: Window) -> list[Window]:
        """The part itself if it is no larger than the planned ones, and otherwise its overlaps with them."""
        if _size(part) <= max(map(_size, self._planned)):
            return [part]
        overlaps = (_overlap(part, planned) for planned in self._planned)
        return [piece for piece in overlaps if all(cut.start < cut.stop for cut in piece)]

    def _block_path(self, number: int) -> Path:
        return self.folder / f"block-{number}.npy"


def checkpoint_folder(folder: str) -> Path:
    """The folder that checkpoint= names, made if it does not exist."""
    path = Path(folder)
    require(path.is_dir() or not path.exists(), f"checkpoint={folder} is a file, not a folder")
    path.mkdir(parents=True, exist_ok=True)
    return path


def write_whole(path: Path, write: Callable[[IO[bytes]], object], name: str) -> None:
    """Write under another name, sync and rename, so that a killed job leaves no half-written file at `path`."""
    partial = path.with_suffix(".part")
    try:
        with partial.open("wb") as file:
            write(file)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        partial.unlink(missing_ok=True)
        raise InputError(f"{name} cannot be written: {error.strerror or 'the disk is full'}") from None


def _overlap(first: Window, second: Window) -> Window:
    return tuple(
        slice(max(first_cut.start, second_cut.start), min(first_cut.stop, second_cut.stop))
        for first_cut, second_cut in zip(first, second, strict=True)
    )


def _relative_to(part: Window, piece: Window) -> Window:
    """The piece's slices, counted from the part's corner."""
    return tuple(
        slice(piece_cut.start - part_cut.start, piece_cut.stop - part_cut.start)
        for part_cut, piece_cut in zip(part, piece, strict=True)
    )


def _shape(parts: Sequence[Window]) -> list[int]:
    """The shape of the array that the parts tile."""
    return [max(cut.stop for cut in cuts) for cuts in zip(*parts, strict=True)]


def _size(part: Window) -> int:
    return math.prod(cut.stop - cut.start for cut in part)
