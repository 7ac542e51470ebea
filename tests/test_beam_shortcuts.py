"""The shortcuts of the angle gathers from pairs of beams: short windows of time, and beams without their tails."""

import logging

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

import kirchinv
from exact import Plane, misfit, rolling
from kirchinv import Axis, Field, Survey

LONG_TIME = Axis(500, 0.1, 0.004, "Time", "s")
SPREAD = rolling(np.arange(-1000, 801, 25.0), np.arange(0, 801, 25.0))


def shortcut_lines(caplog):
    return [record.getMessage() for record in caplog.records if record.getMessage().startswith("shortcuts:")]


def test_r_is_kept_under_a_rough_overburden(caplog):
    """Finite-difference data. The velocity varies by 5 % rms within half a wavelength, so most wavefronts fold."""
    z, x = Axis(69, 0, 12.5, "Depth", "m"), Axis(129, 0, 12.5, "x", "m")
    roughness = gaussian_filter(np.random.default_rng(1).standard_normal((x.n, z.n)), 3)
    overburden = np.exp(-(((z.values - 350) / 200) ** 4))
    velocity = Field(2000 * (1 + 0.05 * roughness / roughness.std() * overburden), (z, x))
    density = Field(np.tile(np.where(z.values > 790, 1.5, 1.0), (x.n, 1)), (z, x))
    layout = {"absoff": True, "ns": 25, "os": 200, "ds": 50, "nh": 49, "oh": 200, "dh": 25}
    shots = kirchinv.wave_shots(velocity, density=density, freq=14, nt=230, dt=0.006, direct=False, **layout)
    keys = {"gather": "angle", "dim": 2, "absoff": True, "smooth": 0, "na": 8}
    keys |= {"nz": 9, "oz": 753.75, "dz": 10, "nx": 31, "ox": 650, "dx": 10}

    caplog.set_level(logging.INFO, "kirchinv")
    plain = kirchinv.beam_gathers(shots, velocity, shortcuts=False, **keys).values[..., 4]
    assert not shortcut_lines(caplog)
    quick = kirchinv.beam_gathers(shots, velocity, **keys).values[..., 4]
    assert shortcut_lines(caplog) == [
        "shortcuts: beams without their faint tails, short windows of time (shortcuts=n takes none)"
    ]
    assert 0 < np.sqrt(np.mean((quick - plain) ** 2)) < 0.01 * 0.2
    assert quick.mean() == pytest.approx(0.2, rel=0.2)  # under such rock, beams err by 15 % without shortcuts too


@pytest.mark.parametrize("gap", [-400, -200, 200, 300])
def test_a_strong_reflector_does_not_wrap_around_a_window_onto_a_weak_one(gap):
    """The gaps are four to eight periods, which puts the strong one at the ends of the windows, or beyond."""
    weak = Plane(dips=(8, 0), r0=0.03, r2=0)
    strong = Plane(depth=weak.depth + gap, r0=0.3, r2=0)
    traces = sum(plane.survey(*SPREAD, LONG_TIME).traces[:] for plane in (weak, strong))
    data = Survey(traces, LONG_TIME, *SPREAD, "m")
    found = kirchinv.beam_gathers(data, 2000, gather="angle", oa=6, na=3, da=4, **weak.window()).values[0]
    np.testing.assert_allclose(found[:, 20], weak.r0, rtol=0.03)


def test_the_windows_do_not_depend_on_blocks_or_chunks(monkeypatch):
    plane = Plane(dips=(8, 0))
    data = plane.survey(*SPREAD, LONG_TIME)
    keys = {"gather": "angle", "na": 4, "da": 4} | plane.window(nx=24, dx=10)
    whole = kirchinv.beam_gathers(data, 2000, **keys).values
    monkeypatch.setattr("kirchinv.beams.angle_gathers._SPECTRA_BYTES", 2**21)
    cut = kirchinv.beam_gathers(data, 2000, checkpoint="blocks", **keys).values
    assert 0 < misfit(cut, whole) < 1e-4
