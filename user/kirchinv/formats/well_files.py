"""Opening a well's log, deviation survey or check-shots."""

from __future__ import annotations

import os
import re
from pathlib import Path

from kirchinv.core.axes import Field
from kirchinv.core.errors import require
from kirchinv.core.machine import require_memory
from kirchinv.formats import text
from kirchinv.formats.las import is_las, read_las
from kirchinv.formats.tables import read_table
from kirchinv.formats.well_curves import Curve, Curves, Entry, named_curve

_BYTES_PER_BYTE = 40  # of memory, while a file is read
_BYTES_PROBED = 100  # for the marks of binary formats
# The rig's height above a table: "KB = 25 m", "KB elevation (ft): 82" or "WELL DATUM (KB, from MSL): 25.0 (m)".
_RIG_LINE = re.compile(
    r"\b(?:[er]?kb|kelly bushing)\b(?P<words>[^\d:=\n-]{0,40}?)[:=,;\s]+"
    r"(?P<height>[-+]?\d+(?:[.,]\d+)?)(?P<after>[\s,;(]*[a-z]*)",
    re.I,
)
_LENGTH_WORD = re.compile(r"(?<![a-z])(m|met(er|re)s?|ft|feet)\b", re.I)


def read_curves(path: str, name: str) -> list[Curves]:
    """The one set of curves in a table, or all those in a LAS file."""
    require(os.path.isfile(path), f"{name}: no such file")
    require_memory(_BYTES_PER_BYTE * os.path.getsize(path), name)
    raw = Path(path).read_bytes()
    require(not raw.startswith(b"LASF"), f"{name} is a LiDAR point cloud, not a well log")
    require(b"V1.00RECORD" not in raw[:_BYTES_PROBED], f"{name} is DLIS, which is not read; export it as LAS")
    content = text.decode(raw)
    starts_as_text = not text.is_binary(raw[:_BYTES_PROBED])
    if starts_as_text and is_las(content):
        return read_las(content, name)

    table = read_table(path, name)
    width = table.values.shape[1]
    numbers = tuple(str(column + 1) for column in range(width))
    labels = [heading or number for heading, number in zip(table.headings or numbers, numbers, strict=True)]
    columns = zip(labels, table.names or numbers, table.units or [""] * width, table.values.T, strict=True)
    above = "\n".join(content.split("\n")[: table.lines[0] - 1])
    return [Curves(name, [named_curve(*column) for column in columns], _rig_entries(above), is_named=bool(table.names))]


def _rig_entries(titles: str) -> list[Entry]:
    entries = []
    for found in _RIG_LINE.finditer(titles):
        if "\n" not in titles[found.start() : found.end("height")]:  # or else KB ends a column's heading
            unit = _LENGTH_WORD.search(found["after"]) or _LENGTH_WORD.search(found["words"])
            entries.append(Entry("kb", unit[0] if unit else "", found["height"].replace(",", ".")))
    return entries


def curves_of_field(field: Field, name: str) -> Curves:
    """From a Field (depth, [velocity and density])."""
    require(field.axis(2).n <= 2, f"{name} should hold velocity, and perhaps density, against depth")
    velocity, *density = field.with_rank(2, name).astype(float)
    curves = [
        Curve("depth", "depth", field.axis(1).unit, field.axis(1).values),
        Curve("Vp", "vp", field.unit, velocity),
    ]
    curves += [Curve("density", "density", "", values) for values in density]
    return Curves(name, curves)
