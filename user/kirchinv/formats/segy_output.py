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
from kirchinv.core import domains, units
from kirchinv.core.axes import Array, Axis, TraceStore
from kirchinv.core.errors import log, require
from kirchinv.core.gathers import is_azimuth, is_gather
from kirchinv.core.numerics import SAMPLES_IN_A_READ
from kirchinv.core.placement import Placement
from kirchinv.formats import geography, samples, segy_bytes, segy_text, words
from kirchinv.formats.words import INDEX, WIDTHS
from kirchinv.parameters.surveys import Layout

_SU_DEPTH = 130  # trid
_SU_FLOAT_COUNT = 15  # in the last 60 bytes of SU's trace header
_START_ROUNDING = 0.01  # samples: a start time that is rounded by more gets a warning
_LARGEST_INTERVAL = 2**16 - 1  # the word dt has no sign
_MOST_DRIFT = 0.1  # samples: how far the rounding of the interval may move the end of a trace


def length_unit_for(axes: Sequence[Axis]) -> str:
    """Whichever of "m" and "ft" suits the axes, since SEG-Y knows no others; "" if they name no unit of length."""
    for axis in axes:
        unit = units.length_unit(axis.unit)
        if unit:
            return "ft" if unit in ("ft", "kft", "in") else "m"
    return ""


def is_depth(vertical: Axis) -> bool:
    return domains.domain_of(vertical) == "depth"


def station_headers(sources: Array, receivers: Array, decimals: int = 4) -> Array:
    """Trace headers (n, 91) for positions (n, 3). Each distinct source is a record, with its channels in order."""
    table = _with_coordinates(sources[:, :2], receivers[:, :2], decimals)
    dx, dy, _ = (receivers - sources).T
    table[:, INDEX["offset"]] = np.round(np.hypot(dx, dy) * np.where(dx < 0, -1, 1))
    shot = np.unique(sources, axis=0, return_inverse=True)[1].ravel()
    table[:, INDEX["fldr"]] = shot + 1
    by_shot = np.argsort(shot, kind="stable")
    first_of_shot = np.searchsorted(shot[by_shot], shot[by_shot])
    table[by_shot, INDEX["tracf"]] = np.arange(len(shot)) - first_of_shot + 1
    words.put_scaled(table, "scalel", {"sdepth": sources[:, 2], "gelev": -receivers[:, 2]}, decimals=decimals)
    return table


def survey_headers(survey: Survey, decimals: int = 4) -> Array:
    """Trace headers with the line numbers that the survey came with, where those are linear in x and y."""
    table = station_headers(survey.sources, survey.receivers, decimals)
    keys = survey.numbers.map_keys(Placement())
    for name, word in words.LINE_NUMBERS.items():
        numbers = numbers_at(keys, name, survey.midpoints[:, :2])
        if numbers is not None:
            table[:, INDEX[word]] = np.round(numbers)
    return table


def cube_headers(axes: Sequence[Axis], layout: Layout, length_unit: str) -> Array:
    """Trace headers, in `length_unit`, for shot or midpoint gathers."""
    sources, receivers, unit = cube_positions(layout, axes[1:])
    factor = units.length_factor(unit, length_unit)
    return station_headers(sources * factor, receivers * factor)


def image_headers(axes: Sequence[Axis], keys: dict[str, str], quiet: bool = False) -> Array:
    """Trace headers for an image (z, x, y) or gathers (z, panel, [azimuth,] x, y).

    The panel's coordinate goes in `offset`. A sector's number goes in `tracf`, and its azimuth in `unass1`.
    """
    lateral = list(axes[1:]) if is_gather(axes) else [Axis(1), *axes[1:]]
    has_sectors = len(lateral) > 1 and is_azimuth(lateral[1])
    azimuth = lateral.pop(1) if has_sectors else Axis(1)
    require(
        all(axis.n == 1 for axis in lateral[3:]),
        "SEG-Y has no place for an axis after x and y; stack or window it first",
    )
    panel, x, y = [*lateral, Axis(1), Axis(1)][:3]
    iy, ix, sector, ipanel = np.indices((y.n, x.n, azimuth.n, panel.n)).reshape(4, -1)
    points = np.stack([x.values[ix], y.values[iy] * units.length_factor(y.unit, x.unit)], axis=1)
    unit = length_unit_for(axes)
    placement = Placement.of_keys(keys) or Placement()
    on_map = placement.to_map(points) * units.length_factor(x.unit, unit)
    table = _with_coordinates(on_map, on_map)

    remarks = []
    offsets = panel.values * units.length_factor(panel.unit, unit)
    if len(np.unique(np.round(offsets))) < panel.n:
        remarks.append("offset is a whole number in SEG-Y, too coarse for axis 2: it holds the panel's number instead")
        offsets = np.arange(1.0, panel.n + 1)
    table[:, INDEX["offset"]] = np.round(offsets[ipanel])
    if has_sectors:
        table[:, INDEX["tracf"]] = sector + 1
        table[:, INDEX["unass1"]] = np.round(azimuth.values[sector])

    # The survey's numbers are used if they tell all image points apart. Otherwise the points are counted from 1.
    for from_one in {"cdp": iy * x.n + ix + 1}, {"inline": iy + 1, "crossline": ix + 1}:
        fractional = [numbers_at(keys, name, points) for name in from_one]
        numbers: list[Array] = [np.round(column) for column in fractional if column is not None]
        if len(numbers) < len(from_one):
            numbers = list(from_one.values())
        elif np.unique(numbers, axis=1).shape[1] < x.n * y.n:
            remarks.append(
                f"the image is finer than the survey's bins, so its {' and '.join(from_one)} numbers count from 1"
            )
            numbers = list(from_one.values())
        for name, column in zip(from_one, numbers, strict=True):
            table[:, INDEX[words.LINE_NUMBERS[name]]] = column
    if not quiet:
        for remark in remarks:
            log.warning(remark)
    return table


def _with_coordinates(sources: Array, receivers: Array, decimals: int = 4) -> Array:
    """New trace headers that hold map positions (n, 2) and their midpoints."""
    table = words.blank_table(len(sources))
    table[:, INDEX["counit"]] = geography.LENGTH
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
        """Write the file, a few megabytes at a time."""
        axis = self._stored_axis()
        interval = _interval(axis, self.axes[0])
        table = self.table[:, : len(WIDTHS)].astype(np.int32)
        table[:, INDEX["ns"]] = axis.n
        table[:, INDEX["dt"]] = interval
        starts = axis.o + 1000 * np.broadcast_to(self.delays, len(table))
        _put_starts(table, starts, axis, su)
        su_floats = None
        if su:
            self._adapt_to_su(table)
            su_floats = self._su_floats(axis, starts)

        trace_type = _trace_type(axis.n, su)
        batch = max(1, SAMPLES_IN_A_READ // axis.n)
        with open(path, "wb") as file:
            if not su:
                file.write(self._reel_header(axis, interval))
            for first in range(0, len(table), batch):
                rows = np.arange(first, min(len(table), first + batch))
                traces = np.zeros(len(rows), trace_type)
                for word in _stored_words(su):
                    traces[word] = table[rows, INDEX[word]]
                if su_floats is not None:
                    traces["su_floats"][:, :4] = su_floats[rows]
                traces["samples"] = self.traces[rows]
                file.write(traces.tobytes())

    def _stored_axis(self) -> Axis:
        """The vertical axis in milliseconds, or in the file's unit of length."""
        vertical = self.axes[0]
        if is_depth(vertical):
            return vertical.scaled(units.length_factor(vertical.unit, self.length_unit), self.length_unit)
        return units.in_seconds(vertical).scaled(1000, "ms")

    def _adapt_to_su(self, table: Array) -> None:
        """Change the table in place. SU has no scalar for times and no words for midpoints, and marks depth by trid."""
        to_milliseconds = 1000 * words.time_factor(table[:, INDEX["tscalar"]])
        for word in words.TIMES:
            table[:, INDEX[word]] = np.round(table[:, INDEX[word]] * to_milliseconds)
        stations = slice(INDEX["sx"], INDEX["gy"] + 1)
        midpoints = slice(INDEX["cdpx"], INDEX["cdpy"] + 1)
        if not table[:, stations].any():
            needs_midpoints = table[:, INDEX["offset"]].any() and table[:, INDEX["cdpx"]].any()
            require(not needs_midpoints, "SU has no words for midpoints; write SEG-Y instead")
            table[:, stations] = np.tile(table[:, midpoints], 2)
        if is_depth(self.axes[0]):
            trid = table[:, INDEX["trid"]]
            table[:, INDEX["trid"]] = np.where(trid <= words.SEISMIC_TRACE, _SU_DEPTH, trid)

    def _su_floats(self, axis: Axis, starts: Array) -> Array:
        """SU's d1, f1, d2 and f2 (traces, 4), in seconds or in the file's unit of length."""
        lateral = self.axes[1] if self.is_image and len(self.axes) > 1 else Axis(1, 0, 0)
        lateral = lateral.scaled(units.length_factor(lateral.unit, self.length_unit), "")
        divisor = 1 if is_depth(self.axes[0]) else 1000
        return np.column_stack(np.broadcast_arrays(axis.d / divisor, starts / divisor, lateral.d, lateral.o))

    def _reel_header(self, axis: Axis, interval: int) -> bytes:
        """The textual and binary headers."""
        description: dict[str, Any] = {"length": self.length_unit, "unit": self.unit, "keys": self.keys}
        if self.is_image:
            description["axes"] = [dataclasses.astuple(image_axis) for image_axis in self.axes]
        binary_words = {
            segy_bytes.INTERVAL: interval,
            segy_bytes.SAMPLE_COUNT: axis.n,
            segy_bytes.FORMAT: samples.IEEE,
            segy_bytes.SORTING: segy_bytes.STACKED if self.is_stack else 0,
            segy_bytes.LENGTH_UNIT: segy_bytes.LENGTH_CODES.get(self.length_unit, 0),
            segy_bytes.REVISION: 0x0100,  # 1.0
            segy_bytes.FIXED_LENGTH: 1,
        }
        binary = np.zeros(200, ">u2")
        for byte, value in binary_words.items():
            binary[(byte - 1 - segy_bytes.TEXT_BYTES) // 2] = value
        return segy_text.write(axis, is_depth(self.axes[0]), description) + binary.tobytes()


def _put_starts(table: Array, starts: Array, axis: Axis, su: bool) -> None:
    """Store each trace's start, in the unit of `axis`, as its delay. SU also keeps it as a float, unrounded."""
    fits = np.abs(starts).max() < 2**15
    require(fits, f"the origin of axis 1, {axis.o:g} {axis.unit}, does not fit in SEG-Y's delay field")
    words.put_delays(table, starts)
    stored = 1000 * table[:, INDEX["delrt"]] * words.time_factor(table[:, INDEX["tscalar"]])
    if not su and np.abs(stored - starts).max() > _START_ROUNDING * axis.d:
        log.warning(f"the origin of axis 1, {axis.o:g} {axis.unit}, is rounded to {stored[0]:g} in SEG-Y's delay field")


def _stored_words(su: bool) -> list[str]:
    """SU has floats where SEG-Y has the words from cdpx on."""
    return list(INDEX)[: INDEX["cdpx"]] if su else list(INDEX)


def _trace_type(sample_count: int, su: bool) -> np.dtype[Any]:
    """A trace in the file: its header words, then its samples."""
    order = "=" if su else ">"
    fields: list[Any] = [(word, f"{order}i{WIDTHS[INDEX[word]]}") for word in _stored_words(su)]
    if su:
        fields.append(("su_floats", "=f4", (_SU_FLOAT_COUNT,)))
    fields.append(("samples", f"{order}f4", (sample_count,)))
    return np.dtype(fields)


def _interval(axis: Axis, given: Axis) -> int:
    """The word dt: the step of `axis` in thousandths of its unit. `given` is that axis as the user had it."""
    interval = round(axis.d * 1000)
    if is_depth(given):
        remedy = f"thousandths of {axis.unit or 'the unit'}; make the image with another dz=, or write another unit="
    else:
        remedy = "microseconds; resample the traces"
    require(
        0 < interval <= _LARGEST_INTERVAL and abs(interval - axis.d * 1000) * axis.n < _MOST_DRIFT * interval,
        f"d1={given.d:g} cannot be stored: SEG-Y needs a whole number, up to {_LARGEST_INTERVAL}, of {remedy}",
    )
    require(axis.n < 2**16, f"n1={axis.n} is more than SEG-Y's 65535 samples")
    return interval
