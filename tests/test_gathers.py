"""What follows migration: stacks, amplitude against angle, summaries and figures."""

from pathlib import Path

import numpy as np
import pytest

import kirchinv
from exact import ricker
from kirchinv import Axis, Field

Z, ANGLE, X = Axis(101, 0, 5, "Depth", "m"), Axis(16, 0, 2, "Angle", "degrees"), Axis(6, 0, 100, "Distance", "m")
DEPTHS = 200 + 0.173 * X.values
R = 0.1 - 0.3 * np.sin(np.radians(ANGLE.values)) ** 2
WAVELETS = ricker((Z.values - DEPTHS[:, None]) / 1000, 20)
GATHERS = Field(R[:, None] * WAVELETS[:, None], (Z, ANGLE, X))


def test_partial_and_muted_stacks():
    near, far = kirchinv.stack(GATHERS, range=[0, 10, 20, 30]).values
    np.testing.assert_allclose([near, far], [R[:6].mean() * WAVELETS, R[10:].mean() * WAVELETS], atol=1e-6)
    muted = kirchinv.stack(GATHERS, mute=[0, 9, 500, 9]).values
    np.testing.assert_allclose(muted, R[:6].mean() * WAVELETS, atol=1e-3)


def test_illumination_corrects_for_angles_that_are_not_covered():
    light = np.broadcast_to(np.clip((22 - ANGLE.values) / 10, 0, 1)[:, None], GATHERS.values.shape)
    dimmed, light = Field(GATHERS.values * light, GATHERS.axes), Field(light, GATHERS.axes)
    np.testing.assert_allclose(kirchinv.ava(dimmed, illum=light).values, [0.1 * WAVELETS, -0.3 * WAVELETS], atol=1e-5)
    assert kirchinv.stack(dimmed, illum=light).values[0, 40] == pytest.approx(R[:9].mean(), rel=0.01)


def test_r_along_a_horizon_between_samples():
    horizon = Field(DEPTHS[[0, -1]], (Axis(2, 0, 500),))
    np.testing.assert_allclose(kirchinv.ava(GATHERS, horizon).values, np.tile(R, (6, 1)), rtol=0.005)
    np.testing.assert_allclose(kirchinv.ava(GATHERS, 240, window=60).values, np.tile(R, (6, 1)), rtol=0.005)


def test_the_programs_stream_large_files_in_parts(sh):
    many = Field(
        np.tile(GATHERS.values, (1000, 1, 1)).reshape(60, 100, 16, 101),
        (Z, ANGLE, Axis(100, label="Distance"), Axis(60, label="Crossline")),
    )
    kirchinv.write("many.rsf", many)
    np.testing.assert_allclose(sh.result("sfkistack < many.rsf").values, kirchinv.stack(many).values, atol=1e-6)
    np.testing.assert_allclose(sh.result("sfkiava < many.rsf").values, kirchinv.ava(many).values, atol=1e-6)


def test_the_summary_of_a_survey(sh, shots):
    text = sh("sfkiinfo < shots.rsf").stdout
    for fact in "2501 traces, 0 dead", "61 shots, spacing 25", "offsets: 0 to 1000", "greatest 21", "dominant 21.":
        assert fact in text


def test_figures_have_units_and_keep_the_users_text(sh):
    kirchinv.write("g.rsf", GATHERS)
    sh(r"sfkiplot < g.rsf x=100,300 title='$5 \of <R> & 100%$' > g.svg")
    svg = Path("g.svg").read_text()
    for text in r"$5 \of &lt;R&gt; &amp; 100%$", "Depth (m)", "Angle (degrees)", "Distance 300 m":
        assert text in svg
    sh("sfkiplot < g.rsf kind=wiggle > g.pdf; sfkiplot < g.rsf kind=cube > g.png")
    assert (Path("g.pdf").read_bytes()[:4], Path("g.png").read_bytes()[1:4]) == (b"%PDF", b"PNG")


def test_figures_show_the_values_and_the_stations(line):
    panel = kirchinv.plot(GATHERS, x=[300]).axes[0]
    np.testing.assert_array_equal(panel.images[0].get_array(), GATHERS.values[3].T)
    assert panel.yaxis_inverted()
    receivers, sources = kirchinv.plot(kirchinv.survey(line)).axes[0].lines
    assert (len(sources.get_xdata()), len(receivers.get_xdata())) == (61, 101)


def test_a_single_offset_stacks_to_r(sh, shots):
    time, _, along = shots.axes
    kirchinv.write("section.rsf", Field(shots.values[:, 0], (time, along)))
    image = sh.result("sfkiangle < section.rsf offset=0 vel=2000 nz=1 oz=800 nx=1 ox=-250 | sfkistack")
    assert image.values.item() == pytest.approx(0.2, rel=0.03)


def test_a_coarse_profile_is_not_the_images_grid(line):
    profile = Field(np.full(5, 2000.0), (Axis(5, 0, 250, "Depth"),))
    assert kirchinv.angle_gathers(line, profile, na=2, nx=1, ox=0).values.max() == pytest.approx(0.2, rel=0.04)
