"""What a migrated image's header says of its amplitudes, and of the velocity that made it."""

from __future__ import annotations

from typing import TYPE_CHECKING

from kirchinv.api.call import Call
from kirchinv.core import notes, units

if TYPE_CHECKING:
    from kirchinv.problem.preparation import ImagingProblem


def cautions(call: Call) -> dict[str, str]:
    """The gain of the traces, and the doubts about them and about all else that was read."""
    found = notes.cautions(call.input.keys, *(source.keys for source in call.opened.values()))
    found.pop(notes.VIBROSEIS, None)  # it tells how traces must be processed
    found.pop(notes.GAINED, None)  # a gained image that only gave the dips does not count
    if call.input.keys.get(notes.GAINED) or call.given.get("structural"):
        found[notes.GAINED] = "y"
    return found


def unit_source(dim: float, length_unit: str) -> str:
    """The value of unit_source=. A point source's field falls as 1 / r, so its strength depends on the unit of r."""
    return "line" if dim == 2 else f"point {units.length_unit(length_unit)}".strip()


def of_depth_image(call: Call, problem: ImagingProblem) -> dict[str, str]:
    """The cautions; and calibration=1 if the traces have the very source that the true-amplitude weights assume."""
    entries = cautions(call)
    has_true_weights = call.given.get("output", "r") == "r" and call.given.get("weight") != "none"
    source = call.input.keys.get(notes.UNIT_SOURCE)
    has_unit_source = source == unit_source(problem.dim, problem.survey.unit)
    if has_true_weights and has_unit_source and notes.GAINED not in entries and not problem.options.ghost:
        entries[notes.CALIBRATION] = "1"
    return entries
