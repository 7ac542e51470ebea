"""Judging pairs of rays at the tile's centre, sixteen at a time: whether each counts, and how it is to be summed."""

import math
from typing import NamedTuple

from kirchinv.acquisition.quadrature import Path
from kirchinv.compute.jit import inline, routine
from kirchinv.compute.simd import LANES, Vec, gather4, splat, vfloor, vmax, vmin, vsqrt, where_less
from kirchinv.compute.vector_math import Triple, arccos, clip, dot, plus, times
from kirchinv.core.axes import Array
from kirchinv.core.records import QUAD
from kirchinv.summation import expansion, pairs
from kirchinv.summation.integrand import (
    CELL_SHIFT,
    CELL_WIDTH,
    DIP,
    OTHER_SPACING,
    PRESENCE,
    SIGNED_ANGLE,
    SPACING,
    WEIGHT,
    Bins,
    Integrand,
    Tiles,
    Workspace,
)
from kirchinv.summation.pairs import items, put_items
from kirchinv.summation.weights import is_modeling

_WIDEST = math.radians(20)  # of the trapezoid: wider, it would blur R over angle more than it evens it out
_NARROWEST_RAMP = 0.4  # bins: a sharper trapezoid would show its edges where a tile's angles cross them
_FLATTEST_NORMAL = 0.05  # its vertical component, at which the cells of the coverage's table become endless


class _Centre(NamedTuple):
    """Sixteen rays at the tile's centre; see the AT_ fields of expansion.py."""

    direction: Triple
    angle: Vec
    slope: tuple[Vec, Vec]
    rate: Vec
    spread: Vec
    kmah: Vec
    behind: Vec
    ahead: Vec


@inline
def _centre(centres: Array, at: Vec) -> _Centre:
    pointing, moving = gather4(centres, expansion.POINTING, at), gather4(centres, expansion.MOVING, at)
    reading, x, slope = (
        gather4(centres, expansion.READING, at),
        expansion.AT_DIRECTION % QUAD,
        expansion.AT_SLOPE % QUAD,
    )
    return _Centre(
        direction=(pointing[x], pointing[x + 1], pointing[x + 2]),
        angle=pointing[expansion.AT_ANGLE % QUAD],
        slope=(moving[slope], moving[slope + 1]),
        rate=moving[expansion.AT_RATE % QUAD],
        spread=moving[expansion.AT_SPREAD % QUAD],
        kmah=reading[expansion.AT_KMAH % QUAD],
        behind=reading[expansion.AT_BEHIND % QUAD],
        ahead=reading[expansion.AT_AHEAD % QUAD],
    )


@inline
def _further(work: Workspace, field: int, first: int) -> tuple[Vec, Vec]:
    """A field that few jobs need, for the sources' rays and the receivers'."""
    source = gather4(work.centres, expansion.FURTHER, items(work.pairs, pairs.SOURCE_CENTRE, first))
    receiver = gather4(work.centres, expansion.FURTHER, items(work.pairs, pairs.RECEIVER_CENTRE, first))
    return source[field % QUAD], receiver[field % QUAD]


@inline
def _moveout(path: Path, s: _Centre, r: _Centre) -> Vec:
    x = path.source * s.slope[0] + path.receiver * r.slope[0]
    y = path.source * s.slope[1] + path.receiver * r.slope[1]
    return vmax(abs(x * path.first[0] + y * path.first[1]), abs(x * path.second[0] + y * path.second[1]))


@inline
def _shape_trapezoid(
    bins: Bins, height: float, rates: tuple[Vec, Vec], angle: Vec, cell: Triple, table: Array, i: int
) -> Vec:
    """See binning.py. Returns the share of the trace's cell that is near enough, in angle, to be stood in for.

    The number of steps in the trapezoid depends on the tile alone: if it changed from trace to trace, the shares of
    the traces would not add up.
    """
    (rate_s, rate_r), (cell_width, cell_shift, blur) = rates, cell
    ramp = box = kept = splat(1.0)
    shift = splat(0.0)
    if bins.offset_step > 0:
        per_bin, widest = 1 / bins.step, max(_WIDEST / bins.step, 1.0)
        step = abs(rate_s * rate_r) / (abs(rate_s + rate_r) + 1e-20) * (bins.offset_step * per_bin)
        steps = math.floor(2 * height * bins.step / bins.offset_step) + 1
        width = vmin(cell_width, 1.0 + bins.fill * per_bin / (step + 1e-20))
        kept = width / cell_width
        shift = cell_shift * step * (width - 0.999) / (cell_width - 0.999)
        shift = where_less(angle, 0.0, -shift, shift)
        ramp = clip(step * vsqrt(vmax(width * width + (steps * steps - 1), 1.0)), _NARROWEST_RAMP, widest)
        box = vmax(vmax(step, 1.0), (abs(rate_s) + abs(rate_r)) * (0.5 * bins.shot_step * per_bin))
        box = vmin(vmax(box, blur * per_bin), widest)
    put_items(table, pairs.SHIFT, i, shift)
    put_items(table, pairs.HALF, i, 0.5 * (ramp + box))
    put_items(table, pairs.HEIGHT, i, vmin(ramp, box))
    put_items(table, pairs.GAIN, i, 1.0 / (ramp * box))
    return kept


@routine
def screen(
    integrand: Integrand, bins: Bins, tiles: Tiles, tile: int, values: Array, work: Workspace, count: int
) -> None:
    """Fill the table of the first `count` pairs, whose traces have `values`."""
    table = work.pairs
    for i in range(count, count + -count % LANES):  # what an earlier batch left here may point anywhere
        table[pairs.SOURCE_CENTRE, i] = table[pairs.RECEIVER_CENTRE, i] = table[pairs.TRACE_VALUES, i] = 0.0
    for i in range(0, count, LANES):
        s = _centre(work.centres, items(table, pairs.SOURCE_CENTRE, i))
        r = _centre(work.centres, items(table, pairs.RECEIVER_CENTRE, i))
        trace = items(table, pairs.TRACE_VALUES, i)
        own = gather4(values, WEIGHT, trace)
        scale, g = own[WEIGHT], plus(s.direction, r.direction)
        cosine = 0.5 * vsqrt(dot(g, g)) + 1e-9
        normal, spread, rates = times(g, 0.5 / cosine), 0.5 * (s.spread + r.spread), abs(s.rate * r.rate)
        if integrand.anisotropic:
            slowness_s, slowness_r = _further(work, expansion.AT_SLOWNESS, i)
            g = plus(times(s.direction, slowness_s), times(r.direction, slowness_r))
            normal = times(g, 1.0 / (vsqrt(dot(g, g)) + 1e-9))

        if integrand.three_d:
            angle, dip, wide, dip_spread = arccos(cosine), normal[2], cosine, spread / cosine
        else:
            angle = 0.5 * (s.angle - r.angle)
            dip, wide, dip_spread = -0.5 * abs(s.angle + r.angle), -abs(angle), spread
            angle = angle if integrand.bins.kind == SIGNED_ANGLE else -wide
        dip, wide = dip - integrand.dip_taper.zero, wide - integrand.angle_taper.zero
        scale = where_less(vmin(dip + dip_spread, wide + spread), 0.0, 0.0, scale)
        least = vmin(
            (dip - dip_spread) * integrand.dip_taper.steepness, (wide - spread) * integrand.angle_taper.steepness
        )
        put_items(table, pairs.TAPERED, i, where_less(least, 1.0, 1.0, 0.0))
        put_items(table, pairs.OPENING, i, angle)
        put_items(table, pairs.COSINE, i, cosine)

        if bins.kind:
            cell = gather4(values, CELL_WIDTH, trace)
            blur = splat(0.0)
            if integrand.blurred:  # a box with the variance of half the difference of the two angles
                blur_s, blur_r = _further(work, expansion.AT_BLUR, i)
                blur = vsqrt(3.0 * (blur_s * blur_s + blur_r * blur_r))
            offsets = cell[CELL_WIDTH % QUAD], cell[CELL_SHIFT % QUAD], blur
            scale *= _shape_trapezoid(bins, tiles.heights[tile], (s.rate, r.rate), angle, offsets, table, i)
        if bins.kind and bins.kind != DIP and not bins.clamped:
            middle = 0.5 * (bins.count - 1)
            away = abs((angle - bins.origin) / bins.step + items(table, pairs.SHIFT, i) - middle)
            scale = where_less(away, items(table, pairs.HALF, i) + spread / bins.step + middle, scale, 0.0)
        if integrand.counted:
            scale /= (rates * rates if integrand.three_d else 0.5 * rates) + 1e-20
        if integrand.three_d:
            put_items(table, pairs.NORMAL, i, normal[0])
            put_items(table, pairs.NORMAL + 1, i, normal[1])
            put_items(table, pairs.NORMAL + 2, i, normal[2])
            put_items(table, pairs.DENSITY, i, own[PRESENCE] * rates * rates * vmax(normal[2], _FLATTEST_NORMAL))

        kmah = s.kmah + r.kmah
        half_turns = vfloor(0.5 * kmah)
        put_items(table, pairs.ODD, i, kmah - 2.0 * half_turns)
        put_items(table, pairs.SCALE, i, where_less(half_turns - 2.0 * vfloor(0.5 * half_turns), 0.5, scale, -scale))
        if is_modeling(integrand):
            steps = integrand.grid_steps
            moveout = vmax(abs(g[0]) * steps[0], abs(g[1]) * steps[1]) / tiles.velocity[tile, 0]
        else:
            # One well-sampled path through the survey is enough: the gathers along it each migrate without aliasing.
            moveout = _moveout(integrand.path, s, r) * own[SPACING]
            other = _moveout(integrand.other_path, s, r) * own[OTHER_SPACING]
            moveout = where_less(0.0, own[OTHER_SPACING], vmin(moveout, other), moveout)
        put_items(table, pairs.MOVEOUT, i, moveout)
        put_items(table, pairs.BEHIND, i, s.behind + r.behind)
        put_items(table, pairs.AHEAD, i, s.ahead + r.ahead)
