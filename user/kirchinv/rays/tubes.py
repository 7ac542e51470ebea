"""Ray tubes: when one is too coarse, and the arrival at a station inside one.

A tube has three corner rays, or two in a plane (the third then repeats the second). Corners are given as the
positions, in the array of samples, where their rays begin.
"""

import math

from kirchinv.compute.jit import inline, routine
from kirchinv.compute.vector_math import (
    Triple,
    cross,
    distance,
    dot,
    minus,
    plus,
    plus_times,
    put_triple,
    times,
    unit,
)
from kirchinv.core.axes import Array
from kirchinv.rays.tracer import DX, HEADING, KMAH, LOSS, MOVED_DP, MOVED_DX, SIGMA, STEP, P, T, X, value, vector

Corners = tuple[int, int, int]
_TIME_MISFIT = 0.02  # periods; the error of interpolation is about a tenth of it
_SPREADING_CHANGE = 0.3
_NARROWEST = 0.1  # wavelengths: the waves do not resolve less
# Tubes overlap by these shares, so that no station slips between two that were refined differently.
_OVERLAP_2D, _OVERLAP_3D = 0.02, 0.08


@inline
def position(samples: Array, at: int) -> Triple:
    return vector(samples, at, X)


@inline
def width_at(samples: Array, corners: Corners, step: int) -> float:
    a, b, c = (
        position(samples, corners[0] + step * STEP),
        position(samples, corners[1] + step * STEP),
        position(samples, corners[2] + step * STEP),
    )
    return max(distance(a, b), distance(b, c), distance(a, c))


@inline
def _edge_is_coarse(samples: Array, a: int, b: int) -> bool:
    apart = minus(position(samples, b), position(samples, a))
    if dot(apart, apart) < _NARROWEST**2:
        return False
    if value(samples, a, KMAH) != value(samples, b, KMAH):
        return True
    ta, tb = value(samples, a, T), value(samples, b, T)
    # The trapezoid rule is exact for a quadratic T^2, so what it misses is what the interpolation misses.
    misfit = tb * tb - ta * ta - dot(plus(times(vector(samples, a, P), ta), times(vector(samples, b, P), tb)), apart)
    if abs(misfit) > _TIME_MISFIT * (ta + tb):
        return True
    change = size = 0.0
    over_a, over_b = 1 / value(samples, a, SIGMA), 1 / value(samples, b, SIGMA)
    for field in range(DX, MOVED_DX):
        first, second = value(samples, a, field) * over_a, value(samples, b, field) * over_b
        change, size = change + (first - second) ** 2, size + first * second
    return change > _SPREADING_CHANGE**2 * max(1.0, size / 3)


@routine
def is_coarse(samples: Array, corners: Corners, step: int) -> bool:
    for i in range(1 if corners[1] == corners[2] else 3):
        if _edge_is_coarse(samples, corners[i] + step * STEP, corners[(i + 1) % 3] + step * STEP):
            return True
    return False


@inline
def section_at(samples: Array, corners: Corners, step: int, fields: int) -> tuple[Triple, Triple]:
    """The middle of the tube and its direction there, for samples of so many fields."""
    along = HEADING if fields > HEADING else P
    a, b, c = corners[0] + step * STEP, corners[1] + step * STEP, corners[2] + step * STEP
    third = 0.0 if b == c else 1.0
    middle = times(
        plus_times(plus(position(samples, a), position(samples, b)), position(samples, c), third), 1 / (2 + third)
    )
    return middle, unit(
        plus_times(plus(vector(samples, a, along), vector(samples, b, along)), vector(samples, c, along), third)
    )


@inline
def _crossing(
    samples: Array, ray: int, step: int, steps: int, station: Triple, normal: Triple
) -> tuple[int, float, Triple]:
    """Where a ray meets the plane through the station: the sample before, the fraction to the next, and the point."""
    at, fraction, point = ray, 0.0, station
    for _ in range(2):
        at = ray + step * STEP
        before, chord = position(samples, at), minus(position(samples, at + STEP), position(samples, at))
        fraction = dot(minus(station, before), normal) / max(dot(chord, normal), 1e-9)
        point = plus_times(before, chord, fraction)
        if -0.2 < fraction < 1.2:
            break
        step = min(max(step + math.floor(min(max(fraction, -9.0), 9.0)), 0), steps - 1)
    return at, fraction, point


@routine
def interpolate(
    samples: Array, corners: Corners, step: int, steps: int, station: Triple, normal: Triple, state: Array
) -> tuple[bool, Triple, Triple]:
    """If the station is in the tube, fill `state` with the ray that hits it; return its take-off slowness and the KMAH
    indices that it may have: that of the nearest corner, and the least and greatest.

    Quantities are interpolated in forms that are linear in constant velocity (T p, sigma/T), so that wide tubes serve
    wherever the medium is simple.
    """
    planar = corners[1] == corners[2]
    a, b = (
        _crossing(samples, corners[0], step, steps, station, normal),
        _crossing(samples, corners[1], step, steps, station, normal),
    )
    c = b if planar else _crossing(samples, corners[2], step, steps, station, normal)
    ab, ac, to = minus(b[2], a[2]), minus(c[2], a[2]), minus(station, a[2])
    if planar:
        wb, wc = dot(to, ab) / dot(ab, ab), 0.0
    else:
        area = dot(cross(ab, ac), normal)
        wb, wc = dot(cross(to, ac), normal) / area, dot(cross(ab, to), normal) / area
    weights, slack = (1 - wb - wc, wb, wc), -_OVERLAP_2D if planar else -_OVERLAP_3D
    takeoff = slowness = 0.0, 0.0, 0.0
    if not (weights[0] >= slack and wb >= slack and wc >= slack and max(abs(a[1]), abs(b[1]), abs(c[1])) < 3):
        return False, takeoff, takeoff
    for i in range(len(state)):
        state[i] = 0.0
    square, heaviest, nearest, least, most = 0.0, -1.0, 0.0, 1e9, 0.0
    for corner in range(2 if planar else 3):
        first, fraction, _ = (a, b, c)[corner]
        for side in range(2):
            at, weight = first + side * STEP, weights[corner] * (fraction if side else 1 - fraction)
            time, p, kmah = value(samples, at, T), vector(samples, at, P), value(samples, at, KMAH)
            square += weight * time * (time + dot(p, minus(station, position(samples, at))))
            slowness = plus_times(slowness, p, weight * time)
            takeoff = plus_times(takeoff, vector(samples, corners[corner], P), weight * time)
            for i in range(MOVED_DP):
                state[i] += value(samples, at, i) * weight
            for i in range(LOSS, len(state)):
                state[i] += value(samples, at, i) * weight
            least, most = min(least, kmah), max(most, kmah)
            if weight > heaviest:
                heaviest, nearest = weight, kmah
    if not (square > 0 and state[T] > 0):
        return False, takeoff, takeoff
    stretch = math.sqrt(square) / state[T]
    state[T] *= stretch
    state[SIGMA] *= stretch
    if len(state) > LOSS:
        state[LOSS] *= stretch
    for i in range(DX, MOVED_DX):
        state[i] *= stretch
    put_triple(state, P, times(slowness, 1 / state[T]))
    start = vector(samples, corners[0], P)
    return True, times(unit(takeoff), math.sqrt(dot(start, start))), (nearest, least, most)
