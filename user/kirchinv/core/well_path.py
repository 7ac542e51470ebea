"""The path of a borehole."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kirchinv.core.axes import Array

# Chords to each arc. That of a right-angled turn of radius 1 km then lies within 0.3 m of it.
_CHORDS = 32


@dataclass(frozen=True)
class WellPath:
    """Straight between stations, and straight on beyond the first and the last."""

    measured: Array  # (stations,): depth along the hole, increasing
    points: Array  # (stations, 3): east and north of the wellhead, and the image's z

    def at(self, measured: Array) -> Array:
        """The points (n, 3) at these measured depths."""
        leg = np.clip(np.searchsorted(self.measured, measured) - 1, 0, len(self.measured) - 2)
        fractions = (measured - self.measured[leg]) / np.diff(self.measured)[leg]
        return self.points[leg] + fractions[:, None] * np.diff(self.points, axis=0)[leg]

    def first_reaching(self, depths: Array) -> Array:
        """The measured depths at which the hole first reaches each z."""
        is_descending = reaches_deeper(self.points[:, 2])
        return np.interp(depths, self.points[is_descending, 2], self.measured[is_descending])


def reaches_deeper(depths: Array) -> Array:
    """Whether each depth lies below all before it, as it does not where a hole runs level or climbs."""
    return np.r_[True, depths[1:] > np.maximum.accumulate(depths)[:-1]]


def minimum_curvature(measured: Array, inclinations: Array, azimuths: Array) -> WellPath:
    """The path from (0, 0, 0) at the first station, with a circular arc from each station to the next.

    Inclinations are in radians from the vertical, and azimuths clockwise from north. With unit tangents a and b at the
    ends of an arc of length s, and the dogleg g between them, its chord is (a + b) s tan(g / 2) / g.
    """
    sines = np.sin(inclinations)
    tangents = np.column_stack([sines * np.sin(azimuths), sines * np.cos(azimuths), np.cos(inclinations)])
    upper = tangents[:-1, None]
    lower = tangents[1:, None]
    doglegs = np.arccos(np.clip((upper * lower).sum(axis=2, keepdims=True), -1, 1))

    # The tangent turns evenly along an arc. Written with sinc, that holds for a straight leg too.
    fractions = (np.arange(_CHORDS) / _CHORDS)[:, None]
    upper_weights = (1 - fractions) * np.sinc((1 - fractions) * doglegs / np.pi)
    lower_weights = fractions * np.sinc(fractions * doglegs / np.pi)
    along_arcs = (upper_weights * upper + lower_weights * lower) / np.sinc(doglegs / np.pi)
    fine_tangents = np.vstack([along_arcs.reshape(-1, 3), tangents[-1]])
    fine_measured = np.r_[(measured[:-1] + fractions * np.diff(measured)).T.ravel(), measured[-1]]

    half_turns = np.repeat(doglegs.ravel(), _CHORDS) / _CHORDS / 2
    lengths = np.diff(fine_measured) * np.sinc(half_turns / np.pi) / np.cos(half_turns)
    chords = (fine_tangents[:-1] + fine_tangents[1:]) / 2 * lengths[:, None]
    return WellPath(fine_measured, np.vstack([np.zeros(3), np.cumsum(chords, axis=0)]))
