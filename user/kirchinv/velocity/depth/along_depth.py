"""Compiled smoothing and shifting of traces along their last axis, which is where picking spends its time."""

from __future__ import annotations

import functools
from typing import Literal

import numpy as np

from kirchinv.compute.jit import kernel
from kirchinv.core.axes import Array
from kirchinv.signals.resampling import lanczos

_SINC_TAPS = 8
_SINC_FRACTIONS = 1024  # of a sample, at which the sinc is tabulated: rounding to them changes no amplitude by 0.1 %
_ZEROS = _SINC_TAPS + 1  # on either side of a trace, so that all taps fall on them beyond its ends
_BEYOND = _SINC_TAPS // 2  # samples from a trace, where it reads as zero


@kernel
def _convolve(padded: Array, weights: Array, out: Array) -> None:
    """`weights` are the middle and one side of a symmetric filter. The rows of `padded` are longer by both sides."""
    reach = len(weights) - 1
    for row in range(len(out)):
        result = out[row]
        middle = padded[row, reach:]
        for z in range(len(result)):
            result[z] = weights[0] * middle[z]
        for lag in range(1, reach + 1):
            above = padded[row, reach - lag :]
            below = padded[row, reach + lag :]
            weight = weights[lag]
            for z in range(len(result)):
                result[z] += weight * (above[z] + below[z])


@kernel
def _cubic(padded: Array, positions: Array, out: Array) -> None:
    """Catmull and Rom's cubic through four samples a, b, c, d, at the fraction u from b to c."""
    traces_per_row = len(out) // len(positions)
    for row in range(len(out)):
        trace = padded[row]
        wanted = positions[row // traces_per_row]
        result = out[row]
        for z in range(len(result)):
            first = np.uint32(wanted[z]) - np.uint32(1)
            u = wanted[z] - np.floor(wanted[z])
            a = trace[first]
            b = trace[first + np.uint32(1)]
            c = trace[first + np.uint32(2)]
            d = trace[first + np.uint32(3)]
            cubic = np.float32(3) * (b - c) + d - a
            quadratic = a - b - (b - c) - cubic
            result[z] = b + np.float32(0.5) * u * (c - a + u * (quadratic + u * cubic))


@kernel
def _tabulated(padded: Array, positions: Array, table: Array, out: Array) -> None:
    """`table` (fractions, taps) holds the weights of the samples around a position."""
    traces_per_row = len(out) // len(positions)
    for row in range(len(out)):
        for z in range(out.shape[1]):
            position = positions[row // traces_per_row, z]
            whole = int(position)
            weights = table[int((position - whole) * _SINC_FRACTIONS + 0.5)]
            samples = padded[row, whole + 1 - _SINC_TAPS // 2 :]
            total = np.float32(0)
            for tap in range(_SINC_TAPS):
                total += weights[tap] * samples[tap]
            out[row, z] = total


def smoothed(values: Array, width: float, reach: float = 4.0, ends: Literal["edge", "constant"] = "edge") -> Array:
    """The mean in a Gaussian window of standard deviation `width` samples, which is cut off at `reach` times that.

    Beyond its ends a trace keeps its last value, or is zero if `ends` is "constant". The result is float32.
    """
    weights = _half_gaussian(width, reach)
    out = np.empty(values.shape, np.float32)
    padded = _padded(values, len(weights) - 1, ends)
    _convolve(padded, weights, out.reshape(len(padded), -1))
    return out


def shifted(values: Array, shifts: Array) -> Array:
    """values[..., z + shifts] by cubic interpolation, and zero beyond the ends.

    The shifts count samples. They have the shape of `values`, or a length of 1 along the axes just before z.
    """
    out = np.empty(values.shape, np.float32)
    padded = _padded(values, _ZEROS, "constant")
    _cubic(padded, _positions(shifts), out.reshape(len(padded), -1))
    return out


def sinc_shifted(values: Array, shifts: Array) -> Array:
    """As `shifted`, by sinc interpolation, which keeps amplitudes."""
    out = np.empty(values.shape, np.float32)
    padded = _padded(values, _ZEROS, "constant")
    _tabulated(padded, _positions(shifts), _sinc_table(), out.reshape(len(padded), -1))
    return out


@functools.cache
def _sinc_table() -> Array:
    fractions = np.linspace(0, 1, _SINC_FRACTIONS + 1)[:, None]
    table = lanczos(fractions - np.arange(1 - _SINC_TAPS // 2, 1 + _SINC_TAPS // 2))
    return (table / table.sum(axis=1, keepdims=True)).astype(np.float32)


@functools.lru_cache
def _half_gaussian(width: float, reach: float) -> Array:
    lags = np.arange(int(reach * width + 0.5) + 1)
    weights = np.exp(-0.5 * (lags / width) ** 2)
    return (weights / (2 * weights.sum() - 1)).astype(np.float32)


def _padded(values: Array, count: int, ends: str) -> Array:
    """(traces, samples) in float32, with `count` more samples at each end."""
    length = values.shape[-1]
    padded = np.zeros((*values.shape[:-1], length + 2 * count), np.float32)
    padded[..., count : count + length] = values
    if ends == "edge":
        padded[..., :count] = values[..., :1]
        padded[..., count + length :] = values[..., -1:]
    return padded.reshape(-1, length + 2 * count)


def _positions(shifts: Array) -> Array:
    """(traces, z): where each sample is read in a padded trace. No position lies outside it, not even one of NaN."""
    length = shifts.shape[-1]
    positions = np.add(shifts, np.arange(_ZEROS, _ZEROS + length, dtype=np.float32), dtype=np.float32, order="C")
    np.fmax(positions, _ZEROS - _BEYOND, out=positions)
    np.fmin(positions, _ZEROS + length - 1 + _BEYOND, out=positions)
    return positions.reshape(-1, length)
