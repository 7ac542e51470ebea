"""The time stepping of the acoustic wave equation: eighth order on a staggered grid, with split-field
absorbing layers."""

from typing import NamedTuple

from kirchinv.compute.jit import inline, kernel
from kirchinv.compute.simd import LANES, Vec, load, splat, store
from kirchinv.core.axes import Array

STENCIL = (1225 / 1024, -245 / 3072, 49 / 5120, -5 / 7168)
HALO = len(STENCIL)
_FLUSH = 1e-20  # added and taken away again: ahead of the wave, denormal numbers would slow everything tenfold


class Mesh(NamedTuple):
    """Arrays (x, z), with z padded to whole vectors. Buoyancies and the modulus include dt / dx or dt / dz."""

    buoyancy_x: Array
    buoyancy_z: Array
    modulus: Array  # times dt
    decay_x: Array  # (2, x): per half step, at the nodes and between them
    decay_z: Array
    inverse_dx: float
    inverse_dz: float
    surface: int  # the row of a free surface, or 0


class Points(NamedTuple):
    """Stations, each a patch of nodes from the flat index `corner`, with weights along x and along z."""

    corner: Array
    along_x: Array
    along_z: Array


@inline
def _difference(field: Array, at: int, stride: int) -> Vec:
    """Centred between `at` and `at + stride`."""
    total = STENCIL[0] * (load(field, at + stride) - load(field, at))
    total += STENCIL[1] * (load(field, at + 2 * stride) - load(field, at - stride))
    total += STENCIL[2] * (load(field, at + 3 * stride) - load(field, at - 2 * stride))
    return total + STENCIL[3] * (load(field, at + 4 * stride) - load(field, at - 3 * stride))


@inline
def _advance(field: Array, at: int, change: Vec, decay: Vec) -> Vec:
    value = ((load(field, at) * decay - change) * decay + _FLUSH) - _FLUSH
    store(field, at, value)
    return value


@kernel
def propagate(
    mesh: Mesh, fields: Array, source: Points, pulse: Array, receivers: Points, every: int, record: Array
) -> None:
    """Step `fields` (p, px, pz, vx, vz) once for each sample of `pulse`; record the pressure before
    every `every`-th."""
    nx, nz = mesh.modulus.shape
    p, px, pz, vx, vz = fields[0], fields[1], fields[2], fields[3], fields[4]
    patch = source.along_x.shape[1]
    for step in range(len(pulse)):
        if step % every == 0:
            for r in range(len(receivers.corner)):
                total = 0.0
                for i in range(patch):
                    for k in range(patch):
                        total += receivers.along_x[r, i] * receivers.along_z[r, k] * p[receivers.corner[r] + i * nz + k]
                record[step // every, r] = total
        # The pressure follows the velocity a few columns behind, while those are still in cache.
        for ix in range(HALO, nx):
            if ix < nx - HALO:
                decay = splat(mesh.decay_x[1, ix])
                for iz in range(0, nz, LANES):
                    at = ix * nz + iz
                    _advance(vx, at, load(mesh.buoyancy_x, at) * _difference(p, at, nz), decay)
                    _advance(vz, at, load(mesh.buoyancy_z, at) * _difference(p, at, 1), load(mesh.decay_z, nz + iz))
            if ix >= 2 * HALO:
                decay = splat(mesh.decay_x[0, ix - HALO])
                for iz in range(0, nz, LANES):
                    at = (ix - HALO) * nz + iz
                    modulus = load(mesh.modulus, at)
                    across = _advance(px, at, modulus * _difference(vx, at - nz, nz) * mesh.inverse_dx, decay)
                    down = _advance(
                        pz, at, modulus * _difference(vz, at - 1, 1) * mesh.inverse_dz, load(mesh.decay_z, iz)
                    )
                    store(p, at, across + down)
        for i in range(patch):
            for k in range(patch):
                at, amount = source.corner[0] + i * nz + k, pulse[step] * source.along_x[0, i] * source.along_z[0, k]
                px[at] += amount
                p[at] += amount
                above = mesh.surface - at % nz
                if mesh.surface and above > 0:
                    px[at + 2 * above] -= amount
                    p[at + 2 * above] -= amount
        for at in range(mesh.surface, nx * nz if mesh.surface else 0, nz):  # the pressure is odd about the surface
            p[at] = 0.0
            for k in range(1, 2 * HALO):
                p[at - k] = -p[at + k]
