"""The viewer's page, driven in headless Chromium."""

import html
import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread

import kirchinv
from exact import ricker
from kirchinv import Axis, Field

CHROMIUM = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
needs_chromium = pytest.mark.skipif(not CHROMIUM, reason="Chromium is not installed")
Z, ANGLE = Axis(201, 0, 5, "Depth", "m"), Axis(16, 0, 2, "Angle", "degrees")
X, Y = Axis(41, 1000, 25, "Distance", "m"), Axis(3, 0, 100, "Crossline", "m")
VELOCITY = Field(1500 + Z.values, (Z,), "m/s")
HANDS = """
const seen = [], text = id => document.getElementById(id).textContent;
function click(x, z) {
  const box = byId("image").getBoundingClientRect();
  const [clientX, clientY] = [box.left + frames.image.x(x), box.top + frames.image.y(z)].map(Math.round);
  byId("image").dispatchEvent(new MouseEvent("click", {clientX, clientY}));
}
function slide(id, value) { byId(id).value = value; byId(id).dispatchEvent(new Event("input")); }
const pixel = (x, z) => [...frames.image.pen.getImageData(frames.image.x(x), frames.image.y(z), 1, 1).data];
"""


def gathers():
    """At 300 m, R = 0.1 (1 + line) - 0.2 sin^2 on the right half only. At 700 m, a reflector of the far angles."""
    sines = np.sin(np.radians(ANGLE.values))[:, None] ** 2
    shallow = (0.1 * (1 + np.arange(3))[:, None, None, None] - 0.2 * sines) * (X.values > 1500)[:, None, None]
    deep = 0.1 * (ANGLE.values > 15)[:, None]
    return Field(shallow * ricker(Z.values - 300, 1 / 80) + deep * ricker(Z.values - 700, 1 / 80), (Z, ANGLE, X, Y))


def driven(page, script):
    """What the script pushed to `seen`. A screenshot is left as page.png."""
    report = "document.body.dataset.seen = JSON.stringify(seen);"
    Path("page.html").write_text(page.replace("</body>", f"<script>{HANDS}{script};{report}</script></body>"))
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update"
    flags += " disable-sync dump-dom screenshot=page.png window-size=1300,750" + " no-sandbox" * (os.geteuid() == 0)
    offline = "--host-resolver-rules=MAP * ~NOTFOUND", f"--user-data-dir={Path('profile').resolve()}"
    command = [CHROMIUM, *(f"--{flag}" for flag in flags.split()), *offline, Path("page.html").resolve().as_uri()]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True)
    return json.loads(html.unescape(re.search(r'<body data-seen="([^"]*)"', done.stdout)[1]))


@needs_chromium
def test_clicks_sliders_and_lines():
    middle, last, everything, near, faint, plain, tinted = driven(
        kirchinv.view(gathers(), VELOCITY),
        """slide("tint", 0); click(1800, 300); seen.push(text("readout"));
        slide("line", 2); seen.push(text("readout"), pixel(1200, 700));
        slide("high", 5); seen.push(pixel(1200, 700));
        slide("high", 15); slide("clip", 1); seen.push(pixel(1200, 700)); slide("clip", 0);
        seen.push(pixel(1200, 950)); slide("tint", 0.4); seen.push(pixel(1200, 950))""",
    )
    assert middle == "Distance 1800 m, Crossline 100 m, Depth 300 m, velocity 1800 m/s, intercept 0.2, gradient -0.2"
    assert "Crossline 200 m" in last and "intercept 0.3," in last
    assert everything[0] > faint[0] + 20 and faint[0] > near[0] and near[0] == pytest.approx(128, abs=1)
    assert plain[0] == plain[2] and tinted[0] > tinted[2] + 40
    screen = imread("page.png")[..., :3]
    assert (np.ptp(screen, axis=2) > 0.1).mean() > 0.25  # the tinted image fills much of the window


@needs_chromium
def test_titles_and_labels_stay_text():
    words = '</script><script>seen.push(1)</script><b>&amp; "CONTENT" <!-- \u2028 \u00e9'
    field = gathers()[0]
    field = Field(field.values, (Z, ANGLE, Axis(X.n, X.o, X.d, "<i>x</i>", "m")))
    script = (
        'seen.push(text("title"), text("readout"), document.querySelectorAll("b, i").length, byId("line-label").hidden)'
    )
    title, readout, tags, hidden = driven(kirchinv.view(field, title=words), script)
    assert (title, tags, hidden) == (words, 0, True) and readout.startswith("<i>x</i> 1500 m")


def test_the_page_is_one_offline_file_of_the_stated_size(sh):
    kirchinv.write("gathers.rsf", gathers())
    done = sh("sfkiview < gathers.rsf vel=2000 size=0.3 > view.html")
    page = Path("view.html").read_text()
    assert 0.1e6 < len(page) <= 0.3e6 and "Decimated to fit 0.3 MB" in page and "decimated" in done.stderr
    assert not re.search(r"https?:|\b(src|href)=", page)
    kirchinv.write("image.rsf", kirchinv.stack(gathers()))
    sh.refuses("sfkiview < image.rsf", "Angle")
