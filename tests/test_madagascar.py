"""Madagascar's conventions. The tests marked `real` run against an installed Madagascar."""

import os
import subprocess
import sys
import types
from pathlib import Path

import numpy as np
import pytest

import kirchinv
from exact import Plane, misfit
from kirchinv import Axis, Field
from kirchinv.cli.catalogue import programs
from kirchinv.cli.manuals import registry_module

real = pytest.mark.skipif(not os.environ.get("RSFROOT"), reason="RSFROOT is not set, so there is no Madagascar to try")
COLUMN = "nz=41 oz=720 dz=4 nx=3 ox=0 dx=20"
SYNTH = "sfkisynth vel=2000 mod=model.rsf dat=data.rsf"
TOMO = "sfkitomo vel=2000 hmax=300 nh=8 dip=10 mod=model.rsf dat=data.rsf"


@pytest.fixture(autouse=True)
def _madagascar_on_path(_own_folder, monkeypatch):
    if root := os.environ.get("RSFROOT"):
        # This checkout comes first, before a copy that may be installed in Madagascar.
        libraries = [Path(kirchinv.__file__).parents[1], *Path(root).glob("lib/python*/*-packages")]
        monkeypatch.setenv("PYTHONPATH", os.pathsep.join(map(str, libraries)))
        monkeypatch.setenv("PATH", f"{os.environ['PATH']}{os.pathsep}{root}/bin")
        monkeypatch.setenv("OMP_NUM_THREADS", "2")


def write_pair(sh, command):
    """A random model, and its data."""
    axes = Axis(16, 200, 10, "Depth", "m"), Axis(24, 0, 10, "Distance", "m")
    kirchinv.write("model.rsf", Field(np.random.default_rng(0).normal(size=(24, 16)), axes))
    survey = "ns=6 ds=40 nh=5 dh=40 nt=130" if command == SYNTH else ""
    sh(f"{command.replace('dat=data.rsf', survey)} < model.rsf > data.rsf")


def test_the_registry_lists_every_key_in_plain_ascii(monkeypatch):
    class Page:
        def __init__(self, *_):
            self.keys = {}
            self.par = self.keys.__setitem__
            self.synopsis = self.version = lambda *_: None

    doc = types.SimpleNamespace(rsfprog=Page, rsfpar=lambda *fields: fields, progs={})
    monkeypatch.setitem(sys.modules, "rsf", types.SimpleNamespace(doc=doc))
    monkeypatch.setitem(sys.modules, "rsf.doc", doc)
    exec(registry_module().encode("ascii"), {})
    for name, program in programs().items():
        assert list(doc.progs[name].keys) == [key.name for key in program.keys]
        assert all("put)" in text for kind, _, _, text in doc.progs[name].keys.values() if kind == "file")


@pytest.mark.parametrize("command", [SYNTH, TOMO], ids=["sfkisynth", "sfkitomo"])
def test_an_operator_finishes_without_end_of_file(sh, command):
    write_pair(sh, command)
    kirchinv.write("packed.rsf", kirchinv.read("data.rsf"), packed=True)
    with subprocess.Popen([*command.split(), "niter=3", "adj=1"], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as job:
        job.stdin.write(Path("packed.rsf").read_bytes())
        job.stdin.flush()
        assert job.wait(200) == 0
        assert len(job.stdout.read().partition(b"\x0c\x0c\x04")[2]) == 4 * 16 * 24


@real
@pytest.mark.parametrize("command", [SYNTH, TOMO], ids=["sfkisynth", "sfkitomo"])
def test_sfdottest_and_sfconjgrad(sh, command):
    write_pair(sh, command)
    products = [
        float(line.rpartition("=")[2]) for line in sh(f"sfdottest {command}").stderr.splitlines() if "=" in line
    ]
    assert products[0] == pytest.approx(products[1], rel=1e-4) and products[0]
    sh(f"sfconjgrad {command} niter=4 < data.rsf > fitted.rsf")
    assert misfit(sh.result(f"{command} < fitted.rsf").values, kirchinv.read("data.rsf").values) < 0.5


@real
def test_pipes_to_and_from_the_c_programs(sh, shots):
    found = sh.result(f"sfdd form=xdr < shots.rsf | sfkiangle vel=2000 {COLUMN} | sftransp | sfwindow n1=1 f1=5")
    wanted = sh.result(f"sfkiangle < shots.rsf vel=2000 {COLUMN}")
    np.testing.assert_array_equal(found.values.squeeze(), wanted.values[:, 5])
    assert found.axes[0] == wanted.axes[0]


@real
def test_the_output_of_sfsegyread(sh, shots):
    sh("sfkisegy write=y < shots.rsf > line.segy; sfsegyread tape=line.segy tfile=head.rsf > traces.rsf")
    found = sh.result(f"sfkiangle < traces.rsf vel=2000 {COLUMN}")
    assert misfit(found.values, sh.result(f"sfkiangle < shots.rsf vel=2000 {COLUMN}").values) < 1e-4


@real
def test_a_plain_flow_recovers_r_from_sfkirmod(sh):
    sh("sfkiflow name=madagascar && scons -Q -C madagascar")
    np.testing.assert_allclose(kirchinv.read("madagascar/r.rsf").values, 0.2, rtol=0.03)
    assert Path("madagascar/Fig/gathers.vpl").stat().st_size


@real
def test_the_output_of_sfkirmod3(sh):
    def modeled(step, survey):
        n, scale = round(2 / step) + 1, step / (4 * np.pi**2.5 * np.e * 12 * 0.004**1.5)
        return (
            f"sfmath n1={n} d1={step} o1=-1 n2={n} d2={step} o2=-1 output=0.6 | sfkirmod3 vel=2 r0=0.2 freq=12 nt=500"
            f" dt=0.004 nhx=1 h0x=0 nhy=1 h0y=0 {survey} | sfkifilter inversion=2.5 phase=90 scale={scale}"
        )

    # Its anti-aliasing brightens a trace in proportion to the reflector's step, so extrapolate to none.
    fine, coarse = (sh.result(modeled(step, "nsx=1 s0x=0 nsy=1 s0y=0")).values.ravel()[150] for step in (0.001, 0.002))
    assert 2 * fine - coarse == pytest.approx(0.2 / (4 * np.pi * 1.2), rel=0.03)
    area = modeled(0.008, "nsx=17 s0x=-0.4 dsx=0.05 nsy=17 s0y=-0.4 dsy=0.05")
    image = sh.result(f"{area} | sfkimig vel=2 nz=21 oz=0.5 dz=0.01 nx=1 ox=0 ny=1 oy=0")
    assert abs(image.values.argmax() - 10) <= 1


@real
def test_sfomp_gives_the_unsplit_result(sh, shots):
    for split, keys in ("split=3 join=0", "sfkiangle whole=shots.rsf"), ("split=2 join=2", "sfkimig fpeak=20 fmax=55"):
        command = f"{keys} vel=2000 {COLUMN} < shots.rsf"
        assert misfit(sh.result(f"sfomp {split} {command}").values, sh.result(command).values) < 2e-3


@real
def test_our_flows_run_on_rsf_proj_and_split(sh, shots):
    Path("SConstruct").write_text(f"""
from kirchinv.flow import End, Flow, Result
Flow("vel", None, "math n1=2 d1=1000 output=2000")
for name, options in ("one", {{}}), ("pieces", {{"split": [3, 61, [0]], "reduce": "add"}}):
    Flow(name, "shots vel", "sfkiangle whole=shots.rsf vel=${{SOURCES[1]}} {COLUMN}", **options)
Result("ours", "one", "sfkiplot")
Result("theirs", "one", "window n3=1 | grey")
End()
""")
    assert "sfadd" in sh("scons -Q -j2").stdout
    assert misfit(kirchinv.read("pieces.rsf").values, kirchinv.read("one.rsf").values) < 1e-4
    assert Path("Fig/ours.png").read_bytes().startswith(b"\x89PNG") and Path("Fig/theirs.vpl").stat().st_size


@real
def test_m8r_opens_our_files_and_we_take_its_objects(sh, shots):
    sh(f"sfkiangle < shots.rsf vel=2000 {COLUMN} > gathers.rsf")
    Path("script.py").write_text("""
import m8r, numpy as np, kirchinv
ours = kirchinv.read("gathers.rsf").values
np.testing.assert_array_equal(m8r.Input("gathers.rsf").read(), ours)
np.testing.assert_array_equal(m8r.File("gathers.rsf")[:], ours)
for given in m8r.File("shots.rsf"), m8r.Input("shots.rsf"):
    found = kirchinv.angle_gathers(given, 2000, nz=41, oz=720, dz=4, nx=3, ox=0, dx=20)
    np.testing.assert_array_equal(found.values, ours)
""")
    sh(f"{sys.executable} script.py")


@real
def test_once_installed_in_madagascar(sh, shots):
    if not Path(os.environ["RSFROOT"], "bin/sfkiangle").exists():
        pytest.skip("kirchinv is not installed in RSFROOT; link user/kirchinv into Madagascar's user/ and install")
    page = sh("PAGER=cat sfdoc sfkiangle").stdout
    assert all(f"{key.name}=" in page for key in programs()["sfkiangle"].keys)
    script = "import m8r; print(m8r.kiangle(vel=2000, nz=1, oz=800, nx=1, ox=0, na=4)[m8r.File('shots.rsf')][:].max())"
    assert float(sh(f'{sys.executable} -c "{script}"').stdout) == pytest.approx(Plane().r0, rel=0.02)
