"""The 91 words of a SEG-Y trace header, in the order and under the names of Madagascar's sfsegyread."""

from __future__ import annotations

import numpy as np

from kirchinv.core.axes import Array
from kirchinv.core.errors import require

# Each word's name, with its width in bytes unless that is two.
_LAYOUT = """tracl:4 tracr:4 fldr:4 tracf:4 ep:4 cdp:4 cdpt:4 trid nvs nhs duse offset:4 gelev:4 selev:4 sdepth:4 gdel:4
    sdel:4 swdep:4 gwdep:4 scalel scalco sx:4 sy:4 gx:4 gy:4 counit wevel swevel sut gut sstat gstat tstat laga lagb
    delrt muts mute ns dt gain igc igi corr sfs sfe slen styp stas stae tatyp afilf afils nofilf nofils lcf hcf lcs hcs
    year day hour minute sec timbas trwf grnors grnofr grnlof gaps otrav cdpx:4 cdpy:4 iline:4 xline:4 shnum:4 shsca
    tval tconst4:4 tconst2 tunits device tscalar stype sendir:4 unknown smeas4:4 smeas2 smeasu unass1:4 unass2:4"""
BYTES_PER_HEADER = 1100  # of memory while a trace's header is read or written: its words, a copy, and its positions
INDEX = {entry.partition(":")[0]: i for i, entry in enumerate(_LAYOUT.split())}
WIDTHS = [int(entry.partition(":")[2] or 2) for entry in _LAYOUT.split()]
STARTS = np.cumsum([0, *WIDTHS[:-1]])
HEADER_BYTES = 240

COORDINATES = ("sx", "sy", "gx", "gy", "cdpx", "cdpy")  # scaled by scalco
HEIGHTS = ("gelev", "selev", "sdepth", "gdel", "sdel", "swdep", "gwdep")  # by scalel
TIMES = ("sut", "gut", "sstat", "gstat", "tstat", "laga", "lagb", "delrt", "muts", "mute")  # by tscalar
DEPTH_TRACES = (24, 25, 130)  # trid: depth-velocity pairs, depth-domain data, and SU's depth section
SEISMIC_TRACE = 1  # trid
DEAD_TRACE = 2  # trid
DEAD_TRACES = (2, 3)  # trid: dead and dummy
LINE_NUMBERS = {"inline": "iline", "crossline": "xline", "cdp": "cdp"}  # the word for each kind of bin number
LARGEST_SHORT = 2**15 - 1  # in a word of two bytes
_LARGEST = 2**31 - 1  # in a word of four
_WHOLE_MILLISECOND = 1e-4  # ms: the finest that a time scalar can hold


def blank_table(count: int) -> Array:
    """Headers (count, 91) of seismic traces that are numbered from 1."""
    table = np.zeros((count, len(WIDTHS)), np.int32)
    table[:, INDEX["tracl"]] = np.arange(1, count + 1)
    table[:, INDEX["trid"]] = SEISMIC_TRACE
    return table


def scale_factor(scalar: Array | float) -> Array:
    """SEG-Y's rule: a positive scalar multiplies, a negative one divides, and zero means 1."""
    scalar = np.asarray(scalar, np.float64)
    size = np.where(scalar == 0, 1.0, np.abs(scalar))
    return np.where(scalar < 0, 1 / size, size)


def time_factor(scalar: Array) -> Array:
    """From a time word to seconds. Before revision 1 the scalar's bytes were free, so only its legal values count."""
    is_legal = np.isin(np.abs(scalar), (10, 100, 1000, 10000))
    return scale_factor(np.where(is_legal, scalar, 0)) / 1000


def put_scaled(table: Array, scalar: str, values: dict[str, Array], largest: int = _LARGEST, decimals: int = 4) -> None:
    """Store numbers that share a scalar, with as many decimals as fit. SEG-Y allows four; RSF has room for more."""
    farthest = max(float(np.abs(column).max()) for column in values.values())
    require(farthest <= largest, f"{next(iter(values))} and its like reach {farthest:g}, which does not fit in SEG-Y")
    scale = next(10**power for power in range(decimals, -1, -1) if farthest * 10**power <= largest)
    table[:, INDEX[scalar]] = -scale if scale > 1 else 1
    for word, column in values.items():
        table[:, INDEX[word]] = np.round(column * scale)


def put_delays(table: Array, milliseconds: Array) -> None:
    """Store the start of each trace, with a time scalar only if it is not a whole number."""
    factor = 1000 * time_factor(table[:, INDEX["tscalar"]])
    times = {"delrt": milliseconds} | {word: table[:, INDEX[word]] * factor for word in TIMES if word != "delrt"}
    are_whole = all(np.abs(column - np.round(column)).max() < _WHOLE_MILLISECOND for column in times.values())
    put_scaled(table, "tscalar", times, LARGEST_SHORT)
    if are_whole:
        table[:, INDEX["tscalar"]] = 0
        for word, column in times.items():
            table[:, INDEX[word]] = np.round(column)
