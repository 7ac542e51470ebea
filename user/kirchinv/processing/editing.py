"""Trace editing by comparison with the nearest traces of the same shot, and with the same offset in nearby shots."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from kirchinv.acquisition.cells import bin_numbers, members
from kirchinv.compute.threads import Progress
from kirchinv.core.axes import Array, TraceStore
from kirchinv.core.errors import require
from kirchinv.core.numerics import SAMPLES_AT_ONCE
from kirchinv.core.trace_views import ProcessedTraces
from kirchinv.jobs.scratch import Scratch, ScratchRows
from kirchinv.jobs.tasks import each_part
from kirchinv.parameters.noise import Editing
from kirchinv.processing.bursts import Cleaned, Levels, ShotGeometry, Spectra, between_shots, within_shot
from kirchinv.processing.polarity import Correlations, correlate_neighbours, reversed_traces
from kirchinv.processing.records import Neighbourhood, Records, batches, batches_with_neighbours

GOOD, DEAD, NOISY, REVERSED, BURSTS = range(5)
_OTHER_SHOTS = 6  # that a trace is compared with
_FEWEST_OTHER_SHOTS = 3  # with fewer, traces are not compared between shots
_NOTABLE = 0.4  # a trace is flagged if bursts held more than this share of its balanced energy
_UNLIKE = 0.7  # of the correlation that its neighbours have with theirs: a trace with less is noisy
_ALIKE = 0.85  # neighbours that correlate less than this prove nothing
_RESPONDS = 0.7  # a trace whose rise and decay correlate so well with its neighbours' has recorded the shot
_DEAF = 0.3  # and one with less than this has not
_FEWEST_SHOTS = 3  # in which a receiver must be bad to count as dead
_MOST_SHOTS = 0.5  # of a receiver's traces: if more are bad, so is the receiver
_PASSES = 3  # over the traces, which take about the same time: within shots, between shots, and for polarity
# The memory for each sample of a batch: its spectra and their temporary copies, and more for each neighbour.
_BYTES_PER_SAMPLE = 64
_BYTES_PER_NEIGHBOUR = 8


@dataclass(frozen=True)
class Edited:
    traces: TraceStore
    flags: Array  # for each trace of the survey


def edit(records: Records, keys: Editing, scratch: Scratch) -> Edited:
    """Remove bursts first, so that they do not mark the whole trace as noisy. Then judge traces and receivers."""
    require(len(records) > 2, "editing compares traces with their neighbours, and so needs at least three")
    is_near_source = _near_source(records, keys.neighbours)
    with Progress("editing") as progress:

        def advance(share_of_pass: float) -> None:
            progress.advance(share_of_pass / _PASSES)

        traces, flags, decay_correlations = _compare_within_shots(records, keys, is_near_source, scratch, advance)
        _compare_between_shots(records, keys, traces, flags, scratch, advance)
        correlations = correlate_neighbours(records, traces, scratch, advance)

    usual = np.median(correlations.best[correlations.neighbours], axis=1)
    is_unlike = (correlations.best < _UNLIKE * usual) & (usual > _ALIKE)
    # Beside the source, sound traces differ in waveform, but they still rise and decay together.
    is_unlike &= ~(is_near_source & (decay_correlations > _RESPONDS))
    flags[is_unlike & (flags != DEAD)] = NOISY
    flags[_on_dead_receivers(records, flags, decay_correlations, correlations)] = DEAD
    is_bad = (flags == DEAD) | (flags == NOISY)
    flags[reversed_traces(records, correlations, is_bad)] = REVERSED

    live_factors = np.ones(len(records), np.float32)
    if keys.flip:
        live_factors[flags == REVERSED] = -1
    if keys.kill:
        live_factors[is_bad] = 0
    factors = records.for_all(live_factors)
    result: TraceStore = ProcessedTraces(traces, lambda rows, samples: samples * factors[rows, None])
    if keys.mean != "none":
        result = _less_mean(records, result, factors != 0, keys.mean, scratch)
    return Edited(result, records.for_all(flags, DEAD))


def _near_source(records: Records, neighbours: int) -> Array:
    """The traces that are nearer to the source than most of their neighbours, on whichever side those lie."""
    if not records.is_prestack:
        return np.zeros(len(records), bool)
    return records.offsets < (neighbours / 4 + 0.75) * records.step


def _compare_within_shots(
    records: Records, keys: Editing, is_near_source: Array, scratch: Scratch, advance: Callable[[float], None]
) -> tuple[Array | ScratchRows, Array, Array]:
    """All the survey's traces; and for each live one, its flag and how like its neighbours it rises and decays."""
    traces = scratch.rows(records.survey.traces.shape)
    flags = np.full(len(records), GOOD, np.int32)
    decay_correlations = np.ones(len(records), np.float32)
    # With more neighbours than usual a batch is shorter, so that it takes no more memory.
    batch_size = max(
        1, SAMPLES_AT_ONCE // records.time.n * Editing.neighbours // max(keys.neighbours, Editing.neighbours)
    )
    shots = records.neighbourhoods(keys.neighbours, batch_size)
    batch_bytes = _batch_bytes(records, batch_size, keys.neighbours)
    task = functools.partial(_batch_within_shot, records, _threshold(keys), is_near_source)
    for (needed, targets, _), (samples, found) in each_part(task, shots, scratch, batch_bytes, "comparing traces"):
        numbers = needed[targets]
        if found:
            cleaned, levels = found
            flags[numbers[cleaned.places[cleaned.lost > _NOTABLE]]] = BURSTS
            flags[numbers[cleaned.places[cleaned.is_drowned]]] = NOISY
            flags[numbers[levels.is_faint]] = DEAD
            decay_correlations[numbers] = levels.decay_correlation
            if keys.burst:
                samples[cleaned.places] = cleaned.traces
        traces[records.rows[numbers]] = samples
        advance(len(numbers) / len(records))
    return traces, flags, decay_correlations


def _batch_within_shot(
    records: Records, threshold: float, is_near_source: Array, batch: Neighbourhood
) -> tuple[Array, tuple[Cleaned, Levels] | None]:
    """The batch's traces as recorded and, if they have neighbours, what the comparison with those found."""
    needed, targets, neighbours = batch
    samples = records[needed]
    if not neighbours.size:
        return samples[targets], None
    receivers = records.receivers[needed]
    is_at_end = np.linalg.norm(receivers[neighbours].mean(axis=1) - receivers[targets], axis=1) > records.step
    offsets = records.offsets[needed] if records.is_prestack else None
    geometry = ShotGeometry(records.time, offsets, is_at_end, is_near_source[needed[targets]])
    spectra = Spectra(samples, records.period / records.time.d)
    found = within_shot(spectra, targets, neighbours, threshold, geometry)
    return samples[targets], found


def _compare_between_shots(
    records: Records,
    keys: Editing,
    traces: Array | ScratchRows,
    flags: Array,
    scratch: Scratch,
    advance: Callable[[float], None],
) -> None:
    """Take further bursts out of the survey's `traces`, and add them to the live ones' `flags`, in place."""
    # The changes wait until all traces have been compared, so that the order of the batches does not matter.
    changes = scratch.rows(traces.shape)
    is_changed = np.zeros(traces.shape[0], bool)
    common_offsets = _common_offsets(records, (flags != DEAD) & (flags != NOISY))
    batch_bytes = _batch_bytes(records, SAMPLES_AT_ONCE // records.time.n, _OTHER_SHOTS)
    task = functools.partial(_batch_between_shots, records, traces, _threshold(keys))
    for (needed, targets, _), cleaned in each_part(task, common_offsets, scratch, batch_bytes, "comparing shots"):
        numbers = needed[targets[cleaned.places]]
        flags[numbers[(cleaned.lost > _NOTABLE) & (flags[numbers] == GOOD)]] = BURSTS
        if keys.burst:
            changes[records.rows[numbers]] = cleaned.traces
            is_changed[records.rows[numbers]] = True
        advance(len(targets) / len(records))
    for rows in batches(np.flatnonzero(is_changed), records.time.n):
        traces[rows] = changes[rows]


def _batch_between_shots(records: Records, traces: TraceStore, threshold: float, batch: Neighbourhood) -> Cleaned:
    needed, targets, neighbours = batch
    spectra = Spectra(traces[records.rows[needed]], records.period / records.time.d)
    return between_shots(spectra, targets, neighbours, threshold)


def _threshold(keys: Editing) -> float:
    """With burst=0, bursts are still flagged."""
    return keys.burst or Editing.burst


def _batch_bytes(records: Records, batch_size: int, neighbours: int) -> int:
    bytes_per_time = _BYTES_PER_SAMPLE * (batch_size + neighbours) + _BYTES_PER_NEIGHBOUR * batch_size * neighbours
    return bytes_per_time * records.time.n


def _common_offsets(records: Records, is_usable: Array) -> Iterator[Neighbourhood]:
    """As `Records.neighbourhoods`, but a trace's neighbours have its offset and azimuth in the nearest shots."""
    if not records.is_prestack:
        return
    for channel in members(records.channels):
        gather = channel[is_usable[channel]]
        count = min(_OTHER_SHOTS, len(gather) - 1)
        if count < _FEWEST_OTHER_SHOTS:
            continue
        yield from batches_with_neighbours(gather, records.sources[gather], count, SAMPLES_AT_ONCE // records.time.n)


def _on_dead_receivers(records: Records, flags: Array, decay_correlations: Array, correlations: Correlations) -> Array:
    """The traces of receivers that record no shot, or only noise, most of the time.

    In a distant shot, such a receiver's noise may pass for signal. So a trace of it is kept only if it plainly
    holds the shot, as it does after a repair.
    """
    neighbours = correlations.neighbours
    neighbours_respond = np.median(decay_correlations[neighbours], axis=1) > _RESPONDS
    is_bad = (flags == DEAD) | (flags == NOISY) | (neighbours_respond & (decay_correlations < _DEAF))
    stations = records.stations
    bad_counts = np.bincount(stations, is_bad)
    # Where the neighbours hold mere noise too, a trace is no evidence either way.
    judged_counts = np.bincount(stations, is_bad | neighbours_respond)
    is_dead_station = (bad_counts >= _FEWEST_SHOTS) & (bad_counts > _MOST_SHOTS * judged_counts)
    is_alike = correlations.best > _ALIKE * np.median(correlations.best[neighbours], axis=1)
    holds_shot = ~is_bad & (decay_correlations > _RESPONDS) & is_alike
    return is_dead_station[stations] & ~holds_shot


def _less_mean(records: Records, traces: TraceStore, is_live: Array, over: str, scratch: Scratch) -> TraceStore:
    """The survey's `traces`, less the mean of the live ones of their "shot", their "offset", or the whole survey."""
    if over == "shot":
        group = records.shots
    elif over == "offset":
        group = bin_numbers(records.offsets - records.offsets[0], records.step)
    else:
        group = np.zeros_like(records.shots)
    require(np.median(np.bincount(group)) > 2, f"mean={over} would leave nothing, since it is over too few traces")
    means = scratch.rows((group.max() + 1, records.time.n))
    for number, gather in enumerate(members(group)):
        gather_rows = records.rows[gather]
        total = sum(traces[rows].sum(axis=0, dtype=float) for rows in batches(gather_rows, records.time.n))
        means[np.array([number])] = np.atleast_2d(total / max(int(is_live[gather_rows].sum()), 1))
    group_of_row = records.for_all(group)
    return ProcessedTraces(
        traces, lambda rows, samples: np.where(is_live[rows, None], samples - means[group_of_row[rows]], 0)
    )
