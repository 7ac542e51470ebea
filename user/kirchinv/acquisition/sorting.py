"""The shape of a survey: its gathers, its steps, and how near each trace is to an edge. Lengths are in a Frame."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from kirchinv.acquisition.cells import SAME_POSITION, Cells, bin_numbers, cells, group_means, group_ranges
from kirchinv.acquisition.line import survey_axes
from kirchinv.core.axes import Array
from kirchinv.core.numerics import DOUBLE_ROUNDING

TAPER_SHARE = 0.15  # the most of an extent that the taper at one end takes
_ROUNDING = 20 * SAME_POSITION  # offsets that differ by less are one, whose coordinates were rounded
_SHOT_FOLD = 0.5  # of the number of offsets: shot gathers this full are used, even if another sorting has fewer
_MOST_EXACT_CLASSES = 1.5  # per binned class: with more distinct offsets than this, they do not repeat
_CLUSTER_GAP = 0.25  # steps: a wider gap between sorted values starts a new cluster
# Each kind of gather: the matrix that takes (source, receiver) to (which gather, where in it). All preserve area.
GATHERS = {
    "source": ((1.0, 0.0), (-1.0, 1.0)),
    "receiver": ((0.0, 1.0), (-1.0, 1.0)),
    "offset": ((-1.0, 1.0), (0.5, 0.5)),
    "midpoint": ((0.5, 0.5), (-1.0, 1.0)),
}


@dataclass(frozen=True)
class Gathers:
    """The traces as gathers of one kind; `across` are the cells of the gathers, `within` those of the traces."""

    kind: str
    group: Array
    across: Cells
    within: Cells

    @property
    def area(self) -> Array:
        return self.across.size[self.group] * self.within.size

    @property
    def midpoint_steps(self) -> Array:
        """Between the traces of one offset."""
        return (self.within if self.kind == "offset" else self.across).steps

    @property
    def offset_steps(self) -> Array:
        return (self.across if self.kind == "offset" else self.within).steps


class Acquisition:
    """Horizontal positions (n, 1) on a line or (n, 2) on a plane; there, along the survey's own axes.

    A flat bed in the middle of the image reflects at the fraction `reflecting` of the way from source to receiver.
    """

    def __init__(self, sources: Array, receivers: Array, areal: bool, reflecting: float = 0.5) -> None:
        self.axes = survey_axes((sources + receivers)[:, :2] / 2) if areal else np.eye(2)[:, :1]
        self.sources = sources[:, :2] @ self.axes
        self.receivers = receivers[:, :2] @ self.axes
        self.offsets = self.receivers - self.sources
        self.midpoints = (self.sources + self.receivers) / 2
        self.areal = areal
        self.reflecting = reflecting
        self.even_folds: dict[float, Any] = {}  # by taper: those of quadrature.py, which tomography asks for again

    def coordinates(self, kind: str) -> tuple[Array, Array]:
        """The position of each trace's gather of that kind, and the trace's position within the gather."""
        (a, b), (c, d) = GATHERS[kind]
        return a * self.sources + b * self.receivers, c * self.sources + d * self.receivers

    @functools.cached_property
    def gathers(self) -> Gathers:
        """The sorting that gives the fewest and fullest gathers. Only coordinates decide it."""
        kind, group = self._sorting
        gather_positions, trace_positions = self.coordinates(kind)
        return Gathers(kind, group, cells(group_means(group, gather_positions)), cells(trace_positions, group))

    @property
    def is_single_fold(self) -> bool:
        """Whether the traces make one gather."""
        _, group = self._sorting
        return not group.any()

    @functools.cached_property
    def _sorting(self) -> tuple[str, Array]:
        """The kind of `gathers`, and the number of each trace's gather."""
        trace_count = len(self.sources)
        groups = {kind: bin_numbers(self.coordinates(kind)[0]) for kind in GATHERS}
        counts = {kind: int(group.max()) + 1 for kind, group in groups.items()}
        kind = min(counts, key=lambda name: counts[name])
        traces_per_shot = trace_count / counts["source"]
        if counts[kind] > 1 and traces_per_shot >= max(2, _SHOT_FOLD * counts["offset"]):
            kind = "source"
        group = groups[kind]
        if counts[kind] > max(1, trace_count / 2):  # nothing repeats: make gathers of neighbouring offsets
            kind = "offset"
            group = bin_numbers(self.offsets, max(self._mean_spacing(), 2 * SAME_POSITION))
        return kind, group

    def _mean_spacing(self) -> float:
        """The step that the traces would have on a square lattice in offset and midpoint."""
        offset_extent = np.ptp(self.offsets, axis=0).max()
        midpoint_extent = np.ptp(self.midpoints, axis=0).max()
        trace_count, dimensions = self.offsets.shape
        return (offset_extent * midpoint_extent / trace_count ** (1 / dimensions)) ** 0.5

    @functools.cached_property
    def offset_classes(self) -> Array:
        """Common-offset sections: the distinct offsets if they repeat, or else clusters or bins of them."""
        if self.gathers.kind == "offset":
            return self.gathers.group
        steps = np.where(self.gathers.offset_steps > 0, self.gathers.offset_steps, 1.0)
        exact = self._offset_clusters(np.minimum(steps, _ROUNDING))
        binned = self._offset_clusters(steps)
        return exact if exact.max() + 1 <= _MOST_EXACT_CLASSES * (binned.max() + 1) else binned

    def _offset_clusters(self, widths: Array) -> Array:
        """Number the traces by clusters of offset that are less than `widths` wide along each axis."""
        clusters = [_clusters(offsets, width) for offsets, width in zip(self.offsets.T, widths, strict=True)]
        return bin_numbers(np.column_stack(clusters), 0.5)

    def edge_taper(self, positions: Array, group: Array, steps: Array, length: float) -> Array:
        """1 inside each group's extent, falling smoothly to 0 half a step outside it."""
        taper = np.ones(len(positions))
        for x, step in zip(positions.T, steps, strict=True):
            low, high = group_ranges(group, x)
            taper *= window(x, low[group], high[group], step, length)
        return taper


def _clusters(values: Array, step: float) -> Array:
    """Number the clusters of values that jitter about a lattice, which fixed bins would cut; failing that, the bins."""
    order = np.argsort(values)
    gaps = np.diff(values[order], prepend=values[order[0]])
    cluster = np.empty(len(values), np.int64)
    cluster[order] = np.cumsum(gaps > _CLUSTER_GAP * step)
    low, high = group_ranges(cluster, values)
    return cluster if (high - low).max() < step else bin_numbers(values, step)


def ramp(distance: Array | float, length: Array | float) -> Array:
    """A squared sine that rises from 0 at distance 0 to 1 at `length`."""
    fraction = np.clip(distance / np.maximum(length, DOUBLE_ROUNDING), 0, 1)
    return np.sin(np.pi / 2 * fraction) ** 2


def window(x: Array, low: Array, high: Array, step: float, length: float) -> Array:
    """A taper at `x` that rises from 0, half a `step` outside `low` and `high`, to 1 over at most `length`."""
    taper_length = np.minimum(length, TAPER_SHARE * (high - low))
    from_edge = np.minimum(x - low, high - x) + max(step / 2, SAME_POSITION)
    return ramp(from_edge, taper_length)
