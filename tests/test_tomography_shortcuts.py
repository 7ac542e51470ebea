"""The shortcuts of depth tomography keep the times of events, and picking does not depend on the memory."""

import contextlib
import logging
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d

import kirchinv
from exact import Gradient, Plane, misfit, ricker, rolling
from kirchinv import Axis, InputError
from kirchinv.core.axes import Grid
from kirchinv.core.velocity import as_velocity
from kirchinv.jobs.scratch import Scratch
from kirchinv.parameters.velocity import MoveoutPicking
from kirchinv.problem.options import Options
from kirchinv.problem.preparation import prepare
from kirchinv.velocity.depth import along_depth, pieces, reduction, scouting

TIME = Axis(130, 0, 0.008, "Time", "s")
ENDS = rolling(np.arange(-900, 300, 12.0), np.arange(0, 901, 60.0))
GRID = {"nz": 27, "dz": 30, "nx": 41, "ox": -750, "dx": 30}


def in_memory(shape):
    traces = np.empty(shape, np.float32)
    return traces, traces


def problem_of(survey, **options):
    return prepare(survey, as_velocity(2000.0), Options(**options))


def arrival_times(survey):
    """The centre of each trace's energy."""
    power = survey.traces[np.arange(len(survey))].astype(float) ** 2
    return power @ survey.time.values / power.sum(axis=1)


@pytest.fixture(scope="module")
def beds():
    surveys = [Plane(Gradient(), depth, (dip, 0)).survey(*ENDS, TIME, 14.0) for depth, dip in ((350, 0), (650, 4))]
    return replace(surveys[0], traces=sum(survey.traces for survey in surveys))


def test_the_compiled_filters_against_closed_forms():
    z = np.arange(80.0)
    shifts = np.random.default_rng(0).uniform(-3, 3, (2, 1, 80))
    wavelets = np.tile(ricker(z - 40, 0.05), (2, 3, 1))
    wanted = np.tile(ricker(z + shifts - 40, 0.05), (1, 3, 1))
    np.testing.assert_allclose(along_depth.shifted(wavelets, shifts), wanted, atol=0.005)
    np.testing.assert_allclose(along_depth.sinc_shifted(wavelets, shifts), wanted, atol=0.005)
    for far in -1e9, 1e9, np.nan:
        assert not along_depth.shifted(np.ones((1, 80)), np.full((1, 80), far)).any()
        assert np.abs(along_depth.sinc_shifted(np.ones((1, 80)), np.full((1, 80), far))).max() < 1e-6
    for ends, mode in ("edge", "nearest"), ("constant", "constant"):
        smooth = along_depth.smoothed(shifts, 30.0, ends=ends)
        np.testing.assert_allclose(smooth, gaussian_filter1d(shifts, 30.0, mode=mode), atol=1e-5)


def test_stacks_of_shots_keep_the_times_of_a_dipping_bed():
    plane = Plane(Gradient(), 500, (15, 0))
    problem = problem_of(plane.survey(*ENDS, TIME, 14.0))
    stacked, count = reduction.with_stacked_shots(problem, 15, in_memory)
    assert count == 3 and len(stacked.rows) == 33 * 16
    exact = plane.survey(stacked.survey.sources, stacked.survey.receivers, TIME, 14.0)
    np.testing.assert_allclose(arrival_times(stacked.survey), arrival_times(exact), atol=5e-4)
    assert reduction.with_stacked_shots(problem, 75, in_memory)[1] == 2


def test_sparse_shots_and_those_on_rough_ground_are_not_stacked(beds):
    assert reduction.with_stacked_shots(problem_of(beds[beds.shots % 2 == 0]), 10, in_memory)[1] == 1
    sources = beds.sources.copy()
    sources[:, 2] = np.where(beds.shots % 2, -30, 0)
    assert reduction.with_stacked_shots(problem_of(replace(beds, sources=sources)), 10, in_memory)[1] == 1


def test_a_lower_band_keeps_the_times():
    survey = Plane(Gradient(), 500).survey(*ENDS, Axis(260, 0, 0.004), 30.0)
    problem = problem_of(survey)
    lowered = reduction.in_lower_band(problem, depth=60 * problem.frame.length)
    assert lowered.band.peak == pytest.approx(0.7 * problem.band.peak, rel=0.03)
    np.testing.assert_allclose(arrival_times(lowered.survey), arrival_times(survey), atol=1e-4)
    np.testing.assert_allclose(
        lowered.receivers * lowered.frame.length + lowered.frame.origin, survey.receivers, atol=1e-6
    )
    assert reduction.in_lower_band(problem, depth=30 * problem.frame.length) is problem


def test_a_trace_with_ghosts_has_the_time_of_stations_at_the_sea_surface():
    plane = Plane(Gradient(), 500)

    level = plane.survey(*ENDS, TIME, 14.0)

    def recorded(source_depth, receiver_depth):
        down = np.array([0, 0, 1])
        return plane.survey(level.sources + source_depth * down, level.receivers + receiver_depth * down, TIME, 14.0)

    traces = sum(np.sign(up * down) * recorded(up, down).traces for up in (8, -8) for down in (12, -12))
    ghosted = replace(recorded(8, 12), traces=traces)
    moved = reduction.kept(reduction.without_ghosts(problem_of(ghosted, ghost=True)), in_memory)
    assert not moved.options.ghost
    exact = plane.survey(moved.survey.sources, moved.survey.receivers, TIME, 14.0)
    np.testing.assert_allclose(arrival_times(ghosted), arrival_times(exact), atol=5e-4)
    assert reduction.without_ghosts(problem_of(recorded(8, 60), ghost=True)).options.ghost


@pytest.mark.parametrize("dip", [0, 25])
def test_the_dip_of_the_beds_is_found(dip):
    problem = problem_of(Plane(Gradient(), 500, (dip, 0)).survey(*ENDS, TIME, 14.0))
    assert dip + 5 <= scouting.steepest_beds(scouting.near_offsets(problem), 42.5) <= 1.5 * dip + 15


def test_a_coarse_model_is_no_cause_for_advice_on_dz(beds, caplog):
    coarse = kirchinv.model(nz=11, dz=80, nx=16, ox=-750, dx=80, v=2000)
    prepare(beds, as_velocity(coarse), Options())
    assert "aliases the wavelet" in caplog.text
    caplog.clear()
    kirchinv.depth_tomography(beds, coarse, nloop=0)
    assert "aliases the wavelet" not in caplog.text


def test_a_good_start_settles_early_and_a_first_state_resumes_without_shortcuts(beds, caplog):
    caplog.set_level(logging.INFO)
    found = kirchinv.depth_tomography(beds, 2040, flatness=True, **GRID)
    assert "stacks of" in caplog.text and "settled" in caplog.text
    assert len(found.extras["flatness"].values) <= 7
    assert found.values[12:29, 3:20].mean() == pytest.approx(2000, rel=0.01)

    kirchinv.depth_tomography(beds, 2040, nloop=1, checkpoint="work", **GRID)
    with np.load("work/state.npz") as stored:
        state = {
            name: stored[name]
            for name in ["format", "fingerprint", "model", "best", "coverage", "forgetting", "setbacks"]
        }
        np.savez("first.npz", history=stored["history"][:1], **state)  # the entries of release 0.2.0
    Path("first.npz").replace("work/state.npz")
    caplog.clear()
    resumed = kirchinv.depth_tomography(beds, 2040, nloop=1, checkpoint="work", **GRID)
    assert "resuming after 0" in caplog.text and "shortcut" not in caplog.text
    assert resumed.values[12:29, 3:20].mean() == pytest.approx(2000, rel=0.01)


def test_one_cluster_serves_all_updates(beds, monkeypatch):
    distributed = pytest.importorskip("distributed")
    started = []

    @contextlib.contextmanager
    def in_this_process(workers):
        started.append(workers)
        on_loopback = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}
        on_loopback["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
        with distributed.LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **on_loopback) as local:
            yield local.scheduler_address

    monkeypatch.setattr("kirchinv.jobs.cluster._served_cluster", in_this_process)
    found = kirchinv.depth_tomography(beds, 2040, nloop=1, workers=1, **GRID)
    assert len(started) == 1
    np.testing.assert_allclose(found.values, kirchinv.depth_tomography(beds, 2040, nloop=1, **GRID).values, rtol=1e-4)
    assert not list(Path().glob("kirchinv*"))


@pytest.mark.parametrize(("lines", "columns", "gathers_in_memory"), [(1, 90, 45), (30, 3, 87)])
def test_gathers_are_picked_and_flattened_alike_in_pieces(lines, columns, gathers_in_memory):
    z, degrees = Axis(40, 0, 5), np.arange(0, 36, 5.0)
    grid = Grid(z, Axis(columns, 0, 50), Axis(lines, 0, 50))
    y, x = np.indices((lines, columns))[..., None, None]
    moveout = 30 * np.sin(x / 9 + y / 7) * np.tan(np.radians(degrees))[:, None] ** 2
    values = ricker(z.values - 80 - 0.5 * x - moveout, 1 / 40)
    values += 0.05 * np.random.default_rng(0).normal(size=values.shape)
    gathers = pieces.StoredGathers(values.reshape(-1, z.n).astype("f4"), grid, (1, len(degrees)))
    picker = pieces.Picker(gathers, degrees, MoveoutPicking())

    def results(room):
        with contextlib.ExitStack() as files:
            picks = pieces.StoredMoveout(picker, Scratch(room, ".", files.enter_context), with_confidence=False)
            flat = np.full(gathers.traces.shape, np.nan)
            for rows, traces in picks.flattened():
                flat[rows] = traces
            return picks.shifts[slice(None), slice(None)], flat

    shifts, flat = results(2**30)
    room = 12 * gathers_in_memory * gathers.gather_bytes
    assert len(pieces._windows(gathers, picker.margins, room)) > 1
    shifts_in_pieces, flat_in_pieces = results(room)
    # Where there is only noise, rounding can tip the scan to another trial.
    assert np.percentile(np.abs(shifts_in_pieces - shifts), 99) < 0.01
    assert misfit(flat_in_pieces, flat) < 1e-3
    with pytest.raises(InputError, match="memory= is too little"):
        results(gathers.gather_bytes)
