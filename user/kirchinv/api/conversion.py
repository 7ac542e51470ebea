"""Conversion between depth and two-way time."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from kirchinv.acquisition.bin_grid import scaled_map_keys
from kirchinv.acquisition.image_frame import ImageFrame, varies_sideways
from kirchinv.api import inputs
from kirchinv.api.call import Call, Source
from kirchinv.api.method import method
from kirchinv.api.streaming import in_batches
from kirchinv.core import domains, units
from kirchinv.core.axes import Array, Axis, Blocks, Field, Window, require_finite, window_of
from kirchinv.core.errors import InputError, require
from kirchinv.core.gathers import lateral_axes
from kirchinv.core.velocity import Velocity, as_velocity
from kirchinv.parameters.amplitudes import Conversion, HorizonTable

if TYPE_CHECKING:
    from kirchinv.interpretation.vertical_time import VerticalTime

_MOST_DEPTH_STEP = 20  # distances between traces; 4 ms taken for seconds gives over a hundred
_TRACES_AT_ONCE = 128  # few, since the interpolation takes several arrays of their size


@method(
    program="sfkiconvert",
    groups=(Conversion, HorizonTable),
    input="image: An image, gathers, a velocity or a horizon: a Field, or the path of a file.",
    returns="Field | str",
    positional=("vel",),
    stdin="image.rsf",
    stdout="time.rsf",
    example="sfkiconvert < image.rsf vel=vel.rsf > time.rsf",
    python_example="time_image = ki.convert(image, vel, d=0.004)",
)
def convert(call: Call) -> Blocks | Field | str:
    """Convert images, gathers, velocities and horizons between depth and two-way time.

    Input and output: depth or time, [angle or offset, [azimuth,]] x, [y]. Each trace is stretched along the vertical,
    by t = 2 Int dz / v, and keeps its amplitudes. Nothing moves sideways. A stack from SEG-Y is placed by its headers.
    A horizon from sfkihorizon stays on its grid. A horizon in a text table comes back as the text of a table.
    """
    from kirchinv.api import horizon_conversion, horizon_files

    table_path = call.text_input()
    if table_path:
        return horizon_conversion.converted_table(call, table_path)
    stored = call.stored_input()
    is_horizon = horizon_files.is_horizon(stored)
    time_unit = stored.unit if is_horizon else stored.axes[0].unit
    call = call.with_input(stored).with_speed_per(domains.first_length_unit(stored.axes), time_unit)
    if is_horizon:
        return horizon_conversion.converted_field(call)
    require("table" not in call, "table= is for a horizon, and the input is none")
    return _converted_traces(call)


def _converted_traces(call: Call) -> Blocks:
    from kirchinv.formats.stacks import counts_traces
    from kirchinv.interpretation.vertical_time import VerticalTime

    keys = call.take(Conversion)
    data = call.source()
    is_velocity = "vel" not in call
    domains.require_vertical(data.axes, data.name)
    old_axis = data.axes[0]
    is_in_time = domains.domain_of(old_axis) == "time"
    to_time = keys.to == "time" if keys.to else not is_in_time

    require(is_velocity or not (is_in_time and to_time), "the input is in time already")
    require(to_time or domains.domain_of(old_axis) != "depth", "the input is in depth already")
    require(old_axis.n > 1 and old_axis.d > 0, "axis 1 of the input should be depth or time, and increase")
    require(
        not keys.rms or (is_velocity and to_time), "rms=y is for a velocity, without vel=, that is converted to time"
    )
    require(not is_velocity or _may_be_velocity(data), "need vel=, since the input is not a velocity itself")

    if is_velocity:
        model, name = inputs.model(call, None)
        assert isinstance(model, Field)
        velocity = as_velocity(model, keys.veltype, name)
        data = Source(data.name, model)
    else:
        velocity = inputs.velocity(call)
        data = _placed(data, velocity)
    old_axis = data.axes[0]
    unit = domains.first_length_unit(data.axes)
    frame = ImageFrame.of_image(data.axes, data.keys).in_unit(unit)
    velocity = velocity.in_unit(unit)
    if not is_velocity:
        velocity = frame.under(velocity, "vel=")
    if is_in_time:
        _require_in_scale(old_axis, frame.x, velocity)
        old_axis = units.in_seconds(old_axis)
    surface = keys.zsurface
    if surface is None:
        top = velocity.grid.z.o if is_in_time else old_axis.o
        surface = float(data.keys.get("zsurface", min(0.0, top)))
    vertical = VerticalTime(velocity.below(surface), surface)

    unit = unit or velocity.unit
    if is_velocity:
        return _converted_model(data, vertical, keys, to_time)
    new_axis = _window(vertical.other_axis(old_axis, to_time, unit), keys)
    axes = (new_axis, *data.axes[1:])
    pieces = _image_pieces(data, frame, vertical, old_axis, new_axis, to_time)
    extras = inputs.geometry_extras(call, data) if counts_traces(data.axes) else {}
    return Blocks(axes, pieces, data.unit, _entries(data, surface, unit, axes), by_trace=True, extras=extras)


def _placed(data: Source, velocity: Velocity) -> Source:
    """The input on the grid of any trace headers. It may lack positions only if the velocity is the same everywhere."""
    from kirchinv.formats.stacks import counts_traces

    try:
        data = data.placed()
    except InputError:
        if varies_sideways(velocity):
            raise
    x_index, _, _ = lateral_axes(data.axes)
    is_list = counts_traces(data.axes) and velocity.grid.x.d != 1
    require(
        not varies_sideways(velocity) or (x_index < len(data.axes) and not is_list),
        f"vel= varies sideways, but {data.name} does not say where its traces lie; read SEG-Y with tfile=, or give it "
        "an axis of x, labelled Distance",
    )
    return data


def _require_in_scale(time: Axis, x: Axis, velocity: Velocity) -> None:
    """Stop if times that state no unit give depths out of all proportion to the distance between traces."""
    if units.is_time(time.unit) or x.n == 1 or not units.length_unit(x.unit):
        return
    depth_step = float(np.median(velocity.values)) * time.d / 2
    require(
        depth_step <= _MOST_DEPTH_STEP * abs(x.d),
        f"d1={time.d:g} has no known unit, and as seconds gives a sample every {depth_step:.3g} {x.unit}; if it is "
        "milliseconds, add unit1=ms to the header",
    )


def _entries(data: Source, surface: float, unit: str, axes: tuple[Axis, ...]) -> dict[str, str]:
    """The header of an output on `axes`. Its zsurface= is in the first unit of length that those state."""
    surface *= units.length_factor(unit, domains.first_length_unit(axes))
    entries = data.keys | {"zsurface": f"{surface:.8g}"}
    entries.pop("veltype", None)
    return entries


def _converted_model(data: Source, vertical: VerticalTime, keys: Conversion, to_time: bool) -> Blocks:
    """The input when it is a velocity. Reading it has already made it an interval velocity against depth."""
    velocity = vertical.velocity
    z, x, y = velocity.grid
    model = Source(data.name, Field(velocity.values, velocity.grid[: len(data.axes)], data.unit))
    new_axis = _window(vertical.other_axis(z, True, velocity.unit) if to_time else z, keys)
    axes = (new_axis, *model.axes[1:])
    entries = _entries(data, vertical.zero, velocity.unit, axes)
    entries |= scaled_map_keys(entries, units.length_factor(lateral_axes(data.axes)[1].unit, velocity.unit))
    if to_time:
        entries["veltype"] = "rms" if keys.rms else "interval"
    unit = f"{velocity.unit}/s" if velocity.unit else data.unit
    pieces = _model_pieces(model, ImageFrame(x, y, {}), vertical, new_axis, to_time, keys.rms)
    return Blocks(axes, pieces, unit, entries, by_trace=True)


def _may_be_velocity(data: Source) -> bool:
    """Whether its unit is a speed, or else its first traces are positive throughout."""
    if units.speed_unit(data.unit)[0]:
        return True
    _, first_traces, _ = next(in_batches(data, 1))
    return bool(first_traces.min() > 0)


def _window(default: Axis, keys: Conversion) -> Axis:
    """The output's axis 1, from n=, o= and d=."""
    return window_of(default, keys.n, keys.o, keys.d, default.label, default.unit)


def _image_pieces(
    data: Source, frame: ImageFrame, vertical: VerticalTime, old_axis: Axis, new_axis: Axis, to_time: bool
) -> Iterator[tuple[Window, Array]]:
    """The traces of an image or of gathers, resampled from `old_axis` to `new_axis`."""
    from kirchinv.interpretation.vertical_time import stretched

    for window, x, y, values in _columns(data, frame):
        old_positions = vertical.converted(new_axis, new_axis.values, not to_time, x, y)[0]
        yield window, stretched(values, old_axis.index(old_positions))


def _model_pieces(
    model: Source, frame: ImageFrame, vertical: VerticalTime, new_axis: Axis, to_time: bool, is_rms: bool
) -> Iterator[tuple[Window, Array]]:
    """The columns of an interval velocity against depth, resampled to the times or depths `new_axis`."""
    from kirchinv.interpretation.vertical_time import rms_velocity, stretched_model

    for window, x, y, values in _columns(model, frame):
        if to_time:
            depths = vertical.converted(new_axis, new_axis.values, False, x, y)[0]
        else:
            depths = np.tile(new_axis.values, (x.n, 1))
        interval_velocity = stretched_model(values, model.axes[0].index(depths))
        yield window, rms_velocity(interval_velocity, new_axis) if is_rms else interval_velocity


def _columns(data: Source, frame: ImageFrame) -> Iterator[tuple[Window, Axis, Axis, Array]]:
    """Runs of positions along x: the window of their traces, their x and y, and their samples (x, traces, samples)."""
    x_index, _, _ = lateral_axes(data.axes)
    x = frame.x
    y = frame.y
    traces = data.rows()
    traces_per_column = math.prod(axis.n for axis in data.axes[1:x_index])
    step = max(1, _TRACES_AT_ONCE // traces_per_column)
    for line in range(traces.shape[0] // (traces_per_column * x.n)):
        line_y = Axis(1, y.values[line % y.n])
        for start in range(0, x.n, step):
            run = replace(x, n=min(step, x.n - start), o=x.o + start * x.d)
            rows = (line * x.n + start) * traces_per_column + np.arange(run.n * traces_per_column)
            values = traces[rows].reshape(run.n, traces_per_column, -1)
            require_finite(values, "the input")
            yield (slice(rows[0], rows[-1] + 1),), run, line_y, values
