"""The header entries that say how far samples can be trusted, and how they pass from inputs to results.

A caution is never lost: a result has those of all its inputs. A claim about the scale is the reverse: whatever may
change the scale drops it.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, TypeVar

GAINED = "gained"  # the amplitudes were changed by AGC or for spreading
DOUBTS = "doubts"  # reasons not to trust a velocity, or what was made with it
VIBROSEIS = "vibroseis"
CAUTIONS = GAINED, DOUBTS, VIBROSEIS

UNIT_SOURCE = "unit_source"  # of modeled traces: their source has the strength that the migrations assume
CALIBRATION = "calibration"  # of images and gathers: the multiplier that brought them to R
CLAIMS = UNIT_SOURCE, CALIBRATION

_BETWEEN_DOUBTS = "; "
Noted = TypeVar("Noted", bound=Any)  # a Field, Blocks or a Survey


def cautions(*headers: Mapping[str, str]) -> dict[str, str]:
    """Those of all the `headers` together."""
    found = {}
    if any(header.get(GAINED) for header in headers):
        found[GAINED] = "y"
    found |= doubts_entry([doubt for header in headers for doubt in doubts_in(header)])
    sweep_states = {header[VIBROSEIS] for header in headers if header.get(VIBROSEIS)}
    if sweep_states:
        found[VIBROSEIS] = sweep_states.pop() if len(sweep_states) == 1 else "mixed"
    return found


def of_traces(header: Mapping[str, str]) -> dict[str, str]:
    """The notes that a Survey takes from the header of its traces."""
    return {key: header[key] for key in (*CAUTIONS, UNIT_SOURCE) if header.get(key)}


def doubts_in(header: Mapping[str, str]) -> list[str]:
    return [doubt for doubt in header.get(DOUBTS, "").split(_BETWEEN_DOUBTS) if doubt]


def doubts_entry(doubts: list[str]) -> dict[str, str]:
    """Each doubt once; no entry if there is none."""
    distinct = dict.fromkeys(doubt.replace(_BETWEEN_DOUBTS, ", ") for doubt in doubts)
    return {DOUBTS: _BETWEEN_DOUBTS.join(distinct)} if distinct else {}


def is_r(header: Mapping[str, str]) -> bool:
    """Whether the samples of an image or of gathers are known to be reflection coefficients."""
    return not header.get(GAINED) and bool(header.get(CALIBRATION) or header.get("label") == "R")


def claims_scale(header: Mapping[str, str]) -> bool:
    return any(header.get(key) for key in CLAIMS) or header.get("label") == "R"


def without_claims(header: Mapping[str, str]) -> dict[str, str]:
    """The header of the same samples at another scale."""
    return {key: value for key, value in header.items() if key not in CLAIMS and (key, value) != ("label", "R")}


def rescaled(data: Noted) -> Noted:
    """The result of a step that changes the scale or the wavelet."""
    return replace(data, keys=without_claims(data.keys))


def noted(data: Noted, entries: Mapping[str, str]) -> Noted:
    """With these header entries too."""
    return replace(data, keys=data.keys | dict(entries))
