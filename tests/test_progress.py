"""Progress in a log, on a clock that the test turns."""

from types import SimpleNamespace

import pytest

from kirchinv.compute import progress
from kirchinv.compute.threads import Progress


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(seconds=1000)
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=lambda: clock.seconds))
    monkeypatch.setattr(progress, "_process", progress._Process())
    return clock


def work(clock, what, seconds):
    with Progress(what) as bar:
        for _ in range(seconds):
            clock.seconds += 1
            bar.advance(1 / seconds)


def test_only_long_work_writes_lines(clock, capsys):
    for _ in range(3):
        work(clock, "scanning", 25)
    assert not capsys.readouterr().err
    work(clock, "scanning", 64)
    assert capsys.readouterr().err.splitlines() == [
        "scanning: 46 % in 30 s, about 34 s left",
        "scanning: 93 % in 60 s, about 4 s left",
    ]
    work(clock, "scanning", 24 * 3600)
    assert 50 < capsys.readouterr().err.count("\n") < 100


def test_a_program_of_short_stages_reports_too(clock, capsys):
    progress.begin_program("sfkimva")
    work(clock, "tracing rays", 22)
    work(clock, "migrating", 16)
    assert capsys.readouterr().err == "sfkimva: migrating: 50 % in 8 s, about 8 s left\n"


def test_the_outer_work_is_the_one_described(clock, capsys):
    with Progress("tomography") as outer:
        work(clock, "migrating", 20)
        outer.advance(0.125)
        work(clock, "migrating", 20)
    assert capsys.readouterr().err == "tomography: 12 % in 30 s, about 4 min left\n"
