"""The keys on a flow's command line, and the programs that they go to.

A plain key, dx=25, goes to the programs for which the flow asks with keys_for. An addressed key goes to one place,
whether or not the flow asks: sfkiscan.dx=25 names a program, and semblance.dx=25 the step that makes semblance.rsf.
The keys for the machine and for speed go to every program that knows them.
"""

from __future__ import annotations

import os
from collections import defaultdict
from collections.abc import Mapping, Sequence

from kirchinv.cli.catalogue import programs
from kirchinv.cli.flow_remarks import Advice
from kirchinv.cli.flow_text import hidden, quoted
from kirchinv.core.errors import require
from kirchinv.formats.text import is_number
from kirchinv.parameters.declaration import Key, keys_of
from kirchinv.parameters.problem import Cluster, Memory, Speed
from kirchinv.parameters.surveys import SURVEY

_MADAGASCAR_KEYS = {"TIMER", "CHECKPAR", "ENVIRON", "CLUSTER", "BATCH"}
_RESOURCE_KEYS = {key.name for group in (Memory, Speed, Cluster) for key in keys_of(group)}
# These describe the survey or the machine, and so are meant for every step.
_COMMON_KEYS = _RESOURCE_KEYS | {key.name for group in SURVEY for key in keys_of(group)}


class FlowKeys:
    """`arguments` are those of scons, whose paths are relative to `launch_folder`."""

    def __init__(self, arguments: Mapping[str, str], launch_folder: str) -> None:
        self._arguments = arguments
        self._launch_folder = launch_folder
        self._used: set[str] = set()
        self._read_by_flow: set[str] = set()
        self._inputs: set[str] = set()
        self._programs_of_key: dict[str, set[str]] = defaultdict(set)  # where each plain key would go
        self._steps_of_program: dict[str, list[str]] = defaultdict(list)

    def read(self, name: str) -> str | None:
        """The value of a key that the flow itself reads."""
        self._read_by_flow.add(name)
        return self._arguments.get(name)

    def input_path(self, name: str) -> str | None:
        """The file that a key names, which the flow gives to its programs under a name of its own."""
        self._inputs.add(name)
        value = self.read(name)
        return None if value is None else self._path(value)

    def plain(self, program: str, names: str | None, without: str) -> str:
        """The plain keys for a program, quoted for a command: those in `names`, or else all but those `without`."""
        if names:
            keys = [key for key in programs()[program].keys if key.name in names.split()]
        else:
            left_out = {*without.split(), *self._inputs}
            keys = [key for key in _settings(program) if key.name not in left_out]
        for key in keys:
            self._programs_of_key[key.name].add(program)
        given = sorted((key for key in keys if key.name in self._arguments), key=lambda key: key.name)
        return " ".join(self._word(key, key.name) for key in given)

    def with_addressed(self, target: str, stages: Sequence[str]) -> list[str]:
        """The hidden stages of the pipe that makes `target`, with the keys for resources, and those that are
        addressed to its step or its programs.

        They come last, and so override the flow's own. Of several stages that know an addressed key, the last gets it.
        """
        step = _step_name(target)
        completed = list(stages)
        delivered = set()
        for index, stage in reversed(list(enumerate(stages))):
            program = stage.split()[0]
            if program not in programs() or "&&" in stage:
                continue
            if step not in self._steps_of_program[program]:
                self._steps_of_program[program].append(step)
            for word in self._resource_words(program):
                if word not in stage.split():
                    completed[index] += f" {word}"
            for key in _settings(program):
                for argument in f"{program}.{key.name}", f"{step}.{key.name}":
                    if argument in self._arguments and argument not in delivered:
                        delivered.add(argument)
                        completed[index] += " " + hidden(self._word(key, argument))
        return completed

    def advice(self, target: str) -> dict[str, Advice]:
        """For each program of the step that makes `target`. Ask only when the whole flow has been read."""
        step = _step_name(target)
        return {
            program: self._advice_for(program, address=program if len(steps) == 1 else step)
            for program, steps in self._steps_of_program.items()
            if step in steps
        }

    def require_one_step_each(self) -> None:
        """A shift or a gain that is addressed to a program must not be applied by several steps in turn."""
        for argument in sorted(self._used):
            program, _, name = argument.rpartition(".")
            steps = self._steps_of_program.get(program, [])
            forms = ", ".join(f"{step}.{name}=" for step in steps)
            require(
                len(steps) <= 1 or program == "sfkiplot",
                f"{argument}=: this flow runs {program} in several steps; give one of {forms}",
            )

    def unused(self) -> list[str]:
        return sorted(self._arguments.keys() - self._used - self._read_by_flow - _MADAGASCAR_KEYS)

    def _resource_words(self, program: str) -> list[str]:
        """Hidden, as stages are."""
        words = (self.plain(program, name, without="") for name in sorted(_RESOURCE_KEYS))
        return [hidden(word) for word in words if word]

    def _advice_for(self, program: str, address: str) -> Advice:
        unreached = []
        shared = []
        for key in _settings(program):
            receivers = self._programs_of_key.get(key.name, set())
            if key.name in self._read_by_flow or (receivers and key.name in _COMMON_KEYS):
                continue
            if program not in receivers:
                unreached.append(key.name)
            elif len(receivers) > 1:
                shared.append(key.name)
        return Advice(address, unreached, shared)

    def _word(self, key: Key, argument: str) -> str:
        self._used.add(argument)
        value = self._arguments[argument]
        if key.kind == "file" and value and (os.path.exists(self._path(value)) or not is_number(value)):
            value = self._path(value)
        return f"{key.name}={quoted(value)}"

    def _path(self, value: str) -> str:
        return os.path.join(self._launch_folder, os.path.expanduser(value))


def _settings(program: str) -> list[Key]:
    """The keys of a program but its outputs, which a flow must name itself."""
    return [key for key in programs()[program].keys if key.kind != "output"]


def _step_name(target: str) -> str:
    return target.removesuffix(".rsf")
