"""Surveys from RSF: a cube whose axes give the geometry, or traces with a header file."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from kirchinv.acquisition.survey import Survey, cube_positions
from kirchinv.core import notes, units
from kirchinv.core.axes import Array, Axis, Blocks, Field, TraceStore, Window
from kirchinv.core.errors import log, require
from kirchinv.core.numerics import SAMPLES_IN_A_READ
from kirchinv.formats import vibroseis
from kirchinv.formats.binaries import is_among
from kirchinv.formats.geometry_tables import table_columns
from kirchinv.formats.header_link import LINKS, Link, checksum, checksum_of, link_in, link_keys, link_of
from kirchinv.formats.rsf_input import RsfInput, is_rsf
from kirchinv.formats.rsf_output import stage_rsf
from kirchinv.formats.segy_output import survey_headers
from kirchinv.formats.sps_files import sps_paths
from kirchinv.formats.sps_geometry import sps_trace_headers
from kirchinv.formats.staging import Transaction
from kirchinv.formats.tables import is_text
from kirchinv.formats.trace_headers import Headers, header_geometry, start_times
from kirchinv.parameters.surveys import HeaderRules, Layout
from kirchinv.signals.resampling import fourier_advance

_LONGEST_DELAY = 20  # trace lengths: a greater difference in delrt is a damaged word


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
        padded = np.pad(samples, [(0, 0), (0, self.shape[1] - samples.shape[1])])
        return fourier_advance(padded, -self.delays[rows])


def read_headers(path: str, name: str) -> Headers:
    with RsfInput.open(path, name) as file:
        keys = file.header.keys
        headers = Headers.of_table(file.rows(), keys.get("unit", ""), name, bool(keys.get("stacked")))
        return replace(headers, file_keys=keys)


def load_survey(data: RsfInput | Field, head: str | Field | None, layout: Layout, rules: HeaderRules) -> Survey:
    """The traces with their geometry.

    That comes from `head`, which is trace headers, a text table or SPS files; or else from those that the data name;
    or else from their axes.
    """
    traces: TraceStore
    links: list[Link | None] = [None, None]
    held = None
    if isinstance(data, Field):
        name = "the data"
        trace_notes = notes.of_traces(data.keys)
        traces = data.values.reshape(-1, data.axes[0].n)
        is_list = all(axis.n == 1 for axis in data.axes[2:]) and data.axis(2).label in ("Trace", "")
        if not layout.cube_keys:
            held = data.extras.get("tfile")
            if is_list:
                links = [link_in(data.keys, key) for key in LINKS]
    else:
        require(data.header.dtype.kind != "c", f"{data.name} is complex, and should be real")
        require("d1" in data.header.keys, f"{data.name} has no d1=, the time between samples")
        name = data.name
        trace_notes = notes.of_traces(data.header.further_keys)
        traces = data.rows()
        if layout.offset is None:
            links = [link_of(data, key) for key in LINKS]
    time = units.in_seconds(data.axes[0], name)

    if head is None and held is None and not any(links):
        if isinstance(data, RsfInput):
            _require_cube(data, layout)
        if rules.t0 is not None:
            time = replace(time, o=rules.t0)
        sources, receivers, unit = cube_positions(layout, data.axes[1:])
        return Survey(traces, time, sources, receivers, unit, keys=trace_notes)
    headers, are_original = linked_headers(head, links, name, held)
    require(
        not layout.cube_keys,
        f"{'=, '.join(layout.cube_keys)}= describe a cube, but the geometry comes from {headers.name}",
    )
    return notes.noted(headed_survey(traces, time, headers, layout, rules, are_original), trace_notes)


def linked_headers(
    head: str | Field | None, links: Sequence[Link | None], owner: str, held: Field | None = None
) -> tuple[Headers, bool]:
    """The trace headers, and whether they are known to be the very ones that were made with the traces.

    `head` is what the user gave, `links` are the files that the traces name as head= and geometry=, and `held` their
    headers in memory. A text table or SPS files add to the recorded headers; any other `head` replaces them. `owner`
    names the traces in messages.
    """
    if isinstance(head, Field):
        return _headers_in_memory(head), False
    head_link, geometry_link = links
    sps_files = sps_paths(head) if head else []
    if head and not sps_files and is_rsf(head):
        return _given_headers(head, head_link, owner)
    sorter = next((link.reordered for link in links if link and link.reordered), "")
    is_table_given = head and not sps_files
    require(
        not sorter or is_table_given or held is not None,
        f"{owner} was put in another order by {sorter} after its trace headers were made; "
        "put them in the same order, and give that file as head=",
    )

    # The traces' head= names either their recorded headers, or SPS files or a table that give the geometry.
    recorded = None
    if held is not None:
        recorded = _headers_in_memory(held)
    elif head_link and head_link.companions:
        geometry_link = geometry_link or head_link
    elif head_link and not sorter:
        path = str(head_link.find(owner))
        if is_rsf(path):
            recorded = read_headers(path, f"head={shown(path)}")
        else:
            geometry_link = geometry_link or head_link

    are_original = held is None and bool(head_link and head_link.check)
    if head:
        return _with_geometry(recorded, head, sps_files), are_original
    if geometry_link:
        first = geometry_link.find(owner)
        companions = [first.parent / companion for companion in geometry_link.companions]
        sps_files = [first, *companions] if companions else sps_paths(str(first))
        return _with_geometry(recorded, str(first), sps_files), are_original
    assert recorded
    return recorded, are_original


def _given_headers(head: str, link: Link | None, owner: str) -> tuple[Headers, bool]:
    """The RSF headers that the user gave, and whether their checksum is that in the traces' `link`."""
    if link and link.reordered and is_among(head, map(str, link.places)):
        log.warning(f"{owner} was put in another order by {link.reordered} after head={head} was made for it")
    headers = read_headers(head, f"head={head}")
    return headers, bool(link and link.check and os.path.isfile(head) and link.check == checksum_of(head))


def _headers_in_memory(field: Field) -> Headers:
    table = field.values.reshape(-1, field.axes[0].n)
    headers = Headers.of_table(table, field.unit, "head", "stacked" in field.keys)
    return replace(headers, file_keys=field.keys)


def _with_geometry(recorded: Headers | None, given: str, sps_files: Sequence[Path]) -> Headers:
    """With the positions of `sps_files` if there are any, or else of the text table `given`."""
    name = f"head={shown(given)}"
    if sps_files:
        return sps_trace_headers(sps_files, name, recorded)
    require(is_text(given), f"{name} is neither RSF nor a text table; sfkisegy tfile= takes the headers out of SEG-Y")
    recorded_words = recorded.word if recorded else {}
    recorded_unit = recorded.unit if recorded else ""
    word, unit = table_columns(given, name, recorded_words, recorded_unit)
    return Headers(word, unit, name)


def header_field(survey: Survey) -> Field:
    """Trace headers that give a survey's positions, to a billionth of its size."""
    table = survey_headers(survey, decimals=9)
    return Field(table, (Axis(table.shape[1], 0, 1, "Key"), Axis(len(table), 0, 1, "Trace")), survey.unit)


def write_with_headers(
    path: Path, data: Field | Blocks | Survey, packed: bool, transaction: Transaction, inputs: Sequence[str] = ()
) -> None:
    """Stage the data as RSF. Trace headers that are held in memory go to NAME-head.rsf."""
    if isinstance(data, Survey):
        axes = data.time, Axis(len(data), 0, 1, "Trace")
        data = Blocks(axes, _trace_batches(data), keys=data.keys, extras={"tfile": header_field(data)})
    headers = data.extras.get("tfile")
    if headers:
        headers_path = path.with_name(f"{path.stem}-head.rsf")
        stage_rsf(headers_path, headers, packed, transaction, inputs)
        data = replace(data, keys=data.keys | link_keys("head", headers_path, checksum(headers.values)))
    stage_rsf(path, data, packed, transaction, inputs)


def _trace_batches(survey: Survey) -> Iterator[tuple[Window, Array]]:
    batch = max(1, SAMPLES_IN_A_READ // survey.time.n)
    for start in range(0, len(survey), batch):
        rows = np.arange(start, min(start + batch, len(survey)))
        yield (slice(start, start + batch),), survey.traces[rows]


def shown(path: str) -> str:
    """A path as a message gives it."""
    return os.path.relpath(path) if Path(path).absolute().is_relative_to(Path.cwd()) else path


def headed_survey(
    traces: TraceStore, time: Axis, headers: Headers, layout: Layout, rules: HeaderRules, are_original: bool = False
) -> Survey:
    """Traces placed by their headers, on a time axis that starts with the earliest. Dead traces read as zero.

    `are_original` says that the headers are known to have been made with these traces.
    """
    name = headers.name
    require(
        len(headers) == traces.shape[0],
        f"{name} describes {len(headers)} traces, but the data hold {traces.shape[0]}",
    )
    geometry = header_geometry(headers, rules)
    dead = geometry.dead
    starts = start_times(headers, time, rules, are_original)
    sweep_state = vibroseis.sweep_state(headers.word, ~dead, time.n * time.d)
    vibroseis.warn_about(sweep_state)
    earliest = float(starts[~dead].min())
    delays = np.where(dead, 0, (starts - earliest) / time.d).round(6)  # samples
    require(
        delays.max() < _LONGEST_DELAY * time.n, f"{name}: delrt differs between traces by far more than their length"
    )
    if delays.any() or dead.any():
        traces = AlignedTraces(traces, delays, dead)
    # Dead traces often have no coordinates. They take the first live trace's, so as not to stretch the survey.
    rows = np.where(dead, dead.argmin(), np.arange(len(dead)))
    sources = geometry.sources[rows]
    receivers = geometry.receivers[rows]
    if layout.sz is not None:
        sources[:, 2] = layout.sz
    if layout.rz is not None:
        receivers[:, 2] = layout.rz
    time = replace(time, n=traces.shape[1], o=earliest)
    keys = {vibroseis.KEY: sweep_state} if sweep_state else {}
    return Survey(traces, time, sources, receivers, geometry.unit, geometry.numbers, keys=keys)


def _require_cube(data: RsfInput, layout: Layout) -> None:
    """Stop unless the axes after time can be offsets and shots."""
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
