"""The one exception for bad input, and the log that carries remarks to the user."""

import logging

log = logging.getLogger("kirchinv")


class InputError(ValueError):
    """A file, key or argument that cannot be used. The message is one line that names it and the cause."""


def require(condition: object, message: str) -> None:
    if not condition:
        raise InputError(message)


def require_choice(name: str, value: object, choices: tuple[object, ...]) -> None:
    require(value in choices, f"{name}={value}: choose one of {', '.join(map(str, choices))}")
