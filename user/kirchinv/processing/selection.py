"""Conditions on the words of trace headers."""

from __future__ import annotations

import difflib
from collections.abc import Mapping, Sequence

import numpy as np

from kirchinv.core.axes import Array
from kirchinv.core.errors import InputError, require
from kirchinv.core.numerics import SINGLE_ROUNDING


def selection_mask(words: Mapping[str, Array], keep: Sequence[str], drop: Sequence[str]) -> Array:
    """Whether each trace meets one of `keep` for each word named there, and none of `drop`."""
    require(keep or drop, "need keep= or drop=, such as keep=offset:100..2000")
    kept_by_word: dict[str, Array] = {}
    for condition in keep:
        name, is_met = _evaluated(words, condition, "keep")
        kept_by_word[name] = is_met | kept_by_word.get(name, False)
    tests = list(kept_by_word.values())
    for condition in drop:
        _, is_met = _evaluated(words, condition, "drop")
        tests.append(~is_met)
    is_chosen = np.all(tests, axis=0)

    names = dict.fromkeys(condition.partition(":")[0].strip() for condition in (*keep, *drop))
    ranges = ", ".join(f"{name} runs from {words[name].min():.10g} to {words[name].max():.10g}" for name in names)
    require(is_chosen.any(), f"no trace is selected; {ranges}")
    return is_chosen


def _evaluated(words: Mapping[str, Array], condition: str, key: str) -> tuple[str, Array]:
    """The word that a condition WORD:VALUE or WORD:LOW..HIGH names, and whether each trace meets it."""
    name, colon, value_text = condition.partition(":")
    name = name.strip()
    similar = difflib.get_close_matches(name.lower(), words, 1)
    hint = f"; did you mean {similar[0]}?" if similar else ""
    require(name in words or not colon, f"{key}={condition}: these traces have no word {name}{hint}")
    low_text, dots, high_text = value_text.strip().partition("..")
    try:
        if dots:
            low = float(low_text or "-inf")
            high = float(high_text or "inf")
        else:
            low = high = float(low_text)
    except ValueError:
        raise InputError(f"{key}={condition} should be WORD:VALUE or WORD:LOW..HIGH") from None
    values = words[name]
    rounding = SINGLE_ROUNDING * float(np.ptp(values)) if values.dtype.kind == "f" else 0.0
    return name, (values >= low - rounding) & (values <= high + rounding)
