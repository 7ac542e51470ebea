"""What an RSF header says, and how one is written."""

from __future__ import annotations

import getpass
import re
import secrets
import socket
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from kirchinv.core import notes
from kirchinv.core.axes import Axis
from kirchinv.core.errors import require
from kirchinv.core.public import VERSION
from kirchinv.formats import text

SEPARATOR = b"\x0c\x0c\x04"  # between the header and the samples, in a pipe or a packed file
_LONGEST_LINE = 4000  # characters of an inherited line of history that are kept
_LONGEST_ARGUMENTS = 2000  # the same for a command's arguments
_TYPES = {"float": "f4", "int": "i4", "complex": "c8", "short": "i2", "uchar": "u1", "byte": "u1", "char": "i1"}
_TYPES |= {"double": "f8", "long": "i8"}
# A key that says how to read the samples.
_STRUCTURE = re.compile(r"[nod][1-9]|in|data_format|esize")
# A key that describes an axis, whose number is its last character.
_AXIS_KEY = re.compile(r"(n|o|d|label|unit)[1-9]")
# Any legal key: letters, digits and underscores.
_KEY = re.compile(r"\w+")
# A character that would break a quoted path.
_NOT_IN_A_PATH = re.compile('["=\n]')
# A control character other than a tab or a line end.
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f]")
# Any character but printable ASCII.
_NOT_ASCII = re.compile(r"[^ -~]")
# Text in double quotes.
_QUOTED = re.compile(r'"[^"]*"')
# What follows an equals sign, up to white space.
_VALUE = re.compile(r"(?<==)\S+")
# An entry that says that the samples are R, or those of a unit source.
_SCALE_CLAIM = re.compile(rf"\s(?:{'|'.join(notes.CLAIMS)}|label)=")
# In a history line, the name of a program.
_PROGRAM = re.compile(r"(?:^|\s)sf(\w+)\t")
_SCALE_KEEPING = {"window", "transp", "put", "cp", "mv", "cat", "merge", "pad", "reverse", "spray", "dd", "noise"}
_PATHS = ("in", "head", "head_from", "geometry", "geometry_from")
_LINKS = tuple(key + end for key in ("head", "geometry") for end in ("", "_check", "_from", "_reordered", "_with"))
# Entries that describe the samples, and would mislead if a later file inherited them from its history.
_NOT_INHERITED = (
    "unit",
    "label",
    "title",
    "veltype",
    "gained",
    "vibroseis",
    "segy_corr",
    "doubts",
    "shortcuts",
    "coherence",
    "stacked_band",
    "stations_check",
    "vrep",
    "vsoil",
    "calibration",
    "unit_source",
    "line_x",
    "line_y",
    "line_bearing",
    "line_path",
    "inline_numbers",
    "crossline_numbers",
    "cdp_numbers",
    "cdp_marks",
    "projection",
    "stacked",
    "parts",
    "azimuth_ramp",
    "angle_holds",
    "angle_nodes",
    "hmin",
    "hmax",
    "hrate",
    "fpeak",
    "dmo",
    "zsurface",
    "station_box",
    "azimuths",
    "single_fold",
)


@dataclass(frozen=True)
class Header:
    """`history` is the whole text, `raw` its bytes, and `keys` the last value of each entry in it."""

    history: str
    keys: dict[str, str]
    axes: tuple[Axis, ...]
    dtype: np.dtype[Any]
    ascii: bool
    raw: bytes = b""

    def spellings(self, key: str) -> list[str]:
        """What a path may mean: the bytes as they stand, then the text; each with any unquoted spaces, then without."""
        exact = text.exact_paths(self.raw, _PATHS)
        paths = [exact.get(f"{key} "), exact.get(key), self.keys.get(f"{key} "), self.keys.get(key)]
        return list(dict.fromkeys(filter(None, paths)))

    @property
    def further_keys(self) -> dict[str, str]:
        """The entries that describe the samples, beside their axes and unit."""
        keys = {key: self.keys[key] for key in _NOT_INHERITED if self.keys.get(key) and key != "unit"}
        if not notes.claims_scale(keys):
            return keys
        # Madagascar's programs copy every entry, whatever they do to the samples.
        later_history = _SCALE_CLAIM.split(self.history)[-1]
        if set(_PROGRAM.findall(later_history)) <= _SCALE_KEEPING:
            return keys
        return notes.without_claims(keys)


def parse_header(raw: bytes, name: str) -> Header:
    """`name` is the file's, for messages. Trailing axes that hold only the defaults are dropped."""
    history = text.decode(raw)
    keys = text.parse(history, name, _STRUCTURE, paths=_PATHS)
    require(keys.get("n1"), f"{name} has no n1=, so it is not an RSF header")
    require(keys.get("in"), f"{name} has no in= to say where its samples are")
    sizes = [text.to_int(keys.get(f"n{i}") or "1", f"{name}: n{i}") for i in range(1, 10)]
    axes = []
    for i, n in enumerate(sizes, 1):
        require(n >= 1, f"{name}: n{i}={n} must be at least 1")
        origin = text.to_float(keys.get(f"o{i}") or "0", f"{name}: o{i}")
        step = text.to_float(keys.get(f"d{i}") or "1", f"{name}: d{i}")
        axes.append(Axis(n, origin, step, keys.get(f"label{i}", ""), keys.get(f"unit{i}", "")))
    rank = max(i for i in range(1, 10) if keys.get(f"n{i}"))
    while rank > 1 and axes[rank - 1] == Axis(1):
        rank -= 1
    dtype, is_ascii = _sample_type(keys, name)
    return Header(history, keys, tuple(axes[:rank]), dtype, is_ascii, raw)


def _sample_type(keys: dict[str, str], name: str) -> tuple[np.dtype[Any], bool]:
    """The type of the samples, and whether they are written as text."""
    stated = keys.get("data_format") or ("ascii_float" if keys.get("esize") == "0" else "")
    require(stated, f"{name} has no data_format= (such as native_float)")
    form, _, kind = stated.lower().rpartition("_")
    require(form in ("", "native", "xdr", "ascii") and kind in _TYPES, f"{name}: data_format={stated[:40]} is unknown")
    return np.dtype((">" if form == "xdr" else "=") + _TYPES[kind]), form == "ascii"


def stored_type(values: np.ndarray[Any, Any]) -> np.dtype[Any]:
    """The native type that samples are written as: Madagascar's programs take few others."""
    return np.dtype({"i": "i4", "u": "i4", "b": "i4", "c": "c8"}.get(values.dtype.kind, "f4"))


def format_header(
    axes: Sequence[Axis],
    dtype: np.dtype[Any],
    binary: str,
    keys: dict[str, str],
    parent: Header | None,
    command: str,
    inputs: Sequence[str] = (),
) -> bytes:
    """The history of `parent`, a line for `command`, and the entries of the new file.

    `inputs` are listed for the programs further down a pipe, which must not overwrite them either.
    """
    require(len(axes) <= 9, f"RSF holds at most nine axes, not {len(axes)}")
    require('"' not in binary and "\n" not in binary, f"RSF cannot name a binary with a quote or line end: {binary!r}")
    inherited = parent.keys if parent else {}
    # The history still describes the parent's axes, so those that the new file lacks are set to one sample.
    inherited_rank = max((int(key[-1]) for key in inherited if _AXIS_KEY.fullmatch(key)), default=0)
    axes = list(axes) + [Axis(1)] * (inherited_rank - len(axes))

    kind = next(name for name, code in _TYPES.items() if np.dtype(code) == dtype)
    entries = [f'data_format="native_{kind}"', f"esize={dtype.itemsize}", f'in="{binary}"']
    entries += [f'input_file="{path}"' for path in inputs if not _NOT_IN_A_PATH.search(path)]
    for i, axis in enumerate(axes, 1):
        entries += [f"n{i}={axis.n}", f"o{i}={axis.o:.15g}", f"d{i}={axis.d:.15g}"]
    entries += _text_entries(axes, keys, inherited)

    lines = [_safe_history(parent.history).rstrip() + "\n"] if parent else []
    lines += [_history_line(command), "", *(f"\t{entry}" for entry in entries), "", ""]
    return "\n".join(lines).encode("utf-8", "surrogateescape")


def _text_entries(axes: Sequence[Axis], keys: dict[str, str], inherited: dict[str, str]) -> list[str]:
    """The `keys` and the axes' labels and units, with empty values that cancel `inherited` ones."""
    texts = {key: "" for key in (*_LINKS, *_NOT_INHERITED) if inherited.get(key)} | keys
    for i, axis in enumerate(axes, 1):
        for key, value in (f"label{i}", axis.label), (f"unit{i}", axis.unit):
            if value or inherited.get(key):
                texts[key] = value
    for key in texts:
        is_legal = _KEY.fullmatch(key) and not _STRUCTURE.fullmatch(key)
        require(is_legal, f"{key!r} cannot be a further key of an RSF header")
    # m8r's pure-Python reader stops at a word with two "=", so such values go last.
    last = {key for key, value in texts.items() if "=" in value}
    last |= {key for key in _LINKS if key.partition("_")[0] in last}  # a checksum counts only after its file's name
    order = sorted(texts, key=lambda key: (key in last, key if key in _LINKS else ""))
    return [f"{key}={text.quoted(texts[key])}" for key in order]


def _safe_history(history: str) -> str:
    """The history as m8r can read it: with short lines, closed quotes, and no "=" within a value."""

    def without_equals(match: re.Match[str]) -> str:
        return match[0].replace("=", ":")

    lines = []
    for line in _CONTROL.sub(" ", history).split("\n"):
        line = line[:_LONGEST_LINE]
        if line.count('"') % 2:
            line += '"'
        line = _QUOTED.sub(without_equals, line)
        lines.append(_VALUE.sub(without_equals, line))
    return "\n".join(lines)


def _history_line(command: str) -> str:
    """Who ran which program, where and when, in Madagascar's form; then its arguments on a second line."""
    try:
        user = getpass.getuser()
    except (KeyError, OSError):
        user = "unknown"
    program, _, arguments = command.partition(" ")
    folder = "/".join(Path.cwd().parts[-3:])
    fields = [f"kirchinv-{VERSION}", program, f"{folder}:", f"{user}@{socket.gethostname()}", time.ctime()]
    fields.append(secrets.token_hex(3))  # flows notice a new file by its header, which must differ within a second too
    line = "\t".join(_free_text(field) for field in fields)
    if arguments:
        line += f"\n\t({_free_text(arguments[:_LONGEST_ARGUMENTS])})"
    return line


def _free_text(words: str) -> str:
    """Printable ASCII that no reader can take for an entry."""
    return _NOT_ASCII.sub("?", words).replace("=", ":").replace('"', "'")
