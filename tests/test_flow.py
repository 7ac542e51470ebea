import os
import re
import shlex
import signal
import time
from pathlib import Path

import numpy as np
import pytest

import kirchinv
from kirchinv.cli.catalogue import programs
from kirchinv.cli.flow_keys import FlowKeys
from kirchinv.cli.flow_remarks import FlowRemarks
from kirchinv.cli.flow_times import StepCost, table_of_times
from kirchinv.cli.launcher import Command, Launcher

RESOURCES = {"memory": "2G", "shortcuts": "n", "scheduler": "tcp://127.0.0.1:1", "workers": "2"}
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
    two_targets = FLOW.replace('"scaled", "model"', '"scaled gone", "model"')
    Path("SConstruct").write_text(two_targets.replace("scale=2 |", "scale=2 removed=${{TARGETS[1]}} |"))
    built = scons("-j2")
    assert built.returncode == 0
    times = Path("times.txt").read_text()
    assert built.stdout.endswith(times) and "scaled.rsf (sfkifilter)" in times
    assert Path("Fig/scaled.png").stat().st_size and "6.0000" in Path("errors.txt").read_text()
    idle = scons().stdout
    assert "sfki" not in idle and "Wall" not in idle and Path("times.txt").read_text() == times
    again = scons("scale=3 errors.txt").stdout
    assert "sfkifilter" in again and "sfkimodel" not in again and "18.0000" in again
    scons("-c")
    assert not [*Path().glob("*.rsf*"), *Path().glob("Fig/*"), *Path().glob("*.txt")]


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
    sh("sfkimodel nz=5 dz=1 v=9 unit=s > model.rsf && echo mine > times.txt")
    assert scons("model=model.rsf scaled.rsf").returncode == scons("-c").returncode == 0
    assert kirchinv.read("model.rsf").values.max() == 9 and not os.path.exists("scaled.rsf")
    assert Path("times.txt").read_text() == "mine\n"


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
        names = [key.name for key in programs()[program].keys if key.kind != "output" and key.name not in RESOURCES]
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


def test_resources_reach_every_program_that_takes_them():
    for name, program in programs().items():
        wanted = [f"{key.name}={RESOURCES[key.name]}" for key in program.keys if key.name in RESOURCES]
        flow = FlowKeys(RESOURCES, ".")
        stages = flow.with_addressed("step.rsf", [name, f"{name} {flow.plain(name, None, '')}"])
        assert [sorted(stage.split()[1:]) for stage in stages] == [sorted(wanted)] * 2
    flow = FlowKeys({"memory": "2G", "step.memory": "1G"}, ".")
    assert flow.with_addressed("step.rsf", ["sfkibrute"]) == ["sfkibrute memory=2G memory=1G"]


def test_a_command_that_waits_during_an_interrupt_is_not_started():
    def touching(name):
        return Command(["touch", name], dict(os.environ), os.getcwd(), time.monotonic())

    launcher = Launcher()
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)  # a job in the background would ignore it
    try:
        assert launcher.run(touching("before")).status == 0
        waiting = touching("during")
        launcher._process.send_signal(signal.SIGINT)
        assert launcher.run(waiting).status == -signal.SIGINT
        assert launcher.run(touching("after")).status == 0
    finally:
        signal.signal(signal.SIGINT, usual)
        launcher.stop()
    assert Path("before").exists() and Path("after").exists() and not Path("during").exists()


def test_the_table_of_times():
    steps = [StepCost(f"figure {number}", 1, 0.5, number * 2**20) for number in range(4)]
    steps += [StepCost("scan", 20, 38, 300 * 2**20), StepCost("on a cluster", 60, 0.1, 2**20)]
    rows = [re.split(r"\s\s+", line) for line in table_of_times(steps, 82).splitlines()[1:]]
    assert rows == [
        ["on a cluster", "60.0", "0.1", "1"],
        ["scan", "20.0", "38.0", "300"],
        ["4 light steps", "4.0", "2.0", "3"],
        ["the whole flow", "82.0", "40.1", "300"],
    ]


def test_light_steps_run_beside_heavy_ones_which_run_one_at_a_time(sh, monkeypatch):
    """`first` can end only if the light step runs meanwhile. A heavy step fails if it finds another at work."""
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    kirchinv.write("vel.rsf", kirchinv.model(nz=5, dz=10))
    wait = "for i in `seq 400`; do test -s info.txt && break; sleep 0.05; done; test -s info.txt"
    Path("SConstruct").write_text(
        "from kirchinv.flow import *\n"
        "from kirchinv.flow_project import runner\n"
        "runner().lanes.open()\n"
        f"Flow('first.txt', None, 'mkdir busy && {{ {wait}; }} && rmdir busy')\n"
        "Flow('second.txt', None, 'mkdir busy && rmdir busy')\n"
        "Flow('info.txt', 'vel', 'sfkiinfo')\n"
        "Flow('refused.txt', ['vel', 'first.txt', 'second.txt'], 'sfkistack')\n"
        "End()"
    )
    done = sh.attempt("scons -Q")
    assert done.stderr.splitlines()[0].startswith("sfkistack: ") and done.stderr.count("Error 1") == 1
    assert done.returncode and not Path("refused.txt").exists() and "Wall" not in done.stdout
    assert Path("info.txt").read_text() == sh("sfkiinfo < vel.rsf").stdout


def test_a_step_may_change_a_large_source_without_harming_it(sh):
    count = 2**23
    np.arange(count, dtype="f4").tofile("large.bin")
    Path("large.rsf").write_text(f"n1=1024 n2={count // 1024} data_format=native_float in=large.bin")
    Path("SConstruct").write_text(
        "from kirchinv.flow import *\n"
        "from kirchinv.flow import copy\n"
        "def last(field):\n"
        "    field.values[-1] *= -1\n"
        "    return str(field.values[-1, -1])\n"
        "Step('last.txt', 'large', last)\n"
        "copy('same', 'large')\n"
        "End()"
    )
    sh("scons -Q")
    assert float(Path("last.txt").read_text()) == 1 - count
    np.testing.assert_array_equal(kirchinv.read("same.rsf").values.ravel(), np.arange(count))


def test_all_steps_share_one_cluster(sh):
    kirchinv.write("vel.rsf", kirchinv.model(nz=31, dz=10, nx=31, dx=10))
    wave = "sfkiwave ns=2 ds=20 os=50 nh=5 dh=20 nt=60 direct=y"
    Path("SConstruct").write_text(
        "from kirchinv.flow import *\n"
        f"Flow('shots', 'vel', '{wave}')\n"
        "for name in 'a.txt', 'b.txt':\n"
        "    Flow(name, None, 'env workers=1 printenv KIRCHINV_CLUSTER')\n"
        "End()"
    )
    built = sh("scons -Q workers=1").stdout
    assert "workers=1 > shots.rsf" in built and built.count("the cluster of") == 1
    assert Path("a.txt").read_text() == Path("b.txt").read_text() and "tcp://127.0.0.1:" in Path("a.txt").read_text()
    alone = sh.result(f"{wave} < vel.rsf").values
    assert alone.any()
    np.testing.assert_array_equal(kirchinv.read("shots.rsf").values, alone)


def test_cleaning_spares_samples_that_a_copied_header_names(scons):
    Path("mine").mkdir()
    Path("mine/copy.rsf@").write_bytes(bytes(16))
    Path("mine/copy.rsf").write_text(f'n1=4 data_format=native_float in="{Path("mine/copy.rsf@").resolve()}"\n')
    Path("SConstruct").write_text('from kirchinv.flow import *\nFlow("copy", "mine/copy", "cat")\nEnd()\n')
    assert scons().returncode == scons("-c").returncode == 0
    assert Path("mine/copy.rsf@").exists() and not Path("copy.rsf").exists()
