"""What the inversions share: their filter, their scaling and their tapers."""

from __future__ import annotations

import functools
import math
from dataclasses import replace

import numpy as np

from kirchinv.acquisition.quadrature import Quadrature
from kirchinv.core.axes import Array
from kirchinv.problem.losses import losses_of
from kirchinv.problem.preparation import ImagingProblem
from kirchinv.signals.spectra import integration, inversion_filter
from kirchinv.summation.banks.pair_filters import ray_rules
from kirchinv.summation.banks.trace_bank import FilteredTraces, filters_for, with_filters
from kirchinv.summation.loop.integrand import BETA, OTHER_SPACING, PERTURBATION, PLAIN, SPACING, Integrand, R, Taper
from kirchinv.summation.planning.geometry import Geometry

OUTPUTS = {"r": R, "beta": BETA, "born": PERTURBATION}
ANGLE_TAPER = 10.0  # degrees
_DIP_TAPER = 15.0  # degrees: wider than that of the angles, since a cut in dip rings along the reflector
_GRAZING = 88.0  # degrees from the normal of the recording surface, beyond which a ray does not count
WEAKEST_PAIR = 0.15  # of the product of the strongest arrivals' amplitudes
_SPACING_PERCENTILE = 99  # the anti-alias copies serve all but the few traces beside the widest gaps


def angle_taper(limit: float, width: float, in_cosine: bool) -> Taper:
    """A taper that is zero from `limit` degrees and one up to `width` degrees before."""
    zero_angle = math.radians(limit)
    full_angle = math.radians(max(limit - width, 0))
    if in_cosine:
        return Taper(math.cos(zero_angle), 1 / (math.cos(full_angle) - math.cos(zero_angle)))
    return Taper(-zero_angle, 1 / (zero_angle - full_angle))


def inversion_integrand(
    problem: ImagingProblem, weight: int, cells: Quadrature, output: str, widest: float
) -> Integrand:
    """`output` is a key of OUTPUTS. `widest` is the half opening angle, in degrees, from which nothing is summed."""
    options = problem.options
    three_d = problem.dim == 3
    return Integrand(
        weight=weight,
        three_d=three_d,
        out_of_plane=1 if problem.dim == 2.5 and weight != PLAIN else 0,
        factor=OUTPUTS[output],
        path=cells.path,
        other_path=cells.other_path,
        dip_taper=angle_taper(options.dipmax, _DIP_TAPER, in_cosine=three_d),
        angle_taper=angle_taper(widest, ANGLE_TAPER, in_cosine=three_d),
        surface_taper=angle_taper(_GRAZING, ANGLE_TAPER, in_cosine=True),
        use_kmah=bool(options.kmah),
        weakest_pair=0.0 if options.arrivals else WEAKEST_PAIR,
        anisotropic=bool(problem.velocity.anisotropy),
        lossy=ray_rules(losses_of(problem, undo=True)),
    )


def trace_geometry(problem: ImagingProblem, cells: Quadrature, widest: float, part: Array | None = None) -> Geometry:
    """The geometry for half opening angles up to `widest` degrees.

    With `part`, a mask of the survey's traces, only those are summed, with the weights that they have in the whole.
    """
    if part is not None:
        cells = replace(cells, taper=cells.taper * part[problem.rows], presence=cells.coverage_weight)
    geometry = Geometry.of(problem, problem.sources, problem.receivers, problem.span, cells)
    return replace(geometry, widest_takeoff=math.radians(problem.options.dipmax + widest))


def response(problem: ImagingProblem, output: str, frequencies: Array) -> Array:
    """The complex spectrum of the trace filter, at frequencies in the problem's Frame."""
    spectrum = inversion_filter(frequencies, problem.dim)
    if problem.dim != 2:  # a point source's field has the unit of 1 / length
        spectrum = spectrum * problem.frame.length
    losses = losses_of(problem, undo=True)
    if losses:
        spectrum = spectrum * losses.shared(frequencies)
    if output == "born":
        spectrum = spectrum * integration(frequencies)
    return spectrum


def output_scale(problem: ImagingProblem, output: str) -> float:
    """The factor that takes an output from the Frame back to the user's units."""
    if output == "beta":
        return 1 / problem.frame.speed
    if output == "born":
        return problem.frame.time
    return 1.0


def filtered_traces(problem: ImagingProblem, geometry: Geometry, integrand: Integrand, output: str) -> FilteredTraces:
    """The maker of the banks of an inversion, with the anti-alias copies and the filters for losses that it needs."""
    trace_filter = functools.partial(response, problem, output)
    moveout = steepest_moveout(geometry, integrand)
    traces = FilteredTraces.of(problem, problem.rows[geometry.order], trace_filter, moveout)
    return with_filters(traces, filters_for(traces.antialias, losses_of(problem, undo=True)))


def steepest_moveout(geometry: Geometry, integrand: Integrand) -> float:
    """The most periods from one trace to the next, along the better sampled of the two paths through the survey."""
    moveouts = []
    for path, column in (integrand.path, SPACING), (integrand.other_path, OTHER_SPACING):
        spacing = np.percentile(geometry.values[:, column], _SPACING_PERCENTILE)
        step = max(np.hypot(*path.first), np.hypot(*path.second)) * spacing
        moveout = step * (path.source + path.receiver) * geometry.steepest_slope
        if moveout:  # a spacing of zero means that the survey has no such path
            moveouts.append(moveout)
    return min(moveouts, default=0.0)
