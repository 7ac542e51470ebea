"""Running a function of gathers over a file that need not fit in memory."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from kirchinv.api.call import Source
from kirchinv.compute.progress import Progress
from kirchinv.core.axes import Array, Axis, Blocks, Field, Window, require_finite, shape_of
from kirchinv.core.errors import require
from kirchinv.core.gathers import is_azimuth, lateral_axes
from kirchinv.core.numerics import SAMPLES_IN_A_READ
from kirchinv.core.selection import nearest_sample

_SAMPLES_IN_A_SLAB = 2**20  # 4 MB: a robust fit of AVA needs about eighty times that while it works


def by_last_axis(
    function: Callable[[Field, Field | None], Field], gathers: Source, companion: Source | None
) -> Field | Blocks:
    """Apply `function` to slabs of `gathers` that are cut along their last axis, and to the same of `companion`.

    `function` sees whole gathers, with all their azimuths. It must keep the last axis, and may add one after it.
    """
    axes = gathers.axes
    require(not gathers.is_complex, f"{gathers.name} is complex, and should be real")
    require_same_axes(gathers, companion)
    last = axes[-1]
    if len(axes) <= 2 or is_azimuth(last):  # one gather
        thickness = last.n
    else:
        thickness = max(1, _SAMPLES_IN_A_SLAB // math.prod(axis.n for axis in axes[:-1]))

    def result_of_slab(start: int) -> Field:
        count = min(thickness, last.n - start)
        slab = _slab(gathers, axes, start, count)
        companion_slab = _slab(companion, axes, start, count) if companion else None
        return function(slab, companion_slab)

    first = result_of_slab(0)
    if thickness >= last.n:
        return first
    adds_an_axis = first.axes[-1].label != last.label

    def pieces() -> Iterator[tuple[Window, Array]]:
        starts = range(0, last.n, thickness)
        with Progress("gathers") as progress:
            for start in starts:
                cut = slice(start, start + thickness)
                window = (slice(None), cut) if adds_an_axis else (cut,)
                result = first if start == 0 else result_of_slab(start)
                progress.advance(1 / len(starts))
                yield window, result.values

    result_axes = list(first.axes)
    result_axes[-2 if adds_an_axis else -1] = last
    return Blocks(tuple(result_axes), pieces(), first.unit, first.keys)


def _slab(file: Source, axes: tuple[Axis, ...], start: int, count: int) -> Field:
    """`count` positions from `start` along the last of the `axes`."""
    last = axes[-1]
    if count == last.n:
        values = file.whole().values
    else:
        traces_per_position = math.prod(axis.n for axis in axes[1:-1])
        values = file.rows()[np.arange(start * traces_per_position, (start + count) * traces_per_position)]
    require_finite(values, file.name)
    slab_axes = (*axes[:-1], replace(last, n=count, o=last.o + start * last.d))
    return Field(values.reshape(shape_of(slab_axes)), slab_axes, file.unit, file.keys)


def in_batches(
    data: Source, together: int, companion: Source | None = None
) -> Iterator[tuple[Array, Array, Array | None]]:
    """Batches of whole gathers, of `together` traces each.

    A batch is the numbers of its traces, their samples (gathers, `together`, samples), and the same of `companion`.
    """
    require_same_axes(data, companion)
    traces = data.rows()
    companion_traces = companion.rows() if companion else None
    count, samples = traces.shape
    step = together * max(1, SAMPLES_IN_A_READ // (together * samples))
    for start in range(0, count, step):
        rows = np.arange(start, min(start + step, count))
        values = traces[rows].reshape(-1, together, samples)
        require_finite(values, data.name)
        companion_values = None if companion_traces is None else companion_traces[rows].reshape(values.shape)
        yield rows, values, companion_values


def gathers_near(data: Source, place: Sequence[float]) -> Field:
    """The traces or gathers at x, or at x and y, and at the positions on either side along x."""
    x_index, x, y = lateral_axes(data.axes)
    is_areal = y.n > 1
    require(len(place) == (2 if is_areal else 1), f"at= should be {'x,y' if is_areal else 'one x'} for this input")
    column = nearest_sample(x.values, x.d, place[0], "at")
    line = nearest_sample(y.values, y.d, place[1], "at") if is_areal else 0
    columns = np.arange(max(column - 1, 0), min(column + 2, x.n))
    traces_per_gather = math.prod(axis.n for axis in data.axes[1:x_index])
    rows = (line * x.n + columns[:, None]) * traces_per_gather + np.arange(traces_per_gather)
    values = data.rows()[rows.ravel()]
    axes = (*data.axes[:x_index], replace(x, n=len(columns), o=float(x.values[columns[0]])))
    return Field(values.reshape(shape_of(axes)), axes, data.unit, data.keys)


def require_same_axes(data: Source, companion: Source | None) -> None:
    if companion:
        require(shape_of(companion.axes) == shape_of(data.axes), f"{companion.name} is not on the axes of {data.name}")
