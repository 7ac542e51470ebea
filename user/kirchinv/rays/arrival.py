"""One arrival between a point x and a station s, with what is needed to carry it to their neighbours.

A record holds the second-order expansion of Phi = T^2/2 in both ends, which is exact in constant velocity
(Vanelle and Gajewski, 2002). With the ray-centred propagator Q1, Q2, P2 from x to s, across the ray,

    T_xx = Q2^-1 Q1,    T_ss = P2 Q2^-1,    T_xs = -Q2^-1,    A = 1 / (4 pi sqrt(w_x w_s |det Q2|)),

where w is the flux of energy through the wavefront: 1/v in an isotropic rock. Records are as long as the medium needs.
"""

import math
from typing import NamedTuple

from kirchinv.compute.jit import inline, routine
from kirchinv.compute.simd import lane, splat8
from kirchinv.compute.vector_math import (
    Triple,
    dot,
    minus,
    plus_times,
    put_triple,
    times,
    transverse_basis,
    triple,
    unit,
)
from kirchinv.core.axes import Array
from kirchinv.core.records import Record
from kirchinv.rays import tracer
from kirchinv.rays.anisotropy import ROCK_FIELDS, energy_flux, heading, heading_change, phase_slowness, rock_at

_record = Record()
TIME = _record.field()
PHI_X = _record.field(3)  # T times the slowness vector at x, for a wave that comes from s
PHI_S = _record.field(3)  # and at s, for one that comes from x
XX = _record.field(6)  # symmetric: xx, xy, xz, yy, yz, zz
XS = _record.field(9)  # a row for each component of x
SS = _record.field(6)
AMPLITUDE = _record.field()
SIGMA = _record.field()
KMAH = _record.field()
FOCUSING = _record.field()  # d ln(A)/dT at x, less its value in a constant gradient
SIDEWAYS = _record.field()  # d ln(A) per unit length across the ray in the x-z plane; only sums of beams have it
BLUR = _record.field()  # and the standard deviation of their angles at x
TRUST = _record.field()  # from 1 down to 0 in deep shadow, where dividing by A would only amplify noise
RECORD = _record.size
LOSS = _record.field()  # t*
ATTENUATION = _record.field()  # 1/Q at x
LOSSY_RECORD = _record.size
ROCK_X = _record.field(ROCK_FIELDS)
ROCK_S = _record.field(ROCK_FIELDS)
ANISOTROPIC_RECORD = _record.size

_SHADOW = 0.45  # of the amplitude in constant velocity: TRUST falls below 1 for weaker arrivals
_LEAST_EIGENVALUE = 1e-18  # of the floor's square: keeps an exactly singular Q from dividing by zero
_LEAST_GAP = 1e-9  # between two eigenvalues, relative to the larger: the same for equal ones

Matrix = tuple[float, float, float, float]  # 2 by 2, row by row
Rotation = tuple[float, float]  # about the vertical: the cosine and sine of the angle


@inline
def symmetric_times(record: Array, at: int, vector: Triple) -> Triple:
    """The symmetric matrix XX or SS times a vector."""
    xx, xy, xz = triple(record, at)
    yy, yz, zz = triple(record, at + 3)
    return dot(vector, (xx, xy, xz)), dot(vector, (xy, yy, yz)), dot(vector, (xz, yz, zz))


@inline
def _weighted_rows(array: Array, at: int, weights: Triple) -> Triple:
    """The weighted sum of the rows of the 3 by 3 matrix that starts at `at`."""
    rows = triple(array, at), triple(array, at + 3), triple(array, at + 6)
    return tracer.transposed_times(rows, weights)


@inline
def times_mixed(record: Array, step: Triple) -> Triple:
    """The change of PHI_S that a step of x brings."""
    return _weighted_rows(record, XS, step)


@inline
def diagonal(record: Array, at: int) -> Triple:
    return record[at], record[at + 3], record[at + 5]


@inline
def _product(a: Matrix, b: Matrix) -> Matrix:
    return a[0] * b[0] + a[1] * b[2], a[0] * b[1] + a[1] * b[3], a[2] * b[0] + a[3] * b[2], a[2] * b[1] + a[3] * b[3]


@inline
def _floored_inverse(q: Matrix, floor: float) -> tuple[Matrix, float]:
    """Q^-1 and |det Q|, with the singular values of Q raised to `floor`."""
    transposed = q[0], q[2], q[1], q[3]
    gram = _product(transposed, q)  # its eigenvalues are the squares of the singular values
    det = q[0] * q[3] - q[1] * q[2]
    mean = 0.5 * (gram[0] + gram[3])
    least = _LEAST_EIGENVALUE * floor * floor
    large = max(mean + math.sqrt(max(mean * mean - det * det, 0.0)), least)
    small = max(det * det / large, least)
    if small >= floor * floor:
        return (q[3] / det, -q[1] / det, -q[2] / det, q[0] / det), abs(det)

    # The inverse is f(Q'Q) Q'. Only the values of f at the two eigenvalues count, so f is the line through them.
    larger_singular_value = max(math.sqrt(large), floor)
    at_large = 1 / (math.sqrt(large) * larger_singular_value)
    at_small = 1 / (math.sqrt(small) * floor)
    slope = (at_large - at_small) / max(large - small, _LEAST_GAP * large)
    intercept = at_large - slope * large
    f_of_gram = intercept + slope * gram[0], slope * gram[1], slope * gram[2], intercept + slope * gram[3]
    return _product(f_of_gram, transposed), larger_singular_value * floor


class _End(NamedTuple):
    """An end of a ray. In an isotropic rock the heading is the slowness, and the duals are the sides."""

    slowness: Triple
    heading: Triple  # dx/d(sigma)
    force: Triple  # dp/d(sigma)
    sides: tuple[Triple, Triple]  # unit vectors that span the wavefront
    # A step is split into parts along the two sides and the ray. Its dot products with these give the first two.
    # They are also the changes of slowness that stay on the slowness surface.
    duals: tuple[Triple, Triple]
    sigma_rate: float  # d(sigma)/dT
    flux: float  # of energy through the wavefront


@inline
def _end(sample: Array, p: Triple, anisotropic: bool) -> _End:
    """The end of a ray at a sample of the tracer, with the slowness p."""
    normal = unit(p)
    side1, side2 = transverse_basis(normal)
    force = triple(sample, tracer.FORCE)
    if not anisotropic:
        p_squared = dot(p, p)
        return _End(p, p, force, (side1, side2), (side1, side2), 1 / p_squared, math.sqrt(p_squared))

    # An interpolated p lies off the slowness surface, so its length is computed anew.
    rock = rock_at(sample, tracer.ROCK)
    normals = splat8(normal[0]), splat8(normal[1]), splat8(normal[2])
    slowness = times(normal, lane(phase_slowness(rock, normals), 0) * 1.0)
    along = heading(rock, slowness)
    sigma_rate = 1 / dot(slowness, along)
    dual1 = plus_times(side1, slowness, -dot(side1, along) * sigma_rate)
    dual2 = plus_times(side2, slowness, -dot(side2, along) * sigma_rate)
    flux = dot(energy_flux(rock, slowness), normal)
    return _End(slowness, along, force, (side1, side2), (dual1, dual2), sigma_rate, flux)


@inline
def _rotated(vector: Triple, rotation: Rotation) -> Triple:
    x, y, z = vector
    cosine, sine = rotation
    return x * cosine - y * sine, x * sine + y * cosine, z


@inline
def _put_hessian(record: Array, at: int, time: float, end: _End, sign: float, rotation: Rotation, m: Matrix) -> None:
    """Phi'' = p p' + T T'', where T'' is `m` on the wavefront and follows from the eikonal equation along the ray.

    `sign` is -1 at the start of the ray, where the wave from the station travels the opposite way.
    """
    force_along = dot(end.force, end.heading) * end.sigma_rate * sign
    mixed = 0.5 * (m[1] + m[2])
    p = _rotated(times(end.slowness, sign), rotation)
    force = _rotated(end.force, rotation)
    e1 = _rotated(end.duals[0], rotation)
    e2 = _rotated(end.duals[1], rotation)
    for i in range(3):
        for j in range(i, 3):
            on_wavefront = m[0] * e1[i] * e1[j] + mixed * (e1[i] * e2[j] + e2[i] * e1[j]) + m[3] * e2[i] * e2[j]
            along_ray = (p[i] * force[j] + force[i] * p[j] - force_along * p[i] * p[j]) * end.sigma_rate
            record[at] = p[i] * p[j] + time * (on_wavefront + along_ray)
            at += 1


@inline
def _components(basis: tuple[Triple, Triple], a: Triple, b: Triple) -> Matrix:
    """The matrix whose columns are a and b in a basis."""
    return dot(basis[0], a), dot(basis[0], b), dot(basis[1], a), dot(basis[1], b)


@inline
def _propagator(state: Array, x: _End, s: _End) -> tuple[Matrix, Matrix, Matrix]:
    """Q1, Q2 and P2 from x to s, by combining the Cartesian paraxial solutions in `state`."""
    dx1 = _weighted_rows(state, tracer.DX, x.duals[0])
    dx2 = _weighted_rows(state, tracer.DX, x.duals[1])
    q2 = _components(s.duals, dx1, dx2)

    # Neighbouring rays are compared on the wavefront, not at equal sigma.
    dp1 = plus_times(_weighted_rows(state, tracer.DP, x.duals[0]), s.force, -dot(s.slowness, dx1) * s.sigma_rate)
    dp2 = plus_times(_weighted_rows(state, tracer.DP, x.duals[1]), s.force, -dot(s.slowness, dx2) * s.sigma_rate)
    p2 = _components(s.sides, dp1, dp2)

    # A ray that starts to one side starts with another slowness.
    dx_of_slowness = _weighted_rows(state, tracer.DX, times(x.slowness, x.sigma_rate))
    moved1 = plus_times(_weighted_rows(state, tracer.MOVED_DX, x.sides[0]), dx_of_slowness, dot(x.force, x.sides[0]))
    moved2 = plus_times(_weighted_rows(state, tracer.MOVED_DX, x.sides[1]), dx_of_slowness, dot(x.force, x.sides[1]))
    q1 = _components(s.duals, moved1, moved2)
    return q1, q2, p2


@routine
def write_record(record: Array, start: Array, state: Array, takeoff: Triple, rotation: Rotation, floor: float) -> float:
    """Fill a record, all but KMAH, from a ray's `start` and slowness `takeoff` at x, and its `state` at the station.

    The record is rotated about the vertical by `rotation`. At a caustic Q2 is singular, so its singular values are
    held above `floor` times their value in constant velocity, sigma. Returns det Q2.
    """
    time = state[tracer.T] * 1.0
    sigma = state[tracer.SIGMA] * 1.0
    anisotropic = len(record) >= ANISOTROPIC_RECORD
    x = _end(start, takeoff, anisotropic)
    s = _end(state, triple(state, tracer.P), anisotropic)
    q1, q2, p2 = _propagator(state, x, s)
    inverse_q2, tube_area = _floored_inverse(q2, floor * sigma)
    t_xx = _product(inverse_q2, q1)
    t_ss = _product(p2, inverse_q2)

    p_x = _rotated(times(x.slowness, -1.0), rotation)
    p_s = _rotated(s.slowness, rotation)
    record[TIME] = time
    put_triple(record, PHI_X, times(p_x, time))
    put_triple(record, PHI_S, times(p_s, time))
    _put_hessian(record, XX, time, x, -1.0, rotation, t_xx)
    _put_hessian(record, SS, time, s, 1.0, rotation, t_ss)

    # Phi_xs = p_x p_s' - T Q2^-1, with Q2^-1 taken to Cartesian axes by the duals at both ends.
    x1 = _rotated(x.duals[0], rotation)
    x2 = _rotated(x.duals[1], rotation)
    s1 = _rotated(s.duals[0], rotation)
    s2 = _rotated(s.duals[1], rotation)
    for i in range(3):
        row = times(p_s, p_x[i])
        row = plus_times(row, s1, -time * (x1[i] * inverse_q2[0] + x2[i] * inverse_q2[2]))
        row = plus_times(row, s2, -time * (x1[i] * inverse_q2[1] + x2[i] * inverse_q2[3]))
        put_triple(record, XS + 3 * i, row)

    record[AMPLITUDE] = 1 / (4 * math.pi * math.sqrt(tube_area * x.flux * s.flux))
    record[SIGMA] = sigma
    record[SIDEWAYS] = record[BLUR] = 0.0
    record[TRUST] = min(1.0, sigma * sigma / (tube_area * _SHADOW**2))
    if len(record) >= LOSSY_RECORD:
        record[LOSS] = state[tracer.LOSS]
        record[ATTENUATION] = start[tracer.ATTENUATION]

    divergence = t_xx  # of the rays at x; in an anisotropic rock they do not follow the slowness
    if anisotropic:
        for i in range(ROCK_FIELDS):
            record[ROCK_X + i] = start[tracer.ROCK + i]
            record[ROCK_S + i] = state[tracer.ROCK + i]
        rock = rock_at(start, tracer.ROCK)
        turn1 = heading_change(rock, x.slowness, x.duals[0])
        turn2 = heading_change(rock, x.slowness, x.duals[1])
        divergence = _product(_components(x.duals, turn1, turn2), t_xx)
    slowing = dot(x.force, x.slowness) / dot(x.slowness, x.slowness)  # d ln|p| / d(sigma)
    record[FOCUSING] = (slowing - 0.5 * (divergence[0] + divergence[3])) * x.sigma_rate + 1 / time
    return q2[0] * q2[3] - q2[1] * q2[2]


@routine
def write_straight_record(record: Array, x: Triple, station: Triple, velocity: float, attenuation: float) -> None:
    """Fill a record in constant velocity, where Phi = |x - s|^2 / (2 v^2). `attenuation` is 1/Q."""
    ray = minus(x, station)
    length = math.sqrt(dot(ray, ray))
    slowness_squared = 1 / velocity**2
    for field in range(RECORD):
        record[field] = 0.0
    record[TIME] = length / velocity
    record[SIGMA] = length * velocity
    record[AMPLITUDE] = 1 / (4 * math.pi * length)
    record[TRUST] = 1.0
    if len(record) >= LOSSY_RECORD:
        record[LOSS] = attenuation * length / velocity
        record[ATTENUATION] = attenuation
    put_triple(record, PHI_X, times(ray, slowness_squared))
    put_triple(record, PHI_S, times(ray, -slowness_squared))
    for i in range(3):
        on_diagonal = i * (7 - i) // 2  # 0, 3 and 5: xx, yy and zz
        record[XX + on_diagonal] = record[SS + on_diagonal] = slowness_squared
        record[XS + 4 * i] = -slowness_squared
