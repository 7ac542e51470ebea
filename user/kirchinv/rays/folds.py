"""Where ray theory fails: at and near the folds of a wavefront."""

import numpy as np

from kirchinv.core.axes import Array
from kirchinv.rays import arrival

_FOCUSED = 2.0  # times the amplitude in a constant gradient: the ray tube has then shrunk to a quarter
_FLATTEST = 0.2  # the cosine of a ray at either end, below which it hardly counts in an image


def near_a_fold(records: Array) -> Array:
    """For each arrival, whether it has passed a caustic or is about to."""
    time, (x, y, z), (u, v, w) = (
        records[:, arrival.TIME],
        *(records[:, at : at + 3].T for at in (arrival.PHI_X, arrival.PHI_S)),
    )
    at_point, at_station = np.sqrt(x * x + y * y + z * z), np.sqrt(u * u + v * v + w * w)
    gain = 4 * np.pi * records[:, arrival.AMPLITUDE] * records[:, arrival.SIGMA] * np.sqrt(at_point * at_station)
    steep = (z > _FLATTEST * at_point) & (-w > _FLATTEST * at_station)
    return steep & ((records[:, arrival.KMAH] > 0) | (gain > _FOCUSED * time))


def folded_share(starts: Array, folded: Array) -> Array:
    """For each point of a table of arrivals, the share of them that are `folded`."""
    count = np.concatenate([[0], np.cumsum(folded)])
    return (count[starts[:, -1]] - count[starts[:, 0]]) / np.maximum(starts[:, -1] - starts[:, 0], 1)
