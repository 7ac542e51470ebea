"""The table of what a flow's steps cost."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

_NOTABLE = 0.02  # of all steps' processor time: those that take less are summed
_LONG = 0.1  # of the flow's wall time: a step that waits so long, as for a cluster, is listed too


@dataclass(frozen=True)
class StepCost:
    """`peak_bytes` is the resident memory of the step's largest process."""

    name: str
    wall_seconds: float
    processor_seconds: float
    peak_bytes: int


def table_of_times(steps: Sequence[StepCost], wall_seconds: float) -> str:
    """The steps, the slowest first and the light ones summed; and last the whole flow, which took `wall_seconds`."""
    whole = _together("the whole flow", steps, wall_seconds)

    def is_notable(step: StepCost) -> bool:
        return step.processor_seconds >= _NOTABLE * whole.processor_seconds or step.wall_seconds >= _LONG * wall_seconds

    slowest_first = sorted(steps, key=lambda step: step.wall_seconds, reverse=True)
    rows = [step for step in slowest_first if is_notable(step)]
    light = [step for step in slowest_first if not is_notable(step)]
    if len(light) > 1:
        rows.append(_together(f"{len(light)} light steps", light, sum(step.wall_seconds for step in light)))
    else:
        rows += light
    rows.append(whole)

    width = max(len(row.name) for row in rows)
    lines = [f"{'Step':<{width}}  Wall (s)  Processor (s)  Peak (MB)"]
    for row in rows:
        megabytes = row.peak_bytes / 2**20
        lines.append(f"{row.name:<{width}}  {row.wall_seconds:8.1f}  {row.processor_seconds:13.1f}  {megabytes:9.0f}")
    return "\n".join(lines)


def _together(name: str, steps: Sequence[StepCost], wall_seconds: float) -> StepCost:
    processor_seconds = sum(step.processor_seconds for step in steps)
    return StepCost(name, wall_seconds, processor_seconds, max(step.peak_bytes for step in steps))
