"""Amplitude against angle."""

from __future__ import annotations

import numpy as np

from kirchinv.core import units
from kirchinv.core.axes import Array, Axis, Field
from kirchinv.core.errors import require
from kirchinv.core.gathers import is_angle, is_azimuth
from kirchinv.signals.resampling import sample_at

_LIT = 0.5  # angles that are lit less count as not covered
_LEAST_SPREAD = 0.05  # of the variance of sin^2 over all angles: with less, a gradient would be noise
_SEARCH_STEPS = 8  # in a sample


def _covered(gathers: Field, illumination: Field | None) -> tuple[Array, Array]:
    """R and its weight."""
    angle = gathers.axis(2)
    require(
        is_angle(angle),
        f"axis 2 of the gathers is {angle.label or 'not labelled'}, but should be Angle, as sfkiangle writes it",
    )
    if illumination is None:
        return gathers.values, np.ones(1, np.float32)
    require(illumination.values.shape == gathers.values.shape, "illum= is not on the axes of the gathers")
    lit = illumination.values > _LIT
    return gathers.values * lit / np.maximum(illumination.values, _LIT), lit.astype(np.float32)


def along_horizon(
    gathers: Field, horizon: Field | float, window: float = 0.0, illumination: Field | None = None
) -> Field:
    """R (angle, [azimuth,] x, [y,] [horizon]) at the depths `horizon` (x, [y,] [horizon]), which may
    be on another grid.

    With a `window`, each gather is read where its stack peaks within that distance of the horizon. With `illumination`,
    R is corrected for partial coverage, and is zero where there is too little.
    """
    values, _ = _covered(gathers, illumination)
    z, first = gathers.axis(1), 3 if is_azimuth(gathers.axis(3)) else 2
    lateral = (*gathers.axes[first:], Axis(1), Axis(1))[:2]
    values = values.reshape(lateral[1].n, lateral[0].n, -1, z.n)
    depths = _horizon_depths(horizon, *lateral) * units.length_factor(getattr(horizon, "unit", ""), z.unit)
    index = z.index(depths)
    require(
        ((index >= 0) & (index <= z.n - 1)).any(),
        f"the horizon, at depths {depths.min():g} to {depths.max():g}, lies outside the gathers, {z.o:g} to {z.last:g}",
    )
    if window:
        reach = min(window / abs(z.d), z.n)
        trials = index[..., None] + np.linspace(-reach, reach, 2 * int(reach * _SEARCH_STEPS) + 1)
        strength = np.abs(sample_at(values.mean(axis=2)[None], trials))
        index = np.take_along_axis(trials, strength.argmax(axis=-1)[..., None], -1)[..., 0]
    picked = np.array([sample_at(values, own[..., None, None])[..., 0] for own in index])
    axes = (*gathers.axes[1:], *([Axis(len(index), 1, 1, "Horizon")] if len(index) > 1 else []))
    return Field(picked.reshape([axis.n for axis in axes[::-1]]), axes, keys=gathers.keys | {"label": "R"})


def _horizon_depths(horizon: Field | float, x: Axis, y: Axis) -> Array:
    if not isinstance(horizon, Field):
        return np.full((1, y.n, x.n), float(horizon))
    areal = y.n > 1 or horizon.axis(2).label.lower().startswith(("crossline", "y"))
    own_x, own_y = horizon.axis(1), horizon.axis(2) if areal else Axis(1)
    depths = horizon.values.reshape(-1, own_y.n, own_x.n)
    require(np.isfinite(depths).all(), "the horizon holds NaN or infinite depths")
    for dimension, own, wanted in (2, own_x, x), (1, own_y, y):
        own = own.scaled(units.length_factor(own.unit, wanted.unit), wanted.unit)
        index = own.index(wanted.values)
        require(
            own.n == 1 or ((index > -1) & (index < own.n)).any(),
            f"the horizon, from {own.o:g} to {own.last:g}, does not overlap the gathers",
        )
        depths = np.apply_along_axis(lambda row, at=index: np.interp(at, np.arange(len(row)), row), dimension, depths)
    return depths


def intercept_gradient(
    gathers: Field, lowest: float = 0.0, highest: float = 30.0, illumination: Field | None = None
) -> Field:
    """A and B of the least-squares fit R = A + B sin^2(theta) at every point, as (z, [azimuth,] x, [y,] 2).

    Where too few angles are lit, B is zero and A is their mean.
    """
    values, lit = _covered(gathers, illumination)
    degrees = np.abs(gathers.axis(2).values)
    used = (degrees >= lowest) & (degrees <= highest)
    require(
        len(np.unique(degrees[used])) >= 2, f"fewer than two angles lie between amin={lowest:g} and amax={highest:g}"
    )
    square = np.sin(np.radians(degrees[used]))[:, None] ** 2
    values, weight = values[..., used, :], np.broadcast_to(lit, values.shape)[..., used, :]
    count = np.maximum(weight.sum(axis=-2, keepdims=True), 1)
    mean = (weight * square).sum(axis=-2, keepdims=True) / count
    full = ((square - square.mean()) ** 2).sum()
    variance = (weight * (square - mean) ** 2).sum(axis=-2)
    gradient = (weight * (square - mean) * values).sum(axis=-2) / np.where(
        variance > _LEAST_SPREAD * full, variance, np.inf
    )
    intercept = (weight * values).sum(axis=-2) / count[..., 0, :] - gradient * mean[..., 0, :]
    axes = (gathers.axes[0], *gathers.axes[2:], Axis(2, 0, 1, "Intercept, gradient"))
    return Field(np.array([intercept, gradient], np.float32), axes, keys=gathers.keys | {"parts": "Intercept,Gradient"})
