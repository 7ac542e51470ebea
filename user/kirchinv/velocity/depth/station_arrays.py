"""Fewer traces for the tomography of an area: neighbouring shots, and neighbouring receivers, stacked as arrays."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from kirchinv.acquisition.cells import group_means
from kirchinv.compute.threads import spans
from kirchinv.core.axes import Array
from kirchinv.core.numerics import SAMPLES_AT_ONCE
from kirchinv.problem.preparation import ImagingProblem
from kirchinv.signals.resampling import cubic_shift
from kirchinv.velocity.depth.reduction import ARRAY_DELAY, LONGEST_ARRAY, TraceKeeper, stored, with_traces

_FEWEST_OFFSETS = 12  # the longest offset is at least so many arrays long, to show its moveout
_LEAST_DENSITY = 150  # stacks in a square wavelength: with fewer, the sum's aliasing passes for moveout
_LENGTHS_TRIED = 0.75 ** np.arange(6)  # of the longest
_LEAST_SAVING = 1.5  # traces in the mean stack: fewer are not worth the loss of detail
_SAME_STATION = 0.01  # wavelengths
_STATIONS_TESTED = 2000  # for their spacing
_ZERO_OFFSET_ITERATIONS = 2  # for the time at which the rms velocity is read, which is smooth


def array_length(problem: ImagingProblem, dip: float) -> float:
    """In wavelengths: the most that an array may span, over beds that dip at up to `dip` degrees."""
    longest_offset = float(np.hypot(*(problem.receivers - problem.sources)[:, :2].T).max())
    length_for_dip = ARRAY_DELAY / (2 * math.sin(math.radians(dip)))
    return min(LONGEST_ARRAY, length_for_dip, longest_offset / _FEWEST_OFFSETS)


def dense_array_length(problem: ImagingProblem, dip: float) -> float:
    """The same, but so short that the stacks stay dense enough for gathers."""
    midpoints = (problem.sources + problem.receivers)[:, :2] / 2
    area = len(np.unique(_cells(midpoints - midpoints.min(axis=0), 1.0)))
    for length in array_length(problem, dip) * _LENGTHS_TRIED:
        if _stack_numbers(problem, length)[0].max() >= _LEAST_DENSITY * area:
            return float(length)
    return 0.0


def with_station_arrays(problem: ImagingProblem, length: float, keeper: TraceKeeper) -> tuple[ImagingProblem, float]:
    """An areal survey in which the traces from one patch of shots to one patch of receivers are stacked, and the mean
    number of traces in a stack. A patch's stations span at most `length` wavelengths along x and y.

    Each trace is first moved to the time that a level bed has between the stack's stations. Those lie at the mean of
    its members', so an error of the velocity or a dip weakens an event, but to first order does not move it.
    """
    if not length:
        return problem, 1.0
    stacks, source_patches, receiver_patches = _stack_numbers(problem, length)
    count = int(stacks.max()) + 1
    fold = len(stacks) / count
    if fold < _LEAST_SAVING:
        return problem, 1.0

    # The side with fewer stations keeps one position for each patch, so that the stacks still form gathers.
    source_groups = receiver_groups = stacks
    if problem.acquisition.gathers.kind == "receiver":
        receiver_groups = receiver_patches
    else:
        source_groups = source_patches
    members = np.argsort(stacks, kind="stable")
    starts = np.searchsorted(stacks[members], np.arange(count + 1))
    first_members = members[starts[:-1]]
    sources = _mean_positions(source_groups, problem.sources)[first_members]
    receivers = _mean_positions(receiver_groups, problem.receivers)[first_members]
    first_times = np.minimum.reduceat(problem.span[members, 0], starts[:-1])
    last_times = np.maximum.reduceat(problem.span[members, 1], starts[:-1])

    traces = stored(_Stacker(problem, members, starts, sources, receivers), count, problem, keeper)
    return with_traces(problem, traces, sources, receivers, np.column_stack([first_times, last_times])), fold


def _stack_numbers(problem: ImagingProblem, length: float) -> tuple[Array, Array, Array]:
    """For each live trace, the numbers of its stack, of its source's patch and of its receiver's."""
    source_patches = _patches(problem.sources, length)
    receiver_patches = _patches(problem.receivers, length)
    _, stacks = np.unique(source_patches * (receiver_patches.max() + 1) + receiver_patches, return_inverse=True)
    return stacks, source_patches, receiver_patches


def _patches(stations: Array, length: float) -> Array:
    """For stations (n, 3), the number of each one's square. A square holds whole steps of the stations, which span at
    most `length`, so that a regular layout stays regular."""
    positions = stations[:, :2] - stations[:, :2].min(axis=0)
    distinct = positions[np.unique(_cells(positions, _SAME_STATION), return_index=True)[1]]
    if len(distinct) == 1:
        return np.zeros(len(stations), int)
    tested = distinct[:: max(1, len(distinct) // _STATIONS_TESTED)]
    step = float(np.median(KDTree(distinct).query(tested, [2])[0]))
    side = step * (int(length / step) + 1)
    if step > length:
        side = length  # such stations stay apart, unless one was occupied twice
    return np.unique(_cells(positions + min(step, side) / 2, side), return_inverse=True)[1]


def _cells(positions: Array, side: float) -> Array:
    columns, rows = np.floor(positions / side).astype(np.int64).T
    return np.asarray(rows * (columns.max() + 1) + columns)


def _mean_positions(groups: Array, stations: Array) -> Array:
    """(n, 3): for each station, the mean of its group."""
    return np.column_stack([group_means(groups, coordinate) for coordinate in stations.T])[groups]


@dataclass(frozen=True)
class _Stacker:
    """Stack k has the live traces `members[starts[k] : starts[k + 1]]`, and its stations are in the Frame."""

    problem: ImagingProblem
    members: Array
    starts: Array
    sources: Array
    receivers: Array

    def __call__(self, numbers: Array) -> Array:
        """The stacks with these consecutive numbers."""
        problem = self.problem
        time = problem.survey.time
        folds = np.diff(self.starts[numbers[0] : numbers[-1] + 2])
        members = self.members[self.starts[numbers[0]] : self.starts[numbers[-1] + 1]]
        stack_of_member = np.repeat(np.arange(len(numbers)), folds)
        means = sparse.csc_array((1 / folds[stack_of_member], (stack_of_member, np.arange(len(members)))), dtype="f4")
        per_squared_offset, per_depth = self._time_derivatives(numbers)

        stacks = np.zeros((len(numbers), time.n), np.float32)
        for cut in spans(len(members), SAMPLES_AT_ONCE // time.n):
            batch = members[cut]
            stack = stack_of_member[cut]
            recorded = _squared_offsets_and_depths(problem.sources[batch], problem.receivers[batch])
            wanted = _squared_offsets_and_depths(self.sources[numbers[stack]], self.receivers[numbers[stack]])
            offset_changes, depth_changes = (recorded - wanted).astype(np.float32)[..., None]
            shifts = offset_changes * per_squared_offset[stack] + depth_changes * per_depth[stack]
            stacks += means[:, cut] @ cubic_shift(problem.survey.traces[problem.rows[batch]], shifts)
        return stacks

    def _time_derivatives(self, numbers: Array) -> tuple[Array, Array]:
        """(stacks, samples): in samples, by the squared offset x^2 and by the depth of a station, in the Frame.

        They are 1 / (2 t v_rms^2), and -sqrt(1 / v^2 - p^2) at the surface, where p = x / (t v_rms^2).
        """
        problem = self.problem
        frame = problem.frame
        time = frame.times(problem.survey.time)
        surface = frame.origin[2] + frame.length * float(self.receivers[:, 2].mean())
        profile_times, _, profile = problem.velocity.vertical_profile(surface, problem.survey.time.last)
        profile = profile / frame.speed
        squared_offsets = _squared_offsets_and_depths(self.sources[numbers], self.receivers[numbers])[0, :, None]

        # Nothing arrives before the direct wave, nor within the first period.
        times = np.maximum(time.values, np.sqrt(squared_offsets) / profile.max()).clip(1, None)
        rms = np.interp(times * frame.time, profile_times, profile)
        for _ in range(_ZERO_OFFSET_ITERATIONS):
            vertical_times = np.sqrt(np.maximum(times**2 - squared_offsets / rms**2, 0))
            rms = np.interp(vertical_times * frame.time, profile_times, profile)
        per_squared_offset = 1 / (2 * times * rms**2)
        squared_slope = 4 * squared_offsets * per_squared_offset**2
        per_depth = -np.sqrt(np.maximum(profile[0] ** -2 - squared_slope, 0))
        return (per_squared_offset / time.d).astype(np.float32), (per_depth / time.d).astype(np.float32)


def _squared_offsets_and_depths(sources: Array, receivers: Array) -> Array:
    """(2, n). The second row is the sum of the two stations' depths."""
    squared_offsets = np.sum((receivers - sources)[:, :2] ** 2, axis=1)
    return np.stack([squared_offsets, sources[:, 2] + receivers[:, 2]])
