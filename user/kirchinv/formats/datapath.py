"""Where binaries and temporary files go, by Madagascar's rules."""

import os
import shutil
import socket
from pathlib import Path

from kirchinv.core.errors import require
from kirchinv.core.machine import size_text
from kirchinv.formats import text


def datapath(argument: str | None = None) -> str:
    """The prefix of binaries: the argument, ./.datapath, $DATAPATH, ~/.datapath, or else ""."""
    home = Path(os.path.expanduser("~"))
    return argument or _from_file(Path(".datapath")) or os.environ.get("DATAPATH") or _from_file(home / ".datapath")


def temporary_folder(prefix: str) -> str:
    return os.path.dirname(os.environ.get("TMPDATAPATH") or prefix) or "."


def require_space(folder: str, count: int, what: str) -> None:
    require(os.path.isdir(folder), f"{what}: there is no folder {folder} (see DATAPATH)")
    free = shutil.disk_usage(folder).free
    require(count <= free, f"{what} needs {size_text(count)}, and {folder} has {size_text(free)} of free disk space")


def _from_file(file: Path) -> str:
    if not file.is_file():
        return ""
    raw, found = file.read_bytes(), ""
    content = text.decode(raw) if text.wide_encoding(raw) else os.fsdecode(raw).removeprefix("\ufeff")
    for line in content.splitlines():
        host, marker, rest = line.partition("datapath=")
        if marker and host.strip() in ("", socket.gethostname()):
            # Madagascar takes one word. A name with spaces counts too, if it is quoted or is a folder.
            rest = rest.strip()
            word = rest.split('"')[1] if rest.startswith('"') else "".join(rest.split()[:1])
            found = rest if os.path.isdir(rest) else word
    return found
