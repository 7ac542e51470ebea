"""Single rays, for what needs their paths: tomography, the sum over dip, and drawings."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kirchinv.compute.jit import kernel
from kirchinv.compute.simd import store, zero_index
from kirchinv.compute.vector_math import Triple
from kirchinv.core.axes import Array
from kirchinv.rays import tracer
from kirchinv.rays.medium import Medium
from kirchinv.rays.shooting import SCRATCH, trace_rays
from kirchinv.rays.tracer import RAYS

_FAR = 1e30


@kernel
def _trace_batches(
    medium: Medium, limits: tuple[Triple, Triple, float], samples: Array, counts: Array, scratch: Array
) -> None:
    for batch in range(len(samples)):
        store(
            counts,
            batch * RAYS,
            trace_rays(medium, limits, samples[batch], zero_index(), samples.shape[1] // tracer.STEP, scratch),
        )


@dataclass(frozen=True)
class Paths:
    """`samples` (rays, steps, fields), of which the first `counts` are filled."""

    samples: Array
    counts: Array

    @property
    def positions(self) -> Array:
        return self.samples[..., tracer.X : tracer.X + 3]

    def crossing(self, height: Array) -> tuple[Array, Array]:
        """The fractional step at which `height` (rays, steps), above some surface, first reaches zero,
        and whether it does."""
        above = (height >= 0) & (np.arange(height.shape[1]) < self.counts[:, None])
        after = above.argmax(axis=1)
        ray, found = np.arange(len(after)), above.any(axis=1) & (after > 0)
        before, beyond = height[ray, np.maximum(after - 1, 0)], height[ray, after]
        return np.where(found, after - beyond / np.where(found, beyond - before, 1), 0), found

    def at(self, step: Array) -> Array:
        """The samples (rays, fields) at fractional steps."""
        ray, first = np.arange(len(step)), np.minimum(step.astype(int), self.samples.shape[1] - 2)
        a, b = self.samples[ray, first], self.samples[ray, first + 1]
        return a + (step - first)[:, None] * (b - a)


def trace_paths(
    medium: Medium,
    origins: Array,
    directions: Array,
    steps: int,
    top: float = -_FAR,
    latest: float = _FAR,
    fields: int = tracer.KINEMATIC_FIELDS,
) -> Paths:
    """Rays from `origins` (n, 3) along unit `directions`, until they rise above depth `top` or pass the time `latest`.

    The first `fields` fields of the tracer are kept, with positions made absolute.
    """
    origins, directions = np.broadcast_arrays(origins, directions)
    count = len(origins)
    samples = np.zeros((-(-count // RAYS), max(steps, 2), tracer.FIELDS, RAYS), np.float32)
    for field, start in (tracer.X, origins), (tracer.P, directions):
        samples[:, 0, field : field + 3] = (
            np.pad(start, [(0, -count % RAYS), (0, 0)], "edge").reshape(-1, RAYS, 3).transpose(0, 2, 1)
        )
    counts = np.zeros(len(samples) * RAYS, np.float32)
    limits = (-_FAR, -_FAR, float(top)), (_FAR, _FAR, _FAR), float(latest)
    _trace_batches(medium, limits, samples.reshape(len(samples), -1), counts, np.zeros(SCRATCH, np.float32))
    longest = max(2, int(counts.max()))
    rays = samples[:, :longest, :fields].transpose(0, 3, 1, 2).reshape(-1, longest, fields)[:count]
    rays[..., tracer.X : tracer.X + 3] += origins[:, None].astype(np.float32)
    return Paths(rays, counts[:count].astype(int))
