"""Which part of a file a figure shows, and with what gain."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kirchinv.core import notes, units
from kirchinv.core.axes import Array, Axis, Field, finite_part
from kirchinv.core.errors import require
from kirchinv.core.gathers import is_azimuth, is_gather
from kirchinv.core.numerics import NOT_ZERO, SINGLE_ROUNDING
from kirchinv.parameters.figures import Look
from kirchinv.plots.stored import live_mean, part_names
from kirchinv.plots.style import file_name, position_name, sample_at
from kirchinv.processing.filters import agc

_GOOD_FOLD = 0.8  # of the full fold: gathers with less are not shown unless they are asked for
_FULL_FOLD_PERCENTILE = 90  # rather than the maximum, which a few positions may set
_LIVE_PERCENTILE = 70  # along the line: a trace of a gather at least this strong counts as fully live
_Y_LABELS = ("crossline", "y")
MOST_SLICES = 6  # a file with more along axis 3 is drawn as a cube
NOTE = "shown"  # the key of a Field that says which part of its file it is
_USUAL_PANELS = 5  # of a file, unless x= chooses them


class Panel(NamedTuple):
    """A section or a gather to draw: a Field of two axes."""

    field: Field
    title: str = ""
    position: float | None = None  # of a gather along the line
    marks: Array | None = None  # (2, n): points to draw over it, across and down
    line: Axis | None = None  # in 3-D, the y at which it lies, as an axis of one sample
    borders: tuple[float, ...] = ()  # positions across it at which one line of stations ends and the next begins


def crossline_number(axes: Sequence[Axis]) -> int | None:
    """Which axis is the y of a 3-D file, counted from 0."""
    return next((number for number, axis in enumerate(axes) if number and axis.label.lower() in _Y_LABELS), None)


def with_line(look: Look, axes: Sequence[Axis], keys: dict[str, str], has_additions: bool) -> Look:
    """With y= at the middle line, if a figure of this 3-D file shows only one line and the user has chosen none."""
    number = crossline_number(axes)
    if look.y is not None:
        require(number, "y= chooses a line of a 3-D file, but this one has no axis named Crossline")
        return look
    is_sliced = number is not None and number >= len(axes) - len(look.at)
    if number is None or number < 2 or is_sliced or axes[number - 1].n == 1:
        return look
    if look.kind in ("spectrum", "crossplot", "cube"):
        return look
    is_cube = look.kind == "auto" and axes[number].n > MOST_SLICES
    has_parts = bool(part_names(axes, keys)) and not look.at
    are_curves = look.kind == "curves" or axes[0].label == "Angle"
    if number > 2 or are_curves or (has_additions and (is_cube or not look.x)) or (has_parts and not is_cube):
        return replace(look, y=float(axes[number].values[axes[number].n // 2]))
    return look


def cuts_of(axes: Sequence[Axis], look: Look) -> dict[int, slice]:
    """The single samples that at= and y= choose, by the number of their axis, counted from 0."""
    require(len(look.at) < len(axes), "at= has more positions than the file has axes to slice")
    samples = {}
    if look.y is not None and (number := crossline_number(axes)):
        samples[number] = sample_at(axes[number], look.y, "y")
    for from_last, position in enumerate(look.at, 1):
        samples[len(axes) - from_last] = sample_at(axes[-from_last], position, "at")
    return {number: slice(sample, sample + 1) for number, sample in samples.items()}


def line_of(axes: Sequence[Axis], look: Look) -> Axis | None:
    """The one line of a 3-D file that is shown, as an axis of one sample."""
    number = crossline_number(axes)
    if number is None:
        return None
    positions = axes[number].values[cuts_of(axes, look).get(number, slice(None))]
    return replace(axes[number], n=1, o=float(positions[0])) if len(positions) == 1 else None


def on_line(field: Field, line: Axis | None) -> Field:
    """A 3-D model, horizon or set of picks at the line nearest to a panel's; without one, at its middle line."""
    number = crossline_number(field.axes)
    if number is None and field.axis(1).n > 2 and field.axis(3).n > 1 and not field.axis(3).label:
        number = 2
    if number is None:
        return field
    y = field.axes[number]
    sample = y.n // 2
    if line is not None:
        sample = int(np.clip(round(y.index(line.o * units.length_factor(line.unit, y.unit))), 0, y.n - 1))
    values = np.take(field.values, sample, -1 - number)
    return replace(field, values=values, axes=(*field.axes[:number], *field.axes[number + 1 :]))


def noted(field: Field, note: str) -> Field:
    """With a `note` of what part of its file it is, for the figure's title."""
    return replace(field, keys=field.keys | {NOTE: "; ".join(filter(None, [field.keys.get(NOTE), note]))})


def shown(field: Field, look: Look) -> Field:
    """The field as it is drawn: sliced, windowed and gained."""
    field = _sliced(field, look)
    field = windowed(field, look)
    return gained(field, look)


def _sliced(field: Field, look: Look) -> Field:
    """Slice at the positions of at= and y=, and drop the axes of one sample."""
    cuts = cuts_of(field.axes, look)
    if cuts:
        field = field[tuple(cuts.get(number, slice(None)) for number in reversed(range(len(field.axes))))]
    kept = tuple(axis for axis in field.axes if axis.n > 1) or field.axes[:1]
    return replace(field, axes=kept)


def windowed(field: Field, look: Look) -> Field:
    """The part within min1=, max1=, min2= and max2=."""
    field = _window_along(field, 1, look.min1, look.max1)
    if len(field.axes) > 1:
        field = _window_along(field, 2, look.min2, look.max2)
    return field


def _window_along(field: Field, number: int, low: float | None, high: float | None) -> Field:
    """The samples from `low` to `high` on the axis of this `number`, counted from 1."""
    axis = field.axis(number)
    inside = np.arange(axis.n)[window_of_axis(axis, number, low, high)]
    if len(inside) == axis.n:
        return field
    axes = list(field.axes)
    axes[number - 1] = replace(axis, n=len(inside), o=float(axis.values[inside[0]]))
    return replace(field, values=np.take(field.values, inside, -number), axes=tuple(axes))


def window_of_axis(axis: Axis, number: int, low: float | None, high: float | None) -> slice:
    """The samples from `low` to `high`, which the keys minNUMBER= and maxNUMBER= gave."""
    rounding = SINGLE_ROUNDING * abs(axis.d)
    low = -np.inf if low is None else low - rounding
    high = np.inf if high is None else high + rounding
    inside = np.flatnonzero((axis.values >= low) & (axis.values <= high))
    require(
        len(inside),
        f"min{number}= and max{number}= leave nothing of axis {number}, which runs from {axis.o:g} to {axis.last:g}",
    )
    return slice(int(inside[0]), int(inside[-1]) + 1)


def gained(field: Field, look: Look) -> Field:
    """With tpow= and agc= applied along axis 1."""
    vertical = field.axis(1)
    values = field.values
    if look.tpow:
        values = values * np.maximum(vertical.values, abs(vertical.d)) ** look.tpow
    if look.agc:
        traces = finite_part(values).reshape(-1, vertical.n)
        values = agc(traces, look.agc / abs(vertical.d)).reshape(values.shape)
    return replace(field, values=values, keys=gained_keys(field.keys, look))


def gained_keys(keys: dict[str, str], look: Look) -> dict[str, str]:
    """The header of what is drawn, which is no longer R after tpow= or agc=."""
    return keys | {notes.GAINED: "y"} if look.tpow or look.agc else keys


def spread_over(fold: Array, count: int) -> list[int]:
    """Up to `count` indices, evenly spread among those whose fold is nearly full."""
    good = np.flatnonzero(fold >= _GOOD_FOLD * np.percentile(fold, _FULL_FOLD_PERCENTILE))
    ranks = [round(number * (len(good) - 1) / (count + 1)) for number in range(1, count + 1)]
    return sorted({int(good[rank]) for rank in ranks})


def chosen(axis: Axis, look: Look, fold: Array | None = None) -> list[int]:
    """The indices to show: those at x=, or all if they are few, or else some where `fold` (axis.n,) is high."""
    if axis.n == 1:
        return [0]
    if look.x:
        return [sample_at(axis, x, "x") for x in look.x]
    if axis.n <= _USUAL_PANELS + 1:
        return list(range(axis.n))
    if fold is None:
        fold = np.ones(axis.n)
    return spread_over(fold, _USUAL_PANELS)


def _fold(gathers: Field) -> Array:
    """An estimate of the live traces in each gather (z, panel, x). A trace that is weaker than usual counts in part."""
    values = gathers.with_rank(3, "the input")
    # The mean of square roots is little moved by a few strong samples.
    strength = np.sqrt(np.abs(finite_part(values))).mean(axis=2) ** 2
    usual_strength = np.percentile(strength, _LIVE_PERCENTILE, axis=0)
    return np.minimum(strength / (usual_strength + NOT_ZERO), 1).sum(axis=1)


def middle_line(field: Field, rank: int) -> Field:
    """Averaged over azimuth, and sliced at the middle of each axis beyond the first `rank`. Its note says so."""
    if is_azimuth(field.axis(3)) and len(field.axes) > 3:
        field = noted(field, f"mean of {field.axis(3).n} sectors of azimuth")
        field = replace(field, values=live_mean(field.values, -3), axes=(*field.axes[:2], *field.axes[3:]))
    while len(field.axes) > rank:
        last = field.axes[-1]
        parts = part_names(field.axes, field.keys)
        field = noted(field, parts[last.n // 2] if parts else position_name(last, last.n // 2))
        field = replace(field, values=field.values[last.n // 2], axes=field.axes[:-1])
    return field


def panels_of(fields: list[Field], look: Look, line: Axis | None = None) -> list[Panel]:
    """The panels of each file in turn. Gathers are chosen by the fold of the last file, so that files compare."""
    fields = [middle_line(field, 3) for field in fields]
    panels = []
    for number, field in enumerate(fields):
        third = field.axis(3)
        values = field.with_rank(3, "the input")
        fold = None
        if is_gather(field.axes) and not look.x:
            fold = _fold(fields[-1] if fields[-1].axis(3) == third else field)
        for index in chosen(third, look, fold):
            section = replace(field, values=values[index], axes=(field.axis(1), field.axis(2)))
            title = _panel_title(field, index, look, number, len(fields))
            position = float(third.values[index]) if third.n > 1 else None
            if third.label.lower() in _Y_LABELS:
                line = replace(third, n=1, o=float(third.values[index]))
            panels.append(Panel(section, title, position, line=line))
    return panels


def _panel_title(field: Field, index: int, look: Look, file_number: int, file_count: int) -> str:
    """The file's name, over the name or position of slice `index` of axis 3. With one file, names= names the slices."""
    third = field.axis(3)
    if third.n == 1:
        return file_name(look, file_number)
    if file_count == 1 and len(look.names) == third.n:
        return look.names[index]
    parts = field.keys.get("parts", "").split(",")
    slice_name = parts[index] if len(parts) == third.n else position_name(third, index)
    if file_count == 1:
        return slice_name
    return "\n".join(filter(None, [file_name(look, file_number), slice_name]))
