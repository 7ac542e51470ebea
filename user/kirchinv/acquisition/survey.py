"""Traces with the positions of their sources and receivers."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from kirchinv.acquisition.bin_grid import LineNumbers
from kirchinv.core import units
from kirchinv.core.axes import Array, Axis, Field, TraceStore
from kirchinv.core.errors import log, require
from kirchinv.core.machine import require_memory
from kirchinv.core.trace_views import SelectedTraces
from kirchinv.parameters.surveys import Layout

BYTES_PER_TRACE = 320  # the peak, in working out geometry and weights
_SAME_OFFSET = 1e-4  # of the longest: coordinates are rounded
# Labels of a cube's axes, in any case: the offset or the receiver along y, and the position of a shot or a midpoint.
_OFFSET_Y = re.compile(r"[hgr][ _-]?y\b|(?=.*(offset|receiver))(?=.*((?<![a-z])y(?![a-z])|cross|xline))", re.IGNORECASE)
_POSITION = re.compile(r"[sm][ _-]?[xy]\b|.*(shot|source|midpoint|cmp|cdp)", re.IGNORECASE)


@dataclass(frozen=True, repr=False)
class Survey:
    """`traces[i]`, sampled on `time`, ran from `sources[i]` to `receivers[i]`.

    Positions are given as x (n,), as x and z (n, 2), or as x, y and z (n, 3), and are kept as (n, 3).
    z is depth, positive downwards. `unit` names their unit of length, if it is known. `numbers` holds the inline,
    crossline and CDP numbers of a survey that came with them. `extras` holds the further results that a function was
    asked for. `keys` holds the header's notes on the traces, such as gained= and vibroseis=.
    """

    traces: TraceStore
    time: Axis
    sources: Array
    receivers: Array
    unit: str = ""
    numbers: LineNumbers = field(default_factory=LineNumbers, repr=False)
    extras: dict[str, Field] = field(default_factory=dict, repr=False, compare=False)
    keys: dict[str, str] = field(default_factory=dict, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "time", units.in_seconds(self.time))
        object.__setattr__(self, "sources", _positions(self.sources, "sources"))
        object.__setattr__(self, "receivers", _positions(self.receivers, "receivers"))
        shape = len(self.sources), self.time.n
        require(len(self.receivers) == shape[0], f"{shape[0]} sources but {len(self.receivers)} receivers")
        require(self.traces.shape == shape, f"the traces have shape {self.traces.shape}, not {shape} (traces, samples)")

    def __len__(self) -> int:
        return len(self.sources)

    def __repr__(self) -> str:
        offsets = self.offsets
        longest = f"{offsets.max():g} {self.unit}".rstrip()
        return (
            f"<Survey of {len(self)} traces in {self.shots.max() + 1} shots; offsets {offsets.min():g} to "
            f"{longest}; {self.time.n} samples from {self.time.o:g} to {self.time.last:g} s>"
        )

    def __getitem__(self, which: Any) -> Survey:
        """The traces of a mask, a slice or a list of their numbers. Those of a file stay on disk."""
        try:
            rows = np.atleast_1d(np.arange(len(self))[which])
        except IndexError as error:
            raise IndexError(f"the survey has {len(self)} traces: {error}") from None
        require(len(rows), "no trace is selected")
        traces = self.traces[rows] if isinstance(self.traces, np.ndarray) else SelectedTraces(self.traces, rows)
        return replace(self, traces=traces, sources=self.sources[rows], receivers=self.receivers[rows])

    @property
    def offsets(self) -> Array:
        """The horizontal distance from source to receiver of each trace."""
        return np.hypot(*(self.receivers - self.sources)[:, :2].T)

    @property
    def midpoints(self) -> Array:
        return (self.sources + self.receivers) / 2

    @property
    def shots(self) -> Array:
        """The number of each trace's shot, from 0, in the order in which the shots first occur."""
        _, first_traces, source_of = np.unique(self.sources, axis=0, return_index=True, return_inverse=True)
        shot_of_source = np.argsort(np.argsort(first_traces))
        return shot_of_source[source_of.ravel()]

    def select(self, *, shot: Any = None, offset: Any = None, mask: Any = None) -> Survey:
        """The traces that meet all the conditions given.

        Parameters
        ----------
        shot
            A number of `shots`, several, or a slice of them.
        offset
            The least and greatest of `offsets`, or one, for the nearest that the survey has.
        mask
            True for each trace to keep.
        """
        kept = np.ones(len(self), bool) if mask is None else np.asarray(mask, bool)
        require(kept.shape == (len(self),), f"mask should have one value for each of the {len(self)} traces")
        if shot is not None:
            shots = self.shots
            if isinstance(shot, slice):
                shot = np.arange(shots.max() + 1)[shot]
            kept = kept & np.isin(shots, shot)
        if offset is not None:
            offsets = self.offsets
            if np.ndim(offset):
                low, high = offset
            else:
                low = high = offsets[np.abs(offsets - offset).argmin()]
            slack = _SAME_OFFSET * offsets.max()
            kept = kept & (offsets >= low - slack) & (offsets <= high + slack)
        return self[kept]

    def in_unit(self, unit: str) -> Survey:
        factor = units.length_factor(self.unit, unit)
        if factor == 1:
            return replace(self, unit=self.unit or unit)
        sources = self.sources * factor
        receivers = self.receivers * factor
        return replace(self, sources=sources, receivers=receivers, unit=unit, numbers=self.numbers.scaled(factor))


def cube_positions(layout: Layout, axes: Sequence[Axis]) -> tuple[Array, Array, str]:
    """Sources and receivers (n, 3) for the axes of a cube after time, and their unit."""
    require(not (layout.absoff and (layout.cmp or layout.half)), "absoff=y cannot go with cmp=y or half=y")
    require(not (layout.absoff and layout.offset is not None), "absoff=y cannot go with offset=")
    require_memory(np.prod([float(axis.n) for axis in axes]) * BYTES_PER_TRACE, "the geometry of so many traces")
    unit = next((units.length_unit(axis.unit) for axis in axes if units.length_unit(axis.unit)), "")
    hx, hy, x, y = (axis.values * units.length_factor(axis.unit, unit) for axis in _four_axes(layout, axes))
    y, x, hy, hx = np.meshgrid(y, x, hy, hx, indexing="ij", copy=False)
    sources = np.stack([x.ravel(), y.ravel(), np.full(x.size, layout.sz or 0.0)], axis=1)
    offsets = np.stack([hx.ravel(), hy.ravel(), np.zeros(x.size)], axis=1)
    if layout.half:
        offsets *= 2
    if layout.cmp or layout.offset is not None:  # x and y are midpoints
        sources -= offsets / 2
    receivers = offsets  # with absoff, hx and hy are the receivers' positions already
    if not layout.absoff:
        receivers += sources
    receivers[:, 2] = layout.rz or 0.0
    return sources, receivers, unit


def _four_axes(layout: Layout, axes: Sequence[Axis]) -> list[Axis]:
    """The axes hx, hy, x and y of a cube. One that it lacks has a single sample."""
    rank = max((i for i, axis in enumerate(axes, 1) if axis.n > 1), default=1)
    absent = Axis(1)
    padded = [*axes, absent, absent, absent, absent]
    if layout.offset is not None:
        require(rank <= 2, "offset= is for a section (time, x) or (time, x, y), but the data have more axes")
        return [Axis(1, layout.offset), absent, padded[0], padded[1] if rank == 2 else absent]
    require(rank <= 4, f"the data have {rank + 1} axes; the most is five: time, hx, hy, sx, sy")
    if rank > 2 or _is_one_areal_gather(axes):
        return padded[:4]
    return [padded[0], absent, padded[1], absent]


def _is_one_areal_gather(axes: Sequence[Axis]) -> bool:
    """Whether a cube's first two axes after time are hx and hy, and not offset and shot. The others have one sample.

    Only labels can tell: windowing a line out of a 3-D cube also leaves axes of one sample at the end.
    """
    second, third, *_ = [*axes[1:], Axis(1), Axis(1)]
    if _OFFSET_Y.match(second.label):
        return True
    if _POSITION.match(second.label):
        return False
    if _POSITION.match(third.label):
        return True
    if second.n > 1 and len(axes) > 2:
        log.warning(
            "axis 3 is taken for the shots of a line, though further axes follow; say label3=hy if the data are one "
            "3-D shot, or label3=Shot if they are a line"
        )
    return False


def _positions(given: Any, name: str) -> Array:
    """Positions x, or x and z, or x, y and z, as (n, 3)."""
    points = np.asarray(given, np.float64)
    if points.ndim == 1:
        points = points[:, None]
    require(points.ndim == 2 and 1 <= points.shape[1] <= 3 and len(points), f"{name} should be (n,), (n, 2) or (n, 3)")
    require(np.isfinite(points).all(), f"{name} have positions that are NaN or infinite")
    if points.shape[1] == 3:
        return points
    xyz = np.zeros((len(points), 3))
    xyz[:, 0] = points[:, 0]
    if points.shape[1] == 2:
        xyz[:, 2] = points[:, 1]
    return xyz
