"""Figures of sections, gathers, curves, cubes and surveys."""

from __future__ import annotations

import io
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from kirchinv.acquisition.line import fit_line
from kirchinv.acquisition.survey import Survey
from kirchinv.core.axes import Axis, Field
from kirchinv.core.errors import require
from kirchinv.core.gathers import is_azimuth, is_gather
from kirchinv.parameters.figures import Look
from kirchinv.plots.panels import draw_image, draw_overlay, draw_wiggles
from kirchinv.plots.style import (
    SETTINGS,
    axis_name,
    canvas,
    colour_scale,
    entitle,
    grid_of,
    nearest,
    position_name,
    value_name,
)

_MOST_PANELS = 12
_STYLES: list[dict[str, Any]] = [
    {"marker": "o", "markersize": 3},
    {"linestyle": "--"},
    {"linestyle": ":"},
    {"linestyle": "-."},
]


def draw(fields: Sequence[Field], look: Look, overlay: Field | None = None) -> Figure:
    """Several fields go side by side, or as curves in other styles."""
    fields = [_windowed(_sliced(field, look), look) for field in fields]
    kind = _guess(fields[0]) if look.kind == "auto" else look.kind
    with matplotlib.rc_context(SETTINGS):
        if kind == "curves":
            figure = _curves(fields, look)
        elif kind == "cube":
            figure = _cubes(fields, look)
        else:
            figure = _sections(fields, look, kind, overlay)
        entitle(figure, look, look.title or fields[0].keys.get("title", ""))
    return figure


def encoded(figure: Figure, form: str, dpi: float) -> bytes:
    buffer = io.BytesIO()
    with matplotlib.rc_context(SETTINGS):
        figure.savefig(buffer, format=form, dpi=dpi)
    return buffer.getvalue()


def _guess(field: Field) -> str:
    if len(field.axes) == 1 or field.axis(2).n == 1 == field.axis(3).n or field.axis(1).label in ("Angle", "Iteration"):
        return "curves"
    if field.axis(3).n > 1 and (is_gather(field.axes) or field.axis(3).label.startswith("Shot")):
        return "gathers"
    return "cube" if field.axis(3).n > 6 else "image"


def _sliced(field: Field, look: Look) -> Field:
    """Take the last axes at the positions `at`, the last first."""
    for position in look.at:
        require(len(field.axes) > 1, "at= has more positions than the file has axes to slice")
        index = nearest(field.axes[-1], position, "at")
        field = replace(field, values=field.values[index], axes=field.axes[:-1])
    kept = tuple(axis for axis in field.axes if axis.n > 1) or field.axes[:1]
    return replace(field, axes=kept)


def _windowed(field: Field, look: Look) -> Field:
    for i, (low, high) in enumerate([(look.min1, look.max1), (look.min2, look.max2)][: len(field.axes)]):
        axis = field.axes[i]
        inside = np.flatnonzero(
            (axis.values >= (-np.inf if low is None else low)) & (axis.values <= (np.inf if high is None else high))
        )
        require(
            len(inside),
            f"min{i + 1}= and max{i + 1}= leave nothing of axis {i + 1}, which runs from {axis.o:g} to {axis.last:g}",
        )
        if len(inside) < axis.n:
            axes = (
                *field.axes[:i],
                replace(axis, n=len(inside), o=float(axis.values[inside[0]])),
                *field.axes[i + 1 :],
            )
            field = replace(field, values=np.take(field.values, inside, -1 - i), axes=axes)
    return field


def _chosen(axis: Axis, look: Look, usual: int) -> list[int]:
    if look.x:
        return [nearest(axis, x, "x") for x in look.x]
    return (
        list(range(axis.n))
        if axis.n <= usual + 1
        else [round((i + 1) * (axis.n - 1) / (usual + 1)) for i in range(usual)]
    )


def _middle_line(field: Field, rank: int) -> Field:
    """Without an azimuth axis, and with axes beyond `rank` taken at their middles."""
    if is_azimuth(field.axis(3)) and len(field.axes) > 3:
        field = replace(field, values=field.values.mean(axis=-3), axes=(*field.axes[:2], *field.axes[3:]))
    while len(field.axes) > rank:
        field = replace(field, values=field.values[field.axes[-1].n // 2], axes=field.axes[:-1])
    return field


def _sections(fields: Sequence[Field], look: Look, kind: str, overlay: Field | None) -> Figure:
    panels = []
    for number, whole in enumerate(fields):
        field = _middle_line(whole, 3)
        third, values, parts = field.axis(3), field.with_rank(3, "the input"), field.keys.get("parts", "").split(",")
        own = look.names[number] if number < len(look.names) and (len(fields) > 1 or third.n == 1) else ""
        for i in _chosen(third, look, 5) if third.n > 1 else [0]:
            named = look.names if len(fields) == 1 and len(look.names) == third.n else parts
            where = "" if third.n == 1 else named[i] if len(named) == third.n else position_name(third, i)
            panels.append((field, values[i], "\n".join(filter(None, [own, where]))))
    require(len(panels) <= 2 * _MOST_PANELS, f"{len(panels)} panels are too many for one figure")
    narrow = kind == "gathers" or (len(panels) > 1 and is_gather(fields[0].axes))
    rows, columns = grid_of(
        len(panels),
        look.columns,
        len(panels) // len(fields) if narrow and len(panels) > 6 else len(panels) if narrow else 1 + (len(panels) > 3),
    )
    size = look.width, 5 if rows == 1 else rows * (3.4 if narrow else 2.9)
    figure, grid = canvas(look, rows, columns, size, len(panels))
    common = colour_scale([values for _, values, _ in panels], look)
    shared = look.shared and "parts" not in fields[0].keys
    for i, (axes, (field, values, title)) in enumerate(zip(grid, panels, strict=False)):
        scale = common if shared else colour_scale([values], look)
        if kind == "wiggle":
            draw_wiggles(axes, values, field.axis(1), field.axis(2), scale)
        else:
            image = draw_image(axes, values, field.axis(1), field.axis(2), scale)
            if not shared or i == 0:
                figure.colorbar(
                    image, ax=list(grid) if shared else axes, label=value_name(field, look), aspect=30, pad=0.02
                )
        if overlay:
            draw_overlay(axes, overlay)
        axes.set_title(title, fontsize=10)
        if narrow:
            axes.locator_params(axis="x", nbins=3)
        if i % columns and field.axis(1) == panels[i - 1][0].axis(1):
            axes.set(ylabel="", yticklabels=[])
    return figure


def _curves(fields: Sequence[Field], look: Look) -> Figure:
    figure, (axes,) = canvas(look, 1, 1, (look.width * 0.8, 5))
    for number, whole in enumerate(fields):
        field = _middle_line(whole, 2)
        second, values = field.axis(2), field.with_rank(2, "the input")
        for order, i in enumerate(_chosen(second, look, 5) if second.n > 1 else [0]):
            named = len(fields) == 1 and len(look.names) == second.n
            name = look.names[i if named else number] if named or number < len(look.names) else ""
            where = position_name(second, i) if second.n > 1 and not named else ""
            style = _STYLES[number % len(_STYLES)] if field.axes[0].n <= 100 or number else {}
            axes.plot(
                field.axes[0].values,
                values[i],
                color=f"C{order if second.n > 1 else number}",
                label=", ".join(filter(None, [name, where])),
                **style,
            )
    axes.set(xlabel=axis_name(fields[0].axes[0]), ylabel=value_name(fields[0], look))
    axes.grid(alpha=0.3)
    if any(axes.get_legend_handles_labels()[1]):
        axes.legend(fontsize=8)
    return figure


def _cubes(fields: Sequence[Field], look: Look) -> Figure:
    """Three slices of each, through the point `x` (axes 1, 2, 3) or the middle."""
    require(
        len(look.x) in (0, 3), "for a cube, x= is the point that the slices cross: three numbers, for axes 1, 2 and 3"
    )
    fields = [_middle_line(field, 3) for field in fields]
    figure, grid = canvas(look, len(fields), 3, (look.width * 1.2, 0.4 + 3.4 * len(fields)))
    common = colour_scale([field.values for field in fields], look)
    for number, (row, field) in enumerate(zip(grid.reshape(-1, 3), fields, strict=True)):
        cube, own = field.with_rank(3, "the input"), [field.axis(i) for i in (1, 2, 3)]
        through = [nearest(axis, x, "x") for axis, x in zip(own, look.x, strict=False)] or [axis.n // 2 for axis in own]
        scale = common if look.shared else colour_scale([cube], look)
        for axes, cut, down, across in zip(row, (2, 1, 0), (0, 0, 2), (1, 2, 1), strict=True):
            values = np.take(cube, through[cut], 2 - cut)
            image = draw_image(axes, values.T if cut == 0 else values, own[down], own[across], scale)
            axes.set_title(
                ", ".join([*look.names[number : number + 1], position_name(own[cut], through[cut])]), fontsize=10
            )
        figure.colorbar(image, ax=list(row), label=value_name(field, look), pad=0.02)
    return figure


def draw_survey(survey: Survey, look: Look) -> Figure:
    """Stations on a map, or in section if the line is straight; and the traces by midpoint and offset."""
    line, unit = fit_line(survey.sources, survey.receivers), f" ({survey.unit})" if survey.unit else ""
    shown = np.random.default_rng(0).permutation(len(survey))[:50000]
    ends = survey.sources[shown], survey.receivers[shown]
    flat = ends if line.areal else tuple(map(line.project, ends))
    on_map = line.areal or line.deviation > 0
    with matplotlib.rc_context(SETTINGS):
        figure, (stations, chart) = canvas(look, 1, 2, (look.width, 4.5))
        for points, marker, name in zip((ends if on_map else flat)[::-1], "v*", ("Receivers", "Sources"), strict=True):
            stations.plot(*np.unique(points[:, [0, 1 if on_map else 2]], axis=0).T, marker, markersize=4, label=name)
        stations.set(xlabel=f"x{unit}", ylabel=f"{'y' if on_map else 'Depth'}{unit}", title="Stations")
        stations.yaxis.set_inverted(not on_map)
        stations.locator_params(axis="x", nbins=4)
        stations.legend()
        offsets = flat[1] - flat[0]
        if line.areal:
            chart.plot(offsets[:, 0], offsets[:, 1], ".", markersize=2)
            chart.set(xlabel=f"Offset x{unit}", ylabel=f"Offset y{unit}", title="Offsets")
        else:
            chart.plot((flat[0] + flat[1])[:, 0] / 2, offsets[:, 0], ".", markersize=2)
            chart.set(xlabel=f"Midpoint{unit}", ylabel=f"Offset{unit}", title="Traces")
        entitle(figure, look, look.title)
    return figure
