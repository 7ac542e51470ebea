import numpy as np
import pytest
from scipy.special import erf

import kirchinv
from exact import misfit, ricker
from kirchinv import Axis, Field, InputError

V = 2500.0
TIME = Axis(200, 0, 0.004, "Time", "s")
X, Y = Axis(97, -600, 12.5, "x", "m"), Axis(81, -600, 15, "y", "m")


def exploding_plane(dips, y=Y):
    slope = 2 * np.sin(np.radians(dips)) / V
    data = 0.2 * ricker(TIME.values - (0.3 + slope[0] * X.values[:, None] + slope[1] * y.values[:, None, None]), 20)
    return Field(data, (TIME, X, y)), np.sqrt(1 - (slope**2).sum() * V**2 / 4)


def test_a_plane_that_dips_both_ways_with_unequal_steps():
    data, cosine = exploding_plane((20, -10))
    two, one = (kirchinv.two_pass(data, V, passes=passes).values for passes in ("two", "one"))
    assert misfit(two[40, 48, 50:110], 0.2 * ricker(TIME.values[50:110] * cosine - 0.3, 20)) < 0.03
    assert misfit(two[25:55, 33:63, 40:], one[25:55, 33:63, 40:]) < 0.01


def test_a_section_against_depth():
    data, cosine = exploding_plane((25, 0), Axis(1))
    image = kirchinv.two_pass(data, V, domain="depth", nz=50, oz=300, dz=4)
    assert misfit(image.values[48], 0.2 * ricker(2 * image.axis(1).values / V * cosine - 0.3, 20)) < 0.03


def test_exact_born_returns_a_slab_and_the_approximation_does_not():
    def alpha(t):
        return 0.05 * (erf((t - 0.25) / 0.02) - erf((t - 0.45) / 0.02))

    time, x, fine = Axis(300, 0, 0.004), Axis(201, -1500, 15), 0.0002 * np.arange(1, 6100)
    mean = np.cumsum(alpha(fine)) * 0.0002 / fine
    trace = np.interp(time.values, fine, -np.gradient(np.gradient(mean, fine), fine) / (16 * np.pi * V))
    born, grt = (
        kirchinv.two_pass(Field(np.tile(trace, (x.n, 1)), (time, x)), V, operator=name).values[100, :160]
        for name in ("born", "grt")
    )
    assert np.abs(born - alpha(time.values[:160])).max() < 0.003
    assert np.abs(grt - alpha(time.values[:160])).max() > 0.02


def test_rms_velocity_focuses_a_diffraction_and_states_its_error(caplog):
    rms = Field(2000 + 800 * TIME.values, (TIME,))
    arrival = np.sqrt(0.4**2 + 4 * (X.values**2 + Y.values[:, None] ** 2) / 2320**2)
    image = kirchinv.two_pass(Field(ricker(TIME.values - arrival[..., None], 20), (TIME, X, Y)), rms).values
    iy, ix, it = np.unravel_index(np.abs(image).argmax(), image.shape)
    assert (iy, ix) == (40, 48) and abs(it - 100) <= 3
    assert "the cascade is approximate" in caplog.text


def test_slabs_on_disk_give_the_same(monkeypatch):
    data, _ = exploding_plane((10, 5))
    whole = kirchinv.two_pass(data, V).values
    monkeypatch.setattr("kirchinv.jobs.blocks.Resources.room", lambda self, held: data.values.size)
    np.testing.assert_array_equal(kirchinv.two_pass(data, V).values, whole)


def test_gathers_and_lateral_velocities_are_refused(line):
    with pytest.raises(InputError, match="zero-offset"):
        kirchinv.two_pass(line, V)
    with pytest.raises(InputError, match="varies laterally"):
        kirchinv.two_pass(exploding_plane((0, 0))[0], Field(np.array([[V, V], [V, V + 1]]), (Axis(2), Axis(2))))
