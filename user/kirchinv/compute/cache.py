"""The disk cache of compiled kernels. Whatever is wrong with it, a job compiles and goes on."""

from __future__ import annotations

import contextlib
import functools
import os
import sys
import tempfile
import zlib
from pathlib import Path
from typing import Any

from kirchinv.core.errors import log
from kirchinv.core.imports import source_digest

_SEAL = b"kirchinv%08x"  # follows each file's pickle: damaged machine code would crash the process as it loads


class GuardedCache:
    """Stands in for numba's cache of one function, whose files start with `stem` and lie within `folder`."""

    def __init__(self, cache: Any, folder: str, stem: str, quick: bool) -> None:
        self._cache, self._folder, self._stem, self._quick = cache, Path(folder), stem, quick

    def __getattr__(self, name: str) -> Any:
        return getattr(self._cache, name)

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            if self._unsealed():
                return None
            # The public way first sets up numba's whole compiler, which takes 0.4 s and which ours do not need.
            load = getattr(self._cache, "_load_overload", None) if self._quick else None
            return (load or self._cache.load_overload)(signature, context)
        except Exception:
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            for path in self._unsealed():
                path.unlink(missing_ok=True)
            self._cache.save_overload(signature, compiled)
            for path in self._unsealed():
                with path.open("r+b") as file:
                    file.write(_SEAL % zlib.crc32(file.read()))
        except Exception as error:
            cause = getattr(error, "strerror", None) or type(error).__name__
            log.warning(
                f"kernels cannot be cached in {self._folder.parent} ({cause}); NUMBA_CACHE_DIR names another folder"
            )

    def _unsealed(self) -> list[Path]:
        size, found = len(_SEAL % 0), []
        for path in self._folder.glob(f"*/{self._stem}-*.nb[ic]"):
            content = path.read_bytes()
            if content[-size:] != _SEAL % zlib.crc32(memoryview(content)[:-size]):
                found.append(path)
        return found


@functools.cache
def cache_folder(module: str) -> str:
    """A folder named after the source of a module and of all that it imports from this package; "" if there is none.

    numba notices changes only in a kernel's own file, and would run stale copies of the routines in others.
    """
    name = source_digest(Path(str(sys.modules[module].__file__)), ("core",))[:16]
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    roots = [os.environ.get("NUMBA_CACHE_DIR"), os.path.join(user_cache, "kirchinv")]
    with contextlib.suppress(OSError):
        roots.append(os.path.join(tempfile.gettempdir(), f"kirchinv-{os.getuid()}"))
    for place, root in enumerate(roots):
        with contextlib.suppress(OSError):
            if root:
                os.makedirs(root, mode=0o700, exist_ok=True)
                # Cached kernels are code, so in a folder that anyone can create only our own will do.
                if os.access(root, os.W_OK) and (place < 2 or os.stat(root).st_uid == os.getuid()):
                    os.makedirs(os.path.join(root, name), exist_ok=True)
                    return os.path.join(root, name)
    return ""
