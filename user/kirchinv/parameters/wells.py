"""The parameters that say how a well's files are read."""

from __future__ import annotations

from kirchinv.parameters.declaration import File, Keys, group, key, keys_of


@group
class Well(Keys):
    well: File = key(
        None,
        "A well log: a LAS file; a text table of depth, Vp or sonic and, if known, Vs and density; or RSF (depth, "
        "[velocity and density]).",
    )
    deviation: File = key(
        None,
        "The well's deviation survey, as a table or LAS file: MD with inclination and azimuth, or with TVD and "
        "offsets to the east and north. Default: any survey in the log's own file.",
    )
    checkshots: File = key(
        None,
        "The well's check-shots, as a table or LAS file of depth and one-way or two-way vertical time. They "
        "calibrate the sonic.",
    )
    kb: float | None = key(
        None,
        "Height above sea level of the rig's floor or kelly bushing, from which MD and TVD count. Default: that in "
        "the well's files.",
        "length",
    )
    depthtype: str | None = key(
        None,
        "What the log's depths are: along the hole, vertical below the rig, vertical below sea level, height above "
        "sea level, or the image's own z. Default: by the curve's name.",
        choices=("md", "tvd", "tvdss", "elevation", "z"),
    )
    logdepth: str | None = key(None, "The log's curve of depth, as NAME or NAME,UNIT. Default: the truest depth.")
    logvp: str | None = key(None, "The curve of P velocity or sonic, as NAME or NAME,UNIT. Default: by its name.")
    logvs: str | None = key(None, "The same for the shear log; none leaves it out.")
    logrho: str | None = key(None, "The same for density; none leaves it out.")


WELL_KEYS = " ".join(declared.name for declared in keys_of(Well))
