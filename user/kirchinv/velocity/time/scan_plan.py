"""The sampling of a velocity scan: its common-offset sections, their groups, and its axes."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from kirchinv.acquisition.cells import SAME_POSITION, bin_numbers, cells, group_means
from kirchinv.acquisition.sorting import ramp
from kirchinv.core.axes import Array, Axis
from kirchinv.core.errors import require
from kirchinv.core.shortcuts import name_shortcuts
from kirchinv.parameters.velocity import ScanOptions
from kirchinv.problem.preparation import ImagingProblem
from kirchinv.velocity.time.scan_range import FEWEST_OFFSETS, ScanRange

_LEAST_MOVEOUT = 0.3  # offset squared over time, in a Frame: twice the moveout in periods, below which all stacks alike
_FEWEST_SLOWNESSES = 21  # enough to refine a peak
_MOST_SLOWNESSES = 101  # few enough to keep the files small
_FINEST_STEP = 0.25  # wavelengths between midpoints: an image holds nothing shorter
_MUTE_END = 1.1  # times the offset of amax=: the mute's taper lies about evenly on both sides of that
_MUTE_TAPER = 0.2  # of the offset

# Partial stacks. Their moveout is that of flat beds. At an offset dh from the middle of its group, a bed of dip a that
# is seen at the angle b is out by about  s dh sin(a)^2 sin(b).
_WIDEST_GROUP = 2.0  # wavelengths: for a dip of 30 degrees at the mute, the ends are out by a sixth of a period
_RELATIVE_WIDTH = 1 / 8  # of a group's offset, so that many groups are left inside the mute at early times
_FEWEST_GROUPS = 24  # the semblance of noise is one over their number
_MOST_SECTIONS = 8  # in a group: more would save little time, and all are held in memory
_SHORTEST_SECTION = 32  # traces, on average: shorter sections are migrated quickly, and may not share their midpoints


@dataclass(frozen=True)
class OffsetGroup:
    """Neighbouring common-offset sections, which are moved out to `offset`, stacked, and migrated as one."""

    sections: range
    offset: float


@dataclass(frozen=True)
class ScanPlan:
    """All is in the problem's Frame: lengths count wavelengths, and times count periods."""

    section_of: Array  # (traces,): the common-offset section of each trace
    offsets: Array  # (sections,), ascending
    groups: list[OffsetGroup]  # those that the mute leaves
    cell_widths: Array  # (traces,): the length of line that each trace stands for
    mute_rate: float  # the longest offset that is used, over the time
    top_frequency: float
    decimation: int  # samples of the traces to one of tau
    time: Axis  # of the traces
    tau: Axis
    slowness: Axis
    x: Axis

    def mute(self, group: OffsetGroup) -> Array:
        """(tau,): from 0 where the group's offset is too long to 1."""
        margin = _MUTE_END * self.mute_rate * self.tau.values - group.offset
        return ramp(margin, _MUTE_TAPER * group.offset).astype(np.float32)


def plan_scan(problem: ImagingProblem, velocities: ScanRange, options: ScanOptions) -> ScanPlan:
    """Sort the traces into sections, and choose the axes of time, slowness and midpoint."""
    frame = problem.frame
    section_of, offsets = _offset_sections(problem)
    time = frame.times(problem.survey.time)
    top_frequency = problem.band.top * frame.time
    decimation = max(1, int(1 / (3 * top_frequency * time.d)))  # leaves three samples in the shortest period
    tau = Axis((time.n - 1) // decimation + 1, time.o, time.d * decimation)

    widest_angle = math.radians(options.amax)
    mute_rate = math.tan(widest_angle) * velocities.mute_velocity / frame.speed
    longest = min(offsets[-1], mute_rate * time.last)
    require(
        (offsets <= longest).sum() >= FEWEST_OFFSETS and longest**2 / time.last > _LEAST_MOVEOUT,
        f"offsets to {longest * frame.length:g} are too short to show any moveout; velocity analysis needs longer ones",
    )

    # From one slowness to the next, the time at the longest offset changes by about a quarter of a period.
    least = frame.speed / velocities.fastest
    greatest = frame.speed / velocities.slowest
    quarter_periods = 4 * (greatest - least) * longest * math.sin(widest_angle)
    count = options.nv or int(np.clip(quarter_periods, _FEWEST_SLOWNESSES, _MOST_SLOWNESSES))

    midpoints = problem.acquisition.midpoints
    midpoint_cells = cells(midpoints, section_of)
    step = options.dx / frame.length if options.dx else max(midpoint_cells.steps[0], _FINEST_STEP)

    unmuted_offsets = offsets[offsets < _MUTE_END * mute_rate * tau.last]
    may_stack = options.shortcuts and len(section_of) >= _SHORTEST_SECTION * len(offsets)
    groups = _offset_groups(unmuted_offsets, _MOST_SECTIONS if may_stack else 1)
    if len(groups) < len(unmuted_offsets):
        name_shortcuts(f"{len(unmuted_offsets)} offsets in {len(groups)} partial stacks")
    return ScanPlan(
        section_of=section_of,
        offsets=offsets,
        groups=groups,
        cell_widths=midpoint_cells.size,
        mute_rate=mute_rate,
        top_frequency=top_frequency,
        decimation=decimation,
        time=time,
        tau=tau,
        slowness=Axis(count, least, (greatest - least) / (count - 1)),
        x=Axis(int(np.ptp(midpoints) / step) + 1, float(midpoints.min()), step),
    )


def _offset_sections(problem: ImagingProblem) -> tuple[Array, Array]:
    """The section of each trace, and the offset of each section. Offsets of both signs share a section."""
    acquisition = problem.acquisition
    distances = np.abs(acquisition.offsets[:, 0])
    class_distances = group_means(acquisition.offset_classes, distances)
    tolerance = max(acquisition.gathers.offset_steps[0], 2 * SAME_POSITION)
    section_of = bin_numbers(class_distances[acquisition.offset_classes], tolerance)
    count = section_of.max() + 1
    require(
        count >= FEWEST_OFFSETS,
        f"velocity analysis needs at least {FEWEST_OFFSETS} distinct offsets, and the survey has {count}",
    )
    return section_of, group_means(section_of, distances)


def _offset_groups(offsets: Array, most_sections: int) -> list[OffsetGroup]:
    """Runs of the ascending `offsets`, each as long as the limits on partial stacks allow."""
    most_sections = int(np.clip(len(offsets) // _FEWEST_GROUPS, 1, most_sections))
    groups = []
    first = 0
    while first < len(offsets):
        width = min(_WIDEST_GROUP, _RELATIVE_WIDTH * offsets[first])
        stop = int(np.searchsorted(offsets, offsets[first] + width + SAME_POSITION))
        stop = min(stop, first + most_sections)
        rms_offset = math.sqrt(np.mean(offsets[first:stop] ** 2))
        groups.append(OffsetGroup(range(first, stop), rms_offset))
        first = stop
    return groups
