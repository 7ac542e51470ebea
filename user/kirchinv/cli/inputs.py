"""The survey and the velocity that a program's keys describe."""

from __future__ import annotations

import os
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from kirchinv.cli import shared_keys
from kirchinv.cli.run import Run
from kirchinv.cli.shared_keys import names
from kirchinv.core.axes import Array, Axis, Field, round_down, window_of
from kirchinv.core.errors import require
from kirchinv.core.survey import Layout, Survey
from kirchinv.core.velocity import Velocity, as_velocity
from kirchinv.filters.wavelet import Wavelet
from kirchinv.formats.header_link import LINKS, carried_keys, checksum_of, link_keys
from kirchinv.formats.rsf_input import RsfInput, is_rsf
from kirchinv.formats.surveys import load_survey
from kirchinv.formats.trace_headers import HeaderRules
from kirchinv.formats.velocities import placed_by_headers, read_delivered

if TYPE_CHECKING:
    from kirchinv.summation.setting import Setting


def layout(run: Run) -> Layout:
    return Layout(**run.par.given(*names(*shared_keys.LAYOUT)))


def header_rules(run: Run) -> HeaderRules:
    return HeaderRules(**run.par.given(*names(*shared_keys.HEADERS[1:])))


def survey(run: Run, data: RsfInput | None = None) -> Survey:
    return load_survey(data or run.stdin, run.par.head, layout(run), header_rules(run))


def geometry_keys(run: Run, data: RsfInput | None) -> dict[str, str]:
    """The header entries that keep the geometry with an output whose traces are those of `data`, or of head=."""
    keys, head = carried_keys(data) if data else {}, run.par.head
    if head and os.path.isfile(head):
        replaced = LINKS if is_rsf(head) or "head" not in keys or "head_reordered" in keys else LINKS[1:]
        keys = {key: value for key, value in keys.items() if not key.startswith(replaced)}
        keys |= link_keys(replaced[0], head, checksum_of(head))
    return keys


def model(run: Run, key: str = "vel") -> Field | float:
    """A number, or a model in any of the forms that it is delivered in."""
    path, kind = run.par.need(key), run.par.raw.get("veltype") or None
    if not is_rsf(path):
        return read_delivered(path, f"{key}={path}", kind)
    given = run.number_or_field(key)
    return placed_by_headers(given, f"{key}={path}", kind) if isinstance(given, Field) else given


def velocity(run: Run) -> Velocity:
    given = model(run)
    return as_velocity(given, run.par.veltype, "vel" if isinstance(given, float) else f"vel={run.par.vel}")


def stdin_velocity(run: Run) -> Velocity:
    return as_velocity(placed_by_headers(run.read(gaps=True), run.stdin.name, None), name=run.stdin.name)


def resources(run: Run) -> dict[str, Any]:
    """The keyword arguments of Resources."""
    return run.par.given(*names(*shared_keys.RESOURCES)) | {"inputs": run.fingerprint}


def imaging_setting(run: Run) -> tuple[Setting, Array | None]:
    """With whole=, the setting is that of the whole survey, and the mask tells which of its traces stdin holds."""
    speed, traces, part = velocity(run), survey(run), None
    if "whole" in run.par:
        traces, part = _within(traces, survey(run, run.open("whole")))
    from kirchinv.summation.options import Options
    from kirchinv.summation.setting import prepare

    return prepare(traces, speed, Options(**run.par.given(*names(*shared_keys.IMAGING)) | resources(run))), part


def _within(piece: Survey, whole: Survey) -> tuple[Survey, Array]:
    from scipy.spatial import KDTree

    require(piece.time == replace(whole.time, label=piece.time.label), "stdin and whole= have different time axes")
    found = KDTree(np.hstack([whole.sources, whole.receivers])).query(np.hstack([piece.sources, piece.receivers]))[1]
    sample = np.arange(0, len(piece), max(1, len(piece) // 64))
    same = len(np.unique(found)) == len(found) and np.array_equal(piece.traces[sample], whole.traces[found[sample]])
    require(same, "the traces of stdin are not traces of whole=")
    return whole, np.bincount(found, minlength=len(whole)) > 0


def wavelet(run: Run, default: float | None = None) -> Wavelet:
    require(not ("freq" in run.par and "wavelet" in run.par), "give freq= or wavelet=, not both")
    return Wavelet.of(run.read("wavelet") if "wavelet" in run.par else run.par.freq or default or run.par.need("freq"))


def axis(run: Run, name: str, default: Axis) -> Axis:
    """The axis that the keys nNAME, oNAME and dNAME describe."""
    n, o, d = (getattr(run.par, prefix + name) for prefix in "nod")
    require(d != 0, f"d{name}=0: a step cannot be zero")
    return window_of(default, n, o, d, default.label, default.unit)


def record_time(run: Run, source: Wavelet, duration: float) -> Axis:
    """The time axis of modeled data; without nt= it lasts `duration`."""
    step = run.par.dt or round_down(1 / (11.5 * source.band().peak))
    return Axis(run.par.nt or max(2, int((duration - run.par.ot) / step) + 1), run.par.ot, step, "Time", "s")
