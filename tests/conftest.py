import os
import subprocess
import sysconfig

import pytest
from hypothesis import settings

import kirchinv
from exact import Plane, shot_cube
from kirchinv import Axis

# Hundreds of short programs are started, two at a time: each should neither compile the sources again nor spin BLAS.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=150)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _own_folder(tmp_path, monkeypatch):
    """Every test works in an empty folder, with this environment's programs first on PATH."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", sysconfig.get_path("scripts") + os.pathsep + os.environ["PATH"])
    monkeypatch.setenv("DATAPATH", "./")
    for name in "TMPDATAPATH", "KIRCHINV_TRACEBACK":
        monkeypatch.delenv(name, raising=False)


class Shell:
    def attempt(self, command, timeout=240):
        return subprocess.run(
            ["bash", "-o", "pipefail", "-c", command],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=timeout,
        )

    def __call__(self, command):
        done = self.attempt(command)
        assert done.returncode == 0, done.stdout[-2000:] + done.stderr
        return done

    def result(self, command):
        self(f"{command} > result.rsf")
        return kirchinv.read("result.rsf")

    def refuses(self, command, *words):
        """Exit 1, one line that names the program and holds the words, and no output."""
        done = self.attempt(f"{command} > refused.rsf")
        lines = [line for line in done.stderr.splitlines() if "compiling" not in line]
        assert (done.returncode, len(lines)) == (1, 1), done.stderr
        assert lines[0].startswith("sfki") and "internal error" not in lines[0], lines[0]
        assert all(word in lines[0] for word in words), lines[0]
        assert os.path.getsize("refused.rsf") == 0
        assert not [name for name in os.listdir() if name.endswith((".part", "refused.rsf@"))]


@pytest.fixture
def sh():
    return Shell()


@pytest.fixture(scope="session")
def line():
    """A flat reflector at 800 m in 2000 m/s, as (time, offset, shot)."""
    return shot_cube(Plane(), Axis(61, -1000, 25, "Shot", "m"), Axis(41, 0, 25, "Offset", "m"))


@pytest.fixture
def shots(line):
    kirchinv.write("shots.rsf", line)
    return line
