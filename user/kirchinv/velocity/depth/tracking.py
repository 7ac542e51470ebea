"""Following events from angle to angle: a semblance scan over parabolas, then a correction at each angle.

Gathers are (gather, angle, z). Shifts and wavelengths count depth samples.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d

from kirchinv.core.axes import Array
from kirchinv.core.numerics import NOT_ZERO
from kirchinv.signals.peaks import parabola_peak
from kirchinv.velocity.depth.along_depth import shifted, smoothed
from kirchinv.velocity.depth.structure import local_power, unit_peak

FEWEST_ANGLES = 4
LEAST_SPAN = 8.0  # degrees: a narrower range of live angles shows no moveout

_WINDOW = 0.4  # wavelengths: the standard deviation of a window that holds about one wavelet
_DEAD_AMPLITUDE = 0.15  # of the strongest angles' amplitude: a weaker angle is ignored
_LIVE_AMPLITUDE = 0.4  # a stronger one counts in full
_SCAN_STEP = 1 / 6  # wavelengths at the widest angle: enough trials to interpolate a semblance peak
_LARGEST_CURVE = 2  # times the shift at the widest live angle: limits the shifts of dead angles beyond it
_MOVEOUT_PENALTY = 0.15  # of the semblance, at the largest trial: of two trials that stack alike, the flatter wins
_REFINEMENTS = 3
_ANGLE_SMOOTHING = 1.2  # angles over which a correction is averaged, against noise
_NEAR_ANGLES = 10  # degrees: the width of the near angles, whose mean depth a correction must not change
_STEP_DAMPING = 1e-3  # per squared wavelength: keeps corrections small where there is no event
_CHANCE_FOLD = 4  # noise reaches a semblance of about this over the fold
_MOST_CHANCE = 0.6  # caps that semblance, so that clear events count even at a low fold
# Guards for divisors. The gathers have unit amplitude, so these are negligible wherever there is an event.
_TINY = 1e-6
_TINY_SQUARE = 1e-12


class Tracks(NamedTuple):
    shifts: Array  # (gather, angle, z), in samples
    confidence: Array  # (gather, angle, z), from 0 to 1
    strength: Array  # (gather, z): coherence times the power of the equalised stack
    amplitude: Array  # (gather, z): the rms of the flattened stack


def equalised_angles(gathers: Array, wavelength: float) -> tuple[Array, Array]:
    """Gathers (..., angle, z) at unit local amplitude, so that loud traces weigh no more than others.

    The second result, of the same shape, says how live each sample is: 0 at unlit angles and 1 at well lit ones.
    """
    gathers = unit_peak(gathers)
    power = local_power(gathers, wavelength)
    # The third strongest angle is the reference, so that one or two loud angles do not make the rest look dead.
    rank = min(3, power.shape[-2])
    reference = np.sort(power, axis=-2)[..., -rank, None, :]
    live = np.sqrt(power / (reference + NOT_ZERO))
    live = np.clip((live - _DEAD_AMPLITUDE) / (_LIVE_AMPLITUDE - _DEAD_AMPLITUDE), 0, 1)
    return gathers / np.sqrt(power + NOT_ZERO), live


def track_events(gathers: Array, degrees: Array, wavelength: float, largest_shift: float) -> Tracks:
    """Find the shifts that flatten the gathers, up to `largest_shift` at the widest live angle."""
    equalised, live = equalised_angles(gathers, wavelength)
    panel = _Panel(equalised, live, degrees, wavelength)
    shifts = panel.scan(largest_shift)
    shifts, confidence, strength = panel.refine(shifts)
    stack = _summed_product(shifted(gathers, shifts), live) / panel.fold[:, 0]
    amplitude = np.abs(stack).max() * np.sqrt(panel.windowed(unit_peak(stack) ** 2))
    return Tracks(shifts, confidence, strength, amplitude)


def _angle_sum(values: Array) -> Array:
    """From (gather, angle, z) to (gather, 1, z)."""
    return values.sum(axis=1, keepdims=True)


def _summed_product(first: Array, second: Array) -> Array:
    """From two arrays (gather, angle, z) to (gather, z)."""
    return np.einsum("gaz,gaz->gz", first, second)


class _Panel:
    """A batch of equalised gathers, with the weights `live` of their samples."""

    def __init__(self, equalised: Array, live: Array, degrees: Array, wavelength: float) -> None:
        """Prepare the shape of the trial moveout, and the amplitude trend of an event whose polarity reverses."""
        self.equalised = equalised
        self.live = live
        self.degrees = np.abs(degrees)
        self.wavelength = wavelength
        self.fold = _angle_sum(live) + _TINY
        identity = np.eye(len(degrees), dtype=np.float32)
        self.angle_average = gaussian_filter1d(identity, _ANGLE_SMOOTHING, axis=0, mode="nearest")

        # The curve is tan^2(angle), scaled to 1 at the widest live angle. For angles that start at zero, the widest
        # has three times the mean of tan^2.
        tan_squared = (np.tan(np.radians(degrees)) ** 2).astype(np.float32)[:, None]
        widest = 3 * _angle_sum(live * tan_squared) / self.fold + _TINY
        widest = gaussian_filter1d(widest, 2 * wavelength)
        self.curve = np.minimum(tan_squared / widest, _LARGEST_CURVE)

        # The trend is that curve with zero mean and unit rms over the live angles.
        self.trend = self.curve - _angle_sum(live * self.curve) / self.fold
        self.trend /= np.sqrt(_angle_sum(live * self.trend**2) / self.fold + _TINY_SQUARE)

    def windowed(self, values: Array) -> Array:
        """Averaged in depth over about one wavelet."""
        return smoothed(values, _WINDOW * self.wavelength, reach=3, ends="constant")

    def semblances(self, flat: Array) -> tuple[Array, Array]:
        """The ordinary semblance (gather, z), and that of an event whose polarity reverses with angle.

        The second is cubed. It must be nearly perfect to count, since a shift of half a wavelength looks the same.
        """
        weighted = flat * self.live
        energy = self.windowed(_summed_product(weighted, flat)) * self.fold[:, 0] + _TINY
        ordinary = self.windowed(weighted.sum(axis=1) ** 2) / energy
        of_trend = self.windowed(_summed_product(weighted, self.trend) ** 2) / energy
        of_both = np.minimum(ordinary + of_trend, 1)
        reversing = np.where(of_trend > 0.5 * ordinary, of_both * of_both**2, 0)
        return ordinary, reversing

    def scan(self, largest_shift: float) -> Array:
        """The shifts (gather, angle, z) of the parabola that stacks best at each depth."""
        steps = np.ceil(largest_shift / self.wavelength / _SCAN_STEP)
        trials = self.wavelength * _SCAN_STEP * np.arange(-steps, steps + 1)
        scores = np.stack([self._score(trial) for trial in trials], axis=1)
        preference = 1 - _MOVEOUT_PENALTY * np.abs(trials) / trials[-1]
        scores *= preference[:, None].astype(np.float32)

        best = scores.argmax(axis=1)[:, None].clip(1, len(trials) - 2)
        before = np.take_along_axis(scores, best - 1, 1)
        peak = np.take_along_axis(scores, best, 1)
        after = np.take_along_axis(scores, best + 1, 1)
        moveout = trials[best] + parabola_peak(before, peak, after) * (trials[1] - trials[0])

        # The high power lets the depth that stacks best decide for the whole wavelet.
        is_maximum = peak >= np.maximum(before, after)
        weight = np.where(is_maximum, peak**8, 0) + _TINY_SQUARE
        moveout = self.windowed(weight * moveout) / self.windowed(weight)
        return (self.curve * moveout).astype(np.float32)

    def _score(self, trial: float) -> Array:
        flat = shifted(self.equalised, self.curve * np.float32(trial))
        ordinary, reversing = self.semblances(flat)
        return np.maximum(ordinary, reversing)

    def refine(self, shifts: Array) -> tuple[Array, Array, Array]:
        """Align each angle with the stack. Returns the new shifts, the confidence and the strength of `Tracks`."""
        flat = shifted(self.equalised, shifts)
        ordinary, reversing = self.semblances(flat)
        polarity = self._polarity(flat, reverses=reversing > ordinary)
        near = np.exp(-(((self.degrees - self.degrees.min()) / _NEAR_ANGLES) ** 2))
        near_weight = near.astype(np.float32)[:, None] * self.live
        for _ in range(_REFINEMENTS):
            correction = self._correction(flat, polarity)
            near_correction = _angle_sum(correction * near_weight) / (_angle_sum(near_weight) + _TINY)
            shifts = shifts + correction - near_correction
            flat = shifted(self.equalised, shifts)

        stack = self._stack(flat, polarity)
        stack_power = self.windowed(stack**2)
        norm = np.sqrt(stack_power * self.windowed(flat**2) + _TINY_SQUARE)
        correlation = np.clip(self.windowed(flat * polarity * stack) / norm, 0, 1)
        coherence = self._coherence(np.maximum(ordinary, reversing))
        confidence = correlation**2 * self.live * coherence[:, None]
        return shifts, confidence, coherence * stack_power[:, 0]

    def _stack(self, flat: Array, polarity: Array) -> Array:
        return _angle_sum(flat * self.live * polarity) / self.fold

    def _polarity(self, flat: Array, reverses: Array) -> Array:
        """The sign that makes all angles of an event alike. It is 1 except where the event `reverses` (gather, z)."""
        mean = _angle_sum(flat * self.live)
        gradient = _angle_sum(flat * self.live * self.trend)
        sign = np.sign(self.windowed((mean + gradient * self.trend) * gradient))
        return np.where(reverses[:, None], sign, np.float32(1))

    def _correction(self, flat: Array, polarity: Array) -> Array:
        """How much deeper each trace lies than the stack, to first order: -<trace stack'> / (|trace'| |stack'|)."""
        stack_slope = np.gradient(self._stack(flat, polarity), axis=2)
        lag = self.windowed(-flat * polarity * stack_slope) * self.live
        lag = self.angle_average @ lag
        norm = np.sqrt(self.windowed(stack_slope**2) * self.windowed(np.gradient(flat, axis=2) ** 2))
        norm = (self.angle_average @ self.live) * norm
        limit = self.wavelength / 6  # the first-order estimate holds no further
        return np.clip(lag / (norm + _STEP_DAMPING / self.wavelength**2), -limit, limit)

    def _coherence(self, semblance: Array) -> Array:
        """From 0 to 1: the semblance above that of noise. It is 0 where too few angles are live to show moveout."""
        fold = self.fold[:, 0]
        mean_angle = (self.live * self.degrees[:, None]).sum(axis=1) / fold
        mean_square = (self.live * self.degrees[:, None] ** 2).sum(axis=1) / fold
        deviation = np.sqrt(np.maximum(mean_square - mean_angle**2, 0))
        span = np.sqrt(12) * deviation  # of evenly spread angles
        has_enough_angles = (fold >= FEWEST_ANGLES - 0.5) & (span >= LEAST_SPAN)

        # The scan and the refinement find some coherence in any noise, and the more so the fewer the angles.
        chance = np.minimum(_CHANCE_FOLD / fold, _MOST_CHANCE)
        coherence = np.clip((semblance - chance) / (1 - chance), 0, 1)
        return np.where(has_enough_angles, coherence, 0)
