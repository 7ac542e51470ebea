"""Figures and pages that show themselves, once, as the last line of a notebook's cell."""

from __future__ import annotations

import functools
import html
import sys
from typing import Any

_FRAME_HEIGHT = 720  # pixels: the viewer's section and gather, side by side


class Page(str):
    """The text of an HTML page."""

    def _repr_html_(self) -> str:
        """In a frame, so that its styles and scripts meet neither the notebook's nor another page's."""
        return f'<iframe srcdoc="{html.escape(self)}" style="width:100%;height:{_FRAME_HEIGHT}px;border:0"></iframe>'

    def _repr_pretty_(self, printer: Any, is_cycle: bool) -> None:
        """The notebook also stores a plain form of each result, which would be the whole page again."""
        printer.text(f"<HTML page of {len(self) / 1e6:.1f} MB>")


def show_only_once(figure: Any) -> None:
    """For a figure of the user's. A notebook shows pyplot's figures after each cell, besides the cell's result."""
    pyplot = sys.modules.get("matplotlib.pyplot")
    if pyplot and figure.canvas.manager and "inline" in pyplot.get_backend():
        figure._repr_mimebundle_ = functools.partial(_close_if_result, figure)


def _close_if_result(figure: Any, **_: Any) -> None:
    """IPython calls this whenever it shows the figure. As the cell's result, pyplot need not show it again."""
    shell = sys.modules["IPython"].get_ipython()
    # A notebook's hook holds a message only while it shows the result of a cell.
    if shell and getattr(shell.displayhook, "msg", None):
        sys.modules["matplotlib.pyplot"].close(figure)
