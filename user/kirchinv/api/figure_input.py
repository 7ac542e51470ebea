"""Reading no more of a large file than its figure needs."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from kirchinv.acquisition.survey import BYTES_PER_TRACE, Survey
from kirchinv.api import inputs
from kirchinv.api.call import Call, Source
from kirchinv.core.axes import Axis, Field
from kirchinv.core.errors import log, require
from kirchinv.core.gathers import is_gather, lateral_axes
from kirchinv.core.machine import size_text
from kirchinv.jobs.blocks import Resources
from kirchinv.parameters.figures import Look
from kirchinv.plots.choosing import cuts_of
from kirchinv.plots.stored import Stored

_LARGE = 2**21  # samples: a smaller file is read whole in no time
_SPECTRA = 2000  # traces: more would hardly change their mean spectrum
_CANDIDATES = 60  # gathers at most, evenly spaced, among which the few that are drawn are chosen by their fold
_BYTES_PER_SAMPLE = 24  # of what is drawn: the sample, and the copies that gains and matplotlib make


def room(call: Call, held: float = 0) -> int:
    """The bytes of memory= that are left beside the program and those `held`. Refuses if none are."""
    return Resources(memory=call.given.get("memory")).room(held)


def survey_within_memory(call: Call) -> Survey:
    """The input with its geometry, unless memory= has no room for that."""
    given = call.input
    trace_count = len(given) if isinstance(given, Survey) else math.prod(axis.n for axis in given.axes[1:])
    room(call, BYTES_PER_TRACE * trace_count)
    return inputs.survey(call)


def stored(source: Source, at: Sequence[float] = ()) -> Stored:
    """The input, sliced at the positions `at`, and not yet read. Of a complex one, the magnitude."""
    traces = abs(source.whole().values).reshape(-1, source.axes[0].n) if source.is_complex else source.rows()
    file = Stored(source.name, traces, source.axes, source.unit, source.keys)
    for position in at:
        file = file.at(position)
    return file


def drawn_part(source: Source, look: Look, free_bytes: float) -> Field:
    """What at= and y= leave of the input. Of a large one, some traces for a spectrum, some gathers for a row of
    panels, and otherwise as many positions as fit in `free_bytes`."""
    file = stored(source)
    cuts = cuts_of(file.axes, look)
    if _size(file, cuts) <= _LARGE:
        return file.read(cuts)
    if look.kind == "spectrum" and not (cuts or look.x) and look.min2 is None and look.max2 is None:
        return _some_traces(file)
    x_number, x, _ = lateral_axes(file.axes)
    shows_gathers = look.kind in ("auto", "gathers", "image", "wiggle", "fk") and is_gather(file.axes)
    if shows_gathers and x.n > 1 and x_number not in cuts and not look.x:
        every = math.ceil(x.n / _CANDIDATES)
        cuts[x_number] = slice(every // 2, None, every)
    return file.read(_thinned(file, cuts, look, free_bytes))


def _size(file: Stored, cuts: dict[int, slice]) -> int:
    return math.prod(len(range(axis.n)[cuts.get(number, slice(None))]) for number, axis in enumerate(file.axes))


def _some_traces(file: Stored) -> Field:
    """Drawn at random, but always the same."""
    rows = np.sort(np.random.default_rng(0).permutation(file.traces.shape[0])[:_SPECTRA])
    return Field(file.traces[rows].astype(float), (file.axes[0], Axis(len(rows), 0, 1, "Trace")), file.unit, file.keys)


def _thinned(file: Stored, cuts: dict[int, slice], look: Look, free_bytes: float) -> dict[int, slice]:
    """The `cuts`, with every so many positions along x and y if all would not fit in `free_bytes`."""
    x_number, _, _ = lateral_axes(file.axes)
    end = len(file.axes) - 1 if file.parts else len(file.axes)
    numbers = [number for number in range(x_number, min(x_number + 2, end)) if file.axes[number].n > 1]
    thinned = dict(cuts)
    stride = 1
    while (needed := _BYTES_PER_SAMPLE * _size(file, thinned)) > free_bytes:
        can_thin = look.kind != "fk" and any(stride < file.axes[number].n for number in numbers)
        lacking = size_text(needed - free_bytes)
        require(can_thin, f"memory= is too little: the figure of {file.name} needs {lacking} more")
        stride += 1
        for number in numbers:
            cut = cuts.get(number, slice(None))
            thinned[number] = slice(cut.start, cut.stop, stride * (cut.step or 1))
    if stride > 1:
        log.info(f"{file.name} is read at 1 position in {stride} along each axis, to keep within memory=")
    return thinned
