"""True-amplitude Gaussian-beam inversion of common-offset sections."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kirchinv.acquisition import quadrature
from kirchinv.acquisition.cells import SAME_POSITION, group_means, group_ranges, members
from kirchinv.acquisition.quadrature import Quadrature
from kirchinv.acquisition.stations import SURFACE_SLOPE, SmoothSurface
from kirchinv.beams.angle_gathers import beam_angle_gathers
from kirchinv.beams.beam_bank import BeamBankMaker, BeamTraces, HillBankMaker, kept_frequencies, plan_windows
from kirchinv.beams.centres import covered_nodes
from kirchinv.beams.lookup import OMEGA, WIDTH_RATIO
from kirchinv.beams.topography import Side, Topography, fit_topography, is_hilly
from kirchinv.beams.widths import fresnel_radii
from kirchinv.core.axes import Array, Axis, Blocks, Field
from kirchinv.core.errors import log, require
from kirchinv.core.numerics import NOT_ZERO
from kirchinv.parameters.imaging import Angles, BeamMethod, Panels
from kirchinv.problem.losses import losses_of
from kirchinv.problem.preparation import ImagingProblem
from kirchinv.rays.medium import build_medium
from kirchinv.signals.spectra import low_pass
from kirchinv.summation.angle_nodes import AngleNodes
from kirchinv.summation.banks.pair_filters import plan_filters
from kirchinv.summation.inversion import inversion_integrand, response, trace_geometry
from kirchinv.summation.loop.integrand import BETA, BLEISTEIN, SQUARED
from kirchinv.summation.migration import FOLD_REMARK, Migration
from kirchinv.summation.planning.geometry import Geometry
from kirchinv.summation.planning.panels import angle_axes, offset_bins

_CENTRE_STEP_ON_LINE = 0.35  # of the width or of a wavelength, whichever is less
_CENTRE_STEP_ON_PLANE = 0.7
_FRESNEL_WINDOWS = np.array([1 / WIDTH_RATIO, 1, WIDTH_RATIO])  # their narrownesses, relative to that of `width`
_NARROWEST = 0.3  # wavelengths: a narrower beam spreads at once, and is no longer paraxial
_NARROWEST_FRESNEL = 0.7  # wavelengths: the same for the default width of Fresnel's operator, which adds a narrower one
_WIDEST = 3.0  # wavelengths: over a wider window the wavefront is no longer a parabola
_TRACES_COVERED = 0.6  # trace spacings in a window's width at the top frequency, for its sum to be its integral
_STEEPEST = 75.0  # degrees: flatter rays hardly add to the range of slopes, and are tapered anyway
_BANK_BYTES = 2**28  # room for every slowness, of which few are kept
_ROUGH = 0.1  # the estimate of the hills' error in R from which the user is told


class _Binning(NamedTuple):
    """How the common-offset sections add up to the output."""

    axes: tuple[Axis, ...]  # of a gather, after depth
    panel_count: int
    section_panel: Array  # the panel that each section adds to, or -1
    section_weight: Array
    trace_weight: Array  # within its section


class _Centres(NamedTuple):
    """The beam centres of all sections."""

    places: Array  # (n, 2): midpoints
    section: Array
    coverage: Array  # the share of each one's window that holds data
    step: float  # between them


class BeamInversion:
    """R times the source wavelet as (z, offset, x, [y]) or, with `angles`, as (z, angle, x, [y]).

        R = Sum_L dL K(L) sqrt(det(omega (e + i H) / 2 pi)) D(L, p(L), T(L))

    with K the ray weight, and the slant stack D and the complex time T of beams/lookup.py. `output` "paper"
    multiplies by |grad tau| for Albertin's operator and by its square for Fresnel's. Reference:
    Ferreira and Cruz, equations 11, 14 and 15.

    The sum runs over the beam centres L of each section. Lengths, times and frequencies are a Frame's.
    """

    def __init__(
        self, problem: ImagingProblem, method: BeamMethod, panels: Panels, angles: Angles | None = None
    ) -> None:
        """`angles` asks for angle gathers; without them, `panels` bins the offsets."""
        self.problem = problem
        self.method = method
        self.angles = angles
        self.amax = panels.amax
        self.trace_section = problem.acquisition.offset_classes
        self.sections = quadrature.common_offset(problem.acquisition, problem.taper, self.trace_section)
        self.midpoint_spacing = max(np.hypot(*self.sections.path.first), np.hypot(*self.sections.path.second))
        self.top_frequency = problem.band.top * problem.frame.time
        self.width = self._width()
        if angles:
            require(self.trace_section.max() > 0, "gather=angle needs several offsets")
            require(panels.nh is None and not panels.stack, "nh= and stack= are for offset gathers, not gather=angle")
            self.binning = self._angle_binning(angles)
        else:
            self.binning = self._offset_binning(panels)

    def image(self, output: str = "r") -> Blocks:
        """The gathers, block by block. `output` is "r" or "paper"."""
        problem = self.problem
        narrownesses = self._narrownesses()
        if self.angles and not problem.acquisition.areal:
            require(output == "r", "output=paper is the scaling of the offset operators, so it needs gather=offset")
            widths = 1 / np.sqrt(OMEGA * narrownesses)
            return beam_angle_gathers(problem, self.angles, (float(widths[-1]), float(widths[0])))

        section_offsets = self._in_map(group_means(self.trace_section, problem.acquisition.offsets))
        topography = self._topography(section_offsets, narrownesses)
        if topography:
            narrownesses = _no_wider_than(topography.width, narrownesses)
        centres = self._centres(section_offsets, 1 / math.sqrt(OMEGA * narrownesses[0]))
        cells = self._cells(centres)
        geometry = self._centre_geometry(centres, cells, section_offsets, topography)
        bank_maker = self._bank_maker(centres, geometry, narrownesses, section_offsets, topography)

        integrand = inversion_integrand(problem, BLEISTEIN, cells, "r", self.amax)
        nodes = None
        if self.angles:
            survey = quadrature.areal_survey(problem.acquisition, problem.taper)
            nodes = AngleNodes.of(geometry, self.angles, survey.offset_step, centres.step)
            integrand = nodes.in_integrand(integrand)
        gain = 1.0
        if output == "paper":
            factor, power = (SQUARED, 2) if self.method.operator == "fresnel" else (BETA, 1)
            integrand = integrand._replace(factor=factor)
            gain /= problem.frame.speed**power
        gains = np.full(self.binning.panel_count, gain)
        migration = Migration(
            geometry, integrand, bank_maker, gains, nodes, bank_bytes=_BANK_BYTES, fold_warnings=[FOLD_REMARK]
        )
        return migration.blocks(problem, self.binning.axes, "migrating beams")

    @property
    def geometry(self) -> Geometry:
        """The geometry of the rays to the stations themselves, and not to the beam centres."""
        return trace_geometry(self.problem, self.sections, 180)

    def fresnel_radii(self) -> Field:
        """The radius of the projected Fresnel zone of a flat reflector at zero offset and the dominant frequency."""
        problem, frame = self.problem, self.problem.frame
        require(not problem.velocity.anisotropy, "radii= cannot take anisotropy")
        surface = float(problem.receivers[:, 2].mean())
        radii = fresnel_radii(build_medium(problem.velocity, frame), frame.grid(problem.grid), surface)
        return Field(radii * frame.length, problem.image_axes(), problem.survey.unit, problem.keys)

    def _angle_binning(self, angles: Angles) -> _Binning:
        """All sections add to one set of angle gathers, each weighted by the range of offsets that it stands for."""
        acquisition = self.problem.acquisition
        if acquisition.areal:
            cells = quadrature.areal_survey(acquisition, self.problem.taper).cells
        else:
            cells = quadrature.whole_survey(acquisition, self.problem.taper, angles.oa >= 0)
        survey_area = np.bincount(self.trace_section, cells.area)
        midpoint_area = np.bincount(self.trace_section, self.sections.area)
        section_weight = survey_area / midpoint_area
        trace_weight = cells.area * cells.taper / (section_weight[self.trace_section] + NOT_ZERO)
        section_panel = np.zeros(len(section_weight), int)
        return _Binning(angle_axes(angles), angles.naz, section_panel, section_weight, trace_weight)

    def _offset_binning(self, panels: Panels) -> _Binning:
        """Each section adds to the panel of its offset, or all add to one stack."""
        trace_panel, offset_axis = offset_bins(panels, self.problem)
        _, first_traces = np.unique(self.trace_section, return_index=True)
        section_panel = trace_panel[first_traces]
        # The sections of a panel count by their traces, so that a sparse one adds little noise.
        # A section whose offsets lie across the edge of a panel counts wholly in one.
        traces_in_section = np.bincount(self.trace_section)
        traces_in_panel = np.bincount(section_panel + 1, traces_in_section)[section_panel + 1]
        section_weight = traces_in_section / traces_in_panel
        trace_weight = self.sections.area * self.sections.taper
        if panels.stack:
            section_weight /= len(np.unique(section_panel[section_panel >= 0]))
            return _Binning((), 1, np.minimum(section_panel, 0), section_weight, trace_weight)
        return _Binning((offset_axis,), offset_axis.n, section_panel, section_weight, trace_weight)

    def _least_width(self) -> float:
        """A narrower window falls between the traces."""
        return _TRACES_COVERED * self.midpoint_spacing * math.sqrt(self.top_frequency)

    def _width(self) -> float:
        """The standard deviation of the window at the dominant frequency: the user's, or the operator's default."""
        if self.method.width is not None:
            return self._checked_width(self.method.width)
        problem = self.problem
        wavelength = problem.frame.length
        least = self._least_width()
        require(
            least <= _WIDEST,
            f"midpoints {self.midpoint_spacing * wavelength:.3g} apart are too sparse for beams up to "
            f"{problem.band.top:.3g} Hz; lower fmax=, or use sfkimig",
        )
        if self.method.operator == "albertin":
            return max(1.0, least)
        middle_depth = abs((problem.grid.z.o + problem.grid.z.last) / 2 - problem.frame.origin[2]) / wavelength
        fresnel_width = math.sqrt(middle_depth / 4)  # r_F / sqrt(2), with r_F = sqrt(v z / (2 f))
        return max(fresnel_width, _NARROWEST_FRESNEL, least)

    def _checked_width(self, given: float) -> float:
        """The key width=, from the survey's unit to wavelengths."""
        wavelength = self.problem.frame.length
        width = given / wavelength
        least = self._least_width()
        extent = float(np.ptp(self.problem.acquisition.midpoints, axis=0).min())
        key = f"width={given:g}"
        require(
            width >= least,
            f"{key} is too narrow for midpoints {self.midpoint_spacing * wavelength:.3g} apart; "
            f"give at least {least * wavelength:.3g}, or lower fmax=",
        )
        require(
            width >= _NARROWEST,
            f"{key} is too narrow for the wavelength, {wavelength:.3g}; give at least {_NARROWEST * wavelength:.3g}",
        )
        require(width <= extent, f"{key} is wider than the survey, {extent * wavelength:.3g}")
        return width

    def _narrownesses(self) -> Array:
        """e = 1 / (omega width^2) of each window that the traces can support, the widest first."""
        narrowness = 1 / (OMEGA * self.width**2)
        ratios = _FRESNEL_WINDOWS if self.method.operator == "fresnel" else np.ones(1)
        narrownesses = narrowness * ratios
        most = max(narrowness, 1 / (OMEGA * self._least_width() ** 2))
        return narrownesses[narrownesses <= most]

    def _in_map(self, points: Array) -> Array:
        """From the survey's own axes to x and y."""
        return points @ self.problem.acquisition.axes.T

    def _topography(self, section_offsets: Array, narrownesses: Array) -> Topography | None:
        """None if the sources are level, and the receivers too. The user is told what hills do to the beams."""
        problem, frame = self.problem, self.problem.frame
        if not (is_hilly(problem.sources) or is_hilly(problem.receivers)):
            return None
        midpoints = self._in_map(problem.acquisition.midpoints)
        half_offsets = section_offsets[self.trace_section] / 2

        def side(stations: Array, places: Array) -> Side:
            return Side(stations, places, frame.speed / problem.velocity.at(stations * frame.length + frame.origin))

        sides = side(problem.sources, midpoints - half_offsets), side(problem.receivers, midpoints + half_offsets)
        wanted = 1 / math.sqrt(OMEGA * narrownesses[0])
        narrowest = min(max(self._least_width(), _NARROWEST), wanted)
        topography = fit_topography(sides, problem.dim == 3, narrowest, wanted)
        if topography.width < wanted:
            say = log.info if self.method.width is None else log.warning
            say(f"the hills limit the beams to width={topography.width * frame.length:.3g}")
        if topography.error > _ROUGH:
            log.warning("the surface is too rough for beams, and R may be out by over 5 %; use sfkimig")
        return topography

    def _centre_step(self, widest: float) -> float:
        """A whole number of offset steps if it can be, so that the sections share their stations' rays."""
        acquisition = self.problem.acquisition
        share = _CENTRE_STEP_ON_PLANE if acquisition.areal else _CENTRE_STEP_ON_LINE
        step = share * min(self.width, widest, 1.0)
        offset_step = float(acquisition.gathers.offset_steps.max())
        if 0 < offset_step <= step:
            return offset_step * round(step / offset_step)
        return step

    def _centres(self, section_offsets: Array, width: float) -> _Centres:
        """The centres of every section that is imaged, for windows of up to `width`. Their sources share a lattice."""
        acquisition = self.problem.acquisition
        step = self._centre_step(width)
        midpoints = self._in_map(acquisition.midpoints)
        weights = self.sections.coverage_weight
        places, sections, coverages = [], [], []
        for section, traces in enumerate(members(self.trace_section)):
            if self.binning.section_panel[section] < 0:
                continue
            half_offset = section_offsets[section] / 2
            sources = midpoints[traces] - half_offset
            nodes, coverage = covered_nodes(sources, weights[traces], step, width, acquisition.areal)
            places.append(nodes + half_offset)
            sections.append(np.full(len(nodes), section))
            coverages.append(coverage)
        return _Centres(np.concatenate(places), np.concatenate(sections), np.concatenate(coverages), step)

    def _cells(self, centres: _Centres) -> Quadrature:
        """Each centre takes the place of a trace in the sum, with the area dL."""
        dimensions = 2 if self.problem.acquisition.areal else 1
        area = centres.step**dimensions * self.binning.section_weight[centres.section]
        ones = np.ones(len(area))
        panel = self.binning.section_panel[centres.section]
        return Quadrature(area, ones, ones, panel=panel, presence=area * centres.coverage)

    def _centre_geometry(
        self, centres: _Centres, cells: Quadrature, section_offsets: Array, topography: Topography | None
    ) -> Geometry:
        """The rays go to a source and a receiver for each centre, which lie on the smooth surfaces."""
        levels = (SmoothSurface.through(ends, self.width) for ends in (self.problem.sources, self.problem.receivers))
        source_surface, receiver_surface = topography.surfaces if topography else levels
        half_offsets = section_offsets[centres.section] / 2
        sources = source_surface(centres.places - half_offsets)
        receivers = receiver_surface(centres.places + half_offsets)
        earliest, _ = group_ranges(self.trace_section, self.problem.span[:, 0])
        _, latest = group_ranges(self.trace_section, self.problem.span[:, 1])
        section_spans = np.stack([earliest - 1, latest + 1], axis=1)  # with a period to spare
        return Geometry.of(self.problem, sources, receivers, section_spans[centres.section], cells)

    def _bank_maker(
        self,
        centres: _Centres,
        geometry: Geometry,
        narrownesses: Array,
        section_offsets: Array,
        topography: Topography | None,
    ) -> BeamBankMaker:
        """What makes the slant stacks D, in the geometry's order of the centres."""
        problem = self.problem
        time = problem.frame.times(problem.survey.time)
        fft_size, frequencies = kept_frequencies(time, self.top_frequency)
        steepest_dip = math.radians(min(problem.options.dipmax, _STEEPEST))
        # A hillside adds (1 - cos b) z' / v to a ray's slope, beyond a vertical ray's: about half of z' / v at most.
        hillside = float(np.abs(geometry.network.places[:, SURFACE_SLOPE : SURFACE_SLOPE + 2]).max())
        steepest_slope = 2 * geometry.steepest_slope * (math.sin(steepest_dip) + hillside / 2)
        maker = BeamBankMaker(
            data=problem.survey.traces,
            time=time,
            traces=self._traces(section_offsets, topography, time),
            centres=centres.places[geometry.order],
            section=centres.section[geometry.order],
            centre_step=centres.step,
            fft_size=fft_size,
            response=response(problem, "r", frequencies) * low_pass(frequencies, self.top_frequency),
            windows=plan_windows(narrownesses, steepest_slope, problem.acquisition.areal),
            spacing=self.midpoint_spacing * problem.options.antialias,
            threshold=self.method.threshold,
        )
        filters = plan_filters(losses_of(problem, undo=True), [(maker.rate, self.top_frequency)])
        maker = replace(maker, filters=filters)
        if not topography:
            return maker
        return HillBankMaker(
            **vars(maker),
            shapes=topography.shapes(maker.centres, section_offsets[maker.section]),
            section_offsets=np.hypot(*section_offsets.T),
            surface_velocity=topography.velocity[self._trace_order()],
        )

    def _trace_order(self) -> Array:
        """By section, and then by x."""
        return np.lexsort((self._in_map(self.problem.acquisition.midpoints)[:, 0], self.trace_section))

    def _traces(self, section_offsets: Array, topography: Topography | None, time: Axis) -> BeamTraces:
        """The traces of each section, with the statics and the moveout that make the section regular."""
        problem, frame = self.problem, self.problem.frame
        statics = topography.statics if topography else np.zeros(len(problem.rows))
        squared_section_offsets = (section_offsets[self.trace_section] ** 2).sum(axis=1)
        squared_offset_changes = squared_section_offsets - (problem.acquisition.offsets**2).sum(axis=1)
        times, _, rms_velocity = problem.velocity.vertical_profile(frame.origin[2], problem.survey.time.last)
        midpoints = self._in_map(problem.acquisition.midpoints)
        order = self._trace_order()
        return BeamTraces(
            section_starts=np.cumsum([0, *np.bincount(self.trace_section)]),
            rows=problem.rows[order],
            midpoints=midpoints[order],
            weights=self.binning.trace_weight[order],
            squared_offset_changes=_zero_if_negligible(squared_offset_changes)[order],
            statics=_zero_if_negligible(statics)[order],
            rms_velocity=np.interp(time.values * frame.time, times, rms_velocity) / frame.speed,
        )


def _zero_if_negligible(corrections: Array) -> Array:
    return np.where(np.abs(corrections) > SAME_POSITION, corrections, 0)


def _no_wider_than(width: float, narrownesses: Array) -> Array:
    """The windows, narrowed together until the widest has `width`, less any that become needlessly narrow."""
    narrowed = narrownesses / (narrownesses[0] * OMEGA * width**2)
    is_needed = narrowed < narrownesses[-1] * math.sqrt(WIDTH_RATIO)
    return narrowed[: max(np.count_nonzero(is_needed), 1)]
