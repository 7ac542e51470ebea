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
from kirchinv.core.numerics import DOUBLE_ROUNDING
from kirchinv.core.placement import Placement
from kirchinv.core.rock import rotate_symmetry_axis
from kirchinv.core.velocity import Velocity
from kirchinv.problem.grids import asked_grid, image_placement, under_survey, usual_grid
from kirchinv.problem.options import Options
from kirchinv.rays.medium import smooth_enough
from kirchinv.signals.band import Band, inspect, measure_band

_TAPER = 2.0  # wavelengths: about a Fresnel zone, so that the edge of a survey does not diffract
_ONE_LEVEL = 0.5  # wavelengths: sources and receivers that differ less in depth reflect at their midpoint
_LEAST_HEIGHT = 1.0  # wavelengths: stations nearer than this to the image's middle depth, or below it, count as so high
_VELOCITY_COPIES = 3  # in memory at once: as given, under the survey, and smoothed


@dataclass(frozen=True)
class ImagingProblem:
    """What every method starts from.

    `sources`, `receivers` and `span` are in `frame`. `survey`, `velocity`, `grid` and `band` are in the user's units.
    """

    survey: Survey
    rows: Array  # (n,): the numbers of the survey's live traces
    sources: Array  # (n, 3): x, y, z
    receivers: Array  # (n, 3)
    span: Array  # (n, 2): the first and last live time
    velocity: Velocity
    grid: Grid
    band: Band
    frame: Frame
    dim: float
    options: Options
    keys: dict[str, str]  # header entries that put the image on the map

    @functools.cached_property
    def acquisition(self) -> Acquisition:
        require_no_well(self.sources, self.receivers)
        return Acquisition(self.sources, self.receivers, self.dim == 3, self._reflection_fraction())

    def _reflection_fraction(self) -> float:
        """How far from the source to the receiver a flat reflector at the image's middle depth is struck."""
        source_depth = self.sources[:, 2].mean()
        receiver_depth = self.receivers[:, 2].mean()
        if abs(source_depth - receiver_depth) <= _ONE_LEVEL:
            return 0.5
        z = self.frame.grid(self.grid).z
        middle_depth = (z.o + z.last) / 2
        way_down = max(middle_depth - source_depth, _LEAST_HEIGHT)
        way_up = max(middle_depth - receiver_depth, _LEAST_HEIGHT)
        return way_down / (way_down + way_up)

    @property
    def taper(self) -> float:
        """The width of the taper at the survey's edges, in wavelengths."""
        return _TAPER if self.options.taper is None else self.options.taper / self.frame.length

    def image_axes(self, *panels: Axis) -> tuple[Axis, ...]:
        z, x, y = self.grid
        if self.dim == 3:
            return z, *panels, x, y
        return z, *panels, x

    def length_axis(self, axis: Axis, origin: float = 0.0) -> Axis:
        """An axis of panels in the user's units, unless it merely counts them."""
        if axis.label.endswith("number"):
            return axis
        # Ten digits drop the rounding errors of the change to the Frame and back.
        first = float(f"{axis.o * self.frame.length + origin:.10g}")
        step = float(f"{axis.d * self.frame.length:.10g}")
        if abs(first) < DOUBLE_ROUNDING * abs(step):
            first = 0.0
        return replace(axis, o=first, d=step, unit=self.survey.unit)


def prepare(
    survey: Survey, velocity: Velocity, options: Options, band: Band | None = None, for_image: bool = True
) -> ImagingProblem:
    """Find the live traces and their band, bring stations and velocity to the image's x and y, and choose its grid.

    With a `band`, only the survey's geometry is looked at, as in modeling. A grid that is not `for_image` holds only a
    smooth model, and may be too coarse for the wavelet.
    """
    options = replace(options, survey_bytes=BYTES_PER_TRACE * len(survey) + _VELOCITY_COPIES * velocity.size)
    options.room(options.survey_bytes)  # refuses too small a memory= before any trace is read
    survey = survey.in_unit(velocity.unit)
    time = survey.time
    if band:
        rows = np.arange(len(survey))
        span = np.tile([time.o, time.last], (len(survey), 1))
    else:
        rows, span = _live_traces(survey)
        if options.fpeak and options.fmax:
            band = Band(options.fpeak, options.fmax)
        else:
            band = measure_band(survey.traces, rows, time)
    band = _checked_band(band, options, time)

    sources = survey.sources[rows]
    receivers = survey.receivers[rows]
    line = fit_line(survey.sources, survey.receivers)
    dim = _dimension(options.dim, line, len(survey))
    placement, bins = image_placement(options, line, dim, survey, velocity)
    velocity = _in_image_coordinates(velocity, placement, dim, sources)
    if dim != 3:
        sources, receivers = line.project_pairs(sources, receivers)
    elif placement != Placement():
        sources = placement.from_map(sources)
        receivers = placement.from_map(receivers)
    velocity = velocity.below(float(np.mean(receivers[:, 2])))

    mean_slowness = float((1 / velocity.values).mean())
    wavelength = 1 / mean_slowness / band.peak
    require_consistent(sources, receivers, velocity, time, wavelength)
    default_grid = usual_grid(options, velocity, (sources, receivers), time, band, bins, for_image)
    grid = asked_grid(options, default_grid, dim, survey.unit)
    x, y, z = sources.min(axis=0).tolist()
    frame = Frame(origin=(x, y, z), length=wavelength, time=1 / band.peak)
    velocity = smooth_enough(velocity, wavelength, options.smooth)
    sources = frame.points(sources)
    receivers = frame.points(receivers)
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
        keys=survey.numbers.map_keys(placement),
    )


def _live_traces(survey: Survey) -> tuple[Array, Array]:
    """The numbers (n,) of the live traces, and the first and last live time of each, (n, 2), in seconds."""
    inspection = inspect(survey.traces)
    inspection.require_usable()
    rows = inspection.live
    live_samples = np.stack([inspection.first[rows], inspection.last[rows]], axis=1)
    return rows, survey.time.o + survey.time.d * live_samples


def _checked_band(band: Band, options: Options, time: Axis) -> Band:
    """The band with fpeak= and fmax= applied, cut off at the Nyquist frequency."""
    band = band.overridden(options.fpeak, options.fmax)
    nyquist = 0.5 / time.d
    require(band.peak < nyquist, f"a dominant frequency of {band.peak:g} is beyond the Nyquist frequency, {nyquist:g}")
    require((options.fmax or 0) <= nyquist, f"fmax={options.fmax} is beyond the Nyquist frequency, {nyquist:g}")
    return replace(band, top=min(band.top, nyquist))


def _in_image_coordinates(velocity: Velocity, placement: Placement, dim: float, stations: Array) -> Velocity:
    """The velocity, its anisotropy and its attenuation in the x and y of the image."""
    velocity = under_survey(velocity, placement, dim, stations)
    velocity = velocity.with_each_property(lambda parameter: under_survey(parameter, placement, dim, stations))
    return rotate_symmetry_axis(velocity, placement.bearing, areal=dim == 3)


def _dimension(asked: float | None, line: Line, traces: int) -> float:
    """dim=, checked against the survey. The default is 3 for an areal survey and 2.5 for a line."""
    if asked == 3:
        require(
            line.areal or line.placement.path or traces == 1,
            "dim=3 needs an areal survey, but the stations lie on a line; use dim=2.5, "
            "or say label3=hy if the cube is one 3-D shot",
        )
    elif asked:
        require(
            not line.areal,
            f"dim={asked:g} needs a line, but the stations cover an area, "
            f"up to {line.deviation:g} from the best line; use dim=3",
        )
    return asked or (3 if line.areal else 2.5)
