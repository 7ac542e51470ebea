"""Well logs from text tables and from RSF."""

from __future__ import annotations

import os

import numpy as np

from kirchinv.core import units
from kirchinv.core.axes import Field
from kirchinv.core.errors import require
from kirchinv.core.wells import WellLog
from kirchinv.formats.tables import read_table

_HEADINGS = (
    ("depth", "dept", "z", "tvd", "tvdss", "md"),
    ("vp", "v", "vel", "velocity"),
    ("density", "rho", "rhob", "den"),
)


def well_log(given: Field | str, name: str, unit: str) -> WellLog:
    """In `unit`, from a Field (depth, [velocity and density]), or a table of depth, Vp, [[Vs,] density]."""
    if isinstance(given, Field):
        require(given.axis(2).n <= 2, f"{name} should hold velocity, and perhaps density, against depth")
        columns, stated = [given.axis(1).values, *given.with_rank(2, name)], [given.axis(1).unit, given.unit]
    else:
        require(os.path.isfile(given), f"{name}: no such file")
        table = read_table(given, name)
        width = table.values.shape[1]
        chosen = [0, 1, width - 1][: min(width, 3)]
        if table.names:
            found = [next((i for i, own in enumerate(table.names) if own in kind), -1) for kind in _HEADINGS]
            require(min(found[:2]) >= 0, f"{name} needs columns named depth and vp, and has {', '.join(table.names)}")
            chosen = [i for i in found if i >= 0]
        require(
            table.names or 2 <= width <= 4, f"{name} should have the columns depth, Vp, [[Vs,] density], or headings"
        )
        columns, stated = list(table.values[:, chosen].T), [table.units[i] if table.units else "" for i in chosen]
    depths, velocities, densities = [*columns, np.ones(len(columns[0]))][:3]
    good = np.isfinite(depths) & (velocities > 0) & (densities > 0)  # logs mark their gaps with negative numbers
    require(
        good.sum() > 1 and (np.diff(depths[good]) >= 0).all(), f"{name} needs two or more depths, in increasing order"
    )
    length, per_second = units.speed_unit(stated[1])
    speed = per_second * units.length_factor(length or stated[0], unit)
    return WellLog(depths[good] * units.length_factor(stated[0], unit), velocities[good] * speed, densities[good])
