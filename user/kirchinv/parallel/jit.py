"""Compiling kernels with numba, and caching them where it is safe to."""

from __future__ import annotations

import contextlib
import functools
import os
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import caching, event

from kirchinv.core.errors import log
from kirchinv.core.imports import source_digest

Function = TypeVar("Function", bound=Callable[..., Any])
# No reference counting: kernels get their arrays from the caller and allocate nothing.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract", "arcp", "nsz"}, "_nrt": False}
_OUTER: dict[str, Any] = _OPTIONS | {"cache": True, "nogil": True, "no_cfunc_wrapper": True}
_INNER: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_NEWEST_TRIED = (0, 68)  # _QuickCache leans on numba's internals


class _QuickCache(caching.FunctionCache):
    """Loads a kernel without first setting up numba's whole compiler, which takes 0.4 s and which ours do not need."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with contextlib.suppress(OSError):
            return self._load_overload(sig, target_context)  # type: ignore[attr-defined]


def kernel(function: Function) -> Function:
    """Compile a function that Python calls. It releases the GIL, and is cached on disk."""
    usual, numba.config.CACHE_DIR = numba.config.CACHE_DIR, _cache_folder(function.__module__)  # type: ignore[attr-defined]
    try:
        dispatcher = numba.njit(**_OUTER)(function)
        if numba.version_info.short <= _NEWEST_TRIED and not numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
            dispatcher._cache = _QuickCache(function)
        return cast(Function, dispatcher)
    finally:
        numba.config.CACHE_DIR = usual  # type: ignore[attr-defined]


def routine(function: Function) -> Function:
    """Compile a function that only kernels call."""
    return cast(Function, numba.njit(**_INNER)(function))


def inline(function: Function) -> Function:
    """The same, always inlined: for inner loops."""
    return cast(Function, numba.njit(forceinline=True, **_INNER)(function))


@functools.cache
def _cache_folder(module: str) -> str:
    """A folder named after the source of a module and of all that it imports from this package.

    numba notices changes only in a kernel's own file, and would run stale copies of the routines in others.
    """
    return os.path.join(_cache_root(), source_digest(Path(str(sys.modules[module].__file__)), ("core",))[:16])


@functools.cache
def _cache_root() -> str:
    """The first place that can be written, so that a read-only install still caches."""
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    last_resort = os.path.join(tempfile.gettempdir(), f"kirchinv-{os.getuid()}")
    for root in filter(None, [os.environ.get("NUMBA_CACHE_DIR"), os.path.join(user_cache, "kirchinv"), last_resort]):
        try:
            os.makedirs(root, mode=0o700, exist_ok=True)
        except OSError:
            continue
        # Cached kernels are code, so in a folder that anyone can create only our own will do.
        if os.access(root, os.W_OK) and (root != last_resort or os.stat(root).st_uid == os.getuid()):
            return root
    return tempfile.mkdtemp(prefix="kirchinv-")


class _Announcer(event.Listener):
    said = False

    def on_start(self, event: Any) -> None:
        if not self.said and event.data["dispatcher"].py_func.__module__.startswith("kirchinv."):
            self.said = True
            log.info("compiling kernels for this machine; later runs find them cached")

    def on_end(self, event: Any) -> None:
        pass


event.register("numba:compile", _Announcer())
