"""The library for notebooks and scripts. Keyword arguments are the keys of the matching program.

Wherever a file's contents are expected, a Field, the path of an RSF file, or an m8r.File or m8r.Input will do.
"""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from scipy.sparse.linalg import LinearOperator

from kirchinv.core import units
from kirchinv.core.axes import Axis, Field
from kirchinv.core.errors import InputError as InputError
from kirchinv.core.errors import require
from kirchinv.core.gathers import model_grid
from kirchinv.core.section import Section
from kirchinv.core.survey import Layout, Survey
from kirchinv.core.velocity import Velocity, as_velocity
from kirchinv.filters.slant import LocalSlantStack as LocalSlantStack
from kirchinv.filters.traces import TraceFilter
from kirchinv.filters.wavelet import Wavelet
from kirchinv.formats import m8r_bridge
from kirchinv.formats.fingerprints import fingerprint
from kirchinv.formats.header_link import read_rsf
from kirchinv.formats.rsf_input import RsfInput, is_rsf
from kirchinv.formats.rsf_output import write_rsf
from kirchinv.formats.surveys import load_survey
from kirchinv.formats.trace_headers import HeaderRules
from kirchinv.formats.velocities import placed_by_headers, read_delivered
from kirchinv.imaging import ava as amplitudes
from kirchinv.imaging import least_squares as fitting
from kirchinv.imaging import stacks
from kirchinv.imaging.angle import AngleInversion, Angles
from kirchinv.imaging.beams import BeamInversion, BeamShape
from kirchinv.imaging.common_gather import WIDEST, GatherInversion, Panels
from kirchinv.imaging.two_pass import TwoPass, TwoPassOptions
from kirchinv.modeling.scattering import Scattering, geometry_setting, on_grid
from kirchinv.summation.options import Options
from kirchinv.summation.setting import Setting, prepare
from kirchinv.tomography import dips, inversion, picking, scan
from kirchinv.tomography.operator import OperatorOptions, SlownessOperator

Group = TypeVar("Group")


def read(source: Any) -> Field:
    """An RSF file, whole."""
    return source if isinstance(source, Field) else read_rsf(_path(source))


def write(path: str | os.PathLike[str], field: Field, packed: bool = False) -> None:
    """Write a header and its binary or, if `packed`, one file that holds both."""
    require(
        isinstance(field, Field), f"write takes a Field, not {type(field).__name__}; give traces their axes with Field"
    )
    write_rsf(path, field, packed)


def survey(data: Any, head: Any = None, **keys: Any) -> Survey:
    """Traces with their geometry, from the axes of a cube or from trace headers. Keys: the survey keys of the programs.

    The samples of a file stay on disk.
    """
    layout, rules = _take(Layout, keys), _take(HeaderRules, keys)
    _require_used(keys)
    if isinstance(data, Survey):
        require(head is None and (layout, rules) == (Layout(), HeaderRules()), "a Survey already has its geometry")
        return data
    head = head if head is None or isinstance(head, Field) else _path(head)
    if isinstance(data, Field):
        return load_survey(data, head, layout, rules)
    with RsfInput.open(_path(data)) as file:
        return load_survey(file, head, layout, rules)


def angle_gathers(
    data: Any,
    vel: Any,
    *,
    method: str = "surface",
    output: str = "r",
    dips: Axis | None = None,
    dipcoords: str = "polar",
    illumdip: float | None = None,
    **keys: Any,
) -> Field:
    """As sfkiangle: (z, angle, [azimuth,] x, [y]). `dips` is the axis of dip gathers, in degrees.

    With `illumdip`, the result is the illumination of that dip instead.
    """
    keys = _resumable("angle_gathers", locals())
    angles = _take(Angles, keys)
    found = AngleInversion(_setting(data, vel, keys), angles, method, output, dips, dipcoords)
    return (found.gathers() if illumdip is None else found.illumination(illumdip)).assemble()


def migrate(
    data: Any, vel: Any, *, weight: str = "schleicher", output: str = "r", amax: float = WIDEST, **keys: Any
) -> Field:
    """As sfkimig: (z, offset or shot, x, [y])."""
    keys = _resumable("migrate", locals())
    panels = _take(Panels, keys)
    return GatherInversion(_setting(data, vel, keys), panels, weight, amax).result(output).assemble()


def beam_gathers(
    data: Any, vel: Any, *, gather: str = "offset", output: str = "r", amax: float = WIDEST, **keys: Any
) -> Field:
    """As sfkibeam: (z, offset or angle, x, [y])."""
    keys = _resumable("beam_gathers", locals())
    require(gather in ("offset", "angle") and "domain" not in keys, "beams give gather='offset' or gather='angle'")
    shape, panels, angles = (
        _take(BeamShape, keys),
        _take(Panels, keys),
        _take(Angles, keys) if gather == "angle" else None,
    )
    return BeamInversion(_setting(data, vel, keys), shape, panels, angles, amax).image(output).assemble()


def two_pass(data: Any, vel: Any, *, veltype: str | None = None, **keys: Any) -> Field:
    """As sfkitwopass, for a cube (time, x, [y]) or a zero-offset Survey."""
    if not isinstance(data, Survey) and "head" in (data := read(data)).keys and data.axis(2).label in ("Trace", ""):
        data = survey(data)
    section = Section.of_survey(data) if isinstance(data, Survey) else Section.of_field(read(data))
    return (
        TwoPass(section, as_velocity(_velocity(vel, veltype), veltype, against_time="rms"), TwoPassOptions(**keys))
        .image()
        .assemble()
    )


def least_squares(
    data: Any, vel: Any, wavelet: Any, *, niter: int = 10, precondition: bool = True, **keys: Any
) -> tuple[Field, list[float]]:
    """As sfkilsm: the reflectivity, and the misfit after each iteration. `wavelet` is a Ricker frequency or a file."""
    keys = _resumable("least_squares", locals())
    fit = fitting.least_squares(_setting(data, vel, keys), Wavelet.of(_model(wavelet)), niter, precondition)
    return fit.model, fit.misfits


def scattering_operator(
    data: Any, vel: Any, axes: Sequence[Axis], wavelet: Any, *, born: bool = False, **keys: Any
) -> LinearOperator:
    """As sfkisynth: from a flattened model on `axes` (z, [angle,] x, [y]) to flattened traces with the
    geometry of `data`."""
    traces, velocity, options = _inputs(data, vel, keys)
    options.warn_of_unused("the operator", "checkpoint", "scheduler", "workers")
    (grid, angles), source = model_grid(axes, velocity.unit), Wavelet.of(_model(wavelet))
    return Scattering(
        geometry_setting(traces, velocity, source, on_grid(options, grid)), source, born, angles
    ).linear_operator()


def slowness_operator(
    vel: Any, axes: Sequence[Axis], output: Sequence[Axis] | None = None, **keys: Any
) -> LinearOperator:
    """As sfkitomo: from a flattened change of slowness on `axes` (z, x) to (3, x, z or time) on
    `output`, or on `axes`."""
    (z, x), (first, y) = axes, output or axes
    keys = keys | ({"dip": _model(keys["dip"])} if "dip" in keys else {})
    return SlownessOperator(as_velocity(_velocity(vel)).in_unit(x.unit), (z, x), (first, y), OperatorOptions(**keys))


def velocity_analysis(data: Any, **keys: Any) -> Field:
    """sfkiscan, sfkipick, sfkidip and sfkivelinv in turn: interval velocity (z, x) from a line's traces."""
    scanning, own = (
        _take(scan.ScanOptions, keys),
        {name: keys.pop(name) for name in ("niter", "longest", "shortest", "damping") if name in keys},
    )
    found = scan.scan(survey(data, **keys), scanning)
    picks = picking.pick(found.semblance, found.images)
    slopes = picks.image and dips.dip_spectrum(picks.image)[1]
    return inversion.invert(
        picks.slowness, picks.confidence, slopes, inversion.InversionOptions.of(picks.slowness, **own)
    ).velocity


def filter_traces(data: Any, **keys: Any) -> Any:
    """As sfkifilter. A Survey gives a Survey, which vmute= needs; anything else gives a Field."""
    if "wavelet" in keys:
        keys["wavelet"] = Wavelet.of(read(keys["wavelet"]))
    steps = TraceFilter(**keys)
    if isinstance(data, Survey):
        offsets = np.hypot(*(data.receivers - data.sources)[:, :2].T)
        return dataclasses.replace(data, traces=steps(data.traces[np.arange(len(data))], data.time, offsets))
    field = read(data)
    filtered = steps(field.values.reshape(-1, field.axes[0].n), units.in_seconds(field.axes[0]))
    return dataclasses.replace(field, values=filtered.reshape(field.values.shape))


def stack(
    gathers: Any,
    *,
    range: Sequence[float] = (),
    mute: Sequence[float] = (),
    illum: Any = None,
    sum: bool | None = None,
    azimuths: bool = False,
) -> Field:
    """As sfkistack."""
    return stacks.stack(read(gathers), list(range), list(mute), None if illum is None else read(illum), sum, azimuths)


def ava(
    gathers: Any, horizon: Any = None, *, window: float = 0.0, illum: Any = None, amin: float = 0.0, amax: float = 30.0
) -> Field:
    """As sfkiava: R along a horizon or, without one, intercept and gradient."""
    light = None if illum is None else read(illum)
    if horizon is None:
        return amplitudes.intercept_gradient(read(gathers), amin, amax, light)
    return amplitudes.along_horizon(read(gathers), _model(horizon), window, light)


def plot(*things: Any, overlay: Any = None, **keys: Any) -> Any:
    """As sfkiplot: a matplotlib Figure of one or more fields, or of a Survey's geometry. `names` is a list."""
    from kirchinv.plots import figures
    from kirchinv.plots.style import Look

    require(things, "there is nothing to plot")
    if isinstance(things[0], Survey):
        return figures.draw_survey(things[0], Look(**keys))
    return figures.draw([read(thing) for thing in things], Look(**keys), None if overlay is None else read(overlay))


def _path(source: Any) -> str:
    if m8r_bridge.is_m8r(source):
        return m8r_bridge.header_path(source)
    require(
        isinstance(source, str | os.PathLike),
        f"expected a Field, a path or an m8r file, not {type(source).__name__}; give an array its axes with Field",
    )
    return str(source)


def _model(given: Any) -> Any:
    return float(given) if isinstance(given, int | float | np.number) else read(given)


def _velocity(given: Any, kind: str | None = None) -> Any:
    if isinstance(given, str | os.PathLike) and not is_rsf(given):
        return read_delivered(str(given), f"vel={given}", kind)
    model = _model(given)
    return placed_by_headers(model, "vel", kind) if isinstance(model, Field) else model


def _resumable(method: str, given: dict[str, Any]) -> dict[str, Any]:
    """The keyword arguments of a call, with the digest of all its arguments that a checkpoint needs."""
    arguments = {name: value for name, value in given.items() if name != "keys"} | given["keys"]
    for name in {"data", "vel", "head", "wavelet"} & arguments.keys():
        if isinstance(arguments[name], str) or m8r_bridge.is_m8r(arguments[name]):
            arguments[name] = Path(_path(arguments[name]))
    return given["keys"] | {"inputs": lambda: fingerprint(method, arguments)}


def _take(group: type[Group], keys: dict[str, Any]) -> Group:
    """Remove from `keys` those that are fields of `group`, and build it from them."""
    given = {}
    for field in dataclasses.fields(group):  # type: ignore[arg-type]
        if field.name in keys:
            value = given[field.name] = keys.pop(field.name)
            require(
                field.type != "bool" or not isinstance(value, str), f"{field.name}={value!r} should be True or False"
            )
            if field.type in ("int", "int | None") and isinstance(value, float):
                require(value.is_integer(), f"{field.name}={value} should be a whole number")
                given[field.name] = int(value)
    return group(**given)


def _require_used(keys: dict[str, Any]) -> None:
    if keys:
        raise TypeError(f"unexpected keyword argument {next(iter(keys))!r}")


def _inputs(data: Any, vel: Any, keys: dict[str, Any]) -> tuple[Survey, Velocity, Options]:
    options, kind = _take(Options, keys), keys.pop("veltype", None)
    return survey(data, **keys), as_velocity(_velocity(vel, kind), kind), options


def _setting(data: Any, vel: Any, keys: dict[str, Any]) -> Setting:
    return prepare(*_inputs(data, vel, keys))
