"""The memory that a thread's kernel works in."""

from __future__ import annotations

import numpy as np

from kirchinv.compute.simd import LANES
from kirchinv.compute.threads import aligned_zeros
from kirchinv.rays.tables import MOST_ARRIVALS
from kirchinv.summation.banks.pair_filters import PADDING
from kirchinv.summation.loop import expansion, listing, pairs
from kirchinv.summation.loop.integrand import BLEISTEIN, SCHLEICHER, Terms, Workspace

_EXPANSION_BYTES = 2**22  # that each thread keeps: with more, they fall out of its cache
_STRETCH = 8 * PADDING  # two halves, each with room for the samples that one pair reads in a tile


def workspace(terms: Terms, least_fields: int = 0, centres_only: bool = False) -> Workspace:
    """A workspace for a sum, with at least `least_fields` fields of expansion.py at the probes.

    With `centres_only`, rays are found at the tiles' centres alone, which is enough to count the coverage.
    """
    integrand = terms.integrand
    stations = len(terms.stations.anchors)
    points = terms.tiles.offsets.shape[1]
    patches = terms.tiles.patches.shape[1]
    probes = terms.tiles.probes.shape[1]

    needs_turns = integrand.three_d and integrand.weight in (BLEISTEIN, SCHLEICHER)
    fields = max(least_fields, expansion.TURN_FIELDS if needs_turns else expansion.RAY_FIELDS)
    if integrand.anisotropic:
        fields += expansion.ANISOTROPIC_FIELDS
    floats_per_slot = expansion.CENTRE
    if not centres_only:
        floats_per_slot += fields * probes + points + patches

    # There is always room for the two stations of one trace.
    slots = 2 * MOST_ARRIVALS + min(_EXPANSION_BYTES // (4 * floats_per_slot), MOST_ARRIVALS * stations)
    expanded = 0 if centres_only else slots
    return Workspace(
        times=aligned_zeros(expanded, points, cleared=False),
        patch_times=aligned_zeros(expanded, patches, cleared=False),
        expansions=aligned_zeros(expanded, probes // LANES, fields * LANES, cleared=False),
        centres=aligned_zeros(slots, expansion.CENTRE),
        slots=np.zeros((stations + 1, listing.SLOT), np.int32),
        pairs=aligned_zeros(pairs.COLUMNS, pairs.BATCH),
        links=np.empty((pairs.LINK, pairs.BATCH), np.int32),
        weights=aligned_zeros(pairs.BATCH, probes, cleared=False),
        positions=aligned_zeros(pairs.BATCH, probes, cleared=False),
        values=aligned_zeros(points),
        windows=aligned_zeros(patches),
        shares=aligned_zeros(integrand.bins.count, probes, cleared=False),
        gains=aligned_zeros(LANES),
        members=terms.traces.members,
        reads=aligned_zeros(pairs.BATCH, 3, LANES, cleared=False),
        stretch=aligned_zeros(_STRETCH),
    )
