"""The library's public names, as a stub for type checkers and editors.

python -m kirchinv.api.catalogue > user/kirchinv/__init__.pyi
"""

from __future__ import annotations

import importlib
import inspect
from typing import Any

from kirchinv.api.method import Method
from kirchinv.core.public import HOMES

_PREAMBLE = """# Generated from the declarations by python -m kirchinv.api.catalogue.
import os
from collections.abc import Sequence
from typing import Any, Literal, TypeAlias

from matplotlib.figure import Figure
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

"""
_ALIASES = """
Path: TypeAlias = str | os.PathLike[str]
Numbers: TypeAlias = ArrayLike
__version__: str
"""


def declared() -> dict[str, Any]:
    """A Method for each that has one, and else the class or function itself."""
    return {name: getattr(importlib.import_module(f"kirchinv.{home}"), name) for name, home in HOMES.items()}


def methods() -> list[Method]:
    return [thing for thing in declared().values() if isinstance(thing, Method)]


def stub() -> str:
    imports, functions = [], []
    for name, thing in declared().items():
        if not isinstance(thing, Method):
            imports.append(f"from kirchinv.{HOMES[name]} import {name} as {name}\n")
            continue
        parameters, lines = inspect.signature(thing.function).parameters.values(), list[str]()
        for parameter in parameters:
            if parameter.kind == parameter.KEYWORD_ONLY and not any(line.startswith("*") for line in lines):
                lines.append("*")
            lines.append(str(parameter))
        returns = "Any" if " | " in thing.returns else thing.returns
        functions.append(f"def {name}(\n" + "".join(f"    {line},\n" for line in lines) + f") -> {returns}: ...\n")
    return _PREAMBLE + "".join(sorted(imports)) + _ALIASES + "\n" + "".join(functions)


if __name__ == "__main__":
    print(stub(), end="")
