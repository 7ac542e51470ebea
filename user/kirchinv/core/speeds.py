"""Whether a velocity that states no unit can be in the unit that it is taken to have."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from kirchinv.core import units
from kirchinv.core.axes import Axis
from kirchinv.core.errors import log, require
from kirchinv.core.velocity import Velocity

_SOUND = (10.0, 2e4)  # m/s: from shear waves in mud to pressure waves in diamond
_RADAR = (1e7, 3.1e8)  # m/s: from brine to a vacuum
# The depth between samples over the distance between traces. A unit that is wrong by a thousand leaves this range.
_USUAL_ASPECT = (2e-3, 20.0)
_POSSIBLE_ASPECT = (1e-5, 100.0)


def in_scale(velocity: Velocity, vertical: Axis, x: Axis, to_time: bool) -> Velocity:
    """The velocity for converting an image with the axes `vertical` and `x`, checked against the image's scale.

    A number that makes sense only per unit of the image's time, as 0.1 does for radar in nanoseconds, is taken so.
    """
    unit = units.length_unit(x.unit)
    if not unit:
        return velocity
    speed = float(np.median(velocity.values))
    stated = f"{speed:g} {unit}/s"
    if not to_time and not _fits(speed, vertical, x):
        per_second = 1 / units.time_factor(vertical.unit, "s")
        is_number = velocity.values.size == 1
        require(
            is_number and _is_physical(speed * per_second, unit) and _fits(speed * per_second, vertical, x),
            f"vel= is {stated}, which does not suit samples {vertical.d:g} {vertical.unit or 's'} and traces "
            f"{abs(x.d):g} {unit} apart; give it in {unit}/s, or state the units in the headers, as unit=m/ns unit1=ms",
        )
        log.warning(f"vel={speed:g} is taken to be in {unit}/{units.symbol(vertical.unit)}, the units of the input")
        return replace(velocity, values=velocity.values * per_second)
    remark_on_speed(speed, unit)
    return velocity


def remark_on_speed(speed: float, unit: str, time_unit: str = "") -> None:
    """Warn of a speed, in `unit` per second, that no wave has. Stop if it would do per `time_unit` of the data."""
    if not units.length_unit(unit) or _is_physical(speed, unit):
        return
    per_second = speed / units.time_factor(time_unit, "s")
    require(
        not _is_physical(per_second, unit),
        f"vel= should be in {unit}/s: {speed:g} {unit}/{time_unit} is {per_second:g}",
    )
    log.warning(f"vel= is {speed:g} {unit}/s, the speed of neither sound nor radar; check its unit")


def _is_physical(speed: float, unit: str) -> bool:
    metres_per_second = speed * units.length_factor(unit, "m")
    return any(low <= metres_per_second <= high for low, high in (_SOUND, _RADAR))


def _fits(speed: float, time: Axis, x: Axis) -> bool:
    """Whether the depths that `speed` gives are in proportion to the distance between traces."""
    if x.n == 1:
        return _is_physical(speed, x.unit) or units.time_factor(time.unit, "s") == 1
    aspect = speed * units.in_seconds(time).d / 2 / abs(x.d)
    low, high = _POSSIBLE_ASPECT if _is_physical(speed, x.unit) else _USUAL_ASPECT
    return low <= aspect <= high
