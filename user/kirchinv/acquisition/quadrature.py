"""What each trace counts for in a sum: the area that it stands for, its taper, its panel and its spacing."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from kirchinv.acquisition.cells import SAME, cells, group_means, group_ranges, labels, row_spacing
from kirchinv.acquisition.sorting import TAPER_SHARE, Acquisition, ramp, window
from kirchinv.core.axes import Array, Axis
from kirchinv.core.errors import require

_NEAR_GAP = 0.15  # of the longest offset
_PRESENT = 0.5  # a tapered trace counts at least this much towards azimuth coverage, so that the taper survives


class Path(NamedTuple):
    """A way through the survey along which the sum may be free of aliasing: how source and receiver move (0 or 1),
    and its two lattice vectors, per unit of a trace's spacing."""

    source: float = 1.0
    receiver: float = 1.0
    first: tuple[float, float] = (1.0, 0.0)
    second: tuple[float, float] = (0.0, 0.0)


@dataclass(frozen=True)
class Quadrature:
    """Arrays have one value for each trace. Its weight is `area * taper`."""

    area: Array
    taper: Array
    spacing: Array
    path: Path = field(default_factory=Path)
    other_spacing: Array | float = 0.0
    other_path: Path = field(default_factory=Path)
    panel: Array | int = 0
    presence: Array | None = None
    cell_width: Array | float = 1.0  # of the offsets that it stands for, in offset steps
    cell_shift: Array | float = 0.0

    @property
    def coverage_weight(self) -> Array:
        return self.area * np.maximum(self.taper, _PRESENT) if self.presence is None else self.presence


def _path(acquisition: Acquisition, source: float, receiver: float, steps: Array) -> Path:
    vectors = [(float(x), float(y)) for x, y in (acquisition.axes * steps).T]
    return Path(source, receiver, *vectors)


def whole_survey(acquisition: Acquisition, taper: float, folded: bool) -> Quadrature:
    """For the sum over all sources and receivers. If `folded`, a trace and its reciprocal share one weight."""
    gathers = acquisition.gathers
    along, other = gathers.across.spacing[gathers.group], gathers.within.spacing
    if gathers.kind == "offset":
        along, other = other, along
    if acquisition.areal:
        steps = _interleaved_steps(acquisition)
        edges = acquisition.edge_taper(acquisition.midpoints, acquisition.offset_classes, gathers.midpoint_steps, taper)
        return Quadrature(gathers.area, edges, along, _path(acquisition, 1.0, 1.0, steps))
    own = _line_coverage(acquisition, acquisition.offsets[:, 0], taper, folded)
    shared = (
        own / np.maximum(1, own + _line_coverage(acquisition, -acquisition.offsets[:, 0], taper, folded))
        if folded
        else own
    )
    moving = {"source": (0.0, 1.0), "receiver": (1.0, 0.0)}.get(gathers.kind)
    path = _path(acquisition, 1.0, 1.0, gathers.midpoint_steps)
    growth, width, shift = _offset_cells(acquisition)
    measure = Quadrature(gathers.area * growth, shared, along, path, cell_width=width, cell_shift=shift)
    if not moving:
        return measure
    return replace(measure, other_spacing=other, other_path=_path(acquisition, *moving, gathers.within.steps))


def _offset_cells(acquisition: Acquisition) -> tuple[Array, Array, Array]:
    """The offsets that each trace stands for: the factor on its area, then CELL_WIDTH and CELL_SHIFT.

    R is even in the angle, so the nearest trace stands for the offsets between it and zero, if they are few.
    """
    gathers, offset = acquisition.gathers, acquisition.offsets[:, 0]
    own, index, group = gathers.within, np.arange(len(offset)), gathers.group
    if gathers.kind == "offset":
        own, index, group = gathers.across, gathers.group, np.zeros_like(gathers.group)
        offset = group_means(index, offset)[index]
    size, distance = (own.size * own.shared)[index], np.abs(offset)
    shift = own.shift[index] * np.sign(offset)
    side = labels(2 * group + (offset > 0), 0.5)
    nearest = (distance <= group_ranges(side, distance)[0][side] + SAME) & (
        group_ranges(group, distance)[0][group] > SAME
    )
    extra = np.where(nearest & (distance <= _NEAR_GAP * distance.max()), distance + shift - size / 2, 0)
    step = gathers.offset_steps[0] or 1.0
    return (
        1 + extra / size,
        np.maximum((size + extra) / step, 1),
        (shift - extra / 2) / step * (size + extra > 1.01 * step),
    )


def _interleaved_steps(acquisition: Acquisition) -> Array:
    """The offset classes of an areal survey interleave, and the aliasing of one largely cancels that of the next."""
    own = acquisition.gathers.midpoint_steps
    return np.clip([2 * row_spacing(x) for x in acquisition.midpoints.T], own / 4, own)


def _line_coverage(acquisition: Acquisition, offset: Array, length: float, folded: bool) -> Array:
    """How well the survey covers each trace's reflection point at `offset`: 1 inside it, 0 outside."""
    gathers, classes, own = acquisition.gathers, acquisition.offset_classes, acquisition.offsets[:, 0]
    centres, points = group_means(classes, own), acquisition.midpoints[:, 0] + (acquisition.reflecting - 0.5) * own
    low, high = (np.interp(offset, centres, edge) for edge in group_ranges(classes, points))
    coverage = window(points, low, high, gathers.midpoint_steps[0], length)
    for sign, end in (1, own.max()), (-1, -own.min()):
        # An end near zero offset is not tapered: reciprocity continues the data there.
        reach = np.clip(end if folded or end > 0 else 0, 0, min(length, TAPER_SHARE * np.ptp(own)))
        coverage *= ramp(end - sign * offset + gathers.offset_steps[0] / 2 - SAME, reach)
    return coverage


def common_shot(acquisition: Acquisition, taper: float, by_receiver: bool = False) -> tuple[Quadrature, Array]:
    """One panel for each shot, in the order in which they first occur if that is monotonic, with their positions."""
    fixed, moving = (
        (acquisition.receivers, acquisition.sources) if by_receiver else (acquisition.sources, acquisition.receivers)
    )
    group = _in_input_order(labels(fixed))
    found = cells(moving, group)
    require(
        found.steps.all(),
        f"domain=shot needs receivers spread {'over an area' if acquisition.areal else 'along the line'} for each "
        "shot; "
        "try domain=offset",
    )
    path = _path(acquisition, float(by_receiver), float(not by_receiver), found.steps)
    edges = acquisition.edge_taper(moving, group, found.steps, taper)
    return Quadrature(found.size, edges, found.spacing, path, panel=group), group_means(group, fixed)


def common_offset(acquisition: Acquisition, taper: float, classes: Array) -> Quadrature:
    """One panel for each class of offsets."""
    found = cells(acquisition.midpoints, classes)
    require(
        found.steps.all(),
        "a common-offset section needs traces at several midpoints; try domain=shot, or a smaller nh=",
    )
    edges = acquisition.edge_taper(acquisition.midpoints, classes, found.steps, taper)
    return Quadrature(found.size, edges, found.spacing, _path(acquisition, 1.0, 1.0, found.steps), panel=classes)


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
    if step is None:
        pitch = 0.0 if acquisition.areal else float(acquisition.gathers.offset_steps[0])
        first = offset.min() - pitch / 2 - SAME / 2
        step = (
            (offset.max() + pitch / 2 + SAME / 2 - first) / count
            if origin is None
            else (offset.max() - origin) / max(count - 0.5, 0.5)
        )
        origin = first + step / 2 if origin is None else origin
    axis = Axis(count, float(offset.min() if origin is None else origin), float(step), "Offset")
    panel = np.floor(axis.index(offset) + 0.5 - 1e-9).astype(np.int64)
    panel[(panel < 0) | (panel >= count)] = -1
    require((panel >= 0).any(), "no trace has an offset within nh=, oh= and dh=")
    return panel, axis


def on_axis(centres: Array, label: str) -> Axis:
    """Panels at `centres` (panels, 1 or 2) as an axis of their positions, or of their numbers if those are uneven."""
    x = centres[:, 0]
    axis = Axis(len(x), float(x[0]), float(x[-1] - x[0]) / (len(x) - 1) if len(x) > 1 else 1.0, label)
    even = np.abs(axis.values - x).max() <= 0.25 * abs(axis.d) and np.ptp(centres[:, 1:], axis=0).sum() <= SAME
    return axis if even else Axis(len(x), 1.0, 1.0, f"{label} number")


def _in_input_order(group: Array) -> Array:
    """Renumber groups backwards if the input holds them so, as after sfreverse."""
    first = np.unique(group, return_index=True)[1]
    return group.max() - group if (np.diff(first) < 0).all() else group
