"""Deconvolution, and surface-consistent gains and statics, against what was put in."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import lfilter

import kirchinv
from exact import Gradient, Plane, misfit, points, ricker, rolling
from kirchinv import Axis, Field, InputError

TIME, PEAK = Axis(220, 0, 0.005, "Time", "s"), 20
MEDIUM = Gradient(1900, (0, 0, 0.5))
PLANES = Plane(MEDIUM, 450), Plane(MEDIUM, 800, (3, 0), -0.15, -0.3)


def beds(sources, receivers):
    own = [plane.survey(sources, receivers, TIME, PEAK) for plane in PLANES]
    return replace(own[0], traces=sum(each.traces for each in own))


def at_stations(survey, seed):
    """A random number from -1 to 1 for each trace's shot, and one for its receiver."""
    rng = np.random.default_rng(seed)
    numbers = (np.unique(own, axis=0, return_inverse=True)[1].ravel() for own in (survey.sources, survey.receivers))
    return np.array([rng.uniform(-1, 1, len(survey))[own] for own in numbers])


def spoiled(clean):
    gains, delays = 2 ** at_stations(clean, 0), at_stations(clean, 1) / (3 * PEAK)
    shifts = np.exp(-2j * np.pi * np.fft.rfftfreq(2 * TIME.n, TIME.d) * delays.sum(axis=0)[:, None])
    traces = np.fft.irfft(np.fft.rfft(clean.traces, 2 * TIME.n) * shifts)[:, : TIME.n] * gains.prod(axis=0)[:, None]
    traces += 0.1 * clean.traces.std() * np.random.default_rng(2).normal(size=traces.shape)
    return replace(clean, traces=traces.astype("f4")), gains, delays


def test_r_comes_back_through_statics_and_gains():
    clean = beds(*rolling(np.arange(-1000, 1001, 50.0), np.arange(-900, 901, 25.0)))
    data, gains, delays = spoiled(clean)
    order = np.random.default_rng(0).permutation(len(data))
    balanced = kirchinv.balance(data[order], gains=True)
    assert np.log(balanced.extras["gains"].values.prod(axis=0) / gains.prod(axis=0)[order]).std() < 0.08
    aligned = kirchinv.residual_statics(balanced, statics=True)
    error, x = aligned.extras["statics"].values.sum(axis=0) - delays.sum(axis=0)[order], aligned.midpoints[:, 0]
    # A slope along the whole line is dip, as far as the data can tell.
    assert (error - np.polyval(np.polyfit(x, error, 1), x)).std() < 0.03 / PEAK
    gathers = kirchinv.angle_gathers(aligned, MEDIUM.field(), na=14, fmax=50, nz=161, oz=300, dz=4, nx=5, ox=-40, dx=20)
    found = np.array([kirchinv.ava(gathers, plane.depth, window=25).values for plane in PLANES])
    wanted = np.array([plane.r(gathers.axis(2).values) for plane in PLANES])[:, None] + 0 * found
    assert misfit(found * (wanted**2).sum() / (found * wanted).sum(), wanted) < 0.05


def test_statics_in_3d_with_a_given_velocity(sh):
    shots, spread = (points(*np.meshgrid(own, own)) for own in (np.arange(0, 601, 120.0), np.arange(-30, 631, 60.0)))
    data, _, delays = spoiled(beds(np.repeat(shots, len(spread), axis=0), np.tile(spread, (len(shots), 1))))
    kirchinv.write("shots.rsf", data)
    kirchinv.write("vel.rsf", MEDIUM.field())
    sh("sfkistatics < shots.rsf vel=vel.rsf statics=statics.rsf > aligned.rsf")
    error = (kirchinv.read("statics.rsf").values - delays).sum(axis=0)
    # A plane or a bowl over the whole survey is structure or velocity, as far as the data can tell.
    x, y = data.midpoints[:, :2].T
    trends = np.column_stack([x**0, x, y, x * x, y * y, x * y, data.offsets**2])
    assert (error - trends @ np.linalg.lstsq(trends, error)[0]).std() < 0.04 / PEAK


def test_slow_delays_are_left_to_velocity_analysis():
    clean = beds(*rolling(np.arange(-1000, 1001, 50.0), np.arange(-600, 601, 50.0)))
    slow = 0.008 * (np.sin(clean.sources[:, :1] / 200) + np.sin(clean.receivers[:, :1] / 200))
    shifts = np.exp(-2j * np.pi * np.fft.rfftfreq(TIME.n, TIME.d) * slow)
    data = replace(clean, traces=np.fft.irfft(np.fft.rfft(clean.traces) * shifts).astype("f4"))
    assert kirchinv.residual_statics(data, statics=True).extras["statics"].values.sum(axis=0).std() < 0.1 * slow.std()


def test_a_bright_spot_and_avo_are_not_taken_for_gains():
    clean = beds(*rolling(np.arange(-600, 601, 50.0), np.arange(0, 801, 25.0)))
    bright = 1 + np.exp(-((clean.midpoints[:, :1] / 120) ** 2))
    found = kirchinv.balance(replace(clean, traces=clean.traces * bright.astype("f4")), gains=True)
    assert np.log(found.extras["gains"].values.prod(axis=0)).std() < 0.02


def test_too_little_fold_and_noise_are_refused():
    sparse = beds(*rolling(np.array([0.0, 1000]), np.arange(0, 801, 25.0)))
    for step in kirchinv.balance, kirchinv.residual_statics:
        with pytest.raises(InputError, match="too little fold"):
            step(sparse)
    data = beds(*rolling(np.arange(0, 601, 25.0), np.arange(0, 801, 25.0)))
    with pytest.raises(InputError, match="do not stack"):
        kirchinv.residual_statics(
            replace(data, traces=np.random.default_rng(0).normal(size=data.traces.shape)), vel=2000
        )


AXES = Axis(600, 0, 0.004, "Time", "s"), Axis(30, 0, 25, "Offset", "m"), Axis(2, 0, 25, "Shot", "m")
SPIKES = np.random.default_rng(0).normal(size=(2, 30, 600)) * (np.random.default_rng(1).random((2, 30, 600)) < 0.04)
SPIKES *= np.linspace(1, 0.3, 30)[:, None] * (np.arange(600) < 540)
RINGING = [1, -1.5, 0.72]  # its inverse is a minimum-phase wavelet


def under_ricker(values, peak):
    return np.apply_along_axis(np.convolve, -1, values, ricker(0.004 * np.arange(-30, 31), peak), "same")


@pytest.mark.parametrize("design", ["survey", "shot"])
def test_spiking_recovers_the_reflectivity(design):
    data = Field(lfilter([1], RINGING, SPIKES), AXES)
    assert misfit(kirchinv.deconvolve(data, decon="spiking", white=1e-5, design=design).values, SPIKES) < 0.15
    found = kirchinv.deconvolve(data, decon="ricker", freq=25, design=design).values
    assert misfit(found, under_ricker(SPIKES, 25)) < 0.15


def test_a_zero_phase_wavelet_is_recognised():
    found = kirchinv.deconvolve(Field(under_ricker(SPIKES, 25), AXES), decon="ricker", freq=30).values
    assert np.corrcoef(found.ravel(), under_ricker(SPIKES, 30).ravel())[0, 1] > 0.97


def test_predictive_deconvolution_removes_a_bubble_and_keeps_the_pulse(sh):
    pulses = under_ricker(SPIKES, 25)
    bubbling = lfilter([1], np.r_[1, np.zeros(29), -0.4], pulses)
    kirchinv.write("shots.rsf", Field(bubbling, AXES))
    assert misfit(sh.result("sfkidecon < shots.rsf gap=0.08 length=0.08").values, pulses) < 0.25 * misfit(
        bubbling, pulses
    )
    sh.refuses("sfkidecon < shots.rsf tmin=1 tmax=1.1 length=0.1", "design window")
