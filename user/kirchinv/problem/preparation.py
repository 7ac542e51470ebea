"""The one path by which traces and a velocity enter every method: checked, projected, and put in a Frame."""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace

import numpy as np

from kirchinv.acquisition.consistency import require_consistent, require_no_well
from kirchinv.acquisition.line import Line, fit_line
from kirchinv.acquisition.sorting import Acquisition
from kirchinv.acquisition.survey import BYTES_PER_TRACE, Survey
from kirchinv.core.axes import Array, Axis, Grid
from kirchinv.core.errors import require
from kirchinv.core.frame import Frame
from kirchinv.core.placement import Placement
from kirchinv.core.rock import turned
from kirchinv.core.velocity import Velocity
from kirchinv.problem.grids import asked_grid, image_placement, under_survey, usual_grid
from kirchinv.problem.options import Options
from kirchinv.rays.medium import smooth_enough
from kirchinv.signals.band import Band, inspect, measure_band

_TAPER = 2.0  # wavelengths: about a Fresnel zone, so that the edge of a survey does not diffract
_ONE_LEVEL = 0.5  # wavelengths: sources and receivers that differ less in depth reflect at their midpoint


@dataclass(frozen=True)
class ImagingProblem:
    """`rows` are the live traces of `survey`. `sources`, `receivers` and `span` (first and last live time) are theirs,
    in `frame`; `velocity`, `grid` and `band` are in the user's units."""

    survey: Survey
    rows: Array
    sources: Array
    receivers: Array
    span: Array
    velocity: Velocity
    grid: Grid
    band: Band
    frame: Frame
    dim: float
    options: Options
    keys: dict[str, str]

    @functools.cached_property
    def acquisition(self) -> Acquisition:
        require_no_well(self.sources, self.receivers)
        z, levels = self.frame.grid(self.grid).z, (self.sources[:, 2].mean(), self.receivers[:, 2].mean())
        down, up = (max((z.o + z.last) / 2 - level, 1.0) for level in levels)
        apart = abs(levels[0] - levels[1]) > _ONE_LEVEL
        return Acquisition(self.sources, self.receivers, self.dim == 3, down / (down + up) if apart else 0.5)

    @property
    def taper(self) -> float:
        return _TAPER if self.options.taper is None else self.options.taper / self.frame.length

    def image_axes(self, *panels: Axis) -> tuple[Axis, ...]:
        return self.grid.z, *panels, self.grid.x, *([self.grid.y] if self.dim == 3 else [])

    def length_axis(self, axis: Axis, origin: float = 0.0) -> Axis:
        """An axis of panels in the user's units, unless it merely counts them."""
        if axis.label.endswith("number"):
            return axis
        o, d = (float(f"{value:.10g}") for value in (axis.o * self.frame.length + origin, axis.d * self.frame.length))
        return replace(axis, o=0.0 if abs(o) < 1e-9 * abs(d) else o, d=d, unit=self.survey.unit)


def prepare(survey: Survey, velocity: Velocity, options: Options, band: Band | None = None) -> ImagingProblem:
    """With a `band`, only the survey's geometry is looked at, as in modeling."""
    options = replace(options, survey_bytes=BYTES_PER_TRACE * len(survey) + 3 * velocity.size)
    options.room(options.survey_bytes)
    survey = survey.in_unit(velocity.unit)
    time = survey.time
    if band:
        rows, span = np.arange(len(survey)), np.tile([time.o, time.last], (len(survey), 1))
    else:
        found = inspect(survey.traces)
        found.require_usable()
        rows = found.live
        span = time.o + time.d * np.stack([found.first[rows], found.last[rows]], axis=1)
        given = options.fpeak and options.fmax
        band = Band(options.fpeak or 0, options.fmax or 0) if given else measure_band(survey.traces, rows, time)
    band = band.overridden(options.fpeak, options.fmax)
    require(
        band.peak < 0.5 / time.d,
        f"a dominant frequency of {band.peak:g} is beyond the Nyquist frequency, {0.5 / time.d:g}",
    )
    require(
        (options.fmax or 0) <= 0.5 / time.d, f"fmax={options.fmax} is beyond the Nyquist frequency, {0.5 / time.d:g}"
    )
    band = replace(band, top=min(band.top, 0.5 / time.d))
    sources, receivers = survey.sources[rows], survey.receivers[rows]
    line = fit_line(survey.sources, survey.receivers)
    dim = _dimension(options.dim, line, len(survey))
    placement, bins = image_placement(options, line, dim, survey, velocity)
    velocity = under_survey(velocity, placement, dim, sources)
    velocity = velocity.with_each_property(lambda own: under_survey(own, placement, dim, sources))
    velocity = turned(velocity, placement.bearing, dim == 3)
    if dim != 3:
        sources, receivers = line.project_pairs(sources, receivers)
    elif placement != Placement():
        sources, receivers = placement.from_map(sources), placement.from_map(receivers)
    velocity = velocity.below(float(np.mean(receivers[:, 2])))
    wavelength = 1 / float((1 / velocity.values).mean()) / band.peak
    require_consistent(sources, receivers, velocity, time, wavelength)
    usual = usual_grid(options, velocity, (sources, receivers), time, band, bins)
    grid = asked_grid(options, usual, dim, survey.unit)
    x, y, z = (float(value) for value in sources.min(axis=0))
    frame = Frame((x, y, z), wavelength, 1 / band.peak)
    velocity = smooth_enough(velocity, wavelength, options.smooth)
    keys = survey.numbers.map_keys(placement)
    sources, receivers = frame.points(sources), frame.points(receivers)
    return ImagingProblem(
        survey=survey,
        rows=rows,
        sources=sources,
        receivers=receivers,
        span=span / frame.time,
        velocity=velocity,
        grid=grid,
        band=band,
        frame=frame,
        dim=dim,
        options=options,
        keys=keys,
    )


def _dimension(asked: float | None, line: Line, traces: int) -> float:
    if asked == 3:
        require(
            line.areal or line.placement.path or traces == 1,
            "dim=3 needs an areal survey, but the stations lie on a line; use dim=2.5",
        )
    elif asked:
        require(
            not line.areal,
            f"dim={asked:g} needs a line, but the stations cover an area, "
            f"up to {line.deviation:g} from the best line; use dim=3",
        )
    return asked or (3 if line.areal else 2.5)
