"""Writing traces, images and gathers as SEG-Y or SU."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from kirchinv.acquisition.bin_grid import numbers_at
from kirchinv.acquisition.survey import Survey, cube_positions
from kirchinv.core import units
from kirchinv.core.axes import Array, Axis, TraceStore
from kirchinv.core.errors import log, require
from kirchinv.core.gathers import is_gather
from kirchinv.core.placement import Placement
from kirchinv.formats import segy_text, words
from kirchinv.formats.words import INDEX, WIDTHS
from kirchinv.parameters.surveys import Layout

_SAMPLES_AT_ONCE = 2**21
_SU_DEPTH = 130  # trid
_WORDS = {"cdp": "cdp", "inline": "iline", "crossline": "xline"}


def length_unit_for(axes: Sequence[Axis]) -> str:
    """SEG-Y knows metres and feet only."""
    named = next(filter(None, (units.length_unit(axis.unit) for axis in axes)), "")
    return named and ("ft" if named in ("ft", "kft", "in") else "m")


def is_depth(vertical: Axis) -> bool:
    return bool(units.length_unit(vertical.unit)) or vertical.label.lower().startswith("depth")


def station_headers(sources: Array, receivers: Array, decimals: int = 4) -> Array:
    """Trace headers for positions (n, 3)."""
    table, spread = _located(sources[:, :2], receivers[:, :2], decimals), receivers - sources
    table[:, INDEX["offset"]] = np.round(np.hypot(*spread[:, :2].T) * np.where(spread[:, 0] < 0, -1, 1))
    shot = np.unique(sources, axis=0, return_inverse=True)[1].ravel()
    order = np.argsort(shot, kind="stable")
    table[:, INDEX["fldr"]] = shot + 1
    table[order, INDEX["tracf"]] = np.arange(len(shot)) - np.searchsorted(shot[order], shot[order]) + 1
    words.put_scaled(table, "scalel", {"sdepth": sources[:, 2], "gelev": -receivers[:, 2]}, decimals=decimals)
    return table


def survey_headers(survey: Survey, decimals: int = 4) -> Array:
    """With the line numbers that the survey came with, where they follow a rule."""
    table, keys = station_headers(survey.sources, survey.receivers, decimals), survey.numbers.map_keys(Placement())
    for name, word in _WORDS.items():
        if (numbers := numbers_at(keys, name, survey.midpoints[:, :2])) is not None:
            table[:, INDEX[word]] = np.round(numbers)
    return table


def cube_headers(axes: Sequence[Axis], layout: Layout) -> Array:
    """Trace headers for shot or midpoint gathers."""
    sources, receivers, unit = cube_positions(layout, axes[1:])
    factor = units.length_factor(unit, length_unit_for(axes))
    return station_headers(sources * factor, receivers * factor)


def image_headers(axes: Sequence[Axis], keys: dict[str, str], quiet: bool = False) -> Array:
    """Trace headers for an image (z, x, y) or gathers (z, panel, x, y); the panel's coordinate goes in `offset`."""
    lateral = list(axes[1:]) if is_gather(axes) else [Axis(1), *axes[1:]]
    require(all(axis.n == 1 for axis in lateral[3:]), "SEG-Y has no place for a fifth axis; stack or window it first")
    panel, x, y = [*lateral, Axis(1), Axis(1)][:3]
    iy, ix, ip = (index.ravel() for index in np.indices((y.n, x.n, panel.n)))
    points = np.stack([x.values[ix], y.values[iy] * units.length_factor(y.unit, x.unit)], axis=1)
    target = length_unit_for(axes)
    on_map = (Placement.of_keys(keys) or Placement()).to_map(points) * units.length_factor(x.unit, target)
    table, remarks = _located(on_map, on_map), []
    coordinate = panel.values * units.length_factor(panel.unit, target)
    if len(np.unique(np.round(coordinate))) < panel.n:
        remarks.append("offset is a whole number in SEG-Y, too coarse for axis 2: it holds the panel's number instead")
        coordinate = np.arange(1.0, panel.n + 1)
    table[:, INDEX["offset"]] = np.round(coordinate[ip])
    for counted in {"cdp": iy * x.n + ix + 1}, {"inline": iy + 1, "crossline": ix + 1}:
        found = [numbers_at(keys, name, points) for name in counted]
        numbers = [np.round(own) for own in found if own is not None]
        if len(numbers) < len(counted):
            numbers = list(counted.values())
        elif len(np.unique(numbers, axis=1).T) < x.n * y.n:
            remarks.append(
                f"the image is finer than the survey's bins, so its {' and '.join(counted)} numbers count from 1"
            )
            numbers = list(counted.values())
        table[:, [INDEX[_WORDS[name]] for name in counted]] = np.transpose(numbers)
    for remark in [] if quiet else remarks:
        log.warning(remark)
    return table


def _located(sources: Array, receivers: Array, decimals: int = 4) -> Array:
    table = words.blank_table(len(sources))
    table[:, INDEX["counit"]] = 1
    columns = np.hstack([sources, receivers, (sources + receivers) / 2]).T
    words.put_scaled(table, "scalco", dict(zip(words.COORDINATES, columns, strict=True)), decimals=decimals)
    return table


@dataclass(frozen=True)
class SegyOutput:
    """Big-endian SEG-Y revision 1 with IEEE samples, or SU in this machine's byte order.

    A depth axis is stored as if metres or feet were milliseconds, which is the trade's custom. `delays` are the
    seconds by which each trace starts after axis 1. An image's `axes` and `keys` are noted in the textual header.
    """

    traces: TraceStore
    axes: Sequence[Axis]
    table: Array
    length_unit: str
    unit: str = ""
    keys: dict[str, str] = field(default_factory=dict)
    is_image: bool = False
    is_stack: bool = False
    delays: Array | float = 0.0

    def write(self, path: str | os.PathLike[str], su: bool = False) -> None:
        vertical, depth = self.axes[0], is_depth(self.axes[0])
        axis = vertical.scaled(units.length_factor(vertical.unit, self.length_unit), self.length_unit)
        axis = axis if depth else units.in_seconds(vertical).scaled(1000, "ms")
        table, interval = self.table[:, : len(WIDTHS)].astype(np.int32), _interval(axis, vertical)
        table[:, INDEX["ns"]], table[:, INDEX["dt"]] = axis.n, interval
        starts = axis.o + 1000 * np.broadcast_to(self.delays, len(table))
        fits = np.abs(starts).max() < 2**15
        require(fits, f"the origin of axis 1, {axis.o:g} {axis.unit}, does not fit in SEG-Y's delay field")
        words.put_delays(table, starts)
        stored = 1000 * table[:, INDEX["delrt"]] * words.time_factor(table[:, INDEX["tscalar"]])
        if not su and np.abs(stored - starts).max() > 0.01 * axis.d:
            log.warning(
                f"the origin of axis 1, {axis.o:g} {axis.unit}, is rounded to {stored[0]:g} in SEG-Y's delay field"
            )
        order, fields = "=" if su else ">", INDEX["cdpx"] if su else len(WIDTHS)
        layout = [(f"f{i}", f"{order}i{width}") for i, width in enumerate(WIDTHS[:fields])]
        record = np.dtype([*layout, *[("su", "=f4", (15,))] * su, ("samples", f"{order}f4", (axis.n,))])
        floats = self._su_floats(table, axis, starts) if su else None
        with open(path, "wb") as file:
            file.write(b"" if su else self._reel_header(axis, interval))
            for first in range(0, len(table), step := max(1, _SAMPLES_AT_ONCE // axis.n)):
                rows = np.arange(first, min(len(table), first + step))
                records = np.zeros(len(rows), record)
                for i, (name, _) in enumerate(layout):
                    records[name] = table[rows, i]
                if floats is not None:
                    records["su"][:, :4] = floats[rows]
                records["samples"] = self.traces[rows]
                file.write(records.tobytes())

    def _su_floats(self, table: Array, axis: Axis, starts: Array) -> Array:
        """d1, f1, d2 and f2. SU has no scalar for times, and no words for midpoints, so the table is changed too."""
        factor, depth = 1000 * words.time_factor(table[:, INDEX["tscalar"]]), is_depth(self.axes[0])
        for word in words.TIMES:
            table[:, INDEX[word]] = np.round(table[:, INDEX[word]] * factor)
        if not table[:, INDEX["sx"] : INDEX["gy"] + 1].any():
            half = table[:, INDEX["offset"]].any()
            require(not (half and table[:, INDEX["cdpx"]].any()), "SU has no words for midpoints; write SEG-Y instead")
            table[:, INDEX["sx"] : INDEX["gy"] + 1] = np.tile(table[:, INDEX["cdpx"] : INDEX["cdpy"] + 1], 2)
        if depth:
            table[:, INDEX["trid"]] = np.where(table[:, INDEX["trid"]] <= 1, _SU_DEPTH, table[:, INDEX["trid"]])
        second = self.axes[1] if self.is_image and len(self.axes) > 1 else Axis(1, 0, 0)
        second = second.scaled(units.length_factor(second.unit, self.length_unit), "")
        per_second = 1 if depth else 1000
        return np.column_stack(np.broadcast_arrays(axis.d / per_second, starts / per_second, second.d, second.o))

    def _reel_header(self, axis: Axis, interval: int) -> bytes:
        description: dict[str, Any] = {"length": self.length_unit, "unit": self.unit, "keys": self.keys}
        if self.is_image:
            description["axes"] = [dataclasses.astuple(own) for own in self.axes]
        binary = np.zeros(200, ">u2")
        measure = {"m": 1, "ft": 2}.get(self.length_unit, 0)
        for byte, value in {3217: interval, 3221: axis.n, 3225: 5, 3229: 4 * self.is_stack, 3255: measure}.items():
            binary[(byte - 3201) // 2] = value
        binary[150:152] = 0x0100, 1  # revision 1, traces of one length
        return segy_text.write(axis, is_depth(self.axes[0]), description) + binary.tobytes()


def _interval(axis: Axis, given: Axis) -> int:
    interval = round(axis.d * 1000)
    require(
        0 < interval < 2**15 and abs(interval - axis.d * 1000) * axis.n < 0.1 * interval,
        f"d1={given.d:g} cannot be stored: SEG-Y needs a whole number, below 32768, of thousandths of "
        f"{axis.unit or 'the unit'}; make the image with another dz=",
    )
    require(axis.n < 2**16, f"n1={axis.n} is more than SEG-Y's 65535 samples")
    return interval
