"""Names of units, and conversions between those that files state."""

import re

from kirchinv.core.axes import Axis
from kirchinv.core.errors import require

_METRES = {"m": 1.0, "km": 1e3, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "ft": 0.3048, "kft": 304.8, "in": 0.0254}
_SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "ps": 1e-12}
_PREFIXES = {
    "kilo": "k",
    "centi": "c",
    "milli": "m",
    "micro": "u",
    "nano": "n",
    "pico": "p",
    "\u00b5": "u",
    "\u03bc": "u",
}
_STEMS = {r"(meter|metre)s?$": "m", r"(feet|foot)$": "ft", r"inch(es)?$": "in", r"sec(ond)?s?$": "s"}


def symbol(name: str) -> str:
    """The usual symbol for a spelled-out unit: "Kilometres" gives "km"."""
    words = name.lower().split()
    text = words[0].strip("()[]") if words else ""
    for prefix, short in _PREFIXES.items():
        text = text.replace(prefix, short)
    for stem, short in _STEMS.items():
        text = re.sub(stem, short, text)
    return text


def length_unit(name: str) -> str:
    """The symbol if `name` is a known length, else ""."""
    return symbol(name) if symbol(name) in _METRES else ""


def is_time(name: str) -> bool:
    return symbol(name) in _SECONDS


def length_factor(source: str, target: str) -> float:
    """What multiplies lengths in `source` to give `target`; 1 unless both are known."""
    if length_unit(source) and length_unit(target):
        return _METRES[symbol(source)] / _METRES[symbol(target)]
    return 1.0


def time_factor(source: str, target: str) -> float:
    """What multiplies times in `source` to give `target`. A unit that is not known counts as seconds."""
    return _SECONDS.get(symbol(source), 1.0) / _SECONDS.get(symbol(target), 1.0)


def in_seconds(time: Axis, name: str = "the data") -> Axis:
    """A time axis in seconds. One without a known unit is left as it is."""
    require(not length_unit(time.unit), f"axis 1 of {name} is in {time.unit}, but it should be time")
    is_depth = time.label.lower().startswith("depth") and not is_time(time.unit)
    require(not is_depth, f"axis 1 of {name} is depth, but it should be time")
    require(time.d > 0, f"axis 1 of {name} should be time with a positive step, not d1={time.d:g}")
    return time.scaled(_SECONDS[symbol(time.unit)], "s") if is_time(time.unit) else time


def speed_unit(name: str) -> tuple[str, float]:
    """The length unit of a speed such as "mm/us", and the factor that makes it per second."""
    length, _, time = name.partition("/")
    if length_unit(length) and is_time(time):
        return symbol(length), 1 / _SECONDS[symbol(time)]
    return "", 1.0
