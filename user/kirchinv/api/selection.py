"""Selecting traces by their headers."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from kirchinv.acquisition.cells import members
from kirchinv.acquisition.survey import Survey
from kirchinv.api import inputs, trace_steps
from kirchinv.api.blocks_of_traces import blocks_of_traces
from kirchinv.api.call import Call
from kirchinv.api.method import method
from kirchinv.api.trace_steps import STEP
from kirchinv.core.axes import Array, Axis, Blocks, Field
from kirchinv.core.machine import require_memory
from kirchinv.core.trace_views import ProcessedTraces, SelectedTraces
from kirchinv.formats.header_link import LINKS, checksum, link_keys
from kirchinv.formats.words import BYTES_PER_HEADER
from kirchinv.parameters.processing import Removed, Selection
from kirchinv.parameters.surveys import SURVEY


@method(
    program="sfkiselect",
    groups=(Selection, Removed, *SURVEY),
    example="sfkiselect < shots.rsf keep=offset:100..2000 drop=shot:17,channel:40..42 > chosen.rsf",
    python_example='chosen = ki.select_traces(shots, keep="offset:100..400", drop="shot:17")',
    **STEP | {"stdout": "chosen.rsf"},
)
def select_traces(call: Call) -> Blocks | Survey:
    """Select traces by their headers.

    Input: traces, as for sfkiangle. Output: the same, with the rejected traces set to zero, which the migrations take
    as missing. With tfile=, and for a Survey in Python, they are left out instead.

    A word is one of the trace headers', such as fldr or tracf, or one of these, which any survey has: trace, shot and
    channel (each counted from 1 in the order of the input); offset (the distance from source to receiver); and sx, sy,
    gx, gy, mx and my (the positions of source, receiver and midpoint, with their scalars applied).
    """
    from kirchinv.formats.surveys import header_field
    from kirchinv.processing.selection import selection_mask

    keys = call.take(Selection)
    survey = inputs.survey(call)
    data = call.input
    headers = inputs.trace_headers(call)
    header_words = headers.word if headers else {}
    is_kept = selection_mask(header_words | _geometry_words(survey), keys.keep, keys.drop)
    traces = survey.traces if isinstance(data, Survey) else data.rows()

    def without_rejected(rows: Array, samples: Array) -> Array:
        return np.where(is_kept[rows, None], samples, 0)

    zeroed = trace_steps.delivered(call, ProcessedTraces(traces, without_rejected))  # this also writes removed=
    if isinstance(data, Survey):
        return survey[is_kept]
    if not keys.tfile:
        return zeroed

    require_memory(BYTES_PER_HEADER * len(survey), "the headers of so many traces")
    table = header_field(survey[is_kept])
    if headers:
        table = Field(headers.table()[is_kept], table.axes, headers.unit)
    call.output("tfile", lambda: table)
    entries = {key: value for key, value in data.keys.items() if not key.startswith(LINKS)}
    entries |= link_keys("head", keys.tfile, checksum(table.values))
    time = data.axes[0]
    if survey.time.n == time.n:  # the traces began together, so the survey's start time holds for all
        time = replace(survey.time, label=time.label)
    kept_rows = np.flatnonzero(is_kept)
    axes = (time, Axis(len(kept_rows), 0, 1, "Trace"))
    return blocks_of_traces(SelectedTraces(traces, kept_rows), axes, data.unit, entries)


def _geometry_words(survey: Survey) -> dict[str, Array]:
    """The words that any survey has, with a value for each trace."""
    shots = survey.shots
    channels = np.empty(len(survey), int)
    for shot_rows in members(shots):
        channels[shot_rows] = np.arange(len(shot_rows))
    words = {"trace": np.arange(len(survey)) + 1, "shot": shots + 1, "channel": channels + 1, "offset": survey.offsets}
    for letter, points in {"s": survey.sources, "g": survey.receivers, "m": survey.midpoints}.items():
        words[f"{letter}x"] = points[:, 0]
        words[f"{letter}y"] = points[:, 1]
    return words
