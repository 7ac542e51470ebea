"""The parameters of what is done with migrated gathers and images."""

from __future__ import annotations

from kirchinv.core.errors import require
from kirchinv.parameters.declaration import File, Floats, Keys, Output, count, first, group, iterations, key


@group
class Stack(Keys):
    range: Floats = key(
        (),
        "Least and greatest angle or offset stacked. Several pairs give partial stacks, along a last axis. Default: "
        "all.",
    )
    mute: Floats = key(
        (), "An outer mute: pairs of a depth and the greatest angle or offset, in magnitude, kept there."
    )
    illum: File = key(None, "The illumination from sfkiangle, to average over the covered angles only.")
    sum: bool | None = key(
        None, "Add the panels instead of averaging them. Default: for dip gathers, and angle gathers of single fold."
    )
    azimuths: bool = key(False, "Keep an azimuth axis.")


@group
class Radon(Keys):
    cut: float | None = key(
        None,
        "Events that lie more than this much deeper or later at the widest angle or offset that holds data than at "
        "zero are multiples. Default: 0.6 dominant wavelengths or periods.",
        "length or s",
        above=0,
    )
    most: float | None = key(
        None,
        "The greatest moveout, at the widest angle or offset of all. Default: eight wavelengths in migrated gathers; "
        "in midpoint gathers, a little more than that of the events found.",
        "length or s",
        above=0,
    )
    niter: int = iterations(25, "Iterations. More separate the events more sharply.", least=2)
    illum: File = key(None, "The illumination from sfkiangle, so that the end of an event is not taken for moveout.")


@group
class Tracking(Keys):
    seed: Floats = key((), "A point on the reflector to track: x,z, or x,y,z in 3-D.", "length")
    polarity: str = key(
        "auto",
        "Whether the reflector is a peak or a trough. auto takes it from the seed, or from most of the horizon.",
        choices=("auto", "peak", "trough", "either"),
    )
    likeness: float = key(
        0.7,
        "Tracking stops where the waveform's correlation with the traces before it falls below this. It also stops "
        "where the horizon has more likely than not passed onto another bed; a value under 0.5 accepts worse odds.",
        within=(0, 1),
    )


@group
class TrackingOutputs(Keys):
    confidence: Output = key(
        None,
        "Also write the chance that each pick is on the seed's bed, or the waveform's correlation with its neighbours "
        "if that is less. It is zero where the reflector was lost.",
    )


@group
class HorizonTable(Keys):
    table: str | None = key(None, "Also write the horizon to this text file, with map coordinates and line numbers.")


@group
class AlongHorizon(Tracking):
    horizon: File = key(
        None,
        "A depth or time; a file of them (x, [y,] [horizon]) on any grid; or a text table of picks, by x and y or by "
        "line numbers.",
        "length or s",
    )
    window: float = key(
        0.0,
        "Read each gather where its stack peaks within this distance of the horizon. The polarity is held, unless it "
        "plainly reverses or polarity=either.",
        "length",
        least=0,
    )
    illum: File = key(
        None,
        "The illumination from sfkiangle, to correct for partial coverage. Angles with less than half are left out.",
    )
    amin: float = key(0.0, "Least angle of the fit.", "degrees", within=(0, 90))
    amax: float = key(30.0, "Greatest angle of the fit.", "degrees", within=(0, 90))

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.horizon is None or not self.seed, "give horizon= or seed=, not both")


@group
class AvaFit(Keys):
    terms: int = key(2, "Intercept and gradient, or curvature too, which needs angles beyond 30.", choices=(2, 3))
    robust: bool = key(False, "Give little weight to angles that lie far off the fit.")
    mix: float = key(
        0.0,
        "Along a horizon, first average the curves over neighbouring gathers, with a Gaussian window of this standard "
        "deviation. It lowers the noise, and blurs the maps.",
        "length",
        least=0,
    )
    fit: Output = key(None, "Along a horizon, also write the fitted terms ([azimuth,] x, [y,] [horizon,] term).")
    error: Output = key(
        None, "Also write the standard error of each term, which is infinite where it is not determined."
    )


@group
class AzimuthalAva(Keys):
    anisotropy: Output = key(
        None,
        "For gathers with three or more azimuth sectors, also write the gradient's variation with azimuth "
        "([depth,] x, y, [horizon,] part). The parts are its size, direction and bearing, the errors of size and "
        "direction, and the intercept and gradient of all azimuths. It needs illum= or covered=y.",
    )
    covered: bool = key(
        False, "Every sector is fully covered from amin= to amax= wherever it is not zero, so illum= is not needed."
    )


@group
class Calibration(Keys):
    r: float | None = key(None, "The known normal-incidence R of the reflector at horizon= or seed=.", within=(-1, 1))
    at: Floats = key((), "The wellhead's x, and its y in 3-D.", "length")
    datum: float = key(0.0, "Height of the image's z = 0 above sea level, as given to the migration.", "length")
    freq: float | None = key(
        None, "Peak frequency of the Ricker wavelet for the log's synthetic. Default: the image's.", "Hz", above=0
    )


@group
class Conversion(Keys):
    vel: File = key(
        None,
        "The velocity, in any form that the migrations take. Default: the input, which is then itself a velocity.",
        "length/s",
    )
    veltype: str | None = key(
        None, "What the velocity holds, as in the migrations.", choices=("depth", "interval", "rms")
    )
    to: str | None = key(
        None, "Convert to time or to depth. Default: whichever the input is not in.", choices=("time", "depth")
    )
    rms: bool = key(False, "Write a velocity against time as rms velocity, not interval velocity.")
    zsurface: float | None = key(
        None,
        "The depth of time zero. Default: as the input's header says; else 0, or the top of what lies above 0.",
        "length",
    )
    n: int | None = count("times or depths of the output", "The axis defaults to one that holds all of the input.")
    o: float | None = first("times or depths", "s or length")
    d: float | None = key(None, "Step between the times or depths.", "s or length", above=0)
