"""Groups of neighbouring traces on a line, which a distant tile takes as one.

Their stations are so close that the tile sees them in one direction. They are added along the diffraction time of its
centre, and the sum takes the rays, weight and angle of its leader, the trace in the middle. A trace that lies u from
its leader then errs in time, at a distance r from the centre, by 2 u r / sigma, with sigma = Int v dl along the ray.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kirchinv.acquisition.cells import bin_numbers, group_means, group_ranges
from kirchinv.acquisition.stations import SURFACE_SLOPE
from kirchinv.compute.simd import LANES
from kirchinv.core.axes import Array
from kirchinv.summation.loop.integrand import (
    CELL_SHIFT,
    CELL_WIDTH,
    FIRST,
    LAST,
    MEMBER,
    RECEIVER_SHIFT,
    ROW,
    SHARE,
    SOURCE_SHIFT,
    WEIGHT,
    Members,
    Traces,
)
from kirchinv.summation.planning.geometry import Geometry

_TIME_ERROR = 0.012  # periods, rms, at a tile's edge: R is then 0.4 % low there
_RAY_STEPS = 1.25  # the most from the middle of a group to its end, so that rays keep their course over it
_UNEVEN = 0.01  # wavelengths: stations that lie farther from their leader's surface are not grouped
_COUNTS = 3, 5  # of stations along a group: odd, so that one is in the middle
_GOLDEN = (math.sqrt(5) - 1) / 2  # the fractions of its multiples spread evenly from 0 to 1
_STEP_SLACK = 0.01  # stations: one that lies at a group's end but for rounding is counted in
_TIE_BREAK = 1e-6  # wavelengths squared: decides between two traces that are as near to the middle of a group
_CELL_CLASSES = 8  # to an offset step: the traces of a group stand for the same offsets to within one class
_ALONG_REFLECTOR = 1, 0, 0.5  # of a tile's x, y and z: a reflector that dips 30 degrees has half its height along it


class Level(NamedTuple):
    """The traces of a chunk in groups."""

    groups: Traces
    group_of: Array  # each trace, or -1 if its leader does not reach the block


@dataclass(frozen=True)
class Grouping:
    """One division of the traces into groups. It is of the whole survey, so the image does not depend on its blocks."""

    leaders: Array  # of each of the geometry's traces
    live: Array  # (traces, 2): for a leader, the first and last live times of its group
    least_sigma: float  # of the tiles that may use it

    @classmethod
    def led_by(cls, geometry: Geometry, leaders: Array, least_sigma: float) -> Grouping:
        first, _ = group_ranges(leaders, geometry.values[:, FIRST])
        _, last = group_ranges(leaders, geometry.values[:, LAST])
        return cls(leaders.astype(np.int32), np.column_stack([first, last]).astype(np.float32), least_sigma)

    def level(self, geometry: Geometry, loaded: Array, traces: Traces) -> Level:
        """The groups of a chunk, whose bank holds the geometry's trace loaded[i] in row i."""
        rows = traces.numbers[:, ROW]
        in_geometry = loaded[rows]

        # Number the groups whose leaders are in the chunk. A "place" is an index into `traces`.
        leader_rows = np.searchsorted(loaded, self.leaders[in_geometry]).clip(max=len(loaded) - 1)
        grouped = np.flatnonzero(loaded[leader_rows] == self.leaders[in_geometry])
        place_of_row = np.argsort(rows)
        leader_places, groups = np.unique(place_of_row[leader_rows[grouped]], return_inverse=True)
        group_of = np.full(len(rows), -1)
        group_of[grouped] = groups

        # A group is summed as its leader would be, but its members carry the weights.
        numbers = traces.numbers[leader_places]
        numbers[:, ROW] = np.arange(len(leader_places))
        values = traces.values[leader_places]
        values[:, WEIGHT] = 1
        values[:, [FIRST, LAST]] = self.live[in_geometry[leader_places]]

        member_places = grouped[np.argsort(groups, kind="stable")]
        members = Members(
            starts=np.concatenate([[0], np.cumsum(np.bincount(groups))]).astype(np.int32),
            rows=rows[member_places],
            places=self._member_table(geometry, in_geometry[member_places], traces.values[member_places, WEIGHT]),
            dither=in_geometry[leader_places] * _GOLDEN % 1,
        )
        return Level(Traces(numbers, values, members), group_of)

    def _member_table(self, geometry: Geometry, traces: Array, weights: Array) -> Array:
        """Members.places for some of the geometry's traces."""
        station_x = geometry.network.positions[:, 0]
        ends = geometry.network.ends
        shifts = station_x[ends[traces]] - station_x[ends[self.leaders[traces]]]
        table = np.zeros((MEMBER, len(traces) + LANES), np.float32)
        table[SHARE, : len(traces)] = weights
        table[SOURCE_SHIFT, : len(traces)] = shifts[:, 0]
        table[RECEIVER_SHIFT, : len(traces)] = shifts[:, 1]
        return table


def plan_groupings(geometry: Geometry, shot_step: float, offset_step: float, same_offset: bool) -> list[Grouping]:
    """The groupings from single traces to the largest groups, or none if no group is small enough for the model.

    The steps are in wavelengths; a step of 0 is for shots or offsets that cannot be grouped. With `same_offset`, the
    traces of a group share their offset, and so their angle.
    """
    tile_reach = float((np.abs(geometry.tiling.offsets()).max(axis=1) * _ALONG_REFLECTOR).max())
    steps = [shot_step] if same_offset else [shot_step, offset_step]
    finest = min((step for step in steps if step), default=np.inf)
    groupings = []
    for count in _COUNTS:
        length = (count - 1) * finest
        if length / 2 > _RAY_STEPS * geometry.medium.step:
            continue
        source_cell = _cell_width(length, shot_step)
        receiver_cell = _cell_width(0.0 if same_offset else length, offset_step)
        # The error in time is 2 u r / sigma, and the rms of u is sqrt((count^2 - 1) / 12) steps.
        least_sigma = 2 * finest * math.sqrt((count**2 - 1) / 12) * tile_reach / _TIME_ERROR
        leaders = _leaders(geometry, source_cell, receiver_cell, same_offset)
        groupings.append(Grouping.led_by(geometry, leaders, least_sigma))
    if not groupings:
        return []
    single_traces = Grouping.led_by(geometry, np.arange(len(geometry.order)), 0.0)
    return [single_traces, *groupings]


def _cell_width(length: float, step: float) -> float:
    """Of a cell with the largest odd number of stations, `step` apart, that span at most `length`."""
    if not step:
        return _UNEVEN
    on_each_side = int(length / (2 * step) + _STEP_SLACK)
    return (1 + 2 * on_each_side) * step


def _leaders(geometry: Geometry, source_cell: float, receiver_cell: float, same_offset: bool) -> Array:
    """The leader of each trace, for groups by cells of the source and of the receiver, or else of the offset."""
    network = geometry.network
    x = network.positions[:, 0][network.ends]  # (traces, source or receiver)
    receiver_or_offset = x[:, 1] - x[:, 0] if same_offset else x[:, 1]
    keys = [receiver_or_offset / receiver_cell, x[:, 0] / source_cell, geometry.panel]
    if same_offset:
        keys.append(_CELL_CLASSES * geometry.values[:, CELL_WIDTH])
        keys.append(_CELL_CLASSES * geometry.values[:, CELL_SHIFT])
    group = _at_most_a_vector(bin_numbers(np.column_stack(keys), 1.0))

    # The leader is the trace nearest to the middle. Of two that are as near, neither side is preferred.
    traces = np.arange(len(x))
    from_middle = ((x - group_means(group, x)[group]) ** 2).sum(axis=1) + _TIE_BREAK * (traces * _GOLDEN % 1)
    counts = np.bincount(group)
    group_starts = np.cumsum(counts) - counts
    leader = np.lexsort((from_middle, group))[group_starts][group]

    # A group on uneven ground, or with uneven ghosts, is left as single traces.
    z = network.positions[:, 2][network.ends]
    ghost_depths = geometry.ghost_depths[network.ends]
    leader_slope = network.places[network.ends[leader], SURFACE_SLOPE]
    off_surface = np.abs(z - z[leader] - (x - x[leader]) * leader_slope)
    unevenness = off_surface + np.abs(ghost_depths - ghost_depths[leader])
    _, worst = group_ranges(group, unevenness.max(axis=1))
    return np.where(worst[group] > _UNEVEN, traces, leader)


def _at_most_a_vector(group: Array) -> Array:
    """New numbers for the traces' groups, with those of more than LANES traces cut into equal parts."""
    order = np.argsort(group, kind="stable")
    counts = np.bincount(group)
    group_starts = np.cumsum(counts) - counts
    rank_in_group = np.empty_like(group)
    rank_in_group[order] = np.arange(len(group)) - group_starts[group[order]]
    parts = (counts + LANES - 1) // LANES
    first_part = np.cumsum(parts) - parts
    return first_part[group] + rank_in_group * parts[group] // counts[group]
