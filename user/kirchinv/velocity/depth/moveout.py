"""Residual moveout on angle gathers, and how flat they are. Gathers are (y, x, azimuth, angle, z)."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter, maximum_filter1d

from kirchinv.compute.threads import spans, thread_map
from kirchinv.core.axes import Array, Axis, Grid, Window
from kirchinv.core.errors import require
from kirchinv.core.numerics import NOT_ZERO, SAMPLES_AT_ONCE
from kirchinv.signals.band import measure_band
from kirchinv.signals.peaks import parabola_peak
from kirchinv.velocity.depth.along_depth import sinc_shifted, smoothed
from kirchinv.velocity.depth.structure import (
    FILTER_REACH,
    Structure,
    agc_with_common_floor,
    in_samples,
    local_power,
    measure_structure,
    stack_along,
    typical_amplitude,
    unit_peak,
)
from kirchinv.velocity.depth.tracking import FEWEST_ANGLES, LEAST_SPAN, Tracks, equalised_angles, track_events

_INDEPENDENT_ANGLES = 10.0  # degrees: closer angles share traces, and so agree on noise
_QUIET_POWER = 1e-3  # of the upper quartile of the power: quieter places count less in the flatness
_STRUCTURE_ANGLES = 25  # degrees: the near angles, which stack well enough to show dips even with a wrong velocity
_USUAL_WIDTH = 0.7  # wavelengths over which neighbouring gathers are averaged, against noise
_USUAL_SHIFT = 2.0  # wavelengths: the largest moveout that is sought by default
_SAMPLES_IN_A_SCAN = 2**16  # half the usual batch, since a scan also holds the scores of all its trials

_WEAKEST_EVENT = 0.05  # strength: weaker peaks are not picked
_NOISE_STRENGTH = 0.15  # what noise typically reaches: the flattening fades below it
_SURE_STRENGTH = 0.5  # what noise seldom reaches
_LEAST_SURE_SHARE = 0.01  # of the image, which must lie near a sure event

NO_EVENTS = (
    "the gathers hold next to no events that are coherent over enough angles; "
    "check the data, their offsets and the velocity"
)


@dataclass(frozen=True)
class Moveout:
    """For the gathers at the grid's lateral positions. The event that lies at z at zero angle lies at z + `shifts`."""

    grid: Grid
    degrees: Array  # (angle,)
    shifts: Array  # (y, x, azimuth, angle, z), in the unit of z
    confidence: Array  # the same shape, from 0 to 1
    strength: Array  # (y, x, azimuth, z): it peaks on events
    amplitude: Array  # the same shape: that of the flattened stack
    structure: Structure
    wavelength: float  # of the image, along z and in its unit


class ImageScales(NamedTuple):
    """What picking measures on the whole image, and so on none of its pieces."""

    wavelength: float  # in depth samples
    amplitude: float  # the typical one of the near angles' stack

    @classmethod
    def of(cls, gathers: Array, degrees: Array) -> ImageScales:
        wavelength = image_wavelength(gathers)
        return cls(wavelength, typical_amplitude(_near_stack(gathers, degrees), wavelength))


def _near_stack(gathers: Array, degrees: Array) -> Array:
    is_near = np.abs(degrees) <= np.abs(degrees).min() + _STRUCTURE_ANGLES
    return gathers.sum(axis=(2, 3), where=is_near[:, None])


def image_wavelength(gathers: Array) -> float:
    """The dominant vertical wavelength of the stack, in samples."""
    depth_count = gathers.shape[-1]
    stack = gathers.sum(axis=(2, 3)).reshape(-1, depth_count)
    live_traces = np.flatnonzero(np.ptp(stack, axis=1))
    require(len(live_traces), "the gathers are blank")
    guess = depth_count / 20  # it only sets the window of the gain
    stack = agc_with_common_floor(stack, guess, typical_amplitude(stack, guess))
    wavenumber = measure_band(stack, live_traces, Axis(depth_count)).peak
    return float(np.clip(1 / wavenumber, 3, depth_count / 4))


def flatness(gathers: Array, step: float, wavelength: float | None = None, chance: Array | None = None) -> float:
    """The mean local correlation between the angles, which are `step` degrees apart: 1 for flat events, and 0 for none.

    Every angle is balanced first, and every place with energy at several angles counts alike. Neighbouring angles are
    not compared, since they share traces, and so would agree on noise. `wavelength` counts samples.

    Gathers that were smoothed over angle agree on noise too, by the correlation `chance` (z, angle, angle). Only what
    exceeds that is counted.
    """
    wavelength = wavelength or image_wavelength(gathers)
    neighbours = 2 * max(round(_INDEPENDENT_ANGLES / abs(step)), 1) - 1
    angles = np.arange(gathers.shape[3])
    is_distant = (np.abs(angles[:, None] - angles) > neighbours // 2).astype(np.float32)
    listed = unit_peak(gathers).reshape(-1, *gathers.shape[3:])

    def sum_over_distant_pairs(first: Array, second: Array) -> Array:
        """The sum of first[i] second[j] over all angles i and j that are not neighbours."""
        return (first * (is_distant @ second)).sum(axis=1)

    def sums_of(batch: slice) -> tuple[Array, ...]:
        equalised, live = equalised_angles(listed[batch], wavelength)
        weighted = equalised * live
        by_chance = 0.0
        if chance is not None:
            shared = np.einsum("zij,gjz->giz", chance * is_distant, live, optimize=True)
            by_chance = (weighted * equalised * shared).sum(axis=1)
        return (
            local_power(np.sqrt(np.mean(listed[batch] ** 2, axis=1)), wavelength),
            sum_over_distant_pairs(live, live),
            sum_over_distant_pairs(weighted, weighted) - by_chance,
            sum_over_distant_pairs(weighted * equalised, live) - by_chance,
        )

    batch_sums = thread_map(sums_of, spans(len(listed), SAMPLES_AT_ONCE // listed[0].size))
    mean_power, pair_count, correlation, power = np.concatenate(batch_sums, axis=1)
    quiet_power = _QUIET_POWER * np.percentile(mean_power, 75) + NOT_ZERO
    weight = np.minimum(mean_power / quiet_power, 1) / np.maximum(pair_count, neighbours**2)
    return float((weight * correlation).sum() / ((weight * power).sum() + NOT_ZERO))


def measure_moveout(
    gathers: Array,
    grid: Grid,
    degrees: Array,
    largest_shift: float | None = None,
    every: int = 1,
    width: float | None = None,
    range_share: float = 1.0,
    scales: ImageScales | None = None,
    window: Window = (slice(None), slice(None)),
) -> Moveout:
    """Pick the moveout of one gather in `every`, along x and along y, within a `window` (y, x).

    Each is first averaged with its neighbours along the dip, over `width`. A scan over z + a tan^2(angle) then finds
    each event, for shifts of up to `largest_shift`, or else `range_share` times the usual range. Last, the shift at
    each angle is refined against the event's stack, so that it need not be a parabola. Lengths are in the grid's unit.
    If the gathers are a piece of an image, `scales` are those of the whole.
    """
    require(
        len(degrees) >= FEWEST_ANGLES,
        f"residual moveout needs at least {FEWEST_ANGLES} angles, and the gathers have {len(degrees)}",
    )
    require(np.ptp(degrees) >= LEAST_SPAN, f"the angles span {np.ptp(degrees):g} degrees, too few to show any moveout")
    z, x, y = grid
    wavelength, amplitude = scales or ImageScales.of(gathers, degrees)
    steps = abs(y.d), abs(x.d), z.d
    structure = measure_structure(_near_stack(gathers, degrees), steps, wavelength, amplitude)

    width = averaging_width(width, wavelength * z.d)
    kept_y, kept_x = (_kept(axis, cut, every) for axis, cut in zip((y, x), window, strict=True))
    gathers, structure, x = _supergathers(gathers, structure, 1, x, z.d, kept_x, width)
    gathers, structure, y = _supergathers(gathers, structure, 0, y, z.d, kept_y, width)

    shift_in_samples = largest_shift / z.d if largest_shift else _USUAL_SHIFT * range_share * wavelength
    tracks = _track_in_batches(gathers, degrees, wavelength, shift_in_samples)
    return Moveout(
        grid=Grid(z, x, y),
        degrees=degrees,
        shifts=tracks.shifts * np.float32(z.d),
        confidence=tracks.confidence,
        strength=tracks.strength,
        amplitude=tracks.amplitude,
        structure=structure,
        wavelength=wavelength * z.d,
    )


def averaging_width(asked: float | None, wavelength: float) -> float:
    """The length over which neighbouring gathers are averaged."""
    return _USUAL_WIDTH * wavelength if asked is None else asked


def _kept(axis: Axis, cut: slice, every: int) -> range:
    indices = range(axis.n)[cut]
    return indices[min(every // 2, len(indices) // 2) :: every]


def _supergathers(
    gathers: Array, structure: Structure, dimension: int, axis: Axis, depth_step: float, indices: range, width: float
) -> tuple[Array, Structure, Axis]:
    """The gathers at `indices` of y (`dimension` 0) or x (1), averaged along the dip; with their structure and axis."""
    kept = np.array(indices)
    samples_per_trace = structure.slopes[1 - dimension] * np.float32(axis.d / depth_step)
    gathers = stack_along(gathers, dimension, samples_per_trace, kept, in_samples(width, axis))
    slopes = np.take(structure.slopes, kept, dimension + 1)
    planarity = np.take(structure.planarity, kept, dimension)
    kept_axis = Axis(len(kept), float(axis.values[kept[0]]), axis.d * indices.step, axis.label, axis.unit)
    return gathers, Structure(slopes, planarity), kept_axis


def _track_in_batches(gathers: Array, degrees: Array, wavelength: float, largest_shift: float) -> Tracks:
    """As `track_events`, with (y, x, azimuth) in place of its first axis."""
    listed = gathers.reshape(-1, *gathers.shape[3:])
    batches = spans(len(listed), _SAMPLES_IN_A_SCAN // listed[0].size)
    batch_tracks = thread_map(lambda batch: track_events(listed[batch], degrees, wavelength, largest_shift), batches)
    fields = []
    for pieces in zip(*batch_tracks, strict=True):
        joined = np.concatenate(pieces)
        fields.append(joined.reshape(*gathers.shape[:3], *joined.shape[1:]))
    return Tracks(*fields)


def events(moveout: Moveout) -> tuple[tuple[Array, ...], Array]:
    """The indices (y, x, azimuth, z) of the peaks of amplitude, and the shifts (events, angle) there.

    The shifts are interpolated to the very peak. Off it a wavelet seems to have moveout, since it is stretched at wide
    angles.
    """
    amplitude = moveout.amplitude
    is_peak = (amplitude >= maximum_filter1d(amplitude, 3)) & (moveout.strength > _WEAKEST_EVENT)
    is_peak[..., [0, -1]] = False
    iy, ix, sector, iz = np.nonzero(is_peak)

    peak = amplitude[iy, ix, sector, iz]
    above = amplitude[iy, ix, sector, iz - 1] / peak
    below = amplitude[iy, ix, sector, iz + 1] / peak
    fraction = parabola_peak(above, np.ones_like(peak), below)[:, None]

    shifts = moveout.shifts[iy, ix, sector, :, iz]
    change_over_two_samples = moveout.shifts[iy, ix, sector, :, iz + 1] - moveout.shifts[iy, ix, sector, :, iz - 1]
    return (iy, ix, sector, iz), shifts + 0.5 * fraction * change_over_two_samples


def sure_share(moveout: Moveout) -> float:
    """The share of the image that lies near an event which noise would seldom give."""
    window = 2 * round(0.5 * moveout.wavelength / moveout.grid.z.d) + 1
    return float(np.mean(maximum_filter1d(moveout.strength, window) > _SURE_STRENGTH))


def require_events(share: float) -> None:
    """Refuse gathers of noise by their `sure_share`. They give some picks too, but next to none that are sure."""
    require(share > _LEAST_SURE_SHARE, NO_EVENTS)


def smooth_shifts(shifts: Array, strength: Array, grid: Grid, wavelength: float) -> Array:
    """Smoothed from gather to gather, so that flattening makes no faults, and faded where there is only noise.

    Both arrays are (y, x, azimuth, angle, z), and `strength` has one angle. `wavelength` is in the grid's unit.
    """
    z, x, y = grid
    lateral_widths = in_samples(wavelength, y), in_samples(wavelength, x), 0, 0

    def averaged(values: Array) -> Array:
        return gaussian_filter(smoothed(values, 0.5 * in_samples(wavelength, z)), lateral_widths)

    weight = strength[:, :, :, 0] ** 4
    total_weight = averaged(weight) + _NOISE_STRENGTH**4
    by_angle = thread_map(lambda angle: averaged(weight * angle) / total_weight, np.moveaxis(shifts, 3, 0))
    return np.stack(by_angle, axis=3)


def flattening_reach(wavelength: float, axis: Axis) -> int:
    """How many gathers on either side `smooth_shifts` averages."""
    return math.ceil(FILTER_REACH * in_samples(wavelength, axis))


def flattened(gathers: Array, shifts: Array, z: Axis) -> Array:
    """The gathers without the moveout `shifts`, by sinc interpolation, which keeps amplitudes."""
    flat = np.empty(gathers.shape, np.float32)

    def flatten(columns: slice) -> None:
        flat[:, columns] = sinc_shifted(gathers[:, columns], shifts[:, columns] / np.float32(z.d))

    thread_map(flatten, spans(gathers.shape[1], SAMPLES_AT_ONCE // gathers[:, 0].size))
    return flat
