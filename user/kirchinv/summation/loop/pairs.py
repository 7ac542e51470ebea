"""The table of a batch of pairs of rays: a row for each quantity, and a column for each pair."""

from kirchinv.compute.jit import inline
from kirchinv.compute.simd import Vec, load, peek, poke, store
from kirchinv.core.axes import Array
from kirchinv.core.records import Record
from kirchinv.summation.loop.integrand import Workspace

BATCH = 128  # pairs: few enough that their table stays in the first cache

_link = Record()  # Workspace.links
SOURCE_SLOT = _link.field()
RECEIVER_SLOT = _link.field()
TRACE_NUMBER = _link.field()
SOURCE_CENTRE = _link.field()  # where each ray's centre starts
RECEIVER_CENTRE = _link.field()
TRACE_VALUES = _link.field()  # where the trace's values start
KEPT = _link.field()  # not by pair: the numbers of those that count
LINK = _link.size

_pair = Record()  # Workspace.pairs. From screening:
SCALE = _pair.field()  # zero if the pair does not count
TAPERED = _pair.field()  # whether a taper in dip or angle reaches the tile
ODD = _pair.field()  # whether its KMAH index is odd
COSINE = _pair.field()  # of the half opening angle
EARLIEST = _pair.field()  # of the times in the tile
LATEST = _pair.field()
MOVEOUT = _pair.field()  # from one term of the sum to the next
SHIFT = _pair.field()  # of its binning trapezoid, in bins
HALF = _pair.field()  # of the trapezoid's base
HEIGHT = _pair.field()
GAIN = _pair.field()  # 1 / the trapezoid's area
# In 3-D; see coverage.py.
SECTOR = _pair.field()  # of azimuth
RAMP = _pair.field()  # in a normalised sum, the sectors over which it is blurred; SECTOR is then not a whole number
POSITION = _pair.field()  # among the nodes of angle
DIP_CELL = _pair.field()  # of the table of coverage
FRACTIONS = _pair.field(2)  # of that cell, along y and x
DENSITY = _pair.field()  # what it adds to that table
RING = _pair.field()  # of dip
LIVE = _pair.field()  # 0 if its times in the tile miss the live part of its trace, and otherwise 1
# From binning: the least and greatest position of a probe.
LOW = _pair.field()
HIGH = _pair.field()
# From the bank: the start, rate and last index of the copy to read, and where in the row the tile starts to read.
START = _pair.field()
RATE = _pair.field()
LAST = _pair.field()
FIRST_READ = _pair.field()
VECTORS = _pair.field()  # that hold all it reads from there: 1 or 2, or else 0
COLUMNS = _pair.size


@inline
def entry(work: Workspace, row: int, pair: int) -> float:
    """One quantity of one pair."""
    return peek(work.pairs, row * BATCH + pair)


@inline
def entries(pairs: Array, row: int, first: int) -> Vec:
    """One quantity of sixteen pairs."""
    return load(pairs, row * BATCH + first)


@inline
def put_entries(pairs: Array, row: int, first: int, value: Vec) -> None:
    store(pairs, row * BATCH + first, value)


@inline
def link(work: Workspace, which: int, pair: int) -> int:
    """One of the indices of a pair, widened to 64 bits."""
    return peek(work.links, which * BATCH + pair) * 1


@inline
def put_link(work: Workspace, which: int, pair: int, value: int) -> None:
    poke(work.links, which * BATCH + pair, value)


@inline
def put_entry(work: Workspace, row: int, pair: int, value: float) -> None:
    poke(work.pairs, row * BATCH + pair, value)


@inline
def times_of(work: Workspace, pair: int) -> tuple[int, int]:
    """Where the source's ray and the receiver's start in work.times."""
    size = work.times.shape[1]
    return link(work, SOURCE_SLOT, pair) * size, link(work, RECEIVER_SLOT, pair) * size


@inline
def expansions_of(work: Workspace, pair: int) -> tuple[int, int]:
    """The same in work.expansions."""
    size = work.expansions.shape[1] * work.expansions.shape[2]
    return link(work, SOURCE_SLOT, pair) * size, link(work, RECEIVER_SLOT, pair) * size


@inline
def sum_of_both_rays(work: Workspace, field: int, pair: int) -> float:
    """The sum of a field of the two rays' centres."""
    source = link(work, SOURCE_CENTRE, pair)
    receiver = link(work, RECEIVER_CENTRE, pair)
    return peek(work.centres, source + field) + peek(work.centres, receiver + field) * 1.0
