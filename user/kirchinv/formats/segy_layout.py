"""Where the traces of a SEG-Y or SU file lie, worked out without being told its kind or its byte order."""

from __future__ import annotations

import os
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kirchinv.core.axes import Array
from kirchinv.core.errors import InputError, require
from kirchinv.formats import samples, segy_bytes
from kirchinv.formats.records import unpack
from kirchinv.formats.segy_bytes import REEL_BYTES, TEXT_BYTES
from kirchinv.formats.spans import Span
from kirchinv.formats.words import HEADER_BYTES
from kirchinv.parameters.surveys import TapeRules

_LABEL_BYTES = 128  # of a tape label, which may come first
_LABEL_REVISIONS = (b"SY1.0", b"SY2.0", b"SY2.1", b"SD1.0")  # in its bytes 5 to 9
_PROBES = 32  # headers that are looked at to see whether all traces have one length
_BYTE_ORDERS = {"big": ">", "little": "<", None: "><"}  # to try, for each endian=
_FORMAT_OF_EACH_WIDTH = (samples.IEEE, 3, 8, 6, 7)  # samples of 4, 2, 1, 8 and 3 bytes
_MOST_TRAILERS = 1000  # blocks at the end of a file that are searched for the start of a stanza
_STANZA_BYTES = 5  # of its heading, which samples will not spell by chance
_MOST_UNMARKED_TRAILERS = 20  # and how many are tried although no stanza starts there


@dataclass(frozen=True)
class SegyLayout:
    """Trace i has its header at byte `places[i]`, and `lengths[i]` samples from byte `firsts[i]`."""

    span: Span
    order: str  # ">" or "<"
    code: int  # the sample format
    reel: bytes  # the textual and binary headers; empty for SU
    places: Array
    firsts: Array
    lengths: Array

    @property
    def revision(self) -> bytes:
        """The major and the minor number, which some writers swap; empty for SU."""
        return self.reel[segy_bytes.REVISION - 1 : segy_bytes.REVISION + 1]

    @property
    def is_revision_2(self) -> bool:
        return 2 in self.revision

    @property
    def stated_traces(self) -> int:
        """How many the binary header says that there are; 0 if it is silent."""
        return self.word(segy_bytes.TRACE_COUNT, "u8") if self.is_revision_2 else 0

    @property
    def stated_format(self) -> int:
        return self.word(segy_bytes.FORMAT)

    def word(self, byte: int, kind: str = "i2") -> Any:
        """A word of the binary header; 0 for SU."""
        return unpack(self.reel, byte, self.order + kind) if self.reel else 0

    def bytes_at(self, places: Array, sizes: Array | int) -> Array:
        """Rows of bytes, padded with zeros to the longest."""
        sizes = np.broadcast_to(sizes, len(places))
        rows = np.zeros((len(places), int(sizes.max())), np.uint8)
        with open(self.span.path, "rb", buffering=0) as file:
            for row, place, size in zip(rows, places.tolist(), sizes.tolist(), strict=True):
                got = os.preadv(file.fileno(), [row[:size].data], self.span.start + place) if size else 0
                require(got == size, f"{self.span.name} became shorter while it was being read")
        return rows

    def raw_samples(self, rows: Array) -> Array:
        return self.bytes_at(self.firsts[rows], self.lengths[rows] * samples.width(self.code))

    def probes(self) -> Array:
        """The numbers of a few traces, spread evenly through the file."""
        return np.unique(np.linspace(0, len(self.places) - 1, _PROBES).astype(int))


def find_layout(span: Span, rules: TapeRules) -> SegyLayout:
    """The one reading of the headers under which the traces fill the file exactly.

    SEG-Y is tried in each byte order, and then SU. A trial is a layout whose traces have not been located yet.
    """
    name = span.name
    size = span.size
    require(size, f"{name} is empty")
    label_bytes = _LABEL_BYTES if _peek(span, 4, 5).upper() in _LABEL_REVISIONS else 0
    reel = _peek(span, label_bytes, REEL_BYTES)
    is_pair_swapped = reel.startswith(bytes([2, 1, 4, 3]), segy_bytes.BYTE_ORDER_MARK - 1)
    require(not is_pair_swapped, f"{name} has its bytes swapped in pairs; dd conv=swab undoes that")
    orders = _BYTE_ORDERS[rules.endian]
    problem = f"{name} is neither SEG-Y, SU nor SEG-2, or is truncated: no reading of its headers fits its {size} bytes"

    trials = [_trial(span, order, 0, reel) for order in orders] if size >= REEL_BYTES else []
    for trial in sorted(trials, key=lambda trial: trial.stated_format not in samples.FORMATS):
        code = rules.format or trial.stated_format
        if code not in samples.FORMATS:
            continue
        layout = _as_segy(replace(trial, code=code), label_bytes)
        if layout:
            return layout
        if trial.stated_format in samples.FORMATS:
            problem = (
                f"{name} is truncated: its {size} bytes are no whole number of traces of "
                f"{trial.word(segy_bytes.SAMPLE_COUNT, 'u2')} samples in format {code}, nor of the lengths in their "
                "headers"
            )

    su_readings = [_as_su(_trial(span, order, rules.format or samples.IEEE, b"")) for order in orders]
    su_layouts = [layout for layout in su_readings if layout]
    if su_layouts:
        return min(su_layouts, key=_exponent_scatter)

    for trial in trials:
        _refuse_wrong_format(trial, label_bytes, name)
    raise InputError(problem)


def _trial(span: Span, order: str, code: int, reel: bytes) -> SegyLayout:
    no_traces = np.zeros(0, np.int64)
    return SegyLayout(span, order, code, reel, no_traces, no_traces, no_traces)


def _refuse_wrong_format(trial: SegyLayout, label_bytes: int, name: str) -> None:
    """Stop, and name the format, if the traces would fill the file with samples of another width."""
    for code in _FORMAT_OF_EACH_WIDTH:
        layout = _as_segy(replace(trial, code=code), label_bytes)
        if not layout:
            continue
        if code == samples.IEEE:
            code = samples.float_format(layout.raw_samples(layout.probes()), samples.IBM, layout.order) or code
        raise InputError(
            f"{name}: the sample format at byte 3225, {trial.stated_format}, does not fit the file; "
            f"its samples have {samples.width(code)} bytes, and format={code} would read them"
        )


def _as_segy(trial: SegyLayout, label_bytes: int) -> SegyLayout | None:
    """The traces of a SEG-Y file: of the readings that fill it, the first with the stated number, or else the first."""
    first_reading = None
    for start, end in _extents(trial, label_bytes):
        layout = _between(trial, start, end, _extra_headers(trial, start))
        if layout and trial.stated_traces in (0, len(layout.places)):
            return layout
        first_reading = first_reading or layout
    return first_reading


def _extra_headers(trial: SegyLayout, start: int) -> int:
    """How many additional headers a trace has.

    Revision 2.0 counts them in four bytes and 2.1 in two, but writers use either under both numbers.
    """
    if not trial.is_revision_2:
        return 0
    in_two_bytes = trial.word(segy_bytes.EXTRA_HEADERS, "i2")
    in_four_bytes = trial.word(segy_bytes.EXTRA_HEADERS, "i4")
    if in_two_bytes > 0:
        return int(in_two_bytes)
    is_named = _holds(_peek(trial.span, start + HEADER_BYTES, HEADER_BYTES)[-8:], segy_bytes.EXTENSION_NAME)
    if is_named:
        return max(int(in_four_bytes), 1)
    # In revision 2.1, the last two of the four bytes are the type of survey.
    return 0 if trial.revision == bytes([2, 1]) else max(int(in_four_bytes), 0)


def _between(trial: SegyLayout, start: int, end: int, extra_headers: int) -> SegyLayout | None:
    """Traces of one length, or each of its stated length; None if neither fills the bytes from `start` to `end`."""
    reel_lengths = [trial.word(segy_bytes.SAMPLE_COUNT, "u2")]
    if trial.is_revision_2:
        reel_lengths.insert(0, trial.word(segy_bytes.LONG_SAMPLE_COUNT, "i4"))
    uniform = None
    for length in *reel_lengths, _length_stated_at(trial, start):
        uniform = uniform or _of_one_length(trial, start, end, length, extra_headers)
    if uniform and not extra_headers and _probed_lengths_agree(uniform):
        return uniform
    return _of_stated_lengths(trial, start, end, next(filter(None, reel_lengths), 0), extra_headers) or uniform


def _as_su(trial: SegyLayout) -> SegyLayout | None:
    size = trial.span.size
    uniform = _of_one_length(trial, 0, size, _length_stated_at(trial, 0), extra_headers=0)
    if uniform and _probed_lengths_agree(uniform):
        return uniform
    return _of_stated_lengths(trial, 0, size, default_length=0, extra_headers=0)


def _extents(trial: SegyLayout, label_bytes: int) -> Iterator[tuple[int, int]]:
    """The bytes where the traces may start and end, given the textual headers before them and the trailers after."""
    size = trial.span.size
    reel_end = label_bytes + REEL_BYTES
    extended_texts = trial.word(segy_bytes.EXTENDED_TEXTS)
    if extended_texts == -1:
        blocks = (_peek(trial.span, start, TEXT_BYTES) for start in range(reel_end, size, TEXT_BYTES))
        extended_texts = next((count for count, block in enumerate(blocks, 1) if _holds(block, "endtext")), 0)
    # Before revision 1 the count of extended headers was a free field, and may hold anything.
    starts = [reel_end + TEXT_BYTES * max(extended_texts, 0), reel_end]
    trailer_counts = [0]
    if trial.is_revision_2:
        if first_trace := trial.word(segy_bytes.FIRST_TRACE, "u8"):
            starts = [first_trace, first_trace + label_bytes, *starts]
        trailers = trial.word(segy_bytes.TRAILERS, "i4")
        trailer_counts = _possible_trailer_counts(trial.span, trailers)
    for start in dict.fromkeys(starts):
        for trailers in dict.fromkeys(trailer_counts):
            end = size - TEXT_BYTES * trailers
            if start < end:
                yield start, end


def _possible_trailer_counts(span: Span, stated: int) -> list[int]:
    """Likeliest first. A stanza starts with two brackets. A `stated` number of -1 means that it is not known."""
    counts = range(1, min(span.size // TEXT_BYTES, _MOST_TRAILERS) + 1)
    with span.opened() as file:
        marked = []
        for count in reversed(counts):
            file.seek(span.size - TEXT_BYTES * count)
            if _is_stanza(file.read(_STANZA_BYTES)):
                marked.append(count)
    if stated < 0:
        return [*marked, 0, *counts[:_MOST_UNMARKED_TRAILERS]]
    # Some writers count stanzas, and not their blocks.
    return [*(count for count in marked if count > stated > 0), stated, 0, *marked]


def _is_stanza(raw: bytes) -> bool:
    texts = [raw.decode(encoding) for encoding in ("latin-1", "cp037")]
    return any(text.startswith("((") and text.isascii() and text.isprintable() for text in texts)


def _of_one_length(trial: SegyLayout, start: int, end: int, length: int, extra_headers: int) -> SegyLayout | None:
    """Traces of `length` samples, if they fill the bytes from `start` to `end`."""
    header_bytes = HEADER_BYTES * (1 + extra_headers)
    trace_bytes = header_bytes + length * samples.width(trial.code)
    if length <= 0 or (end - start) % trace_bytes:
        return None
    places = np.arange(start, end, trace_bytes)
    return replace(trial, places=places, firsts=places + header_bytes, lengths=np.full(len(places), length))


def _of_stated_lengths(
    trial: SegyLayout, start: int, end: int, default_length: int, extra_headers: int
) -> SegyLayout | None:
    """Traces that are each as long as their header says, if they fill the bytes from `start` to `end`."""
    order = trial.order
    traces = []
    place = start
    with open(trial.span.path, "rb", buffering=0) as file:
        while place + HEADER_BYTES <= end:
            headers = os.pread(file.fileno(), 2 * HEADER_BYTES, trial.span.start + place)
            headers = headers.ljust(2 * HEADER_BYTES, b"\0")
            length = unpack(headers, segy_bytes.TRACE_SAMPLE_COUNT, order + "u2") or default_length
            extras = extra_headers
            if extra_headers and _holds(headers[-8:], segy_bytes.EXTENSION_NAME):
                extension = headers[HEADER_BYTES:]
                length = unpack(extension, segy_bytes.EXTENSION_SAMPLE_COUNT, order + "u4") or length
                extras = unpack(extension, segy_bytes.EXTENSION_EXTRA_HEADERS, order + "u2") or extra_headers
            if length <= 0:
                return None
            first_sample = place + HEADER_BYTES * (1 + extras)
            traces.append((place, first_sample, length))
            place = first_sample + length * samples.width(trial.code)
    if place != end or not traces:
        return None
    places, firsts, lengths = np.array(traces).T
    return replace(trial, places=places, firsts=firsts, lengths=lengths)


def _length_stated_at(trial: SegyLayout, place: int) -> int:
    """The number of samples in the trace header that starts at byte `place`."""
    return unpack(_peek(trial.span, place, HEADER_BYTES), segy_bytes.TRACE_SAMPLE_COUNT, trial.order + "u2")


def _probed_lengths_agree(layout: SegyLayout) -> bool:
    places = layout.places[layout.probes()] + segy_bytes.TRACE_SAMPLE_COUNT - 1
    return len(np.unique(layout.bytes_at(places, 2).view("u2"))) == 1


def _exponent_scatter(layout: SegyLayout) -> float:
    """The mean size of the samples' binary exponents, which is large if their bytes are swapped.

    It decides the byte order of an SU file whose sample count reads the same both ways.
    """
    values = samples.decode(layout.raw_samples(layout.probes()), layout.code, layout.order)
    exponents = values[values != 0].view(np.uint32) >> 23 & 255
    return float(np.abs(exponents - 127.0).mean()) if exponents.size else 0.0


def _holds(raw: bytes, word: str) -> bool:
    """Whether the bytes hold a word in ASCII or EBCDIC, in either case."""
    return any(word.lower() in raw.decode(encoding).lower() for encoding in ("latin-1", "cp037"))


def _peek(span: Span, start: int, count: int) -> bytes:
    return span.read(start, count).ljust(count, b"\0")
