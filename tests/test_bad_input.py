import os
import signal
import subprocess
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import kirchinv
from kirchinv import Axis, Field

Z, X = Axis(21, 0, 50, "Depth"), Axis(61, -1500, 50, "Distance")


def model(value=2000.0, axes=(Z, X), odd=None):
    values = np.full([axis.n for axis in axes[::-1]], value)
    if odd is not None:
        values[3, 4] = odd
    return Field(values, axes)


@pytest.mark.parametrize(
    ("velocity", "words"),
    [
        (model(odd=0), ["vel.rsf", "positive", "i1=4 i2=3"]),
        (model(odd=-5), ["vel.rsf", "positive"]),
        (model(odd=np.nan), ["vel.rsf", "nan"]),
        (model(axes=(X, Z)), ["vel.rsf", "transposed"]),
        (model(axes=(Z, replace(X, o=50000))), ["outside the velocity model"]),
        (model(2.0), ["units disagree"]),
        (model(axes=(Axis(21, 0, 0.1, "Time", "s"), X)), ["veltype="]),
    ],
    ids=["zero", "negative", "nan", "transposed", "elsewhere", "km per s", "time"],
)
def test_bad_velocities(sh, shots, velocity, words):
    kirchinv.write("vel.rsf", velocity)
    sh.refuses("sfkiangle < shots.rsf vel=vel.rsf", *words)


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("sfkiangle < shots.rsf", ["need vel="]),
        ("sfkiangle < shots.rsf vel=none.rsf", ["vel=none.rsf", "No such file"]),
        ("true | sfkiangle vel=2000", ["stdin is empty"]),
        ("true | sfkistack", ["stdin is empty"]),
        ("sfkiangle < shots.rsf vel=2000 nz=5 oz=9000 nx=2", ["blank"]),
        ("sfkiangle < shots.rsf vel=2000 nz=900000 dz=0.001 nx=900000 dx=0.01", ["needs", "TB"]),
        ("sfkiangle < shots.rsf vel=2000 illum=shots.rsf", ["overwrite an input"]),
        ("sfkiangle < shots.rsf vel=2000 memory=50M", ["memory=", "at least"]),
        ("sfkimig < shots.rsf vel=2000 domain=midpoint", ["domain=midpoint", "offset, shot"]),
        ("sfkibeam < shots.rsf vel=2000 width=5", ["width=5", "too narrow"]),
        ("sfkibeam < shots.rsf vel=2000 fmax=400", ["fmax=400", "Nyquist"]),
        ("sfkitwopass < shots.rsf vel=2000", ["zero-offset"]),
        ("sfkiava < shots.rsf", ["should be Angle"]),
        ("sfkimodel nz=100000 dz=1 nx=100000 ny=1000", ["memory"]),
        ("sfkimodel nz=20 dz=50 nx=20 | sfkiwave freq=30", ["shortest wavelength", "freq="]),
    ],
)
def test_refusals(sh, shots, command, words):
    sh.refuses(command, *words)
    np.testing.assert_array_equal(kirchinv.read("shots.rsf").values, shots.values)


def test_truncated_and_broken_samples(sh, shots):
    values = shots.values.copy()
    values[2, 3, 50] = np.inf
    kirchinv.write("broken.rsf", replace(shots, values=values), packed=True)
    sh.refuses("sfkiangle < broken.rsf vel=2000", "NaN or infinite", "trace 86")
    sh.refuses("head -c 100000 broken.rsf | sfkiangle vel=2000", "truncated")
    os.truncate("shots.rsf@", 1000)
    sh.refuses("sfkiangle < shots.rsf vel=2000", "shots.rsf", "truncated")


def test_a_closed_pipe(sh, shots):
    done = sh.attempt("sfkifilter < shots.rsf scale=2 | head -c 10")
    assert (done.returncode, done.stderr) == (
        1,
        "sfkifilter: stdout: the pipe was closed before the output was complete\n",
    )


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs /dev/full")
def test_a_full_disk(sh, shots):
    done = sh.attempt("sfkifilter < shots.rsf scale=2 > /dev/full")
    assert done.returncode == 1 and "disk is full" in done.stderr and done.stderr.count("\n") == 1
    sh.refuses("ulimit -f 100; sfkifilter < shots.rsf scale=2", "too large")


def test_ctrl_c_leaves_nothing(sh):
    sh("sfkimodel nz=200 dz=10 nx=400 dx=10 > vel.rsf")
    before = {*os.listdir(), "out.rsf"}
    with open("vel.rsf") as stdin, open("out.rsf", "w") as stdout:
        job = subprocess.Popen(
            ["sfkiwave", "ns=400", "nh=2"],
            stdin=stdin,
            stdout=stdout,
            stderr=subprocess.PIPE,
            text=True,
            # A suite that was started in the background would pass on its deafness to Ctrl-C.
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        )
        while set(os.listdir()) == before and job.poll() is None:
            time.sleep(0.05)
        job.send_signal(signal.SIGINT)
        lines = job.communicate()[1].splitlines()
    assert (job.returncode, lines[-1]) == (1, "sfkiwave: interrupted; no output was written")
    assert set(os.listdir()) == before and not Path("out.rsf").read_bytes()
