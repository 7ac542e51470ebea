"""Velocity as it is delivered: RSF, SEG-Y or SU placed by its headers, or a table of picks."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from kirchinv.acquisition.bin_grid import BinGrid, LineNumbers, lattice_of, regular_axis
from kirchinv.acquisition.line import fit_line
from kirchinv.core import units
from kirchinv.core.axes import Array, Axis, Field
from kirchinv.core.errors import log, require
from kirchinv.core.machine import require_memory
from kirchinv.formats.header_link import link_in
from kirchinv.formats.surveys import linked_headers, read_headers
from kirchinv.formats.tables import Table, is_text, read_table
from kirchinv.formats.tapes import read_whole
from kirchinv.formats.trace_headers import Headers, line_numbers, map_points
from kirchinv.parameters.surveys import HeaderRules

_ROLES = {
    "x": r"(cdp|cmp)?x|east(ing)?|distance|position|midpoint",
    "y": r"(cdp|cmp)?y|north(ing)?",
    "time": r"t0?|(twoway)?time|twt+|tnmo",
    "depth": r"z|depth|tvd(ss)?",
    "rms": r"v?(el(ocity)?)?(rms|nmo|stack(ing)?|stk)(vel(ocity)?)?",
    "interval": r"v?(el(ocity)?)?int(erval)?(vel(ocity)?)?",
    "velocity": r"vp?|vel(ocity)?",
    "number": r"cdp|cmp|i(n)?line|(x|cross)line|sp|shot(point)?",
}
_MOST_SAMPLES, _MOST_COLUMNS, _MOST_NODES = 2000, 2000, 150  # down a table's grid, along a line, and across an area
_LONGEST_RECORD = 30.0  # seconds: greater times count milliseconds


def read_delivered(path: str, name: str, kind: str | None) -> Field:
    """A model (z or time, x, y) from a file that is not RSF. `kind` is veltype=."""
    if is_text(path):
        return _from_picks(read_table(path, name), name, kind)
    model = read_whole(path)
    return placed_by_headers(model, name, kind) if model.axis(2).label == "Trace" else _in_depth(model, kind)


def placed_by_headers(model: Field, name: str, kind: str | None) -> Field:
    """A list of traces on the grid that its trace headers give; any other model as it is."""
    link = link_in(model.keys)
    # sfsegyread does not label axis 2, and a d2= added by hand says that the axes are to be used.
    counts = model.axis(2).label in ("Trace", "") and (model.axis(2).o, model.axis(2).d) == (0, 1)
    if counts and "tfile" in model.extras:
        return _in_depth(_placed(model, replace(linked_headers(model.extras["tfile"], [], name)[0], name=name)), kind)
    if not (link and counts and len(model.axes) <= 2):
        unplaced = model.axis(2).label == "Trace" and not counts
        return (
            replace(model, axes=(model.axes[0], replace(model.axes[1], label=""), *model.axes[2:]))
            if unplaced
            else model
        )
    require(
        not link.reordered, f"{name} was put in another order by {link.reordered} after its trace headers were made"
    )
    return _in_depth(_placed(model, read_headers(str(link.find(name)), name)), kind)


def _in_depth(model: Field, kind: str | None) -> Field:
    """SEG-Y stores depth as if its unit were a millisecond."""
    if kind != "depth" or model.axes[0].unit != "s":
        return model
    z = replace(model.axes[0].scaled(1000, model.axis(2).unit), label="Depth")
    return replace(model, axes=(z, *model.axes[1:]))


def _placed(model: Field, headers: Headers) -> Field:
    columns = model.values.reshape(-1, model.axes[0].n)
    require(len(columns) == len(headers), f"{headers.name} has {len(columns)} traces, but {len(headers)} trace headers")
    live = ~np.isin(headers.word["trid"], (2, 3)) & columns.any(axis=1)
    require(live.any(), f"{headers.name}: every trace is dead or zero")
    (sources, receivers, middles), projection = map_points(headers, HeaderRules(), live)
    both = (sources + receivers) / 2 if sources.any() and receivers.any() else sources + receivers
    points = (middles if middles.any() else both)[live]
    require(
        np.ptp(points, axis=0).any() or (columns[live] == columns[live][0]).all(),
        f"{headers.name}: its trace headers hold no positions; read it with sfkisegy, "
        "and give that cdpx= cdpy= or add d2= to its header",
    )
    numbers = line_numbers(headers.word, middles if middles.any() else both, live, projection)
    return _gridded(columns[live], points, model.axes[0], numbers, headers.unit or "m" * bool(projection), model.unit)


def _gridded(columns: Array, points: Array, vertical: Axis, numbers: LineNumbers, unit: str, speed_unit: str) -> Field:
    """Columns at map points (n, 2), on their own regular grid or else interpolated linearly to one."""
    points, first = np.unique(points, axis=0, return_index=True)
    columns = columns[first]
    if len(points) == 1:
        return Field(columns[0], (vertical,), speed_unit)
    line = fit_line(points, points)
    if line.areal:
        grid = numbers.bin_grid() or lattice_of(points)
        values, grid = _on_area(columns, grid.placement.from_map(points), grid)
    else:
        along = line.placement.from_map(points)[:, 0]
        x, order = regular_axis(along), np.argsort(along)
        if x.n != len(along) or np.abs(x.values - along[order]).max() > 0.1 * x.d:
            count = int(min(4 * np.ptp(along) / max(np.diff(along[order]).min(), 1e-30), _MOST_COLUMNS)) + 1
            x = Axis(count, x.o, float(np.ptp(along)) / (count - 1))
            columns, order = (
                np.array([np.interp(x.values, along[order], row[order]) for row in columns.T]).T,
                np.arange(count),
            )
        values, grid = columns[order], BinGrid(line.placement, x, Axis(1))
    lateral = replace(grid.x, label="Distance", unit=unit), replace(grid.y, label="Crossline", unit=unit)
    keys = {"line_bearing": "90"} | numbers.map_keys(grid.placement)
    return Field(values.astype(np.float32), (vertical, *lateral[: 1 + line.areal]), speed_unit, keys)


def _on_area(columns: Array, points: Array, grid: BinGrid) -> tuple[Array, BinGrid]:
    from scipy.interpolate import LinearNDInterpolator
    from scipy.spatial import KDTree

    index = np.column_stack([grid.x.index(points[:, 0]), grid.y.index(points[:, 1])])
    regular = np.abs(index - np.round(index)).max() < 0.2 and grid.x.n * grid.y.n <= 4 * len(points)
    if not regular:
        count = min(_MOST_NODES, int(6 * np.sqrt(len(points))))
        x, y = (Axis(count, float(own.min()), float(np.ptp(own)) / (count - 1)) for own in points.T)
        grid = replace(grid, x=x, y=y)
    require_memory(12.0 * grid.x.n * grid.y.n * columns.shape[1], "the velocity")
    nodes = np.stack(np.meshgrid(grid.x.values, grid.y.values), axis=-1).reshape(-1, 2)
    distance, nearest = KDTree(points).query(nodes)
    values, empty = columns[nearest], np.flatnonzero((distance > 0.3 * min(grid.x.d, grid.y.d)) | (not regular))
    if len(empty):
        between = LinearNDInterpolator(points, columns)(nodes[empty])
        values[empty] = np.where(np.isnan(between), values[empty], between)
    return values.reshape(grid.y.n, grid.x.n, -1), grid


def _from_picks(table: Table, name: str, kind: str | None) -> Field:
    """Rows of [x, [y,]] time or depth, and velocity. Between picks it is linear, and beyond them constant."""
    column, unit, kind = _columns(table, name, kind)
    length = (
        units.length_unit(unit.get("depth", ""))
        or units.length_unit(unit.get("x", ""))
        or units.speed_unit(unit["velocity"])[0]
    )
    down, speeds = column.get("time", column.get("depth", np.zeros(0))), column["velocity"]
    for values in down, speeds:
        require(np.isfinite(values).all(), f"{name}, line {table.lines[np.isnan(values).argmax()]}: a cell is empty")
    require((speeds > 0).all(), f"{name}, line {table.lines[speeds.argmin()]}: the velocity must be positive")
    if "time" in column and not units.is_time(unit["time"]) and down.max() > _LONGEST_RECORD:
        log.warning(f"{name}: times up to {down.max():g} are taken for milliseconds")
        unit["time"] = "ms"
    points = np.zeros((len(down), 2))
    for i, role in enumerate("xy"):
        if role in column:  # a position is often typed only at the first of its picks
            require(np.isfinite(column[role][0]), f"{name}, line {table.lines[0]}: {role} is empty")
            given = np.maximum.accumulate(np.where(np.isfinite(column[role]), np.arange(len(down)), 0))
            points[:, i] = column[role][given] * units.length_factor(unit[role], length)
    places, which = np.unique(points, axis=0, return_inverse=True)
    start, end = min(down.min(), 0), max(down.max(), 1e-9) * 1.05
    count = int(
        np.clip(
            8 * (end - start) / np.diff(np.unique(down), append=end).min(),
            200,
            _MOST_SAMPLES // (1 + 4 * ("y" in column)),
        )
    )
    axis = Axis(
        count,
        start,
        (end - start) / (count - 1),
        *(("Time", unit["time"] or "s") if "time" in column else ("Depth", length)),
    )
    columns = np.empty((len(places), count))
    for i, values in enumerate(columns):
        own = np.flatnonzero(which.ravel() == i)
        own = own[np.argsort(down[own], kind="stable")]
        # Two interval velocities at one depth make a step; two rms velocities at one time make no sense.
        clash = (np.diff(down[own]) == 0) & (np.diff(speeds[own]) != 0) & (kind == "rms")
        require(
            not clash.any(),
            f"{name}, line {table.lines[own[clash.argmax() if len(clash) else 0]]}: its time is picked twice",
        )
        values[:] = np.interp(axis.values, down[own], speeds[own])
    model = _gridded(columns, places, axis, LineNumbers(), length, unit["velocity"])
    keys = {"picked": "y", "veltype": kind} | (model.keys if "y" in column else {})
    return replace(model, keys=keys)


def _columns(table: Table, name: str, kind: str | None) -> tuple[dict[str, Array], dict[str, str], str]:
    """The table's columns and units by their roles, and the kind of velocity."""
    roles = [next((role for role, names in _ROLES.items() if re.fullmatch(names, own)), "") for own in table.names]
    speeds = [role for role in ("rms", "interval", "velocity") if role in roles]
    if speeds and {"time", "depth"} & set(roles):
        wanted = "rms" if kind == "rms" else "interval" if kind else speeds[0]
        speed = wanted if wanted in speeds else speeds[-1]
        timed = "time" in roles and ("depth" not in roles or (kind or speed) == "rms" or kind == "interval")
        require(timed or kind != "rms", f"{name} is against depth, but veltype=rms is against time")
        kind = kind if timed and kind != "depth" else None
        kind = (kind or (speed if speed != "velocity" else None)) if timed else "depth"
        require(
            "x" in roles or "number" not in roles,
            f"{name} places its picks by {table.names[roles.index('number')] if 'number' in roles else ''} numbers; "
            "give their x, or x and y",
        )
        require(
            "x" in roles or "" not in roles,
            f"{name}: the column {table.names[roles.index('')] if '' in roles else ''} is not known; name a position x",
        )
        used = {"x": "x", "y": "y", "time" if timed else "depth": "time" if timed else "depth", speed: "velocity"}
        roles = [used.get(role, "") for role in roles]
    else:
        count = table.values.shape[1]
        require(not any(roles[-1:]) or roles[-1] in speeds, f"{name} has no column of velocity, such as vrms or vint")
        require(2 <= count <= 4, f"{name} has {count} columns; name them in a heading, such as x y time vrms")
        roles = [*"xy"[: count - 2], "depth" if kind == "depth" else "time", "velocity"]
    require(
        kind, f"{name} does not say what its picks are: say veltype=rms or veltype=interval for time, or veltype=depth"
    )
    stated = dict(zip(roles, table.units or [""] * len(roles), strict=True))
    return {role: values for role, values in zip(roles, table.values.T, strict=True) if role}, stated, str(kind)
