"""The path of a borehole."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kirchinv.core.axes import Array

_MOST_SAG = 0.02  # m: an arc is cut into chords that lie this near to it, which is nearer than any survey is known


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

    Lengths are in metres. Inclinations are in radians from the vertical, and azimuths clockwise from north.
    With unit tangents a and b at the ends of an arc of length s, and the dogleg g between them,
    its chord is (a + b) s tan(g / 2) / g.
    """
    sines = np.sin(inclinations)
    tangents = np.column_stack([sines * np.sin(azimuths), sines * np.cos(azimuths), np.cos(inclinations)])
    doglegs = np.arccos(np.clip((tangents[:-1] * tangents[1:]).sum(axis=1), -1, 1))
    arc_lengths = np.diff(measured)

    # One of n chords sags by s g / (8 n^2).
    chord_counts = 1 + np.sqrt(arc_lengths * doglegs / (8 * _MOST_SAG)).astype(int)
    arc = np.repeat(np.arange(len(doglegs)), chord_counts)  # of each chord
    first_chords = np.cumsum(chord_counts) - chord_counts
    fractions = (np.arange(len(arc)) - first_chords[arc]) / chord_counts[arc]
    fine_measured = np.r_[measured[arc] + fractions * arc_lengths[arc], measured[-1]]

    # The tangent turns evenly along an arc. Written with sinc, that holds for a straight leg too.
    half_circles = doglegs[arc] / np.pi
    upper_weights = (1 - fractions) * np.sinc((1 - fractions) * half_circles) / np.sinc(half_circles)
    lower_weights = fractions * np.sinc(fractions * half_circles) / np.sinc(half_circles)
    along_arcs = upper_weights[:, None] * tangents[arc] + lower_weights[:, None] * tangents[arc + 1]
    fine_tangents = np.vstack([along_arcs, tangents[-1]])

    half_turns = doglegs[arc] / chord_counts[arc] / 2
    lengths = np.diff(fine_measured) * np.sinc(half_turns / np.pi) / np.cos(half_turns)
    chords = (fine_tangents[:-1] + fine_tangents[1:]) / 2 * lengths[:, None]
    return WellPath(fine_measured, np.vstack([np.zeros(3), np.cumsum(chords, axis=0)]))
