"""What each column of a table of velocity picks holds."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np

from kirchinv.core import units
from kirchinv.core.axes import Array
from kirchinv.core.errors import InputError, log, require
from kirchinv.formats.tables import Table

_VELOCITY = r"(v|vp|vel|velocity|velocities|speed)"
# What a column may hold, and the headings that say so, in lower case and without punctuation.
_ROLES = {
    "x": re.compile(r"(cdp|cmp|utm)?x(coord(inate)?|pos(ition)?)?|east(ing)?|dist(ance)?|position|midpoint"),
    "y": re.compile(r"(cdp|cmp|utm)?y(coord(inate)?|pos(ition)?)?|north(ing)?"),
    "time": re.compile(r"t0?|(twoway|twt)?(travel)?times?(twt)?|twt+|tnmo"),
    "one-way time": re.compile(r"owt|(oneway|owt)(travel)?time|timeowt"),
    "depth": re.compile(r"z|depths?|(depth)?tvd(ss)?"),
    "rms": re.compile(rf"{_VELOCITY}?(rms|nmo|stack(ing)?|stk){_VELOCITY}?"),  # vrms, nmovel, stackingvelocity
    "interval": re.compile(rf"{_VELOCITY}?int(erval)?{_VELOCITY}?"),
    "velocity": re.compile(rf"(p|pwave)?{_VELOCITY}"),  # of no stated kind
    "cdp": re.compile(r"(cdp|cmp)(no|nr|num|number)?"),
    "inline": re.compile(r"i(n)?line|il"),
    "crossline": re.compile(r"(x|cross)line|xl"),
    "remark": re.compile(
        r"semblance|coherence|confidence|weight|quality|comments?|remarks?|notes?|horizon|layer|vs|rhob?|density"
    ),
}
NUMBERS = ("cdp", "inline", "crossline")  # of a bin, which only the data can turn into a position
_VELOCITIES = ("rms", "interval", "velocity")
# In a heading's brackets, these belong to the name: Velocity (rms), Time (ms TWT)
_QUALIFIER = re.compile(r"\b(rms|nmo|stacking|int|interval|twt+|owt|tvd|tvdss|md|one.way|two.way)\b", re.I)
_WITHOUT_SLASH = {"ms": "m/s", "kms": "km/s", "fts": "ft/s"}  # as in vrms_ms
_EXAMPLE = "x time(ms) vrms(m/s), or depth vint"


class Column(NamedTuple):
    values: Array
    unit: str
    heading: str


def velocity_columns(table: Table, name: str, kind: str | None) -> tuple[dict[str, Column], str]:
    """The columns that are used, and the kind of velocity: "rms", "interval" or "depth". `kind` is veltype=.

    They are "velocity", either "time" or "depth", and any of "x", "y" and NUMBERS.
    """
    found, unknown = _by_heading(table, name)
    has_vertical = "time" in found or "depth" in found
    if has_vertical and found.keys() & set(_VELOCITIES):
        columns, kind = _chosen(found, name, kind)
        _require_positions(columns, unknown, name)
    elif not table.names or _is_only_a_comment(table, found):
        columns, kind = _by_order(table, name, kind)
    else:
        lacking = "velocity" if has_vertical else "time or depth"
        raise InputError(
            f"{name}: no column of {lacking} is among {', '.join(table.headings)}; name the columns as in {_EXAMPLE}"
        )
    if not kind:
        choices = "veltype=rms or veltype=interval" + ("" if found else " for time, or veltype=depth")
        raise InputError(f"{name} does not say what its picks are: say {choices}")
    for role, column in columns.items():
        _require_unit(role, column, name)
    return columns, kind


def _role_of(heading: str) -> str:
    return next((role for role, headings in _ROLES.items() if headings.fullmatch(heading)), "")


def _by_heading(table: Table, name: str) -> tuple[dict[str, Column], list[Column]]:
    """The columns by their roles, and those whose heading is not known."""
    for heading, cells in table.words.items():
        word = next((cell for cell in cells if re.search(r"\d", cell)), "")
        is_needed = _role_of(heading) not in ("", "remark")
        require(not (is_needed and word), f"{name}: the column {heading} holds {word!r}, which is not a plain number")
    found: dict[str, Column] = {}
    unknown = []
    for i, heading in enumerate(table.names):
        qualifiers = re.sub(r"\W", "", "".join(_QUALIFIER.findall(table.units[i]))).lower()
        role = _role_of(heading + qualifiers) or _role_of(qualifiers + heading)
        if qualifiers and _role_of(qualifiers) == _role_of(heading):
            role = _role_of(heading)
        unit = _QUALIFIER.sub("", table.units[i]).strip(" ,;")
        column = Column(table.values[:, i], unit, table.headings[i] or f"number {i + 1}")
        if role == "one-way time":
            found.setdefault(role, column._replace(values=2 * column.values))
        elif not role:
            unknown.append(column)
        elif role in _VELOCITIES and role not in found:
            found[role] = column._replace(unit=_WITHOUT_SLASH.get(unit.lower(), unit))
        elif role != "remark":
            if role in found:
                raise InputError(
                    f"{name}: {found[role].heading} and {column.heading} could both be the {role}; keep one"
                )
            found[role] = column
    if "one-way time" in found:
        found.setdefault("time", found.pop("one-way time"))
    return found, unknown


def _is_only_a_comment(table: Table, found: dict[str, Column]) -> bool:
    """Whether a comment has a word for each column by chance, as "# stacking velocity" has."""
    if not table.is_heading_a_comment or any(table.units):
        return False
    return not found or (len(table.names) == 2 and _role_of(table.names[1]) in _VELOCITIES and "x" not in found)


def _by_order(table: Table, name: str, kind: str | None) -> tuple[dict[str, Column], str | None]:
    """[x, [y,]] time or depth, and velocity. A row of units tells time from depth."""
    count = table.values.shape[1]
    require(2 <= count <= 4, f"{name} has {count} columns; name them in a heading, such as x y time vrms")
    stated = table.units or ("",) * count
    if not kind and units.length_unit(stated[-2]):
        kind = "depth"
    roles = [*["x", "y"][: count - 2], "depth" if kind == "depth" else "time", "velocity"]
    if table.names:
        log.warning(
            f"{name}: {' '.join(table.headings)!r} is taken for a comment, and the columns for {' '.join(roles)}"
        )
    return {role: Column(table.values[:, i], stated[i], f"number {i + 1}") for i, role in enumerate(roles)}, kind


def _chosen(found: dict[str, Column], name: str, kind: str | None) -> tuple[dict[str, Column], str | None]:
    """The columns to use where there is a choice, and the kind of velocity if that is known."""
    if not kind:
        if "time" in found and "rms" in found:
            kind = "rms"
        elif "depth" in found:
            kind = "depth"
        elif "interval" in found:
            kind = "interval"
    vertical = "depth" if kind == "depth" else "time"
    if vertical not in found:
        other = found.get("time") or found["depth"]
        raise InputError(f"{name} is against {other.heading}, but veltype={kind} is against {vertical}; correct either")
    velocity = found.get("rms" if kind == "rms" else "interval") or found.get("velocity")
    if not velocity:
        other = found.get("rms") or found["interval"]
        wanted = "rms" if kind == "rms" else "interval"
        raise InputError(
            f"{name} holds {other.heading}, but veltype={kind} is {wanted} velocity against {vertical}; correct either"
        )
    places: dict[str, Column] = {role: found[role] for role in ("x", "y") if role in found}
    if "x" not in places:
        places |= {role: found[role] for role in NUMBERS if role in found and _varies(found[role])}
    return places | {vertical: found[vertical], "velocity": velocity}, kind


def _varies(column: Column) -> bool:
    return len(np.unique(column.values[np.isfinite(column.values)])) > 1


def _require_positions(columns: dict[str, Column], unknown: list[Column], name: str) -> None:
    """Without a position, the picks are one function. Stop if an unknown column may say that they are several."""
    headings = ", ".join(column.heading for column in unknown if _varies(column))
    if not headings:
        return
    require(
        columns.keys() & {"x", *NUMBERS},
        f"{name}: the column {headings} is not known; name it x if it is a position, or else delete it",
    )
    log.warning(f"{name}: the column(s) {headings} are not used")


def _require_unit(role: str, column: Column, name: str) -> None:
    if not column.unit or role in NUMBERS:
        return
    if role == "time":
        is_known, known = units.is_time(column.unit), "s, ms, us or ns"
    elif role == "velocity":
        is_known, known = bool(units.speed_unit(column.unit)[0]), "a unit such as m/s, km/s or ft/s"
    else:
        is_known, known = bool(units.length_unit(column.unit)), "a unit such as m, km or ft"
    require(is_known, f"{name}: the column {column.heading} is in {column.unit}; give the {role} in {known}")
