"""Running a function of gathers over a file that need not fit in memory."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from kirchinv.api.call import Source
from kirchinv.core.axes import Array, Blocks, Field, Window, require_finite, shape_of
from kirchinv.core.errors import require
from kirchinv.core.gathers import lateral_axes
from kirchinv.core.selection import nearest_sample

_FLOATS_AT_ONCE = 2**23


def by_last_axis(
    function: Callable[[Field, Field | None], Field], gathers: Source, companion: Source | None, whole_axes: int
) -> Field | Blocks:
    """`function` sees the first `whole_axes` axes whole. It must keep the last axis, and may add one after it."""
    axes = gathers.axes
    require(not gathers.is_complex, f"{gathers.name} is complex, and should be real")
    require_same_axes(gathers, companion)
    last, rows = axes[-1], math.prod(axis.n for axis in axes[1:-1])
    step = last.n if len(axes) <= whole_axes else max(1, _FLOATS_AT_ONCE // (rows * axes[0].n))

    def part(start: int) -> Field:
        own = replace(last, n=min(step, last.n - start), o=last.o + start * last.d)

        def read(file: Source) -> Field:
            values = (
                file.whole().values if step >= last.n else file.rows()[np.arange(start * rows, (start + own.n) * rows)]
            )
            require_finite(values, file.name)
            cut = (*axes[:-1], own)
            return Field(values.reshape(shape_of(cut)), cut, file.unit, file.keys)

        return function(read(gathers), read(companion) if companion else None)

    first = part(0)
    if step >= last.n:
        return first
    added = first.axes[-1].label != last.label

    def pieces() -> Iterator[tuple[Window, Array]]:
        for start in range(0, last.n, step):
            yield (*[slice(None)] * added, slice(start, start + step)), (part(start) if start else first).values

    return Blocks(
        (*first.axes[: -1 - added], last, *first.axes[len(first.axes) - added :]), pieces(), first.unit, first.keys
    )


def in_batches(
    data: Source, together: int, companion: Source | None = None
) -> Iterator[tuple[Array, Array, Array | None]]:
    """The numbers of some traces, and their samples and the companion's as (groups, `together`, samples)."""
    require_same_axes(data, companion)
    (count, samples), stores = data.rows().shape, [own.rows() for own in (data, companion) if own]
    step = together * max(1, _FLOATS_AT_ONCE // 8 // (together * samples))
    for start in range(0, count, step):
        rows = np.arange(start, min(start + step, count))
        values, *other = (own[rows].reshape(-1, together, samples) for own in stores)
        require_finite(values, data.name)
        yield rows, values, other[0] if other else None


def gathers_near(data: Source, place: Sequence[float]) -> Field:
    """The traces or gathers at x, or at x and y, and at the positions on either side along x."""
    first, x, y = lateral_axes(data.axes)
    require(len(place) == 1 + (y.n > 1), f"at= should be {'x,y' if y.n > 1 else 'one x'} for this input")
    column, *line = (nearest_sample(axis.values, axis.d, at, "at") for axis, at in zip((x, y), place, strict=False))
    columns, each = (
        np.arange(max(column - 1, 0), min(column + 2, x.n)),
        math.prod(axis.n for axis in data.axes[1:first]),
    )
    values = data.rows()[((sum(line) * x.n + columns[:, None]) * each + np.arange(each)).ravel()]
    axes = (*data.axes[:first], replace(x, n=len(columns), o=float(x.values[columns[0]])))
    return Field(values.reshape(shape_of(axes)), axes, data.unit, data.keys)


def require_same_axes(data: Source, companion: Source | None) -> None:
    require(
        not companion or shape_of(companion.axes) == shape_of(data.axes),
        f"{companion and companion.name} is not on the axes of {data.name}",
    )
