"""Conversion of horizons between depth and two-way time."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from kirchinv.acquisition.image_frame import ImageFrame, require_covered, varies_sideways
from kirchinv.api import horizon_files, inputs
from kirchinv.api.call import Call
from kirchinv.core import domains, units
from kirchinv.core.axes import Array, Axis, Field
from kirchinv.core.errors import InputError, require
from kirchinv.core.velocity import Velocity, as_velocity
from kirchinv.formats.horizon_tables import horizon_text, read_horizon
from kirchinv.interpretation.picked_horizons import Picks, below, levels_along, located, remark_on_columns
from kirchinv.interpretation.vertical_time import VerticalTime
from kirchinv.parameters.amplitudes import Conversion


def converted_table(call: Call, path: str) -> str:
    """The text of a table of picks in the other domain."""
    keys = call.take(Conversion)
    call.files.protect(path)
    other_domain = {"time": "depth", "depth": "time", None: ""}[keys.to]
    picks = read_horizon(path, "stdin" if call.is_program else path, other_domain, may_be_zero=True)
    require(
        picks.domain or keys.to,
        f"{picks.name} has no heading to tell time from depth; add one, such as x y twt(ms), or say to=",
    )
    remark_on_columns(picks, picks.domain or other_domain)
    length_unit = units.length_unit(picks.unit) or picks.point_unit
    call = call.with_input(None).with_speed_per(length_unit, picks.unit)
    call.plausibility.see_axes([Axis(1, unit=length_unit)])
    converted, _ = _converted(call, replace(picks, domain=picks.domain or other_domain), keys.zsurface)
    if "table" in call:
        horizon_files.write_table(call, converted)
    return horizon_text(converted)


def converted_field(call: Call) -> Field:
    """The input, which is a horizon (x, [y,] [horizon]), in the other domain."""
    horizon = call.field(gaps=True)
    picks = horizon_files.picks_of(horizon, call.source().name)
    require(np.isfinite(picks.levels).any(), f"{picks.name} is NaN everywhere")
    surface = call.take(Conversion).zsurface
    if surface is None and "zsurface" in horizon.keys:
        surface = float(horizon.keys["zsurface"])
    converted, surface = _converted(call, picks, surface)
    if "table" in call:
        horizon_files.write_table(call, converted)
    depth_unit = picks.unit if picks.domain == "depth" else converted.unit
    surface *= units.length_factor(depth_unit, picks.point_unit if converted.domain == "time" else depth_unit)
    keys = horizon.keys | {"label": converted.domain.capitalize(), "zsurface": f"{surface:.8g}"}
    return Field(converted.levels.reshape(horizon.shape).astype(np.float32), horizon.axes, converted.unit, keys)


def _converted(call: Call, picks: Picks, surface: float | None) -> tuple[Picks, float]:
    """The picks in seconds, or in depth; and the depth of time zero, which is `surface` if that is given."""
    keys = call.take(Conversion)
    require(keys.to != picks.domain, f"{picks.name} is in {picks.domain} already")
    call.unused("n o d rms", False, "for a horizon")
    to_time = picks.domain == "depth"
    model, name, placed_picks = _model(call, picks)
    velocity = as_velocity(model, keys.veltype, name)
    depth_unit = units.length_unit(picks.unit) or units.length_unit(picks.point_unit) or velocity.unit
    points = _in_model(placed_picks, model, velocity, name) * units.length_factor(velocity.unit, depth_unit)
    velocity = velocity.in_unit(depth_unit)
    top = min(0.0, velocity.grid.z.o)
    if surface is None:
        surface = top
    if to_time:
        top = min(top, surface)
        levels = levels_along(picks, below(top, depth_unit), "depth")
    else:
        levels = levels_along(picks, below(0, "s"), "time")
    levels = VerticalTime(velocity.below(surface), surface).at_points(levels, points, to_time)
    if to_time:
        return replace(picks, levels=levels, domain="time", unit="s"), surface
    return replace(picks, levels=levels, domain="depth", unit=depth_unit), surface


def _model(call: Call, picks: Picks) -> tuple[Field | float, str, Picks]:
    """The velocity, its name, and the picks as they are to be found in it.

    If a table of velocities and one of a horizon both go by line numbers, those serve as coordinates.
    """
    try:
        return *inputs.model(call), picks
    except InputError:
        if call.data() is not None or not picks.numbers:
            raise
    names = ["crossline", "inline"] if {"crossline", "inline"} <= picks.numbers.keys() else list(picks.numbers)[-1:]
    keys = {f"{name}_numbers": terms for name, terms in zip(names, ("0,1,0", "0,0,1"), strict=False)}
    numbered_image = Field(np.zeros(1), (Axis(1),), keys=keys)
    points = np.column_stack([picks.numbers[name] for name in names])
    return *inputs.model(call.with_input(numbered_image)), replace(picks, points=points, point_unit="", numbers={})


def _in_model(picks: Picks, model: Field | float, velocity: Velocity, name: str) -> Array:
    """The picks' x and y (n, 2) on the grid of the `velocity` that was made from `model`."""
    if not isinstance(model, Field) or not varies_sideways(velocity):
        return np.zeros((len(picks.levels), 2))
    unit = domains.first_length_unit(model.axes)
    frame = ImageFrame.of_image(model.axes, model.keys).in_unit(unit)
    points = located(picks, frame, name)
    require(np.isfinite(points).all(), f"{name} is a section of one line, but {picks.name} has picks on others")
    require_covered(velocity, points, name, picks.name)
    return points
