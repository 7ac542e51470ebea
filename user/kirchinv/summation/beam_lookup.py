"""Summing the Gaussian beams of one beam centre at the points of a tile.

Near a centre the two-way time is T + p0 u + u H u/2 in the midpoint distance u. With the data's local slant stack
D(p, omega), its window exp(-omega e_d u^2/2) and the beam's own exp(-omega e u^2/2), the integral over u is

    sqrt(det(e_d + e) / det(e + i H)) (omega/2 pi)^n Int dp D(p) exp(-i omega T) exp(-omega d (e + i H)^-1 d / 2),

d = p - p0: a beam for each p, with a complex time and a complex amplitude. docs/methods/beams.md derives it.
"""

import math
from typing import NamedTuple

from kirchinv.core.axes import Array
from kirchinv.parallel.jit import inline, routine
from kirchinv.parallel.simd import (
    LANES,
    Vec,
    gather4,
    highest,
    load,
    lowest,
    splat,
    store,
    vfloor,
    vmax,
    vsqrt,
    where_less,
)
from kirchinv.parallel.vector_math import clip, decay
from kirchinv.summation import rows
from kirchinv.summation.binning import VALUES, WEIGHTS
from kirchinv.summation.recipe import Recipe, Workspace
from kirchinv.summation.rows import CURVATURE, SLOPE, TIME, field

OMEGA = 2 * math.pi  # the dominant frequency, in a Frame
# The imaginary time y damps by exp(-omega y). Stacks are kept for three values of OMEGA y, used below these bounds;
# the small remainder is applied at the dominant frequency.
DAMPINGS, _BOUNDS, _CUTOFF = (0.06, 0.65, 2.0), (0.3, 1.2), 4.5
FRESNEL_RANGE = (0.6, 2.5)  # how far the beam's e may follow the Fresnel zone away from the data's
BLOCK = 8  # samples that share a flag in Beams.loud

Complex = tuple[Vec, Vec]


class Beams(NamedTuple):
    samples: Array  # (stacks, dampings, times, 2): analytic slant stacks
    stacks: Array  # (centres, py, px): the number of each stack, or -1 if it is empty
    loud: Array  # (stacks, blocks of time): whether it is worth reading
    start: float
    rate: float
    slowness_step: float  # the slownesses are centred on zero
    narrowness: float  # e_d
    fresnel: bool


@inline
def _times(a: Complex, b: Complex) -> Complex:
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


@inline
def _reciprocal(a: Complex) -> Complex:
    inverse = 1.0 / (a[0] * a[0] + a[1] * a[1])
    return a[0] * inverse, -a[1] * inverse


@inline
def _root(a: Complex) -> Complex:
    size = vsqrt(a[0] * a[0] + a[1] * a[1])
    imaginary = vsqrt(vmax(0.5 * (size - a[0]), 0.0))
    return vsqrt(vmax(0.5 * (size + a[0]), 0.0)), where_less(a[1], 0.0, -imaginary, imaginary)


@inline
def _narrowness(beams: Beams, s: Array, r: Array, velocity: float) -> float:
    """e = H_P / pi puts the beam's 1/e half-width at the radius 1/sqrt(f H_P) of the projected Fresnel zone."""
    if not beams.fresnel:
        return beams.narrowness
    projected = (s[rows.AT_RATE] + r[rows.AT_RATE]) ** 2 / (
        velocity**2 * abs(s[rows.AT_FOCUS] + r[rows.AT_FOCUS]) + 1e-20
    )
    return min(max(projected / math.pi, FRESNEL_RANGE[0] * beams.narrowness), FRESNEL_RANGE[1] * beams.narrowness)


@inline
def _slowness_range(slope: Vec, variance: Vec, count: int, step: float) -> tuple[int, int]:
    reach, middle = vsqrt(variance * (2 * _CUTOFF / OMEGA)), 0.5 * (count - 1)
    low, high = (
        clip((slope - reach) / step + middle, 0.0, count),
        clip((slope + reach) / step + middle, -1.0, count - 1),
    )
    return math.ceil(lowest(low)), math.floor(highest(high)) + 1


@inline
def _read(beams: Beams, stack: int, time: Vec, damping: Vec) -> Complex:
    length = beams.samples.shape[2]
    index = clip((time - beams.start) * beams.rate, 0.0, length - 2)
    whole = vfloor(index)
    level = where_less(damping, _BOUNDS[0], 0.0, where_less(damping, _BOUNDS[1], length, 2 * length))
    a, b, c, d = gather4(beams.samples, stack * 6 * length, (whole + level) * 2.0)
    fraction, gain = index - whole, decay(damping)
    return (a + fraction * (c - a)) * gain, (b + fraction * (d - b)) * gain


@routine
def read_beams(
    recipe: Recipe,
    beams: Beams,
    centre: int,
    odd: bool,
    centres: tuple[Array, Array],
    velocity: float,
    work: Workspace,
    source: int,
    receiver: int,
) -> bool:
    """Fill the workspace's values; returns whether any beam was loud."""
    n, table, step = work.points.shape[1], work.rows, beams.slowness_step
    s, r = centres
    e, heard = _narrowness(beams, s, r, velocity), False
    _, count_y, count_x = beams.stacks.shape
    block = int(((s[rows.AT_TIME] + r[rows.AT_TIME]) - beams.start) * beams.rate / BLOCK)
    block = min(max(block, 0), beams.loud.shape[1] - 1)
    for i in range(0, n, LANES):
        a, b = source + i // LANES * table.shape[2], receiver + i // LANES * table.shape[2]
        time = field(table, a, TIME) + field(table, b, TIME)
        slope_x, slope_y = field(table, a, SLOPE) + field(table, b, SLOPE), splat(0.0)
        hxx, zero = field(table, a, CURVATURE) + field(table, b, CURVATURE), splat(0.0)
        if recipe.three_d:
            slope_y = field(table, a, SLOPE + 1) + field(table, b, SLOPE + 1)
            hxy = field(table, a, CURVATURE + 1) + field(table, b, CURVATURE + 1)
            hyy = field(table, a, CURVATURE + 2) + field(table, b, CURVATURE + 2)
            inverse = _reciprocal((e * e - hxx * hyy + hxy * hxy, e * (hxx + hyy)))
            xx, xy, yy = (
                _times((zero + e, hyy), inverse),
                _times((zero, -hxy), inverse),
                _times((zero + e, hxx), inverse),
            )
            cubic, size = (zero, zero), beams.narrowness + e
            rows_y = _slowness_range(slope_y, e + (hyy * hyy + hxy * hxy) / e, count_y, step)
            columns = _slowness_range(slope_x, e + (hxx * hxx + hxy * hxy) / e, count_x, step)
        else:
            inverse = xx = _reciprocal((zero + e, hxx))
            xy = yy = zero, zero
            # The third derivative of each leg's hyperbola, at the complex stationary point u = i d / (e + i H).
            third = field(table, a, SLOPE) * field(table, a, CURVATURE) / field(table, a, TIME)
            third += field(table, b, SLOPE) * field(table, b, CURVATURE) / field(table, b, TIME)
            cubic = _times(_times(_times(inverse, inverse), inverse), (third * -0.5, zero))
            size, rows_y = math.sqrt(beams.narrowness + e), (0, 1)
            columns = _slowness_range(slope_x, e + hxx * hxx / e, count_x, step)
        real = imaginary = zero
        for iy in range(rows_y[0], rows_y[1]):
            dy = (iy - 0.5 * (count_y - 1)) * step - slope_y
            # y + i t = k0 + d (k1 + d (k2 + d k3)) in d = px - p0
            k0, k1 = (0.5 * yy[0] * dy * dy, time + 0.5 * yy[1] * dy * dy), (xy[0] * dy, xy[1] * dy)
            for ix in range(columns[0], columns[1]):
                stack = beams.stacks[centre, iy, ix]
                if stack >= 0 and beams.loud[stack, block]:
                    d, heard = (ix - 0.5 * (count_x - 1)) * step - slope_x, True
                    # Where the cubic term outgrows the quadratic it no longer describes the beam.
                    damping = k0[0] + d * (k1[0] + d * vmax(0.5 * xx[0] + d * cubic[0], 0.25 * xx[0]))
                    value = _read(beams, stack, k0[1] + d * (k1[1] + d * (0.5 * xx[1] + d * cubic[1])), damping * OMEGA)
                    real, imaginary = real + value[0], imaginary + value[1]
        root = _root(inverse)
        value = root[0] * imaginary - root[1] * real if odd else root[0] * real + root[1] * imaginary
        store(work.points, VALUES * n + i, value * load(work.points, WEIGHTS * n + i) * size)
    return heard
