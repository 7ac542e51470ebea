"""Weighing a batch of pairs of rays: the formulas of weights.py, times the tapers and the factor of the output."""

import math

from kirchinv.compute.jit import inline, routine
from kirchinv.compute.simd import LANES, Vec, load, rough_inverse_root, splat, store, vmax
from kirchinv.compute.vector_math import (
    Triple,
    dot,
    plus,
    plus_times,
    rough_root,
    smooth_step,
    times,
    triple,
)
from kirchinv.core.axes import Array
from kirchinv.summation.loop.expansion import (
    ALONG,
    AMPLITUDE,
    ANGLE,
    DIRECTION,
    FACTOR,
    FLOW,
    SIGMA,
    SLOWNESS,
    field,
    field_triple,
)
from kirchinv.summation.loop.integrand import (
    AREAL,
    BETA,
    BORN,
    DOCHERTY,
    ILLUMINATION,
    KIRCHHOFF,
    OPENING,
    PERTURBATION,
    PLAIN,
    SQUARED,
    Integrand,
    R,
    Tiles,
    Workspace,
)
from kirchinv.summation.loop.pairs import COSINE, KEPT, SCALE, TAPERED, entry, expansions_of, link
from kirchinv.summation.loop.weights import Pair, is_modeling, pair_weight

LIT_ANGLE = math.radians(12)  # illumination is averaged over the dips within this of the reflector's
_LIT_CONE = 1 - math.cos(LIT_ANGLE)
_LIT_WINDOW_2D = 4 / 3 * math.sqrt(2 * _LIT_CONE)  # the integral of that window over dip
_LIT_WINDOW_3D = math.pi * _LIT_CONE  # and over solid angle
_NEAR_NORMAL = 0.1  # sin(2 theta) below which azimuth is taken to have no meaning
_LEAST_FLOW = 0.1  # of W . g against |g|^2, which is a half in an isotropic medium
_LEAST_SQUARE = 1e-12  # of v^2 |g|^2, which is zero for opposite rays


@inline
def reflector_normal(integrand: Integrand, tiles: Tiles, tile: int) -> Triple:
    """That of the reflector whose illumination is wanted."""
    return triple(tiles.normals[tile], 0) if len(tiles.normals) else integrand.normal


@inline
def _output_factor(integrand: Integrand, pair: Pair, normal: Triple) -> Vec:
    """Integrand.factor, for any but R."""
    velocity = pair.velocity
    length = rough_root(pair.square)
    if integrand.factor == BETA:
        return length / velocity
    if integrand.factor == SQUARED:
        return pair.square / (velocity * velocity)
    if integrand.factor == PERTURBATION:
        return -pair.square
    # Illumination. Undo the division by the amplitudes, which leaves the measure of dip, and average that near one dip.
    cosine_to_normal = dot(pair.bisector, normal) / length
    window = vmax(1.0 - (1.0 - cosine_to_normal) / _LIT_CONE, 0.0)
    window *= field(pair.table, pair.source, AMPLITUDE) * field(pair.table, pair.receiver, AMPLITUDE)
    if integrand.three_d:
        return window * velocity / length * (4 * math.pi**2 / _LIT_WINDOW_3D)
    return window * (2 * math.pi / _LIT_WINDOW_2D)


@inline
def _tapers(integrand: Integrand, dip: Vec, angle: Vec) -> Vec:
    """`dip` and the half opening `angle` are measured as a Taper does."""
    by_dip = smooth_step((dip - integrand.dip_taper.zero) * integrand.dip_taper.steepness)
    by_angle = smooth_step((angle - integrand.angle_taper.zero) * integrand.angle_taper.steepness)
    return by_dip * by_angle


@inline
def _separate_factors(integrand: Integrand, table: Array, source: int, receiver: int, tapered: bool) -> Vec:
    """The product of the two rays' factors; on a line, also the spreading out of its plane and the tapers."""
    weight = field(table, source, FACTOR) * field(table, receiver, FACTOR)
    if integrand.out_of_plane:
        spreading = rough_root((field(table, source, SIGMA) + field(table, receiver, SIGMA)) * (2 * math.pi))
        weight = weight * spreading if integrand.out_of_plane > 0 else weight / spreading
    if tapered and not integrand.three_d:
        source_angle = field(table, source, ANGLE)
        receiver_angle = field(table, receiver, ANGLE)
        dip = -0.5 * abs(source_angle + receiver_angle)
        opening = -0.5 * abs(source_angle - receiver_angle)
        weight *= _tapers(integrand, dip, opening)
    return weight


@inline
def _anisotropic_pair(
    integrand: Integrand, table: Array, source: int, receiver: int, velocity: Vec
) -> tuple[Pair, Vec]:
    """The pair, and the factor that turns its isotropic weight into the anisotropic one.

    The suffixes s and r are for the source's ray and the receiver's. `ratio` is v |p|, and `flow` is v^2 W . g.
    """
    end_s = source + table.shape[2]
    end_r = receiver + table.shape[2]
    ratio_s = field(table, end_s, SLOWNESS)
    ratio_r = field(table, end_r, SLOWNESS)
    mu_s = field(table, end_s, ALONG)
    mu_r = field(table, end_r, ALONG)
    slowness_s = times(field_triple(table, source, DIRECTION), ratio_s)
    bisector = plus_times(slowness_s, field_triple(table, receiver, DIRECTION), ratio_r)
    square = dot(bisector, bisector) + _LEAST_SQUARE

    # Near grazing, energy may flow along the reflector or away from it, and no reflection is left to weigh.
    flow_s = vmax(dot(bisector, field_triple(table, end_s, FLOW)), _LEAST_FLOW * square)
    flow_r = vmax(dot(bisector, field_triple(table, end_r, FLOW)), _LEAST_FLOW * square)
    leverage = flow_s, flow_r
    over_flows = 0.5 / rough_root(flow_s * flow_r)
    over_obliquity = square * over_flows  # |g| / O

    if integrand.weight == OPENING and not integrand.three_d:
        factor = (mu_r * flow_s + mu_s * flow_r) * over_flows / rough_root(mu_s * mu_r)
    elif integrand.weight == DOCHERTY:
        factor = 2.0 * flow_r * over_flows
    elif integrand.weight == KIRCHHOFF:
        factor = 1.0 / over_obliquity
    elif integrand.weight == BORN:
        factor = ratio_s * ratio_r * rough_root(mu_s * mu_r)
    elif integrand.weight == PLAIN:
        factor = splat(1.0)
    else:
        factor = over_obliquity
        if not integrand.three_d:
            leverage = 2.0 * flow_s / (mu_s * square), 2.0 * flow_r / (mu_r * square)

    if integrand.factor == PERTURBATION:
        factor /= over_obliquity * ratio_s * ratio_r * rough_root(mu_s * mu_r)
    elif integrand.factor == ILLUMINATION:
        factor /= over_obliquity
    return Pair(table, source, receiver, velocity, bisector, square, leverage), factor


@inline
def _weight_with_bisector(
    integrand: Integrand, work: Workspace, pair_number: int, source: int, receiver: int, velocity: Vec, normal: Triple
) -> Vec:
    """The whole weight of a pair at a vector of probes, but for its SCALE, for the sums that need g."""
    table = work.expansions
    tapered = entry(work, TAPERED, pair_number) > 0
    one = splat(1.0)
    g = plus(field_triple(table, source, DIRECTION), field_triple(table, receiver, DIRECTION))
    square = (dot(g, g) if integrand.three_d else g[0] * g[0] + g[2] * g[2]) + _LEAST_SQUARE
    pair = Pair(table, source, receiver, velocity, g, square, (one, one))
    weight = one
    if integrand.anisotropic:
        pair, weight = _anisotropic_pair(integrand, table, source, receiver, velocity)
    weight *= _separate_factors(integrand, table, source, receiver, tapered) * pair_weight(integrand, pair)
    if integrand.factor:
        weight *= _output_factor(integrand, pair, normal)
    if integrand.counted and integrand.three_d:
        # The measure was found at the centre, and the Jacobian that carries it here holds sin(2 theta) too.
        # These are sin^2(2 theta) at both places.
        cosine = entry(work, COSINE, pair_number)
        at_centre = 4 * cosine**2 * (1 - cosine**2) + _NEAR_NORMAL**2
        at_probes = abs(square * (1.0 - 0.25 * square)) + _NEAR_NORMAL**2
        weight *= rough_root(at_centre / at_probes)
    if tapered and integrand.three_d:
        dip_cosine = pair.bisector[2] * rough_inverse_root(pair.square)
        weight *= _tapers(integrand, dip_cosine, 0.5 * rough_root(square))
    return weight


@routine
def weigh_pairs(integrand: Integrand, tiles: Tiles, tile: int, work: Workspace, kept: int) -> None:
    """Fill work.weights for the kept pairs of a batch."""
    velocity = tiles.velocity[tile]
    normal = reflector_normal(integrand, tiles, tile)
    table = work.expansions
    probes = work.weights.shape[1]
    one = splat(1.0)
    # The weights for R do not need g on a line, nor in the angle gathers of an area, unless it is for a taper.
    needs_bisector = integrand.factor != R or integrand.anisotropic or is_modeling(integrand)
    needs_bisector |= integrand.three_d and integrand.weight != AREAL
    for i in range(0, probes, LANES):
        skipped = i // LANES * table.shape[2]
        for place in range(kept):
            pair = link(work, KEPT, place)
            source, receiver = expansions_of(work, pair)
            source += skipped
            receiver += skipped
            if needs_bisector or (integrand.three_d and entry(work, TAPERED, pair) > 0):
                weight = _weight_with_bisector(integrand, work, pair, source, receiver, load(velocity, i), normal)
            else:
                weight = pair_weight(integrand, Pair(table, source, receiver, one, (one, one, one), one, (one, one)))
                weight *= _separate_factors(integrand, table, source, receiver, entry(work, TAPERED, pair) > 0)
            store(work.weights, pair * probes + i, weight * entry(work, SCALE, pair))
