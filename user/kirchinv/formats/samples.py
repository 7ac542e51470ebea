"""SEG-Y's sample formats, and telling IBM floats from IEEE ones."""

from __future__ import annotations

import numpy as np

from kirchinv.core.axes import Array

IBM, IEEE = 1, 5
# Format code: numpy type, or the width of a type that numpy lacks.
FORMATS: dict[int, str | int] = {1: 4, 2: "i4", 3: "i2", 4: 4, 5: "f4", 6: "f8", 7: 3, 8: "i1", 9: "i8"}
FORMATS |= {10: "u4", 11: "u2", 12: "u8", 15: 3, 16: "u1"}
FLOATS = (IBM, IEEE, 6)
_ENOUGH = 300  # distinct values: a twelfth of IEEE floats start with a zero digit, so some of these would


def width(code: int) -> int:
    kind = FORMATS[code]
    return kind if isinstance(kind, int) else np.dtype(kind).itemsize


def decode(raw: Array, code: int, order: str) -> Array:
    """Rows of bytes as float32."""
    kind, raw = FORMATS[code], np.ascontiguousarray(raw)
    with np.errstate(over="ignore", invalid="ignore"):
        if isinstance(kind, str):
            return raw.view(order + kind).astype(np.float32)
        if code == IBM:  # a sign, an exponent of 16, and a fraction that may start with zeros
            word = raw.view(order + "u4").astype(np.uint32)
            size = np.ldexp((word & 0xFFFFFF).astype(np.float32), 4 * (word >> 24 & 127).astype(np.int32) - 280)
            return np.where(word >> 31, -size, size)
    parts = raw.reshape(len(raw), -1, kind)[..., :: 1 if order == ">" else -1].astype(np.int32)
    if code == 4:  # a zero byte, a gain exponent, then sign and magnitude
        magnitude = np.ldexp((parts[..., 2] & 127) << 8 | parts[..., 3], -parts[..., 1])
        return np.where(parts[..., 2] > 127, -magnitude, magnitude).astype(np.float32)
    whole = parts[..., 0] << 16 | parts[..., 1] << 8 | parts[..., 2]
    return (whole - (whole >> 23 << 24) * (code == 7)).astype(np.float32)


def float_format(raw: Array, stated: int, order: str) -> int | None:
    """IBM or IEEE, whichever some traces plainly are; None if they are odd for the stated one, but not plainly so.

    IBM floats are nearly always normalised, so that their first digit is not zero. Where some are not, the right
    reading is the one that gives smoother traces.
    """
    words = np.unique(np.ascontiguousarray(raw).view(order + "u4"))
    words = words[words & 0x7FFFFFFF != 0]
    if not len(words):
        return stated
    unnormalised = np.mean(words & 0xF00000 == 0)
    if stated == IEEE:
        varied = len(words) >= _ENOUGH and len(np.unique(words >> 24 & 127)) >= 3 and len(np.unique(words >> 31)) == 2
        return IBM if varied and not unnormalised else IEEE
    if unnormalised < 0.01:
        return IBM
    ibm, ieee = (_roughness(decode(raw, code, order)) for code in (IBM, IEEE))
    return IEEE if ieee < 0.7 * ibm else IBM if ibm < 0.7 * ieee else None


def _roughness(traces: Array) -> float:
    values = np.nan_to_num(traces.astype(np.float64), nan=1e38)
    values = values[np.ptp(values, axis=1) > 0]
    if not len(values) or values.shape[1] < 8:
        return 0.0
    return float(np.mean(np.abs(np.diff(values, 4)).sum(axis=1) / np.abs(np.diff(values)).sum(axis=1)))
