from dataclasses import replace

import numpy as np
import pytest

import kirchinv
from exact import TIME, Gradient, Plane, misfit, points, rolling
from kirchinv import Axis, Field, Survey

DEGREES = np.arange(0, 33, 2.0)
SCORED = DEGREES >= 6
SLOPING = Plane(Gradient(1900, (0.1, 0, 0.6)), dips=(12, 0))


def gather(survey, plane, vel=None, **keys):
    found = kirchinv.angle_gathers(survey, vel or plane.medium.field(), **plane.window(na=len(DEGREES)) | keys)
    return found.values[0]


def assert_recovered(found, plane, limit):
    wanted = plane.gather(DEGREES)[SCORED]
    np.testing.assert_allclose(found[SCORED, 20], wanted[:, 20], atol=limit * plane.r0)
    assert misfit(found[SCORED], wanted) < 3 * limit


def split_spread():
    return rolling(np.arange(-1400, 1801, 25.0), np.arange(-1500, 1501, 25.0))


@pytest.fixture(scope="module")
def sloping():
    return SLOPING.survey(*split_spread(), TIME)


@pytest.mark.parametrize("dim", [2, 2.5])
def test_dipping_reflector_in_an_oblique_gradient(dim):
    assert_recovered(gather(SLOPING.survey(*split_spread(), TIME, dim=dim), SLOPING, dim=dim), SLOPING, 0.02)


def test_the_two_methods_agree(sloping):
    over_dip = gather(sloping, SLOPING, method="dip")
    assert_recovered(over_dip, SLOPING, 0.02)
    assert misfit(over_dip[SCORED], gather(sloping, SLOPING)[SCORED]) < 0.03


def test_beta(sloping):
    speed = SLOPING.medium.at(np.array([0, 0, SLOPING.depth]))
    wanted = SLOPING.r(DEGREES) * 2 * np.cos(np.radians(DEGREES)) / speed
    np.testing.assert_allclose(gather(sloping, SLOPING, output="beta")[SCORED, 20], wanted[SCORED], rtol=0.025)


def test_signed_angles_and_illumination_of_an_end_on_spread():
    plane = Plane()
    survey = plane.survey(*rolling(np.arange(-1500, 1001, 25.0), np.arange(0, 1001, 25.0)), TIME)
    keys = {"na": 23, "oa": -44, "da": 4}
    r, light = gather(survey, plane, **keys)[:, 20], gather(survey, plane, illumdip=0.0, **keys)[:, 20]
    degrees = np.arange(-44, 45, 4.0)
    lit, dark = (degrees >= 8) & (degrees <= 24), (degrees <= -8) | (degrees >= 40)
    np.testing.assert_allclose(r[lit], plane.r(degrees[lit]), rtol=0.02)
    np.testing.assert_allclose(light[lit], 1, atol=0.03)
    assert np.abs(r[dark]).max() < 0.01 and light[dark].max() < 0.03


def test_dip_gathers_tell_a_reflection_from_a_diffraction(sloping):
    dips, medium = Axis(41, -40, 2), SLOPING.medium
    reflection = gather(sloping, SLOPING, dips=dips)[:, 20]
    assert np.average(dips.values, weights=reflection**2) == pytest.approx(12, abs=1.5)
    assert reflection.sum() == pytest.approx(SLOPING.r(DEGREES).mean(), rel=0.15)

    legs = [(ends, points(0, 0, SLOPING.depth)) for ends in (sloping.sources, sloping.receivers)]
    times, sizes = sum(medium.time(*leg) for leg in legs), np.prod([medium.amplitude(*leg) for leg in legs], axis=0)
    traces = sizes[:, None] * np.exp(-((50 * (TIME.values - times[:, None])) ** 2))
    diffraction = np.abs(gather(replace(sloping, traces=traces), SLOPING, dips=dips)).max(axis=1)
    assert diffraction[8:-8].min() > 0.5 * diffraction.max()


def test_irregular_shuffled_line_at_a_bearing_in_map_coordinates(caplog):
    rng, plane = np.random.default_rng(3), Plane()
    shots = np.arange(-1500, 1001, 25.0) + rng.uniform(-6, 6, 101)
    sources, receivers = rolling(shots, np.arange(0, 1500, 12.5))
    receivers[:, 0] += rng.uniform(-3, 3, len(receivers))
    kept = rng.permutation(len(sources))[: int(0.8 * len(sources))]
    kept = np.r_[kept, kept[:900]]  # duplicates
    survey = plane.survey(sources[kept], receivers[kept], TIME)
    survey.traces[rng.integers(0, len(kept), 200)] = 0
    on_map = [(512345.0, 6543210.0, 0) + ends[kept, :1] * (0.8, -0.6, 0) for ends in (sources, receivers)]
    found = gather(Survey(survey.traces, TIME, *on_map), plane, 2000.0, ox=-shots.min())
    assert_recovered(found, plane, 0.05)
    assert "projected on the best-fit line" in caplog.text


def test_topography_buried_shots_and_a_late_start():
    plane, (sources, receivers) = Plane(Gradient(1900, (0, 0, 0.5))), split_spread()
    for ends, buried in (sources, 15), (receivers, 0):
        ends[:, 2] = 60 * np.sin(ends[:, 0] / 400) + buried
    assert_recovered(gather(plane.survey(sources, receivers, Axis(300, 0.4, 0.004)), plane), plane, 0.03)


def test_any_scale_and_named_units(sloping):
    """Ten thousand times smaller and faster, with positions in millimetres and the velocity in metres."""
    model = SLOPING.medium.field()
    small = Field(model.values, tuple(axis.scaled(1e-4, "m") for axis in model.axes))
    time = Axis(TIME.n, 0, 0.4, "Time", "us")
    survey = Survey(sloping.traces * 1e4, time, sloping.sources / 10, sloping.receivers / 10, "mm")
    found = gather(survey, SLOPING, small, oz=0.072, dz=4e-4, dx=1e-3)
    assert misfit(found, gather(sloping, SLOPING, dx=10)) < 2e-3


@pytest.mark.parametrize("veltype", ["interval", "rms"])
def test_velocity_against_time(veltype):
    plane, time = Plane(Gradient(1900, (0, 0, 0.6))), Axis(200, 0, 0.008, "Time", "s")
    growth = 0.6 * np.maximum(time.values, 1e-9)
    values = 1900 * (np.exp(growth / 2) if veltype == "interval" else np.sqrt(np.expm1(growth) / growth))
    found = gather(plane.survey(*split_spread(), TIME), plane, Field(values, (time,)), veltype=veltype)
    assert_recovered(found, plane, 0.02)


def test_anti_aliasing_removes_noise_and_keeps_the_amplitude():
    plane = Plane()
    survey = plane.survey(*rolling(np.arange(-2400, 2401, 80.0), [0]), Axis(600, 0, 0.004))
    keys = {"nz": 201, "oz": 200, "dz": 4, "nx": 1, "ox": 0, "stack": True}
    clean, aliased = (kirchinv.migrate(survey, 2000, antialias=a, **keys).values[0] for a in (1, 0))
    assert np.linalg.norm(clean[:120]) < 0.2 * np.linalg.norm(aliased[:120])
    assert clean[150] == pytest.approx(aliased[150], rel=0.05)
