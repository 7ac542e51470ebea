"""Common-opening-angle inversion."""

from __future__ import annotations

import math
import os
from dataclasses import dataclass, replace

import numpy as np

from kirchinv.core.axes import Array, Axis, Blocks
from kirchinv.core.errors import log, require, require_choice
from kirchinv.imaging.common import ANGLE_TAPER, filtered_traces, inversion_recipe, output_scale, trace_geometry
from kirchinv.summation import measures
from kirchinv.summation import recipe as kinds
from kirchinv.summation.measures import Measure
from kirchinv.summation.migration import Migration
from kirchinv.summation.recipe import Bins
from kirchinv.summation.setting import Setting
from kirchinv.summation.sources import Ones, Source


@dataclass(frozen=True)
class Angles:
    """Half opening angles in degrees, and `naz` sectors of azimuth. From oa >= 0 the two signs are averaged.

    A trace beside a gap in offset, the one around zero offset included, stands in for up to `fill` degrees of it.
    """

    na: int = 26
    oa: float = 0.0
    da: float = 2.0
    naz: int = 1
    fill: float = 12.0

    def __post_init__(self) -> None:
        require(self.na >= 1 and self.naz >= 1 and self.da > 0, "na=, da= and naz= must be positive")
        require(
            self.widest < 90,
            f"na={self.na} oa={self.oa:g} da={self.da:g} reach {self.widest:g} degrees; "
            "half opening angles end before 90",
        )

    @property
    def axes(self) -> tuple[Axis, ...]:
        angle, azimuth = (
            Axis(self.na, self.oa, self.da, "Angle", "degrees"),
            Axis(self.naz, 0, 180 / self.naz, "Azimuth", "degrees"),
        )
        return (angle, azimuth) if self.naz > 1 else (angle,)

    @property
    def widest(self) -> float:
        return max(abs(self.oa), abs(self.oa + self.da * (self.na - 1)))

    def bins(self, offset_step: float = 0.0, shot_step: float = 0.0, mirrored: bool = True) -> Bins:
        kind = kinds.SIGNED_ANGLE if self.oa < 0 else kinds.ANGLE
        steps = float(offset_step), float(shot_step)
        mirrored = mirrored and self.oa >= 0
        return Bins(
            kind,
            math.radians(self.oa),
            math.radians(self.da),
            int(self.na),
            mirrored,
            False,
            *steps,
            int(self.naz),
            math.radians(self.fill),
        )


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
        setting: Setting,
        angles: Angles,
        method: str = "surface",
        output: str = "r",
        dips: Axis | None = None,
        coordinates: str = "polar",
        part: Array | None = None,
    ) -> None:
        require_choice("method", method, ("surface", "dip"))
        areal = setting.dim == 3
        require(areal or angles.naz == 1, "naz= needs dim=3")
        require(not areal or angles.oa >= 0, "oa<0 needs a line: in 3-D the angle has no sign; see naz=")
        self.setting, self.angles, self.output, self.dips = setting, angles, output, dips
        gathers = setting.spread.gathers
        self.single_fold = len(gathers.across.size) == 1
        require(
            not (self.single_fold and method == "dip"), "method=dip needs several shots and offsets; use method=surface"
        )
        weight, measure = self._measure()
        widest = angles.widest + angles.da / 2 + (ANGLE_TAPER / 2 if dips else 3 * ANGLE_TAPER)
        recipe = inversion_recipe(setting, weight, measure, output, min(widest, 90 + ANGLE_TAPER / 2))
        bins = angles.bins(mirrored=False)
        if not self.single_fold:
            shot_step = 0 if areal or gathers.kind == "offset" else gathers.across.steps[0]
            bins = angles.bins(gathers.offset_steps.max(), shot_step)
        normalised = areal and not self.single_fold and method == "surface"
        self.recipe = recipe._replace(bins=bins, covered_angles=bins, normalised=normalised, counted=method == "dip")
        self.gain = 1.0 if self.single_fold or normalised else 1 / bins.step
        if dips:
            self._bin_by_dip(dips)
        self.geometry = trace_geometry(setting, measure, part)
        self.selector = None
        if method == "dip":
            from kirchinv.imaging.dip_sampling import DipSampler

            self.selector = DipSampler.of(
                setting,
                self.geometry,
                measure,
                min(angles.widest + angles.da + ANGLE_TAPER, 89),
                coordinates,
                angles.naz,
            )

    @property
    def panels(self) -> tuple[Axis, ...]:
        axes = self.angles.axes
        return (replace(self.dips, label="Dip", unit="degrees"), *axes[1:]) if self.dips else axes

    def gathers(self) -> Blocks:
        source = filtered_traces(self.setting, self.geometry, self.recipe, self.output)
        migration = self._migration(source, self.recipe, self.gain * output_scale(self.setting, self.output))
        gathers = migration.blocks(self.setting, self.panels, "migrating")
        return replace(gathers, keys=gathers.keys | {"single_fold": "y"}) if self.single_fold else gathers

    def illumination(self, dip: float = 0.0) -> Blocks:
        """On the same axes: the share of R that the survey recovers from a reflector of about this dip, in degrees."""
        normal = -math.sin(math.radians(dip)), 0.0, math.cos(math.radians(dip))
        recipe = self.recipe._replace(factor=kinds.ILLUMINATION, out_of_plane=0, use_kmah=False, normal=normal)
        migration = self._migration(Ones(), recipe, self.gain)
        options = self.setting.options
        options = replace(options, checkpoint=options.checkpoint and os.path.join(options.checkpoint, "illumination"))
        return migration.blocks(replace(self.setting, options=options), self.panels, "illumination")

    def _migration(self, source: Source, recipe: kinds.Recipe, gain: float) -> Migration:
        step = float(self.setting.spread.gathers.midpoint_steps.max())
        return Migration(self.geometry, recipe, source, np.full(self.angles.naz, gain), step, self.selector)

    def _measure(self) -> tuple[int, Measure]:
        spread, taper = self.setting.spread, self.setting.taper
        if not self.single_fold:
            if spread.reflecting != 0.5 and not spread.areal and self.angles.oa >= 0:
                log.warning(
                    "sources and receivers lie at different depths, as on the seabed or in a horizontal well; "
                    "near the ends of the spread, R needs the correction of illum="
                )
            return kinds.OPENING, measures.whole_survey(spread, taper, folded=self.angles.oa >= 0)
        kind = spread.gathers.kind
        require(
            kind != "midpoint" and len(spread.sources) > 1,
            "all traces share one midpoint, so there is nothing to migrate",
        )
        log.warning(
            f"the survey has a single {kind}, so each point is seen at one angle: "
            "R is the sum over the angles, which sfkistack takes"
        )
        if kind == "offset":
            return kinds.SCHLEICHER, measures.common_offset(spread, taper, spread.gathers.group)
        return kinds.SCHLEICHER, measures.common_shot(spread, taper, by_receiver=kind == "receiver")[0]

    def _bin_by_dip(self, dips: Axis) -> None:
        angles, recipe = self.angles, self.recipe
        require(dips.d > 0, "the step of the dips must be positive")
        require(angles.oa == 0, "dip-angle gathers average the angles from zero: leave oa=0")
        self.recipe = recipe._replace(
            bins=Bins(kinds.DIP, math.radians(dips.o), math.radians(dips.d), int(dips.n), sectors=int(angles.naz))
        )
        if not self.single_fold:
            self.gain = (recipe.bins.step if recipe.normalised else 1) / math.radians(angles.widest + angles.da / 2)
