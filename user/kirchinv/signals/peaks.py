"""Peaks between samples."""

import numpy as np

from kirchinv.core.axes import Array

_LEAST_CURVATURE = 1e-12  # stands in for that of three values that form no peak


def parabola_peak(before: Array, middle: Array, after: Array) -> Array:
    """Where the parabola through three samples peaks: from -0.5 to 0.5 samples after the middle one."""
    curvature = np.maximum(2 * middle - before - after, _LEAST_CURVATURE)
    return np.clip(0.5 * (after - before) / curvature, -0.5, 0.5)


def three_samples(rows: Array, index: Array) -> tuple[Array, Array, Array]:
    """The samples before, at and after one `index` (n,) in each of the `rows` (n, samples)."""
    row_numbers = np.arange(len(rows))
    return rows[row_numbers, index - 1], rows[row_numbers, index], rows[row_numbers, index + 1]
