"""The settings of the inversion of time picks."""

from __future__ import annotations

from typing import Any

import numpy as np

from kirchinv.core.axes import Field
from kirchinv.core.errors import InputError, require
from kirchinv.parameters.declaration import group
from kirchinv.parameters.problem import Speed
from kirchinv.parameters.velocity import Iterations


@group
class InversionOptions(Iterations, Speed):
    """The keys of the iterations, and the offsets that were scanned (see PickedOffsets), with their defaults filled in.

    An `fpeak` of 0 takes the picks as least-squares fits.
    """

    hmax: float
    hmin: float = 0.0
    hrate: float = np.inf
    fpeak: float = 0.0
    zsurface: float = 0.0  # the depth of time zero
    dmo: bool = False

    @classmethod
    def of(cls, picks: Field, **keys: Any) -> InversionOptions:
        """With what the scan recorded in the picks' keys as the defaults."""
        try:
            names = picks.keys.keys() & {"hmin", "hmax", "hrate", "fpeak", "zsurface"}
            recorded: dict[str, Any] = {key: float(picks.keys[key]) for key in names}
        except ValueError as error:
            raise InputError(
                f"the picks' hmin=, hmax=, hrate=, fpeak= and zsurface= must be numbers: {error}"
            ) from None
        return cls(dmo=picks.keys.get("dmo") == "y", **recorded | keys)

    @property
    def correlation_lengths(self) -> tuple[float, float]:
        """Of the first update and of the last."""
        longest = self.longest or self.hmax / 2
        return longest, min(self.shortest or self.hmax / 8, longest)

    def __post_init__(self) -> None:
        super().__post_init__()
        require(0 <= self.hmin < self.hmax, f"hmin={self.hmin:g} must be from 0 to below hmax={self.hmax:g}")
