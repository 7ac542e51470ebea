"""Which trace headers a Survey, a list of traces, a cube of shots or an image gets as SEG-Y."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from kirchinv.acquisition.bin_grid import scaled_map_keys
from kirchinv.acquisition.survey import Survey
from kirchinv.core import domains, notes, units
from kirchinv.core.axes import Axis, Field, TraceStore
from kirchinv.core.errors import log, require
from kirchinv.core.gathers import is_gather, lateral_axes
from kirchinv.core.machine import require_memory
from kirchinv.formats import geography, segy_output, words
from kirchinv.formats.header_link import LINKS, link_in, link_of
from kirchinv.formats.rsf_input import RsfInput
from kirchinv.formats.segy_output import SegyOutput
from kirchinv.formats.surveys import linked_headers
from kirchinv.formats.text import is_number
from kirchinv.formats.trace_headers import Headers, start_times
from kirchinv.parameters.surveys import HeaderRules, Layout


def segy_of(data: Survey | Field | RsfInput, head: Any, layout: Layout | None, unit: str | None) -> SegyOutput:
    """The data with their trace headers, ready to be written. `unit` is that of lengths in the file.

    `head` is a file or Field of trace headers, and `layout` that of a cube, if the user gave them.
    """
    if isinstance(data, Survey):
        length_unit = _length_unit(unit, [Axis(1, unit=data.unit)])
        table = segy_output.survey_headers(data.in_unit(length_unit))
        return SegyOutput(data.traces, (data.time, Axis(len(data))), table, length_unit, keys=notes.cautions(data.keys))
    axes = data.axes
    traces: TraceStore
    if isinstance(data, Field):
        name = "the data"
        keys = data.keys
        image_keys = {key: value for key, value in keys.items() if not key.startswith(LINKS)}
        traces = data.values.reshape(-1, axes[0].n)
        dtype = data.dtype
        value_unit = data.unit
        links = [link_in(keys, key) for key in LINKS]
        held = data.extras.get("tfile")
    else:
        name = data.name
        keys = data.header.keys
        image_keys = data.header.further_keys
        traces = data.rows()
        dtype = data.header.dtype
        value_unit = keys.get("unit", "")
        links = [link_of(data, key) for key in LINKS]
        held = None
    require_memory(words.BYTES_PER_HEADER * traces.shape[0], "the headers of so many traces")
    require(dtype.kind != "c", f"{name} is complex, which SEG-Y cannot hold")
    domains.require_vertical(axes, name)
    output = SegyOutput(traces, axes, np.zeros(0), _length_unit(unit, axes), value_unit, notes.cautions(keys))

    is_time = not segy_output.is_depth(axes[0])
    is_list = len(axes) < 2 or axes[1].label in ("Trace", "")
    links_apply = any(links) and (is_list or (is_time and "head_check" not in keys))
    if head is not None or held is not None or links_apply:
        head = os.fspath(head) if isinstance(head, os.PathLike) else head
        headers, are_original = linked_headers(head, links, name, held)
        return _with_headers(output, headers, are_original, is_time)

    has_offset_axis = len(axes) > 2 and axes[1].label.lower().startswith(("offset", "receiver", "hx"))
    if is_time and (layout or has_offset_axis):
        return replace(output, table=segy_output.cube_headers(axes, layout or Layout(), output.length_unit))
    if is_time and len(axes) > 2 and not axes[1].label:
        log.warning(f"{name} has no label2, and is written as a stack (time, x, y); if it is shots, say cmp=n")
    axes, image_keys = _image_in_unit(axes, image_keys, output.length_unit)
    table = segy_output.image_headers(axes, image_keys)
    return replace(output, axes=axes, table=table, keys=image_keys, is_image=True, is_stack=not is_gather(axes))


def _length_unit(wanted: str | None, axes: Sequence[Axis]) -> str:
    require(wanted in (None, "m", "ft"), f"unit={wanted} cannot be written: SEG-Y knows only m and ft")
    return wanted or segy_output.length_unit_for(axes)


def _image_in_unit(axes: tuple[Axis, ...], keys: dict[str, str], unit: str) -> tuple[tuple[Axis, ...], dict[str, str]]:
    """An image's axes and header entries, converted if `unit` is not the one that the axes would be written in."""
    if unit == segy_output.length_unit_for(axes):
        return axes, keys
    old_unit = domains.first_length_unit(axes)
    _, x, _ = lateral_axes(axes)
    keys = keys | scaled_map_keys(keys, units.length_factor(x.unit or old_unit, unit))
    if is_number(keys.get("zsurface", "")):
        keys["zsurface"] = f"{float(keys['zsurface']) * units.length_factor(old_unit, unit):.8g}"
    stated = [replace(axis, unit=old_unit) if domains.is_lateral(axis) and not axis.unit else axis for axis in axes]
    return domains.in_length_unit(stated, unit), keys


def _headers_in_unit(headers: Headers, unit: str) -> Headers:
    """With their coordinates, heights and offsets in `unit`. Longitudes and latitudes stay as they are."""
    factor = units.length_factor(headers.unit, unit)
    if factor == 1:
        return headers
    lengths = {"offset", "sz", "gz", *words.HEIGHTS}
    if not np.isin(headers.word["counit"], geography.ANGULAR).any():
        lengths |= set(words.COORDINATES)
    converted = {key: headers.word[key] * factor for key in lengths & headers.word.keys()}
    return replace(headers, word=headers.word | converted, unit=unit)


def _with_headers(output: SegyOutput, headers: Headers, are_original: bool, is_time: bool) -> SegyOutput:
    """`are_original` says that the headers are known to have been made with these traces."""
    count = output.traces.shape[0]
    require(len(headers) == count, f"{headers.name} describes {len(headers)} traces, but the data hold {count}")
    if headers.unlisted:
        log.warning(f"{headers.unlisted}; they are marked dead")
    time = units.in_seconds(output.axes[0]) if is_time else output.axes[0].scaled(1e-3, "s")
    delays = start_times(headers, time, HeaderRules(t0=time.o), are_original) - time.o
    unit = output.length_unit or headers.unit
    headers = _headers_in_unit(headers, unit)
    return replace(output, table=headers.table(), length_unit=unit, is_stack=headers.is_stack, delays=delays)
