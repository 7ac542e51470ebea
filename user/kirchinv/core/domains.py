"""Whether an axis is time, depth or a position along the surface, and axes in one unit of length."""

from __future__ import annotations

import re
from collections.abc import Sequence

from kirchinv.core import units
from kirchinv.core.axes import Axis
from kirchinv.core.errors import require

# The labels of each kind of axis, in lower case, by how they begin.
_TIME = re.compile(r"time|twt|two.?way|tau\b|t0?\b")
_DEPTH = re.compile(r"depth|tvd|z\b")
_LATERAL = re.compile(r"distance|lateral|position|midpoint|east|north|(in|i|cross|x)-?line|cdp|cmp|trace|[xy]\b")


def is_lateral(axis: Axis) -> bool:
    """Whether its label says that it runs along the surface."""
    return bool(_LATERAL.match(axis.label.lower()))


def domain_of(axis: Axis) -> str:
    """Either "time" or "depth", by the unit or else by the label; "" if it is neither, or does not say."""
    if units.is_time(axis.unit):
        return "time"
    if is_lateral(axis):
        return ""
    if units.length_unit(axis.unit):
        return "depth"
    return _labelled_domain(axis)


def _labelled_domain(axis: Axis) -> str:
    if _TIME.match(axis.label.lower()):
        return "time"
    return "depth" if _DEPTH.match(axis.label.lower()) else ""


def is_named_vertical(axis: Axis) -> bool:
    """Whether its label or unit says time or depth. A unit of length does not, since x has one too."""
    return bool(_labelled_domain(axis)) or units.is_time(axis.unit)


def is_transposed(axes: Sequence[Axis]) -> bool:
    """Whether time or depth lies on a later axis, and not on axis 1."""
    return not is_named_vertical(axes[0]) and any(axis.n > 1 and is_named_vertical(axis) for axis in axes[1:])


def require_vertical(axes: Sequence[Axis], name: str) -> None:
    """Stop unless axis 1 can be time or depth."""
    first = axes[0]
    require(not is_transposed(axes), f"{name} is transposed: its time or depth should be axis 1")
    require(not is_lateral(first), f"axis 1 of {name} is {first.label}, but should be time or depth")


def require_depth(axes: Sequence[Axis], name: str) -> None:
    """Stop unless axis 1 can be depth."""
    require_vertical(axes, name)
    require(
        domain_of(axes[0]) != "time",
        f"axis 1 of {name} is time, but should be depth; convert it with sfkiconvert, or if it is a SEG-Y file in "
        "depth, read it with domain=depth",
    )


def first_length_unit(axes: Sequence[Axis]) -> str:
    """The first unit of length that an axis states, or "". Axes that state none are taken to be in it."""
    return next((units.length_unit(axis.unit) for axis in axes if units.length_unit(axis.unit)), "")


def in_length_unit(axes: Sequence[Axis], unit: str) -> tuple[Axis, ...]:
    """The axes, with those that are in another unit of length converted to `unit`."""
    converted = []
    for axis in axes:
        factor = units.length_factor(axis.unit, unit)
        converted.append(axis if factor == 1 else axis.scaled(factor, unit))
    return tuple(converted)
