"""Splitting a measure of each trace into terms for its shot, its receiver, its midpoint and its offset."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline
from scipy.sparse.linalg import lsqr, spsolve
from scipy.spatial import KDTree

from kirchinv.acquisition.cells import bin_numbers, group_means
from kirchinv.core.axes import Array
from kirchinv.core.errors import require
from kirchinv.processing.records import Records, Spread
from kirchinv.signals.robust import cauchy_weights

FEWEST_TRACES = 4  # of a shot, a receiver or a midpoint
# In traces. Stations are damped more, so that what either they or the rocks could explain is left to the rocks.
_STATION_DAMPING = 0.1
_OTHER_DAMPING = 0.01
_TREND_DAMPING = 1e-4  # in midpoint bins: only enough to settle splines that bins barely touch
_CAUCHY = 3.0  # times the median misfit: a value that is off by this much counts half
_EXACT_FIT = 1e-12  # stands in for a median misfit of zero
_LEAST_LOG_MISFIT = 0.03  # amplitudes are no truer; with less, the damping's own misfit makes outliers of weak stations
_TOLERANCE = 1e-5  # of LSQR: far finer than any measure of a trace
_MOST_ITERATIONS = 300  # of LSQR
_FITS = 3  # of the terms, each weighted by the misfits of the one before
_MEDIAN_FITS = 10  # of the trend, towards least absolute misfits
_CAUCHY_FITS = 12  # of the trend, after those
_SETTLED = 0.005  # in the logarithm: smaller misfits of the trend all weigh the same
_WIDEST_BIN = 4  # receiver steps
_CUBIC = 3

Term = tuple[Array, Array | float]  # the number of each trace's unknown, and its coefficient


def midpoint_bins(records: Records) -> Array:
    """Each trace's bin. Bins hold traces of all nearby receivers, or alternate receivers' terms could drift apart."""
    require(records.is_prestack, "surface-consistent terms need shot gathers, and these have fewer than four traces")
    shots = np.unique(records.sources, axis=0)
    shot_spacing = float(np.median(KDTree(shots).query(shots, [2])[0]))
    width = float(np.clip(shot_spacing / 2, records.step, _WIDEST_BIN * records.step))
    bins = bin_numbers(records.midpoints - records.midpoints[0], width)
    for group, name in (records.stations, "receiver position"), (bins, "midpoint bin"):
        fold = np.median(np.bincount(group)[group])
        require(
            fold >= FEWEST_TRACES,
            f"too little fold: a {name} typically has {fold:g} trace(s), and surface-consistent terms "
            f"need {FEWEST_TRACES}",
        )
    return bins


def offset_bins(records: Records) -> Array:
    return bin_numbers(records.offsets - records.offsets.min(), records.step)


def station_terms(records: Spread, values: Array, weights: Array, others: Sequence[Term]) -> tuple[Array, Array]:
    """For each trace, its shot's S and its receiver's R in the robust fit (Taner and Koehler, 1981)

        value = S[shot] + R[receiver] + the other terms

    Each of S and R has a mean of zero.
    """
    shots, receivers, *_ = _fitted_terms(records, values, weights, others, _EXACT_FIT)
    shots = shots[records.shots]
    receivers = receivers[records.stations]
    return shots - shots.mean(), receivers - receivers.mean()


class AmplitudeSplit:
    """Splits the logarithm of an amplitude as

        value = S[shot] + R[receiver] + G[midpoint] + O[offset]

    A change that is slow against the spread fits G as well as it fits S and R, so the data cannot say whether it lies
    in the soil or in the rocks. Soil changes all reflections at once by far more than rocks do. So the trend of G, a
    cubic spline with knots at least `trend` apart, is handed to the stations; with 0, it stays in G. A bright
    spot is an outlier to that spline, and stays in G.
    """

    def __init__(self, records: Records, trend: float | None) -> None:
        self._records = records
        self._bins = midpoint_bins(records)
        self._offsets = offset_bins(records)
        knot_spacing = records.offsets.max() if trend is None else trend
        self._splines = None
        if knot_spacing:
            self._splines = _splines(group_means(self._bins, records.midpoints), max(knot_spacing, records.step))

    def __call__(self, values: Array, weights: Array) -> tuple[Array, Array]:
        """S (shots,) and R (receivers,), from `values` and `weights` (traces,). Each has a weighted mean of zero."""
        records = self._records
        offset_term = self._offsets, 1.0
        shots, receivers, midpoints, _ = _fitted_terms(
            records, values, weights, [(self._bins, 1.0), offset_term], _LEAST_LOG_MISFIT
        )
        if self._splines is not None:
            trend = _trend(self._splines, midpoints, np.bincount(self._bins, weights) > 0)
            geology = (midpoints - trend)[self._bins]
            shots, receivers, _ = _fitted_terms(records, values - geology, weights, [offset_term], _LEAST_LOG_MISFIT)
        shots -= np.average(shots[records.shots], weights=weights)
        receivers -= np.average(receivers[records.stations], weights=weights)
        return shots, receivers


def _fitted_terms(
    records: Spread, values: Array, weights: Array, others: Sequence[Term], least_misfit: float
) -> list[Array]:
    """The unknowns of the shots, of the receivers, and of each other term."""
    traces = np.arange(len(values))
    blocks = [
        sparse.csr_array((np.broadcast_to(coefficient, len(traces)), (traces, unknown)))
        for unknown, coefficient in [(records.shots, 1.0), (records.stations, 1.0), *others]
    ]
    ends = np.cumsum([block.shape[1] for block in blocks])
    damping = np.where(np.arange(ends[-1]) < ends[1], _STATION_DAMPING, _OTHER_DAMPING)
    centred = values - np.average(values, weights=weights)
    solution = _robust_fit(sparse.hstack(blocks, format="csr"), centred, weights, damping, least_misfit)
    return np.split(solution, ends[:-1])


def _robust_fit(matrix: sparse.csr_array, values: Array, weights: Array, damping: Array, least_misfit: float) -> Array:
    """Damped least squares, repeated with Cauchy's weights for the last misfits."""
    weights = weights / weights.mean()
    robust_weights = weights
    for _ in range(_FITS):
        root = np.sqrt(robust_weights)
        system = sparse.vstack([sparse.diags_array(root) @ matrix, sparse.diags_array(np.sqrt(damping))])
        column_scale = 1 / np.sqrt((system**2).sum(axis=0))
        wanted = np.r_[root * values, np.zeros(len(damping))]
        scaled = system @ sparse.diags_array(column_scale)
        solution = column_scale * lsqr(scaled, wanted, atol=_TOLERANCE, btol=_TOLERANCE, iter_lim=_MOST_ITERATIONS)[0]
        misfit = np.abs(values - matrix @ solution)
        robust_weights = weights * _outlier_weights(misfit, weights > 0, least_misfit)
    return solution


def _trend(splines: sparse.csr_array, values: Array, has_data: Array) -> Array:
    """The combination of `splines` (values, splines) that fits `values` and ignores clusters of outliers.

    The first fits minimise absolute misfits, as a median does. Cauchy's weights then remove the outliers' last pull.
    """
    damping = _TREND_DAMPING * sparse.eye_array(splines.shape[1])
    weights = np.ones(len(values))
    for fit in range(_MEDIAN_FITS + _CAUCHY_FITS):
        weighted = splines.T @ sparse.diags_array(np.where(has_data, weights, 0.0))
        trend = splines @ spsolve((weighted @ splines + damping).tocsc(), weighted @ values)
        misfit = np.abs(values - trend)
        if fit < _MEDIAN_FITS:
            weights = 1 / np.maximum(misfit, _SETTLED)
        else:
            weights = _outlier_weights(misfit, has_data, _SETTLED)
    return trend


def _outlier_weights(misfit: Array, has_data: Array, least_misfit: float) -> Array:
    """Cauchy's weights, scaled by the median misfit of the values that have data."""
    usual_misfit = max(np.median(misfit[has_data]), least_misfit)
    return cauchy_weights(misfit, _CAUCHY * usual_misfit)


def _splines(places: Array, spacing: float) -> sparse.csr_array:
    """(places, splines): the values of cubic B-splines at `places` (n, 1) or (n, 2), for knots at least `spacing`
    apart."""
    count = len(places)
    values = np.ones((count, 1))
    columns = np.zeros((count, 1), np.int64)
    for coordinate in places.T:
        extent = max(np.ptp(coordinate), spacing)
        intervals = int(extent / spacing)
        knots = np.arange(-_CUBIC, intervals + _CUBIC + 1.0)
        along_axis = BSpline.design_matrix((coordinate - coordinate.min()) / extent * intervals, knots, _CUBIC)
        # Four splines touch a place along each axis. On an area, their products do.
        values = (values[:, :, None] * along_axis.data.reshape(count, 1, -1)).reshape(count, -1)
        columns = (columns[:, :, None] * len(knots) + along_axis.indices.reshape(count, 1, -1)).reshape(count, -1)
    rows = np.repeat(np.arange(count), values.shape[1])
    return sparse.csr_array((values.ravel(), (rows, np.unique(columns.ravel(), return_inverse=True)[1])))
