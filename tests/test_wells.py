"""Well logs, deviation surveys and check-shots, in the forms that users have."""

import logging
from pathlib import Path

import numpy as np
import pytest

import kirchinv
from kirchinv import Axis, Field, InputError
from kirchinv.core.well_path import minimum_curvature
from kirchinv.formats.well_logs import read_well
from kirchinv.parameters.wells import Well

FOOT = 0.3048
Z = np.arange(400.0, 1001, 100)
VP = 2100 + 0.9 * (Z - 400)
VS = VP / 1.9
RHO = 2050 + 0.4 * (Z - 400)


def table(heading, *columns, name="well.csv"):
    np.savetxt(name, np.column_stack(columns), "%.10g", ",", header=heading, comments="")
    return name


def las(curves, *columns, header="", version="2.0", per_line=None):
    """`curves` are the lines of ~C, between semicolons. With `per_line`, the rows are wrapped."""
    lines = []
    for row in np.column_stack(columns):
        cells = [f"{value:.10g}" for value in row]
        if per_line:
            lines += [cells[0], *(" ".join(cells[i : i + per_line]) for i in range(1, len(cells), per_line))]
        else:
            lines.append(" ".join(cells))
    definitions = [line if ":" in line else f"{line} :" for line in curves.split(";")]
    start = ["~Version", f"VERS. {version} :", f"WRAP. {'YES' if per_line else 'NO'} :", "~Well", "NULL. -999.25 :"]
    Path("well.las").write_text("\n".join([*start, *header.split(";"), "~Curve", *definitions, "~A", *lines]))
    return "well.las"


def read(path, unit="m", datum=0.0, **keys):
    return read_well(Well(well=path, **keys), unit, datum)


def close(found, true, tolerance=1e-4):
    np.testing.assert_allclose(found, true, rtol=0, atol=tolerance)


@pytest.mark.parametrize(
    ("name", "spellings", "values"),
    [
        ("DT", ["US/F", "us/ft", "USEC/FT", "uspf", "\u00b5s/ft", "microsec/foot", "usft", ""], 1e6 * FOOT / VP),
        ("DTCO", ["US/M", "usec/m", "uspm", "us/metre", ""], 1e6 / VP),
        ("VP", ["M/S", "m/sec", "mps", ""], VP),
        ("VELP", ["KM/S", "km/sec", ""], VP / 1000),
        ("Vp_final", ["FT/S", "F/S", "fps", "ft/sec"], VP / FOOT),
    ],
)
def test_a_sonic_or_a_velocity_in_any_unit(name, spellings, values):
    for unit in spellings:
        close(read(las(f"DEPT.M;{name}.{unit}", Z, values)).vp, VP)
        close(read(table(f"Depth,{name} ({unit})" if unit else f"Depth,{name}", Z, values)).vp, VP)


@pytest.mark.parametrize(("version", "per_line"), [("1.2", None), ("2.0", 2), ("2.0", 1)])
def test_a_las_file_in_feet_logged_upwards(version, per_line, caplog):
    caplog.set_level(logging.INFO, "kirchinv")
    columns = np.array([(Z + 30) / FOOT, Z, 1e6 * FOOT / VS, 1e6 * FOOT / VP, RHO / 1000])[:, ::-1]
    curves = "DEPT.F;GR.GAPI;DTSM.US/F;DTCO.US/F;RHOZ.G/C3"
    well = read(las(curves, *columns, header=f"EKB.F {30 / FOOT} :", version=version, per_line=per_line), "km")
    close([1000 * well.depths, 1000 * well.vp, 1000 * well.vs, well.densities], [Z, VP, VS, RHO])
    assert all(word in caplog.text for word in ("Vp from DTCO", "Vs from DTSM", "density from RHOZ", "EKB"))


def test_las_3_with_its_own_survey():
    Path("well.las").write_text(
        "~Version\nVERS. 3.0 :\nDLM. COMMA :\n~Well\nNULL. -999.25 :\n~Log_Parameter\nEREF.M 20 :\n"
        "~Log_Definition\nDEPT.M : {F}\nLITH. : {S}\nDT.US/M : {F}\n"
        "~Inclinometry_Definition\nMD.M :\nDEVI.DEG :\nAZIM.DEG :\n"
        "~Inclinometry_Data | Inclinometry_Definition\n0,60,90\n900,60,90\n"
        '~Log_Data | Log_Definition\n400,"sand, fine",500\n600,,400\n800,shale,\n'
    )
    well = read("well.las")
    close([well.depths, well.vp, well.x], [[180, 280], [2000, 2500], np.sqrt(0.75) * np.array([400, 600])])


def test_a_short_row_is_refused_rather_than_shifted():
    for per_line in None, 2:
        path = Path(las("DEPT.M;DT.US/M;GR.GAPI;RHOB.K/M3", Z, 1e6 / VP, 0 * Z + 77, RHO, per_line=per_line))
        path.write_text(path.read_text().replace(" 77", "", 4))
        with pytest.raises(InputError, match=r"line \d+"):
            read(str(path))


def test_nulls_spikes_and_gaps():
    z = np.arange(500.0, 600)
    sonic = np.full(100, 400.0)
    sonic[[0, 10, 20, 30, 40]] = -999.25, 999.25, 0, 9999, 3
    sonic[60:80] = -999.25
    density = np.where(z < 550, -9999, 2.3)
    well = read(las("DEPT.M;DT.US/M;RHOB.G/CC", z, sonic, density))
    close(well.depths, z[1:])
    close(well.vp, 2500)
    close(np.diff(well.times), 2 / 2500, 1e-12)
    assert (np.isfinite(well.impedances) == ((well.depths >= 550) & ((well.depths < 560) | (well.depths >= 580)))).all()


def test_repeated_depths_keep_their_boundary_either_way_up():
    rows = np.array([[100, 2000], [200, 2000], [200, 3000], [300, 3000]])
    for order in rows, rows[::-1]:
        close(read(table("Depth,Vp", *order.T)).vp, rows[:, 1])


def test_choosing_among_curves(caplog):
    curves = "DEPT.M;DT1.US/M : Shear slowness;DTST.US/M;DT.US/M;DTCO.US/M;DRHO.G/C3;XYZ.G/C3"
    path = las(curves, Z, 1e6 / VS, 1e6 / 1400 + 0 * Z, 1e6 / (VP + 50), 1e6 / VP, 0.02 + 0 * Z, RHO / 1000)
    well = read(path)
    close(well.vp, VP)
    assert well.densities is None and "not from DT;" in caplog.text and "XYZ looks like a density" in caplog.text
    assert "DRHO" not in caplog.text
    well = read(path, logvp="dt", logvs="DT1", logrho="XYZ")
    close([well.vp, well.vs, well.densities], [VP + 50, VS, RHO])


@pytest.mark.parametrize(
    ("heading", "columns", "keys", "cause"),
    [
        ("Depth,DT", (Z, 150 + 0 * Z), {}, "us/ft from us/m"),
        ("Depth,Vrms (m/s)", (Z, VP), {}, "logvp=NAME"),
        ("Depth,DT (ohmm)", (Z, VP), {}, "no known unit"),
        ("Depth,Vp (km/s)", (Z, VP), {}, "no Vp of a rock"),
        ("Depth,Vp,Vs", (Z, VS, VP), {}, "not slower"),
        ("TWT (s),Vp", (Z / 1000, VP), {}, "no curve of depth"),
        ("Depth,Vp", (Z, VP), {"logrho": "RHOB"}, "no such curve"),
        ("Depth,Vp", (Z, VP), {"deviation": "well.csv"}, "MD, Inc and Azi"),
        ("Depth,Vp", (Z, VP), {"checkshots": "well.csv"}, "TWT or OWT"),
    ],
)
def test_refusals_name_their_cause(heading, columns, keys, cause):
    with pytest.raises(InputError, match=cause):
        read(table(heading, *columns), **keys)


@pytest.mark.parametrize(
    ("heading", "depths", "keys"),
    [
        ("MD,TVDSS", [1.2 * Z, Z], {}),
        ("MD,TVD_SS (m)", [1.2 * Z, -Z], {}),
        ("Depth,TVD,TVDSS", [1.2 * Z, Z + 25, Z], {}),
        ("MD,TVD (ft)", [1.2 * Z / FOOT, (Z + 25) / FOOT], {"kb": 25}),
        ("# KB = 25 m\nTVD", [Z + 25], {}),
        ("Depth (m TVDSS)", [Z], {"kb": 25}),
        ("MD,TVD below MSL (m)", [1.2 * Z, Z], {}),
        ("# KB: 25\nDepth", [Z + 25], {}),
        ("TVD_SRD", [Z], {"datum": 300}),
        ("TVDSS", [-Z], {}),
        ("Z", [-Z], {}),
        ("TVDSS", [Z - 1500], {"datum": 1500}),
        ("Elevation", [1500 - Z], {"datum": 1500}),
        ("Depth", [Z + 25], {"kb": 125, "datum": 100}),
        ("Level", [-Z], {"logdepth": "Level", "depthtype": "elevation"}),
    ],
)
def test_kinds_of_depth(heading, depths, keys):
    well = read(table(f"{heading},Vp", *depths, VP), **keys)
    close([well.depths, well.vp], [Z, VP])


@pytest.mark.parametrize(
    "header",
    [
        "KB.M 130 :",
        "EREF.M 130 :;EKB.M -999.25 :",
        "EPD.M 124 :;APD.M 6 :",
        "PDAT. GL :;EGL.M 124 :;APD.M 6 :",
        "PDAT. MSL :;APD. 130 :",
        "LMF. DF :;EKB.M 131 :;EDF.M 130 :",
        "EKB.M Kelly bushing : 130",
    ],
)
def test_the_height_of_the_rig_in_a_header(header):
    close(read(las("DEPT.M;VP.M/S", Z + 130, VP, header=header)).depths, Z)


def test_a_rig_of_unknown_height_is_reported(caplog):
    close(read(las("DEPT.M;VP.M/S", Z, VP)).depths, Z)
    assert "give kb=" in caplog.text


def test_doubts_about_depth_are_reported(caplog):
    survey = table("MD,TVDSS", [0, 1100], [-55, 1045], name="survey.csv")
    read(las("DEPT.M;TVD_CALC.M;VP.M/S", Z, Z, VP, header="EKB.M 25 :"), deviation=survey)
    assert "TVD_CALC looks like a vertical depth" in caplog.text and "rig at 55 m, but EKB at 25 m" in caplog.text


def test_minimum_curvature_follows_a_helix():
    radius = 300
    leaning = np.radians(40)
    measured = np.linspace(0, 2000, 61)
    turn = measured * np.sin(leaning) / radius
    helix = np.column_stack([radius * (1 - np.cos(turn)), radius * np.sin(turn), measured * np.cos(leaning)])
    close(minimum_curvature(measured, np.full(61, leaning), turn).at(measured), helix, 0.3)


RADIUS = 1200


def arc(measured):
    """East, north and depth below the rig of a hole that builds angle evenly towards 30 degrees east of north."""
    reach = RADIUS * (1 - np.cos(measured / RADIUS))
    return reach * np.sin(np.pi / 6), reach * np.cos(np.pi / 6), RADIUS * np.sin(measured / RADIUS)


def test_deviation_surveys():
    east, north, below_rig = arc(Z)
    sparse = np.array([0, 550, 1100.0])
    dense = np.arange(0, 1101, 10.0)
    dx, dy, tvd = arc(dense)
    surveys = [
        table("MD,Inc,Azi", sparse, np.degrees(sparse / RADIUS), 30 + 0 * sparse, name="angles.csv"),
        table("AZIM (rad),Depth (ft),INCL (rad)", np.pi / 6 + 0 * dense, dense / FOOT, dense / RADIUS, name="feet.csv"),
        table("MD,TVD,NS,EW", dense, tvd, dy, dx, name="offsets.csv"),
        table("MD,X,Y,Z", dense, dx + 5e5, dy + 6e6, 25 - tvd, name="map.csv"),
        table("MD,X,Y,Z", dense, dx, dy, tvd, name="local.csv"),
    ]
    for survey in surveys:
        for heading, depths in ("MD", Z), ("TVDSS", below_rig - 25):
            well = read(table(f"{heading},Vp", depths, VP), deviation=survey, kb=25)
            close([well.x, well.y, well.depths], [east, north, below_rig - 25], 0.1)


def test_a_hole_that_climbs_is_cut_at_its_deepest(caplog):
    measured = np.arange(1000.0, 2400, 50)
    survey = table("MD,Inc,Azi", [0, 2400], [0, np.degrees(2400 / RADIUS)], [0, 0], name="survey.csv")
    well = read(table("MD,Vp", measured, 2000 + measured), deviation=survey, kb=0)
    assert (np.diff(well.depths) > 0).all() and well.vp[-1] == 3900 and "level or upwards" in caplog.text


@pytest.mark.parametrize(
    ("heading", "rig", "factor"),
    [("TVDSS,TWT (ms)", 0, 1000), ("MD,OWT", 25, 0.5), ("TVD,Time", 25, 500), ("Depth,Time (s)", 25, 1)],
)
def test_checkshots_calibrate_the_sonic(heading, rig, factor):
    z = np.arange(300.0, 1301, 2)
    true_vp = 1800 + 0.6 * z
    true_times = 2 / 0.6 * np.log(true_vp / 1800) + 0.1
    shots = table(heading, z[::100] + rig, factor * true_times[::100], name="shots.csv")
    well = read(table("MD,Vp", z + 25, 1.05 * true_vp), kb=25, checkshots=shots)
    close(well.times, true_times, 1e-5)
    close(well.vp / true_vp, 1, 1e-3)
    close(well.checkshots.depths, z[::100])


def test_one_way_times_headed_as_two_way_are_refused():
    shots = table("Depth,TWT (s)", Z, Z / 2400, name="shots.csv")
    with pytest.raises(InputError, match="one-way"):
        read(table("Depth,Vp", Z, VP), checkshots=shots)


def test_a_deviated_well_is_tied_along_its_path():
    """Beds dip by 11 degrees along a line that runs north, and the hole leans 45 degrees that way."""
    z = Axis(250, 0, 4, "Depth", "m")
    x = Axis(101, 0, 0.01, "Distance", "km")
    tops = np.array([250, 340, 470, 530, 660])
    density = np.array([2.0, 2.3, 2.1, 2.4, 2.2, 2.5])
    r = np.diff(density) / (density[1:] + density[:-1])
    phase = (np.pi * 25 * (z.values[:, None] - tops - 200 * x.values[:, None, None]) / 1250) ** 2
    true = ((1 - 2 * phase) * np.exp(-phase)) @ r
    image = Field(-40 * true, (z, x), keys={"line_bearing": "0"})
    measured = np.arange(200.0, 1300)
    reach = measured * np.sqrt(0.5)
    layers = np.searchsorted(tops, reach - 30 - 0.2 * (50 + reach))
    path = las("DEPT.M;DT.US/M;RHOB.G/C3", measured, 400 + 0 * measured, density[layers], header="EKB.M 30 :")
    survey = table("MD,Inc,Azi", [0, 1300], [45, 45], [0, 0], name="survey.csv")
    scaled = kirchinv.calibrate(image, well=path, deviation=survey, at=0.05, freq=20)
    assert float(scaled.keys["calibration"]) == pytest.approx(-1 / 40, rel=0.02)


def test_a_bad_first_checkshot_is_not_taken_for_a_title():
    Path("shots.csv").write_text("TVDSS,TWT (s)\nabout 400.5,0.4\n600,0.58\n900,0.83\n")
    with pytest.raises(InputError, match="line 2"):
        read(table("Depth,Vp", Z, VP), checkshots="shots.csv")
