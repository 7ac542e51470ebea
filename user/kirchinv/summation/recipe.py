"""What the summation kernel is told. All lengths and times are in a Frame, and angles in radians."""

from __future__ import annotations

from typing import NamedTuple

from kirchinv.core.axes import Array

# Weights. The first five invert; the last two model.
OPENING, BLEISTEIN, SCHLEICHER, DOCHERTY, PLAIN, KIRCHHOFF, BORN = range(7)
# Factors on top of the weight: 1, |g|, |g|^2, -4 cos^2(theta), and what turns it into a measure of dip.
R, BETA, SQUARED, PERTURBATION, ILLUMINATION = range(5)
# What the kernel does with each pair of rays.
MIGRATE, MODEL, COUNT = range(3)
# What the bins within a panel measure.
NO_BINS, SIGNED_ANGLE, ANGLE, DIP = range(4)

# Columns of Traces.numbers and of Traces.values.
SOURCE, RECEIVER, PANEL, ROW, BRANCHES = range(5)
WEIGHT, PRESENCE, SPACING, OTHER_SPACING = range(4)
CELL_WIDTH, CELL_SHIFT = 4, 5  # of the offsets that a trace stands for, in offset steps; positive away from zero offset
FIRST, LAST = 6, 7  # live times
ANY_BRANCHES = -1
NO_TAPER = (-1e6, 1.0)


class Path(NamedTuple):
    """A way through the survey along which the sum may be free of aliasing: how source and receiver move (0 or 1),
    and its two lattice vectors, per unit of a trace's SPACING."""

    source: float = 1.0
    receiver: float = 1.0
    first: tuple[float, float] = (1.0, 0.0)
    second: tuple[float, float] = (0.0, 0.0)


class Bins(NamedTuple):
    kind: int = NO_BINS
    origin: float = 0.0
    step: float = 1.0
    count: int = 1  # type: ignore[assignment]
    mirrored: bool = False  # what spreads below zero degrees comes back
    clamped: bool = False  # what lies beyond the ends goes to them
    offset_step: float = 0.0  # spacings of the survey, which widen a trace's share of the angle axis
    shot_step: float = 0.0
    sectors: int = 1  # of azimuth
    fill: float = 0.0  # the widest gap in angle that a trace stands in for


class Recipe(NamedTuple):
    weight: int
    three_d: bool
    out_of_plane: int  # the power of sqrt(2 pi (sigma_s + sigma_r))
    factor: int = R
    bins: Bins = Bins()
    path: Path = Path()  # also the direction of integration of the common-shot and common-offset weights
    other_path: Path = Path()
    grid_steps: tuple[float, float] = (0.0, 0.0)  # in modeling, it is the image grid that may alias
    # Tapers, as (where it is zero, 1 / its width), in the cosine of the angle; the first two, in 2-D,
    # in minus the angle.
    dip_taper: tuple[float, float] = NO_TAPER
    angle_taper: tuple[float, float] = NO_TAPER
    surface_taper: tuple[float, float] = NO_TAPER
    normal: tuple[float, float, float] = (0.0, 0.0, 1.0)  # of the reflector whose illumination is asked for
    use_kmah: bool = True
    weakest_pair: float = 0.0
    counted: bool = False  # WEIGHT is a measure of dip and angle found by shooting rays, not an area
    normalised: bool = False  # by the azimuth coverage that COUNT found
    covered_angles: Bins = Bins()  # the angle axis of that coverage


class Tiles(NamedTuple):
    offsets: Array  # (3, points): x, y, z of each point from its tile's centre
    velocity: Array  # (tiles, points)
    heights: Array  # (tiles,): the depth of each below the stations
    coverage: Array  # (tiles, sectors, dips, dips, bins + padding) when normalised
    dip_steps: Array  # (tiles,): the spacing of the coverage's nodes, in direction cosine


class Stations(NamedTuple):
    anchors: Array  # the column of the arrival table that each station is derived from
    places: Array  # (stations, 5): x, y, z from the anchor, then dz/dx and dz/dy of the recording surface


class Traces(NamedTuple):
    numbers: Array  # int32 (traces, 5)
    values: Array  # float32 (traces, 8)


class Bank(NamedTuple):
    """Filtered traces (rows, phases, samples). Each row holds copies low-passed for anti-aliasing, end to end.

    The array must have eight readable floats on either side. `levels` has, for each copy: where it
    starts, its samples per unit time, its last index, and the top of its band.
    """

    samples: Array
    levels: Array
    start: float


class Workspace(NamedTuple):
    rows: Array  # (slots, vectors, fields * lanes): each arrival of a station, spread over the tile
    centres: Array  # (slots, CENTRE): the same at the tile's centre
    slots: Array  # (stations + 1, 2): the epoch in which a station's rows were made, and the first of them
    pairs: Array  # (screening.COLUMNS, screening.BATCH)
    links: Array  # (screening.BATCH, 3): the slots of each pair's rays, and its trace
    points: Array  # (fields, points) of scratch
    trace: Array  # the stretch of a beam that a tile reads
