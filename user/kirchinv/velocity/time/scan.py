"""Prestack time migration over a range of constant slownesses."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import gaussian_filter1d

from kirchinv.acquisition.cells import SAME_POSITION, bin_numbers, cells, group_means, members
from kirchinv.acquisition.sorting import ramp
from kirchinv.acquisition.survey import Survey
from kirchinv.compute.threads import Progress, aligned_zeros, thread_map
from kirchinv.core.axes import Array, Axis, Field
from kirchinv.core.errors import require
from kirchinv.core.machine import require_memory
from kirchinv.core.velocity import as_velocity
from kirchinv.parameters.velocity import ScanOptions
from kirchinv.problem.options import Options
from kirchinv.problem.preparation import ImagingProblem, prepare
from kirchinv.processing.stacking import equalized
from kirchinv.signals.antialias_bank import AntialiasBank
from kirchinv.signals.resampling import differential_moveout, lanczos
from kirchinv.signals.spectra import inversion_filter
from kirchinv.time_migration import curve_stack
from kirchinv.velocity.time.scan_range import FEWEST_OFFSETS, ScanRange, scan_range

_LEAST_MOVEOUT = 0.3  # offset squared over time, in a Frame: twice the moveout in periods, below which all stacks alike
_FEWEST_SLOWNESSES = 21  # enough to refine a peak
_MOST_SLOWNESSES = 101  # few enough to hold in memory
_FINEST_STEP = 0.25  # wavelengths between midpoints: an image holds nothing shorter
_SEMBLANCE_WINDOW = 0.3  # periods: enough to bridge a wavelet's zero crossings
_LEAST_FOLD = 0.15  # of the greatest: a few traces always stack well
_QUIET_POWER = 1e-3  # of the mean: where the images are fainter, the semblance falls to zero
_MUTE_END = 1.1  # times the offset of amax=: the mute's taper lies about evenly on both sides of that
_MUTE_TAPER = 0.2  # of the offset
_EARLIEST = 1e-3  # periods: keeps the weights finite at time zero
_STEEPEST_SINE = 0.999  # keeps the weights finite at vertical dip
_BYTES_PER_SAMPLE = 24.0  # of the scan: the stack, the power, and the copies made for the semblance


@dataclass(frozen=True)
class Scan:
    """Both are (time, slowness, midpoint). The semblance's keys hmin, hmax and hrate say that offsets from hmin to the
    lesser of hmax and hrate times the time were used, and zsurface is the depth of time zero."""

    semblance: Field
    images: Field


def scan(survey: Survey, options: ScanOptions) -> Scan:
    """Migrate each common-offset section with each slowness s, along Fowler's pyramid (3.7),

        t = sqrt(tau^2/4 + s^2 (y - h - y0)^2) + sqrt(tau^2/4 + s^2 (y + h - y0)^2),

    and measure the semblance over offset. With `dmo`, each section is then modeled back to zero offset, which puts the
    same slownesses at unmigrated positions. Traces are balanced first, so that all offsets weigh alike.
    """
    velocities = scan_range(survey, options)
    middle_velocity = math.sqrt(velocities.slowest * velocities.fastest)
    problem = prepare(survey, as_velocity(middle_velocity), Options(dim=2.5, fpeak=options.fpeak, fmax=options.fmax))
    plan = _plan(problem, velocities, options)
    stack, power, fold = _stack_over_offset(problem, plan, options)

    # Where offsets are missing, as at the ends of the line, the semblance should be low. So the fold has a floor.
    least_fold = max(FEWEST_OFFSETS, _LEAST_FOLD * fold.max())
    usual_fold = np.percentile(fold, 75, axis=1)[:, None]
    fold = np.maximum(np.maximum(fold, usual_fold), least_fold)
    window = _SEMBLANCE_WINDOW / plan.tau.d
    stack_power = gaussian_filter1d(stack**2, window, axis=1)
    power = gaussian_filter1d(power, window, axis=1)
    semblance = np.minimum(stack_power / (fold * (power + _QUIET_POWER * power.mean())), 1)
    images = (stack / fold).astype(np.float32)

    frame = problem.frame
    slowness_unit = f"s/{survey.unit}" if survey.unit else ""
    axes = (
        Axis(plan.tau.n, survey.time.o, survey.time.d * plan.decimation, "Time", "s"),
        Axis(plan.slowness.n, 1 / velocities.fastest, plan.slowness.d / frame.speed, "Slowness", slowness_unit),
        problem.length_axis(replace(plan.x, label="Midpoint"), frame.origin[0]),
    )
    keys = _header_keys(problem, plan, options)
    return Scan(
        semblance=Field(semblance.transpose(2, 0, 1), axes, keys=keys | {"label": "Semblance"}),
        images=Field(images.transpose(2, 0, 1), axes, keys=keys),
    )


@dataclass(frozen=True)
class _Plan:
    """The sampling of a scan, in the problem's Frame: lengths count wavelengths, and times count periods."""

    section_of: Array  # (traces,): the common-offset section of each trace
    offsets: Array  # (sections,), ascending
    cell_widths: Array  # (traces,): the length of line that each trace stands for
    mute_rate: float  # the longest offset that is used, over the time
    top_frequency: float
    decimation: int  # samples of the traces to one of tau
    tau: Axis
    slowness: Axis
    greatest_slowness: float
    x: Axis


def _plan(problem: ImagingProblem, velocities: ScanRange, options: ScanOptions) -> _Plan:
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
    slowness = Axis(count, least, (greatest - least) / (count - 1))

    midpoints = problem.acquisition.midpoints
    midpoint_cells = cells(midpoints, section_of)
    step = options.dx / frame.length if options.dx else max(midpoint_cells.steps[0], _FINEST_STEP)
    x = Axis(int(np.ptp(midpoints) / step) + 1, float(midpoints.min()), step)
    require_memory(_BYTES_PER_SAMPLE * count * tau.n * (x.n + 32), "the scan")
    return _Plan(
        section_of, offsets, midpoint_cells.size, mute_rate, top_frequency, decimation, tau, slowness, greatest, x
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


def _stack_over_offset(problem: ImagingProblem, plan: _Plan, options: ScanOptions) -> tuple[Array, Array, Array]:
    """The sums of the sections' images and of their squares (slowness, time, x), and the fold (time, x)."""
    tau, x = plan.tau, plan.x
    migrator = _Migrator(plan, problem.frame.times(problem.survey.time), options)
    stack = np.zeros((plan.slowness.n, tau.n, x.n), np.float32)
    power = np.zeros(stack.shape, np.float32)
    fold = np.zeros((tau.n, x.n))

    def add_images(slices: Array, offset: float, mute: Array) -> None:
        def add_image(index: int) -> None:
            image = migrator.image(slices, plan.slowness.values[index], offset / 2) * mute
            stack[index] += image
            power[index] += image**2

        thread_map(add_image, range(plan.slowness.n))

    with Progress("scanning") as progress:
        for offset, traces in zip(plan.offsets, members(plan.section_of), strict=True):
            mute = ramp(_MUTE_END * plan.mute_rate * tau.values - offset, _MUTE_TAPER * offset).astype(np.float32)
            if mute.any():
                section, occupancy = _section(problem, traces, offset, plan.cell_widths[traces], x)
                # Beyond a section's ends its image is only smiles, which stack best at too high a velocity.
                midpoints = problem.acquisition.midpoints[traces, 0]
                is_inside = (x.values > midpoints.min() - x.d) & (x.values < midpoints.max() + x.d)
                mute = np.where(is_inside, mute[:, None], 0)
                add_images(curve_stack.time_slices(migrator.forward_bank, section), offset, mute)
                fold += mute * occupancy
            progress.advance(1 / len(plan.offsets))
    return stack, power, fold


def _section(problem: ImagingProblem, traces: Array, offset: float, widths: Array, x: Axis) -> tuple[Array, Array]:
    """The traces with these indices as a regular section (x, time), and how fully they occupy each x, from 0 to 1."""
    time = problem.frame.times(problem.survey.time)
    samples = equalized(problem.survey.traces[problem.rows[traces]], time, 1.0)

    # Each trace is moved to the section's offset and to the mean depth of the receivers. The velocity in a Frame is 1.
    delays = problem.sources[traces, 2] + problem.receivers[traces, 2] - 2 * problem.receivers[:, 2].mean()
    delays[np.abs(delays) <= SAME_POSITION] = 0
    added_squares = offset**2 - problem.acquisition.offsets[traces, 0] ** 2
    added_squares[np.abs(added_squares) <= SAME_POSITION] = 0
    samples = differential_moveout(samples, time, added_squares, np.ones(1), delays)

    distances = (x.values[:, None] - problem.acquisition.midpoints[traces, 0]) / x.d
    interpolation = lanczos(distances, 3) * np.minimum(widths / x.d, 1)
    occupancy = np.clip(gaussian_filter1d(interpolation.sum(axis=1), 1.0), 0, 1)
    return (interpolation @ samples).astype(np.float32), occupancy


def _header_keys(problem: ImagingProblem, plan: _Plan, options: ScanOptions) -> dict[str, str]:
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


class _Migrator:
    """Constant-velocity time migration of one common-offset section, as a stack along curves."""

    def __init__(self, plan: _Plan, time: Axis, options: ScanOptions) -> None:
        self.tau = plan.tau
        self.x = plan.x
        self.dmo = options.dmo
        self.steepest = math.radians(options.dipmax)
        top = plan.top_frequency
        unaliased = 0.25 / (plan.greatest_slowness * plan.x.d)  # the frequency below which no slope is aliased
        self.forward_bank = AntialiasBank.plan(time, top, unaliased, lambda f: inversion_filter(f, 2.5))
        self.backward_bank = AntialiasBank.plan(plan.tau, top, unaliased, lambda f: inversion_filter(f, 2.5).conj())

    def image(self, slices: Array, slowness: float, half_offset: float) -> Array:
        """The image (time, midpoint) of a section, which is given as the time slices of `forward_bank`."""
        tau, lateral_times = self._aperture(slowness, math.tan(self.steepest), half_offset)
        to_source = lateral_times - slowness * half_offset
        to_receiver = lateral_times + slowness * half_offset
        source_time = np.hypot(tau / 2, to_source)
        receiver_time = np.hypot(tau / 2, to_receiver)
        times = source_time + receiver_time

        # The sum of the two legs' unit vectors is normal to the reflector.
        sum_of_sines = np.abs(to_source / source_time + to_receiver / receiver_time)
        sum_of_cosines = tau / 2 * (1 / source_time + 1 / receiver_time)
        dip = np.arctan2(sum_of_sines, sum_of_cosines)
        weights = self._tapered_step(dip) * np.cos(dip) * slowness / np.sqrt(times)
        time_per_trace = sum_of_sines * slowness * self.x.d

        padded = aligned_zeros(self.tau.n, curve_stack.padded_width(self.x.n))
        curves = curve_stack.curves(self.forward_bank, times, weights, time_per_trace)
        curve_stack.stack_curves(slices, self.x.n, curves, padded)
        image = padded[:, : self.x.n]
        return self._unmigrated(image, slowness) if self.dmo else image

    def _unmigrated(self, image: Array, slowness: float) -> Array:
        """The zero-offset section (time, midpoint) that the image would give."""
        times, lateral_times = self._aperture(slowness, 1.0, 0.0)
        sine = np.minimum(2 * lateral_times / times, _STEEPEST_SINE)
        cosine = np.sqrt(1 - sine**2)
        weights = self._tapered_step(np.arcsin(sine)) * slowness / np.sqrt(times) / cosine
        time_per_trace = 2 * slowness * self.x.d * sine / cosine
        curves = curve_stack.curves(self.backward_bank, times * cosine, weights, time_per_trace)
        return curve_stack.stacked(self.backward_bank, image.T, curves).T

    def _aperture(self, slowness: float, tangent: float, half_offset: float) -> tuple[Array, Array]:
        """The output times (time, 1), and slowness times the distances of the traces that dips to `tangent` reach."""
        radius = self.tau.last / (2 * slowness) * tangent + half_offset
        trace_count = min(self.x.n, int(radius / self.x.d) + 2)
        times = np.maximum(self.tau.values, _EARLIEST)[:, None]
        lateral_times = slowness * self.x.d * np.arange(trace_count)
        return times.astype(np.float32), lateral_times.astype(np.float32)

    def _tapered_step(self, dip: Array) -> Array:
        """The step in x, tapered to zero over the last third of the dips."""
        return ramp(self.steepest - dip, self.steepest / 3) * self.x.d
