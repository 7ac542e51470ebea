"""The take-off angles of a fan of beams, chosen from evenly spaced trial rays so that the beams overlap evenly.

Their spacing varies smoothly, since a sum of Gaussians is only then as good as its integral.
"""

import math
from typing import NamedTuple

import numpy as np

from kirchinv.beams import landing
from kirchinv.beams.lookup import OMEGA
from kirchinv.core.axes import Array

TRIAL_STEP = math.radians(3)  # between the rays from which the beams' width and spacing are chosen
_FINEST = math.radians(0.35)  # the least angle between beams, which bounds their number
_COARSEST = math.radians(3)  # and the greatest
_OVERLAP = 1.0  # neighbouring beams differ by this share of their width, in position or in slope
_MARGIN = 2.0  # widths beyond the stations at which a beam still counts
_SMOOTHING = np.array([1, 4, 6, 4, 1]) / 16  # of the density of beams, over neighbouring trial rays


class Takeoffs(NamedTuple):
    """The beams of several points, one point after another. All are (beams,)."""

    points: Array  # the number of each beam's point
    angles: Array  # radians from straight up
    steps: Array  # the range of angles that each beam stands for


def choose_takeoffs(trial_angles: Array, rays: Array, widths: Array, extent: tuple[float, float]) -> Takeoffs:
    """For points with the trial `rays` (points, angles, landing.COLUMNS), and beams of the `widths` (points,).

    The stations' x lie within `extent`.
    """
    first, last = _useful_range(rays, widths, extent)
    density = _density(rays, widths, first, last)

    # The density is linear between trial rays. A beam lies wherever its integral is a whole number and a half.
    intervals = np.arange(len(trial_angles) - 1)
    is_useful = (first <= intervals) & (intervals < last)
    beams_in_interval = np.where(is_useful, TRIAL_STEP * (density[:, :-1] + density[:, 1:]) / 2, 0)
    integral = np.pad(np.cumsum(beams_in_interval, axis=1), [(0, 0), (1, 0)])
    beams_before = np.ceil(integral - 0.5).astype(int)
    interval_numbers = np.repeat(np.arange(beams_in_interval.size), np.diff(beams_before).ravel())
    points, left = np.divmod(interval_numbers, len(intervals))
    beam_numbers = np.arange(len(points)) - np.searchsorted(points, points)

    remainder = beam_numbers + 0.5 - integral[points, left]
    left_density = density[points, left]
    density_slope = (density[points, left + 1] - left_density) / TRIAL_STEP
    beam_density = np.sqrt(left_density**2 + 2 * density_slope * remainder)
    angles = trial_angles[left] + 2 * remainder / (left_density + beam_density)
    return Takeoffs(points, angles, 1 / beam_density)


def _useful_range(rays: Array, widths: Array, extent: tuple[float, float]) -> tuple[Array, Array]:
    """Each (points, 1): the trial rays on either side of all the useful ones. They are the same if none is useful.

    A useful ray lands near the stations, or on the other side of their middle than the next ray.
    """
    from_middle = rays[..., landing.X] - (extent[0] + extent[1]) / 2
    reach = (extent[1] - extent[0]) / 2 + _MARGIN * widths[:, None]
    is_useful = (rays[..., landing.WZ] < 0) & (np.abs(from_middle) < reach)
    both_land = rays[:, 1:, landing.TIME] * rays[:, :-1, landing.TIME] > 0
    is_useful[:, :-1] |= both_land & (np.diff(np.sign(from_middle)) != 0)

    last_trial = is_useful.shape[1] - 1
    first = np.maximum(is_useful.argmax(axis=1) - 1, 0)
    last = np.minimum(last_trial - is_useful[:, ::-1].argmax(axis=1) + 1, last_trial)
    last = np.where(is_useful.any(axis=1), last, first)
    return first[:, None], last[:, None]


def _density(rays: Array, widths: Array, first: Array, last: Array) -> Array:
    """(points, angles): beams per radian. Only the trial rays from `first` to `last` count.

    It follows how fast the landing moves in position and in slope, each against a beam's own spread.
    """
    position_rate = rays[..., landing.Q2] / widths[:, None]
    slope_rate = rays[..., landing.P2] * OMEGA * widths[:, None]
    rate = np.hypot(position_rate, slope_rate) * rays[..., landing.SLOWNESS]
    density = np.clip(rate / _OVERLAP, 1 / _COARSEST, 1 / _FINEST)
    shifts = np.arange(len(_SMOOTHING)) - len(_SMOOTHING) // 2
    neighbours = np.clip(np.arange(rays.shape[1])[:, None] + shifts, first[..., None], last[..., None])
    return density[np.arange(len(rays))[:, None, None], neighbours] @ _SMOOTHING
