"""Anisotropy and attenuation: checked, and attached to a velocity model. Each property keeps its own grid."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from kirchinv.core.axes import Array, Axis, Field, Grid
from kirchinv.core.errors import InputError, require
from kirchinv.core.gridded import GriddedProperty
from kirchinv.core.machine import require_memory
from kirchinv.core.numerics import DOUBLE_ROUNDING, SINGLE_ROUNDING
from kirchinv.core.velocity import Velocity, as_property

_LEAST_THOMSEN = -0.5  # at this epsilon the horizontal velocity is zero, and at this delta the moveout velocity
_MOST_THOMSEN = 2.0  # no rock comes near it, so a larger value is probably a percentage
_LEAST_ETA = -3 / 8  # below it the slowness curve is concave, and the wavefront has cusps (Tsvankin and Thomsen)
_LEAST_Q = 2.0  # the loss is integrated along real rays, which needs Q well above 1
_BYTES_PER_NODE = 40.0  # of a grid that two properties are interpolated to, temporary arrays included


def with_rock(velocity: Velocity, given: Mapping[str, Field | float]) -> Velocity:
    """The velocity model with attenuation and anisotropy attached.

    `given` may hold q, Thomsen's epsilon and delta, and the tilt and azimuth of the symmetry axis in degrees.
    Each is a number or a Field (z, x, y).
    """
    properties = {name: _aligned_with(velocity, as_property(value, name)) for name, value in given.items()}
    if "q" in properties:
        quality = properties.pop("q")
        velocity = _with_attenuation(velocity, quality)
    return _with_anisotropy(velocity, properties)


def rotate_symmetry_axis(velocity: Velocity, bearing: float, areal: bool) -> Velocity:
    """The model with its symmetry axis rotated from east and north to an image's x and y.

    The image's x runs along `bearing`, in degrees clockwise from north. On a line, the axis must lie in the section.
    """
    if not velocity.anisotropy:
        return velocity
    epsilon, delta, axis_x, axis_y, axis_z = velocity.anisotropy
    if areal:
        horizontal = axis_x.values + 1j * axis_y.values
        horizontal = horizontal * np.exp(1j * np.radians(bearing - 90))
        axis_x = replace(axis_x, values=horizontal.real.astype(np.float32))
        axis_y = replace(axis_y, values=horizontal.imag.astype(np.float32))
    else:
        is_in_section = abs(axis_y.values).max() < SINGLE_ROUNDING
        require(is_in_section, "azimuth= needs a 3-D survey; on a line, tilt= is the dip along it")
        axis_y = replace(axis_y, values=0 * axis_y.values)
    return replace(velocity, anisotropy=(epsilon, delta, axis_x, axis_y, axis_z))


def common_grid(grids: Iterable[Grid]) -> Grid:
    """The grid that covers all of `grids`, at the finest of their steps."""
    common_axes = []
    for parallel_axes in zip(*grids, strict=True):
        varying = [axis for axis in parallel_axes if axis.n > 1] or [Axis(1)]
        first = min(axis.o for axis in varying)
        last = max(axis.last for axis in varying)
        step = min(axis.d for axis in varying)
        common_axes.append(Axis(round((last - first) / step) + 1, first, step))
    return Grid(*common_axes)


def _with_attenuation(velocity: Velocity, quality: GriddedProperty) -> Velocity:
    _require_everywhere(quality, quality.values >= _LEAST_Q, "q", f"the quality factor must be at least {_LEAST_Q:g}")
    inverse_q = replace(quality, values=1 / quality.values)
    if not inverse_q.values.any():  # Q is infinite everywhere
        return replace(velocity, attenuation=None)
    return replace(velocity, attenuation=inverse_q)


def _with_anisotropy(velocity: Velocity, properties: Mapping[str, GriddedProperty]) -> Velocity:
    """`properties` holds any of epsilon, delta, tilt and azimuth. Those that it lacks are zero."""
    for name, parameter in properties.items():
        _require_everywhere(parameter, np.isfinite(parameter.values), name, "it must be finite")
    if "tilt" in properties:
        require("epsilon" in properties or "delta" in properties, "tilt= needs epsilon= or delta=")
    if "azimuth" in properties:
        require("tilt" in properties, "azimuth= needs tilt=")

    zero = as_property(0.0, "")
    epsilon = properties.get("epsilon", zero)
    delta = properties.get("delta", zero)
    tilt = properties.get("tilt", zero)
    azimuth = properties.get("azimuth", zero)
    if not (epsilon.values.any() or delta.values.any()):
        return velocity
    _require_valid_thomsen(epsilon, delta)
    _require_everywhere(tilt, abs(tilt.values) <= 180, "tilt", "it must be from -180 to 180 degrees")
    return replace(velocity, anisotropy=(epsilon, delta, *_symmetry_axis(tilt, azimuth)))


def _aligned_with(velocity: Velocity, parameter: GriddedProperty) -> GriddedProperty:
    """The parameter in the velocity's unit of length. On the same x and y, it takes the velocity's place on the map."""
    parameter = parameter.in_unit(velocity.unit)
    if parameter.placement:
        return parameter
    for axis, velocity_axis in zip(parameter.grid[1:], velocity.grid[1:], strict=True):
        if (axis.n, axis.o, axis.d) != (velocity_axis.n, velocity_axis.o, velocity_axis.d):
            return parameter
    return replace(parameter, placement=velocity.placement)


def _on_common_grid(first: GriddedProperty, second: GriddedProperty, names: str) -> GriddedProperty:
    """`first` on the grid that covers both, with the placement of whichever varies laterally."""
    varying = [parameter for parameter in (first, second) if parameter.values.shape[:2] != (1, 1)] or [first]
    require(varying[0].placement == varying[-1].placement, f"{names} lie on grids with different bearings or origins")
    grid = common_grid([first.grid, second.grid])
    require_memory(_BYTES_PER_NODE * np.prod(grid.shape), f"a grid that holds both {names}")
    return replace(varying[0], values=first.on(grid).astype(np.float32), grid=grid)


def _require_everywhere(parameter: GriddedProperty, is_valid: Array, name: str, reason: str) -> None:
    """Refuse the first node that is not valid, with its value and position. `is_valid` is (ny, nx, nz)."""
    if is_valid.all():
        return
    node = np.unravel_index(is_valid.argmin(), is_valid.shape)
    coordinates = []
    for letter, axis, index in zip("zxy", parameter.grid, node[::-1], strict=True):
        if axis.n > 1:
            coordinates.append(f"{letter}={axis.values[index]:g}")
    where = f" at {' '.join(coordinates)}" if coordinates else ""
    raise InputError(f"{name} is {parameter.values[node]:.3g}{where}: {reason}")


def _require_valid_thomsen(epsilon: GriddedProperty, delta: GriddedProperty) -> None:
    """A P wave must exist, and its wavefront must have no cusps: eta = (epsilon - delta) / (1 + 2 delta) > -3/8."""
    for name, parameter in ("epsilon", epsilon), ("delta", delta):
        reason = f"no P wave exists unless it is above {_LEAST_THOMSEN}"
        _require_everywhere(parameter, parameter.values > _LEAST_THOMSEN, name, reason)
        _require_everywhere(parameter, parameter.values <= _MOST_THOMSEN, name, "give a fraction, not a percentage")
    epsilon = _on_common_grid(epsilon, delta, "epsilon and delta")
    delta_values = delta.on(epsilon.grid).astype(np.float32)
    eta = replace(epsilon, values=(epsilon.values - delta_values) / (1 + 2 * delta_values))
    reason = "below -3/8 the P wavefront has cusps; raise epsilon or lower delta"
    _require_everywhere(eta, eta.values > _LEAST_ETA, "(epsilon - delta) / (1 + 2 delta)", reason)


def _symmetry_axis(tilt: GriddedProperty, azimuth: GriddedProperty) -> list[GriddedProperty]:
    """The x, y and z of the unit vector along the symmetry axis. Unlike the angles, these can be interpolated.

    x + i y = -sin(tilt) exp(i azimuth)        z = cos(tilt)
    """
    tilt = _on_common_grid(tilt, azimuth, "tilt and azimuth")
    # The azimuth is interpolated as a complex number, so that 359 and 1 degrees average to 0.
    heading = replace(azimuth, values=np.exp(1j * np.radians(azimuth.values))).on(tilt.grid)
    heading_length = np.maximum(abs(heading), DOUBLE_ROUNDING)  # opposite azimuths cancel
    horizontal = -np.sin(np.radians(tilt.values)) * heading / heading_length
    vertical = np.cos(np.radians(tilt.values))
    components = horizontal.real, horizontal.imag, vertical
    return [replace(tilt, values=component.astype(np.float32)) for component in components]
