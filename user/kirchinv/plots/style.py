"""What all figures share."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from kirchinv.core.axes import Array, Axis, Field
from kirchinv.core.errors import require
from kirchinv.parameters.figures import Look

# Users' text is shown as typed, never read as TeX.
SETTINGS: dict[Any, Any] = {
    "text.parse_math": False,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-5, 8),
    "font.size": 10,
    "svg.fonttype": "none",
}


def axis_name(axis: Axis) -> str:
    return axis.label + (f" ({axis.unit})" if axis.unit else "")


def value_name(field: Field, look: Look) -> str:
    if look.barlabel is not None:
        return look.barlabel
    return axis_name(Axis(1, label=field.keys.get("label", "" if field.unit else "Amplitude"), unit=field.unit)).strip()


def position_name(axis: Axis, index: int) -> str:
    return f"{axis.label} {axis.values[index]:.8g} {axis.unit}".strip()


def nearest(axis: Axis, position: float, key: str) -> int:
    index = round(axis.index(position))
    require(
        0 <= index < axis.n,
        f"{key}={position:g} is outside {axis.label or 'its axis'}, which runs from {axis.o:g} to {axis.last:g}",
    )
    return int(index)


def colour_scale(values: Sequence[Array], look: Look) -> dict[str, Any]:
    """Grey about zero for what has both signs, and colours over its range for what has not."""
    from matplotlib import colormaps

    require(look.color is None or look.color in colormaps, f"color={look.color} is not a colour map of matplotlib")
    sample = np.concatenate([array.ravel()[:: 1 + array.size // 10**6] for array in values])
    sample = sample[np.isfinite(sample)] if np.isfinite(sample).any() else np.zeros(1)
    if sample.min() < -0.02 * sample.max() or look.clip:
        used = np.abs(sample[sample != 0]) if sample.any() else np.ones(1)
        top = look.clip or float(np.percentile(used, look.pclip))
        return {
            "cmap": look.color or ("gray" if sample.min() < 0 else "viridis"),
            "vmin": -top if sample.min() < 0 else 0,
            "vmax": top,
        }
    low, high = np.percentile(sample, [100 - look.pclip, look.pclip])
    return (
        {"cmap": look.color or "viridis", "vmin": low, "vmax": high}
        if high > low
        else {"cmap": look.color or "viridis"}
    )


def grid_of(count: int, columns: int | None, usual: int) -> tuple[int, int]:
    columns = min(count, columns or usual)
    return math.ceil(count / columns), columns


def canvas(look: Look, rows: int, columns: int, size: tuple[float, float], used: int = 0) -> tuple[Any, Array]:
    """A figure and its axes, in rows: the user's, or new ones. Beyond the first `used`, none is shown."""
    used = used or rows * columns
    if look.ax is not None:
        given = np.ravel(look.ax)
        require(len(given) == used, f"this figure has {used} panel(s), but ax holds {len(given)}; see x= and at=")
        return given[0].figure, given
    figure = Figure((size[0], look.height or size[1]), layout="constrained")
    grid = figure.subplots(rows, columns, squeeze=False).ravel()
    for axes in grid[used:]:
        axes.set_visible(False)
    return figure, grid[:used]


def entitle(figure: Any, look: Look, title: str) -> None:
    """On the user's axes, the rest of their figure is left alone."""
    if look.ax is None:
        figure.suptitle(title)
    elif title:
        np.ravel(look.ax)[0].set_title(title)
