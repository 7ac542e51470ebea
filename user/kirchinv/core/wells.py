"""A well: its logs, its path and its check-shots."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from kirchinv.core.axes import Array
from kirchinv.core.placement import Placement


class CheckShots(NamedTuple):
    depths: Array  # the image's z, increasing
    times: Array  # vertical and two-way, in seconds


@dataclass(frozen=True)
class WellLog:
    """Each array has a value for each sample of the log. The rock of a sample holds from its depth down to the next.

    Lengths are in `unit`, and velocities in `unit` per second.
    """

    depths: Array  # the image's z: true vertical depth below the seismic datum. It never falls, but may repeat
    x: Array  # where the borehole is, on the image's axes
    y: Array
    vp: Array  # calibrated by any check-shots, and bridged over gaps
    vs: Array | None  # NaN in long gaps
    densities: Array | None  # in kg/m3; NaN in long gaps
    has_sonic: Array  # False where vp only bridges a long gap
    times: Array  # vertical and two-way from z = 0, in seconds. Without check-shots, only their differences are known
    unit: str
    checkshots: CheckShots | None = None

    @property
    def impedances(self) -> Array:
        """NaN where a log is missing. With no density log at all, density is taken to be constant."""
        impedances = self.vp if self.densities is None else self.vp * self.densities
        return np.where(self.has_sonic, impedances, np.nan)

    def positions_at(self, depths: Array) -> Array:
        """The borehole's x and y (n, 2). Beyond the log they are those of its ends."""
        return np.column_stack([np.interp(depths, self.depths, self.x), np.interp(depths, self.depths, self.y)])

    def placed(self, wellhead: Array, placement: Placement) -> WellLog:
        """On the axes of an image, from a log whose x and y are east and north of the `wellhead` (x, y)."""
        on_map = placement.to_map(wellhead[None]) + np.column_stack([self.x, self.y])
        on_image = placement.from_map(on_map)
        return replace(self, x=on_image[:, 0], y=on_image[:, 1])


def vertical_times(depths: Array, vp: Array) -> Array:
    """t = 2 int dz / v at each depth, from z = 0. The first velocity stands in for the rock above the log."""
    return 2 * depths[0] / vp[0] + np.r_[0, np.cumsum(2 * np.diff(depths) / vp[:-1])]
