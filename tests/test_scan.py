"""The shortcuts of the analysis of time picks, and its work in blocks."""

import logging

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d

import kirchinv
from exact import Gradient, Plane, misfit, rolling
from kirchinv import Axis, Field, InputError, Survey
from kirchinv.velocity.time import picking, ridges, scan

TIME = Axis(130, 0, 0.01, "Time", "s")
RANGE = {"vmin": 1700, "vmax": 2400, "nv": 11}
DIP = 30


@pytest.fixture(scope="module")
def dipping_bed():
    """72 offsets in 2000 m/s, with a tenth of the traces missing. At x = 0 the bed's vertical time is 0.7 s."""
    sources, receivers = rolling(np.arange(-1000, 700, 25.0), np.arange(1, 73) * 15.0)
    is_kept = np.random.default_rng(0).random(len(sources)) > 0.1
    ends = sources[is_kept], receivers[is_kept]
    return Survey(Plane(Gradient(), 700, (DIP, 0), r2=0).survey(*ends, TIME, 15.0).traces, TIME, *ends, "m")


@pytest.fixture(scope="module")
def semblance(dipping_bed):
    return kirchinv.scan(dipping_bed, image=True, **RANGE)


def test_partial_stacks_keep_the_velocity_and_the_image_of_a_steep_bed(dipping_bed, semblance, caplog):
    picks = kirchinv.pick(semblance, picked=True, weight=True)
    image = picks.extras["picked"]
    for x in -200, 0, 200:
        column = round(picks.axis(2).index(x))
        sample = np.abs(image.values[column]).argmax()
        depth = 700 + picks.axis(2).values[column] * np.tan(np.radians(DIP))
        assert picks.axis(1).values[sample] == pytest.approx(depth / 1000, abs=0.012)
        assert picks.values[column, sample] == pytest.approx(1 / 2000, rel=0.01)

    caplog.set_level(logging.INFO, "kirchinv")
    plain = kirchinv.scan(dipping_bed, image=True, shortcuts=False, **RANGE)
    assert "shortcut" not in caplog.text
    confidence = picks.extras["weight"].values
    is_reflection = confidence > 0.5 * confidence.max()
    np.testing.assert_allclose(picks.values[is_reflection], kirchinv.pick(plain).values[is_reflection], rtol=0.002)
    assert 0 < misfit(semblance.extras["image"].values, plain.extras["image"].values) < 0.05


@pytest.mark.parametrize("dmo", [False, True])
def test_a_scan_does_not_depend_on_its_blocks(dipping_bed, dmo, monkeypatch, caplog):
    caplog.set_level(logging.INFO, "kirchinv")
    keys = RANGE | {"nv": 5, "dmo": dmo, "dipmax": 20, "image": True}
    whole = kirchinv.scan(dipping_bed, **keys)
    assert "partial stacks (shortcuts=n takes none)" in caplog.text
    monkeypatch.setattr(scan, "_WIDEST_BLOCK", 30)
    monkeypatch.setattr("kirchinv.jobs.scratch._HELD", 0)  # the sums go through temporary files
    in_blocks = kirchinv.scan(dipping_bed, **keys)
    np.testing.assert_allclose(in_blocks, whole, atol=1e-4)
    assert misfit(in_blocks.extras["image"].values, whole.extras["image"].values) < 1e-5


def test_too_little_memory_for_a_scan_is_refused(dipping_bed):
    with pytest.raises(InputError, match="memory= is too little: the scan needs"):
        kirchinv.scan(dipping_bed, memory="260M", **RANGE | {"nv": 1000})


def test_picks_do_not_depend_on_their_blocks(semblance, monkeypatch):
    whole = kirchinv.pick(semblance, vlow=1800, picked=True)
    monkeypatch.setattr(picking, "_BLOCK_BYTES", 2**17)
    monkeypatch.setattr(picking, "_BATCH_SAMPLES", 2**14)
    in_blocks = kirchinv.pick(semblance, vlow=1800, picked=True)
    np.testing.assert_allclose(in_blocks, whole, rtol=1e-5)
    assert misfit(in_blocks.extras["picked"].values, whole.extras["picked"].values) < 1e-4


@pytest.mark.parametrize("count", [1, 7, 90])
def test_the_averages_along_the_line_are_gaussians(count):
    values = np.random.default_rng(0).random(count)
    wanted = gaussian_filter1d(values, 2, mode="nearest") + gaussian_filter1d(values, min(6, count + 1), mode="reflect")
    weights = ridges._along_line(Axis(count), 6)(slice(None), slice(None))
    np.testing.assert_allclose(weights @ values, wanted, rtol=1e-5)


def test_thinned_picks_give_a_gradient(caplog):
    caplog.set_level(logging.INFO, "kirchinv")
    time = Axis(120, 0.012, 0.012)
    x = Axis(300, 0, 4)
    rms_velocity = 1900 * np.sqrt(np.expm1(0.6 * time.values) / (0.6 * time.values))
    errors = np.random.default_rng(0).normal(1, 0.005, (x.n, time.n))
    found = kirchinv.invert_picks(Field(errors / rms_velocity, (time, x)), hmax=1000, hrate=1500, niter=1)
    assert "shortcuts: the picks of one midpoint in 3 (shortcuts=n takes none)" in caplog.text
    z = found.axis(1).values
    is_covered = (z > 200) & (z < 1400)
    np.testing.assert_allclose(found.sel(x=600).values[is_covered], 1900 + 0.6 * z[is_covered], rtol=0.015)
