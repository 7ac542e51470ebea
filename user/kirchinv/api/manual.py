"""The library's docstrings as a page of the manual."""

from __future__ import annotations

import inspect
import re
import textwrap
from typing import Any

from kirchinv.api import examples
from kirchinv.api.catalogue import declared
from kirchinv.api.method import Method

# The members that are described, for any public class that has them.
_PUBLIC_MEMBERS = {"sel", "axis", "to_xarray", "from_xarray", "select", "offsets", "shots", "forward", "inverse"}
_EXAMPLES_HEADING = "\n\nExamples\n--------\n"
_PREAMBLE = """# API reference

Generated from the docstrings by `python -m kirchinv.api.generate`. [The Python API](python.md) is the introduction.
Axes are listed as in RSF, fastest first, so a numpy array has them in the reverse order.

Run the set-up below before any example. It models and images two flat reflectors, and records first arrivals in a soil
whose velocity rises with depth. `help()` shows each example with only the set-up that it needs.
"""


def api_page() -> str:
    """The text of docs/api.md."""
    parts = [_PREAMBLE, _code_block(examples.set_up())]
    for name, declaration in declared().items():
        parts.append(f"## {name}\n")
        if isinstance(declaration, Method):
            parts += _method_section(declaration)
        else:
            parts += _plain_section(name, declaration)
        parts.append("")
        example = example_of(declaration)
        if example:
            parts.append(_code_block(example))
    return "\n".join(parts)


def example_of(declaration: Any) -> str:
    """The example of a Method, or the lines of a plain docstring that begin with >>>."""
    if isinstance(declaration, Method):
        return declaration.python_example
    return "\n".join(re.findall(r"^>>> (.*)", inspect.getdoc(declaration) or "", re.MULTILINE))


def _code_block(code: str) -> str:
    return f"```python\n{code}\n```\n"


def _method_section(method: Method) -> list[str]:
    """The call, description and keys of a Method, which is one operation offered as a function and often as a program.

    Keys that the program has too are only named here, with a link to reference.md.
    """
    keys = method.keys("library")
    program_keys = method.keys("program") if method.program else ()
    parameters = _bare_parameters(method.function)
    arguments = [str(parameter) for parameter in parameters if parameter.kind != parameter.KEYWORD_ONLY]
    if keys:
        arguments.append("**keys")
    parts = [f"    {method.name}({', '.join(arguments)}) -> {method.returns}\n", f"{inspect.getdoc(method.body)}\n"]
    if method.input:
        name, _, meaning = method.input.partition(": ")  # "name: meaning", with the name in brackets if optional
        parts.append(f"- `{name.strip('[]')}`: {meaning}")
    parts += [f"- `{key.name}`: {key.description}" for key in keys if key not in program_keys]
    shared_names = ", ".join(f"`{key.name}`" for key in keys if key in program_keys)
    if shared_names:
        parts.append(f"- As for [{method.program}](reference.md#{method.program}): {shared_names}.")
    return parts


def _plain_section(name: str, definition: Any) -> list[str]:
    """The call and the description of a class or a plain function, and the public members of a class."""
    is_class = inspect.isclass(definition)
    is_exception = is_class and issubclass(definition, Exception)
    call = "" if is_exception else f"    {name}{_arguments(definition)}\n"
    description = (inspect.getdoc(definition) or "").partition(_EXAMPLES_HEADING)[0]
    parts = [call, f"{description}\n"]
    if is_class:
        parts += [_member_entry(definition, member) for member in vars(definition) if member in _PUBLIC_MEMBERS]
    return parts


def _member_entry(owner: type, name: str) -> str:
    member = getattr(owner, name)
    arguments = _arguments(member) if callable(member) else ""
    description = textwrap.indent(inspect.getdoc(member) or "", "  ").lstrip()
    return f"- `.{name}{arguments}`: {description}"


def _bare_parameters(function: Any) -> list[inspect.Parameter]:
    """Without annotations, and without self."""
    parameters = inspect.signature(function).parameters.values()
    return [parameter.replace(annotation=parameter.empty) for parameter in parameters if parameter.name != "self"]


def _arguments(function: Any) -> str:
    # A dataclass prints a default_factory as <factory>. All the public ones make an empty dict.
    return str(inspect.Signature(_bare_parameters(function))).replace("<factory>", "{}")


if __name__ == "__main__":
    print(api_page(), end="")
