"""The one path by which traces and a velocity enter every method: checked, projected, and put in a Frame."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from kirchinv.core.axes import Array, Axis, Grid, round_down, window_of
from kirchinv.core.band import Band, inspect, measure_band
from kirchinv.core.consistency import require_consistent
from kirchinv.core.errors import log, require
from kirchinv.core.frame import Frame
from kirchinv.core.line import Line, fit_line
from kirchinv.core.survey import Survey
from kirchinv.core.velocity import Velocity
from kirchinv.rays.medium import smooth_enough
from kirchinv.summation.options import Options
from kirchinv.summation.spread import Spread

_TAPER = 2.0  # wavelengths


@dataclass(frozen=True)
class Setting:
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
    def spread(self) -> Spread:
        return Spread(self.sources, self.receivers, self.dim == 3)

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


def prepare(survey: Survey, velocity: Velocity, options: Options, band: Band | None = None) -> Setting:
    """With a `band`, only the survey's geometry is looked at, as in modeling."""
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
    if dim != 3:
        sources, receivers, velocity = _projected(line, sources, receivers, velocity)
    velocity = velocity.below(float(np.mean(receivers[:, 2])))
    wavelength = 1 / float((1 / velocity.values).mean()) / band.peak
    require_consistent(sources, receivers, velocity, time, wavelength)
    grid = _image_grid(options, dim, sources, receivers, velocity, time, band, survey.unit)
    x, y, z = (float(value) for value in sources.min(axis=0))
    frame = Frame((x, y, z), wavelength, 1 / band.peak)
    velocity = smooth_enough(velocity, wavelength, options.smooth)
    keys = line.keys() if dim != 3 and (line.x, line.y, line.bearing) != (0, 0, 90) else {}
    sources, receivers = frame.points(sources), frame.points(receivers)
    return Setting(survey, rows, sources, receivers, span / frame.time, velocity, grid, band, frame, dim, options, keys)


def _dimension(asked: float | None, line: Line, traces: int) -> float:
    if asked == 3:
        require(line.areal or traces == 1, "dim=3 needs an areal survey, but the stations lie on a line; use dim=2.5")
    elif asked:
        require(
            not line.areal,
            f"dim={asked:g} needs a line, but the stations cover an area, "
            f"up to {line.deviation:g} from the best line; use dim=3",
        )
    return asked or (3 if line.areal else 2.5)


def _projected(line: Line, sources: Array, receivers: Array, velocity: Velocity) -> tuple[Array, Array, Velocity]:
    if line.bearing != 90 or line.deviation:
        log.warning(
            f"projected on the best-fit line: x counts from ({line.x:.10g}, {line.y:.10g}) along the bearing "
            f"{line.bearing:.2f} degrees; stations lie up to {line.deviation:.3g} off it"
        )
    sources, receivers = line.project(sources), line.project(receivers)
    if velocity.grid.y.n > 1:  # a cube in map coordinates: take the section under the line
        z, x, y = velocity.grid
        corners = line.project(np.array([[a, b, 0] for a in (x.o, x.last) for b in (y.o, y.last)]))[:, 0]
        along = Axis(int(np.ptp(corners) / min(x.d, y.d)) + 1, corners.min(), min(x.d, y.d), x.label, x.unit)
        places = np.repeat((line.x, line.y) + along.values[:, None] * line.direction, z.n, axis=0)
        values = velocity.at(np.column_stack([places, np.tile(z.values, along.n)])).reshape(1, along.n, z.n)
        velocity = replace(velocity, values=values.astype(np.float32), grid=Grid(z, along))
    return sources, receivers, velocity


def _image_grid(
    options: Options,
    dim: float,
    sources: Array,
    receivers: Array,
    velocity: Velocity,
    time: Axis,
    band: Band,
    unit: str,
) -> Grid:
    """The velocity's grid where it has one; otherwise what the survey and the band call for."""
    z, x, y = velocity.grid
    quarter = round_down(float(velocity.values.min()) / band.top / 4)
    aliasing = float(np.median(velocity.values)) / band.peak / 4
    if z.n == 1 or (velocity.hangs_from_surface and z.d > quarter):
        top = math.floor(min(sources[:, 2].min(), receivers[:, 2].min(), 0) / quarter) * quarter
        times, depths, _ = velocity.vertical_profile(top, max(time.last, time.d))
        z = Axis(int((np.interp(time.last, times, depths) - top) / quarter) + 1, top, quarter)
    elif z.d > aliasing and options.dz is None and options.nz is None:
        if x.n == y.n == 1:  # a profile is no grid for an image
            z = Axis(int((z.last - z.o) / quarter) + 1, z.o, quarter)
        else:
            log.warning(f"the image takes the velocity's dz={z.d:g}, which aliases the wavelet; give dz={quarter:g}")
    midpoints = (sources + receivers) / 2
    x = x if x.n > 1 else _lateral_axis(midpoints[:, 0], 2 * quarter)
    y = Axis(1) if dim != 3 else y if y.n > 1 else _lateral_axis(midpoints[:, 1], 2 * quarter)
    require(dim == 3 or (options.ny or 1) == 1, f"ny={options.ny} needs dim=3")
    return Grid(
        window_of(z, options.nz, options.oz, options.dz, "Depth", unit),
        window_of(x, options.nx, options.ox, options.dx, "Distance", unit),
        window_of(y, options.ny, options.oy, options.dy, "Crossline", unit) if dim == 3 else y,
    )


def _lateral_axis(midpoints: Array, fine: float) -> Axis:
    """The midpoints' own spacing, unless the band makes that far too fine or coarse."""
    gaps = np.diff(np.unique(np.round((midpoints - midpoints.min()) / fine, 6))) * fine
    step = float(f"{np.median(gaps):.5g}") if len(gaps) else fine
    step = step if fine / 4 <= step <= 4 * fine else fine
    return Axis(round(np.ptp(midpoints) / step) + 1, float(midpoints.min()), step)
