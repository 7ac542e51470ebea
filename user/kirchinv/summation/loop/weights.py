"""The weight of a pair of rays at the probes of a tile.

Here g is the sum of the two slowness vectors at the point, A a ray's amplitude, f = cos(b)/v its flux through the
recording surface, and N the change of its slowness vector as its station moves along the path of integration.

What belongs to one ray alone is worked out once for each station, so every weight is a pair of functions: NAME_ray
gives a ray's factor, and NAME_weight what multiplies the two factors. References: Bleistein and Gray (31)-(40);
Khaniani, Margrave and Bancroft (28), (46), (55). docs/methods has the corrections to the printed constants.

In an anisotropic medium f is the flux of energy W through the surface, mu = W . p / |p|^2 is no longer 1, and the
obliquity of a reflection is O = 2 sqrt((Ws . g)(Wr . g)) / |g| instead of |g|. docs/methods/rocks.md derives the
weights.
"""

import math
from typing import NamedTuple

from kirchinv.compute.jit import inline
from kirchinv.compute.simd import Vec, rough_inverse, splat, vmax
from kirchinv.compute.vector_math import (
    Triple,
    clip,
    cross,
    dot,
    plus_times,
    rough_root,
    times,
)
from kirchinv.core.axes import Array
from kirchinv.summation.loop.expansion import (
    AMPLITUDE,
    FLUX,
    ROTATION,
    TURN_X,
    TURN_Y,
    field,
    field_triple,
    put_field,
    put_field_triple,
)
from kirchinv.summation.loop.integrand import (
    AREAL,
    BLEISTEIN,
    BORN,
    DOCHERTY,
    KIRCHHOFF,
    OPENING,
    PLAIN,
    SCHLEICHER,
    Integrand,
)

_LEEWAY = 2.0  # near a caustic the expansion of N can pass through zero, so it stays within this factor of the ray's
_LEAST_TURN = 1e-16  # of |det N|, which is zero for a ray along the surface


class Ray(NamedTuple):
    """One ray at a vector of points."""

    amplitude: Vec  # A
    flux: Vec  # f
    slowness: Vec  # 1 / v
    direction: Triple  # of the slowness vector p
    turn_x: Triple  # N for a station that moves along x
    turn_y: Triple  # and along y
    trust: float  # as arrival.TRUST
    ratio: Vec  # v |p|, which like mu is 1 in an isotropic medium
    along: Vec  # mu


class Pair(NamedTuple):
    """Two rays at a vector of points."""

    table: Array  # Workspace.expansions
    source: int  # where the fields of the source's ray start in the table
    receiver: int
    velocity: Vec  # v
    bisector: Triple  # v g
    square: Vec  # v^2 |g|^2
    leverage: tuple[Vec, Vec]  # how fast g turns with each ray's slowness; 1 is half as fast, as in an isotropic medium


@inline
def is_modeling(integrand: Integrand) -> bool:
    return integrand.weight == KIRCHHOFF or integrand.weight == BORN


@inline
def opening_angle_ray(integrand: Integrand, ray: Ray) -> Vec:
    """A f, with the ray's part of the correction for anisotropy."""
    factor = ray.amplitude * ray.flux
    if not integrand.anisotropic:
        return factor
    if integrand.three_d:
        return factor * ray.along / ray.ratio
    return factor * rough_root(ray.along)


@inline
def opening_angle_weight(integrand: Integrand, pair: Pair) -> Vec:
    """2-D: 16 pi (A f)s (A f)r.    3-D: 64 pi^2 |g| v^2 (A f)s (A f)r, per unit of azimuth."""
    if integrand.three_d:
        return rough_root(pair.square) * pair.velocity * (64 * math.pi**2)
    return splat(16 * math.pi)


@inline
def areal_ray(integrand: Integrand, ray: Ray) -> Vec:
    """sqrt(f), with the ray's part of the correction for anisotropy. coverage.py has the rest of this weight."""
    return rough_root(ray.flux * ray.along / ray.ratio if integrand.anisotropic else ray.flux)


@inline
def bleistein_ray(integrand: Integrand, ray: Ray, table: Array, at: int) -> Vec:
    """1 / A. It also stores N in the table."""
    _store_turns(integrand, ray, 1.0 / (ray.slowness * ray.ratio * (8 * math.pi)), table, at)
    return ray.trust / ray.amplitude


@inline
def bleistein_weight(integrand: Integrand, pair: Pair) -> Vec:
    """2-D: |g x N| / (2 pi |g|^2 As Ar).    3-D: |g . (N1 x N2)| / (4 pi^2 |g|^2 As Ar).    N = Ns + Nr."""
    if integrand.three_d:
        return _determinant(integrand, pair) * pair.velocity * rough_inverse(pair.square) * (1 / (4 * math.pi**2))
    return 2.0 * _rotation(integrand, pair)


@inline
def schleicher_ray(integrand: Integrand, ray: Ray, table: Array, at: int) -> Vec:
    """sqrt(f / |det N|). It also stores N in the table."""
    turn = _store_turns(integrand, ray, 1.0 / ray.ratio, table, at)
    bounded_turn = vmax(abs(turn), _ray_turn(integrand, ray) * (1 / _LEEWAY)) + _LEAST_TURN
    return rough_root(ray.flux * ray.along * ray.ratio / bounded_turn) * ray.trust


@inline
def schleicher_weight(integrand: Integrand, pair: Pair) -> Vec:
    """2 sqrt(fs fr) |det(Ns + Nr)| / sqrt|det Ns det Nr|, with the determinants in the plane normal to g."""
    if integrand.three_d:
        return 4.0 * _determinant(integrand, pair) * rough_inverse(pair.square)
    return 2.0 * _rotation(integrand, pair)


@inline
def docherty_ray(ray: Ray) -> Vec:
    return ray.amplitude * ray.trust


@inline
def docherty_weight(pair: Pair) -> Vec:
    """2 fr Ar / As. A ray's factor is A, so this divides by As twice."""
    source_amplitude = field(pair.table, pair.source, AMPLITUDE)
    return 2.0 * field(pair.table, pair.receiver, FLUX) / (source_amplitude * source_amplitude)


@inline
def kirchhoff_weight(pair: Pair) -> Vec:
    """As Ar |g|. A ray's factor is A."""
    return rough_root(pair.square) / pair.velocity


@inline
def born_weight(pair: Pair) -> Vec:
    """As Ar / v^2. A ray's factor is A."""
    return 1.0 / (pair.velocity * pair.velocity)


@inline
def ray_factor(integrand: Integrand, ray: Ray, table: Array, at: int) -> Vec:
    """The part of the integrand's weight that belongs to one ray, whose fields start at `at` in the table."""
    if integrand.weight == OPENING:
        return opening_angle_ray(integrand, ray)
    if integrand.weight == AREAL:
        return areal_ray(integrand, ray)
    if integrand.weight == BLEISTEIN:
        return bleistein_ray(integrand, ray, table, at)
    if integrand.weight == SCHLEICHER:
        return schleicher_ray(integrand, ray, table, at)
    if integrand.weight == DOCHERTY:
        return docherty_ray(ray)
    return splat(1.0) if integrand.weight == PLAIN else ray.amplitude


@inline
def pair_weight(integrand: Integrand, pair: Pair) -> Vec:
    """The part of the integrand's weight that multiplies the two rays' factors."""
    if integrand.weight == OPENING:
        return opening_angle_weight(integrand, pair)
    if integrand.weight == BLEISTEIN:
        return bleistein_weight(integrand, pair)
    if integrand.weight == SCHLEICHER:
        return schleicher_weight(integrand, pair)
    if integrand.weight == DOCHERTY:
        return docherty_weight(pair)
    if integrand.weight == KIRCHHOFF:
        return kirchhoff_weight(pair)
    return born_weight(pair) if integrand.weight == BORN else splat(1.0)


@inline
def _ray_turn(integrand: Integrand, ray: Ray) -> Vec:
    """|det N| as the amplitude gives it: 8 pi A^2 f |p| mu on a line, and 16 pi^2 A^2 f |p| mu in 3-D."""
    constant = 16 * math.pi**2 if integrand.three_d else 8 * math.pi
    return ray.amplitude * ray.amplitude * ray.flux * (ray.slowness * ray.ratio * ray.along) * constant


@inline
def _store_turns(integrand: Integrand, ray: Ray, scale: Vec, table: Array, at: int) -> Vec:
    """Keep N for the pair, on a line times `scale`. Returns det N across the ray."""
    if integrand.three_d:
        put_field_triple(table, at, TURN_X, ray.turn_x)
        put_field_triple(table, at, TURN_Y, ray.turn_y)
        return dot(ray.direction, cross(ray.turn_x, ray.turn_y))
    most = _ray_turn(integrand, ray) * _LEEWAY
    across = clip(ray.turn_x[0] * ray.direction[2] - ray.turn_x[2] * ray.direction[0], -most, most)
    put_field(table, at, ROTATION, across * scale)
    return across


@inline
def _rotation(integrand: Integrand, pair: Pair) -> Vec:
    """On a line, |Ns + Nr| across the rays, of those stations that move along the path of integration."""
    source = field(pair.table, pair.source, ROTATION) * pair.leverage[0] * integrand.path.source
    receiver = field(pair.table, pair.receiver, ROTATION) * pair.leverage[1] * integrand.path.receiver
    return abs(source + receiver)


@inline
def _path_turn(integrand: Integrand, pair: Pair, turn_field: int) -> Triple:
    """In 3-D, Ns + Nr of those stations that move. `turn_field` is TURN_X or TURN_Y."""
    source = field_triple(pair.table, pair.source, turn_field)
    receiver = field_triple(pair.table, pair.receiver, turn_field)
    return plus_times(times(source, integrand.path.source), receiver, integrand.path.receiver)


@inline
def _determinant(integrand: Integrand, pair: Pair) -> Vec:
    """v |g . (N1 x N2)|, Beylkin's determinant times v."""
    turn_x = _path_turn(integrand, pair, TURN_X)
    turn_y = _path_turn(integrand, pair, TURN_Y)
    return abs(dot(pair.bisector, cross(turn_x, turn_y)))
