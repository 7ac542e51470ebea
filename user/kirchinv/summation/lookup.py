"""Reading filtered traces at the two-way times of a tile's points, and the adjoint."""

from kirchinv.core.axes import Array
from kirchinv.parallel.jit import inline
from kirchinv.parallel.simd import LANES, Vec, gather2, gather2_near, load, scatter2, splat, store, vfloor
from kirchinv.parallel.vector_math import Triple, clip
from kirchinv.summation.binning import VALUES, WEIGHTS
from kirchinv.summation.recipe import Bank

# Where a low-passed copy starts; its rate, the index of time zero and its last index; and screening's LEAD.
Copy = tuple[int, Triple, int]


@inline
def _index(rows: Array, s: int, r: int, scale: Triple) -> tuple[Vec, Vec]:
    index = clip((load(rows, s) + load(rows, r)) * scale[0] + scale[1], 0.0, scale[2])
    return index, index - vfloor(index)


@inline
def read_trace(
    bank: Bank, copy: Copy, rows: Array, s: int, r: int, points: Array, out: Array, at: int, add: bool
) -> None:
    """out[at:] gets, or with `add` gains, the weights times the trace."""
    start, (rate, zero, last), lead = copy
    scale = splat(rate), splat(zero), splat(last)
    for i in range(0, points.shape[1], LANES):
        index, fraction = _index(rows, s, r, scale)
        before, after = (
            gather2_near(bank.samples, start, index, lead) if lead >= 0 else gather2(bank.samples, start, index)
        )
        value = (before + fraction * (after - before)) * load(points, WEIGHTS * points.shape[1] + i)
        store(out, at + i, value + load(out, at + i) if add else value)
        s, r = s + rows.shape[2], r + rows.shape[2]


@inline
def spray_trace(bank: Bank, copy: Copy, rows: Array, s: int, r: int, points: Array) -> None:
    n = points.shape[1]
    for i in range(0, n, LANES):
        index, fraction = _index(rows, s, r, copy[1])
        value = load(points, VALUES * n + i) * load(points, WEIGHTS * n + i)
        scatter2(bank.samples, copy[0], index, value - value * fraction, value * fraction)
        s, r = s + rows.shape[2], r + rows.shape[2]
