"""Common-offset sections on the regular midpoints of a scan, from the traces of any line."""

from __future__ import annotations

import math

import numpy as np
from scipy import sparse
from scipy.ndimage import gaussian_filter1d

from kirchinv.acquisition.cells import SAME_POSITION, members
from kirchinv.compute.jit import kernel
from kirchinv.core.axes import Array
from kirchinv.problem.preparation import ImagingProblem
from kirchinv.processing.stacking import equalized
from kirchinv.signals.resampling import lanczos
from kirchinv.velocity.time.scan_plan import OffsetGroup, ScanPlan

SPREAD = 3  # columns to either side of its midpoint, over which a trace is spread
_HALF_SINC = 4  # samples to either side, in interpolation along time
_FRACTIONS = 1024  # of a sample, for which the sinc is tabulated: the error of phase is then below 0.002 radians


class Sections:
    """The geometry of the sections, in the problem's Frame. A column is one of the scan's midpoints.

    It holds no samples unless the survey does, so it can be sent to the workers of a cluster.
    """

    def __init__(self, problem: ImagingProblem, plan: ScanPlan) -> None:
        """Find each trace's place in its section, and what moves it to the section's offset and depth."""
        self._samples = problem.survey.traces
        self._rows = problem.rows
        self._time = plan.time
        self._column_count = plan.x.n
        self._traces_of = members(plan.section_of)
        self._positions = plan.x.index(problem.acquisition.midpoints[:, 0])  # in columns
        self._shares = np.minimum(plan.cell_widths / plan.x.d, 1)

        # Each trace is moved to its section's offset and to the mean depth of the receivers. A Frame's velocity is 1.
        self._delays = problem.sources[:, 2] + problem.receivers[:, 2] - 2 * problem.receivers[:, 2].mean()
        self._delays[np.abs(self._delays) <= SAME_POSITION] = 0
        self._added_squares = plan.offsets[plan.section_of] ** 2 - problem.acquisition.offsets[:, 0] ** 2
        self._added_squares[np.abs(self._added_squares) <= SAME_POSITION] = 0

    def extent(self, group: OffsetGroup) -> slice:
        """The columns that are less than one step outside the midpoints of the group's traces."""
        traces = np.concatenate([self._traces_of[section] for section in group.sections])
        positions = self._positions[traces]
        first = math.floor(positions.min() + SAME_POSITION)
        last = math.ceil(positions.max() - SAME_POSITION)
        return slice(first, min(last + 1, self._column_count))

    def occupancy(self, section: int) -> Array:
        """(columns,): how fully the section's traces occupy each, from 0 to 1."""
        interpolation = self._interpolation(self._traces_of[section], slice(0, self._column_count))
        return np.clip(gaussian_filter1d(interpolation.sum(axis=1), 1.0), 0, 1)

    def read(self, section: int, columns: slice) -> Array:
        """The balanced traces of a section, as (columns, time). Only those near the columns are read."""
        traces = self._traces_of[section]
        positions = self._positions[traces]
        traces = traces[(positions > columns.start - SPREAD) & (positions < columns.stop - 1 + SPREAD)]
        if not len(traces):
            return np.zeros((columns.stop - columns.start, self._time.n), np.float32)
        samples = equalized(self._samples[self._rows[traces]], self._time, 1.0)
        return np.asarray(self._interpolation(traces, columns) @ self._moved(samples, traces))

    def _moved(self, samples: Array, traces: Array) -> Array:
        """The `samples` of these traces, as if recorded at the section's offset and on the datum."""
        added_squares = self._added_squares[traces, None]
        delays = self._delays[traces, None]
        if not (added_squares.any() or delays.any()):
            return samples
        times = self._time.values
        recorded = np.sign(times) * np.sqrt(np.maximum(times**2 - added_squares, 0)) - delays
        moved = np.empty(samples.shape, np.float32)
        _interpolate(np.ascontiguousarray(samples), self._time.index(recorded), _SINCS, moved)
        return moved

    def _interpolation(self, traces: Array, columns: slice) -> sparse.csr_array:
        """The matrix (columns, traces) that spreads each trace over the columns around its midpoint."""
        positions = self._positions[traces, None] - columns.start
        near_columns = np.floor(positions).astype(int) + np.arange(1 - SPREAD, SPREAD + 1)
        weights = lanczos(near_columns - positions, SPREAD) * self._shares[traces, None]
        column_count = columns.stop - columns.start
        is_inside = (near_columns >= 0) & (near_columns < column_count)
        entries = near_columns[is_inside], np.nonzero(is_inside)[0]
        return sparse.csr_array((weights[is_inside].astype(np.float32), entries), (column_count, len(traces)))


def _tabulated_sincs() -> Array:
    """(fractions, taps): the weights of the samples around each fraction of a sample, from 0 to 1."""
    fractions = np.linspace(0, 1, _FRACTIONS + 1)[:, None]
    weights = lanczos(fractions - np.arange(1 - _HALF_SINC, _HALF_SINC + 1), _HALF_SINC)
    return np.asarray(weights / weights.sum(axis=1, keepdims=True), np.float32)


_SINCS = _tabulated_sincs()


@kernel
def _interpolate(traces: Array, index: Array, sincs: Array, out: Array) -> None:
    """out = traces at the fractional `index` of each sample, and zero beyond their ends. All are (traces, samples)."""
    sample_count = traces.shape[1]
    for trace in range(len(traces)):
        for sample in range(sample_count):
            whole = math.floor(index[trace, sample])
            fraction = int((index[trace, sample] - whole) * _FRACTIONS + 0.5)
            first = whole + 1 - _HALF_SINC
            total = 0.0
            for tap in range(max(0, -first), min(2 * _HALF_SINC, sample_count - first)):
                total += sincs[fraction, tap] * traces[trace, first + tap]
            out[trace, sample] = total
