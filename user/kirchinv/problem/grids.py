"""Where the image lies on the map, its grid, and the velocity under it."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import TypeVar

import numpy as np

from kirchinv.acquisition.bin_grid import BinGrid
from kirchinv.acquisition.line import Line, survey_axes
from kirchinv.acquisition.survey import Survey
from kirchinv.core.axes import Array, Axis, Grid, round_down, window_of
from kirchinv.core.errors import log, require
from kirchinv.core.gridded import GriddedProperty
from kirchinv.core.placement import Placement
from kirchinv.core.velocity import Velocity
from kirchinv.problem.options import Options
from kirchinv.signals.band import Band

_Model = TypeVar("_Model", bound=GriddedProperty)
_STATIONS_TESTED = 1009  # a prime, so that the stride seldom picks the same channel of every shot
_MIDPOINT_DECIMALS = 6  # of the band's step: midpoints that agree to so many are the same
_STEP_RANGE = 4  # the midpoints' spacing is used if it lies within this factor of the band's step


def image_placement(
    options: Options, line: Line, dim: float, survey: Survey, velocity: Velocity
) -> tuple[Placement, BinGrid | None]:
    """Where the image lies on the map, and the survey's bins if the image is to follow them."""
    has_bearing = options.bearing is not None
    has_origin = options.east is not None or options.north is not None
    require(has_bearing or not has_origin, "east= and north= need bearing=")
    if dim != 3:
        require(not has_bearing, "bearing= turns the grid of a 3-D image; a line's image follows the line")
        if line.placement.bearing != 90 or line.deviation:
            log.warning(f"projected on the best-fit line: x is the distance along {line.describe()}")
        return line.placement, None
    if not has_bearing:
        if velocity.placement and _is_on_map(velocity, survey.sources, Placement()):
            return velocity.placement, None
        return Placement(), None

    bins = survey.numbers.bin_grid() if options.bearing == "survey" else None
    if bins and not has_origin:
        return bins.placement, bins
    return _turned_placement(options, survey, bins), None


def _turned_placement(options: Options, survey: Survey, bins: BinGrid | None) -> Placement:
    """The placement for bearing=. Unless east= and north= say otherwise, it starts at the corner of the midpoints."""
    midpoints = (survey.sources + survey.receivers)[:, :2] / 2
    if options.bearing != "survey":
        bearing = float(str(options.bearing))
    elif bins:
        bearing = bins.placement.bearing
    else:
        inline_east, inline_north = survey_axes(midpoints)[:, 0]
        bearing = math.degrees(math.atan2(inline_east, inline_north))
    rotation = Placement(0.0, 0.0, bearing)
    corner = rotation.from_map(midpoints).min(axis=0)
    corner_east, corner_north = rotation.to_map(corner[None])[0].tolist()
    east = corner_east if options.east is None else options.east
    north = corner_north if options.north is None else options.north
    return Placement(east, north, bearing)


def _is_on_map(model: GriddedProperty, stations: Array, image: Placement) -> bool:
    """Whether to use the model's placement: only if at least as many stations lie in the model with it as without.

    A model made from a survey on the map may also be used with a survey that is given in the model's x and y.
    """
    if not model.placement:
        return False
    tested = stations[:: max(1, len(stations) // _STATIONS_TESTED), :2]
    inside_if_placed = model.share_inside(model.placement.from_map(tested))
    inside_if_not = model.share_inside(image.from_map(tested))
    return inside_if_placed >= inside_if_not


def under_survey(model: _Model, placement: Placement, dim: float, stations: Array) -> _Model:
    """The model in the x and y of an image at `placement`. `stations` (n, 3) are on the map.

    Unless the model has a placement that fits the stations, a section is taken to run along the line, and any other
    model to be in map coordinates.
    """
    is_section = dim != 3 and model.grid.y.n == 1
    assumed_placement = placement if is_section else None
    if not _is_on_map(model, stations, assumed_placement or Placement()):
        model = replace(model, placement=assumed_placement)
    return model.placed(placement, areal=dim == 3)


def usual_grid(
    options: Options,
    velocity: Velocity,
    ends: tuple[Array, Array],
    time: Axis,
    band: Band,
    bins: BinGrid | None,
    for_image: bool,
) -> Grid:
    """The default image grid: the velocity's where it has one, and otherwise what the survey and the band call for.

    `ends` holds the sources and the receivers, each (traces, 3).
    """
    sources, receivers = ends
    # A quarter of the shortest wavelength: the Nyquist step in depth for two-way travel.
    fine_step = round_down(float(velocity.values.min()) / band.top / 4)
    if _has_usable_depths(velocity, fine_step):
        z = _depths_of_model(options, velocity, band, fine_step, for_image)
    else:
        shallowest = min(sources[:, 2].min(), receivers[:, 2].min(), 0)
        z = _depths_of_record(velocity, shallowest, time, fine_step)

    _, x, y = velocity.grid
    if bins:
        x, y = bins.x, bins.y
    elif velocity.is_picked or options.bearing is not None:
        x = y = Axis(1)
    midpoints = (sources + receivers) / 2
    if x.n == 1:
        x = _lateral_axis(midpoints[:, 0], 2 * fine_step)
    if y.n == 1:
        y = _lateral_axis(midpoints[:, 1], 2 * fine_step)
    return Grid(z, x, y)


def _has_usable_depths(velocity: Velocity, fine_step: float) -> bool:
    """Whether the velocity's depth axis can guide the image's."""
    if velocity.grid.z.n == 1:
        return False
    if velocity.hangs_from_surface:
        return velocity.grid.z.d <= fine_step
    return not velocity.is_picked


def _depths_of_model(options: Options, velocity: Velocity, band: Band, fine_step: float, for_image: bool) -> Axis:
    """The velocity's depths. If they alias the wavelet, a profile's are refined, and an image's get a warning."""
    z, x, y = velocity.grid
    aliasing_step = float(np.median(velocity.values)) / band.peak / 4
    if z.d > aliasing_step and options.dz is None and options.nz is None:
        if x.n == y.n == 1:
            return Axis(int((z.last - z.o) / fine_step) + 1, z.o, fine_step)
        if for_image:
            log.warning(f"the image takes the velocity's dz={z.d:g}, which aliases the wavelet; give dz={fine_step:g}")
    return z


def _depths_of_record(velocity: Velocity, shallowest: float, time: Axis, step: float) -> Axis:
    """From `shallowest` to the depth of a vertical reflection at the end of the traces."""
    top = math.floor(shallowest / step) * step
    times, depths, _ = velocity.vertical_profile(top, max(time.last, time.d))
    bottom = np.interp(time.last, times, depths)
    return Axis(int((bottom - top) / step) + 1, top, step)


def asked_grid(options: Options, usual: Grid, dim: float, unit: str) -> Grid:
    """The `usual` grid, changed by whichever of nz=, oz=, dz= and the like were given."""
    z, x, y = usual
    require(dim == 3 or (options.ny or 1) == 1, f"ny={options.ny} needs dim=3")
    return Grid(
        window_of(z, options.nz, options.oz, options.dz, "Depth", unit, "z"),
        window_of(x, options.nx, options.ox, options.dx, "Distance", unit, "x"),
        window_of(y, options.ny, options.oy, options.dy, "Crossline", unit, "y") if dim == 3 else Axis(1),
    )


def _lateral_axis(midpoints: Array, band_step: float) -> Axis:
    """An axis over the midpoints at their spacing, or at `band_step` if that spacing is far finer or coarser."""
    in_steps = (midpoints - midpoints.min()) / band_step
    distinct = np.unique(np.round(in_steps, _MIDPOINT_DECIMALS))
    gaps = np.diff(distinct) * band_step
    step = band_step
    if len(gaps):
        spacing = float(f"{np.median(gaps):.5g}")
        if band_step / _STEP_RANGE <= spacing <= _STEP_RANGE * band_step:
            step = spacing
    return Axis(round(np.ptp(midpoints) / step) + 1, float(midpoints.min()), step)
