"""Horizons, AVA fits, calibration, time conversion and the structural mode, against closed forms."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import kirchinv
from exact import Gradient, Plane, misfit, ricker, rolling
from kirchinv import Axis, Field, InputError

Z, ANGLE = Axis(160, 0, 5, "Depth", "m"), Axis(21, 0, 2, "Angle", "degrees")
X, Y = Axis(60, 0, 20, "Distance", "m"), Axis(9, 0, 20, "Crossline", "m")
SINES = np.sin(np.radians(ANGLE.values)) ** 2
DEPTHS = 350 + 60 * np.sin(X.values / 200) + 0.3 * Y.values[:, None]


def event(depths, size=1.0):
    return np.asarray(size)[..., None] * ricker(Z.values - np.asarray(depths)[..., None], 1 / 60)


def doublet():
    """A peak over a trough, which take turns at being the stronger."""
    swing = 0.3 * np.cos(X.values / 90)
    return event(DEPTHS, 1 + swing) + event(DEPTHS + 55, swing - 1)


def test_tracking_holds_the_polarity_and_goes_round_a_hole(sh):
    image = doublet() + 0.05 * np.random.default_rng(0).normal(size=(Y.n, X.n, Z.n))
    image[:5, 30:33] = 0
    kirchinv.write("image.rsf", Field(image, (Z, X, Y)))
    found = sh.result("sfkihorizon < image.rsf seed=0,0,358 confidence=sure.rsf").values
    sure = kirchinv.read("sure.rsf").values > 0
    assert (sure == image.any(axis=2)).all() and np.abs(found - DEPTHS)[sure].max() < 4
    trough = kirchinv.horizon(Field(image[8], (Z, X)), (0, 440), polarity="trough")
    assert np.abs(trough.values - DEPTHS[8] - 55).max() < 4
    sh.refuses("sfkihorizon < image.rsf seed=0,358", "x,y,z")


def test_tracking_stops_where_the_reflector_ends(caplog):
    found = kirchinv.horizon(Field(event(DEPTHS[0], X.values < 700), (Z, X)), (100, 380), confidence=True)
    assert ((found.extras["confidence"].values > 0) == (X.values < 700)).all() and "58 %" in caplog.text


def test_a_seed_in_noise_is_refused():
    noise = Field(np.random.default_rng(0).normal(size=(30, 200)), (Axis(200, 0, 5), Axis(30, 0, 25, "Distance")))
    with pytest.raises(InputError, match="no reflector can be followed"):
        kirchinv.horizon(noise, (400, 500), likeness=0.95)


def test_ava_does_not_jump_between_a_peak_and_a_trough():
    gathers = Field(doublet()[0][:, None] * np.ones((ANGLE.n, 1)), (Z, ANGLE, X))
    between = Field(DEPTHS[0] + 27, (X,), "m")
    assert len(np.unique(np.sign(kirchinv.ava(gathers, between, window=40).values))) == 1
    assert len(np.unique(np.sign(kirchinv.ava(gathers, between, window=40, polarity="either").values))) == 2
    assert (kirchinv.ava(gathers, seed=(0, 405)).values < -0.6).all()
    reversing = np.where(X.values < 800, 1.0, -1.0)
    gathers = Field(event(DEPTHS[0], reversing)[:, None] * np.ones((ANGLE.n, 1)), (Z, ANGLE, X))
    np.testing.assert_allclose(
        kirchinv.ava(gathers, Field(DEPTHS[0], (X,)), window=30).values[:, 0], reversing, atol=0.01
    )


def test_three_terms_and_a_robust_fit():
    curve = 0.1 - 0.3 * SINES + 0.2 * SINES**2 / (1 - SINES)
    gathers = Field(event(400, curve), (Z, ANGLE))
    np.testing.assert_allclose(kirchinv.ava(gathers, terms=3, amax=40).values[:, 80], [0.1, -0.3, 0.2], atol=1e-4)
    gathers.values[[1, 14]] *= 3
    found = kirchinv.ava(gathers, 400, terms=3, amax=40, robust=True, fit=True).extras["fit"]
    np.testing.assert_allclose(found.values.ravel(), [0.1, -0.3, 0.2], atol=0.01)
    assert abs(kirchinv.ava(gathers, terms=3, amax=40).values[0, 80] - 0.1) > 0.01


@pytest.mark.parametrize(("shared", "robust"), [(1, False), (1, True), (3, False)])
def test_the_error_bars_are_the_scatter_of_the_fits(shared, robust):
    noise = np.random.default_rng(0).normal(size=(4, ANGLE.n + shared, Z.n))
    noise = sum(noise[:, i : i + ANGLE.n] for i in range(shared))
    found = kirchinv.ava(Field(noise, (Z, ANGLE, replace(X, n=4))), amax=40, robust=robust, error=True)
    for term, error in zip(found.values, found.extras["error"].values, strict=True):
        assert np.sqrt((error**2).mean()) == pytest.approx(term.std(), rel=0.3)


LOG = """Depth (m)  Vp (m/s)  Vs (m/s)  Density
0 2000 900 2.0
200 2000 900 2.4
370 2000 -999.25 2.1
520 2000 900 2.3
790 2000 900 2.3
"""


def test_calibration_by_a_reflector_and_by_a_log(sh):
    r = [0.4 / 4.4, -0.3 / 4.5, 0.2 / 4.4]
    true = sum(
        event(np.full(ANGLE.n, depth + 6), own - 0.2 * SINES) for depth, own in zip((200, 370, 520), r, strict=True)
    )
    kirchinv.write("gathers.rsf", Field(np.tile(-730 * true, (X.n, 1, 1)), (Z, ANGLE, X)))
    Path("well.txt").write_text(LOG)
    assert misfit(sh.result("sfkiscale < gathers.rsf well=well.txt at=400").values[3], true) < 0.05
    found = kirchinv.calibrate("gathers.rsf", r=r[0], horizon=200, window=15)
    assert misfit(found.values[3], true) < 0.01 and float(found.keys["calibration"]) == pytest.approx(
        -1 / 730, rel=0.01
    )
    image = Field(np.tile(5 * true[0], (X.n, 1)), (Z, X))
    assert misfit(kirchinv.calibrate(image, r=r[1], seed=(100, 375)).values[0], true[0]) < 0.01
    noise = np.random.default_rng(0).normal(size=image.shape)
    with pytest.raises(InputError, match="does not tie"):
        kirchinv.calibrate(replace(image, values=noise), well="well.txt", at=400, freq=17)


def test_depth_to_time_and_back(sh):
    medium = Gradient(1500, (0.2, 0, 0.8))
    kirchinv.write("vel.rsf", medium.field(step=20))
    kirchinv.write("gathers.rsf", Field(event(DEPTHS[0])[:, None] * SINES[:, None], (Z, ANGLE, X)))
    timed = sh.result("sfkiconvert < gathers.rsf vel=vel.rsf")
    top, t = 1500 + 0.2 * X.values[:, None], timed.axis(1).values
    wanted = ricker(top / 0.8 * np.expm1(0.4 * t) - DEPTHS[0][:, None], 1 / 60)
    assert timed.axis(1).unit == "s" and misfit(timed.values[:, -1], SINES[-1] * wanted) < 0.02
    back = kirchinv.convert(timed, "vel.rsf", n=Z.n, o=0, d=Z.d)
    assert misfit(back.values, kirchinv.read("gathers.rsf").values) < 0.02
    sh.refuses("sfkiconvert < gathers.rsf", "need vel=")


def test_velocities_to_time_and_back(sh):
    kirchinv.write("vel.rsf", Field(1500 + 0.8 * Z.values, (Z,), "m/s"))
    interval, rms = (sh.result(f"sfkiconvert < vel.rsf {keys}").sel(t=(0.02, 0.8)) for keys in ("", "rms=y"))
    t = rms.axis(1).values
    np.testing.assert_allclose(interval.values, 1500 * np.exp(0.4 * t), rtol=2e-3)
    np.testing.assert_allclose(rms.values, 1500 * np.sqrt(np.expm1(0.8 * t) / (0.8 * t)), rtol=2e-3)
    back = kirchinv.convert("result.rsf").sel(z=(20, 700))
    np.testing.assert_allclose(back.values, 1500 + 0.8 * back.axis(1).values, rtol=5e-3)


@pytest.mark.parametrize("migrate", [kirchinv.angle_gathers, kirchinv.migrate])
def test_gained_data_keep_their_amplitudes(migrate, caplog):
    medium, time = Gradient(1800, (0, 0, 0.6)), Axis(330, 0, 0.004, "Time", "s")
    ends = rolling(np.arange(-1000, 1001, 25.0), np.arange(0, 201, 25.0))
    own = [Plane(medium, depth).survey(*ends, time).traces for depth in (400, 1000)]
    gained = kirchinv.Survey(sum(traces / traces.max() for traces in own), time, *ends, "m")
    found = migrate(gained, medium.field(), structural=True, nz=151, oz=400, dz=4, nx=1, ox=0)
    np.testing.assert_allclose(found.values[0, 1, [0, -1]], 1, atol=0.06)


def test_a_gain_is_remembered(sh, shots):
    done = sh(
        "sfkifilter < shots.rsf agc=0.5 | sfkifilter scale=2 | "
        "sfkiangle vel=2000 nx=1 nz=3 oz=800 dz=4 na=2 > gathers.rsf"
    )
    assert "structural=y" in done.stderr
