"""Surveys from RSF: a cube whose axes give the geometry, or traces with a header file."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from kirchinv.acquisition.survey import Survey, cube_positions
from kirchinv.core import units
from kirchinv.core.axes import Array, Axis, Blocks, Field, TraceStore
from kirchinv.core.errors import log, require
from kirchinv.formats.binaries import is_among
from kirchinv.formats.geometry_tables import table_columns
from kirchinv.formats.header_link import LINKS, Link, checksum, checksum_of, link_in, link_keys, link_of
from kirchinv.formats.rsf_input import RsfInput, is_rsf
from kirchinv.formats.rsf_output import stage_rsf
from kirchinv.formats.segy_output import survey_headers
from kirchinv.formats.staging import Transaction
from kirchinv.formats.tables import is_text
from kirchinv.formats.trace_headers import Headers, header_geometry, start_times
from kirchinv.parameters.surveys import HeaderRules, Layout
from kirchinv.signals.resampling import advanced

_SAMPLES_AT_ONCE = 2**20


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
        return advanced(np.pad(samples, [(0, 0), (0, self.shape[1] - samples.shape[1])]), -self.delays[rows])


def read_headers(path: str, name: str) -> Headers:
    with RsfInput.open(path, name) as file:
        keys = file.header.keys
        return Headers.of_table(file.rows(), keys.get("unit", ""), name, bool(keys.get("stacked")))


def load_survey(data: RsfInput | Field, head: str | Field | None, layout: Layout, rules: HeaderRules) -> Survey:
    """The geometry comes from `head`, a file of trace headers or a text table; from those that the data name; or from
    their axes."""
    traces: TraceStore
    if isinstance(data, Field):
        name, traces = "the data", data.values.reshape(-1, data.axes[0].n)
        links = [link_in(data.keys, key) for key in LINKS]
        listed = all(axis.n == 1 for axis in data.axes[2:]) and data.axis(2).label in ("Trace", "")
        links = links if listed and not layout.cube_keys else [None, None]
        if (
            "tfile" in data.extras
            and not layout.cube_keys
            and (head is None or (isinstance(head, str) and not is_rsf(head)))
        ):
            return _with_held_headers(data, head, layout, rules)
    else:
        require(data.header.dtype.kind != "c", f"{data.name} is complex, and should be real")
        require("d1" in data.header.keys, f"{data.name} has no d1=, the time between samples")
        name, traces = data.name, data.rows()
        links = [None if layout.offset is not None else link_of(data, key) for key in LINKS]
    time = units.in_seconds(data.axes[0], name)
    if head is None and not any(links):
        if isinstance(data, RsfInput):
            _require_cube(data, layout)
        return Survey(
            traces, time if rules.t0 is None else replace(time, o=rules.t0), *cube_positions(layout, data.axes[1:])
        )
    headers, is_own = linked_headers(head, links, name)
    require(
        not layout.cube_keys,
        f"{'=, '.join(layout.cube_keys)}= describe a cube, but the geometry comes from {headers.name}",
    )
    return headed_survey(traces, time, headers, layout, rules, is_own)


def linked_headers(head: str | Field | None, links: Sequence[Link | None], owner: str) -> tuple[Headers, bool]:
    """The trace headers, and whether they are known to be the very ones that were made with the traces."""
    if isinstance(head, Field):
        table = head.values.reshape(-1, head.axes[0].n)
        return Headers.of_table(table, head.unit, "head", "stacked" in head.keys), False
    link, addition = links
    if head and is_rsf(head):
        if link and link.reordered and is_among(head, map(str, link.places)):
            log.warning(f"{owner} was put in another order by {link.reordered} after head={head} was made for it")
        return read_headers(head, f"head={head}"), bool(
            link and link.check and os.path.isfile(head) and link.check == checksum_of(head)
        )
    sorter = next((own.reordered for own in links if own and own.reordered), "")
    require(
        head or not sorter,
        f"{owner} was put in another order by {sorter} after its trace headers were made; "
        "put them in the same order, and give that file as head=",
    )
    headers, table_path = None, head or (addition and str(addition.find(owner)))
    if link and not sorter:
        path = str(link.find(owner))
        headers, table_path = (
            (read_headers(path, f"head={shown(path)}"), table_path) if is_rsf(path) else (None, table_path or path)
        )
    if table_path:
        name = f"head={shown(table_path)}"
        require(
            is_text(table_path),
            f"{name} is neither RSF nor a text table; sfkisegy tfile= takes the headers out of SEG-Y",
        )
        word, unit = table_columns(table_path, name, headers.word if headers else {}, headers.unit if headers else "")
        headers = Headers(word, unit, name)
    assert headers
    return headers, bool(link and link.check)


def _with_held_headers(data: Field, table: str | None, layout: Layout, rules: HeaderRules) -> Survey:
    headers = linked_headers(data.extras["tfile"], [], "")[0]
    if table:
        headers = Headers(*table_columns(table, f"head={table}", headers.word, headers.unit), f"head={table}")
    traces = data.values.reshape(-1, data.axes[0].n)
    return headed_survey(traces, units.in_seconds(data.axes[0]), headers, layout, rules)


def header_field(survey: Survey) -> Field:
    """Trace headers that give a survey's positions, to a billionth of its size."""
    table = survey_headers(survey, decimals=9)
    return Field(table, (Axis(table.shape[1], 0, 1, "Key"), Axis(len(table), 0, 1, "Trace")), survey.unit)


def write_with_headers(
    path: Path, data: Field | Blocks | Survey, packed: bool, transaction: Transaction, inputs: Sequence[str] = ()
) -> None:
    """Trace headers that are held in memory go to NAME-head.rsf."""
    if isinstance(data, Survey):
        store, step = data.traces, max(1, _SAMPLES_AT_ONCE // data.time.n)
        pieces = (
            ((slice(i, i + step),), store[np.arange(i, min(i + step, store.shape[0]))])
            for i in range(0, len(data), step)
        )
        data = Blocks((data.time, Axis(len(data), 0, 1, "Trace")), pieces, extras={"tfile": header_field(data)})
    if headers := data.extras.get("tfile"):
        beside = path.with_name(f"{path.stem}-head.rsf")
        stage_rsf(beside, headers, packed, transaction, inputs)
        data = replace(data, keys=data.keys | link_keys("head", beside, checksum(headers.values)))
    stage_rsf(path, data, packed, transaction, inputs)


def shown(path: str) -> str:
    """A path as a message gives it."""
    return os.path.relpath(path) if Path(path).absolute().is_relative_to(Path.cwd()) else path


def headed_survey(
    traces: TraceStore, time: Axis, headers: Headers, layout: Layout, rules: HeaderRules, is_own: bool = False
) -> Survey:
    name = headers.name
    require(
        len(headers) == traces.shape[0],
        f"{name} describes {len(headers)} traces, but the data hold {traces.shape[0]}",
    )
    found, starts = header_geometry(headers, rules), start_times(headers, time, rules, is_own)
    start = float(starts[~found.dead].min())
    delays = np.where(found.dead, 0, (starts - start) / time.d).round(6)
    require(delays.max() < 20 * time.n, f"{name}: delrt differs between traces by far more than their length")
    if delays.any() or found.dead.any():
        traces = AlignedTraces(traces, delays, found.dead)
    # Dead traces often have no coordinates, and must not stretch the survey.
    stand_in = np.where(found.dead, found.dead.argmin(), np.arange(len(delays)))
    sources, receivers = found.sources[stand_in], found.receivers[stand_in]
    for points, depth in (sources, layout.sz), (receivers, layout.rz):
        if depth is not None:
            points[:, 2] = depth
    return Survey(traces, replace(time, n=traces.shape[1], o=start), sources, receivers, found.unit, found.numbers)


def _require_cube(data: RsfInput, layout: Layout) -> None:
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
