"""The parameters of models, and of data made from them."""

from __future__ import annotations

from kirchinv.parameters.declaration import File, Floats, Keys, Names, count, first, group, key, step
from kirchinv.parameters.problem import Smoothing

QUANTITIES = ("time", "amplitude", "kmah", "angle", "takeoff", "sigma", "azimuth", "takeoff_azimuth", "tstar")


@group
class Layers(Keys):
    z: Floats = key((), "Depths of the interfaces at x = y = 0.", "length")
    v: Floats = key(
        (2000.0,), "Velocity of each layer, from the top. In all lists the last value repeats.", "length/s", above=0
    )
    rho: Floats = key((1.0,), "Density of each layer.", above=0)
    r: Floats = key((), "Reflection coefficient of each interface, the same at all angles. Default: from v and rho.")
    gz: float = key(0.0, "Velocity gradient dv/dz, added in all layers.", "1/s")
    gx: float = key(0.0, "Gradient dv/dx.", "1/s")
    gy: float = key(0.0, "Gradient dv/dy.", "1/s")
    dip: Floats = key((0.0,), "Dip of each interface along x, positive if it deepens.", "degrees", within=(-89, 89))
    dipy: Floats = key((0.0,), "Dip of each interface along y.", "degrees", within=(-89, 89))
    fold: Floats = key((), "Height and wavelength of each sinusoidal fold.", "length")
    dome: Floats = key((), "x, y, radius and height of each Gaussian dome.", "length")
    fault: Floats = key(
        (), "For each fault: its x at z = 0, its dip in degrees from the +x axis, and the throw of the side above it."
    )
    lens: Floats = key((), "For each Gaussian lens: x, y, z, its radius, and the relative change of velocity.")


@group
class ModelOutput(Keys):
    what: str = key(
        "velocity",
        "What to write. horizons gives the interfaces' depths (x, [y,] interface), and coefficients their exact R "
        "(angle, x, [y,] interface).",
        choices=("velocity", "density", "reflectivity", "horizons", "coefficients"),
    )
    unit: str = key("m", "The unit of length.")
    smooth: float | None = key(
        None,
        "Standard deviation of a Gaussian that smooths the result; of a velocity, its slowness.",
        "length",
        least=0,
    )


@group
class ModelAngles(Keys):
    na: int | None = count("reflection angles of the model written", "Default: no angle axis.")
    oa: float | None = first("angles", "degrees")
    da: float | None = step("angles", "degrees")


@group
class SourceWavelet(Keys):
    freq: float | None = key(None, "Peak frequency of a zero-phase Ricker source of height 1.", "Hz", above=0)
    wavelet: File = key(
        None, "The source wavelet instead, on a time axis whose zero is the shot time. A number is taken as freq=."
    )


@group
class Shots(Keys):
    ns: int | None = count("shot positions")
    os: float | None = first("shot positions")
    ds: float | None = step("shot positions")
    nh: int | None = count("offsets")
    oh: float | None = first("offsets")
    dh: float | None = step("offsets")
    nt: int | None = count("time samples")
    dt: float | None = key(None, "Sample interval. Default: a twelfth of the source's period, rounded.", "s", above=0)
    ot: float = key(0.0, "Time of the first sample.", "s")


@group
class ArealShots(Keys):
    nsy: int | None = count("shot positions along y (3-D)")
    osy: float | None = first("shot positions along y")
    dsy: float | None = step("shot positions along y")
    nhy: int | None = count("offsets along y (3-D)")
    ohy: float | None = first("offsets along y")
    dhy: float | None = step("offsets along y")


@group
class Adjoint(Keys):
    adj: bool = key(False, "Apply the exact adjoint: data in, model out.")
    mod: File = key(None, "With adj=y, a model whose axes the output takes. sfdottest and sfconjgrad pass it.")
    dat: File = key(None, "Without adj, data whose axes the output takes, instead of those that the keys describe.")


@group
class Scatterer(Keys):
    operator: str = key(
        "kirchhoff",
        "The model is reflectivity (kirchhoff), or the perturbation alpha of 1/v^2 (born).",
        choices=("kirchhoff", "born"),
    )


@group
class ScatteringOperator(Keys):
    axes: File = key(None, "The model's axes: z, [angle,] x, [y].")
    born: bool = key(False, "The model is the perturbation alpha of 1/v^2, not reflectivity.")


@group
class FiniteDifferences(Keys):
    density: File = key(None, "Density (z, x) on any grid, in any unit. Default: constant.")
    absoff: bool = key(False, "nh, oh and dh describe fixed receiver positions, not offsets.")
    sz: float | None = key(None, "Depth of the sources. Default: from head=, or the top of the model.", "length")
    rz: float | None = key(None, "Depth of the receivers. Default: from head=, or that of the sources.", "length")
    direct: bool = key(
        True, "Keep the direct wave. With n, it is modeled without the reflectors and subtracted, at twice the cost."
    )
    free: bool = key(False, "Put a free surface at z = 0, which adds ghosts and surface multiples. Give sz= with it.")


@group
class GreenTables(Smoothing):
    ns: int | None = count("stations along x", "Default: one, in the middle.")
    os: float | None = first("stations")
    ds: float | None = step("stations")
    sy: float | None = key(None, "The stations' y. Default: the middle.", "length")
    sz: float | None = key(None, "The stations' depth. Default: the top of the model.", "length")
    dim: float | None = key(
        None,
        "2 for a line source; 2.5 (the default) or, for a model with a y axis, 3 for a point source.",
        choices=(2, 2.5, 3),
    )
    arrivals: int = key(3, "Arrivals written for each point.", within=(1, 8))
    order: str = key(
        "strength", "Which arrival comes first: the strongest or the earliest.", choices=("strength", "time")
    )
    what: Names = key(
        QUANTITIES[:6],
        "The quantities written, separated by commas. The azimuths are for 3-D, and tstar needs q=.",
        separator=",",
        choices=QUANTITIES,
    )
    freq: float | None = key(
        None,
        "The frequency that the tables should be accurate for. Default: that whose wavelength is ten cells.",
        "Hz",
        above=0,
    )
    rays: Floats = key(
        (),
        "Write ray paths (x and z, points, ray) for the overlay of sfkiplot instead: give the first and last take-off "
        "angle, in degrees from straight up, and the number of rays.",
    )
    width: float | None = key(
        None,
        "With rays=, also the flanks of Gaussian beams that start with this standard deviation.",
        "length",
        above=0,
    )


@group
class InputKind(Keys):
    veltype: str | None = key(
        None, "What the input holds, as for vel in the migrations.", choices=("depth", "interval", "rms")
    )
