"""The unit of a velocity that is given as a number, beside data on a scale other than the seismic."""

from __future__ import annotations

from kirchinv.core import units
from kirchinv.core.errors import log

_SOUND = (10.0, 2e4)  # m/s: from shear waves in mud to pressure waves in diamond
_RADAR = (1e7, 3.1e8)  # m/s: from brine to a vacuum


def per_second(speed: float, length_unit: str, time_unit: str) -> float:
    """`speed` as it is, unless it makes sense only per `time_unit` of the data, as 0.1 does for radar in ns."""
    if not units.length_unit(length_unit) or _is_physical(speed, length_unit):
        return speed
    converted = speed / units.time_factor(time_unit, "s")
    if not _is_physical(converted, length_unit):
        return speed
    log.warning(f"vel={speed:g} is taken to be in {length_unit}/{units.symbol(time_unit)}, the units of the input")
    return converted


def _is_physical(speed: float, unit: str) -> bool:
    metres_per_second = speed * units.length_factor(unit, "m")
    return any(low <= metres_per_second <= high for low, high in (_SOUND, _RADAR))
