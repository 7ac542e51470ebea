"""Gaussian smoothing of models."""

from collections.abc import Sequence
from dataclasses import replace

from kirchinv.core.axes import Array, Axis, Field


def smoothed_values(values: Array, axes: Sequence[Axis], radius: float, slowness: bool = True) -> Array:
    """`radius` is the standard deviation in length. With `slowness`, 1/values is smoothed: travel time
    is linear in it."""
    from scipy.ndimage import gaussian_filter

    widths = [min(radius / abs(axis.d), 4 * axis.n) if axis.n > 1 else 0 for axis in axes[::-1]]
    result = gaussian_filter(1 / values if slowness else values.astype(float), widths, mode="nearest")
    return 1 / result if slowness else result


def smoothed_model(model: Field, radius: float, slowness: bool) -> Field:
    return replace(model, values=smoothed_values(model.values, model.axes, radius, slowness))
