"""The table of a batch of pairs of rays: a row for each quantity, and a column for each pair."""

from kirchinv.compute.jit import inline
from kirchinv.compute.simd import Vec, load, peek, store
from kirchinv.core.axes import Array
from kirchinv.core.records import Record
from kirchinv.summation.expansion import CENTRE
from kirchinv.summation.integrand import Workspace

BATCH = 256

_link = Record()  # Workspace.links
SOURCE_SLOT = _link.field()
RECEIVER_SLOT = _link.field()
TRACE_NUMBER = _link.field()
LINK = _link.size

_pair = Record()  # Workspace.pairs. As they are listed:
SOURCE_CENTRE = _pair.field()  # where each ray's centre starts
RECEIVER_CENTRE = _pair.field()
TRACE_VALUES = _pair.field()  # where the trace's values start
EARLIEST = _pair.field()  # the least time in the tile
# From screening:
SCALE = _pair.field()  # zero if the pair does not count
TAPERED = _pair.field()  # whether a taper in dip or angle reaches the tile
ODD = _pair.field()  # whether its KMAH index is
COSINE = _pair.field()  # of the half opening angle
OPENING = _pair.field()  # that angle
NORMAL = _pair.field(3)  # of the reflector, in 3-D
DENSITY = _pair.field()  # what it adds to the azimuth coverage
MOVEOUT = _pair.field()  # from one term of the sum to the next
BEHIND = _pair.field()  # as expansion.AT_BEHIND
AHEAD = _pair.field()
SHIFT = _pair.field()  # of its binning trapezoid, in bins; then half its base, its height, and 1 / its area
HALF = _pair.field()
HEIGHT = _pair.field()
GAIN = _pair.field()
# From the bank: the start, rate and last index of the copy to read, and where in the row the tile starts to read.
START = _pair.field()
RATE = _pair.field()
LAST = _pair.field()
FIRST_READ = _pair.field()
LEAD = _pair.field()  # samples before its first point's that half a vector reads; negative if eight are too few
COLUMNS = _pair.size


@inline
def item(work: Workspace, row: int, pair: int) -> float:
    return peek(work.pairs, row * BATCH + pair)


@inline
def items(pairs: Array, row: int, first: int) -> Vec:
    return load(pairs, row * BATCH + first)


@inline
def put_items(pairs: Array, row: int, first: int, value: Vec) -> None:
    store(pairs, row * BATCH + first, value)


@inline
def link(work: Workspace, which: int, pair: int) -> int:
    return peek(work.links, LINK * pair + which)


@inline
def expansions_of(work: Workspace, pair: int) -> tuple[int, int]:
    """Where the source's ray and the receiver's start in work.expansions."""
    size = work.expansions.shape[1] * work.expansions.shape[2]
    return link(work, SOURCE_SLOT, pair) * size, link(work, RECEIVER_SLOT, pair) * size


@inline
def both(work: Workspace, field: int, pair: int) -> float:
    """The sum of a field of the two rays' centres."""
    source, receiver = link(work, SOURCE_SLOT, pair), link(work, RECEIVER_SLOT, pair)
    return peek(work.centres, source * CENTRE + field) + peek(work.centres, receiver * CENTRE + field) * 1.0
