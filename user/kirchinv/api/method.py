"""A method: one body and one set of parameters, from which its function and its program are both made."""

from __future__ import annotations

import contextlib
import difflib
import functools
import inspect
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

from kirchinv.api.call import Call, LibraryFiles, memory_mapped
from kirchinv.api.plausibility import Plausibility
from kirchinv.api.signatures import docstring, signature
from kirchinv.cli.program import Program, Run
from kirchinv.core.axes import Blocks, Field
from kirchinv.core.errors import InputError, log, require
from kirchinv.core.machine import limited_memory, require_least_memory
from kirchinv.formats import m8r_bridge
from kirchinv.parameters.declaration import REQUIRED, Key, keys_of
from kirchinv.parameters.problem import Memory

_WHO_TAKES_ROCKS = "sfkiangle, sfkimig, sfkibeam, sfkisynth, sfkilsm and sfkimva take it"
_LEAST_SIMILARITY = 0.4  # of a keyword offered for a mistyped one; lower than difflib's 0.6, since keys are short
OUT = Key("out", "string", None, "Stream the result to this RSF file, and map it instead of holding it in memory.")


class KeywordError(InputError, TypeError):
    """A keyword that the function does not have, or lacks."""


@dataclass(frozen=True, kw_only=True)
class Method:
    """`input` names the function's first argument and says what it is, as "data: the traces"; a name in brackets is
    optional, and one with a star takes several. `positional` keys follow it. `ignored` keys are accepted with a
    warning.

    `stdin` and `stdout` name the program's streams in its synopsis. The body's docstring describes both.

    `example` is a command line for the program. `python_example` is a call of the function, one statement to a line,
    which may use the data of api/examples.py.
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
    python_example: str = ""

    @property
    def name(self) -> str:
        return self.body.__name__

    def keys(self, side: str) -> tuple[Key, ...]:
        """Those of the "program" or of the "library". Every method takes memory=."""
        groups = (*self.groups, Memory)
        by_name = {key.name: key for group in groups for key in keys_of(group) if key.only in ("", side)}
        if side == "library" and self.returns in ("Field", "Field | Survey", "Field | str"):
            return (*by_name.values(), OUT)
        return tuple(by_name.values())

    def as_program(self) -> Program:
        """The program that writes the method's result, or the first of its results, to stdout."""

        def body(run: Run) -> None:
            result = self.run(run)
            if isinstance(result, str):
                run.write_bytes(result.encode(errors="surrogateescape"))
            else:
                run.write(result[0] if isinstance(result, tuple) else result)

        return self.program_with(body)

    def program_with(self, body: Callable[[Run], None]) -> Program:
        """For a program that delivers the result of `run` in its own way."""

        def bounded(run: Run) -> None:
            with self._within(run.par.given("memory").get("memory")):
                body(run)

        bounded.__doc__ = body.__doc__ or "\n\n".join([inspect.cleandoc(self.body.__doc__ or ""), *self.references])
        return Program(self.program, self.keys("program"), self.stdin, self.stdout, self.example, bounded)

    @contextlib.contextmanager
    def _within(self, memory: int | str | None) -> Iterator[None]:
        """Keep to memory=. A method that lists that key plans its own blocks, and says itself how much it needs."""
        with limited_memory(memory):
            if memory and Memory not in self.groups:
                require_least_memory()
            yield

    def run(self, run: Run) -> Any:
        """Call the body with the keys of a command line."""
        keys = self.keys("program")
        for key in keys:
            if key.default is REQUIRED:
                run.par.need(key.name)
        unknown_names = run.par.raw.keys() - {key.name for key in keys}
        for name in sorted(unknown_names.intersection(self.refused)):
            require(run.par.raw[name] in ("", "n"), f"{name}= cannot be honoured by this program; {_WHO_TAKES_ROCKS}")
        given = run.par.given(*(key.name for key in keys))
        return self._questioned(Call(self.program, keys, given, lambda: run.stdin, run, run.write, is_program=True))

    def _questioned(self, call: Call) -> Any:
        """Call the body, and question the values that are absurd for their unit."""
        plausibility = Plausibility(call.keys, call.given)
        with plausibility.watching():
            return self.body(replace(call, plausibility=plausibility))

    @functools.cached_property
    def function(self) -> Callable[..., Any]:
        """The library's function, with its signature and docstring."""

        def function(*arguments: Any, **keywords: Any) -> Any:
            data, given = self._bound(arguments, keywords)
            return self._call(data, given)

        function.__name__ = self.name
        function.__qualname__ = self.name
        function.__module__ = "kirchinv"
        function.__doc__ = docstring(self)
        function.__signature__ = signature(self)  # type: ignore[attr-defined]
        return function

    def _bound(self, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
        """The main input, and the checked values of the keys."""
        function_signature = inspect.signature(self.function)
        for name in set(self.ignored) & keywords.keys():
            log.warning(f"{name}= is not used by {self.name}")
        keywords = {name: value for name, value in keywords.items() if name not in self.ignored}
        unknown_names = keywords.keys() - function_signature.parameters.keys()
        if unknown_names:
            name = min(unknown_names)
            similar = difflib.get_close_matches(name.lower(), function_signature.parameters, 1, _LEAST_SIMILARITY)
            hint = f"; did you mean {similar[0]}?" if similar else ""
            raise KeywordError(f"{self.name}() got an unexpected keyword argument {name!r}{hint}")
        try:
            given = function_signature.bind(*arguments, **keywords).arguments
        except TypeError as error:
            raise KeywordError(f"{self.name}(): {error}") from None
        given = {name: m8r_bridge.plain(value) for name, value in given.items() if value is not None}
        input_name = self.input.partition(":")[0].strip("[]*")
        data = given.pop(input_name, None)
        return data, {key.name: key.checked(given[key.name]) for key in self.keys("library") if key.name in given}

    def _call(self, data: Any, given: dict[str, Any]) -> Any:
        """Call the body from Python. Its result is assembled in memory, or streamed to the file out= and mapped."""
        out = given.pop("out", None)
        with self._within(given.get("memory")), LibraryFiles() as files:

            def deliver(result: Field | Blocks, key: str) -> None:
                files.keep(result, key, given[key])

            name = self.program or self.name
            call = Call(name, self.keys("library"), given, lambda: data, files, deliver, is_program=False)
            result = self._questioned(call)
            further_results = []
            if isinstance(result, tuple):
                result, *further_results = result
            if out:
                require(isinstance(result, Field | Blocks), "out= takes a Field; write a Survey with write")
                files.write(result, out)
            elif isinstance(result, Blocks):
                result = result.assemble()
        if out:
            result = memory_mapped(out)
        if files.extras:
            result = replace(result, extras=result.extras | files.extras)
        return (result, *further_results) if further_results else result


def method(**declaration: Any) -> Callable[[Callable[[Call], Any]], Method]:
    """Declare a public function, and its program. The keywords are the fields of Method."""
    return lambda body: Method(body=body, **declaration)
