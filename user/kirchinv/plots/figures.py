"""Figures of sections, gathers, curves and cubes."""

from __future__ import annotations

import io
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from kirchinv.core.axes import Axis, Field
from kirchinv.core.errors import log, require
from kirchinv.core.gathers import is_gather
from kirchinv.core.placement import Placement
from kirchinv.core.wells import WellLog
from kirchinv.parameters.figures import Look
from kirchinv.plots import diagnostics
from kirchinv.plots.choosing import (
    MOST_SLICES,
    NOTE,
    Panel,
    chosen,
    crossline_number,
    line_of,
    middle_line,
    noted,
    on_line,
    panels_of,
    shown,
    with_line,
)
from kirchinv.plots.maps import draw_map, mark_north
from kirchinv.plots.panels import draw_image, draw_log, draw_marks, draw_overlay, draw_tint, draw_wiggles
from kirchinv.plots.slices import telling_samples
from kirchinv.plots.stored import part_names
from kirchinv.plots.style import (
    MOST_PANELS,
    SETTINGS,
    axis_name,
    canvas,
    colour_scale,
    entitle,
    file_name,
    grid_of,
    position_name,
    sample_at,
    settle_layout,
    value_name,
)

_MOST_MARKERS = 100  # on a curve: more would run together
_MARGINS = 2.0  # inches of a figure's width that its panels do not get
_NARROWEST = 1.1  # inches: in a narrower panel the labels do not fit across, and are turned
# Of the curves of each file in turn.
_STYLES: list[dict[str, Any]] = [
    {"marker": "o", "markersize": 3},
    {"linestyle": "--"},
    {"linestyle": ":"},
    {"linestyle": "-."},
]


@dataclass(frozen=True)
class Additions:
    """What is drawn over or beside sections."""

    overlay: Field | None = None
    tint: Field | None = None
    well: WellLog | None = None

    def any(self) -> bool:
        return any(given is not None for given in (self.overlay, self.tint, self.well))


def draw(fields: Sequence[Field], look: Look, more: Additions) -> Figure:
    """The figure of one or more files. Several go side by side, or as curves in different styles."""
    look = with_line(look, fields[0].axes, fields[0].keys, more.any())
    line = line_of(fields[0].axes, look)
    fields = [shown(field, look) for field in fields]
    if line and not look.at:
        fields[0] = noted(fields[0], position_name(line, 0))
    needs_section = more.tint or more.well
    kind = look.kind
    if kind == "auto":
        kind = _guess_kind(fields[0])
        if kind == "cube" and needs_section:
            kind = "image"
    if kind == "cube" and (len(fields[0].axes) < 3 or line):
        kind = "image"  # a cube of one line is a section
    if kind in ("image", "wiggle", "gathers", "fk"):
        if needs_section and crossline_number(fields[0].axes) is None:
            fields = [middle_line(field, 3 if is_gather(field.axes) else 2) for field in fields]
        return draw_panels(panels_of(fields, look, line), replace(look, kind=kind), more, len(fields))

    if kind == "curves":
        fields = [middle_line(field, 2) for field in fields]
    unused = [name for name, given in vars(more).items() if given]
    if unused:
        log.warning(f"{'=, '.join(unused)}= is drawn only with sections and gathers, not with kind={kind}")
    drawers = {"curves": _curves, "cube": _cubes, "spectrum": diagnostics.spectra, "crossplot": diagnostics.crossplot}
    with matplotlib.rc_context(SETTINGS):
        figure = drawers[kind](fields, look)
        entitle(figure, look, _title(fields[0], look))
    return figure


def _title(field: Field, look: Look) -> str:
    """The user's or the file's title; and in a figure of our own, under it, which part of the file is shown."""
    title = look.title or field.keys.get("title", "")
    note = field.keys.get(NOTE, "") if look.ax is None else ""
    return "\n".join(filter(None, [title, note[:1].upper() + note[1:]]))


def encoded(figure: Figure, form: str, dpi: float) -> bytes:
    """The content of an image file. `form` is its suffix, such as "png"."""
    buffer = io.BytesIO()
    with matplotlib.rc_context(SETTINGS):
        if form == "png":
            figure.set_dpi(dpi)
            settle_layout(figure)
        figure.savefig(buffer, format=form, dpi=dpi)
    return buffer.getvalue()


def _guess_kind(field: Field) -> str:
    is_one_trace = field.axis(2).n == 1 and field.axis(3).n == 1
    if is_one_trace or field.axis(1).label in ("Angle", "Iteration"):
        return "curves"
    if field.axis(3).n > 1 and (is_gather(field.axes) or field.axis(3).label.startswith("Shot")):
        return "gathers"
    return "cube" if field.axis(3).n > MOST_SLICES else "image"


def draw_panels(panels: list[Panel], look: Look, more: Additions, files: int) -> Figure:
    """A grid of sections or gathers. `panels` holds those of so many `files`, one file after another."""
    require(len(panels) <= MOST_PANELS, f"{len(panels)} panels are too many for one figure")
    first = panels[0].field
    are_gathers = is_gather(first.axes)
    is_scan = first.axis(2).label == "Slowness" and look.kind != "fk"
    if is_scan:
        panels = [panel._replace(field=diagnostics.against_velocity(panel.field)) for panel in panels]
    elif look.kind == "fk":
        panels = [panel._replace(field=diagnostics.fk_spectrum(panel.field)) for panel in panels]
    rows, columns, height = _layout(len(panels), files, look, are_gathers)
    if more.well:
        require(look.ax is None and not are_gathers, "well= goes beside a model, in a figure of its own")

    with matplotlib.rc_context(SETTINGS):
        figure, all_axes = canvas(look, rows, columns, (look.width, height), len(panels), beside=bool(more.well))
        panel_axes = list(all_axes[: len(panels)])
        shares_scale = look.shared and "parts" not in first.keys  # the parts of a file are different quantities
        scales = _colour_scales([panel.field for panel in panels], look, shares_scale)
        for number, (axes, panel, scale) in enumerate(zip(panel_axes, panels, scales, strict=True)):
            field = panel.field
            if look.kind == "wiggle":
                draw_wiggles(axes, field.values, field.axis(1), field.axis(2), scale)
            else:
                image, bar_label = _draw_tinted_image(axes, panel, scale, look, more.tint)
                if not shares_scale:
                    figure.colorbar(image, ax=axes, label=bar_label, aspect=30, pad=0.02)
                elif number == 0:
                    figure.colorbar(image, ax=panel_axes, label=bar_label, aspect=30, pad=0.02)
            for border in panel.borders:
                axes.axvline(border, color="tab:blue", linewidth=0.8)
            if panel.marks is not None:
                draw_marks(axes, panel.marks)
            if more.overlay and is_scan:
                diagnostics.draw_picks(axes, on_line(more.overlay, panel.line), panel)
            elif more.overlay:
                draw_overlay(axes, on_line(more.overlay, panel.line), panel.position if are_gathers else None)
            _label_panel(axes, panels, number, columns, look)
        if more.well:
            draw_log(all_axes[-1], panel_axes, more.well, panels, look.wellx)
        entitle(figure, look, _title(first, look))
    return figure


def _layout(panel_count: int, files: int, look: Look, are_gathers: bool) -> tuple[int, int, float]:
    """The rows and columns of panels, and the figure's height in inches.

    Gathers go side by side, with a row for each file if they are many. Sections go one above another.
    """
    is_narrow = look.kind == "gathers" or (panel_count > 1 and are_gathers)
    if is_narrow:
        usual_columns = panel_count // files if panel_count > 6 else panel_count
        row_height = 3.4
    else:
        usual_columns = 2 if panel_count > 3 else 1
        row_height = 2.9
    rows, columns = grid_of(panel_count, look.columns, usual_columns)
    height = 5 if rows == 1 else rows * row_height
    return rows, columns, height


def _colour_scales(fields: Sequence[Field], look: Look, is_shared: bool) -> list[dict[str, Any]]:
    """One for each field."""
    if is_shared:
        return [colour_scale([field.values for field in fields], look)] * len(fields)
    return [colour_scale([field.values], look) for field in fields]


def _draw_tinted_image(
    axes: Axes, panel: Panel, scale: dict[str, Any], look: Look, tint: Field | None
) -> tuple[Any, str]:
    """Draw the panel, and any tint over it. Returns the image and the label for its colour bar."""
    field = panel.field
    image = draw_image(axes, field.values, field.axis(1), field.axis(2), scale)
    if tint:
        return draw_tint(axes, tint, panel), value_name(tint, look)
    return image, value_name(field, look)


def _label_panel(axes: Axes, panels: list[Panel], number: int, columns: int, look: Look) -> None:
    """Title panel `number`, and leave out or turn the labels that repeat or do not fit."""
    panel = panels[number]
    column = number % columns
    axes.set_title(panel.title, fontsize=min(10, 9 * look.width / columns / 1.5))
    if column > 0 and panel.field.axis(1) == panels[number - 1].field.axis(1):
        axes.set(ylabel="", yticklabels=[])
    if look.ax is None and (look.width - _MARGINS) / columns < _NARROWEST:
        axes.tick_params("x", labelrotation=90)
        axes.xaxis.label.set_visible(column == columns // 2)
        axes.title.set(rotation=90, fontsize=8)


def _curves(fields: Sequence[Field], look: Look) -> Figure:
    """Traces as curves. A file has its own style of line; a trace, or else a file of one trace, has its own colour."""
    figure, (axes,) = canvas(look, 1, 1, (look.width * 0.8, 5))
    for number, field in enumerate(fields):
        along = field.axis(1)
        across = field.axis(2)
        traces = field.with_rank(2, "the input")
        style = _STYLES[number % len(_STYLES)]
        if number == 0 and along.n > _MOST_MARKERS:
            style = {}
        live_samples = (traces != 0).sum(axis=1)
        for order, index in enumerate(chosen(across, look, live_samples)):
            colour = f"C{order}" if across.n > 1 else f"C{number}"
            label = _curve_label(across, index, look, number, len(fields))
            axes.plot(along.values, traces[index], color=colour, label=label, **style)
    axes.set(xlabel=axis_name(fields[0].axes[0]), ylabel=value_name(fields[0], look))
    axes.grid(alpha=0.3)
    _, labels = axes.get_legend_handles_labels()
    if any(labels):
        axes.legend(fontsize=8)
    return figure


def _curve_label(across: Axis, index: int, look: Look, file_number: int, file_count: int) -> str:
    """The file's name and the trace's position. With one file, names= may name each trace instead."""
    if file_count == 1 and len(look.names) == across.n:
        return look.names[index]
    position = position_name(across, index) if across.n > 1 else ""
    return ", ".join(filter(None, [file_name(look, file_number), position]))


def _cubes(fields: Sequence[Field], look: Look) -> Figure:
    """A row of three slices for each file or term, through the point x= (on axes 1, 2 and 3).

    By default they cross at the middle, and in an image at the depth of its strongest reflector.
    """
    require(
        len(look.x) in (0, 3), "for a cube, x= is the point that the slices cross: three numbers, for axes 1, 2 and 3"
    )
    named = [cube for number, field in enumerate(fields) for cube in _named_cubes(field, file_name(look, number))]
    cubes = [cube for _, cube in named]
    first = cubes[0]
    is_spatial = crossline_number(first.axes) == 2
    point = list(look.x) or [axis.values[axis.n // 2] for axis in first.axes]
    if is_spatial and not look.x:
        point[0] = first.axes[0].values[telling_samples(first.values.reshape(-1, first.axes[0].n), 1)[0]]

    figure, all_axes = canvas(look, len(cubes), 3, (look.width * 1.2, 0.4 + 3.4 * len(cubes)))
    scales = _colour_scales(cubes, look, look.shared and len(cubes) == len(fields))
    for row, (name, field), scale in zip(all_axes.reshape(-1, 3), named, scales, strict=True):
        cube = field.with_rank(3, "the input")
        z, x, y = (field.axis(number) for number in (1, 2, 3))
        if look.x or is_spatial:
            iz, ix, iy = (sample_at(axis, position, "x") for axis, position in zip((z, x, y), point, strict=True))
        else:
            iz, ix, iy = z.n // 2, x.n // 2, y.n // 2
        image = draw_image(row[0], cube[iy], z, x, scale)
        draw_image(row[1], cube[:, ix], z, y, scale)
        if is_spatial:
            draw_map(row[2], cube[:, :, iz], x, y, scale, "")
            mark_north(row[2], Placement.of_keys(field.keys))
        else:
            draw_image(row[2], cube[:, :, iz].T, y, x, scale)
        for axes, axis, sample in zip(row, (y, x, z), (iy, ix, iz), strict=True):
            axes.set_title(", ".join(filter(None, [name, position_name(axis, sample)])), fontsize=10)
        figure.colorbar(image, ax=list(row), label=value_name(field, look), pad=0.02)
    return figure


def _named_cubes(field: Field, name: str) -> list[tuple[str, Field]]:
    """The cube (3 axes) of each term of a file, or of the file itself, with its name."""
    parts = part_names(field.axes, field.keys) if len(field.axes) > 3 else []
    cubes = [middle_line(field[index], 3) for index in range(len(parts))] or [middle_line(field, 3)]
    return [
        (", ".join(filter(None, [name, part, cube.keys.get(NOTE)])), cube)
        for part, cube in zip(parts or [""], cubes, strict=True)
    ]
