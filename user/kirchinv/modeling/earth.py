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

_HALF_WIDTH = 3  # samples over which an interface is spread, to either side
_STEP_TABLE_SIZE = 601  # a hundred entries to a sample, so that linear interpolation suffices
_BYTES_PER_SAMPLE = 56  # of the model, temporary arrays included
_BYTES_PER_BLOCK = 16  # more for each further fault block
_BYTES_PER_ANGLE = 20  # more for each further angle
_BYTES_PER_COEFFICIENT = 96  # of an interface, at one position and angle


@group
class Earth(Layers):
    """The model that the keys describe. Lengths are in the grid's unit, and angles in degrees."""

    def __post_init__(self) -> None:
        """Check that the lists have lengths and values that fit together."""
        super().__post_init__()
        require(list(self.z) == sorted(self.z), "z= must increase")
        interfaces = len(self.z)
        most_values = {"v": interfaces + 1, "rho": interfaces + 1, "r": interfaces, "dip": max(interfaces, 1)}
        for name, most in most_values.items():
            count = len(getattr(self, name))
            require(count <= most, f"{name}= has {count} values, but z= allows {most}")
        for name, size in ("fold", 2), ("dome", 4), ("fault", 3), ("lens", 5):
            require(len(getattr(self, name)) % size == 0, f"{name}= takes {size} numbers for each")
        wavelengths_and_radii = [*self.fold[1::2], *self.dome[2::4], *self.lens[3::5]]
        require(
            all(length > 0 for length in wavelengths_and_radii),
            "the wavelength of a fold and the radius of a dome or lens must be positive",
        )
        require(all(0 < dip < 180 for dip in self.fault[1::3]), "the dip of a fault must be between 0 and 180 degrees")

    def field(self, what: str, grid: Grid, angles: Axis | None = None) -> Field:
        """`what` is velocity, density, horizons or reflectivity; or else the result is R along each interface."""
        z = grid.z
        lateral = (grid.x, grid.y) if grid.y.n > 1 else (grid.x,)
        require_memory(self._bytes_needed(what, grid, angles), "the model")
        if what == "velocity":
            unit = f"{z.unit}/s" if z.unit else ""
            return Field(self.velocity(grid), (z, *lateral), unit, {"label": "Velocity"})
        if what == "density":
            return Field(self.density(grid), (z, *lateral), "", {"label": "Density"})

        require(self.z, f"what={what} needs interfaces: give z=")
        interfaces = Axis(len(self.z), 1, 1, "Interface")
        if what == "horizons":
            return Field(self.horizons(grid), (*lateral, interfaces), z.unit, {"label": "Depth"})
        if what == "reflectivity":
            axes = (z, angles, *lateral) if angles else (z, *lateral)
            return Field(self.reflectivity(grid, angles), axes)
        angles = angles or Axis(1, 0, 1, "Angle", "degrees")
        coefficients = self.coefficients(grid, np.abs(angles.values))
        return Field(coefficients, (angles, *lateral, interfaces), keys={"label": "R"})

    def _bytes_needed(self, what: str, grid: Grid, angles: Axis | None) -> float:
        angle_count = angles.n if angles and what not in ("velocity", "density", "horizons") else 1
        columns = grid.x.n * grid.y.n
        interface_bytes = _BYTES_PER_COEFFICIENT * max(len(self.z), 1) * angle_count * columns
        if what not in ("velocity", "density", "reflectivity"):
            return interface_bytes
        # Faults that cross can double the blocks, but blocks that hold no sample are dropped.
        fault_count = len(self.fault) // 3
        block_count = 1 + fault_count * (fault_count + 1) // 2
        sample_bytes = _BYTES_PER_SAMPLE + _BYTES_PER_BLOCK * (block_count - 1) + _BYTES_PER_ANGLE * (angle_count - 1)
        return interface_bytes + sample_bytes * columns * grid.z.n

    def horizons(self, grid: Grid) -> Array:
        """Depths (interfaces, y, x), faults included. In the gap of a fault, a horizon follows the fault plane."""
        depths = self._unfaulted_depths(grid)
        for x0, dip, throw in _rows_of(self.fault, 3):
            fault_plane = (grid.x.values - x0) * np.tan(np.radians(dip))
            thrown = depths + throw
            in_footwall_or_gap = np.maximum(depths, np.minimum(fault_plane, thrown))
            depths = np.where(thrown < fault_plane, thrown, in_footwall_or_gap)
        return depths

    def velocity(self, grid: Grid) -> Array:
        """(y, x, z): the layers' velocities plus the gradients, scaled within each Gaussian lens."""
        y, x, z = _coordinates(grid)
        values = self._layered(grid, self.v) + self.gz * z + self.gx * x + self.gy * y
        for x0, y0, z0, radius, change in _rows_of(self.lens, 5):
            values *= 1 + change * np.exp(-((x - x0) ** 2 + (y - y0) ** 2 + (z - z0) ** 2) / (2 * radius**2))
        require(values.min() > 0, f"the velocity falls to {values.min():g}; check v=, the gradients and lens=")
        return values

    def density(self, grid: Grid) -> Array:
        """(y, x, z)"""
        return self._layered(grid, self.rho)

    def reflectivity(self, grid: Grid, angles: Axis | None = None) -> Array:
        """The Kirchhoff model of sfkisynth, (y, x, [angle,] z): a band-limited R / cos(dip) at each interface."""
        degrees = np.abs(angles.values if angles else np.zeros(1))
        model = np.zeros((grid.y.n, grid.x.n, len(degrees), grid.z.n))
        for depths, coefficients in zip(self._unfaulted_depths(grid), self.coefficients(grid, degrees), strict=True):
            spike = sum(share * lanczos(below, _HALF_WIDTH) for share, below in self._fault_blocks(grid, depths))
            spike = spike * _secant_of_dip(depths, grid)[..., None]
            model += spike[:, :, None] * coefficients[..., None]
        return model if angles else model[:, :, 0]

    def coefficients(self, grid: Grid, degrees: Array) -> Array:
        """The plane-wave R of each interface, (interfaces, y, x, angles); beyond the critical angle, its real part.

            R = (rho2 q1 - rho1 q2) / (rho2 q1 + rho1 q2)

        1 is above the interface and 2 below. p = sin(angle) / v1 and q = sqrt(1 / v^2 - p^2) are the slownesses along
        it and across it. r= overrides the formula.
        """
        depths = self.horizons(grid)[..., None]
        if self.r:
            constants = _padded(self.r, len(self.z))[:, None, None, None]
            return constants + np.zeros((*depths.shape[:3], len(degrees)))
        y, x, _ = _coordinates(grid)
        velocities = _padded(self.v, len(self.z) + 1)[:, None, None, None]
        densities = _padded(self.rho, len(self.z) + 1)[:, None, None, None]
        trend = self.gz * depths + self.gx * x + self.gy * y
        v1 = velocities[:-1] + trend
        v2 = velocities[1:] + trend
        rho1 = densities[:-1]
        rho2 = densities[1:]
        p = np.sin(np.radians(degrees)) / v1
        q1 = np.cos(np.radians(degrees)) / v1
        q2 = np.sqrt(v2**-2.0 - p**2 + 0j)
        return np.asarray(((rho2 * q1 - rho1 * q2) / (rho2 * q1 + rho1 * q2)).real)

    def _unfaulted_depths(self, grid: Grid) -> Array:
        """(interfaces, y, x): dipping planes, which all share the relief of the folds and domes."""
        x = grid.x.values[None, :]
        y = grid.y.values[:, None]
        relief = np.zeros((grid.y.n, grid.x.n))
        for height, wavelength in _rows_of(self.fold, 2):
            relief += height * np.sin(2 * np.pi * x / wavelength)
        for x0, y0, radius, height in _rows_of(self.dome, 4):
            relief -= height * np.exp(-((x - x0) ** 2 + (y - y0) ** 2) / (2 * radius**2))
        slope_x = np.tan(np.radians(_padded(self.dip, len(self.z))))[:, None, None]
        slope_y = np.tan(np.radians(_padded(self.dipy, len(self.z))))[:, None, None]
        return np.array(self.z, float)[:, None, None] + slope_x * x + slope_y * y + relief

    def _fault_blocks(self, grid: Grid, depths: Array) -> list[tuple[Array, Array]]:
        """For each fault block: its share of each sample, and how many samples that lies below the block's interface.

        `depths` (y, x) are the interface's before faulting. The arrays broadcast to (y, x, z).
        """
        _, x, z = _coordinates(grid)
        blocks = [(np.ones(1), 0.0)]  # the share, and the total throw
        for x0, dip, throw in _rows_of(self.fault, 3):
            above_fault = (x - x0) * np.sin(np.radians(dip)) - z * np.cos(np.radians(dip))
            if dip > 90:
                above_fault = -above_fault
            in_hanging_wall = np.clip(0.5 + above_fault / abs(grid.x.d), 0, 1)  # a ramp one sample wide
            split_blocks = []
            for share, shift in blocks:
                split_blocks.append((share * (1 - in_hanging_wall), shift))
                split_blocks.append((share * in_hanging_wall, shift + throw))
            blocks = [(share, shift) for share, shift in split_blocks if share.any()]
        return [(share, (z - depths[..., None] - shift) / abs(grid.z.d)) for share, shift in blocks]

    def _layered(self, grid: Grid, layer_values: Sequence[float]) -> Array:
        """A property (y, x, z) with one value in each layer, and a band-limited step at each interface."""
        # R is linear in the logarithm, so smoothing the logarithm keeps a reflection centred on its interface.
        logarithms = np.log(_padded(layer_values, len(self.z) + 1))
        model = np.full(grid.shape, logarithms[0])
        for depths, jump in zip(self._unfaulted_depths(grid), np.diff(logarithms), strict=True):
            model += jump * sum(
                share * np.interp(below, *_step_table()) for share, below in self._fault_blocks(grid, depths)
            )
        return np.exp(model)


@functools.cache
def _step_table() -> tuple[Array, Array]:
    """Distances in samples, and a band-limited step from 0 to 1 at them.

    With it, an interface between samples reflects with its full strength, and a dipping one has no staircase.
    """
    distances = np.linspace(-_HALF_WIDTH, _HALF_WIDTH, _STEP_TABLE_SIZE)
    spike = lanczos(distances, _HALF_WIDTH)
    return distances, (np.cumsum(spike) - spike / 2) / spike.sum()


def _secant_of_dip(depths: Array, grid: Grid) -> Array:
    """1 / cos(dip) of a surface with `depths` (y, x)."""
    slope_squared = np.zeros_like(depths)
    for dimension, axis in enumerate((grid.y, grid.x)):
        if axis.n > 1:
            slope_squared += np.gradient(depths, axis.d, axis=dimension) ** 2
    return np.sqrt(1 + slope_squared)


def _coordinates(grid: Grid) -> tuple[Array, Array, Array]:
    """y, x and z, shaped to broadcast to (y, x, z)."""
    return grid.y.values[:, None, None], grid.x.values[None, :, None], grid.z.values[None, None, :]


def _padded(values: Sequence[float], count: int) -> Array:
    """`count` values. A short list repeats its last value, as in Madagascar."""
    return np.array([values[min(i, len(values) - 1)] for i in range(count)], float)


def _rows_of(values: Sequence[float], size: int) -> Array:
    """A key's flat list as rows of `size` numbers: one row for each fold, dome, fault or lens."""
    return np.reshape(np.array(values, float), (-1, size))
