"""One call of a method, from a command line or from Python: its checked arguments, and its files."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import math
import numbers
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from kirchinv.acquisition.survey import Survey
from kirchinv.api.plausibility import Plausibility
from kirchinv.core import domains, speeds, units
from kirchinv.core.axes import Array, Axis, Blocks, Field, TraceStore, require_finite, shape_of
from kirchinv.core.errors import InputError, log, require
from kirchinv.core.machine import require_memory
from kirchinv.formats.binaries import is_among
from kirchinv.formats.datapath import datapath, temporary_folder
from kirchinv.formats.header_link import LINKS, carried_keys, link_in
from kirchinv.formats.rsf_input import RsfInput, is_rsf
from kirchinv.formats.staging import Transaction
from kirchinv.formats.text import is_number
from kirchinv.parameters.declaration import Group, Key, keys_of

if TYPE_CHECKING:
    from kirchinv.formats.stacks import GriddedTraces
    from kirchinv.formats.trace_headers import Headers


@dataclass(frozen=True)
class Source:
    """An input, in memory or in a file whose samples have not been read."""

    name: str
    held: Field | RsfInput
    other_axes: tuple[Axis, ...] = ()

    @property
    def axes(self) -> tuple[Axis, ...]:
        return self.other_axes or self.held.axes

    def on_axes(self, axes: tuple[Axis, ...]) -> Source:
        """The same `rows`, still unread, counted along other axes after the first."""
        return replace(self, other_axes=axes)

    @property
    def unit(self) -> str:
        return self.held.unit if isinstance(self.held, Field) else self.held.header.keys.get("unit", "")

    @functools.cached_property
    def keys(self) -> dict[str, str]:
        return self.held.keys if isinstance(self.held, Field) else carried_keys(self.held)

    @property
    def is_complex(self) -> bool:
        return (self.held.dtype if isinstance(self.held, Field) else self.held.header.dtype).kind == "c"

    def rows(self) -> TraceStore:
        """(traces, n1), real."""
        require(not self.is_complex, f"{self.name} is complex, and should be real")
        return self.held.values.reshape(-1, self.axes[0].n) if isinstance(self.held, Field) else self.held.rows()

    def whole(self) -> Field:
        field = self.held if isinstance(self.held, Field) else self.held.read(self.keys)
        return replace(field, axes=self.other_axes) if self.other_axes else field

    def listed_headers(self) -> Headers | None:
        """The trace headers, if this is a list of traces that has any."""
        from kirchinv.formats.stacks import counts_traces, is_thinned_list
        from kirchinv.formats.surveys import linked_headers

        held = self.held.extras.get("tfile") if isinstance(self.held, Field) else None
        links = [link_in(self.keys, key) for key in LINKS]
        is_list = counts_traces(self.axes) or (isinstance(self.held, Field) and is_thinned_list(self.held))
        if not is_list or (held is None and not any(links)):
            return None
        return linked_headers(None, links, self.name, held)[0]

    def placed(self, headers: Headers | None = None) -> Source:
        """A list of traces on the grid of its trace headers, and any other input as it is."""
        if len(self.axes) < 2 or self.axes[1].label not in ("Trace", ""):
            return self
        from kirchinv.formats.stacks import counts_traces, gridded_traces, spaced_by_hand

        headers = headers or self.listed_headers()
        if headers:
            gridded = gridded_traces(self.rows(), self.axes[0], self.keys, headers, self.name)
            return PlacedSource(self.name, self.held, gridded=gridded)
        is_spaced_by_hand = self.axes[1].label == "Trace" and not counts_traces(self.axes)
        if not is_spaced_by_hand or self.axes[1].n == 1 or len(self.axes) > 2:
            return self
        return PlacedSource(self.name, self.held, gridded=spaced_by_hand(self.rows(), self.axes, self.keys, self.name))


@dataclass(frozen=True)
class PlacedSource(Source):
    """A list of traces that reads as an image or as gathers."""

    gridded: GriddedTraces = dataclasses.field(kw_only=True)

    @property
    def axes(self) -> tuple[Axis, ...]:
        return self.other_axes or self.gridded.axes

    @functools.cached_property
    def keys(self) -> dict[str, str]:
        return self.gridded.keys

    def rows(self) -> TraceStore:
        return self.gridded

    def whole(self) -> Field:
        require_memory(8 * math.prod(self.gridded.shape), self.name)
        values = self.gridded[np.arange(self.gridded.shape[0])]
        return Field(values.reshape(shape_of(self.axes)), self.axes, self.unit, self.keys)


class Files(Protocol):
    """What a program's Run and a function's LibraryFiles have in common."""

    dry: bool
    scratch: str

    def open(self, key: str, path: str | None = None) -> RsfInput: ...

    def protect(self, path: str) -> None: ...

    def stage(self, key: str, target: str | None = None) -> Path: ...

    def enter_context(self, manager: Any, /) -> Any: ...


class LibraryFiles(contextlib.ExitStack):
    """Outputs that a function writes appear together, and never replace the samples of its inputs."""

    dry = False

    def __init__(self) -> None:
        super().__init__()
        self.scratch = temporary_folder(datapath())
        self.extras: dict[str, Field] = {}
        self._transaction = self.enter_context(Transaction())
        self._inputs: list[str] = []

    def open(self, key: str, path: str | None = None) -> RsfInput:
        file: RsfInput = self.enter_context(RsfInput.open(str(path), f"{key}={path}" if key else path))
        if file.binary:
            self._inputs.append(file.binary)
        return file

    def protect(self, path: str) -> None:
        self._inputs.append(path)

    def stage(self, key: str, target: str | None = None) -> Path:
        require(not is_among(str(target), self._inputs), f"{key}={target} would overwrite an input")
        return self._transaction.stage(str(target))

    def write(self, data: Field | Blocks | Survey, path: str | os.PathLike[str], packed: bool = False) -> None:
        from kirchinv.formats.surveys import write_with_headers

        write_with_headers(Path(path), data, packed, self._transaction, self._inputs)

    def keep(self, data: Field | Blocks, key: str, target: Any) -> None:
        """A further result goes among the extras if `target` is True, and else to the file `target`."""
        if target is True:
            self.extras[key] = data.assemble() if isinstance(data, Blocks) else data
        else:
            self.write(data, target)


@dataclass
class Call:
    """`given` holds the arguments that the user gave. `data` returns the main input, and `deliver` takes an output."""

    method: str
    keys: Sequence[Key]
    given: dict[str, Any]
    data: Callable[[], Any]
    files: Files
    deliver: Callable[[Field | Blocks, str], None]
    is_program: bool
    opened: dict[str, Source] = dataclasses.field(default_factory=dict)  # the files of keys that were read so far
    images: tuple[str, ...] = ()  # the keys, and "" for the main input, whose files are placed by their trace headers
    plausibility: Plausibility = dataclasses.field(default_factory=Plausibility)

    def __contains__(self, name: str) -> bool:
        return name in self.given

    def with_input(self, data: Any) -> Call:
        """The same call, with `data` as its main input."""
        return replace(self, data=lambda: data)

    def with_images(self, *keys: str) -> Call:
        """The same call, in which the main input ("") and the files of `keys` are images, gathers or models.

        One that is a list of traces is put on the grid of its trace headers, or refused.
        """
        return replace(self, images=keys)

    def without(self, name: str) -> Call:
        """The same call, as if the key `name` had not been given."""
        return replace(self, given={key: value for key, value in self.given.items() if key != name})

    def with_speed_per(self, length_unit: str, time_unit: str) -> Call:
        """The same call with vel= per second, if it is a number that makes sense only per `time_unit`."""
        speed = self.given.get("vel")
        if isinstance(speed, str) and is_number(speed) and not os.path.exists(speed):
            speed = float(speed)
        if not isinstance(speed, numbers.Real) or not units.is_time(time_unit):
            return self
        given = self.given | {"vel": speeds.per_second(float(speed), length_unit, time_unit)}
        if given["vel"] == speed:
            return self
        return replace(self, given=given, plausibility=Plausibility(self.keys, given))

    def take(self, group: type[Group], **more: Any) -> Group:
        """A group of parameters, with the values given."""
        return group(**{key.name: self.given[key.name] for key in keys_of(group) if key.name in self} | more)

    def need(self, name: str) -> Any:
        """The value of a key that must have been given."""
        if name not in self:
            meaning = next(key.help for key in self.keys if key.name == name)
            raise InputError(f"need {name}=: {meaning}")
        return self.given[name]

    def unused(self, names: str, unless: object, needs: str) -> None:
        """Warn that the keys `names` (separated by spaces) do nothing, if any was given and `unless` is false.

        `needs` ends the warning, as in "without q=".
        """
        given_names = [name for name in names.split() if name in self]
        if given_names and not unless:
            verb = "is" if len(given_names) == 1 else "are"
            log.warning(f"{'=, '.join(given_names)}= {verb} not used {needs}")

    @functools.cached_property
    def input(self) -> Any:
        """The main input: a Survey, or a Source."""
        given = self.data()
        if isinstance(given, Survey):
            self.plausibility.see_survey(given)
            return given
        source = self._opened(given, "")
        self.plausibility.see_axes(source.axes)
        return source

    def stored_input(self) -> Source:
        """The main input as its file has it, before any value is judged against it."""
        given = self.data()
        return self.source() if isinstance(given, Survey) else self._as_stored(given, "")

    def text_input(self) -> str | None:
        """The path of the main input, if that is a text file and no RSF header."""
        from kirchinv.cli.streams import path_of
        from kirchinv.formats.tables import is_text

        given = path_of(0) if self.is_program else self.data()
        is_file = isinstance(given, str | os.PathLike) and not is_rsf(given)
        return os.fspath(given) if given and is_file and is_text(os.fspath(given)) else None

    def source(self, key: str | None = None) -> Source:
        """The main input or a key's file, without reading its samples."""
        source = self._opened(self.need(key), key) if key else self.input
        require(isinstance(source, Source), "a Survey is a list of traces; this needs a Field, or the path of a file")
        if key:
            self.opened[key] = source
        return source

    def optional_source(self, key: str) -> Source | None:
        return self.source(key) if key in self else None

    def field(self, key: str | None = None, gaps: bool = False) -> Field:
        """The real samples of the main input or of a key's file; NaN is allowed only with `gaps`."""
        source = self.source(key)
        require(not source.is_complex, f"{source.name} is complex, and should be real")
        field = source.whole()
        if not gaps:
            require_finite(field.values, source.name)
        return field

    def optional_field(self, key: str) -> Field | None:
        return self.field(key) if key in self else None

    def number_or_field(self, key: str) -> float | Field:
        """Text counts as a number only if no file has that name. A Field may hold NaN."""
        value = self.need(key)
        if isinstance(value, numbers.Real):
            return float(value)
        is_text = isinstance(value, str) and not os.path.exists(value)
        if is_text and (is_number(value) or value.lower() in ("nan", "inf")):
            return float(value)
        return self.field(key, gaps=True)

    def output(self, key: str, result: Callable[[], Field | Blocks]) -> None:
        """Work out and deliver a further result, if it was asked for."""
        if self.given.get(key):
            self.deliver(result(), key)

    def fingerprint(self) -> str:
        """A digest of the inputs and of the keys that decide the result."""
        from kirchinv.formats.fingerprints import fingerprint

        decisive = {}
        for key in self.keys:
            if key.name not in self or key.kind == "output":
                continue
            value = self.given[key.name]
            if key.kind == "file":
                is_path = isinstance(value, str) and os.path.exists(value)
                decisive[key.name] = Path(value) if is_path else value
            elif value != key.default:
                decisive[key.name] = value
        decisive["stdin"] = self.input.held if isinstance(self.input, Source) else self.input
        return fingerprint(self.method, decisive)

    def _opened(self, given: Any, key: str) -> Source:
        source = self._as_stored(given, key)
        if key not in self.images:
            return source
        domains.require_vertical(source.axes, source.name)
        return source.placed()

    def _as_stored(self, given: Any, key: str) -> Source:
        """`key` is empty for the main input, which in Python may also be a SEG-Y, SU or SEG-2 file."""
        if isinstance(given, Source):
            return given
        if isinstance(given, Field | RsfInput):
            return Source(getattr(given, "name", key or "the data"), given)
        require(
            isinstance(given, str | os.PathLike),
            f"{key or 'the input'} should be a Field, a path or an m8r file, not {type(given).__name__}; "
            "give an array its axes with Field",
        )
        may_be_segy = key in self.images if key else not self.is_program
        if may_be_segy and not is_rsf(given):
            from kirchinv.formats.tapes import read_whole

            return Source(os.fspath(given), read_whole(os.fspath(given)))
        file = self.files.open(key, os.fspath(given))
        return Source(file.name, file)


def memory_mapped(path: str | os.PathLike[str]) -> Field:
    """A file that was just written, without reading its samples."""
    with RsfInput.open(path) as file:
        values: Array = np.memmap(str(file.binary), file.header.dtype, "c", shape=file.count)
        shape = [axis.n for axis in file.axes[::-1]]
        return Field(values.reshape(shape), file.axes, file.header.keys.get("unit", ""), carried_keys(file))
