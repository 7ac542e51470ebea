"""The parameters of figures."""

from __future__ import annotations

from kirchinv.parameters.declaration import File, Floats, Keys, Names, group, key


@group
class Look(Keys):
    kind: str = key(
        "auto",
        "What to draw; auto goes by the axes. spectrum is the mean amplitude spectrum, fk the frequency-wavenumber "
        "spectrum, and crossplot the gradient against the intercept. fold maps the fold, offsets and azimuths of "
        "traces; footprint the amplitude of an image over its trend; and slices a cube at constant depth or time.",
        choices=(
            *("auto", "image", "wiggle", "gathers", "curves", "cube", "geometry", "spectrum", "fk", "crossplot"),
            *("fold", "footprint", "slices"),
        ),
    )
    gather: str | None = key(
        None,
        "Show traces as gathers of this kind, by their headers. Default: shot, for a list of prestack traces.",
        choices=("shot", "receiver", "midpoint"),
    )
    title: str = key("", "The figure's title.")
    names: Names = key((), "Names of the files or panels, separated by colons.", separator=":")
    overlay: File = key(
        None,
        "Drawn over sections: horizons (x, ...) or their text table, a model (z, x) as contours, or ray paths "
        "(x and z, points, ...). Over a velocity scan: the picks.",
    )
    breaks: File = key(None, "First breaks, one for each trace, drawn over gathers.", "s")
    tint: File = key(None, "A velocity or other model (z, x), drawn in colour over the image.")
    wellx: float | None = key(
        None, "The wellhead's position along the line. The log of well= is drawn beside a velocity model.", "length"
    )
    x: Floats = key(
        (),
        "Positions of the gathers or curves shown; for a cube, the point that its three slices cross; for the "
        "traces of a 3-D survey, pairs of x and y. Default: spread over where the fold is high.",
    )
    y: float | None = key(None, "The line of a 3-D file that is shown. Default: the middle one.", "length")
    lines: int = key(
        4,
        "The most lines of stations shown in a shot or receiver gather of a 3-D survey. They are spread from the "
        "nearest to the farthest.",
        least=1,
    )
    at: Floats = key(
        (),
        "Before drawing, slice the file at these positions: the first on its last axis, the second on the axis "
        "before, and so on.",
    )
    depths: Floats = key(
        (),
        "With kind=slices, the depths or times of the slices. Default: those of the strongest reflectors; in a model, "
        "evenly spread.",
    )
    dx: float | None = key(
        None, "With kind=fold, the length of the bins. Default: that of the survey's stack.", "length", above=0
    )
    dy: float | None = key(None, "Their width, with the same default.", "length", above=0)
    trend: float | None = key(
        None,
        "With kind=footprint, the standard deviation of the Gaussian window that gives the trend. It should be at "
        "least half the distance between lines. Default: a tenth of the image's shorter side.",
        "length",
        above=0,
    )
    tpow: float = key(0.0, "Display gain: multiply by time or depth to this power.")
    agc: float | None = key(
        None, "Display gain: automatic gain control, with a window this long.", "s or length", above=0
    )
    autogain: bool = key(
        False,
        "Display gain for gathers of raw traces: automatic gain control. With shared=y, all files get the gain of the "
        "first, so that they can be compared.",
    )
    clip: float | None = key(None, "The amplitude at which the colours saturate.", above=0)
    pclip: float = key(99.5, "The clip as a percentile of the amplitudes, if clip= is not given.", within=(50, 100))
    shared: bool = key(
        True, "One colour scale for all panels. Slices of a model have one for each depth, unless this is given."
    )
    color: str | None = key(None, "A colour map of matplotlib. Default: gray, or viridis for values of one sign.")
    barlabel: str | None = key(None, "Name of the values.")
    min1: float | None = key(None, "Least position shown on axis 1.")
    max1: float | None = key(None, "Greatest position shown on axis 1.")
    min2: float | None = key(None, "Least position shown on axis 2.")
    max2: float | None = key(None, "Greatest position shown on axis 2.")
    width: float = key(10.0, "Width of the figure.", "inches", within=(1, 60))
    height: float | None = key(None, "Height of the figure.", "inches", within=(1, 60))
    columns: int | None = key(None, "Columns of panels.", least=1)
    ax: File = key(
        None, "The matplotlib Axes to draw on, or one for each panel. Default: a new figure.", only="library"
    )


@group
class Viewer(Keys):
    vel: File = key(None, "The velocity, shown in colour over the image: a number, or a file on any grid.", "length/s")
    veltype: str | None = key(None, "What vel holds, as in the migrations.", choices=("depth", "interval", "rms"))
    illum: File = key(None, "The illumination from sfkiangle, to correct for partial coverage.")
    title: str = key("Angle gathers", "The page's title.")
    size: float = key(
        20.0,
        "Greatest size of the page. Of more gathers it holds some, and says which.",
        "MB",
        within=(0.1, 400),
    )


@group
class FigureFile(Keys):
    more: str | None = key(
        None,
        "Further files, separated by colons: drawn beside the first, or as curves in other styles.",
        only="program",
    )
    format: str | None = key(
        None, "The kind of file. Default: by the output's name, or png.", choices=("png", "pdf", "svg"), only="program"
    )
    dpi: float = key(110.0, "Dots per inch.", within=(20, 600), only="program")
