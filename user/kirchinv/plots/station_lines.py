"""The lines of stations in one shot or receiver gather of a 3-D survey."""

from __future__ import annotations

import numpy as np

from kirchinv.core.axes import Array

_LINE_GAP = 0.75  # station steps: a wider gap across the lines parts two of them, and a narrower one is a skid
_SHORTEST_LINE = 0.25  # of the longest, in stations: fewer are strays
_SCATTERED = 0.2  # width over length of a group of stations that is no line


def station_lines(positions: Array) -> list[tuple[Array, Array]]:
    """The lines that `positions` (n, 2) lie on, at any bearing, in order across; none if they are scattered.

    A line is the indices of its stations, in order, and their coordinates along it.
    """
    from scipy.spatial import KDTree

    distinct = np.unique(positions, axis=0)
    if len(distinct) < 3:
        return []
    nearest = KDTree(distinct).query(distinct, [2])[1][:, 0]
    steps = (distinct[nearest] - distinct) @ (1, 1j)
    turned = (positions @ (1, 1j)) / _direction_of_lines(steps)
    by_across = np.argsort(turned.imag, kind="stable")
    breaks = np.flatnonzero(np.diff(turned.imag[by_across]) > _LINE_GAP * np.median(np.abs(steps))) + 1
    groups = np.split(by_across, breaks)
    longest = max(groups, key=len)
    if len(longest) < 3 or np.ptp(turned.imag[longest]) > _SCATTERED * np.ptp(turned.real[longest]):
        return []
    lines = []
    for group in groups:
        if len(group) >= _SHORTEST_LINE * len(longest):
            stations = group[np.argsort(turned.real[group], kind="stable")]
            lines.append((stations, turned.real[stations]))
    return lines


def _direction_of_lines(steps: Array) -> complex:
    """A unit vector, from the `steps` between neighbouring stations, which are x + iy."""
    directions = steps / np.abs(steps)
    # The fourth power gives one phase to all four directions of a square grid, in which either axis would do.
    axis = complex(np.exp(1j * np.angle((directions**4).sum()) / 4))
    runs_along_axis = ((directions / axis) ** 2).real.sum() >= 0
    return axis if runs_along_axis else 1j * axis
