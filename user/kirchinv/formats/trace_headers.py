"""The geometry that trace headers give. docs/field-files.md lists the words."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from kirchinv.acquisition.bin_grid import LineNumbers
from kirchinv.acquisition.line import fit_line
from kirchinv.core import units
from kirchinv.core.axes import Array, Axis, TraceStore
from kirchinv.core.errors import InputError, log, require
from kirchinv.core.numerics import NOT_ZERO
from kirchinv.formats import geography, word_types
from kirchinv.formats.header_remarks import remark_on, unused_traces
from kirchinv.formats.words import (
    COORDINATES,
    HEIGHTS,
    INDEX,
    LARGEST_SHORT,
    LINE_NUMBERS,
    put_scaled,
    scale_factor,
    time_factor,
)
from kirchinv.parameters.surveys import HeaderRules

_ROWS_AT_ONCE = 2**13  # trace headers: about 3 MB
_MOST_NUMBERED = 50_000  # traces whose line numbers are kept
_SAME_START = 0.01  # samples: a delay this near the data's origin is the one that the origin came from
_OFFSET_ROUNDING = 1  # the word offset is a whole number
_OFFSET_TOLERANCE = 0.05  # relative: the word often holds a nominal offset
_SPREAD_TOLERANCE = 0.02  # of the longest offset: the same for near traces, where stations lie beside the line
_MOST_WRONG_OFFSETS = 0.02  # share of the traces: with more, the scalar or the unit is wrong
_METRES_IN_ARC_SECOND = 31
_LOCATED_PER_UNLOCATED = 4  # ends with coordinates for each trace without: with fewer, zero is no exception
_FAR_FROM_ORIGIN = 3  # extents of the survey: no station can then truly lie at (0, 0)

Words = dict[str, Array]


@dataclass(frozen=True)
class Headers:
    """A column for each word. `is_stack` is what the file that they came from said.

    `unlisted` describes the traces that SPS files gave no position, if there are any. They are marked dead.
    """

    word: Words
    unit: str
    name: str
    is_stack: bool = False
    unlisted: str = ""
    file_keys: dict[str, str] = field(default_factory=dict)  # of the RSF header that came with the table

    @classmethod
    def of_table(cls, table: TraceStore, unit: str, name: str, is_stack: bool = False) -> Headers:
        """From (traces, keys) in sfsegyread's layout. Words that do not vary take no memory."""
        count, width = table.shape
        require(width > INDEX["gy"], f"{name} has n1={width} keys; sfsegyread's layout has 91")
        first = table[np.zeros(1, int)][0]
        word = {key: np.broadcast_to(first[column] if column < width else 0, count) for key, column in INDEX.items()}
        for start in range(0, count, _ROWS_AT_ONCE):
            rows = table[np.arange(start, min(count, start + _ROWS_AT_ONCE))]
            require(np.isfinite(rows).all(), f"{name} holds NaN or infinite values")
            for key, varies in zip(INDEX, (rows != first).any(axis=0), strict=False):
                if not varies:
                    continue
                if not word[key].flags.writeable:  # it is still the first trace's value, broadcast
                    word[key] = word[key].copy()
                word[key][start : start + len(rows)] = rows[:, INDEX[key]]
        return cls(word, units.length_unit(unit), name, is_stack)

    def __len__(self) -> int:
        return len(self.word["sx"])

    def table(self) -> Array:
        """(traces, 91) whole numbers. Fractions, which a text table may bring, get scalars that keep them."""
        word = dict(self.word)
        if "sz" in word:
            word["sdepth"] = word["sz"]
        if "gz" in word:
            word["gelev"] = -word["gz"]
        table = np.round(np.column_stack([word[key] for key in INDEX])).astype(np.int32)
        for scalar, keys in ("scalco", COORDINATES), ("scalel", HEIGHTS):
            has_fractions = any((word[key] != table[:, INDEX[key]]).any() for key in keys)
            if not has_fractions and np.abs(word[scalar]).max() <= LARGEST_SHORT:
                continue
            factor = scale_factor(word[scalar])
            if scalar == "scalco" and (word["counit"] == geography.DEGREES).all():
                factor = 3600 * factor  # as seconds of arc, degrees keep their precision
                table[:, INDEX["counit"]] = geography.ARC_SECONDS
            put_scaled(table, scalar, {key: word[key] * factor for key in keys})
        return table


@dataclass(frozen=True)
class HeaderGeometry:
    """`sources` and `receivers` are (traces, 3), in `unit`. `dead` marks the traces that are not to be used."""

    sources: Array
    receivers: Array
    dead: Array
    numbers: LineNumbers
    unit: str


def header_geometry(headers: Headers, rules: HeaderRules) -> HeaderGeometry:
    """Where each trace was shot and recorded, checked against its offset."""
    word, name = headers.word, headers.name
    if headers.unlisted:
        require(rules.unlisted == "drop", f"{headers.unlisted}; unlisted=drop leaves them out")
        log.warning(f"{headers.unlisted}; they are left out")
    live = ~unused_traces(word["trid"], rules.trid, name)
    remark_on(word, live, name)
    (sources, receivers, midpoints), projection = map_points(headers, rules, live)
    sources, receivers = _both_ends(headers, rules, (sources, receivers, midpoints), live)
    live = live & ~_unlocated(sources, receivers, live, name)
    if rules.checkoffset and not rules.stacked:
        _check_offsets(headers, rules, np.hypot(*(receivers - sources).T), live, bool(projection))
    if not midpoints[live].any():
        midpoints = (sources + receivers) / 2
    numbers = line_numbers(word, midpoints, live, projection)
    source_depths, receiver_depths = _depths(headers, rules, live)
    sources = np.column_stack([sources, source_depths])
    receivers = np.column_stack([receivers, receiver_depths])
    return HeaderGeometry(sources, receivers, ~live, numbers, map_unit(headers, projection))


def map_unit(headers: Headers, projection: str) -> str:
    """The unit of the points that `map_points` gives; "" if it is not known."""
    if projection and not headers.unit:
        return "m"
    return headers.unit


def map_points(headers: Headers, rules: HeaderRules, live: Array) -> tuple[list[Array], str]:
    """Sources, receivers and midpoints (n, 2) as the headers give them, and the name of any projection that is used."""
    word = headers.word
    factor = _coordinate_factor(headers, rules)
    point_sets = [np.column_stack([word[f"{end}x"] * factor, word[f"{end}y"] * factor]) for end in ("s", "g", "cdp")]
    counits = [rules.counit] if rules.counit else np.unique(word["counit"][live]).tolist()
    angular = [counit for counit in counits if counit in geography.ANGULAR]
    located = [live & points.any(axis=1) for points in point_sets]
    if not angular or not np.any(located):
        return point_sets, ""
    require(
        len(set(counits) - {0}) == 1, f"{headers.name}: counit differs between traces; give the right one as counit="
    )
    counit = angular[0]

    # counit is often wrong. Coordinates that agree with the offsets as they stand are lengths.
    sources, receivers, _ = point_sets
    offsets = word["offset"][live]
    are_lengths = offsets.any() and _agree_with_offsets(np.hypot(*(receivers - sources)[live].T), offsets)
    if not rules.counit and (are_lengths or not rules.checkoffset):
        log.warning(f"{headers.name}: the coordinates are taken as lengths; if counit is right, say counit={counit}")
        return point_sets, ""

    angle_sets = [geography.degrees_of(points[rows], counit) for points, rows in zip(point_sets, located, strict=True)]
    centre = np.quantile(np.concatenate(angle_sets), 0.5, axis=0, method="nearest")
    projection = ""
    for points, rows, angles in zip(point_sets, located, angle_sets, strict=True):
        if rows.any():
            metres, projection = geography.projected(angles, centre, rules.zone, headers.name)
            points[rows] = metres * units.length_factor("m", headers.unit)
    log.warning(f"{headers.name}: longitudes and latitudes are projected to {projection}")
    return point_sets, projection


def line_numbers(word: Words, points: Array, live: Array, projection: str) -> LineNumbers:
    """The bin numbers of the live traces at `points` (n, 2). Of a large survey, a sample and the extremes are kept."""
    rows = np.flatnonzero(live)
    if len(rows) > _MOST_NUMBERED:
        extremes = []
        for key in "iline", "xline":
            extremes += [rows[word[key][rows].argmin()], rows[word[key][rows].argmax()]]
        rows = np.r_[extremes, np.random.default_rng(0).choice(rows, _MOST_NUMBERED, replace=False)]
    numbers = {name: word[key][rows] for name, key in LINE_NUMBERS.items() if word[key].any()}
    return LineNumbers(points[rows], numbers, projection)


def start_times(headers: Headers, time: Axis, rules: HeaderRules, from_first: bool) -> Array:
    """The time of each trace's first sample, in seconds.

    The data's o1 already holds one trace's delay, so delrt adds only what differs from that. That trace is the first
    if `from_first`, as when the table is known to be the one made with the data, and else the first that agrees.
    """
    delays = headers.word["delrt"] * time_factor(headers.word["tscalar"])
    agrees = np.abs(delays - time.o) < _SAME_START * time.d
    origin = rules.t0
    if origin is None:
        require(
            agrees.any() or time.o != 0,
            f"{headers.name} says that recording began at {delays[0]:g} s (delrt), but the data have o1=0; "
            "give the time of the first sample as t0=",
        )
        origin = time.o
    reference = 0 if from_first else agrees.argmax()
    return origin + delays - delays[reference]


def _coordinate_factor(headers: Headers, rules: HeaderRules) -> Array:
    return scale_factor(headers.word["scalco"] if rules.scalco is None else rules.scalco)


def _agree_with_offsets(distances: Array, offsets: Array) -> bool:
    return bool(np.allclose(distances, np.abs(offsets), rtol=_OFFSET_TOLERANCE, atol=_OFFSET_ROUNDING))


def _both_ends(
    headers: Headers, rules: HeaderRules, points: tuple[Array, Array, Array], live: Array
) -> tuple[Array, Array]:
    """Sources and receivers (n, 2), from the `points` of `map_points`.

    They are completed for a stack, and for a line whose headers hold the offset with one end or the midpoint.
    """
    word, name = headers.word, headers.name
    sources, receivers, midpoints = points
    has_sources = bool(sources[live].any())
    has_receivers = bool(receivers[live].any())
    has_midpoints = bool(midpoints[live].any())
    if rules.dcdp and not has_midpoints:
        require(word["cdp"].any(), f"dcdp= needs CDP numbers, and {name} has none")
        midpoints = word["cdp"][:, None] * (rules.dcdp, 0.0)
        has_midpoints = True
        has_sources = has_receivers = False
    remedy = "say dcdp=, the distance between CDP numbers; " if np.ptp(word["cdp"]) else ""
    require(
        has_sources or has_receivers or has_midpoints,
        f"{name}: all source and receiver coordinates are zero; {remedy}give them in a text table as head=, or if they "
        "lie at other bytes, give sfkisegy sx= sy= gx= gy=",
    )
    offsets = word["offset"]
    if rules.stacked or not offsets[live].any():
        stated_midpoints = midpoints if has_midpoints else None
        return _ends_without_offsets(headers, rules, (sources, receivers, stated_midpoints), has_receivers, live)

    distances = np.hypot(*(receivers - sources)[live].T)
    if _agree_with_offsets(distances, offsets[live]):  # one end may truly lie at the origin
        return sources, receivers
    if has_sources and not distances.any():  # both ends may hold the midpoint
        if has_midpoints and np.allclose(sources[live], midpoints[live]):
            return _ends_along_line(midpoints, 0.5, offsets, live, name)
        return sources, receivers
    if has_sources and has_receivers:
        return sources, receivers
    if has_sources:
        return _ends_along_line(sources, 0.0, offsets, live, name)
    if has_receivers:
        return _ends_along_line(receivers, 1.0, offsets, live, name)
    return _ends_along_line(midpoints, 0.5, offsets, live, name)


def _ends_without_offsets(
    headers: Headers, rules: HeaderRules, points: tuple[Array, Array, Array | None], has_receivers: bool, live: Array
) -> tuple[Array, Array]:
    """Both ends at the midpoint if the traces are a stack, and else the ends as they are stated."""
    word, name = headers.word, headers.name
    sources, receivers, midpoints = points
    ends_differ = (receivers != sources)[live].any()
    is_stack = rules.stacked
    if is_stack is None:
        is_stack = bool(headers.is_stack or (word["nhs"][live] > 1).any() or not has_receivers)
    if is_stack:
        if midpoints is not None and np.ptp(midpoints[live], axis=0).any():
            positions = midpoints
        elif has_receivers:
            positions = (sources + receivers) / 2
        else:
            positions = sources
        if np.ptp(positions[live], axis=0).any() and (ends_differ or not has_receivers):
            cause = "is a stack" if has_receivers else "has no receivers or offsets"
            log.warning(f"{name} {cause}: the traces are taken as zero-offset, at their midpoints")
            return positions, positions
    is_single_fold = len(np.unique((sources + receivers)[live], axis=0)) == live.sum()
    is_binned = midpoints is not None or word["cdp"].any()
    if rules.stacked is None and ends_differ and is_single_fold and is_binned:
        log.warning(f"{name}: offset is 0, but sources and receivers lie apart; if this is a stack, say stacked=y")
    return sources, receivers


def _ends_along_line(known: Array, fraction: float, offsets: Array, live: Array, name: str) -> tuple[Array, Array]:
    """Sources and receivers, if the `known` points (n, 2) lie at `fraction` of the way from source to receiver."""
    line = fit_line(known[live], known[live])
    require(not line.areal, f"{name} gives offsets over an area, but not their directions; it needs sx, sy, gx and gy")
    log.warning(f"{name} lacks sources or receivers; they are put along the line, offset apart")
    on_line = line.placement.from_map(known)
    half_step = np.array([0.5, 0])
    tangents = line.placement.to_map(on_line + half_step) - line.placement.to_map(on_line - half_step)
    offset_vectors = offsets[:, None] * tangents / np.hypot(*tangents.T)[:, None]
    return known - fraction * offset_vectors, known + (1 - fraction) * offset_vectors


def _depths(headers: Headers, rules: HeaderRules, live: Array) -> tuple[Array, Array]:
    """The z (n,) of the sources and of the receivers: the datum less their elevation."""
    word, name = headers.word, headers.name
    on_datum = np.zeros(len(headers))
    if rules.elevation is False:
        return on_datum, on_datum
    factor = scale_factor(word["scalel"] if rules.scalel is None else rules.scalel)
    has_statics = word["tstat"][live].any()
    if rules.elevation is None and has_statics and any(word[key].any() for key in ("selev", "gelev", "sdepth")):
        log.warning(
            f"{name}: statics have been applied (tstat), so the stations are taken to lie on the datum; "
            "elevation=y uses their elevations instead"
        )
        if word["sdel"].any() or word["gdel"].any():  # the elevations of the datum that the statics went to
            return rules.datum - word["sdel"] * factor, rules.datum - word["gdel"] * factor
        return on_datum, on_datum
    if rules.seabed:
        require(word["gwdep"].any(), f"seabed=y needs the water depth at the receivers (gwdep), and {name} has none")
    elif rules.seabed is None and word["gwdep"][live].any() and not word["gelev"][live].any():
        log.warning(
            f"{name} gives the water depth but not the receivers' own, so they lie at its top; see seabed= and rz="
        )
    source_depths = rules.datum + (word["sdepth"] - word["selev"].astype(np.float64)) * factor
    below_sea_level = word["gwdep"] if rules.seabed else -word["gelev"]
    receiver_depths = rules.datum + factor * below_sea_level
    return word.get("sz", source_depths), word.get("gz", receiver_depths)  # a text table may give z itself


def _unlocated(sources: Array, receivers: Array, live: Array, name: str) -> Array:
    """Traces with an end at (0, 0) in a survey that lies far from there, as auxiliary traces have."""
    is_located = live & sources.any(axis=1) & receivers.any(axis=1)
    at_origin = live & ~is_located
    stations = np.concatenate([sources[is_located], receivers[is_located]])
    are_few = at_origin.any() and len(stations) > _LOCATED_PER_UNLOCATED * at_origin.sum()
    if are_few and np.hypot(*stations.T).min() > _FAR_FROM_ORIGIN * np.ptp(stations, axis=0).max():
        log.warning(
            f"{name}: {at_origin.sum()} trace(s) have no coordinates and are left out, the first being "
            f"{at_origin.argmax() + 1}"
        )
        return at_origin
    return np.zeros_like(live)


def _check_offsets(headers: Headers, rules: HeaderRules, distances: Array, live: Array, is_projected: bool) -> None:
    """Stop if many `distances` from source to receiver disagree with the word offset, and warn if a few do."""
    name = headers.name
    factor = _coordinate_factor(headers, rules)
    offsets = np.abs(headers.word["offset"].astype(np.float64))
    is_compared = live & (offsets > 0)
    rounding = factor * _METRES_IN_ARC_SECOND if is_projected else factor
    tolerance = _OFFSET_ROUNDING + 2 * rounding + _OFFSET_TOLERANCE * offsets + _SPREAD_TOLERANCE * offsets.max()
    is_wrong = is_compared & (np.abs(distances - offsets) > tolerance)
    if is_wrong.sum() <= _MOST_WRONG_OFFSETS * is_compared.sum():
        if is_wrong.any():
            log.warning(f"{name}: in {is_wrong.sum()} trace(s) offset disagrees with the coordinates, which are used")
        return
    trace = is_wrong.argmax()
    if any(word_types.look_like_floats(headers.word[key]) for key in ("sx", "gx", "offset")):
        remedy = "some of these words look like floats; give their type to sfkisegy, as in wordtype=coordinates:ieee"
    elif is_projected:
        remedy = f"say counit={rules.counit or headers.word['counit'][trace]} checkoffset=n to trust the coordinates"
    else:
        needed_factors = offsets * factor / np.maximum(distances, NOT_ZERO)
        remedy = _scalar_remedy(float(np.median(needed_factors[is_compared])))
    scalar = headers.word["scalco"][trace] if rules.scalco is None else rules.scalco
    raise InputError(
        f"{name}: with scalco={scalar:g} source and receiver of trace {trace + 1} are {distances[trace]:g} apart, "
        f"but its offset is {offsets[trace]:g}; {remedy}"
    )


def _scalar_remedy(needed_factor: float) -> str:
    """Advice that names the right scalco, if the factor that the coordinates need is a legal power of ten."""
    power = round(np.log10(needed_factor))
    if abs(power) <= 4 and abs(needed_factor / 10.0**power - 1) < _OFFSET_TOLERANCE:
        scalar = 10**power if power >= 0 else -(10**-power)
        return f"scalco={scalar} makes them agree"
    return "say scalco= if the scalar is wrong, or checkoffset=n to trust the coordinates"
