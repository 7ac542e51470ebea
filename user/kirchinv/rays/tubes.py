"""Ray tubes: when one is too coarse, and the arrival at a station inside one.

A tube has three corner rays, or two in a plane (the third then repeats the second). Corners are given as the
positions, in the array of samples, where their rays begin.
"""

import math

from kirchinv.core.axes import Array
from kirchinv.parallel.jit import inline, routine
from kirchinv.parallel.simd import lane, load8, store
from kirchinv.parallel.vector_math import Triple, cross, dot, minus, plus, plus_times, put_triple, times, triple, unit
from kirchinv.rays.tracer import DX, KMAH, SAMPLE, SIGMA, P, T, distance, position

Corners = tuple[int, int, int]
_TIME_MISFIT = 0.02  # periods; the error of interpolation is about a tenth of it
_SPREADING_CHANGE = 0.3
_NARROWEST = 0.1  # wavelengths: the waves do not resolve less
# Tubes overlap by these shares, so that no station slips between two that were refined differently.
_OVERLAP_2D, _OVERLAP_3D = 0.02, 0.08


@inline
def width_at(samples: Array, corners: Corners, step: int) -> float:
    a, b, c = (position(samples, corners[0] + step * SAMPLE), position(samples, corners[1] + step * SAMPLE), position(samples, corners[2] + step * SAMPLE))
    return max(distance(a, b), distance(b, c), distance(a, c))


@inline
def _edge_is_coarse(samples: Array, a: int, b: int) -> bool:
    apart = minus(position(samples, b), position(samples, a))
    if dot(apart, apart) < _NARROWEST**2:
        return False
    if samples[a + KMAH] != samples[b + KMAH]:
        return True
    ta, tb = samples[a + T] * 1.0, samples[b + T] * 1.0
    # The trapezoid rule is exact for a quadratic T^2, so what it misses is what the interpolation misses.
    misfit = tb * tb - ta * ta - dot(plus(times(triple(samples, a + P), ta), times(triple(samples, b + P), tb)), apart)
    if abs(misfit) > _TIME_MISFIT * (ta + tb):
        return True
    change = size = load8(samples, a) * 0.0
    for row in range(DX, DX + 24, 8):
        first, second = load8(samples, a + row) / samples[a + SIGMA], load8(samples, b + row) / samples[b + SIGMA]
        change += (first - second) * (first - second)
        size += first * second
    scale = max(1.0, (lane(size, 0) + lane(size, 1) + lane(size, 2)) / 3)
    return lane(change, 0) + lane(change, 1) + lane(change, 2) > _SPREADING_CHANGE**2 * scale


@routine
def is_coarse(samples: Array, corners: Corners, step: int) -> bool:
    for i in range(1 if corners[1] == corners[2] else 3):
        if _edge_is_coarse(samples, corners[i] + step * SAMPLE, corners[(i + 1) % 3] + step * SAMPLE):
            return True
    return False


@inline
def section_at(samples: Array, corners: Corners, step: int) -> tuple[Triple, Triple]:
    """The middle of the tube and its direction there."""
    a, b, c = corners[0] + step * SAMPLE, corners[1] + step * SAMPLE, corners[2] + step * SAMPLE
    third = 0.0 if b == c else 1.0
    middle = times(plus_times(plus(position(samples, a), position(samples, b)), position(samples, c), third), 1 / (2 + third))
    return middle, unit(plus_times(plus(triple(samples, a + P), triple(samples, b + P)), triple(samples, c + P), third))


@inline
def _crossing(samples: Array, ray: int, step: int, steps: int, station: Triple, normal: Triple) -> tuple[int, float, Triple]:
    """Where a ray meets the plane through the station: the sample before, the fraction to the next, and the point."""
    at, fraction, point = ray, 0.0, station
    for _ in range(2):
        at = ray + step * SAMPLE
        before, chord = position(samples, at), minus(position(samples, at + SAMPLE), position(samples, at))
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
    a, b = _crossing(samples, corners[0], step, steps, station, normal), _crossing(samples, corners[1], step, steps, station, normal)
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
    for i in range(SAMPLE):
        state[i] = 0.0
    square, heaviest, nearest, least, most = 0.0, -1.0, 0.0, 1e9, 0.0
    for corner in range(2 if planar else 3):
        first, fraction, _ = (a, b, c)[corner]
        for side in range(2):
            at, weight = first + side * SAMPLE, weights[corner] * (fraction if side else 1 - fraction)
            time, p, kmah = samples[at + T] * 1.0, triple(samples, at + P), samples[at + KMAH] * 1.0
            square += weight * time * (time + dot(p, minus(station, position(samples, at))))
            slowness = plus_times(slowness, p, weight * time)
            takeoff = plus_times(takeoff, triple(samples, corners[corner] + P), weight * time)
            for i in range(0, SAMPLE, 8):
                store(state, i, load8(state, i) + load8(samples, at + i) * weight)
            least, most = min(least, kmah), max(most, kmah)
            if weight > heaviest:
                heaviest, nearest = weight, kmah
    if not (square > 0 and state[T] > 0):
        return False, takeoff, takeoff
    stretch = math.sqrt(square) / state[T]
    state[T] *= stretch
    state[SIGMA] *= stretch
    for i in range(3):
        for j in range(3):
            state[DX + 8 * i + j] *= stretch
    put_triple(state, P, times(slowness, 1 / state[T]))
    start = triple(samples, corners[0] + P)
    return True, times(unit(takeoff), math.sqrt(dot(start, start))), (nearest, least, most)
