"""A stack, or migrated gathers, that was read as a list of traces: put on the grid that its trace headers give."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from kirchinv.acquisition.bin_grid import BinGrid, LineNumbers, cdp_marks, lattice_of, regular_axis
from kirchinv.acquisition.line import fit_line
from kirchinv.core import units
from kirchinv.core.axes import Array, Axis, Field, TraceStore
from kirchinv.core.errors import log, require
from kirchinv.core.placement import Placement
from kirchinv.formats.header_link import LINKS, link_in
from kirchinv.formats.surveys import AlignedTraces, linked_headers
from kirchinv.formats.trace_headers import Headers, line_numbers, map_points, map_unit
from kirchinv.formats.words import COORDINATES, DEAD_TRACES, INDEX, time_factor
from kirchinv.parameters.surveys import HeaderRules

_MOST_NODES_PER_POSITION = 20  # a grid that is emptier is not the one that the traces were made on
_REACH = 0.75  # steps along a line: a node that is farther from every trace lies in a gap
_LONGEST_UNEVEN_STEP = 4  # usual steps: a longer one is a gap, even if the CDP numbers run on across it
_OFF_NODE = 0.25  # steps, rms: positions that scatter more about the nodes of an area are not on its grid
_SHARPEST_TURN = 80  # degrees: the CDP numbers of an area turn by a right angle or more at the end of each row
_MOST_CORNERS = 100  # of a crooked line, so that they fit in a header
_FEWEST_NEIGHBOURS = 0.2  # share of the gaps that must be one CDP long, for that to be the step of a line
_FULL_GATHERS = 0.6  # share of positions times offsets that migrated gathers fill; recorded traces fill less
_MOST_REPEATED = 0.2  # share of the traces of a stack that may share their position with another
_WIDEST_ANGLE = 90  # degrees: gathers whose word offset goes no further are angle gathers
_FAR_FROM_ORIGIN = 3  # extents of the survey: no trace can then truly lie at (0, 0)
_LONGEST_DELAY = 20  # trace lengths: a greater difference in delrt is a damaged word


@dataclass(frozen=True)
class GriddedTraces:
    """Traces in the order of `axes`. `rows` numbers the trace of the list at each node, or is -1 where it is blank."""

    listed: TraceStore
    rows: Array
    axes: tuple[Axis, ...]
    keys: dict[str, str]

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.rows), self.listed.shape[1]

    def __getitem__(self, nodes: Array) -> Array:
        rows = self.rows[nodes]
        traces = np.zeros((len(rows), self.shape[1]), np.float32)
        if (rows >= 0).any():
            traces[rows >= 0] = self.listed[rows[rows >= 0]]
        return traces


def counts_traces(axes: tuple[Axis, ...]) -> bool:
    """Whether axis 2 only numbers the traces. sfsegyread does not label it, and a d2= added by hand is a distance."""
    if len(axes) < 2 or any(axis.n > 1 for axis in axes[2:]):
        return False
    second = axes[1]
    return second.n > 1 and second.label in ("Trace", "") and second.d == 1 and not second.unit


def is_thinned_list(field: Field) -> bool:
    """Whether it is every so many traces of a list, with headers in memory that give their positions."""
    second = field.axis(2)
    headers = field.extras.get("tfile")
    if headers is None or second.label != "Trace" or second.unit or len(field.axes) != 2:
        return False
    columns = [INDEX[word] for word in COORDINATES if INDEX[word] < headers.shape[-1]]
    return headers.shape[0] == second.n and bool(np.ptp(headers.values[:, columns], axis=0).any())


def trace_positions(headers: Headers, live: Array) -> tuple[Array, str]:
    """Map points (n, 2), each at its CDP or else midway between such stations as are given; and their projection."""
    (sources, receivers, midpoints), projection = map_points(headers, HeaderRules(), live)
    if midpoints[live].any():
        return midpoints, projection
    if sources[live].any() and receivers[live].any():
        return (sources + receivers) / 2, projection
    return sources + receivers, projection  # one of them is zero


def is_prestack(headers: Headers) -> bool:
    """Whether the offsets vary among traces that share a source or a CDP, as they do in no stack."""
    word = headers.word
    has_offsets = np.ptp(word["offset"]) or np.ptp(word["gx"] - word["sx"]) or np.ptp(word["gy"] - word["sy"])
    if not has_offsets:
        return False
    has_cdps = word["cdpx"].any() or word["cdpy"].any()
    ends = ["cdp"] if has_cdps else []
    if not (headers.is_stack and has_cdps):
        ends += [end for end in ("s", "g") if word[f"{end}x"].any() or word[f"{end}y"].any() or not has_cdps]
    distinct = min(len(np.unique(word[f"{end}x"] + 1j * word[f"{end}y"])) for end in ends)
    is_repeated = distinct <= len(headers) / 2
    return bool(is_repeated and (has_cdps or np.ptp(word["offset"]) or distinct > 1 or not headers.is_stack))


def gridded_traces(
    traces: TraceStore, vertical: Axis, keys: dict[str, str], headers: Headers, name: str
) -> GriddedTraces:
    """The image (vertical, x, [y]), or the gathers (vertical, angle or offset, x, [y]), of traces in any order."""
    count = traces.shape[0]
    require(
        len(headers) == count,
        f"{name} has {count} traces, but {len(headers)} trace headers; cut both alike, or neither",
    )
    live = ~np.isin(headers.word["trid"], DEAD_TRACES)
    require(live.any(), f"{name}: every trace is marked dead")
    points, projection = trace_positions(headers, live)
    live = _with_coordinates(points, live, name)
    number_labels: list[str] = []
    if not np.ptp(points[live], axis=0).any():
        points, number_labels = _numbers_as_points(headers, live)
    require(
        np.ptp(points[live], axis=0).any(),
        f"{name}: its trace headers give all traces one position; if the coordinates lie at other bytes, read it with "
        "sfkisegy cdpx= cdpy=, or else add d2= and label2=Distance to its header",
    )
    unit = map_unit(headers, projection) or units.length_unit(vertical.unit)
    positions, first_traces, position_of = np.unique(points[live], axis=0, return_index=True, return_inverse=True)
    if is_prestack(headers):
        panel, panel_of = _panel_axis(headers.word["offset"][live], len(positions), unit, name)
    else:
        panel = Axis(1)
        panel_of = np.zeros(live.sum(), int)
    at_position = np.full((len(positions), panel.n), -1)
    at_position[position_of.ravel(), panel_of] = np.flatnonzero(live)
    repeated = int(live.sum() - (at_position >= 0).sum())
    require(
        repeated <= _MOST_REPEATED * live.sum(),
        f"{name} is no stack: {repeated} of its traces repeat the position of another",
    )

    numbers = line_numbers(headers.word, points, live, projection)
    cdps = headers.word["cdp"][live][first_traces]
    grid, position_at_node = _grid(positions, numbers, cdps, name)
    rows = np.where(position_at_node[:, None] >= 0, at_position[position_at_node], -1).ravel()
    left_out = int(live.sum()) - len(np.unique(rows[rows >= 0]))
    if left_out:
        log.warning(f"{name}: {left_out} trace(s) fall on a grid point that has another, and are left out")
    if grid.placement.bearing != 90 or grid.placement.path:
        course = "its crooked line" if grid.placement.path else f"bearing {grid.placement.bearing:.2f} degrees"
        log.info(f"{name}: x runs along {course}, from ({grid.placement.x:.10g}, {grid.placement.y:.10g})")

    traces, vertical = _on_one_vertical_axis(traces, vertical, headers, live)
    axes = [vertical, panel] if panel.n > 1 else [vertical]
    entries = {key: value for key, value in keys.items() if not key.startswith(LINKS)}
    if number_labels:
        log.warning(
            f"{name} has no coordinates, so its traces are placed by their {' and '.join(number_labels)} numbers"
        )
        axes += [replace(axis, label=label) for axis, label in zip((grid.x, grid.y), number_labels, strict=False)]
        return GriddedTraces(traces, rows, tuple(axes), entries)
    axes.append(replace(grid.x, label="Distance", unit=unit))
    if grid.y.n > 1:
        axes.append(replace(grid.y, label="Crossline", unit=unit))
    entries |= numbers.map_keys(grid.placement)
    if grid.y.n == 1 and "cdp_numbers" not in entries:
        entries |= cdp_marks(grid.placement.from_map(positions)[:, 0], cdps)
    return GriddedTraces(traces, rows, tuple(axes), entries)


def _numbers_as_points(headers: Headers, live: Array) -> tuple[Array, list[str]]:
    """Points (n, 2) of the crossline and inline numbers, or of the one number that varies; and the labels of those."""
    words = {"Crossline": "xline", "Inline": "iline", "CDP": "cdp"}
    labels = [label for label, word in words.items() if np.ptp(headers.word[word][live])]
    labels = labels[:2] if labels[:2] == ["Crossline", "Inline"] else labels[:1]
    points = np.zeros((len(headers), 2))
    for column, label in enumerate(labels):
        points[:, column] = headers.word[words[label]]
    return points, labels


def spaced_by_hand(traces: TraceStore, axes: tuple[Axis, ...], keys: dict[str, str], name: str) -> GriddedTraces:
    """A list of traces whose axis 2 has been given a step: a line."""
    vertical, second = axes
    require_whole_list(second, keys, name)
    entries = {key: value for key, value in keys.items() if not key.startswith(LINKS)}
    return GriddedTraces(traces, np.arange(second.n), (vertical, replace(second, label="Distance")), entries)


def require_whole_list(second: Axis, keys: dict[str, str], name: str) -> None:
    """Stop if the step of axis 2 may come from thinning a list of traces, and not from the user."""
    link = link_in(keys)
    if link and not second.unit:
        count = len(linked_headers(None, [link, None], name)[0])
        require(
            count == second.n, f"{name} has {second.n} traces, but {count} trace headers; cut both alike, or neither"
        )


def _with_coordinates(points: Array, live: Array, name: str) -> Array:
    """The live traces, without any at (0, 0) in a survey that lies far from there, as padding does."""
    located = live & points.any(axis=1)
    if located.sum() in (0, live.sum()):
        return live
    if np.hypot(*points[located].T).min() <= _FAR_FROM_ORIGIN * np.ptp(points[located], axis=0).max():
        return live
    log.warning(f"{name}: {live.sum() - located.sum()} trace(s) have no coordinates, and are left out")
    return located


def _panel_axis(offsets: Array, position_count: int, unit: str, name: str) -> tuple[Axis, Array]:
    """The angles or offsets that all gathers share, and the sample of that axis for each trace."""
    values = np.unique(offsets).astype(float)
    step = float(np.ptp(values)) / max(len(values) - 1, 1)
    is_even = len(values) > 1 and np.abs(np.diff(values) - step).max() <= 1  # the word is a whole number
    require(
        is_even and len(offsets) >= _FULL_GATHERS * len(values) * position_count,
        f"{name} holds prestack traces, and neither a stack nor gathers that share evenly spaced offsets or angles",
    )
    panel = Axis(len(values), float(values[0]), step, "Offset", unit)
    if np.abs(values).max() <= _WIDEST_ANGLE:
        log.warning(f"{name}: the word offset, from {panel.o:g} to {panel.last:g}, is taken as the angle in degrees")
        panel = replace(panel, label="Angle", unit="degrees")
    return panel, np.searchsorted(values, offsets)


def _grid(positions: Array, numbers: LineNumbers, cdps: Array, name: str) -> tuple[BinGrid, Array]:
    """The grid of distinct `positions` (n, 2), and which of them lies at each node (ny * nx,), or -1."""
    grid = numbers.bin_grid()
    if not grid or min(grid.x.n, grid.y.n) == 1:
        line = fit_line(positions, positions)
        placement = None if line.areal else line.placement
        if line.areal or line.placement.path:
            placement = _path_by_cdp(positions, cdps) or placement
        if placement:
            distances = placement.from_map(positions)[:, 0]
            grid = BinGrid(placement, _line_axis(distances, cdps), Axis(1))
            _require_filled(grid, len(positions), name)
            return grid, _nearest_on_line(grid.x, distances, cdps)
        grid = lattice_of(positions)
    local = grid.placement.from_map(positions)
    index = np.column_stack([grid.x.index(local[:, 0]), grid.y.index(local[:, 1])])
    nearest = np.round(index).astype(int)
    is_inside = nearest.min() >= 0 and (nearest < (grid.x.n, grid.y.n)).all()
    require(is_inside and np.std(index - nearest) < _OFF_NODE, f"{name}: its traces do not lie on a regular grid")
    _require_filled(grid, len(positions), name)
    at_node = np.full((grid.y.n, grid.x.n), -1)
    at_node[nearest[:, 1], nearest[:, 0]] = np.arange(len(positions))
    return grid, at_node.ravel()


def _path_by_cdp(positions: Array, cdps: Array) -> Placement | None:
    """The course of a crooked line, which may have gaps, through its CDPs in turn; None if those trace no line."""
    if len(np.unique(cdps)) < len(cdps):
        return None
    course = positions[np.argsort(cdps)]
    steps = np.diff(course, axis=0) @ (1, 1j)
    turns = np.abs(np.angle(steps[1:] / steps[:-1], deg=True))
    if turns.max(initial=0) >= _SHARPEST_TURN:
        return None
    chord = course[-1] - course[0]
    if chord[np.abs(chord).argmax()] < 0:
        course = course[::-1]
    corners = course[np.unique(np.linspace(0, len(course) - 1, _MOST_CORNERS).round().astype(int))]
    # Rounded as a header holds them, so that the path reads back the same.
    path = tuple((float(f"{east:.6g}"), float(f"{north:.6g}")) for east, north in corners - corners[0])
    return Placement(float(corners[0, 0]), float(corners[0, 1]), math.degrees(math.atan2(*path[-1])), path)


def _line_axis(distances: Array, cdps: Array) -> Axis:
    """The axis of traces at `distances`. Their CDP numbers, if they have any, tell a gap from a step."""
    order = np.argsort(distances)
    increments = np.abs(np.diff(cdps[order]).astype(int))
    if not increments.all():
        return regular_axis(distances)
    gaps = np.diff(distances[order])
    bins = increments // np.gcd.reduce(increments)
    usual_step = np.quantile(gaps / bins, 0.5, method="nearest")
    is_usual = np.abs(gaps / bins - usual_step) <= _OFF_NODE * usual_step
    if not usual_step or np.count_nonzero(bins == 1) < _FEWEST_NEIGHBOURS * len(bins):
        return regular_axis(distances)
    step = gaps[is_usual].sum() / bins[is_usual].sum()
    count = round(np.ptp(distances) / step) + 1
    return Axis(count, float(distances.min()), float(np.ptp(distances)) / (count - 1))


def _require_filled(grid: BinGrid, count: int, name: str) -> None:
    require(
        grid.x.n * grid.y.n <= _MOST_NODES_PER_POSITION * count,
        f"{name}: its traces do not lie on a regular grid; some of their coordinates may be wrong",
    )


def _nearest_on_line(x: Axis, distances: Array, cdps: Array) -> Array:
    """The nearest position to each node, or -1 in a gap. Between consecutive CDP numbers there is no gap."""
    order = np.argsort(distances)
    distances = distances[order]
    after = np.clip(np.searchsorted(distances, x.values), 1, len(distances) - 1)
    before = after - 1
    nearest = np.where(x.values - distances[before] <= distances[after] - x.values, before, after)
    is_near = np.abs(distances[nearest] - x.values) <= _REACH * x.d
    increments = np.abs(np.diff(cdps[order]))
    is_consecutive = (increments > 0) & (increments == np.gcd.reduce(increments.astype(int)))
    is_short = np.diff(distances) <= _LONGEST_UNEVEN_STEP * x.d
    return np.where(is_near | (is_consecutive & is_short)[before], order[nearest], -1)


def _on_one_vertical_axis(traces: TraceStore, vertical: Axis, headers: Headers, live: Array) -> tuple[TraceStore, Axis]:
    """Traces whose delays differ are shifted to an axis that starts with the earliest. Axis 1 is the first trace's."""
    delays = headers.word["delrt"] * time_factor(headers.word["tscalar"])
    # SEG-Y stores depth as if its unit were a millisecond.
    delays = (delays - delays[0]) * (units.time_factor("s", vertical.unit) if units.is_time(vertical.unit) else 1000)
    if not delays[live].any():
        return traces, vertical
    earliest = float(delays[live].min())
    shifts = np.where(live, (delays - earliest) / vertical.d, 0).round(6)
    require(
        shifts.max() < _LONGEST_DELAY * vertical.n,
        f"{headers.name}: delrt differs between traces by far more than their length",
    )
    aligned = AlignedTraces(traces, shifts, ~live)
    return aligned, replace(vertical, n=aligned.shape[1], o=vertical.o + earliest)
