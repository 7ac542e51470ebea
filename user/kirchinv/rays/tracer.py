"""Dynamic ray tracing, eight rays at a time, in two or three dimensions.

With slowness s, parameter sigma = Int v dl and F = grad(s^2)/2:

    x'' = F,    T' = (s^2 + |x'|^2)/2,    dx'' = (grad F) dx

In that form T is stationary, so errors of the path enter it only to second order.
The last is the paraxial system in Cartesian form, which needs no basis carried along the ray. Its six solutions start
from unit changes of the slowness vector, then of the position.
Reference: Cerveny, Seismic Ray Theory (2001), chapters 3 and 4.
"""

from typing import Any

from kirchinv.compute.jit import inline, routine
from kirchinv.compute.simd import (
    Vec,
    highest,
    lane,
    load8,
    peek,
    splat8,
    store,
    transposed8,
    vfloor,
    vmax,
    vmin,
    vsqrt,
    where_less,
)
from kirchinv.compute.vector_math import Triple, clip, cross, dot, minus, plus, plus_times, times
from kirchinv.core.axes import Array
from kirchinv.core.records import Record
from kirchinv.rays.anisotropy import ROCK_FIELDS
from kirchinv.rays.medium import EXTRAPOLATED_STEPS, Medium

RAYS = 8
_sample = Record()  # samples are stored as (step, field, ray)
X = _sample.field(3)  # from the ray's start
T = _sample.field()
P = _sample.field(3)  # the slowness vector
SIGMA = _sample.field()
FORCE = _sample.field(3)  # dp/d(sigma)
KMAH = _sample.field()
KINEMATIC_FIELDS = _sample.size
DX = _sample.field(9)  # of the three solutions that start from a change of slowness
MOVED_DX = _sample.field(9)  # and of the three that start from a change of position
DP = _sample.field(9)
MOVED_DP = _sample.field(9)
PARAXIAL_FIELDS = _sample.size
LOSS = _sample.field()  # t*, in a medium with attenuation or anisotropy
ATTENUATION = _sample.field()  # 1/Q
HEADING = _sample.field(3)  # dx/d(sigma), in an anisotropic medium; in others it is P
ROCK = _sample.field(ROCK_FIELDS)
FIELDS = _sample.size
STEP = FIELDS * RAYS
SCRATCH = 2 * RAYS * RAYS

Hessian = tuple[Triple, Triple, Triple]


@inline
def value(samples: Array, at: int, field: int) -> float:
    """A field of the one ray whose sample starts at `at`."""
    return peek(samples, at + field * RAYS) * 1.0


@inline
def vector(samples: Array, at: int, field: int) -> Triple:
    return value(samples, at, field), value(samples, at, field + 1), value(samples, at, field + 2)


@inline
def load_triple(samples: Array, at: int, field: int) -> Triple:
    return (
        load8(samples, at + field * RAYS),
        load8(samples, at + (field + 1) * RAYS),
        load8(samples, at + (field + 2) * RAYS),
    )


@inline
def store_triple(samples: Array, at: int, field: int, triple: Triple) -> None:
    store(samples, at + field * RAYS, triple[0])
    store(samples, at + (field + 1) * RAYS, triple[1])
    store(samples, at + (field + 2) * RAYS, triple[2])


@inline
def cell_of(position: Vec, origin: float, density: float, count: int) -> tuple[Vec, Vec, Vec]:
    """The node before a position, the fraction to the next, and how far outside the nodes the position is."""
    index = (position - origin) * density
    inside = clip(index, 0.0, count - 1)
    node = vfloor(vmin(inside, max(count - 2, 0)))
    return node, inside - node, (index - inside) * (1 / density if count > 1 else 0.0)


@inline
def _bilinear(nodes: Array, at: int, next_x: int, next_z: int, fx: float, fz: float) -> Vec:
    a, b = load8(nodes, at), load8(nodes, at + next_x)
    a += (load8(nodes, at + next_z) - a) * fz
    b += (load8(nodes, at + next_x + next_z) - b) * fz
    return a + (b - a) * fx


@inline
def _velocity(medium: Medium, x: Triple, scratch: Array) -> tuple[Vec, Triple, Hessian]:
    """Velocity, its gradient and its Hessian."""
    ny, nx, nz, width = medium.nodes.shape
    ix, fx, out_x = cell_of(x[0], medium.origin[0], medium.density[0], nx)
    iy, fy, out_y = cell_of(x[1], medium.origin[1], medium.density[1], ny)
    iz, fz, out_z = cell_of(x[2], medium.origin[2], medium.density[2], nz)
    next_x, next_y, next_z = (nz * width if nx > 1 else 0), nx * nz * width, (width if nz > 1 else 0)
    store_triple(scratch, RAYS * RAYS, 0, (ix, iz, fx))
    store(scratch, RAYS * RAYS + 3 * RAYS, fz)
    for i in range(RAYS):
        slot = RAYS * RAYS + i
        at = (int(peek(scratch, slot)) * nz + int(peek(scratch, slot + RAYS))) * width
        across, down = peek(scratch, slot + 2 * RAYS), peek(scratch, slot + 3 * RAYS)
        if ny == 1:
            store(scratch, i * RAYS, _bilinear(medium.nodes, at, next_x, next_z, across, down))
        else:
            at += int(lane(iy, i)) * next_y
            near = _bilinear(medium.nodes, at, next_x, next_z, across, down)
            store(
                scratch,
                i * RAYS,
                near + (_bilinear(medium.nodes, at + next_y, next_x, next_z, across, down) - near) * lane(fy, i),
            )
            near = _bilinear(medium.nodes, at + 2, next_x, next_z, across, down)
            rest = near + (_bilinear(medium.nodes, at + 2 + next_y, next_x, next_z, across, down) - near) * lane(fy, i)
            scratch[slot + 4 * RAYS], scratch[slot + 5 * RAYS] = lane(rest, 6), lane(rest, 7)
    v, gx, gz, xx, xz, zz, gy, yy = transposed8(scratch, 0)
    xy = yz = splat8(0.0)
    if ny > 1:
        xy, yz = load8(scratch, (RAYS + 4) * RAYS), load8(scratch, (RAYS + 5) * RAYS)
    far = EXTRAPOLATED_STEPS * medium.step
    v = vmax(v + dot((gx, gy, gz), (clip(out_x, -far, far), clip(out_y, -far, far), clip(out_z, -far, far))), 0.5 * v)
    in_x, in_y, in_z = (
        where_less(abs(out_x), far, 1.0, 0.0),
        where_less(abs(out_y), far, 1.0, 0.0),
        where_less(abs(out_z), far, 1.0, 0.0),
    )
    xy, xz, yz = xy * in_x * in_y, xz * in_x * in_z, yz * in_y * in_z
    return v, (gx * in_x, gy * in_y, gz * in_z), ((xx * in_x, xy, xz), (xy, yy * in_y, yz), (xz, yz, zz * in_z))


@routine
def _forces(medium: Medium, x: Triple, scratch: Array) -> tuple[Vec, Vec, Triple, Hessian]:
    """v, s^2, F and grad F."""
    v, g, h = _velocity(medium, x, scratch)
    s = 1.0 / v
    cube, along = -s * s * s, times(g, -3.0 * s)
    rows = (
        times(plus_times(h[0], along, g[0]), cube),
        times(plus_times(h[1], along, g[1]), cube),
        times(plus_times(h[2], along, g[2]), cube),
    )
    return v, s * s, times(g, cube), rows


@inline
def applied(matrix: Hessian, x: Triple) -> Triple:
    return dot(matrix[0], x), dot(matrix[1], x), dot(matrix[2], x)


@inline
def _midway(x: Triple, p: Triple, force: Triple, h: Vec) -> Triple:
    return plus_times(plus_times(x, p, 0.5 * h), force, 0.125 * h * h)


@inline
def _advanced(x: Triple, p: Triple, force: Triple, middle: Triple, h: Vec) -> Triple:
    return plus_times(plus_times(x, p, h), plus_times(force, middle, 2.0), h * h * (1 / 6))


@inline
def _simpson(p: Triple, first: Triple, middle: Triple, last: Triple, h: Vec) -> Triple:
    return plus_times(p, plus_times(plus(first, last), middle, 4.0), h * (1 / 6))


@inline
def tube_section(
    samples: Array, at: int, basis: tuple[Triple, Triple], p: Triple, heading: Triple
) -> tuple[Triple, Triple]:
    """The two sides of the ray tube of a point source, on the wavefront."""
    a, b, c = load_triple(samples, at, DX), load_triple(samples, at, DX + 3), load_triple(samples, at, DX + 6)
    first = plus_times(plus_times(times(a, basis[0][0]), b, basis[0][1]), c, basis[0][2])
    second = plus_times(plus_times(times(a, basis[1][0]), b, basis[1][1]), c, basis[1][2])
    inverse = -1.0 / dot(p, heading)
    return plus_times(first, heading, dot(first, p) * inverse), plus_times(second, heading, dot(second, p) * inverse)


@inline
def caustics_crossed(old: tuple[Triple, Triple], new: tuple[Triple, Triple]) -> Vec:
    """0, 1 (a line caustic) or 2 (a point caustic): the negative eigenvalues of the map between two sections."""
    g11, g12, g21, g22 = dot(old[0], new[0]), dot(old[0], new[1]), dot(old[1], new[0]), dot(old[1], new[1])
    trace = dot(old[1], old[1]) * g11 + dot(old[0], old[0]) * g22 - dot(old[0], old[1]) * (g12 + g21)
    return where_less(g11 * g22, g12 * g21, 1.0, where_less(trace, 0.0, 2.0, 0.0))


@inline
def start_paraxial(samples: Array, at: int, direction: Triple) -> tuple[Triple, Triple]:
    """Set the six solutions to unit changes, and return two unit vectors across the direction."""
    zero, sideways = splat8(0.0), where_less(abs(direction[1]), 0.9, 1.0, 0.0)
    for field in range(DX, PARAXIAL_FIELDS):
        is_one = field in (DP, DP + 4, DP + 8, MOVED_DX, MOVED_DX + 4, MOVED_DX + 8)
        store(samples, at + field * RAYS, zero + 1.0 * is_one)
    across = cross((1.0 - sideways, sideways, zero), direction)
    across = times(across, 1.0 / vsqrt(dot(across, across)))
    return across, cross(direction, across)


@inline
def store_sample(samples: Array, at: int, ray: tuple[Triple, Triple], force: Triple, along: Triple) -> None:
    """`ray` is the position and the slowness, and `along` is the time, sigma and KMAH."""
    store_triple(samples, at, X, ray[0])
    store_triple(samples, at, P, ray[1])
    store_triple(samples, at, FORCE, force)
    store(samples, at + T * RAYS, along[0])
    store(samples, at + SIGMA * RAYS, along[1])
    store(samples, at + KMAH * RAYS, along[2])


@inline
def room_left(x: Triple, box: tuple[Triple, Triple], time: Vec) -> Vec:
    """Positive for rays that are in the box and have time left."""
    below, above = minus(x, box[0]), minus(box[1], x)
    return vmin(vmin(vmin(below[0], above[0]), vmin(below[1], above[1])), vmin(vmin(below[2], above[2]), time))


@routine
def trace_isotropic(
    medium: Medium, limits: tuple[Triple, Triple, float], samples: Array, at: int, most: int, scratch: Array
) -> Any:
    """As shooting.trace_rays. The scheme is fourth-order Runge-Kutta-Nystrom."""
    start, direction, zero = load_triple(samples, at, X), load_triple(samples, at, P), splat8(0.0)
    low, high = minus(limits[0], start), minus(limits[1], start)
    planar = medium.nodes.shape[0] == 1 and highest(abs(direction[1])) == 0.0
    section = basis = start_paraxial(samples, at, direction)
    v, square, force, change = _forces(medium, start, scratch)
    x, p = (zero, zero, zero), times(direction, 1.0 / v)
    time = sigma = kmah = counts = zero
    alive = zero + 1.0
    for step in range(most):
        store_sample(samples, at, (x, p), force, (time, sigma, kmah))
        counts += alive
        alive = where_less(0.0, room_left(x, (low, high), limits[2] - time), alive, 0.0)
        if highest(alive) == 0.0 or step == most - 1:
            break
        h = v * alive * medium.step
        _, middle_square, middle_force, middle_change = _forces(medium, plus(start, _midway(x, p, force, h)), scratch)
        x = _advanced(x, p, force, middle_force, h)
        v, last_square, last_force, last_change = _forces(medium, plus(start, x), scratch)
        first_p, p = p, _simpson(p, force, middle_force, last_force, h)
        middle_p = plus_times(times(plus(first_p, p), 0.5), minus(force, last_force), 0.125 * h)
        kinetic = dot(first_p, first_p) + 4.0 * dot(middle_p, middle_p) + dot(p, p)
        time += (square + 4.0 * middle_square + last_square + kinetic) * h * (1 / 12)
        sigma += h
        for column in range(0, 18, 3):
            dx, dp = load_triple(samples, at, DX + column), load_triple(samples, at, DP + column)
            if planar and column % 9 == 3:  # nothing bends a ray out of the plane
                dx = plus_times(dx, dp, h)
            else:
                first = applied(change, dx)
                middle = applied(middle_change, _midway(dx, dp, first, h))
                dx = _advanced(dx, dp, first, middle, h)
                dp = _simpson(dp, first, middle, applied(last_change, dx), h)
            store_triple(samples, at + STEP, DX + column, dx)
            store_triple(samples, at + STEP, DP + column, dp)
        at += STEP
        square, force, change = last_square, last_force, last_change
        reached = tube_section(samples, at, basis, p, p)
        kmah += caustics_crossed(section, reached)
        section = reached
    return counts
