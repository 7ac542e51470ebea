"""Midpoint bins on lines, crooked lines and areas, and the sum of the traces in each."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from kirchinv.acquisition.bin_grid import regular_axis
from kirchinv.acquisition.line import fit_line
from kirchinv.compute.threads import Progress, spans, thread_map
from kirchinv.core.axes import Array, Axis, TraceStore
from kirchinv.core.errors import require
from kirchinv.core.machine import thread_count
from kirchinv.core.placement import Placement
from kirchinv.core.trace_views import ProcessedTraces
from kirchinv.jobs.scratch import Scratch
from kirchinv.processing.records import Records, Spread, along_rows, batches

_ROUNDING = 1e-3  # of the receivers' spacing: midpoints that are closer are one
_ON_LATTICE = 0.1  # steps: the most that midpoints typically lie off a lattice that they follow
_LEAST_FOLD = 4  # of a lattice finer than half the receivers' spacing, which may be only rounded coordinates
_ORIGINS = 16  # tried within one bin
_MOST_BINS = 1000  # for each trace: more are a mistake of units
_ONE_GATHER = 0.1  # of the range of offsets: midpoints that scatter less may belong to one CDP
_COARSE = 0.45  # of the receivers' spacing: a lattice with a wider step is taken whatever its fold
_BATCHES_PER_THREAD = 8  # that are summed before the results are stored: threads seldom wait, and little is held
_ALONG_THE_LINES = 0.7  # cos 2(azimuth from the receiver lines) of the median trace: within 23 degrees, as at sea
_EVEN_FOLD = 0.2  # of the mean fold: the most by which neighbouring bins of an evenly filled lattice typically differ


@dataclass(frozen=True)
class MidpointBins:
    """A grid whose `placement` puts it on the map. On a line, x is the distance along it and `y` has one sample.

    `points` (traces, 2) holds x and y of the midpoints of all the survey's traces. Dead ones count too, so that the
    grid stays the same when traces are edited.
    """

    placement: Placement
    x: Axis
    y: Axis
    points: Array
    is_areal: bool

    @property
    def count(self) -> int:
        return self.x.n * self.y.n

    @property
    def axes(self) -> tuple[Axis, ...]:
        return (self.x, self.y) if self.is_areal else (self.x,)

    @property
    def numbers(self) -> Array:
        """The bin of each of the survey's traces, with x varying fastest."""
        column = self.x.index(self.points[:, 0]).round().clip(0, self.x.n - 1)
        row = self.y.index(self.points[:, 1]).round().clip(0, self.y.n - 1)
        return (row * self.x.n + column).astype(np.int64)


def bin_midpoints(records: Spread, dx: float | None = None, dy: float | None = None) -> MidpointBins:
    """Bins of the given size. By default they are the headers' inlines and crosslines, or the lattice that the
    midpoints lie on, or else half the receivers' spacing; across streamers, half of theirs."""
    survey = records.survey
    numbered = survey.numbers.bin_grid() if records.areal else None
    if numbered:
        placement = numbered.placement
    elif records.areal:
        placement = along_rows(survey.midpoints[:, :2])
    else:
        require(dy is None, "dy= is for 3-D surveys, and these traces lie on a line")
        placement = fit_line(survey.sources, survey.receivers).placement
    points = placement.from_map(survey.midpoints[:, :2])
    if not records.areal:
        points[:, 1] = 0
    x_step, y_step = _usual_steps(records, placement)
    x = numbered.x if numbered and not dx else _bin_axis(points[:, 0], dx, records, x_step)
    y = numbered.y if numbered and not dy else _bin_axis(points[:, 1], dy, records, y_step)
    require(
        x.n * y.n <= _MOST_BINS * len(survey),
        f"{x.n * y.n} bins of dx={x.d:g} are far too many for {len(survey)} traces; give larger ones, in the survey's "
        "unit of length",
    )
    x = replace(x, label="Midpoint", unit=survey.unit)
    y = replace(y, label="Crossline", unit=survey.unit)
    return MidpointBins(placement, x, y, points, records.areal)


def _usual_steps(records: Spread, placement: Placement) -> tuple[float, float]:
    """Along x and y, for midpoints that lie on no lattice. Narrower bins across streamers would each hold only the few
    offsets that the feathering brings there."""
    step = records.step / 2
    if not (records.lines and records.lines.spacing):
        return step, step
    east, north = (records.receivers - records.sources).T
    from_lines = np.arctan2(north, east) - records.lines.angle
    if np.median(np.cos(2 * from_lines)) < _ALONG_THE_LINES:
        return step, step
    across = records.lines.spacing / 2
    lines_run_along_x = abs(math.sin(math.radians(placement.bearing) + records.lines.angle)) > math.sqrt(0.5)
    return (step, across) if lines_run_along_x else (across, step)


def _bin_axis(positions: Array, step: float | None, records: Spread, usual_step: float) -> Axis:
    """Bins that hold the midpoints' `positions` (traces,) along one direction."""
    first = float(positions.min())
    header_numbers = records.survey.numbers.numbers
    has_one_cdp = "cdp" in header_numbers and not np.ptp(header_numbers["cdp"])
    is_one_gather = (
        has_one_cdp and not records.is_prestack and np.ptp(positions) < _ONE_GATHER * np.ptp(records.offsets)
    )
    if np.ptp(positions) < _ROUNDING * records.step or (is_one_gather and not step):
        return Axis(1, float(positions.mean()), step or records.step / 2)
    step = step or _lattice_step(positions, records.step) or float(f"{usual_step:.3g}")
    # The origin that keeps the midpoints nearest to the bins' centres also keeps them off the edges.
    origins = first + step * (np.arange(_ORIGINS) / _ORIGINS - 0.5)
    scatter = [np.mean(_off_centre(positions, Axis(1, origin, step)) ** 2) for origin in origins]
    axis = Axis(1, float(origins[np.argmin(scatter)]), step)
    index = axis.index(positions).round()
    # Rounded far below the step, to drop the error of turning map coordinates.
    origin = round(axis.o + step * float(index.min()), 6 - math.floor(math.log10(step))) + 0.0
    return Axis(int(np.ptp(index)) + 1, origin, step)


def _lattice_step(positions: Array, receiver_step: float) -> float | None:
    lattice = regular_axis(positions)
    is_on_lattice = np.mean(np.abs(_off_centre(positions, lattice))) < _ON_LATTICE
    is_coarse = lattice.d > _COARSE * receiver_step
    is_filled = len(positions) >= _LEAST_FOLD * lattice.n and _is_evenly_filled(positions, lattice)
    if is_on_lattice and (is_coarse or is_filled):
        return float(f"{lattice.d:.6g}")
    return None


def _is_evenly_filled(positions: Array, lattice: Axis) -> bool:
    """Whether neighbours have about the same fold, as in data sorted by midpoint."""
    fold = np.bincount(lattice.index(positions).round().astype(int))
    return bool(np.abs(np.diff(fold)).mean() < _EVEN_FOLD * fold.mean())


def _off_centre(positions: Array, axis: Axis) -> Array:
    index = axis.index(positions)
    return np.asarray(index - index.round())


def bin_sums(
    records: Records, bins: MidpointBins, terms: Callable[[Array], tuple[Array, Array]], scratch: Scratch
) -> tuple[TraceStore, TraceStore]:
    """The sums (bins, samples) of the two arrays that `terms` gives for some of the records: samples and their fold."""
    shape = bins.count, records.time.n
    sums = scratch.rows(shape)
    folds = scratch.rows(shape)
    numbers = bins.numbers[records.rows]
    all_batches = list(batches(np.argsort(numbers, kind="stable"), records.time.n))

    def summed(batch: Array) -> tuple[Array, Array, Array]:
        filled, bin_of_trace = np.unique(numbers[batch], return_inverse=True)
        traces = np.arange(len(batch))
        summation = csr_array((np.ones(len(batch), np.float32), (bin_of_trace, traces)))
        samples, fold = terms(batch)
        return filled, summation @ samples, summation @ fold

    with Progress("stacking") as progress:
        for cut in spans(len(all_batches), _BATCHES_PER_THREAD * thread_count()):
            for filled, batch_sums, batch_folds in thread_map(summed, all_batches[cut]):
                sums[filled] = sums[filled] + batch_sums
                folds[filled] = folds[filled] + batch_folds
                progress.advance(1 / len(all_batches))
    return sums, folds


def midpoint_stack(records: Records, bins: MidpointBins, scratch: Scratch) -> tuple[TraceStore, TraceStore]:
    """The mean (bins, samples) of the samples that are not zero, and their number."""

    def terms(batch: Array) -> tuple[Array, Array]:
        traces = records[batch]
        return traces, (traces != 0).astype(np.float32)

    sums, folds = bin_sums(records, bins, terms, scratch)
    return ProcessedTraces(sums, lambda rows, total: total / np.maximum(folds[rows], 1)), folds
