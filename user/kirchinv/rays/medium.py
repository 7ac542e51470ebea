"""A velocity model prepared for ray tracing."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kirchinv.core.axes import Array, Grid
from kirchinv.core.errors import log
from kirchinv.core.frame import Frame
from kirchinv.core.machine import require_memory
from kirchinv.core.velocity import Velocity
from kirchinv.rays.resampling import ROUGH, curvature, derivative, invariant_axes_dropped, ray_step, resampled
from kirchinv.rays.rock_nodes import attenuation_nodes, speed_factors, spline_nodes
from kirchinv.signals.smoothing import smoothed_values

EXTRAPOLATED_STEPS = 2.0  # beyond the model the gradient goes on this far, so that rays meet no kink at the stations
ISOTROPIC, VERTICAL, IN_PLANE, ANY_AXIS = range(4)  # how the symmetry axis lies; the plane is that of x and z
_FINE_STEP = 0.25  # wavelengths: accuracy asks for no shorter ray steps
_LONGEST_STEP = 2.0  # wavelengths
_SPLINE_STRIDE = 1.5  # splines have no kinks, so short steps can be this much longer through them
_FRESNEL_STEP = 0.5  # wavelengths: tubes are then about as wide as a Fresnel zone, as they must be where Q varies
_BEAM_STRIDE = 2.0


class Attenuation(NamedTuple):
    """1/Q on nodes (y, x, z), placed as those of a Medium. Without nodes, rays carry no loss."""

    nodes: Array = np.zeros((0, 1, 1), np.float32)
    origin: tuple[float, float, float] = (0.0, 0.0, 0.0)
    density: tuple[float, float, float] = (0.0, 0.0, 0.0)


class Medium(NamedTuple):
    """Velocity and its derivatives on nodes (y, x, z, field), in a Frame. Triples are in the order x, y, z.

    The fields are v, vx, vz, vxx, vxz, vzz, vy, vyy and, if the model varies with y, vxy, vyz.
    """

    nodes: Array
    origin: tuple[float, float, float]
    density: tuple[float, float, float]  # nodes per unit length; 0 along an axis of one node
    step: float  # along rays
    slowest: float
    fastest: float
    attenuation: Attenuation = Attenuation()
    axis: int = ISOTROPIC
    stride: float = 1.0  # the step over the length that the model changes in


class AnisotropicMedium(Medium):
    """Its nodes are those of rock_nodes.spline_nodes."""


def for_beams(medium: Medium) -> Medium:
    """With longer steps, where they are short: a beam averages the model over its width."""
    own = medium.step / medium.stride
    step = min(_BEAM_STRIDE * own, max(own, _FRESNEL_STEP))
    return medium._replace(step=step, stride=step / own)


def is_flat(medium: Medium) -> bool:
    """Whether nothing varies but with depth."""
    return medium.nodes.shape[:2] == (1, 1) and max(medium.attenuation.nodes.shape[:2]) == 1


def is_layered(medium: Medium) -> bool:
    """The same, unless rays are straight and need no tracing."""
    return is_flat(medium) and (medium.slowest < medium.fastest or medium.attenuation.nodes.size > 1)


def is_rough(velocity: Velocity, wavelength: float) -> bool:
    return any(_roughness(velocity, wavelength))


def _roughness(velocity: Velocity, wavelength: float) -> list[bool]:
    """Whether the velocity, and then each property of the anisotropy, is too rough for rays."""
    return [ray_step(*invariant_axes_dropped(*own)) < ROUGH * wavelength for own in _factors(velocity)]


def smooth_enough(velocity: Velocity, wavelength: float, radius: float | None) -> Velocity:
    """The model smoothed by `radius` or, by default, only if it is too rough for rays at this wavelength."""
    if radius is None:
        rough = _roughness(velocity, wavelength)
        radius = wavelength / 2 * any(rough)
        if radius:
            what = "velocity" if rough[0] else "anisotropy"
            log.warning(
                f"the {what} is too rough for rays, so it is smoothed with smooth={radius:.3g}; smooth=0 keeps it"
            )
    if not radius:
        return velocity
    anisotropy = (
        replace(own, values=smoothed_values(own.values, own.grid, radius, False)) for own in velocity.anisotropy
    )
    return replace(
        velocity, values=smoothed_values(velocity.values, velocity.grid, radius), anisotropy=tuple(anisotropy)
    )


def build_medium(velocity: Velocity, frame: Frame) -> Medium:
    values, grid = invariant_axes_dropped(velocity.values, frame.grid(velocity.grid))
    values = values / np.float32(frame.speed)
    steps = [ray_step(*invariant_axes_dropped(v, frame.grid(g)), _FINE_STEP) for v, g in speed_factors(velocity)]
    longest = _FRESNEL_STEP if velocity.attenuation and not velocity.attenuation.is_constant else _LONGEST_STEP
    step = float(np.clip(min([ray_step(values, grid, _FINE_STEP), *steps]), ROUGH / 2, longest))
    attenuation = Attenuation(np.zeros((bool(velocity.anisotropy) * 1, 1, 1), np.float32))
    if velocity.attenuation:
        nodes, own = attenuation_nodes(velocity.attenuation, frame, step)
        attenuation = Attenuation(nodes, *_placed(own))
    if not velocity.anisotropy:
        return _isotropic(values, grid, step)._replace(attenuation=attenuation)
    nodes, grid, speeds = spline_nodes(velocity, frame, EXTRAPOLATED_STEPS * step)
    x, y = (own.values.any() for own in velocity.anisotropy[2:4])
    axis, stride = ANY_AXIS if y else IN_PLANE if x else VERTICAL, min(max(_FRESNEL_STEP / step, 1.0), _SPLINE_STRIDE)
    return AnisotropicMedium(nodes, *_placed(grid), step * stride, *speeds, attenuation, axis, stride)


def _factors(velocity: Velocity) -> list[tuple[Array, Grid]]:
    return [(velocity.values, velocity.grid), *speed_factors(velocity)]


def _placed(grid: Grid) -> tuple[tuple[float, float, float], tuple[float, float, float]]:
    """The origin and the density of nodes."""
    z, x, y = (float(1 / axis.d) if axis.n > 1 else 0.0 for axis in grid)
    return (float(grid.x.o), float(grid.y.o), float(grid.z.o)), (x, y, z)


def _isotropic(values: Array, grid: Grid, step: float) -> Medium:
    axes = list(grid[::-1])
    for dimension, axis in enumerate(axes):
        if axis.n > 1:
            values, axes[dimension] = resampled(values, dimension, axis)
    require_memory(values.size * 60, "the velocity model with its derivatives")
    y, x, z = 0, 1, 2
    nodes = np.zeros((*values.shape, 10 if axes[y].n > 1 else 8), np.float32)
    first = [derivative(values, i, axes[i]) for i in (y, x, z)]
    second = [curvature(values, i, axes[i]) for i in (y, x, z)]
    # Linear interpolation overshoots a curve by h^2 v''/12 on average.
    nodes[..., 0] = values - sum(curve * (axis.d**2 / 12) for curve, axis in zip(second, axes, strict=True))
    fields = [first[x], first[z], second[x], derivative(first[x], z, axes[z]), second[z], first[y], second[y]]
    if axes[y].n > 1:
        fields += [derivative(first[y], x, axes[x]), derivative(first[y], z, axes[z])]
    for i, field in enumerate(fields, 1):
        nodes[..., i] = field
    return Medium(nodes, *_placed(Grid(*axes[::-1])), step, float(values.min()), float(values.max()))
