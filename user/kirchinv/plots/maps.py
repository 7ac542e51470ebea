"""Drawing values on the plane of x and y, as seen from above."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from kirchinv.core import units
from kirchinv.core.axes import Array, Axis
from kirchinv.core.placement import Placement
from kirchinv.plots.style import axis_name

_LONGEST_MAP = 6.0  # length over width: a longer map, drawn to scale, would be too thin to read
_BLANK = "#f3ead8"  # behind bins without a value: a colour that none of the scales has
_ARROW = 16.0  # points
_LABEL_ROOM = 1.8  # inches of a panel's width that its labels and colour bar take
_TITLE_ROOM = 0.9  # inches of its height


def is_map(x: Axis, y: Axis) -> bool:
    return x.n > 1 and y.n > 1


def draw_map(axes: Axes, values: Array, x: Axis, y: Axis, scale: dict[str, Any], label: str) -> Any:
    """Draw `values` (y.n, x.n) to scale, with y upwards, and return the image. NaN is left blank.

    The values of a single line are drawn as a curve, against `label`, and there is no image.
    """
    if not is_map(x, y):
        along = y if y.n > 1 else x
        axes.plot(along.values, values.ravel(), marker="." if along.n == 1 else "")
        axes.set(xlabel=axis_name(along), ylabel=label)
        axes.grid(alpha=0.3)
        return None
    extent = (x.o - x.d / 2, x.last + x.d / 2, y.o - y.d / 2, y.last + y.d / 2)
    is_to_scale = 1 / _LONGEST_MAP <= _height_over_width(x, y) <= _LONGEST_MAP
    aspect: Any = units.length_factor(y.unit, x.unit) if is_to_scale else "auto"
    image = axes.imshow(values, origin="lower", extent=extent, aspect=aspect, interpolation="antialiased", **scale)
    axes.set(xlabel=axis_name(x), ylabel=axis_name(y), xlim=sorted(extent[:2]), ylim=sorted(extent[2:]))
    axes.set_facecolor(_BLANK)
    return image


def add_colour_bar(axes: Axes, image: Any, label: str, **options: Any) -> None:
    """A bar as tall as the map, if there is an `image`."""
    if image is not None:
        axes.figure.colorbar(image, cax=axes.inset_axes((1.03, 0, 0.05, 1)), label=label, **options)


def mark_north(axes: Axes, placement: Placement | None) -> None:
    """An arrow to the north, in the corner of a map whose y axis points elsewhere."""
    if placement is None or placement.path or placement.bearing == Placement().bearing:
        return
    north = math.radians(placement.bearing)  # from x towards y, since x lies so far clockwise of north
    to_north = _ARROW * np.array([math.cos(north), math.sin(north)])
    tip = (0.88 + 0.04 * math.cos(north), 0.88 + 0.04 * math.sin(north))
    axes.annotate(
        "N",
        tip,
        tuple(-1.4 * to_north),
        xycoords="axes fraction",
        textcoords="offset points",
        ha="center",
        va="center",
        fontsize=8,
        bbox={"boxstyle": "circle,pad=0.15", "facecolor": "w", "linewidth": 0},
        arrowprops={"arrowstyle": "simple", "facecolor": "w", "edgecolor": "k", "linewidth": 0.6},
    )


def figure_height(width: float, rows: int, columns: int, x: Axis, y: Axis) -> float:
    """The inches that a grid of maps needs, in a figure of this `width`."""
    shape = float(np.clip(_height_over_width(x, y), 0.4, 1.5)) if is_map(x, y) else 0.6
    map_width = max(width / columns - _LABEL_ROOM, 1)
    return 0.4 + rows * (shape * map_width + _TITLE_ROOM)


def _height_over_width(x: Axis, y: Axis) -> float:
    return abs(y.n * y.d * units.length_factor(y.unit, x.unit)) / (abs(x.n * x.d) or 1)
