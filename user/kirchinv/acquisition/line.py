"""Telling a line from an areal survey, and projecting a line on its best fit."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from kirchinv.acquisition.cells import group_means, labels
from kirchinv.core.axes import Array
from kirchinv.core.placement import Placement

_STRAIGHT = 0.1  # the most rms cross-line spread, against that along the line, of a line that counts as straight
_PARALLEL = 0.01  # the most cross-line scatter of neighbouring sources, against the same
_THIN = 0.03  # and the most scatter of all stations about the smooth path of a crooked line
_ALONG_X = 0.01  # below this sine of its angle to the x axis, a line keeps its x coordinates
_MOST_LEGS = 40
_STATIONS_IN_A_LEG = 4


@dataclass(frozen=True)
class Line:
    """`deviation` is the farthest that a station lies from the line. If `areal`, the stations make no line at all."""

    placement: Placement
    deviation: float
    areal: bool

    def project(self, points: Array) -> Array:
        """Points (n, 3) as (distance along the line, 0, z)."""
        return self.placement.from_map(points) * (1, 0, 1) + 0.0

    def project_pairs(self, sources: Array, receivers: Array) -> tuple[Array, Array]:
        """The same for traces, which keep their true offsets: the moveout depends on them far more than on position."""
        first, second = self.project(sources), self.project(receivers)
        if self.deviation:
            offsets = np.hypot(*(receivers - sources)[:, :2].T)
            second[:, 0] = first[:, 0] + np.copysign(offsets, second[:, 0] - first[:, 0])
        return first, second

    def describe(self) -> str:
        place = self.placement
        course = "a crooked line" if place.path else f"a line at bearing {place.bearing:.2f} degrees"
        return f"{course} from ({place.x:.10g}, {place.y:.10g}), with stations up to {self.deviation:.3g} off it"


def fit_line(sources: Array, receivers: Array) -> Line:
    """The least-squares line through the stations or, if they bend far from that, a smooth path through them.

    Distance is x itself on a line that runs along x. On any other it counts from the end with the lesser x
    (or y, on a line that runs more along y).
    """
    if np.ptp(sources[:, 1]) == 0 and (receivers[:, 1] == sources[0, 1]).all():
        return Line(Placement(0.0, float(sources[0, 1])), 0.0, False)
    points = np.concatenate([sources[:, :2], receivers[:, :2]])
    centre = points.mean(axis=0)
    points -= centre
    direction = np.linalg.eigh(points.T @ points)[1][:, 1]
    direction *= np.sign(direction[np.abs(direction).argmax()])
    along, across = points @ direction, points @ (-direction[1], direction[0])
    scatter = _local_scatter(along[: len(sources)], across[: len(sources)])
    areal = across.std() > _STRAIGHT * along.std() or scatter > _PARALLEL * along.std()
    if areal and (crooked := _crooked_line(sources, receivers, float(along.std()))):
        return crooked
    start = -centre[0] if abs(direction[1]) < _ALONG_X else along.min()
    x, y = centre + start * direction
    placement = Placement(float(x), float(y), math.degrees(math.atan2(*direction)))
    return Line(placement, float(np.abs(across).max()), bool(areal))


def _crooked_line(sources: Array, receivers: Array, size: float) -> Line | None:
    """The path through the stations, if they all lie near one and the midpoints do too."""
    every = max(1, len(sources) // 20011)
    ends = sources[::every, :2], receivers[::every, :2]
    stations = np.unique(np.concatenate(ends), axis=0)
    stations = group_means(labels(stations, size / 100), stations)
    legs = min(len(stations) // _STATIONS_IN_A_LEG, _MOST_LEGS)
    if (
        legs < 2 or len(stations) > 4000 or labels(stations, size / 4).max() > 100
    ):  # a path has no room for so many cells
        return None
    corners = _path_through(stations, legs)
    path = tuple((float(f"{east:.6g}"), float(f"{north:.6g}")) for east, north in corners - corners[0])
    placement = Placement(
        float(corners[0, 0]), float(corners[0, 1]), math.degrees(math.atan2(*path[-1])), tuple(dict.fromkeys(path))
    )
    aside = [placement.from_map(points)[:, 1] for points in (*ends, (ends[0] + ends[1]) / 2)]
    limits = _PARALLEL, _THIN, _STRAIGHT
    if any(np.sqrt(np.mean(own**2)) > limit * size for own, limit in zip(aside, limits, strict=True)):
        return None
    return Line(placement, float(np.abs(aside[:2]).max()), False)


def _path_through(stations: Array, legs: int) -> Array:
    """Corners that fit the stations, taken in order of their distance from one end through their neighbours."""
    from scipy.interpolate import make_lsq_spline
    from scipy.sparse.csgraph import dijkstra, minimum_spanning_tree
    from scipy.spatial import distance_matrix

    apart = distance_matrix(stations, stations)
    tree = minimum_spanning_tree(apart).toarray()
    near = np.where((apart < 4 * np.median(tree[tree > 0])) | (tree > 0), apart, 0)
    distance = dijkstra(near, False, dijkstra(near, False, 0).argmax())
    order = np.argsort(distance)
    distance = distance[order] + 1e-9 * distance.max() * np.arange(len(order))
    knots = np.quantile(distance, np.linspace(0, 1, legs + 1))
    corners = make_lsq_spline(distance, stations[order], np.r_[knots[0], knots, knots[-1]], k=1)(knots)
    chord = corners[-1] - corners[0]
    return corners if chord[np.abs(chord).argmax()] > 0 else corners[::-1]


def _local_scatter(along: Array, across: Array) -> float:
    """The typical cross-line width of a short stretch: small on a crooked line, large on parallel ones."""
    stretch = ((along - along.min()) * (199 / (np.ptp(along) or 1))).astype(int)
    count = np.maximum(np.bincount(stretch), 1)
    rest = across - (np.bincount(stretch, across) / count)[stretch]
    return float(rest.std())


def survey_axes(points: Array) -> Array:
    """The rotation under which the points' bounding box is smallest; none unless it clearly helps."""
    sample = points[:: max(1, len(points) // 20011)]
    angles = np.radians(np.arange(0, 90, 0.25))
    areas = [np.ptp(sample @ _rotation(angle), axis=0).prod() for angle in angles]
    return _rotation(angles[np.argmin(areas)] if min(areas) < 0.99 * areas[0] else 0.0)


def _rotation(angle: float) -> Array:
    return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
