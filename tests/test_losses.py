"""Attenuation and ghosts."""

from dataclasses import replace

import numpy as np
import pytest

import kirchinv as ki
from exact import TIME, line_source, misfit, points, rolling
from kirchinv import Axis, Field, InputError
from rocks import Bed

DEGREES = np.arange(8, 29, 4.0)
KEYS = {"na": len(DEGREES), "oa": 8, "da": 4}
METHODS = [(ki.angle_gathers, {}), (ki.beam_gathers, {"gather": "angle"})]


def towed(source, near, far):
    sources, receivers = rolling(np.arange(-1300, 701, 25.0), np.arange(0, 1401, 25.0))
    sources[:, 2], receivers[:, 2] = source, near + (far - near) * (receivers - sources)[:, 0] / 1400
    return sources, receivers


@pytest.mark.parametrize(("method", "keys"), METHODS)
@pytest.mark.parametrize(
    ("q", "depths", "ghosts", "more"),
    [
        (50, (0, 0, 0), (0, 0), {}),
        (np.inf, (7, 6, 14), (-1, -1), {"ghost": True}),
        (80, (9, 9, 9), (0, -0.8), {"ghost": True, "ghostside": "receiver", "surface": -0.8}),
    ],
)
def test_r_comes_back(method, keys, q, depths, ghosts, more):
    bed = Bed(q=q)
    found = method(bed.survey(*towed(*depths), TIME, ghosts=ghosts), bed.v, **bed.window() | KEYS | keys | more).values[
        0
    ]
    np.testing.assert_allclose(found[:, 20], bed.r(DEGREES), rtol=0.04)
    assert misfit(found, bed.gather(DEGREES)) < 0.07


@pytest.mark.parametrize("method", [ki.migrate, ki.beam_gathers])
def test_offset_gathers(method):
    bed, x = Bed(q=60), np.arange(-1500, 1501, 12.5)
    ends = points(x - 400, 0, 6), points(x + 400, 0, 11)
    found = method(bed.survey(*ends, TIME, ghosts=(-1, -1)), bed.v, ghost=True, **bed.window()).values[0]
    assert misfit(found, bed.gather(bed.reflection(*ends)[3][:1])) < 0.05


def noisy(depth, **keys):
    """Migrated white noise with a bias, over that without the keys, in the lower and the upper half of the band."""
    survey = Bed().survey(*towed(depth, depth, depth), TIME)
    survey = replace(survey, traces=np.random.default_rng(0).normal(0.5, 1, survey.traces.shape).astype("f4"))
    grid = {
        "nz": 128,
        "oz": 700,
        "dz": 4,
        "nx": 24,
        "ox": -200,
        "dx": 12.5,
        "fpeak": 20,
        "fmax": 60,
        "dipmax": 20,
        "nh": 1,
    }
    images = [ki.migrate(survey, 2000, **grid | own).values * np.hanning(128) for own in (keys, {})]
    with_keys, without = (np.sqrt((abs(np.fft.rfft(image)) ** 2).mean(axis=(0, 1))) for image in images)
    return np.sqrt((with_keys[1:29] ** 2).reshape(2, -1).sum(axis=1) / (without[1:29] ** 2).reshape(2, -1).sum(axis=1))


def test_the_gain_limit_holds():
    assert noisy(0, q=15, qgain=12).max() == pytest.approx(4, rel=0.15)
    assert 20 < noisy(0, q=15).max() < 36


def test_notches_in_the_band_and_at_zero_stay_quiet():
    assert noisy(35, ghost=True).max() < 6
    bed = Bed()
    found = ki.angle_gathers(
        bed.survey(*towed(6, 35, 35), TIME, ghosts=(-1, -1)), 2000, ghost=True, **bed.window() | KEYS
    )
    assert misfit(found.values[0], bed.gather(DEGREES)) < 0.2
    with pytest.raises(InputError, match="ghostside=source"):
        ki.migrate(bed.survey(*towed(6, 300, 300), TIME), 2000, ghost=True)


@pytest.mark.parametrize("depths", [(7, 6, 14), (35, 40, 40)])
def test_modeling_adds_the_ghosts(depths):
    bed, axes = Bed(), (Axis(1, 800, 4, "Depth", "m"), Axis(21, 0, 2, "Angle"), Axis(401, -2000, 10))
    wanted = bed.survey(*(ends[2000:2057:8] for ends in towed(*depths)), TIME, ghosts=(-1, -1))
    operator = ki.scattering_operator(wanted, bed.v, axes, 20, ghost=True, **bed.keys)
    found = operator @ np.broadcast_to(bed.r(axes[1].values), (401, 21)).ravel()
    assert (
        misfit(found, wanted.traces.ravel()) < 0.045 + depths[1] / 1000
    )  # a ghost is taken to be as strong as its wave


@pytest.mark.parametrize("born", [False, True])
def test_the_adjoint_is_exact(born):
    rng, axes = np.random.default_rng(1), (Axis(30, 20, 12, "Depth", "m"), Axis(40, -200, 10))
    survey = Bed().survey(*(ends[2000:3400:70] for ends in towed(7, 6, 14)), Axis(120, 0.05, 0.004))
    q = Field(rng.uniform(20, 90, (6, 5)), (Axis(5, 0, 100), Axis(6, -500, 200)))
    operator = ki.scattering_operator(survey, 2000, axes, 20, born=born, q=q, ghost=True, epsilon=0.2, tilt=20)
    model, data = rng.normal(size=operator.shape[1]), rng.normal(size=operator.shape[0])
    forward = operator @ model
    assert abs(forward @ data - model @ operator.rmatvec(data)) < 1e-5 * np.linalg.norm(forward) * np.linalg.norm(data)


def test_least_squares_fits_lossy_data():
    bed = Bed(epsilon=0.2, delta=0.1, q=60)
    sources, receivers = rolling(np.arange(-300, 201, 25.0), np.arange(0, 101, 25.0))
    survey = bed.survey(sources + np.array([0, 0, 7]), receivers + np.array([0, 0, 9]), TIME, ghosts=(-1, -1))
    found, misfits = ki.least_squares(survey, bed.v, 20, niter=3, ghost=True, **bed.window(nx=121, ox=-750, dx=12.5))
    assert found.sel(x=0).values.argmax() == 20 and misfits[-1] < 0.15


def test_a_free_surface_is_a_mirror():
    mesh = Field(np.full((121, 61), 2000.0), (Axis(61, 0, 10), Axis(121, 0, 10)))
    found = ki.wave_shots(mesh, free=True, freq=15, os=300, sz=7, rz=93, nh=5, oh=100, dh=150, nt=200, dt=0.004)
    direct, ghost = (line_source(np.hypot(found.axis(2).values, 93 + z), 2000, found.axis(1), 15) for z in (-7, 7))
    assert misfit(found.values[0], direct - ghost) < 0.02
    with pytest.raises(InputError, match="below the surface"):
        ki.wave_shots(mesh, free=True)
