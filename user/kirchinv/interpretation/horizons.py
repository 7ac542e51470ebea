"""Following one reflector through an image."""

from __future__ import annotations

import numpy as np
from scipy.ndimage import distance_transform_edt

from kirchinv.compute.threads import spans
from kirchinv.core.axes import Array, Axis, TraceStore
from kirchinv.core.errors import require
from kirchinv.core.machine import require_memory
from kirchinv.core.numerics import NOT_ZERO, SAMPLES_IN_A_READ
from kirchinv.interpretation.bed_changes import chance_of_same_bed
from kirchinv.signals.band import measure_band
from kirchinv.signals.peaks import parabola_peak

_REACH = 0.35  # wavelengths from one trace to the next: less than half, so that no cycle is skipped
_HALF_WINDOW = 0.6  # wavelengths: the waveform that is compared holds a peak and its two side lobes
_SHORTEST_WAVELENGTH = 4  # samples
_DISTANCE_PENALTY = 0.3  # of its amplitude, for a peak that lies a whole reach from where it was expected
_FAINT = 0.1  # of the seed's amplitude: a weaker peak is not followed
_NEARLY_BEST = 0.03  # of correlation: candidates this close to the best are accepted together
_MEMORY = 0.75  # the share of the waveform sought that is kept from one trace to the next
_SLOPE_UPDATE = 0.4  # the share of the expected slope that the newest step replaces
_MORE_LIKELY_RIGHT = 0.5  # the least chance of being on the seed's bed with which a pick is kept
_BYTES_PER_TRACE = 300  # beside its waveform: its pick and slopes, and its steps in the search for faults
_LEAST_AMPLITUDE = 1e-35  # below NOT_ZERO, since an image that is not calibrated may be very faint


def track(
    traces: TraceStore, map_shape: tuple[int, int], seed: tuple[int, int, float], polarity: str, least: float
) -> tuple[Array, Array]:
    """Follow the peak or trough nearest to a `seed` (y, x, sample) through an image's `traces` (y * x, z).

    Returns its sample (y, x) and the confidence (y, x). The horizon always grows where the waveform correlates best
    with that of the traces that led there, so it goes round poor patches rather than through them. The confidence is
    the lesser of that correlation and the chance that the pick is still on the seed's bed. The horizon ends where the
    correlation is below `least`, or where that chance is below both `least` and a half. Beyond, the confidence is zero
    and the nearest depth is repeated.
    """
    tracker = _Tracker(traces, map_shape, seed, polarity, least)
    accepted = np.array([tracker.seed_trace])
    candidates = np.zeros(0, int)
    while len(accepted):
        tracker.is_accepted[accepted] = True
        for axis, side in (0, -1), (0, 1), (1, -1), (1, 1):
            candidates = np.union1d(candidates, tracker.propose(accepted, axis, side))
        correlations = tracker.correlations[candidates]
        is_best = correlations >= correlations.max(initial=0) - _NEARLY_BEST
        accepted = candidates[is_best]
        candidates = candidates[~is_best]

    picks = tracker.picks.reshape(map_shape)
    is_tracked = tracker.is_accepted.reshape(map_shape)
    chances = chance_of_same_bed(tracker.read_within, picks, is_tracked, tracker.seed_trace, tracker.wavelength)
    is_missing = ~is_tracked | (chances < min(least, _MORE_LIKELY_RIGHT))
    confidence = np.where(is_missing, 0, np.minimum(tracker.correlations.reshape(map_shape), chances))
    nearest = distance_transform_edt(is_missing, return_distances=False, return_indices=True)
    return picks[tuple(nearest)], confidence


class _Tracker:
    """The best pick so far on each trace of an image. Traces are numbered with x fastest, and depths count samples."""

    def __init__(
        self,
        traces: TraceStore,
        map_shape: tuple[int, int],
        seed: tuple[int, int, float],
        polarity: str,
        least_correlation: float,
    ) -> None:
        """Measure the wavelength on the seed's trace, and make the first pick there."""
        seed_y, seed_x, seed_sample = seed
        sample_count = traces.shape[1]
        self.map_shape = map_shape
        self.traces = traces
        self.least_correlation = least_correlation
        self.seed_trace = seed_y * map_shape[1] + seed_x
        seed_rows = np.array([self.seed_trace])
        require(np.ptp(self.traces[seed_rows]), "the image is blank at the seed")
        band = measure_band(self.traces, seed_rows, Axis(sample_count))
        self.wavelength = float(np.clip(1 / band.peak, _SHORTEST_WAVELENGTH, sample_count))
        half_window = round(_HALF_WINDOW * self.wavelength)
        self.window = np.arange(-half_window, half_window + 1)
        seed_pick, self.seed_amplitude, self.sign = self._seed_event(seed_sample, polarity)

        trace_count = traces.shape[0]
        require_memory(trace_count * (_BYTES_PER_TRACE + 4 * len(self.window)), f"a horizon on {trace_count} traces")
        self.picks = np.zeros(trace_count)
        self.slopes = np.zeros((trace_count, 2))  # samples per trace, along y and x
        self.correlations = np.zeros(trace_count)
        self.waveforms = np.zeros((trace_count, len(self.window)), np.float32)  # that are sought on the next trace
        self.is_accepted = np.zeros(trace_count, bool)
        self.picks[seed_rows] = seed_pick
        self.correlations[seed_rows] = 1
        self.waveforms[seed_rows] = self._waveforms(seed_rows, self.picks[seed_rows])

    def propose(self, rows: Array, axis: int, side: int) -> Array:
        """Extend the picks of `rows` by one trace along y (axis 0) or x (axis 1), to the `side` -1 or 1.

        Returns the traces whose picks this improved.
        """
        x_count = self.map_shape[1]
        next_places = np.divmod(rows, x_count)[axis] + side
        rows = rows[(next_places >= 0) & (next_places < self.map_shape[axis])]
        stride = x_count if axis == 0 else 1
        neighbours = rows + side * stride

        expected = self.picks[rows] + side * self.slopes[rows, axis]
        picks, amplitudes = self._peaks(neighbours, expected, self.sign, _REACH * self.wavelength)
        waveforms = self._waveforms(neighbours, picks)
        is_strong = amplitudes > _FAINT * self.seed_amplitude
        correlations = np.where(is_strong, (waveforms * self.waveforms[rows]).sum(axis=1), 0)
        to_beat = np.maximum(self.correlations[neighbours], self.least_correlation)
        is_better = ~self.is_accepted[neighbours] & (correlations > to_beat)

        rows = rows[is_better]
        neighbours = neighbours[is_better]
        self.picks[neighbours] = picks[is_better]
        self.correlations[neighbours] = correlations[is_better]
        newest_slopes = side * (self.picks[neighbours] - self.picks[rows])
        self.slopes[neighbours] = self.slopes[rows]
        self.slopes[neighbours, axis] += _SLOPE_UPDATE * (newest_slopes - self.slopes[rows, axis])
        self.waveforms[neighbours] = _normalised(_MEMORY * self.waveforms[rows] + (1 - _MEMORY) * waveforms[is_better])
        return neighbours

    def read_within(self, rows: Array, samples: Array) -> Array:
        """The traces `rows` at fractional `samples` (rows, n), over the seed's amplitude; zero beyond their ends."""
        is_inside = (samples >= 0) & (samples <= self.traces.shape[1] - 1)
        return np.where(is_inside, self._read(rows, samples) / self.seed_amplitude, 0)

    def _seed_event(self, seed_sample: float, polarity: str) -> tuple[float, float, float]:
        """The sample, amplitude and sign of the event that is strongest and nearest to the seed."""
        signs = {"peak": [1.0], "trough": [-1.0]}.get(polarity, [1.0, -1.0])
        events = []
        merits = []
        for sign in signs:
            picks, amplitudes = self._peaks(
                np.array([self.seed_trace]), np.array([seed_sample]), sign, self.wavelength / 2
            )
            events.append((picks[0], amplitudes[0], sign))
            merits.append(amplitudes[0] * (1 - abs(picks[0] - seed_sample) / self.wavelength))
        pick, amplitude, sign = events[np.argmax(merits)]
        sought = polarity if len(signs) == 1 else "event"
        require(amplitude > 0, f"the image has no {sought} within half a wavelength of the seed")
        return pick, amplitude, sign

    def _peaks(self, rows: Array, expected: Array, sign: float, reach: float) -> tuple[Array, Array]:
        """The sample and the amplitude of each trace's best peak of that `sign`, within `reach` of the `expected`."""
        samples = np.round(expected)[:, None] + np.arange(-np.ceil(reach) - 1, np.ceil(reach) + 2)
        values = sign * self._read(rows, samples)
        before, middle, after = values[:, :-2], values[:, 1:-1], values[:, 2:]
        samples = samples[:, 1:-1]
        heights = np.where((middle > before) & (middle >= after), middle, 0)
        nearness = 1 - _DISTANCE_PENALTY * np.abs(samples - expected[:, None]) / reach
        best = np.arange(len(rows)), (heights * nearness).argmax(axis=1)
        return samples[best] + parabola_peak(before[best], middle[best], after[best]), heights[best]

    def _waveforms(self, rows: Array, picks: Array) -> Array:
        return _normalised(self._read(rows, picks[:, None] + self.window))

    def _read(self, rows: Array, samples: Array) -> Array:
        """The traces `rows` at fractional `samples` (rows, n), by linear interpolation."""
        last = self.traces.shape[1] - 1
        whole = np.floor(samples).astype(int)
        upper, lower = _samples_of(self.traces, rows, np.clip([whole, whole + 1], 0, last))
        return upper + (lower - upper) * (samples - whole)


def _samples_of(traces: TraceStore, rows: Array, indices: Array) -> Array:
    """The samples `indices` (..., rows, n) of the `rows`. Traces on disk are read a few at a time."""
    if isinstance(traces, np.ndarray):
        return np.asarray(traces[rows[:, None], indices])
    values = np.empty(indices.shape, np.float32)
    for batch in spans(len(rows), SAMPLES_IN_A_READ // traces.shape[1]):
        batch_rows = np.arange(batch.stop - batch.start)
        values[..., batch, :] = traces[rows[batch]][batch_rows[:, None], indices[..., batch, :]]
    return values


def _normalised(waveforms: Array) -> Array:
    """Each row with a norm of 1. It is first divided by its peak, so that its squares cannot underflow."""
    waveforms = waveforms / (np.abs(waveforms).max(axis=1, keepdims=True) + _LEAST_AMPLITUDE)
    return waveforms / (np.linalg.norm(waveforms, axis=1, keepdims=True) + NOT_ZERO)
