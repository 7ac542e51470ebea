"""Regular axes, and arrays that carry them."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from kirchinv.core.errors import require
from kirchinv.core.machine import require_memory

Array = np.ndarray[Any, Any]
Window = tuple[slice, ...]


@dataclass(frozen=True)
class Axis:
    """`n` samples at o, o + d, ..."""

    n: int
    o: float = 0.0
    d: float = 1.0
    label: str = ""
    unit: str = ""

    def __post_init__(self) -> None:
        name = self.label or "an axis"
        require(self.n >= 1, f"{name} needs at least one sample, not {self.n}")
        require(math.isfinite(self.o) and math.isfinite(self.d), f"{name} has an origin or step that is not finite")

    @property
    def values(self) -> Array:
        return self.o + self.d * np.arange(self.n)

    @property
    def last(self) -> float:
        return self.o + self.d * (self.n - 1)

    def index(self, position: Any) -> Any:
        """The fractional sample number of a position."""
        return (position - self.o) / (self.d or 1.0)

    def scaled(self, factor: float, unit: str) -> Axis:
        return replace(self, o=self.o * factor, d=self.d * factor, unit=unit)


class Grid(NamedTuple):
    """The points of an image. Depth increases downwards."""

    z: Axis
    x: Axis
    y: Axis = Axis(1)

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.y.n, self.x.n, self.z.n


@dataclass(frozen=True)
class Field:
    """Samples on regular axes. `axes` lists the fastest first, as RSF does, so `values.shape` is its reverse.

    `unit` is that of the values, and `keys` holds further header entries.
    """

    values: Array
    axes: tuple[Axis, ...]
    unit: str = ""
    keys: dict[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        values, shape = np.asarray(self.values), shape_of(self.axes)
        fits = [n for n in values.shape if n > 1] == [n for n in shape if n > 1] and values.size == math.prod(shape)
        require(fits, f"values of shape {values.shape} do not fit the axes, which need {shape}: axis 1 comes last")
        object.__setattr__(self, "axes", tuple(self.axes))
        object.__setattr__(self, "values", values.reshape(shape))

    def axis(self, number: int) -> Axis:
        """Axis `number`, counted from 1; beyond the last, a single sample."""
        return self.axes[number - 1] if number <= len(self.axes) else Axis(1)

    def with_rank(self, rank: int, name: str) -> Array:
        """The values with exactly `rank` dimensions."""
        extra = [i for i, axis in enumerate(self.axes, 1) if i > rank and axis.n > 1]
        require(not extra, f"{name} should have at most {rank} axes, but axis {extra[:1] and extra[0]} is not single")
        return self.values.reshape([self.axis(i).n for i in range(rank, 0, -1)])


@dataclass(frozen=True)
class Blocks:
    """A Field that is computed piece by piece as it is read, so that it need not fit in memory."""

    axes: tuple[Axis, ...]
    pieces: Iterable[tuple[Window, Array]]
    unit: str = ""
    keys: dict[str, str] = field(default_factory=dict)
    by_trace: bool = False  # the windows count traces, whatever axes they are on

    @property
    def shape(self) -> tuple[int, ...]:
        """Of the array that the windows cut."""
        shape = shape_of(self.axes)
        return (math.prod(shape[:-1]), shape[-1]) if self.by_trace else shape

    def __iter__(self) -> Iterator[tuple[Window, Array]]:
        return iter(self.pieces)

    def assemble(self) -> Field:
        require_memory(4 * math.prod(shape_of(self.axes)), "the result")
        values = np.zeros(self.shape, np.float32)
        for window, piece in self:
            values[window] = piece.reshape(values[window].shape)
        return Field(values.reshape(shape_of(self.axes)), self.axes, self.unit, self.keys)


def shape_of(axes: Iterable[Axis]) -> tuple[int, ...]:
    return tuple(axis.n for axis in axes)[::-1]


def require_finite(values: Array, name: str) -> None:
    require(np.isfinite(values).all(), f"{name} holds NaN or infinite samples")


def window_of(default: Axis, n: int | None, o: float | None, d: float | None, label: str, unit: str) -> Axis:
    """An axis from whichever of n, o and d are given; without n, it runs to the end of a default that has several."""
    n, step = n or (1 if default.n == 1 else None), default.d if d is None else d
    start, end = (default.o, default.last) if step > 0 else (default.last, default.o)
    origin = start if o is None else o
    return Axis(n or max(1, int((end - origin) / step + 1e-6) + 1), origin, step, label, unit)


def round_down(value: float) -> float:
    """To a step that reads well."""
    power = 10.0 ** math.floor(math.log10(value))
    return power * max(digit for digit in (1, 2, 2.5, 4, 5, 8) if digit * power <= value * (1 + 1e-9))
