"""How well the traces of a midpoint agree after normal moveout: one number by which processing steps are compared."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import fft

from kirchinv.acquisition.cells import members
from kirchinv.core.axes import Array, Axis
from kirchinv.core.numerics import SAMPLES_AT_ONCE
from kirchinv.processing.filters import agc
from kirchinv.processing.midpoints import MidpointBins
from kirchinv.processing.moveout import Moveout
from kirchinv.processing.records import Records
from kirchinv.signals.spectra import fast_length, rising

OFFSET_CLASSES = 12  # traces of one class share their surface waves and refractions, so they are never compared
_BANDS_IN_AN_OCTAVE = 3
_OCTAVES = 2  # over which the coherence is averaged: about the band of a good land record
_FEWEST_PERIODS = 8  # in the record, at the centre of the lowest band
_MOST_TRACES = 4000  # enough for three decimals
_MOST_FOLD = 256
_OVERSAMPLING = 3  # of a band's envelope, so that its nearest sample will do
_FLOOR = 0.01  # of a balanced trace: a band that is fainter has been filtered out
_AGC_WINDOW = 0.08  # of the record, and not in periods, which a filter would change
_AGC_FLOOR = 1e-6  # of a trace's mean power: reflections may be a thousand times as faint as the surface waves
_END_TAPER = 0.03  # of the record, whose abrupt ends would ring in every band
_SIGNIFICANT = 6.0  # standard errors: picking the velocity and the band lifts mere noise to about 4
_NEGLIGIBLE = 0.005  # what first arrivals and surface waves leave by chance alignment
_OFF_EDGE = 0.0137  # classes: keeps round offsets off the edges, where rounding would part reciprocal traces

# The moveout of some of the records, at the times of an axis.
MoveoutOf = Callable[[Array, Axis], Moveout]


@dataclass(frozen=True)
class Coherence:
    """`spectrum` is the coherence in the bands centred on `frequencies`, and `value` its mean over the best two
    octaves. `error` is the standard error that `value` has in noise."""

    value: float
    error: float
    frequencies: Array
    spectrum: Array

    @property
    def shows_reflections(self) -> bool:
        return self.value > max(_SIGNIFICANT * self.error, _NEGLIGIBLE)


def offset_classes(offsets: Array, longest: float) -> Array:
    """In equal steps up to the `longest` offset."""
    return np.minimum(OFFSET_CLASSES * offsets / (longest or 1.0) + _OFF_EDGE, OFFSET_CLASSES - 1).astype(int)


def sample_gathers(records: Records, bins: MidpointBins) -> list[Array]:
    """The records of some bins. The choice depends on the geometry alone, so it is the same after every step."""
    numbers = bins.numbers
    filled, fold = np.unique(numbers, return_counts=True)
    order = np.random.default_rng(0).permutation(len(filled))
    taken = np.cumsum(np.minimum(fold[order], _MOST_FOLD))
    chosen = filled[order[: np.searchsorted(taken, _MOST_TRACES) + 1]]
    inside = np.flatnonzero(np.isin(numbers[records.rows], chosen))
    if not len(inside):
        return []
    gathers = members(np.unique(numbers[records.rows[inside]], return_inverse=True)[1])
    return [inside[gather[:: 1 + (len(gather) - 1) // _MOST_FOLD]] for gather in gathers]


def gather_batches(records: Records, gathers: list[Array]) -> Iterator[tuple[Array, Array, int]]:
    """Several gathers at a time: their records, each one's slot among (gathers, offset classes), and their number."""
    classes = offset_classes(records.offsets, records.survey.offsets.max())
    sizes = np.array([len(gather) for gather in gathers], int)
    batch_numbers = np.cumsum(sizes + OFFSET_CLASSES) * records.time.n // SAMPLES_AT_ONCE
    for number in np.unique(batch_numbers):
        taken = np.flatnonzero(batch_numbers == number)
        rows = np.concatenate([gathers[i] for i in taken])
        gather_numbers = np.repeat(np.arange(len(taken)), sizes[taken])
        yield rows, gather_numbers * OFFSET_CLASSES + classes[rows], len(taken)


def class_sums(traces: Array, slots: Array, gathers: int) -> Array:
    """The sums (gathers, offset classes, samples) of `traces`, which go into the `slots` of `gather_batches`."""
    from scipy.sparse import csc_array

    ones = np.ones(len(slots), np.float32)
    summation = csc_array((ones, slots, np.arange(len(slots) + 1)), (gathers * OFFSET_CLASSES, len(slots)))
    return np.reshape(summation @ traces, (gathers, OFFSET_CLASSES, -1))


def pair_products(sums: Array) -> Array:
    """From class sums (..., classes, samples), the sum of Re(a b*) over all pairs of traces of different classes."""
    return np.asarray(np.abs(sums.sum(axis=-2)) ** 2 - (np.abs(sums) ** 2).sum(axis=-2))


def measure_coherence(records: Records, gathers: list[Array], moveout_of: MoveoutOf) -> Coherence:
    """The mean cosine of the phase difference between two traces of a gather, after moveout, in narrow bands.

    It is 1 where all traces agree and 0 in noise, at any fold, because no trace is compared with itself. Gain and
    linear filters do not change phase differences. Samples that were muted and bands that were filtered out count as
    0 and stay in the mean, so removing them cannot raise it.
    """
    time = records.time
    centres = _band_centres(time)
    size = fast_length(time.n + time.n // 4)
    agreement = np.zeros(len(centres))
    pairs = np.zeros(len(centres))
    variance = np.zeros(len(centres))
    for rows, slots, count in gather_batches(records, gathers):
        traces = records[rows]
        spectra = fft.rfft(_tapered(traces), size)
        for band, centre in enumerate(centres):
            phases, is_inside = _flat_phases(traces, spectra, time, centre, rows, moveout_of)
            class_folds = class_sums(is_inside.astype(np.float32), slots, count)
            pairs_at = pair_products(class_folds)
            products = pair_products(class_sums(phases * is_inside, slots, count))
            # Each sample counts by its fold and not by its pairs, as it does in a stack's power.
            fold = np.maximum(class_folds.sum(axis=1), 1)
            agreement[band] += (products / fold).sum()
            pairs[band] += (pairs_at / fold).sum()
            variance[band] += (pairs_at / fold**2).sum()
    pairs = np.maximum(pairs, 1)
    spectrum = agreement / pairs
    width = _OCTAVES * _BANDS_IN_AN_OCTAVE
    window = np.ones(width) / width
    means = np.convolve(spectrum, window)
    # Bands overlap by half, and samples in time do too, which doubles the variance.
    errors = np.sqrt(2 * np.convolve(variance / pairs**2, window**2))
    best = means.argmax()
    return Coherence(float(means[best].clip(0, 1)), float(errors[best]), centres, spectrum)


def _band_centres(time: Axis) -> Array:
    """At fixed frequencies, so that resampling and cutting the record leave them in place."""
    highest = int(np.floor(_BANDS_IN_AN_OCTAVE * np.log2(0.5 / time.d))) - 1
    lowest = int(np.ceil(_BANDS_IN_AN_OCTAVE * np.log2(_FEWEST_PERIODS / (time.n * time.d))))
    return 2 ** (np.arange(min(lowest, highest), highest + 1) / _BANDS_IN_AN_OCTAVE)


def _tapered(traces: Array) -> Array:
    """With AGC and tapered ends, so that a loud event does not ring over faint ones in a narrow band."""
    count = traces.shape[1]
    from_end = np.minimum(np.arange(count), np.arange(count)[::-1]) + 0.5
    traces = traces - np.median(traces, axis=1, keepdims=True)
    traces = agc(traces, _AGC_WINDOW * count, _AGC_FLOOR)
    return (traces * rising(from_end, 0, _END_TAPER * count)).astype(np.float32)


def _flat_phases(
    traces: Array, spectra: Array, time: Axis, centre: float, rows: Array, moveout_of: MoveoutOf
) -> tuple[Array, Array]:
    """exp(i phase) of one band after moveout, at about one sample for each that is independent; and which of those
    samples lie within the stretch mute and the record."""
    size = 2 * (spectra.shape[1] - 1)
    frequencies = fft.rfftfreq(size, time.d)
    ratio = 2 ** (1 / _BANDS_IN_AN_OCTAVE)
    first, last = np.searchsorted(frequencies, [centre / ratio, centre * ratio])
    last = max(last, first + 1)
    response = np.hanning(last - first + 2)[1:-1].astype(np.float32)
    length = fast_length(_OVERSAMPLING * int(last - first))
    envelope = fft.ifft(spectra[:, first:last] * response, length) * (2 * length / size)
    envelope /= np.hypot(np.abs(envelope), _FLOOR)

    step = 1 / (centre * (ratio - 1 / ratio))
    moveout = moveout_of(rows, Axis(int(time.n * time.d / step) + 1, time.o, step))
    elapsed = moveout.recorded - time.o
    is_inside = (moveout.gentle_mute() > 0.5) & (elapsed >= 0) & (elapsed <= time.last - time.o)
    nearest = (elapsed * length / (size * time.d)).round().astype(int).clip(0, length - 1)
    # The nearest sample is off in time, so the rest of its phase is that of the band's centre.
    sampled = nearest * (size * time.d / length)
    carrier = (2 * np.pi * (frequencies[first] * sampled + centre * (elapsed - sampled))).astype(np.float32)
    phases = np.take_along_axis(envelope, nearest, axis=1) * (np.cos(carrier) + 1j * np.sin(carrier))
    sample = (elapsed / time.d).astype(int).clip(0, time.n - 1)
    is_muted = np.take_along_axis(traces, sample, axis=1) == 0
    return np.where(is_muted, 0, phases), is_inside
