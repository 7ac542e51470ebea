"""Forming the groups of neighbouring traces: each is cut in two, and so is each part, down to single traces.

If a trace's source lies u from its leader's and its receiver w, its time errs by about |u + w| r / sigma at a distance
r from the tile's centre, with sigma = Int v dl along the ray. Lengths are in wavelengths, and times in periods.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from kirchinv.acquisition.cells import bin_numbers, group_means
from kirchinv.acquisition.sorting import Acquisition
from kirchinv.acquisition.stations import SURFACE_SLOPE
from kirchinv.compute.simd import LANES
from kirchinv.core.axes import Array
from kirchinv.core.numerics import NOT_ZERO
from kirchinv.summation.loop.integrand import CELL_SHIFT, CELL_WIDTH, FIRST, LAST, PRESENCE, WEIGHT, Bins
from kirchinv.summation.planning.geometry import Geometry
from kirchinv.summation.shortcuts.groups import GOLDEN, GroupTree

_RAY_STEPS = 3.0  # the most that a group may span, so that rays keep their course over it
_LONGEST_GROUP = 2.5  # wavelengths, however smooth the model
_UNEVEN = 0.01  # stations that lie farther from their leader's surface are not grouped
_NEVER = 1e30  # the size of a group that no tile may take
_TIE_BREAK = 1e-6  # wavelengths squared: decides between two traces that are as near to the middle of a group
_OFF_CENTRE = 2.0  # a leader's squared distance from the middle counts so much more: that error does not average out
_SLACK = 1e-4  # of a group's width: less than this counts as equal
_JITTER = 1e-4  # wavelengths: parts traces that were recorded at the same stations, and is far above rounding
_CELL_CLASSES = 8  # to an offset step: the traces of a group stand for the same offsets to within one class
_GROUPS_IN_A_SECTOR = 3  # of azimuth, so that the ramp between two sectors is kept
_ALONG_REFLECTOR = 1, 1, 0.5  # of a tile's x, y and z: a reflector that dips 30 degrees has half its height along it
_USUAL_SINE = 0.5  # of the reflection angle: moving both stations apart matters this much less than moving them along
_LEAST_SHARE = 0.25  # of the traces, which groups must save at the deepest tiles
_LEAST_SHARE_OF_CLASSES = 0.75  # the same in an area's angle gathers, where a group costs as much as three traces
_LEAST_GAIN = 1.3  # traces in the mean largest group, below which groups cost more than they save


class _Ranges(NamedTuple):
    """Groups as ranges of traces, which `ranked` lists so that each group's are together."""

    ranked: Array
    firsts: Array
    counts: Array
    is_whole: Array  # whether each is part of no other


def plan_groups(
    geometry: Geometry, acquisition: Acquisition, bins: Bins, class_step: float, time_error: float
) -> GroupTree | None:
    """The groups of a survey, or None if its traces are too far apart. `time_error` is rms, at a tile's edge.

    `class_step` is that of the classes of offset in an area's angle gathers, and otherwise 0.
    """
    stations = geometry.network.positions.take(geometry.network.ends, axis=0)  # (traces, source or receiver, x y z)
    horizontal = slice(2 if acquisition.areal else 1)
    sums = (stations[:, 0] + stations[:, 1])[:, horizontal]
    offsets = (stations[:, 1] - stations[:, 0])[:, horizontal]
    length = min(_RAY_STEPS * geometry.medium.step, _LONGEST_GROUP)

    # Traces whose cells differ are never grouped. For angle gathers, those of a group share their offset or class.
    cells = [geometry.panel, sums / (2 * length)]
    distances = np.linalg.norm(offsets, axis=1)
    if class_step:
        cells += [offsets / (2 * length), distances / class_step]
        if bins.sectors > 1:
            cells.append(np.arctan2(offsets[:, 1], offsets[:, 0]) * (_GROUPS_IN_A_SECTOR * bins.sectors / np.pi))
    elif bins.kind:
        cells.append(offsets / max(acquisition.gathers.offset_steps.min(), _UNEVEN))
        cells.append(_CELL_CLASSES * geometry.values[:, [CELL_WIDTH, CELL_SHIFT]])
    else:
        cells.append(offsets / (2 * length))
    coordinates = np.hstack([sums, _USUAL_SINE * offsets])
    group = bin_numbers(np.column_stack(cells), 1.0)
    least_gain = 1 / (1 - _LEAST_SHARE_OF_CLASSES) if class_step else _LEAST_GAIN
    if least_gain * (group.max() + 1) > len(group):
        return None
    ranges = _halved(group, coordinates)

    # Two rays turn by the sum of their rates, so each counts for half.
    tile_reach = float((np.abs(geometry.tiling.offsets()).max(axis=1) * _ALONG_REFLECTOR).max())
    size_per_shift = 0.5 * tile_reach / time_error
    leaders = ranges.firsts.copy()
    values = geometry.values[ranges.ranked[leaders]]
    sizes = np.zeros(len(leaders), np.float32)
    for count in np.unique(ranges.counts[ranges.counts > 1]):
        groups = np.flatnonzero(ranges.counts == count)
        members = ranges.ranked[ranges.firsts[groups, None] + np.arange(count)]
        leader_places, shifts = _leaders(coordinates[members], members)
        leaders[groups] += leader_places
        leader_traces = ranges.ranked[leaders[groups]]
        values[groups] = _group_values(geometry.values[members], geometry.values[leader_traces])
        if class_step:
            presence = geometry.values[members, PRESENCE]
            mean_distances = (presence * distances[members]).sum(axis=1) / (presence.sum(axis=1) + NOT_ZERO)
            values[groups, CELL_SHIFT] = mean_distances - distances[leader_traces]
        is_even = _unevenness(geometry, stations, members, leader_traces) <= _UNEVEN
        sizes[groups] = np.where(is_even, shifts * size_per_shift, _NEVER)

    # Each usable group saves one entry over its two parts.
    deepest = geometry.tiling.grid.z.values.max() - geometry.network.anchors[:, 2].min()
    is_usable = (ranges.counts > 1) & (2 * sizes < deepest * geometry.medium.fastest)
    least_share = _LEAST_SHARE_OF_CLASSES if class_step else _LEAST_SHARE
    if least_share * len(group) > np.count_nonzero(is_usable):
        return None
    return GroupTree(*ranges, leaders, values, sizes)


def _halved(group: Array, coordinates: Array) -> _Ranges:
    """Cut each of the traces' groups at its middle, across its widest coordinate, until all are single traces.

    Of the groups on the way, those that fit in a vector are kept, each before its parts.
    """
    traces = np.arange(len(group))
    coordinates = np.column_stack([coordinates, _JITTER * (traces * GOLDEN % 1)])
    parent_counts = np.full(group.max() + 1, LANES + 1)
    firsts, counts, is_whole = [], [], []
    while True:
        level_counts = np.bincount(group)
        is_new = (level_counts <= LANES) & (level_counts < parent_counts)
        firsts.append((np.cumsum(level_counts) - level_counts)[is_new])
        counts.append(level_counts[is_new])
        is_whole.append(parent_counts[is_new] > LANES)
        if len(level_counts) == len(group):
            break
        from_middle = coordinates - group_means(group, coordinates).take(group, axis=0)
        # On a regular survey, widths are often equal and traces lie at the very middle. Rounding must not decide.
        widths = np.sqrt(group_means(group, from_middle**2))
        widest = (widths * (1 + _SLACK * np.arange(widths.shape[1]))).argmax(axis=1)[group]
        # Those at the middle go to either part by turns, so that the groups form no pattern.
        cut = np.where(group * GOLDEN % 1 < 0.5, _SLACK, -_SLACK) * widths[group, widest]
        half = 2 * group + np.where(from_middle[traces, widest] > cut, 1, 0)
        exists = np.bincount(half) > 0
        parent_counts = level_counts[np.flatnonzero(exists) // 2]
        group = (np.cumsum(exists) - 1)[half]

    ranked = np.empty_like(traces)
    ranked[group] = traces
    all_firsts = np.concatenate(firsts)
    all_counts = np.concatenate(counts)
    order = np.argsort(all_firsts * (LANES + 1) - all_counts, kind="stable")
    return _Ranges(ranked, all_firsts[order], all_counts[order], np.concatenate(is_whole)[order])


def _leaders(coordinates: Array, members: Array) -> tuple[Array, Array]:
    """For `coordinates` (groups, members, n): the member nearest to each middle, and the others' rms shift from it."""
    squares = ((coordinates - coordinates.mean(axis=1, keepdims=True)) ** 2).sum(axis=2)
    leaders = (squares + _TIE_BREAK * (members * GOLDEN % 1)).argmin(axis=1)
    return leaders, np.sqrt(squares.mean(axis=1) + _OFF_CENTRE * squares[np.arange(len(leaders)), leaders])


def _group_values(member_values: Array, leader_values: Array) -> Array:
    """The leaders' values (groups, TRACE_VALUES), with the weights and live times of all the members."""
    values = leader_values.copy()
    values[:, WEIGHT] = member_values[..., WEIGHT].sum(axis=1)
    values[:, PRESENCE] = member_values[..., PRESENCE].sum(axis=1)
    values[:, FIRST] = member_values[..., FIRST].min(axis=1)
    values[:, LAST] = member_values[..., LAST].max(axis=1)
    return values


def _unevenness(geometry: Geometry, stations: Array, members: Array, leaders: Array) -> Array:
    """For each group, how far a station lies off its leader's surface, or its ghost off the leader's."""
    network = geometry.network
    if np.ptp(network.positions[:, 2]) + np.ptp(geometry.ghost_depths) == 0:
        return np.zeros(len(leaders))
    shifts = stations[members] - stations[leaders, None]
    slopes = network.places[network.ends[leaders], SURFACE_SLOPE : SURFACE_SLOPE + 2]
    off_surface = np.abs(shifts[..., 2] - (shifts[..., :2] * slopes[:, None]).sum(axis=3))
    ghost_shifts = geometry.ghost_depths[network.ends[members]] - geometry.ghost_depths[network.ends[leaders, None]]
    return (off_surface + np.abs(ghost_shifts)).max(axis=(1, 2))
