"""Where the traces of a SEG-Y or SU file lie, worked out without being told its kind or its byte order."""

from __future__ import annotations

import os
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kirchinv.core.axes import Array
from kirchinv.core.errors import InputError, require
from kirchinv.formats import samples
from kirchinv.formats.records import unpack
from kirchinv.formats.words import HEADER_BYTES
from kirchinv.parameters.surveys import TapeRules

TEXT, REEL = 3200, 3600
EXTENSION = "SEG00001"  # the name of revision 2's first additional trace header
_LABEL = 128  # bytes of a tape label, which may come first
_PROBES = 32  # headers that are looked at to see whether all traces have one length


@dataclass(frozen=True)
class SegyLayout:
    """Trace i has its header at byte `places[i]`, and `lengths[i]` samples from byte `firsts[i]`."""

    path: str
    order: str  # ">" or "<"
    code: int
    reel: bytes  # the textual and binary headers; empty for SU
    places: Array
    firsts: Array
    lengths: Array

    @property
    def is_revision_2(self) -> bool:
        return bool(self.reel) and 2 in self.reel[3500:3502]

    def word(self, byte: int, kind: str = "i2") -> Any:
        """A word of the binary header; 0 for SU."""
        return unpack(self.reel, byte, self.order + kind) if self.reel else 0

    def bytes_at(self, places: Array, sizes: Array | int) -> Array:
        """Rows of bytes, padded with zeros to the longest."""
        sizes = np.broadcast_to(sizes, len(places))
        rows = np.zeros((len(places), int(sizes.max())), np.uint8)
        with open(self.path, "rb", buffering=0) as file:
            for row, place, size in zip(rows, places.tolist(), sizes.tolist(), strict=True):
                got = os.preadv(file.fileno(), [row[:size].data], place) if size else 0
                require(got == size, f"{self.path} became shorter while it was being read")
        return rows

    def raw_samples(self, rows: Array) -> Array:
        return self.bytes_at(self.firsts[rows], self.lengths[rows] * samples.width(self.code))

    def probes(self) -> Array:
        return np.unique(np.linspace(0, len(self.places) - 1, _PROBES).astype(int))


def find_layout(path: str, name: str, rules: TapeRules) -> SegyLayout:
    """The one reading of the headers under which the traces fill the file exactly."""
    size, nothing = os.path.getsize(path), np.zeros(0, np.int64)
    require(size, f"{name} is empty")
    label = _LABEL if _peek(path, 4, 5).upper() in (b"SY1.0", b"SY2.0", b"SY2.1", b"SD1.0") else 0
    reel, orders = _peek(path, label, REEL), {"big": ">", "little": "<", None: "><"}[rules.endian]
    require(reel[3296:3300] != bytes([2, 1, 4, 3]), f"{name} has its bytes swapped in pairs; dd conv=swab undoes that")
    problem = f"{name} is neither SEG-Y, SU nor SEG-2, or is truncated: no reading of its headers fits its {size} bytes"
    trials = [SegyLayout(path, order, 0, reel, nothing, nothing, nothing) for order in orders if size >= REEL]
    for trial in sorted(trials, key=lambda trial: trial.word(3225) not in samples.FORMATS):
        if (code := rules.format or trial.word(3225)) in samples.FORMATS:
            if found := _segy(replace(trial, code=code), label):
                return found
            if trial.word(3225) in samples.FORMATS:
                problem = (
                    f"{name} is truncated: its {size} bytes are no whole number of traces of "
                    f"{trial.word(3221, 'u2')} samples in format {code}, nor of the lengths in their headers"
                )
    blank = [SegyLayout(path, order, rules.format or samples.IEEE, b"", nothing, nothing, nothing) for order in orders]
    if fitting := [found for trial in blank if (found := _su(trial))]:
        return min(fitting, key=_strangeness)
    for trial in trials:
        for code in samples.IEEE, 3, 8, 6, 7:
            if found := _segy(replace(trial, code=code), label):
                if code == samples.IEEE:
                    code = samples.float_format(found.raw_samples(found.probes()), samples.IBM, found.order) or code
                raise InputError(
                    f"{name}: the sample format at byte 3225, {trial.word(3225)}, does not fit the file; "
                    f"its samples have {samples.width(code)} bytes, and format={code} would read them"
                )
    raise InputError(problem)


def _segy(trial: SegyLayout, label: int) -> SegyLayout | None:
    stated, extra = [trial.word(3221, "u2")], 0
    if trial.is_revision_2:
        stated.insert(0, trial.word(3269, "i4"))
        # Revision 2.1 shortened the count of additional headers to two bytes.
        extra = max(trial.word(3507) if trial.reel[3500:3502] == b"\2\1" else trial.word(3507, "i4"), 0)
    for start, end in _extents(trial, label):
        own = unpack(_peek(trial.path, start, HEADER_BYTES), 115, trial.order + "u2")
        fixed = next(filter(None, (_fixed(trial, start, end, ns, extra) for ns in (*stated, own))), None)
        if fixed and not extra and len(_stated_lengths(fixed)) == 1:
            return fixed
        if found := _walked(trial, start, end, next(filter(None, stated), 0), extra) or fixed:
            return found
    return None


def _extents(trial: SegyLayout, label: int) -> Iterator[tuple[int, int]]:
    """Where the traces may start and end, given the textual headers before them and the trailers after."""
    size, extended = os.path.getsize(trial.path), trial.word(3505)
    if extended == -1:
        blocks = (_peek(trial.path, start, TEXT) for start in range(label + REEL, size, TEXT))
        extended = next((i for i, block in enumerate(blocks, 1) if _holds(block, "endtext")), 0)
    # Before revision 1 the count of extended headers was a free field, and may hold anything.
    starts, trailers = [label + REEL + TEXT * max(extended, 0), label + REEL], [0]
    if trial.is_revision_2:
        starts.insert(0, trial.word(3521, "u8") or starts[0])
        count = trial.word(3529, "i4")
        trailers = [count, 0] if count >= 0 else _counts_of_trailers(trial.path, size)
    for start in dict.fromkeys(starts):
        yield from ((start, size - TEXT * count) for count in dict.fromkeys(trailers) if start < size - TEXT * count)


def _counts_of_trailers(path: str, size: int) -> list[int]:
    """If their number is not stated: each stanza starts with two brackets."""
    counts = range(min(size // TEXT, 1000), 0, -1)
    return [*(count for count in counts if _holds(_peek(path, size - TEXT * count, 2), "((")), 0, *counts[::-1][:20]]


def _fixed(trial: SegyLayout, start: int, end: int, ns: int, extra: int) -> SegyLayout | None:
    headers = HEADER_BYTES * (1 + extra)
    size = headers + max(ns, 0) * samples.width(trial.code)
    if ns <= 0 or (end - start) % size:
        return None
    places = np.arange(start, end, size)
    return replace(trial, places=places, firsts=places + headers, lengths=np.full(len(places), ns))


def _walked(trial: SegyLayout, start: int, end: int, usual: int, extra: int) -> SegyLayout | None:
    """Trace by trace, each as long as its own header says."""
    found, order = [], trial.order
    with open(trial.path, "rb", buffering=0) as file:
        while start + HEADER_BYTES <= end:
            header = os.pread(file.fileno(), 2 * HEADER_BYTES, start).ljust(2 * HEADER_BYTES, b"\0")
            ns, more = unpack(header, 115, order + "u2") or usual, extra
            if extra and _holds(header[-8:], EXTENSION):
                ns = unpack(header, HEADER_BYTES + 137, order + "u4") or ns
                more = unpack(header, HEADER_BYTES + 157, order + "u2") or extra
            if ns <= 0:
                return None
            found.append((start, start + HEADER_BYTES * (1 + more), ns))
            start = found[-1][1] + ns * samples.width(trial.code)
    if start != end or not found:
        return None
    places, firsts, lengths = np.array(found).T
    return replace(trial, places=places, firsts=firsts, lengths=lengths)


def _su(trial: SegyLayout) -> SegyLayout | None:
    size, ns = os.path.getsize(trial.path), unpack(_peek(trial.path, 0, HEADER_BYTES), 115, trial.order + "u2")
    fixed = _fixed(trial, 0, size, ns, 0)
    return fixed if fixed and len(_stated_lengths(fixed)) == 1 else _walked(trial, 0, size, 0, 0)


def _stated_lengths(layout: SegyLayout) -> Array:
    return np.unique(layout.bytes_at(layout.places[layout.probes()] + 114, 2).view("u2"))


def _strangeness(layout: SegyLayout) -> float:
    """For a sample count that reads the same both ways: swapped floats have wildly scattered exponents."""
    values = samples.decode(layout.raw_samples(layout.probes()), layout.code, layout.order)
    exponents = values[values != 0].view(np.uint32) >> 23 & 255
    return float(np.abs(exponents - 127.0).mean()) if exponents.size else 0.0


def _holds(raw: bytes, word: str) -> bool:
    """In ASCII or EBCDIC, in either case."""
    return any(word.lower() in raw.decode(code).lower() for code in ("latin-1", "cp037"))


def _peek(path: str, start: int, count: int) -> bytes:
    with open(path, "rb") as file:
        file.seek(start)
        return file.read(count).ljust(count, b"\0")
