"""The parameters of trace editing and of the filters for slow noise."""

from __future__ import annotations

from kirchinv.core.errors import require
from kirchinv.parameters.declaration import Keys, Output, group, key

_LEAST_BURST = 1.5  # the signal itself varies by this factor from trace to trace


@group
class Editing(Keys):
    burst: float = key(
        3.5,
        "Suppress what is this many times as loud as the neighbouring traces, at the same time and frequency. With 0, "
        "bursts and swell stay.",
        least=0,
    )
    neighbours: int = key(
        8,
        "Traces of its shot that each is compared with. Noise on over half of them is found only by comparison "
        "with other shots.",
        within=(2, 64),
    )
    kill: bool = key(True, "Set noisy and nearly dead traces to zero. The migrations then treat them as missing.")
    flip: bool = key(True, "Correct the polarity of reversed traces.")
    mean: str = key(
        "none",
        "Subtract the mean trace of each shot, of each offset, or of all: that removes ringing and cross-talk, and any "
        "reflection that is as flat.",
        choices=("none", "shot", "offset", "all"),
    )
    flags: Output = key(
        None, "Also write a number for each trace: 0 good, 1 dead, 2 noisy, 3 reversed, 4 with bursts or swell."
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        require(
            self.burst == 0 or self.burst >= _LEAST_BURST,
            f"burst={self.burst:g} would suppress the signal too; give 0, or at least {_LEAST_BURST}",
        )


@group
class Fan(Keys):
    vcut: float | None = key(
        None,
        "Remove what crosses the receivers more slowly than this. Default: 1.15 times the lowest stacking velocity, "
        "which keeps reflections that emerge within 60 degrees of the vertical.",
        "length/s",
        above=0,
    )
    predict: bool = key(
        False,
        "First subtract the surface waves that can be predicted from neighbouring traces, by their measured "
        "dispersion. On an areal survey this removes aliased ground roll, and keeps the reflections under it.",
    )
    cone: bool = key(
        False,
        "Also find the offsets and times at which surface waves from the source still outweigh the reflections after "
        "the filter, and mute them. If there are none, nothing is muted.",
    )
