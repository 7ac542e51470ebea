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
    trace_ranges: Array  # (n, 2): the range of the spectra that holds each one's traces
    slopes: Array  # (n, 2, 2): the least and greatest that the image asks for, along x and along y
    middles: Array  # (n, 2): the slope that the slownesses are centred on, and that `slopes` are counted from


class Scratch(NamedTuple):
    """The stacks of one window at one centre."""

    sums: Array  # (stacks, 2, frequencies)
    slots: Array  # (stacks,)
    energies: Array  # (stacks,)


@inline
def _wanted_range(slopes: Array, count: float, step: float) -> tuple[int, int]:
    """The first and the end of the slownesses that cover a range of slopes, with one or two to spare on each side."""
    if count <= 1:
        return 0, 1
    middle = 0.5 * (count - 1)
    first = int(min(max(slopes[0] / step + middle - 1, 0.0), count))
    stop = int(min(max(slopes[1] / step + middle + 3, 0.0), count))
    return first, max(stop, first)


@routine
def _stack_window(spectra: Spectra, centres: Centres, centre: int, window: Array, sums: Array, slots: Array) -> int:
    """Fill sums (stacks, 2, frequencies) and the slot of each; return their number."""
    step, count_x, count_y = window[STEP], window[COUNT_X], window[COUNT_Y]
    first_x, stop_x = _wanted_range(centres.slopes[centre, 0], count_x, step)
    first_y, stop_y = _wanted_range(centres.slopes[centre, 1], count_y, step)
    columns = stop_x - first_x
    rows = stop_y - first_y
    slowness_x = centres.middles[centre, 0] + (first_x - 0.5 * (count_x - 1)) * step
    slowness_y = centres.middles[centre, 1] + (first_y - 0.5 * (count_y - 1)) * step
    slownesses = Slownesses((slowness_x, slowness_y), step, (columns, rows))
    for stack in range(columns * rows):
        slots[stack] = window[FIRST_SLOT] + (first_y + stack // columns) * count_x + first_x + stack % columns
    for at in range(0, columns * rows * 2 * sums.shape[2], LANES):
        store(sums, at, splat(0.0))
    for trace in range(centres.trace_ranges[centre, 0], centres.trace_ranges[centre, 1]):
        dx = spectra.midpoints[trace, 0] - centres.places[centre, 0]
        dy = spectra.midpoints[trace, 1] - centres.places[centre, 1]
        if (dx * dx + dy * dy) * window[NARROWNESS] < REACH**2 / OMEGA:
            add_trace(spectra.parts[trace], (dx, dy), window[NARROWNESS], spectra.d_omega, slownesses, sums)
    return columns * rows


@inline
def _apply_gain(spectrum: Array, gain: Array) -> float:
    """Multiply a spectrum (2, frequencies) by a complex gain, in place. Returns its energy."""
    count = spectrum.shape[1]
    energy = splat(0.0)
    for k in range(0, count, LANES):
        old_real = load(spectrum, k)
        old_imaginary = load(spectrum, count + k)
        gain_real = load(gain, k)
        gain_imaginary = load(gain, count + k)
        real = old_real * gain_real - old_imaginary * gain_imaginary
        imaginary = old_real * gain_imaginary + old_imaginary * gain_real
        store(spectrum, k, real)
        store(spectrum, count + k, imaginary)
        energy += real * real + imaginary * imaginary
    return total(energy)


@inline
def _interleave(spectrum: Array, out: Array) -> None:
    """Copy a spectrum (2, frequencies) to (times, 2), padded with zeros, as the inverse FFT takes it."""
    count = spectrum.shape[1]
    for k in range(0, count, LANES):
        low, high = zipped(load(spectrum, k), load(spectrum, count + k))
        store(out, 2 * k, low)
        store(out, 2 * k + LANES, high)
    for at in range(2 * count, out.size, LANES):
        store(out, at, splat(0.0))


@kernel
def stack_centres(
    spectra: Spectra,
    centres: Centres,
    windows: Array,
    threshold: float,
    scratch: Scratch,
    stacks: Array,
    samples: Array,
    count: int,
) -> int:
    """Append the spectra of the stacks that are not empty to the first `count` of `samples` (stacks, times, 2).

    Their numbers go into `stacks` (centres, slots). Returns the new count.
    """
    sums, slots, energies = scratch
    for centre in range(len(stacks)):
        for window in windows:
            stack_count = _stack_window(spectra, centres, centre, window, sums, slots)
            greatest = 0.0
            for stack in range(stack_count):
                energies[stack] = _apply_gain(sums[stack], spectra.gains[slots[stack]])
                greatest = max(greatest, energies[stack])
            for stack in range(stack_count):
                if energies[stack] > _EMPTY * threshold**2 * greatest:
                    _interleave(sums[stack], samples[count])
                    stacks[centre, slots[stack]] = count
                    count += 1
    return count


@inline
def _peak_near(stack: Array, block: int, blocks: int) -> float:
    """The greatest magnitude in a block of time and its neighbours."""
    magnitudes = splat(0.0)
    for shift in range(-_NEAR, _NEAR + 1):
        neighbour = min(max(block + shift, 0), blocks - 1)
        magnitudes = vmax(abs(load(stack, neighbour * LANES)), magnitudes)
    return highest(magnitudes)


@kernel
def mark_loud(samples: Array, stacks: Array, windows: Array, threshold: float, peaks: Array, loud: Array) -> None:
    """Flag the blocks of time near which a stack is within `threshold` of the strongest of its centre and window.

    `peaks` is scratch of (slots + 1, blocks).
    """
    blocks = loud.shape[1]
    strongest = peaks[-1]  # in each block, over the slots
    for centre in range(len(stacks)):
        for window in windows:
            first = int(window[FIRST_SLOT])
            stop = first + int(window[COUNT_X] * window[COUNT_Y])
            greatest = 0.0
            for block in range(blocks):
                strongest[block] = 0.0
            for slot in range(first, stop):
                if stacks[centre, slot] < 0:
                    continue
                for block in range(blocks):
                    peak = _peak_near(samples[stacks[centre, slot]], block, blocks)
                    peaks[slot, block] = peak
                    strongest[block] = max(strongest[block], peak)
                    greatest = max(greatest, peak)
            for slot in range(first, stop):
                if stacks[centre, slot] < 0:
                    continue
                for block in range(blocks):
                    loud[centre, block, slot] = peaks[slot, block] >= threshold * max(
                        strongest[block], _QUIET * greatest
                    )
