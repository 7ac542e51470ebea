"""Log ASCII Standard files, of versions 1.2, 2.0 and 3.0, through lasio.

lasio reads one set of curves, and fills its columns from a stream of values, so that one short row would shift the
rest. It is therefore given each set as a file of its own, with one checked row to a line.
"""

from __future__ import annotations

import csv
import io
import logging
import re
from typing import Any, NamedTuple

import numpy as np

from kirchinv.core.errors import InputError, require
from kirchinv.formats import text
from kirchinv.formats.well_curves import Curves, Entry, named_curve, plain_name

# The title of a section that every LAS file has.
_LAS_SECTION = re.compile(r"^\s*~[vwca]", re.I | re.M)
# A header line: MNEMONIC.UNIT VALUE : DESCRIPTION
_HEADER_LINE = re.compile(r"\s*[^#].*[.:]|\s*\.")
# A cell between spaces, which may be text in quotes.
_SPACED_CELL = re.compile(r"""\"[^"]*"|'[^']*'|\S+""")
# Where a negative number fills its fixed width, and so touches the one before.
_RUN_ON = re.compile(r"(?<=\d)-(?=\d+\.)")
# Two positive numbers that touch, and cannot be parted.
_FUSED = re.compile(r"(?<!\S)-?\d+\.\d+\.\d+(?!\S)")
# A number with commas between thousands: 1,234.5
_COMMA_THOUSANDS = re.compile(r"[-+]?\d{1,3}(,\d{3})+\.\d*")
_DELIMITERS = {"comma": ",", "tab": "\t"}


class _Section(NamedTuple):
    title: str  # in lower case, without the tilde
    lines: list[tuple[int, str]]  # with their numbers in the file; no comments


def is_las(content: str) -> bool:
    return bool(_LAS_SECTION.search(content))


def read_las(content: str, name: str) -> list[Curves]:
    """Each set of curves in the file, but for cores, tops and tests."""
    sections = _sections(content)
    settings = _settings(sections)
    delimiter = _DELIMITERS.get(settings.get("dlm", ""), " ")
    version = "1.2" if settings.get("vers", "").startswith("1") else "2.0"
    well = [line for section in sections if section.title.startswith("w") for line in _header_lines(section)]
    parameters = [
        line
        for section in sections
        if re.match(r"log_parameter|p[a-z]*\b", section.title)
        for line in _header_lines(section)
    ]

    found = []
    for definition, data in _data_sets(sections):
        curve_lines = _header_lines(definition)
        if len(curve_lines) < 2 or not data.lines:
            continue
        rows = _rows(data, len(curve_lines), delimiter, name)
        header = ["~V", f"VERS. {version} :", "WRAP. NO :", "~W", *well, "~P", *parameters]
        las = _parsed("\n".join([*header, "~C", *curve_lines, "~A", *rows, ""]), name)
        require(len(las.curves) == len(curve_lines), f"{name}: a line that defines a curve cannot be read")
        found.append(_curves(las, name))
    if not found:
        titles = [section.title for section in sections]
        has_definition = any(title.startswith("c") or "_definition" in title for title in titles)
        lack = "holds no log data (section ~A)" if has_definition else "does not name its curves (section ~C)"
        raise InputError(f"{name} {lack}")
    return found


def _sections(content: str) -> list[_Section]:
    sections = [_Section("", [])]
    for number, line in enumerate(content.split("\n"), 1):
        start = line.strip()[:1]
        if start == "~":
            sections.append(_Section(line.strip("~ \t").lower(), []))
        elif start not in ("", "#"):
            sections[-1].lines.append((number, line))
    return sections


def _settings(sections: list[_Section]) -> dict[str, str]:
    """The entries of the section ~Version, in lower case."""
    lines = [line.lower() for section in sections if section.title.startswith("v") for _, line in section.lines]
    entries = [re.match(r"\s*(\w+)\s*\.\s*([\w.]+)", line) for line in lines]
    return {entry[1]: entry[2] for entry in entries if entry}


def _header_lines(section: _Section) -> list[str]:
    return [line for _, line in section.lines if _HEADER_LINE.match(line)]


def _data_sets(sections: list[_Section]) -> list[tuple[_Section, _Section]]:
    """Each section of logs or of a survey, after the section that defines its curves."""
    pairs = []
    definition = _Section("", [])
    for section in sections:
        word = re.split(r"[\s|]", section.title)[0]
        is_data = "_data" in word or (word.startswith("a") and "_" not in word)
        if "_definition" in word or (word.startswith("c") and "_" not in word):
            definition = section
        elif is_data and not word.startswith(("core", "top", "test", "perforation")):
            associated = section.title.partition("|")[2].strip()
            named = [other for other in sections if associated and other.title.split()[:1] == [associated]]
            pairs.append((named[0] if len(named) == 1 else definition, section))
    return pairs


def _rows(data: _Section, width: int, delimiter: str, name: str) -> list[str]:
    """A line of `width` plain numbers for each depth. Wrapped lines are joined, and words become nan."""
    lines = [(number, _cells(line, width, delimiter)) for number, line in data.lines]
    is_wrapped = len(lines[0][1]) < width and len({len(cells) for _, cells in lines}) > 1
    is_index_alone = len(lines[0][1]) == 1
    rows = []
    row_ends = []  # counted in lines
    row: list[str] = []
    for count, (number, cells) in enumerate(lines, 1):
        is_misplaced = not row and is_index_alone and len(cells) > 1
        row += cells
        is_short = len(row) < width and not (is_wrapped or is_index_alone)
        require(
            len(row) <= width and not is_short and not is_misplaced,
            f"{name}, line {number}: the row does not have one value for each of the {width} curves that are defined",
        )
        if len(row) == width:
            rows.append(" ".join(map(_plain_number, row)))
            row_ends.append(count)
            row = []
    require(not row, f"{name}, line {lines[-1][0]}: the last row has {len(row)} values for {width} curves")

    # A wrapped row that lacks a value takes the next depth for it. It is then a line longer, and the depths go astray.
    lengths = np.diff([0, *row_ends])
    steps = np.diff([float(joined.partition(" ")[0]) for joined in rows])
    if np.ptp(lengths) and not ((steps >= 0).all() or (steps <= 0).all()):
        number = lines[row_ends[lengths.argmax()] - 1][0]
        raise InputError(f"{name}, line {number}: a wrapped row above it lacks a value for one of the {width} curves")
    return rows


def _cells(line: str, width: int, delimiter: str) -> list[str]:
    if delimiter != " " and delimiter in line:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        is_padded = len(cells) > width and not "".join(cells[width:]).strip()
        if delimiter == "," or len(cells) == width or is_padded:
            return cells[:width] if is_padded else cells
    cells = _SPACED_CELL.findall(line.partition(" # ")[0])
    if len(cells) == width:
        return cells
    return _SPACED_CELL.findall(_FUSED.sub("nan nan", _RUN_ON.sub(" -", " ".join(cells))))


def _plain_number(cell: str) -> str:
    if text.is_number(cell):
        return cell.strip()
    plain = cell.strip('", ').lower().replace("\u2212", "-").replace("d", "e")
    plain = plain.replace(",", "" if _COMMA_THOUSANDS.fullmatch(plain) else ".")
    return plain if text.is_number(plain) else "nan"


def _parsed(content: str, name: str) -> Any:
    import lasio

    logger = logging.getLogger("lasio")
    level = logger.level
    logger.setLevel(logging.CRITICAL)  # its remarks are about lines that are not needed
    try:
        return lasio.read(io.StringIO(content), ignore_header_errors=True, read_policy=())
    except Exception as error:  # lasio raises many kinds
        cause = str(error).strip().rpartition("\n")[2][:100]
        raise InputError(f"{name} cannot be read as LAS: {cause}") from None
    finally:
        logger.setLevel(level)


def _curves(las: Any, name: str) -> Curves:
    header = []
    for item in [*las.well, *las.params]:
        # Version 1.2 puts a well's values after the colon, though many of its writers do not.
        is_swapped = text.is_number(str(item.descr)) and not re.match(r"[-+]?\.?\d", str(item.value))
        header.append(
            Entry(plain_name(item.original_mnemonic), item.unit, str(item.descr if is_swapped else item.value))
        )
    nulls = [float(entry.text) for entry in header if entry.name == "null" and text.is_number(entry.text)]
    range_unit = next((entry.unit for entry in header if entry.name == "strt"), "")

    curves = []
    for number, item in enumerate(las.curves):
        values = np.atleast_1d(np.asarray(item.data, float))
        values = np.where(np.isin(values, nulls) | ~np.isfinite(values), np.nan, values)
        unit = item.unit or (range_unit if number == 0 else "")
        curves.append(named_curve(item.mnemonic, item.original_mnemonic, unit, values, str(item.descr)))
    return Curves(name, curves, header, is_las=True)
