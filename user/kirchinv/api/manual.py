"""The library's docstrings as a page of the manual."""

from __future__ import annotations

import inspect
import re
import textwrap
from typing import Any

from kirchinv.api.catalogue import declared
from kirchinv.api.method import Method

_MEMBERS = {"sel", "axis", "to_xarray", "from_xarray", "select", "offsets", "shots", "forward", "inverse"}
_PREAMBLE = """# API reference

Generated from the docstrings by `python -m kirchinv.api.manual > docs/api.md`. [The Python API](python.md) has
examples. Axes are listed as in RSF, fastest first, so a numpy array has them in the reverse order.
"""


def api_page() -> str:
    sections = [_PREAMBLE]
    for name, thing in sorted(declared().items()):
        sections += [f"## {name}\n", *(_method(thing) if isinstance(thing, Method) else _plain(name, thing))]
    return "\n".join(sections)


def _method(method: Method) -> list[str]:
    """Keys that the program has too are explained once, on its page."""
    parameters = inspect.signature(method.function).parameters.values()
    first = [str(own.replace(annotation=own.empty)) for own in parameters if own.kind != own.KEYWORD_ONLY]
    keys, shared = method.keys("library"), method.keys("program") if method.program else ()
    parts = [
        f"    {method.name}({', '.join([*first, *['**keys'] * bool(keys)])}) -> {method.returns}\n",
        f"{inspect.getdoc(method.body)}\n",
    ]
    if method.input:
        name, _, meaning = method.input.partition(": ")
        parts.append(f"- `{name.strip('[]')}`: {meaning}")
    parts += [f"- `{key.name}`: {key.description}" for key in keys if key not in shared]
    if names := ", ".join(f"`{key.name}`" for key in keys if key in shared):
        parts.append(f"- As for [{method.program}](reference.md#{method.program}): {names}.")
    return [*parts, ""]


def _plain(name: str, thing: Any) -> list[str]:
    call = "" if inspect.isclass(thing) and issubclass(thing, Exception) else f"    {name}{_arguments(thing)}\n"
    parts = [call, f"{inspect.getdoc(thing)}\n"]
    for own in vars(thing) if inspect.isclass(thing) else ():
        bound = getattr(thing, own)
        if own in _MEMBERS:
            text = textwrap.indent(inspect.getdoc(bound) or "", "  ").lstrip()
            parts.append(f"- `.{own}{_arguments(bound) if callable(bound) else ''}`: {text}")
    return [*parts, ""]


def _arguments(function: Any) -> str:
    parameters = [own.replace(annotation=own.empty) for own in inspect.signature(function).parameters.values()]
    return re.sub(r"^\(self(, )?", "(", str(inspect.Signature(parameters))).replace("<factory>", "{}")


if __name__ == "__main__":
    print(api_page(), end="")
