"""Longitudes and latitudes as map coordinates."""

from __future__ import annotations

import numpy as np

from kirchinv.core.axes import Array
from kirchinv.core.errors import require

ARC_SECONDS, DEGREES, DMS = ANGULAR = 2, 3, 4  # SEG-Y's counit


def degrees_of(values: Array, counit: int) -> Array:
    if counit != DMS:
        return values / (3600 if counit == ARC_SECONDS else 1)
    size = np.abs(values).round(6)
    return np.sign(values) * (size // 10000 + size // 100 % 100 / 60 + size % 100 / 3600)


def projected(points: Array, centre: Array, zone: int | None, name: str) -> tuple[Array, str]:
    """Degrees (n, 2) east and north as UTM metres on WGS 84, in a given zone or in that of `centre`; and its name."""
    import utm

    require(
        np.abs(points[:, 0]).max() <= 360 and points[:, 1].min() >= -80 and points[:, 1].max() <= 84,
        f"{name}: counit says that the coordinates are angles, but they lie beyond UTM's 80 S to 84 N; "
        "say scalco= if the scalar is wrong, or counit=1 if they are lengths",
    )
    zone = zone or int((centre[0] + 180) % 360 // 6) + 1
    north = bool(centre[1] >= 0)
    east, up, *_ = utm.from_latlon(points[:, 1], (points[:, 0] + 180) % 360 - 180, zone, force_northern=north)
    return np.column_stack([east, up]), f"UTM zone {zone}{'N' if north else 'S'}"
