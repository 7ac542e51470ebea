"""The weight of a pair of rays at the points of a tile.

With g the sum of the two slowness vectors at the point, A the ray amplitudes, f = cos(b)/v the slowness through the
recording surface, and N the change of a slowness vector as its station moves along the path of integration:

    opening angle   2-D: 16 pi (A f)s (A f)r          3-D: 64 pi^2 |g| v^2 (A f)s (A f)r, over the azimuth coverage
    Bleistein       2-D: |g x N| / (2 pi |g|^2 As Ar) 3-D: |g . (N1 x N2)| / (4 pi^2 |g|^2 As Ar),   N = Ns + Nr
    Schleicher      2 sqrt(fs fr) |det(Ns + Nr)| / sqrt|det Ns det Nr|,   determinants in the plane normal to g
    Docherty        2 fr Ar / As
    Kirchhoff       As Ar |g|                         Born: As Ar / v^2

References: Bleistein and Gray (31)-(40); Khaniani, Margrave and Bancroft (28), (46), (55). docs/methods has the
corrections to the printed constants.
"""

import math

from kirchinv.core.axes import Array
from kirchinv.parallel.jit import inline
from kirchinv.parallel.simd import LANES, Vec, load, store, vmax, vsqrt
from kirchinv.parallel.vector_math import Triple, cross, dot, plus, plus_times, smooth_step, times
from kirchinv.summation import recipe as kinds
from kirchinv.summation.recipe import Recipe, Tiles
from kirchinv.summation.rows import AMPLITUDE, DIRECTION, FACTOR, FLUX, SIGMA, TURN, field, field_triple

_LIT = 1 - math.cos(math.radians(12))  # illumination is averaged over this cone of dips
_LIT_2D, _LIT_3D = 4 / 3 * math.sqrt(2 * _LIT), math.pi * _LIT  # the integrals of its window
_NEAR_NORMAL = 0.1  # sin(2 theta) below which azimuth is taken to have no meaning


@inline
def _bisector(recipe: Recipe, rows: Array, s: int, r: int, n: int) -> tuple[Triple, Vec]:
    """The sum of the two unit directions, and its squared length 4 cos^2(theta)."""
    g = plus(field_triple(rows, s, DIRECTION, n), field_triple(rows, r, DIRECTION, n))
    return g, (dot(g, g) if recipe.three_d else g[0] * g[0] + g[2] * g[2]) + 1e-12


@inline
def _determinants(recipe: Recipe, rows: Array, s: int, r: int, n: int, g: Triple) -> Triple:
    """g . (N1 x N2), or g x N in a plane, for the pair, for the source alone and for the receiver alone."""
    source, receiver = field_triple(rows, s, TURN, n), field_triple(rows, r, TURN, n)
    path = recipe.path
    if not recipe.three_d:
        own_s, own_r = g[0] * source[2] - g[2] * source[0], g[0] * receiver[2] - g[2] * receiver[0]
        return own_s * path.source + own_r * path.receiver, own_s, own_r
    source_y, receiver_y = field_triple(rows, s, TURN + 3, n), field_triple(rows, r, TURN + 3, n)
    both = plus_times(times(source, path.source), receiver, path.receiver)
    both_y = plus_times(times(source_y, path.source), receiver_y, path.receiver)
    return dot(g, cross(both, both_y)), dot(g, cross(source, source_y)), dot(g, cross(receiver, receiver_y))


@inline
def _method_weight(recipe: Recipe, rows: Array, s: int, r: int, n: int, v: Vec, g: Triple, square: Vec) -> Vec:
    """What multiplies the two rays' own factors."""
    if recipe.weight == kinds.SCHLEICHER:
        pair, source, receiver = _determinants(recipe, rows, s, r, n, g)
        return 2.0 * abs(pair) / vsqrt(abs(source * receiver) + 1e-24)
    if recipe.weight == kinds.BLEISTEIN:
        pair = _determinants(recipe, rows, s, r, n, g)[0]
        return abs(pair) * v / square * (1 / (4 * math.pi**2) if recipe.three_d else 1 / (2 * math.pi))
    if recipe.weight == kinds.DOCHERTY:
        incident = field(rows, s, AMPLITUDE, n)
        return 2.0 * field(rows, r, FLUX, n) / (incident * incident)
    if recipe.weight == kinds.KIRCHHOFF:
        return vsqrt(square) / v
    if recipe.weight == kinds.BORN:
        return 1.0 / (v * v)
    if recipe.weight == kinds.OPENING and recipe.three_d:
        return vsqrt(square) * v * (64 * math.pi**2)
    return v * 0.0 + (16 * math.pi if recipe.weight == kinds.OPENING else 1.0)


@inline
def _output_factor(recipe: Recipe, rows: Array, s: int, r: int, n: int, v: Vec, g: Triple, square: Vec) -> Vec:
    if recipe.factor == kinds.BETA:
        return vsqrt(square) / v
    if recipe.factor == kinds.PERTURBATION:
        return -square
    # Undo the division by the amplitudes, which leaves the measure of dip, and average that near one dip.
    length = vsqrt(square)
    window = vmax(1.0 - (1.0 - dot(g, recipe.normal) / length) / _LIT, 0.0)
    window *= field(rows, s, AMPLITUDE, n) * field(rows, r, AMPLITUDE, n)
    return window * v / length * (4 * math.pi**2 / _LIT_3D) if recipe.three_d else window * (2 * math.pi / _LIT_2D)


@inline
def fill_weights(
    recipe: Recipe, tiles: Tiles, tile: int, rows: Array, source: int, receiver: int, scale: float, tapered: bool, cosine: float, out: Array
) -> None:
    """out[0] gets `scale` times the weight of each point. `cosine` is cos(theta) at the tile's centre."""
    n = tiles.offsets.shape[1]
    simplest = recipe.weight == kinds.OPENING and not (recipe.three_d or tapered or recipe.factor)
    for i in range(0, n, LANES):
        s, r = source + i, receiver + i
        weight = field(rows, s, FACTOR, n) * field(rows, r, FACTOR, n)
        if recipe.out_of_plane:
            spreading = vsqrt((field(rows, s, SIGMA, n) + field(rows, r, SIGMA, n)) * (2 * math.pi))
            weight = weight * spreading if recipe.out_of_plane > 0 else weight / spreading
        if simplest:
            store(out, i, weight * (16 * math.pi * scale))
            continue
        v = load(tiles.velocity, tile * n + i)
        g, square = _bisector(recipe, rows, s, r, n)
        weight *= _method_weight(recipe, rows, s, r, n, v, g, square)
        if recipe.factor:
            weight *= _output_factor(recipe, rows, s, r, n, v, g, square)
        if recipe.counted and recipe.three_d:
            # The measure was found at the centre; the Jacobian that carries it here holds sin(2 theta) too.
            at_centre = 4 * cosine**2 * (1 - cosine**2) + _NEAR_NORMAL**2
            weight *= vsqrt(at_centre / (abs(square * (1.0 - 0.25 * square)) + _NEAR_NORMAL**2))
        if tapered:
            length = vsqrt(square)
            weight *= smooth_step((g[2] / length - recipe.dip_taper[0]) * recipe.dip_taper[1])
            weight *= smooth_step((0.5 * length - recipe.angle_taper[0]) * recipe.angle_taper[1])
        store(out, i, weight * scale)
