"""Horizons and sea floors in text tables, as interpretation systems export them."""

from __future__ import annotations

import re

import numpy as np

from kirchinv.core import units
from kirchinv.core.axes import Array
from kirchinv.core.errors import InputError, log, require
from kirchinv.formats.tables import Table, read_table
from kirchinv.interpretation.picked_horizons import Picks

# What a column may hold, and the headings that say so, in lower case and without punctuation.
_ROLES = {
    "x": re.compile(r"(cdp|cmp|utm|map|world|bin)?(x|east(ing)?)(coord(inate)?|utm|pos(ition)?)?|dist(ance)?|position"),
    "y": re.compile(r"(cdp|cmp|utm|map|world|bin)?(y|north(ing)?)(coord(inate)?|utm|pos(ition)?)?"),
    "inline": re.compile(r"(in?line|il|inl)(no|num(ber)?|3d)?"),
    "crossline": re.compile(r"((x|cross)line|xl|crl)(no|num(ber)?|3d)?"),
    "cdp": re.compile(r"(cdp|cmp)(no|num(ber)?)?"),
    "time": re.compile(r"t0?|(twoway)?(travel)?time|twt+(time)?|time(twt+)"),
    "one-way time": re.compile(r"owt|oneway(travel)?time"),
    "depth": re.compile(r"(water|sea(floor|bed)|subsea|horizon)?depth|tvd(ss)?|wd|sea(floor|bed)|bathy(metry)?"),
    "elevation": re.compile(r"elev(ation)?|height|altitude"),
    "z": re.compile(r"z(value|coord(inate)?)?"),
    # These say nothing of where a pick lies that the columns above do not.
    "other": re.compile(
        r"amp(litude)?|conf(idence)?|quality|weight|id|index|no?|row|point|pick(no|id)?|sp|shot(point)?|trace(no)?"
    ),
}
_LEVEL_ROLES = ("depth", "z", "elevation", "time", "one-way time")
_NUMBER_ROLES = ("inline", "crossline", "cdp")
_HORIZON_NAMES = re.compile(r"(horizon|surface|event|marker|layer|top)(name|id|no|number)?|name")
# The columns of a table without a heading, by their count.
_USUAL_COLUMNS = {2: ["x", "z"], 3: ["x", "y", "z"], 5: ["inline", "crossline", "x", "y", "z"]}
_NULLS = (999.25, 999.99, 9999, 9999.99, 99999, 999999, 9999999, 1e10, 1e20, -1)  # beyond those of any table
_APART = 2  # times the range of the other levels: such a value that lies farther from them is none of them
_FEWEST_TO_JUDGE = 3  # other levels, to call a value a null by its distance from them


def read_horizon(path: str, name: str, preferred: str = "", may_be_zero: bool = False) -> Picks:
    """The picks of a table. Of columns in both time and depth, that in the `preferred` domain is taken.

    Unless `may_be_zero`, a zero far from all other levels marks a hole.
    """
    table = read_table(path, name)
    roles = _roles(table, name)
    column_units = table.units or ("",) * len(roles)
    level_column = _level_column(table, roles, column_units, preferred, name)
    role = roles[level_column]
    domain, unit = _domain_and_unit(role, column_units[level_column], bool(table.names), name)
    levels = _without_nulls(table.values[:, level_column], may_be_zero, name)
    require(np.isfinite(levels).any(), f"{name} holds no picks: every level is null")
    if role == "one-way time":
        levels = 2 * levels
    if role == "elevation":
        levels = -levels

    points, point_unit = _coordinates(table, roles, column_units, name)
    numbers = {role: table.values[:, roles.index(role)] for role in _NUMBER_ROLES if role in roles}
    require(
        points is not None or numbers,
        f"{name} does not say where its picks lie: it needs x, or x and y, or inline and crossline, or cdp",
    )
    positions = np.column_stack(list(numbers.values())) if points is None else points
    is_placed = np.isfinite(positions).all(axis=1)
    is_lost = ~is_placed & np.isfinite(levels)
    require(not is_lost.any(), f"{name}, line {table.lines[is_lost.argmax()]}: this pick has no position")
    numbers = {role: column[is_placed] for role, column in numbers.items() if np.isfinite(column[is_placed]).all()}
    horizon_names = _horizon_names(table)
    return Picks(
        name,
        levels[is_placed],
        domain,
        unit,
        None if points is None else points[is_placed],
        point_unit,
        numbers,
        None if horizon_names is None else horizon_names[is_placed],
    )


def _roles(table: Table, name: str) -> list[str]:
    """The role of each column: one of _ROLES, or "" if it is not known."""
    count = table.values.shape[1]
    if not table.names:
        require(count in _USUAL_COLUMNS, f"{name} has {count} columns; name them in a heading, such as x y depth(m)")
        return _USUAL_COLUMNS[count]
    roles = [next((role for role, names in _ROLES.items() if names.fullmatch(column)), "") for column in table.names]
    if "line" in table.names and "inline" not in roles and {"trace", "crossline"} & {*table.names, *roles}:
        roles[table.names.index("line")] = "inline"  # as some systems say line and trace
        if "crossline" not in roles:
            roles[table.names.index("trace")] = "crossline"
    for role in set(roles) - {"", "other"}:
        typed = [heading for heading, its_role in zip(table.headings, roles, strict=True) if its_role == role]
        require(len(typed) == 1, f"{name}: the columns {' and '.join(typed)} could each be its {role}")
    is_complete = {"x", "y"} <= set(roles) or {"inline", "crossline"} <= set(roles)
    for heading, column, role in zip(table.headings, table.names, roles, strict=True):
        require(
            role or _HORIZON_NAMES.fullmatch(column) or (is_complete and set(roles) & set(_LEVEL_ROLES)),
            f"{name}: the column {heading or 'without a name'} is not known; a horizon has x and y, inline and "
            "crossline, or cdp, and depth, elevation or twt",
        )
    return roles


def _level_column(table: Table, roles: list[str], column_units: tuple[str, ...], preferred: str, name: str) -> int:
    columns = [roles.index(role) for role in _LEVEL_ROLES if role in roles]
    require(columns, f"{name} has no column of depth, elevation or twt among {', '.join(table.headings)}")
    for column in columns:
        if _domain_and_unit(roles[column], column_units[column], True, name)[0] == preferred:
            return column
    return columns[0]


def _domain_and_unit(role: str, stated: str, is_named: bool, name: str) -> tuple[str, str]:
    """Many systems call any level z or elevation, so there the unit tells time from depth."""
    words = re.split(r"[\s,]+", stated.lower())
    unit = next((units.symbol(word) for word in words if units.is_time(word) or units.length_unit(word)), "")
    says_time = bool({"twt", "twtt", "time"} & set(words))
    require(
        unit or says_time or not stated, f"{name}: the unit {stated} of its {role} is not known; use m, ft, s or ms"
    )
    if role in ("z", "elevation"):
        if units.is_time(unit) or says_time:
            return "time", unit
        return "depth" if is_named or unit else "", unit
    domain = "depth" if role == "depth" else "time"
    require(not unit or units.is_time(unit) == (domain == "time"), f"{name}: its {role} cannot be in {stated}")
    return domain, unit


def _without_nulls(levels: Array, may_be_zero: bool, name: str) -> Array:
    """With NaN for the marks of a hole that only a horizon can tell from a value."""
    is_suspect = np.isin(levels, _NULLS if may_be_zero else (0, *_NULLS))
    others = levels[np.isfinite(levels) & ~is_suspect]
    if len(others) < _FEWEST_TO_JUDGE:
        return levels
    distances = np.maximum(others.min() - levels, levels - others.max())
    is_null = is_suspect & (distances > _APART * np.ptp(others))
    if is_null.any():
        log.warning(f"{name}: {is_null.sum()} level(s) such as {levels[is_null][0]:g} are taken to mean no pick")
    return np.where(is_null, np.nan, levels)


def _coordinates(table: Table, roles: list[str], column_units: tuple[str, ...], name: str) -> tuple[Array | None, str]:
    """The points (n, 1 or 2) of x and any y, and their unit."""
    if "x" not in roles:
        return None, ""
    columns = [roles.index(role) for role in ("x", "y") if role in roles]
    stated = [column_units[column] for column in columns]
    for stated_unit in stated:
        if stated_unit and not units.length_unit(stated_unit):
            raise InputError(f"{name}: its coordinates are in {stated_unit}; give them in the survey's, in m, km or ft")
    unit = units.length_unit(stated[0]) or units.length_unit(stated[-1])
    return table.values[:, columns] * [units.length_factor(stated_unit, unit) for stated_unit in stated], unit


def _horizon_names(table: Table) -> Array | None:
    """The name of each pick's horizon, if a column tells several apart. An empty cell continues the one above."""
    numbered = {
        column: [f"{value:g}" for value in table.values[:, i]]
        for i, column in enumerate(table.names)
        if _is_name(column)
    }
    for column, cells in (table.words | numbered).items():
        if not _is_name(column):
            continue
        names = np.array(cells)
        typed_rows = np.where(np.isin(names, ("", "nan")), 0, np.arange(len(names)))
        names = names[np.maximum.accumulate(typed_rows)]
        if 1 < len(set(names)) <= len(names) / 2:  # otherwise they name the picks
            return names
    return None


def _is_name(heading: str) -> bool:
    return bool(_HORIZON_NAMES.fullmatch(heading))


def horizon_text(picks: Picks) -> str:
    """The table that `read_horizon` reads, with nan where the horizon is absent."""
    columns: dict[str, list[str]] = {}
    for role, numbers in picks.numbers.items():
        columns[role] = [f"{number:.10g}" for number in numbers.round(3) + 0.0]
    if picks.points is not None:
        for role, coordinates in zip("xy", picks.points.T, strict=False):
            columns[_heading(role, picks.point_unit)] = [f"{value:.11g}" for value in coordinates + 0.0]
    level_name = "twt" if picks.domain == "time" else "depth"
    columns[_heading(level_name, picks.unit)] = [f"{level:.7g}" for level in picks.levels]
    if picks.horizon_names is not None:
        columns["horizon"] = ["_".join(name.split()) for name in picks.horizon_names]
    rows = [columns.keys(), *zip(*columns.values(), strict=True)]
    return "".join(" ".join(row) + "\n" for row in rows)


def _heading(role: str, unit: str) -> str:
    return f"{role}({units.symbol(unit)})" if unit else role
