"""Predicting the sea surface's multiples from a line's own traces."""

from __future__ import annotations

import math

import numpy as np
from scipy.spatial import KDTree

from kirchinv.acquisition.cells import members
from kirchinv.compute.threads import thread_map
from kirchinv.core.axes import Array, TraceStore
from kirchinv.core.errors import require
from kirchinv.jobs.scratch import Scratch, ScratchCube, ScratchRows
from kirchinv.parameters.processing import Multiples
from kirchinv.processing.records import Records
from kirchinv.signals.resampling import shifted
from kirchinv.signals.spectra import fast_length, low_pass, rising
from kirchinv.signals.windows import analytic

_OFFSET_COST = 4.0  # a trace borrowed from another offset errs more than one from as far along the line
_APERTURE = 0.25  # of the longest offset, and at least a few Fresnel zones
_LEAST_COSINE = 0.35
_BLOCK = 96  # stations
_STRONG = 0.25  # of the strongest event: the first such after the direct wave is the sea floor


class Predictor:
    """A multiple is a primary from the source to a point x of the surface, followed by any event from x on:

        M(s, r, f) = A(f) Int dx (K P)(s, x, f) D(x, r, f)

    (Verschuur et al., 1992). D is the data, P its primaries, K the obliquity, and A, the inverse of the wavelet, is
    left to the subtraction. Both are put on a grid (station, offset), by reciprocity and from the nearest traces.
    """

    def __init__(self, records: Records, keys: Multiples, water: float, scratch: Scratch) -> None:
        self.records, self.water, self.scratch, time = records, water, scratch, records.time
        shortest, longest = water / min(records.band.top, 2.6 * records.band.peak), float(records.offsets.max())
        ratio = records.step / shortest
        self.step = keys.dx or (
            records.step / math.ceil(ratio) if ratio > 0.25 else records.step * math.floor(0.5 / ratio)
        )
        self.floor = _floor_time(records, water)
        fresnel = water * math.sqrt(records.period * time.last / 2)
        self.offsets = round(longest / self.step) + 1
        self.beyond = min(
            round((keys.aperture or max(_APERTURE * longest, 1.5 * fresnel)) / self.step) + 1, self.offsets - 1
        )
        # A trace runs from its `end` station back by `reach` stations.
        self.reach = np.round(records.offsets / self.step).astype(int)
        ends = records.midpoints[:, 0] + self.reach * self.step / 2
        self.origin = float(ends.min()) - (self.offsets - 1) * self.step
        self.end = np.round((ends - self.origin) / self.step).astype(int)
        self.stations, self.size = int(self.end.max()) + self.beyond + 1, fast_length(2 * time.n)
        frequencies = np.fft.rfftfreq(self.size, time.d)
        self.frequencies = frequencies[frequencies < min(1.2 * records.band.top, 5 * records.band.peak)]
        scratch.require(
            max(
                40 * self.offsets * self.size,
                24 * self.stations * self.offsets,
                60 * (_BLOCK + self.offsets + 2 * self.beyond) ** 2,
            )
            * 2,
            f"a grid of stations dx={self.step:g} apart",
        )
        # A point source's wave falls off faster than a line source's, by the root of its time.
        self.spreading = np.maximum(time.values, records.period).astype(np.float32) ** (0.5 * (keys.dim != 2))
        self.depths = [
            float(np.median(own[records.rows, 2])) for own in (records.survey.sources, records.survey.receivers)
        ]
        self.ghost = min(self.depths) > 0 if keys.ghost is None else keys.ghost
        self.tree = KDTree(np.column_stack([records.midpoints, _OFFSET_COST * records.offsets]))
        self.scale = float(np.abs(records[records.sample(100)]).max())
        self.data = self._gridded(records)

    def predict(self, primaries: TraceStore | None, out: Array | ScratchRows) -> None:
        """Fill `out`. Both count the live traces, and without `primaries` the data stand in for them."""
        left = self._gridded(primaries) if primaries is not None else self.data
        ends, time, count = np.unique(self.end), self.records.time, len(self.frequencies)
        result = self.scratch.cube((count, len(ends), 2 * self.offsets))
        blocks = [ends[own] for own in members(ends // _BLOCK - ends[0] // _BLOCK) if len(own)]

        def convolve(i: int) -> None:
            first, second = (own.columns(slice(i, i + 1))[:, 0].view(np.complex64) for own in (left, self.data))
            rows = [self._product(first, second, block, self.frequencies[i]) for block in blocks]
            result.put(i, np.concatenate(rows).view(np.float32))

        thread_map(convolve, range(count))
        band = low_pass(self.frequencies, self.frequencies[-1] / 2**0.5) * np.exp(
            -2j * np.pi * self.frequencies * time.o
        )
        for number, own in enumerate(members(np.searchsorted(ends, self.end))):
            spectra = result.columns(slice(number, number + 1))[:, 0].view(np.complex64)[:, self.reach[own]].T
            traces = np.fft.irfft(spectra * band.astype(np.complex64), self.size)[:, : time.n]
            out[own] = self._moved(traces, self.reach[own] * self.step, self.records.offsets[own]) / self.spreading

    def _gridded(self, traces: TraceStore) -> ScratchCube:
        """Spectra (station, frequency, offset), as if from line sources and without the direct wave."""
        records, offsets, t = self.records, self.step * np.arange(self.offsets), self.records.time.values
        cube = self.scratch.cube((self.stations, len(self.frequencies), 2 * self.offsets))
        direct, period = offsets[:, None] / self.water, records.period
        clear = np.minimum(direct + 6 * period, np.hypot(self.floor, direct) - period)
        weights = rising(t, clear - period, clear) * rising(t[-1] - t, 0, period) / self.scale
        weights = (weights * rising(offsets[-1] + self.step - offsets, 0, 0.1 * offsets[-1])[:, None]).astype(
            np.float32
        )
        recorded = _OFFSET_COST * np.clip(offsets, records.offsets.min(), records.offsets.max())

        def fill(station: int) -> None:
            distance, near = self.tree.query(
                np.column_stack([self.origin + station * self.step - offsets / 2, recorded]), 2
            )
            shares = (distance[:, ::-1] + 1e-9 * self.step) / (distance + 1e-9 * self.step).sum(axis=1, keepdims=True)
            gather = np.zeros((self.offsets, len(t)), np.float32)
            for share, index in zip(shares.T, near.T, strict=True):
                used = share > 0.01
                own, had = traces[index[used]] * self.spreading, records.offsets[index[used]]
                gather[used] += share[used, None].astype(np.float32) * self._moved(own, had, offsets[used])
            spectra = np.fft.rfft(gather * weights, self.size)[:, : len(self.frequencies)]
            cube.put(station, np.ascontiguousarray(spectra.T, np.complex64).view(np.float32))

        thread_map(fill, range(self.stations))
        return cube

    def _moved(self, traces: Array, had: Array, wanted: Array) -> Array:
        """To other offsets, with the moveout of water, which is that of the strongest multiples."""
        t, squares = (
            self.records.time.values.astype(np.float32),
            ((had**2 - wanted**2) / self.water**2).astype(np.float32),
        )
        moves = np.abs(had - wanted) > 1e-3 * self.step
        if moves.any():
            then = np.sqrt(np.maximum(t**2 + squares[moves, None], 0))
            gain = np.sqrt(np.clip(then / np.maximum(t, self.records.period), 0, 2))
            traces[moves] = shifted(traces[moves], (then - t) / np.float32(self.records.time.d)) * gain
        return traces

    def _product(self, first: Array, second: Array, ends: Array, frequency: float) -> Array:
        """The multiples (end, offset) at one frequency, for a block of end stations."""
        back = np.arange(-self.offsets + 1, self.offsets)
        rows = first[np.clip(np.maximum(ends[:, None], ends[:, None] - back), 0, self.stations - 1), np.abs(back)]
        size = fast_length(len(back) + 32)
        rows = np.fft.ifft(np.fft.fft(rows, size) * self._obliquity(size, frequency))[:, : len(back)] * self._taper(
            -back
        )
        starts = np.arange(ends[0] - self.offsets + 1, ends[-1] + 1)
        bounces = np.arange(starts[0] - self.beyond, ends[-1] + self.beyond + 1)
        apart = ends[:, None] - bounces
        left = np.take_along_axis(rows, np.clip(apart + self.offsets - 1, 0, len(back) - 1), 1) * (
            np.abs(apart) < self.offsets
        )
        apart = np.abs(bounces[:, None] - starts)
        right = second[np.maximum(bounces[:, None], starts), np.minimum(apart, self.offsets - 1)]
        right *= self._taper(np.arange(-len(bounces), len(bounces)))[starts - bounces[:, None] + len(bounces)] * (
            apart < self.offsets
        )
        return np.take_along_axis(left @ right, ends[:, None] - np.arange(self.offsets) - starts[0], 1).astype(
            np.complex64
        )

    def _taper(self, outside: Array) -> Array:
        """For bounce points so many stations outside the span from source to receiver."""
        return (1 - rising(outside, 0.4 * self.beyond, self.beyond)).astype(np.float32)

    def _obliquity(self, size: int, frequency: float) -> Array:
        """Relative to vertical waves. A bounce has neither of the ghosts that the two traces hold there."""
        k = 2 * np.pi * max(frequency, 1e-9) / self.water
        sine = np.abs(2 * np.pi * np.fft.fftfreq(size, self.step)) / k
        cosine = np.sqrt(np.maximum(1 - sine**2, _LEAST_COSINE**2))
        factor = cosine * np.exp(-1j * k * (cosine - 1) * sum(self.depths))
        if self.ghost:
            factor = 1 / cosine
            for depth in self.depths:
                factor = (
                    factor
                    * np.clip(np.sinc(k * depth / np.pi), 0.3, 1)
                    / np.clip(np.sinc(k * cosine * depth / np.pi), 0.3, 1)
                )
        return (factor * (1 - rising(sine, 1.0, 1.5))).astype(np.complex64)


def _floor_time(records: Records, water: float) -> float:
    """The two-way time of the sea floor where it is shallowest, from the nearest offsets."""
    nearest = np.argsort(records.offsets, kind="stable")[: max(records.shots.max() + 1, 8)]
    nearest = np.sort(nearest[:: 1 + len(nearest) // 200])
    t, direct = records.time.values, records.offsets[nearest, None] / water
    envelopes = np.abs(analytic(records[nearest])) * np.abs(t) * (t > direct + 1.5 * records.period)
    strong = envelopes > _STRONG * envelopes.max(axis=1, keepdims=True)
    first = (strong[:, :-1] & (np.diff(envelopes) < 0)).argmax(axis=1)
    floor = float(np.percentile(np.sqrt(np.maximum(t[first] ** 2 - direct[:, 0] ** 2, 0)), 10))
    require(
        2 * floor < records.time.last,
        f"the first multiple would come at {2 * floor:.3g} s, after the traces end, so there is none to remove",
    )
    return floor
