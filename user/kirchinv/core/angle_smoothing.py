"""How far the gathers of an areal survey were smoothed over angle, as their header records it."""

from __future__ import annotations

import numpy as np

from kirchinv.core.axes import Array
from kirchinv.core.errors import InputError

KEY = "angle_nodes"  # pairs of a depth and the degrees between the nodes of angle there
RAMP_ARC = 2.0  # steps: the least length of the ramp between two sectors of azimuth, as summation/loop/coverage.py has
_WINDOW_VARIANCE = 0.5  # steps squared: a third from the nodes' spline, and a sixth from interpolating between them


def header_entry(depths: Array, steps: Array) -> dict[str, str]:
    return {KEY: ",".join(f"{depth:g},{step:.2f}" for depth, step in zip(depths, steps, strict=True))}


def node_steps(keys: dict[str, str], depths: Array) -> Array | None:
    """The degrees between the nodes at some depths, or None for gathers that were not smoothed."""
    if not keys.get(KEY):
        return None
    try:
        known_depths, steps = np.array(keys[KEY].split(","), float).reshape(-1, 2).T
    except ValueError:
        raise InputError(f"{KEY}= in the header of the gathers should hold pairs of a depth and an angle") from None
    return np.interp(depths, known_depths, steps)


def noise_correlation(positions: Array) -> Array:
    """(z, angle, angle): that of noise between samples at `positions` (z, angle), in steps between nodes."""
    first = positions[:, :, None]
    second = positions[:, None, :]

    def overlap(one: Array, other: Array) -> Array:
        """Of two Gaussian windows, each folded back at zero degrees."""
        spread = 4 * _WINDOW_VARIANCE
        return np.asarray(np.exp(-((one - other) ** 2) / spread) + np.exp(-((one + other) ** 2) / spread))

    return (overlap(first, second) / np.sqrt(overlap(first, first) * overlap(second, second))).astype(np.float32)
