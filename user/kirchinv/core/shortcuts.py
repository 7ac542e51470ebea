"""Telling the user which approximations a job takes to save time."""

from kirchinv.core.errors import log


def name_shortcuts(*names: str) -> None:
    """One line, in the same form for every program. With no names, nothing is said."""
    if names:
        log.info(f"shortcuts: {', '.join(names)} (shortcuts=n takes none)")
