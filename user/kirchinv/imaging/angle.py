"""Common-opening-angle inversion."""

from __future__ import annotations

import math
import os
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from kirchinv.acquisition import quadrature
from kirchinv.acquisition.quadrature import ArealSurvey, Quadrature
from kirchinv.core.axes import Array, Axis, Blocks
from kirchinv.core.errors import log, require
from kirchinv.parameters.imaging import AngleMethod, Angles
from kirchinv.problem.preparation import ImagingProblem
from kirchinv.summation.angle_nodes import AngleNodes
from kirchinv.summation.areal_remarks import areal_keys, sparseness_remark
from kirchinv.summation.banks.trace_bank import BankMaker, Ones
from kirchinv.summation.inversion import ANGLE_TAPER, filtered_traces, inversion_integrand, output_scale, trace_geometry
from kirchinv.summation.loop.integrand import AREAL, DIP, ILLUMINATION, OPENING, SCHLEICHER, Bins, Integrand, Lossy
from kirchinv.summation.migration import FOLD_REMARK, Migration
from kirchinv.summation.planning.panels import angle_axes, angle_bins

_WIDEST_SAMPLED = 89  # degrees: the half opening angle of the sum over dip stays short of grazing


def _beams_apply(problem: ImagingProblem) -> bool:
    """Asking for a number of arrivals, or for no caustic phase, is asking for rays."""
    return problem.dim != 3 and problem.options.kmah and not problem.options.arrivals


class AngleInversion:
    """R(theta) times the source wavelet, as (z, angle, [azimuth,] x, [y]).

        2-D:  R = 16 pi Int Int D2 Ws Wr delta(theta' - theta) ds dr,    W = A cos(b) / v
        3-D:  R = |grad tau| / (4 pi^2) Int D3 / (As Ar) dOmega_nu,  averaged over the azimuths covered

    and in 2.5-D the first with sqrt(2 pi (sigma_s + sigma_r)) D2.5 for D2. `method` "surface" changes variables to the
    stations; "dip" samples dip and angle by shooting rays. With `dips`, axis 2 is dip instead, and the gathers sum to
    the mean of R over the angles. Reference: Bleistein and Gray, equations 22-40.
    """

    def __init__(
        self,
        problem: ImagingProblem,
        angles: Angles,
        keys: AngleMethod,
        dips: Axis | None = None,
        part: Array | None = None,
        footprint_smoothing: bool = True,
    ) -> None:
        """Plan the sum: its weights, its bins of angle or dip, and its rays.

        Without `footprint_smoothing`, the gathers of a sparse areal survey keep their sharpness in angle.
        """
        is_areal = problem.dim == 3
        require(is_areal or angles.naz == 1, "naz= needs dim=3")
        require(not is_areal or angles.oa >= 0, "oa<0 needs a line: in 3-D the angle has no sign; see naz=")
        sums_over_dip = keys.method == "dip"
        require(
            not (sums_over_dip and problem.velocity.anisotropy), "method=dip cannot take anisotropy; use method=surface"
        )
        self.problem = problem
        self.angles = angles
        self.output = keys.output
        self.dips = dips
        self.single_fold = problem.acquisition.is_single_fold
        require(
            not (self.single_fold and sums_over_dip), "method=dip needs several shots and offsets; use method=surface"
        )

        self.survey: ArealSurvey | None = None
        if is_areal and not self.single_fold and not sums_over_dip:
            self.survey = quadrature.areal_survey(problem.acquisition, problem.taper)
        weight, cells = self._quadrature()
        last_bin_edge = angles.widest + angles.da / 2
        # Bins of angle end the sum by themselves, so its taper lies well beyond them. Bins of dip do not.
        taper_end = last_bin_edge + (ANGLE_TAPER / 2 if dips else 3 * ANGLE_TAPER)
        integrand = inversion_integrand(problem, weight, cells, keys.output, min(taper_end, 90 + ANGLE_TAPER / 2))
        self.geometry = trace_geometry(problem, cells, last_bin_edge + ANGLE_TAPER / 2, part)
        self.nodes = None
        if self.survey:
            offset_step = self.survey.offset_step if footprint_smoothing else self.survey.least_offset_step
            self.nodes = AngleNodes.of(self.geometry, angles, offset_step, self.survey.spacing)
            widest_takeoff = math.radians(problem.options.dipmax) + self.nodes.widest
            self.geometry = replace(self.geometry, widest_takeoff=widest_takeoff)
            self.integrand = self.nodes.in_integrand(integrand, tapered=dips is not None)
            self.gain = 1.0
        else:
            bins = self._angle_bins()
            self.integrand = integrand._replace(bins=bins, covered_angles=bins, counted=sums_over_dip)
            self.gain = 1.0 if self.single_fold else 1 / bins.step
        if dips:
            self._bin_by_dip(dips)

        self.fold_warnings = [FOLD_REMARK]  # a warning that the first migration to meet a caustic gives, and removes
        self.selector = None
        if sums_over_dip:
            from kirchinv.imaging.dip_sampling import DipSampler

            widest = min(angles.widest + angles.da + ANGLE_TAPER, _WIDEST_SAMPLED)
            self.selector = DipSampler.of(problem, self.geometry, cells, widest, keys.dipcoords, angles.naz)
        elif keys.caustics == "beams" and weight == OPENING and _beams_apply(problem):
            from kirchinv.beams.arrivals import BeamArrivals

            self.geometry = replace(self.geometry, refine=BeamArrivals.of(problem, self.geometry, taper_end))
            self.fold_warnings = []

    @property
    def panels(self) -> tuple[Axis, ...]:
        axes = angle_axes(self.angles)
        return (replace(self.dips, label="Dip", unit="degrees"), *axes[1:]) if self.dips else axes

    @property
    def remark(self) -> str:
        """A warning if an areal survey is too sparse for the angles."""
        if self.survey and self.nodes and not self.dips:
            return sparseness_remark(self.problem, self.survey, self.nodes)
        return ""

    def gathers(self) -> Blocks:
        """The gathers, which are computed block by block as they are read."""
        source = filtered_traces(self.problem, self.geometry, self.integrand, self.output)
        migration = self._migration(source, self.integrand, self.gain * output_scale(self.problem, self.output))
        if not self.selector:
            migration = migration.with_shortcuts(self.problem)
        gathers = migration.blocks(self.problem, self.panels, "migrating")
        if self.single_fold:
            return replace(gathers, keys=gathers.keys | {"single_fold": "y"})
        if self.survey and self.nodes and not self.dips:
            return replace(gathers, keys=gathers.keys | areal_keys(self.problem, self.survey, self.nodes))
        return gathers

    def illumination(self, dip: float = 0.0, normals: Callable[[Array], Array] | None = None) -> Blocks:
        """On the same axes: the share of R that the survey recovers from a reflector of about this dip, in degrees.

        `normals` gives the reflectors' own unit normals instead, at points (n, 3) of the Frame.
        """
        normal = -math.sin(math.radians(dip)), 0.0, math.cos(math.radians(dip))
        integrand = self.integrand._replace(
            factor=ILLUMINATION, out_of_plane=0, use_kmah=False, normal=normal, lossy=Lossy()
        )
        migration = replace(self._migration(Ones(), integrand, self.gain), normals=normals)
        if not self.selector:
            migration = migration.with_shortcuts(self.problem)
        options = self.problem.options
        if options.checkpoint:
            options = replace(options, checkpoint=os.path.join(options.checkpoint, "illumination"))
        return migration.blocks(replace(self.problem, options=options), self.panels, "illumination")

    def _migration(self, source: BankMaker, integrand: Integrand, gain: float) -> Migration:
        gains = np.full(self.angles.naz, gain)
        return Migration(
            self.geometry, integrand, source, gains, self.nodes, self.selector, fold_warnings=self.fold_warnings
        )

    def _angle_bins(self) -> Bins:
        if self.single_fold:
            return angle_bins(self.angles, mirrored=False)
        gathers = self.problem.acquisition.gathers
        shot_step = 0 if self.problem.dim == 3 or gathers.kind == "offset" else gathers.across.steps[0]
        return angle_bins(self.angles, gathers.offset_steps.max(), shot_step)

    def _quadrature(self) -> tuple[int, Quadrature]:
        """The kind of weight, and each trace's cell of the integral. A single gather is inverted as that gather."""
        acquisition = self.problem.acquisition
        taper = self.problem.taper
        if self.survey:
            return AREAL, self.survey.cells
        if not self.single_fold:
            if acquisition.reflecting != 0.5 and not acquisition.areal and self.angles.oa >= 0:
                log.warning(
                    "sources and receivers lie at different depths, as on the seabed or in a horizontal well; "
                    "near the ends of the spread, R needs the correction of illum="
                )
            return OPENING, quadrature.whole_survey(acquisition, taper, folded=self.angles.oa >= 0)
        kind = acquisition.gathers.kind
        require(
            kind != "midpoint" and len(acquisition.sources) > 1,
            "all traces share one midpoint, so there is nothing to migrate",
        )
        log.warning(
            f"the survey has a single {kind}, so each point is seen at one angle: "
            "R is the sum over the angles, which sfkistack takes"
        )
        if kind == "offset":
            return SCHLEICHER, quadrature.common_offset(acquisition, taper, acquisition.gathers.group)
        return SCHLEICHER, quadrature.common_shot(acquisition, taper, by_receiver=kind == "receiver")[0]

    def _bin_by_dip(self, dips: Axis) -> None:
        """Replace the bins of angle by bins of dip. The sum over angle then becomes a mean."""
        angles = self.angles
        require(dips.d > 0, "the step of the dips must be positive")
        require(angles.oa == 0, "dip-angle gathers average the angles from zero: leave oa=0")
        if not self.single_fold:
            self.gain = 1 / math.radians(angles.widest + angles.da / 2)
        bins = Bins(DIP, math.radians(dips.o), math.radians(dips.d), int(dips.n), sectors=int(angles.naz))
        self.integrand = self.integrand._replace(bins=bins)
