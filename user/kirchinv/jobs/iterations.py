"""The state of an iterative job on disk, so that it resumes.

It is the file state.npz in the checkpoint's folder, with the entries `format`, `fingerprint` and the job's own arrays.
"""

from __future__ import annotations

import os
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from kirchinv.core.axes import Array
from kirchinv.core.errors import InputError, require

FORMAT = 1


class SavedState:
    def __init__(self, folder: str, fingerprint: str) -> None:
        self._path, self._name, self._fingerprint = Path(folder, "state.npz"), f"checkpoint={folder}", fingerprint
        require(self._path.parent.is_dir() or not self._path.parent.exists(), f"{self._name} is a file, not a folder")
        self._path.parent.mkdir(parents=True, exist_ok=True)

    def load(self) -> dict[str, Array]:
        if not self._path.exists():
            return {}
        try:
            with self._path.open("rb") as file, np.load(file) as stored:
                arrays = dict(stored)
            version, fingerprint = int(arrays.pop("format")), str(arrays.pop("fingerprint"))
        except (ValueError, KeyError, EOFError, zipfile.BadZipFile):
            raise InputError(f"{self._name}: state.npz is damaged or not ours; use an empty folder") from None
        require(version == FORMAT, f"{self._name} has format {version}, and this release reads format {FORMAT}")
        require(
            fingerprint == self._fingerprint,
            f"{self._name} was made with other inputs or keys; remove it, or name another folder",
        )
        return arrays

    def save(self, **arrays: Any) -> None:
        partial = self._path.with_suffix(".part")
        try:
            with partial.open("wb") as file:
                np.savez(file, format=FORMAT, fingerprint=self._fingerprint, **arrays)
                file.flush()
                os.fsync(file.fileno())
            partial.replace(self._path)
        except OSError as error:
            partial.unlink(missing_ok=True)
            raise InputError(f"{self._name} cannot be written: {error.strerror or 'the disk is full'}") from None
