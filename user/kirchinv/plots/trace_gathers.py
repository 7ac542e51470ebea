"""Shot, receiver and midpoint gathers, sorted out of a list of traces for display."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kirchinv.acquisition.cells import bin_numbers, group_means
from kirchinv.acquisition.survey import Survey
from kirchinv.core.axes import Array, Axis, Field, finite_part
from kirchinv.core.errors import require
from kirchinv.parameters.figures import Look
from kirchinv.plots.choosing import Panel, gained, spread_over, windowed
from kirchinv.plots.station_lines import station_lines
from kirchinv.processing.filters import running_rms
from kirchinv.processing.midpoints import bin_midpoints
from kirchinv.processing.records import Records

_USUAL_GATHERS = 3  # unless x= chooses them
_LEAST_OFFSET_STEP = 0.1  # of the stations' spacing: closer offsets are repeats, and make no even axis
_MOST_COLUMNS_PER_TRACE = 4  # an even axis of offsets that needs more would be mostly empty
_GAIN_WINDOW = 8.0  # periods
_GAIN_FLOOR = 1e-6  # of a trace's mean power: what is quieter, as before the first arrival, is not raised further


class Arrangement(NamedTuple):
    """The traces of a gather that are drawn, the column of each, the columns' axis, and the borders between lines."""

    members: Array
    columns: Array
    across: Axis
    borders: tuple[float, ...] = ()


def gather_panels(surveys: list[Survey], look: Look, breaks: Array | None = None) -> list[Panel]:
    """The gathers of each survey, at the same places. The first survey's live traces choose those.

    `breaks` holds a time for each trace, which is marked on it.
    """
    kind = look.gather or "shot"
    unit = surveys[0].unit
    records = Records(surveys[0], with_broken=True)
    gather_of_trace, centres = _sort_into_gathers(records, kind)
    if look.x:
        gathers = _nearest_gathers(centres, look.x, records.step, kind)
    else:
        gathers = spread_over(np.bincount(gather_of_trace), _USUAL_GATHERS)

    panels = []
    rms_in_first_survey: dict[int, Array] = {}
    for number, survey in enumerate(surveys):
        require(len(survey) == len(surveys[0]), "gathers are compared only between files with the same traces")
        time = replace(survey.time, label="Time")
        for gather in gathers:
            members = np.flatnonzero(gather_of_trace == gather)
            members, columns, across, borders = _arrangement(records, members, kind, look)
            rows = records.rows[members]
            values: Array = np.zeros((across.n, time.n), np.float32)
            values[columns] = survey.traces[rows]
            if look.autogain:
                rms = running_rms(finite_part(values), _GAIN_WINDOW * records.period / time.d, _GAIN_FLOOR)
                if look.shared and survey.time == surveys[0].time:  # one gain for all files, so that they compare
                    rms = rms_in_first_survey.setdefault(gather, rms)
                values = values / rms
            field = gained(windowed(Field(values, (time, across)), look), look)
            where = f"{kind.capitalize()} at {_coordinates_text(centres[gather], '.7g')} {unit}".strip()
            title = "\n".join([*look.names[number : number + 1], where])
            marks = None if breaks is None else np.array([across.values[columns], breaks[rows]])
            panels.append(Panel(field, title, float(centres[gather, 0]), marks, borders=borders))
    return panels


def _sort_into_gathers(records: Records, kind: str) -> tuple[Array, Array]:
    """The number of each trace's gather, and the centre of each gather: (gathers, 1) on a line, else (gathers, 2)."""
    if kind == "shot":
        positions = records.sources
        gather_of_trace = records.shots
    elif kind == "receiver":
        positions = records.receivers
        gather_of_trace = records.stations
    else:
        positions = records.midpoints
        if records.areal:
            gather_of_trace = np.unique(bin_midpoints(records).numbers[records.rows], return_inverse=True)[1]
        else:
            gather_of_trace = bin_numbers(positions - positions[0], records.step / 2)
    return gather_of_trace, group_means(gather_of_trace, positions)


def _coordinates_text(position: Array, number_format: str = "g") -> str:
    return ", ".join(format(coordinate, number_format) for coordinate in position)


def _nearest_gathers(centres: Array, wanted: Sequence[float], step: float, kind: str) -> list[int]:
    """The gather nearest to each position in `wanted`, which lists x, or pairs of x and y."""
    dimensions = centres.shape[1]
    require(len(wanted) % dimensions == 0, "for a 3-D survey, x= takes pairs of x and y")
    positions = np.reshape(wanted, (-1, dimensions))
    low = centres.min(axis=0)
    high = centres.max(axis=0)
    require(
        ((positions > low - step) & (positions < high + step)).all(),
        f"x= lies outside the {kind}s, which run from {_coordinates_text(low)} to {_coordinates_text(high)}",
    )
    return [int(np.linalg.norm(centres - position, axis=1).argmin()) for position in positions]


def _arrangement(records: Records, members: Array, kind: str, look: Look) -> Arrangement:
    """How the traces `members` of one gather are drawn."""
    unit = records.survey.unit
    if not records.areal:
        offsets = records.receivers[members, 0] - records.sources[members, 0]
        return _at_offsets(members, offsets, Axis(1, 0, records.step, "Offset", unit))
    stations = records.receivers[members] if kind == "shot" else records.sources[members]
    lines = [] if kind == "midpoint" else station_lines(stations)
    if not lines:
        return _side_by_side(members, records.offsets[members])

    least_offsets = [records.offsets[members[line]].min() for line, _ in lines]
    nearest_first = np.argsort(least_offsets, kind="stable")
    count = 1 if look.kind == "fk" else min(look.lines, len(lines))  # a spectrum across lines would mean nothing
    if count == 1:
        line, along = lines[nearest_first[0]]
        from_nearest = along - along[records.offsets[members[line]].argmin()]
        return _at_offsets(members[line], from_nearest, Axis(1, 0, records.step, "Along the nearest line", unit))
    drawn = np.sort(nearest_first[np.linspace(0, len(lines) - 1, count).round().astype(int)])
    members = members[np.concatenate([lines[number][0] for number in drawn])]
    ends = np.cumsum([len(lines[number][0]) for number in drawn])
    across = Axis(len(members), 1, 1, f"Trace, on {count} of {len(lines)} lines")
    return Arrangement(members, np.arange(len(members)), across, tuple(ends[:-1] + 0.5))


def _at_offsets(members: Array, offsets: Array, stations: Axis) -> Arrangement:
    """At their offsets if those fit an even axis, and otherwise side by side.

    `stations` gives the stations' spacing, and the axis's label and unit.
    """
    count = len(members)
    step = float(np.median(np.diff(np.sort(offsets)))) if count > 1 else 0.0
    if step > _LEAST_OFFSET_STEP * stations.d:
        columns = np.round((offsets - offsets.min()) / step).astype(int)
        if len(np.unique(columns)) == count and columns.max() < _MOST_COLUMNS_PER_TRACE * count:
            across = replace(stations, n=int(columns.max()) + 1, o=float(offsets.min()), d=step)
            return Arrangement(members, columns, across)
    return _side_by_side(members, offsets)


def _side_by_side(members: Array, offsets: Array) -> Arrangement:
    rank_by_offset = np.argsort(np.argsort(offsets, kind="stable"))
    return Arrangement(members, rank_by_offset, Axis(len(members), 1, 1, "Trace, by offset"))
