"""Where traces were recorded, and how field files are read."""

from __future__ import annotations

from kirchinv.parameters.declaration import File, Keys, Names, Output, group, key


@group
class Layout(Keys):
    """How the axes of a cube give positions: by default time, offset, shot (3-D: time, hx, hy, sx, sy)."""

    absoff: bool = key(False, "Axis 2 is the receiver's position, not the offset.")
    cmp: bool = key(False, "The last axes are midpoints, not shots.")
    half: bool = key(False, "The offsets are half-offsets.")
    offset: float | None = key(
        None, "The data are a common-offset section (time, x, and y in 3-D) at this offset.", "length"
    )
    sz: float | None = key(None, "Depth of the sources. Default: from the trace headers, or 0.", "length")
    rz: float | None = key(None, "Depth of the receivers. Default: from the trace headers, or 0.", "length")

    @property
    def cube_keys(self) -> list[str]:
        """The keys that were given, of those that apply only to a cube and not to traces with headers."""
        names = [name for name in ("absoff", "cmp", "half") if getattr(self, name)]
        if self.offset is not None:
            names.append("offset")
        return names


@group
class HeaderRules(Keys):
    """Where the trace headers are, and overrides for those that are wrong."""

    head: File = key(
        None,
        "The trace headers: a file in sfsegyread's layout, a text table with columns such as sx sy gx gy, or SPS files "
        "(the X file, its folder, or X, R and S between commas). The traces may then come in any order. Default: the "
        "file that the data's header names.",
    )
    scalco: float | None = key(None, "Replaces the headers' coordinate scalar: positive multiplies, negative divides.")
    scalel: float | None = key(None, "Replaces the headers' elevation scalar.")
    datum: float = key(
        0.0, "Elevation of z = 0. Depth is z = datum - elevation, and a source lies sdepth deeper.", "length"
    )
    checkoffset: bool = key(True, "Stop if the headers' offsets contradict their coordinates.")
    t0: float | None = key(None, "Time of the first sample, replacing o1.", "s")
    counit: int | None = key(
        None,
        "Replaces the headers' unit of coordinates: 1 is length, 2 seconds of arc, 3 degrees, 4 DDDMMSS.",
        choices=(1, 2, 3, 4),
    )
    zone: int | None = key(
        None, "The UTM zone that longitudes and latitudes are projected to. Default: the survey's.", within=(1, 60)
    )
    elevation: bool | None = key(
        None,
        "Use the headers' elevations and depths; with n, all stations lie at z = 0. Default: y, unless statics have "
        "been applied.",
    )
    seabed: bool | None = key(None, "The receivers lie on the sea floor, at the headers' water depth.")
    stacked: bool | None = key(
        None, "The traces are a stack, with zero offset at their midpoints. Default: as the headers say."
    )
    trid: int | None = key(
        None,
        "Use only the traces with this identification code, such as 12 for the vertical component. Default: the "
        "seismic traces; of several components, pressure or else the vertical.",
    )
    dcdp: float | None = key(
        None, "Distance from one CDP number to the next, for a line without coordinates.", "length", above=0
    )
    unlisted: str = key(
        "stop", "What to do if the SPS relations do not list every seismic trace.", choices=("stop", "drop")
    )


def _byte(what: str, usual: int) -> int | None:
    return key(None, f"First byte, counted from 1, of {what}, if not {usual}.", within=(1, 239))


@group
class MovedWords(Keys):
    sx: int | None = _byte("the source's x", 73)
    sy: int | None = _byte("the source's y", 77)
    gx: int | None = _byte("the receiver's x", 81)
    gy: int | None = _byte("the receiver's y", 85)
    cdpx: int | None = _byte("the midpoint's x", 181)
    cdpy: int | None = _byte("the midpoint's y", 185)
    selev: int | None = _byte("the source's elevation", 45)
    gelev: int | None = _byte("the receiver's elevation", 41)
    sdepth: int | None = _byte("the source's depth", 49)
    iline: int | None = _byte("the inline number", 189)
    xline: int | None = _byte("the crossline number", 193)


@group
class TapeUnit(Keys):
    unit: str | None = key(
        None, "Unit of the file's lengths, if its header is wrong or silent.", choices=("m", "ft", "km", "cm", "mm")
    )


@group
class TapeRules(MovedWords, TapeUnit):
    """Overrides for a field file whose headers are wrong."""

    endian: str | None = key(None, "Byte order of the file read. Default: worked out.", choices=("big", "little"))
    format: int | None = key(
        None,
        "SEG-Y's code for the samples, if the file's is wrong: 1 is IBM floats, 5 IEEE floats, 2 and 3 integers of "
        "four and two bytes.",
        choices=(*range(1, 13), 15, 16),
    )
    weighting: bool | None = key(
        None, "Divide each trace by 2 to the power of its weighting factor (trwf). Default: for integer samples only."
    )
    domain: str | None = key(
        None, "What axis 1 of the file read is. Default: time, unless its headers say depth.", choices=("time", "depth")
    )
    dt: float | None = key(None, "Sample interval, if the file's headers are wrong.", "s", above=0)
    wordtype: Names = key(
        (),
        "Header words that are not the standard's integers, as WORD:TYPE between commas, such as sx:ieee,gx:ieee. "
        "WORD may also be coordinates or heights, for all of those. TYPE is ieee or ibm (floats of four bytes), "
        "double, int16, int32, int64, uint16 or uint32.",
        separator=",",
    )
    pretrigger: bool | None = key(
        None,
        "A positive DELAY in SEG-2 is the time recorded before the shot, and not a wait after it. Default: only for "
        "DMT's Summit.",
    )

    @property
    def moved(self) -> dict[str, int]:
        """The first byte of each header word that is not in its usual place."""
        return {name: getattr(self, name) for name in MovedWords.__annotations__ if getattr(self, name)}


@group
class Tapes(Keys):
    tape: str | None = key(
        None,
        "The SEG-Y, SU or SEG-2 file to read, which may be compressed, or an archive or a folder of them; several "
        "separated by commas, or a pattern such as 'shot*.dat'. When writing, the file to write. The program's "
        "default is stdin, or stdout.",
    )
    tfile: Output = key(
        None, "The trace headers (91 words, trace) in sfsegyread's layout: written when reading, and read when writing."
    )


@group
class TapeFormat(Keys):
    su: bool = key(False, "Write SU instead of SEG-Y.")


@group
class Summary(Keys):
    survey: bool | None = key(
        None, "Describe the survey too. Default: if the file has trace headers or looks like shot records."
    )


SURVEY = Layout, HeaderRules
