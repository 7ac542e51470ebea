"""Trace header words that are not stored as the standard's integers: most often, coordinates as floats."""

from __future__ import annotations

import numpy as np

from kirchinv.core.axes import Array
from kirchinv.core.errors import log, require
from kirchinv.formats import geography, samples, words
from kirchinv.formats.words import COORDINATES, HEIGHTS, INDEX

# SEG-Y's sample format for each type that wordtype= can name.
FORMAT_OF_TYPE = {"ieee": samples.IEEE, "ibm": samples.IBM, "double": samples.DOUBLE}
FORMAT_OF_TYPE |= {"int16": 3, "int32": 2, "int64": 9, "uint16": 11, "uint32": 10}
_GROUPS = {"coordinates": COORDINATES, "heights": HEIGHTS}
_OFTEN_FLOATS = (*COORDINATES, *HEIGHTS, "offset", "iline", "xline", "cdp")
# The bits of IEEE's 1e-4 and 1e8, without the sign. IBM's floats of that range lie between them too. As integers they
# are 0.95 to 1.29 billion, or below -0.86 billion.
_FLOAT_BITS = (0x38D1B717, 0x4CBEBC20)
_SIGN_BIT = 0x80000000
_OFFSET_TOLERANCE = 0.05  # relative: the word offset is often nominal
_OFFSET_ROUNDING = 1  # and a whole number
_MOSTLY = 0.9  # of the traces: auxiliary ones may hold anything
_LEAST_FLOAT = 1e-9  # integers up to 0.8 billion, read as floats, are smaller
_LARGEST_WORD = 2**31 - 1


def named_types(wordtype: tuple[str, ...]) -> dict[str, int]:
    """The sample format of each word that the entries WORD:TYPE name."""
    formats: dict[str, int] = {}
    for entry in wordtype:
        word, _, kind = entry.strip().lower().partition(":")
        require(
            word in INDEX or word in _GROUPS,
            f"wordtype={entry} should be WORD:TYPE, where WORD is a header word such as sx, or coordinates or heights",
        )
        require(kind in FORMAT_OF_TYPE, f"wordtype={entry}: the type should be one of {', '.join(FORMAT_OF_TYPE)}")
        formats |= dict.fromkeys(_GROUPS.get(word, (word,)), FORMAT_OF_TYPE[kind])
    return formats


def decoded(raw: Array, code: int, order: str) -> Array:
    """One word of each trace in double precision, from its bytes (traces, width)."""
    kind = samples.FORMATS[code]
    raw = np.ascontiguousarray(raw)
    with np.errstate(invalid="ignore"):
        if isinstance(kind, str):
            return raw.view(order + kind)[:, 0].astype(np.float64)
        return samples.decode(raw, code, order)[:, 0].astype(np.float64)


def look_like_floats(column: Array) -> bool:
    """Whether a word is in use, and all its values have the bits of floats of an everyday size."""
    magnitudes = np.asarray(column).astype(np.int64) & (_SIGN_BIT - 1)
    magnitudes = magnitudes[magnitudes != 0]
    return bool(len(magnitudes) and magnitudes.min() >= _FLOAT_BITS[0] and magnitudes.max() <= _FLOAT_BITS[1])


def unnamed_floats(table: Array, named: dict[str, Array], name: str) -> dict[str, Array]:
    """The true values of words that are floats although wordtype= does not say so.

    The bits alone tell neither IBM from IEEE, nor either from large integers. So words are read as floats only if the
    coordinates then agree with the offsets, and otherwise they are reported.
    """
    suspects = [key for key in _OFTEN_FLOATS if key not in named and look_like_floats(table[:, INDEX[key]])]
    # A coordinate in millimetres may look like a float by chance, but hardly all of them.
    used_coordinates = [key for key in COORDINATES[:4] if key not in named and table[:, INDEX[key]].any()]
    if not set(used_coordinates) <= set(suspects):
        suspects = [key for key in suspects if key not in COORDINATES[:4]]
    if not suspects:
        return {}
    if set(suspects) & {*COORDINATES[:4], "offset"}:
        if _agree_with_offsets(table, named):
            suspects = [key for key in suspects if key not in COORDINATES]
        for kind in "ieee", "ibm":
            floats = {key: _as_floats(table[:, INDEX[key]], FORMAT_OF_TYPE[kind]) for key in suspects}
            if floats and _agree_with_offsets(table, named | floats):
                log.warning(
                    f"{name} holds {', '.join(suspects)} as {kind.upper()} floats, and they are read so; "
                    "wordtype= overrides that"
                )
                return floats
    if suspects:
        _report(table, suspects, name)
    return {}


def put_words(table: Array, values: dict[str, Array], name: str) -> None:
    """Store the true `values` of some words. Coordinates and heights get a scalar that keeps their fractions."""
    for key, column in values.items():
        sizes = np.abs(column[column != 0])
        require((sizes <= _LARGEST_WORD).all(), f"{name}: in the type given for it, {key} is too large; see wordtype=")
        require(
            not len(sizes) or sizes.max() > _LEAST_FLOAT,
            f"{name}: {key} is read as a float, but holds integers; see wordtype=",
        )
        table[:, INDEX[key]] = np.round(column)
    for scalar, keys in ("scalco", COORDINATES), ("scalel", HEIGHTS):
        if all(np.array_equal(values[key], table[:, INDEX[key]]) for key in keys if key in values):
            continue
        factor = words.scale_factor(table[:, INDEX[scalar]])
        if scalar == "scalco" and (table[:, INDEX["counit"]] == geography.DEGREES).all():
            factor = 3600 * factor  # as seconds of arc, degrees keep their precision
            table[:, INDEX["counit"]] = geography.ARC_SECONDS
        words.put_scaled(table, scalar, {key: values.get(key, table[:, INDEX[key]]) * factor for key in keys})


def _as_floats(column: Array, code: int) -> Array:
    return decoded(column.astype(">i4").view(np.uint8).reshape(-1, 4), code, ">")


def _agree_with_offsets(table: Array, values: dict[str, Array]) -> bool:
    """Whether sources and receivers lie their offsets apart, when `values` replace those words of the table."""
    word = {key: values.get(key, table[:, INDEX[key]]).astype(np.float64) for key in (*COORDINATES, "offset")}
    distances = np.hypot(word["gx"] - word["sx"], word["gy"] - word["sy"])
    distances *= words.scale_factor(table[:, INDEX["scalco"]])
    offsets = np.abs(word["offset"])
    agrees = np.abs(distances - offsets) <= _OFFSET_ROUNDING + _OFFSET_TOLERANCE * offsets
    is_telling = offsets > 2 * _OFFSET_ROUNDING
    return bool(is_telling.any() and agrees[is_telling].mean() > _MOSTLY)


def _report(table: Array, suspects: list[str], name: str) -> None:
    """Warn, with one value in each reading, by which the user will know the right one."""
    column = table[:, INDEX[suspects[0]]]
    example = column[column != 0][:1]
    as_ieee = _as_floats(example, samples.IEEE)[0]
    as_ibm = _as_floats(example, samples.IBM)[0]
    log.warning(
        f"{name}: {', '.join(suspects)} look like floats, but are read as integers. {suspects[0]} is {example[0]}, or "
        f"{as_ibm:.8g} as an IBM float, or {as_ieee:.8g} with wordtype={','.join(f'{key}:ieee' for key in suspects)}"
    )
