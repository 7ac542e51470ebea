import contextlib
import os
import subprocess
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import kirchinv
from kirchinv import Axis, Field, InputError
from kirchinv.formats.rsf_header import format_header, parse_header

VALUES = np.arange(6.0).reshape(2, 3)
HEADER = 'n1=3 o1=0.5 d1=0.25 label1="Two-way time"\nn2=2 d2=-2 unit2=km\ndata_format=native_float in=a.bin\n'
AXES = Axis(3, 0.5, 0.25, "Two-way time"), Axis(2, 0, -2, "", "km")


def stored(header=HEADER, samples=None, name="a.bin"):
    Path("a.rsf").write_bytes(header if isinstance(header, bytes) else header.encode())
    Path(name).write_bytes(VALUES.astype("f4").tobytes() if samples is None else samples)
    return "a.rsf"


def assert_usual(field):
    assert field.axes == AXES
    np.testing.assert_array_equal(field.values, VALUES)


@pytest.mark.parametrize(
    ("form", "code"),
    {
        "native_float": "f4",
        "xdr_float": ">f4",
        "native_int": "i4",
        "xdr_int": ">i4",
        "native_short": "i2",
        "native_uchar": "u1",
        "native_double": "f8",
        "native_complex": "c8",
    }.items(),
)
def test_sample_types(form, code):
    assert_usual(kirchinv.read(stored(HEADER.replace("native_float", form), VALUES.astype(code).tobytes())))


def test_ascii_and_packed():
    assert_usual(kirchinv.read(stored(HEADER.replace("native", "ascii"), b"0 1 2\n3\t4 5e0")))
    packed = f"{HEADER}in=stdin\n\n\x0c\x0c\x04".encode() + VALUES.astype("f4").tobytes()
    assert_usual(kirchinv.read(stored(packed, b"")))


@pytest.mark.parametrize(
    "header",
    [
        HEADER.replace("\n", "\r\n").encode(),
        HEADER.encode("utf-8-sig"),
        HEADER.encode("utf-16"),
        HEADER.encode("utf-16-le"),
        ("relevé à la main\n" + HEADER).encode("latin-1"),
        ("n1=9 n3=4 in=old\nsfwindow here: someone\n" + HEADER + "n3=1 title= stray words").encode(),
    ],
    ids=["crlf", "bom", "utf-16", "unmarked", "latin-1", "history"],
)
def test_hand_edited_headers(header):
    assert_usual(kirchinv.read(stored(header)))


@pytest.mark.parametrize("entry", ['in="my data.bin"', "in=my data.bin", 'in="/gone/away/my data.bin"'])
def test_spaces_in_paths_and_moved_files(entry):
    assert_usual(kirchinv.read(stored(HEADER.replace("in=a.bin", entry), name="my data.bin")))


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("n1=3", "n1 = 3", "without spaces"),
        ("d1=0.25", "d1=0,25", "decimal point"),
        ("n1=3", "n1=-3", "at least 1"),
        ("n1=3", "n1=4", "truncated"),
        ("n1=3", "n1=3000000000000", "truncated"),
        ("a.bin", "b.bin", "does not exist"),
        ("native_float", "native_quad", "unknown"),
    ],
)
def test_bad_headers_name_the_cause(old, new, cause):
    with pytest.raises(InputError, match=cause):
        kirchinv.read(stored(HEADER.replace(old, new)))


finite = st.floats(-1e12, 1e12).map(lambda x: float(f"{x:.15g}"))
words = st.text(st.characters(categories=["L", "N"], include_characters=" =$'#%;()\\"), max_size=12)


@given(st.lists(st.builds(Axis, st.integers(2, 10**9), finite, finite, words, words), min_size=1, max_size=9), words)
def test_headers_round_trip(axes, command):
    header = parse_header(format_header(axes, np.dtype("f4"), "a b@", {}, None, command), "a")
    assert header.axes == tuple(axes)
    again = parse_header(format_header(axes[:1], np.dtype("f4"), "c@", {}, header, command), "a")
    assert (again.axes, again.keys["in"]) == (tuple(axes[:1]), "c@")


fragments = st.sampled_from([*HEADER.encode().split(), b"in=stdin", b"\n\x0c\x0c\x04", b'"', b"esize=0", b"n2=1e99"])


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.lists(fragments | st.binary(max_size=8)), st.booleans())
def test_any_bytes_give_a_field_or_our_error(pieces, valid_start):
    with contextlib.suppress(InputError):
        field = kirchinv.read(stored(b" ".join([HEADER.encode()] * valid_start + pieces)))
        assert field.values.shape == tuple(axis.n for axis in field.axes[::-1])


def test_pipes_datapath_and_history(sh):
    stored()
    sh("mkdir bin; export DATAPATH=bin/x; sfkifilter < a.rsf scale=2 | sfkifilter scale=0.5 > b.rsf")
    assert os.listdir("bin") == ["xb.rsf@"]
    assert Path("b.rsf").read_text().count("sfkifilter") == 2
    assert_usual(kirchinv.read("b.rsf"))
    sh("sfkifilter < a.rsf out=stdout > packed.rsf; rm a.bin")
    assert_usual(kirchinv.read("packed.rsf"))


def test_a_pipe_is_read_without_waiting_for_its_end():
    kirchinv.write("packed.rsf", Field(VALUES, AXES), packed=True)
    with (
        open("b.rsf", "wb") as out,
        subprocess.Popen(["sfkifilter", "scale=1"], stdin=subprocess.PIPE, stdout=out) as job,
    ):
        job.stdin.write(Path("packed.rsf").read_bytes())
        job.stdin.flush()
        assert job.wait(60) == 0
    assert_usual(kirchinv.read("b.rsf"))


def test_a_dry_run_writes_the_header_alone(sh, shots):
    sh("sfkiangle < shots.rsf vel=2000 nz=7 nx=5 na=3 --dryrun=y > dry.rsf")
    assert [axis.n for axis in parse_header(Path("dry.rsf").read_bytes(), "dry").axes] == [7, 3, 5]
    assert os.path.getsize("dry.rsf@") == 0


def test_headers_are_safe_for_m8r(sh):
    stored(HEADER + 'title="v=1"')
    sh("sfkifilter < a.rsf band=0.1,1 > b.rsf")
    text = Path("b.rsf").read_text("ascii")
    assert all(word.count("=") < 2 for word in text.rpartition("in=")[0].split())
    assert f'in="{Path.cwd() / "b.rsf@"}"' in text
