"""The survey and the velocity that a program's keys describe."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from kirchinv.cli import shared_keys
from kirchinv.cli.run import Run
from kirchinv.cli.shared_keys import names
from kirchinv.core.axes import Array, Axis, round_down, window_of
from kirchinv.core.errors import require
from kirchinv.core.survey import Layout, Survey
from kirchinv.core.velocity import Velocity, as_velocity
from kirchinv.filters.wavelet import Wavelet
from kirchinv.formats.rsf_input import RsfInput
from kirchinv.formats.surveys import named_header_file, survey_of
from kirchinv.formats.trace_headers import HeaderRules

if TYPE_CHECKING:
    from kirchinv.summation.setting import Setting


def layout(run: Run) -> Layout:
    return Layout(**run.par.given(*names(*shared_keys.LAYOUT)))


def header_rules(run: Run) -> HeaderRules:
    return HeaderRules(**run.par.given(*names(*shared_keys.HEADERS[1:])))


def header_file(run: Run, data: RsfInput) -> RsfInput | None:
    path = run.par.head or (None if "offset" in run.par else named_header_file(data))
    if not path:
        return None
    cube_keys = list(run.par.given(*names(*shared_keys.LAYOUT)))
    require(
        layout(run) == Layout(), f"{'=, '.join(cube_keys)}= describe a cube, but the geometry comes from head={path}"
    )
    return run.open("head", path)


def survey(run: Run, data: RsfInput | None = None) -> Survey:
    data = data or run.stdin
    return survey_of(data, header_file(run, data), layout(run), header_rules(run))


def velocity(run: Run) -> Velocity:
    given = run.number_or_field("vel")
    return as_velocity(given, run.par.veltype, "vel" if isinstance(given, float) else f"vel={run.par.vel}")


def imaging_setting(run: Run) -> tuple[Setting, Array | None]:
    """With whole=, the setting is that of the whole survey, and the mask tells which of its traces stdin holds."""
    model, traces, part = velocity(run), survey(run), None
    if "whole" in run.par:
        traces, part = _within(traces, survey(run, run.open("whole")))
    from kirchinv.summation.options import Options
    from kirchinv.summation.setting import prepare

    return prepare(traces, model, Options(**run.par.given(*names(*shared_keys.IMAGING)))), part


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
