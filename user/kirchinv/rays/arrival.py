"""One arrival between a point x and a station s, with what is needed to carry it to their neighbours.

A record holds the second-order expansion of Phi = T^2/2 in both ends, which is exact in constant velocity
(Vanelle and Gajewski, 2002). With the ray-centred propagator Q1, Q2, P2 from x to s, across the ray,

    T_xx = Q2^-1 Q1,    T_ss = P2 Q2^-1,    T_xs = -Q2^-1,    A = sqrt(v_x v_s / |det Q2|) / (4 pi).
"""

import math

from kirchinv.compute.jit import inline, routine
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
TRUST = _record.field()  # from 1 down to 0 in deep shadow, where dividing by A would only amplify noise
RECORD = _record.size

_SHADOW = 0.45  # of the amplitude in constant velocity

Matrix = tuple[float, float, float, float]


@inline
def symmetric_times(record: Array, at: int, vector: Triple) -> Triple:
    xx, xy, xz = triple(record, at)
    yy, yz, zz = triple(record, at + 3)
    return dot(vector, (xx, xy, xz)), dot(vector, (xy, yy, yz)), dot(vector, (xz, yz, zz))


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


@inline
def _put_hessian(
    record: Array, at: int, time: float, slowness: Triple, force: Triple, basis: tuple[Triple, Triple], m: Matrix
) -> None:
    """Phi'' = p p' + T T'', where T'' is `m` across the ray and follows from the eikonal equation along it."""
    square = dot(slowness, slowness)
    along, mixed = dot(force, slowness) / square, 0.5 * (m[1] + m[2])
    e1, e2 = basis
    for i in range(3):
        for j in range(i, 3):
            across = m[0] * e1[i] * e1[j] + mixed * (e1[i] * e2[j] + e2[i] * e1[j]) + m[3] * e2[i] * e2[j]
            bent = (slowness[i] * force[j] + force[i] * slowness[j] - along * slowness[i] * slowness[j]) / square
            record[at] = slowness[i] * slowness[j] + time * (across + bent)
            at += 1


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
    record: Array, state: Array, takeoff: Triple, start_force: Triple, turn: tuple[float, float], floor: float
) -> float:
    """Fill a record, all but KMAH, from a ray's `state` at the station and its slowness `takeoff` at x.

    The record is turned about the vertical by the angle whose (cos, sin) is `turn`. At a caustic Q2 is singular, so its
    singular values are held above `floor` times their value in constant velocity, sigma. Returns det Q2.
    """
    time, sigma = state[tracer.T] * 1.0, state[tracer.SIGMA] * 1.0
    slowness, force = triple(state, tracer.P), triple(state, tracer.FORCE)
    square_x, square_s = dot(takeoff, takeoff), dot(slowness, slowness)
    e1, e2 = transverse_basis(unit(takeoff))
    f1, f2 = transverse_basis(unit(slowness))
    a, b = _solution(state, tracer.DX, e1), _solution(state, tracer.DX, e2)
    q2 = dot(f1, a), dot(f1, b), dot(f2, a), dot(f2, b)
    # Neighbouring rays are compared on the wavefront, not at equal sigma.
    a = plus_times(_solution(state, tracer.DP, e1), force, -dot(slowness, a) / square_s)
    b = plus_times(_solution(state, tracer.DP, e2), force, -dot(slowness, b) / square_s)
    p2 = dot(f1, a), dot(f1, b), dot(f2, a), dot(f2, b)
    # A ray that starts to one side starts with another slowness.
    faster = _solution(state, tracer.DX, times(takeoff, 1 / square_x))
    a = plus_times(_solution(state, tracer.MOVED_DX, e1), faster, dot(start_force, e1))
    b = plus_times(_solution(state, tracer.MOVED_DX, e2), faster, dot(start_force, e2))
    q1 = dot(f1, a), dot(f1, b), dot(f2, a), dot(f2, b)
    clipped, area = _inverse(q2, floor * sigma)
    at_x = _product(clipped, q1)

    p, q = _turned(times(takeoff, -1.0), turn), _turned(slowness, turn)
    e1, e2, f1, f2 = _turned(e1, turn), _turned(e2, turn), _turned(f1, turn), _turned(f2, turn)
    record[TIME] = time
    put_triple(record, PHI_X, times(p, time))
    put_triple(record, PHI_S, times(q, time))
    _put_hessian(record, XX, time, p, _turned(start_force, turn), (e1, e2), at_x)
    _put_hessian(record, SS, time, q, _turned(force, turn), (f1, f2), _product(p2, clipped))
    for i in range(3):
        row = plus_times(times(q, p[i]), f1, -time * (e1[i] * clipped[0] + e2[i] * clipped[2]))
        put_triple(record, XS + 3 * i, plus_times(row, f2, -time * (e1[i] * clipped[1] + e2[i] * clipped[3])))
    record[AMPLITUDE] = 1 / (4 * math.pi * math.sqrt(area * math.sqrt(square_x * square_s)))
    record[SIGMA] = sigma
    record[FOCUSING] = (dot(start_force, takeoff) / square_x - 0.5 * (at_x[0] + at_x[3])) / square_x + 1 / time
    record[TRUST] = min(1.0, sigma * sigma / (area * _SHADOW**2))
    return q2[0] * q2[3] - q2[1] * q2[2]


@routine
def write_straight_record(record: Array, x: Triple, station: Triple, velocity: float) -> None:
    """The same in constant velocity, where Phi = |x - s|^2 / (2 v^2)."""
    apart, square = minus(x, station), 1 / velocity**2
    length = math.sqrt(dot(apart, apart))
    for i in range(RECORD):
        record[i] = 0.0
    record[TIME], record[SIGMA] = length / velocity, length * velocity
    record[AMPLITUDE], record[TRUST] = 1 / (4 * math.pi * length), 1.0
    put_triple(record, PHI_X, times(apart, square))
    put_triple(record, PHI_S, times(apart, -square))
    for i in range(3):
        own = i * (7 - i) // 2
        record[XX + own] = record[SS + own] = square
        record[XS + 4 * i] = -square
