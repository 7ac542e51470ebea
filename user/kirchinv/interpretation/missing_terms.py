"""Telling the user when most of an AVA fit's terms are not determined, since those look like zeros."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from kirchinv.core.axes import Array, Blocks, Field, Window
from kirchinv.core.errors import log

_NOTABLE_SHARE = 0.5  # less is usual: the deepest points and those at the edges lack the wide angles


def with_remark_on_missing_terms(terms: Field | Blocks) -> Field | Blocks:
    """The same fitted terms (..., term), which warn once they are whole."""
    names = terms.keys["parts"].lower().split(",")
    if isinstance(terms, Field):
        _remark(names, _counts(terms.values))
        return terms

    def pieces() -> Iterator[tuple[Window, Array]]:
        counts = np.zeros(len(names), int)
        for window, piece in terms:
            counts += _counts(piece)
            yield window, piece
        _remark(names, counts)

    return replace(terms, pieces=pieces())


def _counts(terms: Array) -> Array:
    """The number of points at which each term is determined."""
    return np.array([np.count_nonzero(term) for term in terms])


def _remark(names: list[str], counts: Array) -> None:
    covered = counts[0]
    if not covered:
        log.warning("no angle from amin= to amax= is covered anywhere, so nothing is fitted")
        return
    for name, count in zip(names[1:], counts[1:], strict=True):
        missing_share = 1 - count / covered
        if missing_share > _NOTABLE_SHARE:
            log.warning(
                f"the {name} is not determined, and is written as zero, at {100 * missing_share:.0f} % of the covered "
                "points: they have too few of the angles from amin= to amax="
            )
            return
