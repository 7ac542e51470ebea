"""Reflections by Fermat's principle, in a velocity whose rays are known in closed form.

No ray is traced and nothing is summed, so data that are made from these owe nothing to the migration.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from kirchinv.core.axes import Array

_NEWTON_STEPS = 6  # from the midpoint: each about doubles the digits
_DIFFERENCE = 1e-4  # of the depth: the step of the finite differences, far above rounding and far below any structure
_LONGEST_STEP = 0.3  # of the depth: keeps a ray near grazing from leaping to another flank

Surface = Callable[[Array, Array], Array]  # depth, from x and y


@dataclass(frozen=True)
class QuadraticVelocity:
    """v = v0 + gradient . r - bend |r|^2, at points r (..., 3) of x, y and z. `bend` is 0 or more.

    All its rays are arcs of circles. With K^2 = |gradient|^2 + 4 bend v0, two points a distance d apart are joined in

        t = (2 / K) asinh(K d / (2 sqrt(v1 v2))),    with the amplitude    K / (4 pi sqrt(v1 v2) sinh(K t)).
    """

    v0: float
    gradient: tuple[float, float, float]
    bend: float = 0.0

    def __call__(self, points: Array) -> Array:
        return np.asarray(self.v0 + points @ self.gradient - self.bend * _dot(points, points))

    def time(self, start: Array, end: Array) -> Array:
        """Of the ray between two points, in seconds."""
        return 2 / self._rate * np.arcsinh(self._rate * self._half_chord(start, end))

    def amplitude(self, start: Array, end: Array) -> Array:
        """Of a point source, whose field in a constant velocity is 1 / (4 pi d)."""
        mean_velocity = np.sqrt(self(start) * self(end))
        return self._rate / (4 * np.pi * mean_velocity * np.sinh(self._rate * self.time(start, end)))

    def slowness(self, start: Array, end: Array) -> Array:
        """The slowness vector (..., 3) with which the ray arrives at `end`: the gradient of its time there."""
        chord = end - start
        half_chord = self._half_chord(start, end)[..., None]
        local_gradient = self.gradient - 2 * self.bend * end
        direction = 2 * chord / _dot(chord, chord)[..., None] - local_gradient / self(end)[..., None]
        return direction * half_chord / np.sqrt(1 + (self._rate * half_chord) ** 2)

    @property
    def _rate(self) -> float:
        """K, in 1/s."""
        return float(np.sqrt(np.dot(self.gradient, self.gradient) + 4 * self.bend * self.v0))

    def _half_chord(self, start: Array, end: Array) -> Array:
        """d / (2 sqrt(v1 v2)), in seconds."""
        chord = end - start
        return np.sqrt(_dot(chord, chord) / (4 * self(start) * self(end)))


@dataclass(frozen=True)
class Reflections:
    """For each trace: the point of reflection (traces, 3), the time in seconds, and the amplitude for R = 1.

    `angles` are half the opening angles. `azimuths` are those of the plane of incidence, from x towards y. Both are in
    radians. Past a caustic, where Fermat's time is no minimum, the amplitude is zero.
    """

    points: Array
    times: Array
    amplitudes: Array
    angles: Array
    azimuths: Array


def reflections(velocity: QuadraticVelocity, surface: Surface, sources: Array, receivers: Array) -> Reflections:
    """The quickest reflection from a smooth surface, for stations (traces, 3).

    Newton's method finds the point at which the time T from source to surface to receiver is least. By stationary
    phase, with the rays' amplitudes A and the second derivatives H of T along the surface,

        amplitude = 2 pi |grad T| As Ar / sqrt(det H).
    """
    places = (sources + receivers)[:, :2] / 2
    depth = float(np.mean(surface(*places.T) - sources[:, 2]))
    step = _DIFFERENCE * depth
    shifts = step * np.eye(2)

    def on_surface(places: Array) -> tuple[Array, Array]:
        """The points (traces, 3), and the surface's slopes (traces, 2) there."""
        rises = [surface(*(places + shift).T) - surface(*(places - shift).T) for shift in shifts]
        return np.column_stack([places, surface(*places.T)]), np.column_stack(rises) / (2 * step)

    def time_slopes(places: Array) -> Array:
        """dT/dx and dT/dy along the surface."""
        points, slopes = on_surface(places)
        gradient = velocity.slowness(sources, points) + velocity.slowness(receivers, points)
        return gradient[:, :2] + gradient[:, 2:] * slopes

    for _ in range(_NEWTON_STEPS):
        first = time_slopes(places)
        second = np.stack([time_slopes(places + shift) - first for shift in shifts], axis=-1) / step
        move = np.linalg.solve(second, first[..., None])[..., 0]
        places = places - move.clip(-_LONGEST_STEP * depth, _LONGEST_STEP * depth)

    points, slopes = on_surface(places)
    from_source = velocity.slowness(sources, points)
    from_receiver = velocity.slowness(receivers, points)
    obliquity = np.linalg.norm(from_source + from_receiver, axis=1)
    opening = from_source - from_receiver
    curvature = np.linalg.det(second) / (1 + _dot(slopes, slopes))  # per unit of the surface's own area
    is_minimum = (curvature > 0) & (second[:, 0, 0] > 0) & (np.abs(move).max(axis=1) < step)
    spreading = velocity.amplitude(sources, points) * velocity.amplitude(receivers, points)
    return Reflections(
        points=points,
        times=velocity.time(sources, points) + velocity.time(receivers, points),
        amplitudes=2 * np.pi * obliquity * spreading / np.sqrt(np.where(is_minimum, curvature, np.inf)),
        angles=np.arctan2(np.linalg.norm(opening, axis=1), obliquity),
        azimuths=np.arctan2(opening[:, 1], opening[:, 0]),
    )


def _dot(first: Array, second: Array) -> Array:
    return np.asarray(np.einsum("...i,...i->...", first, second))
