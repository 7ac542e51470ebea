"""Telling the user over which angles an areal survey gives R."""

from __future__ import annotations

import math

import numpy as np

from kirchinv.acquisition.offset_classes import NARROWEST_CLASS
from kirchinv.acquisition.quadrature import ArealSurvey
from kirchinv.core import angle_smoothing
from kirchinv.problem.preparation import ImagingProblem
from kirchinv.summation.angle_nodes import AngleNodes

_WINDOW = 1.5  # steps between nodes: the width of a node's spline at half its height
_RECORDED_DEPTHS = 8  # at which the header gives the step between nodes
_COARSE = 2.0  # times the step in angle, and the class of a dense survey: smoothing over more is worth a warning


def areal_keys(problem: ImagingProblem, survey: ArealSurvey, nodes: AngleNodes) -> dict[str, str]:
    """The header entries of the gathers: where R holds at the middle depth, and the smoothing in angle and azimuth."""
    first, last, _ = _reliable_angles(problem, survey, nodes)
    keys = {"angle_holds": f"{first:.0f},{last:.0f}"}
    z = problem.grid.z
    depths = np.unique(np.linspace(z.o, z.last, _RECORDED_DEPTHS))
    steps = nodes.step((depths - problem.frame.origin[2]) / problem.frame.length)
    keys |= angle_smoothing.header_entry(depths, np.degrees(steps))
    if nodes.angles.naz > 1:
        keys["azimuth_ramp"] = f"{math.degrees(nodes.azimuth_ramp):g}"
    return keys


def sparseness_remark(problem: ImagingProblem, survey: ArealSurvey, nodes: AngleNodes) -> str:
    """A warning if the survey is too sparse for the nearest angles that were asked for, or for their step."""
    angles = nodes.angles
    first, last, window = _reliable_angles(problem, survey, nodes)
    lacks_near_angles = first > angles.oa + angles.da
    is_coarse = window > _COARSE * angles.da and survey.offset_step > _COARSE * NARROWEST_CLASS
    if not (lacks_near_angles or is_coarse):
        return ""
    z = problem.grid.z
    remark = (
        f"the survey is sparse for these angles: at a depth of {(z.o + z.last) / 2:.0f} {problem.survey.unit}".rstrip()
        + f", R holds from {first:.0f} to {last:.0f} degrees"
    )
    if is_coarse:
        remark += f", as a mean over about {window:.0f}"
    return remark + "; illum= shows other depths"


def _reliable_angles(problem: ImagingProblem, survey: ArealSurvey, nodes: AngleNodes) -> tuple[float, float, float]:
    """In degrees, for a flat bed at the middle depth: the angles that most bins have, and the smoothing."""
    z = problem.frame.grid(problem.grid).z
    middle = np.array([(z.o + z.last) / 2])
    first, last = np.degrees(np.arctan(np.array(survey.covered_offsets) * nodes.rate(middle)))
    return float(first), float(last), _WINDOW * math.degrees(nodes.step(middle)[0])
