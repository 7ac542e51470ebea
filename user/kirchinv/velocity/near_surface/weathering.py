"""Refraction statics: the time that the slow near surface adds, over what the bedrock would take."""

from __future__ import annotations

import numpy as np
from scipy.integrate import cumulative_trapezoid, trapezoid
from scipy.ndimage import gaussian_filter

from kirchinv.core.axes import Array
from kirchinv.core.numerics import NOT_ZERO_DOUBLE
from kirchinv.velocity.near_surface.tomography import NearSurface

_THIN = 0.1  # of the longest offset: reflections cross a layer no thicker than this nearly vertically
_BEDROCK_SMOOTHING = 0.15  # of the longest offset, a standard deviation: velocity analysis sees nothing narrower
_DEEP_RAYS = 75  # the percentile of turning depths that is taken to lie in the bedrock


def replacement_velocity(model: NearSurface, longest_offset: float) -> float:
    """The usual velocity at the `_bedrock_depth`."""
    is_covered = model.coverage.sum(axis=1) > 0
    profile = np.median(1 / model.slowness[is_covered], axis=0)
    return float(np.interp(_bedrock_depth(model, longest_offset), model.mesh.depths, profile))


def local_replacement(model: NearSurface, longest_offset: float) -> Array:
    """The same for each column (columns, 1) of an area, smoothed sideways.

    With one velocity for all, bedrock that is slower in one corner would count as soil there, hundreds of metres thick.
    """
    mesh = model.mesh
    depth = _bedrock_depth(model, longest_offset)
    shape = [axis.n for axis in mesh.axes[::-1]]
    velocities = np.reshape([np.interp(depth, mesh.depths, 1 / column) for column in model.slowness], shape)
    is_covered = (model.coverage.sum(axis=1) > 0).reshape(shape)
    width = _BEDROCK_SMOOTHING * longest_offset / mesh.step
    share = gaussian_filter(is_covered.astype(float), width, mode="constant")

    def smoothed(values: Array) -> Array:
        return np.asarray(gaussian_filter(values * is_covered, width, mode="constant") / (share + NOT_ZERO_DOUBLE))

    trend = smoothed(velocities)
    trend += smoothed(velocities - trend)  # restores what one smoothing takes from a slope at the edges
    return np.where(share > 0, trend, velocities).reshape(-1, 1)


def _bedrock_depth(model: NearSurface, longest_offset: float) -> float:
    """Where the longer rays turn; or the base of a thin layer, if they turn deeper."""
    return min(float(np.percentile(model.turning_depths, _DEEP_RAYS)), _THIN * longest_offset)


def replaced_slowness(model: NearSurface, velocity: Array | float) -> Array:
    """The model with all that is slower than `velocity` replaced by it."""
    return np.minimum(model.slowness, 1 / velocity)


def soil_velocity(model: NearSurface, velocity: Array | float) -> float:
    """Of the one uniform layer that delays waves as the slow layers do, at all small angles.

    With the layers' slowness s and r = 1 / velocity, the vertical delay is Integral (s - r) dz, and it grows with the
    square of the horizontal slowness by Integral (1 / r - 1 / s) dz / 2. Their ratio fixes the layer's slowness.
    """
    is_covered = model.coverage.sum(axis=1) > 0
    bedrock = np.broadcast_to(velocity, (len(is_covered), 1))[is_covered]
    slowness = np.maximum(model.slowness[is_covered], 1 / bedrock)
    delay = trapezoid(slowness - 1 / bedrock, model.mesh.depths).sum()
    growth = trapezoid(bedrock - 1 / slowness, model.mesh.depths).sum()
    usual = float(np.median(bedrock))
    return float(np.minimum(growth / (delay * usual), usual)) if delay > 0 else usual


def weathering_delays(model: NearSurface, velocity: Array | float, stations: Array) -> Array:
    """The one-way delay in seconds under stations (n, 2) of x and z, or (n, 3) of x, y and z:

        delay = Integral max(slowness - 1 / velocity, 0) dz

    from the station down, so that a buried shot is spared what lies above it.
    """
    mesh = model.mesh
    excess = model.slowness - replaced_slowness(model, velocity)
    from_ground = cumulative_trapezoid(excess, mesh.depths, initial=0)
    places, which = np.unique(stations, axis=0, return_inverse=True)
    to_places = mesh.interpolation(places[:, :-1])
    burials = places[:, -1] - to_places @ mesh.ground
    profiles = to_places @ from_ground
    above = [np.interp(burial, mesh.depths, profile) for burial, profile in zip(burials, profiles, strict=True)]
    return (profiles[:, -1] - above)[which.ravel()]
