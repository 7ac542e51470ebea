"""The user's constraints as limits on picks of migration slowness, and signs that picks follow multiples."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from kirchinv.core import units
from kirchinv.core.axes import Array, Axis, Field, Grid
from kirchinv.core.errors import log, require
from kirchinv.core.gridded import GriddedProperty
from kirchinv.core.numerics import NOT_ZERO
from kirchinv.velocity.constraints import Constraints, first_event
from kirchinv.velocity.time.panels import Panels

PERIOD_SAMPLES = 7  # about so many samples of a scan make one period
_COMPACTION = 0.1  # per second: beneath the sea floor, picks must gain on water at least this fast with depth
_ROUNDING = 3e-6  # picks in the water are its slowness exactly, and just below it they hardly differ
_DEPTH_SAMPLES = 800  # at which limits of interval velocity are integrated to rms velocity

# Signs of multiples
_SLOWEST_WATER = 1400.0  # m/s
_FASTEST_WATER = 1600.0  # m/s
_ALIKE = 0.05  # relative difference of two slownesses
_FIRST_PICK = 0.3  # of a midpoint's greatest confidence: the first pick above it is taken for the sea floor
_LATE = 1.8  # times the sea floor's time: just ahead of its first multiple
_ECHO_WINDOW = 0.7  # periods to either side of that multiple
_ECHO_CONFIDENCE = 0.2  # of a midpoint's greatest confidence: a fainter pick there does no harm
_SUSPECT_SHARE = 0.3  # of the late picks, or of the midpoints, above which there is a warning


def surface_of(picks: Field | Panels) -> float:
    """The depth of time zero."""
    return float(picks.keys.get("zsurface", 0.0))


def with_floor(constraints: Constraints, axes: tuple[Axis, ...], surface: float, times: Array) -> Constraints:
    """With the sea floor at two-way `times` below the depth `surface`, at the midpoints on `axes`: x and perhaps y."""
    grid = Grid(Axis(1), *axes)
    depths = surface + times * (constraints.water or 0) / 2
    return replace(constraints, floor=GriddedProperty(depths.reshape(grid.shape), grid))


def floor_times(scan: Panels, water: float) -> Array:
    """The sea floor's two-way time at each midpoint, from a scan's images or semblance."""
    time = scan.axis(1)
    slowness = scan.axis(2)
    water_index = int(np.clip(round(float(slowness.index(1 / water))), 0, slowness.n - 1))
    image = scan.at_slowness(water_index).reshape(scan.axis(4).n, scan.axis(3).n, time.n)
    return time.o + time.d * first_event(image, PERIOD_SAMPLES, is_sparse=scan.is_areal).ravel()


def floor_of_picks(constraints: Constraints, picks: Field) -> Constraints:
    """With the sea floor where the picks, which were steered by the same water=, leave the velocity of water."""
    slowness = picks.with_rank(3, "the picks").reshape(-1, picks.axis(1).n)
    time = picks.axis(1)
    is_rock = np.abs(slowness * (constraints.water or 0) - 1) > _ROUNDING
    require(not is_rock[:, 0].any(), "water= needs floor=, or picks from sfkipick with the same water=")
    last_water_times = time.values[is_rock.argmax(axis=1) - 1]
    return with_floor(constraints, (picks.axis(2), picks.axis(3)), surface_of(picks), last_water_times)


def slowness_limits(constraints: Constraints, scan: Panels) -> tuple[Array, Array]:
    """The least and greatest migration slowness (midpoint, time): the rms of the limits of interval velocity."""
    time, slowness = scan.axes[:2]
    fastest = 1.5 / min(slowness.o, slowness.last)  # an interval velocity may well exceed the fastest of the scan
    depth_step = max(time.last, time.d) * fastest / (2 * (_DEPTH_SAMPLES - 1))
    z = Axis(_DEPTH_SAMPLES, surface_of(scan), depth_step)
    grid = Grid(z, *scan.lateral_axes)
    low, high = constraints.limits(grid)
    if constraints.water and constraints.floor:
        below_floor = z.values - constraints.floor.on(grid)
        compacted = np.minimum(constraints.water + _COMPACTION * below_floor, high)
        low = np.where((below_floor > 0) & (low == 0), compacted, low)

    # Where there is no limit, a finite one far outside the scan takes its place.
    least = _rms_slowness(np.minimum(high.reshape(-1, z.n), 10 * fastest), z.d, time)
    greatest = _rms_slowness(np.maximum(low.reshape(-1, z.n), 0.01 * fastest), z.d, time)
    return least, greatest


def _rms_slowness(velocity: Array, depth_step: float, time: Axis) -> Array:
    """1 / v_rms (midpoint, time) of an interval velocity (midpoint, z), where  v_rms^2 = Int v dz / Int dz / v."""

    def two_way_integral(values: Array) -> Array:
        return 2 * depth_step * (np.cumsum(values, axis=1) - values / 2)

    times = two_way_integral(1 / velocity)
    slownesses = np.sqrt(times / two_way_integral(velocity))
    return np.array([np.interp(time.values, times[ix], slownesses[ix]) for ix in range(len(velocity))])


def warn_of_multiples(picks: Array, confidence: Array, scan: Panels, water: float | None) -> None:
    """For picks and confidence (midpoint, time). Without `water`, a line is marine if its first picks look so."""
    time = scan.axis(1)
    first_samples = np.argmax(confidence > _FIRST_PICK * confidence.max(axis=1, keepdims=True), axis=1)
    first_times = time.values[first_samples]
    if water:
        water_slowness = 1 / water
    else:
        water_slowness = float(np.median(picks[np.arange(len(picks)), first_samples]))
        metres_per_second = units.length_factor(scan.axis(3).unit, "m") / water_slowness
        if not _SLOWEST_WATER < metres_per_second < _FASTEST_WATER:
            return

    if _late_picks_are_slow(picks, confidence, time, first_times, water_slowness):
        log.warning(
            "the late picks stay near the velocity of water, as multiples do; remove those, or steer the picks with "
            "water=, guide= or vlow="
        )
    elif _picks_repeat_floor(picks, confidence, time, first_times, water_slowness):
        log.warning(
            f"the picks repeat the sea floor at twice its time, {2 * np.median(first_times):.2f} s, as its multiple "
            "does; remove that, or steer the picks with water=, guide= or vlow="
        )


def _late_picks_are_slow(picks: Array, confidence: Array, time: Axis, floor: Array, water_slowness: float) -> bool:
    weight = confidence.sum(axis=0)
    mean_slowness = (picks * confidence).sum(axis=0) / np.maximum(weight, NOT_ZERO)
    is_late = time.values > max(_LATE * np.median(floor), time.last / 3)
    is_slow = mean_slowness > (1 - _ALIKE) * water_slowness
    return bool(weight[is_late & is_slow].sum() > _SUSPECT_SHARE * weight[is_late].sum() > 0)


def _picks_repeat_floor(picks: Array, confidence: Array, time: Axis, floor: Array, water_slowness: float) -> bool:
    is_at_multiple = np.abs(time.values - 2 * floor[:, None]) < _ECHO_WINDOW * PERIOD_SAMPLES * time.d
    is_slow = picks > (1 - _ALIKE / 2) * water_slowness
    echo_confidence = np.where(is_at_multiple & is_slow, confidence, 0).max(axis=1)
    has_echo = echo_confidence > _ECHO_CONFIDENCE * confidence.max(axis=1)
    return bool(has_echo.mean() > _SUSPECT_SHARE)
