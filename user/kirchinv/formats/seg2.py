"""SEG-2, the format of engineering seismographs and ground radar. Reference: Pullan, Geophysics 55 (1990)."""

from __future__ import annotations

import struct
from collections.abc import Sequence

import numpy as np

from kirchinv.core.axes import Array
from kirchinv.core.errors import InputError, require
from kirchinv.formats import seg2_keywords, words
from kirchinv.formats.records import Records, unpack
from kirchinv.formats.seg2_keywords import CROSSLINE, HYDROPHONE, INLINE, VERTICAL, Keywords
from kirchinv.formats.spans import Span
from kirchinv.formats.words import INDEX
from kirchinv.parameters.surveys import TapeRules

MAGIC = {b"\x55\x3a": "<", b"\x3a\x55": ">"}  # a file's first two bytes, and the byte order that they show
_TRACE_MARK = 0x4422  # starts each trace's descriptor block
_FIXED_BYTES = 32  # at the start of the file's descriptor block and of each trace's
_TYPES = {1: "i2", 2: "i4", 4: "f4", 5: "f8"}  # by format code
_PACKED = 3  # the format with four samples in ten bytes
_STRING_TERMINATOR = 9  # the offset of the character that ends each string


def open_seg2(span: Span, rules: TapeRules, number: int) -> Records:
    """`number` counts the records of a survey, for a file that does not number its shot."""
    raw = span.read(0, span.size)
    order = MAGIC[raw[:2]]
    try:
        trace_count = unpack(raw, 7, order + "u2")
        places = np.frombuffer(raw, order + "u4", trace_count, _FIXED_BYTES).tolist()
        require(places, f"{span.name} is SEG-2, but holds no traces")
        pointer_bytes = unpack(raw, 5, order + "u2")
        terminator = raw[_STRING_TERMINATOR]
        file_keywords = _keywords(raw[_FIXED_BYTES + pointer_bytes : min(places)], order, terminator)
        trace_keywords = []
        for place in places:
            strings = raw[place + _FIXED_BYTES : _descriptor_end(raw, place, order)]
            trace_keywords.append(file_keywords | _keywords(strings, order, terminator))
        lengths = np.array([len(_samples(raw, place, order)) for place in places])
    except InputError:
        raise
    except (ValueError, IndexError) as error:
        raise InputError(f"{span.name} is SEG-2, but is truncated or damaged ({str(error)[:60]})") from None
    require(lengths.any(), f"{span.name} is SEG-2, but its traces hold no samples")
    return _records(span, rules, number, np.array(places), Keywords(trace_keywords, span.name), lengths)


def unmark_lone_vertical(records: Sequence[Records]) -> None:
    """A survey of vertical geophones alone has no components to choose from, so its traces are plain seismic ones."""
    kinds = [record.table[:, INDEX["trid"]] for record in records]
    if kinds and not np.isin(np.concatenate(kinds), (HYDROPHONE, CROSSLINE, INLINE)).any():
        for trid in kinds:
            trid[trid == VERTICAL] = words.SEISMIC_TRACE


def _records(span: Span, rules: TapeRules, number: int, places: Array, keywords: Keywords, lengths: Array) -> Records:
    """The traces whose descriptors start at the bytes `places`, with their keywords as SEG-Y's words."""
    table = words.blank_table(len(places))
    shots = keywords.remark("SHOT_SEQUENCE_NUMBER")
    table[:, INDEX["fldr"]] = np.where(shots, shots, number)
    channels = keywords.remark("CHANNEL_NUMBER")
    table[:, INDEX["tracf"]] = np.where(channels, channels, table[:, INDEX["tracl"]])
    table[:, INDEX["nvs"]] = 1  # the samples are divided by STACK

    sources, receivers = seg2_keywords.stations(keywords)
    table[:, INDEX["trid"]] = seg2_keywords.trace_kinds(keywords, sources, receivers)
    sx, sy, selev = sources.T
    gx, gy, gelev = receivers.T
    words.put_scaled(table, "scalco", {"sx": sx, "sy": sy, "gx": gx, "gy": gy})
    words.put_scaled(table, "scalel", {"selev": selev, "gelev": gelev})

    intervals = np.full(len(places), rules.dt) if rules.dt else seg2_keywords.intervals(keywords)
    starts = seg2_keywords.start_times(keywords, lengths * intervals, rules.pretrigger)
    require(
        1000 * np.abs(starts).max() <= words.LARGEST_SHORT,
        f"{span.name}: a DELAY of {np.abs(starts).max():g} s is too long for a trace header; it should be in seconds",
    )
    words.put_delays(table, 1000 * starts)
    gains = seg2_keywords.gains(keywords)

    def read(rows: Array) -> Array:
        raw = span.read(0, span.size)
        traces = np.zeros((len(rows), lengths[rows].max()), np.float32)
        for trace, row in zip(traces, rows, strict=True):
            trace[: lengths[row]] = _samples(raw, int(places[row]), MAGIC[raw[:2]]) * gains[row]
        return traces

    unit = rules.unit or seg2_keywords.length_unit(keywords)
    return Records(span.name, table, lengths, intervals, starts, read, unit, is_seg2=True)


def _keywords(block: bytes, order: str, terminator: int) -> dict[str, str]:
    """The strings of a descriptor block. Each starts with its size in bytes, and holds a keyword and its value."""
    keywords = {}
    start = 0
    while start + 2 < len(block):
        (size,) = struct.unpack_from(order + "H", block, start)
        if size <= 2:
            break
        string = block[start + 2 : start + size].replace(b"\0", b" ").rstrip()
        if not chr(terminator).isalnum():
            string = string.removesuffix(bytes([terminator]))
        key, *value = string.decode("latin-1").split() or [""]
        keywords[key.upper()] = " ".join(value)
        start += size
    return keywords


def _descriptor_end(raw: bytes, place: int, order: str) -> int:
    """Where the samples start, for the trace whose descriptor starts at byte `place`."""
    return place + unpack(raw, place + 3, order + "u2")


def _samples(raw: bytes, place: int, order: str) -> Array:
    """The unscaled samples of the trace whose descriptor starts at byte `place`."""
    count = unpack(raw, place + 9, order + "u4")
    code = raw[place + 12]
    first = _descriptor_end(raw, place, order)
    if unpack(raw, place + 1, order + "u2") != _TRACE_MARK or code not in (*_TYPES, _PACKED):
        raise ValueError(f"no trace starts at byte {place}")
    if code != _PACKED:
        return np.frombuffer(raw, order + _TYPES[code], count, first)
    # A group is a word of four 4-bit exponents, then four fractions in ones' complement.
    group_count = (count + 3) // 4
    groups = np.frombuffer(raw, order + "i2", 5 * group_count, first).reshape(-1, 5).astype(np.int64)
    exponents = groups[:, :1] >> np.arange(0, 16, 4) & 15
    fractions = groups[:, 1:]
    fractions = np.where(fractions < 0, fractions + 1, fractions)
    return np.ldexp(fractions, exponents).ravel()[:count]
