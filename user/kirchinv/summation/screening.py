"""Judging pairs of rays at the tile's centre, sixteen at a time: whether each counts, and how it is to be summed."""

import math

from kirchinv.core.axes import Array
from kirchinv.parallel.jit import inline, routine
from kirchinv.parallel.simd import LANES, Vec, gather4, load, splat, store, vfloor, vmax, vmin, vsqrt, where_less
from kirchinv.parallel.vector_math import arccos, clip, dot, plus, times
from kirchinv.summation import recipe as kinds
from kirchinv.summation import rows
from kirchinv.summation.recipe import Bank, Bins, Path, Recipe

BATCH = 256
# Rows of the table of pairs. The first three are given: where each centre and the trace's values start.
SOURCE, RECEIVER, TRACE = 0, 1, 2
SCALE = 3  # zero if the pair does not count
TAPERED, ODD, COSINE, NORMAL = 4, 5, 6, 7
START, RATE, LAST, LEAD = 10, 11, 12, 13  # the low-passed copy; LEAD is negative if windows of 8 samples are too short
OPENING, SHIFT, HALF, HEIGHT, GAIN = 14, 15, 16, 17, 18  # the opening angle, then the binning trapezoid, in bins
DENSITY = 19
EARLIEST = 20  # given as a time; becomes the place in its row of the bank where the pair starts to read
COLUMNS = 21
_WIDEST = math.radians(20)  # of the trapezoid

Quad = tuple[Vec, Vec, Vec, Vec]


@inline
def _put(pairs: Array, row: int, i: int, value: Vec) -> None:
    store(pairs, row * BATCH + i, value)


@inline
def _moveout(path: Path, s: Quad, r: Quad) -> Vec:
    x, y = path.source * s[0] + path.receiver * r[0], path.source * s[1] + path.receiver * r[1]
    return vmax(abs(x * path.first[0] + y * path.first[1]), abs(x * path.second[0] + y * path.second[1]))


@inline
def _choose_copy(bank: Bank, moveout: Vec, behind: Vec, ahead: Vec, odd: Vec, pairs: Array, i: int) -> None:
    """The narrowest copy that keeps all that is not aliased when the operator moves `moveout` from term to term."""
    levels = bank.levels
    start, rate, last = splat(levels[0, 0]), splat(levels[0, 1]), splat(levels[0, 2])
    for k in range(1, len(levels)):
        limit = 0.5 / levels[k, 3]
        start, rate = where_less(moveout, limit, start, levels[k, 0]), where_less(moveout, limit, rate, levels[k, 1])
        last = where_less(moveout, limit, last, levels[k, 2])
    lead = vfloor(behind * rate + 1.01)
    start += odd * (bank.samples.shape[2] * (bank.samples.shape[1] - 1))
    _put(pairs, START, i, start)
    _put(pairs, EARLIEST, i, start + clip((load(pairs, EARLIEST * BATCH + i) - bank.start) * rate, 0.0, last))
    _put(pairs, RATE, i, rate)
    _put(pairs, LAST, i, last)
    _put(pairs, LEAD, i, where_less(lead + ahead * rate, 6.99 if bank.samples.shape[2] > 8 else -1.0, lead, -1.0))


@inline
def _shape_trapezoid(
    bins: Bins, height: float, rate_s: Vec, rate_r: Vec, angle: Vec, cell: Quad, pairs: Array, i: int
) -> Vec:
    """See binning.py. Returns the share of the trace's cell that is near enough, in angle, to be stood in for.

    The number of steps in the trapezoid depends on the tile alone: if it changed from trace to trace, the shares of
    the traces would not add up.
    """
    ramp = box = kept = splat(1.0)
    shift = splat(0.0)
    if bins.offset_step > 0:
        per_bin, widest = 1 / bins.step, max(_WIDEST / bins.step, 1.0)
        step = abs(rate_s * rate_r) / (abs(rate_s + rate_r) + 1e-20) * (bins.offset_step * per_bin)
        steps = math.floor(2 * height * bins.step / bins.offset_step) + 1
        width = vmin(cell[0], 1.0 + bins.fill * per_bin / (step + 1e-20))
        kept = width / cell[0]
        shift = cell[1] * step * (width - 0.999) / (cell[0] - 0.999)
        shift = where_less(angle, 0.0, -shift, shift)
        ramp = clip(step * vsqrt(vmax(width * width + (steps * steps - 1), 1.0)), 0.4, widest)
        box = vmax(vmax(step, 1.0), (abs(rate_s) + abs(rate_r)) * (0.5 * bins.shot_step * per_bin))
        box = vmin(box, widest)
    _put(pairs, SHIFT, i, shift)
    _put(pairs, HALF, i, 0.5 * (ramp + box))
    _put(pairs, HEIGHT, i, vmin(ramp, box))
    _put(pairs, GAIN, i, 1.0 / (ramp * box))
    return kept


@routine
def screen(
    recipe: Recipe,
    action: int,
    height: float,
    velocity: float,
    centres: Array,
    values: Array,
    bank: Bank,
    pairs: Array,
    count: int,
) -> None:
    for i in range(count, count + -count % LANES):  # what an earlier batch left here may point anywhere
        pairs[SOURCE, i] = pairs[RECEIVER, i] = pairs[TRACE, i] = 0.0
    for i in range(0, count, LANES):
        s, r, trace = load(pairs, SOURCE * BATCH + i), load(pairs, RECEIVER * BATCH + i), load(pairs, TRACE * BATCH + i)
        ray_s, ray_r = gather4(centres, rows.AT_DIRECTION, s), gather4(centres, rows.AT_DIRECTION, r)
        slope_s, slope_r = gather4(centres, rows.AT_SLOPE, s), gather4(centres, rows.AT_SLOPE, r)
        rest_s, rest_r = gather4(centres, rows.AT_KMAH, s), gather4(centres, rows.AT_KMAH, r)
        scale, presence, spacing, other_spacing = gather4(values, kinds.WEIGHT, trace)
        g = plus((ray_s[0], ray_s[1], ray_s[2]), (ray_r[0], ray_r[1], ray_r[2]))
        cosine = 0.5 * vsqrt(dot(g, g)) + 1e-9
        normal, spread, rates = times(g, 0.5 / cosine), 0.5 * (slope_s[3] + slope_r[3]), abs(slope_s[2] * slope_r[2])

        if recipe.three_d:
            angle, dip, wide, dip_spread = arccos(cosine), normal[2], cosine, spread / cosine
        else:
            angle = 0.5 * (ray_s[3] - ray_r[3])
            dip, wide, dip_spread = -0.5 * abs(ray_s[3] + ray_r[3]), -abs(angle), spread
            angle = angle if recipe.bins.kind == kinds.SIGNED_ANGLE else -wide
        dip, wide = dip - recipe.dip_taper[0], wide - recipe.angle_taper[0]
        scale = where_less(vmin(dip + dip_spread, wide + spread), 0.0, 0.0, scale)
        least = vmin((dip - dip_spread) * recipe.dip_taper[1], (wide - spread) * recipe.angle_taper[1])
        _put(pairs, TAPERED, i, where_less(least, 1.0, 1.0, 0.0))
        _put(pairs, OPENING, i, angle)
        _put(pairs, COSINE, i, cosine)

        bins = recipe.covered_angles if action == kinds.COUNT else recipe.bins
        if bins.kind:
            scale *= _shape_trapezoid(
                bins, height, slope_s[2], slope_r[2], angle, gather4(values, kinds.CELL_WIDTH, trace), pairs, i
            )
        if bins.kind and bins.kind != kinds.DIP and not bins.clamped and action != kinds.COUNT:
            middle = 0.5 * (bins.count - 1)
            away = abs((angle - bins.origin) / bins.step + load(pairs, SHIFT * BATCH + i) - middle)
            scale = where_less(away, load(pairs, HALF * BATCH + i) + spread / bins.step + middle, scale, 0.0)
        if recipe.counted:
            scale /= (rates * rates if recipe.three_d else 0.5 * rates) + 1e-20
        if kinds.BLEISTEIN <= recipe.weight <= kinds.DOCHERTY:
            scale *= rest_s[1] * rest_r[1]
        if recipe.three_d:
            _put(pairs, NORMAL, i, normal[0])
            _put(pairs, NORMAL + 1, i, normal[1])
            _put(pairs, NORMAL + 2, i, normal[2])
            _put(pairs, DENSITY, i, presence * rates * rates * vmax(normal[2], 0.05))

        kmah = rest_s[0] + rest_r[0]
        half_turns = vfloor(0.5 * kmah)
        odd = kmah - 2.0 * half_turns
        _put(pairs, ODD, i, odd)
        _put(pairs, SCALE, i, where_less(half_turns - 2.0 * vfloor(0.5 * half_turns), 0.5, scale, -scale))
        if action == kinds.COUNT:
            _put(pairs, SCALE, i, presence)
        elif recipe.weight >= kinds.KIRCHHOFF:
            moveout = vmax(abs(g[0]) * recipe.grid_steps[0], abs(g[1]) * recipe.grid_steps[1]) / velocity
            _choose_copy(bank, moveout, rest_s[2] + rest_r[2], rest_s[3] + rest_r[3], odd, pairs, i)
        else:
            # One well-sampled path through the survey is enough: the gathers along it each migrate without aliasing.
            moveout = _moveout(recipe.path, slope_s, slope_r) * spacing
            other = where_less(
                0.0, other_spacing, _moveout(recipe.other_path, slope_s, slope_r) * other_spacing, moveout
            )
            _choose_copy(bank, vmin(moveout, other), rest_s[2] + rest_r[2], rest_s[3] + rest_r[3], odd, pairs, i)
