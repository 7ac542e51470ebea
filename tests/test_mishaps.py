"""Nothing is lost, failure never looks like success, and geometry stays with its traces."""

import os
import shutil
import signal
import subprocess
import time
from pathlib import Path

import numpy as np
import pytest

import kirchinv
from kirchinv import InputError
from kirchinv.cli import streams
from kirchinv.formats.staging import Transaction, temporary_file
from tapes import convert, line, reflection, segy

S, G, H = line()
MODEL = "sfkimodel nz=1000 dz=1 nx=300 dx=1"


@pytest.fixture
def raw(sh):
    segy("a.sgy", reflection(H), sx=S, gx=G)
    sh("mkdir a b; cd a; sfkisegy tape=../a.sgy tfile=head.rsf > raw.rsf")


def last_receiver(path):
    return kirchinv.survey(path).receivers[-1, 0]


def test_short_writes(sh, monkeypatch):
    monkeypatch.setenv("PYTHONUNBUFFERED", "1")
    sh.refuses(f"ulimit -f 20; {MODEL} out=stdout", "too large")
    with subprocess.Popen(MODEL.split(), stdout=subprocess.PIPE, bufsize=0) as job:
        first = job.stdout.read(4096)
        for stop_or_go in signal.SIGSTOP, signal.SIGCONT:
            time.sleep(0.2)
            job.send_signal(stop_or_go)
        assert len(first + job.stdout.readall()) > 1_200_000 and job.wait() == 0


@pytest.mark.parametrize(
    "command",
    [
        "sfkifilter < old.rsf | sfkifilter scale=2",
        "sfkimodel nz=5 dz=1 unit=s",
        "sfkifilter < far/old.rsf | sfkifilter",
    ],
)
def test_a_renamed_file_keeps_its_samples(sh, shots, command):
    old = "far/old.rsf" if "far" in command else "old.rsf"
    sh(f"mkdir far; mv shots.rsf {old}; {command} | sfkifilter scale=3 > shots.rsf")
    np.testing.assert_array_equal(kirchinv.read(old).values, shots.values.astype("f4"))


def test_a_failed_pipe_takes_the_other_outputs_back(sh, raw):
    Path("earlier.rsf").write_text("mine")
    for name in "new.rsf", "earlier.rsf":
        assert sh.attempt(f"sfkisegy tape=a.sgy tfile={name} | head -c 10").returncode == 1
    assert sorted(os.listdir()) == ["a", "a.sgy", "b", "earlier.rsf"] and Path("earlier.rsf").read_text() == "mine"


def test_litter_of_a_killed_job_goes_and_a_live_jobs_files_stay(sh):
    script = "from kirchinv.formats.staging import *; t = Transaction(); t.stage('o.rsf@'); os.kill(os.getpid(), 9)"
    sh.attempt(f'python -c "{script}"')
    assert len(os.listdir()) == 1
    with temporary_file(".") as live, Transaction() as other:
        staged = other.stage("other")
        sh("sfkimodel nz=3 dz=1 > o.rsf")
        assert sorted(os.listdir()) == sorted([live.name, staged.name, "o.rsf", "o.rsf@"])


@pytest.mark.parametrize("folder", [b"lat\xe9", "nb\u00a0sp".encode(), "\u201cx\u201d".encode(), b"a b=c"])
def test_paths_are_taken_byte_for_byte(monkeypatch, line, folder):
    os.mkdir(folder)
    monkeypatch.setenv("DATAPATH", os.fsdecode(folder) + "/")
    kirchinv.write("a.rsf", line)
    assert os.listdir(folder) and kirchinv.read("a.rsf").axes == line.axes


def test_a_datapath_file_is_read_by_words(sh):
    sh("mkdir store; echo 'datapath=store/  # fast' > .datapath; sfkimodel nz=3 dz=1 > a.rsf; test -f store/a.rsf@")


def test_a_redirected_file_is_found_without_proc(monkeypatch):
    monkeypatch.setattr(Path, "exists", lambda path: "proc" not in path.parts and os.path.exists(path))
    os.makedirs("deep/down")
    with open("deep/down/f.pdf", "w") as file:
        assert streams.path_of(file.fileno()) == Path("deep/down/f.pdf").absolute()


def test_geometry_survives_folders_pipes_moves_and_renames(sh, raw):
    segy("other.sgy", reflection(H), sx=S + 5000, gx=G + 5000)
    sh(
        "cd b; sfkisegy tape=../other.sgy tfile=head.rsf > raw.rsf; cat ../a/raw.rsf | sfkifilter | sfkifilter > "
        "clean.rsf"
    )
    assert last_receiver("b/clean.rsf") == 1375
    sh("mkdir moved; mv a b moved")
    assert last_receiver("moved/b/clean.rsf") == 1375
    sh("mv moved/a/head.rsf moved/a/line7-headers.rsf")
    assert last_receiver("moved/a/raw.rsf") == 1375
    kirchinv.write("copy.rsf", kirchinv.filter_traces("moved/b/clean.rsf", dc=True))
    assert last_receiver("copy.rsf") == last_receiver(kirchinv.read("copy.rsf")) == 1375


def test_geometry_passes_down_the_pipe_that_makes_it(sh, raw):
    assert "656 traces" in sh("sfkisegy tape=a.sgy tfile=h.rsf | sfkifilter vmute=3000 | sfkiinfo").stdout


def test_overwritten_headers_are_noticed(sh, raw):
    segy("other.sgy", reflection(H), sx=S + 5000, gx=G + 5000)
    sh("sfkisegy tape=other.sgy tfile=a/head.rsf > other.rsf")
    sh.refuses("sfkifilter < a/raw.rsf | sfkiinfo", "head.rsf", "overwritten")
    assert kirchinv.survey("a/raw.rsf", head="a/head.rsf").receivers[-1, 0] == 6375


def test_sorted_traces_are_noticed_even_after_a_filter(sh, raw):
    with open("a/raw.rsf", "a") as header:
        header.write("\n4.3-git\tsfheadersort\tline:\tuser@host\tMon Jan  1 00:00:00 2024\n\n\tesize=4\n")
    sh("sfkifilter < a/raw.rsf > clean.rsf")
    with pytest.raises(InputError, match="sfheadersort"):
        kirchinv.survey("clean.rsf")
    sh("cp a/head.rsf sorted.rsf; sfkifilter < clean.rsf head=sorted.rsf > mended.rsf")
    assert last_receiver("mended.rsf") == 1375


def test_a_header_of_the_first_release_still_finds_its_geometry(sh):
    segy("a.sgy", reflection(H), sx=S, gx=G)
    convert(sh)
    os.mkdir("old")
    for name in "head.rsf", "head.rsf@", "data.rsf@":
        shutil.move(name, "old")
    Path("old/data.rsf").write_text('n1=200 d1=0.004 n2=656 data_format=native_float in="data.rsf@" head="head.rsf"')
    sh("sfkifilter < old/data.rsf > clean.rsf")
    assert last_receiver("clean.rsf") == 1375
