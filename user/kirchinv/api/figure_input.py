"""Reading no more of a large file than its figure needs."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from kirchinv.api.call import Source
from kirchinv.core.axes import Axis, Field, shape_of
from kirchinv.core.gathers import is_gather, lateral_axes
from kirchinv.parameters.figures import Look
from kirchinv.plots.stored import Stored

_LARGE = 2**21  # samples: a smaller file is read whole in no time
_SPECTRA = 2000  # traces: more would hardly change their mean spectrum
_CANDIDATES = 60  # gathers at most, evenly spaced, among which the few that are drawn are chosen by their fold


def stored(source: Source, look: Look) -> Stored:
    """The input, sliced at the positions at=, and not yet read. Of a complex one, the magnitude."""
    traces = abs(source.whole().values).reshape(-1, source.axes[0].n) if source.is_complex else source.rows()
    file = Stored(source.name, traces, source.axes, source.unit, source.keys)
    for position in look.at:
        file = file.at(position)
    return file


def drawn_part(source: Source, look: Look) -> Field:
    """The whole input; or if it is large, some traces for a spectrum, or some gathers for a row of panels."""
    axes = source.axes
    has_positions = look.at or look.x
    if source.is_complex or has_positions or math.prod(shape_of(axes)) <= _LARGE:
        return source.whole()
    if look.kind == "spectrum" and look.min2 is None and look.max2 is None:
        return _some_traces(source)
    if look.kind in ("auto", "gathers", "image", "wiggle", "fk") and is_gather(axes):
        return _some_gathers(source)
    return source.whole()


def _some_traces(source: Source) -> Field:
    """Drawn at random, but always the same."""
    traces = source.rows()
    rows = np.sort(np.random.default_rng(0).permutation(traces.shape[0])[:_SPECTRA])
    return Field(traces[rows], (source.axes[0], Axis(len(rows), 0, 1, "Trace")), source.unit, source.keys)


def _some_gathers(source: Source) -> Field:
    """Evenly spaced along x. In 3-D they are those of the middle line, which is the one that figures show."""
    axes = source.axes
    x_index, x, _ = lateral_axes(axes)
    if x.n == 1:
        return source.whole()
    further_shape = shape_of(axes[x_index + 1 :])
    middle_line = np.ravel_multi_index([n // 2 for n in further_shape], further_shape) if further_shape else 0
    every = math.ceil(x.n / _CANDIDATES)
    columns = np.arange(every // 2, x.n, every)
    traces_per_gather = math.prod(axis.n for axis in axes[1:x_index])
    rows = (middle_line * x.n + columns[:, None]) * traces_per_gather + np.arange(traces_per_gather)
    kept_axes = (*axes[:x_index], replace(x, n=len(columns), o=float(x.values[columns[0]]), d=every * x.d))
    return Field(source.rows()[rows.ravel()].reshape(shape_of(kept_axes)), kept_axes, source.unit, source.keys)
