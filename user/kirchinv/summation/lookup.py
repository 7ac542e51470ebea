"""Reading filtered traces at the two-way times of a tile's points, and the adjoint."""

from kirchinv.core.axes import Array
from kirchinv.parallel.jit import inline
from kirchinv.parallel.simd import LANES, Vec, gather2, load, prefetch, scatter2, splat, store, vfloor
from kirchinv.parallel.vector_math import Triple, clip
from kirchinv.summation.binning import VALUES, WEIGHTS
from kirchinv.summation.recipe import Bank

Copy = tuple[int, Triple]  # where a low-passed copy starts; its rate, the index of time zero, and its last index


@inline
def choose_copy(bank: Bank, row: int, kmah: int, moveout: float) -> Copy:
    """The narrowest copy that keeps all that is not aliased when the operator moves `moveout` from trace to trace."""
    level, levels = 0, bank.levels
    for i in range(1, len(levels)):
        level += 2 * moveout * levels[i, 3] >= 1
    _, phases, length = bank.samples.shape
    start = (row * phases + (kmah & (phases - 1))) * length + int(levels[level, 0])
    return start, (levels[level, 1], -bank.start * levels[level, 1], levels[level, 2])


@inline
def _index(rows: Array, s: int, r: int, scale: Triple) -> tuple[Vec, Vec]:
    index = clip((load(rows, s) + load(rows, r)) * scale[0] + scale[1], 0.0, scale[2])
    return index, index - vfloor(index)


@inline
def read_trace(bank: Bank, copy: Copy, rows: Array, s: int, r: int, points: Array, out: Array, at: int, add: bool) -> None:
    """out[at:] gets, or with `add` gains, the weights times the trace."""
    scale = splat(copy[1][0]), splat(copy[1][1]), splat(copy[1][2])
    for i in range(0, points.shape[1], LANES):
        index, fraction = _index(rows, s + i, r + i, scale)
        before, after = gather2(bank.samples, copy[0], index)
        value = (before + fraction * (after - before)) * load(points, WEIGHTS * points.shape[1] + i)
        store(out, at + i, value + load(out, at + i) if add else value)


@inline
def fetch_ahead(bank: Bank, copy: Copy, latest: float) -> None:
    """The next tile lies below this one, and will want the samples that follow."""
    at = copy[0] + int(latest * copy[1][0] + copy[1][1])
    prefetch(bank.samples, at + 8)
    prefetch(bank.samples, at + 24)


@inline
def spray_trace(bank: Bank, copy: Copy, rows: Array, s: int, r: int, points: Array) -> None:
    n = points.shape[1]
    for i in range(0, n, LANES):
        index, fraction = _index(rows, s + i, r + i, copy[1])
        value = load(points, VALUES * n + i) * load(points, WEIGHTS * n + i)
        scatter2(bank.samples, copy[0], index, value - value * fraction, value * fraction)
