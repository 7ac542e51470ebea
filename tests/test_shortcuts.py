"""What a sum spares itself far from the stations: probes, groups of traces, shared fans. Each is held to an answer
that does without it."""

import numpy as np
import pytest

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
from kirchinv.summation.shortcuts.groups import Grouping

PLANE = Plane(Gradient(1900, (0.05, 0, 0.4)), dips=(10, 0))
FRAME = Frame((0.0, 0.0, 0.0), 100.0, 0.05)


@pytest.fixture(scope="module")
def complex_model():
    """The plane's gradient, with ripples far below it that make the model count as complex."""
    z, x = Axis(161, -100, 12.5, "Depth", "m"), Axis(401, -2500, 12.5, "x", "m")
    smooth = PLANE.medium.at(np.stack(np.broadcast_arrays(x.values[:, None], 0, z.values), axis=-1))
    ripples = 0.12 * np.sin(x.values[:, None] / 9) * np.clip((z.values - 1500) / 200, 0, 1)
    return Field(smooth * (1 + ripples), (z, x))


@pytest.fixture(scope="module")
def dense():
    return PLANE.survey(*rolling(np.arange(-1300, 900, 10.0), np.arange(0, 1201, 20.0)), TIME)


@pytest.fixture
def group_sizes(monkeypatch):
    sizes, level = [], Grouping.level

    def spy(*given):
        made = level(*given)
        sizes.append(np.diff(made.groups.members.starts).max(initial=0))
        return made

    monkeypatch.setattr(Grouping, "level", spy)
    return sizes


@pytest.mark.parametrize("losses", [{}, {"q": 1e5}])
def test_groups_keep_r(dense, complex_model, group_sizes, losses):
    keys = PLANE.window(nx=5, ox=-20, dx=10, smooth=0) | losses
    degrees = np.arange(8, 29, 2.0)
    found = kirchinv.angle_gathers(dense, complex_model, oa=8, na=len(degrees), **keys).values[2]
    assert max(group_sizes) >= 3
    np.testing.assert_allclose(found[:, 20], PLANE.r(degrees), rtol=0.03)
    assert misfit(found, PLANE.gather(degrees)) < 0.06
    panels = kirchinv.migrate(dense, complex_model, nh=4, **keys).values[2]
    assert misfit(panels, kirchinv.migrate(dense, complex_model, nh=4, tile=0.5, **keys).values[2]) < 0.03


def test_groups_do_not_depend_on_blocks_or_chunks(dense, complex_model, group_sizes, monkeypatch):
    keys = {"nz": 100, "oz": 100, "dz": 10, "nx": 120, "ox": -600, "dx": 10, "nh": 4, "smooth": 0}
    whole, chunks = kirchinv.migrate(dense, complex_model, **keys).values, len(group_sizes)
    cut = kirchinv.migrate(dense, complex_model, memory="270M", checkpoint="blocks", **keys).values
    assert max(group_sizes) >= 3
    assert len(group_sizes) > 9 * chunks
    assert misfit(cut, whole) < 1e-3


@pytest.mark.parametrize("shape", [(1, 8, 8), (4, 4, 8), (1, 3, 7), (1, 1, 1), (2, 5, 24)])
def test_tiles_of_any_shape_come_apart_and_together(shape):
    tiling = Tiling(Grid(Axis(30, 0, 0.1), Axis(11, 0, 0.2), Axis(5, 0, 0.2)), shape)
    image = np.random.default_rng(0).normal(size=(5, 11, 2, 30)).astype("f4")
    tiles = tiling.tiled(image)
    np.testing.assert_array_equal(tiling.untiled(tiles, tiling.whole), image)
    assert (tiles**2).sum() == pytest.approx((image**2).sum(), rel=1e-5)
    assert (tiling.probe_reach == 0) == (tiling.points == LANES)
    assert tiling.probe_reach <= 0.35 * tiling.radius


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
