"""What editing found, in words."""

from __future__ import annotations

import numpy as np

from kirchinv.acquisition.cells import bin_numbers
from kirchinv.acquisition.survey import Survey
from kirchinv.core.axes import Array
from kirchinv.processing.editing import BURSTS, DEAD, NOISY, REVERSED

_KINDS = {DEAD: "dead", NOISY: "noisy", REVERSED: "reversed", BURSTS: "with bursts or swell"}
_MOSTLY = 0.6  # a receiver or channel is named as a whole if more than this share of its traces have the fault,
_FEWEST = 3  # and at least this many
_LISTED = 6  # names in a line


def report(survey: Survey, flags: Array, step: float, numbers: Array | None = None) -> list[str]:
    """A line for each kind of fault, which names whole channels, and then traces by their `numbers` from 0."""
    if numbers is None:
        numbers = np.arange(len(survey))
    places = survey.receivers[:, :2]
    offset_vectors = places - survey.sources[:, :2]
    receivers = bin_numbers(places - places[0], step / 4)
    channels = bin_numbers(offset_vectors - offset_vectors[0], step)
    lines = []
    for kind, word in _KINDS.items():
        unnamed = flags == kind
        names = []
        for groups, vectors, name_of in (receivers, places, _receiver_name), (channels, offset_vectors, _channel_name):
            counts = np.bincount(groups, unnamed)
            for group in np.flatnonzero((counts >= _FEWEST) & (counts > _MOSTLY * np.bincount(groups))):
                names.append(name_of(vectors[np.argmax(groups == group)]))
                unnamed &= groups != group
        names += [f"trace {number + 1}" for number in numbers[unnamed][: _LISTED + 1]]
        if len(names) > _LISTED:
            names[_LISTED:] = ["..."]
        if names:
            lines.append(f"{np.count_nonzero(flags == kind)} {word}: {', '.join(names)}")
    return lines


def _receiver_name(place: Array) -> str:
    x, y = place
    return f"the receiver at x={x:.8g} y={y:.8g}" if y else f"the receiver at x={x:.8g}"


def _channel_name(offset_vector: Array) -> str:
    return f"the channel at offset {np.hypot(*offset_vector):.6g}"
