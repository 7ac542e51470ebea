"""Volumes and maps of the AVA gradient's variation with azimuth."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kirchinv.compute.threads import spans, thread_map
from kirchinv.core.axes import Array, Axis, Field, shape_of
from kirchinv.core.errors import InputError, log, require
from kirchinv.core.gathers import ANISOTROPY_PARTS, is_azimuth
from kirchinv.core.numerics import SAMPLES_AT_ONCE, SINGLE_ROUNDING
from kirchinv.core.placement import Placement
from kirchinv.interpretation.ava import FULLY_LIT, covered_values, fitted_angles, smoothing_at
from kirchinv.interpretation.ava_fit import fit_terms
from kirchinv.interpretation.azimuthal_fit import NO_DIRECTION, Sectors, fit_anisotropy
from kirchinv.parameters.amplitudes import AlongHorizon, AvaFit

_FEWEST_SECTORS = 3  # for a mean, a size and a direction


def sectors_of(axes: Sequence[Axis], header: dict[str, str]) -> Sectors:
    """The sectors of gathers on `axes`. Gathers with too few to fit are refused."""
    azimuth = next(filter(is_azimuth, axes), Axis(1))
    require(
        azimuth.n >= _FEWEST_SECTORS,
        f"anisotropy= needs at least {_FEWEST_SECTORS} azimuth sectors, and the gathers have {azimuth.n}; "
        "migrate with sfkiangle naz=6",
    )
    width = abs(azimuth.d)
    require(
        azimuth.unit.lower()[:3] in ("", "deg") and 0 < width <= 180 / _FEWEST_SECTORS * (1 + SINGLE_ROUNDING),
        f"anisotropy= needs sectors at most 60 degrees apart, and the azimuth's step is {azimuth.d:g} {azimuth.unit}",
    )
    try:
        ramp = float(header.get("azimuth_ramp") or 0)
    except ValueError:
        raise InputError("azimuth_ramp= in the header of the gathers must be a number") from None
    require(0 <= ramp <= 90, f"azimuth_ramp={ramp:g} in the header of the gathers should be from 0 to 90 degrees")
    return Sectors(azimuth.values, width, ramp)


def anisotropy_volumes(gathers: Field, keys: AlongHorizon, fit: AvaFit, illumination: Field | None) -> Field:
    """The ANISOTROPY_PARTS at every point of gathers (z, angle, azimuth, x, y), as (z, x, y, part)."""
    values = covered_values(gathers, illumination)
    if illumination is not None:
        values = np.where(illumination.values > FULLY_LIT, values, 0)
    curves = np.moveaxis(values, -1, -3)
    depths = np.broadcast_to(gathers.axes[0].values, curves.shape[:-2])
    smoothing = smoothing_at(gathers.keys, gathers.axes[0], depths)
    return _fitted(curves, smoothing, gathers, (gathers.axes[0], *gathers.axes[3:]), keys, fit)


def anisotropy_maps(curves: Field, keys: AlongHorizon, fit: AvaFit, smoothing: Array | None) -> Field:
    """The same for R (angle, azimuth, x, y, [horizon]) along a horizon, as (x, y, [horizon,] part).

    `smoothing` is the result of smoothing_at for each of its points.
    """
    return _fitted(curves.values, smoothing, curves, curves.axes[2:] or (Axis(1),), keys, fit)


def _fitted(
    curves: Array, smoothing: Array | None, source: Field, axes: Sequence[Axis], keys: AlongHorizon, fit: AvaFit
) -> Field:
    """For `curves` (..., sectors, angles), which are zero where not covered. `source` gives their axes and header."""
    sectors = sectors_of(source.axes, source.keys)
    is_used, degrees = fitted_angles(source.axes, keys, fit)
    curves = curves[..., is_used].reshape(-1, len(sectors.centres), len(degrees))
    x_bearing = (Placement.of_keys(source.keys) or Placement()).bearing
    parts = np.empty((len(ANISOTROPY_PARTS), len(curves)), np.float32)

    def fit_batch(batch: slice) -> None:
        values = np.ascontiguousarray(curves[batch], float)
        lit = (values != 0).astype(float)
        steps = None if smoothing is None else smoothing.ravel()[batch]
        found = fit_anisotropy(values, lit, degrees, sectors, fit.terms, fit.robust, steps)
        terms = fit_terms(found.isotropic.T, lit.max(axis=1).T, degrees, fit.terms, fit.robust).coefficients
        # Directions turn from x towards y, which is to its left, and bearings turn to the right.
        bearing = np.where(found.direction == NO_DIRECTION, NO_DIRECTION, (x_bearing - found.direction) % 180)
        parts[:, batch] = found.size, found.direction, bearing, found.size_error, found.direction_error, *terms[:2]

    thread_map(fit_batch, spans(len(curves), max(1, SAMPLES_AT_ONCE // curves[0].size)))
    axes = (*axes, Axis(len(parts), 0, 1, "Anisotropy part"))
    header = {key: value for key, value in source.keys.items() if key not in ("label", "azimuth_ramp")}
    return Field(parts.reshape(shape_of(axes)), axes, keys=header | {"parts": ",".join(ANISOTROPY_PARTS)})


@dataclass
class Tally:
    """Counts the points of results, to tell the user how many have a direction."""

    points: int = 0
    covered: int = 0
    directed: int = 0

    def add(self, anisotropy: Field) -> Field:
        parts = dict(zip(ANISOTROPY_PARTS, anisotropy.values, strict=True))
        self.points += parts["Size"].size
        self.covered += int(np.count_nonzero(np.isfinite(parts["Size error"])))
        self.directed += int(np.count_nonzero(parts["Direction"] != NO_DIRECTION))
        return anisotropy

    def report(self, keys: AlongHorizon) -> None:
        if not self.covered:
            log.warning(
                "the anisotropy is not determined anywhere: too few azimuths are covered at the angles from "
                f"amin={keys.amin:g} to amax={keys.amax:g}"
            )
            return
        log.info(
            f"enough azimuths and angles are covered at {100 * self.covered / self.points:.3g} % of the points; a "
            f"direction stands out of the noise at {100 * self.directed / self.covered:.3g} % of those"
        )
