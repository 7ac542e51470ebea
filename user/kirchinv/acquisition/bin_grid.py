"""The bins of a survey: their grid on the map, and their inline, crossline and CDP numbers."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from kirchinv.acquisition.cells import row_spacing
from kirchinv.core.axes import Array, Axis
from kirchinv.core.errors import InputError
from kirchinv.core.placement import Placement

NAMES = ("inline", "crossline", "cdp")
_NEIGHBOURS = 24  # enough to reach the next row of bins that are ten times as wide as long


@dataclass(frozen=True)
class BinGrid:
    placement: Placement
    x: Axis
    y: Axis


@dataclass(frozen=True)
class LineNumbers:
    """The `numbers`, by their NAMES, of the bins at some map `points` (n, 2); `projection` names the map's."""

    points: Array = field(default_factory=lambda: np.zeros((0, 2)))
    numbers: dict[str, Array] = field(default_factory=dict)
    projection: str = ""

    def scaled(self, factor: float) -> LineNumbers:
        return replace(self, points=self.points * factor)

    def bin_grid(self) -> BinGrid | None:
        """The rectangular grid that the inline and crossline numbers count, if they do."""
        columns = [self.numbers.get(name, np.zeros(1)).astype(np.int64) for name in NAMES[:2]]
        if not all(np.ptp(column) for column in columns):
            return None
        index = np.column_stack([(c - c.min()) // np.gcd.reduce(c - c.min()) for c in columns])
        grid = _rectangular(self.points, index)
        own = grid.placement.from_map(self.points)
        rests = [axis.index(values) for axis, values in zip((grid.x, grid.y), own.T, strict=True)]
        regular = grid.x.n * grid.y.n == (np.ptp(index, axis=0) + 1).prod()
        return grid if regular and all(np.std(rest - np.round(rest)) < 0.3 for rest in rests) else None

    def map_keys(self, placement: Placement) -> dict[str, str]:
        """The header entries of an image: its placement, and each number as a + b x + c y."""
        keys = placement.keys() | ({"projection": self.projection} if self.projection else {})
        points = placement.from_map(self.points)
        is_areal = all(np.ptp(self.numbers.get(name, 0)) for name in NAMES[:2]) and self.bin_grid()
        for name, numbers in self.numbers.items():
            own = points * (1, bool(is_areal))
            slopes = np.linalg.lstsq(own - own.mean(axis=0), numbers - numbers.mean(), rcond=1e-6)[0]
            start = numbers.mean() - own.mean(axis=0) @ slopes
            if np.std(start + own @ slopes - numbers) < 0.35 * max(np.gcd.reduce(np.diff(numbers).astype(int)), 1):
                keys[f"{name}_numbers"] = ",".join(f"{value:.12g}" for value in (start, *slopes))
        return keys


def numbers_at(keys: dict[str, str], name: str, points: Array) -> Array | None:
    """The fractional numbers of an image's points (n, 2), by the entries of its header."""
    if not keys.get(f"{name}_numbers"):
        return None
    start, *slopes = _coefficients(keys, f"{name}_numbers")
    return start + points @ slopes


def scaled_map_keys(keys: dict[str, str], factor: float) -> dict[str, str]:
    """Those of a header's entries that put it on the map, for lengths multiplied by `factor`."""
    found = (Placement.of_keys(keys) or Placement()).scaled(factor).keys()
    for key in {f"{name}_numbers" for name in NAMES} & keys.keys():
        found[key] = ",".join(f"{value:.12g}" for value in _coefficients(keys, key) / (1, factor, factor))
    return found | ({"projection": keys["projection"]} if "projection" in keys else {})


def regular_axis(values: Array) -> Axis:
    """The axis that positions lie on, or near if they were rounded."""
    if not np.ptp(values):
        return Axis(1, float(values[0]))
    gaps, usual = np.diff(np.sort(values)), row_spacing(values)
    count = round(np.ptp(values) / gaps[np.abs(gaps / usual - 1) < 0.5].mean()) + 1
    return Axis(count, float(values.min()), float(np.ptp(values)) / (count - 1))


def lattice_of(points: Array) -> BinGrid:
    """The rectangular grid that points (n, 2) lie on, at any bearing, however their coordinates were rounded.

    Neighbours give its steps roughly. They are refined over ever wider circles, each fit numbering the next.
    """
    from scipy.spatial import KDTree

    points = np.unique(points, axis=0)
    some = points[:: max(1, len(points) // 2003)]
    near = points[KDTree(points).query(some, min(_NEIGHBOURS, len(points)))[1][:, 1:]] - some[:, None]
    apart = near[..., 0] + 1j * near[..., 1]
    turn = np.exp(1j * np.angle((apart[:, 0] ** 4).sum()) / 4)
    steps = []
    for direction in turn, 1j * turn:
        own = apart / direction
        along = np.where(np.abs(own.imag) < 0.25 * np.abs(own.real), np.abs(own.real), np.inf).min(axis=1)
        step = np.median(along[np.isfinite(along)]) if np.isfinite(along).any() else np.abs(own).max()
        steps.append(direction * np.mean([step, *along[np.abs(along / step - 1) < 0.3]]))
    basis = np.array([[step.real, step.imag] for step in steps])
    origin = points[np.hypot(*(points - points.mean(axis=0)).T).argmin()]
    distance, radius = np.hypot(*((points - origin) @ np.linalg.inv(basis)).T), 3.0
    while True:
        index, inside = np.round((points - origin) @ np.linalg.inv(basis)), distance <= radius
        if inside.all():
            return _rectangular(points, index)
        design = np.column_stack([np.ones(inside.sum()), index[inside]])
        fit, _, rank, _ = np.linalg.lstsq(design, points[inside], rcond=None)
        origin, basis = (fit[0], fit[1:]) if rank == 3 else (origin, basis)
        radius *= 2


def _rectangular(points: Array, index: Array) -> BinGrid:
    """The grid that best puts the bins `index` (n, 2) at `points`. Its x is the axis between east and north."""
    index, centre = index - index.mean(axis=0), points.mean(axis=0)
    basis = np.linalg.lstsq(index, points - centre, rcond=None)[0]
    slack = max(float(np.std(points - centre - index @ basis)), 1e-9 * float(np.ptp(points)))  # of the rounding
    sides, counts = basis[:, 0] + 1j * basis[:, 1], np.round(np.ptp(index, axis=0)).astype(int) + 1
    lengths = np.abs(sides) * counts
    turn = np.angle(((sides / (np.abs(sides) + 1e-300)) ** 4 * lengths**2).sum()) / 4
    turn = 0.0 if abs(turn) * lengths.max() < 2 * slack else turn % (math.pi / 2)
    turned = Placement(0.0, 0.0, _plainest(90 - math.degrees(turn), math.degrees(slack / lengths.max())))
    own, axes = turned.from_map(np.vstack([centre, centre + basis])), []
    for along in 0, 1:
        which = int(np.abs(own[1:, along] - own[0, along]).argmax())
        step = own[1 + which, along] - own[0, along]
        first = (index[:, which] * np.sign(step)).min()
        step = _plainest(abs(step), slack / counts[which]) or 1.0
        axes.append(Axis(int(counts[which]), _plainest(own[0, along] + first * step, slack / 4), step))
    if not turn:
        return BinGrid(turned, *axes)
    east, north = turned.to_map(np.array([[axes[0].o, axes[1].o]]))[0].tolist()
    return BinGrid(replace(turned, x=east, y=north), *(replace(axis, o=0.0) for axis in axes))


def _plainest(value: float, tolerance: float) -> float:
    """The number with the fewest decimals that the coordinates cannot tell from `value`."""
    return float(next((r for n in range(12) if abs((r := round(value, n)) - value) <= tolerance), value))


def _coefficients(keys: dict[str, str], key: str) -> Array:
    try:
        return np.array(keys[key].split(","), np.float64).reshape(3)
    except ValueError:
        raise InputError(f"{key}= in a header must be three numbers") from None
