"""Writing traces, images and gathers as SEG-Y or SU."""

from __future__ import annotations

import math
import os
from collections.abc import Sequence

import numpy as np

from kirchinv.core import units
from kirchinv.core.axes import Array, Axis
from kirchinv.core.errors import InputError, log, require
from kirchinv.core.gathers import is_gather
from kirchinv.core.survey import Layout, TraceStore
from kirchinv.formats import text
from kirchinv.formats.trace_headers import INDEX, WIDTHS

_ROWS_AT_ONCE = 2**11
_LARGEST = 2**31 - 1


def length_unit_for(axes: Sequence[Axis]) -> str:
    """SEG-Y knows metres and feet only."""
    named = next(filter(None, (units.length_unit(axis.unit) for axis in axes)), "")
    return named and ("ft" if named in ("ft", "kft", "in") else "m")


def cube_headers(axes: Sequence[Axis], layout: Layout) -> Array:
    """Trace headers for shot or midpoint gathers."""
    sources, receivers, unit = layout.positions(axes[1:])
    factor = units.length_factor(unit, length_unit_for(axes))
    sources, receivers = sources * factor, receivers * factor
    table = _located(sources[:, :2], receivers[:, :2])
    spread = receivers - sources
    table[:, INDEX["offset"]] = np.round(np.hypot(*spread[:, :2].T) * np.where(spread[:, 0] < 0, -1, 1))
    table[:, INDEX["fldr"]] = np.unique(sources, axis=0, return_inverse=True)[1].ravel() + 1
    table[:, INDEX["scalel"]] = -100
    table[:, INDEX["sdepth"]], table[:, INDEX["gelev"]] = np.round([100 * sources[:, 2], -100 * receivers[:, 2]])
    return table


def image_headers(axes: Sequence[Axis], keys: dict[str, str]) -> Array:
    """Trace headers for an image (z, x, y) or gathers (z, panel, x, y); the panel's coordinate goes in `offset`."""
    lateral = list(axes[1:]) if is_gather(axes) else [Axis(1), *axes[1:]]
    require(all(axis.n == 1 for axis in lateral[3:]), "SEG-Y has no place for a fifth axis; stack or window it first")
    panel, x, y = [*lateral, Axis(1), Axis(1)][:3]
    iy, ix, ip = (index.ravel() for index in np.indices((y.n, x.n, panel.n)))
    points = np.stack([x.values[ix], y.values[iy]], axis=1)
    if keys.get("line_bearing"):
        east, north, bearing = (text.to_float(keys.get(f"line_{key}", "0"), key) for key in ("x", "y", "bearing"))
        points = (east, north) + points[:, :1] * (math.sin(math.radians(bearing)), math.cos(math.radians(bearing)))
    target = length_unit_for(axes)
    points = points * units.length_factor(x.unit, target)
    table = _located(points, points)
    coordinate = panel.values * units.length_factor(panel.unit, target)
    if len(np.unique(np.round(coordinate))) < panel.n:
        log.warning("offset is a whole number in SEG-Y, too coarse for axis 2: it holds the panel's number instead")
        coordinate = np.arange(1.0, panel.n + 1)
    table[:, INDEX["offset"]] = np.round(coordinate[ip])
    table[:, INDEX["cdp"]], table[:, INDEX["iline"]], table[:, INDEX["xline"]] = iy * x.n + ix + 1, iy + 1, ix + 1
    return table


def _located(sources: Array, receivers: Array) -> Array:
    farthest = max(np.abs(sources).max(), np.abs(receivers).max())
    require(farthest <= _LARGEST, f"a coordinate of {farthest:g} does not fit in SEG-Y")
    scale = next(10**power for power in range(4, -1, -1) if farthest * 10**power <= _LARGEST)
    table = np.zeros((len(sources), len(WIDTHS)), np.int32)
    table[:, INDEX["tracl"]] = np.arange(1, len(table) + 1)
    table[:, INDEX["trid"]] = table[:, INDEX["counit"]] = 1
    table[:, INDEX["scalco"]] = -scale if scale > 1 else 1
    for key, points in ("sx", sources), ("gx", receivers), ("cdpx", (sources + receivers) / 2):
        table[:, INDEX[key] : INDEX[key] + 2] = np.round(points * scale)
    return table


def write_segy(
    path: str | os.PathLike[str], traces: TraceStore, vertical: Axis, table: Array, unit: str, su: bool = False
) -> None:
    """Big-endian SEG-Y revision 1 with IEEE samples, or SU in this machine's byte order.

    A depth axis is stored as if metres or feet were milliseconds, which is the trade's custom.
    """
    is_depth = bool(units.length_unit(vertical.unit)) or vertical.label.lower().startswith("depth")
    axis = vertical.scaled(units.length_factor(vertical.unit, unit), unit)
    if not is_depth:
        axis = units.in_seconds(vertical).scaled(1000, "ms")
    interval = round(axis.d * 1000)
    require(
        0 < interval < 2**15 and abs(interval - axis.d * 1000) * axis.n < 0.1 * interval,
        f"d1={vertical.d:g} cannot be stored: SEG-Y needs a whole number, below 32768, of thousandths of "
        f"{axis.unit or 'the unit'}; make the image with another dz=",
    )
    require(axis.n < 2**16, f"n1={axis.n} is more than SEG-Y's 65535 samples")
    table = table[:, : len(WIDTHS)].astype(np.int32)
    table[:, INDEX["ns"]], table[:, INDEX["dt"]] = axis.n, interval
    if np.ptp(table[:, INDEX["delrt"]]) == 0:
        table[:, INDEX["delrt"]], table[:, INDEX["tscalar"]] = _delay(axis)
    order = "=" if su else ">"
    fields = [(f"f{i}", f"{order}i{width}") for i, width in enumerate(WIDTHS)]
    record = np.dtype([*fields, ("samples", f"{order}f4", (axis.n,))])
    with open(path, "wb") as file:
        if not su:
            file.write(_reel_header(axis, interval, is_depth, unit))
        for first in range(0, len(table), _ROWS_AT_ONCE):
            rows = np.arange(first, min(len(table), first + _ROWS_AT_ONCE))
            records = np.empty(len(rows), record)
            for i, (name, _) in enumerate(fields):
                records[name] = table[rows, i]
            records["samples"] = traces[rows]
            file.write(records.tobytes())


def _delay(axis: Axis) -> tuple[int, int]:
    for scale in 1, 10, 100, 1000:
        stored = round(axis.o * scale)
        if abs(stored) < 2**15 and abs(stored / scale - axis.o) < 0.01 * axis.d:
            return stored, -scale if scale > 1 else 0
    raise InputError(f"the origin of axis 1, {axis.o:g} {axis.unit}, does not fit in SEG-Y's delay field")


def _reel_header(axis: Axis, interval: int, is_depth: bool, unit: str) -> bytes:
    lines = [
        "WRITTEN BY KIRCHINV",
        f"{'DEPTH' if is_depth else 'TIME'}: {axis.n} SAMPLES FROM {axis.o:g} EVERY {axis.d:g} {axis.unit.upper()}",
        "INLINE 189, CROSSLINE 193, CDP X 181, CDP Y 185, OFFSET OR ANGLE 37",
    ]
    lines += [""] * 35 + ["SEG Y REV1", "END TEXTUAL HEADER"]
    card = "".join(f"C{i:2d} {line}".ljust(80)[:80] for i, line in enumerate(lines, 1))
    binary = np.zeros(200, ">u2")
    for byte, value in {3217: interval, 3221: axis.n, 3225: 5, 3255: {"m": 1, "ft": 2}.get(unit, 0)}.items():
        binary[(byte - 3201) // 2] = value
    binary[150:152] = 0x0100, 1  # revision 1, traces of one length
    return card.encode("cp037") + binary.tobytes()
