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
from kirchinv.rays.anisotropy import ROCK_FIELDS, bent, flow, heading, phase_slowness, rock_at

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

_SHADOW = 0.45  # of the amplitude in constant velocity

Matrix = tuple[float, float, float, float]


@inline
def symmetric_times(record: Array, at: int, vector: Triple) -> Triple:
    xx, xy, xz = triple(record, at)
    yy, yz, zz = triple(record, at + 3)
    return dot(vector, (xx, xy, xz)), dot(vector, (xy, yy, yz)), dot(vector, (xz, yz, zz))


@inline
def times_mixed(record: Array, step: Triple) -> Triple:
    """The change of PHI_S that a step of x brings."""
    first = plus_times(times(triple(record, XS), step[0]), triple(record, XS + 3), step[1])
    return plus_times(first, triple(record, XS + 6), step[2])


@inline
def diagonal(record: Array, at: int) -> Triple:
    return record[at], record[at + 3], record[at + 5]


@inline
def _product(a: Matrix, b: Matrix) -> Matrix:
    return a[0] * b[0] + a[1] * b[2], a[0] * b[1] + a[1] * b[3], a[2] * b[0] + a[3] * b[2], a[2] * b[1] + a[3] * b[3]


@inline
def _inverse(q: Matrix, floor: float) -> tuple[Matrix, float]:
    """Q^-1 and |det Q|, with the singular values of Q raised to `floor`."""
    transposed = q[0], q[2], q[1], q[3]
    s = _product(transposed, q)
    det = q[0] * q[3] - q[1] * q[2]
    mean = 0.5 * (s[0] + s[3])
    large = max(mean + math.sqrt(max(mean * mean - det * det, 0.0)), 1e-18 * floor * floor)
    small = max(det * det / large, 1e-18 * floor * floor)
    if small >= floor * floor:
        return (q[3] / det, -q[1] / det, -q[2] / det, q[0] / det), abs(det)
    high = max(math.sqrt(large), floor)
    at_large, at_small = 1 / (math.sqrt(large) * high), 1 / (math.sqrt(small) * floor)
    slope = (at_large - at_small) / max(large - small, 1e-9 * large)
    rest = at_large - slope * large
    return _product((rest + slope * s[0], slope * s[1], slope * s[2], rest + slope * s[3]), transposed), high * floor


class _End(NamedTuple):
    """An end of a ray. `sides` span the wavefront. `duals` take from a step its parts along them, the rest being along
    the ray; they are also the changes of slowness that stay on its surface. In an isotropic rock the two are the same.
    """

    slowness: Triple
    heading: Triple
    force: Triple
    sides: tuple[Triple, Triple]
    duals: tuple[Triple, Triple]
    pace: float  # d(sigma)/dT
    flux: float


@inline
def _end(sample: Array, p: Triple, anisotropic: bool) -> _End:
    (e1, e2), force, square = transverse_basis(unit(p)), triple(sample, tracer.FORCE), dot(p, p)
    if not anisotropic:
        return _End(p, p, force, (e1, e2), (e1, e2), 1 / square, math.sqrt(square))
    rock, (x, y, z) = rock_at(sample, tracer.ROCK), unit(p)
    p = times((x, y, z), lane(phase_slowness(rock, (splat8(x), splat8(y), splat8(z))), 0) * 1.0)
    along = heading(rock, p)
    pace = 1 / dot(p, along)
    duals = plus_times(e1, p, -dot(e1, along) * pace), plus_times(e2, p, -dot(e2, along) * pace)
    return _End(p, along, force, (e1, e2), duals, pace, dot(flow(rock, p), (x, y, z)))


@inline
def _put_hessian(
    record: Array, at: int, time: float, end: _End, sign: float, turn: tuple[float, float], m: Matrix
) -> None:
    """Phi'' = p p' + T T'', where T'' is `m` on the wavefront and follows from the eikonal equation along the ray."""
    along, mixed = dot(end.force, end.heading) * end.pace * sign, 0.5 * (m[1] + m[2])
    p, force = _turned(times(end.slowness, sign), turn), _turned(end.force, turn)
    e1, e2 = _turned(end.duals[0], turn), _turned(end.duals[1], turn)
    for i in range(3):
        for j in range(i, 3):
            across = m[0] * e1[i] * e1[j] + mixed * (e1[i] * e2[j] + e2[i] * e1[j]) + m[3] * e2[i] * e2[j]
            curved = (p[i] * force[j] + force[i] * p[j] - along * p[i] * p[j]) * end.pace
            record[at] = p[i] * p[j] + time * (across + curved)
            at += 1


@inline
def _parts(basis: tuple[Triple, Triple], a: Triple, b: Triple) -> Matrix:
    return dot(basis[0], a), dot(basis[0], b), dot(basis[1], a), dot(basis[1], b)


@inline
def _solution(state: Array, at: int, start: Triple) -> Triple:
    """The combination of three paraxial solutions that starts from the change `start`."""
    return plus_times(
        plus_times(times(triple(state, at), start[0]), triple(state, at + 3), start[1]), triple(state, at + 6), start[2]
    )


@inline
def _turned(a: Triple, turn: tuple[float, float]) -> Triple:
    return a[0] * turn[0] - a[1] * turn[1], a[0] * turn[1] + a[1] * turn[0], a[2]


@routine
def write_record(
    record: Array, start: Array, state: Array, takeoff: Triple, turn: tuple[float, float], floor: float
) -> float:
    """Fill a record, all but KMAH, from a ray's `start` and slowness `takeoff` at x, and its `state` at the station.

    The record is turned about the vertical by the angle whose (cos, sin) is `turn`. At a caustic Q2 is singular, so its
    singular values are held above `floor` times their value in constant velocity, sigma. Returns det Q2.
    """
    time, sigma, anisotropic = state[tracer.T] * 1.0, state[tracer.SIGMA] * 1.0, len(record) >= ANISOTROPIC_RECORD
    x, s = _end(start, takeoff, anisotropic), _end(state, triple(state, tracer.P), anisotropic)
    a, b = _solution(state, tracer.DX, x.duals[0]), _solution(state, tracer.DX, x.duals[1])
    q2 = _parts(s.duals, a, b)
    # Neighbouring rays are compared on the wavefront, not at equal sigma.
    a = plus_times(_solution(state, tracer.DP, x.duals[0]), s.force, -dot(s.slowness, a) * s.pace)
    b = plus_times(_solution(state, tracer.DP, x.duals[1]), s.force, -dot(s.slowness, b) * s.pace)
    p2 = _parts(s.sides, a, b)
    # A ray that starts to one side starts with another slowness.
    faster = _solution(state, tracer.DX, times(x.slowness, x.pace))
    a = plus_times(_solution(state, tracer.MOVED_DX, x.sides[0]), faster, dot(x.force, x.sides[0]))
    b = plus_times(_solution(state, tracer.MOVED_DX, x.sides[1]), faster, dot(x.force, x.sides[1]))
    clipped, area = _inverse(q2, floor * sigma)
    at_x = _product(clipped, _parts(s.duals, a, b))

    p, q = _turned(times(x.slowness, -1.0), turn), _turned(s.slowness, turn)
    e1, e2, f1, f2 = (
        _turned(x.duals[0], turn),
        _turned(x.duals[1], turn),
        _turned(s.duals[0], turn),
        _turned(s.duals[1], turn),
    )
    record[TIME] = time
    put_triple(record, PHI_X, times(p, time))
    put_triple(record, PHI_S, times(q, time))
    _put_hessian(record, XX, time, x, -1.0, turn, at_x)
    _put_hessian(record, SS, time, s, 1.0, turn, _product(p2, clipped))
    for i in range(3):
        row = plus_times(times(q, p[i]), f1, -time * (e1[i] * clipped[0] + e2[i] * clipped[2]))
        put_triple(record, XS + 3 * i, plus_times(row, f2, -time * (e1[i] * clipped[1] + e2[i] * clipped[3])))
    record[AMPLITUDE] = 1 / (4 * math.pi * math.sqrt(area * x.flux * s.flux))
    record[SIGMA], record[SIDEWAYS], record[BLUR] = sigma, 0.0, 0.0
    record[TRUST] = min(1.0, sigma * sigma / (area * _SHADOW**2))
    if len(record) >= LOSSY_RECORD:
        record[LOSS], record[ATTENUATION] = state[tracer.LOSS], start[tracer.ATTENUATION]
    if anisotropic:
        for i in range(ROCK_FIELDS):
            record[ROCK_X + i], record[ROCK_S + i] = start[tracer.ROCK + i], state[tracer.ROCK + i]
        rock = rock_at(start, tracer.ROCK)
        at_x = _product(_parts(x.duals, bent(rock, x.slowness, x.duals[0]), bent(rock, x.slowness, x.duals[1])), at_x)
    slowing = dot(x.force, x.slowness) / dot(x.slowness, x.slowness)
    record[FOCUSING] = (slowing - 0.5 * (at_x[0] + at_x[3])) * x.pace + 1 / time
    return q2[0] * q2[3] - q2[1] * q2[2]


@routine
def write_straight_record(record: Array, x: Triple, station: Triple, velocity: float, attenuation: float) -> None:
    """The same in constant velocity, where Phi = |x - s|^2 / (2 v^2)."""
    apart, square = minus(x, station), 1 / velocity**2
    length = math.sqrt(dot(apart, apart))
    for i in range(RECORD):
        record[i] = 0.0
    record[TIME], record[SIGMA] = length / velocity, length * velocity
    record[AMPLITUDE], record[TRUST] = 1 / (4 * math.pi * length), 1.0
    if len(record) >= LOSSY_RECORD:
        record[LOSS], record[ATTENUATION] = attenuation * length / velocity, attenuation
    put_triple(record, PHI_X, times(apart, square))
    put_triple(record, PHI_S, times(apart, -square))
    for i in range(3):
        own = i * (7 - i) // 2
        record[XX + own] = record[SS + own] = square
        record[XS + 4 * i] = -square
