"""Figures."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from kirchinv.acquisition.survey import BYTES_PER_TRACE, Survey
from kirchinv.api import inputs
from kirchinv.api.call import Call
from kirchinv.api.method import method
from kirchinv.api.streaming import require_same_axes
from kirchinv.api.trace_steps import times_of_traces
from kirchinv.core import units
from kirchinv.core.axes import Axis, Field
from kirchinv.core.errors import InputError, log, require
from kirchinv.core.gathers import is_anisotropy
from kirchinv.core.placement import Placement
from kirchinv.core.wells import WellLog
from kirchinv.formats import m8r_bridge
from kirchinv.parameters.figures import FigureFile, Look, Viewer
from kirchinv.parameters.problem import Memory
from kirchinv.parameters.surveys import SURVEY
from kirchinv.parameters.wells import WELL_KEYS, Well

_BYTES_PER_LETTER = 5  # of the viewer's page, while it is made: its samples, their text, and copies of that
_LEAST_TRACES_IN_A_SHOT = 4  # on average: with fewer, a list of traces is a section, not shot gathers


@method(
    program="sfkiplot",
    groups=(Look, Well, FigureFile, Memory, *SURVEY),
    input="*things: Fields or paths, drawn side by side or as curves in other styles. A Survey shows its "
    "geometry, unless gather or kind is given.",
    returns="Figure",
    stdin="file.rsf",
    stdout="figure.png",
    example="sfkiplot < gathers.rsf x=1000,2000 title='Angle gathers' > gathers.png",
    python_example='ki.plot(image, title="Two reflectors").savefig("image.png")',
)
def plot(call: Call) -> Any:
    """Figures of sections, gathers, curves, cubes, spectra, velocity scans and surveys, and maps of 3-D surveys.

    Axis 1 runs down a section and along a curve. Axes beyond those drawn are taken at their middles. A list of
    prestack traces is shown as shot gathers; kind=image puts it in one panel.
    """
    look = call.take(Look)
    if "breaks" in call and not look.gather:
        look = replace(look, gather="shot")
    datasets = _datasets(call)
    require(datasets, "there is nothing to plot")
    calls = [call.with_input(m8r_bridge.plain(dataset)) for dataset in datasets]
    call.unused(f"{WELL_KEYS} wellx", "well" in call, "without well=")
    call.unused("dx dy", look.kind == "fold", "without kind=fold")
    call.unused("trend", look.kind == "footprint", "without kind=footprint")
    if look.kind in ("auto", "slices") and not look.at and is_anisotropy(getattr(calls[0].input, "axes", ())):
        from kirchinv.plots.anisotropy_map import draw_anisotropy

        require(len(calls) == 1, "a map of anisotropy is drawn from one file")
        call.unused("overlay tint well x tpow agc min1 max1 min2 max2", False, "in a map of anisotropy")
        return draw_anisotropy(calls[0].field(gaps=True), look)
    if look.depths and look.kind == "auto":
        look = replace(look, kind="slices")
    call.unused("depths", look.kind == "slices", "without kind=slices")
    is_plain_survey = isinstance(datasets[0], Survey) and look.kind == "auto" and not look.gather
    if look.kind == "geometry" or is_plain_survey:
        from kirchinv.api.figure_input import survey_within_memory
        from kirchinv.plots.survey_map import draw_survey

        return draw_survey(survey_within_memory(calls[0]), look)
    require(
        not look.gather or look.kind in ("auto", "image", "gathers", "wiggle", "fk"),
        f"gather= cannot go with kind={look.kind}",
    )
    if look.kind == "auto" and not look.gather and _is_map(calls[0], look):
        look = replace(look, kind="slices")
    if look.kind in ("fold", "footprint", "slices"):
        return _maps(calls, look)
    from kirchinv.plots.choosing import with_line
    from kirchinv.plots.figures import Additions, draw, draw_panels

    first = calls[0].input
    may_show_gathers = look.gather or look.kind in ("auto", "gathers", "wiggle", "fk")
    surveys = _prestack(calls, look) if may_show_gathers else []
    if not surveys:
        calls = [_on_its_grid(dataset_call, look) for dataset_call in calls]
        first = calls[0].input
    well = _well(calls[0], look) if "well" in call else None
    if surveys or isinstance(first, Survey):
        additions = Additions(call.optional_field("overlay"), call.optional_field("tint"), well)
    else:
        from kirchinv.api.horizon_files import over_image

        additions = Additions(over_image(call, "overlay", first), over_image(call, "tint", first), well)
    if surveys:
        from kirchinv.plots.trace_gathers import gather_panels

        call.unused("y", False, "for gathers of prestack traces; x= takes pairs of x and y")
        kind = "gathers" if look.kind in ("auto", "image") else look.kind
        require("breaks" not in call or kind != "fk", "breaks= cannot go with kind=fk")
        breaks = None
        if "breaks" in call:
            breaks = times_of_traces(calls[0], "breaks", len(surveys[0]), lambda: surveys[0])[0]
        return draw_panels(gather_panels(surveys, look, breaks), replace(look, kind=kind), additions, len(surveys))
    call.unused("lines", False, "except for gathers of prestack traces")
    call.unused("autogain", False, "except for gathers of prestack traces; see agc=")
    require("breaks" not in call, "breaks= is drawn over gathers of prestack traces")
    if not isinstance(first, Survey):
        look = with_line(look, first.axes, first.keys, additions.any())
    return draw([_drawable(dataset_call, look, len(calls)) for dataset_call in calls], look, additions)


def _well(call: Call, look: Look) -> WellLog:
    """The well on the axes of the model, in the unit of its depth or, for a model in time, of its x."""
    require(not isinstance(call.input, Survey), "well= goes beside a model, not beside a survey")
    model = call.source()
    down, across = [*model.axes, Axis(1)][:2]
    require(look.wellx is not None or across.n == 1, "well= needs wellx=, the well's position")
    unit = down.unit
    if units.is_time(down.unit):
        require("checkshots" in call, "the model is in time, so well= needs checkshots=; or convert it to depth")
        unit = units.speed_unit(model.unit)[0] or across.unit
    factor = units.length_factor(across.unit, unit)
    wellhead = np.array([across.o if look.wellx is None else look.wellx, 0]) * factor
    placement = Placement.of_keys(model.keys) or Placement()
    return inputs.well(call, unit, wellhead, placement.scaled(factor))


def _on_its_grid(call: Call, look: Look) -> Call:
    """The call, with a stack that is a list of traces on the grid of its headers. Other lists are drawn as they are."""
    from kirchinv.api.figure_input import room
    from kirchinv.formats.stacks import is_prestack

    if isinstance(call.input, Survey) or call.source().is_complex or look.kind == "spectrum":
        return call
    source = call.source()
    if len(source.axes) < 2 or not inputs.has_trace_headers(call, source):
        return call
    try:
        room(call, BYTES_PER_TRACE * source.axes[1].n)
        headers = source.listed_headers()
        if headers and len(headers) == source.axes[1].n and not is_prestack(headers):
            return call.with_input(source.placed(headers))
    except InputError as error:
        log.warning(f"the traces are drawn by their numbers: {error}")
    return call


def _is_map(call: Call, look: Look) -> bool:
    """Whether the input is best shown from above: a horizon in 3-D, or the terms fitted along one."""
    from kirchinv.plots.slices import is_surface
    from kirchinv.plots.stored import part_names

    if isinstance(call.input, Survey) or look.y is not None:
        return False
    source = call.source()
    axes = source.axes[: max(len(source.axes) - len(look.at), 0)]
    return is_surface(axes) and (all(axis.n == 1 for axis in axes[2:]) or bool(part_names(axes, source.keys)))


def _maps(calls: list[Call], look: Look) -> Any:
    """The figures that show the plane of x and y."""
    from kirchinv.api.figure_input import stored, survey_within_memory

    call = calls[0]
    call.unused("overlay tint well x y lines autogain", False, f"with kind={look.kind}")
    call.unused("tpow agc", look.kind == "slices", f"with kind={look.kind}")
    require(look.kind == "slices" or len(calls) == 1, f"kind={look.kind} draws one file at a time")
    if look.kind == "fold":
        from kirchinv.plots.fold import draw_fold

        return draw_fold(survey_within_memory(call), look)
    files = [stored(_on_its_grid(file_call, look).source(), look.at) for file_call in calls]
    if look.kind == "footprint":
        from kirchinv.plots.footprint import draw_footprint

        return draw_footprint(files[0], look)
    from kirchinv.plots.slices import draw_slices

    return draw_slices(files, look, scale_by_depth="shared" not in call)


def _datasets(call: Call) -> Any:
    """What is to be drawn: the function's arguments, or the program's stdin and the files of more=."""
    if not call.is_program:
        return call.data()
    further_paths = [path for path in call.given.get("more", "").split(":") if path]
    return [call.data(), *further_paths]


def _prestack(calls: list[Call], look: Look) -> list[Survey]:
    """The inputs with their geometry, if gathers are asked for or the inputs are lists of prestack traces."""
    from kirchinv.api.figure_input import survey_within_memory

    if look.gather or isinstance(calls[0].input, Survey):
        return [survey_within_memory(call) for call in calls]
    sources = [call.source() for call in calls]
    have_headers = all(map(inputs.has_trace_headers, calls, sources))
    is_list = all(axis.n == 1 for axis in sources[0].axes[2:])
    is_windowed = look.min2 is not None or look.max2 is not None
    if not have_headers or not is_list or is_windowed:
        return []
    try:
        surveys = [survey_within_memory(call) for call in calls]
    except InputError as error:
        log.warning(f"all traces are drawn in one panel: {error}")
        return []
    last_shot = surveys[0].shots.max()
    return surveys if 0 < last_shot < len(surveys[0]) / _LEAST_TRACES_IN_A_SHOT else []


def _drawable(call: Call, look: Look, file_count: int) -> Field:
    """What is drawn of one of so many files, in floats; of a complex one, its magnitude."""
    from kirchinv.api.figure_input import drawn_part, room

    if isinstance(call.input, Survey):
        survey = call.input
        return Field(survey.traces[np.arange(len(survey))], (survey.time, Axis(len(survey), 0, 1, "Trace")))
    source = call.source()
    field = drawn_part(source, look, room(call) / file_count)
    if not field.values.any():
        where = "everywhere" if field.axes == source.axes else "wherever it was read"
        log.warning(f"{source.name} is zero {where}")
    elif not np.isfinite(field.values).all():
        log.warning(f"{source.name} holds NaN or infinite samples, which are left blank")
    return field


@method(
    program="sfkiview",
    groups=(Viewer, Memory),
    input="gathers: Angle gathers: a Field, or the path of an RSF file.",
    positional=("vel",),
    returns="str",
    stdin="gathers.rsf",
    stdout="view.html",
    example="sfkiview < gathers.rsf vel=vel.rsf > view.html",
    python_example="html = ki.view(gathers, vel)",
)
def view(call: Call) -> str:
    """An interactive viewer of angle gathers, as one HTML page that opens offline in any browser.

    Input: angle gathers (depth or time, angle, [azimuth,] x, [y]). The page shows their stack, with the velocity over
    it. A cube is shown along x, along y and at constant depth. A click shows the gather at that point, and its
    amplitude against angle, for any sector of azimuth. That is labelled R only if the gathers are known to be scaled to
    R, as by sfkiscale. In Python, the result is the page's text, which a notebook shows.
    """
    from kirchinv.api.figure_input import room, stored
    from kirchinv.plots.notebook import Page
    from kirchinv.plots.viewer import page

    call = call.with_images("", "illum")
    keys = call.take(Viewer)
    room(call, _BYTES_PER_LETTER * 1e6 * keys.size)
    data = call.source()
    require(not data.is_complex, f"{data.name} is complex, and should be real")
    illumination = call.optional_source("illum")
    require_same_axes(data, illumination)
    light = replace(stored(illumination), axes=data.axes) if illumination else None
    velocity = inputs.velocity(call) if "vel" in call else None
    return Page(page(stored(data), light, velocity, keys))
