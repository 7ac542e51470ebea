"""Where the kernel's samples come from."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from kirchinv.core.axes import Array, Axis
from kirchinv.core.survey import TraceStore
from kirchinv.filters.copies import Copies
from kirchinv.filters.spectra import rising
from kirchinv.parallel.threads import spans, thread_map
from kirchinv.summation.recipe import Bank
from kirchinv.summation.setting import Setting

_FLOATS_AT_ONCE = 2**18
_END_TAPER = 1.0  # periods: a trace that is cut off in mid-event would migrate to a smile


class Source(Protocol):
    @property
    def data(self) -> TraceStore | None:
        """The samples that the result depends on."""

    def floats_per_row(self, phases: int) -> int: ...

    def load(self, rows: Array, phases: int, buffer: Array, slopes: Callable[[float], Array]) -> tuple[Bank, Any]:
        """The bank of some of the sum's traces, built in `buffer`, and their beams or None.

        `slopes` is Geometry.slopes for them.
        """


class Ones:
    """Traces that are 1 at all times: summing them gives the weights themselves."""

    data = None

    def floats_per_row(self, phases: int) -> int:
        return 2

    def load(self, rows: Array, phases: int, buffer: Array, slopes: Callable[[float], Array]) -> tuple[Bank, Any]:
        return constant_bank(len(rows)), None


def constant_bank(rows: int) -> Bank:
    return Bank(np.ones((rows, 1, 2), np.float32), np.zeros((1, 4)), 0.0)


def end_taper(time: Axis, length: float = _END_TAPER) -> Array:
    """For a time axis in periods. The start is tapered only if recording began late."""
    t, length = time.values, min(length, 0.1 * time.n * time.d)
    taper = rising(time.last + time.d - t, 0, length)
    return (taper * rising(t - time.o + time.d, 0, length) if time.o > length else taper).astype(np.float32)


@dataclass(frozen=True)
class FilteredTraces:
    data: TraceStore
    rows: Array
    copies: Copies
    taper: Array

    @classmethod
    def of(cls, setting: Setting, rows: Array, response: Callable[[Array], Array], moveout: float) -> FilteredTraces:
        """The survey's `rows` under a filter, with copies for operators that move up to `moveout` between traces."""
        time = setting.frame.times(setting.survey.time)
        copies = Copies.plan(time, setting.band.top * setting.frame.time, 0.5 / max(moveout, 1e-9), response)
        return cls(setting.survey.traces, rows, copies, end_taper(time))

    def floats_per_row(self, phases: int) -> int:
        return phases * self.copies.length

    def load(self, rows: Array, phases: int, buffer: Array, slopes: Callable[[float], Array]) -> tuple[Bank, Any]:
        bank = bank_in(buffer, self.copies, len(rows), phases)

        def fill(part: slice) -> None:
            self.copies.forward(self.data[self.rows[rows[part]]] * self.taper, bank.samples[part])

        thread_map(fill, batches(len(rows), self.copies))
        return bank, None


def batches(rows: int, copies: Copies) -> list[slice]:
    """As many rows at a time as stay in cache."""
    return spans(rows, _FLOATS_AT_ONCE // max(copies.size, *copies.lengths))


def bank_in(buffer: Array, copies: Copies, rows: int, phases: int) -> Bank:
    samples = buffer[: rows * phases * copies.length].reshape(rows, phases, copies.length)
    return Bank(samples, copies.levels, float(copies.start))
