"""What each trace counts for in a sum: the area that it stands for, its taper, its panel and its spacing."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from kirchinv.acquisition.cells import SAME_POSITION, bin_numbers, cells, group_means, group_ranges, row_spacing
from kirchinv.acquisition.sorting import TAPER_SHARE, Acquisition, ramp, window
from kirchinv.core.axes import Array, Axis
from kirchinv.core.errors import require
from kirchinv.core.numerics import DOUBLE_ROUNDING

_NEAR_GAP = 0.15  # of the longest offset: over a wider gap, R at the nearest trace no longer stands for R at zero
_WIDE_CELL = 1.01  # offset steps: a narrower cell is a regular one, and is not shifted
_EVEN_PANELS = 0.25  # steps: panels this near a regular axis are labelled by it
_PRESENT = 0.5  # a tapered trace counts at least this much towards azimuth coverage, so that the taper survives


class SummationPath(NamedTuple):
    """A direction through the survey along which the sum may be free of aliasing.

    `source` and `receiver` are 1 if that end moves, and else 0. `first` and `second` are the lattice vectors (x, y) of
    the movement, per unit of a trace's spacing.
    """

    source: float = 1.0
    receiver: float = 1.0
    first: tuple[float, float] = (1.0, 0.0)
    second: tuple[float, float] = (0.0, 0.0)


@dataclass(frozen=True)
class Quadrature:
    """Arrays have one value for each trace. Its weight is `area * taper`.

    `spacing` is the local distance between traces along `path`, in its lattice vectors. `other_spacing` is the same
    along `other_path`, which runs within a shot or receiver gather; it is 0 if there is no such path.
    """

    area: Array
    taper: Array
    spacing: Array
    path: SummationPath = field(default_factory=SummationPath)
    other_spacing: Array | float = 0.0
    other_path: SummationPath = field(default_factory=SummationPath)
    panel: Array | int = 0
    presence: Array | None = None  # its weight in the azimuth coverage, if that is not the default
    cell_width: Array | float = 1.0  # of the offsets that it stands for, in offset steps
    cell_shift: Array | float = 0.0  # from its offset to the middle of those, away from zero, in offset steps

    @property
    def coverage_weight(self) -> Array:
        return self.area * np.maximum(self.taper, _PRESENT) if self.presence is None else self.presence


def _path(acquisition: Acquisition, source: float, receiver: float, steps: Array) -> SummationPath:
    vectors = [(float(x), float(y)) for x, y in (acquisition.axes * steps).T]
    return SummationPath(source, receiver, *vectors)


def whole_survey(acquisition: Acquisition, taper: float, folded: bool) -> Quadrature:
    """For the sum over all sources and receivers. If `folded`, a trace and its reciprocal share one weight.

    `taper` is the length of the taper at the survey's edges, in wavelengths. On an area, only the sum over dip takes
    these cells; see `areal_survey`.
    """
    gathers = acquisition.gathers
    midpoint_spacing = gathers.within.spacing if gathers.kind == "offset" else gathers.across.spacing[gathers.group]
    if acquisition.areal:
        steps = _interleaved_steps(acquisition)
        edges = acquisition.edge_taper(acquisition.midpoints, acquisition.offset_classes, gathers.midpoint_steps, taper)
        return Quadrature(gathers.area, edges, midpoint_spacing, _path(acquisition, 1.0, 1.0, steps))

    offset = acquisition.offsets[:, 0]
    coverage = _line_coverage(acquisition, offset, taper, folded)
    if folded:
        reciprocal_coverage = _line_coverage(acquisition, -offset, taper, folded)
        coverage = coverage / np.maximum(1, coverage + reciprocal_coverage)
    path = _path(acquisition, 1.0, 1.0, gathers.midpoint_steps)
    growth, width, shift = _offset_cells(acquisition)
    weights = Quadrature(gathers.area * growth, coverage, midpoint_spacing, path, cell_width=width, cell_shift=shift)
    if gathers.kind == "source":
        within_gather = _path(acquisition, 0.0, 1.0, gathers.within.steps)
    elif gathers.kind == "receiver":
        within_gather = _path(acquisition, 1.0, 0.0, gathers.within.steps)
    else:
        return weights
    return replace(weights, other_spacing=gathers.within.spacing, other_path=within_gather)


class ArealSurvey(NamedTuple):
    """The cells of an areal survey for its angle gathers. Their areas are of the surface, times a length of offset."""

    cells: Quadrature
    offset_step: float  # between classes of offset that have an even fold
    least_offset_step: float  # between classes that merely leave no gap in offset
    spacing: float  # between the traces of a class
    covered_offsets: tuple[float, float]  # the least and the greatest that most bins have


def areal_survey(acquisition: Acquisition, taper: float) -> ArealSurvey:
    """`taper` is the length of the taper at the survey's edges, in wavelengths."""
    if taper not in acquisition.even_folds:
        acquisition.even_folds[taper] = _areal_survey(acquisition, taper)
    return acquisition.even_folds[taper]


def _areal_survey(acquisition: Acquisition, taper: float) -> ArealSurvey:
    from kirchinv.acquisition.even_fold import even_fold
    from kirchinv.acquisition.offset_classes import OffsetClasses

    points = acquisition.sources + acquisition.reflecting * acquisition.offsets
    classes = OffsetClasses(points, np.hypot(*acquisition.offsets.T))
    fold = even_fold(classes, taper)
    # A class aliases as its bins do, or sooner if it does not fill them.
    steps = np.maximum([row_spacing(x) for x in acquisition.midpoints.T], fold.spacing)
    path = _path(acquisition, 1.0, 1.0, steps)
    cells = Quadrature(fold.weights, fold.taper, np.ones(len(points)), path, presence=fold.weights)
    spacing = float(steps.max())
    return ArealSurvey(cells, fold.offset_step, classes.least_step, spacing, classes.covered_offsets(spacing))


def _offset_cells(acquisition: Acquisition) -> tuple[Array, Array, Array]:
    """The offsets that each trace of a line stands for: the factor on its area, its cell_width and its cell_shift.

    R is even in the angle, so the nearest trace stands for the offsets between it and zero, if they are few.
    """
    gathers = acquisition.gathers
    offset = acquisition.offsets[:, 0]
    if gathers.kind == "offset":  # the gathers together make one spread
        offset_cells = gathers.across
        cell = gathers.group
        spread = np.zeros_like(gathers.group)
        offset = group_means(cell, offset)[cell]
    else:
        offset_cells = gathers.within
        cell = np.arange(len(offset))
        spread = gathers.group
    size = (offset_cells.size * offset_cells.shared)[cell]
    outward_shift = offset_cells.shift[cell] * np.sign(offset)
    distance = np.abs(offset)

    side = bin_numbers(np.where(offset > 0, 2 * spread + 1, 2 * spread), 0.5)  # each spread has up to two
    is_nearest = distance <= group_ranges(side, distance)[0][side] + SAME_POSITION
    lacks_zero_offset = group_ranges(spread, distance)[0][spread] > SAME_POSITION
    fills_gap = is_nearest & lacks_zero_offset & (distance <= _NEAR_GAP * distance.max())
    gap = np.where(fills_gap, distance + outward_shift - size / 2, 0)

    step = gathers.offset_steps[0] or 1.0
    growth = 1 + gap / size
    width = np.maximum((size + gap) / step, 1)
    shift = (outward_shift - gap / 2) / step
    shift[size + gap <= _WIDE_CELL * step] *= 0  # keeps the sign of zero, which old checkpoints have hashed
    return growth, width, shift


def _interleaved_steps(acquisition: Acquisition) -> Array:
    """The offset classes of an areal survey interleave, and the aliasing of one largely cancels that of the next."""
    class_steps = acquisition.gathers.midpoint_steps
    bin_sizes = np.array([row_spacing(x) for x in acquisition.midpoints.T])
    return np.clip(2 * bin_sizes, class_steps / 4, class_steps)


def _line_coverage(acquisition: Acquisition, offset: Array, taper: float, folded: bool) -> Array:
    """How well the survey covers each trace's reflection point at `offset` (traces,): 1 inside it, 0 outside."""
    gathers = acquisition.gathers
    classes = acquisition.offset_classes
    recorded = acquisition.offsets[:, 0]
    reflection_points = acquisition.midpoints[:, 0] + (acquisition.reflecting - 0.5) * recorded
    class_offsets = group_means(classes, recorded)
    class_starts, class_ends = group_ranges(classes, reflection_points)
    low = np.interp(offset, class_offsets, class_starts)
    high = np.interp(offset, class_offsets, class_ends)
    coverage = window(reflection_points, low, high, gathers.midpoint_steps[0], taper)

    longest_taper = min(taper, TAPER_SHARE * np.ptp(recorded))
    for sign, end in (1, recorded.max()), (-1, -recorded.min()):
        # An end near zero offset is not tapered: reciprocity continues the data there.
        length = np.clip(end if folded or end > 0 else 0, 0, longest_taper)
        coverage *= ramp(end - sign * offset + gathers.offset_steps[0] / 2 - SAME_POSITION, length)
    return coverage


def common_shot(acquisition: Acquisition, taper: float, by_receiver: bool = False) -> tuple[Quadrature, Array]:
    """One panel for each shot, in the order in which they first occur if that is monotonic, with their positions."""
    fixed, moving = acquisition.sources, acquisition.receivers
    if by_receiver:
        fixed, moving = moving, fixed
    gather = _in_input_order(bin_numbers(fixed))
    spread = cells(moving, gather)
    layout = "over an area" if acquisition.areal else "along the line"
    require(spread.steps.all(), f"domain=shot needs receivers spread {layout} for each shot; try domain=offset")
    source_moves, receiver_moves = (1.0, 0.0) if by_receiver else (0.0, 1.0)
    path = _path(acquisition, source_moves, receiver_moves, spread.steps)
    edges = acquisition.edge_taper(moving, gather, spread.steps, taper)
    return Quadrature(spread.size, edges, spread.spacing, path, panel=gather), group_means(gather, fixed)


def common_offset(acquisition: Acquisition, taper: float, classes: Array) -> Quadrature:
    """One panel for each class of offsets; `classes` (traces,) numbers them."""
    midpoint_cells = cells(acquisition.midpoints, classes)
    steps = midpoint_cells.steps
    require(steps.all(), "a common-offset section needs traces at several midpoints; try domain=shot, or a smaller nh=")
    edges = acquisition.edge_taper(acquisition.midpoints, classes, steps, taper)
    path = _path(acquisition, 1.0, 1.0, steps)
    return Quadrature(midpoint_cells.size, edges, midpoint_cells.spacing, path, panel=classes)


def offset_panels(acquisition: Acquisition, bins: tuple[int | None, float | None, float | None]) -> tuple[Array, Axis]:
    """The panel of each trace (-1 if it has none) and the panels' axis, given nh, oh and dh or None for each.

    Offsets are signed on a line. On a plane, bins hold the length of the offset, and unbinned panels count the vectors.
    """
    count, origin, step = bins
    if count is None:
        require(origin is None and step is None, "oh= and dh= need nh=")
        classes = _in_input_order(acquisition.offset_classes)
        centres = group_means(classes, acquisition.offsets)
        return classes, on_axis(centres, "Offset")
    offset = np.hypot(*acquisition.offsets.T) if acquisition.areal else acquisition.offsets[:, 0]
    if step is not None:
        origin = offset.min() if origin is None else origin
    elif origin is not None:  # the last bin ends at the greatest offset
        step = (offset.max() - origin) / max(count - 0.5, 0.5)
    else:  # the bins cover the cells of all offsets
        offset_step = 0.0 if acquisition.areal else float(acquisition.gathers.offset_steps[0])
        low = offset.min() - offset_step / 2 - SAME_POSITION / 2
        high = offset.max() + offset_step / 2 + SAME_POSITION / 2
        step = (high - low) / count
        origin = low + step / 2
    axis = Axis(count, float(origin), float(step), "Offset")
    panel = np.floor(axis.index(offset) + 0.5 - DOUBLE_ROUNDING).astype(np.int64)
    panel[(panel < 0) | (panel >= count)] = -1
    require((panel >= 0).any(), "no trace has an offset within nh=, oh= and dh=")
    return panel, axis


def on_axis(centres: Array, label: str) -> Axis:
    """Panels at `centres` (panels, 1 or 2) as an axis of their positions, or of their numbers if those are uneven."""
    x = centres[:, 0]
    step = float(x[-1] - x[0]) / (len(x) - 1) if len(x) > 1 else 1.0
    axis = Axis(len(x), float(x[0]), step, label)
    is_even = np.abs(axis.values - x).max() <= _EVEN_PANELS * abs(step)
    is_along_x = np.ptp(centres[:, 1:], axis=0).sum() <= SAME_POSITION
    if is_even and is_along_x:
        return axis
    return Axis(len(x), 1.0, 1.0, f"{label} number")


def _in_input_order(group: Array) -> Array:
    """Renumber groups backwards if the input holds them so, as after sfreverse."""
    first_traces = np.unique(group, return_index=True)[1]
    return group.max() - group if (np.diff(first_traces) < 0).all() else group
