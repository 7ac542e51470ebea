"""The figure of a survey's geometry."""

from __future__ import annotations

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from kirchinv.acquisition.line import fit_line
from kirchinv.acquisition.survey import Survey
from kirchinv.parameters.figures import Look
from kirchinv.plots.style import SETTINGS, canvas, entitle


def draw_survey(survey: Survey, look: Look) -> Figure:
    """Stations on a map, or in section if the line is straight; and the traces by midpoint and offset."""
    line, unit = fit_line(survey.sources, survey.receivers), f" ({survey.unit})" if survey.unit else ""
    shown = np.random.default_rng(0).permutation(len(survey))[:50000]
    ends = survey.sources[shown], survey.receivers[shown]
    flat = ends if line.areal else tuple(map(line.project, ends))
    on_map = line.areal or line.deviation > 0
    with matplotlib.rc_context(SETTINGS):
        figure, (stations, chart) = canvas(look, 1, 2, (look.width, 4.5))
        for points, marker, name in zip((ends if on_map else flat)[::-1], "v*", ("Receivers", "Sources"), strict=True):
            stations.plot(*np.unique(points[:, [0, 1 if on_map else 2]], axis=0).T, marker, markersize=4, label=name)
        stations.set(xlabel=f"x{unit}", ylabel=f"{'y' if on_map else 'Depth'}{unit}", title="Stations")
        stations.yaxis.set_inverted(not on_map)
        stations.legend()
        offsets = flat[1] - flat[0]
        if line.areal:
            chart.plot(offsets[:, 0], offsets[:, 1], ".", markersize=2)
            chart.set(xlabel=f"Offset x{unit}", ylabel=f"Offset y{unit}", title="Offsets")
        else:
            chart.plot((flat[0] + flat[1])[:, 0] / 2, offsets[:, 0], ".", markersize=2)
            chart.set(xlabel=f"Midpoint{unit}", ylabel=f"Offset{unit}", title="Traces")
        entitle(figure, look, look.title)
    return figure
