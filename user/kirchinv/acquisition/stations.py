"""The distinct sources and receivers of a survey, and the anchors that their rays are derived from."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kirchinv.acquisition.cells import SAME_POSITION, bin_numbers, group_means
from kirchinv.core.axes import Array
from kirchinv.core.errors import require
from kirchinv.core.records import Record

_SLOPE_SCALE = 0.1  # wavelengths: closer stations are averaged before the slope of their surface is taken
_STEEPEST = 3.0  # dz/dx: a step between two stations must not give one of them endless weight
_SAME_STATION = SAME_POSITION / 10  # wavelengths
_WELL_DEPTH = 1.0  # wavelengths: stations at one place that differ by more in depth are in a well
_PLANE_NODES = 9  # a node and its eight neighbours, through which a plane is fitted
_NARROWEST_PLANE = 0.05  # width over length of those nodes: a narrower row gives no slope across itself
_SMOOTHING_NODES = 24  # nodes are half a width apart, so farther ones have little weight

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
        positions = self.positions
        places = self.places.copy()
        anchor_of = bin_numbers(positions, spacing)
        anchors = group_means(anchor_of, positions)
        places[:, SHIFT : SHIFT + 3] = positions - anchors[anchor_of]
        return Network(self.ends, anchor_of.astype(np.int32), places, anchors)


def build_network(
    sources: Array, receivers: Array, anchor_spacing: float, areal: bool, sloping: bool, apart: bool = False
) -> Network:
    """The stations of traces with `sources` and `receivers` (traces, 3), in wavelengths.

    With `sloping`, each station gets the slope of its recording surface, which the inversion weights need.
    With `apart`, a source and a receiver at one place are two stations.
    """
    ends = np.concatenate([sources, receivers])
    if sloping and np.ptp(ends[:, 2]) > SAME_POSITION:
        slopes = np.concatenate([_surface_slopes(sources, areal), _surface_slopes(receivers, areal)])
        # Ends at one place are two stations if their slopes differ, to a precision ten times coarser.
        station = bin_numbers(np.column_stack([ends, slopes / 10]), _SAME_STATION)
    else:
        slopes = np.zeros((len(ends), 2))
        station = bin_numbers(ends, _SAME_STATION)
    if apart:
        station = 2 * station
        station[len(sources) :] += 1
        station = np.unique(station, return_inverse=True)[1]
    positions = group_means(station, ends)
    anchor_of = bin_numbers(positions, anchor_spacing)
    anchors = group_means(anchor_of, positions)
    places = np.column_stack([positions - anchors[anchor_of], group_means(station, slopes)]).astype(np.float32)
    return Network(station.reshape(2, -1).T.astype(np.int32), anchor_of.astype(np.int32), places, anchors)


def _surface_slopes(points: Array, areal: bool) -> Array:
    """dz/dx and dz/dy (n, 2) of the surface through the points (n, 3)."""
    depth = points[:, 2]
    if np.ptp(depth) <= SAME_POSITION:
        return np.zeros((len(points), 2))
    node_of = bin_numbers(points[:, :2], _SLOPE_SCALE)
    nodes = group_means(node_of, points)
    depth_scatter = np.abs(depth - nodes[node_of, 2]).mean()
    require(
        depth_scatter < _WELL_DEPTH and (len(nodes) > 1 or np.ptp(depth) < _WELL_DEPTH),
        "stations lie one above another, as in a well; the weights need sources and receivers each on a surface; if "
        "their depths are wrong, say elevation=n",
    )
    slopes = np.zeros((len(nodes), 2))
    if areal and len(nodes) > 2:
        from scipy.spatial import KDTree

        neighbours = KDTree(nodes[:, :2]).query(nodes[:, :2], min(_PLANE_NODES, len(nodes)))[1]
        patches = nodes[neighbours]
        patches -= patches.mean(axis=1, keepdims=True)
        slopes = (np.linalg.pinv(patches[..., :2], rcond=_NARROWEST_PLANE) @ patches[..., 2:])[..., 0]
    elif len(nodes) > 1 and not areal:
        # The chord between neighbours matches the cell that each station is weighed by.
        before = np.r_[nodes[:1], nodes[:-1]]
        after = np.r_[nodes[1:], nodes[-1:]]
        chords = after - before
        slopes[:, 0] = chords[:, 2] / chords[:, 0]
    return np.clip(slopes, -_STEEPEST, _STEEPEST)[node_of]


@dataclass(frozen=True)
class SmoothSurface:
    """The stations' depth, averaged over a beam's width: a beam has one centre for them all."""

    nodes: Array
    width: float

    @classmethod
    def through(cls, stations: Array, width: float) -> SmoothSurface:
        return cls(group_means(bin_numbers(stations[:, :2], width / 2), stations), width)

    def __call__(self, places: Array) -> Array:
        """The points (n, 3) of the surface at `places` (n, 2). Depth is a mean of the nodes with Gaussian weights."""
        depth = np.full(len(places), self.nodes[0, 2])
        if np.ptp(self.nodes[:, 2]) > SAME_POSITION:
            from scipy.spatial import KDTree

            ranks = list(range(1, min(len(self.nodes), _SMOOTHING_NODES) + 1))
            distance, near = KDTree(self.nodes[:, :2]).query(places, ranks)
            # Weights are relative to that of the nearest node, so that they cannot all underflow.
            weight = np.exp(-(distance**2 - distance[:, :1] ** 2) / self.width**2)
            depth = (self.nodes[near, 2] * weight).sum(axis=1) / weight.sum(axis=1)
        return np.column_stack([places, depth])
