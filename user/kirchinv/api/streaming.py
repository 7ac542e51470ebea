"""Running a function of gathers over a file that need not fit in memory."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from kirchinv.api.call import Source
from kirchinv.core.axes import Array, Blocks, Field, Window, require_finite, shape_of
from kirchinv.core.errors import require

_FLOATS_AT_ONCE = 2**23


def by_last_axis(
    function: Callable[[Field, Field | None], Field], gathers: Source, companion: Source | None, whole_axes: int
) -> Field | Blocks:
    """`function` sees the first `whole_axes` axes whole. It must keep the last axis, and may add one after it."""
    axes = gathers.axes
    require(not gathers.is_complex, f"{gathers.name} is complex, and should be real")
    require(
        not companion or shape_of(companion.axes) == shape_of(axes),
        f"{companion and companion.name} is not on the axes of {gathers.name}",
    )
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
