"""Sharing the samples of a tile among angle bins.

The delta function of opening angle becomes a trapezoid: a box one bin wide (wider if the survey is coarser than that),
convolved with one as wide as a whole number of the survey's own steps in angle. Its shares then add to one over the
traces, so discrete offsets cause no ripple in R. A trace beside a gap stands for more offsets than its own, so its
trapezoid is widened and moved to cover them.
"""

import math
from typing import NamedTuple

from kirchinv.compute.jit import inline
from kirchinv.compute.simd import LANES, Vec, highest, load, lowest, splat, store, vmax, vmin, vsqrt
from kirchinv.compute.vector_math import arccos, arctan2, clip, dot, minus, plus, plus_times, times
from kirchinv.core.axes import Array
from kirchinv.summation.expansion import ANGLE, DIRECTION, SLOWNESS, field, field_triple
from kirchinv.summation.integrand import COORDINATES, DIP, SIGNED_ANGLE, VALUES, Bins, Integrand


class Trapezoid(NamedTuple):
    """In bins."""

    half: float  # of its base
    height: float
    gain: float  # 1 / its area


@inline
def share(kernel: Trapezoid, distance: float) -> float:
    return min(max(kernel.half - abs(distance), 0.0), kernel.height) * kernel.gain


@inline
def _angle(integrand: Integrand, table: Array, s: int, r: int) -> Vec:
    if integrand.anisotropic and integrand.bins.kind == DIP:
        g = times(field_triple(table, s, DIRECTION), field(table, s + table.shape[2], SLOWNESS))
        g = plus_times(g, field_triple(table, r, DIRECTION), field(table, r + table.shape[2], SLOWNESS))
        return -arctan2(g[0], g[2])
    if integrand.three_d:
        source, receiver = field_triple(table, s, DIRECTION), field_triple(table, r, DIRECTION)
        if integrand.bins.kind == DIP:
            g = plus(source, receiver)
            return -arctan2(g[0], g[2])
        apart = minus(source, receiver)
        return math.pi / 2 - arccos(0.5 * vsqrt(dot(apart, apart)))
    if integrand.bins.kind == DIP:
        return -0.5 * (field(table, s, ANGLE) + field(table, r, ANGLE))
    angle = 0.5 * (field(table, s, ANGLE) - field(table, r, ANGLE))
    return angle if integrand.bins.kind == SIGNED_ANGLE else abs(angle)


@inline
def fill_coordinates(
    integrand: Integrand, table: Array, s: int, r: int, shift: float, points: Array
) -> tuple[float, float]:
    """Each point's position on the axis, in bins; returns the least and the greatest."""
    bins, n = integrand.bins, points.shape[1]
    low, high = splat(1e6), splat(-1e6)
    for i in range(0, n, LANES):
        position = _angle(integrand, table, s, r) * (1 / bins.step) + (shift - bins.origin / bins.step)
        s, r = s + table.shape[2], r + table.shape[2]
        if bins.clamped:
            position = clip(position, 0.0, bins.count - 1)
        store(points, COORDINATES * n + i, position)
        low, high = vmin(position, low), vmax(position, high)
    return lowest(low), highest(high)


@inline
def bin_range(bins: Bins, kernel: Trapezoid, low: float, high: float) -> tuple[int, int]:
    return max(math.floor(low - kernel.half) + 1, 0), min(math.ceil(high + kernel.half), bins.count)


@inline
def deposit(points: Array, kernel: Trapezoid, centre: float, count: int, gain: float, image: Array, at: int) -> None:
    """Add their shares of the values to `count` bins, of which the first is at `centre`."""
    n = points.shape[1]
    half, height, middle, scale = splat(kernel.half), splat(kernel.height), splat(centre), splat(kernel.gain * gain)
    for i in range(at, at + n, LANES):
        away, value = load(points, COORDINATES * n - at + i) - middle, load(points, VALUES * n - at + i) * scale
        place, end = i, i + count * n
        while place < end:
            store(image, place, load(image, place) + clip(half - abs(away), 0.0, height) * value)
            away, place = away - 1.0, place + n


@inline
def collect(points: Array, kernel: Trapezoid, centre: float, image: Array, at: int) -> None:
    """The adjoint of `deposit`."""
    n = points.shape[1]
    for i in range(0, n, LANES):
        part = clip(kernel.half - abs(load(points, COORDINATES * n + i) - centre), 0.0, kernel.height) * kernel.gain
        store(points, VALUES * n + i, load(points, VALUES * n + i) + part * load(image, at + i))
