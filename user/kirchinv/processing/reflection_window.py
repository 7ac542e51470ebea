"""Where in offset and time a survey's reflections can be measured."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter1d, maximum_filter1d, median_filter, minimum_filter1d

from kirchinv.acquisition.cells import bin_numbers, group_means, members
from kirchinv.core.axes import Array
from kirchinv.core.errors import log, require
from kirchinv.processing.records import Records, batches

_OFFSET_CLASSES = 40
_TRACES_PER_CLASS = 64  # enough for a percentile that a few bad traces do not move
_TYPICAL = 85  # percentile: unlike the median, it sees events whose time changes along the survey
_SMOOTHING = 0.5  # periods: the standard deviation that turns squared samples into an envelope
_ONSET = 1e-3  # of the greatest power at an offset: first arrivals can be this much weaker than ground roll
_ABOVE_AMBIENT = 4.0  # in power: what is no louder than this is not taken for signal
_GUIDED_SLOWNESS = 1.5  # of the first arrivals' slowness: waves guided by the soil trail them this far
_FIRST_ARRIVAL_LENGTH = 3.0  # periods
_SURFACE_WAVE_REACH = 2.0  # periods before and after its peak
_MOVEOUT = 3.0  # periods: a reflection is compared with other offsets this much earlier or later
_LOUD = 4.0  # in power, against the quiet offsets: more than AVO and spreading commonly explain
_QUIET_OFFSETS = 25  # the percentile of power over the offsets that stands for the reflections
_FAR_OFFSETS = 75  # the percentile of offset beyond which the first arrivals' slowness is measured
_LEAST_LENGTH = 3.0  # periods: a shorter window gives no spectrum
_DYNAMIC_RANGE = 1e-8  # in power: below this share of the greatest, single precision holds only rounding


@dataclass(frozen=True)
class ReflectionWindow:
    """`classes` (traces,) numbers each trace's range of offsets. `power` (classes, samples) is the typical power of
    such traces, and `gain` (classes, samples) corrects for spreading where reflections rule, and tapers to zero
    elsewhere."""

    classes: Array
    power: Array
    gain: Array


def reflection_window(records: Records, tmin: float | None, tmax: float | None) -> ReflectionWindow:
    """The times from `tmin` to `tmax` (s), less first arrivals, guided waves, ground roll and late ambient noise.

    One window serves all traces of an offset. A window fitted to each trace would follow the very differences between
    stations that are to be measured.
    """
    times = records.time.values
    classes = bin_numbers(records.offsets - records.offsets.min(), np.ptp(records.offsets) / _OFFSET_CLASSES or 1.0)
    power = np.array([_typical_power(records, traces) for traces in members(classes)])
    allowed = power > 0
    if tmin is not None:
        allowed &= times >= tmin
    if tmax is not None:
        allowed &= times <= tmax
    require(allowed.any(), "the data are zero between tmin= and tmax=")

    period = records.period / records.time.d
    onsets, ambient = _onsets_and_ambient_power(power, period)
    behind = times >= _guided_waves_end(records, group_means(classes, records.offsets), onsets)[:, None]
    usable = allowed & behind & ~_is_loudest_wave_from_source(power, times / records.period)
    usable &= ~_is_ground_roll(power, usable & (np.arange(len(times)) >= onsets[:, None]), period)
    usable &= _until_signal_fades(power, ambient, period)
    usable[usable.sum(axis=1) < _LEAST_LENGTH * period] = False
    if not usable.any():
        log.warning(
            "no reflections were found clear of first arrivals and ground roll, so all times from tmin= to tmax= are "
            "measured"
        )
        usable = allowed
    # A gain that followed the data's own decay would make a reflector that deepens along the line seem to brighten.
    return ReflectionWindow(classes, power, _tapered(usable, period) * np.abs(times))


def smoothed_power(records: Records, traces: Array) -> Array:
    """The squared envelopes (traces, samples) of some of the records, and zero where they are muted."""
    samples = records[traces].astype(np.float64)
    power = gaussian_filter1d(samples**2, _SMOOTHING * records.period / records.time.d)
    power += _DYNAMIC_RANGE * power.max(axis=1, keepdims=True)
    return np.where(is_unmuted(samples), power, 0.0)


def is_unmuted(samples: Array) -> Array:
    """A mute is a run of zeros. A single zero is a sample like any other, as in data recorded as integers."""
    return maximum_filter1d(samples != 0, 3)


def _typical_power(records: Records, traces: Array) -> Array:
    """At each time, a high percentile over the traces."""
    chosen = np.sort(np.random.default_rng(0).permutation(traces)[:_TRACES_PER_CLASS])
    powers = np.vstack([smoothed_power(records, batch) for batch in batches(chosen, records.time.n)])
    return np.percentile(powers, _TYPICAL, axis=0)


def _onsets_and_ambient_power(power: Array, period: float) -> tuple[Array, float]:
    """The sample at which each class's signal begins, and the power before that: zero if none was recorded."""
    peaks = power.argmax(axis=1)
    onsets = np.zeros(len(power), int)
    ambient = []
    for number, (curve, peak) in enumerate(zip(power, peaks, strict=True)):
        quietest = curve[: peak + 1].min()
        threshold = min(max(_ONSET * curve[peak], _ABOVE_AMBIENT * quietest), curve[peak])
        onsets[number] = np.argmax(curve >= threshold)
        quiet_samples = int(onsets[number] - period)
        if quiet_samples > period:
            ambient.append(np.median(curve[:quiet_samples]))
    # Signal never begins earlier at a longer offset, although noise may.
    onsets = np.maximum.accumulate(median_filter(onsets, 3, mode="nearest"))
    return onsets, float(np.median(ambient)) if ambient else 0.0


def _guided_waves_end(records: Records, offsets: Array, onsets: Array) -> Array:
    """The time (s) at each of `offsets`. The slope is read at far offsets, where ground roll cannot come first."""
    is_far = (offsets >= np.percentile(offsets, _FAR_OFFSETS)) & (offsets > 0)
    delays = (onsets - onsets[0]) * records.time.d
    slowness = np.median(delays[is_far] / offsets[is_far]) if is_far.any() else 0.0
    return _GUIDED_SLOWNESS * slowness * offsets + _FIRST_ARRIVAL_LENGTH * records.period


def _until_signal_fades(power: Array, ambient: float, period: float) -> Array:
    """(classes, samples): true up to two periods after the last time that stands above the ambient noise."""
    has_signal = maximum_filter1d(power > _ABOVE_AMBIENT * ambient, 2 * round(2 * period) + 1)
    return np.logical_or.accumulate(has_signal[:, ::-1], axis=1)[:, ::-1]


def _is_loudest_wave_from_source(power: Array, periods: Array) -> Array:
    """If the nearest traces are loudest as the shot is fired, then the peak at each offset is a wave along the surface.
    This finds it at early times too, when no other offset is quiet. `periods` (samples,) is the time in periods."""
    peak_times = periods[power.argmax(axis=1)]
    if peak_times[0] > _FIRST_ARRIVAL_LENGTH:
        return np.zeros(power.shape, bool)
    return np.abs(periods - peak_times[:, None]) < _SURFACE_WAVE_REACH


def _is_ground_roll(power: Array, candidates: Array, period: float) -> Array:
    """Reflections are about as loud at all offsets. What is much louder than the quiet offsets is something else."""
    nearby = maximum_filter1d(np.where(candidates, power, 0.0), 2 * round(_MOVEOUT * period) + 1)
    compared = candidates.any(axis=0)
    reflections = np.zeros(power.shape[1])
    reflections[compared] = np.nanpercentile(np.where(candidates, nearby, np.nan)[:, compared], _QUIET_OFFSETS, axis=0)
    return candidates & (power > _LOUD * reflections)


def _tapered(usable: Array, period: float) -> Array:
    """The ramps lie inside the usable times, so that nothing of a loud neighbour leaks in."""
    half = max(1, round(period / 2))
    core = minimum_filter1d(usable, 2 * half + 1, mode="constant")
    if not core.any():
        core = usable
    return gaussian_filter1d(core.astype(float), half / 2, mode="constant", radius=half)
