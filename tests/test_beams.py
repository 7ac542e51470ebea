import numpy as np
import pytest

import kirchinv
from exact import TIME, Gradient, Plane, misfit, points, rolling
from kirchinv import InputError
from rocks import Bed

PLANE = Plane(Gradient(1900, (0.2, 0, 0.5)), dips=(12, 0))
VELOCITY = PLANE.medium.field()
OFFSETS = np.array([0.0, 400, 800])
OPERATORS = ["albertin", "fresnel"]


def sections():
    midpoint, offset = np.meshgrid(np.arange(-1000, 1501, 12.5), OFFSETS)
    return points(midpoint - offset / 2), points(midpoint + offset / 2)


def specular_angles():
    point, _, degrees = (a.reshape(3, 201, -1) for a in PLANE.specular(*sections()))
    return np.array([np.interp(0, p[:, 0], d[:, 0]) for p, d in zip(point, degrees, strict=True)])


@pytest.fixture(scope="module")
def survey():
    return PLANE.survey(*sections(), TIME)


@pytest.mark.parametrize("dim", [2, 2.5])
@pytest.mark.parametrize("operator", OPERATORS)
def test_offset_gathers_in_a_lateral_gradient(operator, dim):
    data, wanted = PLANE.survey(*sections(), TIME, dim=dim), PLANE.gather(specular_angles())
    found = kirchinv.beam_gathers(data, VELOCITY, operator=operator, dim=dim, **PLANE.window(nx=4, dx=20)).values[0]
    np.testing.assert_allclose(found[:, 20], wanted[:, 20], rtol=0.04)
    assert misfit(found, wanted) < 0.06


@pytest.mark.parametrize(("operator", "power"), [("albertin", 1), ("fresnel", 2)])
def test_the_papers_own_scaling(survey, operator, power):
    found = kirchinv.beam_gathers(survey, VELOCITY, operator=operator, output="paper", **PLANE.window()).values[0]
    degrees = specular_angles()
    np.testing.assert_allclose(
        found[:, 20], PLANE.r(degrees) * (2 * np.cos(np.radians(degrees)) / 2300) ** power, rtol=0.04
    )


def test_the_width_and_the_threshold_hardly_change_r(survey):
    def r(**keys):
        return kirchinv.beam_gathers(survey, VELOCITY, **PLANE.window() | keys).values[0, :, 20]

    np.testing.assert_allclose(r(threshold=0), r(), rtol=0.01)
    np.testing.assert_allclose(r(width=60), r(width=160), rtol=0.03)


def test_an_irregular_survey_over_topography():
    rng, (sources, receivers) = np.random.default_rng(0), rolling(np.arange(-1200, 1201, 25.0), np.arange(0, 500, 25.0))
    receivers[:, 0] += rng.uniform(-5, 5, len(receivers))
    for ends in sources, receivers:
        ends[:, 2] = 40 * np.sin(ends[:, 0] / 500)
    kept, plane = rng.random(len(sources)) < 0.85, Plane(r2=0)
    data = plane.survey(sources[kept], receivers[kept], TIME)
    binned = kirchinv.beam_gathers(data, 2000, nh=2, **plane.window()).values[0, :, 20]
    angles = kirchinv.beam_gathers(data, 2000, gather="angle", na=2, da=4, **plane.window()).values[0, :, 20]
    np.testing.assert_allclose([binned, angles], plane.r0, rtol=0.06)


@pytest.mark.parametrize("operator", OPERATORS)
def test_angle_gathers_in_a_lateral_gradient(operator):
    data = PLANE.survey(*rolling(np.arange(-1200, 1601, 25.0), np.arange(-1500, 1501, 25.0)), TIME)
    found = kirchinv.beam_gathers(data, VELOCITY, operator=operator, gather="angle", na=9, da=4, **PLANE.window())
    assert misfit(found.values[0], PLANE.gather(np.arange(0, 33, 4.0))) < 0.05


def test_under_a_lens(sh):
    """Finite-difference data. It takes all arrivals and their caustic phase."""
    earth = "sfkimodel nz=113 dz=12.5 nx=241 dx=12.5 lens=1500,0,480,180,-0.35 z=1300 rho=1,1.5"
    sh(f"{earth} > vel.rsf; {earth} what=density > density.rsf")
    sh(
        "sfkiwave < vel.rsf density=density.rsf freq=14 ns=61 ds=50 absoff=y nh=121 dh=25 ot=1.1 nt=200 dt=0.006"
        " | sfkifilter absoff=y vmute=2000 tmute=0.2 > shots.rsf"
    )
    keys = {"dim": 2, "absoff": True, "nz": 1, "oz": 1300, "nx": 5, "ox": 1100, "dx": 100, "na": 13}

    def error(method, **own):
        return np.sqrt(np.mean((method("shots.rsf", "vel.rsf", **keys | own).values / 0.2 - 1) ** 2))

    rays = error(kirchinv.angle_gathers, caustics="rays")
    assert error(kirchinv.beam_gathers, gather="angle") < 0.07
    assert rays < 0.25
    assert min(error(kirchinv.angle_gathers, arrivals=1), error(kirchinv.angle_gathers, kmah=False)) > 1.2 * rays

    dense = keys | {"nz": 13, "oz": 1240, "dz": 10, "nx": 81, "dx": 10}
    default = kirchinv.angle_gathers("shots.rsf", "vel.rsf", **dense).values[..., 6] / 0.2 - 1
    assert np.sqrt(np.mean(default.mean(axis=1) ** 2)) < 0.08 and np.sqrt(np.mean(default**2)) < 0.15

    job = "< shots.rsf vel=vel.rsf dim=2 absoff=y oz=100 nz=121 dz=10 ox=1500 nx=1"
    assert sh(f"sfkimig {job} nh=4 folds=folds.rsf > out.rsf").stderr.count("the wavefronts fold") == 1
    assert "fold" not in sh(f"sfkiangle {job} > out.rsf").stderr
    folds = kirchinv.read("folds.rsf").sel(x=1500)
    assert folds.sel(z=(100, 400)).max() == 0 and folds.sel(z=1300) > 0.02


def test_fresnel_radii(sh, shots):
    sh("sfkibeam < shots.rsf vel=2000 nh=1 fpeak=20 nz=3 oz=500 dz=200 nx=1 ox=0 radii=radii.rsf > out.rsf")
    np.testing.assert_allclose(kirchinv.read("radii.rsf").values[0], np.sqrt(50 * np.array([500, 700, 900])), rtol=0.01)


def test_a_sparse_survey_is_refused():
    sparse = points(np.arange(0, 9000, 450.0))
    with pytest.raises(InputError, match="too sparse"):
        kirchinv.beam_gathers(Plane().survey(sparse, sparse, TIME), 2000)


@pytest.mark.parametrize(("earth", "vel"), [(PLANE, VELOCITY), (Bed(epsilon=0.2, delta=0.05, tilt=12, q=80), 2000)])
def test_sums_of_beams_leave_no_seam_against_rays(monkeypatch, earth, vel):
    """Nothing folds here, so both must give the same."""
    data = earth.survey(*rolling(np.arange(-1200, 1601, 25.0), np.arange(-1500, 1501, 25.0)), TIME)
    keys = earth.window(na=6, da=4, nx=8, dx=10)
    rays = kirchinv.angle_gathers(data, vel, **keys).values
    monkeypatch.setattr("kirchinv.beams.arrivals.near_a_fold", lambda records: np.ones(len(records), bool))
    assert 0 < misfit(kirchinv.angle_gathers(data, vel, **keys).values, rays) < 0.04
