"""Steps that change the number of traces or of samples, and so the trace headers."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from kirchinv.acquisition.survey import Survey
from kirchinv.api import inputs, trace_steps
from kirchinv.api.blocks_of_traces import blocks_of_traces
from kirchinv.api.call import Call
from kirchinv.api.method import method
from kirchinv.api.trace_steps import STEP
from kirchinv.core import notes, units
from kirchinv.core.axes import Array, Axis, Blocks, Field, TraceStore
from kirchinv.core.errors import log, require
from kirchinv.formats import words
from kirchinv.formats.header_link import LINKS, checksum, link_in, link_keys
from kirchinv.parameters.problem import Memory
from kirchinv.parameters.records import Resampling, Summing
from kirchinv.parameters.surveys import SURVEY, HeaderRules

if TYPE_CHECKING:
    from kirchinv.formats.trace_headers import Headers

_ROUNDING = 1e-3  # samples: a time that is so near to one means that one
_MOST_REFINEMENT = 100  # of the sample interval: more is a mistake of units
_NOTABLE_LOSS = 0.5  # of the power: a new Nyquist frequency that removes more is probably a mistake
_DELAY_DECIMALS = 6  # of a delay in samples, so that a whole number of samples is exactly whole
_TIME_DECIMALS = 12  # of a time in seconds, so that the header reads 0.3 and not 0.30000000000000004


@method(
    program="sfkisum",
    groups=(Summing, Memory, *SURVEY),
    example="sfkisum < blows.rsf tfile=head.rsf > shots.rsf",
    python_example=(
        "line = ki.survey(shots)\n"
        "two_blows = line[[*range(len(line)), *range(len(line))]]\n"
        "summed = ki.sum_blows(two_blows)"
    ),
    **STEP | {"stdin": "blows.rsf", "stdout": "shots.rsf"},
)
def sum_blows(call: Call) -> Blocks | Survey:
    """Sum the blows that were repeated at the same source and receivers (a vertical stack).

    Input: traces, as for sfkiangle, in any order. Output: one trace for each pair of source and receiver, the mean of
    its blows, with new trace headers. The header word fldr tells the blows apart, or else
    their order does. They are aligned on their median trigger time, and take the polarity of a source's first.
    """
    keys = call.take(Summing)
    require(keys.tfile or not call.is_program, "need tfile=, the file for the trace headers of the summed traces")
    records, scratch = trace_steps.live_records(call)
    from kirchinv.formats.surveys import header_field
    from kirchinv.processing import blows

    survey = records.survey
    headers = _trace_headers(call)[0]
    summed = blows.sum_blows(records, headers.word["fldr"] if headers else None, keys, scratch)
    if isinstance(call.input, Survey):
        return notes.rescaled(replace(survey[summed.rows], traces=summed.traces[np.arange(len(summed.rows))]))
    if headers:
        table = headers.table()[summed.rows]
        # Each summed shot takes the least field record number of its blows.
        first_records = np.full(summed.shots.max() + 1, np.iinfo(np.int32).max)
        np.minimum.at(first_records, summed.shots, table[:, words.INDEX["fldr"]])
        table[:, words.INDEX["fldr"]] = first_records[summed.shots]
    else:
        table = header_field(survey[summed.rows]).values
    axes = survey.time, Axis(len(table), 0, 1, "Trace")
    result = blocks_of_traces(summed.traces, axes, call.input.unit, notes.without_claims(call.input.keys))
    return _with_new_headers(call, result, table, headers.unit if headers else survey.unit)


@method(
    program="sfkiresample",
    groups=(Resampling, *SURVEY),
    example="sfkiresample < shots.rsf dt=0.002 tmax=1 > short.rsf",
    python_example="short = ki.resample(shots, dt=0.008, tmax=0.8)",
    **STEP | {"stdin": "traces.rsf", "stdout": "resampled.rsf"},
)
def resample(call: Call) -> Blocks | Survey:
    """Resample traces in time, and cut the record.

    Input and output: time, then any axes; in Python, a Survey gives a Survey. The anti-alias filter has zero phase. It
    is flat to 0.8 of the new Nyquist frequency, and 80 dB down beyond it. Without dt=, the samples are only copied.
    Traces that began at different times come out on one time axis.
    """
    keys = call.take(Resampling)
    require(call.given.keys() & {"dt", "tmin", "tmax"}, "need dt=, tmin= or tmax=")
    data = call.input
    if isinstance(data, Survey):
        time = _new_times(inputs.survey(call).time, keys)
        traces = blocks_of_traces(_resampled(data.traces, data.time, time), (time, Axis(len(data))))
        return replace(data, traces=traces.assemble().values, time=time)
    headers, made_with_data = _trace_headers(call)
    given, old_time, is_staggered = _on_one_axis(call, headers, made_with_data)
    time = _new_times(old_time, keys)
    result = blocks_of_traces(
        _resampled(given, old_time, time), (time, *data.axes[1:]), data.unit, inputs.geometry_keys(call, data)
    )
    result = replace(result, extras=inputs.geometry_extras(call, data))
    if not headers:
        require(not keys.tfile, f"tfile= needs trace headers, and {data.name} has none")
        return result
    # Where o1=0 and the headers hold a delay, a reader assumes that the origin was lost, and uses the delay.
    is_contradicted = is_staggered or (time.o == 0 and headers.word["delrt"].any())
    require(
        keys.tfile or not (is_contradicted and call.is_program),
        f"the delays (delrt) in {headers.name} do not hold for the output; give tfile= for new trace headers",
    )
    if keys.tfile or is_contradicted or result.extras:
        return _with_new_headers(call, result, headers.table(), headers.unit)
    return result


def _trace_headers(call: Call) -> tuple[Headers | None, bool]:
    """Those of the input if it has any, and whether they are known to have been made with it."""
    from kirchinv.formats.rsf_input import is_rsf
    from kirchinv.formats.surveys import linked_headers

    data = call.input
    if isinstance(data, Survey):
        return None, False
    links = [link_in(data.keys, key) for key in LINKS]
    head = inputs.head(call)
    held = inputs.geometry_extras(call, data).get("tfile")
    if held and isinstance(head, str) and not is_rsf(head):
        return None, False  # a table that adds to headers in memory: the survey has the positions of both
    if head is None and not held and not any(links):
        return None, False
    headers, made_with_data = linked_headers(head or held, links, data.name)
    count = data.rows().shape[0]
    require(len(headers) == count, f"{headers.name} describes {len(headers)} traces, but the data hold {count}")
    return headers, made_with_data


def _with_new_headers(call: Call, result: Blocks, table: Array, unit: str) -> Blocks:
    """The result, with the trace headers `table` in place of those that it names. Their times are set to its own."""
    time = result.axes[0]
    table[:, words.INDEX["ns"]] = time.n
    table[:, words.INDEX["dt"]] = round(1e6 * time.d)
    words.put_delays(table, np.full(len(table), 1000 * time.o))
    headers = Field(table, (Axis(table.shape[1], 0, 1, "Key"), Axis(len(table), 0, 1, "Trace")), unit)
    entries = {key: value for key, value in result.keys.items() if not key.startswith(LINKS)}
    if not call.is_program:
        return replace(result, keys=entries, extras={"tfile": headers})
    call.output("tfile", lambda: headers)
    return replace(result, keys=entries | link_keys("head", call.given["tfile"], checksum(table)))


def _on_one_axis(call: Call, headers: Headers | None, made_with_data: bool) -> tuple[TraceStore, Axis, bool]:
    """The input's traces and their times, and whether they had to be shifted because they began at different times."""
    from kirchinv.formats.surveys import AlignedTraces
    from kirchinv.formats.trace_headers import start_times

    data = call.source()
    if not headers:
        return data.rows(), inputs.time_axis(call, data), False
    time = units.in_seconds(data.axes[0], data.name)
    starts = start_times(headers, time, call.take(HeaderRules), made_with_data)
    delays = ((starts - starts.min()) / time.d).round(_DELAY_DECIMALS)
    time = replace(time, o=float(starts.min()))
    if not delays.any():
        return data.rows(), time, False
    aligned = AlignedTraces(data.rows(), delays, np.zeros(len(delays), bool))
    return aligned, replace(time, n=aligned.shape[1]), True


def _new_times(old: Axis, keys: Resampling) -> Axis:
    """The output's time axis. It starts on a sample of `old`, and does not reach beyond it."""
    step = keys.dt or old.d
    require(step * _MOST_REFINEMENT >= old.d, f"dt={step:g} is far finer than the data's {old.d:g} s")
    skipped = 0 if keys.tmin is None else max(0, int(np.ceil(old.index(keys.tmin) - _ROUNDING)))
    start = round(old.o + skipped * old.d, _TIME_DECIMALS) + 0.0  # adding zero turns -0.0 into 0.0
    end = old.last if keys.tmax is None else min(keys.tmax, old.last)
    count = int(np.floor((end - start) / step + _ROUNDING)) + 1
    require(
        count > 1,
        f"dt=, tmin= and tmax= leave fewer than two samples of the record from {old.o:g} to {old.last:g} s; they are "
        "in seconds",
    )
    return replace(old, n=count, o=start, d=step)


def _resampled(traces: TraceStore, old: Axis, new: Axis) -> TraceStore:
    from kirchinv.signals.decimation import ResampledTraces

    resampled = ResampledTraces(traces, old, new)
    if resampled.share_of_power_lost() > _NOTABLE_LOSS:
        log.warning(f"most of the traces' power lies above {0.5 / new.d:.3g} Hz, and is lost with dt={new.d:g}")
    return resampled
