"""What the flows need for areal surveys: knowing one, its ground roll, its statics, and the data of land3d."""

import logging
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import kirchinv
from exact import misfit, ricker
from kirchinv import Axis, Field, InputError, Survey
from kirchinv.core.placement import Placement
from kirchinv.modeling.specular import QuadraticVelocity, reflections
from kirchinv.processing.radon_recorded import primary_picks
from kirchinv.processing.records import Spread
from kirchinv.processing.statics import _without_trend
from kirchinv.velocity.near_surface.mesh import Mesh
from kirchinv.velocity.near_surface.tomography import NearSurface
from kirchinv.velocity.near_surface.weathering import local_replacement, weathering_delays

TIME = Axis(200, 0, 0.006, "Time", "s")
MAP = Placement(5e5, 4e6, 55)


def orthogonal(shots, line_spacing=200.0):
    """The stations (traces, 3) of some shots into receiver lines along x, on the map."""
    x, y = np.meshgrid(np.arange(-575, 600, 50.0), np.arange(-600, 601, line_spacing))
    receivers = np.tile(np.column_stack([x.ravel(), y.ravel()]), (len(shots), 1))
    sources = np.repeat(shots, x.size, axis=0)
    return [np.pad(MAP.to_map(points).round(1), [(0, 0), (0, 1)]) for points in (sources, receivers)]


def test_rays_in_closed_form_agree_with_traced_ones():
    """Three neighbouring rays give the spreading."""
    velocity = QuadraticVelocity(2000, (0.1, -0.05, 0.7), 1e-4)
    start = np.array([100.0, -200, 20])

    def traced(direction):
        def equations(_, ray):
            speed = velocity(ray[:3])
            return np.r_[speed**2 * ray[3:], -(velocity.gradient - 2 * velocity.bend * ray[:3]) / speed]

        return solve_ivp(equations, (0, 0.5), np.r_[start, direction / velocity(start)], rtol=1e-10, atol=1e-14).y[
            :, -1
        ]

    direction, *sideways = np.array([[0.6, 0, 0.8], [0.8, 0, -0.6], [0, 1, 0]])
    end, slowness = traced(direction).reshape(2, 3)
    area = np.linalg.norm(np.cross(*[(traced(direction + 1e-5 * side)[:3] - end) / 1e-5 for side in sideways]))
    assert velocity.time(start, end) == pytest.approx(0.5, rel=1e-7)
    np.testing.assert_allclose(velocity.slowness(start, end), slowness, rtol=1e-6)
    by_ray_tube = np.sqrt(velocity(end) / velocity(start) / area) / (4 * np.pi)
    assert velocity.amplitude(start, end) == pytest.approx(by_ray_tube, rel=1e-4)


def test_specular_rays_give_the_image_source_of_a_plane_and_the_spreading_of_a_sphere():
    uniform = QuadraticVelocity(2000, (0, 0, 1e-6))
    sources, receivers = np.random.default_rng(0).uniform(-400, 400, (2, 20, 3)) * (1, 1, 0.05)
    rays = reflections(uniform, lambda x, y: 800 + 0.2 * x - 0.1 * y, sources, receivers)
    normal = np.array([-0.2, 0.1, 1]) / np.sqrt(1.05)
    paths = sources + 2 * (800 * normal[2] - sources @ normal)[:, None] * normal - receivers
    lengths = np.linalg.norm(paths, axis=1)
    np.testing.assert_allclose(rays.times, lengths / 2000, rtol=1e-5)
    np.testing.assert_allclose(rays.amplitudes, 1 / (4 * np.pi * lengths), rtol=1e-3)
    np.testing.assert_allclose(np.cos(rays.angles), paths @ normal / lengths, rtol=1e-5)

    above = np.array([[0.0, 0, 0]])
    dome = reflections(uniform, lambda x, y: 2800 - np.sqrt(2000**2 - x**2 - y**2), above, above)
    assert dome.amplitudes[0] == pytest.approx(2000 / 2800 / (4 * np.pi * 1600), rel=1e-3)


def under_ground_roll(sources, receivers, loudness):
    """A reflection at 0.6 s whose amplitude is 1, with dispersive ground roll that is slower to the east."""
    offsets = np.linalg.norm(receivers - sources, axis=1)[:, None]
    clean = ricker(TIME.values - np.hypot(0.6, offsets / 2200), 20).astype("f4")
    frequencies = np.fft.rfftfreq(1024, TIME.d)
    east = (sources + receivers)[:, :1] / 2 - MAP.x
    slowness = (1 + east / 10_000) / (450 + 250 * np.exp(-frequencies / 10))
    spectra = frequencies**2 * np.exp(
        -((frequencies / 11) ** 2) - 2j * np.pi * frequencies * (0.05 + slowness * offsets)
    )
    roll = np.fft.irfft(spectra)[:, : TIME.n] / np.sqrt(offsets + 50)
    return Survey(clean + (loudness * roll / roll[:, 100].max()).astype("f4"), TIME, sources, receivers), clean


def test_aliased_ground_roll_is_subtracted_and_the_reflection_under_it_is_kept():
    noisy, clean = under_ground_roll(*orthogonal([(100.0, y) for y in range(-175, 200, 50)]), loudness=8)
    times = np.hypot(0.6, noisy.offsets / 2200)
    is_covered = np.abs(noisy.traces - clean)[np.arange(len(times)), np.round(times / TIME.d).astype(int)] > 1
    near = (np.abs(TIME.values - times[:, None]) < 0.05) & is_covered[:, None]
    found = kirchinv.fan_filter(noisy, vcut=2400, predict=True).traces[near]
    filtered_only = kirchinv.fan_filter(noisy, vcut=2400).traces[near]
    assert misfit(found, clean[near]) < 0.4 * misfit(filtered_only, clean[near])
    assert found @ clean[near] / (clean[near] @ clean[near]) == pytest.approx(1, abs=0.07)


def test_nothing_is_predicted_from_reflections_alone(caplog):
    quiet, _ = under_ground_roll(*orthogonal([(100.0, 25.0), (100.0, 75.0)]), loudness=0)
    with caplog.at_level(logging.INFO, "kirchinv"):
        found = kirchinv.fan_filter(quiet, vcut=2400, predict=True)
    assert "none is subtracted" in caplog.text
    np.testing.assert_array_equal(found.traces, kirchinv.fan_filter(quiet, vcut=2400).traces)


def test_a_turned_survey_keeps_its_receiver_lines_and_its_spacings():
    sources, receivers = orthogonal([(x, y) for x in (-100.0, 100.0) for y in (25.0, 75.0, 125.0)])
    shuffled = np.random.default_rng(0).permutation(len(sources))
    survey = Survey(np.ones((len(sources), 1), "f4"), Axis(1), sources[shuffled], receivers[shuffled])
    spread = Spread(survey, np.arange(len(survey)))
    steps = np.linalg.norm(np.diff(spread.receivers[spread.shots == 0], axis=0), axis=1)
    assert np.count_nonzero(steps > 51) == 6  # from each of the seven lines to the next
    assert "in bins of 25 by 25" in kirchinv.info(survey)


def streamers():
    """Four cables 100 apart, on sail lines that each have a feather of their own."""
    inline, crossline = (part.ravel() for part in np.meshgrid(np.arange(100, 1100, 25.0), np.arange(-150, 151, 100.0)))
    sources, receivers = [], []
    for y, feather in (0, 0.05), (200, -0.08), (400, 0.02):
        for x in range(0, 1500, 150):
            sources.append(np.tile([x, y, 0.0], (len(inline), 1)))
            receivers.append(sources[-1] + np.column_stack([-inline, crossline + feather * inline, 0 * inline]))
    return np.vstack(sources), np.vstack(receivers)


def blank(sources, receivers):
    return Survey(np.ones((len(sources), 2), "f4"), replace(TIME, n=2), sources, receivers)


def test_bins_across_feathered_streamers_are_half_their_spacing():
    sizes = re.search(r"in bins of (.*) by (.*)", kirchinv.info(blank(*streamers()))).groups()
    assert list(map(float, sizes)) == pytest.approx([12.5, 50], rel=0.01)


def test_a_flow_finds_out_what_kind_of_survey_it_has(sh):
    land = orthogonal([(x, 25.0) for x in (-300.0, -100.0, 100.0, 300.0)])
    kirchinv.write_segy(blank(*land), "land.segy")
    kirchinv.write_segy(blank(*(points * (1, 0, 1) for points in land)), "line.segy")
    kirchinv.write("sea.rsf", blank(*streamers()))
    Path("junk.segy").write_bytes(bytes(5000))
    Path("SConstruct").write_text(
        "from kirchinv.flow_survey import kind_of_input\n"
        "for name in 'land', 'line', 'sea', 'junk':\n"
        "    print(name, *vars(kind_of_input(name)).values())"
    )
    kinds = sh("scons -Q land=land.segy line=line.segy junk=junk.segy").stdout.splitlines()
    assert kinds[:4] == ["land True True", "line False False", "sea True False", "junk False False"]


def test_bedrock_that_is_slower_in_one_corner_is_not_taken_for_soil():
    axis = Axis(21, 0, 100)
    x, y = (part.ravel() for part in np.meshgrid(axis.values, axis.values))
    depths = np.r_[0, 20, 20.01, 60, 150, 400]
    bedrock = 1700 + 0.2 * x + 0.1 * y
    slowness = np.where(depths <= 20, 1e-3, 1 / (bedrock[:, None] + 0.2 * np.maximum(depths - 60, 0)))
    model = NearSurface(Mesh((axis, axis), 0 * x, depths), slowness, np.ones_like(slowness), np.array([60.0]))
    delays = weathering_delays(model, local_replacement(model, 1400), np.column_stack([x, y, 0 * x]))
    np.testing.assert_allclose(delays, 20 * (1e-3 - 1 / bedrock), atol=7e-4)


def test_a_bowl_leaves_no_statics_at_the_edges_of_an_area():
    places = np.stack(np.meshgrid(np.arange(-975, 1000, 50.0), np.arange(-1000, 1001, 200.0)), axis=-1).reshape(-1, 2)
    fast = np.random.default_rng(0).normal(0, 1e-3, len(places))
    bowl = 0.01 * (places**2).sum(axis=1) / 1000**2
    kept = _without_trend(fast + bowl, np.arange(len(places)), places, 170.0, with_slow=False)
    assert misfit(kept, fast) < 0.5


def test_radon_takes_multiples_from_traces_that_keep_their_moveout():
    offsets = np.arange(100, 1700, 40.0)
    time = Axis(200, 0, 0.008, "Time", "s")

    def event(vertical, velocity):
        return ricker(time.values - np.hypot(vertical, offsets[:, None] / velocity), 15).astype("f4")

    primaries = event(0.4, 2000) + (1 - offsets[:, None] / 1500).astype("f4") * event(1.0, 2000)
    data = Survey(primaries - event(0.85, 1500), time, -offsets / 2, offsets / 2)
    found = kirchinv.radon_demultiple(data, nmo=True, vel=2000).traces
    assert misfit(found, primaries) < 0.3 * misfit(data.traces, primaries)
    shallow = event(0.4, 2000)[offsets < 1200]  # the last traces lie beyond any stretch mute
    np.testing.assert_allclose((found[offsets < 1200] * shallow).sum(axis=1) / (shallow**2).sum(axis=1), 1, atol=0.06)
    with pytest.raises(InputError, match="give nmo=y"):
        kirchinv.radon_demultiple(data, vel=2000)


def test_picks_are_cleared_of_their_detours_to_multiples():
    time = Axis(9, 0, 0.2, "Time", "s")
    picked = np.tile([1500, 1500, 1600, 1500, 1800, 1550, 1600, 2100, 1700.0], (3, 3, 1))
    picked[1, 1, 3] = 3000
    found = 1 / primary_picks(Field(1 / picked, (time, Axis(3), Axis(3)))).values
    np.testing.assert_allclose(found[1, 1], [1500, 1550, 1600, 1700, 1800, 1900, 2000, 2100, 2100], rtol=0.01)
