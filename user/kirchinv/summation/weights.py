"""The weight of a pair of rays at the points of a tile.

With g the sum of the two slowness vectors at the point, A the ray amplitudes, f = cos(b)/v the slowness through the
recording surface, and N the change of a slowness vector as its station moves along the path of integration:

    opening angle   2-D: 16 pi (A f)s (A f)r          3-D: 64 pi^2 |g| v^2 (A f)s (A f)r, over the azimuth coverage
    Bleistein       2-D: |g x N| / (2 pi |g|^2 As Ar) 3-D: |g . (N1 x N2)| / (4 pi^2 |g|^2 As Ar),   N = Ns + Nr
    Schleicher      2 sqrt(fs fr) |det(Ns + Nr)| / sqrt|det Ns det Nr|,   determinants in the plane normal to g
    Docherty        2 fr Ar / As
    Kirchhoff       As Ar |g|                         Born: As Ar / v^2

What belongs to one ray alone is prepared in rows.py; in 2-D that leaves the second and third a sum and a product.
References: Bleistein and Gray (31)-(40); Khaniani, Margrave and Bancroft (28), (46), (55). docs/methods has the
corrections to the printed constants.
"""

import math

from kirchinv.core.axes import Array
from kirchinv.parallel.jit import inline, routine
from kirchinv.parallel.simd import LANES, Vec, load, splat, store, vmax, vsqrt
from kirchinv.parallel.vector_math import Triple, cross, dot, plus, plus_times, smooth_step, times
from kirchinv.summation import recipe as kinds
from kirchinv.summation.recipe import Recipe
from kirchinv.summation.rows import (
    AMPLITUDE,
    ANGLE,
    DIRECTION,
    FACTOR,
    FLUX,
    ROTATION,
    SIGMA,
    TURN,
    field,
    field_triple,
)

_LIT = 1 - math.cos(math.radians(12))  # illumination is averaged over this cone of dips
_LIT_2D, _LIT_3D = 4 / 3 * math.sqrt(2 * _LIT), math.pi * _LIT  # the integrals of its window
_NEAR_NORMAL = 0.1  # sin(2 theta) below which azimuth is taken to have no meaning


@inline
def _bisector(recipe: Recipe, rows: Array, s: int, r: int) -> tuple[Triple, Vec]:
    """The sum of the two unit directions, and its squared length 4 cos^2(theta)."""
    g = plus(field_triple(rows, s, DIRECTION), field_triple(rows, r, DIRECTION))
    return g, (dot(g, g) if recipe.three_d else g[0] * g[0] + g[2] * g[2]) + 1e-12


@inline
def _determinant(recipe: Recipe, rows: Array, s: int, r: int, g: Triple) -> Vec:
    """|g . (N1 x N2)|"""
    path = recipe.path
    along_x = plus_times(times(field_triple(rows, s, TURN), path.source), field_triple(rows, r, TURN), path.receiver)
    along_y = plus_times(
        times(field_triple(rows, s, TURN + 3), path.source), field_triple(rows, r, TURN + 3), path.receiver
    )
    return abs(dot(g, cross(along_x, along_y)))


@inline
def _weight_in_space(recipe: Recipe, rows: Array, s: int, r: int, v: Vec, g: Triple, square: Vec) -> Vec:
    """What multiplies the two rays' own factors, for the weights that need the vector g."""
    if recipe.weight == kinds.OPENING:
        return vsqrt(square) * v * (64 * math.pi**2)
    if recipe.weight == kinds.SCHLEICHER:
        return 4.0 * _determinant(recipe, rows, s, r, g) / square
    if recipe.weight == kinds.BLEISTEIN:
        return _determinant(recipe, rows, s, r, g) * v / square * (1 / (4 * math.pi**2))
    return vsqrt(square) / v if recipe.weight == kinds.KIRCHHOFF else 1.0 / (v * v)


@inline
def _output_factor(recipe: Recipe, rows: Array, s: int, r: int, v: Vec, g: Triple, square: Vec) -> Vec:
    if recipe.factor == kinds.BETA:
        return vsqrt(square) / v
    if recipe.factor == kinds.SQUARED:
        return square / (v * v)
    if recipe.factor == kinds.PERTURBATION:
        return -square
    # Undo the division by the amplitudes, which leaves the measure of dip, and average that near one dip.
    length = vsqrt(square)
    window = vmax(1.0 - (1.0 - dot(g, recipe.normal) / length) / _LIT, 0.0)
    window *= field(rows, s, AMPLITUDE) * field(rows, r, AMPLITUDE)
    return window * v / length * (4 * math.pi**2 / _LIT_3D) if recipe.three_d else window * (2 * math.pi / _LIT_2D)


@inline
def _tapers(recipe: Recipe, dip: Vec, angle: Vec) -> Vec:
    return smooth_step((dip - recipe.dip_taper[0]) * recipe.dip_taper[1]) * smooth_step(
        (angle - recipe.angle_taper[0]) * recipe.angle_taper[1]
    )


@routine
def _finish_in_space(
    recipe: Recipe, velocity: Array, tile: int, rows: Array, s: int, r: int, tapered: bool, cosine: float, out: Array
) -> None:
    n = out.shape[1]
    whole = recipe.weight >= kinds.KIRCHHOFF or (recipe.three_d and recipe.weight <= kinds.SCHLEICHER)
    for i in range(0, n, LANES):
        weight, v = load(out, i), load(velocity, tile * n + i)
        g, square = _bisector(recipe, rows, s, r)
        if whole:
            weight *= _weight_in_space(recipe, rows, s, r, v, g, square)
        if recipe.factor:
            weight *= _output_factor(recipe, rows, s, r, v, g, square)
        if recipe.counted and recipe.three_d:
            # The measure was found at the centre; the Jacobian that carries it here holds sin(2 theta) too.
            at_centre = 4 * cosine**2 * (1 - cosine**2) + _NEAR_NORMAL**2
            weight *= vsqrt(at_centre / (abs(square * (1.0 - 0.25 * square)) + _NEAR_NORMAL**2))
        if tapered and recipe.three_d:
            length = vsqrt(square)
            weight *= _tapers(recipe, g[2] / length, 0.5 * length)
        store(out, i, weight)
        s, r = s + rows.shape[2], r + rows.shape[2]


@inline
def fill_weights(
    recipe: Recipe,
    velocity: Array,
    tile: int,
    rows: Array,
    source: int,
    receiver: int,
    scale: float,
    tapered: bool,
    cosine: float,
    out: Array,
) -> None:
    """out[0] gets `scale` times the weight of each point. `cosine` is cos(theta) at the tile's centre."""
    planar = not recipe.three_d
    rotating = planar and (recipe.weight == kinds.BLEISTEIN or recipe.weight == kinds.SCHLEICHER)
    constant = (
        16 * math.pi
        if planar and recipe.weight == kinds.OPENING
        else 2.0
        if rotating or recipe.weight == kinds.DOCHERTY
        else 1.0
    )
    s, r, gain = source, receiver, splat(scale * constant)
    for i in range(0, out.shape[1], LANES):
        weight = field(rows, s, FACTOR) * field(rows, r, FACTOR) * gain
        if rotating:
            weight *= abs(
                field(rows, s, ROTATION) * recipe.path.source + field(rows, r, ROTATION) * recipe.path.receiver
            )
        elif recipe.weight == kinds.DOCHERTY:
            weight *= field(rows, r, FLUX) / (field(rows, s, AMPLITUDE) * field(rows, s, AMPLITUDE))
        if recipe.out_of_plane:
            spreading = vsqrt((field(rows, s, SIGMA) + field(rows, r, SIGMA)) * (2 * math.pi))
            weight = weight * spreading if recipe.out_of_plane > 0 else weight / spreading
        if tapered and planar:
            a, b = field(rows, s, ANGLE), field(rows, r, ANGLE)
            weight *= _tapers(recipe, -0.5 * abs(a + b), -0.5 * abs(a - b))
        store(out, i, weight)
        s, r = s + rows.shape[2], r + rows.shape[2]
    if recipe.three_d or recipe.factor or recipe.weight >= kinds.KIRCHHOFF:
        _finish_in_space(recipe, velocity, tile, rows, source, receiver, tapered, cosine, out)
