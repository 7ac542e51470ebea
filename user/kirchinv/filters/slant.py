"""Local slant stacks: the split of a section into Gaussian-windowed plane waves, and its inverse.

    D(L, p, omega) = Int u(m, omega) exp(-|m - L|^2 / (2 w^2)) exp(-i omega p (m - L)) dm,    w = w0 sqrt(f0 / f)

in the convention exp(-i omega t), so an event appears at p = dt/dm. Reference: Ferreira and Cruz, equation 1.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from kirchinv.core.axes import Array, Axis, Field
from kirchinv.core.errors import require
from kirchinv.filters.spectra import fast_length
from kirchinv.parallel.jit import inline, kernel
from kirchinv.parallel.simd import LANES, Vec, load, store

_OVERLAP = 9.7  # two windows this many summed variances apart overlap by under 1 %
_CENTRE_STEP = 1.8  # standard deviations: Gaussians this far apart add up to a constant within 0.5 %


def centre_step(narrowness: float, omega: float) -> float:
    """For windows exp(-omega narrowness u^2 / 2), up to `omega`."""
    return _CENTRE_STEP / math.sqrt(omega * narrowness)


def slowness_step(first: float, second: float, omega: float) -> float:
    """A step in p repeats the data every 2 pi / (omega dp); the copies of one window must miss the other."""
    return 2 * math.pi / math.sqrt(_OVERLAP * omega * (1 / first + 1 / second))


@inline
def _fill_powers(table: Array, row: int, size: float, phase: float) -> None:
    """Rows `row` and `row + 1` get the real and imaginary parts of (size exp(i phase))^k."""
    real, imaginary, a, b = 1.0, 0.0, size * math.cos(phase), size * math.sin(phase)
    for k in range(table.shape[1]):
        table[row, k], table[row + 1, k] = real, imaginary
        real, imaginary = real * a - imaginary * b, real * b + imaginary * a
        if abs(real) + abs(imaginary) < 1e-6:  # keeps denormal numbers out
            real = imaginary = 0.0


@inline
def _turned(value: tuple[Vec, Vec], table: Array, row: int, k: int) -> tuple[Vec, Vec]:
    a, b = load(table, row * table.shape[1] + k), load(table, (row + 1) * table.shape[1] + k)
    return value[0] * a - value[1] * b, value[0] * b + value[1] * a


@kernel
def stack_window(
    spectra: Array,
    members: Array,
    distances: Array,
    narrowness: float,
    step: float,
    d_omega: float,
    table: Array,
    stacks: Array,
) -> None:
    """Add spectra[members] (2, frequencies), at `distances` (n, 2) from a centre, to stacks (py, px, 2, frequencies).

    The spectra follow numpy's sign. The number of frequencies is a multiple of LANES; `table` is (6, frequencies).
    """
    count_y, count_x, _, n = stacks.shape
    for i in range(len(members)):
        x, y = distances[i, 0], distances[i, 1]
        first = -0.5 * step * ((count_x - 1) * x + (count_y - 1) * y)
        _fill_powers(table, 0, math.exp(-0.5 * d_omega * narrowness * (x * x + y * y)), d_omega * first)
        _fill_powers(table, 2, 1.0, d_omega * step * x)
        if count_y > 1:
            _fill_powers(table, 4, 1.0, d_omega * step * y)
        for k in range(0, n, LANES):
            if table[0, k] == 0 and table[1, k] == 0:
                break
            row = _turned(
                (load(spectra, 2 * members[i] * n + k), load(spectra, (2 * members[i] + 1) * n + k)), table, 0, k
            )
            for iy in range(count_y):
                value = row
                for at in range(2 * iy * count_x * n + k, 2 * (iy + 1) * count_x * n, 2 * n):
                    store(stacks, at, load(stacks, at) + value[0])
                    store(stacks, at + n, load(stacks, at + n) + value[1])
                    value = _turned(value, table, 2, k)
                row = _turned(row, table, 4, k)


def split_parts(spectra: Array) -> Array:
    """Complex (traces, frequencies) as the kernel takes it."""
    parts = np.zeros((len(spectra), 2, -(-spectra.shape[1] // LANES) * LANES), np.float32)
    parts[:, 0, : spectra.shape[1]], parts[:, 1, : spectra.shape[1]] = spectra.real, spectra.imag
    return parts


def window_stacks(
    parts: Array,
    members: Array,
    distances: Array,
    narrowness: float,
    step: float,
    d_omega: float,
    counts: tuple[int, int],
) -> Array:
    """The stacks of one centre, (py, px, 2, frequencies)."""
    stacks, table = np.zeros((*counts, 2, parts.shape[2]), np.float32), np.zeros((6, parts.shape[2]), np.float32)
    stack_window(
        parts,
        members.astype(np.int64),
        np.ascontiguousarray(distances, np.float64),
        float(narrowness),
        float(step),
        float(d_omega),
        table,
        stacks,
    )
    return stacks


@dataclass(frozen=True)
class LocalSlantStack:
    """For sections (time, x) on the axes `time` and `x`.

    `width` is the window's standard deviation at the frequency `fpeak`. The stacks hold frequencies to `fmax` and
    slopes dt/dx to `pmax`; within those, `inverse(forward(section))` returns the section to better than 1 %.
    """

    time: Axis
    x: Axis
    width: float
    fpeak: float
    fmax: float
    pmax: float

    def __post_init__(self) -> None:
        require(min(self.width, self.fpeak, self.fmax, self.pmax) > 0, "width, fpeak, fmax and pmax must be positive")
        require(self.fmax <= 0.5 / self.time.d, f"fmax={self.fmax:g} is beyond the Nyquist frequency")
        require(
            self.slownesses.last * self.fpeak * abs(self.x.d) <= 0.5,
            f"traces {abs(self.x.d):g} apart cannot support width={self.width:g} with pmax={self.pmax:g}: the stacks would alias",
        )

    @property
    def _narrowness(self) -> float:
        return 1 / (2 * math.pi * self.fpeak * self.width**2)

    @property
    def centres(self) -> Axis:
        step = centre_step(2 * self._narrowness, 2 * math.pi * self.fmax)
        low, high = min(self.x.o, self.x.last) - 4 * self.width, max(self.x.o, self.x.last) + 4 * self.width
        return Axis(math.ceil((high - low) / step) + 1, low, step, "Centre", self.x.unit)

    @property
    def slownesses(self) -> Axis:
        step = slowness_step(self._narrowness, self._narrowness, 2 * math.pi * self.fmax)
        half = math.ceil((self.pmax + 5 / (2 * math.pi * self.fpeak * self.width)) / step)
        return Axis(2 * half + 1, -half * step, step, "Slowness")

    @property
    def times(self) -> Axis:
        """Longer than the section's, since slanting moves events beyond its ends."""
        lead = math.ceil(4 * self.width * self.pmax / self.time.d)
        return Axis(
            fast_length(self.time.n + 2 * lead), self.time.o - lead * self.time.d, self.time.d, "Time", self.time.unit
        )

    def forward(self, section: Array) -> Field:
        """(x, time) to a Field (time, slowness, centre)."""
        times, p = self.times, self.slownesses
        omega = 2 * np.pi * np.fft.rfftfreq(times.n, times.d)
        parts = split_parts(
            np.fft.rfft(section, times.n) * np.exp(1j * omega * (times.o - self.time.o)) * abs(self.x.d)
        )
        stacks = []
        for centre in self.centres.values:
            distances = np.stack([self.x.values - centre, np.zeros(self.x.n)], axis=1)
            found = window_stacks(parts, np.arange(self.x.n), distances, self._narrowness, p.d, omega[1], (1, p.n))[0]
            stacks.append(
                np.fft.irfft((found[:, 0] + 1j * found[:, 1])[:, : len(omega)] * self._unaliased(omega), times.n)
            )
        return Field(np.array(stacks), (times, p, self.centres))

    def inverse(self, stacks: Field) -> Array:
        """u(m) = Sum_L dL sqrt(omega e / pi) exp(-omega e (m - L)^2 / 2) (omega / 2 pi) Int D exp(i omega p (m - L)) dp."""
        times, p, e = self.times, self.slownesses, self._narrowness
        omega = 2 * np.pi * np.fft.rfftfreq(times.n, times.d)
        total = np.zeros((self.x.n, len(omega)), complex)
        for centre, spectra in zip(self.centres.values, np.fft.rfft(stacks.values), strict=True):
            distance = (self.x.values - centre)[:, None]
            turn, summed = np.exp(-1j * omega * p.d * distance), np.zeros_like(total)
            for spectrum in spectra[::-1]:
                summed = summed * turn + spectrum
            total += summed * np.exp(-1j * omega * p.o * distance - 0.5 * omega * e * distance**2)
        total *= self.centres.d * np.sqrt(omega * e / np.pi) * omega / (2 * np.pi) * p.d
        return np.fft.irfft(total * np.exp(-1j * omega * (times.o - self.time.o)), times.n)[:, : self.time.n]

    def _unaliased(self, omega: Array) -> Array:
        """Slownesses beyond the Nyquist wavenumber repeat those within it."""
        beyond = (np.abs(self.slownesses.values)[:, None] * omega - np.pi / abs(self.x.d)) / (
            self.slownesses.d * np.maximum(omega, 1e-30)
        )
        return np.clip(0.5 - beyond, 0, 1)
