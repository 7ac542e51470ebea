"""Picking and flattening gathers that need not fit in memory, a window of lateral positions at a time.

Each window is read with a margin as wide as the filters reach, so the result does not depend on the windows.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kirchinv.compute.threads import Progress, spans
from kirchinv.core.axes import Array, Grid, Window, require_finite
from kirchinv.core.errors import require
from kirchinv.core.machine import require_memory, size_text
from kirchinv.jobs.scratch import Scratch
from kirchinv.parameters.velocity import MoveoutPicking
from kirchinv.velocity.depth import moveout
from kirchinv.velocity.depth.balancing import BALANCING_REACH, GatherBalance
from kirchinv.velocity.depth.moveout import ImageScales, Moveout
from kirchinv.velocity.depth.structure import lateral_reach

COPIES_OF_GATHERS = 7.0  # that picking holds in memory at once
_FOR_A_WINDOW = 0.6  # of the free memory: the results may be held in the rest
_WINDOW_BYTES = 2**27  # of gathers: a larger window is no quicker
_SAMPLED_GATHERS = 256  # that the wavelength and the usual amplitudes are measured on
_SAMPLE_BYTES = 2**24  # of those: large gathers hold more to measure, so fewer of them will do
_FEWEST_SAMPLED = 16


@dataclass(frozen=True)
class StoredGathers:
    """Gathers (y, x, azimuth, angle, z) on `grid`, as the rows of a TraceStore. `panels` counts azimuths and angles."""

    traces: Any
    grid: Grid
    panels: tuple[int, int]
    name: str = "the moveout"

    @property
    def gather_bytes(self) -> int:
        return np.dtype(np.float32).itemsize * math.prod(self.panels) * self.grid.z.n

    def __getitem__(self, window: Window) -> Array:
        return self.at(self._positions(window))

    def __setitem__(self, window: Window, values: Array) -> None:
        self.traces[self.rows(window)] = values.reshape(-1, self.grid.z.n)

    def at(self, positions: Array) -> Array:
        """The gathers with these numbers (y, x), which count along x first."""
        values = self.traces[self._rows_at(positions)].astype(np.float32, copy=False)
        require_finite(values, self.name)
        return values.reshape(*positions.shape, *self.panels, self.grid.z.n)

    def rows(self, window: Window) -> Array:
        return self._rows_at(self._positions(window))

    def _positions(self, window: Window) -> Array:
        _, x, y = self.grid
        return np.arange(y.n)[window[0], None] * x.n + np.arange(x.n)[window[1]]

    def _rows_at(self, positions: Array) -> Array:
        panel_count = math.prod(self.panels)
        return (positions[..., None] * panel_count + np.arange(panel_count)).ravel()


class Picker:
    """Picks any window of some gathers alike, by what it measures once on a sample of them all."""

    def __init__(self, gathers: StoredGathers, degrees: Array, keys: MoveoutPicking) -> None:
        z, x, y = gathers.grid
        depth = z.last - z.o
        require((keys.shift or 0) <= depth, f"shift={keys.shift} is more than the gathers' range of depths, {depth:g}")
        self.gathers = gathers
        self.degrees = degrees
        self.keys = keys
        sample = _sample(gathers)
        self.balance = GatherBalance.of(sample, degrees, moveout.image_wavelength(sample))
        self.scales = ImageScales.of(self.balance.applied(sample), degrees)
        self.wavelength = self.scales.wavelength * z.d
        width = moveout.averaging_width(keys.width, self.wavelength)
        self.margins = [lateral_reach(self.wavelength, width, axis) + BALANCING_REACH for axis in (y, x)]

    def picks(self, window: Window) -> Moveout:
        outer, inner = _with_margins(window, self.margins, self.gathers.grid)
        balanced = self.balance.applied(self.gathers[outer])
        grid = _part(self.gathers.grid, outer)
        keys = self.keys
        return moveout.measure_moveout(
            balanced, grid, self.degrees, keys.shift, width=keys.width, scales=self.scales, window=inner
        )


class StoredMoveout:
    """The picks of all the gathers, in memory or in temporary files. See `Moveout` for their meaning."""

    def __init__(self, picker: Picker, scratch: Scratch, with_confidence: bool) -> None:
        """Pick all the gathers, and refuse them if they hold only noise."""
        gathers = picker.gathers
        _, x, y = gathers.grid
        self._picker = picker
        self._room = scratch.room

        def stored(*panels: int) -> StoredGathers:
            rows = scratch.rows((y.n * x.n * math.prod(panels), gathers.grid.z.n))
            return StoredGathers(rows, gathers.grid, (panels[0], panels[1]))

        azimuth_count, angle_count = gathers.panels
        self.shifts = stored(azimuth_count, angle_count)
        self.confidence = stored(azimuth_count, angle_count) if with_confidence else None
        self.strength = stored(azimuth_count, 1)
        self.slopes = stored(1, 2)  # along x and along y

        sure_share = 0.0
        windows = _windows(gathers, picker.margins, scratch.room)
        with Progress("picking") as progress:
            for window in windows:
                picks = picker.picks(window)
                self.shifts[window] = picks.shifts
                self.strength[window] = picks.strength
                self.slopes[window] = np.moveaxis(picks.structure.slopes, 0, 2)
                if self.confidence:
                    self.confidence[window] = picks.confidence
                share_of_image = picks.grid.y.n * picks.grid.x.n / (y.n * x.n)
                sure_share += share_of_image * moveout.sure_share(picks)
                progress.advance(share_of_image)
                del picks  # before the next are made
        moveout.require_events(sure_share)

    def flattened(self) -> Iterator[tuple[slice, Array]]:
        """The gathers without their moveout, as runs of traces (traces, z) with their numbers."""
        gathers = self._picker.gathers
        wavelength = self._picker.wavelength
        _, x, y = gathers.grid
        margins = [moveout.flattening_reach(wavelength, axis) for axis in (y, x)]
        windows = _windows(gathers, margins, self._room)
        with Progress("flattening") as progress:
            for window in windows:
                outer, inner = _with_margins(window, margins, gathers.grid)
                shifts = moveout.smooth_shifts(self.shifts[outer], self.strength[outer], gathers.grid, wavelength)
                flat = moveout.flattened(gathers[window], shifts[inner], gathers.grid.z)
                for rows, line in zip(gathers.rows(window).reshape(len(flat), -1), flat, strict=True):
                    yield slice(int(rows[0]), int(rows[-1]) + 1), line.reshape(len(rows), -1)
                progress.advance(1 / len(windows))


def _sample(gathers: StoredGathers) -> Array:
    """Gathers from all over the image that are not blank, as one line."""
    _, x, y = gathers.grid
    count = min(_SAMPLED_GATHERS, _SAMPLE_BYTES // gathers.gather_bytes)
    if count < _FEWEST_SAMPLED:
        count = min(_FEWEST_SAMPLED, y.n * x.n)
        require_memory(COPIES_OF_GATHERS * count * gathers.gather_bytes, "picking the gathers")
    shuffled = np.random.default_rng(0).permutation(y.n * x.n)
    sample = np.empty((0, *gathers.panels, gathers.grid.z.n), np.float32)
    positions = np.empty(0, int)
    for batch in spans(len(shuffled), count):
        values = gathers.at(shuffled[batch])
        is_live = values.any(axis=(1, 2, 3))
        sample = np.concatenate([sample, values[is_live]])
        positions = np.concatenate([positions, shuffled[batch][is_live]])
        if 2 * len(sample) >= count:
            break
    require(len(sample), "the gathers are blank")
    return sample[None, np.argsort(positions)]


def _windows(gathers: StoredGathers, margins: list[int], room: int) -> list[Window]:
    """Nearly square windows (y, x) that fit in `room` bytes with their `margins`."""
    _, x, y = gathers.grid
    margin_y, margin_x = margins
    bytes_per_gather = COPIES_OF_GATHERS * gathers.gather_bytes / _FOR_A_WINDOW
    fewest = min(1 + 2 * margin_y, y.n) * min(1 + 2 * margin_x, x.n)
    lacking = fewest * bytes_per_gather - room
    require(lacking <= 0, f"memory= is too little: picking the gathers needs {size_text(lacking)} more")
    # A window four times the smallest spends at most a few times as much on its margins as on itself.
    most = int(min(room / bytes_per_gather, max(_WINDOW_BYTES / gathers.gather_bytes, 4 * fewest)))

    lines = min(y.n, max(math.isqrt(most), most // x.n))
    lines = int(np.clip(lines, min(1 + 2 * margin_y, y.n), most // min(1 + 2 * margin_x, x.n)))
    columns = most // lines
    cuts_y = spans(y.n, y.n if lines >= y.n else lines - 2 * margin_y)
    cuts_x = spans(x.n, x.n if columns >= x.n else columns - 2 * margin_x)
    return list(itertools.product(cuts_y, cuts_x))


def _with_margins(window: Window, margins: list[int], grid: Grid) -> tuple[Window, Window]:
    """The window with its margins, as far as the grid has them, and the window's place in that."""
    outer = []
    inner = []
    for cut, margin, axis in zip(window, margins, (grid.y, grid.x), strict=True):
        start = max(cut.start - margin, 0)
        outer.append(slice(start, min(cut.stop + margin, axis.n)))
        inner.append(slice(cut.start - start, cut.stop - start))
    return tuple(outer), tuple(inner)


def _part(grid: Grid, window: Window) -> Grid:
    y, x = (
        replace(axis, n=cut.stop - cut.start, o=axis.o + cut.start * axis.d)
        for axis, cut in zip((grid.y, grid.x), window, strict=True)
    )
    return Grid(grid.z, x, y)
