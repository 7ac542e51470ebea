"""Tables of numbers, as people type them or spreadsheets save them."""

from __future__ import annotations

import csv
import re
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kirchinv.core.axes import Array
from kirchinv.core.errors import InputError, require
from kirchinv.core.machine import require_memory
from kirchinv.formats import text
from kirchinv.formats.foreign import refuse_as_traces

_BYTES_PER_BYTE = 40  # of memory, while a table is read
_BYTES_PROBED = 4000  # to tell text from binary
_LINES_PROBED = 200  # to find the delimiter
_LONG_TABLE = 1000  # lines
_WORKBOOK_MARKS = (b"PK\3\4", b"\xd0\xcf\x11\xe0")  # the first bytes of .xlsx and of .xls

# A control character that text does not hold; tabs, line ends and DOS's end of file are allowed.
_BINARY_BYTE = re.compile(rb"[\x00-\x08\x0e-\x19]")
# From # or // to the end of the line. A spreadsheet's #N/A or #DIV/0! is no comment.
_COMMENT = re.compile(r"(#(?!N/A|[A-Z/0]+[!?])|//).*")
# The marks that may make a heading a comment: #, % or //.
_COMMENT_MARKS = re.compile(r"^\s*(#|%|//)+\s*")
# Anything but plain numbers and white space.
_NOT_PLAIN = re.compile(r"[^-+0-9.eE \t\n]")
# Any digit.
_DIGIT = re.compile(r"\d")
# A line of nothing but numbers, delimiters and quotes.
_LINE_OF_NUMBERS = re.compile(r"[-+\u2212\d\s.,;|\"'eEdD]*\d[\s.,;|\"']*")
# Signs that tabs only align the columns: spaces between two numbers, or two runs of tabs.
_ALIGNED_BY_TABS = re.compile(r"\d +[-+\d]|\t\t.*\t\t")
# Two numbers with only white space between them.
_SPACED_NUMBERS = re.compile(r"[\d.]\s+[-+\d.]")
# Text in double quotes.
_QUOTED = re.compile(r'"[^"]*"')
# A cell between spaces: quoted text, or a word with any unit in brackets after it, as in: time (ms)
_SPACED_CELL = re.compile(r'"[^"]*"|\S+(?:\s+[(\[][^)\]]*[)\]])?')
# A heading: a name, then perhaps a unit in brackets or a usual one after _, / or a space, as in: v[m/s] or t_ms
_HEADING = re.compile(r"(?P<name>.*?)\s*(?:[(\[](?P<unit>.*)[)\]]|[_/ ](?P<bare>m|km|ft|s|ms|(?:m|km|ft)[/_]s))?", re.I)
# A cell in a row of units: a length, speed or time, a dash or nothing, perhaps in brackets.
_UNIT_CELL = re.compile(r"[(\[]?((k?m|ft)(/s)?|m?s|-)?[)\]]?")
# What is dropped from a name in lower case: all but letters and digits.
_NOT_IN_A_NAME = re.compile(r"[^a-z0-9]")
# A number in any country's style, with any marks between thousands, and an exponent after E or Fortran's D.
_NUMERIC = re.compile(r"[-+\u2212]?[.,]?\d[\d.,' ]*([eEdD][-+]?\d+)?")
# A number with commas between thousands: 1,234.5
_COMMA_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?")
# A number with points between thousands: 1.234,5
_POINT_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?")
# A space or an apostrophe between thousands, as in 1 234 or 1'234.
_THOUSANDS_GAP = re.compile(r"(?<=\d)[' ](?=\d{3}\b)")

Row = tuple[int, list[str]]  # a line's number in the file, and its cells


@dataclass(frozen=True)
class Table:
    """`values` (rows, columns) is NaN where a cell is empty. Without a heading there are no `names` or `units`."""

    values: Array
    names: tuple[str, ...]
    units: tuple[str, ...]
    lines: list[int]  # of the rows, in the file


class _Heading(NamedTuple):
    names: list[str]
    units: list[str]
    line: str


def is_text(path: str) -> bool:
    with open(path, "rb") as file:
        start = file.read(_BYTES_PROBED)
    return bool(text.wide_encoding(start)) or not _BINARY_BYTE.search(start)


def read_table(path: str, name: str) -> Table:
    """Columns lie between tabs, semicolons, commas, bars or spaces. Titles, comments and empty rows are skipped."""
    raw = Path(path).read_bytes()
    require(not raw.startswith(_WORKBOOK_MARKS), f"{name} is a workbook; save it as CSV")
    refuse_as_traces(raw, name)
    require_memory(_BYTES_PER_BYTE * len(raw), name)
    lines = text.decode(raw).split("\n")
    return _long_plain_table(lines) or _any_table(lines, name)


def _long_plain_table(lines: list[str]) -> Table | None:
    """A long table with nothing but plain numbers under its heading, which numpy reads many times faster; or None."""
    if len(lines) < _LONG_TABLE:
        return None
    top = [_COMMENT.sub("", line) for line in lines[:_LONG_TABLE]]
    delimiter = _delimiter(top)
    try:
        first_line_number = _rows_from_first_numbers(top, delimiter, "")[0][0]
        body = "\n".join(lines[first_line_number - 1 :]).rstrip()
        if _NOT_PLAIN.search(body.replace(delimiter, " ")):
            return None
        rows = body.split("\n")
        values = np.loadtxt(rows, delimiter=None if delimiter == " " else delimiter, ndmin=2)
    except ValueError:  # _any_table says what is wrong, if anything is
        return None
    if len(values) != len(rows) or not np.isfinite(values).all():
        return None
    line_numbers = list(range(first_line_number, first_line_number + len(rows)))
    heading = _heading(lines[: first_line_number - 1], delimiter, values.shape[1])
    if not heading:
        return Table(values, (), (), line_numbers)
    return Table(values, tuple(heading.names), tuple(heading.units), line_numbers)


def _any_table(lines: list[str], name: str) -> Table:
    """Cell by cell, in any style of numbers."""
    uncommented = [_COMMENT.sub("", line) for line in lines]
    delimiter = _delimiter(uncommented)
    rows = _rows_from_first_numbers(uncommented, delimiter, name)
    width = max(len(cells) for _, cells in rows)
    first_line_number = rows[0][0]
    heading = _heading(lines[: first_line_number - 1], delimiter, width)
    if heading:  # it may be repeated on every page
        heading_cells = _cells(heading.line, delimiter)
        rows = [(number, cells) for number, cells in rows if cells != heading_cells]
    if delimiter == " ":  # spaces cannot show which cell is empty
        for number, cells in rows:
            require(
                len(cells) == width, f"{name}, line {number}: it has {len(cells)} column(s), and others have {width}"
            )

    line_numbers = [number for number, _ in rows]
    columns = [[cells[i] if i < len(cells) else "" for _, cells in rows] for i in range(width)]
    # A column of words, such as the names of horizons, holds nothing that is needed.
    kept = [i for i, column in enumerate(columns) if _is_mostly_numbers(column)]
    decimal_comma = _has_decimal_commas([cell for i in kept for cell in columns[i]], name)
    values = np.column_stack([_numbers(columns[i], line_numbers, decimal_comma, name) for i in kept])
    if not heading:
        return Table(values, (), (), line_numbers)
    names = tuple(heading.names[i] for i in kept)
    units = tuple(heading.units[i] for i in kept)
    return Table(values, names, units, line_numbers)


def _rows_from_first_numbers(lines: list[str], delimiter: str, name: str) -> list[Row]:
    """The lines that are not empty, from the first that is mostly numbers and has at least two."""
    rows: list[Row] = []
    for number, line in enumerate(lines, 1):
        cells = _cells(line, delimiter)
        is_in_body = bool(rows) or (_count_numbers(cells) >= 2 and _is_mostly_numbers(cells))
        if is_in_body and any(cells):
            rows.append((number, cells))
    require(rows, f"{name} is not RSF, and holds no table of numbers either")
    return rows


def _count_numbers(cells: list[str]) -> int:
    return sum(1 for cell in cells if _NUMERIC.fullmatch(cell))


def _is_mostly_numbers(cells: list[str]) -> bool:
    filled = len(cells) - cells.count("")
    return _count_numbers(cells) > filled / 2


def _delimiter(lines: list[str]) -> str:
    """What lies between the columns, judged by the first lines of numbers. " " stands for any white space."""
    with_numbers = [line for line in lines if _LINE_OF_NUMBERS.fullmatch(line)]
    with_numbers = with_numbers or [line for line in lines if _DIGIT.search(line)]
    probed = [line.strip() for line in with_numbers[:_LINES_PROBED]]
    for mark in ";|\t":
        only_aligns = mark == "\t" and any(_ALIGNED_BY_TABS.search(line) for line in probed)
        with_mark = [line for line in probed if mark in line]
        if len(with_mark) > len(probed) / 2 and not only_aligns:
            return mark
    # "0,5 2000" has a decimal comma; "0, 5, 2000" has not.
    is_spaced = any(_SPACED_NUMBERS.search(_QUOTED.sub("", line)) for line in probed)
    has_commas = any("," in line for line in probed)
    return "," if has_commas and not is_spaced else " "


def _cells(line: str, delimiter: str) -> list[str]:
    """Without their quotes, and without empty cells at the end of the line."""
    if delimiter == " ":
        return [cell.strip('",') for cell in _SPACED_CELL.findall(line) if cell != ","]
    cells = [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _heading(lines_above: list[str], delimiter: str, width: int) -> _Heading | None:
    """The last line above the numbers that has a name for each column. A row of units may lie below it."""
    units_below = [""] * width
    for line in reversed(lines_above):
        cells = _cells(_COMMENT_MARKS.sub("", line), delimiter)
        if len(cells) != width:
            continue
        if all(_UNIT_CELL.fullmatch(cell) for cell in cells):
            units_below = [cell.strip("()[]-") for cell in cells]
            continue
        names = []
        units = []
        for cell, unit_below in zip(cells, units_below, strict=True):
            parts = _HEADING.fullmatch(cell)
            assert parts  # any text is a name
            names.append(_NOT_IN_A_NAME.sub("", parts["name"].lower()))
            unit = parts["unit"] or parts["bare"] or ""
            units.append(unit.strip().replace("_", "/") or unit_below)
        return _Heading(names, units, line)
    return None


def _has_decimal_commas(cells: list[str], name: str) -> bool:
    """Whether the commas in numbers are decimal, or lie between thousands. Stop if they could be either."""
    with_commas = [cell for cell in cells if "," in cell]
    if not with_commas:
        return False
    if not all(_COMMA_THOUSANDS.fullmatch(cell) for cell in with_commas):
        return True
    require(
        any("." in cell or cell.count(",") > 1 for cell in cells),
        f"{name}: {with_commas[0]} may have a decimal comma or a comma between thousands; write it without",
    )
    return False


def _numbers(cells: list[str], line_numbers: list[int], decimal_comma: bool, name: str) -> Array:
    """The values of one column, with NaN where a cell is empty."""
    values = np.full(len(cells), np.nan)
    for row, cell in enumerate(cells):
        if not cell:
            continue
        plain = _THOUSANDS_GAP.sub("", cell).lower().replace("d", "e")
        if decimal_comma and _POINT_THOUSANDS.fullmatch(plain):
            plain = plain.replace(".", "")
        plain = plain.replace(",", "." if decimal_comma else "")
        try:
            values[row] = text.to_float(plain, "")
        except InputError:
            raise InputError(f"{name}, line {line_numbers[row]}: {cell[:40]!r} is not a number") from None
    return values
