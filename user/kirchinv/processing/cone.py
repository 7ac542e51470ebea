"""The cone of surface waves that the fan filter leaves near the source: where it lies, and its mute."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from kirchinv.acquisition.cells import members
from kirchinv.core.axes import Array, Axis, TraceStore
from kirchinv.core.errors import require
from kirchinv.core.trace_views import ProcessedTraces
from kirchinv.processing.records import Records, batches
from kirchinv.signals.spectra import rising
from kirchinv.signals.windows import analytic

_MOST_BINS = 200  # of offset
_FEWEST_BINS = 8  # with fewer offsets, a line cannot be told from a hyperbola
_TRACES_IN_A_BIN = 48  # enough for a steady median
_CELLS_IN_A_PERIOD = 4  # an envelope needs no finer sampling
_AVERAGING = 3.0  # periods
_CERTAIN = 3.0  # times the reflections' envelope, which their own change with offset does not reach
_OUTWEIGHS = 1.6  # times the same: the edge of a cone, whose core must be certain
_VELOCITIES = np.geomspace(1, 5, 16)  # of the hyperbolas that are tried, over the least
_QUANTILE = 1 / 3  # of the envelope along a hyperbola: the cone may cover the other two thirds
_WIDEST_OFFSET = 1.0  # times velocity x vertical time: reflections out to 45 degrees
_EARLIEST_REFLECTION = 5.0  # periods: before this, the source's own waves fill every useful offset
_SILENCE = 1e-3  # of the loudest reflection: nothing weaker is worth muting
_SOURCE_DELAYS = np.arange(0, 4.1, 0.5)  # periods from the shot to the peak of a surface wave beside it
_ALONG_A_LINE = np.linspace(0, 1, 24)  # fractions of a line from the source, at which it is tested
_MOSTLY = 0.8  # of a line from the source must be loud; interference leaves gaps
_FIRST_ARRIVAL = 2.5  # periods that a direct wave may last
_LEAST_AREA = 3.0  # periods x offset bins: a smaller patch is chance
_TAPER_PERIODS = 1.0  # the width of the mute's taper in time
_TAPER_BINS = 2.0  # and in offset


@dataclass(frozen=True)
class Cone:
    """`inside` is (offsets, time), and true where surface waves outweigh the reflections."""

    offsets: Axis
    time: Axis
    inside: Array
    excess: float  # the median, inside, of the envelope over that of the reflections

    def describe(self) -> str:
        bins, cells = np.nonzero(self.inside)
        return (
            f"surface waves are {self.excess:.2g} times as loud as the reflections in a cone out to offset "
            f"{self.offsets.values[bins.max()]:.4g} and down to {self.time.values[cells.max()]:.3g} s; "
            f"it is muted ({100 * self.inside.mean():.2g} % of offsets and times)"
        )


def find_cone(records: Records, filtered: TraceStore, velocity: float) -> Cone | None:
    """Where surface waves outweigh reflections in `filtered`, which holds the survey's traces after the fan filter.

    `velocity` (length/s) is the reflections' lowest stacking velocity. Only envelopes are used, so aliased waves
    count like any others. A place in offset and time is in the cone if

    - the median envelope there is well above that of the reflections, and
    - the straight line to it from the source is as loud, before or after the filter. A bright reflection fails this.

    There is a cone only if part of it, behind the first arrivals, is three times as loud as the reflections.
    """
    period = records.period
    offsets = _offset_axis(records)
    every = max(1, int(period / records.time.d / _CELLS_IN_A_PERIOD))
    time = Axis((records.time.n - 1) // every + 1, records.time.o, records.time.d * every)
    spreading = np.maximum(time.values, period)
    before = _median_envelopes(records, records.survey.traces, offsets, every) * spreading
    after = _median_envelopes(records, filtered, offsets, every) * spreading

    # A train of surface waves keeps its level in this average, whereas a reflection's short pulse does not.
    window = 2 * round(_AVERAGING * period / time.d / 2) + 1
    averaged = ndimage.uniform_filter1d(after, window)
    reflections = _reflection_level(averaged, offsets, time, velocity, period)
    if not reflections.any():
        return None
    excess = averaged / reflections
    is_loud = (excess > _OUTWEIGHS) & (after > reflections)
    was_loud = ndimage.uniform_filter1d(before, window) > _OUTWEIGHS * reflections
    inside = is_loud & _joined_to_source(is_loud | was_loud, offsets, time, period)

    least_cells = _LEAST_AREA * period / time.d
    patches, _ = ndimage.label(inside, np.ones((3, 3)))
    inside &= np.bincount(patches.ravel())[patches] >= least_cells
    behind_first_arrivals = time.values > offsets.values[:, None] / velocity + _FIRST_ARRIVAL * period
    if np.count_nonzero(inside & behind_first_arrivals & (excess > _CERTAIN)) < least_cells:
        return None
    return Cone(offsets, time, inside, float(np.median(excess[inside])))


def muted(records: Records, traces: TraceStore, cone: Cone) -> TraceStore:
    """The survey's `traces`, with zeros inside the cone and a taper around it."""
    cell_size = (1 / _TAPER_BINS, cone.time.d / (_TAPER_PERIODS * records.period))
    distance = ndimage.distance_transform_edt(~cone.inside, sampling=cell_size)
    weights = np.array([rising(np.interp(records.time.values, cone.time.values, row), 0, 1) for row in distance])
    bins = records.for_all(_nearest(cone.offsets, records.offsets))
    return ProcessedTraces(traces, lambda rows, samples: samples * weights[bins[rows]])


def _offset_axis(records: Records) -> Axis:
    span = float(np.ptp(records.offsets))
    width = max(records.step, span / _MOST_BINS)
    count = round(span / width) + 1
    require(
        count >= _FEWEST_BINS,
        f"cone=y needs offsets that span at least {_FEWEST_BINS} receivers, and these span {count}",
    )
    return Axis(count, float(records.offsets.min()), width)


def _nearest(axis: Axis, values: Array) -> Array:
    return np.clip(np.round(axis.index(values)), 0, axis.n - 1).astype(int)


def _median_envelopes(records: Records, traces: TraceStore, offsets: Axis, every: int) -> Array:
    """(offsets, every so many samples). An offset without traces repeats the nearest that has some."""
    medians, filled = [], []
    for number, in_bin in enumerate(members(_nearest(offsets, records.offsets))):
        if not len(in_bin):
            continue
        chosen = records.rows[in_bin[:: 1 + (len(in_bin) - 1) // _TRACES_IN_A_BIN]]
        envelopes = [np.abs(analytic(traces[rows]))[:, ::every] for rows in batches(chosen, records.time.n)]
        medians.append(np.median(np.concatenate(envelopes), axis=0))
        filled.append(number)
    nearest_filled = np.abs(np.arange(offsets.n)[:, None] - np.array(filled)).argmin(axis=1)
    return np.array(medians)[nearest_filled]


def _reflection_level(envelopes: Array, offsets: Axis, time: Axis, velocity: float, period: float) -> Array:
    """(offsets, time): the envelope of the strongest reflection that may come then, or later.

    A reflection's envelope is a low quantile along its hyperbola, which a cone across the near offsets does not raise.
    """
    level = np.zeros(time.n)
    bins = np.arange(offsets.n)[:, None]
    distances = offsets.values[:, None]
    for trial in velocity * _VELOCITIES:
        arrivals = np.hypot(time.values, distances / trial)
        is_useful = (distances <= _WIDEST_OFFSET * trial * time.values) | (bins < _FEWEST_BINS)
        along_hyperbola = np.where(is_useful, envelopes[bins, _nearest(time, arrivals)], np.nan)
        level = np.maximum(level, np.nanquantile(along_hyperbola, _QUANTILE, axis=0))
    level[time.values < min(_EARLIEST_REFLECTION * period, time.last / 2)] = 0
    level = np.maximum.accumulate(level[::-1])[::-1]
    level = np.maximum(level, _SILENCE * level.max())
    # At a long offset, what arrives at a given time may come from a shallower and stronger reflector.
    vertical_squared = np.maximum(
        time.values**2 - (distances / velocity) ** 2, time.values**2 / (1 + _WIDEST_OFFSET**2)
    )
    return level[_nearest(time, np.sqrt(vertical_squared))]


def _joined_to_source(is_loud: Array, offsets: Axis, time: Axis, period: float) -> Array:
    """The loud cells of (offsets, time) that a mostly loud straight line joins to the source."""
    distances = offsets.values[:, None]
    joined = np.zeros_like(is_loud)
    for delay in period * _SOURCE_DELAYS:
        recorded = np.zeros((offsets.n, 1))
        loud = np.zeros(is_loud.shape)
        for fraction in _ALONG_A_LINE:
            is_recorded = fraction * distances >= offsets.o - offsets.d
            cells = _nearest(time, delay + fraction * (time.values - delay))
            recorded += is_recorded
            loud += is_loud[_nearest(offsets, fraction * distances), cells] & is_recorded
        is_judged = recorded >= len(_ALONG_A_LINE) / 2
        joined |= is_loud & is_judged & (loud >= _MOSTLY * recorded)
    # Where the spread starts far from the source, its first traces see too little of any line. They follow the rest.
    return ndimage.binary_propagation(joined, mask=joined | (is_loud & ~is_judged))
