"""From header words, tables and odd layouts to the right positions."""

from pathlib import Path

import numpy as np
import pytest
import segyio

import kirchinv
from kirchinv import Axis, InputError, Survey
from kirchinv.acquisition.bin_grid import lattice_of
from tapes import assert_reflector, convert, line, reflection, ricker, segy

S, G, H = line()


def test_auxiliary_traces_and_other_components_are_left_out(sh, caplog):
    kinds = np.repeat([12, 11, 6], len(S))
    traces = np.vstack([-3 * reflection(H), reflection(H), np.random.default_rng(0).normal(size=(len(S), 200))])
    segy("a.sgy", traces, sx=np.tile(S, 3), gx=np.tile(G, 3), trid=kinds)
    convert(sh)
    assert_reflector()
    assert "trid 6, 12" in caplog.text
    np.testing.assert_array_equal(
        kirchinv.survey("data.rsf", trid=12).traces[np.arange(3 * len(S))].any(1), kinds == 12
    )


@pytest.mark.parametrize("word", ["duse", "sstat", "laga", "igc", "nvs", "tconst", "gwdep"])
def test_words_that_are_not_acted_on_are_named(sh, caplog, word):
    segy("a.sgy", reflection(H[:4]), sx=S[:4], gx=G[:4], **{word: [1, 2, 2, 1]})
    convert(sh)
    kirchinv.survey("data.rsf")
    assert {"tconst": "transduction", "gwdep": "water depth"}.get(word, word) in caplog.text


def test_elevations_do_not_count_twice_after_statics(sh):
    heights = {"selev": 60 + 30 * np.sin(S / 150), "gelev": 60 + 30 * np.sin(G / 150)}
    segy("a.sgy", reflection(H), sx=S, gx=G, **heights)
    convert(sh)
    assert_reflector(elevation=False)
    segy("a.sgy", reflection(H, 900), sx=S, gx=G, tstat=-20, sdel=50, gdel=50, **heights)
    convert(sh)
    assert_reflector()
    assert kirchinv.survey("data.rsf", elevation=True).sources[0, 2] == -60


@pytest.mark.parametrize("keys", [{"seabed": True}, {"rz": 100}, {"rz": 100, "sz": 6}])
def test_receivers_on_the_seabed(sh, keys):
    segy("a.sgy", reflection(H, 694), sx=S, gx=G, sdepth=6 * ("sz" not in keys), gwdep=100)
    convert(sh)
    assert_reflector(**keys)


@pytest.mark.parametrize(
    ("words", "keys"),
    [
        ({"cdpx": 5 * (S + G), "scalco": -10}, {}),
        ({"cdpx": 3 * (S + G), "cdpy": 4 * (S + G), "scalco": -10}, {}),
        ({"sx": S}, {}),
        ({"cdp": (S + G) / 25}, {"dcdp": 12.5}),
    ],
)
def test_one_position_and_the_offset_make_a_line(sh, words, keys):
    segy("a.sgy", reflection(H), offset=H, **words)
    convert(sh)
    assert_reflector(**keys)


@pytest.mark.parametrize(("binary", "nhs", "keys"), [({3229: 4}, 0, {}), ({}, 12, {}), ({}, 0, {"stacked": True})])
def test_a_stack_that_keeps_old_stations(sh, binary, nhs, keys):
    x = 10.0 * np.arange(121)
    segy("a.sgy", reflection(0 * x), binary, sx=x - 250, gx=x + 250, nhs=nhs)
    convert(sh)
    assert_reflector(**keys)


@pytest.mark.parametrize("counit", [2, 3, 4])
def test_longitudes_and_latitudes(sh, counit):
    """On the central meridian at 45 N, a second of latitude is 30.870 m, UTM's scale 0.9996, and its northing known."""
    seconds = 0.36 * np.arange(101)
    east, north = {2: (9 * 3600, 45 * 3600 + seconds), 3: (9, 45 + seconds / 3600), 4: (90000, 450000 + seconds)}[
        counit
    ]
    scale = 10000 if counit == 3 else 100
    ends = {"sx": east * scale, "gx": east * scale, "sy": north * scale, "gy": north * scale}
    segy("a.sgy", reflection(0 * seconds), scalco=-scale, counit=counit, **ends)
    convert(sh)
    found = kirchinv.survey("data.rsf").sources
    np.testing.assert_allclose(found[:, 0], 500000, atol=0.01)
    np.testing.assert_allclose(found[:, 1], 4982950.4 + 0.9996 * 30.870 * seconds, atol=0.05)
    assert assert_reflector().keys["projection"] == "UTM zone 32N"


@pytest.mark.parametrize(
    ("heading", "row"),
    [
        ("sx sy gx gy", "{s:g} 0 {g:g} 0"),
        ("", "{s:g}\t{g:g}"),
        ("Line 7\nReceiver X (km);Source X (km);Remark", "{gk};{sk};good"),
        ("# ffid, channel, source_x, rec_x", "{shot}, {channel}, {s}, {g}"),
    ],
)
def test_geometry_from_a_table_stays_with_the_traces(sh, heading, row):
    segy("a.sgy", reflection(H), fldr=S / 25 + 1, tracf=H / 25 + 1)
    convert(sh)
    rows = [
        row.format(s=s, g=g, sk=f"{s / 1e3:.4f}", gk=f"{g / 1e3:.4f}", shot=s // 25 + 1, channel=h // 25 + 1)
        for s, g, h in zip(S, G, H, strict=True)
    ]
    rows = rows[::-1] if "ffid" in heading else [own.replace(".", ",") for own in rows]
    Path("places.csv").write_text("\n".join([heading, *rows]), "utf-8-sig", newline="\r\n")
    sh("mkdir far; sfkifilter < data.rsf head=places.csv | sfkifilter > far/clean.rsf")
    assert_reflector("far/clean.rsf")
    sh("sfkisegy < far/clean.rsf write=y > b.sgy")
    convert(sh, tape="b.sgy")
    assert_reflector()


@pytest.mark.parametrize("turn", [0.5, 1.6, 2.8])
def test_a_crooked_line_gives_r_and_goes_back_on_the_map(sh, turn):
    """An arc of a circle, `turn` radians long."""
    radius = 1375 / turn
    s, g = (7e5 + 5e6j + radius * np.exp(1j * (0.3 + u / radius)) for u in (S, G))
    ends = {"sx": s.real, "sy": s.imag, "gx": g.real, "gy": g.imag}
    segy("a.sgy", reflection(abs(g - s)), scalco=-100, **{key: 100 * value for key, value in ends.items()})
    convert(sh)
    kirchinv.write("image.rsf", assert_reflector(ox=690))
    sh("sfkisegy < image.rsf write=y > image.sgy")
    with segyio.open("image.sgy", ignore_geometry=True) as file:
        place = complex(file.header[0][181], file.header[0][185]) / -file.header[0][71]
    assert abs(place - (7e5 + 5e6j + radius * np.exp(1j * (0.3 + turn / 2)))) < (
        90 if turn < 0.6 else 10
    )  # nearly straight


def test_a_feathered_cable_keeps_its_offsets():
    receivers = np.c_[S + H * np.cos(0.25), H * np.sin(0.25), 0 * H]
    survey = Survey(reflection(H), Axis(200, 0, 0.004), S, receivers)
    panels = kirchinv.migrate(survey, 2000, oz=400, nz=1, ox=600, nx=1).values.ravel()
    np.testing.assert_allclose(panels, 0.1, atol=0.003)


def bins(degrees, rows=31, columns=41, dx=12.5, dy=25.0):
    i, j = (a.ravel() for a in np.indices((rows, columns)))
    return i, j, 6e5 + 6.1e6j + (dx * j + 1j * dy * i) * np.exp(1j * np.radians(degrees))


@pytest.mark.parametrize("degrees", [0, 0.4, 17.3, 45, 89.7, 123, 200])
@pytest.mark.parametrize("steps", [(12.5, 25), (6.25, 50), (-20, 20)])
def test_a_grid_is_recovered_from_rounded_coordinates(degrees, steps):
    i, j, exact = bins(degrees, 60, 150, *steps)
    kept = (i + j > 20) & (np.random.default_rng(0).random(len(i)) < 0.9)
    points = np.c_[exact.real, exact.imag][kept]
    grid = lattice_of(points.round())
    assert sorted([grid.x.d, grid.y.d]) == pytest.approx(sorted(np.abs(steps)), rel=1e-3)
    for axis, values in zip((grid.x, grid.y), grid.placement.from_map(points).T, strict=True):
        assert np.abs(axis.values[axis.index(values).round().astype(int)] - values).max() < 0.8


def written_bins(sh, image):
    kirchinv.write("image.rsf", image)
    sh("sfkisegy < image.rsf write=y > image.sgy")
    with segyio.open("image.sgy", ignore_geometry=True) as file:
        word = file.header[int(np.abs(file.trace.raw[:]).max(axis=1).argmax())]
        return complex(word[181], word[185]) / -word[71], word[189], word[193]


@pytest.mark.parametrize("degrees", [30, 160])
def test_a_turned_cube_keeps_its_place_and_its_numbers(sh, degrees):
    i, j, place = bins(degrees)
    k = 14 * 41 + 23
    r = np.hypot(abs(place - place[k]), 300)[:, None]
    numbers = {"iline": 1000 - 2 * i, "xline": 2000 + j}
    segy("a.sgy", ricker(0.004 * np.arange(160) - r / 1000) / r, cdpx=place.real, cdpy=place.imag, **numbers)
    convert(sh)
    window = {"nz": 9, "oz": 280, "dz": 5, "stack": True}
    for image in kirchinv.two_pass("data.rsf", 2000), kirchinv.migrate("data.rsf", 2000, bearing="survey", **window):
        found, *lines = written_bins(sh, image)
        assert abs(found - place[k]) < 0.5 and lines == [972, 2023]
    turned = kirchinv.migrate("data.rsf", 2000, bearing=10, dx=4, dy=4, **window)
    assert turned.keys["line_bearing"] == "10" and abs(written_bins(sh, turned)[0] - place[k]) < 4


@pytest.mark.parametrize("degrees", [0, 5, 30, 60])
@pytest.mark.parametrize("method", [kirchinv.angle_gathers, kirchinv.migrate, kirchinv.beam_gathers])
def test_a_well_is_refused_by_name(method, degrees):
    x, z = (a.ravel() for a in np.meshgrid(np.arange(0, 1001, 50.0), np.arange(50, 301, 10.0)))
    well = np.c_[300 + z * np.tan(np.radians(degrees)), z]
    traces = reflection(x - well[:, 0], 800 - z)
    for ends in (x, well), (well, x):
        with pytest.raises(InputError, match="well"):
            method(Survey(traces, Axis(200, 0, 0.004), *ends), 2000)


def test_a_horizontal_well_gives_r():
    x, g = (a.ravel() for a in np.meshgrid(np.arange(-1000, 2001, 25.0), np.arange(0, 1001, 12.5)))
    survey = Survey(reflection(x - g, 1400, 300), Axis(300, 0, 0.004), x, np.c_[g, 600 + 0 * g])
    r = kirchinv.angle_gathers(survey, 2000, oz=1000, nz=1, ox=400, nx=3, dx=100, oa=8, da=4, na=5).values
    np.testing.assert_allclose(r, 0.1, atol=0.01)
