"""What all figures share."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from kirchinv.core.axes import Array, Axis, Field
from kirchinv.core.errors import require
from kirchinv.parameters.figures import Look

_LETTER = 6.4  # points: the width of a digit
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
    decimals = 2 - math.floor(math.log10(abs(axis.d) or 1))
    return f"{axis.label} {round(axis.values[index], max(decimals, 0)) + 0:.10g} {axis.unit}".strip()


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
    if look.kind == "fk":
        return {"cmap": look.color or "magma", "vmin": -(look.clip or 50), "vmax": 0}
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


def canvas(
    look: Look, rows: int, columns: int, size: tuple[float, float], used: int = 0, beside: bool = False
) -> tuple[Any, Array]:
    """A figure and its axes, in rows: the user's, or new ones. Beyond the first `used`, none is shown.

    With `beside`, a narrow one of full height comes last.
    """
    used = used or rows * columns
    if look.ax is not None:
        given = np.ravel(look.ax)
        require(len(given) == used, f"this figure has {used} panel(s), but ax holds {len(given)}; see x= and at=")
        return given[0].figure, given
    figure = Figure((size[0], look.height or size[1]), layout="constrained")
    places = figure.add_gridspec(rows, columns + beside, width_ratios=[1.0] * columns + [0.25 * columns] * beside)
    grid = [
        figure.add_subplot(own)
        for own in [*(places[divmod(i, columns)] for i in range(used)), *[places[:, -1]] * beside]
    ]
    for axes in grid:
        axes.xaxis.set_major_locator(_RoomyTicks())
    return figure, np.array(grid, object)


class _RoomyTicks(MaxNLocator):
    """As many ticks as leave a gap between their labels, however long those are and however narrow the panel."""

    def __init__(self) -> None:
        super().__init__(steps=[1, 2, 2.5, 5, 10], min_n_ticks=1)

    def tick_values(self, vmin: float, vmax: float) -> Any:
        axis: Any = self.axis
        points_per_unit = axis.axes.bbox.width * 72 / axis.axes.figure.dpi / (abs(vmax - vmin) or 1)
        for bins in range(8, 0, -1):
            self.set_params(nbins=bins)
            ticks = np.asarray(super().tick_values(vmin, vmax))
            letters = max(map(len, axis.get_major_formatter().format_ticks(ticks)))
            if (ticks[1] - ticks[0]) * points_per_unit > _LETTER * (letters + 1.5):
                return ticks
        return ticks[[np.abs(ticks - (vmin + vmax) / 2).argmin()]]


def entitle(figure: Any, look: Look, title: str) -> None:
    """On the user's axes, the rest of their figure is left alone."""
    if look.ax is None:
        figure.suptitle(title)
    elif title:
        np.ravel(look.ax)[0].set_title(title)
