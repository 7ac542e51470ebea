"""The shape of a survey: its gathers, its steps, and how near each trace is to an edge. Lengths are in a Frame."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np

from kirchinv.acquisition.cells import SAME, Cells, cells, group_means, group_ranges, labels
from kirchinv.acquisition.line import survey_axes
from kirchinv.core.axes import Array

TAPER_SHARE = 0.15  # the most of an extent that the taper at one end takes
_ROUNDING = 20 * SAME  # offsets that differ by less are one, whose coordinates were rounded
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
        self.sources, self.receivers = sources[:, :2] @ self.axes, receivers[:, :2] @ self.axes
        self.offsets, self.midpoints = self.receivers - self.sources, (self.sources + self.receivers) / 2
        self.areal, self.reflecting = areal, reflecting

    def coordinates(self, kind: str) -> tuple[Array, Array]:
        (a, b), (c, d) = GATHERS[kind]
        return a * self.sources + b * self.receivers, c * self.sources + d * self.receivers

    @functools.cached_property
    def gathers(self) -> Gathers:
        """The sorting that gives the fewest and fullest gathers. Only coordinates decide it."""
        groups = {kind: labels(self.coordinates(kind)[0]) for kind in GATHERS}
        counts = {kind: int(group.max()) + 1 for kind, group in groups.items()}
        kind, traces = min(counts, key=lambda name: counts[name]), len(self.sources)
        if counts[kind] > 1 and traces / counts["source"] >= max(2, 0.5 * counts["offset"]):
            kind = "source"
        group = groups[kind]
        if counts[kind] > max(1, traces / 2):  # nothing repeats: make gathers of neighbouring offsets
            kind, extent = "offset", np.ptp(self.offsets, axis=0).max()
            lattice = (extent * np.ptp(self.midpoints, axis=0).max() / traces ** (1 / self.offsets.shape[1])) ** 0.5
            group = labels(self.offsets, max(lattice, 2 * SAME))
        where, inside = self.coordinates(kind)
        return Gathers(kind, group, cells(group_means(group, where)), cells(inside, group))

    @functools.cached_property
    def offset_classes(self) -> Array:
        """Common-offset sections: the distinct offsets if they repeat, or else clusters or bins of them."""
        if self.gathers.kind == "offset":
            return self.gathers.group
        steps = np.where(self.gathers.offset_steps > 0, self.gathers.offset_steps, 1.0)
        exact, binned = (
            labels(np.column_stack([_rows(*pair) for pair in zip(self.offsets.T, widths, strict=True)]), 0.5)
            for widths in (np.minimum(steps, _ROUNDING), steps)
        )
        return exact if exact.max() + 1 <= 1.5 * (binned.max() + 1) else binned

    def edge_taper(self, positions: Array, group: Array, steps: Array, length: float) -> Array:
        """1 inside each group's extent, falling smoothly to 0 half a step outside it."""
        taper = np.ones(len(positions))
        for x, step in zip(positions.T, steps, strict=True):
            low, high = group_ranges(group, x)
            taper *= window(x, low[group], high[group], step, length)
        return taper


def _rows(values: Array, step: float) -> Array:
    """Number the clusters of values that jitter about a lattice, which fixed bins would cut; failing that, the bins."""
    order, cluster = np.argsort(values), np.empty(len(values), np.int64)
    cluster[order] = np.cumsum(np.diff(values[order], prepend=values[order[0]]) > step / 4)
    low, high = group_ranges(cluster, values)
    return cluster if (high - low).max() < step else labels(values, step)


def ramp(distance: Array | float, length: Array | float) -> Array:
    return np.sin(np.pi / 2 * np.clip(distance / np.maximum(length, 1e-9), 0, 1)) ** 2


def window(x: Array, low: Array, high: Array, step: float, length: float) -> Array:
    reach = np.minimum(length, TAPER_SHARE * (high - low))
    return ramp(np.minimum(x - low, high - x) + max(step / 2, SAME), reach)
