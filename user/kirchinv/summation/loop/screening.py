"""Judging pairs of rays at the tile's centre, sixteen at a time: whether each counts, and how it is to be summed."""

import math
from typing import NamedTuple

from kirchinv.acquisition.quadrature import SummationPath
from kirchinv.compute.gathers import gather4
from kirchinv.compute.jit import inline, routine
from kirchinv.compute.simd import LANES, Vec, floor, splat, vfloor, vmax, vmin, where_less
from kirchinv.compute.vector_math import Triple, arccos, clip, dot, minus, plus, rough_root, smooth_step, times
from kirchinv.core.axes import Array
from kirchinv.core.records import QUAD
from kirchinv.summation.loop import coverage, expansion, pairs
from kirchinv.summation.loop.integrand import (
    CELL_SHIFT,
    CELL_WIDTH,
    DIP,
    FIRST,
    ILLUMINATION,
    LAST,
    OTHER_SPACING,
    PRESENCE,
    SIGNED_ANGLE,
    SPACING,
    TRACE_VALUES,
    WEIGHT,
    Bins,
    Integrand,
    Tiles,
    Workspace,
)
from kirchinv.summation.loop.pairs import entries, link, put_entries, put_link
from kirchinv.summation.loop.weighing import LIT_ANGLE, reflector_normal
from kirchinv.summation.loop.weights import is_modeling

_WIDEST = math.radians(20)  # of the trapezoid: wider, it would blur R over angle more than it evens it out
_NARROWEST_RAMP = 0.4  # bins: a sharper trapezoid would show its edges where a tile's angles cross them
_LEAST_LENGTH = 1e-9  # of the sum of two rays' directions, which vanishes if they are opposite
_LEAST_RATE = 1e-20  # guards divisions by rates of turning; far enough above NOT_ZERO that the quotients fit float32
_LIT_MARGIN = 1.5  # on the turning of the normal within a tile, which anisotropy adds to
_ONE_OFFSET = 0.999  # a cell's width in offset steps, just short of 1, so that a cell without a gap does not give 0 / 0


class _Centre(NamedTuple):
    """Sixteen rays at the tile's centre; see the AT_ fields of expansion.py."""

    direction: Triple
    angle: Vec
    slope: tuple[Vec, Vec]
    rate: Vec
    spread: Vec
    kmah: Vec
    earliest: Vec
    latest: Vec
    blur: Vec


@inline
def _centre(work: Workspace, end: int, first: int) -> _Centre:
    """The rays at one `end`, SOURCE_CENTRE or RECEIVER_CENTRE, of the sixteen pairs from `first`."""
    at = end * pairs.BATCH + first
    pointing = gather4(work.centres, expansion.POINTING, work.links, at)
    moving = gather4(work.centres, expansion.MOVING, work.links, at)
    timing = gather4(work.centres, expansion.TIMING, work.links, at)
    direction = expansion.AT_DIRECTION % QUAD
    slope = expansion.AT_SLOPE % QUAD
    return _Centre(
        direction=(pointing[direction], pointing[direction + 1], pointing[direction + 2]),
        angle=pointing[expansion.AT_ANGLE % QUAD],
        slope=(moving[slope], moving[slope + 1]),
        rate=moving[expansion.AT_RATE % QUAD],
        spread=moving[expansion.AT_SPREAD % QUAD],
        kmah=timing[expansion.AT_KMAH % QUAD],
        earliest=timing[expansion.AT_EARLIEST % QUAD],
        latest=timing[expansion.AT_LATEST % QUAD],
        blur=timing[expansion.AT_BLUR % QUAD],
    )


@inline
def _slowness(work: Workspace, end: int, first: int) -> Vec:
    return gather4(work.centres, expansion.AT_SLOWNESS, work.links, end * pairs.BATCH + first)[0]


@inline
def _moveout(path: SummationPath, source: _Centre, receiver: _Centre) -> Vec:
    """The change of two-way time along the steeper of a path's lattice vectors, for a spacing of one."""
    slope_x = path.source * source.slope[0] + path.receiver * receiver.slope[0]
    slope_y = path.source * source.slope[1] + path.receiver * receiver.slope[1]
    along_first = abs(slope_x * path.first[0] + slope_y * path.first[1])
    along_second = abs(slope_x * path.second[0] + slope_y * path.second[1])
    return vmax(along_first, along_second)


@inline
def _shape_trapezoid(
    bins: Bins, height: float, rates: tuple[Vec, Vec], angle: Vec, cell: Triple, table: Array, i: int
) -> Vec:
    """Put the trapezoids of sixteen pairs in their table; see binning.py. Each is a box convolved with a ramp.

    `height` is the tile's depth below the stations, and `rates` are the two rays' AT_RATE. `cell` holds the traces'
    CELL_WIDTH and CELL_SHIFT, and the blur of their angle in radians. Returns the share of each trace's cell that is
    near enough, in angle, for the trace to stand in for.
    """
    source_rate, receiver_rate = rates
    cell_width, cell_shift, blur = cell
    ramp = box = kept = splat(1.0)
    shift = splat(0.0)
    if bins.offset_step > 0:
        per_bin = 1 / bins.step
        widest = max(_WIDEST / bins.step, 1.0)
        # The bins from one offset to the next, at a fixed dip.
        angle_rate = abs(source_rate * receiver_rate) / (abs(source_rate + receiver_rate) + _LEAST_RATE)
        step = angle_rate * (bins.offset_step * per_bin)
        # The offsets that the ramp spans depend on the tile alone. Otherwise the traces' shares would not add up.
        steps = floor(2 * height * bins.step / bins.offset_step) + 1

        # A trace beside a gap covers as much of it as bins.fill allows.
        width = vmin(cell_width, 1.0 + bins.fill * per_bin / (step + _LEAST_RATE))
        kept = width / cell_width
        shift = cell_shift * step * (width - _ONE_OFFSET) / (cell_width - _ONE_OFFSET)
        shift = where_less(angle, 0.0, -shift, shift)

        ramp = clip(step * rough_root(vmax(width * width + (steps * steps - 1), 1.0)), _NARROWEST_RAMP, widest)
        between_shots = (abs(source_rate) + abs(receiver_rate)) * (0.5 * bins.shot_step * per_bin)
        box = vmax(vmax(step, 1.0), between_shots)
        box = vmin(vmax(box, blur * per_bin), widest)
    put_entries(table, pairs.SHIFT, i, shift)
    put_entries(table, pairs.HALF, i, 0.5 * (ramp + box))
    put_entries(table, pairs.HEIGHT, i, vmin(ramp, box))
    put_entries(table, pairs.GAIN, i, 1.0 / (ramp * box))
    return kept


@routine
def screen(integrand: Integrand, tiles: Tiles, tile: int, values: Array, work: Workspace, count: int) -> None:
    """Fill the table of the first `count` pairs, whose traces have `values`. A pair that is dropped gets SCALE 0."""
    bins = integrand.bins
    has_trapezoids = bins.kind == DIP or (bins.kind != 0 and not integrand.normalised)
    table = work.pairs
    padded_count = count + -count % LANES
    for i in range(count, padded_count):  # what an earlier batch left here may point anywhere
        for which in pairs.SOURCE_SLOT, pairs.RECEIVER_SLOT, pairs.TRACE_NUMBER:
            put_link(work, which, i, 0)
    for i in range(padded_count):
        put_link(work, pairs.SOURCE_CENTRE, i, link(work, pairs.SOURCE_SLOT, i) * expansion.CENTRE)
        put_link(work, pairs.RECEIVER_CENTRE, i, link(work, pairs.RECEIVER_SLOT, i) * expansion.CENTRE)
        put_link(work, pairs.TRACE_VALUES, i, link(work, pairs.TRACE_NUMBER, i) * TRACE_VALUES)

    for i in range(0, count, LANES):
        source = _centre(work, pairs.SOURCE_CENTRE, i)
        receiver = _centre(work, pairs.RECEIVER_CENTRE, i)
        trace_links = pairs.TRACE_VALUES * pairs.BATCH + i
        trace = gather4(values, WEIGHT, work.links, trace_links)  # WEIGHT, PRESENCE and the two spacings
        cell = gather4(values, CELL_WIDTH, work.links, trace_links)  # CELL_WIDTH, CELL_SHIFT, FIRST and LAST

        # Drop the pairs whose times in the tile miss the live part of their trace.
        earliest = source.earliest + receiver.earliest
        latest = source.latest + receiver.latest
        overlap = vmin(cell[LAST % QUAD] - earliest, latest - cell[FIRST % QUAD])
        live = where_less(overlap, 0.0, 0.0, 1.0)
        scale = trace[WEIGHT] * live

        # The reflector that the pair images, and the cosine of its half opening angle.
        bisector = plus(source.direction, receiver.direction)
        cosine = 0.5 * rough_root(dot(bisector, bisector)) + _LEAST_LENGTH
        normal = times(bisector, 0.5 / cosine)
        spread = 0.5 * (source.spread + receiver.spread)
        length_ratio = splat(1.0)  # of v g to the sum of the two directions
        if integrand.anisotropic:
            source_slowness = _slowness(work, pairs.SOURCE_CENTRE, i)
            receiver_slowness = _slowness(work, pairs.RECEIVER_CENTRE, i)
            bisector = plus(times(source.direction, source_slowness), times(receiver.direction, receiver_slowness))
            length = rough_root(dot(bisector, bisector)) + _LEAST_LENGTH
            normal = times(bisector, 1.0 / length)
            length_ratio = 0.5 * length / cosine

        # Dip and opening as the tapers measure them: by their cosines in 3-D, and by minus their sizes on a line.
        if integrand.three_d:
            angle = arccos(cosine)
            dip = normal[2]
            opening = cosine
            dip_spread = spread / cosine
        else:
            angle = 0.5 * (source.angle - receiver.angle)
            dip = -0.5 * abs(source.angle + receiver.angle)
            opening = -abs(angle)
            dip_spread = spread
            angle = angle if integrand.bins.kind == SIGNED_ANGLE else -opening

        # Drop the pairs that a taper zeroes all over the tile, and mark those that it reaches anywhere.
        dip_margin = dip - integrand.dip_taper.zero
        angle_margin = opening - integrand.angle_taper.zero
        scale = where_less(vmin(dip_margin + dip_spread, angle_margin + spread), 0.0, 0.0, scale)
        least_dip_taper = (dip_margin - dip_spread) * integrand.dip_taper.steepness
        least_angle_taper = (angle_margin - spread) * integrand.angle_taper.steepness
        put_entries(table, pairs.TAPERED, i, where_less(vmin(least_dip_taper, least_angle_taper), 1.0, 1.0, 0.0))
        put_entries(table, pairs.COSINE, i, cosine)

        if integrand.factor == ILLUMINATION:  # only the dips near the reflector's count
            from_reflector = arccos(clip(dot(normal, reflector_normal(integrand, tiles, tile)), 0.0, 1.0))
            scale = where_less(from_reflector, _LIT_MARGIN * spread / cosine + LIT_ANGLE, scale, 0.0)

        # Shape the trapezoids, and drop the pairs that reach no bin.
        if has_trapezoids:
            # The width of a box with the variance of half the difference of the two angles.
            blur = rough_root(3.0 * (source.blur * source.blur + receiver.blur * receiver.blur))
            offsets = cell[CELL_WIDTH % QUAD], cell[CELL_SHIFT % QUAD], blur
            scale *= _shape_trapezoid(bins, tiles.heights[tile], (source.rate, receiver.rate), angle, offsets, table, i)
            scale *= entries(table, pairs.GAIN, i)
        if has_trapezoids and bins.kind != DIP and not bins.clamped:
            middle = 0.5 * (bins.count - 1)
            from_middle = abs((angle - bins.origin) / bins.step + entries(table, pairs.SHIFT, i) - middle)
            reach = entries(table, pairs.HALF, i) + spread / bins.step + middle
            scale = where_less(from_middle, reach, scale, 0.0)

        if integrand.counted:  # turn the measure of dip and angle into an area of the surface
            rates = abs(source.rate * receiver.rate)
            jacobian = rates * rates if integrand.three_d else 0.5 * rates
            scale /= jacobian + _LEAST_RATE
        if integrand.normalised or bins.sectors > 1:
            coverage.find_sectors(integrand, minus(source.direction, receiver.direction), normal, table, i)
        if integrand.normalised:
            trace_cell = cosine, trace[PRESENCE], cell[CELL_SHIFT % QUAD]
            both_rates = source.rate, receiver.rate
            weight = coverage.locate(tiles.coverage, tile, normal, angle, both_rates, trace_cell, table, i)
            scale *= weight * length_ratio
            put_entries(table, pairs.LIVE, i, live)
            if bins.sectors > 1:
                coverage.find_ramps(integrand, table, i)

        # The moveout from one term of the sum to the next chooses the anti-alias copy.
        if is_modeling(integrand):
            step_x, step_y = integrand.grid_steps
            moveout = vmax(abs(bisector[0]) * step_x, abs(bisector[1]) * step_y) / tiles.velocity[tile, 0]
        else:
            # One well-sampled path through the survey is enough: the gathers along it each migrate without aliasing.
            moveout = _moveout(integrand.path, source, receiver) * trace[SPACING]
            other_moveout = _moveout(integrand.other_path, source, receiver) * trace[OTHER_SPACING]
            moveout = where_less(0.0, trace[OTHER_SPACING], vmin(moveout, other_moveout), moveout)
            scale *= smooth_step((-moveout - integrand.moveout_taper.zero) * integrand.moveout_taper.steepness)

        # Each caustic turns the phase by 90 degrees. An odd number reads the Hilbert transform, and two flip the sign.
        kmah = source.kmah + receiver.kmah
        half_turns = vfloor(0.5 * kmah)
        put_entries(table, pairs.ODD, i, kmah - 2.0 * half_turns)
        flipped = half_turns - 2.0 * vfloor(0.5 * half_turns)
        put_entries(table, pairs.SCALE, i, where_less(flipped, 0.5, scale, -scale))
        put_entries(table, pairs.MOVEOUT, i, moveout)
        put_entries(table, pairs.EARLIEST, i, earliest)
        put_entries(table, pairs.LATEST, i, latest)
