"""What the headers of a SEG-Y or SU file say about its traces. docs/field-files.md lists the words."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from kirchinv.core.axes import Array, Axis
from kirchinv.core.errors import log, require
from kirchinv.core.machine import require_memory
from kirchinv.formats import geography, samples, segy_bytes, segy_text, vibroseis, word_types, words
from kirchinv.formats.records import Records
from kirchinv.formats.segy_layout import SegyLayout, find_layout
from kirchinv.formats.segy_stanzas import described_words
from kirchinv.formats.spans import Span
from kirchinv.formats.words import HEADER_BYTES, INDEX, STARTS, WIDTHS
from kirchinv.parameters.surveys import TapeRules

_ROWS_AT_ONCE = 2**14  # trace headers: about 4 MB
_FLOAT_NAMES = {samples.IBM: "IBM", samples.IEEE: "IEEE"}
_LENGTH_UNITS = {code: unit for unit, code in segy_bytes.LENGTH_CODES.items()}
_LARGEST_WEIGHTING = 100  # a greater power of two would take samples beyond float32, so the word holds something else
_SU_FLOATS = slice(180, 204)  # the bytes of d1, f1, d2, f2, ungpow and unscale in a trace header
_SENSIBLE_FLOATS = (1e-9, 1e9)  # integers that are read as floats lie outside this range
_MICROSECOND = 1e-6  # seconds: the rounding of the word dt
_LONGEST_INTERVAL = 2**16 - 1  # microseconds, in a word of two bytes
_MILLISECOND = 1e-3  # seconds: the rounding of the word delrt
# The doubles of revision 2's additional header, by their first byte. Each replaces its word unless it is zero.
_EXTENDED = {"gelev": 33, "gdepth": 41, "selev": 49, "sdepth": 57, "gdel": 65, "sdel": 73, "swdep": 81, "gwdep": 89}
_EXTENDED |= {"sx": 97, "sy": 105, "gx": 113, "gy": 121, "offset": 129, "dt": 145, "cdpx": 161, "cdpy": 169}
# Words of the binary header that are not acted on: their byte, the values that matter, and what those mean.
_REMARKS = (
    (3251, (2,), "the recorder's binary gain has not been taken out"),
    (3253, (2, 3, 4), "gain has been applied, so the amplitudes of an image will not be R"),
    (3257, (1,), "a rise of pressure is a negative number; sfkifilter scale=-1 gives R its usual sign"),
)


def open_segy(span: Span, rules: TapeRules) -> Records:
    """The headers of a SEG-Y or SU file, and a function that reads its samples."""
    name = span.name
    layout = _with_true_format(find_layout(span, rules), name, rules)
    if layout.stated_traces not in (0, len(layout.places)):
        cause = (
            "it is truncated, or is a part of another" if len(layout.places) < layout.stated_traces else "all are read"
        )
        log.warning(f"{name} holds {len(layout.places)} traces, but byte 3513 counts {layout.stated_traces}: {cause}")
    table, su_floats = _headers(layout, rules)
    trace_intervals = table[:, INDEX["dt"]].astype(np.float64)
    has_extra_headers = (layout.firsts - layout.places).max() > HEADER_BYTES
    if has_extra_headers:
        trace_intervals = _apply_extension(layout, table, trace_intervals)
    for byte, values, meaning in _REMARKS:
        if layout.word(byte) in values:
            log.warning(f"{name} says at byte {byte} that {meaning}")
    vibroseis.copy_sweep_words(table, layout.word)
    powers = _take_weighting(table, layout.code, name, rules)

    def read(rows: Array) -> Array:
        traces = samples.decode(layout.raw_samples(rows), layout.code, layout.order)
        return np.ldexp(traces, -powers[rows, None]) if powers.any() else traces

    written = segy_text.read(layout.reel[: segy_bytes.TEXT_BYTES])
    records = Records(
        name=name,
        table=table,
        lengths=layout.lengths,
        intervals=_intervals(layout, trace_intervals, name, rules) / 1e6,
        starts=table[:, INDEX["delrt"]] * words.time_factor(table[:, INDEX["tscalar"]]),
        read=read,
        unit=_LENGTH_UNITS.get(layout.word(segy_bytes.LENGTH_UNIT), written.get("length", "")),
        is_depth=bool(written.get("depth") or np.isin(table[:, INDEX["trid"]], words.DEPTH_TRACES).any()),
        is_stack=layout.word(segy_bytes.SORTING) == segy_bytes.STACKED,
        correlation=layout.word(vibroseis.CORRELATION_BYTE),
        written=written,
    )
    return records if layout.reel else _with_su_floats(records, su_floats)


def _with_true_format(layout: SegyLayout, name: str, rules: TapeRules) -> SegyLayout:
    """Correct the format of a file that says IBM and holds IEEE, or the reverse, unless the user gave one."""
    if rules.format or not layout.reel or layout.code not in _FLOAT_NAMES:
        return layout
    true_code = samples.float_format(layout.raw_samples(layout.probes()), layout.code, layout.order)
    if true_code is None:
        log.warning(f"{name}: its IBM floats are not normalised, so they may be IEEE; format=5 reads them as that")
        return layout
    if true_code != layout.code:
        log.warning(
            f"{name} says that its samples are {_FLOAT_NAMES[layout.code]} floats, but they are plainly "
            f"{_FLOAT_NAMES[true_code]}, and are read so; format={layout.code} overrides that"
        )
    return replace(layout, code=true_code)


def _headers(layout: SegyLayout, rules: TapeRules) -> tuple[Array, Array]:
    """The table (traces, 91), and SU's floats (traces, 6), which lie where SEG-Y has other words."""
    described = described_words(layout)
    formats = described.formats | word_types.named_types(tuple(rules.wordtype))
    places = {key: _bytes_of(key, described.moved | rules.moved, formats) for key in INDEX}
    require_memory(words.BYTES_PER_HEADER * len(layout.places), f"reading the trace headers of {layout.span.name}")
    table = np.zeros((len(layout.places), len(WIDTHS)), np.int32)
    typed = {key: np.zeros(len(table)) for key in formats}
    su_floats = np.zeros((len(layout.places), 6), np.float32)
    for first in range(0, len(table), _ROWS_AT_ONCE):
        rows = slice(first, first + _ROWS_AT_ONCE)
        raw = layout.bytes_at(layout.places[rows], HEADER_BYTES)
        su_floats[rows] = raw[:, _SU_FLOATS].view(f"{layout.order}f4")
        for key, column in INDEX.items():
            if key in formats:
                typed[key][rows] = word_types.decoded(raw[:, places[key]], formats[key], layout.order)
            else:
                kind = "u" if key in ("ns", "dt") else "i"
                table[rows, column] = raw[:, places[key]].view(f"{layout.order}{kind}{WIDTHS[column]}")[:, 0]

    su_floats = np.zeros_like(su_floats) if layout.reel else _true_su_floats(su_floats)
    if su_floats.any():
        segy_only = [key for key, column in INDEX.items() if column >= INDEX["cdpx"] and key not in rules.moved]
        table[:, [INDEX[key] for key in segy_only]] = 0
        typed = {key: values for key, values in typed.items() if key not in segy_only}
    for scalar in described.unused_scalars:
        table[:, INDEX[scalar]] = 1
        typed.pop(scalar, None)
    typed |= word_types.unnamed_floats(table, typed, layout.span.name)
    word_types.put_words(table, typed, layout.span.name)
    return table, su_floats


def _bytes_of(key: str, moved: dict[str, int], formats: dict[str, int]) -> slice:
    """Where a word lies in the trace header, given the first bytes and the formats that the user named."""
    byte = moved.get(key, int(STARTS[INDEX[key]]) + 1)
    width = samples.width(formats[key]) if key in formats else WIDTHS[INDEX[key]]
    require(byte - 1 + width <= HEADER_BYTES, f"{key}={byte} is not a byte of the 240-byte trace header")
    return slice(byte - 1, byte - 1 + width)


def _true_su_floats(su_floats: Array) -> Array:
    """Zero for those that are not floats: an SU file cut from SEG-Y may still hold integers there."""
    smallest, largest = _SENSIBLE_FLOATS
    is_sensible = (su_floats == 0) | ((np.abs(su_floats) > smallest) & (np.abs(su_floats) < largest))
    if not (is_sensible[:, :4].all() and su_floats[:, :4].any()):
        return np.zeros_like(su_floats)
    return np.where(is_sensible, su_floats, 0)


def _apply_extension(layout: SegyLayout, table: Array, intervals: Array) -> Array:
    """Put the precise positions of revision 2's additional headers in the table, and return the precise intervals."""
    raw = layout.bytes_at(layout.places + HEADER_BYTES, HEADER_BYTES)
    names = raw[:, -8:].copy().view("S8")[:, 0]
    is_standard = np.isin(names, [segy_bytes.EXTENSION_NAME.encode(encoding) for encoding in ("ascii", "cp037")])
    raw[~is_standard] = 0
    precise = {key: raw[:, byte - 1 : byte + 7].view(f"{layout.order}f8")[:, 0] for key, byte in _EXTENDED.items()}

    def best_values(keys: tuple[str, ...], scalar: str) -> dict[str, Array]:
        factor = words.scale_factor(table[:, INDEX[scalar]])
        return {key: np.where(precise[key], precise[key], table[:, INDEX[key]] * factor) for key in keys}

    if any(precise[key].any() for key in words.COORDINATES):
        coordinates = best_values(words.COORDINATES, "scalco")
        if (table[:, INDEX["counit"]] == geography.DEGREES).all():  # as seconds of arc, they keep their precision
            coordinates = {key: 3600 * degrees for key, degrees in coordinates.items()}
            table[:, INDEX["counit"]] = geography.ARC_SECONDS
        words.put_scaled(table, "scalco", coordinates)
    if any(precise[key].any() for key in (*words.HEIGHTS, "gdepth")):
        heights = best_values(words.HEIGHTS, "scalel")
        heights["gelev"] = heights["gelev"] - precise["gdepth"]
        words.put_scaled(table, "scalel", heights)
    table[:, INDEX["offset"]] = np.where(precise["offset"], np.round(precise["offset"]), table[:, INDEX["offset"]])
    return np.where(precise["dt"], precise["dt"], intervals)


def _intervals(layout: SegyLayout, trace_intervals: Array, name: str, rules: TapeRules) -> Array:
    """The sample interval of each trace, in microseconds.

    It is the binary header's, unless the trace's header differs from that by a microsecond or more.
    """
    reel_interval = layout.word(segy_bytes.INTERVAL, "u2")
    precise_interval = layout.word(segy_bytes.PRECISE_INTERVAL, "f8") if layout.is_revision_2 else 0
    if _SENSIBLE_FLOATS[0] < precise_interval < _SENSIBLE_FLOATS[1]:
        # It overrides the word of two bytes, and so also the traces' copies of that, and all that cannot hold it.
        is_overridden = trace_intervals == reel_interval
        if precise_interval > _LONGEST_INTERVAL:
            is_overridden |= trace_intervals <= _LONGEST_INTERVAL
        elif reel_interval and abs(precise_interval - reel_interval) >= 1 and not rules.dt:
            log.warning(
                f"{name} gives the sample interval as {reel_interval} us, and at byte 3273 as {precise_interval:g} us, "
                "which is used; dt= overrides that"
            )
        trace_intervals = np.where(is_overridden, 0, trace_intervals)
        reel_interval = precise_interval
    stated = trace_intervals[trace_intervals > 0]
    if rules.dt or not len(stated):
        return np.full(len(trace_intervals), float(reel_interval))
    require(
        not reel_interval or (np.abs(stated - reel_interval) < 1).any(),
        f"{name}: the binary header says {reel_interval:g} us between samples and the traces {stated[0]:g} us; "
        "give the right one, in seconds, as dt=",
    )
    differs = (trace_intervals > 0) & (np.abs(trace_intervals - reel_interval) >= 1)
    return np.where(differs, trace_intervals, reel_interval or stated[0])


def _take_weighting(table: Array, code: int, name: str, rules: TapeRules) -> Array:
    """The power of two that divides each trace. It is taken out of the table, so that nobody applies it again."""
    powers = table[:, INDEX["trwf"]].copy()
    table[:, INDEX["trwf"]] = 0
    is_applied = rules.weighting
    if is_applied is None:
        is_applied = code not in samples.FLOATS and np.abs(powers).max() <= _LARGEST_WEIGHTING
        if powers.any() and not is_applied:
            log.warning(f"{name} has trace weighting factors (trwf) that are not applied; weighting=y applies them")
    return powers if is_applied else np.zeros_like(powers)


def _with_su_floats(records: Records, su_floats: Array) -> Records:
    """Take the axes from SU's floats. They are more precise than dt and delrt, but count only if they agree."""
    # By way of decimals, float32's 0.004 becomes float64's.
    d1, f1, d2, f2, ungpow, unscale = (float(f"{value:.7g}") for value in su_floats[0])
    if ungpow not in (0, 1) or unscale not in (0, 1):
        log.warning(f"{records.name} says by ungpow and unscale that its samples are packed; they are read as they are")
    per_second = 1000 if records.is_depth else 1
    intervals = records.intervals
    if d1 > 0 and (records.is_depth or not intervals.any() or abs(d1 / intervals[0] - 1) * intervals[0] < _MICROSECOND):
        intervals = np.full(len(intervals), d1 / per_second)
    starts = records.starts
    origins = su_floats[:, 1]
    if f1 and (not starts.any() or np.abs(starts - origins / per_second).max() < _MILLISECOND):
        starts = origins.astype(str).astype(np.float64) / per_second
        words.put_delays(records.table, 1000 * starts)
    has_coordinates = records.table[:, [INDEX[key] for key in words.COORDINATES]].any()
    across = Axis(len(starts), f2, d2, "Distance") if d2 and not has_coordinates else None
    return replace(records, intervals=intervals, starts=starts, across=across)
