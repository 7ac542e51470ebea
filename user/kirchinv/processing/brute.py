"""A brute stack: band-pass, automatic gain control, elevation statics, normal moveout, mutes and stack."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter, gaussian_filter1d

from kirchinv.core.axes import Array, TraceStore
from kirchinv.core.trace_views import ProcessedTraces
from kirchinv.jobs.scratch import Scratch
from kirchinv.processing.coherence import (
    OFFSET_CLASSES,
    Coherence,
    MoveoutOf,
    class_sums,
    gather_batches,
    offset_classes,
)
from kirchinv.processing.filters import TraceFilter, agc
from kirchinv.processing.midpoints import MidpointBins, bin_sums
from kirchinv.processing.records import Records

_AGC_WINDOW = 6.0  # periods: long enough to leave a wavelet's shape alone
_AGC_FLOOR = 1e-6  # of a trace's mean power: reflections may be a thousand times as faint as the surface waves
_COHERENT = 0.4  # of the best band's coherence times frequency: the bands that have more are passed
_NOISE = 5.0  # standard errors of the mean of six bands, or two of one band
_MUTE_WINDOW = 2.0  # periods: the standard deviation in time over which an offset's agreement is judged
_FULL_WEIGHT = 0.6  # of the best agreement at the same time: an offset that has so much is not muted at all
_DOUBT = 0.02  # a correlation so small tells nothing, and leaves all offsets their weight
_FEW_PAIRS = 0.02  # of the most pairs of traces anywhere: where there are fewer, the correlation is scaled down
_BAND_SMOOTHING = 0.7  # bands: a standard deviation
_LEAST_OCTAVES = 1.5  # of the pass band: a narrower one rings
# The band tapers to zero at these multiples of its two ends.
_LOW_CORNER = 0.6
_HIGH_CORNER = 1.4


def reflection_band(records: Records, coherence: Coherence) -> tuple[float, ...]:
    """Four corners around the frequencies that stack, which span at least an octave and a half."""
    if coherence.shows_reflections:
        # A band's width grows with its frequency, and so does what it adds to the stack's resolution.
        significant = np.where(coherence.spectrum > _NOISE * coherence.error, coherence.spectrum, 0)
        spectrum = gaussian_filter1d(significant * coherence.frequencies, _BAND_SMOOTHING, mode="constant")
        best = spectrum.argmax()
        runs = np.cumsum(spectrum < _COHERENT * spectrum[best])
        passed = coherence.frequencies[(runs == runs[best]) & (spectrum >= _COHERENT * spectrum[best])]
        low, high = passed[0], passed[-1]
    else:
        low = high = records.band.peak
    widening = max(1.0, np.sqrt(2**_LEAST_OCTAVES * low / high))
    low /= widening
    high *= widening
    return float(_LOW_CORNER * low), float(low), float(high), float(_HIGH_CORNER * high)


@dataclass(frozen=True)
class BruteStack:
    """`band` holds the two or four corners of sfkifilter, and `agc` is a window in seconds."""

    records: Records
    moveout_of: MoveoutOf
    band: tuple[float, ...]
    agc: float | None
    stretch: float

    @property
    def period(self) -> float:
        middle = len(self.band) // 2
        return 2 / (self.band[middle - 1] + self.band[middle])

    def flattened(self, chosen: Array) -> tuple[Array, Array]:
        """Some records, filtered, gained and without moveout; and their mute, which is still to be applied."""
        time = self.records.time
        raw = self.records[chosen]
        traces = TraceFilter(band=self.band, dc=True)(raw, time)
        traces = agc(traces, (self.agc or _AGC_WINDOW * self.period) / time.d, _AGC_FLOOR)
        moveout = self.moveout_of(chosen, time)
        # The gain would raise the filter's tails in a zone that was muted.
        sample = moveout.recorded_samples.round().clip(0, time.n - 1).astype(int)
        is_live = (raw != 0).take(sample + time.n * np.arange(len(raw))[:, None])
        return moveout.flatten_quickly(traces), moveout.gentle_mute(self.stretch) * moveout.is_recorded() * is_live

    def offset_weights(self, gathers: list[Array]) -> Array:
        """(offset classes, times), from 0 to 1: low where traces do not correlate with those of other offsets.

        This mutes first arrivals, the cone of surface waves and ringing near the source, wherever they lie. Each weight
        is a mean over many gathers and periods, so it cannot make an event.
        """
        time = self.records.time
        products = np.zeros((OFFSET_CLASSES, time.n))
        pairs = np.zeros((OFFSET_CLASSES, time.n))
        for chosen, slots, count in gather_batches(self.records, gathers):
            flat, mute = self.flattened(chosen)
            for total, values in (products, flat * mute), (pairs, mute):
                sums = class_sums(values, slots, count)
                total += (sums * (sums.sum(axis=1, keepdims=True) - sums)).sum(axis=0)
        widths = 0.5, min(_MUTE_WINDOW * self.period / time.d, time.n)
        pairs = gaussian_filter(pairs, widths)
        correlation = gaussian_filter(products, widths) / np.maximum(pairs, _FEW_PAIRS * pairs.max() + 1)
        agreement = correlation.clip(0) + _DOUBT
        return np.minimum(agreement / (_FULL_WEIGHT * agreement.max(axis=0)), 1).astype(np.float32)

    def stack(self, bins: MidpointBins, weights: Array, scratch: Scratch) -> tuple[TraceStore, TraceStore]:
        """The stack and its fold, (bins, times). The sum is divided by the root of the fold, which evens out noise."""
        classes = offset_classes(self.records.offsets, self.records.survey.offsets.max())

        def terms(chosen: Array) -> tuple[Array, Array]:
            flat, mute = self.flattened(chosen)
            weight = mute * weights[classes[chosen]]
            return flat * weight, weight**2

        sums, folds = bin_sums(self.records, bins, terms, scratch)
        return ProcessedTraces(sums, lambda rows, total: total / np.sqrt(np.maximum(folds[rows], 1))), folds
