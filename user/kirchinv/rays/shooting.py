"""Rays through any medium: the tracer that suits it, and then the loss along them."""

from typing import Any

from kirchinv.compute.jit import implements, inline, routine, seam
from kirchinv.compute.simd import Vec, highest, load8, peek, splat8, store
from kirchinv.compute.vector_math import Triple, plus
from kirchinv.core.axes import Array
from kirchinv.rays import splines, tracer
from kirchinv.rays.anisotropic_tracer import trace_anisotropic
from kirchinv.rays.medium import AnisotropicMedium, Attenuation, Medium
from kirchinv.rays.tracer import RAYS, STEP, cell_of, load_triple, store_triple, trace_isotropic

SCRATCH = max(tracer.SCRATCH, splines.SCRATCH)
Limits = tuple[Triple, Triple, float]


@seam
def _trace(medium: Medium, limits: Limits, samples: Array, at: int, most: int, scratch: Array) -> Any:
    """Only the tracer that a job needs is compiled."""


@implements(_trace, Medium)
def _isotropic(medium: Medium, limits: Limits, samples: Array, at: int, most: int, scratch: Array) -> Any:
    return trace_isotropic(medium, limits, samples, at, most, scratch)


@implements(_trace, AnisotropicMedium)
def _anisotropic(medium: Medium, limits: Limits, samples: Array, at: int, most: int, scratch: Array) -> Any:
    return trace_anisotropic(medium, limits, samples, at, most, scratch)


@inline
def _in_section(nodes: Array, at: int, steps: tuple[int, int], fx: float, fz: float) -> float:
    a, b = peek(nodes, at), peek(nodes, at + steps[0])
    a, b = a + (peek(nodes, at + steps[1]) - a) * fz, b + (peek(nodes, at + steps[0] + steps[1]) - b) * fz
    return a + (b - a) * fx


@inline
def _attenuation_at(model: Attenuation, x: Triple, scratch: Array) -> Vec:
    ny, nx, nz = model.nodes.shape
    if model.nodes.size == 1:
        return splat8(peek(model.nodes, 0))
    ix, fx, _ = cell_of(x[0], model.origin[0], model.density[0], nx)
    iy, fy, _ = cell_of(x[1], model.origin[1], model.density[1], ny)
    iz, fz, _ = cell_of(x[2], model.origin[2], model.density[2], nz)
    store_triple(scratch, 0, 0, (ix, iy, iz))
    store_triple(scratch, 0, 3, (fx, fy, fz))
    steps = nz * (nx > 1), 1 * (nz > 1)
    for ray in range(RAYS):
        node, (across, aside, down) = tracer.vector(scratch, ray, 0), tracer.vector(scratch, ray, 3)
        at = (int(node[1]) * nx + int(node[0])) * nz + int(node[2])
        near = _in_section(model.nodes, at, steps, across, down)
        if ny > 1:
            near += (_in_section(model.nodes, at + nx * nz, steps, across, down) - near) * aside
        scratch[6 * RAYS + ray] = near
    return load8(scratch, 6 * RAYS)


@routine
def _add_loss(model: Attenuation, start: Triple, samples: Array, first: int, steps: int, scratch: Array) -> None:
    """t* = Int dT / Q, by the trapezoid rule."""
    loss = time = before = splat8(0.0)
    for at in range(first, first + steps * STEP, STEP):
        here, now = (
            _attenuation_at(model, plus(start, load_triple(samples, at, tracer.X)), scratch),
            load8(samples, at + tracer.T * RAYS),
        )
        loss, time, before = loss + 0.5 * (here + before) * (now - time), now, here
        store(samples, at + tracer.LOSS * RAYS, loss)
        store(samples, at + tracer.ATTENUATION * RAYS, here)


@routine
def trace_rays(medium: Medium, limits: Limits, samples: Array, at: int, most: int, scratch: Array) -> Any:
    """Trace eight rays from the points in field X, with the unit directions of slowness in field P, of samples[at].

    Fills up to `most` samples, one step apart, and returns how many belong to each ray. A ray ends on leaving the box
    (limits[0], limits[1]) or passing the time limits[2].
    """
    start = load_triple(samples, at, tracer.X)
    counts = _trace(medium, limits, samples, at, most, scratch)
    if medium.attenuation.nodes.size:
        _add_loss(medium.attenuation, start, samples, at, int(highest(counts)), scratch)
    return counts
