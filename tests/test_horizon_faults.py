"""The tracker's confidence on random layered earths, with and without a fault."""

import numpy as np
import pytest

import kirchinv as ki
from exact import ricker
from kirchinv import Axis, Field

Z, X = Axis(160, 0, 5, "Depth", "m"), Axis(24, 0, 25, "Distance", "m")
WAVELENGTH = 60
FINE = np.arange(-600, 1400.0)


def layered(rng):
    """A trace on the depths FINE, and the depth of a peak near 400 m."""
    beds = FINE[::10]
    trace = rng.normal(size=len(beds)) @ ricker(FINE - beds[:, None], 1 / WAVELENGTH)
    near = np.abs(FINE - 400) < WAVELENGTH
    return trace / trace.std(), FINE[near][trace[near].argmax()]


def tracked(rng, trace, depth, shifts, noise=0.1):
    """The error and the confidence of the horizon at `depth`, where the beds are lowered by `shifts` ([y,] x, z)."""
    values = np.interp(Z.values - shifts, FINE, trace)
    values = values + noise * rng.normal(size=values.shape)
    is_areal = values.ndim == 3
    axes = (Z, X, Axis(len(values), 0, 25, "Crossline", "m")) if is_areal else (Z, X)
    true = depth + np.broadcast_to(shifts, values.shape)[..., round(depth / Z.d)]
    seed = (0, 0, true[0, 0]) if is_areal else (0, true[0])
    found = ki.horizon(Field(values, axes), seed, polarity="peak", confidence=True)
    return np.abs(found.values - true), found.extras["confidence"].values


@pytest.mark.parametrize("lean", [0, 0.4])
def test_beyond_a_fault_no_pick_on_another_bed_is_sure(lean):
    rng = np.random.default_rng(0)
    for _ in range(6):
        trace, depth = layered(rng)
        is_beyond = X.values[:, None] - 290 > lean * (Z.values - depth)
        errors, confidence = tracked(rng, trace, depth, is_beyond * rng.uniform(30, 200))
        assert (confidence[errors > WAVELENGTH / 2] > 0.8).sum() <= 1 and confidence[:4].min() > 0.8


def test_a_fold_without_a_fault_is_followed_with_confidence():
    rng = np.random.default_rng(1)
    for _ in range(6):
        shifts = (rng.uniform(-0.2, 0.2) * X.values + 20 * np.sin(X.values / 120))[:, None]
        errors, confidence = tracked(rng, *layered(rng), shifts, noise=0.15)
        assert errors.max() < 10 and confidence.min() > 0.7 and confidence.mean() > 0.85


def test_a_jump_in_cyclic_beds_is_doubtful(caplog):
    shifts = (X.values > 290)[:, None] * (WAVELENGTH + 12.0)
    _, confidence = tracked(np.random.default_rng(0), np.cos(2 * np.pi * FINE / WAVELENGTH), 420, shifts, noise=0)
    assert confidence[:12].min() > 0.9 and confidence[12:].max() < 0.8 and "another bed" in caplog.text


def test_an_oblique_fault_has_no_gap_on_an_area():
    rng = np.random.default_rng(2)
    is_beyond = X.values > 200 + 15 * np.arange(7)[:, None]
    for _ in range(2):
        errors, confidence = tracked(rng, *layered(rng), is_beyond[..., None] * rng.uniform(60, 200))
        assert confidence[errors > WAVELENGTH / 2].max(initial=0) < 0.5 and confidence[:, :5].min() > 0.8
