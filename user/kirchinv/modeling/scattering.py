"""Kirchhoff and Born modeling with ray-theoretic Green's functions, and the exact adjoint.

docs/kernel.md explains the pieces of the work: tiles, strips, blocks, chunks and the bank.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from kirchinv.acquisition.quadrature import Quadrature
from kirchinv.acquisition.survey import Survey
from kirchinv.compute.threads import aligned_zeros, spans, thread_map
from kirchinv.core.axes import Array, Axis, Blocks, Grid, TraceStore, Window, shape_of
from kirchinv.core.errors import require
from kirchinv.core.machine import require_memory, thread_count
from kirchinv.core.numerics import ABSURD_COUNT
from kirchinv.core.placement import Placement
from kirchinv.core.velocity import Velocity
from kirchinv.jobs.blocks import Advance, run_blocks
from kirchinv.problem.losses import losses_of
from kirchinv.problem.options import Options
from kirchinv.problem.preparation import ImagingProblem, prepare
from kirchinv.signals.antialias_bank import AntialiasBank
from kirchinv.signals.spectra import inversion_filter
from kirchinv.signals.wavelet import Wavelet
from kirchinv.summation.banks.lossy_lookup import LossyBank, model_lossy
from kirchinv.summation.banks.pair_filters import Filters, ray_rules
from kirchinv.summation.banks.trace_bank import FilteredTraces, bank_in, batches, filters_for, with_filters
from kirchinv.summation.loop.integrand import ANGLE, BORN, KIRCHHOFF, SIGNED_ANGLE, Bins, Integrand
from kirchinv.summation.loop.kernel import MOST_TRACES, model_tiles
from kirchinv.summation.loop.workspace import workspace
from kirchinv.summation.migration import Migration
from kirchinv.summation.planning.geometry import Geometry
from kirchinv.summation.planning.strips import Block

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator

_WEAKEST_PAIR = 0.05  # of the strongest pair of arrivals: weaker pairs are skipped. Migration skips more
_BANK_BYTES = 2**25  # for each thread
_MOST_TABLE_BYTES = 2**30  # of ray tables held at once, however much memory there is
_SAMPLE_BYTES = 4  # float32
_OUTPUT_SHARE = 12  # a block of traces takes at most one part in so many of the free memory
_COPIES_OF_MODEL = 3  # as given, in float32, and cut into tiles
_COPIES_OF_CHUNK = 3  # of its traces: in batches, joined, and as they are added to the block
_FILTER_BYTES = 160  # for each sample of one trace: the spectra from which its filters are made
_LEAST_STEP = 1e-9  # wavelengths: stands in for a step of zero, which antialias=0 gives


def modeling_problem(survey: Survey, velocity: Velocity, wavelet: Wavelet, options: Options) -> ImagingProblem:
    """A problem for traces that are yet to be made. The survey's samples are not looked at."""
    wavelet.require_sampled(survey.time.d)
    return prepare(survey, velocity, options, wavelet.band())


def on_grid(options: Options, grid: Grid, placement: Placement | None = None) -> Options:
    """The options with the image grid fixed to a model's."""
    z, x, y = grid
    if placement:
        options = replace(options, bearing=placement.bearing, east=placement.x, north=placement.y)
    return replace(options, nz=z.n, oz=z.o, dz=z.d, nx=x.n, ox=x.o, dx=x.d, ny=y.n, oy=y.o, dy=y.d)


class Scattering:
    """The linear map from a model (z, [angle,] x, [y]) on the problem's grid to its traces (traces, time).

        Kirchhoff:  u = -i omega F Int beta(x, theta) |grad tau| Gs Gr dV
        Born:       u = omega^2 F Int alpha / v^2 Gs Gr dV

    The Kirchhoff model is beta dz: a flat reflector is R in one sample, and a dipping one R / cos(dip) in each column.
    The Born model is alpha, with 1 / v_true^2 = (1 + alpha) / v^2. F is the wavelet, and G sums all arrivals.
    theta is the angle of incidence, and tau the two-way time.
    References: Bleistein and Gray, equation 6; Khaniani, Margrave and Bancroft, equation 41.
    """

    def __init__(
        self, problem: ImagingProblem, wavelet: Wavelet, born: bool = False, angles: Axis | None = None
    ) -> None:
        """`angles` is the angle axis, in degrees, of a Kirchhoff model that has one."""
        require(not (born and angles), "a Born model has no angle axis")
        require(not angles or angles.d > 0, "the model's angles must increase")
        frame = problem.frame
        losses = losses_of(problem, undo=False)
        # In dominant periods: an arrival this long before or after a trace still reaches it, by its wavelet or ghost.
        margin = 2 + wavelet.duration / frame.time
        if losses:
            margin += sum(losses.delays)

        time = problem.survey.time
        padded_samples = time.n + 2 * margin * frame.time / time.d
        require(
            padded_samples < 2 * ABSURD_COUNT,
            f"a wavelet of {wavelet.duration:.3g} s takes far too many samples of dt={time.d:g}; check those and freq=",
        )
        require_memory(
            _FILTER_BYTES * padded_samples, f"a trace of nt={time.n} samples at dt={time.d:g}, with its wavelet,"
        )

        self.problem = problem
        self.angle_axes = (angles,) if angles else ()
        self.geometry = _modeling_geometry(problem, margin)
        step_x, step_y = _antialias_steps(problem)
        self.integrand = Integrand(
            weight=BORN if born else KIRCHHOFF,
            three_d=problem.dim == 3,
            out_of_plane=-1 if problem.dim == 2.5 else 0,  # divide by the spreading across the line
            bins=_angle_bins(angles, problem.dim),
            grid_steps=(float(step_x), float(step_y)),
            use_kmah=bool(problem.options.kmah),
            weakest_pair=0.0 if problem.options.arrivals else _WEAKEST_PAIR,  # arrivals= overrides the threshold
            anisotropic=bool(problem.velocity.anisotropy),
            lossy=ray_rules(losses),
        )
        # Two-way time changes by at most 2 step / v between grid points, which aliases above v / (4 step).
        lowest_cutoff = 0.25 * self.geometry.medium.slowest / max(step_x, step_y, _LEAST_STEP)
        self.antialias = AntialiasBank.plan(
            frame.times(problem.survey.time),
            problem.band.top * frame.time,
            lowest_cutoff,
            functools.partial(_adjoint_filter, problem, wavelet, born),
            margin,
        )
        self.filters = filters_for(self.antialias, losses)
        self._tables: Block | None = None

    @property
    def model_axes(self) -> tuple[Axis, ...]:
        return self.problem.image_axes(*self.angle_axes)

    def forward_blocks(self, model: Array, axes: tuple[Axis, ...]) -> Blocks:
        """The traces, computed block by block as they are read. `axes` are the output's axes after time.

        A block is whole slices of the last axis, such as shots, or else a part of one that is too large. A checkpoint
        counts slices whatever the memory, so with one a whole slice must fit.
        """
        survey = self.problem.survey
        options = self.problem.options
        held_bytes = self.geometry.size + _COPIES_OF_MODEL * model.nbytes
        free_bytes = options.room(held_bytes)
        slice_count = axes[-1].n
        slice_bytes = _SAMPLE_BYTES * survey.time.n * len(survey) // slice_count
        by_trace = _OUTPUT_SHARE * slice_bytes > free_bytes and not options.checkpoint
        if by_trace:
            slice_count = len(survey)
        elif _OUTPUT_SHARE * slice_bytes > free_bytes:
            free_bytes = options.room(held_bytes + slice_bytes)
        return Blocks((survey.time, *axes), self._trace_blocks(model, slice_count, free_bytes), by_trace=by_trace)

    def _trace_blocks(self, model: Array, slice_count: int, free_bytes: int) -> Iterator[tuple[Window, Array]]:
        """Ranges of so many equal slices of the survey, each with its traces (traces, time)."""
        survey = self.problem.survey
        options = self.problem.options
        traces_per_slice = len(survey) // slice_count
        # Half of the free memory goes to the ray tables, and a quarter to the threads' trace banks.
        bank_bytes = min(_BANK_BYTES, free_bytes // (4 * options.threads))
        tiles_at_once = int(min(free_bytes / 2, _MOST_TABLE_BYTES) / self.geometry.table_bytes())
        windows = self.geometry.tiling.windows(max(1, tiles_at_once))
        slices_that_fit = free_bytes // (_OUTPUT_SHARE * _SAMPLE_BYTES * survey.time.n * traces_per_slice)
        slices_per_block = min(slices_that_fit, slice_count // options.least_blocks)
        parts = [(cut,) for cut in spans(slice_count, slices_per_block)]

        job = self._job(model, windows, bank_bytes, traces_per_slice)
        is_blank = True
        for part, traces in run_blocks(job, parts, options, "modeling"):
            is_blank = is_blank and not traces.any()
            yield part, traces
        require(
            not (is_blank and model.any()),
            "the traces are blank: the model scatters nothing within their times; check nt=, dt= and the positions",
        )

    def adjoint_blocks(self, traces: TraceStore) -> Blocks:
        """The adjoint of `forward_blocks`: a model, computed block by block as it is read."""
        migration = replace(self._migration(traces), may_be_blank=True)
        return migration.blocks(self.problem, self.angle_axes, "adjoint modeling")

    def forward(self, model: Array) -> Array:
        """The traces (traces, time), in memory. The ray tables are kept for the next call."""
        job = self._job(model, [self.geometry.tiling.whole], _BANK_BYTES, 1)
        return job.compute((slice(0, len(self.problem.survey)),), tables=self._kept_tables())

    def adjoint(self, traces: Array) -> Array:
        """The adjoint of `forward`: a model on `model_axes`."""
        image = self._migration(traces).compute(self.geometry.tiling.whole, block=self._kept_tables())
        return image.reshape(shape_of(self.model_axes))

    def linear_operator(self) -> LinearOperator:
        """On flattened models and traces."""
        from scipy.sparse.linalg import LinearOperator

        data_shape = self.problem.survey.traces.shape
        return LinearOperator(
            (math.prod(data_shape), math.prod(shape_of(self.model_axes))),
            matvec=lambda model: self.forward(model).ravel(),
            rmatvec=lambda traces: self.adjoint(traces.reshape(data_shape)).ravel(),
            dtype=np.float32,
        )

    def _job(self, model: Array, windows: list[Window], bank_bytes: int, per_slice: int) -> _Forward:
        return _Forward(
            geometry=self.geometry,
            integrand=self.integrand,
            antialias=self.antialias,
            filters=self.filters,
            rows=self.problem.rows,
            model=self._shaped(model),
            windows=windows,
            bank_bytes=bank_bytes,
            per_slice=per_slice,
        )

    def _kept_tables(self) -> Block:
        self._tables = self._tables or self.geometry.block(self.geometry.tiling.whole)
        return self._tables

    def _shaped(self, model: Array) -> Array:
        ny, nx, nz = self.problem.grid.shape
        return np.asarray(model, np.float32).reshape(ny, nx, self.integrand.bins.count, nz)

    def _migration(self, traces: TraceStore) -> Migration:
        no_taper = np.ones(1, np.float32)
        no_scaling = np.ones(1)
        source = FilteredTraces(traces, self.problem.rows[self.geometry.order], self.antialias, no_taper)
        return Migration(self.geometry, self.integrand, with_filters(source, self.filters), no_scaling)


def _modeling_geometry(problem: ImagingProblem, margin: float) -> Geometry:
    """Every trace has unit weight, and takes arrivals from up to `margin` - 1 periods beyond its ends."""
    time = problem.survey.time
    earliest = time.o / problem.frame.time - margin + 1
    latest = time.last / problem.frame.time + margin - 1
    span = np.tile([earliest, latest], (len(problem.rows), 1))
    ones = np.ones(len(problem.rows))
    return Geometry.of(problem, problem.sources, problem.receivers, span, Quadrature(ones, ones, ones), inverting=False)


def _angle_bins(angles: Axis | None, dim: float) -> Bins:
    """On a line, a model with negative angles tells the two directions of incidence apart."""
    if not angles:
        return Bins()
    kind = SIGNED_ANGLE if angles.o < 0 and dim != 3 else ANGLE
    return Bins(kind, math.radians(angles.o), math.radians(angles.d), int(angles.n), clamped=True)


def _antialias_steps(problem: ImagingProblem) -> tuple[float, float]:
    """The model's steps along x and y in the Frame, scaled by antialias=. A line has none along y."""
    grid = problem.frame.grid(problem.grid)
    step_x = abs(grid.x.d) * problem.options.antialias
    step_y = abs(grid.y.d) * problem.options.antialias if problem.dim == 3 else 0.0
    return step_x, step_y


def _adjoint_filter(problem: ImagingProblem, wavelet: Wavelet, born: bool, frequencies: Array) -> Array:
    """The conjugate of the factors that all rays share, at `frequencies` in the Frame.

    These are the wavelet, the power of omega and the size of a cell. The Kirchhoff model already includes dz.
    """
    frame = problem.frame
    grid = frame.grid(problem.grid)
    cell_size = grid.x.d
    if born:
        cell_size *= grid.z.d
    if problem.dim == 3:
        cell_size *= grid.y.d
    response: Array = wavelet.spectrum(frequencies / frame.time).conj() / problem.survey.time.d
    # In 2-D the two Green's functions cancel -i omega. Elsewhere they leave the power that the inversion also has.
    if problem.dim != 2:
        response = response * (inversion_filter(frequencies, problem.dim) / frame.length)
    response = response * abs(cell_size)
    if born:
        response = response * (2j * np.pi * frequencies)
    return response


@dataclass(frozen=True)
class _Forward:
    """The job of forward modeling. A part is a range of slices, each of `per_slice` traces of the survey."""

    geometry: Geometry
    integrand: Integrand
    antialias: AntialiasBank
    filters: Filters
    rows: Array
    model: Array
    windows: list[Window]
    bank_bytes: int
    per_slice: int

    def compute(self, part: Window, advance: Advance = lambda _: None, tables: Block | None = None) -> Array:
        """The part's traces (traces, time), summed over the windows of the model. `tables` saves tracing the rays."""
        first = part[0].start * self.per_slice
        count = part[0].stop * self.per_slice - first
        output_rows = self.rows[self.geometry.order] - first  # for each trace, in the geometry's order
        in_part = np.flatnonzero((output_rows >= 0) & (output_rows < count))
        traces = np.zeros((count, self.antialias.time.n), np.float32)

        def add_chunk(block: Block, model: Array, share_of_work: float, chunk: Array) -> None:
            traces[output_rows[chunk]] += self._scatter(block, chunk, model)
            advance(share_of_work)

        for window in self.windows:
            model = self.geometry.tiling.tiled(self.model[window])[:, None]
            tile_scatters = np.asarray(model.any(axis=(1, 2, 3)))
            block = tables or self.geometry.block(window, in_part, tile_scatters)
            chunks = self._chunks(block)
            if chunks:
                share_of_work = 1 / (len(chunks) * len(self.windows))
                thread_map(functools.partial(add_chunk, block, model, share_of_work), chunks)
        return traces

    def _chunks(self, block: Block) -> list[Array]:
        """The block's traces, in chunks that fit in a thread's bank and that keep every thread busy."""
        samples_per_trace = max(block.phases * self.antialias.length, _COPIES_OF_CHUNK * self.antialias.time.n)
        fit_in_bank = self.bank_bytes // (_SAMPLE_BYTES * samples_per_trace)
        per_thread = math.ceil(len(block.traces) / thread_count())
        size = min(fit_in_bank, per_thread, MOST_TRACES)
        return [block.traces[cut] for cut in spans(len(block.traces), size)]

    def _scatter(self, block: Block, chunk: Array, model: Array) -> Array:
        """The chunk's traces (traces, time): spray the tiled model into a bank, then filter and sum its copies."""
        stations, traces = self.geometry.kernel_inputs(block, chunk)
        phases = block.phases if self.integrand.use_kmah else 1
        storage = aligned_zeros(len(chunk) * phases * self.antialias.length)
        bank = bank_in(storage, self.antialias, len(chunk), phases)
        work = None
        for strip in block.strips:
            terms = strip.terms(self.integrand, stations, traces)
            work = work or workspace(terms)
            if self.integrand.lossy:
                model_lossy(terms, LossyBank(bank, self.filters), work, model[strip.part])
            else:
                model_tiles(terms, bank, work, model[strip.part])
        # The anti-aliasing filters are defined for migration, so modeling applies their adjoint.
        return np.concatenate(
            [self.antialias.adjoint(bank.samples[rows]) for rows in batches(len(chunk), self.antialias)]
        )
