"""Matching predicted multiples to the data, and subtracting them."""

from __future__ import annotations

import functools

import numpy as np
from scipy import fft
from scipy.ndimage import gaussian_filter1d

from kirchinv.compute.threads import Progress
from kirchinv.core import units
from kirchinv.core.axes import Array, TraceStore
from kirchinv.core.errors import log, require
from kirchinv.core.numerics import NOT_ZERO
from kirchinv.core.shortcuts import name_shortcuts
from kirchinv.core.trace_views import SelectedTraces
from kirchinv.jobs.scratch import Scratch
from kirchinv.jobs.tasks import each_block, each_part
from kirchinv.parameters.processing import Multiples
from kirchinv.processing.local_matching import REWEIGHTINGS, cell_length, locally_matched
from kirchinv.processing.records import Records
from kirchinv.processing.station_grid import StationGrid
from kirchinv.processing.surface_multiples import Predictor
from kirchinv.signals.spectra import fast_length

_WATER_VELOCITY = 1500.0  # m/s
_FEWEST_OFFSETS = 8
_RECEIVER_DEPTHS = -0.1, 1.5  # wavelengths in water: the range that counts as just below the sea surface
_WIDEST_STEP = 2  # wavelengths in water: a wider receiver step, or a shorter spread, suggests a wrong unit
_LEAST_MATCH = 0.3  # the share of the data that the prediction must explain where it is strong

# The one filter of the whole survey.
_DESIGN_TRACES = 300
_HALF_LENGTHS = 1.3, 3.0  # periods: of the short filter and of the long one
_MOST_OF_FLOOR_TIME = 0.6  # bounds a half-length, so that the filter cannot shift a multiple by a whole bounce
_LONG_FILTER_RESIDUAL = 0.8  # the long filter is taken if it leaves less than this share of the short one's residual
_BANDS_PER_PEAK = 12  # the spectrum is smoothed over the peak frequency divided by this, before whitening
_WATER_LEVEL = 0.03  # of the spectrum's peak: bounds the gain of whitening
_QUIET_POWER = 1e-6  # of the data's mean power: added to the local power, so that silence counts as unexplained
_RESIDUAL_FLOOR = 0.1  # of the residual's mean power: bounds the weight of quiet samples
_PREWHITENING = 1e-4  # of the diagonal of the normal equations

# Memory, for each sample of a gather or of the traces that the filter is designed on.
_BYTES_PER_SAMPLE = 80
_BYTES_PER_CELL = 200

_PREDICTING = 0.7  # of an iteration's time, for reports of progress


def without_multiples(records: Records, keys: Multiples, shortcuts: bool, scratch: Scratch) -> TraceStore:
    """All traces (traces, samples) of the survey, less their surface multiples (Verschuur et al., 1992).

    The first prediction makes the multiple of order n too strong by a factor of n. Each further one is made from the
    primaries that the last left, and corrects one more order.
    """
    water_velocity = _checked_water_velocity(records, keys)
    scratch.require(_BYTES_PER_SAMPLE * _DESIGN_TRACES * records.time.n / 2, "the design of the matching filter")
    grid = StationGrid(records, keys, water_velocity, shortcuts, scratch)
    predictor = Predictor(grid, keys.ghost, scratch)
    predicted = scratch.rows(records.shape)
    result = scratch.rows(records.survey.traces.shape)
    cell = cell_length(records.period / records.time.d, shortcuts)
    gather_samples = max(map(len, records.gathers)) * records.time.n
    gather_bytes = gather_samples * (_BYTES_PER_SAMPLE + _BYTES_PER_CELL / cell)

    primaries: TraceStore = records
    share_of_trace = 1 / (keys.niter * len(records))
    with Progress("multiples") as progress:
        for _ in range(keys.niter):
            predict = functools.partial(predictor.predict, primaries)
            for block, multiples in each_block(predict, predictor.blocks, scratch):
                predicted[np.concatenate(block)] = multiples
                progress.advance(_PREDICTING * share_of_trace * len(multiples))
                del multiples  # free them before the next block is computed
            response, match = _survey_filter(records, predicted, grid.floor_time)
            require(
                match > _LEAST_MATCH,
                f"the data do not hold the multiples that a sea surface would make: those explain "
                f"{100 * max(match, 0):.0f} % of the data where they should be strongest",
            )
            subtract = functools.partial(_subtracted, records, predicted, response, keys.adapt, cell)
            for gather, traces in each_part(subtract, records.gathers, scratch, gather_bytes, "matching a shot"):
                result[records.rows[gather]] = traces
                progress.advance((1 - _PREDICTING) * share_of_trace * len(gather))
            primaries = SelectedTraces(result, records.rows)
    if shortcuts:
        name_shortcuts("damped convolutions", "matching weights in cells")
    log.info(
        f"the sea floor is at {grid.floor_time:.3g} s or later; where multiples are strongest, the prediction "
        f"explains {100 * match:.0f} % of the data"
    )
    return result


def _subtracted(
    records: Records, predicted: TraceStore, response: Array, freedom: float, cell: int, gather: Array
) -> Array:
    """The primaries of a gather (traces, samples). `response` is the survey's filter. Muted samples stay zero."""
    data = records[gather]
    period = records.period / records.time.d
    multiples = locally_matched(data, _filtered(predicted[gather], response), period, freedom, cell)
    return np.where(data == 0, data, data - multiples)


def _checked_water_velocity(records: Records, keys: Multiples) -> float:
    """The velocity of water in the survey's unit, once the survey is known to be a marine line that suits it."""
    require(not records.areal, "the prediction needs a line, and this survey covers an area; use sfkiradon nmo=y")
    require(
        records.is_prestack and len(np.unique(records.channels)) >= _FEWEST_OFFSETS,
        f"the prediction needs shot gathers with at least {_FEWEST_OFFSETS} offsets",
    )
    depth = float(np.median(records.survey.receivers[records.rows, 2]))
    velocity = keys.water or _WATER_VELOCITY * units.length_factor("m", records.survey.unit)
    wavelength = velocity * records.period
    require(
        _RECEIVER_DEPTHS[0] < depth / wavelength < _RECEIVER_DEPTHS[1],
        f"the receivers lie at depth {depth:g}, not just below a sea surface at z = 0; see datum= and rz=",
    )
    require(
        records.step < _WIDEST_STEP * wavelength < records.offsets.max(),
        f"receivers {records.step:g} apart, to offset {records.offsets.max():g}, do not suit waves "
        f"{wavelength:.3g} long; check water= and the unit of length",
    )
    return velocity


def _filtered(traces: Array, response: Array) -> Array:
    fft_size = 2 * len(response) - 2
    padded = fft.irfft(fft.rfft(traces, fft_size) * response.astype(np.complex64))
    return padded[:, : traces.shape[1]]


def _survey_filter(records: Records, predicted: TraceStore, floor_time: float) -> tuple[Array, float]:
    """The spectrum of the one filter that best turns the prediction into the data, and the share that it explains.

    The filter is the inverse of the wavelet. A long one can turn a multiple into a primary nearby, so it is taken only
    if it also fits the multiples better, as it does when the source has a bubble.
    """
    time = records.time
    period = records.period / time.d
    gain = np.abs(time.values, dtype=np.float32)  # evens out the decay with time
    rows = records.sample(_DESIGN_TRACES)
    data, data_scale = _normalised(records[rows])
    prediction, prediction_scale = _normalised(predicted[rows])
    # Fits are judged where the prediction is strong, since a chance fit to primaries is faint there.
    is_live = data != 0
    importance = gaussian_filter1d((prediction * gain) ** 2, period) * is_live
    whitening = _whitening(data * gain, period)
    prediction = _filtered(prediction, whitening)

    def local_product(first: Array, second: Array) -> Array:
        return gaussian_filter1d(first * second * gain**2, period)

    longest_half = _MOST_OF_FLOOR_TIME * floor_time / time.d
    half_lengths = {max(round(min(periods * period, longest_half)), 2) for periods in _HALF_LENGTHS}
    responses = [_matching_filter(prediction, data, gain, half_length, period) for half_length in sorted(half_lengths)]
    fits = [_filtered(prediction, response) for response in responses]
    residuals = [(importance * local_product(data - fit, data - fit)).sum() for fit in fits]
    best = -1 if residuals[-1] < _LONG_FILTER_RESIDUAL * residuals[0] else 0

    # The share explained is the square of the local correlation, where that is positive.
    data_power = local_product(data, data)
    data_power += _QUIET_POWER * data_power.mean()
    fit_power = local_product(fits[best], fits[best])
    explained = np.maximum(local_product(data, fits[best]), 0) ** 2 / (data_power * fit_power + NOT_ZERO)
    match = float((importance * explained).sum() / (importance.sum() + NOT_ZERO))
    return responses[best] * whitening * data_scale / prediction_scale, match


def _normalised(traces: Array) -> tuple[Array, float]:
    """The traces over their greatest magnitude, and that magnitude."""
    scale = float(np.abs(traces).max()) + NOT_ZERO
    return traces / scale, scale


def _whitening(traces: Array, period: float) -> Array:
    """The inverse of the traces' smoothed amplitude spectrum, for an FFT of twice their length."""
    fft_size = fast_length(2 * traces.shape[1])
    amplitudes = np.sqrt((np.abs(np.fft.rfft(traces, fft_size)) ** 2).mean(axis=0))
    amplitudes = gaussian_filter1d(amplitudes, fft_size / period / _BANDS_PER_PEAK)
    return 1 / (amplitudes / amplitudes.max() + _WATER_LEVEL)


def _matching_filter(prediction: Array, data: Array, gain: Array, half_length: int, period: float) -> Array:
    """The spectrum of the least-squares filter from `prediction` to `data`, both (traces, samples).

    Samples are weighted by the inverse of the residual's local power, so that primaries do not bias the filter.
    `half_length` and `period` count samples.
    """
    length = 2 * half_length + 1
    fft_size = fast_length(2 * len(gain))
    padded = np.pad(prediction, [(0, 0), (half_length, half_length)])
    convolutions = np.lib.stride_tricks.sliding_window_view(padded, length, axis=1)[
        ..., ::-1
    ]  # (traces, samples, taps)
    is_live = data != 0
    fit = np.zeros_like(data)
    for _ in range(REWEIGHTINGS):
        residual_power = gaussian_filter1d(((data - fit) * gain) ** 2, period)
        weights = gain * is_live / np.sqrt(residual_power + _RESIDUAL_FLOOR * residual_power.mean() + NOT_ZERO)
        normal_matrix = np.zeros((length, length))
        right_side = np.zeros(length)
        for convolution, trace_weights, trace in zip(convolutions, weights, data, strict=True):
            weighted = convolution * trace_weights[:, None]
            normal_matrix += weighted.T @ weighted
            right_side += (trace * trace_weights) @ weighted
        damping = _PREWHITENING * normal_matrix[half_length, half_length] + NOT_ZERO
        taps = np.linalg.solve(normal_matrix + damping * np.eye(length), right_side)
        response = np.fft.rfft(np.roll(np.pad(taps, (0, fft_size - length)), -half_length))
        fit = _filtered(prediction, response)
    return response
