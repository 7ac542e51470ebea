"""What the steps before imaging share: they take traces in any form and order, and give them back in the same."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import IO, TYPE_CHECKING, Any

import numpy as np

from kirchinv.acquisition.survey import BYTES_PER_TRACE, Survey
from kirchinv.api import inputs, same_traces
from kirchinv.api.blocks_of_traces import blocks_of_traces
from kirchinv.api.call import Call
from kirchinv.api.migration import TRACES
from kirchinv.core import units
from kirchinv.core.axes import Array, Axis, Blocks, Field, TraceStore, Window, finite_part, shape_of
from kirchinv.core.errors import require
from kirchinv.core.trace_views import ProcessedTraces
from kirchinv.parameters.problem import Cluster, Memory
from kirchinv.parameters.processing import Removed
from kirchinv.parameters.surveys import SURVEY

if TYPE_CHECKING:
    from kirchinv.jobs.scratch import Scratch
    from kirchinv.processing.records import Records

# What every step's declaration has in common, and the keys that all of them take.
STEP: dict[str, Any] = {"input": TRACES, "returns": "Field | Survey", "stdin": "shots.rsf", "stdout": "clean.rsf"}
SHARED = Removed, Memory, *SURVEY
_SAMPLES_IN_A_PIECE = 2**18  # of a result that is filtered as it is written: few calls, and a megabyte at a time
_BYTES_PER_FILTERED_SAMPLE = 64  # of such a piece, with its spectra and gains
SURFACE_CONSISTENT_BYTES = 1000  # for each trace: its geometry, its picks, and its equation for the stations' terms
# The files with a value for each trace that a user may give in mistake for another.
_OTHER_LABELS = {
    "statics": ("First break", "Confidence", "Residual", "Difference", "Gain"),
    "breaks": ("Delay", "Confidence", "Residual", "Difference", "Gain"),
}


def live_records(call: Call, with_broken: bool = False, trace_bytes: int = BYTES_PER_TRACE) -> tuple[Records, Scratch]:
    """The input's live traces in shot order, and room for a result within memory=.

    `trace_bytes` is what the step holds for each trace, with its geometry.
    """
    from kirchinv.processing.records import Records

    room = scratch(call, math.prod(axis.n for axis in trace_axes(call)[1:]), trace_bytes)
    survey = inputs.survey(call)
    return Records(survey, with_broken), room


def scratch(call: Call, traces: int = 0, trace_bytes: int = BYTES_PER_TRACE) -> Scratch:
    """Room for intermediate results within memory=, less what the geometry of so many `traces` takes."""
    from kirchinv.jobs.blocks import Resources
    from kirchinv.jobs.scratch import Scratch

    room = Resources(memory=call.given.get("memory")).room(trace_bytes * traces)
    return Scratch(room, call.files.scratch, call.files.enter_context)


def with_cluster(call: Call, scratch: Scratch) -> Scratch:
    """The same room, with the cluster of scheduler= or workers= if one is given. It serves all passes of the step."""
    keys = call.take(Cluster)
    if not (keys.scheduler or keys.workers):
        return scratch
    require(not (keys.scheduler and keys.workers), "give scheduler= or workers=, not both")
    from kirchinv.formats.staging import NamedScratchFile
    from kirchinv.jobs import cluster
    from kirchinv.jobs.scratch import SharedWork

    def new_file() -> IO[bytes]:
        return call.files.enter_context(NamedScratchFile(scratch.folder))

    client = call.files.enter_context(cluster.connect(keys.scheduler, keys.workers))
    return replace(scratch, cluster=SharedWork(client, new_file))


def trace_axes(call: Call) -> tuple[Axis, ...]:
    data = call.input
    return (data.time, Axis(len(data), 0, 1, "Trace")) if isinstance(data, Survey) else data.axes


def per_trace(call: Call, columns: list[Array], label: str, unit: str = "") -> Field:
    """One or two values for each trace, on the input's axes after time: two are those of its shot and its receiver."""
    axes = trace_axes(call)[1:] or (Axis(1),)
    entries = {"label": label}
    if len(columns) > 1:
        axes = (*axes, Axis(2, 0, 1, "Shot, receiver"))
        entries["parts"] = "Shot,Receiver"
    return Field(np.array(columns, np.float32).reshape(shape_of(axes)), axes, unit, entries)


def times_of_traces(call: Call, key: str, count: int, survey: Callable[[], Survey], most_parts: int = 1) -> Array:
    """The reverse of `per_trace`: a key's file as seconds (parts, traces), which may hold NaN.

    `survey` gives the input's geometry. It is called only if the file says which stations it was made for.
    """
    field = call.field(key, gaps=True)
    label = field.keys.get("label")
    require(label not in _OTHER_LABELS[key], f"{call.source(key).name} has label={label}, and so holds no {key}")
    parts, rest = divmod(field.values.size, count)
    require(
        1 <= parts <= most_parts and not rest and (parts == 1 or field.axes[-1].n == parts),
        f"{call.source(key).name} holds {field.values.size} values, and should have one for each of the {count} traces",
    )
    if same_traces.KEY in field.keys:
        same_traces.require_same_stations(call.source(key), survey())
    return in_seconds(field, call.source(key).name).reshape(parts, count)


def in_seconds(times: Field, name: str) -> Array:
    """The values of a file of times, by its unit."""
    require(not times.unit or units.is_time(times.unit), f"{name} should hold times, but its unit is {times.unit}")
    seconds_per_unit = units.in_seconds(Axis(1, 0, 1, unit=times.unit)).d
    return times.values.astype(np.float64) * seconds_per_unit


def on_survey_times(call: Call, survey: Survey, traces: TraceStore) -> Blocks | Survey:
    """As `delivered`, for `traces` on the time axis of `survey`.

    If the input's traces began at different times, the survey has put them on one axis. That is undone here.
    """
    from kirchinv.formats.surveys import AlignedTraces
    from kirchinv.signals.resampling import fourier_advance

    aligned = survey.traces
    if survey is call.input or not isinstance(aligned, AlignedTraces):
        return delivered(call, traces)
    recorded_samples = trace_axes(call)[0].n

    def as_recorded(rows: Array, samples: Array) -> Array:
        return fourier_advance(samples, aligned.delays[rows])[:, :recorded_samples]

    return delivered(call, ProcessedTraces(traces, as_recorded))


def delivered(
    call: Call, traces: TraceStore, keys: dict[str, str] | None = None, room: Scratch | None = None
) -> Blocks | Survey:
    """The new traces in the form of the input, with its geometry; and removed=, if that was asked for.

    Give `room` if the traces are filtered as they are read. That is then done on threads, with reports of progress.
    """
    from kirchinv.formats.surveys import header_field

    data = call.input
    axes = trace_axes(call)
    if isinstance(data, Survey):
        input_traces = data.traces
        unit = ""
        entries = data.keys | (keys or {})
        extras = {"tfile": header_field(data)} if call.given.get("removed") else {}
    else:
        input_traces = data.rows()
        unit = data.unit
        entries = inputs.geometry_keys(call, data) | (keys or {})
        extras = inputs.geometry_extras(call, data)

    def blocks(store: TraceStore) -> Blocks:
        traces_at_once = max(1, _SAMPLES_IN_A_PIECE // axes[0].n)
        result = replace(blocks_of_traces(store, axes, unit, entries, traces_at_once), extras=extras)
        if room:
            return replace(result, pieces=_pieces_on_threads(store, traces_at_once, room))
        return result

    def removed(rows: Array, samples: Array) -> Array:
        return finite_part(input_traces[rows]) - samples

    call.output("removed", lambda: blocks(ProcessedTraces(traces, removed)))
    if isinstance(data, Survey):
        return replace(data, traces=blocks(traces).assemble().values, keys=entries)
    return blocks(traces)


def _pieces_on_threads(traces: TraceStore, traces_at_once: int, room: Scratch) -> Iterator[tuple[Window, Array]]:
    """The pieces of a result, in order."""
    from kirchinv.compute.threads import Progress, spans
    from kirchinv.jobs.tasks import each_part

    count, samples = traces.shape
    piece_bytes = _BYTES_PER_FILTERED_SAMPLE * traces_at_once * samples

    def read(cut: slice) -> Array:
        return traces[np.arange(cut.start, cut.stop)]

    with Progress("filtering") as progress:
        for cut, piece in each_part(read, spans(count, traces_at_once), room, piece_bytes, "filtering"):
            yield (cut,), piece
            progress.advance(len(piece) / count)
