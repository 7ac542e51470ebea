"""What all figures share."""

from __future__ import annotations

import io
import math
from collections.abc import Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from kirchinv.core import notes
from kirchinv.core.axes import Array, Axis, Field
from kirchinv.core.errors import require
from kirchinv.core.selection import nearest_sample
from kirchinv.parameters.figures import Look
from kirchinv.plots.notebook import show_only_once

MOST_PANELS = 24  # more would be too small to read
_DIGIT_WIDTH = 6.4  # points
_LABEL_GAP = 1.5  # digits between the labels of two ticks
_POINTS_PER_INCH = 72
_SAMPLES_FOR_CLIP = 10**6  # of a panel: enough for a percentile
_SIGNED = 0.02  # of the largest value: data that go further below zero have both signs
_FK_RANGE = 50  # dB shown of an f-k spectrum, unless clip= is given
_SIDE_PANEL = 0.25  # the width of a well's panel, over that of all the others
# Users' text is shown as typed, never read as TeX.
SETTINGS: dict[Any, Any] = {
    "text.parse_math": False,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-5, 8),
    "axes.titley": 1.0,  # nothing stands above our axes, and searching for a free place is slow
    "font.size": 10,
    "svg.fonttype": "none",
}


class ShownFigure(Figure):
    """A figure that a notebook can show although pyplot, which would teach it how, has not been used."""

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        with matplotlib.rc_context(SETTINGS):
            self.savefig(picture, format="png")
        return picture.getvalue()


def axis_name(axis: Axis) -> str:
    return axis.label + (f" ({axis.unit})" if axis.unit else "")


def value_name(field: Field, look: Look) -> str:
    """The label of a colour bar, or of the vertical axis of curves."""
    if look.barlabel is not None:
        return look.barlabel
    default_label = "" if field.unit else "Amplitude"
    label = field.keys.get("label", default_label)
    if label == "R" and not notes.is_r(field.keys):
        label = "Amplitude"
    return axis_name(Axis(1, label=label, unit=field.unit)).strip()


def file_name(look: Look, number: int) -> str:
    """What names= calls the file of this number, if anything."""
    return look.names[number] if number < len(look.names) else ""


def position_name(axis: Axis, index: int) -> str:
    """Such as "Distance 1200 m", to about a hundredth of the axis's step."""
    decimals = 2 - math.floor(math.log10(abs(axis.d) or 1))
    position = round(axis.values[index], max(decimals, 0)) + 0  # adding zero turns -0 into 0
    return f"{axis.label} {position:.10g} {axis.unit}".strip()


def sample_at(axis: Axis, position: float, key: str) -> int:
    """The index of the sample that a key such as x= asks for."""
    return nearest_sample(axis.values, axis.d or 1.0, position, key, axis.label or "its axis")


def colour_map(look: Look, usual: str) -> str:
    """The name that color= gives, or else the `usual` one."""
    is_known = look.color is None or look.color in matplotlib.colormaps
    require(is_known, f"color={look.color} is not a colour map of matplotlib")
    return look.color or usual


def has_both_signs(samples: Array) -> bool:
    return bool(samples.min() < -_SIGNED * samples.max())


def colour_scale(values: Sequence[Array], look: Look) -> dict[str, Any]:
    """The cmap, vmin and vmax for imshow: grey about zero for data of both signs, and otherwise colours."""
    if look.kind == "fk":
        return {"cmap": colour_map(look, "magma"), "vmin": -(look.clip or _FK_RANGE), "vmax": 0}

    samples = np.concatenate([array.ravel()[:: 1 + array.size // _SAMPLES_FOR_CLIP] for array in values])
    samples = samples[np.isfinite(samples)]
    if not len(samples):
        samples = np.zeros(1)
    if has_both_signs(samples) or look.clip:
        clip = look.clip or float(np.percentile(np.abs(samples[samples != 0]), look.pclip))
        if samples.min() < 0:
            return {"cmap": colour_map(look, "gray"), "vmin": -clip, "vmax": clip}
        return {"cmap": colour_map(look, "viridis"), "vmin": 0, "vmax": clip}

    low, high = np.percentile(samples, [100 - look.pclip, look.pclip])
    if high > low:
        return {"cmap": colour_map(look, "viridis"), "vmin": low, "vmax": high}
    return {"cmap": colour_map(look, "viridis")}


def grid_of(count: int, columns: int | None, usual: int) -> tuple[int, int]:
    """The rows and columns for `count` panels. There are `usual` columns, unless the user gave `columns`."""
    columns = min(count, columns or usual)
    return math.ceil(count / columns), columns


def canvas(
    look: Look, rows: int, columns: int, size: tuple[float, float], used: int = 0, beside: bool = False
) -> tuple[Any, Array]:
    """A figure and a flat array of its axes, row by row: the user's, or new ones. `size` is in inches.

    With `used`, only so many of the grid's places get axes. With `beside`, narrow axes of full height come last.
    """
    used = used or rows * columns
    if look.ax is not None:
        given = np.ravel(look.ax)
        require(len(given) == used, f"this figure has {used} panel(s), but ax holds {len(given)}; see x= and at=")
        show_only_once(given[0].figure)
        return given[0].figure, given

    width, height = size
    figure = ShownFigure((width, look.height or height), layout="constrained")
    column_widths = [1.0] * columns
    if beside:
        column_widths.append(_SIDE_PANEL * columns)
    layout = figure.add_gridspec(rows, len(column_widths), width_ratios=column_widths)
    all_axes = [figure.add_subplot(layout[divmod(number, columns)]) for number in range(used)]
    if beside:
        all_axes.append(figure.add_subplot(layout[:, -1]))
    for axes in all_axes:
        axes.xaxis.set_major_locator(_RoomyTicks())
    return figure, np.array(all_axes, object)


class _RoomyTicks(MaxNLocator):
    """As many ticks as leave a gap between their labels, however long those are and however narrow the panel."""

    def __init__(self) -> None:
        super().__init__(steps=[1, 2, 2.5, 5, 10], min_n_ticks=1)

    def tick_values(self, vmin: float, vmax: float) -> Any:
        """Try ever fewer ticks. If even two are too close, keep the one nearest to the middle."""
        axis: Any = self.axis
        width_in_points = axis.axes.bbox.width * _POINTS_PER_INCH / axis.axes.figure.dpi
        points_per_unit = width_in_points / (abs(vmax - vmin) or 1)
        for bins in range(8, 0, -1):
            self.set_params(nbins=bins)
            ticks = np.asarray(super().tick_values(vmin, vmax))
            longest_label = max(map(len, axis.get_major_formatter().format_ticks(ticks)))
            if (ticks[1] - ticks[0]) * points_per_unit > _DIGIT_WIDTH * (longest_label + _LABEL_GAP):
                return ticks
        middle = np.abs(ticks - (vmin + vmax) / 2).argmin()
        return ticks[[middle]]


def settle_layout(figure: Figure) -> None:
    """Lay the figure out once and for all. Otherwise saving it would draw it twice, with its images."""
    engine = figure.get_layout_engine()
    if engine:
        engine.execute(figure)
        figure.set_layout_engine(None)


def entitle(figure: Any, look: Look, title: str) -> None:
    """Title the figure. If the user gave the axes, title the first of them and leave their figure alone."""
    if look.ax is None:
        figure.suptitle(title)
    elif title:
        np.ravel(look.ax)[0].set_title(title)
