"""Regular axes, and arrays that carry them."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from kirchinv.core import notes
from kirchinv.core.errors import InputError, require
from kirchinv.core.machine import require_machine_memory
from kirchinv.core.numerics import ABSURD_COUNT, DOUBLE_ROUNDING, SINGLE_ROUNDING
from kirchinv.core.selection import axis_number, index_of

Array = np.ndarray[Any, Any]
Window = tuple[slice, ...]
_FROM_VALUES = {"shape", "ndim", "size", "dtype", "min", "max", "mean", "std", "sum", "argmin", "argmax", "any", "all"}
_UNIT_KEEPING = (np.add, np.subtract, np.negative, np.absolute, np.maximum, np.minimum)
_LONGEST_IN_NANOSECONDS = np.timedelta64(1, "ms")  # no radar or ultrasonic record is as long
_SAME_POSITION = 1e-3  # of a step: headers and float32 coordinates keep only a few digits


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
        values = np.asarray(self.values)
        shape = shape_of(self.axes)
        # Dimensions of one sample may be missing or extra.
        fits = [n for n in values.shape if n > 1] == [n for n in shape if n > 1] and values.size == math.prod(shape)
        require(fits, f"values of shape {values.shape} do not fit the axes, which need {shape}: axis 1 comes last")
        object.__setattr__(self, "axes", tuple(self.axes))
        object.__setattr__(self, "values", values.reshape(shape))

    def __repr__(self) -> str:
        unit = f" in {self.unit}" if self.unit else ""
        axes = []
        for number, axis in enumerate(self.axes, 1):
            label = axis.label or f"axis{number}"
            axes.append(f"{label}: {axis.n} from {axis.o:g} to {axis.last:g} {axis.unit}".rstrip())
        extras = f"; extras: {', '.join(self.extras)}" if self.extras else ""
        return f"<Field of {self.dtype}{unit}; {'; '.join(axes)}{extras}>"

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.values, dtype, copy=copy)

    def __array_ufunc__(self, ufunc: Any, method: str, *operands: Any, **options: Any) -> Any:
        """Elementwise results are Fields. They keep the unit through sums, and through scaling by plain numbers.

        They have the cautions of all operands, but only sums stay known to be R.
        """
        fields = [operand for operand in operands if isinstance(operand, Field)]
        for operand in fields:
            is_aligned = all(map(_same_samples, operand.axes, self.axes))
            require(is_aligned, "the Fields are not on the same axes; combine their values if that is meant")
        if "out" in options:
            options["out"] = tuple(map(_without_axes, options["out"]))
        result = getattr(ufunc, method)(*map(_without_axes, operands), **options)
        if method != "__call__" or getattr(result, "shape", None) != self.shape:
            return result
        is_scaling = ufunc is np.multiply or (ufunc is np.divide and operands[0] is self)
        keeps_unit = ufunc in _UNIT_KEEPING or (is_scaling and len(fields) == 1)
        keys = self.keys | notes.cautions(*(operand.keys for operand in fields))
        keeps_scale = ufunc in (np.add, np.subtract) and all(notes.claims_scale(operand.keys) for operand in fields)
        if not keeps_scale:
            keys = notes.without_claims(keys)
        return replace(self, values=result, unit=self.unit if keeps_unit else "", keys=keys)

    def __getattr__(self, name: str) -> Any:
        if name not in _FROM_VALUES:
            raise AttributeError(f"a Field has no attribute {name!r}")
        return getattr(self.values, name)

    def __getitem__(self, index: Any) -> Any:
        """Indices count as those of `values` do, the last axis first. Only integers and slices give a Field."""
        values = self.values[index]
        cuts = list(index) if isinstance(index, tuple) else [index]
        is_regular = all(isinstance(cut, int | np.integer | slice) or cut is ... for cut in cuts)
        if not is_regular or values.ndim == 0 or values.size == 0:
            return values
        cuts = _one_cut_per_axis(cuts, len(self.axes))
        axes = tuple(
            _sliced_axis(axis, cut) for axis, cut in zip(self.axes, cuts[::-1], strict=True) if isinstance(cut, slice)
        )

        keeps_all_traces = all(cut == slice(None) for cut in cuts[:-1])
        if keeps_all_traces:
            extras = {"tfile": self.extras["tfile"]} if "tfile" in self.extras else {}
            return replace(self, values=values, axes=axes, extras=extras)
        # A file of trace headers no longer matches the traces, so drop the link to it. Headers in memory can be cut.
        keys = {key: value for key, value in self.keys.items() if not key.startswith(("head", "geometry"))}
        extras = {}
        if "tfile" in self.extras and len(cuts) == 2:
            extras["tfile"] = self.extras["tfile"][cuts[0]]
        return Field(values, axes, self.unit, keys, extras)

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
        names = [label if label and labels.count(label) == 1 else f"axis{i}" for i, label in enumerate(labels, 1)]
        coordinates = {
            name: (name, axis.values, {"units": axis.unit, "long_name": axis.label, "step": axis.d})
            for name, axis in zip(names, self.axes, strict=True)
        }
        return xarray.DataArray(self.values, coordinates, names[::-1], attrs=self.keys | {"units": self.unit})

    @classmethod
    def from_xarray(cls, array: Any) -> Field:
        """From a DataArray whose coordinates are evenly spaced. Its last dimension becomes axis 1.

        A timedelta64 brings its unit, and a datetime64 counts from its first value.
        """
        axes = tuple(_axis_of_coordinate(array[name], name) for name in array.dims[::-1])
        keys = {key: value for key, value in array.attrs.items() if key != "units" and isinstance(value, str)}
        values = np.asarray(array)
        if values.dtype.kind == "m":
            times, unit = _times_and_unit(values)
            return cls(times, axes, unit, keys)
        return cls(values, axes, _stated_unit(array), keys)

    def axis(self, number: int) -> Axis:
        """Axis `number`, counted from 1; beyond the last, a single sample."""
        return self.axes[number - 1] if number <= len(self.axes) else Axis(1)

    def with_rank(self, rank: int, name: str) -> Array:
        """The values with exactly `rank` dimensions."""
        for number, axis in enumerate(self.axes[rank:], rank + 1):
            require(axis.n == 1, f"{name} should have at most {rank} axes, but axis {number} is not single")
        return self.values.reshape([self.axis(number).n for number in range(rank, 0, -1)])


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
        """The shape of the array that the windows index."""
        shape = shape_of(self.axes)
        return (math.prod(shape[:-1]), shape[-1]) if self.by_trace else shape

    def __iter__(self) -> Iterator[tuple[Window, Array]]:
        return iter(self.pieces)

    def assemble(self) -> Field:
        require_machine_memory(4 * math.prod(shape_of(self.axes)), "the result")
        values = np.zeros(self.shape, np.float32)
        for window, piece in self:
            values[window] = piece.reshape(values[window].shape)
        return Field(values.reshape(shape_of(self.axes)), self.axes, self.unit, self.keys, self.extras)


def _same_samples(first: Axis, second: Axis) -> bool:
    mismatch = abs(first.o - second.o) + abs(first.last - second.last)
    return first.n == second.n and mismatch <= _SAME_POSITION * abs(first.d)


def _without_axes(operand: Any) -> Any:
    return operand.values if isinstance(operand, Field) else operand


def _one_cut_per_axis(cuts: list[Any], rank: int) -> list[Any]:
    """An index with whole slices in place of its ellipsis, or of the axes that it leaves out at the end."""
    if ... not in cuts:
        cuts = [*cuts, ...]
    ellipsis = cuts.index(...)
    left_out = rank - (len(cuts) - 1)
    return cuts[:ellipsis] + [slice(None)] * left_out + cuts[ellipsis + 1 :]


def _sliced_axis(axis: Axis, cut: slice) -> Axis:
    kept = range(axis.n)[cut]
    return replace(axis, n=len(kept), o=axis.o + kept.start * axis.d, d=axis.d * kept.step)


def _axis_of_coordinate(coordinate: Any, name: str) -> Axis:
    """The Axis of an evenly spaced coordinate of xarray."""
    positions = np.asarray(coordinate)
    unit = _stated_unit(coordinate)
    if positions.dtype.kind == "M":
        positions = positions - positions[0]
    if positions.dtype.kind == "m":
        positions, unit = _times_and_unit(positions)
    require(positions.dtype.kind in "iuf", f"the coordinate {name} holds neither numbers nor times")
    positions = positions.astype(np.float64)
    if len(positions) > 1:
        step = (positions[-1] - positions[0]) / (len(positions) - 1)
    else:
        step = coordinate.attrs.get("step", 1.0)
    is_even = np.allclose(np.diff(positions), step, rtol=_SAME_POSITION, atol=0)
    require(is_even, f"the coordinate {name} is not evenly spaced")
    label = str(coordinate.attrs.get("long_name", name))
    return Axis(len(positions), float(positions[0]), float(f"{step:.12g}"), label, unit)


def _stated_unit(array: Any) -> str:
    return str(array.attrs.get("units", array.attrs.get("unit", "")))


def _times_and_unit(durations: Array) -> tuple[Array, str]:
    """A timedelta64 array as floats, with NaN for NaT, and their unit.

    That is its own, except that units above a second become seconds. So do nanoseconds of seismic times, since pandas
    and xarray put any duration in those.
    """
    unit = np.datetime_data(durations.dtype)[0]
    require(unit not in ("generic", "Y", "M"), f"times of the type {durations.dtype} have no fixed unit")
    is_seismic = unit == "ns" and (np.abs(durations) >= _LONGEST_IN_NANOSECONDS).any()
    if is_seismic or unit not in ("ms", "us", "ns", "ps"):
        unit = "s"
    return durations / np.ones((), f"m8[{unit}]"), unit


def shape_of(axes: Iterable[Axis]) -> tuple[int, ...]:
    return tuple(axis.n for axis in axes)[::-1]


def finite_part(values: Array) -> Array:
    """With zeros for NaN and infinite samples."""
    return np.nan_to_num(values, posinf=0, neginf=0)


def require_finite(values: Array, name: str) -> None:
    require(np.isfinite(values).all(), f"{name} holds NaN or infinite samples")


def window_of(
    default: Axis, n: int | None, o: float | None, d: float | None, label: str, unit: str, name: str = ""
) -> Axis:
    """An axis from whichever of the keys nNAME, oNAME and dNAME are given. Without n, it ends where `default` does."""
    step = default.d if d is None else d
    start, end = (default.o, default.last) if step > 0 else (default.last, default.o)
    origin = start if o is None else o
    if n:
        count = n
    elif default.n == 1:
        count = 1
    else:
        count = max(1, int((end - origin) / step + SINGLE_ROUNDING) + 1)
    require(
        count < max(ABSURD_COUNT, 2 * default.n),
        f"o{name}={origin:g} and d{name}={step:g} give {count:.3g} samples up to {end:g}; check their unit, or give "
        f"n{name}=",
    )
    return Axis(count, origin, step, label, unit)


def round_down(value: float) -> float:
    """Down to 1, 2, 2.5, 4, 5 or 8 times a power of ten."""
    power = 10.0 ** math.floor(math.log10(value))
    return power * max(digit for digit in (1, 2, 2.5, 4, 5, 8) if digit * power <= value * (1 + DOUBLE_ROUNDING))
