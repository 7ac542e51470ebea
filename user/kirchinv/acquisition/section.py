"""Zero-offset traces on a regular grid."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from kirchinv.acquisition.bin_grid import BinGrid, lattice_of, regular_axis, scaled_map_keys
from kirchinv.acquisition.image_frame import numbering_of
from kirchinv.acquisition.line import fit_line
from kirchinv.acquisition.survey import Survey
from kirchinv.core import domains, units
from kirchinv.core.axes import Array, Axis, TraceStore
from kirchinv.core.errors import log, require

_MOST_NODES_PER_TRACE = 4  # a grid that is emptier is not the one that the traces were made on


@dataclass(frozen=True)
class Section:
    """`rows` (ny, nx) numbers the trace at each point of the grid, or holds -1 where there is none."""

    traces: TraceStore
    rows: Array
    time: Axis
    x: Axis
    y: Axis
    keys: dict[str, str] = field(default_factory=dict)  # that put a line back on the map

    @classmethod
    def of_cube(
        cls, traces: TraceStore, axes: tuple[Axis, ...], keys: dict[str, str], name: str = "the data"
    ) -> Section:
        """The traces (ny * nx, nt) of a cube with the axes time, x and y. `keys` are the entries of its header."""
        require(
            all(axis.n == 1 for axis in axes[3:]),
            f"{name} should be zero-offset data (time, x, y), but has {len(axes)} axes",
        )
        domains.require_vertical(axes, name)
        time, x, y = [*axes, Axis(1), Axis(1)][:3]
        require(
            not numbering_of(x) and not (x.label == "Trace" and x.d == 1 and not x.unit),
            f"axis 2 of {name} only counts traces; read it with sfkisegy tfile=, or give it a d2= and unit2=",
        )
        require(
            not x.label.lower().startswith("offset"),
            f"axis 2 of {name} is offset, but zero-offset data (time, x, y) are needed; for gathers use sfkimig",
        )
        require(
            x.n > 1 and x.d and (y.d or y.n == 1),
            f"{name} needs several traces along axis 2, and steps that are not zero",
        )
        if y.n > 1 and units.length_unit(x.unit):
            y = y.scaled(units.length_factor(y.unit, x.unit), x.unit)
        rows = np.arange(x.n * y.n).reshape(y.n, x.n)
        return cls(traces, rows, units.in_seconds(time, name), x, y, scaled_map_keys(keys, 1.0))

    @classmethod
    def of_survey(cls, survey: Survey) -> Section:
        """Each trace goes to the nearest point of a grid along the survey's rows."""
        offset = np.abs(survey.receivers - survey.sources)[:, :2].max()
        require(
            offset == 0,
            f"the traces have offsets up to {offset:g}, but zero-offset data are needed; use sfkimig, "
            "or if they are a stack, say stacked=y",
        )
        line = fit_line(survey.sources, survey.sources)
        if line.areal:
            grid = survey.numbers.bin_grid() or lattice_of(survey.sources[:, :2])
        else:
            grid = BinGrid(line.placement, regular_axis(line.project(survey.sources)[:, 0]), Axis(1))
        points = grid.placement.from_map(survey.sources[:, :2])
        crossline_positions = points[:, 1] if line.areal else np.zeros(len(points))
        x, ix = _occupied_part(grid.x, points[:, 0], "Distance", survey.unit)
        y, iy = _occupied_part(grid.y, crossline_positions, "Crossline", survey.unit)
        require(
            x.n > 1 and x.n * y.n <= _MOST_NODES_PER_TRACE * len(survey),
            "the traces do not lie on a regular grid; use sfkimig",
        )
        rows = np.full((y.n, x.n), -1)
        rows[iy, ix] = np.arange(len(survey))
        duplicates = len(survey) - (rows >= 0).sum()
        if duplicates:
            log.warning(f"{duplicates} traces fall on a grid point that has another, and are left out")
        if grid.placement.bearing != 90:
            log.warning(f"the image's x runs along the survey's rows, at bearing {grid.placement.bearing:.2f} degrees")
        return cls(survey.traces, rows, survey.time, x, y, survey.numbers.map_keys(grid.placement))

    def in_unit(self, unit: str) -> Section:
        factor = units.length_factor(self.x.unit, unit)
        if factor == 1:
            return self
        x = self.x.scaled(factor, unit)
        y = self.y.scaled(factor, unit)
        return replace(self, x=x, y=y, keys=scaled_map_keys(self.keys, factor))

    def line(self, iy: int) -> Array:
        """The traces (nx, nt) at one y, with zeros where there is none."""
        rows = self.rows[iy]
        return np.where(rows[:, None] >= 0, self.traces[np.maximum(rows, 0)], 0).astype(np.float32)


def _occupied_part(axis: Axis, positions: Array, label: str, unit: str) -> tuple[Axis, Array]:
    """The stretch of an axis that `positions` span, and the nearest sample of it to each."""
    nearest = np.round(axis.index(positions)).astype(int)
    first = int(nearest.min())
    return Axis(int(np.ptp(nearest)) + 1, axis.o + axis.d * first, axis.d, label, unit), nearest - first
