"""What a notebook is given to show, by IPython's protocol of display methods."""

import html
import io
import re
import sys
from types import SimpleNamespace
from unittest.mock import Mock

import numpy as np
from matplotlib.image import imread

import kirchinv
from kirchinv import Axis, Field
from kirchinv.plots.notebook import show_only_once


def test_a_figure_is_a_picture_that_pyplot_will_not_show_again():
    figure = kirchinv.plot(Field(np.eye(4), (Axis(4), Axis(4))), title="$1_2_3$", width=3, height=2)
    assert imread(io.BytesIO(figure._repr_png_())).shape[:2] == (2 * figure.dpi, 3 * figure.dpi)
    assert figure.canvas.manager is None


def test_the_viewer_is_text_and_shows_in_a_frame():
    axes = Axis(8, 0, 5, "Depth", "m"), Axis(3, 0, 10, "Angle", "degrees"), Axis(4, 0, 10, "Distance", "m")
    page = kirchinv.view(Field(np.random.default_rng(0).normal(size=(4, 3, 8)), axes))
    assert isinstance(page, str)
    assert html.unescape(re.fullmatch(r'<iframe srcdoc="([^"]*)"[^>]*></iframe>', page._repr_html_())[1]) == page


def test_a_figure_of_pyplot_is_closed_only_once_it_is_the_result_of_a_cell(monkeypatch):
    pyplot = Mock(get_backend=lambda: "module://matplotlib_inline.backend_inline")
    hook = SimpleNamespace(msg=None)
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", pyplot)
    monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: SimpleNamespace(displayhook=hook)))
    figure = SimpleNamespace(canvas=SimpleNamespace(manager=object()))
    show_only_once(figure)
    figure._repr_mimebundle_(include=None, exclude=None)
    pyplot.close.assert_not_called()
    hook.msg = {"msg_type": "execute_result"}
    figure._repr_mimebundle_(include=None, exclude=None)
    pyplot.close.assert_called_once_with(figure)
