"""The programs and example flows that the package holds."""

from __future__ import annotations

import functools
import importlib
from pathlib import Path

from kirchinv.cli.program import Program
from kirchinv.core.imports import PACKAGE


@functools.cache
def programs() -> dict[str, Program]:
    found = (importlib.import_module(f"kirchinv.{file.stem}").main for file in sorted(PACKAGE.glob("Mki*.py")))
    return {program.name: program for program in found}


def example_flows() -> dict[str, Path]:
    """Inside an installed package, or at the top of a checkout."""
    folder = PACKAGE / "flows" if (PACKAGE / "flows").is_dir() else PACKAGE.parents[1] / "flows"
    return {file.parent.name: file for file in sorted(folder.glob("*/SConstruct"))}
