"""One pass over the traces: which are live, when, and in what band."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kirchinv.compute.threads import thread_map
from kirchinv.core.axes import Array, Axis, TraceStore
from kirchinv.core.errors import require
from kirchinv.core.numerics import SAMPLES_IN_A_READ
from kirchinv.signals.spectra import rising

_SPECTRA = 256  # traces that the band is measured on
_TAIL = 1e-4  # the share of the power that lies above `top`
_LOW_TAIL = 0.015  # and below `bottom`
_TOP_OVER_PEAK = 1.5  # the least ratio, when one of the two is given and the other is measured
_END_TAPER = 0.05  # of a trace, whose abrupt ends would spread power over all frequencies
_FEWEST_SAMPLES = 4


@dataclass(frozen=True)
class Band:
    """`peak` is the centroid of the power spectrum; `top` is the highest frequency that matters.

    Below `bottom` there is little power. It is 0 if the spectrum was not measured.
    """

    peak: float
    top: float
    bottom: float = 0.0

    @classmethod
    def of_power(cls, frequencies: Array, power: Array) -> Band:
        centroid = frequencies @ power / power.sum()
        share_below = np.cumsum(power) / power.sum()
        top = np.interp(1 - _TAIL, share_below, frequencies)
        bottom = np.interp(_LOW_TAIL, share_below, frequencies)
        return cls(float(centroid), float(top), float(bottom))

    def overridden(self, peak: float | None, top: float | None) -> Band:
        """With the values that are given, and the other one moved if it would lie too close."""
        top = top or max(self.top, _TOP_OVER_PEAK * (peak or 0))
        peak = peak or min(self.peak, top / _TOP_OVER_PEAK)
        return Band(peak, top, self.bottom)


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
        broken_rows = np.flatnonzero(self.broken)
        first_broken = broken_rows[0] if len(broken_rows) else 0
        require(
            not len(broken_rows),
            f"the data hold NaN or infinite samples in {len(broken_rows)} trace(s), first in trace "
            f"{first_broken + 1}; sfkifilter nan=zero clears them",
        )
        require(not self.dead.all(), "every trace of the data is zero or constant")


def inspect(traces: TraceStore) -> Inspection:
    """Read all traces (traces, samples) once."""
    trace_count, sample_count = traces.shape
    first = np.empty(trace_count, np.int32)
    last = np.empty(trace_count, np.int32)
    is_constant = np.empty(trace_count, bool)
    is_broken = np.empty(trace_count, bool)
    batch_size = max(1, SAMPLES_IN_A_READ // sample_count)

    def inspect_batch(start: int) -> None:
        rows = np.arange(start, min(trace_count, start + batch_size))
        samples = traces[rows]
        is_nonzero = samples != 0
        first[rows] = is_nonzero.argmax(axis=1)
        last[rows] = sample_count - 1 - is_nonzero[:, ::-1].argmax(axis=1)
        least = samples.min(axis=1)
        greatest = samples.max(axis=1)
        is_broken[rows] = ~(np.isfinite(least) & np.isfinite(greatest))
        is_constant[rows] = least == greatest

    thread_map(inspect_batch, range(0, trace_count, batch_size))
    return Inspection(first, last, is_constant & ~is_broken, is_broken)


def measure_band(traces: TraceStore, live: Array, time: Axis) -> Band:
    """The band of a sample of the traces numbered `live`, each given the same weight."""
    require(time.n >= _FEWEST_SAMPLES, f"traces of {time.n} sample(s) are too short: axis 1 should be time")
    rows = np.sort(np.random.default_rng(0).choice(live, min(_SPECTRA, len(live)), replace=False))
    from_end = np.minimum(np.arange(time.n), np.arange(time.n)[::-1]) + 0.5
    taper = rising(from_end, 0, max(1, _END_TAPER * time.n))
    total_power = np.zeros(time.n + 1)
    batch_count = min(len(rows), 1 + len(rows) * time.n // SAMPLES_IN_A_READ)
    for batch in np.array_split(rows, batch_count):
        samples = traces[batch].astype(np.float64)
        samples -= np.median(samples, axis=1, keepdims=True)
        samples /= np.abs(samples).max(axis=1, keepdims=True)
        power = np.abs(np.fft.rfft(samples * taper, 2 * time.n)) ** 2
        total_power += (power / power.sum(axis=1, keepdims=True)).sum(axis=0)
    return Band.of_power(np.fft.rfftfreq(2 * time.n, time.d), total_power)
