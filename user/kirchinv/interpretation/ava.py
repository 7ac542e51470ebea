"""Amplitude against angle."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from kirchinv.compute.threads import spans, thread_map
from kirchinv.core import angle_smoothing, notes, units
from kirchinv.core.axes import Array, Axis, Field, shape_of
from kirchinv.core.errors import require
from kirchinv.core.gathers import is_angle, is_azimuth
from kirchinv.core.numerics import SAMPLES_AT_ONCE
from kirchinv.interpretation.ava_errors import standard_errors
from kirchinv.interpretation.ava_fit import fit_terms
from kirchinv.interpretation.stacks import stack
from kirchinv.parameters.amplitudes import AlongHorizon, AvaFit
from kirchinv.signals.resampling import sample_at

LIT = 0.5  # angles that are lit less count as not covered
FULLY_LIT = 0.9  # the same for sectors that are compared: correcting a fading one errs enough to give a direction
_TERMS = "Intercept", "Gradient", "Curvature"
_SIDE_LOBE = 0.55  # of a wavelet's peak: a weaker pick may be only the side lobe of a reversed wavelet
_SAMPLES_IN_A_FIT = 2**17  # its many temporary arrays should stay in the processor's cache
# The neighbours that help to measure the noise: in a section, above and below; along a horizon, to either side in x.
_NEARBY_SAMPLES = 32
_NEARBY_GATHERS = 20
_NEARBY_METRES = 500.0
_SEARCH_STEPS = 8  # in a sample, when a peak is sought


def require_angles(axes: Sequence[Axis]) -> None:
    angle = axes[1] if len(axes) > 1 else Axis(1)
    require(
        is_angle(angle),
        f"axis 2 of the gathers is {angle.label or 'not labelled'}, but should be Angle, as sfkiangle writes it",
    )


def covered_values(gathers: Field, illumination: Field | None) -> Array:
    """R corrected for its illumination, and zero where an angle is not covered."""
    require_angles(gathers.axes)
    if illumination is None:
        return gathers.values
    require(illumination.values.shape == gathers.values.shape, "illum= is not on the axes of the gathers")
    return fully_lit(gathers.values, illumination.values)


def fully_lit(values: Array, illumination: Array, least: float = LIT) -> Array:
    """The values over their illumination, and zero where that is under `least`."""
    is_lit = illumination > least
    return values * is_lit / np.maximum(illumination, LIT)


def horizon_samples(axes: Sequence[Axis], horizon: Field | float) -> Array:
    """The fractional samples (horizons, y, x), in gathers on `axes`, of depths (x, [y,] [horizon]) on any grid."""
    z = axes[0]
    lateral_axes = [axis for axis in axes[2:] if not is_azimuth(axis)]
    x, y = (*lateral_axes, Axis(1), Axis(1))[:2]
    require(all(axis.n == 1 for axis in lateral_axes[2:]), "the gathers should have no axis after x and y")
    depths = _horizon_depths(horizon, x, y) * units.length_factor(getattr(horizon, "unit", ""), z.unit)
    samples: Array = z.index(depths)
    require(
        ((samples >= 0) & (samples <= z.n - 1)).any(),
        f"the horizon, at depths {depths.min():g} to {depths.max():g}, lies outside the gathers, {z.o:g} to {z.last:g}",
    )
    return samples


def covered_stack(gathers: Field, illumination: Field | None) -> Field:
    """The mean (z, x, [y]) over angle and azimuth of R, corrected for its illumination."""
    values = covered_values(gathers, illumination)
    return stack(replace(gathers, values=values), total=False)


def moved_to_peaks(samples: Array, slabs: Iterable[Field], window: float, polarity: str) -> Array:
    """The `samples` (horizons, traces) of horizons, moved by up to `window` to the peaks or troughs of an image.

    The image comes as `slabs` of consecutive traces. "auto" takes each horizon's commoner sign.
    """
    at_peaks = np.empty(samples.shape)
    at_troughs = np.empty(samples.shape)
    strongest_sums = np.zeros(len(samples))
    first_trace = 0
    for slab in slabs:
        z = slab.axis(1)
        reach = min(window / abs(z.d), z.n)
        shifts = np.linspace(-reach, reach, 2 * int(reach * _SEARCH_STEPS) + 1)
        traces = slab.values.reshape(-1, z.n)
        for batch, horizon in itertools.product(
            spans(len(traces), SAMPLES_AT_ONCE // len(shifts)), range(len(samples))
        ):
            places = horizon, slice(first_trace + batch.start, first_trace + batch.stop)
            amplitudes = sample_at(traces[batch], samples[places][:, None] + shifts)
            at_peaks[places] = samples[places] + shifts[_best_trials(amplitudes, polarity)]
            at_troughs[places] = samples[places] + shifts[_best_trials(-amplitudes, polarity)]
            strongest_sums[horizon] += np.take_along_axis(amplitudes, np.abs(amplitudes).argmax(-1)[:, None], -1).sum()
        first_trace += len(traces)
    if polarity == "auto":
        return np.where(strongest_sums[:, None] >= 0, at_peaks, at_troughs)
    return at_troughs if polarity == "trough" else at_peaks


def along_horizon(gathers: Field, samples: Array, illumination: Field | None = None, least: float = LIT) -> Field:
    """R (angle, [azimuth,] x, [y,] [horizon]) at the `samples` (horizons, gathers).

    With `illumination`, R is corrected for partial coverage, and is zero where that is under `least`.
    """
    shape = samples.shape[1], -1, gathers.axis(1).n
    values = gathers.values.reshape(shape)
    amplitudes = np.array([sample_at(values, surface[:, None, None]) for surface in samples])
    if illumination is not None:
        # Interpolate first: corrected traces jump to zero where the coverage ends.
        light = illumination.values.reshape(shape)
        amplitudes = fully_lit(amplitudes, np.array([_linear_at(light, surface) for surface in samples]), least)
    axes = gathers.axes[1:]
    if len(samples) > 1:
        axes = (*axes, Axis(len(samples), 1, 1, "Horizon"))
    label = "R" if notes.is_r(gathers.keys) else "Amplitude"
    return Field(amplitudes.reshape(shape_of(axes)), axes, keys=gathers.keys | {"label": label})


def _linear_at(gathers: Array, samples: Array) -> Array:
    """(gathers, traces, 1): `gathers` (gathers, traces, z) at one sample each, and constant beyond their ends."""
    samples = samples.clip(0, gathers.shape[-1] - 1).astype(np.float32)[:, None, None]
    above = np.take_along_axis(gathers, np.floor(samples).astype(int), -1)
    below = np.take_along_axis(gathers, np.ceil(samples).astype(int), -1)
    return above + (below - above) * (samples % 1)


def _best_trials(amplitudes: Array, polarity: str) -> Array:
    """Which of each trace's `amplitudes` (traces, trials) is its peak.

    "either" takes the strongest of any sign, and "auto" does so where the polarity seems to have reversed.
    """
    strongest = np.abs(amplitudes).argmax(axis=-1)
    if polarity == "either":
        return np.asarray(strongest)
    peaks = amplitudes.argmax(axis=-1)
    if polarity != "auto":
        return np.asarray(peaks)
    centre = amplitudes.shape[-1] // 2
    is_side_lobe = amplitudes.max(axis=-1) < _SIDE_LOBE * np.abs(amplitudes).max(axis=-1)
    is_farther = np.abs(peaks - centre) > np.abs(strongest - centre)
    return np.where(is_side_lobe & is_farther, strongest, peaks)


def _horizon_depths(horizon: Field | float, x: Axis, y: Axis) -> Array:
    """The depths (horizons, y, x) on the gathers' lateral axes, in the horizon's unit."""
    if not isinstance(horizon, Field):
        return np.full((1, y.n, x.n), float(horizon))
    is_areal = y.n > 1 or horizon.axis(2).label.lower().startswith(("crossline", "y"))
    horizon_x = horizon.axis(1)
    horizon_y = horizon.axis(2) if is_areal else Axis(1)
    depths = horizon.values.reshape(-1, horizon_y.n, horizon_x.n)
    require(np.isfinite(depths).all(), "the horizon holds NaN or infinite depths")
    depths = _regridded(depths, 2, horizon_x, x)
    return _regridded(depths, 1, horizon_y, y)


def _regridded(depths: Array, dimension: int, old: Axis, new: Axis) -> Array:
    """Linear interpolation along one dimension, constant beyond the ends."""
    old = old.scaled(units.length_factor(old.unit, new.unit), new.unit)
    index = old.index(new.values)
    require(
        old.n == 1 or ((index > -1) & (index < old.n)).any(),
        f"the horizon, from {old.o:g} to {old.last:g}, does not overlap the gathers",
    )
    return np.apply_along_axis(lambda row: np.interp(index, np.arange(old.n), row), dimension, depths)


def smoothing_at(header: dict[str, str], z: Axis, depths: Array) -> Array | None:
    """The degrees between the nodes of angle at `depths` on `z`, or None for gathers that were not smoothed.

    The header gives them against depth. For gathers in time they are at least those at the greatest depth.
    """
    if not header.get(angle_smoothing.KEY):
        return None
    return angle_smoothing.node_steps(header, np.full(depths.shape, np.inf) if units.is_time(z.unit) else depths)


def fitted_sections(gathers: Field, keys: AlongHorizon, fit: AvaFit, illumination: Field | None) -> tuple[Field, Field]:
    """The terms of the fit at every point, as (z, [azimuth,] x, [y,] term), and their standard errors.

    A sample of exactly zero is muted or not covered. Without fit.error, the errors are not worked out, and are NaN.
    """
    values = covered_values(gathers, illumination)
    z = gathers.axes[0]
    rows = values.reshape(-1, gathers.axis(2).n, z.n)
    smoothing = smoothing_at(gathers.keys, z, z.values)
    terms, errors = _fitted(rows, smoothing, _NEARBY_SAMPLES, gathers.axes[1], keys, fit)
    return _as_fields(terms, errors, (z, *gathers.axes[2:]), gathers.keys)


def fitted_curves(
    curves: Field, keys: AlongHorizon, fit: AvaFit, smoothing: Array | None = None
) -> tuple[Field, Field]:
    """The same for the result of along_horizon. `smoothing` is the result of smoothing_at for each of its points."""
    angle = curves.axis(1)
    has_sectors = is_azimuth(curves.axis(2))
    sector_count = curves.axis(2).n if has_sectors else 1
    x = curves.axis(3 if has_sectors else 2)
    # Each line, sector and horizon is a row along x.
    rows = np.moveaxis(curves.values.reshape(-1, x.n, sector_count, angle.n), 1, -1).reshape(-1, angle.n, x.n)
    if smoothing is not None:
        smoothing = np.repeat(smoothing.reshape(-1, x.n), sector_count, axis=0)
    spacing = abs(x.d) * units.length_factor(x.unit, "m")
    reach = 0 if x.label == "Horizon" else int(_NEARBY_METRES / max(spacing, _NEARBY_METRES / _NEARBY_GATHERS))
    terms, errors = (
        values.reshape(fit.terms, -1, sector_count, x.n).swapaxes(-1, -2)
        for values in _fitted(rows, smoothing, reach, angle, keys, fit)
    )
    return _as_fields(terms, errors, curves.axes[1:] or (Axis(1),), curves.keys)


def fitted_angles(axes: Sequence[Axis], keys: AlongHorizon, fit: AvaFit) -> tuple[Array, Array]:
    """Whether each angle of gathers on `axes` lies from amin= to amax=, and the magnitudes of those that do."""
    degrees = np.abs(next(axis for axis in axes if is_angle(axis)).values)
    is_used = (degrees >= keys.amin) & (degrees <= keys.amax)
    count_in_words = "two" if fit.terms == 2 else "three"
    require(
        len(np.unique(degrees[is_used])) >= fit.terms,
        f"fewer than {count_in_words} angles lie between amin={keys.amin:g} and amax={keys.amax:g}",
    )
    return is_used, degrees[is_used]


def _fitted(
    rows: Array, smoothing: Array | None, reach: int, angle: Axis, keys: AlongHorizon, fit: AvaFit
) -> tuple[Array, Array]:
    """The terms and their errors (terms, rows, n) for `rows` (rows, angles, n). No row depends on another."""
    is_used, _ = fitted_angles([angle], keys, fit)
    degrees = angle.values[is_used]
    points_shape = len(rows), rows.shape[-1]
    terms = np.empty((fit.terms, *points_shape), np.float32)
    errors = np.empty_like(terms) if fit.error else np.broadcast_to(np.float32(np.nan), terms.shape)

    def fit_batch(batch: slice) -> None:
        values = rows[batch][:, is_used].astype(float)
        lit = (values != 0).astype(float)
        found = fit_terms(values, lit, degrees, fit.terms, fit.robust)
        terms[:, batch] = found.coefficients
        if fit.error:
            steps = None if smoothing is None else np.broadcast_to(smoothing, points_shape)[batch]
            errors[:, batch] = standard_errors(found, lit, degrees, steps, reach)

    thread_map(fit_batch, spans(len(rows), max(1, _SAMPLES_IN_A_FIT // rows[0].size)))
    return terms, errors


def _as_fields(terms: Array, errors: Array, axes: Sequence[Axis], header: dict[str, str]) -> tuple[Field, Field]:
    """On `axes` and a last axis of terms."""
    names = _TERMS[: len(terms)]
    axes = (*axes, Axis(len(terms), 0, 1, ", ".join(names).capitalize()))
    header = header | {"parts": ",".join(names)}
    if header.get("label") in ("R", "Amplitude"):
        del header["label"]
    return (
        Field(terms.reshape(shape_of(axes)), axes, keys=header),
        Field(errors.reshape(shape_of(axes)), axes, keys=header | {"label": "Standard error"}),
    )
