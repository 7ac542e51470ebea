"""Where ray theory fails: at and near the folds of a wavefront."""

import numpy as np

from kirchinv.core.axes import Array
from kirchinv.rays import arrival

_FOCUSED = 2.0  # times the amplitude in a constant gradient: the ray tube has then shrunk to a quarter
_FLATTEST = 0.2  # the cosine of a ray at either end


def _lengths(records: Array, at: int) -> Array:
    x, y, z = records[:, at : at + 3].T
    return np.sqrt(x * x + y * y + z * z)


def focusing_gain(records: Array) -> Array:
    """Each arrival's amplitude, over that in a constant gradient."""
    ends = np.sqrt(_lengths(records, arrival.PHI_X) * _lengths(records, arrival.PHI_S)) / records[:, arrival.TIME]
    return 4 * np.pi * records[:, arrival.AMPLITUDE] * records[:, arrival.SIGMA] * ends


def is_steep(records: Array) -> Array:
    """For each arrival, whether it is far enough from horizontal at both ends to count in an image."""
    down, up = records[:, arrival.PHI_X + 2], -records[:, arrival.PHI_S + 2]
    return (down > _FLATTEST * _lengths(records, arrival.PHI_X)) & (up > _FLATTEST * _lengths(records, arrival.PHI_S))


def near_a_fold(records: Array) -> Array:
    """For each arrival, whether it has passed a caustic or is about to."""
    folded = (records[:, arrival.KMAH] > 0) | (focusing_gain(records) > _FOCUSED)
    folded[folded] = is_steep(records[folded])
    return folded


def folded_share(starts: Array, folded: Array) -> Array:
    """For each point of a table of arrivals, the share of them that are `folded`."""
    count = np.concatenate([[0], np.cumsum(folded)])
    return (count[starts[:, -1]] - count[starts[:, 0]]) / np.maximum(starts[:, -1] - starts[:, 0], 1)


def focus_between(starts: Array, records: Array, stations: Array) -> Array:
    """(points, stations - 1), for stations along a line: whether the rays focus between each and the next along x.

    Such a focus shows at neither, except that their strongest rays leave the point too far apart.
    """
    order = np.argsort(stations[:, 0])
    first, found = starts[:, :-1][:, order].clip(max=len(records) - 1), np.diff(starts)[:, order] > 0
    angle = np.arctan2(records[:, arrival.PHI_X], records[:, arrival.PHI_X + 2])[first]
    usual = (records[:, arrival.TIME] / (_lengths(records, arrival.PHI_X) * records[:, arrival.SIGMA] + 1e-20))[first]
    found &= is_steep(records)[first]
    apart = np.linalg.norm(np.diff(stations[order], axis=0), axis=1)
    return found[:, 1:] & found[:, :-1] & (np.abs(np.diff(angle)) > _FOCUSED**2 * usual[:, 1:] * apart)
