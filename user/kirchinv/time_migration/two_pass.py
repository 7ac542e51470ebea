"""Zero-offset migration and Born inversion as two cascaded 2-D stacks."""

from __future__ import annotations

import contextlib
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


class TwoPass:
    """An image (t or z, x, [y]) of zero-offset data u (t, x, [y]). With a = 2/v,

        I(x0, y0, t0) = Int dy (t0/t1) Int dx (t1/t) g(x, y, t),    t1^2 = t0^2 + a^2 dy^2,    t^2 = t1^2 + a^2 dx^2

        kirchhoff: g = -a^2/(2 pi) d/dt (u/t)     grt: g = 16 a u     born: g = 16 a (u + t^-2 Int t u dt)

    For a section, which does not vary with y, the integral over y becomes a filter on each trace. Kirchhoff takes
    exploding-reflector data to R times the wavelet; the others take the field of an impulsive point source to alpha.
    Reference: Jakubowicz and Miller (1989), equations 5-15.
    """

    def __init__(
        self, section: Section, velocity: Velocity, options: TwoPassOptions, scratch: str | None = None
    ) -> None:
        self.section = section = section.in_unit(velocity.unit)
        self.options, self.scratch = options, scratch
        require(
            (velocity.values == velocity.values[:1, :1]).all(),
            "vel varies laterally, but this method needs a number or v(t); use sfkimig",
        )
        require(section.y.n > 1 or options.passes == "two", f"passes={options.passes} needs 3-D data")
        found = inspect(section.traces)
        found.require_usable()
        band = measure_band(section.traces, found.live, section.time)
        self.period, self.top = 1 / band.peak, band.top / band.peak
        self.time = Axis(section.time.n, section.time.o / self.period, section.time.d / self.period)
        self.times, self.depths, rms = velocity.vertical_profile(0.0, max(section.time.last, section.time.d))
        self.slowness = 2 / (np.interp(section.time.values, self.times, rms) * self.period)  # a, in periods per length
        self.wavelength = float(2 / self.slowness.mean())
        stations = np.column_stack([section.x.values, np.zeros((section.x.n, 2))])
        require_consistent(
            stations,
            stations,
            replace(velocity, values=velocity.values[:1, :1], grid=velocity.grid._replace(x=Axis(1), y=Axis(1))),
            section.time,
            self.wavelength,
        )
        self.vertical = replace(section.time, label=section.time.label or "Time")
        if options.domain == "depth":
            low, high = np.interp([section.time.o, section.time.last], self.times, self.depths)
            step = float(f"{velocity.values.min() * section.time.d / 2:.2g}")
            self.vertical = window_of(
                Axis(int((high - low) / step) + 1, math.floor(low / step) * step, step),
                options.nz,
                options.oz,
                options.dz,
                "Depth",
                section.x.unit or velocity.unit,
            )
            inside = (self.vertical.values >= low) & (self.vertical.values <= high)
            require(inside.any(), f"oz=, nz= and dz= lie outside the depths that the traces reach, {low:g} to {high:g}")
        if section.y.n > 1 and options.passes == "two" and not velocity.is_constant:
            log.warning(
                f"with v(t) the cascade is approximate: a plane that dips 30 degrees, obliquely, is up to "
                f"{self.cascade_error():.2g} s off the one-pass time (the dominant period is {self.period:.2g} s)"
            )

    def cascade_error(self, dip: float = 30.0) -> float:
        """Seconds: the first pass should use the velocity at t0, which it does not know, and uses that at t1."""
        t0, a0 = self.time.values, self.slowness
        each = t0 * math.tan(math.radians(dip)) / math.sqrt(2)  # a dx = a dy
        t1, exact = np.hypot(t0, each), np.sqrt(t0**2 + 2 * each**2)
        cascade = np.hypot(t1, each * np.interp(t1, t0, a0) / a0)
        return float(np.abs(cascade - exact)[exact <= t0[-1]].max(initial=0) * self.period)

    def image(self) -> Blocks:
        x, y = self.section.x, self.section.y
        pieces = (
            self._section_pieces()
            if y.n == 1
            else self._one_pass()
            if self.options.passes == "one"
            else self._cascade()
        )
        return Blocks((self.vertical, x, *([y] if y.n > 1 else [])), pieces, keys=self.section.keys)

    def _bank(self, first: bool, *steps: float) -> AntialiasBank:
        lowest = 0.5 / max(self.slowness.max() * max(map(abs, steps), default=0) * self.options.antialias, 1e-9)
        derivative = first and self.options.operator == "kirchhoff"
        return AntialiasBank.plan(
            self.time, self.top, lowest, lambda f: -1j * f if derivative else np.ones(len(f), complex), finer=1.5
        )

    def _prefiltered(self, iy: int) -> Array:
        """g of one line, without its powers of a and the derivative that the copies apply."""
        section, t, traces = self.section, self.time.values.astype(np.float32), self.section.line(iy)
        inverse = np.where(t > 0, 1 / np.maximum(t, np.float32(self.time.d)), 0).astype(np.float32)
        if self.options.operator == "kirchhoff":
            traces *= inverse * end_taper(self.time)
        else:
            if self.options.operator == "born":
                traces += (np.cumsum(traces * t, axis=1) - traces * t / 2) * (inverse**2 * np.float32(self.time.d))
            traces *= np.float32(16 * self.period)
        length = self.options.taper
        if length is None:
            length = 2 * self.wavelength if self.options.operator == "kirchhoff" else 0
        x, y = (
            window(np.arange(a.n), np.zeros(1), np.full(1, a.n - 1), 1.0, length / abs(a.d or 1))
            for a in (section.x, section.y)
        )
        return traces * (x * y[iy]).astype(np.float32)[:, None]

    def _reach(self, step: float, count: int) -> int:
        """Of so many traces, those near enough for their hyperbola to lie within the record."""
        return min(count, int((self.time.last + _RINGING) / (self.slowness.min() * abs(step))) + 2)

    def _curves(
        self, antialias: AntialiasBank, step: float, count: int, aside: float = 0.0, aside_step: float | None = None
    ) -> Curves:
        """Hyperbolas over traces `step` apart; in one pass, on a line `aside` from the output."""
        count = self._reach(step, count)
        t0, a, distance = np.maximum(self.time.values, 0)[:, None], self.slowness[:, None], abs(step) * np.arange(count)
        t = np.sqrt(t0**2 + a**2 * (distance**2 + aside**2)) + 1e-30
        power = a if self.options.operator == "kirchhoff" else np.sqrt(a)
        weights = abs(step) * power * t0 / t * (1 if aside_step is None else abs(aside_step) * power)
        if self.options.aperture:
            for reach in distance, aside:
                weights = weights * ramp(
                    self.options.aperture - reach + abs(step) / 2, TAPER_SHARE * self.options.aperture
                )
        moveouts = a**2 * np.maximum(distance * abs(step), abs(aside * (aside_step or 0))) / t * self.options.antialias
        return curve_stack.curves(antialias, t, weights, moveouts)

    def _finished(self, traces: Array) -> Array:
        if self.options.domain == "time":
            return traces
        return sample_at(
            traces, self.section.time.index(np.interp(self.vertical.values, self.depths, self.times, -1e30, 1e30))
        )

    def _section_pieces(self) -> Iterator[tuple[Window, Array]]:
        """Equation 15: the pass along y reads one trace, so it is a matrix."""
        antialias, step = self._bank(True), self.time.d / (2 * self.slowness.max())
        count = int(self.time.last / (self.slowness.min() * step)) + 1
        held = (
            self.time.n
            * (_CURVE_BYTES * max(count, self._reach(self.section.x.d, self.section.x.n)) + 24 * antialias.length)
            + 24 * self.section.x.n * antialias.length
        )
        Resources(memory=self.options.memory).room(held)
        rows, weights, _ = self._curves(antialias, step, count)
        place = (np.arange(self.time.n)[:, None] * antialias.length + rows).ravel()
        matrix = sum(
            np.bincount(place + i, 2 * weights[..., i].ravel(), self.time.n * antialias.length) for i in (0, 1)
        )
        filtered = np.empty((self.section.x.n, 1, antialias.length), np.float32)
        antialias.forward(self._prefiltered(0), filtered)
        between = filtered[:, 0] @ np.reshape(matrix, (self.time.n, -1)).T.astype(np.float32)
        second = self._bank(False, self.section.x.d)
        yield (
            (slice(None),),
            self._finished(
                curve_stack.stacked(second, between, self._curves(second, self.section.x.d, self.section.x.n))
            ),
        )

    def _cascade(self) -> Iterator[tuple[Window, Array]]:
        x, y, nt = self.section.x, self.section.y, self.time.n
        first, second = self._bank(True, x.d), self._bank(False, y.d)
        resources = Resources(memory=self.options.memory, thread_bytes=2**22 + 20 * max(x.n, y.n) * first.length)
        room = resources.room(_CURVE_BYTES * nt * (self._reach(x.d, x.n) + self._reach(y.d, y.n)) + 30 * x.n * y.n)
        along_x, along_y, threads = self._curves(first, x.d, x.n), self._curves(second, y.d, y.n), resources.threads
        slab = min(_SLAB, room // 8) // (4 * nt)
        with contextlib.ExitStack() as stack:
            progress = stack.enter_context(Progress("migrating"))
            between = ScratchCube(
                (y.n, x.n, nt),
                None
                if 4 * x.n * y.n * nt < room / 2
                else stack.enter_context(tempfile.TemporaryFile(dir=self.scratch)),
            )
            for lines in spans(y.n, max(slab // x.n, threads)):
                done = thread_map(
                    lambda iy: curve_stack.stacked(first, self._prefiltered(iy), along_x),
                    range(lines.start, lines.stop),
                    threads,
                )
                if self.options.passes == "first":
                    yield (lines,), self._finished(np.array(done))
                else:
                    thread_map(lambda pair: between.put(*pair), enumerate(done, lines.start), threads)
                progress.advance(0.5 * len(done) / y.n)
            for columns in spans(x.n, max(slab // y.n, threads)) if self.options.passes == "two" else []:
                cube = between.columns(columns)
                out = np.empty((y.n, cube.shape[1], self.vertical.n), np.float32)

                def cross(i: int, cube: Array = cube, out: Array = out) -> None:
                    out[:, i] = self._finished(curve_stack.stacked(second, cube[:, i], along_y))

                thread_map(cross, range(cube.shape[1]), threads)
                yield (slice(None), columns), out
                progress.advance(0.5 * cube.shape[1] / x.n)

    def _one_pass(self) -> Iterator[tuple[Window, Array]]:
        x, y = self.section.x, self.section.y
        antialias = self._bank(True, x.d, y.d)
        needed = 4 * y.n * (x.n + 3 * curve_stack.WIDTH) * (antialias.length + self.time.n)
        resources = Resources(memory=self.options.memory)
        room = resources.room()
        require(
            needed <= room,
            f"passes=one holds the whole cube, {size_text(needed)}, and memory= leaves {size_text(room)}",
        )
        slices = thread_map(
            lambda iy: curve_stack.time_slices(antialias, self._prefiltered(iy)), range(y.n), resources.threads
        )
        out = aligned_zeros(y.n, self.time.n, curve_stack.padded_width(x.n))
        with Progress("migrating") as progress:
            for apart in range(y.n):
                along = self._curves(antialias, x.d, x.n, apart * y.d, y.d)

                def add(iy: int, apart: int = apart, along: Curves = along) -> None:
                    for other in sorted({iy - apart, iy + apart} & set(range(y.n))):
                        curve_stack.stack_curves(slices[other], x.n, along, out[iy])

                thread_map(add, range(y.n), resources.threads)
                progress.advance(1 / y.n)
        yield (slice(None),), self._finished(out[..., : x.n].transpose(0, 2, 1))
