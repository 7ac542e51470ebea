"""The time step of finite differences, and the removal of its dispersion from the source and the traces."""

from __future__ import annotations

import math

import numpy as np

from kirchinv.core.axes import Array, Axis
from kirchinv.core.errors import require
from kirchinv.core.numerics import ABSURD_COUNT
from kirchinv.core.velocity import Velocity
from kirchinv.modeling.wave_kernel import STENCIL
from kirchinv.signals.spectra import fast_length, rising
from kirchinv.signals.wavelet import Wavelet

_BAND_MARGIN = 1.4  # the highest frequency kept over the wavelet's top frequency, so that its tail is kept too
_STABLE_SHARE = 0.85  # of the stability limit in a uniform medium: contrasts of density lower that limit
_LONGEST_STEP = 0.15  # periods of the highest frequency, for the warping to hold
_RECORDED_STEP = 0.4  # periods of the highest frequency, against aliasing
_BYTES_PER_STEP = 96  # the pulse, and the spectra that it is made from
_BYTES_PER_ENTRY = 32  # of the matrices that undo the time stepping: a complex number and a temporary copy


def _stepping(velocity: Velocity, time: Axis, wavelet: Wavelet) -> tuple[float, int, int]:
    """The time step in seconds, how many steps go to one that is recorded, and how many there are in all."""
    z, x, _ = velocity.grid
    top_frequency = _BAND_MARGIN * wavelet.band().top
    fastest = float(velocity.values.max())
    stability_limit = 1 / (fastest * sum(map(abs, STENCIL)) * math.hypot(1 / z.d, 1 / x.d))
    step = min(_STABLE_SHARE * stability_limit, _LONGEST_STEP / top_frequency)
    every = max(1, int(_RECORDED_STEP / (top_frequency * step)))
    duration = max(time.last, 0) + 3 * wavelet.duration
    require(
        duration / step < ABSURD_COUNT,
        f"the record and the wavelet last {duration:.3g} s, which is {duration / step:.3g} time steps on this grid; "
        "check nt=, dt=, ot= and freq=",
    )
    return step, every, math.ceil(duration / step)


class Clock:
    """The time `step` in seconds, the source's `pulse` (steps,), and the matrix `to_traces` (recorded, time).

    The pressure is recorded once in `every` steps. Second-order stepping at frequency W solves the exact equation at

        w = (2 / dt) sin(W dt / 2)

    so the source is warped from w to W, and the traces back from W to w (Koene et al., 2018).
    """

    def __init__(self, velocity: Velocity, time: Axis, wavelet: Wavelet) -> None:
        self._top_frequency = _BAND_MARGIN * wavelet.band().top
        self._lead = wavelet.duration  # the stepping starts this long before time zero, to include the whole wavelet
        self.step, self.every, step_count = _stepping(velocity, time, wavelet)
        self.pulse = self._warped_pulse(wavelet, step_count)
        self.to_traces = self._unwarping_matrix(time, step_count)

    @staticmethod
    def bytes_needed(velocity: Velocity, time: Axis, wavelet: Wavelet) -> float:
        """The memory that it takes to make such a clock."""
        step, every, step_count = _stepping(velocity, time, wavelet)
        recorded_count = step_count / every
        frequency_count = 2 * _BAND_MARGIN * wavelet.band().top * step * step_count
        entries = frequency_count * (recorded_count + time.n) + recorded_count * time.n
        return _BYTES_PER_STEP * step_count + _BYTES_PER_ENTRY * entries

    def _warped_pulse(self, wavelet: Wavelet, step_count: int) -> Array:
        """The time integral of the delayed, warped wavelet, at half steps: what the pressure's equation takes."""
        size = fast_length(2 * step_count)
        stepped_omega = 2 * np.pi * np.fft.rfftfreq(size, self.step)[1:]
        exact_omega = 2 / self.step * np.sin(stepped_omega * self.step / 2)
        in_band = exact_omega < 2 * np.pi * self._top_frequency
        delay = np.exp(-1j * exact_omega[in_band] * self._lead)
        spectrum = np.zeros(size // 2 + 1, complex)
        spectrum[1:][in_band] = wavelet.spectrum(exact_omega[in_band] / (2 * np.pi)) * delay
        return np.cumsum(np.fft.irfft(spectrum, size)[:step_count])

    def _unwarping_matrix(self, time: Axis, step_count: int) -> Array:
        """A Fourier transform of the tapered record at the frequencies W, followed by an inverse one at w."""
        recorded_times = self.step * np.arange(0, step_count, self.every)
        duration = recorded_times[-1]
        exact_omega = 2 * np.pi * np.arange(0.5, 2 * self._top_frequency * duration) / (2 * duration)
        stepped_omega = 2 / self.step * np.arcsin(exact_omega * self.step / 2)
        end_taper = rising(duration - recorded_times, 0, self._lead)
        forward = np.exp(-1j * np.outer(recorded_times, stepped_omega)) * end_taper[:, None]
        inverse = np.exp(1j * np.outer(exact_omega, time.values + self._lead))
        inverse[:, time.values <= -self._lead] = 0  # before the stepping starts
        return ((forward @ inverse).real * (self.step * self.every / duration)).astype(np.float32)
