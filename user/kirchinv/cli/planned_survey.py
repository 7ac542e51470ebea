"""The survey that sfkisynth is to model, from its keys."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from kirchinv.cli import inputs
from kirchinv.cli.run import Run
from kirchinv.core.axes import Array, Axis, Grid
from kirchinv.core.survey import Survey
from kirchinv.core.velocity import Velocity
from kirchinv.filters.wavelet import Wavelet
from kirchinv.formats.surveys import headed_survey, linked_headers


def from_keys(run: Run, source: Wavelet, grid: Grid, velocity: Velocity) -> tuple[Survey, tuple[Axis, ...]]:
    """A survey whose traces are zero, and the axes that follow time in its file."""
    par, unit = run.par, grid.x.unit
    if par.dat:
        template = run.open("dat")
        return inputs.survey(run, template), template.axes[1:] or (Axis(1),)
    time = inputs.record_time(run, source, 3 * abs(grid.z.last) * float((1 / velocity.values).mean()))
    if par.head:
        headers, rules = linked_headers(par.head, [None, None], "")[0], replace(inputs.header_rules(run), t0=time.o)
        survey = headed_survey(_zeros(len(headers), time), time, headers, inputs.layout(run), rules)
        return survey, (Axis(len(survey), 0, 1, "Trace"),)
    layout, areal = inputs.layout(run), grid.y.n > 1
    last = "Midpoint" if layout.cmp or layout.offset is not None else "Shot"
    first = "Receiver" if layout.absoff else "Offset"
    offsets = [inputs.axis(run, "h", Axis(1, 0, grid.x.d, first, unit))]
    positions = [inputs.axis(run, "s", replace(grid.x, label=last))]
    if areal:
        offsets.append(inputs.axis(run, "hy", Axis(1, 0, grid.y.d, f"{first} y", unit)))
        positions.append(inputs.axis(run, "sy", replace(grid.y, label=f"{last} y")))
    axes = (*offsets, *positions) if layout.offset is None else tuple(positions)
    sources, receivers, _ = layout.positions(axes)
    return Survey(_zeros(len(sources), time), time, sources, receivers, unit), axes


def _zeros(count: int, time: Axis) -> Array:
    return np.broadcast_to(np.float32(0), (count, time.n))
