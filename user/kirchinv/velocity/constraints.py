"""What the user knows of the velocity: a guide with a corridor, bounds, a water layer and a fixed region."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import distance_transform_edt, gaussian_filter, maximum_filter1d, median_filter

from kirchinv.core.axes import Array, Grid
from kirchinv.core.errors import require
from kirchinv.core.gridded import GriddedProperty
from kirchinv.core.velocity import Velocity
from kirchinv.signals.spectra import rising

_FIRST_EVENT = 0.4  # of a trace's strongest event: what is weaker above the sea floor is noise
_BLANK_TRACE = 0.1  # of the strong traces' amplitude: a weaker trace takes its neighbour's pick
_MEDIAN_TRACES = 7  # the width of the median that removes stray picks
_SPARSE_MEDIAN_TRACES = 3
_SMOOTHING_TRACES = 1.5  # smooths the steps between whole samples


@dataclass(frozen=True)
class Constraints:
    """Lengths and velocities are in the unit of the grids that the limits are asked for on."""

    guide: Velocity | None = None
    corridor: float | None = None  # the greatest relative departure from the guide
    low: float = 0.0
    high: float = np.inf
    water: float | None = None  # the velocity above the sea floor
    floor: GriddedProperty | None = None  # the sea floor's depths, on a grid of one depth sample
    fixed: GriddedProperty | None = None  # 1 where the velocity must be the guide's, and otherwise 0

    def __bool__(self) -> bool:
        return bool(self.guide or self.low or self.high < np.inf or self.water or self.fixed)

    def in_water(self, grid: Grid) -> Array:
        """Whether each point (y, x, z) lies above the sea floor."""
        if self.water and self.floor:
            return grid.z.values < self.floor.on(grid)
        return np.zeros(grid.shape, bool)

    def limits(self, grid: Grid) -> tuple[Array, Array]:
        """The least and greatest velocity at each point (y, x, z). They are equal where it is known."""
        low = np.full(grid.shape, float(self.low))
        high = np.full(grid.shape, float(self.high))
        if self.guide:
            guide = self.guide.on(grid)
            if self.corridor is not None:
                low = np.clip(guide * (1 - self.corridor), self.low, high)
                high = np.clip(guide * (1 + self.corridor), self.low, high)
            if self.fixed:
                is_fixed = self.fixed.on(grid) >= 0.5
                low = np.where(is_fixed, guide, low)
                high = np.where(is_fixed, guide, high)
        if self.water:
            in_water = self.in_water(grid)
            low[in_water] = self.water
            high[in_water] = self.water
        return low, high

    def clip_to_limits(self, model: Velocity) -> Velocity:
        """The model, clipped to the limits."""
        if not self:
            return model
        low, high = self.limits(model.grid)
        return replace(model, values=np.clip(model.values, low, high).astype(np.float32))

    def free(self, grid: Grid) -> Array:
        """Whether the velocity at each point (y, x, z) may change."""
        low, high = self.limits(grid)
        return low != high

    def away_from_fixed(self, grid: Grid, length: float) -> Array:
        """(y, x, z): 0 in the fixed region, rising smoothly to 1 at the distance `length` from it.

        An update that is scaled by this leaves no step at the region's edge.
        """
        is_fixed = self.fixed.on(grid) >= 0.5 if self.fixed else np.zeros(grid.shape, bool)
        if not is_fixed.any():
            return np.ones(grid.shape)
        distance = distance_transform_edt(~is_fixed, sampling=[abs(axis.d) for axis in grid[::-1]])
        return rising(distance, 0, length)


def first_event(image: Array, wavelength: float, is_sparse: bool = False) -> Array:
    """The sample (y, x) of the first strong event of an image (y, x, samples), such as the sea floor.

    `wavelength` counts samples. If the image `is_sparse`, its traces lie too far apart to be averaged.
    """
    from scipy.signal import hilbert

    half_wavelength = round(0.5 * wavelength)
    lateral_width = 0 if is_sparse else 1
    envelope = gaussian_filter(np.abs(hilbert(image)), (lateral_width, lateral_width, 0.1 * wavelength), mode="nearest")
    envelope[..., :half_wavelength] = 0
    strongest = envelope.max(axis=2)
    is_usable = strongest > _BLANK_TRACE * np.percentile(strongest, 90)
    require(is_usable.any(), "no sea floor can be picked, since the image is blank; give floor=")
    is_peak = envelope >= maximum_filter1d(envelope, 2 * half_wavelength + 1)
    is_peak &= envelope > _FIRST_EVENT * strongest[..., None]
    first_peak = is_peak.argmax(axis=2)

    # Where the near offsets are missing, as at the end of a streamer line, the image begins below the sea floor.
    first_live = (image != 0).argmax(axis=2)
    begins_earliest = is_usable & (first_live <= first_live[is_usable].min() + wavelength)
    begins_well_above_floor = first_live < np.median(first_peak[begins_earliest]) / 2
    is_usable &= begins_earliest | begins_well_above_floor

    nearest_usable = distance_transform_edt(~is_usable, return_distances=False, return_indices=True)
    if is_sparse:
        return median_filter(first_peak[tuple(nearest_usable)], _SPARSE_MEDIAN_TRACES, mode="nearest").astype(float)
    floor = median_filter(first_peak[tuple(nearest_usable)], _MEDIAN_TRACES, mode="nearest")
    return gaussian_filter(floor.astype(float), _SMOOTHING_TRACES, mode="nearest")
