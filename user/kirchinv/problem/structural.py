"""Traces that were gained, made fit for a true-amplitude migration, which would gain them again."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from kirchinv.core.trace_views import Changed
from kirchinv.problem.preparation import ImagingProblem


def ungained(problem: ImagingProblem) -> ImagingProblem:
    """The traces times the spreading of a vertical reflection in the laterally averaged model (Newman, 1973):

        point source: v0 / (4 pi s)        line source: v0 / sqrt(8 pi omega s)        s = vrms^2 t

    The migration takes that out again, and so leaves the image with the amplitudes of the traces.
    """
    time, top = problem.survey.time, float(problem.survey.receivers[problem.rows, 2].mean())
    times, _, rms = problem.velocity.vertical_profile(top, max(time.last, time.d))
    t = np.maximum(time.values, problem.frame.time)
    spread, omega = np.interp(t, times, rms) ** 2 * t, 2 * np.pi * problem.band.peak
    decay = rms[0] / (np.sqrt(8 * np.pi * omega * spread) if problem.dim == 2 else 4 * np.pi * spread)
    traces = Changed(problem.survey.traces, lambda _, samples: samples * decay)
    return replace(problem, survey=replace(problem.survey, traces=traces))
