"""Predicting the sea surface's multiples from a line's own traces."""

from __future__ import annotations

import math

import numpy as np
from scipy.spatial import KDTree

from kirchinv.acquisition.cells import members
from kirchinv.compute.threads import thread_map
from kirchinv.core.axes import Array, TraceStore
from kirchinv.core.errors import require
from kirchinv.core.numerics import DOUBLE_ROUNDING
from kirchinv.jobs.scratch import Scratch, ScratchCube, ScratchRows
from kirchinv.parameters.processing import Multiples
from kirchinv.processing.records import Records
from kirchinv.signals.resampling import cubic_shift
from kirchinv.signals.spectra import ROLL_OFF, fast_length, low_pass, rising
from kirchinv.signals.windows import analytic

# The grid.
_UNALIASED_PEAKS = 2.6  # peak frequencies: the grid has a station in every wavelength up to this frequency
_HIGHEST_TOPS = 1.2  # frequencies are predicted up to this many times the top of the band,
_HIGHEST_PEAKS = 5  # or up to this many times its peak, if that is less
_OFFSET_COST = 4.0  # a trace borrowed from another offset errs this much more than one from as far along the line
_LEAST_SHARE = 0.01  # a neighbour with less weight in a grid trace is not read
_SAME_OFFSET = 1e-3  # grid steps: a smaller change of offset needs no moveout
_GREATEST_GAIN_SQUARED = 2  # of the correction for spreading, when a trace is moved to another offset
_DIRECT_WAVE = 6  # periods that are muted after the direct arrival, unless the sea floor comes sooner
_FAR_TAPER = 0.1  # of the longest offset: the end of the spread would diffract
_SCALE_TRACES = 100  # give the amplitude by which all are divided, so that their products fit in float32

# The integral over bounce points.
_APERTURE = 0.25  # of the longest offset: how far outside source and receiver a bounce may lie,
_FRESNEL_ZONES = 1.5  # but at least this many Fresnel radii
_UNTAPERED = 0.4  # of the aperture
_BLOCK = 96  # stations in one matrix product
_FFT_PADDING = 32  # stations: keeps the obliquity filter from wrapping around
_LEAST_COSINE = 0.35  # bounds the obliquity of grazing waves
_LEAST_GHOST = 0.3  # bounds the division by a ghost's response near its notch
_EVANESCENT_SINES = 1.0, 1.5  # evanescent waves are tapered off over this range
_LEAST_FREQUENCY = 1e-9  # Hz: stands in for zero

# The sea floor.
_FLOOR_STRENGTH = 0.25  # of the strongest event: the first such after the direct wave is the sea floor
_FLOOR_AFTER_DIRECT = 1.5  # periods: the search starts this long after the direct arrival
_FLOOR_PERCENTILE = 10  # of the picks: the shallowest floor, but not a stray pick
_FEWEST_FLOOR_TRACES = 8
_MOST_FLOOR_TRACES = 200


class Predictor:
    """A multiple is a primary from the source to a point x of the surface, followed by any event from x on:

        M(s, r, f) = A(f) Int dx (K P)(s, x, f) D(x, r, f)

    (Verschuur et al., 1992). D is the data, P its primaries, K the obliquity, and A, the inverse of the wavelet, is
    left to the subtraction.

    D and P are put on a grid of stations `step` apart, from the nearest recorded traces. By reciprocity it does not
    matter which station of a trace is the source. So a trace is known by its end, which is the station with the
    greater number, and by its offset in steps.
    """

    def __init__(self, records: Records, keys: Multiples, water_velocity: float, scratch: Scratch) -> None:
        """Lay out the grid, and put the data on it."""
        time = records.time
        self.records = records
        self.water_velocity = water_velocity
        self.scratch = scratch
        self.step = keys.dx or _grid_step(records, water_velocity)
        self.floor_time = _floor_time(records, water_velocity)

        longest_offset = float(records.offsets.max())
        fresnel_radius = water_velocity * math.sqrt(records.period * time.last / 2)
        aperture = keys.aperture or max(_APERTURE * longest_offset, _FRESNEL_ZONES * fresnel_radius)
        self.offset_count = round(longest_offset / self.step) + 1
        self.aperture_steps = min(round(aperture / self.step) + 1, self.offset_count - 1)

        self.trace_offsets = np.round(records.offsets / self.step).astype(int)
        end_positions = records.midpoints[:, 0] + self.trace_offsets * self.step / 2
        self.origin = float(end_positions.min()) - (self.offset_count - 1) * self.step
        self.trace_ends = np.round((end_positions - self.origin) / self.step).astype(int)
        self.station_count = int(self.trace_ends.max()) + self.aperture_steps + 1

        self.fft_size = fast_length(2 * time.n)
        frequencies = np.fft.rfftfreq(self.fft_size, time.d)
        highest = min(_HIGHEST_TOPS * records.band.top, _HIGHEST_PEAKS * records.band.peak)
        self.frequencies = frequencies[frequencies < highest]
        scratch.require(2 * self._working_bytes(), f"a grid of stations dx={self.step:g} apart")

        if keys.dim == 2:
            self.to_line_source = np.ones(time.n, np.float32)
        else:
            # A point source's wave falls off faster than a line source's, by the root of its time.
            self.to_line_source = np.sqrt(np.maximum(time.values, records.period).astype(np.float32))
        source_depth = float(np.median(records.survey.sources[records.rows, 2]))
        receiver_depth = float(np.median(records.survey.receivers[records.rows, 2]))
        self.depths = source_depth, receiver_depth
        self.has_ghosts = min(self.depths) > 0 if keys.ghost is None else keys.ghost
        self.trace_tree = KDTree(np.column_stack([records.midpoints, _OFFSET_COST * records.offsets]))
        self.scale = float(np.abs(records[records.sample(_SCALE_TRACES)]).max())
        self.gridded_data = self._gridded(records)

    def _working_bytes(self) -> int:
        """What one thread holds in the costliest of its tasks."""
        for_gather = 40 * self.offset_count * self.fft_size
        for_frequency = 24 * self.station_count * self.offset_count
        for_product = 60 * (_BLOCK + self.offset_count + 2 * self.aperture_steps) ** 2
        return max(for_gather, for_frequency, for_product)

    def predict(self, primaries: TraceStore | None, out: Array | ScratchRows) -> None:
        """Fill `out` with M / A. Both are (live traces, samples), and without `primaries` the data stand in."""
        gridded_primaries = self.gridded_data if primaries is None else self._gridded(primaries)
        time = self.records.time
        ends = np.unique(self.trace_ends)
        blocks = [ends[rows] for rows in members(ends // _BLOCK - ends[0] // _BLOCK) if len(rows)]
        multiples = self.scratch.cube((len(self.frequencies), len(ends), 2 * self.offset_count))

        def convolve(index: int) -> None:
            primary_slice = _complex_slice(gridded_primaries, index)
            data_slice = _complex_slice(self.gridded_data, index)
            parts = [self._bounce_sum(primary_slice, data_slice, block, self.frequencies[index]) for block in blocks]
            multiples.put(index, np.concatenate(parts).view(np.float32))

        thread_map(convolve, range(len(self.frequencies)))

        # The convolution of two traces starts at twice their first time, so it is shifted back onto their axis.
        shift = np.exp(-2j * np.pi * self.frequencies * time.o)
        response = (low_pass(self.frequencies, self.frequencies[-1] / ROLL_OFF) * shift).astype(np.complex64)
        for end_number, rows in enumerate(members(np.searchsorted(ends, self.trace_ends))):
            grid_offsets = self.trace_offsets[rows]
            spectra = _complex_slice(multiples, end_number)[:, grid_offsets].T
            traces = np.fft.irfft(spectra * response, self.fft_size)[:, : time.n]
            traces = self._moved(traces, grid_offsets * self.step, self.records.offsets[rows])
            out[rows] = traces / self.to_line_source

    def _gridded(self, traces: TraceStore) -> ScratchCube:
        """Spectra (end station, frequency, offset), as if from line sources and without the direct wave."""
        records = self.records
        offsets = self.step * np.arange(self.offset_count)
        mute = self._mute(offsets)
        offset_coordinates = _OFFSET_COST * np.clip(offsets, records.offsets.min(), records.offsets.max())
        cube = self.scratch.cube((self.station_count, len(self.frequencies), 2 * self.offset_count))

        def fill(station: int) -> None:
            """Make each trace that ends at a station from the two nearest recorded ones, weighted by nearness."""
            midpoints = self.origin + station * self.step - offsets / 2
            distances, neighbours = self.trace_tree.query(np.column_stack([midpoints, offset_coordinates]), 2)
            distances += DOUBLE_ROUNDING * self.step
            shares = distances[:, ::-1] / distances.sum(axis=1, keepdims=True)
            gather = np.zeros((self.offset_count, records.time.n), np.float32)
            for share, neighbour in zip(shares.T, neighbours.T, strict=True):
                used = share > _LEAST_SHARE
                rows = neighbour[used]
                borrowed = self._moved(traces[rows] * self.to_line_source, records.offsets[rows], offsets[used])
                gather[used] += share[used, None].astype(np.float32) * borrowed
            spectra = np.fft.rfft(gather * mute, self.fft_size)[:, : len(self.frequencies)]
            cube.put(station, np.ascontiguousarray(spectra.T, np.complex64).view(np.float32))

        thread_map(fill, range(self.station_count))
        return cube

    def _mute(self, offsets: Array) -> Array:
        """Weights (offsets, samples) that mute the direct wave, taper late times and far offsets, and normalise."""
        times = self.records.time.values
        period = self.records.period
        direct_times = offsets[:, None] / self.water_velocity
        floor_times = np.hypot(self.floor_time, direct_times)
        mute_ends = np.minimum(direct_times + _DIRECT_WAVE * period, floor_times - period)
        top_mute = rising(times, mute_ends - period, mute_ends)
        late_taper = rising(times[-1] - times, 0, period)
        far_taper = rising(offsets[-1] + self.step - offsets, 0, _FAR_TAPER * offsets[-1])
        return (top_mute * late_taper / self.scale * far_taper[:, None]).astype(np.float32)

    def _moved(self, traces: Array, old_offsets: Array, new_offsets: Array) -> Array:
        """Move traces to other offsets, in place, with the moveout of water: that of the strongest multiples."""
        moves = np.abs(old_offsets - new_offsets) > _SAME_OFFSET * self.step
        if not moves.any():
            return traces
        time = self.records.time
        new_times = time.values.astype(np.float32)
        squared_moveouts = ((old_offsets**2 - new_offsets**2) / self.water_velocity**2).astype(np.float32)
        old_times = np.sqrt(np.maximum(new_times**2 + squared_moveouts[moves, None], 0))
        gain = np.sqrt(np.clip(old_times / np.maximum(new_times, self.records.period), 0, _GREATEST_GAIN_SQUARED))
        traces[moves] = cubic_shift(traces[moves], (old_times - new_times) / np.float32(time.d)) * gain
        return traces

    def _bounce_sum(self, primaries: Array, data: Array, ends: Array, frequency: float) -> Array:
        """The multiples (ends, offsets) at one frequency, for a block of end stations.

        `primaries` and `data` are (end stations, offsets). The integral over bounce points is a matrix product.
        """
        starts = np.arange(ends[0] - self.offset_count + 1, ends[-1] + 1)
        bounces = np.arange(starts[0] - self.aperture_steps, ends[-1] + self.aperture_steps + 1)
        multiples = self._first_legs(primaries, ends, bounces, frequency) @ self._second_legs(data, bounces, starts)
        start_columns = ends[:, None] - np.arange(self.offset_count) - starts[0]
        return np.take_along_axis(multiples, start_columns, 1).astype(np.complex64)

    def _first_legs(self, primaries: Array, ends: Array, bounces: Array, frequency: float) -> Array:
        """K P (ends, bounces). K filters in wavenumber, so each end's traces are laid out as a split spread."""
        signed_offsets = np.arange(-self.offset_count + 1, self.offset_count)  # from the bounce to the end
        spread_size = len(signed_offsets)
        greater_stations = np.maximum(ends[:, None], ends[:, None] - signed_offsets)
        spreads = primaries[np.clip(greater_stations, 0, self.station_count - 1), np.abs(signed_offsets)]
        fft_size = fast_length(spread_size + _FFT_PADDING)
        spreads = np.fft.ifft(np.fft.fft(spreads, fft_size) * self._obliquity(fft_size, frequency))
        spreads = spreads[:, :spread_size] * self._taper(-signed_offsets)

        leg_offsets = ends[:, None] - bounces
        columns = np.clip(leg_offsets + self.offset_count - 1, 0, spread_size - 1)
        is_recorded = np.abs(leg_offsets) < self.offset_count
        return np.take_along_axis(spreads, columns, 1) * is_recorded

    def _second_legs(self, data: Array, bounces: Array, starts: Array) -> Array:
        """D (bounces, starts)."""
        leg_offsets = np.abs(bounces[:, None] - starts)
        legs = data[np.maximum(bounces[:, None], starts), np.minimum(leg_offsets, self.offset_count - 1)]
        taper_table = self._taper(np.arange(-len(bounces), len(bounces)))
        is_recorded = leg_offsets < self.offset_count
        legs *= taper_table[starts - bounces[:, None] + len(bounces)] * is_recorded
        return legs

    def _taper(self, steps_outside: Array) -> Array:
        """The weights of bounce points so many stations outside the span from source to receiver."""
        return (1 - rising(steps_outside, _UNTAPERED * self.aperture_steps, self.aperture_steps)).astype(np.float32)

    def _obliquity(self, fft_size: int, frequency: float) -> Array:
        """K (wavenumbers,), relative to its value for vertical waves."""
        wavenumber = 2 * np.pi * max(frequency, _LEAST_FREQUENCY) / self.water_velocity
        sine = np.abs(2 * np.pi * np.fft.fftfreq(fft_size, self.step)) / wavenumber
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


def _complex_slice(cube: ScratchCube, index: int) -> Array:
    """cube[:, index], whose last axis holds real and imaginary parts in turn."""
    return cube.columns(slice(index, index + 1))[:, 0].view(np.complex64)


def _grid_step(records: Records, water_velocity: float) -> float:
    """A whole fraction or multiple of the receivers' step: from a quarter to one of the shortest wavelengths."""
    shortest_wavelength = water_velocity / min(records.band.top, _UNALIASED_PEAKS * records.band.peak)
    wavelengths_per_step = records.step / shortest_wavelength
    if wavelengths_per_step > 0.25:
        return records.step / math.ceil(wavelengths_per_step)
    return records.step * math.floor(0.5 / wavelengths_per_step)


def _floor_time(records: Records, water_velocity: float) -> float:
    """The two-way time of the sea floor where it is shallowest, in seconds, from the nearest offsets."""
    shot_count = records.shots.max() + 1
    nearest = np.argsort(records.offsets, kind="stable")[: max(shot_count, _FEWEST_FLOOR_TRACES)]
    nearest = np.sort(nearest[:: 1 + len(nearest) // _MOST_FLOOR_TRACES])
    times = records.time.values
    direct_times = records.offsets[nearest] / water_velocity
    is_searched = times > direct_times[:, None] + _FLOOR_AFTER_DIRECT * records.period
    envelopes = np.abs(analytic(records[nearest])) * np.abs(times) * is_searched
    is_strong = envelopes > _FLOOR_STRENGTH * envelopes.max(axis=1, keepdims=True)
    first_peaks = (is_strong[:, :-1] & (np.diff(envelopes) < 0)).argmax(axis=1)
    vertical_times = np.sqrt(np.maximum(times[first_peaks] ** 2 - direct_times**2, 0))
    floor_time = float(np.percentile(vertical_times, _FLOOR_PERCENTILE))
    require(
        2 * floor_time < records.time.last,
        f"the first multiple would come at {2 * floor_time:.3g} s, after the traces end, so there is none to remove",
    )
    return floor_time
