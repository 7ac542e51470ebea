"""The steps of a flow that find the velocity from the traces."""

from __future__ import annotations

from dataclasses import replace

from kirchinv.core.axes import Field
from kirchinv.flow import Flow, Result, Step, keys_for


def find_velocity(steering: str, medium: str, with_tomography: bool, has_near_surface: bool) -> None:
    """Make vel.rsf from clean.rsf, by time picks and then depth tomography. `steering` holds keys for velocity
    analysis, and `medium` for the migrations."""
    Flow("semblance images", "clean", f"sfkiscan image=${{TARGETS[1]}} {keys_for('sfkiscan', without='amax dx')}")
    picking = "sfkipick image=${SOURCES[1]} weight=${TARGETS[1]} picked=${TARGETS[2]}"
    Flow("picks weight picked", "semblance images", f"{picking} {steering} {keys_for('sfkipick')}")
    Flow("slopes", "picked", "sfkidip")
    inversion = "sfkivelinv weight=${SOURCES[1]} dip=${SOURCES[2]}"
    Flow("timevel", "picks weight slopes", f"{inversion} {steering} {keys_for('sfkivelinv')}")
    if with_tomography:
        loop = "sfkimva vel=${SOURCES[1]} coverage=${TARGETS[1]} nloop=10"
        if has_near_surface:
            loop += " shallow=near-bedrock.rsf"
        given = keys_for("sfkimva", without="vel nz oz dz nx ox dx")
        Flow("vel coverage", "clean timevel", f"{loop} {steering} {medium} {given}")
        Result("coverage", "coverage", "sfkiplot title='Coverage of the depth tomography'")
    else:
        Step("vel", "timevel", _unchecked)
    Flow("vel.segy", "vel", "sfkisegy write=y")
    well = keys_for("sfkiplot", "well wellx")
    Result("semblance", "semblance picks", "sfkiplot overlay=${SOURCES[1]} title='Velocity scan and picks'")
    Result("vel", "timevel vel", f"sfkiplot more=${{SOURCES[1]}} names='From time picks:Final' {well}")
    look = "title='Velocity over the depth image' pclip=98 height=7"
    Result("tinted", "image vel", f"sfkiplot tint=${{SOURCES[1]}} {look}")


def _unchecked(model: Field) -> Field:
    return replace(model, keys=model.keys | {"doubts": "it comes from time picks alone"})
