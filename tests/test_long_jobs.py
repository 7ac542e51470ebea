"""Checkpoints, bounds on memory, clusters and caches keep their promises."""

import json
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import kirchinv
from exact import misfit
from kirchinv import InputError
from kirchinv.jobs.blocks import Resources
from kirchinv.jobs.checkpoint import Checkpoint

IMAGE = {"nz": 12, "oz": 750, "dz": 8, "nx": 120, "ox": -600, "dx": 12.5}
WAVE = "sfkiwave < vel.rsf ns=8 ds=20 os=50 nh=5 dh=20 nt=60"


def rewrite_manifest(**entries):
    manifest = Path("saved/manifest.json")
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | entries))


def test_the_fingerprint_owes_nothing_to_the_machine(sh):
    """Worked out once and pinned: a release that changes it strands every checkpoint."""
    np.full(31 * 31, 2000, "f4").tofile("v.bin")
    Path("vel.rsf").write_text("n1=31 d1=10 n2=31 d2=10 data_format=native_float in=v.bin")
    sh(f"{WAVE} checkpoint=saved direct=y > shots.rsf")
    assert json.loads(Path("saved/manifest.json").read_text())["fingerprint"].startswith("85d42a5fdc148a68")


def test_format_1_resumes(sh):
    np.full(31 * 31, 2000, "f4").tofile("v.bin")
    Path("vel.rsf").write_text("n1=31 d1=10 n2=31 d2=10 data_format=native_float in=v.bin")
    wanted = sh.result(f"{WAVE} checkpoint=saved").values
    np.save("saved/block-0.npy", 2 * wanted[:1])
    Path("saved/block-3.npy").unlink()
    wanted[0] *= 2
    rewrite_manifest(
        format=1, fingerprint="59a77f4e9c70042d2dd73d91eec72cfdba772397f6672bfe310cd72aea6123c5"
    )  # as release 0.1.0 wrote it
    np.testing.assert_array_equal(sh.result(f"{WAVE} checkpoint=saved").values, wanted)
    rewrite_manifest(format=1, fingerprint="of another processor")
    sh.refuses(f"{WAVE} checkpoint=saved", "format 1", "trust=y")
    np.testing.assert_array_equal(sh.result(f"{WAVE} checkpoint=saved trust=y").values, wanted)


@pytest.mark.parametrize(
    "job",
    [
        lambda **keys: kirchinv.migrate("shots.rsf", 2000, output="angle", nh=2, **keys),
        lambda **keys: kirchinv.angle_gathers("shots.rsf", 2000, illumdip=0, na=4, **keys),
        lambda **keys: kirchinv.least_squares("shots.rsf", 2000, 20, niter=2, **keys)[0],
    ],
)
def test_every_job_that_takes_a_checkpoint_keeps_one(shots, caplog, job):
    first = job(checkpoint="saved", **IMAGE).values
    max(Path("saved").rglob("block-*.npy")).unlink()
    np.testing.assert_allclose(job(checkpoint="saved", **IMAGE).values, first, rtol=1e-4, atol=1e-7)
    assert "resuming" in caplog.text


def test_a_checkpoint_is_cut_to_a_smaller_memory():
    whole, result = np.arange(48.0).reshape(2, 8, 3), np.zeros((2, 8, 3))
    halves, columns = ([(slice(0, 2), slice(i, i + n)) for i in range(0, 8, n)] for n in (4, 1))
    Checkpoint("saved", "same", halves, None).save(1, whole[halves[1]])
    store = Checkpoint("saved", "same", columns, None)
    for number, part in enumerate(store.parts):
        for window, piece in store.load(number) if store.has(number) else [(part, whole[part])]:
            assert piece.size == 6
            result[window] += piece
    np.testing.assert_array_equal(result, whole)


@pytest.mark.parametrize("megabytes", [260, 300, 1000, 64000])
def test_threads_fit_the_memory(monkeypatch, megabytes):
    monkeypatch.setenv("OMP_NUM_THREADS", "64")
    resources = Resources(memory=f"{megabytes}M")
    assert (resources.threads == 64) == (megabytes == 64000)
    assert resources.room() + resources.threads * resources.thread_bytes < (megabytes - 180) * 2**20


@pytest.fixture
def own_cluster(sh):
    """A scheduler on loopback, and a function that gives it a worker."""
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    started = []

    def start(*command, **options):
        started.append(subprocess.Popen([*command, *local], stderr=subprocess.DEVNULL, **options))

    start("dask", "scheduler", "--port", "0", "--scheduler-file", "s.json")
    while not (Path("s.json").exists() and Path("s.json").stat().st_size):
        time.sleep(0.05)
    address = json.loads(Path("s.json").read_text())["address"]
    sh("sfkimodel nz=31 dz=10 nx=31 dx=10 > vel.rsf")
    yield address, started[0], lambda: start("dask", "worker", address, "--nthreads", "1", "--no-nanny")
    for process in started:
        process.kill()
        process.wait()


def test_a_worker_of_another_release_and_a_lost_scheduler(sh, own_cluster, monkeypatch):
    address, scheduler, start_worker = own_cluster
    with subprocess.Popen(f"{WAVE} scheduler={address} > o.rsf", shell=True, stderr=subprocess.PIPE, text=True) as job:
        assert "no workers" in job.stderr.readline()
        Path("other/kirchinv/core").mkdir(parents=True)
        Path("other/kirchinv/__init__.py").write_text("__version__ = '0.0.7'")
        Path("other/kirchinv/core/imports.py").touch()
        with monkeypatch.context() as patch:
            patch.setenv("PYTHONPATH", str(Path("other").absolute()))
            start_worker()
        assert "a worker runs kirchinv 0.0.7" in job.stderr.read() and job.wait() == 1
    script = f"import distributed as d; c = d.Client('{address}'); c.retire_workers(list(c.nthreads()))"
    sh(f'{sys.executable} -c "{script}"')
    with subprocess.Popen(f"{WAVE} scheduler={address} > o.rsf", shell=True, stderr=subprocess.PIPE, text=True) as job:
        assert "no workers" in job.stderr.readline()
        scheduler.kill()
        (said,) = job.stderr.read().splitlines()
        assert f"scheduler={address} was lost" in said and job.wait() == 1


def test_a_full_or_damaged_cache_is_no_reason_to_fail(sh, monkeypatch):
    section = np.random.default_rng(0).normal(size=(8, 40))
    kirchinv.write("z.rsf", kirchinv.Field(section, (kirchinv.Axis(40, 0, 0.004), kirchinv.Axis(8, 0, 10))))
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(Path("cache").absolute()))
    monkeypatch.setenv("PYTHONDONTWRITEBYTECODE", "1")  # under the limit, Python would leave its own files cut short
    job = "sfkitwopass < z.rsf vel=2000"
    assert "cannot be cached" in sh(f"ulimit -f 8; {job} > full.rsf").stderr
    shutil.rmtree("cache")
    sh(f"{job} > o.rsf")
    for path in Path("cache").rglob("*.nbc"):
        content = path.read_bytes()
        path.write_bytes(content[:2000] + bytes(3000) + content[5000:])
    assert misfit(sh.result(job).values, kirchinv.read("full.rsf").values) == 0
    assert "compiling" not in sh(f"{job} > o.rsf").stderr


def test_too_little_memory_is_refused_before_it_is_used(shots):
    with pytest.raises(InputError, match="needs at least"):
        kirchinv.migrate(shots, 2000, memory="200M")


def test_format_1_still_covers_the_fields_that_it_did():
    from kirchinv.beams.pair_kernel import Reading
    from kirchinv.core.velocity import Velocity
    from kirchinv.jobs.format_1 import FIELDS_THEN
    from kirchinv.modeling.wave import WaveShots
    from kirchinv.rays.fan import Search
    from kirchinv.rays.medium import Medium
    from kirchinv.summation.loop.integrand import Integrand
    from kirchinv.summation.planning.geometry import Geometry

    for kind in Velocity, Medium, Search, Integrand, Geometry, Reading, WaveShots:
        fields = getattr(kind, "_fields", None) or kind.__dataclass_fields__
        assert set(FIELDS_THEN[kind.__name__]) <= set(fields)
