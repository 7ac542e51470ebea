"""Overlapping classes of offset for an areal survey. Lengths are in wavelengths.

On lines of shots and receivers, the traces of one narrow range of offsets lie in a pattern with holes. Migrated, that
pattern is the footprint. So the classes are made just wide enough to fill most holes, and have no sharp edges.
"""

from __future__ import annotations

import functools

import numpy as np

from kirchinv.acquisition.cells import bin_numbers, group_ranges
from kirchinv.acquisition.fold_grid import FoldGrid
from kirchinv.core.axes import Array

NARROWEST_CLASS = 0.7  # the least step between classes: a reflection changes far more slowly with offset
_MOST_CLASSES = 40
_FEWEST_CLASSES = 2.5
_USUAL_OFFSETS = 0.9  # the share of the traces, from the nearest, in whose offsets a gap counts
_WIDENING = 1.2  # from one trial step to the next
_UNEVEN_FOLD = 0.05  # rms, relative: even_fold.py then leaves a footprint of about 1 %
_PROBED = 15.0  # the half-width of the middle part of the survey, on which the step is chosen
_PROBED_OFFSETS = 0.2, 0.45, 0.7  # quantiles
_FINEST_PATTERN = 0.25  # a blur that hides the patterns in the fold which no dip can alias
_TREND = 1.5  # a blur that leaves only the trend of the fold
_CELL = 0.2  # of the grid on which those are measured
_MOST_BINS = 80  # per cent: the bins that must have an offset for the survey to cover it


class OffsetClasses:
    """Traces with reflection `points` (n, 2) and lengths of `offsets` (n,)."""

    def __init__(self, points: Array, offsets: Array) -> None:
        self.points = points
        self.offsets = offsets
        self._by_offset = np.argsort(offsets, kind="stable").astype(np.int32)
        self.sorted_offsets = offsets[self._by_offset]

    def members(self, centre: float, step: float) -> tuple[Array, Array]:
        """The traces of the class around an offset, and their shares in it, by a cubic B-spline of that step."""
        first, stop = np.searchsorted(self.sorted_offsets, [centre - 2 * step, centre + 2 * step])
        rows = self._by_offset[first:stop]
        distance = np.abs((self.sorted_offsets[first:stop] - centre) / step).astype(np.float32)
        outer = np.maximum(2 - distance, 0)
        inner = np.maximum(1 - distance, 0)
        return rows, (outer * outer * outer - 4 * inner * inner * inner) / 6

    @functools.cached_property
    def middle(self) -> OffsetClasses:
        """The traces around the one that is nearest to the middle of the survey."""
        from_middle = np.abs(self.points - np.median(self.points, axis=0)).max(axis=1)
        kept = np.abs(self.points - self.points[from_middle.argmin()]).max(axis=1) <= _PROBED
        if kept.all():
            return self
        return OffsetClasses(self.points[kept], self.offsets[kept])

    def usual_fold(self, step: float) -> float:
        """The traces per unit area in the class around a usual offset, in the middle of the survey."""
        traces = self.middle
        rows, shares = traces.members(traces.sorted_offsets[len(traces.offsets) // 2], step)
        # Points that fill a rectangle evenly have sides of twice their interquartile ranges.
        low, high = np.percentile(traces.points[rows], [25, 75], axis=0)
        return float(shares.sum() / np.maximum(2 * (high - low), _CELL).prod())

    def covered_offsets(self, bin_size: float) -> tuple[float, float]:
        """The least and the greatest offset that most bins of that size have, in the middle of the survey."""
        traces = self.middle
        bins = bin_numbers(traces.points, max(bin_size, 2 * _FINEST_PATTERN))
        least, greatest = group_ranges(bins, traces.offsets)
        return float(np.percentile(least[bins], _MOST_BINS)), float(np.percentile(greatest[bins], 100 - _MOST_BINS))

    @property
    def least_step(self) -> float:
        """Of classes that leave no gap in offset."""
        usual_offsets = self.sorted_offsets[: int(_USUAL_OFFSETS * len(self.offsets)) + 1]
        return max(NARROWEST_CLASS, float(np.diff(usual_offsets).max(initial=0)) / 2)


def class_step(traces: OffsetClasses) -> float:
    """The least step between classes at which their fold is nearly as even as that of much wider ones."""
    extent = float(np.ptp(traces.offsets))
    step = max(traces.least_step, extent / _MOST_CLASSES)
    widest = extent / _FEWEST_CLASSES
    if step >= widest:
        return step
    probe = _FoldProbe(traces.middle)
    tolerated = probe.unevenness(widest) + _UNEVEN_FOLD**2
    while step < widest and probe.unevenness(step) > tolerated:
        step *= _WIDENING
    return min(step, widest)


class _FoldProbe:
    """Measures the fold of a few classes in the inner half of some traces, away from their edges."""

    def __init__(self, traces: OffsetClasses) -> None:
        self.traces = traces
        self.grid = FoldGrid.around(traces.points, _CELL, _TREND)
        self.places = self.grid.places(traces.points)
        first, last = np.percentile(self.places, [25, 75], axis=0).astype(int)
        self.inner = slice(first[0], last[0] + 1), slice(first[1], last[1] + 1)
        self.centres = np.quantile(traces.sorted_offsets, _PROBED_OFFSETS)

    def unevenness(self, step: float) -> float:
        """The relative variance of the fold about its trend, for classes of this step."""
        variances = []
        for centre in self.centres:
            rows, shares = self.traces.members(centre, step)
            density = self.grid.density(self.places.take(rows, axis=0), shares)
            fold = self.grid.smoothed(density, ((1.0, _FINEST_PATTERN),))[self.inner]
            trend = self.grid.smoothed(density, ((1.0, _TREND),))[self.inner]
            if trend.any():
                variances.append(((fold - trend) ** 2).sum() / (trend**2).sum())
        return float(np.mean(variances)) if variances else 0.0
