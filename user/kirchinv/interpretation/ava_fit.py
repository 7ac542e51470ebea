"""Fitting intercept, gradient and curvature to R against angle."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kirchinv.core.axes import Array
from kirchinv.core.numerics import NOT_ZERO, NOT_ZERO_DOUBLE, SINGLE_ROUNDING
from kirchinv.signals.robust import cauchy_weights

_LEAST_SPREAD = 0.05  # of a term's variance over all angles: with less, its coefficient would be noise
_CAUCHY = 3.5  # times the median misfit: 95 % as efficient as least squares on Gaussian noise
REWEIGHTINGS = 8  # of a robust fit
_MOST_CORRELATION = 0.8  # between neighbouring angles: bounds the allowance for it to a factor 9 in variance


class _Component(NamedTuple):
    """A term of the fit, made orthogonal to the terms before it."""

    curve: Array  # (..., angles, n)
    squared_norm: Array  # (..., 1, n); infinite where the term is not determined, which makes its amplitude zero
    mix: list[Array]  # how much of each of the original terms the curve holds


def fit_terms(values: Array, lit: Array, degrees: Array, terms: int, robust: bool) -> tuple[Array, Array]:
    """The coefficients (terms, ..., n) of Shuey's (1985) form, and their standard errors, for values (..., angles, n):

        R = A + B sin^2(angle) + C (tan^2(angle) - sin^2(angle))

    `lit`, shaped as the values, is 1 where an angle is covered and 0 elsewhere. A term that the lit angles cannot
    determine is zero, and so is its error. The errors come from the scatter about the fit, and allow for the
    correlation of neighbouring angles, which share traces. A `robust` fit weights outliers down.
    """
    squared_sines = np.sin(np.radians(degrees)) ** 2
    shuey_terms = [np.ones(len(degrees)), squared_sines, squared_sines**2 / (1 - squared_sines)]
    basis = np.array(shuey_terms[:terms])[..., None]
    is_determined = _determined_terms(basis, lit)

    # Every point has other weights. Orthogonal terms solve all their fits at once, with no matrix to invert.
    weights = lit
    reweightings = REWEIGHTINGS if robust else 0
    for fit_number in range(reweightings + 1):
        components = _orthogonalised(basis, weights, is_determined)
        amplitudes = [_over_angles(weights * part.curve * values) / part.squared_norm for part in components]
        fitted = sum(amplitude * part.curve for amplitude, part in zip(amplitudes, components, strict=True))
        misfits = (values - fitted) * lit
        if fit_number < reweightings:
            weights = robust_weights(misfits, lit, values)

    variance = _noise_variance(misfits, weights, is_determined)
    coefficients = []
    errors = []
    for term in range(terms):
        coefficients.append(
            sum(part.mix[term] * amplitude for part, amplitude in zip(components, amplitudes, strict=True))
        )
        sensitivity = sum(part.mix[term] ** 2 / part.squared_norm for part in components)
        errors.append(np.sqrt(variance * sensitivity))
    return np.array(coefficients, np.float32)[..., 0, :], np.array(errors, np.float32)[..., 0, :]


def _over_angles(values: Array) -> Array:
    """The sum (..., 1, n) over the angles."""
    return values.sum(axis=-2, keepdims=True)


def _determined_terms(basis: Array, lit: Array) -> list[Array]:
    """For each term, whether the lit angles span enough of its variation: (..., 1, n)."""
    all_terms = [True] * len(basis)
    on_all_angles = _orthogonalised(basis, np.ones(basis.shape[1:]), all_terms)
    on_lit_angles = _orthogonalised(basis, lit, all_terms)
    is_determined = [on_lit_angles[0].squared_norm > 0]  # the intercept needs no spread of angles
    for partial, whole in zip(on_lit_angles[1:], on_all_angles[1:], strict=True):
        is_determined.append(partial.squared_norm > _LEAST_SPREAD * whole.squared_norm)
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
    scale = _CAUCHY * median_misfit + SINGLE_ROUNDING * np.abs(values).max() + NOT_ZERO_DOUBLE
    return lit * cauchy_weights(misfits, scale)


def _noise_variance(misfits: Array, weights: Array, is_determined: list[Array]) -> Array:
    """The variance (..., 1, n) of independent noise that would cause the same errors as the misfits do.

    With a correlation c between neighbouring angles, (1 + c) / (1 - c) angles are worth one independent value.
    One c is measured for all points.
    """
    weighted_misfits = np.sqrt(weights) * misfits
    misfit_power = _over_angles(weighted_misfits**2)
    normalised = weighted_misfits / (np.sqrt(misfit_power) + NOT_ZERO_DOUBLE)
    measured = (normalised[..., 1:, :] * normalised[..., :-1, :]).sum() / ((normalised**2).sum() + NOT_ZERO)
    bias = len(is_determined) / misfits.shape[-2]  # the fit itself lowers the misfits' correlation by about this
    correlation = float(np.clip(measured + bias, 0, _MOST_CORRELATION))
    angles_per_value = (1 + correlation) / (1 - correlation)
    fitted_terms = np.count_nonzero(is_determined, axis=0)
    degrees_of_freedom = np.maximum(_over_angles(weights) - angles_per_value * fitted_terms, 1)
    return angles_per_value * misfit_power / degrees_of_freedom
