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
from kirchinv.beams.landing import Surface, land_rays
from kirchinv.beams.lookup import OMEGA
from kirchinv.beams.pair_kernel import Fan
from kirchinv.core.axes import Array
from kirchinv.rays.medium import Medium, for_beams
from kirchinv.signals.spectra import rising

WIDEST_TAKEOFF = 130.0  # degrees from straight up: rays that start steeper downwards seldom turn within the record
_TRIAL_STEP = math.radians(3)
_FINEST, _COARSEST = math.radians(0.35), math.radians(3)
_OVERLAP = 1.0  # neighbouring beams differ by this share of their width, in position or in slope
_GRAZING = (math.cos(math.radians(84)), math.cos(math.radians(74)))
_MARGIN = 2.0  # widths beyond the stations at which a beam still counts


def surface_under(stations: Array, width: float) -> Surface:
    """Through stations (n, 3), smooth over the width of a beam."""
    along = np.arange(stations[:, 0].min(), stations[:, 0].max() + width, width / 2)
    depths = SmoothSurface.through(stations, width)(np.column_stack([along, 0 * along]))[:, 2].copy()
    return Surface(depths, float(along[0]), width / 2)


@dataclass(frozen=True)
class Fans:
    """Lengths and times are a Frame's. A beam's width is the projected Fresnel radius over sqrt(2),
    kept within `widths`."""

    medium: Medium
    surface: Surface
    latest: float
    widest: float  # take-off angle
    aperture: float
    widths: tuple[float, float]
    use_kmah: bool

    def shoot(self, points: Array, extent: tuple[float, float]) -> list[Fan]:
        """From each of `points` (n, 2), the beams that land near the stations, whose x lie within `extent`."""
        trial = _TRIAL_STEP * np.arange(-math.ceil(self.widest / _TRIAL_STEP), math.ceil(self.widest / _TRIAL_STEP) + 1)
        found = self._land(np.repeat(points, len(trial), axis=0), np.tile(trial, len(points)))
        found = found.reshape(len(points), len(trial), -1)
        upright = found[:, np.abs(trial) < 0.3]
        fresnel = np.sqrt(np.median(np.abs(upright[..., landing.Q1] * upright[..., landing.Q2]), axis=1) / 4)
        widths = np.clip(fresnel, *self.widths)
        samples = [_spaced(trial, rays, width, extent) for rays, width in zip(found, widths, strict=True)]
        counts = [len(angles) for angles, _ in samples]
        angles, steps = map(np.concatenate, zip(*samples, strict=True))
        starts, width = np.repeat(points, counts, axis=0), np.repeat(widths, counts)
        beams = self._beams(self._land(starts, angles), starts, angles, steps, 1 / (OMEGA * width**2))
        useful, ends = beams.size != 0, np.cumsum([0, *counts])
        return [
            Fan(*(column[first:stop][useful[first:stop]] for column in beams))
            for first, stop in itertools.pairwise(ends)
        ]

    def _land(self, points: Array, angles: Array) -> Array:
        return land_rays(for_beams(self.medium), self.surface, self.latest, points, angles)

    def _beams(self, rays: Array, starts: Array, angles: Array, steps: Array, e: Array) -> Fan:
        q1, p1, q2, p2 = rays[:, landing.Q1 : landing.P2 + 1].T
        upward = -rays[:, landing.WZ]
        cosine = upward / np.maximum(np.hypot(rays[:, landing.WX], upward), 1e-30)
        taper = rising(cosine, *_GRAZING) * (np.abs(rays[:, landing.X] - starts[:, 0]) <= self.aperture)
        spreading = np.where(taper > 0, e * q2 + 1j * p2, 1)
        phase = (-1j) ** (rays[:, landing.KMAH] * self.use_kmah)
        root = np.sqrt(
            spreading
            * np.where(q2 < 0, -1, 1)
            * rays[:, landing.SLOWNESS]
            / (8 * np.pi * np.maximum(upward * rays[:, landing.MU], 1e-30))
        )
        return Fan(rays, angles, steps, e, steps * taper * phase * root, (e * q1 + 1j * p1) / spreading)


def _spaced(trial: Array, rays: Array, width: float, extent: tuple[float, float]) -> tuple[Array, Array]:
    """Take-off angles that put the beams evenly along the wavefront, and the angle that each stands for.

    Their spacing varies smoothly, since a sum of Gaussians is only then as good as its integral.
    """
    landed = (rays[:, landing.WZ] < 0) & (
        np.abs(rays[:, landing.X] - np.mean(extent)) < np.ptp(extent) / 2 + _MARGIN * width
    )
    crossed = np.diff(np.sign(rays[:, landing.X] - np.mean(extent))) * (
        rays[1:, landing.TIME] * rays[:-1, landing.TIME] > 0
    )
    used = np.flatnonzero(landed | np.append(crossed != 0, False))
    if not len(used):
        return np.zeros(0), np.zeros(0)
    cut = slice(max(used[0] - 1, 0), used[-1] + 2)
    rate = np.hypot(rays[cut, landing.Q2] / width, rays[cut, landing.P2] * OMEGA * width) * rays[cut, landing.SLOWNESS]
    density = np.pad(np.clip(rate / _OVERLAP, 1 / _COARSEST, 1 / _FINEST), 2, "edge")
    density = np.convolve(density, np.array([1, 4, 6, 4, 1]) / 16, "valid")
    count = _TRIAL_STEP * (np.cumsum(density) - (density + density[0]) / 2)
    number = np.arange(0.5, count[-1])
    left = np.minimum(np.searchsorted(count, number, "right") - 1, len(count) - 2)
    local = np.sqrt(density[left] ** 2 + 2 * np.diff(density)[left] * (number - count[left]) / _TRIAL_STEP)
    return trial[cut][left] + 2 * (number - count[left]) / (density[left] + local), 1 / local
