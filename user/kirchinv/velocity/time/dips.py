"""Local dips of an image."""

from __future__ import annotations

import numpy as np
from scipy import fft
from scipy.ndimage import gaussian_filter1d

from kirchinv.compute.threads import thread_map
from kirchinv.core.axes import Array, Axis, Field
from kirchinv.core.errors import require
from kirchinv.core.machine import free_memory, require_memory, thread_count
from kirchinv.signals.band import measure_band
from kirchinv.signals.peaks import parabola_peak
from kirchinv.signals.spectra import fast_length

_UNALIASED = 0.4  # periods per trace: the default of the steepest slope, a little below the aliasing at 0.5
_PADDING = 4  # standard deviations of the window, against wraparound
_BLANK_ENERGY = 1e-6  # of the mean: added around zero slope, so that blank parts of the image come out flat
_BYTES_PER_SAMPLE = 64  # of the image: itself, and the peak of its spectrum as that is found
_BYTES_PER_PADDED_SAMPLE = 24  # for each thread: a filter, a spectrum and a slant stack


def dip_spectrum(
    image: Field, count: int = 41, steepest: float | None = None, width: float | None = None
) -> tuple[Field, Field]:
    """The spectrum (time, slope, x), which sums to 1 over slope, and the dominant slope (time, x).

    It is the energy of local slant stacks with a Gaussian window of standard deviation `width`. Slopes are
    d(axis 1)/dx, by default up to the steepest that the traces do not alias at the dominant frequency.
    """
    values = image.with_rank(2, "the image")
    time = image.axis(1)
    x = image.axis(2)
    live_traces = np.flatnonzero(np.ptp(values, axis=1))
    require(x.n >= 3 and len(live_traces), "dips need an image of at least three traces that is not blank")
    require(count >= 3, "np= must be at least 3")
    period = 1 / measure_band(values, live_traces, time).peak
    steepest = steepest or _UNALIASED * period / abs(x.d)
    width = width or 2 * abs(x.d)
    length = x.n * abs(x.d)
    require(width <= max(length, 2 * abs(x.d)), f"width={width:g} is more than the length of the image, {length:g}")
    require(
        steepest * abs(x.d) <= time.n * abs(time.d),
        f"pmax={steepest:g} crosses the whole image from one trace to the next; check its unit",
    )
    unit = f"{time.unit}/{x.unit}" if time.unit and x.unit else ""
    slopes = Axis(count, -steepest, 2 * steepest / (count - 1), "Slope", unit)

    energy = _slant_stack_energy(values, time, x, slopes, width, period)
    energy += _BLANK_ENERGY * energy.mean() * np.exp(-((slopes.values / steepest) ** 2))[:, None]
    dominant_slopes = slopes.o + slopes.d * _peak_indices(energy)
    dominant = Field(dominant_slopes, (time, x), unit, image.keys | {"label": "Slope"})
    energy /= energy.sum(axis=1, keepdims=True)
    return Field(energy, (time, slopes, x), keys=image.keys), dominant


def _slant_stack_energy(image: Array, time: Axis, x: Axis, slopes: Axis, width: float, period: float) -> Array:
    """(x, slope, time). A local slant stack is a Gaussian filter about the line k = -f slope of the f-k spectrum."""
    padded_times = fast_length(time.n + int(_PADDING * width * abs(slopes.o) / time.d))
    padded_traces = fast_length(x.n + int(_PADDING * width / abs(x.d)))
    padded_shape = padded_traces, padded_times
    held_bytes = (4.0 * slopes.n + _BYTES_PER_SAMPLE) * image.size
    thread_bytes = _BYTES_PER_PADDED_SAMPLE * padded_times * padded_traces
    require_memory(held_bytes + 2 * thread_bytes, f"the spectrum of np={slopes.n} dips")
    threads = int(np.clip((free_memory() - held_bytes) // thread_bytes - 1, 1, thread_count()))
    spectrum = fft.rfft2(image.astype(np.float32), padded_shape)
    k = fft.fftfreq(padded_traces, x.d)[:, None].astype(np.float32)
    f = fft.rfftfreq(padded_times, time.d).astype(np.float32)
    energy = np.empty((x.n, slopes.n, time.n), np.float32)

    def stack_at(index: int) -> None:
        cycles_per_trace = (k + f * float(slopes.values[index])) * float(x.d)
        cycles_per_trace -= np.round(cycles_per_trace)  # from that line or its nearest alias
        response = np.exp(-2 * (cycles_per_trace * float(np.pi * width / x.d)) ** 2)
        stack = fft.irfft2(spectrum * response, padded_shape)[: x.n, : time.n]
        energy[:, index] = gaussian_filter1d(stack**2, 0.5 * period / time.d)

    thread_map(stack_at, range(slopes.n), threads)
    return energy


def _peak_indices(energy: Array) -> Array:
    """The fractional index (x, time) of the strongest slope, from a Gaussian through three samples."""
    strongest = np.array([panel.argmax(axis=0) for panel in energy])  # on the whole cube, argmax would copy it
    peak = np.clip(strongest, 1, energy.shape[1] - 2)[:, None]
    before, middle, after = (np.log(np.take_along_axis(energy, peak + shift, 1)[:, 0]) for shift in (-1, 0, 1))
    return peak[:, 0] + parabola_peak(before, middle, after)
