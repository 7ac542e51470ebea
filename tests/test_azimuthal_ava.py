"""Azimuthal AVA, against Rueger's form averaged over each sector by quadrature, and against seeded noise."""

from dataclasses import replace

import numpy as np
import pytest

import kirchinv
from exact import ricker
from kirchinv import Axis, Field, InputError

Z, ANGLE = Axis(21, 450, 5, "Depth", "m"), Axis(21, 0, 2, "Angle", "degrees")
X, Y = Axis(4, 0, 25, "Distance", "m"), Axis(3, 0, 25, "Crossline", "m")
SINES = np.sin(np.radians(ANGLE.values)) ** 2
CURVATURE = SINES**2 / (1 - SINES)
FINE = np.arange(0.125, 180, 0.25)  # azimuths of the quadrature


def windows(count, ramp=0.0, azimuths=FINE):
    """(sectors, azimuths): the weights of each sector's mean."""
    distance = np.abs((azimuths - 180 / count * np.arange(count)[:, None] + 90) % 180 - 90)
    weights = np.clip(0.5 + (90 / count - distance) / (ramp or 1e-9), 0, 1)
    return weights / weights.sum(axis=1, keepdims=True)


def rueger(count=6, size=0.05, direction=25.0, ramp=0.0, curved=0.0):
    """R (sectors, angles), written about the symmetry axis as Rueger does."""
    squared_cosines = np.cos(np.radians(FINE - direction))[:, None] ** 2
    gradient = -0.2 - size + 2 * size * squared_cosines
    curvature = curved * (1 + squared_cosines**2 - 2 * squared_cosines * (1 - squared_cosines))
    return windows(count, ramp) @ (0.1 + gradient * SINES + curvature * CURVATURE)


def azimuth_axis(count):
    return Axis(count, 0, 180 / count, "Azimuth", "degrees")


def gathers_of(curves, **keys):
    values = curves[..., None] * ricker(Z.values - 500, 1 / 60) * np.ones((Y.n, X.n, 1, 1, 1))
    return Field(values.astype("f4"), (Z, ANGLE, azimuth_axis(curves.shape[-2]), X, Y), keys=keys)


def parts_of(field):
    return dict(zip(field.keys["parts"].split(","), field.values, strict=True))


def fitted(gathers, horizon=500, lit=None, **keys):
    if lit is None:
        keys["covered"] = True
    else:
        keys["illum"] = replace(gathers, values=lit[..., None] * np.ones(gathers.shape))
        gathers = gathers * keys["illum"]
    return parts_of(kirchinv.ava(gathers, horizon, anisotropy=True, **keys).extras["anisotropy"])


@pytest.mark.parametrize(("count", "ramp", "direction"), [(3, 0, 25), (4, 20, 100), (6, 30, 172), (9, 5, 60)])
def test_size_and_direction_whatever_the_sectors(count, ramp, direction):
    gathers = gathers_of(rueger(count, 0.05, direction, ramp), azimuth_ramp=str(ramp))
    found = fitted(gathers)
    for name, wanted in {"Size": 0.05, "Direction": direction, "Intercept": 0.1, "Gradient": -0.2}.items():
        np.testing.assert_allclose(found[name], wanted, rtol=1e-3)
    volume = fitted(gathers, None)
    np.testing.assert_allclose(volume["Size"][..., 10], 0.05, rtol=1e-3)
    np.testing.assert_allclose(volume["Direction"][..., 5], (direction + 90) % 180, rtol=1e-3)  # a side lobe


def test_three_terms_keep_the_curvature_out_of_the_gradient():
    gathers = gathers_of(rueger(curved=0.2))
    lit = np.ones((6, ANGLE.n))
    lit[2] = 0
    found = fitted(gathers, lit=lit, terms=3, amax=40)
    np.testing.assert_allclose(found["Size"], 0.05, rtol=2e-3)
    np.testing.assert_allclose(found["Direction"], 25, atol=0.1)
    assert fitted(gathers, amax=40)["Size"].min() > 0.08


def test_uneven_coverage_of_an_isotropic_curve_is_not_anisotropy():
    widest = np.array([40, 36, 28, 26, 28, 36])[:, None]
    lit = np.clip((widest - ANGLE.values) / 6, 0, 1)
    found = fitted(gathers_of(np.tile(0.1 - 0.2 * SINES + 0.5 * CURVATURE, (6, 1))), lit=lit, amax=34)
    assert found["Size"].max() < 1e-5 and (found["Direction"] == -1).all()
    assert np.isfinite(found["Size error"]).all()
    np.testing.assert_allclose(fitted(gathers_of(rueger()), lit=lit)["Size"], 0.05, rtol=1e-3)


@pytest.mark.parametrize(
    "widest", [(40, -1, -1, -1, -1, -1), (40, 40, -1, -1, -1, 40), (40, -1, -1, 40, -1, -1), (40, 24, 12, 8, 12, 24)]
)
def test_narrow_azimuths_determine_nothing(widest, caplog):
    lit = np.where(np.array(widest)[:, None] >= ANGLE.values, 1, 0.3)
    found = fitted(gathers_of(rueger()), lit=lit)
    assert not found["Size"].any() and (found["Direction"] == -1).all() and (found["Bearing"] == -1).all()
    assert np.isinf(found["Size error"]).all()
    assert (found["Direction error"] == 90).all() and "not determined" in caplog.text
    np.testing.assert_allclose(found["Intercept"], 0.1, rtol=0.02)


def test_a_robust_fit_passes_over_spikes():
    curves = rueger()
    curves[1, 14] += 0.2
    curves[4, 9] -= 0.3
    assert np.abs(fitted(gathers_of(curves))["Size"] - 0.05).min() > 0.01
    found = fitted(gathers_of(curves), robust=True)
    np.testing.assert_allclose(found["Size"], 0.05, rtol=0.01)
    np.testing.assert_allclose(found["Direction"], 25, atol=0.5)


def noisy(size, count=6, ramp=0, shared=1, points=1500, noise=0.004, lit=None, **keys):
    """The fit at many points. `shared` neighbouring angles share their noise, and so do sectors on their ramps."""
    azimuths = np.arange(2.5, 180, 5)
    traces = np.random.default_rng(1).normal(size=(points, len(azimuths), ANGLE.n + shared))
    scatter = windows(count, ramp, azimuths) @ sum(traces[..., i : i + ANGLE.n] for i in range(shared))
    curves = rueger(count, size, ramp=ramp) + noise * scatter / scatter.std()
    axes = (replace(Z, n=points), ANGLE, azimuth_axis(count))
    return fitted(Field(np.moveaxis(curves, 0, -1), axes, keys={"azimuth_ramp": str(ramp)}), None, lit, **keys)


def rms(values):
    return np.sqrt(np.mean(values**2))


@pytest.mark.parametrize(
    "case",
    [
        {},
        {"count": 4, "shared": 3},
        {"ramp": 30},
        {"robust": True},
        {"terms": 3, "amax": 40},
        {"lit": 1.0 * (np.array([40, 40, 26, 22, -1, 40])[:, None] >= ANGLE.values)},
    ],
)
def test_the_errors_are_the_scatter_and_noise_seldom_has_a_direction(case):
    found = noisy(0.3, **case)
    assert rms(found["Size error"]) == pytest.approx(rms(found["Size"] - 0.3), rel=0.2)
    assert rms(found["Direction error"]) == pytest.approx(rms(found["Direction"] - 25), rel=0.2)
    assert (noisy(0, **case)["Direction"] >= 0).mean() < 0.025


def test_noise_does_not_inflate_the_size():
    error = rms(noisy(0.3)["Size error"])
    # Left alone, a vector that is twice its error long is 14 % too long on average.
    assert noisy(2 * error, points=4000)["Size"].mean() == pytest.approx(2 * error, rel=0.04)


def test_the_program_and_its_map_on_a_rotated_grid(sh):
    curves = np.array([rueger(size=size) for size in (0, 0.05, 0.05, 0.05)])
    gathers = gathers_of(curves, line_bearing="10", line_x="0", line_y="0")
    light = np.ones(gathers.shape, "f4")
    light[:, 3, 1:] = 0
    kirchinv.write("gathers.rsf", gathers)
    kirchinv.write("light.rsf", replace(gathers, values=light))
    result = sh.result("sfkiava < gathers.rsf illum=light.rsf seed=0,0,500 anisotropy=map.rsf")
    assert result.axes == gathers.axes[1:]
    found = parts_of(kirchinv.read("map.rsf"))
    # x points 10 degrees east of north, and 25 degrees to the left of that is 15 degrees west of north.
    np.testing.assert_allclose(found["Bearing"], [[-1, 165, 165, -1]] * Y.n, atol=0.1)

    axes = kirchinv.plot("map.rsf").axes[0]
    ticks = np.array(axes.collections[-1].get_segments())
    steps = ticks[:, 1] - ticks[:, 0]
    assert set(ticks.mean(axis=1)[:, 0].round()) == {25, 50} and len(ticks) == 2 * Y.n
    np.testing.assert_allclose(np.degrees(np.arctan2(steps[:, 1], steps[:, 0])), 25, atol=0.1)
    assert (axes.images[0].get_array().mask == [False, False, False, True]).all()
    assert axes.get_aspect() == 1 and not axes.yaxis_inverted()
    volume = kirchinv.ava(gathers, anisotropy=True, covered=True).extras["anisotropy"]
    assert kirchinv.plot(volume).axes[0].get_title() == "Depth 500 m"
    assert kirchinv.plot(volume, depths=(475, 500)).axes[0].get_title() == "Depth 475 m"


def test_gathers_that_cannot_show_anisotropy_are_refused():
    gathers = gathers_of(rueger())
    for bad in gathers_of(rueger(2)), gathers.sel(azimuth=0):
        with pytest.raises(InputError, match="at least 3 azimuth sectors"):
            fitted(bad)
    with pytest.raises(InputError, match="needs illum="):
        kirchinv.ava(gathers, anisotropy=True)
    with pytest.raises(InputError, match="azimuth_ramp"):
        fitted(gathers_of(rueger(), azimuth_ramp="wide"))


def dipping(light=1.0):
    """Gathers of a plane that dips along x and y, their illumination, and its depths (y, x)."""
    z = Axis(70, 300, 5, "Depth", "m")
    depths = 470 + 0.23 * X.values + 0.31 * Y.values[:, None]
    values = rueger()[..., None] * ricker(z.values - depths[..., None, None, None], 1 / 60)
    gathers = Field((light * values).astype("f4"), (z, ANGLE, azimuth_axis(6), X, Y))
    return gathers, replace(gathers, values=light * np.ones(values.shape)), depths


def test_a_horizon_is_read_a_slab_at_a_time_up_to_where_the_coverage_ends(monkeypatch):
    monkeypatch.setattr("kirchinv.api.streaming._SAMPLES_IN_A_SLAB", 1)
    fading = np.interp(np.arange(70), [0, 69], [1, 0.05])
    gathers, light, depths = dipping(fading)
    horizons = Field(np.array([depths, depths + 8]), (X, Y, Axis(2, 1, 1, "Horizon")))
    curves = kirchinv.ava(gathers, horizons, illum=light).values[0]
    is_lit = np.interp(depths, gathers.axis(1).values, fading) > 0.5
    assert 0 < is_lit.sum() < is_lit.size
    np.testing.assert_allclose(curves, is_lit[..., None, None] * rueger(), atol=1e-3)
    np.testing.assert_allclose(kirchinv.ava(dipping()[0], horizons, window=15).values - rueger(), 0, atol=1e-3)


@pytest.mark.parametrize("has_illum", [True, False])
def test_calibration_passes_over_sectors_that_the_survey_lacks(has_illum):
    gathers, light, depths = dipping(np.array([1, 1, 0.3, 0, 0.3, 0.4])[:, None, None])
    keys = {"illum": light} if has_illum else {}
    np.savetxt("well.txt", [[0, 2000, 1.8], [depths[1, 1], 2000, 2.2], [900, 2000, 2.2]])
    for known in {"r": 0.1, "seed": (0, 0, 470)}, {"well": "well.txt", "at": (25, 25), "freq": 1000 / 60}:
        factor = float(kirchinv.calibrate(5 * gathers, **known, **keys).keys["calibration"])
        assert factor == pytest.approx(0.2, rel=0.02)


def test_sectors_go_to_segy_and_come_back():
    gathers = gathers_of(rueger(), azimuth_ramp="10")
    kirchinv.write_segy(gathers, tape="gathers.segy")
    words = np.fromfile("gathers.segy", ">i4", offset=3600).reshape(Y.n, X.n, 6, ANGLE.n, -1)
    in_last_sector = {byte: words[2, 1, 5, 3, byte // 4] for byte in (13, 37, 189, 193, 233)}
    assert in_last_sector == {13: 6, 37: 6, 189: 3, 193: 2, 233: 150}
    back = kirchinv.read_segy("gathers.segy")
    assert back.axes == gathers.axes and back.keys == gathers.keys and (back.values == gathers.values).all()


def test_mixing_averages_the_noise_and_leaves_what_is_not_covered():
    x = Axis(30, 0, 25, "Distance", "m")
    curves = 0.1 - 0.2 * SINES + 0.01 * np.random.default_rng(0).normal(size=(x.n, x.n, ANGLE.n))
    light = np.ones((x.n, x.n, ANGLE.n, Z.n), "f4")
    light[:, :10, 12:] = 0
    axes = Z, ANGLE, x, replace(x, label="Crossline")
    gathers = Field((curves[..., None] * ricker(Z.values - 500, 1 / 60) * light).astype("f4"), axes)
    mixed = kirchinv.ava(gathers, horizon=500, illum=Field(light, axes), mix=50).values
    is_covered = light[..., 0] > 0
    assert not mixed[~is_covered].any()
    # A Gaussian of two samples averages 16 pi of them, and fewer at the edges.
    assert np.sqrt(np.mean((mixed - 0.1 + 0.2 * SINES)[is_covered] ** 2)) < 1.4 * 0.01 / np.sqrt(16 * np.pi)
