"""A survey's field files, however many and of whatever format, as one list of traces with their headers."""

from __future__ import annotations

import contextlib
import glob
import logging
import math
import os
import re
from collections.abc import Iterator, Sequence
from fractions import Fraction

import numpy as np

from kirchinv.core import notes, units
from kirchinv.core.axes import Array, Axis, Blocks, Field, Window
from kirchinv.core.errors import InputError, log, require
from kirchinv.core.gathers import is_gather
from kirchinv.core.machine import require_memory
from kirchinv.core.numerics import SINGLE_ROUNDING
from kirchinv.formats import seg2, vibroseis
from kirchinv.formats.archives import Unpacker, natural_order
from kirchinv.formats.cards import START_BYTES
from kirchinv.formats.datapath import datapath, temporary_folder
from kirchinv.formats.foreign import refuse_as_traces
from kirchinv.formats.header_remarks import is_seismic
from kirchinv.formats.records import Records
from kirchinv.formats.segy_input import open_segy
from kirchinv.formats.segy_output import image_headers
from kirchinv.formats.spans import Span
from kirchinv.formats.words import BYTES_PER_HEADER, INDEX
from kirchinv.parameters.surveys import TapeRules

_SAMPLES_IN_A_PIECE = 2**21  # the traces of a piece are resampled at one length, so its size can change their ends
_USUAL_INTERVAL = 0.004  # seconds
_SAME_STEP = 1e-3  # relative: the word dt is rounded to a microsecond
_LARGEST_DENOMINATOR = 1000  # of a resampling ratio, which sets the length of its filter
_KAISER_BETA = 7.0  # of that filter: its side lobes are some 70 dB down
_NUMBER = re.compile(r"(?<!byte )\b\d[\d.]*")  # in a remark; that of a byte says which remark it is


def tape_paths(given: str) -> list[str]:
    """The paths of a name, of a pattern such as shot*.dat, or of a list of those between commas or colons."""
    if not given or os.path.exists(given):
        return [given] if given else []
    paths = []
    separator = "," if "," in given else ":"
    for pattern in filter(None, given.split(separator)):
        matches = [pattern] if os.path.exists(pattern) else sorted(glob.glob(pattern), key=natural_order)
        require(matches, f"tape={pattern}: No such file (to write one, say write=y)")
        paths += matches
    return paths


class Tape:
    """Traces on the finest interval and the greatest length among them. `files` holds the copies of compressed ones."""

    def __init__(
        self, named: Sequence[tuple[str, str]], rules: TapeRules, scratch: str, files: contextlib.ExitStack
    ) -> None:
        """`named` holds the path of each file or folder, and its name for messages."""
        unpacker = Unpacker(scratch, files)
        spans = [span for path, name in named for span in unpacker.plain_files(path, name)]
        parts = []
        self._intervals = []
        trace_count = 0
        with _RemarksOnce() as remarks:
            for number, span in enumerate(spans, 1):
                remarks.file_name = span.name
                parts.append(_open(span, rules, number))
                trace_count += len(parts[-1].table)
                require_memory(BYTES_PER_HEADER * trace_count, f"reading the trace headers up to {span.name}")
                self._intervals.append(_intervals(parts[-1], rules))
        seg2.unmark_lone_vertical([part for part in parts if part.is_seg2])
        first = parts[0]
        self._parts = parts
        self.is_depth = rules.domain == "depth" if rules.domain else first.is_depth
        self.unit = rules.unit or next((part.unit for part in parts if part.unit), "")
        self._require_alike(rules)

        self._step = min(float(intervals.min()) for intervals in self._intervals)
        lengths = self._resampled_lengths()
        self.vertical = self._vertical_axis(int(lengths.max() + SINGLE_ROUNDING))

        self.table = first.table if len(parts) == 1 else np.concatenate([part.table for part in parts])
        self._remark_on_starts()
        if np.ptp(lengths):
            self.table[:, INDEX["ns"]] = self.vertical.n
        if np.ptp(self.table[:, INDEX["dt"]]):
            self.table[:, INDEX["dt"]] = round(self._step * 1e6)

        self.written = first.written if len(parts) == 1 else {}
        lateral = first.across if len(parts) == 1 and first.across else Axis(len(self.table), 0, 1, "Trace")
        self.axes = self._written_axes(rules) or (self.vertical, lateral)

    def _require_alike(self, rules: TapeRules) -> None:
        first = self._parts[0]
        for part in self._parts:
            require(
                rules.unit or part.unit in ("", self.unit),
                f"{part.name} is in {part.unit}, but the files before it in {self.unit}; if that is wrong, say unit=",
            )
            require(rules.domain or part.is_depth == first.is_depth, f"{first.name} and {part.name} mix time and depth")

    def _resampled_lengths(self) -> Array:
        """The fractional number of samples in each trace at the finest interval. Warns if the traces differ."""
        intervals = np.concatenate(self._intervals)
        if intervals.max() > self._step * (1 + SINGLE_ROUNDING):
            log.warning(f"the sample interval varies between traces; all are resampled to {self._step:g} s")
        recorded = np.concatenate([part.lengths for part in self._parts])
        lengths = (recorded - 1) * intervals / self._step + 1
        if np.ptp(lengths) > 1:
            log.warning(
                f"the traces have {lengths.min():.0f} to {lengths.max():.0f} samples; the shorter are padded with zeros"
            )
        return lengths

    def _remark_on_starts(self) -> None:
        starts = np.concatenate([part.starts for part in self._parts])
        if not self.is_depth and np.ptp(starts) > self._step / 2:
            log.warning(
                f"the traces start at {starts.min():g} to {starts.max():g} s. The time axis is the first trace's; "
                "programs take each trace's own start from the headers (delrt)"
            )

    def _vertical_axis(self, count: int) -> Axis:
        start = float(self._parts[0].starts[0])
        if not self.is_depth:
            return Axis(count, start, self._step, "Time", "s")
        # Depth is stored as if in milliseconds. Twelve digits drop the rounding of the conversion.
        top = float(f"{1000 * start:.12g}")
        step = float(f"{1000 * self._step:.12g}")
        return Axis(count, top, step, "Depth", self.unit)

    @property
    def is_list(self) -> bool:
        """Whether the traces need their headers to be placed."""
        return self.axes[-1].label == "Trace" and len(self.axes) == 2

    @property
    def has_stations(self) -> bool:
        """Whether the headers can serve as the geometry of recorded traces."""
        return self.is_list or not (self.is_depth or is_gather(self.axes) or self._parts[0].across)

    def headers(self) -> Field:
        """The trace headers (traces, 91), with what the binary headers say of stacking and correlation."""
        keys = {"stacked": "y"} if all(part.is_stack for part in self._parts) else {}
        correlations = {part.correlation for part in self._parts}
        if len(correlations) == 1 and any(correlations):
            keys[vibroseis.CORRELATION_KEY] = str(correlations.pop())
        axes = Axis(self.table.shape[1], 0, 1, "Key"), Axis(len(self.table), 0, 1, "Trace")
        return Field(self.table, axes, self.unit, keys)

    def traces(self, with_headers: bool = False) -> Blocks:
        """The samples, which are read as they are needed."""
        extras = {"tfile": self.headers()} if with_headers and self.has_stations else {}
        keys = self.written.get("keys", {})
        if self.is_list:
            keys = notes.cautions(keys)
        sweep_state = self._sweep_state()
        if sweep_state:
            vibroseis.warn_about(sweep_state)
            keys = keys | {vibroseis.KEY: sweep_state}
        return Blocks(self.axes, self._pieces(), self.written.get("unit", ""), keys, by_trace=True, extras=extras)

    def _sweep_state(self) -> str:
        if self.is_depth:
            return ""
        word = {key: self.table[:, column] for key, column in INDEX.items()}
        return vibroseis.sweep_state(word, is_seismic(word["trid"]), self.vertical.n * self.vertical.d)

    def _pieces(self) -> Iterator[tuple[Window, Array]]:
        """Runs of traces on the common vertical axis, each with its place in the list."""
        sample_count = self.vertical.n
        batch = max(1, _SAMPLES_IN_A_PIECE // sample_count)
        start = 0
        for part, intervals in zip(self._parts, self._intervals, strict=True):
            for first in range(0, len(intervals), batch):
                rows = np.arange(first, min(len(intervals), first + batch))
                traces = np.zeros((len(rows), sample_count), np.float32)
                for interval in np.unique(intervals[rows]):
                    has_interval = intervals[rows] == interval
                    resampled = _resampled(part.read(rows[has_interval]), interval / self._step)[:, :sample_count]
                    traces[has_interval, : resampled.shape[1]] = resampled
                yield (slice(start, start + len(rows)),), traces
                start += len(rows)

    def _written_axes(self, rules: TapeRules) -> tuple[Axis, ...] | None:
        """The axes of an image that kirchinv wrote, unless its traces have since been cut or sorted."""
        with contextlib.suppress(KeyError, TypeError, ValueError):  # no description, or one that has been edited
            axes = tuple(Axis(*entry) for entry in self.written["axes"])
            vertical, *lateral = axes
            if vertical.n != self.vertical.n or math.prod(axis.n for axis in lateral) != len(self.table):
                return None
            columns = [INDEX[key] for key in ("offset", "cdp", "iline", "xline")]
            expected = image_headers(axes, self.written["keys"], quiet=True)[:, columns]
            if not np.array_equal(expected, self.table[:, columns]):
                return None
            if self.is_depth:
                written_step = vertical.d * units.length_factor(vertical.unit, self.unit)
            else:
                written_step = units.in_seconds(vertical).d
            if rules.dt or rules.unit or rules.domain or abs(written_step / self.vertical.d - 1) > _SAME_STEP:
                return self.vertical, *lateral
            return axes
        return None


def read_whole(given: str) -> Field:
    """All traces of the files that `given` names, in memory, with their headers."""
    with contextlib.ExitStack() as files:
        named = [(path, path) for path in tape_paths(given)]
        return Tape(named, TapeRules(), temporary_folder(datapath()), files).traces(with_headers=True).assemble()


class _RemarksOnce(logging.Filter):
    """In a `with` statement, gives a remark that many files share once, at the end, with their number."""

    def __init__(self) -> None:
        super().__init__()
        self.file_name = ""
        self._remarks: dict[str, list[str]] = {}  # by their wording

    def filter(self, record: logging.LogRecord) -> bool:
        message = record.getMessage()
        if not message.startswith(self.file_name):
            return True
        wording = _NUMBER.sub("", message.removeprefix(self.file_name))
        self._remarks.setdefault(wording, []).append(message)
        return False

    def __enter__(self) -> _RemarksOnce:
        log.addFilter(self)
        return self

    def __exit__(self, *details: object) -> None:
        log.removeFilter(self)
        for first, *others in self._remarks.values():
            log.warning(f"{first} (likewise {len(others)} more file(s))" if others else first)


def _open(span: Span, rules: TapeRules, number: int) -> Records:
    """One uncompressed file, as SEG-2, SEG-Y or SU."""
    is_seg2 = span.read(0, 2) in seg2.MAGIC
    try:
        return seg2.open_seg2(span, rules, number) if is_seg2 else open_segy(span, rules)
    except InputError:
        if is_seg2:  # it may be an SU file whose first trace number looks like SEG-2's mark
            with contextlib.suppress(InputError):
                return open_segy(span, rules)
        refuse_as_traces(span.read(0, START_BYTES), span.name)
        raise


def _intervals(part: Records, rules: TapeRules) -> Array:
    """Each trace's sample interval in seconds: the user's, the file's, or else the usual one."""
    if rules.dt:
        return np.full(len(part.intervals), rules.dt)
    if not part.intervals.all():
        log.warning(
            f"{part.name} states no sample interval, so {_USUAL_INTERVAL} s is assumed; give the right one as dt="
        )
    return np.where(part.intervals > 0, part.intervals, _USUAL_INTERVAL)


def _resampled(traces: Array, factor: float) -> Array:
    """Traces (n, samples) with `factor` times as many samples."""
    ratio = Fraction(factor).limit_denominator(_LARGEST_DENOMINATOR)
    if ratio == 1:
        return traces
    from scipy.signal import resample_poly

    return resample_poly(traces, ratio.numerator, ratio.denominator, axis=1, window=("kaiser", _KAISER_BETA))
