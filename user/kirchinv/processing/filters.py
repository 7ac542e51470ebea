"""What field traces need before inversion, and the inversion filters themselves."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from kirchinv.core.axes import Array, Axis
from kirchinv.core.errors import require
from kirchinv.core.numerics import NOT_ZERO_DOUBLE
from kirchinv.parameters.declaration import group
from kirchinv.parameters.processing import Filters
from kirchinv.processing.slant_statics import Slant
from kirchinv.signals.resampling import without_delays
from kirchinv.signals.spectra import fast_length, inversion_filter, ricker_spectrum, rising

_WATER_LEVEL = 0.01  # of the wavelet's greatest amplitude: bounds the gain of shaping to a Ricker wavelet
_DEPHASING_LEVEL = 1e-9  # the same for removing only the phase, which has no gain to bound
# Without corners, a band tapers to these multiples of its two ends: slopes gentle enough not to ring.
_LOW_CORNER = 0.5
_HIGH_CORNER = 1.3
_RAMP_SAMPLES = 10  # the default length of a mute's taper
_BOXES_PER_WINDOW = 1.5  # two box means make a triangle that is about as long as this many boxes
_SPIKE_REACH = 10  # samples on either side that a spike is compared with
_USUAL_RANK = 17  # of those 21 magnitudes, from 0: up to three spikes in a window do not hide each other


@group
class TraceFilter(Filters):
    """The filters, gains and mutes that the keys ask for. Here `wavelet` is a Wavelet."""

    @property
    def changes_amplitudes(self) -> bool:
        """Whether an event's height is changed, by a gain or through its wavelet."""
        changes_wavelet = self.wavelet or self.band or self.phase or self.hilbert or self.inversion
        return bool(changes_wavelet or self.tpow or self.agc or self.scale != 1)

    def __call__(
        self,
        traces: Array,
        time: Axis,
        offsets: Array | None = None,
        delays: Array | float = 0.0,
        statics: Array | None = None,
        breaks: Array | None = None,
        slant: Slant | None = None,
    ) -> Array:
        """Filter traces (traces, samples). `offsets`, `delays`, `statics` and `breaks` are (traces,).

        `statics` are removed, and the top mute follows the first `breaks`. A `slant` lengthens the statics. Only it
        and the mutes need `offsets`. The mutes allow for the `delays` of traces that began after `time`. All times
        are in seconds.
        """
        traces = traces.astype(np.float32)
        broken = ~np.isfinite(traces)
        require(self.nan == "zero" or not broken.any(), "the data hold NaN or infinite samples; nan=zero clears them")
        traces[broken] = 0
        if statics is not None:
            traces = without_delays(traces, statics / time.d)
            if slant:
                traces = slant.without_extra_delay(traces, time, np.asarray(offsets), statics)
        if self.dc:
            traces -= traces.mean(axis=1, keepdims=True)
        if self.despike:
            traces = despiked(traces, self.despike)
        if self.shift or self.wavelet or self.band or self.phase or self.hilbert or self.inversion:
            from scipy import fft  # slow to import, but several times as fast as numpy in single precision

            fft_size = fast_length(2 * time.n + int(min(abs(self.shift) / time.d, time.n)))
            response = self._response(fft_size, time).astype(np.complex64)
            traces = fft.irfft(fft.rfft(traces, fft_size) * response, fft_size)[:, : time.n]
        if self.tpow:
            earliest = time.d if self.tpow < 0 else 0  # a negative power of zero would be infinite
            traces *= np.maximum(time.values, earliest) ** self.tpow
        if self.agc:
            traces = agc(traces, self.agc / time.d)
        self._mute(traces, time, offsets, delays, breaks)
        return traces * np.float32(self.scale)

    def _mute(
        self, traces: Array, time: Axis, offsets: Array | None, delays: Array | float, breaks: Array | None
    ) -> None:
        """Apply the top, inner and end mutes in place."""
        times = time.values
        ramp = _RAMP_SAMPLES * time.d if self.ramp is None else self.ramp
        if breaks is not None:
            top = (breaks + (self.tmute or 0.0) - delays)[:, None]
            traces *= _ramp(times - top, ramp)
        elif self.vmute or self.tmute is not None:
            top = np.full((1, 1), self.tmute or 0.0)
            if self.vmute:
                require(offsets is not None, "vmute= needs the traces' offsets")
                top = top + (np.abs(np.asarray(offsets)) / self.vmute - delays)[:, None]
            traces *= _ramp(times - top, ramp)
        if self.vinner:
            require(offsets is not None, "vinner= needs the traces' offsets")
            bottom = self.tinner + (np.abs(np.asarray(offsets)) / self.vinner - delays)[:, None]
            traces *= 1 - _ramp(times - (bottom - ramp), ramp)
        if self.tend is not None:
            traces *= 1 - rising(times, self.tend - ramp, self.tend)

    def _response(self, fft_size: int, time: Axis) -> Array:
        """The product (frequencies,) of the shift, the phase rotation, shaping, the band and the inversion filter."""
        frequencies = np.fft.rfftfreq(fft_size, time.d)
        require(abs(self.shift) < time.n * time.d, f"shift={self.shift:g} is longer than the traces")
        degrees = self.phase - 90 if self.hilbert else self.phase
        response = np.exp(-2j * np.pi * frequencies * self.shift + 1j * np.radians(degrees))
        if self.wavelet:
            recorded = self.wavelet.spectrum(frequencies)
            amplitudes = np.abs(recorded)
            if self.freq:
                wanted = ricker_spectrum(frequencies, self.freq)
                floor = _WATER_LEVEL * amplitudes.max()
            else:
                # The zero-phase wavelet of height 1 that has the same amplitude spectrum.
                wanted = amplitudes * time.d / np.fft.irfft(amplitudes, fft_size)[0]
                floor = _DEPHASING_LEVEL * amplitudes.max()
            response = response * wanted * recorded.conj() / np.maximum(amplitudes, floor) ** 2
        if self.band:
            low_cut, flat_from, flat_to, high_cut = _corners(self.band)
            nyquist = frequencies[-1]
            require(flat_from < nyquist, f"band= starts at {flat_from:g}, beyond the Nyquist frequency, {nyquist:g}")
            if flat_from:
                response = response * rising(frequencies, low_cut, flat_from)
            response = response * (1 - rising(frequencies, flat_to, high_cut))
        if self.inversion:
            response = response * inversion_filter(frequencies, self.inversion)
        return response


def _ramp(elapsed: Array, length: float) -> Array:
    """A mute's weights at times `elapsed` since its ramp began. Sines are far faster in single precision."""
    return rising(elapsed.astype(np.float32), 0, np.array(length, np.float32))


def _corners(band: Sequence[float]) -> Sequence[float]:
    """The four corner frequencies of a band, which is given by them or by the two ends of its flat part."""
    if len(band) == 4:
        return band
    low, high = band
    return _LOW_CORNER * low, low, high, _HIGH_CORNER * high


def _running_mean(power: Array, length: int) -> Array:
    """The mean of (traces, samples) in a box of about `length` samples, which is cut short at the ends."""
    from scipy.ndimage import uniform_filter1d

    box = 2 * max(1, min(length // 2, power.shape[1])) + 1
    padded_mean = uniform_filter1d(power, box, mode="constant")
    share_inside = uniform_filter1d(np.ones(power.shape[1]), box, mode="constant")
    return np.maximum(padded_mean, 0) / share_inside


def running_rms(traces: Array, samples: float, floor: float) -> Array:
    """The rms of traces (traces, samples) in a triangular window about `samples` long. It is never zero.

    `floor` times the trace's mean power is added to the window's.
    """
    box = int(samples / _BOXES_PER_WINDOW)
    power = _running_mean(traces.astype(np.float64) ** 2, box)
    power = _running_mean(power, box)
    return np.sqrt(power + floor * power.mean(axis=1, keepdims=True) + NOT_ZERO_DOUBLE)


def agc(traces: Array, samples: float, floor: float = 1e-4) -> Array:
    """Automatic gain control: the traces over their `running_rms`."""
    return (traces / running_rms(traces, samples, floor)).astype(np.float32)


def despiked(traces: Array, threshold: float) -> Array:
    """Traces (traces, samples) with each spike replaced by the median of its four nearest samples.

    A spike is more than `threshold` times as large as nearly all samples within _SPIKE_REACH of it.
    """
    padded = np.pad(traces, [(0, 0), (_SPIKE_REACH, _SPIKE_REACH)], "reflect")
    windows = np.lib.stride_tricks.sliding_window_view(padded, 2 * _SPIKE_REACH + 1, axis=1)
    usual = np.partition(np.abs(windows), _USUAL_RANK, axis=2)[..., _USUAL_RANK]
    is_spike = np.abs(traces) > threshold * usual
    nearest = _SPIKE_REACH + np.array([-2, -1, 1, 2])
    result = traces.copy()
    result[is_spike] = np.median(windows[is_spike][:, nearest], axis=1)
    return result
