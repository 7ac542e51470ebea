"""Figures."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from kirchinv.acquisition.survey import Survey
from kirchinv.api import inputs
from kirchinv.api.call import Call
from kirchinv.api.method import method
from kirchinv.core.axes import Field
from kirchinv.core.errors import log, require
from kirchinv.formats import m8r_bridge
from kirchinv.parameters.figures import FigureFile, Look
from kirchinv.parameters.surveys import SURVEY


@method(
    program="sfkiplot",
    groups=(Look, FigureFile, *SURVEY),
    input="*things: Fields or paths, drawn side by side or as curves in other styles; or one Survey, for its geometry.",
    returns="Figure",
    stdin="file.rsf",
    stdout="figure.png",
    example="sfkiplot < gathers.rsf x=1000,2000 title='Angle gathers' > gathers.png",
)
def plot(call: Call) -> Any:
    """Figures of sections, gathers, curves, cubes and surveys.

    Axis 1 runs down a section and along a curve. Axes beyond those drawn are taken at their middles.
    """
    look = call.take(Look)
    things = [call.data(), *filter(None, call.given.get("more", "").split(":"))] if call.is_program else call.data()
    require(things, "there is nothing to plot")
    calls = [call.with_input(m8r_bridge.plain(thing)) for thing in things]
    if look.kind == "geometry" or isinstance(things[0], Survey):
        survey = inputs.survey(calls[0])
        from kirchinv.plots.figures import draw_survey

        return draw_survey(survey, look)
    fields = [_drawable(own) for own in calls]
    from kirchinv.plots.figures import draw

    return draw(fields, look, call.optional_field("overlay"))


def _drawable(call: Call) -> Field:
    source = call.source()
    field = source.whole()
    field = replace(field, values=abs(field.values) if source.is_complex else field.values * 1.0)
    if not field.values.any():
        log.warning(f"{source.name} is zero everywhere")
    elif not abs(field.values).max() < float("inf"):
        log.warning(f"{source.name} holds NaN or infinite samples, which are left blank")
    return field
