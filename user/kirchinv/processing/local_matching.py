"""Fitting a gather's predicted multiples to its data in local windows."""

from __future__ import annotations

import functools

import numpy as np
from scipy import fft
from scipy.ndimage import uniform_filter

from kirchinv.core.axes import Array
from kirchinv.core.numerics import DOUBLE_ROUNDING
from kirchinv.signals.spectra import fast_length

REWEIGHTINGS = 3  # fits of a filter, each weighted by the residual of the one before
_WINDOW_PERIODS = 2.0  # the standard deviation of a window in time
_WINDOW_TRACES = 5.0  # and across the gather
_WINDOW_REACH = 4  # standard deviations, at which a window is cut off
_BEST_MATCH = 0.02  # of a multiple's power: no window is trusted to fit better
_LEAST_POWER = 1e-7  # of the greatest multiple's power: bounds the weight where there is no multiple
_DAMPING = 0.5  # of the changes, at adapt=1
_CELL_PERIODS = 2 / 3  # the shortcut's cells: a third of the window in which the residual's power is measured

# The fit has four terms, and the residual is a fifth signal. These are all pairs of the five, the residual's own last.
_TERMS = 4
_FIRST, _SECOND = np.triu_indices(_TERMS + 1)
_PAIR_NUMBERS = np.zeros((_TERMS + 1, _TERMS + 1), int)
_PAIR_NUMBERS[_FIRST, _SECOND] = _PAIR_NUMBERS[_SECOND, _FIRST] = np.arange(len(_FIRST))


def cell_length(period: float, shortcuts: bool) -> int:
    """The samples that share one weight in the fit. The `period` counts samples."""
    return max(1, round(_CELL_PERIODS * period)) if shortcuts else 1


def locally_matched(data: Array, multiples: Array, period: float, freedom: float, cell: int) -> Array:
    """A gather's multiples (traces, samples), with amplitude, phase, time and frequency changed smoothly to fit `data`.

    Samples are weighted by the inverse of the residual's local power. So where a primary crosses, the damping rules
    and the prediction stays as it is. `period` counts samples, and the damping falls as 1 / freedom^2.

    The weights are constant over each `cell` of so many samples. So the signals' products are summed over the cells
    once, and the fits need only those sums.
    """
    scale = float(np.abs(multiples).max())
    if not freedom or not scale:
        return multiples
    basis = _basis(multiples / scale, period)
    products = _cell_products([*basis, (data - multiples) / scale], data != 0, cell)
    trace_means, to_traces = _windows(data.shape[0], _WINDOW_TRACES, 1)
    time_means, to_cells = _windows(data.shape[1], _WINDOW_PERIODS * period, cell)
    box = 3, 2 * round((2 * round(period) + 1) / cell / 2 - 0.5) + 1  # traces, and an odd number of cells

    envelope_power = products[_PAIR_NUMBERS[0, 0]] + products[_PAIR_NUMBERS[1, 1]]
    power_floor = _BEST_MATCH * uniform_filter(envelope_power / 2, box) + _LEAST_POWER
    damping = _DAMPING / freedom**2 * np.eye(_TERMS)

    def fitted(residual_power: Array) -> Array:
        """The coefficients (terms, windows across, windows in time)."""
        weights = 1 / (np.abs(uniform_filter(residual_power, box)) + power_floor)
        means = (trace_means @ (products[:-1] * weights)) @ time_means.T
        # (windows across, windows in time, 4, 5): each window's normal matrix, and then its right-hand side.
        equations = means[_PAIR_NUMBERS[:_TERMS]].transpose(2, 3, 0, 1)
        solutions = np.linalg.solve(equations[..., :-1] + damping, equations[..., -1:])[..., 0]
        return np.ascontiguousarray(solutions.transpose(2, 0, 1), np.float32)

    coefficients = fitted(products[-1])
    for _ in range(REWEIGHTINGS - 1):
        coefficients = fitted(_residual_power(products, to_traces @ (coefficients @ to_cells.T)))
    _, to_samples = _windows(data.shape[1], _WINDOW_PERIODS * period, 1)
    change = np.einsum("kij,kij->ij", basis, to_traces @ (coefficients @ to_samples.T))
    return np.asarray(multiples + scale * change)


def _basis(traces: Array, period: float) -> Array:
    """(terms, traces, samples): the real and imaginary parts of the analytic signal w, and of w' / omega - i w.

    The latter is the time derivative, less that of a wave of the dominant frequency, which is only a change of phase.
    """
    count = traces.shape[1]
    fft_size = fast_length(count + count // 4)
    hilbert = fft.irfft(fft.rfft(traces, fft_size) * np.complex64(-1j), fft_size)[:, :count]
    basis = np.empty((_TERMS, *traces.shape), np.float32)
    basis[0] = traces
    basis[1] = hilbert
    basis[2:] = np.gradient(basis[:2], np.float32(2 * np.pi / period), axis=2)
    basis[2] += hilbert
    basis[3] -= traces
    return basis


def _cell_products(signals: list[Array], is_live: Array, cell: int) -> Array:
    """(pairs, traces, cells): the mean product of each pair of `signals` over each cell. Muted samples count as 0."""
    trace_count, count = is_live.shape
    cell_count = -(-count // cell)
    padded = np.zeros((trace_count, cell_count * cell), np.float32)
    by_cell = []  # (samples of a cell, traces, cells), since numpy sums fastest over the first axis
    for signal in signals:
        np.copyto(padded[:, :count], signal, where=is_live)
        by_cell.append(padded.reshape(trace_count, cell_count, cell).transpose(2, 0, 1).copy())
    products = np.empty((len(_FIRST), trace_count, cell_count), np.float32)
    for product, first, second in zip(products, _FIRST, _SECOND, strict=True):
        np.einsum("kij,kij->ij", by_cell[first], by_cell[second], out=product)
    products /= cell
    return products


def _residual_power(products: Array, coefficients: Array) -> Array:
    """The mean of (residual - Sum_k c_k basis_k)^2 in each cell, for `coefficients` c (terms, traces, cells)."""
    power = products[-1].copy()
    for term in range(_TERMS):
        factor = -2 * products[_PAIR_NUMBERS[term, _TERMS]]
        for other in range(_TERMS):
            factor += coefficients[other] * products[_PAIR_NUMBERS[term, other]]
        power += coefficients[term] * factor
    return power


@functools.lru_cache(maxsize=8)
def _windows(count: int, width: float, cell: int) -> tuple[Array, Array]:
    """Gaussian means (windows, cells) about centres a `width` apart, and linear interpolation back (cells, windows).

    There are `count` samples, in cells of so many.
    """
    centres = np.linspace(0, count - 1, max(round(count / width), 2))
    cell_centres = np.minimum(np.arange(0, count, cell) + (cell - 1) / 2, count - 1)
    distances = np.abs(cell_centres - centres[:, None])
    gaussians = np.where(distances < _WINDOW_REACH * width, np.exp(-0.5 * (distances / width) ** 2), 0)
    triangles = np.maximum(1 - distances / max(centres[1], DOUBLE_ROUNDING), 0)
    means = gaussians / gaussians.sum(axis=1, keepdims=True)
    interpolation = (triangles / triangles.sum(axis=0)).T
    return means.astype(np.float32), interpolation.astype(np.float32)
