"""Stacking velocities in the lists of Seismic Unix's sunmo: cdp=, and a tnmo= and a vnmo= for each."""

from __future__ import annotations

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kirchinv.core.errors import InputError, log, require
from kirchinv.formats import text
from kirchinv.formats.tables import Table

_COMMENT = re.compile(r"#.*")
_PICKS_KEY = re.compile(r"\b[tv]nmo\s*=", re.I)
# Other systems' cards of picks, whose pairs of numbers would pass for a table.
_CARD = re.compile(r"^\W*(VFUNC|HANDVEL)\s+\d", re.M)
# A key and its list, which may run on over spaces after its commas, and over line ends.
_ENTRY = re.compile(r"(\w+)\s*=((?:(?!\w+\s*=).)*)", re.S)
_ONLY_FOR_SUNMO = {"smute", "lmute", "sscale", "invert", "upward", "voutfile"}  # keys that say nothing of the velocity


class _List(NamedTuple):
    line: int
    values: list[float]


def read_su_picks(path: str, name: str) -> Table | None:
    """The picks as a table, or None if the file holds no such lists. x= may stand in place of cdp=."""
    contents = _COMMENT.sub("", text.decode(Path(path).read_bytes()))
    require(
        not _CARD.search(contents),
        f"{name} holds VFUNC or HANDVEL cards, which are not read; give a table of cdp time(ms) vrms",
    )
    if not _PICKS_KEY.search(contents):
        return None
    lists = _lists(contents, name)
    times = lists["tnmo"]
    velocities = lists["vnmo"]
    if not times and all(len(function.values) == 1 for function in velocities):
        times = [_List(function.line, [0.0]) for function in velocities]  # constant velocities need no times
    require(len(times) == len(velocities), f"{name} has {len(times)} tnmo= but {len(velocities)} vnmo=")
    require(not (lists["cdp"] and lists["x"]), f"{name} has both cdp= and x=; keep one")
    place_name = "x" if lists["x"] else "cdp"
    places = [value for entry in lists[place_name] for value in entry.values]
    if not places and len(times) == 1:
        places = [0.0]
    require(
        len(places) == len(times),
        f"{name} has {len(times)} pair(s) of tnmo= and vnmo=, but {len(places)} value(s) of {place_name}=",
    )

    rows = []
    lines = []
    for place, time, velocity in zip(places, times, velocities, strict=True):
        require(
            len(time.values) == len(velocity.values),
            f"{name}, line {velocity.line}: {len(velocity.values)} values of vnmo= for {len(time.values)} of tnmo=",
        )
        rows += [(place, *pick) for pick in zip(time.values, velocity.values, strict=True)]
        lines += [velocity.line] * len(time.values)
    names = place_name, "tnmo", "vnmo"
    return Table(np.array(rows), names, ("", "", ""), lines, names)


def _lists(contents: str, name: str) -> dict[str, list[_List]]:
    """Every occurrence of each key, in the file's order."""
    lists: dict[str, list[_List]] = {"cdp": [], "x": [], "tnmo": [], "vnmo": []}
    unused = set()
    line = 1
    counted_to = 0
    for entry in _ENTRY.finditer(contents):
        key = entry[1].lower()
        line += contents.count("\n", counted_to, entry.start())
        counted_to = entry.start()
        if key not in lists:
            unused.add(key)
            continue
        cells = re.findall(r"[^\s,\\\"']+", entry[2])
        if not cells:
            raise InputError(f"{name}, line {line}: {key}= is empty")
        values = [text.to_float(cell, f"{name}, line {line}: {key}") for cell in cells]
        lists[key].append(_List(line, values))
    if unused - _ONLY_FOR_SUNMO:
        log.warning(f"{name}: {'=, '.join(sorted(unused - _ONLY_FOR_SUNMO))}= not used")
    return lists
