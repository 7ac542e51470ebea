"""Summing the blows that were repeated at one source, into the same receivers."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import fft
from scipy.ndimage import uniform_filter1d
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from kirchinv.acquisition.cells import members
from kirchinv.compute.threads import spans
from kirchinv.core.axes import Array, TraceStore
from kirchinv.core.errors import log, require
from kirchinv.core.numerics import SAMPLES_AT_ONCE
from kirchinv.jobs.scratch import Scratch
from kirchinv.parameters.records import Summing
from kirchinv.processing.records import Records
from kirchinv.signals.peaks import parabola_peak, three_samples
from kirchinv.signals.resampling import fourier_advance

_SAME_PLACE = 0.05  # of the receivers' spacing
_COMPARED = 24  # receivers nearest to the source, whose traces are the cleanest
_NEAREST = 5  # of those, on which a blow's strength is measured
_CANDIDATES = 8  # blows that are tried as the one with which the others are compared
_ALIKE = 0.3  # a blow that correlates less is noise or a false trigger, and tells no delay or polarity
_CLEAR = 0.7  # a single trace that correlates so well tells its own delay and polarity
_AGREES = 0.9  # of a trace's own best correlation, which it must reach at its blow's delay
_CONFIRMED = 0.75  # the share of such traces that must agree with their blow, if that was told from their order
_USUAL_POWER = 2.0  # of the median blow's: noise scatters so much by chance, so up to here all weigh alike
_QUIET = 0.9  # of the greatest weight: the blows that have so much set the amplitude of the sum
_WINDOW = 4.0  # periods over which a blow's power is measured
_SILENCE = 1e-12  # of a receiver's greatest power: keeps the weights of silent samples defined


@dataclass(frozen=True)
class SummedBlows:
    """The mean `traces` of each pair of source and receiver, in the order in which the pairs first occur.

    `rows` holds the survey's row of each pair's first blow, and `shots` the number of its source.
    """

    traces: TraceStore
    rows: Array
    shots: Array


@dataclass(frozen=True)
class _Corrections:
    """For each blow: its delay in samples, its polarity, its amplitude, and whether it is summed."""

    delays: Array
    signs: Array
    strengths: Array
    is_kept: Array


def sum_blows(records: Records, record_numbers: Array | None, keys: Summing, scratch: Scratch) -> SummedBlows:
    """`record_numbers` tell the blows of the survey's traces apart. Without them, the order of the traces does."""
    survey = records.survey
    radius = _SAME_PLACE * records.step if keys.radius is None else keys.radius
    shots = _stations(survey.sources, radius)
    pairs = shots * len(survey) + _stations(survey.receivers, radius)
    is_live = records.for_all(np.ones(len(records), bool), False)
    blows, is_numbered = _blow_numbers(pairs, is_live, record_numbers)
    live = np.flatnonzero(is_live)
    _, firsts, pair_numbers, counts = np.unique(pairs[live], return_index=True, return_inverse=True, return_counts=True)
    order = np.argsort(firsts)
    output_rows = np.full(len(survey), -1)
    output_rows[live] = np.argsort(order)[pair_numbers]
    if counts.max() == 1:
        log.warning(f"no two traces have their source and receiver within radius={radius:.3g}, so none are summed")

    summer = _Summer(records, keys, is_numbered)
    sums = scratch.rows((len(counts), records.time.n))
    for shot in members(np.unique(shots[live], return_inverse=True)[1]):
        table = _table(live[shot], pairs, blows, survey.offsets)
        for part, corrections in summer.corrections(table):
            for cut in spans(len(part), SAMPLES_AT_ONCE // (records.time.n * part.shape[1])):
                sums[output_rows[part[cut].max(axis=1)]] = summer.mean(part[cut], corrections)
    summer.report()
    rows = live[firsts[order]]
    return SummedBlows(sums, rows, shots[rows])


def _stations(points: Array, radius: float) -> Array:
    """One number for all points (n, 3) that are linked by steps within `radius`."""
    distinct, which = np.unique(points, axis=0, return_inverse=True)
    links = KDTree(distinct).query_pairs(radius, output_type="ndarray")
    graph = coo_array((np.ones(len(links)), tuple(links.T)), (len(distinct), len(distinct)))
    return np.asarray(connected_components(graph, directed=False)[1][which.ravel()], np.int64)


def _blow_numbers(pairs: Array, is_live: Array, record_numbers: Array | None) -> tuple[Array, bool]:
    """The record numbers if no two traces of a pair share one; else how often each trace's pair has occurred before."""
    if record_numbers is not None:
        labelled = np.column_stack([pairs, record_numbers])[is_live]
        if len(np.unique(labelled, axis=0)) == len(labelled):
            return np.asarray(record_numbers), True
    order = np.argsort(pairs, kind="stable")
    occurrences = np.empty(len(pairs), int)
    occurrences[order] = np.arange(len(pairs)) - np.searchsorted(pairs[order], pairs[order])
    return occurrences, False


def _table(rows: Array, pairs: Array, blows: Array, offsets: Array) -> Array:
    """One source's rows as (receivers, blows), the nearest receiver first, with -1 where a trace is missing."""
    _, firsts, receivers = np.unique(pairs[rows], return_index=True, return_inverse=True)
    columns = np.unique(blows[rows], return_inverse=True)[1]
    table = np.full((len(firsts), columns.max() + 1), -1)
    table[receivers, columns] = rows
    return table[np.argsort(offsets[rows[firsts]], kind="stable")]


class _Summer:
    """Compares and averages the blows of one source after another, and counts what it has done."""

    def __init__(self, records: Records, keys: Summing, is_numbered: bool) -> None:
        self.records = records
        self.keys = keys
        self.is_numbered = is_numbered
        longest_shift = records.period if keys.maxshift is None else keys.maxshift
        self.reach = min(round(longest_shift / records.time.d), records.time.n // 2)
        self.window = max(3, round(_WINDOW * records.period / records.time.d))
        self.applied: list[_Corrections] = []
        self.unordered = 0

    def corrections(self, table: Array) -> list[tuple[Array, _Corrections]]:
        """The parts of a source's table whose receivers share their corrections."""
        parts = []
        # Blows that went into different spreads have nothing to be compared on.
        is_present = coo_array((table >= 0).astype(int))
        spreads = connected_components(is_present.T @ is_present, directed=False)[1]
        for blows in members(spreads):
            part = table[(table[:, blows] >= 0).any(axis=1)][:, blows]
            corrections, is_confirmed = self._compare(part)
            if is_confirmed or self.is_numbered:
                parts.append((part, corrections))
            else:
                parts += self._receiver_by_receiver(part)
        self.applied += [corrections for _, corrections in parts]
        return parts

    def _receiver_by_receiver(self, table: Array) -> list[tuple[Array, _Corrections]]:
        """Corrections for each receiver alone, for traces whose order does not tell their blows."""
        self.unordered += 1
        rows = [row[row >= 0][None] for row in table]
        parts = [(row, self._compare(row)[0]) for row in rows]
        require(
            self.keys.reverse in ("auto", "none") and all((corrections.signs > 0).all() for _, corrections in parts),
            "blows of opposite polarity come in no fixed order, so the sign of their sum is unknown; number the blows "
            "in the header word fldr",
        )
        return parts

    def _read(self, table: Array) -> Array:
        """The traces (receivers, blows, samples) of a table, with zeros where one is missing."""
        traces = np.zeros((*table.shape, self.records.time.n), np.float32)
        traces[table >= 0] = self.records.survey.traces[table[table >= 0]]
        return traces

    def _compare(self, table: Array) -> tuple[_Corrections, bool]:
        """The corrections, and whether the traces one by one confirm those of their blows."""
        count = table.shape[1]
        if count == 1:
            return _Corrections(np.zeros(1), np.ones(1), np.ones(1), np.ones(1, bool)), True
        fullest_first = np.argsort((table < 0).sum(axis=1), kind="stable")
        table = table[fullest_first[:_COMPARED]]
        traces = self._read(table)
        traces -= traces.mean(axis=2, keepdims=True)
        by_trace, by_blow, reference = self._correlations(traces, table >= 0)
        is_opposite = -by_blow.min(axis=1) > np.maximum(by_blow.max(axis=1), _ALIKE)
        signs = np.where(is_opposite, -1.0, 1.0)
        upright = by_blow * signs[:, None]
        best = upright[:, 1:-1].argmax(axis=1) + 1
        before, peak, after = three_samples(upright, best)
        is_alike = peak > _ALIKE
        delays = np.zeros(count)
        if self.reach:
            lags = (best + parabola_peak(before, peak, after))[is_alike]
            delays[is_alike] = lags - np.median(lags)

        trace_peaks = np.abs(by_trace).max(axis=2)
        is_clear = trace_peaks > _CLEAR
        is_clear[:, reference] = False
        agrees = by_trace[:, np.arange(count), best] * signs > _AGREES * trace_peaks
        is_confirmed = agrees[is_clear].sum() >= _CONFIRMED * is_clear.sum()

        signs = signs * signs[is_alike.argmax()]  # the first good blow sets the polarity of the sum
        if self.keys.reverse != "auto":
            signs = self._given_signs(count)
        strengths, is_kept = self._strengths(traces, table >= 0, is_alike)
        if not self.keys.robust:
            is_kept = np.ones(count, bool)
        return _Corrections(delays, signs, strengths, is_kept), bool(is_confirmed)

    def _correlations(self, traces: Array, is_present: Array) -> tuple[Array, Array, int]:
        """Correlations with a reference, which is the blow that is most like the others.

        Returns those of each trace (receivers, blows, lags), their mean (blows, lags), and the reference's number.
        """
        size = fft.next_fast_len(traces.shape[2] + self.reach + 1, real=True)
        norms = np.linalg.norm(traces, axis=2, keepdims=True)
        spectra = fft.rfft(traces / np.where(norms > 0, norms, 1), size)
        lags = np.arange(-self.reach - 1, self.reach + 2)
        trials = []
        for blow in range(min(traces.shape[1], _CANDIDATES)):
            by_trace = fft.irfft(spectra * spectra[:, blow, None].conj(), size)[..., lags]
            shared = (is_present & is_present[:, blow, None]).sum(axis=0)
            by_blow = by_trace.sum(axis=0) / np.maximum(shared, 1)[:, None]
            by_blow[blow, self.reach + 1] = 1
            trials.append((by_trace, by_blow, blow))
        return max(trials, key=lambda trial: np.abs(trial[1]).max(axis=1).sum())

    def _given_signs(self, count: int) -> Array:
        signs = np.ones(count)
        if self.keys.reverse == "alternate":
            signs[1::2] = -1
        elif self.keys.reverse == "half":
            require(count % 2 == 0, f"reverse=half needs an even number of blows, and a source has {count}")
            signs[count // 2 :] = -1
        return signs

    def _strengths(self, traces: Array, is_present: Array, is_alike: Array) -> tuple[Array, Array]:
        """Each blow's amplitude over the mean of those that are not noisy, and whether it is fit to be summed."""
        power = uniform_filter1d(traces.astype(float) ** 2, max(3, self.window // 4))
        peaks = np.ma.masked_array(np.sqrt(power.max(axis=2)), ~is_present)
        # The loudest part of the nearest traces is where noise matters least.
        ratios = peaks / np.ma.median(peaks, axis=1)[:, None]
        strengths = np.ma.median(ratios[:_NEAREST], axis=0).filled(1.0)
        # Scaled to the same peak, a noisy blow has more power than a clean one.
        scaled_power = power.mean(axis=2, keepdims=True) / strengths[:, None] ** 2
        quietness = np.ma.masked_array(_diversity_weights(scaled_power, is_present)[..., 0], ~is_present)
        quietness = np.ma.median(quietness, axis=0).filled(0.0)
        is_kept = is_alike if is_alike.sum() > 1 else quietness >= _QUIET * quietness.max()
        is_quiet = is_kept & (quietness >= _QUIET * quietness[is_kept].max())
        return strengths / strengths[is_quiet].mean(), is_kept

    def mean(self, table: Array, corrections: _Corrections) -> Array:
        """(receivers, samples). With `robust`, a diversity stack: a blow weighs less where it is unusually loud."""
        traces = self._read(table)
        if table.shape[1] == 1:
            return traces[:, 0]
        delays = np.tile(corrections.delays, len(table))
        traces = fourier_advance(traces.reshape(len(delays), -1), delays).reshape(traces.shape)
        traces = traces * corrections.signs[:, None]
        is_present = table >= 0
        if not self.keys.robust:
            return np.asarray(traces.sum(axis=1) / is_present.sum(axis=1)[:, None])
        traces /= corrections.strengths[:, None]
        power = uniform_filter1d(uniform_filter1d(traces**2, self.window // 2 + 1), self.window // 2 + 1).clip(0)
        is_summed = is_present & corrections.is_kept
        has_no_other = ~is_summed.any(axis=1)
        is_summed[has_no_other] = is_present[has_no_other]
        trace_weights = _diversity_weights(power.mean(axis=2, keepdims=True), is_summed)
        weights = is_summed[..., None] * trace_weights * _diversity_weights(power, is_summed)
        return np.asarray((weights * traces).sum(axis=1) / weights.sum(axis=1))

    def report(self) -> None:
        """Log how many blows were subtracted or left out, and the greatest shift."""
        delays = np.concatenate([corrections.delays for corrections in self.applied]) * self.records.time.d
        reversed_count = sum((corrections.signs < 0).sum() for corrections in self.applied)
        rejected_count = sum((~corrections.is_kept).sum() for corrections in self.applied)
        if self.unordered:
            log.warning(
                f"the traces of {self.unordered} source(s) are in no order of blows, and are aligned one by one"
            )
        else:
            log.info(
                f"{len(delays)} blows: {reversed_count} subtracted, {rejected_count} left out as unlike the others, "
                f"and shifts of up to {1e3 * np.abs(delays).max():.2g} ms"
            )


def _diversity_weights(power: Array, is_present: Array) -> Array:
    """For power (receivers, blows, samples): 1 up to a little above the median blow's, and 1 / power beyond that.

    Of an even number the lower median is taken, so that one noisy blow of two does not set the standard.
    """
    ordered = np.sort(np.where(is_present[..., None], power, np.inf), axis=1)
    middle = (is_present.sum(axis=1) - 1) // 2
    usual = ordered[np.arange(len(power)), middle][:, None]
    limit = _USUAL_POWER * usual + _SILENCE * power.max(axis=(1, 2), keepdims=True)
    return np.asarray(limit / np.maximum(power, limit))
