"""The slant stacks of beam centres, in the form that the summation kernel reads."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from kirchinv.acquisition.cells import members
from kirchinv.beams.lookup import (
    BLOCK,
    COUNT_X,
    COUNT_Y,
    CURVATURE,
    FIRST_SLOT,
    HILLSIDE_SLOPE,
    NARROWNESS,
    OMEGA,
    SHAPE,
    STEP,
    WINDOW,
    BeamBank,
    migrate_beams,
)
from kirchinv.beams.slant_stack import split_parts
from kirchinv.beams.stack_kernel import REACH, Centres, Scratch, Spectra, mark_loud, stack_centres
from kirchinv.compute.simd import LANES
from kirchinv.compute.threads import aligned_zeros, spans, thread_map
from kirchinv.core.axes import Array, Axis, TraceStore
from kirchinv.core.machine import thread_count
from kirchinv.core.numerics import NOT_ZERO
from kirchinv.signals.resampling import differential_moveout, sample_at
from kirchinv.signals.spectra import ROLL_OFF, end_taper, fast_length, low_pass
from kirchinv.summation.banks.pair_filters import NO_FILTERS, Filters
from kirchinv.summation.loop.expansion import SURFACE_FIELDS

_MARGIN = 3.0  # periods before and after the traces
_RATE = 9.0  # least samples in a dominant period
_SLOWNESS_STEP = 0.8  # of a window's resolution in slope, 1 / (omega width)
_FLOATS_AT_ONCE = 2**18  # of stacks, so that they are transformed while in cache
_TRACES_AT_ONCE = 128  # that one thread transforms
_OVERSAMPLING = 2.2  # least samples in a period of the highest frequency kept
_ALL_SLOPES = -1e3, 1e3  # a range that covers every slowness of a window
_ALIAS_CORNER = 0.5 * 2**0.25  # cycles between traces, at the corner of the anti-alias filter
_LEAST_MOVEOUT = 1e-9  # periods between traces: a divisor's floor, for the slowness zero
_LEAST_COSINE = 0.3  # of a ray at the surface: flatter ones belong to the direct wave, and not to reflections


@dataclass(frozen=True)
class BeamTraces:
    """The traces of the common-offset sections, in order of section and then of x. Units are a Frame's."""

    section_starts: Array  # where each section starts, and where the last ends
    rows: Array  # in the survey
    midpoints: Array  # (n, 2)
    weights: Array
    squared_offset_changes: Array  # by which the squared offset must grow to be the section's
    statics: Array  # vertical times that put the stations on a smooth surface
    rms_velocity: Array  # at each time


def plan_windows(narrownesses: Array, steepest: float, areal: bool) -> Array:
    """BeamBank.windows, for slopes up to `steepest`."""
    steps = _SLOWNESS_STEP * np.sqrt(narrownesses / OMEGA)
    counts = 2 * np.ceil(steepest / steps) + 3
    windows = np.empty((len(steps), WINDOW))
    windows[:, NARROWNESS] = narrownesses
    windows[:, STEP] = steps
    windows[:, COUNT_X] = counts
    windows[:, COUNT_Y] = counts if areal else 1
    slots = windows[:, COUNT_X] * windows[:, COUNT_Y]
    windows[:, FIRST_SLOT] = np.cumsum(slots) - slots
    return windows


def kept_frequencies(time: Axis, top: float) -> tuple[int, Array]:
    """The length of the traces' FFT, and the frequencies that are kept."""
    size = fast_length(time.n + 2 * math.ceil(_MARGIN / time.d))
    frequencies = np.fft.rfftfreq(size, time.d)[:-1]
    return size, frequencies[frequencies < ROLL_OFF * top]


def weighted_spectra(traces: Array, time: Axis, weights: Array, size: int) -> Array:
    """The spectra of tapered, weighted traces, divided by `size`: with any other norm numpy works in float64."""
    padded = np.zeros((len(traces), size), np.float32)
    padded[:, : time.n] = traces * end_taper(time) * weights[:, None].astype(np.float32)
    return np.fft.rfft(padded, norm="forward")


@dataclass(frozen=True)
class BeamBankMaker:
    """Makes the slant stacks of beam centres, which the summation takes as its rows. Units are a Frame's."""

    data: TraceStore
    time: Axis
    traces: BeamTraces
    centres: Array  # (centres, 2)
    section: Array  # of each centre
    centre_step: float
    fft_size: int
    response: Array  # on the frequencies that are kept
    windows: Array  # as in BeamBank
    spacing: float  # between traces, for anti-aliasing
    threshold: float  # stacks that are weaker than this, relative to their centre's strongest, are not read
    filters: Filters = NO_FILTERS
    migrate = staticmethod(migrate_beams)
    fields = SURFACE_FIELDS

    @property
    def length(self) -> int:
        """The samples of a stack."""
        frequency_count = len(self.response)
        least = max(_RATE * self.fft_size * self.time.d, _OVERSAMPLING * frequency_count, frequency_count + LANES)
        return BLOCK * fast_length(math.ceil(least / BLOCK))

    @property
    def duration(self) -> float:
        return self.fft_size * self.time.d

    @property
    def rate(self) -> float:
        """A stack's samples per unit of time."""
        return self.length / self.duration

    @property
    def slots(self) -> int:
        """The slownesses of all windows."""
        return int(self.windows[:, COUNT_X] @ self.windows[:, COUNT_Y])

    def floats_per_row(self, phases: int) -> int:
        return self.slots * self.length * 2 + 4 * LANES

    def load(self, rows: Array, phases: int, buffer: Array, slopes: Callable[[float], Array]) -> BeamBank:
        """The stacks of the centres `rows`, stored in `buffer`. `slopes` gives the ranges that the image asks for."""
        traces, trace_ranges = self._traces_near(rows)
        batches = spans(len(traces), _TRACES_AT_ONCE)
        parts = np.concatenate(thread_map(lambda batch: self._spectra(traces[batch]), batches))
        scale = float(np.abs(parts).max()) or 1.0  # so that energies stay within float32
        spectra = Spectra(parts / scale, self.traces.midpoints[traces], 2 * math.pi / self.duration, self._gains())

        # The threshold is relative to the strongest stack that is made. On a line all are made, so that the blocks of
        # the image agree. A plane has too many.
        if self.threshold and not self._is_areal:
            wanted_slopes = np.tile(_ALL_SLOPES, (len(rows), 2, 1))
        else:
            wanted_slopes = self._wanted_slopes(rows, slopes)
        centres = Centres(self.centres[rows], trace_ranges, wanted_slopes.astype(np.float64), self._middle_slopes(rows))

        bank = BeamBank(
            samples=buffer[: len(rows) * self.slots * self.length * 2].reshape(-1, self.length, 2),
            stacks=np.full((len(rows), self.slots), -1, np.int32),
            loud=np.zeros((len(rows), self.length // BLOCK, self.slots), np.uint8),
            windows=self.windows,
            start=self.time.o - _MARGIN,
            rate=self.rate,
            spacing=self.centre_step,
            filters=self.filters,
            hills=self._hills(rows),
        )
        batch_size = max(1, int(_FLOATS_AT_ONCE / (self.floats_per_row(1) * self._share_wanted(centres.slopes))))
        shares = spans(len(rows), math.ceil(len(rows) / (4 * thread_count())))
        thread_map(lambda share: self._fill(bank, spectra, scale, centres, share, batch_size), shares)
        return bank

    @property
    def _is_areal(self) -> bool:
        return bool(self.windows[0, COUNT_Y] > 1)

    def _hills(self, rows: Array) -> Array:
        """BeamBank.hills for these centres."""
        return np.zeros((0, 2, SHAPE), np.float32)

    def _middle_slopes(self, rows: Array) -> Array:
        """(centres, 2): the slopes that their slownesses are centred on."""
        return np.zeros((len(rows), 2))

    def _wanted_slopes(self, rows: Array, slopes: Callable[[float], Array]) -> Array:
        """(centres, x or y, least or greatest): the slopes that the image asks for, out to the next centres."""
        return slopes(self.centre_step)

    def _fill(
        self, bank: BeamBank, spectra: Spectra, scale: float, centres: Centres, share: slice, batch_size: int
    ) -> None:
        """Stack one thread's share of the centres into the bank, a batch at a time, and multiply them by `scale`."""
        scratch = Scratch(
            sums=aligned_zeros(self.slots, *spectra.parts.shape[1:], cleared=False),
            slots=np.empty(self.slots, np.int64),
            energies=np.empty(self.slots),
        )
        peaks = np.empty((self.slots + 1, bank.loud.shape[1]), np.float32)
        first_stack = share.start * self.slots
        for first in range(share.start, share.stop, batch_size):
            batch = slice(first, min(first + batch_size, share.stop))
            batch_centres = Centres(*(column[batch] for column in centres))
            stacks = bank.stacks[batch]
            stop_stack = stack_centres(
                spectra, batch_centres, self.windows, self.threshold, scratch, stacks, bank.samples, first_stack
            )
            analytic: Array = bank.samples[first_stack:stop_stack].view(np.complex64)[..., 0]
            np.fft.ifft(analytic, out=analytic)
            analytic *= np.float32(scale)
            mark_loud(bank.samples, stacks, self.windows, self.threshold, peaks, bank.loud[batch])
            first_stack = stop_stack

    def _share_wanted(self, slopes: Array) -> float:
        """About what share of the slownesses lie within the ranges `slopes` (centres, 2, 2)."""
        wanted_counts = np.ptp(slopes, axis=2).mean(axis=0) / self.windows[0, STEP] + 4
        return float(np.minimum(wanted_counts / self.windows[0, [COUNT_X, COUNT_Y]], 1).prod())

    def _traces_near(self, rows: Array) -> tuple[Array, Array]:
        """The traces within reach of some centres, and the range of those that each centre is to look through."""
        reach = REACH / math.sqrt(OMEGA * self.windows[0, NARROWNESS])
        sections, section_index = np.unique(self.section[rows], return_inverse=True)
        traces = []
        trace_count = 0
        ranges = np.empty((len(rows), 2), np.int64)
        for section, in_section in zip(sections, members(section_index), strict=True):
            places = self.centres[rows[in_section]]
            first, stop = self.traces.section_starts[section : section + 2]
            midpoints = self.traces.midpoints[first:stop]
            near = ((midpoints > places.min(axis=0) - reach) & (midpoints < places.max(axis=0) + reach)).all(axis=1)
            ranges[in_section] = trace_count + np.searchsorted(midpoints[near, 0], places[:, :1] + (-reach, reach))
            traces.append(first + np.flatnonzero(near))
            trace_count += len(traces[-1])
        return np.concatenate(traces), ranges

    def _spectra(self, numbers: Array) -> Array:
        """(traces, 2, frequencies) of the traces with these numbers."""
        spectra = weighted_spectra(self._moved(numbers), self.time, self.traces.weights[numbers], self.fft_size)
        return split_parts(spectra[:, : len(self.response)])

    def _moved(self, numbers: Array) -> Array:
        """The traces with these numbers, after their statics and moveout."""
        traces = self.traces
        return differential_moveout(
            self.data[traces.rows[numbers]],
            self.time,
            traces.squared_offset_changes[numbers],
            traces.rms_velocity,
            traces.statics[numbers],
        )

    def _slot_slownesses(self) -> Array:
        """For each slot, the greater magnitude of its slownesses along x and y."""
        slownesses = []
        for step, count_x, count_y in self.windows[:, [STEP, COUNT_X, COUNT_Y]]:
            steps_x = np.abs(np.arange(count_x) - (count_x - 1) / 2)
            steps_y = np.abs(np.arange(count_y) - (count_y - 1) / 2)
            slownesses.append(step * np.maximum(steps_x, steps_y[:, None]).ravel())
        return np.concatenate(slownesses)

    def _gains(self) -> Array:
        """For each slot: the inversion's filter, the beams' power of frequency, and anti-aliasing."""
        frequencies = np.arange(len(self.response)) / self.duration
        slownesses, slot_index = np.unique(self._slot_slownesses(), return_inverse=True)
        moveouts = np.maximum(slownesses * self.spacing, _LEAST_MOVEOUT)
        unaliased = low_pass(frequencies, _ALIAS_CORNER / moveouts[:, None])
        dimensions = 2 if self._is_areal else 1
        gain = self.response * frequencies ** (dimensions / 2) * np.exp(-2j * np.pi * frequencies * _MARGIN)
        interpolation_response = np.sinc(frequencies * self.duration / self.length) ** 2  # of reading between samples
        return split_parts(unaliased * gain * 2 * self.length / interpolation_response)[slot_index]


@dataclass(frozen=True, kw_only=True)
class HillBankMaker(BeamBankMaker):
    """The same for stations that are not level."""

    shapes: Array  # of the surfaces at every centre, as in BeamBank.hills
    section_offsets: Array  # the length of each section's offset
    surface_velocity: Array  # for each of `traces`: the mean of its two stations'

    def _hills(self, rows: Array) -> Array:
        return self.shapes[rows]

    def _middle_slopes(self, rows: Array) -> Array:
        """Those of vertical rays. A hillside tilts the data and the diffraction alike, which is no aliasing."""
        return self.shapes[rows, :, HILLSIDE_SLOPE : HILLSIDE_SLOPE + 2].sum(axis=1, dtype=np.float64)

    def _wanted_slopes(self, rows: Array, slopes: Callable[[float], Array]) -> Array:
        """The surface's curvature widens their range."""
        xx, xy, yy = np.abs(self.shapes[rows, :, CURVATURE : CURVATURE + 3]).sum(axis=1).T
        spread = np.stack([xx + xy, yy + xy], axis=1) * self.centre_step / self.surface_velocity.min()
        return slopes(self.centre_step) - self._middle_slopes(rows)[..., None] + spread[..., None] * (-1, 1)

    def _moved(self, numbers: Array) -> Array:
        """A static counts by the cosine of the rays' angle b from the vertical.

        For a flat reflector, sin b = v x / (t vrms^2), with the offset x and the velocity v at the surface.
        """
        traces = self.traces
        times = self.time.values
        sections = np.searchsorted(traces.section_starts, numbers, "right") - 1
        offset_times_velocity = self.section_offsets[sections] * self.surface_velocity[numbers]
        sines = offset_times_velocity[:, None] / np.maximum(times * traces.rms_velocity**2, NOT_ZERO)
        cosines = np.sqrt(np.maximum(1 - sines**2, _LEAST_COSINE**2))
        squared_times = np.maximum(times**2 - traces.squared_offset_changes[numbers, None] / traces.rms_velocity**2, 0)
        recorded = np.sign(times) * np.sqrt(squared_times) - traces.statics[numbers, None] * cosines
        return sample_at(self.data[traces.rows[numbers]], self.time.index(recorded))
