"""Fans of Gaussian beams from image points, whose sums are Green's functions that hold at caustics.

    A exp(i omega T(s)) = Int dtheta c sqrt(omega / 2 pi) exp(i omega (T + p u) - omega e u^2 / 2),    u = s - x(theta)
    c = sqrt(v (e X + i P) / (8 pi cos b)),    X = dx/dtheta,    P = dp/dtheta

in numpy's sign of frequency. X and P never vanish together. Reference: Popov, Wave Motion 4 (1982).
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

import numpy as np

from kirchinv.acquisition.stations import SmoothSurface
from kirchinv.beams import landing
from kirchinv.beams.beam import Fan
from kirchinv.beams.landing import Surface, land_rays
from kirchinv.beams.lookup import OMEGA
from kirchinv.beams.takeoffs import TRIAL_STEP, choose_takeoffs
from kirchinv.core.axes import Array
from kirchinv.core.numerics import NOT_ZERO
from kirchinv.rays.medium import Medium, for_beams
from kirchinv.signals.spectra import rising

WIDEST_TAKEOFF = 130.0  # degrees from straight up: rays that start steeper downwards seldom turn within the record
_UPRIGHT = 0.3  # radians from straight up: the trial rays within this give the Fresnel zone
_GRAZING = (math.cos(math.radians(84)), math.cos(math.radians(74)))  # beams that land so flat are tapered off


def surface_under(stations: Array, width: float) -> Surface:
    """Through stations (n, 3), smooth over the width of a beam."""
    x = np.arange(stations[:, 0].min(), stations[:, 0].max() + width, width / 2)
    points = SmoothSurface.through(stations, width)(np.column_stack([x, np.zeros_like(x)]))
    return Surface(points[:, 2].copy(), float(x[0]), width / 2)


@dataclass(frozen=True)
class Fans:
    """Shoots fans of beams up to a surface. Lengths and times are a Frame's."""

    medium: Medium
    surface: Surface
    latest: float  # one-way time
    widest_takeoff: float  # radians from straight up
    aperture: float
    widths: tuple[float, float]  # the least and greatest; between them, the projected Fresnel radius over sqrt(2)
    use_kmah: bool

    def shoot(self, points: Array, extent: tuple[float, float]) -> list[Fan]:
        """From each of `points` (n, 2), the beams that land near the stations, whose x lie within `extent`."""
        # Evenly spaced trial rays give each point's beam width, and the angles that its beams need.
        half_count = math.ceil(self.widest_takeoff / TRIAL_STEP)
        trial_angles = TRIAL_STEP * np.arange(-half_count, half_count + 1)
        trial_rays = self._land(np.repeat(points, len(trial_angles), axis=0), np.tile(trial_angles, len(points)))
        trial_rays = trial_rays.reshape(len(points), len(trial_angles), -1)
        upright = trial_rays[:, np.abs(trial_angles) < _UPRIGHT]
        fresnel_widths = np.sqrt(np.median(np.abs(upright[..., landing.Q1] * upright[..., landing.Q2]), axis=1) / 4)
        widths = np.clip(fresnel_widths, *self.widths)
        takeoffs = choose_takeoffs(trial_angles, trial_rays, widths, extent)

        # The beams of all points are traced together.
        narrowness = 1 / (OMEGA * widths[takeoffs.points] ** 2)
        beams = self._beams(points[takeoffs.points], takeoffs.angles, takeoffs.steps, narrowness)
        useful = np.flatnonzero(beams.amplitude)
        columns = [column[useful] for column in beams]
        edges = np.searchsorted(takeoffs.points[useful], np.arange(len(points) + 1)).tolist()
        return [Fan(*(column[first:stop] for column in columns)) for first, stop in itertools.pairwise(edges)]

    def _land(self, points: Array, angles: Array) -> Array:
        return land_rays(for_beams(self.medium), self.surface, self.latest, points, angles)

    def _beams(self, starts: Array, angles: Array, angle_steps: Array, e: Array) -> Fan:
        """The beams that leave `starts` (n, 2) at `angles`, with narrowness e. Those that miss have no amplitude."""
        rays = self._land(starts, angles)
        q1, p1, q2, p2 = rays[:, landing.Q1 : landing.P2 + 1].T
        upward_flux = -rays[:, landing.WZ]
        cosine = upward_flux / np.maximum(np.hypot(rays[:, landing.WX], upward_flux), NOT_ZERO)
        in_aperture = np.abs(rays[:, landing.X] - starts[:, 0]) <= self.aperture
        taper = np.where(in_aperture, rising(cosine, *_GRAZING), 0)

        spreading = np.where(taper > 0, e * q2 + 1j * p2, 1)
        # Where Q2 changes sign, so does the radicand, and the KMAH index keeps the root's phase continuous.
        numerator = spreading * np.where(q2 < 0, -1, 1) * rays[:, landing.SLOWNESS]
        c = np.sqrt(numerator / (8 * np.pi * np.maximum(upward_flux * rays[:, landing.MU], NOT_ZERO)))
        caustic_phase = (-1j) ** rays[:, landing.KMAH] if self.use_kmah else 1.0
        amplitude = angle_steps * taper * caustic_phase * c
        curvature = (e * q1 + 1j * p1) / spreading
        return Fan(rays, angles, angle_steps, e, amplitude, curvature)
