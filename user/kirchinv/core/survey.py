"""Traces with the positions of their sources and receivers."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np

from kirchinv.core import units
from kirchinv.core.axes import Array, Axis
from kirchinv.core.bin_grid import LineNumbers
from kirchinv.core.errors import require
from kirchinv.core.machine import require_memory

BYTES_PER_TRACE = 320  # the peak, in working out geometry and weights


class TraceStore(Protocol):
    """Rows that are read by an array of row numbers: a numpy array, or a file."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, rows: Any, /) -> Array: ...


@dataclass(frozen=True)
class Survey:
    """`traces[i]`, sampled on `time`, ran from `sources[i]` to `receivers[i]`.

    Positions are given as x (n,), as x and z (n, 2), or as x, y and z (n, 3), and are kept as the last.
    z is depth, positive downwards. `unit` names their unit of length, if it is known. `numbers` holds the inline,
    crossline and CDP numbers of a survey that came with them.
    """

    traces: TraceStore
    time: Axis
    sources: Array
    receivers: Array
    unit: str = ""
    numbers: LineNumbers = field(default_factory=LineNumbers, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "time", units.in_seconds(self.time))
        object.__setattr__(self, "sources", _positions(self.sources, "sources"))
        object.__setattr__(self, "receivers", _positions(self.receivers, "receivers"))
        shape = len(self.sources), self.time.n
        require(len(self.receivers) == shape[0], f"{shape[0]} sources but {len(self.receivers)} receivers")
        require(self.traces.shape == shape, f"the traces have shape {self.traces.shape}, not {shape} (traces, samples)")

    def __len__(self) -> int:
        return len(self.sources)

    def in_unit(self, unit: str) -> Survey:
        factor = units.length_factor(self.unit, unit)
        if factor == 1:
            return replace(self, unit=self.unit or unit)
        sources, receivers, numbers = self.sources * factor, self.receivers * factor, self.numbers.scaled(factor)
        return replace(self, sources=sources, receivers=receivers, unit=unit, numbers=numbers)


@dataclass(frozen=True)
class Layout:
    """How the axes of a cube give positions.

    By default the axes are time, offset, shot (3-D: time, hx, hy, sx, sy), and receiver = shot + offset.
    `absoff`: the offset axes are receiver positions. `cmp`: the last axes are midpoints. `half`: offsets are halves.
    With `offset`, the cube is a section, time, x (, y), of midpoints at that one offset.
    `sz` and `rz` are the depths of sources and receivers.
    """

    absoff: bool = False
    cmp: bool = False
    half: bool = False
    offset: float | None = None
    sz: float | None = None
    rz: float | None = None

    @property
    def cube_keys(self) -> list[str]:
        """Those given that mean nothing beside trace headers."""
        return [key for key in ("absoff", "cmp", "half") if getattr(self, key)] + ["offset"] * (self.offset is not None)

    def positions(self, axes: Sequence[Axis]) -> tuple[Array, Array, str]:
        """Sources and receivers (n, 3) for the axes after time, and their unit."""
        require(not (self.absoff and (self.cmp or self.half)), "absoff=y cannot go with cmp=y or half=y")
        require(not (self.absoff and self.offset is not None), "absoff=y cannot go with offset=")
        require_memory(np.prod([float(axis.n) for axis in axes]) * BYTES_PER_TRACE, "the geometry of so many traces")
        unit = next((units.length_unit(axis.unit) for axis in axes if units.length_unit(axis.unit)), "")
        hx, hy, x, y = (axis.values * units.length_factor(axis.unit, unit) for axis in self._four_axes(axes))
        y, x, hy, hx = np.meshgrid(y, x, hy, hx, indexing="ij", copy=False)
        first = np.stack([x.ravel(), y.ravel(), np.full(x.size, self.sz or 0.0)], axis=1)
        second = np.stack([hx.ravel(), hy.ravel(), np.zeros(x.size)], axis=1)
        if self.half:
            second *= 2
        if self.cmp or self.offset is not None:
            first -= second / 2
        if not self.absoff:
            second += first
        second[:, 2] = self.rz or 0.0
        return first, second, unit

    def _four_axes(self, axes: Sequence[Axis]) -> list[Axis]:
        rank = max((i for i, axis in enumerate(axes, 1) if axis.n > 1), default=1)
        padded, none = [*axes, *[Axis(1)] * 4], Axis(1)
        if self.offset is not None:
            require(rank <= 2, "offset= is for a section (time, x) or (time, x, y), but the data have more axes")
            return [Axis(1, self.offset), none, padded[0], padded[1] if rank == 2 else none]
        require(rank <= 4, f"the data have {rank + 1} axes; the most is five: time, hx, hy, sx, sy")
        return padded[:4] if rank > 2 else [padded[0], none, padded[1], none]


def _positions(given: Any, name: str) -> Array:
    points = np.asarray(given, np.float64)
    if points.ndim == 1:
        points = points[:, None]
    require(points.ndim == 2 and 1 <= points.shape[1] <= 3 and len(points), f"{name} should be (n,), (n, 2) or (n, 3)")
    require(np.isfinite(points).all(), f"{name} have positions that are NaN or infinite")
    if points.shape[1] == 3:
        return points
    full = np.zeros((len(points), 3))
    full[:, [0, 2][: points.shape[1]]] = points
    return full
