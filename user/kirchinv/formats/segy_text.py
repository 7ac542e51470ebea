"""The textual header that we write. Its last cards say what the file was as RSF, so that it reads back as that.

Format 1 is the card "KIRCHINV RSF 1", then JSON over the cards that follow: "length", the unit of the coordinates;
"unit" and "keys" as in a Field; and for an image or gathers, "axes", each a list of n, o, d, label and unit.
"""

from __future__ import annotations

import contextlib
import json
from typing import Any

from kirchinv.core.axes import Axis

_MARK = "KIRCHINV RSF 1"
_WIDTH, _FREE_CARDS = 76, 34


def write(vertical: Axis, is_depth: bool, description: dict[str, Any]) -> bytes:
    keys = dict(description["keys"])
    while (
        len(content := json.dumps(description | {"keys": keys}, separators=(",", ":"))) > _WIDTH * _FREE_CARDS and keys
    ):
        del keys[max(keys, key=lambda name: len(keys[name]))]
    lines = [
        "WRITTEN BY KIRCHINV",
        f"{'DEPTH' if is_depth else 'TIME'}: {vertical.n} SAMPLES FROM {vertical.o:g} EVERY {vertical.d:g} "
        + vertical.unit.upper(),
        "INLINE 189, CROSSLINE 193, CDP X 181, CDP Y 185, OFFSET OR ANGLE 37",
        _MARK,
        *(content[start : start + _WIDTH] for start in range(0, min(len(content), _WIDTH * _FREE_CARDS), _WIDTH)),
    ]
    lines += [""] * (38 - len(lines)) + ["SEG Y REV1", "END TEXTUAL HEADER"]
    return "".join(f"C{i:2d} {line}".ljust(80)[:80] for i, line in enumerate(lines, 1)).encode("cp037", "replace")


def read(raw: bytes) -> dict[str, Any]:
    """What `write` was told, with "depth"; nothing for a header of anyone else's."""
    cards = [raw[start + 4 : start + 80].decode("cp037") for start in range(0, len(raw), 80)]
    if not cards or not cards[0].startswith("WRITTEN BY KIRCHINV"):
        return {}
    found = {"depth": cards[1].startswith("DEPTH")}
    with contextlib.suppress(ValueError, TypeError):
        found |= json.loads("".join(cards[4:38])) if cards[3].strip() == _MARK else {}
    return found
