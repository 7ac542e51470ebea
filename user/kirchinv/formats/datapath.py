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
    found = ""
    for line in text.decode(file.read_bytes()).splitlines():
        host, marker, prefix = line.partition("datapath=")
        if marker and host.strip() in ("", socket.gethostname()):
            found = prefix.strip().strip('"')
    return found
