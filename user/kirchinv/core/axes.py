"""Regular axes, and arrays that carry them."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from kirchinv.core.errors import InputError, require
from kirchinv.core.machine import require_memory
from kirchinv.core.selection import axis_number, index_of

Array = np.ndarray[Any, Any]
Window = tuple[slice, ...]
_FROM_VALUES = {"shape", "ndim", "size", "dtype", "min", "max", "mean", "std", "sum", "argmin", "argmax", "any", "all"}
_UNIT_KEEPING = (np.add, np.subtract, np.negative, np.absolute, np.maximum, np.minimum)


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


class TraceStore(Protocol):
    """Rows that are read by an array of row numbers: a numpy array, or a file."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, rows: Any, /) -> Array: ...


@dataclass(frozen=True, eq=False, repr=False)
class Field(NDArrayOperatorsMixin):
    """Samples on regular axes. `axes` lists the fastest first, as RSF does, so `values.shape` is its reverse.

    `unit` is that of the values, and `keys` holds further header entries. `extras` holds the further results that a
    function was asked for, and under "tfile" the headers of a list of traces.

    A Field acts as an array: arithmetic, numpy's elementwise functions and slices give Fields, and all else gives
    plain arrays. `sel` selects by coordinate.
    """

    values: Array
    axes: tuple[Axis, ...]
    unit: str = ""
    keys: dict[str, str] = field(default_factory=dict)
    extras: dict[str, Field] = field(default_factory=dict)

    def __post_init__(self) -> None:
        values, shape = np.asarray(self.values), shape_of(self.axes)
        fits = [n for n in values.shape if n > 1] == [n for n in shape if n > 1] and values.size == math.prod(shape)
        require(fits, f"values of shape {values.shape} do not fit the axes, which need {shape}: axis 1 comes last")
        object.__setattr__(self, "axes", tuple(self.axes))
        object.__setattr__(self, "values", values.reshape(shape))

    def __repr__(self) -> str:
        axes = (
            f"{axis.label or f'axis{i}'}: {axis.n} from {axis.o:g} to {axis.last:g} {axis.unit}".rstrip()
            for i, axis in enumerate(self.axes, 1)
        )
        extras = f"; extras: {', '.join(self.extras)}" * bool(self.extras)
        return f"<Field of {self.dtype}{f' in {self.unit}' * bool(self.unit)}; {'; '.join(axes)}{extras}>"

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.values, dtype, copy=copy)

    def __array_ufunc__(self, ufunc: Any, how: str, *operands: Any, **options: Any) -> Any:
        for other in operands:
            same = not isinstance(other, Field) or all(map(_same_samples, other.axes, self.axes))
            require(same, "the Fields are not on the same axes; combine their values if that is meant")
        if "out" in options:
            options["out"] = tuple(np.asarray(own) if isinstance(own, Field) else own for own in options["out"])
        result = getattr(ufunc, how)(*(own.values if isinstance(own, Field) else own for own in operands), **options)
        if how != "__call__" or getattr(result, "shape", None) != self.shape:
            return result
        scaled = ufunc is np.multiply or (ufunc is np.divide and operands[0] is self)
        linear = ufunc in _UNIT_KEEPING or (scaled and sum(isinstance(own, Field) for own in operands) == 1)
        return replace(self, values=result, unit=self.unit if linear else "")

    def __getattr__(self, name: str) -> Any:
        if name not in _FROM_VALUES:
            raise AttributeError(f"a Field has no attribute {name!r}")
        return getattr(self.values, name)

    def __getitem__(self, index: Any) -> Any:
        """Indices count as those of `values` do, the last axis first."""
        parts, values = list(index) if isinstance(index, tuple) else [index], self.values[index]
        if not all(isinstance(part, int | np.integer | slice) or part is ... for part in parts) or not values.ndim:
            return values
        gap = parts.index(...) if ... in parts else len(parts)
        parts[gap : gap + 1] = [slice(None)] * (len(self.axes) - len(parts) + (... in parts))
        axes = [
            replace(axis, n=len(kept), o=axis.o + kept.start * axis.d, d=axis.d * kept.step)
            for axis, part in zip(self.axes, parts[::-1], strict=True)
            if isinstance(part, slice) and (kept := range(axis.n)[part])
        ]
        if not values.size:
            return values
        if all(part == slice(None) for part in parts[:-1]):
            return replace(
                self, values=values, axes=tuple(axes), extras={k: v for k, v in self.extras.items() if k == "tfile"}
            )
        # Other traces: headers in memory go with them, and a file of them no longer does.
        keys = {key: value for key, value in self.keys.items() if not key.startswith(("head", "geometry"))}
        listed = "tfile" in self.extras and len(parts) == 2
        return Field(values, tuple(axes), self.unit, keys, {"tfile": self.extras["tfile"][parts[0]]} if listed else {})

    def sel(self, **positions: Any) -> Any:
        """Select by coordinate, as in sel(x=1200, angle=(10, 30)).

        A number takes the nearest sample and drops the axis; a pair or a slice keeps what lies within it. Axes are
        named by their labels, in any case, or as z, t, x and y.
        """
        index: list[int | slice] = [slice(None)] * len(self.axes)
        for name, wanted in positions.items():
            number = axis_number([axis.label for axis in self.axes], name)
            index[-1 - number] = index_of(self.axes[number].values, self.axes[number].d, wanted, name)
        return self[tuple(index)]

    def to_xarray(self) -> Any:
        """An xarray.DataArray with the labels as dimensions, and the units and keys as attributes."""
        try:
            import xarray
        except ImportError:
            raise InputError("to_xarray needs xarray: install kirchinv with the extra [xarray]") from None
        labels = [axis.label for axis in self.axes]
        names = [own if own and labels.count(own) == 1 else f"axis{i}" for i, own in enumerate(labels, 1)]
        coordinates = {
            name: (name, axis.values, {"units": axis.unit, "long_name": axis.label, "step": axis.d})
            for name, axis in zip(names, self.axes, strict=True)
        }
        return xarray.DataArray(self.values, coordinates, names[::-1], attrs=self.keys | {"units": self.unit})

    @classmethod
    def from_xarray(cls, array: Any) -> Field:
        """From a DataArray whose coordinates are evenly spaced. Its last dimension becomes axis 1."""
        axes = []
        for name in array.dims[::-1]:
            values, notes = np.asarray(array[name], np.float64), array[name].attrs
            step = (values[-1] - values[0]) / (len(values) - 1) if len(values) > 1 else notes.get("step", 1.0)
            require(np.allclose(np.diff(values), step, 1e-3, 0), f"the coordinate {name} is not evenly spaced")
            label, unit = str(notes.get("long_name", name)), str(notes.get("units", ""))
            axes.append(Axis(len(values), float(values[0]), float(f"{step:.12g}"), label, unit))
        keys = {key: value for key, value in array.attrs.items() if key != "units" and isinstance(value, str)}
        return cls(np.asarray(array), tuple(axes), str(array.attrs.get("units", "")), keys)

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
    extras: dict[str, Field] = field(default_factory=dict)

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
        return Field(values.reshape(shape_of(self.axes)), self.axes, self.unit, self.keys, self.extras)


def _same_samples(a: Axis, b: Axis) -> bool:
    return a.n == b.n and abs(a.o - b.o) + abs(a.last - b.last) <= 1e-3 * abs(a.d)


def shape_of(axes: Iterable[Axis]) -> tuple[int, ...]:
    return tuple(axis.n for axis in axes)[::-1]


def finite_part(values: Array) -> Array:
    """With zeros for NaN and infinite samples."""
    return np.nan_to_num(values, posinf=0, neginf=0)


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
