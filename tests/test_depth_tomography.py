"""Residual moveout and depth tomography, against moveouts and sensitivities that are known in closed form."""

from dataclasses import replace

import numpy as np
import pytest

import kirchinv
from exact import Gradient, Plane, misfit, ricker, rolling
from kirchinv import Axis, Field, InputError
from kirchinv.core.axes import Grid
from kirchinv.core.frame import Frame
from kirchinv.core.rock import with_rock
from kirchinv.core.velocity import as_property, as_velocity
from kirchinv.velocity.depth import iteration, tomography
from kirchinv.velocity.depth.specular import Reflections, SpecularRays
from kirchinv.velocity.depth.structure import averaging_along
from kirchinv.velocity.depth.update import Smoother

Z, ANGLE, X = Axis(200, 0, 5, "Depth", "m"), Axis(21, 0, 2, "Angle", "degrees"), Axis(31, 0, 12.5, "Distance", "m")
SQUARE = np.tan(np.radians(ANGLE.values)) ** 2
# Depth, shift and amplitude against angle: a parabola, a curve that is none, and a reversal.
EVENTS = [
    (250, 60 * SQUARE, 1 + 0 * SQUARE),
    (500, -30 * SQUARE + 6 * np.sin(np.radians(4.5 * ANGLE.values)) ** 2, -1 + SQUARE),
    (750, 25 * SQUARE, 1 - 3.5 * SQUARE),
]
GRADIENT = Gradient(1900, (0, 0, 0.5))
START = {"nz": 61, "dz": 20, "nx": 81, "ox": -800, "dx": 20}


def gathers(noise=0.0, bent=1.0, slope=0.2):
    dip, values = slope * (X.values[:, None, None] - X.values[15]), 0
    for depth, shift, size in EVENTS:
        values = values + size[:, None] * ricker(Z.values - depth - dip - bent * shift[:, None], 1 / 50)
    wavelet = np.abs(np.fft.rfft(ricker(Z.values - 500, 1 / 50)))
    random = np.fft.irfft(np.fft.rfft(np.random.default_rng(0).normal(size=values.shape)) * wavelet)
    return Field(values + noise * random / random.std(), (Z, ANGLE, X))


@pytest.fixture(scope="module")
def beds():
    ends, time = rolling(np.arange(-1500, 700, 50.0), np.arange(0, 1501, 50.0)), Axis(330, 0, 0.004, "Time", "s")
    surveys = [Plane(GRADIENT, depth, (dip, 0)).survey(*ends, time) for depth, dip in ((350, 0), (650, 4), (950, -4))]
    return replace(surveys[0], traces=sum(own.traces for own in surveys))


@pytest.mark.parametrize(("noise", "metres"), [(0, 1.5), (0.4, 5)])
def test_events_are_followed_over_angle(noise, metres):
    found = kirchinv.residual_moveout(gathers(noise), weight=True, slope=True)
    for depth, shift, size in EVENTS:
        strong = np.abs(size) > 0.4
        np.testing.assert_allclose(found.values[15, strong, depth // 5], shift[strong], atol=metres)
        assert np.median(found.extras["weight"].values[15, strong, depth // 5]) > 0.5
        assert found.extras["slope"].values[15, depth // 5] == pytest.approx(0.2, abs=0.04)


def test_flattening_keeps_amplitudes(sh):
    kirchinv.write("gathers.rsf", gathers())
    sh("sfkirmo < gathers.rsf flat=flat.rsf > moveout.rsf")
    flat, wanted = kirchinv.read("flat.rsf").values[15], gathers(bent=0).values[15]
    np.testing.assert_allclose(flat[:, [50, 100, 150]], wanted[:, [50, 100, 150]], atol=0.05)
    assert misfit(flat, wanted) < 0.15


def test_flatness_is_not_ruled_by_loud_traces():
    flat, bent = gathers(0.05, bent=0), gathers(0.05)
    loud = flat.values.copy()
    loud[3] = 1e4 * bent.values[3]
    assert kirchinv.flatness(replace(flat, values=loud)) == pytest.approx(kirchinv.flatness(flat), abs=0.03)
    assert kirchinv.flatness(flat) > 1.3 * kirchinv.flatness(bent)
    assert abs(kirchinv.flatness(gathers(1e4))) < 0.03


def test_noise_and_too_few_angles_are_refused(beds):
    with pytest.raises(InputError, match="no events"):
        kirchinv.residual_moveout(gathers(1e4))
    with pytest.raises(InputError, match="at least 4 angles"):
        kirchinv.residual_moveout(gathers().sel(angle=(0, 4)))
    noise = np.random.default_rng(0).normal(size=beds.traces.shape).astype("f4")
    with pytest.raises(InputError, match="events"):
        kirchinv.depth_tomography(replace(beds, traces=noise), 2000, nloop=2, fpeak=20, fmax=45, **START)
    short = Plane(GRADIENT).survey(*rolling(np.arange(-900, 900, 25.0), np.arange(0, 76, 25.0)), beds.time)
    with pytest.raises(InputError, match="enough angles"):
        kirchinv.depth_tomography(short, 2000, nloop=2, **START)


@pytest.mark.parametrize("areal", [False, True])
def test_sensitivities_in_constant_velocity(areal):
    """A uniform change dm moves a reflection by -dm z / (cos(a + b) cos(a - b)), for dip a and angle b."""
    lateral, dip, degrees = Axis(41, -2000, 100), np.radians(20), np.array([0.0, 15, 30])
    grid, level = Grid(Axis(12, 0, 100), lateral, lateral if areal else Axis(1)), as_property(0.0, "")
    toward = np.radians(40 * areal)
    normal = -np.sin(dip) * np.cos(toward), -np.sin(dip) * np.sin(toward), np.cos(dip)
    picks = Reflections(np.tile([0, 0, 800.0], (3, 1)), np.tile(normal, (3, 1)), degrees, np.full(3, 40.0 * areal))
    velocity, frame = with_rock(as_velocity(2000.0), {"epsilon": 1e-6}), Frame((0.0, 0.0, 0.0), 100.0, 0.05)
    rows = SpecularRays(velocity, frame, grid, (level, level), True).sensitivity(picks).rows.toarray()
    legs = dip + np.radians(degrees)[:, None] * (-1, 1)
    np.testing.assert_allclose(rows[:, : rows.shape[1] // 2].sum(axis=1), -800 / np.cos(legs).prod(axis=1), rtol=2e-3)
    # Thomsen's weak anisotropy: dv / v = epsilon sin^4.
    wanted = 800 * (np.sin(legs) ** 4 / np.cos(legs)).sum(axis=1) / np.cos(legs).sum(axis=1)
    np.testing.assert_allclose(rows[:, rows.shape[1] // 2 :].sum(axis=1), wanted, rtol=5e-3)


def test_the_operator_explains_the_moveout_and_has_an_exact_adjoint(beds):
    true = kirchinv.model(v=1900, gz=0.5, **START)
    fast = replace(true, values=1.04 * true.values)
    operator = kirchinv.moveout_operator(kirchinv.angle_gathers(beds, fast, na=15, dz=5, nx=21, ox=-200), fast)
    assert misfit(operator @ np.full(true.values.size, np.log(1.04)), -operator.moveout) < 0.25
    rng = np.random.default_rng(0)
    model, data = rng.normal(size=operator.shape[1]), rng.normal(size=operator.shape[0])
    assert data @ (operator @ model) == pytest.approx(model @ (operator.T @ data), rel=1e-9)


def test_the_smoothing_follows_the_dip_and_has_an_exact_adjoint():
    grid, rng = Grid(Axis(61, 0, 10), Axis(61, 0, 10)), np.random.default_rng(0)
    along = averaging_along(np.stack([np.full(grid.shape, 0.5), np.zeros(grid.shape)]), (1, 10, 10))
    smooth = Smoother(grid, (20.0,), along, np.ones((1, *grid.shape))).operator()
    spread = (smooth @ np.eye(1, 61 * 61, 30 * 61 + 30)[0]).reshape(61, 61)
    assert spread[36, 33] > 3 * spread[36, 27]
    smooth = Smoother(grid, (60.0, 20.0), along, rng.random((1, *grid.shape))).operator()
    model, data = rng.normal(size=smooth.shape[1]), rng.normal(size=smooth.shape[0])
    assert data @ (smooth @ model) == pytest.approx(model @ (smooth.T @ data), rel=1e-9)


def test_the_loop_finds_a_gradient_and_resumes(beds, monkeypatch, caplog):
    keys = START | {"nloop": 6, "checkpoint": "work", "flatness": True, "coverage": True}
    calls, change = [], iteration.solve

    def interrupted(*given):
        calls.append(1)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return change(*given)

    monkeypatch.setattr(iteration, "solve", interrupted)
    with pytest.raises(KeyboardInterrupt):
        kirchinv.depth_tomography(beds, 2000, **keys)
    found = kirchinv.depth_tomography(beds, 2000, **keys)
    assert len(calls) <= len(found.extras["flatness"].values) + 1 and "resuming after 1 " in caplog.text
    z, slowness = found.axis(1).values, 1 / found.values[30:51]
    for bed in 17, 32, 47:  # the mean above each bed is what its moveout tells
        assert slowness[:, :bed].mean() == pytest.approx((1 / (1900 + 0.5 * z[:bed])).mean(), rel=0.02)
    assert found.extras["flatness"].values.max() > 1.1 * found.extras["flatness"].values[0]
    assert found.extras["coverage"].values[40, 20] > 0.5 > found.extras["coverage"].values[40, -1]
    with pytest.raises(InputError, match="other inputs"):
        kirchinv.depth_tomography(beds, 2100, **keys)


def test_the_loop_keeps_to_its_constraints(beds, caplog):
    mask = Field(np.array([0.0, 1.0]), (Axis(2, -800, 1600, "Distance", "m"),))
    mask = Field(mask.values[:, None], (Axis(1), *mask.axes))
    found = kirchinv.depth_tomography(beds, 2000, nloop=2, water=1980, corridor=0.02, vhigh=2030, fixed=mask, **START)
    assert (found.values[20:60, :16] == 1980).all()  # the floor is picked at the first bed
    assert (found.values[41:, 24:] == 2000).all()
    assert found.values.max() == 2030
    kirchinv.depth_tomography(beds, 2000, nloop=1, corridor=1e-4, **START)
    assert "no flatter" in caplog.text


def test_a_velocity_from_noisy_gathers_is_marked_as_doubtful(beds, monkeypatch, caplog):
    assert "doubts" not in kirchinv.depth_tomography(beds, 2000, nloop=0, **START).keys
    monkeypatch.setattr(tomography, "SURE_FLATNESS", 0.99)
    assert "noisy or curved" in kirchinv.depth_tomography(beds, 2000, nloop=0, **START).keys["doubts"]
    assert "cannot be trusted" in caplog.text


def test_epsilon_is_found_when_asked_for():
    axes = Axis(3, 300, 300, "Depth", "m"), Axis(241, -1500, 12.5, "Distance", "m")
    layout = {"ns": 41, "os": -1400, "ds": 50, "nh": 33, "oh": 0, "dh": 50, "nt": 330, "dt": 0.004, "freq": 20}
    shots = kirchinv.synthesize(Field(np.full((241, 3), 0.2), axes), 2000, epsilon=0.15, **layout)
    found = kirchinv.depth_tomography(shots, 2000, update="epsilon", nloop=5, neweps=True, **START)
    assert (found.values == 2000).all()
    assert found.extras["neweps"].values[30:51, :28].mean() == pytest.approx(0.15, abs=0.03)


@pytest.fixture(scope="module")
def marine_scan():
    """A sea floor with three loud multiples, over two faint primaries."""
    time, offset = Axis(500, 0, 0.004, "Time", "s"), Axis(24, 50, 50, "Offset", "m")
    events = [(0.4 * n, 1500, (-0.8) ** n) for n in (1, 2, 3, 4)] + [(1.0, 1800, 0.2), (1.45, 2000, 0.2)]
    gather = sum(size * ricker(time.values - np.hypot(t, offset.values[:, None] / v), 20) for t, v, size in events)
    return kirchinv.scan(
        Field(np.tile(gather, (50, 1, 1)), (time, offset, Axis(50, 0, 25, "Shot", "m"))),
        vmin=1300,
        vmax=2600,
        image=True,
    )


def test_picks_that_follow_multiples_are_reported_and_can_be_steered(marine_scan, caplog):
    kirchinv.pick(marine_scan)
    assert "multiple" in caplog.text
    guide = Field(np.array([1500, 1500, 2000, 2400, 2600.0]), (Axis(5, 0, 300, "Depth", "m"),))
    picks = kirchinv.pick(marine_scan, water=1500, guide=guide, corridor=0.12, weight=True)
    middle = 1 / picks.values[len(picks.values) // 2]
    np.testing.assert_allclose(np.interp([0.2, 1.0, 1.45], picks.axis(1).values, middle), [1500, 1800, 2000], rtol=0.03)
    model = kirchinv.invert_picks(picks, water=1500, vhigh=2300, niter=2)
    column = model.values[len(model.values) // 2]
    assert (column[model.axis(1).values < 280] == 1500).all() and 2000 < model.values.max() <= 2300
    with pytest.raises(InputError, match="need guide"):
        kirchinv.pick(marine_scan, corridor=0.1)


def test_the_sea_floor_is_not_picked_where_the_near_offsets_are_missing():
    time, offset = Axis(200, 0, 0.008, "Time", "s"), Axis(40, 50, 50, "Offset", "m")
    events = (0.3, 1500), (0.7, 1700), (1.1, 1900)
    gather = sum(ricker(time.values - np.hypot(t, offset.values[:, None] / v), 15) for t, v in events)
    shots = Field(np.tile(gather, (20, 1, 1)), (time, offset, Axis(20, 0, 50, "Shot", "m")))
    scan = kirchinv.scan(shots, vmin=1300, vmax=2600, image=True)
    picks = kirchinv.pick(scan, image=scan.extras["image"], water=1500)
    model = kirchinv.invert_picks(picks, water=1500, niter=0)
    np.testing.assert_allclose(model.axis(1).values[(model.values > 1500).argmax(axis=1)], 225, atol=40)


def test_flattening_makes_no_faults_where_the_picks_jump():
    z, angle, x = Axis(120, 0, 5, "Depth", "m"), Axis(16, 0, 2, "Angle", "degrees"), Axis(40, 0, 10, "Distance", "m")
    moveout = np.where(x.values < 200, -20, 20)[:, None, None] * (angle.values[:, None] / 30) ** 2
    found = kirchinv.residual_moveout(
        Field(ricker(z.values - 300 - moveout, 1 / 60), (z, angle, x)), width=0, flat=True
    )
    moved = z.values[found.extras["flat"].values[:, -1].argmax(axis=1)] - 300 - moveout[:, -1, 0]
    assert moved[0] == 20 and moved[-1] == -20 and np.abs(np.diff(moved)).max() <= 10


def test_an_update_leaves_no_step_at_the_edge_of_a_fixed_region(beds):
    z = Axis(61, 0, 20, "Depth", "m")
    mask = Field((z.values <= 200).astype(float), (z,))
    change = kirchinv.depth_tomography(beds, 2000, nloop=1, fixed=mask, **START).values[30:51] - 2000
    assert (change[:, :11] == 0).all()
    assert np.abs(change[:, 11]).max() < 0.25 * np.abs(change).max()


def test_a_tomography_that_an_error_stops_says_so(beds, monkeypatch, caplog):
    def failing(*given):
        raise InputError("no rays; none at all")

    monkeypatch.setattr(iteration, "solve", failing)
    found = kirchinv.depth_tomography(beds, 2000, nloop=3, **START)
    assert found.keys["doubts"] == "its tomography stopped after 0 of 3 updates: no rays, none at all"
    assert "cannot be trusted" in caplog.text and (found.values == 2000).all()
