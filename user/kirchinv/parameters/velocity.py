"""The parameters of velocity analysis."""

from __future__ import annotations

from kirchinv.core.errors import require
from kirchinv.parameters.declaration import REQUIRED, File, Keys, Output, count, first, group, iterations, key, step
from kirchinv.parameters.problem import Frequencies, Speed


@group
class ScanOptions(Frequencies, Speed):
    vmin: float | None = key(
        None,
        "Lowest velocity. Default: 0.7 times the lowest of a rough stacking velocity against time, and at most "
        "0.6 times its median.",
        "length/s",
        above=0,
    )
    vmax: float | None = key(
        None, "Highest velocity. Default: 1.4 times its highest, and at least twice its median.", "length/s", above=0
    )
    nv: int | None = key(
        None,
        "Number of slownesses, evenly spaced. Default: a quarter period of moveout apart, from 21 to 101.",
        within=(5, 10000),
    )
    dmo: bool = key(False, "Give DMO-corrected stacking slownesses, at unmigrated positions.")
    dipmax: float = key(50.0, "Steepest dip.", "degrees", within=(5, 85))
    amax: float = key(
        40.0,
        "Offsets are muted beyond this reflection angle, computed with the rough stacking velocity at early times "
        "or, if vmin= and vmax= are both given, with the middle velocity of the scan.",
        "degrees",
        within=(5, 75),
    )
    dx: float | None = key(
        None,
        "Step between the output's midpoints. Default: the trace spacing of a common-offset section.",
        "length",
        above=0,
    )


@group
class ScanOutputs(Keys):
    image: Output = key(None, "Also write the migrated images, on the same axes.")


@group
class Picking(Keys):
    image: File = key(None, "The scan's images. With them the confidence peaks on reflections; picked= needs them.")
    weight: Output = key(None, "Also write the confidence of each pick, from 0 to 1.")
    picked: Output = key(None, "Also write the image along the picks.")
    rect1: float | None = key(
        None, "Standard deviation of the smoothing of the picks in time. Default: three samples.", "s", least=0
    )
    rect2: float | None = key(
        None,
        "Standard deviation of the smoothing of the picks along x and y. Default: half a trace.",
        "length",
        least=0,
    )


@group
class DipScan(Keys):
    spectrum: Output = key(None, "Also write the dip spectrum (time, slope, x), which sums to 1 over slope.")
    np: int = key(41, "Number of slopes.", within=(3, 10000))
    pmax: float | None = key(
        None, "Steepest slope. Default: 0.4 dominant periods from trace to trace.", "unit of axis 1 / length", above=0
    )
    width: float | None = key(None, "Standard deviation of the window along x. Default: two traces.", "length", above=0)


@group
class PickedOffsets(Keys):
    """What made the picks. sfkiscan writes these in its header."""

    hmax: float | None = key(
        None, "Longest offset that made the picks. Default: what sfkiscan wrote in the header.", "length", above=0
    )
    hmin: float | None = key(None, "Shortest offset. Default: from the header, or 0.", "length", least=0)
    hrate: float | None = key(
        None,
        "The outer mute: the longest offset used is this rate multiplied by the time. Default: from the header, or "
        "none.",
        "length/s",
        above=0,
    )
    fpeak: float | None = key(
        None,
        "Dominant frequency of the data. Default: from the header. Without it, the picks are taken as least-squares"
        " fits of the moveout.",
        "Hz",
        above=0,
    )


@group
class Iterations(Keys):
    niter: int = iterations(12, "Iterations.", least=0)
    longest: float | None = key(
        None,
        "Correlation length of the first update; on an area, of the model. Default: half the longest offset.",
        "length",
        above=0,
    )
    shortest: float | None = key(
        None, "Correlation length of the last update. Default: an eighth of the longest offset.", "length", above=0
    )
    damping: float = key(1.0, "Weight of the smoothness against the picks. Raise it for noisy picks.", above=0)


@group
class PickInversion(Keys):
    weight: File = key(None, "Confidence of the picks, from sfkipick. Default: equal.")
    dip: File = key(None, "Slopes of the time image, from sfkidip. Default: flat.")
    topography: File = key(
        None, "For an areal survey, the stations' depths from sfkivscan. Default: level, at their mean.", "length"
    )
    start: Output = key(None, "Also write the starting model, which does not vary laterally.")
    coverage: Output = key(None, "Also write how well the picks constrain each point, from 0 to 1.")
    misfit: Output = key(None, "Also write the misfit after each iteration.")


@group
class OperatorOptions(Keys):
    hmax: float = key(REQUIRED, "Longest offset (full, not half).", "length", above=0)
    hmin: float = key(0.0, "Shortest offset.", "length", least=0)
    nh: int = key(48, "Number of offsets traced. Fewer than three cannot tell slowness from time.", least=3)
    form: str = key(
        "dip",
        "Reflectors with the dips of dip=; point diffractors; or Toldi's closed form, for flat beds, constant velocity "
        "and weight=time.",
        choices=("dip", "diffractor", "toldi"),
    )
    dip: File = key(
        0.0,
        "Dip, positive where beds deepen with x: a number, or a file on the output's axes. If its axis 2 is labelled "
        "Dip it is a spectrum. The slopes and spectra of sfkidip serve too.",
        "degrees",
    )
    dipmax: float = key(60.0, "The range of dips over which a diffractor is seen.", "degrees", within=(1, 85))
    weight: str = key(
        "angle",
        "Weights of the moveout fit over offset: d(angle)/d(offset), 1, or time squared.",
        choices=("angle", "uniform", "time"),
    )
    gauge: str = key(
        "midpoint",
        "With a single dip, an image point can slide along its reflector without changing any time. This fixes it: "
        "keep its midpoint, or move it along the reflector's normal.",
        choices=("midpoint", "normal"),
    )
    map: str = key(
        "depth",
        "Axes of the output: the reflection point's z and x; migrated time and midpoint; or zero-offset time and "
        "midpoint.",
        choices=("depth", "time", "dmo"),
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.hmin < self.hmax, f"hmin={self.hmin:g} must be from 0 to below hmax={self.hmax:g}")


@group
class OperatorGrids(Keys):
    nt: int | None = count("depths or times of the output", "Default: the model's.")
    ot: float | None = first("output's depths or times", "length or s")
    dt: float | None = step("output's depths or times", "length or s")
    ny: int | None = count("midpoints of the output")
    oy: float | None = first("midpoints")
    dy: float | None = step("midpoints")
    nz: int | None = count("depths of the adjoint's output", "Default: those of mod=, of vel, or of the input.")
    oz: float | None = first("depths")
    dz: float | None = step("depths")
    nx: int | None = count("x positions of the adjoint's output")
    ox: float | None = first("x positions")
    dx: float | None = step("x positions")


@group
class OperatorAxes(Keys):
    axes: File = key(REQUIRED, "The axes z and x of the change of slowness.")
    output: File = key(None, "The two axes of the result. Default: the same.")


@group
class GuideKind(Keys):
    veltype: str | None = key(
        None, "What guide holds, as for vel in the migrations.", choices=("depth", "interval", "rms")
    )


@group
class Steering(Keys):
    """What is known of the interval velocity."""

    guide: File = key(
        None,
        "A model or a function of depth that the result should resemble, in any form that vel= takes. sfkivelinv "
        "starts from it. In sfkimva the default is the starting model.",
        "length/s",
    )
    corridor: float | None = key(
        None,
        "The fraction by which the interval velocity may differ from the guide. Default: 0.15 in sfkipick, and no "
        "limit elsewhere.",
        within=(0, 0.9),
    )
    vlow: float | None = key(None, "Lowest interval velocity allowed.", "length/s", above=0)
    vhigh: float | None = key(None, "Highest interval velocity allowed.", "length/s", above=0)
    water: float | None = key(
        None, "Velocity of a water layer, which is held down to the sea floor.", "length/s", above=0
    )
    floor: File = key(
        None, "The sea floor: a depth, or a file (x, [y]) or text table in depth or time. Default: picked.", "length"
    )
    fixed: File = key(None, "A mask (z, x, [y]) on any grid. Where it is 1, the velocity stays that of the guide.")

    def __post_init__(self) -> None:
        super().__post_init__()
        require(not (self.vlow and self.vhigh) or self.vlow < self.vhigh, "vlow= must be below vhigh=")
        require(self.floor is None or self.water, "floor= needs water=, the velocity above it")


@group
class MoveoutPicking(Keys):
    shift: float | None = key(
        None, "Greatest moveout, at the widest angle. Default: two wavelengths of the image.", "length", above=0
    )
    width: float | None = key(
        None,
        "Standard deviation of the window over which gathers are averaged along the dip, for picking only. Default: "
        "0.7 wavelengths of the image.",
        "length",
        least=0,
    )


@group
class MoveoutOutputs(Keys):
    weight: Output = key(None, "Also write the confidence of each shift, from 0 to 1.")
    flat: Output = key(None, "Also write the gathers with the moveout taken out and their amplitudes kept.")
    slope: Output = key(None, "Also write the image's slope dz/dx (z, x); in 3-D (z, x, y, 2), with dz/dy.")


@group
class DepthIterations(Keys):
    nloop: int = iterations(
        16,
        "The most updates of the model. Each costs one migration. The loop ends sooner if the model has settled.",
        least=0,
    )
    coarsest: float | None = key(
        None,
        "Vertical smoothing length of the coarse part of the first update; along the beds it is twice that. "
        "Default: a quarter of the longest offset.",
        "length",
        above=0,
    )
    finest: float | None = key(
        None,
        "Smoothing length of the fine part of every update. Default: 0.4 wavelengths, or with shortcuts a 65th of the "
        "picked depth if that is more.",
        "length",
        above=0,
    )
    stiffness: float = key(1.0, "Damping of each update. Raise it for noisy gathers.", above=0)
    widest: float = key(42.5, "Widest reflection angle that is picked.", "degrees", within=(15, 70))
    update: str = key(
        "velocity",
        "What to solve for. Epsilon needs wide angles, and a velocity or delta that is tied to wells.",
        choices=("velocity", "epsilon", "both"),
    )


@group
class DepthOutputs(Keys):
    coverage: Output = key(None, "Also write how well the picks' rays cover each point, from 0 to 1.")
    flatness: Output = key(None, "Also write the flatness of the gathers after each update, from 0 for noise to 1.")
    neweps: Output = key(None, "Also write the updated epsilon.")


@group
class MoveoutOperatorKeys(Keys):
    zsurface: float = key(0.0, "Depth of the sources and receivers.", "length")
    along: float = key(0.0, "In 3-D without azimuth sectors, the direction of the offsets from x towards y.", "degrees")
