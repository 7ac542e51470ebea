"""How the flows for raw lines check their own steps: a brute stack after each, and a look at the near surface."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from kirchinv.compute.progress import print_whole
from kirchinv.core.axes import Field
from kirchinv.flow import Flow, Step

Row = tuple[str, float, float | None]  # of errors.txt: what was measured, its value, and its limit

_WORSE = 0.9  # of the coherence before a step: smaller changes come from picking the velocity anew
_NOTICEABLE = 0.005  # of coherence: less is within the scatter of noise
_EXCUSES = {"multiple": ", as it must if the multiples stacked"}


class BruteStacks:
    """The brute stack of the traces `source`, and those after each later step. `geometry` holds the survey's keys."""

    def __init__(self, source: str, geometry: str) -> None:
        self._command = f"sfkibrute {geometry}"
        self._steps: list[str] = []
        self._add(source)

    @property
    def files(self) -> list[str]:
        """The stacks, in the order of their steps."""
        return [f"{step}-brute" for step in self._steps]

    def after(self, step: str, title: str) -> None:
        """Stack the traces that `step` made, draw that beside the stack before, and say so if it is worse."""
        self._add(step)

        def compare(before: Field, after: Field) -> Any:
            if _is_worse(before, after):
                print_whole(
                    f"scons: the step {step} lowers the brute stack's coherence from {_coherence(before):.3f} to "
                    f"{_coherence(after):.3f}{_EXCUSES.get(step, '')}; look at Fig/{step}-brute.png"
                )
            names = [f"Before: coherence {_coherence(before):.3f}", f"After: coherence {_coherence(after):.3f}"]
            return _side_by_side([before, after], names, f"{title}: brute stack")

        Step(f"Fig/{step}-brute.png", self.files[-2:], compare)

    def beside(self, image: str, title: str) -> None:
        """Draw an image in time beside the brute stack of the raw traces."""

        def compare(brute: Field, section: Field) -> Any:
            return _side_by_side([brute, section], ["Brute stack of the raw traces", title], "")

        Step(f"Fig/{image}.png", [self.files[0], image], compare)

    def coherences(self, stacks: Sequence[Field]) -> Iterator[Row]:
        """The rows of errors.txt, for the `files`."""
        yield "coherence of the brute stack of the raw traces", _coherence(stacks[0]), None
        for step, before, after in zip(self._steps[1:], stacks, stacks[1:], strict=False):
            remark = ""
            if _is_worse(before, after):
                remark = ", which lowers it"
            yield f"coherence of the brute stack after {step}{remark}", _coherence(after), None

    def _add(self, step: str) -> None:
        self._steps.append(step)
        Flow(self.files[-1], step, self._command)


def _coherence(stack: Field) -> float:
    return float(stack.keys["coherence"])


def _is_worse(before: Field, after: Field) -> bool:
    return _coherence(after) < _WORSE * _coherence(before) - _NOTICEABLE


def _side_by_side(sections: list[Field], names: list[str], title: str) -> Any:
    from kirchinv.api.figures import plot

    return plot.function(*sections, names=names, title=title, shared=False, columns=2, pclip=98, width=12, height=7)


def near_surface_figure(velocity: Field, coverage: Field) -> Any:
    """The model between the ground and the deepest rays, and the rays' density."""
    from kirchinv.parameters.figures import Look
    from kirchinv.plots.figures import Additions, draw

    has_rays = coverage.values > 0
    is_below_ground = np.logical_or.accumulate(has_rays, axis=-1)
    is_above_deepest = np.logical_or.accumulate(has_rays[..., ::-1], axis=-1)[..., ::-1]
    is_shown = is_below_ground & is_above_deepest
    panels = [replace(field, values=np.where(is_shown, field.values, np.nan)) for field in (velocity, coverage)]
    look = Look(kind="image", names=("Near-surface velocity", "Density of rays"), shared=False, color="turbo")
    return draw(panels, look, Additions())
