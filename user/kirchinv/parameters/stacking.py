"""The parameters of normal moveout, the midpoint stack and its velocity scan."""

from __future__ import annotations

from kirchinv.core.errors import require
from kirchinv.parameters.declaration import File, Floats, Keys, Output, group, key
from kirchinv.parameters.processing import require_band


@group
class Replacement(Keys):
    vrep: float | None = key(
        None,
        "Replacement velocity of the elevation statics, between the stations and the datum. Default: the shallowest "
        "stacking velocity.",
        "length/s",
        above=0,
    )


@group
class RadonMoveout(Keys):
    nmo: bool = key(
        False,
        "The traces still have their normal moveout, and keep it. vel= takes it out only to find the multiples.",
    )


@group
class StackingVelocity(Replacement):
    vel: File = key(
        None,
        "The velocity for normal moveout: a number, the picks of sfkipick, a velout= file, or any file that the "
        "migrations take. Default: one function of time, found from the data.",
        "length/s",
    )
    veltype: str | None = key(None, "What vel holds, as in the migrations.", choices=("depth", "interval", "rms"))
    velout: Output = key(None, "Also write the stacking velocity against time, in the form that vel= takes.")


@group
class MidpointGrid(Keys):
    dx: float | None = key(
        None,
        "Length of the bins. Default: the midpoints' own spacing if they have one, or else half the receivers'.",
        "length",
        above=0,
    )
    dy: float | None = key(None, "Width of the bins in 3-D, with the same default.", "length", above=0)
    fold: Output = key(None, "Also write the fold of each sample of the stack.")


@group
class Brute(Keys):
    band: Floats = key(
        (), "Band-pass: the two ends of the flat band, or four corners. Default: the band that stacks.", "Hz", least=0
    )
    agc: float | None = key(None, "Window of the automatic gain control. Default: six periods.", "s", above=0)
    stretch: float = key(
        1.3, "Mute where the recorded time exceeds the zero-offset time by this factor.", within=(1.1, 10)
    )
    automute: bool = key(True, "Fade the offsets that do not stack, such as first arrivals and surface waves.")

    def __post_init__(self) -> None:
        super().__post_init__()
        require_band(self.band)
        if self.band:
            top_of_flat_band = self.band[len(self.band) // 2]
            require(top_of_flat_band > 0, "band= passes no frequency above 0")


@group
class NormalMoveout(Keys):
    inv: bool = key(False, "Put the moveout back. It needs the vel= and stretch= that took it out.")
    stretch: float = key(
        1.5, "Mute where the recorded time exceeds the zero-offset time by this factor; inf for no limit.", above=1
    )


@group
class VelocityScan(Replacement):
    vmin: float | None = key(None, "Slowest trial. Default: well below the reflections'.", "length/s", above=0)
    vmax: float | None = key(None, "Fastest trial. Default: well above the reflections'.", "length/s", above=0)
    nv: int | None = key(
        None, "Number of trials, evenly spaced in slowness. Default: by the moveout.", within=(5, 2000)
    )
    dx: float | None = key(
        None,
        "Step between the analyses. Default: an eighth of the longest offset; in 3-D a quarter.",
        "length",
        above=0,
    )
    dy: float | None = key(None, "The same along y, in 3-D.", "length", above=0)
    width: float | None = key(
        None, "Length of a supergather, and in 3-D its width. Default: what holds 100 traces.", "length", above=0
    )
    stretch: float = key(
        1.3, "Mute where the recorded time exceeds the zero-offset time by this factor.", within=(1.1, 10)
    )
    image: Output = key(None, "Also write the constant-velocity stacks, for sfkipick's image=.")
    topography: Output = key(None, "Also write the mean depth of each supergather's stations, for sfkivelinv.")
