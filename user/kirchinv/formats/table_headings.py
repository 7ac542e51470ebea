"""The lines above a table's numbers: titles, the names of its columns, and their units."""

from __future__ import annotations

import csv
import re
from typing import NamedTuple

from kirchinv.core.errors import InputError, log

_LENGTH = r"(?:[kcm]?m|k?ft|(?:kilo|centi|milli)?met(?:er|re)s?|feet|foot)"
_TIME = r"(?:[mnu\u00b5\u03bc]?s(?:ecs?)?|(?:milli|micro|nano)?sec(?:ond)?s?)"
_PER = r"(?:\s*/\s*|[_ ]per[_ ]|_)"
_SPEED = rf"(?:(?:{_LENGTH}|f){_PER}{_TIME}|{_LENGTH}[ .*\u00b7]?s(?:\^?-1|\u207b\u00b9)|(?:k?m|ft?)ps)"
_SLOWNESS = rf"{_TIME}{_PER}(?:{_LENGTH}|f)"
_DENSITY = rf"(?:k?g|gm|k|lb){_PER}(?:cc|(?:cm?|m|ft)\^?[3\u00b3])"
_UNIT = rf"(?:{_SPEED}|{_SLOWNESS}|{_DENSITY}|{_LENGTH}|{_TIME}|deg(?:rees?)?|hz|%)"

# A cell in a row of units: a known unit, or anything in brackets.
_UNIT_CELL = re.compile(rf"{_UNIT}|[(\[].*[)\]]", re.I)
# A name, then perhaps a unit in brackets, or a known one after _, /, a space or "in": v[m/s], t_ms, time in s
_NAME_AND_UNIT = re.compile(
    rf"(?P<name>.*?)\s*(?:[(\[{{<](?P<unit>[^()\[\]]*)[)\]}}>]|(?:[_ ]in[_ ]|\s*[_/, ]\s*)(?P<bare>{_UNIT}))?",
    re.I | re.S,
)
# Names that only seem to end in seconds: the shear velocity, and the source's position.
_SUBSCRIPT_S = re.compile(r"(v|vel|dt|[xyz])[_ ]s", re.I)
# A cell between spaces: quoted text, or a word with any unit or # after it, as in: time (ms)
_SPACED_CELL = re.compile(r'"[^"]*"|(?:[(\[][^)\]]*[)\]]|\S)+(?:\s+[(\[][^)\]]*[)\]]|\s#(?!\S))?')
_SPACED_NAME = re.compile(rf"(?:{_SPACED_CELL.pattern})(?:(?:\s+in|\s*/)?\s+{_UNIT}(?!\S))?", re.I)
_SPACED_UNIT = re.compile(r"[(\[][^)\]]*[)\]]|\S+")
# What parts names that have spaces of their own.
_WIDE_GAP = re.compile(r"\s*\t\s*|\s{2,}")
_AFTER_UNIT = re.compile(r"(?<=[)\]])\s+")
# The marks that may make a heading a comment, and any word that introduces it.
_COMMENT_MARKS = re.compile(r"^\s*(#|%|!|//)+\s*((columns?|fields?)\s*[:=]\s*)?", re.I)
# A comment at the end of a line.
_LAST_COMMENT = re.compile(r"\s(#|//).*")
# What is dropped from a name in lower case: all but letters and digits.
_NOT_IN_A_NAME = re.compile(r"[\W_]")
# The names of a column that may be left empty at the end of every row.
_REMARK = re.compile(r"(comment|remark|note|label|name|description|flag|horizon)s?", re.I)
# Words of a title, which no heading has.
_PROSE = re.compile(
    r"\b(of|for|from|the|by|on|and|with|is|are|my|picks|picked|model|survey|function|table|geometry|export(ed)?|"
    r"velocities|positions|coordinates|stations|field|data|"
    r"created|report|line\s+\S*\d\S*)(?![\w(\[])|\w\s*[:=]\s*\S|\b\d{4}\b",
    re.I,
)
# Words that name the columns of one table or another.
_COLUMN_WORD = re.compile(
    r"(?<![a-z])([sgr]?[xyz]|t0?|twt|time|depth|md|tvd|v(p|s|el|elocity|rms|int|nmo)?|cdp|cmp|rho|density)(?![a-z])",
    re.I,
)
# A unit of length other than the metre, so that the numbers may be misread without it. After a number it is none.
_OTHER_LENGTH = re.compile(r"(?<![a-z\d])(?<!\d )(k?ft|feet|fps|km|kilomet(er|re)s)(?![a-z])", re.I)
_LONGEST_QUOTE = 60  # characters of a line, in a message


class Heading(NamedTuple):
    """Each list has an entry for each column, or none."""

    typed: list[str]
    names: list[str]  # in lower-case letters and digits
    units: list[str]
    is_comment: bool = False


class _Line(NamedTuple):
    number: int
    text: str  # with spaces in place of the marks of a comment
    is_comment: bool


def split_cells(line: str, delimiter: str) -> list[str]:
    """Without their quotes, and without empty cells at the end of the line. " " stands for any white space."""
    if delimiter == " ":
        return [cell.strip('",') for cell in _SPACED_CELL.findall(line) if cell != ","]
    cells = [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def find_heading(lines_above: list[str], delimiter: str, width: int, needed: int, name: str) -> Heading:
    """The last line above the numbers that names the columns, with any row of units below it.

    There are `width` columns, of which the first `needed` hold all the numbers. A line that seems meant for a heading
    but does not fit the columns is refused.
    """
    lines = [_line(number, text) for number, text in enumerate(lines_above, 1) if re.search(r"[^\W_]", text)]
    unit_line = _last_unit_row(lines, delimiter)
    if unit_line:
        lines.remove(unit_line)
    for line in reversed(lines):
        typed = _fitting_names(line.text, delimiter, width, needed)
        if typed and not _is_title(line.text, typed):
            heading = _heading(typed, line, unit_line, delimiter, name)
            _warn_of_units([other for other in lines if other != line], heading.units, name)
            return heading
        if _is_meant_for_heading(line, delimiter):
            raise _misfit(line, width, name)

    for line in lines[-1:]:
        if not line.is_comment or _names_columns(line):
            log.warning(f"{name}, line {line.number}: {_quoted(line)} is taken for a title, not a heading")
    units = _units_below([""] * width, "", unit_line, delimiter, name) if unit_line else []
    _warn_of_units(lines, units, name)
    return Heading([], [], units)


def _last_unit_row(lines: list[_Line], delimiter: str) -> _Line | None:
    """A row of units that only comments part from the numbers."""
    for line in reversed(lines):
        if _is_unit_row(line.text, delimiter):
            return line
        if not line.is_comment or _names_columns(line):
            break
    return None


def _names_columns(line: _Line) -> bool:
    return len(_COLUMN_WORD.findall(line.text)) > 1


def _is_meant_for_heading(line: _Line, delimiter: str) -> bool:
    """Of a line that does not fit the columns. A comment may say anything, unless its units would be lost."""
    if _PROSE.search(line.text):
        return False
    if line.is_comment:
        return _names_columns(line) and bool(_OTHER_LENGTH.search(line.text))
    cells = split_cells(line.text, delimiter)
    return len(cells) > 1 and not any(cell.isdigit() for cell in cells)


def _warn_of_units(titles: list[_Line], units: list[str], name: str) -> None:
    """A title does not say which columns its unit is for."""
    if any(re.match(rf"{_LENGTH}\b", unit, re.I) for unit in units):
        return
    for line in titles:
        if stated := _OTHER_LENGTH.search(line.text):
            log.warning(
                f"{name}, line {line.number}: {stated[0]} in a title is not used; "
                "put each column's unit in brackets after its name"
            )
            return


def _line(number: int, text: str) -> _Line:
    uncommented = _COMMENT_MARKS.sub(lambda marks: " " * len(marks[0]), text)
    return _Line(number, uncommented, uncommented != text)


def _quoted(line: _Line) -> str:
    return repr(" ".join(line.text.split())[:_LONGEST_QUOTE])


def _misfit(line: _Line, width: int, name: str) -> InputError:
    return InputError(
        f"{name}, line {line.number}: the heading {_quoted(line)} does not fit the {width} columns below it; "
        "give each column one name without spaces, with any unit in brackets, or delete the line"
    )


def _is_title(text: str, typed: list[str]) -> bool:
    """Whether a line that has a cell for each column is a sentence all the same."""
    column_names = [cell for cell in typed if _COLUMN_WORD.search(cell) or cell.endswith((")", "]"))]
    has_number = any(cell.isdigit() for cell in typed) and len(typed) == 2  # CDP 100
    return bool(_PROSE.search(text) or has_number) and len(column_names) < 2


def _is_unit_row(text: str, delimiter: str) -> bool:
    cells = _SPACED_UNIT.findall(text) if delimiter == " " else split_cells(text, delimiter)
    filled = [cell for cell in cells if cell.strip("-")]
    known = [cell for cell in filled if _UNIT_CELL.fullmatch(cell)]
    has_names = any(_COLUMN_WORD.fullmatch(cell) for cell in filled)
    return bool(known) and len(known) >= len(filled) / 2 and not has_names


def _fitting_names(text: str, delimiter: str, width: int, needed: int) -> list[str]:
    """A name for each column, from the first way of parting the line that gives as many; or none."""
    if delimiter != " ":  # empty cells show, so the last columns may lack either names or entries
        cells = split_cells(text, delimiter)
        if len(cells) >= max(needed, 2):
            return (cells + [""] * width)[:width]
    for whole in text, _LAST_COMMENT.sub("", text):
        partings = [split_cells(whole, mark) for mark in ";|," if mark in whole]
        partings.append([cell.strip('",') for cell in _SPACED_NAME.findall(whole)])
        partings.append(_WIDE_GAP.split(whole.strip()))
        partings.append(_AFTER_UNIT.split(whole.strip()))
        for cells in partings:
            if len(cells) >= needed and all(_REMARK.fullmatch(cell) for cell in cells[width:]):
                return (cells + [""] * width)[:width]
    return []


def _heading(typed: list[str], line: _Line, unit_line: _Line | None, delimiter: str, name: str) -> Heading:
    units = _units_below(typed, line.text, unit_line, delimiter, name) if unit_line else [""] * len(typed)
    names = []
    for column, cell in enumerate(typed):
        parts = _NAME_AND_UNIT.fullmatch(cell)
        assert parts  # any text is a name
        if _SUBSCRIPT_S.fullmatch(cell) or not parts["name"]:
            names.append(_NOT_IN_A_NAME.sub("", cell.lower()))
            continue
        names.append(_NOT_IN_A_NAME.sub("", parts["name"].lower()))
        units[column] = _plain_unit(parts["unit"] or parts["bare"] or "") or units[column]
    return Heading(typed, names, units, line.is_comment)


def _units_below(typed: list[str], names_text: str, line: _Line, delimiter: str, name: str) -> list[str]:
    """The unit of each column. Between spaces, a row with gaps is read by what stands above each unit."""
    width = len(typed)
    if delimiter != " ":
        return [_plain_unit(cell) for cell in (split_cells(line.text, delimiter) + [""] * width)[:width]]
    cells = list(_SPACED_UNIT.finditer(line.text.expandtabs()))
    named = [cell for cell in typed if not _REMARK.fullmatch(cell)]
    if len(cells) == width or (len(cells) == len(named) and typed[: len(named)] == named):
        return ([_plain_unit(cell[0]) for cell in cells] + [""] * width)[:width]
    spans = []
    end = 0
    for cell_name in typed:
        start = names_text.expandtabs().find(cell_name, end)
        end = start + len(cell_name)
        spans.append((start, end))
    units = [""] * width
    for cell in cells:
        above = [column for column, (start, end) in enumerate(spans) if start < cell.end() and cell.start() < end]
        is_aligned = "  " in line.text.expandtabs()
        if not is_aligned or len(above) != 1 or units[above[0]]:
            raise InputError(
                f"{name}, line {line.number}: the units {_quoted(line)} do not fit the {width} columns; "
                "write - for a column that has none"
            )
        units[above[0]] = _plain_unit(cell[0])
    return units


def _plain_unit(text: str) -> str:
    """Without brackets, and with a slash for "per": m_s, mps and m s-1 all give m/s."""
    unit = text.strip("()[] ").removeprefix("in ")
    if not unit.strip("-"):
        return ""
    unit = re.sub(_PER, "/", unit, flags=re.I)
    if re.fullmatch(_SPEED, unit, re.I):
        unit = re.sub(r"([ .*\u00b7]?s(\^?-1|\u207b\u00b9)|ps)$", "/s", unit, flags=re.I)
        unit = re.sub(r"^f/", "ft/", unit, flags=re.I)
    return unit
