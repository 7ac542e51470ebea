"""The parameters of what is done to traces before imaging."""

from __future__ import annotations

from kirchinv.core.errors import require
from kirchinv.parameters.declaration import File, Floats, Keys, Names, Output, group, iterations, key


def require_band(band: Floats) -> None:
    """Refuse a band= that is neither the two ends of a flat band nor its four corners."""
    is_ordered = len(band) in (0, 2, 4) and list(band) == sorted(band)
    require(is_ordered, "band= takes two or four rising frequencies, such as band=5,60 or band=3,6,50,70")


@group
class Filters(Keys):
    """They act in the order in which they stand here."""

    nan: str = key("stop", "Stop at NaN and infinite samples, or set them to zero.", choices=("stop", "zero"))
    dc: bool = key(False, "Remove each trace's mean.")
    despike: float | None = key(
        None,
        "Replace single samples that are this many times as large as their neighbours; 5 is a fair choice.",
        above=1,
    )
    shift: float = key(0.0, "Delay the traces by this much.", "s")
    wavelet: File = key(
        None, "The source signature, on a time axis whose zero is the shot. It is shaped to zero phase and height 1."
    )
    freq: float | None = key(
        None, "Shape the signature to a Ricker wavelet of this peak frequency instead.", "Hz", above=0
    )
    band: Floats = key((), "Zero-phase band-pass: the two ends of the flat band, or four corners.", "Hz", least=0)
    phase: float = key(0.0, "Advance the phase by this much.", "degrees")
    hilbert: bool = key(False, "Hilbert transform: a cosine becomes a sine.")
    inversion: float | None = key(
        None,
        "Apply the rho filter of migration in this dimension. The migrations do so themselves.",
        choices=(2, 2.5, 3),
    )
    tpow: float = key(0.0, "Multiply by time to this power. Gain spoils true amplitudes.")
    agc: float | None = key(None, "Automatic gain control, with a window this long.", "s", above=0)
    autogain: bool = key(False, "Automatic gain control, with a window of six dominant periods.")
    scale: float = key(1.0, "Multiply by this.")
    vmute: float | None = key(None, "Mute before tmute + offset / vmute.", "length/s", above=0)
    tmute: float | None = key(None, "The mute's time at zero offset.", "s")
    automute: bool = key(
        False, "Mute the first arrivals: take vmute=, tmute= and ramp= from the data, where they are not given."
    )
    vinner: float | None = key(
        None, "An inner mute, for the cone of surface waves: mute after tinner + offset / vinner.", "length/s", above=0
    )
    tinner: float = key(0.0, "The inner mute's time at zero offset.", "s")
    tend: float | None = key(None, "Mute after this time.", "s")
    ramp: float | None = key(None, "Length of the mutes' tapers. Default: ten samples.", "s", least=0)

    def __post_init__(self) -> None:
        super().__post_init__()
        require_band(self.band)
        require(self.wavelet or not self.freq, "freq= is what wavelet= is shaped to, so it needs wavelet=")


@group
class PerTrace(Keys):
    """Files that hold a time for each trace."""

    statics: File = key(
        None,
        "Before all else, take these delays out: one for each trace, or two for its shot and its receiver, as "
        "sfkirefract and sfkistatics write them.",
        "s",
    )
    slant: bool = key(
        False,
        "Lengthen the statics of sfkirefract for the slant of each reflection's path through the soil. Otherwise they "
        "leave moveout, which makes shallow velocities too low.",
    )
    breaks: File = key(
        None,
        "Mute before these first breaks, one for each trace, plus tmute=; in place of vmute=. With automute=y, tmute= "
        "is how long the first arrivals last.",
        "s",
    )


@group
class Removed(Keys):
    removed: Output = key(None, "Also write what was removed: the input less the output.")


@group
class Selection(Keys):
    keep: Names = key(
        (),
        "The traces to keep, as conditions separated by commas: WORD:VALUE or WORD:LOW..HIGH, where either end may "
        "be left out. A trace must meet one condition on each word that is named.",
        separator=",",
    )
    drop: Names = key((), "The traces to reject: those that meet any of these conditions.", separator=",")
    tfile: Output = key(
        None, "Leave the rejected traces out, and write the trace headers of the others here.", only="program"
    )


@group
class DesignWindow(Keys):
    tmin: float | None = key(None, "Start of the times that are measured. Default: the first sample.", "s")
    tmax: float | None = key(None, "End of the times that are measured. Default: the last sample.", "s")


@group
class ResidualStatics(DesignWindow):
    vel: File = key(
        None,
        "The velocity for normal moveout, in any form that the migrations take. Its lateral mean is used. Default: "
        "found from the data.",
        "length/s",
    )
    veltype: str | None = key(None, "What vel holds, as in the migrations.", choices=("depth", "interval", "rms"))
    maxshift: float | None = key(
        None, "Greatest shift sought for a trace, for shot and receiver together. Default: one period.", "s", above=0
    )
    slow: bool = key(
        True,
        "Also take out delays that vary slowly along the survey, as far as the rapid ones make them likely. After "
        "refraction statics, which tell those far better, give slow=n.",
    )
    statics: Output = key(None, "Also write the delays of each trace's shot and receiver, which were taken out.")


@group
class Multiples(Keys):
    water: float | None = key(None, "Velocity of the water. Default: 1500 m/s.", "length/s", above=0)
    dim: float = key(2.5, "2 for a line source, or 2.5 for a point source.", choices=(2, 2.5))
    ghost: bool | None = key(
        None, "The traces hold the ghosts of source and receiver. Default: if both lie below z = 0."
    )
    niter: int = iterations(3, "Predictions. Each after the first corrects one more order of multiple.", least=1)
    adapt: float = key(
        1.0,
        "How freely the prediction is fitted to the data in local windows. More removes more of the multiples, and of "
        "the primaries. With 0, one filter serves the whole line.",
        within=(0, 10),
    )
    aperture: float | None = key(
        None,
        "How far outside the span from source to receiver a multiple may bounce. Raise it over steep dips. Default: a "
        "quarter of the longest offset, and at least 1.5 Fresnel radii.",
        "length",
        above=0,
    )
    dx: float | None = key(
        None,
        "Step between the bounce points. Default: that of the receivers, or less if that is aliased.",
        "length",
        above=0,
    )
