"""The parameters of the migrations."""

from __future__ import annotations

from kirchinv.core.errors import require
from kirchinv.parameters.declaration import REQUIRED, File, Keys, Output, count, first, group, iterations, key, step
from kirchinv.parameters.problem import Memory


@group
class Angles(Keys):
    """Reflection angles: half the opening angle between the two slowness vectors."""

    na: int = key(26, "Number of reflection angles.", least=1)
    oa: float = key(
        0.0,
        "First angle. If it is 0 or more, positive and negative angles are averaged. If it is negative, they are "
        "kept apart, and an angle is positive where the receiver has the greater x.",
        "degrees",
    )
    da: float = key(2.0, "Step between the angles.", "degrees", above=0)
    naz: int = key(
        1,
        "In 3-D, the number of azimuth sectors, which span 180 degrees from the x axis. With 1, the azimuths "
        "recorded are averaged.",
        least=1,
    )
    fill: float = key(
        12.0,
        "On a line, offsets that were not recorded, such as those near zero, leave some angles empty. The nearest "
        "trace is used for angles up to this far from its own. With 0, they stay empty.",
        "degrees",
        within=(0, 20),
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        require(
            self.widest < 90,
            f"na={self.na} oa={self.oa:g} da={self.da:g} reach {self.widest:g} degrees; half opening angles end before "
            "90",
        )

    @property
    def widest(self) -> float:
        """The greatest magnitude of an angle, in degrees."""
        return max(abs(self.oa), abs(self.oa + self.da * (self.na - 1)))


@group
class AngleMethod(Keys):
    method: str = key(
        "surface",
        "Sum over sources and receivers, or over migration dips found by shooting rays (slower).",
        choices=("surface", "dip"),
    )
    caustics: str = key(
        "beams",
        "Near caustics, where wavefronts fold, take the Green's functions from sums of Gaussian beams, or keep the "
        "plain rays, which is faster. Beams need a multifold line and method=surface, and neither arrivals= nor "
        "kmah=n.",
        choices=("beams", "rays"),
    )
    dipcoords: str = key(
        "polar", "How dip directions are sampled, for method=dip in 3-D.", choices=("polar", "cylindrical")
    )
    output: str = key(
        "r", "The reflection coefficient R times the wavelet, or that times 2 cos(angle) / v.", choices=("r", "beta")
    )
    gather: str = key(
        "angle",
        "What axis 2 is. In dip-angle gathers a reflection is confined near its own dip, and a diffraction is flat; "
        "they sum to the mean of R over the angles.",
        choices=("angle", "dip"),
    )
    ndip: int = key(61, "Number of dips, in the x-z plane and centred on zero, for gather=dip.", least=1)
    ddip: float = key(2.0, "Step between the dips.", "degrees", above=0)
    dips: File = key(None, "An Axis of dips in degrees, in place of gather, ndip and ddip.", only="library")
    illum: Output = key(
        None,
        "Also write the illumination, on the same axes: the fraction of R that the survey recovers, 1 where it covers "
        "an angle fully.",
    )
    illumdip: float | None = key(
        None,
        "The reflector dip that the illumination is for, positive where a reflector deepens with x. Default: 0. In "
        "Python, without illum, the illumination is then returned in place of the gathers.",
        "degrees",
        within=(-90, 90),
    )
    illumimage: File = key(
        None,
        "A depth image (z, x, [y]), such as the stack of an earlier run. The illumination is then for its local dips. "
        "In Python, without illum, it is returned in place of the gathers.",
    )
    even: bool = key(
        True,
        "In 3-D, smooth the gathers over angle just enough to even out the survey's fold, and so remove its footprint. "
        "With n, a sparse survey's gathers are sharper in angle, and their R is less reliable.",
    )


@group
class FoldMap(Keys):
    folds: Output = key(
        None,
        "Also write a map (z, x, [y]) of the fraction of each point's rays that have passed a caustic or are near one.",
    )


@group
class Panels(Keys):
    """The gathers that are migrated one by one, each into a panel of the result."""

    stack: bool = key(False, "Write the mean of the panels, without axis 2.")
    nh: int | None = count("offset bins", "Default: one panel for each offset of the input.")
    oh: float | None = first("offset bins")
    dh: float | None = key(None, "Step between the offset bins.", "length", above=0)
    amax: float = key(
        60.0,
        "Widest reflection angle. The operator is tapered over the 10 degrees before it. At 60 the wavelet is "
        "stretched twofold.",
        "degrees",
        within=(1, 90),
    )


@group
class GatherMethod(Keys):
    domain: str = key("offset", "Migrate common-offset sections, or shot gathers.", choices=("offset", "shot"))
    weight: str = key(
        "schleicher",
        "The true-amplitude weight: from the paraxial ray matrices, from the Beylkin determinant, or from the imaging "
        "condition (shots only); or none, for a plain diffraction stack.",
        choices=("schleicher", "bleistein", "docherty", "none"),
    )
    output: str = key(
        "r",
        "r: the reflection coefficient times the wavelet. beta: that times 2 cos(angle) / v. angle: the reflection "
        "angle in degrees, from their ratio. born: the perturbation of 1/v^2, convolved with the wavelet. weight: the "
        "weight of each trace, with axis 2 counting traces.",
        choices=("r", "beta", "angle", "born", "weight"),
    )


@group
class BeamMethod(Keys):
    operator: str = key(
        "albertin",
        "Beams of one width, or of a width that follows the projected Fresnel zone (slower).",
        choices=("albertin", "fresnel"),
    )
    width: float | None = key(
        None,
        "Standard deviation of the Gaussian window on the data, at the dominant frequency. Default: one wavelength; "
        "for fresnel, 0.7 Fresnel radii at mid-depth. Hills may narrow it.",
        "length",
        above=0,
    )
    threshold: float = key(
        0.02,
        "Skip local slant stacks weaker than this fraction of the strongest at their place and time. A line's angle "
        "gathers skip none.",
        within=(0, 0.99),
    )
    output: str = key(
        "r",
        "R times the wavelet; or the paper's scaling, which is that times |grad tau| (albertin) or its square "
        "(fresnel).",
        choices=("r", "paper"),
    )
    gather: str = key(
        "offset",
        "What axis 2 is. On a line, angle gathers are free of the artefacts of multipathing (slower).",
        choices=("offset", "angle"),
    )
    radii: Output = key(None, "Also write the projected Fresnel radius (z, x, y) of a flat reflector at zero offset.")


@group
class LeastSquares(Keys):
    niter: int = iterations(10, "Iterations; each costs one migration and one modeling.", least=1)
    precondition: bool = key(
        True,
        "Update the model with the true-amplitude image of the residual, which converges faster than the plain "
        "adjoint.",
    )
    residual: Output = key(None, "Also write the data less the modeled data.")
    misfit: Output = key(None, "Also write the relative misfit after each iteration.")


@group
class TwoPassOptions(Memory):
    vel: File = key(REQUIRED, "The velocity: a number, or a file or table with one axis.", "length/s")
    veltype: str | None = key(
        None,
        "What vel holds. Default: rms velocity against time, unless its axis is a depth.",
        choices=("rms", "interval", "depth"),
    )
    operator: str = key(
        "kirchhoff",
        "Migration of exploding-reflector data to R times the wavelet; or approximate (grt) or exact Born inversion of "
        "an impulsive point source's field, to the perturbation of 1/v^2.",
        choices=("kirchhoff", "grt", "born"),
    )
    passes: str = key(
        "two", "Both passes, the one-pass reference (slow), or only the pass along x.", choices=("two", "one", "first")
    )
    domain: str = key("time", "What axis 1 of the output is.", choices=("time", "depth"))
    nz: int | None = count("depths, for domain=depth")
    oz: float | None = first("depths")
    dz: float | None = step("depths")
    aperture: float | None = key(None, "Greatest distance summed along x and along y. Default: all.", "length", above=0)
    taper: float | None = key(
        None,
        "Length of the taper at the edges. Default: two wavelengths for kirchhoff, none for the Born operators.",
        "length",
        least=0,
    )
    antialias: float = key(
        1.0, "Multiplies the trace spacing that operator anti-aliasing assumes; 0 turns it off.", least=0
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        has_depth_keys = any(value is not None for value in (self.nz, self.oz, self.dz))
        require(self.domain == "depth" or not has_depth_keys, "nz=, oz= and dz= need domain=depth")


@group
class GridChoice(Keys):
    autogrid: bool = key(
        False, "Choose the image's grid from the survey and the frequency band, instead of taking the velocity's grid."
    )


@group
class Structural(Keys):
    structural: bool = key(
        False,
        "The traces have been gained, by AGC or for spreading. The image then keeps their amplitudes, and is not R.",
    )
