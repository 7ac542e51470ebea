"""Deviation surveys and check-shots."""

from __future__ import annotations

import re

import numpy as np

from kirchinv.core.axes import Array
from kirchinv.core.errors import log, require
from kirchinv.core.well_path import WellPath, minimum_curvature
from kirchinv.core.wells import CheckShots, WellLog
from kirchinv.formats.well_curves import Curve, Curves, in_metres, plain_unit, seconds_in
from kirchinv.formats.well_depths import DEEPEST_HOLE, Depths, Levels

_INCLINATION = re.compile(r"inc|incl|inclination|dev|devi|deviation|hdev|sdev|angle|holeangle")
_AZIMUTH = re.compile(r"(az|azi|azm|azim|azimuth|hazi|haz|bearing|direction)(gn|tn|grid|true)?")
_GRID_AZIMUTH = re.compile(r"az\w*(gn|grid)")  # the map's north is the image's
# Offsets are preferred to map coordinates.
_EAST = (re.compile(r"dx|ew|eastwest|de|(x|e|east|ew)off(set)?|offset(x|east|ew)"), re.compile(r"x|e|east(ing)?|utmx"))
_NORTH = (
    re.compile(r"dy|ns|northsouth|dn|(y|n|north|ns)off(set)?|offset(y|north|ns)"),
    re.compile(r"y|n|north(ing)?|utmy"),
)
_TWO_WAY = re.compile(r"(time|t)?(twtt?|twoway(travel)?(time)?)(time|picked|srd|corr)?")
_ONE_WAY = re.compile(r"(time|t)?(owtt?|oneway(travel)?(time)?)(time|picked|srd|corr)?")
_TIME = re.compile(r"t|time|traveltime|verticaltime|tt")

_NEARLY_VERTICAL = np.radians(5)  # a hole that leans less is under 0.4 % longer than it is deep
_SAME_PATH = 0.01  # of the hole's length: two ways of computing a survey differ by less
_ROUNDING = 1.0  # m, of the depths in a survey
_SAME_PACE = np.sqrt(2)  # midway, as a ratio, between one-way and two-way time


def has_angles(curves: Curves) -> bool:
    return bool(curves.matching(_INCLINATION) and curves.matching(_AZIMUTH))


def read_path(curves: Curves, depths: dict[str, Depths], unit: str, levels: Levels) -> tuple[WellPath, list[Curve]]:
    """The path of the hole, and the curves that gave it. `unit` is that of offsets which state none.

    Stated depths and offsets hold at the stations. Angles give the arcs between them, and whatever is not stated.
    """
    name = curves.name
    vertical = next((one for kind, one in depths.items() if kind not in ("md", "depth")), None)
    require(
        "md" in depths and (vertical or has_angles(curves)),
        f"{name} needs columns headed MD, Inc and Azi, or MD, TVD, DX and DY; it has {curves.listed()}",
    )
    measured = depths["md"].metres
    used = [depths["md"].curve]
    stated: dict[int, Array] = {}  # by the number of the coordinate
    for coordinate, patterns in enumerate((_EAST, _NORTH)):
        if found := [curve for pattern in patterns for curve in curves.matching(pattern)]:
            stated[coordinate] = _offsets(in_metres(found[0], unit, name), measured)
            used.append(found[0])
    if vertical:
        stated[2] = levels.z_of(vertical.kind, vertical.metres)
        used.append(vertical.curve)

    if has_angles(curves):
        angles = [curves.matching(_INCLINATION)[0], (curves.matching(_GRID_AZIMUTH) or curves.matching(_AZIMUTH))[0]]
        used += angles
        path = _arcs(measured, angles[0], angles[1], bool(vertical), name)
        if not vertical:
            path.points[:, 2] = levels.z_of("tvd", path.points[:, 2])
    else:
        stations = _stations(measured, stated[2], name)
        path = WellPath(measured[stations], np.zeros((len(stations), 3)))

    for coordinate, values in stated.items():
        stations = _stations(measured, values, name)
        corrections = values[stations] - path.at(measured[stations])[:, coordinate]
        path.points[:, coordinate] += np.interp(path.measured, measured[stations], corrections)
        if has_angles(curves) and np.ptp(corrections) > _ROUNDING + _SAME_PATH * np.ptp(measured[stations]):
            what = ("offsets to the east", "offsets to the north", "vertical depths")[coordinate]
            log.warning(f"{name}: its {what} are taken, though its angles differ by {np.ptp(corrections):.0f} m")
    excess = np.ptp(path.points[:, 2]) - np.ptp(path.measured)
    require(
        excess <= _ROUNDING + _SAME_PATH * np.ptp(path.measured),
        f"{name}: the vertical depths span {excess:.0f} m more than the measured ones; check their headings and units",
    )
    return _from_rig(path, levels), used


def _stations(measured: Array, values: Array, name: str) -> Array:
    """The rows that have a value, one for each measured depth, downwards."""
    rows = np.flatnonzero(np.isfinite(measured) & np.isfinite(values))
    _, firsts = np.unique(measured[rows], return_index=True)
    require(len(firsts) > 1, f"{name} needs two or more complete rows, at different depths")
    return rows[firsts]


def _offsets(positions: Array, measured: Array) -> Array:
    """From the wellhead. Values farther than the hole is long are map coordinates, and count from the top row."""
    top = np.argmin(np.where(np.isfinite(positions) & np.isfinite(measured), measured, np.inf))
    return positions - positions[top] if abs(positions[top]) > measured[top] else positions


def _arcs(measured: Array, inclination: Curve, azimuth: Curve, has_depths: bool, name: str) -> WellPath:
    """By minimum curvature, from a vertical start at the rig."""
    inclinations = _radians(inclination, name)
    azimuths = np.where((inclinations == 0) & np.isnan(azimuth.values), 0, _radians(azimuth, name))
    rows = _stations(measured, inclinations + azimuths, name)
    is_possible = (inclinations[rows] >= 0) & (inclinations[rows] < np.radians(150))  # no hole is drilled straight up
    require(
        is_possible.all(),
        f"{name}: {inclination.label} is {inclination.values[rows][~is_possible][:1].sum():g}, which is no angle "
        "from the vertical",
    )
    stations = np.column_stack([measured, inclinations, azimuths])[rows]
    require(stations[-1, 0] < DEEPEST_HOLE, f"{name}: MD reaches {stations[-1, 0]:g} m; check its unit and nulls")
    if stations[0, 0] > 0:
        if stations[0, 1] > _NEARLY_VERTICAL and not has_depths:
            log.warning(
                f"{name}: the hole already leans {np.degrees(stations[0, 1]):.0f} degrees at its first station, MD "
                f"{stations[0, 0]:g} m, so one arc from the rig is assumed; give a whole survey, or a column of TVD"
            )
        stations = np.vstack([np.zeros(3), stations])
    return minimum_curvature(*stations.T)


def _radians(curve: Curve, name: str) -> Array:
    unit = plain_unit(curve.unit)
    if unit.startswith("rad"):
        return curve.values
    is_degrees = unit in ("", "d", "\u00b0", "\u00ba") or unit.startswith("deg")
    require(is_degrees, f"{name}: {curve.label} is in {curve.unit!r}, and should be in degrees")
    return np.radians(curve.values)


def _from_rig(path: WellPath, levels: Levels) -> WellPath:
    """With the rig as its first station, if its height is known."""
    if not levels.rig or path.measured[0] <= 0:
        return path
    rig = [0, 0, levels.datum - levels.rig.height]
    return WellPath(np.r_[0, path.measured], np.vstack([rig, path.points]))


def read_checkshots(curves: Curves, depths: Array, well: WellLog) -> tuple[CheckShots, str]:
    """The check-shots at `depths`, the image's z of each row; and how their times were read.

    What a heading leaves open, seconds or milliseconds and one-way or two-way, is told by the time of the `well`.
    """
    name = curves.name
    readings = [(_TWO_WAY, ["two-way"]), (_ONE_WAY, ["one-way"]), (_TIME, ["two-way", "one-way"])]
    found = [(curve, ways) for pattern, ways in readings for curve in curves.matching(pattern)]
    require(found, f"{name} needs a column of time, headed TWT or OWT; it has {curves.listed()}")
    curve, ways = found[0]
    require(
        not curve.unit or seconds_in(curve.unit),
        f"{name}: {curve.label} is in {curve.unit!r}, which is not a known unit of time",
    )

    is_complete = np.isfinite(depths) & np.isfinite(curve.values)
    require(is_complete.any(), f"{name} has no row with both a depth and a time")
    levels, level_of_row = np.unique(depths[is_complete], return_inverse=True)
    values = np.bincount(level_of_row, curve.values[is_complete]) / np.bincount(level_of_row)
    if np.median(values) < 0:  # some programs write times upwards, like heights
        values = -values

    factors = {}
    for unit in [curve.unit] if curve.unit else ["s", "ms"]:
        for way in ways:
            factors[f"{curve.label} as {way} time in {unit}"] = (seconds_in(unit) or 1) * (2 if way == "one-way" else 1)
    reading = next(iter(factors))
    if len(factors) > 1:
        reading = _reading_like_sonic(factors, CheckShots(levels, values), well, len(ways) > 1, name)
    return CheckShots(levels, values * factors[reading]), reading


def _reading_like_sonic(
    factors: dict[str, float], shots: CheckShots, well: WellLog, is_way_open: bool, name: str
) -> str:
    """Which of the `factors` brings the times of the `shots` nearest to the sonic's."""
    advice = "head their column as TWT (ms), TWT (s), OWT (ms) or OWT (s)"
    inside = np.flatnonzero((shots.depths >= well.depths[0]) & (shots.depths <= well.depths[-1]))
    sonic_times = np.interp(shots.depths, well.depths, well.times)
    if len(inside) > 1:
        sonic_span = sonic_times[inside[-1]] - sonic_times[inside[0]]
        span = shots.times[inside[-1]] - shots.times[inside[0]]
    else:  # the sonic's time from the datum is rough, but tells seconds from milliseconds
        require(not is_way_open, f"{name}: too few check-shots lie within the log to tell their kind of time; {advice}")
        sonic_span = sonic_times[-1]
        span = shots.times[-1]
    require(span > 0 and sonic_span > 0, f"{name}: the times do not grow with depth")
    misfits = {reading: abs(np.log(factor * span / sonic_span)) for reading, factor in factors.items()}
    best = min(misfits, key=misfits.__getitem__)
    require(
        not is_way_open or misfits[best] < np.log(_SAME_PACE),
        f"{name}: the times fit the sonic neither as one-way nor as two-way; {advice}",
    )
    return best
