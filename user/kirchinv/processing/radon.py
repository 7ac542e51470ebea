"""High-resolution parabolic Radon demultiple of gathers in which the primaries are flat.

Gathers are (gathers, traces, samples), in depth or in time. Lengths and moveouts count samples, and a period is the
dominant wavelength or period.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

import numpy as np
from scipy import fft
from scipy.ndimage import gaussian_filter, gaussian_filter1d, maximum_filter1d

from kirchinv.compute.threads import spans
from kirchinv.core.axes import Array, Axis
from kirchinv.core.errors import require
from kirchinv.core.numerics import NOT_ZERO
from kirchinv.parameters.amplitudes import Radon
from kirchinv.signals.band import Band
from kirchinv.signals.loudness import limiting_gain, local_rms, neighbours_rms
from kirchinv.signals.spectra import fast_length, rising

FEWEST_OFFSETS = 8
TOO_LITTLE_FOLD = f"too little fold: moveout cannot be told from AVA on fewer than {FEWEST_OFFSETS} angles or offsets"
USUAL_RANGE = -1.0, 8.0  # periods of moveout
_CUT = 0.6  # periods: an event with less moveout cannot be told from a flat one
_STEP = 0.3  # periods between moveouts, so that the top of the band is not aliased
_GREATEST = 200  # periods: a greater most= is in the wrong unit
_AVA_TERMS = 2  # beyond the constant, with which a flat event may vary
_THRESHOLDS = 0.8, 0.02  # of the strongest event nearby, at first and at last
_LIVE = 0.15  # of the amplitude at the stronger angles
_DAMPING = 0.02  # of the diagonal of the normal equations
_LONGEST = 0.1, 0.35  # of the peak frequency: longer waves hardly differ from one moveout to the next
_LARGE_MOVEOUT = 4.0  # periods: beyond it, longer waves too can be told from flat events, in proportion
_TRUST = 1.25  # a multiple is taken out whole if the data hold 0.8 of it
_LEAST_POWER = 1e-20  # of the loudest sample's: fainter multiples are not taken out
_HIGHEST = 1.1  # times the top of the band: higher frequencies are not transformed
_STRONGER_ANGLES = 80  # the percentile of power over a gather with which _LIVE compares
_BATCH_SAMPLES = 2**18  # more than usual, so that several gathers share each matrix product
_BYTES_PER_SAMPLE = 48  # of a batch's Radon panels and traces, with their spectra and temporary copies

# The shortcuts.
_MAIN_BAND = 2.2  # peak frequencies: the early iterations find the strongest events, which need no higher ones
_FULL_BAND_SHARE = 0.2  # of the iterations, the last, have all frequencies
_OVERSAMPLING = 1.25  # of a panel, beyond one complex sample for each of its frequencies
_CELL = 0.5  # periods: amplitudes that are then smoothed over a period or more are first averaged over so long


@dataclass(frozen=True)
class RadonPlan:
    """What all gathers of a survey share."""

    period: float
    cut: float
    moveouts: Array  # at the survey's widest angle or offset
    fft_size: int
    frequencies: Array  # in cycles per sample
    iterations: int
    shortcuts: bool

    @classmethod
    def of(
        cls, axis: Axis, band: Band, keys: Radon, shortcuts: bool, periods: tuple[float, float] = USUAL_RANGE
    ) -> RadonPlan:
        """For moveouts in the range `periods`, unless the keys say otherwise."""
        period = 1 / band.peak
        cut = keys.cut or _CUT * period
        most = keys.most or max(periods[1] * period, 2 * cut)
        require(
            cut < most < _GREATEST * period,
            f"most={most:g} must be above cut={cut:g}, and under {_GREATEST} wavelengths or periods of {period:.3g}",
        )
        step = _STEP * period
        moveouts = step * np.arange(round(periods[0] / _STEP), round(most / step) + 1)
        fft_size = fast_length(axis.n + round((most - moveouts[0]) / axis.d))
        frequencies = np.fft.rfftfreq(fft_size)
        frequencies = frequencies[frequencies <= _HIGHEST * band.top * axis.d]
        return cls(period / axis.d, cut / axis.d, moveouts / axis.d, fft_size, frequencies, keys.niter, shortcuts)

    def batch_size(self, traces: int) -> int:
        """How many gathers of so many `traces` are transformed together."""
        return max(1, _BATCH_SAMPLES // self._gather_samples(traces))

    def batch_bytes(self, traces: int) -> int:
        """The memory for such a batch, and for the transform and its inverse."""
        operator_bytes = 16 * len(self.frequencies) * traces * (len(self.moveouts) + _AVA_TERMS)
        return operator_bytes + _BYTES_PER_SAMPLE * self.batch_size(traces) * self._gather_samples(traces)

    def sampling(self, iteration: int) -> tuple[int, int]:
        """How many frequencies an iteration fits, and how many samples its panels have. The last has all of both."""
        count = len(self.frequencies)
        if not self.shortcuts or iteration == self.iterations - 1:
            return count, self.fft_size
        if iteration < (1 - _FULL_BAND_SHARE) * self.iterations - 0.5:
            count = int(np.count_nonzero(self.frequencies * self.period <= _MAIN_BAND))
        return count, min(fast_length(math.ceil(_OVERSAMPLING * count)), self.fft_size)

    def _gather_samples(self, traces: int) -> int:
        return self.fft_size * (traces + len(self.moveouts) + _AVA_TERMS)


class RadonDemultiple:
    """Each gather is taken as a sum of few events (Sacchi and Ulrych, 1995),

        d(z, a) = Sum_q m(z - q c(a), q) + Sum_n f_n(z) P_n(a)

    where the `curve` c is tan^2(angle), or offset squared, over its greatest value in the survey. The polynomials P_n
    let a flat event vary with angle, so that AVA is not mistaken for moveout. The events with q beyond the cut are the
    multiples. They are found by least-squares steps, between which all but the strongest are shrunk, under a falling
    threshold.
    """

    def __init__(self, plan: RadonPlan, curve: Array) -> None:
        """Build the transform and its inverse for gathers whose traces have the `curve` (traces,)."""
        self.plan = plan
        self.curve = curve
        self.moveouts = np.r_[plan.moveouts, np.zeros(_AVA_TERMS)].astype(np.float32)
        shape = len(plan.frequencies), len(curve), len(self.moveouts)
        self.cell = max(1, int(_CELL * plan.period)) if plan.shortcuts else 1
        self.forward = np.empty(shape, np.complex64)
        self.inverse = np.empty((shape[0], shape[2], shape[1]), np.complex64)
        for band in spans(shape[0], _BATCH_SAMPLES // (4 * shape[1] * shape[2])):
            self.forward[band], self.inverse[band] = self._operators(plan.frequencies[band])

    def _operators(self, frequencies: Array) -> tuple[Array, Array]:
        """The modeling (frequencies, traces, moveouts), and its damped least-squares inverse."""
        traces = len(self.curve)
        polynomials = np.linalg.qr(np.vander(self.curve, _AVA_TERMS + 1, increasing=True))[0][:, 1:] * np.sqrt(traces)
        curved = np.exp(-2j * np.pi * frequencies[:, None, None] * self.curve[:, None] * self.plan.moveouts)
        forward = np.concatenate([curved, np.broadcast_to(polynomials, (len(curved), *polynomials.shape))], axis=2)
        adjoint = forward.conj().transpose(0, 2, 1)
        damping = _DAMPING * len(self.moveouts)
        # The two forms are equal; the one with the smaller matrix is solved.
        if traces < len(self.moveouts):
            return forward, adjoint @ np.linalg.inv(forward @ adjoint + damping * np.eye(traces))
        return forward, np.linalg.solve(adjoint @ forward + damping * np.eye(len(self.moveouts)), adjoint)

    def multiples(self, gathers: Array, weights: Array | None = None) -> Array:
        """The multiples of one batch: transform, mute the primaries, and model what is left.

        `weights`, from 0 to 1, say what share of an event's amplitude each sample holds, as illumination does.
        """
        plan = self.plan
        count = gathers.shape[2]
        # Bursts are fitted as samples that hold little of any event, and muted samples as holding nothing.
        # `presence` is the share of an event's amplitude that each sample holds.
        gain = self._burst_gain(gathers)
        live_presence = np.float32(1) if weights is None else np.clip(weights, 0, 1, dtype=np.float32)
        presence = np.where(gathers != 0, live_presence, np.float32(0))
        data = gathers * gain
        scale = np.abs(data).max() or 1
        data = (data / scale).astype(np.float32)

        panels = self._sparse_panels(data, presence * gain)
        reached = self.moveouts[:, None] * self._widest(data, presence)
        # Keep the events whose moveout within the live traces exceeds the cut. Later samples are the FFT's padding.
        panels[:count] *= np.clip((reached - plan.cut) / (_STEP * plan.period) + 0.5, 0, 1).T
        panels[count:] *= self.moveouts[:, None] > plan.cut
        # Long waves cannot be told from flat events, so they stay in the data.
        resolving = np.maximum(plan.period, self.moveouts / _LARGE_MOVEOUT)
        resolved = rising(plan.frequencies[:, None] * resolving, *_LONGEST).astype(np.float32)
        spectra = fft.fft(panels, axis=0, overwrite_x=True)[: len(plan.frequencies)] * resolved[..., None]
        multiples = presence * self._modeled(spectra, plan.fft_size)[:count].T
        return np.asarray(scale * multiples * self._share_present(multiples * gain, data))

    def _sparse_panels(self, data: Array, presence: Array) -> Array:
        """The analytic signal of m and f, (fft_size, moveouts, gathers).

        Here time or frequency is the first axis, so that the matrix products need no transposed copies.
        """
        plan = self.plan
        data_spectra = np.ascontiguousarray(fft.rfft(data * presence, plan.fft_size).T)
        weights = np.zeros((plan.fft_size, len(self.curve), len(data)), np.float32)
        weights[: data.shape[2]] = (presence**2).T
        weights_on = functools.cache(functools.partial(_averaged, weights))
        spectra = np.zeros((1, len(self.moveouts), len(data)), np.complex64)
        for iteration, threshold in enumerate(np.geomspace(*_THRESHOLDS, plan.iterations)):
            frequency_count, panel_size = plan.sampling(iteration)
            trace_size = min(2 * panel_size, plan.fft_size)  # real samples hold half as much as complex ones
            modeled = self._modeled(spectra, trace_size)
            modeled *= weights_on(trace_size)
            residual = data_spectra[:frequency_count] - fft.rfft(modeled, axis=0)[:frequency_count]
            panels = np.zeros((panel_size, *spectra.shape[1:]), np.complex64)
            np.matmul(self.inverse[:frequency_count], residual, out=panels[:frequency_count])
            panels[: len(spectra)] += spectra
            panels = fft.ifft(panels, axis=0, overwrite_x=True)
            _shrink(panels, threshold, plan.period * panel_size / plan.fft_size)
            if iteration < plan.iterations - 1:
                spectra = fft.fft(panels, axis=0, overwrite_x=True)[:frequency_count]
        return np.asarray(panels)

    def _burst_gain(self, gathers: Array) -> Array:
        """The gain, at most 1, that turns down what is far louder than the neighbouring traces."""
        period = self.plan.period / self.cell
        rms = local_rms(np.sqrt(self._cell_means(np.square(gathers, dtype=float))), period)
        return self._at_samples(limiting_gain(rms, neighbours_rms(rms, period, axis=1)), gathers.shape[2])

    def _share_present(self, multiples: Array, data: Array) -> Array:
        """The share, from 0 to 1, of the modeled multiples that the data hold near each sample.

        An event that only cancels another in the fit is not in the data. Subtracting it would add an artefact.
        """
        window = 0, data.shape[1] / 4, self.plan.period / self.cell
        correlation = gaussian_filter(self._cell_means(multiples * data), window)
        power = gaussian_filter(self._cell_means(multiples**2), window)
        return self._at_samples(np.clip(_TRUST * correlation / (power + _LEAST_POWER), 0, 1), data.shape[2])

    def _widest(self, data: Array, presence: Array) -> Array:
        """The greatest c (gathers, 1, samples) that holds data. A moveout counts only that far."""
        period = self.plan.period / self.cell
        power = gaussian_filter1d(self._cell_means(data**2), 2 * period)
        is_loud = power > _LIVE**2 * np.percentile(power, _STRONGER_ANGLES, axis=1, keepdims=True)
        is_live = is_loud & (self._cell_means(presence) > 0.5)
        widest = np.where(is_live, self.curve[:, None], 0).max(axis=1, keepdims=True)
        return self._at_samples(gaussian_filter1d(widest, period), data.shape[2])

    def _cell_means(self, values: Array) -> Array:
        """(..., cells) from (..., samples). The last cell may be short."""
        starts = np.arange(0, values.shape[-1], self.cell)
        lengths = np.diff(starts, append=values.shape[-1]).astype(np.float32)
        return np.asarray(np.add.reduceat(values, starts, axis=-1) / lengths)

    def _at_samples(self, values: Array, count: int) -> Array:
        """float32 (..., `count` samples), by linear interpolation between the centres of the cells."""
        values = values.astype(np.float32)
        last = values.shape[-1] - 1
        positions = np.clip((np.arange(count) - (self.cell - 1) / 2) / self.cell, 0, last)
        before = positions.astype(int)
        rises = np.diff(values, append=values[..., -1:])
        return np.asarray(values.take(before, -1) + rises.take(before, -1) * (positions - before).astype(np.float32))

    def _modeled(self, spectra: Array, size: int) -> Array:
        """(`size` samples over the FFT's length, traces, gathers), from panels' spectra up to any frequency."""
        modeled = np.zeros((size // 2 + 1, len(self.curve), spectra.shape[2]), np.complex64)
        np.matmul(self.forward[: len(spectra)], spectra, out=modeled[: len(spectra)])
        return np.asarray(fft.irfft(modeled, axis=0))


class LastTransform:
    """Keeps the transform that was used last, since gathers with the same curve come one after another."""

    def __init__(self, plan: RadonPlan) -> None:
        self.plan = plan
        self._last: RadonDemultiple | None = None

    def for_curve(self, curve: Array) -> RadonDemultiple:
        transform = self._last  # read once, since another thread may replace it
        if transform is None or not np.array_equal(transform.curve, curve):
            transform = self._last = None  # so that a thread never holds two
            transform = self._last = RadonDemultiple(self.plan, curve)
        return transform


def _averaged(values: Array, size: int) -> Array:
    """`values` (samples, traces, gathers) on `size` coarser samples, each the mean over the interval about it."""
    if size == len(values):
        return values
    step = len(values) / size
    totals = np.cumsum(values, axis=0) - values  # up to the start of each sample, which is half a sample before it
    edges = np.clip((np.arange(size + 1) - 0.5) * step + 0.5, 0, len(values) - 1)
    before = edges.astype(int)
    fractions = (edges - before).astype(np.float32)[:, None, None]
    return np.asarray(np.diff(totals[before] + fractions * values[before], axis=0) / np.float32(step))


def _shrink(panels: Array, threshold: float, period: float) -> None:
    """Shrink (samples, moveouts, gathers) in place. What is under `threshold` times the strongest nearby goes."""
    power = np.abs(panels)
    power *= power
    strongest = power
    while strongest.shape[1] > 1:  # by halves, which is several times as fast as max(axis=1)
        half = (strongest.shape[1] + 1) // 2
        strongest = np.maximum(strongest[:, :half], strongest[:, -half:])
    strongest = maximum_filter1d(strongest, 2 * round(period) + 1, axis=0)
    strongest = gaussian_filter1d(strongest, period / 2, axis=0)
    power += NOT_ZERO
    kept = np.divide(np.float32(threshold**2) * strongest, power, out=power)
    np.subtract(1, kept, out=kept)
    panels *= np.maximum(kept, 0, out=kept)
