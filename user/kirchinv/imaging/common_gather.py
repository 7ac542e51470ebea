"""Common-shot and common-offset inversion."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from kirchinv.core.axes import Array, Axis, Blocks, Window
from kirchinv.core.cells import group_ranges, labels
from kirchinv.core.errors import require, require_choice
from kirchinv.imaging.common import OUTPUTS, filtered_traces, inversion_recipe, output_scale, trace_geometry
from kirchinv.parallel.blocks import Advance
from kirchinv.summation import measures
from kirchinv.summation import recipe as kinds
from kirchinv.summation.measures import Measure
from kirchinv.summation.migration import Migration, image_pieces
from kirchinv.summation.setting import Setting
from kirchinv.summation.sources import Ones

WEIGHTS = {
    "schleicher": kinds.SCHLEICHER,
    "bleistein": kinds.BLEISTEIN,
    "docherty": kinds.DOCHERTY,
    "none": kinds.PLAIN,
}
WIDEST = 60.0  # degrees of half opening angle: there the wavelet is stretched twofold
_EVENT_LENGTH = 1 / 16  # wavelengths, over which beta / R is averaged
_QUIET = 1e-4  # of the greatest power in a gather: below it there is no event to give an angle


@dataclass(frozen=True)
class Panels:
    """One panel for each shot or offset, unless `nh` bins the offsets or `stack` averages the panels."""

    domain: str = "offset"
    nh: int | None = None
    oh: float | None = None
    dh: float | None = None
    stack: bool = False

    def __post_init__(self) -> None:
        require_choice("domain", self.domain, ("offset", "shot"))
        require(self.domain == "offset" or self.nh is None, "nh= bins offsets, so it needs domain=offset")
        require(self.nh is None or self.nh >= 1, f"nh={self.nh} must be positive")
        require(self.dh is None or self.dh > 0, f"dh={self.dh} must be positive")

    def offsets(self, setting: Setting) -> tuple[Array, Axis]:
        length = setting.frame.length
        oh, dh = (None if value is None else value / length for value in (self.oh, self.dh))
        panel, axis = measures.offset_panels(setting.spread, (self.nh, oh, dh))
        return panel, setting.length_axis(axis)

    def measure(self, setting: Setting) -> tuple[Measure, tuple[Axis, ...]]:
        spread = setting.spread
        if self.domain == "shot":
            measure, positions = measures.common_shot(spread, setting.taper)
            axis = setting.length_axis(measures.on_axis(positions, "Shot"), setting.frame.origin[0])
            fold = _shot_fold(setting, np.asarray(measure.panel))
        else:
            panel, axis = self.offsets(setting)
            # On a line, the traces of a bin make one denser section. On a plane, each offset vector is its own.
            classes = labels(np.column_stack([spread.offset_classes * spread.areal, panel]), 0.5)
            measure = measures.common_offset(spread, setting.taper, classes)
            measure = replace(measure, panel=panel, area=measure.area / _sections_in_panel(panel, classes))
            fold = len(np.unique(panel[panel >= 0]))
        if self.stack:
            return replace(measure, panel=np.minimum(measure.panel, 0), area=measure.area / fold), ()
        return measure, (axis,)


def _sections_in_panel(panel: Array, classes: Array) -> Array:
    """For each trace, how many classes share its panel."""
    owner = np.zeros(classes.max() + 1, np.int64)
    owner[classes] = panel + 1
    return np.bincount(owner)[panel + 1]


def _shot_fold(setting: Setting, shot: Array) -> float:
    """How many shots see a point of a flat reflector inside the survey: midpoints span half the spread."""
    spread, count = setting.spread, int(shot.max()) + 1
    fold = 1.0
    for sources, offsets in zip(spread.sources.T, spread.offsets.T, strict=True):
        low, high = group_ranges(shot, offsets)
        fold *= min(1.0, float(np.median(high - low)) / 2 / max(np.ptp(sources), 1e-9))
    return min(count, max(1.0, fold * (count - 1) + (fold == 1)))


@dataclass(frozen=True)
class _AngleRatio:
    """`speed` is the Frame's."""

    r: Migration
    beta: Migration
    speed: float

    def format_1_fingerprint(self) -> str:
        return ""

    def compute(self, part: Window, advance: Advance) -> Array:
        from scipy.ndimage import gaussian_filter1d

        geometry = self.r.geometry
        block, grid = geometry.block(part), geometry.tiling.grid
        r, beta = (own.compute(part, lambda share: advance(share / 2), block) for own in (self.r, self.beta))
        product, power = (gaussian_filter1d(r * other, _EVENT_LENGTH / abs(grid.z.d)) for other in (beta, r))
        velocity = geometry.velocity.on(geometry.tiling.padded_grid(part))[: len(r), : r.shape[1], None, : grid.z.n]
        loud = power > _QUIET * power.max(axis=(2, 3), keepdims=True)
        cosine = np.where(loud, 0.5 * self.speed * velocity * product / np.where(loud, power, 1), 1)
        return np.degrees(np.arccos(np.clip(cosine, 0, 1))).astype(np.float32)


class GatherInversion:
    """R times the source wavelet from each shot or offset, as (z, panel, x, [y]), or their mean as (z, x, [y]).

        R = Int K D(xi, tau_s + tau_r) exp(i KMAH pi/2) d xi

    over the receivers of a shot or the midpoints of an offset. K is the weight of Schleicher, Bleistein or Docherty
    (summation/weights.py), or 1. Reference: Khaniani, Margrave and Bancroft, equations 22-55.
    """

    def __init__(
        self,
        setting: Setting,
        panels: Panels,
        weight: str = "schleicher",
        amax: float = WIDEST,
        part: Array | None = None,
    ) -> None:
        require_choice("weight", weight, tuple(WEIGHTS))
        require(
            weight != "docherty" or panels.domain == "shot",
            "weight=docherty comes from the imaging condition of one shot, so it needs domain=shot",
        )
        self.setting, self.weight, self.amax = setting, WEIGHTS[weight], amax
        self.measure, self.axes = panels.measure(setting)
        self.part = part

    def result(self, output: str) -> Blocks:
        require_choice("output", output, (*OUTPUTS, "angle", "weight"))
        return self._angles() if output == "angle" else self._weights() if output == "weight" else self._image(output)

    def _image(self, output: str) -> Blocks:
        return self.migration(output).blocks(self.setting, self.axes, "migrating")

    def migration(self, output: str) -> Migration:
        """`output` is r, beta (R times 2 cos(theta)/v) or born (the perturbation of 1/v^2, convolved
        with the wavelet)."""
        setting = self.setting
        recipe = inversion_recipe(setting, self.weight, self.measure, output, self.amax)
        geometry = trace_geometry(setting, self.measure, self.part)
        gain = output_scale(setting, output) * (self._unit_of_weight() ** -1 if self.weight == kinds.PLAIN else 1)
        gains = np.full(self.axes[0].n if self.axes else 1, gain)
        return Migration(geometry, recipe, filtered_traces(setting, geometry, recipe, output), gains)

    def _angles(self) -> Blocks:
        """The half opening angle in degrees, from beta / R = 2 cos(theta) / v (47). Zero where there is no event."""
        r, setting = self.migration("r"), self.setting
        planned, windows = r.plan(setting.options, images=3)
        beta = replace(self.migration("beta"), geometry=r.geometry, bank_bytes=planned.bank_bytes)
        job = _AngleRatio(planned, beta, setting.frame.speed)
        pieces = image_pieces(job, windows, setting, "migrating", may_be_blank=True)
        return Blocks(setting.image_axes(*self.axes), pieces, "degrees", setting.keys)

    def _weights(self) -> Blocks:
        """K itself for every trace, as (z, trace, x, [y]), without areas or tapers."""
        setting, count = self.setting, len(self.setting.survey)
        ones = np.ones(len(setting.rows))
        measure = replace(self.measure, area=ones, taper=ones, panel=setting.rows)
        recipe = inversion_recipe(setting, self.weight, measure, "r", 90)
        recipe = recipe._replace(
            use_kmah=False, dip_taper=kinds.NO_TAPER, angle_taper=kinds.NO_TAPER, surface_taper=kinds.NO_TAPER
        )
        span = np.tile([0, setting.span.max()], (len(ones), 1))
        geometry = trace_geometry(replace(setting, span=span), measure)
        gains = np.full(count, 1 if self.weight == kinds.PLAIN else self._unit_of_weight())
        return Migration(geometry, recipe, Ones(), gains).blocks(setting, (Axis(count, 1, 1, "Trace"),), "weights")

    def _unit_of_weight(self) -> float:
        """K in the user's units over K in the Frame."""
        frame = self.setting.frame
        return (frame.time ** (0.5 if self.setting.dim == 2.5 else 1)) / (
            1 if self.setting.dim == 2.5 else frame.length
        )
