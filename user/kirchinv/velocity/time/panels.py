"""The semblance or the images of a scan, read a few midpoints at a time."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kirchinv.core.axes import Array, Axis, Blocks, TraceStore, require_finite
from kirchinv.jobs.scratch import Scratch


@dataclass(frozen=True)
class Panels:
    """Samples on the `axes` time, slowness, midpoint and perhaps y, as `traces` in memory or in a file.

    The midpoints of an area are numbered line after line.
    """

    traces: TraceStore
    axes: tuple[Axis, ...]
    keys: dict[str, str]
    name: str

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

    @property
    def midpoint_count(self) -> int:
        return self.axis(3).n * self.axis(4).n

    @property
    def is_areal(self) -> bool:
        return self.axis(4).n > 1

    @property
    def lateral_axes(self) -> tuple[Axis, ...]:
        """x, and y if there are several lines."""
        return (self.axis(3), self.axis(4)) if self.is_areal else (self.axis(3),)

    def read(self, midpoints: slice) -> Array:
        """(midpoints, slowness, time)."""
        time_count, slowness_count, _, _ = self.counts
        numbers = np.arange(midpoints.start * slowness_count, midpoints.stop * slowness_count)
        return self._read(numbers).reshape(-1, slowness_count, time_count)

    def at_slowness(self, index: int) -> Array:
        """(midpoint, time)."""
        return self._read(index + self.axis(2).n * np.arange(self.midpoint_count))

    def _read(self, numbers: Array) -> Array:
        samples = np.asarray(self.traces[numbers], np.float32)
        require_finite(samples, self.name)
        return samples
