import numpy as np
import pytest
from scipy.signal import resample

import kirchinv
from exact import TIME, Gradient, Plane, misfit, points, rolling
from kirchinv import Axis, InputError, Survey

PLANE = Plane(Gradient(1900, (0.1, 0, 0.6)))
VELOCITY = PLANE.medium.field()
ALONG = {"domain": "shot", "nz": 1, "oz": 800, "nx": 9, "ox": -400, "dx": 100}


@pytest.fixture(scope="module")
def shot():
    return PLANE.survey(*rolling([0.0], np.arange(-2200, 2201, 12.5)), TIME)


def specular_angles(shot, x):
    point, _, degrees = PLANE.specular(shot.sources, shot.receivers)
    return np.interp(x, point[:, 0], degrees)


def test_three_weights_agree_and_return_r(shot):
    names = "schleicher", "bleistein", "docherty"
    r = np.array([kirchinv.migrate(shot, VELOCITY, weight=name, **ALONG).values.ravel() for name in names])
    np.testing.assert_allclose(r / PLANE.r(specular_angles(shot, np.arange(-400, 401, 100))), 1, atol=0.02)
    weights = np.array([kirchinv.migrate(shot, VELOCITY, weight=n, output="weight", **ALONG).values for n in names])
    near = weights[:, :, 80:-80]
    assert near.min() > 0
    assert (np.ptp(near, axis=0) / near.mean(axis=0)).max() < 0.01


def test_the_angle_from_two_reflectivities(shot):
    found = kirchinv.migrate(
        shot, VELOCITY, output="angle", **ALONG | {"nz": 41, "oz": 720, "dz": 4, "ox": 200, "nx": 4}
    )
    np.testing.assert_allclose(found.values[:, 0, 20], specular_angles(shot, np.arange(200, 501, 100)), atol=1.5)


def test_born_output_is_the_step_in_the_perturbation():
    """A step alpha reflects with R = -alpha / (4 cos^2), and comes back under the integral of the wavelet."""
    plane = Plane(r2=0)
    midpoints = points(np.arange(-1200, 1201, 12.5))
    found = kirchinv.migrate(plane.survey(midpoints, midpoints, TIME), 2000, output="born", **plane.window())
    delay = 2 * 4 * np.arange(-20, 21) / 2000
    assert misfit(found.values.ravel(), -4 * plane.r0 * delay * np.exp(-((np.pi * 20 * delay) ** 2))) < 0.03


@pytest.mark.parametrize("weight", ["schleicher", "bleistein"])
def test_common_offset_with_dip(weight):
    plane, offsets = Plane(PLANE.medium, dips=(15, 0)), np.array([0.0, 400, 800])
    midpoint, offset = np.meshgrid(np.arange(-1000, 1501, 12.5), offsets)
    ends = points(midpoint - offset / 2), points(midpoint + offset / 2)
    point, _, degrees = (a.reshape(3, midpoint.shape[1], -1) for a in plane.specular(*ends))
    wanted = np.array([np.interp(0, p[:, 0], d[:, 0]) for p, d in zip(point, degrees, strict=True)])
    found = kirchinv.migrate(plane.survey(*ends, TIME), VELOCITY, weight=weight, **plane.window())
    np.testing.assert_allclose(found.axis(2).values, offsets)
    assert misfit(found.values[0], plane.gather(wanted)) < 0.03


def test_the_fast_sum_equals_a_plain_one():
    """Noise, so that every trace counts at every point. The weight is Docherty's, from the closed forms."""
    rng, medium, step = np.random.default_rng(0), PLANE.medium, 20.0
    sources, receivers = rolling([-100.0], np.arange(-500, 701, step))
    f = np.fft.rfftfreq(TIME.n, TIME.d)
    noise = np.fft.irfft(np.fft.rfft(rng.normal(size=(len(sources), TIME.n))) * f**2 * np.exp(-((f / 20) ** 2)))
    noise *= np.hanning(TIME.n)
    keys = {"nz": 30, "oz": 600, "dz": 7, "nx": 27, "ox": -150, "dx": 11, "taper": 0, "antialias": 0}
    found = kirchinv.migrate(
        Survey(noise, TIME, sources, receivers), VELOCITY, domain="shot", weight="docherty", **keys
    )

    x, z = np.meshgrid(found.axis(3).values, found.axis(1).values, indexing="ij")
    image, plain = points(x, 0, z), 0
    filtered = np.fft.irfft(np.fft.rfft(noise) * np.sqrt(2 * np.pi * f) * np.exp(-0.25j * np.pi))
    for source, receiver, trace in zip(sources, receivers, resample(filtered, 16 * TIME.n, axis=1), strict=True):
        sigmas = medium.sigma(source, image), medium.sigma(receiver, image)
        weight = -2 * medium.slowness(image, receiver)[:, 2] * np.sqrt(2 * np.pi * sum(sigmas) * sigmas[1] / sigmas[0])
        weight *= medium.amplitude(receiver, image) / medium.amplitude(source, image)
        time = medium.time(source, image) + medium.time(receiver, image)
        plain = plain + step * weight * np.interp(time, TIME.d / 16 * np.arange(len(trace)), trace)
    assert misfit(found.values.ravel(), plain) < 0.025


def test_binned_and_stacked_panels(line):
    plane = Plane()
    binned = kirchinv.migrate(line, 2000, nh=4, **plane.window(ox=200))
    degrees = np.degrees(np.arctan(binned.axis(2).values / 1600))
    np.testing.assert_allclose(binned.values[0, :, 20], plane.r(degrees), rtol=0.05)
    stacked = kirchinv.migrate(line, 2000, nh=4, stack=True, **plane.window(ox=200))
    np.testing.assert_allclose(stacked.values[0], binned.values[0].mean(axis=0), atol=1e-6)


def test_docherty_needs_a_shot(line):
    with pytest.raises(InputError, match="needs domain=shot"):
        kirchinv.migrate(line, 2000, weight="docherty")


def test_negative_axis_steps(line):
    time, offsets, shots = line.axes
    backwards = [Axis(a.n, a.last, -a.d, a.label, a.unit) for a in (offsets, shots)]
    flipped = kirchinv.Field(line.values[::-1, ::-1], (time, *backwards))
    first, second = (kirchinv.angle_gathers(data, 2000, **Plane().window()).values for data in (line, flipped))
    assert misfit(second, first) < 1e-3
