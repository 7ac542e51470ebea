"""Fitting the variation of the AVA gradient with azimuth.

In Rueger's (1997) form for vertical fractures, with s = sin(angle),

    R = A + (B + size cos 2(azimuth - direction)) s^2 + C(azimuth) s^4 / (1 - s^2)

which is linear in the vector size (cos 2 direction, sin 2 direction). Only the differences between sectors at the same
angle are fitted. So curvature, stretch or tuning that all azimuths share cannot pass for anisotropy where some sectors
reach wider angles than others.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kirchinv.core.angle_smoothing import RAMP_ARC, noise_correlation
from kirchinv.core.axes import Array
from kirchinv.core.numerics import DOUBLE_ROUNDING, NOT_ZERO, NOT_ZERO_DOUBLE, SINGLE_ROUNDING
from kirchinv.interpretation.ava_fit import LEAST_SLOPE, REWEIGHTINGS, robust_weights, shuey_terms

NO_DIRECTION = -1.0  # stands for a direction that is not determined; all others are from 0 to 180 degrees
_ANY_DIRECTION = 90.0  # degrees: the error of such a direction
_FALSE_ALARMS = 0.01  # the share of isotropic points at which noise is allowed to pass for a direction
# Of the precision that full coverage would give. Sectors that span 90 degrees in all have 0.06, and 120 degrees 0.2.
_LEAST_COVERAGE = 0.1
_LEAST_FREEDOM = 1.0  # degrees of freedom: with fewer, the noise cannot be measured
_ALIASES = 20  # on each side, of a harmonic that the sectors sample: the rest hold under 1 % of its noise
_STEP_ROUNDING = 0.25  # degrees: points whose smoothing over angle differs less share one allowance for it


@dataclass(frozen=True)
class Sectors:
    """Each is a mean over `width` about its centre, and its edges are linear ramps `ramp` wide. All in degrees."""

    centres: Array
    width: float
    ramp: float = 0.0

    def harmonic(self, order: int) -> list[Array]:
        """What each sector holds of cos(order azimuth), and of sin(order azimuth)."""
        weakening = np.sinc(order * self.width / 360) * np.sinc(order * self.ramp / 360)
        phases = order * np.radians(self.centres)
        return [weakening * np.cos(phases), weakening * np.sin(phases)]

    def noise_gain(self, order: int) -> float:
        """The noise's power in a harmonic, over that in one sector. Neighbours share the traces on their ramp."""
        ramp = min(self.ramp, self.width)
        correlation = (ramp / 6) / (self.width - ramp / 3)
        return 1 + 2 * correlation * math.cos(math.radians(order * self.width))


class Anisotropy(NamedTuple):
    """At each point. Where too few azimuths or angles are covered, the size is zero and its error infinite."""

    size: Array
    direction: Array  # degrees from x towards y, in which the gradient is greatest; or NO_DIRECTION
    size_error: Array
    direction_error: Array
    isotropic: Array  # (points, angles): the mean of R over the sectors, less the fitted variation


def fit_anisotropy(
    values: Array, lit: Array, degrees: Array, sectors: Sectors, terms: int, robust: bool, smoothing: Array | None
) -> Anisotropy:
    """Fit `values` (points, sectors, angles) at the angles `degrees`. `lit` is 1 where they are covered, else 0.

    With three `terms`, the curvature varies with twice and four times the azimuth. A `robust` fit weights outliers
    down. `smoothing` (points,) is the step in degrees between the nodes of gathers that were smoothed over angle.
    """
    basis = _basis(degrees, sectors, terms)
    is_compared = lit * (lit.sum(axis=1, keepdims=True) > 1)  # a sector that is alone at its angle says nothing
    weights = is_compared
    inverse = _inverse_normal_matrix(basis, weights)
    with_full_coverage = _inverse_normal_matrix(basis, np.ones((1, *lit.shape[1:])))
    is_covered = _LEAST_COVERAGE * _worst_variance(inverse) < _worst_variance(with_full_coverage)

    coefficients, misfits = _solve(basis, values, weights, inverse)
    for _ in range(REWEIGHTINGS if robust else 0):
        weights = _outliers_weighted_down(misfits, is_compared, values)
        inverse = _inverse_normal_matrix(basis, weights)
        coefficients, misfits = _solve(basis, values, weights, inverse)

    variance, freedom = _noise(misfits, weights, degrees, sectors, terms)
    variance += (SINGLE_ROUNDING * np.abs(values).max(axis=(1, 2))) ** 2 + NOT_ZERO_DOUBLE
    is_covered &= freedom >= _LEAST_FREEDOM
    if smoothing is not None:
        steps, step_of = np.unique(np.ceil(smoothing / _STEP_ROUNDING) * _STEP_ROUNDING, return_inverse=True)
        allowances = np.array([_allowance_for_smoothing(step, degrees, sectors, terms) for step in steps])
        variance *= allowances[step_of, 0]
        freedom *= allowances[step_of, 1]
    coefficients[~is_covered] = 0
    size, direction, size_error, direction_error = _size_and_direction(
        coefficients[:, :2], inverse[:, :2, :2], variance, np.maximum(freedom, _LEAST_FREEDOM)
    )
    mean_weights = np.where(is_compared > 0, weights, lit)
    isotropic = _mean_of_sectors(values - np.tensordot(coefficients, basis, 1), mean_weights)
    return Anisotropy(size, direction, np.where(is_covered, size_error, np.inf), direction_error, isotropic[:, 0])


def _basis(degrees: Array, sectors: Sectors, terms: int) -> Array:
    """The patterns (patterns, sectors, angles) that are fitted. The gradient's two come first."""
    squared_sines = np.sin(np.radians(degrees)) ** 2
    patterns = [np.outer(wave, squared_sines) for wave in sectors.harmonic(2)]
    if terms == 3:
        curvature = squared_sines**2 / (1 - squared_sines)
        patterns += [np.outer(wave, curvature) for wave in sectors.harmonic(2) + sectors.harmonic(4)]
    return np.array(patterns)


def _mean_of_sectors(values: Array, weights: Array) -> Array:
    """(points, 1, angles)."""
    sums = np.einsum("psa,psa->pa", weights, values)
    return (sums / (np.einsum("psa->pa", weights) + NOT_ZERO))[:, None]


def _inverse_normal_matrix(basis: Array, weights: Array) -> Array:
    """(points, patterns, patterns), for patterns that have lost their weighted mean over the sectors at each angle."""
    products = np.tensordot(weights, basis[:, None] * basis, ((1, 2), (2, 3)))
    sums = np.einsum("psa,ksa->pka", weights, basis, optimize=True)
    means = sums / (np.einsum("psa->pa", weights)[:, None] + NOT_ZERO)
    normal = products - sums @ means.transpose(0, 2, 1)
    # The damping only lets patterns that the sectors cannot tell apart have a huge variance, instead of none.
    damping = DOUBLE_ROUNDING * (basis[-2:] ** 2).sum()
    return np.linalg.inv(normal + damping * np.eye(len(basis)))


def _worst_variance(inverse: Array) -> Array:
    """The greater eigenvalue of the part that belongs to the gradient's two patterns."""
    mean = (inverse[:, 0, 0] + inverse[:, 1, 1]) / 2
    return mean + np.hypot(inverse[:, 0, 0] - mean, inverse[:, 0, 1])


def _solve(basis: Array, values: Array, weights: Array, inverse: Array) -> tuple[Array, Array]:
    """The coefficients (points, patterns) of the weighted least-squares fit, and its misfits."""
    differences = values - _mean_of_sectors(values, weights)
    projections = np.tensordot(weights * differences, basis, ((1, 2), (1, 2)))
    coefficients = np.einsum("pkl,pl->pk", inverse, projections)
    misfits = differences - np.tensordot(coefficients, basis, 1)
    return coefficients, misfits - _mean_of_sectors(misfits, weights)


def _outliers_weighted_down(misfits: Array, lit: Array, values: Array) -> Array:
    """Cauchy's weights, with one scale for all the sectors and angles of a point."""
    as_one_gather = len(lit), -1, 1
    weights = robust_weights(
        (misfits * lit).reshape(as_one_gather), lit.reshape(as_one_gather), values.reshape(as_one_gather)
    )
    return weights.reshape(lit.shape)


def _noise(misfits: Array, weights: Array, degrees: Array, sectors: Sectors, terms: int) -> tuple[Array, Array]:
    """The variance of independent noise that would cause the same errors, and its degrees of freedom; each (points,).

    Only noise that is smooth in angle disturbs a gradient, and neighbouring angles share traces. So the variance is
    measured on the part of each sector's misfit that a few powers of sin(angle) fit, and not on its scatter.
    """
    sines = np.sin(np.radians(degrees))
    own_share = weights / (weights.sum(axis=1, keepdims=True) + NOT_ZERO)  # of a sector, in the mean that it has lost
    weighted_misfits = weights * misfits
    power = np.zeros(len(misfits))
    freedom = np.zeros(len(misfits))
    curves: list[Array] = []  # orthonormal under the weights, in each sector
    for exponent in range(1, terms + 2):
        curve = np.broadcast_to(sines**exponent, weights.shape)
        least_norm = DOUBLE_ROUNDING * _over_angles(weights, curve, curve)
        for earlier in curves:
            curve = curve - _over_angles(weights, curve, earlier) * earlier
        squared_norm = _over_angles(weights, curve, curve)
        curve = curve / np.sqrt(np.where(squared_norm > least_norm, squared_norm, np.inf))
        curves.append(curve)
        power += (np.einsum("psa,psa->ps", weighted_misfits, curve) ** 2).sum(axis=1)
        freedom += _over_angles(weights * (1 - own_share), curve, curve).sum(axis=(1, 2))

    lit_sectors = weights.any(axis=2).sum(axis=1)
    fitted_patterns = 2 if terms == 2 else 2 + np.minimum(lit_sectors - 1, 4)
    freedom -= fitted_patterns
    variance = power / np.maximum(freedom, _LEAST_FREEDOM)
    return variance * _allowance_for_ramps(sectors, terms) * _allowance_for_reweighting(weights), freedom


def _over_angles(weights: Array, first: Array, second: Array) -> Array:
    """The weighted inner product (points, sectors, 1)."""
    return np.einsum("psa,psa,psa->ps", weights, first, second)[..., None]


def _allowance_for_ramps(sectors: Sectors, terms: int) -> float:
    """The noise's power in cos 2 azimuth, over its mean power in the harmonics that the misfits are left with."""
    count = len(sectors.centres)
    gains = [sectors.noise_gain(2 * number) for number in range(1, count)]
    curves = terms + 1
    left_in_misfits = (curves * sum(gains) - 2 * gains[0]) / (curves * len(gains) - 2)
    return gains[0] / left_in_misfits


def _allowance_for_smoothing(step: float, degrees: Array, sectors: Sectors, terms: int) -> tuple[float, float]:
    """The factors for the variance and for its freedom, in gathers whose nodes of angle are `step` degrees apart.

    Their noise is stronger in the gradient's pattern than in the less smooth ones that measure it. That holds in
    azimuth too, since the migration widens the ramps between sectors towards normal incidence.
    """
    positions = np.maximum(degrees / step, 1)
    correlation = noise_correlation(positions[None])[0]
    ramps = np.clip(np.degrees(RAMP_ARC / positions), sectors.ramp, 180) if sectors.ramp else np.zeros(len(degrees))
    sines = np.sin(np.radians(degrees))
    measuring, _ = np.linalg.qr(sines[:, None] ** np.arange(1, terms + 2))
    estimators = np.linalg.pinv(shuey_terms(degrees, terms)[1:].T)
    fitted, _ = np.linalg.qr(measuring.T @ estimators.T)
    unfitted = measuring - measuring @ fitted @ fitted.T

    def covariance(order: int) -> Array:
        """(angles, angles), of the noise in one harmonic of the azimuth."""
        orders = order + 360 / sectors.width * np.arange(-_ALIASES, _ALIASES + 1)[:, None]
        gains = ((np.sinc(orders * sectors.width / 360) * np.sinc(orders * ramps / 360)) ** 2).sum(axis=0)
        return np.asarray(correlation * np.sqrt(np.outer(gains, gains)))

    count = len(sectors.centres)
    power = NOT_ZERO
    scatter = NOT_ZERO
    white_freedom = NOT_ZERO
    for number in range(1, count):
        curves = unfitted if number in (1, count - 1) else measuring
        in_misfits = curves.T @ covariance(2 * number) @ curves
        power += np.trace(in_misfits)
        scatter += (in_misfits**2).sum()
        white_freedom += (curves**2).sum()
    in_gradient = estimators[0] @ covariance(2) @ estimators[0] / (estimators[0] @ estimators[0])
    already_allowed = _allowance_for_ramps(sectors, terms)
    return in_gradient * white_freedom / power / already_allowed, power**2 / scatter / white_freedom


def _allowance_for_reweighting(weights: Array) -> Array:
    """Weights that follow the misfits hide some of them. This is the variance of an M-estimate over that of a fit with
    fixed weights w: the slope of Cauchy's influence function is w (2 w - 1). It is 1 where all weights are 0 or 1.
    """
    slope = (weights * (2 * weights - 1)).sum(axis=(1, 2)) / (weights.sum(axis=(1, 2)) + NOT_ZERO)
    return 1 / np.maximum(slope, LEAST_SLOPE) ** 2


def _size_and_direction(vectors: Array, inverse: Array, variance: Array, freedom: Array) -> tuple[Array, ...]:
    """The size, the direction and their errors, of `vectors` (points, 2) whose covariance is `variance` `inverse`."""
    length = np.hypot(vectors[:, 0], vectors[:, 1])
    phase = np.arctan2(vectors[:, 1], vectors[:, 0])
    along = np.stack([np.cos(phase), np.sin(phase)], axis=-1)
    variance_along = variance * np.einsum("pk,pkl,pl->p", along, inverse, along)
    variance_across = variance * np.trace(inverse, axis1=1, axis2=2) - variance_along
    variance_across = np.maximum(variance_across, 0)
    size = np.sqrt(np.maximum(length**2 - variance_across, 0))  # noise across a vector can only lengthen it

    # Fisher's F test against no anisotropy, which has this closed form for two coefficients.
    explained_power = np.einsum("pk,pkl,pl->p", vectors, np.linalg.inv(inverse), vectors)
    has_direction = explained_power > variance * freedom * (_FALSE_ALARMS ** (-2 / freedom) - 1)
    direction = np.where(has_direction, np.degrees(phase / 2) % 180, NO_DIRECTION)
    phase_error = np.sqrt(variance_across) / (length + NOT_ZERO_DOUBLE)
    direction_error = np.where(has_direction, np.degrees(phase_error / 2), _ANY_DIRECTION)
    return size, direction, np.sqrt(variance_along), direction_error
