"""Stacks of gathers."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from kirchinv.core import notes
from kirchinv.core.axes import Array, Axis, Field
from kirchinv.core.errors import require
from kirchinv.core.gathers import is_azimuth
from kirchinv.core.numerics import SINGLE_ROUNDING
from kirchinv.signals.spectra import rising

_LEAST_LIGHT = 0.25  # of a fully lit stack: what is lit less is not raised to full strength
_ENOUGH_PANELS = 4  # so many lit panels are raised to full strength, however many others are dark
_MUTE_TAPER = 2  # panels


def stack(
    gathers: Field,
    limits: Sequence[float] = (),
    mute: Sequence[float] = (),
    illumination: Field | None = None,
    total: bool | None = None,
    keep_azimuth: bool = False,
) -> Field:
    """The mean over axis 2 of gathers (z, panel, [azimuth,] x, [y]), and over azimuth unless it is kept.

    `limits` are pairs of least and greatest panel coordinates; several pairs give a last axis of partial stacks.
    `mute` holds pairs of a depth and the greatest magnitude of the coordinate there. With `illumination`, the mean is
    over what the survey covers. `total` asks for the sum, which is the default for dip gathers and single fold.
    """
    z = gathers.axis(1)
    panel = gathers.axis(2)
    require(len(gathers.axes) > 1, "the input has one axis, so there is nothing to stack")
    require(panel.label != "Distance", "axis 2 of the input is Distance: it is an image already, not gathers")
    require(len(limits) % 2 == 0 and len(mute) % 2 == 0, "range= and mute= take pairs of numbers")
    require(
        illumination is None or illumination.values.shape == gathers.values.shape,
        "illum= is not on the axes of the gathers",
    )
    sum_is_r = panel.label == "Dip" or "single_fold" in gathers.keys
    if total is None:
        total = sum_is_r
    dimensions: tuple[int, ...]
    if is_azimuth(gathers.axis(3)) and not keep_azimuth:
        dimensions = (-3, -2)
        azimuth_count = gathers.axis(3).n
        axes = (z, *gathers.axes[3:])
    else:
        dimensions = (-2,)
        azimuth_count = 1
        axes = (z, *gathers.axes[2:])

    mute_weights = _mute_weights(z, panel, mute)
    stacks = []
    for low, high in np.reshape(limits or (-np.inf, np.inf), (-1, 2)):
        weights = mute_weights * _panels_between(panel, low, high)[:, None]
        sums = (gathers.values * weights).sum(axis=dimensions)
        if total:
            stacks.append(sums / np.float32(azimuth_count))
            continue
        fold = np.maximum(weights.sum(axis=0), 1) * azimuth_count
        if illumination:
            lit_fold = (illumination.values * weights).sum(axis=dimensions)
            fold = np.maximum(lit_fold, np.minimum(_LEAST_LIGHT * fold, _ENOUGH_PANELS))
        stacks.append(sums / fold)

    if len(stacks) > 1:
        axes = (*axes, Axis(len(stacks), 1, 1, "Partial stack"))
    header = {key: value for key, value in gathers.keys.items() if key != "single_fold"}
    if total != sum_is_r:
        header = notes.without_claims(header)
    return Field(np.array(stacks, np.float32), axes, gathers.unit, header)


def _mute_weights(z: Axis, panel: Axis, mute: Sequence[float]) -> Array:
    """(panels, z): 1 inside the outer mute, and tapering to 0 beyond it."""
    weights = np.ones((panel.n, z.n), np.float32)
    if mute:
        depths, widest = mute[::2], mute[1::2]
        require((np.diff(depths) > 0).all(), "the depths of mute= must increase")
        edge = np.interp(z.values, depths, widest)
        weights *= 1 - rising(np.abs(panel.values)[:, None], edge, edge + _MUTE_TAPER * abs(panel.d))
    return weights


def _panels_between(panel: Axis, low: float, high: float) -> Array:
    """Whether each panel's coordinate lies from `low` to `high`."""
    rounding = SINGLE_ROUNDING * abs(panel.d)
    is_inside = (panel.values >= low - rounding) & (panel.values <= high + rounding)
    require(is_inside.any(), f"range={low:g},{high:g} holds no panel: axis 2 runs from {panel.o:g} to {panel.last:g}")
    return is_inside
