"""The parameters of what is done to traces before imaging."""

from __future__ import annotations

from kirchinv.core.errors import require
from kirchinv.parameters.declaration import File, Floats, Keys, group, key


@group
class Filters(Keys):
    """They act in the order in which they stand here."""

    nan: str = key("stop", "What NaN and infinite samples lead to.", choices=("stop", "zero"))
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
    scale: float = key(1.0, "Multiply by this.")
    vmute: float | None = key(None, "Mute before tmute + offset / vmute.", "length/s", above=0)
    tmute: float | None = key(None, "The mute's time at zero offset.", "s")
    tend: float | None = key(None, "Mute after this time.", "s")
    ramp: float | None = key(None, "Length of the mutes' tapers. Default: ten samples.", "s", least=0)

    def __post_init__(self) -> None:
        super().__post_init__()
        ordered = len(self.band) in (0, 2, 4) and list(self.band) == sorted(self.band)
        require(ordered, "band= takes two or four rising frequencies, such as band=5,60 or band=3,6,50,70")
        require(self.wavelet or not self.freq, "freq= is what wavelet= is shaped to, so it needs wavelet=")
