"""Editing, selection and the mutes: what is put in on purpose is found, and all else stays."""

from dataclasses import replace
from unittest.mock import Mock

import numpy as np
import pytest

import kirchinv
from exact import Gradient, Plane, misfit, points, ricker, rolling
from kirchinv import Axis, Field, InputError, Survey
from kirchinv.api.same_traces import stations_entry
from kirchinv.formats import surveys
from kirchinv.signals.medians import median_of_rows

TIME = Axis(350, 0, 0.004, "Time", "s")


def beds(sources, receivers):
    planes = Plane(Gradient(), 400), Plane(Gradient(), 750, (6, 0), 0.05, -0.4), Plane(Gradient(), 1100, r0=-0.2)
    return replace(
        (own := [plane.survey(sources, receivers, TIME) for plane in planes])[0], traces=sum(s.traces for s in own)
    )


@pytest.fixture(scope="module")
def clean():
    return beds(*rolling(np.arange(0, 351, 50.0), np.arange(-600, 601, 25.0)))


@pytest.fixture(scope="module")
def spoiled(clean):
    rng, traces, level = np.random.default_rng(0), clean.traces.copy(), clean.traces.std()
    traces[np.isin(clean.receivers[:, 0] - clean.sources[:, 0], (200, 225))] *= -1
    traces[clean.receivers[:, 0] == -100] = 0
    traces[5] *= -1
    traces[60, 100:130] += 100 * level * rng.normal(size=30)
    traces[110] += 20 * level * np.sin(12 * TIME.values)
    traces[160] = 30 * level * rng.normal(size=TIME.n)
    traces[210] *= 1e-3
    traces[260, 7] = np.nan
    return replace(clean, traces=traces)


def test_good_traces_pass_unchanged_whatever_their_gains(clean):
    gains = 2 ** np.random.default_rng(0).uniform(-1, 1, (len(clean), 1)).astype("f4")
    found = kirchinv.edit_traces(replace(clean, traces=clean.traces * gains), flags=True)
    assert not found.extras["flags"].values.any() and misfit(found.traces, clean.traces * gains) < 1e-3


def test_bad_traces_are_found_in_any_order(clean, spoiled):
    order = np.random.default_rng(1).permutation(len(clean))
    found = kirchinv.edit_traces(spoiled[order], flags=True)
    traces, flags = found.traces[np.argsort(order)], found.extras["flags"].values[np.argsort(order)]
    assert flags[[5, 60, 110, 160, 210, 260]].tolist() == [3, 4, 4, 2, 1, 1]
    assert np.bincount(flags.astype(int)).tolist()[1:] == [10, 1, 17, 2]
    assert not traces[(flags == 1) | (flags == 2)].any()
    assert misfit(traces[flags % 3 == 0], clean.traces[flags % 3 == 0]) < 0.01
    for trace in 60, 110:
        assert misfit(traces[trace], clean.traces[trace]) < 0.1 * misfit(spoiled.traces[trace], clean.traces[trace])


def hammer_line():
    """12 shots into 32 fixed receivers. A causal first arrival fades a thousandfold with offset, over weak noise."""
    sources, receivers = np.meshgrid(20 + 50.0 * np.arange(12), 20.0 * np.arange(32), indexing="ij")
    survey = beds(points(sources.ravel()), points(receivers.ravel()))
    offsets = survey.offsets[:, None]
    lags = np.maximum(TIME.values - 0.05 - offsets / 1500, 0)
    arrivals = 3000 / (1 + offsets / 15) ** 2 * np.sin(2 * np.pi * 22 * lags) * np.exp(-lags / 0.04)
    noise = 0.02 * np.random.default_rng(2).normal(size=lags.shape)
    return replace(survey, traces=(survey.traces / survey.traces.max() + arrivals + noise).astype("f4")), lags


def test_first_arrivals_and_loud_receivers_pass_unchanged():
    line, _ = hammer_line()
    line.traces[line.receivers[:, 0] == 300] *= 6
    line.traces[line.shots == 4] *= 8
    found = kirchinv.edit_traces(line, neighbours=20, flags=True)
    assert not found.extras["flags"].values.any()
    assert max(misfit(edited, given) for edited, given in zip(found.traces, line.traces, strict=True)) < 0.01


def test_a_burst_across_a_shot_goes_and_none_is_smeared_ahead_of_an_onset():
    line, lags = hammer_line()
    rng = np.random.default_rng(3)
    traces = line.traces.copy()
    wide = np.flatnonzero(line.shots == 5)[4:24]
    traces[wide] += 30 * ricker(TIME.values - 1.25 + line.offsets[wide, None] / 9000, 25)
    onset = np.argmax(lags[25] > 0)
    traces[25, onset + 5 : onset + 25] += 300 * rng.normal(size=20)
    found = kirchinv.edit_traces(replace(line, traces=traces), flags=True)
    assert np.flatnonzero(found.extras["flags"].values).tolist() == [25, *wide]
    assert np.linalg.norm((found.traces - line.traces)[wide]) < 0.05 * np.linalg.norm((traces - line.traces)[wide])
    assert np.abs(found.traces[25]).max() < 0.05 * np.abs(traces[25]).max()
    assert np.abs(found.traces[25, :onset]).max() <= np.abs(line.traces[25, :onset]).max()


def steep_shot(slowness=0.009):
    """One shot into 48 receivers at 1 m, whose surface wave fades 900 times along the spread."""
    offsets = 0.5 + np.arange(48.0)[:, None]
    time = Axis(500, 0, 0.002, "Time", "s")
    traces = ricker(time.values - 0.03 - slowness * offsets, 25) / offsets**1.5
    traces += 0.002 * ricker(time.values - np.hypot(0.25, offsets / 150), 50)
    traces += 1e-4 * (1 + 30 / offsets) * np.random.default_rng(0).normal(size=traces.shape)
    return Survey(traces.astype("f4"), time, np.zeros(48), offsets[:, 0], "m")


@pytest.mark.parametrize(("first", "count", "time"), [(0, 3, 0.7), (0, 6, 0.45), (4, 5, 0.7), (45, 3, 0.8)])
def test_a_burst_on_neighbouring_traces_of_a_single_shot(first, count, time):
    shot = steep_shot()
    burst = np.zeros_like(shot.traces)
    burst[first : first + count] = 0.3 * ricker(shot.time.values - time, 45)
    found = kirchinv.edit_traces(replace(shot, traces=shot.traces + burst))
    assert np.abs(found.traces - shot.traces).max() < 0.15 * 0.3


@pytest.mark.parametrize("slowness", [0.003, 0.009, 0.02])
def test_waves_that_fade_steeply_are_no_bursts(slowness):
    shot = steep_shot(slowness)
    slower_wave = steep_shot(2.5 * slowness).traces
    traces = (shot.traces + 0.2 * slower_wave) * 2 ** np.random.default_rng(1).uniform(-1, 1, (48, 1))
    found = kirchinv.edit_traces(replace(shot, traces=traces), flip=False)
    assert max(misfit(edited, given) for edited, given in zip(found.traces, traces, strict=True)) < 0.01


def test_a_receiver_that_records_only_noise_is_dead_until_it_is_repaired():
    line, _ = hammer_line()
    is_deaf = (line.receivers[:, 0] == 400) & (line.shots < 10)
    line.traces[is_deaf] = 0.1 * np.random.default_rng(4).normal(size=(10, TIME.n))
    found = kirchinv.edit_traces(line, flags=True)
    np.testing.assert_array_equal(found.extras["flags"].values, is_deaf)
    np.testing.assert_array_equal(found.traces.any(axis=1), ~is_deaf)


def test_the_program_streams_and_info_names_the_suspects(sh, spoiled):
    kirchinv.write("raw.rsf", spoiled)
    found = sh.result("sfkiedit < raw.rsf removed=gone.rsf memory=253M").values
    np.testing.assert_array_equal(found, kirchinv.edit_traces(spoiled).traces)
    assert misfit(found + kirchinv.read("gone.rsf").values, np.nan_to_num(spoiled.traces)) < 1e-6
    text = sh("sfkiinfo < raw.rsf").stdout
    assert "the receiver at x=-100" in text and "the channel at offset 225" in text and "1 noisy: trace 161" in text


def test_traces_that_began_late_come_back_on_their_own_times(clean):
    kirchinv.write("all.rsf", clean)
    head, late = kirchinv.read("all-head.rsf"), clean.shots == 2
    head.values[late, 35] = 40  # delrt, in ms
    data = Field(np.where(late[:, None], np.roll(clean.traces, -10, axis=1), clean.traces), (TIME, head.axis(2)))
    assert misfit(kirchinv.edit_traces(data, head=head).values, data.values) < 1e-3


def test_the_mean_trace_goes(clean):
    ringing = clean.traces.max() * np.sin(90 * TIME.values, dtype="f4")
    found = kirchinv.edit_traces(replace(clean, traces=clean.traces + ringing), mean="all", burst=0)
    assert misfit(found.traces, clean.traces - clean.traces.mean(axis=0)) < 1e-4


def test_selection(sh, clean):
    kirchinv.write("all.rsf", clean)
    wanted = (
        (clean.offsets >= 100)
        & (clean.offsets <= 300)
        & np.isin(clean.shots, (0, 4, 5))
        & (clean.receivers[:, 0] != 300)
    )
    keys = "keep=offset:100..300,shot:1,shot:5..6 drop=gx:300"
    np.testing.assert_array_equal(sh.result(f"sfkiselect < all.rsf {keys}").values, clean.traces * wanted[:, None])
    sh(f"sfkiselect < all.rsf {keys} tfile=few-head.rsf > few.rsf")
    np.testing.assert_allclose(kirchinv.survey("few.rsf").receivers, clean.receivers[wanted], atol=1e-6)
    np.testing.assert_array_equal(kirchinv.read("few.rsf").values, clean.traces[wanted])
    assert len(kirchinv.select_traces(clean, keep="channel:..3")) == 24
    assert kirchinv.select_traces("all.rsf", keep="tracl:3").values.any(axis=1).sum() == 1
    sh.refuses("sfkiselect < all.rsf keep=offset:-600..-100", "offset runs from 0 to 600")
    for condition, words in ("ofset:1", "did you mean offset"), ("offset:a", "WORD:VALUE"):
        with pytest.raises(InputError, match=words):
            kirchinv.select_traces(clean, drop=condition)


def test_inner_and_automatic_mutes(clean):
    ones = Survey(np.ones_like(clean.traces), TIME, clean.sources, clean.receivers)
    muted = kirchinv.filter_traces(ones, vinner=600, tinner=0.2, ramp=0).traces
    edge = 0.2 + clean.offsets[:, None] / 600 - TIME.values
    assert muted[edge > 0.004].all() and not muted[edge < -0.004].any()
    direct = 3 * clean.traces.max() * ricker(TIME.values - clean.offsets[:, None] / 1800, 20)
    found = kirchinv.filter_traces(replace(clean, traces=clean.traces + direct.astype("f4")), automute=True)
    assert misfit(found.traces, clean.traces) < 0.08


def test_a_filter_loads_the_geometry_once(clean, tmp_path, monkeypatch):
    path = tmp_path / "shots.rsf"
    kirchinv.write(path, clean)
    axes = (Axis(len(clean)),)
    entries = stations_entry(clean) | {"vsoil": "700", "vrep": "2000"}
    statics = Field(np.full(len(clean), 0.01), axes, "s", entries)
    picks = 0.02 + clean.offsets / 1800
    picks[3] = np.nan
    breaks = Field(picks, axes, "s", stations_entry(clean))
    load_survey = Mock(wraps=surveys.load_survey)
    monkeypatch.setattr(surveys, "load_survey", load_survey)
    kirchinv.filter_traces(path, band=(5, 60))
    assert load_survey.call_count == 0
    assert kirchinv.filter_traces(path, statics=statics, slant=True, breaks=breaks, automute=True).values.any()
    assert load_survey.call_count == 1


def test_the_sorting_network_gives_the_median_of_any_number_of_neighbours():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(70, 20))
    for count in range(1, 65):
        rows = rng.integers(0, 70, (5, count))
        np.testing.assert_array_equal(median_of_rows(values, rows), np.median(values[rows], axis=1))
