"""The spectra that pairs of beams sum: of whole traces, or of short windows of time, which need fewer frequencies.

A pair of beams reads only a few periods of a trace, about its two-way time. A window of the length W about that time,
repeated endlessly, equals the trace there, and has only the frequencies k / W:

    U_k = (1 / W) Int u(t) taper(t - middle) exp(-2 pi i k t / W) dt

The phase is that of the time t itself, so the windows of different traces add without any shift. The only error is that
the tails of the beams' filters reach the window's ends. Units are a Frame's.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

import numpy as np

from kirchinv.beams.beam_bank import weighted_spectra
from kirchinv.beams.pair_arrays import BLOCK_FLOATS, TICK_BITS, Windows
from kirchinv.beams.slant_stack import split_parts
from kirchinv.compute.simd import LANES
from kirchinv.core.axes import Array, Axis
from kirchinv.signals.spectra import end_taper, rising

_LEAST_RESERVE = 1.6  # periods from a pair's time to its window's end: the filters' tails need that in any tile
_LEAST_SLACK = 2.0  # periods by which a pair's time may lie from its window's middle: less needs too many windows
_SPREAD_SHARE = 0.55  # of that slack is for the spread of a source's times, and the rest for the step between windows
_FADE = 0.5  # periods on each side of a window's end, over which it fades into its own repetition
_LEAST_SAVING = 2  # traces shorter than so many windows are taken whole


@dataclass(frozen=True)
class WholeTraces:
    """One window that holds all of a trace."""

    time: Axis
    fft_size: int

    count = 1
    for_kernel = Windows()

    @property
    def d_frequency(self) -> float:
        return 1 / (self.fft_size * self.time.d)

    def transform(self, traces: Array, weights: Array, out: Array) -> None:
        """Put the spectra of weighted `traces` (traces, samples) in `out` (blocks, 1, traces, BLOCK_FLOATS)."""
        frequency_count = LANES * len(out)
        spectra = weighted_spectra(traces, self.time, weights, self.fft_size)
        parts = split_parts(spectra[:, :frequency_count])
        parts = np.pad(parts, [(0, 0), (0, 0), (0, frequency_count - parts.shape[2])])
        blocks = parts.reshape(len(traces), 2, -1, LANES).transpose(2, 0, 1, 3)
        out[:, 0] = blocks.reshape(-1, len(traces), BLOCK_FLOATS)


@dataclass(frozen=True)
class ShortWindows:
    """Overlapping windows of traces with the axis `time`."""

    time: Axis
    frequencies: Array  # whole blocks of LANES, from zero
    middles: Axis  # of the windows. The first and the last are blank, and stand for all times outside the traces.
    spread: float  # as in Windows

    @classmethod
    def plan(cls, time: Axis, highest_frequency: float, half_read: float) -> ShortWindows | None:
        """For tiles that read `half_read` to each side of their centre's time. None if windows would save little."""
        reserve = max(half_read, _LEAST_RESERVE)
        least_length = 2 * (reserve + _LEAST_SLACK)
        frequency_count = LANES * math.ceil(least_length * highest_frequency / LANES)
        length = frequency_count / highest_frequency
        if _LEAST_SAVING * length > time.n * time.d:
            return None
        slack = length / 2 - reserve
        spread = _SPREAD_SHARE * slack
        step = 2 * (slack - spread)
        margin = half_read + slack  # a pair whose window lies this far outside the traces reads nothing of them
        count = math.ceil((time.last - time.o + 2 * margin) / step) + 1
        return cls(time, np.arange(frequency_count) / length, Axis(count, time.o - margin, step), spread)

    @property
    def count(self) -> int:
        return self.middles.n

    @property
    def d_frequency(self) -> float:
        return float(self.frequencies[1])

    @property
    def for_kernel(self) -> Windows:
        return Windows(float(self.middles.o), float(2**TICK_BITS / self.middles.d), float(self.spread))

    def transform(self, traces: Array, weights: Array, out: Array) -> None:
        """Put the spectra of weighted `traces` (traces, samples) in `out` (blocks, windows, traces, BLOCK_FLOATS)."""
        weighted = traces * weights[:, None].astype(np.float32)
        for window, (samples, matrix) in enumerate(self._matrices):
            np.matmul(weighted[:, samples], matrix, out=out[:, window])

    @functools.cached_property
    def _matrices(self) -> list[tuple[slice, Array]]:
        """For each window, its samples and the matrix (blocks, samples, BLOCK_FLOATS) that gives their spectrum."""
        length = 1 / self.d_frequency
        times = self.time.values
        weights = end_taper(self.time) * (self.time.d / length)
        matrices = []
        for window, middle in enumerate(self.middles.values):
            first, stop = np.searchsorted(times, [middle - length / 2 - _FADE, middle + length / 2 + _FADE])
            is_blank = window in (0, self.count - 1)
            samples = slice(first, first if is_blank else stop)
            from_end = length / 2 - np.abs(times[samples] - middle)
            tapered = weights[samples] * rising(from_end, -_FADE, _FADE)
            phases = -2 * np.pi * times[samples, None] * self.frequencies.reshape(-1, 1, LANES)
            matrix = tapered[:, None] * np.concatenate([np.cos(phases), np.sin(phases)], axis=2)
            matrices.append((samples, matrix.astype(np.float32)))
        return matrices
