"""Stacks from SEG-Y lie where their headers say, and every axis keeps its own unit and domain."""

from dataclasses import replace

import numpy as np
import pytest

import kirchinv as ki
from kirchinv import Axis, Field, InputError
from kirchinv.core.placement import Placement
from tapes import ricker, segy

TIMES = 0.004 * np.arange(200)
EAST, NORTH = 500_000, 6_000_000


def speed(east, north):
    return 2000 + 0.5 * (east - EAST) + 0.25 * (north - NORTH)


def velocity_on_the_map():
    z = Axis(2, 0, 1000, "Depth", "m")
    x = Axis(3, EAST - 1000, 1500, "Distance", "m")
    y = Axis(3, NORTH - 1000, 1500, "Crossline", "m")
    return Field(np.repeat(speed(*np.meshgrid(x.values, y.values))[..., None], 2, axis=2), (z, x, y), "m/s")


def stack_at(path, points, **words):
    """A reflector that is flat at 500 m, in time."""
    traces = ricker(TIMES - 1000 / speed(*points.T)[:, None])
    segy(path, traces, scalco=-100, cdpx=100 * points[:, 0], cdpy=100 * points[:, 1], **words)
    return ki.read(path)


def layout(kind):
    """Map points, and the words that number them."""
    along = 25.0 * np.arange(40)
    if kind == "area":
        inline, crossline = np.indices((6, 9)).reshape(2, -1)
        points = Placement(EAST, NORTH, 33).to_map(np.column_stack([50.0 * crossline, 100.0 * inline]))
        return points, {"iline": 300 - 2 * inline, "xline": 1000 + crossline}
    if kind == "crooked":
        heading = np.linspace(-0.9, 0.9, 40)
        steps = 25 * np.column_stack([np.cos(heading), np.sin(heading)])
        return np.add(np.cumsum(steps, axis=0), (EAST, NORTH)), {"cdp": 101 + np.arange(40)}
    bearing = {"east": 90, "south": 180, "southwest": 230}[kind]
    return Placement(EAST, NORTH, bearing).to_map(np.column_stack([along, 0 * along])), {"cdp": 101 + np.arange(40)}


def peak_depths(image):
    live = image.values.any(axis=-1)
    return image.axes[0].values[image.values.argmax(axis=-1)][live]


@pytest.mark.parametrize("kind", ["east", "south", "southwest", "crooked", "area"])
def test_a_shuffled_stack_with_gaps_is_converted_where_it_lies(tmp_path, kind):
    points, numbers = layout(kind)
    kept = np.random.default_rng(1).permutation(np.delete(np.arange(len(points)), [11, 12, 13]))
    stack = stack_at(tmp_path / "s.sgy", points[kept], **{word: column[kept] for word, column in numbers.items()})
    depths = peak_depths(ki.convert(stack, velocity_on_the_map(), o=450, d=2, n=51))
    assert len(depths) == len(kept)
    assert np.abs(depths - 500).max() <= 2


@pytest.mark.parametrize("kind", ["southwest", "crooked", "area"])
def test_a_tracked_horizon_is_exported_with_the_headers_coordinates_and_numbers(tmp_path, kind):
    points, numbers = layout(kind)
    stack = stack_at(tmp_path / "s.sgy", points, **numbers)
    depth = ki.convert(stack, velocity_on_the_map(), o=400, d=4, n=51)
    seed = [axis.values[2] for axis in depth.axes[1:]]
    ki.horizon(depth, seed=(*seed, 500), table=str(tmp_path / "top.txt"))
    table = np.genfromtxt(tmp_path / "top.txt", names=True)
    name, word = ("crossline", "xline") if kind == "area" else ("cdp", "cdp")
    distances = np.hypot(table["xm"][:, None] - points[:, 0], table["ym"][:, None] - points[:, 1])
    assert distances.min(axis=1).max() < 2
    assert table[name] == pytest.approx(numbers[word][distances.argmin(axis=1)], abs=0.1)
    assert table["depthm"] == pytest.approx(500, abs=1)


def test_slopes_are_per_metre_and_traces_keep_their_delays(tmp_path):
    x = 25.0 * np.arange(30)[::-1]
    delays = 40 * (np.arange(30) % 2)
    segy(tmp_path / "s.sgy", ricker(TIMES + delays[:, None] / 1000 - 0.3 - 2e-4 * x[:, None]), cdpx=x, delrt=delays)
    assert ki.dips(tmp_path / "s.sgy").sel(x=350, t=0.37) == pytest.approx(2e-4, rel=0.05)


def test_angle_gathers_from_another_program(tmp_path):
    angle, x = (grid.ravel() for grid in np.meshgrid([0, 10, 20, 30], [1050, 1000, 1025], indexing="ij"))
    r = x / 1e4 - 0.2 * np.sin(np.radians(angle)) ** 2
    segy(tmp_path / "g.sgy", r[:, None] * ricker(TIMES - 0.4), cdpx=x, offset=angle)
    curves = ki.ava(tmp_path / "g.sgy", horizon=0.4)
    assert curves.sel(x=1050, angle=30) == pytest.approx(0.055, abs=1e-3)


def test_traces_without_positions_are_not_placed_by_their_numbers(tmp_path):
    listed = Field(np.tile(ricker(TIMES - 0.4), (5, 1)), (Axis(200, 0, 0.004, "Time", "s"), Axis(5, 0, 1, "Trace")))
    assert peak_depths(ki.convert(listed, 2000)) == pytest.approx(400)
    with pytest.raises(InputError, match="does not say where its traces lie"):
        ki.convert(listed, velocity_on_the_map())
    with pytest.raises(InputError, match="only counts traces"):
        ki.horizon(listed, seed=(2, 0.4))
    with pytest.raises(InputError, match="only counts traces"):
        ki.two_pass(listed, 2000)


def test_a_velocity_from_somewhere_else_is_refused():
    elsewhere = Field(
        np.tile([[2000.0], [2100.0]], 2), (Axis(2, 0, 900, "Depth", "m"), Axis(2, 9e5, 99, "Distance", "m"))
    )
    time = Axis(200, 0, 0.004, "Time", "s")
    with pytest.raises(InputError, match="does not lie under the input"):
        ki.convert(Field(np.ones((3, 200)), (time, Axis(3, 0, 25, "Distance", "m"))), elsewhere)
    shots = Field(
        np.tile(ricker(TIMES - 0.4), (3, 4, 1)), (time, Axis(4, 0, 50, "Offset", "m"), Axis(3, 0, 50, "Shot", "m"))
    )
    with pytest.raises(InputError, match="does not lie under the survey"):
        ki.normal_moveout(shots, vel=elsewhere)


def test_each_axis_has_its_own_unit():
    x = Axis(5, 1, 0.5, "Distance", "km")
    velocity = Field(
        np.repeat([[2.0], [3.0]], 2, axis=1),
        (Axis(2, 0, 9000, "Depth", "ft"), Axis(2, 1e3, 2e3, "Distance", "m")),
        "km/s",
    )
    z = Axis(101, 0, 10, "Depth", "m")
    time = ki.convert(Field(np.tile(ricker((z.values - 600) / 2000), (5, 1)), (z, x)), velocity, zsurface=100, d=0.002)
    assert peak_depths(time) == pytest.approx(1 / np.linspace(2, 3, 5), abs=0.002)
    in_milliseconds = replace(time, axes=(time.axes[0].scaled(1000, "ms"), x))
    assert peak_depths(ki.convert(in_milliseconds, velocity, d=0.002)) == pytest.approx(0.6, abs=0.002)


def test_radar_velocities_and_speeds_that_cannot_be():
    time = Axis(200, 0, 0.2, "Time", "ns")
    radar = Field(np.tile(ricker((time.values - 30) / 100), (4, 1)), (time, Axis(4, 0, 0.05, "Distance", "m")))
    for velocity in 0.1, 1e8:
        assert peak_depths(ki.convert(radar, velocity)) == pytest.approx(1.5, abs=0.01)
    seismic = replace(
        radar, axes=(Axis(200, 0, 0.004, "Time", "s"), Axis(40, 0, 25, "Distance", "m")), values=np.ones((40, 200))
    )
    with pytest.raises(InputError, match="m/s"):
        ki.convert(seismic, 2.5)
    with pytest.raises(InputError, match="unit1=ms"):
        ki.convert(replace(seismic, axes=(Axis(200, 0, 4, "Time"), seismic.axes[1])), 2500)


def test_a_distance_is_no_depth_and_a_depth_no_time(tmp_path):
    x = Axis(8, 0, 25, "Distance", "m")
    transposed = Field(np.ones((9, 8)), (x, Axis(9, 0, 0.004, "Time", "s")))
    for program in lambda f: ki.convert(f, 2000), ki.dips, lambda f: ki.write_segy(f, tmp_path / "a.sgy"):
        with pytest.raises(InputError, match="transposed"):
            program(transposed)
    with pytest.raises(InputError, match="is depth, but it should be time"):
        ki.two_pass(Field(np.ones((8, 9)), (Axis(9, 0, 5, "Depth"), x)), 2000)
    with pytest.raises(InputError, match="is time, but should be depth"):
        ki.slowness_changes(Field(np.ones((8, 9)), (Axis(9, 0, 0.004, "Time"), x)), 2000, hmax=100)


def test_segy_is_written_in_one_unit(tmp_path):
    image = Field(np.ones((3, 4)), (Axis(4, 0, 3.048, "Depth", "m"), Axis(3, 0.3048, 0.03048, "Distance", "km")))
    ki.write_segy(image, tmp_path / "a.sgy", unit="ft")
    assert ki.read(tmp_path / "a.sgy").axes[1].values == pytest.approx([1000, 1100, 1200])
    segy(
        tmp_path / "b.sgy",
        np.ones((2, 4)),
        sx=[3048, 6096],
        gx=0,
        offset=[3048, 6096],
        dt=40000,
        binary={3217: b"\x9c\x40"},
    )
    ki.write_segy(ki.read(tmp_path / "b.sgy"), tmp_path / "c.sgy", unit="ft")
    survey = ki.survey(tmp_path / "c.sgy")
    assert survey.unit == "ft" and survey.time.d == 0.04
    assert survey.sources[:, 0] == pytest.approx([10000, 20000])


@pytest.mark.parametrize(
    ("step", "stored", "expected"),
    [
        (4, "ms", (4, "ms")),
        (4_000_000, "ns", (0.004, "s")),
        (2, "ns", (2, "ns")),
        (500, "us", (500, "us")),
        (1, "m", (60, "s")),
    ],
)
def test_xarray_times_keep_their_unit(step, stored, expected):
    xarray = pytest.importorskip("xarray")
    times = (step * np.arange(5)).astype(f"m8[{stored}]")
    axis = Field.from_xarray(xarray.DataArray(np.ones(5), {"twt": times})).axes[0]
    assert (axis.d, axis.unit) == expected


@pytest.mark.parametrize("has_coordinates", [True, False])
def test_a_horizon_by_cdp_on_a_line_whose_numbers_are_uneven(tmp_path, has_coordinates):
    x = 25.0 * np.arange(30)
    cdps = np.r_[100:115, 130:145][::-1]
    times = 0.1 + 0.004 * cdps
    segy(tmp_path / "s.sgy", 0.5 * ricker(TIMES - times[:, None]), cdpx=x if has_coordinates else 0, cdp=cdps)
    (tmp_path / "top.txt").write_text("cdp twt(ms)\n100 500\n114 556\n130 620\n144 676\n")
    scaled = ki.calibrate(tmp_path / "s.sgy", r=0.1, horizon=tmp_path / "top.txt")
    assert float(scaled.keys["calibration"]) == pytest.approx(0.2, rel=0.01)


def test_a_part_of_a_crooked_line_keeps_its_place(tmp_path):
    points, numbers = layout("crooked")
    order = np.random.default_rng(0).permutation(40)
    stack = stack_at(tmp_path / "s.sgy", points[order], cdp=numbers["cdp"][order])
    for part in stack[5:25], stack[::2]:
        assert peak_depths(ki.convert(part, velocity_on_the_map(), o=450, d=2, n=51)) == pytest.approx(500, abs=2)
