"""A survey as a processor sees it: live traces in shot gathers, with their stations, spacing and band."""

from __future__ import annotations

import copy
import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from kirchinv.acquisition.cells import bin_numbers, members
from kirchinv.acquisition.line import fit_line, survey_axes
from kirchinv.acquisition.survey import Survey
from kirchinv.compute.threads import spans
from kirchinv.core.axes import Array, TraceStore
from kirchinv.core.errors import require
from kirchinv.core.numerics import SAMPLES_AT_ONCE
from kirchinv.core.placement import Placement
from kirchinv.signals.band import inspect, measure_band

# The numbers of the traces to read, and two arrays of indices into them: a batch (traces,), and its neighbours.
Neighbourhood = tuple[Array, Array, Array]

AT_THE_SOURCE = 0.25  # receiver steps: a first break so near gives the time of the shot, and nothing of the velocity
_ROUNDING = 1e-5  # of the survey's size: sources that are closer are one
_SAME_STATION = 0.25  # of the receivers' spacing: receivers that are closer are one
_FEWEST_IN_A_SHOT = 4  # traces: with fewer, the data are taken for a section
_IN_LINES = 0.8  # the length of the mean direction to the nearest receiver: 1 on straight lines, and less on a grid
_MEASURED_GATHERS = 20  # about so many give the receivers' spacing


def batches(rows: Array, samples: int) -> Iterator[Array]:
    """The `rows` in batches that suit the processor's cache, for traces of so many `samples`."""
    return (rows[cut] for cut in spans(len(rows), SAMPLES_AT_ONCE // samples))


def along_rows(midpoints: Array) -> Placement:
    """The frame in which the bounding box of midpoints (n, 2) is least."""
    from scipy.optimize import minimize_scalar

    rough = math.degrees(math.atan2(*survey_axes(midpoints)[:, 0]))
    if rough == 90:
        return Placement()

    def area(bearing: float) -> float:
        return float(np.ptp(Placement(0.0, 0.0, bearing).from_map(midpoints), axis=0).prod())

    bearing = minimize_scalar(area, bounds=(rough - 1, rough + 1)).x
    turned = Placement(0.0, 0.0, round(float(bearing), 4))
    east, north = turned.to_map(turned.from_map(midpoints).min(axis=0)[None])[0]
    return replace(turned, x=float(east), y=float(north))


@dataclass(frozen=True)
class ReceiverLines:
    """Of an areal survey: their `angle` in radians from x towards y, and the distances along and between them."""

    angle: float
    step: float
    spacing: float

    @classmethod
    def of(cls, receivers: Array, shots: Array) -> ReceiverLines | None:
        """Those of the fullest shot, for `receivers` (traces, 2). None if they lie on no lines, as in an even grid."""
        from scipy.spatial import KDTree

        places = np.unique(receivers[shots == np.bincount(shots).argmax()], axis=0)
        if len(places) < _FEWEST_IN_A_SHOT:
            return None
        distances, nearest = KDTree(places).query(places, [2])
        east, north = (places[nearest[:, 0]] - places).T
        direction = np.mean(np.exp(2j * np.arctan2(north, east)))  # doubled, so that both ways along a line agree
        if abs(direction) < _IN_LINES:
            return None
        angle = float(np.angle(direction)) / 2
        step = float(np.median(distances))
        gaps = np.diff(np.sort(places @ (-math.sin(angle), math.cos(angle))))
        gaps = gaps[gaps > step / 2]
        return cls(angle, step, float(np.median(gaps)) if len(gaps) else 0.0)

    def order(self, receivers: Array, shots: Array) -> Array:
        """The order of the traces that keeps each line of a shot together, at any bearing."""
        along = receivers @ (math.cos(self.angle), math.sin(self.angle))
        across = receivers @ (-math.sin(self.angle), math.cos(self.angle))
        order = np.lexsort((across, shots))
        starts_line = np.diff(across[order], prepend=0) > self.step / 2
        return order[np.lexsort((along[order], np.cumsum(starts_line), shots[order]))]


class Spread:
    """The stations of some traces of a survey, which are its `rows`. They stand in order of shot and receiver, so that
    no result depends on the order of the input.

    `sources` and `receivers` are (n, 1) along a line, and (n, 2) on an area. `placement` puts them on the map.
    """

    def __init__(self, survey: Survey, rows: Array, is_turned: bool = False) -> None:
        """Project the stations onto their line, if they have one, and sort the traces. An area keeps the map's x and
        y, unless it `is_turned` to its own rows."""
        self.survey = survey
        line = fit_line(survey.sources, survey.receivers)
        self.areal = line.areal
        if line.areal:
            self.placement = along_rows(survey.midpoints[:, :2]) if is_turned else Placement()
            sources = self.placement.from_map(survey.sources[rows, :2])
            receivers = self.placement.from_map(survey.receivers[rows, :2])
        else:
            self.placement = line.placement
            sources, receivers = line.project_pairs(survey.sources[rows], survey.receivers[rows])
            sources = sources[:, :1]
            receivers = receivers[:, :1]
        self.size = float(np.ptp(np.vstack([sources, receivers]), axis=0).max()) or 1.0
        shots = bin_numbers(sources - sources.min(axis=0), _ROUNDING * self.size)
        self.lines = ReceiverLines.of(receivers, shots) if line.areal else None
        order = self.lines.order(receivers, shots) if self.lines else np.lexsort((*receivers.T, shots))
        self.rows = rows[order]
        self.shots = shots[order]
        self.sources = sources[order]
        self.receivers = receivers[order]
        self.offsets = np.linalg.norm(self.receivers - self.sources, axis=1)
        self.midpoints = (self.sources + self.receivers) / 2

    def __len__(self) -> int:
        return len(self.rows)

    def for_all(self, values: Array, others: float = 0.0) -> Array:
        """A value for each trace of the survey, from one for each of the `rows`."""
        result = np.full(len(self.survey), others, values.dtype)
        result[self.rows] = values
        return result

    def sample(self, count: int) -> Array:
        """The numbers of so many traces, chosen at random but always the same."""
        return np.sort(np.random.default_rng(0).permutation(len(self))[:count])

    @property
    def is_prestack(self) -> bool:
        return bool(np.median(np.bincount(self.shots)[self.shots]) >= _FEWEST_IN_A_SHOT)

    @functools.cached_property
    def gathers(self) -> list[Array]:
        """The shots; or all traces together, if they are a section."""
        return members(self.shots) if self.is_prestack else [np.arange(len(self))]

    @functools.cached_property
    def step(self) -> float:
        """The usual distance between neighbouring receivers."""
        from scipy.spatial import KDTree

        gaps_by_gather = []
        for gather in self.gathers[:: 1 + len(self.gathers) // _MEASURED_GATHERS]:
            positions = np.unique(self.receivers[gather], axis=0)
            distances, _ = KDTree(positions).query(positions, [2])  # the nearest of all is the receiver itself
            gaps_by_gather.append(distances[:, 0])
        gaps = np.concatenate(gaps_by_gather)
        gaps = gaps[np.isfinite(gaps)]  # a lone receiver has no neighbour
        return float(np.median(gaps)) if len(gaps) else self.size

    @functools.cached_property
    def stations(self) -> Array:
        """The number of each trace's receiver position."""
        return bin_numbers(self.receivers - self.receivers[0], _SAME_STATION * self.step)

    @functools.cached_property
    def channels(self) -> Array:
        """The number of each trace's place in a spread that moves with the shot, as a streamer does."""
        vectors = self.receivers - self.sources
        return bin_numbers(vectors - vectors[0], self.step)


class Records(Spread):
    """The live traces of a survey, with their `band` and dominant `period`. Indexing reads their samples."""

    def __init__(self, survey: Survey, with_broken: bool = False) -> None:
        inspection = inspect(survey.traces)
        if not with_broken:
            inspection.require_usable()
        require(len(inspection.live), "every trace of the data is zero, constant or NaN")
        super().__init__(survey, inspection.live)
        self.time = survey.time
        self.band = measure_band(self, np.arange(len(self)), self.time)
        self.period = 1 / self.band.peak

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self), self.time.n

    def __getitem__(self, index: Array) -> Array:
        return self.survey.traces[self.rows[index]].astype(np.float32, copy=False)

    def with_traces(self, traces: TraceStore) -> Records:
        """The same records, with other samples for all the survey's traces."""
        changed = copy.copy(self)
        changed.survey = replace(self.survey, traces=traces)
        return changed

    def neighbourhoods(self, count: int, most: int | None = None) -> Iterator[Neighbourhood]:
        """The gathers in batches of at most `most` traces, with the `count` nearest neighbours of each trace.

        Yields the numbers of the traces to read, and two arrays of indices into them: the batch (traces,), and its
        neighbours (traces, count). In a gather of fewer than three traces, there are no neighbours.
        """
        batch_size = most or SAMPLES_AT_ONCE // self.time.n
        for gather in self.gathers:
            neighbour_count = min(count, len(gather) - 1) if len(gather) > 2 else 0
            yield from batches_with_neighbours(gather, self.receivers[gather], neighbour_count, batch_size)


def batches_with_neighbours(gather: Array, positions: Array, count: int, batch_size: int) -> Iterator[Neighbourhood]:
    """`Records.neighbourhoods` for one `gather` (traces,), whose traces lie at `positions` (traces, 1 or 2)."""
    from scipy.spatial import KDTree

    tree = KDTree(positions)
    for cut in spans(len(gather), batch_size):
        batch = tree.indices[cut]  # in the tree's order, the traces of a batch lie close together
        _, nearest = tree.query(tree.data[batch], list(range(1, count + 2)))
        # Drop the trace itself. It need not come first, since positions may coincide.
        itself_last = np.argsort(nearest == batch[:, None], axis=1, kind="stable")
        neighbours = np.take_along_axis(nearest, itself_last[:, :-1], axis=1)
        needed = np.union1d(batch, neighbours)
        yield gather[needed], np.searchsorted(needed, batch), np.searchsorted(needed, neighbours)
