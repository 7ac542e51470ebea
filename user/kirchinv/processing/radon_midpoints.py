"""Radon demultiple of recorded traces after normal moveout: their gathers, their gain and their range of moveouts."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.spatial import KDTree

from kirchinv.acquisition.cells import bin_numbers, group_means, members
from kirchinv.compute.threads import spans
from kirchinv.core.axes import Array
from kirchinv.core.errors import log, require
from kirchinv.jobs.scratch import Scratch
from kirchinv.processing.midpoints import bin_midpoints
from kirchinv.processing.radon import FEWEST_OFFSETS, TOO_LITTLE_FOLD, USUAL_RANGE, RadonDemultiple, RadonPlan
from kirchinv.processing.records import Records
from kirchinv.signals.loudness import LOUDEST, limiting_gain, live_median, local_rms, neighbours_rms

_BIN_SIZES = 1 / 16, 1 / 2, 1  # receiver spacings: coincident midpoints, the natural bin, and pairs of bins
_AMPLE_FOLD = 24  # of a bin: with fewer offsets, a multiple's far end is aliased
_SAME_OFFSET = 1e-4  # of the longest: coordinates are rounded
_MOST_TRACES = 256  # in one transform: more add to its cost, but not to its resolution
_DECAY_WINDOW = 8.0  # periods: the gain follows the decay with time, and not single events
_SURVEYED_GATHERS = 5
_SEARCH_BYTES = 64  # for each sample of a gather: its amplitudes and gains, in double precision
_LEAST_SEARCHED = -8.0  # periods of moveout
_MOST_SEARCHED = 100.0
_SEARCH_STEP = 0.4
_FAINT = 0.01  # of the gather's mean power, added to the semblance's divisor: the tails of wavelets are no events
_COHERENT = 0.3  # the semblance of an event
_CHANCE = 6.0  # over the fold: a semblance that noise seldom reaches along any of the curves
_OUTLYING = 1.0  # per cent of the events' samples, at either end of the range
_MARGIN_FACTOR = 1.5  # widens the range of the events found, for fainter ones and for other midpoints
_MARGIN_PERIODS = 2.0  # are then added to its far end


def midpoint_gathers(records: Records) -> list[Array]:
    """The traces of each gather that has enough offsets, from near to far."""
    offset_numbers = bin_numbers(records.offsets, _SAME_OFFSET * records.offsets.max() or 1.0)
    for bins in _binnings(records):
        gathers = [rows[np.argsort(records.offsets[rows], kind="stable")] for rows in members(bins)]
        gathers = [rows for rows in gathers if len(np.unique(offset_numbers[rows])) >= FEWEST_OFFSETS]
        left_out = len(records) - sum(len(rows) for rows in gathers)
        if left_out < len(records) / 2:
            break
    require(gathers, TOO_LITTLE_FOLD)
    if left_out:
        log.warning(f"{left_out} traces are in gathers of fewer than {FEWEST_OFFSETS} offsets, and pass unchanged")
    return [part for rows in gathers for part in _interleaved(rows)]


def _binnings(records: Records) -> Iterator[Array]:
    """Ways to number each trace's midpoint bin, the best first."""
    numbered = _numbered_bins(records)
    if numbered is not None:
        scatter = np.linalg.norm(records.midpoints - group_means(numbered, records.midpoints)[numbered], axis=1)
        if np.median(scatter) <= records.step:  # raw shots often carry numbers that mean nothing
            yield numbered
    if records.areal:
        yield _areal_bins(records)
    centre = records.midpoints[np.linalg.norm(records.midpoints - records.midpoints.mean(axis=0), axis=1).argmin()]
    for size in _BIN_SIZES:
        yield bin_numbers(records.midpoints - centre, size * records.step)


def _areal_bins(records: Records) -> Array:
    """Those of the stack; or pairs of them along their shorter side, if each holds few offsets."""
    bins = bin_midpoints(records)
    numbers = bins.numbers[records.rows]
    if np.median(np.bincount(numbers)[numbers]) < _AMPLE_FOLD:
        rows, columns = np.divmod(numbers, bins.x.n)
        numbers = numbers - columns % 2 if bins.x.d <= bins.y.d else numbers - bins.x.n * (rows % 2)
    return np.asarray(np.unique(numbers, return_inverse=True)[1])


def _numbered_bins(records: Records) -> Array | None:
    """The bins of the headers' inline and crossline numbers or, on a line, of their CDP numbers."""
    numbers = records.survey.numbers
    midpoints = records.survey.midpoints[records.rows, :2]
    if grid := numbers.bin_grid():
        x, y = grid.placement.from_map(midpoints).T
        return bin_numbers(np.column_stack([grid.x.index(x), grid.y.index(y)]), 1.0)
    if "cdp" not in numbers.numbers or records.areal:
        return None
    # Of a large survey, only some traces' numbers are kept.
    return bin_numbers(numbers.numbers["cdp"][KDTree(numbers.points).query(midpoints)[1]], 1.0)


def _interleaved(rows: Array) -> list[Array]:
    parts = -(-len(rows) // _MOST_TRACES)
    return [rows[first::parts] for first in range(parts)]


def balance(gathers: Array, period: float) -> tuple[Array, Array]:
    """Two gains for gathers (gathers, traces, samples) whose `period` counts samples.

    The first evens out the traces and their common decay with time. It is smooth, and applies to the events. The
    second, at most 1, then turns down what is still far too loud, such as surface waves and bursts.
    """
    rms = np.where(gathers != 0, local_rms(gathers, period / 2), 0)  # a short window, so that a burst spoils little
    typical = live_median(rms, axis=1)
    # Where the gather is quiet, the ratio of two traces says nothing of their gains.
    is_telling = typical >= live_median(typical, axis=2)
    ratios = np.divide(rms, typical, out=np.zeros(rms.shape), where=is_telling & (typical > 0))
    levels = live_median(ratios, axis=2)
    levels[levels == 0] = 1

    decay = gaussian_filter1d(live_median(rms / levels, axis=1), _DECAY_WINDOW * period)
    decay = np.maximum(decay, live_median(decay, axis=2))
    gain = np.divide(1, levels * decay, out=np.ones(rms.shape), where=decay > 0)
    return gain, limiting_gain(rms * gain, np.array(LOUDEST**2))


def recorded_multiples(demultiple: RadonDemultiple, gathers: Array) -> Array:
    """The multiples of gathers (gathers, traces, samples), found on balanced amplitudes and given in the gathers'."""
    gain, limiter = balance(gathers, demultiple.plan.period)
    return (demultiple.multiples(gathers * gain * limiter, limiter) / gain).astype(np.float32)


def surveyed(count: int) -> Array:
    """Which of so many gathers are searched for their moveouts."""
    return np.unique(((np.arange(_SURVEYED_GATHERS) + 0.5) * count / _SURVEYED_GATHERS).astype(int))


def moveout_range(gathers: Iterable[tuple[Array, Array]], period: float, scratch: Scratch) -> tuple[float, float]:
    """The least and greatest moveout, in periods, of the events in some gathers (traces, samples), each given with
    its curve. The range is never narrower than USUAL_RANGE."""
    moveouts_by_gather = []
    for gather, curve in gathers:
        scratch.require(_SEARCH_BYTES * gather.size / 2, f"the search for moveouts in {len(gather)} traces")
        moveouts_by_gather.append(_event_moveouts(gather, curve, period))
    moveouts = np.concatenate(moveouts_by_gather)
    if not len(moveouts):
        return USUAL_RANGE
    least, most = _MARGIN_FACTOR * np.percentile(moveouts, [_OUTLYING, 100 - _OUTLYING])
    return min(float(least), USUAL_RANGE[0]), max(float(most) + _MARGIN_PERIODS, USUAL_RANGE[1])


def _event_moveouts(gather: Array, curve: Array, period: float) -> Array:
    """At each time that has an event, the moveout in periods of the parabola with the greatest semblance."""
    traces, count = gather.shape
    gain, limiter = balance(gather[None], period)
    gather = (gather * gain * limiter)[0]
    rms = local_rms(gather, period)
    gather = (gather * limiting_gain(rms, neighbours_rms(rms, period, axis=0))).astype(np.float32)

    trials = np.arange(_LEAST_SEARCHED, min(_MOST_SEARCHED, count / period / 2), _SEARCH_STEP)
    pad = int(np.abs(trials).max() * period) + 1
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(gather, [(0, 0), (pad, pad)]), count, axis=1)
    floor = _FAINT * np.square(gather).sum(axis=0).mean()
    semblance = np.empty((len(trials), count))
    for row, moveout in enumerate(trials):
        flattened = windows[np.arange(traces), pad + np.round(moveout * period * curve).astype(int)]
        coherent = gaussian_filter1d(flattened.sum(axis=0) ** 2, period / 2)
        total = gaussian_filter1d(np.square(flattened).sum(axis=0), period / 2)
        semblance[row] = coherent / (traces * (total + floor))
    is_event = semblance.max(axis=0) > max(_COHERENT, _CHANCE / traces)
    return np.asarray(trials[semblance.argmax(axis=0)[is_event]])


def offset_curve(records: Records, rows: Array) -> Array:
    return np.asarray((records.offsets[rows] / records.offsets.max()) ** 2)


def batches_of_like_gathers(records: Records, gathers: list[Array], plan: RadonPlan) -> Iterator[tuple[Array, Array]]:
    """The survey's rows (gathers, traces) of some gathers with the same offsets, and the curve that they share."""
    patterns: dict[bytes, list[Array]] = {}
    offset_numbers = np.round(records.offsets / (_SAME_OFFSET * records.offsets.max()))
    for rows in gathers:
        patterns.setdefault(offset_numbers[rows].tobytes(), []).append(rows)
    longest = records.offsets.max()
    for alike in patterns.values():
        curve = (records.offsets[alike[0]] / longest) ** 2
        for batch in spans(len(alike), plan.batch_size(len(curve))):
            yield records.rows[np.array(alike[batch])], curve
