"""The layout of its trace headers that a SEG-Y file may describe, in revision 2.1's stanza ((SEG:Layout))."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from xml.etree import ElementTree

from kirchinv.core.errors import log
from kirchinv.formats import samples
from kirchinv.formats.segy_bytes import REEL_BYTES, TEXT_BYTES
from kirchinv.formats.segy_layout import SegyLayout
from kirchinv.formats.word_types import FORMAT_OF_TYPE
from kirchinv.formats.words import COORDINATES, HEADER_BYTES, HEIGHTS, INDEX, STARTS, WIDTHS

_MOST_TEXT = 200 * TEXT_BYTES  # that is searched
# The standard's name and ours, for each word that changes what a trace means.
_NAMES = """ffid:fldr chan:tracf cdp:cdp trctype:trid vstack:nvs fold:nhs rectype:duse offset:offset relev:gelev
    selev:selev sdepth:sdepth rdatum:gdel sdatum:sdel wdepthso:swdep wdepthrc:gwdep ed_scal:scalel co_scal:scalco
    sht_x:sx sht_y:sy rec_x:gx rec_y:gy coorunit:counit shstat:sstat rcstat:gstat stapply:tstat lagtimea:laga
    lagtimeb:lagb delay:delrt dt:dt ingconst:igc initgain:igi corrflag:corr sweepsrt:sfs sweepend:sfe sweeplng:slen
    trweight:trwf cdp_x:cdpx cdp_y:cdpy iline:iline xline:xline tm_scal:tscalar src_type:stype"""
_WORDS = dict(pair.split(":") for pair in _NAMES.split())
# The standard's name for a type, and that of wordtype=.
_TYPES = {"int2": "int16", "time2": "int16", "int4": "int32", "coor4": "int32", "elev4": "int32", "int8": "int64"}
_TYPES |= {"uint2": "uint16", "uint4": "uint32", "ibmfp": "ibm", "ieee32": "ieee", "ieee64": "double"}
_STANDARD_TYPES = {2: "int16", 4: "int32"}  # by width


@dataclass(frozen=True)
class DescribedWords:
    """The first byte and the sample format of each word that differs from the standard."""

    moved: dict[str, int] = field(default_factory=dict)
    formats: dict[str, int] = field(default_factory=dict)

    @property
    def unused_scalars(self) -> list[str]:
        """Those whose words are described as floats, which the standard does not scale."""
        scalars = []
        for scalar, keys in ("scalco", COORDINATES), ("scalel", HEIGHTS):
            formats = [self.formats[key] for key in keys if key in self.formats]
            if formats and set(formats) <= set(samples.FLOATS):
                scalars.append(scalar)
        return scalars


def described_words(layout: SegyLayout) -> DescribedWords:
    """What the extended textual headers say. Words that they do not mention stay in their standard places."""
    name = layout.span.name
    xml = _layout_text(layout)
    described = DescribedWords()
    if not xml:
        return described
    try:
        for entry in ElementTree.fromstring(xml).findall("entry"):
            key = _WORDS.get(entry.get("name", ""))
            if not key:
                continue
            byte = int(entry.attrib["byte"])
            kind = _TYPES[entry.attrib["type"].lower()]
            if not 1 <= byte <= HEADER_BYTES + 1 - samples.width(FORMAT_OF_TYPE[kind]):
                raise ValueError(f"byte {byte}")
            if byte != STARTS[INDEX[key]] + 1:
                described.moved[key] = byte
            if kind != _STANDARD_TYPES[WIDTHS[INDEX[key]]]:
                described.formats[key] = FORMAT_OF_TYPE[kind]
    except (ElementTree.ParseError, KeyError, ValueError) as error:
        log.warning(
            f"{name} describes its trace headers in a way that is not understood ({error}); they are read as usual"
        )
        return DescribedWords()
    changed = list(described.moved | described.formats)
    if changed:
        log.warning(
            f"{name} describes its own trace headers, and {len(changed)} word(s) such as {changed[0]} are read so"
        )
    return described


def _layout_text(layout: SegyLayout) -> str:
    """The element segy-layout, from between the binary header and the traces; "" if there is none."""
    raw = layout.span.read(REEL_BYTES, min(int(layout.places[0]) - REEL_BYTES, _MOST_TEXT))
    for encoding in "latin-1", "cp037":
        if element := re.search(r"<segy-layout\b.*?(</segy-layout>|\Z)", raw.decode(encoding), re.S):
            return element[0]
    return ""
