"""Dynamic ray tracing of one ray, in two or three dimensions.

With slowness s, parameter sigma = Int v dl and F = grad(s^2)/2:

    x'' = F,    T' = s^2,    dx'' = (grad F) dx

The last is the paraxial system in Cartesian form, which needs no basis carried along the ray. Its six solutions (unit
changes of the initial slowness, then of the initial position) ride in the lanes of one vector.
Reference: Cerveny, Seismic Ray Theory (2001), chapters 3 and 4.
"""

import math
from typing import Any

from kirchinv.core.axes import Array
from kirchinv.parallel.jit import inline, routine
from kirchinv.parallel.simd import Vec, lane, load8, store
from kirchinv.parallel.vector_math import Triple, dot, plus_times, put_triple, times, transverse_basis, triple
from kirchinv.rays.medium import Medium

# A sample of a ray: position, time, slowness vector, sigma, F, KMAH index, then the three rows of dx and of dp.
X, T, P, SIGMA, FORCE, KMAH, DX, DP, SAMPLE = 0, 3, 4, 7, 8, 11, 16, 40, 64
_EXTRAPOLATED_STEPS = 2.0  # beyond the model the gradient goes on this far, so that rays meet no kink at the stations


@inline
def _cell(position: float, origin: float, density: float, count: int) -> tuple[int, float, float]:
    """The node before a position, the fraction to the next, and how far outside the nodes the position is."""
    index = (position - origin) * density
    if index >= 0.0 and index < count - 1:
        return int(index), index - int(index), 0.0
    if count == 1:
        return 0, 0.0, 0.0
    if index >= 0.0:
        return count - 2, 1.0, (index - (count - 1)) / density
    return 0, 0.0, index / density


@inline
def _bilinear(nodes: Array, at: int, next_x: int, next_z: int, fx: float, fz: float) -> Vec:
    a, b = load8(nodes, at), load8(nodes, at + next_x)
    a += (load8(nodes, at + next_z) - a) * fz
    b += (load8(nodes, at + next_x + next_z) - b) * fz
    return a + (b - a) * fx


@inline
def velocity_at(medium: Medium, x: Triple) -> tuple[float, Triple, tuple[Triple, Triple, Triple]]:
    """Velocity, its gradient and its Hessian."""
    ny, nx, nz, width = medium.nodes.shape
    ix, fx, out_x = _cell(x[0], medium.origin[0], medium.density[0], nx)
    iz, fz, out_z = _cell(x[2], medium.origin[2], medium.density[2], nz)
    next_x, next_z, at = (nz * width if nx > 1 else 0), (width if nz > 1 else 0), (ix * nz + iz) * width
    if ny == 1:
        fields = _bilinear(medium.nodes, at, next_x, next_z, fx, fz)
        xy = yz = out_y = 0.0
    else:
        iy, fy, out_y = _cell(x[1], medium.origin[1], medium.density[1], ny)
        next_y = nx * nz * width
        at += iy * next_y
        fields = _bilinear(medium.nodes, at, next_x, next_z, fx, fz)
        fields += (_bilinear(medium.nodes, at + next_y, next_x, next_z, fx, fz) - fields) * fy
        rest = _bilinear(medium.nodes, at + 2, next_x, next_z, fx, fz)
        rest += (_bilinear(medium.nodes, at + 2 + next_y, next_x, next_z, fx, fz) - rest) * fy
        xy, yz = lane(rest, 6) * 1.0, lane(rest, 7) * 1.0
    v, gx, gy, gz = lane(fields, 0) * 1.0, lane(fields, 1) * 1.0, lane(fields, 6) * 1.0, lane(fields, 2) * 1.0
    xx, xz, zz, yy = lane(fields, 3) * 1.0, lane(fields, 4) * 1.0, lane(fields, 5) * 1.0, lane(fields, 7) * 1.0
    if out_x != 0.0 or out_y != 0.0 or out_z != 0.0:
        far = _EXTRAPOLATED_STEPS * medium.step
        beyond = min(max(out_x, -far), far), min(max(out_y, -far), far), min(max(out_z, -far), far)
        v = max(v + dot((gx, gy, gz), beyond), 0.5 * v)
        in_x, in_y, in_z = 1.0 * (abs(out_x) < far), 1.0 * (abs(out_y) < far), 1.0 * (abs(out_z) < far)
        gx, gy, gz, xx, yy, zz = gx * in_x, gy * in_y, gz * in_z, xx * in_x, yy * in_y, zz * in_z
        xy, xz, yz = xy * in_x * in_y, xz * in_x * in_z, yz * in_y * in_z
    return v, (gx, gy, gz), ((xx, xy, xz), (xy, yy, yz), (xz, yz, zz))


@inline
def _forces(medium: Medium, x: Triple, dx: Triple) -> tuple[float, float, Triple, Triple]:
    """v, s^2, F, and (grad F) dx."""
    v, gradient, hessian = velocity_at(medium, x)
    s = 1.0 / v
    cube = -s * s * s
    along = dot(dx, gradient) * (-3.0 * s)
    change = dot(dx, hessian[0]), dot(dx, hessian[1]), dot(dx, hessian[2])
    return v, s * s, times(gradient, cube), times(plus_times(change, gradient, along), cube)


@inline
def rows_of(samples: Array, at: int) -> Triple:
    return load8(samples, at), load8(samples, at + 8), load8(samples, at + 16)


@inline
def applied(rows: Triple, first: int, vector: Triple) -> Triple:
    """The 3 x 3 matrix in lanes first to first + 2 of three rows, times a vector."""
    return _row_times(rows[0], first, vector), _row_times(rows[1], first, vector), _row_times(rows[2], first, vector)


@inline
def _row_times(row: Vec, first: int, vector: Triple) -> Any:
    return lane(row, first) * vector[0] + lane(row, first + 1) * vector[1] + lane(row, first + 2) * vector[2]


@inline
def _store_rows(samples: Array, at: int, rows: Triple) -> None:
    store(samples, at, rows[0])
    store(samples, at + 8, rows[1])
    store(samples, at + 16, rows[2])


@inline
def _caustics_crossed(old: tuple[Triple, Triple], new: tuple[Triple, Triple]) -> int:
    """0, 1 (a line caustic) or 2 (a point caustic): the negative eigenvalues of the map between two tube sections."""
    g11, g12, g21, g22 = dot(old[0], new[0]), dot(old[0], new[1]), dot(old[1], new[0]), dot(old[1], new[1])
    if g11 * g22 - g12 * g21 < 0.0:
        return 1
    trace = dot(old[1], old[1]) * g11 + dot(old[0], old[0]) * g22 - dot(old[0], old[1]) * (g12 + g21)
    return 2 if trace < 0.0 else 0


@routine
def trace_ray(
    medium: Medium, start: Triple, direction: Triple, limits: tuple[Triple, Triple, float], samples: Array, at: int, most: int
) -> int:
    """Fill up to `most` samples from samples[at], one step apart, and return their number.

    The ray ends on leaving the box (limits[0], limits[1]) or passing the time limits[2]. The scheme is fourth-order
    Runge-Kutta-Nystrom, which reuses the force at the end of each step.
    """
    low, high, latest = limits
    for i in range(DX, SAMPLE):
        samples[at + i] = 0.0
    for i in range(3):
        samples[at + DP + 9 * i] = samples[at + DX + 9 * i + 3] = 1.0
    x, dx, dp = start, rows_of(samples, at + DX), rows_of(samples, at + DP)
    v, square, force, change = _forces(medium, x, dx)
    p = times(direction, 1.0 / v)
    e1, e2 = transverse_basis(direction)
    section, planar = (e1, e2), direction[1] == 0.0 and medium.nodes.shape[0] == 1
    time, sigma, kmah = 0.0, 0.0, 0
    for count in range(1, most + 1):
        put_triple(samples, at + X, x)
        put_triple(samples, at + P, p)
        put_triple(samples, at + FORCE, force)
        samples[at + T], samples[at + SIGMA], samples[at + KMAH] = time, sigma, kmah
        _store_rows(samples, at + DX, dx)
        _store_rows(samples, at + DP, dp)
        inside = low[0] <= x[0] <= high[0] and low[1] <= x[1] <= high[1] and low[2] <= x[2] <= high[2]
        if not inside or time > latest:
            return count
        at += SAMPLE
        h = medium.step * v
        middle_x = plus_times(plus_times(x, p, 0.5 * h), force, 0.125 * h * h)
        middle_dx = plus_times(plus_times(dx, dp, 0.5 * h), change, 0.125 * h * h)
        _, middle_square, middle_force, middle_change = _forces(medium, middle_x, middle_dx)
        x = plus_times(plus_times(x, p, h), plus_times(force, middle_force, 2.0), h * h * (1 / 6))
        dx = plus_times(plus_times(dx, dp, h), plus_times(change, middle_change, 2.0), h * h * (1 / 6))
        p = plus_times(p, plus_times(force, middle_force, 4.0), h * (1 / 6))
        dp = plus_times(dp, plus_times(change, middle_change, 4.0), h * (1 / 6))
        time += (square + 4.0 * middle_square) * h * (1 / 6)
        v, square, force, change = _forces(medium, x, dx)
        p, dp = plus_times(p, force, h * (1 / 6)), plus_times(dp, change, h * (1 / 6))
        time += square * h * (1 / 6)
        sigma += h
        first = applied(dx, 0, e1)
        if planar:
            kmah += (first[0] * p[2] - first[2] * p[0] < 0.0) != (kmah % 2 == 1)
        else:
            second = applied(dx, 0, e2)
            across = plus_times(first, p, -dot(first, p) * v * v), plus_times(second, p, -dot(second, p) * v * v)
            kmah += _caustics_crossed(section, across)
            section = across
    return most


@inline
def position(samples: Array, at: int) -> Triple:
    return triple(samples, at + X)


@inline
def distance(a: Triple, b: Triple) -> float:
    return math.sqrt((a[0] - b[0]) ** 2 + (a[1] - b[1]) ** 2 + (a[2] - b[2]) ** 2)
