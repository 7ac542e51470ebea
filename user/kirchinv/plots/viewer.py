"""The viewer's page: viewer.html and its scripts, with the gathers in it.

The page holds up to three layers: the gathers, their stack and the velocity. Each has every so many of the file's
depths and positions. Nothing is filtered or interpolated, and no angle or sector is left out, so that a number read
in the page is the file's own.
"""

from __future__ import annotations

import base64
import json
import math
from collections.abc import Iterator, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from kirchinv.acquisition.image_frame import ImageFrame
from kirchinv.compute.progress import Progress
from kirchinv.core import domains, notes, units
from kirchinv.core.axes import Array, Axis, Grid, require_finite
from kirchinv.core.errors import log, require
from kirchinv.core.gathers import is_angle, lateral_axes
from kirchinv.core.velocity import Velocity
from kirchinv.interpretation.ava import fully_lit
from kirchinv.interpretation.vertical_time import VerticalTime
from kirchinv.parameters.figures import Viewer
from kirchinv.plots.stored import Stored, live_mean

_BYTES_PER_LETTER = 6  # of the title, at most, once JSON has escaped it
_OTHER_BYTES = 4000  # of the axes, the note and the names in the JSON
_BASE_64 = 4 / 3  # letters for each byte
_STACK_SHARE = 0.5  # of the page, at most
_VELOCITY_SHARE = 0.08
_DEPTH_WORTH = 3  # a picture keeps so many times as many samples in depth as along x or y
_FEWEST_GATHERS = 4  # depths are left out of the gathers only if not even so many fit
_LARGEST_HALF = 2.0**15  # a gather's largest sample as a float16, which keeps 3 digits of those 10^8 times weaker
_LARGEST_BYTE = 127  # with a sign
_LARGEST_LEVEL = 65535  # of 16 bits without one
_LEAST_FOLD = 0.25  # of the angles: a sample with fewer is not raised to full strength in the stack
_HERE = Path(__file__)

Kept = list[range]  # the samples of z, x and y that a layer holds


def page(gathers: Stored, light: Stored | None, velocity: Velocity | None, keys: Viewer) -> str:
    """The HTML of the viewer, of at most `keys.size` megabytes.

    The `gathers` are (z, angle, [azimuth,] x, [y]), and `light` is their illumination.
    """
    axes = gathers.axes
    require(len(axes) > 1 and is_angle(axes[1]), "axis 2 of the input should be Angle, as sfkiangle writes it")
    z, angles = axes[:2]
    axes_before_x, x, y = lateral_axes(axes)
    azimuths = axes[2] if axes_before_x == 3 else Axis(1)
    grid = Grid(z, x, y)
    panels = angles.n * azimuths.n
    has_no_further_axes = gathers.size == panels * math.prod(grid.shape)
    require(z.n > 1 and has_no_further_axes, "the input should be depth, angle, [azimuth,] x, [y]")
    scripts = (_HERE.with_name(name).read_text() for name in ("viewer_data.js", "viewer.js"))
    template = _HERE.with_suffix(".html").read_text().replace("SCRIPTS", "\n".join(scripts))
    users_letters = len(keys.title) + len(gathers.keys.get(notes.DOUBTS, ""))
    room = (1e6 * keys.size - len(template) - _BYTES_PER_LETTER * users_letters - _OTHER_BYTES) / _BASE_64
    in_gathers, in_stack, in_velocity = _plan(grid, panels, room, velocity is not None)

    note = ""
    if in_stack:
        note = f"Decimated to fit {keys.size:g} MB: the gathers are {_thinning_text(grid, in_gathers)}"
        note += f", and the stack is {_thinning_text(grid, in_stack)}."
        log.info(note[0].lower() + note[1:-1])
    content = {
        "title": keys.title,
        "note": " ".join(filter(None, [note, *_cautions(gathers.keys)])),
        "quantity": "R" if notes.is_r(gathers.keys) else "Amplitude",
        "axes": [asdict(axis) for axis in (z, angles, azimuths, x, y)],
        "hasLight": light is not None,
        "gathers": _gather_layer(gathers, light, in_gathers),
        "stack": _stack_layer(gathers, light, in_stack) if in_stack else None,
        "velocity": _velocity_layer(velocity, grid, in_velocity, gathers.keys) if velocity else None,
    }
    # With "<" escaped, no title can end the script that holds it.
    return template.replace("CONTENT", json.dumps(content, default=float).replace("<", "\\u003c"))


def _cautions(header: dict[str, str]) -> list[str]:
    """Sentences on what the page's numbers are not."""
    sentences = []
    if header.get(notes.GAINED):
        sentences.append("The traces were gained, so these are not reflection coefficients.")
    elif not notes.is_r(header):
        sentences.append("The scale of the amplitudes is not known; sfkiscale finds it.")
    if header.get(notes.DOUBTS):
        sentences.append(f"The velocity cannot be trusted: {header[notes.DOUBTS]}.")
    return sentences


def _plan(grid: Grid, panels: int, room: float, has_velocity: bool) -> tuple[Kept, Kept | None, Kept]:
    """What the gathers, the stack and the velocity keep in `room` bytes. With all the gathers, no stack is needed."""
    everything = [range(axis.n) for axis in grid]
    velocity_bytes = 2 if has_velocity else 0
    if _bytes(everything, 2 * panels + velocity_bytes) <= room:
        return everything, None, everything
    in_stack = _thinned(grid, 1, _STACK_SHARE * room, _DEPTH_WORTH)
    in_velocity = _thinned(grid, 2, _VELOCITY_SHARE * room, 1)
    room -= _bytes(in_stack, 1) + _bytes(in_velocity, velocity_bytes)
    return _thinned(grid, 2 * panels, room, None), in_stack, in_velocity


def _bytes(kept: Kept, bytes_per_point: int) -> int:
    """The size of a layer. Each position also has a scale of four bytes."""
    z, x, y = kept
    return (bytes_per_point * len(z) + 4) * len(x) * len(y)


def _thinned(grid: Grid, bytes_per_point: int, room: float, depth_worth: float | None) -> Kept:
    """The samples that fit in `room` bytes. Without a `depth_worth`, all depths are kept if that can be done."""
    strides = [1, 1, 1]
    while True:
        kept = [range((axis.n - 1) % stride // 2, axis.n, stride) for axis, stride in zip(grid, strides, strict=True)]
        if _bytes(kept, bytes_per_point) <= room:
            return kept
        depths, columns, lines = map(len, kept)
        require(depths * columns * lines > 1, "size= is too small for the page of these gathers")
        if depth_worth:
            thins_depth = depths > depth_worth * max(columns, lines) or columns * lines == 1
        else:
            thins_depth = columns * lines <= _FEWEST_GATHERS and depths > 1
        if thins_depth:
            strides[0] += 1
        elif lines == 1 or (columns > 1 and strides[1] * abs(grid.x.d) <= strides[2] * abs(grid.y.d)):
            strides[1] += 1
        else:
            strides[2] += 1


def _thinning_text(grid: Grid, kept: Kept) -> str:
    """Such as "1 in 2 along depth and 1 in 3 along distance"."""
    phrases = []
    for axis, samples, default_name in zip(grid, kept, ("depth", "x", "y"), strict=True):
        if samples.step > 1:
            phrases.append(f"1 in {samples.step} along {axis.label.lower() or default_name}")
    return " and ".join(phrases) or "whole"


def _lit_gathers(gathers: Stored, light: Stored | None, kept: Kept) -> Iterator[Array]:
    """Batches (positions, sectors, angles, z) of the `kept` samples, over their illumination."""
    depths, columns, lines = kept
    _, x, _ = lateral_axes(gathers.axes)
    positions = np.add.outer(x.n * np.array(lines), np.array(columns)).ravel()
    illuminations = light.gathers(positions) if light else None
    cut = slice(depths.start, None, depths.step)
    with Progress("reading") as progress:
        for batch in gathers.gathers(positions):
            values = batch[..., cut]
            require_finite(values, gathers.name)
            if light and illuminations:
                illumination = next(illuminations)[..., cut]
                require_finite(illumination, light.name)
                values = fully_lit(values, illumination)
            yield values
            progress.advance(len(batch) / len(positions))


def _gather_layer(gathers: Stored, light: Stored | None, kept: Kept) -> dict[str, Any]:
    """Samples (y, x, sector, angle, z) as float16, and the scale of each gather."""
    samples = []
    scales = []
    for batch in _lit_gathers(gathers, light, kept):
        scale = (np.abs(batch).max(axis=(1, 2, 3)) / _LARGEST_HALF).astype("<f4")
        samples.append((batch / np.where(scale > 0, scale, 1)[:, None, None, None]).astype("<f2"))
        scales.append(scale)
    require(any(scale.any() for scale in scales), "the gathers are zero everywhere")
    return {"kept": _described(kept), "samples": _base64(samples), "scales": _base64(scales)}


def _stack_layer(gathers: Stored, light: Stored | None, kept: Kept) -> dict[str, Any]:
    """Samples (y, x, z) of one byte, for pictures only. They are square roots, so that weak events keep their shape."""
    samples = []
    scales = []
    for batch in _lit_gathers(gathers, light, kept):
        by_angle = live_mean(batch, 1) if batch.shape[1] > 1 else batch[:, 0]
        fold = np.maximum(np.count_nonzero(by_angle, 1), _LEAST_FOLD * by_angle.shape[1])
        stack = by_angle.sum(axis=1) / fold
        peak = np.abs(stack).max(axis=1)
        roots = np.sign(stack) * np.sqrt(np.abs(stack) / np.where(peak > 0, peak, 1)[:, None])
        samples.append(np.round(_LARGEST_BYTE * roots).astype("i1"))
        scales.append((peak / _LARGEST_BYTE**2).astype("<f4"))
    return {"kept": _described(kept), "samples": _base64(samples), "scales": _base64(scales)}


def _velocity_layer(velocity: Velocity, grid: Grid, kept: Kept, entries: dict[str, str]) -> dict[str, Any]:
    """The velocity (y, x, z), in depth or in time, as 16-bit levels from its lowest value to its highest."""
    grid = Grid(*map(_kept_axis, grid, kept))
    unit = domains.first_length_unit(grid)
    frame = ImageFrame.of_image(grid, entries).in_unit(unit)
    grid = Grid(grid.z, frame.x, frame.y)
    velocity = frame.under(velocity.in_unit(unit), "vel=")
    surface = float(entries.get("zsurface", 0))
    velocity = velocity.below(surface)
    if domains.domain_of(grid.z) == "time":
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
    return {"kept": _described(kept), "low": low, "high": high, "unit": unit, "samples": _base64([levels])}


def _kept_axis(axis: Axis, samples: range) -> Axis:
    return replace(axis, n=len(samples), o=axis.o + samples.start * axis.d, d=axis.d * samples.step)


def _described(kept: Kept) -> list[dict[str, int]]:
    return [{"first": samples.start, "step": samples.step, "n": len(samples)} for samples in kept]


def _base64(pieces: Sequence[Array]) -> str:
    return base64.b64encode(b"".join(piece.tobytes() for piece in pieces)).decode()
