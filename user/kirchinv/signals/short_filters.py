"""The shortest filters in time that have given responses within a band."""

from __future__ import annotations

import numpy as np

from kirchinv.core.axes import Array
from kirchinv.signals.spectra import ROLL_OFF, low_pass

GROUP = 4  # taps come in multiples of this
_LONGEST = 12.0  # periods
_TOLERANCE = 0.004  # of the weighted error, relative to the response
_FLOOR = 0.1  # the weight of the band's flanks against its peak
_FLANK = 0.3  # of the dominant frequency: below it the weight falls off, as the filters of an inversion do
_RIDGE = 1e-7  # keeps the gain outside the band finite


def design_frequencies(top: float) -> Array:
    """Fine enough for the longest filter, for a band that is flat to `top`."""
    return np.arange(0.25 / _LONGEST, ROLL_OFF * top, 0.5 / _LONGEST)


def short_filters(responses: Array, f: Array, rate: float, top: float) -> list[Array]:
    """For each row of `responses`, taps h such that y[j] = Sum h[k] x[j + k - len(h) / 2], at `rate` samples a period.

    They are least-squares fits, weighted as a wavelet is. With the taps in order of distance from the middle, one
    Cholesky factor solves every length, and tells the error of each.
    """
    weight = np.maximum(f**2 * np.exp(1 - f**2), _FLOOR * np.minimum(f / _FLANK, 1) ** 2) * low_pass(f, top)
    weight /= np.linalg.norm(weight)
    order = np.arange(GROUP * max(1, int(_LONGEST * rate / GROUP)))
    lags = np.where(order % 2, -(order + 1) // 2, order // 2)
    waves, wanted = np.exp(2j * np.pi * np.outer(lags, f) / rate) * weight, responses * weight
    waves, wanted = (np.hstack([own.real, own.imag]) for own in (waves, wanted))
    inverse = np.linalg.inv(np.linalg.cholesky(waves @ waves.T + _RIDGE * np.eye(len(lags))))
    parts = wanted @ (inverse @ waves).T
    errors = np.cumsum(parts[:, ::-1] ** 2, axis=1)[:, ::-1][:, ::GROUP]
    typical = np.exp(np.log(abs(responses) ** 2 + 1e-12) @ weight**2)
    counts = GROUP * np.maximum((errors > _TOLERANCE**2 * typical[:, None]).sum(axis=1), 1)
    taps = ((parts * (order < counts[:, None])) @ inverse)[:, np.argsort(lags)].astype(np.float32)
    middle = len(lags) // 2
    return [row[middle - count // 2 : middle + count // 2] for row, count in zip(taps, counts.tolist(), strict=True)]
