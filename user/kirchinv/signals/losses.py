"""What attenuation and the sea surface do to a wavelet, and the filters that undo it. Times count dominant periods.

In numpy's sign, a path with t* = Int dt/Q multiplies the spectrum by

    exp(-pi f t*) exp(2 i f t* ln(f / fref))                                                      (Kjartansson, 1979)

and a ghost that comes tau later, from a surface of coefficient r, by exp(-i pi f tau) g, where

    g = (1 + r) cos(pi f tau) + i (1 - r) sin(pi f tau).
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from kirchinv.core.axes import Array

CENTROID = 2 / math.sqrt(math.pi)  # of a Ricker wavelet's spectrum, in dominant frequencies
KNEE = 4  # the power that joins a gain to its limit: at half the limit it is 1.5 % short
LOSS_STEP = 0.01  # of t* in a table: rounding then changes the gain at twice the centroid by less than 2 %
_MOST_LOSS = 8.0  # by then the dominant frequency has lost 200 dB
_NOTCH = 0.25  # the least |g| that is restored, against 2 at the peaks; the gain near a notch is then at most 2.3
_LOWEST = 0.1  # of the dominant frequency: the notch at zero is restored down to this


@dataclass(frozen=True)
class Losses:
    """With `undo`, responses compensate; without, they are the losses themselves.

    `most_loss` bounds t*, and `delays` the ghosts' at the sources and at the receivers; zero means there is none.
    """

    undo: bool
    most_loss: float
    reference: float
    gain_limit: float
    delays: tuple[float, float]
    coefficient: float

    def loss_table(self, f: Array, step: float = LOSS_STEP) -> Array:
        """(multiples of `step` in t*, frequencies)."""
        loss = step * np.arange(math.ceil(min(self.most_loss, _MOST_LOSS) / step) + 2)[:, None]
        phase, decay = 2 * f * loss * np.log(np.maximum(f, 1e-9) / self.reference), np.pi * f * loss
        if not self.undo:
            return np.exp(1j * phase - decay)
        floor = self.gain_limit**-KNEE
        return np.exp(-1j * phase) * (floor + (1 - floor) * np.exp(-KNEE * decay)) ** (-1 / KNEE)

    def ghost_table(self, f: Array, side: int, delays: Array) -> Array:
        """(delays, frequencies): g or its inverse at the sources (0) or the receivers (1), apart from `shared`."""
        if not self.delays[side]:
            return np.ones((len(delays), len(f)), complex)
        f = np.maximum(f, 1e-6)
        turn = np.pi * f * delays[:, None]
        g = (1 + self.coefficient) * np.cos(turn) + 1j * (1 - self.coefficient) * np.sin(turn)
        if not self.undo:
            return g
        floor = _NOTCH * np.sin(np.clip(turn - np.pi / 4, 0, np.pi / 2)) ** 2
        return self._near_zero(f, side) * g.conj() * abs(g) ** (KNEE - 2) / (abs(g) ** KNEE + floor**KNEE + 1e-60)

    def shared(self, f: Array) -> Array:
        """The part of the inverse that all rays have in common. It restores the low frequencies, so it is long."""
        response = np.ones(len(f), complex)
        for side in np.flatnonzero(self.delays).tolist() * self.undo:
            g, floor = self._near_zero(f, side), abs(self._near_zero(np.array(_LOWEST), side) - 1 - self.coefficient)
            response *= g.conj() * abs(g) ** (KNEE - 2) / (abs(g) ** KNEE + floor**KNEE)
        return response

    def _near_zero(self, f: Array, side: int) -> Array:
        """g for the longest delay, as its tangent at zero frequency, and bounded as g is."""
        turn = np.pi * f * self.delays[side]
        return 1 + self.coefficient + 1j * (1 - self.coefficient) * turn / np.sqrt(1 + (turn / np.pi) ** 2)
