"""The slant stacks of beam centres, in the form that the summation kernel reads."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from kirchinv.core.axes import Array, Axis
from kirchinv.core.survey import TraceStore
from kirchinv.filters.resampling import moved
from kirchinv.filters.slant import split_parts, window_stacks
from kirchinv.filters.spectra import ROLL_OFF, fast_length, low_pass
from kirchinv.parallel.threads import spans, thread_map
from kirchinv.summation.beam_lookup import BLOCK, DAMPINGS, OMEGA, Beams
from kirchinv.summation.recipe import Bank
from kirchinv.summation.sources import constant_bank, end_taper

_MARGIN = 3.0  # periods before and after the traces
_RATE = 9.0  # least samples in a dominant period


@dataclass(frozen=True)
class BeamTraces:
    """The traces of the common-offset sections. All arrays but `velocity` have one row for each; units are a Frame's."""

    rows: Array  # in the survey
    midpoints: Array  # (n, 2)
    weights: Array
    squares: Array  # by which the squared offset must grow to be the section's
    delays: Array  # that put the stations on a smooth surface
    velocity: Array  # rms, at each time


@dataclass(frozen=True)
class BeamSource:
    """Centre i lies at `centres[i]` and stacks the traces members[starts[i] : starts[i + 1]]."""

    data: TraceStore
    time: Axis
    traces: BeamTraces
    centres: Array
    starts: Array
    members: Array
    size: int
    response: Array  # on the frequencies that are kept
    narrowness: float
    step: float  # of slowness
    counts: tuple[int, int]  # of slownesses, along y and x
    spacing: float  # between traces, for anti-aliasing
    threshold: float
    fresnel: bool

    @staticmethod
    def frequencies(time: Axis, top: float) -> tuple[int, Array]:
        """The length of the traces' FFT, and the frequencies that are kept."""
        size = fast_length(time.n + 2 * math.ceil(_MARGIN / time.d))
        frequencies = np.fft.rfftfreq(size, time.d)[:-1]
        return size, frequencies[frequencies < ROLL_OFF * top]

    @property
    def length(self) -> int:
        return BLOCK * fast_length(math.ceil(max(_RATE * self.size * self.time.d, 2.2 * len(self.response)) / BLOCK))

    def floats_per_row(self, phases: int) -> int:
        return math.prod(self.counts) * len(DAMPINGS) * self.length * 2

    def load(self, rows: Array, phases: int, buffer: Array) -> tuple[Bank, Any]:
        duration, count = self.size * self.time.d, math.prod(self.counts)
        needed = np.unique(np.concatenate([self.members[self.starts[i] : self.starts[i + 1]] for i in rows]))
        parts = np.concatenate(thread_map(lambda part: self._spectra(needed[part]), spans(len(needed), 128)))
        samples = buffer[: len(rows) * self.floats_per_row(1)].reshape(len(rows) * count, len(DAMPINGS), self.length, 2)
        stacks, loud = (
            np.full((len(rows), count), -1, np.int32),
            np.zeros((len(samples), self.length // BLOCK), np.bool_),
        )
        by_slowness, by_damping = self._gains()

        def fill(i: int) -> None:
            own = self.members[self.starts[rows[i]] : self.starts[rows[i] + 1]]
            distances = self.traces.midpoints[own] - self.centres[rows[i]]
            found = window_stacks(
                parts,
                np.searchsorted(needed, own),
                distances,
                self.narrowness,
                self.step,
                2 * math.pi / duration,
                self.counts,
            )
            found = found.reshape(count, 2, -1)[..., : len(self.response)] * by_slowness[:, None]
            energy = np.einsum("pij,pij->p", found, found)
            kept = np.flatnonzero(energy > 0.01 * self.threshold**2 * energy.max())
            spectra = np.zeros((len(kept), len(DAMPINGS), self.length), np.complex64)
            spectra[..., : len(self.response)] = (found[kept, 0] + 1j * found[kept, 1])[:, None] * by_damping
            mine = slice(i * count, i * count + len(kept))
            analytic = samples[mine].view(np.complex64)[..., 0]
            np.fft.ifft(spectra, out=analytic)
            analytic[..., :2] = analytic[..., -2:] = 0
            stacks[i, kept], loud[mine] = np.arange(mine.start, mine.stop), self._loud(analytic[:, 0])

        thread_map(fill, range(len(rows)))
        start, rate = self.time.o - _MARGIN, self.length / duration
        beams = Beams(
            samples,
            stacks.reshape(-1, *self.counts),
            loud,
            float(start),
            float(rate),
            self.step,
            self.narrowness,
            self.fresnel,
        )
        return constant_bank(1), beams

    def _spectra(self, which: Array) -> Array:
        own = self.traces
        traces = moved(
            self.data[own.rows[which]] * end_taper(self.time),
            self.time,
            own.squares[which],
            own.velocity,
            own.delays[which],
        )
        return split_parts(np.fft.rfft(traces * own.weights[which, None], self.size)[:, : len(self.response)])

    def _gains(self) -> tuple[Array, Array]:
        """Anti-aliasing for each slowness; then, for each damping, all else that depends on frequency."""
        duration, dimensions = self.size * self.time.d, 1 + (self.counts[0] > 1)
        f = np.arange(len(self.response)) / duration
        slowness = (
            np.abs(np.indices(self.counts).reshape(2, -1).T - (np.array(self.counts) - 1) / 2).max(axis=1) * self.step
        )
        unaliased = low_pass(f, 0.5 * 2**0.25 / np.maximum(slowness * self.spacing, 1e-9)[:, None])
        gain = self.response * (f * self.step) ** dimensions * np.exp(-2j * np.pi * f * _MARGIN)
        gain *= 2 * self.length / self.size / np.sinc(f * duration / self.length) ** 2
        dampings = np.exp(-np.outer(DAMPINGS, 2 * np.pi * f / OMEGA - 1))
        return unaliased.astype(np.float32), (gain * dampings).astype(np.complex64)

    def _loud(self, analytic: Array) -> Array:
        """Blocks of time in which a stack is within `threshold` of the strongest slowness near that time."""
        envelope = np.abs(analytic[:, ::2]).reshape(len(analytic), self.length // BLOCK, BLOCK // 2)
        padded = np.pad(np.maximum(envelope[..., 0], envelope[..., 2]), [(0, 0), (2, 2)])
        near = np.max([padded[:, i : padded.shape[1] - 4 + i] for i in range(5)], axis=0)
        strongest = near.max(axis=0, initial=0)
        return near >= self.threshold * np.maximum(strongest, 1e-2 * strongest.max())
