"""Prestack time migration over a range of constant slownesses."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import gaussian_filter1d

from kirchinv.acquisition.survey import Survey
from kirchinv.compute.threads import spans, thread_map
from kirchinv.core.axes import Array, Axis, Blocks, TraceStore, Window
from kirchinv.core.machine import limited_threads
from kirchinv.core.velocity import as_velocity
from kirchinv.jobs.blocks import Resources, run_blocks
from kirchinv.jobs.scratch import Scratch
from kirchinv.parameters.velocity import ScanOptions
from kirchinv.problem.options import Options
from kirchinv.problem.preparation import ImagingProblem, prepare
from kirchinv.time_migration.curve_stack import WIDTH
from kirchinv.velocity.time.offset_stack import OffsetStack
from kirchinv.velocity.time.scan_plan import ScanPlan, plan_scan
from kirchinv.velocity.time.scan_range import FEWEST_OFFSETS, scan_range

_SEMBLANCE_WINDOW = 0.3  # periods: enough to bridge a wavelet's zero crossings
_LEAST_FOLD = 0.15  # of the greatest: a few traces always stack well
_QUIET_POWER = 1e-3  # of the mean: where the images are fainter, the semblance falls to zero
_WIDEST_BLOCK = 24 * WIDTH  # midpoints: then few traces are read for two blocks, and wider ones only take more memory
_NARROWEST_SHARED_BLOCK = 2 * WIDTH  # on a cluster: narrower blocks would spend their time on reading the same traces
_BLOCK_SHARE = 0.7  # of the free memory: the rest is for the finished sums, which are held if they are small
_MIDPOINTS_AT_ONCE = 8  # that are finished and written together


@dataclass(frozen=True)
class Scan:
    """The sums over offset, in memory or in temporary files, from which both results are made as they are read.

    The results are (time, slowness, midpoint). Their keys hmin, hmax and hrate say that offsets from hmin to the lesser
    of hmax and hrate times the time were used, and zsurface is the depth of time zero.
    """

    stack: TraceStore  # (midpoint, slowness * time)
    power: TraceStore  # the same
    mean_power: float
    fold: Array  # (midpoint, time)
    window: float  # samples: the standard deviation of the semblance's window
    axes: tuple[Axis, Axis, Axis]
    keys: dict[str, str]
    threads: int

    def semblance(self) -> Blocks:
        def semblance_at(midpoint: int) -> Array:
            stack_power = gaussian_filter1d(self._panel(self.stack, midpoint) ** 2, self.window)
            power = gaussian_filter1d(self._panel(self.power, midpoint), self.window)
            return np.minimum(stack_power / (self.fold[midpoint] * (power + _QUIET_POWER * self.mean_power)), 1)

        return Blocks(self.axes, self._pieces(semblance_at), keys=self.keys | {"label": "Semblance"})

    def images(self) -> Blocks:
        def images_at(midpoint: int) -> Array:
            return self._panel(self.stack, midpoint) / self.fold[midpoint]

        return Blocks(self.axes, self._pieces(images_at), keys=self.keys)

    def _panel(self, sums: TraceStore, midpoint: int) -> Array:
        return sums[np.array([midpoint])].reshape(self.axes[1].n, self.axes[0].n)

    def _pieces(self, panel_at: Callable[[int], Array]) -> Iterator[tuple[Window, Array]]:
        for cut in spans(self.axes[2].n, _MIDPOINTS_AT_ONCE):
            yield (cut,), np.array(thread_map(panel_at, range(cut.start, cut.stop), self.threads))


def scan(survey: Survey, options: ScanOptions, resources: Resources, scratch: Scratch) -> Scan:
    """Migrate each common-offset section with each slowness s, along Fowler's pyramid (3.7),

        t = sqrt(tau^2/4 + s^2 (y - h - y0)^2) + sqrt(tau^2/4 + s^2 (y + h - y0)^2),

    and measure the semblance over offset. With `dmo`, each section is then modeled back to zero offset, which puts the
    same slownesses at unmigrated positions. Traces are balanced first, so that all offsets weigh alike. With
    `shortcuts`, neighbouring sections are stacked before they are migrated, with the moveout of each slowness.
    """
    with limited_threads(resources.most_threads):
        velocities = scan_range(survey, options)
    middle_velocity = math.sqrt(velocities.slowest * velocities.fastest)
    imaging_options = Options(dim=2.5, fpeak=options.fpeak, fmax=options.fmax, memory=resources.memory)
    problem = prepare(survey, as_velocity(middle_velocity), imaging_options)
    plan = plan_scan(problem, velocities, options)
    job = OffsetStack(problem, plan, options)
    blocks = _blocks(job, plan.x.n, resources, scratch)

    shape = plan.x.n, plan.slowness.n * plan.tau.n
    stack = scratch.rows(shape)
    power = scratch.rows(shape)
    total_power = 0.0
    for (block,), sums in run_blocks(job, blocks, resources, "scanning"):
        midpoints = np.arange(block.start, block.stop)
        stack[midpoints] = sums[0].reshape(len(midpoints), -1)
        power[midpoints] = sums[1].reshape(len(midpoints), -1)
        total_power += float(sums[1].sum(dtype=float))
        del sums  # free it before the next block is computed

    frame = problem.frame
    slowness_unit = f"s/{survey.unit}" if survey.unit else ""
    axes = (
        Axis(plan.tau.n, survey.time.o, survey.time.d * plan.decimation, "Time", "s"),
        Axis(plan.slowness.n, 1 / velocities.fastest, plan.slowness.d / frame.speed, "Slowness", slowness_unit),
        problem.length_axis(replace(plan.x, label="Midpoint"), frame.origin[0]),
    )
    return Scan(
        stack=stack,
        power=power,
        mean_power=total_power / math.prod(shape),
        fold=_with_floor(job.fold()),
        window=_SEMBLANCE_WINDOW / plan.tau.d,
        axes=axes,
        keys=_header_keys(problem, plan, options),
        threads=resources.threads,
    )


def _blocks(job: OffsetStack, midpoint_count: int, resources: Resources, scratch: Scratch) -> list[tuple[slice]]:
    """Runs of midpoints that fit in memory, and that are enough to share among the workers of a cluster."""
    aperture_bytes, midpoint_bytes = job.block_bytes(resources.threads)
    # The sum takes WIDTH midpoints at once, so narrower blocks would multiply its time.
    scratch.require(aperture_bytes + min(WIDTH, midpoint_count) * midpoint_bytes, "the scan")
    fitting_width = int((_BLOCK_SHARE * scratch.room - aperture_bytes) / midpoint_bytes)
    shared_width = max(math.ceil(midpoint_count / resources.least_blocks), _NARROWEST_SHARED_BLOCK)
    width = min(fitting_width, shared_width, _WIDEST_BLOCK)
    return [(block,) for block in spans(midpoint_count, width)]


def _with_floor(fold: Array) -> Array:
    """The fold (midpoint, time), raised where offsets are missing, as at the line's ends: the semblance must be low."""
    least_fold = max(FEWEST_OFFSETS, _LEAST_FOLD * float(fold.max()))
    usual_fold = np.percentile(fold, 75, axis=0)
    return np.maximum(np.maximum(fold, usual_fold), least_fold, dtype=np.float32)


def _header_keys(problem: ImagingProblem, plan: ScanPlan, options: ScanOptions) -> dict[str, str]:
    """What the picking and the inversion need to know of the scan, in the user's units."""
    frame = problem.frame
    numbers = {
        "hmin": plan.offsets[0] * frame.length,
        "hmax": plan.offsets[-1] * frame.length,
        "hrate": plan.mute_rate * frame.speed,
        "fpeak": problem.band.peak,
        "zsurface": problem.receivers[:, 2].mean() * frame.length + frame.origin[2],
    }
    keys = problem.keys | {key: f"{value:.6g}" for key, value in numbers.items()}
    keys["dmo"] = "y" if options.dmo else "n"
    return keys
