"""One linear step of depth tomography: from the residual moveout of events to a smooth change of the model."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np
from scipy import fft, sparse
from scipy.sparse.linalg import LinearOperator, lsqr

from kirchinv.compute.threads import thread_map
from kirchinv.core.axes import Array, Grid
from kirchinv.core.numerics import NOT_ZERO
from kirchinv.signals.robust import cauchy_weights
from kirchinv.velocity.depth.structure import in_samples

_OUTLIER = 6.0  # times the median misfit, at which an event's weight is halved. It is high: large moveouts say the most
_NO_WEIGHT = 1e-20  # an event whose weights sum to less has only the guard NOT_ZERO
_ELONGATION = 2.0  # the change is smooth over this many times the distance along the beds as across them
_LENGTH_EXPONENT = 0.4  # of a smooth field's gain on a line. At 1, fields of all lengths would have the same variance
_MOST_DIP_AVERAGES = 24  # bounds the cost; a lateral Gaussian does the rest of the smoothing
_LSQR_ITERATIONS = 15, 30  # before and after the weights are revised


@dataclass(frozen=True)
class RowBlocks:
    """A sparse matrix in blocks of rows, so that it is built without a copy of the whole and applied on threads."""

    blocks: tuple[sparse.csr_array, ...]

    @property
    def shape(self) -> tuple[int, int]:
        return sum(block.shape[0] for block in self.blocks), self.blocks[0].shape[1]

    def times(self, columns: Array) -> Array:
        vector = columns.ravel().astype(self.blocks[0].dtype)
        return np.concatenate(thread_map(lambda block: block @ vector, self.blocks))

    def transposed_times(self, rows: Array, in_magnitude: bool = False) -> Array:
        """With `in_magnitude`, the entries' signs are dropped."""
        ends = np.cumsum([block.shape[0] for block in self.blocks])
        parts = np.split(rows.astype(self.blocks[0].dtype), ends[:-1])

        def product(number: int) -> Array:
            transpose = self._transposes[number]
            if in_magnitude:
                transpose = sparse.csc_array(
                    (np.abs(transpose.data), transpose.indices, transpose.indptr), transpose.shape
                )
            return transpose @ parts[number]

        return functools.reduce(np.add, thread_map(product, range(len(parts))))

    @functools.cached_property
    def _transposes(self) -> list[sparse.csc_array]:
        """They share the blocks' arrays."""
        return [block.T for block in self.blocks]


@dataclass(frozen=True)
class Equations:
    """One equation for each pick: its change of depth is `rows` times the change of the model."""

    rows: RowBlocks  # (picks, nodes)
    residuals: Array  # (picks,): the picked moveout
    weights: Array  # (picks,)
    event: Array  # (picks,): the number of the event that each pick belongs to

    def _event_sums(self, values: Array) -> Array:
        return np.bincount(self.event, values)

    def centred(self, values: Array, weights: Array) -> Array:
        """Less each event's weighted mean, which takes out the movement of the reflector itself."""
        means = self._event_sums(weights * values) / (self._event_sums(weights) + NOT_ZERO)
        return values - means[self.event]

    def operator(self, weights: Array) -> LinearOperator:
        """From a change of the model to sqrt(weights) times the change of moveout."""
        root_weights = np.sqrt(weights)
        event_weights = self._event_sums(weights) + NOT_ZERO

        def forward(change: Array) -> Array:
            return root_weights * self.centred(self.rows.times(change), weights)

        def adjoint(moveout: Array) -> Array:
            weighted = root_weights * moveout.ravel()
            means = self._event_sums(weighted) / event_weights
            centred = weighted - weights * means[self.event]
            return self.rows.transposed_times(centred)

        return LinearOperator(self.rows.shape, forward, adjoint, dtype=float)

    def robust_weights(self, misfit: Array) -> Array:
        """The picks' weights, lowered for events whose rms misfit is far above that of the well-picked events."""
        event_weights = self._event_sums(self.weights) + NOT_ZERO
        mean_squares = self._event_sums(self.weights * self.centred(misfit, self.weights) ** 2) / event_weights
        is_well_picked = event_weights > 0.5 * np.median(event_weights[event_weights > _NO_WEIGHT])
        typical = np.sqrt(np.median(mean_squares[is_well_picked]) + NOT_ZERO)
        return self.weights * cauchy_weights(np.sqrt(mean_squares), _OUTLIER * typical)[self.event]

    def rms(self) -> float:
        """The weighted rms of the moveout about each event's mean."""
        moveout = self.centred(self.residuals, self.weights)
        return float(np.sqrt(np.average(moveout**2, weights=self.weights)))

    def coverage(self) -> Array:
        """(nodes,): the weighted sum of the picks' sensitivities to each node."""
        return self.rows.transposed_times(self.weights, in_magnitude=True).astype(float)


@dataclass(frozen=True)
class Smoother:
    """Builds a change of the model as a sum of smooth fields, one for each of `lengths`.

    The shortest follows the beds, by repeated use of `along_beds`.
    """

    grid: Grid
    lengths: tuple[float, ...]
    along_beds: sparse.csr_array  # see structure.averaging_along
    gain: Array  # (properties, y, x, z): zero where the model is fixed

    def operator(self) -> LinearOperator:
        """From rough fields (lengths, properties, y, x, z) to the change (properties, y, x, z), both flattened."""

        def forward(rough: Array) -> Array:
            fields = zip(rough.reshape(len(self.lengths), *self.gain.shape), self.lengths, strict=True)
            change = sum(self._smooth(field, length) for field, length in fields)
            return (self.gain * change).ravel()

        def adjoint(change: Array) -> Array:
            gained = self.gain * change.reshape(self.gain.shape)
            return np.concatenate([self._smooth_adjoint(gained, length).ravel() for length in self.lengths])

        return LinearOperator((self.gain.size, self.gain.size * len(self.lengths)), forward, adjoint, dtype=float)

    def _smooth(self, field: Array, length: float) -> Array:
        widths, dip_averages = self._plan(length)
        field = _gaussian(field, widths)
        field = _applied_repeatedly(self.along_beds, field, dip_averages)
        return field * self._length_gain(length)

    def _smooth_adjoint(self, field: Array, length: float) -> Array:
        widths, dip_averages = self._plan(length)
        field = _applied_repeatedly(self.along_beds.T, field, dip_averages)
        field = _gaussian(field, widths)
        return field * self._length_gain(length)

    def _plan(self, length: float) -> tuple[list[float], int]:
        """The Gaussian's widths in samples, and the number of averages along the dip that replace some of it."""
        z, x, y = self.grid
        extra_variance = (_ELONGATION**2 - 1) * length**2
        dip_averages = 0
        if length == min(self.lengths):
            # Each average has a variance of half a step squared.
            dip_averages = min(round(2 * extra_variance / x.d**2), _MOST_DIP_AVERAGES)
        lateral = np.sqrt(max(length**2 + extra_variance - dip_averages * x.d**2 / 2, length**2))
        return [0, in_samples(lateral, y), in_samples(lateral, x), length / z.d], dip_averages

    def _length_gain(self, length: float) -> float:
        """Leaves a long field less variance than a short one. Otherwise it would swing widely to fit fine detail."""
        exponent = _LENGTH_EXPONENT
        if self.grid.y.n > 1:
            exponent += 0.5  # makes up for the smoothing along y
        return (length / min(self.lengths)) ** exponent


def _gaussian(field: Array, widths: list[float]) -> Array:
    """Smoothed by a Gaussian with these standard deviations in samples, and mirrored at the edges.

    That is a product in the cosine transform, whose cost does not grow with the widths.
    """
    axes = [axis for axis, width in enumerate(widths) if width]
    spectrum = fft.dctn(field.astype(float, copy=False), axes=axes)
    for axis in axes:
        count = field.shape[axis]
        wavenumbers = np.pi * np.arange(count) / count
        response = np.exp(-0.5 * (widths[axis] * wavenumbers) ** 2)
        spectrum *= response.reshape(count, *[1] * (field.ndim - 1 - axis))
    return fft.idctn(spectrum, axes=axes, overwrite_x=True)


def _applied_repeatedly(matrix: sparse.sparray, field: Array, count: int) -> Array:
    """matrix^count times each property of a field (properties, y, x, z)."""
    columns = field.reshape(len(field), -1).T
    for _ in range(count):
        columns = matrix @ columns
    return columns.T.reshape(field.shape)


def solve(equations: Equations, smoother: Smoother, damping: float) -> Array:
    """The change S p that minimises |W (C G S p + C r)|^2 + (damping |W C G S|)^2 |p|^2, as (properties, y, x, z).

    G and r are the equations' rows and residuals, and S is the smoother. C takes out each event's mean. W is the
    confidence, lowered for events that disagree with the rest.
    """
    smoothing = smoother.operator()
    misfit = equations.residuals
    change = np.zeros(smoother.gain.size)
    for iterations in _LSQR_ITERATIONS:
        weights = equations.robust_weights(misfit)
        system = equations.operator(weights) @ smoothing
        target = -np.sqrt(weights) * equations.centred(equations.residuals, weights)
        rough = lsqr(system, target, damping * _largest_singular_value(system), iter_lim=iterations)[0]
        change = smoothing @ rough
        misfit = equations.residuals + equations.rows.times(change)
    return change.reshape(smoother.gain.shape)


def _largest_singular_value(system: LinearOperator) -> float:
    """Roughly, by three power iterations."""
    vector = np.ones(system.shape[1])
    for _ in range(3):
        unit_vector = vector / (np.linalg.norm(vector) or 1)
        vector = system.rmatvec(system.matvec(unit_vector))
    return float(np.linalg.norm(vector)) ** 0.5
