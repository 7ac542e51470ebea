"""A fan filter for slow linear noise, at any receiver positions."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import fft
from scipy.ndimage import gaussian_filter1d
from scipy.special import j1

from kirchinv.compute.threads import Progress, spans
from kirchinv.core.axes import Array, TraceStore
from kirchinv.core.errors import require
from kirchinv.jobs.scratch import Scratch
from kirchinv.jobs.tasks import each_part
from kirchinv.processing.records import Neighbourhood, Records
from kirchinv.signals.spectra import fast_length, rising

_TOGETHER = 24  # traces that are filtered at once
_AROUND = 32  # neighbours of each, which the filter also reads
_LEAK = 0.01  # of what lies within the fan is taken for noise
_LEVEL_SMOOTHING = 2.0  # periods, a Gaussian's deviation: a gain this smooth leaves a wavelet's shape alone
_LEVEL_FLOOR = 1e-3  # of a trace's mean power, so that silence is not raised to the level of events
_ORDINARY = 2.0  # times the median amplitude of nearby traces: reflections vary this much by themselves
_ROLL_OFF = 0.8  # of the frequency of aliasing: the filter fades out from here
_LEAST_BAND = 0.2  # of the dominant frequency: a filter that ends below this would do nothing
_SAME_PLACE = 0.02  # of the receivers' spacing: spreads that agree as closely share an operator
_SAME_DISTANCE = 1e-4  # of a batch's greatest: a rounding so small changes the covariances far less than the leak
_CACHE = 1 / 8  # of the memory, for operators
_FREQUENCIES_AT_ONCE = 16
_BYTES_PER_SAMPLE = 48  # of the traces that a batch reads, with their levels and spectra
_DESIGN_COPIES = 5  # of the covariances, in double precision, while an operator is designed

# A batch of traces, and the places of the first spread that was found with the same pattern of receivers.
_Batch = tuple[Neighbourhood, Array]


def aliasing_frequency(records: Records, velocity: float) -> float:
    """Above this frequency, the fan of waves faster than `velocity` holds every wavenumber that the receivers see."""
    return velocity / (2 * records.step)


def can_filter(records: Records, velocity: float) -> bool:
    return aliasing_frequency(records, velocity) > _LEAST_BAND * records.band.peak


def without_slow_noise(records: Records, velocity: float, scratch: Scratch) -> TraceStore:
    """All the survey's traces, less what crosses the receivers more slowly than `velocity` (length/s).

    The traces are divided by their smoothed rms amplitude g(t), so that loud samples do not spread to quiet traces.
    At each frequency f, the noise is then what waves with wavenumbers up to k = f / velocity cannot explain:

        noise = g e (C + e I)^-1 (data / g),    C = sinc(2 k r) on a line, and 2 J1(2 pi k r) / (2 pi k r) on an area

    where r holds the distances between receivers, and e is a hundredth of C's largest eigenvalue. Unlike a Fourier
    transform, this needs no even spacing and no taper at the ends of the spread. Muted samples stay zero.
    """
    require(records.is_prestack, "the fan filter works on shot gathers, and these have fewer than four traces")
    aliased = aliasing_frequency(records, velocity)
    require(
        can_filter(records, velocity),
        f"receivers {records.step:g} apart cannot tell noise slower than vcut={velocity:.4g} from reflections above "
        f"{aliased:.2g} Hz; use an inner mute (cone=y, or sfkifilter vinner=) or a low-cut filter",
    )
    fan = _Fan(records, velocity, _CACHE * scratch.room)
    result = scratch.rows(records.survey.traces.shape)
    with Progress("fan filter") as progress:
        for batch, traces in each_part(fan.filtered, _batches(records), scratch, fan.batch_bytes, "the fan filter"):
            (needed, targets, _), _ = batch
            result[records.rows[needed[targets]]] = traces
            progress.advance(len(targets) / len(records))
    return result


def _batches(records: Records) -> Iterator[_Batch]:
    """Spreads that nearly agree are given the same places, so that they share an operator whoever designs it."""
    places_of_pattern: dict[bytes, Array] = {}
    for needed, targets, neighbours in records.neighbourhoods(_AROUND, _TOGETHER):
        places = records.receivers[needed] - records.receivers[needed[0]]
        pattern = np.round(places / (_SAME_PLACE * records.step)).astype(np.int32).tobytes()
        yield (needed, targets, neighbours), places_of_pattern.setdefault(pattern, places)


class _Fan:
    """The filter for one batch of traces at a time. It keeps operators of up to `cache_bytes`."""

    def __init__(self, records: Records, velocity: float, cache_bytes: float) -> None:
        """Choose the frequencies that are filtered, and work out the memory for a batch."""
        aliased = aliasing_frequency(records, velocity)
        self._records = records
        self._fft_size = fast_length(3 * records.time.n // 2)
        frequencies = np.fft.rfftfreq(self._fft_size, records.time.d)
        frequencies = frequencies[frequencies < aliased]
        self._strength = (1 - rising(frequencies, _ROLL_OFF * aliased, aliased)).astype(np.float32)
        self._operators = _Operators(frequencies / velocity, cache_bytes)

        # On an area, the neighbours surround the batch, and are about three times as many.
        read = _TOGETHER + (3 * _AROUND if records.areal else _AROUND)
        operator_bytes = 4 * len(frequencies) * _TOGETHER * read
        design_bytes = 8 * _DESIGN_COPIES * _FREQUENCIES_AT_ONCE * read**2
        self.batch_bytes = _BYTES_PER_SAMPLE * read * records.time.n + operator_bytes + design_bytes

    def filtered(self, batch: _Batch) -> Array:
        """The batch's targets (traces, samples), less their noise."""
        (needed, targets, neighbours), places = batch
        time = self._records.time
        traces = self._records[needed]
        recorded = traces[targets]
        if not neighbours.size:
            return recorded
        levels = _levels(traces, self._records.period / time.d)
        spectra = fft.rfft((traces / levels).astype(np.float32), self._fft_size)[:, : len(self._strength)]
        # The operator is real, so it takes the real and the imaginary parts as two columns.
        parts = np.ascontiguousarray(spectra.T)[..., None].view(np.float32)
        noise_spectra = (self._operators.for_spread(places, targets) @ parts).view(np.complex64)[..., 0].T
        noise = fft.irfft(noise_spectra * self._strength, self._fft_size)[:, : time.n] * levels[targets]
        return np.where(recorded == 0, 0, recorded - noise).astype(np.float32)


def _levels(traces: Array, period: float) -> Array:
    """The amplitude by which to divide each sample of (traces, time). The `period` is in samples.

    Traces of ordinary loudness share one level, which leaves a reflection's change with offset as smooth as it was.
    Only louder ones have a level of their own.
    """
    power = gaussian_filter1d(traces.astype(np.float64) ** 2, _LEVEL_SMOOTHING * period)
    power += _LEVEL_FLOOR * power.mean(axis=1, keepdims=True)
    return np.sqrt(np.maximum(power, _ORDINARY**2 * np.median(power, axis=0)))


class _Operators:
    """The matrices e (C + e I)^-1. Most surveys repeat a few patterns of receivers, so they are kept for reuse."""

    def __init__(self, wavenumbers: Array, most_bytes: float) -> None:
        self._wavenumbers = wavenumbers
        self._most_bytes = most_bytes
        self._known: dict[bytes, Array] = {}

    def for_spread(self, places: Array, targets: Array) -> Array:
        """(frequencies, targets, receivers): what each receiver adds to the noise at each of the `targets`."""
        pattern = places.tobytes() + targets.tobytes()
        operator = self._known.get(pattern)
        if operator is None:
            operator = self._designed(places, targets)
            # A copy of the values, since other threads may add to them meanwhile.
            if sum(known.nbytes for known in list(self._known.values())) > self._most_bytes:
                self._known.clear()
            self._known[pattern] = operator
        return operator

    def _designed(self, places: Array, targets: Array) -> Array:
        """The rows of the `targets` in e (C + e I)^-1, for receivers at `places` (receivers, 1 or 2)."""
        distances = np.linalg.norm(places[:, None] - places, axis=2)
        # Few distances differ on a regular spread, and Bessel's function is slow.
        unit = _SAME_DISTANCE * distances.max() or 1.0
        multiples, which = np.unique(np.round(distances / unit), return_inverse=True)
        identity = np.eye(len(places))
        operator = np.empty((len(self._wavenumbers), len(targets), len(places)), np.float32)
        for cut in spans(len(self._wavenumbers), _FREQUENCIES_AT_ONCE):
            if places.shape[1] == 1:
                covariance = np.sinc(2 * self._wavenumbers[cut, None, None] * distances)
            else:
                phase = 2 * np.pi * self._wavenumbers[cut, None] * unit * multiples
                values = np.divide(2 * j1(phase), phase, out=np.ones_like(phase), where=phase > 0)
                covariance = values.take(which.reshape(distances.shape), axis=1)
            # The greatest sum of a row is close to the largest eigenvalue.
            leak = _LEAK * covariance.sum(axis=2).max(axis=1)[:, None, None]
            columns = np.linalg.solve(covariance + leak * identity, leak * identity[:, targets])
            operator[cut] = columns.transpose(0, 2, 1)  # the matrix is symmetric
        return operator
