import numpy as np
import pytest

import kirchinv
from exact import TIME, misfit, ricker
from kirchinv import Axis, Field, InputError

T = TIME.values
MIDDLE = slice(100, 300)


def filtered(trace, **keys):
    return kirchinv.filter_traces(Field(trace, (TIME,)), **keys).values


def cosine(frequency, degrees=0):
    return np.cos(2 * np.pi * frequency * T + np.radians(degrees))


@pytest.mark.parametrize(
    ("keys", "given", "wanted"),
    [
        ({"band": [15, 40]}, cosine(25) + cosine(4) + cosine(70), cosine(25)),
        ({"dc": True}, cosine(25) + 3, cosine(25)),
        ({"hilbert": True}, cosine(25), cosine(25, -90)),
        ({"phase": 30}, cosine(25), cosine(25, 30)),
        ({"shift": 0.013}, ricker(T - 0.8, 20), ricker(T - 0.813, 20)),
        ({"tpow": 2, "scale": -3}, cosine(25), -3 * T**2 * cosine(25)),
        ({"agc": 0.2}, np.exp(-T) * cosine(25), np.sqrt(2) * cosine(25)),
        ({"inversion": 2.5}, cosine(25), np.sqrt(50 * np.pi) * cosine(25, -45)),
        ({"despike": 5}, cosine(3) + 90 * (np.arange(TIME.n) == 200), cosine(3)),
        ({"nan": "zero"}, np.where(T < 0.8, np.nan, 1), T >= 0.8),
    ],
    ids=lambda value: next(iter(value)) if isinstance(value, dict) else "",
)
def test_steps(keys, given, wanted):
    assert misfit(filtered(given, **keys)[MIDDLE], wanted[MIDDLE]) < 0.02


def test_a_known_wavelet_is_shaped_to_zero_phase():
    def ringing(t):
        return np.where(t > 0, np.sin(2 * np.pi * 22 * t) * np.exp(-40 * np.abs(t)), 0)

    wavelet = Field(ringing(T[:60]), (Axis(60, 0, TIME.d),))
    assert misfit(filtered(ringing(T - 0.8), wavelet=wavelet, freq=20), ricker(T - 0.8, 20)) < 0.02
    plain = filtered(ringing(T - 0.8), wavelet=wavelet)
    assert plain[200] == pytest.approx(1, abs=0.01)
    np.testing.assert_allclose(plain[150:200], plain[250:200:-1], atol=0.005)


def test_the_mute_follows_the_offset(sh):
    kirchinv.write("ones.rsf", Field(np.ones((3, TIME.n)), (TIME, Axis(3, -1000, 1000, "Offset"))))
    found = sh.result("sfkifilter < ones.rsf vmute=2000 tmute=0.102 ramp=0").values
    assert found.argmax(axis=1).tolist() == [151, 26, 151]


def test_a_band_beyond_nyquist_is_refused():
    with pytest.raises(InputError, match="Nyquist"):
        filtered(cosine(25), band=[200, 300])


def test_the_local_slant_stack_finds_slopes_and_inverts():
    x = Axis(81, 0, 12.5)
    plane = ricker(T - 0.5 - 3e-4 * x.values[:, None], 20)
    section = plane + ricker(T - np.hypot(1.0, (x.values[:, None] - 400) / 1000), 20)
    section *= np.minimum(1, 3 * np.hanning(x.n))[:, None]
    slant = kirchinv.LocalSlantStack(TIME, x, width=120, fpeak=20, fmax=65, pmax=6e-4)
    assert misfit(slant.inverse(slant.forward(section)), section) < 0.01
    stacks = slant.forward(plane)
    strongest = np.abs(stacks.values[stacks.axis(3).n // 2]).max(axis=1).argmax()
    assert stacks.axis(2).values[strongest] == pytest.approx(3e-4, abs=stacks.axis(2).d / 2)
