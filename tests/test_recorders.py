"""SEG-2 as makers write it, revision 2's counts, words that are floats, and archives of many shots."""

import gzip
import os
import resource
import struct
import tarfile
import zipfile
from pathlib import Path

import numpy as np
import pytest

import kirchinv
from kirchinv import InputError
from kirchinv.formats.words import INDEX
from tapes import records, reel, seg2

SAMPLES = np.random.default_rng(0).normal(size=(12, 140)).astype("f4")  # four such traces fill a textual block
RAMP = np.arange(1, 101, dtype="<f4")


def shot(path, *strings, shared=()):
    """A SEG-2 record with one trace for each list of strings."""
    strings = [["SAMPLE_INTERVAL 0.001", "SOURCE_LOCATION 0", *shared, *texts] for texts in strings]
    seg2(path, [(RAMP.tobytes(), len(RAMP))] * len(strings), strings)


def word(traces, key):
    return traces.extras["tfile"].values[:, INDEX[key]].tolist()


@pytest.mark.parametrize(
    ("instrument", "delay", "keys", "start", "is_reported"),
    [
        ("SUMMIT X One", 0.02, {}, -0.02, True),
        ("DMT Summit II", -0.02, {}, -0.02, False),
        ("SUMMIT X One", 0.02, {"pretrigger": False}, 0.02, False),
        ("GEOMETRICS", -0.02, {}, -0.02, False),
        ("GEOMETRICS", 0.02, {}, 0.02, True),
        ("Other", 0.02, {"pretrigger": True}, -0.02, False),
        ("Other", -20, {}, -20, True),
    ],
)
def test_the_sign_of_a_delay(caplog, instrument, delay, keys, start, is_reported):
    shot("a.dat", [f"INSTRUMENT {instrument}", f"DELAY {delay}"])
    assert kirchinv.read_segy("a.dat", **keys).axes[0].o == start
    assert ("DELAY" in caplog.text) == is_reported


def test_delays_that_differ_by_trace_reach_the_survey(caplog):
    shot("a.dat", ["DELAY -0.01", "RECEIVER_LOCATION 1"], ["DELAY -0.03", "RECEIVER_LOCATION 2"])
    survey = kirchinv.survey("a.dat")
    at_shot = survey.traces[np.arange(2)][:, np.abs(survey.time.values).argmin()]
    np.testing.assert_allclose(at_shot, [11, 31], atol=1e-3)
    assert "start at -0.03 to -0.01" in caplog.text


@pytest.mark.parametrize(
    "names",
    [
        ("RECEIVER SV_HORIZONTAL_GEOPHONE", "RECEIVER VERTICAL_GEOPHONE 1", "RECEIVER SH_HORIZONTAL_GEOPHONE"),
        ("REGISTRATION_DIRECTION X", "REGISTRATION_DIRECTION Z", "REGISTRATION_DIRECTION Y"),
        ("COMPONENT radial", "COMPONENT vertical", "COMPONENT transverse"),
    ],
)
def test_one_component_is_the_survey(names):
    stations = [[name, f"RECEIVER_LOCATION {x}"] for x in (1, 2) for name in names]
    shot("a.dat", *stations, ["RECEIVER ACCELEROMETER"])
    traces = kirchinv.read_segy("a.dat")
    assert word(traces, "trid") == [14, 12, 13, 14, 12, 13, -1]
    assert np.flatnonzero(kirchinv.survey(traces).traces[np.arange(7)].any(axis=1)).tolist() == [1, 4]


def test_components_in_files_of_their_own_or_not_named(caplog):
    shot("v.dat", ["RECEIVER VERTICAL_GEOPHONE"])
    shot("h.dat", ["RECEIVER SH_HORIZONTAL_GEOPHONE"])
    assert word(kirchinv.read_segy("v.dat"), "trid") == [1]
    assert word(kirchinv.read_segy("v.dat,h.dat"), "trid") == [12, 13]
    assert not caplog.text
    shot("a.dat", *([f"RECEIVER_LOCATION {x}"] for x in (1, 1, 1, 2, 2, 2)))
    kirchinv.read_segy("a.dat")
    assert "components" in caplog.text


@pytest.mark.parametrize("text", ["1.5 2 3", "1,5 2,0 3,0", "1.5, 2.0, 3.0", "1.5,2,3", "1.5;2;3", "0.15D+1 2 3 m"])
def test_the_spellings_of_a_location(text):
    shot("a.dat", [f"RECEIVER_LOCATION {text}", "UNITS FEET"])
    survey = kirchinv.survey("a.dat")
    assert survey.receivers.tolist() == [[1.5, 2, -3]] and survey.unit == "ft"


def test_a_source_given_by_x_alone_lies_on_the_ground_between_the_receivers():
    shot("a.dat", ["RECEIVER_LOCATION -10 0 350"], ["RECEIVER_LOCATION 30 0 354"])
    assert kirchinv.survey("a.dat").sources[0].tolist() == [0, 0, -351]
    shot("a.dat", ["RECEIVER_LOCATION north"])
    with pytest.raises(InputError, match="RECEIVER_LOCATION"):
        kirchinv.read_segy("a.dat")


def test_samples_are_the_voltage_of_one_blow(caplog):
    gains = ["DESCALING_FACTOR 0,5", "FIXED_GAIN 40 DB", "STACK 5"], ["FIXED_GAIN 20 DB", "POLARITY -1", "STACK 0"]
    shot("a.dat", [*gains[0], "RECEIVER_LOCATION 1"], [*gains[1], "RECEIVER_LOCATION 2"])
    np.testing.assert_allclose(kirchinv.survey("a.dat").traces[np.arange(2)], [0.1 * RAMP, -0.1 * RAMP], rtol=1e-6)
    assert not caplog.text


def revision_2(words, body):
    Path("a.sgy").write_bytes(reel(140, {3501: b"\2\0"} | words) + body)


@pytest.mark.parametrize("revision", [b"\2\0", b"\2\1"])
@pytest.mark.parametrize("count", [struct.pack(">i", 1), struct.pack(">hh", 1, 0), struct.pack(">hh", 1, 2), bytes(4)])
def test_additional_headers_however_they_are_counted(revision, count):
    rows = records(SAMPLES)
    extension = np.tile(np.frombuffer(b"SEG00001".rjust(240, b"\0"), "u1"), (len(rows), 1))
    revision_2({3501: revision, 3507: count}, np.hstack([rows[:, :240], extension, rows[:, 240:]]).tobytes())
    np.testing.assert_array_equal(kirchinv.read("a.sgy").values, SAMPLES)


@pytest.mark.parametrize(("stated", "blocks", "traces"), [(1, 1, 0), (1, 2, 0), (-1, 2, 0), (1, 0, 12), (0, 1, 12)])
def test_trailers_as_long_as_whole_traces_are_not_taken_for_them(stated, blocks, traces):
    trailer = b"((SEG: Notes))".ljust(3200) + b" " * 3200
    counts = {3513: struct.pack(">Q", traces), 3529: struct.pack(">i", stated)}
    revision_2(counts, records(SAMPLES).tobytes() + trailer[: 3200 * blocks])
    np.testing.assert_array_equal(kirchinv.read("a.sgy").values, SAMPLES)


def test_a_file_cut_between_two_traces_is_reported(caplog):
    revision_2({3513: struct.pack(">QQ", 12, 4096)}, bytes(496) + records(SAMPLES[:5]).tobytes())
    np.testing.assert_array_equal(kirchinv.read("a.sgy").values, SAMPLES[:5])
    assert "5 traces" in caplog.text and "counts 12" in caplog.text


@pytest.mark.parametrize(("microseconds", "short"), [(62.5, 62), (0.25, 0), (100000, 100000 - 2**16), (62.5, 4000)])
def test_extended_intervals_and_sample_counts(microseconds, short):
    long = np.arange(2 * 70000, dtype="f4").reshape(2, -1) % 2
    words = {3217: struct.pack(">H", short), 3221: 0, 3269: struct.pack(">id", 70000, microseconds)}
    revision_2(words, records(long, ns=70000 - 2**16, dt=np.uint16(short).view("i2")).tobytes())
    traces = kirchinv.read("a.sgy")
    assert traces.axes[0].d == pytest.approx(microseconds / 1e6) and np.array_equal(traces.values, long)


def ibm(values):
    """Of positive numbers: a fraction of 24 bits, times 16 to a power that is stored with 64 added."""
    powers = np.floor(np.log2(values) / 4).astype(int) + 1
    return ((powers + 64) << 24 | np.round(values / 16.0**powers * 2**24).astype(int)).astype(">u4")


def with_words(by_byte, **words):
    rows = records(SAMPLES, **words)
    for byte, values in by_byte.items():
        rows[:, byte - 1 : byte - 1 + values.itemsize] = values.view("u1").reshape(len(rows), -1)
    Path("a.sgy").write_bytes(reel(140) + rows.tobytes())


OFFSETS = 25.0 * np.arange(1, 13)
SX = np.full(12, 4000.5)


@pytest.mark.parametrize("stored", [ibm, lambda values: values.astype(">f4")])
@pytest.mark.parametrize("is_offset_float", [False, True])
def test_floats_that_agree_with_the_offsets_are_read(caplog, stored, is_offset_float):
    offsets = stored(OFFSETS) if is_offset_float else OFFSETS.astype(">i4")
    with_words({73: stored(SX), 81: stored(SX + OFFSETS), 41: stored(0 * SX + 7.25), 37: offsets})
    survey = kirchinv.survey("a.sgy")
    np.testing.assert_array_equal(survey.receivers[:, ::2], np.c_[SX + OFFSETS, 0 * SX - 7.25])
    assert "floats" in caplog.text


def test_large_integers_stay_integers_and_doubtful_floats_are_reported(caplog):
    with_words({}, sx=1.1e9, gx=1.1e9 + 1000 * OFFSETS, offset=OFFSETS, scalco=-1000)
    assert kirchinv.survey("a.sgy").sources[0, 0] == 1.1e6 and not caplog.text
    with_words({181: (SX + OFFSETS).astype(">f4")})
    kirchinv.read_segy("a.sgy")
    assert "4025.5 with wordtype=cdpx:ieee" in caplog.text


def test_the_type_of_a_word_can_be_named():
    with_words({201: (SX + 6e6).astype(">f8"), 81: ibm(OFFSETS), 189: OFFSETS.astype(">i2")})
    traces = kirchinv.read_segy("a.sgy", sx=201, wordtype="coordinates:ibm,sx:double,iline:int16")
    survey = kirchinv.survey(traces)
    assert survey.sources[0, 0] == 6004000.5
    assert survey.receivers[:, 0].tolist() == word(traces, "iline") == OFFSETS.tolist()
    for entry, cause in ("sx", "type should be"), ("x:ieee", "WORD:TYPE"), ("unass2:double", "240"):
        with pytest.raises(InputError, match=cause):
            kirchinv.read_segy("a.sgy", wordtype=entry)
    with pytest.raises(InputError, match="holds integers"):
        kirchinv.read_segy("a.sgy", wordtype="iline:ieee")


def test_a_file_that_describes_its_own_trace_headers(caplog):
    with_words({201: (SX + 6e6).astype(">f8"), 1: OFFSETS.astype(">i2")}, scalco=-100)
    traces = Path("a.sgy").read_bytes()[3600:]
    entries = '<entry name="sht_x" byte="201" type="ieee64"/><entry name="iline" byte="1" type="int2"/>'
    stanza = f'((SEG:Layout:text/xml))<segy-layout name="ours">{entries}</segy-layout>'
    revision_2({3505: 1}, stanza.ljust(3200).encode("cp037") + traces)
    found = kirchinv.read_segy("a.sgy")
    assert word(found, "sx")[0] / -word(found, "scalco")[0] == 6004000.5 and word(found, "iline") == OFFSETS.tolist()
    revision_2({3505: 1}, stanza[:-5].ljust(3200).encode() + traces)
    assert not any(word(kirchinv.read_segy("a.sgy"), "sx")) and "not understood" in caplog.text


@pytest.mark.parametrize("tape", ["line", "line.zip", "line.tar", "line.tgz", "line/*.gz"])
def test_more_shots_than_files_may_be_open(caplog, tape):
    os.mkdir("line")
    shot_count = 30
    for number in range(1, shot_count + 1):
        shot("a.dat", [f"SHOT_SEQUENCE_NUMBER {number}", "DELAY 0.1"])
        Path(f"line/{number}.dat.gz").write_bytes(gzip.compress(Path("a.dat").read_bytes()))
    Path("line/observer.obs").write_text("Wind after shot 7\n")
    with zipfile.ZipFile("line.zip", "w") as zipped, tarfile.open(tape[:4] + ".tar", "w") as tar:
        tar.add("line")
        for name in os.listdir("line"):
            zipped.write(f"line/{name}")
    Path("line.tgz").write_bytes(gzip.compress(Path("line.tar").read_bytes()))

    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(map(int, os.listdir("/dev/fd"))) + 12, limits[1]))
    try:
        traces = kirchinv.read_segy(tape)
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)
    assert word(traces, "fldr") == list(range(1, shot_count + 1)) and (traces.values == RAMP).all()
    assert caplog.text.count("DELAY") == 1 and "29 more" in caplog.text
    assert ("observer.obs" in caplog.text) == ("*" not in tape)
    assert not [name for name in os.listdir() if name.endswith(".part")]


def test_a_tar_that_is_cut_short(caplog):
    with tarfile.open("a.tar", "w", format=tarfile.USTAR_FORMAT) as tar:
        for name in "1.dat", "2.dat":
            shot(name, [])
            tar.add(name)
    whole = Path("a.tar").read_bytes()
    Path("a.tar").write_bytes(whole[:1536])
    assert len(kirchinv.read_segy("a.tar").values) == 1 and "lost its last files" in caplog.text
    Path("a.tar").write_bytes(whole[:2200])
    with pytest.raises(InputError, match="truncated"):
        kirchinv.read_segy("a.tar")
