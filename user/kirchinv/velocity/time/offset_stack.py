"""The sums over offset of a scan's images and of their squares, for one block of midpoints at a time."""

from __future__ import annotations

import math

import numpy as np

from kirchinv.compute.threads import spans, thread_map
from kirchinv.core.axes import Array
from kirchinv.jobs.blocks import Advance
from kirchinv.parameters.velocity import ScanOptions
from kirchinv.problem.preparation import ImagingProblem
from kirchinv.time_migration.curve_stack import WIDTH
from kirchinv.velocity.time.constant_velocity import Migrator
from kirchinv.velocity.time.scan_plan import OffsetGroup, ScanPlan
from kirchinv.velocity.time.sections import SPREAD, Sections

_MOVEOUT_ERROR = 0.05  # periods, at the ends of a group: slownesses that differ less share one partial stack
_MOST_SHARING = 8  # slownesses to one partial stack: more would save nothing, and leave threads idle
_CUBES = 4  # of a block in memory at once: the two sums, and the same in the order of the output
_SAMPLE_BYTES = 4  # float32


class OffsetStack:
    """A Job. The n sections of a group give one image I, which adds I to the stack and I^2 / n to the power.

    That is what they would add one by one, if their images were alike.
    """

    def __init__(self, problem: ImagingProblem, plan: ScanPlan, options: ScanOptions) -> None:
        self._plan = plan
        self._dmo = options.dmo
        self._sections = Sections(problem, plan)
        self._migrator = Migrator(plan, options)

    def fold(self) -> Array:
        """(midpoint, tau): how many sections are stacked."""
        groups = self._plan.groups
        occupancy = np.zeros((self._plan.x.n, len(groups)), np.float32)
        for index, group in enumerate(groups):
            extent = self._sections.extent(group)
            occupancy[extent, index] = self._occupancies(group).sum(axis=0)[extent]
        return occupancy @ np.array([self._plan.mute(group) for group in groups])

    def block_bytes(self, threads: int) -> tuple[int, int]:
        """The memory that a block needs for its aperture, and for each of its own midpoints."""
        plan = self._plan
        slice_sets = max(len(group.sections) for group in plan.groups) + threads
        reach = self._migrator.reach(plan.groups[-1].offset)
        if self._dmo:
            slice_sets += 2 * threads
            reach += self._migrator.zero_offset_reach()
        slice_bytes = _SAMPLE_BYTES * slice_sets * self._migrator.bank.length
        aperture = min(2 * reach, plan.x.n) + 4 * WIDTH
        return slice_bytes * aperture, slice_bytes + _CUBES * _SAMPLE_BYTES * plan.slowness.n * plan.tau.n

    def compute(self, part: tuple[slice], advance: Advance) -> Array:
        """The stack and the power, (2, midpoint, slowness, tau), for the midpoints of `part`."""
        plan = self._plan
        (block,) = part
        column_count = block.stop - block.start
        sums = np.zeros((2, plan.slowness.n, plan.tau.n, column_count), np.float32)
        for group in plan.groups:
            # Beyond a section's ends its image is only smiles, which stack best at too high a velocity.
            columns = _overlap(block, self._sections.extent(group))
            if columns.start < columns.stop:
                self._add_group(group, columns, sums[..., _within(columns, block)])
            advance(1 / len(plan.groups))

        by_midpoint = np.empty((2, column_count, plan.slowness.n, plan.tau.n), np.float32)

        def transpose(index: int) -> None:
            by_midpoint[:, :, index] = sums[:, index].transpose(0, 2, 1)

        thread_map(transpose, range(plan.slowness.n))
        return by_midpoint

    def _add_group(self, group: OffsetGroup, columns: slice, sums: Array) -> None:
        """Add the group's images, for all slownesses, to the `sums` (2, slowness, tau, columns)."""
        plan = self._plan
        migrator = self._migrator
        mute = plan.mute(group)
        first_live = int(np.argmax(mute > 0))
        live_mute = mute[first_live:, None]
        power_weights = self._power_weights(group)[columns]
        slices, read_columns, imaged_columns = self._slices(group, columns)
        first_imaged = 0 if self._dmo else first_live
        added_squares = plan.offsets[group.sections] ** 2 - group.offset**2

        def add_images(batch: slice) -> None:
            """For slownesses that share one partial stack."""
            slownesses = plan.slowness.values[batch]
            earliest = math.hypot(max(plan.tau.values[first_imaged], 0), slownesses[0] * group.offset)
            stack = migrator.partial_stack(slices, added_squares * slownesses.mean() ** 2, earliest)
            for index, slowness in enumerate(slownesses, batch.start):
                image = migrator.image(
                    stack, slowness, group.offset, first_imaged, _within(imaged_columns, read_columns)
                )
                if self._dmo:
                    image = migrator.unmigrated(image, slowness)[first_live:, _within(columns, imaged_columns)]
                image = image * live_mute
                sums[0, index, first_live:] += image
                image *= image
                image *= power_weights
                sums[1, index, first_live:] += image

        thread_map(add_images, spans(plan.slowness.n, self._slownesses_to_a_stack(group, added_squares)))

    def _slices(self, group: OffsetGroup, columns: slice) -> tuple[Array, slice, slice]:
        """The time slices of the group's sections, the columns that they hold, and those that must be imaged."""
        line = slice(0, self._plan.x.n)
        if self._dmo:
            imaged_columns = _overlap(_widened(columns, self._migrator.zero_offset_reach()), line)
            available = line
        else:
            imaged_columns = columns
            available = _overlap(_widened(self._sections.extent(group), SPREAD), line)
        read_columns = _overlap(_widened(imaged_columns, self._migrator.reach(group.offset)), available)
        slices = self._migrator.blank_slices(len(group.sections), read_columns.stop - read_columns.start)

        def fill(index: int) -> None:
            self._migrator.fill(slices, index, self._sections.read(group.sections[index], read_columns))

        thread_map(fill, range(len(group.sections)))
        return slices, read_columns, imaged_columns

    def _slownesses_to_a_stack(self, group: OffsetGroup, added_squares: Array) -> int:
        """How many neighbouring slownesses may share the moveout of the middle one.

        An error ds in slowness moves a section by  s ds added_square / t,  and t is at least s times the offset.
        """
        if len(group.sections) == 1:
            return 1
        error_per_step = self._plan.slowness.d * np.abs(added_squares).max() / group.offset
        return min(1 + int(2 * _MOVEOUT_ERROR / error_per_step), _MOST_SHARING)

    def _occupancies(self, group: OffsetGroup) -> Array:
        """(sections, midpoint)."""
        return np.array([self._sections.occupancy(section) for section in group.sections])

    def _power_weights(self, group: OffsetGroup) -> Array:
        """(midpoint,): 1 / n, where sections that are partly missing count less towards n."""
        occupancies = self._occupancies(group)
        squared_sum = occupancies.sum(axis=0) ** 2
        sum_of_squares = (occupancies**2).sum(axis=0)
        return np.divide(sum_of_squares, squared_sum, out=np.ones(len(squared_sum), np.float32), where=squared_sum > 0)


def _overlap(first: slice, second: slice) -> slice:
    return slice(max(first.start, second.start), min(first.stop, second.stop))


def _widened(columns: slice, margin: int) -> slice:
    return slice(columns.start - margin, columns.stop + margin)


def _within(columns: slice, outer: slice) -> slice:
    """The same columns, counted from the start of `outer`."""
    return slice(columns.start - outer.start, columns.stop - outer.start)
