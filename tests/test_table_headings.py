"""Tables of velocity picks and of geometry: a heading is understood or refused, and its advice can be followed."""

from pathlib import Path

import numpy as np
import pytest

import kirchinv
from kirchinv import Axis, Field, InputError
from kirchinv.formats.geometry_tables import table_columns
from kirchinv.formats.velocities import read_delivered
from tapes import line, reflection, segy

DEPTH = Axis(81, 0, 10, "Depth", "m")


def reflector_times(text, keys=None, **more):
    """Of a reflector 400 m deep, at x = 0, 500 and 1000 m, under the velocity of a table."""
    Path("v.txt").write_text(text)
    trace = np.exp(-(((DEPTH.values - 400) / 30) ** 2))
    image = Field(np.tile(trace, (3, 1)), (DEPTH, Axis(3, 0, 500, "Distance", "m")), keys=keys or {})
    result = kirchinv.convert(image, vel="v.txt", d=0.002, **more)
    return result.axes[0].values[result.values.argmax(axis=1)]


@pytest.mark.parametrize(
    "text",
    [
        "TWT (ms),Vrms (ft/s),Comment\n0,6562,\n400,6562,\n800,7500,\n",
        "Velocity (rms),Time (ms TWT)\n2000,0\nnan,200\n2000,500\n2300,900\n",
        "OWT (ms);Vint (km/s)\n0;2\n250;2\n400;3\n",
        "cdp time vrms semblance\n7 0 2000 0.5\n7 0.5 2000 0.9\n7 0.6 -999.25 0\n",
        "depth vint\n900 3000\n500 3000\n500 2000\n0 2000\n",
        "m  km/s\n0  2\n900  2\n",
        "tnmo=0.0,0.5,0.8\nvnmo=2000,2000,2300\n",
        "#cdp=3\ncdp=12 \\\nvnmo=2000, 2000,\n  2300 tnmo=0,.5,.8 \\\nsmute=1.5\n",
        "vnmo=2000\n",
    ],
)
def test_every_spelling_of_2000_metres_per_second(text):
    assert reflector_times(text) == pytest.approx([0.4] * 3, abs=0.003)


@pytest.mark.parametrize(
    "text",
    [
        "cdp=101,181\ntnmo=0,1\nvnmo=2000,2000\ntnmo=0,0.5,2\nvnmo=4000,4000,4000\n",
        "cdp=181 tnmo=0 vnmo=4000\ncdp=101 tnmo=0 vnmo=2000\n",
        "x=0,1000\nvnmo=2000\nvnmo=4000\n",
        "CDP,TWT,Vrms\n101,0,2000\n,1,2000\n181,0,4000\n",
    ],
)
def test_cdp_numbers_are_placed_by_the_data(text):
    times = reflector_times(text, {"cdp_numbers": "101,0.08,0"})
    assert times == pytest.approx([0.4, 0.267, 0.2], abs=0.003)


@pytest.mark.parametrize(
    ("text", "kind", "cause"),
    [
        ("Zeit Geschwindigkeit\n0 2000\n1 2500", "rms", "no column of time or depth is among Zeit, Geschwindigkeit"),
        ("time vavg\n0 2000\n1 2500", "rms", "no column of velocity"),
        ("md vp\n0 2000\n900 2500", "depth", "no column of time or depth"),
        ("# shot t speed\n1 0 2000\n2 0 2500", "rms", "shot is not known"),
        ("time(samples) vrms\n0 2000\n9 2500", None, "is in samples"),
        ("time vrms(knots)\n0 2000\n1 2500", None, "is in knots"),
        ("m/s s\n2000 1\n2500 2", "rms", "is in m/s"),
        ("time vrms vnmo\n0 2000 2000\n1 2500 2600", None, "could both be"),
        ("time vint\n0 2000\n1 2500", "rms", "holds vint"),
        ("time v\n0 2000\n1 2500", "depth", "is against time"),
        ("depth v\n0 2000\n900 2500", "interval", "is against depth"),
        ("depth vrms\n0 2000\n900 2500", None, "holds vrms"),
        ("x z v\n0m 0 2000\n900m 10 2500", None, "not a plain number"),
        ("well z v\nA 0 2000\nA 900 2500\nB 0 1800\nB 900 2200", None, "picked twice"),
        ("x z v\n0 0 2000\n0 9 2100\nnan 5 2200\n50 9 2300", None, "line 4: x is empty"),
        ("0 2000\n1 2100\n\n0.1 3000\n1.1 3100", "rms", "line 4: another function"),
        ("tnmo=0,1\nvnmo=2000,2100,2200", None, "line 2: 3 values of vnmo= for 2"),
        ("tnmo=0 vnmo=2000\ntnmo=0 vnmo=2100", None, "0 value.s. of cdp="),
        ("cdp=1,2\nvnmo=2000\nvnmo=2100", None, "which the data do not have"),
    ],
)
def test_picks_that_are_not_understood_are_refused(text, kind, cause):
    Path("v.txt").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_delivered("v.txt", "vel", kind)


@pytest.mark.parametrize("title", ["", "# stacking velocity", "# Brent south", "Picks of line 7"])
def test_picks_without_a_heading_go_by_their_order(title):
    assert reflector_times(f"{title}\n0 2000\n1 2000", veltype="rms") == pytest.approx([0.4] * 3, abs=0.003)


def test_every_method_that_takes_a_velocity_file_can_be_told_its_kind():
    from kirchinv.api.catalogue import methods

    for method in methods():
        names = {key.name for key in method.keys("library")}
        if names & {"vel", "guide"} or method.input.startswith("vel:"):
            assert "veltype" in names, method.name


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("Empfaenger Quelle\n0 10\n0 20", "no position is among the columns Empfaenger, Quelle"),
        ("sx sy gx hochwert\n0 5 10 5\n0 5 20 5", "no column gy, and hochwert is not known"),
        ("sx(yd) gx(yd)\n0 10\n0 20", "sx is in yd"),
        ("sx shot_x gx\n0 1 10\n0 1 20", "several columns"),
        ("sx gx\n0 10\n0 -999.25", "line 3: gx is empty"),
    ],
)
def test_geometry_that_is_not_understood_is_refused(text, cause):
    Path("g.txt").write_text(text)
    with pytest.raises(InputError, match=cause):
        table_columns("g.txt", "head", {}, "m")


def test_the_units_of_geometry():
    Path("g.txt").write_text("gx,sx,delrt,Note\nkm,,s,\n0.5,0.25,0.1,\n")
    columns, _ = table_columns("g.txt", "head", {}, "m")
    assert [columns[word][0] for word in ("sx", "gx", "delrt")] == [250, 500, 100]


def test_cdp_numbers_on_a_turned_line_follow_the_trace_headers():
    """Only CDPs 120 to 150 have the velocity that flattens the reflection."""
    sources, receivers, offsets = line()
    shots = 3e5 + 4e6j + (0.6 - 0.8j) * sources
    groups = 3e5 + 4e6j + (0.6 - 0.8j) * receivers
    cdps = 100 + (sources + receivers) / 25
    segy("a.sgy", reflection(offsets), cdp=cdps, sx=shots.real, sy=shots.imag, gx=groups.real, gy=groups.imag)
    Path("v.par").write_text("cdp=90,120,150,170\nvnmo=4000\nvnmo=2000\nvnmo=2000\nvnmo=4000\n")
    corrected = kirchinv.normal_moveout("a.sgy", vel="v.par").values
    is_flat = corrected.argmax(axis=1) == 100
    assert is_flat[(cdps >= 120) & (cdps <= 150)].all()
    assert not is_flat[(cdps > 160) & (offsets > 300)].any()
