"""The distinct sources and receivers of a survey, and the anchors that their rays are derived from."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kirchinv.acquisition.cells import SAME, group_means, labels
from kirchinv.core.axes import Array
from kirchinv.core.errors import require
from kirchinv.core.records import Record

_SLOPE_SCALE = 0.1  # wavelengths: closer stations are averaged before the slope of their surface is taken
_STEEPEST = 3.0  # dz/dx: a step between two stations must not give one of them endless weight

_place = Record()  # a row of Network.places
SHIFT = _place.field(3)  # of the station from its anchor
SURFACE_SLOPE = _place.field(2)  # dz/dx and dz/dy of its recording surface
GHOST_DEPTH = _place.field()  # below the sea surface, if it has a ghost; the kernel gets this further column
PLACE = _place.size


@dataclass(frozen=True)
class Network:
    """`ends` (traces, 2) numbers each trace's source and receiver; `anchor_of` and `places` describe those
    stations; `anchors` (n, 3) are where rays are traced to."""

    ends: Array
    anchor_of: Array
    places: Array
    anchors: Array

    @property
    def positions(self) -> Array:
        return self.anchors[self.anchor_of] + self.places[:, SHIFT : SHIFT + 3]

    def with_anchors(self, spacing: float) -> Network:
        """The same stations, with anchors that far apart."""
        positions, places = self.positions, self.places.copy()
        anchor_of = labels(positions, spacing)
        anchors = group_means(anchor_of, positions)
        places[:, SHIFT : SHIFT + 3] = positions - anchors[anchor_of]
        return Network(self.ends, anchor_of.astype(np.int32), places, anchors)


def build_network(
    sources: Array, receivers: Array, anchor_spacing: float, areal: bool, sloping: bool, apart: bool = False
) -> Network:
    """With `sloping`, each station gets the slope of its recording surface, which the inversion weights need.
    With `apart`, a source and a receiver at one place are two stations.
    """
    both = np.concatenate([sources, receivers])
    slopes = np.zeros((len(both), 2))
    if sloping and np.ptp(both[:, 2]) > SAME:
        slopes = np.concatenate([_surface_slopes(sources, areal), _surface_slopes(receivers, areal)])
        station = labels(np.column_stack([both, slopes / 10]), SAME / 10)
    else:
        station = labels(both, SAME / 10)
    if apart:
        station = np.unique(2 * station + (np.arange(len(both)) >= len(sources)), return_inverse=True)[1]
    positions = group_means(station, both)
    anchor_of = labels(positions, anchor_spacing)
    anchors = group_means(anchor_of, positions)
    places = np.column_stack([positions - anchors[anchor_of], group_means(station, slopes)]).astype(np.float32)
    return Network(station.reshape(2, -1).T.astype(np.int32), anchor_of.astype(np.int32), places, anchors)


def _surface_slopes(points: Array, areal: bool) -> Array:
    """dz/dx and dz/dy of the surface through the points."""
    if np.ptp(points[:, 2]) <= SAME:
        return np.zeros((len(points), 2))
    group = labels(points[:, :2], _SLOPE_SCALE)
    nodes = group_means(group, points)
    require(
        np.abs(points[:, 2] - nodes[group, 2]).mean() < 1 and (len(nodes) > 1 or np.ptp(points[:, 2]) < 1),
        "stations lie one above another, as in a well; the weights need sources and receivers each on a surface; if "
        "their depths are wrong, say elevation=n",
    )
    slopes = np.zeros((len(nodes), 2))
    if areal and len(nodes) > 2:
        from scipy.spatial import KDTree

        near = nodes[KDTree(nodes[:, :2]).query(nodes[:, :2], min(9, len(nodes)))[1]]
        near -= near.mean(axis=1, keepdims=True)
        slopes = (np.linalg.pinv(near[..., :2], rcond=0.05) @ near[..., 2:])[..., 0]
    elif len(nodes) > 1 and not areal:
        # The chord between neighbours matches the cell that each station is weighed by.
        before, after = np.r_[nodes[:1], nodes[:-1]], np.r_[nodes[1:], nodes[-1:]]
        slopes[:, 0] = (after - before)[:, 2] / (after - before)[:, 0]
    return np.clip(slopes, -_STEEPEST, _STEEPEST)[group]


@dataclass(frozen=True)
class SmoothSurface:
    """The stations' depth, averaged over a beam's width: a beam has one centre for them all."""

    nodes: Array
    width: float

    @classmethod
    def through(cls, stations: Array, width: float) -> SmoothSurface:
        return cls(group_means(labels(stations[:, :2], width / 2), stations), width)

    def __call__(self, places: Array) -> Array:
        depth = np.full(len(places), self.nodes[0, 2])
        if np.ptp(self.nodes[:, 2]) > SAME:
            from scipy.spatial import KDTree

            distance, near = KDTree(self.nodes[:, :2]).query(places, list(range(1, min(len(self.nodes), 24) + 1)))
            weight = np.exp(-(distance**2 - distance[:, :1] ** 2) / self.width**2)
            depth = (self.nodes[near, 2] * weight).sum(axis=1) / weight.sum(axis=1)
        return np.column_stack([places, depth])
