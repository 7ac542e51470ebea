"""The dips of a depth image, and smoothing along them. Arrays are (y, x, ..., z), and lengths count samples."""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.ndimage import gaussian_filter

from kirchinv.compute.threads import spans, thread_map
from kirchinv.core.axes import Array, Axis
from kirchinv.core.numerics import NOT_ZERO, SAMPLES_AT_ONCE
from kirchinv.velocity.depth.along_depth import shifted, smoothed

_GAIN_WINDOW = 2.0  # wavelengths: long enough to leave a wavelet's shape alone
_GAIN_FLOOR = 0.01  # of the typical power, so that what is quiet stays so
_DERIVATIVE_WIDTH = 0.8  # samples: the narrowest Gaussian that gives an accurate derivative
_VERTICAL_WINDOW = 0.7  # of the lateral window of the structure tensor
_POWER_ITERATIONS = 6
_BLANK_EIGENVALUE = 1e-6  # added to those of a tensor of unit trace, so that a blank image keeps a vertical normal
_LEAST_COSINE = 1e-3  # of a dip: only guards a division, since slopes are clipped far sooner
_STEEPEST = 2.0  # dz/dx
_GAUSSIAN_REACH = 1.7  # standard deviations: farther gathers would add more cost than signal
FILTER_REACH = 4  # standard deviations, at which scipy cuts a Gaussian off
INSIDE_LAST_CELL = 1.001  # an index of at most n less this has a node after it to interpolate with


class Structure(NamedTuple):
    slopes: Array  # (2, y, x, z): dz/dx and dz/dy, in lengths
    planarity: Array  # (y, x, z), from 0 to 1: how much of the image there has that one dip


def in_samples(length: float, axis: Axis) -> float:
    """A smoothing length in samples of an axis. There is no smoothing along an axis of one sample."""
    return length / abs(axis.d) if axis.n > 1 else 0.0


def unit_peak(values: Array) -> Array:
    """Scaled to a largest magnitude of 1, so that squares neither overflow nor vanish."""
    return values / (np.abs(values).max() or 1)


def local_power(values: Array, wavelength: float) -> Array:
    """The mean square in a Gaussian window along z."""
    return smoothed(values * values, _GAIN_WINDOW * wavelength)


def typical_amplitude(image: Array, wavelength: float) -> float:
    """The median of the local rms where that is not zero, or 1 for a blank image."""
    power = local_power(unit_peak(image), wavelength)
    if not power.any():
        return 1.0
    return float(np.abs(image).max() * np.sqrt(np.median(power[power > 0])))


def agc_with_common_floor(image: Array, wavelength: float, typical: float) -> Array:
    """Gain control along z. Unlike processing.filters.agc, all traces share one floor, so quiet traces stay quiet.

    `typical` is the `typical_amplitude` of the image, or of the whole that it is a piece of.
    """
    peak = max(float(np.abs(image).max()), typical)
    image = image / np.float32(peak)
    floor = _GAIN_FLOOR * (typical / peak) ** 2
    return image / np.sqrt(local_power(image, wavelength) + floor + NOT_ZERO)


def measure_structure(image: Array, steps: tuple[float, float, float], wavelength: float, typical: float) -> Structure:
    """The dips of an image (y, x, z) with `steps` along those axes. `wavelength` counts depth samples.

    The reflector's normal is the dominant eigenvector of the structure tensor <grad I grad I^T>. `typical` is
    the image's `typical_amplitude`.
    """
    image = agc_with_common_floor(image, wavelength, typical)
    lateral_axes = [axis for axis in (1, 0) if image.shape[axis] > 2]
    tensor = _structure_tensor(image, lateral_axes, steps, wavelength * steps[2])

    # Power iteration from the vertical, which is also the answer where the image is blank.
    normal = np.zeros(tensor.shape[:-1], np.float32)
    normal[..., -1] = 1
    for _ in range(_POWER_ITERATIONS):
        normal = np.einsum("...ij,...j", tensor, normal) + _BLANK_EIGENVALUE * normal
        eigenvalue = np.linalg.norm(normal, axis=-1)
        normal /= eigenvalue[..., None]

    slopes = np.zeros((2, *image.shape), np.float32)
    for component, axis in enumerate(lateral_axes):
        slope = -normal[..., component] / np.maximum(normal[..., -1], _LEAST_COSINE)
        slopes[1 - axis] = np.clip(slope, -_STEEPEST, _STEEPEST)
    return Structure(slopes, planarity=np.clip(2 * eigenvalue - 1, 0, 1))


def _structure_tensor(image: Array, lateral_axes: list[int], steps: tuple[float, float, float], length: float) -> Array:
    """(y, x, z, n, n) with unit trace, for the lateral axes and then z. It is averaged over about `length`."""
    axes = [*lateral_axes, 2]
    derivative_widths = [0.0, 0.0, 0.0]
    window = [0.0, 0.0, 0.0]
    for axis in axes:
        derivative_widths[axis] = _DERIVATIVE_WIDTH
        window[axis] = max(length / steps[axis], 1.0)
    window[2] *= _VERTICAL_WINDOW

    gradients = []
    for axis in axes:
        orders = [0, 0, 0]
        orders[axis] = 1
        gradients.append(gaussian_filter(image, derivative_widths, orders, mode="nearest") / steps[axis])

    tensor = np.empty((*image.shape, len(axes), len(axes)), np.float32)
    for i, j in itertools.combinations_with_replacement(range(len(axes)), 2):
        tensor[..., i, j] = tensor[..., j, i] = gaussian_filter(gradients[i] * gradients[j], window, mode="nearest")
    tensor /= np.trace(tensor, axis1=-2, axis2=-1)[..., None, None] + NOT_ZERO
    return tensor


def stack_along(gathers: Array, axis: int, slopes: Array, kept: Array, width: float) -> Array:
    """The gathers with the indices `kept` along y (`axis` 0) or x (1), each summed with its neighbours along the dip.

    `slopes` (y, x, z) count samples per trace. The weights are a Gaussian of standard deviation `width` traces.
    """
    if round(_GAUSSIAN_REACH * width) == 0:
        return gathers if len(kept) == gathers.shape[axis] else np.take(gathers, kept, axis)
    batches = spans(len(kept), SAMPLES_AT_ONCE * gathers.shape[axis] // gathers.size)
    stacks = thread_map(lambda batch: _stacked_batch(gathers, axis, slopes, kept[batch], width), batches)
    return np.concatenate(stacks, axis)


def lateral_reach(wavelength: float, width: float, axis: Axis) -> int:
    """How many gathers on either side decide a gather's dips, and its average over `width`. Both are lengths."""
    tensor_reach = FILTER_REACH * (_DERIVATIVE_WIDTH + max(in_samples(wavelength, axis), 1.0)) + 1
    return math.ceil(max(tensor_reach, _GAUSSIAN_REACH * in_samples(width, axis)))


def _stacked_batch(gathers: Array, axis: int, slopes: Array, kept: Array, width: float) -> Array:
    """As `stack_along`, for a few gathers on one thread."""
    total = np.take(gathers, kept, axis)
    kept_slopes = np.take(slopes, kept, axis)[:, :, None, None]
    along_axis = (-1, *[1] * (4 - axis))
    reach = min(round(_GAUSSIAN_REACH * width), gathers.shape[axis])
    for distance in range(-reach, reach + 1):
        neighbours = kept + distance
        is_inside = (neighbours >= 0) & (neighbours < gathers.shape[axis])
        if distance == 0 or not is_inside.any():
            continue
        gaussian = np.exp(-0.5 * (distance / width) ** 2)
        weight = np.where(is_inside, gaussian, 0).astype(np.float32).reshape(along_axis)
        shifts = kept_slopes * np.float32(distance)
        total += weight * shifted(np.take(gathers, neighbours, axis, mode="clip"), shifts)
    return total


def averaging_along(slopes: Array, steps: tuple[float, float, float]) -> sparse.csr_array:
    """The matrix that averages each node of a grid with its neighbours along the dip.

    `slopes` are (2, y, x, z), and `steps` are those of y, x and z. The weights along each lateral axis are 1/4, 1/2
    and 1/4: a variance of half a step squared.
    """
    shape = slopes.shape[1:]
    nodes = np.arange(np.prod(shape))
    indices = np.indices(shape)
    matrix = sparse.eye_array(len(nodes), format="csr")
    for axis in 0, 1:
        if shape[axis] == 1:
            continue
        average = sparse.eye_array(len(nodes), format="csr") * 0.5
        for side in -1, 1:
            neighbour = list(indices[:2])
            neighbour[axis] = np.clip(indices[axis] + side, 0, shape[axis] - 1)
            descent = (neighbour[axis] - indices[axis]) * slopes[1 - axis] * steps[axis] / steps[2]
            depth = np.clip(indices[2] + descent, 0, shape[2] - INSIDE_LAST_CELL)
            fraction = depth % 1
            for below, weight in (0, 1 - fraction), (1, fraction):
                columns = np.ravel_multi_index((*neighbour, depth.astype(int) + below), shape).ravel()
                average = average + sparse.csr_array((0.25 * weight.ravel(), (nodes, columns)), matrix.shape)
        matrix = matrix @ average
    return matrix
