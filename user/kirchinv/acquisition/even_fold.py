"""Weights that give an areal survey the same fold everywhere, in every class of offsets. Lengths are in wavelengths.

Within each class of offset_classes.py, every part of the surface is shared among the nearest traces:

    a <- a Sum_c B_c K * (K * T_c / K * (a B_c))

Here a is a trace's weight, B_c its share in class c, K a blur over the surface, and T_c the weight per unit area that
the class should have. This is the iteration of Richardson and Lucy. The weights measure area times length of offset.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kirchinv.acquisition.fold_grid import FoldGrid
from kirchinv.acquisition.offset_classes import OffsetClasses, class_step
from kirchinv.acquisition.sorting import TAPER_SHARE, ramp
from kirchinv.compute.threads import thread_map
from kirchinv.core.axes import Array

_CELL = 0.3  # of the grid
_BLUR = 0.4  # the middle of a Fresnel zone is so wide that a finer pattern in the fold hardly changes R
_BLUR_TAILS = (0.003, 2.5), (0.0003, 6.0)  # the weights and relative widths of wider blurs, which reach into holes
_WIDEST_HOLE = 3.0  # that is filled; about a Fresnel zone. A wider one is tapered like the survey's edge
_PATTERN = 2.0  # steps between classes: the holes in the pattern of the lines are no wider, and are always filled
_MOST_ITERATIONS = 8
_MOMENTUM = 0.7  # of one iteration's change is made again in the next, which triples their speed
_SETTLED = 0.005  # the rms relative change of the tapered weights at which the iterations end
_HEAVIEST = 8.0  # times the mean of its class: a heavier trace would add more noise than it removes footprint
_LEAST_FOLD = 1e-5  # of the class's mean: guards the division far from any trace, and is above float32's rounding
_SPARSEST = 0.7  # between the traces of a class. A sparser class fades, unless the whole survey is as sparse
_SPARSEST_SHARE = 0.25  # of the usual class, in such a survey
_MEMBER = 1 / 6  # of the greatest share in a class: a trace with less does not count for the class's outline


class EvenFold(NamedTuple):
    weights: Array  # (traces,)
    taper: Array  # (traces,): falls to 0 at the outline of the survey
    offset_step: float  # between the classes
    spacing: float  # between the traces of a usual class


def even_fold(traces: OffsetClasses, taper_length: float) -> EvenFold:
    """The weights of the traces, and their taper, which is at most `taper_length` long."""
    # Classes lie at both ends of the offsets, where they have half their width.
    offsets = traces.sorted_offsets
    step = class_step(traces)
    count = max(round((offsets[-1] - offsets[0]) / step), 1) + 1
    centres = np.linspace(offsets[0], max(offsets[-1], offsets[0] + step), count)
    step = float(centres[1] - centres[0])
    widths = np.r_[step / 2, np.full(count - 2, step), step / 2]
    surface = _Surface.under(traces, step)

    def outline(number: int) -> _Class | None:
        rows, shares = traces.members(centres[number], step)
        return surface.outline(rows, shares, widths[number], taper_length) if shares.any() else None

    classes = [found for found in thread_map(outline, range(count)) if found]
    weights = np.zeros(len(offsets))
    taper = np.zeros(len(offsets))
    for found in classes:
        weights[found.rows] += found.shares * (found.level / found.fold)
        taper[found.rows] += found.shares * found.taper
    taper /= _sum_of_shares(classes, len(offsets))
    return EvenFold(_evened(weights, taper, classes, surface), taper, step, surface.usual_fold**-0.5)


class _Class(NamedTuple):
    """The traces of one class, and what they cover."""

    rows: Array
    shares: Array  # of each in the class
    taper: Array  # of each
    is_inside: Array  # the grid's cells, packed eight to a byte
    level: float  # the weight per unit area that the class should have there
    fold: float  # its traces per unit area


def _sum_of_shares(classes: list[_Class], count: int) -> Array:
    """For each of so many traces. It is 1, but for the least and greatest offsets."""
    total = np.zeros(count)
    for found in classes:
        total[found.rows] += found.shares
    return total


def _evened(weights: Array, taper: Array, classes: list[_Class], surface: _Surface) -> Array:
    """The module's iteration, from the mean weights of the classes."""
    heaviest = _HEAVIEST * weights
    all_shares = _sum_of_shares(classes, len(weights))
    change = np.ones(len(weights))
    usual_fold = np.average([found.fold for found in classes], weights=[found.shares.sum() for found in classes])

    def shortfall(found: _Class) -> Array:
        # A sparse class cannot be made even, and trying would spoil the fuller classes that share its traces.
        say = min(found.fold / usual_fold, 1.0)
        return found.shares * (1 + say * (surface.shortfall(found, weights) - 1))

    for iteration in range(_MOST_ITERATIONS):
        factors = np.zeros(len(weights))
        for found, part in zip(classes, thread_map(shortfall, classes), strict=True):
            factors[found.rows] += part
        factors /= all_shares
        # The first changes are large, and would overshoot if they were repeated.
        change = factors * change**_MOMENTUM if iteration > 1 else factors
        weights = np.minimum(weights * change, heaviest)
        if np.mean(((factors - 1) * taper) ** 2) < _SETTLED**2:
            break
    return weights


@dataclass(frozen=True)
class _Surface:
    """The grid under all traces. `scale` is 1, or more if the traces are too sparse for the usual lengths."""

    grid: FoldGrid
    places: Array  # of the traces
    scale: float
    widest_hole: float
    usual_fold: float  # traces per unit area in the class of the median offset

    @classmethod
    def under(cls, traces: OffsetClasses, step: float) -> _Surface:
        usual_fold = traces.usual_fold(step)
        scale = max(1.0, usual_fold**-0.5 / _SPARSEST)
        widest_hole = max(_WIDEST_HOLE * scale, _PATTERN * step)
        grid = FoldGrid.around(traces.points, _CELL * scale, widest_hole)
        return cls(grid, grid.places(traces.points), scale, widest_hole, usual_fold)

    def outline(self, rows: Array, shares: Array, width: float, taper_length: float) -> _Class:
        """For the traces `rows` of a class that stands for `width` of offset."""
        places = self.places[rows]
        depth = self.grid.depth_inside(places[shares >= _MEMBER * shares.max()], self.widest_hole)
        is_inside = depth > 0
        fold = shares.sum() / (np.count_nonzero(is_inside) * self.grid.size**2)
        least_fold = min(_SPARSEST**-2, _SPARSEST_SHARE * self.usual_fold)
        level = width * min(fold / least_fold, 1.0)
        taper = ramp(self.grid.at(depth, places), min(taper_length, TAPER_SHARE * 2 * depth.max()))
        return _Class(rows, shares, taper.astype(np.float32), np.packbits(is_inside), level, fold)

    def shortfall(self, found: _Class, weights: Array) -> Array:
        """The factor by which each trace of a class weighs less than the surface around it needs."""
        grid = self.grid
        width = _BLUR * self.scale
        blur = (1.0, width), *((weight, ratio * width) for weight, ratio in _BLUR_TAILS)
        places = self.places.take(found.rows, axis=0)
        is_inside = np.unpackbits(found.is_inside, count=math.prod(grid.shape)).reshape(grid.shape)
        wanted = grid.smoothed(is_inside, blur)
        present = grid.smoothed(grid.density(places, weights.take(found.rows) * found.shares), blur) / found.level
        ratio = np.maximum(wanted, 0) / np.maximum(present, _LEAST_FOLD)
        return np.maximum(grid.at(grid.smoothed(ratio, blur), places), 0)
