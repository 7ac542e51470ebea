"""Green's functions that hold at caustics, for the ray sum of a line."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from kirchinv.beams import landing
from kirchinv.beams.arrival_kernel import SUMS, Scratch, replace_arrivals
from kirchinv.beams.beam import Fan
from kirchinv.beams.fans import WIDEST_TAKEOFF, Fans, surface_under
from kirchinv.core.axes import Array
from kirchinv.problem.preparation import ImagingProblem
from kirchinv.rays.folds import focus_between, near_a_fold
from kirchinv.rays.layered import concatenate_arrivals
from kirchinv.rays.search import Search
from kirchinv.rays.tables import MOST_ARRIVALS, Arrivals
from kirchinv.summation.inversion import WEAKEST_PAIR
from kirchinv.summation.planning.geometry import Geometry

_WIDTH = 1.0  # wavelengths, of the beams at the surface
_REACH = 4.0  # widths from a fold at which the sum of beams has become the ray again
_SHALLOWEST = 2.0  # wavelengths: nearer the stations, beams of that width are not paraxial
_OFF_SURFACE = 0.5  # wavelengths: farther from their smooth surface, stations keep their rays


@dataclass(frozen=True)
class BeamArrivals:
    """Replaces the rays near a fold of the wavefront by sums of Gaussian beams; see arrival_kernel.py.

    `fans` land on each level of stations, whose x lie within `extent`.
    """

    fans: tuple[Fans, ...]
    search: Search
    extent: tuple[float, float]

    @classmethod
    def of(cls, problem: ImagingProblem, geometry: Geometry, widest: float) -> BeamArrivals:
        """`widest` is the half opening angle, in degrees, from which nothing is summed."""
        if problem.acquisition.reflecting == 0.5:  # sources and receivers share a surface
            levels = [np.concatenate([problem.sources, problem.receivers])]
        else:
            levels = [problem.sources, problem.receivers]
        fans = tuple(
            Fans(
                medium=geometry.medium,
                surface=surface_under(stations, _WIDTH),
                latest=geometry.search.latest + 2 * _WIDTH,
                widest_takeoff=math.radians(min(problem.options.dipmax + widest, WIDEST_TAKEOFF)),
                aperture=np.inf,
                widths=(_WIDTH, _WIDTH),
                use_kmah=True,
            )
            for stations in levels
        )
        search = geometry.search._replace(weakest=WEAKEST_PAIR)  # weaker ones would be in no pair
        station_x = geometry.network.anchors[:, 0]
        return cls(fans, search, (float(station_x.min()), float(station_x.max())))

    def __call__(self, points: Array, stations: Array, rays: Arrivals) -> Arrivals:
        """The table `rays` between `points` (n, 3) and `stations` (m, 3), with sums of beams near its folds."""
        in_aperture = np.abs(stations[:, 0] - points[:, :1]) <= self.search.aperture
        needs_beams = self._near_folds(stations, rays) & in_aperture
        if not needs_beams.any():
            return rays
        tables = [Arrivals(starts[None] - starts[0], rays.records[starts[0] : starts[-1]]) for starts in rays.starts]
        for fans in self.fans:
            is_deep = points[:, 2] - fans.surface.depth_at(points[:, 0]) > _SHALLOWEST
            on_surface = np.abs(stations[:, 2] - fans.surface.depth_at(stations[:, 0])) < _OFF_SURFACE
            chosen = needs_beams & is_deep[:, None] & on_surface
            chosen_points = np.flatnonzero(chosen.any(axis=1))
            if not len(chosen_points):
                continue
            point_fans = fans.shoot(points[chosen_points][:, [0, 2]], self.extent)
            for point, fan in zip(chosen_points, point_fans, strict=True):
                tables[point] = self._replaced(fan, stations, chosen[point], tables[point])
        return concatenate_arrivals(tables)

    def _near_folds(self, stations: Array, rays: Arrivals) -> Array:
        """(points, stations): whether an arrival at a station within reach is near a fold."""
        order = np.argsort(stations[:, 0])
        folds_before_record = np.concatenate([[0], np.cumsum(near_a_fold(rays.records))])
        folds_at_station = np.diff(folds_before_record[rays.starts])[:, order]
        if len(rays.records):
            folds_at_station[:, 1:] += focus_between(rays.starts, rays.records, stations)
        folds_before_station = np.pad(np.cumsum(folds_at_station, axis=1), [(0, 0), (1, 0)])
        first = np.searchsorted(stations[order, 0], stations[:, 0] - _REACH * _WIDTH)
        stop = np.searchsorted(stations[order, 0], stations[:, 0] + _REACH * _WIDTH)
        return folds_before_station[:, stop] > folds_before_station[:, first]

    def _replaced(self, fan: Fan, stations: Array, chosen: Array, old: Arrivals) -> Arrivals:
        """The table of one point, with sums of its beams at the `chosen` stations."""
        beam_count = len(fan.rays)
        if not beam_count:
            return old
        record_size = old.records.shape[1]
        most_records = len(old.records) + MOST_ARRIVALS * int(chosen.sum())
        new = Arrivals(np.empty_like(old.starts), np.empty((most_records, record_size), np.float32))
        work = Scratch(
            branch_starts=np.empty(beam_count + 1, np.int64),
            sums=np.empty((3, SUMS), complex),
            mean_ray=np.empty(landing.COLUMNS),
            candidates=np.empty((beam_count, record_size), np.float32),
        )
        count = replace_arrivals(fan, self.search, stations, chosen, old, new, work)
        return Arrivals(new.starts, new.records[:count].copy())
