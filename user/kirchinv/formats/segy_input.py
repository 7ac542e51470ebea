"""Reading SEG-Y and SU files without being told their byte order or layout."""

from __future__ import annotations

import os
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from kirchinv.core.axes import Array, Axis
from kirchinv.core.errors import InputError, log, require
from kirchinv.formats.rows import FileRows
from kirchinv.formats.trace_headers import INDEX, WIDTHS, delay_seconds

_TEXT, _REEL, _TRACE_HEADER = 3200, 3600, 240
# Format code: numpy type, or the width of a type that numpy lacks.
_FORMATS: dict[int, str | int] = {1: 4, 2: "i4", 3: "i2", 4: 4, 5: "f4", 6: "f8", 7: 3, 8: "i1", 9: "i8"}
_FORMATS |= {10: "u4", 11: "u2", 12: "u8", 15: 3, 16: "u1"}
_BYTES_AT_ONCE = 2**23


@dataclass(frozen=True)
class SegyFile:
    """The layout of a file: `count` traces of `ns` samples in format `code`, from byte `start`."""

    path: str
    order: str  # ">" or "<"
    code: int
    start: int
    count: int
    ns: int
    interval: float  # microseconds, from the binary header; 0 if it is not there
    unit: str = ""

    def time_axis(self, dt: float | None, name: str) -> Axis:
        first = self._headers(next(self._records())[:1], {})[0]
        own = int(first[INDEX["dt"]])
        if dt is None:
            if not (self.interval or own):
                log.warning(f"{name} states no sample interval, so 0.004 s is assumed; give the right one as dt=")
            require(
                not (self.interval and own) or abs(own - self.interval) < 1,
                f"{name}: the binary header says {self.interval:g} us between samples and the traces {own} us; "
                "give the right one, in seconds, as dt=",
            )
            dt = (self.interval or own or 4000) / 1e6
        return Axis(self.ns, float(delay_seconds(first[INDEX["delrt"]], first[INDEX["tscalar"]])), dt, "Time", "s")

    def headers(self, moved: dict[str, int]) -> Array:
        """The table (traces, 91). `moved` gives the first byte, from 1, of fields that are not in their usual place."""
        return np.concatenate([self._headers(records, moved) for records in self._records()])

    def samples(self) -> Iterator[Array]:
        """The traces as float32, a batch at a time."""
        for records in self._records():
            yield self._decode(np.ascontiguousarray(records[:, _TRACE_HEADER:]))

    def _records(self) -> Iterator[Array]:
        size = _TRACE_HEADER + self.ns * _width(self.code)
        rows, step = FileRows(self.path, self.start, np.dtype("u1"), (self.count, size)), max(1, _BYTES_AT_ONCE // size)
        for first in range(0, self.count, step):
            yield rows[np.arange(first, min(self.count, first + step))]

    def _headers(self, records: Array, moved: dict[str, int]) -> Array:
        starts = np.cumsum([0, *WIDTHS[:-1]])
        for key, byte in moved.items():
            require(1 <= byte <= 241 - WIDTHS[INDEX[key]], f"{key}={byte} is not a byte of the 240-byte trace header")
            starts[INDEX[key]] = byte - 1
        table = np.empty((len(records), len(WIDTHS)), np.int32)
        for i, (start, width) in enumerate(zip(starts, WIDTHS, strict=True)):
            kind = "u" if i in (INDEX["ns"], INDEX["dt"]) else "i"
            table[:, i] = records[:, start : start + width].view(f"{self.order}{kind}{width}")[:, 0]
        return table

    def _decode(self, raw: Array) -> Array:
        kind = _FORMATS[self.code]
        if isinstance(kind, str):
            return raw.view(self.order + kind).astype(np.float32)
        parts = raw.reshape(len(raw), self.ns, kind)[..., :: 1 if self.order == ">" else -1]
        if self.code == 1:
            from segyio import _segyio, tools  # noqa: F401 (tools needs the extension, and does not load it)

            return np.asarray(tools.native(np.ascontiguousarray(parts).view(np.float32)[..., 0], format=1))
        parts = parts.astype(np.int32)
        if self.code == 4:  # a zero byte, a gain exponent, then sign and magnitude
            magnitude = np.ldexp((parts[..., 2] & 127) << 8 | parts[..., 3], -parts[..., 1])
            return np.where(parts[..., 2] > 127, -magnitude, magnitude).astype(np.float32)
        whole = parts[..., 0] << 16 | parts[..., 1] << 8 | parts[..., 2]
        return (whole - (whole >> 23 << 24) * (self.code == 7)).astype(np.float32)


def open_segy(path: str, name: str, endian: str | None = None) -> SegyFile:
    """Work out the layout: the one reading of the headers under which the traces fill the file exactly."""
    size = os.path.getsize(path)
    require(size, f"{name} is empty")
    with open(path, "rb") as file:
        top = file.read(_REEL).ljust(_REEL, b"\0")
    orders = {"big": ">", "little": "<", None: "><"}[endian]
    problem = f"{name} is neither SEG-Y nor SU, or is truncated: no reading of its headers fits its {size} bytes"
    for order in orders:
        if size >= _REEL and _number(top, 3225, order + "i2") in _FORMATS:
            try:
                return _segy_layout(path, name, top, order, size)
            except InputError as error:
                problem = str(error)
    fitting = [found for order in orders if (found := _su_layout(path, top, order, size))]
    require(fitting, problem)
    return min(fitting, key=_strangeness)


def _segy_layout(path: str, name: str, top: bytes, order: str, size: int) -> SegyFile:
    code, extended = int(_number(top, 3225, order + "i2")), int(_number(top, 3505, order + "i2"))
    revision_2 = top[3500] == 2 or top[3501] == 2
    require(
        not (revision_2 and _number(top, 3507, order + "i4") > 0),
        f"{name} has additional trace headers (SEG-Y revision 2), which are not supported",
    )
    if extended == -1:
        extended = _count_text_headers(path, name)
    interval = _number(top, 3217, order + "u2")
    stated = [int(_number(top, 3221, order + "u2"))]
    if revision_2:
        interval = _number(top, 3273, order + "f8") or interval
        stated.insert(0, int(_number(top, 3269, order + "i4")))
    unit = {1: "m", 2: "ft"}.get(int(_number(top, 3255, order + "i2")), "")
    # Before revision 1 the count of extended headers was a free field, and may hold anything.
    for start in dict.fromkeys([_REEL + _TEXT * max(extended, 0), _REEL]):
        own = _number(_peek(path, start, _TRACE_HEADER), 115, order + "u2")
        for ns in (*stated, int(own)):
            count, rest = divmod(size - start, _TRACE_HEADER + max(ns, 0) * _width(code))
            if ns > 0 and count > 0 and not rest:
                return SegyFile(path, order, code, start, count, ns, interval, unit)
    raise InputError(
        f"{name} is truncated, or its traces differ in length: {size} bytes are no whole number of "
        f"traces of {stated[-1]} samples"
    )


def _su_layout(path: str, top: bytes, order: str, size: int) -> SegyFile | None:
    ns = int(_number(top, 115, order + "u2"))
    count, rest = divmod(size, _TRACE_HEADER + 4 * ns)
    if not ns or rest or _number(_peek(path, size - size // count, _TRACE_HEADER), 115, order + "u2") != ns:
        return None
    return SegyFile(path, order, 5, 0, count, ns, 0.0)


def _strangeness(file: SegyFile) -> float:
    """For a sample count that reads the same both ways: swapped floats have wildly scattered exponents."""
    samples = next(file.samples())
    exponents = samples[samples != 0].view(np.uint32) >> 23 & 255
    return float(np.abs(exponents - 127.0).mean()) if exponents.size else 0.0


def _count_text_headers(path: str, name: str) -> int:
    for count in range(1, os.path.getsize(path) // _TEXT):
        block = _peek(path, _REEL + _TEXT * (count - 1), _TEXT)
        if any("endtext" in block.decode(code).lower() for code in ("latin-1", "cp037")):
            return count
    raise InputError(f"{name}: its extended text headers have no EndText stanza")


def _peek(path: str, start: int, count: int) -> bytes:
    with open(path, "rb") as file:
        file.seek(start)
        return file.read(count).ljust(count, b"\0")


def _number(raw: bytes, byte: int, kind: str) -> Any:
    return np.frombuffer(raw, kind, 1, byte - 1)[0].item()


def _width(code: int) -> int:
    kind = _FORMATS[code]
    return kind if isinstance(kind, int) else np.dtype(kind).itemsize
