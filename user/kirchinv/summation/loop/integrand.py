"""What the summation kernel is told. All lengths and times are in a Frame, and angles in radians."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from kirchinv.acquisition.quadrature import SummationPath
from kirchinv.core.axes import Array
from kirchinv.core.records import Record
from kirchinv.rays.tables import Arrivals

# Weights, each a function in weights.py.
OPENING, BLEISTEIN, SCHLEICHER, DOCHERTY, PLAIN, KIRCHHOFF, BORN, AREAL = range(8)
# Factors on top of the weight: 1, |g|, |g|^2, -4 cos^2(theta), and the one that turns it into a measure of dip.
# g is the sum of the two rays' slowness vectors, and theta is half the angle between them.
R, BETA, SQUARED, PERTURBATION, ILLUMINATION = range(5)
# What the bins within a panel measure.
NO_BINS, SIGNED_ANGLE, ANGLE, DIP = range(4)

_numbers = Record()  # Traces.numbers
SOURCE = _numbers.field()
RECEIVER = _numbers.field()
PANEL = _numbers.field()
ROW = _numbers.field()  # in the bank
BRANCHES = _numbers.field()  # the one pair of arrivals to sum, or ANY_BRANCHES
PARTS = _numbers.field()  # of a group: how many of the entries after it are its parts, and theirs
TRACE_NUMBERS = _numbers.size

_values = Record()  # Traces.values
WEIGHT = _values.field()  # the area that the trace stands for, times its taper
PRESENCE = _values.field()  # what it counts for in the coverage
SPACING = _values.field()  # along Integrand.path
OTHER_SPACING = _values.field()  # along Integrand.other_path
CELL_WIDTH = _values.field()  # of the offsets that it stands for, in offset steps
CELL_SHIFT = _values.field()  # of their middle, positive away from zero offset; on an area, in wavelengths
FIRST = _values.field()  # its first live time
LAST = _values.field()  # its last
TRACE_VALUES = _values.align()

_member = Record()  # the rows of Members.places
SHARE = _member.field()  # its WEIGHT
SOURCE_SHIFT = _member.field(2)  # along x and y, from a station nearby
RECEIVER_SHIFT = _member.field(2)
MEMBER = _member.size

_group = Record()  # a row of Members.groups
FIRST_MEMBER = _group.field()
STOP_MEMBER = _group.field()  # the one after its last
LEADER = _group.field()  # the member whose rays it is summed with
GROUP = _group.size

ANY_BRANCHES = -1
SLACK = 0.01  # samples by which a read may overshoot, for rounding


class Taper(NamedTuple):
    """A smooth step of (u - zero) * steepness, from 0 to 1. u is the cosine of an angle or, on a line, minus the angle.

    With the defaults it is 1 everywhere.
    """

    zero: float = -1e6
    steepness: float = 1.0


NO_TAPER = Taper()


class Bins(NamedTuple):
    """The axis of angle or dip within a panel, in radians. See binning.py."""

    kind: int = NO_BINS
    origin: float = 0.0
    step: float = 1.0
    count: int = 1  # type: ignore[assignment]
    mirrored: bool = False  # what spreads below zero degrees comes back
    clamped: bool = False  # what lies beyond the ends goes to them
    offset_step: float = 0.0  # of the survey; it widens a trace's share of the angle axis
    shot_step: float = 0.0  # likewise
    sectors: int = 1  # of azimuth
    fill: float = 0.0  # the widest gap in angle that a trace stands in for


class Lossy(NamedTuple):
    """How rays choose their filters for attenuation and ghosts; a step of zero means that there is none."""

    sign: int = 0  # 1 to undo the losses, -1 to apply them
    loss_step: float = 0.0  # of t*, from one filter to the next
    gain_limit: float = 1.0  # the most that undoing the loss may amplify
    delay_step: float = 0.0  # of a ghost, from one filter to the next
    coefficient: float = -1.0  # of reflection at the sea surface

    def __bool__(self) -> bool:
        return bool(self.sign)


class Integrand(NamedTuple):
    """What a pair of rays adds to the image:

        image[bin] += share of the bin * tapers * weight * factor * trace(source's time + receiver's time)

    It is one flat tuple, so that every sum has the same type and the loop is compiled once.
    """

    # The weight; see weights.py.
    weight: int  # OPENING, BLEISTEIN and so on
    three_d: bool
    out_of_plane: int  # the power of sqrt(2 pi (sigma_s + sigma_r)): in 2.5-D, 1 to invert and -1 to model; else 0
    factor: int = R  # or BETA and so on
    normal: tuple[float, float, float] = (0.0, 0.0, 1.0)  # of the reflector, for ILLUMINATION; see Tiles.normals
    counted: bool = False  # a trace's WEIGHT is a measure of dip and angle found by shooting rays, not an area

    # The physics of the rays.
    use_kmah: bool = True  # turn the phase by 90 degrees for each caustic passed
    anisotropic: bool = False
    lossy: Lossy = Lossy()

    # Which pairs count; see listing.py and screening.py.
    weakest_pair: float = 0.0  # of the product of the two stations' strongest amplitudes
    dip_taper: Taper = NO_TAPER
    angle_taper: Taper = NO_TAPER  # in the half opening angle
    surface_taper: Taper = NO_TAPER  # in a ray's angle from the normal of the surface; always in the cosine
    moveout_taper: Taper = NO_TAPER  # in minus the moveout from one trace to the next, in periods

    # Where the result goes; see binning.py and coverage.py.
    bins: Bins = Bins()
    normalised: bool = False  # divide by the coverage that count_tiles found; the bins of angle are then its nodes
    azimuth_ramp: float = 0.0  # over which a sector gives way to the next
    covered_angles: Bins = Bins()  # unused, but checkpoints of format 1 have hashed it

    # Anti-aliasing. Of the two paths through the survey, the better sampled one decides.
    # `path` is also the direction of integration of the common-shot and common-offset weights.
    path: SummationPath = SummationPath()
    other_path: SummationPath = SummationPath()
    grid_steps: tuple[float, float] = (0.0, 0.0)  # along x and y; in modeling, it is the image grid that may alias


class Coverage(NamedTuple):
    """What an areal survey covers at the tiles of a strip; see coverage.py. By default there is none."""

    tables: Array = np.zeros((1, 1, 1, 1, 1), np.float32)  # (tiles, sectors, dips, dips, nodes)
    rings: Array = np.zeros((1, 1, 1, 1), np.float32)  # (tiles, rings of dip, muted or live, nodes)
    dip_steps: Array = np.ones(1)  # (tiles,): in direction cosine
    node_steps: Array = np.ones(1)  # (tiles,): in angle
    widest: Array = np.ones(1)  # (tiles,): the angle from which no pair is wanted


class Tiles(NamedTuple):
    """The tiles of a strip. Times are found at every point, and weights and angles at the probes.

    The probes are either the points themselves, or the middles of their patches.
    """

    chosen: Array  # the tiles to sum
    offsets: Array  # (4, points): x, y, z of each point from its tile's centre, and its distance
    patches: Array  # (4, patches): the same for the middle of each patch of points
    probes: Array  # (4, probes)
    velocity: Array  # (tiles, probes)
    heights: Array  # (tiles,): the depth of each below the stations
    coverage: Coverage = Coverage()
    normals: Array = np.zeros((0, 3))  # (tiles, 3): of each one's reflector, in place of Integrand.normal; or none


class Stations(NamedTuple):
    anchors: Array  # the column of the arrival table that each station is derived from
    places: Array  # (stations, acquisition.stations.PLACE)
    hubs: Array  # the column for a tile that has no arrival in that one; see shared_fans.py
    hub_places: Array  # as `places`, but measured from the hub


class Members(NamedTuple):
    """The traces of groups; see shortcuts/groups.py."""

    groups: Array = np.zeros((0, GROUP), np.int32)
    rows: Array = np.zeros(0, np.int32)  # in the bank
    places: Array = np.zeros((MEMBER, 0), np.float32)  # (MEMBER, members + LANES): a spare vector at the end
    dither: Array = np.zeros(0, np.float32)  # for each group, a fraction of a sample


class Traces(NamedTuple):
    """If there are sizes, each entry is a group, and its parts follow it. With members, its ROW is its number."""

    numbers: Array  # int32 (entries, TRACE_NUMBERS)
    values: Array  # float32 (entries, TRACE_VALUES)
    sizes: Array = np.zeros(0, np.float32)  # a tile takes a group if this, times its rays' turning, is at most 1
    members: Members = Members()


class Terms(NamedTuple):
    """All that a sum runs over."""

    integrand: Integrand
    tiles: Tiles
    arrivals: Arrivals
    stations: Stations
    traces: Traces


class TraceBank(NamedTuple):
    """Filtered traces (rows, phases, samples). Each row holds the copies of an anti-alias bank, end to end.

    The array must have two readable vectors beyond its end. `levels` is AntialiasBank.levels.
    """

    samples: Array
    levels: Array
    start: float  # the time of each copy's first sample


class Workspace(NamedTuple):
    """A thread's memory; see workspace.py. A slot holds the expansion of one arrival over the current tile."""

    times: Array  # (slots, points): each arrival of a station at the points of the tile
    patch_times: Array  # (slots, patches): and at the middles of their patches
    expansions: Array  # (slots, vectors of probes, fields * lanes): its other quantities
    centres: Array  # (slots, expansion.CENTRE): the same at the tile's centre
    slots: Array  # (stations + 1, listing.SLOT)
    pairs: Array  # (pairs.COLUMNS, pairs.BATCH)
    links: Array  # int32 (pairs.LINK, pairs.BATCH)
    weights: Array  # (pairs.BATCH, probes)
    positions: Array  # (pairs.BATCH, probes): on the axis of bins
    values: Array  # (points,): what one pair adds to the image, or takes from it
    windows: Array  # (patches,): the first of the samples that each patch reads for that pair
    shares: Array  # (bins, probes): how that pair is divided among the bins that it reaches
    gains: Array  # the same for the nodes of a normalised sum
    members: Members  # those of the traces
    reads: Array  # (pairs.BATCH, 3, lanes): where each member is read, and the weights of that sample and the next
    stretch: Array  # for a bank that prepares, for each pair, the stretch of trace that the tile reads
