"""Angle gathers of 3-D surveys as they are shot. The data are the field of the source's image in a plane, times R."""

import json
import logging
from pathlib import Path

import numpy as np
import pytest

import kirchinv
from exact import Gradient, Plane, points, ricker
from kirchinv import Axis, Field, InputError, Survey
from kirchinv.acquisition.even_fold import even_fold
from kirchinv.acquisition.offset_classes import OffsetClasses

VELOCITY, DEPTH, PEAK = 2000.0, 800.0, 14.0
TIME = Axis(72, 0.58, 0.01)
DEGREES = np.arange(0, 46, 3.0)
COLUMNS = {"nx": 3, "ox": -70, "dx": 70, "ny": 3, "oy": -80, "dy": 80, "na": len(DEGREES), "da": 3}


def grid(x, y):
    return points(*np.meshgrid(x, y))


def within(shots, receivers, reach):
    shot, receiver = np.nonzero((np.abs(shots[:, None] - receivers) <= reach).all(axis=2))
    return shots[shot], receivers[receiver]


def orthogonal():
    lines, stations = np.arange(-1120, 1121, 280.0), np.arange(-1085, 1100, 70.0)
    return within(grid(lines, stations), grid(stations, lines), 1120)


def nodes():
    carpet, sparse = np.arange(-1295, 1300, 70.0), np.arange(-1050, 1051, 350.0)
    return within(grid(carpet, carpet), grid(sparse, sparse), 1150)


def streamers():
    """Four cables, sailed both ways, each line with a feather of its own."""
    sources, receivers = [], []
    for number, feather in enumerate(np.random.default_rng(1).uniform(-0.08, 0.08, 7)):
        way = (-1) ** number
        shots = grid(way * np.arange(-700, 1500, 70.0), 280.0 * (number - 3))
        behind, aside, _ = grid(np.arange(100, 1500, 50.0), np.arange(-210, 211, 140.0)).T
        sources.append(np.repeat(shots, len(behind), axis=0))
        receivers.append((shots[:, None] + points(-way * behind, aside + feather * behind)).reshape(-1, 3))
    return np.concatenate(sources), np.concatenate(receivers)


def rotated(ends, degrees):
    cosine, sine = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return [end @ np.array([[cosine, sine, 0], [-sine, cosine, 0], [0, 0, 1]]) for end in ends]


def two_terms(theta, _azimuth):
    return 1 - np.sin(theta) ** 2


def record(sources, receivers, dip=0.0, coefficient=two_terms, depth=DEPTH, time=TIME):
    normal = np.array([-np.sin(np.radians(dip)), 0, np.cos(np.radians(dip))])
    ray = sources + 2 * (depth * normal[2] - sources @ normal)[:, None] * normal - receivers
    length = np.linalg.norm(ray, axis=1)
    strength = coefficient(np.arccos(ray @ normal / length), np.arctan2(ray[:, 1], ray[:, 0])) / (4 * np.pi * length)
    delays = (time.values - length[:, None] / VELOCITY).astype("f4")
    # The small constant keeps the quiet samples from counting as muted.
    return Survey(strength.astype("f4")[:, None] * (ricker(delays, PEAK) + 1e-7), time, sources, receivers, "m")


def on_reflector(data, dip=0.0, **keys):
    """(y, x, [azimuth,] angle): the reflector passes through one sample of each gather."""
    step = 70 * np.tan(np.radians(dip))
    gathers = kirchinv.angle_gathers(data, VELOCITY, nz=3, oz=DEPTH - step, dz=step or 1, **COLUMNS | keys).values
    return np.stack([gathers[:, i, ..., i if dip else 0] for i in range(3)], axis=1)


@pytest.fixture(scope="module")
def land():
    return record(*orthogonal())


@pytest.mark.parametrize(
    ("layout", "bearing", "dip"),
    [(orthogonal, 25, 15), (nodes, 0, 0), (streamers, 60, 8)],
    ids=["land", "nodes", "sea"],
)
def test_r_holds_where_the_survey_covers_an_angle(layout, bearing, dip):
    found = on_reflector(record(*rotated(layout(), bearing), dip), dip).reshape(9, -1)
    error = (found - two_terms(np.radians(DEGREES), 0))[:, (DEGREES >= 9) & (DEGREES <= 30)]
    assert np.abs(error.mean(axis=0)).max() < 0.05
    assert np.sqrt(np.mean(error**2)) < 0.05
    assert error.mean(axis=1).std() < 0.03  # the footprint of the stack


def test_r_holds_over_hills_in_a_gradient():
    plane = Plane(Gradient(1700, (0, 0, 0.6)), DEPTH, dips=(6, -8), r0=1, r2=-1)
    ends = [end[np.abs(np.add(*orthogonal())).max(axis=1) < 1500] for end in orthogonal()]
    for end in ends:
        end[:, 2] = 50 * np.sin(end[:, 0] / 300) * np.cos(end[:, 1] / 400)
    data = plane.survey(*ends, TIME, PEAK)
    velocity = plane.medium.field(width=1500, areal=True, step=100)
    found = kirchinv.angle_gathers(data, velocity, na=12, da=3, **plane.window(ny=1, oy=0)).values[0, 0, :, 20]
    np.testing.assert_allclose(found[3:], plane.r(DEGREES[3:12]), atol=0.05)


def test_r_fades_beyond_the_offsets_and_the_illumination_says_so():
    sources, receivers = orthogonal()
    is_near = np.linalg.norm(receivers - sources, axis=1) < 800  # 27 degrees
    data = record(sources[is_near], receivers[is_near], coefficient=lambda theta, _: 1 + 0 * theta)
    found = on_reflector(data)
    assert found.max() < 1.1 and found[..., DEGREES <= 21].min() > 0.9 and np.abs(found[..., -1]).max() < 0.05
    np.testing.assert_allclose(on_reflector(data, illumdip=0), found, atol=0.1)


def test_sectors_hold_the_variation_with_azimuth():
    def fractured(theta, azimuth):
        return 1 + (np.cos(2 * (azimuth - 0.4)) - 1) * np.sin(theta) ** 2

    found = on_reflector(record(*orthogonal(), coefficient=fractured), naz=6)
    error = found - fractured(np.radians(DEGREES), np.radians(30 * np.arange(6))[:, None])
    error = error[..., (DEGREES >= 12) & (DEGREES <= 30)]
    assert np.abs(error.mean(axis=(0, 1))).max() < 0.07
    assert np.sqrt(np.mean(error**2)) < 0.05


def test_sectors_that_streamers_miss_stay_empty():
    found = on_reflector(record(*streamers()), naz=6)[..., (DEGREES >= 21) & (DEGREES <= 30)]
    assert np.abs(found[:, :, 0].mean(axis=(0, 1)) - two_terms(np.radians([21, 24, 27, 30]), 0)).max() < 0.06
    assert np.abs(found[:, :, 3]).max() < 0.05


def muted(data, starts):
    return Survey(data.traces * (data.time.values > starts[:, None]), data.time, data.sources, data.receivers, "m")


def test_r_holds_up_to_a_mute_and_then_fades(land):
    found = on_reflector(muted(land, land.offsets / VELOCITY / np.sin(np.radians(27))))
    ratio = found / two_terms(np.radians(DEGREES), 0)
    assert np.abs(ratio[..., DEGREES <= 21] - 1).max() < 0.1
    assert found.max() < 1.1 and np.abs(found[..., DEGREES >= 42]).max() < 0.1


def test_a_mute_of_nothing_changes_nothing(land):
    column = {"nz": 30, "oz": 550, "dz": 10, "nx": 1, "ox": 0, "ny": 1, "oy": 0, "na": 16, "fpeak": PEAK, "fmax": 40}
    whole = kirchinv.angle_gathers(land, VELOCITY, **column).values
    cut = kirchinv.angle_gathers(muted(land, np.full(len(land), 0.7)), VELOCITY, **column).values
    assert np.abs(cut - whole).max() < 0.02


def test_there_are_no_spikes_near_the_surface():
    shots, offsets = grid(*[np.arange(-400, 401, 200.0)] * 2), grid(*[np.arange(-480, 481, 80.0)] * 2)
    sources = np.repeat(shots, len(offsets), axis=0)
    data = record(sources, sources + np.tile(offsets, (len(shots), 1)), depth=200, time=Axis(60, 0, 0.01))
    gathers = kirchinv.angle_gathers(data, VELOCITY, nz=30, oz=0, dz=10, nx=5, ox=-60, dx=30, ny=3, oy=0, dy=30)
    assert 0.8 < np.abs(gathers.values).max() < 2


def test_a_sparse_survey_says_from_which_angle_r_holds(caplog):
    with caplog.at_level(logging.WARNING, "kirchinv"):
        gathers = kirchinv.angle_gathers(record(*nodes()), VELOCITY, nz=1, oz=DEPTH, **COLUMNS)
    first, last = map(float, gathers.keys["angle_holds"].split(","))
    assert f"R holds from {first:.0f} to {last:.0f} degrees" in caplog.text
    # Every bin has an offset under 495 m, and one over 800 m.
    assert 5 < first < np.degrees(np.arctan(495 / 2 / DEPTH)) and last > np.degrees(np.arctan(800 / 2 / DEPTH))


def test_the_illumination_takes_its_dips_from_an_image(land):
    """At the edge of the survey, a bed that dips one way is seen, and one that dips the other way is not."""
    z, x, y = Axis(60, 500, 10, "Depth", "m"), Axis(21, 600, 20, "x", "m"), Axis(3, -20, 20, "y", "m")
    column = {"nz": 1, "oz": DEPTH, "nx": 1, "ox": 800, "ny": 1, "oy": 0, "na": 4, "da": 4}
    time = Axis(120, 0.5, 0.01)
    data = record(land.sources, land.receivers, time=time)
    found = {}
    for dip in -30, 30:
        beds = np.cos(2 * np.pi / 90 * (z.values - np.tan(np.radians(dip)) * x.values[:, None]))
        image = Field(np.tile(beds, (3, 1, 1)), (z, x, y))
        found[dip] = kirchinv.angle_gathers(data, VELOCITY, illumimage=image, **column).values
        np.testing.assert_allclose(
            found[dip], kirchinv.angle_gathers(data, VELOCITY, illumdip=dip, **column).values, atol=0.03
        )
    assert found[-30].min() > 0.9 and found[30].max() < 0.1
    with pytest.raises(InputError, match="is in time"):
        kirchinv.angle_gathers(
            data, VELOCITY, illumimage=Field(image.values, (Axis(60, 0, 0.004, "Time", "s"), x, y)), **column
        )


def test_smoothed_noise_is_not_taken_for_flat_events(land):
    noise = np.random.default_rng(0).normal(size=land.traces.shape).astype("f4")
    data = Survey(noise, TIME, land.sources, land.receivers, "m")
    keys = {"nz": 43, "oz": 620, "dz": 8, "fpeak": PEAK, "fmax": 35} | COLUMNS | {"na": 11}
    assert abs(kirchinv.flatness(kirchinv.angle_gathers(data, VELOCITY, **keys))) < 0.15
    assert kirchinv.flatness(kirchinv.angle_gathers(land, VELOCITY, **keys)) > 0.7


def test_weights_measure_area_times_offset_however_the_traces_crowd():
    rng = np.random.default_rng(0)
    places = np.r_[rng.uniform(0, 20, (60000, 2)), rng.uniform(6, 10, (12000, 2))]
    offsets = rng.uniform(0, 8, len(places))
    weights = even_fold(OffsetClasses(places, offsets), 2.0).weights
    for low, high in (4, 12), (12, 17):  # around the crowd, and beside it
        inside = ((places > low) & (places < high)).all(axis=1) & (np.abs(offsets - 4) < 2)
        assert weights[inside].sum() == pytest.approx((high - low) ** 2 * 4, rel=0.04)


def test_blocks_of_an_older_method_are_computed_again(land, tmp_path, caplog):
    keys = {"checkpoint": str(tmp_path)}
    wanted = on_reflector(land, **keys)
    manifest = tmp_path / "manifest.json"
    manifest.write_text(json.dumps({k: v for k, v in json.loads(manifest.read_text()).items() if k != "revision"}))
    np.save(tmp_path / "block-0.npy", 2 * np.load(tmp_path / "block-0.npy"))
    with caplog.at_level(logging.WARNING, "kirchinv"):
        np.testing.assert_array_equal(on_reflector(land, **keys), wanted)
    assert "computed again" in caplog.text and Path(tmp_path, "revision-0", "block-0.npy").exists()
    np.testing.assert_allclose(on_reflector(land), wanted, atol=1e-4)  # in one block
