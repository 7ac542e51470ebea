"""Common-shot and common-offset inversion."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from kirchinv.acquisition import quadrature
from kirchinv.acquisition.cells import bin_numbers, group_ranges
from kirchinv.acquisition.quadrature import Quadrature
from kirchinv.core.axes import Array, Axis, Blocks, Window
from kirchinv.core.errors import require
from kirchinv.core.numerics import DOUBLE_ROUNDING
from kirchinv.jobs.blocks import Advance
from kirchinv.parameters.imaging import GatherMethod, Panels
from kirchinv.problem.preparation import ImagingProblem
from kirchinv.summation.banks.trace_bank import Ones
from kirchinv.summation.inversion import filtered_traces, inversion_integrand, output_scale, trace_geometry
from kirchinv.summation.loop.integrand import BLEISTEIN, DOCHERTY, NO_TAPER, PLAIN, SCHLEICHER, Lossy
from kirchinv.summation.migration import FOLD_REMARK, Migration, image_pieces
from kirchinv.summation.planning.geometry import Geometry
from kirchinv.summation.planning.panels import offset_bins

WEIGHTS = {
    "schleicher": SCHLEICHER,
    "bleistein": BLEISTEIN,
    "docherty": DOCHERTY,
    "none": PLAIN,
}
_EVENT_LENGTH = 1 / 16  # wavelengths, over which beta / R is averaged
_QUIET = 1e-4  # of the greatest power in a gather: below it there is no event to give an angle


def _quadrature(problem: ImagingProblem, panels: Panels, domain: str) -> tuple[Quadrature, tuple[Axis, ...]]:
    """One panel for each shot or offset, unless the offsets are binned or the panels averaged."""
    acquisition = problem.acquisition
    if domain == "shot":
        require(panels.nh is None, "nh= bins offsets, so it needs domain=offset")
        cells, positions = quadrature.common_shot(acquisition, problem.taper)
        axis = problem.length_axis(quadrature.on_axis(positions, "Shot"), problem.frame.origin[0])
        fold = _shot_fold(problem, np.asarray(cells.panel))
    else:
        panel, axis = offset_bins(panels, problem)
        # On a line, the traces of a bin make one denser section. On a plane, each offset vector is a section.
        offset_vectors = acquisition.offset_classes if acquisition.areal else np.zeros_like(acquisition.offset_classes)
        classes = bin_numbers(np.column_stack([offset_vectors, panel]), 0.5)
        cells = quadrature.common_offset(acquisition, problem.taper, classes)
        cells = replace(cells, panel=panel, area=cells.area / _sections_in_panel(panel, classes))
        fold = len(np.unique(panel[panel >= 0]))
    if panels.stack:
        return replace(cells, panel=np.minimum(cells.panel, 0), area=cells.area / fold), ()
    return cells, (axis,)


def _sections_in_panel(panel: Array, classes: Array) -> Array:
    """For each trace, how many classes share its panel."""
    # Panels are counted from 1 here, since traces outside all bins have the panel -1.
    panel_of_class = np.zeros(classes.max() + 1, np.int64)
    panel_of_class[classes] = panel + 1
    return np.bincount(panel_of_class)[panel + 1]


def _shot_fold(problem: ImagingProblem, shot: Array) -> float:
    """How many shots see a point of a flat reflector inside the survey: midpoints span half the spread."""
    acquisition = problem.acquisition
    shot_count = int(shot.max()) + 1
    share_of_shots = 1.0
    for sources, offsets in zip(acquisition.sources.T, acquisition.offsets.T, strict=True):
        least_offsets, greatest_offsets = group_ranges(shot, offsets)
        midpoint_span = float(np.median(greatest_offsets - least_offsets)) / 2
        share_of_shots *= min(1.0, midpoint_span / max(np.ptp(sources), DOUBLE_ROUNDING))
    if share_of_shots == 1:
        return shot_count
    return max(1.0, share_of_shots * (shot_count - 1))


@dataclass(frozen=True)
class _AngleRatio:
    """A job that migrates for both R and beta, and gives the angle from their ratio. `speed` is the Frame's."""

    r: Migration
    beta: Migration
    speed: float

    def compute(self, part: Window, advance: Advance) -> Array:
        """The half opening angle in degrees, from  cos(theta) = v <R beta> / (2 <R R>),  averaged over an event."""
        from scipy.ndimage import gaussian_filter1d

        def advance_by_half(share: float) -> None:
            advance(share / 2)

        geometry = self.r.geometry
        z = geometry.tiling.grid.z
        tables = geometry.block(part)
        r = self.r.compute(part, advance_by_half, tables)
        beta = self.beta.compute(part, advance_by_half, tables)

        window = _EVENT_LENGTH / abs(z.d)
        product = gaussian_filter1d(r * beta, window)
        power = gaussian_filter1d(r * r, window)
        velocity = geometry.velocity.on(geometry.tiling.padded_grid(part))[: len(r), : r.shape[1], None, : z.n]
        is_event = power > _QUIET * power.max(axis=(2, 3), keepdims=True)
        cosine = 0.5 * self.speed * velocity * product / np.where(is_event, power, 1)
        cosine[~is_event] = 1
        return np.degrees(np.arccos(np.clip(cosine, 0, 1))).astype(np.float32)


class GatherInversion:
    """R times the source wavelet from each shot or offset, as (z, panel, x, [y]), or their mean as (z, x, [y]).

        R = Int K D(xi, tau_s + tau_r) exp(i KMAH pi/2) d xi

    over the receivers of a shot or the midpoints of an offset. K is the weight of Schleicher, Bleistein or Docherty
    (summation/loop/weights.py), or 1. Reference: Khaniani, Margrave and Bancroft, equations 22-55.
    """

    def __init__(self, problem: ImagingProblem, panels: Panels, keys: GatherMethod, part: Array | None = None) -> None:
        require(
            keys.weight != "docherty" or keys.domain == "shot",
            "weight=docherty comes from the imaging condition of one shot, so it needs domain=shot",
        )
        self.problem = problem
        self.weight = WEIGHTS[keys.weight]
        self.amax = panels.amax
        self.cells, self.axes = _quadrature(problem, panels, keys.domain)
        self.part = part
        self.fold_warnings = [FOLD_REMARK]  # a warning that the first migration to meet a caustic gives, and removes

    @property
    def geometry(self) -> Geometry:
        return trace_geometry(self.problem, self.cells, self.amax, self.part)

    def result(self, output: str) -> Blocks:
        """`output` is angle, weight, or one of those of `migration`."""
        if output == "angle":
            return self._angles()
        if output == "weight":
            return self._weights()
        return self.migration(output).blocks(self.problem, self.axes, "migrating")

    def migration(self, output: str) -> Migration:
        """`output` is r, beta (R times 2 cos(theta)/v) or born (the perturbation of 1/v^2, with the wavelet)."""
        problem = self.problem
        integrand = inversion_integrand(problem, self.weight, self.cells, output, self.amax)
        geometry = self.geometry
        gain = output_scale(problem, output)
        if self.weight == PLAIN:
            gain *= self._unit_of_weight() ** -1  # K is then 1 in the user's units, not in the Frame
        gains = np.full(self.axes[0].n if self.axes else 1, gain)
        traces = filtered_traces(problem, geometry, integrand, output)
        return Migration(geometry, integrand, traces, gains, fold_warnings=self.fold_warnings).with_shortcuts(problem)

    def _angles(self) -> Blocks:
        """The half opening angle in degrees, from beta / R = 2 cos(theta) / v (47). Zero where there is no event."""
        require(not self.problem.velocity.anisotropy, "output=angle cannot take anisotropy; use sfkiangle")
        problem = self.problem
        r = self.migration("r")
        planned, windows = r.plan(problem.options, images=3)
        beta = replace(self.migration("beta"), geometry=r.geometry, bank_bytes=planned.bank_bytes)
        job = _AngleRatio(planned, beta, problem.frame.speed)
        pieces = image_pieces(job, windows, problem, "migrating", may_be_blank=True)
        return Blocks(problem.image_axes(*self.axes), pieces, "degrees", problem.keys)

    def _weights(self) -> Blocks:
        """K itself for every trace, as (z, trace, x, [y]), without areas or tapers."""
        problem = self.problem
        count = len(problem.survey)
        ones = np.ones(len(problem.rows))
        cells = replace(self.cells, area=ones, taper=ones, panel=problem.rows)
        integrand = inversion_integrand(problem, self.weight, cells, "r", 90)
        integrand = integrand._replace(
            use_kmah=False, dip_taper=NO_TAPER, angle_taper=NO_TAPER, surface_taper=NO_TAPER, lossy=Lossy()
        )
        span = np.tile([0, problem.span.max()], (len(ones), 1))
        geometry = trace_geometry(replace(problem, span=span), cells, 180)
        gains = np.full(count, 1 if self.weight == PLAIN else self._unit_of_weight())
        return Migration(geometry, integrand, Ones(), gains).blocks(problem, (Axis(count, 1, 1, "Trace"),), "weights")

    def _unit_of_weight(self) -> float:
        """K in the user's units over K in the Frame."""
        frame = self.problem.frame
        if self.problem.dim == 2.5:
            return frame.time**0.5
        return frame.time / frame.length
