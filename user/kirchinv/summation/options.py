"""The choices that all ray-based methods share. Each is also a key of their programs, where --help explains it."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass

from kirchinv.core.errors import require, require_choice
from kirchinv.parallel.blocks import Resources


@dataclass(frozen=True, kw_only=True)
class Options(Resources):
    """None means: work it out from the survey, the band and the velocity."""

    dim: float | None = None
    nz: int | None = None
    oz: float | None = None
    dz: float | None = None
    nx: int | None = None
    ox: float | None = None
    dx: float | None = None
    ny: int | None = None
    oy: float | None = None
    dy: float | None = None
    bearing: float | str | None = None
    east: float | None = None
    north: float | None = None
    arrivals: int | None = None
    kmah: bool = True
    aperture: float | None = None
    dipmax: float = 90.0
    taper: float | None = None
    antialias: float = 1.0
    fpeak: float | None = None
    fmax: float | None = None
    smooth: float | None = None
    tile: float | None = None

    def __post_init__(self) -> None:
        if self.dim is not None:
            require_choice("dim", self.dim, (2, 2.5, 3))
        for name in "nz", "nx", "ny", "arrivals", "aperture", "dipmax", "tile", "fpeak", "fmax":
            value = getattr(self, name)
            require(value is None or value > 0, f"{name}={value} must be positive")
        require(
            self.bearing in (None, "survey") or re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", str(self.bearing)),
            f"bearing={self.bearing}: give degrees from north, or the word survey",
        )
        for name in "dz", "dx", "dy":
            require(getattr(self, name) != 0, f"{name}=0: the step of the image grid cannot be zero")


def angle_taper(limit: float, width: float, in_cosine: bool) -> tuple[float, float]:
    """A Recipe's taper that is zero from `limit` degrees and one up to `width` before."""
    angles = math.radians(limit), math.radians(max(limit - width, 0))
    zero, one = (math.cos(angle) if in_cosine else -angle for angle in angles)
    return zero, 1 / (one - zero)
