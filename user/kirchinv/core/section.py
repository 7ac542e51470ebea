"""Zero-offset traces on a regular grid."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from kirchinv.core import units
from kirchinv.core.axes import Array, Axis, Field
from kirchinv.core.cells import row_spacing
from kirchinv.core.errors import log, require
from kirchinv.core.line import fit_line, survey_axes
from kirchinv.core.survey import Survey, TraceStore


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
    def of_cube(cls, traces: TraceStore, axes: tuple[Axis, ...], name: str = "the data") -> Section:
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
        return cls(traces, np.arange(x.n * y.n).reshape(y.n, x.n), units.in_seconds(time, name), x, y)

    @classmethod
    def of_field(cls, cube: Field) -> Section:
        return cls.of_cube(cube.values.reshape(-1, cube.axes[0].n), cube.axes)

    @classmethod
    def of_survey(cls, survey: Survey) -> Section:
        """Each trace goes to the nearest point of a grid along the survey's rows."""
        apart = np.abs(survey.receivers - survey.sources)[:, :2].max()
        require(apart == 0, f"the traces have offsets up to {apart:g}, but zero-offset data are needed; use sfkimig")
        line = fit_line(survey.sources, survey.sources)
        points = (
            survey.sources[:, :2] @ survey_axes(survey.sources[:, :2])
            if line.areal
            else line.project(survey.sources)[:, :2]
        )
        axes, index = [], []
        for values, label in zip(points.T, ("Distance", "Crossline"), strict=True):
            step = row_spacing(values) if np.ptp(values) else 1.0
            count = round(np.ptp(values) / step) + 1
            axes.append(
                Axis(
                    count,
                    float(values.min()),
                    float(np.ptp(values)) / (count - 1) if count > 1 else 1.0,
                    label,
                    survey.unit,
                )
            )
            index.append(np.round(axes[-1].index(values)).astype(int))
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
        turned = line.areal and not np.array_equal(points, survey.sources[:, :2])
        if turned or not (line.areal or line.bearing == 90):
            log.warning("the image's axes run along the survey's rows, not along the map's x and y")
        return cls(survey.traces, rows, survey.time, axes[0], axes[1], {} if line.areal else line.keys())

    def in_unit(self, unit: str) -> Section:
        factor = units.length_factor(self.x.unit, unit)
        return self if factor == 1 else replace(self, x=self.x.scaled(factor, unit), y=self.y.scaled(factor, unit))

    def line(self, iy: int) -> Array:
        rows = self.rows[iy]
        return np.where(rows[:, None] >= 0, self.traces[np.maximum(rows, 0)], 0).astype(np.float32)
