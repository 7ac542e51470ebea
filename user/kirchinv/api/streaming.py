"""Running a function of gathers over a file that need not fit in memory."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from kirchinv.api.call import Files, Source
from kirchinv.compute.progress import Progress
from kirchinv.core.axes import Array, Axis, Blocks, Field, TraceStore, Window, require_finite, shape_of
from kirchinv.core.errors import require
from kirchinv.core.gathers import is_azimuth, lateral_axes
from kirchinv.core.machine import free_memory, require_memory
from kirchinv.core.numerics import SAMPLES_IN_A_READ
from kirchinv.core.selection import nearest_sample
from kirchinv.core.trace_views import ProcessedTraces
from kirchinv.jobs.scratch import Scratch

_HELD_BYTES = 32  # of free memory for each sample of an image that is held whole, which so takes an eighth
_SAMPLES_IN_A_SLAB = 2**20  # 4 MB: a larger slab is no quicker
# The memory that is needed for each sample of a slab, with those of its companion.
_PLAIN_BYTES = 32  # to stack it, or to read it along a horizon
FITTING_BYTES = 320  # for a robust fit of AVA


def by_last_axis(
    function: Callable[[Field, Field | None], Field],
    gathers: Source,
    companion: Source | None,
    sample_bytes: int = _PLAIN_BYTES,
) -> Field | Blocks:
    """Apply `function` to the `slabs` of `gathers` in turn, with the same of `companion`.

    `function` must keep the axes that follow those of one gather, and may add one after them.
    """
    windows = _windows(gathers, companion, sample_bytes)
    results = (function(*pair) for pair in slabs(gathers, companion, sample_bytes))
    first = next(results)
    if len(windows) == 1:
        return first
    cut_axes = gathers.axes[-len(windows[0]) :]
    added_axes = first.axes[-1:] if first.axes[-1].label != cut_axes[-1].label else ()
    kept_count = len(first.axes) - len(cut_axes) - len(added_axes)

    def pieces() -> Iterator[tuple[Window, Array]]:
        for window, result in zip(windows, itertools.chain([first], results), strict=True):
            yield (slice(None), *window) if added_axes else window, result.values

    return Blocks((*first.axes[:kept_count], *cut_axes, *added_axes), pieces(), first.unit, first.keys)


def slabs(
    gathers: Source, companion: Source | None, sample_bytes: int = _PLAIN_BYTES
) -> Iterator[tuple[Field, Field | None]]:
    """Runs of whole gathers, with all their azimuths, in the order of the file: some lines, or a part of one.

    They are so small that they fit within memory= if each of their samples takes `sample_bytes`.
    """
    windows = _windows(gathers, companion, sample_bytes)
    with Progress("gathers") as progress:
        for window in windows:
            yield _slab(gathers, gathers.axes, window), _slab(companion, gathers.axes, window) if companion else None
            progress.advance(1 / len(windows))


def _windows(gathers: Source, companion: Source | None, sample_bytes: int) -> list[Window]:
    """The slabs, as slices of the last axes, the very last first. Only the final slice holds several positions."""
    require(not gathers.is_complex, f"{gathers.name} is complex, and should be real")
    require_same_axes(gathers, companion)
    counts = [axis.n for axis in gathers.axes]
    gather_rank = 3 if len(counts) > 2 and is_azimuth(gathers.axes[2]) else 2
    require_memory(sample_bytes * math.prod(counts[:gather_rank]), f"one gather of {gathers.name}")
    if len(counts) <= gather_rank:
        return [()]
    most_samples = min(_SAMPLES_IN_A_SLAB, free_memory() // sample_bytes)
    cut = len(counts) - 1
    while cut > gather_rank and math.prod(counts[:cut]) > most_samples:
        cut -= 1
    thickness = max(1, most_samples // math.prod(counts[:cut]))
    runs = [slice(start, min(start + thickness, counts[cut])) for start in range(0, counts[cut], thickness)]
    singles = [[slice(index, index + 1) for index in range(count)] for count in counts[:cut:-1]]
    return list(itertools.product(*singles, runs))


def _slab(file: Source, axes: tuple[Axis, ...], window: Window) -> Field:
    """The samples in one of the `_windows`."""
    slab_axes = list(axes)
    first_row = 0
    for number, cut in zip(range(len(axes) - 1, 0, -1), window, strict=False):
        axis = axes[number]
        slab_axes[number] = replace(axis, n=cut.stop - cut.start, o=axis.o + cut.start * axis.d)
        first_row += cut.start * math.prod(earlier.n for earlier in axes[1:number])
    values = file.rows()[first_row + np.arange(math.prod(axis.n for axis in slab_axes[1:]))]
    require_finite(values, file.name)
    return Field(values.reshape(shape_of(slab_axes)), tuple(slab_axes), file.unit, file.keys)


@dataclass(frozen=True)
class StoredImage:
    """An image whose `traces` (y * x, z) are in memory if they take little of it, and otherwise on disk."""

    traces: TraceStore
    axes: tuple[Axis, ...]
    keys: dict[str, str]

    @classmethod
    def of(cls, image: Source) -> StoredImage:
        def checked(_rows: Array, samples: Array) -> Array:
            require_finite(samples, image.name)
            return samples

        traces: TraceStore = ProcessedTraces(image.rows(), checked)
        if _HELD_BYTES * math.prod(traces.shape) <= free_memory():
            traces = traces[np.arange(traces.shape[0])]
        return cls(traces, image.axes, image.keys)

    @classmethod
    def of_gathers(cls, gathers: Source, stack: Callable[[Field], Field], files: Files) -> StoredImage:
        x_index, _, _ = lateral_axes(gathers.axes)
        axes = (gathers.axes[0], *gathers.axes[x_index:])
        scratch = Scratch(free_memory(), files.scratch, files.enter_context)
        traces = scratch.rows((math.prod(axis.n for axis in axes[1:]), axes[0].n))
        traces_done = 0
        for slab, _ in slabs(gathers, None):
            image = stack(slab)
            stacked = image.values.reshape(-1, axes[0].n)
            traces[traces_done + np.arange(len(stacked))] = stacked
            traces_done += len(stacked)
        return cls(traces, axes, image.keys)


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
