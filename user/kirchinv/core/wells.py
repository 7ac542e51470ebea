"""Well logs."""

from typing import NamedTuple

from kirchinv.core.axes import Array


class WellLog(NamedTuple):
    """Each velocity and density holds from its depth down to the next."""

    depths: Array
    velocities: Array
    densities: Array
