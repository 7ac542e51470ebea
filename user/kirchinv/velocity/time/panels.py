"""The semblance or the images of a scan, read a few midpoints at a time."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from kirchinv.core.axes import Array, Axis, Blocks, TraceStore, require_finite
from kirchinv.jobs.scratch import Scratch


@dataclass(frozen=True)
class Panels:
    """Samples on the `axes` time, slowness, midpoint and perhaps y, as `traces` in memory or in a file."""

    traces: TraceStore
    axes: tuple[Axis, ...]
    keys: dict[str, str]
    name: str
    first_trace: int = 0

    @classmethod
    def stored(cls, result: Blocks, name: str, scratch: Scratch) -> Panels:
        """One of a scan's results, kept in memory or in a temporary file."""
        time, slowness, x = result.axes
        traces = scratch.rows((x.n * slowness.n, time.n))
        for (midpoints,), cube in result:
            traces[np.arange(midpoints.start * slowness.n, midpoints.stop * slowness.n)] = cube.reshape(-1, time.n)
        return cls(traces, result.axes, result.keys, name)

    def axis(self, number: int) -> Axis:
        """Counted from 1, as for a Field."""
        return self.axes[number - 1] if number <= len(self.axes) else Axis(1)

    @property
    def counts(self) -> tuple[int, ...]:
        """The numbers of times, slownesses, midpoints and lines."""
        return tuple(self.axis(number).n for number in (1, 2, 3, 4))

    def line(self, index: int) -> Panels:
        """One line, with exactly three axes."""
        _, slowness_count, midpoint_count, _ = self.counts
        axes = self.axis(1), self.axis(2), self.axis(3)
        return replace(self, axes=axes, first_trace=index * midpoint_count * slowness_count)

    def read(self, midpoints: slice) -> Array:
        """(midpoints, slowness, time)."""
        time_count, slowness_count, _, _ = self.counts
        numbers = np.arange(midpoints.start * slowness_count, midpoints.stop * slowness_count)
        return self._read(numbers).reshape(-1, slowness_count, time_count)

    def at_slowness(self, index: int) -> Array:
        """(midpoint, time)."""
        _, slowness_count, midpoint_count, _ = self.counts
        return self._read(index + slowness_count * np.arange(midpoint_count))

    def _read(self, numbers: Array) -> Array:
        samples = np.asarray(self.traces[self.first_trace + numbers], np.float32)
        require_finite(samples, self.name)
        return samples
