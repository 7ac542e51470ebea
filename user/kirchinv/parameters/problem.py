"""The parameters that the ray-based methods share: the medium, the image, the rays and the machine."""

from __future__ import annotations

import re

from kirchinv.core.errors import require
from kirchinv.parameters.declaration import REQUIRED, File, Keys, count, first, group, key, step


@group
class VelocityModel(Keys):
    vel: File = key(
        REQUIRED,
        "The velocity: a number; an RSF file (z, x, y; z alone for v(z)) on any grid; SEG-Y or SU, placed by its "
        "headers; or a text table of [x, [y,]] time or depth, and velocity.",
        "length/s",
    )
    veltype: str | None = key(
        None,
        "What vel holds: interval velocity against depth (the default), or interval or rms velocity against two-way "
        "time.",
        choices=("depth", "interval", "rms"),
    )


@group
class Rocks(Keys):
    """Each is a number, or a file (z, x, y) on any grid in depth."""

    epsilon: File = key(
        None,
        "Thomsen's epsilon: a number, or a file (z, x, y) on any grid, as are the next four. vel is then the velocity "
        "along the symmetry axis.",
    )
    delta: File = key(None, "Thomsen's delta. Either is zero if only the other is given.")
    tilt: File = key(
        None,
        "Dip of the plane normal to the symmetry axis, positive where it deepens with x or along azimuth=.",
        "degrees",
    )
    azimuth: File = key(
        None, "In 3-D, the direction of that dip, from the map's x towards its y. Default: 0.", "degrees"
    )
    q: File = key(None, "The quality factor. Migration undoes the loss and its dispersion, and modeling applies them.")


@group
class Loss(Keys):
    fref: float | None = key(
        None, "With q=, the frequency at which vel holds. Default: the dominant one.", "Hz", above=0
    )
    ghost: bool = key(
        False, "The traces hold the ghosts of the sea surface, z = 0. Migration removes them, and modeling adds them."
    )
    ghostside: str = key("both", "Which ghosts the traces hold.", choices=("both", "source", "receiver"))
    surface: float = key(-1.0, "The reflection coefficient of the sea surface.", within=(-1, 0))


@group
class Compensation(Keys):
    qgain: float = key(30.0, "With q=, the most that any frequency is amplified.", "dB", within=(0, 80))


@group
class ImageGrid(Keys):
    nz: int | None = count("depths", "The grid defaults to the velocity's, or else follows the survey and the band.")
    oz: float | None = first("depths")
    dz: float | None = step("depths")
    nx: int | None = count("x positions")
    ox: float | None = first("x positions")
    dx: float | None = step("x positions")
    ny: int | None = count("y positions (3-D)")
    oy: float | None = first("y positions")
    dy: float | None = step("y positions")


@group
class Orientation(Keys):
    bearing: float | str | None = key(
        None,
        "Direction of a 3-D image's x axis, clockwise from north; or the word survey, to follow its inlines and "
        "crosslines. Default: that of the velocity's grid, which is east unless its header says otherwise.",
        "degrees",
        or_number=True,
    )
    east: float | None = key(
        None, "With bearing=, the map's x at the image's x = y = 0. Default: a corner of the survey.", "length"
    )
    north: float | None = key(None, "With bearing=, the map's y at the image's x = y = 0.", "length")

    def __post_init__(self) -> None:
        super().__post_init__()
        is_number = re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", str(self.bearing))
        require(
            self.bearing in (None, "survey") or is_number,
            f"bearing={self.bearing}: give degrees from north, or the word survey",
        )


@group
class Smoothing(Keys):
    smooth: float | None = key(
        None,
        "Standard deviation of a Gaussian that smooths the slowness. Default: none, unless the model is too rough for "
        "rays.",
        "length",
        least=0,
    )


@group
class Rays(Smoothing):
    dim: float | None = key(
        None,
        "The geometry of spreading: 2 for a line source, 2.5 for a point source recorded on one line, or 3. Default: "
        "2.5 for a line, 3 for an areal survey.",
        choices=(2, 2.5, 3),
    )
    arrivals: int | None = key(
        None,
        "The most arrivals kept from one station at one point, strongest first (8 at most). Default: all that are at "
        "least a tenth as strong as the strongest.",
        least=1,
    )
    kmah: bool = key(True, "Correct the 90-degree phase shift that a ray gains at each caustic.")
    aperture: float | None = key(
        None,
        "Greatest horizontal distance from an image point to a source or receiver. Default: as far as the record "
        "length allows.",
        "length",
        above=0,
    )
    antialias: float = key(
        1.0, "Multiplies the trace spacing that operator anti-aliasing assumes; 0 turns it off.", least=0
    )
    tile: float | None = key(
        None,
        "Size of the tiles: the patches of the image that use one fan of rays. Smaller is slower, and more accurate"
        " in rough models. Default: by the model's roughness.",
        "wavelengths",
        within=(0.05, 1.5),
    )


@group
class Speed(Keys):
    shortcuts: bool = key(
        True,
        "Allow the approximations that save time, and say which are taken. With n, none is: use that to check a "
        "result.",
    )


@group
class Tapers(Keys):
    dipmax: float = key(
        90.0, "Steepest dip imaged. The operator is tapered over the 15 degrees before it.", "degrees", within=(1, 180)
    )
    taper: float | None = key(
        None,
        "Length of the taper at the survey's edges. Default: two wavelengths, and at most 15 % of the survey's length.",
        "length",
        least=0,
    )


@group
class Frequencies(Keys):
    fpeak: float | None = key(None, "Dominant frequency. Default: measured on the data.", "Hz", above=0)
    fmax: float | None = key(
        None, "Highest frequency that passes unchanged. Default: measured on the data.", "Hz", above=0
    )


@group
class Memory(Keys):
    memory: int | str | None = key(
        None,
        "Bound on the memory of each process, such as 800M or 4G. Default: half of the machine's or cgroup's.",
        or_number=True,
    )


@group
class Restart(Keys):
    checkpoint: str | None = key(
        None, "A folder in which finished work is kept. After an interruption, run the same command again to resume."
    )
    trust: bool = key(False, "Resume a checkpoint of format 1 although its inputs cannot be verified.")


@group
class Cluster(Keys):
    scheduler: str | None = key(None, "Address of a running Dask scheduler.")
    workers: int | None = key(None, "Start a Dask cluster of this many processes on this machine.", within=(1, 1024))


@group
class Whole(Keys):
    whole: File = key(
        None,
        "The whole survey, when the input is a piece of it (sfomp, split=). The results of the pieces then add up to "
        "that of the whole.",
    )


RESOURCES = Memory, Restart, Cluster
ROCK_KEYS = "epsilon", "delta", "tilt", "azimuth", "q", "ghost"  # a method that cannot honour one refuses it
_MEDIUM_AND_IMAGE = Rocks, Loss, Compensation, ImageGrid, Orientation
IMAGING_ON_ONE_MACHINE = *_MEDIUM_AND_IMAGE, Rays, Speed, Tapers, Frequencies, Memory, Restart
IMAGING = *IMAGING_ON_ONE_MACHINE, Cluster
