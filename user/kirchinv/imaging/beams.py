"""True-amplitude Gaussian-beam inversion of common-offset sections."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from kirchinv.core.axes import Array, Axis, Blocks, Field
from kirchinv.core.cells import SAME, group_means, group_ranges, members
from kirchinv.core.errors import require, require_choice
from kirchinv.filters.spectra import low_pass
from kirchinv.imaging.angle import Angles
from kirchinv.imaging.beam_angles import beam_angle_gathers
from kirchinv.imaging.beam_source import BeamSource, BeamTraces, kept_frequencies, plan_windows
from kirchinv.imaging.common import ANGLE_TAPER, inversion_recipe, response
from kirchinv.imaging.common_gather import WIDEST, Panels
from kirchinv.rays.beam_paths import fresnel_radii
from kirchinv.rays.medium import build_medium
from kirchinv.summation import measures
from kirchinv.summation import recipe as kinds
from kirchinv.summation.beam_lookup import OMEGA, WIDTH_RATIO
from kirchinv.summation.geometry import Geometry
from kirchinv.summation.measures import Measure
from kirchinv.summation.migration import Migration
from kirchinv.summation.setting import Setting
from kirchinv.summation.stations import SmoothSurface

_CENTRE_STEPS = (0.35, 0.7)  # of the width or of a wavelength, whichever is less; on a line and on a plane
_FRESNEL_WINDOWS = np.array([1 / WIDTH_RATIO, 1, WIDTH_RATIO])  # their narrownesses, relative to that of `width`
_FRINGE = 0.01  # a centre is kept if this share of its window holds data
_BANK_BYTES = 2**28  # room for every slowness, of which few are kept


@dataclass(frozen=True)
class BeamShape:
    """`width` is the standard deviation of the data's window at the dominant frequency; it shrinks as 1/sqrt(f).

    With operator "albertin" the beams have that width too. With "fresnel" theirs follows the projected Fresnel zone.
    Slant stacks weaker than `threshold` times the strongest at their centre and time are skipped.
    """

    operator: str = "albertin"
    width: float | None = None
    threshold: float = 0.02

    def __post_init__(self) -> None:
        require_choice("operator", self.operator, ("albertin", "fresnel"))
        require(self.width is None or self.width > 0, f"width={self.width} must be positive")
        require(0 <= self.threshold < 1, f"threshold={self.threshold:g} must be from 0 to below 1")


class BeamInversion:
    """R times the source wavelet as (z, offset, x, [y]) or, with `angles`, as (z, angle, x, [y]).

        R = Sum_L dL K(L) sqrt(det(omega (e + i H) / 2 pi)) D(L, p(L), T(L))

    with K the ray weight, and the slant stack D and the complex time T of summation/beam_lookup.py. `output` "paper"
    multiplies by |grad tau| for Albertin's operator and by its square for Fresnel's. Reference:
    Ferreira and Cruz, equations 11, 14 and 15.
    """

    def __init__(
        self, setting: Setting, shape: BeamShape, panels: Panels, angles: Angles | None = None, amax: float = WIDEST
    ) -> None:
        self.setting, self.shape, self.angles, self.amax = setting, shape, angles, amax
        spread = setting.spread
        self.classes = spread.offset_classes
        self.sections = measures.common_offset(spread, setting.taper, self.classes)
        self.spacing = max(np.hypot(*self.sections.path.first), np.hypot(*self.sections.path.second))
        self.top = setting.band.top * setting.frame.time
        self.width = self._width()
        self.narrowness = 1 / (OMEGA * self.width**2)
        self.trace_weight = self.sections.area * self.sections.taper
        if angles:
            require(self.classes.max() > 0, "gather=angle needs several offsets")
            require(panels.nh is None and not panels.stack, "nh= and stack= are for offset gathers, not gather=angle")
            self.axes, self.panel = angles.axes, np.zeros(self.classes.max() + 1, int)
            taper = measures.whole_survey(spread, setting.taper, angles.oa >= 0).taper
            self.section_weight = np.bincount(self.classes, spread.gathers.area) / np.bincount(
                self.classes, self.sections.area
            )
            self.trace_weight = spread.gathers.area * taper / self.section_weight[self.classes]
        else:
            panel, axis = panels.offsets(setting)
            self.panel = panel[np.unique(self.classes, return_index=True)[1]]
            # The sections of a bin count by their traces, so that a sparse one adds little noise.
            self.section_weight = np.bincount(self.classes) / np.bincount(panel + 1)[self.panel + 1]
            self.axes = (axis,)
            if panels.stack:
                self.section_weight /= len(np.unique(self.panel[self.panel >= 0]))
                self.axes, self.panel = (), np.minimum(self.panel, 0)

    def image(self, output: str = "r") -> Blocks:
        require_choice("output", output, ("r", "paper"))
        setting, fresnel = self.setting, self.shape.operator == "fresnel"
        narrownesses = self.narrowness * (_FRESNEL_WINDOWS if fresnel else np.ones(1))
        narrownesses = narrownesses[narrownesses <= max(self.narrowness, 1 / (OMEGA * self._least_width() ** 2))]
        if self.angles and not setting.spread.areal:
            require(output == "r", "output=paper is the scaling of the offset operators, so it needs gather=offset")
            widths = 1 / np.sqrt(OMEGA * narrownesses)
            return beam_angle_gathers(setting, self.angles, (float(widths[-1]), float(widths[0])))
        step, offsets = self._centre_step(), self._in_map(group_means(self.classes, setting.spread.offsets))
        centres, section, cover = self._centres(step, offsets, 1 / math.sqrt(OMEGA * narrownesses[0]))
        surfaces = [SmoothSurface.through(points, self.width) for points in (setting.sources, setting.receivers)]
        ends = [surface(centres + sign * offsets[section] / 2) for surface, sign in zip(surfaces, (-1, 1), strict=True)]
        first, last = (
            group_ranges(self.classes, setting.span[:, 0])[0],
            group_ranges(self.classes, setting.span[:, 1])[1],
        )
        area = step ** (1 + setting.spread.areal) * self.section_weight[section]
        ones = np.ones(len(area))
        measure = Measure(area, ones, ones, panel=self.panel[section], presence=area * cover)
        geometry = Geometry.of(setting, ends[0], ends[1], np.stack([first - 1, last + 1], axis=1)[section], measure)

        time = setting.frame.times(setting.survey.time)
        size, frequencies = kept_frequencies(time, self.top)
        steepest = 2 * geometry.steepest_slope * math.sin(math.radians(min(setting.options.dipmax, 75)))
        source = BeamSource(
            data=setting.survey.traces,
            time=time,
            traces=self._traces(offsets, surfaces, time),
            centres=centres[geometry.order],
            section=section[geometry.order],
            centre_step=step,
            size=size,
            response=response(setting, "r", frequencies) * low_pass(frequencies, self.top),
            windows=plan_windows(narrownesses, steepest, setting.spread.areal),
            spacing=self.spacing * setting.options.antialias,
            threshold=self.shape.threshold,
        )
        recipe, gain = self._recipe(measure), 1.0
        if output == "paper":
            recipe = recipe._replace(factor=kinds.SQUARED if fresnel else kinds.BETA)
            gain /= setting.frame.speed ** (1 + fresnel)
        panels = self.angles.naz if self.angles else self.axes[0].n if self.axes else 1
        migration = Migration(geometry, recipe, source, np.full(panels, gain), step, bank_bytes=_BANK_BYTES)
        return migration.blocks(setting, self.axes, "migrating beams")

    def fresnel_radii(self) -> Field:
        """The radius of the projected Fresnel zone of a flat reflector at zero offset and the dominant frequency."""
        setting, frame = self.setting, self.setting.frame
        radii = fresnel_radii(
            build_medium(setting.velocity, frame), frame.grid(setting.grid), float(setting.receivers[:, 2].mean())
        )
        return Field(radii * frame.length, setting.image_axes(), setting.survey.unit, setting.keys)

    def _recipe(self, measure: Measure) -> kinds.Recipe:
        setting, angles = self.setting, self.angles
        if not angles:
            return inversion_recipe(setting, kinds.BLEISTEIN, measure, "r", self.amax)
        recipe = inversion_recipe(setting, kinds.OPENING, measure, "r", min(angles.widest + 3 * ANGLE_TAPER, 90))
        bins = angles.bins(setting.spread.gathers.offset_steps.max())
        return recipe._replace(bins=bins, covered_angles=bins, normalised=True)

    def _least_width(self) -> float:
        """A narrower window falls between the traces."""
        return 0.6 * self.spacing * math.sqrt(self.top)

    def _width(self) -> float:
        setting, length = self.setting, self.setting.frame.length
        least = self._least_width()
        extent = float(np.ptp(setting.spread.midpoints, axis=0).min())
        if self.shape.width is not None:
            given, width = f"width={self.shape.width:g}", self.shape.width / length
            require(
                width >= least,
                f"{given} is too narrow for midpoints {self.spacing * length:.3g} apart; "
                f"give at least {least * length:.3g}, or lower fmax=",
            )
            require(
                width >= 0.3,
                f"{given} is too narrow for the wavelength, {length:.3g}; give at least {0.3 * length:.3g}",
            )
            require(width <= extent, f"{given} is wider than the survey, {extent * length:.3g}")
            return width
        require(
            least <= 3,
            f"midpoints {self.spacing * length:.3g} apart are too sparse for beams up to {setting.band.top:.3g} Hz; "
            "lower fmax=, or use sfkimig",
        )
        if self.shape.operator == "albertin":
            return max(1.0, least)
        middle = abs((setting.grid.z.o + setting.grid.z.last) / 2 - setting.frame.origin[2]) / length
        return max(math.sqrt(middle / 4), 0.7, least)  # r_F / sqrt(2), with r_F = sqrt(v z / (2 f))

    def _in_map(self, points: Array) -> Array:
        return points @ self.setting.spread.axes.T

    def _centre_step(self) -> float:
        """A whole number of offset steps if it can be, so that the sections share their stations' rays."""
        spread = self.setting.spread
        step, pitch = _CENTRE_STEPS[spread.areal] * min(self.width, 1.0), float(spread.gathers.offset_steps.max())
        return pitch * round(step / pitch) if 0 < pitch <= step else step

    def _centres(self, step: float, offsets: Array, width: float) -> tuple[Array, Array, Array]:
        """Centres whose sources lie on one lattice, the section of each, and the share of its window
        that holds data."""
        midpoints, areal = self._in_map(self.setting.spread.midpoints), self.setting.spread.areal
        weights, border = self.sections.coverage_weight, math.ceil(3 * width / step) * np.array([1, areal])
        bell, found = np.exp(-0.5 * (np.arange(-border[0], border[0] + 1) * step / width) ** 2), []
        for section, own in enumerate(members(self.classes)):
            if self.panel[section] >= 0:
                index = (midpoints[own] - offsets[section] / 2) / step
                whole = np.floor(index).astype(int)
                first, nodes = whole.min(axis=0) - border, np.zeros(np.ptp(whole, axis=0) + 2 * border + (2, 1 + areal))
                for corner in np.ndindex(2, 1 + areal):
                    shares = (1 - np.abs(index - whole - corner)).prod(axis=1)
                    np.add.at(nodes, tuple((whole + corner - first).T), shares * weights[own])
                cover = nodes
                for axis in range(1 + areal):
                    cover = np.apply_along_axis(np.convolve, axis, cover, bell / (bell.sum() * step), "same")
                kept = cover > _FRINGE * cover.max()
                places = (np.argwhere(kept) + first) * step + offsets[section] / 2
                found.append((places, np.full(len(places), section), cover[kept]))
        centres, sections, covers = map(np.concatenate, zip(*found, strict=True))
        return centres, sections, covers

    def _traces(self, offsets: Array, surfaces: list[SmoothSurface], time: Axis) -> BeamTraces:
        setting, frame = self.setting, self.setting.frame
        stations = setting.sources, setting.receivers
        delays = sum(
            (points[:, 2] - surface(points[:, :2])[:, 2])
            * frame.speed
            / setting.velocity.at(points * frame.length + frame.origin)
            for points, surface in zip(stations, surfaces, strict=True)
        )
        squares = (offsets[self.classes] ** 2).sum(axis=1) - (setting.spread.offsets**2).sum(axis=1)
        times, _, rms = setting.velocity.vertical_profile(frame.origin[2], setting.survey.time.last)
        midpoints = self._in_map(setting.spread.midpoints)
        order = np.lexsort((midpoints[:, 0], self.classes))
        return BeamTraces(
            np.cumsum([0, *np.bincount(self.classes)]),
            setting.rows[order],
            midpoints[order],
            self.trace_weight[order],
            np.where(np.abs(squares) > SAME, squares, 0)[order],
            np.where(np.abs(delays) > SAME, delays, 0)[order],
            np.interp(time.values * frame.time, times, rms) / frame.speed,
        )
