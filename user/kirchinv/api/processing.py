"""What is done to traces before imaging."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from kirchinv.acquisition.survey import Survey
from kirchinv.api import inputs
from kirchinv.api.call import Call
from kirchinv.api.method import method
from kirchinv.api.migration import TRACES
from kirchinv.core import units
from kirchinv.core.axes import Array, Axis, Blocks, Window
from kirchinv.core.errors import log
from kirchinv.parameters.processing import Filters
from kirchinv.parameters.surveys import SURVEY
from kirchinv.signals.wavelet import Wavelet

_SAMPLES_AT_ONCE = 2**18


@method(
    program="sfkifilter",
    groups=(Filters, *SURVEY),
    input=TRACES,
    returns="Field | Survey",
    stdin="traces.rsf",
    stdout="filtered.rsf",
    example="sfkifilter < shots.rsf band=5,60 vmute=1500 tmute=0.1 > clean.rsf",
)
def filter_traces(call: Call) -> Blocks | Survey:
    """Filter, mute and scale traces, each on its own.

    Input and output: time, then any axes; in Python, a Survey gives a Survey. The steps act in the order of their keys.
    Only vmute= needs the geometry.
    """
    from kirchinv.formats.surveys import AlignedTraces
    from kirchinv.processing.filters import TraceFilter

    data = call.input
    steps = call.take(TraceFilter, wavelet=Wavelet.of(call.field("wavelet")) if "wavelet" in call else None)
    if isinstance(data, Survey):
        time, traces, axes = inputs.survey(call).time, data.traces, (data.time, Axis(len(data)))
    else:
        time, traces, axes = units.in_seconds(data.axes[0], data.name), data.rows(), data.axes
        time = replace(time, o=call.given.get("t0", time.o))
    offsets, delays = None, np.broadcast_to(0.0, traces.shape[0])
    if steps.vmute:
        survey = inputs.survey(call)
        offsets = survey.offsets
        if isinstance(survey.traces, AlignedTraces) and survey is not data:
            delays = survey.time.o + survey.traces.delays * time.d - time.o

    def pieces() -> Iterator[tuple[Window, Array]]:
        count, step, blank = traces.shape[0], max(1, _SAMPLES_AT_ONCE // time.n), True
        for start in range(0, count, step):
            rows = np.arange(start, min(count, start + step))
            filtered = steps(traces[rows], time, None if offsets is None else offsets[rows], delays[rows])
            blank = blank and not filtered.any()
            yield (slice(start, start + step),), filtered
        if blank:
            log.warning("the output is zero everywhere; times are in seconds, and vmute= in length per second")

    if isinstance(data, Survey):
        return replace(data, traces=Blocks(axes, pieces(), by_trace=True).assemble().values)
    keys, extras = inputs.geometry_keys(call, data), inputs.geometry_extras(call, data)
    return Blocks(axes, pieces(), data.unit, keys, by_trace=True, extras=extras)
