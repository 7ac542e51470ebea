"""Carrying quoted text through SCons and rsf.proj, which would respace it and cut it at every | and &&."""

from __future__ import annotations

import re
import shlex

_QUOTED = re.compile(r"""\\.|'[^']*'|"(?:\\.|[^"\\])*\"""", re.S)
_FRAGILE = re.compile(r"\$\$|[\s|&<>]")
_HIDDEN = re.compile("[\U000f0000-\U000fffff]")  # a plane of private characters
_SHIFT = 0xF0000


def hidden(command: str) -> str:
    """The command with the fragile characters between its quotes replaced. ${SOURCES[1]} and the like still expand."""
    return _QUOTED.sub(lambda text: _FRAGILE.sub(lambda found: chr(_SHIFT + ord(found[0][0])), text[0]), command)


def revealed(command: str) -> str:
    return _HIDDEN.sub(lambda found: chr(ord(found[0]) - _SHIFT), command)


def quoted(value: str) -> str:
    """Any text as one word of a flow's command. A line end, which a flow takes for a space, is spelled in bash's
    way."""
    return "$$'\\n'".join(shlex.quote(line).replace("$", "$$") for line in value.split("\n"))


def words_of(stage: str) -> list[str]:
    """The arguments of one hidden stage of a pipe, as its program will get them; none if the shell cannot read it."""
    try:
        return [revealed(word) for word in shlex.split(stage.replace("$$'\\n'", chr(_SHIFT + ord("\n"))))]
    except ValueError:
        return []
