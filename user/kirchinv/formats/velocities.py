"""Velocity as it is delivered: RSF, SEG-Y or SU placed by its headers, or a table of picks."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from kirchinv.core.axes import Field
from kirchinv.core.errors import require
from kirchinv.formats.header_link import link_in
from kirchinv.formats.stacks import counts_traces, is_thinned_list, require_whole_list, trace_positions
from kirchinv.formats.su_picks import read_su_picks
from kirchinv.formats.surveys import linked_headers, read_headers
from kirchinv.formats.tables import is_text, read_table
from kirchinv.formats.tapes import read_whole
from kirchinv.formats.trace_headers import Headers, line_numbers, map_unit
from kirchinv.formats.velocity_grids import gridded_model
from kirchinv.formats.velocity_picks import Locator, model_of_picks
from kirchinv.formats.words import DEAD_TRACES


def read_delivered(path: str, name: str, kind: str | None, locate: Locator | None = None) -> Field:
    """A model (z or time, x, y) from a file that is not RSF. `kind` is veltype=, and `locate` places bins' numbers."""
    if is_text(path):
        return model_of_picks(read_su_picks(path, name) or read_table(path, name), name, kind, locate)
    model = read_whole(path)
    return placed_by_headers(model, name, kind) if model.axis(2).label == "Trace" else _in_depth(model, kind)


def placed_by_headers(model: Field, name: str, kind: str | None) -> Field:
    """A list of traces on the grid that its trace headers give; any other model as it is."""
    second = model.axis(2)
    if not (counts_traces(model.axes) or is_thinned_list(model)):
        if second.label == "Trace":
            require_whole_list(second, model.keys, name)
            return replace(model, axes=(model.axes[0], replace(second, label=""), *model.axes[2:]))
        return model
    if "tfile" in model.extras:
        headers, _ = linked_headers(model.extras["tfile"], [], name)
        return _in_depth(_placed(model, replace(headers, name=name)), kind)
    link = link_in(model.keys)
    if not link or len(model.axes) > 2:
        return model
    require(
        not link.reordered, f"{name} was put in another order by {link.reordered} after its trace headers were made"
    )
    headers = read_headers(str(link.find(name)), name)
    return _in_depth(_placed(model, headers), kind)


def _in_depth(model: Field, kind: str | None) -> Field:
    """SEG-Y stores depth as if its unit were a millisecond."""
    if kind != "depth" or model.axes[0].unit != "s":
        return model
    z = replace(model.axes[0].scaled(1000, model.axis(2).unit), label="Depth")
    return replace(model, axes=(z, *model.axes[1:]))


def _placed(model: Field, headers: Headers) -> Field:
    """The live traces on a grid."""
    traces = model.values.reshape(-1, model.axes[0].n)
    require(len(traces) == len(headers), f"{headers.name} has {len(traces)} traces, but {len(headers)} trace headers")
    live = ~np.isin(headers.word["trid"], DEAD_TRACES) & traces.any(axis=1)
    require(live.any(), f"{headers.name}: every trace is dead or zero")
    points, projection = trace_positions(headers, live)
    functions = traces[live]
    require(
        np.ptp(points[live], axis=0).any() or (functions == functions[0]).all(),
        f"{headers.name}: its trace headers hold no positions; read it with sfkisegy, "
        "and give that cdpx= cdpy= or add d2= to its header",
    )
    numbers = line_numbers(headers.word, points, live, projection)
    return gridded_model(functions, points[live], model.axes[0], numbers, map_unit(headers, projection), model.unit)
