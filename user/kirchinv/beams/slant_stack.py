"""Local slant stacks: the split of a section into Gaussian-windowed plane waves, and its inverse.

    D(L, p, omega) = Int u(m, omega) exp(-|m - L|^2 / (2 w^2)) exp(-i omega p (m - L)) dm,    w = w0 sqrt(f0 / f)

in the convention exp(-i omega t), so an event appears at p = dt/dm. Reference: Ferreira and Cruz, equation 1.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kirchinv.compute.jit import kernel, routine
from kirchinv.compute.simd import LANES, load, store
from kirchinv.compute.vector_math import complex_times, spiral
from kirchinv.core.axes import Array, Axis, Field
from kirchinv.core.errors import require
from kirchinv.signals.spectra import fast_length

_FAINT = 8.0  # a window is dropped where it has fallen to exp(-this)
_OVERLAP = 9.7  # two windows this many summed variances apart overlap by under 1 %
_CENTRE_STEP = 1.8  # standard deviations: Gaussians this far apart add up to a constant within 0.5 %


class Slownesses(NamedTuple):
    """`counts` of them along x and y, from `first`."""

    first: tuple[float, float]
    step: float
    counts: tuple[int, int]


@routine
def add_trace(
    parts: Array, u: tuple[float, float], narrowness: float, d_omega: float, slownesses: Slownesses, stacks: Array
) -> None:
    """Add a spectrum (2, frequencies), which lies `u` from the centre, to stacks (py * px, 2, frequencies).

    The spectrum follows numpy's sign, and its length is a multiple of LANES.
    """
    first, step, counts = slownesses
    n, decay = parts.shape[1], 0.5 * d_omega * narrowness * (u[0] * u[0] + u[1] * u[1])
    decay = min(decay, 0.5)  # beyond that only the lowest few frequencies are left
    window, window_step = spiral(decay, d_omega / math.tau * (first[0] * u[0] + first[1] * u[1]))
    along, along_step = across, across_step = spiral(0.0, d_omega / math.tau * step * u[0])
    if counts[1] > 1:
        across, across_step = spiral(0.0, d_omega / math.tau * step * u[1])
    for k in range(0, int(min(n, _FAINT / max(decay, 1e-9))), LANES):
        row, twice = complex_times((load(parts, k), load(parts, n + k)), window), complex_times(along, along)
        for iy in range(counts[1]):
            value, following = row, complex_times(row, along)  # two chains of products, so that neither waits
            for at in range(2 * iy * counts[0] * n + k, 2 * (iy + 1) * counts[0] * n, 2 * n):
                store(stacks, at, load(stacks, at) + value[0])
                store(stacks, at + n, load(stacks, at + n) + value[1])
                value, following = following, complex_times(value, twice)
            row = complex_times(row, across)
        window, along, across = (
            complex_times(window, window_step),
            complex_times(along, along_step),
            complex_times(across, across_step),
        )


@kernel
def _stack_section(
    parts: Array, distances: Array, narrowness: float, d_omega: float, first: float, step: float, stacks: Array
) -> None:
    for i in range(len(parts)):
        add_trace(
            parts[i], (distances[i], 0.0), narrowness, d_omega, Slownesses((first, 0.0), step, (len(stacks), 1)), stacks
        )


def split_parts(spectra: Array) -> Array:
    """Complex (traces, frequencies) as the kernel takes it."""
    parts = np.zeros((len(spectra), 2, -(-spectra.shape[1] // LANES) * LANES), np.float32)
    parts[:, 0, : spectra.shape[1]], parts[:, 1, : spectra.shape[1]] = spectra.real, spectra.imag
    return parts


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
            f"traces {abs(self.x.d):g} apart cannot support width={self.width:g} with pmax={self.pmax:g}: "
            "the stacks would alias",
        )

    @property
    def _narrowness(self) -> float:
        return 1 / (2 * math.pi * self.fpeak * self.width**2)

    @property
    def centres(self) -> Axis:
        step = _CENTRE_STEP / math.sqrt(4 * math.pi * self.fmax * self._narrowness)
        low, high = min(self.x.o, self.x.last) - 4 * self.width, max(self.x.o, self.x.last) + 4 * self.width
        return Axis(math.ceil((high - low) / step) + 1, low, step, "Centre", self.x.unit)

    @property
    def slownesses(self) -> Axis:
        """A step in p repeats the data every 2 pi / (omega dp), and the copies must miss the window."""
        step = math.sqrt(math.pi * self._narrowness / (_OVERLAP * self.fmax))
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
            found = np.zeros((p.n, *parts.shape[1:]), np.float32)
            _stack_section(parts, self.x.values - centre, self._narrowness, omega[1], p.o, p.d, found)
            stacks.append(
                np.fft.irfft((found[:, 0] + 1j * found[:, 1])[:, : len(omega)] * self._unaliased(omega), times.n)
            )
        return Field(np.array(stacks), (times, p, self.centres))

    def inverse(self, stacks: Field) -> Array:
        """u = Sum_L dL sqrt(omega e/pi) exp(-omega e x^2/2) (omega/2 pi) Int D exp(i omega p x) dp,  x = m - L."""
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
