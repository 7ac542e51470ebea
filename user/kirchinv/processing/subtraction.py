"""Matching predicted multiples to the data, and subtracting them."""

from __future__ import annotations

import numpy as np
from scipy.ndimage import gaussian_filter1d, uniform_filter

from kirchinv.compute.threads import Progress, thread_map
from kirchinv.core import units
from kirchinv.core.axes import Array, TraceStore
from kirchinv.core.errors import log, require
from kirchinv.jobs.scratch import Scratch
from kirchinv.parameters.processing import Multiples
from kirchinv.processing.records import Records
from kirchinv.processing.surface_multiples import Predictor
from kirchinv.signals.spectra import fast_length
from kirchinv.signals.windows import analytic

_WATER = 1500.0  # m/s
_DESIGN_TRACES = 300
_HALF_LENGTHS = 1.3, 3.0  # periods, of the survey's filter
_WORTH_LENGTH = 0.8  # of the power that the short filter leaves of the multiples
_WINDOW = 2.0, 5.0  # standard deviations of the local windows, in periods and in traces
_BEST_MATCH = 0.02  # of a multiple's power: no window is trusted to fit better
_STIFFNESS = 0.5
_LEAST_MATCH = 0.3  # the share of the data that the prediction explains where it is strong
_FEWEST_OFFSETS = 8


def without_multiples(records: Records, keys: Multiples, scratch: Scratch) -> TraceStore:
    """The first prediction makes the multiple of order n come n times over. Each further one, made from the primaries
    that the last left, corrects one more order."""
    require(
        not records.areal, "the prediction needs a line, and this survey covers an area; use sfkiradon on its gathers"
    )
    require(
        records.is_prestack and len(np.unique(records.channels)) >= _FEWEST_OFFSETS,
        f"the prediction needs shot gathers with at least {_FEWEST_OFFSETS} offsets",
    )
    depth = float(np.median(records.survey.receivers[records.rows, 2]))
    water = keys.water or _WATER * units.length_factor("m", records.survey.unit)
    require(
        -0.1 < depth / (water * records.period) < 1.5,
        f"the receivers lie at depth {depth:g}, not just below a sea surface at z = 0; see datum= and rz=",
    )
    require(
        records.step < 2 * water * records.period and records.offsets.max() > 2 * water * records.period,
        f"receivers {records.step:g} apart, to offset {records.offsets.max():g}, do not suit waves "
        f"{water * records.period:.3g} long; check water= and the unit of length",
    )
    predictor = Predictor(records, keys, water, scratch)
    predicted, primaries = scratch.rows(records.shape), scratch.rows(records.shape)
    with Progress("multiples") as progress:
        for iteration in range(keys.niter):
            predictor.predict(primaries if iteration else None, predicted)
            response, match = _survey_filter(records, predicted, predictor.floor)

            def subtract(own: Array, response: Array = response) -> None:
                data, multiples = records[own], _filtered(predicted[own], response)
                primaries[own] = data - _locally_matched(
                    data, multiples, records.period / records.time.d, keys.adapt
                ) * (data != 0)

            require(
                match > _LEAST_MATCH,
                f"the data do not hold the multiples that a sea surface would make: those explain "
                f"{100 * max(match, 0):.0f} % of the data where they should be strongest",
            )
            thread_map(subtract, records.gathers)
            progress.advance(1 / keys.niter)
    log.info(
        f"the sea floor is at {predictor.floor:.3g} s or later; where multiples are strongest, the prediction "
        f"explains {100 * match:.0f} % of the data"
    )
    result = scratch.rows(records.survey.traces.shape)
    for own in records.gathers:
        result[records.rows[own]] = primaries[own]
    return result


def _filtered(traces: Array, response: Array) -> Array:
    return np.fft.irfft(np.fft.rfft(traces, 2 * len(response) - 2) * response.astype(np.complex64))[
        :, : traces.shape[1]
    ]


def _survey_filter(records: Records, predicted: TraceStore, floor: float) -> tuple[Array, float]:
    """The one filter that best turns the prediction into the data, which is the inverse of the wavelet; and how well.

    A long filter can turn a multiple into a primary nearby. It is taken only if it also fits the multiples better,
    as it does when the source has a bubble.
    """
    time, some, period = records.time, records.sample(_DESIGN_TRACES), records.period / records.time.d
    size, gain = fast_length(2 * time.n), np.abs(time.values, dtype=np.float32)
    data, model = records[some], predicted[some]
    scales = [float(np.abs(own).max()) + 1e-30 for own in (data, model)]
    data, model = data / scales[0], model / scales[1]
    spectrum = np.sqrt((np.abs(np.fft.rfft(data * gain, size)) ** 2).mean(axis=0))
    spectrum = gaussian_filter1d(spectrum, size / period / 12)
    whitening = 1 / (spectrum / spectrum.max() + 0.03)
    # Fits are judged where the prediction is strong, since a fit to primaries by chance is faint there.
    expected = gaussian_filter1d((model * gain) ** 2, period) * (data != 0)
    model = _filtered(model, whitening)

    def power(one: Array, other: Array) -> Array:
        return gaussian_filter1d(one * other * gain**2, period)

    halves = {max(round(min(length * period, 0.6 * floor / time.d)), 2) for length in _HALF_LENGTHS}
    responses = [_matching_filter(model, data, gain, half, period) for half in sorted(halves)]
    fits = [_filtered(model, response) for response in responses]
    left = [(expected * power(data - fit, data - fit)).sum() for fit in fits]
    best = -1 if left[-1] < _WORTH_LENGTH * left[0] else 0
    own, fitted = power(data, data), power(fits[best], fits[best])
    explained = np.maximum(power(data, fits[best]), 0) ** 2 / ((own + 1e-6 * own.mean()) * fitted + 1e-30)
    match = float((expected * explained).sum() / (expected.sum() + 1e-30))
    return responses[best] * whitening * scales[0] / scales[1], match


def _matching_filter(model: Array, data: Array, gain: Array, half: int, period: float) -> Array:
    """Its spectrum. The fit is weighted by the inverse of the power that it leaves, so primaries do not bias it."""
    padded, fit = np.pad(model, [(0, 0), (half, half)]), 0 * data
    lagged = np.lib.stride_tricks.sliding_window_view(padded, 2 * half + 1, axis=1)[..., ::-1]
    for _ in range(3):
        power = gaussian_filter1d(((data - fit) * gain) ** 2, period)
        weights = gain * (data != 0) / np.sqrt(power + 0.1 * power.mean() + 1e-30)
        normal, wanted = np.zeros((2 * half + 1,) * 2), np.zeros(2 * half + 1)
        for columns, weight, trace in zip(lagged, weights, data, strict=True):
            columns = columns * weight[:, None]
            normal, wanted = normal + columns.T @ columns, wanted + (trace * weight) @ columns
        taps = np.linalg.solve(normal + (1e-4 * normal[half, half] + 1e-30) * np.eye(len(normal)), wanted)
        response = np.fft.rfft(np.roll(np.pad(taps, (0, fast_length(2 * len(gain)) - len(taps))), -half))
        fit = _filtered(model, response)
    return response


def _locally_matched(data: Array, multiples: Array, period: float, freedom: float) -> Array:
    """A gather's multiples, with their amplitude, phase, time and frequency changed smoothly to fit the data.

    The change is damped by the power that it leaves, so where a primary crosses, the prediction stays as it is.
    """
    scale = float(np.abs(multiples).max())
    if not (freedom and scale):
        return multiples
    wave, rest = analytic(multiples / scale), (data - multiples) / scale
    slope = np.gradient(wave, axis=1) * np.float32(period / (2 * np.pi)) - 1j * wave
    basis, change = np.stack([wave.real, wave.imag, slope.real, slope.imag]), 0 * rest
    (across, to_traces), (down, to_samples) = (
        _windows(len(data), _WINDOW[1]),
        _windows(data.shape[1], _WINDOW[0] * period),
    )

    def local_power(values: Array) -> Array:
        return uniform_filter(values, (3, 2 * round(period) + 1))

    least = _BEST_MATCH * local_power(np.abs(wave) ** 2 / 2) + 1e-7
    for _ in range(3):
        weighted = basis * ((data != 0) / (np.abs(local_power((rest - change) ** 2)) + least))
        sums = np.stack([across @ ((weighted * row) @ down.T) for row in (*basis, rest)]).transpose(2, 3, 1, 0)
        factors = np.linalg.solve(sums[..., :4] + _STIFFNESS / freedom**2 * np.eye(4), sums[..., 4:])[..., 0]
        change = (basis * (to_traces @ factors.transpose(2, 0, 1).astype(np.float32) @ to_samples.T)).sum(axis=0)
    return multiples + scale * change


def _windows(count: int, width: float) -> tuple[Array, Array]:
    """The matrix of Gaussian means about centres a `width` apart, and the one that interpolates between those."""
    centres = np.linspace(0, count - 1, max(round(count / width), 2))
    apart = np.arange(count) - centres[:, None]
    means = np.exp(-0.5 * (apart / width) ** 2) * (np.abs(apart) < 4 * width)
    hats = np.maximum(1 - np.abs(apart) / max(centres[1], 1e-9), 0)
    return (means / means.sum(axis=1, keepdims=True)).astype(np.float32), (hats / hats.sum(axis=0)).T.astype(np.float32)
