"""Traces on another time axis."""

from __future__ import annotations

import numpy as np
from scipy.sparse import coo_array, csr_array
from scipy.special import i0

from kirchinv.core.axes import Array, Axis, TraceStore
from kirchinv.core.errors import require
from kirchinv.core.machine import require_memory

_PASSED = 0.8  # of the new Nyquist frequency: the flat band of the anti-alias filter
# Kaiser's window for a stop band 80 dB down, and the length that then fits the slope between _PASSED and 1.
_KAISER_BETA = 7.9
_HALF_LENGTH = 26  # samples of the coarser axis
_INSPECTED = 32  # traces on which the loss of power is measured
_BYTES_PER_WEIGHT = 80  # of the filter, as it is made
_SAME_STEP = 1e-7  # relative: the rounding of float32


class ResampledTraces:
    """Traces on the axis `old`, which are read on `new`. That must start at one of their samples."""

    def __init__(self, traces: TraceStore, old: Axis, new: Axis) -> None:
        self.traces = traces
        self.old = old
        self.new = new
        self.shape = traces.shape[0], new.n
        self._first = round(old.index(new.o))
        is_same_step = np.isclose(new.d, old.d, rtol=_SAME_STEP, atol=0)
        self._matrix = None if is_same_step else _resampling_matrix(old, new)

    def __getitem__(self, rows: Array) -> Array:
        samples = self.traces[rows].astype(np.float32, copy=False)
        if self._matrix is None:
            return samples[:, self._first : self._first + self.new.n]
        require(np.isfinite(samples).all(), "the data hold NaN or infinite samples; sfkifilter nan=zero clears them")
        return np.asarray(self._matrix @ samples.T).T

    def share_of_power_lost(self) -> float:
        """The share of a typical trace's power that the anti-alias filter removes."""
        if self.new.d <= self.old.d:
            return 0.0
        rows = np.unique(np.linspace(0, self.shape[0] - 1, _INSPECTED).astype(int))
        last = round(self.old.index(self.new.last))
        before = self.traces[rows][:, self._first : last + 1].astype(float).var(axis=1)
        after = self[rows].astype(float).var(axis=1)
        is_live = before > 0
        return float(1 - np.median(after[is_live] / before[is_live])) if is_live.any() else 0.0


def _resampling_matrix(old: Axis, new: Axis) -> csr_array:
    """(new samples, old samples): a zero-phase windowed sinc, which stops all that the new step would alias.

    The traces are mirrored at their ends, where a step to zero would ring.
    """
    ratio = new.d / old.d
    cutoff = (1 + _PASSED) / 2 / ratio if ratio > 1 else 1.0
    reach = int(np.ceil(_HALF_LENGTH * max(ratio, 1)))
    require_memory(_BYTES_PER_WEIGHT * new.n * (2 * reach + 1), f"the filter to {new.n} samples")
    centres = old.index(new.values)[:, None]
    columns = np.round(centres).astype(int) + np.arange(-reach, reach + 1)
    distances = columns - centres
    window = i0(_KAISER_BETA * np.sqrt((1 - (distances / (reach + 0.5)) ** 2).clip(0)))
    weights = np.sinc(cutoff * distances) * window
    weights /= weights.sum(axis=1, keepdims=True)
    mirrored = np.pad(np.arange(old.n), reach + 1, "reflect")[columns + reach + 1]
    rows = np.repeat(np.arange(new.n), columns.shape[1])
    return coo_array((weights.ravel().astype(np.float32), (rows, mirrored.ravel())), (new.n, old.n)).tocsr()
