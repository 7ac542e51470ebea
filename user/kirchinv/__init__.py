"""True-amplitude seismic migration, inversion and velocity analysis.

The names in __all__, kirchinv.flow and the sfki* programs are the public interface. The rest may change.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"
__all__ = [
    "Axis",
    "Field",
    "InputError",
    "LocalSlantStack",
    "Survey",
    "angle_gathers",
    "ava",
    "beam_gathers",
    "filter_traces",
    "least_squares",
    "migrate",
    "plot",
    "read",
    "scattering_operator",
    "slowness_operator",
    "stack",
    "survey",
    "two_pass",
    "velocity_analysis",
    "write",
]

if TYPE_CHECKING:
    from kirchinv.api import (
        Axis,
        Field,
        InputError,
        LocalSlantStack,
        Survey,
        angle_gathers,
        ava,
        beam_gathers,
        filter_traces,
        least_squares,
        migrate,
        plot,
        read,
        scattering_operator,
        slowness_operator,
        stack,
        survey,
        two_pass,
        velocity_analysis,
        write,
    )


def __getattr__(name: str) -> Any:
    """Loaded on first use, so that the programs start quickly."""
    if name not in __all__:
        raise AttributeError(f"module 'kirchinv' has no attribute {name!r}")
    return getattr(importlib.import_module("kirchinv.core.axes" if name in ("Axis", "Field") else "kirchinv.api"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
