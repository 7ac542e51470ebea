"""What is read from migrated gathers."""

from __future__ import annotations

from kirchinv.api import references
from kirchinv.api.call import Call
from kirchinv.api.method import method
from kirchinv.api.streaming import by_last_axis
from kirchinv.core.axes import Blocks, Field
from kirchinv.parameters.imaging import Ava, Stack

GATHERS = "gathers: Migrated gathers: a Field, or the path of an RSF file."


@method(
    program="sfkistack",
    groups=(Stack,),
    input=GATHERS,
    stdin="gathers.rsf",
    stdout="image.rsf",
    example="sfkistack < gathers.rsf range=0,15,15,30 > near_far.rsf",
)
def stack(call: Call) -> Field | Blocks:
    """Stack gathers into an image: the mean over axis 2.

    Input: depth, angle or offset or shot, [azimuth,] x, [y]. Output: depth, x, [y].
    """
    from kirchinv.imaging import stacks

    keys = call.take(Stack)

    def stacked(gathers: Field, light: Field | None) -> Field:
        return stacks.stack(gathers, keys.range, keys.mute, light, keys.sum, keys.azimuths)

    return by_last_axis(stacked, call.source(), call.source("illum") if "illum" in call else None, 3)


@method(
    program="sfkiava",
    groups=(Ava,),
    input=GATHERS,
    positional=("horizon",),
    stdin="gathers.rsf",
    stdout="ava.rsf",
    example="sfkiava < gathers.rsf horizon=1200 window=20 > ava.rsf",
    references=(references.SHUEY,),
)
def ava(call: Call) -> Field | Blocks:
    """R against angle along a horizon, or sections of intercept and gradient.

    Input: angle gathers (depth, angle, [azimuth,] x, [y]).
    Output with horizon=: R (angle, [azimuth,] x, [y,] [horizon]).
    Output without: the intercept A and gradient B of R = A + B sin^2(angle), as (depth, [azimuth,] x, [y,] 2).
    """
    from kirchinv.imaging.ava import along_horizon, intercept_gradient

    keys, data = call.take(Ava), call.source()
    horizon = call.number_or_field("horizon") if "horizon" in call else None
    call.unused("window", horizon is not None, "without horizon=")

    def analyse(gathers: Field, light: Field | None) -> Field:
        if horizon is None:
            return intercept_gradient(gathers, keys.amin, keys.amax, light)
        return along_horizon(gathers, horizon, keys.window, light)

    # A horizon may leave the gathers in one part of them, so it is read against the whole.
    return by_last_axis(analyse, data, call.source("illum") if "illum" in call else None, 3 if horizon is None else 9)
