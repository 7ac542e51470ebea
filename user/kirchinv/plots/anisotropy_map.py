"""The map of azimuthal AVA: its size in colour, and its direction as ticks."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from kirchinv.core.axes import Array, Axis, Field
from kirchinv.core.errors import require
from kirchinv.core.gathers import ANISOTROPY_PARTS
from kirchinv.core.placement import Placement
from kirchinv.parameters.figures import Look
from kirchinv.plots.style import SETTINGS, axis_name, canvas, colour_scale, entitle, grid_of, position_name, sample_at

_MOST_TICKS = 32  # along the longer side of a map: more would run together
_TICK_LENGTH = 0.85  # of the distance between ticks
_MOST_MAPS = 12  # more would be too small to read
_NOT_COVERED = "0.75"  # a grey
_MARGINS = 1.8  # inches of the figure's width, and of its height, that the maps do not get
_TALLEST = 7.0  # inches, of a row of maps
_ARROW_INSET = 32  # points


class _Map(NamedTuple):
    title: str
    size: Array  # (y, x), NaN where the survey does not determine it
    direction: Array  # (y, x), negative where there is none


def draw_anisotropy(field: Field, look: Look) -> Figure:
    """A map for each horizon of (x, y, [horizon,] part), or for each of depths= of (z, x, y, part)."""
    x, y, maps = _maps(field, look.depths)
    require(len(maps) <= _MOST_MAPS, f"{len(maps)} maps are too many for one figure")
    scale = colour_scale([panel.size for panel in maps], look)
    colours = matplotlib.colormaps[look.color or "YlOrRd"].with_extremes(bad=_NOT_COVERED)
    scale = {"cmap": colours, "vmin": 0, "vmax": scale.get("vmax") or _greatest_size(maps)}
    rows, columns = grid_of(len(maps), look.columns, 2)
    height_over_width = abs(y.n * y.d / (x.n * x.d))
    row_height = min((look.width - _MARGINS) / columns * height_over_width, _TALLEST)
    placement = Placement.of_keys(field.keys)
    with matplotlib.rc_context(SETTINGS):
        figure, all_axes = canvas(look, rows, columns, (look.width, rows * row_height + _MARGINS), len(maps))
        for axes, panel in zip(all_axes, maps, strict=True):
            image = _draw_size(axes, panel, x, y, scale)
            _draw_ticks(axes, panel.direction, x, y)
            if placement:
                _draw_north(axes, placement.bearing)
        label = "Size of the gradient's variation with azimuth" if look.barlabel is None else look.barlabel
        figure.colorbar(image, ax=list(all_axes), label=label, shrink=0.8)
        if look.ax is None:
            _draw_legend(figure)
        entitle(figure, look, look.title)
    return figure


def _greatest_size(maps: list[_Map]) -> float:
    """Or 1, for maps that are blank."""
    return max(np.nan_to_num(panel.size).max() for panel in maps) or 1.0


def _maps(field: Field, depths: Sequence[float]) -> tuple[Axis, Axis, list[_Map]]:
    """The axes x and y, and the maps. A volume's default depth is where most anisotropy has a direction."""
    parts = dict(zip(ANISOTROPY_PARTS, field.values, strict=True))
    axes = list(field.axes[:-1])
    is_volume = axes[0].label.lower().startswith(("depth", "time", "z"))
    require(is_volume or not depths, "depths= is for a volume, and this anisotropy is along a horizon")
    if is_volume:
        levels = axes.pop(0)
        parts = {name: np.moveaxis(values, -1, 0) for name, values in parts.items()}
    else:
        levels = axes.pop() if axes[-1].label == "Horizon" else Axis(1)
    x, y = [*axes, Axis(1), Axis(1)][:2]
    if y.n == 1:
        y = Axis(1, y.o, x.d, y.label, y.unit)
    size = parts["Size"].reshape(levels.n, y.n, x.n)
    direction = parts["Direction"].reshape(size.shape)
    errors = parts["Size error"].reshape(size.shape)
    is_covered = np.isfinite(errors) & (errors > 0)  # older files have zero where it is not covered

    if depths:
        shown = [sample_at(levels, depth, "depths") for depth in depths]
    elif is_volume:
        shown = [int((size * (direction >= 0)).sum(axis=(1, 2)).argmax())]
    else:
        shown = list(range(levels.n))
    maps = []
    for level in shown:
        title = position_name(levels, level) if levels.label else ""
        if not is_covered[level].any():
            title = f"{title}\nNot determined: too few azimuths or angles are covered".strip()
        maps.append(_Map(title, np.where(is_covered[level], size[level], np.nan), direction[level]))
    return x, y, maps


def _draw_size(axes: Axes, panel: _Map, x: Axis, y: Axis, scale: dict[str, Any]) -> Any:
    """At one scale for x and y, which increase to the right and upwards, so that directions are true."""
    extent = (x.o - x.d / 2, x.last + x.d / 2, y.o - y.d / 2, y.last + y.d / 2)
    image = axes.imshow(panel.size, origin="lower", extent=extent, aspect="equal", interpolation="nearest", **scale)
    axes.set(xlabel=axis_name(x), ylabel=axis_name(y), title=panel.title)
    axes.set(xlim=sorted(extent[:2]), ylim=sorted(extent[2:]))
    return image


def _draw_ticks(axes: Axes, direction: Array, x: Axis, y: Axis) -> None:
    """At evenly spaced points, wherever those have a direction."""
    longer_side = max(abs(x.n * x.d), abs(y.n * y.d))
    spacing = max(longer_side / _MOST_TICKS, abs(x.d), abs(y.d))
    x_stride = round(spacing / abs(x.d))
    y_stride = round(spacing / abs(y.d))
    columns = np.arange(min(x_stride, x.n) // 2, x.n, x_stride)
    lines = np.arange(min(y_stride, y.n) // 2, y.n, y_stride)
    degrees = direction[np.ix_(lines, columns)]
    centres = np.stack(np.meshgrid(x.values[columns], y.values[lines]), axis=-1)[degrees >= 0]
    radians = np.radians(degrees[degrees >= 0])
    length = _TICK_LENGTH * min(x_stride * abs(x.d), y_stride * abs(y.d))
    halves = length / 2 * np.stack([np.cos(radians), np.sin(radians)], axis=-1)
    segments = list(np.stack([centres - halves, centres + halves], axis=1))
    # A white edge keeps them visible on dark colours.
    axes.add_collection(LineCollection(segments, colors="w", linewidths=2.6), autolim=False)
    axes.add_collection(LineCollection(segments, colors="k", linewidths=1.3), autolim=False)


def _draw_north(axes: Axes, x_bearing: float) -> None:
    """An arrow in the upper right corner. North lies `x_bearing` degrees to the left of x."""
    axes.annotate(
        "North",
        (1, 1),
        (-_ARROW_INSET, -_ARROW_INSET),
        xycoords="axes fraction",
        textcoords="offset points",
        rotation=x_bearing,
        ha="center",
        va="center",
        bbox={"boxstyle": "rarrow", "facecolor": "w"},
    )


def _draw_legend(figure: Figure) -> None:
    entries = [
        Line2D([], [], color="k", label="Direction of the greatest gradient, where it stands out of the noise"),
        Patch(color=_NOT_COVERED, label="Not covered"),
    ]
    figure.legend(handles=entries, loc="outside lower center", ncols=2, frameon=False)
