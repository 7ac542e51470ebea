"""Fitting intercept, gradient and curvature to R against angle."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kirchinv.core.axes import Array
from kirchinv.core.numerics import NOT_ZERO_DOUBLE, SINGLE_ROUNDING
from kirchinv.signals.robust import cauchy_weights

_LEAST_SPREAD = 0.05  # of a term's variance over all angles: with less, its coefficient would be noise
_CAUCHY = 3.5  # times the median misfit: 95 % as efficient as least squares on Gaussian noise
REWEIGHTINGS = 8  # of a robust fit
LEAST_SLOPE = 0.3  # of Cauchy's influence function; it is 0.8 in Gaussian noise


class _Component(NamedTuple):
    """A term of the fit, made orthogonal to the terms before it."""

    curve: Array  # (..., angles, n)
    squared_norm: Array  # (..., 1, n); infinite where the term is not determined, which makes its amplitude zero
    mix: list[Array]  # how much of each of the original terms the curve holds


class Fit(NamedTuple):
    coefficients: Array  # (terms, ..., n); zero where not determined
    is_determined: Array  # (terms, ..., n)
    biases: Array  # (terms, ..., n): how much each would change if the terms that are not determined were fitted too
    misfits: Array  # (..., angles, n): of all terms; for a robust fit, those of least squares with the same errors


def shuey_terms(degrees: Array, terms: int) -> Array:
    """(terms, angles): 1, sin^2 and tan^2 - sin^2."""
    squared_sines = np.sin(np.radians(degrees)) ** 2
    return np.array([np.ones(len(degrees)), squared_sines, squared_sines**2 / (1 - squared_sines)][:terms])


def fit_terms(values: Array, lit: Array, degrees: Array, terms: int, robust: bool) -> Fit:
    """Fit Shuey's (1985) form to values (..., angles, n):

        R = A + B sin^2(angle) + C (tan^2(angle) - sin^2(angle))

    `lit`, shaped as the values, is 1 where an angle is covered and 0 elsewhere. A `robust` fit weights outliers down.
    Each point is fitted by itself.
    """
    basis = shuey_terms(degrees, terms)[..., None]
    is_determined = _determined_terms(basis, lit)
    weights = lit
    coefficients, misfits = _least_squares(basis, values, weights, is_determined)
    for _ in range(REWEIGHTINGS if robust else 0):
        weights = robust_weights(misfits * lit, lit, values)
        coefficients, misfits = _least_squares(basis, values, weights, is_determined)

    of_all_terms = coefficients
    if not np.all(is_determined):
        is_solvable = [_over_angles(lit) > term for term in range(terms)]
        of_all_terms, misfits = _least_squares(basis, values, weights, is_solvable)
    # An M-estimate errs as least squares would with these misfits. The slope of Cauchy's influence is w (2 w - 1).
    slope = _over_angles(weights * (2 * weights - 1)) / np.maximum(_over_angles(lit), 1)
    misfits = weights * misfits / np.maximum(slope, LEAST_SLOPE)
    return Fit(coefficients, np.array(is_determined)[..., 0, :], of_all_terms - coefficients, misfits)


def _least_squares(basis: Array, values: Array, weights: Array, is_fitted: Sequence[Array]) -> tuple[Array, Array]:
    """The coefficients (terms, ..., n), and the misfits.

    Every point has other weights. Orthogonal terms solve all their fits at once, with no matrix to invert.
    """
    misfits = values
    coefficients = np.zeros((len(basis), *values[..., :1, :].shape))
    for part in _orthogonalised(basis, weights, is_fitted):
        amplitude = _over_angles(weights * part.curve * values) / part.squared_norm
        misfits = misfits - amplitude * part.curve
        for term, share in enumerate(part.mix):
            coefficients[term] += share * amplitude
    return coefficients[..., 0, :], misfits


def _over_angles(values: Array) -> Array:
    """The sum (..., 1, n) over the angles."""
    return values.sum(axis=-2, keepdims=True)


def _determined_terms(basis: Array, lit: Array) -> list[Array]:
    """For each term, whether the lit angles span enough of its variation: (..., 1, n)."""
    all_terms = [True] * len(basis)
    on_all_angles = _orthogonalised(basis, np.ones(basis.shape[1:]), all_terms)
    on_lit_angles = _orthogonalised(basis, lit, all_terms)
    is_determined = [_over_angles(lit) > 0]  # the intercept needs no spread of angles
    for partial, whole in zip(on_lit_angles[1:], on_all_angles[1:], strict=True):
        is_determined.append(is_determined[-1] & (partial.squared_norm > _LEAST_SPREAD * whole.squared_norm))
    return is_determined


def _orthogonalised(basis: Array, weights: Array, is_determined: Sequence[Array | bool]) -> list[_Component]:
    """The terms of `basis` (terms, angles, 1), made orthogonal under `weights` by Gram and Schmidt's method."""
    components: list[_Component] = []
    for term, curve in enumerate(basis):
        mix = list(np.eye(len(basis))[term])
        for earlier in components:
            overlap = _over_angles(weights * curve * earlier.curve) / earlier.squared_norm
            curve = curve - overlap * earlier.curve
            mix = [share - overlap * earlier_share for share, earlier_share in zip(mix, earlier.mix, strict=True)]
        squared_norm = np.where(is_determined[term], _over_angles(weights * curve**2), np.inf) + NOT_ZERO_DOUBLE
        components.append(_Component(curve, squared_norm, mix))
    return components


def robust_weights(misfits: Array, lit: Array, values: Array) -> Array:
    """Cauchy's weights (..., angles, n), scaled by the median misfit of each point's lit angles."""
    # Unlit angles have no misfit and sort first, so the median's rank is counted from the end.
    median_rank = (misfits.shape[-2] - _over_angles(lit) // 2).astype(int).clip(1) - 1
    median_rank = np.broadcast_to(median_rank, misfits[..., :1, :].shape)
    median_misfit = np.take_along_axis(np.sort(np.abs(misfits), axis=-2), median_rank, -2)
    scale = _CAUCHY * median_misfit + SINGLE_ROUNDING * np.abs(values).max(axis=-2, keepdims=True) + NOT_ZERO_DOUBLE
    return lit * cauchy_weights(misfits, scale)
