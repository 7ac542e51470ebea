"""Rays of common-reflection-point gathers, and the rays that place a time image's events in depth."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kirchinv.core.axes import Array
from kirchinv.core.frame import Frame
from kirchinv.core.numerics import DOUBLE_ROUNDING, NOT_ZERO_DOUBLE
from kirchinv.core.velocity import Velocity
from kirchinv.rays import tracer
from kirchinv.rays.medium import build_medium
from kirchinv.rays.paths import trace_paths

STEEPEST_SINE = 0.99  # of a ray that leaves the surface: a horizontal one would never descend
_FAN = np.radians(np.linspace(0, 72, 13))  # half opening angles at which offsets are found first
_LENGTHS_IN_DEPTH = 12  # there is no wavelength here, so the Frame's length, which bounds the steps, is depth over this
_LONGEST_STEP = 0.4  # of that length
_LONGEST_RAY = 3.5  # times its depth: enough for the widest angle of the fan
_BYTES_PER_STRAIGHT_RAY = 1024  # its ends, times, weights and derivatives
_BYTES_PER_STEP = 4 * tracer.FIELDS + 120  # of a leg: the tracer's fields, and copies of the path
_STEEPEST_DIP = 1.5  # radians: a reflector that is nearly vertical sends nothing back to the surface


@dataclass(frozen=True)
class Reflections:
    """The traces of each reflection point. All arrays but the last are (points, traces)."""

    midpoints: Array
    half_offsets: Array
    times: Array
    slopes: Array  # dt/d(midpoint)
    angles: Array  # half opening angles, in radians
    exists: Array  # whether both legs reach the surface
    paths: Array  # (points, traces, 2, samples, 2): x and z along both legs, with the last sample repeated


class _Legs(NamedTuple):
    """Pairs of rays from reflection points up to the surface. Arrays begin with (points, angles, left or right)."""

    paths: Array  # (..., samples, 2)
    times: Array
    slopes: Array  # the horizontal slowness at the surface
    landed: Array

    @property
    def ends(self) -> tuple[Array, Array]:
        """x where the left and the right legs land."""
        return self.paths[:, :, 0, -1, 0], self.paths[:, :, 1, -1, 0]


class Background:
    """A velocity v(z, x) down to `depth`, with its recording surface at depth `surface`.

    Dips are in radians, and positive where a reflector deepens with x.
    """

    def __init__(self, velocity: Velocity, depth: float, surface: float = 0.0) -> None:
        self.velocity = velocity
        self.surface = surface
        length = depth / _LENGTHS_IN_DEPTH
        self.frame = Frame((velocity.grid.x.o, 0.0, surface), length, length / float(np.median(velocity.values)))
        medium = build_medium(velocity, self.frame)
        self.medium = medium._replace(step=min(medium.step, _LONGEST_STEP))

    def ray_bytes(self, depth: float) -> int:
        """The memory that `reflections` takes for each trace of a point that lies so deep."""
        if self.velocity.is_constant:
            return _BYTES_PER_STRAIGHT_RAY
        step_count = _LONGEST_RAY * max(depth - self.surface, 0) / self.frame.length / self.medium.step
        return _BYTES_PER_STRAIGHT_RAY + int(2 * _BYTES_PER_STEP * step_count)

    def slowness(self, x: Array, z: Array) -> Array:
        return 1 / self.velocity.at(_in_plane(x, z))

    def reflections(self, x: Array, z: Array, dips: Array, half_offsets: Array) -> Reflections:
        """For points (points,) and the wanted half offsets (points, traces); the rays meet those approximately."""
        if self.velocity.is_constant:
            return self._straight(x[:, None], z[:, None] - self.surface, dips[:, None], half_offsets)
        angles = self._angles_for(x, z, dips, half_offsets)
        is_reached = np.isfinite(angles)
        angles = np.nan_to_num(angles)
        legs = self._legs(x, z, dips, angles)
        left, right = legs.ends
        return Reflections(
            midpoints=(left + right) / 2,
            half_offsets=(right - left) / 2,
            times=legs.times.sum(axis=2),
            slopes=legs.slopes.sum(axis=2),
            angles=angles,
            exists=legs.landed.all(axis=2) & is_reached,
            paths=legs.paths,
        )

    def descend(self, y: Array, time: Array, slope: Array) -> tuple[Array, Array, Array]:
        """x, z and dip of the reflector whose zero-offset event lies at (y, time) with dt/dy = `slope`.

        With no slope, this is the end of an image ray.
        """
        frame = self.frame
        surface_depths = np.full(len(y), self.surface, float)
        sine = np.clip(-slope / (2 * self.slowness(y, surface_depths)), -STEEPEST_SINE, STEEPEST_SINE)
        starts = frame.points(_in_plane(y, surface_depths))
        directions = _in_plane(sine, np.sqrt(1 - sine**2))
        one_way = time / (2 * frame.time)
        step_count = int(one_way.max() * self.medium.fastest / self.medium.step) + 3
        paths = trace_paths(self.medium, starts, directions, step_count, latest=one_way.max())

        last_step, _ = paths.crossing(paths.samples[..., tracer.T] - one_way[:, None])
        ends = paths.at(last_step)
        x, _, z = (ends[:, :3] * frame.length + frame.origin).T
        return x, z, -np.arctan2(ends[:, tracer.P], ends[:, tracer.P + 2])

    def _angles_for(self, x: Array, z: Array, dips: Array, half_offsets: Array) -> Array:
        """The half opening angles that give these half offsets, interpolated in a fan; NaN beyond its reach."""
        fan = self._legs(x, z, dips, np.tile(_FAN, (len(x), 1)))
        left, right = fan.ends
        reached = np.where(fan.landed.all(axis=2), (right - left) / 2, np.nan)
        # Only the first branch is used, up to where the offset stops growing with the angle.
        on_first_branch = np.logical_and.accumulate(np.diff(reached, prepend=-np.inf) > 0, axis=1)
        angles = np.full(half_offsets.shape, np.nan)
        for point, is_usable in enumerate(on_first_branch):
            if is_usable.any():
                fan_tangents = np.tan(_FAN[is_usable])
                tangents = np.interp(half_offsets[point], reached[point, is_usable], fan_tangents, right=np.nan)
                angles[point] = np.arctan(tangents)
        return angles

    def _legs(self, x: Array, z: Array, dips: Array, angles: Array) -> _Legs:
        """Trace up from each point, at `angles` (points, angles) to either side of the reflector's normal."""
        frame = self.frame
        from_vertical = (dips[:, None, None] + angles[..., None] * (-1, 1)).ravel()
        directions = _in_plane(np.sin(from_vertical), -np.cos(from_vertical))
        starts = np.repeat(frame.points(_in_plane(x, z)), 2 * angles.shape[1], axis=0)
        step_count = int(_LONGEST_RAY * max(starts[:, 2].max(), 0) / self.medium.step) + 4
        paths = trace_paths(self.medium, starts, directions, step_count, 0.0, fields=tracer.SIGMA)

        last_step, landed = paths.crossing(-paths.positions[..., 2])
        ends = paths.at(last_step)
        sample_count = int(last_step.max()) + 2
        is_past_end = (np.arange(sample_count) > last_step[:, None])[..., None]
        x_and_z = np.where(is_past_end, ends[:, None, [0, 2]], paths.samples[:, :sample_count, [0, 2]])
        x_and_z = x_and_z * frame.length + (frame.origin[0], self.surface)
        shape = (*angles.shape, 2)
        return _Legs(
            paths=x_and_z.reshape(*shape, sample_count, 2),
            times=ends[:, tracer.T].reshape(shape) * frame.time,
            slopes=ends[:, tracer.P].reshape(shape) / frame.speed,
            landed=landed.reshape(shape),
        )

    def _straight(self, x: Array, z: Array, dips: Array, half_offsets: Array) -> Reflections:
        """In constant velocity, for points (points, 1) whose z counts from the surface.

        The midpoint lies Y from the point. This solves Fowler's (3.31) in a form that holds at zero dip:

            Y = (z^2 + h^2) sin(2 dip) / (z cos(2 dip) + sqrt(z^2 + h^2 sin^2(2 dip)))
        """
        velocity = self.velocity.values.item(0)
        depth = np.maximum(z, DOUBLE_ROUNDING * self.frame.length)
        sine = np.sin(2 * dips)
        denominator = depth * np.cos(2 * dips) + np.hypot(depth, half_offsets * sine) + NOT_ZERO_DOUBLE
        to_midpoint = (depth**2 + half_offsets**2) * sine / denominator
        to_stations = to_midpoint[..., None] + half_offsets[..., None] * (-1, 1)
        lengths = np.hypot(to_stations, depth[..., None])

        # Each leg has two samples: the point, and then the station.
        paths = np.zeros((*to_stations.shape, 2, 2))
        paths[..., 0] = x[..., None, None] + to_stations[..., None] * (0, 1)
        paths[..., 1] = self.surface + depth[..., None, None] * (1, 0)
        return Reflections(
            midpoints=x + to_midpoint,
            half_offsets=half_offsets,
            times=lengths.sum(axis=2) / velocity,
            slopes=(to_stations / lengths).sum(axis=2) / velocity,
            angles=np.diff(np.arctan2(to_stations, depth[..., None]))[..., 0] / 2,
            exists=(z > 0) & (half_offsets >= 0) & (np.abs(dips) < _STEEPEST_DIP),
            paths=paths,
        )


def _in_plane(x: Array, z: Array) -> Array:
    """Vectors (n, 3) with y = 0."""
    return np.column_stack([x, np.zeros_like(x), z])
