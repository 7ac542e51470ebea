"""Earth models from layers, gradients, folds, faults and lenses."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np

from kirchinv.core.axes import Array, Axis, Field, Grid
from kirchinv.core.errors import require
from kirchinv.core.machine import require_memory
from kirchinv.parameters.declaration import group
from kirchinv.parameters.modeling import Layers
from kirchinv.signals.resampling import lanczos

_HALF = 3  # samples over which an interface is spread, to either side


@group
class Earth(Layers):
    def __post_init__(self) -> None:
        super().__post_init__()
        require(list(self.z) == sorted(self.z), "z= must increase")
        for name, count in (
            ("v", len(self.z) + 1),
            ("rho", len(self.z) + 1),
            ("r", len(self.z)),
            ("dip", max(len(self.z), 1)),
        ):
            require(
                len(getattr(self, name)) <= count,
                f"{name}= has {len(getattr(self, name))} values, but z= allows {count}",
            )
        for name, size in ("fold", 2), ("dome", 4), ("fault", 3), ("lens", 5):
            require(len(getattr(self, name)) % size == 0, f"{name}= takes {size} numbers for each")
        sizes = [*self.fold[1::2], *self.dome[2::4], *self.lens[3::5]]
        require(
            all(size > 0 for size in sizes),
            "the wavelength of a fold and the radius of a dome or lens must be positive",
        )
        require(all(0 < dip < 180 for dip in self.fault[1::3]), "the dip of a fault must be between 0 and 180 degrees")

    def field(self, what: str, grid: Grid, angles: Axis | None = None) -> Field:
        z, *lateral = grid if grid.y.n > 1 else grid[:2]
        if what in ("velocity", "density"):
            unit = f"{z.unit}/s" if what == "velocity" and z.unit else ""
            return Field(
                self.velocity(grid) if what == "velocity" else self.density(grid),
                (z, *lateral),
                unit,
                {"label": what.title()},
            )
        require(self.z, f"what={what} needs interfaces: give z=")
        interfaces = Axis(len(self.z), 1, 1, "Interface")
        if what == "horizons":
            return Field(self.horizons(grid), (*lateral, interfaces), z.unit, {"label": "Depth"})
        if what == "reflectivity":
            return Field(self.reflectivity(grid, angles), (z, *([angles] if angles else []), *lateral))
        angles = angles or Axis(1, 0, 1, "Angle", "degrees")
        return Field(
            self.coefficients(grid, np.abs(angles.values)), (angles, *lateral, interfaces), keys={"label": "R"}
        )

    def horizons(self, grid: Grid) -> Array:
        """Depths (interfaces, y, x), faults included; in the gap of a fault, on its plane."""
        depths = self._unfaulted(grid)
        for x0, dip, throw in _groups(self.fault, 3):
            plane = (grid.x.values - x0) * np.tan(np.radians(dip))
            depths = np.where(
                depths + throw < plane, depths + throw, np.maximum(depths, np.minimum(plane, depths + throw))
            )
        return depths

    def velocity(self, grid: Grid) -> Array:
        y, x, z = _coordinates(grid)
        values = self._layered(grid, self.v) + self.gz * z + self.gx * x + self.gy * y
        for x0, y0, z0, radius, change in _groups(self.lens, 5):
            values *= 1 + change * np.exp(-((x - x0) ** 2 + (y - y0) ** 2 + (z - z0) ** 2) / (2 * radius**2))
        require(values.min() > 0, f"the velocity falls to {values.min():g}; check v=, the gradients and lens=")
        return values

    def density(self, grid: Grid) -> Array:
        return self._layered(grid, self.rho)

    def reflectivity(self, grid: Grid, angles: Axis | None = None) -> Array:
        """The Kirchhoff model of sfkisynth, (y, x, [angle,] z): R / cos(dip), spread over the samples
        at each interface."""
        degrees = np.abs(angles.values if angles else np.zeros(1))
        require_memory(24 * len(degrees) * np.prod(grid.shape, dtype=float), "the model")
        total = np.zeros((*grid.shape[:2], len(degrees), grid.z.n))
        unfaulted, coefficients = self._unfaulted(grid), self.coefficients(grid, degrees)
        for depth, r in zip(unfaulted, coefficients, strict=True):
            slopes = [np.gradient(depth, axis.d, axis=i) ** 2 for i, axis in enumerate((grid.y, grid.x)) if axis.n > 1]
            spike = sum(share * lanczos(index, _HALF) for share, index in self._blocks(grid, depth))
            total += (spike * np.sqrt(1 + sum(slopes) + 0 * depth)[..., None])[:, :, None] * r[..., None]
        return total if angles else total[:, :, 0]

    def coefficients(self, grid: Grid, degrees: Array) -> Array:
        """The plane-wave R of each interface, (interfaces, y, x, angles); beyond the critical angle, its real part."""
        depths = self.horizons(grid)[..., None]
        if self.r:
            return _each(self.r, len(self.z))[:, None, None, None] + 0 * depths * degrees
        y, x, _ = _coordinates(grid)
        v, rho = (_each(values, len(self.z) + 1)[:, None, None, None] for values in (self.v, self.rho))
        trend = self.gz * depths + self.gx * x + self.gy * y
        above = np.cos(np.radians(degrees)) / (v[:-1] + trend)
        below = np.sqrt((v[1:] + trend) ** -2.0 - (np.sin(np.radians(degrees)) / (v[:-1] + trend)) ** 2 + 0j)
        return np.asarray(((rho[1:] * above - rho[:-1] * below) / (rho[1:] * above + rho[:-1] * below)).real)

    def _unfaulted(self, grid: Grid) -> Array:
        y, x, _ = (values[..., 0] for values in _coordinates(grid))
        relief = 0 * x * y + sum(height * np.sin(2 * np.pi * x / length) for height, length in _groups(self.fold, 2))
        for x0, y0, radius, height in _groups(self.dome, 4):
            relief = relief - height * np.exp(-((x - x0) ** 2 + (y - y0) ** 2) / (2 * radius**2))
        east, north = (np.tan(np.radians(_each(dips, len(self.z))))[:, None, None] for dips in (self.dip, self.dipy))
        return np.array(self.z, float)[:, None, None] + east * x + north * y + relief

    def _blocks(self, grid: Grid, depth: Array) -> list[tuple[Array, Array]]:
        """For each fault block: its share of each sample, and the samples' distance below the interface in it."""
        _, x, z = _coordinates(grid)
        blocks = [(np.ones(1), 0.0)]
        for x0, dip, throw in _groups(self.fault, 3):
            normal = (x - x0) * np.sin(np.radians(dip)) - z * np.cos(np.radians(dip))
            hanging = np.clip(0.5 + normal * (1 if dip <= 90 else -1) / abs(grid.x.d), 0, 1)
            blocks = [
                part
                for share, shift in blocks
                for part in ((share * (1 - hanging), shift), (share * hanging, shift + throw))
            ]
        return [(share, (z - depth[..., None] - shift) / abs(grid.z.d)) for share, shift in blocks if share.any()]

    def _layered(self, grid: Grid, values: Sequence[float]) -> Array:
        require_memory(48 * np.prod(grid.shape, dtype=float), "the model")
        layers = np.log(_each(values, len(self.z) + 1))  # R is linear in the logarithm, so reflections stay centred
        total = np.full(grid.shape, layers[0])
        for depth, jump in zip(self._unfaulted(grid), np.diff(layers), strict=True):
            total += jump * sum(share * np.interp(index, *_step()) for share, index in self._blocks(grid, depth))
        return np.exp(total)


@functools.cache
def _step() -> tuple[Array, Array]:
    """A band-limited step: interfaces between samples then reflect with their full strength, and
    without a staircase."""
    index = np.linspace(-_HALF, _HALF, 601)
    spike = lanczos(index, _HALF)
    return index, (np.cumsum(spike) - spike / 2) / spike.sum()


def _coordinates(grid: Grid) -> tuple[Array, Array, Array]:
    return grid.y.values[:, None, None], grid.x.values[None, :, None], grid.z.values[None, None, :]


def _each(values: Sequence[float], count: int) -> Array:
    """A short list repeats its last value, as in Madagascar."""
    return np.array([values[min(i, len(values) - 1)] for i in range(count)], float)


def _groups(values: Sequence[float], size: int) -> Array:
    return np.reshape(np.array(values, float), (-1, size))
