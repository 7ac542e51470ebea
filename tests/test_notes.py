"""The notes on gain, doubts and vibroseis are never lost, and amplitudes are called R only if they are known to be."""

import base64
import json
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import kirchinv as ki
from exact import ricker
from kirchinv import Axis, Field

TIME, OFFSET, SHOT = Axis(120, 0, 0.004, "Time", "s"), Axis(8, 0, 25, "Offset", "m"), Axis(9, 0, 25, "Shot", "m")
Z, ANGLE, X = Axis(41, 200, 5, "Depth", "m"), Axis(8, 0, 4, "Angle", "degrees"), Axis(5, 0, 25, "Distance", "m")
CAUTIONS = {"gained": "y", "doubts": "one; another", "vibroseis": "correlated"}
POINT = {"nz": 3, "oz": 295, "dz": 5, "nx": 1, "ox": 180}


def records(keys):
    traces = ricker(TIME.values - np.hypot(OFFSET.values, 600)[:, None] / 2000, 25)
    return Field(np.tile(traces, (SHOT.n, 1, 1)).astype("f4"), (TIME, OFFSET, SHOT), keys=keys)


def gathers(keys):
    return Field(np.tile(0.1 * ricker(Z.values - 300, 1 / 60), (X.n, ANGLE.n, 1)), (Z, ANGLE, X), keys=keys)


def content(page):
    return json.loads(re.search(r'application/json">(.*?)</script>', page)[1])


@pytest.mark.parametrize("form", [lambda field: field, ki.survey])
def test_every_step_hands_the_cautions_on(form):
    data = form(records(CAUTIONS))
    ki.write("traces.rsf", data)
    ki.write_segy(data, "traces.segy")
    results = [
        data[2:5],
        ki.survey(data).select(shot=1).in_unit("km"),
        ki.read("traces.rsf"),
        ki.survey("traces.rsf"),
        ki.survey("traces.segy"),
        ki.filter_traces(data, scale=2),
        ki.select_traces(data, keep="offset:0..100"),
        ki.resample(data, tmax=0.4),
        ki.edit_traces(data),
        ki.balance(data),
        ki.normal_moveout(data, vel=2000),
        ki.midpoint_stack(data),
    ]
    for result in results:
        assert CAUTIONS.items() <= result.keys.items()


def test_arithmetic_keeps_the_cautions_of_either_operand():
    plain, noted = records({"doubts": "another"}), records(CAUTIONS)
    for result in plain + noted, noted * plain, np.abs(noted), Field.from_xarray(2 * noted.to_xarray().isel(Shot=0)):
        assert result.keys["gained"] and result.keys["vibroseis"] == "correlated"
        assert sorted(result.keys["doubts"].split("; ")) == ["another", "one"]


def test_a_gained_survey_warns_and_marks_its_image(caplog):
    velocity = Field(np.full(Z.n, 2000.0), (replace(Z, o=0, d=10),), "m/s", {"doubts": "it is a guess"})
    image = ki.migrate(ki.filter_traces(ki.survey(records({})), tpow=2), velocity, stack=True, **POINT)
    assert "gains them again" in caplog.text
    assert (image.keys["gained"], image.keys["doubts"]) == ("y", "it is a guess")


def test_only_a_unit_source_with_true_weights_gives_r():
    def is_r(data, **keys):
        return "calibration" in ki.migrate(data, 2000, stack=True, **POINT, **keys).keys

    modeled = records({"unit_source": "point m"})
    assert is_r(modeled) and is_r(ki.filter_traces(ki.survey(modeled), tend=0.45))
    assert not is_r(records({})) and not is_r(modeled, structural=True) and not is_r(records({"unit_source": "line"}))
    for changed in 2 * modeled, modeled + records({}), ki.filter_traces(modeled, scale=3), ki.balance(modeled):
        assert "unit_source" not in changed.keys


@pytest.mark.parametrize(
    ("keys", "name"),
    [
        ({}, "Amplitude"),
        ({"calibration": "2"}, "R"),
        ({"label": "R"}, "R"),
        ({"calibration": "2", "gained": "y"}, "Amplitude"),
    ],
)
def test_the_viewer_and_the_curves_say_r_only_where_that_is_known(keys, name):
    assert content(ki.view(gathers(keys)))["quantity"] == name
    assert ki.ava(gathers(keys), 300).keys["label"] == name
    assert content(ki.view(3 * gathers(keys)))["quantity"] == "Amplitude"


def test_a_figure_with_a_gain_is_not_labelled_r():
    image = gathers({"label": "R"})[:, 0]
    assert ki.plot(image).axes[-1].get_ylabel() == "R"
    assert ki.plot(image, agc=50).axes[-1].get_ylabel() == "Amplitude"


@pytest.mark.parametrize(("program", "is_known"), [("sfwindow", True), ("sfscale", False)])
def test_madagascars_programs_may_have_changed_the_scale(program, is_known):
    ki.write("gathers.rsf", gathers({"calibration": "2"}))
    with Path("gathers.rsf").open("a") as header:
        header.write(f"4.0\t{program}\twork:\tuser@host\tMon Jan 1\n\n\tesize=4\n")
    assert ("calibration" in ki.read("gathers.rsf").keys) == is_known


@pytest.mark.parametrize(("depths", "positions"), [(401, 200), (6001, 3)])
def test_a_thinned_line_holds_the_files_own_samples(depths, positions):
    z, x = replace(Z, n=depths, o=0), replace(X, n=positions)
    values = np.random.default_rng(0).normal(size=(x.n, ANGLE.n, z.n)).astype("f4")
    layer = content(ki.view(Field(values, (z, ANGLE, x)), size=0.1))["gathers"]
    rows, columns, _ = (kept["first"] + kept["step"] * np.arange(kept["n"]) for kept in layer["kept"])
    samples = np.frombuffer(base64.b64decode(layer["samples"]), "<f2").reshape(len(columns), ANGLE.n, len(rows))
    scales = np.frombuffer(base64.b64decode(layer["scales"]), "<f4")
    assert samples.size < values.size / 5
    np.testing.assert_allclose(samples * scales[:, None, None], values[columns][..., rows], rtol=1e-3, atol=1e-6)
