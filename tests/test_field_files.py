"""Sample formats, layouts and containers of field files."""

import bz2
import gzip
import lzma
import struct
import tarfile
import zipfile
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
import segyio

import kirchinv
from kirchinv import Axis, Field
from kirchinv.formats.samples import decode
from tapes import assert_reflector, convert, line, records, reel, reflection, ricker, seg2, segy

S, G, H = line()
TRACES = reflection(H).astype("f4")


def samples():
    return kirchinv.read("data.rsf").values


def test_ibm_floats_decode_exactly_whether_normalised_or_not():
    rng = np.random.default_rng(1)
    sign, exponent, fraction = rng.integers(2, size=500), rng.integers(45, 90, 500), rng.integers(2**24, size=500)
    fraction >>= rng.integers(24, size=500)
    exact = [
        float((-1) ** s * Fraction(f, 2**24) * Fraction(16) ** (e - 64))
        for s, e, f in zip(sign.tolist(), exponent.tolist(), fraction.tolist(), strict=True)
    ]
    raw = (sign << 31 | exponent << 24 | fraction).astype(">u4").view("u1")[None]
    assert decode(raw, 1, ">")[0].tolist() == exact


def test_a_wrong_sample_format_is_noticed_and_can_be_overridden(sh):
    segy("a.sgy", TRACES, {3225: 1})
    assert "plainly IEEE" in convert(sh)
    np.testing.assert_array_equal(samples(), TRACES)
    assert not convert(sh, "format=1") and not np.array_equal(samples(), TRACES)
    segy("a.sgy", TRACES, {3225: 0})
    sh.refuses("sfkisegy tape=a.sgy", "3225", "format=5")
    convert(sh, "format=5")
    np.testing.assert_array_equal(samples(), TRACES)
    noise = np.random.default_rng(0).normal(size=(20, 200)).astype("f4")
    segyio.tools.from_array2D("a.sgy", noise.copy(), format=1)
    raw = Path("a.sgy").read_bytes()
    Path("a.sgy").write_bytes(raw[:3224] + b"\0\5" + raw[3226:])
    assert "plainly IBM" in convert(sh)
    np.testing.assert_allclose(samples(), noise, rtol=1e-6)


def test_weighting_factors_are_applied_once(sh):
    powers = 28 + np.arange(len(S)) % 3
    segy("a.sgy", np.round(TRACES * 2.0 ** powers[:, None]), {3225: 3}, "i2", sx=S, gx=G, trwf=powers)
    convert(sh)
    sh("sfkisegy < data.rsf write=y > b.sgy")
    assert not convert(sh, "weighting=y", "b.sgy")
    assert_reflector()
    segy("a.sgy", TRACES, trwf=2)
    assert "trwf" in convert(sh)
    convert(sh, "weighting=y")
    np.testing.assert_array_equal(samples(), TRACES / 4)


def test_lengths_and_intervals_that_vary(sh):
    parts = [
        records(reflection(H[rows], nt=nt, dt=us / 1e6), sx=S[rows], gx=G[rows], dt=us).tobytes()
        for rows, nt, us in ((S < 400, 200, 4000), ((S >= 400) & (S < 600), 170, 4000), (S >= 600, 380, 2000))
    ]
    Path("a.sgy").write_bytes(reel(200) + b"".join(parts))
    said = convert(sh)
    assert "resampled" in said and "padded" in said
    np.testing.assert_allclose(samples(), reflection(H, nt=399, dt=0.002), atol=2e-3 * TRACES.max())


@pytest.mark.parametrize("revision", [{3501: 0x200, 3509: 2}, {3501: 0x201, 3507: 2, 3509: 1}])
@pytest.mark.parametrize("trailers", [2, -1])
def test_revision_2_with_a_label_extra_headers_and_trailers(sh, revision, trailers):
    extra = np.zeros((len(S), 480), "u1")
    for byte, values in (97, S + 0.125), (113, G + 0.125), (41, 7.5 + 0 * S):
        extra[:, byte - 1 : byte + 7] = values.astype(">f8").view("u1").reshape(-1, 8)
    extra[:, 232:240] = list(b"SEG00001")
    rows = records(TRACES, sx=S, gx=G)
    top = b"   1SY2.0".ljust(128) + reel(200, revision | {3529: struct.pack(">i", trailers)})
    body = np.hstack([rows[:, :240], extra, rows[:, 240:]]).tobytes()
    Path("a.sgy").write_bytes(top + body + b"((SEG: Notes))".ljust(6400))
    convert(sh)
    np.testing.assert_array_equal(samples(), TRACES)
    assert kirchinv.survey("data.rsf").receivers[17].tolist() == [G[17] + 0.125, 0, 7.5]


def test_many_files_compressed_in_every_way(sh):
    packers = {"shot8.sgy.gz": gzip.compress, "shot9.sgy.bz2": bz2.compress, "shot10.sgy.xz": lzma.compress}
    for (name, pack), rows in zip(packers.items(), np.array_split(np.arange(len(S)), 3), strict=True):
        Path(name).write_bytes(pack(reel(200) + records(TRACES[rows], sx=S[rows], gx=G[rows]).tobytes()))
    with zipfile.ZipFile("all.zip", "w") as zipped, tarfile.open("all.tgz", "w:gz") as tar:
        zipped.writestr("README.txt", "a line")
        for name in reversed(packers):
            zipped.write(name)
            tar.add(name)
    for tape in ",".join(packers), "'shot*'", "all.zip", "all.tgz":
        convert(sh, tape=tape)
        np.testing.assert_array_equal(samples(), TRACES)
    assert_reflector()
    Path("cut.gz").write_bytes(Path("shot8.sgy.gz").read_bytes()[:-30])
    sh.refuses("sfkisegy tape=cut.gz", "cut.gz", "truncated")
    sh.refuses("sfkisegy tape=all.zip,none.sgy", "none.sgy", "No such file")


@pytest.mark.parametrize("order", "<>")
def test_seg2_records(sh, order):
    for shot in range(41):
        rows = range(16 * shot, 16 * shot + 16)
        common = ["SAMPLE_INTERVAL 0.004", "DELAY 0.1", "DESCALING_FACTOR 1e-9", "STACK 4"]
        strings = [[*common, f"SOURCE_LOCATION {S[i]}", f"RECEIVER_LOCATION {G[i]} 0 0"] for i in rows]
        traces = [(np.round(4e9 * TRACES[i, 25:]).astype(order + "i4").tobytes(), 175) for i in rows]
        seg2(f"{shot}.dat", traces, strings, 2, order)
    convert(sh, tape="'*.dat'")
    assert assert_reflector().axes[0].unit == "m"


def test_seg2_packed_samples_and_damage(sh):
    seg2("a.dat", [(struct.pack("<H4h", 0x3210, 5, ~5, 100, ~1), 4)], [["SAMPLE_INTERVAL 0.0000625"]], 3)
    convert(sh, tape="a.dat")
    assert samples().ravel().tolist() == [5, -10, 400, -8] and kirchinv.read("data.rsf").axes[0].d == 6.25e-5
    Path("a.dat").write_bytes(Path("a.dat").read_bytes()[:-3])
    sh.refuses("sfkisegy tape=a.dat", "SEG-2", "truncated")


@pytest.mark.parametrize("word", [3251, 3253, 3257])
def test_the_binary_header_is_quoted_where_it_changes_amplitudes(sh, word):
    segy("a.sgy", TRACES[:2], {word: 1 if word == 3257 else 2})
    assert str(word) in convert(sh)


def test_su_axes_go_out_and_come_back(sh):
    sh("sfkimodel nz=61 oz=100.5 dz=2.5 nx=9 ox=1000 dx=25 gz=1 gx=0.1 > v.rsf; sfkisegy < v.rsf write=y su=y > v.su")
    assert np.fromfile("v.su", "=f4", 4, offset=180).tolist() == [2.5, 100.5, 25, 1000]
    convert(sh, tape="v.su")
    z = kirchinv.read("data.rsf").axes[0]
    assert (z.o, z.d, z.label) == (100.5, 2.5, "Depth")
    section = records(ricker(0.004 * np.arange(50) - 0.1) * np.ones((5, 1)), order="<")
    section[:, 180:196] = np.array([0.004, 0, 12.5, 300], "<f4").view("u1")
    Path("a.su").write_bytes(section.tobytes())
    convert(sh, tape="a.su")
    assert kirchinv.read("data.rsf").axes[1] == Axis(5, 300, 12.5, "Distance")


@pytest.mark.parametrize(
    "axes",
    [
        [Axis(5, -0.1, 0.005, "Depth", "km"), Axis(3, 2, 0.025, "Distance", "km"), Axis(2, 1, 0.05, "Crossline", "km")],
        [Axis(5, 10, 10, "Depth", "ft"), Axis(4, 0, 0.5, "Angle", "degrees"), Axis(2, 100, -50, "Distance", "ft")],
        [Axis(5, 0.0125, 0.002, "Time", "s"), Axis(3, 0, 25, "Distance", "m")],
    ],
)
def test_an_image_reads_back_as_what_it_was(sh, axes):
    keys = {"line_x": "500", "line_y": "6000", "line_bearing": "30", "title": "Línea 7"}
    values = np.random.default_rng(0).normal(size=[axis.n for axis in axes[::-1]]).astype("f4")
    kirchinv.write("image.rsf", Field(values, axes, "m/s", keys))
    back = sh.result("sfkisegy < image.rsf write=y | sfkisegy")
    assert (back.axes, back.unit, back.keys) == (tuple(axes), "m/s", keys)
    np.testing.assert_array_equal(back.values, values)


def test_start_times_survive_a_window(sh):
    segy("a.sgy", TRACES[:4], sx=S[:4], gx=G[:4], delrt=[0, 8, 0, 8])
    convert(sh)
    data = kirchinv.read("data.rsf")
    for first, wanted in (2, [8, 16]), (50, [200, 208]):
        time = Axis(200 - first, 0.004 * first, 0.004, "Time", "s")
        kirchinv.write("late.rsf", Field(data.values[:, first:], (time, data.axes[1]), keys=data.keys))
        sh("sfkisegy < late.rsf write=y > b.sgy")
        with segyio.open("b.sgy", ignore_geometry=True) as file:
            assert file.attributes(109)[:2].tolist() == wanted


def test_a_binary_longer_than_its_header_is_reported(sh):
    np.arange(12, dtype="f4").tofile("v.bin")
    Path("v.rsf").write_text("n1=5 n2=2 data_format=native_float in=v.bin")
    assert "40 bytes" in (said := sh("sfkiinfo < v.rsf").stderr) and "48" in said
    Path("v.txt").write_text("# decimal commas\n1,5 2,5\n")
    Path("v.rsf").write_text("n1=2 data_format=ascii_float in=v.txt")
    sh.refuses("sfkiinfo < v.rsf", "decimal commas")
