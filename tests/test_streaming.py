"""Gathers that are worked on slab by slab give the same as gathers that are taken whole."""

import numpy as np

import kirchinv
from kirchinv import Axis, Field
from kirchinv.api import streaming
from kirchinv.interpretation import ava


def test_ava_sections_and_their_errors_come_from_one_fit_of_each_slab(monkeypatch):
    axes = (Axis(20, 0, 10, "Depth"), Axis(11, 0, 3, "Angle"), Axis(4, 0, 25, "Distance"), Axis(3, 0, 25, "Crossline"))
    gathers = Field(np.random.default_rng(0).standard_normal((3, 4, 11, 20), np.float32), axes)
    whole = kirchinv.ava(gathers, error=True)
    np.testing.assert_array_equal(whole, kirchinv.ava(gathers))

    fitted_slabs = []
    fitted_sections = ava.fitted_sections

    def counted(slab, *arguments):
        fitted_slabs.append(slab.axes[-1].o)
        return fitted_sections(slab, *arguments)

    monkeypatch.setattr(ava, "fitted_sections", counted)
    monkeypatch.setattr(streaming, "_SAMPLES_IN_A_SLAB", 4 * 11 * 20)
    by_slab = kirchinv.ava(gathers, error=True)
    assert fitted_slabs == [0, 25, 50]
    np.testing.assert_allclose(by_slab, whole, atol=1e-5)
    np.testing.assert_allclose(by_slab.extras["error"], whole.extras["error"], rtol=1e-5)


def test_a_line_is_fitted_and_stacked_in_slabs_too(monkeypatch):
    axes = Axis(30, 0, 10, "Depth", "m"), Axis(9, 0, 4, "Angle", "degrees"), Axis(7, 0, 25, "Distance", "m")
    gathers = Field(np.random.default_rng(0).normal(size=(7, 9, 30)).astype("f4"), axes)
    terms = kirchinv.ava(gathers)
    monkeypatch.setattr(streaming, "_SAMPLES_IN_A_SLAB", 3 * 9 * 30)
    slabs, slab = [], streaming._slab
    monkeypatch.setattr(streaming, "_slab", lambda *given: slabs.append(given[2][0].stop) or slab(*given))
    by_slab = kirchinv.ava(gathers)
    assert slabs == [3, 6, 7] and by_slab.axes == terms.axes
    np.testing.assert_allclose(by_slab, terms, atol=1e-5)
    np.testing.assert_allclose(kirchinv.stack(gathers), gathers.values.mean(axis=1), atol=1e-6)
