"""The velocity analysis of an areal survey, against reflections whose times are known in closed form."""

from dataclasses import replace

import numpy as np
import pytest

import kirchinv
from exact import Gradient, Plane, misfit, points, ricker
from kirchinv import Axis, Field, InputError, Survey
from kirchinv.core.placement import Placement
from kirchinv.core.velocity import as_velocity
from kirchinv.problem.options import Options
from kirchinv.problem.preparation import prepare
from kirchinv.velocity.depth.moveout import flatness
from kirchinv.velocity.depth.station_arrays import with_station_arrays

TIME = Axis(150, 0, 0.008, "Time", "s")
PEAK = 18
MAP = Placement(500_000, 4_000_000, 52)
SCAN = {"vmin": 1300, "vmax": 3200, "nv": 25, "dx": 400, "dy": 400, "width": 50}


def scattered_stations(surface):
    """Gathers of 30 offsets in all directions, at 4 by 3 midpoints."""
    midpoints = np.repeat(points(400.0 * np.arange(4)[:, None], 400.0 * np.arange(3)), 30, axis=0)
    azimuths = np.random.default_rng(0).uniform(0, 2 * np.pi, len(midpoints))
    half_offsets = np.tile(np.linspace(20, 500, 30), 12)[:, None] * points(np.cos(azimuths), np.sin(azimuths))
    sources = midpoints - half_offsets
    receivers = midpoints + half_offsets
    for stations in sources, receivers:
        stations[:, 2] = surface(stations[:, 0])
    return sources, receivers


def on_map(stations):
    return np.column_stack([MAP.to_map(stations[:, :2]), stations[:, 2]])


def survey_of(arrivals, sources, receivers):
    traces = sum(ricker(TIME.values - times[:, None], PEAK) for times in arrivals)
    traces += 0.05 * np.random.default_rng(1).normal(size=traces.shape)
    return Survey(traces.astype("f4"), TIME, on_map(sources), on_map(receivers), "m")


def start_of(survey, **steering):
    scan = kirchinv.midpoint_scan(survey, image=True, topography=True, **SCAN)
    picks = kirchinv.pick(scan, weight=True, **steering)
    return kirchinv.invert_picks(picks, topography=scan.extras["topography"], coverage=True, **steering)


def values_at(model, local_points):
    """At points in the survey's own x and y, found through the bearing that the model's header gives."""
    placement = Placement.of_keys(model.keys)
    return as_velocity(model + 1).at(placement.from_map(on_map(local_points))) - 1


@pytest.fixture(scope="module")
def hillside():
    medium = Gradient(2000, (0.08, 0, 0.8))
    sources, receivers = scattered_stations(lambda x: -0.1 * x)
    arrivals = []
    for depth in 250, 500, 750, 1000:
        point, _, _ = Plane(medium, depth).specular(sources, receivers)
        arrivals.append(medium.time(sources, point) + medium.time(point, receivers))
    return medium, survey_of(arrivals, sources, receivers)


def test_the_start_is_found_under_a_hillside_at_any_bearing(hillside):
    medium, survey = hillside
    start = start_of(survey)
    tested = points(*np.meshgrid([0, 600, 1200], [100, 700], np.arange(100, 901, 100)))
    errors = values_at(start, tested) / medium.at(tested) - 1
    assert np.sqrt(np.mean(errors**2)) < 0.012
    assert start.axis(1).o <= survey.sources[:, 2].min()
    inside, below, beside = values_at(start.extras["coverage"], points([600, 600, -480], 400, [400, 1300, 400]))
    assert inside > 0.9
    assert max(below, beside) < 0.1


def test_a_guide_on_the_map_steers_a_turned_area(hillside):
    _, survey = hillside
    east = Axis(5, MAP.x - 2000, 1000, "East", "m")
    north = Axis(5, MAP.y - 2000, 1000, "North", "m")
    eastward = np.broadcast_to(2200 + 0.1 * (east.values - MAP.x)[:, None], (5, 5, 2))
    guide = Field(eastward, (Axis(2, 0, 2000, "Depth", "m"), east, north), "m/s")
    picks = kirchinv.pick(kirchinv.midpoint_scan(survey, **SCAN | {"dx": 1200}), guide=guide, corridor=0.0)
    start = kirchinv.invert_picks(picks, guide=guide, corridor=0.0)
    tested = points([0, 1200], [0, 400], 500)
    assert np.allclose(values_at(start, tested), 2200 + 0.1 * (on_map(tested)[:, 0] - MAP.x), rtol=1e-3)
    with pytest.raises(InputError, match="dip= is for lines"):
        kirchinv.invert_picks(picks, dip=picks)
    with pytest.raises(InputError, match="station_box="):
        kirchinv.invert_picks(replace(picks, keys=picks.keys | {"station_box": "1,2"}))


def test_water_is_held_down_to_a_sloping_floor():
    """Each gather is made as if the layers under its midpoint were level."""
    sources, receivers = scattered_stations(np.zeros_like)
    offsets = np.linalg.norm(receivers - sources, axis=1)
    floors = 220 + 0.06 * (sources + receivers)[:, 0] / 2
    slownesses = np.sin(np.linspace(0, 1.5, 400))[:, None]

    def times(floor, offset, buried):
        thickness = np.r_[floor, np.full(buried // 10, 10.0)]
        velocity = np.r_[1500, 1800 + 0.8 * np.arange(5, buried, 10)]
        sines = slownesses * velocity / velocity.max()
        paths = 2 * thickness / np.sqrt(1 - sines**2)
        return np.interp(offset, (paths * sines).sum(axis=1), (paths / velocity).sum(axis=1))

    arrivals = [np.vectorize(times)(floors, offsets, buried) for buried in (0, 200, 400, 600)]
    start = start_of(survey_of(arrivals, sources, receivers), water=1500)
    x, buried = np.meshgrid([0, 400, 800, 1200], np.arange(60, 541, 60))
    rock = values_at(start, points(x, 400, 220 + 0.06 * x + buried))
    assert np.sqrt(np.mean((rock / (1800 + 0.8 * buried.ravel()) - 1) ** 2)) < 0.02
    assert np.allclose(values_at(start, points(x[0], 400, 190 + 0.06 * x[0])), 1500)


def test_arrays_of_stations_hold_the_reflection_of_their_mean_positions():
    """Over a dipping bed and a hillside, and with a velocity that is 5 % wrong."""
    shots = points(*np.meshgrid([0, 200], np.arange(0, 150, 25.0)))
    geophones = points(*np.meshgrid(np.arange(100, 1000, 25.0), [0, 200]))
    sources = np.repeat(shots, len(geophones), axis=0)
    receivers = np.tile(geophones, (len(shots), 1))
    receivers[:, 2] = 0.15 * receivers[:, 0]
    plane = Plane(Gradient(2000), 700, (4, 3), r2=0)
    problem = prepare(plane.survey(sources, receivers, TIME, PEAK), as_velocity(2100.0), Options())

    def keeper(shape):
        traces = np.empty(shape, "f4")
        return traces, traces

    stacked, fold = with_station_arrays(problem, 0.5, keeper)
    assert fold == 9
    survey = stacked.survey
    wanted = plane.survey(survey.sources, survey.receivers, TIME, PEAK).traces
    assert misfit(survey.traces, wanted) < 0.05


def test_noise_that_is_smooth_in_angle_is_not_flat():
    angles = np.arange(18)
    smoothing = np.exp(-0.5 * ((angles[:, None] - angles) / 4) ** 2)
    smoothing /= np.linalg.norm(smoothing, axis=1, keepdims=True)
    chance = np.broadcast_to(smoothing @ smoothing.T, (200, 18, 18))
    noise = (smoothing @ np.random.default_rng(0).normal(size=(4, 4, 1, 18, 200))).astype("f4")
    assert flatness(noise, 2.5, 8) > 0.3
    assert abs(flatness(noise, 2.5, 8, chance)) < 0.06
    assert flatness(np.broadcast_to(noise[..., :1, :], noise.shape), 2.5, 8, chance) > 0.99
