"""The traces of one field file, whatever its format."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from kirchinv.core.axes import Array, Axis


@dataclass(frozen=True)
class Records:
    """The traces of one file. Depth counts as if its unit were a millisecond.

    `read` takes the numbers of some traces, and gives their samples padded with zeros to one length.
    """

    name: str
    table: Array  # (traces, 91)
    lengths: Array  # samples in each trace
    intervals: Array  # seconds; zero where the file states none
    starts: Array  # seconds
    read: Callable[[Array], Array]
    unit: str = ""
    is_depth: bool = False
    is_stack: bool = False
    is_seg2: bool = False
    correlation: int = 0  # SEG-Y's binary header: 1 is no, and 2 yes
    across: Axis | None = None  # the positions of a section that has no coordinates
    written: dict[str, Any] = field(default_factory=dict)  # what segy_text.read gives, for a file that kirchinv wrote


def unpack(raw: bytes, byte: int, kind: str) -> Any:
    """The number of a numpy type that starts at a byte counted from 1."""
    return np.frombuffer(raw, kind, 1, byte - 1)[0].item()
