"""A method: one body and one set of parameters, from which its function and its program are both made."""

from __future__ import annotations

import difflib
import functools
import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from kirchinv.api.call import Call, LibraryFiles, memory_mapped
from kirchinv.api.signatures import docstring, signature
from kirchinv.cli.program import Program, Run
from kirchinv.core.axes import Blocks, Field
from kirchinv.core.errors import InputError, log, require
from kirchinv.formats import m8r_bridge
from kirchinv.parameters.declaration import REQUIRED, Key, keys_of

_WHO_TAKES_ROCKS = "sfkiangle, sfkimig, sfkibeam, sfkisynth and sfkilsm take it"
OUT = Key("out", "string", None, "Stream the result to this RSF file, and map it instead of holding it in memory.")


class KeywordError(InputError, TypeError):
    """A keyword that the function does not have, or lacks."""


@dataclass(frozen=True, kw_only=True)
class Method:
    """`input` names the function's first argument and says what it is, as "data: the traces"; a name in brackets is
    optional, and one with a star takes several. `positional` keys follow it. `ignored` keys are accepted with a
    warning.

    `stdin` and `stdout` name the program's streams in its synopsis. The body's docstring describes both.
    """

    body: Callable[[Call], Any]
    groups: Sequence[Any]
    input: str = ""
    positional: Sequence[str] = ()
    returns: str = "Field"
    references: Sequence[str] = ()
    ignored: Sequence[str] = ()
    refused: Sequence[str] = ()  # keys of other programs that would change the result, were they honoured
    program: str = ""
    stdin: str = ""
    stdout: str = ""
    example: str = ""

    @property
    def name(self) -> str:
        return self.body.__name__

    def keys(self, side: str) -> tuple[Key, ...]:
        """Those of the "program" or of the "library"."""
        found = {key.name: key for group in self.groups for key in keys_of(group) if key.only in ("", side)}
        return (*found.values(), *[OUT] * (side == "library" and self.returns == "Field"))

    def as_program(self) -> Program:
        def body(run: Run) -> None:
            result = self.run(run)
            if isinstance(result, str):
                run.write_bytes(result.encode(errors="surrogateescape"))
            else:
                run.write(result[0] if isinstance(result, tuple) else result)

        return self.program_with(body)

    def program_with(self, body: Callable[[Run], None]) -> Program:
        """For a program that delivers the result of `run` in its own way."""
        body.__doc__ = body.__doc__ or "\n\n".join([inspect.cleandoc(self.body.__doc__ or ""), *self.references])
        return Program(self.program, self.keys("program"), self.stdin, self.stdout, self.example, body)

    def run(self, run: Run) -> Any:
        keys = self.keys("program")
        for key in keys:
            if key.default is REQUIRED:
                run.par.need(key.name)
        for name in sorted({*self.refused} & run.par.raw.keys() - {key.name for key in keys}):
            require(run.par.raw[name] in ("", "n"), f"{name}= cannot be honoured by this program; {_WHO_TAKES_ROCKS}")
        given = run.par.given(*(key.name for key in keys))
        return self.body(Call(self.program, keys, given, lambda: run.stdin, run, run.write, is_program=True))

    @functools.cached_property
    def function(self) -> Callable[..., Any]:
        def function(*arguments: Any, **keywords: Any) -> Any:
            return self._call(*self._bound(arguments, keywords))

        function.__name__ = function.__qualname__ = self.name
        function.__module__, function.__doc__ = "kirchinv", docstring(self)
        function.__signature__ = signature(self)  # type: ignore[attr-defined]
        return function

    def _bound(self, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
        """The main input, and the checked values of the keys."""
        known = inspect.signature(self.function)
        for name in set(self.ignored) & keywords.keys():
            log.warning(f"{name}= is not used by {self.name}")
        keywords = {name: value for name, value in keywords.items() if name not in self.ignored}
        for name in sorted(keywords.keys() - known.parameters.keys()):
            hint = "".join(
                f"; did you mean {near}?" for near in difflib.get_close_matches(name.lower(), known.parameters, 1, 0.4)
            )
            raise KeywordError(f"{self.name}() got an unexpected keyword argument {name!r}{hint}")
        try:
            given = known.bind(*arguments, **keywords).arguments
        except TypeError as error:
            raise KeywordError(f"{self.name}(): {error}") from None
        given = {name: m8r_bridge.plain(value) for name, value in given.items() if value is not None}
        data = given.pop(self.input.partition(":")[0].strip("[]*"), None)
        return data, {key.name: key.checked(given[key.name]) for key in self.keys("library") if key.name in given}

    def _call(self, data: Any, given: dict[str, Any]) -> Any:
        out = given.pop("out", None)
        with LibraryFiles() as files:

            def deliver(result: Field | Blocks, key: str) -> None:
                files.keep(result, key, given[key])

            call = Call(
                self.program or self.name, self.keys("library"), given, lambda: data, files, deliver, is_program=False
            )
            result = self.body(call)
            result, *rest = result if isinstance(result, tuple) else (result,)
            if out:
                require(isinstance(result, Field | Blocks), "out= takes a Field; write a Survey with write")
                files.write(result, out)
            elif isinstance(result, Blocks):
                result = result.assemble()
        result = memory_mapped(out) if out else result
        result = replace(result, extras=result.extras | files.extras) if files.extras else result
        return (result, *rest) if rest else result


def method(**declaration: Any) -> Callable[[Callable[[Call], Any]], Method]:
    return lambda body: Method(body=body, **declaration)
