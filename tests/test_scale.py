"""The same result from any number of threads, blocks, restarts and workers."""

import json
import os
import signal
import socket
import subprocess
import sys
import threading
import time
import types
from pathlib import Path

import numpy as np
import pytest
from distributed import Client, LocalCluster

import kirchinv
from exact import Gradient, misfit
from kirchinv import InputError
from kirchinv.core.machine import byte_count
from kirchinv.jobs.blocks import _WithinThreads
from kirchinv.jobs.cluster import connect
from test_multiples import sea

VELOCITY = Gradient(1950, (0.02, 0, 0.1)).field()
IMAGE = {"nz": 30, "oz": 700, "dz": 8, "nx": 120, "ox": -600, "dx": 12.5}
KEYS = " ".join(f"{key}={value}" for key, value in IMAGE.items())
METHODS = [kirchinv.angle_gathers, kirchinv.migrate, kirchinv.beam_gathers]


@pytest.fixture(scope="module")
def cluster():
    settings = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1, "memory_limit": 0}
    with LocalCluster(n_workers=2, **settings) as local, Client(local, set_as_default=False) as client:
        yield client


@pytest.mark.parametrize("method", METHODS)
def test_threads_blocks_and_workers(method, shots, monkeypatch, cluster):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    wanted = method("shots.rsf", VELOCITY, **IMAGE).values
    monkeypatch.setenv("OMP_NUM_THREADS", "3")
    for keys in {}, {"scheduler": cluster.scheduler.address}:
        assert misfit(method("shots.rsf", VELOCITY, **IMAGE | keys).values, wanted) < 1e-4, keys


@pytest.mark.parametrize("method", METHODS)
def test_little_memory_cuts_the_image_into_blocks(method, shots, monkeypatch):
    blocks, compute = [], _WithinThreads.compute
    monkeypatch.setattr(_WithinThreads, "compute", lambda *given: blocks.append(1) or compute(*given))
    keys = IMAGE | {"nz": 150, "dz": 2, "nx": 1200, "dx": 1.25}
    wanted, roomy = method("shots.rsf", VELOCITY, memory="4G", **keys).values, len(blocks)
    assert misfit(method("shots.rsf", VELOCITY, memory="260M", **keys).values, wanted) < 1e-4
    assert len(blocks) - roomy >= max(3, 2 * roomy)


def test_rocks_in_blocks_on_workers_and_from_a_checkpoint(shots, cluster):
    keys = IMAGE | {"epsilon": 0.1, "tilt": 10, "q": 80, "ghost": True, "sz": 6, "rz": 9}
    wanted = kirchinv.angle_gathers("shots.rsf", VELOCITY, **keys).values
    for more in {"scheduler": cluster.scheduler.address}, *[{"checkpoint": "saved", "memory": "300M"}] * 2:
        assert misfit(kirchinv.angle_gathers("shots.rsf", VELOCITY, **keys | more).values, wanted) < 1e-4
    with pytest.raises(InputError, match="other inputs or keys"):
        kirchinv.angle_gathers("shots.rsf", VELOCITY, checkpoint="saved", **keys | {"q": 70})


def test_modeling_on_a_cluster(sh, cluster):
    sh("sfkimodel nz=41 dz=10 nx=81 dx=10 z=250 v=2000,2400 > vel.rsf")
    for command in "sfkiwave < vel.rsf", "sfkisynth < vel.rsf vel=2000":
        command += " ns=9 ds=50 nh=8 dh=40"
        wanted = sh.result(command).values
        assert misfit(sh.result(f"{command} scheduler={cluster.scheduler.address}").values, wanted) < 1e-4


@pytest.mark.parametrize(
    ("step", "keys"),
    [
        (kirchinv.remove_multiples, {"niter": 2}),
        (kirchinv.edit_traces, {}),
        (kirchinv.radon_demultiple, {"niter": 3, "most": 0.3}),
        (kirchinv.fan_filter, {"vcut": 1400}),
        (kirchinv.deconvolve, {"design": "shot"}),
    ],
)
def test_processing_on_threads_and_workers(step, keys, monkeypatch, cluster):
    data = sea(shots=50.0)
    data.traces[40, 100:120] += data.traces.max() * np.sin(np.arange(20))
    kirchinv.write("line.rsf", data)
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    wanted = step("line.rsf", **keys).values
    assert misfit(wanted, data.traces) > 0.01
    monkeypatch.setenv("OMP_NUM_THREADS", "3")
    for more in {}, {"scheduler": cluster.scheduler.address}:
        assert misfit(step("line.rsf", **keys | more).values, wanted) < 1e-4, more
    assert not list(Path().glob(".*.part"))


def test_a_scan_on_a_cluster(shots, cluster):
    keys = {"vmin": 1700, "vmax": 2400, "nv": 5, "dx": 20}
    wanted = kirchinv.scan("shots.rsf", **keys).values
    assert len(wanted) > 64  # midpoints: more than one block
    assert misfit(kirchinv.scan("shots.rsf", scheduler=cluster.scheduler.address, **keys).values, wanted) < 1e-4


def test_a_worker_killed_midway(shots, cluster):
    killed = []

    def kill_a_busy_worker():
        while not killed:
            for address, tasks in cluster.processing().items():
                if not killed and any("compute_part" in str(task) for task in tasks):
                    killed.append(process_ids[address])
                    os.kill(killed[0], signal.SIGKILL)

    process_ids = cluster.run(os.getpid)
    threading.Thread(target=kill_a_busy_worker, daemon=True).start()
    found = kirchinv.angle_gathers("shots.rsf", VELOCITY, scheduler=cluster.scheduler.address, **IMAGE)
    assert killed
    assert misfit(found.values, kirchinv.angle_gathers(shots, VELOCITY, **IMAGE).values) < 1e-4


def test_local_workers_and_data_from_a_pipe(sh, shots):
    found = sh.result(f"sfkifilter < shots.rsf scale=1 | sfkimig vel=2000 nh=3 {KEYS} workers=2")
    assert misfit(found.values, kirchinv.migrate(shots, 2000, nh=3, **IMAGE).values) < 1e-4


def test_workers_do_not_run_the_users_script_again(monkeypatch):
    Path("job.py").write_text("open('ran-again', 'w')")
    script = types.ModuleType("__main__")
    script.__file__ = os.path.abspath("job.py")
    monkeypatch.setitem(sys.modules, "__main__", script)
    with connect(None, 1) as client:
        (address,) = client.nthreads()
    assert address.startswith("tcp://127.0.0.1:") and not os.path.exists("ran-again")


def test_an_unreachable_scheduler(sh, shots):
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))  # bound, but not listening
        address = f"tcp://127.0.0.1:{ours.getsockname()[1]}"
        sh.refuses(f"sfkiangle < shots.rsf vel=2000 {KEYS} scheduler={address}", address, "cannot be reached")


def test_a_killed_job_resumes(sh, shots):
    command = "sfkiangle < shots.rsf vel=2000 dz=2 dx=4 nz=500 na=8"
    with subprocess.Popen(f"exec {command} checkpoint=saved > killed.rsf", shell=True) as job:
        while not list(Path("saved").glob("block-*.npy")) and job.poll() is None:
            time.sleep(0.005)
        job.kill()
    assert job.returncode == -signal.SIGKILL and not Path("killed.rsf").read_bytes()
    assert "resuming with" in sh(f"{command} checkpoint=saved > resumed.rsf").stderr
    assert misfit(kirchinv.read("resumed.rsf").values, sh.result(command).values) < 1e-6


def test_a_checkpoint_of_other_inputs_or_another_format_is_refused(shots):
    def migrate(data=shots, vel=2000, **keys):
        return kirchinv.migrate(data, vel, nh=2, checkpoint="saved", **IMAGE | keys).values

    first = migrate()
    np.testing.assert_array_equal(migrate(memory="300M"), first)
    changed = shots.values.copy()
    changed[5, 5, 200] += 1e-9
    for other in {"vel": 2001}, {"amax": 50}, {"data": kirchinv.Field(changed, shots.axes)}:
        with pytest.raises(InputError, match="other inputs or keys"):
            migrate(**other)
    manifest = Path("saved/manifest.json")
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"format": 99}))
    with pytest.raises(InputError, match="format 99"):
        migrate()


def test_pieces_of_a_survey_add_up_to_the_whole(sh, shots):
    time, offsets, along = shots.axes
    total = 0
    for start, stop in (0, 25), (25, along.n):
        own = kirchinv.Axis(stop - start, along.values[start], along.d, along.label, along.unit)
        kirchinv.write("piece.rsf", kirchinv.Field(shots.values[start:stop], (time, offsets, own)))
        total = total + sh.result(f"sfkiangle < piece.rsf whole=shots.rsf vel=2000 {KEYS}").values
    assert misfit(total, kirchinv.angle_gathers(shots, 2000, **IMAGE).values) < 1e-5


def test_sizes():
    assert [byte_count(text) for text in ("512", "2G", "1.5 MB")] == [2**29, 2**31, 3 * 2**19]
