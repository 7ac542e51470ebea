"""Radon demultiple on migrated gathers."""

from __future__ import annotations

import numpy as np
from scipy import fft
from scipy.ndimage import gaussian_filter, gaussian_filter1d, maximum_filter1d

from kirchinv.compute.threads import spans, thread_map
from kirchinv.core.axes import Array, Axis
from kirchinv.core.errors import require
from kirchinv.core.gathers import is_angle
from kirchinv.parameters.amplitudes import Radon
from kirchinv.signals.band import Band
from kirchinv.signals.spectra import fast_length, rising

_FEWEST_PANELS = 8
_LEAST, _CUT, _MOST, _STEP = -1.0, 0.6, 8.0, 0.3  # wavelengths of moveout
_AVA_TERMS = 2  # beyond the constant, with which a flat event may vary
_THRESHOLDS = 0.8, 0.02  # of the strongest event nearby, at first and at last
_LIVE = 0.15  # of the amplitude at the stronger angles
_DAMPING = 0.02
_LONGEST = 0.1, 0.35  # of the peak wavenumber
_TRUST = 1.25  # a multiple is taken out whole if the data hold 0.8 of it
_SAMPLES_AT_ONCE = 2**18


class RadonDemultiple:
    """Each gather is taken as a sum of few events (Sacchi and Ulrych, 1995),

        d(z, a) = Sum_q m(z - q c(a), q) + Sum_n f_n(z) P_n(a)

    where c is tan^2(angle), or offset squared, over its greatest value. The polynomials P_n let a flat event vary with
    angle, so that AVA is not mistaken for moveout. The events with q beyond the cut are the multiples. They are found
    by least-squares steps, between which all but the strongest are shrunk, under a falling threshold.
    """

    def __init__(self, z: Axis, panel: Axis, band: Band, keys: Radon) -> None:
        require(
            is_angle(panel) or panel.label.lower() in ("offset", "half-offset"),
            f"axis 2 of the gathers is {panel.label or 'not labelled'}, but should be Angle or Offset",
        )
        curve = (np.tan(np.radians(panel.values)) if is_angle(panel) else panel.values) ** 2
        require(
            len(np.unique(curve.round(9))) >= _FEWEST_PANELS,
            f"too little fold: moveout cannot be told from AVA on fewer than {_FEWEST_PANELS} angles or offsets",
        )
        wavelength, curve = 1 / band.peak, curve / curve.max()
        self.cut, self.iterations, self.wavelength = keys.cut or _CUT * wavelength, keys.niter, wavelength / z.d
        most = keys.most or max(_MOST * wavelength, 2 * self.cut)
        require(
            self.cut < most < 200 * wavelength,
            f"most={most:g} must be above cut={self.cut:g}, and under 200 wavelengths",
        )
        step = _STEP * wavelength
        moveouts = step * np.arange(round(_LEAST / _STEP), round(most / step) + 1)
        self.size = fast_length(z.n + round((most - moveouts[0]) / z.d))
        wavenumbers = np.fft.rfftfreq(self.size, z.d)
        wavenumbers = wavenumbers[wavenumbers <= 1.1 * band.top]
        # Long waves hardly differ from one moveout to the next.
        self.resolved = rising(wavenumbers * wavelength, *_LONGEST).astype(np.float32)
        varying = np.linalg.qr(np.vander(curve, _AVA_TERMS + 1, increasing=True))[0][:, 1:] * panel.n**0.5
        curved = np.exp(-2j * np.pi * wavenumbers[:, None, None] * curve[:, None] * moveouts)
        forward = np.concatenate([curved, np.broadcast_to(varying, (len(curved), *varying.shape))], axis=2)
        adjoint = forward.conj().transpose(0, 2, 1)
        inverse = adjoint @ np.linalg.inv(forward @ adjoint + _DAMPING * forward.shape[2] * np.eye(panel.n))
        self.forward, self.inverse = forward.astype(np.complex64), inverse.astype(np.complex64)
        self.curve, self.step, self.moveouts = curve, step, np.r_[moveouts, np.zeros(_AVA_TERMS)].astype(np.float32)

    def multiples(self, gathers: Array, light: Array | None) -> Array:
        """For gathers (n, panel, z). With their illumination, events are fitted only as far as they are lit."""
        cuts = spans(len(gathers), _SAMPLES_AT_ONCE // (self.size * len(self.moveouts)))
        return np.concatenate(
            thread_map(lambda cut: self._multiples(gathers[cut], None if light is None else light[cut]), cuts)
        )

    def _multiples(self, gathers: Array, light: Array | None) -> Array:
        count, scale = gathers.shape[2], np.abs(gathers).max() or 1
        data = (gathers / scale).astype(np.float32)
        seen = (data != 0) * (np.float32(1) if light is None else np.clip(light, 0, 1))
        spectra = np.zeros((len(self.forward), len(self.moveouts), len(data)), np.complex64)
        for threshold in np.geomspace(*_THRESHOLDS, self.iterations):
            rest = (data - seen * self._data(spectra, count)) * seen
            spectra += self.inverse @ fft.rfft(rest, self.size)[..., : len(spectra)].T.copy()
            waves = fft.ifft(spectra.T, self.size)
            power = waves.real**2 + waves.imag**2
            strongest = gaussian_filter1d(
                maximum_filter1d(power.max(axis=1), 2 * round(self.wavelength) + 1), self.wavelength / 2
            )
            waves *= np.maximum(1 - np.float32(threshold**2) * strongest[:, None] / (power + 1e-30), 0)
            spectra = fft.fft(waves)[..., : len(spectra)].T.copy()
        waves[..., :count] *= np.clip(
            (self.moveouts[:, None] * self._widest(data, seen) - self.cut) / self.step + 0.5, 0, 1
        )
        waves[..., count:] *= self.moveouts[:, None] > self.cut
        spectra = fft.fft(waves)[..., : len(spectra)] * self.resolved
        return scale * self._as_far_as_present(seen * self._data(spectra.T, count), data)

    def _as_far_as_present(self, multiples: Array, data: Array) -> Array:
        """Events that only cancel others of the fit are not in the data, and taking them out would put them in."""
        cross, own = (
            gaussian_filter(multiples * other, (0, data.shape[1] / 4, self.wavelength)) for other in (data, multiples)
        )
        return multiples * np.clip(_TRUST * cross / (own + 1e-20), 0, 1)

    def _widest(self, data: Array, seen: Array) -> Array:
        """The greatest c (n, 1, z) that holds data. It falls with depth, and a moveout counts only that far."""
        power = gaussian_filter1d(data**2, 2 * self.wavelength)
        live = (power > _LIVE**2 * np.percentile(power, 80, axis=1, keepdims=True)) & (seen > 0.5)
        return gaussian_filter1d((live * self.curve[:, None]).max(axis=1, keepdims=True), self.wavelength)

    def _data(self, spectra: Array, count: int) -> Array:
        return fft.irfft((self.forward @ spectra).T, self.size)[..., :count]
