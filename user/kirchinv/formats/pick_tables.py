"""First breaks in text tables."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from kirchinv.acquisition.survey import Survey
from kirchinv.core import units
from kirchinv.core.axes import Array
from kirchinv.core.errors import InputError, log, require
from kirchinv.formats.geometry_tables import header_word
from kirchinv.formats.tables import Table, read_table

_TIME_NAMES = (
    "time",
    "t",
    "pick",
    "picktime",
    "break",
    "firstbreak",
    "fb",
    "fbtime",
    "onset",
    "traveltime",
    "firstarrival",
)
_CONFIDENCE_NAMES = ("confidence", "weight")
_SAME_STATION = 0.25  # receiver steps: positions in a table are rounded, but a neighbour must not match
_NULL_MILLISECONDS = (-1e-3, -0.999, -0.99925)  # the null values -1, -999 and -999.25 ms, in seconds


def write_picks(path: Path, survey: Survey, times: Array, confidence: Array) -> None:
    """A row for each trace that has a pick."""
    length = f"({survey.unit})" if survey.unit else ""
    places = [f"{name}{length}" for name in ("sx", "sy", "sz", "gx", "gy", "gz")]
    rows = np.column_stack([np.arange(len(survey)) + 1, survey.sources, survey.receivers, times, confidence])
    heading = " ".join(["trace", *places, "time(s)", "confidence"])
    formats = ["%d", *["%.12g"] * 6, "%.7g", "%.3f"]
    np.savetxt(path, rows[np.isfinite(times)] + 0.0, formats, header=heading, comments="")


def read_picks(path: str, name: str, survey: Survey, words: dict[str, Array], step: float) -> tuple[Array, Array]:
    """The time and the confidence of each trace of the survey; NaN and 0 where the table has none.

    `words` are the trace headers, if there are any, and `step` is the distance between receivers.
    """
    table = read_table(path, name)
    times = _times(table, name)
    confidence = _column(table, _CONFIDENCE_NAMES, name)
    confidence = np.ones(len(times)) if confidence is None else np.nan_to_num(confidence, nan=1.0)
    _require_rows((confidence >= 0) & (confidence <= 1), table, name, "the confidence should be from 0 to 1")
    traces = _traces(table, name, survey, words, step)

    # Programs mark a missing pick with 0, -1 or -999.
    is_zero_far_from_source = (times == 0) & (survey.offsets[traces] > step)
    is_null = (times <= -1) | np.isin(times, _NULL_MILLISECONDS) | is_zero_far_from_source
    if is_null.any():
        log.warning(f"{name}: {is_null.sum()} time(s) such as {times[is_null][0]:g} s are taken to mean no pick")
    is_picked = np.isfinite(times) & ~is_null
    require(is_picked.any(), f"{name} holds no picks")
    is_recorded = (times >= survey.time.o - survey.time.d) & (times <= survey.time.last + survey.time.d)
    _require_rows(
        is_recorded | ~is_picked,
        table,
        name,
        f"the time lies outside the record, {survey.time.o:g} to {survey.time.last:g} s; name a column of "
        "milliseconds time_ms",
    )
    _require_rows(
        (np.bincount(traces, is_picked)[traces] <= 1) | ~is_picked, table, name, "this trace is picked more than once"
    )
    all_times = np.full(len(survey), np.nan)
    all_confidence = np.zeros(len(survey))
    all_times[traces[is_picked]] = times[is_picked]
    all_confidence[traces[is_picked]] = confidence[is_picked]
    return all_times, all_confidence


def _require_rows(is_good: Array, table: Table, name: str, cause: str) -> None:
    require(is_good.all(), f"{name}, line {table.lines[is_good.argmin()]}: {cause}")


def _index(table: Table, wanted: tuple[str, ...], name: str) -> int | None:
    """The number of the column that has one of the `wanted` headings."""
    columns = [i for i, heading in enumerate(table.names) if heading in wanted or header_word(heading) in wanted]
    require(len(columns) <= 1, f"{name} has several columns that could be {wanted[0]}")
    return columns[0] if columns else None


def _column(table: Table, wanted: tuple[str, ...], name: str) -> Array | None:
    index = _index(table, wanted, name)
    return None if index is None else table.values[:, index]


def _times(table: Table, name: str) -> Array:
    index = _index(table, _TIME_NAMES, name)
    if index is None:
        has_heading = f"has no time among the columns {', '.join(table.headings)}, and " if table.names else ""
        raise InputError(f"{name} {has_heading}needs a heading that names its columns, such as sx gx time")
    unit = table.units[index]
    require(not unit or units.is_time(unit), f"{name}: the times are in {unit}; give them in s or ms")
    return table.values[:, index] * units.time_factor(unit, "s")


def _position_factors(stated: list[str], name: str, unit: str) -> list[float]:
    """What brings positions to `unit`. A unit that is `stated` for one column is meant for those that state none."""
    for text in filter(None, stated):
        require(
            units.length_unit(text), f"{name}: the positions are in {text}; give them in a unit such as m, km or ft"
        )
    first_stated = next(filter(None, stated), "")
    return [units.length_factor(text or first_stated, unit) for text in stated]


def _traces(table: Table, name: str, survey: Survey, words: dict[str, Array], step: float) -> Array:
    """The trace of each row, counted from 0. Positions decide, since they survive a sorting of the traces."""
    from scipy.spatial import KDTree

    known = {"sx": survey.sources[:, 0], "sy": survey.sources[:, 1]}
    known |= {"gx": survey.receivers[:, 0], "gy": survey.receivers[:, 1]}
    given = {word: index for word in (*known, "fldr", "tracf") if (index := _index(table, (word,), name)) is not None}
    numbers = _column(table, ("trace",), name)
    if {"sx", "gx"} <= given.keys():
        used = [word for word in known if word in given]
        factors = _position_factors([table.units[given[word]] for word in used], name, survey.unit)
        points = np.column_stack([known[word] for word in used])
        tolerance = _SAME_STATION * step
    elif {"fldr", "tracf"} <= given.keys():
        require(words and words["fldr"].any(), f"{name} tells the traces by fldr and tracf, which their headers lack")
        used, factors = ["fldr", "tracf"], [1.0, 1.0]
        points = np.column_stack([words[word] for word in used])
        tolerance = 0.0
    elif numbers is not None:
        is_trace = np.isin(numbers, np.arange(len(survey)) + 1)
        _require_rows(is_trace, table, name, f"trace should be from 1 to {len(survey)}")
        return numbers.astype(int) - 1
    else:
        raise InputError(f"{name} needs columns that tell the trace: sx and gx, or fldr and tracf, or trace")

    wanted = table.values[:, [given[word] for word in used]] * factors
    _require_rows(np.asarray(np.isfinite(wanted).all(axis=1)), table, name, f"one of {', '.join(used)} is empty")
    distances, nearest = KDTree(points).query(wanted, [1, 2], p=np.inf)
    _require_rows(distances[:, 0] <= tolerance, table, name, f"no trace has this {' and '.join(used)}")
    traces = nearest[:, 0]
    is_certain = distances[:, 1] > distances[:, 0]
    if numbers is not None:  # they tell repeated blows apart
        stated = np.clip(np.nan_to_num(numbers), 1, len(survey)).astype(int) - 1
        agrees = np.abs(points[stated] - wanted).max(axis=1) <= tolerance
        traces = np.where(agrees, stated, traces)
        is_certain |= agrees
    _require_rows(is_certain, table, name, f"several traces have this {' and '.join(used)}; add a column trace")
    return traces
