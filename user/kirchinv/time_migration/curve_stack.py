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
    """For output time i and distance j (in traces, to either side, j < counts[i]): the row to read, and the weights
    of that row and the next."""

    rows: Array
    weights: Array
    counts: Array


def curves(antialias: AntialiasBank, times: Array, weights: Array, moveouts: Array) -> Curves:
    """From arrays (output times, distances): the time to read, its weight, and its change from trace to trace."""
    start, rate, last, top = antialias.levels[:, [START, RATE, LAST, TOP]].T
    level = np.searchsorted(0.5 / top[1:], moveouts, side="right")
    index = np.clip((times - antialias.start) * rate[level], 0, last[level])
    weights = np.where(index < last[level], weights, 0)
    whole = index.astype(np.int32)
    pair = np.stack([weights * (1 - (index - whole)), weights * (index - whole)], axis=-1).astype(np.float32)
    pair[:, 0] /= 2  # the apex is read from both sides
    counts = (weights != 0).shape[1] - (weights != 0)[:, ::-1].argmax(axis=1)
    return Curves((whole + start[level]).astype(np.int32), pair, counts * weights.any(axis=1))


def padded_width(traces: int) -> int:
    return -(-traces // WIDTH) * WIDTH


def time_slices(antialias: AntialiasBank, section: Array) -> Array:
    """The copies of a section (traces, time), stored as (rows, traces) between zeros."""
    filtered = np.empty((len(section), 1, antialias.length), np.float32)
    antialias.forward(section, filtered)
    slices = aligned_zeros(antialias.length, padded_width(len(section)) + 2 * WIDTH)
    slices[:, WIDTH : WIDTH + len(section)] = filtered[:, 0].T
    return slices


@inline
def _add(total: tuple[Vec, Vec], slices: Array, at: int, first: Vec, second: Vec) -> tuple[Vec, Vec]:
    below = at + slices.shape[1]
    return (
        total[0] + first * load(slices, at) + second * load(slices, below),
        total[1] + first * load(slices, at + LANES) + second * load(slices, below + LANES),
    )


@kernel
def stack_curves(slices: Array, traces: int, along: Curves, out: Array) -> None:
    """Add the stack to out (output times, padded_width(traces))."""
    stride = along.rows.shape[1]
    for i in range(len(out)):
        for x in range(0, out.shape[1], WIDTH):
            left = right = splat(0.0), splat(0.0)
            for j in range(min(along.counts[i], max(x + WIDTH, traces - x))):
                tap = i * stride + j
                at = peek(along.rows, tap) * slices.shape[1] + WIDTH + x
                first, second = splat(peek(along.weights, 2 * tap)), splat(peek(along.weights, 2 * tap + 1))
                if j < x + WIDTH:
                    left = _add(left, slices, at - j, first, second)
                if j < traces - x:
                    right = _add(right, slices, at + j, first, second)
            at = i * out.shape[1] + x
            store(out, at, load(out, at) + left[0] + right[0])
            store(out, at + LANES, load(out, at + LANES) + left[1] + right[1])


def stacked(antialias: AntialiasBank, section: Array, along: Curves) -> Array:
    """A section (traces, time) to its stack (traces, output times)."""
    out = aligned_zeros(len(along.counts), padded_width(len(section)))
    stack_curves(time_slices(antialias, section), len(section), along, out)
    return out[:, : len(section)].T
