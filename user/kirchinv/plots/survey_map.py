"""The figure of a survey's geometry."""

from __future__ import annotations

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from kirchinv.acquisition.line import fit_line
from kirchinv.acquisition.survey import Survey
from kirchinv.core.axes import Array
from kirchinv.parameters.figures import Look
from kirchinv.plots.style import SETTINGS, canvas, entitle

_MANY_STATIONS = 1000  # get smaller marks
_MOST_TRACES = 50000  # drawn at random: more would hide each other


def draw_survey(survey: Survey, look: Look) -> Figure:
    """Two panels: the stations on a map, or in section if the line is straight; and the traces' offsets."""
    line = fit_line(survey.sources, survey.receivers)
    unit = f" ({survey.unit})" if survey.unit else ""
    drawn = np.random.default_rng(0).permutation(len(survey))[:_MOST_TRACES]
    sources = survey.sources[drawn]
    receivers = survey.receivers[drawn]
    with matplotlib.rc_context(SETTINGS):
        figure, (station_axes, trace_axes) = canvas(look, 1, 2, (look.width, 4.5))
        if line.areal:
            _draw_stations(station_axes, survey.sources, survey.receivers, unit, on_map=True)
            _draw_offset_vectors(trace_axes, receivers - sources, unit)
            station_axes.set_aspect(1, adjustable="datalim")
            trace_axes.set_aspect(1, adjustable="datalim")
        else:
            sources_on_line = line.project(sources)
            receivers_on_line = line.project(receivers)
            if line.deviation > 0:
                _draw_stations(station_axes, sources, receivers, unit, on_map=True)
            else:
                _draw_stations(station_axes, sources_on_line, receivers_on_line, unit, on_map=False)
            _draw_stacking_chart(trace_axes, sources_on_line[:, 0], receivers_on_line[:, 0], unit)
        entitle(figure, look, look.title)
    return figure


def _draw_stations(axes: Axes, sources: Array, receivers: Array, unit: str, on_map: bool) -> None:
    """Stations (n, 3) against x and y if `on_map`, and otherwise against x and depth."""
    coordinates = [0, 1] if on_map else [0, 2]
    for stations, marker, name in (receivers, "v", "Receivers"), (sources, "*", "Sources"):
        distinct = np.unique(stations[:, coordinates] @ (1, 1j))  # far quicker than finding distinct rows
        size = 4 if len(distinct) < _MANY_STATIONS else 1.5
        axes.plot(distinct.real, distinct.imag, marker, markersize=size, label=name)
    vertical_name = "y" if on_map else "Depth"
    axes.set(xlabel=f"x{unit}", ylabel=f"{vertical_name}{unit}", title="Stations")
    axes.yaxis.set_inverted(not on_map)
    axes.legend(loc="upper right" if on_map else "best")


def _draw_offset_vectors(axes: Axes, offsets: Array, unit: str) -> None:
    axes.plot(offsets[:, 0], offsets[:, 1], ".", markersize=2)
    axes.set(xlabel=f"Offset x{unit}", ylabel=f"Offset y{unit}", title="Offsets")


def _draw_stacking_chart(axes: Axes, source_x: Array, receiver_x: Array, unit: str) -> None:
    axes.plot((source_x + receiver_x) / 2, receiver_x - source_x, ".", markersize=2)
    axes.set(xlabel=f"Midpoint{unit}", ylabel=f"Offset{unit}", title="Traces")
