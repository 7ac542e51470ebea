"""A fan filter for slow linear noise, at any receiver positions."""

from __future__ import annotations

import numpy as np
from scipy.special import j1

from kirchinv.compute.threads import spans
from kirchinv.core.axes import Array, TraceStore
from kirchinv.core.errors import require
from kirchinv.jobs.scratch import Scratch
from kirchinv.processing.records import Records
from kirchinv.signals.spectra import fast_length, rising

_TOGETHER, _AROUND = 24, 32  # traces that are filtered at once, and the neighbours that each brings
_LEAK = 0.01  # of what lies within the fan is taken for noise
_FREQUENCIES_AT_ONCE = 64


def without_slow_noise(records: Records, velocity: float, scratch: Scratch) -> TraceStore:
    """At each frequency f, the noise is what waves with wavenumbers up to k = f / velocity cannot explain:

        noise = e (C + e I)^-1 data,    C = sinc(2 k r) on a line, and 2 J1(2 pi k r) / (2 pi k r) on an area

    where r holds the distances between receivers, and e is a hundredth of C's largest eigenvalue. Unlike a Fourier
    transform, this needs no even spacing and no taper at the ends of the spread.
    """
    require(records.is_prestack, "the fan filter works on shot gathers, and these have fewer than four traces")
    time, size = records.time, fast_length(3 * records.time.n // 2)
    frequencies, aliased = np.fft.rfftfreq(size, time.d), velocity / (2 * records.step)
    require(
        aliased > 0.2 * records.band.peak,
        f"receivers {records.step:g} apart cannot tell noise slower than vcut={velocity:.4g} from reflections above "
        f"{aliased:.2g} Hz; use an inner mute (sfkifilter vinner=) or a low-cut filter",
    )
    strength = 1 - rising(frequencies, 0.8 * aliased, aliased)
    used, result = np.count_nonzero(strength), scratch.rows(records.survey.traces.shape)
    known: dict[bytes, Array] = {}
    for needed, own, near in records.neighbourhoods(_AROUND, _TOGETHER):
        traces, places = records[needed], records.receivers[needed] - records.receivers[needed[0]]
        spectra, pattern = (
            np.fft.rfft(traces, size)[:, :used],
            np.round(places * 50 / records.step).tobytes() + own.tobytes(),
        )
        if pattern not in known:
            if sum(kept.nbytes for kept in known.values()) > scratch.room / 8:
                known.clear()
            known[pattern] = _noise_rows(places, own, frequencies[:used] / velocity)
        noise = np.einsum("fij,jf->if", known[pattern], spectra) * strength[:used] * bool(near.size)
        result[records.rows[needed[own]]] = (traces[own] - np.fft.irfft(noise, size)[:, : time.n]) * (traces[own] != 0)
    return result


def _noise_rows(places: Array, own: Array, wavenumbers: Array) -> Array:
    """(frequencies, own, all)."""
    apart, unit = np.linalg.norm(places[:, None] - places, axis=2), np.eye(len(places))
    rows = np.empty((len(wavenumbers), len(own), len(places)), np.float32)
    for cut in spans(len(wavenumbers), _FREQUENCIES_AT_ONCE):
        phase = 2 * np.pi * wavenumbers[cut, None, None] * apart + 1e-9
        covariance = np.sin(phase) / phase if places.shape[1] == 1 else 2 * j1(phase) / phase
        leak = _LEAK * covariance.sum(axis=2).max(axis=1)[:, None, None]
        rows[cut] = (leak * np.linalg.inv(covariance + leak * unit))[:, own]
    return rows
