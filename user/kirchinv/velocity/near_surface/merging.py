"""Putting the near surface's velocity on top of a starting model."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.ndimage import gaussian_filter

from kirchinv.core.axes import Array, Grid
from kirchinv.core.errors import require
from kirchinv.core.numerics import NOT_ZERO
from kirchinv.core.velocity import Velocity

_SIDEWAYS = 4.0  # wavelengths: finer changes of the near surface are statics
_FADING = 2.0  # wavelengths over which the correction dies away below the near surface


def known_on(is_known: Velocity, grid: Grid) -> Array:
    """A mask of 1 and 0 on another grid. Points next to an unknown node are unknown, lest its stand-in leak in."""
    return is_known.on(grid) > 0.99


def with_shallow(start: Velocity, shallow: Velocity, is_known: Velocity, grid: Grid, wavelength: float) -> Velocity:
    """`start` on `grid`, changed to `shallow` where that `is_known` (1 or 0), and unchanged well below.

    `shallow` and the depth of its base are smoothed sideways. Below the base, the logarithm of the two velocities'
    ratio fades, so that the model has no step for rays to scatter from.
    """
    velocity = start.on(grid)
    known = known_on(is_known, grid)
    require(known.any(), "shallow= is NaN wherever the image is")
    has_values = known.any(axis=2, keepdims=True)
    widths = [_SIDEWAYS * wavelength / axis.d if axis.n > 1 else 0 for axis in (grid.y, grid.x)]
    share = gaussian_filter(has_values.astype(float), (*widths, 0), mode="nearest")

    def smoothed_sideways(values: Array) -> Array:
        total = gaussian_filter(np.where(has_values, values, 0.0), (*widths, 0), mode="nearest")
        return total / np.maximum(share, NOT_ZERO)

    levels = np.arange(grid.z.n)
    shallowest = known.argmax(axis=2)[..., None]
    deepest = grid.z.n - 1 - known[..., ::-1].argmax(axis=2)[..., None]
    extended = np.take_along_axis(shallow.on(grid), np.clip(levels, shallowest, deepest), 2)
    log_ratio = smoothed_sideways(np.log(extended)) - np.log(velocity)

    base = smoothed_sideways(deepest)
    log_ratio = np.take_along_axis(log_ratio, np.minimum(levels, np.round(base).astype(int)), 2)
    depth_below_base = np.maximum(levels - base, 0) * grid.z.d
    fading_down = np.exp(-((depth_below_base / (_FADING * wavelength)) ** 2))
    fading_sideways = np.minimum(2 * share, 1)  # the share is a half at the last column that has values
    values = (velocity * np.exp(log_ratio * fading_down * fading_sideways)).astype(np.float32)
    return replace(start, values=values, grid=grid, hangs_from_surface=False, is_picked=False)
