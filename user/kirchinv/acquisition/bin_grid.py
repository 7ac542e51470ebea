"""The bins of a survey: their grid on the map, and their inline, crossline and CDP numbers."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from kirchinv.acquisition.cells import row_spacing
from kirchinv.core.axes import Array, Axis
from kirchinv.core.errors import InputError
from kirchinv.core.numerics import DOUBLE_ROUNDING, NOT_ZERO_DOUBLE, SINGLE_ROUNDING
from kirchinv.core.placement import Placement

NAMES = ("inline", "crossline", "cdp")
_NEIGHBOURS = 24  # enough to reach the next row of bins that are ten times as wide as long
_POINTS_PROBED = 2003  # for the first guess at a lattice; a prime, so that the sample does not follow the rows
_BIN_SCATTER = 0.3  # bins, rms: just above the 0.29 of midpoints that fill their bins evenly
_NUMBER_SCATTER = 0.35  # increments, rms: line numbers that fit worse are not linear in x and y
_ROW_WIDTH = 0.25  # tangent of the angle within which a neighbour lies in the same row
_STEP_SPREAD = 0.3  # relative: distances this near the median are one step, and others span missing points
_GAP_SPREAD = 0.5  # the same along one axis, where a gap is nearer to one step than to none or two
_MOST_MARKS = 100  # of CDP numbers along a line, so that they fit in a header
_MARK_ERROR = 0.2  # of a CDP number: less never names another trace
_FIRST_RADIUS = 3.0  # bins: so near the origin, the rough steps still number the points correctly


@dataclass(frozen=True)
class BinGrid:
    """The bin centres along `x` and `y`, in the frame that `placement` puts on the map."""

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
        """The rectangular grid that the inline and crossline numbers count, or None if they count no such grid."""
        indices = []
        for name in "inline", "crossline":
            numbers = self.numbers.get(name, np.zeros(1)).astype(np.int64)
            if not np.ptp(numbers):
                return None
            from_first = numbers - numbers.min()
            indices.append(from_first // np.gcd.reduce(from_first))
        index = np.column_stack(indices)
        grid = _fit_grid(self.points, index)
        if grid.x.n * grid.y.n != (np.ptp(index, axis=0) + 1).prod():
            return None
        x, y = grid.placement.from_map(self.points).T
        is_on_grid = _bin_scatter(grid.x, x) < _BIN_SCATTER and _bin_scatter(grid.y, y) < _BIN_SCATTER
        return grid if is_on_grid else None

    def map_keys(self, placement: Placement) -> dict[str, str]:
        """The header entries of an image: its placement, and each kind of number that is a + b x + c y."""
        keys = placement.keys()
        if self.projection:
            keys["projection"] = self.projection
        points = placement.from_map(self.points)
        both_vary = all(np.ptp(self.numbers.get(name, 0)) for name in ("inline", "crossline"))
        if not (both_vary and self.bin_grid()):
            points = points * (1, 0)  # along a line, numbers depend on x only
        for name, numbers in self.numbers.items():
            centre = points.mean(axis=0)
            slopes = np.linalg.lstsq(points - centre, numbers - numbers.mean(), rcond=SINGLE_ROUNDING)[0]
            intercept = numbers.mean() - centre @ slopes
            increment = max(np.gcd.reduce(np.diff(numbers).astype(int)), 1)
            if np.std(intercept + points @ slopes - numbers) < _NUMBER_SCATTER * increment:
                keys[f"{name}_numbers"] = ",".join(f"{value:.12g}" for value in (intercept, *slopes))
        return keys


def _bin_scatter(axis: Axis, positions: Array) -> float:
    """The standard deviation of positions about their nearest bin centres, in bins."""
    index = axis.index(positions)
    return float(np.std(index - np.round(index)))


def numbers_at(keys: dict[str, str], name: str, points: Array) -> Array | None:
    """The fractional numbers of an image's points (n, 2), by the entries of its header."""
    if not keys.get(f"{name}_numbers"):
        return None
    start, *slopes = _coefficients(keys, f"{name}_numbers")
    return start + points @ slopes


def cdp_marks(distances: Array, cdps: Array) -> dict[str, str]:
    """The header entry for CDP numbers that are unevenly spaced along a line: pairs of x and number.

    There is none unless the numbers rise or fall all along the line.
    """
    order = np.argsort(distances)
    distances = distances[order]
    cdps = cdps[order]
    if len(set(np.sign(np.diff(cdps)))) > 1 or cdps[0] == cdps[-1]:
        return {}
    # Marks are added where the numbers lie farthest from the straight pieces between those so far.
    marks = [0, len(cdps) - 1]
    while len(marks) < _MOST_MARKS:
        errors = np.abs(np.interp(distances, distances[marks], cdps[marks]) - cdps)
        if errors.max() < _MARK_ERROR:
            break
        marks = sorted([*marks, int(errors.argmax())])
    return {"cdp_marks": " ".join(f"{distances[mark]:.9g},{cdps[mark]:.9g}" for mark in marks)}


def marks_of(keys: dict[str, str]) -> Array:
    """The pairs (n, 2) of x and CDP number that `cdp_marks` wrote."""
    try:
        return np.array([pair.split(",") for pair in keys["cdp_marks"].split()], np.float64).reshape(-1, 2)
    except ValueError:
        raise InputError("cdp_marks= in a header must be pairs of numbers") from None


def scaled_map_keys(keys: dict[str, str], factor: float) -> dict[str, str]:
    """Those of a header's entries that put it on the map, for lengths multiplied by `factor`."""
    placement = Placement.of_keys(keys) or Placement()
    scaled = placement.scaled(factor).keys()
    for key in {f"{name}_numbers" for name in NAMES} & keys.keys():
        coefficients = _coefficients(keys, key) / (1, factor, factor)
        scaled[key] = ",".join(f"{value:.12g}" for value in coefficients)
    if keys.get("cdp_marks"):
        scaled["cdp_marks"] = " ".join(f"{x * factor:.9g},{cdp:.9g}" for x, cdp in marks_of(keys))
    if "projection" in keys:
        scaled["projection"] = keys["projection"]
    return scaled


def regular_axis(values: Array) -> Axis:
    """The axis that positions (n,) lie on, or near if they were rounded."""
    extent = np.ptp(values)
    if not extent:
        return Axis(1, float(values[0]))
    gaps = np.diff(np.sort(values))
    is_one_step = np.abs(gaps / row_spacing(values) - 1) < _GAP_SPREAD
    count = round(extent / gaps[is_one_step].mean()) + 1
    return Axis(count, float(values.min()), float(extent) / (count - 1))


def lattice_of(points: Array) -> BinGrid:
    """The rectangular grid that points (n, 2) lie on, at any bearing, however their coordinates were rounded.

    Neighbours give its steps roughly. They are refined by least squares over circles of doubling radius, and each fit
    gives the points of the next circle their bin numbers.
    """
    points = np.unique(points, axis=0)
    basis = _rough_basis(points)
    origin = points[np.hypot(*(points - points.mean(axis=0)).T).argmin()]
    bins_from_origin = np.hypot(*((points - origin) @ np.linalg.inv(basis)).T)
    radius = _FIRST_RADIUS
    while True:
        index = np.round((points - origin) @ np.linalg.inv(basis))
        inside = bins_from_origin <= radius
        if inside.all():
            return _fit_grid(points, index)
        design = np.column_stack([np.ones(inside.sum()), index[inside]])
        fit, _, rank, _ = np.linalg.lstsq(design, points[inside], rcond=None)
        if rank == 3:
            origin = fit[0]
            basis = fit[1:]
        radius *= 2


def _rough_basis(points: Array) -> Array:
    """The two step vectors of a lattice, as rows (2, 2), from the neighbours of distinct points (n, 2)."""
    from scipy.spatial import KDTree

    probes = points[:: max(1, len(points) // _POINTS_PROBED)]
    neighbours = KDTree(points).query(probes, min(_NEIGHBOURS, len(points)))[1][:, 1:]
    vectors = points[neighbours] - probes[:, None]
    separations = vectors[..., 0] + 1j * vectors[..., 1]
    # The fourth power gives the four directions of a lattice one phase, so that they can be averaged.
    row_direction = np.exp(1j * np.angle((separations[:, 0] ** 4).sum()) / 4)
    steps = []
    for direction in row_direction, 1j * row_direction:
        rotated = separations / direction
        is_in_row = np.abs(rotated.imag) < _ROW_WIDTH * np.abs(rotated.real)
        to_next = np.where(is_in_row, np.abs(rotated.real), np.inf).min(axis=1)
        has_next = np.isfinite(to_next)
        usual = np.median(to_next[has_next]) if has_next.any() else np.abs(rotated).max()
        is_one_step = np.abs(to_next / usual - 1) < _STEP_SPREAD
        steps.append(direction * np.mean([usual, *to_next[is_one_step]]))
    return np.array([[step.real, step.imag] for step in steps])


def _fit_grid(points: Array, index: Array) -> BinGrid:
    """The grid that best puts the bins `index` (n, 2) at `points` (n, 2). Its x is the axis between east and north."""
    index = index - index.mean(axis=0)
    centre = points.mean(axis=0)
    basis = np.linalg.lstsq(index, points - centre, rcond=None)[0]
    misfit = float(np.std(points - centre - index @ basis))
    rounding = max(misfit, DOUBLE_ROUNDING * float(np.ptp(points)))  # of the coordinates
    counts = np.round(np.ptp(index, axis=0)).astype(int) + 1

    # The rotation is a mean over both sides, in which the longer side counts for more.
    sides = basis[:, 0] + 1j * basis[:, 1]
    lengths = np.abs(sides) * counts
    directions = sides / (np.abs(sides) + NOT_ZERO_DOUBLE)
    rotation = np.angle((directions**4 * lengths**2).sum()) / 4
    is_unrotated = abs(rotation) * lengths.max() < 2 * rounding
    rotation = 0.0 if is_unrotated else rotation % (math.pi / 2)
    bearing = _fewest_decimals(90 - math.degrees(rotation), math.degrees(rounding / lengths.max()))
    placement = Placement(0.0, 0.0, bearing)

    rotated = placement.from_map(np.vstack([centre, centre + basis]))
    axes = []
    for middle, *one_bin_on in rotated.T:
        steps = np.array(one_bin_on) - middle
        side = int(np.abs(steps).argmax())  # which of the two bin numbers runs along this axis
        first_bin = (index[:, side] * np.sign(steps[side])).min()
        step = _fewest_decimals(abs(steps[side]), rounding / counts[side]) or 1.0
        origin = _fewest_decimals(middle + first_bin * step, rounding / 4)
        axes.append(Axis(int(counts[side]), origin, step))
    x, y = axes
    if not rotation:
        return BinGrid(placement, x, y)
    east, north = placement.to_map(np.array([[x.o, y.o]]))[0].tolist()
    return BinGrid(replace(placement, x=east, y=north), replace(x, o=0.0), replace(y, o=0.0))


def _fewest_decimals(value: float, tolerance: float) -> float:
    """The number with the fewest decimals that lies within `tolerance` of `value`."""
    for decimals in range(12):
        rounded = round(value, decimals)
        if abs(rounded - value) <= tolerance:
            return float(rounded)
    return float(value)


def _coefficients(keys: dict[str, str], key: str) -> Array:
    try:
        return np.array(keys[key].split(","), np.float64).reshape(3)
    except ValueError:
        raise InputError(f"{key}= in a header must be three numbers") from None
