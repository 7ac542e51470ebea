"""What a sum spares itself far from the stations: probes, groups of traces, shared fans. Each is held to an answer
that does without it."""

import logging

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

import kirchinv
from exact import TIME, Gradient, Plane, misfit, points, rolling
from kirchinv import Axis, Field
from kirchinv.compute.simd import LANES
from kirchinv.core.axes import Grid
from kirchinv.core.frame import Frame
from kirchinv.core.velocity import as_velocity
from kirchinv.rays import arrival
from kirchinv.rays.folds import focus_between
from kirchinv.rays.medium import build_medium
from kirchinv.rays.sharing import can_be_shared, extrapolate_arrivals
from kirchinv.rays.tables import plan_search, trace_arrivals
from kirchinv.summation.planning.tiling import Tiling
from kirchinv.summation.shortcuts import choice
from kirchinv.summation.shortcuts.choice import Shortcuts
from kirchinv.summation.shortcuts.group_tree import _halved

PLANE = Plane(Gradient(1900, (0.05, 0, 0.4)), dips=(10, 0))
FRAME = Frame((0.0, 0.0, 0.0), 100.0, 0.05)
ROUGH_R = 0.2


@pytest.fixture
def small_images_too(monkeypatch):
    monkeypatch.setattr(choice, "_FEW_TILES", 0)


@pytest.fixture(scope="module")
def dense():
    return PLANE.survey(*rolling(np.arange(-1300, 900, 10.0), np.arange(0, 1201, 20.0)), TIME)


@pytest.fixture(scope="module")
def under_rough_rock():
    """Finite-difference shots, and their velocity. Above the reflector it varies by 5 % rms within a wavelength."""
    z, x = Axis(69, 0, 12.5, "Depth", "m"), Axis(145, 0, 12.5, "x", "m")
    roughness = gaussian_filter(np.random.default_rng(1).standard_normal((x.n, z.n)), 10)
    overburden = np.exp(-(((z.values - 350) / 200) ** 4))
    velocity = Field(2000 * (1 + 0.05 * roughness / roughness.std() * overburden), (z, x))
    density = Field(np.tile(np.where(z.values > 790, 1.5, 1.0), (x.n, 1)), (z, x))
    layout = {"absoff": True, "ns": 73, "ds": 25, "nh": 73, "dh": 25}
    return kirchinv.wave_shots(velocity, density=density, freq=14, nt=200, dt=0.006, direct=False, **layout), velocity


@pytest.mark.parametrize(
    ("shortcut", "name"),
    [("least_distance", "probes"), ("groups", "groups of traces"), ("anchor_spacing", "sparse rays")],
)
@pytest.mark.parametrize(
    ("migration", "panels"),
    [(kirchinv.angle_gathers, {"na": 8, "caustics": "rays"}), (kirchinv.migrate, {"nh": 5, "oh": -200, "dh": 100})],
)
def test_each_shortcut_keeps_r_under_a_rough_overburden(
    under_rough_rock, small_images_too, monkeypatch, shortcut, name, migration, panels
):
    keys = panels | {
        "dim": 2,
        "absoff": True,
        "smooth": 0,
        "nz": 9,
        "oz": 753.75,
        "dz": 10,
        "nx": 31,
        "ox": 750,
        "dx": 10,
    }
    plain = migration(*under_rough_rock, shortcuts=False, **keys)
    every = Shortcuts.of
    monkeypatch.setattr(Shortcuts, "of", lambda *given: Shortcuts(**{shortcut: getattr(every(*given), shortcut)}))
    quick = migration(*under_rough_rock, **keys)
    assert quick.keys["shortcuts"] == name and "shortcuts" not in plain.keys
    assert 0 < np.sqrt(np.mean((quick.values - plain.values)[..., 4] ** 2)) < 0.02 * ROUGH_R
    assert quick.values[..., 4].mean() == pytest.approx(ROUGH_R, rel=0.05)


@pytest.mark.parametrize("losses", [{}, {"q": 1e5}])
def test_all_shortcuts_together_keep_r(dense, small_images_too, losses, caplog):
    caplog.set_level(logging.INFO, "kirchinv")
    degrees = np.arange(8, 29, 2.0)
    keys = PLANE.window(nx=5, ox=-20, dx=10) | {"oa": 8, "na": len(degrees), "caustics": "rays"} | losses
    found = kirchinv.angle_gathers(dense, PLANE.medium.field(), **keys).values[2]
    assert caplog.text.count("shortcuts: probes, groups of traces, sparse rays (shortcuts=n takes none)") == 1
    np.testing.assert_allclose(found[:, 20], PLANE.r(degrees), rtol=0.03)
    assert misfit(found[:, 20], PLANE.r(degrees)) < 0.015
    assert misfit(found, PLANE.gather(degrees)) < 0.06


def test_illumination_is_the_same_from_groups(dense, small_images_too):
    keys = PLANE.window(nx=5, ox=-20, dx=10) | {"na": 15, "illumdip": 10}
    quick = kirchinv.angle_gathers(dense, 2100, **keys)
    assert "groups" in quick.keys["shortcuts"]
    assert misfit(quick.values, kirchinv.angle_gathers(dense, 2100, shortcuts=False, **keys).values) < 0.02


def test_groups_do_not_depend_on_blocks_or_chunks(dense, small_images_too):
    keys = {"nz": 100, "oz": 100, "dz": 10, "nx": 120, "ox": -600, "dx": 10, "nh": 4}
    whole = kirchinv.migrate(dense, PLANE.medium.field(), **keys)
    cut = kirchinv.migrate(dense, PLANE.medium.field(), memory="270M", checkpoint="blocks", **keys)
    assert "groups" in whole.keys["shortcuts"]
    assert misfit(cut.values, whole.values) < 1e-3


@pytest.mark.parametrize("duplicates", [1, 40])
def test_every_group_is_followed_by_its_parts(duplicates):
    points = np.repeat(np.random.default_rng(0).normal(size=(200 // duplicates, 2)), duplicates, axis=0)
    cells = (points[:, 0] > 0).astype(int)
    ranked, firsts, counts, is_whole = _halved(cells, points)
    assert sorted(ranked) == list(range(200)) and counts[is_whole].sum() == 200 and counts.max() <= LANES
    for group, (first, count) in enumerate(zip(firsts, counts, strict=True)):
        family = slice(group, group + 2 * count - 1)
        assert firsts[family][counts[family] == 1].tolist() == list(range(first, first + count))
        assert np.ptp(cells[ranked[first : first + count]]) == 0


def areal_survey(plane, midpoint_steps, offsets):
    along_x, along_y = (np.arange(-800, 801, step) for step in midpoint_steps)
    midpoints = points(*(axis.ravel() for axis in np.meshgrid(along_x, along_y)))
    halves = points(np.asarray(offsets) / 2)
    sources, receivers = ((midpoints[:, None] + sign * halves).reshape(-1, 3) for sign in (-1, 1))
    return plane.survey(sources, receivers, Axis(160, 0.5, 0.006, "Time", "s"), 15)


def test_groups_keep_r_on_an_area(small_images_too):
    plane = Plane(dips=(8, 5), r2=0)
    survey = areal_survey(plane, (20, 25), [0, 100, 200, 300])
    keys = plane.window(nx=3, ox=-25, dx=25, ny=3, oy=-25, dy=25)
    quick = kirchinv.migrate(survey, 2000, stack=True, **keys)
    plain = kirchinv.migrate(survey, 2000, stack=True, shortcuts=False, **keys).values
    assert "groups" in quick.keys["shortcuts"]
    assert np.abs(quick.values - plain).max() < 0.02 * plane.r0
    assert quick.values[1, 1, 20] == pytest.approx(plane.r0, rel=0.04)


def test_leaving_out_wholly_aliased_slopes_keeps_r(small_images_too, monkeypatch):
    plane = Plane(dips=(8, 0), r2=0)
    survey = areal_survey(plane, (25, 260), [0])
    monkeypatch.setattr(choice, "plan_groups", lambda *_: None)
    keys = {"nz": 181, "oz": plane.depth - 800, "dz": 5, "nx": 1, "ox": 0, "ny": 1, "oy": 0, "stack": True}
    quick = kirchinv.migrate(survey, 2000, **keys)
    plain = kirchinv.migrate(survey, 2000, shortcuts=False, **keys).values
    assert "no wholly aliased slopes" in quick.keys["shortcuts"]
    assert 0 < np.abs(quick.values - plain).max() < 0.02 * plane.r0


@pytest.mark.parametrize("shape", [(1, 8, 8), (4, 4, 8), (1, 3, 7), (1, 1, 1), (2, 5, 24)])
def test_tiles_of_any_shape_come_apart_and_together(shape):
    tiling = Tiling(Grid(Axis(30, 0, 0.1), Axis(11, 0, 0.2), Axis(5, 0, 0.2)), shape)
    image = np.random.default_rng(0).normal(size=(5, 11, 2, 30)).astype("f4")
    tiles = tiling.tiled(image)
    np.testing.assert_array_equal(tiling.untiled(tiles, tiling.whole), image)
    assert (tiles**2).sum() == pytest.approx((image**2).sum(), rel=1e-5)
    assert tiling.probe_reach <= max(0.35 * tiling.radius, 0.2)


def test_a_shared_fan_gives_the_times_and_amplitudes_of_a_gradient():
    gradient = Gradient(1900, (0.1, -0.05, 0.6))
    medium = build_medium(as_velocity(gradient.field(areal=True, step=100)), FRAME)
    stations = points(*np.random.default_rng(0).uniform(-900, 900, (2, 50)))
    origin, step = np.array([0, 0, 900.0]), np.array([50, -50, 40.0])
    fan = trace_arrivals(medium, plan_search(medium, True, 40), origin[None] / 100, stations / 100)
    assert can_be_shared(fan.records)
    records = extrapolate_arrivals(fan, step / 100).records
    np.testing.assert_allclose(records[:, arrival.TIME], gradient.time(origin + step, stations) / 0.05, atol=0.005)
    np.testing.assert_allclose(
        records[:, arrival.AMPLITUDE], gradient.amplitude(origin + step, stations) * 100, rtol=0.005
    )


@pytest.mark.parametrize(("change", "folded"), [(-0.3, True), (0.0, False)])
def test_a_focus_is_found_between_stations_and_its_fan_is_not_shared(change, folded):
    model = kirchinv.model(nz=161, dz=10, nx=201, ox=-1000, dx=10, gz=0.01, lens=(0, 0, 800, 250, change))
    medium = build_medium(as_velocity(model), FRAME)
    origins, stations = points(np.zeros(12), 0, np.linspace(10, 15.5, 12)), points(np.arange(-9.5, 10))
    found = trace_arrivals(medium, plan_search(medium, False, 40), origins, stations)
    assert focus_between(*found, stations)[:, 9].any() == folded
    assert can_be_shared(found.records) != folded


def test_rounding_does_not_change_the_groups():
    lattice = np.indices((5, 5)).reshape(2, -1).T + 100.0
    exact = _halved(np.zeros(25, int), lattice)
    rounded = _halved(np.zeros(25, int), lattice + np.random.default_rng(0).normal(0, 1e-9, lattice.shape))
    np.testing.assert_array_equal(rounded.ranked, exact.ranked)
