"""Groups of neighbouring traces, which a distant tile takes as one.

Their stations are so close that the tile sees them in one direction. They are added along the diffraction time of its
centre, and the sum takes the rays, weight and angle of their leader, the trace in the middle. A tile that is too near
for a group takes its two parts, or theirs; loop/listing.py decides that, and group_tree.py forms the groups.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

import numpy as np

from kirchinv.compute.simd import LANES
from kirchinv.core.axes import Array
from kirchinv.summation.loop.integrand import (
    FIRST_MEMBER,
    GROUP,
    LEADER,
    MEMBER,
    PARTS,
    RECEIVER_SHIFT,
    ROW,
    SHARE,
    SOURCE_SHIFT,
    STOP_MEMBER,
    WEIGHT,
    Members,
    Traces,
)
from kirchinv.summation.planning.geometry import Geometry

GOLDEN = (math.sqrt(5) - 1) / 2  # the fractions of its multiples spread evenly from 0 to 1


@dataclass(frozen=True)
class GroupTree:
    """The groups of the whole survey, so that the image does not depend on its blocks. Each comes before its parts.

    A group of n traces has 2 n - 2 parts, down to the single traces.
    """

    ranked: Array  # the geometry's traces, in an order that keeps each group's together
    firsts: Array  # (groups,): where its traces start in `ranked`
    counts: Array  # (groups,): of its traces
    is_whole: Array  # (groups,): whether it is part of no other
    leaders: Array  # (groups,): where its leader is in `ranked`
    values: Array  # (groups, TRACE_VALUES)
    sizes: Array  # (groups,), as Traces.sizes

    @functools.cached_property
    def whole_of(self) -> Array:
        """For each of the geometry's traces, the number of its largest group."""
        wholes = np.flatnonzero(self.is_whole)
        whole_of = np.empty(len(self.ranked), np.int32)
        whole_of[self.ranked] = np.repeat(wholes, self.counts[wholes])
        return whole_of

    @property
    def whole_leaders(self) -> Array:
        """For each of the geometry's traces, the trace that leads its largest group."""
        return self.ranked[self.leaders[self.whole_of]].astype(np.int32)

    def of_chunk(self, geometry: Geometry, loaded: Array, traces: Traces, with_samples: bool) -> tuple[Traces, Array]:
        """The `traces` of a chunk as groups, and the entries of the largest.

        The chunk holds whole groups, and row i of its bank the geometry's trace loaded[i].
        A sum that is not `with_samples`, such as the illumination, needs no members.
        """
        in_geometry = loaded[traces.numbers[:, ROW]]
        place_of = np.empty(len(self.ranked), np.int32)  # in `traces`
        place_of[in_geometry] = np.arange(len(loaded))
        wholes = self.whole_of[in_geometry]
        wholes = wholes[self.ranked[self.leaders[wholes]] == in_geometry]  # each once, in the order of its leader
        member_counts = self.counts[wholes]
        groups = _ranges(wholes, 2 * member_counts - 1)

        numbers = traces.numbers.take(place_of[self.ranked[self.leaders[groups]]], axis=0)
        numbers[:, PARTS] = 2 * self.counts[groups] - 2
        values = self.values.take(groups, axis=0)
        sizes = self.sizes.take(groups, axis=0)
        whole_entries = np.flatnonzero(self.is_whole[groups])
        if not with_samples:
            return Traces(numbers, values, sizes), whole_entries

        # A group is summed as its leader would be, but its members carry the weights.
        numbers[:, ROW] = np.arange(len(groups))
        values[:, WEIGHT] = 1
        members = self.ranked[_ranges(self.firsts[wholes], member_counts)]
        first_members = np.cumsum(member_counts) - member_counts
        to_chunk = np.repeat(first_members - self.firsts[wholes], 2 * member_counts - 1)
        table = np.empty((len(groups), GROUP), np.int32)
        table[:, FIRST_MEMBER] = self.firsts[groups] + to_chunk
        table[:, STOP_MEMBER] = table[:, FIRST_MEMBER] + self.counts[groups]
        table[:, LEADER] = self.leaders[groups] + to_chunk
        rows = traces.numbers[:, ROW].take(place_of[members])
        places = _member_places(geometry, members, np.repeat(members[first_members], member_counts))
        dither = (groups * GOLDEN % 1).astype(np.float32)
        return Traces(numbers, values, sizes, Members(table, rows, places, dither)), whole_entries


def _ranges(firsts: Array, counts: Array) -> Array:
    """The ranges of so many numbers from each of the `firsts`, end to end."""
    starts = np.cumsum(counts) - counts
    return np.arange(counts.sum()) + np.repeat(firsts - starts, counts)


def _member_places(geometry: Geometry, members: Array, nearby: Array) -> Array:
    """Members.places. Stations are measured from those of a trace `nearby`, so that float32 holds them exactly."""
    stations = geometry.network.positions[:, :2]
    ends = geometry.network.ends
    shifts = stations.take(ends[members], axis=0) - stations.take(ends[nearby], axis=0)
    places = np.zeros((MEMBER, len(members) + LANES), np.float32)
    places[SHARE, : len(members)] = geometry.values[members, WEIGHT]
    places[SOURCE_SHIFT : SOURCE_SHIFT + 2, : len(members)] = shifts[:, 0].T
    places[RECEIVER_SHIFT : RECEIVER_SHIFT + 2, : len(members)] = shifts[:, 1].T
    return places
