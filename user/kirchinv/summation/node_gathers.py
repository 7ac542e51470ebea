"""From the sums at the nodes of angle_nodes.py to angle gathers, for the tiles of one strip.

The first node lies one step below zero. The dip of a reflector is not known, so each correction here is made for the
dip that needs it least, and raises no reflector above its R.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from kirchinv.core.axes import Array
from kirchinv.core.numerics import NOT_ZERO
from kirchinv.summation.loop.coverage import DIPS, LEAST_COVERAGE
from kirchinv.summation.loop.integrand import Coverage

_FLAT = slice(DIPS // 2 - 1, DIPS // 2 + 2)  # of the dips in a table of coverage
_GENTLE = slice(DIPS // 2 - 7, DIPS // 2 + 8)  # the same, up to at least 45 degrees
_AT_LAST_OFFSET = 0.5  # the coverage of a node there
_WELL_COVERED = 0.6  # of a node from which a trend is taken
_SPLINE_VARIANCE = 1 / 3  # steps squared
_GREATEST_LAG = 1.0  # steps: a node with more has next to no traces
_LEAST_LIVE_SHARE = 0.35  # of a node's traces. It is a half at the edge of a mute, and R fades soon after


class Covered(NamedTuple):
    """The coverage (tiles, sectors, nodes), which is 1 where it is full."""

    flat: Array  # of a flat bed
    best: Array  # of the best covered of the gentle dips


def settle_coverage(tables: Array) -> Covered:
    """Make the counts (tiles, sectors, dips, dips, nodes) ready to be divided by, and sum them up."""
    _fold_at_zero(tables)
    shares = tables
    if tables.shape[1] > 1:
        # A sector that holds only the fringe of its neighbour's traces is not covered, and must fade. The corners
        # of a wide patch have up to twice an even share, which says nothing against the other sectors.
        fullest = np.maximum(tables.max(axis=1, keepdims=True) - 1, 1)
        shares = tables / fullest
        np.maximum(tables, LEAST_COVERAGE * fullest, out=tables)
    return Covered(shares[:, :, _FLAT, _FLAT].mean(axis=(2, 3)), shares[:, :, _GENTLE, _GENTLE].max(axis=(2, 3)))


def at_angles(sums: Array, counts: Coverage, covered: Covered, positions: Array) -> Array:
    """R (tiles, sectors, angles, points), from `sums` (tiles, sectors, nodes, points), which are changed.

    The samples lie at `positions` (tiles, angles, points), in steps from zero degrees.
    """
    nodes = sums.shape[2]
    before = positions.astype(int)[:, None]
    fraction = (positions[:, None] - before).astype(np.float32)

    def interpolated(at_nodes: Array) -> Array:
        first = np.take_along_axis(at_nodes, before + 1, axis=2)
        return first + fraction * (np.take_along_axis(at_nodes, before + 2, axis=2) - first)

    _fold_at_zero(np.moveaxis(sums, 2, -1))
    gains = _mute_gains(counts.rings)[:, :nodes] / counts.node_steps[:, None]
    sums *= gains.astype(np.float32)[:, None, :, None]
    _undo_lag(sums, covered.flat, counts.node_steps[:, None])

    # Between the last covered node and the next, R must hold as far as the coverage does, and not fade all the way.
    best = covered.best[..., None] / LEAST_COVERAGE
    wanted = np.minimum(interpolated(best), 1)
    present = interpolated(np.minimum(best, 1))
    return interpolated(sums) * (wanted + NOT_ZERO) / (present + NOT_ZERO)


def _fold_at_zero(nodes: Array) -> None:
    """Along the last axis, bring back what has spread below zero degrees."""
    nodes[..., 2] += nodes[..., 0]
    nodes[..., 0] = nodes[..., 2]
    nodes[..., 1] *= 2


def _mute_gains(rings: Array) -> Array:
    """(tiles, nodes): what makes up for the traces of a node that lie beyond a mute of the far offsets."""
    rings = rings.copy()
    _fold_at_zero(rings)
    live_share = (rings[:, :, 1] / (rings.sum(axis=2) + NOT_ZERO)).max(axis=1)
    # A mute that spares the far angles cuts the top off the record, and hides no offsets of a later event.
    live_share = np.maximum.accumulate(live_share[:, ::-1], axis=1)[:, ::-1]
    has_live_traces = live_share[:, :1] > _LEAST_LIVE_SHARE
    return np.where(has_live_traces, 1 / np.maximum(live_share, _LEAST_LIVE_SHARE), 1.0)


def _undo_lag(sums: Array, covered: Array, step: Array) -> None:
    """Near the last offset, a node's traces lie short of its angle. Carry its R on to there, linearly in sin^2(theta).

    Their mean lags by the spline's variance times the slope of the coverage's logarithm. The trend is taken two and
    three nodes earlier, which a reflector of any usual dip still covers.
    """
    last_node = sums.shape[2] - 3
    for node in range(last_node, 3, -1):  # backwards, so that no trend is taken from a node that has been moved
        index = node + 1
        earliest, earlier, before, here, after = np.moveaxis(covered[:, :, index - 3 : index + 2], 2, 0)
        is_near_the_end = (after < _AT_LAST_OFFSET) & (np.minimum(earliest, earlier) > _WELL_COVERED)
        if not is_near_the_end.any():
            continue
        log_slope = np.log((before + NOT_ZERO) / (after + NOT_ZERO)) / 2
        lag = np.clip(_SPLINE_VARIANCE * log_slope, 0, _GREATEST_LAG)
        missing = np.sin(node * step) ** 2 - np.sin((node - lag) * step) ** 2
        known = np.sin((node - 2) * step) ** 2 - np.sin((node - 3) * step) ** 2
        share = np.where(is_near_the_end, missing / known * np.minimum(here / LEAST_COVERAGE, 1), 0)
        sums[:, :, index] += share[..., None] * (sums[:, :, index - 2] - sums[:, :, index - 3])
