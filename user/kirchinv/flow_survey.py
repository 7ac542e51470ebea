"""Whether a flow's traces lie on a line or over an area. That decides its steps, so it is found before any is run."""

from __future__ import annotations

import contextlib
import logging
import os
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from kirchinv.acquisition.line import fit_line
from kirchinv.acquisition.survey import Survey
from kirchinv.api import files
from kirchinv.cli.catalogue import programs
from kirchinv.cli.flow_text import hidden, words_of
from kirchinv.cli.keys import Parameters
from kirchinv.core.axes import Field, shape_of
from kirchinv.core.errors import InputError, log
from kirchinv.flow_project import command_line, project
from kirchinv.formats.datapath import datapath, temporary_folder
from kirchinv.formats.rsf_input import is_rsf
from kirchinv.formats.tapes import Tape, tape_paths
from kirchinv.parameters.declaration import keys_of
from kirchinv.parameters.surveys import SURVEY, TapeRules

SECTORS = 6  # of azimuth: the fewest that also measure the noise of a fit of cos 2(azimuth)
_LEAST_SHARE = 0.25  # of an even share of the traces: a sector with fewer counts as empty
_FEWEST_SECTORS = 4  # that span more than 90 degrees, as the fit needs
_FAR_OFFSETS = 30, 70  # percentiles: nearer traces have every azimuth even on streamers, and farther ones few


@dataclass(frozen=True)
class SurveyKind:
    """`is_wide` says that an areal survey has azimuths enough to show fractures."""

    is_areal: bool = False
    is_wide: bool = False

    @classmethod
    def of(cls, survey: Survey) -> SurveyKind:
        if not fit_line(survey.sources, survey.receivers).areal:
            return cls()
        offsets = survey.offsets
        nearest, farthest = np.percentile(offsets, _FAR_OFFSETS)
        east, north, _ = (survey.receivers - survey.sources)[(offsets >= nearest) & (offsets <= farthest)].T
        counts = np.histogram(np.arctan2(north, east) % np.pi, SECTORS, (0, np.pi))[0]
        return cls(True, int(np.count_nonzero(counts > _LEAST_SHARE * counts.mean())) >= _FEWEST_SECTORS)


def kind_of_input(source: str) -> SurveyKind:
    """Of the user's file SOURCE=PATH, or else of SOURCE.rsf, from the headers alone.

    Traces that the flow itself makes count as a line. So does a faulty file: its first step will say what is wrong.
    """
    path = command_line().input_path(source)
    if path is None:
        path = f"{source}.rsf"
        if project().fs.File(path).has_builder():
            return SurveyKind()
    with contextlib.suppress(InputError, OSError), contextlib.ExitStack() as opened, _quiet():
        data: Field | str = path
        if not (os.path.exists(path) and is_rsf(path)):
            named = [(name, name) for name in tape_paths(path)]
            rules = TapeRules(**_given("sfkisegy", source, TapeRules))
            tape = Tape(named, rules, temporary_folder(datapath()), opened)
            traces = tape.traces(with_headers=True)
            no_samples = np.broadcast_to(np.float32(0), shape_of(traces.axes))
            data = Field(no_samples, traces.axes, traces.unit, traces.keys, traces.extras)
        return SurveyKind.of(files.survey.function(data, **_given("sfkiinfo", "summary.txt", *SURVEY)))
    return SurveyKind()


def _given(program: str, step: str, *groups: Any) -> dict[str, Any]:
    """The values that the command line gives to the keys of the `groups`, in one of the flow's steps."""
    names = [key.name for group in groups for key in keys_of(group)]
    stage = hidden(f"{program} {command_line().plain(program, ' '.join(names), '')}")
    (stage,) = command_line().with_addressed(step, [stage])
    return Parameters(programs()[program].keys, words_of(stage)[1:]).given(*names)


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    """The steps will give the same remarks, each in its own name."""
    level = log.level
    log.setLevel(logging.ERROR)
    try:
        yield
    finally:
        log.setLevel(level)
