"""What editing found, in words."""

from __future__ import annotations

import numpy as np

from kirchinv.acquisition.cells import labels
from kirchinv.acquisition.survey import Survey
from kirchinv.core.axes import Array
from kirchinv.processing.editing import BURSTS, DEAD, NOISY, REVERSED

_KINDS = {DEAD: "dead", NOISY: "noisy", REVERSED: "reversed", BURSTS: "with bursts or swell"}
_MOSTLY, _FEWEST = 0.6, 3  # of a channel's traces
_LISTED = 6


def report(survey: Survey, flags: Array, step: float, numbers: Array | None = None) -> list[str]:
    """A line for each kind of fault, which names whole channels, and then traces by their `numbers` from 0."""
    numbers, lines = np.arange(len(survey)) if numbers is None else numbers, []
    vectors, places = (survey.receivers - survey.sources)[:, :2], survey.receivers[:, :2]
    groups = (
        (
            labels(places - places[0], step / 4),
            lambda i: f"the receiver at x={places[i, 0]:.8g}" + f" y={places[i, 1]:.8g}" * bool(places[i, 1]),
        ),
        (labels(vectors - vectors[0], step), lambda i: f"the channel at offset {np.hypot(*vectors[i]):.6g}"),
    )
    for kind, word in _KINDS.items():
        rest, names = flags == kind, list[str]()
        for group, name in groups:
            found = np.bincount(group, rest)
            for own in np.flatnonzero((found >= _FEWEST) & (found > _MOSTLY * np.bincount(group))):
                names.append(name(np.argmax(group == own)))
                rest &= group != own
        names += [f"trace {number + 1}" for number in numbers[rest][: _LISTED + 1]]
        if names:
            lines.append(
                f"{(flags == kind).sum()} {word}: {', '.join(names[:_LISTED])}{', ...' * (len(names) > _LISTED)}"
            )
    return lines
