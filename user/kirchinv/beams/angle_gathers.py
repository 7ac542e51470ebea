"""Angle gathers of a line from pairs of Gaussian beams."""

from __future__ import annotations

import math
import threading
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from kirchinv.acquisition import quadrature
from kirchinv.acquisition.cells import bin_numbers
from kirchinv.acquisition.quadrature import Quadrature
from kirchinv.acquisition.stations import SURFACE_SLOPE, build_network
from kirchinv.acquisition.survey import BYTES_PER_TRACE
from kirchinv.beams.beam import FAINT, Fan
from kirchinv.beams.beam_bank import kept_frequencies
from kirchinv.beams.fans import WIDEST_TAKEOFF, Fans, surface_under
from kirchinv.beams.pair_arrays import BLOCK_FLOATS, SHOTS_AT_ONCE, Cutoff, Reading, Scratch, Shots
from kirchinv.beams.pair_image import ROW_FIELDS
from kirchinv.beams.pair_kernel import sum_beam_pairs
from kirchinv.beams.pair_losses import LossTables, loss_tables
from kirchinv.beams.pair_spectra import ShortWindows, WholeTraces
from kirchinv.compute.simd import LANES
from kirchinv.compute.threads import aligned_zeros, spans, thread_map
from kirchinv.core.axes import Array, Axis, Blocks, TraceStore, Window
from kirchinv.core.errors import require
from kirchinv.core.machine import thread_count
from kirchinv.core.numerics import NOT_ZERO
from kirchinv.core.shortcuts import name_shortcuts
from kirchinv.jobs.blocks import Advance
from kirchinv.parameters.imaging import Angles
from kirchinv.problem.losses import ghost_depths, losses_of
from kirchinv.problem.preparation import ImagingProblem
from kirchinv.rays.medium import build_medium
from kirchinv.signals.spectra import ROLL_OFF, low_pass
from kirchinv.summation.inversion import ANGLE_TAPER, inversion_integrand, response
from kirchinv.summation.loop.integrand import OPENING, Integrand
from kirchinv.summation.migration import image_pieces
from kirchinv.summation.planning.geometry import LONGER_LEG
from kirchinv.summation.planning.panels import angle_axes, angle_bins
from kirchinv.summation.planning.tiling import Tiling, tile_size

_RATE = 12.0  # least samples in a dominant period
_SPARE_TIME = 0.1  # periods at each end of a pair's trace, beyond the times of the tile's points
_SPARE_ANGLE = 5  # degrees of beams beyond the last bin and its taper
_FILLED_WIDTHS = 2.0  # beam widths of missing offsets that the nearest trace may stand for
_WIDE = Cutoff(FAINT, 2 * FAINT, 0.0)  # beams are whole down to half the dominant frequency
_TRIMMED = Cutoff(4.0, 7.0, 1.0)  # drops under 1 % of a beam, down to half the dominant frequency
_STRIP = 16  # tiles whose fans are shot together
_FIRST_LINKS = 24  # room for each station's links to beams, until the kernel asks for more
_TRACES_AT_ONCE = 256  # that one thread transforms
_SPECTRA_BYTES = 2**28  # of the traces that are summed at once
_SCRATCH_BYTES = 2**25  # for each thread, about


def beam_angle_gathers(problem: ImagingProblem, angles: Angles, widths: tuple[float, float]) -> Blocks:
    """R times the source wavelet as (z, angle, x): sfkiangle's sum, with each Green's function a sum of beams.

        R = 16 pi Int Int dtheta_s dtheta_r delta((theta_r - theta_s) / 2 - theta) Int Int ds dr Bs Br fs fr D2

    B is a beam of fans.py, `widths` bounds its width in wavelengths, and f = cos(b) / v. The inner integral keeps
    only the wave with both beams' slopes, so nothing migrates along the wrong branch.
    """
    frame, acquisition = problem.frame, problem.acquisition
    require(angles.naz == 1, "naz= needs dim=3")
    cells = quadrature.whole_survey(acquisition, problem.taper, angles.oa >= 0)
    widest_angle = min(angles.widest + angles.da + ANGLE_TAPER + _SPARE_ANGLE, 90)
    integrand = _integrand(problem, angles, cells, widest_angle)
    earliest = float(problem.span[:, 0].min()) - 1  # with a period to spare
    latest = float(problem.span[:, 1].max()) + 1
    fans = _fans(problem, latest, widest_angle, widths)
    tiling = Tiling.cheapest(frame.grid(problem.grid), tile_size(fans.medium, problem.options.tile))

    time = frame.times(problem.survey.time)
    top = problem.band.top * frame.time
    fft_size, frequencies = kept_frequencies(time, top)
    gain = _gain(problem, frequencies) * np.exp(-2j * np.pi * frequencies * time.o) * 2 / integrand.bins.step
    losses = loss_tables(losses_of(problem, undo=True), frequencies)
    whole_reading = _reading(frequencies, gain, top, tiling, fans.medium.slowest, losses)

    plan = _Plan(WholeTraces(time, fft_size), whole_reading, _WIDE)
    if problem.options.shortcuts:
        plan = replace(plan, cutoff=_TRIMMED, shortcuts=("beams without their faint tails",))
        # The filters that undo attenuation and ghosts ring for longer than a window.
        has_long_filters = len(losses.loss) or len(losses.ghosts)
        windows = ShortWindows.plan(time, ROLL_OFF * top, _half_read(tiling, fans.medium.slowest))
        if windows and not has_long_filters:
            gain = _gain(problem, windows.frequencies) * 2 / integrand.bins.step
            reading = _reading(windows.frequencies, gain, top, tiling, fans.medium.slowest, losses)
            plan = replace(plan, windows=windows, reading=reading, shortcuts=(*plan.shortcuts, "short windows of time"))
        name_shortcuts(*plan.shortcuts)

    network = build_network(problem.sources, problem.receivers, 1.0, False, True)
    order = np.lexsort((network.ends[:, 1], network.ends[:, 0], bin_numbers(problem.sources[:, 0])))
    filled_width = widths[1] if angles.fill else 0.0
    job = _PairSum(
        data=problem.survey.traces,
        time=time,
        fft_size=fft_size,
        rows=problem.rows[order],
        weights=(acquisition.gathers.area * cells.taper)[order],
        ends=network.ends[order],
        stations=np.column_stack([network.positions[:, [0, 2]], network.places[:, SURFACE_SLOPE]]),
        span=(earliest, latest),
        integrand=integrand,
        fans=fans,
        tiling=tiling,
        reading=whole_reading,
        ghost_depths=ghost_depths(problem, network),
        filling=_filling(problem, cells, filled_width)[order],
        plan=plan,
    )
    return Blocks(problem.image_axes(*angle_axes(angles)), job.pieces(problem), keys=problem.keys)


def _integrand(problem: ImagingProblem, angles: Angles, cells: Quadrature, widest_angle: float) -> Integrand:
    """That of sfkiangle, with the trace spacing along both its paths scaled by antialias=."""
    integrand = inversion_integrand(problem, OPENING, cells, "r", widest_angle)
    antialias = problem.options.antialias
    path = integrand.path
    other_path = integrand.other_path if np.any(cells.other_spacing) else path
    return integrand._replace(
        bins=angle_bins(angles),
        path=path._replace(first=(path.first[0] * antialias, 0.0)),
        other_path=other_path._replace(first=(other_path.first[0] * antialias, 0.0)),
    )


def _fans(problem: ImagingProblem, latest: float, widest_angle: float, widths: tuple[float, float]) -> Fans:
    """For two-way times up to `latest`, and half opening angles up to `widest_angle` degrees."""
    options = problem.options
    medium = build_medium(problem.velocity, problem.frame)
    offset_time = np.abs(problem.acquisition.offsets).max() / medium.slowest
    one_way = min(latest, LONGER_LEG * (latest + offset_time) + 2 * widths[1])
    return Fans(
        medium=medium,
        surface=surface_under(np.concatenate([problem.sources, problem.receivers]), widths[0]),
        latest=one_way,
        widest_takeoff=math.radians(min(options.dipmax + widest_angle, WIDEST_TAKEOFF)),
        aperture=np.inf if options.aperture is None else options.aperture / problem.frame.length,
        widths=widths,
        use_kmah=options.kmah,
    )


def _filling(problem: ImagingProblem, cells: Quadrature, width: float) -> Array:
    """A factor on each weight: the nearest trace stands for the missing offsets, as far as its beam covers them."""
    gathers = problem.acquisition.gathers
    most = 1 + _FILLED_WIDTHS * width / (gathers.offset_steps[0] or 1.0)
    return np.minimum(cells.area / np.maximum(gathers.area, NOT_ZERO), most)


def _gain(problem: ImagingProblem, frequencies: Array) -> Array:
    """The inversion's filter within the band, times the square root of frequency for each of the two beams."""
    top = problem.band.top * problem.frame.time
    return response(problem, "r", frequencies) * low_pass(frequencies, top) * frequencies


def _half_read(tiling: Tiling, slowest: float) -> float:
    """The most that a two-way time in a tile differs from that at its centre."""
    return 2 * tiling.radius / slowest


def _reading(
    frequencies: Array, gain: Array, top: float, tiling: Tiling, slowest: float, losses: LossTables
) -> Reading:
    """The inverse Fourier transform, with the filter `gain`, to the few samples that a tile reads."""
    half_length = _half_read(tiling, slowest) + _SPARE_TIME
    least_rate = max(_RATE, 4 * top)
    sample_count = LANES * math.ceil((2 * half_length * least_rate + 1) / LANES)
    rate = (sample_count - 1) / (2 * half_length)
    times = np.linspace(-half_length, half_length, sample_count)
    gain = gain / np.sinc(frequencies / rate) ** 2  # undoes the smoothing by linear interpolation
    waves = gain[:, None] * np.exp(2j * np.pi * np.outer(frequencies, times))
    table = aligned_zeros(LANES * math.ceil(len(frequencies) / LANES), 2, sample_count)
    table[: len(waves), 0] = waves.real
    table[: len(waves), 1] = -waves.imag
    return Reading(table, rate, tiling.offsets(), losses)


@dataclass(frozen=True)
class _Plan:
    """What the shortcuts change in the sum."""

    windows: WholeTraces | ShortWindows
    reading: Reading  # for the frequencies of those windows
    cutoff: Cutoff
    shortcuts: tuple[str, ...] = ()  # the names of those that are taken

    @property
    def blocks(self) -> int:
        """Of frequencies."""
        return len(self.reading.table) // LANES


@dataclass(frozen=True)
class _PairSum:
    """The job that computes windows of the gathers. Its traces are in order of source, and its units a Frame's."""

    data: TraceStore
    time: Axis
    fft_size: int
    rows: Array  # (traces,): in `data`
    weights: Array  # (traces,)
    ends: Array  # (traces, 2): the source's and the receiver's row of `stations`
    stations: Array  # (stations, 3): x, z, and dz/dx of their surface
    span: tuple[float, float]  # of two-way times
    integrand: Integrand
    fans: Fans
    tiling: Tiling
    reading: Reading  # for whole traces, whatever the plan: a checkpoint of format 1 knows the job by it
    ghost_depths: Array  # (stations,)
    filling: Array  # (traces,): a factor on the weights
    plan: _Plan
    spectra_bytes: int = _SPECTRA_BYTES

    def pieces(self, problem: ImagingProblem) -> Iterator[tuple[Window, Array]]:
        """The image, in windows of whole columns of tiles that fit in memory."""
        problem = replace(problem, options=replace(problem.options, thread_bytes=_SCRATCH_BYTES))
        room = problem.options.room(2 * self.fans.medium.nodes.nbytes + BYTES_PER_TRACE * len(self.rows))
        column_bytes = 12 * self.integrand.bins.count * self.tiling.points * self.tiling.counts[2]
        # A window about as wide as the aperture has few traces to look through.
        column_width = abs(self.tiling.grid.x.d * self.tiling.shape[1])
        aperture_columns = self.fans.latest * self.fans.medium.fastest / column_width
        columns = min(room / 2 / column_bytes, aperture_columns, self.tiling.counts[1] // problem.options.least_blocks)
        job = replace(self, spectra_bytes=min(_SPECTRA_BYTES, room // 4))
        yield from image_pieces(job, self.tiling.windows(max(1, int(columns))), problem, "migrating beams")

    def compute(self, part: Window, advance: Advance) -> Array:
        """One window of the image. The traces are taken in chunks, and the tiles in strips, a strip to a thread."""
        centres = self.tiling.centres(part)[:, [0, 2]]
        traces = self._traces_near(centres)
        image = aligned_zeros(len(centres), self.integrand.bins.count, self.tiling.points)
        trace_bytes = 4 * BLOCK_FLOATS * self.plan.blocks * self.plan.windows.count
        chunks = spans(len(traces), self.spectra_bytes // trace_bytes)
        strip_tiles = min(_STRIP, math.ceil(len(centres) / thread_count()))
        extent = self.stations[:, 0].min(), self.stations[:, 0].max()
        thread_local = threading.local()
        for chunk in chunks:
            shots = self._shots(traces[chunk])

            def add_strip(strip: slice, shots: Shots = shots) -> None:
                for fan, tile in zip(self.fans.shoot(centres[strip], extent), image[strip], strict=True):
                    self._add_to_tile(fan, shots, tile, thread_local)
                advance((strip.stop - strip.start) / (len(centres) * len(chunks)))

            thread_map(add_strip, spans(len(centres), strip_tiles))
            del shots, add_strip  # so that two chunks are never held at once
        return self.tiling.untiled(image, part)

    def _traces_near(self, centres: Array) -> Array:
        """The traces whose source and receiver the beams from these centres may both reach."""
        reach = min(self.fans.latest * self.fans.medium.fastest, self.fans.aperture + 4 * self.fans.widths[1])
        station_x = self.stations[:, 0]
        is_near = (station_x > centres[:, 0].min() - reach) & (station_x < centres[:, 0].max() + reach)
        return np.flatnonzero(is_near[self.ends].all(axis=1))

    def _add_to_tile(self, fan: Fan, shots: Shots, tile: Array, thread_local: threading.local) -> None:
        if not len(fan.rays):
            return
        links_needed = _FIRST_LINKS * len(shots.stations)
        while links_needed:
            work = self._scratch(thread_local, fan, shots, links_needed)
            links_needed = sum_beam_pairs(self.integrand, fan, shots, self.plan.reading, work, tile)

    def _shots(self, traces: Array) -> Shots:
        """These traces' weighted spectra, with only the stations that they use."""
        used, ends = np.unique(self.ends[traces], return_inverse=True)
        along_line = np.argsort(self.stations[used, 0], kind="stable")
        used = used[along_line]
        sources, receivers = np.argsort(along_line)[ends].reshape(-1, 2).T
        order = np.lexsort((receivers, sources))
        traces = traces[order]
        sources = sources[order]
        shot_starts = np.flatnonzero(np.diff(sources, prepend=-1))
        depths = self.stations[used, 1]
        return Shots(
            spectra=self._spectra(traces),
            starts=np.append(shot_starts, len(traces)),
            sources=sources[shot_starts],
            receivers=receivers[order],
            stations=np.column_stack([self.stations[used], self.ghost_depths[used]]),
            depths=(float(depths.min()), float(depths.max())),
            d_frequency=self.plan.windows.d_frequency,
            earliest=self.span[0],
            latest=self.span[1],
            windows=self.plan.windows.for_kernel,
            cutoff=self.plan.cutoff,
        )

    def _spectra(self, traces: Array) -> Array:
        """Shots.spectra."""
        windows = self.plan.windows
        spectra = aligned_zeros(self.plan.blocks, windows.count, len(traces), BLOCK_FLOATS, cleared=False)
        weights = self.weights[traces] * self.filling[traces]

        def transform(batch: slice) -> None:
            windows.transform(self.data[self.rows[traces[batch]]], weights[batch], spectra[:, :, batch])

        thread_map(transform, spans(len(traces), _TRACES_AT_ONCE))
        return spectra

    def _scratch(self, thread_local: threading.local, fan: Fan, shots: Shots, links: int) -> Scratch:
        """The thread's work arrays. When they are too small, new ones are made with a quarter to spare."""
        needed = np.array([len(fan.rays), links, len(shots.stations), len(shots.starts)])
        held = getattr(thread_local, "sizes", 0)
        if (needed > held).any():
            thread_local.sizes = np.maximum(needed * 5 // 4, held)
            thread_local.work = self._new_scratch(*thread_local.sizes.tolist())
        return thread_local.work

    def _new_scratch(self, beams: int, links: int, stations: int, shots: int) -> Scratch:
        """Work arrays with room for so many of each."""
        ghost_links = links if len(self.reading.losses.ghosts) else 0
        return Scratch(
            reach=np.empty((beams, 2), np.int64),
            link_origin=np.empty(beams, np.int64),
            factors=aligned_zeros(links, BLOCK_FLOATS),
            advance=aligned_zeros(links, 2),
            end_frequency=aligned_zeros(links),
            delay=aligned_zeros(links),
            ticks=np.empty(links, np.int32),
            strength=aligned_zeros(links),
            ghost=np.empty(ghost_links, np.int64),
            deghosted=aligned_zeros(2, ghost_links, BLOCK_FLOATS),
            first_bundle=np.empty(shots + 1, np.int64),
            bundles=np.empty((links, 2), np.int64),
            members=np.empty(links, np.int64),
            bundle_ticks=np.empty(links, np.int64),
            first_trace=np.empty((SHOTS_AT_ONCE, stations + 1), np.int64),
            pair_number=np.empty(beams**2, np.int32),
            pair_beams=np.empty((beams**2, 2), np.int64),
            pair_sums=aligned_zeros(beams**2, BLOCK_FLOATS),
            pair_traces=aligned_zeros(beams**2, self.reading.table.shape[2]),
            turning=aligned_zeros(beams),
            expansions=aligned_zeros(beams, self.tiling.points // LANES, ROW_FIELDS * LANES),
            positions=aligned_zeros(1, self.tiling.points),
            values=aligned_zeros(self.tiling.points),
        )
