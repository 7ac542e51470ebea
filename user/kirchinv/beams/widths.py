"""Widths along single rays: Fresnel zones, and the outlines of Gaussian beams."""

import numpy as np

from kirchinv.core.axes import Array, Axis, Grid
from kirchinv.core.velocity import Velocity
from kirchinv.rays import tracer
from kirchinv.rays.fan import MOST_STEPS
from kirchinv.rays.medium import Medium
from kirchinv.rays.paths import trace_paths

_NODES = 48  # along each axis: the radii vary slowly


def _propagator(samples: Array, start: Array) -> tuple[Array, Array]:
    """Q1 and Q2 in the x-z plane for samples (..., fields) of rays whose first samples are `start`."""
    first, last = (s[..., tracer.P : tracer.P + 3] for s in (start, samples))
    across_first, across_last = (
        np.cross((0, 1, 0), p) / np.linalg.norm(p, axis=-1, keepdims=True) for p in (first, last)
    )
    solutions = samples[..., tracer.DX : tracer.DP].reshape(*samples.shape[:-1], 2, 3, 3)
    faster = (
        first * ((start[..., tracer.FORCE : tracer.FORCE + 3] * across_first).sum(-1) / (first**2).sum(-1))[..., None]
    )

    def moved(kind: int, change: Array) -> Array:
        return np.einsum("...i,...ij,...j->...", change, solutions[..., kind, :, :], across_last)

    return moved(1, across_first) + moved(0, faster), moved(0, across_first)


def fresnel_radii(medium: Medium, grid: Grid, surface: float) -> Array:
    """r_F = 1/sqrt(f H_P) on (y, x, z) for flat reflectors at zero offset, with
    H_P = 2 cos^2(b) / |Q1 Q2|; in a Frame."""
    coarse = Grid(
        *(Axis(min(a.n, _NODES), min(a.o, a.last), abs(a.last - a.o) / max(min(a.n, _NODES) - 1, 1) or 1) for a in grid)
    )
    radii = np.zeros(coarse.shape)
    steps = min(int(3 * abs(coarse.z.last - surface) / medium.step) + 4, MOST_STEPS)
    for iy, ix in np.ndindex(coarse.shape[:2]):
        origins = np.column_stack(np.broadcast_arrays(coarse.x.values[ix], coarse.y.values[iy], coarse.z.values))
        paths = trace_paths(medium, origins, np.array([0.0, 0, -1]), steps, surface, fields=tracer.DP)
        step, landed = paths.crossing(surface - paths.positions[..., 2])
        end = paths.at(step)
        q1, q2 = _propagator(end, paths.samples[:, 0])
        cosine = end[:, tracer.P + 2] / np.linalg.norm(end[:, tracer.P : tracer.P + 3], axis=1)
        radii[iy, ix] = landed * np.abs(q1 * q2) / (2 * np.maximum(cosine**2, 0.01))
    return np.sqrt(Velocity(radii, coarse).on(grid)).astype(np.float32)


def beam_outlines(medium: Medium, starts: Array, degrees: Array, width: float, latest: float) -> Array:
    """Beams that leave `starts` (n, 3) at `degrees` from down; as (n, 3, steps, 2): x and z of both flanks and the ray.

    A beam's standard deviation at the dominant frequency is |Q1 w + i Q2 / (omega w)|. Units are a Frame's.
    """
    angle = np.radians(degrees)
    steps = min(int(latest * medium.fastest / medium.step) + 2, MOST_STEPS)
    paths = trace_paths(
        medium,
        starts,
        np.stack([np.sin(angle), 0 * angle, np.cos(angle)], axis=1),
        steps,
        latest=latest,
        fields=tracer.DP,
    )
    last = np.minimum(np.arange(paths.samples.shape[1]), paths.counts[:, None] - 1)
    samples = np.take_along_axis(paths.samples, last[..., None], axis=1)
    q1, q2 = _propagator(samples, np.broadcast_to(samples[:, :1], samples.shape))
    p = samples[..., [tracer.P, tracer.P + 2]]
    side = (
        p[..., ::-1]
        * (1, -1)
        / np.linalg.norm(p, axis=-1, keepdims=True)
        * np.hypot(q1 * width, q2 / (2 * np.pi * width))[..., None]
    )
    return samples[:, None, :, [tracer.X, tracer.X + 2]] + np.array([-1, 0, 1])[:, None, None] * side[:, None]
