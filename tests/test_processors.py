"""The kernels on other processors, and their caches."""

import os
import platform
import re
from pathlib import Path

import pytest

import kirchinv
from exact import misfit

x86 = pytest.mark.skipif(platform.machine() != "x86_64", reason="names x86 processors")
PROBE = """
import numpy as np
from kirchinv.compute.jit import kernel
from kirchinv.summation.banks.lookup import Stretch, Target, read_stretch
from kirchinv.summation.loop.integrand import Workspace
from kirchinv.summation.loop.pairs import BATCH, LINK, RECEIVER_SLOT

@kernel
def probe(samples, work, out, vectors):
    read_stretch(samples, Stretch(8, 1.0, 0.0, 40.0, 9, vectors), work, 0, Target(out, 0, False))

rng = np.random.default_rng(0)
samples, links = rng.normal(size=64).astype("f4"), np.zeros((LINK, BATCH), "i4")
links[RECEIVER_SLOT] = 1
for vectors, latest in (0, 19), (1, 11.9), (2, 19):
    out, times = np.zeros(32, "f4"), rng.uniform(5, latest, (2, 32)).astype("f4")
    times[:, 16:] = times[:, 16:] / 8 + 6  # within the windows of their patches; the first vector is not
    patch_times = np.tile(times.reshape(2, 4, 8).mean(axis=2), 4)
    work = Workspace(*[np.zeros(16, "f4")] * len(Workspace._fields))
    weights = rng.normal(size=(1, 16)).astype("f4")
    probe(samples, work._replace(times=times, patch_times=patch_times, links=links, weights=weights), out, vectors)
    wanted = np.interp(times.sum(axis=0), np.arange(56), samples[8:]) * np.repeat(weights[0, :4], 8)
    assert np.allclose(out, wanted, atol=5e-5)
print(probe.inspect_asm(probe.signatures[0]))
"""


def has(feature):
    return os.path.exists("/proc/cpuinfo") and f" {feature} " in Path("/proc/cpuinfo").read_text()


@x86
@pytest.mark.parametrize(
    ("name", "features", "instruction"),
    [
        ("x86-64", "+sse2", r"mulps.*xmm"),
        ("haswell", "+avx,+avx2,+fma", r"vfmadd\d+ps.*ymm"),
        ("znver4", "+avx,+avx2,+fma,+avx512f", r"vfmadd\d+ps.*zmm"),
    ],
)
def test_the_inner_loop_is_vector_code(sh, name, features, instruction):
    if not has(features.rpartition("+")[2]):
        pytest.skip(f"this processor lacks {features}")
    Path("probe.py").write_text(PROBE)
    assembly = sh(f"NUMBA_CACHE_DIR=cache NUMBA_CPU_NAME={name} NUMBA_CPU_FEATURES={features} python probe.py").stdout
    assert re.search(instruction, assembly)
    assert bool(re.search(r"vperm[it]2ps\b.*zmm", assembly)) == ("avx512f" in features)
    if name == "haswell":
        assert re.search(r"vperm(ps|d)\b.*ymm", assembly)


@x86
@pytest.mark.skipif(not has("avx2"), reason="this processor lacks AVX2")
def test_a_first_run_without_avx512_says_that_it_compiles_and_then_caches(sh, shots):
    """The usual cache cannot be written, as on a read-only install. And numba compiles in its own way, as it does with
    any release but the one that the quick compiler knows; all other tests take the quick path."""
    # Without AVX-512, all the other tests trace their rays with AVX2 already.
    sh(f"sfkimodel nz=21 dz=50 nx=61 ox=-1500 {'gx=0.02 gz=0.1' * has('avx512f')} > vel.rsf; mkdir spare")
    command = (
        "NUMBA_CACHE_DIR= XDG_CACHE_HOME=vel.rsf TMPDIR=spare NUMBA_CPU_NAME=haswell NUMBA_CPU_FEATURES=+avx,+avx2,+fma"
        " KIRCHINV_PLAIN_NUMBA=1 sfkiangle < shots.rsf vel=vel.rsf dz=10 > other.rsf"
    )
    assert "compiling" in sh(command).stderr
    assert "compiling" not in sh(command).stderr
    assert misfit(kirchinv.read("other.rsf").values, kirchinv.angle_gathers(shots, "vel.rsf", dz=10).values) < 1e-3


def test_a_second_process_compiles_ahead_into_the_cache(sh):
    Path("slow.py").write_text(
        "from kirchinv.compute.jit import kernel\n"
        "@kernel\ndef first(a):\n    return a + 1\n"
        "@kernel\ndef second(a):\n    return a * 2\n"
    )
    Path("job.py").write_text(
        "import slow\nfrom kirchinv.compute.ahead import compiling_ahead\n"
        "with compiling_ahead(lambda: [(slow.second, (1.0,))]):\n    slow.first(1)\n"
        "print(slow.second(2.0), sum(slow.second.stats.cache_hits.values()))\n"
    )
    assert sh("NUMBA_CACHE_DIR=cache python job.py").stdout.split() == ["4.0", "1"]


def test_a_program_starts_no_threads_of_blas(sh):
    """They would spin beside the program's own, which call BLAS too."""
    script = "import os, kirchinv.Mkimultiple; print(len(os.listdir('/proc/self/task')))"
    assert sh(f'env -u OPENBLAS_NUM_THREADS OMP_NUM_THREADS=2 python -c "{script}"').stdout == "1\n"
