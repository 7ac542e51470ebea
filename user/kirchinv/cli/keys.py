"""Reading keys from a command line."""

from __future__ import annotations

import difflib
import os
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from kirchinv.core.errors import InputError, log, require
from kirchinv.formats import text
from kirchinv.parameters.declaration import REQUIRED, Key

__all__ = ["REQUIRED", "Key", "Parameters", "collect"]

# Keys that Madagascar's drivers add to any command.
_OUTSIDE = {"out", "--out", "datapath", "tmpdatapath", "--dryrun", "--readwrite", "split", "join"}
_DRIVER = {"mod", "dat", "mod0", "mwt", "known", "niter"}


def _floats(value: str, what: str) -> list[float]:
    numbers: list[float] = []
    for item in value.split(","):
        repeated = re.fullmatch(r"([0-9]{1,4})[x*](.+)", item.strip())
        numbers += [text.to_float(repeated[2], what)] * int(repeated[1]) if repeated else [text.to_float(item, what)]
    require(numbers, f"{what}={value} holds no numbers")
    return numbers


_PARSERS: dict[str, Callable[[str, str], Any]] = {
    "int": text.to_int,
    "float": text.to_float,
    "bool": text.to_bool,
    "floats": _floats,
}


def parse(key: Key, given: str) -> Any:
    value = key.checked(_PARSERS[key.kind](given, key.name) if key.kind in _PARSERS else given, given)
    return list(value) if key.kind == "floats" else value


class Parameters:
    """The values of a program's keys, as attributes."""

    def __init__(self, keys: Sequence[Key], arguments: Sequence[str]) -> None:
        self._keys = {key.name: key for key in keys}
        self.raw = collect(arguments, keys)
        self.strangers = [self._warning(name) for name in self.raw if self._is_unknown(name)]
        for warning in self.strangers:
            log.warning(warning)
        self._values = {name: parse(key, self.raw[name]) for name, key in self._keys.items() if self.raw.get(name)}

    def __getattr__(self, name: str) -> Any:
        if name not in self._keys:
            raise AttributeError(name)
        return (
            self.need(name)
            if self._keys[name].default is REQUIRED
            else self._values.get(name, self._keys[name].default)
        )

    def __contains__(self, name: str) -> bool:
        return name in self._values

    def need(self, name: str) -> Any:
        """The value of a key that must have been given."""
        hints = "".join(f" ({warning})" for warning in self.strangers if warning.endswith(f" {name}=?"))
        require(name in self, f"need {name}={hints}: {self._keys[name].help}")
        return self._values[name]

    def given(self, *names: str) -> dict[str, Any]:
        """Those of the named keys that the user gave, as keyword arguments."""
        return {name: self._values[name] for name in names if name in self}

    def _is_unknown(self, name: str) -> bool:
        driven = "adj" in self._keys and name in _DRIVER
        return not (name in self._keys or name in _OUTSIDE or name.startswith("_") or driven)

    def _warning(self, name: str) -> str:
        nearest = difflib.get_close_matches(name.lower(), self._keys, 1, 0.4)
        return f"unknown key {name[:40]}= is ignored" + (f"; did you mean {nearest[0]}=?" if nearest else "")


def collect(arguments: Sequence[str], keys: Sequence[Key]) -> dict[str, str]:
    values: dict[str, str] = {}
    for argument in arguments:
        name, equals, value = argument.partition("=")
        require(equals and name, f"{argument[:40]!r} is not key=value; write no spaces around the equals sign")
        if name == "par":
            values |= _read_par_file(value, keys)
        else:
            if name == "tape" and values.get(name, value) != value:
                log.warning(f"tape={values[name]} is not read, since the last tape= counts; list several with commas")
            values[name] = value[1:-1] if len(value) > 1 and value[0] == value[-1] == '"' else value
    return values


def _read_par_file(path: str, keys: Sequence[Key]) -> dict[str, str]:
    try:
        with Path(path).open("rb") as file:
            raw = file.read(text.MOST_BYTES + 1)
    except OSError as error:
        raise InputError(f"par={path}: {error.strerror}") from None
    require(len(raw) <= text.MOST_BYTES, f"par={path} is too long to be a parameter file")
    content = text.decode(raw)
    require("\0" not in content, f"par={path} is not text")
    paths = tuple(key.name for key in keys if key.kind in ("file", "output"))
    values = text.parse(content, f"par={path}", re.compile("|".join(key.name for key in keys)), paths)
    require("par" not in values, f"par={path} names another par= file; they do not nest")
    if re.search(r"#[^\n]*\w=", content):
        log.warning(f"par={path}: as in Madagascar, # starts no comment, so the keys after it count")
    exact = text.exact_paths(raw, paths)
    for name in paths:
        spellings = exact.get(name + " "), values.pop(name + " ", None), exact.get(name)
        if found := next((spelling for spelling in spellings if spelling and os.path.exists(spelling)), None):
            values[name] = found
    return values
