"""The survey, the velocity and the imaging problem that a call's arguments describe."""

from __future__ import annotations

import math
import os
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from kirchinv.acquisition.survey import BYTES_PER_TRACE, Survey
from kirchinv.api.call import Call, Source
from kirchinv.core import notes, units
from kirchinv.core.axes import Array, Axis, Field, Grid, round_down, window_of
from kirchinv.core.errors import log, require
from kirchinv.core.machine import require_memory
from kirchinv.core.numerics import ABSURD_COUNT
from kirchinv.core.placement import Placement
from kirchinv.core.rock import with_rock
from kirchinv.core.velocity import Velocity, as_velocity
from kirchinv.core.wells import WellLog
from kirchinv.formats.header_link import LINKS, link_in, link_keys_to_files
from kirchinv.formats.rsf_input import is_rsf
from kirchinv.formats.sps_files import head_files
from kirchinv.parameters.declaration import keys_of
from kirchinv.parameters.modeling import Shots
from kirchinv.parameters.problem import Rocks
from kirchinv.parameters.surveys import SURVEY, HeaderRules, Layout
from kirchinv.parameters.wells import Well
from kirchinv.signals.wavelet import Wavelet

if TYPE_CHECKING:
    from kirchinv.formats.trace_headers import Headers
    from kirchinv.problem.options import Options
    from kirchinv.problem.preparation import ImagingProblem

_SAMPLES_IN_A_PERIOD = 11.5  # just under twelve, so that a round frequency gives a round interval
_TRACES_COMPARED = 64  # with those of whole=: enough to tell another survey, without reading it all


def survey_keys(call: Call) -> list[str]:
    """Those given that describe a survey."""
    return [key.name for group in SURVEY for key in keys_of(group) if key.name in call]


def survey(call: Call, key: str | None = None) -> Survey:
    """The traces of the main input, or of the file of `key`, with their geometry."""
    from kirchinv.formats.surveys import load_survey

    given = call.given[key] if key else call.input
    layout = call.take(Layout)
    rules = call.take(HeaderRules)
    if isinstance(given, Survey):
        has_no_geometry_keys = rules.head is None and layout == Layout() and rules == HeaderRules()
        require(key or has_no_geometry_keys, "a Survey already has its geometry")
        return given
    geometry = head(call)
    if isinstance(geometry, str):
        for path in head_files(geometry):
            call.files.protect(str(path))
    source = call.source(key)
    require_memory(BYTES_PER_TRACE * math.prod(axis.n for axis in source.axes[1:]), "the geometry of so many traces")
    loaded = load_survey(source.held, geometry, layout, rules)
    call.plausibility.see_survey(loaded)
    return loaded


def head(call: Call) -> str | Field | None:
    """The trace headers of head=, as a path or a Field."""
    given = call.given.get("head")
    usable = given is None or isinstance(given, Field | str | os.PathLike)
    require(usable, f"head should be a Field or a path, not {type(given).__name__}")
    return os.fspath(given) if isinstance(given, os.PathLike) else given


def geometry_keys(call: Call, data: Source | None) -> dict[str, str]:
    """The header entries that keep the geometry with an output whose traces are those of `data`, or of head=."""
    keys = dict(data.keys) if data else {}
    given = head(call)
    paths = head_files(given) if isinstance(given, str) else []
    if not paths:
        return keys
    names_headers = "head" in keys and not {"head_reordered", "head_with"} & keys.keys()
    adds_to_headers = not is_rsf(paths[0]) and (names_headers or geometry_extras(call, data))
    # A table or SPS files only add to the trace headers, so the first link, which names those, is kept.
    replaced = LINKS[1:] if adds_to_headers else LINKS
    keys = {key: value for key, value in keys.items() if not key.startswith(replaced)}
    return keys | link_keys_to_files(replaced[0], paths)


def geometry_extras(call: Call, data: Source | None) -> dict[str, Field]:
    """The extras that keep the geometry with an output, if the trace headers of head= or `data` are in memory."""
    given = head(call)
    if isinstance(given, Field):
        return {"tfile": given}
    if data and isinstance(data.held, Field) and "tfile" in data.held.extras:
        return {"tfile": data.held.extras["tfile"]}
    return {}


def has_trace_headers(call: Call, data: Source) -> bool:
    """Whether head= gives trace headers, or `data` names or holds them."""
    return "head" in call or "head" in data.keys or bool(geometry_extras(call, data))


def trace_headers(call: Call) -> Headers | None:
    """Those of the main input, with any geometry from head=. A Survey, and a cube placed by its axes, have none."""
    from kirchinv.formats.surveys import linked_headers

    if isinstance(call.input, Survey):
        return None
    data = call.source()
    given = head(call)
    links = [link_in(data.keys, key) for key in LINKS]
    held = data.held.extras.get("tfile") if isinstance(data.held, Field) else None
    if given is None and held is None and not any(links):
        return None
    return linked_headers(given, links, data.name, held)[0]


def is_correlated_vibroseis(call: Call) -> bool:
    """Whether the main input is known to be vibroseis after correlation, whose wavelet has zero phase.

    The entry vibroseis= of its RSF header decides, which sfkisegy writes and each step hands on. Without one, its trace
    headers and SPS files do. Vibroseis that may not be correlated gets a warning.
    """
    from kirchinv.formats import vibroseis
    from kirchinv.formats.header_remarks import is_seismic

    if isinstance(call.input, Survey):
        return call.input.keys.get(vibroseis.KEY) == vibroseis.CORRELATED
    data = call.source()
    state = data.keys.get(vibroseis.KEY, "")
    if not state and (headers := trace_headers(call)):
        time = units.in_seconds(data.axes[0], data.name)
        state = vibroseis.sweep_state(headers.word, is_seismic(headers.word["trid"]), time.n * time.d)
    vibroseis.warn_about(state)
    return state == vibroseis.CORRELATED


def model(call: Call, key: str | None = "vel") -> tuple[Field | float, str]:
    """A number, or a model in any of the forms that it is delivered in; and its name for messages.

    No key means the main input.
    """
    given, name = _delivered_model(call, key)
    if key != "density":
        call.plausibility.see_velocity(given, name)
    return given, name


def _delivered_model(call: Call, key: str | None) -> tuple[Field | float, str]:
    veltype = call.given.get("veltype")
    if not key:
        return _model_from_input(call, veltype)
    given = call.need(key)
    is_path = isinstance(given, str | os.PathLike)
    name = f"{key}={given}" if is_path else key
    if is_path and not is_rsf(given):
        from kirchinv.formats.velocities import read_delivered

        return read_delivered(os.fspath(given), name, veltype, lambda numbers: _located(call, numbers)), name
    number_or_field = call.number_or_field(key)
    if isinstance(number_or_field, Field):
        return _placed(number_or_field, name, veltype), name
    return number_or_field, key


def _located(call: Call, numbers: dict[str, Array]) -> tuple[Array, str] | None:
    """Where the main input puts the bins with these CDP or line `numbers`, and in which unit."""
    from kirchinv.api.numbered_picks import locate

    if call.data() is None:
        return None
    has_geometry = isinstance(call.input, Survey) or has_trace_headers(call, call.source())
    is_placed = "" in call.images
    return locate(survey(call) if has_geometry and not is_placed else call.input, numbers)


def _model_from_input(call: Call, veltype: str | None) -> tuple[Field | float, str]:
    given = call.data()
    if isinstance(given, int | float):
        return float(given), "vel"
    name = call.source().name
    return _placed(call.field(gaps=True), name, veltype), name


def _placed(given: Field | float, name: str, veltype: str | None) -> Field | float:
    """A model that is a list of traces is put on the grid of its trace headers. Any other stays as it is."""
    if isinstance(given, Field) and given.axis(2).label in ("Trace", "") and given.axis(2).n > 1:
        from kirchinv.formats.velocities import placed_by_headers

        return placed_by_headers(given, name, veltype)
    return given


def velocity(call: Call, key: str | None = "vel", against_time: str | None = None) -> Velocity:
    """The interval velocity against depth, with any anisotropy and Q that the call gives."""
    given, name = model(call, key)
    isotropic = as_velocity(given, call.given.get("veltype"), name, against_time)
    return with_rock(isotropic, rocks(call))


def rocks(call: Call) -> dict[str, Field | float]:
    """Those of the anisotropy and Q keys that were given."""
    return {key.name: _property(call, key.name) for key in keys_of(Rocks) if key.name in call}


def _property(call: Call, key: str) -> Field | float:
    given = call.given[key]
    name = f"{key}={given}"[:200]
    if isinstance(given, str | os.PathLike) and not is_rsf(given):
        from kirchinv.formats.tapes import read_whole
        from kirchinv.formats.velocities import placed_by_headers

        return placed_by_headers(read_whole(os.fspath(given)), name, "depth")
    return _placed(call.number_or_field(key), name, "depth")


def well(call: Call, unit: str, wellhead: Array, placement: Placement) -> WellLog:
    """The well of well= on the axes of an image. `unit` is that of the result, of the `wellhead`'s x and y, and of the
    image's `placement`."""
    from kirchinv.formats.well_logs import read_well

    files: dict[str, Any] = {}
    for key in "well", "deviation", "checkshots":
        given: Any = call.given.get(key)
        is_path = isinstance(given, str | os.PathLike)
        if is_path and not is_rsf(given):
            files[key] = os.fspath(given)
            call.files.protect(files[key])
        elif key == "well":
            files[key] = call.field(key, gaps=True)
        elif key in call:
            require(is_path and not os.path.exists(given), f"{key}= should be the path of a text table or a LAS file")
    return read_well(call.take(Well, **files), unit, call.given.get("datum", 0.0)).placed(wellhead, placement)


def options(call: Call, **more: Any) -> Options:
    from kirchinv.problem.options import Options

    call.unused("fref qgain", "q" in call, "without q=")
    require("ghost" in call or not {"ghostside", "surface"} & call.given.keys(), "ghostside= and surface= need ghost=y")
    return call.take(Options, inputs=call.fingerprint, **more)


def imaging_problem(call: Call) -> tuple[ImagingProblem, Array | None]:
    """With whole=, the problem is that of the whole survey, and the mask tells which of its traces the input holds."""
    velocity_model = velocity(call)
    traces = survey(call)
    if call.given.get("autogrid"):
        velocity_model = replace(velocity_model, is_picked=True)
    is_in_input = None
    if "whole" in call:
        whole = survey(call, "whole")
        is_in_input = _mask_of_piece(traces, whole)
        traces = whole
    from kirchinv.problem.preparation import prepare

    problem = prepare(traces, velocity_model, options(call))
    return as_recorded(call, problem), is_in_input


def as_recorded(call: Call, problem: ImagingProblem) -> ImagingProblem:
    """With structural=y, the problem for the traces as they would be without their gain."""
    from kirchinv.problem.structural import ungained

    if call.given.get("structural"):
        return ungained(problem)
    if "structural" not in call and call.input.keys.get(notes.GAINED):
        log.warning(
            "the traces have been gained, and the migration gains them again; structural=y keeps their amplitudes"
        )
    return problem


def _mask_of_piece(piece: Survey, whole: Survey) -> Array:
    """For each trace of `whole`, whether `piece` holds it. Traces are matched by their source and receiver."""
    from scipy.spatial import KDTree

    require(piece.time == replace(whole.time, label=piece.time.label), "the input and whole= have different time axes")
    whole_positions = KDTree(np.hstack([whole.sources, whole.receivers]))
    _, matches = whole_positions.query(np.hstack([piece.sources, piece.receivers]))
    compared = np.arange(0, len(piece), max(1, len(piece) // _TRACES_COMPARED))
    is_one_to_one = len(np.unique(matches)) == len(matches)
    require(
        is_one_to_one and np.array_equal(piece.traces[compared], whole.traces[matches[compared]]),
        "the traces of the input are not traces of whole=",
    )
    return np.bincount(matches, minlength=len(whole)) > 0


def wavelet(call: Call, default: float) -> Wavelet:
    """That of wavelet=, or a Ricker wavelet whose peak in Hz is freq= or else `default`."""
    require(not ("freq" in call and "wavelet" in call), "give freq= or wavelet=, not both")
    given = call.number_or_field("wavelet") if "wavelet" in call else call.given.get("freq", default)
    return Wavelet.of(given)


def axis(call: Call, name: str, default: Axis) -> Axis:
    """The axis that the keys nNAME, oNAME and dNAME describe."""
    count = call.given.get(f"n{name}")
    origin = call.given.get(f"o{name}")
    step = call.given.get(f"d{name}")
    return window_of(default, count, origin, step, default.label, default.unit, name)


def grid(call: Call, default: Grid) -> Grid:
    """The grid that the keys nz, oz, dz, nx and so on describe."""
    return Grid(axis(call, "z", default.z), axis(call, "x", default.x), axis(call, "y", default.y))


def time_axis(call: Call, data: Source) -> Axis:
    """Axis 1 of `data` in seconds, starting at t0= if that is given."""
    time = units.in_seconds(data.axes[0], data.name)
    call.plausibility.see_axes((replace(time, unit="s"), *data.axes[1:]))  # it may have had no label or unit
    return replace(time, o=call.given.get("t0", time.o))


def record_time(call: Call, source: Wavelet, duration: float) -> Axis:
    """The time axis of modeled data; without nt= it lasts `duration`."""
    shots = call.take(Shots)
    step = shots.dt or round_down(1 / (_SAMPLES_IN_A_PERIOD * source.band().peak))
    count = shots.nt or max(2, int((duration - shots.ot) / step) + 1)
    require(
        count < ABSURD_COUNT,
        f"ot={shots.ot:g} and dt={step:g} give {count:.3g} samples up to {duration:.3g} s; check them, or give nt=",
    )
    return Axis(count, shots.ot, step, "Time", "s")
