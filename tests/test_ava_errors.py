"""AVA errors against the scatter of many fits to noise, and terms that are not determined."""

from dataclasses import replace

import numpy as np
import pytest

import kirchinv as ki
from kirchinv import Axis, Field
from kirchinv.api import streaming
from kirchinv.interpretation import ava

Z, ANGLE, X = Axis(100, 0, 5, "Depth", "m"), Axis(16, 0, 2, "Angle", "degrees"), Axis(12, 0, 25, "Distance", "m")
CURVE = (0.1 - 0.3 * np.sin(np.radians(ANGLE.values)) ** 2)[:, None]


def noise(count, step=0):
    """(count, angle, z). With a step, white noise is summed under cubic splines so far apart, as 3-D gathers are."""
    rng = np.random.default_rng(0)
    if not step:
        return rng.normal(size=(count, ANGLE.n, Z.n))
    fine, nodes = np.arange(0.5, 60, 1), np.arange(12)

    def spline(u):
        return np.maximum(2 - np.abs(u), 0) ** 3 - 4 * np.maximum(1 - np.abs(u), 0) ** 3

    sums = spline(fine / step - nodes[:, None]) + spline(fine / step + nodes[:, None])
    between = np.maximum(1 - np.abs(np.maximum(ANGLE.values / step, 1)[:, None] - nodes), 0)
    return between @ sums @ rng.normal(size=(count, len(fine), Z.n))


def rms(values):
    return np.sqrt(np.mean(values**2))


@pytest.mark.parametrize(("step", "is_noted"), [(0, False), (3, False), (6, True), (10, True)])
def test_the_errors_are_the_scatter_however_smooth_the_noise(step, is_noted):
    keys = {"angle_nodes": f"0,{step},500,{step}"} if is_noted else {}
    found = ki.ava(Field(noise(X.n, step), (Z, ANGLE, X), keys=keys), error=True)
    assert rms(found.extras["error"].values[1]) == pytest.approx(rms(found.values[1]), rel=0.2)
    line = np.moveaxis(noise(6, step), 1, -1).reshape(-1, ANGLE.n, 1) * np.ones(3)
    along = ki.ava(Field(line, (replace(Z, n=3), ANGLE, replace(X, n=600)), keys=keys), 5, error=True, fit=True)
    assert rms(along.extras["error"].values[1]) == pytest.approx(rms(along.extras["fit"].values[1]), rel=0.2)


def test_the_azimuthal_error_allows_for_smoothing_over_angle():
    sectors = Axis(4, 0, 45, "Azimuth", "degrees")
    signal = np.cos(2 * np.radians(sectors.values))[:, None, None] * (CURVE - 0.1)
    values = signal + 2e-5 * noise(4 * X.n, 10).reshape(X.n, 4, ANGLE.n, Z.n)
    gathers = Field(values, (Z, ANGLE, sectors, X), keys={"angle_nodes": "0,10,500,10"})
    size, _, _, error, *_ = ki.ava(gathers, anisotropy=True, covered=True).extras["anisotropy"].values
    assert rms(error) == pytest.approx(size.std(), rel=0.1)


@pytest.mark.parametrize("horizon", [None, 250])
def test_errors_depend_neither_on_far_gathers_nor_on_batches(horizon, monkeypatch):
    def errors(values):
        gathers = Field(values[..., 40:60], (replace(Z, n=20, o=200), ANGLE, replace(X, n=len(values))))
        return ki.ava(gathers, horizon, robust=True, error=True).extras["error"].values[:, :10]

    near = noise(40)
    whole = errors(np.vstack([near, 1e6 * noise(20, 6)]))
    monkeypatch.setattr(streaming, "_SAMPLES_IN_A_SLAB", 3000)
    monkeypatch.setattr(ava, "_SAMPLES_IN_A_FIT", 1000)
    np.testing.assert_allclose(errors(near), whole, rtol=1e-5)


@pytest.mark.parametrize("covered", [slice(0, 5), slice(13, 16), slice(3, 4), slice(0, 0)])
def test_what_is_not_determined_is_never_sure(covered, caplog):
    values = np.zeros((X.n, ANGLE.n, Z.n))
    values[:, covered] = (CURVE + 1e-4 * noise(X.n))[:, covered]
    found = ki.ava(Field(values, (Z, ANGLE, X)), error=True)
    intercept_errors, gradient_errors = found.extras["error"].values
    assert not found.values[1].any() and np.isinf(gradient_errors).all()
    assert np.mean(np.abs(found.values[0] - 0.1) < 3 * intercept_errors) > 0.95
    assert "not determined" in caplog.text or "nothing is fitted" in caplog.text


def test_infinite_errors_go_into_figures_and_segy():
    values = CURVE + 0.01 * noise(X.n)
    values[:, 4:, 50:] = 0
    found = ki.ava(Field(values, (Z, ANGLE, X)), error=True)
    errors = found.extras["error"]
    ki.write_segy(errors, "errors.segy")
    np.testing.assert_array_equal(ki.read("errors.segy").values, errors.values)
    assert ki.plot(errors[1]).axes[0].images[0].get_clim()[1] < 1
    assert len(ki.plot(found, kind="crossplot").axes[0].collections[0].get_offsets()) == 50 * X.n
