"""Averaging AVA curves over neighbouring gathers, along a horizon."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.ndimage import gaussian_filter

from kirchinv.core.axes import Field
from kirchinv.core.gathers import is_azimuth
from kirchinv.core.numerics import NOT_ZERO


def mixed_curves(curves: Field, width: float) -> Field:
    """R (angle, [azimuth,] x, [y,] [horizon]) under a Gaussian window of standard deviation `width` in x and y.

    Zeros mark what is not covered. They stay, and do not count in the mean.
    """
    widths = []
    for axis in curves.axes[:0:-1]:
        is_lateral = not is_azimuth(axis) and axis.label != "Horizon"
        widths.append(min(width / abs(axis.d), axis.n) if is_lateral else 0.0)
    widths.append(0.0)
    is_covered = curves.values != 0
    total = gaussian_filter(curves.values, widths, mode="constant")
    share = gaussian_filter(is_covered.astype(np.float32), widths, mode="constant")
    return replace(curves, values=np.where(is_covered, total / (share + NOT_ZERO), 0))
