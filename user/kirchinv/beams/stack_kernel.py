"""The loops that turn traces into the slant stacks of beam centres."""

from typing import NamedTuple

from kirchinv.beams.lookup import COUNT_X, COUNT_Y, FIRST_SLOT, NARROWNESS, OMEGA, STEP
from kirchinv.beams.slant_stack import Slownesses, add_trace
from kirchinv.compute.jit import inline, kernel, routine
from kirchinv.compute.simd import LANES, highest, load, splat, store, total, vmax, zipped
from kirchinv.core.axes import Array

REACH = 4.0  # standard deviations of a window at the dominant frequency; it is wider below that

_EMPTY = 0.01  # of the threshold's square: a stack with less of its centre's greatest energy is dropped whole
_QUIET = 0.01  # of a centre's greatest amplitude: the threshold follows the local amplitude down to this
_NEAR = 2  # blocks of time that a tile may read to either side


class Spectra(NamedTuple):
    """Traces in the frequency domain, with real and imaginary parts apart."""

    parts: Array  # (traces, 2, frequencies)
    midpoints: Array  # (traces, 2)
    d_omega: float
    gains: Array  # (slots, 2, frequencies): what each stack is multiplied by


class Centres(NamedTuple):
    places: Array  # (n, 2)
    members: Array  # (n, 2): the range of the spectra that holds each one's traces
    slopes: Array  # (n, 2, 2): the least and greatest that the image asks for, along x and along y


@inline
def _wanted(slopes: Array, count: float, step: float) -> tuple[int, int]:
    middle = 0.5 * (count - 1)
    first = int(min(max(slopes[0] / step + middle - 1, 0.0), count))
    return (first, max(int(min(max(slopes[1] / step + middle + 3, 0.0), count)), first)) if count > 1 else (0, 1)


@routine
def _stack_window(spectra: Spectra, centres: Centres, i: int, window: Array, sums: Array, slots: Array) -> int:
    """Fill sums (stacks, 2, frequencies) and the slot of each; return their number."""
    step, count_x, count_y = window[STEP], window[COUNT_X], window[COUNT_Y]
    x, y = _wanted(centres.slopes[i, 0], count_x, step), _wanted(centres.slopes[i, 1], count_y, step)
    counts, first = (
        (x[1] - x[0], y[1] - y[0]),
        ((x[0] - 0.5 * (count_x - 1)) * step, (y[0] - 0.5 * (count_y - 1)) * step),
    )
    for k in range(counts[0] * counts[1]):
        slots[k] = window[FIRST_SLOT] + (y[0] + k // counts[0]) * count_x + x[0] + k % counts[0]
    for k in range(0, counts[0] * counts[1] * 2 * sums.shape[2], LANES):
        store(sums, k, splat(0.0))
    for trace in range(centres.members[i, 0], centres.members[i, 1]):
        u = spectra.midpoints[trace, 0] - centres.places[i, 0], spectra.midpoints[trace, 1] - centres.places[i, 1]
        if (u[0] * u[0] + u[1] * u[1]) * window[NARROWNESS] < REACH**2 / OMEGA:
            add_trace(
                spectra.parts[trace], u, window[NARROWNESS], spectra.d_omega, Slownesses(first, step, counts), sums
            )
    return counts[0] * counts[1]


@inline
def _apply_gain(values: Array, gain: Array) -> float:
    """In place; returns the energy."""
    n, energy = values.shape[1], splat(0.0)
    for k in range(0, n, LANES):
        a, b, c, d = load(values, k), load(values, n + k), load(gain, k), load(gain, n + k)
        real, imaginary = a * c - b * d, a * d + b * c
        store(values, k, real)
        store(values, n + k, imaginary)
        energy += real * real + imaginary * imaginary
    return total(energy)


@kernel
def stack_centres(
    spectra: Spectra,
    centres: Centres,
    windows: Array,
    threshold: float,
    scratch: tuple[Array, Array, Array],
    out: tuple[Array, Array],
    count: int,
) -> int:
    """Append the spectra of the stacks that are not empty to `out`: to its samples (stacks, times, 2) from `count` on,
    and put their numbers in its stacks (centres, slots). Returns the new count."""
    (sums, slots, energies), (stacks, samples) = scratch, out
    for i in range(len(stacks)):
        for window in windows:
            found, greatest = _stack_window(spectra, centres, i, window, sums, slots), 0.0
            for j in range(found):
                energies[j] = _apply_gain(sums[j], spectra.gains[slots[j]])
                greatest = max(greatest, energies[j])
            for j in range(found):
                if energies[j] > _EMPTY * threshold**2 * greatest:
                    n, own = sums.shape[2], samples[count]
                    for k in range(0, n, LANES):
                        low, high = zipped(load(sums[j], k), load(sums[j], n + k))
                        store(own, 2 * k, low)
                        store(own, 2 * k + LANES, high)
                    for k in range(2 * n, own.size, LANES):
                        store(own, k, splat(0.0))
                    stacks[i, slots[j]], count = count, count + 1
    return count


@kernel
def mark_loud(samples: Array, stacks: Array, windows: Array, threshold: float, peaks: Array, loud: Array) -> None:
    """Flag the blocks of time near which a stack is within `threshold` of the strongest of its centre and window.

    `peaks` is scratch of (slots + 1, blocks).
    """
    blocks, strongest = loud.shape[1], peaks[-1]
    for i in range(len(stacks)):
        for window in windows:
            first = int(window[FIRST_SLOT])
            stop, greatest = first + int(window[COUNT_X] * window[COUNT_Y]), 0.0
            for block in range(blocks):
                strongest[block] = 0.0
            for slot in range(first, stop):
                for block in range(blocks if stacks[i, slot] >= 0 else 0):
                    size, stack = splat(0.0), samples[stacks[i, slot]]
                    for near in range(-_NEAR, _NEAR + 1):
                        size = vmax(abs(load(stack, min(max(block + near, 0), blocks - 1) * LANES)), size)
                    peaks[slot, block] = peak = highest(size)
                    strongest[block], greatest = max(strongest[block], peak), max(greatest, peak)
            for slot in range(first, stop):
                for block in range(blocks if stacks[i, slot] >= 0 else 0):
                    loud[i, block, slot] = peaks[slot, block] >= threshold * max(strongest[block], _QUIET * greatest)
