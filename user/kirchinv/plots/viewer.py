"""The viewer's page: viewer.html, with the gathers in it."""

from __future__ import annotations

import base64
import json
import math
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np

from kirchinv.core import units
from kirchinv.core.axes import Array, Axis, Grid, TraceStore, require_finite, shape_of
from kirchinv.core.errors import log, require
from kirchinv.core.gathers import is_angle, lateral_axes
from kirchinv.core.placement import Placement
from kirchinv.core.velocity import Velocity
from kirchinv.interpretation.ava import fully_lit
from kirchinv.interpretation.vertical_time import VerticalTime
from kirchinv.parameters.figures import Viewer

_WORTH_KEEPING = 800, 12, 120, 4  # depths, angles, x and y: the axis that most exceeds its count is decimated first
_BYTES_PER_LETTER = 6  # of the title, at most, once JSON has escaped it
_OTHER_BYTES = 4000  # of the axes, the note and the names in the JSON
_LARGEST_SAMPLE = 32767  # of 16 bits with a sign
_LARGEST_LEVEL = 65535  # of 16 bits without one
_BYTES_PER_SAMPLE = 2 * 4 / 3  # 16 bits, in base 64
_TEMPLATE = Path(__file__).with_suffix(".html")


def page(
    axes: Sequence[Axis],
    traces: TraceStore,
    light: TraceStore | None,
    velocity: Velocity | None,
    entries: dict[str, str],
    keys: Viewer,
) -> str:
    """The HTML of the viewer, with the angle gathers decimated to fit `keys.size` megabytes.

    `traces` are on `axes` (z, angle, [azimuth,] x, [y]), `light` is their illumination, and `entries` is their header.
    """
    require(len(axes) > 1 and is_angle(axes[1]), "axis 2 of the input should be Angle, as sfkiangle writes it")
    z, angles = axes[:2]
    axes_before_x, x, y = lateral_axes(axes)
    sectors = math.prod(axis.n for axis in axes[2:axes_before_x])
    require(
        z.n > 1 and traces.shape[0] == angles.n * sectors * x.n * y.n,
        "the input should be depth, angle, [azimuth,] x, [y]",
    )
    template = _TEMPLATE.read_text()
    room = 1e6 * keys.size - len(template) - _BYTES_PER_LETTER * len(keys.title) - _OTHER_BYTES
    full_axes = z, angles, x, y
    strides = _decimation(full_axes, room)
    samples, scales = _quantized_gathers(traces, light, full_axes, sectors, strides)

    notes = []
    decimation = _decimation_text(full_axes, strides)
    if decimation:
        log.info(f"decimated to fit {keys.size:g} MB: {decimation}")
        notes.append(f"Decimated to fit {keys.size:g} MB: {decimation}.")
    if sectors > 1:
        notes.append("Azimuths are averaged.")
    kept_axes = _decimated(full_axes, strides)
    kept_z, _, kept_x, kept_y = kept_axes
    content = {
        "title": keys.title,
        "note": " ".join(notes),
        "axes": [asdict(axis) for axis in kept_axes],
        "samples": _base64(samples),
        "scales": _base64(scales),
        "velocity": _velocity(velocity, Grid(kept_z, kept_x, kept_y), entries) if velocity else None,
    }
    # With "<" escaped, no title can end the script that holds it.
    return template.replace("CONTENT", json.dumps(content, default=float).replace("<", "\\u003c"))


def _quantized_gathers(
    traces: TraceStore, light: TraceStore | None, axes: Sequence[Axis], sectors: int, strides: list[int]
) -> tuple[Array, Array]:
    """The decimated gathers as 16-bit integers (y, x, angle, z), and the scale (y, x) of each gather.

    `axes` and `strides` are those of z, angle, x and y. The azimuth `sectors` are averaged.
    """
    _, angles, x, _ = axes
    z_stride, angle_stride, x_stride, y_stride = strides
    traces_per_gather = sectors * angles.n

    def read_decimated(store: TraceStore, rows: Array) -> Array:
        gather = store[rows].reshape(sectors, angles.n, -1).mean(axis=0)[::angle_stride]
        if z_stride == 1:
            return gather
        from scipy.signal import resample_poly  # slow to import

        return resample_poly(gather, 1, z_stride, axis=1)

    samples = np.zeros(shape_of(_decimated(axes, strides)), "<i2")
    scales = np.zeros(samples.shape[:2], "<f4")
    for iy, ix in np.ndindex(scales.shape):
        gather_number = iy * y_stride * x.n + ix * x_stride
        rows = gather_number * traces_per_gather + np.arange(traces_per_gather)
        gather = read_decimated(traces, rows)
        require_finite(gather, "the input")
        if light is not None:
            gather = fully_lit(gather, read_decimated(light, rows))
        scales[iy, ix] = np.abs(gather).max() / _LARGEST_SAMPLE
        samples[iy, ix] = np.round(gather / (scales[iy, ix] or 1))
    require(scales.any(), "the gathers are zero everywhere")
    return samples, scales


def _decimation(axes: Sequence[Axis], room: float) -> list[int]:
    """The strides along z, angle, x and y with which the data fit in `room` bytes."""
    strides = [1, 1, 1, 1]
    while True:
        counts = [axis.n for axis in _decimated(axes, strides)]
        nz, angles, nx, ny = counts
        # Each position has a gather, a trace of velocity, and a scale that takes two samples.
        if _BYTES_PER_SAMPLE * (nz * (angles + 1) + 2) * nx * ny <= room:
            return strides
        excess = [count / worth if count > 2 else 0 for count, worth in zip(counts, _WORTH_KEEPING, strict=True)]
        strides[int(np.argmax(excess))] += 1


def _decimated(axes: Sequence[Axis], strides: list[int]) -> list[Axis]:
    return [
        replace(axis, n=math.ceil(axis.n / stride), d=axis.d * stride)
        for axis, stride in zip(axes, strides, strict=True)
    ]


def _decimation_text(axes: Sequence[Axis], strides: list[int]) -> str:
    """Such as "1 in 2 along depth, 1 in 3 along distance"; empty if nothing is decimated."""
    phrases = []
    for axis, stride, default_name in zip(axes, strides, ("depth", "angle", "x", "y"), strict=True):
        if stride > 1:
            phrases.append(f"1 in {stride} along {axis.label.lower() or default_name}")
    return ", ".join(phrases)


def _velocity(velocity: Velocity, grid: Grid, entries: dict[str, str]) -> dict[str, object]:
    """The velocity on the gathers' grid, in depth or in time, as 16-bit levels from its lowest value to its highest."""
    velocity = velocity.in_unit(grid.x.unit)
    placement = Placement.of_keys(entries)
    if placement and velocity.placement:
        velocity = velocity.placed(placement, grid.y.n > 1)
    surface = float(entries.get("zsurface", 0))
    velocity = velocity.below(surface)
    if units.is_time(grid.z.unit):
        time = units.in_seconds(grid.z)
        depths = VerticalTime(velocity, surface).converted(time, time.values, False, grid.x, grid.y)
        y, x, _ = np.meshgrid(grid.y.values, grid.x.values, time.values, indexing="ij")
        values = velocity.at(np.column_stack([x.ravel(), y.ravel(), depths.ravel()]))
    else:
        values = velocity.on(grid)
    low = float(values.min())
    high = float(values.max())
    levels = np.round(_LARGEST_LEVEL * (values - low) / (high - low or 1)).astype("<u2")
    unit = f"{velocity.unit}/s" if velocity.unit else ""
    return {"low": low, "high": high, "unit": unit, "levels": _base64(levels)}


def _base64(values: Array) -> str:
    return base64.b64encode(values.tobytes()).decode()
