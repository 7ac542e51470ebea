"""What has been released stays."""

import inspect
from pathlib import Path

import pytest

import kirchinv
from kirchinv.api.catalogue import methods
from kirchinv.cli.catalogue import programs

LINES = [line.split() for line in (Path(__file__).parent / "released.txt").read_text().splitlines()[1:]]
PROGRAMS = {name: rest for name, *rest in LINES if name.startswith("sfki")}
NAMES = {name: rest for name, *rest in LINES if name not in PROGRAMS and rest != ["*"]}


@pytest.mark.parametrize("name", NAMES)
def test_names_and_keywords(name):
    star, parameters = NAMES[name].index("*"), inspect.signature(getattr(kirchinv, name)).parameters
    positional = [own.name for own in parameters.values() if own.kind == own.POSITIONAL_OR_KEYWORD]
    ignored = [key for method in methods() if method.name == name for key in method.ignored]
    assert positional[:star] == NAMES[name][:star]
    assert not set(NAMES[name][star + 1 :]) - {*parameters, *ignored}


@pytest.mark.parametrize("name", PROGRAMS)
def test_keys_and_their_defaults(name):
    defaults = {key.name: key.default_text for key in programs()[name].keys}
    for key, _, default in (entry.partition("=") for entry in PROGRAMS[name]):
        assert defaults[key] == default or not default, key


def test_the_names_for_flows_and_for_writing_programs():
    from kirchinv.cli.keys import REQUIRED, Key  # noqa: F401
    from kirchinv.cli.program import Run, program  # noqa: F401
    from kirchinv.parallel.jit import inline, kernel, routine  # noqa: F401
    from kirchinv.parallel.simd import LANES
    from kirchinv.summation.setting import Setting, prepare

    assert (
        LANES == 16
        and inspect.isclass(Setting)
        and list(inspect.signature(prepare).parameters)[:2] == ["survey", "velocity"]
    )
    assert issubclass(kirchinv.InputError, Exception)
