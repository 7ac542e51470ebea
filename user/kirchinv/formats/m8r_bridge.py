"""Madagascar's Python objects, read through our own reader. m8r itself is never imported."""

import os
from typing import Any

from kirchinv.core.errors import require


def is_m8r(given: object) -> bool:
    return any(kind.__module__ in ("m8r", "rsf.api") for kind in type(given).__mro__)


def plain(given: Any) -> Any:
    """The path of an m8r object, and anything else as it is."""
    return header_path(given) if is_m8r(given) else given


def header_path(given: Any) -> str:
    """The header behind an m8r.File or m8r.Input."""
    for attribute in "tag", "filename":
        name = vars(given).get(attribute)
        if name == "in":
            return "/dev/stdin"
        if isinstance(name, str) and os.path.isfile(name):
            return name
    name = str(given)
    require(os.path.isfile(name), f"the m8r object {name} has no header file that can be opened")
    return name
