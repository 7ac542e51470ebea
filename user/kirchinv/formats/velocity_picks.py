"""A velocity model from a text table of picks."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from kirchinv.acquisition.bin_grid import LineNumbers
from kirchinv.core import units
from kirchinv.core.axes import Array, Axis, Field
from kirchinv.core.errors import InputError, log, require
from kirchinv.formats.tables import Table
from kirchinv.formats.velocity_columns import NUMBERS, Column, velocity_columns
from kirchinv.formats.velocity_grids import gridded_model

_LONGEST_RECORD = 30.0  # seconds: greater times count milliseconds
_MARGIN = 1.05  # the axis runs on past the last pick, so that a step there is kept
_SHORTEST_AXIS = 1e-9  # gives the axis a step even if every pick is at zero
_SAMPLES_IN_SMALLEST_GAP = 8  # between picks, so that the samples follow each bend
_FEWEST_SAMPLES = 200  # so that a step between few picks stays sharp
_MOST_SAMPLES = 2000  # along a line
_MOST_SAMPLES_ON_AREA = 400  # fewer, since an area has many more nodes

# Gives the positions (n, 1 or 2) of bins, and their unit, from their numbers (n,) by kind; or None if it cannot.
Locator = Callable[[dict[str, Array]], tuple[Array, str] | None]


def model_of_picks(table: Table, name: str, kind: str | None, locate: Locator | None = None) -> Field:
    """From rows of [x, [y,]] time or depth, and velocity. Between picks it is linear, and beyond them constant.

    `kind` is veltype=: "rms", "interval", "depth", or None to go by the headings. `locate` places picks that have
    CDP or line numbers instead of x and y.
    """
    columns, kind = velocity_columns(table, name, kind)
    level_role = "depth" if kind == "depth" else "time"
    level = columns[level_role]
    velocity = columns["velocity"]
    places = _places(columns, table, name, locate)
    lengths = [level.unit, *(place.unit for place in places[:1]), units.speed_unit(velocity.unit)[0]]
    if level_role == "depth" and not level.unit:  # beside x in km, a depth is more likely in the velocity's metres
        lengths.reverse()
    length_unit = next(filter(None, map(units.length_unit, lengths)), "")

    is_picked = np.isfinite(level.values) & np.isfinite(velocity.values)
    require(is_picked.any(), f"{name} has no row with both a {level_role} and a velocity")
    if not is_picked.all():
        log.warning(
            f"{name}: {(~is_picked).sum()} row(s) without a {level_role} or a velocity are left out, the first at "
            f"line {table.lines[is_picked.argmin()]}"
        )
    levels = level.values[is_picked]
    velocities = velocity.values[is_picked]
    lines = np.array(table.lines)[is_picked]
    require((velocities > 0).all(), f"{name}, line {lines[velocities.argmin()]}: the velocity must be positive")
    if levels.min() < 0 and levels.max() <= 0:
        log.warning(f"{name}: no {level_role} is above zero, though they count downwards; are they elevations?")

    is_areal = len(places) == 2
    if level_role == "time":
        vertical = _vertical_axis(levels, is_areal, "Time", _time_unit(levels, level.unit, name))
    else:
        vertical = _vertical_axis(levels, is_areal, "Depth", length_unit)
    points = np.zeros((len(levels), 2))
    for i, place in enumerate(places):
        points[:, i] = place.values[is_picked] * units.length_factor(place.unit, length_unit)

    locations, location_of = np.unique(points, axis=0, return_inverse=True)
    if not table.names and places and len(locations) == len(levels):
        taken = " ".join([*"xy"[: len(places)], level_role, "velocity"])
        log.warning(f"{name} has no heading, and as {taken} each row lies at another place; name its columns")
    if not places:
        _require_one_function(levels, lines, name)
    functions = np.empty((len(locations), vertical.n))
    for location in range(len(locations)):
        rows = np.flatnonzero(location_of.ravel() == location)
        if (np.diff(levels[rows]) <= 0).all() and np.ptp(levels[rows]):  # from the bottom up, and so are its steps
            rows = rows[::-1]
        order = np.argsort(levels[rows], kind="stable")
        rows = rows[order]
        # Two interval velocities at one depth, in rows that follow each other, make a step. Others make no sense.
        clashes = (np.diff(levels[rows]) == 0) & (np.diff(velocities[rows]) != 0)
        if kind != "rms":
            clashes &= np.diff(order) > 1
        if clashes.any():
            raise InputError(
                f"{name}, line {lines[rows[clashes.argmax() + 1]]}: its {level_role} is picked twice; "
                "give each function its own x"
            )
        functions[location] = np.interp(vertical.values, levels[rows], velocities[rows])

    model = gridded_model(functions, locations, vertical, LineNumbers(), length_unit, velocity.unit.lower())
    keys = {"picked": "y", "veltype": kind}
    if is_areal:
        keys |= model.keys
    return replace(model, keys=keys)


def _places(columns: dict[str, Column], table: Table, name: str, locate: Locator | None) -> list[Column]:
    """No columns, x, or x and y, with a value in every row."""
    filled = {}
    for role in sorted(columns.keys() & {"x", "y", *NUMBERS}):
        column = columns[role]
        is_unplaced = _is_unplaced(column.values)
        require(not is_unplaced.any(), f"{name}, line {table.lines[is_unplaced.argmax()]}: {role} is empty")
        filled[role] = column._replace(values=_filled_down(column.values))
    numbers = {role: filled[role].values for role in NUMBERS if role in filled}
    if numbers:
        located = locate(numbers) if locate else None
        if not located:
            raise InputError(
                f"{name} places its picks by {' and '.join(numbers)} numbers, which the data do not have; "
                "give each pick's distance along the line instead, and name it x"
            )
        points, unit = located
        return [Column(values, unit, "") for values in points.T]
    if "y" in filled:
        x = filled.get("x") or filled["y"]._replace(values=np.zeros(len(table.values)))
        return [x._replace(unit=x.unit or filled["y"].unit), filled["y"]._replace(unit=filled["y"].unit or x.unit)]
    return list(filled.values())


def _require_one_function(levels: Array, lines: Array, name: str) -> None:
    """Stop if the times or depths start again after an empty line or a comment, as a second function's do."""
    steps = np.diff(levels)
    is_in_block = np.diff(lines) == 1
    starts_again = (steps < 0) & ~is_in_block
    if starts_again.any() and is_in_block.any() and (steps[is_in_block] >= 0).all():
        line = lines[starts_again.argmax() + 1]
        raise InputError(f"{name}, line {line}: another function seems to start here; give each its own x, in a column")


def _time_unit(times: Array, stated: str, name: str) -> str:
    if not units.is_time(stated) and times.max() > _LONGEST_RECORD:
        log.warning(f"{name}: times up to {times.max():g} are taken for milliseconds")
        return "ms"
    if units.symbol(stated) == "s" and times.max() > _LONGEST_RECORD:
        log.warning(f"{name}: its times reach {times.max():g} s; if they are milliseconds, name the column time(ms)")
    return units.symbol(stated) or "s"


def _vertical_axis(levels: Array, is_areal: bool, label: str, unit: str) -> Axis:
    """An axis from zero, or from above it, that covers the picks' times or depths."""
    start = min(levels.min(), 0)
    end = max(levels.max(), _SHORTEST_AXIS) * _MARGIN
    smallest_gap = np.diff(np.unique(levels), append=end).min()
    most = _MOST_SAMPLES_ON_AREA if is_areal else _MOST_SAMPLES
    count = int(np.clip(_SAMPLES_IN_SMALLEST_GAP * (end - start) / smallest_gap, _FEWEST_SAMPLES, most))
    return Axis(count, start, (end - start) / (count - 1), label, unit)


def _is_unplaced(positions: Array) -> Array:
    """The empty cells that cannot take the value above: the first, and doubtful ones where positions are repeated."""
    above = _filled_down(positions)
    below = _filled_down(positions[::-1])[::-1]
    are_repeated = (np.diff(positions) == 0).any()
    is_between_two = np.isfinite(below) & (above != below)
    return np.isnan(above) | (are_repeated & is_between_two)


def _filled_down(positions: Array) -> Array:
    """Each empty cell takes the value above it: a position is often typed only at the first of its picks."""
    typed_rows = np.where(np.isfinite(positions), np.arange(len(positions)), 0)
    return positions[np.maximum.accumulate(typed_rows)]
