"""What the user knows of the velocity: a guide with a corridor, bounds, a water layer and a fixed region."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import distance_transform_edt, gaussian_filter, maximum_filter1d, median_filter

from kirchinv.core.axes import Array, Grid
from kirchinv.core.errors import require
from kirchinv.core.velocity import Velocity

_FIRST_EVENT = 0.4  # of the strongest nearby: what is weaker above the sea floor is noise


@dataclass(frozen=True)
class Constraints:
    """In the unit of the grids that they are asked for on. `floor` holds depths, on a grid of one depth."""

    guide: Velocity | None = None
    corridor: float | None = None
    low: float = 0.0
    high: float = np.inf
    water: float | None = None
    floor: Velocity | None = None
    fixed: Velocity | None = None

    def __bool__(self) -> bool:
        return bool(self.guide or self.low or self.high < np.inf or self.water or self.fixed)

    def in_water(self, grid: Grid) -> Array:
        return grid.z.values < self.floor.on(grid) if self.water and self.floor else np.zeros(grid.shape, bool)

    def limits(self, grid: Grid) -> tuple[Array, Array]:
        """The least and greatest velocity at each point (y, x, z). They are equal where it is known."""
        low, high = np.full(grid.shape, float(self.low)), np.full(grid.shape, float(self.high))
        if self.guide:
            guide = self.guide.on(grid)
            if self.corridor is not None:
                low, high = (np.clip(guide * (1 + side * self.corridor), low, high) for side in (-1, 1))
            if self.fixed:
                low, high = (np.where(self.fixed.on(grid) >= 0.5, guide, own) for own in (low, high))
        wet = self.in_water(grid)
        return np.where(wet, self.water or 0, low), np.where(wet, self.water or 0, high)

    def held(self, model: Velocity) -> Velocity:
        return (
            replace(model, values=np.clip(model.values, *self.limits(model.grid)).astype(np.float32)) if self else model
        )

    def free(self, grid: Grid) -> Array:
        return np.not_equal(*self.limits(grid))


def first_event(image: Array, wavelength: float) -> Array:
    """The sample (y, x) of the first strong event of an image (y, x, samples), as the sea floor is."""
    from scipy.signal import hilbert

    envelope = gaussian_filter(np.abs(hilbert(image)), (1, 1, 0.1 * wavelength), mode="nearest")
    envelope[..., : round(0.5 * wavelength)] = 0
    strongest = envelope.max(axis=2)
    seen = strongest > 0.1 * np.percentile(strongest, 90)
    require(seen.any(), "no sea floor can be picked, since the image is blank; give floor=")
    peaks = (envelope >= maximum_filter1d(envelope, 2 * round(0.5 * wavelength) + 1)) & (
        envelope > _FIRST_EVENT * strongest[..., None]
    )
    # Where the near offsets are missing, as at the end of a streamer line, the image begins below the sea floor.
    first, begins = peaks.argmax(axis=2), (image != 0).argmax(axis=2)
    earliest = seen & (begins <= begins[seen].min() + wavelength)
    seen &= earliest | (begins < np.median(first[earliest]) / 2)
    nearest = distance_transform_edt(~seen, return_distances=False, return_indices=True)
    floor = median_filter(first[tuple(nearest)], 7, mode="nearest")
    return gaussian_filter(floor.astype(float), 1.5, mode="nearest")
