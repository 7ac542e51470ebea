"""Velocity models: a number, or a grid against depth or time, brought to one form."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from kirchinv.core import domains, units
from kirchinv.core.axes import Array, Axis, Field, Grid
from kirchinv.core.errors import InputError, log, require, require_choice
from kirchinv.core.gridded import GriddedProperty
from kirchinv.core.machine import require_memory
from kirchinv.core.placement import Placement

KINDS = ("depth", "interval", "rms")
_LEAST_INTERVAL = 0.5  # of the rms velocity: where Dix's formula gives less, the rms velocities are inconsistent
_PROFILE_SAMPLES = 2001  # in depth: enough for the trapezoidal rule in any model that rays can be traced in
_BYTES_IN_DEPTH = 16  # for each sample of a model: as given, as checked, and two copies as it is scaled or placed
_BYTES_IN_TIME = 64  # likewise, with Dix's formula and the conversion to depth in double precision


@dataclass(frozen=True)
class Velocity(GriddedProperty):
    """Interval velocity `values` (ny, nx, nz) in `unit` per second. It is constant along an axis of one sample."""

    anisotropy: tuple[GriddedProperty, ...] = ()  # epsilon, delta, and x, y and z of the symmetry axis
    attenuation: GriddedProperty | None = None  # 1/Q

    def with_each_property(self, change: Callable[[GriddedProperty], GriddedProperty]) -> Velocity:
        """With `change` applied to the anisotropy and the attenuation, but not to the velocity itself."""
        anisotropy = tuple(change(parameter) for parameter in self.anisotropy)
        attenuation = change(self.attenuation) if self.attenuation else None
        return replace(self, anisotropy=anisotropy, attenuation=attenuation)

    @property
    def size(self) -> int:
        """In bytes, with the anisotropy and the attenuation."""
        return sum(model.values.nbytes for model in (self, *self.anisotropy, self.attenuation) if model)

    def vertical_profile(self, top: float, duration: float) -> tuple[Array, Array, Array]:
        """Two-way times, depths and rms velocities down from the depth `top`, in the laterally averaged model.

            t = 2 Int dz / v        vrms^2 = (2 / t) Int v dz

        The times reach at least `duration`, in seconds.
        """
        mean_slowness = (1 / self.values).mean(axis=(0, 1))
        depths = top + np.linspace(0, duration / mean_slowness.min() / 2, _PROFILE_SAMPLES)
        slowness = np.interp(depths, self.grid.z.values, mean_slowness)
        two_way_step = 2 * (depths[1] - depths[0])
        times = two_way_step * _running_trapezoid(slowness)
        velocity_integral = two_way_step * _running_trapezoid(1 / slowness)
        rms_below_top = np.sqrt(velocity_integral[1:] / times[1:])
        return times, depths, np.concatenate([[1 / slowness[0]], rms_below_top])

    def in_unit(self, unit: str) -> Velocity:
        """With the grid, its placement and the velocities in another unit of length."""
        factor = units.length_factor(self.unit, unit)
        if factor == 1:
            return self
        return replace(super().in_unit(unit), values=self.values * factor)


def as_velocity(
    given: Field | Velocity | float, kind: str | None = None, name: str = "vel", against_time: str | None = None
) -> Velocity:
    """Check and convert a number, or a Field (z, x, y).

    `kind` is "depth", or "interval" or "rms" for velocity against two-way time, which is converted along the vertical.
    `against_time` is the kind to assume, instead of asking, unless axis 1 is plainly depth.
    """
    if isinstance(given, Velocity):
        return given
    if not isinstance(given, Field):
        require(np.ndim(given) == 0, f"{name} should be a number or a Field: a bare array has no axes")
        require(np.isfinite(given) and given > 0, f"{name}={given:g}: the velocity must be positive and finite")
        return Velocity(np.full((1, 1, 1), float(given)), Grid(Axis(1), Axis(1)))

    require(given.values.dtype.kind != "c", f"{name} is complex")
    require_memory(given.size * (_BYTES_IN_TIME if _is_time(given.axis(1)) else _BYTES_IN_DEPTH), name)
    values = given.with_rank(3, name).astype(np.float32)
    _require_positive(values, name)
    require(
        not _counts_traces(given.axis(2)),
        f"axis 2 of {name} only counts traces; read it with sfkisegy tfile=, or add d2= and label2=Distance to its "
        "header",
    )
    kind = _velocity_kind(given, kind, name, against_time)
    _require_depth_first(given, name)

    unit_of_values, per_second = units.speed_unit(given.unit)
    unit = domains.first_length_unit(given.axes) or unit_of_values
    values *= per_second * units.length_factor(unit_of_values, unit)
    axes = _axes_in_unit(given, unit)
    is_against_time = kind in ("interval", "rms")
    if is_against_time:
        time = units.in_seconds(given.axis(1), name)
        values, axes[0] = _time_to_depth(values, time, kind == "rms", unit)
    values, grid = _with_increasing_axes(values, axes, name)
    return Velocity(
        values,
        grid,
        unit,
        hangs_from_surface=is_against_time,
        placement=_placement_in_unit(given, unit),
        is_picked="picked" in given.keys,
    )


def as_property(given: Field | float, name: str) -> GriddedProperty:
    """Check and convert a number, or a Field (z, x, y), whose values have no unit."""
    if not isinstance(given, Field):
        return GriddedProperty(np.full((1, 1, 1), given, np.float32), Grid(Axis(1), Axis(1)))
    require(not _is_time(given.axis(1)), f"{name} should be against depth, not time")
    require(not _counts_traces(given.axis(2)), f"axis 2 of {name} only counts traces; read it with sfkisegy tfile=")
    _require_depth_first(given, name)
    unit = domains.first_length_unit(given.axes)
    values = given.with_rank(3, name).astype(np.float32)
    values, grid = _with_increasing_axes(values, _axes_in_unit(given, unit), name)
    return GriddedProperty(
        values, grid, unit, placement=_placement_in_unit(given, unit), is_picked="picked" in given.keys
    )


def _velocity_kind(given: Field, asked: str | None, name: str, against_time: str | None) -> str:
    """One of KINDS: the one asked for, or else the header's, or else the one that axis 1 suggests."""
    vertical = given.axis(1)
    kind = asked or given.keys.get("veltype")
    if not kind and not _is_depth(vertical):
        kind = against_time
    if not kind:
        require(
            not _is_time(vertical),
            f"{name} is against time: say veltype=interval or veltype=rms (or depth, if it is not)",
        )
        return "depth"
    require_choice("veltype", kind, KINDS)
    return kind


def _is_depth(axis: Axis) -> bool:
    return domains.domain_of(axis) == "depth"


def _is_time(axis: Axis) -> bool:
    return domains.domain_of(axis) == "time"


def _counts_traces(axis: Axis) -> bool:
    return axis.n > 1 and axis.label == "Trace"


def _axes_in_unit(given: Field, unit: str) -> list[Axis]:
    axes = [given.axis(number) for number in (1, 2, 3)]
    return [axis.scaled(units.length_factor(axis.unit, unit), unit) for axis in axes]


def _placement_in_unit(given: Field, unit: str) -> Placement | None:
    """A header gives its placement in the unit of axis 2."""
    placement = Placement.of_keys(given.keys)
    if not placement:
        return None
    return placement.scaled(units.length_factor(given.axis(2).unit, unit))


def _with_increasing_axes(values: Array, axes: list[Axis], name: str) -> tuple[Array, Grid]:
    """Reverse `values` (ny, nx, nz) along each of the axes z, x and y whose step is negative."""
    increasing = []
    for number, axis in enumerate(axes, 1):
        require(axis.d or axis.n == 1, f"{name} has d{number}=0")
        if axis.d < 0:
            values = np.flip(values, -number)
            axis = replace(axis, o=axis.last, d=-axis.d)
        increasing.append(axis)
    return values, Grid(*increasing)


def _require_positive(values: Array, name: str) -> None:
    is_bad = ~(np.isfinite(values) & (values > 0))
    if not is_bad.any():
        return
    iy, ix, iz = np.unravel_index(is_bad.argmax(), is_bad.shape)
    where = f"i1={iz} i2={ix}"
    if len(values) > 1:
        where += f" i3={iy}"
    raise InputError(f"{name}: the velocity must be positive and finite, but is {values[iy, ix, iz]:g} at {where}")


def _require_depth_first(given: Field, name: str) -> None:
    def is_vertical(axis: Axis) -> bool:
        return axis.label.lower().split(" ")[0] in ("depth", "z")

    is_transposed = is_vertical(given.axis(2)) and not is_vertical(given.axis(1))
    require(not is_transposed, f"{name} is transposed: axis 2 is {given.axis(2).label}, which should be axis 1")
    domains.require_vertical(given.axes, name)


def _time_to_depth(values: Array, time: Axis, is_rms: bool, unit: str) -> tuple[Array, Axis]:
    """Interval velocity (ny, nx, nz) and its depth axis, from velocity (ny, nx, nt) against two-way time in seconds.

    z = (1/2) Int v dt, column by column. Before the first time, the velocity is that of the first sample.
    """
    require(time.n > 1, "a velocity against time needs more than one sample")
    columns = values.reshape(-1, time.n).astype(np.float64)
    interval = _dix(columns, time) if is_rms else columns
    path_to_first_time = columns[:, :1] * time.o
    depths = (path_to_first_time + time.d * _running_trapezoid(interval)) / 2
    step = float(np.median(interval)) * time.d / 2
    z = Axis(int(depths.max() / step) + 1, 0.0, step, "Depth", unit)
    in_depth = [
        np.interp(z.values, column_depths, column) for column_depths, column in zip(depths, interval, strict=True)
    ]
    return np.array(in_depth, np.float32).reshape(*values.shape[:2], z.n), z


def _dix(rms: Array, time: Axis) -> Array:
    """Interval velocities from rms velocities (columns, nt), by Dix's formula: v^2 = d(vrms^2 t) / dt."""
    squared = np.gradient(rms**2 * time.values, time.d, axis=1)
    least_squared = (_LEAST_INTERVAL * rms) ** 2
    if (squared < least_squared).any():
        log.warning("the rms velocity falls too fast for Dix's formula in places; the interval velocity is clipped")
    return np.sqrt(np.maximum(squared, least_squared))


def _running_trapezoid(values: Array) -> Array:
    """The integral from the first sample to each sample of the last axis, for a step of 1."""
    return np.cumsum(values, axis=-1) - (values + values[..., :1]) / 2
