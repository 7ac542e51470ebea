"""Restoring geometrical spreading to gained traces, so that a true-amplitude migration does not gain them twice."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from kirchinv.core.trace_views import ProcessedTraces
from kirchinv.problem.preparation import ImagingProblem


def ungained(problem: ImagingProblem) -> ImagingProblem:
    """The traces times the spreading of a vertical reflection in the laterally averaged model (Newman, 1973):

        point source: v0 / (4 pi s)        line source: v0 / sqrt(8 pi omega s)        s = vrms^2 t

    The migration takes that out again, and so leaves the image with the amplitudes of the traces.
    """
    time = problem.survey.time
    top = float(problem.survey.receivers[problem.rows, 2].mean())
    times, _, rms = problem.velocity.vertical_profile(top, max(time.last, time.d))
    t = np.maximum(time.values, problem.frame.time)  # at least a period, since the spreading is infinite at t = 0
    s = np.interp(t, times, rms) ** 2 * t
    v0 = rms[0]
    if problem.dim == 2:
        omega = 2 * np.pi * problem.band.peak
        decay = v0 / np.sqrt(8 * np.pi * omega * s)
    else:
        decay = v0 / (4 * np.pi * s)
    traces = ProcessedTraces(problem.survey.traces, lambda _, samples: samples * decay)
    return replace(problem, survey=replace(problem.survey, traces=traces))
