"""Which part of a file a figure shows, and with what gain."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kirchinv.core.axes import Array, Axis, Field, finite_part
from kirchinv.core.errors import require
from kirchinv.core.gathers import is_azimuth, is_gather
from kirchinv.core.numerics import NOT_ZERO, SINGLE_ROUNDING
from kirchinv.parameters.figures import Look
from kirchinv.plots.style import file_name, position_name, sample_at
from kirchinv.processing.filters import agc

_GOOD_FOLD = 0.8  # of the full fold: gathers with less are not shown unless they are asked for
_FULL_FOLD_PERCENTILE = 90  # rather than the maximum, which a few positions may set
_LIVE_PERCENTILE = 70  # along the line: a trace of a gather at least this strong counts as fully live
_USUAL_PANELS = 5  # of a file, unless x= chooses them


class Panel(NamedTuple):
    """A section or a gather to draw: a Field of two axes."""

    field: Field
    title: str = ""
    position: float | None = None  # of a gather along the line
    marks: Array | None = None  # (2, n): points to draw over it, across and down


def shown(field: Field, look: Look) -> Field:
    """The field as it is drawn: sliced, windowed and gained."""
    field = _sliced(field, look)
    field = windowed(field, look)
    return gained(field, look)


def _sliced(field: Field, look: Look) -> Field:
    """Slice the last axes at the positions at=, the last first, and drop the axes of one sample."""
    for position in look.at:
        require(len(field.axes) > 1, "at= has more positions than the file has axes to slice")
        index = sample_at(field.axes[-1], position, "at")
        field = replace(field, values=field.values[index], axes=field.axes[:-1])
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
    return replace(field, values=values)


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
    """Averaged over azimuth, and sliced at the middle of each axis beyond the first `rank`."""
    if is_azimuth(field.axis(3)) and len(field.axes) > 3:
        field = replace(field, values=field.values.mean(axis=-3), axes=(*field.axes[:2], *field.axes[3:]))
    while len(field.axes) > rank:
        field = replace(field, values=field.values[field.axes[-1].n // 2], axes=field.axes[:-1])
    return field


def panels_of(fields: list[Field], look: Look) -> list[Panel]:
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
            panels.append(Panel(section, title, position))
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
