"""Traces that are selected or changed as they are read, so that a file need not be loaded whole."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from kirchinv.core.axes import Array, TraceStore


@dataclass(frozen=True)
class SelectedTraces:
    """The `rows` of `traces`, numbered from 0."""

    traces: TraceStore
    rows: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.rows), self.traces.shape[1]

    def __getitem__(self, rows: Array) -> Array:
        return self.traces[self.rows[rows]]


@dataclass(frozen=True)
class ProcessedTraces:
    """Traces that pass through `change(rows, samples)` as they are read."""

    traces: TraceStore
    change: Callable[[Array, Array], Array]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.traces.shape

    def __getitem__(self, rows: Array) -> Array:
        return self.change(rows, self.traces[rows]).astype(np.float32, copy=False)
