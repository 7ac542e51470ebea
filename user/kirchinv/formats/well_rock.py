"""Which of a well's curves are Vp, Vs and density, and their values in m/s and kg/m3."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from kirchinv.core.axes import Array
from kirchinv.core.errors import InputError, log, require
from kirchinv.formats.well_curves import Curve, Curves, metres_in, plain_unit, seconds_in

# With either sign, these mark gaps whatever the header says.
_NULL_LIKE = (999.25, 999.99, 999.0, 9999.0, 9999.25, 9999.99, 32767.0)
_FAIR_COVERAGE = 0.5  # of the fullest candidate's samples: a curve with fewer is passed over, however good its name
_BULK = (10, 90)  # percentiles between which a curve's values tell its unit, whatever its spikes
_KG_PER_M3 = {
    r"(g|gm|gr|grams?)/?(cc|c3|cm3?|ml)|(t|mg)/m3|sg": 1000.0,
    r"kg?/?m3?": 1.0,
    r"lbm?s?/?(ft?3|cf)": 16.018463,
}
# What follows the name of a curve that has been worked on, or of another run.
_VERSION = r"(\d+|r\d|run\d|ed|edit|edited|final|fin|corr|corrected|cal|raw|log|merged?|despiked|smooth|insitu)*"
# The names and descriptions of curves that share a unit with those wanted, and are something else.
_OTHER_NAMES = re.compile(
    r"dt(st|ma|f|fl|mud)\w*|v(rms|avg|ave|nmo|stack|sh|shale|cl)|vpvs\w*|\w*ratio|[hz]?(drho?|dra|cor)|dcor|"
    r"rho(ma\w*|f|fl|w|g\w*)"
)
_OTHER_WORDS = re.compile(r"stoneley|correction|matrix|fluid|mud|grain|porosity|ratio\b|\brms|average|stacking")
_OTHER_SUFFIX = re.compile(r"s|sm|sh\w*|st|sto\w*|ma\w*|f|fl\w*|mud|w|water|grain|rms|av\w*|nmo|stack\w*|corr\w*")
_SLOWNESS_NAME = re.compile(r"dt.*|ac.*|.*son.*|.*slow.*|delta.*")


@dataclass(frozen=True)
class Property:
    title: str
    key: str
    names: tuple[str, ...]  # patterns, the most trusted first
    words: str  # a pattern, in the description of a curve whose name is not known
    possible: tuple[float, float]  # in m/s or kg/m3: values beyond are spikes
    usual: tuple[float, float]  # the bulk of a log lies within: this tells a unit that is not stated


VP = Property(
    "Vp",
    "logvp",
    (
        r"vp|velp|pvel(ocity)?|pwave(vel|velocity)?|vpwave|velocityp|vcomp|compressional(velocity)?",
        r"dtco|dtc|dtcomp|dtp|dt4p|[pc]sonic|pslowness|dtcompressional",
        r"dt",
        r"ac|actc|sonic|sonicdt|son|slowness|deltat|dtl[nf]?|dt24|dtc[rt]|v|vel|velo|velocity|vint|intervalvelocity",
    ),
    r"compressional|\bp[- ]?wave|sonic|acoustic|delta[- ]?t\b|transit time",
    possible=(150, 9000),
    usual=(1400, 7500),
)
VS = Property(
    "Vs",
    "logvs",
    (
        r"vs|vels|svel(ocity)?|swave(vel|velocity)?|vswave|velocitys|vshear|shear(velocity)?",
        r"dtsm|dts|dtsh|dt4s|dtshear|ssonic|shearsonic|(s|shear)slowness",
        r"acs|dts[dfsxy]|dts[mh]?(fast|slow)",
    ),
    r"shear|\bs[- ]?wave",
    possible=(30, 5500),
    usual=(300, 4500),
)
DENSITY = Property(
    "density",
    "logrho",
    (r"rhob|rhoz|(bulk)?dens(ity)?|densitybulk|rho|\u03c1", r"[zb]?den[bs]?|rhom|rho8|robb|dldn|zdnc|hden|sbd"),
    r"bulk density|^[\d\s]*density\W*$",
    possible=(800, 8000),
    usual=(950, 3500),
)


class Log(NamedTuple):
    curve: Curve  # with the unit in which it was read
    values: Array  # in m/s or kg/m3; NaN in gaps


def candidates(curves: Curves, wanted: Property) -> list[Curve]:
    """The curves that are named or described as the property, the most trusted first."""
    ranks = {curve: rank for curve in curves.curves if (rank := _rank(curve, wanted)) is not None}
    return sorted(ranks, key=ranks.__getitem__)


def _rank(curve: Curve, wanted: Property) -> int | None:
    """Known names come first, then their edited versions, then descriptions. None for a curve of something else."""
    is_shear = bool(re.search(VS.words, curve.description))
    if _OTHER_NAMES.fullmatch(curve.name) or "stoneley" in curve.description or (wanted is VP and is_shear):
        return None
    for rank, pattern in enumerate(wanted.names):
        if re.fullmatch(pattern, curve.name):
            return rank
    if _OTHER_WORDS.search(curve.description):
        return None
    if _is_version_of(curve.name, wanted):
        return len(wanted.names)
    if not _has_unit_of(curve, wanted) or (wanted is VP and _is_version_of(curve.name, VS)):
        return None
    stem, *suffixes = re.split(r"[\W_]+", curve.label.lower())
    is_renamed = _is_version_of(stem, wanted) and not any(map(_OTHER_SUFFIX.fullmatch, suffixes[:1]))
    return len(wanted.names) + 1 if is_renamed or re.search(wanted.words, curve.description) else None


def _is_version_of(name: str, wanted: Property) -> bool:
    return bool(re.fullmatch(f"({'|'.join(wanted.names)}){_VERSION}", name))


def read_property(curves: Curves, wanted: Property, choice: str | None, length: str) -> Log | None:
    """The curve that the user chose, or the best candidate. `length` is the unit of the log's depths.

    Vp must be there. Without Vs or density, the result is None.
    """
    if choice and choice.lower() == "none" and wanted is not VP:
        return None
    found = [curves.chosen(wanted.key, choice)] if choice else candidates(curves, wanted)
    logs = []
    faults = []
    for curve in found:
        try:
            logs.append(_converted(curve, wanted, length))
        except InputError as error:
            faults.append(f"{curves.name}: {error}")
    if not logs:
        is_misplaced = not curves.is_named and any((curve.values > 0).any() for curve in found)
        if faults and (choice or wanted is VP or is_misplaced):
            raise InputError(faults[0])
        require(
            wanted is not VP,
            f"{curves.name} has no curve that is named as a sonic or as Vp, such as DT; choose one with logvp=NAME "
            f"from {curves.listed()}",
        )
        for fault in faults:
            log.warning(f"{fault}; it is not used")
        return None

    counts = [np.isfinite(candidate.values).sum() for candidate in logs]
    best = next(one for one, count in zip(logs, counts, strict=True) if count >= _FAIR_COVERAGE * max(counts))
    if others := [curve.label for curve in found if curve.label != best.curve.label]:
        log.warning(
            f"{curves.name}: {wanted.title} is taken from {best.curve.label}, not from {' or '.join(others)}; "
            f"{wanted.key}=NAME chooses"
        )
    _question(best, wanted, curves.name)
    return best


def _question(found: Log, wanted: Property, name: str) -> None:
    """Warn of spikes, and of a log that is faster or denser than rock."""
    spikes = np.count_nonzero((found.curve.values > 0) & np.isnan(found.values))
    if spikes:
        log.warning(f"{name}: {spikes} value(s) of {found.curve.label} are nulls or impossible, and are left out")
    median = np.nanmedian(found.values)
    if median > wanted.usual[1]:
        si_unit = "kg/m3" if wanted is DENSITY else "m/s"
        log.warning(
            f"{name}: {found.curve.label} gives a {wanted.title} of {median:.0f} {si_unit}, more than common rocks "
            f"have; if its unit is not {found.curve.unit}, give {wanted.key}=NAME,UNIT"
        )


def warn_of_unused(curves: Curves, wanted: Property, used: Sequence[Curve]) -> None:
    """Name the curves of unknown names that look like the property."""
    used_labels = {curve.label for curve in used}
    for curve in curves.curves:
        is_known = any(_rank(curve, other) is not None for other in (VP, VS, DENSITY))
        is_other = _OTHER_NAMES.fullmatch(curve.name) or _OTHER_WORDS.search(curve.description)
        if curve.label in used_labels or is_known or is_other or not (curve.values > 0).any():
            continue
        if wanted is DENSITY:
            has_its_values = any(_is_usual(_in_si(curve.values, unit, wanted), wanted) for unit in ("g/cc", "kg/m3"))
            looks_so = has_its_values and (_has_unit_of(curve, wanted) or not _is_known_unit(curve, curves))
            looks_so = looks_so or bool(re.search("rho|den", curve.name) and not curve.unit)
        else:
            looks_so = _has_unit_of(curve, wanted) or bool(re.match("dt|v[ps]|vel", curve.name) and not curve.unit)
        if looks_so:
            what = "a density" if wanted is DENSITY else "a velocity or a sonic"
            keys = "logrho=" if wanted is DENSITY else "logvp= or logvs="
            log.warning(f"{curves.name}: {curve.label} looks like {what}, but is not used; {keys} can name it")


def _is_known_unit(curve: Curve, curves: Curves) -> bool:
    """Whether the curve states a unit that can be trusted to say what it is."""
    return bool(curve.unit and (curves.is_las or metres_in(curve.unit) or _has_unit_of(curve, VP)))


def _has_unit_of(curve: Curve, wanted: Property) -> bool:
    return _in_si(np.ones(1), curve.unit, wanted) is not None


def _in_si(values: Array, unit: str, wanted: Property) -> Array | None:
    """In m/s or kg/m3, with NaN for nulls; or None if the property cannot have that unit."""
    values = np.where((values > 0) & ~np.isin(values.round(2), _NULL_LIKE), values, np.nan)
    plain = plain_unit(unit)
    if wanted is DENSITY:
        return next((values * size for pattern, size in _KG_PER_M3.items() if re.fullmatch(pattern, plain)), None)
    above, _, below = plain.partition("/")
    if (metres := metres_in(above)) and (seconds := seconds_in(below)):
        return values * metres / seconds
    if (seconds := seconds_in(above)) and (metres := metres_in(below)):
        return metres / seconds / values
    return None


def _is_usual(values: Array | None, wanted: Property) -> bool:
    if values is None or not np.isfinite(values).any():
        return False
    low, high = np.nanpercentile(values, _BULK)
    return bool(wanted.usual[0] <= low and high <= wanted.usual[1])


def _converted(curve: Curve, wanted: Property, length: str) -> Log:
    """Refuse a curve most of whose values are impossible."""
    is_logged = (curve.values > 0) & ~np.isin(curve.values.round(2), _NULL_LIKE)
    require(is_logged.any(), f"{curve.label} holds only nulls")
    typical = np.median(curve.values[is_logged])
    advice = f"give its unit as {wanted.key}=NAME,UNIT"
    unit = curve.unit or _unit_by_values(curve, wanted, length, typical)
    values = _in_si(curve.values, unit, wanted)
    require(values is not None, f"{curve.label} is in {unit!r}, which is no known unit of {wanted.title}; {advice}")
    assert values is not None
    if wanted is DENSITY and not _is_usual(values, wanted):
        # g/cc and kg/m3 are often mixed up, and cannot be mistaken for each other.
        unit = _unit_by_values(curve, wanted, length, typical)
        values = _in_si(curve.values, unit, wanted)
        assert values is not None
    is_possible = (values >= wanted.possible[0]) & (values <= wanted.possible[1])
    require(
        is_possible.sum() > is_logged.sum() / 2,
        f"{curve.label} is about {typical:g} {curve.unit or unit}, which is no {wanted.title} of a rock; {advice}",
    )
    return Log(replace(curve, unit=unit), np.where(is_possible, values, np.nan))


def _unit_by_values(curve: Curve, wanted: Property, length: str, typical: float) -> str:
    """The one usual unit in which the curve would be that of rocks."""
    if wanted is DENSITY:
        return "g/cc" if typical < wanted.possible[1] / 1000 else "kg/m3"
    is_slowness = _SLOWNESS_NAME.fullmatch(curve.name)
    own_speed = f"{length}/s"
    choices = ("us/ft", "us/m") if is_slowness else (own_speed, "m/s", "km/s", "ft/s")
    fitting = [unit for unit in choices if _is_usual(_in_si(curve.values, unit, wanted), wanted)]
    if not is_slowness:  # a velocity goes with its depths unless that is absurd, and soil may be slower than any rock
        unit = fitting[0] if fitting else own_speed
        if typical < wanted.possible[1] / 1000:
            unit = "km/s"
        if wanted is VP and (unit not in (own_speed, "km/s") or not fitting):
            log.warning(f"{curve.label} has no unit, and its values, about {typical:g}, are taken to be in {unit}")
        return unit
    require(
        len(fitting) == 1,
        f"{curve.label} has no unit, and its values, about {typical:g}, do not tell us/ft from us/m; give "
        f"{wanted.key}={curve.label},us/ft or {wanted.key}={curve.label},us/m",
    )
    return fitting[0]


def with_shear_units(curves: Curves, vp: Log) -> Curves:
    """With the unit of Vp on each shear curve of the same kind that states none, since its values cannot tell it."""
    shear = candidates(curves, VS)
    is_sonic = seconds_in(plain_unit(vp.curve.unit).partition("/")[0]) is not None
    alike = [curve for curve in shear if not curve.unit and bool(_SLOWNESS_NAME.fullmatch(curve.name)) == is_sonic]
    return replace(curves, curves=[replace(one, unit=vp.curve.unit) if one in alike else one for one in curves.curves])
