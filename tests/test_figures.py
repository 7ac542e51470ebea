"""Quality-control figures show the traces, positions and values that they claim to."""

import itertools
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg

import kirchinv
from exact import ricker, rolling
from kirchinv import Axis, Field, InputError, Survey, plot

TIME, Z, X = Axis(250, 0, 0.004, "Time", "s"), Axis(101, 0, 10, "Depth", "m"), Axis(61, 0, 25, "Distance", "m")


def panels(figure):
    return [axes for axes in figure.axes if axes.images]


def values(axes):
    """(traces, samples)."""
    return np.asarray(axes.images[0].get_array()).T


@pytest.fixture
def numbered():
    """In random order. Each trace starts with its source's and its receiver's x."""
    sources, receivers = rolling(np.arange(0, 1001, 50.0), np.arange(50, 601, 50.0))
    traces = np.tile(ricker(TIME.values - 0.5, 20), (len(sources), 1))
    traces[:, 0], traces[:, 1] = sources[:, 0], receivers[:, 0]
    return Survey(traces.astype("f4"), TIME, sources, receivers, "m")[np.random.default_rng(0).permutation(len(traces))]


@pytest.mark.parametrize(("gather", "shares"), [("shot", (1, 0)), ("receiver", (0, 1)), ("midpoint", (0.5, 0.5))])
def test_gathers_are_sorted_out_of_the_traces(numbered, gather, shares):
    (axes,) = panels(plot(numbered, gather=gather, x=700))
    ends = values(axes)[:, :2]
    assert (ends @ shares == 700).all() and (np.diff(ends @ (-1, 1)) > 0).all() and "700 m" in axes.get_title()
    with pytest.raises(InputError, match="lies outside"):
        plot(numbered, gather=gather, x=9000)


def test_a_list_of_traces_is_shown_as_shots(numbered):
    kirchinv.write("traces.rsf", numbered)
    assert [len(values(axes)) for axes in panels(plot("traces.rsf"))] == [12] * 3
    assert len(values(*panels(plot("traces.rsf", kind="image")))) == len(numbered)


def test_default_gathers_lie_where_the_fold_is():
    angle = Axis(10, 0, 3, "Angle", "degrees")
    gathers = ricker(Z.values - 500, 0.02) * (np.arange(10)[:, None] < np.where(X.values > 1000, 10, 2)[:, None, None])
    titles = [axes.get_title() for axes in panels(plot(Field(gathers, (Z, angle, X))))]
    assert len(titles) == 5 and all(float(title.split()[1]) > 1000 for title in titles)


def test_display_gain():
    section = Field(np.tile(np.sin(100 * TIME.values) / (TIME.values + 1e-3) ** 2, (X.n, 1)), (TIME, X))
    for keys in {"tpow": 2}, {"agc": 0.1}:
        shown = abs(values(*panels(plot(section.sel(t=(0.3, 1)), **keys))))
        assert shown[0, 20:50].max() == pytest.approx(shown[0, -50:-20].max(), rel=0.1)


def test_spectra_peak_at_the_wave():
    wave = Field(ricker(TIME.values - 0.1 - X.values[:, None] / 2500, 20), (TIME, X))
    frequency, decibels = plot(wave, kind="spectrum").axes[0].lines[0].get_data()
    assert frequency[decibels.argmax()] == pytest.approx(20, abs=0.6)
    assert np.interp(40, frequency, decibels) == pytest.approx(20 * np.log10(4 * np.exp(-3)), abs=0.2)
    (axes,) = panels(plot(wave, kind="fk"))
    spectrum, (left, right, bottom, top) = values(axes), axes.images[0].get_extent()
    row = int((20 - top) / (bottom - top) * spectrum.shape[1])
    wavenumber = left + (right - left) * (spectrum[:, row].argmax() + 0.5) / len(spectrum)
    assert wavenumber == pytest.approx(20 / 2500, rel=0.05)


def test_semblance_is_drawn_against_velocity_with_its_picks():
    slowness = Axis(41, 1 / 4000, 1e-5, "Slowness", "s/m")
    picks = Field(np.tile(1 / (2000 + X.values)[:, None], TIME.n), (TIME, X), "s/m")
    scan = Field(np.exp(-(((slowness.values[:, None] - picks.values[:, None]) / 2e-5) ** 2)), (TIME, slowness, X))
    (axes,) = panels(plot(scan, overlay=picks, x=500))
    left, right = axes.images[0].get_extent()[:2]
    peak = left + (right - left) * (values(axes)[:, 0].argmax() + 0.5) / len(values(axes))
    assert axes.get_xlabel() == "Velocity (m/s)" and peak == pytest.approx(2500, rel=0.01)
    np.testing.assert_allclose(axes.lines[0].get_xdata(), 2500, rtol=1e-5)


def test_velocity_over_the_image_and_a_log_beside_it(caplog):
    velocity = Field(1500 + Z.values + 0.2 * X.values[:, None], (Z, X), "m/s")
    image = Field(np.tile(ricker(Z.values - 500, 0.02), (X.n, 1)), (Z, X))
    grey, colour = panels(plot(image, tint=velocity))[0].images
    assert colour.get_array().max() == pytest.approx(2800) and 0 < colour.get_alpha() < 1 and grey.get_alpha() is None
    Path("well.txt").write_text("depth vp\n100 1700\n500 2200\n900 2500\n")
    curves = [line.get_xdata() for axes in plot(velocity, well="well.txt", wellx=500).axes for line in axes.lines]
    assert any(set(own) == {1700, 2200, 2500} for own in curves)
    assert any(len(own) == Z.n and np.allclose(own, 1600 + Z.values) for own in curves)
    plot(image, kind="spectrum", overlay=velocity)
    assert "overlay= is drawn only with sections" in caplog.text


def test_the_crossplot_has_the_intercept_across():
    intercept = np.random.default_rng(0).normal(size=(X.n, Z.n))
    terms = Field(np.stack([intercept, -2 * intercept]), (Z, X, Axis(2)))
    points = plot(terms, kind="crossplot").axes[0].collections[0].get_offsets()
    assert len(points) == intercept.size and np.allclose(points[:, 1], -2 * points[:, 0])


@pytest.mark.parametrize("width", [4, 10])
def test_tick_labels_do_not_collide(width):
    offset, far = Axis(24, -123450, 12.5, "Offset", "m"), replace(X, o=6543210)
    gathers = Field(np.random.default_rng(0).normal(size=(X.n, 24, Z.n)), (Z, offset, far))
    for figure in plot(gathers, width=width), plot(kirchinv.stack(gathers), width=width, height=1.5):
        FigureCanvasAgg(figure).draw()
        boxes = [
            label.get_window_extent()
            for axes in figure.axes
            for axis in (axes.xaxis, axes.yaxis)
            for label, place in zip(axis.get_ticklabels(), axis.get_ticklocs(), strict=False)
            if label.get_text() and min(axis.get_view_interval()) <= place <= max(axis.get_view_interval())
        ]
        assert len(boxes) > 3 and not any(one.overlaps(other) for one, other in itertools.combinations(boxes, 2))


def test_of_large_gathers_only_some_are_read_and_each_is_drawn_under_its_own_position():
    z = kirchinv.Axis(200, 0, 10, "Depth", "m")
    angle = kirchinv.Axis(10, 0, 4, "Angle", "degrees")
    x = kirchinv.Axis(400, 1000, 25, "Distance", "m")
    y = kirchinv.Axis(3, 0, 1, "Crossline", "m")
    positions = x.values[:, None, None] + y.values[:, None, None, None]
    gathers = kirchinv.Field(positions * np.ones((angle.n, z.n), np.float32), (z, angle, x, y))
    panels = [axes for axes in kirchinv.plot(gathers).axes if axes.images]
    assert len(panels) == 5
    for axes in panels:
        assert (axes.images[0].get_array() == float(axes.get_title().split()[1]) + y.values[1]).all()


def test_a_deviated_log_beside_a_model_in_other_units():
    velocity = Field((1500 + Z.values + 0.2 * X.values[:, None]) / 1000, (Z, X), "km/s")
    Path("well.txt").write_text("MD DT(us/m)\n0 500\n1500 400\n")
    Path("survey.txt").write_text("MD Inc Azi\n0 45 90\n1500 45 90\n")
    figure = plot(velocity, well="well.txt", deviation="survey.txt", kb=0, wellx=0)
    logged, modelled = next(axes for axes in figure.axes if axes.get_title() == "Well").lines
    np.testing.assert_allclose(logged.get_xdata(), [2, 2.5])
    np.testing.assert_allclose(modelled.get_xdata(), 1.5 + 1.2e-3 * Z.values, atol=1e-4 * X.d + 1e-6)
