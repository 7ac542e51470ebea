"""Where rays in the x-z plane meet the recording surface, with what a Gaussian beam along each needs there."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from kirchinv.compute.jit import inline, kernel, routine
from kirchinv.compute.simd import lane, zero_index
from kirchinv.compute.vector_math import Triple, dot, minus, plus, plus_times, times
from kirchinv.core.axes import Array
from kirchinv.core.records import Record
from kirchinv.rays import tracer
from kirchinv.rays.anisotropy import Rock, energy_flux, heading_change
from kirchinv.rays.fan import MOST_STEPS
from kirchinv.rays.medium import Medium
from kirchinv.rays.shooting import SCRATCH, trace_rays
from kirchinv.rays.tracer import FAR, RAYS, STEP, Limits, value, vector

_landing = Record()  # a row for one ray, all zero if it does not land
TIME = _landing.field()
X = _landing.field()
Z = _landing.field()
PX = _landing.field()
PZ = _landing.field()
SIGMA = _landing.field()
KMAH = _landing.field()
# The rates at which X and PX change on the level of the landing,
Q1 = _landing.field()  # as the start moves across the ray
P1 = _landing.field()
Q2 = _landing.field()  # and as the take-off slowness does
P2 = _landing.field()
SLOWNESS = _landing.field()  # at the start
ALONG = _landing.field()  # its derivatives there, along the ray and across it
ACROSS = _landing.field()
WX = _landing.field()  # the flux of energy W at the landing; in an isotropic medium it is the slowness
WZ = _landing.field()
# Anisotropy at the start. In an isotropic medium these three are 1, 0 and 1.
MU = _landing.field()  # W . p / |p|^2
SKEW = _landing.field()  # the tangent of the angle from the slowness to the ray
SPREADING = _landing.field()  # the rate at which the ray turns as the slowness does
LOSS = _landing.field()  # t*
ATTENUATION = _landing.field()  # 1/Q at the start
COLUMNS = _landing.size

_LAST_NODE_MARGIN = 1.001  # an index stays this far below the count, so that a next node exists
_LEAST_RISE = 1e-6  # of a landing ray's heading: a divisor's floor, for rays that graze the surface


class Surface(NamedTuple):
    """Depths at regular steps of x, and constant beyond them."""

    depths: Array
    origin: float
    step: float

    def depth_at(self, x: Array) -> Array:
        return np.interp(x, self.origin + self.step * np.arange(len(self.depths)), self.depths)


@inline
def _height(surface: Surface, samples: Array, at: int, start: Triple) -> float:
    """Of a ray's sample, above the surface."""
    x = start[0] + value(samples, at, tracer.X)
    index = min(max((x - surface.origin) / surface.step, 0.0), len(surface.depths) - _LAST_NODE_MARGIN)
    left = int(index)
    depth = surface.depths[left] + (index - left) * (surface.depths[left + 1] - surface.depths[left])
    return depth - start[2] - value(samples, at, tracer.X + 2)


@inline
def _cubic(a: float, b: float, slope_a: float, slope_b: float, u: float) -> float:
    """Hermite's cubic from a at u = 0 to b at u = 1."""
    return a + u * (b - a) + u * (1 - u) * ((1 - u) * (slope_a - b + a) - u * (slope_b - b + a))


@inline
def _cubic_field(samples: Array, at: int, field: int, rate: int, sigma_step: float, fraction: float) -> float:
    """A field, part of the way to the next sample. Its derivative with respect to sigma is the field `rate`."""
    slope_before = sigma_step * value(samples, at, rate)
    slope_after = sigma_step * value(samples, at + STEP, rate)
    return _cubic(value(samples, at, field), value(samples, at + STEP, field), slope_before, slope_after, fraction)


@routine
def _paraxial(samples: Array, at: int, fraction: float, field: int, start_change: Triple) -> Triple:
    """The combination of the three paraxial solutions from `field` that begins with `start_change`."""
    change = 0.0, 0.0, 0.0
    for i in range(3):
        change = plus_times(change, vector(samples, at, field + 3 * i), start_change[i] * (1 - fraction))
        change = plus_times(change, vector(samples, at + STEP, field + 3 * i), start_change[i] * fraction)
    return change


@inline
def _rock(samples: Array, at: int) -> Rock:
    a, b, c = vector(samples, at, tracer.ROCK)
    return Rock(a, b, c, vector(samples, at, tracer.ROCK + 3))


@inline
def _blend(a: Triple, b: Triple, fraction: float) -> Triple:
    return plus_times(a, minus(b, a), fraction)


@inline
def _write_kinematics(samples: Array, at: int, fraction: float, heading_field: int, start: Triple, out: Array) -> None:
    """TIME, X, Z, PX, PZ and SIGMA, a `fraction` of the way from the sample `at` to the next."""
    after = at + STEP
    sigma_step = value(samples, after, tracer.SIGMA) - value(samples, at, tracer.SIGMA)
    # dT/d(sigma) is the heading times the slowness.
    slope_before = sigma_step * dot(vector(samples, at, heading_field), vector(samples, at, tracer.P))
    slope_after = sigma_step * dot(vector(samples, after, heading_field), vector(samples, after, tracer.P))
    out[TIME] = _cubic(
        value(samples, at, tracer.T), value(samples, after, tracer.T), slope_before, slope_after, fraction
    )
    for i in range(2):
        axis = 2 * i  # x, then z
        out[X + i] = start[axis] + _cubic_field(
            samples, at, tracer.X + axis, heading_field + axis, sigma_step, fraction
        )
        out[PX + i] = _cubic_field(samples, at, tracer.P + axis, tracer.FORCE + axis, sigma_step, fraction)
    out[SIGMA] = value(samples, at, tracer.SIGMA) + fraction * sigma_step


@inline
def _on_level(dx: Triple, dp: Triple, heading: Triple, force_x: float) -> tuple[float, float]:
    """The changes of X and PX of a neighbouring ray, once it has gone on to the level of the landing."""
    extra_sigma = -dx[2] / min(heading[2], -_LEAST_RISE)
    return dx[0] + heading[0] * extra_sigma, dp[0] + force_x * extra_sigma


@routine
def _write_landing(
    medium: Medium, samples: Array, first: int, at: int, fraction: float, start: Triple, out: Array
) -> None:
    """Fill the row `out` for a ray whose first sample is `first`, and which lands a `fraction` of a step after `at`."""
    after = at + STEP
    heading_field = tracer.HEADING if medium.axis else tracer.P
    _write_kinematics(samples, at, fraction, heading_field, start, out)
    if medium.attenuation.nodes.size:
        out[LOSS] = (1 - fraction) * value(samples, at, tracer.LOSS) + fraction * value(samples, after, tracer.LOSS)
        out[ATTENUATION] = value(samples, first, tracer.ATTENUATION)

    # The medium at the start.
    takeoff = vector(samples, first, tracer.P)
    start_force = vector(samples, first, tracer.FORCE)
    start_heading = vector(samples, first, heading_field)
    slowness = math.sqrt(dot(takeoff, takeoff))
    across = -takeoff[2] / slowness, 0.0, takeoff[0] / slowness
    forward = dot(start_heading, takeoff) / slowness  # the part of the heading that is along the slowness
    out[SLOWNESS] = slowness
    out[ALONG] = dot(start_force, start_heading) / forward**2
    out[ACROSS] = dot(start_force, across) / forward
    out[SKEW] = dot(start_heading, across) / forward
    out[MU] = out[SPREADING] = 1.0
    takeoff_turn = plus_times(across, takeoff, -out[SKEW] / slowness)  # it stays on the slowness surface

    # The direction at the landing, and what anisotropy changes.
    flux = heading = end_slowness = out[PX] * 1.0, 0.0, out[PZ] * 1.0
    if medium.axis:
        flux_before = energy_flux(_rock(samples, at), end_slowness)
        flux_after = energy_flux(_rock(samples, after), end_slowness)
        flux = _blend(flux_before, flux_after, fraction)
        heading = _blend(vector(samples, at, heading_field), vector(samples, after, heading_field), fraction)
        start_rock = _rock(samples, first)
        out[MU] = dot(energy_flux(start_rock, takeoff), takeoff) / slowness**2
        out[SPREADING] = dot(takeoff_turn, heading_change(start_rock, takeoff, takeoff_turn)) * slowness / forward
    out[WX] = flux[0]
    out[WZ] = flux[2]

    # A neighbouring ray that takes off in another direction.
    force_x = value(samples, at, tracer.FORCE)
    dx = _paraxial(samples, at, fraction, tracer.DX, takeoff_turn)
    dp = _paraxial(samples, at, fraction, tracer.DP, takeoff_turn)
    out[Q2], out[P2] = _on_level(dx, dp, heading, force_x)

    # And one that starts to one side, where the slowness is another.
    slowness_change = times(takeoff, out[ACROSS] / slowness)
    dx = _paraxial(samples, at, fraction, tracer.DX, slowness_change)
    dp = _paraxial(samples, at, fraction, tracer.DP, slowness_change)
    dx = plus(dx, _paraxial(samples, at, fraction, tracer.MOVED_DX, across))
    dp = plus(dp, _paraxial(samples, at, fraction, tracer.MOVED_DP, across))
    out[Q1], out[P1] = _on_level(dx, dp, heading, force_x)

    # The KMAH index is odd where Q2 is negative. If the earlier sample's is not, the ray has just passed a caustic.
    kmah_before = value(samples, at, tracer.KMAH)
    if (kmah_before % 2 == 1) == (out[Q2] < 0):
        out[KMAH] = kmah_before
    else:
        out[KMAH] = value(samples, after, tracer.KMAH)


@kernel
def _land(
    medium: Medium, surface: Surface, limits: Limits, starts: Array, samples: Array, scratch: Array, out: Array
) -> None:
    """Fill a row of `out` for each row (x, z, angle) of `starts` whose ray rises through the surface."""
    for batch in range(0, len(starts), RAYS):
        for ray in range(RAYS):  # the last ray is repeated to fill a batch
            x, z, angle = starts[min(batch + ray, len(starts) - 1)]
            fields_x_t_p = x, 0.0, z, 0.0, math.sin(angle), 0.0, -math.cos(angle)
            for field, initial in enumerate(fields_x_t_p):
                samples[field * RAYS + ray] = initial
        counts = trace_rays(medium, limits, samples, zero_index(), len(samples) // STEP, scratch)
        for ray in range(min(RAYS, len(starts) - batch)):
            start = starts[batch + ray, 0], 0.0, starts[batch + ray, 1]
            height = _height(surface, samples, ray, start)
            steps = int(lane(counts, ray)) - 1 if height < 0 else 0  # a ray that starts above the surface never lands
            for at in range(ray, ray + steps * STEP, STEP):
                next_height = _height(surface, samples, at + STEP, start)
                if next_height >= 0:
                    fraction = height / (height - next_height)
                    _write_landing(medium, samples, ray, at, fraction, start, out[batch + ray])
                    break
                height = next_height


def land_rays(medium: Medium, surface: Surface, latest: float, points: Array, angles: Array) -> Array:
    """(rays, COLUMNS) for rays that leave `points` (rays, 2) of x and z at `angles` from straight up, towards +x."""
    steps = min(int(latest * medium.fastest / medium.step) + 4, MOST_STEPS)
    samples = np.empty(steps * STEP, np.float32)
    scratch = np.zeros(SCRATCH, np.float32)
    top = float(surface.depths.min())
    limits = (-FAR, -FAR, top), (FAR, FAR, FAR), float(latest)
    landings = np.zeros((len(angles), COLUMNS))
    _land(medium, surface, limits, np.column_stack([points, angles]), samples, scratch, landings)
    return landings
