"""Elementary functions of SIMD vectors, and algebra on 3-tuples of scalars or of vectors."""

import math
from typing import Any

from kirchinv.parallel.jit import inline
from kirchinv.parallel.simd import Vec, vmax, vmin, vsqrt, where_less

Triple = tuple[Any, Any, Any]


@inline
def clip(x: Vec, low: Any, high: Any) -> Vec:
    """Gives `low` for NaN, so that an index made from it is always safe."""
    return vmin(vmax(x, low), high)


@inline
def smooth_step(x: Vec) -> Vec:
    """0 below 0, 1 above 1, and a cubic between."""
    u = clip(x, 0.0, 1.0)
    return u * u * (3.0 - 2.0 * u)


@inline
def arccos(x: Vec) -> Vec:
    """For 0 <= x <= 1, within 7e-5 (Abramowitz and Stegun, 4.4.45)."""
    return vsqrt(vmax(1.0 - x, 0.0)) * (1.5707288 + x * (-0.2121144 + x * (0.0742610 - 0.0187293 * x)))


@inline
def arctan2(y: Vec, x: Vec) -> Vec:
    """Within 1e-5 (Abramowitz and Stegun, 4.4.47)."""
    t = vmin(abs(x), abs(y)) / vmax(vmax(abs(x), abs(y)), 1e-20)
    s = t * t
    angle = t * (0.9998660 + s * (-0.3302995 + s * (0.1801410 + s * (-0.0851330 + 0.0208351 * s))))
    angle = where_less(abs(x), abs(y), math.pi / 2 - angle, angle)
    angle = where_less(x, 0.0, math.pi - angle, angle)
    return where_less(y, 0.0, -angle, angle)


@inline
def dot(a: Triple, b: Triple) -> Any:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inline
def cross(a: Triple, b: Triple) -> Triple:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@inline
def plus(a: Triple, b: Triple) -> Triple:
    return a[0] + b[0], a[1] + b[1], a[2] + b[2]


@inline
def minus(a: Triple, b: Triple) -> Triple:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@inline
def times(a: Triple, factor: Any) -> Triple:
    return a[0] * factor, a[1] * factor, a[2] * factor


@inline
def plus_times(a: Triple, b: Triple, factor: Any) -> Triple:
    return a[0] + b[0] * factor, a[1] + b[1] * factor, a[2] + b[2] * factor


@inline
def unit(a: Triple) -> Triple:
    return times(a, 1.0 / math.sqrt(dot(a, a) + 1e-30))


@inline
def triple(array: Any, at: int) -> Triple:
    """Three consecutive elements, as float64."""
    return array[at] * 1.0, array[at + 1] * 1.0, array[at + 2] * 1.0


@inline
def put_triple(array: Any, at: int, a: Triple) -> None:
    array[at], array[at + 1], array[at + 2] = a


@inline
def transverse_basis(direction: Triple) -> tuple[Triple, Triple]:
    """Unit vectors e1, e2 with e1 x e2 = direction; e2 is the y axis for any direction in the x-z plane."""
    if abs(direction[1]) < 0.9:
        first = unit(cross((0.0, 1.0, 0.0), direction))
    else:
        first = unit(cross((1.0, 0.0, 0.0), direction))
    return first, cross(direction, first)


@inline
def distance(a: Triple, b: Triple) -> float:
    return math.sqrt((a[0] - b[0]) ** 2 + (a[1] - b[1]) ** 2 + (a[2] - b[2]) ** 2)
