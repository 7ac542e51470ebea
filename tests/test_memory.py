"""Every program keeps within memory= or refuses, and a key far beyond the data costs nothing."""

import re
import tracemalloc

import numpy as np
import pytest

import kirchinv as ki
from kirchinv import Axis, Field, InputError
from kirchinv.api import streaming
from kirchinv.api.catalogue import methods
from kirchinv.core.axes import Grid
from kirchinv.core.machine import PROCESS_BYTES
from kirchinv.core.velocity import as_velocity
from kirchinv.formats.staging import NamedScratchFile
from kirchinv.jobs.scratch import ScratchRows

DEPTH = Axis(60, 0, 10, "Depth", "m")
ANGLE = Axis(9, 0, 4, "Angle", "degrees")
X = Axis(7, 0, 25, "Distance", "m")
Y = Axis(3, 0, 25, "Crossline", "m")
SMALL_GRID = {"nz": 21, "dz": 10, "nx": 21, "dx": 10}


def ricker(distance):
    phase = (np.pi * distance / 80) ** 2
    return (1 - 2 * phase) * np.exp(-phase)


def dipping_gathers():
    """Gathers with a trough whose depth and R differ from one to the next; and that R, (y, x, angle)."""
    depths = 280 + 0.2 * X.values + 0.3 * Y.values[:, None]
    r = -0.1 - 1e-4 * depths[..., None] + 0.1 * np.sin(np.radians(ANGLE.values)) ** 2
    values = r[..., None] * ricker(DEPTH.values - depths[..., None, None])
    return Field(values.astype("f4"), (DEPTH, ANGLE, X, Y)), r


def peak_bytes(work):
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_every_method_takes_memory():
    for method in methods():
        assert "memory" in [key.name for key in method.keys("program")], method.name


def test_a_refusal_names_a_size_that_is_enough(tmp_path):
    def build(memory):
        return ki.model(nz=700, dz=10, nx=1000, dx=10, z=300, v=(2000, 2500), memory=memory)

    with pytest.raises(InputError, match="memory=253 MB is too little") as refusal:
        build("253M")
    megabytes = int(re.search(r"at least memory=(\d+)M", str(refusal.value))[1])
    assert peak_bytes(lambda: build(f"{megabytes}M")) < megabytes * 2**20 - PROCESS_BYTES


def test_a_line_of_a_cube_is_cut_into_slabs(monkeypatch):
    gathers, r = dipping_gathers()
    whole_terms = ki.ava(gathers)
    monkeypatch.setattr(streaming, "_SAMPLES_IN_A_SLAB", 3 * ANGLE.n * DEPTH.n)
    source = streaming.Source("gathers", gathers)
    assert [slab.shape[:2] for slab, _ in streaming.slabs(source, None)] == 3 * [(1, 3), (1, 3), (1, 1)]

    stack = ki.stack(gathers)
    assert stack.axes == (DEPTH, X, Y)
    np.testing.assert_allclose(stack, gathers.values.mean(axis=2), atol=1e-6)
    terms = ki.ava(gathers)
    assert terms.axes == whole_terms.axes
    np.testing.assert_allclose(terms, whole_terms, atol=1e-5)
    np.testing.assert_allclose(ki.ava(gathers, horizon=300, window=30), r, atol=1e-3)


def test_one_large_shot_is_modeled_in_parts(tmp_path):
    reflectivity = ki.model(what="reflectivity", z=100, r=0.1, **SMALL_GRID)
    spread = {"ns": 1, "os": 100, "nh": 500, "oh": -50, "dh": 0.2, "nt": 2000, "dt": 0.0002}
    whole = ki.synthesize(reflectivity, 2000, **spread)
    in_parts = ki.synthesize(reflectivity, 2000, memory="256M", out=tmp_path / "shot.rsf", **spread)
    assert in_parts.axes == whole.axes
    np.testing.assert_allclose(in_parts, whole, atol=1e-3 * np.abs(whole.values).max())


def test_a_named_scratch_file_goes_with_its_rows(tmp_path):
    rows = ScratchRows((2, 3), NamedScratchFile(tmp_path))
    rows[np.arange(2)] = np.ones((2, 3))
    assert len(list(tmp_path.iterdir())) == 1 and rows[np.array([1])].sum() == 3
    del rows
    assert not list(tmp_path.iterdir())


def _picks():
    axes = Axis(50, 0, 0.02, "Time", "s"), Axis(12, 0, 50, "Midpoint", "m")
    return Field(np.full((12, 50), 1 / 2000), axes, keys={"hmax": "800"})


@pytest.mark.parametrize(
    ("name", "data", "keys", "message"),
    [
        ("model", None, SMALL_GRID | {"nx": 21_000_000}, "nx=21000000 is far too many"),
        ("green_functions", "vel", {"dz": 1e-5}, "dz=1e-05 give"),
        ("wave_shots", "vel", {"nt": 900_000}, "nt="),
        ("wave_shots", "vel", {"ot": -1e5}, "ot=-100000"),
        ("slowness_changes", "vel", {"vel": 2000, "hmax": 3e8}, "hmax="),
        ("slowness_changes", "vel", {"vel": 2000, "hmax": 300, "nt": 5, "ot": 1e8}, "ot="),
        ("dips", "image", {"width": 5e7}, "width="),
        ("dips", "image", {"pmax": 1e6}, "pmax="),
        ("radon_demultiple", "image", {"niter": 25_000}, "niter=25000"),
        ("invert_picks", "picks", {"hmax": 8e8}, "hmax="),
        ("invert_picks", "picks", {"hmax": 1e-3}, "hmax=|confidence"),
    ],
)
def test_a_key_far_beyond_the_data_is_refused(name, data, keys, message):
    inputs = {None: None, "vel": ki.model(**SMALL_GRID), "image": dipping_gathers()[0][0, :, 0], "picks": _picks()}
    with pytest.raises(InputError, match=message):
        getattr(ki, name)(inputs[data], **keys)


def test_a_few_columns_of_a_cube_take_little_memory():
    cube = ki.model(nz=50, dz=10, nx=40, dx=25, ny=40, dy=25, v=2000, gx=0.1, gy=0.2, gz=0.5)
    velocity = as_velocity(cube)
    column = Grid(Axis(4000, 0, 0.1), Axis(1, 110), Axis(1, 260))
    assert peak_bytes(lambda: velocity.on(column)) < 2**21  # all the columns at these depths would be 50 MB
    np.testing.assert_allclose(velocity.on(column).ravel(), 2063 + 0.5 * column.z.values, rtol=1e-6)


def test_a_horizon_is_tracked_on_disk(monkeypatch, tmp_path):
    gathers, _ = dipping_gathers()
    ki.write(tmp_path / "image.rsf", ki.stack(gathers))
    monkeypatch.setattr(streaming, "free_memory", lambda: 2**12)
    for data in gathers, tmp_path / "image.rsf":
        depths = ki.horizon(data, seed=(50, 25, 300), polarity="trough")
        np.testing.assert_allclose(depths, 280 + 0.2 * X.values + 0.3 * Y.values[:, None], atol=1)
