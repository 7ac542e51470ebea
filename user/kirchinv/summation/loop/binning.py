"""Sharing the samples of a tile among angle bins.

The delta function of opening angle becomes a trapezoid, the convolution of two boxes. The first is one bin wide, or
wider if the survey is coarser than that. The second is a whole number of the survey's steps in angle wide. The shares
then add to one over the traces, so discrete offsets cause no ripple in R. A trace beside a gap also stands for offsets
in the gap, so its trapezoid is widened and moved to cover them.
"""

import math
from typing import NamedTuple

from kirchinv.compute.jit import inline, routine
from kirchinv.compute.simd import (
    LANES,
    PATCH,
    Vec,
    floor,
    highest,
    load,
    load_by_patch,
    lowest,
    splat,
    store,
    vmax,
    vmin,
)
from kirchinv.compute.vector_math import arccos, arctan2, clip, dot, minus, plus, plus_times, rough_root, times
from kirchinv.core.axes import Array
from kirchinv.summation.loop import pairs
from kirchinv.summation.loop.expansion import ANGLE, DIRECTION, SLOWNESS, field, field_triple
from kirchinv.summation.loop.integrand import DIP, SIGNED_ANGLE, Bins, Integrand, Workspace
from kirchinv.summation.loop.pairs import entry, link, put_entry

_FAR = 1e6  # bins: beyond any axis


class Trapezoid(NamedTuple):
    """In bins."""

    half: float  # of its base
    height: float


@inline
def trapezoid_of(work: Workspace, pair: int) -> Trapezoid:
    return Trapezoid(entry(work, pairs.HALF, pair), entry(work, pairs.HEIGHT, pair))


@inline
def mirror_of(bins: Bins, shape: Trapezoid, low: float) -> float:
    """The sum of a position and its reflection about zero degrees.

    It is -_FAR if the bins are not mirrored, or if no position from `low` on has a reflection that reaches a bin.
    """
    mirror = -2 * bins.origin / bins.step
    return mirror if bins.mirrored and low - mirror < shape.half else -_FAR


@inline
def shares(shape: Trapezoid, position: Vec, bin_number: Vec, mirror: float) -> Vec:
    """A bin's share of what lies at a position and at its reflection, times the trapezoid's area."""
    share = clip(shape.half - abs(position - bin_number), 0.0, shape.height)
    if mirror > -_FAR:
        return share + clip(shape.half - abs(position + bin_number - mirror), 0.0, shape.height)
    return share


@inline
def _angle(integrand: Integrand, table: Array, source: int, receiver: int) -> Vec:
    """What the bins measure at a vector of probes, in radians: the half opening angle, or the dip in the x-z plane.

    `source` and `receiver` are where the two rays' fields start in `table`.
    """
    if integrand.anisotropic and integrand.bins.kind == DIP:
        source_slowness = field(table, source + table.shape[2], SLOWNESS)
        receiver_slowness = field(table, receiver + table.shape[2], SLOWNESS)
        bisector = times(field_triple(table, source, DIRECTION), source_slowness)
        bisector = plus_times(bisector, field_triple(table, receiver, DIRECTION), receiver_slowness)
        return -arctan2(bisector[0], bisector[2])
    if integrand.three_d:
        source_direction = field_triple(table, source, DIRECTION)
        receiver_direction = field_triple(table, receiver, DIRECTION)
        if integrand.bins.kind == DIP:
            bisector = plus(source_direction, receiver_direction)
            return -arctan2(bisector[0], bisector[2])
        chord = minus(source_direction, receiver_direction)  # its length is 2 sin(theta)
        return math.pi / 2 - arccos(0.5 * rough_root(dot(chord, chord)))
    if integrand.bins.kind == DIP:
        return -0.5 * (field(table, source, ANGLE) + field(table, receiver, ANGLE))
    angle = 0.5 * (field(table, source, ANGLE) - field(table, receiver, ANGLE))
    return angle if integrand.bins.kind == SIGNED_ANGLE else abs(angle)


@inline
def fill_positions(
    integrand: Integrand, table: Array, source: int, receiver: int, shift: float, positions: Array, row: int
) -> tuple[float, float]:
    """Put each probe's position on the axis, in bins, in a row of `positions`. Returns the least and the greatest."""
    bins = integrand.bins
    probes = positions.shape[1]
    low = splat(_FAR)
    high = splat(-_FAR)
    for i in range(0, probes, LANES):
        position = _angle(integrand, table, source, receiver) * (1 / bins.step) + (shift - bins.origin / bins.step)
        source += table.shape[2]
        receiver += table.shape[2]
        if bins.clamped:
            position = clip(position, 0.0, bins.count - 1)
        store(positions, row * probes + i, position)
        low = vmin(position, low)
        high = vmax(position, high)
    return lowest(low), highest(high)


@routine
def place_pairs(integrand: Integrand, work: Workspace, kept: int) -> None:
    """Fill work.positions for the kept pairs of a batch."""
    for place in range(kept):
        pair = link(work, pairs.KEPT, place)
        source, receiver = pairs.expansions_of(work, pair)
        shift = entry(work, pairs.SHIFT, pair)
        low, high = fill_positions(integrand, work.expansions, source, receiver, shift, work.positions, pair)
        put_entry(work, pairs.LOW, pair, low)
        put_entry(work, pairs.HIGH, pair, high)


@inline
def bin_range(bins: Bins, shape: Trapezoid, low: float, high: float) -> tuple[int, int]:
    """The first bin that positions from `low` to `high` reach, and the one after the last."""
    first = floor(low - shape.half) + 1
    stop = -floor(-high - shape.half)  # rounded up
    return max(first, 0), min(stop, bins.count)


@inline
def deposit(values: Array, first: int, probes: int, share: Vec, image: Array, at: int) -> None:
    """Add a share of the values to the bin at `at`, at the points of the vector of probes from `first`."""
    while first < len(values):
        store(image, at + first, load(image, at + first) + load(values, first) * share)
        first += probes


@inline
def deposit_by_patch(values: Array, shares: Array, bin_count: int, image: Array, at: int) -> None:
    """Add the values to so many bins from the one at `at`, in the `shares` (bins, patches) of each patch of points."""
    points = len(values)
    patches = shares.shape[1]
    for i in range(0, points, LANES):
        value = load(values, i)
        place = at + i
        for row in range(bin_count):
            store(image, place, load(image, place) + value * load_by_patch(shares, row * patches + i // PATCH))
            place += points
