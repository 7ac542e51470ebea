"""Telling a line from an areal survey, and projecting a line on its best fit."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from kirchinv.acquisition.cells import bin_numbers, group_means
from kirchinv.core.axes import Array
from kirchinv.core.numerics import DOUBLE_ROUNDING
from kirchinv.core.placement import Placement

# Limits on the rms distance from a line, as fractions of the stations' rms spread along it.
_STRAIGHT = 0.1  # of the stations from a straight line, and of the midpoints from a crooked one
_PARALLEL = 0.01  # of neighbouring sources: more means that there are parallel source lines
_THIN = 0.03  # of the receivers from the smooth path of a crooked line

_ALONG_X = 0.01  # below this sine of its angle to the x axis, a line keeps its x coordinates
_MOST_LEGS = 40  # of a crooked line, whose corners must fit in a header
_STATIONS_IN_A_LEG = 4  # at least, so that the path smooths their scatter
_TRACES_PROBED = 20011  # a prime, so that the sample does not follow the gathers
_MOST_PATH_NODES = 4000  # cells of a hundredth of the spread: more are filled only by an areal survey
_MOST_PATH_CELLS = 100  # the same for cells of a quarter of the spread
_LONGEST_LINK = 4  # median gaps: stations this near are neighbours along the path
_STRETCHES = 200  # into which a line is cut to measure its local width
_ANGLE_STEP = 0.25  # degrees, in the search for a survey's axes
_SMALLER_BOX = 0.99  # a rotation must shrink the bounding box to less than this to be used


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
        line_sources = self.project(sources)
        line_receivers = self.project(receivers)
        if self.deviation:
            offsets = np.hypot(*(receivers - sources)[:, :2].T)
            signed_offsets = np.copysign(offsets, line_receivers[:, 0] - line_sources[:, 0])
            line_receivers[:, 0] = line_sources[:, 0] + signed_offsets
        return line_sources, line_receivers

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
    along = points @ direction
    across = points @ (-direction[1], direction[0])
    scatter = _local_scatter(along[: len(sources)], across[: len(sources)])
    areal = across.std() > _STRAIGHT * along.std() or scatter > _PARALLEL * along.std()
    if areal:
        crooked = _crooked_line(sources, receivers, float(along.std()))
        if crooked:
            return crooked
    start = -centre[0] if abs(direction[1]) < _ALONG_X else along.min()
    x, y = centre + start * direction
    placement = Placement(float(x), float(y), math.degrees(math.atan2(*direction)))
    return Line(placement, float(np.abs(across).max()), bool(areal))


def _crooked_line(sources: Array, receivers: Array, spread: float) -> Line | None:
    """The path through the stations, if they all lie near one and the midpoints do too.

    `spread` is the stations' standard deviation along their best straight line.
    """
    stride = max(1, len(sources) // _TRACES_PROBED)
    sources = sources[::stride, :2]
    receivers = receivers[::stride, :2]
    stations = np.unique(np.concatenate([sources, receivers]), axis=0)
    stations = group_means(bin_numbers(stations, spread / 100), stations)
    legs = min(len(stations) // _STATIONS_IN_A_LEG, _MOST_LEGS)
    if legs < 2 or len(stations) > _MOST_PATH_NODES or bin_numbers(stations, spread / 4).max() > _MOST_PATH_CELLS:
        return None

    corners = _path_through(stations, legs)
    # Rounded as a header holds them, so that the path reads back the same.
    path = [(float(f"{east:.6g}"), float(f"{north:.6g}")) for east, north in corners - corners[0]]
    bearing = math.degrees(math.atan2(*path[-1]))
    placement = Placement(float(corners[0, 0]), float(corners[0, 1]), bearing, tuple(dict.fromkeys(path)))

    sources_aside = placement.from_map(sources)[:, 1]
    receivers_aside = placement.from_map(receivers)[:, 1]
    midpoints_aside = placement.from_map((sources + receivers) / 2)[:, 1]
    for aside, limit in (sources_aside, _PARALLEL), (receivers_aside, _THIN), (midpoints_aside, _STRAIGHT):
        if np.sqrt(np.mean(aside**2)) > limit * spread:
            return None
    return Line(placement, float(np.abs([sources_aside, receivers_aside]).max()), False)


def _path_through(stations: Array, legs: int) -> Array:
    """Corners (legs + 1, 2) that fit stations (n, 2), in order of their distance from one end through neighbours."""
    from scipy.interpolate import make_lsq_spline
    from scipy.sparse.csgraph import dijkstra, minimum_spanning_tree
    from scipy.spatial import distance_matrix

    separations = distance_matrix(stations, stations)
    tree = minimum_spanning_tree(separations).toarray()
    is_linked = (separations < _LONGEST_LINK * np.median(tree[tree > 0])) | (tree > 0)
    links = np.where(is_linked, separations, 0)
    end = dijkstra(links, directed=False, indices=0).argmax()  # the farthest from any station is an end
    distance = dijkstra(links, directed=False, indices=end)
    order = np.argsort(distance)
    # The spline needs distances that strictly increase.
    distance = distance[order] + DOUBLE_ROUNDING * distance.max() * np.arange(len(order))
    knots = np.quantile(distance, np.linspace(0, 1, legs + 1))
    corners = make_lsq_spline(distance, stations[order], np.r_[knots[0], knots, knots[-1]], k=1)(knots)
    chord = corners[-1] - corners[0]
    return corners if chord[np.abs(chord).argmax()] > 0 else corners[::-1]


def _local_scatter(along: Array, across: Array) -> float:
    """The typical cross-line width of a short stretch: small on a crooked line, large on parallel ones."""
    length = np.ptp(along) or 1
    stretch = ((along - along.min()) * ((_STRETCHES - 1) / length)).astype(int)
    residuals = across - group_means(stretch, across)[stretch]
    return float(residuals.std())


def survey_axes(points: Array) -> Array:
    """The rotation (2, 2) under which the bounding box of points (n, 2) is smallest; none unless it clearly helps."""
    probes = points[:: max(1, len(points) // _TRACES_PROBED)]
    angles = np.radians(np.arange(0, 90, _ANGLE_STEP))
    columns = np.ascontiguousarray(probes.T)  # numpy finds the range of a row far faster than that of a column
    areas = [np.ptp(_rotation(angle).T @ columns, axis=1).prod() for angle in angles]
    if min(areas) < _SMALLER_BOX * areas[0]:
        return _rotation(angles[np.argmin(areas)])
    return _rotation(0.0)


def _rotation(angle: float) -> Array:
    return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
