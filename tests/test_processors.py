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
from kirchinv.summation.lookup import Stretch, Target, read_stretch
from kirchinv.summation.integrand import Workspace

@kernel
def probe(samples, work, out, lead):
    read_stretch(samples, Stretch(8, 1.0, 0.0, 40.0, lead), work, 0, Target(out, 0, False))

rng = np.random.default_rng(0)
samples, rows = rng.normal(size=(1, 1, 64)).astype("f4"), rng.uniform(5, 6, (2, 1, 16)).astype("f4")
for lead in 3, -1:
    out = np.zeros(16, "f4")
    probe(samples, Workspace(rows, out, out, out, np.array([0, 1, 0]), np.ones((3, 16), "f4"), out), out, lead)
    assert np.allclose(out, np.interp(rows.sum(axis=(0, 1)), np.arange(56), samples[0, 0, 8:]), atol=1e-5)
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
    assert bool(re.search(r"vperm(ps|d)\b", assembly)) == ("avx2" in features)


@x86
@pytest.mark.skipif(not has("avx2"), reason="this processor lacks AVX2")
def test_a_first_run_without_avx512_says_that_it_compiles_and_then_caches(sh, shots):
    """The usual cache cannot be written, as on a read-only install."""
    sh("sfkimodel nz=21 dz=50 nx=61 ox=-1500 gx=0.02 gz=0.1 > vel.rsf; mkdir spare")
    command = (
        "NUMBA_CACHE_DIR= XDG_CACHE_HOME=vel.rsf TMPDIR=spare NUMBA_CPU_NAME=haswell NUMBA_CPU_FEATURES=+avx,+avx2,+fma"
        " sfkiangle < shots.rsf vel=vel.rsf dz=10 > other.rsf"
    )
    assert "compiling" in sh(command).stderr
    assert not sh(command).stderr
    assert misfit(kirchinv.read("other.rsf").values, kirchinv.angle_gathers(shots, "vel.rsf", dz=10).values) < 1e-3
