"""The one path by which traces and a velocity enter every method: checked, projected, and put in a Frame."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from kirchinv.core.axes import Array, Axis, Grid, round_down, window_of
from kirchinv.core.band import Band, inspect, measure_band
from kirchinv.core.bin_grid import BinGrid
from kirchinv.core.consistency import require_consistent, require_no_well
from kirchinv.core.errors import log, require
from kirchinv.core.frame import Frame
from kirchinv.core.line import Line, fit_line, survey_axes
from kirchinv.core.placement import Placement
from kirchinv.core.survey import BYTES_PER_TRACE, Survey
from kirchinv.core.velocity import Velocity
from kirchinv.rays.medium import smooth_enough
from kirchinv.summation.options import Options
from kirchinv.summation.spread import Spread

_TAPER = 2.0  # wavelengths
_ONE_LEVEL = 0.5  # wavelengths: sources and receivers that differ less in depth reflect at their midpoint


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
        require_no_well(self.sources, self.receivers)
        z, levels = self.frame.grid(self.grid).z, (self.sources[:, 2].mean(), self.receivers[:, 2].mean())
        down, up = (max((z.o + z.last) / 2 - level, 1.0) for level in levels)
        apart = abs(levels[0] - levels[1]) > _ONE_LEVEL
        return Spread(self.sources, self.receivers, self.dim == 3, down / (down + up) if apart else 0.5)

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
    options = replace(options, survey_bytes=BYTES_PER_TRACE * len(survey) + 3 * velocity.values.nbytes)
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
    placement, bins = _placement(options, line, dim, survey, velocity)
    velocity = _under_survey(velocity, placement, dim, sources)
    if dim != 3:
        sources, receivers = line.project_pairs(sources, receivers)
    elif placement != Placement():
        sources, receivers = placement.from_map(sources), placement.from_map(receivers)
    velocity = velocity.below(float(np.mean(receivers[:, 2])))
    wavelength = 1 / float((1 / velocity.values).mean()) / band.peak
    require_consistent(sources, receivers, velocity, time, wavelength)
    grid = _image_grid(options, dim, sources, receivers, velocity, time, band, survey.unit, bins)
    x, y, z = (float(value) for value in sources.min(axis=0))
    frame = Frame((x, y, z), wavelength, 1 / band.peak)
    velocity = smooth_enough(velocity, wavelength, options.smooth)
    keys = survey.numbers.map_keys(placement)
    sources, receivers = frame.points(sources), frame.points(receivers)
    return Setting(survey, rows, sources, receivers, span / frame.time, velocity, grid, band, frame, dim, options, keys)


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


def _placement(
    options: Options, line: Line, dim: float, survey: Survey, velocity: Velocity
) -> tuple[Placement, BinGrid | None]:
    """Where the image lies on the map, and the bins that it is to follow."""
    asked = options.bearing is not None
    require(asked or (options.east, options.north) == (None, None), "east= and north= need bearing=")
    if dim != 3:
        require(not asked, "bearing= turns the grid of a 3-D image; a line's image follows the line")
        if line.placement.bearing != 90 or line.deviation:
            log.warning(f"projected on the best-fit line: x is the distance along {line.describe()}")
        return line.placement, None
    if not asked:
        return (velocity.placement if _is_on_map(velocity, survey.sources, Placement()) else None) or Placement(), None
    midpoints = (survey.sources + survey.receivers)[:, :2] / 2
    bins = survey.numbers.bin_grid() if options.bearing == "survey" else None
    if bins and (options.east, options.north) == (None, None):
        return bins.placement, bins
    if options.bearing == "survey":
        bearing = bins.placement.bearing if bins else math.degrees(math.atan2(*survey_axes(midpoints)[:, 0]))
    else:
        bearing = float(str(options.bearing))
    turned = Placement(0.0, 0.0, bearing)
    east, north = turned.to_map(turned.from_map(midpoints).min(axis=0)[None])[0].tolist()
    east, north = (own if given is None else given for own, given in ((east, options.east), (north, options.north)))
    return Placement(east, north, bearing), None


def _is_on_map(velocity: Velocity, stations: Array, image: Placement) -> bool:
    """A model made from a survey on the map may also be used with one that is given in the model's own x and y."""
    if not velocity.placement:
        return False
    some = stations[:: max(1, len(stations) // 1009), :2]
    return velocity.share_inside(velocity.placement.from_map(some)) >= velocity.share_inside(image.from_map(some))


def _under_survey(velocity: Velocity, placement: Placement, dim: float, stations: Array) -> Velocity:
    """The model in the image's x and y. Unless it says otherwise, a section runs along the line; all else is a map."""
    on_line = dim != 3 and velocity.grid.y.n == 1
    if not _is_on_map(velocity, stations, placement if on_line else Placement()):
        velocity = replace(velocity, placement=placement if on_line else None)
    return velocity.placed(placement, dim == 3)


def _image_grid(
    options: Options,
    dim: float,
    sources: Array,
    receivers: Array,
    velocity: Velocity,
    time: Axis,
    band: Band,
    unit: str,
    bins: BinGrid | None,
) -> Grid:
    """The velocity's grid where it has one; otherwise what the survey and the band call for."""
    z, x, y = velocity.grid
    quarter = round_down(float(velocity.values.min()) / band.top / 4)
    aliasing = float(np.median(velocity.values)) / band.peak / 4
    if (
        z.n == 1
        or (velocity.is_picked and not velocity.hangs_from_surface)
        or (velocity.hangs_from_surface and z.d > quarter)
    ):
        top = math.floor(min(sources[:, 2].min(), receivers[:, 2].min(), 0) / quarter) * quarter
        times, depths, _ = velocity.vertical_profile(top, max(time.last, time.d))
        z = Axis(int((np.interp(time.last, times, depths) - top) / quarter) + 1, top, quarter)
    elif z.d > aliasing and options.dz is None and options.nz is None:
        if x.n == y.n == 1:  # a profile is no grid for an image
            z = Axis(int((z.last - z.o) / quarter) + 1, z.o, quarter)
        else:
            log.warning(f"the image takes the velocity's dz={z.d:g}, which aliases the wavelet; give dz={quarter:g}")
    midpoints = (sources + receivers) / 2
    if bins:
        x, y = bins.x, bins.y
    elif velocity.is_picked or options.bearing is not None:
        x = y = Axis(1)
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
