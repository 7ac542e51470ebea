"""Anisotropy and attenuation: checked, and attached to a velocity model. Each property keeps its own grid."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from kirchinv.core.axes import Array, Axis, Field, Grid
from kirchinv.core.errors import require
from kirchinv.core.machine import require_memory
from kirchinv.core.velocity import Velocity, as_property

_LEAST_THOMSEN = -0.5  # there the horizontal or the moveout velocity is zero
_MOST_THOMSEN = 2.0  # no rock comes near; more is a percentage
_LEAST_ETA = -3 / 8  # below it the slowness curve is concave, and the wavefront has cusps (Tsvankin and Thomsen)
_LEAST_Q = 2.0  # the loss is taken along real rays, which needs Q well above 1


def with_rock(velocity: Velocity, given: Mapping[str, Field | float]) -> Velocity:
    """`given` may hold epsilon, delta, tilt, azimuth and q, each a number or a Field (z, x, y)."""
    own = {name: _beside(velocity, as_property(value, name)) for name, value in given.items()}
    if "q" in own:
        _require(own["q"], own["q"].values >= _LEAST_Q, "q", f"the quality factor must be at least {_LEAST_Q:g}")
        attenuation = replace(own["q"], values=1 / own["q"].values)
        velocity = replace(velocity, attenuation=attenuation if attenuation.values.any() else None)
    for name in own.keys() - {"q"}:
        _require(own[name], np.isfinite(own[name].values), name, "it must be finite")
    require(own.keys() & {"epsilon", "delta"} or "tilt" not in own, "tilt= needs epsilon= or delta=")
    require("tilt" in own or "azimuth" not in own, "azimuth= needs tilt=")
    zero = as_property(0.0, "")
    epsilon, delta, tilt, azimuth = (own.get(name, zero) for name in ("epsilon", "delta", "tilt", "azimuth"))
    if not (epsilon.values.any() or delta.values.any()):
        return velocity
    _require_a_wave(epsilon, delta)
    _require(tilt, abs(tilt.values) <= 180, "tilt", "it must be from -180 to 180 degrees")
    return replace(velocity, anisotropy=(epsilon, delta, *_symmetry_axis(tilt, azimuth)))


def turned(velocity: Velocity, bearing: float, areal: bool) -> Velocity:
    """The symmetry axis in an image's x and y, where x runs along `bearing`. On a line it must lie in the plane."""
    if not velocity.anisotropy:
        return velocity
    epsilon, delta, x, y, z = velocity.anisotropy
    if not areal:
        require(abs(y.values).max() < 1e-6, "azimuth= needs a 3-D survey; on a line, tilt= is the dip along it")
        return replace(velocity, anisotropy=(epsilon, delta, x, replace(y, values=0 * y.values), z))
    both = (x.values + 1j * y.values) * np.exp(1j * np.radians(bearing - 90))
    x, y = replace(x, values=both.real.astype(np.float32)), replace(y, values=both.imag.astype(np.float32))
    return replace(velocity, anisotropy=(epsilon, delta, x, y, z))


def common_grid(grids: Iterable[Grid]) -> Grid:
    """It covers them all, at the finest of their steps."""
    axes = []
    for own in zip(*grids, strict=True):
        varying = [axis for axis in own if axis.n > 1] or [Axis(1)]
        first, last, step = min(a.o for a in varying), max(a.last for a in varying), min(a.d for a in varying)
        axes.append(Axis(round((last - first) / step) + 1, first, step))
    return Grid(*axes)


def _beside(velocity: Velocity, other: Velocity) -> Velocity:
    """In the velocity's unit; and on the same columns it lies at the same place on the map."""
    other = replace(other.in_unit(velocity.unit), values=other.values)
    same = all((a.n, a.o, a.d) == (b.n, b.o, b.d) for a, b in zip(other.grid[1:], velocity.grid[1:], strict=True))
    return replace(other, placement=other.placement or (velocity.placement if same else None))


def _together(first: Velocity, second: Velocity, names: str) -> tuple[Velocity, Array, Array]:
    """A template for what is worked out from both, and their values on its grid."""
    placed = [own for own in (first, second) if own.values.shape[:2] != (1, 1)] or [first]
    require(placed[0].placement == placed[-1].placement, f"{names} lie on grids with different bearings or origins")
    grid = common_grid([first.grid, second.grid])
    require_memory(40.0 * np.prod(grid.shape), f"a grid that holds both {names}")
    return replace(placed[0], grid=grid), first.on(grid).astype(np.float32), second.on(grid).astype(np.float32)


def _require(model: Velocity, good: Array, name: str, why: str) -> None:
    if not good.all():
        index = np.unravel_index(good.argmin(), good.shape)
        where = [f"{n}={a.values[i]:g}" for n, a, i in zip("zxy", model.grid, index[::-1], strict=True) if a.n > 1]
        require(False, f"{name} is {model.values[index]:.3g}{' at ' * bool(where)}{' '.join(where)}: {why}")


def _require_a_wave(epsilon: Velocity, delta: Velocity) -> None:
    for own, name in (epsilon, "epsilon"), (delta, "delta"):
        _require(own, own.values > _LEAST_THOMSEN, name, f"no P wave exists unless it is above {_LEAST_THOMSEN}")
        _require(own, own.values <= _MOST_THOMSEN, name, "give a fraction, not a percentage")
    template, across, near = _together(epsilon, delta, "epsilon and delta")
    eta = replace(template, values=(across - near) / (1 + 2 * near))
    why = "below -3/8 the P wavefront has cusps; raise epsilon or lower delta"
    _require(eta, eta.values > _LEAST_ETA, "(epsilon - delta) / (1 + 2 delta)", why)


def _symmetry_axis(tilt: Velocity, azimuth: Velocity) -> list[Velocity]:
    """Its x, y and z. These, unlike the angles, can be interpolated."""
    template, dip, _ = _together(tilt, replace(azimuth, values=0 * azimuth.values), "tilt and azimuth")
    towards = replace(azimuth, values=np.exp(1j * np.radians(azimuth.values))).on(template.grid)
    across = -np.sin(np.radians(dip)) * towards / np.maximum(abs(towards), 1e-9)
    parts = across.real, across.imag, np.cos(np.radians(dip))
    return [replace(template, values=part.astype(np.float32)) for part in parts]
