"""How well each trace correlates with its neighbours, and with which sign."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import fft

from kirchinv.core.axes import Array, TraceStore
from kirchinv.core.numerics import NOT_ZERO, SAMPLES_AT_ONCE
from kirchinv.jobs.scratch import Scratch
from kirchinv.jobs.tasks import each_part
from kirchinv.processing.records import Neighbourhood, Records
from kirchinv.signals.windows import window_length, windowed_spectra

_WINDOW = 8.0  # periods
_VOTERS = 4  # neighbours of each trace
_AUDIBLE = 0.02  # of the power of a trace's loudest window: weaker windows count for less
_DOUBT = 0.1  # added to the windows' summed confidence, so that a vote on poor evidence is near zero
_REVERSED_CHANNEL = -0.25  # a receiver or channel whose mean vote, from -1 to 1, is below this is reversed
_REVERSED_TRACE = -0.5  # the same for a single trace, which has fewer votes
_FEWEST_VOTES = 3  # traces of a channel
_BYTES_PER_SAMPLE = 120  # of a batch: its spectra, and the correlations of its pairs of traces


@dataclass(frozen=True)
class Correlations:
    neighbours: Array  # (live traces, voters)
    votes: Array  # of each neighbour on the trace's polarity, from -1 to 1
    best: Array  # the trace's correlation with its most similar neighbour, from 0 to 1


def correlate_neighbours(
    records: Records, traces: TraceStore, scratch: Scratch, advance: Callable[[float], None]
) -> Correlations:
    """A vote is the cosine of the phase of two traces' correlation where its envelope peaks. So it depends neither on
    moveout nor on statics. `traces` holds all those of the survey, and `advance` takes shares of the work."""
    voters = np.repeat(np.arange(len(records))[:, None], _VOTERS, axis=1)
    votes = np.zeros(voters.shape, np.float32)
    best = np.ones(len(records), np.float32)
    batches = (batch for batch in records.neighbourhoods(_VOTERS) if batch[2].size)
    batch_bytes = _BYTES_PER_SAMPLE * (SAMPLES_AT_ONCE + _VOTERS * records.time.n)
    task = functools.partial(_correlated, records, traces)
    for batch, (batch_votes, batch_best) in each_part(task, batches, scratch, batch_bytes, "correlating traces"):
        needed, targets, neighbours = batch
        voters[needed[targets], : neighbours.shape[1]] = needed[neighbours]
        votes[needed[targets], : neighbours.shape[1]] = batch_votes
        best[needed[targets]] = batch_best
        advance(len(targets) / len(records))
    return Correlations(voters, votes, best)


def _correlated(records: Records, traces: TraceStore, batch: Neighbourhood) -> tuple[Array, Array]:
    """The votes (targets, neighbours) of a batch, and each target's best correlation."""
    needed, targets, neighbours = batch
    length = window_length(_WINDOW * records.period / records.time.d, records.time.n)
    samples = traces[records.rows[needed]]
    spectra = windowed_spectra(samples / (np.abs(samples).max(axis=1, keepdims=True) + NOT_ZERO), length)
    amplitudes = np.abs(spectra)
    spectra *= 1 / np.sqrt(amplitudes + NOT_ZERO)  # a wider band has a sharper envelope
    power = amplitudes.sum(axis=2)  # of the widened spectra
    weights = np.minimum(power / (_AUDIBLE * power.max(axis=1, keepdims=True) + NOT_ZERO), 1) ** 2

    # Most neighbours are mutual, and the order of a pair only changes the sign of the phase. So each is done once.
    pair_codes = np.minimum(targets[:, None], neighbours) * len(needed) + np.maximum(targets[:, None], neighbours)
    distinct_codes, pair_numbers = np.unique(pair_codes, return_inverse=True)
    first, second = np.divmod(distinct_codes, len(needed))
    correlations = fft.ifft(spectra[first] * spectra.conj()[second], length, norm="forward")
    peaks = np.take_along_axis(correlations, np.abs(correlations).argmax(axis=2)[..., None], 2)[..., 0]
    peaks /= np.sqrt(power[first] * power[second]) + NOT_ZERO
    peaks = peaks[pair_numbers.reshape(neighbours.shape)]  # (targets, neighbours, windows)

    confidence = np.abs(peaks) ** 4 * weights[targets, None] * weights[neighbours]
    votes = (confidence * peaks.real).sum(axis=2) / (confidence.sum(axis=2) + _DOUBT)
    similarities = (np.abs(peaks) * weights[neighbours]).sum(axis=2) / (weights[neighbours].sum(axis=2) + NOT_ZERO)
    return votes, similarities.max(axis=1)


def reversed_traces(records: Records, correlations: Correlations, is_bad: Array) -> Array:
    """Which live traces are reversed. Whole receivers and channels are judged first, on all their traces' votes; then
    single traces. Bad traces neither vote nor are voted on."""
    neighbours = correlations.neighbours
    votes = np.where(is_bad[neighbours] | is_bad[:, None], 0, correlations.votes)
    signs = np.ones(len(records), np.float32)
    for group, fewest_traces, limit in (
        (records.stations, _FEWEST_VOTES, _REVERSED_CHANNEL),
        (records.channels, _FEWEST_VOTES, _REVERSED_CHANNEL),
        (np.arange(len(records)), 1, _REVERSED_TRACE),
    ):
        outside_votes = np.where(group[neighbours] == group[:, None], 0, votes)
        count = np.bincount(group, np.count_nonzero(outside_votes, axis=1))
        for _ in range(_VOTERS):
            mean = np.bincount(group, signs * (outside_votes * signs[neighbours]).sum(axis=1)) / np.maximum(count, 1)
            mean[(np.bincount(group) < fewest_traces) | (count < 2)] = 0
            # A reversed trace makes its neighbours look half reversed, so only the worst among neighbours is turned.
            worst = np.zeros(len(mean))
            np.minimum.at(worst, group, mean[group[neighbours]].min(axis=1))
            signs[((mean < limit) & (mean <= worst))[group]] *= -1
    return (signs < 0) & ~is_bad
