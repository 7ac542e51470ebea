"""Where the data put the CDP, inline and crossline numbers of a table of velocity picks."""

from __future__ import annotations

import numpy as np

from kirchinv.acquisition.bin_grid import NAMES, LineNumbers, numbers_at
from kirchinv.acquisition.line import fit_line
from kirchinv.acquisition.survey import Survey
from kirchinv.api.call import Source
from kirchinv.core import units
from kirchinv.core.axes import Array
from kirchinv.core.errors import log
from kirchinv.core.placement import Placement

_SIDE = 1000.0  # of the triangle on which an image's numbers are sampled; they are linear, so any size will do


def locate(data: Survey | Source, wanted: dict[str, Array]) -> tuple[Array, str] | None:
    """The positions of the bins with the `wanted` numbers (n,), and their unit; None if `data` have no such numbers.

    They are x and y on the map (n, 2); or, for the image of a line, its own x (n, 1).
    """
    if isinstance(data, Survey):
        points = _points(data.numbers, wanted)
        return None if points is None else (points, data.unit)

    corners = np.array([[0, 0], [_SIDE, 0], [0, _SIDE]])
    numbers = {name: values for name in NAMES if (values := numbers_at(data.keys, name, corners)) is not None}
    unit = next(filter(None, (units.length_unit(axis.unit) for axis in data.axes[1:])), "")
    if all(values[2] == values[0] for values in numbers.values()):
        points = _points(LineNumbers(corners[:2], {name: values[:2] for name, values in numbers.items()}), wanted)
        return None if points is None else (points[:, :1], unit)
    numbers.pop("cdp", None)  # on an area, one number does not give two coordinates
    points = _points(LineNumbers(corners, numbers), wanted)
    return None if points is None else ((Placement.of_keys(data.keys) or Placement()).to_map(points), unit)


def _points(known: LineNumbers, wanted: dict[str, Array]) -> Array | None:
    """Positions (n, 2), by inline and crossline if both vary, and else by the one number that does."""
    names = [name for name in wanted if np.ptp(known.numbers.get(name, 0))]
    if {"inline", "crossline"} <= set(names):

        def terms(numbers: dict[str, Array]) -> Array:
            return np.column_stack([np.ones(len(numbers["inline"])), numbers["inline"], numbers["crossline"]])

        return terms(wanted) @ np.linalg.lstsq(terms(known.numbers), known.points, rcond=None)[0]
    if not names:
        return None
    return _by_one_number(known.numbers[names[0]], known.points, wanted[names[0]], names[0])


def _by_one_number(numbers: Array, points: Array, wanted: Array, name: str) -> Array | None:
    """Linear between the bins of a line, and straight on beyond its ends. On an area, each bin must be in the data."""
    bins, bin_of = np.unique(numbers, return_inverse=True)
    centres = np.column_stack([np.bincount(bin_of, values) / np.bincount(bin_of) for values in points.T])
    if fit_line(points, points).areal and not (name == "cdp" and np.isin(wanted, bins).all()):
        return None
    nearest = np.clip(wanted, bins[0], bins[-1])
    if len(bins) > 2 and (wanted.max() < bins[0] or wanted.min() > bins[-1]):
        log.warning(f"all of the velocity's {name} numbers lie beyond those of the data, {bins[0]:g} to {bins[-1]:g}")
    mean_step = (centres[-1] - centres[0]) / (bins[-1] - bins[0])
    inside = np.column_stack([np.interp(nearest, bins, values) for values in centres.T])
    return inside + np.outer(wanted - nearest, mean_step)
