"""Drawing on one set of axes: an image, wiggles, an overlay, a tint or a well log."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from kirchinv.core import units
from kirchinv.core.axes import Array, Axis, Field
from kirchinv.core.errors import require
from kirchinv.core.gathers import is_gather
from kirchinv.core.placement import Placement
from kirchinv.core.wells import WellLog
from kirchinv.plots.choosing import Panel, middle_line
from kirchinv.plots.style import axis_name, sample_at

_MOST_WIGGLES = 160  # more would merge, so traces are skipped
_WIGGLE_CLIP = 2  # trace spacings to either side
_FEW_SAMPLES = 4000  # an image with no more is drawn as sharp cells
_CONTOURS = 8


def draw_image(axes: Axes, values: Array, down: Axis, across: Axis, scale: dict[str, Any]) -> Any:
    """Draw `values` (across.n, down.n), with each cell centred on its sample. `scale` holds options for imshow."""
    left = across.o - across.d / 2
    right = across.last + across.d / 2
    top = down.o - down.d / 2
    bottom = down.last + down.d / 2
    interpolation: Any = "antialiased" if values.size > _FEW_SAMPLES else "nearest"
    image = axes.imshow(
        values.T, extent=(left, right, bottom, top), aspect="auto", interpolation=interpolation, **scale
    )
    axes.set(xlabel=axis_name(across), ylabel=axis_name(down))
    return image


def draw_wiggles(axes: Axes, values: Array, down: Axis, across: Axis, scale: dict[str, Any]) -> None:
    """Draw `values` (across.n, down.n) with filled peaks. The scale's vmax is a deflection of one trace spacing."""
    stride = 1 + (across.n - 1) // _MOST_WIGGLES
    spacing = stride * abs(across.d)
    gain = spacing / (scale.get("vmax") or 1)
    for x, trace in zip(across.values[::stride], values[::stride], strict=True):
        wiggle = x + np.clip(trace * gain, -_WIGGLE_CLIP * spacing, _WIGGLE_CLIP * spacing)
        axes.plot(wiggle, down.values, "k", linewidth=0.5)
        axes.fill_betweenx(down.values, x, np.maximum(wiggle, x), color="k", linewidth=0)
    axes.set(xlabel=axis_name(across), ylabel=axis_name(down), ylim=(down.last, down.o))


def draw_overlay(axes: Axes, overlay: Field, gather_at: float | None) -> None:
    """Draw paths (2, points, ...) of x and z, a model (z, x) as contours, or horizons (x, ...) of depths.

    On a gather, whose position is `gather_at`, each horizon is a level line at its depth there.
    """
    x_limits = axes.get_xlim()
    y_limits = axes.get_ylim()
    first = overlay.axis(1)
    second = overlay.axis(2)
    is_model = first.label.lower().startswith(("depth", "time", "z"))
    if gather_at is not None:
        require(first.n > 2 and not is_model, "on gathers, overlay= should be horizons (x, ...)")
        for horizon in overlay.values.reshape(-1, first.n):
            depth = float(np.interp(first.index(gather_at), np.arange(first.n), horizon))
            axes.axhline(depth, color="tab:red", linewidth=0.8)
    elif first.n == 2:
        for path in overlay.values.reshape(-1, second.n, 2):
            axes.plot(*path.T, color="tab:red", linewidth=0.8)
    elif is_model:
        values = overlay.with_rank(2, "overlay=")
        require(second.n > 1 and np.ptp(values), "overlay= is constant or has one trace, so it has no contours")
        contours = axes.contour(second.values, first.values, values.T, _CONTOURS, colors="tab:orange", linewidths=0.7)
        axes.clabel(contours, fontsize=7, fmt="%g")
    else:
        horizons = overlay.values.reshape(-1, first.n)
        axes.plot(first.values, horizons.T, color="tab:red", linewidth=0.8)
    axes.set(xlim=x_limits, ylim=y_limits)


def draw_marks(axes: Axes, marks: Array) -> None:
    axes.plot(*marks, ".", color="tab:red", markersize=3, scalex=False, scaley=False)


def draw_tint(axes: Axes, model: Field, panel: Panel) -> Any:
    """Draw a model (z, [x]) in translucent colour over a panel. A gather gets the column at its position."""
    down = panel.field.axis(1)
    across = panel.field.axis(2)
    require(
        units.is_time(down.unit) == units.is_time(model.axis(1).unit),
        "tint= and the image must both be in depth, or both in time; see sfkiconvert",
    )
    positions = np.full(across.n, panel.position or 0.0) if is_gather(panel.field.axes) else across.values
    unit = down.unit or across.unit
    rows = _clamped_samples(model.axis(1), down.values, unit)
    values = _model_traces(model, positions, unit if panel.line is None else panel.line.unit, panel)[:, rows]
    return draw_image(axes, values, down, across, {"cmap": "turbo", "alpha": 0.35})


def _model_traces(model: Field, positions: Array, unit: str, panel: Panel) -> Array:
    """The model's traces nearest to `positions` along x, on the panel's line. The model may lie at another bearing."""
    if panel.line is None or model.axis(3).n == 1:
        traces = middle_line(model, 2).with_rank(2, "tint=")
        return traces[_clamped_samples(model.axis(2), positions, unit)]
    points = np.column_stack([positions, np.full(len(positions), panel.line.o)])
    panel_placement = Placement.of_keys(panel.field.keys)
    model_placement = Placement.of_keys(model.keys)
    if panel_placement and model_placement:
        model_placement = model_placement.scaled(units.length_factor(model.axis(2).unit, unit))
        points = model_placement.from_map(panel_placement.to_map(points))
    columns = _clamped_samples(model.axis(2), points[:, 0], unit)
    lines = _clamped_samples(model.axis(3), points[:, 1], unit)
    return model.with_rank(3, "tint=")[lines, columns]


def _clamped_samples(axis: Axis, positions: Array, unit: str) -> Array:
    """The nearest sample to each of `positions`, which are in `unit`. Beyond the axis, that is its end."""
    index = axis.index(positions * units.length_factor(unit, axis.unit))
    return np.clip(index.round().astype(int), 0, axis.n - 1)


def draw_log(axes: Axes, sections: Sequence[Axes], well: WellLog, panels: Sequence[Panel], x: float | None) -> None:
    """Draw the log's Vp with each model's along the hole, and the hole on the sections. Its head is at `x`."""
    first = panels[0].field
    speed_length, per_second = units.speed_unit(first.unit)
    log_speeds = np.where(well.has_sonic, well.vp, np.nan) * units.length_factor(well.unit, speed_length) / per_second
    axes.step(log_speeds, _levels(well, first.axis(1)), where="pre", color="k", linewidth=0.7, label="Log")
    for section, panel in zip(sections, panels, strict=True):
        model = panel.field
        down = model.axis(1)
        across = model.axis(2)
        levels = _levels(well, down)
        hole = well.x * units.length_factor(well.unit, across.unit)
        if x is not None and across.n > 1:
            sample_at(across, x, "wellx")  # the wellhead must be on the section
        columns = _clamped_samples(across, np.interp(down.values, levels, hole), across.unit)
        axes.plot(model.values[columns, np.arange(down.n)], down.values, label=panel.title or "Model")
        wellhead = across.o if x is None else x
        above_log = [wellhead, hole[0]], [min(down.o, levels[0]), levels[0]]
        section.plot(*above_log, ":", hole, levels, "-", color="w", linewidth=1, scalex=False, scaley=False)
    velocity_label = axis_name(Axis(1, label="Velocity", unit=panels[0].field.unit))
    axes.set(ylim=sections[0].get_ylim(), xlabel=velocity_label, title="Well")
    axes.grid(alpha=0.3)
    axes.legend(fontsize=8)


def _levels(well: WellLog, down: Axis) -> Array:
    """The log's samples on a section's axis of depth or of two-way time."""
    if units.is_time(down.unit):
        return well.times * units.time_factor("s", down.unit)
    return well.depths * units.length_factor(well.unit, down.unit)
