"""Tables of numbers, as people type them or spreadsheets save them."""

from __future__ import annotations

import re
import statistics
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from kirchinv.core.axes import Array
from kirchinv.core.errors import InputError, log, require
from kirchinv.core.machine import require_memory
from kirchinv.formats import text
from kirchinv.formats.foreign import refuse_as_traces
from kirchinv.formats.table_headings import Heading, find_heading, split_cells

_BYTES_PER_BYTE = 40  # of memory, while a table is read
_BYTES_PROBED = 4000  # to tell text from binary
_LINES_PROBED = 200  # to find the delimiter
_LONG_TABLE = 1000  # lines
_WORKBOOK_MARKS = (b"PK\3\4", b"\xd0\xcf\x11\xe0")  # the first bytes of .xlsx and of .xls
_NULL_VALUES = (-999.25, -999.0, -999.99, -9999.0, -9999.25, -9999.99, -99999.0, -999999.0)  # programs' marks for a gap
_HUGE_NULL = 1e29  # others write 1e30, or the largest float
_NULL_DISTANCE = 3  # times the usual gap between a column's values: one that lies farther from them is not of them
_FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)}  # East Asian forms of digits and brackets

# A control character that text does not hold; tabs, line ends and DOS's end of file are allowed.
_BINARY_BYTE = re.compile(rb"[\x00-\x08\x0e-\x19]")
# From # or // to the end of the line, or a line after % or !. A spreadsheet's #N/A or #DIV/0! is no comment.
_COMMENT = re.compile(r"(#(?!N/A|[A-Z/0]+[!?])|//|^\s*[%!]).*")
# A cell that says that there is no value.
_MISSING = re.compile(r"[-+]?nan|#?n/?a|null|none|missing|[-\u2013\u2014*?.]+", re.I)
# A statement of the value that marks a gap, as in: NULL = -1
_STATED_NULL = re.compile(
    r"\b(?:null|no[_ ]?data|undefined)(?:[_ ]value)?[\s.:=,;]+([-+]?\d[\d.]*(?:e[-+]?\d+)?)", re.I
)
# A cell that was meant for a number, unlike the first word of a title.
_BAD_NUMBER = re.compile(r"\d\.\d|^#|^[-+]?inf(inity)?$", re.I)
# A line drawn across the table.
_RULE = re.compile(r"[-=_+|:`\s]*")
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
    """`values` (rows, columns) is NaN where a cell is empty, says nan or holds a null value such as -999.25.

    Without a heading there are no `names` or `headings`, and no `units` unless a row gives them.
    """

    values: Array
    names: tuple[str, ...]  # in lower-case letters and digits
    units: tuple[str, ...]
    lines: list[int]  # of the rows, in the file
    headings: tuple[str, ...] = ()  # as they were typed, for messages
    words: dict[str, list[str]] = field(default_factory=dict)  # the named columns that hold no numbers
    is_heading_a_comment: bool = False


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
    lines = text.decode(raw).translate(_FULL_WIDTH).split("\n")
    table = _long_plain_table(lines, name) or _any_table(lines, name)
    return _without_nulls(table, lines[: table.lines[0] - 1], name)


def _long_plain_table(lines: list[str], name: str) -> Table | None:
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
    width = values.shape[1]
    heading = find_heading(lines[: first_line_number - 1], delimiter, width, width, name)
    return _table(dict(enumerate(values.T)), heading, line_numbers, {})


def _any_table(lines: list[str], name: str) -> Table:
    """Cell by cell, in any style of numbers."""
    uncommented = [_COMMENT.sub("", line) for line in lines]
    delimiter = _delimiter(uncommented)
    rows = _rows_from_first_numbers(uncommented, delimiter, name)
    lines_above = lines[: rows[0][0] - 1]
    cells_above = [split_cells(line, delimiter) for line in lines_above]
    rows = [(number, cells) for number, cells in rows if cells not in cells_above]  # repeated on every page
    if delimiter == " ":
        rows = _of_one_width(rows, name)

    width = max(len(cells) for _, cells in rows)
    line_numbers = [number for number, _ in rows]
    columns = [[cells[i] if i < len(cells) else "" for _, cells in rows] for i in range(width)]
    numeric = [i for i, column in enumerate(columns) if _is_mostly_numbers(column)]
    require(numeric, f"{name} is not RSF, and holds no table of numbers either")
    heading = find_heading(lines_above, delimiter, width, numeric[-1] + 1, name)
    if not heading.names:  # the columns go by their order, so one that says nan throughout keeps its place
        numeric = [i for i in range(numeric[-1] + 1) if i in numeric or all(map(_MISSING.fullmatch, columns[i]))]
    decimal_comma = _has_decimal_commas([cell for i in numeric for cell in columns[i]], name)
    numbers = {i: _numbers(columns[i], line_numbers, decimal_comma, name) for i in numeric}
    words = {column_name: columns[i] for i, column_name in enumerate(heading.names) if i not in numeric}
    return _table(numbers, heading, line_numbers, words)


def _table(columns: dict[int, Array], heading: Heading, lines: list[int], words: dict[str, list[str]]) -> Table:
    """From the `columns` of numbers, by their places under the heading."""
    kept = list(columns)
    has_unnamed_first = bool(heading.typed) and not heading.typed[0] and 0 in columns
    if has_unnamed_first and (columns[0] % 1 == 0).all() and (np.diff(columns[0]) == 1).all():
        kept.remove(0)  # pandas and R number the rows

    def of_kept(entries: list[str]) -> tuple[str, ...]:
        return tuple(entries[i] for i in kept) if entries else ()

    values = np.column_stack([columns[i] for i in kept])
    typed = of_kept(heading.typed)
    return Table(values, of_kept(heading.names), of_kept(heading.units), lines, typed, words, heading.is_comment)


def _without_nulls(table: Table, lines_above: list[str], name: str) -> Table:
    """With NaN for the values that mark a gap."""
    stated = [float(value) for value in _STATED_NULL.findall("\n".join(lines_above)) if text.is_number(value)]
    is_null = np.isin(table.values, stated) | (np.abs(table.values) > _HUGE_NULL)
    for column, values in enumerate(table.values.T):
        is_suspect = np.isin(values, _NULL_VALUES)
        for suspect in np.unique(values[is_suspect]):
            others = values[np.isfinite(values) & ~is_suspect & ~is_null[:, column]]
            if _stands_apart(suspect, np.unique(others)):
                is_null[:, column] |= values == suspect
    if not is_null.any():
        return table
    log.warning(f"{name}: {is_null.sum()} value(s) such as {table.values[is_null][0]:g} are taken for empty cells")
    return replace(table, values=np.where(is_null, np.nan, table.values))


def _stands_apart(suspect: float, others: Array) -> bool:
    """Whether a negative value is unlike the `others`, which increase. A coordinate may well be -999."""
    if len(others) < 2 or others[0] >= 0:
        return True
    return bool(np.abs(others - suspect).min() > _NULL_DISTANCE * np.median(np.diff(others)))


def _rows_from_first_numbers(lines: list[str], delimiter: str, name: str) -> list[Row]:
    """The lines that are not empty, from the first row of numbers."""
    rows = [(number, split_cells(line, delimiter)) for number, line in enumerate(lines, 1) if not _RULE.fullmatch(line)]
    rows = [(number, cells) for number, cells in rows if any(cells)]
    candidates = [i for i, (_, cells) in enumerate(rows) if _count_numbers(cells) >= 2 and "=" not in cells[0]]
    require(candidates, f"{name} is not RSF, and holds no table of numbers either")
    first = next((i for i in candidates if _is_mostly_numbers(rows[i][1])), candidates[-1])
    # Rows before it may have more words or gaps than numbers.
    numeric = [i for i, cell in enumerate(rows[first][1]) if _NUMERIC.fullmatch(cell)]
    while first > 0 and _is_row(rows[first - 1][1], numeric, delimiter):
        first -= 1
    return rows[first:]


def _is_row(cells: list[str], numeric: list[int], delimiter: str) -> bool:
    """Whether a line has numbers or gaps in the `numeric` columns, or numbers in most of them."""
    if delimiter == " " and len(cells) <= numeric[-1]:
        return False
    entries = [cells[i] for i in numeric if i < len(cells)]
    starts_with_number = bool(entries) and bool(_NUMERIC.fullmatch(entries[0]))
    starts_with_bad_number = _count_numbers(entries) > 0 and bool(_BAD_NUMBER.search(entries[0]))
    is_full = len(entries) == len(numeric)
    return _is_mostly_numbers(entries) or (is_full and (starts_with_number or starts_with_bad_number))


def _of_one_width(rows: list[Row], name: str) -> list[Row]:
    """Spaces cannot show which cell is empty, so only a remark at the end of a row may be missing, or be longer."""
    if len({len(cells) for _, cells in rows}) == 1:
        return rows
    width = statistics.median_high(_width_without_remark(cells) for _, cells in rows)
    for number, cells in rows:
        is_too_long = len(cells) > width and _NUMERIC.fullmatch(cells[width])
        require(
            len(cells) >= width and not is_too_long,
            f"{name}, line {number}: it has {len(cells)} column(s), and others have {width}; "
            "write nan in an empty cell",
        )
    return [(number, [*cells[:width], " ".join(cells[width:])]) for number, cells in rows]


def _width_without_remark(cells: list[str]) -> int:
    """The number of cells before the first word that follows the numbers."""
    for i, cell in enumerate(cells):
        if _count_numbers(cells[:i]) >= 2 and not (_NUMERIC.fullmatch(cell) or _MISSING.fullmatch(cell)):
            return i
    return len(cells)


def _count_numbers(cells: list[str]) -> int:
    return sum(1 for cell in cells if _NUMERIC.fullmatch(cell))


def _is_mostly_numbers(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell and not _MISSING.fullmatch(cell)]
    return _count_numbers(filled) > len(filled) / 2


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
        if not cell or _MISSING.fullmatch(cell):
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
