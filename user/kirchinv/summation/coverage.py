"""The azimuths that a 3-D survey covers at a tile, for each dip and opening angle.

Bleistein and Gray (22) divide by the range Psi of covered azimuths. Since dOmega_s dOmega_r = 2 sin(2 theta) dtheta
dpsi dOmega_nu, a histogram of the left side over theta and the dip nu gives 2 sin(2 theta) Psi, whatever the geometry.
"""

import math
from typing import NamedTuple

from kirchinv.compute.jit import inline
from kirchinv.compute.vector_math import Triple
from kirchinv.core.axes import Array
from kirchinv.summation.binning import Trapezoid, share
from kirchinv.summation.integrand import Bins

DIPS = 23  # nodes along each horizontal direction cosine
FINEST_DIP_STEP = 2 / (DIPS - 3)
COARSEST_DIP_STEP = 0.5  # five nodes then span all dips
PADDING = 4  # bins on either side of the angle axis

Place = tuple[int, int, float, float]  # the node before a dip along y and x, and the fractions to the next
_LEAST_HITS = 0.3  # of those expected: a bin that a narrow survey barely reaches is not raised further


class Lit(NamedTuple):
    """A pair's place in a tile's table, and its azimuth_range there; 0 if the sum is not normalised."""

    table: Array
    place: Place
    covered: float


@inline
def sector_of(sectors: int, apart: Triple, normal: Triple) -> int:
    """The sector of the azimuth from source to receiver, seen with the reflector turned horizontal."""
    tilt = apart[2] / (1 + normal[2])
    azimuth = math.atan2(apart[1] - tilt * normal[1], apart[0] - tilt * normal[0])
    return math.floor(azimuth * sectors / math.pi + 0.5) % sectors


@inline
def dip_place(normal: Triple, step: float) -> Place:
    x, y = normal[0] / step + (DIPS - 1) // 2, normal[1] / step + (DIPS - 1) // 2
    return int(y), int(x), y - int(y), x - int(x)


@inline
def count_pair(table: Array, bins: Bins, place: Place, position: float, kernel: Trapezoid, density: float) -> None:
    iy, ix, fy, fx = place
    first = max(math.floor(position - kernel.half) + 1, -PADDING)
    for k in range(first, min(math.ceil(position + kernel.half), bins.count + PADDING)):
        part = density * (share(kernel, position - k) + share(kernel, -position - 2 * bins.origin / bins.step - k))
        table[iy, ix, k + PADDING] += part * (1 - fy) * (1 - fx)
        table[iy, ix + 1, k + PADDING] += part * (1 - fy) * fx
        table[iy + 1, ix, k + PADDING] += part * fy * (1 - fx)
        table[iy + 1, ix + 1, k + PADDING] += part * fy * fx


@inline
def _hits(table: Array, place: Place, k: int) -> float:
    iy, ix, fy, fx = place
    near = table[iy, ix, k + PADDING] * (1 - fx) + table[iy, ix + 1, k + PADDING] * fx
    return near * (1 - fy) + (table[iy + 1, ix, k + PADDING] * (1 - fx) + table[iy + 1, ix + 1, k + PADDING] * fx) * fy


@inline
def ring(bins: Bins, k: float) -> float:
    """sin(2 theta) at a bin, or near zero its mean over the bin. A Pade form, since this is in the inner loop."""
    x = max(abs(bins.origin + k * bins.step), bins.step / 3) * (2 / math.pi)
    u = max(x * (1 - x), 1e-3)
    return 16 * u / (5 - 4 * u)


@inline
def azimuth_range(table: Array, bins: Bins, place: Place, position: float) -> float:
    """2 Psi times the bin width, at a pair's own angle."""
    clipped = min(max(position, -PADDING), bins.count + PADDING - 1.001)
    k = math.floor(clipped)
    return _hits(table, place, k) / ring(bins, k) * (k + 1 - clipped) + _hits(table, place, k + 1) / ring(
        bins, k + 1
    ) * (clipped - k)


@inline
def is_near_normal(bins: Bins, k: int, kernel: Trapezoid) -> bool:
    return bins.origin / bins.step + k < 2 * kernel.half


@inline
def narrowness(table: Array, bins: Bins, place: Place, kernel: Trapezoid) -> float:
    """1 if Psi falls as 1/theta near normal incidence, as under a single cable, and 0 if it is constant."""
    zero = -bins.origin / bins.step
    near, far = (
        azimuth_range(table, bins, place, zero + kernel.half),
        azimuth_range(table, bins, place, zero + 2 * kernel.half),
    )
    return min(max(near / (far + 1e-30) - 1, 0.0), 1.0)


@inline
def bin_gain(table: Array, bins: Bins, place: Place, k: int, kernel: Trapezoid, covered: float) -> float:
    """1 / (2 sin(2 theta) Psi dtheta) for bin k.

    Psi belongs to a trace's offset, so it is taken at the pair's own angle and holds across the tile. Near normal
    incidence, where Psi may be singular, the bin's own count is used.
    """
    expected = covered * ring(bins, k)
    if is_near_normal(bins, k, kernel):
        expected = max(_hits(table, place, k), _LEAST_HITS * expected)
    return 1 / expected if expected > 0 else 0.0
