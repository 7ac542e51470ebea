"""The inputs and work arrays of the sum over pairs of beams in pair_kernel.py. Units are a Frame's.

Spectra are handled in blocks of LANES frequencies. A block is stored as its real parts and then its imaginary parts.
"""

import math
from typing import NamedTuple

from kirchinv.beams.pair_losses import LossTables
from kirchinv.compute.jit import inline
from kirchinv.compute.simd import LANES, load, store
from kirchinv.compute.vector_math import Complex
from kirchinv.core.axes import Array

BLOCK_FLOATS = 2 * LANES
SHOTS_AT_ONCE = 8  # a receiver's beam is summed over so many shots while its factors are in the nearest cache
UNUSED = -1  # in Scratch.pair_number: a pair that counts, but has no trace yet
EXCLUDED = -2  # and one that does not count
TICK_BITS = 8  # times that choose a window are whole numbers, with 2^this ticks from one window to the next


class Windows(NamedTuple):
    """The windows of time that the traces are cut into; see pair_spectra.py. The default is one for the whole trace."""

    first_middle: float = 0.0  # the time at the middle of the first
    tick_rate: float = 0.0  # ticks per unit of time
    spread: float = math.inf  # a source's beams share their windows if their times are within this of the strongest


class Cutoff(NamedTuple):
    """Where a beam ends. At the frequency f it falls off as exp(-f damping), and the damping grows from its axis."""

    faint: float  # it is dropped from the blocks in which it is below exp(-this)
    most_damping: float  # and from all blocks beyond this, since at the lowest frequencies it would never end
    bundle_frequency: float  # a bundle is dropped if even its strongest beam is faint at this frequency


class Shots(NamedTuple):
    """Traces in order of source, and then of receiver. Stations are in order of x."""

    spectra: Array  # (blocks, windows, traces, BLOCK_FLOATS)
    starts: Array  # (shots + 1,): each shot's first trace
    sources: Array  # (shots,): rows of `stations`
    receivers: Array  # (traces,): rows of `stations`
    stations: Array  # (stations, 4): x, z, dz/dx of their surface, and the depth of one with a ghost
    depths: tuple[float, float]  # the least and the greatest of the stations
    d_frequency: float
    earliest: float  # two-way times that the traces cover
    latest: float
    windows: Windows
    cutoff: Cutoff


class Reading(NamedTuple):
    """How the pairs become traces, whose middle sample is the time to the tile's centre."""

    table: Array  # (frequencies, 2, samples): what the real and imaginary parts add to each sample
    rate: float  # samples per unit of time
    offsets: Array  # (3, points): x, y and z of the tile's points, from its centre
    losses: LossTables


class Scratch(NamedTuple):
    """The work arrays of one tile.

    A link joins a beam to a station that it reaches. A pair is a source's beam and a receiver's. A bundle is the beams
    that reach one source at about the same time.
    """

    reach: (
        Array  # (beams, 2): the first station that each is linked to in the current block, and the one after the last
    )
    link_origin: Array  # (beams,): a link's number is this plus its station's
    factors: Array  # (links, BLOCK_FLOATS): the beam at the station, for the current block
    advance: Array  # (links, 2): the complex factor from one block to the next
    end_frequency: Array  # (links,): from which the link is too faint to count
    delay: Array  # (links,): the beam's time at the station
    ticks: Array  # (links,): the same in ticks
    strength: Array  # (links,): the modulus of the factor at the dominant frequency
    ghost: Array  # (links,): the row of LossTables.ghosts for its ghost's delay
    deghosted: Array  # (2, links, BLOCK_FLOATS): the factors of sources and of receivers, without their ghosts
    first_bundle: Array  # (shots + 1,): where each shot's bundles start
    bundles: Array  # (links, 2): where each bundle's beams start and stop in `members`
    members: Array  # (links,): beams
    bundle_ticks: Array  # (links,): each bundle's time, from the start of the first window's range
    first_trace: Array  # (SHOTS_AT_ONCE, stations + 1): a shot's first trace with that receiver or a later one
    pair_number: Array  # (receiver's beams * source's beams,): a row of the next three, or UNUSED or EXCLUDED
    pair_beams: Array  # (pairs, 2): the source's and the receiver's
    pair_sums: Array  # (pairs, BLOCK_FLOATS)
    pair_traces: Array  # (pairs, samples)
    expansions: Array  # (beams, points / LANES, fields * LANES): each beam at the tile's points
    turning: Array  # (beams,): the most that each beam's direction differs in the tile from that at its centre
    positions: Array  # (1, points): one pair's fractional angle bins
    values: Array  # (points,): and its weighted samples


@inline
def load_block(array: Array, index: int) -> Complex:
    return load(array, index * BLOCK_FLOATS), load(array, index * BLOCK_FLOATS + LANES)


@inline
def store_block(array: Array, index: int, block: Complex) -> None:
    store(array, index * BLOCK_FLOATS, block[0])
    store(array, index * BLOCK_FLOATS + LANES, block[1])
