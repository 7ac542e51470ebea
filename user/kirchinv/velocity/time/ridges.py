"""The ridge of a scan's semblance through time, by dynamic programming. Cubes are (midpoint, slowness, time)."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import sparse

from kirchinv.compute.jit import kernel
from kirchinv.compute.threads import spans, thread_map
from kirchinv.core.axes import Array, Axis
from kirchinv.jobs.blocks import Advance

_LOCAL_WIDTH = 2.0  # midpoints, so that neighbours choose the same path
_AREAL_WIDTH = 1.0  # the same along x and y of an area, whose analyses lie far apart
_TAILS = 4.0  # standard deviations, beyond which a Gaussian is taken as zero
_CROSSING_CHARGE = 20.0  # samples of typical semblance that a path pays to cross the whole scan in single steps
_FALL_CHARGE = 2.0  # times the charge for a rise: velocity seldom falls with time
_STEPS = np.array([0, -1, 1, -2, 2])  # of slowness, back to the time before; a tie goes to the first
_MIDPOINTS_TO_A_THREAD = 8

# The weights (block, other) with which the midpoints of `other` enter the averages of `block`.
_Averaging = Callable[[slice, slice], Array]


def best_paths(
    read: Callable[[slice], Array], blocks: list[slice], axes: tuple[Axis, ...], region: float, advance: Advance
) -> Array:
    """The index of slowness (midpoint, time) along the ridge of the semblance that `read` gives for each of `blocks`.

    A path gathers the most squared semblance, less a charge for each step in slowness. A sharp local peak decides;
    where there is none, the midpoints within about the length `region` do. `axes` are x and perhaps y.
    """
    averaging = _along_line(axes[0], region) if len(axes) == 1 else _over_area(axes[0], axes[1], region)

    def scores_of(block: slice) -> Array:
        """The squared semblance, averaged over the midpoints around."""
        scores = None
        for other in blocks:
            weights = averaging(block, other)
            if weights.any():
                share = np.tensordot(weights, read(other) ** 2, axes=1)
                scores = share if scores is None else np.add(scores, share, out=scores)
        advance(0.5 / len(blocks))
        return np.asarray(scores)

    # The charge is the same all along the line, so the scores are worked out twice rather than held.
    typical_score = float(np.concatenate([scores_of(block).max(axis=1) for block in blocks]).mean())
    return np.concatenate([_paths(scores_of(block), typical_score) for block in blocks])


def _along_line(x: Axis, region: float) -> _Averaging:
    """A local Gaussian average plus a regional one."""
    local, regional = _averages(x, _LOCAL_WIDTH, region)
    matrix = sparse.csr_array(local + regional, dtype=np.float32)
    return lambda block, other: matrix[block, other].toarray()


def _over_area(x: Axis, y: Axis, region: float) -> _Averaging:
    """The same, where each is the product of an average along x and one along y."""
    along_x = [matrix.toarray() for matrix in _averages(x, _AREAL_WIDTH, region)]
    along_y = [matrix.toarray() for matrix in _averages(y, _AREAL_WIDTH, region)]
    rows, columns = np.divmod(np.arange(y.n * x.n), x.n)

    def weights(block: slice, other: slice) -> Array:
        row_pairs = np.ix_(rows[block], rows[other])
        column_pairs = np.ix_(columns[block], columns[other])
        local = along_y[0][row_pairs] * along_x[0][column_pairs]
        regional = along_y[1][row_pairs] * along_x[1][column_pairs]
        return np.asarray(local + regional, np.float32)

    return weights


def _averages(axis: Axis, local_width: float, region: float) -> tuple[sparse.csr_array, sparse.csr_array]:
    """The matrices (midpoint, midpoint) of Gaussian averages over `local_width` samples and the length `region`."""
    count = axis.n
    midpoints = np.arange(count)[:, None]
    lags, local_weights = _gaussian(local_width)
    local = _summing(np.clip(midpoints + lags, 0, count - 1), local_weights)

    lags, regional_weights = _gaussian(float(np.clip(region / abs(axis.d), local_width, count + 1)))
    around_both_ends = (midpoints + lags) % (2 * count)
    mirrored = np.minimum(around_both_ends, 2 * count - 1 - around_both_ends)
    return local, _summing(mirrored, regional_weights)


def _gaussian(width: float) -> tuple[Array, Array]:
    """Lags, and their weights, which sum to 1."""
    radius = round(_TAILS * width)
    lags = np.arange(-radius, radius + 1)
    weights = np.exp(-0.5 * (lags / width) ** 2)
    return lags, weights / weights.sum()


def _summing(neighbours: Array, weights: Array) -> sparse.csr_array:
    """The square matrix that sums, for each midpoint, its `neighbours` (midpoint, lags) with `weights` (lags,)."""
    count, lag_count = neighbours.shape
    rows = np.repeat(np.arange(count), lag_count)
    return sparse.csr_array((np.tile(weights, count), (rows, neighbours.ravel())), (count, count))


def _paths(scores: Array, typical_score: float) -> Array:
    """The best paths (midpoint, time) through a block of scores."""
    midpoint_count, slowness_count, time_count = scores.shape
    charge = _CROSSING_CHARGE * typical_score / slowness_count
    costs = charge * _STEPS**2 * np.where(_STEPS < 0, _FALL_CHARGE, 1.0)
    paths = np.empty((midpoint_count, time_count), np.int64)

    def follow(cut: slice) -> None:
        totals = np.empty((time_count + 1, slowness_count))
        steps_back = np.empty((time_count, slowness_count), np.int8)
        for midpoint in range(cut.start, cut.stop):
            _follow(scores[midpoint], _STEPS, costs, totals, steps_back, paths[midpoint])

    thread_map(follow, spans(midpoint_count, _MIDPOINTS_TO_A_THREAD))
    return paths


@kernel
def _follow(scores: Array, steps: Array, costs: Array, totals: Array, steps_back: Array, path: Array) -> None:
    """Fill `path` (time,) for one panel of `scores` (slowness, time). `totals` and `steps_back` are working space."""
    slowness_count, time_count = scores.shape
    for index in range(slowness_count):
        totals[0, index] = 0.0
    for sample in range(time_count):
        for index in range(slowness_count):
            best_total = -np.inf
            best_step = 0
            for option in range(len(steps)):
                origin = index + steps[option]
                if 0 <= origin < slowness_count and totals[sample, origin] - costs[option] > best_total:
                    best_total = totals[sample, origin] - costs[option]
                    best_step = steps[option]
            totals[sample + 1, index] = best_total + scores[index, sample]
            steps_back[sample, index] = best_step

    current = 0
    for index in range(slowness_count):
        if totals[time_count, index] > totals[time_count, current]:
            current = index
    for sample in range(time_count - 1, -1, -1):
        path[sample] = current
        current += steps_back[sample, current]
