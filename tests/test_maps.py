"""Figures of 3-D surveys and cubes show the bins, lines and depths that they claim to."""

import re

import numpy as np
import pytest

from exact import ricker
from kirchinv import Axis, Field, InputError, Survey, plot

Z = Axis(61, 0, 10, "Depth", "m")
X = Axis(64, 1000, 25, "Distance", "m")
Y = Axis(48, -200, 25, "Crossline", "m")
ANGLE = Axis(6, 0, 5, "Angle", "degrees")
AZIMUTH = Axis(2, 0, 90, "Azimuth", "degrees")


def drawn(figure):
    """The array of each panel, by its title."""
    return {axes.get_title(): axes.images[0].get_array().filled(np.nan) for axes in figure.axes if axes.images}


def orthogonal(turn):
    """Every receiver of 6 lines records every shot of 3 lines. Each trace starts with its receiver's x and y."""
    receivers = np.array([(x, y) for y in range(0, 1001, 200) for x in range(0, 1001, 50)], float)
    sources = np.array([(x, y) for x in range(225, 626, 200) for y in range(25, 1000, 50)], float)
    sources, receivers = np.repeat(sources, len(receivers), 0), np.tile(receivers, (len(sources), 1))
    time = Axis(32, 0, 0.008, "Time", "s")
    traces = np.tile(ricker(time.values - 0.12, 20), (len(sources), 1)).astype("f4")
    traces[:, :2] = receivers

    def on_map(points):
        turned = (points @ (1, 1j)) * np.exp(1j * np.radians(turn)) + 5e5 + 4e6j
        return np.column_stack([turned.real, turned.imag, np.zeros(len(points))]).round(2)

    return Survey(traces, time, on_map(sources), on_map(receivers), "m"), sources, receivers


@pytest.mark.parametrize("turn", [0, 33])
def test_fold_offsets_and_azimuths_are_those_of_the_surveys_own_bins(turn):
    survey, sources, receivers = orthogonal(turn)
    figure = plot(survey, kind="fold")
    fold, least, greatest, covered, main = drawn(figure).values()
    midpoints = (sources + receivers) / 2
    bins = np.round((midpoints - midpoints.min(axis=0)) / 25).astype(int)
    assert fold.shape == tuple(bins.max(axis=0)[::-1] + 1) and np.nansum(fold) == len(survey)
    for column, row in (0, 0), (11, 17), (27, 5):
        vectors = (receivers - sources)[(bins == (column, row)).all(axis=1)] @ (1, 1j)
        assert fold[row, column] == len(vectors)
        assert (least[row, column], greatest[row, column]) == pytest.approx(
            (min(abs(vectors)), max(abs(vectors))), 1e-3
        )
        assert covered[row, column] == 15 * len({round(angle / 15) % 12 for angle in np.angle(vectors, deg=True)})
    assert main[0, 0] == pytest.approx(np.degrees(np.arctan2(25, 225)), abs=0.1)
    rose = figure.axes[-1].collections[0].get_array()
    is_along_x = abs(np.angle((receivers - sources) @ (1, 1j), deg=True)) < 7.5
    assert rose.sum() == len(survey) and rose[:, 0].sum() == is_along_x.sum()


@pytest.mark.parametrize("stripes", [0, 0.06])
@pytest.mark.parametrize("fades", [False, True])
def test_the_footprint_is_the_stripes_and_neither_the_trend_nor_the_edge(stripes, fades):
    x, y = np.meshgrid(X.values - X.o, Y.values - Y.o)
    amplitude = (1 + x / 8000) * (1 + stripes * np.cos(2 * np.pi * y / 200))
    if fades:
        amplitude *= np.sin(np.pi / 2 * np.clip(np.minimum(x, y) / 250, 0, 1)) ** 2
    noise = np.random.default_rng(0).normal(size=(*x.shape, Z.n)) * (Z.values < 100)
    figure = plot(Field(amplitude[..., None] * ricker(Z.values - 400, 0.01) + noise, (Z, X, Y)), kind="footprint")
    rms = float(re.search(r"([\d.]+) % rms", figure.get_suptitle())[1])
    assert rms == pytest.approx(100 * stripes / np.sqrt(2), abs=0.5)


def test_slices_lie_on_the_reflectors_with_y_upwards():
    brightness = X.values + 0.01 * Y.values[:, None]
    image = Field(brightness[..., None] * (ricker(Z.values - 150, 0.02) - ricker(Z.values - 420, 0.02)), (Z, X, Y))
    figure = plot(image, kind="slices")
    slices = drawn(figure)
    assert list(slices) == ["Depth 150 m", "Depth 420 m"]
    np.testing.assert_allclose(slices["Depth 420 m"], -brightness)
    assert figure.axes[0].images[0].origin == "lower" and not figure.axes[0].yaxis_inverted()
    (curve,) = plot(image[7:8], kind="slices", depths=150).axes[0].lines
    np.testing.assert_allclose(curve.get_ydata(), brightness[7])
    with pytest.raises(InputError, match="depths=900 is outside Depth"):
        plot(image, kind="slices", depths=900)


def test_slices_of_terms_and_of_gathers():
    values = np.ones((2, 3, 4, Z.n)) * Z.values * np.array([1, -2])[:, None, None, None]
    plane = Axis(4, 0, 25, "Distance", "m"), Axis(3, 0, 25, "Crossline", "m")
    terms = Field(values, (Z, *plane, Axis(2, 0, 1, "Intercept, gradient")), keys={"parts": "Intercept,Gradient"})
    means = {title: values.mean() for title, values in drawn(plot(terms, kind="slices", depths=300)).items()}
    assert means == {"Intercept\nDepth 300 m": 300, "Gradient\nDepth 300 m": -600}
    one_sector = np.array([1, 0])[:, None, None]
    gathers = Field(np.ones((3, 4, 1, 1, Z.n)) * one_sector * (1 + ANGLE.values[:, None]), (Z, ANGLE, AZIMUTH, *plane))
    slices = drawn(plot(gathers, kind="slices", depths=100))
    assert [values.mean() for values in slices.values()] == [3.5, 13.5, 23.5]
    assert next(iter(slices)) == "Angle 0 to 5 degrees\nDepth 100 m"


def test_a_shot_is_drawn_line_by_line_at_any_bearing():
    survey, _, _ = orthogonal(33)
    (shot,) = drawn(plot(survey, gather="shot", x=survey.sources[0, :2], lines=3)).values()
    x, y = shot[:2].reshape(2, 3, 21)
    assert (x == np.arange(0, 1001, 50)).all() and (y.T == (0, 400, 1000)).all()


def test_a_line_of_a_cube_gets_the_model_and_the_horizon_of_that_line():
    image = Field(np.ones((Y.n, X.n, 1)) * ricker(Z.values - 300, 0.02), (Z, X, Y), keys={"line_bearing": "90"})
    horizon = Field(300 + 0.1 * Y.values[:, None] + np.zeros(X.n), (X, Y))
    north, west = Axis(41, -500, 50, "Distance", "m"), Axis(81, -3000, 50, "Crossline", "m")
    speeds = 3000 + north.values[:, None] + np.zeros((west.n, 1, Z.n))
    turned_model = Field(speeds, (Z, north, west), "m/s", {"line_bearing": "0"})
    figure = plot(image, y=150, overlay=horizon, tint=turned_model)
    (line,) = figure.axes[0].lines
    assert (line.get_ydata() == 315).all() and (figure.axes[0].images[1].get_array() == 3150).all()
    assert figure.get_suptitle() == "Crossline 150 m"
    assert len(drawn(plot(image[3:4], kind="cube"))) == 1


def test_a_cube_too_large_for_the_memory_is_thinned_under_its_true_positions():
    x, y = Axis(200, 0, 25, "Distance", "m"), Axis(200, 0, 25, "Crossline", "m")
    cube = Field(np.broadcast_to(y.values[:, None, None].astype("f4"), (y.n, x.n, Z.n)), (Z, x, y))
    title, section = next(iter(drawn(plot(cube, memory="255M")).items()))
    assert section.shape == (Z.n, 100) and (section == float(title.split()[1])).all()
    with pytest.raises(InputError, match="is too little"):
        plot(orthogonal(0)[0], kind="fold", memory="100M")
