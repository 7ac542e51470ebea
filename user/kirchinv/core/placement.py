"""Where the x and y of an image or a model lie on the map."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from kirchinv.core.axes import Array
from kirchinv.core.errors import InputError

KEYS = ("line_x", "line_y", "line_bearing", "line_path")


@dataclass(frozen=True)
class Placement:
    """x runs from the map point (`x`, `y`) along `bearing`, in degrees clockwise from north, and y to the left of that.

    On a crooked line, x is instead the distance along `path`, whose corners are given from that point.
    """

    x: float = 0.0
    y: float = 0.0
    bearing: float = 90.0
    path: tuple[tuple[float, float], ...] = ()

    @classmethod
    def of_keys(cls, keys: dict[str, str]) -> Placement | None:
        if not keys.get("line_bearing"):
            return None
        try:
            x, y, bearing = (float(keys.get(key, 0)) for key in KEYS[:3])
            corners = (corner.split(",") for corner in keys.get("line_path", "").split())
            return cls(x, y, bearing, tuple((float(east), float(north)) for east, north in corners))
        except ValueError:
            raise InputError("line_x=, line_y=, line_bearing= and line_path= in a header must be numbers") from None

    def keys(self) -> dict[str, str]:
        """Header entries from which map coordinates can be put back; none if x and y are the map's."""
        if self == Placement():
            return {}
        values = [f"{value:.12g}" for value in (self.x, self.y, self.bearing)]
        path = " ".join(f"{east:.6g},{north:.6g}" for east, north in self.path)
        return dict(zip(KEYS, values + [path] * bool(path), strict=False))

    def scaled(self, factor: float) -> Placement:
        path = tuple((east * factor, north * factor) for east, north in self.path)
        return replace(self, x=self.x * factor, y=self.y * factor, path=path)

    @property
    def direction(self) -> Array:
        angle = math.radians(self.bearing)
        return np.array([math.sin(angle), math.cos(angle)]).round(15)

    def to_map(self, points: Array) -> Array:
        """Points (n, 2) of x and y as east and north."""
        starts, directions, distances = self._legs()
        leg = np.maximum(np.searchsorted(distances, points[:, 0]) - 1, 0)
        along = directions[leg]
        return (
            starts[leg] + (points[:, 0] - distances[leg])[:, None] * along + points[:, 1:2] * along[:, ::-1] * (-1, 1)
        )

    def from_map(self, points: Array) -> Array:
        """The reverse, for points (n, 2 or more); further columns are kept."""
        result, nearest = points.astype(np.float64), np.full(len(points), np.inf)
        starts, directions, distances = self._legs()
        for i, (start, (east, north)) in enumerate(zip(starts, directions, strict=True)):
            along, across = ((points[:, :2] - start) @ axis for axis in ((east, north), (-north, east)))
            on = np.clip(along, 0 if i else -np.inf, distances[i + 1] - distances[i] if i + 1 < len(starts) else np.inf)
            apart = np.hypot(along - on, across)
            better = apart < nearest
            result[better, 0], result[better, 1] = distances[i] + on[better], np.copysign(apart, across)[better]
            nearest[better] = apart[better]
        return result

    def _legs(self) -> tuple[Array, Array, Array]:
        """The start, direction and x of each straight stretch. The first and the last run on without end."""
        if not self.path:
            return np.array([[self.x, self.y]]), self.direction[None], np.zeros(1)
        steps = np.diff(self.path, axis=0)
        lengths = np.hypot(*steps.T)
        return np.add(self.path[:-1], (self.x, self.y)), steps / lengths[:, None], np.cumsum(lengths) - lengths
