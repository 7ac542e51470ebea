"""Radon demultiple of all the gathers of a file, a batch at a time."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kirchinv.compute.threads import Progress
from kirchinv.core.axes import Array, TraceStore, require_finite
from kirchinv.jobs.scratch import Scratch, ScratchRows
from kirchinv.jobs.tasks import each_part
from kirchinv.processing.radon import LastTransform, RadonPlan
from kirchinv.processing.radon_midpoints import recorded_multiples

# The rows (gathers, traces) of some gathers, and the curve (traces,) that they share.
Batch = tuple[Array, Array]


@dataclass(frozen=True)
class Gathers:
    """`traces` and their `illumination` are (traces, samples). Those that `are_recorded` have not been migrated."""

    traces: TraceStore
    are_recorded: bool
    illumination: TraceStore | None = None


def subtract_multiples(
    gathers: Gathers, batches: Sequence[Batch], plan: RadonPlan, scratch: Scratch, result: Array | ScratchRows
) -> Array:
    """Put the batches' primaries in their rows of `result`. Returns the share of energy that each live trace keeps."""
    trace_counts = {len(curve) for _, curve in batches}
    batch_bytes = max(map(plan.batch_bytes, trace_counts))
    what = f"the Radon transform of {max(trace_counts)} traces"
    total = sum(rows.size for rows, _ in batches)
    task = functools.partial(_primaries, gathers, LastTransform(plan))
    shares = []
    with Progress("demultiple") as progress:
        for (rows, _), (primaries, energy_left) in each_part(task, batches, scratch, batch_bytes, what):
            result[rows.ravel()] = primaries
            shares.append(energy_left)
            progress.advance(rows.size / total)
    return np.concatenate(shares)


def _primaries(gathers: Gathers, transforms: LastTransform, batch: Batch) -> tuple[Array, Array]:
    """The batch's primaries (traces, samples), and the share of each live trace's energy that they hold."""
    rows, curve = batch
    data = gathers.traces[rows.ravel()].astype(np.float32, copy=False).reshape(*rows.shape, -1)
    transform = transforms.for_curve(curve)
    if gathers.are_recorded:
        multiples = recorded_multiples(transform, data)
    elif gathers.illumination is None:
        multiples = transform.multiples(data)
    else:
        illumination = gathers.illumination[rows.ravel()].reshape(data.shape)
        require_finite(illumination, "illum=")
        multiples = transform.multiples(data, illumination)
    primaries = data - multiples
    before = np.square(data, dtype=float).sum(axis=-1)
    after = np.square(primaries, dtype=float).sum(axis=-1)
    return primaries.reshape(rows.size, -1), after[before > 0] / before[before > 0]
