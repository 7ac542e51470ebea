"""The standard errors of an AVA fit, in noise that neighbouring angles share.

Such noise is partly absorbed by the fit, so the misfit understates it. For noise of variance v and correlation C
between the angles, a term g'R has the variance v g'C g, and the misfit has the power v trace(M C), where M takes away
what is fitted. C is a Gaussian in angle. Its width is the one that explains how smooth the misfits nearby are.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.ndimage import correlate1d

from kirchinv.core import angle_smoothing
from kirchinv.core.axes import Array
from kirchinv.core.numerics import DOUBLE_ROUNDING, NOT_ZERO_DOUBLE, SINGLE_ROUNDING
from kirchinv.interpretation.ava_fit import Fit, shuey_terms

_WIDTHS_TRIED = 12  # results are interpolated between them
_NARROWEST = 0.25  # of the step in angle: such noise is white
_WIDEST_MEASURED = 0.25  # of the range of angles: smoother noise leaves too little misfit to tell its width
_WIDEST_SMOOTHING = 10.0  # degrees: the migration smooths over no more
_ENOUGH_FREEDOM = 8.0  # degrees of freedom: a misfit with fewer is a poor measure, and its neighbours' make up the rest
_CLOSE = 4  # the neighbours that tell a point's level of noise lie within 1 / so many of the reach


class _Response(NamedTuple):
    """What noise of unit variance does to a fit, for each width of its correlation and each set of covered angles."""

    misfit_power: Array  # (widths, sets)
    smooth_power: Array  # (widths, sets): of the misfit's smooth part
    freedom: Array  # (widths, sets): the degrees of freedom of the misfit's power
    variances: Array  # (terms, widths, sets)


class _Coverage(NamedTuple):
    """The different sets of covered angles, and the linear algebra of a fit to each."""

    lit: Array  # (sets, angles)
    fitted: Array  # (sets, terms, angles): orthonormal curves that span the fit
    smooth: Array  # (sets, 2, angles): the next smoothest curves, orthonormal to those
    estimators: Array  # (sets, terms, angles): the weights g that give each term
    has_misfit: Array  # (sets,): whether there are more angles than the terms need


def standard_errors(fit: Fit, lit: Array, degrees: Array, smoothing: Array | None, reach: int) -> Array:
    """The errors (terms, rows, n) of a `fit` to values (rows, angles, n) that are `lit` at the signed angles `degrees`.

    Each depends only on its own row, within about `reach` points along n. `smoothing` (rows, n) is the step in degrees
    between the nodes of gathers that were smoothed over angle. The error is infinite where a term is not determined,
    or where no misfit is left to measure the noise by. It includes the bias from leaving out such terms.
    """
    coverage, set_of = _coverage(lit, degrees, len(fit.coefficients))
    widest_measured = _WIDEST_MEASURED * np.ptp(degrees)
    narrowest = _NARROWEST * np.ptp(degrees) / (len(degrees) - 1)
    is_smoothed = smoothing is not None
    widest = max(widest_measured, _WIDEST_SMOOTHING if is_smoothed else 2 * narrowest)
    widths = np.geomspace(narrowest, widest, _WIDTHS_TRIED)
    response = _response(coverage, [_correlation(degrees, width, is_smoothed) for width in widths])

    has_misfit = coverage.has_misfit[set_of]
    power = (fit.misfits**2).sum(axis=1) * has_misfit
    smooth_power = (np.einsum("rnka,ran->rnk", coverage.smooth[set_of], fit.misfits) ** 2).sum(axis=-1) * has_misfit
    expected_shares = (response.smooth_power / response.misfit_power)[:, set_of]
    ranks = np.arange(_WIDTHS_TRIED)
    rank = _rank_of_width(power, smooth_power, expected_shares, reach)
    rank = np.minimum(rank, np.interp(np.log(widest_measured), np.log(widths), ranks))
    if smoothing is not None:
        rank = np.maximum(rank, np.interp(np.log(np.maximum(smoothing, narrowest)), np.log(widths), ranks))

    def at_width(table: Array) -> Array:
        """From (..., widths, sets) to (..., rows, n), by geometric interpolation."""
        below = np.minimum(rank.astype(int), _WIDTHS_TRIED - 2)
        logarithms = np.log(table + NOT_ZERO_DOUBLE)
        beyond = rank - below
        return np.exp((1 - beyond) * logarithms[..., below, set_of] + beyond * logarithms[..., below + 1, set_of])

    variance = _noise_variance(power / at_width(response.misfit_power), at_width(response.freedom) * has_misfit, reach)
    errors = np.sqrt(variance * at_width(response.variances) + fit.biases**2)
    rounding = np.maximum(SINGLE_ROUNDING * np.abs(fit.coefficients).max(axis=0), np.finfo(np.float32).tiny)
    return np.where(fit.is_determined & has_misfit, np.maximum(errors, rounding), np.inf)


def _correlation(degrees: Array, width: float, is_smoothed: bool) -> Array:
    """(angles, angles). In smoothed gathers, the angles before the first node share it."""
    if is_smoothed:
        return angle_smoothing.noise_correlation(np.maximum(np.abs(degrees) / width, 1)[None])[0].astype(float)
    return np.exp(-0.5 * (np.subtract.outer(degrees, degrees) / width) ** 2)


def _coverage(lit: Array, degrees: Array, terms: int) -> tuple[_Coverage, Array]:
    """The sets of covered angles that occur in `lit` (rows, angles, n), and the set (rows, n) of each point."""
    by_point = np.moveaxis(lit > 0, 1, -1).reshape(-1, len(degrees))
    packed = np.ascontiguousarray(np.packbits(by_point, axis=1))
    _, firsts, set_of = np.unique(packed.view(f"V{packed.shape[1]}").ravel(), return_index=True, return_inverse=True)
    sets = by_point[firsts].astype(float)

    sines = np.sin(np.radians(degrees))
    curves = np.vstack([shuey_terms(degrees, terms), sines, sines**3])
    spare_angles = max(len(curves) - len(degrees), 0)  # never lit: they let so many curves be orthogonalised
    orthonormal, triangle = np.linalg.qr(np.pad(sets[:, :, None] * curves.T, [(0, 0), (0, spare_angles), (0, 0)]))
    is_new = np.abs(np.diagonal(triangle, axis1=1, axis2=2)) > DOUBLE_ROUNDING
    orthonormal = (orthonormal[:, : len(degrees)] * is_new[:, None]).transpose(0, 2, 1)
    has_misfit = is_new[:, :terms].all(axis=1) & (sets.sum(axis=1) > terms)
    solvable = np.where(has_misfit[:, None, None], triangle[:, :terms, :terms], np.eye(terms))
    fitted = orthonormal[:, :terms]
    coverage = _Coverage(sets, fitted, orthonormal[:, terms:], np.linalg.solve(solvable, fitted), has_misfit)
    return coverage, set_of.reshape(len(lit), -1)


def _response(coverage: _Coverage, correlations: list[Array]) -> _Response:
    misfit_powers = []
    smooth_powers = []
    freedoms = []
    variances = []
    for correlation in correlations:
        spread = coverage.fitted @ correlation * coverage.lit[:, None]
        absorbed = spread @ coverage.fitted.transpose(0, 2, 1)
        power = np.maximum(coverage.lit.sum(axis=1) - np.trace(absorbed, axis1=1, axis2=2), SINGLE_ROUNDING)
        # trace(M C M C), which is half the variance of that power (Satterthwaite, 1946).
        scatter = (coverage.lit @ correlation**2 * coverage.lit).sum(axis=1)
        scatter += (absorbed**2).sum(axis=(1, 2)) - 2 * (spread**2).sum(axis=(1, 2))
        misfit_powers.append(power)
        smooth_powers.append((coverage.smooth @ correlation * coverage.smooth).sum(axis=(1, 2)))
        freedoms.append(np.maximum(power**2 / np.maximum(scatter, SINGLE_ROUNDING), 1))
        variances.append(np.abs((coverage.estimators @ correlation * coverage.estimators).sum(axis=2)).T)
    return _Response(np.array(misfit_powers), np.array(smooth_powers), np.array(freedoms), np.stack(variances, axis=1))


def _rank_of_width(power: Array, smooth_power: Array, expected_shares: Array, reach: int) -> Array:
    """The fractional number (rows, n) of the width whose `expected_shares` (widths, rows, n) of smooth misfit are seen.

    Shares are counted from that of the narrowest noise up to 1, so that points with other angles can be compared.
    """
    least_share = expected_shares[0]
    room = np.maximum(1 - least_share, 0)
    level = _nearby_sum(power, reach // _CLOSE) + NOT_ZERO_DOUBLE  # so that loud points count no more than quiet ones
    excess = _nearby_sum((smooth_power - least_share * power) / level, reach)
    seen = excess / (_nearby_sum(room * power / level, reach) + SINGLE_ROUNDING)
    expected = np.maximum.accumulate((expected_shares - least_share) / (room + SINGLE_ROUNDING), axis=0)
    passed = (seen - expected[:-1]) / (np.diff(expected, axis=0) + DOUBLE_ROUNDING)
    return np.where(room > SINGLE_ROUNDING, passed.clip(0, 1).sum(axis=0), 0)


def _noise_variance(point_variance: Array, freedom: Array, reach: int) -> Array:
    """Each point's estimate, and as much of its neighbours' as brings it to _ENOUGH_FREEDOM."""
    nearby = _nearby_sum(freedom * point_variance, reach) / (_nearby_sum(freedom, reach) + NOT_ZERO_DOUBLE)
    own_share = np.minimum(freedom / _ENOUGH_FREEDOM, 1)
    return own_share * point_variance + (1 - own_share) * nearby


def _nearby_sum(values: Array, reach: int) -> Array:
    """Along the last axis, with weights that fall linearly to nothing beyond `reach` points."""
    weights = 1 - np.abs(np.arange(-reach, reach + 1)) / (reach + 1)
    return correlate1d(values, weights, axis=-1, mode="constant")
