"""Stacking along curves that are the same for every trace of a section, as in time migration with v(t).

All traces share one set of time indices, so with the section stored time by time the sum needs no gathers.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from kirchinv.compute.jit import inline, kernel
from kirchinv.compute.simd import LANES, Vec, load, peek, splat, store
from kirchinv.compute.threads import aligned_zeros
from kirchinv.core.axes import Array
from kirchinv.signals.antialias_bank import LAST, RATE, START, TOP, AntialiasBank

WIDTH = 2 * LANES  # traces summed at once; also the zeros on either side of a section


class Curves(NamedTuple):
    """What to read for each output time and each distance, which counts traces to either side."""

    rows: Array  # (times, distances): the row of the time slices
    weights: Array  # (times, distances, 2): of that row and of the next
    counts: Array  # (times,): how many of the distances have a weight


def curves(antialias: AntialiasBank, times: Array, weights: Array, moveouts: Array) -> Curves:
    """From arrays (output times, distances): the time to read, its weight, and its change from trace to trace."""
    starts, rates, lasts, tops = antialias.levels[:, [START, RATE, LAST, TOP]].T
    # A moveout of half a period from trace to trace is the onset of aliasing.
    level = np.searchsorted(0.5 / tops[1:], moveouts, side="right")
    index = np.clip((times - antialias.start) * rates[level], 0, lasts[level])
    weights = np.where(index < lasts[level], weights, 0)
    whole = index.astype(np.int32)
    fraction = np.subtract(index, whole, out=index)
    weight_pairs = np.stack([weights * (1 - fraction), weights * fraction], axis=-1).astype(np.float32)
    weight_pairs[:, 0] /= 2  # the apex is read from both sides
    is_used = weights != 0
    unused_at_end = is_used[:, ::-1].argmax(axis=1)
    counts = np.where(is_used.any(axis=1), is_used.shape[1] - unused_at_end, 0)
    return Curves((whole + starts[level]).astype(np.int32), weight_pairs, counts)


def padded_width(traces: int) -> int:
    """The number of traces, rounded up to a multiple of WIDTH."""
    return -(-traces // WIDTH) * WIDTH


def time_slices(antialias: AntialiasBank, section: Array) -> Array:
    """The copies of a section (traces, time), stored as (rows, traces) between zeros."""
    filtered = np.empty((len(section), 1, antialias.length), np.float32)
    antialias.forward(section, filtered)
    slices = aligned_zeros(antialias.length, padded_width(len(section)) + 2 * WIDTH)
    slices[:, WIDTH : WIDTH + len(section)] = filtered[:, 0].T
    return slices


@inline
def add_interpolated(total: tuple[Vec, Vec], slices: Array, at: int, weight: Vec, next_weight: Vec) -> tuple[Vec, Vec]:
    """`total` plus WIDTH traces, interpolated between the flat index `at` and the same place in the next row."""
    in_next_row = at + slices.shape[1]
    return (
        total[0] + weight * load(slices, at) + next_weight * load(slices, in_next_row),
        total[1] + weight * load(slices, at + LANES) + next_weight * load(slices, in_next_row + LANES),
    )


@kernel
def stack_curves(slices: Array, traces: int, along: Curves, out: Array) -> None:
    """Add the stack of the `time_slices` of so many `traces` to `out` (output times, padded_width(traces))."""
    distance_count = along.rows.shape[1]
    for sample in range(len(out)):
        for first_trace in range(0, out.shape[1], WIDTH):
            # From these distances on, all WIDTH traces would read beyond the section's edge.
            left_reach = first_trace + WIDTH
            right_reach = traces - first_trace
            left = right = splat(0.0), splat(0.0)
            for distance in range(min(along.counts[sample], max(left_reach, right_reach))):
                tap = sample * distance_count + distance
                centre = peek(along.rows, tap) * slices.shape[1] + WIDTH + first_trace
                weight = splat(peek(along.weights, 2 * tap))
                next_weight = splat(peek(along.weights, 2 * tap + 1))
                if distance < left_reach:
                    left = add_interpolated(left, slices, centre - distance, weight, next_weight)
                if distance < right_reach:
                    right = add_interpolated(right, slices, centre + distance, weight, next_weight)
            at = sample * out.shape[1] + first_trace
            store(out, at, load(out, at) + left[0] + right[0])
            store(out, at + LANES, load(out, at + LANES) + left[1] + right[1])


def stacked(antialias: AntialiasBank, section: Array, along: Curves) -> Array:
    """A section (traces, time) to its stack (traces, output times)."""
    out = aligned_zeros(len(along.counts), padded_width(len(section)))
    stack_curves(time_slices(antialias, section), len(section), along, out)
    return out[:, : len(section)].T
