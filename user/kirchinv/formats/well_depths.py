"""The kinds of depth in a well's files, and the height of the rig from which some of them count."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kirchinv.core.axes import Array
from kirchinv.core.errors import log
from kirchinv.formats.well_curves import Curve, Curves, in_metres, metres_in

DEEPEST_HOLE = 16_000.0  # m: none is longer
_VERTICAL = r"(depth|dept|z)?(tvd|(true|total)?verticaldepth|truedepth)"
_FROM = r"(below|from|b)?"
_SEA = rf"{_FROM}(ss|subsea|m?sl|(mean)?sealevel)"
_RIG = rf"({_FROM}(r?kb|rt|df|rig|kellybushing))?"
# The truest first. "depth" is of no stated kind.
_NAMES = {
    "tvdss": re.compile(rf"({_VERTICAL}|depth|dept|z)({_SEA})+\d?|{_SEA}({_VERTICAL}|depth)|subsea|tvds"),
    "elevation": re.compile(r"elev(ation)?(ss|a?msl)?|zamsl"),
    "z": re.compile(rf"z|({_VERTICAL}|depth|z){_FROM}(srd|(seismic)?datum)"),
    "tvd": re.compile(rf"{_VERTICAL}{_RIG}\d?"),
    "md": re.compile(rf"(depth|dept)?(md|measureddepth|measdepth|mdepth|ahd){_RIG}|(depth|dept){_RIG}"),
    "depth": re.compile(r"depth|dept|dep|deph|tdep|depths"),
}
_LIKE_TRUE_DEPTH = re.compile(r"tvd|vertical|subsea|^z[\W_]", re.I)
_DESCRIPTIONS = {"tvdss": r"tvd ?ss|sub-?sea|below (mean )?sea", "tvd": r"\btvd|true vertical"}
_NULLS = (-999.25, -999.0, -9999.0, -9999.25)
_SAME_HEIGHT = 1.5  # m: a kelly bushing stands up to this far above the drill floor
_HEIGHTS_OF_REFERENCES = {"kb": "ekb", "df": "edf", "rt": "edf", "gl": "egl"}
_RIG_ENTRIES = ("ekb", "kb", "kbe", "kbel", "kbelev", "elevkb", "rkb", "edf", "df", "ert", "rte", "elz")
_NUMBER_AND_UNIT = re.compile(r"\s*([-+]?\d+(?:[.,]\d*)?)\s*([a-z']*)\.?\s*", re.I)


class Depths(NamedTuple):
    kind: str  # md, tvd, tvdss, z, or depth if it is not stated
    metres: Array  # positive downwards
    curve: Curve
    is_negated: bool = False


class Rig(NamedTuple):
    height: float  # above sea level, in metres
    source: str


@dataclass
class Levels:
    """The heights above sea level, in metres, that depths count from."""

    datum: float
    rig: Rig | None
    is_rig_needed: bool = False

    def learn(self, rig: Rig | None, name: str) -> None:
        """Take the rig's height from the file `name`, unless it is known. The user's kb= is not questioned."""
        if not self.rig:
            self.rig = rig
        elif rig and self.rig.source != "kb=" and abs(rig.height - self.rig.height) > _SAME_HEIGHT:
            log.warning(
                f"{name}: {rig.source} puts the rig at {rig.height:g} m, but {self.rig.source} at {self.rig.height:g} "
                "m; check that the well's depths all count from one level"
            )

    def z_of(self, kind: str, metres: Array) -> Array:
        """The image's z of vertical depths. A rig of unknown height is put at z = 0."""
        if kind == "tvdss":
            return metres + self.datum
        if kind == "z":
            return metres
        self.is_rig_needed = True
        return metres + self.datum - self.rig.height if self.rig else metres


def depth_kind(curve: Curve) -> str | None:
    if _NAMES["depth"].fullmatch(curve.name):
        return next((kind for kind, words in _DESCRIPTIONS.items() if re.search(words, curve.description)), "depth")
    return next((kind for kind, pattern in _NAMES.items() if pattern.fullmatch(curve.name)), None)


def depth_curves(curves: Curves) -> dict[str, Curve]:
    """The first curve of each kind of depth, the truest first. The index of a LAS file is a depth if it is a length."""
    kinds = {curve: depth_kind(curve) for curve in curves.curves if np.isfinite(curve.values).any()}
    index = curves.curves[0]
    if curves.is_las and index in kinds and not kinds[index] and metres_in(index.unit):
        kinds[index] = "depth"
    found = {}
    for kind in _NAMES:
        if of_kind := [curve for curve in kinds if kinds[curve] == kind]:
            found[kind] = of_kind[0]
    is_along_hole = curves.is_las or len(found) > 1
    if "depth" in found and is_along_hole:
        found.setdefault("md", found.pop("depth"))
    return found


def warn_of_unknown_depths(curves: Curves, used: Curve) -> None:
    """Name the curves that may be truer depths than the one `used`."""
    for curve in curves.curves:
        if _LIKE_TRUE_DEPTH.search(curve.label) and not depth_kind(curve) and curve.label != used.label:
            log.warning(
                f"{curves.name}: {curve.label} looks like a vertical depth, but is not used; see logdepth= and "
                "depthtype="
            )


def read_depths(found: dict[str, Curve], usual_unit: str, highest: float, name: str) -> dict[str, Depths]:
    """In metres and positive downwards. No part of the well is known to be above `highest`, in m above sea level.

    A curve without a unit has that of another, or else `usual_unit`.
    """
    unit = next((curve.unit for curve in found.values() if curve.unit), usual_unit)
    read: dict[str, Depths] = {}
    along_hole = None
    for kind, curve in reversed(found.items()):
        metres = np.where(np.isin(curve.values.round(2), _NULLS), np.nan, in_metres(curve, unit, name))
        if not np.isfinite(metres).any():
            continue
        is_negated = _is_height(kind, metres, along_hole, highest)
        if is_negated:
            metres = -metres
        if kind in ("md", "tvd") and along_hole is None:
            along_hole = metres
        is_zero_at_rig = along_hole is not None and bool(((along_hole == 0) & (metres == 0)).any())
        if curve.name == "z" and kind == "z" and is_zero_at_rig:
            kind = "tvd"
        elif kind == "elevation" or (kind == "z" and is_negated and curve.name in ("z", "depth", "dept")):
            kind = "tvdss"
        read[kind] = Depths(kind, metres, curve, is_negated)
    return {kind: read[kind] for kind in _NAMES if kind in read}


def _is_height(kind: str, metres: Array, along_hole: Array | None, highest: float) -> bool:
    """Whether the values grow upwards, as some programs write them."""
    is_negative = bool(np.nanmedian(metres) < 0)
    if kind in ("md", "tvd"):
        return is_negative
    if along_hole is not None:
        is_known = np.isfinite(metres) & np.isfinite(along_hole)
        if is_known.sum() > 1:
            in_order = metres[is_known][np.argsort(along_hole[is_known])]
            return bool(in_order[-1] < in_order[0])
    if kind == "elevation":
        return True
    known = metres[np.isfinite(metres)]
    is_falling = bool(known[-1] < known[0])
    # On high ground, depths below sea level are rightly negative.
    could_be_above_sea = kind != "tvdss" or -known.min() <= highest
    return is_negative and (is_falling or not could_be_above_sea)


def rig_in_header(curves: Curves, usual_unit: str) -> Rig | None:
    """The height of the level from which the file's depths count. Zero stands for an entry that was not filled in."""
    heights = _heights(curves, usual_unit)
    words = {entry.name: entry.text.lower().replace(".", "").strip() for entry in curves.header}
    reference = _HEIGHTS_OF_REFERENCES.get(words.get("lmf") or words.get("dref", ""))

    stated = {}
    if "eref" in heights:
        stated["EREF"] = heights["eref"]
    is_datum_ground = words.get("pdat", "").startswith(("gl", "ground"))
    permanent_datum = heights.get("epd") or (heights.get("egl") if is_datum_ground else None)
    is_datum_sea = words.get("pdat", "").startswith(("msl", "mean sea", "sea"))
    if "apd" in heights and (permanent_datum or is_datum_sea):
        stated["EPD + APD"] = (permanent_datum or 0) + heights["apd"]
    if reference in heights:
        stated[reference.upper()] = heights[reference]
    elif reference != "egl":
        entries = [name for name in _RIG_ENTRIES if name in heights]
        stated |= {name.upper(): heights[name] for name in entries[:1]}
    if not stated and "apd" in heights and not is_datum_ground:
        stated["APD"] = heights["apd"]
    if not stated:
        return None

    source, height = next(iter(stated.items()))
    if np.ptp(list(stated.values())) > _SAME_HEIGHT:
        listed = ", ".join(f"{name} {value:g} m" for name, value in stated.items())
        log.warning(f"{curves.name}: the rig's heights disagree ({listed}); the first is taken, and kb= replaces it")
    return Rig(height, source)


def _heights(curves: Curves, usual_unit: str) -> dict[str, float]:
    """The entries of the header that are lengths, in metres."""
    nulls = [entry.text for entry in curves.header if entry.name == "null"]
    heights: dict[str, float] = {}
    for entry in curves.header:
        if entry.text in nulls or not (parts := _NUMBER_AND_UNIT.fullmatch(entry.text)):
            continue
        value = float(parts[1].replace(",", "."))
        size = metres_in(parts[2].replace("'", "ft") or entry.unit or usual_unit)
        if size and value and value not in _NULLS:
            heights.setdefault(entry.name, value * size)
    return heights


def rig_in_columns(depths: dict[str, Depths]) -> Rig | None:
    """TVD less TVDSS; or the height of the row at which MD is zero."""
    if "tvdss" not in depths:
        return None
    below_sea = depths["tvdss"].metres
    heights = np.empty(0)
    if "tvd" in depths:
        heights = depths["tvd"].metres - below_sea
    elif "md" in depths:
        heights = -below_sea[depths["md"].metres == 0]
    heights = heights[np.isfinite(heights)]
    return Rig(float(np.median(heights)), depths["tvdss"].curve.label) if len(heights) else None
