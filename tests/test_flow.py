import os
import shlex
from pathlib import Path

import numpy as np
import pytest

import kirchinv
from kirchinv.cli.catalogue import programs
from kirchinv.cli.flow_keys import FlowKeys
from kirchinv.cli.flow_remarks import FlowRemarks

FLOW = """
from kirchinv.flow import End, Errors, Flow, Input, Result, keys_for

if not Input("model", "model"):
    Flow("model", None, "sfkimodel nz=5 dz=1 nx=4 v=3 unit=s")
Flow("scaled", "model", f"sfkifilter scale=2 | sfkifilter {keys_for('sfkifilter')}")
Result("scaled", "sfkiplot title='a | b'")
Errors("scaled", lambda scaled: [("greatest", scaled.values.max(), 20)])
End()
"""


@pytest.fixture
def scons(sh):
    Path("SConstruct").write_text(FLOW)
    return lambda keys="": sh.attempt(f"scons -Q {keys}")


def test_builds_rebuilds_and_cleans(scons):
    assert scons("-j2").returncode == 0
    assert Path("Fig/scaled.png").stat().st_size and "6.0000" in Path("errors.txt").read_text()
    assert "sfki" not in scons().stdout
    again = scons("scale=3 errors.txt").stdout
    assert "sfkifilter" in again and "sfkimodel" not in again and "18.0000" in again
    scons("-c")
    assert not [*Path().glob("*.rsf*"), *Path().glob("Fig/*")]


def test_an_error_out_of_bounds_fails(scons):
    assert scons("scale=4 errors.txt").returncode and "OUT OF BOUNDS" in Path("errors.txt").read_text()


def test_a_failing_stage_fails_the_pipe(scons):
    Path("SConstruct").write_text(FLOW.replace("sfkifilter scale=2 |", "sh -c 'sfkifilter scale=2; exit 1' |"))
    assert scons("scaled.rsf").returncode and not os.path.exists("scaled.rsf")


def test_a_users_file_is_followed_and_never_harmed(scons, sh):
    name = "'my $model; 1.rsf'"
    for value in 4, 5:
        sh(f"sfkimodel nz=5 dz=1 v={value} unit=s > {name}")
        assert scons(f"model={name} scaled.rsf").returncode == 0
        assert kirchinv.read("scaled.rsf").values.max() == 2 * value
    scons("scaled.rsf")
    scons("-c")
    assert kirchinv.read(name.strip("'")).values.max() == 5


def test_a_raw_line_flow_stops_at_a_step_that_cannot_work(sh, shots):
    sh("sfkiflow name=marine && sfkisegy < shots.rsf write=y > line.segy")
    flow = "scons -Q -C marine data=line.segy multiple.rsf skip=edit,decon"
    done = sh.attempt(flow)
    assert done.returncode and "sfkimultiple:" in done.stderr and "give skip=decon,edit,multiple" in done.stderr
    assert not Path("marine/edit.rsf").exists()
    assert "skip=typo: the steps are" in sh.attempt(f"{flow},typo").stderr


def test_the_line_flow_is_copied_out_and_runs(sh):
    assert "velocity" in sh("sfkiflow list=y").stdout
    sh("sfkiflow name=line && scons -Q -j2 -C line")
    assert "semblance" in Path("line/errors.txt").read_text() and Path("line/Fig/image.png").stat().st_size
    sh.refuses("sfkiflow name=line", "already holds")


@pytest.mark.parametrize("name", ["model.rsf", "scaled.rsf", "scaled.rsf@", "errors.txt", "Fig/scaled.png"])
def test_a_file_that_the_flow_did_not_make_is_never_touched(scons, name):
    os.mkdir("Fig")
    Path(name).write_text("mine")
    built = scons()
    assert built.returncode and f"{name} was not made by this flow" in built.stderr
    assert scons("-c").returncode == 0 and Path(name).read_text() == "mine"


def test_a_made_file_that_the_user_replaced_is_theirs(scons, sh):
    scons("scaled.rsf")
    sh("sfkimodel nz=5 dz=1 v=9 unit=s > model.rsf")
    assert scons("model=model.rsf scaled.rsf").returncode == scons("-c").returncode == 0
    assert kirchinv.read("model.rsf").values.max() == 9 and not os.path.exists("scaled.rsf")


def test_a_folder_built_before_the_record_was_kept(scons):
    scons("scaled.rsf")
    os.unlink(".kirchinv-made.json")
    assert scons("scale=3 scaled.rsf").returncode == 0 and kirchinv.read("scaled.rsf").values.max() == 18


def test_a_file_that_a_key_names_is_a_dependency(scons):
    def peak(sign):
        np.array([0, sign, 0], "f4").tofile("w.bin")  # the header stays as it is
        assert scons("wavelet=w.rsf scaled.rsf").returncode == 0
        return kirchinv.read("scaled.rsf").values.mean()

    Path("w.rsf").write_text("n1=3 o1=-1 d1=1 data_format=native_float in=w.bin")
    assert peak(1) == pytest.approx(-peak(-1))


@pytest.mark.parametrize(
    "value", ["a  b\tc", 'it\'s "$HOME" `x` $(y) ${SOURCES[0]}', "a | b && c > d", "two\nlines \\", "é\u00a0"]
)
def test_values_arrive_byte_for_byte(sh, value):
    Path("SConstruct").write_text(
        "from kirchinv.flow import *\nFlow('got.txt', None, 'printf %s ' + keys_for('sfkiplot'))\nEnd()"
    )
    sh(f"scons -Q title={shlex.quote(value)}")
    assert Path("got.txt").read_text() == f"title={value}"


def test_a_plain_velocity_does_not_replace_the_flows_own(sh):
    Path("SConstruct").write_text(
        "from kirchinv.flow import *\nFlow('gathers', None, 'sfkiangle vel=2000 ' + keys_for('sfkiangle'))\nEnd()"
    )
    done = sh("scons -n -Q vel=1500 na=5")
    assert "sfkiangle vel=2000 na=5 >" in done.stdout
    assert "no use for vel=" in done.stderr


def test_residual_statics_get_the_users_velocity(sh):
    Path("SConstruct").write_text(
        "from kirchinv.flow import *\n"
        "from kirchinv.flow_steps import Steps\n"
        "Flow('data', None, 'sfkimodel')\n"
        "Steps('data', 'statics').residual_statics()\n"
        "End()"
    )
    words = sh("scons -n -Q vel=1500 statics.rsf").stdout.split()
    assert "vel=1500" in words[words.index("sfkistatics") :]


def test_an_addressed_key_reaches_one_step_and_overrides_the_flow(scons):
    Path("SConstruct").write_text(FLOW.replace("Result(", 'Flow("again", "scaled", "sfkifilter")\nResult('))
    done = scons("sfkimodel.v=5 again.scale=7 again.typo=1 again.rsf")
    assert "no use for again.typo=" in done.stderr
    assert kirchinv.read("scaled.rsf").values.max() == 10 and kirchinv.read("again.rsf").values.max() == 70
    refused = scons("sfkifilter.scale=7")
    assert refused.returncode and "give one of scaled.scale=, again.scale=" in refused.stderr


def test_a_warning_is_printed_once_and_advice_is_addressed(scons, sh, monkeypatch):
    """Steps in parallel find that the stations' table has no heading, and one that its mesh is too coarse."""
    os.mkdir("temporary")
    monkeypatch.setenv("TMPDIR", os.path.abspath("temporary"))
    Path("stations.txt").write_text("100 150\n")
    kirchinv.write("vel.rsf", kirchinv.model(nz=21, dz=10, nx=21, dx=10))
    wave = "sfkiwave head=stations.txt nt=20"
    Path("SConstruct").write_text(
        f"from kirchinv.flow import *\nfor name in 'abc':\n    Flow(name, 'vel', '{wave} freq=20')\nEnd()"
    )
    done = scons("-k -j3 c.freq=90")
    assert done.stderr.count("does not name its columns") == 1
    assert "lower freq= (in this flow, write c.freq=)" in done.stderr
    assert "does not name its columns" in sh(f"{wave} < vel.rsf > alone.rsf").stderr
    assert not os.listdir("temporary")


def test_every_key_can_be_given_in_the_form_that_is_advised():
    """Whatever key a message names, the form that the user is shown arrives at that program."""
    for program in programs():
        names = [key.name for key in programs()[program].keys if key.kind != "output"]
        flow = FlowKeys({}, ".")
        flow.with_addressed("step.rsf", [program])
        advice = flow.advice("step.rsf")[program]
        forms = [advice.added_to(f"give {name}=", []).rpartition("write ")[2].rstrip("=)") for name in names]
        (command,) = FlowKeys(dict.fromkeys(forms, "1"), ".").with_addressed("step.rsf", [program])
        assert command.split()[1:] == [f"{name}=1" for name in names]


def test_plain_keys_and_the_advice_about_them():
    flow = FlowKeys({"vel": "1500", "tmin": "0.2"}, ".")
    assert flow.plain("sfkistatics", None, "") == "tmin=0.2 vel=1500"
    assert flow.plain("sfkidecon", None, without="gap") == "tmin=0.2"
    flow.with_addressed("decon.rsf", ["sfkidecon"])
    advice = flow.advice("decon.rsf")["sfkidecon"]
    assert advice.added_to("see scalco= and length=", []) == "see scalco= and length="
    assert advice.added_to("gap=9 is too long", ["gap=9"]) == "gap=9 is too long"
    assert advice.added_to("see tmin= or gap=", []).endswith(
        "(in this flow, write sfkidecon.gap=; for this step alone, write sfkidecon.tmin=)"
    )
    flow.input_path("vel")
    assert flow.plain("sfkistatics", None, "") == "tmin=0.2"


def test_a_warning_about_the_next_steps_input_is_the_same_warning(tmp_path):
    remarks = FlowRemarks(str(tmp_path))
    assert remarks.is_first_time("stdin (edit.rsf) has no unit")
    assert not remarks.is_first_time("stdin (decon.rsf) has no unit")
    assert remarks.is_first_time("vel=vel.rsf has no unit")


def test_a_step_that_failed_once_can_be_built_again(scons):
    assert scons("scaled.rsf").returncode == 0
    assert scons("agc=-1 scaled.rsf").returncode
    assert scons("scale=3 scaled.rsf").returncode == 0 and kirchinv.read("scaled.rsf").values.max() == 18
