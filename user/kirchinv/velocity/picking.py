"""Automatic picks on a scan."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter, gaussian_filter1d, maximum_filter1d

from kirchinv.core.axes import Array, Field
from kirchinv.core.errors import log, require
from kirchinv.signals.peaks import best_paths, parabola_peak
from kirchinv.signals.resampling import sample_at
from kirchinv.velocity.constraints import Constraints
from kirchinv.velocity.pick_limits import floor_times, slowness_limits, warn_of_multiples, with_floor

_EDGE_WARNING, _EDGE_ERROR = 0.05, 0.4  # shares of the confidence on the scan's first or last slowness
_PATH_SMOOTHING = 2.0  # midpoints, so that neighbours choose the same path
_EVENT_SAMPLES, _NEARBY_SAMPLES = 2.5, 31  # of a scan, which has about seven in a period: one lobe, and a few wavelets


@dataclass(frozen=True)
class Picks:
    """All are (time, midpoint). `confidence` runs from 0 to 1, and peaks on reflections."""

    slowness: Field
    confidence: Field
    image: Field | None


def pick(
    semblance: Field,
    images: Field | None = None,
    rect1: float | None = None,
    rect2: float | None = None,
    constraints: Constraints | None = None,
) -> Picks:
    """Follow the semblance (time, slowness, midpoint) along the best smooth path in time, and refine to its peaks.

    The picks are then averaged with their confidence over Gaussians of `rect1` seconds and `rect2` in length.
    """
    time, slowness, x = (semblance.axis(i) for i in (1, 2, 3))
    require(
        slowness.label.lower().startswith("slowness") and slowness.n >= 5,
        "the input should be the output of sfkiscan: time, slowness, midpoint",
    )
    cube = semblance.with_rank(3, "the semblance")
    semblance = Field(cube, (time, slowness, x), keys=semblance.keys)
    require(cube.max() > 0, "the semblance is zero everywhere")
    require(images is None or images.values.size == cube.size, "image= is not from the same scan as the semblance")
    allowed, keys = cube, {key: value for key, value in semblance.keys.items() if key != "label"}
    limits: tuple[Array, Array] = np.zeros(1), np.full(1, np.inf)
    if constraints:
        if constraints.water and not constraints.floor:
            times = floor_times(images.with_rank(3, "image=") if images else cube, time, slowness, constraints.water)
            constraints = with_floor(constraints, semblance, times)
        limits = slowness_limits(constraints, semblance)
        margin, values = abs(slowness.d), slowness.values[:, None]
        allowed = cube * ((values > limits[0][:, None] - margin) & (values < limits[1][:, None] + margin))
        require(allowed.any(), "no slowness of the scan lies within guide=, vlow=, vhigh= and water=; check their unit")
    path = best_paths(gaussian_filter1d(allowed**2, _PATH_SMOOTHING, axis=0, mode="nearest"))
    index, height = _nearest_peaks(allowed, path)
    confidence = np.maximum(height - cube.mean(axis=1), 0) ** 2  # what stacks at any slowness tells nothing
    if images:
        along = _along(images.with_rank(3, "image="), index)
        energy = gaussian_filter1d(along**2, _EVENT_SAMPLES, axis=1)
        # The traces were balanced, so what is still faint is mostly multiples and noise, however well it stacks.
        nearby = maximum_filter1d(energy, _NEARBY_SAMPLES, axis=1)
        loud = np.maximum(0.5 * np.percentile(nearby, 75, axis=1), 0.3 * nearby.max(axis=1))[:, None]
        confidence *= energy / (nearby + 1e-30) * np.minimum(nearby / (loud + 1e-30), 1) ** 2
    on_edge = (index < 0.5) | (index > slowness.n - 1.5)
    _judge_edges(confidence, index, slowness.n)
    confidence[on_edge] = 0
    widths = 0.5 if rect2 is None else rect2 / abs(x.d), 3.0 if rect1 is None else rect1 / time.d
    # Wider and wider averages, ever more faintly, carry the picks through the gaps between reflections.
    scales = [(1e-3**k, [max(w, 1.0 * bool(k)) * 4**k for w in widths]) for k in range(4)]
    total, weight = (
        sum(faint * gaussian_filter(a, size, mode="nearest") for faint, size in scales)
        for a in (confidence**2 * index, confidence**2)
    )
    index = np.where(weight > 0, total / np.maximum(weight, 1e-300), path)
    picks = np.clip(slowness.o + slowness.d * index, *limits)
    index = slowness.index(picks).clip(0, slowness.n - 1) if constraints else index
    warn_of_multiples(picks, confidence, semblance, constraints.water if constraints else None)
    return Picks(
        Field(picks, (time, x), slowness.unit, keys | {"label": "Slowness"}),
        Field(confidence, (time, x), keys=keys | {"label": "Confidence"}),
        images and Field(_along(images.with_rank(3, "image="), index), (time, x), keys=keys),
    )


def _along(cube: Array, index: Array) -> Array:
    return sample_at(np.ascontiguousarray(cube.transpose(0, 2, 1)), index[..., None])[..., 0]


def _nearest_peaks(cube: Array, path: Array) -> tuple[Array, Array]:
    last = cube.shape[1] - 1
    near = np.clip(path[:, None] + np.arange(-2, 3)[:, None], 0, last)
    peak = np.take_along_axis(near, np.take_along_axis(cube, near, 1).argmax(axis=1)[:, None], 1)
    a, b, c = (
        np.log(np.take_along_axis(cube, np.clip(peak + k, 0, last), 1)[:, 0].astype(float) + 1e-9) for k in (-1, 0, 1)
    )
    return peak[:, 0] + parabola_peak(a, b, c) * (peak[:, 0] % last > 0), np.exp(b)


def _judge_edges(confidence: Array, index: Array, count: int) -> None:
    for edge, remedy in (
        (index < 0.5, "fastest velocity; raise vmax="),
        (index > count - 1.5, "slowest velocity; lower vmin="),
    ):
        share = confidence[edge].sum() / confidence.sum()
        message = f"{100 * share:.0f} % of the picks lie on the scan's {remedy} in sfkiscan"
        require(share < _EDGE_ERROR, message)
        if share > _EDGE_WARNING:
            log.warning(message)
