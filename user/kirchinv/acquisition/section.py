"""Zero-offset traces on a regular grid."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from kirchinv.acquisition.bin_grid import BinGrid, lattice_of, regular_axis, scaled_map_keys
from kirchinv.acquisition.line import fit_line
from kirchinv.acquisition.survey import Survey
from kirchinv.core import units
from kirchinv.core.axes import Array, Axis, TraceStore
from kirchinv.core.errors import log, require


@dataclass(frozen=True)
class Section:
    """rows (y, x) numbers the trace at each point of the grid, or holds -1."""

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
        require(
            all(axis.n == 1 for axis in axes[3:]),
            f"{name} should be zero-offset data (time, x, y), but has {len(axes)} axes",
        )
        time, x, y = [*axes, Axis(1), Axis(1)][:3]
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
        return cls(
            traces,
            np.arange(x.n * y.n).reshape(y.n, x.n),
            units.in_seconds(time, name),
            x,
            y,
            scaled_map_keys(keys, 1.0),
        )

    @classmethod
    def of_survey(cls, survey: Survey) -> Section:
        """Each trace goes to the nearest point of a grid along the survey's rows."""
        apart = np.abs(survey.receivers - survey.sources)[:, :2].max()
        require(apart == 0, f"the traces have offsets up to {apart:g}, but zero-offset data are needed; use sfkimig")
        line = fit_line(survey.sources, survey.sources)
        if line.areal:
            grid = survey.numbers.bin_grid() or lattice_of(survey.sources[:, :2])
        else:
            grid = BinGrid(line.placement, regular_axis(line.project(survey.sources)[:, 0]), Axis(1))
        points = grid.placement.from_map(survey.sources[:, :2]) * (1, line.areal)
        axes, index = [], []
        for own, values, label in zip((grid.x, grid.y), points.T, ("Distance", "Crossline"), strict=True):
            whole = np.round(own.index(values)).astype(int)
            axes.append(Axis(int(np.ptp(whole)) + 1, own.o + own.d * int(whole.min()), own.d, label, survey.unit))
            index.append(whole - whole.min())
        require(
            axes[0].n > 1 and axes[0].n * axes[1].n <= 4 * len(survey),
            "the traces do not lie on a regular grid; use sfkimig",
        )
        rows = np.full((axes[1].n, axes[0].n), -1)
        rows[index[1], index[0]] = np.arange(len(survey))
        if (rows >= 0).sum() < len(survey):
            log.warning(
                f"{len(survey) - (rows >= 0).sum()} traces fall on a grid point that has another, and are left out"
            )
        if grid.placement.bearing != 90:
            log.warning(f"the image's x runs along the survey's rows, at bearing {grid.placement.bearing:.2f} degrees")
        return cls(survey.traces, rows, survey.time, axes[0], axes[1], survey.numbers.map_keys(grid.placement))

    def in_unit(self, unit: str) -> Section:
        factor = units.length_factor(self.x.unit, unit)
        if factor == 1:
            return self
        x, y = self.x.scaled(factor, unit), self.y.scaled(factor, unit)
        return replace(self, x=x, y=y, keys=scaled_map_keys(self.keys, factor))

    def line(self, iy: int) -> Array:
        rows = self.rows[iy]
        return np.where(rows[:, None] >= 0, self.traces[np.maximum(rows, 0)], 0).astype(np.float32)
