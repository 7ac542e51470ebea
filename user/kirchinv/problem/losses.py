"""The attenuation and the ghosts of a problem."""

from __future__ import annotations

import numpy as np

from kirchinv.acquisition.stations import SHIFT, Network
from kirchinv.core.axes import Array
from kirchinv.core.errors import require
from kirchinv.problem.preparation import ImagingProblem
from kirchinv.signals.losses import Losses

_LONGEST_DELAY = 3.0  # periods: a later ghost is an event of its own, for multiple removal or mirror imaging


def ghosted_sides(problem: ImagingProblem) -> tuple[bool, bool]:
    """Whether the sources have ghosts, and whether the receivers have."""
    options = problem.options
    return options.ghost and options.ghostside != "receiver", options.ghost and options.ghostside != "source"


def ghost_depths(problem: ImagingProblem, network: Network) -> Array:
    """In the Frame: the depth below the sea surface of each station that has a ghost, and zero for the others."""
    depths, ghosted = np.zeros(len(network.places), np.float32), network.ends[:, list(ghosted_sides(problem))]
    below = network.anchors[network.anchor_of, 2] + network.places[:, SHIFT + 2]
    depths[ghosted] = np.maximum(below + problem.frame.origin[2] / problem.frame.length, 0)[ghosted]
    return depths


def losses_of(problem: ImagingProblem, undo: bool) -> Losses | None:
    options, frame, attenuation = problem.options, problem.frame, problem.velocity.attenuation
    if not (attenuation or options.ghost):
        return None
    source, receiver = (
        _longest_delay(problem, side) if has else 0.0 for side, has in enumerate(ghosted_sides(problem))
    )
    return Losses(
        undo=undo,
        most_loss=float(attenuation.values.max()) * (problem.survey.time.last / frame.time + 4) if attenuation else 0.0,
        reference=options.fref * frame.time if options.fref else 1.0,
        gain_limit=10 ** (options.qgain / 20),
        delays=(source, receiver),
        coefficient=options.surface,
    )


def _longest_delay(problem: ImagingProblem, side: int) -> float:
    frame, name, other = problem.frame, ("source", "receiver")[side], ("receiver", "source")[side]
    points = (problem.sources, problem.receivers)[side] * frame.length + frame.origin
    depths = points[:, 2]
    require(
        depths.min() > 1e-6 * frame.length,
        f"ghost=y needs the {name}s below the sea surface, z = 0, but one is at z = {depths.min():.3g}; "
        f"give {name[0]}z=, or ghostside={other}",
    )
    delay = float(np.max(2 * depths / problem.velocity.at(points))) / frame.time
    require(
        delay <= _LONGEST_DELAY,
        f"the ghost of a {name} at z = {depths.max():.4g} comes {delay:.2g} periods late, and ghost=y handles up to "
        f"{_LONGEST_DELAY:g}; say ghostside={other}",
    )
    return delay
