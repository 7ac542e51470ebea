"""An anisotropic medium and its first two derivatives at eight points, from cubic B-splines.

Their derivatives are exactly those of their values, so rays stay on their slowness surface.
"""

from typing import NamedTuple

from kirchinv.compute.jit import inline, routine
from kirchinv.compute.simd import Vec, load8, peek, splat8, store, transposed8, vfloor, where_less
from kirchinv.compute.vector_math import Triple, clip, plus_times, times
from kirchinv.core.axes import Array
from kirchinv.rays.medium import Medium
from kirchinv.rays.rock_nodes import NODE
from kirchinv.rays.tracer import RAYS

Properties = tuple[Vec, ...]  # those of a node, each for eight rays
_AXIS = 13 * RAYS  # of the scratch: the first node, then four weights each for the value, the slope and the curvature
_RESULTS = 3 * _AXIS
_RESULT = RAYS * NODE
SCRATCH = _RESULTS + 10 * _RESULT


class Derivatives(NamedTuple):
    value: Properties
    x: Properties
    z: Properties
    xx: Properties
    xz: Properties
    zz: Properties
    y: Properties
    xy: Properties
    yz: Properties
    yy: Properties


@inline
def _put_weights(scratch: Array, at: int, position: Vec, origin: float, density: float, count: int) -> None:
    index = (position - origin) * density
    inside = clip(index, 1.0, max(count - 2.001, 1.0))
    node, rate = vfloor(inside), where_less(abs(index - inside), 1e-6, density, 0.0)
    t = inside - node
    s = 1.0 - t
    values = s * s * s / 6, 2 / 3 - t * t * (1.0 - 0.5 * t), 2 / 3 - s * s * (1.0 - 0.5 * s), t * t * t / 6
    slopes = -0.5 * s * s, t * (1.5 * t - 2.0), s * (2.0 - 1.5 * s), 0.5 * t * t
    curvatures = s, 3.0 * t - 2.0, 3.0 * s - 2.0, t
    store(scratch, at, node - 1.0)
    for i in range(4):
        store(scratch, at + (1 + 3 * i) * RAYS, values[i] if count > 1 else splat8(1.0))
        store(scratch, at + (2 + 3 * i) * RAYS, slopes[i] * rate)
        store(scratch, at + (3 + 3 * i) * RAYS, curvatures[i] * rate * rate)


@inline
def _weights(scratch: Array, at: int, i: int) -> Triple:
    at += (1 + 3 * i) * RAYS
    return splat8(peek(scratch, at)), splat8(peek(scratch, at + RAYS)), splat8(peek(scratch, at + 2 * RAYS))


@inline
def _column(nodes: Array, at: int, down: int, weights: tuple[Triple, ...]) -> Triple:
    """A node's properties, and their first and second derivatives along z."""
    total = plus_times(times(weights[0], load8(nodes, at)), weights[1], load8(nodes, at + down))
    return plus_times(
        plus_times(total, weights[2], load8(nodes, at + 2 * down)), weights[3], load8(nodes, at + 3 * down)
    )


@routine
def _fill(medium: Medium, x: Triple, scratch: Array) -> None:
    ny, nx, nz, _ = medium.nodes.shape
    for axis in range(3):
        count = (nx, ny, nz)[axis]
        _put_weights(scratch, axis * _AXIS, x[axis], medium.origin[axis], medium.density[axis], count)
    zero = splat8(0.0)
    for ray in range(RAYS):
        row = int(peek(scratch, _AXIS + ray)) * nx + int(peek(scratch, ray))
        at, z = (row * nz + int(peek(scratch, 2 * _AXIS + ray))) * NODE, 2 * _AXIS + ray
        none = zero, zero, zero
        along_z = _weights(scratch, z, 0), none, none, none
        if nz > 1:
            along_z = along_z[0], _weights(scratch, z, 1), _weights(scratch, z, 2), _weights(scratch, z, 3)
        first = second = across = none
        yy = zero
        for j in range(4 if ny > 1 else 1):
            low = high = none
            for i in range(4 if nx > 1 else 1):
                f, fz, fzz = _column(medium.nodes, at + (j * nx + i) * nz * NODE, NODE if nz > 1 else 0, along_z)
                w = _weights(scratch, ray, i)
                low = low[0] + f * w[0], low[1] + f * w[1], low[2] + fz * w[0]
                high = high[0] + f * w[2], high[1] + fz * w[1], high[2] + fzz * w[0]
            w = _weights(scratch, _AXIS + ray, j)
            first, second = plus_times(first, low, w[0]), plus_times(second, high, w[0])
            across, yy = plus_times(across, low, w[1]), yy + low[0] * w[2]
        to = _RESULTS + ray * NODE
        for k in range(3):
            store(scratch, to + k * _RESULT, first[k])
            store(scratch, to + (3 + k) * _RESULT, second[k])
            store(scratch, to + (6 + k) * _RESULT, across[k])
        store(scratch, to + 9 * _RESULT, yy)


@inline
def _result(scratch: Array, number: int) -> Properties:
    return transposed8(scratch, _RESULTS + number * _RESULT)


@inline
def derivatives(medium: Medium, x: Triple, scratch: Array) -> Derivatives:
    _fill(medium, x, scratch)
    zero = splat8(0.0)
    y = xy = yz = yy = zero, zero, zero, zero, zero, zero, zero, zero
    if medium.nodes.shape[0] > 1:
        y, xy, yz, yy = _result(scratch, 6), _result(scratch, 7), _result(scratch, 8), _result(scratch, 9)
    first = _result(scratch, 0), _result(scratch, 1), _result(scratch, 2)
    return Derivatives(*first, _result(scratch, 3), _result(scratch, 4), _result(scratch, 5), y, xy, yz, yy)
