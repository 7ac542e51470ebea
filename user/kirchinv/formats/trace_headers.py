"""Trace headers in the layout of Madagascar's sfsegyread, and the geometry that they give."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kirchinv.core.axes import Array, Axis
from kirchinv.core.errors import InputError, log, require
from kirchinv.core.survey import TraceStore

# Bytes of each of the 91 fields of a SEG-Y trace header, in order.
WIDTHS = (
    [4] * 7
    + [2] * 4
    + [4] * 8
    + [2] * 2
    + [4] * 4
    + [2] * 46
    + [4] * 5
    + [2] * 2
    + [4]
    + [2] * 5
    + [4, 2, 4, 2, 2, 4, 4]
)
INDEX = {"tracl": 0, "fldr": 2, "cdp": 5, "trid": 7, "offset": 11, "gelev": 12, "selev": 13, "sdepth": 14}
INDEX |= {"scalel": 19, "scalco": 20, "sx": 21, "sy": 22, "gx": 23, "gy": 24, "counit": 25, "delrt": 35, "ns": 38}
INDEX |= {"dt": 39, "cdpx": 71, "cdpy": 72, "iline": 73, "xline": 74, "tscalar": 82}
_DEAD = (2, 3)  # trace identification codes for dead and dummy traces
_ANGULAR = (2, 3, 4)  # coordinate unit codes for seconds of arc and degrees
_ROWS_AT_ONCE = 2**14


@dataclass(frozen=True)
class HeaderRules:
    """Overrides for headers that are wrong. Depth is z = datum - elevation, and a source lies `sdepth` deeper."""

    scalco: float | None = None
    scalel: float | None = None
    datum: float = 0.0
    checkoffset: bool = True
    t0: float | None = None


@dataclass(frozen=True)
class HeaderGeometry:
    sources: Array
    receivers: Array
    dead: Array
    start: Array  # the time of each trace's first sample


def scale_factor(scalar: Array | float) -> Array:
    """SEG-Y's rule: a positive scalar multiplies, a negative one divides, and zero means 1."""
    size = np.abs(np.asarray(scalar, np.float64)) + (np.asarray(scalar) == 0)
    return np.where(np.asarray(scalar) < 0, 1 / size, size)


def delay_seconds(delrt: Array, scalar: Array) -> Array:
    """Before revision 1 the time scalar's bytes were free, so only its legal values count."""
    return delrt * scale_factor(np.where(np.isin(np.abs(scalar), (10, 100, 1000, 10000)), scalar, 0)) / 1000


def header_geometry(table: TraceStore, time: Axis, rules: HeaderRules, name: str = "head") -> HeaderGeometry:
    """Positions and start times from a table (traces, keys). `time` is the data's axis, in seconds."""
    require(table.shape[1] > INDEX["gy"], f"{name} has n1={table.shape[1]} keys; sfsegyread's layout has 91")
    column = _columns(table)
    require(all(np.isfinite(values).all() for values in column.values()), f"{name} holds NaN or infinite values")
    dead = np.isin(column["trid"], _DEAD)
    require(not dead.all(), f"{name} marks every trace as dead (trid is 2 or 3)")
    across = scale_factor(column["scalco"] if rules.scalco is None else rules.scalco)
    down = scale_factor(column["scalel"] if rules.scalel is None else rules.scalel)
    if not any(column[key].any() for key in ("gx", "gy")) and not column["offset"].any():
        first, second = ("cdpx", "cdpy") if column["cdpx"].any() or column["cdpy"].any() else ("sx", "sy")
        if np.ptp(column[first]) or np.ptp(column[second]):
            log.warning(f"{name} has no receivers or offsets: taking the traces as zero-offset, at {first}, {second}")
            column["sx"], column["sy"] = column["gx"], column["gy"] = column[first], column[second]
    require(
        any(column[key].any() for key in ("sx", "sy", "gx", "gy")),
        f"{name}: all source and receiver coordinates are zero; if they lie at other bytes, "
        "give sfkisegy sx= sy= gx= gy=",
    )
    source_depth = rules.datum + (column["sdepth"] - column["selev"].astype(np.float64)) * down
    sources = np.stack([column["sx"] * across, column["sy"] * across, source_depth], axis=1)
    receivers = np.stack([column["gx"] * across, column["gy"] * across, rules.datum - column["gelev"] * down], axis=1)
    dead |= _unlocated(sources, receivers, dead, name)
    _check_offsets(column, np.hypot(*(receivers - sources)[:, :2].T), ~dead, across, rules, name)
    return HeaderGeometry(sources, receivers, dead, _start_times(column, time, rules, name))


def _unlocated(sources: Array, receivers: Array, dead: Array, name: str) -> Array:
    """Traces with an end at (0, 0) in a survey that lies far from there, as auxiliary traces have."""
    zero = ~dead & ~(sources[:, :2].any(axis=1) & receivers[:, :2].any(axis=1))
    others = np.concatenate([sources[~(dead | zero), :2], receivers[~(dead | zero), :2]])
    if not (
        zero.any() and len(others) > 4 * zero.sum() and np.hypot(*others.T).min() > 3 * np.ptp(others, axis=0).max()
    ):
        return np.zeros_like(dead)
    log.warning(
        f"{name}: {zero.sum()} trace(s) have no coordinates and are left out, the first being {zero.argmax() + 1}"
    )
    return zero


def _columns(table: TraceStore) -> dict[str, Array]:
    count, width = table.shape
    present = {key: i for key, i in INDEX.items() if i < width}
    starts = range(0, count, _ROWS_AT_ONCE)
    kept = np.concatenate(
        [table[np.arange(i, min(count, i + _ROWS_AT_ONCE))][:, list(present.values())] for i in starts]
    )
    return dict.fromkeys(INDEX, np.zeros(count)) | dict(zip(present, kept.T, strict=True))


def _check_offsets(
    column: dict[str, Array], distance: Array, live: Array, factor: Array, rules: HeaderRules, name: str
) -> None:
    stated = np.abs(column["offset"].astype(np.float64))
    compared = live & (stated > 0)
    if not rules.checkoffset:
        return
    angular = np.isin(column["counit"], _ANGULAR).any()
    tolerance = 1 + 2 * factor + 0.05 * stated + 0.02 * stated.max()
    wrong = compared & (np.abs(distance - stated) > tolerance)
    if compared.any() and wrong.sum() <= 0.02 * compared.sum():
        if wrong.any():
            log.warning(f"{name}: in {wrong.sum()} trace(s) offset disagrees with the coordinates, which are used")
        return
    require(
        not angular,
        f"{name}: counit says that the coordinates are angles; project them, or say checkoffset=n if they are lengths",
    )
    if not compared.any():
        return
    i = wrong.argmax()
    remedy = "say scalco= if the scalar is wrong, or checkoffset=n to trust the coordinates"
    ratio = float(np.median((stated * factor / np.maximum(distance, 1e-30))[compared]))
    power = round(np.log10(ratio))
    if abs(power) <= 4 and abs(ratio / 10.0**power - 1) < 0.05:
        remedy = f"scalco={10**power if power >= 0 else -(10**-power)} makes them agree"
    scalar = column["scalco"][i] if rules.scalco is None else rules.scalco
    raise InputError(
        f"{name}: with scalco={scalar:g} source and receiver of trace {i + 1} are {distance[i]:g} apart, "
        f"but its offset is {stated[i]:g}; {remedy}"
    )


def _start_times(column: dict[str, Array], time: Axis, rules: HeaderRules, name: str) -> Array:
    """The data's o1 already holds the delay, so delrt adds only what differs between traces."""
    delay = delay_seconds(column["delrt"], column["tscalar"])
    matches = np.abs(delay - time.o) < 0.01 * time.d
    if rules.t0 is None:
        require(
            matches.any() or time.o != 0,
            f"{name} says that recording began at {delay[0]:g} s (delrt), but the data have o1=0; "
            "give the time of the first sample as t0=",
        )
    reference = delay[matches.argmax()]
    return (time.o if rules.t0 is None else rules.t0) + delay - reference
