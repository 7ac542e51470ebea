"""What the inversions share: their filter, their scaling and their tapers."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from kirchinv.core.axes import Array
from kirchinv.core.errors import require_choice
from kirchinv.filters.spectra import integration, inversion_filter
from kirchinv.summation import recipe as kinds
from kirchinv.summation.geometry import Geometry
from kirchinv.summation.measures import Measure
from kirchinv.summation.options import angle_taper
from kirchinv.summation.recipe import Recipe
from kirchinv.summation.setting import Setting
from kirchinv.summation.sources import FilteredTraces

OUTPUTS = {"r": kinds.R, "beta": kinds.BETA, "born": kinds.PERTURBATION}
ANGLE_TAPER = 10.0  # degrees
_GRAZING = 88.0  # degrees from the normal of the recording surface
_WEAKEST_PAIR = 0.15  # of the product of the strongest arrivals' amplitudes


def inversion_recipe(setting: Setting, weight: int, measure: Measure, output: str, widest: float) -> Recipe:
    """`widest` is the half opening angle, in degrees, from which nothing is summed."""
    require_choice("output", output, tuple(OUTPUTS))
    options = setting.options
    return Recipe(
        weight=weight,
        three_d=setting.dim == 3,
        out_of_plane=int(setting.dim == 2.5 and weight != kinds.PLAIN),
        factor=OUTPUTS[output],
        path=measure.path,
        other_path=measure.other_path,
        dip_taper=angle_taper(options.dipmax, 15, setting.dim == 3),
        angle_taper=angle_taper(widest, ANGLE_TAPER, setting.dim == 3),
        surface_taper=angle_taper(_GRAZING, 10, True),
        use_kmah=bool(options.kmah),
        weakest_pair=0.0 if options.arrivals else _WEAKEST_PAIR,
    )


def trace_geometry(setting: Setting, measure: Measure, part: Array | None = None) -> Geometry:
    """With `part`, a mask of the survey's traces, only those are summed, with the weights of the whole."""
    if part is not None:
        measure = replace(measure, taper=measure.taper * part[setting.rows], presence=measure.coverage_weight)
    return Geometry.of(setting, setting.sources, setting.receivers, setting.span, measure)


def response(setting: Setting, output: str, frequencies: Array) -> Array:
    """The trace filter in the setting's Frame. A point source's field has the unit of 1 / length."""
    spectrum = inversion_filter(frequencies, setting.dim) * (1 if setting.dim == 2 else setting.frame.length)
    return spectrum * integration(frequencies) if output == "born" else spectrum


def output_scale(setting: Setting, output: str) -> float:
    """From the Frame back to the user's units."""
    return {"beta": 1 / setting.frame.speed, "born": setting.frame.time}.get(output, 1.0)


def filtered_traces(setting: Setting, geometry: Geometry, recipe: Recipe, output: str) -> FilteredTraces:
    moveouts = []
    for path, column in (recipe.path, kinds.SPACING), (recipe.other_path, kinds.OTHER_SPACING):
        step = max(np.hypot(*path.first), np.hypot(*path.second)) * np.percentile(geometry.values[:, column], 99)
        moveouts.append(step * (path.source + path.receiver) * geometry.steepest_slope)
    steepest = min(filter(None, moveouts), default=0.0)
    return FilteredTraces.of(setting, setting.rows[geometry.order], lambda f: response(setting, output, f), steepest)
