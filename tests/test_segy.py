from pathlib import Path

import numpy as np
import pytest
import segyio

import kirchinv
from exact import Plane, misfit
from kirchinv import Axis, Field, InputError

TF = segyio.TraceField
SAMPLES = np.arange(-60.0, 60).reshape(4, 30)


def write_segy(traces=SAMPLES, code=5, endian="big", extended=0, **fields):
    spec = segyio.spec()
    spec.format, spec.endian, spec.ext_headers = code, endian, extended
    spec.samples, spec.tracecount = 4.0 * np.arange(traces.shape[1]), len(traces)
    fields = {"TRACE_SAMPLE_COUNT": traces.shape[1], "TRACE_SAMPLE_INTERVAL": 4000} | fields
    columns = {getattr(TF, name): np.broadcast_to(values, len(traces)) for name, values in fields.items()}
    with segyio.create("a.sgy", spec) as file:
        for i, trace in enumerate(traces):
            file.header[i], file.trace[i] = (
                {key: int(column[i]) for key, column in columns.items()},
                trace.astype(file.dtype),
            )


def converted(sh, keys="", tape="a.sgy"):
    sh(f"sfkisegy tape={tape} tfile=head.rsf {keys} > data.rsf")
    return kirchinv.read("data.rsf"), kirchinv.read("head.rsf").values


@pytest.mark.parametrize("endian", ["big", "little"])
@pytest.mark.parametrize("code", [1, 2, 3, 5, 6, 8, 9])
def test_sample_formats_and_byte_orders(sh, code, endian):
    write_segy(code=code, endian=endian, extended=code % 3, SourceX=[1, 2, 3, 70000], DelayRecordingTime=100)
    data, head = converted(sh)
    np.testing.assert_array_equal(data.values, SAMPLES)
    assert (data.axes[0].o, data.axes[0].d, head[:, 21].tolist()) == (0.1, 0.004, [1, 2, 3, 70000])


@pytest.mark.parametrize("endian", ["big", "little"])
def test_su_from_a_pipe_with_coordinates_at_other_bytes(sh, endian):
    write_segy(endian=endian, CDP_X=[5, 6, 7, 8])
    sh("tail -c +3601 a.sgy | sfkisegy tfile=head.rsf gx=181 > data.rsf")
    np.testing.assert_array_equal(kirchinv.read("data.rsf").values, SAMPLES)
    assert kirchinv.read("head.rsf").values[:, 23].tolist() == [5, 6, 7, 8]


def test_scalars_elevations_and_the_time_origin(sh):
    write_segy(
        SourceGroupScalar=-100,
        SourceX=50_000_025,
        GroupX=50_000_025 + 1000 * np.arange(4),
        offset=10 * np.arange(4),
        ElevationScalar=-10,
        SourceSurfaceElevation=1200,
        SourceDepth=55,
        ReceiverGroupElevation=1100,
        DelayRecordingTime=[100, 100, 108, 100],
    )
    converted(sh)
    survey = kirchinv.survey("data.rsf", datum=150)
    assert survey.sources[0].tolist() == [500000.25, 0, 35.5]
    assert survey.receivers[3].tolist() == [500030.25, 0, 40]
    assert survey.time.o == 0.1
    np.testing.assert_allclose(survey.traces[np.array([2])][0, 2:], SAMPLES[2], atol=1e-3)


def test_contradicting_headers_name_the_key_that_overrides_them(sh):
    write_segy(SourceGroupScalar=-1000, SourceX=100, GroupX=[300, 500, 700, 900], offset=[200, 400, 600, 800])
    converted(sh)
    with pytest.raises(InputError, match="scalco=1 makes them agree"):
        kirchinv.survey("data.rsf")
    assert kirchinv.survey("data.rsf", scalco=1).receivers[0, 0] == 300


def test_bad_files(sh):
    write_segy()
    converted(sh)
    sh.refuses("sfkiangle < data.rsf vel=2000", "coordinates are zero")
    sh.refuses("sfkiangle < a.sgy vel=2000", "sfkisegy")
    kirchinv.write("few.rsf", Field(np.ones((3, 91), "i4"), (Axis(91), Axis(3))))
    sh.refuses("sfkiangle < data.rsf vel=2000 head=few.rsf", "few.rsf", "3 traces", "4")
    Path("short.sgy").write_bytes(Path("a.sgy").read_bytes()[:-7])
    sh.refuses("sfkisegy tape=short.sgy tfile=t.rsf", "short.sgy", "truncated")
    assert not Path("t.rsf").exists()


def test_gathers_go_back_to_map_coordinates(sh):
    axes = Axis(5, 100, 2.5, "Depth", "m"), Axis(3, 0, 10, "Angle", "degrees"), Axis(2, 100, 50, "Distance", "m")
    keys = {"line_x": "500000", "line_y": "6000000", "line_bearing": "30"}
    kirchinv.write("g.rsf", Field(np.arange(30.0).reshape(2, 3, 5), axes, keys=keys))
    sh("sfkisegy < g.rsf write=y tape=g.sgy")
    with segyio.open("g.sgy", ignore_geometry=True) as file:
        np.testing.assert_array_equal(file.trace.raw[:].ravel(), np.arange(30))
        np.testing.assert_allclose(file.samples, axes[0].values)
        last = file.header[5]
        assert last[TF.offset] == 20
        position = np.array([last[TF.CDP_X], last[TF.CDP_Y]]) / -last[TF.SourceGroupScalar]
        np.testing.assert_allclose(position, [500075, 6000000 + 150 * np.cos(np.pi / 6)], atol=0.01)


@pytest.mark.parametrize("su", ["n", "y"])
def test_shots_migrate_the_same_after_a_round_trip(sh, shots, su):
    sh(f"sfkisegy < shots.rsf write=y su={su} > a.sgy")
    converted(sh)
    first, second = (kirchinv.angle_gathers(data, 2000, **Plane().window()).values for data in (shots, "data.rsf"))
    assert misfit(second, first) < 1e-4


def test_a_trace_without_coordinates_is_left_out_of_a_map_survey():
    table = np.zeros((20, 91), np.int32)
    table[:, [21, 23]], table[:, [22, 24]] = 500_000 + 20 * np.arange(20)[:, None], 6_000_000
    table[7] = 0
    data = kirchinv.Field(np.ones((20, 8)), (kirchinv.Axis(8, 0, 0.004), kirchinv.Axis(20)))
    found = kirchinv.survey(data, kirchinv.Field(table, (kirchinv.Axis(91), kirchinv.Axis(20))))
    assert np.ptp(found.sources[:, 0]) == 380 and found.traces[np.arange(20)].any(axis=1).sum() == 19
