"""Whether traces are vibroseis, and whether they have been correlated with their sweep.

Correlation turns the sweep into its autocorrelation, a zero-phase wavelet. An event's time is then that of its peak,
not of its onset, and minimum-phase deconvolution does not apply.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from kirchinv.core import notes
from kirchinv.core.axes import Array
from kirchinv.core.errors import log
from kirchinv.formats.words import INDEX

KEY = notes.VIBROSEIS  # in the RSF header of traces
CORRELATION_KEY = "segy_corr"  # in that of their trace headers: the binary header's word, for when SPS names a vibrator
CORRELATED = "correlated"
UNCORRELATED = "uncorrelated"
DOUBTFUL = "doubtful"  # a vibrator's record that is long enough to hold the sweep, and does not say
MIXED = "mixed"  # correlated vibroseis beside impulsive sources
# SEG-Y's source types (stype, byte 217), each vertical, crossline and inline.
VIBRATORY = (1, 2, 3)
IMPULSIVE = (4, 5, 6, 7, 8, 9)
_NO, _YES = 1, 2  # SEG-Y's codes for "correlated"
CORRELATION_BYTE = 3249
_BINARY_BYTES = {"sfs": 3233, "sfe": 3235, "slen": 3237, "styp": 3239, "corr": CORRELATION_BYTE}
_SHORTEST_RAW_RECORD = 8.0  # seconds: a short sweep and the listening time, for headers that give no sweep length
_WARNINGS = {
    UNCORRELATED: "the traces are vibroseis, and their headers say that they are not yet correlated with their sweep; "
    "no result means anything until they are",
    DOUBTFUL: "the traces are vibroseis, and long enough to be uncorrelated, which their headers leave open; they must "
    "be correlated with their sweep",
    MIXED: "only some traces are correlated vibroseis, so the sources differ in phase; process each kind on its own",
}


def copy_sweep_words(table: Array, binary_word: Callable[[int], int]) -> None:
    """Put what SEG-Y's binary header says of a sweep into the trace headers (traces, 91), where they are silent."""
    stated = {word: binary_word(byte) for word, byte in _BINARY_BYTES.items()}
    names_sweep = stated["slen"] > 0 or (stated["sfs"] > 0 and stated["sfe"] > 0)
    traces_name_sweep = table[:, [INDEX["slen"], INDEX["sfe"]]].any()
    traces_name_vibrator = np.isin(table[:, INDEX["stype"]], VIBRATORY).any()
    if names_sweep or traces_name_sweep or traces_name_vibrator:
        for word, value in stated.items():
            column = table[:, INDEX[word]]
            column[column == 0] = value


def with_correlation(word: dict[str, Array], keys: dict[str, str]) -> dict[str, Array]:
    """Trace header words, with corr from the `keys` of their file if they are silent."""
    stated = keys.get(CORRELATION_KEY, "")
    if word["corr"].any() or stated not in (str(_NO), str(_YES)):
        return word
    return word | {"corr": np.broadcast_to(int(stated), len(word["corr"]))}


def sweep_state(word: dict[str, Array], live: Array, duration: float) -> str:
    """One of the four states above for the `live` traces, which last `duration` seconds; "" if none is vibroseis.

    It takes a sweep or a vibratory source type to make a trace vibroseis. corr alone does not: dynamite is "not
    correlated" too, and air-gun lines are delivered with "correlated". Where corr is blank, a vibrator's record that
    is too short to hold its sweep must have been correlated.
    """
    correlation = word["corr"][live]
    source_type = word["stype"][live]
    sweep_length = word["slen"][live] / 1000
    has_band = (word["sfs"][live] > 0) & (word["sfe"][live] > 0)
    is_impulsive = np.isin(source_type, IMPULSIVE)
    is_vibrator = (sweep_length > 0) | has_band | np.isin(source_type, VIBRATORY)
    is_vibrator &= ~is_impulsive
    if not is_vibrator.any():
        return ""
    if (is_vibrator & (correlation == _NO)).any():
        return UNCORRELATED
    could_hold_sweep = duration > np.where(sweep_length > 0, sweep_length, _SHORTEST_RAW_RECORD)
    if (is_vibrator & (correlation != _YES) & could_hold_sweep).any():
        return DOUBTFUL
    return CORRELATED if is_vibrator.all() else MIXED


def warn_about(state: str) -> None:
    if state in _WARNINGS:
        log.warning(_WARNINGS[state])
