"""The curves of a well's file, be it LAS or a table, and the ways in which their units are spelled."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from kirchinv.core import units
from kirchinv.core.axes import Array
from kirchinv.core.errors import require

_MOST_LISTED = 12  # curves, in a message
_SPELLINGS = {
    r"[\u00b5\u03bc]|micro-?": "u",
    r"\u043c(\u0435\u0442\u0435?\u0440\u044b?)?": "m",  # Cyrillic
    r"\u00b3": "3",
    r"[\s_]*per[\s_]*|\\|_": "/",
    r"[\s^*()\[\]]|\.$": "",
    r"(?<![a-z])(f|feet|foot|fts)(?![a-z])": "ft",
    r"(?<![a-z])(mtrs?|mt)(?![a-z])": "m",
    r"^([um]s)(?:ec)?p?(f|ft)$": r"\1/ft",
    r"^(us)(?:ec)?p?m$": r"\1/m",
    r"^(k?m|ft)ps$": r"\1/s",
    r"^fps$": "ft/s",
}
_METRES = {".1in": 0.00254, "0.1in": 0.00254, "1in": 0.00254, "usft": 1200 / 3937, "ftus": 1200 / 3937}
# What a heading may hold beside its unit, as in "Depth (m TVDSS)" or "Time (ms TWT)".
_QUALIFIER = re.compile(r"tvd ?ss|tvd|md|ss|sub-?sea|[ab]?msl|[br]{1,2}kb|kb|brt|rt|twtt?|owt|(one|two)[- ]way")
# A unit that was left on a name, as in DT.US/F or RHOB_gcc.
_UNIT_ON_NAME = re.compile(r"(?P<name>.+?)[._ ](?P<unit>us(ec)?[/_p]?(ft?|m)|g/?(cc|cm?3)|kg?/?m3|ft?|m)", re.I)


@dataclass(frozen=True, eq=False)
class Curve:
    label: str  # as the file has it
    name: str  # in lower-case letters and digits
    unit: str
    values: Array  # NaN where there is none
    description: str = ""


class Entry(NamedTuple):
    """A line of a file's header."""

    name: str  # in lower-case letters and digits
    unit: str
    text: str


@dataclass(frozen=True)
class Curves:
    """The curves that share an index. `name` is the file's, for messages."""

    name: str
    curves: Sequence[Curve]
    header: Sequence[Entry] = field(default_factory=list)
    is_las: bool = False
    is_named: bool = True  # or else a table has no heading

    def listed(self) -> str:
        more = ", ..." if len(self.curves) > _MOST_LISTED else ""
        return ", ".join(curve.label for curve in self.curves[:_MOST_LISTED]) + more

    def matching(self, pattern: re.Pattern[str]) -> list[Curve]:
        """Those that have such a name, and are not empty."""
        return [curve for curve in self.curves if pattern.fullmatch(curve.name) and np.isfinite(curve.values).any()]

    def chosen(self, key: str, choice: str) -> Curve:
        """The curve that the user gave as NAME or NAME,UNIT."""
        wanted, _, unit = choice.partition(",")
        found = [curve for curve in self.curves if curve.label.lower() == wanted.lower()]
        found = found or [curve for curve in self.curves if curve.name == plain_name(wanted)]
        require(found, f"{key}={choice}: {self.name} has no such curve, only {self.listed()}")
        require(len(found) == 1, f"{key}={choice}: {self.name} has {' and '.join(curve.label for curve in found)}")
        return replace(found[0], unit=unit or found[0].unit)


def plain_name(text: str) -> str:
    return re.sub(r"[\W_]", "", text.lower())


def named_curve(label: str, name: str, unit: str, values: Array, description: str = "") -> Curve:
    """With any unit moved out of the name, and any kind of depth or time moved into it."""
    if not unit and (parts := _UNIT_ON_NAME.fullmatch(label)):
        name = parts["name"]
        unit = parts["unit"]
    name = plain_name(name)
    if qualifier := _QUALIFIER.search(unit.lower()):
        rest = _QUALIFIER.sub("", unit.lower()).replace("below", "").strip(" ,/-")
        if not rest or metres_in(rest) or seconds_in(rest):
            name += plain_name("".join(found[0] for found in _QUALIFIER.finditer(qualifier.string)))
            unit = rest
    return Curve(label, name, unit, values, description.lower())


def plain_unit(unit: str) -> str:
    """In one spelling: USEC/F, uspf and microseconds per foot all give us/ft."""
    text = unit.lower()
    for pattern, replacement in _SPELLINGS.items():
        text = re.sub(pattern, replacement, text)
    return "/".join(units.symbol(part) for part in text.split("/"))


def metres_in(unit: str) -> float | None:
    """The size of a unit of length, or None if it is no such unit."""
    if plain_name(unit) == "usft" and "/" not in unit:  # the survey foot, which is no slowness here
        return _METRES["usft"]
    symbol = plain_unit(unit)
    if "/" not in symbol and units.length_unit(symbol):
        return units.length_factor(symbol, "m")
    return _METRES.get(symbol)


def seconds_in(unit: str) -> float | None:
    """The size of a unit of time, or None if it is no such unit."""
    symbol = plain_unit(unit)
    return units.time_factor(symbol, "s") if units.is_time(symbol) else None


def in_metres(curve: Curve, usual_unit: str, name: str) -> Array:
    """The values of a curve of lengths, which are in `usual_unit` unless it states its own."""
    size = metres_in(curve.unit or usual_unit)
    require(size, f"{name}: {curve.label} is in {curve.unit!r}, which is not a known unit of length")
    assert size
    return curve.values * size
