"""Geometry from a text table with a row for each trace."""

from __future__ import annotations

import re

import numpy as np

from kirchinv.core import units
from kirchinv.core.axes import Array
from kirchinv.core.errors import log, require
from kirchinv.formats import geography
from kirchinv.formats.tables import Table, read_table
from kirchinv.formats.words import COORDINATES, DEAD_TRACE, HEIGHTS, INDEX, TIMES, scale_factor

_UNNAMED = {2: ("sx", "gx"), 4: ("sx", "sy", "gx", "gy"), 6: ("sx", "sy", "sz", "gx", "gy", "gz")}  # by column count
_POSITION_WORDS = {"sx", "gx", "cdpx", "slon", "glon", "cdplon"}  # a table with a heading must have one of these
_POSITIONS = (*COORDINATES, "offset")
_LENGTHS = (*_POSITIONS, *HEIGHTS, "sz", "gz", "gdepth", "cdpz", "cdpelev", "cdpdepth")
_PAIRS = (("sx", "gx"), ("sy", "gy"), ("slon", "slat"), ("glon", "glat"))  # a table has both or neither
# How headings spell the two halves of a word, as alternatives in a regular expression.
_POINTS = {
    "s": "s|src|sou|source|shot",
    "g": "g|r|rec|rcv|receiver|group|geophone|geo|recv|rcvr",
    "cdp": "cdp|cmp|midpoint",
}
_COORDINATES = {
    "x": "x|e|east|easting|xcoord|xcoordinate",
    "y": "y|n|north|northing|ycoord|ycoordinate",
    "z": "z",
    "elev": "elev|elevation",
    "depth": "depth",
    "lon": "lon|long|longitude",
    "lat": "lat|latitude",
}
# For each word, a point and a coordinate in either order: "sx" is also "shoteasting" and "xsrc".
_POSITION_HEADINGS = {
    point + coordinate: re.compile(f"({points})({coordinates})|({coordinates})({points})")
    for point, points in _POINTS.items()
    for coordinate, coordinates in _COORDINATES.items()
}
_SYNONYMS = {
    "ffid": "fldr",
    "record": "fldr",
    "chan": "tracf",
    "channel": "tracf",
    "inline": "iline",
    "crossline": "xline",
}


def table_columns(path: str, name: str, words: dict[str, Array], unit: str) -> tuple[dict[str, Array], str]:
    """The traces' header `words`, which may be empty, with the table's columns put in; and the unit of length.

    Rows are matched to traces by fldr and tracf if both have them, and else by their order.
    """
    table = read_table(path, name)
    columns, unit = _columns_in_unit(table, name, unit)
    row_count = len(table.values)
    for point in _POINTS:
        if f"{point}lon" in columns:
            columns[f"{point}x"] = columns[f"{point}lon"]
            columns[f"{point}y"] = columns.get(f"{point}lat", np.zeros(row_count))
            columns["counit"] = np.full(row_count, geography.DEGREES)
    trace_count = len(next(iter(words.values()))) if words else row_count
    if words and all(key in columns and words[key].any() for key in ("fldr", "tracf")):
        columns = _in_trace_order(columns, words, name)
    else:
        require(row_count == trace_count, f"{name} describes {row_count} traces, but the data hold {trace_count}")
    if "gdepth" in columns:
        columns["gelev"] = columns.get("gelev", 0) - columns["gdepth"]
    return without_positions(words, trace_count) | columns, unit


def _columns_in_unit(table: Table, name: str, unit: str) -> tuple[dict[str, Array], str]:
    """The columns by their header words, and their unit: `unit`, or else the first that the table states."""
    column_words = _column_words(table, name)
    stated = {word: text for word, text in zip(column_words, table.units, strict=False) if word and text}
    length_units = _length_units(stated, name)
    unit = unit or next(iter(length_units.values()), "")
    # A unit that is stated for sx alone is meant for the other positions too.
    position_units = {length_units[word] for word in _POSITIONS if word in length_units}
    if len(position_units) == 1:
        length_units = dict.fromkeys(_POSITIONS, position_units.pop()) | length_units
    columns = {}
    for word, values in zip(column_words, table.values.T, strict=True):
        if word in TIMES and word in stated:
            require(units.is_time(stated[word]), f"{name}: {word} is in {stated[word]}; give it in ms or s")
            columns[word] = values * units.time_factor(stated[word], "ms")
        elif word:
            columns[word] = values * units.length_factor(length_units.get(word, ""), unit)
    for word, values in columns.items():
        require(np.isfinite(values).all(), f"{name}, line {table.lines[np.isnan(values).argmax()]}: {word} is empty")
    return columns, unit


def _length_units(stated: dict[str, str], name: str) -> dict[str, str]:
    """The symbols of the units that are `stated` for words that hold lengths."""
    lengths = {word: text for word, text in stated.items() if word in _LENGTHS}
    for word, text in lengths.items():
        require(
            units.length_unit(text),
            f"{name}: {word} is in {text}; give it in a unit such as m, km or ft, or name degrees slon slat glon glat",
        )
    return {word: units.length_unit(text) for word, text in lengths.items()}


def _column_words(table: Table, name: str) -> list[str]:
    """The header word of each column, or "" for one that is not used."""
    column_words = [header_word(heading) for heading in table.names]
    if _POSITION_WORDS.intersection(column_words):
        _require_understood(table, column_words, name)
        return column_words
    is_only_a_comment = table.is_heading_a_comment and not any(column_words) and not any(table.units)
    require(
        not table.names or is_only_a_comment,
        f"{name}: no position is among the columns {', '.join(table.headings)}; name them as in sx sy gx gy",
    )
    count = table.values.shape[1]
    require(count in _UNNAMED, f"{name} needs a heading that names its columns, such as sx sy gx gy")
    log.warning(f"{name} does not name its columns, so they are taken for {' '.join(_UNNAMED[count])}")
    return list(_UNNAMED[count])


def _require_understood(table: Table, column_words: list[str], name: str) -> None:
    """Stop if a column that is not understood may be a position that is lacking, or if two have one meaning."""
    for heading, cells in table.words.items():
        cell = next((cell for cell in cells if re.search(r"\d", cell)), "")
        is_length = header_word(heading) in _LENGTHS
        require(not (is_length and cell), f"{name}: the column {heading} holds {cell!r}, which is not a plain number")
        if is_length:
            log.warning(f"{name}: the column {heading} is empty, and is not used")
    for word in filter(None, column_words):
        require(column_words.count(word) == 1, f"{name} has several columns that could be {word}; keep one")
    unused = ", ".join(heading for heading, word in zip(table.headings, column_words, strict=True) if not word)
    if not unused:
        return
    has_other_way = not {"offset", "cdpx"}.isdisjoint(column_words)
    for pair in _PAIRS:
        lacking = [word for word in pair if word not in column_words]
        require(
            len(lacking) != 1 or has_other_way,
            f"{name} has no column {''.join(lacking)}, and {unused} is not known; rename it, or else delete it",
        )
    log.warning(f"{name}: the column(s) {unused} are not used")


def without_positions(words: dict[str, Array], count: int) -> dict[str, Array]:
    """All 91 words for `count` traces, ready for new positions: coordinates are zero, and heights need no scalar."""
    zeros = np.broadcast_to(0, count)
    merged = dict.fromkeys(INDEX, zeros) | words
    merged |= {word: merged[word] * scale_factor(merged["scalel"]) for word in HEIGHTS}
    return merged | dict.fromkeys((*COORDINATES, "offset", "scalco", "scalel", "counit"), zeros)


def header_word(heading: str) -> str:
    """The word that a column's heading, in lower-case letters and digits, stands for; "" if there is none."""
    if heading in INDEX:
        return heading
    for word, spellings in _POSITION_HEADINGS.items():
        if spellings.fullmatch(heading):
            return word
    return _SYNONYMS.get(heading, "")


def _in_trace_order(columns: dict[str, Array], words: dict[str, Array], name: str) -> dict[str, Array]:
    """The row that has each trace's fldr and tracf. Traces that the table leaves out are marked dead."""
    row_keys = _record_and_channel(columns)
    trace_keys = _record_and_channel(words)
    require(len(np.unique(row_keys)) == len(row_keys), f"{name} has two rows for one fldr and tracf")
    order = np.argsort(row_keys)
    rows = order[np.minimum(np.searchsorted(row_keys[order], trace_keys), len(row_keys) - 1)]
    is_missing = row_keys[rows] != trace_keys
    require(not is_missing.all(), f"no fldr and tracf of {name} is that of a trace")
    if is_missing.any():
        log.warning(f"{name} has no row for {is_missing.sum()} trace(s), which are left out")
    matched = {word: values[rows] for word, values in columns.items()}
    matched["trid"] = np.where(is_missing, DEAD_TRACE, matched.get("trid", words["trid"]))
    return matched


def _record_and_channel(words: dict[str, Array]) -> Array:
    """fldr and tracf as one number."""
    return words["fldr"].astype(np.int64) * 2**32 + words["tracf"].astype(np.int64)
