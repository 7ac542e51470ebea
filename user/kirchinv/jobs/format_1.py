"""The fingerprint of checkpoint format 1: a hash of a job's derived arrays, which only the same arithmetic repeats."""

from __future__ import annotations

import dataclasses
import hashlib
from typing import Any

import numpy as np

from kirchinv.core.axes import TraceStore

# Of the classes that have gained fields since, how many there were. New fields go last.
_FIELDS_THEN = {"Velocity": 4, "Medium": 6, "Search": 9, "Integrand": 17, "Geometry": 8, "Reading": 3, "WaveShots": 7}
_PHYSICS_SINCE = "anisotropic", "lossy", "free"  # a job with any of these matches no checkpoint of this format
_SAMPLES_AT_ONCE = 2**21


def digest(*things: Any, traces: TraceStore | None = None) -> str:
    """A hash of arrays, of dataclasses and tuples of them, of plain values, and of every sample of `traces`."""
    state = hashlib.sha256()

    def add(thing: Any) -> None:
        count = _FIELDS_THEN.get(type(thing).__name__)
        if any(getattr(thing, name, False) for name in _PHYSICS_SINCE):
            state.update(b"newer")
        if isinstance(thing, np.ndarray):
            state.update(f"{thing.dtype}{thing.shape}".encode() + thing.tobytes())
        elif dataclasses.is_dataclass(thing):
            add([getattr(thing, field.name) for field in dataclasses.fields(thing)[:count]])
        elif isinstance(thing, tuple | list):
            for item in thing[:count]:
                add(item)
        else:
            state.update(f"{thing};".encode())

    add(things)
    if traces is not None:
        step = max(1, _SAMPLES_AT_ONCE // traces.shape[1])
        for start in range(0, traces.shape[0], step):
            add(traces[np.arange(start, min(start + step, traces.shape[0]))])
    return state.hexdigest()
