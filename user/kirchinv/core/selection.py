"""Finding a Field's axes by name, and their samples by coordinate."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from kirchinv.core.errors import InputError, require

_ALIASES = {"z": ("depth",), "t": ("time",), "x": ("distance", "midpoint"), "y": ("crossline",)}


def axis_number(labels: Sequence[str], name: str) -> int:
    """From 0. A name is a label in any case, with _ for its spaces; z, t, x or y; or axis1, axis2 and so on."""
    plain = [label.lower().replace(" ", "_") for label in labels]
    for number, label in enumerate(plain):
        if name.lower() in (label, f"axis{number + 1}"):
            return number
    for number, label in enumerate(plain):
        if label in _ALIASES.get(name.lower(), ()):
            return number
    raise InputError(
        f"no axis is named {name}; there are {', '.join(own or f'axis{i}' for i, own in enumerate(plain, 1))}"
    )


def nearest_sample(positions: Any, step: float, wanted: float, name: str) -> int:
    nearest = int(np.abs(positions - wanted).argmin())
    require(
        abs(positions[nearest] - wanted) <= 0.5001 * abs(step),
        f"{name}={wanted:g} is outside the axis: {name} runs from {positions[0]:g} to {positions[-1]:g}",
    )
    return nearest


def index_of(positions: Any, step: float, wanted: Any, name: str) -> int | slice:
    """The nearest sample to a position, or those within a range: a slice or a pair, whose ends both count."""
    where = f"{name} runs from {positions[0]:g} to {positions[-1]:g}"
    if not isinstance(wanted, slice | tuple):
        return nearest_sample(positions, step, wanted, name)
    low, high, every = (wanted.start, wanted.stop, wanted.step) if isinstance(wanted, slice) else (*wanted, None)
    low, high, slack = -np.inf if low is None else low, np.inf if high is None else high, 1e-6 * abs(step)
    inside = np.flatnonzero((positions >= min(low, high) - slack) & (positions <= max(low, high) + slack))
    require(len(inside), f"no sample lies from {low:g} to {high:g}: {where}")
    return slice(int(inside[0]), int(inside[-1]) + 1, max(1, round(abs(every / step))) if every else 1)
