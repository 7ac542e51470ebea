"""The parameters of figures."""

from __future__ import annotations

from kirchinv.parameters.declaration import File, Floats, Keys, Names, group, key


@group
class Look(Keys):
    kind: str = key(
        "auto",
        "What to draw. auto goes by the axes.",
        choices=("auto", "image", "wiggle", "gathers", "curves", "cube", "geometry"),
    )
    title: str = key("", "The figure's title.")
    names: Names = key((), "Names of the files or panels, between colons.", separator=":")
    overlay: File = key(
        None, "Drawn over sections: horizons (x, ...), a model (z, x) as contours, or ray paths (x and z, points, ...)."
    )
    x: Floats = key(
        (),
        "Positions of the gathers or curves shown; for a cube, the point that its three slices cross. Default: spread "
        "evenly.",
    )
    at: Floats = key((), "First slice the last axes at these positions, the last axis first.")
    clip: float | None = key(None, "The amplitude at which the colours saturate.", above=0)
    pclip: float = key(99.5, "The same as a percentile.", within=(50, 100))
    shared: bool = key(True, "One colour scale for all panels.")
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
class FigureFile(Keys):
    more: str | None = key(
        None, "Further files, between colons: drawn beside the first, or as curves in other styles.", only="program"
    )
    format: str | None = key(
        None, "Default: that of the output's name, or png.", choices=("png", "pdf", "svg"), only="program"
    )
    dpi: float = key(110.0, "Dots per inch.", within=(20, 600), only="program")
