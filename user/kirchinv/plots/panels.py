"""Drawing one thing on one set of axes."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from kirchinv.core.axes import Array, Axis, Field
from kirchinv.core.errors import require
from kirchinv.plots.style import axis_name

_MOST_WIGGLES = 160


def draw_image(axes: Axes, values: Array, down: Axis, across: Axis, scale: dict[str, Any]) -> Any:
    extent = across.o - across.d / 2, across.last + across.d / 2, down.last + down.d / 2, down.o - down.d / 2
    image = axes.imshow(
        values.T,
        extent=extent,
        aspect="auto",
        interpolation="antialiased" if values.size > 4000 else "nearest",
        **scale,
    )
    axes.set(xlabel=axis_name(across), ylabel=axis_name(down))
    return image


def draw_wiggles(axes: Axes, values: Array, down: Axis, across: Axis, scale: dict[str, Any]) -> None:
    every = 1 + (across.n - 1) // _MOST_WIGGLES
    gain = every * abs(across.d) / (scale.get("vmax") or 1)
    for x, trace in zip(across.values[::every], values[::every], strict=True):
        line = x + np.clip(trace * gain, -2 * every * abs(across.d), 2 * every * abs(across.d))
        axes.plot(line, down.values, "k", linewidth=0.5)
        axes.fill_betweenx(down.values, x, np.maximum(line, x), color="k", linewidth=0)
    axes.set(xlabel=axis_name(across), ylabel=axis_name(down), ylim=(down.last, down.o))


def draw_overlay(axes: Axes, overlay: Field) -> None:
    """Paths (2, points, ...) of x and z, a model (z, x) as contours, or horizons (x, ...) of depths."""
    limits = axes.get_xlim(), axes.get_ylim()
    first, second = overlay.axis(1), overlay.axis(2)
    if first.n == 2:
        for path in overlay.values.reshape(-1, second.n, 2):
            axes.plot(*path.T, color="tab:red", linewidth=0.8)
    elif first.label.lower().startswith(("depth", "time", "z")):
        values = overlay.with_rank(2, "overlay=")
        require(second.n > 1 and np.ptp(values), "overlay= is constant or has one trace, so it has no contours")
        contours = axes.contour(second.values, first.values, values.T, 8, colors="tab:orange", linewidths=0.7)
        axes.clabel(contours, fontsize=7, fmt="%g")
    else:
        axes.plot(first.values, overlay.values.reshape(-1, first.n).T, color="tab:red", linewidth=0.8)
    axes.set(xlim=limits[0], ylim=limits[1])
