"""Where the traces of an image lie: on the map, among the survey's line numbers, and in a model."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from kirchinv.acquisition.bin_grid import NAMES, marks_of, numbers_at, scaled_map_keys
from kirchinv.core import domains, units
from kirchinv.core.axes import Array, Axis
from kirchinv.core.errors import log, require
from kirchinv.core.gathers import lateral_axes
from kirchinv.core.gridded import GriddedProperty
from kirchinv.core.placement import Placement

_Model = TypeVar("_Model", bound=GriddedProperty)
_NUMBER_LABELS = {"inline": "inline", "iline": "inline", "crossline": "crossline", "xline": "crossline"}
_NUMBER_LABELS |= {"cdp": "cdp", "cmp": "cdp"}
_POINTS_TESTED = 10_000  # enough to tell how much of an image a model covers
_NODES_IN_A_STEP = 2  # of a model that is turned to an image's bearing, so that it is hardly smoothed
_FEWEST_NODES = 100  # along each axis, if the image has as many: so few cost nothing
_MOSTLY = 0.5  # of the traces: with fewer over a model, its edges decide the result


def numbering_of(axis: Axis) -> str:
    """The kind of line number, one of NAMES, that an axis counts by its label; "" if it is a distance."""
    return "" if units.length_unit(axis.unit) else _NUMBER_LABELS.get(axis.label.lower(), "")


@dataclass(frozen=True)
class ImageFrame:
    """The lateral axes of an image, both in the unit of `x`, and the `keys` of its header that put them on the map."""

    x: Axis
    y: Axis
    keys: dict[str, str]

    @classmethod
    def of(cls, x: Axis, y: Axis, keys: dict[str, str]) -> ImageFrame:
        return cls(x, domains.in_length_unit([y], x.unit)[0], keys)

    @classmethod
    def of_image(cls, axes: Sequence[Axis], keys: dict[str, str]) -> ImageFrame:
        """That of an image or of gathers. An x without a unit has that of the other axes."""
        _, x, y = lateral_axes(axes)
        if not x.unit and not numbering_of(x):
            x = replace(x, unit=domains.first_length_unit(axes))
        return cls.of(x, y, keys)

    @property
    def is_areal(self) -> bool:
        return self.y.n > 1

    @property
    def placement(self) -> Placement | None:
        return Placement.of_keys(self.keys)

    def in_unit(self, unit: str) -> ImageFrame:
        factor = units.length_factor(self.x.unit, unit)
        if factor == 1:
            return self
        return ImageFrame(self.x.scaled(factor, unit), self.y.scaled(factor, unit), scaled_map_keys(self.keys, factor))

    def points(self) -> Array:
        """The x and y (ny * nx, 2) of the traces."""
        return np.stack(np.meshgrid(self.x.values, self.y.values), axis=2).reshape(-1, 2)

    def to_map(self, points: Array) -> Array:
        return (self.placement or Placement()).to_map(points)

    def numbers(self, points: Array) -> dict[str, Array]:
        """The fractional line numbers (n,) at points (n, 2), for each of the NAMES that is known."""
        if numbering_of(self.x):
            counted = {numbering_of(self.x): points[:, 0], numbering_of(self.y): points[:, 1]}
            return {name: column for name, column in counted.items() if name}
        by_name = {name: numbers_at(self.keys, name, points) for name in NAMES}
        if self.keys.get("cdp_marks"):
            by_name["cdp"] = np.interp(points[:, 0], *marks_of(self.keys).T)
        return {name: column for name, column in by_name.items() if column is not None}

    def require_known_y(self, name: str) -> None:
        """Stop if this is a line that was cut from an area, and has lost the y at which it was cut."""
        if self.y != Axis(1):
            return
        is_from_area = any(np.ptp(column) for column in self.numbers(np.array([(0.0, 0.0), (0.0, 1.0)])).values())
        require(
            not is_from_area, f"{name} is one line of an area, and does not say which; keep its axis y when you cut it"
        )

    def under(self, model: _Model, name: str) -> _Model:
        """The model, whose lengths are in the frame's unit, in this x and y. Stops if it lies somewhere else.

        Unless both are on the map, the model is taken to be in map coordinates or in the image's own, whichever puts
        more of the image over it.
        """
        _, model_x, model_y = model.grid
        if model_x.n == model_y.n == 1:
            return model
        are_both_named = all(axis.label or axis.unit for axis in (model_x, self.x))
        require(
            numbering_of(model_x) == numbering_of(self.x) or not are_both_named,
            f"{name} is against {numbering_of(model_x) or 'distance'}, but the input against "
            f"{numbering_of(self.x) or 'distance'}; give both the same coordinates",
        )
        if model_y.n > 1 and varies_sideways(model):
            self.require_known_y("the input")
        points = self.points()
        points = points[:: max(1, len(points) // _POINTS_TESTED)]
        on_map = self.to_map(points)
        share_as_is = model.share_inside(points)
        if model.placement:
            share_by_map = model.share_inside(model.placement.from_map(on_map))
            is_on_map = bool(self.placement) or share_by_map >= share_as_is
        else:
            is_on_map = model_y.n > 1 and model.share_inside(on_map) > share_as_is
        if not is_on_map:
            require_covered(model, points, name, "the input")
            return replace(model, placement=None)
        require_covered(model, (model.placement or Placement()).from_map(on_map), name, "the input")
        is_off_the_line = self.is_areal or self.y.o != 0
        step = min(axis.d for axis in (model_x, model_y) if axis.n > 1) / _NODES_IN_A_STEP
        nodes = [_spanning(axis, step if self.is_areal else 0) for axis in (self.x, self.y)]
        return model.placed(self.placement or Placement(), is_off_the_line, nodes)


def _spanning(axis: Axis, step: float) -> Axis:
    """An increasing axis with the ends of `axis`, and with its step unless `step` is coarser."""
    if axis.n == 1:
        return axis
    length = abs(axis.last - axis.o)
    count = min(axis.n - 1, max(math.ceil(length / step), _FEWEST_NODES)) if step else axis.n - 1
    return replace(axis, n=count + 1, o=min(axis.o, axis.last), d=length / count)


def require_covered(model: GriddedProperty, points: Array, name: str, owner: str) -> None:
    """Stop if none of the `owner`'s points (n, 2), in the model's x and y, lies over a model that varies sideways.

    Warn if few do. A section that has a place on the map reaches as far to each side as it is long.
    """
    if not varies_sideways(model):
        return
    _, x, y = model.grid
    share = model.share_inside(points)
    extents = f"x={x.o:g} to {x.last:g}"
    spans = f"x={points[:, 0].min():g} to {points[:, 0].max():g}"
    if y.n > 1:
        extents += f" and y={y.o:g} to {y.last:g}"
        spans += f" and y={points[:, 1].min():g} to {points[:, 1].max():g}"
    elif model.placement:
        aside = float(np.abs(points[:, 1]).min())
        require(aside <= x.last - x.o, f"{name} does not lie under {owner}: its line is {aside:g} to one side")
    require(share > 0, f"{name} does not lie under {owner}: it runs from {extents}, and {owner} from {spans}")
    if share < _MOSTLY and not model.is_picked:
        log.warning(f"{name} lies under only {100 * share:.0f} % of {owner}; beyond its edges it is constant")


def varies_sideways(model: GriddedProperty) -> bool:
    return bool(np.ptp(model.values, axis=(0, 1)).any())
