"""SEG-2, the format of engineering seismographs and ground radar. Reference: Pullan, Geophysics 55 (1990)."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from kirchinv.core import units
from kirchinv.core.axes import Array
from kirchinv.core.errors import InputError, log, require
from kirchinv.formats import words
from kirchinv.formats.records import Records, unpack
from kirchinv.formats.words import INDEX

MAGIC = {b"\x55\x3a": "<", b"\x3a\x55": ">"}
_TRACE = 0x4422
_TYPES = {1: "i2", 2: "i4", 4: "f4", 5: "f8"}
_PACKED = 3  # four samples in ten bytes
_KINDS = {"SEISMIC_DATA": 1, "RADAR_DATA": 1, "DEAD": 2, "UPHOLE": 5, "TEST_DATA": 3}  # as SEG-Y's trid


def open_seg2(path: str, name: str, number: int) -> Records:
    """`number` counts the records of a survey, for a file that does not number its shot."""
    raw = Path(path).read_bytes()
    order = MAGIC[raw[:2]]
    try:
        places = np.frombuffer(raw, order + "u4", unpack(raw, 7, order + "u2"), 32).tolist()
        require(places, f"{name} is SEG-2, but holds no traces")
        general = _strings(raw[32 + unpack(raw, 5, order + "u2") : places[0]], order)
        entries = [general | _strings(raw[at + 32 : at + unpack(raw, at + 3, order + "u2")], order) for at in places]
        lengths = np.array([len(_samples(raw, at, order)) for at in places])
        return _records(path, name, number, places, entries, lengths)
    except InputError:
        raise
    except (ValueError, IndexError) as error:
        raise InputError(f"{name} is SEG-2, but is truncated or damaged ({str(error)[:60]})") from None


def _records(
    path: str, name: str, number: int, places: list[int], entries: list[dict[str, str]], lengths: Array
) -> Records:
    def numbers(key: str, default: float = 0.0, count: int = 1) -> Array:
        rows = [
            [*map(float, entry.get(key, "").replace(",", ".").split()[:count]), *[default] * count] for entry in entries
        ]
        return np.array([row[:count] for row in rows]).T

    table = words.blank_table(len(places))
    table[:, INDEX["fldr"]] = numbers("SHOT_SEQUENCE_NUMBER", number)[0]
    table[:, INDEX["tracf"]] = np.where(numbers("CHANNEL_NUMBER")[0], numbers("CHANNEL_NUMBER")[0], table[:, 0])
    table[:, INDEX["trid"]] = [_KINDS.get(entry.get("TRACE_TYPE", "").upper(), 1) for entry in entries]
    (sx, sy, sz), (gx, gy, gz) = (numbers(f"{end}_LOCATION", count=3) for end in ("SOURCE", "RECEIVER"))
    words.put_scaled(table, "scalco", {"sx": sx, "sy": sy, "gx": gx, "gy": gy})
    words.put_scaled(table, "scalel", {"selev": sz, "gelev": gz})
    words.put_delays(table, 1000 * numbers("DELAY")[0])
    stacks, descaling = np.maximum(numbers("STACK", 1)[0], 1), numbers("DESCALING_FACTOR", 1)[0]
    table[:, INDEX["nvs"]] = stacks
    gains = np.where(descaling, descaling, 1) / stacks * np.where(numbers("POLARITY", 1)[0] < 0, -1, 1)
    if any(entry.get("AMPLITUDE_RECOVERY", "NONE").upper() != "NONE" for entry in entries):
        log.warning(f"{name} says by AMPLITUDE_RECOVERY that gain has been applied, so amplitudes will not be R")

    def read(rows: Array) -> Array:
        raw, traces = Path(path).read_bytes(), np.zeros((len(rows), lengths[rows].max()), np.float32)
        for trace, row in zip(traces, rows, strict=True):
            trace[: lengths[row]] = _samples(raw, places[row], MAGIC[raw[:2]]) * gains[row]
        return traces

    unit = units.length_unit(entries[0].get("UNITS", ""))
    return Records(name, table, lengths, numbers("SAMPLE_INTERVAL")[0], numbers("DELAY")[0], read, unit)


def _strings(block: bytes, order: str) -> dict[str, str]:
    """Each starts with the distance to the next, and holds a keyword and its value."""
    found = {}
    while len(block) > 2 and (size := unpack(block, 1, order + "u2")) > 2:
        key, *value = block[2:size].replace(b"\0", b" ").decode("latin-1").split() or [""]
        found[key.upper()], block = " ".join(value), block[size:]
    return found


def _samples(raw: bytes, at: int, order: str) -> Array:
    count, code, first = unpack(raw, at + 9, order + "u4"), raw[at + 12], at + unpack(raw, at + 3, order + "u2")
    if unpack(raw, at + 1, order + "u2") != _TRACE or code not in (*_TYPES, _PACKED):
        raise ValueError(f"no trace starts at byte {at}")
    if code != _PACKED:
        return np.frombuffer(raw, order + _TYPES[code], count, first)
    groups = np.frombuffer(raw, order + "i2", -(-count // 4) * 5, first).reshape(-1, 5).astype(np.int64)
    exponents, fractions = groups[:, :1] >> np.arange(0, 16, 4) & 15, groups[:, 1:]
    return np.ldexp(fractions + (fractions < 0), exponents).ravel()[:count]  # in ones' complement
