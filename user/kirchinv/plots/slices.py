"""Slices of a cube at constant depth or time, and maps of what has no depth."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from kirchinv.compute.progress import Progress
from kirchinv.core.axes import Array, Axis, Field, finite_part
from kirchinv.core.errors import log, require
from kirchinv.core.gathers import is_azimuth, lateral_axes
from kirchinv.core.placement import Placement
from kirchinv.parameters.figures import Look
from kirchinv.plots.choosing import gained, gained_keys, window_of_axis
from kirchinv.plots.maps import add_colour_bar, draw_map, figure_height, mark_north
from kirchinv.plots.stored import Stored, live_mean
from kirchinv.plots.style import (
    MOST_PANELS,
    SETTINGS,
    canvas,
    colour_scale,
    entitle,
    file_name,
    grid_of,
    has_both_signs,
    position_name,
    sample_at,
    value_name,
)

_USUAL_DEPTHS = 6  # of one quantity
_USUAL_ROWS = 3  # depths, if several quantities stand side by side
_ANGLE_RANGES = 3  # near, middle and far
_PROBED_POSITIONS = 500  # enough to show at which depths the reflectors lie
_WEAKEST_REFLECTOR = 0.05  # of the strongest, in mean magnitude
_CLOSEST_SLICES = 1 / 12  # of the depth range: nearer ones would show the lobes of one wavelet


class Layer(NamedTuple):
    """One quantity of a file, as `values` (depths, y, x)."""

    name: str
    values: Array
    depth_names: list[str]
    x: Axis
    y: Axis
    label: str  # of the values: layers with the same one may share a colour scale


def draw_slices(files: Sequence[Stored], look: Look, scale_by_depth: bool) -> Figure:
    """A row for each depth, and a column for each file, term or range of angles; or a grid, if there is only one.

    With `scale_by_depth`, values of one sign get a colour scale at each depth, which would else hide their variation.
    """
    first = files[0]
    if is_surface(first.axes):
        require(not look.depths, f"{first.name} is a map, with no axis of depth or time for depths=")
        layers = [layer for number, file in enumerate(files) for layer in _surfaces(file, file_name(look, number))]
        return _draw_layers(layers, first.keys, look, scale_by_depth)

    z = first.axes[0]
    cubes = [named for number, file in enumerate(files) for named in _named_parts(file, file_name(look, number))]
    for file in files:
        require(file.axes[0].unit == z.unit, f"axis 1 of {file.name} is not in the unit of {first.name}")
    column_count = sum(len(_panel_ranges(cube, look)) for _, cube in cubes)
    depths = look.depths or usual_depths(cubes[0][1], look, _USUAL_DEPTHS if column_count == 1 else _USUAL_ROWS)
    slice_count = len(depths) * column_count
    require(slice_count <= MOST_PANELS, f"{slice_count} slices are too many for one figure")
    samples = [sample_at(z, depth, "depths") for depth in depths]
    layers = [layer for name, cube in cubes for layer in _layers(cube, name, z.values[samples], look)]
    return _draw_layers(layers, first.keys, look, scale_by_depth)


def is_surface(axes: Sequence[Axis]) -> bool:
    """Whether the first two axes are x and y, as those of a horizon in 3-D are."""
    return len(axes) > 1 and axes[1].label == "Crossline" and axes[0].label in ("Distance", "Midpoint")


def _named_parts(file: Stored, name: str) -> list[tuple[str, Stored]]:
    if not file.parts:
        return [(name, file)]
    slices = [(_joined(name, part), file.sliced(index)) for index, part in enumerate(file.parts)]
    return [named for part_name, part in slices for named in _named_parts(part, part_name)]


def _joined(*names: str) -> str:
    return ", ".join(filter(None, names))


def _surfaces(file: Stored, name: str) -> list[Layer]:
    layers = []
    for part_name, part in _named_parts(file, name):
        field = part.read()
        label = value_name(field, Look())
        layers.append(Layer(part_name, field.with_rank(2, file.name)[None], [""], field.axis(1), field.axis(2), label))
    return layers


def plane_of(cube: Stored) -> tuple[Axis, Axis]:
    """The x and y of an image, a model or gathers."""
    x_index, x, y = lateral_axes(cube.axes)
    require(
        len(cube.axes) > x_index and x.n * y.n > 1,
        f"{cube.name} has no axis of position; it should be depth or time, [angle, [azimuth,]] x, y",
    )
    require(
        all(axis.n == 1 for axis in cube.axes[x_index + 2 :]),
        f"{cube.name} has axes beyond x and y; choose a position on them with at=",
    )
    return x, y


def at_each_position(cube: Stored, reduce: Callable[[Array], Array]) -> Array:
    """(..., y, x), from what `reduce` makes of batches of gathers (positions, sectors, panels, z): (positions, ...)."""
    x, y = plane_of(cube)
    pieces = []
    with Progress("reading") as progress:
        for gathers in cube.gathers(np.arange(x.n * y.n)):
            pieces.append(reduce(gathers))
            progress.advance(len(gathers) / (x.n * y.n))
    values = np.moveaxis(np.concatenate(pieces), 0, -1)
    return values.reshape(*values.shape[:-1], y.n, x.n)


def usual_depths(cube: Stored, look: Look, count: int) -> list[float]:
    """Up to `count` depths within min1= and max1=: of the strongest reflectors, or for a model evenly spread."""
    x, y = plane_of(cube)
    z = cube.axes[0]
    window = window_of_axis(z, 1, look.min1, look.max1)
    positions = np.sort(np.random.default_rng(0).permutation(x.n * y.n)[:_PROBED_POSITIONS])
    traces = np.concatenate([finite_part(gathers).mean(axis=(1, 2)) for gathers in cube.gathers(positions)])
    traces = gained(Field(traces, (z, Axis(len(traces)))), look).values
    return [float(z.values[window][sample]) for sample in telling_samples(traces[:, window], count)]


def telling_samples(traces: Array, count: int) -> list[int]:
    """Up to `count` samples of `traces` (n, z) at which to slice them, in order."""
    traces = finite_part(traces)
    strength = np.abs(traces).mean(axis=0)
    if not has_both_signs(traces):
        live = np.flatnonzero(strength) if strength.any() else np.arange(len(strength))
        return sorted({int(live[len(live) * (2 * number + 1) // (2 * count)]) for number in range(count)})
    padded = np.pad(strength, 1)
    is_peak = (strength >= padded[:-2]) & (strength >= padded[2:]) & (strength > _WEAKEST_REFLECTOR * strength.max())
    peaks = np.flatnonzero(is_peak)
    samples: list[int] = []
    for peak in peaks[np.argsort(-strength[peaks], kind="stable")]:
        if all(abs(peak - sample) > _CLOSEST_SLICES * len(strength) for sample in samples):
            samples.append(int(peak))
    return sorted(samples[:count])


def _panel_ranges(cube: Stored, look: Look) -> list[tuple[str, slice]]:
    """The name and the panels of each partial stack: that of min2= and max2=, each sector, or near, middle and far."""
    if lateral_axes(cube.axes)[0] == 1:
        return [("", slice(None))]
    panel = cube.axes[1]
    if look.min2 is not None or look.max2 is not None:
        groups = [np.arange(panel.n)[window_of_axis(panel, 2, look.min2, look.max2)]]
    else:
        groups = np.array_split(np.arange(panel.n), panel.n if is_azimuth(panel) else min(panel.n, _ANGLE_RANGES))
    ranges = []
    for group in groups:
        ends = " to ".join(f"{value:g}" for value in dict.fromkeys(panel.values[group[[0, -1]]]))
        ranges.append((f"{panel.label} {ends} {panel.unit}".strip(), slice(group[0], group[-1] + 1)))
    return ranges


def _layers(cube: Stored, name: str, depths: Array, look: Look) -> list[Layer]:
    """The slices of an image or a model; or of each partial stack of gathers."""
    z = cube.axes[0]
    x, y = plane_of(cube)
    samples = [sample_at(z, depth, "depths") for depth in depths]
    ranges = _panel_ranges(cube, look)

    def slices_of(gathers: Array) -> Array:
        if look.tpow or look.agc:
            traces = Field(gathers.reshape(-1, z.n), (z, Axis(gathers.size // z.n)))
            gathers = gained(traces, look).values.reshape(gathers.shape)
        at_depths = gathers[..., samples]
        return np.stack([live_mean(at_depths[:, :, panels], (1, 2)) for _, panels in ranges], axis=1)

    values = at_each_position(cube, slices_of)
    if not values.any():
        log.warning(f"{cube.name} is zero at the depths shown")
    elif not np.isfinite(values).all():
        log.warning(f"{cube.name} holds NaN or infinite samples, which are left blank")
    if lateral_axes(cube.axes)[0] == 1:
        columns = window_of_axis(x, 2, look.min2, look.max2)
        values = values[..., columns]
        x = replace(x, n=values.shape[-1], o=float(x.values[columns][0]))
    label = value_name(Field(np.zeros(1), (Axis(1),), cube.unit, gained_keys(cube.keys, look)), Look())
    return [
        Layer(_joined(name, range_name), stack, [position_name(z, sample) for sample in samples], x, y, label)
        for (range_name, _), stack in zip(ranges, values, strict=True)
    ]


def _draw_layers(layers: list[Layer], keys: dict[str, str], look: Look, scale_by_depth: bool) -> Figure:
    """The maps of all layers at the first depth, then at the second, and so on. `keys` is the first file's header."""
    depth_count = len(layers[0].values)
    count = len(layers) * depth_count
    require(count <= MOST_PANELS, f"{count} maps are too many for one figure")
    is_table = len(layers) > 1 and depth_count > 1
    usual_columns = 2 if count == 4 else 3
    rows, columns = grid_of(count, look.columns, len(layers) if is_table else usual_columns)
    width = look.width * float(np.clip(0.43 * columns, 0.7, 2))
    size = (width, figure_height(width, rows, columns, layers[0].x, layers[0].y))
    with matplotlib.rc_context(SETTINGS):
        figure, all_axes = canvas(look, rows, columns, size, count)
        for number, axes in enumerate(all_axes):
            depth, column = divmod(number, len(layers))
            layer = layers[column]
            label = layer.label if look.barlabel is None else look.barlabel
            scale = _scale(layers, layer, depth, look, scale_by_depth)
            image = draw_map(axes, layer.values[depth], layer.x, layer.y, scale, label)
            add_colour_bar(axes, image, label)
            axes.set_title("\n".join(filter(None, [layer.name, layer.depth_names[depth]])), fontsize=10)
            if number == 0 and image is not None:
                mark_north(axes, Placement.of_keys(keys))
        entitle(figure, look, look.title or keys.get("title", ""))
    return figure


def _scale(layers: list[Layer], layer: Layer, depth: int, look: Look, scale_by_depth: bool) -> dict[str, Any]:
    """The colour scale of one slice."""
    if not look.shared:
        return colour_scale([layer.values[depth]], look)
    alike = [other.values for other in layers if other.label == layer.label]
    if scale_by_depth and not any(has_both_signs(finite_part(values)) for values in alike):
        return colour_scale([values[depth] for values in alike], look)
    return colour_scale(alike, look)
