"""A survey as a processor sees it: live traces in shot gathers, with their stations, spacing and band."""

from __future__ import annotations

import functools
from collections.abc import Iterator

import numpy as np

from kirchinv.acquisition.cells import bin_numbers, members
from kirchinv.acquisition.line import fit_line
from kirchinv.acquisition.survey import Survey
from kirchinv.compute.threads import spans
from kirchinv.core.axes import Array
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
_MEASURED_GATHERS = 20  # about so many give the receivers' spacing


def batches(rows: Array, samples: int) -> Iterator[Array]:
    """The `rows` in batches that suit the processor's cache, for traces of so many `samples`."""
    return (rows[cut] for cut in spans(len(rows), SAMPLES_AT_ONCE // samples))


class Spread:
    """The stations of some traces of a survey, which are its `rows`. They stand in order of shot and receiver, so that
    no result depends on the order of the input.

    `sources` and `receivers` are (n, 1) along a line, and (n, 2) on an area. `placement` puts them on the map.
    """

    def __init__(self, survey: Survey, rows: Array) -> None:
        """Project the stations onto their line, if they have one, and sort the traces."""
        self.survey = survey
        line = fit_line(survey.sources, survey.receivers)
        self.areal = line.areal
        if line.areal:
            self.placement = Placement()
            sources = survey.sources[rows, :2]
            receivers = survey.receivers[rows, :2]
        else:
            self.placement = line.placement
            sources, receivers = line.project_pairs(survey.sources[rows], survey.receivers[rows])
            sources = sources[:, :1]
            receivers = receivers[:, :1]
        self.size = float(np.ptp(np.vstack([sources, receivers]), axis=0).max()) or 1.0
        shots = bin_numbers(sources - sources.min(axis=0), _ROUNDING * self.size)
        order = np.lexsort((*receivers.T, shots))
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
