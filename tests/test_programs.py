"""Programs from end to end, and the keys that shape the operator, against closed forms."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d

import kirchinv as ki
from exact import TIME, Gradient, Plane, misfit, points, rolling, shot_cube
from kirchinv import Axis, Field


def test_from_traces_to_interval_velocity(sh):
    medium, shots, offsets = (
        Gradient(1800, (0, 0, 0.6)),
        Axis(41, -1500, 50, "Shot", "m"),
        Axis(24, 0, 50, "Offset", "m"),
    )
    cubes = [shot_cube(Plane(medium, depth, r2=0), shots, offsets) for depth in (400, 700, 1000)]
    ki.write("shots.rsf", sum(cubes))
    sh("sfkiscan < shots.rsf vmin=1500 vmax=2800 image=images.rsf > semblance.rsf")
    sh("sfkipick < semblance.rsf image=images.rsf weight=weight.rsf picked=image.rsf > picks.rsf")
    sh("sfkidip < image.rsf > slopes.rsf")
    found = sh.result("sfkivelinv < picks.rsf weight=weight.rsf dip=slopes.rsf niter=2 misfit=misfit.rsf")
    time = 2 / 0.6 * np.log(1 + 0.6 * 700 / 1800)
    rms = 1800 * np.sqrt(np.expm1(0.6 * time) / (0.6 * time))
    assert 1 / ki.read("picks.rsf").sel(x=0, t=time) == pytest.approx(rms, rel=0.01)
    assert abs(ki.read("slopes.rsf").sel(x=0, t=time)) < 2e-5
    assert found.sel(x=0, z=600) == pytest.approx(1800 + 0.6 * 600, rel=0.02)
    picks = ki.pick(ki.scan("shots.rsf", vmin=1500, vmax=2800, image=True))
    np.testing.assert_allclose(picks, ki.read("picks.rsf"), rtol=1e-5)


def test_greens_function(sh):
    medium = Gradient(1900, (0.1, 0, 0.5))
    ki.write("vel.rsf", medium.field())
    found = sh.result("sfkigreen < vel.rsf os=100 sz=0 what=time,amplitude nz=1 oz=900 nx=9 ox=-800 dx=200 freq=20")
    ends, values = (points(100), points(np.arange(-800, 801, 200), 0, 900)), found.values.reshape(2, -1, 9)[:, 0]
    np.testing.assert_allclose(values[0], medium.time(*ends), rtol=3e-4)
    np.testing.assert_allclose(values[1], medium.amplitude(*ends), rtol=0.01)


def test_least_squares_fits_the_data(sh):
    ki.write("shots.rsf", shot_cube(Plane(r2=0), Axis(21, -300, 25, "Shot"), Axis(5, 0, 25, "Offset")))
    keys = "vel=2000 freq=20 niter=3 nz=41 oz=720 dz=4 nx=121 ox=-750 dx=12.5"
    found = sh.result(f"sfkilsm < shots.rsf {keys} misfit=misfit.rsf residual=left.rsf")
    left = np.linalg.norm(ki.read("left.rsf")) / np.linalg.norm(ki.read("shots.rsf"))
    assert found.sel(x=0).values.argmax() == 20 and left < 0.15
    assert ki.read("misfit.rsf").values[-1] == pytest.approx(left, rel=0.01)


def test_a_uniform_change_of_slowness(sh):
    ki.write("change.rsf", Field(np.full((121, 41), 1e-5), (Axis(41, 0, 25, "Depth"), Axis(121, -1500, 25))))
    found = sh.result("sfkitomo < change.rsf vel=2000 hmax=800 nt=1 ot=800 ny=1 oy=0")
    np.testing.assert_allclose(found.values.ravel(), [1e-5, 2 * 800 * 1e-5, 0], rtol=0.01, atol=1e-9)


def peaks(survey, plane, vel=2000, **keys):
    return ki.angle_gathers(survey, vel, **plane.window(na=11, da=4) | keys).values[0, :, 20]


def spread(plane, nearest=0.0):
    return plane.survey(*rolling(np.arange(-1500, 1501, 25.0), np.arange(nearest, 1801, 25.0)), TIME)


def test_aperture_cuts_the_angles_that_need_farther_stations():
    plane = Plane(r2=0)
    found = peaks(spread(plane), plane, aperture=500)  # reaches 32 degrees
    np.testing.assert_allclose(found[2:4], plane.r0, rtol=0.05)
    assert abs(found[-1]) < 0.05 * plane.r0


def test_dipmax_keeps_gentler_dips_and_removes_steeper_ones():
    plane = Plane(dips=(25, 0), r2=0)
    survey = spread(plane)
    np.testing.assert_allclose(peaks(survey, plane, dipmax=60)[2:6], plane.r0, rtol=0.04)
    assert np.abs(peaks(survey, plane, dipmax=12)).max() < 0.1 * plane.r0


def test_fill_stands_in_for_missing_near_offsets():
    plane = Plane(r2=0)
    survey = spread(plane, 250)  # from 9 degrees
    assert peaks(survey, plane)[1] == pytest.approx(plane.r0, rel=0.1)
    assert abs(peaks(survey, plane, fill=0)[1]) < 0.1 * plane.r0


def test_tile_changes_the_rays_that_are_shared_and_not_r():
    plane = Plane(Gradient(1900, (0.1, 0, 0.6)), r2=0)
    small, large = (peaks(spread(plane), plane, plane.medium.field(), tile=size, nx=16, dx=5) for size in (0.2, 1.2))
    np.testing.assert_allclose([small[2:8], large[2:8]], plane.r0, rtol=0.02)
    assert not np.array_equal(small, large)


def test_smooth_is_a_gaussian_of_the_slowness():
    z, plane = Axis(301, -300, 5, "Depth", "m"), Plane(r2=0)
    rough = 1 / 2000 + 1e-4 * np.sin(z.values * 2 * np.pi / 100)
    survey, by_hand = spread(plane), Field(1 / gaussian_filter1d(rough, 80 / z.d), (z,))
    found = peaks(survey, plane, Field(1 / rough, (z,)), smooth=80)
    assert misfit(found, peaks(survey, plane, by_hand, smooth=0)) < 0.01
    np.testing.assert_allclose(found[2:8], plane.r0, rtol=0.03)
