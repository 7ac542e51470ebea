"""Horizons and sea floors as interpretation systems export them."""

from dataclasses import replace

import numpy as np
import pytest

import kirchinv as ki
from kirchinv import Axis, Field, InputError
from kirchinv.acquisition.image_frame import ImageFrame
from kirchinv.api import steering
from kirchinv.api.call import Call, LibraryFiles
from kirchinv.core.axes import Grid
from kirchinv.core.placement import Placement

DEPTH = Axis(121, 0, 5, "Depth", "m")
ANGLE = Axis(2, 0, 10, "Angle", "degrees")
X = Axis(9, 400, 25, "Distance", "m")
PLANE = 300 + 0.2 * X.values


def rulers(*lateral, vertical=DEPTH, **keys):
    """Gathers whose samples hold their own depth or time, so that R along a horizon tells where it was read."""
    shape = [axis.n for axis in (*lateral[::-1], ANGLE, vertical)]
    return Field(np.broadcast_to(vertical.values, shape).astype("f4"), (vertical, ANGLE, *lateral), keys=keys)


@pytest.fixture
def table(tmp_path):
    def written(text):
        (tmp_path / "top.txt").write_text(text)
        return str(tmp_path / "top.txt")

    return written


def levels(gathers, horizon):
    return ki.ava(gathers, horizon=horizon).values[..., 0]


@pytest.mark.parametrize(
    "text",
    [
        "x z\n350 370\n430 386\n650 430\n",
        "650 430\n350 370\n",
        "Depth (ft),X (km),Amplitude\n1213.91,0.35,7\n1410.76,0.65,9\n",
        "x elevation\n350 -370\n650 -430\n",
        "X Y Z\n350 0 -370\n650 0 -430\n",
        "cdp twt(ms) tvdss\n114 1 370\n126 2 430\n",
        "x y depth\n0 -500 250\n1000 -500 450\n0 500 350\n1000 500 550\n",
    ],
)
def test_a_plane_in_many_spellings(table, text):
    assert levels(rulers(X, cdp_numbers="100,0.04,0"), table(text)) == pytest.approx(PLANE, rel=2e-3)


@pytest.mark.parametrize(
    "text", ["x twt\n0 300\n1000 500\n", "x z(s)\n0 .3\n1000 .5\n", "x owt_ms\n0 -150\n1000 -250\n"]
)
@pytest.mark.parametrize("time", [Axis(121, 0, 5, "Time", "ms"), Axis(121, 0, 0.005, "Time", "s")])
def test_times_in_any_unit(table, text, time):
    assert levels(rulers(X, vertical=time), table(text)) == pytest.approx(PLANE * time.d / 5, rel=2e-3)


@pytest.mark.parametrize("hole", ["-999.25", "1e30", "nan", "0", "99999", None])
def test_r_is_zero_where_there_is_no_horizon(table, hole):
    rows = [(x, hole if 470 < x < 530 else 400) for x in range(200, 576, 25)]
    text = "x depth\n" + "".join(f"{x} {depth}\n" for x, depth in rows if depth is not None)
    assert levels(rulers(X), table(text)) == pytest.approx([400, 400, 400, 0, 0, 0, 400, 400, 0], rel=2e-3)


def test_an_area_by_coordinates_by_numbers_or_on_another_bearing(table):
    y = Axis(4, 0, 50, "Crossline", "m")
    placement = Placement(5e5, 6e6, 30)
    gathers = rulers(X, y, inline_numbers="100,0,-0.04", crossline_numbers="1,0.04,0", **placement.keys())
    corners = np.array([(300, -50), (700, -50), (300, 200), (700, 200.0)])
    depths = 300 + corners @ (0.2, 0.3)
    expected = PLANE + 0.3 * y.values[:, None]
    for heading, columns in (
        ("x y z", placement.to_map(corners)),
        ("xline inline z", (1, 100) + corners * (0.04, -0.04)),
    ):
        text = "\n".join([heading, *(f"{a} {b} {depth}" for (a, b), depth in zip(columns, depths, strict=True))])
        assert levels(gathers, table(text)) == pytest.approx(expected, rel=2e-3)
    east = Axis(3, 5e5 - 1000, 1000, "Distance", "m")
    north = Axis(3, 6e6 - 1000, 1000, "Crossline", "m")
    nodes = np.stack(np.meshgrid(east.values, north.values), axis=2).reshape(-1, 2)
    on_map = Field((300 + placement.from_map(nodes) @ (0.2, 0.3)).reshape(3, 3), (east, north), "m")
    assert levels(gathers, on_map) == pytest.approx(expected, rel=2e-3)


def test_several_horizons_are_told_apart_by_name(table):
    text = "horizon,x,depth\ntop,0,300\ntop,1000,500\nbase,0,100\nbase,900,100\n"
    assert levels(rulers(X), table(text)) == pytest.approx(np.array([PLANE, np.full(9, 100)]), rel=2e-3)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("x twt\n0 400\n900 400\n", "is in time, but"),
        ("x z(ms)\n0 400\n900 400\n", "is in time, but"),
        ("x depth(ms)\n0 400\n900 400\n", "cannot be in ms"),
        ("x z(fathoms)\n0 400\n900 400\n", "fathoms"),
        ("x z\n0 .4\n900 .4\n", "name its unit"),
        ("x thickness\n0 400\n900 400\n", "thickness is not known"),
        ("cdp z\n1 400\n900 400\n", "by cdp, but"),
        ("x z\n9000 400\n9900 400\n", "does not overlap"),
        ("x y z\n0 9000 400\n900 9100 400\n", "does not overlap"),
        ("x z\n0 400\n900 400\n0 500\n900 500\n", "several horizons"),
    ],
)
def test_refusals(table, text, cause):
    with pytest.raises(InputError, match=cause):
        levels(rulers(X), table(text))


def test_a_tracked_horizon_keeps_its_domain_and_unit():
    seconds = Field(PLANE / 1000, (X,), "s")
    assert levels(rulers(X, vertical=Axis(121, 0, 5, "Time", "ms")), seconds) == pytest.approx(PLANE, rel=2e-3)
    with pytest.raises(InputError, match="is in time, but"):
        levels(rulers(X), seconds)
    with pytest.raises(InputError, match="is in time, but"):
        ki.plot(rulers(X).sel(angle=0), overlay=seconds)


def test_conversion_in_a_gradient_that_varies_sideways(table):
    z = Axis(2, 0, 2000, "Depth", "m")
    x = Axis(2, 0, 1000, "Distance", "m")
    velocity = Field(1500 + 0.5 * z.values + 0.3 * x.values[:, None], (z, x), "m/s", {"cdp_numbers": "100,0.04,0"})
    times = 2 / 0.5 * np.log(1 + 0.5 * PLANE / (1500 + 0.3 * X.values))
    in_time = ki.convert(Field(PLANE / 0.3048, (X.scaled(1e-3, "km"),), "ft"), velocity)
    assert in_time.unit == "s" and in_time.values == pytest.approx(times, rel=1e-4)
    assert ki.convert(in_time, velocity).values == pytest.approx(PLANE / 1000, rel=1e-4)
    rows = "".join(f"{116 + i},{-1000 * time}\n" for i, time in enumerate(times))
    converted = ki.convert(table(f"CDP,TWT\n{rows}125,-999.25\n"), velocity).splitlines()
    assert converted[0] == "cdp depth(m)"
    assert np.loadtxt(converted[1:])[:, 1] == pytest.approx([*PLANE, np.nan], rel=1e-4, nan_ok=True)


@pytest.mark.parametrize(
    "text", ["x water_depth\n0 0\n1000 150\n", "x z\n0 0\n1000 -150\n", "x twt_ms\n0 0\n1000 200\n", None]
)
def test_sea_floors(table, text):
    floor = table(text) if text else replace(Field(2e-4 * X.values, (X,)), unit="s")
    call = Call("", (), {"water": 1500.0, "floor": floor}, lambda: None, LibraryFiles(), print, is_program=False)
    constraints = steering.constraints(call, ImageFrame(X, Axis(1), {}), 0.0)
    assert constraints.floor.on(Grid(Axis(1), X)).ravel() == pytest.approx(0.15 * X.values)


def test_a_horizon_and_velocity_picks_that_both_go_by_cdp(table, tmp_path):
    (tmp_path / "vel.txt").write_text("cdp time vint\n100 0 2000\n100 2 2000\n200 0 3000\n200 2 3000\n")
    converted = ki.convert(table("cdp twt(ms)\n100 1000\n150 1000\n"), tmp_path / "vel.txt")
    assert np.loadtxt(converted.splitlines()[1:])[:, 1] == pytest.approx([1000, 1250], rel=1e-3)


def test_a_line_takes_its_own_picks_from_a_narrow_swath(table):
    x = Axis(400, 0, 25, "Distance", "m")
    line = rulers(x, inline_numbers="11,0,0", crossline_numbers="0,0.04,0")
    by_numbers = [f"{inline} {i} {30 * inline}\n" for inline in (10, 11, 12) for i in range(400)]
    by_coordinates = [f"{25 * i} {y} {330 + y}\n" for y in (-25, 0, 25, 50) for i in range(400)]
    assert levels(line, table("iline xline z\n" + "".join(by_numbers))) == pytest.approx(330, rel=2e-3)
    assert levels(line, table("x y z\n" + "".join(by_coordinates))) == pytest.approx(330, rel=2e-3)
    with pytest.raises(InputError, match="does not overlap"):
        levels(line, table("iline xline z\n" + "".join(by_numbers[:400])))
    with pytest.raises(InputError, match="one line of an area"):
        levels(rulers(x, inline_numbers="11,0,0.04"), table("x y z\n" + "".join(by_coordinates)))
