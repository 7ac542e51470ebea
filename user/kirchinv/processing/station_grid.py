"""A marine line's traces on a regular grid of stations, with all offsets: what predicting multiples needs."""

from __future__ import annotations

import math

import numpy as np
from scipy import fft
from scipy.spatial import KDTree

from kirchinv.compute.threads import spans, thread_map
from kirchinv.core.axes import Array, TraceStore
from kirchinv.core.errors import require
from kirchinv.core.numerics import DOUBLE_ROUNDING, SAMPLES_AT_ONCE
from kirchinv.jobs.scratch import Scratch
from kirchinv.parameters.processing import Multiples
from kirchinv.processing.records import Records
from kirchinv.processing.water_moveout import moved_traces
from kirchinv.signals.spectra import ROLL_OFF, fast_length, low_pass, rising
from kirchinv.signals.windows import analytic

# The grid.
_UNALIASED_PEAKS = 2.6  # peak frequencies: the grid has a station in every wavelength up to this frequency
_HIGHEST_TOPS = 1.2  # frequencies are predicted up to this many times the top of the band,
_HIGHEST_PEAKS = 5  # or up to this many times its peak, if that is less
_OFFSET_COST = 4.0  # a trace borrowed from another offset errs this much more than one from as far along the line
_LEAST_SHARE = 0.01  # a neighbour with less weight in a grid trace is not read
_SAME_OFFSET = 1e-3  # grid steps: a smaller change of offset needs no moveout
_DIRECT_WAVE = 6  # periods that are muted after the direct arrival, unless the sea floor comes sooner
_FAR_TAPER = 0.1  # of the longest offset: the end of the spread would diffract
_SCALE_TRACES = 100  # give the amplitude by which all are divided, so that their products fit in float32
_POINTS_AT_ONCE = 2**14  # of the grid, in one search for the nearest traces
_BYTES_PER_POINT = 16  # two traces' numbers and their shares
_APERTURE = 0.25  # of the longest offset: how far outside source and receiver a bounce may lie,
_FRESNEL_ZONES = 1.5  # but at least this many Fresnel radii

# The shortcut for the convolution, whose tail would need an FFT of twice the traces' length.
_SHORT_FFT = 1.1  # trace lengths
_WRAPPED = 0.03  # what is left of that tail when it wraps around; less would raise the filters' ringing at late times

# The sea floor.
_FLOOR_STRENGTH = 0.25  # of the strongest event: the first such after the direct wave is the sea floor
_FLOOR_AFTER_DIRECT = 1.5  # periods: the search starts this long after the direct arrival
_FLOOR_PERCENTILE = 10  # of the picks: the shallowest floor, but not a stray pick
_FEWEST_FLOOR_TRACES = 8
_MOST_FLOOR_TRACES = 200


class StationGrid:
    """Stations `step` apart, with a trace between any two that are less than `offset_count` steps apart.

    By reciprocity it does not matter which station of a trace is the source. So a grid trace is known by its end, which
    is the station with the greater number, and by its offset in steps.

    Each grid trace is a weighted sum of two donors. A donor is a recorded trace that has been moved to an offset of the
    grid, and its number is trace * offset_count + offset. One donor serves several stations, so only the donors are
    transformed and held, and never the whole grid.
    """

    def __init__(
        self, records: Records, keys: Multiples, water_velocity: float, shortcuts: bool, scratch: Scratch
    ) -> None:
        """Lay out the grid, and find the two recorded traces nearest to each of its traces."""
        time = records.time
        self.records = records
        self.water_velocity = water_velocity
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

        if shortcuts:
            # Both traces are multiplied by exp(-damping t), and so their convolution is too.
            samples_before_shot = max(-time.o / time.d, 0)
            self.fft_size = fast_length(math.ceil(_SHORT_FFT * time.n + samples_before_shot))
            damping = -math.log(_WRAPPED) / (self.fft_size * time.d)
        else:
            self.fft_size = fast_length(2 * time.n)
            damping = 0.0
        frequencies = np.fft.rfftfreq(self.fft_size, time.d)
        highest = min(_HIGHEST_TOPS * records.band.top, _HIGHEST_PEAKS * records.band.peak)
        self.frequencies = frequencies[frequencies < highest]

        if keys.dim == 2:
            self.to_line_source = np.ones(time.n, np.float32)
        else:
            # A point source's wave falls off faster than a line source's, by the root of its time.
            self.to_line_source = np.sqrt(np.maximum(time.values, records.period).astype(np.float32))
        self.scale = float(np.abs(records[records.sample(_SCALE_TRACES)]).max())
        self._undamping = np.exp(damping * (time.values - 2 * time.o)).astype(np.float32)

        self.bytes = self.offset_count * (_BYTES_PER_POINT * self.station_count + 4 * time.n)
        scratch.require(2 * self.bytes, f"a grid of stations dx={self.step:g} apart")
        self._weights = self._mute() * np.exp(-damping * (time.values - time.o)).astype(np.float32)
        self._nearest, self._shares = self._nearest_traces()

    def donors(self, ends: Array, offsets: Array) -> tuple[Array, Array]:
        """The numbers and the shares (..., 2) of the donors of the grid traces with these `ends` and `offsets`."""
        traces = self._nearest[ends, offsets].astype(np.int64)
        return traces * self.offset_count + offsets[..., None], self._shares[ends, offsets]

    def spectra(self, traces: TraceStore, donors: Array, band: slice) -> Array:
        """(frequencies in `band`, donors), as if from line sources and without the direct wave.

        `traces` is (live traces, samples).
        """
        spectra = np.empty((band.stop - band.start, len(donors)), np.complex64)

        def transform(batch: slice) -> None:
            numbers, offsets = np.divmod(donors[batch], self.offset_count)
            read, rows = np.unique(numbers, return_inverse=True)
            recorded = traces[read] * self.to_line_source
            moved = self._moved(recorded, rows, self.records.offsets[numbers], offsets * self.step)
            moved *= self._weights[offsets]
            spectra[:, batch] = fft.rfft(moved, self.fft_size)[:, band].T

        thread_map(transform, spans(len(donors), SAMPLES_AT_ONCE // self.fft_size))
        return spectra

    def as_recorded(self, spectra: Array, numbers: Array) -> Array:
        """The live traces `numbers` (traces, samples), from products (frequencies, traces) of two grid traces."""
        time = self.records.time
        # The convolution of two traces starts at twice their first time, so it is shifted back onto their axis.
        shift = np.exp(-2j * np.pi * self.frequencies * time.o)
        response = (low_pass(self.frequencies, self.frequencies[-1] / ROLL_OFF) * shift).astype(np.complex64)
        traces = np.empty((len(numbers), time.n), np.float32)

        def transform(batch: slice) -> None:
            on_grid = fft.irfft(spectra[:, batch].T * response, self.fft_size)[:, : time.n] * self._undamping
            grid_offsets = self.trace_offsets[numbers[batch]] * self.step
            moved = self._moved(on_grid, np.arange(len(on_grid)), grid_offsets, self.records.offsets[numbers[batch]])
            traces[batch] = moved / self.to_line_source

        thread_map(transform, spans(len(numbers), SAMPLES_AT_ONCE // self.fft_size))
        return traces

    def _nearest_traces(self) -> tuple[Array, Array]:
        """The two live traces nearest to each grid trace, and their shares by nearness: (stations, offsets, 2)."""
        records = self.records
        tree = KDTree(np.column_stack([records.midpoints, _OFFSET_COST * records.offsets]))
        offsets = self.step * np.arange(self.offset_count)
        offset_coordinates = _OFFSET_COST * np.clip(offsets, records.offsets.min(), records.offsets.max())
        nearest = np.empty((self.station_count, self.offset_count, 2), np.int32)
        shares = np.empty(nearest.shape, np.float32)

        def search(stations: slice) -> None:
            midpoints = self.origin + np.arange(stations.start, stations.stop)[:, None] * self.step - offsets / 2
            points = np.stack(np.broadcast_arrays(midpoints, offset_coordinates), axis=-1)
            distances, nearest[stations] = tree.query(points, 2)
            distances += DOUBLE_ROUNDING * self.step
            nearness = distances[..., ::-1] / distances.sum(axis=-1, keepdims=True)
            shares[stations] = np.where(nearness > _LEAST_SHARE, nearness, 0)

        thread_map(search, spans(self.station_count, _POINTS_AT_ONCE // self.offset_count))
        return nearest, shares

    def _mute(self) -> Array:
        """Weights (offsets, samples) that mute the direct wave, taper late times and far offsets, and normalise."""
        offsets = self.step * np.arange(self.offset_count)
        times = self.records.time.values
        period = self.records.period
        direct_times = offsets[:, None] / self.water_velocity
        floor_times = np.hypot(self.floor_time, direct_times)
        mute_ends = np.minimum(direct_times + _DIRECT_WAVE * period, floor_times - period)
        top_mute = rising(times, mute_ends - period, mute_ends)
        late_taper = rising(times[-1] - times, 0, period)
        far_taper = rising(offsets[-1] + self.step - offsets, 0, _FAR_TAPER * offsets[-1])
        return (top_mute * late_taper / self.scale * far_taper[:, None]).astype(np.float32)

    def _moved(self, traces: Array, rows: Array, old_offsets: Array, new_offsets: Array) -> Array:
        """traces[rows] at other offsets, with the moveout of water: that of the strongest multiples."""
        squared_moveouts = (old_offsets**2 - new_offsets**2) / self.water_velocity**2
        squared_moveouts[np.abs(old_offsets - new_offsets) <= _SAME_OFFSET * self.step] = 0
        return moved_traces(traces, rows, squared_moveouts, self.records.time, self.records.period)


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
