"""Zero-offset migration and Born inversion as two cascaded 2-D stacks."""

from __future__ import annotations

import contextlib
import functools
import math
import tempfile
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from kirchinv.acquisition.consistency import require_consistent
from kirchinv.acquisition.section import Section
from kirchinv.acquisition.sorting import TAPER_SHARE, ramp, window
from kirchinv.compute.threads import Progress, aligned_zeros, spans, thread_map
from kirchinv.core.axes import Array, Axis, Blocks, Window, window_of
from kirchinv.core.errors import log, require
from kirchinv.core.machine import size_text
from kirchinv.core.numerics import NOT_ZERO
from kirchinv.core.velocity import Velocity
from kirchinv.jobs.blocks import Resources
from kirchinv.jobs.scratch import ScratchCube
from kirchinv.parameters.imaging import TwoPassOptions
from kirchinv.signals.antialias_bank import AntialiasBank
from kirchinv.signals.band import inspect, measure_band
from kirchinv.signals.resampling import sample_at
from kirchinv.signals.spectra import end_taper
from kirchinv.time_migration import curve_stack
from kirchinv.time_migration.curve_stack import Curves

_SLAB = 2**24  # bytes of output that are worth computing at once
_CURVE_BYTES = 100  # for each time and distance, while the hyperbolas are worked out
_RINGING = 8.0  # periods after the record in which its filtered copies may hold something
_FINER = 1.5  # than the usual sampling of the copies: a pass sums few traces, so it averages less error away
_EDGE_TAPER = 2  # wavelengths: the default for Kirchhoff's operator
_LEAST_MOVEOUT = 1e-9  # periods per trace: stands in for zero, when nothing can be aliased
_OUTSIDE = 1e30  # seconds: a time that lies beyond any record

Pieces = Iterator[tuple[Window, Array]]  # parts of the image, each with its place


class TwoPass:
    """An image (t or z, x, [y]) of zero-offset data u (t, x, [y]). With a = 2/v,

        I(x0, y0, t0) = Int dy (t0/t1) Int dx (t1/t) g(x, y, t),    t1^2 = t0^2 + a^2 dy^2,    t^2 = t1^2 + a^2 dx^2

        kirchhoff: g = -a^2/(2 pi) d/dt (u/t)     grt: g = 16 a u     born: g = 16 a (u + t^-2 Int t u dt)

    For a section, which does not vary with y, the integral over y becomes a filter on each trace. Kirchhoff takes
    exploding-reflector data to R times the wavelet; the others take the field of an impulsive point source to alpha.
    Reference: Jakubowicz and Miller (1989), equations 5-15.

    Inside this class, times count dominant periods.
    """

    def __init__(
        self, section: Section, velocity: Velocity, options: TwoPassOptions, scratch: str | None = None
    ) -> None:
        """Check the input, measure its band, and choose the image's vertical axis."""
        section = section.in_unit(velocity.unit)
        self.section = section
        self.options = options
        self.scratch = scratch
        require(
            (velocity.values == velocity.values[:1, :1]).all(),
            "vel varies laterally, but this method needs a number or v(t); use sfkimig",
        )
        require(section.y.n > 1 or options.passes == "two", f"passes={options.passes} needs 3-D data")
        inspection = inspect(section.traces)
        inspection.require_usable()
        band = measure_band(section.traces, inspection.live, section.time)
        self.period = 1 / band.peak  # seconds
        self.top = band.top / band.peak
        self.time = Axis(section.time.n, section.time.o / self.period, section.time.d / self.period)

        last_time = max(section.time.last, section.time.d)
        self.profile_times, self.profile_depths, profile_rms = velocity.vertical_profile(0.0, last_time)
        rms = np.interp(section.time.values, self.profile_times, profile_rms)
        self.slowness = 2 / (rms * self.period)  # a (samples,), in periods per length
        self.wavelength = float(2 / self.slowness.mean())
        self._require_consistent(velocity)

        if options.domain == "depth":
            self.vertical = self._depth_axis(velocity)
        else:
            self.vertical = replace(section.time, label=section.time.label or "Time")
        if section.y.n > 1 and options.passes == "two" and not velocity.is_constant:
            log.warning(
                f"with v(t) the cascade is approximate: a plane that dips 30 degrees, obliquely, is up to "
                f"{self.cascade_error():.2g} s off the one-pass time (the dominant period is {self.period:.2g} s)"
            )

    def _require_consistent(self, velocity: Velocity) -> None:
        """Check that the traces' spacing, their times and the velocity suit each other."""
        x = self.section.x
        stations = np.column_stack([x.values, np.zeros((x.n, 2))])
        column = replace(velocity, values=velocity.values[:1, :1], grid=velocity.grid._replace(x=Axis(1), y=Axis(1)))
        require_consistent(stations, stations, column, self.section.time, self.wavelength)

    def _depth_axis(self, velocity: Velocity) -> Axis:
        """By default, all depths that the traces reach, sampled as finely as the slowest rock needs."""
        time = self.section.time
        options = self.options
        top, bottom = np.interp([time.o, time.last], self.profile_times, self.profile_depths)
        step = float(f"{velocity.values.min() * time.d / 2:.2g}")
        default = Axis(int((bottom - top) / step) + 1, math.floor(top / step) * step, step)
        depth = window_of(
            default, options.nz, options.oz, options.dz, "Depth", self.section.x.unit or velocity.unit, "z"
        )
        is_reached = (depth.values >= top) & (depth.values <= bottom)
        require(
            is_reached.any(), f"oz=, nz= and dz= lie outside the depths that the traces reach, {top:g} to {bottom:g}"
        )
        return depth

    def cascade_error(self, dip: float = 30.0) -> float:
        """The greatest error of the cascade, in seconds, for a plane that dips by `dip` degrees along a diagonal.

        The first pass should use the velocity at t0, which it does not know, and uses that at t1.
        """
        t0 = self.time.values
        lateral_time = t0 * math.tan(math.radians(dip)) / math.sqrt(2)  # a dx, which equals a dy
        exact = np.sqrt(t0**2 + 2 * lateral_time**2)
        t1 = np.hypot(t0, lateral_time)
        cascade = np.hypot(t1, lateral_time * np.interp(t1, t0, self.slowness) / self.slowness)
        is_recorded = exact <= t0[-1]
        return float(np.abs(cascade - exact)[is_recorded].max(initial=0) * self.period)

    def image(self) -> Blocks:
        """The image, whose pieces are computed as they are read."""
        x, y = self.section.x, self.section.y
        if y.n == 1:
            return Blocks((self.vertical, x), self._section_pieces(), keys=self.section.keys)
        pieces = self._one_pass() if self.options.passes == "one" else self._cascade()
        return Blocks((self.vertical, x, y), pieces, keys=self.section.keys)

    def _bank(self, trace_step: float, is_first_pass: bool) -> AntialiasBank:
        """The anti-alias copies for a sum over traces `trace_step` apart. They also apply Kirchhoff's derivative."""
        steepest_moveout = self.slowness.max() * abs(trace_step) * self.options.antialias
        lowest_aliased = 0.5 / max(steepest_moveout, _LEAST_MOVEOUT)

        def response(frequencies: Array) -> Array:
            if is_first_pass and self.options.operator == "kirchhoff":
                return -1j * frequencies  # -1/(2 pi) d/dt
            return np.ones(len(frequencies), complex)

        return AntialiasBank.plan(self.time, self.top, lowest_aliased, response, finer=_FINER)

    def _prefiltered(self, line: int) -> Array:
        """g (x, samples) of one line, without its powers of a and the derivative that the copies apply."""
        traces = self.section.line(line)
        t = self.time.values.astype(np.float32)
        dt = np.float32(self.time.d)
        inverse_t = np.where(t > 0, 1 / np.maximum(t, dt), 0).astype(np.float32)
        if self.options.operator == "kirchhoff":
            traces *= inverse_t * end_taper(self.time)
        else:
            if self.options.operator == "born":
                running_sum = np.cumsum(traces * t, axis=1) - traces * t / 2
                traces += running_sum * (inverse_t**2 * dt)
            traces *= np.float32(16 * self.period)
        taper = self._edge_taper(self.section.x) * self._edge_taper(self.section.y)[line]
        return traces * taper.astype(np.float32)[:, None]

    def _edge_taper(self, axis: Axis) -> Array:
        """The weight of each trace along an axis of the survey."""
        length = self.options.taper
        if length is None:
            length = _EDGE_TAPER * self.wavelength if self.options.operator == "kirchhoff" else 0
        return window(np.arange(axis.n), np.zeros(1), np.full(1, axis.n - 1), 1.0, length / abs(axis.d or 1))

    def _reach(self, step: float, count: int) -> int:
        """Of `count` traces `step` apart, how many are near enough for their hyperbola to lie within the record."""
        return min(count, int((self.time.last + _RINGING) / (self.slowness.min() * abs(step))) + 2)

    def _curves(
        self,
        antialias: AntialiasBank,
        step: float,
        count: int,
        line_distance: float = 0.0,
        line_step: float | None = None,
    ) -> Curves:
        """The hyperbolas over `count` traces `step` apart, with their weights.

        In the one-pass sum, their line lies `line_distance` from the output, and lines are `line_step` apart.
        """
        step = abs(step)
        distances = step * np.arange(self._reach(step, count))
        t0 = np.maximum(self.time.values, 0)[:, None]
        a = self.slowness[:, None]
        t = np.sqrt(t0**2 + a**2 * (distances**2 + line_distance**2)) + NOT_ZERO
        # Each of the two integrals takes the root of g's factor, which is a^2 or a.
        factor = a if self.options.operator == "kirchhoff" else np.sqrt(a)
        weights = step * factor * t0 / t
        distance_times_step = distances * step
        if line_step is not None:
            weights *= abs(line_step) * factor
            distance_times_step = np.maximum(distance_times_step, abs(line_distance * line_step))
        aperture = self.options.aperture
        if aperture:
            for distance in distances, line_distance:
                weights *= ramp(aperture - distance + step / 2, TAPER_SHARE * aperture)
        moveouts = a**2 * distance_times_step / t * self.options.antialias
        return curve_stack.curves(antialias, t, weights, moveouts)

    def _on_vertical_axis(self, traces: Array) -> Array:
        """Migrated traces (..., samples), converted to depth if the image is in depth."""
        if self.options.domain == "time":
            return traces
        times = np.interp(self.vertical.values, self.profile_depths, self.profile_times, -_OUTSIDE, _OUTSIDE)
        return sample_at(traces, self.section.time.index(times))

    def _section_pieces(self) -> Pieces:
        """The image of a section, in one piece."""
        x = self.section.x
        summed_along_y = self._section_summed_along_y()
        bank = self._bank(x.d, is_first_pass=False)
        image = curve_stack.stacked(bank, summed_along_y, self._curves(bank, x.d, x.n))
        yield (slice(None),), self._on_vertical_axis(image)

    def _section_summed_along_y(self) -> Array:
        """Equation 15: (x, samples). All lines of a section are the same, so this pass is one matrix for all traces."""
        x = self.section.x
        bank = self._bank(0.0, is_first_pass=True)
        y_step = self.time.d / (2 * self.slowness.max())  # half a sample of moveout at most
        y_count = int(self.time.last / (self.slowness.min() * y_step)) + 1
        curve_bytes = _CURVE_BYTES * self.time.n * max(y_count, self._reach(x.d, x.n))
        matrix_and_copy_bytes = 24 * (self.time.n + x.n) * bank.length
        Resources(memory=self.options.memory).room(curve_bytes + matrix_and_copy_bytes)

        rows, weights, _ = self._curves(bank, y_step, y_count)
        matrix_size = self.time.n * bank.length
        entries = (np.arange(self.time.n)[:, None] * bank.length + rows).ravel()
        # Twice the weights, for the two sides of the line.
        matrix = np.bincount(entries, 2 * weights[..., 0].ravel(), matrix_size)
        matrix += np.bincount(entries + 1, 2 * weights[..., 1].ravel(), matrix_size)
        copies = np.empty((x.n, 1, bank.length), np.float32)
        bank.forward(self._prefiltered(0), copies)
        return copies[:, 0] @ matrix.reshape(self.time.n, -1).T.astype(np.float32)

    def _cascade(self) -> Pieces:
        """The pass along x and then, unless passes=first, that along y. The cube between them may go to a file."""
        x, y = self.section.x, self.section.y
        sample_count = self.time.n
        x_bank = self._bank(x.d, is_first_pass=True)
        y_bank = self._bank(y.d, is_first_pass=False)
        resources = Resources(memory=self.options.memory, thread_bytes=2**22 + 20 * max(x.n, y.n) * x_bank.length)
        curve_bytes = _CURVE_BYTES * sample_count * (self._reach(x.d, x.n) + self._reach(y.d, y.n))
        room = resources.room(curve_bytes + 30 * x.n * y.n)
        x_curves = self._curves(x_bank, x.d, x.n)
        y_curves = self._curves(y_bank, y.d, y.n)
        threads = resources.threads
        slab_traces = min(_SLAB, room // 8) // (4 * sample_count)

        def along_x(line: int) -> Array:
            return curve_stack.stacked(x_bank, self._prefiltered(line), x_curves)

        with contextlib.ExitStack() as stack:
            progress = stack.enter_context(Progress("migrating"))
            fits_in_memory = 4 * x.n * y.n * sample_count < room / 2
            file = None if fits_in_memory else stack.enter_context(tempfile.TemporaryFile(dir=self.scratch))
            half_migrated = ScratchCube((y.n, x.n, sample_count), file)
            for lines in spans(y.n, max(slab_traces // x.n, threads)):
                sections = thread_map(along_x, range(lines.start, lines.stop), threads)
                if self.options.passes == "first":
                    yield (lines,), self._on_vertical_axis(np.array(sections))
                else:
                    thread_map(lambda numbered: half_migrated.put(*numbered), enumerate(sections, lines.start), threads)
                progress.advance(0.5 * len(sections) / y.n)
            if self.options.passes == "first":
                return
            for columns in spans(x.n, max(slab_traces // y.n, threads)):
                slab = half_migrated.columns(columns)
                yield (slice(None), columns), self._along_y(slab, y_bank, y_curves, threads)
                progress.advance(0.5 * slab.shape[1] / x.n)

    def _along_y(self, slab: Array, bank: AntialiasBank, curves: Curves, threads: int) -> Array:
        """The second pass, from a slab (y, some x, samples) to its image."""
        image = np.empty((*slab.shape[:2], self.vertical.n), np.float32)

        def migrate(column: int) -> None:
            image[:, column] = self._on_vertical_axis(curve_stack.stacked(bank, slab[:, column], curves))

        thread_map(migrate, range(slab.shape[1]), threads)
        return image

    def _one_pass(self) -> Pieces:
        """The full 3-D sum, in one piece. All pairs of lines that are equally far apart share their hyperbolas."""
        x, y = self.section.x, self.section.y
        bank = self._bank(max(abs(x.d), abs(y.d)), is_first_pass=True)
        needed = 4 * y.n * (x.n + 3 * curve_stack.WIDTH) * (bank.length + self.time.n)
        resources = Resources(memory=self.options.memory)
        room = resources.room()
        require(
            needed <= room,
            f"passes=one holds the whole cube, {size_text(needed)}, and memory= leaves {size_text(room)}",
        )
        slices = thread_map(
            lambda line: curve_stack.time_slices(bank, self._prefiltered(line)), range(y.n), resources.threads
        )
        image = aligned_zeros(y.n, self.time.n, curve_stack.padded_width(x.n))

        def add_lines(output_line: int, lines_apart: int, curves: Curves) -> None:
            for input_line in sorted({output_line - lines_apart, output_line + lines_apart}):
                if 0 <= input_line < y.n:
                    curve_stack.stack_curves(slices[input_line], x.n, curves, image[output_line])

        with Progress("migrating") as progress:
            for lines_apart in range(y.n):
                curves = self._curves(bank, x.d, x.n, lines_apart * y.d, y.d)
                add = functools.partial(add_lines, lines_apart=lines_apart, curves=curves)
                thread_map(add, range(y.n), resources.threads)
                progress.advance(1 / y.n)
        yield (slice(None),), self._on_vertical_axis(image[..., : x.n].transpose(0, 2, 1))
