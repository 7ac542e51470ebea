"""One pass over the traces: which are live, when, and in what band."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kirchinv.core.axes import Array, Axis, TraceStore
from kirchinv.core.errors import require

_SAMPLES_AT_ONCE = 2**20
_SPECTRA = 256  # traces that the band is measured on
_TAIL = 1e-4  # the share of the power that lies above `top`


@dataclass(frozen=True)
class Band:
    """`peak` is the centroid of the power spectrum; `top` is the highest frequency that matters."""

    peak: float
    top: float

    @classmethod
    def of_power(cls, frequencies: Array, power: Array) -> Band:
        share = np.cumsum(power) / power.sum()
        return cls(float(frequencies @ power / power.sum()), float(np.interp(1 - _TAIL, share, frequencies)))

    def overridden(self, peak: float | None, top: float | None) -> Band:
        top = top or max(self.top, 1.5 * (peak or 0))
        return Band(peak or min(self.peak, top / 1.5), top)


@dataclass(frozen=True)
class Inspection:
    """For each trace: its first and last samples that are not zero, and whether it is dead or holds NaN."""

    first: Array
    last: Array
    dead: Array
    broken: Array

    @property
    def live(self) -> Array:
        return np.flatnonzero(~(self.dead | self.broken))

    def require_usable(self) -> None:
        bad = np.flatnonzero(self.broken)
        require(
            not len(bad),
            f"the data hold NaN or infinite samples in {len(bad)} trace(s), first in trace {bad[:1].sum() + 1}; "
            "sfkifilter nan=zero clears them",
        )
        require(not self.dead.all(), "every trace of the data is zero or constant")


def inspect(traces: TraceStore) -> Inspection:
    count, nt = traces.shape
    first, last = np.empty(count, np.int32), np.empty(count, np.int32)
    dead, broken = np.empty(count, bool), np.empty(count, bool)
    step = max(1, _SAMPLES_AT_ONCE // nt)
    for start in range(0, count, step):
        rows = np.arange(start, min(count, start + step))
        samples = traces[rows]
        low, high, used = samples.min(axis=1), samples.max(axis=1), samples != 0
        first[rows], last[rows] = used.argmax(axis=1), nt - 1 - used[:, ::-1].argmax(axis=1)
        broken[rows], dead[rows] = ~(np.isfinite(low) & np.isfinite(high)), low == high
    return Inspection(first, last, dead & ~broken, broken)


def measure_band(traces: TraceStore, live: Array, time: Axis) -> Band:
    """The band of a sample of the live traces, each given the same weight."""
    require(time.n >= 4, f"traces of {time.n} sample(s) are too short: axis 1 should be time")
    rows = np.sort(np.random.default_rng(0).choice(live, min(_SPECTRA, len(live)), replace=False))
    edge = np.minimum(np.arange(time.n), np.arange(time.n)[::-1]) + 0.5
    taper, total = np.sin(np.pi / 2 * np.minimum(1, edge / max(1, 0.05 * time.n))) ** 2, np.zeros(time.n + 1)
    for some in np.array_split(rows, min(len(rows), 1 + len(rows) * time.n // _SAMPLES_AT_ONCE)):
        samples = traces[some].astype(np.float64)
        samples -= np.median(samples, axis=1, keepdims=True)
        samples /= np.abs(samples).max(axis=1, keepdims=True)
        power = np.abs(np.fft.rfft(samples * taper, 2 * time.n)) ** 2
        total += (power / power.sum(axis=1, keepdims=True)).sum(axis=0)
    return Band.of_power(np.fft.rfftfreq(2 * time.n, time.d), total)
