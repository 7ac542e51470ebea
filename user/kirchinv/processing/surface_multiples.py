"""Predicting the sea surface's multiples from a line's own traces."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft
from scipy.sparse import csr_array

from kirchinv.acquisition.cells import members
from kirchinv.compute.threads import spans, thread_map
from kirchinv.core.axes import Array, TraceStore
from kirchinv.core.machine import limited_threads
from kirchinv.jobs.scratch import Scratch
from kirchinv.jobs.tasks import worker_count
from kirchinv.processing.station_grid import StationGrid
from kirchinv.signals.spectra import fast_length, rising

# The integral over bounce points.
_UNTAPERED = 0.4  # of the aperture
_PANEL_WIDTHS = 96, 48, 24, 12, 6  # stations whose traces share one matrix product: the first that fits in memory
_FFT_PADDING = 32  # stations: keeps the obliquity filter from wrapping around
_LEAST_COSINE = 0.35  # bounds the obliquity of grazing waves
_LEAST_GHOST = 0.3  # bounds the division by a ghost's response near its notch
_EVANESCENT_SINES = 1.0, 1.5  # evanescent waves are tapered off over this range
_LEAST_FREQUENCY = 1e-9  # Hz: stands in for zero

# Memory.
_LONGEST_BLOCK = 768  # stations: longer ones would save little, since few of their donors serve other blocks too
_ROOM_FOR_SPECTRA = 1 / 2  # of the donors
_ROOM_FOR_PANELS = 1 / 4  # for their matrices and their results
_ROOM_FOR_THREADS = 1 / 8
_BYTES_PER_LEG = 32  # two complex weights, their columns, and the start of their row
_THREAD_BYTES = 2**22  # for a batch of traces with their spectra


@dataclass(frozen=True)
class _Panel:
    """The indices that predict the traces which end at a few neighbouring stations.

    The two sparse matrices make grid traces from donors. They are the same at every frequency.
    """

    spreads: csr_array  # P: a split spread about each end, padded for the FFT; (ends x wavenumbers, donors)
    leg_indices: Array  # (ends, bounces): where each first leg lies in the flattened spreads
    leg_weights: Array  # (ends, bounces)
    second_legs: csr_array  # D: (bounces x starts, donors)
    trace_indices: Array  # (traces,): where each lies in the flattened product (ends, starts)

    def multiples(self, primaries: Array, data: Array, obliquity: Array) -> Array:
        """(traces,) at one frequency, from the donors' spectra. The integral over bounce points is a matrix product."""
        end_count, bounce_count = self.leg_indices.shape
        spreads = fft.fft((self.spreads @ primaries).reshape(end_count, -1), overwrite_x=True)
        spreads *= obliquity
        first_legs = fft.ifft(spreads, overwrite_x=True).take(self.leg_indices) * self.leg_weights
        second_legs = (self.second_legs @ data).reshape(bounce_count, -1)
        return np.asarray((first_legs @ second_legs).take(self.trace_indices))


class Predictor:
    """A multiple is a primary from the source to a point x of the surface, followed by any event from x on:

        M(s, r, f) = A(f) Int dx (K P)(s, x, f) D(x, r, f)

    (Verschuur et al., 1992). D is the data, P its primaries, K the obliquity, and A, the inverse of the wavelet, is
    left to the subtraction.

    The line is predicted in `blocks`, each of which reads only the traces within a spread's length of it. A block is a
    list of panels, each given by the numbers of its live traces. How the panels are grouped does not change the result.
    """

    def __init__(self, grid: StationGrid, has_ghosts: bool | None, scratch: Scratch) -> None:
        """Cut the line into blocks that fit in memory."""
        records = grid.records
        self.grid = grid
        source_depth = float(np.median(records.survey.sources[records.rows, 2]))
        receiver_depth = float(np.median(records.survey.receivers[records.rows, 2]))
        self.depths = source_depth, receiver_depth
        self.has_ghosts = min(self.depths) > 0 if has_ghosts is None else has_ghosts
        self._wavenumber_count = fast_length(2 * grid.offset_count - 1 + _FFT_PADDING)

        for width in _PANEL_WIDTHS:
            panel_numbers = (grid.trace_ends - grid.trace_ends.min()) // width
            panels = [numbers for numbers in members(panel_numbers) if len(numbers)]
            panel_bytes = max(self._panel_bytes(numbers) for numbers in panels)
            if panel_bytes <= _ROOM_FOR_PANELS * scratch.room:
                break
        scratch.require(2 * max(panel_bytes, grid.bytes), f"a grid of stations dx={grid.step:g} apart")
        self._spectra_bytes = _ROOM_FOR_SPECTRA * scratch.room - grid.bytes
        # A thread holds one frequency of a panel's legs, which is a quarter of their matrices at most.
        self._most_threads = max(1, int(_ROOM_FOR_THREADS * scratch.room / (_THREAD_BYTES + panel_bytes / 4)))
        # A block shorter than the spread would mostly transform the traces beyond it, so it takes bands instead.
        panels_in_block = min(
            max(self._stations_with_all_frequencies() // width, math.ceil(grid.offset_count / width)),
            int(_ROOM_FOR_PANELS * scratch.room / panel_bytes),
            math.ceil(len(panels) / worker_count(scratch)),
            _LONGEST_BLOCK // width,
        )
        self.blocks = [panels[cut] for cut in spans(len(panels), panels_in_block)]

    def predict(self, primaries: TraceStore, block: Sequence[Array]) -> Array:
        """M / A (traces, samples) for the traces of a block's panels in turn. `primaries` is (live traces, samples)."""
        grid = self.grid
        with limited_threads(self._most_threads):
            panels = thread_map(self._panel, block)
            primary_donors = _renumber_donors([panel.spreads for panel in panels])
            data_donors = _renumber_donors([panel.second_legs for panel in panels])
            numbers = np.concatenate(block)
            multiples = np.empty((len(grid.frequencies), len(numbers)), np.complex64)

            def predict_band(band: slice) -> None:
                primary_spectra = grid.spectra(primaries, primary_donors, band)
                data_spectra = grid.spectra(grid.records, data_donors, band)

                def predict_frequency(index: int) -> None:
                    obliquity = self._obliquity(grid.frequencies[band][index])
                    parts = [
                        panel.multiples(primary_spectra[index], data_spectra[index], obliquity) for panel in panels
                    ]
                    multiples[band][index] = np.concatenate(parts)

                thread_map(predict_frequency, range(len(data_spectra)))

            # If the spectra do not fit, the donors are transformed again for each band of frequencies.
            bytes_per_frequency = 8 * (len(primary_donors) + len(data_donors))
            for band in spans(len(grid.frequencies), int(self._spectra_bytes / bytes_per_frequency)):
                predict_band(band)
            return grid.as_recorded(multiples, numbers)

    def _panel_bytes(self, numbers: Array) -> int:
        ends, bounces, starts = self._stations(numbers)
        legs = len(ends) * (self._wavenumber_count + len(bounces)) + len(bounces) * len(starts)
        bytes_per_trace = 8 * len(self.grid.frequencies) + 4 * self.grid.records.time.n
        return _BYTES_PER_LEG * legs + bytes_per_trace * len(numbers)

    def _stations_with_all_frequencies(self) -> int:
        """About how long a block may be, if all frequencies of its donors are to be held at once."""
        grid = self.grid
        middle = int(np.median(grid.trace_ends))
        stations = np.arange(max(middle - _PANEL_WIDTHS[0], 0), middle + 1)
        donors, shares = grid.donors(*np.meshgrid(stations, np.arange(grid.offset_count)))
        donors_per_station = len(np.unique(donors[shares > 0])) / len(stations)
        bytes_per_station = 2 * 8 * len(grid.frequencies) * donors_per_station  # complex, of primaries and data
        # Beyond the block, the legs fill a triangle of ends and offsets, and the aperture.
        stations_beyond = (grid.offset_count + grid.aperture_steps) / 2
        return int(self._spectra_bytes / bytes_per_station - stations_beyond)

    def _stations(self, numbers: Array) -> tuple[Array, Array, Array]:
        """The stations at which some live traces end, may bounce, and start."""
        grid = self.grid
        ends = np.unique(grid.trace_ends[numbers])
        starts = np.unique(grid.trace_ends[numbers] - grid.trace_offsets[numbers])
        first_bounce = max(starts[0] - grid.aperture_steps, ends[0] - grid.offset_count + 1)
        last_bounce = min(ends[-1] + grid.aperture_steps, starts[-1] + grid.offset_count - 1)
        return ends, np.arange(first_bounce, last_bounce + 1), starts

    def _panel(self, numbers: Array) -> _Panel:
        """The panel of the live traces `numbers`. Its matrices still have a column for every donor of the line."""
        grid = self.grid
        ends, bounces, starts = self._stations(numbers)
        longest = grid.offset_count - 1

        # K filters in wavenumber, so each end's traces are laid out as a split spread.
        signed_offsets = np.arange(self._wavenumber_count) - longest  # from the bounce to the end
        spreads = self._grid_traces(ends[:, None], ends[:, None] - signed_offsets, np.ones(1))
        leg_offsets = ends[:, None] - bounces
        spread_starts = self._wavenumber_count * np.arange(len(ends))[:, None]
        leg_indices = spread_starts + np.clip(leg_offsets, -longest, longest) + longest
        leg_weights = np.where(np.abs(leg_offsets) <= longest, self._taper(-leg_offsets), np.float32(0))

        second_legs = self._grid_traces(bounces[:, None], starts, self._taper(starts - bounces[:, None]))
        end_rows = np.searchsorted(ends, grid.trace_ends[numbers])
        start_columns = np.searchsorted(starts, grid.trace_ends[numbers] - grid.trace_offsets[numbers])
        return _Panel(spreads, leg_indices, leg_weights, second_legs, end_rows * len(starts) + start_columns)

    def _grid_traces(self, stations: Array, other_stations: Array, weights: Array) -> csr_array:
        """The matrix (pairs of stations, all donors) that gives the weighted trace between each pair.

        The three arguments broadcast. The trace is zero if its offset is beyond the longest.
        """
        grid = self.grid
        offsets = np.abs(stations - other_stations)
        ends = np.minimum(np.maximum(stations, other_stations), grid.station_count - 1)
        donors, shares = grid.donors(ends, np.minimum(offsets, grid.offset_count - 1))
        shares *= np.where(offsets < grid.offset_count, weights, 0)[..., None]
        row_starts = np.arange(0, donors.size + 1, 2)
        shape = offsets.size, len(grid.records) * grid.offset_count
        matrix = csr_array((shares.ravel(), donors.ravel(), row_starts), shape)
        matrix.eliminate_zeros()
        return matrix.astype(np.complex64)

    def _taper(self, steps_outside: Array) -> Array:
        """The weights of bounce points so many stations outside the span from source to receiver."""
        aperture = self.grid.aperture_steps
        return (1 - rising(steps_outside, _UNTAPERED * aperture, aperture)).astype(np.float32)

    def _obliquity(self, frequency: float) -> Array:
        """K (wavenumbers,), relative to its value for vertical waves."""
        wavenumber = 2 * np.pi * max(frequency, _LEAST_FREQUENCY) / self.grid.water_velocity
        sine = np.abs(2 * np.pi * np.fft.fftfreq(self._wavenumber_count, self.grid.step)) / wavenumber
        cosine = np.sqrt(np.maximum(1 - sine**2, _LEAST_COSINE**2))
        if self.has_ghosts:
            # The two traces hold a source ghost and a receiver ghost at the bounce point. The multiple has neither.
            factor = 1 / cosine
            for depth in self.depths:
                vertical_ghost = np.clip(np.sinc(wavenumber * depth / np.pi), _LEAST_GHOST, 1)
                oblique_ghost = np.clip(np.sinc(wavenumber * cosine * depth / np.pi), _LEAST_GHOST, 1)
                factor = factor * vertical_ghost / oblique_ghost
        else:
            # The phase is that of the path from the receiver up to the surface, and down to the source.
            factor = cosine * np.exp(-1j * wavenumber * (cosine - 1) * sum(self.depths))
        return (factor * (1 - rising(sine, *_EVANESCENT_SINES))).astype(np.complex64)


def _renumber_donors(matrices: Sequence[csr_array]) -> Array:
    """Drop the columns that none of the matrices uses, in place. Returns the donors of those that are left."""
    donors = np.unique(np.concatenate([np.unique(matrix.indices) for matrix in matrices]))
    for matrix in matrices:
        matrix.indices = np.searchsorted(donors, matrix.indices).astype(np.int32)
        matrix.indptr = matrix.indptr.astype(np.int32)
        matrix.resize(matrix.shape[0], len(donors))
    return donors
