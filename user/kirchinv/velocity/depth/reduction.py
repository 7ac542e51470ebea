"""The traces that depth tomography migrates again and again: prepared once, and no more than a velocity needs."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Protocol

import numpy as np

from kirchinv.acquisition.cells import bin_numbers, group_means, group_ranges
from kirchinv.compute.threads import Progress, spans, thread_map
from kirchinv.core.axes import Array, TraceStore
from kirchinv.core.frame import Frame
from kirchinv.core.numerics import SAMPLES_AT_ONCE
from kirchinv.core.trace_views import ProcessedTraces, SelectedTraces
from kirchinv.problem.losses import ghosted_sides, losses_of
from kirchinv.problem.preparation import ImagingProblem
from kirchinv.signals.band import Band
from kirchinv.signals.spectra import end_taper, fast_length

# The band
_WAVELENGTHS_DEEP = 42  # down to the deepest picks. With fewer, thin beds merge and primaries mix with multiples
_WAVELENGTHS_DEEP_IN_3D = 24  # there the cost grows with the third power of the frequency, and more
_LOWEST_PEAK = 0.5  # of the recorded one: the lowest frequencies are often the noisiest, and the latest
_WORTH_LOWERING = 0.9  # of the recorded peak: a smaller change saves too little
_LEAST_POWER = 0.1  # of the recorded power, which the lower band must hold
_LEAST_WIDTH = 0.25  # of a spectrum, as its deviation over its centroid: a narrower one rings. Ricker's has 0.32
_TOP_OVER_PEAK = 2.75  # a Ricker wavelet ends there, and what lies beyond hardly moves a pick
_FILTER_ORDER = 4  # of the low-pass exp(-(f / cutoff)^order), whose wavelet is short
_FILTER_PERIODS = 4  # its length
_CUTOFFS_TRIED = 200
_SPECTRA = 256  # traces that the spectrum is measured on

# The ghosts
_NEAR_MIRROR = -0.9  # of the sea surface's reflection coefficient: the ghost's phase then hardly depends on the angle
_LATEST_GHOST = 0.5  # periods: the first notch then lies above twice the dominant frequency

# Stacks of neighbouring shots
LONGEST_ARRAY = 0.75  # wavelengths: sparser shots would sample the angles of shallow beds too coarsely
ARRAY_DELAY = 0.5  # periods along the array, for the steepest beds, which then keep two thirds of their amplitude
_FEWEST_OFFSETS = 12  # that a midpoint must keep, to show its moveout. They lie two steps of the shots apart
_STRAY = 0.125  # wavelengths by which the stacked traces may differ in offset, or in the depth of a station
_LEAST_STACKED = 0.85  # the share of the traces that must find all their partners, since the others are left out

_BATCHES_AT_ONCE = 32  # between two reports of progress


class TraceWriter(Protocol):
    def __setitem__(self, rows: Array, values: Array, /) -> None: ...


# Makes room for float32 (traces, samples), and returns the ways to write them and to read them.
TraceKeeper = Callable[[tuple[int, int]], tuple[TraceWriter, TraceStore]]


def kept(problem: ImagingProblem, keeper: TraceKeeper) -> ImagingProblem:
    """The problem with its live traces computed once, and stored by `keeper`."""
    live = SelectedTraces(problem.survey.traces, problem.rows)
    traces = stored(live.__getitem__, len(problem.rows), problem, keeper)
    return with_traces(problem, traces, problem.sources, problem.receivers, problem.span)


def without_ghosts(problem: ImagingProblem) -> ImagingProblem:
    """With the stations that have ghosts moved up to the sea surface, if the ghosts are then part of the wavelet.

    A ghost that comes tau later multiplies the spectrum by exp(-i pi f tau) 2 i sin(pi f tau). The first factor is the
    delay of a station at the surface, at every angle. Below its first notch, the second changes no time.
    """
    options = problem.options
    losses = losses_of(problem, undo=True)
    if not (losses and options.ghost) or options.surface > _NEAR_MIRROR or max(losses.delays) > _LATEST_GHOST:
        return problem
    sea_surface = -problem.frame.origin[2] / problem.frame.length
    sources = problem.sources.copy()
    receivers = problem.receivers.copy()
    for stations, has_ghost in zip((sources, receivers), ghosted_sides(problem), strict=True):
        if has_ghost:
            stations[:, 2] = sea_surface
    return replace(problem, sources=sources, receivers=receivers, options=replace(options, ghost=False))


def without_faint_top(problem: ImagingProblem) -> ImagingProblem:
    """With the band cut off where a wavelet would end. The sum's own filter applies that."""
    band = problem.band
    return replace(problem, band=replace(band, top=min(band.top, _TOP_OVER_PEAK * band.peak)))


def in_lower_band(problem: ImagingProblem, depth: float) -> ImagingProblem:
    """Low-passed, and in the Frame of that band, if the picks down to `depth` would lie very many wavelengths deep."""
    old_frame = problem.frame
    wavelengths_deep = _WAVELENGTHS_DEEP_IN_3D if problem.dim == 3 else _WAVELENGTHS_DEEP
    wavelength = max(depth / wavelengths_deep, old_frame.length)
    wanted_peak = max(old_frame.speed / wavelength, _LOWEST_PEAK * problem.band.peak)
    found = _lower_band(problem, wanted_peak)
    if not found:
        return problem
    band, cutoff = found

    time = problem.survey.time
    size = fast_length(time.n + math.ceil(_FILTER_PERIODS / band.peak / time.d))
    response = _low_pass(np.fft.rfftfreq(size, time.d), cutoff).astype(np.float32)

    def filtered(_: Array, samples: Array) -> Array:
        return np.fft.irfft(np.fft.rfft(samples, size) * response, size)[:, : time.n]

    scale = band.peak / problem.band.peak  # of lengths and times in the Frame
    return replace(
        problem,
        survey=replace(problem.survey, traces=ProcessedTraces(problem.survey.traces, filtered)),
        sources=problem.sources * scale,
        receivers=problem.receivers * scale,
        span=problem.span * scale,
        band=band,
        frame=Frame(old_frame.origin, old_frame.length / scale, old_frame.time / scale),
        options=replace(problem.options, fref=problem.options.fref or problem.band.peak),
    )


def with_stacked_shots(problem: ImagingProblem, dip: float, keeper: TraceKeeper) -> tuple[ImagingProblem, int]:
    """A line whose shots are stacked with their neighbours at equal offset, and the number of shots in a stack.

    Each stack lies at the mean position of its traces. Like an array in the field, it therefore moves no event, and
    keeps the ratio of signal to noise. It weakens steep events, so it is short if beds dip at up to `dip` degrees.
    """
    gathers = problem.acquisition.gathers
    shot_step = float(gathers.midpoint_steps[0])
    if gathers.kind != "source" or not shot_step:
        return problem, 1
    length_for_dip = ARRAY_DELAY / (2 * math.sin(math.radians(dip)))
    length_for_fold = float(np.abs(problem.acquisition.offsets).max()) / (2 * _FEWEST_OFFSETS)
    length = min(LONGEST_ARRAY, length_for_dip, length_for_fold)
    for count in range(int(length / shot_step), 1, -1):
        members = _stack_members(problem, count, shot_step)
        if members.size >= _LEAST_STACKED * len(problem.rows):
            return _stacked(problem, members, keeper), count
    return problem, 1


def _stack_members(problem: ImagingProblem, count: int, shot_step: float) -> Array:
    """(stacks, `count`): the places among the live traces of those with one offset, from neighbouring shots."""
    acquisition = problem.acquisition
    source_x = acquisition.sources[:, 0]
    shot_number = np.round((source_x - source_x.min()) / shot_step)
    stack = bin_numbers(np.column_stack([acquisition.offset_classes, shot_number // count]), 0.5)
    is_usable = np.bincount(stack) == count
    is_usable &= np.isclose(group_means(stack, shot_number % count), (count - 1) / 2)  # not so if a shot is repeated
    for values in acquisition.offsets[:, 0], problem.sources[:, 2], problem.receivers[:, 2]:
        low, high = group_ranges(stack, values)
        is_usable &= high - low <= _STRAY
    by_stack = np.argsort(stack, kind="stable")
    return by_stack[is_usable[stack[by_stack]]].reshape(-1, count)


def _stacked(problem: ImagingProblem, members: Array, keeper: TraceKeeper) -> ImagingProblem:
    """The problem whose traces, and their stations, are the means over each row of `members`."""

    def stacks(numbers: Array) -> Array:
        rows = problem.rows[members[numbers]]
        return problem.survey.traces[rows.ravel()].reshape(*rows.shape, -1).mean(axis=1)

    first_times = problem.span[members, 0].min(axis=1)
    last_times = problem.span[members, 1].max(axis=1)
    return with_traces(
        problem,
        stored(stacks, len(members), problem, keeper),
        problem.sources[members].mean(axis=1),
        problem.receivers[members].mean(axis=1),
        np.column_stack([first_times, last_times]),
    )


def stored(compute: Callable[[Array], Array], count: int, problem: ImagingProblem, keeper: TraceKeeper) -> TraceStore:
    """`count` traces on the problem's time axis, which `compute` makes from their numbers."""
    sample_count = problem.survey.time.n
    writer, traces = keeper((count, sample_count))

    def write(batch: slice) -> None:
        numbers = np.arange(batch.start, batch.stop)
        writer[numbers] = compute(numbers)

    batches = spans(count, SAMPLES_AT_ONCE // sample_count)
    with Progress("preparing the traces") as progress:
        for group in spans(len(batches), _BATCHES_AT_ONCE):
            thread_map(write, batches[group], problem.options.threads)
            progress.advance((group.stop - group.start) / len(batches))
    return traces


def with_traces(
    problem: ImagingProblem, traces: TraceStore, sources: Array, receivers: Array, span: Array
) -> ImagingProblem:
    """The problem for other traces, all of them live. Their stations and `span` are in the Frame."""
    frame = problem.frame
    survey = replace(
        problem.survey,
        traces=traces,
        sources=sources * frame.length + frame.origin,
        receivers=receivers * frame.length + frame.origin,
    )
    return replace(problem, survey=survey, rows=np.arange(len(span)), sources=sources, receivers=receivers, span=span)


def _low_pass(frequencies: Array, cutoff: float) -> Array:
    return np.exp(-((frequencies / cutoff) ** _FILTER_ORDER))


def _lower_band(problem: ImagingProblem, wanted_peak: float) -> tuple[Band, float] | None:
    """The band nearest to `wanted_peak` that still has power and width enough, and the cutoff that gives it."""
    highest_peak = _WORTH_LOWERING * problem.band.peak
    if wanted_peak > highest_peak:
        return None
    frequencies, power = _mean_power(problem)
    for cutoff in np.geomspace(wanted_peak, problem.band.top, _CUTOFFS_TRIED).tolist():
        passed = power * _low_pass(frequencies, cutoff) ** 2
        if passed.sum() < _LEAST_POWER * power.sum():
            continue
        band = Band.of_power(frequencies, passed)
        width = math.sqrt(np.average((frequencies / band.peak - 1) ** 2, weights=passed))
        if wanted_peak <= band.peak <= highest_peak and width >= _LEAST_WIDTH:
            return band, cutoff
    return None


def _mean_power(problem: ImagingProblem) -> tuple[Array, Array]:
    """The frequencies and the power spectrum of a sample of the traces, which all count alike."""
    time = problem.survey.time
    rows = np.random.default_rng(0).choice(problem.rows, min(_SPECTRA, len(problem.rows)), replace=False)
    samples = problem.survey.traces[np.sort(rows)].astype(float)
    samples -= samples.mean(axis=1, keepdims=True)
    power = np.abs(np.fft.rfft(samples * end_taper(problem.frame.times(time)))) ** 2
    return np.fft.rfftfreq(time.n, time.d), (power / power.sum(axis=1, keepdims=True)).sum(axis=0)
