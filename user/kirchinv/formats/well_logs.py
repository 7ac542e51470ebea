"""A well from its files: the log, and any deviation survey and check-shots. All is in metres until the last step."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from kirchinv.core import units
from kirchinv.core.axes import Array, Field
from kirchinv.core.errors import log, require
from kirchinv.core.well_drift import with_checkshots
from kirchinv.core.well_path import WellPath, reaches_deeper
from kirchinv.core.wells import CheckShots, WellLog, vertical_times
from kirchinv.formats import well_rock
from kirchinv.formats.well_curves import Curve, Curves, metres_in, plain_unit
from kirchinv.formats.well_depths import (
    DEEPEST_HOLE,
    Depths,
    Levels,
    Rig,
    depth_curves,
    depth_kind,
    read_depths,
    rig_in_columns,
    rig_in_header,
    warn_of_unknown_depths,
)
from kirchinv.formats.well_files import curves_of_field, read_curves
from kirchinv.formats.well_rock import DENSITY, VP, VS, Log
from kirchinv.formats.well_surveys import has_angles, read_checkshots, read_path
from kirchinv.parameters.wells import Well

_SHORT_GAP = 5.0  # m: far less than a wavelength, so a straight line across it is as good as the log
_BEYOND_SURVEY = 50.0  # m: a survey's last station is usually nearer than this to the bottom of the hole
_SAME_DEPTH = 5.0  # m: a log's and a survey's vertical depths that differ by less tie alike
_SHEAR_RATIOS = (0.2, 0.7)  # Vs over Vp, from soft mud to a Poisson's ratio of zero
_UNHEADED = {2: ("depth", "vp"), 3: ("depth", "vp", "density"), 4: ("depth", "vp", "vs", "density")}
_KINDS = {"md": "measured depth", "tvd": "depth below the rig", "tvdss": "depth below sea level", "z": "the image's z"}


def read_well(keys: Well, unit: str, datum: float = 0.0) -> WellLog:
    """The well, with x and y east and north of its head. `keys.well` is a path, or a Field.

    `unit` is the image's unit of length: that of the result, of kb=, and of `datum`, the height of z = 0 above sea
    level. If it is empty, the log's own unit serves.
    """
    if isinstance(keys.well, Field):
        sets = [curves_of_field(keys.well, "well")]
    else:
        sets = read_curves(str(keys.well), f"well={keys.well}")
    curves = _log_among(sets, keys)
    found = _depth_curves(curves, keys)
    log_unit = _log_unit(curves, found, unit)
    unit = units.length_unit(unit) or _unit_for_unitless_image(log_unit, curves.name)
    metres = units.length_factor(unit, "m")
    vp, vs, density = _rock(curves, keys, log_unit, list(found.values()))

    rig = rig_in_header(curves, log_unit) if keys.kb is None else Rig(keys.kb * metres, "kb=")
    levels = Levels(datum * metres, rig)
    depths = read_depths(found, log_unit, _highest(levels), curves.name)
    require(depths, f"{curves.name}: its depths are all nulls")
    levels.learn(rig_in_columns(depths), curves.name)
    path = _path(keys, sets, curves, depths, log_unit, levels)
    depth = next(iter(depths.values()))
    if not keys.logdepth:
        warn_of_unknown_depths(curves, depth.curve)
    rows, points = _samples(depths, path, levels, np.isfinite(vp.values), curves.name)
    well = _assembled(points, vp.values[rows], vs and vs.values[rows], density and density.values[rows])

    used = [f"{title} from {_named(one.curve)}" for title, one in (("Vp", vp), ("Vs", vs), ("density", density)) if one]
    negated = ", negated," if depth.is_negated else ""
    used.append(f"{_named(depth.curve, log_unit)}{negated} as {_KINDS[depth.kind]}")
    if levels.rig and levels.is_rig_needed:
        used.append(f"the rig at {levels.rig.height / metres:g} {unit} above sea level, by {levels.rig.source}")
    top, bottom = well.depths[[0, -1]].round(2) / metres + 0.0  # the sum turns -0 into 0
    extent = f"z = {top:g} to {bottom:g} {unit}"
    log.info(f"{curves.name}: {'; '.join(used)}; {extent}")
    if bridged := np.diff(well.depths)[~well.has_sonic[:-1]].sum():
        log.warning(f"{curves.name}: Vp is missing over {bridged / metres:.4g} {unit}, so times across that are rough")
    if keys.checkshots:
        well = _with_checkshots(well, str(keys.checkshots), depth, path, log_unit, levels)
    if levels.is_rig_needed and not levels.rig:
        log.warning(f"{curves.name}: the rig's height is not given, so its depths count from z = 0; give kb=")
    elif keys.kb is not None and not levels.is_rig_needed:
        log.warning(f"kb= is not used, since {depth.curve.label} does not count from the rig")
    return _in_unit(well, unit)


def _named(curve: Curve, usual_unit: str = "") -> str:
    unit = curve.unit or usual_unit
    return curve.label if curve.label.lower().rstrip(")]").endswith(unit.lower()) else f"{curve.label} ({unit})"


def _highest(levels: Levels) -> float:
    return levels.rig.height if levels.rig else levels.datum


def _log_among(sets: list[Curves], keys: Well) -> Curves:
    """The set of curves that has the sonic, with names for those of a table that has no heading."""
    first = sets[0]
    if not first.is_named:
        if keys.logvp:  # the user has numbered the columns
            return replace(first, curves=[replace(first.curves[0], name="depth"), *first.curves[1:]])
        names = _UNHEADED.get(len(first.curves))
        require(names, f"{first.name} should have the columns depth, Vp, [[Vs,] density], or headings")
        assert names
        pairs = zip(first.curves, names, strict=True)
        return replace(
            first, curves=[replace(curve, label=f"column {curve.label}", name=name) for curve, name in pairs]
        )

    def sonic_samples(curves: Curves) -> int:
        """-1 with no sonic, so that an empty one is still the one that is complained of."""
        sonics = well_rock.candidates(curves, VP)
        if keys.logvp:
            sonics = [curve for curve in curves.curves if curve.label.lower() == keys.logvp.lower().partition(",")[0]]
        return max((int(np.isfinite(curve.values).sum()) for curve in sonics), default=-1)

    best = max(sets, key=sonic_samples)
    if sum(1 for curves in sets if sonic_samples(curves) > 0) > 1:
        log.warning(f"{best.name}: several sections have a sonic, and only the longest is read")
    return best


def _depth_curves(curves: Curves, keys: Well) -> dict[str, Curve]:
    """The log's curves of depth by their kinds, the truest first."""
    found = depth_curves(curves)
    if keys.logdepth:
        chosen = curves.chosen("logdepth", keys.logdepth)
        found = {depth_kind(chosen) or "depth": chosen}
    require(
        found,
        f"{curves.name} has no curve of depth, such as DEPT, MD or TVDSS; choose one with logdepth=NAME from "
        f"{curves.listed()}",
    )
    if keys.depthtype:
        return {keys.depthtype: found.get(keys.depthtype) or found.get("md") or next(iter(found.values()))}
    if "depth" in found:
        has_rig = keys.kb is not None or any(entry.name == "kb" for entry in curves.header)
        is_measured = curves.is_las or has_rig or keys.deviation or has_angles(curves)
        return {"md" if is_measured else "z": found["depth"]}
    return found


def _log_unit(curves: Curves, found: dict[str, Curve], image_unit: str) -> str:
    """The unit of the log's depths: its own, else the image's, else that which its values suggest."""
    for curve in found.values():
        if curve.unit:
            require(
                metres_in(curve.unit),
                f"{curves.name}: {curve.label} is in {curve.unit!r}, which is not a known unit of length; give "
                "logdepth=NAME,UNIT",
            )
            return plain_unit(curve.unit) if units.length_unit(plain_unit(curve.unit)) else curve.unit
    sonics = well_rock.candidates(curves, VP)
    speed_length = units.speed_unit(plain_unit(sonics[0].unit))[0] if sonics else ""
    if unit := units.length_unit(image_unit):
        if "ft" in (unit, speed_length) and speed_length not in ("", unit):
            log.warning(f"{curves.name}: the depths have no unit, and are taken to be in {unit}; see logdepth=")
        return unit
    deepest = np.nanmax(np.abs(next(iter(found.values())).values))
    speeds = sonics[0].values[sonics[0].values > 0] if sonics and not sonics[0].unit else np.empty(0)
    typical_speed = np.median(speeds) if len(speeds) else np.nan
    if (speed_length == "km" or typical_speed < VP.possible[1] / 1000) and deepest < DEEPEST_HOLE / 1000:
        return "km"
    return "ft" if speed_length == "ft" or typical_speed > VP.usual[1] else "m"


def _unit_for_unitless_image(log_unit: str, name: str) -> str:
    unit = units.length_unit(log_unit) or "m"
    if unit != "m":
        log.warning(f"{name}: the image's depth has no unit, and is taken to be in {unit} like the log's")
    return unit


def _rock(curves: Curves, keys: Well, log_unit: str, depths: list[Curve]) -> tuple[Log, Log | None, Log | None]:
    """Vp, Vs and density."""
    vp = well_rock.read_property(curves, VP, keys.logvp, log_unit)
    assert vp
    vs = well_rock.read_property(well_rock.with_shear_units(curves, vp), VS, keys.logvs, log_unit)
    if vs:
        ratios = vs.values / vp.values
        is_too_fast = np.count_nonzero(ratios >= 1) > np.count_nonzero(ratios < 1)
        require(
            not is_too_fast,
            f"{curves.name}: Vs from {vs.curve.label} is not slower than Vp from {vp.curve.label}; see logvp= and "
            "logvs=",
        )
    density = well_rock.read_property(curves, DENSITY, keys.logrho, log_unit)
    is_third_column_density = density and not vs and not curves.is_named and not keys.logrho
    if density and is_third_column_density and _could_be_shear(density.curve.values, vp.curve.values):
        log.warning(f"{curves.name}: column 3 is taken for density; if it is Vs, give the table a heading")
    used = [*depths, *(one.curve for one in (vp, vs, density) if one)]
    well_rock.warn_of_unused(curves, VP, used)
    if not density and not keys.logrho:
        well_rock.warn_of_unused(curves, DENSITY, used)
    return vp, vs, density


def _could_be_shear(values: Array, vp: Array) -> bool:
    ratios = (values / np.where(vp > 0, vp, np.nan))[values > 0]
    return not ((ratios < _SHEAR_RATIOS[0]) | (ratios > _SHEAR_RATIOS[1])).any()


def _path(
    keys: Well, sets: list[Curves], curves: Curves, depths: dict[str, Depths], log_unit: str, levels: Levels
) -> WellPath | None:
    """From deviation=, else from a survey in the log's file, else from the log's own columns. It may find the rig."""
    if keys.deviation:
        surveys = read_curves(str(keys.deviation), f"deviation={keys.deviation}")
    else:
        surveys = [other for other in sets if other is not curves and other.is_las and has_angles(other)]
        surveys = [other for other in surveys if "md" in depth_curves(other)]
    if not surveys:
        if "md" not in depths or (len(depths) == 1 and not has_angles(curves)):
            return None
        path, _ = read_path(curves, depths, log_unit, levels)
        if not path.points[:, :2].any() and np.ptp(path.measured - path.points[:, 2]) > _SAME_DEPTH:
            log.info(f"{curves.name}: the hole leans, but its offsets are not given; deviation= would move it sideways")
        return path

    survey = max(surveys, key=has_angles)
    found = depth_curves(survey)
    if "depth" in found:
        found = {"md": found["depth"]}
    survey_unit = next((curve.unit for curve in found.values() if curve.unit), log_unit)
    stated_rig = rig_in_header(survey, survey_unit)
    levels.learn(stated_rig, survey.name)
    survey_depths = read_depths(found, survey_unit, _highest(levels), survey.name)
    if not stated_rig:
        levels.learn(rig_in_columns(survey_depths), survey.name)
    if keys.kb is not None and "tvd" in survey_depths:  # the user's height replaces that which TVDSS implies
        survey_depths = {kind: one for kind, one in survey_depths.items() if kind in ("md", "tvd")}
    path, used = read_path(survey, survey_depths, survey_unit, levels)
    reach = np.hypot(*path.points[-1, :2])
    labels = ", ".join(curve.label for curve in used)
    log.info(f"{survey.name}: the path is from {labels}, in {survey_unit}; it ends {reach:.0f} m aside of the wellhead")
    return path


def _samples(
    depths: dict[str, Depths], path: WellPath | None, levels: Levels, has_vp: Array, name: str
) -> tuple[Array, Array]:
    """The log's rows from its first Vp to its last, downwards; and their east, north and z (rows, 3)."""
    truest = next(iter(depths.values()))
    index = depths.get("md", truest)
    rows = _downwards(index, name)
    logged = np.flatnonzero(has_vp[rows])
    if len(logged) < has_vp.sum():
        log.warning(f"{name}: {has_vp.sum() - len(logged)} row(s) have no {index.curve.label}, and are left out")
    require(
        len(logged) > 1 and index.metres[rows[logged[-1]]] > index.metres[rows[logged[0]]],
        f"{name} needs Vp at two or more depths",
    )
    rows = rows[logged[0] : logged[-1] + 1]
    along = index.metres[rows]
    if not path:
        if index.kind == "md":
            log.info(f"{name}: the well is taken to be vertical; if it is not, give deviation=")
        return rows, np.column_stack([np.zeros((len(rows), 2)), levels.z_of(index.kind, along)])
    if index.kind != "md":
        z = levels.z_of(index.kind, along)
        return rows, np.column_stack([path.at(path.first_reaching(z))[:, :2], z])

    points = path.at(along)
    if along[-1] > path.measured[-1] + _BEYOND_SURVEY:
        log.warning(f"{name}: the log runs {along[-1] - path.measured[-1]:.0f} m beyond its survey, taken as straight")
    is_stated = np.isfinite(truest.metres[rows])
    if truest is not index and is_stated.any():
        own_z = levels.z_of(truest.kind, truest.metres[rows][is_stated])
        corrections = own_z - points[is_stated, 2]
        points[:, 2] += np.interp(along, along[is_stated], corrections)
        if np.abs(corrections).max() > _SAME_DEPTH:
            log.warning(
                f"{name}: {truest.curve.label} is taken, though the survey's depths differ from it by up to "
                f"{np.abs(corrections).max():.0f} m; depthtype=md takes the survey's"
            )
    # Rock that is passed again, level or climbing, cannot be put against depth. A repeated depth marks a boundary.
    is_new_depth = np.r_[True, np.diff(along) > 0]
    is_kept = reaches_deeper(points[is_new_depth, 2])[np.cumsum(is_new_depth) - 1]
    left_out = np.diff(along)[~is_kept[1:]].sum()
    if left_out > _SHORT_GAP:
        log.warning(f"{name}: {left_out:.0f} m of the hole run level or upwards, and are left out")
    require(has_vp[rows[is_kept]].sum() > 1, f"{name} needs Vp at two or more vertical depths")
    points[:, 2] = np.maximum.accumulate(points[:, 2])
    return rows[is_kept], points[is_kept]


def _downwards(depths: Depths, name: str) -> Array:
    """The rows that have a depth, from the top. Those at one depth stay in their order along the hole."""
    rows = np.flatnonzero(np.isfinite(depths.metres))
    steps = np.diff(depths.metres[rows])
    if np.count_nonzero(steps < 0) > np.count_nonzero(steps > 0):
        rows = rows[::-1]
    if (np.diff(depths.metres[rows]) < 0).any():
        log.warning(f"{name}: {depths.curve.label} goes back and forth, so the rows are sorted by it")
    deepest = np.abs(depths.metres[rows]).max()
    require(deepest < DEEPEST_HOLE, f"{name}: {depths.curve.label} reaches {deepest:g} m; check its unit and nulls")
    return rows[np.argsort(depths.metres[rows], kind="stable")]


def _assembled(points: Array, vp: Array, vs: Array | None, densities: Array | None) -> WellLog:
    """Vp is bridged by its slowness, so that times run on across a gap."""
    depths = points[:, 2]
    is_logged = np.isfinite(vp)
    bridged_vp = np.where(is_logged, vp, 1 / np.interp(depths, depths[is_logged], 1 / vp[is_logged]))
    return WellLog(
        depths=depths,
        x=points[:, 0],
        y=points[:, 1],
        vp=bridged_vp,
        vs=_over_short_gaps(depths, vs),
        densities=_over_short_gaps(depths, densities),
        has_sonic=is_logged | _is_in_short_gap(depths, is_logged),
        times=vertical_times(depths, bridged_vp),
        unit="m",
    )


def _is_in_short_gap(depths: Array, is_logged: Array) -> Array:
    above = np.maximum.accumulate(np.where(is_logged, depths, -np.inf))
    below = np.minimum.accumulate(np.where(is_logged, depths, np.inf)[::-1])[::-1]
    return ~is_logged & (below - above <= _SHORT_GAP)


def _over_short_gaps(depths: Array, values: Array | None) -> Array | None:
    """None if nothing is logged at these depths."""
    if values is None or not np.isfinite(values).any():
        return None
    is_logged = np.isfinite(values)
    bridged = np.interp(depths, depths[is_logged], values[is_logged])
    return np.where(_is_in_short_gap(depths, is_logged), bridged, values)


def _with_checkshots(
    well: WellLog, file: str, log_depth: Depths, path: WellPath | None, log_unit: str, levels: Levels
) -> WellLog:
    """Check-shots at a depth of no stated kind have the log's kind."""
    curves = read_curves(file, f"checkshots={file}")[0]
    found = depth_curves(curves)
    require(found, f"{curves.name} needs a column of depth, headed MD, TVD or TVDSS; it has {curves.listed()}")
    if "depth" in found:
        found = {"md" if path else log_depth.kind: found["depth"]}
    depths = read_depths(found, log_unit, _highest(levels), curves.name)
    require(depths, f"{curves.name}: its depths are all nulls")
    if not levels.is_rig_needed:  # or else the log has been placed already
        levels.learn(rig_in_header(curves, log_unit), curves.name)
    # Measured depths meet the log whatever the rig's height may be.
    is_rig_unknown = levels.is_rig_needed and not levels.rig
    depth = depths["md"] if "md" in depths and is_rig_unknown else next(iter(depths.values()))
    z = path.at(depth.metres)[:, 2] if depth.kind == "md" and path else levels.z_of(depth.kind, depth.metres)
    shots, reading = read_checkshots(curves, z, well)
    log.info(f"{curves.name}: {_named(depth.curve, log_unit)} as {_KINDS[depth.kind]}; {reading}")
    return with_checkshots(well, shots, curves.name)


def _in_unit(well: WellLog, unit: str) -> WellLog:
    factor = units.length_factor("m", unit)
    shots = well.checkshots
    return replace(
        well,
        depths=well.depths * factor,
        x=well.x * factor,
        y=well.y * factor,
        vp=well.vp * factor,
        vs=None if well.vs is None else well.vs * factor,
        unit=unit,
        checkshots=shots and CheckShots(shots.depths * factor, shots.times),
    )
