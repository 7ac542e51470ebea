"""The semblance of midpoint supergathers against stacking velocity."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.spatial import KDTree

from kirchinv.compute.threads import Progress, thread_map
from kirchinv.core.axes import Array, Axis, TraceStore
from kirchinv.core.numerics import SINGLE_ROUNDING
from kirchinv.jobs.scratch import Scratch
from kirchinv.processing.midpoints import MidpointBins
from kirchinv.processing.records import Records
from kirchinv.processing.supergathers import Supergather, offset_groups, scan_times

_SUPERGATHER = 100  # traces: enough to average noise, from so few midpoints that dips still stack
_ANALYSES_ON_A_LINE = 8  # in the longest offset: stacking velocity holds no finer detail
_ANALYSES_IN_3D = 4  # the same along each axis of an area
_MOST_ANALYSES_IN_3D = 16  # so many on a narrow swath, to get two lines of them or more
_TRIALS = 41, 121  # enough to refine a peak, and few enough to be quick
_TRIALS_IN_A_PERIOD = 5  # of moveout at the longest offset
_WINDOW = 0.3  # periods: the standard deviation of the smoothing in time, which bridges a wavelet's zero crossings
_FEWEST_TRACES = 4  # fewer always stack well
_LEAST_FOLD = 0.3  # of the offsets in a full supergather, for the same reason: at early times and the survey's edges
_SILENCE = 0.02  # of the balanced traces' mean power: what is fainter has no semblance
_FOLD_SAMPLES = 25  # supergathers on which the usual number of offsets is counted


@dataclass(frozen=True)
class ScanGrid:
    """Supergathers are `width` long, and in 3-D as wide, around each x and y."""

    x: Axis
    y: Axis
    width: float

    @classmethod
    def of(
        cls, bins: MidpointBins, longest: float, dx: float | None, dy: float | None, width: float | None
    ) -> ScanGrid:
        """The grid for a survey whose `longest` offset is given. `dx`, `dy` and `width` replace the defaults."""
        fold = np.bincount(bins.numbers)
        bins_needed = _SUPERGATHER / np.median(fold[bins.numbers])
        if bins.is_areal:
            usual_width = max(float(np.sqrt(bins_needed * bins.x.d * bins.y.d)), bins.x.d, bins.y.d)
            narrowest = min(bins.x.last - bins.x.o, bins.y.last - bins.y.o)
            step = min(longest / _ANALYSES_IN_3D, max(narrowest / 2, longest / _MOST_ANALYSES_IN_3D))
        else:
            usual_width = max(bins_needed, 1) * bins.x.d
            step = longest / _ANALYSES_ON_A_LINE
        return cls(_thinned(bins.x, step, dx), _thinned(bins.y, step, dy), float(width or usual_width))

    @property
    def centres(self) -> Array:
        """(y times x, 2)."""
        x, y = np.meshgrid(self.x.values, self.y.values)
        return np.column_stack([x.ravel(), y.ravel()])


def _thinned(bins: Axis, usual_step: float, step: float | None) -> Axis:
    """Centred on the survey, and starting at a bin."""
    step = step or bins.d * max(1, round(usual_step / bins.d))
    length = bins.last - bins.o
    count = int(length / step + SINGLE_ROUNDING) + 1
    margin = (length - (count - 1) * step) / 2
    return replace(bins, n=count, o=bins.o + bins.d * int(margin / bins.d + SINGLE_ROUNDING), d=step)


def trial_slownesses(records: Records, slowest: float, fastest: float, count: int | None) -> Axis:
    span = 1 / slowest - 1 / fastest
    periods = span * records.offsets.max() / records.period
    count = count or int(np.clip(_TRIALS_IN_A_PERIOD * periods, *_TRIALS))
    unit = records.survey.unit
    return Axis(count, 1 / fastest, span / (count - 1), "Slowness", f"s/{unit}" if unit else "")


def semblance(
    gather: Supergather, slowness: Axis, stretch: float, period: float, least_fold: float
) -> tuple[Array, Array]:
    """The semblance and the stack, both (slowness, time). For N traces a after moveout, and a mean <> over time,

    semblance = < (sum a)^2 > / < N sum a^2 >.
    """
    sums, powers, folds = np.empty((3, slowness.n, gather.time.n), np.float32)
    for trial, value in enumerate(slowness.values):
        flat, mute = gather.flattened(1 / value, stretch)
        sums[trial] = flat.sum(axis=0)
        # The mute's taper is a weight, and must not count as disagreement.
        powers[trial] = (flat**2 / np.maximum(mute, SINGLE_ROUNDING)).sum(axis=0)
        folds[trial] = mute.sum(axis=0)
    folds = np.maximum(folds, least_fold)
    silence = _SILENCE * np.mean(gather.traces**2) * folds
    window = _WINDOW * period / gather.time.d
    coherent = gaussian_filter1d(sums**2, window)
    total = gaussian_filter1d(folds * (powers + silence), window)
    return np.divide(coherent, total, out=np.zeros_like(total), where=total > 0), sums / folds


def scan_midpoints(
    records: Records,
    bins: MidpointBins,
    grid: ScanGrid,
    slowness: Axis,
    elevation_delays: Array,
    stretch: float,
    scratch: Scratch,
) -> tuple[TraceStore, TraceStore]:
    """The semblance and the constant-velocity stacks, both (y times x times slowness, `scan_times`)."""
    centres = grid.centres
    shape = len(centres) * slowness.n, scan_times(records).n
    panels = scratch.rows(shape)
    stacks = scratch.rows(shape)
    midpoints = KDTree(bins.points[records.rows])
    no_statics = np.zeros(len(records))

    def around(centre: Array) -> Array:
        return np.sort(midpoints.query_ball_point(centre, grid.width / 2 * (1 + SINGLE_ROUNDING), p=np.inf))

    offset_counts = [
        offset_groups(records, around(midpoint)).max() + 1 for midpoint in midpoints.data[records.sample(_FOLD_SAMPLES)]
    ]
    least_fold = max(_FEWEST_TRACES, _LEAST_FOLD * float(np.median(offset_counts)))
    with Progress("scanning") as progress:

        def scan(place: int) -> None:
            chosen = around(centres[place])
            if len(chosen):
                gather = Supergather.of(records, chosen, elevation_delays, no_statics)
                rows = place * slowness.n + np.arange(slowness.n)
                panels[rows], stacks[rows] = semblance(gather, slowness, stretch, records.period, least_fold)
            progress.advance(1 / len(centres))

        thread_map(scan, range(len(centres)))
    return panels, stacks


def supergather_means(records: Records, bins: MidpointBins, grid: ScanGrid, values: Array) -> Array:
    """(y times x,): the mean of a value of each record, over as many of the nearest as a supergather usually has."""
    count = min(_SUPERGATHER, len(records))
    _, nearest = KDTree(bins.points[records.rows]).query(grid.centres, range(1, count + 1))
    return np.asarray(values[nearest].mean(axis=1))


def station_box(records: Records, bins: MidpointBins) -> str:
    """For a header: the least and greatest x of the stations in the bins' frame, the same of y, and the least depth."""
    survey = records.survey
    stations = [bins.placement.from_map(ends) for ends in (survey.sources, survey.receivers)]
    least_x, least_y, least_depth = np.min([ends.min(axis=0) for ends in stations], axis=0)
    greatest_x, greatest_y, _ = np.max([ends.max(axis=0) for ends in stations], axis=0)
    return ",".join(f"{value:.9g}" for value in (least_x, greatest_x, least_y, greatest_y, least_depth))


def azimuth_moments(records: Records, bins: MidpointBins) -> str:
    """For a header: the sums of xx, xy and yy for the offsets (x, y) in the bins' frame, over that of their squares."""
    survey = records.survey
    offsets = (bins.placement.from_map(survey.receivers) - bins.placement.from_map(survey.sources))[records.rows, :2]
    (xx, xy), (_, yy) = offsets.T @ offsets / np.sum(offsets**2)
    return f"{xx:.4f},{xy:.4f},{yy:.4f}"
