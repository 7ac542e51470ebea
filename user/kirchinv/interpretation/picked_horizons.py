"""Horizons that were picked at scattered places, put on the traces of an image."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from kirchinv.acquisition.bin_grid import marks_of
from kirchinv.acquisition.image_frame import ImageFrame, numbering_of
from kirchinv.acquisition.line import fit_line
from kirchinv.core import units
from kirchinv.core.axes import Array, Axis
from kirchinv.core.errors import InputError, log, require
from kirchinv.core.machine import require_memory
from kirchinv.core.placement import Placement

_LONGEST_RECORD = 30.0  # seconds: greater times count milliseconds
_BELOW_ALL = 1e30  # a depth or time that no horizon reaches
_BESIDE_LINE = 0.1  # of a line's length: its CDPs lie no farther from the straight line that its image follows
_AT_PICK = 0.51  # steps: a trace this near to a pick has its level, even at the edge of the picks
_THINNEST_AREA = 0.2  # steps, rms: picks that scatter less about a straight line lie on it
_EVEN_SHARE = 0.75  # of the gaps between picks: if so many are alike, the horizon is a grid, and may have holes
_ALIKE = 0.2  # relative: gaps that differ by less are one step of such a grid
_FEWEST_GAPS = 10  # fewer may be alike by chance, in a table that was typed
_HOLE = 2.5  # of that step: a wider gap is a hole
_MOST_CLASHES = 0.2  # share of the places that may be picked twice, as at faults; more means several horizons
_SAME_LEVEL = 1e-3  # relative: picks at one place that differ by less are the same, as where lines cross
_BYTES_PER_PICK = 1000  # of a triangulation


@dataclass(frozen=True)
class Picks:
    """The `levels` (n,) of a horizon in `unit`, NaN where it is absent. `domain` is "time", "depth", or "" if unknown.

    The picks lie at `points` (n, 1 or 2) of x and perhaps y, in `point_unit`, or at line `numbers`, or both.
    Of several horizons, `horizon_names` tells for each pick which it belongs to.
    """

    name: str
    levels: Array
    domain: str
    unit: str
    points: Array | None
    point_unit: str = ""
    numbers: dict[str, Array] = field(default_factory=dict)
    horizon_names: Array | None = None

    def rows_of_horizons(self) -> list[Array]:
        """The rows of each horizon, in the order in which they first appear."""
        if self.horizon_names is None:
            return [np.arange(len(self.levels))]
        return [np.flatnonzero(self.horizon_names == name) for name in dict.fromkeys(self.horizon_names)]


def remark_on_columns(picks: Picks, domain: str) -> None:
    """Say how a table without a heading was read."""
    if not picks.domain and picks.points is not None:
        columns = [*picks.numbers, *"xy"[: picks.points.shape[1]], domain]
        log.warning(f"{picks.name} has no heading, so its columns are taken as {', '.join(columns)}")


def below(top: float, unit: str) -> Axis:
    """The range of all levels from `top` down, for `levels_along` where there is no image."""
    return Axis(2, top, _BELOW_ALL, unit=unit)


def levels_along(picks: Picks, vertical: Axis, domain: str) -> Array:
    """The levels in the unit of `vertical`, which is in `domain`, and positive downwards."""
    if domain == "time":
        levels = picks.levels * units.time_factor(picks.unit or _time_unit(picks, vertical), vertical.unit)
    else:
        unit = picks.unit or (picks.point_unit if picks.point_unit in ("m", "ft") else "")
        levels = picks.levels * units.length_factor(unit, vertical.unit)
    if np.nanmax(levels) > 0 or np.nanmin(levels) == 0:
        return levels
    top, bottom = sorted([vertical.o, vertical.last])
    count_as_typed = np.count_nonzero((levels >= top) & (levels <= bottom))
    count_reversed = np.count_nonzero((-levels >= top) & (-levels <= bottom))
    if count_reversed > count_as_typed:
        log.warning(f"{picks.name}: every {domain} is negative, so they are taken to be negative downwards")
        return -levels
    if count_reversed:
        log.warning(f"{picks.name} is taken to lie above the datum; if it is negative downwards, head it elevation")
    return levels


def _time_unit(picks: Picks, time: Axis) -> str:
    """The unit of times that state none: that of a radar or ultrasonic image, or else by their size."""
    latest = float(np.nanmax(np.abs(picks.levels)))
    if units.time_factor(time.unit, "ms") < 1:
        unit = units.symbol(time.unit)
    else:
        unit = "ms" if latest > _LONGEST_RECORD else "s"
    if unit != "s":
        log.warning(f"{picks.name}: times up to {latest:g} are taken to be in {unit}")
    return unit


def located(picks: Picks, frame: ImageFrame, owner: str) -> Array:
    """The picks' x and y (n, 2) in the frame of `owner`, by their coordinates or else by their line numbers.

    Coordinates are the map's, unless more of them lie in the frame as they stand.
    """
    frame.require_known_y(owner)
    by_numbers = _by_numbers(picks, frame)
    if picks.points is None or numbering_of(frame.x):
        given = " and ".join(picks.numbers) or "coordinates"
        known = " and ".join(frame.numbers(frame.points()[:1])) or "coordinates"
        if by_numbers is None:
            raise InputError(f"{picks.name} places its picks by {given}, but {owner} has only {known}")
        return by_numbers

    points = picks.points * units.length_factor(picks.point_unit, frame.x.unit)
    if points.shape[1] == 2:
        candidates = [(frame.placement or Placement()).from_map(points), points]
        if not frame.is_areal and not frame.placement and not np.ptp(points[:, 1]):
            candidates.append(points * (1, 0))  # a line along x whose image has no y
    else:
        require(not frame.is_areal, f"{picks.name} gives only x, but {owner} covers an area; add a column y")
        candidates = [np.column_stack([points, np.full(len(points), frame.y.o)]), *_by_easting(points[:, 0], frame)]
    best = max(candidates, key=lambda candidate: _count_inside(candidate, frame))
    if by_numbers is not None and _count_inside(by_numbers, frame) and not _count_inside(best, frame):
        log.warning(f"{picks.name}: its coordinates are not those of {owner}, so its line numbers are used")
        return by_numbers
    return best


def _count_inside(points: Array, frame: ImageFrame) -> int:
    """How many points (n, 2) lie among the traces, or beside a line of them."""
    x = frame.x
    y = frame.y
    is_inside = np.abs(x.index(points[:, 0]) - (x.n - 1) / 2) <= (x.n + 1) / 2
    if frame.is_areal:
        return int(np.count_nonzero(is_inside & (np.abs(y.index(points[:, 1]) - (y.n - 1) / 2) <= (y.n + 1) / 2)))
    return int(np.count_nonzero(is_inside & (np.abs(points[:, 1] - y.o) <= _line_width(x))))


def _line_width(x: Axis) -> float:
    return abs(x.d) * (2 + _BESIDE_LINE * x.n)


def _by_easting(eastings: Array, frame: ImageFrame) -> list[Array]:
    """The points (n, 2) of a line that have these eastings, if it runs steadily east."""
    ends = frame.points()
    line_eastings = frame.to_map(ends)[:, 0]
    if not frame.placement or frame.x.n < 2 or (np.diff(line_eastings) <= 0).any():
        return []
    from scipy.interpolate import make_interp_spline

    return [make_interp_spline(line_eastings, ends, k=1)(eastings)]


def _by_numbers(picks: Picks, frame: ImageFrame) -> Array | None:
    """The points (n, 2) that have the picks' line numbers; None if the frame lacks them.

    On a single line, the picks of other lines get a y of NaN, unless it has none of its own and lies between them.
    """
    x = frame.x
    if frame.keys.get("cdp_marks") and "cdp" in picks.numbers:
        from scipy.interpolate import make_interp_spline

        marks = marks_of(frame.keys)
        marks = marks[np.argsort(marks[:, 1])]
        distances = make_interp_spline(marks[:, 1], marks[:, 0], k=1)(picks.numbers["cdp"])
        return np.column_stack([distances, np.full(len(distances), frame.y.o)])
    origin = np.array([x.o, frame.y.o])
    corners = frame.numbers(origin + np.array([(0, 0), (1, 0), (0, 1)]))
    shared = [name for name in corners if name in picks.numbers]
    slopes = {name: corners[name][1:] - corners[name][0] for name in shared}
    changes = {name: picks.numbers[name] - corners[name][0] for name in shared}
    if "inline" in shared and "crossline" in shared:
        matrix = np.array([slopes["inline"], slopes["crossline"]])
        if np.linalg.matrix_rank(matrix, rtol=_SAME_LEVEL) == 2:
            points: Array = origin + np.linalg.solve(matrix, np.array([changes["inline"], changes["crossline"]])).T
            return points
    along = next((name for name in shared[::-1] if abs(slopes[name][0] * x.d) * x.n >= 1), None)
    if frame.is_areal or not along:
        return None
    distances = changes[along] / slopes[along][0]
    lines_aside = np.zeros(len(distances))
    for name in {"inline", "crossline"}.intersection(shared) - {along}:
        lines_aside = np.round(changes[name] - distances * slopes[name][0])
    is_between_lines = lines_aside.all() and lines_aside.min() < 0 < lines_aside.max()
    if not is_between_lines:
        lines_aside[lines_aside != 0] = np.nan
    return origin + np.column_stack([distances, lines_aside * abs(x.d)])


def on_traces(picks: Picks, levels: Array, frame: ImageFrame, owner: str) -> Array:
    """The `levels` of the picks at the traces of `owner`, (horizons, ny * nx), by linear interpolation.

    They are NaN beyond the picks, where the nearest pick is null, and in the holes of a regular grid of picks.
    """
    points = located(picks, frame, owner)
    surfaces = np.array([_surface(points[rows], levels[rows], frame, picks.name) for rows in picks.rows_of_horizons()])
    if not np.isfinite(surfaces).any():
        traces = frame.to_map(frame.points())
        if picks.points is None:
            numbers = frame.numbers(frame.points())
            picked_extent = _extent(picks.numbers)
            others = _extent({name: column.round() for name, column in numbers.items() if name in picks.numbers})
        else:
            picked_extent = _extent(dict(zip("xy", picks.points.T, strict=False)))
            others = _extent(dict(zip("xy", (traces if picks.points.shape[1] == 2 else frame.points()).T, strict=True)))
        raise InputError(f"{picks.name}, at {picked_extent}, does not overlap {owner}, at {others}")
    return surfaces


def _extent(columns: dict[str, Array]) -> str:
    return " and ".join(f"{name} {column.min():.8g} to {column.max():.8g}" for name, column in columns.items())


def _surface(points: Array, levels: Array, frame: ImageFrame, name: str) -> Array:
    """One horizon (ny * nx,) from its `levels` (n,) at `points` (n, 2) of the frame."""
    from scipy.spatial import KDTree

    traces = frame.points()
    surface = np.full(len(traces), np.nan)
    is_placed = np.isfinite(points).all(axis=1)
    points, levels = _distinct(points[is_placed], levels[is_placed], name)
    is_picked = np.isfinite(levels)
    if not is_picked.any():
        return surface
    steps = np.abs([frame.x.d, frame.y.d if frame.is_areal else frame.x.d])
    if _cover_an_area(points[is_picked], steps, frame.is_areal):
        surface = _across_area(points[is_picked], levels[is_picked], traces)
    else:
        require(not frame.is_areal, f"{name} is picked along one line, but is needed over an area")
        is_beside = np.abs(points[:, 1] - frame.y.o) <= _line_width(frame.x)
        if not (is_beside & is_picked).any():
            return surface
        points = np.column_stack([points[is_beside, 0], np.full(is_beside.sum(), frame.y.o)])
        levels = levels[is_beside]
        is_picked = is_picked[is_beside]
        surface = _along_line(points[is_picked, 0], levels[is_picked], traces[:, 0])
    distances, nearest = KDTree(points / steps).query(traces / steps)
    at_edge = np.isnan(surface) & (distances <= _AT_PICK)
    surface[at_edge] = levels[nearest[at_edge]]
    return np.where(is_picked[nearest], surface, np.nan)


def _cover_an_area(points: Array, steps: Array, is_needed: bool) -> bool:
    """Whether picks (n, 2) lie on more than one line, which may be crooked unless an area `is_needed`."""
    if len(points) < 3 or np.linalg.eigvalsh(np.cov((points / steps).T))[0] < _THINNEST_AREA**2:
        return False
    places_along = np.unique(np.round(points[:, 0] / steps[0] / _THINNEST_AREA))
    lie_side_by_side = len(places_along) <= len(points) / 2 and np.ptp(places_along) > 2 * len(places_along)
    return is_needed or lie_side_by_side or fit_line(points, points).areal


def _distinct(points: Array, levels: Array, name: str) -> tuple[Array, Array]:
    """Each place once, with the mean of its levels. Stops if many have levels that differ."""
    points, place_of = np.unique(points, axis=0, return_inverse=True)
    highest = np.full(len(points), np.nan)
    lowest = np.full(len(points), np.nan)
    np.fmin.at(highest, place_of.ravel(), levels)
    np.fmax.at(lowest, place_of.ravel(), levels)
    clashes = np.count_nonzero(lowest - highest > _SAME_LEVEL * np.abs(lowest))
    require(
        clashes <= _MOST_CLASHES * len(points),
        f"{name}: {clashes} of its {len(points)} places are picked more than once; if it holds several horizons, "
        "name each pick's in a column headed horizon",
    )
    if clashes:
        log.warning(f"{name}: {clashes} place(s) are picked more than once, and get the mean")
    return points, (highest + lowest) / 2


def _along_line(distances: Array, levels: Array, traces: Array) -> Array:
    order = np.argsort(distances)
    distances = distances[order]
    surface = np.interp(traces, distances, levels[order], left=np.nan, right=np.nan)
    if len(distances) > 1:
        gap_of_trace = np.clip(np.searchsorted(distances, traces) - 1, 0, len(distances) - 2)
        surface[_are_holes(np.diff(distances))[gap_of_trace]] = np.nan
    return surface


def _across_area(points: Array, levels: Array, traces: Array) -> Array:
    from scipy.interpolate import LinearNDInterpolator
    from scipy.spatial import Delaunay

    require_memory(_BYTES_PER_PICK * len(points), "gridding the horizon")
    centre = points.mean(axis=0)  # map coordinates are too large for the triangulation's tolerances
    triangles = Delaunay(points - centre)
    surface: Array = LinearNDInterpolator(triangles, levels)(traces - centre)
    corners = points[triangles.simplices]
    longest_sides = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).max(axis=1)
    surface[_are_holes(longest_sides)[triangles.find_simplex(traces - centre)]] = np.nan
    return surface


def _are_holes(gaps: Array) -> Array:
    """Which gaps between picks are holes. Picks at uneven steps have none."""
    step = np.median(gaps)
    is_grid = np.mean(np.abs(gaps - step) <= _ALIKE * step) >= _EVEN_SHARE
    has_enough = len(gaps) >= _FEWEST_GAPS
    return (gaps > _HOLE * step) & bool(is_grid and has_enough)


def filled(surfaces: Array, frame: ImageFrame) -> Array:
    """The `surfaces` (horizons, ny * nx), with the nearest level in place of each NaN."""
    from scipy.ndimage import distance_transform_edt

    result = surfaces.reshape(-1, frame.y.n, frame.x.n).copy()
    for surface in result:
        if np.isnan(surface).all():
            surface[:] = np.nanmean(surfaces)
        nearest = distance_transform_edt(np.isnan(surface), return_distances=False, return_indices=True)
        surface[:] = surface[tuple(nearest)]
    return result.reshape(surfaces.shape)
