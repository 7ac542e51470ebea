"""Telling a line from an areal survey, and projecting a line on its best fit."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from kirchinv.core.axes import Array

_CROOKED = 0.1  # the most rms cross-line spread, against that along the line, of a survey that is still a line
_PARALLEL = 0.01  # the most cross-line scatter of neighbouring sources, against the same
_ALONG_X = 0.01  # below this sine of its angle to the x axis, a line keeps its x coordinates


@dataclass(frozen=True)
class Line:
    """The map point at distance u along the line is (x + u sin(bearing), y + u cos(bearing))."""

    x: float
    y: float
    bearing: float  # degrees clockwise from the y axis
    deviation: float  # the farthest that a station lies from the line
    areal: bool

    @property
    def direction(self) -> Array:
        angle = math.radians(self.bearing)
        return np.array([math.sin(angle), math.cos(angle)]).round(15)

    def project(self, points: Array) -> Array:
        """Points (n, 3) as (distance along the line, 0, z)."""
        projected = np.zeros_like(points)
        projected[:, 0] = (points[:, :2] - (self.x, self.y)) @ self.direction
        projected[:, 2] = points[:, 2]
        return projected

    def keys(self) -> dict[str, str]:
        """Header entries from which map coordinates can be put back."""
        return {"line_x": f"{self.x:.12g}", "line_y": f"{self.y:.12g}", "line_bearing": f"{self.bearing:.12g}"}


def fit_line(sources: Array, receivers: Array) -> Line:
    """The least-squares line through the stations.

    Distance is x itself on a line that runs along x. On any other it counts from the end with the lesser x
    (or y, on a line that runs more along y).
    """
    if np.ptp(sources[:, 1]) == 0 and (receivers[:, 1] == sources[0, 1]).all():
        return Line(0.0, float(sources[0, 1]), 90.0, 0.0, False)
    points = np.concatenate([sources[:, :2], receivers[:, :2]])
    centre = points.mean(axis=0)
    points -= centre
    direction = np.linalg.eigh(points.T @ points)[1][:, 1]
    direction *= np.sign(direction[np.abs(direction).argmax()])
    along, across = points @ direction, points @ (-direction[1], direction[0])
    scatter = _local_scatter(along[: len(sources)], across[: len(sources)])
    areal = across.std() > _CROOKED * along.std() or scatter > _PARALLEL * along.std()
    start = -centre[0] if abs(direction[1]) < _ALONG_X else along.min()
    x, y = centre + start * direction
    return Line(float(x), float(y), math.degrees(math.atan2(*direction)), float(np.abs(across).max()), bool(areal))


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
