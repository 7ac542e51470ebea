"""The record of the files that a flow made in its folder, which are the only ones that it may replace or remove.

Format 1 is JSON: {"format": 1, "files": {name: {"state", "binaries"}}}. A state is a file's SHA-256, a link's target,
or "unfinished" while its command runs.
"""

from __future__ import annotations

import contextlib
import hashlib
import json
import os
import threading
from pathlib import Path
from typing import Any

from kirchinv.core.errors import InputError, require
from kirchinv.formats.binaries import binaries_of_neighbours, binary_for, is_among
from kirchinv.formats.rsf_input import RsfInput, is_rsf
from kirchinv.formats.staging import Transaction

FORMAT = 1
_UNFINISHED = "unfinished"


class MadeFiles:
    """The record of one folder. `datapath` is the prefix of the flow's RSF binaries."""

    def __init__(self, folder: Path, datapath: str) -> None:
        self._path = folder / ".kirchinv-made.json"
        self._datapath = datapath
        self._lock = threading.Lock()
        self.is_new = not self._path.exists()
        self._files: dict[str, Any] = {}
        with contextlib.suppress(OSError, ValueError, KeyError, TypeError):  # without a record, nothing is touched
            stored = json.loads(self._path.read_bytes())
            if stored["format"] == FORMAT:
                self._files = dict(stored["files"])

    def includes(self, name: str) -> bool:
        """Whether the file is there, and is still as the flow left it."""
        if not os.path.lexists(name) or name not in self._files:
            return False
        return self._files[name]["state"] in (_UNFINISHED, _state(name))

    def binaries(self, name: str) -> list[str]:
        """The binaries of a header that the flow made, except those that another header now names."""
        if not self.includes(name) or not self._files[name]["binaries"]:
            return []
        taken_over = binaries_of_neighbours(Path(name))
        return [binary for binary in self._files[name]["binaries"] if not is_among(binary, taken_over)]

    def claim(self, names: list[str]) -> None:
        """Before a command makes these files: remove the flow's earlier ones, and refuse to overwrite any others."""
        for name in names:
            foreign = self._foreign_file(name)
            require(
                not foreign,
                f"{foreign} was not made by this flow, or has changed since, and would be overwritten; move it away",
            )
        for name in names:
            if not os.path.isdir(name) or os.path.islink(name):
                Path(name).unlink(missing_ok=True)
        # The old samples stay on record: if the command fails before it replaces them, they are still ours to remove.
        self._update({name: {"state": _UNFINISHED, "binaries": self._recorded_binaries(name)} for name in names})

    def record(self, names: list[str]) -> None:
        """Note the files as they now are. Binaries of earlier builds stay on record for as long as they exist."""
        for name in names:
            earlier = filter(os.path.exists, self._recorded_binaries(name))
            binaries = sorted({*earlier, *self._binaries_of(name)})
            self._update({name: {"state": _state(name), "binaries": binaries}})

    def discard_unfinished(self, names: list[str], kept: str) -> None:
        """Remove what a failed command left, but for the file `kept`."""
        unfinished = [name for name in names if self._is_unfinished(name)]
        self.record(unfinished)
        for name in set(unfinished) - {kept}:
            for path in (*self.binaries(name), name):
                with contextlib.suppress(OSError):
                    os.unlink(path)

    def _is_unfinished(self, name: str) -> bool:
        return self._files.get(name, {}).get("state") == _UNFINISHED

    def _foreign_file(self, name: str) -> str | None:
        """The file or binary that making `name` would overwrite, if the flow did not make it."""
        if os.path.lexists(name) and not self.includes(name):
            return name
        if not name.endswith(".rsf") or self._is_unfinished(name):
            return None
        binary = binary_for(name, self._datapath)
        if os.path.exists(binary) and not is_among(binary, self._recorded_binaries(name)):
            return binary
        return None

    def _recorded_binaries(self, name: str) -> list[str]:
        return list(self._files.get(name, {}).get("binaries", []))

    def _binaries_of(self, name: str) -> list[str]:
        """The header's binary, if it is named after the header and lies in the flow's datapath.

        Any other may be the user's, as when a step copies a header, and is left out.
        """
        if os.path.isfile(name) and not os.path.islink(name) and is_rsf(name):
            with contextlib.suppress(InputError), RsfInput.open(name, quiet=True) as file:
                if not file.binary:
                    return []
                binary = Path(file.binary)
                is_named_after = binary.name.endswith("@") and binary.name.startswith(Path(name).name)
                usual_folder = Path(binary_for(name, self._datapath)).parent
                if is_named_after and binary.parent.resolve() == usual_folder.resolve():
                    return [file.binary]
        return []

    def _update(self, entries: dict[str, Any]) -> None:
        with self._lock, Transaction() as transaction:
            self._files |= entries
            transaction.stage(self._path).write_text(json.dumps({"format": FORMAT, "files": self._files}, indent=1))


def _state(name: str) -> str:
    if os.path.islink(name):
        return f"link to {os.readlink(name)}"
    if not os.path.isfile(name):
        return "folder" if os.path.isdir(name) else "missing"
    with open(name, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
