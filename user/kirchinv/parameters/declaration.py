"""Declaring parameters. A group is a dataclass whose fields carry their range, unit and meaning.

The programs' keys and help, the functions' signatures and docstrings, the checks and the reference all come from these.
Nothing here or in the groups may import scipy or numba, so that --help stays quick.
"""

from __future__ import annotations

import dataclasses
import math
import numbers
import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeVar, dataclass_transform

import numpy as np

from kirchinv.core.errors import InputError, require, require_choice
from kirchinv.core.numerics import ABSURD_COUNT


class _Required:
    """The default of a key that must be given."""

    def __repr__(self) -> str:
        return "REQUIRED"


REQUIRED: Any = _Required()
File = Any  # a path; in Python also a Field, and for some keys a number
Output = Any  # a path; in Python also True, to have the result among the extras of the Field returned
Floats = Sequence[float]
Names = Sequence[str]
_KINDS = {"int": "int", "float": "float", "bool": "bool", "File": "file", "Output": "output", "Floats": "floats"}
_MOST_ITERATIONS = 1000  # every method here has long converged by then, so more is a slip of the hand

Group = TypeVar("Group", bound="Keys")


@dataclass(frozen=True)
class Key:
    """One key of a program. `kind` is int, float, bool, floats, string, file (read) or output (written).

    A default of None means that the program works one out, as `help` explains. `above` is an exclusive lower bound
    and `within` an inclusive range. A string with a `separator` is a list of names.
    """

    name: str
    kind: str
    default: Any
    help: str
    choices: tuple[Any, ...] = ()
    above: float | None = None
    within: tuple[float, float] | None = None
    unit: str = ""
    nonzero: bool = False
    separator: str = ""
    or_number: bool = False  # a string that may be given as a number
    only: str = ""  # "program" or "library", if the other has no use for it

    @property
    def default_text(self) -> str:
        """The default as it would be written on a command line."""
        if self.default is None or self.default is REQUIRED:
            return ""
        if self.kind == "bool":
            return "y" if self.default else "n"
        if self.kind == "floats":
            return ",".join(f"{value:g}" for value in self.default)
        if self.separator:
            return self.separator.join(self.default)
        return f"{self.default:g}" if self.kind == "float" else str(self.default)

    @property
    def limits(self) -> str:
        if self.within:
            low, high = self.within
            return f"at least {low:g}" if high == math.inf else f"from {low:g} to {high:g}"
        return "" if self.above is None else f"above {self.above:g}"

    @property
    def description(self) -> str:
        """The help, then the choices, the unit and the range."""
        text = self.help
        if self.choices:
            text += f" One of: {', '.join(map(str, self.choices))}."
        if self.default is REQUIRED:
            text += " Required."
        notes = [note for note in (self.unit, self.limits) if note]
        if notes:
            text += f" [{'; '.join(notes)}]"
        return text

    def checked(self, value: Any, shown: str | None = None) -> Any:
        """The value in its plain type, if the key can take it. `shown` is how the user wrote it."""
        value = self._converted(value)
        if self.kind in ("file", "output"):
            return value
        if shown is None:
            shown = ",".join(f"{number:g}" for number in value) if self.kind == "floats" else str(value)
        elements = value if isinstance(value, tuple) else (value,)
        for element in elements:
            if self.choices:
                require_choice(self.name, element, self.choices)
            require(self._is_in_range(element), f"{self.name}={shown} must be {self.limits}{self._hint(element)}")
            require(not self.nonzero or element, f"{self.name}={shown}: a step cannot be zero")
        if self.kind == "int" and self.within and self.within[1] == math.inf:
            require(value < ABSURD_COUNT, f"{self.name}={shown} is far too many: it must be under {ABSURD_COUNT}")
        return value

    def _hint(self, number: Any) -> str:
        """The end of a refusal, if a number that is out of range seems to be in another unit."""
        if self.kind != "float" or not self.within or self._is_in_range(number):
            return ""
        if not self.unit and self.within[1] <= 1 and self._is_in_range(number / 100):
            return "; give a fraction, not a percentage"
        if self.unit == "degrees" and self._is_in_range(math.degrees(number)):
            return "; give degrees, not radians"
        return ""

    def _is_in_range(self, number: Any) -> bool:
        is_above = self.above is None or number > self.above
        is_within = self.within is None or self.within[0] <= number <= self.within[1]
        return is_above and is_within

    def _converted(self, value: Any) -> Any:
        """The value as the Python type of the key's kind. A value of another type is refused."""
        if isinstance(value, np.generic | np.ndarray) and value.ndim == 0:
            value = value.item()
        is_number = isinstance(value, numbers.Real)
        should_be = f"{self.name}={str(value)[:40]!r} should be"
        if self.kind == "bool":
            require(is_number and value in (0, 1), f"{should_be} True or False")
            return bool(value)
        if self.kind == "int":
            require(is_number and float(value).is_integer(), f"{should_be} a whole number")
            return int(value)
        if self.kind == "float":
            is_unlimited = self.above is not None and value == math.inf  # such as an aperture without a limit
            require(is_number and (math.isfinite(value) or is_unlimited), f"{should_be} a finite number")
            return float(value)
        if self.kind == "floats":
            try:
                values = np.asarray(value, np.float64).ravel()
            except (TypeError, ValueError):
                raise InputError(f"{should_be} a list of numbers") from None
            require(np.isfinite(values).all(), f"{should_be} finite numbers")
            return tuple(values.tolist())
        if self.separator:
            return tuple(value.split(self.separator) if isinstance(value, str) else map(str, value))
        if self.kind == "string":
            require(isinstance(value, str | os.PathLike) or (is_number and self.or_number), f"{should_be} text")
            return value if is_number else os.fspath(value)
        return value


def key(default: Any, help: str, unit: str = "", least: float | None = None, **rules: Any) -> Any:
    """A field of a group. `rules` are the further fields of Key."""
    if least is not None:
        rules["within"] = (least, math.inf)
    return dataclasses.field(default=default, metadata={"key": {"help": help, "unit": unit, **rules}})


def iterations(default: int, help: str, least: int) -> Any:
    """A key that counts iterations."""
    return key(default, help, within=(least, _MOST_ITERATIONS))


def count(what: str, default: str = "") -> Any:
    """The key nX of an axis. `first` and `step` are its oX and dX."""
    return key(None, f"Number of {what}. {default}".strip(), least=1)


def first(what: str, unit: str = "length") -> Any:
    return key(None, f"First of the {what}.", unit)


def step(what: str, unit: str = "length") -> Any:
    return key(None, f"Step between the {what}.", unit, nonzero=True)


class Keys:
    """The base of all groups. However one is made, its values are checked."""

    def __post_init__(self) -> None:
        for declared in keys_of(type(self)):
            value = getattr(self, declared.name)
            require(value is not REQUIRED, f"need {declared.name}=: {declared.help}")
            if value is not None and value is not declared.default:
                object.__setattr__(self, declared.name, declared.checked(value))

    def __setattr__(self, name: str, value: Any) -> None:
        if name in vars(self):
            raise dataclasses.FrozenInstanceError(f"cannot assign to {name}; use dataclasses.replace")
        super().__setattr__(name, value)

    def __eq__(self, other: object) -> bool:
        return type(self) is type(other) and vars(self) == vars(other)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{name}={value!r}' for name, value in vars(self).items())})"


@dataclass_transform(frozen_default=True, kw_only_default=True)
def group(group_class: type[Group]) -> type[Group]:
    """Make a subclass of Keys a dataclass of keywords.

    Only __init__ is generated. Keys has the other methods, since generating them and a docstring for each group would
    double the time that --help takes.
    """
    group_class.__doc__ = group_class.__doc__ or " "
    return dataclass(kw_only=True, eq=False, repr=False)(group_class)


def _kind_of(annotation: Any) -> str:
    name = annotation.__name__ if isinstance(annotation, type) else str(annotation)
    return _KINDS.get(name.removesuffix(" | None"), "string")


def keys_of(group_class: Any) -> tuple[Key, ...]:
    """The keys of a group, in the order of its fields."""
    return tuple(
        Key(field.name, _kind_of(field.type), field.default, **field.metadata["key"])
        for field in dataclasses.fields(group_class)
        if "key" in field.metadata
    )
