"""Gaussian smoothing of models."""

from collections.abc import Sequence
from dataclasses import replace

from kirchinv.core.axes import Array, Axis, Field
from kirchinv.core.machine import require_memory

_WIDEST = 4  # lengths of an axis: a wider window changes little more, and only takes longer
_BYTES_PER_SAMPLE = 32  # the model, its reciprocal, and the same two smoothed


def smoothed_values(values: Array, axes: Sequence[Axis], radius: float, slowness: bool = True) -> Array:
    """`values` on `axes`, smoothed by a Gaussian whose standard deviation is the length `radius`.

    With `slowness`, 1 / values is smoothed, because travel time is linear in it.
    """
    from scipy.ndimage import gaussian_filter

    widths = [min(radius / abs(axis.d), _WIDEST * axis.n) if axis.n > 1 else 0 for axis in axes[::-1]]
    if slowness:
        return 1 / gaussian_filter(1 / values, widths, mode="nearest")
    return gaussian_filter(values.astype(float), widths, mode="nearest")


def smoothed_model(model: Field, radius: float, slowness: bool) -> Field:
    require_memory(_BYTES_PER_SAMPLE * model.size, "smoothing the model")
    return replace(model, values=smoothed_values(model.values, model.axes, radius, slowness))
