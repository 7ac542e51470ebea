"""The steps of a flow that find the velocity from the traces."""

from __future__ import annotations

from dataclasses import replace

from SCons import Script

from kirchinv.core.axes import Field
from kirchinv.flow import Flow, Result, Step, keys_for
from kirchinv.parameters.wells import WELL_KEYS

_PICKING = "sfkipick image=${SOURCES[1]} weight=${TARGETS[1]} picked=${TARGETS[2]}"
_SCAN_TITLE = "title='Velocity scan and picks'"


def find_velocity(
    steering: str, medium: str, with_tomography: bool, has_near_surface: bool, is_areal: bool = False
) -> None:
    """Make vel.rsf from clean.rsf, by time picks and then depth tomography. `steering` holds keys for velocity
    analysis, and `medium` for the migrations."""
    if is_areal:
        areal_time_velocity(steering, without="dx dy width")
    else:
        line_time_velocity(steering, without="amax dx")
    if with_tomography:
        loop = "sfkimva vel=${SOURCES[1]} coverage=${TARGETS[1]} nloop=10"
        if has_near_surface:
            loop += " shallow=near-bedrock.rsf"
        given = keys_for("sfkimva", without="vel nz oz dz nx ox dx ny oy dy bearing east north")
        Flow("vel coverage", "clean timevel", f"{loop} {steering} {medium} {given}")
        Result("coverage", "coverage", "sfkiplot title='Coverage of the depth tomography'")
    else:
        Step("vel", "timevel", _unchecked)
    Flow("vel.segy", "vel", "sfkisegy write=y")
    models = "sfkiplot more=${SOURCES[1]} names='From time picks:Final'"
    tinting = "sfkiplot tint=${SOURCES[1]} title='Velocity over the depth image' pclip=98 height=7"
    Result("tinted", "image vel", tinting)
    if is_areal:
        Result("vel", "timevel vel", models)
        Result("vel-slices", "timevel vel", f"{models} kind=slices {keys_for('sfkiplot', 'depths')}")
    else:
        Result("vel", "timevel vel", f"{models} {keys_for('sfkiplot', well_keys() + ' wellx')}")


def line_time_velocity(steering: str = "", without: str = "", outputs: dict[str, str] | None = None) -> None:
    """Make timevel.rsf from clean.rsf, by a scan of time migrations that does not get the user's keys `without`.
    `outputs` maps further outputs of sfkivelinv to their files."""
    Flow("semblance images", "clean", f"sfkiscan image=${{TARGETS[1]}} {keys_for('sfkiscan', without=without)}")
    Flow("picks weight picked", "semblance images", f"{_PICKING} {steering} {keys_for('sfkipick')}")
    Flow("slopes", "picked", "sfkidip")
    _invert_picks("dip", "slopes", steering, outputs or {})
    Result("semblance", "semblance picks", f"sfkiplot overlay=${{SOURCES[1]}} {_SCAN_TITLE}")


def areal_time_velocity(steering: str = "", without: str = "", outputs: dict[str, str] | None = None) -> None:
    """The same for an areal survey, from the semblance of midpoint supergathers."""
    scan = "sfkivscan image=${TARGETS[1]} topography=${TARGETS[2]}"
    Flow("semblance images station-depths", "clean", f"{scan} {keys_for('sfkivscan', without=without)}")
    Flow("picks weight picked", "semblance images", f"{_PICKING} {steering} {keys_for('sfkipick')}")
    _invert_picks("topography", "station-depths", steering, outputs or {})
    Step("semblance-line picks-line", "semblance picks", _middle_lines)
    Result("semblance", "semblance-line picks-line", f"sfkiplot overlay=${{SOURCES[1]}} {_SCAN_TITLE}")


def _invert_picks(key: str, source: str, steering: str, outputs: dict[str, str]) -> None:
    """With the file `source` as the `key` of sfkivelinv."""
    written = " ".join(f"{output}=${{TARGETS[{number}]}}" for number, output in enumerate(outputs, 1))
    inversion = f"sfkivelinv weight=${{SOURCES[1]}} {key}=${{SOURCES[2]}} {written}".rstrip()
    given = keys_for("sfkivelinv")
    Flow(["timevel", *outputs.values()], ["picks", "weight", source], f"{inversion} {steering} {given}")


def _middle_lines(semblance: Field, picks: Field) -> list[Field]:
    """Of a scan (time, slowness, x, y) and its picks. Those of a narrow survey may have one line only."""
    lines = semblance.axis(4).n
    if lines == 1:
        return [semblance, picks]
    return [semblance[lines // 2], picks[lines // 2]]


def _unchecked(model: Field) -> Field:
    return replace(model, keys=model.keys | {"doubts": "it comes from time picks alone"})


def well_keys() -> str:
    """The names of the keys that describe the user's well, and the datum from which the image's depths count."""
    return f"{WELL_KEYS} datum" if "well" in Script.ARGUMENTS else "well"
