"""Surveys from RSF: a cube whose axes give the geometry, or traces with a header file."""

from __future__ import annotations

import os
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from kirchinv.core import units
from kirchinv.core.axes import Array, Axis
from kirchinv.core.errors import require
from kirchinv.core.survey import Layout, Survey, TraceStore
from kirchinv.formats.rsf_input import RsfInput
from kirchinv.formats.trace_headers import HeaderRules, header_geometry


@dataclass(frozen=True)
class AlignedTraces:
    """Traces on one time axis, though each began `delays` samples later; `dead` ones read as zero."""

    traces: TraceStore
    delays: Array
    dead: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.traces.shape[0], self.traces.shape[1] + int(np.ceil(self.delays.max()))

    def __getitem__(self, rows: Array) -> Array:
        samples = np.where(self.dead[rows, None], 0, self.traces[rows]).astype(np.float32)
        if not self.delays.any():
            return samples
        size = 2 * self.shape[1]
        shifts = np.exp(-2j * np.pi * np.fft.rfftfreq(size) * self.delays[rows, None])
        return np.fft.irfft(np.fft.rfft(samples, size) * shifts, size)[:, : self.shape[1]].astype(np.float32)


def named_header_file(file: RsfInput) -> str | None:
    """The file that sfsegyread and sfkisegy name in head=, for data that are still a plain list of traces."""
    name = file.header.keys.get("head")
    if not name or any(axis.n > 1 for axis in file.axes[2:]):
        return None
    beside = [file.path.parent / name, file.path.parent / Path(name).name] if file.path else []
    return next((str(path) for path in (*beside[:1], Path(name), *beside[1:]) if os.path.isfile(path)), name)


def survey_of(data: RsfInput, head: RsfInput | None, layout: Layout, rules: HeaderRules) -> Survey:
    require(data.header.dtype.kind != "c", f"{data.name} is complex, and should be real")
    time = units.in_seconds(data.axes[0], data.name)
    require("d1" in data.header.keys, f"{data.name} has no d1=, the time between samples")
    if head:
        return headed_survey(data.rows(), time, head.rows(), rules, head.header.keys.get("unit", ""), head.name)
    second = data.axes[1] if len(data.axes) > 1 else Axis(1)
    require(
        second.n == 1 or second.label.lower() != "trace",
        f"{data.name} is a list of traces without geometry; give their headers as head=",
    )
    for i, axis in enumerate(data.axes[1:], 2):
        require(
            axis.n == 1 or (data.header.keys.get(f"d{i}") and axis.d), f"{data.name} needs a d{i}= that is not zero"
        )
    require(
        layout.offset is not None or not second.label.lower().startswith(("midpoint", "cmp", "cdp", "distance")),
        f"axis 2 of {data.name} is {second.label}, not offset; for a section of one offset give offset=",
    )
    positions = layout.positions(data.axes[1:])
    return Survey(data.rows(), time if rules.t0 is None else replace(time, o=rules.t0), *positions)


def headed_survey(
    traces: TraceStore, time: Axis, table: TraceStore, rules: HeaderRules, unit: str, name: str
) -> Survey:
    require(
        table.shape[0] == traces.shape[0],
        f"{name} describes {table.shape[0]} traces, but the data hold {traces.shape[0]}",
    )
    found = header_geometry(table, time, rules, name)
    start = float(found.start[~found.dead].min())
    delays = np.where(found.dead, 0, (found.start - start) / time.d).round(6)
    require(delays.max() < 20 * time.n, f"{name}: delrt differs between traces by far more than their length")
    if delays.any() or found.dead.any():
        traces = AlignedTraces(traces, delays, found.dead)
    # Dead traces often have no coordinates, and must not stretch the survey.
    stand_in = np.where(found.dead, found.dead.argmin(), np.arange(len(delays)))
    time = replace(time, n=traces.shape[1], o=start)
    return Survey(traces, time, found.sources[stand_in], found.receivers[stand_in], units.length_unit(unit))
