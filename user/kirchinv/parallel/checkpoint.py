"""Finished blocks on disk, so that a killed job resumes.

Format 1: a folder with manifest.json ({"format", "fingerprint", "parts"}; a part is a list of [start, stop]) and
block-N.npy for each finished part. Every file is written under another name, synced, and then renamed.
"""

from __future__ import annotations

import dataclasses
import hashlib
import json
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np

from kirchinv import __version__
from kirchinv.core.axes import Array, Window
from kirchinv.core.errors import InputError, log, require
from kirchinv.core.survey import TraceStore

FORMAT = 1
_SAMPLES_AT_ONCE = 2**21


class Checkpoint:
    def __init__(self, folder: str, fingerprint: str, parts: Sequence[Window]) -> None:
        self.folder, name = Path(folder), f"checkpoint={folder}"
        require(self.folder.is_dir() or not self.folder.exists(), f"{name} is a file, not a folder")
        self.folder.mkdir(parents=True, exist_ok=True)
        manifest = self.folder / "manifest.json"
        if not manifest.exists():
            require(
                not any(self.folder.glob("block-*.npy")), f"{name} holds blocks but no manifest; use an empty folder"
            )
            cuts = [[[cut.start, cut.stop] for cut in part] for part in parts]
            content = json.dumps({"format": FORMAT, "release": __version__, "fingerprint": fingerprint, "parts": cuts})
            self._write(manifest, lambda file: file.write(content.encode()))
        try:
            stored = json.loads(manifest.read_bytes())
            version = stored["format"]
            if version == FORMAT:
                same = stored["fingerprint"] == fingerprint
                self.parts = [tuple(slice(*cut) for cut in part) for part in stored["parts"]]
        except (ValueError, KeyError, TypeError):
            raise InputError(f"{name}: manifest.json is damaged or not ours; use an empty folder") from None
        require(version == FORMAT, f"{name} has format {version}, and this release reads format {FORMAT}")
        require(same, f"{name} was made with other inputs or keys; remove it, or name another folder")
        if finished := sum(map(self.has, range(len(self.parts)))):
            log.warning(f"{name}: resuming with {finished} of {len(self.parts)} blocks done")

    def has(self, number: int) -> bool:
        return self._block(number).exists()

    def load(self, number: int) -> Array:
        try:
            return np.load(self._block(number))
        except (ValueError, EOFError):
            raise InputError(f"{self._block(number)} is damaged; remove it and run again") from None

    def save(self, number: int, result: Array) -> None:
        self._write(self._block(number), lambda file: np.save(file, result))

    def _block(self, number: int) -> Path:
        return self.folder / f"block-{number}.npy"

    def _write(self, path: Path, write: Callable[[IO[bytes]], object]) -> None:
        partial = path.with_suffix(".part")
        with partial.open("wb") as file:
            write(file)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)


def digest(*things: Any, traces: TraceStore | None = None) -> str:
    """A hash of arrays, of dataclasses and tuples of them, of plain values, and of every sample of `traces`."""
    state = hashlib.sha256()

    def add(thing: Any) -> None:
        if isinstance(thing, np.ndarray):
            state.update(f"{thing.dtype}{thing.shape}".encode() + thing.tobytes())
        elif dataclasses.is_dataclass(thing):
            add([getattr(thing, field.name) for field in dataclasses.fields(thing)])
        elif isinstance(thing, tuple | list):
            for item in thing:
                add(item)
        else:
            state.update(f"{thing};".encode())

    add(things)
    if traces is not None:
        step = max(1, _SAMPLES_AT_ONCE // traces.shape[1])
        for start in range(0, traces.shape[0], step):
            add(traces[np.arange(start, min(start + step, traces.shape[0]))])
    return state.hexdigest()
