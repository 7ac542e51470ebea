"""The programs' declarations as Madagascar's registry and as the manual's reference page."""

from __future__ import annotations

from kirchinv.cli.catalogue import programs
from kirchinv.cli.keys import Key
from kirchinv.core.public import VERSION
from kirchinv.parameters import problem
from kirchinv.parameters.declaration import keys_of
from kirchinv.parameters.surveys import SURVEY

_GROUPS = {
    name: [key for group in groups for key in keys_of(group)]
    for name, groups in {
        "Survey": SURVEY,
        "Velocity": [problem.VelocityModel],
        "Rocks": [problem.Rocks, problem.Loss, problem.Compensation],
        "Grid": [problem.ImageGrid],
        "Orientation": [problem.Orientation],
        "Rays": [problem.Rays],
        "Tapers": [problem.Tapers],
        "Band": [problem.Frequencies],
        "Resources": problem.RESOURCES,
    }.items()
}
_FILES = {"file": ("file", "(input) "), "output": ("file", "(output) ")}


def registry_module() -> str:
    """The source of rsf/sfkirchinv.py. Every text goes through ascii(), so none can break Madagascar's import of it."""
    lines = ["import rsf.doc", ""]
    for name, program in programs().items():
        lines.append(
            f"{name} = rsf.doc.rsfprog({name!a}, {'user/kirchinv/M' + name[2:] + '.py'!a}, {program.summary!a})"
        )
        for key in program.keys:
            # Madagascar's install fails on a file key whose text says neither "input" nor "output".
            kind, lead = _FILES.get(key.kind, (key.kind, ""))
            lines.append(
                f"{name}.par({key.name!a}, rsf.doc.rsfpar({kind!a}, {key.default_text!a}, '', "
                f"{lead + key.description!a}))"
            )
        comments = f"{program.details}\n\nExample: {program.example}"
        lines.append(f"{name}.synopsis({program.synopsis!a}, {comments!a})")
        lines += [f"{name}.version({'kirchinv ' + VERSION!a})", f"rsf.doc.progs[{name!a}] = {name}", ""]
    return "\n".join(lines)


def reference_page() -> str:
    lines = [
        "# Programs and keys",
        "",
        "Generated from the programs' declarations by `python -m kirchinv.cli.manuals > docs/reference.md`.",
        "",
    ]
    lines += ["Every program also takes `par=FILE`, `out=`, `datapath=` and `--dryrun=y`, as Madagascar's do.", ""]
    for name, program in programs().items():
        groups = [group for group, keys in _GROUPS.items() if set(keys) <= set(program.keys)]
        own = [key for key in program.keys if not any(key in _GROUPS[group] for group in groups)]
        lines += [
            f"## {name}",
            "",
            program.summary,
            "",
            f"    {program.synopsis}",
            "",
            program.details,
            "",
            *_table(own),
        ]
        if groups:
            lines += [
                "Shared keys: " + ", ".join(f"[{group.lower()}](#{group.lower()}-keys)" for group in groups) + ".",
                "",
            ]
        lines += [f"Example: `{program.example}`", ""]
    for group, keys in _GROUPS.items():
        lines += [f"## {group} keys", "", *_table(list(keys))]
    return "\n".join(lines)


def _table(keys: list[Key]) -> list[str]:
    rows = [
        f"| `{key.name}` | {key.kind} | {key.default_text} | {key.description.replace('|', '&#124;')} |" for key in keys
    ]
    return ["| Key | Type | Default | Meaning |", "|---|---|---|---|", *rows, ""] if keys else []


if __name__ == "__main__":
    print(reference_page(), end="")
