"""Surface-consistent residual statics."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.ndimage import gaussian_filter, map_coordinates

from kirchinv.acquisition.cells import bin_numbers, group_means, members
from kirchinv.compute.threads import Progress, spans, thread_map
from kirchinv.core.axes import Array, TraceStore
from kirchinv.core.errors import InputError, log, require
from kirchinv.core.numerics import NOT_ZERO, SAMPLES_AT_ONCE
from kirchinv.core.velocity import Velocity
from kirchinv.jobs.scratch import Scratch
from kirchinv.processing.records import Records
from kirchinv.processing.stacking import detrended_envelopes, equalized, nmo, search_velocity, stacking_velocity
from kirchinv.processing.surface_consistent import Term, midpoint_bins, offset_bins, station_terms
from kirchinv.signals.peaks import parabola_peak, three_samples
from kirchinv.signals.spectra import fast_length

_TREND_WIDTH = 1 / 8  # of the longest offset: the standard deviation of the window that finds the slow part
_CELLS_PER_WIDTH = 4  # of the grid on which that window is applied
_LEVEL_PLANE = 0.1  # cells squared: keeps the trend level across a lone line of stations, which gives it no slope
_SLOW_OVER_FAST = 2.0  # the greatest rms ratio of slow to fast statics that a near surface is taken to cause
_MOVEOUT_CELL = 1 / 4  # of the longest offset: the size of the parts of the line that share a residual moveout
_LEAST_CORRELATION = 0.12  # of an aligned trace with its pilot: with less, the traces do not stack
_FEWEST_IN_A_BATCH = 16  # traces: large gathers are cut into batches, each of which must still make a pilot
_LEAST_NORM = 1e-20  # added to a product of two norms, which is zero for a muted trace


class _Pass(NamedTuple):
    """One round of picking lags and fitting statics to them."""

    compares_envelopes: bool
    shift_share: float  # of the greatest shift, which is searched in this pass
    updates_velocity: bool


_PASSES = (
    _Pass(compares_envelopes=True, shift_share=1.0, updates_velocity=True),
    _Pass(compares_envelopes=True, shift_share=0.7, updates_velocity=False),
    _Pass(compares_envelopes=False, shift_share=0.7, updates_velocity=True),
    _Pass(compares_envelopes=False, shift_share=0.5, updates_velocity=False),
    _Pass(compares_envelopes=False, shift_share=0.4, updates_velocity=True),
    _Pass(compares_envelopes=False, shift_share=0.25, updates_velocity=False),
)


@dataclass(frozen=True)
class Statics:
    """The delay of each trace at its shot and at its receiver: (traces,), in seconds."""

    shots: Array
    receivers: Array

    @property
    def total(self) -> Array:
        return self.shots + self.receivers


class _Picks(NamedTuple):
    """The comparison of each trace with its pilot, which is the stack of the other traces at its midpoint."""

    lags: Array  # (traces,), in seconds: positive if the trace is late
    correlations: Array  # (traces,), at those lags; zero if no peak lies within the search
    zero_lag_correlation: float  # the mean over the traces, which measures how well they stack


@dataclass(frozen=True)
class _Gathers:
    """The balanced `traces` of the records `order`, gather by gather. `starts` holds each gather's first row there, and
    then the end. `batches` are runs of whole gathers: one alone has too few traces to keep numpy busy."""

    traces: TraceStore
    order: Array
    starts: Array
    batches: list[Array]

    @classmethod
    def of(cls, records: Records, bins: Array, scratch: Scratch) -> _Gathers:
        by_midpoint = [rows[np.argsort(records.offsets[rows], kind="stable")] for rows in members(bins)]
        batch_size = max(SAMPLES_AT_ONCE // records.time.n, _FEWEST_IN_A_BATCH)
        gathers = [rows[cut] for rows in by_midpoint for cut in spans(len(rows), batch_size)]
        order = np.concatenate(gathers)
        traces = scratch.rows(records.shape)

        def balance(cut: slice) -> None:
            traces[np.arange(cut.start, cut.stop)] = equalized(records[order[cut]], records.time, records.period)

        thread_map(balance, spans(len(order), batch_size))
        starts = np.cumsum([0, *map(len, gathers)])
        return cls(traces, order, starts, [batch for batch in members(starts[:-1] // batch_size) if len(batch)])


def residual_statics(
    records: Records,
    velocity: Velocity | None,
    most: float | None,
    window: tuple[float, float],
    with_slow: bool,
    scratch: Scratch,
) -> Statics:
    """Statics from the reflections within `window`, a first and last time in seconds after NMO.

    Each trace is correlated with the stack of the others at its midpoint, and the lags are split as

        lag = S[shot] + R[receiver] + G[midpoint] + M[part of the line] offset^2 + O[offset]

    (Wiggins et al., 1976), so that structure and residual moveout are not taken for statics. The first passes compare
    envelopes, which cannot skip a cycle.

    `most` is the greatest lag searched, in seconds; the default is a period. Without a `velocity`, the stacking
    velocity is found from the data. Without `with_slow`, statics that vary slowly along the line are dropped.
    """
    bins = midpoint_bins(records)
    greatest_shift = most or records.period
    subsurface_terms = _subsurface_terms(records, bins)
    rms = _first_velocity(records) if velocity is None else _rms_velocity(records, velocity)
    # Migration takes the stations' elevations as they are, so these statics serve only to align the traces here.
    depth_sums = (records.survey.sources + records.survey.receivers)[records.rows, 2]
    elevation_statics = (depth_sums.mean() - depth_sums) / rms[0]

    gathers = _Gathers.of(records, bins, scratch)
    statics = Statics(np.zeros(len(records)), np.zeros(len(records)))
    with Progress("statics") as progress:

        def advance(share_of_pass: float) -> None:
            progress.advance(share_of_pass / len(_PASSES))

        for compares_envelopes, shift_share, updates_velocity in _PASSES:
            delays = elevation_statics + statics.total
            has_delays = statics.total.any() or elevation_statics.any()
            if updates_velocity and velocity is None and has_delays:
                updated = search_velocity(records, np.zeros(len(records)), statics=delays, envelopes=compares_envelopes)
                if updated is not None:
                    rms = updated
            searched_shift = shift_share * greatest_shift
            picks = _pick_lags(records, gathers, rms, delays, window, advance, searched_shift, compares_envelopes)
            require(picks.correlations.any(), "no two traces of a midpoint share a reflection between tmin= and tmax=")
            weights = picks.correlations**2
            statics = Statics(*station_terms(records, statics.total + picks.lags, weights, subsurface_terms))

    trend_width = _TREND_WIDTH * records.offsets.max()
    statics = Statics(
        _without_trend(statics.shots, records.shots, records.sources, trend_width, with_slow),
        _without_trend(statics.receivers, records.stations, records.receivers, trend_width, with_slow),
    )
    with Progress("checking the statics") as progress:

        def correlation(delays: Array) -> float:
            picks = _pick_lags(records, gathers, rms, delays, window, lambda share: progress.advance(share / 2))
            return picks.zero_lag_correlation

        before = correlation(elevation_statics)
        after = correlation(elevation_statics + statics.total)
    return _accepted(statics, before, after)


def _subsurface_terms(records: Records, bins: Array) -> list[Term]:
    """G, M and O of `residual_statics`: the parts of a lag that are not statics."""
    longest_offset = records.offsets.max()
    structure = bins, 1.0
    residual_moveout = (
        bin_numbers(records.midpoints, _MOVEOUT_CELL * longest_offset),
        (records.offsets / longest_offset) ** 2,
    )
    offset_term = offset_bins(records), 1.0
    return [structure, residual_moveout, offset_term]


def _accepted(statics: Statics, before: float, after: float) -> Statics:
    """The statics, or zeros if they do not raise the traces' correlation with their stack from `before` to `after`."""
    require(
        after > _LEAST_CORRELATION,
        f"the traces of a midpoint do not stack, with or without statics (their correlation is {after:.2f}); check the "
        "geometry, or give vel=, tmin= and tmax=",
    )
    if after <= before:
        log.warning("no statics improve the stack, so none are applied")
        return Statics(0 * statics.shots, 0 * statics.receivers)
    log.info(
        f"rms statics {1e3 * statics.shots.std():.2g} ms at shots and {1e3 * statics.receivers.std():.2g} ms at "
        f"receivers; the traces' correlation with their stack rises from {before:.2f} to {after:.2f}"
    )
    return statics


def _first_velocity(records: Records) -> Array:
    """From the envelopes, which stack in spite of statics; or from the waves, if noise hides the envelopes' peaks."""
    try:
        return stacking_velocity(records, rough=True)
    except InputError:
        return stacking_velocity(records)


def _rms_velocity(records: Records, velocity: Velocity) -> Array:
    """The rms velocity (samples,) of a model, below the mean depth of the receivers."""
    top = float(records.survey.receivers[:, 2].mean())
    times, _, rms = velocity.below(top).vertical_profile(top, records.time.last)
    return np.interp(records.time.values, times, rms)


def _without_trend(delays: Array, stations: Array, positions: Array, width: float, with_slow: bool) -> Array:
    """The `delays` (traces,), less some or all of their slow part: the mean in a Gaussian window of `width`.

    Buried changes of velocity look like statics that vary slowly. So the slow part is limited in proportion to the
    fast part, or removed unless `with_slow`. `stations` and `positions` give each trace's shot, or its receiver.
    """
    station_delays = group_means(stations, delays)
    station_positions = group_means(stations, positions)
    grid_coordinates = (_CELLS_PER_WIDTH * (station_positions - station_positions.min(axis=0)) / width).T
    nearest_cells = tuple(grid_coordinates.round().astype(int))
    grid_shape = grid_coordinates.max(axis=1).astype(int) + 2

    def window_sums(values: Array) -> Array:
        grid = np.zeros(grid_shape)
        np.add.at(grid, nearest_cells, values)
        return map_coordinates(gaussian_filter(grid, _CELLS_PER_WIDTH, mode="constant"), grid_coordinates, order=1)

    # Many stations of an area lie near an edge, where a mean would miss a slope. So on an area a plane is fitted.
    terms = np.vstack([np.ones(len(station_delays)), grid_coordinates])[: 3 if len(grid_shape) > 1 else 1]
    normal = np.array([[window_sums(first * second) for second in terms] for first in terms]).T
    normal[:, 1:, 1:] += _LEVEL_PLANE * normal[:, :1, :1] * np.eye(len(terms) - 1)

    def smoothed(values: Array) -> Array:
        sums = np.array([window_sums(term * values) for term in terms]).T
        return np.asarray((np.linalg.solve(normal, sums[..., None])[..., 0] * terms.T).sum(axis=1))

    slow = smoothed(station_delays)
    slow += smoothed(station_delays - slow)  # restores what one smoothing takes from the trend's peaks
    fast = station_delays - slow
    allowed_variance = _SLOW_OVER_FAST**2 * fast.var() if with_slow else 0.0
    removed_share = max(1 - allowed_variance / (slow.var() + NOT_ZERO), 0)
    return (station_delays - slow * removed_share)[stations]


def _pick_lags(
    records: Records,
    gathers: _Gathers,
    rms: Array,
    delays: Array,
    window: tuple[float, float],
    advance: Callable[[float], None],
    greatest_shift: float = 0.0,
    compares_envelopes: bool = False,
) -> _Picks:
    """Correlate each trace with its pilot, after NMO at the velocity `rms` (samples,) and removal of its delay.

    `delays` (traces,), `window` and `greatest_shift` are in seconds. `advance` takes shares of the work.
    """
    time = records.time
    # One more lag than is searched, so that a peak at the end of the search has two neighbours.
    reach = int(np.clip(greatest_shift / time.d, 1, time.n // 2)) + 1
    in_window = (time.values >= window[0]) & (time.values <= window[1])
    lags, peak_correlations, zero_lag_correlations = np.zeros((3, len(records)))

    def pick(batch: Array) -> None:
        """Fill in the picks of a batch of gathers."""
        starts = gathers.starts[batch[0] : batch[-1] + 2]
        folds = np.diff(starts)
        rows = gathers.order[starts[0] : starts[-1]]
        traces = gathers.traces[np.arange(starts[0], starts[-1])]
        if compares_envelopes:
            traces = detrended_envelopes(traces, time, records.period)
        flattened = nmo(traces, time, records.offsets[rows], rms, delays[rows]) * in_window
        correlations = _pilot_correlations(flattened, folds, reach)

        best = correlations[:, 1:-1].argmax(axis=1) + 1
        before, peak, after = three_samples(correlations, best)
        lags_to_pilot = (best - reach + parabola_peak(before, peak, after)) * time.d
        # The pilot leaves the trace out. Against the stack of all n traces, the lag is (n - 1) / n as large.
        lags[rows] = lags_to_pilot * (1 - 1 / np.repeat(folds, folds))
        is_peak = peak >= np.maximum(before, after)
        peak_correlations[rows] = np.where(is_peak, np.maximum(peak, 0), 0)
        zero_lag_correlations[rows] = correlations[:, reach]
        advance(len(rows) / len(records))

    thread_map(pick, gathers.batches)
    measured = zero_lag_correlations[zero_lag_correlations != 0]
    return _Picks(lags, peak_correlations, float(measured.mean()) if len(measured) else 0.0)


def _pilot_correlations(traces: Array, folds: Array, reach: int) -> Array:
    """The normalised correlation (traces, lags) of each trace with the sum of the others of its gather, to +-`reach`
    samples. The gathers follow each other, with so many `folds`."""
    fft_size = fast_length(traces.shape[1] + reach)
    stacks = np.add.reduceat(traces, np.cumsum(folds) - folds)
    pilots = (np.repeat(stacks, folds, axis=0) - traces) * (traces != 0)
    norms = np.linalg.norm(traces, axis=1) * np.linalg.norm(pilots, axis=1) + _LEAST_NORM
    products = fft.irfft(fft.rfft(traces, fft_size) * fft.rfft(pilots, fft_size).conj())
    return products[:, np.arange(-reach, reach + 1)] / norms[:, None]
