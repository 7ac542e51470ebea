"""Keys that mean the same in every program that has them."""

from math import inf

from kirchinv.cli.keys import REQUIRED, Key

POSITIVE, NOT_NEGATIVE = (1, inf), (0, inf)

LAYOUT = (
    Key("absoff", "bool", False, "Axis 2 is the receiver position, not the offset."),
    Key("cmp", "bool", False, "The last axes are midpoints, not shots."),
    Key("half", "bool", False, "Offsets are halves."),
    Key("offset", "float", None, "The data are a section (time, x, and y in 3-D) of midpoints at this one offset."),
    Key("sz", "float", None, "Depth of the sources. Default: from the trace headers, or 0."),
    Key("rz", "float", None, "Depth of the receivers. Default: from the trace headers, or 0."),
)
HEADERS = (
    Key(
        "head",
        "file",
        None,
        "Trace headers in sfsegyread's layout, or a text table with columns such as sx sy gx gy, for any order and "
        "geometry. Default: "
        "the file that the data's header names.",
    ),
    Key("scalco", "float", None, "Replaces the headers' coordinate scalar: positive multiplies, negative divides."),
    Key("scalel", "float", None, "Replaces the headers' elevation scalar."),
    Key("datum", "float", 0.0, "Elevation of z=0. Depth is z = datum - elevation, and a source lies sdepth deeper."),
    Key("checkoffset", "bool", True, "Stop if the headers' offsets contradict their coordinates."),
    Key("t0", "float", None, "Time of the first sample in seconds, replacing o1."),
    Key(
        "counit",
        "int",
        None,
        "Replaces the headers' unit of coordinates: 1 is length, 2 seconds of arc, 3 degrees, 4 DDDMMSS.",
        (1, 2, 3, 4),
    ),
    Key(
        "zone",
        "int",
        None,
        "The UTM zone that longitudes and latitudes are projected to. Default: the survey's.",
        within=(1, 60),
    ),
    Key(
        "elevation",
        "bool",
        None,
        "Use the headers' elevations and depths; with n, all stations lie at z=0. Default: y, unless statics have been "
        "applied.",
    ),
    Key("seabed", "bool", None, "The receivers lie on the sea floor, at the headers' water depth."),
    Key(
        "stacked",
        "bool",
        None,
        "The traces are a stack, with zero offset at their midpoints. Default: as the headers say.",
    ),
    Key(
        "trid",
        "int",
        None,
        "Use only the traces with this identification code, such as 12 for the vertical component. Default: the "
        "seismic traces; of several components, pressure or else the vertical.",
    ),
    Key("dcdp", "float", None, "Distance from one CDP number to the next, for a line without coordinates.", above=0),
)
SURVEY = (*LAYOUT, *HEADERS)
VELOCITY = (
    Key(
        "vel",
        "file",
        REQUIRED,
        "Velocity in length per second: a number; an RSF file (z, x, y; z alone for v(z)) on any grid; SEG-Y or SU, "
        "placed by its headers; or a text table of [x, [y,]] time or depth, and velocity.",
    ),
    Key(
        "veltype",
        "string",
        None,
        "What axis 1 of vel is: depth (the default), or two-way time with interval or rms velocity.",
        ("depth", "interval", "rms"),
    ),
)
DIM = Key(
    "dim",
    "float",
    None,
    "2 for a line source, 2.5 for a point source and one line, or 3. Default: 2.5 for a line, 3 for an area.",
    (2, 2.5, 3),
)
SMOOTH = Key(
    "smooth",
    "float",
    None,
    "Standard deviation, in length, of a Gaussian that smooths the slowness. Default: "
    "none, unless the model is too rough for rays.",
    within=NOT_NEGATIVE,
)
ARRIVALS = Key(
    "arrivals",
    "int",
    None,
    "The most arrivals kept from one station at one point, strongest first (8 at most). Default: all that matter.",
    within=POSITIVE,
)
BAND = (
    Key("fpeak", "float", None, "Dominant frequency in Hz. Default: measured.", above=0),
    Key("fmax", "float", None, "Highest frequency in Hz that passes unchanged. Default: measured.", above=0),
)


def axis_keys(name: str, what: str, default: str = "") -> tuple[Key, ...]:
    return (
        Key(f"n{name}", "int", None, f"Number of {what}.{default}", within=POSITIVE),
        Key(f"o{name}", "float", None, f"First of the {what}."),
        Key(f"d{name}", "float", None, f"Step of the {what}."),
    )


GRID = (
    *axis_keys("z", "depths", " The grid defaults to the velocity's, or else follows the survey and the band."),
    *axis_keys("x", "x positions"),
    *axis_keys("y", "y positions (3-D)"),
    Key(
        "bearing",
        "string",
        None,
        "Direction of a 3-D image's x axis, in degrees clockwise from north; or the word survey, to follow its inlines "
        "and crosslines. Default: that of the velocity's grid, which is east unless its header says otherwise.",
    ),
    Key("east", "float", None, "With bearing=, the map's x at the image's x = y = 0. Default: a corner of the survey."),
    Key("north", "float", None, "The same for the map's y."),
)
RAYS = (
    DIM,
    ARRIVALS,
    Key("kmah", "bool", True, "Correct the phase that rays gain at caustics."),
    Key(
        "aperture",
        "float",
        None,
        "Greatest horizontal distance from a point to a source or receiver. Default: "
        "as far as the record length allows.",
        above=0,
    ),
    Key(
        "antialias",
        "float",
        1.0,
        "Multiplies the spacing that anti-aliasing assumes; 0 turns it off.",
        within=NOT_NEGATIVE,
    ),
    SMOOTH,
    Key(
        "tile",
        "float",
        None,
        "Size, in dominant wavelengths, of the patches of the image that share their rays. "
        "Smaller is slower, and has fainter seams near caustics. Default: 0.3 to 0.8, by the model's roughness.",
        within=(0.05, 1.5),
    ),
)
TAPERS = (
    Key("dipmax", "float", 90.0, "Dips, in degrees, fade out over the 15 before this.", within=(1, 180)),
    Key(
        "taper",
        "float",
        None,
        "Length of the taper at the survey's edges. Default: two wavelengths, and at most 15 % of an extent.",
        within=NOT_NEGATIVE,
    ),
)
MEMORY = Key(
    "memory",
    "string",
    None,
    "Bound on the memory of each process, such as 800M or 4G. Default: half of the machine's or cgroup's.",
)
RESTART = (
    Key("checkpoint", "string", None, "Folder that keeps finished work; run the same command again to resume."),
    Key("trust", "bool", False, "Resume a checkpoint of format 1 although its inputs cannot be verified."),
)
RESOURCES = (
    MEMORY,
    *RESTART,
    Key("scheduler", "string", None, "Address of a running Dask scheduler."),
    Key("workers", "int", None, "Start a Dask cluster of this many processes on this machine.", within=POSITIVE),
)
IMAGING = (*GRID, *RAYS, *TAPERS, *BAND, *RESOURCES)
WHOLE = Key(
    "whole",
    "file",
    None,
    "The whole survey, when stdin is a piece of it (sfomp, split=): "
    "results of the pieces then add up to that of the whole.",
)
ANGLES = (
    Key("na", "int", 26, "Number of half opening angles.", within=POSITIVE),
    Key(
        "oa",
        "float",
        0.0,
        "First angle in degrees. From 0 the two signs are averaged; "
        "a negative one keeps them apart, positive where the receiver has the greater x.",
    ),
    Key("da", "float", 2.0, "Step of the angles in degrees.", above=0),
)
AMAX = Key("amax", "float", 60.0, "Half opening angles, in degrees, fade out over the 10 before this.", within=(1, 90))
OFFSET_BINS = axis_keys("h", "offset bins", " Default: one panel for each offset of the input.")
WAVELET = (
    Key("freq", "float", None, "Peak frequency in Hz of a zero-phase Ricker source of height 1.", above=0),
    Key("wavelet", "file", None, "The source wavelet instead, on a time axis whose zero is the shot time."),
)


SHOTS = (
    *axis_keys("s", "shot positions"),
    *axis_keys("h", "offsets"),
    Key("nt", "int", None, "Number of time samples.", within=POSITIVE),
    Key(
        "dt",
        "float",
        None,
        "Time between samples in seconds. Default: a twelfth of the source's period, rounded.",
        above=0,
    ),
    Key("ot", "float", 0.0, "Time of the first sample."),
)


def names(*keys: Key) -> list[str]:
    return [key.name for key in keys]
