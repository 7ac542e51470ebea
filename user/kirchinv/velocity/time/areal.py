"""Interval velocity under an areal survey, from its picks of stacking slowness."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter

from kirchinv.core import units
from kirchinv.core.axes import Array, Axis, Field, Grid, round_down
from kirchinv.core.errors import InputError, require
from kirchinv.core.gridded import GriddedProperty
from kirchinv.core.machine import require_memory
from kirchinv.velocity.constraints import Constraints
from kirchinv.velocity.time.dix_fit import Columns, DixFit, Splines, StackingPicks
from kirchinv.velocity.time.events import moveout_precision, pick_peaks
from kirchinv.velocity.time.inversion import Estimate
from kirchinv.velocity.time.options import InversionOptions
from kirchinv.velocity.time.pick_limits import floor_of_picks

_INDEPENDENT_PICKS = 0.25  # of the longest offset: closer analyses share their rays, and so their errors
_COLUMN_SAMPLES = 200  # in depth, at which the rms velocity is integrated
_DEEPEST = 1.5  # times the depth at the greatest picked velocity: no model that fits has an event deeper
_DEPTHS_IN_A_WAVELENGTH = 6  # of the result, whose grid the migrations take by default; they need four
_COLUMNS_IN_A_WAVELENGTH = 2
_MOST_COLUMNS = 48  # in the longest offset: tomography resolves no finer detail
_WAVELENGTHS_IN_AN_OFFSET = 20  # typically, in the longest; for picks that do not tell their frequency
_COPIES_OF_RESULT = 12  # of its float32 samples: itself, the start, the coverage, and the limits in float64


@dataclass(frozen=True)
class _Area:
    """What the scan recorded of the survey. Lengths are in the picks' x and y."""

    x_range: tuple[float, float]  # of the stations
    y_range: tuple[float, float]
    top: float  # the depth of the highest station
    replacement: float  # the velocity at which the scan moved the stations to its datum
    azimuths: tuple[float, float, float]  # the mean of xx, xy and yy, for the offsets' unit vectors (x, y)

    @classmethod
    def of(cls, picks: Field, options: InversionOptions) -> _Area:
        """Picks that do not say are taken to have level stations, up to half the longest offset beyond them."""
        reach = options.hmax / 2
        x = picks.axis(2).values
        y = picks.axis(3).values
        box = [x.min() - reach, x.max() + reach, y.min() - reach, y.max() + reach, options.zsurface]
        try:
            if "station_box" in picks.keys:
                box = [float(word) for word in picks.keys["station_box"].split(",")]
            least_x, greatest_x, least_y, greatest_y, top = box
            replacement = float(picks.keys.get("vrep", 1 / picks.values[..., 0].mean()))
            xx, xy, yy = map(float, picks.keys.get("azimuths", "0.5,0,0.5").split(","))
        except ValueError:
            raise InputError(
                "in the picks' header, station_box= must be five numbers, azimuths= three, vrep= one"
            ) from None
        return cls((least_x, greatest_x), (least_y, greatest_y), top, replacement, (xx, xy, yy))


def invert_area(
    picks: Field,
    confidence: Field | None,
    topography: Field | None,
    options: InversionOptions,
    report: Callable[[int, float], None],
    constraints: Constraints,
) -> Estimate:
    """Velocity (z, x, y) from stacking slownesses `picks` (time, x, y), recorded at the depths `topography` (x, y).

    The model reaches from above the highest station to the end of the record, and covers all stations.
    """
    peaks = pick_peaks(picks, confidence, options)
    time, x, y = picks.axes[:3]
    area = _Area.of(picks, options)
    if constraints.water and not constraints.floor:
        constraints = floor_of_picks(constraints, picks)

    surface = _surface(topography, picks, options.zsurface)
    elevation_delays = 2 * (options.zsurface - surface[peaks.midpoints]) / area.replacement
    times = np.maximum(time.values[peaks.samples] + elevation_delays, time.d)
    slowness = picks.values.reshape(-1, time.n)[peaks.midpoints, peaks.samples].astype(float)
    precision = moveout_precision(times, slowness, np.array(options.hmin), peaks.longest_offsets)
    independent_share = min(abs(x.d * y.d) / (_INDEPENDENT_PICKS * options.hmax) ** 2, 1)
    weights = independent_share * peaks.confidence**2 * precision**2
    events = StackingPicks(peaks.midpoints, times, slowness, peaks.longest_offsets, weights)

    bottom = float(surface.max() + _DEEPEST * (times / slowness).max() / 2)
    depths = Axis(_COLUMN_SAMPLES, float(surface.min()), (bottom - surface.min()) / (_COLUMN_SAMPLES - 1))
    fit = DixFit(Columns(Grid(depths, x, y), surface, constraints), events, options, area.azimuths)
    layered, model, misfits = fit.solve(report)

    grid = _result_grid(picks, area, events, options)
    require_memory(_COPIES_OF_RESULT * np.float32().itemsize * math.prod(grid.shape), "the velocity of this area")
    map_keys = {key: value for key, value in picks.keys.items() if key.startswith(("line_", "cdp_", "projection"))}

    def as_field(splines: Splines) -> Field:
        unit = f"{x.unit}/s" if x.unit else ""
        values = splines.velocity(grid, constraints).astype(np.float32)
        return Field(values, tuple(grid), unit, map_keys | {"label": "Velocity"})

    coverage = _coverage(fit, model).on(grid).astype(np.float32)
    coverage_field = Field(coverage, tuple(grid), keys=map_keys | {"label": "Coverage"})
    return Estimate(as_field(model), as_field(layered), coverage_field, misfits)


def _surface(topography: Field | None, picks: Field, datum: float) -> Array:
    """The depth of the stations at each midpoint, line after line."""
    _, x, y = picks.axes[:3]
    if topography is None:
        return np.full(y.n * x.n, datum)
    depths = topography.with_rank(2, "topography=")
    require(depths.shape == (y.n, x.n), "topography= is not from the same scan as the picks")
    return depths.ravel().astype(float) * units.length_factor(topography.unit, x.unit)


def _result_grid(picks: Field, area: _Area, events: StackingPicks, options: InversionOptions) -> Grid:
    """Fine enough in depth for an image."""
    time, x, _ = picks.axes[:3]
    wavelength = options.hmax / _WAVELENGTHS_IN_AN_OFFSET
    if options.fpeak:
        wavelength = 1 / float(np.median(events.slowness)) / options.fpeak
    bottom = options.zsurface + time.last / float(np.median(picks.values[..., -1])) / 2
    depth_step = round_down(wavelength / _DEPTHS_IN_A_WAVELENGTH)
    lateral_step = round_down(max(wavelength / _COLUMNS_IN_A_WAVELENGTH, options.hmax / _MOST_COLUMNS))

    def covering(low: float, high: float, step: float, label: str) -> Axis:
        first = math.floor(low / step)
        return Axis(max(math.ceil(high / step) - first, 1) + 1, first * step, step, label, x.unit)

    return Grid(
        covering(min(area.top, 0) if 0 < area.top < wavelength else area.top, bottom, depth_step, "Depth"),
        covering(*area.x_range, lateral_step, "Distance"),
        covering(*area.y_range, lateral_step, "Crossline"),
    )


def _coverage(fit: DixFit, model: Splines) -> GriddedProperty:
    """From 0 to 1: the weight of the picks below each point, against that of one confident pick at each analysis."""
    grid = fit.columns.grid
    events = fit.events
    samples = np.round(grid.z.index(fit.event_depths(model))).astype(int).clip(0, grid.z.n - 1)
    weights = np.zeros((grid.y.n * grid.x.n, grid.z.n))
    np.add.at(weights, (events.midpoints, samples), events.weights / events.weights.max())
    below = np.cumsum(weights[:, ::-1], axis=1)[:, ::-1].reshape(grid.shape)
    coverage = np.minimum(np.sqrt(gaussian_filter(below, 1.0, mode="nearest")), 1)

    # It falls to zero one step beyond the outermost analyses.
    x, y = (Axis(axis.n + 2, axis.o - axis.d, axis.d) for axis in (grid.x, grid.y))
    return GriddedProperty(np.pad(coverage, [(1, 1), (1, 1), (0, 0)]), Grid(grid.z, x, y))
