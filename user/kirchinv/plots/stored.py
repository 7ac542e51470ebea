"""A file that is read only where a figure needs it."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from kirchinv.compute.threads import spans
from kirchinv.core.axes import Array, Axis, Field, TraceStore, shape_of
from kirchinv.core.errors import require
from kirchinv.core.gathers import lateral_axes
from kirchinv.core.numerics import SAMPLES_IN_A_READ
from kirchinv.plots.style import sample_at


@dataclass(frozen=True)
class Stored:
    """Samples on `axes`, which are the rows of `traces` from `first_row` on. `name` is for messages."""

    name: str
    traces: TraceStore
    axes: tuple[Axis, ...]
    unit: str
    keys: dict[str, str]
    first_row: int = 0

    @property
    def size(self) -> int:
        return math.prod(shape_of(self.axes))

    @property
    def parts(self) -> list[str]:
        return part_names(self.axes, self.keys)

    def at(self, position: float) -> Stored:
        """Sliced at this position of the last axis, as at= asks."""
        require(len(self.axes) > 1, "at= has more positions than the file has axes to slice")
        return self.sliced(sample_at(self.axes[-1], position, "at"))

    def sliced(self, index: int) -> Stored:
        """Sliced at this sample of the last axis. A slice of one part is labelled with its name."""
        keys = dict(self.keys)
        if self.parts and "parts" in keys:
            del keys["parts"]
            keys["label"] = ", ".join(filter(None, [self.parts[index], keys.get("label", "").lower()]))
        rows_in_a_slice = math.prod(axis.n for axis in self.axes[1:-1])
        return replace(self, axes=self.axes[:-1], keys=keys, first_row=self.first_row + index * rows_in_a_slice)

    def read(self, cuts: Mapping[int, slice] | None = None) -> Field:
        """The samples within `cuts`, which holds a slice for some of the axes after the first, counted from 0."""
        axes = [self.axes[0]]
        rows = np.array(self.first_row)
        stride = 1
        for number, axis in enumerate(self.axes[1:], 1):
            kept = range(axis.n)[(cuts or {}).get(number, slice(None))]
            axes.append(replace(axis, n=len(kept), o=axis.o + kept.start * axis.d, d=axis.d * kept.step))
            rows = np.add.outer(stride * np.array(kept), rows)
            stride *= axis.n
        return Field(self._samples(rows.ravel()).reshape(shape_of(axes)), tuple(axes), self.unit, self.keys)

    def gathers(self, positions: Array) -> Iterator[Array]:
        """Batches (positions, sectors, panels, z) of an image or of gathers. Positions count x fastest, then y."""
        x_index, _, _ = lateral_axes(self.axes)
        panels = self.axes[1].n if x_index > 1 else 1
        traces_per_gather = math.prod(axis.n for axis in self.axes[1:x_index])
        for cut in spans(len(positions), max(1, SAMPLES_IN_A_READ // (traces_per_gather * self.axes[0].n))):
            rows = self.first_row + positions[cut, None] * traces_per_gather + np.arange(traces_per_gather)
            yield self._samples(rows.ravel()).reshape(len(rows), -1, panels, self.axes[0].n)

    def _samples(self, rows: Array) -> Array:
        values = self.traces[rows]
        return values if values.dtype.kind == "f" else values.astype(float)


def part_names(axes: Sequence[Axis], keys: dict[str, str]) -> list[str]:
    """The names of the quantities along the last axis, such as the terms of a fit; none if it holds no such."""
    names = keys.get("parts", "").split(",")
    last = axes[-1]
    if len(names) > 1 and len(names) == last.n and not last.unit:
        return names
    if last.label.startswith(("Partial stack", "Horizon")):
        return [f"{last.label} {value:g}" for value in last.values]
    return []


def live_mean(values: Array, dimensions: int | tuple[int, ...]) -> Array:
    """The mean of the samples that are not zero. Zero stands for an angle or a sector that the survey lacks."""
    live_count = np.count_nonzero(values, dimensions)
    return values.sum(dimensions) / np.maximum(live_count, 1).astype(values.dtype)
