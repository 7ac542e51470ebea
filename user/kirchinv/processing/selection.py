"""Conditions on the words of trace headers."""

from __future__ import annotations

import difflib
from collections.abc import Mapping, Sequence

import numpy as np

from kirchinv.core.axes import Array
from kirchinv.core.errors import InputError, require


def chosen(words: Mapping[str, Array], keep: Sequence[str], drop: Sequence[str]) -> Array:
    """Whether each trace meets one of `keep` for each word named there, and none of `drop`."""
    require(keep or drop, "need keep= or drop=, such as keep=offset:100..2000")
    kept: dict[str, Array] = {}
    for condition in keep:
        name, met = _met(words, condition, "keep")
        kept[name] = met | kept.get(name, False)
    result = np.all([*kept.values(), *(~_met(words, condition, "drop")[1] for condition in drop)], axis=0)
    names = dict.fromkeys(condition.partition(":")[0].strip() for condition in (*keep, *drop))
    ranges = ", ".join(f"{name} runs from {words[name].min():.10g} to {words[name].max():.10g}" for name in names)
    require(result.any(), f"no trace is selected; {ranges}")
    return result


def _met(words: Mapping[str, Array], condition: str, key: str) -> tuple[str, Array]:
    name, colon, values = (part.strip() for part in condition.partition(":"))
    near = "".join(f"; did you mean {own}?" for own in difflib.get_close_matches(name.lower(), words, 1))
    require(name in words or not colon, f"{key}={condition}: these traces have no word {name}{near}")
    low, dots, high = values.partition("..")
    try:
        ends = (float(low or "-inf"), float(high or "inf")) if dots else (float(low),) * 2
    except ValueError:
        raise InputError(f"{key}={condition} should be WORD:VALUE or WORD:LOW..HIGH") from None
    slack = 1e-6 * float(np.ptp(words[name])) * (words[name].dtype.kind == "f")
    return name, (words[name] >= ends[0] - slack) & (words[name] <= ends[1] + slack)
