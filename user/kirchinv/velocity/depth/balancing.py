"""Amplitudes for depth tomography: a few loud traces must not rule, but faint events must stay faint.

Plain automatic gain control would raise multiples to the level of primaries, and unlit angles to that of lit ones.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace

import numpy as np
from scipy.stats import siegelslopes

from kirchinv.compute.threads import spans, thread_map
from kirchinv.core.axes import Array
from kirchinv.core.trace_views import ProcessedTraces
from kirchinv.problem.preparation import ImagingProblem
from kirchinv.problem.structural import ungained
from kirchinv.signals.loudness import limiting_gain, live_median, local_rms, neighbours_rms
from kirchinv.velocity.depth.structure import local_power, unit_peak

_USUAL = 0.75  # the quantile of a trace's local rms that stands for its reflections: a burst fills less of it
_BLOCK = 0.25  # periods: the rms is smooth, so it is measured on blocks of samples
BALANCING_REACH = 4  # the gathers on either side that `neighbours_rms` looks at
_GATHERS_AT_ONCE = 64  # for a thread: many beside those at its edges


def with_balanced_traces(problem: ImagingProblem) -> ImagingProblem:
    """Each trace is scaled so that its reflections, corrected for spreading, have unit rms. What is then far louder,
    such as a burst or a surface wave, is turned down."""
    survey = problem.survey
    ones = np.broadcast_to(np.float32(1), survey.traces.shape)
    problem_of_ones = replace(problem, survey=replace(survey, traces=ones))
    spreading = ungained(problem_of_ones).survey.traces[np.zeros(1, int)]  # (1, samples): the same for all traces
    period = 1 / (problem.band.peak * survey.time.d)
    traces = ProcessedTraces(survey.traces, lambda _, samples: samples * _trace_gain(samples / spreading, period))
    return replace(problem, survey=replace(survey, traces=traces))


def _trace_gain(traces: Array, period: float) -> Array:
    """The gain for each sample of traces (n, samples). `period` counts samples."""
    block = max(1, int(_BLOCK * period))
    block_starts = np.arange(0, traces.shape[1], block)
    power = np.add.reduceat(np.square(traces, dtype=float), block_starts, axis=1) / block
    rms = local_rms(np.sqrt(power), period / block)

    # The quantile is taken over the live blocks only. Muted ones are sorted to the front.
    live_blocks = np.count_nonzero(power, axis=1, keepdims=True)
    ordered = np.sort(np.where(power > 0, rms, 0), axis=1)
    louder_blocks = ((1 - _USUAL) * live_blocks).astype(int)
    usual = np.take_along_axis(ordered, rms.shape[1] - 1 - louder_blocks, axis=1)
    usual[usual == 0] = 1
    block_gain = limiting_gain(rms, usual) / usual
    return np.repeat(block_gain, block, axis=1)[:, : traces.shape[1]]


@dataclass(frozen=True)
class GatherBalance:
    """Takes out the gathers' steady decay with angle, and turns down what is far louder than its neighbours."""

    angle_gain: Array  # (angle,)
    wavelength: float  # in samples

    @classmethod
    def of(cls, gathers: Array, degrees: Array, wavelength: float) -> GatherBalance:
        return cls(_angle_gain(gathers, degrees), wavelength)

    def applied(self, gathers: Array) -> Array:
        """To gathers (y, x, azimuth, angle, z). The neighbours are those in angle and along x."""
        balanced = np.empty(gathers.shape, np.float32)

        def balance(piece: tuple[int, slice]) -> None:
            line, cut = piece
            start = max(cut.start - BALANCING_REACH, 0)
            values = gathers[line, start : cut.stop + BALANCING_REACH] * self.angle_gain[:, None]
            rms = np.sqrt(local_power(unit_peak(values), self.wavelength))
            along_x = neighbours_rms(rms, self.wavelength, axis=0)
            along_angle = neighbours_rms(rms, self.wavelength, axis=2)
            values *= limiting_gain(rms, np.minimum(along_x, along_angle))
            balanced[line, cut] = values[cut.start - start : cut.stop - start]

        thread_map(balance, itertools.product(range(len(gathers)), spans(gathers.shape[1], _GATHERS_AT_ONCE)))
        return balanced


def _angle_gain(gathers: Array, degrees: Array) -> Array:
    """The inverse of an exponential fitted robustly to the angles' amplitudes. It leaves the sudden fall at the end of
    the illumination."""
    peaks = np.abs(gathers).max(axis=-1).reshape(-1, len(degrees))
    levels = live_median(peaks, axis=0)[0]
    is_live = levels > 0
    angles = np.abs(degrees)
    if len(np.unique(angles[is_live])) < 2:
        return np.ones(len(degrees), np.float32)
    slope = siegelslopes(np.log(levels[is_live]), angles[is_live]).slope
    return np.exp(-min(slope, 0) * (angles - angles.min())).astype(np.float32)
