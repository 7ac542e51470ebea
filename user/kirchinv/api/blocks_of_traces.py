"""A result that is read from a store of traces as it is written."""

from __future__ import annotations

import numpy as np

from kirchinv.core.axes import Array, Axis, Blocks, TraceStore
from kirchinv.core.numerics import SAMPLES_IN_A_READ

_TRACES_AT_ONCE = 128  # so few that even long traces, and those they are made from, take little memory


def blocks_of_traces(
    traces: TraceStore,
    axes: tuple[Axis, ...],
    unit: str = "",
    keys: dict[str, str] | None = None,
    traces_at_once: int = _TRACES_AT_ONCE,
) -> Blocks:
    """`traces` is (traces, samples), with the traces counted over all axes after the first."""
    count = traces.shape[0]
    traces_at_once = max(1, min(traces_at_once, SAMPLES_IN_A_READ // traces.shape[1]))

    def piece(start: int) -> tuple[tuple[slice], Array]:
        stop = min(start + traces_at_once, count)
        return (slice(start, stop),), traces[np.arange(start, stop)]

    return Blocks(axes, map(piece, range(0, count, traces_at_once)), unit, keys or {}, by_trace=True)
