"""The viewer's page, driven in headless Chromium."""

import base64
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
function click(x, z, id = "image") {
  const box = byId(id).getBoundingClientRect();
  const [clientX, clientY] = [box.left + frames[id].x(x), box.top + frames[id].y(z)].map(Math.round);
  byId(id).dispatchEvent(new MouseEvent("click", {clientX, clientY}));
}
function slide(id, value) { byId(id).value = value; byId(id).dispatchEvent(new Event("input")); }
const pixel = (x, z, id = "image") => [...frames[id].pen.getImageData(frames[id].x(x), frames[id].y(z), 1, 1).data];
async function choose(...binaries) {  // these files are read at once: the browser would not wait for real ones
  const files = binaries.map(binary => decoded(btoa("a header" + atob(binary)), Uint8Array).buffer).map(bytes => (
    {name: "g.rsf", size: bytes.byteLength, slice: (a, b) => ({arrayBuffer: async () => bytes.slice(a, b)})}));
  Object.defineProperty(byId("files"), "files", {value: files, configurable: true});
  byId("files").dispatchEvent(new Event("change"));
  await reading;
}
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
    run = f"(async () => {{ {script};{report} }})()"
    Path("page.html").write_text(page.replace("</body>", f"<script>{HANDS}{run}</script></body>"))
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
    assert (np.ptp(screen, axis=2) > 0.1).mean() > 0.2  # the three tinted views fill much of the window


@needs_chromium
def test_a_thinned_cube_reports_the_files_own_amplitudes_and_opens_the_rest():
    """A spike in depth, which any filter would change, beside a sample a million times as strong."""
    z, sectors = Axis(40, 0, 5, "Depth", "m"), Axis(2, 0, 90, "Azimuth", "degrees")
    x, y = Axis(12, 0, 25, "Distance", "m"), Axis(10, 0, 25, "Crossline", "m")
    values = np.zeros((y.n, x.n, 2, ANGLE.n, z.n), "f4")
    intercepts = 0.1 + x.values / 2500 + y.values[:, None] / 250
    values[..., 21] = intercepts[..., None, None] + np.outer([-1, -2], np.sin(np.radians(ANGLE.values)) ** 2)
    values[:, :, 0, 0, 2] = 1e5
    values[4, 7, :, :, 30] = -1e5
    light = np.full(values.shape, 0.8, "f4")
    light[..., -1, :] = 0.45  # too little, so that this angle does not count
    values[..., -1, :] = 0.01
    lit = values * light
    axes = z, ANGLE, sectors, x, y
    page = kirchinv.view(Field(lit, axes), illum=Field(light, axes), size=0.1)
    data, illumination, other = (repr(base64.b64encode(array.tobytes()).decode()) for array in (lit, light, 2 * lit))
    held, sector, spot, beside, refused, opened = driven(
        page,
        f"""click(175, 100, "map"); click(100, 105, "across"); seen.push(text("readout"));
        slide("sector", 1); seen.push(text("readout")); slide("sector", -1);
        slide("depth", 30); slide("line", 0); slide("column", 0);
        seen.push(pixel(175, 100, "map"), pixel(225, 100, "map"));
        await choose({other}, {illumination}); seen.push(text("files-text"));
        await choose({illumination}, {data}); slide("depth", 21); slide("sector", 0);
        click(200, 75, "map"); await reading; seen.push(text("readout"))""",
    )
    assert len(page) <= 0.1e6 and "1 in 3 along" in page
    for readout, gradient in (held, -1.5), (sector, -2), (opened, -1):
        at_x, at_y, depth, *_, intercept, slope = map(float, re.findall(r"-?[\d.]+", readout))
        assert (depth, intercept, slope) == pytest.approx((105, 0.1 + at_x / 2500 + at_y / 250, gradient), abs=2e-3)
    assert "Azimuth 90" in sector and opened.startswith("Distance 200 m, Crossline 75 m")
    assert spot[0] < beside[0] - 60 and refused.startswith("That is not")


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
