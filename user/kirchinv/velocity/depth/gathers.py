"""The angle gathers of depth tomography: their grid, angles and dips, and their migration in a trial model."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from kirchinv.core.angle_smoothing import noise_correlation
from kirchinv.core.axes import Array, Axis, Grid
from kirchinv.core.errors import require
from kirchinv.core.velocity import Velocity
from kirchinv.imaging.angle import AngleInversion
from kirchinv.parameters.imaging import AngleMethod, Angles
from kirchinv.problem.options import Options
from kirchinv.problem.preparation import ImagingProblem
from kirchinv.rays.medium import is_rough, smooth_enough
from kirchinv.summation.angle_nodes import AngleNodes

ANGLE_STEP = 2.5  # degrees
STEEPEST_DIP = 75.0  # degrees: steeper dips are not picked, and so need not be migrated
_DIP_MARGIN = 30.0  # degrees beyond the beds' dip: half for the operator's taper, and half for the Fresnel zone
_GATHERS_ON_A_LINE = 7  # in a wavelength
_GENTLE_DIP = 25.0  # degrees: up to this, half as many gathers still have four to an event's lateral period
_GATHERS_IN_A_PERIOD = 2.5  # along each axis of an area, in the lateral period of the steepest events
_SPACINGS_ON_AN_AREA = 1 / 3, 0.75  # wavelengths: the least, for the cost, and the most, for the velocity's detail
_SHARP_CLASS = 6.0  # degrees: classes of offset that span no more show the moveout in full
_WIDE_AZIMUTH = 0.5  # the ratio of the offsets' spreads across and along, above which two azimuths are picked
_HELD_BESIDE = 0.25  # of the free memory: the prepared traces, and what the last update freed but did not return
_STACK_ANGLES = 4  # few and wide bins of angle are quicker, where only their sum is wanted


def migrated_dip(bed_dip: float) -> float:
    """The dipmax= that images beds of up to `bed_dip` degrees."""
    return min(bed_dip + _DIP_MARGIN, STEEPEST_DIP)


class GatherMaker:
    """Migrates to gathers on `grid`, whose lengths are in the user's unit."""

    def __init__(self, problem: ImagingProblem, widest: float, bed_dip: float) -> None:
        """For angles up to `widest` degrees, and beds that dip at up to `bed_dip` degrees."""
        frame = problem.frame
        if problem.dim == 3:
            lateral_period = 1 / (2 * math.sin(math.radians(bed_dip)))
            spacing = np.clip(lateral_period / _GATHERS_IN_A_PERIOD, *_SPACINGS_ON_AN_AREA)
            self.spacing = float(spacing) * frame.length
            self.azimuths = _azimuths((problem.receivers - problem.sources)[:, :2])
        else:
            self.spacing = frame.length / _GATHERS_ON_A_LINE
            if bed_dip <= _GENTLE_DIP:
                self.spacing *= 2
            self.azimuths = np.zeros(1)
        midpoints = (problem.sources + problem.receivers) / 2 * frame.length + frame.origin
        self.grid = _gather_grid(problem, midpoints, self.spacing)
        self.angles = Angles(na=int(widest / ANGLE_STEP) + 1, da=ANGLE_STEP, naz=len(self.azimuths), fill=0.0)
        options = replace(problem.options, checkpoint=None, dipmax=min(problem.options.dipmax, migrated_dip(bed_dip)))
        self.problem = replace(problem, grid=self.grid, options=options)
        self._nodes: AngleNodes | None = None  # of the last migration of an area

    def for_rays(self, velocity: Velocity) -> Velocity:
        """Smoothed as smooth= says, or else as far as rays need it."""
        wavelength = self.problem.frame.length
        radius = self.problem.options.smooth
        if radius is None:
            radius = wavelength / 2 if is_rough(velocity, wavelength) else 0.0
        return smooth_enough(velocity, wavelength, radius)

    def gathers(self, velocity: Velocity) -> Array:
        """(y, x, azimuth, angle, z), in a model that has been through `for_rays`."""
        return self._migrated(velocity, self.angles)

    def image(self, velocity: Velocity) -> Array:
        """(y, x, z): the stack over all angles."""
        step = self.angles.widest / (_STACK_ANGLES - 0.5)
        angles = replace(self.angles, na=_STACK_ANGLES, da=step, naz=1)
        return self._migrated(self.for_rays(velocity), angles).sum(axis=(2, 3))

    def sharpness(self, depths: Array) -> Array:
        """From 0 to 1: how finely the last gathers resolve the angles at some depths.

        On an area, one class of offsets spans many degrees at a shallow depth. Its moveout then hardly shows.
        """
        if not self._nodes:
            return np.ones(len(depths))
        frame = self.problem.frame
        class_widths = self._nodes.offset_step * self._nodes.rate((depths - frame.origin[2]) / frame.length)
        return np.minimum(_SHARP_CLASS / np.degrees(class_widths), 1)

    def chance_correlation(self) -> Array | None:
        """(z, angle, angle): that of noise in the last gathers of an area, which are smoothed over angle."""
        if not self._nodes:
            return None
        return noise_correlation(self._nodes.positions.T[: self.grid.z.n])

    def _migrated(self, velocity: Velocity, angles: Angles) -> Array:
        problem = replace(self.problem, velocity=velocity, options=self._within_memory(angles))
        vars(problem)["acquisition"] = self.problem.acquisition  # fills the cached property, so traces are sorted once
        inversion = AngleInversion(problem, angles, AngleMethod(caustics="rays"))
        self._nodes = inversion.nodes
        inversion.fold_warnings.clear()  # no warning of caustics for each trial model
        return inversion.gathers().assemble().values.reshape(*problem.grid.shape[:2], angles.naz, angles.na, -1)

    def _within_memory(self, angles: Angles) -> Options:
        """With memory= lowered by what tomography holds while it migrates."""
        options = self.problem.options
        gather_bytes = np.dtype(np.float32).itemsize * math.prod(self.grid.shape) * angles.na * angles.naz
        spare = options.room(options.survey_bytes + gather_bytes)
        return replace(options, memory=options.bound - gather_bytes - int(_HELD_BESIDE * spare))


def _gather_grid(problem: ImagingProblem, midpoints: Array, spacing: float) -> Grid:
    """The part of the image that lies within a wavelength of the midpoints, sampled finely enough to pick."""
    z, x, y = problem.grid
    wavelength = problem.frame.length
    shortest_wavelength = float(np.percentile(problem.velocity.values, 2)) / problem.band.top
    depth_step = min(shortest_wavelength / 3, wavelength / 10)
    low = midpoints.min(axis=0) - wavelength
    high = midpoints.max(axis=0) + wavelength
    return Grid(
        resampled(z, depth_step), resampled(x, spacing, low[0], high[0]), resampled(y, spacing, low[1], high[1])
    )


def _azimuths(offsets: Array) -> Array:
    """In degrees from x: two sectors for a wide-azimuth survey, or else the main direction of its offsets (n, 2)."""
    (variance_across, variance_along), directions = np.linalg.eigh(offsets.T @ offsets)
    if variance_across > _WIDE_AZIMUTH**2 * variance_along:
        return np.array([0.0, 90.0])
    along_x, along_y = directions[:, 1]
    return np.array([math.degrees(math.atan2(along_y, along_x)) % 180])


def resampled(axis: Axis, step: float, low: float = -np.inf, high: float = np.inf) -> Axis:
    """The part of an axis between two limits, ascending at about this step."""
    if axis.n == 1:
        return axis
    first = max(min(axis.o, axis.last), low)
    last = min(max(axis.o, axis.last), high)
    require(last > first, "the grid of the velocity does not lie under the survey; check ox=, oy= and the units")
    intervals = max(math.ceil((last - first) / step), 3)
    return Axis(intervals + 1, first, (last - first) / intervals, axis.label, axis.unit)
