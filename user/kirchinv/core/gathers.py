"""What the axes of an image or of gathers are."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from kirchinv.core import domains
from kirchinv.core.axes import Axis, Grid
from kirchinv.core.errors import require

_PANELS = ("angle", "offset", "shot", "dip", "slowness", "trace", "azimuth")
# Along the last axis of what sfkiava writes to anisotropy=.
ANISOTROPY_PARTS = "Size", "Direction", "Bearing", "Size error", "Direction error", "Intercept", "Gradient"


def is_angle(axis: Axis) -> bool:
    """Whether it is the reflection angle: by its label, or by being in degrees and neither azimuth nor dip."""
    if axis.label.lower().startswith("angle"):
        return True
    return axis.unit.lower().startswith("deg") and not is_azimuth(axis) and axis.label != "Dip"


def is_azimuth(axis: Axis) -> bool:
    return axis.label.lower().startswith("azimuth")


def is_gather(axes: Sequence[Axis]) -> bool:
    """Whether axis 2 runs across the panels of a gather rather than along the line."""
    return len(axes) > 1 and axes[1].label.lower().startswith(_PANELS)


def is_anisotropy(axes: Sequence[Axis]) -> bool:
    """Whether the last axis holds all the ANISOTROPY_PARTS."""
    return len(axes) > 1 and axes[-1].label.startswith("Anisotropy") and axes[-1].n == len(ANISOTROPY_PARTS)


def lateral_axes(axes: Sequence[Axis]) -> tuple[int, Axis, Axis]:
    """How many axes of an image or of gathers come before x; and x and y. Axes after those count parts or terms."""
    before_x = 2 if is_gather(axes) else 1
    if before_x < len(axes) and is_azimuth(axes[before_x]):
        before_x += 1
    x, y = [*axes[before_x:], Axis(1), Axis(1)][:2]
    if y.label.startswith(("Intercept", "Partial stack", "Anisotropy")):
        y = Axis(1)
    return before_x, x, y


def model_grid(axes: Sequence[Axis], unit: str) -> tuple[Grid, Axis | None]:
    """The grid, in `unit`, and the angles of a model (z, [angle,] x, [y])."""
    angles = axes[1] if len(axes) > 1 and is_angle(axes[1]) else None
    spatial = [axes[0], *axes[2 if angles else 1 :], Axis(1), Axis(1)]
    require(all(axis.n == 1 for axis in spatial[3:]), "the model has too many axes: they should be z, [angle,] x, [y]")
    domains.require_depth(axes, "the model")
    unit = unit or domains.first_length_unit(axes)
    converted = [replace(axis, unit=unit or axis.unit) for axis in domains.in_length_unit(spatial[:3], unit)]
    return Grid(*converted), angles
